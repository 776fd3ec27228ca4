"""Solves a steady problem on one layout, by a damped Newton iteration or by Picard's iteration.

Each step solves the linearised equations by least squares, so Newton's method here is the Gauss-Newton method. The
state is the jets at the collocation points, and not the coefficients. So any function can start an iteration, whatever
layout it came from, and a step can be limited point by point.

Newton's steps are damped by the natural monotonicity test (Deuflhard, Newton Methods for Nonlinear Problems). A step d
with damping factor t is accepted if the next step, computed with the same Jacobian, is no longer than (1 - t/4) * |d|.
After an undamped step, the factorisation is reused for as long as that is cheaper (the simplified Newton method).

The *update norm* of a step is the largest change in any unknown's value, relative to that unknown's scale. The
stopping rules are the functions from `_has_converged` to `_is_nearly_converged`.
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.rows import Rows, Undefined
from kapi_sym.discretization.scales import Balance, balance_from_rows, largest_magnitudes
from kapi_sym.discretization.steady.linear_system import LinearSystem
from kapi_sym.discretization.steady.step_limits import StepLimits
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


class IterationResult(NamedTuple):
    """The solution on one layout, and how the iteration ended."""

    field: Field
    system: LinearSystem  # the last one that was factorised
    update_norm: float  # that of the last step, which estimates the error that the iteration leaves
    converged: bool
    steps: int


class _Step(NamedTuple):
    """An undamped step, with what the stopping rules need to know about it."""

    system: LinearSystem
    field: Field  # the solution of the linearised equations
    target: Array  # its jets, after the step limits
    update_norm: float
    tolerance: float  # the Newton tolerance: an update norm that is small enough
    attainable_norm: float  # the largest error of the linear solve, at which the update norm may stall

    def result(self, converged: bool, steps: int) -> IterationResult:
        """Return the result of an iteration that ends with this step."""
        return IterationResult(self.field, self.system, self.update_norm, converged, steps)


class _DampedStep(NamedTuple):
    """A step that passed the monotonicity test, and the simplified Newton step after it, which the test computed."""

    damping: float
    jets: Array  # the state at the end of the damped step
    next_field: Field
    next_target: Array


def solve_collocation(task: Task, collocation: Collocation, jets: Array | None) -> IterationResult:
    """Solve the problem at these points, starting from `jets`, or from zero if they are None.

    A linear problem takes a single solve, and uses the jets only for the magnitudes of the unknowns.
    """
    counted = task.tolerance_applies(collocation.points)
    if task.instance.program.linear:
        rows = Rows(collocation, None)
        system = _scale_and_factorize(task, rows, balance_from_rows(rows), jets, counted)
        return IterationResult(system.solve(-rows.residuals), system, 0.0, True, 1)
    if jets is None:
        jets = collocation.jets(None)
    limits = StepLimits(collocation, jets)
    return _Iteration(task, collocation, counted, limits).run(limits.make_admissible(jets))


def _scale_and_factorize(task: Task, rows: Rows, balance: Balance, jets: Array | None, counted: Array) -> LinearSystem:
    """Scale the rows, for the magnitudes of the unknowns in `jets` if there are any, and return their system."""
    scales = balance.scales
    if jets is not None and len(scales) > 1:
        measured = largest_magnitudes(jets[:, 0, counted])
        if measured.all():
            scales = balance.scales_for(measured)
        elif measured.any():
            # A guess of zero says nothing about an unknown's size, however weakly the others drive it. So the estimated
            # ratios are kept, and only their common factor is measured.
            scales = scales * (measured / scales).max()
    rows.scale_to(scales)
    rows.apply_emphasis()
    return LinearSystem(rows, task)


# In the stopping rules, `update_norms` has the update norm of every step so far, ending with the latest.


def _has_converged(step: _Step) -> bool:
    """Return whether the update norm is within the Newton tolerance."""
    return bool(step.update_norm <= step.tolerance)


def _has_blown_up(step: _Step) -> bool:
    """Return whether the update has overflowed or is NaN."""
    return not np.isfinite(step.update_norm)


def _has_stalled_at_layout_error(step: _Step, update_norms: list[float]) -> bool:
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


def _is_nearly_converged(step: _Step) -> bool:
    """Return whether an iteration that gave up after this step is close enough to count as converged."""
    limit = max(_NEARLY_CONVERGED_FACTOR * step.tolerance, step.attainable_norm, _NEARLY_CONVERGED_NORM)
    return bool(step.update_norm < limit)


class _Iteration:
    """One nonlinear iteration. Its norms are taken over the points that the mask `counted` selects."""

    def __init__(self, task: Task, collocation: Collocation, counted: Array, limits: StepLimits) -> None:
        self.task = task
        self.collocation = collocation
        self.counted = counted
        self.limits = limits
        self.scales = np.ones(1)  # The norms are relative to these. Each new linearisation measures them again.

    def run(self, jets: Array) -> IterationResult:
        """Iterate from admissible jets until a stopping rule applies."""
        damping = 1.0
        update_norms: list[float] = []
        for count in range(1, _MAX_TOTAL_STEPS + 1):
            if _is_out_of_steps(self.task.linearization, update_norms, damping, self._uses_secant):
                break
            step = self._linearize_and_solve(jets)
            update_norms.append(step.update_norm)
            if _has_blown_up(step):
                return step.result(False, count)
            if _has_converged(step) or _has_stalled_at_layout_error(step, update_norms):
                return step.result(True, count)

            if not self._can_test_steps(step.system):
                if _has_stopped_improving(update_norms):
                    break
                is_trusted = count <= _INITIAL_FULL_STEPS or update_norms[-1] < update_norms[-2]
                jets = step.target if is_trusted else (jets + step.target) / 2
                continue

            damped = self._damp(step, jets, min(1.0, _DAMPING_INCREASE * damping))
            if damped is None:
                break
            damping, jets = damped.damping, damped.jets
            if damping == 1.0:
                step, jets, has_converged = self._reuse_factorization(step, damped)
                if has_converged:
                    return step.result(True, count)
        return step.result(_is_nearly_converged(step), count)

    @property
    def _uses_secant(self) -> bool:
        """Whether some point has overshot a pole or a root, and so takes the secant slope."""
        return bool(self.limits.overshot.any())

    def _can_test_steps(self, system: LinearSystem) -> bool:
        """Return whether the monotonicity test applies. It needs the true Jacobian, and cheap further solves."""
        return self.task.linearization != "picard" and not self._uses_secant and system.is_reusable

    def _linearize_and_solve(self, jets: Array) -> _Step:
        """Return the undamped step from `jets`, with a new factorisation, and update `scales`."""
        rows = Rows(self.collocation, jets, self.task.linearization, self.limits.overshot)
        balance = balance_from_rows(rows)
        system = _scale_and_factorize(self.task, rows, balance, jets, self.counted)
        field = system.solve(rows.apply(jets) - rows.residuals)
        target = self.limits.limit_step(jets, self.collocation.jets(field))

        measured = largest_magnitudes(np.hstack([jets[:, 0, self.counted], target[:, 0, self.counted]]))
        self.scales = balance.scales_for(measured)
        update = target - jets
        update_norm = self._max_norm(update)

        # The scaled residual of the linearised equations measures the layout's discretisation error. It is relative to
        # the rows' scales, and `unit_ratio` makes it comparable with the update norm.
        linear_residuals = (rows.apply(update) + rows.residuals) * rows.weights
        unit_ratio = (rows.scales / self.scales).max()
        error_allowance = _FRACTION_OF_MEDIAN_ERROR * float(np.median(np.abs(linear_residuals))) * unit_ratio
        tolerance = max(_FRACTION_OF_TOL * self.task.tol, min(error_allowance, _MAX_ERROR_ALLOWANCE))
        attainable_norm = min(max_abs(linear_residuals) * unit_ratio, _MAX_ERROR_ALLOWANCE)
        return _Step(system, field, target, update_norm, tolerance, attainable_norm)

    def _max_norm(self, change: Array) -> float:
        """Return the update norm of a change in the jets."""
        return max_abs(change[:, 0, self.counted] / self.scales[:, None])

    def _two_norm(self, change: Array) -> float:
        """Return the 2-norm of the relative change in the values, which the monotonicity test uses."""
        return float(np.linalg.norm(change[:, 0, self.counted] / self.scales[:, None]))

    def _simplified_step(self, system: LinearSystem, jets: Array) -> tuple[Field, Array]:
        """Take a step from `jets` with an earlier factorisation. Return its field, and its jets after the limits."""
        field = system.solve(system.rows.apply(jets) - system.rows.residuals_at(jets))
        return field, self.limits.limit_step(jets, self.collocation.jets(field))

    def _damp(self, step: _Step, jets: Array, damping: float) -> _DampedStep | None:
        """Shorten a step from `jets` until it passes the monotonicity test, starting with the factor `damping`.

        Return None if no factor down to `_MIN_DAMPING` does.
        """
        full_length = self._two_norm(step.target - jets)
        while damping >= _MIN_DAMPING:
            moved = jets + damping * (step.target - jets)
            try:
                next_field, next_target = self._simplified_step(step.system, moved)
                if self._two_norm(next_target - moved) <= (1 - damping / 4) * full_length:
                    return _DampedStep(damping, moved, next_field, next_target)
            except Undefined:
                pass  # The equations have no value at that state, so a shorter step is tried.
            damping /= _DAMPING_DECREASE
        return None

    def _reuse_factorization(self, step: _Step, accepted: _DampedStep) -> tuple[_Step, Array, bool]:
        """Follow an undamped step with simplified Newton steps, while they converge fast enough to be worth it.

        Return `step` with the field and the update norm that were reached, the jets from which to go on, and
        whether the iteration has converged.
        """
        is_cheap = step.system.flops < _EXPENSIVE_FLOPS
        max_rate = _MAX_REUSE_RATE_IF_CHEAP if is_cheap else _MAX_REUSE_RATE_IF_EXPENSIVE
        field, jets = step.field, accepted.jets
        next_field, next_jets = accepted.next_field, accepted.next_target
        update_norm = step.update_norm
        for _ in range(_MAX_REUSES):
            previous_norm = update_norm
            update_norm = self._max_norm(next_jets - jets)
            rate = min(update_norm / previous_norm, _MAX_ESTIMATED_RATE)
            if update_norm <= step.tolerance * (1 - rate):
                return step._replace(field=next_field, update_norm=update_norm), next_jets, True
            if update_norm > max_rate * previous_norm:
                break
            try:
                following = self._simplified_step(step.system, next_jets)
            except Undefined:
                break
            field, jets = next_field, next_jets
            next_field, next_jets = following
        return step._replace(field=field, update_norm=max(update_norm, step.tolerance)), jets, False
