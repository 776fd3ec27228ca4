"""This module solves a hard problem through a sequence of easier ones, by natural-parameter continuation.

A *path* is a family of problems with one parameter, which ends at the stated problem. The parameter is either one
that the user names in a curriculum, or a homotopy factor that runs from near 0 to 1 and is called "ease" in results.
A *stage* is the solve at one value. Each stage starts from the solution of the last one, and its kernels follow that
solution's layers. The step grows after an easy stage and shrinks after a failure. The method cannot go round a fold.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler import homotopy
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.task import Task
from kapi_sym.errors import ProblemError
from kapi_sym.features.initial_distribution import base_distribution
from kapi_sym.features.tracking import track_features
from kapi_sym.kernels.graded import Graded
from kapi_sym.model.parameters import dependent_parameters
from kapi_sym.model.settings import Curriculum
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.steady import PreparedTask, make_task, prepare, search_for_layout, uses_graded_distribution
from kapi_sym.unsupported import Unsupported, refusal
from kapi_sym.verdict import criteria
from kapi_sym.verdict.stage import Stage
from kapi_sym.verdict.status import DIVERGED, Outcome
from kapi_sym.verdict.trial_log import TrialLog

# These homotopy factors are tried in turn for the first stage. Each gives a much easier problem than the one before.
_FIRST_FACTORS = (0.25, 0.03, 1e-3, 1e-5, 1e-8, 1e-12)
# A curriculum whose step would make more stages than this is refused.
_MAX_STAGES = 10_000
# The parameter changes by at most this ratio in one step. A layer's kernels still serve one that is so much thinner.
_MAX_STAGE_RATIO = 4
# A path that touches or crosses zero has no ratios. It is divided into at least this many equal steps.
_MIN_LINEAR_STAGES = 4
# If the step falls to this fraction of the longest one, then the path is taken to have met a fold.
_MIN_STEP_FRACTION = 1e-3
# A stage that is within this fraction of the path's length from the end is moved to the end, to absorb rounding.
_END_TOLERANCE = 1e-9
# The step is doubled after a stage that took fewer Newton steps than this.
_EASY_NEWTON_STEPS = 6
# The step is divided by this after a stage that failed.
_STEP_REDUCTION = 2.5

# Detail in a stage's solution that is below this many times its residual is only error, and gets no kernels.
_NOISE_MARGIN = 10
# That level is kept in this range. Finer detail is not worth kernels, and coarser detail is always followed.
_NOISE_RANGE = (1e-8, 1e-3)
# This ratio is assumed for a step that touches or crosses zero.
_DEFAULT_STAGE_RATIO = 2.0
# A narrow feature of an equation leaves only a faint mark on the solution. The stages that grow from such a feature
# are solved to this tolerance, so that the kernels follow the mark.
_NARROW_FEATURE_TOL = 1e-8
# The final stage is repeated at most this often, with kernels that are placed from its solution.
_MAX_FINAL_REPEATS = 3
# An expression with this many operations is not worth expanding only to find a better label for the stages.
_MAX_OPERATIONS_TO_EXPAND = 200


class Path(NamedTuple):
    """A family of problems with one parameter, which ends at the stated problem."""

    name: str
    instance_at: Callable[[float], Instance]
    target: float  # This value of the parameter gives the stated problem.
    label: Callable[[float], str]  # This describes a stage to the user.
    stage_tol: float = math.inf  # This is finite if the stages need more than the usual accuracy.


class _SolvedStage(NamedTuple):
    """A stage that succeeded, with its value of the parameter."""

    value: float
    outcome: Outcome
    graded: Graded


class FinalStage(NamedTuple):
    """The result for the stated problem, with the task and the distribution that gave it."""

    outcome: Outcome
    prepared: PreparedTask


def parameter_path(task: Task, name: str) -> Path:
    """Return the path along which one of the problem's parameters varies."""
    problem = task.instance.problem
    if isinstance(problem.parameters[name], complex):
        raise ProblemError(refusal(Unsupported.COMPLEX_CURRICULUM, f"solver.curriculum: {name}"))
    return Path(
        name=name,
        instance_at=lambda value: Instance.of(problem.with_parameters({name: value})),
        target=problem.parameters[name],
        label=lambda value: f"{name} = {value:.6g}",
    )


