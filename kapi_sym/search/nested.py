"""This module tunes the hyperparameters of a distribution by nested optimisation, as the KAPI-ELM paper does.

The inner problem is a least-squares solve for the coefficients on one layout. The outer problem is to choose the
hyperparameters, for which any optimiser and any distribution may be used. Its loss is

    log10(residual),

where the residual is the largest scaled one at points that were not fitted. When the search is *shrinking*, it seeks
the smallest layout that meets the tolerance, and the loss is

    max(log10(residual / (3*tol)), 0) + 4*log10(kernels).
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.budget import BudgetExhausted
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.steady.least_squares import LeastSquaresTrial
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.trial import TRIAL_FAILURES, Trial
from kapi_sym.errors import KapiError, ProblemError, describe_unknown_choice, error_location
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.layout import Distribution, Hyperparameter, Layout
from kapi_sym.kernels.paper import Mixture, Uniform, Wall
from kapi_sym.kernels.product import ProductGraded
from kapi_sym.model.problem import Problem
from kapi_sym.model.settings import Settings
from kapi_sym.search.adaptive import solve_on_distribution, trial_on
from kapi_sym.search.optimizers import Optimizer, make_optimizer
from kapi_sym.search.refinement_loop import FINER_COMPARISON_FACTOR, NO_PROGRESS_RATIO
from kapi_sym.verdict import criteria, estimate
from kapi_sym.verdict.status import DIVERGED, UNDER_RESOLVED, Outcome, better_outcome
from kapi_sym.verdict.trial_log import TrialLog

Values = dict[str, float]  # These are the values of the hyperparameters, by name.

# This is added to the residual, so that the loss of an exact answer is finite.
_RESIDUAL_FLOOR = 1e-17
# When shrinking, a residual below this many times tol lowers the loss no further.
_SUFFICIENT_RESIDUAL = 3
# When shrinking, ten times as many kernels cost as much as this many decades of the residual.
_KERNEL_COST = 4


class BadLayout(Exception):
    """A distribution could not make a layout."""


class _Score(NamedTuple):
    """The figures of one trial from which its loss is computed."""

    kernels: int
    residual: float  # This is infinite if the trial failed or its iteration did not converge.


_FAILED = _Score(0, math.inf)


def chosen_distribution(problem: Problem) -> Distribution:
    """Return the distribution that the settings name. This is not for "graded", which is derived from the problem."""
    settings = problem.settings
    if not isinstance(settings.distribution, str):
        return settings.distribution
    if settings.distribution == "mixture":
        stiffness = settings.stiffness
        if isinstance(stiffness, str):  # It names a parameter.
            stiffness = problem.parameters[stiffness]
        return Mixture(problem.geometry, settings.components, abs(stiffness) if stiffness else None, settings.seed)
    if settings.distribution == "uniform":
        return Uniform(problem.geometry)
    return Wall()


def search_space(
    declared: Sequence[Hyperparameter], settings: Settings, start: Mapping[str, float]
) -> list[Hyperparameter]:
    """Return the hyperparameters that a distribution declares, with the user's bounds and starting values applied.

    A starting value comes from `start`, or else from the settings, or else from the declaration.
    """
    names = [hyperparameter.name for hyperparameter in declared]
    for key, table in (("bounds", settings.bounds), ("hyperparameters", settings.hyperparameters)):
        for name in table:
            if name not in names:
                raise ProblemError(f"solver.{key}: {describe_unknown_choice('hyperparameter', name, names)}")
    space = []
    for hyperparameter in declared:
        name = hyperparameter.name
        first_value = start.get(name, settings.hyperparameters.get(name, hyperparameter.start))
        low, high = settings.bounds.get(name, _bounds_including(hyperparameter, first_value))
        if first_value is not None:
            first_value = min(max(first_value, low), high)
        with error_location("solver"):
            space.append(Hyperparameter(name, low, high, hyperparameter.log, first_value))
    return space


def _bounds_including(hyperparameter: Hyperparameter, value: float | None) -> tuple[float, float]:
    """Return the declared bounds, widened to include a starting value. A fixed hyperparameter is fixed at the value."""
    if value is None:
        return hyperparameter.low, hyperparameter.high
    if hyperparameter.low == hyperparameter.high:
        return value, value
    return min(hyperparameter.low, value), max(hyperparameter.high, value)


class Proposals:
    """Yields batches of values to try: first the starting values if there are any, and then the optimiser's choices.

    At most `trials` sets of values are proposed. If there is nothing to optimise, only the starting values are.
    """

    def __init__(self, space: Sequence[Hyperparameter], settings: Settings, trials: int) -> None:
        self.space = space
        self.settings = settings
        self.trials = trials
        self.free = [hyperparameter for hyperparameter in space if hyperparameter.low < hyperparameter.high]
        self.optimizer: Optimizer | None = None
        if self.free and settings.optimizer != "none":
            self.optimizer = make_optimizer(settings.optimizer, self.free, settings.seed)

    def __iter__(self) -> Iterator[list[Values]]:
        start = {hyperparameter.name: _starting_value(hyperparameter) for hyperparameter in self.space}
        remaining = self.trials
        if self.optimizer is None or any(hyperparameter.start is not None for hyperparameter in self.free):
            remaining -= 1
            yield [start]
        while self.optimizer is not None and remaining > 0:
            size = min(self.settings.batch, remaining)
            remaining -= size
            yield [{**start, **self.optimizer.ask()} for _ in range(size)]

    def tell(self, values: Values, loss: float) -> None:
        """Report the loss of one set of values to the optimiser."""
        if self.optimizer is not None:
            free_values = {hyperparameter.name: values[hyperparameter.name] for hyperparameter in self.free}
            self.optimizer.tell(free_values, loss)


def _starting_value(hyperparameter: Hyperparameter) -> float:
    """Return the starting value of a hyperparameter, or the middle of its range if it has none."""
    if hyperparameter.start is None:
        return hyperparameter.value(0.5)
    return hyperparameter.start


def layouts_for(task: Task, distribution: Distribution, values: Values) -> list[Layout]:
    """Return the layouts that a distribution gives at these values, one for each cell or tile of the domain."""
    if isinstance(distribution, Graded):
        graded = distribution.with_values(values)
        task.budget.check_kernels(graded.size(task.boxes))
        return graded.lay_out(task.cells, len(task.instance.problem.unknowns), task.budget.kernels)
    try:
        layouts = [distribution.layout(values, box) for box in task.boxes]
    except Exception as cause:  # A user's distribution may fail in any way at some values, and the search must go on.
        raise BadLayout(f"{type(cause).__name__}: {cause}") from cause
    if not all(isinstance(layout, Layout) for layout in layouts):
        raise ProblemError("solver.distribution: its layout() must return a kapi_sym.Layout")
    return _with_corner_kernels(task, layouts)


def _trial_at(task: Task, distribution: Distribution, values: Values, guess: Function | None) -> Trial:
    """Solve on the layout that a distribution gives at these values."""
    if isinstance(distribution, ProductGraded):
        return trial_on(task, distribution.with_values(values), guess)
    return LeastSquaresTrial(task, layouts_for(task, distribution, values), guess)


def _with_corner_kernels(task: Task, layouts: list[Layout], refinement: float = 1.0) -> list[Layout]:
    """Return the layouts with the kernels and points that singular corners need, made `refinement` times finer."""
    if task.at_corners is None:
        return layouts
    pairs = zip(layouts, task.cells, strict=True)
    return [task.at_corners.finer(refinement).add_corners_to(layout, cell) for layout, cell in pairs]


def _score_of(trial: Trial) -> _Score:
    return _Score(trial.kernels, trial.residual if trial.iteration_converged else math.inf)


def _score_on_worker(task: Task, distribution: Distribution, guess: Function | None, values: Values) -> _Score:
    """Run one trial and return only its score, because a worker cannot send a factorisation back."""
    try:
        with np.errstate(all="ignore"):
            trial = _trial_at(task, distribution, values, guess)
    except (*TRIAL_FAILURES, BadLayout, BudgetExhausted):
        return _FAILED
    return _score_of(trial)


class NestedSearch:
    """Optimises the hyperparameters of one distribution for one task.

    With `confirm` false, a residual below `tol` is accepted without a comparison with a second layout.
    """

    def __init__(
        self, trial_log: TrialLog, task: Task, distribution: Distribution, guess: Function | None, confirm: bool = True
    ) -> None:
        self.trial_log = trial_log
        self.task = task
        self.distribution = distribution
        self.guess = guess
        self.confirm = confirm
        self.settings = task.instance.problem.settings
        self.best: Outcome | None = None
        self._budget_error: BudgetExhausted | None = None  # Why the last layout that was over budget was refused.
        self._lowest_residual = math.inf
        self._last_compared_residual = math.inf

    def run(self, start: Mapping[str, float], trials: int, shrink: bool = False) -> Outcome | None:
        """Search from the values `start`, and return the best outcome, or None if no trial gave a finite answer.

        The search makes at most `trials` trials, unless the user set `max_trials`. It stops once it meets the
        tolerance or finds the problem ill-posed. With `shrink` it goes on, to the smallest layout that meets it.
        """
        space = search_space(self.distribution.hyperparameters, self.settings, start)
        proposals = Proposals(space, self.settings, self.settings.max_trials or trials)
        for batch in proposals:
            self.task.budget.check_time()
            for values, worker_score in zip(batch, self._score_on_workers(batch), strict=True):
                score = self._evaluate(values, worker_score, shrink)
                proposals.tell(values, self._loss(score, shrink))
            if not shrink and self.best is not None and self.best.status not in (UNDER_RESOLVED, DIVERGED):
                return self.best
        if self.best is None:
            if self._budget_error is not None:
                raise self._budget_error
            if isinstance(self.trial_log.failure, BadLayout):
                raise KapiError(f"solver.distribution: every layout failed; the last raised {self.trial_log.failure}")
        elif self.confirm and not self.best.converged and self.best.trial.iteration_converged:
            # The comparison gives the result an error estimate.
            self.best = self._compare_with_finer(self.best.trial, self.best.hyperparameters)
        return self.best

    def _loss(self, score: _Score, shrink: bool) -> float:
        """Return the loss that the module's docstring defines."""
        loss = math.log10(score.residual + _RESIDUAL_FLOOR)
        if shrink and score.kernels:
            excess = max(loss - math.log10(_SUFFICIENT_RESIDUAL * self.task.tol), 0)
            return excess + _KERNEL_COST * math.log10(score.kernels)
        return loss

    def _score_on_workers(self, batch: list[Values]) -> list[_Score | None]:
        """Score a batch in parallel. An entry is None if its worker failed, or if no worker was used."""
        executor = self.trial_log.executor
        if executor is None or len(batch) == 1:
            return [None] * len(batch)
        futures = [self._submit(executor, values) for values in batch]
        scores: list[_Score | None] = []
        for future in futures:
            # A worker scores an ordinary failure itself. An exception says nothing about the values that it was given.
            error = future.exception()
            if error is None:
                scores.append(future.result())
            else:
                message = f"a worker failed, so its trial is run without the executor ({type(error).__name__}: {error})"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                scores.append(None)
        return scores

    def _submit(self, executor: Executor, values: Values) -> Future[_Score]:
        """Start one trial on a worker. A pool that has lost a worker may refuse it, which counts as a failed worker."""
        try:
            return executor.submit(_score_on_worker, self.task, self.distribution, self.guess, values)
        except BrokenExecutor as error:
            refused: Future[_Score] = Future()
            refused.set_exception(error)
            return refused

    def _evaluate(self, values: Values, worker_score: _Score | None, shrink: bool) -> _Score:
        """Return the score of one set of values, and update the best outcome.

        A trial that a worker has scored is repeated here only if it could become the result.
        """
        if worker_score is not None and self._cannot_become_best(worker_score, shrink):
            self.trial_log.record(self.task, "search", values, worker_score.kernels, worker_score.residual)
            return worker_score
        trial = self._run_trial(values)
        if trial is None:
            return _FAILED
        score = _score_of(trial)
        self._lowest_residual = min(self._lowest_residual, score.residual)
        outcome = self.trial_log.offer(criteria.judge(trial, None, None, values))
        if self.confirm:
            if self._is_worth_comparing(trial, shrink):
                outcome = self._compare_with_finer(trial, values)
        elif trial.iteration_converged and score.residual <= self.task.tol:
            outcome = criteria.accept(trial, outcome.error, values)
        self.best = better_outcome(self.best, outcome)
        return score

    def _cannot_become_best(self, score: _Score, shrink: bool) -> bool:
        """Return whether a trial neither has the lowest residual nor, when shrinking, one that may be small enough."""
        if shrink and score.residual <= criteria.RESIDUAL_MARGIN * self.task.tol:
            return False
        return score.residual >= self._lowest_residual

    def _run_trial(self, values: Values) -> Trial | None:
        """Solve and log one trial. Return None if it fails, or if its layout is invalid or over budget."""
        try:
            solve = partial(_trial_at, self.task, self.distribution, values, self.guess)
            return self.trial_log.run("search", self.task, solve, values)
        except (BadLayout, BudgetExhausted) as failure:
            self.task.budget.check_time()  # Another layout may be smaller, but none can bring back the time.
            self.trial_log.failure = failure
            if isinstance(failure, BudgetExhausted):
                self._budget_error = failure
            self.trial_log.record(self.task, "search", values, 0, math.inf)
            return None

    def _is_worth_comparing(self, trial: Trial, shrink: bool) -> bool:
        """Return whether a second layout could confirm a trial, and so make it the best."""
        if self.best is not None and self.best.converged and trial.kernels >= self.best.trial.kernels:
            return False
        if not criteria.is_promising(trial):
            return False
        return shrink or trial.residual < NO_PROGRESS_RATIO * self._last_compared_residual

    def _compare_with_finer(self, trial: Trial, values: Values) -> Outcome:
        """Judge a trial by comparison with a finer layout. The outcome holds the trial itself, not the finer one."""
        self._last_compared_residual = trial.residual
        try:
            finer_trial = self._solve_finer(trial, values)
        except BudgetExhausted:
            self.task.budget.check_time()
            finer_trial = None
        comparison = None
        if finer_trial is not None and finer_trial.iteration_converged:
            comparison = estimate.compare(trial, finer_trial)
        return self.trial_log.offer(criteria.judge(trial, finer_trial, comparison, values))

    def _solve_finer(self, trial: Trial, values: Values) -> Trial | None:
        """Solve on a layout that is finer everywhere than that of `trial`."""
        if isinstance(self.distribution, Graded):
            finer = self.distribution.with_values(values).finer(FINER_COMPARISON_FACTOR)
            return solve_on_distribution(self.trial_log, "confirm", self.task, finer, trial.field)
        assert isinstance(trial, LeastSquaresTrial)
        layouts = [layout.companion(box) for layout, box in zip(trial.layouts, self.task.boxes, strict=True)]
        layouts = _with_corner_kernels(self.task, layouts, FINER_COMPARISON_FACTOR)
        return self.trial_log.run(
            "confirm", self.task, partial(LeastSquaresTrial, self.task, layouts, trial.field), values
        )
