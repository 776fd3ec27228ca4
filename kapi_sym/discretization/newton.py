"""Solves a steady problem on one layout, by a damped Newton iteration or by Picard's iteration.

A solver supplies a `Discretization`, which can be linearised about a *state*. A state is an array that depends linearly
on the solution: its jets at the collocation points, or its degrees of freedom.

Newton's steps are damped by the natural monotonicity test (Deuflhard, Newton Methods for Nonlinear Problems). A step d
with damping factor t is accepted if the next step, computed with the same Jacobian, is no longer than (1 - t/4) * |d|.
After an undamped step, the factorisation is reused for as long as that is cheaper (the simplified Newton method).

The *update norm* of a step is the largest change in any unknown's value, relative to that unknown's scale. The
stopping rules are the functions from `_has_converged` to `_is_nearly_converged`.
"""

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.scales import Balance, largest_magnitudes
from kapi_sym.discretization.task import Task

# No iteration takes more steps than this, whatever its method. Steps that reuse a factorisation are not counted.
_MAX_TOTAL_STEPS = 60
# Each method normally stops after this many steps; see `_is_out_of_steps` for the exceptions.
_USUAL_MAX_STEPS = {"newton": 16, "picard": _MAX_TOTAL_STEPS}
# Whether an iteration is still making progress is judged from this many latest update norms.
_PROGRESS_WINDOW = 8

# The Newton tolerance is the larger of these fractions of tol and of the median error of the linear solve. Iterating
# far below the layout's discretisation error would gain nothing.
_FRACTION_OF_TOL = 0.05
_FRACTION_OF_MEDIAN_ERROR = 0.02
# However coarse the layout is, its discretisation error justifies no update norm above this.
_MAX_ERROR_ALLOWANCE = 1e-3
# An iteration has stalled if its update norm exceeds this fraction of the smallest one up to two steps before.
_STALL_RATIO = 0.8
# An iteration that gives up still counts as converged if its update norm is below this multiple of the Newton
# tolerance, or below this fixed value.
_NEARLY_CONVERGED_FACTOR = 30
_NEARLY_CONVERGED_NORM = 1e-6

# Without the monotonicity test, this many first steps are taken in full. A later one is halved unless it is shorter
# than the step before it.
_INITIAL_FULL_STEPS = 3
# Such an iteration gives up if, after `_MIN_STEPS_TO_GIVE_UP` steps, the last `_PROGRESS_WINDOW` update norms end
# above `_PROGRESS_RATIO` times the first of them.
_MIN_STEPS_TO_GIVE_UP = 11
_PROGRESS_RATIO = 0.9

# A step first tries this multiple of the previous damping factor, up to 1.
_DAMPING_INCREASE = 4
# The factor is divided by this after each failed test.
_DAMPING_DECREASE = 2.5
# The iteration gives up if the factor falls below this.
_MIN_DAMPING = 1 / 40

# One factorisation is reused for at most this many steps.
_MAX_REUSES = 25
# It is reused while each update norm is below a fraction of the one before. A slower rate is accepted where a new
# factorisation would take at least `_EXPENSIVE_FLOPS` operations.
_MAX_REUSE_RATE_IF_CHEAP = 0.2
_MAX_REUSE_RATE_IF_EXPENSIVE = 0.65
_EXPENSIVE_FLOPS = 1e9
# At the rate of convergence r, the remaining error is about the update norm over 1 - r. The rate is capped at this.
_MAX_ESTIMATED_RATE = 0.9


class Update(NamedTuple):
    """The solution of linearised equations."""

    field: Field
    target: Array  # its state, after any limits on the step


class Linearized(Protocol):
    """The equations, linearised about one state and ready to be solved."""

    @property
    def balance(self) -> Balance:
        """How the magnitudes of the unknowns are related."""

    @property
    def flops(self) -> float:
        """What it cost to prepare the solver."""

    @property
    def is_reusable(self) -> bool:
        """Whether a further solve is cheaper than the first."""

    def step(self) -> Update:
        """Return the full step from the state of the linearisation."""

    def simplified_step(self, state: Array) -> Update:
        """Return the step from another state, with the same Jacobian."""

    def layout_errors(self, target: Array, scales: Array) -> tuple[float, float]:
        """Return the median and the largest error that the layout leaves in a step, relative to `scales`."""


_System = TypeVar("_System", covariant=True)
_Linearized = TypeVar("_Linearized", bound=Linearized, covariant=True)


