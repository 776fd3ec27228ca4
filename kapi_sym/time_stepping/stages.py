"""Solves the stage equations of one Radau IIA step by a simplified Newton iteration.

"Simplified" means that one Jacobian serves for all stages and all iterations (Hairer and Wanner, Solving Ordinary
Differential Equations II, section IV.8). `jacobian.py` factorises its linear systems.

The iteration solves for the increments z_i = y(t + c_i*h) - p(c_i*h). Here y is the vector of the kernels'
coefficients, c_i are Radau's nodes, h is the step size, and p is the Taylor polynomial of the state at t. For
equations of first order in time, p is just y(t).

The contraction rate theta is the ratio of two successive update norms. The iteration has converged when
min(2*theta, 1) times the update is within the Newton tolerance. Slow convergence is accelerated by Anderson mixing
(Anderson, 1965).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, all_finite
from kapi_sym.compiler.loops import add_multiple, compiled_loop, maximum
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.transient.terms import Terms
from kapi_sym.linalg.anderson import AndersonMixing
from kapi_sym.time_stepping.jacobian import Jacobian, StageFactorization

_MAX_NEWTON_ITERATIONS = 24
# The first update has no contraction rate yet. With this one, it must itself be within the Newton tolerance.
_FIRST_CONTRACTION_RATE = 0.5
# The iteration is diverging if an update is this many times the smallest one so far. The first update does not count.
_DIVERGENCE_FACTOR = 3
# An iteration with a higher contraction rate has stalled. If its update is within _ROUNDING_ALLOWANCE times the Newton
# tolerance, that update is taken for rounding error, and the iteration counts as converged.
_STALLED_CONTRACTION_RATE = 0.5
_ROUNDING_ALLOWANCE = 30

# Anderson mixing pays above this contraction rate.
_ANDERSON_CONTRACTION_RATE = 0.1
# It combines the latest iterate with up to this many earlier ones.
_ANDERSON_DEPTH = 4


class Stages(NamedTuple):
    """The solution of the stage equations of one step."""

    coefficients: Array  # (order in time, stage, unknown, kernel)
    jets: Array  # (order in time, stage, unknown, spatial derivative, point)
    residuals: Array  # (stage, row); not zero, because there are more rows than coefficients
    iterations: int
    update_norm: float  # of the last Newton update, as a multiple of the Newton tolerance
    terms: Terms | None = None  # the linearised equations at the stages, if they have been computed


class StepValues(NamedTuple):
    """The values of the unknowns at the collocation points during one step."""

    at_nodes: Array  # (node, unknown, point), at the start of the step and then at its stages
    sizes: Array  # each unknown's largest magnitude at the stages
    changes: Array  # its largest change since the start

    @classmethod
    def from_jets(cls, start_values: Array, stage_jets: Array) -> "StepValues":
        """`start_values` is (unknown, point)."""
        at_nodes = np.empty((1 + stage_jets.shape[1], *start_values.shape), stage_jets.dtype)
        values = cls(at_nodes, np.zeros(len(start_values)), np.zeros(len(start_values)))
        _fill_step_values(start_values, stage_jets, *values)
        return values


@compiled_loop
def _fill_step_values(start_values: Array, jets: Array, at_nodes: Array, sizes: Array, changes: Array) -> None:
    """Fills the fields of `StepValues`, of which the last two must be zero."""
    for unknown in range(len(sizes)):
        for point in range(start_values.shape[1]):
            start = start_values[unknown, point]
            at_nodes[0, unknown, point] = start
            for stage in range(jets.shape[1]):
                value = jets[0, stage, unknown, 0, point]
                at_nodes[1 + stage, unknown, point] = value
                sizes[unknown] = maximum(sizes[unknown], abs(value))
                changes[unknown] = maximum(changes[unknown], abs(value - start))


class Step(NamedTuple):
    """A step whose stage equations are solved, but which has not yet been accepted or rejected."""

    jacobian: Jacobian  # the one that the Newton iteration used, which may date from an earlier step
    scheme: Radau
    start_time: float  # the time at which the step starts
    signed_size: float  # the step size, negative when integrating backwards in time
    end_time: float
    stage_times: Array
    start_state: Array  # the coefficients at the start of the step: (order in time, unknown, kernel)
    stages: Stages
    values: StepValues

    @property
    def size(self) -> float:
        """The step size h, which is always positive."""
        return abs(self.signed_size)

    def terms(self, stages: Array | slice = slice(None)) -> Terms:
        """Returns the linearised equations at some of the stages. Raises `Undefined` if a coefficient is not finite."""
        if self.stages.terms is None:
            return self.jacobian.discretization.terms(self.stages.jets[:, stages], self.stage_times[stages])
        return self.stages.terms.at_times(stages)


def stage_coefficients(scheme: Radau, signed_size: float, state: Array, increments: Array) -> Array:
    """Returns the coefficients of the values and their time derivatives at the stages.

    `state` is (order in time, unknown, kernel), and `increments` is (stage, unknown, kernel). The result is (order in
    time, stage, unknown, kernel), with one more order than `state`.

    Only the increments are differentiated numerically, and the state's Taylor polynomial is added afterwards.
    Otherwise a high derivative would be a small difference of large numbers.
    """
    if state.ndim != 3:
        flat_state, flat_increments = state.reshape(len(state), 1, -1), increments.reshape(scheme.stages, 1, -1)
        return stage_coefficients(scheme, signed_size, flat_state, flat_increments).reshape(-1, *increments.shape)
    dtype = state.dtype if state.dtype.kind == "c" else increments.dtype
    coefficients = np.zeros((len(state) + 1, *increments.shape), dtype)
    _fill_stage_coefficients(scheme.nodes, scheme.slopes, signed_size, state, increments, coefficients)
    return coefficients


@compiled_loop
def _fill_stage_coefficients(
    nodes: Array, slopes: Array, signed_size: float, state: Array, increments: Array, out: Array
) -> None:
    """Computes `stage_coefficients` in `out`, which must be zero."""
    num_orders, num_stages, num_unknowns, _ = out.shape
    for unknown in range(num_unknowns):
        for stage in range(num_stages):
            add_multiple(out[0, stage, unknown], 1.0, increments[stage, unknown])
        for order in range(1, num_orders):
            for stage in range(num_stages):
                for other in range(num_stages):
                    factor = slopes[stage, other] / signed_size
                    add_multiple(out[order, stage, unknown], factor, out[order - 1, other, unknown])
        for order in range(len(state)):
            for stage in range(num_stages):
                factor = 1.0
                for power in range(len(state) - order):
                    add_multiple(out[order, stage, unknown], factor, state[order + power, unknown])
                    factor *= signed_size * nodes[stage] / (power + 1)


def solve_stages(
    factorization: StageFactorization,
    signed_size: float,
    state: Array,
    increments: Array,
    residuals_of: Callable[[Array], Array],
    newton_tolerance: Callable[[Array], Array],
    is_exact: bool,
) -> Stages | None:
    """Runs the simplified Newton iteration, and returns None if it does not converge.

    Args:
        factorization: The factorised Jacobian, which may have been made for a slightly different step size.
        signed_size: The step size, negative when integrating backwards in time.
        state: The coefficients at the start of the step, (order in time, unknown, kernel).
        increments: The starting values of the iteration, (stage, unknown, kernel).
        residuals_of: Maps the jets at the stages to the residuals (stage, row).
        newton_tolerance: Maps the values (stage, unknown, point) to the absolute tolerance of each unknown's update.
        is_exact: True if the equations are linear and `factorization` is exactly theirs, so one update solves them.
    """
    discretization = factorization.jacobian.discretization
    if is_exact and not discretization.instance.problem.structure.nonlocal_terms:
        return _solve_linear_stages(factorization, signed_size, state, increments, residuals_of)
    update_norms: list[float] = []
    mixing = AndersonMixing(_ANDERSON_DEPTH)
    converged = False
    while True:
        coefficients = stage_coefficients(factorization.scheme, signed_size, state, increments)
        jets = discretization.jets(coefficients)
        residuals = residuals_of(jets)
        if not all_finite(residuals):
            return None
        if converged:
            return Stages(coefficients, jets, residuals, len(update_norms), update_norms[-1])

        update = factorization.newton_update(residuals, coefficients[0])
        increments = increments + update
        if is_exact:
            converged = True
            update_norms.append(0.0)
            continue

        # The update is measured by its values at the collocation points. The tolerance is fixed after the second
        # update, because by then the unknowns that start from zero have a size.
        update_values = discretization.values(update)
        if len(update_norms) < 2:
            tolerances = newton_tolerance(jets[0, :, :, 0] + update_values)[:, None]
        scaled_update = update_values / tolerances
        update_norms.append(float(np.abs(scaled_update).max()))

        converged = _has_converged(update_norms)
        if not converged and _has_failed(update_norms):
            return None
        if not converged and len(update_norms) > 1:
            mixing.add(increments, scaled_update)
            if _contraction_rate(update_norms) > _ANDERSON_CONTRACTION_RATE:
                increments = mixing.mixed_iterate()


def _solve_linear_stages(
    factorization: StageFactorization,
    signed_size: float,
    state: Array,
    increments: Array,
    residuals_of: Callable[[Array], Array],
) -> Stages | None:
    """Solves linear equations without nonlocal terms by one update. The arguments are as for `solve_stages`."""
    jacobian = factorization.jacobian
    predicted = stage_coefficients(factorization.scheme, signed_size, state, increments)
    if jacobian.discretization.space.axes and not increments.any():
        # The jets of the state alone are a tenth of the work, and they too have a Taylor polynomial.
        state_jets = jacobian.discretization.jets(state)
        no_increments = np.zeros((len(increments), *state_jets.shape[1:]))
        predicted_jets = stage_coefficients(factorization.scheme, signed_size, state_jets, no_increments)
    else:
        predicted_jets = jacobian.discretization.jets(predicted)
    residuals = residuals_of(predicted_jets)
    update = factorization.newton_update(residuals, predicted[0])
    coefficients = stage_coefficients(factorization.scheme, signed_size, state, increments + update)
    jets = jacobian.discretization.jets(coefficients)
    # The Jacobian gives the change of the residuals exactly, so the data need not be evaluated again.
    jacobian.terms.add_action(jets - predicted_jets, residuals)
    return Stages(coefficients, jets, residuals, 1, 0.0) if all_finite(residuals) else None


def _contraction_rate(update_norms: list[float]) -> float:
    """Returns theta, the ratio of the last update norm to the one before it."""
    if len(update_norms) == 1:
        return _FIRST_CONTRACTION_RATE
    return update_norms[-1] / max(update_norms[-2], 1e-300)


def _has_converged(update_norms: list[float]) -> bool:
    """Applies the stopping criterion to the update norms so far, which are multiples of the Newton tolerance."""
    rate = _contraction_rate(update_norms)
    if update_norms[-1] * min(2 * rate, 1.0) <= 1:
        return True
    has_stalled = len(update_norms) > 2 and rate > _STALLED_CONTRACTION_RATE
    return has_stalled and update_norms[-1] < _ROUNDING_ALLOWANCE


def _has_failed(update_norms: list[float]) -> bool:
    """Returns whether the iteration is diverging, has produced NaN, or has used up its iterations."""
    if len(update_norms) == _MAX_NEWTON_ITERATIONS:
        return True
    smallest = min(update_norms[1:]) if len(update_norms) > 1 else update_norms[0]
    return not update_norms[-1] < _DIVERGENCE_FACTOR * smallest
