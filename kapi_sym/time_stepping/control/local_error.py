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

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.time_stepping.control.defects import crossed_features, unseen_impulses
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

    @property
    def max_residual(self) -> float:
        """The largest residual of any row."""
        return float(self.residuals.max())


def estimate_errors(
    step: Step, scales: Array, tolerances: Array | float, typical_size: float, check_defects: bool
) -> StepErrors:
    """Returns the error estimates of a step.

    Args:
        step: The solved step.
        scales: The size that each unknown's error is relative to.
        tolerances: The local tolerance, as one number or as one for each collocation point.
        typical_size: The size of the longer recent steps. An error in a time derivative is taken to act for this long,
            even if the present step is much smaller.
        check_defects: Whether to look between the stages, for events and for pulses of the data.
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
    residuals = np.abs(step.stages.residuals).max(axis=0) * weights / RESIDUAL_ALLOWANCE

    event_fractions, event_defects = crossed_features(step) if check_defects else (np.empty(0), 0.0)
    if len(event_fractions):
        weights = jacobian.weights(shift / step.size, scales, shift / typical_size) / row_tolerances
    elif check_defects and discretization.instance.program.depends_on_time:
        # The data depends on time, so the stages may have missed part of a pulse. Two runs share the steps that the
        # data dictates, so comparing them would not show this error.
        span = discretization.instance.geometry.lengths[discretization.time]
        amplification = shift * jacobian.impulse_amplification(shift / step.size, 1 / span, scales)
        local_error = max(local_error, float((unseen_impulses(step) * weights * amplification).max()))
    event_allowance = _EVENT_ALLOWANCE_PDE if discretization.space.axes else _EVENT_ALLOWANCE_ODE
    event_error = float((event_defects * weights).max()) * shift / event_allowance
    return StepErrors(local_error, last_term_by_point, residuals, event_error, event_fractions)


def _scaled_node_values(step: Step, scales: Array, typical_size: float) -> Array:
    """Returns the quantities under error control at the start and at the stages, as (node, quantity, point).

    They are the unknowns, in units of their scales. An ODE adds the time derivatives that its state holds, each
    converted to the change of value that it causes between two stages of a typical step.
    """
    discretization = step.jacobian.discretization

    def at_nodes(order: int) -> Array:
        at_start = discretization.values(step.start_state[order])
        return np.concatenate([at_start[None], step.stages.jets[order, :, :, 0]]) / scales[:, None]

    values = at_nodes(0)
    if discretization.space.axes:
        return values
    for order in range(1, len(step.start_state)):
        is_in_state = np.array(discretization.instance.program.orders_in_time) > order
        values = np.hstack([values, at_nodes(order)[:, is_in_state] * (typical_size / step.scheme.stages) ** order])
    return values


def legendre_tail(to_series: Array, node_values: Array, tolerances: Array | float) -> tuple[float, Array]:
    """Returns the estimate of the first omitted Legendre term, and the last term at each point, over the tolerance.

    `node_values` is (node, quantity, point), at the start of a step and at its stages. The matrix `to_series` takes
    them to Legendre coefficients.
    """
    last_three = to_series[-3:] @ node_values.reshape(len(node_values), -1)
    tails = np.abs(last_three).reshape(3, *node_values.shape[1:]) / tolerances
    third_last, second_last, last = tails.max(axis=2) + 1e-300
    decay_ratio = np.clip(np.maximum(last / second_last, np.sqrt(last / third_last)), _MIN_DECAY_RATIO, 1)
    next_term = np.maximum(last, _MIN_LAST_TERM_RATIO * second_last) * decay_ratio
    return float(next_term.max()), tails[2].max(axis=0)
