"""Solves successive steps on one layout, and decides when to renew the Jacobian and its factorisation.

Both are reused from step to step, as in RADAU5 (Hairer and Wanner, Solving Ordinary Differential Equations II). Here a
Jacobian is kept until the extra Newton iterations that it has caused would have paid for a new one. A factorisation is
kept while the step size and the unknowns' scales stay close to those that it was made for.

The stepper does not judge a step's accuracy; `run.py` does.
"""

from contextlib import suppress

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.language.calculus import jets_of
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.jacobian import Jacobian, StageFactorization
from kapi_sym.time_stepping.stages import Stages, Step, solve_stages, stage_coefficients

# A factorisation for a step size within this ratio of the actual one still makes the iteration converge fast.
_REUSE_SIZE_RATIO = 1.15
# A factorisation that costs at most this many Newton iterations is made anew for every step size.
_CHEAP_FACTORIZATION_COST = 2.0
# Two step sizes with a smaller relative difference count as equal.
_SAME_SIZE_TOLERANCE = 1e-11
# A constant Jacobian keeps this many bytes of factorisations for other step sizes. Data that switches again and again
# comes back to the same sizes. Each factorisation is charged an overhead besides its matrices.
_CACHE_BYTES = 2e7
_CACHE_OVERHEAD_BYTES = 1e6
# The rows are weighted anew once the ratio of two unknowns' scales has changed by this factor.
_MAX_SCALE_DRIFT = 30
# In a factorisation, an unknown's scale is at least this fraction of the size that the other unknowns imply for it.
_SCALE_FLOOR = 1e-8
# A Jacobian may misjudge the fastest growing mode by this many e-foldings in one step.
_MAX_GROWTH_MISMATCH = 1.0

# The Newton tolerance is this fraction of the local tolerance. It is small because iteration errors add up over steps.
_NEWTON_SAFETY_FACTOR = 0.005
# In a step of typical size, the relative Newton tolerance is at least this, which is about two rounding errors.
_MIN_NEWTON_TOLERANCE = 4e-16
# An error of the stage values grows by about this factor with each time derivative.
_ERROR_GROWTH_PER_DERIVATIVE = 20
# The Newton tolerance of a sensitivity is this fraction of the local tolerance.
_SENSITIVITY_SAFETY_FACTOR = 0.1
# A Jacobian may be this many times stiffer than the true one, since each iteration then still halves the error.
_HARMLESS_EXCESS_STIFFNESS = 2
# A stiffer Jacobian is allowed to hide an error of this many times the Newton tolerance.
_MAX_HIDDEN_ERROR = 100

# The ridge of the least squares is this multiple of the local tolerance, but at least _MIN_RIDGE.
_RIDGE_FACTOR = 1e-6
_MIN_RIDGE = 1e-15
# Waves in 2D and 3D take this multiple instead. With less, the ghost kernels give modes that grow.
_WAVE_RIDGE_FACTOR = 3e-4
# An ODE has no nearly dependent kernels, so its ridge is below rounding error.
_ODE_RIDGE = 1e-18

# A step with its error checks costs about this many Newton iterations. A constant Jacobian needs only one update.
_STEP_COST = 16
_STEP_COST_CONSTANT_JACOBIAN = 6


