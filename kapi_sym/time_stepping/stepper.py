"""Solving steps on one discretization, with a Jacobian and its factors kept for as long as they serve."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.stages import Factors, Jacobian, Stages, Step, derivatives_at_stages, iterate

_NEAR = 1.15  # factors for a length within this ratio still make the iteration converge fast
_CHEAP = 2.0  # iterations: factors that cost no more are made for the very length
_SAME = 1e-11
_KEPT_BYTES = 2e7  # of factors for other lengths, which data that switches again and again comes back to
_DRIFT = 30  # in the ratio of two unknowns' scales, after which the rows are weighed again
_GROWTH_CHANGE = 1.0  # e-foldings in a step, by which a Jacobian may misjudge the fastest growth
_ITERATION_SHARE = 0.005  # of the local tolerance: what iterations leave undone adds up from step to step
_RIDGE = 1e-6  # times tol
_WAVE_RIDGE = 3e-4  # with less, the kernels beyond a wall of the plane give modes that grow
_HARMLESS_STIFFNESS = 2  # of a Jacobian over the true one: each iteration still halves the error
_UPDATE_ALLOWANCE = 100  # times the iteration's goal: the error that a Jacobian which is too stiff may hide
_PER_DERIVATIVE = 20  # by which an error of the stages grows in a rate
_ROUNDING = 4e-16
_ITERATIONS_A_STEP = 16, 6  # what a step costs with its checks, if it iterates and if it need not


class Stepper:
    def __init__(self, discretization: Discretization, scheme: Radau, tol: float, magnitudes: Magnitudes) -> None:
        self.discretization, self.scheme, self.tol, self.magnitudes = discretization, scheme, tol, magnitudes
        program = discretization.instance.program
        self.constant = program.has_constant_jacobian
        (factorizing, solving), entries = discretization.operation_counts, discretization.entries
        # What a factorisation costs, in iterations.
        self.price = 1.5 + (factorizing + 60 * entries) / (
            1.2e6 + 25 * solving + 30 * discretization.square_system_entries + 3 * entries
        )
        self._near = _NEAR if self.price > _CHEAP else 1 + _SAME
        self.steps_price = self.price / _ITERATIONS_A_STEP[self.constant]
        waves = len(discretization.space.axes) > 1 and max(program.orders_in_time) > 1
        self.ridge = max((_WAVE_RIDGE if waves else _RIDGE) * tol, 1e-15) if discretization.space.axes else 1e-18
        self._rates = np.maximum(program.orders_in_time, 1) - 1  # of each unknown, that a state holds
        self.jacobian: Jacobian | None = None
        self.factors: list[Factors] = []
        self.failure: Undefined | None = None
        self._shrinkage = np.ones(len(self._rates))  # of the unknowns, when the Jacobian was made
        self._growth_rate = 0.0  # when a change in it last renewed the Jacobian
        self._wasted, self._fewest = 0.0, 0  # iterations beyond those that the Jacobian took when it was new

    def is_stale(self) -> bool:
        """Once an old Jacobian has wasted as much as a new one costs, or the unknowns have shrunk apart since."""
        if self.jacobian is None or self._wasted > self.price:
            return True
        if not self.magnitudes.relative.any():
            return False
        drift = self.magnitudes.shrinkage(self.magnitudes.present) / self._shrinkage
        return bool(drift.max() > _DRIFT * drift.min())

    def note_growth(self, rate: float, length: float) -> None:
        """The iteration does not see a mode that is below its goal, so only a recent Jacobian grows that correctly."""
        if not self.constant and abs(rate - self._growth_rate) * length > _GROWTH_CHANGE:
            self._growth_rate = rate
            self.forget()

    def serves(self, length: float) -> bool:
        """Whether a step so long would use the last factors."""
        return not self.is_stale() and any(1 / _NEAR < abs(each.length) / length < _NEAR for each in self.factors[-1:])

    def forget(self) -> None:
        self.jacobian, self.factors = None, []

    def solve(
        self,
        times: Array,
        length: float,
        state: Array,
        guess: Array,
        elapsed: float,
        usual: float,
        offsets: Array | None,
    ) -> Stages | None:
        """`times` are the stages', `guess` their changes, and `offsets` are taken from the residuals."""
        own = self.discretization

        # A change of value that is nothing in a short step may be much in a rate. In space it would be only rounding.
        shortness = 1.0 if own.space.axes else min(abs(length) / usual, 1)
        strictness = (shortness / _PER_DERIVATIVE) ** self._rates

        def residuals(jets: Array) -> Array:
            return own.residuals(jets, times) if offsets is None else own.residuals(jets, times) - offsets

        def goal(values: Array) -> Array:
            scales = self.magnitudes.scales(np.abs(values).max(axis=(0, 2)), elapsed)
            return np.maximum(_ITERATION_SHARE * self.tol * strictness, _ROUNDING * shortness**self._rates) * scales

        if self.is_stale():
            self.forget()
        self.failure = None
        while True:
            fresh = self.jacobian is None
            try:
                factors = self._factors(
                    times, length, derivatives_at_stages(self.scheme, length, state, guess), elapsed
                )
            except Undefined as failure:
                self.failure = failure
                return None
            exact = self.constant and abs(factors.length / length - 1) < _SAME
            stages = iterate(factors, self.scheme, length, state, guess, residuals, goal, exact)
            if stages is not None and (self.constant or _is_converged(factors, stages, times, length)):
                self._fewest = stages.iterations if fresh else self._fewest
                self._wasted += 0 if self.constant else max(stages.iterations - self._fewest, 0)
                return stages
            self.forget()
            if fresh:
                return None

    def _factors(self, times: Array, length: float, coefficients: Array, elapsed: float) -> Factors:
        """If there is no Jacobian, one is made at the middle stage of these coefficients."""
        own, middle = self.discretization, slice(self.scheme.stages // 2, self.scheme.stages // 2 + 1)
        span = own.instance.geometry.lengths[own.time]
        if self.jacobian is None:
            self._shrinkage = self.magnitudes.shrinkage(self.magnitudes.present)
            jets = own.jets(coefficients[:, middle])
            own.magnitudes = self.magnitudes.typical
            self.jacobian, self._wasted = Jacobian(own, jets, times[middle]), 0.0
            self.magnitudes.rebalance(self.jacobian.balance(1 / (elapsed * span)))
        scales = self.magnitudes.floored(self.magnitudes.scales(self.magnitudes.largest, elapsed), 1e-8)
        scales = scales * self._shrinkage

        def serves(factors: Factors) -> bool:
            drift = scales / factors.scales
            return 1 / self._near < factors.length / length < self._near and drift.max() < _DRIFT * drift.min()

        found = min(filter(serves, self.factors), key=lambda each: abs(each.length - length), default=None)
        if found is None:
            kept = int(_KEPT_BYTES / (8 * self.scheme.stages * self.jacobian.entries + 1e6))
            self.factors = self.factors[len(self.factors) - kept :] if self.constant and kept else []
            found = Factors(self.jacobian, self.scheme, length, scales, self.ridge)
        self.factors = [*(each for each in self.factors if each is not found), found]
        return found

    def tangent(self, step: Step, state: Array, parameter: str, elapsed: float) -> Array:
        """The stages' derivative by a parameter, from that of the state, through the factors that solved the step."""
        own, factors = self.discretization, self.factors[-1]
        times, length, stages = step.times, step.length, step.stages
        terms, forcing = own.terms(stages.jets, times), own.residuals(stages.jets, times, parameter)
        exact = self.constant and abs(factors.length / length - 1) < _SAME

        def goal(values: Array) -> Array:
            sizes = np.abs(values).max(axis=(0, 2))
            return 0.1 * self.tol * np.maximum((sizes / factors.scales).max() * factors.scales, 1e-300)

        def residuals(jets: Array) -> Array:
            return own.apply(terms, jets) + forcing

        changes = np.zeros_like(stages.coefficients[0])
        found = iterate(factors, self.scheme, length, state, changes, residuals, goal, exact)
        if found is None and np.isfinite(state).all():  # a good guess can hide how stale the factors are
            self.forget()
            factors = self._factors(times, length, stages.coefficients, elapsed)
            found = iterate(factors, self.scheme, length, state, changes, residuals, goal, False)
        return stages.coefficients * np.nan if found is None else found.coefficients


def _is_converged(factors: Factors, stages: Stages, times: Array, length: float) -> bool:
    """Whether the last update was small because the stages are right, and not because the Jacobian is too stiff.

    A diode's conductance changes by decades within a step. A Jacobian from where it conducts makes every update tiny.
    """
    frozen = factors.jacobian
    try:
        terms = frozen.discretization.terms(stages.jets, times)
    except Undefined:  # a stage lies exactly where a coefficient is infinite, so the Jacobian is not the stiffer
        return True
    rate = factors.scheme.real_shift / abs(length)
    excess = frozen.excess_stiffness(terms, rate, factors.scales)
    return excess <= _HARMLESS_STIFFNESS or excess * stages.update <= _UPDATE_ALLOWANCE
