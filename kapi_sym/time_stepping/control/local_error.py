"""How far one step is from its tolerance: in time, in its residuals, and at features that its stages passed over."""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.time_stepping.control.defects import impulses, passage
from kapi_sym.time_stepping.stages import Step

RESIDUAL_ALLOWANCE = 3  # times tol: a residual oscillates, and makes a smaller error than itself
# Times tol. In space a defect is summed without its signs at the worst point. An ODE's can be removed outright, and
# leaving a narrow peak of capacity multiplies it.
_EVENT_ALLOWANCE = {True: 10, False: 0.02}
_FASTEST_DECAY = 0.05  # from one Legendre term to the next, that is believed
_SKIPPED_TERM = 0.01  # of the last term but one, in case the last vanishes by chance


class Errors(NamedTuple):
    """Each is a multiple of what is allowed."""

    in_time: float
    by_point: Array  # the last term in time
    by_row: Array  # the residuals
    hidden: float
    crossings: Array  # shares of the step at which a switch or a peak is passed

    @property
    def worst(self) -> float:
        return max(self.in_time, self.hidden)


def errors_of(step: Step, scales: Array, allowed: Array | float, usual: float, watch_events: bool) -> Errors:
    """`allowed` is the relative error at each point. An error in a rate acts for a `usual` step, however short this."""
    own, scheme, stages = step.jacobian.discretization, step.scheme, step.stages
    length, usual = abs(step.length), max(usual, abs(step.length))
    values = np.concatenate([own.values(step.start[0])[None], stages.jets[0, :, :, 0]]) / scales[:, None]
    for k in range(1, len(step.start)) if not own.space.axes else ():
        rates = np.concatenate([own.values(step.start[k])[None], stages.jets[k, :, :, 0]]) / scales[:, None]
        carried = np.array(own.instance.program.orders_in_time) > k
        values = np.hstack([values, rates[:, carried] * (usual / scheme.stages) ** k])
    tails = np.abs(scheme.series[-3:] @ values.reshape(len(values), -1)).reshape(3, *values.shape[1:]) / allowed
    first, second, last = tails.max(axis=2) + 1e-300
    decay = np.clip(np.maximum(last / second, np.sqrt(last / first)), _FASTEST_DECAY, 1)
    in_time = float((np.maximum(last, _SKIPPED_TERM * second) * decay).max())
    by_row = allowed[own.row_points] if isinstance(allowed, np.ndarray) else allowed
    weights = step.jacobian.weights(scheme.real_shift / length, scales) / by_row
    residuals = np.abs(stages.residuals).max(axis=0) * weights / RESIDUAL_ALLOWANCE
    crossings, defects = passage(step) if watch_events else (np.empty(0), 0.0)
    if len(crossings):
        weights = step.jacobian.weights(scheme.real_shift / length, scales, scheme.real_shift / usual) / by_row
    elif watch_events and own.instance.program.depends_on_time:
        # Two passes share the steps that the data dictates, so their comparison would not show this error.
        span = own.instance.geometry.lengths[own.time]
        leverage = scheme.real_shift * step.jacobian.persistence(scheme.real_shift / length, 1 / span, scales)
        in_time = max(in_time, float((impulses(step) * weights * leverage).max()))
    hidden = float((defects * weights).max()) * scheme.real_shift / _EVENT_ALLOWANCE[bool(own.space.axes)]
    return Errors(in_time, tails[2].max(axis=0), residuals, hidden, crossings)
