"""Carries out one run with the separable solver, with local error control in time and in space.

A step is rejected if its stage equations are not solved, if the layout does not resolve the new state, if its local
error is too large, or if it is too long for a mode that may grow. After an accepted step, the layout is renewed if the
state has nearly outgrown it, or needs far fewer kernels.

After a jump in the data, a short time is excluded from the tolerance (`initial/jumps.py`). The layout need not resolve
the state in that time, because what it misses is too fine to last. So the tolerance in space is multiplied by
(excluded time/age)**2. The tolerance in time is not loosened, because an error in a smooth mode may last or grow.
"""

from collections.abc import Callable, Iterable

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.separable.model import NotSeparable
from kapi_sym.discretization.separable_in_time.equations import evaluator_at
from kapi_sym.discretization.separable_in_time.layout import Layout
from kapi_sym.kernels.graded import Graded
from kapi_sym.time_stepping.control.local_error import legendre_tail
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.control.work import WorkLimit
from kapi_sym.time_stepping.diagnosis import FinestSpacing, Reason, Rejection, diagnose_step_failure
from kapi_sym.time_stepping.forcing import Forcing
from kapi_sym.time_stepping.initial.data import InitialData
from kapi_sym.time_stepping.initial.first_layout import sensitivity_by_differences
from kapi_sym.time_stepping.record import RunStopped
from kapi_sym.time_stepping.separable.adaptation import (
    REJECTION_TAIL,
    RENEWAL_TAIL,
    AxisAdaptation,
    Functions,
    largest,
    state_functions,
)
from kapi_sym.time_stepping.separable.growth import GrowthLimit
from kapi_sym.time_stepping.separable.iteration import Stages, Step
from kapi_sym.time_stepping.separable.projection import ProjectedData, first_layout
from kapi_sym.time_stepping.separable.roughness import RIPPLE, Roughness, roughness_at_walls, roughness_of_data
from kapi_sym.time_stepping.separable.stepper import SeparableStepper
from kapi_sym.time_stepping.state import PREDICTOR_TERMS, State
from kapi_sym.time_stepping.step_loop import StepLoop
from kapi_sym.verdict.status import DIVERGED

# The first step after a jump is this fraction of the excluded time.
_FIRST_STEP_AFTER_JUMP = 0.05
# Coarsening is tried after this many steps on a layout. The wait then doubles each time, up to the second number.
_FIRST_COARSENING = 3
_MAX_COARSENING_WAIT = 16
# New finite differences cost about this many steps.
_FACTORIZATION_COST = 0.5


