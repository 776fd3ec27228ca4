"""This module decides which strategies are tried on a steady problem, and in what order.

The problem is first solved directly. If the user gave a curriculum, which is a continuation in a named parameter,
then that is followed instead, unless there are stored hyperparameters and a direct solve from them succeeds.

If the direct solve of a nonlinear problem fails and there is no curriculum, these strategies are tried in turn:

1. Continuation in the data, from a state at which a trial found a narrow feature of the equations.
2. Continuation in the lower-order terms.
3. In two or more dimensions, a direct solve with no pilot solve before it.
4. Picard iteration to a loose tolerance, and then Newton's method.
5. Continuation in the data, from zero.

A *pilot solve* is one cheap solve on a small layout. It gives a state about which to linearise the equations, so that
their layers can be found before a large layout is built.
"""

from collections.abc import Callable, Mapping

from kapi_sym.budget import BudgetExhausted
from kapi_sym.discretization.ansatz.field import Clipped, Function
from kapi_sym.discretization.task import Task
from kapi_sym.features.initial_distribution import base_distribution
from kapi_sym.kernels.graded import Graded
from kapi_sym.search.adaptive import solve_on_distribution
from kapi_sym.search.continuation import Continuation, Path, homotopy_path, parameter_path
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.steady import PreparedTask, prepare, search_for_layout, tune_distribution, uses_graded_distribution
from kapi_sym.verdict import criteria
from kapi_sym.verdict.status import DIVERGED, NO_SOLUTION, Outcome
from kapi_sym.verdict.trial_log import TrialLog

# A strategy returns whether it has finished the solve, so that no further strategy is needed.
Strategy = Callable[[], bool]

_FOLD_MESSAGE = (
    "no step beyond it converged; it may be a fold, past which there is no solution; "
    "check the parameters or give a guess"
)
_CUT_SHORT_MESSAGE = "the continuation was stopped before its end"

# A pilot solve with this many kernels takes about a second.
_MAX_PILOT_KERNELS = 1500
# Newton's method still finds the solution from a pilot solve whose scaled residual is below this.
_MAX_PILOT_RESIDUAL = 0.025
# After more Newton steps than this, a coarse layout may have converged to something that is no solution. Its residual
# must then be below the stricter limit.
_MAX_QUICK_PILOT_STEPS = 6
_MAX_SLOW_PILOT_RESIDUAL = 1e-3
# A pilot solve whose residual is below this fraction of tol has no layers, even if the operator would allow them.
_RESOLVED_PILOT_FRACTION = 0.2
# Picard iteration stops at this tolerance, which is near enough for Newton's method to finish.
_PICARD_TOL = 1e-3
# A nonlinear solve with a smaller scaled residual has found its solution, and lacks only digits.
_NEARLY_SOLVED_RESIDUAL = 1e-4


