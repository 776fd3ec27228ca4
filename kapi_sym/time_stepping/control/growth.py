"""Protects a run against growing modes, which amplify errors that the local error control considers negligible.

`instability.py` estimates the fastest growth in each step. This module draws three conclusions from it:

1. The step size h is limited so that |lambda|*h stays where Radau's stability function matches exp(lambda*h) to the
   local tolerance. A larger step would damp a mode that should grow.
2. Errors are normally relative to an unknown's largest value, so an unknown that has shrunk has few correct digits. If
   it grows again, or strongly drives another unknown, the solve restarts with relative error control for it.
3. An unknown that has come within rounding error of an equilibrium has lost its distance from it. If that equilibrium
   becomes unstable, no tolerance can help, and the run stops.

Growth is counted in e-foldings, which are the integral of the growth rate over time.
"""

import math
from contextlib import suppress

import numpy as np

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.loops import compiled_loop
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.task import Task
from kapi_sym.time_stepping.control.conservation import is_contractive
from kapi_sym.time_stepping.control.instability import NO_GROWTH, Growth, StabilityAnalysis
from kapi_sym.time_stepping.control.magnitudes import MIN_SHRINKAGE, Magnitudes
from kapi_sym.time_stepping.record import RunStopped
from kapi_sym.verdict.status import UNDER_RESOLVED

# An unknown has shrunk if it is below this fraction of its largest value. It has then lost two digits.
_SHRUNK_FRACTION = 0.01
# Those digits begin to matter once the unknown has grown again by this many e-foldings.
_MAX_REGROWTH = 2.0
# An error matters once it is multiplied by this, whether by growth in time or by another unknown's equation.
_MAX_AMPLIFICATION = 100
# An unknown that has never changed by more than this many rounding errors in a step is still where it started.
_MOVED_ROUNDING_ERRORS = 4
# An unknown that changes by no more than this many rounding errors in a step has stopped moving.
_STATIONARY_ROUNDING_ERRORS = 16
# A change of more than this many times an unknown's amplified rounding error has another source, such as the data.
_DRIVEN_CHANGE_RATIO = 1e3


class RelativeControlNeeded(Exception):
    """The solve must restart, with relative error control for the unknowns that the mask `unknowns` marks."""

    def __init__(self, unknowns: Array) -> None:
        super().__init__(unknowns)
        self.unknowns = unknowns


