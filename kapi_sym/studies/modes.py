"""This module solves an eigenproblem once, on a fixed finite domain, and returns a `Spectrum` of normalised modes.

The eigenvalue search itself is in `search/spectrum.py`. Here its best result gets a verdict and notes. The modes are
scaled so that the integral of |u|**2, summed over the unknowns, is 1. The modes of a repeated eigenvalue are made
orthonormal by a singular value decomposition of their values at quadrature points.
"""

import dataclasses
import math
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.budget import Budget, BudgetExhausted
from kapi_sym.causes import Cause, Kind, verdict_fields
from kapi_sym.compiler.instance import Instance
from kapi_sym.current_budget import enforcing
from kapi_sym.discretization.ansatz.field import Field, evaluate_fields
from kapi_sym.discretization.pencil import Mode
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.trial import TRIAL_FAILURES
from kapi_sym.errors import ProblemError
from kapi_sym.kernels.graded import Graded
from kapi_sym.language.trees import StoredTree
from kapi_sym.model.posedness.check import check_well_posedness
from kapi_sym.model.problem import Problem
from kapi_sym.outputs.rules import domain_rule
from kapi_sym.results.solution import Solution, Spectrum
from kapi_sym.search.fallback import FALLBACK_STEP, Stop, run_until_stopped, solve_fallback_layout
from kapi_sym.search.methods import search_with_each_solver
from kapi_sym.search.spectrum import ComputedModes, SpectrumSearch, prepare_for_modes
from kapi_sym.search.steady import PreparedTask, make_task
from kapi_sym.studies.solved import Solved
from kapi_sym.verdict.criteria import UNCONFIRMED_ERROR_FACTOR
from kapi_sym.verdict.posedness import cause_of, status_of
from kapi_sym.verdict.spectra import notes_on_values, value_errors
from kapi_sym.verdict.status import CONVERGED, UNDER_RESOLVED
from kapi_sym.verdict.trial_log import TrialLog

# The normalising integral uses this many graded panels at a corner. The square of a mode is nearly smooth there.
_CORNER_PANELS = 2
# On an infinite range, a bound mode must have decayed beyond this fraction of the cut-off.
_TAIL_START = 0.75
# Eigenvalues that agree to `tol`, relative to their size, count as one repeated eigenvalue. For an eigenvalue near
# zero, that size is raised to this fraction of the largest eigenvalue.
_EIGENVALUE_SIZE_FLOOR = 1e-3


class _SearchResult(NamedTuple):
    """The best result of an eigenvalue search, and how the search ended."""

    search: SpectrumSearch
    best: ComputedModes
    stop: Stop


def solve_modes(problem: Problem, budget: Budget) -> Solved:
    """Find the eigenvalues and modes that the problem's `[eigen]` table asks for. The solution is a `Spectrum`.

    Raise `ProblemError` if no eigenvalue at all could be found.
    """
    assert problem.eigen is not None
    name, count, near = problem.eigen
    target = None
    if near is not None:
        target = Instance.of(problem).constant(problem.structure.scope.constant(StoredTree(near)))
    # The eigenvalue is a parameter of the problem. It is zero during the search, and each mode gets its value later.
    base_problem = problem.as_complex() if isinstance(target, complex) else problem
    base_problem = base_problem.with_parameters({name: 0.0})
    fault = check_well_posedness(base_problem.with_trial_values()).fault
    trial_log = TrialLog()
    result = _search_with_fallback(trial_log, base_problem, budget, count, target, is_well_posed=fault is None)
    best = result.best

    status = CONVERGED
    cause = None
    if fault:
        status = status_of(fault)
        cause = cause_of(fault)
    elif not best.converged:
        status = UNDER_RESOLVED
        cause = _cause_of_inaccuracy(problem, name, result)
    modes = _make_mode_solutions(base_problem, name, count, best, verdict_fields(status, cause))

    eigenvalues = np.array([mode.parameters[name] for mode in modes])
    notes = [*problem.notes, *_notes_on_order(result.search, near is None, eigenvalues)]
    if status == CONVERGED:
        notes += notes_on_values(name, np.array([mode.value for mode in best.modes]), best.value_errors, problem.tol)
    # As a `Solution`, a spectrum is its first mode, with the record of the whole search added.
    fields: dict[str, Any] = vars(modes[0]) | {
        "notes": notes,
        "history": trial_log.history,
        "seconds": time.perf_counter() - trial_log.started,
    }
    return Solved(Spectrum(**fields, modes=modes), [], result.stop.interrupted)