class SteadySolver:
    """Solves one steady problem, and leaves the result in `trial_log.best` so that it survives an interruption.

    `start` holds hyperparameters from an earlier solve, and may be empty. If a continuation does not reach its target
    and nothing else succeeds, then `stalled_outcome` holds its last good stage, which the caller reports instead.
    """

    def __init__(self, trial_log: TrialLog, task: Task, guess: Function | None, start: Mapping[str, float]) -> None:
        self.trial_log = trial_log
        self.task = task
        self.guess = guess
        self.start = start
        self.stalled_outcome: Outcome | None = None

    def run(self) -> None:
        """Try the strategies in order, until one of them finishes the solve."""
        for strategy in self._strategies():
            if strategy():
                return

    def _strategies(self) -> list[Strategy]:
        """Return the strategies that apply to the problem, in the order in which they are tried."""
        task = self.task
        if task.instance.problem.settings.curriculum is not None:
            if self.start:
                return [self._solve_directly, self._follow_curriculum]
            return [self._follow_curriculum]
        if task.instance.program.linear:
            return [self._solve_directly]
        strategies: list[Strategy] = [self._solve_directly, self._continue_from_narrow_feature, self._continue_in_terms]
        if self._uses_pilot():
            strategies.append(self._solve_without_pilot)
        if task.linearization == "newton":
            strategies.append(self._solve_by_picard_then_newton)
        strategies.append(self._continue_in_data)
        return strategies

    def _uses_pilot(self) -> bool:
        """Return whether the direct solve begins with a pilot solve. Only a nonlinear problem in 2D or 3D may."""
        task = self.task
        if self.guess is not None or task.instance.program.linear or task.redundant_conditions or task.separable:
            return False
        return uses_graded_distribution(task) and not task.tuning.is_1d

    def _solve_directly(self) -> bool:
        """Solve the problem as it is stated."""
        return self._solve_from(self.guess, with_pilot=self._uses_pilot())

    def _solve_without_pilot(self) -> bool:
        """Solve the problem as it is stated, on a full layout, in case the pilot's layout was too small."""
        return self._solve_from(self.guess, with_pilot=False)

    def _solve_by_picard_then_newton(self) -> bool:
        """Solve roughly by Picard iteration, which converges from further away, and finish by Newton's method."""
        loose_task = self.task.replace(linearization="picard", tol=max(self.task.tol, _PICARD_TOL))
        guess = self.guess or guess_from_conditions(loose_task)
        self.trial_log.stage_label = "Picard"
        try:
            outcome = search_for_layout(self.trial_log, prepare(loose_task, guess), guess, {}, confirm=False).outcome
        finally:
            self.trial_log.stage_label = ""
        if outcome is None or not outcome.converged:
            return False
        return self._solve_from(outcome.trial.field, with_pilot=False)

    def _follow_curriculum(self) -> bool:
        """Continue in the parameter that the user named."""
        curriculum = self.task.instance.problem.settings.curriculum
        assert curriculum is not None
        return self._follow(parameter_path(self.task, curriculum.parameter))

    def _continue_from_narrow_feature(self) -> bool:
        """Grow the data from the constant state at which an equation has a narrow feature, if a trial has met one.

        A solution that starts at that state never has to jump across the feature.
        """
        levels = self.trial_log.narrow_state
        if levels is None:
            return False
        # If this path stalls, it is not reported: where the later paths end tells the user more.
        return self._follow(homotopy_path(self.task, levels), report_fold=False)

    def _continue_in_terms(self) -> bool:
        """Scale the lower-order terms down, and bring them back in stages."""
        return self._follow(homotopy_path(self.task, "terms"))

    def _continue_in_data(self) -> bool:
        """Scale the sources and the boundary data down, and bring them back in stages."""
        return self._follow(homotopy_path(self.task, "data"))

    def _solve_from(self, guess: Function | None, with_pilot: bool) -> bool:
        """Search for a layout for the stated problem, and return whether that finishes the solve.

        A nonlinear problem with no guess starts from a polynomial, which a pilot solve may improve first.
        """
        task = self.task
        if guess is None and not task.instance.program.linear:
            guess = guess_from_conditions(task)
            if with_pilot:
                guess = self._pilot_solve(guess)
                if guess is None:
                    return False
        prepared = prepare(task, guess, self._starting_distribution())
        outcome, graded = search_for_layout(self.trial_log, prepared, guess, self.start)
        return self._finish(outcome, PreparedTask(prepared.task, graded))

    def _starting_distribution(self) -> Graded:
        """Return the base distribution, with the stored hyperparameters if there are any."""
        base = base_distribution(self.task.instance, self.task.tol, self.task.separable)
        if not (self.start and uses_graded_distribution(self.task)):
            return base
        stored = base.with_values(self.start)
        return stored.replace(growth=min(stored.growth, base.growth), ghosts=max(stored.ghosts, base.ghosts))

    def _pilot_solve(self, guess: Function) -> Function | None:
        """Return the solution on one small layout, or None if it is too rough for Newton's method to start from."""
        task, graded = prepare(self.task, guess)
        small = graded.coarsened_to(min(task.budget.kernels, _MAX_PILOT_KERNELS), task.boxes)
        trial = solve_on_distribution(self.trial_log, "pilot", task, small, guess)
        if trial is None or not trial.iteration_converged:
            return None
        max_residual = _MAX_PILOT_RESIDUAL if trial.steps <= _MAX_QUICK_PILOT_STEPS else _MAX_SLOW_PILOT_RESIDUAL
        if not trial.residual < max_residual:
            return None
        if trial.residual < _RESOLVED_PILOT_FRACTION * task.tol:
            # The pilot solve is already well resolved, so use it only as a first guess and add no layers from it.
            # `initial_distribution` adds layers for a `Field`, but not for one that is wrapped in `Clipped`.
            return Clipped(trial.field, task.box)
        return trial.field

    def _follow(self, path: Path, report_fold: bool = True) -> bool:
        """Run a continuation along a path, and return whether it reached the stated problem.

        The last good stage is kept for the user if the continuation is interrupted. With `report_fold`, it is also
        kept if the continuation can go no further.
        """
        continuation = Continuation(self.trial_log, self.task, path)
        curriculum = self.task.instance.problem.settings.curriculum
        try:
            if curriculum is None:
                continuation.run_automatically(self.guess)
            else:
                continuation.run_curriculum(curriculum, self.guess)
        except (BudgetExhausted, KeyboardInterrupt):
            self._record_stall(continuation, _CUT_SHORT_MESSAGE)
            raise
        if continuation.final is None:
            if report_fold:
                self._record_stall(continuation, _FOLD_MESSAGE)
            return False
        # The stated problem was reached with a small residual, so another path would lead to the same solution. An
        # outcome that `_finish` declines is not converged. It is not tuned, and the log already holds the best so far.
        self.stalled_outcome = None
        self._finish(continuation.final.outcome, continuation.final.prepared)
        return True

    def _record_stall(self, continuation: Continuation, reason: str) -> None:
        """Keep the last good stage of a continuation, unless that of an earlier one is already kept."""
        if self.stalled_outcome is None:
            self.stalled_outcome = continuation.last_good_outcome(reason)

    def _finish(self, outcome: Outcome | None, prepared: PreparedTask) -> bool:
        """If no other strategy could improve on an outcome, tune it, log it as the result, and return True."""
        if outcome is None or not _is_final(outcome, prepared.task):
            return False
        self.stalled_outcome = None
        self.trial_log.best = outcome  # The result must survive if the budget runs out during tuning.
        self.trial_log.best = tune_distribution(self.trial_log, prepared.task, prepared.graded, outcome)
        return True


def _is_final(outcome: Outcome, task: Task) -> bool:
    """Return whether an outcome is as good as any that an easier problem could lead to."""
    if outcome.status == DIVERGED:
        return False
    if outcome.converged or task.instance.program.linear or not uses_graded_distribution(task):
        return True
    if outcome.status == NO_SOLUTION and task.redundant_conditions:  # Redundant conditions contradict each other.
        return True
    return outcome.trial.residual < _NEARLY_SOLVED_RESIDUAL and criteria.is_balanced(outcome.trial)
