"""Solves a steady problem on one layout with the separable solver."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.field import Field, Function
from kapi_sym.discretization.newton import Update, iterate
from kapi_sym.discretization.scales import largest_magnitudes
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.evaluation import Evaluator
from kapi_sym.discretization.separable.galerkin import Galerkin
from kapi_sym.discretization.separable.magnitudes import Sampler, balance_of
from kapi_sym.discretization.separable.solver import KrylovSolver, Solved, Stalled
from kapi_sym.discretization.separable.transfer import discretize, field_of, state_of, values_on
from kapi_sym.discretization.separable.validation import GridValidatedField
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.trial import Imbalance, Response, Trial
from kapi_sym.kernels.product import ProductGraded
from kapi_sym.linalg.kronecker import outer_product

# GMRES brings the root mean square of the error below this fraction of tol. The largest error may be ten times that.
_FRACTION_OF_TOL = 3e-3
_PEAK_TO_RMS = 10
# In a Newton step it stops sooner, at this fraction of the step.
_FORCING_TERM = 1e-2
# The response to noise is computed to this fraction of its size. A free function is a larger part of it than that.
_NOISE_ACCURACY = 1e-3
# A well-posed problem mostly amplifies noise less than this. One that amplifies it more is tested further.
_USUAL_CONDITION = 30.0
# This condition estimate stands for a system that GMRES cannot solve for noise.
_UNSOLVABLE_CONDITION = 1e12
# The solution is checked against bounds and poles at about this many points of each grid.
_MAX_SAMPLES = 20_000
# An unknown is taken to vary by at least this fraction of its scale. Less could be the error that GMRES leaves.
_MIN_VARIATION = 0.01


class _Problem:
    """The Galerkin equations as a `newton.Discretization`."""

    uses_secant = False

    def __init__(self, task: Task, galerkin: Galerkin) -> None:
        self.task = task
        self.galerkin = galerkin
        self.sampler = Sampler(task, galerkin)

    def evaluator(self, state: Array | None) -> Evaluator:
        """Return the evaluator of the statements at a state, where None stands for zero."""
        return Evaluator(self.galerkin.space, self.task.instance.values, state, self.task.linearization)

    def values(self, state: Array) -> Array:
        return self.sampler.of_state(state)

    def linearize(self, state: Array | None) -> "_System":
        return _System(self, state)


class _System:
    """The equations about one state with their solver, as a `newton.Linearized`."""

    is_reusable = True
    flops = 0.0

    def __init__(self, problem: _Problem, state: Array | None) -> None:
        self._problem = problem
        self.linearization = Linearization(problem.galerkin, problem.evaluator(state))
        self.balance = balance_of(self.linearization)
        self._solver = KrylovSolver(self.linearization, problem.task.budget)

    def solve(self, right: Array, base: Array | None, reduction: float = 0.0, tol: float | None = None) -> Solved:
        """Solve for a change in the state `base`, with an error that is relative to the changed state."""
        problem = self._problem

        def scales_for(change: Array) -> Array:
            return self.balance.scales_for(
                largest_magnitudes(problem.values(change if base is None else base + change))
            )

        return self._solver.solve(right, scales_for, _FRACTION_OF_TOL * (tol or problem.task.tol), reduction)

    def step(self) -> Update:
        return self._step_from(self.linearization.evaluator)

    def simplified_step(self, state: Array) -> Update:
        return self._step_from(self._problem.evaluator(state))

    def _step_from(self, evaluator: Evaluator) -> Update:
        solved = self.solve(-self.linearization.residual(evaluator), evaluator.state, _FORCING_TERM)
        if not solved.converged:
            raise Stalled
        target = evaluator.state + solved.update
        return Update(field_of(self._problem.galerkin, target), target)

    def layout_errors(self, target: Array, scales: Array) -> tuple[float, float]:
        """Galerkin's equations have an exact solution on any layout, so the layout puts no floor under a step."""
        return 0.0, 0.0