class Discretization(Protocol[_Linearized]):
    """A steady problem on one layout."""

    @property
    def uses_secant(self) -> bool:
        """Whether some point has overshot a pole or a root, and so takes the secant slope."""

    def linearize(self, state: Array) -> _Linearized:
        """Linearise the equations about a state."""

    def values(self, state: Array) -> Array:
        """Return the values (unknown, point) of a state, at points where the tolerance applies."""


class IterationResult(NamedTuple, Generic[_System]):
    """The solution on one layout, and how the iteration ended."""

    update: Update
    system: _System  # the last linearisation
    update_norm: float  # that of the last step, which estimates the error that the iteration leaves
    converged: bool
    steps: int


class _Step(NamedTuple, Generic[_Linearized]):
    """An undamped step, with what the stopping rules need to know about it."""

    system: _Linearized
    update: Update
    update_norm: float
    tolerance: float  # the Newton tolerance: an update norm that is small enough
    attainable_norm: float  # the largest error of the linear solve, at which the update norm may stall

    def result(self, converged: bool, steps: int) -> IterationResult[_Linearized]:
        """Return the result of an iteration that ends with this step."""
        return IterationResult(self.update, self.system, self.update_norm, converged, steps)


class _DampedStep(NamedTuple):
    """A step that passed the monotonicity test, and the simplified Newton step after it, which the test computed."""

    damping: float
    state: Array  # the state at the end of the damped step
    next_update: Update


def iterate(task: Task, discretization: Discretization[_Linearized], state: Array) -> IterationResult[_Linearized]:
    """Solve a nonlinear problem from an admissible state."""
    return _Iteration(task, discretization).run(state)


# In the stopping rules, `update_norms` has the update norm of every step so far, ending with the latest.


def _has_converged(step: _Step[Linearized]) -> bool:
    """Return whether the update norm is within the Newton tolerance."""
    return bool(step.update_norm <= step.tolerance)


def _has_blown_up(step: _Step[Linearized]) -> bool:
    """Return whether the update has overflowed or is NaN."""
    return not np.isfinite(step.update_norm)


def _has_stalled_at_layout_error(step: _Step[Linearized], update_norms: list[float]) -> bool:
    """Return whether the update norm has stopped falling, at a level that the discretisation error explains.

    That happens where the equations have a kink in the unknowns. It counts as converged, so that refinement follows.
    """
    if len(update_norms) <= 2:
        return False
    return step.update_norm <= step.attainable_norm and step.update_norm > _STALL_RATIO * min(update_norms[:-2])


def _has_stopped_improving(update_norms: list[float]) -> bool:
    """Return whether an iteration that cannot test its steps has made too little progress to go on."""
    if len(update_norms) < _MIN_STEPS_TO_GIVE_UP:
        return False
    return update_norms[-1] > _PROGRESS_RATIO * update_norms[-_PROGRESS_WINDOW]


def _is_out_of_steps(method: str, update_norms: list[float], damping: float, uses_secant: bool) -> bool:
    """Return whether the method has taken its usual number of steps, and there is no reason to allow more.

    More are allowed where convergence is only linear. That is so if some points use the secant slope. It is also so
    far up a steep power, where Newton's method takes undamped steps that shrink slowly but steadily.
    """
    if len(update_norms) < _USUAL_MAX_STEPS[method] or uses_secant:
        return False
    is_descending = (np.diff(update_norms[-_PROGRESS_WINDOW:]) < 0).all()
    return not (is_descending and damping == 1)


def _is_nearly_converged(step: _Step[Linearized]) -> bool:
    """Return whether an iteration that gave up after this step is close enough to count as converged."""
    limit = max(_NEARLY_CONVERGED_FACTOR * step.tolerance, step.attainable_norm, _NEARLY_CONVERGED_NORM)
    return bool(step.update_norm < limit)


