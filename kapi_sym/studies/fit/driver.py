"""`fit` estimates parameters from sensor readings, and returns the solution at the best values with their uncertainty.

It minimises the weighted sum of squared misfits

    chi**2(p) = sum over readings i of ((model_i(p) - reading_i) / sigma_i)**2

over the parameters p within their bounds. The default method is a global sampling followed by Gauss-Newton iteration
(`gauss_newton.py`). The other method is the paper's joint Bayesian optimisation (`joint_search.py`).
"""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import cartesian_product
from kapi_sym.budget import Budget, BudgetExhausted
from kapi_sym.causes import INTERRUPTED, Cause, Kind, verdict_fields
from kapi_sym.errors import ConvergenceWarning, DataError, KapiError, ProblemError
from kapi_sym.geometry.domain import Geometry
from kapi_sym.model.outputs import Output
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Fit, Solution
from kapi_sym.studies.fit.forward_model import ForwardModel, Optimum
from kapi_sym.studies.fit.gauss_newton import sample_then_descend
from kapi_sym.studies.fit.joint_search import joint_search
from kapi_sym.studies.fit.statistics import Assessment, FitFault, assess, assess_without_jacobian
from kapi_sym.studies.observations import Observations, read_observations
from kapi_sym.studies.progress import progress_reporter
from kapi_sym.studies.solve import budget_for, configure_problem
from kapi_sym.unsupported import Unsupported, refusal
from kapi_sym.verdict.status import CONVERGED

# These keyword arguments of `fit` belong to the `[fit]` table. All others belong to the `[solver]` table.
_FIT_KEYS = ("observe", "sigma", "decimal", "method", "lambda_pde", "time_unit", "origin", "columns")
# The default time budget of a fit is this multiple of the default for one solve.
_TIME_BUDGET_FACTOR = 20
# Only this many parameters are varied to find the geometries that a sensor may lie in, since n give 2**n geometries.
_MAX_VARIED_PARAMETERS = 4


class _SearchResult(NamedTuple):
    """What the search for the parameters produced, whether or not it finished."""

    solutions: list[Solution]  # There is one for each experiment, at the best parameters.
    assessment: Assessment
    faults: list[FitFault]  # This is empty unless the time budget or Ctrl-C cut the search short.


def fit(
    problem: Problem,
    data: Any = None,
    find: Mapping[Any, tuple[float, float]] | None = None,
    *,
    parameters: Mapping[Any, Any] | None = None,
    progress: Callable[[str], None] | bool = True,
    **settings: Any,
) -> Fit:
    """Estimate parameters from sensor readings, together with their uncertainties.

    Parameters
    ----------
    problem : Problem or path
        The problem, or the path of a problem file.
    data : path or mapping, optional
        A CSV or .xlsx file, or a mapping of column headings to arrays. The default comes from the problem's `[fit]`
        table. A column that is named after a parameter divides the rows into experiments. The time column may hold
        dates or clock times, which the settings `time_unit` and `origin` convert to numbers.
    find : mapping, optional
        The bounds (low, high) of each parameter to estimate. The default comes from the problem's `[fit]` table.
    parameters : mapping, optional
        Parameter values to hold fixed. A pair in place of a value gives bounds, as in `find`.
    progress : callable or bool
        This is as for `solve`.
    **settings
        Any other `[fit]` or `[solver]` key, such as `sigma` or `tol`. `max_seconds` limits the whole fit.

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
    problem = _configure_fit(problem, find, parameters, settings)
    if problem.eigen:
        raise ProblemError(refusal(Unsupported.FIT_OF_EIGENPROBLEM, "fit"))
    if problem.settings.keep_times:
        raise ProblemError(refusal(Unsupported.KEEP_TIMES_IN_FIT, "solver.keep_times"))
    if data is None:
        data = problem.fit.data
    if data is None:
        raise DataError('there is no data; add data = "sensors.csv" under [fit], or pass it (--data)')
    problem, observations = read_observations(data, problem, _possible_geometries)
    reading_count = sum(len(series.values) for series in observations.series)
    if reading_count < len(problem.fit.parameters):
        raise DataError(
            f"{reading_count} readings cannot determine {len(problem.fit.parameters)} parameters; add sensors"
        )
    with progress_reporter(progress) as report, np.errstate(all="ignore"):
        solve_budget = budget_for(problem, report)
        seconds = problem.settings.max_seconds or _TIME_BUDGET_FACTOR * solve_budget.seconds
        fit_budget = Budget(solve_budget.kernels, seconds, solve_budget.memory / 2**20, report)
        model = ForwardModel(problem, observations, fit_budget)
        search_result = _search_parameters(model, problem.outputs)
    result = _make_fit(model, search_result, observations, time.perf_counter() - started)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _configure_fit(
    problem: Problem,
    find: Mapping[Any, tuple[float, float]] | None,
    parameters: Mapping[Any, Any] | None,
    settings: Mapping[str, Any],
) -> Problem:
    """Apply the arguments of `fit` to the problem. A parameter that is given a fixed value is no longer estimated."""
    given_bounds: dict[Any, Any] = dict(find or {})
    fixed = {}
    for key, value in dict(parameters or {}).items():
        if isinstance(value, tuple | list):
            given_bounds[key] = value
        else:
            fixed[key] = value
    fit_changes = {key: settings[key] for key in _FIT_KEYS if key in settings}
    solver_changes = {key: value for key, value in settings.items() if key not in _FIT_KEYS}
    problem = configure_problem(problem, fixed, solver_changes)

    fit_settings = problem.fit.updated({"parameters": given_bounds or None, **fit_changes})
    fixed_names = {getattr(key, "name", key) for key in fixed}
    bounds = {name: pair for name, pair in fit_settings.parameters.items() if name not in fixed_names}
    if not bounds:
        raise ProblemError("fit.parameters: there is nothing to find; give bounds, as in nu = [1e-4, 1e-2]")
    for name in bounds:
        problem.require_declared(name)
    return problem.with_fit(dataclasses.replace(fit_settings, parameters=bounds))


def _possible_geometries(problem: Problem) -> list[Geometry]:
    """Return the problem's geometry, followed by its geometry at each corner of the box of parameter bounds.

    The domain may depend on the fitted parameters, so a sensor is accepted if it lies in any of these.
    """
    geometries = [problem.geometry]
    # The parameters that move the bounding box come first, so that the limit does not leave them out.
    names = sorted(problem.fit.parameters, key=lambda name: not _moves_box(problem, name))[:_MAX_VARIED_PARAMETERS]
    for corner in cartesian_product(np.array(problem.fit.parameters[name]) for name in names):
        try:
            geometries.append(problem.with_parameters(dict(zip(names, corner.tolist(), strict=True))).geometry)
        except KapiError:
            continue  # The problem is invalid at this corner.
    return geometries


def _moves_box(problem: Problem, name: str) -> bool:
    """Return whether the domain's bounding box differs between the two bounds of a fitted parameter."""
    try:
        low, high = (problem.with_parameters({name: bound}).geometry.box for bound in problem.fit.parameters[name])
    except KapiError:
        return True  # The problem is invalid at a bound, and the domain may be the reason.
    return not np.array_equal(low, high)


