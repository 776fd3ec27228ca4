"""Continuation: solve an easier problem, then harder ones, each from the last, with kernels that follow the layers."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler import homotopy
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.task import Task
from kapi_sym.errors import ProblemError
from kapi_sym.features.initial_distribution import base_distribution
from kapi_sym.features.tracking import track_features
from kapi_sym.kernels.graded import Graded
from kapi_sym.model.parameters import followers
from kapi_sym.model.settings import Curriculum
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.steady import Prepared, bare_task, prepare, search
from kapi_sym.verdict import criteria
from kapi_sym.verdict.stage import Stage
from kapi_sym.verdict.status import DIVERGED, Outcome
from kapi_sym.verdict.trial_log import TrialLog

_LONGEST_RATIO = 4  # between stages: a layer's kernels still serve one that is so much thinner
_LONGEST_STEP = math.log(_LONGEST_RATIO)
_FEWEST_STAGES = 4  # on a path through zero, which has no ratios
_SHORTEST_STEP = 1e-3  # of the longest; failing at this, the path has met a fold
_STRETCH = 1.2  # a step may be this much longer if that ends the path
_EASY_STEPS = 6  # Newton steps, under which the next step is doubled
_RETREAT = 2.5  # how much a failed step is shortened
_NOISE_MARGIN = 10  # times a stage's residual: detail below it is the stage's own error
_NOISE_RANGE = (1e-8, 1e-3)  # finer detail is not worth kernels, and coarser is always followed
_SHARPEN_MARGIN = 1.3  # beyond the ratio of the step, by which layers are expected to thin
_MOST_OPERATIONS = 200  # in a difference worth expanding, only to name a stage
_NARROW_TOL = 1e-8  # a narrow feature of the equation leaves only a faint mark on the solution, which must be followed
_REREADINGS = 3  # of the last stage's features, from its own solution
_MOST_STAGES = 10_000
_EASIER = (0.25, 0.03, 1e-3, 1e-5, 1e-8, 1e-12)  # first stages to try, each much easier than the last


class Path(NamedTuple):
    """A family of problems that ends at the one asked for."""

    name: str
    at: Callable[[float], Instance]
    target: float
    label: Callable[[float], str]
    stage_tol: float = math.inf  # if its stages need more than the usual accuracy


class Reached(NamedTuple):
    value: float
    outcome: Outcome
    graded: Graded


def named_path(task: Task, name: str) -> Path:
    problem = task.instance.problem
    if isinstance(problem.parameters[name], complex):
        raise ProblemError(f"solver.curriculum: {name} is complex; continue in a real parameter")
    return Path(
        name,
        lambda value: Instance.of(problem.with_parameters({name: value})),
        problem.parameters[name],
        lambda value: f"{name} = {value:.6g}",
    )


def eased_path(task: Task, how: homotopy.Easing) -> Path:
    problem = task.instance.problem
    scaled = "lower-order terms" if how == "terms" else "data"
    equivalent = _equivalent_parameter(task.instance) if how == "terms" else None

    def label(value: float) -> str:
        if equivalent is None:
            return f"ease = {value:.6g} (the {scaled} scaled by it)"
        name, power = equivalent
        return f"{name} = {problem.parameters[name] * value**power:.6g}"

    return Path(
        "ease",
        lambda value: Instance.of(problem, how, value),
        1.0,
        label,
        math.inf if isinstance(how, str) else _NARROW_TOL,
    )


def _equivalent_parameter(instance: Instance) -> tuple[str, int] | None:
    """The parameter, if any, that easing the terms amounts to scaling, so that a stage can be named by it."""
    structure = instance.problem.structure
    for parameter in structure.parameters:
        in_conditions = any(e.has(parameter) for condition in structure.conditions for e in condition.equations)
        if not (in_conditions or followers(instance.problem.formulas, [parameter.name])):
            for power, factor in ((1, 1), (-1, homotopy.EASE)):
                differences = (
                    homotopy.ease_terms(e) - factor * e.xreplace({parameter: parameter * homotopy.EASE**power})
                    for e in structure.equations
                )
                if all(sp.count_ops(d) < _MOST_OPERATIONS and sp.expand_mul(d) == 0 for d in differences):
                    return parameter.name, power
    return None


class Continuation:
    def __init__(self, trial_log: TrialLog, task: Task, path: Path) -> None:
        self.trial_log, self.task, self.path = trial_log, task, path
        self.loose = min(max(task.tol, task.tuning.stage_tol), path.stage_tol)
        self.last: Reached | None = None
        self.final: tuple[Outcome | None, Prepared] | None = None

    def named(self, plan: Curriculum, guess: Function | None) -> None:
        if plan.step and abs(self.path.target - plan.start) > _MOST_STAGES * plan.step:
            raise ProblemError(f"solver.curriculum: the step makes more than {_MOST_STAGES} stages; enlarge it")
        if self._stage(plan.start, guess):
            self._advance(plan.step)

    def automatic(self, guess: Function | None) -> None:
        if any(self._stage(value, guess) for value in _EASIER):
            self._advance(None)

    def stalled(self, why: str) -> Outcome | None:
        """The last good stage, for a path that never got to its end."""
        if self.last is None:
            return None
        reason = f"the last good stage, which is what is returned, is at {self.path.label(self.last.value)}; {why}"
        return dataclasses.replace(
            self.last.outcome, status=DIVERGED, error=math.inf, cause=Cause(Kind.CONTINUATION, reason)
        )

    def _advance(self, fixed: float | None) -> None:
        assert self.last is not None
        target, first = self.path.target, self.last.value
        geometric = fixed is None and first * target > 0
        distance = abs(math.log(target / first)) if geometric else abs(target - first)
        longest = fixed or (_LONGEST_STEP if geometric else distance / _FEWEST_STAGES)
        done, step = 0.0, longest
        while self.last.value != target and step > _SHORTEST_STEP * longest:
            share = (done + step) / distance
            value = first * (target / first) ** share if geometric else first + share * (target - first)
            if share > 1 - 1e-9 or (not fixed and done + _STRETCH * step > distance):
                value = target
            if self._stage(value, self.last.outcome.trial.field):
                done, step = done + step, min(longest, step * (2 if self.last.outcome.trial.steps < _EASY_STEPS else 1))
            else:
                step = min(step, distance - done) / _RETREAT
        self._read_afresh()

    def _read_afresh(self) -> None:
        """Kernels laid out for an earlier stage can pin a layer a little off its place, which no refinement mends."""
        own_distribution = self.task.instance.problem.settings.distribution != "graded"
        for _ in range(_REREADINGS if self.task.tuning.cheap_trials and not own_distribution else 0):
            if self.final is None or self.last is None or self.last.outcome.converged:
                return
            last, final, stages = self.last, self.final, len(self.trial_log.stages)
            if not self._stage(last.value, last.outcome.trial.field) or self.last.outcome.error > last.outcome.error:
                self.last, self.final = last, final
                del self.trial_log.stages[stages:]
                return
            del self.trial_log.stages[stages - 1]

    def _stage(self, value: float, guess: Function | None) -> bool:
        final = value == self.path.target
        task = self.task if final else bare_task(self.path.at(value), self.loose, self.task.budget)
        if guess is None and not task.instance.program.linear:
            guess = guess_from_conditions(task)
        self.trial_log.context = "" if final else self.path.label(value)
        try:
            prepared = prepare(task, guess, self._inherited(task, value))
            start = self.last.outcome.hyperparameters if self.last else {}
            outcome, graded = search(self.trial_log, prepared, guess, start, confirm=final)
        finally:
            self.trial_log.context = ""
        own_distribution = task.instance.problem.settings.distribution != "graded"
        if (
            outcome is None
            or outcome.status == DIVERGED
            or not (
                outcome.converged or own_distribution or outcome.trial.residual < criteria.RESIDUAL_MARGIN * self.loose
            )
        ):
            return False
        self.last = Reached(value, outcome, graded)
        self.trial_log.stages.append(Stage(self.path.name, value, outcome.hyperparameters, outcome.trial.field))
        if final:
            self.final = outcome, Prepared(prepared.task, graded)
        return True

    def _inherited(self, task: Task, value: float) -> Graded:
        base = base_distribution(task.instance, self.task.tol if value == self.path.target else self.loose)
        if self.last is None or task.instance.problem.settings.distribution != "graded":
            return base
        if not task.tuning.cheap_trials:  # features accumulate, as reading them afresh would cost a failed trial
            old = self.last.graded
            return old.replace(
                geometry=base.geometry, growth=min(old.growth, base.growth), ghosts=max(old.ghosts, base.ghosts)
            )
        trial = self.last.outcome.trial
        ratio = abs(value / self.last.value) if value * self.last.value > 0 else 2.0
        noise = float(np.clip(_NOISE_MARGIN * trial.residual, *_NOISE_RANGE))
        sharpen = _SHARPEN_MARGIN * min(max(ratio, 1 / ratio), _LONGEST_RATIO)
        return track_features(base, trial.field, task.box, trial.measured, noise, sharpen)
