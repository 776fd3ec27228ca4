"""Carries out one run with the least-squares solver, with local error control in time and in space.

Each smooth interval begins with a check that the state meets the boundary conditions (`initial/incompatible.py`). Then
each step is attempted until it is accepted (`step_loop.py`):

1. `StepSizeController` proposes a step size, and `Stepper` solves the stage equations.
2. The step is rejected if its local error is too large, if it crosses a pole of the equations, if the layout does not
   resolve the new state, or if it is too long for a growing mode. The next attempt has a smaller step or finer kernels.
3. An accepted step is stored, and the layout is renewed if the state has nearly outgrown it or needs far fewer kernels.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from kapi_sym.arrays import Array, combine
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.discretization.transient.space import Space
from kapi_sym.kernels.graded import Graded
from kapi_sym.time_stepping.control.damping import DampingResult, ReferenceProblem, check_damping_step
from kapi_sym.time_stepping.control.growth import GrowthControl
from kapi_sym.time_stepping.control.instability import StabilityAnalysis
from kapi_sym.time_stepping.control.local_error import (
    RESIDUAL_ALLOWANCE,
    StepErrors,
    estimate_errors,
    with_wave_damping,
)
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.control.poles import PoleGuard
from kapi_sym.time_stepping.control.pulses import may_have_pulses
from kapi_sym.time_stepping.control.step_size import Remedy
from kapi_sym.time_stepping.diagnosis import FinestSpacing, Reason, Rejection, diagnose_step_failure
from kapi_sym.time_stepping.forcing import Forcing
from kapi_sym.time_stepping.initial.data import InitialData
from kapi_sym.time_stepping.initial.first_layout import first_space, first_state, refine_for_initial_fit
from kapi_sym.time_stepping.initial.incompatible import BoundaryRamp, CompatibilityCheck, StartupPlan
from kapi_sym.time_stepping.initial.jumps import Jump, local_tolerances, tolerances_outside_zones
from kapi_sym.time_stepping.layout.adaptation import REJECTION_RATIO, RENEWAL_RATIO, Adaptation, spacing_ratio
from kapi_sym.time_stepping.layout.families import Families
from kapi_sym.time_stepping.layout.monitor import ResolutionMonitor, monitored_coefficients
from kapi_sym.time_stepping.layout.refinement import StepRefinement
from kapi_sym.time_stepping.record import RunStopped
from kapi_sym.time_stepping.stages import Step, StepValues
from kapi_sym.time_stepping.state import State
from kapi_sym.time_stepping.step_loop import StepLoop
from kapi_sym.time_stepping.stepper import Stepper, may_jacobian_jump
from kapi_sym.verdict.status import DIVERGED

# After a smoothed jump in the initial data, the first step is at most this many times tol times the jump's duration.
_FIRST_STEP_AFTER_JUMP = 30
# After incompatible data, the first step is at most this fraction of the time to the next breakpoint.
_MAX_STARTUP_STEP_FRACTION = 1 / 4
# The first layout is refined at most this many times to fit the initial data at its collocation points.
_MAX_INITIAL_REFINEMENTS = 2

# A damping step that is too long is divided by this.
_REDUCTION_OF_DAMPING_STEP = 10
# An ODE's step size is divided by this if its residual is too large.
_REDUCTION_AFTER_RESIDUAL = 2
# The step size is at most this fraction of the largest one that resolves the growing modes.
_GROWTH_SAFETY_FACTOR = 0.75
# One rejection for a growing mode divides the step size by at most this, since the growth may begin late in the step.
_MAX_REDUCTION_FOR_GROWTH = 10

# A run is expected to take at most this many times the steps that it has taken. Short steps are often only a phase.
_MAX_STEPS_AHEAD_FACTOR = 10

# The time of an event is uncertain by this many of the smallest steps.
_EVENT_UNCERTAINTY_STEPS = 10

# A layout is not coarsened until this many steps have been accepted on it.
_MIN_STEPS_BEFORE_COARSENING = 3


class LeastSquaresRun(StepLoop):
    """One run on collocation points, for any problem."""

    # `_switch_layout` sets these, first when `integrate` begins.
    discretization: Discretization
    state: State
    stepper: Stepper
    monitor: ResolutionMonitor | None  # None for an ODE
    _steps_on_layout: int
    _refinement: StepRefinement  # for the current step
    _startup: StartupPlan  # set by `_apply_startup`, before any damping step
    _reference: ReferenceProblem  # set by `_begin_interval`, likewise

    def __init__(
        self,
        forcing: Forcing,
        initial: InitialData,
        distribution: Graded,
        scheme: Radau,
        magnitudes: Magnitudes,
        wrt: tuple[str, ...],
    ) -> None:
        """`distribution` describes the coarsest layout."""
        super().__init__(forcing, scheme, magnitudes, wrt)
        self.initial = initial
        self.families = Families(self.task, distribution, self.tol, forcing.start)
        self.adaptation = Adaptation(self.task, distribution, forcing.window_at(forcing.start), self.families)
        self.jumps = [jump for jump, _ in initial.jumps]
        for jump, _ in initial.smoothed_jumps:
            self.controller.start_below(_FIRST_STEP_AFTER_JUMP * self.tol * jump.duration)
        self.growth = GrowthControl(self.task, forcing.start, scheme, magnitudes)
        self.poles = PoleGuard()

        self._may_have_pulses = may_have_pulses(self.task.instance, np.array([forcing.start, *forcing.breakpoints]))
        self._has_waves = bool(self.geometry.space) and max(initial.orders) > 1
        self._is_differential = np.array(initial.orders) > 0
        self._may_jacobian_jump = may_jacobian_jump(self.task.instance)
        self._has_algebraic_unknowns = not self._is_differential.all()
        # This gives the current state on any layout. Before the first step, it fits the initial data afresh.
        self._state_on: Callable[[Discretization], State] = partial(first_state, initial, self.tol, wrt)
        self._damping_steps_left = 0  # see `initial/incompatible.py`
        self._widened_jump: Jump | None = None  # the entry of `jumps` that `_exclude_whole_domain` last made
        self._ramp: BoundaryRamp | None = None

    @property
    def distribution(self) -> Graded:
        return self.adaptation.distribution

    # The start of the run, and of each smooth interval

    def _choose_first_layout(self) -> None:
        tolerance = partial(self._local_tolerances, self.forcing.start)
        self._switch_layout(first_space(self.initial, self.adaptation, self.tol, tolerance))
        if self.monitor is None:
            return
        for _ in range(_MAX_INITIAL_REFINEMENTS):
            was_refined = refine_for_initial_fit(
                self.initial, self.adaptation, self.discretization, self.state, self.tol, tolerance
            )
            if not was_refined:
                break
            self._switch_layout(self.adaptation.build_space())

    def _begin_interval(self) -> None:
        self._ramp = None
        self._discard_predictor()
        if self._may_jacobian_jump:
            self.stepper.discard_jacobian()
        if self.monitor is None:
            return
        plan = self._plan_startup()
        if plan is None:
            return
        self.jumps += plan.jumps
        self._damping_steps_left = plan.damping_steps
        self._ramp = plan.ramp
        self._widened_jump = None
        self._reference = ReferenceProblem(self._interval.just_after_start, self._state_on, self._is_differential)
        max_size = self.forcing.max_step_size(self.record.now, self._interval.direction)
        if plan.damping_steps and max_size < plan.first_step_size:
            plan = plan.shortened(max_size)
        self._apply_startup(plan)

    def _plan_startup(self) -> StartupPlan | None:
        """Returns how to start if the state violates a boundary or interface condition, and otherwise None."""
        now = self.record.now
        just_after = self._interval.just_after_start
        solution = self.record.last_step() if self.record.num_steps else self.initial
        check = CompatibilityCheck(self.discretization, self.state.coefficients[0], solution, now, just_after, self.tol)
        plan = check.plan_for_jump(self._is_differential, self.magnitudes, self._state_on)
        if plan is not None:
            return plan
        implied_unknowns = [unknown for _, unknown in self.initial.implied]
        is_known = self._is_differential | np.isin(range(len(self._is_differential)), implied_unknowns)
        return check.plan_for_kink(is_known, self.magnitudes, self.controller.desired_size)

    def _apply_startup(self, plan: StartupPlan) -> None:
        """Adopts the first step size and the fine kernels that incompatible data needs."""
        self._startup = plan
        interval_length = abs(self._interval.end - self.record.now)
        self.controller.restart(min(plan.first_step_size, _MAX_STARTUP_STEP_FRACTION * interval_length))
        axis_targets = list(plan.axis_targets)
        if plan.wall_layer is not None:
            points, spacing = plan.wall_layer
            axis_targets += self.families.add_wall_layers(points, spacing, plan.first_step_size)
        for axis, targets in axis_targets:
            self.adaptation.hold_spacings(axis, targets)
        self._switch_layout(self.adaptation.build_space())

    # Attempting a step

    def _attempt_step(self, step_size: float, attempt: int) -> Rejection | None:
        if not attempt:
            self._refinement = StepRefinement(self.adaptation)
        if self._damping_steps_left:
            return self._attempt_damping_step(step_size)
        step = self._solve_step(step_size)
        return self._failure_to_solve() if step is None else self._accept_or_reject(step)

    def _failure(self, last_rejection: Rejection) -> Exception:
        if self.stepper.failure and not self.record.num_steps:
            return self.stepper.failure
        cause = diagnose_step_failure(last_rejection, self.record, self.magnitudes.largest, self._finest_spacings())
        return RunStopped(DIVERGED, cause)

    def _finest_spacings(self) -> list[FinestSpacing]:
        """Returns where the kernels are densest, along each axis in each material."""
        space = self.discretization.space
        return [
            FinestSpacing(axis, line.centers[line.spacings.argmin()], line.spacings.min())
            for axis, lines in zip(space.axes, space.lines, strict=True)
            for line in lines
        ]

    def _cost_of_new_step_size(self) -> float:
        if self.monitor is not None and self.stepper.has_usable_factorization():
            return self.stepper.factorization_cost_in_steps
        return 0.0

    def _solve_step(self, step_size: float, reference: ReferenceProblem | None = None) -> Step | None:
        """Solves the stage equations for a step of this size, and returns None if that fails.

        If `reference` is given, the step is taken for that problem instead.
        """
        now = self.record.now
        signed_size = self._interval.direction * step_size
        end_time = self._interval.end_of_step(now, step_size)
        # The size is adjusted to the rounded end time. A constant Jacobian avoids that where it can, because its
        # factorisation is exact only for the very same size.
        if end_time == self._interval.end or not self.stepper.has_constant_jacobian:
            signed_size = end_time - now

        window = self.forcing.window_at(now + signed_size / 2)
        if window is not self.adaptation.window:
            self.adaptation.window = window
            self._switch_layout(self.adaptation.build_space())

        times = self._interval.stage_times(now, signed_size, self.scheme.nodes)
        if self._ramp and abs(now - self._ramp.start) >= self._ramp.duration:
            self._ramp = None
        current, ramp = self.state, self._ramp
        if reference is not None:
            current, ramp = reference.state_on(self.discretization), reference.shift
        offsets = ramp.residual_offsets(self.discretization, times) if ramp else None
        state = current.coefficients[0]
        starting_values = current.starting_values(self.scheme, step_size)
        elapsed = self._elapsed_fraction(end_time)
        stages = self.stepper.solve(
            times, signed_size, state, starting_values, elapsed, self.controller.typical_size, offsets
        )
        if stages is None or self.stepper.jacobian is None:
            return None
        start_state = self._consistent_start(state, stages.coefficients)
        values = StepValues.from_jets(self.discretization.values(start_state[0]), stages.jets)
        return Step(self.stepper.jacobian, self.scheme, now, signed_size, end_time, times, start_state, stages, values)

    def _failure_to_solve(self) -> Rejection:
        """Returns the rejection of a step whose stage equations were not solved."""
        return Rejection(Reason.UNDEFINED if self.stepper.failure else Reason.ITERATION)

    def _consistent_start(self, state: Array, stage_coefficients: Array) -> Array:
        """Returns the coefficients at the start of a step, with the algebraic unknowns corrected where they may jump.

        An algebraic unknown may jump at a breakpoint. After a rejection, it may also seem to jump by its own error. In
        both cases its starting value is extrapolated back from the stages.
        """
        if not self._has_algebraic_unknowns:
            return state
        may_jump = self.record.now == self._interval.start or self.controller.is_retrying
        if not may_jump:
            return state
        extrapolated = combine(self.scheme.start_from_stages, stage_coefficients[0])
        values = np.where(self._is_differential[:, None], state[0], extrapolated)
        return np.concatenate([values[None], state[1:]])

    # Accepting or rejecting a step

    def _accept_or_reject(self, step: Step) -> Rejection | None:
        """Stores the step and returns None if it meets every check, and otherwise returns the rejection.

        Except at a pole, the failed check has already changed the step size or the layout for the next attempt.
        """
        sizes = step.values.sizes
        scales = self._scales(step, sizes)
        tolerances = self._local_tolerances(step.end_time, self.discretization.points)
        errors = estimate_errors(
            step, scales, tolerances, self.controller.typical_size, self._ramp is None, self._may_have_pulses
        )
        if self._has_waves:
            num_steps = min(self.span / step.size, _MAX_STEPS_AHEAD_FACTOR * self.record.num_steps)
            errors = with_wave_damping(errors, self.scheme, self.tol, num_steps)
        if not self._check_local_error(errors):
            return Rejection(Reason.SWITCH if errors.is_event_dominant else Reason.ERROR)
        divisor = self.poles.crossed_divisor(step)
        if divisor is not None:
            return Rejection(Reason.POLE, divisor)
        ratio = self._check_resolution(step, scales, errors)
        if ratio is None:
            return Rejection(Reason.RESIDUAL)
        if not self._check_growth(step, scales, sizes):
            return Rejection(Reason.GROWTH)

        self._store_step(step, sizes, errors.max_residual * RESIDUAL_ALLOWANCE * self.tol)
        self.controller.accept(errors.local_error, step.stages.iterations, errors.event_fractions)
        self.controller.limit(_GROWTH_SAFETY_FACTOR * self.growth.max_step_size)
        self.stepper.note_growth_rate(self.growth.latest.rate, step.size)
        self._renew_layout_if_due(ratio, errors.max_residual)
        return None

    def _attempt_damping_step(self, step_size: float) -> Rejection | None:
        """Solves a damping step, and stores or rejects it likewise. `control/damping.py` has the checks."""
        # The reference problem comes first, because the sensitivities use the latest factorisation.
        reference_step = self._solve_step(step_size, self._reference)
        if reference_step is None:
            return self._failure_to_solve()
        step = self._solve_step(step_size)
        if step is None:
            return self._failure_to_solve()

        # The inner stages of such a step are inaccurate, so only its end says how large the unknowns are.
        sizes = np.abs(step.stages.jets[0, -1, :, 0]).max(axis=1)
        scales = self._scales(step, sizes)
        points = self.discretization.points
        tolerances = tolerances_outside_zones(self.geometry, self.jumps, self.tol, points, step.end_time)
        result = check_damping_step(step, reference_step, self._startup.jumps, scales, tolerances, self.tol)
        if result is DampingResult.TOO_LONG:
            self._apply_startup(self._startup.shortened(step.size / _REDUCTION_OF_DAMPING_STEP))
            return Rejection(Reason.ERROR)
        if result is DampingResult.JUMP_IS_EVERYWHERE:
            self._exclude_whole_domain(step.end_time)

        self._reference.advance(reference_step)
        self._damping_steps_left -= 1
        self._store_step(step, sizes, 0.0)
        return None

    def _exclude_whole_domain(self, end_time: float) -> None:
        """Adds an excluded zone that covers the domain, from the jump that is being damped until `end_time`."""
        if self._widened_jump is not None:
            self.jumps.remove(self._widened_jump)
        jump = self._startup.jumps[0]
        diameter = float(np.linalg.norm(self.geometry.lengths[self.geometry.space]))
        self._widened_jump = jump._replace(duration=abs(end_time - jump.time), radius=diameter)
        self.jumps.append(self._widened_jump)

    def _scales(self, step: Step, sizes: Array) -> Array:
        """Returns the positive size that each unknown's error is relative to, given its magnitude in the step."""
        return np.maximum(self.magnitudes.scales(sizes, self._elapsed_fraction(step.end_time)), 1e-300)

    def _check_local_error(self, errors: StepErrors) -> bool:
        """Returns whether the error in time is within tolerance. If not, shortens the step or refines the layout."""
        if errors.worst <= 1:
            return True
        min_size = self._interval.min_step_size(self.record.now)
        if self.controller.aim_at_event(errors.event_fractions, errors.is_event_dominant, min_size):
            return False
        if self.controller.reject(errors.worst, errors.max_residual) is Remedy.REFINE_LAYOUT:
            self._refinement.refine_for_local_error(self.discretization, errors)
            self._switch_layout(self.adaptation.build_space())
        return False

    def _check_resolution(self, step: Step, scales: Array, errors: StepErrors) -> float | None:
        """Returns the layout's `spacing_ratio` for the new state, or None if the step must be solved again.

        In that case the layout has been refined. An ODE has no layout, so it gets a shorter step and a new Jacobian.
        """
        if self.monitor is None:
            if errors.max_residual <= 1:
                return 0.0
            self.controller.reduce(_REDUCTION_AFTER_RESIDUAL)
            self.stepper.discard_jacobian()
            return None
        coefficients = monitored_coefficients(step, scales, abs(step.end_time - self.forcing.start))
        values = self.monitor.sample(coefficients)
        targets = self.monitor.required_spacings(values, partial(self._local_tolerances, step.end_time))
        ratio = spacing_ratio(self.discretization.space, targets)
        if ratio <= REJECTION_RATIO and errors.max_residual <= 1:
            self.adaptation.state_targets = targets
            return ratio
        self._refinement.refine_for_resolution(step, errors, targets, ratio)
        if self._steps_on_layout:
            self.adaptation.note_outgrown(self._steps_on_layout)
        self._switch_layout(self.adaptation.build_space())
        return None

    def _check_growth(self, step: Step, scales: Array, sizes: Array) -> bool:
        """Returns whether the step resolves the growing modes. If not, shortens the next attempt."""
        analysis = StabilityAnalysis(step, scales)
        self.growth.measure(analysis, sizes, self.stepper.ridge)
        if step.size <= self.growth.max_step_size:
            self.growth.accept(analysis, sizes)
            return True
        reduction = step.size / (_GROWTH_SAFETY_FACTOR * self.growth.max_step_size)
        self.controller.reduce(min(reduction, _MAX_REDUCTION_FOR_GROWTH))
        return False

    def _store_step(self, step: Step, sizes: Array, residual: float) -> None:
        """Solves for the sensitivities of an accepted step, records the step, and advances the state to its end.

        `sizes` holds each unknown's largest magnitude in the step.
        """
        elapsed = self._elapsed_fraction(step.end_time)
        solved = [step.stages.coefficients]
        for function, parameter in enumerate(self.wrt, 1):
            solved.append(self.stepper.solve_sensitivity(step, self.state.coefficients[function], parameter, elapsed))
        series = self._dense_output(solved)
        self.record.add_step(self.discretization.basis, step.end_time, series, residual)
        self.state = State.after_step(step, solved, series[0], self.initial.orders)
        self._state_on = self.state.transfer_to
        self._steps_on_layout += 1

        self.magnitudes.update_largest(sizes)
        self.magnitudes.current = sizes
        if self.poles.is_active:
            self.magnitudes.pole_distances = self.poles.distances(step)
        if self.magnitudes.has_any_relative_control:
            rates = np.abs(step.stages.jets[1, :, :, 0]).max(axis=(0, 2))
            min_size = self._interval.min_step_size(step.end_time)
            self.magnitudes.timing_errors = rates * _EVENT_UNCERTAINTY_STEPS * min_size
        self.families.now = step.end_time

    def _dense_output(self, solved: list[Array]) -> Array:
        """Returns a step's collocation polynomials as Legendre series, (1 + parameter, term, unknown, kernel).

        `solved` holds the stage coefficients of the solution, and then those of each sensitivity.
        """
        at_nodes = np.empty((len(solved), 1 + self.scheme.stages, *solved[0].shape[2:]), solved[0].dtype)
        for function, coefficients in enumerate(solved):
            at_nodes[function, 0] = self._consistent_start(self.state.coefficients[function], coefficients)[0]
            at_nodes[function, 1:] = coefficients[0]
        return self.scheme.series_of(at_nodes)

    # Changing the layout

    def _renew_layout_if_due(self, ratio: float, residual: float) -> None:
        """After an accepted step, replaces a layout that is nearly too coarse, or that is much finer than needed.

        `ratio` is the layout's `spacing_ratio`, and `residual` is the step's, as a multiple of what is allowed.
        """
        now = self.record.now
        if self.monitor is None or now == self.forcing.end:
            return
        if ratio > RENEWAL_RATIO:
            self.adaptation.note_outgrown(self._steps_on_layout)
            self._switch_layout(self.adaptation.build_space())
            return
        may_coarsen = self._steps_on_layout >= _MIN_STEPS_BEFORE_COARSENING and now != self._interval.end
        # A new layout needs a new factorisation, so coarsening waits until the next step needs one anyway.
        if may_coarsen and not self.stepper.would_reuse_factorization(self._propose_step_size()):
            time_in_interval = abs(now - self._interval.start)
            coarser = self.adaptation.try_coarsening(self.discretization.space, residual, time_in_interval)
            if coarser is not None:
                self._switch_layout(coarser)

    def _switch_layout(self, space: Space) -> None:
        """Discretises the problem on a new layout, and transfers the state to it."""
        space.check_budget()
        if hasattr(self, "stepper"):
            del self.stepper  # Its factorisations are most of a run's memory, so they are freed first.
        self.discretization = Discretization(space)
        if self.record.num_steps:  # Transferring the state takes a factorisation too.
            self.task.budget.check_time(self.discretization.sparsity.operation_counts.factorization)
        self.state = self._state_on(self.discretization)
        if not self.record.num_steps:
            initial_values = self.discretization.values(self.state.coefficients[0, 0])
            self.magnitudes.initialize(np.abs(initial_values).max(axis=1), self.forcing)
        self.stepper = Stepper(self.discretization, self.scheme, self.tol, self.magnitudes)
        self.monitor = ResolutionMonitor(space) if space.axes else None
        self._steps_on_layout = 0

    # Methods that all the parts above use

    def _discard_predictor(self) -> None:
        self.state = State.without_predictor(self.state.basis, self.state.coefficients)
        if self.record.num_steps:
            self._state_on = self.state.transfer_to

    def _local_tolerances(self, time: float, points: Array) -> Array | float:
        """Returns the local tolerance at spatial points, which is looser near a recent jump in the data."""
        return local_tolerances(self.geometry, self.jumps, self.tol, points, time)