def _search_parameters(model: ForwardModel, outputs: Mapping[str, Output]) -> _SearchResult:
    """Run the chosen search, assess its optimum, and compute the `outputs` there.

    If the time budget or Ctrl-C stops any of that, return the best result so far with the status "unfinished". If there
    is no result yet, raise an error.
    """
    out_of_time = f"the time budget (max_seconds = {model.budget.seconds:g}) ran out"
    optimum = None
    assessment = None
    try:
        optimum = joint_search(model) if model.problem.fit.method == "paper" else sample_then_descend(model)
        faults = []
        if not optimum.sampling_finished:
            reason = f"{out_of_time} in the sampling; raise it, or narrow the bounds"
            faults.append(FitFault("unfinished", reason, Kind.TIME_BUDGET))
        assessment = assess(model, optimum)
        solutions = optimum.evaluation.solutions
        if outputs:
            solutions = [
                model.solve(solution.problem.with_outputs(outputs), solution.ansatz).solution for solution in solutions
            ]
        return _SearchResult(solutions, assessment, faults)
    except (KeyboardInterrupt, BudgetExhausted) as stop:
        interrupted = isinstance(stop, KeyboardInterrupt)
        if model.best is None:
            if interrupted:
                raise stop from None
            raise ProblemError(f"fit: {out_of_time}; raise it") from None
        best = optimum.evaluation if optimum else model.best
        cause = INTERRUPTED if interrupted else Cause(Kind.TIME_BUDGET, f"{out_of_time}; raise it")
        if assessment is None:
            if best.sensitivities is None:  # Finite differences would need more solves, and there is no time for them.
                assessment = assess_without_jacobian(model, best)
            else:
                assessment = assess(model, Optimum(best, {}, []))
        return _SearchResult(best.solutions, assessment, [FitFault("unfinished", cause.text, cause.kind)])


def _make_fit(model: ForwardModel, search_result: _SearchResult, observations: Observations, seconds: float) -> Fit:
    """Build the user's `Fit` from the solution of the first experiment, with the statistics and the verdict of the fit.

    The first fault gives the status, and the message lists them all. A solve that did not converge comes first, then a
    search that was cut short, and then the faults that the statistics show.
    """
    solutions, assessment, search_faults = search_result
    solve_faults = [
        FitFault(solution.status, solution.cause.text, solution.cause.kind) for solution in solutions if solution.cause
    ]
    faults = [*solve_faults[:1], *search_faults, *assessment.faults]
    status = CONVERGED
    cause = None
    if faults:
        first, *others = faults
        status = first.status
        cause = Cause(first.kind, first.reason).followed_by(*(f"{fault.status}: {fault.reason}" for fault in others))
    distinct_solve_notes = dict.fromkeys(note for solution in solutions for note in solution.notes)
    changes: dict[str, Any] = {
        **verdict_fields(status, cause),
        "error_estimate": max(solution.error_estimate for solution in solutions),
        "notes": [*distinct_solve_notes, *assessment.notes, *observations.notes],
        "experiments": solutions if len(solutions) > 1 else [],
        "history": model.history,
        "seconds": seconds,
        "rows_used": observations.rows_used,
        "rows_skipped": observations.rows_skipped,
        "series": observations.series,
    }
    return Fit(**(vars(solutions[0]) | assessment.statistics | changes))
