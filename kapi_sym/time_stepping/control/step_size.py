"""Chooses the step size from the error estimates of the attempted steps.

The core is the standard controller (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I):

    h_new = h * min(facmax, max(facmin, (target/err)**(1/order)))

Here err is the local error estimate as a multiple of the tolerance, so a step is acceptable if err <= 1. The estimate
is taken to vary as h**order. `target` is below 1, and plays the part of the safety factor. Only a rejected step needs
facmin. There are four additions:

1. The step size stays constant until a larger one would pay for the new factorisation that it needs.
2. After two rejections of one step, the observed order replaces the nominal one if it is lower. This allows for order
   reduction at a singularity.
3. In a PDE, an error that hardly falls with the step size is blamed on the kernels, and the caller is told to refine.
4. A rejected step that contains an event is cut to end just before it. An event is a time at which the solution
   crosses a switch or a narrow peak of the equations.

The module works on plain numbers and imports nothing from the solver. Step sizes are always positive here.
"""

import math
from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

# A new step size aims at an error of this fraction of the tolerance.
_TARGET_ERROR = 0.4

# After an accepted step, the size is multiplied by at most this (facmax).
_MAX_FACTOR = 8
# After an accepted step with an error below this fraction of the tolerance, the desired size is not reduced.
_KEEP_SIZE_ERROR = 0.7
# A smaller error counts as this one, which avoids a division by zero.
_MIN_ERROR = 1e-12
# After more Newton iterations than this, the size is not increased, because a larger step would not converge.
_MAX_ITERATIONS_FOR_INCREASE = 14
# `typical_size` is multiplied by this with each accepted step that is smaller.
_TYPICAL_SIZE_DECAY = 0.8

# After a rejected step, the size is multiplied by a factor between these two.
_MIN_REJECTION_FACTOR = 0.1
_MAX_REJECTION_FACTOR = 0.8
# An order below this indicates a singularity. The lower limit on the factor is then far smaller.
_SINGULAR_ORDER = 3
_MIN_SINGULAR_REJECTION_FACTOR = 1e-3
# The formula never uses an order below this, since the observed order may be zero or negative.
_MIN_ORDER = 0.5

# An error with an observed order below this comes from the spatial discretisation.
_SPATIAL_ERROR_ORDER = 0.4
# A refinement of the layout has helped if it left less than this fraction of the error.
_HELPFUL_ERROR_RATIO = 0.7
# The kernels are blamed only if the residual is above this fraction of the error. In that comparison, the error counts
# as at most _MAX_ERROR_FOR_BLAME times the tolerance.
_MIN_RESIDUAL_FOR_BLAME = 0.01
_MAX_ERROR_FOR_BLAME = 3

# A factorisation is given up only for a step size that is more than this many times larger.
_MIN_WORTHWHILE_INCREASE = 1.7
# The current size can be kept if it is at most this multiple of the desired size.
_KEEP_SIZE_SLACK = 1.0001
# The remaining time may exceed a whole number of steps by this fraction of a step. The steps are then stretched.
_MAX_STRETCH = 0.05
# Two step sizes with a smaller relative difference count as equal.
_SAME_SIZE_TOLERANCE = 1e-9

# An event within this many times tol times the desired size from the start of a step has been reached already.
_EVENT_REACHED_DISTANCE = 1e-3
# An event beyond this fraction of a step is too near its end to cut the step there.
_MAX_EVENT_FRACTION = 0.99
# A step that is cut for an event ends short of it by this fraction, so that all its stages lie before the event.
_EVENT_MARGIN = 1e-6
# An event beyond this fraction of an accepted step confirms that the step ended on it.
_EVENT_AT_END_FRACTION = 0.999


class Remedy(Enum):
    """What should differ in the next attempt at a step whose error was too large."""

    SMALLER_STEP = "smaller step"  # The controller has reduced the step size.
    REFINE_LAYOUT = "refine layout"  # The step size is unchanged, and the caller must refine the kernels.


class _RejectedAttempt(NamedTuple):
    """The last attempt at the current step that `reject` was told of."""

    size: float
    error: float
    may_refine_again: bool  # The remedy was to refine the layout, and a second refinement may follow at the same size.
    order: float  # the order with which the error was last seen to fall


