"""`fit`: parameters from sensor readings, by a global search and Gauss-Newton, or by the paper's joint optimisation."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.compiler.program import Instance
from kapi_sym.errors import ConvergenceWarning, DataError, KapiError, ProblemError
from kapi_sym.kernels.layout import Hyperparameter
from kapi_sym.model.geometry import Geometry
from kapi_sym.model.observations import read_observations
from kapi_sym.model.problem import Problem
from kapi_sym.numerics.budget import Exhausted
from kapi_sym.numerics.trial import FAILURES, Trial
from kapi_sym.results.fitted import Fit
from kapi_sym.results.solution import Solution
from kapi_sym.search import nested, verdict
from kapi_sym.search.fit_model import Evaluation, Model
from kapi_sym.search.fit_statistics import assess
from kapi_sym.search.guessing import guess_from_conditions
from kapi_sym.search.solving import budget_for, configured, reporting
from kapi_sym.search.steady import bare_task

_FIT_KEYS = ("observe", "sigma", "decimal", "method", "lambda_pde")
_MOST_STEPS = 50
_PAPER_TRIALS = 60


def fit(
    problem: Problem,
    data: Any = None,
    find: Mapping[Any, tuple[float, float]] | None = None,
    *,
    parameters: Mapping[Any, Any] | None = None,
    progress: Callable[[str], None] | bool = True,
    **settings: Any,
) -> Fit:
    """Find parameters within the bounds in `find`, from a CSV file or a mapping of headings to arrays.

    Both default to the problem's `[fit]` table. Any other `[fit]` or `[solver]` key may be given as a keyword, and
    `parameters` fixes values, or bounds them if it gives a pair.
    """
    started = time.perf_counter()
    given = dict(parameters or {})
    pairs = {key: given.pop(key) for key in list(given) if isinstance(given[key], tuple | list)}
    changes = {key: settings.pop(key) for key in _FIT_KEYS if key in settings}
    problem = _with_fit(
        configured(problem, given, settings), {"parameters": {**(find or {}), **pairs} or None, **changes}, given
    )
    if data is None and problem.fit.data is None:
        raise DataError('there is no data; add data = "sensors.csv" under [fit], or pass it (--data)')
    observations = read_observations(problem.fit.data if data is None else data, problem, _geometries(problem))
    if (count := sum(len(each.values) for each in observations.series)) < len(problem.fit.parameters):
        raise DataError(f"{count} readings cannot determine {len(problem.fit.parameters)} parameters; add sensors")
    with reporting(progress) as report, np.errstate(all="ignore"):
        model, faults = Model(problem, observations.series, report), []
        try:
            best, final = _joint_search(model) if problem.fit.method == "paper" else _gauss_newton(model)
        except KeyboardInterrupt:
            if model.best is None:
                raise
            best, final, faults = model.best, {}, [("unfinished", "interrupted")]
        assessment = assess(model, best, model.jacobian(best, final))
    solution = best.solution
    faults = (
        ([] if solution.converged else [(solution.status, solution.message.partition(": ")[2])])
        + faults
        + assessment.faults
    )
    notes = [*solution.notes, *assessment.notes] + [f"columns not used: {', '.join(observations.ignored)}"] * bool(
        observations.ignored
    )
    result = Fit(
        **vars(dataclasses.replace(solution, notes=notes, history=model.history, seconds=time.perf_counter() - started))
        | {"status": faults[0][0] if faults else verdict.CONVERGED, "message": "; ".join(": ".join(fault) for fault in faults)},
        **assessment.statistics, rows_used=observations.rows_used, rows_skipped=observations.rows_skipped, series=observations.series,
    )  # fmt: skip
    if faults:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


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


def _spread(count: int, dimension: int, seed: int) -> Array:
    """Evenly spread points of the unit cube (an additive recurrence, which needs no table)."""
    if dimension == 1:
        return ((np.arange(count) + 0.5) / count)[:, None]
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (
        np.random.default_rng(seed).random(dimension)
        + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimension + 1))
    ) % 1


def _gauss_newton(model: Model) -> tuple[Evaluation, dict[str, Any]]:
    problem, dimension = model.problem, len(model.axes)
    cheap = len(problem.coordinates) == 1 and problem.geometry.time is None
    rough = {
        "tol": max(problem.tol, 1e-6 if cheap else 1e-3),
        "optimizer": "none",
        "max_seconds": problem.settings.max_seconds or (2 if cheap else 20),
    }
    count = min((40 if cheap else 10) * dimension, 160)
    starts = _spread(count, dimension, problem.settings.seed)
    if all(name in problem.parameters for name in model.names):  # values in the problem are worth a try
        starts = np.vstack(
            [starts, [axis.scale.share(axis.sign * problem.parameters[axis.scale.name].real) for axis in model.axes]]
        )
    costs = np.array([model.cost(model.evaluate(start, "global", rough)) for start in starts])
    if np.isinf(costs).all():
        raise ProblemError(
            f"fit: the problem could not be solved anywhere within the bounds ({model.failure or 'no sensor is in the domain'})"
        )
    # Descend from each basin's best sample: those that no near neighbour beats.
    near = np.abs(starts[:, None] - starts).max(axis=2) < 1.2 * count ** (-1 / dimension)
    basins = [k for k in np.argsort(costs) if costs[k] < math.inf and not (near[k] & (costs < costs[k])).any()]
    basins = [k for n, k in enumerate(basins) if not np.isclose(costs[basins[:n]], costs[k], rtol=1e-4).any()][
        : 4 if cheap else 2
    ]
    if len(basins) > 1 or not cheap:
        for k in basins:
            _descend(model, starts[k], rough, 15)
    assert model.best is not None
    start, model.best = model.best.shares, model.best._replace(misfits=model.best.misfits + math.inf)
    best = _descend(model, start, {}, problem.settings.max_trials or _MOST_STEPS)
    if (
        best
        and len(model.series) > 1
        and model.series[0].sigma is None
        and min(len(each.values) for each in model.series) > 4 * dimension
    ):
        sizes = np.cumsum(
            [len(each.values) * (1 + both) for each, both in zip(model.series, model.complex, strict=True)]
        )
        scatter = [np.sqrt(np.mean(part**2)) for part in np.split(best.misfits, sizes[:-1])]
        model.sigma = [
            np.maximum(own, 10 * problem.tol * sigma) for own, sigma in zip(scatter, model.sigma, strict=True)
        ]
        best = _descend(model, best.shares, {}, _MOST_STEPS)
    if best is None:
        raise ProblemError(f"fit: the problem could not be solved to tol near the best parameters ({model.failure})")
    return best, {}


def _descend(model: Model, start: Array, settings: dict[str, Any], steps: int) -> Evaluation | None:
    """Gauss-Newton in a trust region, within the bounds."""
    from scipy.optimize import least_squares

    seen: dict[bytes, Evaluation | None] = {}

    def at(shares: Array) -> Evaluation | None:
        if shares.tobytes() not in seen:
            seen[shares.tobytes()] = model.evaluate(shares, "gauss-newton", settings, slopes=True)
        return seen[shares.tobytes()]

    # Shifted to [1, 2], because SciPy sizes its first step and its xtol by the distance from zero.
    def residuals(shifted: Array) -> Array:
        evaluation = at(shifted - 1)
        return model.weights * (math.nan if evaluation is None else evaluation.misfits)

    def jacobian(shifted: Array) -> Array:
        evaluation = at(shifted - 1)
        assert evaluation is not None
        return model.jacobian(evaluation, settings) * model.weights[:, None]

    first = 1 + np.clip(start, 1e-6, 1 - 1e-6)
    if at(first - 1) is None:
        return None
    tol = settings.get("tol", model.problem.tol)
    found = least_squares(
        residuals,
        first,
        jacobian,
        (1, 2),
        "dogbox" if len(start) == 1 else "trf",
        ftol=0.1 * tol + 1e-14,
        xtol=0.1 * tol + 1e-14,
        gtol=None,
        x_scale=0.1,
        max_nfev=steps,
    )
    return at(found.x - 1)


def _joint_search(model: Model) -> tuple[Evaluation, dict[str, Any]]:
    """The paper's method: one Bayesian optimisation over hyperparameters and parameters together."""
    problem = (
        model.problem
        if model.problem.settings.distribution != "graded"
        else model.problem.with_settings(distribution="mixture")
    )
    if problem.geometry.time is not None:
        raise ProblemError('fit.method: "paper" is for steady problems; remove it, or remove time from the domain')
    middle = problem.with_parameters(model.values(np.full(len(model.axes), 0.5)))
    own = nested.search_space(nested.chosen_distribution(middle).hyperparameters, problem.settings, {})
    joint = [*own, *(Hyperparameter(f"share of {name}", 0, 1) for name in model.names)]
    proposals, budget = (
        nested.Proposals(joint, problem.settings, problem.settings.max_trials or _PAPER_TRIALS),
        budget_for(problem, model.report),
    )
    leader: tuple[float, dict[str, float], Array] | None = None
    for values in (values for batch in proposals for values in batch):
        shares, loss = np.array([values[each.name] for each in joint[len(own) :]]), math.inf
        hyperparameters = {each.name: values[each.name] for each in own}
        try:
            here = problem.with_parameters(model.values(shares))
            task = bare_task(Instance.of(here), here.tol, budget)
            guess = None if task.instance.program.linear else guess_from_conditions(task)
            trial = Trial(task, nested.layouts_for(task, nested.chosen_distribution(here), hyperparameters), guess)
        except (*FAILURES, KapiError, nested.BadLayout):
            trial = None
        except Exhausted:
            break
        solution = trial and Solution(
            here, trial.field, verdict.UNDER_RESOLVED, math.inf, trial.residual, "under-resolved: not confirmed"
        )
        if (
            trial
            and solution
            and (
                evaluation := model.record(
                    "search", model.measure(shares, solution, []), model.values(shares), solution
                )
            )
        ):
            unmet = np.sum((trial.local * trial.measured.max()) ** 2)
            loss = model.history[-1]["loss"] = float(np.sum(evaluation.misfits**2) + problem.fit.lambda_pde * unmet)
        leader = (loss, hyperparameters, shares) if loss < (leader[0] if leader else math.inf) else leader
        proposals.tell(values, math.log10(loss + 1e-300))
    final = {
        "distribution": problem.settings.distribution,
        "hyperparameters": leader and leader[1],
        "optimizer": "none",
    }
    best = leader and model.evaluate(leader[2], "confirm", final, slopes=True)
    if not best:
        raise ProblemError(f"fit: no trial solved the problem ({model.failure or 'all failed'}); check the bounds")
    return best, final
