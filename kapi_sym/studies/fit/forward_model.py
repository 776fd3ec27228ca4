"""The forward model of a fit maps parameter values to the misfits at the sensors, and to their derivatives.

A *misfit* is the model's value minus the reading. All misfits form one real vector that runs through the series of
readings in turn. A complex series gives its real parts and then its imaginary parts. The *cost* is the sum of
(misfit / sigma)**2.

The searches work in *fractions*: each parameter's range is mapped to [0, 1], linearly or logarithmically.

The derivative of a measured quantity q by a parameter p comes from the forward sensitivities du/dp of the solve:

    dq/dp = partial q / partial p + sum over jets j of (partial q / partial j) * dj/dp

A *jet* is an unknown or one of its derivatives. Where the solver cannot give du/dp, central differences of whole solves
take its place.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget, discard_progress
from kapi_sym.compiler.arguments import state_arguments
from kapi_sym.compiler.program import program_of
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.errors import KapiError, ProblemError
from kapi_sym.kernels.layout import Hyperparameter
from kapi_sym.language.calculus import jets_of, non_holomorphic_parts, partial_derivative
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.model.parameters import dependent_parameters, parameter_derivatives
from kapi_sym.model.posedness.check import check_well_posedness
from kapi_sym.model.problem import Problem
from kapi_sym.outputs.expressions import evaluate_expressions
from kapi_sym.results.fit_statistics import Series
from kapi_sym.results.solution import Solution
from kapi_sym.results.sweep import LOG_SCALE_RATIO
from kapi_sym.studies.observations import Observations
from kapi_sym.studies.solve import budget_for, solve_within_budget
from kapi_sym.studies.solved import Solved
from kapi_sym.tolerances import ERROR_BOUND_FACTOR, ROUNDING
from kapi_sym.verdict.status import DIVERGED

# The noise of a series is estimated from its misfits only if it has more than this many for each fitted parameter.
# With fewer, their scatter says little about the noise.
_MIN_MISFITS_PER_PARAMETER = 4
# The best solution so far serves as the guess if every parameter is within this fraction of its range from it.
_WARM_START_DISTANCE = 0.05
# Every solve gets at least this long, so that even the shortest budget gives something to look at.
_MIN_SOLVE_SECONDS = 0.5
# A solve with an error estimate below this still gives misfits that point the right way, even if it did not converge.
_MAX_USABLE_ERROR = 0.05
# A central difference steps by this factor times the cube root of the solve's error, as a fraction of the range. The
# cube root balances truncation error against the error of the solves.
_DIFFERENCE_STEP_FACTOR = 0.1


class Evaluation(NamedTuple):
    """The forward model at one set of parameter values."""

    fractions: Array  # (parameters,): the position of each parameter in its range.
    solutions: list[Solution]  # There is one for each experiment.
    misfits: Array  # (misfits,): the model minus the readings, without weights.
    # (misfits, parameters): the derivatives by the parameter values. This is None if the solves did not give them.
    sensitivities: Array | None

    @property
    def error_estimate(self) -> float:
        """The largest error estimate among the solutions."""
        return max(solution.error_estimate for solution in self.solutions)


class Optimum(NamedTuple):
    """The result of a search for the best parameters."""

    evaluation: Evaluation
    settings: dict[str, Any]  # The changes to the solver settings under which it was solved.
    rivals: list[Array]  # The fractions of the local minima that fit about as well. They may include this minimum.
    sampling_finished: bool = True  # Whether there was time to sample the whole range.


class ParameterRange(NamedTuple):
    """The map between a parameter's value and its fraction in [0, 1].

    A range of negative values is mirrored, so that it can have a logarithmic scale too.
    """

    scale: Hyperparameter  # The map for the mirrored range.
    sign: float  # This is -1 if the range is mirrored, and otherwise 1.

    @classmethod
    def from_bounds(cls, name: str, low: float, high: float) -> "ParameterRange":
        """Return the map for these bounds. It is logarithmic if they have one sign and a large enough ratio."""
        sign = -1.0 if high < 0 else 1.0
        low, high = sorted((sign * low, sign * high))
        is_logarithmic = low > 0 and high >= LOG_SCALE_RATIO * low
        return cls(Hyperparameter(name, low, high, is_logarithmic), sign)

    def value(self, fraction: float) -> float:
        """Return the parameter's value at a fraction of its range."""
        return self.sign * self.scale.value(fraction)

    def fraction(self, value: float) -> float:
        """Return the fraction at which the parameter has a value. A value beyond the bounds gives 0 or 1."""
        return self.scale.share(self.sign * value)

    def derivative(self, fraction: float) -> float:
        """Return the derivative of the value by the fraction."""
        if self.scale.log:
            return self.value(fraction) * math.log(self.scale.high / self.scale.low)
        return self.sign * (self.scale.high - self.scale.low)