class SeparableRun(StepLoop):
    """One run on products of 1D kernels. It raises `NotSeparable` if the problem turns out not to qualify."""

    # `_switch_layout` sets these, first when `integrate` begins.
    layout: Layout
    state: State
    stepper: SeparableStepper
    _data: ProjectedData | None  # the initial data on the layout, until a step has been taken
    _is_consistent: bool  # whether the state meets the conditions and the algebraic equations
    _steps_on_layout: int
    _next_coarsening: int

    def __init__(
        self,
        forcing: Forcing,
        initial: InitialData,
        previous: "SeparableRun | None",
        scheme: Radau,
        magnitudes: Magnitudes,
        wrt: tuple[str, ...],
    ) -> None:
        """`previous` is the last run that reached the final time, if any."""
        super().__init__(forcing, scheme, magnitudes, wrt)
        if any(initial.orders[unknown] for _, unknown in initial.implied) or not initial.are_all_explicit:
            raise NotSeparable("the initial state must be solved for")
        self.initial = initial
        self.growth: GrowthLimit = GrowthLimit(scheme, self.tol)
        # If no mode can grow, an error made while an unknown is small stays small beside the size that it will reach.
        self._eventual_sizes = None if previous is None or previous.growth.has_grown else previous.magnitudes.largest
        self._work = WorkLimit()
        self._adaptation = AxisAdaptation(self.task, self.tol, forcing.window_at(forcing.start))
        self._orders = np.array(initial.orders)
        self._state_at_jump: Array | None = None  # The dense output starts from this, and not from its projection.

    @property
    def distribution(self) -> Graded:
        return self._adaptation.graded

    def integrate(self, checkpoint: Callable[[], None]) -> None:
        try:
            super().integrate(checkpoint)
        except (Undefined, np.linalg.LinAlgError) as cause:  # Least squares can take a limit, or name the place.
            raise NotSeparable("the equations are singular or not finite at the start") from cause

    # The start of the run, and of each smooth interval

    def _choose_first_layout(self) -> None:
        self._note_roughness(roughness_of_data(self.initial, self.tol, self._adaptation.graded.growth))
        self._switch_layout(first_layout(self.initial, self._adaptation, self.forcing.base, self.tol))

    def _begin_interval(self) -> None:
        self._discard_predictor()
        evaluator = evaluator_at(self.layout, self.state.coefficients[0], self._interval.just_after_start)
        solution = self.record.last_step() if self.record.num_steps else self.initial
        at_walls = roughness_at_walls(
            self.layout, evaluator, self.record.now, solution, self.magnitudes.largest, self.tol
        )
        noise = RIPPLE if self.initial.curves and not self.record.num_steps else 0.0
        self._note_roughness([found for found in at_walls if found.jump.relative_size > noise])
        if self._adaptation.graded.axes != self.layout.graded.axes:
            self._switch_layout(self._adaptation.layout())
        self._is_consistent = False

    def _note_roughness(self, found: Iterable[Roughness]) -> None:
        """Excludes the time after some jumps, and holds the kernels that they need."""
        # The error of the projection ripples through the whole domain until the first steps have damped it.
        diameter = float(np.linalg.norm(self.geometry.spatial.lengths))
        for jump, axes in found:
            self.jumps.append(jump._replace(radius=diameter))
            self._adaptation.hold(axes)
            self.controller.start_below(_FIRST_STEP_AFTER_JUMP * jump.duration)

    def _loosening(self, time: float) -> float:
        """Returns the factor of the tolerance in space. It is above 1 only in the excluded time of a jump."""
        factor = 1.0
        for jump in self.jumps:
            # What the layout misses of a jump is no larger than the jump.
            factor = max(factor, min((jump.duration / (time - jump.time)) ** 2, jump.relative_size / self.tol))
        return factor

    def _make_consistent(self, step_size: float) -> bool:
        """Makes the state meet the conditions and the algebraic equations, and returns whether that succeeded."""
        now = self.record.now
        time = self._interval.just_after_start if now == self._interval.start else now
        states = self.state.coefficients
        is_at_jump = bool(self.jumps) and self.jumps[-1].time == now
        self.stepper.linearize(states[0], time)
        if self._orders.all() and not is_at_jump:
            consistent = states[0].copy()
            consistent[0] = np.where(
                self.layout.galerkin.is_fixed, self.stepper.equations.data(time).fixed, states[0, 0]
            )
        else:
            impulse = 0.0 if self._data is None else self._data.impulse(self.stepper.equations.linearization)
            solved = self.stepper.make_consistent(states[0], time, self._interval.direction * step_size, impulse)
            if solved is None:
                return False
            consistent = solved
        if self._data is not None:
            self._data.require_agreement(consistent, self.tol)
        self._state_at_jump = states[:, 0] if is_at_jump else None
        self.state = self.state._replace(coefficients=np.concatenate([consistent[None], states[1:]]))
        self._is_consistent = True
        return True

    # Attempting a step

    def _attempt_step(self, step_size: float, attempt: int) -> Rejection | None:
        now = self.record.now
        end_time = self._interval.end_of_step(now, step_size)
        times = self._interval.stage_times(now, end_time - now, self.scheme.nodes)
        step = Step(self.scheme, times, end_time - now, self._elapsed_fraction(end_time))
        window = self.forcing.window_at((now + end_time) / 2)
        if window is not self._adaptation.window:
            self._adaptation.enter(window)
            scales = self.magnitudes.scales(self.magnitudes.largest, step.elapsed)
            self._adaptation.try_coarsening(self.layout, self._functions(self.state.coefficients[0], self.tol * scales))
            self._switch_layout(self._adaptation.layout())
        if not (self._is_consistent or self._make_consistent(step_size)):
            raise NotSeparable("no consistent state was found")

        increments = self.state.starting_values(self.scheme, step_size)
        stages = self.stepper.solve(step, self.state.coefficients[0], increments, self.growth.may_grow)
        if stages is None:
            self._work.note_failure(step_size)
            return Rejection(Reason.UNDEFINED if self.stepper.failure else Reason.ITERATION)
        return self._accept_or_reject(step, end_time, stages)

    def _accept_or_reject(self, step: Step, end_time: float, stages: Stages) -> Rejection | None:
        values = self.layout.sample(self._node_values(self.state.coefficients[0, 0], stages.coefficients[0]))
        loosening = self._loosening(end_time)
        # Just after a jump, the state has ripples, and an algebraic unknown may be unbounded.
        is_controlled = (self._orders > 0) | (loosening == 1)
        sizes = np.abs(values if loosening == 1 else values[-1:]).max(axis=(0, 2)) * is_controlled
        scales = np.maximum(self.magnitudes.scales(sizes, step.elapsed), 1e-300)
        allowed = np.where(is_controlled, self.tol * scales, np.inf)
        error = self._local_error(values / allowed[:, None])
        functions = self._functions(stages.coefficients[:-1, -1], loosening * allowed)
        tails = self._adaptation.tails(self.layout, functions)
        tail = largest(tails)
        if tail > max(REJECTION_TAIL, error):
            self._adaptation.refine(tails)
            self._switch_layout(self._adaptation.layout())
            return Rejection(Reason.RESIDUAL)
        if not error <= 1:
            self.controller.reject(error)
            return Rejection(Reason.ERROR)
        self.growth.measure(self.stepper, step, scales, error)
        if step.size > self.growth.max_size:
            self.controller.restart(self.growth.safe_size)
            return Rejection(Reason.GROWTH)

        self._store_step(step, end_time, stages, sizes, tail * self.tol / REJECTION_TAIL)
        self.controller.accept(error)
        self._work.note_step(step.size, stages.iterations)
        self.controller.limit(min(self.growth.safe_size, self._work.max_size))
        if loosening > 1:
            self._discard_predictor()
        elif end_time != self.forcing.end:
            self._adaptation.release()
            if tail > RENEWAL_TAIL:
                self._adaptation.refine(tails)
                self._switch_layout(self._adaptation.layout())
            else:
                self._coarsen_if_due(functions)
        return None

    def _node_values(self, start: Array, at_stages: Array) -> Array:
        """Returns the values at the start of a step and at its stages. An algebraic unknown's start is extrapolated."""
        if not self._orders.all():
            is_differential = self.layout.space.repeat(self._orders > 0)
            start = np.where(is_differential, start, self.scheme.start_from_stages @ at_stages)
        return np.vstack([start, at_stages])

    def _local_error(self, values: Array) -> float:
        """Returns the error in time of values (node, unknown, point) that are in units of their allowed errors."""
        errors = []
        for unknown, order in enumerate(self._orders):
            series = self.scheme.series if order else self.scheme.series[:-1]  # Extrapolation adds no term.
            errors.append(legendre_tail(series, values[:, unknown, None], 1.0)[0])
        return max(errors)

    def _functions(self, state: Array, allowed: Array) -> Functions:
        return state_functions(self.layout, state, allowed, self.tol, self.controller.typical_size)

    def _store_step(self, step: Step, end_time: float, stages: Stages, sizes: Array, residual: float) -> None:
        """Solves for the sensitivities of an accepted step, records the step, and advances the state to its end."""
        self.magnitudes.update_largest(sizes)
        self.magnitudes.current = sizes
        solved = [stages.coefficients]
        for sensitivity, parameter in zip(self.state.coefficients[1:], self.wrt, strict=True):
            solved.append(self.stepper.solve_sensitivity(step, stages, sensitivity, parameter))
        starts = self.state.coefficients[:, 0] if self._state_at_jump is None else self._state_at_jump
        node_values = [self._node_values(start, by_order[0]) for start, by_order in zip(starts, solved, strict=True)]
        series = self.scheme.series_of(np.array(node_values))
        self.record.add_step(self.layout.basis, end_time, self.layout.in_basis(series), residual)

        counts = self.layout.space.repeat(np.maximum(self._orders, 1))  # of the derivatives that a state holds
        at_end = np.array([by_order[:-1, -1] for by_order in solved]) * (np.arange(counts.max())[:, None] < counts)
        self.state = State(self.layout.basis, at_end, series[0, :PREDICTOR_TERMS] * (counts == 1), step.size)
        self._state_at_jump = self._data = None
        self._steps_on_layout += 1

    def _failure(self, last_rejection: Rejection) -> Exception:
        if self.stepper.failure and not self.record.num_steps:
            return self.stepper.failure
        graded = self.layout.graded
        finest = [
            FinestSpacing(coordinate, place, spacing)
            for coordinate, axis, breaks in zip(self.geometry.space, graded.axes, graded.blocks.breaks, strict=True)
            for place, spacing in axis.layers
            if place not in breaks
        ]
        return RunStopped(DIVERGED, diagnose_step_failure(last_rejection, self.record, self.magnitudes.largest, finest))

    def _cost_of_new_step_size(self) -> float:
        return _FACTORIZATION_COST * self.stepper.has_factorizations

    def _discard_predictor(self) -> None:
        self.state = State.without_predictor(self.state.basis, self.state.coefficients)

    # Changing the layout

    def _coarsen_if_due(self, functions: Functions) -> None:
        if self._steps_on_layout >= self._next_coarsening:
            self._next_coarsening = self._steps_on_layout + min(self._steps_on_layout, _MAX_COARSENING_WAIT)
            if self._adaptation.try_coarsening(self.layout, functions):
                self._switch_layout(self._adaptation.layout())

    def _switch_layout(self, layout: Layout) -> None:
        """Moves the state to another layout. Before the first step, it projects the initial data afresh."""
        if self.record.num_steps:
            _, coefficients, predictor, last_step_size = self.state
            if self._state_at_jump is not None:  # It is projected again, on the new layout.
                coefficients[:, 0] = self._state_at_jump
            moved = layout.transfer(np.vstack([*coefficients, predictor]), self.layout)
            coefficients, predictor = np.split(moved, [len(moved) - len(predictor)])
            coefficients = coefficients.reshape(1 + len(self.wrt), -1, layout.space.size)
            self.state = State(layout.basis, coefficients, predictor, last_step_size)
        else:
            self._start_from_data(layout)
        self.layout = layout
        self.exclusions = layout.task.exclusions
        self.stepper = SeparableStepper(layout, self.magnitudes)
        # A transfer keeps the boundary values, but not the divergence of a velocity.
        self._is_consistent = (
            self.record.num_steps > 0 and self.record.now != self._interval.start and 0 not in layout.space.continuities
        )
        self._state_at_jump = None
        self._steps_on_layout = 0
        self._next_coarsening = _FIRST_COARSENING

    def _start_from_data(self, layout: Layout) -> None:
        def state_for(instance: Instance) -> Array:
            return ProjectedData(self.initial, layout, instance).state

        self._data = ProjectedData(self.initial, layout)
        sensitivities = [sensitivity_by_differences(self.initial.instance, name, state_for) for name in self.wrt]
        self.state = State.without_predictor(layout.basis, np.array([self._data.state, *sensitivities]))
        self.magnitudes.initialize(self._data.sizes, self.forcing)
        if self._eventual_sizes is not None:
            self.magnitudes.update_expected(self._eventual_sizes)