class GrowthControl:
    """Tracks the growing modes of one run.

    Call `measure` for each step that is otherwise accurate. Reject the step if it is larger than `max_step_size`, and
    call `accept` if not. In both methods, `sizes` holds each unknown's largest magnitude in the step.

    Attributes:
        latest: The growth in the last measured step. It is NO_GROWTH also if the growth is too slow to need any action.
    """

    def __init__(self, task: Task, start: float, scheme: Radau, magnitudes: Magnitudes) -> None:
        """`start` is the initial time."""
        self.task = task
        self.start = start
        self.magnitudes = magnitudes
        self.latest = NO_GROWTH
        self._accurate_radius = scheme.accurate_radius(magnitudes.tol)  # the largest allowed |lambda|*h
        self._frozen_bound = NO_GROWTH  # the growth with frozen coefficients in the last measured step
        # Parametric resonance is tracked for a PDE, where it could amplify a small part of the field unnoticed.
        self._resonance = NO_GROWTH
        self._may_be_pumped = bool(task.instance.geometry.space) and not task.instance.program.has_constant_jacobian
        self._total_e_foldings = 0.0  # an upper estimate, over all accepted steps
        self._regrowth = 0.0  # the e-foldings of the shrunk unknowns, over the latest unbroken period of growth

        num_unknowns = len(task.instance.problem.unknowns)
        # Only unknowns that have moved are perturbed. One that starts at an equilibrium has no error to amplify.
        self._has_moved = np.zeros(num_unknowns, bool)
        self._changes = np.zeros(num_unknowns)  # each unknown's largest change in the last measured step
        self._amplified_rounding = np.zeros(num_unknowns)  # the errors of the unknowns that have stopped moving

        # With a constant Jacobian, each analysis gives the same result in all steps, so it is made only once.
        self._cached_frozen_bound: Growth | None = None
        self._is_latest_final = False

    @property
    def max_step_size(self) -> float:
        """The largest step size that resolves the growth in the last measured step."""
        modulus = max(self.latest.modulus, self._resonance.modulus)
        return self._accurate_radius / modulus if modulus else math.inf

    @property
    def may_have_amplified_errors(self) -> bool:
        """Whether errors far below the local tolerance may have grown enough to matter."""
        return self._total_e_foldings > math.log(_MAX_AMPLIFICATION)

    def measure(self, analysis: StabilityAnalysis, sizes: Array, ridge: float) -> None:
        """Updates `latest` and `max_step_size` for a solved step. `ridge` is that of the step's least squares."""
        self._changes = analysis.step.values.changes
        if self._mark_moved_unknowns(sizes):
            self._cached_frozen_bound = None
            self._is_latest_final = False
        try:
            if not self._is_latest_final:
                self.latest = self._estimate_growth(analysis, sizes, ridge)
            if self._may_be_pumped:
                self._resonance = analysis.parametric_growth(self._has_moved)
        except Undefined:
            # A stage lies exactly where a coefficient is infinite, which no step size could resolve.
            self.latest = NO_GROWTH

    def accept(self, analysis: StabilityAnalysis, sizes: Array) -> None:
        """Adds up the growth of an accepted step.

        Raises `RelativeControlNeeded` or `RunStopped` if digits that were lost earlier have begun to matter.
        """
        self._total_e_foldings += max(self._frozen_bound.rate, self.latest.rate) * analysis.step.size
        with suppress(Undefined):  # The reason is the same as in `measure`.
            self._check_shrunk_unknowns(analysis, sizes)
            self._check_stationary_unknowns(analysis, sizes)

    def _mark_moved_unknowns(self, sizes: Array) -> bool:
        """Updates `_has_moved` for the last measured step, and returns whether an unknown has begun to move."""
        num_moved = np.count_nonzero(self._has_moved)
        if num_moved == len(sizes):
            return False
        self._has_moved = self._has_moved | (self._changes > _MOVED_ROUNDING_ERRORS * EPSILON * sizes)
        return bool(np.count_nonzero(self._has_moved) > num_moved)

    def _estimate_growth(self, analysis: StabilityAnalysis, sizes: Array, ridge: float) -> Growth:
        """Returns the growth in a step. A PDE uses Arnoldi's method only if a cheaper bound calls for action."""
        has_constant_jacobian = self.task.instance.program.has_constant_jacobian
        bound = self._cached_frozen_bound
        if bound is None:
            bound = analysis.frozen_growth(self._has_moved)
        self._frozen_bound = bound
        if has_constant_jacobian:
            self._cached_frozen_bound = bound
        if not self.task.instance.geometry.space:
            return bound  # For an ODE it comes from the exact eigenvalues.

        is_shrunk = self._is_shrunk(sizes)
        if bound.rate:
            is_resolved = bound.modulus * analysis.step.size <= self._accurate_radius
            if is_resolved and not (is_shrunk & ~self.magnitudes.has_relative_control).any():
                return NO_GROWTH  # Nothing needs to be done, whether or not any mode attains the bound.
        else:
            bound = analysis.observed_growth(is_shrunk)
            if not bound.rate:
                return NO_GROWTH
        if is_contractive(self.task.instance.program):
            return NO_GROWTH
        self._is_latest_final = has_constant_jacobian
        return analysis.discrete_growth(bound, ridge)

    def _is_shrunk(self, sizes: Array) -> Array:
        """Returns the mask of the unknowns that are far below their largest values."""
        return sizes < _SHRUNK_FRACTION * self.magnitudes.largest

    def _check_shrunk_unknowns(self, analysis: StabilityAnalysis, sizes: Array) -> None:
        """Raises `RelativeControlNeeded` if shrunk unknowns have grown again, or if their errors spoil the others."""
        is_shrunk = self._is_shrunk(sizes)
        has_lost_digits = is_shrunk
        if self.magnitudes.has_any_relative_control:
            has_lost_digits = is_shrunk & ~self.magnitudes.has_relative_control
        if not np.count_nonzero(has_lost_digits):
            self._regrowth = 0.0
            return
        step = analysis.step
        e_foldings = self._e_foldings_in_step(analysis, is_shrunk)
        if not self.task.instance.program.has_constant_jacobian:
            e_foldings = max(e_foldings, analysis.parametric_growth(is_shrunk).rate * step.size)
        if e_foldings:
            self._regrowth += e_foldings
        else:
            self._regrowth = 0.0
        if self._regrowth > _MAX_REGROWTH:
            raise RelativeControlNeeded(has_lost_digits)
        if not is_shrunk.all():
            amplification = analysis.error_amplification(is_shrunk, abs(step.end_time - self.start))
            spoils_others = has_lost_digits & (amplification > _MAX_AMPLIFICATION)
            if spoils_others.any():
                raise RelativeControlNeeded(spoils_others)

    def _check_stationary_unknowns(self, analysis: StabilityAnalysis, sizes: Array) -> None:
        """Raises `RunStopped` if growth has amplified the rounding error of a stationary unknown beyond the user's tol.

        Comparing runs would not show this: two runs that are both rounded to an equilibrium stay there, and agree.
        """
        stationary_rounding = np.empty(len(sizes))
        _fill_stationary_rounding(self._changes, sizes, self.magnitudes.largest, self._has_moved, stationary_rounding)
        if not self.latest.rate:  # Rounding errors that nothing amplifies are harmless.
            self._amplified_rounding = stationary_rounding
            return
        is_undriven = self._changes <= _DRIVEN_CHANGE_RATIO * self._amplified_rounding
        self._amplified_rounding = np.maximum(self._amplified_rounding * is_undriven, stationary_rounding)
        e_foldings = self._e_foldings_in_step(analysis, self._amplified_rounding > 0)
        if e_foldings:
            self._amplified_rounding *= math.exp(e_foldings)
        else:
            self._amplified_rounding = stationary_rounding

        largest = np.maximum(self.magnitudes.largest, sizes)
        is_lost = self._amplified_rounding > max(self.task.tol, _STATIONARY_ROUNDING_ERRORS * EPSILON) * largest
        if is_lost.any():
            name = self.task.instance.problem.unknowns[int(is_lost.argmax())]
            text = (
                f"{name} came within rounding error of an equilibrium that is now unstable, so the time at which it "
                "leaves is unknown; solve for the logarithm of its distance from there, or shorten the time span"
            )
            raise RunStopped(UNDER_RESOLVED, Cause(Kind.ERROR_GROWTH, text))

    def _e_foldings_in_step(self, analysis: StabilityAnalysis, unknowns: Array) -> float:
        """Returns the e-foldings in this step of a perturbation of only the unknowns that the mask marks."""
        rate = self.latest.rate if unknowns.any() else 0.0
        if rate and (self._has_moved & ~unknowns).any():
            # The latest growth may belong to the other unknowns.
            restricted_rate = analysis.frozen_growth(unknowns & self._has_moved).rate
            if self.task.instance.geometry.space:
                restricted_rate = max(restricted_rate, analysis.observed_growth(unknowns).rate)
            rate = min(rate, restricted_rate)
        return rate * analysis.step.size


@compiled_loop
def _fill_stationary_rounding(changes: Array, sizes: Array, largest: Array, has_moved: Array, out: Array) -> None:
    """Sets `out` to the rounding error of each unknown that has moved and then stopped, and to zero for the others."""
    for unknown in range(len(out)):
        rounding = max(EPSILON * sizes[unknown], MIN_SHRINKAGE * max(largest[unknown], sizes[unknown]))
        is_stationary = has_moved[unknown] and changes[unknown] <= _STATIONARY_ROUNDING_ERRORS * rounding
        out[unknown] = rounding if is_stationary else 0.0
