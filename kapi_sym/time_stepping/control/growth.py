"""What growing modes ask of a pass: steps that resolve them, and enough digits in the small state that they amplify."""

import math
from contextlib import suppress

import numpy as np

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.task import Task
from kapi_sym.time_stepping.control.instability import NO_GROWTH, Growth, Linearization
from kapi_sym.time_stepping.control.magnitudes import SMALLEST_FRACTION, Magnitudes
from kapi_sym.time_stepping.record import Stopped
from kapi_sym.verdict.status import UNDER_RESOLVED

_SHRUNK = 0.01  # of its largest value: an unknown so small has lost two digits to an absolute tolerance
_REGROWTH = 2.0  # e-foldings, after which those digits begin to matter
_INFLUENTIAL = 100  # by which another unknown's equation may multiply the errors of one that has shrunk
_MOVING = 4  # rounding errors: an unknown that has never changed by more is still where it started
_STATIONARY = 16  # rounding errors: an unknown that changes less in a step has stopped moving
_DRIVEN_AWAY = 1e3  # times its amplified rounding error: a change so large has another source


class Regrowth(Exception):
    """Unknowns that had shrunk grow again or drive others, so the pass must start over with their errors relative."""

    def __init__(self, unknowns: Array) -> None:
        super().__init__(unknowns)
        self.unknowns = unknowns  # a mask


class GrowthControl:
    """Call `measure` for each step that is otherwise accurate, and then `accept` if the step is kept."""

    def __init__(self, task: Task, start: float, scheme: Radau, magnitudes: Magnitudes) -> None:
        self.task, self.start, self.magnitudes = task, start, magnitudes
        self.radius = scheme.accurate_radius(magnitudes.tol)  # the largest modulus of an eigenvalue times the step
        self.latest = NO_GROWTH  # in the last step that was measured, as far as it matters
        self._bound = NO_GROWTH  # with frozen coefficients, in the last step that was measured
        self._resonance = NO_GROWTH  # parametric, of a field; a small part of it could be pumped unseen
        self._e_foldings = 0.0  # of that bound, over the steps that were kept
        count = len(task.instance.problem.unknowns)
        self._moved = np.zeros(count, bool)  # an unknown that starts at an equilibrium has no error to amplify
        self._changes = np.zeros(count)  # in the last step that was measured
        self._regrowth = 0.0  # the e-foldings of the unknowns that are shrunk now
        self._rounding = np.zeros(count)  # the amplified rounding errors of those that have stopped moving
        # With constant coefficients, each kind of analysis gives the same for all steps.
        self._constant_local: Growth | None = None
        self._discrete_is_known = False

    def measure(self, linearization: Linearization, sizes: Array, ridge: float) -> None:
        """Sets `latest`. `sizes` are the unknowns' in the step."""
        step = linearization.step
        start = linearization.discretization.values(step.start[0])
        self._changes = np.abs(step.stages.jets[0, :, :, 0] - start).max(axis=(0, 2))
        moved = self._moved | (self._changes > _MOVING * EPSILON * sizes)
        if (moved != self._moved).any():
            self._moved, self._constant_local, self._discrete_is_known = moved, None, False
        try:
            self.latest = self._growth(linearization, sizes, ridge)
            instance = self.task.instance
            if instance.geometry.space and not instance.program.has_constant_jacobian:
                self._resonance = linearization.parametric_growth(self._moved)
        except Undefined:  # a stage lies exactly where a coefficient is infinite, which no step could resolve
            self.latest = NO_GROWTH

    def _growth(self, linearization: Linearization, sizes: Array, ridge: float) -> Growth:
        constant = self.task.instance.program.has_constant_jacobian
        if self._discrete_is_known:
            return self.latest
        local = self._bound = self._constant_local or linearization.local_growth(self._moved)
        if constant:
            self._constant_local = local
        if not self.task.instance.geometry.space:
            return local
        small = sizes < _SHRUNK * self.magnitudes.largest
        if local.rate:
            bound = local
            resolved = local.modulus * abs(linearization.step.length) <= self.radius
            if resolved and not (small & ~self.magnitudes.relative).any():
                return NO_GROWTH  # whether or not any mode reaches the bound, nothing needs to be done
        else:
            bound = linearization.observed_growth(small)
            if not bound.rate:
                return NO_GROWTH
        self._discrete_is_known = constant
        return linearization.discrete_growth(bound, ridge)

    @property
    def longest_step(self) -> float:
        modulus = max(self.latest.modulus, self._resonance.modulus)
        return self.radius / modulus if modulus else math.inf

    @property
    def may_have_amplified(self) -> bool:
        """Whether errors far below the local tolerance may have grown until they matter."""
        return self._e_foldings > math.log(_INFLUENTIAL)

    def accept(self, linearization: Linearization, sizes: Array) -> None:
        """Raises `Regrowth` or `Stopped` if digits have been lost that now matter."""
        self._e_foldings += max(self._bound.rate, self.latest.rate) * abs(linearization.step.length)
        with suppress(Undefined):  # as in `measure`
            self._check_shrunk(linearization, sizes)
            self._check_settled(linearization, sizes)

    def _check_shrunk(self, linearization: Linearization, sizes: Array) -> None:
        small = sizes < _SHRUNK * self.magnitudes.largest
        neglected = small & ~self.magnitudes.relative
        if not neglected.any():
            self._regrowth = 0.0
            return
        step, program = linearization.step, self.task.instance.program
        exponent = self._exponent(linearization, small)
        if not program.has_constant_jacobian:
            exponent = max(exponent, linearization.parametric_growth(small).rate * abs(step.length))
        self._regrowth = self._regrowth + exponent if exponent else 0.0
        if self._regrowth > _REGROWTH:
            raise Regrowth(neglected)
        if not small.all():
            influential = neglected & (linearization.influence(small, abs(step.end - self.start)) > _INFLUENTIAL)
            if influential.any():
                raise Regrowth(influential)

    def _check_settled(self, linearization: Linearization, sizes: Array) -> None:
        """Two passes that are both rounded to an equilibrium would stay there and agree."""
        largest = np.maximum(self.magnitudes.largest, sizes)
        rounding = np.maximum(EPSILON * sizes, SMALLEST_FRACTION * largest)
        stationary = self._moved & (self._changes <= _STATIONARY * rounding)
        still_settled = self._changes <= _DRIVEN_AWAY * self._rounding
        self._rounding = np.maximum(self._rounding * still_settled, rounding * stationary)
        if exponent := self._exponent(linearization, self._rounding > 0):
            self._rounding *= math.exp(exponent)
        else:
            self._rounding = rounding * stationary
        lost = self._rounding > max(self.task.tol, _STATIONARY * EPSILON) * largest
        if lost.any():
            name = self.task.instance.problem.unknowns[int(lost.argmax())]
            text = (
                f"{name} came within rounding error of an equilibrium that is now unstable, so the time at which it "
                "leaves is unknown; solve for the logarithm of its distance from there, or shorten the time span"
            )
            raise Stopped(UNDER_RESOLVED, Cause(Kind.ERROR_GROWTH, text))

    def _exponent(self, linearization: Linearization, unknowns: Array) -> float:
        """The e-foldings in this step of a perturbation of these unknowns alone."""
        rate = self.latest.rate if unknowns.any() else 0.0
        if rate and (self._moved & ~unknowns).any():
            own_rate = linearization.local_growth(unknowns & self._moved).rate
            if self.task.instance.geometry.space:
                own_rate = max(own_rate, linearization.observed_growth(unknowns).rate)
            rate = min(rate, own_rate)
        return rate * abs(linearization.step.length)
