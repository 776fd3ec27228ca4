"""Limits the step size to what an iterative solver of the stage equations does most cheaply.

With an approximate preconditioner, the iterations may grow faster than the step size, as they do for pure transport.
The error estimate would then ask for steps that cost more for each unit of time, or that fail. So a ceiling is put on
the step size whenever that is seen. It rises with each step, so that longer steps are tried again.
"""

import math

# The rest of a step costs about this many iterations.
_OVERHEAD = 4
# Up to this many iterations, the differences between steps are chance.
_FEW_ITERATIONS = 12
# Two steps are compared if one is longer by at least this factor.
_MIN_SIZE_RATIO = 1.1
# After a failure, the ceiling is this fraction of the size that failed.
_FRACTION_AFTER_FAILURE = 0.6
# After a step, the ceiling is multiplied by _FEW_ITERATIONS over its iterations, within these limits.
_MIN_RISE = 1.03
_MAX_RISE = 1.6


class WorkLimit:
    """The ceiling on the step size, which is `max_size`."""

    def __init__(self) -> None:
        self.max_size = math.inf
        self._previous: tuple[float, int] | None = None  # the size and the iterations of a recent shorter step

    def note_failure(self, size: float) -> None:
        """Records that the iteration did not converge for a step of this size."""
        self.max_size = _FRACTION_AFTER_FAILURE * size

    def note_step(self, size: float, iterations: int) -> None:
        """Records the work of an accepted step."""
        self.max_size *= min(max(_FEW_ITERATIONS / iterations, _MIN_RISE), _MAX_RISE)
        if self._previous is not None:
            previous_size, previous_iterations = self._previous
            if 1 <= size / previous_size < _MIN_SIZE_RATIO:
                return
            is_dearer = (iterations + _OVERHEAD) / size > (previous_iterations + _OVERHEAD) / previous_size
            if size > previous_size and is_dearer and iterations > _FEW_ITERATIONS:
                self.max_size = previous_size
        self._previous = size, iterations
