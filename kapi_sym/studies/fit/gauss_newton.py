"""The default search of a fit is a multistart method: global sampling, followed by Gauss-Newton iteration.

1. Evaluate the cost at evenly spread samples of the parameters' ranges, with solves at a loose tolerance.
2. From the best samples that are local minima, run Gauss-Newton at the same loose tolerance.
3. From the best point so far, run Gauss-Newton at the user's tolerance.
4. If no uncertainties were stated, estimate each quantity's noise from its misfits, and repeat step 3.

The Gauss-Newton iteration is SciPy's `least_squares`, a trust-region method that keeps to bounds. All positions are
*fractions* of the parameters' ranges, as `forward_model.py` defines them.
"""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError
from kapi_sym.geometry.samples import low_discrepancy_points
from kapi_sym.kernels.tuning import tuning
from kapi_sym.studies.fit.forward_model import Evaluation, ForwardModel, Optimum

# These limit the evaluations in one Gauss-Newton descent, at the user's tolerance and at the loose one.
_MAX_EVALUATIONS = 50
_MAX_LOOSE_EVALUATIONS = 15
# The weights are estimated again at most this many times.
_MAX_REWEIGHTINGS = 3
# There are at most this many evenly spread samples, however many parameters there are.
_MAX_SAMPLES = 160
# Two samples are neighbours within this many mean spacings. It exceeds 1, so that there are neighbours on every side.
_NEIGHBOR_RADIUS = 1.2
# Neighbouring costs that agree to this relative tolerance form a plateau, which has no slope to descend.
_PLATEAU_TOLERANCE = 1e-4
# Chi-square rises by this much at two standard deviations from its minimum.
_TWO_SIGMA_CHI_SQUARE = 4
# The sampling stops when only this fraction of the fit's time budget is left, which is kept for the descents.
_DESCENT_TIME_FRACTION = 0.3
# One loose solve may take this fraction of a stated `max_seconds`, if that is more than its default limit.
_SAMPLE_TIME_FRACTION = 0.05
# The fractional parts of the multiples of this number, the inverse of the golden ratio, are evenly spread.
_INVERSE_GOLDEN_RATIO = 0.618034
# A descent starts at least this fraction of the range inside the bounds, as the trust-region method requires.
_BOUND_MARGIN = 1e-6
# The first trust region spans about this fraction of each range.
_FIRST_STEP = 0.1
# A descent ends when its step, or the relative fall of the cost, is below this fraction of the solves' tolerance. The
# floor is added to keep that above rounding error.
_STOP_TOL_FRACTION = 0.1
_STOP_TOL_FLOOR = 1e-14


class _SamplingPlan(NamedTuple):
    """How much work the global stage does."""

    tol: float  # The loose tolerance, unless the user's is looser still.
    seconds_per_solve: float
    samples_per_parameter: int
    max_descents: int  # Gauss-Newton starts from at most this many samples.


# Steady 1D solves are cheap, so they allow more samples and a tighter tolerance than all others.
_PLAN_FOR_CHEAP_SOLVES = _SamplingPlan(tol=1e-6, seconds_per_solve=5, samples_per_parameter=40, max_descents=4)
_PLAN_FOR_COSTLY_SOLVES = _SamplingPlan(tol=1e-3, seconds_per_solve=30, samples_per_parameter=10, max_descents=2)


def sample_then_descend(model: ForwardModel) -> Optimum:
    """Find the parameters of least cost, by the four steps in the module's docstring."""
    problem = model.problem
    solves_are_cheap = tuning(len(problem.coordinates)).is_1d and problem.geometry.time is None
    plan = _PLAN_FOR_CHEAP_SOLVES if solves_are_cheap else _PLAN_FOR_COSTLY_SOLVES
    loose_settings: dict[str, Any] = {
        "tol": max(problem.tol, plan.tol),
        "optimizer": "none",
        "max_seconds": max(plan.seconds_per_solve, _SAMPLE_TIME_FRACTION * (problem.settings.max_seconds or 0)),
    }
    samples = _choose_samples(model, plan)
    costs, sampling_finished = _evaluate_samples(model, samples, loose_settings)
    if model.best is None:
        raise ProblemError(f"fit: nowhere within the bounds could the problem be solved ({model.last_failure})")

    starts = _local_minima(samples, costs)[: plan.max_descents]
    minima = []
    if len(starts) > 1 or not solves_are_cheap:  # With one start and cheap solves, the accurate descent is enough.
        minima = [_descend(model, start, loose_settings, _MAX_LOOSE_EVALUATIONS) for start in starts]

    model.cost_to_beat = math.inf  # The cost of a loose solve cannot be compared with that of an accurate one.
    best = _descend(model, model.best.fractions, {}, problem.settings.max_trials or _MAX_EVALUATIONS)
    rivals = []
    for minimum in minima:
        if minimum and best and _fits_as_well(model, minimum, best, loose_settings["tol"]):
            rivals.append(minimum.fractions)
    for _ in range(_MAX_REWEIGHTINGS):
        if best and model.reweight(best):
            best = _descend(model, best.fractions, {}, _MAX_EVALUATIONS)
    if best is None:
        raise ProblemError(
            f"fit: near the best parameters the problem could not be solved to tol ({model.last_failure})"
        )
    return Optimum(best, {}, rivals, sampling_finished)