class StepSizeController:
    """Chooses the size of each attempted step.

    For each attempt, call `propose` and then `begin_attempt`. Report the outcome by one of these methods:

    - `accept`, if the step is kept;
    - `aim_at_event` and, if that returns False, `reject`, if the step's error is too large;
    - `reduce`, if the step failed for another reason, such as a Newton iteration that diverged.

    In this example the order is 2. The first error is 16 times the target, so the step is cut to a quarter. The second
    error is a quarter of the target, but the size does not grow straight after a rejection. After the third it doubles.

    >>> controller = StepSizeController(first_size=1.0, order=2, tol=1e-6, is_pde=False)
    >>> controller.begin_attempt(controller.propose(remaining=8.0))
    1.0
    >>> controller.reject(error=6.4).name
    'SMALLER_STEP'
    >>> controller.begin_attempt(controller.propose(remaining=8.0))
    0.25
    >>> controller.accept(error=0.1)
    >>> controller.begin_attempt(controller.propose(remaining=7.75))
    0.25
    >>> controller.accept(error=0.1)
    >>> controller.desired_size
    0.5

    Attributes:
        desired_size: The size that error control asks for next. `propose` adjusts it to the other constraints.
        current_size: The size of the latest attempt, or 0 before the first.
        typical_size: A slowly decaying maximum of the accepted sizes, which outlasts a few very small steps.
        max_accepted_error: The largest error estimate of any accepted step, as a multiple of the tolerance.
    """

    def __init__(self, first_size: float, order: int, tol: float, is_pde: bool) -> None:
        """Starts the controller.

        Args:
            first_size: The desired size of the first step.
            order: The power of the step size with which the error estimate varies for a smooth solution.
            tol: The local tolerance. Errors are given relative to it, so here it only sets how closely events are met.
            is_pde: Whether the problem has spatial coordinates, and so has kernels that could be refined.
        """
        self.order = order
        self.tol = tol
        self.is_pde = is_pde
        self.desired_size = first_size
        self.current_size = 0.0
        self.typical_size = first_size
        self.max_accepted_error = 0.0
        self._steps_at_current_size = 0  # accepted ones, since the size last changed
        self._size_to_event = math.inf  # a limit on the next attempt only
        self._is_cut_at_event = False  # whether that limit set the size of the latest attempt
        self._last_rejected: _RejectedAttempt | None = None

    @property
    def is_retrying(self) -> bool:
        """Whether `reject` has been called since the last `accept`."""
        return self._last_rejected is not None

    def propose(self, remaining: float, max_size: float = math.inf, factorization_cost: float = 0.0) -> float:
        """Returns a size for the next attempt, and changes nothing.

        The size divides `remaining` into equal steps, so that one factorisation can serve for all of them. To avoid an
        extra step, it may exceed the desired size and `max_size` by about 5%.

        Args:
            remaining: The time until the next breakpoint, on which a step must end.
            max_size: An upper limit from elsewhere.
            factorization_cost: The cost of changing the step size, in steps. It is 0 if there is nothing to reuse.
        """
        size = min(self.desired_size, max_size)
        can_keep_size = 0 < self.current_size <= _KEEP_SIZE_SLACK * size
        if factorization_cost and can_keep_size and not self._increase_pays(size, remaining, factorization_cost):
            size = self.current_size
        if size < remaining:
            return remaining / math.ceil(remaining / size - _MAX_STRETCH)
        return remaining

    def begin_attempt(self, proposed_size: float) -> float:
        """Starts an attempt and returns its size, which is the proposed one unless `aim_at_event` has cut it."""
        size = min(proposed_size, self._size_to_event)
        self._is_cut_at_event = self._size_to_event <= proposed_size
        self._size_to_event = math.inf
        if abs(size - self.current_size) > _SAME_SIZE_TOLERANCE * size:
            self._steps_at_current_size = 0
        self.current_size = size
        return size

    def accept(self, error: float, newton_iterations: int = 1, event_fractions: Iterable[float] = ()) -> None:
        """Records that the attempt was accepted, and sets the desired size of the next step.

        Args:
            error: The local error estimate, as a multiple of the tolerance.
            newton_iterations: The number of iterations that solved the step.
            event_fractions: The fractions of the step at which events were found.
        """
        self.max_accepted_error = max(self.max_accepted_error, error)
        was_retrying = self.is_retrying
        self._last_rejected = None
        self._steps_at_current_size += 1
        self.typical_size = max(self.current_size, _TYPICAL_SIZE_DECAY * self.typical_size)
        if self._is_cut_at_event and any(fraction > _EVENT_AT_END_FRACTION for fraction in event_fractions):
            return  # The event set this step's size, so the size that was desired before the cut still holds.

        may_increase = not was_retrying and newton_iterations <= _MAX_ITERATIONS_FOR_INCREASE
        max_factor = _MAX_FACTOR if may_increase else 1
        optimal_factor = (_TARGET_ERROR / max(error, _MIN_ERROR)) ** (1 / self.order)
        factor = min(optimal_factor, max_factor)
        if error < _KEEP_SIZE_ERROR:
            factor = max(factor, 1)
        self.desired_size = self.current_size * factor

    def aim_at_event(self, event_fractions: Iterable[float], is_event_dominant: bool, min_size: float) -> bool:
        """Makes the next attempt end just before the first event in the failed one. Returns whether it will.

        Args:
            event_fractions: The fractions of the failed step at which events were found, in ascending order.
            is_event_dominant: Whether the events caused more error than the local error estimate shows. A PDE's step
                is cut only then, because a moving front crosses a switch at some point at every time.
            min_size: The smallest possible step. An event that is about as near has been reached already.
        """
        reached_distance = max(_EVENT_REACHED_DISTANCE * self.tol * self.desired_size, 2 * min_size)
        reached_fraction = reached_distance / self.current_size
        ahead = [fraction for fraction in event_fractions if reached_fraction < fraction < _MAX_EVENT_FRACTION]
        if ahead and (is_event_dominant or not self.is_pde):
            self._size_to_event = self.current_size * ahead[0] * (1 - _EVENT_MARGIN)
        return self._size_to_event < math.inf

    def reject(self, error: float, residual: float = 0.0) -> Remedy:
        """Records that the attempt's error was too large, and returns the remedy.

        Args:
            error: The error estimate, as a multiple of the tolerance.
            residual: The largest residual of the spatial discretisation, as a multiple of what is allowed.
        """
        previous = self._last_rejected
        order = float(self.order)
        if previous is not None:
            was_shortened = previous.size > self.current_size
            is_same_size = previous.size == self.current_size
            has_improved = error < _HELPFUL_ERROR_RATIO * previous.error
            if was_shortened:
                order = min(_observed_order(previous, self.current_size, error), order)
            looks_spatial = order < _SPATIAL_ERROR_ORDER or (is_same_size and previous.may_refine_again)
            if is_same_size and not has_improved:
                # Finer kernels did not help, so the low order that was seen before belongs to the error in time.
                order = previous.order
            residual_can_explain = residual > _MIN_RESIDUAL_FOR_BLAME * min(error, _MAX_ERROR_FOR_BLAME)
            if self.is_pde and looks_spatial and residual_can_explain:
                may_refine_again = was_shortened or has_improved
                self._last_rejected = _RejectedAttempt(self.current_size, error, may_refine_again, order)
                return Remedy.REFINE_LAYOUT

        self._last_rejected = _RejectedAttempt(self.current_size, error, False, order)
        self.desired_size = self.current_size * _rejection_factor(error, order)
        return Remedy.SMALLER_STEP

    def reduce(self, divisor: float) -> None:
        """Sets the desired size to that of the latest attempt, divided by `divisor`."""
        self.desired_size = self.current_size / divisor

    def limit(self, max_size: float) -> None:
        """Lowers the desired size to `max_size` if it is larger. Later steps are not limited."""
        self.desired_size = min(self.desired_size, max_size)

    def start_below(self, max_size: float) -> None:
        """Lowers the size of the first step, and with it the typical size, to `max_size` if it is larger."""
        self.limit(max_size)
        self.typical_size = self.desired_size

    def restart(self, size: float) -> None:
        """Sets the desired size outright, as for the first step after a jump in the data."""
        self.desired_size = size

    def _increase_pays(self, size: float, remaining: float, factorization_cost: float) -> bool:
        """Returns whether changing to `size` would save more steps than a new factorisation costs.

        The new size is expected to serve for as long as the current one has, but not beyond the next breakpoint.
        """
        expected_steps = min(self._steps_at_current_size, remaining / self.current_size)
        saved_steps = expected_steps * (1 - self.current_size / size)
        return size > _MIN_WORTHWHILE_INCREASE * self.current_size and saved_steps > factorization_cost


def _observed_order(previous: _RejectedAttempt, size: float, error: float) -> float:
    """Returns the order with which the error fell from a longer attempt to this one. It is 0 if `error` is infinite."""
    if math.isinf(error):
        return 0.0
    return math.log(previous.error / error) / math.log(previous.size / size)


def _rejection_factor(error: float, order: float) -> float:
    """Returns the factor for the size of a rejected step whose error varies as h**order."""
    min_factor = _MIN_SINGULAR_REJECTION_FACTOR if order < _SINGULAR_ORDER else _MIN_REJECTION_FACTOR
    optimal_factor = (_TARGET_ERROR / error) ** (1 / max(order, _MIN_ORDER))
    return min(max(optimal_factor, min_factor), _MAX_REJECTION_FACTOR)