class Stepper:
    """Solves the stage equations of steps on one discretisation, and caches the Jacobian and its factorisations.

    Attributes:
        has_constant_jacobian: True if the problem is linear and its coefficients do not depend on time.
        factorization_cost_in_steps: The cost of a new factorisation, in units of the cost of a step.
        ridge: The regularisation of the least squares.
        jacobian: The Jacobian in use, or None if the next step must make one.
        failure: The error from the last `solve`, if it failed because the Jacobian had no finite value.
    """

    def __init__(self, discretization: Discretization, scheme: Radau, tol: float, magnitudes: Magnitudes) -> None:
        """`tol` is the local tolerance."""
        self.discretization = discretization
        self.scheme = scheme
        self.tol = tol
        self.magnitudes = magnitudes
        program = discretization.instance.program
        self.has_constant_jacobian = program.has_constant_jacobian
        self.ridge = _ridge(discretization, tol)
        # For each unknown, the number of its time derivatives that a state holds.
        self._num_derivatives = np.maximum(program.orders_in_time, 1) - 1
        self._holds_derivatives = bool(self._num_derivatives.any())

        self._factorization_cost = _factorization_cost(discretization)
        step_cost = _STEP_COST_CONSTANT_JACOBIAN if self.has_constant_jacobian else _STEP_COST
        self.factorization_cost_in_steps = self._factorization_cost / step_cost
        is_expensive = self._factorization_cost > _CHEAP_FACTORIZATION_COST
        self._reuse_ratio = _REUSE_SIZE_RATIO if is_expensive else 1 + _SAME_SIZE_TOLERANCE

        self.jacobian: Jacobian | None = None
        self.failure: Undefined | None = None
        self._factorizations: list[StageFactorization] = []  # the most recently used one is last
        self._shrinkage = np.ones(len(self._num_derivatives))  # `Magnitudes.shrinkage` when the Jacobian was made
        self._growth_rate = 0.0  # the growth rate when a change in it last renewed the Jacobian
        self._fresh_iterations = 0  # the iterations of the first step with this Jacobian
        self._extra_iterations = 0.0  # the iterations beyond that number, summed over the later steps

    def solve(
        self,
        times: Array,
        signed_size: float,
        state: Array,
        starting_values: Array,
        elapsed: float,
        typical_size: float,
        offsets: Array | None,
    ) -> Stages | None:
        """Solves the stage equations of one step, and returns None if that fails even with a new Jacobian.

        Args:
            times: The times of the stages.
            signed_size: The step size, negative when integrating backwards in time.
            state: The coefficients at the start of the step, (order in time, unknown, kernel).
            starting_values: The first guess of the stage increments, (stage, unknown, kernel).
            elapsed: The fraction of the time span that has elapsed at the end of the step.
            typical_size: The size of the longer recent steps.
            offsets: An array (stage, row) to subtract from the residuals, while boundary values are ramped in.
        """

        def residuals_of(jets: Array) -> Array:
            residuals = self.discretization.residuals(jets, times)
            return residuals if offsets is None else residuals - offsets

        def newton_tolerance(values: Array) -> Array:
            relative_tolerances = self._relative_newton_tolerances(abs(signed_size), typical_size)
            return relative_tolerances * self.magnitudes.scales(np.abs(values).max(axis=(0, 2)), elapsed)

        if self._is_jacobian_stale():
            self.discard_jacobian()
        self.failure = None
        while True:  # This repeats at most once, with a new Jacobian.
            is_fresh = self.jacobian is None
            if is_fresh:
                predicted = stage_coefficients(self.scheme, signed_size, state, starting_values)
                try:
                    self._make_jacobian(times, predicted, elapsed)
                except Undefined as failure:
                    self.failure = failure
                    return None
            factorization = self._factorization_for(signed_size, elapsed)
            is_exact = self._is_exact(factorization, signed_size)
            stages = solve_stages(
                factorization, signed_size, state, starting_values, residuals_of, newton_tolerance, is_exact
            )
            if stages is not None and not self.has_constant_jacobian:
                # A stage may lie exactly where a coefficient is infinite. The frozen Jacobian is then not the stiffer.
                with suppress(Undefined):
                    stages = stages._replace(terms=self.discretization.terms(stages.jets, times))
            if stages is not None and self._is_convergence_genuine(factorization, stages, signed_size):
                if is_fresh:
                    self._fresh_iterations = stages.iterations
                if not self.has_constant_jacobian:
                    self._extra_iterations += max(stages.iterations - self._fresh_iterations, 0)
                return stages
            self.discard_jacobian()
            if is_fresh:
                return None

    def solve_sensitivity(self, step: Step, state: Array, parameter: str, elapsed: float) -> Array:
        """Returns the derivative of a solved step's stage coefficients by a parameter, or NaN if that fails.

        This solves the forward sensitivity equations with the factorisation that solved the step. `state` is the
        derivative of the step's initial coefficients by the parameter. `elapsed` is as for `solve`.
        """
        discretization = self.discretization
        factorization = self._factorizations[-1]
        terms = step.terms()
        source = discretization.residuals(step.stages.jets, step.stage_times, parameter)

        def residuals_of(jets: Array) -> Array:
            residuals = source.copy()
            terms.add_action(jets, residuals)
            return residuals

        def newton_tolerance(values: Array) -> Array:
            # The sensitivities are taken to be in the same proportions as the unknowns' scales.
            relative_size = (np.abs(values).max(axis=(0, 2)) / factorization.scales).max()
            return _SENSITIVITY_SAFETY_FACTOR * self.tol * np.maximum(relative_size * factorization.scales, 1e-300)

        increments = np.zeros_like(step.stages.coefficients[0])
        is_exact = self._is_exact(factorization, step.signed_size)
        stages = solve_stages(
            factorization, step.signed_size, state, increments, residuals_of, newton_tolerance, is_exact
        )
        if stages is None and np.isfinite(state).all():
            # The step itself may have converged with an outdated Jacobian only because its starting values were good.
            self.discard_jacobian()
            self._make_jacobian(step.stage_times, step.stages.coefficients, elapsed)
            factorization = self._factorization_for(step.signed_size, elapsed)
            stages = solve_stages(
                factorization, step.signed_size, state, increments, residuals_of, newton_tolerance, False
            )
        if stages is None:
            return step.stages.coefficients * np.nan
        return stages.coefficients

    def has_usable_factorization(self) -> bool:
        """Returns whether there is a factorisation whose Jacobian will be kept for the next step."""
        return not self._is_jacobian_stale() and bool(self._factorizations)

    def would_reuse_factorization(self, step_size: float) -> bool:
        """Returns whether the latest factorisation is usable, and was made for about this step size."""
        if not self.has_usable_factorization():
            return False
        ratio = abs(self._factorizations[-1].signed_size) / step_size
        return 1 / _REUSE_SIZE_RATIO < ratio < _REUSE_SIZE_RATIO

    def note_growth_rate(self, rate: float, step_size: float) -> None:
        """Discards the Jacobian if the rate of the fastest growing mode has changed much.

        The iteration does not correct a mode that is below the Newton tolerance. Such a mode grows at the rate that
        the Jacobian gives it, so the Jacobian must be recent.
        """
        if not self.has_constant_jacobian and abs(rate - self._growth_rate) * step_size > _MAX_GROWTH_MISMATCH:
            self._growth_rate = rate
            self.discard_jacobian()

    def discard_jacobian(self) -> None:
        """Drops the Jacobian and its factorisations, so that the next step makes new ones."""
        self.jacobian = None
        self._factorizations = []

    def _is_jacobian_stale(self) -> bool:
        """Returns whether the next step needs a new Jacobian.

        It does if there is none, if the extra iterations have cost more than a new factorisation, or if the unknowns
        have shrunk by very different factors since it was made.
        """
        if self.jacobian is None or self._extra_iterations > self._factorization_cost:
            return True
        if not self.magnitudes.has_any_relative_control:
            return False
        drift = self.magnitudes.shrinkage(self.magnitudes.current) / self._shrinkage
        return bool(drift.max() > _MAX_SCALE_DRIFT * drift.min())

    def _relative_newton_tolerances(self, step_size: float, typical_size: float) -> Array | float:
        """Returns each unknown's Newton tolerance, relative to its scale.

        It is tighter for an unknown whose time derivatives are part of the state. In an unusually short step, a
        negligible change of a value may be a large change of its derivative, so an ODE's tolerance is tighter still.
        For a PDE, that would only chase rounding error.
        """
        if not self._holds_derivatives:
            return max(_NEWTON_SAFETY_FACTOR * self.tol, _MIN_NEWTON_TOLERANCE)
        size_ratio = 1.0 if self.discretization.space.axes else min(step_size / typical_size, 1)
        tightening = (size_ratio / _ERROR_GROWTH_PER_DERIVATIVE) ** self._num_derivatives
        rounding_level = _MIN_NEWTON_TOLERANCE * size_ratio**self._num_derivatives
        return np.maximum(_NEWTON_SAFETY_FACTOR * self.tol * tightening, rounding_level)

    def _is_exact(self, factorization: StageFactorization, signed_size: float) -> bool:
        """Returns whether one Newton update with this factorisation solves the stage equations."""
        return self.has_constant_jacobian and abs(factorization.signed_size / signed_size - 1) < _SAME_SIZE_TOLERANCE

    def _factorization_for(self, signed_size: float, elapsed: float) -> StageFactorization:
        """Returns a cached factorisation of the Jacobian that suits the step, or else a new one."""
        assert self.jacobian is not None
        candidates = [
            cached
            for cached in self._factorizations
            if 1 / self._reuse_ratio < cached.signed_size / signed_size < self._reuse_ratio
        ]
        # The rows are normalised, so only the ratios of the scales matter. A single unknown has none.
        if not candidates or self.jacobian.num_unknowns > 1:
            magnitudes = self.magnitudes
            scales = magnitudes.floored(magnitudes.scales(magnitudes.largest, elapsed), _SCALE_FLOOR) * self._shrinkage
            candidates = [cached for cached in candidates if _has_small_spread(scales / cached.scales)]
        if not candidates:
            self._trim_cache(self.jacobian)
            self._factorizations.append(StageFactorization(self.jacobian, self.scheme, signed_size, scales, self.ridge))
        elif len(candidates) > 1 or candidates[0] is not self._factorizations[-1]:
            chosen = min(candidates, key=lambda candidate: abs(candidate.signed_size - signed_size))
            self._factorizations.remove(chosen)
            self._factorizations.append(chosen)
        return self._factorizations[-1]

    def _make_jacobian(self, times: Array, coefficients: Array, elapsed: float) -> None:
        """Linearises at the middle stage of `coefficients`, and updates the balance of the unknowns' sizes."""
        discretization = self.discretization
        middle = slice(self.scheme.stages // 2, self.scheme.stages // 2 + 1)
        self._shrinkage = self.magnitudes.shrinkage(self.magnitudes.current)
        jets = discretization.jets(coefficients[:, middle])
        discretization.magnitudes = self.magnitudes.typical
        self.jacobian = Jacobian(discretization, jets, times[middle])
        self._extra_iterations = 0.0
        span = discretization.instance.geometry.lengths[discretization.time]
        self.magnitudes.set_balance(self.jacobian.balance(1 / (elapsed * span)))

    def _trim_cache(self, jacobian: Jacobian) -> None:
        """Drops old factorisations before a new one is made. Only a constant Jacobian keeps any."""
        bytes_per_factorization = 8 * self.scheme.stages * jacobian.entries_per_order + _CACHE_OVERHEAD_BYTES
        capacity = int(_CACHE_BYTES / bytes_per_factorization)
        if self.has_constant_jacobian and capacity:
            self._factorizations = self._factorizations[-capacity:]
        else:
            self._factorizations = []

    def _is_convergence_genuine(self, factorization: StageFactorization, stages: Stages, signed_size: float) -> bool:
        """Returns whether the last update was small because the stages are right.

        It may instead have been small because the Jacobian is too stiff. For example, a diode's conductance changes by
        decades within a step, and a Jacobian from where it conducts makes every update tiny.
        """
        if stages.terms is None:  # The Jacobian is constant, or a coefficient is infinite at a stage.
            return True
        rate = self.scheme.real_shift / abs(signed_size)
        excess = factorization.jacobian.excess_stiffness(stages.terms, rate, factorization.scales)
        return excess <= _HARMLESS_EXCESS_STIFFNESS or excess * stages.update_norm <= _MAX_HIDDEN_ERROR


def may_jacobian_jump(instance: Instance) -> bool:
    """Returns whether the Jacobian may change abruptly where the data switches.

    It cannot if it depends only on the state of an ODE, which is continuous. A log that drives a nonlinear model then
    needs no new Jacobian at each row. A PDE's state may jump at a wall.
    """
    program = instance.program
    if program.has_constant_jacobian:
        return False
    if program.jacobian_depends_on_time or instance.geometry.space or program.structure.nonlocal_terms:
        return True
    orders = dict(zip(program.structure.unknowns, program.orders_in_time, strict=True))
    jets = jets_of(*(term.coefficient for term in program.interior.terms("newton")))
    return any(sum(jet.orders) >= orders[jet.unknown] for jet in jets)


def _has_small_spread(drift: Array) -> bool:
    """Returns whether the factors by which the unknowns' scales have changed are similar enough to keep the weights."""
    factors = drift.tolist()
    return bool(max(factors) < _MAX_SCALE_DRIFT * min(factors))


def _factorization_cost(discretization: Discretization) -> float:
    """Estimates the cost of a new factorisation, in Newton iterations.

    The numbers form an empirical cost model, in units of one multiplication of the factorisation.
    """
    factorization_work, solve_work = discretization.sparsity.operation_counts
    entries = discretization.sparsity.entries
    per_factorization = factorization_work + 60 * entries
    per_iteration = 1.2e6 + 25 * solve_work + 30 * discretization.sparsity.square_system_entries + 3 * entries
    return 1.5 + per_factorization / per_iteration


def _ridge(discretization: Discretization, tol: float) -> float:
    """Returns the ridge parameter of the least squares, for the local tolerance `tol`."""
    dimension = len(discretization.space.axes)
    if dimension == 0:
        return _ODE_RIDGE
    has_waves = dimension > 1 and max(discretization.instance.program.orders_in_time) > 1
    factor = _WAVE_RIDGE_FACTOR if has_waves else _RIDGE_FACTOR
    return max(factor * tol, _MIN_RIDGE)
