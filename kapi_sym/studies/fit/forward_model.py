"""The forward model of a fit: parameters to weighted misfits at the sensors, and their derivatives."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget, silent
from kapi_sym.compiler.arguments import state_arguments
from kapi_sym.compiler.program import program_of
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.errors import KapiError, ProblemError
from kapi_sym.kernels.layout import Hyperparameter
from kapi_sym.language.calculus import jets_of, lagged, partial
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.model.parameters import followers, rates
from kapi_sym.model.posedness.check import census
from kapi_sym.model.problem import Problem
from kapi_sym.outputs.expressions import quantities
from kapi_sym.results.fit_statistics import Series
from kapi_sym.results.solution import Solution
from kapi_sym.studies.observations import Observations
from kapi_sym.studies.solve import budget_for, run
from kapi_sym.studies.solved import Solved
from kapi_sym.verdict.status import DIVERGED

_LOG_FROM = 10  # the ratio of the bounds from which a parameter is searched on a log scale
_READINGS_PER_PARAMETER = 4  # with no more, a quantity's scatter says little of its noise
_NEARBY = 0.05  # of each range: the best solution so far is a good guess
_LEAST_SECONDS = 0.5  # of one solve, so that even the shortest budget gives something to look at
_USABLE = 0.05  # an error estimate at which a misfit still points the right way


class Evaluation(NamedTuple):
    shares: Array  # of each parameter's range
    solutions: list[Solution]  # by experiment
    misfits: Array  # model minus data, unweighted
    slopes: Array | None  # their derivatives by the parameters, where the solve gave them

    @property
    def error_estimate(self) -> float:
        return max(solution.error_estimate for solution in self.solutions)


class Best(NamedTuple):
    evaluation: Evaluation
    settings: dict[str, Any]  # that it was solved with
    rivals: list[Array]  # the shares of minima that fit as well, perhaps the same one
    searched: bool = True  # whether there was time to sample the whole range


class ParameterRange(NamedTuple):
    """A parameter's range as the unit interval. Negative bounds that span decades are mirrored."""

    scale: Hyperparameter
    sign: float

    @classmethod
    def of(cls, name: str, low: float, high: float) -> "ParameterRange":
        sign = -1.0 if high < 0 else 1.0
        low, high = sorted((sign * low, sign * high))
        return cls(Hyperparameter(name, low, high, low > 0 and high >= _LOG_FROM * low), sign)

    def value(self, share: float) -> float:
        return self.sign * self.scale.value(share)

    def share(self, value: float) -> float:
        return self.scale.share(self.sign * value)

    def rate(self, share: float) -> float:
        """The value's derivative by the share."""
        low, high = self.scale.low, self.scale.high
        return self.value(share) * math.log(high / low) if self.scale.log else self.sign * (high - low)


