"""Holds the loop over the steps of one run, which is the same for both solvers.

A run is one integration over the whole time span at one local tolerance. The breakpoints of the data divide the span
into smooth intervals (`interval.py`). Within each, `StepSizeController` proposes a step size, and the step is attempted
with smaller sizes or finer kernels until it is accepted. `driver.py` estimates the global error by comparing two runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.task import Exclusion
from kapi_sym.kernels.graded import Graded
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.control.step_size import StepSizeController
from kapi_sym.time_stepping.diagnosis import Reason, Rejection
from kapi_sym.time_stepping.forcing import Forcing
from kapi_sym.time_stepping.initial.jumps import Jump
from kapi_sym.time_stepping.interval import SmoothInterval
from kapi_sym.time_stepping.record import RunRecord

# The first step size is this fraction of the time span, until an error estimate says otherwise.
_FIRST_STEP_FRACTION = 1 / 16
# The run stops after this many rejected attempts at one step.
_MAX_ATTEMPTS = 80
# The step size is divided by this if the stage equations were not solved, or if the step crossed a pole.
_REDUCTION_AFTER_FAILURE = 3
# The size of the first step is a guess, which a stiff start makes wrong by decades. After this many attempts at that
# step, the divisor is larger.
_MILD_REDUCTIONS = 2
_REDUCTION_OF_FIRST_STEP = 10


class StepLoop(ABC):
    """One run. A subclass discretises space, and solves and judges each attempted step.

    Attributes:
        record: The accepted steps. It stays valid whatever stops `integrate`.
        tol: The local tolerance.
        span: The length of the time span.
        jumps: The jumps in the data that have been met so far. Each has a zone in which the tolerance is not enforced.
        exclusions: The zones in space in which the tolerance is never enforced.
    """

    _interval: SmoothInterval

    def __init__(self, forcing: Forcing, scheme: Radau, magnitudes: Magnitudes, wrt: tuple[str, ...]) -> None:
        """`magnitudes` carries the local tolerance. Sensitivities are computed for the parameters that `wrt` names."""
        self.forcing = forcing
        self.scheme = scheme
        self.magnitudes = magnitudes
        self.wrt = wrt
        self.task = forcing.task
        self.geometry = self.task.instance.geometry
        self.tol = magnitudes.tol
        self.span = float(self.geometry.lengths[forcing.time_axis])
        self.record = RunRecord(self.task.instance, self.task.budget, forcing.start)
        self.jumps: list[Jump] = []
        self.exclusions: Sequence[Exclusion] = ()
        first_size = _FIRST_STEP_FRACTION * self.span
        self.controller = StepSizeController(first_size, scheme.stages + 1, self.tol, bool(self.geometry.space))

    @property
    @abstractmethod
    def distribution(self) -> Graded:
        """The distribution whose widths, growth and ghost kernels the layouts have."""

    def integrate(self, checkpoint: Callable[[], None]) -> None:
        """Integrates to the final time, or raises. `checkpoint` is called before each attempted step, and may raise."""
        self._choose_first_layout()
        for end in self.forcing.breakpoints:
            self._interval = SmoothInterval(self.record.now, end, self.span, len(self.forcing.breakpoints) == 1)
            self._begin_interval()
            while self.record.now != end:
                self._take_step(checkpoint)

    def _take_step(self, checkpoint: Callable[[], None]) -> None:
        """Attempts the next step, with smaller sizes or finer kernels, until it is accepted. Raises if it never is."""
        last_rejection = Rejection(Reason.ERROR)
        for attempt in range(_MAX_ATTEMPTS):
            checkpoint()
            step_size = self.controller.begin_attempt(self._propose_step_size())
            if step_size < self._interval.min_step_size(self.record.now):
                break
            rejection = self._attempt_step(step_size, attempt)
            if rejection is None:
                return
            last_rejection = rejection
            if rejection.reason in (Reason.ITERATION, Reason.UNDEFINED, Reason.POLE):
                is_far_too_long = not self.record.num_steps and attempt >= _MILD_REDUCTIONS
                self.controller.reduce(_REDUCTION_OF_FIRST_STEP if is_far_too_long else _REDUCTION_AFTER_FAILURE)
                if attempt > 0:  # The extrapolated starting values may be what misleads the iteration.
                    self._discard_predictor()
        raise self._failure(last_rejection)

    def _propose_step_size(self) -> float:
        """Returns the controller's proposal for the next attempt, without changing anything."""
        now = self.record.now
        max_size = self.forcing.max_step_size(now, self._interval.direction)
        return self.controller.propose(abs(self._interval.end - now), max_size, self._cost_of_new_step_size())

    def _elapsed_fraction(self, time: float) -> float:
        """Returns the fraction of the time span that has elapsed at `time`."""
        return abs(time - self.forcing.start) / self.span

    @abstractmethod
    def _choose_first_layout(self) -> None:
        """Finds a layout that resolves the initial data, and sets the initial state on it."""

    @abstractmethod
    def _begin_interval(self) -> None:
        """Restarts the integration for the smooth interval that begins now."""

    @abstractmethod
    def _attempt_step(self, step_size: float, attempt: int) -> Rejection | None:
        """Stores a step of this size and returns None if it meets every check. `attempt` counts from 0 for each step.

        A check of accuracy that fails has already changed the step size or the layout for the next attempt.
        """

    @abstractmethod
    def _cost_of_new_step_size(self) -> float:
        """Returns the cost, in steps, of the factorisations that a change of the step size would waste."""

    @abstractmethod
    def _discard_predictor(self) -> None:
        """Makes the next Newton iteration start from the state itself, with no extrapolation."""

    @abstractmethod
    def _failure(self, last_rejection: Rejection) -> Exception:
        """Returns the exception that ends a run in which every attempt at the next step was rejected."""