def _search_with_fallback(
    trial_log: TrialLog, problem: Problem, budget: Budget, count: int, target: complex | None, is_well_posed: bool
) -> _SearchResult:
    """Search for the `count` eigenvalues that are nearest to `target`, or for the lowest if `target` is None.

    If the search gives no result, solve on one small fallback layout, so that the user has something to look at. An
    ill-posed problem gets only the fallback.
    """
    search: SpectrumSearch | None = None

    def search_with(task: Task) -> bool:
        nonlocal search
        earlier_best = search.best if search else None
        try:
            search = SpectrumSearch(trial_log, prepare_for_modes(task, count), count, target)
            search.best = earlier_best
            search.run()
        except TRIAL_FAILURES as failure:
            trial_log.failure = failure
        return bool(search and search.best and search.best.converged)

    def run_search() -> None:
        search_with_each_solver(
            task, search_with, lambda: bool(search and search.best and search.best.graded.is_separable)
        )

    def solve_once(task: Task, graded: Graded) -> SpectrumSearch:
        fallback = SpectrumSearch(trial_log, PreparedTask(task, graded), count, target)
        fallback.solve_first_layout(FALLBACK_STEP)
        return fallback

    stop = Stop()
    try:
        task = make_task(Instance.of(problem), problem.tol, budget)
        if is_well_posed:
            stop = run_until_stopped(run_search, budget, lambda: bool(search and search.best))
        if search is None or search.best is None:
            # The kernel budget does not apply, because a layout within it may be too small to have `count` modes.
            search = solve_fallback_layout(task, partial(prepare_for_modes, count=count), solve_once, is_well_posed)
    except BudgetExhausted as exhausted:
        raise ProblemError(f"eigen: {stop.exhausted or exhausted}") from None
    except TRIAL_FAILURES as failure:
        if stop.exhausted:
            raise ProblemError(f"eigen: {stop.exhausted}") from None
        trial_log.failure = failure
        raise trial_log.undefined_error(task) from None
    assert search.best is not None
    return _SearchResult(search, search.best, stop)


def _cause_of_inaccuracy(problem: Problem, name: str, result: _SearchResult) -> Cause:
    """Say what stopped the search, where the worst mode has its largest residual, and what to try.

    `name` is the name of the eigenvalue.
    """
    worst = result.best.worst_mode
    point = worst.worst_point
    place = problem.geometry.describe(point)
    text = f"the mode at {name} = {_as_python_number(worst.value):.6g} has its largest error near {place}"
    cause = Cause(Kind.RESOLUTION, text, problem.geometry.coordinates_by_name(point))
    return result.stop.explain(cause, result.best.error, was_improving=True, redundant_conditions=())


def _make_mode_solutions(
    problem: Problem, name: str, count: int, best: ComputedModes, verdict: dict[str, Any]
) -> list[Solution]:
    """Return a normalised `Solution` for each of the first `count` modes, with its eigenvalue as the parameter `name`.

    All modes have the same verdict, and the error estimate and residual of the worst mode.
    """
    residual = best.worst_mode.residual
    error = best.error
    if not math.isfinite(error):
        error = max(residual, UNCONFIRMED_ERROR_FACTOR * problem.tol)
    common: dict[str, Any] = {
        **verdict,
        "error_estimate": error,
        "residual": residual,
        "hyperparameters": best.graded.values(),
    }
    solutions = []
    with enforcing(None):  # A stop here would lose the modes that were found.
        for eigenvalue, field in _normalize_modes(best.modes[:count], best.modes[count:], problem):
            mode_problem = problem.with_parameters({name: eigenvalue})
            field = dataclasses.replace(field, instance=Instance.of(mode_problem))
            solutions.append(Solution(mode_problem, field, **common))
    return solutions


def _as_python_number(value: complex) -> complex:
    """Return a Python complex number, or a float if the imaginary part is zero."""
    return complex(value) if value.imag else float(value.real)


def _notes_on_order(search: SpectrumSearch, wants_lowest: bool, eigenvalues: Array) -> list[str]:
    """Return a note if the user asked for the lowest eigenvalues and those that were found may not be the lowest."""
    wanted = search.request
    best = search.best
    if best and wanted.near is None and wanted.required_radius_factor(best.modes, best.shift) > 1:
        return ["a lower eigenvalue could lie far from the real axis, where none was sought; give near to look there"]
    # The direction is the sign of the infinity to which the real parts of the eigenvalues tend. It is zero if they
    # tend to both or to neither.
    direction = wanted.bounds.direction
    if not wants_lowest or direction > 0:
        return []
    if wanted.bounds.lower_bound > -np.inf and not eigenvalues.imag.any() and (eigenvalues.real >= 0).all():
        return []
    which = "highest" if direction else "nearest to zero"
    return [f"the spectrum has no known lower end, so these eigenvalues are the {which}; give near to choose others"]


