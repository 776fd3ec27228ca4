"""Sets up the stage equations of successive steps on one layout, and keeps their linearisation up to date.

Besides the solution's steps, it solves those of its sensitivities, of small perturbations, and the negligible step that
makes a state consistent. `iteration.py` does the solving. The stepper does not judge a step's accuracy; `run.py` does.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.radau import radau
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.separable.magnitudes import balance_of
from kapi_sym.discretization.separable_in_time.equations import Data, SemidiscreteEquations, evaluator_at
from kapi_sym.discretization.separable_in_time.layout import Layout
from kapi_sym.discretization.separable_in_time.preconditioner import Preconditioner
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.record import RunStopped
from kapi_sym.time_stepping.separable.iteration import Allowance, StageEquations, Stages, Step, iterate
from kapi_sym.time_stepping.stages import stage_coefficients
from kapi_sym.verdict.status import UNDER_RESOLVED

# The iteration's error is below this fraction of the local tolerance.
_SAFETY_FACTOR = 0.05
# An error of the stage values grows by about this factor with each derivative in time.
_ERROR_GROWTH_PER_DERIVATIVE = 10
# Where a mode may grow, the error is also below this fraction of the step's change, however small that is.
_FRACTION_OF_CHANGE = 0.01
# A perturbation's step has this relative error.
_PERTURBATION_TOLERANCE = 1e-3
# A second update below this fraction of the first shows that the preconditioner is exact.
_EXACT_RATE = 1e-6
# A state is made consistent by a step of this fraction of the next one.
_PROJECTION_STEP = 1e-16
# Finite differences are renewed once the iterations beyond those of their best step add up to this many.
_RENEWAL_ITERATIONS = 12
# The equation of a free level may lack a net source of this many times the user's tolerance.
_MAX_IMBALANCE = 10


class SeparableStepper:
    """Solves the stage equations of steps on one layout.

    Attributes:
        equations: The equations, linearised at the latest step.
        failure: The error from the last `solve`, if it failed because the equations had no finite value.
    """

    equations: SemidiscreteEquations
    _preconditioner: Preconditioner

    def __init__(self, layout: Layout, magnitudes: Magnitudes) -> None:
        self.layout = layout
        self.failure: Undefined | None = None
        self._magnitudes = magnitudes
        program = layout.task.instance.program
        self._has_constant_jacobian = program.has_constant_jacobian
        derivatives_in_state = np.maximum(program.orders_in_time, 1) - 1
        self._tolerances = _SAFETY_FACTOR * magnitudes.tol / _ERROR_GROWTH_PER_DERIVATIVE**derivatives_in_state
        self._is_linearized = False
        self._exact_step = (1.0, 1.0)  # the size of a step for which the preconditioner was exact, and the rate then
        self._fewest_iterations: int | None = None  # of any step with the present finite differences
        self._extra_iterations = 0

    @property
    def has_factorizations(self) -> bool:
        """Whether a much different step size would waste work."""
        return self._is_linearized and self._preconditioner.has_factorizations

    def linearize(self, by_order: Array, time: float, elapsed: float = 1.0) -> None:
        """Linearises at a state and its derivatives in time, unless the Jacobian is constant and known already."""
        if not self._is_linearized:
            self.equations = SemidiscreteEquations(self.layout, by_order, time)
            self._preconditioner = Preconditioner(self.equations.linearization)
        elif self._has_constant_jacobian:
            return
        else:
            self.equations = self.equations.about(by_order, time)
            self._preconditioner.linearize(self.equations.linearization)
        self._is_linearized = True
        self._magnitudes.set_balance(balance_of(self.equations.linearization, 1 / (elapsed * self.layout.model.span)))

    def solve(self, step: Step, state: Array, increments: Array, may_grow: bool) -> Stages | None:
        """Solves a step, starting from the given increments (stage, degree of freedom). Returns None if that fails."""

        def allowance(sizes: Array, increments: Array) -> Array:
            allowed = self._tolerances * self._magnitudes.scales(sizes, step.elapsed)
            if may_grow:
                changes = np.abs(self.layout.sample(increments[-1])).max(axis=1)
                allowed = allowed * min(_FRACTION_OF_CHANGE * (changes / allowed).max(), 1)
            return np.asarray(allowed)

        self.failure = None
        middle = step.scheme.stages // 2
        try:
            predicted = stage_coefficients(step.scheme, step.signed_size, state, increments)[:, middle]
            self.linearize(predicted, step.times[middle], step.elapsed)
            stages = self._iterate(self._equations_of_solution(step, state), increments, allowance)
        except Undefined as failure:
            self.failure = failure
            return None
        self._age_differences(stages)
        if stages is not None:
            self._require_balance(step, stages)
        return stages

    def _equations_of_solution(self, step: Step, state: Array) -> StageEquations:
        equations = self.equations
        actions = [partial(equations.action, time=time) for time in step.times]
        return StageEquations(step, state, list(map(equations.data, step.times)), actions, equations.levels)

    def _iterate(self, equations: StageEquations, increments: Array, allowance: Allowance) -> Stages | None:
        """With a constant Jacobian, a preconditioner that was seen to be exact needs no second update to confirm it."""
        size = equations.step.size
        exact_size, exact_rate = self._exact_step
        # Terms that were negligible in a short step gain at most like the square of its size.
        first_rate = min(exact_rate * max(size / exact_size, 1) ** 2, 1)
        try:
            stages = iterate(self.layout, self._preconditioner, equations, increments, allowance, first_rate)
        except np.linalg.LinAlgError:
            return None
        if self._has_constant_jacobian and stages is not None and stages.iterations > 1:
            rate = stages.norms[1] / stages.norms[0]
            self._exact_step = size, 10 * rate if 0 < rate < _EXACT_RATE else 1.0
        return stages

    def _age_differences(self, stages: Stages | None) -> None:
        """Renews the finite differences if the state has moved so far from theirs that it costs iterations."""
        if self._has_constant_jacobian:
            return
        if stages is not None:
            self._fewest_iterations = min(self._fewest_iterations or stages.iterations, stages.iterations)
            self._extra_iterations += stages.iterations - self._fewest_iterations
        if stages is None or self._extra_iterations > _RENEWAL_ITERATIONS:
            self._preconditioner.discard_differences()
            self._fewest_iterations, self._extra_iterations = None, 0

    def _require_balance(self, step: Step, stages: Stages) -> None:
        """Stops the run if the equation of a free level has no solution."""
        task = self.layout.task
        for level in self.equations.levels:
            sizes = np.abs(self.layout.sample(stages.coefficients[0, -1])).max(axis=1)
            imbalance = self.equations.imbalance(level, stages.last_residual, sizes, step.scheme.real_shift / step.size)
            if imbalance > _MAX_IMBALANCE * task.tol:
                name = task.instance.problem.unknowns[level.condition.unknown]
                text = f"the equation for {name} has no solution, because its sources and boundary data do not balance"
                raise RunStopped(UNDER_RESOLVED, Cause(Kind.RESOLUTION, text))

    def _in_proportion(self, tolerances: Array | float, step: Step) -> Allowance:
        """Returns the allowance for a linearised problem, whose unknowns are in proportion to the solution's scales."""
        scales = np.maximum(self._magnitudes.scales(self._magnitudes.largest, step.elapsed), 1e-300)
        return lambda sizes, _: np.asarray(tolerances * scales * (sizes / scales).max())

    def solve_sensitivity(self, step: Step, stages: Stages, state: Array, parameter: str) -> Array:
        """Returns the derivative of a solved step's stage coefficients by a parameter, or NaN if that fails.

        `state` is the derivative of the step's first state.
        """
        at_stages = [evaluator_at(self.layout, stages.coefficients[:, k], time) for k, time in enumerate(step.times)]
        data = [self.equations.sensitivity_data(evaluator, parameter) for evaluator in at_stages]
        actions = list(map(self.equations.linearized_action, at_stages))
        equations = StageEquations(step, state, data, actions, self.equations.levels)
        increments = np.zeros_like(stages.coefficients[0])
        solved = self._iterate(equations, increments, self._in_proportion(self._tolerances, step))
        return stages.coefficients * np.nan if solved is None else solved.coefficients

    def propagator(self, step: Step) -> Callable[[Array], Array | None]:
        """Returns the function that advances a small perturbation of the state by one step of implicit Euler.

        It uses the latest linearisation, and gives None if the iteration fails.
        """
        zero = np.zeros(self.layout.space.size)
        data = [Data(zero, zero, [0.0] * len(self.equations.levels))]
        actions = [self.equations.linearized_action(self.equations.linearization.evaluator)]
        allowance = self._in_proportion(_PERTURBATION_TOLERANCE, step)

        def advance(state: Array) -> Array | None:
            equations = StageEquations(step, state, data, actions, self.equations.levels)
            solved = self._iterate(equations, np.zeros_like(state[:1]), allowance)
            return None if solved is None else solved.coefficients[:-1, 0]

        return advance

    def make_consistent(self, state: Array, time: float, next_size: float, impulse: Array | float) -> Array | None:
        """Returns a state that meets the essential conditions and the algebraic equations, or None if that fails.

        This is an implicit Euler step of a negligible size, so it is a projection in the norm of the mass matrix.
        `impulse` is a further residual, times that size. `next_size` is the signed size of the step that will follow.
        """
        step = Step(radau(1), np.array([time]), _PROJECTION_STEP * next_size, 1.0)
        equations = self._equations_of_solution(step, state)
        (data,) = equations.data
        equations = equations._replace(data=[data._replace(load=data.load + impulse / step.signed_size)])
        # A pressure takes an impulse, which is discarded. What is left of it will show in the next step's pressure.
        is_pressure = np.array(self.layout.space.continuities) == 0
        factors = np.where(is_pressure, 1 / (_PROJECTION_STEP * _ERROR_GROWTH_PER_DERIVATIVE), 1.0)

        def allowance(sizes: Array, _: Array) -> Array:
            return np.asarray(factors * self._tolerances * self._magnitudes.scales(sizes * ~is_pressure, 1.0))

        solved = iterate(self.layout, self._preconditioner, equations, np.zeros_like(state[:1]), allowance)
        if solved is None:
            return None
        values = np.where(self.layout.space.repeat(is_pressure), state[0], solved.coefficients[0, 0])
        return np.vstack([values, state[1:]])
