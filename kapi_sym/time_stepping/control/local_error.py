"""Estimates the errors of one solved step, each as a multiple of what the local tolerance allows.

There are three estimates:

1. The local error in time. The step's collocation polynomial is written as a Legendre series a_0, ..., a_s. The error
   is the first omitted term, extrapolated as |a_s| times the ratio by which the last terms decay. This takes the place
   of an embedded formula.
2. The residual of each row at the stages, which measures the error in space.
3. The event error. An event is a time at which the solution crosses a switch or a narrow peak of the equations. The
   stages may miss it, so the defect (the residual of the collocation polynomial between the stages) is integrated
   around it by `defects.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.loops import compiled_loop, maximum
from kapi_sym.discretization.radau import Radau
from kapi_sym.time_stepping.control.defects import NO_CROSSINGS, crossed_features, unseen_impulses
from kapi_sym.time_stepping.stages import Step

# A weighted residual may be this many times the tolerance. It oscillates, so it causes a smaller error than its size.
RESIDUAL_ALLOWANCE = 3
# A PDE's event error may be this many times the tolerance. The estimate is pessimistic, because it integrates the
# defect's magnitude at the worst point.
_EVENT_ALLOWANCE_PDE = 10
# An ODE's allowance is far smaller. Its event error can be removed outright, by ending the step at the event. The error
# is also multiplied when the solution leaves a narrow peak of a coefficient such as a heat capacity.
_EVENT_ALLOWANCE_ODE = 0.02
# The ratio of one Legendre term to the one before is taken to be at least this, however fast the terms seem to decay.
_MIN_DECAY_RATIO = 0.05
# The last term counts as at least this fraction of the one before, in case it vanishes by chance.
_MIN_LAST_TERM_RATIO = 0.01


class StepErrors(NamedTuple):
    """The error estimates of one step. Each is a multiple of what is allowed, so a value up to 1 is acceptable."""

    local_error: float  # the error in time
    last_term_by_point: Array  # the last Legendre term at each collocation point, which shows where that error is
    residuals: Array  # for each row, the largest over the stages
    max_residual: float  # the largest of those
    event_error: float  # from the defect at events that the stages missed
    event_fractions: Array  # not an error: the ascending fractions of the step at which the events occur

    @property
    def worst(self) -> float:
        """The larger of the two errors that a smaller step would reduce."""
        return max(self.local_error, self.event_error)

    @property
    def is_event_dominant(self) -> bool:
        """Whether the event error exceeds the local error."""
        return self.event_error > self.local_error


def estimate_errors(
    step: Step, scales: Array, tolerances: Array | float, typical_size: float, check_defects: bool, check_pulses: bool
) -> StepErrors:
    """Returns the error estimates of a step.

    Args:
        step: The solved step.
        scales: The size that each unknown's error is relative to.
        tolerances: The local tolerance, as one number or as one for each collocation point.
        typical_size: The size of the longer recent steps. An error in a time derivative is taken to act for this long,
            even if the present step is much smaller.
        check_defects: Whether to look between the stages, for events and for pulses of the data.
        check_pulses: False if the data is known to have no pulses, so that only events need be looked for.
    """
    jacobian = step.jacobian
    discretization = jacobian.discretization
    shift = step.scheme.real_shift
    typical_size = max(typical_size, step.size)
    local_error, last_term_by_point = legendre_tail(
        step.scheme.series, _scaled_node_values(step, scales, typical_size), tolerances
    )

    row_tolerances = tolerances[discretization.row_points] if isinstance(tolerances, np.ndarray) else tolerances
    weights = jacobian.weights(shift / step.size, scales) / row_tolerances
    residuals = np.empty(discretization.rows)
    max_residual = _weigh_residuals(step.stages.residuals, weights, residuals)

    crossings = crossed_features(step) if check_defects else NO_CROSSINGS
    event_error = 0.0
    if len(crossings.fractions):
        weights = jacobian.weights(shift / step.size, scales, shift / typical_size) / row_tolerances
        event_allowance = _EVENT_ALLOWANCE_PDE if discretization.space.axes else _EVENT_ALLOWANCE_ODE
        event_error = float((crossings.defects * weights).max()) * shift / event_allowance
    elif check_defects and check_pulses:
        # The stages may have missed part of a pulse. Two runs share the steps that the data dictates, so comparing
        # them would not show this error.
        span = discretization.instance.geometry.lengths[discretization.time]
        amplification = shift * jacobian.impulse_amplification(shift / step.size, 1 / span, scales)
        local_error = max(local_error, float((unseen_impulses(step) * weights * amplification).max()))
    return StepErrors(local_error, last_term_by_point, residuals, max_residual, event_error, crossings.fractions)


@compiled_loop
def _weigh_residuals(residuals: Array, weights: Array, by_row: Array) -> float:
    """Sets `StepErrors.residuals` from the `residuals` (stage, row), and returns the largest."""
    largest = 0.0
    for row in range(len(by_row)):
        size = 0.0
        for stage in range(len(residuals)):
            size = maximum(size, abs(residuals[stage, row]))
        by_row[row] = size * weights[row] / RESIDUAL_ALLOWANCE
        largest = maximum(largest, by_row[row])
    return largest


def with_wave_damping(errors: StepErrors, scheme: Radau, tol: float, num_steps: float) -> StepErrors:
    """Returns the errors of a step of a wave equation, allowing for the amplitude that `num_steps` such steps lose.

    A Radau step damps an oscillation by the fraction 2*a_s**2, where a_s is its last Legendre term. That is far below
    the local error, but it adds up. Over a long span, the first two runs would disagree and a third would be needed.
    """
    last_term = float(errors.last_term_by_point.max()) * tol
    total_damping = 2 * last_term**2 * num_steps / tol
    # The total varies as h**(2s - 1), whereas the controller takes an error to vary as h**(s + 1).
    equivalent_error = total_damping ** ((scheme.stages + 1) / (2 * scheme.stages - 1))
    return errors._replace(local_error=max(errors.local_error, equivalent_error))


def _scaled_node_values(step: Step, scales: Array, typical_size: float) -> Array:
    """Returns the quantities under error control at the start and at the stages, as (node, quantity, point).

    They are the unknowns, in units of their scales. An ODE adds the time derivatives that its state holds, each
    converted to the change of value that it causes between two stages of a typical step.
    """
    discretization = step.jacobian.discretization
    values = step.values.at_nodes / scales[:, None]
    if discretization.space.axes:
        return values
    for order in range(1, len(step.start_state)):
        at_start = discretization.values(step.start_state[order])
        derivatives = np.concatenate([at_start[None], step.stages.jets[order, :, :, 0]]) / scales[:, None]
        is_in_state = np.array(discretization.instance.program.orders_in_time) > order
        values = np.hstack([values, derivatives[:, is_in_state] * (typical_size / step.scheme.stages) ** order])
    return values


def legendre_tail(to_series: Array, node_values: Array, tolerances: Array | float) -> tuple[float, Array]:
    """Returns the estimate of the first omitted Legendre term, and the last term at each point, over the tolerance.

    `node_values` is (node, quantity, point), at the start of a step and at its stages. The matrix `to_series` takes
    them to Legendre coefficients.
    """
    last_by_point = np.zeros(node_values.shape[2])
    by_point = np.empty(len(last_by_point))
    by_point[:] = tolerances
    return _legendre_tail(to_series, node_values, by_point, last_by_point), last_by_point


@compiled_loop
def _legendre_tail(to_series: Array, node_values: Array, tolerances: Array, last_by_point: Array) -> float:
    """Returns the first result of `legendre_tail`, and puts the second in `last_by_point`, which must be zero."""
    num_nodes, num_quantities, num_points = node_values.shape
    num_terms = len(to_series)
    worst = 0.0
    for quantity in range(num_quantities):
        third_last = second_last = last = 1e-300
        for point in range(num_points):
            third_last_term = second_last_term = last_term = 0.0
            for node in range(num_nodes):
                value = node_values[node, quantity, point]
                third_last_term += to_series[num_terms - 3, node] * value
                second_last_term += to_series[num_terms - 2, node] * value
                last_term += to_series[num_terms - 1, node] * value
            third_last = maximum(third_last, abs(third_last_term) / tolerances[point])
            second_last = maximum(second_last, abs(second_last_term) / tolerances[point])
            last = maximum(last, abs(last_term) / tolerances[point])
            last_by_point[point] = maximum(last_by_point[point], abs(last_term) / tolerances[point])
        decay_ratio = maximum(maximum(last / second_last, math.sqrt(last / third_last)), _MIN_DECAY_RATIO)
        if decay_ratio > 1:
            decay_ratio = 1.0
        worst = maximum(worst, maximum(last, _MIN_LAST_TERM_RATIO * second_last) * decay_ratio)
    return worst