def _normalize_modes(modes: list[Mode], extra_modes: list[Mode], problem: Problem) -> list[tuple[complex, Field]]:
    """Return the eigenvalue and the normalised field of each of `modes`.

    `extra_modes` were found beyond the wanted number. They may be needed to complete the eigenspace of a repeated
    eigenvalue. In a real problem, an eigenvalue that is real to within `tol` is made real, and so are its modes.
    """
    all_modes = [*modes, *extra_modes]
    eigenvalues = np.array([mode.value for mode in all_modes])
    is_real_problem = Instance.of(problem).program.real
    points, weights = domain_rule(modes[0].field, None, corner_panels=_CORNER_PANELS)
    samples = evaluate_fields([mode.field for mode in all_modes], points).reshape(len(all_modes), -1)
    sample_weights = np.tile(weights, len(problem.unknowns))
    tolerances = problem.tol * np.maximum(np.abs(eigenvalues), _EIGENVALUE_SIZE_FLOOR * max_abs(eigenvalues))

    normalized: dict[int, tuple[complex, Field]] = {}
    for k in range(len(modes)):
        if k in normalized:
            continue
        is_equal = np.abs(eigenvalues - eigenvalues[k]) <= tolerances[k]
        group = [j for j in np.flatnonzero(is_equal).tolist() if j not in normalized]
        make_real = is_real_problem and abs(eigenvalues[k].imag) <= tolerances[k]
        fields = _orthonormalize([all_modes[j].field for j in group], samples[group].T, sample_weights, make_real)
        for j, field in zip(group, fields, strict=True):
            eigenvalue = eigenvalues[j].real if make_real else eigenvalues[j]
            normalized[j] = (_as_python_number(eigenvalue), field)
    return [normalized[k] for k in range(len(modes))]


def _orthonormalize(fields: list[Field], samples: Array, weights: Array, make_real: bool) -> list[Field]:
    """Return an orthonormal basis of the span of `fields`. The largest value of each new field is real and positive.

    `samples` has shape (unknowns * points, fields) and holds the values at quadrature points. `weights` has the
    quadrature weight of each row. With `make_real`, the basis is built from the real and imaginary parts of the fields.
    """
    count = len(fields)
    coefficients = np.transpose([np.concatenate(field.coefficients) for field in fields])
    if make_real:
        coefficients = np.hstack([coefficients.real, coefficients.imag])
        samples = np.hstack([samples.real, samples.imag])
    # If sqrt(weights) * samples = U S V^H, then the columns of samples V / S are orthonormal under the weights.
    _, singular_values, right_vectors = np.linalg.svd(samples * np.sqrt(weights)[:, None], full_matrices=False)
    combinations = right_vectors[:count].conj().T / singular_values[:count]
    patch_starts = np.cumsum([len(part) for part in fields[0].coefficients])[:-1]
    basis = []
    for new_coefficients, values in zip((coefficients @ combinations).T, (samples @ combinations).T, strict=True):
        peak = values[np.abs(values).argmax()]
        by_patch = np.split(new_coefficients * abs(peak) / peak, patch_starts)
        basis.append(dataclasses.replace(fields[0], coefficients=by_patch))
    return basis


def difference_between_spectra(near: Solution, far: Solution) -> float:
    """Return the relative difference between the spectra for a nearer and a farther cut-off of an infinite range.

    It is the largest relative change of an eigenvalue, or the largest relative size of a mode close to the farther
    cut-off if that is greater. A mode of the continuous spectrum never decays, so it never gives a small difference.
    """
    assert isinstance(near, Spectrum) and isinstance(far, Spectrum)
    geometry = far.problem.geometry
    points = np.clip(far.centers, *geometry.box.T)
    points = points[geometry.interior(points, closed=True)]
    in_tail = np.any(
        [points[:, axis] / geometry.box[axis, side] > _TAIL_START for axis, side in geometry.infinite], axis=0
    )
    tail_sizes = []
    for mode in far.modes:
        values = mode.ansatz.values(points)
        tail_sizes.append(max_abs(values[:, in_tail]) / max_abs(values))
    eigenvalue_changes = value_errors(near.eigenvalues, far.eigenvalues, len(far.modes), far.problem.tol)
    return float(max(*eigenvalue_changes, *tail_sizes))
