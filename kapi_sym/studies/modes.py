"""One solve of an eigenproblem, with its modes normalised."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.budget import Budget, Exhausted
from kapi_sym.causes import INTERRUPTED, Cause, Kind, verdict_fields
from kapi_sym.compiler.program import Instance
from kapi_sym.current_budget import enforcing
from kapi_sym.discretization.ansatz.field import Field, values_of
from kapi_sym.discretization.steady.pencil import Mode
from kapi_sym.discretization.steady.trial import FAILURES
from kapi_sym.errors import ProblemError
from kapi_sym.language.trees import Stored
from kapi_sym.model.posedness.check import census
from kapi_sym.model.problem import Problem
from kapi_sym.outputs.rules import over_space
from kapi_sym.results.solution import Solution, Spectrum
from kapi_sym.search.spectrum import SpectrumSearch
from kapi_sym.search.steady import bare_task
from kapi_sym.studies.solved import Solved
from kapi_sym.verdict.advice import advice, cut_short
from kapi_sym.verdict.posedness import cause_of, status_of
from kapi_sym.verdict.spectra import notes_on_values, value_errors
from kapi_sym.verdict.status import CONVERGED, UNDER_RESOLVED
from kapi_sym.verdict.trial_log import TrialLog

_SKETCH_KERNELS, _SKETCH_SECONDS = 1500, 60  # of the one layout that is solved whatever the budget
_CORNER_PANELS = 2  # a mode's square is all but smooth at a corner
_OUTER = 0.75  # of the cut-off: a bound mode has died away beyond it


def solve_modes(problem: Problem, budget: Budget) -> Solved:
    assert problem.eigen is not None
    name, count, near = problem.eigen
    target = None if near is None else Instance.of(problem).constant(problem.structure.scope.constant(Stored(near)))
    start = (problem.as_complex() if isinstance(target, complex) else problem).with_parameters({name: 0.0})
    fault, trial_log = census(start.with_trial_values()).fault, TrialLog()
    search, spent, interrupted = None, None, False
    for own in [
        *[budget] * (fault is None),
        Budget(_SKETCH_KERNELS, _SKETCH_SECONDS, budget.memory / 2**20, budget.report),
    ]:
        try:
            search = SpectrumSearch(trial_log, bare_task(Instance.of(start), problem.tol, own), count, target)
            search.run() if own is budget else search.sketch()
        except Exhausted as exhausted:
            spent = spent or exhausted
        except FAILURES as failure:
            trial_log.failure = failure
        except KeyboardInterrupt:
            if not (search and search.best):
                raise
            interrupted = True
        if search and search.best:
            break
    if not (search and (found := search.best)):
        raise (
            ProblemError(f"eigen: {spent}")
            if spent
            else trial_log.undefined(bare_task(Instance.of(start), 1.0, budget))
        )
    worst, status, cause = found.worst, CONVERGED, None
    if fault:
        status, cause = status_of(fault), cause_of(fault)
    elif not found.error <= problem.tol:
        point = worst.checks.points[worst.local.argmax()]
        place = problem.geometry.describe(point)
        where = f"the mode at {name} = {_plain(worst.value):.6g} has its largest error near {place}"
        status, cause = UNDER_RESOLVED, Cause(Kind.RESOLUTION, where, problem.geometry.named(point))
        if interrupted:
            cause = cut_short(INTERRUPTED, cause)
        else:
            cause = cut_short(spent.cause, cause) if spent else cause
            cause = cause.followed_by(advice(spent, spent is not None, found.error, ()))
    shared: dict[str, Any] = {
        **verdict_fields(status, cause),
        "error_estimate": found.error if math.isfinite(found.error) else max(worst.residual, 1.01 * problem.tol),
        "residual": worst.residual,
        "hyperparameters": found.graded.values(),
    }
    modes = []
    with enforcing(None):  # stopping now would lose the modes that were found
        for value, field in _normalised(found.modes[:count], found.modes[count:], start):
            own_problem = start.with_parameters({name: value})
            field = dataclasses.replace(field, instance=Instance.of(own_problem))
            modes.append(Solution(own_problem, field, **shared))
    notes = [*problem.notes, *_on_order(search, near is None, np.array([mode.parameters[name] for mode in modes]))]
    if status == CONVERGED:
        notes += notes_on_values(name, np.array([mode.value for mode in found.modes]), found.value_errors, problem.tol)
    figures: dict[str, Any] = {
        "notes": notes,
        "history": trial_log.history,
        "seconds": time.perf_counter() - trial_log.started,
    }
    return Solved(Spectrum(**vars(modes[0]) | figures, modes=modes), [], interrupted)


def _plain(value: complex) -> complex:
    return complex(value) if value.imag else float(value.real)


def _on_order(search: SpectrumSearch, lowest: bool, values: Array) -> list[str]:
    (direction, least, *_), found = search.wanted.outline, search.best
    if found and search.wanted.near is None and search.wanted.shortfall(found.modes, found.shift) > 1:
        return ["a lower eigenvalue could lie far from the real axis, where none was sought; give near to look there"]
    if not lowest or direction > 0 or (least > -np.inf and not values.imag.any() and (values.real >= 0).all()):
        return []
    which = "highest" if direction else "nearest to zero"
    return [f"the spectrum has no lowest end that is known, so these are the {which}; give near to choose others"]


def _normalised(modes: list[Mode], spare: list[Mode], problem: Problem) -> list[tuple[complex, Field]]:
    """Each one's square integrates to 1, and its largest value is positive. Those of one eigenvalue are orthogonal.

    A real problem's eigenvalue that is real to within tol is made real, with its modes.
    """
    values, real = np.array([mode.value for mode in [*modes, *spare]]), Instance.of(problem).program.real
    points, weights = over_space(modes[0].field, None, corner_panels=_CORNER_PANELS)
    shapes = values_of([mode.field for mode in [*modes, *spare]], points).reshape(len(values), -1)
    close = problem.tol * np.maximum(np.abs(values), 1e-3 * largest(values))
    found: dict[int, tuple[complex, Field]] = {}
    for k in (k for k in range(len(modes)) if k not in found):
        group = [j for j in np.flatnonzero(np.abs(values - values[k]) <= close[k]).tolist() if j not in found]
        fields = [[*modes, *spare][j].field for j in group]
        columns = np.transpose([np.concatenate(field.coefficients) for field in fields])
        samples = shapes[group].T
        if is_real := real and abs(values[k].imag) <= close[k]:
            columns, samples = (np.hstack([each.real, each.imag]) for each in (columns, samples))
        roots = np.sqrt(np.tile(weights, len(problem.unknowns)))[:, None]
        _, sizes, mixtures = np.linalg.svd(samples * roots, full_matrices=False)
        mixtures = mixtures[: len(group)].conj().T / sizes[: len(group)]
        for j, own, shape in zip(group, (columns @ mixtures).T, (samples @ mixtures).T, strict=True):
            peak = shape[np.abs(shape).argmax()]
            parts = np.split(own * abs(peak) / peak, np.cumsum(list(map(len, fields[0].coefficients)))[:-1])
            value = values[j].real if is_real else values[j]
            found[j] = _plain(value), dataclasses.replace(fields[0], coefficients=parts)
    return [found[k] for k in range(len(modes))]


def gap_between_spectra(near: Solution, far: Solution) -> float:
    """For two cut-offs of an infinite range. A mode of the continuous spectrum never dies away, so it never agrees."""
    assert isinstance(near, Spectrum) and isinstance(far, Spectrum)
    geometry, tails = far.problem.geometry, []
    points = np.clip(far.centers, *geometry.box.T)
    points = points[geometry.interior(points, closed=True)]
    outer = np.any([points[:, axis] / geometry.box[axis, side] > _OUTER for axis, side in geometry.infinite], axis=0)
    for mode in far.modes:
        values = mode.ansatz.values(points)
        tails.append(largest(values[:, outer]) / largest(values))
    return float(max(*value_errors(near.eigenvalues, far.eigenvalues, len(far.modes), far.problem.tol), *tails))
