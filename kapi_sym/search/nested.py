"""The nested optimiser: least squares inside, and any optimiser over any distribution's hyperparameters outside."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kapi_sym.budget import Exhausted
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.steady.trial import FAILURES, Trial
from kapi_sym.discretization.task import Task
from kapi_sym.errors import KapiError, ProblemError, located, unknown_choice
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.layout import Distribution, Hyperparameter, Layout
from kapi_sym.kernels.paper import Mixture, Uniform, Wall
from kapi_sym.model.problem import Problem
from kapi_sym.model.settings import Settings
from kapi_sym.search.adaptive import CONFIRMING, solve_on
from kapi_sym.search.optimizers import make_optimizer
from kapi_sym.verdict import criteria, estimate
from kapi_sym.verdict.status import DIVERGED, UNDER_RESOLVED, Outcome, better
from kapi_sym.verdict.trial_log import TrialLog

Values = dict[str, float]

_LEAST_RESIDUAL = 1e-17  # keeps the loss finite for an exact answer
_GOOD_ENOUGH = 3  # times tol: when shrinking, a smaller residual earns nothing
_KERNEL_PRICE = 4  # decades of residual that a decade of kernels is worth
_PROGRESS = 0.7  # of the residual that last failed to be confirmed, below which another is worth a second layout


def chosen_distribution(problem: Problem) -> Distribution:
    """Any distribution but the graded one, which is derived from the problem instead."""
    settings = problem.settings
    if settings.distribution == "mixture":
        stiffness = (
            problem.parameters[settings.stiffness] if isinstance(settings.stiffness, str) else settings.stiffness
        )
        return Mixture(problem.geometry, settings.components, abs(stiffness) if stiffness else None, settings.seed)
    if isinstance(settings.distribution, str):
        return Uniform(problem.geometry) if settings.distribution == "uniform" else Wall()
    return settings.distribution


def search_space(
    declared: Sequence[Hyperparameter], settings: Settings, start: Mapping[str, float]
) -> list[Hyperparameter]:
    """The distribution's hyperparameters under the user's bounds and starting values."""
    names = [each.name for each in declared]
    for key, table in (("bounds", settings.bounds), ("hyperparameters", settings.hyperparameters)):
        for name in table:
            if name not in names:
                raise ProblemError(f"solver.{key}: {unknown_choice('hyperparameter', name, names)}")
    space = []
    for each in declared:
        first = start.get(each.name, settings.hyperparameters.get(each.name, each.start))
        widened = (
            (each.low, each.high)
            if first is None
            else (first, first)
            if each.low == each.high
            else (min(each.low, first), max(each.high, first))
        )
        low, high = settings.bounds.get(each.name, widened)
        with located("solver"):
            space.append(
                Hyperparameter(each.name, low, high, each.log, None if first is None else min(max(first, low), high))
            )
    return space


class Proposals:
    """Batches of values to try: the start if there is one, and then whatever the optimiser asks for."""

    def __init__(self, space: Sequence[Hyperparameter], settings: Settings, trials: int) -> None:
        self.space, self.settings, self.trials = space, settings, trials
        self.free = [each for each in space if each.low < each.high]
        self.searching = bool(self.free) and settings.optimizer != "none"
        self.optimizer = make_optimizer(settings.optimizer, self.free, settings.seed) if self.searching else None

    def __iter__(self) -> Iterator[list[Values]]:
        start = {each.name: each.value(0.5) if each.start is None else each.start for each in self.space}
        left = self.trials
        if self.optimizer is None or any(each.start is not None for each in self.free):
            left -= 1
            yield [start]
        while self.optimizer is not None and left > 0:
            size = min(self.settings.batch, left)
            left -= size
            yield [{**start, **self.optimizer.ask()} for _ in range(size)]

    def tell(self, values: Values, loss: float) -> None:
        if self.optimizer is not None:
            self.optimizer.tell({each.name: values[each.name] for each in self.free}, loss)


def layouts_for(task: Task, distribution: Distribution, values: Values) -> list[Layout]:
    if isinstance(distribution, Graded):
        graded = distribution.with_values(values)
        task.budget.check_kernels(graded.size(task.boxes))
        return graded.lay_out(task.cells, len(task.instance.problem.unknowns), task.budget.kernels)
    try:
        layouts = [distribution.layout(values, box) for box in task.boxes]
    except Exception as cause:  # a user's distribution may fail in any way at some values, and the search goes on
        raise BadLayout(f"{type(cause).__name__}: {cause}") from cause
    if not all(isinstance(layout, Layout) for layout in layouts):
        raise ProblemError("solver.distribution: its layout() must return a kapi_sym.Layout")
    return _with_corners(task, layouts)


def _with_corners(task: Task, layouts: list[Layout], finer: float = 1.0) -> list[Layout]:
    if task.at_corners is None:
        return layouts
    return [task.at_corners.finer(finer).added_to(*pair) for pair in zip(layouts, task.cells, strict=True)]


class BadLayout(Exception):
    """A distribution could not make a layout."""


def score(task: Task, distribution: Distribution, guess: Function | None, values: Values) -> tuple[int, float]:
    """Kernels and residual of one trial, for a worker that cannot send its factorisation back."""
    try:
        with np.errstate(all="ignore"):
            trial = Trial(task, layouts_for(task, distribution, values), guess)
    except (*FAILURES, BadLayout, Exhausted):
        return 0, math.inf
    return trial.kernels, trial.residual if trial.settled else math.inf


class NestedSearch:
    def __init__(
        self, trial_log: TrialLog, task: Task, distribution: Distribution, guess: Function | None, confirm: bool = True
    ) -> None:
        self.trial_log, self.task, self.distribution, self.guess, self.confirm = (
            trial_log,
            task,
            distribution,
            guess,
            confirm,
        )
        self.settings = task.instance.problem.settings
        self.best: Outcome | None = None
        self.refusal: Exhausted | None = None
        self._lowest = self._confirmed_at = math.inf

    def run(self, start: Mapping[str, float], trials: int, shrink: bool = False) -> Outcome | None:
        """Stop at the tolerance; with `shrink`, go on to the smallest layout that meets it."""
        space = search_space(self.distribution.hyperparameters, self.settings, start)
        proposals = Proposals(space, self.settings, self.settings.max_trials or trials)
        for batch in proposals:
            self.task.budget.check_time()
            scores = self._remote(batch)
            for values, known in zip(batch, scores, strict=True):
                kernels, residual = self._consider(values, known, shrink)
                loss = math.log10(residual + _LEAST_RESIDUAL)
                if shrink and kernels:
                    loss = max(loss - math.log10(_GOOD_ENOUGH * self.task.tol), 0) + _KERNEL_PRICE * math.log10(kernels)
                proposals.tell(values, loss)
            if self.best and self.best.status != UNDER_RESOLVED and self.best.status != DIVERGED and not shrink:
                return self.best
        if self.best is None and self.refusal:
            raise self.refusal
        if self.best is None and isinstance(self.trial_log.failure, BadLayout):
            raise KapiError(f"solver.distribution: every layout failed; the last with {self.trial_log.failure}")
        if self.best and self.confirm and not self.best.converged and self.best.trial.settled:
            self.best = self._confirmed(self.best.trial, self.best.hyperparameters)  # for its error estimate
        return self.best

    def _remote(self, batch: list[Values]) -> list[Any]:
        if self.trial_log.executor is None or len(batch) == 1:
            return [None] * len(batch)
        futures = [
            self.trial_log.executor.submit(score, self.task, self.distribution, self.guess, values) for values in batch
        ]
        return [(0, math.inf) if future.exception() else future.result() for future in futures]

    def _consider(self, values: Values, known: tuple[int, float] | None, shrink: bool) -> tuple[int, float]:
        if known and known[1] >= self._lowest and not (shrink and known[1] <= criteria.RESIDUAL_MARGIN * self.task.tol):
            self.trial_log.note(self.task, "search", values, *known)
            return known
        try:
            trial = self.trial_log.run(
                "search", self.task, layouts_for(self.task, self.distribution, values), self.guess, values
            )
        except (BadLayout, Exhausted) as failure:
            self.task.budget.check_time()
            self.trial_log.failure, trial = failure, None
            self.refusal = failure if isinstance(failure, Exhausted) else self.refusal
            self.trial_log.note(self.task, "search", values, 0, math.inf)
        if trial is None:
            return 0, math.inf
        residual = trial.residual if trial.settled else math.inf
        self._lowest = min(self._lowest, residual)
        outcome = self.trial_log.offer(criteria.judge(trial, None, None, values))
        smaller = self.best is None or not self.best.converged or trial.kernels < self.best.trial.kernels
        if not self.confirm and trial.settled and residual <= self.task.tol:
            outcome = criteria.accepted(trial, outcome.error, values)
        elif self.confirm and smaller and self._worth_confirming(trial, shrink):
            outcome = self._confirmed(trial, values)
        self.best = better(self.best, outcome)
        return trial.kernels, residual

    def _worth_confirming(self, trial: Trial, shrink: bool) -> bool:
        return criteria.is_promising(trial) and (shrink or trial.residual < _PROGRESS * self._confirmed_at)

    def _confirmed(self, trial: Trial, values: Values) -> Outcome:
        """Judge a trial against a richer layout. The trial itself is what is returned."""
        self._confirmed_at = trial.residual
        try:
            if isinstance(self.distribution, Graded):
                finer = self.distribution.with_values(values).finer(CONFIRMING)
                second = solve_on(self.trial_log, "confirm", self.task, finer, trial.field)
            else:
                layouts = [layout.companion(box) for layout, box in zip(trial.layouts, self.task.boxes, strict=True)]
                layouts = _with_corners(self.task, layouts, CONFIRMING)
                second = self.trial_log.run("confirm", self.task, layouts, trial.field, values)
        except Exhausted:
            self.task.budget.check_time()
            second = None
        comparison = estimate.compare(trial, second) if second and second.settled else None
        return self.trial_log.offer(criteria.judge(trial, second, comparison, values))