def homotopy_path(task: Task, kind: homotopy.Homotopy) -> Path:
    """Return the path along which a factor scales a part of the problem up to its stated size.

    `kind` is "terms" for the lower-order terms, or "data" for the sources and the boundary data. It may also be a
    constant for each unknown. The data is then scaled so that those constants solve the problem at a factor of zero.
    """
    problem = task.instance.problem
    scaled_part = "lower-order terms" if kind == "terms" else "data"
    equivalent = _equivalent_parameter(task.instance) if kind == "terms" else None

    def label(value: float) -> str:
        if equivalent is None:
            return f"ease = {value:.6g} (the factor that scales the {scaled_part})"
        name, power = equivalent
        return f"{name} = {problem.parameters[name] * value**power:.6g}"

    return Path(
        name="ease",
        instance_at=lambda value: Instance.of(problem, kind, value),
        target=1.0,
        label=label,
        stage_tol=math.inf if isinstance(kind, str) else _NARROW_FEATURE_TOL,
    )


def _equivalent_parameter(instance: Instance) -> tuple[str, int] | None:
    """Return a parameter's name and a power, if scaling the lower-order terms by s is scaling it by s**power.

    For example, the power is -1 for `eps` in eps*u_xx + u*u_x = 0. The result serves only to label the stages.
    """
    structure = instance.problem.structure
    conditions = [equation for condition in structure.conditions for equation in condition.equations]
    for parameter in structure.parameters:
        if any(condition.has(parameter) for condition in conditions):
            continue
        if dependent_parameters(instance.problem.formulas, [parameter.name]):
            continue
        for power in (1, -1):
            if all(_is_same_scaling(equation, parameter, power) for equation in structure.equations):
                return parameter.name, power
    return None


def _is_same_scaling(equation: sp.Expr, parameter: sp.Symbol, power: int) -> bool:
    """Return whether scaling the lower-order terms by s gives the same equation as scaling a parameter by s**power."""
    # A parameter that multiplies the highest derivatives gives the same equation divided by s.
    multiplier = 1 if power == 1 else homotopy.HOMOTOPY_PARAMETER
    with_scaled_parameter = equation.xreplace({parameter: parameter * homotopy.HOMOTOPY_PARAMETER**power})
    difference = homotopy.scale_lower_order_terms(equation) - multiplier * with_scaled_parameter
    return sp.count_ops(difference) < _MAX_OPERATIONS_TO_EXPAND and sp.expand_mul(difference) == 0