class ForwardModel:
    """The map from the parameters' fractions to the misfits. It also keeps the fit's history and its best evaluation.

    `budget` is the budget of the whole fit.
    """

    def __init__(self, problem: Problem, observations: Observations, budget: Budget) -> None:
        self.problem = problem.with_outputs({})  # The outputs are computed only once, at the best parameters.
        self.budget = budget
        self.experiments = observations.experiments
        self.series = observations.series
        self.names = tuple(problem.fit.parameters)
        self.ranges = [ParameterRange.from_bounds(name, *bounds) for name, bounds in problem.fit.parameters.items()]
        self.has_uncertainties = self.series[0].sigma is not None  # Either all series have them, or none has.
        self.sigmas = [_initial_sigma(series) for series in self.series]
        unknowns_are_real = all(jet.is_real for jet in problem.structure.scope.unknowns.values())
        self.is_complex = [not (unknowns_are_real or series.expression.is_extended_real) for series in self.series]

        self.history: list[dict[str, Any]] = []
        self.best: Evaluation | None = None
        self.cost_to_beat = math.inf  # An evaluation with a lower cost replaces `best`.
        self.last_failure = "no sensor is in the domain"  # Why the last evaluation failed, for the error message.

        # These are the fitted parameters, followed by the parameters whose formulas depend on them.
        formulas = problem.with_parameters(self.experiments[0]).formulas
        self.varying_names = (*self.names, *dependent_parameters(formulas, self.names))
        self.has_sensitivities = self._can_compute_sensitivities()

    def _can_compute_sensitivities(self) -> bool:
        """Return whether the solver can give forward sensitivities. If not, the fit uses central differences."""
        structure = self.problem.structure
        measured = [series.expression for series in self.series]
        if self.problem.settings.linearization != "newton":
            return False
        if structure.singular or not structure.is_local or nonlocal_terms(*measured):
            return False
        if any(symbol.name in self.varying_names for symbol in structure.geometric_parameters):
            return False  # A parameter moves the domain, a condition or a jump.
        if any(non_holomorphic_parts(expression) for expression in [*structure.expressions(), *measured]):
            return False  # A term such as |u| of a complex unknown has no complex derivative.
        if self.problem.geometry.time is not None:
            # A parameter would also move the time at which the solution reaches a switch or a steep function.
            program = program_of(self.problem)
            return not any(state_arguments(statement) for statement in (program.interior, *program.conditions))
        return True

    @property
    def weights(self) -> Array:
        """The weight 1/sigma of each misfit."""
        pairs = zip(self.sigmas, self.is_complex, strict=True)
        return 1 / np.concatenate([np.tile(sigma, 2) if is_complex else sigma for sigma, is_complex in pairs])

    @property
    def data_norm(self) -> float:
        """The 2-norm of the weighted readings."""
        pairs = zip(self.series, self.sigmas, strict=True)
        return math.hypot(*(float(np.linalg.norm(series.values / sigma)) for series, sigma in pairs))

    def reweight(self, best: Evaluation) -> bool:
        """Set each series' sigma to the root mean square of its misfits in `best`. Return whether that was done.

        This is one step of iteratively reweighted least squares. It is done only if no uncertainties were stated,
        there are several series, and each has enough readings.
        """
        counts = []
        for series, is_complex in zip(self.series, self.is_complex, strict=True):
            counts.append(2 * len(series.values) if is_complex else len(series.values))
        if self.has_uncertainties or len(counts) == 1 or min(counts) <= _MIN_MISFITS_PER_PARAMETER * len(self.ranges):
            return False
        scatters = [np.sqrt(np.mean(misfits**2)) for misfits in np.split(best.misfits, np.cumsum(counts)[:-1])]
        # A solve is only guaranteed to its error bound, so no noise level below that can be estimated.
        floors = [ERROR_BOUND_FACTOR * self.problem.tol * _initial_sigma(series) for series in self.series]
        self.sigmas = [np.maximum(scatter, floor) for scatter, floor in zip(scatters, floors, strict=True)]
        self.cost_to_beat = math.inf  # Costs under the old weights cannot be compared with the new ones.
        return True

    def parameter_values(self, fractions: Array) -> dict[str, float]:
        """Return the value of each fitted parameter by name."""
        triples = zip(self.names, self.ranges, fractions, strict=True)
        return {name: parameter_range.value(fraction) for name, parameter_range, fraction in triples}

    def parameter_derivatives(self, fractions: Array) -> Array:
        """Return the derivative of each fitted parameter's value by its fraction."""
        pairs = zip(self.ranges, fractions, strict=True)
        return np.array([parameter_range.derivative(fraction) for parameter_range, fraction in pairs])

    def cost(self, evaluation: Evaluation | None) -> float:
        """Return the sum of the squared weighted misfits. A failed evaluation, which is None, has an infinite cost."""
        if evaluation is None:
            return math.inf
        return float(np.sum((evaluation.misfits * self.weights) ** 2))

    def evaluate(
        self, fractions: Array, step: str, settings: dict[str, Any], with_sensitivities: bool = False
    ) -> Evaluation | None:
        """Solve every experiment at these parameters, and return the misfits. Return None if no solution is usable.

        Each solve is a full one, so that the kernels follow the parameters. `settings` changes the solver's settings.
        `step` labels the entry in the history. For the step "confirm", a solution is used however large its error is.
        """
        nearby = None
        if self.best and np.abs(fractions - self.best.fractions).max() < _WARM_START_DISTANCE:
            nearby = self.best
        wrt = self.varying_names if with_sensitivities and self.has_sensitivities else ()
        solutions = []
        sensitivities = []
        for index, experiment in enumerate(self.experiments):
            try:
                problem = self.problem.with_parameters(experiment | self.parameter_values(fractions))
                guess = nearby.solutions[index].ansatz if nearby else None
                solved = self.solve(problem.with_settings(**settings), guess, wrt)
            except KapiError as failure:
                self.last_failure = str(failure)
                return None
            solution = solved.solution
            is_accurate_enough = solution.error_estimate < _MAX_USABLE_ERROR or step == "confirm"
            if solution.status == DIVERGED or not is_accurate_enough:
                self.last_failure = solution.message
                self.record(step, fractions, None, [solution])
                return None
            solutions.append(solution)
            sensitivities.append(solved.sensitivities)
        evaluation = self.compare_with_readings(fractions, solutions, sensitivities)
        self.record(step, fractions, evaluation, solutions)
        return evaluation

    def solve(self, problem: Problem, guess: Ansatz | None, wrt: tuple[str, ...] = ()) -> Solved:
        """Solve one problem within the time that the fit has left. `guess` is used only if the problem is nonlinear.

        Raise `BudgetExhausted` if the time has run out. Until the fit has a first result, the solve is tried even then.
        """
        if self.best:
            self.budget.check_time()
        fault = check_well_posedness(problem).fault
        if fault:
            raise ProblemError(fault.text)
        seconds = min(budget_for(problem, discard_progress).seconds, max(self.budget.seconds_left, _MIN_SOLVE_SECONDS))
        if program_of(problem).linear:
            guess = None
        solved = solve_within_budget(problem.with_settings(max_seconds=seconds), guess, wrt=wrt).with_settings(
            problem.settings
        )
        if solved.interrupted:
            raise KeyboardInterrupt
        if not solved.solution.converged:
            self.budget.check_time()
        return solved

    def record(self, step: str, fractions: Array, evaluation: Evaluation | None, solutions: list[Solution]) -> None:
        """Add an evaluation to the history, keep it if it is the best so far, and report the progress."""
        cost = self.cost(evaluation)
        values = self.parameter_values(fractions)
        self.history.append(
            {
                "step": step,
                "parameters": values,
                "loss": cost,
                "kernels": max(solution.kernels for solution in solutions),
                "residual": max(solution.residual for solution in solutions),
            }
        )
        if cost < self.cost_to_beat:
            self.best = evaluation
            self.cost_to_beat = cost
        elapsed = self.budget.seconds - self.budget.seconds_left
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
        self.budget.report(f"{step} {len(self.history)} ({elapsed:.0f} of {self.budget.seconds:g} s): {listed}")

    def compare_with_readings(
        self, fractions: Array, solutions: list[Solution], sensitivities: Sequence[Sequence[Ansatz]]
    ) -> Evaluation | None:
        """Return the misfits of the solutions, or None if a sensor is outside the domain or a misfit is not finite.

        `sensitivities[k]` holds the derivative of experiment k's solution by each of `varying_names`. If it is empty
        for any experiment, the result has no sensitivities.
        """
        with_derivatives = all(sensitivities)
        row_count = 1 + len(self.names) if with_derivatives else 1
        tables = []  # For each series, row 0 has the misfits, and each further row their derivatives by one parameter.
        for series in self.series:
            table = np.zeros((row_count, len(series.values)), complex)
            for index, solution in enumerate(solutions):
                in_experiment = series.of(index)
                points, inside = solution.problem.geometry.snap_to_domain(series.points[in_experiment])
                if not inside.all():
                    return None
                if not in_experiment.any():
                    continue
                if with_derivatives:
                    table[1:, in_experiment] = self._total_derivatives(solution, sensitivities[index], series, points)
                table[0, in_experiment] = evaluate_expressions(solution.ansatz, (series.expression,), points)[0]
            table[0] -= series.values
            tables.append(table)

        misfits, *derivatives = (self._as_real_vector([table[row] for table in tables]) for row in range(row_count))
        if not np.isfinite(misfits).all():
            return None
        matrix = np.column_stack(derivatives) if derivatives and np.isfinite(derivatives).all() else None
        return Evaluation(np.array(fractions), solutions, misfits, matrix)

    def _total_derivatives(
        self, solution: Solution, sensitivities: Sequence[Ansatz], series: Series, points: Array
    ) -> list[Array]:
        """Return the derivative of a measured quantity at `points` by each fitted parameter.

        The chain rule includes the parameters whose formulas depend on the fitted one.
        """
        by_varying = {}
        for name, sensitivity in zip(self.varying_names, sensitivities, strict=False):
            by_varying[name] = self._derivative_by(name, solution.ansatz, sensitivity, series, points)
        totals = []
        for fitted_name in self.names:
            chain_factors = parameter_derivatives(solution.problem.formulas, solution.parameters, fitted_name)
            totals.append(np.sum([factor * by_varying[name] for name, factor in chain_factors.items()], axis=0))
        return totals

    def _derivative_by(self, name: str, ansatz: Ansatz, sensitivity: Ansatz, series: Series, points: Array) -> Array:
        """Return dq/dp at `points` for the one parameter `name`, by the formula in the module's docstring."""
        jets = tuple(jets_of(series.expression))
        parameter = self.problem.structure.scope.parameters[name]
        partial_expressions = tuple(partial_derivative(series.expression, symbol) for symbol in (parameter, *jets))
        partials = evaluate_expressions(ansatz, partial_expressions, points)
        return partials[0] + (partials[1:] * evaluate_expressions(sensitivity, jets, points)).sum(axis=0)

    def _as_real_vector(self, by_series: list[Array]) -> Array:
        """Join one complex array for each series into a real vector, in the order of the misfits."""
        parts = []
        for values, is_complex in zip(by_series, self.is_complex, strict=True):
            parts.append(values.real)
            if is_complex:
                parts.append(values.imag)
        return np.concatenate(parts)

    def jacobian(self, evaluation: Evaluation, settings: dict[str, Any]) -> Array:
        """Return the (misfits, parameters) Jacobian of the unweighted misfits by the fractions.

        If the evaluation has no sensitivities, this costs two more evaluations for each parameter, under `settings`.
        The difference is one-sided where one of those fails, and the column is NaN if both do.
        """
        if evaluation.sensitivities is not None:
            return evaluation.sensitivities * self.parameter_derivatives(evaluation.fractions)
        step = _DIFFERENCE_STEP_FACTOR * max(evaluation.error_estimate, ROUNDING) ** (1 / 3)
        columns = []
        for direction in np.eye(len(self.ranges)):
            above = self._evaluate_neighbor(evaluation, step * direction, settings)
            below = self._evaluate_neighbor(evaluation, -step * direction, settings)
            distance = (above.fractions - below.fractions) @ direction
            columns.append((above.misfits - below.misfits) / (distance or math.nan))
        return np.column_stack(columns)

    def _evaluate_neighbor(self, center: Evaluation, offset: Array, settings: dict[str, Any]) -> Evaluation:
        """Evaluate at an offset from `center`, clipped to the bounds. Return `center` itself if that fails."""
        neighbor = self.evaluate(np.clip(center.fractions + offset, 0, 1), "difference", settings)
        return center if neighbor is None else neighbor


def _initial_sigma(series: Series) -> Array:
    """Return the stated uncertainty of each reading.

    If none is stated, return the root mean square of the readings, so that quantities in different units weigh alike.
    `ForwardModel.reweight` may improve on that later.
    """
    if series.sigma is not None:
        return series.sigma
    root_mean_square = np.sqrt(np.mean(np.abs(series.values) ** 2))
    return np.full(len(series.values), root_mean_square or 1.0)