class ForwardModel:
    def __init__(self, problem: Problem, observations: Observations, budget: Budget) -> None:
        """`budget` is that of the whole fit."""
        self.problem, self.budget, self.experiments = problem.with_outputs({}), budget, observations.experiments
        self.series = series = observations.series
        self.names = tuple(problem.fit.parameters)
        self.axes = [ParameterRange.of(name, *bounds) for name, bounds in problem.fit.parameters.items()]
        real = all(jet.is_real for jet in problem.structure.scope.unknowns.values())
        # With no stated uncertainty, each quantity weighs by its own size until the misfits say better.
        self.sigma = [
            np.full(len(s.values), np.sqrt(np.mean(np.abs(s.values) ** 2)) or 1.0) if s.sigma is None else s.sigma
            for s in series
        ]
        self.complex = [not (real or s.expression.is_extended_real) for s in series]
        self.history: list[dict[str, Any]] = []
        self.best: Evaluation | None = None
        self.lowest = math.inf  # the cost that a new best must beat
        self.failure = "no sensor is in the domain"
        self.has_uncertainties = series[0].sigma is not None
        formulas = problem.with_parameters(self.experiments[0]).formulas
        self.moved = (*self.names, *followers(formulas, self.names))
        self.symbolic = self._has_symbolic_slopes()

    def _has_symbolic_slopes(self) -> bool:
        """Not when a parameter moves the geometry or a jump, or when |u| of a complex unknown is involved."""
        structure = self.problem.structure
        moved = (
            structure.singular
            or not structure.is_local
            or any(symbol.name in self.moved for symbol in structure.geometric_parameters)
        )
        smooth = not any(map(lagged, [*structure.expressions(), *(each.expression for each in self.series)]))
        smooth &= not nonlocal_terms(*(each.expression for each in self.series))
        program = program_of(self.problem)
        if self.problem.geometry.time is not None:  # the time at which the state meets a switch moves too
            smooth &= not any(state_arguments(each) for each in (program.interior, *program.conditions))
        return smooth and not moved and self.problem.settings.linearization == "newton"

    @property
    def weights(self) -> Array:
        return 1 / np.concatenate(
            [np.tile(sigma, 1 + both) for sigma, both in zip(self.sigma, self.complex, strict=True)]
        )

    @property
    def data_size(self) -> float:
        """The norm of the weighted readings."""
        return math.hypot(
            *(float(np.linalg.norm(s.values / sigma)) for s, sigma in zip(self.series, self.sigma, strict=True))
        )

    def reweigh(self, best: Evaluation) -> bool:
        """Weigh several quantities of unstated uncertainty by their own scatter, if each has readings enough."""
        counts = [len(each.values) * (1 + both) for each, both in zip(self.series, self.complex, strict=True)]
        if self.has_uncertainties or len(counts) == 1 or min(counts) <= _READINGS_PER_PARAMETER * len(self.axes):
            return False
        scatters = [np.sqrt(np.mean(part**2)) for part in np.split(best.misfits, np.cumsum(counts)[:-1])]
        self.sigma = [
            np.maximum(own, 10 * self.problem.tol * size) for own, size in zip(scatters, self.sigma, strict=True)
        ]
        self.lowest = math.inf
        return True

    def values(self, shares: Array) -> dict[str, float]:
        return {name: axis.value(share) for name, axis, share in zip(self.names, self.axes, shares, strict=True)}

    def cost(self, evaluation: Evaluation | None) -> float:
        return math.inf if evaluation is None else float(np.sum((evaluation.misfits * self.weights) ** 2))

    def evaluate(self, shares: Array, step: str, settings: dict[str, Any], slopes: bool = False) -> Evaluation | None:
        """Solve afresh, so that the kernels follow the parameters. None if the problem has no usable solution there."""
        near = self.best if self.best and np.abs(shares - self.best.shares).max() < _NEARBY else None
        wrt, solved = self.moved if slopes and self.symbolic else (), []
        for k, experiment in enumerate(self.experiments):
            try:
                problem = self.problem.with_parameters(experiment | self.values(shares)).with_settings(**settings)
                solved.append(self.solve(problem, near.solutions[k].ansatz if near else None, wrt))
            except KapiError as failure:
                self.failure = str(failure)
                return None
            solution = solved[-1].solution
            if solution.status == DIVERGED or not (solution.error_estimate < _USABLE or step == "confirm"):
                self.failure = solution.message
                return self.record(step, shares, None, [solution])
        solutions = [each.solution for each in solved]
        return self.record(step, shares, self.measure(shares, solutions, [each.tangents for each in solved]), solutions)

    def solve(self, problem: Problem, start: Ansatz | None, wrt: tuple[str, ...] = ()) -> Solved:
        """Within what is left of the budget, though the first solve of a fit is always tried."""
        if self.best:
            self.budget.check_time()
        if fault := census(problem).fault:
            raise ProblemError(fault.text)
        seconds = min(budget_for(problem, silent).seconds, max(self.budget.seconds_left, _LEAST_SECONDS))
        guess = None if program_of(problem).linear else start
        solved = run(problem.with_settings(max_seconds=seconds), guess, wrt=wrt).restated(problem.settings)
        if solved.interrupted:
            raise KeyboardInterrupt
        if not solved.solution.converged:
            self.budget.check_time()
        return solved

    def record(
        self, step: str, shares: Array, evaluation: Evaluation | None, solutions: list[Solution]
    ) -> Evaluation | None:
        loss, values = self.cost(evaluation), self.values(shares)
        figures = {key: max(getattr(each, key) for each in solutions) for key in ("kernels", "residual")}
        self.history.append({"step": step, "parameters": values, "loss": loss, **figures})
        if loss < self.lowest:
            self.best, self.lowest = evaluation, loss
        spent = self.budget.seconds - self.budget.seconds_left
        tried = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
        self.budget.report(f"{step} {len(self.history)} ({spent:.0f} of {self.budget.seconds:g} s): {tried}")
        return evaluation

    def measure(
        self, shares: Array, solutions: list[Solution], tangents: Sequence[Sequence[Ansatz]]
    ) -> Evaluation | None:
        """`tangents` are by experiment, and then by parameter that moves."""
        by_series = []  # the misfits and then their slopes
        for series in self.series:
            columns = np.zeros((1 + len(self.names) * all(tangents), len(series.values)), complex)
            for k, solution in enumerate(solutions):
                points, inside = solution.problem.geometry.admit(series.points[own := series.of(k)])
                if not inside.all():
                    return None
                if own.any():
                    columns[:, own] = self._readings(solution, tangents[k] if all(tangents) else (), series, points)
            columns[0] -= series.values
            by_series.append(columns)
        misfits, *by_name = (self._real(list(parts)) for parts in zip(*by_series, strict=True))
        slopes = np.column_stack(by_name) if by_name and np.isfinite(by_name).all() else None
        return Evaluation(np.array(shares), solutions, misfits, slopes) if np.isfinite(misfits).all() else None

    def _readings(self, solution: Solution, tangents: Sequence[Ansatz], series: Series, points: Array) -> list[Array]:
        """What the model reads, and then its slope by each parameter if there are tangents."""
        pairs = zip(self.moved, tangents, strict=False)
        by_moved = {name: self._slope(solution.ansatz, tangent, name, series, points) for name, tangent in pairs}
        chains = (rates(solution.problem.formulas, solution.parameters, name) for name in self.names if tangents)
        slopes = [np.sum([rate * by_moved[name] for name, rate in chain.items()], axis=0) for chain in chains]
        return [quantities(solution.ansatz, (series.expression,), points)[0], *slopes]

    def _real(self, parts: list[Array]) -> Array:
        return np.concatenate(
            [
                np.append(part.real, part.imag) if both else part.real
                for part, both in zip(parts, self.complex, strict=True)
            ]
        )

    def _slope(self, field: Ansatz, tangent: Ansatz, name: str, series: Series, points: Array) -> Array:
        jets, parameter = tuple(jets_of(series.expression)), self.problem.structure.scope.parameters[name]
        partials = quantities(field, tuple(partial(series.expression, symbol) for symbol in (parameter, *jets)), points)
        return partials[0] + (partials[1:] * quantities(tangent, jets, points)).sum(axis=0)

    def jacobian(self, at: Evaluation, settings: dict[str, Any]) -> Array:
        """Of the unweighted misfits by the shares; by central differences of whole solves if it must be."""
        if at.slopes is not None:
            return at.slopes * [axis.rate(share) for axis, share in zip(self.axes, at.shares, strict=True)]
        step, columns = 0.1 * max(at.error_estimate, 1e-12) ** (1 / 3), []
        for direction in np.eye(len(self.axes)):
            above, below = (
                self.evaluate(np.clip(at.shares + side * step * direction, 0, 1), "difference", settings) or at
                for side in (1, -1)
            )
            columns.append((above.misfits - below.misfits) / ((above.shares - below.shares) @ direction or 1.0))
        return np.column_stack(columns)