class _Iteration(Generic[_Linearized]):
    """One nonlinear iteration."""

    def __init__(self, task: Task, discretization: Discretization[_Linearized]) -> None:
        self.task = task
        self.discretization = discretization
        self.scales = np.ones(1)  # The norms are relative to these. Each new linearisation measures them again.

    def run(self, state: Array) -> IterationResult[_Linearized]:
        """Iterate until a stopping rule applies."""
        damping = 1.0
        update_norms: list[float] = []
        for count in range(1, _MAX_TOTAL_STEPS + 1):
            if _is_out_of_steps(self.task.linearization, update_norms, damping, self.discretization.uses_secant):
                break
            step = self._linearize_and_solve(state)
            update_norms.append(step.update_norm)
            if _has_blown_up(step):
                return step.result(False, count)
            if _has_converged(step) or _has_stalled_at_layout_error(step, update_norms):
                return step.result(True, count)

            if not self._can_test_steps(step.system):
                if _has_stopped_improving(update_norms):
                    break
                is_trusted = count <= _INITIAL_FULL_STEPS or update_norms[-1] < update_norms[-2]
                state = step.update.target if is_trusted else (state + step.update.target) / 2
                continue

            damped = self._damp(step, state, min(1.0, _DAMPING_INCREASE * damping))
            if damped is None:
                break
            damping, state = damped.damping, damped.state
            if damping == 1.0:
                step, state, has_converged = self._reuse_factorization(step, damped)
                if has_converged:
                    return step.result(True, count)
        return step.result(_is_nearly_converged(step), count)

    def _can_test_steps(self, system: Linearized) -> bool:
        """Return whether the monotonicity test applies. It needs the true Jacobian, and cheap further solves."""
        return self.task.linearization != "picard" and not self.discretization.uses_secant and system.is_reusable

    def _linearize_and_solve(self, state: Array) -> _Step[_Linearized]:
        """Return the undamped step from a state, with a new linearisation, and update `scales`."""
        system = self.discretization.linearize(state)
        update = system.step()
        before, after = self.discretization.values(state), self.discretization.values(update.target)
        self.scales = system.balance.scales_for(np.maximum(largest_magnitudes(before), largest_magnitudes(after)))
        update_norm = max_abs((after - before) / self.scales[:, None])
        median_error, largest_error = system.layout_errors(update.target, self.scales)
        error_allowance = min(_FRACTION_OF_MEDIAN_ERROR * median_error, _MAX_ERROR_ALLOWANCE)
        tolerance = max(_FRACTION_OF_TOL * self.task.tol, error_allowance)
        return _Step(system, update, update_norm, tolerance, min(largest_error, _MAX_ERROR_ALLOWANCE))

    def _max_norm(self, change: Array) -> float:
        """Return the update norm of a change in the state."""
        return max_abs(self.discretization.values(change) / self.scales[:, None])

    def _two_norm(self, change: Array) -> float:
        """Return the 2-norm of the relative change in the values, which the monotonicity test uses."""
        return float(np.linalg.norm(self.discretization.values(change) / self.scales[:, None]))

    def _damp(self, step: _Step[_Linearized], state: Array, damping: float) -> _DampedStep | None:
        """Shorten a step from `state` until it passes the monotonicity test, starting with the factor `damping`.

        Return None if no factor down to `_MIN_DAMPING` does.
        """
        full_length = self._two_norm(step.update.target - state)
        while damping >= _MIN_DAMPING:
            moved = state + damping * (step.update.target - state)
            try:
                following = step.system.simplified_step(moved)
                if self._two_norm(following.target - moved) <= (1 - damping / 4) * full_length:
                    return _DampedStep(damping, moved, following)
            except Undefined:
                pass  # The equations have no value at that state, so a shorter step is tried.
            damping /= _DAMPING_DECREASE
        return None

    def _reuse_factorization(
        self, step: _Step[_Linearized], accepted: _DampedStep
    ) -> tuple[_Step[_Linearized], Array, bool]:
        """Follow an undamped step with simplified Newton steps, while they converge fast enough to be worth it.

        Return `step` with the update and its norm that were reached, the state from which to go on, and whether the
        iteration has converged.
        """
        is_cheap = step.system.flops < _EXPENSIVE_FLOPS
        max_rate = _MAX_REUSE_RATE_IF_CHEAP if is_cheap else _MAX_REUSE_RATE_IF_EXPENSIVE
        update, state = step.update, accepted.state
        next_update = accepted.next_update
        update_norm = step.update_norm
        for _ in range(_MAX_REUSES):
            previous_norm = update_norm
            update_norm = self._max_norm(next_update.target - state)
            rate = min(update_norm / previous_norm, _MAX_ESTIMATED_RATE)
            if update_norm <= step.tolerance * (1 - rate):
                return step._replace(update=next_update, update_norm=update_norm), next_update.target, True
            if update_norm > max_rate * previous_norm:
                break
            try:
                following = step.system.simplified_step(next_update.target)
            except Undefined:
                break
            update, state = next_update, next_update.target
            next_update = following
        return step._replace(update=update, update_norm=max(update_norm, step.tolerance)), state, False