class SeparableTrial(GridValidatedField, Trial):
    """The solution of a task on the lattice of a `ProductGraded` distribution."""

    has_cheap_solves = False
    may_converge_slowly = True

    def __init__(self, task: Task, graded: ProductGraded, guess: Function | None = None) -> None:
        self.task = task
        self.graded = graded
        self._problem = problem = _Problem(task, discretize(task, graded))
        self._has_stalled = False
        if task.instance.program.linear:
            self._state = self._solve_linear(guess)
        else:
            start = np.zeros(problem.galerkin.space.size) if guess is None else state_of(problem.galerkin, guess)
            result = iterate(task, problem, start if task.instance.program.real else start.astype(complex))
            self._system = result.system
            self._state = result.update.target
            self.update_norm, self.iteration_converged, self.steps = result.update_norm, result.converged, result.steps
        self.balance = self._system.balance
        self._validate(problem.sampler, self._system.linearization, problem.evaluator(self._state))
        # On a nearly singular system, GMRES meets the equations but cannot bound its error. The verdict names that.
        if self._has_stalled and not self.residual < _PEAK_TO_RMS * task.tol:
            raise Stalled

    def _solve_linear(self, guess: Function | None) -> Array:
        """Return the solution's state. A guess from this solver saves iterations, so GMRES starts from it."""
        galerkin = self._problem.galerkin
        self._system = self._problem.linearize(None)
        linearization = self._system.linearization
        right = -linearization.residual(linearization.evaluator)
        start = np.zeros(len(right))
        if isinstance(guess, Field) and guess.is_separable and guess.instance is self.task.instance:
            start = state_of(galerkin, guess)
            right = right - np.where(galerkin.is_free, linearization.operator(start), start)
        solved = self._system.solve(right, start)
        self._has_stalled = not solved.converged
        self.update_norm, self.iteration_converged, self.steps = _PEAK_TO_RMS * solved.error, True, 1
        return np.asarray(start + solved.update)

    @cached_property
    def imbalance(self) -> Imbalance:
        """Galerkin's equations hold exactly, except for the sources of the conditions on points and integrals.

        A source is compared with how much its unknown varies, since a high level, as in kelvin, adds nothing to a flux.
        """
        worst = Imbalance(0.0, 0.0, "")
        for condition, violation in zip(self._system.linearization.scalar_conditions, self.violations, strict=True):
            values = self.values[condition.unknown]
            variation = max(np.abs(values - values[0]).max() / self.scales[condition.unknown], _MIN_VARIATION)
            fraction = violation / (variation + violation)
            worst = max(worst, Imbalance(fraction, fraction, self.task.instance.program.interior.label))
        return worst

    def samples(self) -> Iterator[tuple[Statement, Inputs]]:
        galerkin = self._galerkin
        instance = self.task.instance
        places = [(grid, instance.program.interior) for grid in galerkin.boxes]
        for wall, grid in galerkin.walls:
            conditions = [*wall.conditions.natural, *(condition for condition, _ in wall.conditions.essential)]
            places += [(grid, instance.program.conditions[group]) for group in {group for group, _ in conditions}]
        for grid, statement in places:
            stride = int(np.ceil((grid.size / _MAX_SAMPLES) ** (1 / len(grid.shape))))
            points = cartesian_product(np.append(line.points[:-1:stride], line.points[-1]) for line in grid.lines)
            points = points[self.task.tolerance_applies(points)]
            jets = self.field.jets(points, instance.program.derivatives)
            yield statement, Inputs(points, instance.values, jets, np.tile(grid.normal, (len(points), 1)))

    def sensitivity(self, parameter: str) -> Field:
        at_solution = self._problem.evaluator(self._state)
        system = self._system
        if not self.task.instance.program.linear:  # The last Jacobian is a step or two old, and may be Picard's.
            system = _Problem(self.task.replace(linearization="newton"), self._galerkin).linearize(self._state)
        forcing = system.linearization.residual(
            at_solution, lambda stated: stated.parameter_derivative_function(parameter)
        )
        return field_of(self._galerkin, system.solve(-forcing, None).update)

    def _solve_for_sources(self, sources: list[Array]) -> Solved:
        """Solve roughly with no data but a source in each equation.

        `sources` has an array (unknown, *shape) for each box. A source of an unknown's own size gives a response of
        about that size, unless the problem is nearly singular.
        """
        linearization = self._system.linearization
        space = linearization.space
        right = np.zeros(space.size, np.result_type(linearization.natural_sizes, *sources))
        for grid, by_unknown in zip(self._galerkin.boxes, sources, strict=True):
            for slot, size, values in zip(self._galerkin.values, linearization.natural_sizes, by_unknown, strict=True):
                space.add_integrals(grid, slot, size * values, space.split(right))
        return self._system.solve(right * self._galerkin.is_free, None, _NOISE_ACCURACY)

    @cached_property
    def _noise_response(self) -> Solved:
        """The response to white noise, which has a component of about each unknown's scale along every mode.

        A pressure responds to the noise in its own equation point by point, and so would seem to amplify it. That
        equation gets a constant source instead, which is what a free level of the pressure responds to.
        """
        random = np.random.default_rng(0)
        volume = sum(grid.volume for grid in self._galerkin.boxes)
        is_pressure = np.array(self._galerkin.space.continuities) == 0
        sources = []
        for grid in self._galerkin.boxes:
            amplitudes = outer_product([line.test_weights**-0.5 for line in grid.lines]) * volume**0.5
            noise = (2.0 * random.integers(0, 2, (len(is_pressure), *grid.shape), np.int8) - 1) * amplitudes
            noise[is_pressure] = 1.0
            sources.append((noise.T * self._noise_scales).T)
        return self._solve_for_sources(sources)

    @property
    def _noise_scales(self) -> Array:
        return self.balance.apply_floor(self.magnitudes, 1.0)

    @cached_property
    def condition_estimate(self) -> float:
        if not self._noise_response.converged:
            return _UNSOLVABLE_CONDITION
        galerkin = self._galerkin
        tensors = galerkin.space.split(self._noise_response.update)
        squares = np.zeros(len(self.scales))
        for grid in galerkin.boxes:
            values = galerkin.space.evaluate(grid, tensors, galerkin.values)
            squares += [grid.integral(np.abs(values[slot]) ** 2).item() for slot in galerkin.values]
        return max_abs(np.sqrt(squares / sum(grid.volume for grid in galerkin.boxes)) / self._noise_scales)

    @property
    def usual_condition(self) -> float:
        return _USUAL_CONDITION

    @cached_property
    def most_amplified(self) -> Function:
        return field_of(self._galerkin, self._noise_response.update)

    def response_to(self, source: Function) -> Response:
        solved = self._solve_for_sources([values_on(grid, source, len(self.scales)) for grid in self._galerkin.boxes])
        return Response(field_of(self._galerkin, solved.update), 0.0 if solved.converged else 1.0)

    def amplified_noise(self) -> float:
        """The only noise that two layouts could share is the error of GMRES, which `update_norm` has already."""
        return 0.0

    @property
    def data_amplification(self) -> float:
        linearization = self._system.linearization
        evaluator = linearization.evaluator
        lengths = self.task.instance.geometry.lengths
        sizes = [0.0]
        for grid, statement, equation, test, weight in linearization.tested:
            data = max_abs(weight * evaluator.residuals(grid, statement)[equation])
            if grid.normal_axis is not None:
                data /= lengths[grid.normal_axis] ** (1 + sum(test.orders))
            sizes.append(data / abs(linearization.natural_sizes[test.unknown]) / self.scales[test.unknown])
        fixed = linearization.residual(evaluator) * self._galerkin.is_fixed
        sizes.append(max_abs(fixed / self._galerkin.space.repeat(self.scales)))
        return max_abs(self.magnitudes / self.scales) / max(sizes) if max(sizes) else 0.0