class Continuation:
    """Follows one path. Afterwards `final` holds the result for the stated problem, or None if it was not reached."""

    def __init__(self, trial_log: TrialLog, task: Task, path: Path) -> None:
        self.trial_log = trial_log
        self.task = task
        self.path = path
        self.intermediate_tol = min(max(task.tol, task.tuning.stage_tol), path.stage_tol)
        self.last: _SolvedStage | None = None
        self.final: FinalStage | None = None

    def run_curriculum(self, curriculum: Curriculum, guess: Function | None) -> None:
        """Follow the path from the user's starting value, with the user's step if there is one."""
        if curriculum.step and abs(self.path.target - curriculum.start) > _MAX_STAGES * curriculum.step:
            raise ProblemError(f"solver.curriculum: the step makes more than {_MAX_STAGES} stages; use a larger step")
        if self._solve_stage(curriculum.start, guess):
            self._advance_to_target(curriculum.step)

    def run_automatically(self, guess: Function | None) -> None:
        """Follow a homotopy path from the first of `_FIRST_FACTORS` at which a solve succeeds."""
        for value in _FIRST_FACTORS:
            if self._solve_stage(value, guess):
                self._advance_to_target(None)
                return

    def last_good_outcome(self, reason: str) -> Outcome | None:
        """Return the last stage that was solved, marked as diverged for `reason`, or None if no stage was solved."""
        if self.last is None:
            return None
        text = f"the result is the last good stage, at {self.path.label(self.last.value)}; {reason}"
        cause = Cause(Kind.CONTINUATION, text)
        return dataclasses.replace(self.last.outcome, status=DIVERGED, error=math.inf, cause=cause)

    def _advance_to_target(self, user_step: float | None) -> None:
        """Step from the first stage towards the target, until it is reached or the step has become too short.

        Steps are measured in the logarithm of the parameter, unless the user gave a step or the path meets zero.
        """
        assert self.last is not None
        first = self.last.value
        target = self.path.target
        is_geometric = user_step is None and first * target > 0
        if is_geometric:
            length = abs(math.log(target / first))
            max_step = math.log(_MAX_STAGE_RATIO)
        else:
            length = abs(target - first)
            max_step = user_step or length / _MIN_LINEAR_STAGES

        covered = 0.0
        step = max_step
        while self.last.value != target and step > _MIN_STEP_FRACTION * max_step:
            fraction = (covered + step) / length
            if fraction > 1 - _END_TOLERANCE:
                value = target
            elif is_geometric:
                value = first * (target / first) ** fraction
            else:
                value = first + fraction * (target - first)
            if self._solve_stage(value, self.last.outcome.trial.field):
                covered += step
                if self.last.outcome.trial.steps < _EASY_NEWTON_STEPS:
                    step = min(max_step, 2 * step)
            else:
                step = min(step, length - covered) / _STEP_REDUCTION
        self._repeat_final_stage()

    def _repeat_final_stage(self) -> None:
        """In 1D, repeat a final stage that has not converged, with kernels that are placed from its solution.

        Kernels that were placed for an earlier stage can pin a layer slightly off its true position, which no
        refinement mends. A repeat is discarded if it fails or has a larger error.
        """
        if not (self.task.tuning.is_1d and uses_graded_distribution(self.task)):
            return
        for _ in range(_MAX_FINAL_REPEATS):
            if self.final is None or self.last is None or self.last.outcome.converged:
                return
            earlier_last = self.last
            earlier_final = self.final
            stage_count = len(self.trial_log.stages)
            solved = self._solve_stage(earlier_last.value, earlier_last.outcome.trial.field)
            if not solved or self.last.outcome.error > earlier_last.outcome.error:
                self.last = earlier_last
                self.final = earlier_final
                del self.trial_log.stages[stage_count:]
                return
            del self.trial_log.stages[stage_count - 1]  # The repeat replaces the earlier record of this stage.

    def _solve_stage(self, value: float, guess: Function | None) -> bool:
        """Solve the problem at one value of the parameter, and return whether that succeeded. A success is recorded."""
        is_final = value == self.path.target
        if is_final:
            task = self.task
        else:
            is_separable = self.task.separable is not None
            task = make_task(self.path.instance_at(value), self.intermediate_tol, self.task.budget, is_separable)
        if guess is None and not task.instance.program.linear:
            guess = guess_from_conditions(task)
        self.trial_log.stage_label = "" if is_final else self.path.label(value)
        try:
            prepared = prepare(task, guess, self._starting_distribution(task, value))
            start = self.last.outcome.hyperparameters if self.last else {}
            outcome, graded = search_for_layout(self.trial_log, prepared, guess, start, confirm=is_final)
        finally:
            self.trial_log.stage_label = ""
        if outcome is None or not self._is_acceptable(outcome, task):
            return False
        self.last = _SolvedStage(value, outcome, graded)
        self.trial_log.stages.append(Stage(self.path.name, value, outcome.hyperparameters, outcome.trial.field))
        if is_final:
            self.final = FinalStage(outcome, PreparedTask(prepared.task, graded))
        return True

    def _is_acceptable(self, outcome: Outcome, task: Task) -> bool:
        """Return whether a stage counts as solved. With the user's distribution, only the iteration must converge."""
        if outcome.status == DIVERGED:
            return False
        if outcome.converged or not uses_graded_distribution(task):
            return True
        return outcome.trial.residual < criteria.RESIDUAL_MARGIN * self.intermediate_tol

    def _starting_distribution(self, task: Task, value: float) -> Graded:
        """Return the distribution from which the stage at `value` starts, which has the last stage's features."""
        base = base_distribution(task.instance, task.tol, task.separable)
        if self.last is None or not uses_graded_distribution(task):
            return base
        if not task.tuning.is_1d:
            # In two or more dimensions the features accumulate, because finding them afresh would cost a failed trial.
            old = self.last.graded
            return old.on_domain_of(base).replace(
                growth=min(old.growth, base.growth), ghosts=max(old.ghosts, base.ghosts)
            )
        trial = self.last.outcome.trial
        ratio = abs(value / self.last.value) if value * self.last.value > 0 else _DEFAULT_STAGE_RATIO
        noise = float(np.clip(_NOISE_MARGIN * trial.residual, *_NOISE_RANGE))
        # Layers are expected to thin by the ratio of the two stages' parameters.
        sharpening = min(max(ratio, 1 / ratio), _MAX_STAGE_RATIO)
        return track_features(base, trial.field, task.box, trial.magnitudes, noise, sharpening)
