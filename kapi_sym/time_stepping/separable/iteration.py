"""Solves the stage equations of a Radau step by a preconditioned fixed-point iteration with Anderson's mixing.

Each iteration evaluates the residuals at all the stages, and subtracts what the `Preconditioner` makes of them. If that
is exact, this is the simplified Newton method of `time_stepping.stages`. Otherwise the mixing acts as GMRES does. If it
is too slow, the step fails, and a shorter one is nearer to the mass matrix that the preconditioner knows best.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.separable_in_time.equations import Data, Level
from kapi_sym.discretization.separable_in_time.layout import Layout
from kapi_sym.discretization.separable_in_time.preconditioner import Preconditioner
from kapi_sym.linalg.anderson import AndersonMixing
from kapi_sym.time_stepping.stages import stage_coefficients

_MAX_ITERATIONS = 50
_ANDERSON_DEPTH = 12
# The rate of convergence is judged from at most this many of the latest iterations.
_RATE_WINDOW = 5
# The error that an update leaves is rate/(1 - rate) times that update, but within these limits. The lower one allows
# for slow components that hide behind fast ones.
_MIN_ERROR_PER_UPDATE = 0.4
_MAX_ERROR_PER_UPDATE = 4.0
# The iteration is diverging if an update is this many times the smallest one since the second.
_DIVERGENCE_FACTOR = 30
# The allowed errors are found again in this many iterations, because an unknown may start from zero. They are adopted
# if one has changed by the second number.
_SCALING_ITERATIONS = 3
_SCALE_CHANGE = 2.0
# The relative error is never required to be below this.
_ROUNDING_LEVEL = 1e-13

# This gives the error that the iteration may leave in each unknown, from their magnitudes and the stage increments.
Allowance = Callable[[Array, Array], Array]


class Step(NamedTuple):
    """The place of a step in time."""

    scheme: Radau
    times: Array  # of the stages
    signed_size: float
    elapsed: float  # the fraction of the time span that has elapsed at its end

    @property
    def size(self) -> float:
        """The step size, which is always positive."""
        return abs(self.signed_size)


class StageEquations(NamedTuple):
    """The equations of the solution, or of a perturbation of it, at the stages of one step."""

    step: Step
    state: Array
    data: Sequence[Data]
    actions: Sequence[Callable[[Array], Array]]  # Each gives a stage's residual without its load.
    levels: Sequence[Level]

    def coefficients(self, increments: Array) -> Array:
        """Returns the values and their derivatives in time at the stages, for increments (stage, degree of freedom)."""
        return stage_coefficients(self.step.scheme, self.step.signed_size, self.state, increments)

    def residuals(self, coefficients: Array) -> Array:
        """Returns the residuals (stage, degree of freedom)."""
        by_stage = zip(self.actions, coefficients.swapaxes(0, 1), self.data, strict=True)
        return np.array([action(by_order) + data.load for action, by_order, data in by_stage])

    def with_levels(self, increments: Array) -> Array:
        """Returns the increments with each free level shifted, so that its condition at a point holds."""
        for index, (condition, one, _) in enumerate(self.levels):
            misses = self.coefficients(increments)[0] @ condition.row + [data.at_points[index] for data in self.data]
            increments = increments - np.outer(misses / (one @ condition.row), one)
        return increments


class Stages(NamedTuple):
    """The solution of a step's stage equations."""

    coefficients: Array  # (order in time, stage, degree of freedom)
    norms: list[float]  # of each update, as a multiple of the allowed error
    last_residual: Array  # at the last stage, before the last update

    @property
    def iterations(self) -> int:
        """The number of updates."""
        return len(self.norms)


def iterate(
    layout: Layout,
    preconditioner: Preconditioner,
    equations: StageEquations,
    increments: Array,
    allowance: Allowance,
    first_rate: float = 1.0,
) -> Stages | None:
    """Solves the stage equations from some starting increments, and returns None if that fails.

    `first_rate` is the fraction of the first update that remains as an error, if the caller knows it to be small.
    """
    is_free, is_fixed = layout.galerkin.is_free, layout.galerkin.is_fixed
    preconditioner.prepare(equations.step.scheme, equations.step.signed_size)
    if is_fixed.any():
        misses = equations.coefficients(increments)[0] - [data.fixed for data in equations.data]
        increments = increments - is_fixed * misses
    allowed = np.zeros(len(layout.space.shapes))
    norms: list[float] = []
    while len(norms) < _MAX_ITERATIONS:
        check_time()
        coefficients = equations.coefficients(increments)
        residuals = equations.residuals(coefficients) * is_free
        solvable = residuals
        for level in equations.levels:
            solvable = solvable - np.outer(solvable @ level.one, level.source)
        update = preconditioner(solvable)
        increments = increments - update

        at_nodes = layout.sample(update)
        if len(norms) < _SCALING_ITERATIONS:
            sizes = np.abs(layout.sample(coefficients[0, -1]) - at_nodes[-1]).max(axis=1)
            latest = np.maximum(allowance(sizes, increments), _ROUNDING_LEVEL * sizes + 1e-300)
            if not (np.maximum(latest, allowed) <= _SCALE_CHANGE * np.minimum(latest, allowed)).all():
                allowed = latest
                mixing = AndersonMixing(_ANDERSON_DEPTH)
        at_nodes /= allowed[:, None]
        norms.append(float(np.abs(at_nodes).max()))
        if _has_failed(norms):
            return None
        if norms[-1] * (first_rate if len(norms) == 1 else _error_per_update(norms)) <= 1:
            return Stages(equations.coefficients(equations.with_levels(increments)), norms, residuals[-1])
        mixing.add(increments, at_nodes)
        increments = mixing.mixed_iterate()
    return None


def _recent_rate(norms: list[float]) -> float:
    """Returns the geometric mean of the latest ratios between the norms of successive updates."""
    window = min(len(norms) // 2, _RATE_WINDOW)
    return float((norms[-1] / max(norms[-1 - window], 1e-300)) ** (1 / window))


def _error_per_update(norms: list[float]) -> float:
    rate = _recent_rate(norms)
    return float(np.clip(rate / (1 - rate) if rate < 1 else np.inf, _MIN_ERROR_PER_UPDATE, _MAX_ERROR_PER_UPDATE))


def _has_failed(norms: list[float]) -> bool:
    """Returns whether the iteration is diverging, or would not converge at twice its present pace."""
    if not np.isfinite(norms[-1]) or (len(norms) > 2 and norms[-1] > _DIVERGENCE_FACTOR * max(min(norms[1:]), 1)):
        return True
    if len(norms) <= 2 * _RATE_WINDOW:
        return False
    iterations_left = _MAX_ITERATIONS - len(norms)
    return norms[-1] * min(_recent_rate(norms), 1) ** (2 * iterations_left) > _MAX_ERROR_PER_UPDATE
