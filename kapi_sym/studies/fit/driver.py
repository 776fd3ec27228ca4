"""`fit`: parameters from sensor readings, by a global search and Gauss-Newton, or by the paper's joint optimisation."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kapi_sym.arrays import product
from kapi_sym.budget import Budget, Exhausted
from kapi_sym.causes import INTERRUPTED, Cause, Kind, verdict_fields
from kapi_sym.errors import ConvergenceWarning, DataError, KapiError, ProblemError
from kapi_sym.geometry.domain import Geometry
from kapi_sym.model.outputs import Output
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Fit, Solution
from kapi_sym.studies.fit.forward_model import Best, ForwardModel
from kapi_sym.studies.fit.gauss_newton import global_then_local
from kapi_sym.studies.fit.joint_search import joint_search
from kapi_sym.studies.fit.statistics import Assessment, Fault, assess, unassessed
from kapi_sym.studies.observations import Observations, read_observations
from kapi_sym.studies.progress import reporting
from kapi_sym.studies.solve import budget_for, configured
from kapi_sym.verdict.status import CONVERGED

_FIT_KEYS = ("observe", "sigma", "decimal", "method", "lambda_pde", "time_unit", "origin", "columns")
_SOLVES = 20  # times a solve's default time budget: a fit's


def fit(
    problem: Problem,
    data: Any = None,
    find: Mapping[Any, tuple[float, float]] | None = None,
    *,
    parameters: Mapping[Any, Any] | None = None,
    progress: Callable[[str], None] | bool = True,
    **settings: Any,
) -> Fit:
    """Find parameters from sensor readings, with their uncertainties.

    Parameters
    ----------
    problem : Problem or path
    data : path or mapping, optional
        A CSV or .xlsx file, or headings to arrays. The default is the problem's `[fit]` table, as for `find`.
        A column that is named after a parameter parts the rows into experiments. The time may be dates or clock
        times, which are counted by the settings `time_unit` and `origin`.
    find : mapping, optional
        Each parameter to find, with its bounds (low, high).
    parameters : mapping, optional
        Values to hold fixed; a pair gives bounds instead.
    progress : callable or bool
        As for `solve`.
    **settings
        Any other `[fit]` or `[solver]` key, such as `sigma` or `tol`. `max_seconds` is for the whole fit.

    Returns
    -------
    Fit
        The solution at the best parameters. It is not converged if the data cannot identify them.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> found = ks.fit(rod, {"x": [0.25, 0.5], "u": [0.1875, 0.25]}, find={"k": (1, 9)}, sigma=1e-3)
    >>> round(found.parameters["k"], 6)
    4.0
    """
    started = time.perf_counter()
    given = dict(parameters or {})
    pairs = {key: given.pop(key) for key in list(given) if isinstance(given[key], tuple | list)}
    changes = {key: settings.pop(key) for key in _FIT_KEYS if key in settings}
    problem = _with_fit(
        configured(problem, given, settings), {"parameters": {**(find or {}), **pairs} or None, **changes}, given
    )
    if problem.eigen:
        raise ProblemError("fit: sensors cannot be fitted to an eigenproblem's modes; sweep its parameters")
    if data is None and problem.fit.data is None:
        raise DataError('there is no data; add data = "sensors.csv" under [fit], or pass it (--data)')
    problem, observations = read_observations(problem.fit.data if data is None else data, problem, _geometries)
    if (count := sum(len(each.values) for each in observations.series)) < len(problem.fit.parameters):
        raise DataError(f"{count} readings cannot determine {len(problem.fit.parameters)} parameters; add sensors")
    with reporting(progress) as report, np.errstate(all="ignore"):
        budget = budget_for(problem, report)
        seconds = problem.settings.max_seconds or _SOLVES * budget.seconds
        model = ForwardModel(problem, observations, Budget(budget.kernels, seconds, budget.memory / 2**20, report))
        solutions, assessment, faults = _search(model, problem.outputs)
    result = _result(model, solutions, observations, assessment, faults, time.perf_counter() - started)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _search(model: ForwardModel, outputs: Mapping[str, Output]) -> tuple[list[Solution], Assessment, list[Fault]]:
    """The best so far, however it ends."""
    late = f"the time budget (max_seconds = {model.budget.seconds:g}) ran out"
    best, assessment, faults = None, None, []
    try:
        best = joint_search(model) if model.problem.fit.method == "paper" else global_then_local(model)
        if not best.searched:
            faults.append(
                Fault("unfinished", f"{late} in the sampling; raise it, or narrow the bounds", Kind.TIME_BUDGET)
            )
        assessment, solutions = assess(model, best), best.evaluation.solutions
        if outputs:
            solutions = [model.solve(each.problem.with_outputs(outputs), each.ansatz).solution for each in solutions]
        return solutions, assessment, faults
    except (KeyboardInterrupt, Exhausted) as stop:
        if model.best is None:
            raise stop if isinstance(stop, KeyboardInterrupt) else ProblemError(f"fit: {late}; raise it") from None
        found = best.evaluation if best else model.best
        cause = Cause(Kind.TIME_BUDGET, f"{late}; raise it") if isinstance(stop, Exhausted) else INTERRUPTED
        if not assessment and found.slopes is not None:
            assessment = assess(model, Best(found, {}, []))
        return found.solutions, assessment or unassessed(model, found), [Fault("unfinished", cause.text, cause.kind)]


def _result(
    model: ForwardModel,
    solutions: list[Solution],
    observations: Observations,
    assessment: Assessment,
    faults: list[Fault],
    seconds: float,
) -> Fit:
    of_solves = [Fault(each.status, each.cause.text, each.cause.kind) for each in solutions if each.cause]
    faults = [*of_solves[:1], *faults, *assessment.faults]
    status, cause = CONVERGED, None
    if faults:
        status, cause = faults[0].status, Cause(faults[0].kind, faults[0].reason)
        cause = cause.followed_by(*(f"{fault.status}: {fault.reason}" for fault in faults[1:]))
    changes: dict[str, Any] = {
        **verdict_fields(status, cause),
        "error_estimate": max(each.error_estimate for each in solutions),
        "notes": [*{note: None for each in solutions for note in each.notes}, *assessment.notes, *observations.notes],
        "experiments": solutions if len(solutions) > 1 else [],
        "history": model.history,
        "seconds": seconds,
        "rows_used": observations.rows_used,
        "rows_skipped": observations.rows_skipped,
        "series": observations.series,
    }
    return Fit(**(vars(solutions[0]) | assessment.statistics | changes))


def _with_fit(problem: Problem, changes: dict[str, Any], fixed: Mapping[Any, Any]) -> Problem:
    """A parameter that was given a value for this fit is no longer searched for."""
    settings = problem.fit.updated(changes)
    names = {getattr(key, "name", key) for key in fixed}
    bounds = {name: pair for name, pair in settings.parameters.items() if name not in names}
    if not bounds:
        raise ProblemError("fit.parameters: there is nothing to find; give bounds, as in nu = [1e-4, 1e-2]")
    for name in bounds:
        problem.require_declared(name)
    return problem.with_fit(dataclasses.replace(settings, parameters=bounds))


def _geometries(problem: Problem) -> list[Geometry]:
    """The domain may itself depend on what is fitted."""
    found = [problem.geometry]
    for corner in product(np.array(bounds) for bounds in list(problem.fit.parameters.values())[:4]):
        try:
            found.append(
                problem.with_parameters(dict(zip(problem.fit.parameters, corner.tolist(), strict=False))).geometry
            )
        except KapiError:
            continue
    return found
