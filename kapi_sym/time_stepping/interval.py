"""Places steps and their stages in an interval of time on which the data is smooth, allowing for floating point.

The data may switch at each end of the interval. A step must end on that time exactly, and yet no stage may read the
data from its other side.
"""

import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.tolerances import ROUNDING

# The smallest step is this many units in the last place (ulps) of the time, so that floating point can resolve it.
_MIN_STEP_ULPS = 16
# Near t = 0, where an ulp is no limit, the smallest step is this fraction of the time span.
_MIN_STEP_FRACTION = 1e-40
# The stages stay this many ulps away from a breakpoint, where they could read the data from its other side.
_BREAKPOINT_MARGIN_ULPS = 8
# To read the data just after a breakpoint t, the time is advanced by _MIN_STEP_ULPS ulps of |t|, or of this fraction of
# the time span if that is larger.
_MIN_TIME_SCALE_FRACTION = 1e-3


class SmoothInterval(NamedTuple):
    """The time from one breakpoint to the next, in the order of integration."""

    start: float
    end: float
    span: float  # the length of the whole time span
    is_whole_span: bool  # True if the data never switches

    @property
    def direction(self) -> float:
        """1 forwards in time, and -1 backwards."""
        return math.copysign(1, self.end - self.start)

    @property
    def just_after_start(self) -> float:
        """A time so little after the start that only a switch of the data tells the two apart."""
        ulp = math.ulp(max(abs(self.start), _MIN_TIME_SCALE_FRACTION * self.span))
        return self.start + self.direction * _MIN_STEP_ULPS * ulp

    def min_step_size(self, now: float) -> float:
        """Returns the smallest step size that floating point can resolve at the time `now`."""
        return max(_MIN_STEP_ULPS * math.ulp(now), _MIN_STEP_FRACTION * self.span)

    def end_of_step(self, now: float, step_size: float) -> float:
        """Returns the time at which a step ends. That is exactly `end` if the step reaches it but for rounding."""
        if step_size >= abs(self.end - now) * (1 - ROUNDING):
            return self.end
        return now + self.direction * step_size

    def stage_times(self, now: float, signed_size: float, nodes: Array) -> Array:
        """Returns the times of a step's stages. If the data switches, they are kept strictly inside the interval."""
        if self.is_whole_span:
            return now + signed_size * nodes
        margin = _BREAKPOINT_MARGIN_ULPS * math.ulp(max(abs(now), abs(self.end)))
        low, high = min(self.start, self.end) + margin, max(self.start, self.end) - margin
        # With so few numbers, a list is faster than `np.clip`.
        times = [now + signed_size * node for node in nodes.tolist()]
        return np.array([time if low < time < high else min(max(time, low), high) for time in times])
