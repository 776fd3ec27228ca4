"""One pass over the time span, with each step held to a local tolerance in time and in space."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.discretization.transient.space import Space
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.lattice import Targets
from kapi_sym.time_stepping.control.growth import GrowthControl
from kapi_sym.time_stepping.control.instability import Linearization
from kapi_sym.time_stepping.control.local_error import RESIDUAL_ALLOWANCE, Errors, errors_of
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.control.poles import Poles
from kapi_sym.time_stepping.control.step_size import Lengths
from kapi_sym.time_stepping.diagnosis import Reason, Rejection, no_step
from kapi_sym.time_stepping.forcing import Forcing
from kapi_sym.time_stepping.initial.data import InitialData
from kapi_sym.time_stepping.initial.first_layout import first_space, first_state, misfits
from kapi_sym.time_stepping.initial.incompatible import Onset, Ramp
from kapi_sym.time_stepping.initial.jumps import tolerances
from kapi_sym.time_stepping.layout.adaptation import REJECT, RENEW, Adaptation, shortfall
from kapi_sym.time_stepping.layout.families import Families
from kapi_sym.time_stepping.layout.monitor import Monitor
from kapi_sym.time_stepping.record import Record, Stopped
from kapi_sym.time_stepping.stages import Step
from kapi_sym.time_stepping.state import TREND_TERMS, State
from kapi_sym.time_stepping.stepper import Stepper
from kapi_sym.verdict.status import DIVERGED, NO_SOLUTION, UNDER_RESOLVED

_FIRST_STEPS = 16  # into which the span is divided, until the errors say otherwise
_AFTER_BLUR = 30  # times tol, of the time that is left out: the first step from a blurred jump
_START_REFINEMENTS = 2
_MOST_ATTEMPTS = 80
_PATIENCE = 6  # refinements of one step that may pass without halving its residual
_MOST_SHARPENING = 12, 1.6  # for one step's error: on a line, and where it multiplies along several axes
_GROWTH_SAFETY = 0.75  # of the longest step that resolves the growing modes
_LARGEST_CUT = 10  # by which one attempt is shortened for them
_FEW_STEPS = 10  # of the shortest length, within which the time of an event is not known
_SETTLED = 3  # steps, before which a layout is not coarsened
_RATES_ALLOWANCE = 10  # times tol, to which the time derivatives in a state are resolved


class March:
    """Whatever stops `run`, `record` holds the steps so far."""

    def __init__(
        self,
        forcing: Forcing,
        initial: InitialData,
        shape: Graded,
        scheme: Radau,
        magnitudes: Magnitudes,
        wrt: tuple[str, ...],
    ) -> None:
        self.forcing, self.initial, self.magnitudes, self.wrt = forcing, initial, magnitudes, wrt
        self.task, self.geometry, self.tol = forcing.task, forcing.task.instance.geometry, magnitudes.tol
        self.span = float(self.geometry.lengths[forcing.time])
        self.sign = math.copysign(1, forcing.stops[-1] - forcing.start)
        self.scheme = scheme
        self.record = Record(self.task.instance, self.task.budget, forcing.start)
        self.families = Families(self.task, shape, self.tol, forcing.start)
        self.adaptation = Adaptation(self.task, shape, forcing.window(forcing.start), self.families)
        self.jumps = [jump for jump, _ in initial.jumps]
        first = min([self.span / _FIRST_STEPS, *(_AFTER_BLUR * self.tol * jump.lasting for jump in self.jumps)])
        self.lengths = Lengths(first, self.scheme.stages + 1, self.tol)
        self.growth = GrowthControl(self.task, forcing.start, scheme, magnitudes)
        self.poles = Poles()
        self._marched = np.array(initial.orders) > 0
        self._carry: Callable[[Discretization], State] = partial(first_state, initial, self.tol, wrt)
        self._interval = forcing.start, forcing.stops[0]
        self._unchecked = 0
        self._rejection = Rejection(Reason.ERROR)  # the latest
        self._ramp: Ramp | None = None
        self._refinements: list[float] = []  # the residuals of this step's failed layouts

    def run(self, checkpoint: Callable[[], None]) -> None:
        """`checkpoint` is called before each attempt at a step, and may raise."""
        tolerance = partial(self._tolerance, self.forcing.start)
        self._use(first_space(self.initial, self.adaptation, self.tol, tolerance))
        for _ in range(_START_REFINEMENTS if self.monitor else 0):
            excess = misfits(self.initial, self.own, self.state, self.tol) / tolerance(self.own.points)
            if excess.max() <= 1:
                break
            self.adaptation.sharpen(self.own.space, self.own.points, excess, min(max(2 * excess.max(), 3), 20))
            self._use(self.adaptation.space())
        for stop in self.forcing.stops:
            self._open(stop)
            while self.record.now != stop:
                self._advance(checkpoint)

    def _tolerance(self, time: float, points: Array) -> Array | float:
        return tolerances(self.geometry, self.jumps, self.tol, points, time)

    def _use(self, space: Space) -> None:
        space.check_budget()
        vars(self).pop("stepper", None)  # its factors are the most memory that a march holds
        self.own = Discretization(space)
        if self.record.steps:  # carrying the state over is a factorisation too
            self.task.budget.check_time(self.own.operation_counts[0])
        self.state = self._carry(self.own)
        if not self.record.steps:
            self.magnitudes.seed(np.abs(self.own.values(self.state.series[0, 0])).max(axis=1), self.forcing)
        self.stepper = Stepper(self.own, self.scheme, self.tol, self.magnitudes)
        self.monitor = Monitor(space) if space.axes else None
        self._age = 0

    def _open(self, stop: float) -> None:
        """The data is smooth from now until `stop`."""
        now, record = self.record.now, self.record
        self._interval, self._ramp = (now, stop), None
        self._forget_trend()
        if not self.stepper.constant:
            self.stepper.forget()
        if not self.monitor:
            return
        after = now + self.sign * 16 * np.spacing(max(abs(now), 1e-3 * self.span))
        function = record.latest() if record.steps else self.initial
        onset = Onset(self.own, self.state.series[0], function, now, after, self.tol)
        known = self._marched | np.isin(range(len(self._marched)), [u for _, u in self.initial.implied])
        opening = onset.jump(self._marched, self.magnitudes, self._carry) or onset.kink(
            known, self.magnitudes, self.lengths.wanted
        )
        if opening:
            self.jumps += opening.jumps
            self.lengths.wanted = min(opening.first_length, abs(stop - now) / 4)
            self._unchecked, self._ramp = opening.unchecked, opening.ramp
            on_shapes = self.families.hold(*opening.walls, opening.first_length) if opening.walls else []
            for k, floor in [*opening.floors, *on_shapes]:
                self.adaptation.hold(k, floor)
            self._use(self.adaptation.space())

    def _forget_trend(self) -> None:
        self.state = State.at_rest(self.state.basis, self.state.series)
        if self.record.steps:
            self._carry = self.state.onto

    def _advance(self, checkpoint: Callable[[], None]) -> None:
        """By one step, shortened and laid out afresh until it passes."""
        self._refinements = []
        for attempt in range(_MOST_ATTEMPTS):
            checkpoint()
            length = self.lengths.take(self._proposal())
            if length < self._shortest_step():
                break
            step = self._solve(length)
            rejection = self._unsolved() if step is None else self._judge(step)
            if rejection is None:
                return
            self._rejection = rejection
            if rejection.reason in (Reason.ITERATION, Reason.UNDEFINED, Reason.POLE):
                self.lengths.divide(3)
                if attempt:  # the guess may be what leads the iteration astray
                    self._forget_trend()
        if self.stepper.failure and not self.record.steps:
            raise self.stepper.failure
        raise Stopped(DIVERGED, no_step(self._rejection, self.record, self.magnitudes.largest, self.own.space))

    def _unsolved(self) -> Rejection:
        return Rejection(Reason.UNDEFINED if self.stepper.failure else Reason.ITERATION)

    def _judge(self, step: Step) -> Rejection | None:
        """Keeps the step if it passes. If it is not accurate, the length or the layout is changed for another try."""
        measured = np.abs(step.stages.jets[0, -1 if self._unchecked else 0 :, :, 0]).max(axis=(0, 2))
        if self._unchecked:
            self._unchecked -= 1
            self._keep(step, measured, 0.0)
            return None
        scales = np.maximum(self.magnitudes.scales(measured, self._elapsed(step.end)), 1e-300)
        allowed = self._tolerance(step.end, self.own.points)
        errors = errors_of(step, scales, allowed, self.lengths.usual, self._ramp is None)
        if not self._passes_in_time(errors):
            return Rejection(Reason.SWITCH if errors.hidden > errors.in_time else Reason.ERROR)
        if (divisor := self.poles.crossed(step)) is not None:
            return Rejection(Reason.POLE, divisor)
        if (short := self._shortfall(step, scales, errors)) is None:
            return Rejection(Reason.RESIDUAL)
        if not self._resolves_growth(step, scales, measured):
            return Rejection(Reason.GROWTH)
        self._keep(step, measured, float(errors.by_row.max()) * RESIDUAL_ALLOWANCE * self.tol)
        self.lengths.accept(errors, step.stages.iterations)
        self.lengths.limit(_GROWTH_SAFETY * self.growth.longest_step)
        self.stepper.note_growth(self.growth.latest.rate, abs(step.length))
        self._renew(short, errors)
        return None

    def _shortest_step(self) -> float:
        """That the floating-point time can tell apart."""
        return max(16 * float(np.spacing(abs(self.record.now))), 1e-40 * self.span)

    def _elapsed(self, time: float) -> float:
        return abs(time - self.forcing.start) / self.span

    def _proposal(self) -> float:
        now, keeps_factors = self.record.now, self.monitor and not self.stepper.is_stale() and self.stepper.factors
        longest = math.inf if self._unchecked else self.forcing.longest_step(now, self.sign)
        return self.lengths.proposal(
            abs(self._interval[1] - now), longest, self.stepper.steps_price * bool(keeps_factors)
        )

    def _solve(self, length: float) -> Step | None:
        now, stop, signed = self.record.now, self._interval[1], self.sign * length
        end = stop if length >= abs(stop - now) * (1 - 1e-12) else now + signed
        if end == stop or not self.stepper.constant:  # constant factors are exact only for the very same length
            signed = end - now
        if (window := self.forcing.window(now + signed / 2)) is not self.adaptation.window:
            self.adaptation.window = window
            self._use(self.adaptation.space())
        times = now + signed * self.scheme.nodes
        if len(self.forcing.stops) > 1:  # a stage on a switch would read the data from beyond it
            hair = 8 * np.spacing(max(abs(now), abs(stop)))
            times = np.clip(times, min(self._interval) + hair, max(self._interval) - hair)
        if self._ramp and abs(now - self._ramp.start) >= self._ramp.lasting:
            self._ramp = None
        offsets = self._ramp.offsets(self.own, times) if self._ramp else None
        state, guess = self.state.series[0], self.state.guess(self.scheme, length)
        stages = self.stepper.solve(times, signed, state, guess, self._elapsed(end), self.lengths.usual, offsets)
        if stages is None or self.stepper.jacobian is None:
            return None
        start = self._start(state, stages.coefficients)
        return Step(self.stepper.jacobian, self.scheme, now, signed, end, times, start, stages)

    def _start(self, state: Array, coefficients: Array) -> Array:
        """An algebraic unknown may jump, at a switch or by its own error, so then its stages say where it starts."""
        if self._marched.all() or not (self.record.now == self._interval[0] or self.lengths.retrying):
            return state
        own = np.tensordot(self.scheme.start_from_stages, coefficients[0], 1)
        return np.concatenate([np.where(self._marched[:, None], state[0], own)[None], state[1:]])

    def _passes_in_time(self, errors: Errors) -> bool:
        in_space = self.monitor is not None
        if errors.worst <= 1:
            return True
        if self.lengths.end_at_crossing(errors, in_space, self._shortest_step()):
            return False
        if not self.lengths.shorten(errors, in_space):
            factor = min(max(errors.worst, 1.5), _MOST_SHARPENING[len(self.own.space.axes) > 1])
            self.adaptation.sharpen(self.own.space, self.own.points, errors.by_point, factor)
            self._use(self.adaptation.space())
        return False

    def _resolves_growth(self, step: Step, scales: Array, measured: Array) -> bool:
        """If it does not, the next attempt is shorter."""
        linearization, length = Linearization(step, scales), abs(step.length)
        self.growth.measure(linearization, measured, self.stepper.ridge)
        if length <= self.growth.longest_step:
            self.growth.accept(linearization, measured)
            return True
        # The growth may set in late in the step, so the step is not cut to its scale at once.
        self.lengths.divide(min(length / (_GROWTH_SAFETY * self.growth.longest_step), _LARGEST_CUT))
        return False

    def _shortfall(self, step: Step, scales: Array, errors: Errors) -> float | None:
        """How near the layout is to being outgrown; None if it failed, and the step must be solved again."""
        own, adaptation, residual = self.own, self.adaptation, float(errors.by_row.max())
        if not self.monitor:
            if residual <= 1:
                return 0.0
            self.lengths.divide(2)
            self.stepper.forget()
            return None
        sampled = own.basis.values(self.monitor.points, self._watched(step, scales))
        wanted = self.monitor.targets(sampled, partial(self._tolerance, step.end))
        short = shortfall(own.space, wanted)
        if short <= REJECT and residual <= 1:
            adaptation.wanted = wanted
            return short
        tried = self._refinements = [*self._refinements, residual]
        if len(tried) > _PATIENCE + 2 and min(tried[-_PATIENCE:]) > max(min(tried[:-_PATIENCE]) / 2, 1):
            place = np.insert(own.points[own.row_points[errors.by_row.argmax()]], own.time, step.now)
            status, kind = (
                (NO_SOLUTION, Kind.CONDITIONS) if self.task.redundant_conditions else (UNDER_RESOLVED, Kind.RESOLUTION)
            )
            text = f"no kernels resolve the state near {self.geometry.describe(place)}"
            raise Stopped(status, Cause(kind, text, self.geometry.coordinates_by_name(place)))
        if short <= REJECT or (len(tried) > 1 and residual > 1):
            factor = min(max(residual ** (0.25 if len(tried) < 3 else 0.7), 1.3), 8)
            adaptation.sharpen(own.space, own.points[own.row_points], errors.by_row, factor)
        if len(tried) > 1 and short > REJECT:  # the blur of the lattice keeps it from a sharp target
            wanted = [each._replace(spacings=each.spacings / min(short, 2)) for each in wanted]
        adaptation.wanted = [Targets.joined(pair) for pair in zip(adaptation.wanted, wanted, strict=True)]
        if self._age:
            adaptation.outgrown(self._age)
        self._use(adaptation.space())
        return None

    def _watched(self, step: Step, scales: Array) -> Array:
        """The coefficients of all that the next step starts from, each in units of its own size."""
        final, age = step.stages.coefficients[:, -1], abs(step.end - self.forcing.start)
        rows = [final[0] / scales[:, None]]
        for u, order in enumerate(self.initial.orders):
            for k in range(1, order):
                size = max(max_abs(step.stages.jets[k, :, u, 0]), scales[u] / age**k)
                rows.append(final[k, [u]] / (_RATES_ALLOWANCE * size))
        return np.vstack(rows)

    def _keep(self, step: Step, measured: Array, residual: float) -> None:
        before = self.state.series
        solved, elapsed = [step.stages.coefficients], self._elapsed(step.end)
        solved += [
            self.stepper.tangent(step, state, name, elapsed) for state, name in zip(before[1:], self.wrt, strict=True)
        ]
        nodes = np.array([[self._start(state, each)[0], *each[0]] for state, each in zip(before, solved, strict=True)])
        # From the changes since the start, so that rounding gives no trend to an unknown that is at rest.
        changes = nodes - nodes[:, :1]
        series = (self.scheme.series @ changes.reshape(*nodes.shape[:2], -1)).reshape(nodes.shape)
        series[:, 0] += nodes[:, 0]
        self.record.add(self.own.basis, step.end, series, residual)
        orders = np.maximum(self.initial.orders, 1)[:, None]
        final = np.array([each[:-1, -1] for each in solved]) * (np.arange(before.shape[1])[:, None, None] < orders)
        trend = series[0, : 0 if self.stepper.constant else TREND_TERMS] * (orders == 1)
        self.state = State(self.own.basis, final, trend, abs(step.length))
        self._carry, self._age = self.state.onto, self._age + 1
        self.magnitudes.reach(measured)
        self.magnitudes.present, self.magnitudes.clearances = measured, self.poles.clearances(step)
        if self.magnitudes.relative.any():
            rates = np.abs(step.stages.jets[1, :, :, 0]).max(axis=(0, 2))
            self.magnitudes.timing_errors = rates * _FEW_STEPS * self._shortest_step()
        self.families.now = step.end

    def _renew(self, short: float, errors: Errors) -> None:
        """A layout is coarsened only when its factors are to be renewed anyway."""
        if not self.monitor or self.record.now == self.forcing.stops[-1]:
            return
        settled = self._age >= _SETTLED and self.record.now != self._interval[1]
        if short > RENEW:
            self.adaptation.outgrown(self._age)
            self._use(self.adaptation.space())
        elif settled and not self.stepper.serves(self._proposal()):
            other = self.adaptation.coarser(
                self.own.space, float(errors.by_row.max()), abs(self.record.now - self._interval[0])
            )
            if other:
                self._use(other)