def _choose_samples(model: ForwardModel, plan: _SamplingPlan) -> Array:
    """Return (samples, parameters) fractions that are evenly spread over the unit cube.

    If the problem has a value for every fitted parameter, those values are added as the last sample.
    """
    problem = model.problem
    dimension = len(model.ranges)
    count = min(plan.samples_per_parameter * dimension, _MAX_SAMPLES)
    if dimension == 1:
        samples = ((np.arange(count) + 0.5) / count)[:, None]
    else:
        samples = low_discrepancy_points(
            count, dimension, np.random.default_rng(problem.settings.seed).random(dimension)
        )
    if all(name in problem.parameters for name in model.names):
        pairs = zip(model.names, model.ranges, strict=True)
        stated = [parameter_range.fraction(problem.parameters[name].real) for name, parameter_range in pairs]
        samples = np.vstack([samples, stated])
    return samples


def _evaluate_samples(model: ForwardModel, samples: Array, settings: dict[str, Any]) -> tuple[Array, bool]:
    """Return the cost of each sample, and whether there was time for all. A skipped sample has an infinite cost.

    The last sample is evaluated first. The others follow in an order that jumps all over the list, so that the range is
    covered evenly even if the time runs out. The sampling does not stop before one sample has succeeded.
    """
    costs = np.full(len(samples), np.inf)
    deadline = model.budget.deadline - _DESCENT_TIME_FRACTION * model.budget.seconds
    distances_from_last = np.arange(len(samples))[::-1]
    for index in np.argsort(distances_from_last * _INVERSE_GOLDEN_RATIO % 1):
        if model.best is not None and time.monotonic() >= deadline:
            return costs, False
        costs[index] = model.cost(model.evaluate(samples[index], "global", settings))
    return costs, True


def _local_minima(samples: Array, costs: Array) -> Array:
    """Return the samples that have no neighbour of lower cost, in order of cost.

    A sample that failed or lies on a plateau is left out. The best sample of all is always included.
    """
    count, dimension = samples.shape
    distances = np.abs(samples[:, None] - samples).max(axis=2)
    are_neighbors = distances < _NEIGHBOR_RADIUS * count ** (-1 / dimension)
    has_better_neighbor = (are_neighbors & (costs < costs[:, None])).any(axis=1)
    is_on_plateau = (~are_neighbors | np.isclose(costs, costs[:, None], rtol=_PLATEAU_TOLERANCE)).all(axis=1)
    is_minimum = ~(has_better_neighbor | is_on_plateau | np.isinf(costs))
    order = np.argsort(costs)
    is_minimum[order[0]] = True
    return samples[order[is_minimum[order]]]


def _fits_as_well(model: ForwardModel, other: Evaluation, best: Evaluation, loose_tol: float) -> bool:
    """Return whether `other` is within two standard deviations of `best`, allowing for the error of a loose solve."""
    variance = 1.0
    if not model.has_uncertainties:
        degrees_of_freedom = max(len(best.misfits) - len(model.ranges), 1)
        variance = model.cost(best) / degrees_of_freedom
    allowance = _TWO_SIGMA_CHI_SQUARE * variance + (loose_tol * model.data_norm) ** 2
    return bool(model.cost(other) - model.cost(best) < allowance)


def _descend(model: ForwardModel, start: Array, settings: dict[str, Any], max_evaluations: int) -> Evaluation | None:
    """Run Gauss-Newton within the bounds from the fractions `start`. Return None if the model fails at the start.

    `settings` changes the solver's settings. SciPy is given the fractions plus 1, which lie in [1, 2], because it sizes
    its first step and its `xtol` test by the distance from zero.
    """
    from scipy.optimize import least_squares

    cache: dict[bytes, Evaluation | None] = {}  # SciPy asks for the residuals and the Jacobian in separate calls.

    def evaluate(shifted: Array) -> Evaluation | None:
        key = shifted.tobytes()
        if key not in cache:
            cache[key] = model.evaluate(shifted - 1, "gauss-newton", settings, with_sensitivities=True)
        return cache[key]

    def residuals(shifted: Array) -> Array:
        evaluation = evaluate(shifted)
        if evaluation is None:  # NaN makes SciPy shrink its trust region.
            return model.weights * math.nan
        return model.weights * evaluation.misfits

    def jacobian(shifted: Array) -> Array:
        evaluation = evaluate(shifted)
        assert evaluation is not None
        # A column that could not be computed is set to zero, so that the step leaves its parameter alone.
        return np.nan_to_num(model.jacobian(evaluation, settings)) * model.weights[:, None]

    shifted_start = 1 + np.clip(start, _BOUND_MARGIN, 1 - _BOUND_MARGIN)
    if evaluate(shifted_start) is None:
        return None
    stop_tol = _STOP_TOL_FRACTION * settings.get("tol", model.problem.tol) + _STOP_TOL_FLOOR
    result = least_squares(
        residuals,
        shifted_start,
        jac=jacobian,
        bounds=(1, 2),
        method="dogbox" if len(start) == 1 else "trf",
        ftol=stop_tol,
        xtol=stop_tol,
        gtol=None,
        x_scale=_FIRST_STEP,
        max_nfev=max_evaluations,
    )
    return evaluate(result.x)
