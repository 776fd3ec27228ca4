"""The order of attack on a steady problem: directly, then through easier problems, then by Picard steps."""

from collections.abc import Mapping

from kapi_sym.budget import Exhausted
from kapi_sym.discretization.ansatz.field import Clipped, Function
from kapi_sym.discretization.task import Task
from kapi_sym.features.initial_distribution import base_distribution
from kapi_sym.search.adaptive import solve_on
from kapi_sym.search.continuation import Continuation, eased_path, named_path
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.steady import Prepared, polish, prepare, search
from kapi_sym.verdict import criteria
from kapi_sym.verdict.status import DIVERGED, NO_SOLUTION, Outcome
from kapi_sym.verdict.trial_log import TrialLog

_FOLD = "no step beyond it converged: it may be a fold, with no solution past it; check the parameters or give a guess"
_PILOT_KERNELS = 1500  # about a second's work
_ROUGH = 0.025  # a pilot's residual, from which Newton's method still finds the solution
_TRUSTED = 1e-3  # the same after it wandered
_FEATURELESS = 0.2  # times tol: a pilot this good has no layers, whatever the operator allows
_PICARD_TOL = 1e-3  # near enough for Newton's method to finish
_WANDERING = 6  # Newton steps after which a coarse layout may have settled on something that is no solution
_NEARLY = 1e-4  # a nonlinear solve this close has found its solution, and lacks only digits


class SteadySolver:
    """Leaves its result in the trial log, so that it is there however the run ends."""

    def __init__(self, trial_log: TrialLog, task: Task, guess: Function | None, start: Mapping[str, float]) -> None:
        self.trial_log, self.task, self.guess, self.start = trial_log, task, guess, start
        self.stalled: Outcome | None = None

    def run(self) -> None:
        task, plan = self.task, self.task.instance.problem.settings.curriculum
        linear, warm = task.instance.program.linear, bool(self.start)
        if (plan is None or warm) and self._direct(task, insist=bool(task.surplus)):
            return
        if plan is not None:
            self._continue(Continuation(self.trial_log, task, named_path(task, plan.parameter)))
        elif not linear:
            self._fall_back(task)

    def _fall_back(self, task: Task) -> bool:
        return (
            self._from_narrow_state(task)
            or self._continue(Continuation(self.trial_log, task, eased_path(task, "terms")))
            or (not task.tuning.cheap_trials and self._direct(task, insist=True))
            or (task.linearization == "newton" and self._after_picard())
            or self._continue(Continuation(self.trial_log, task, eased_path(task, "data")))
        )

    def _from_narrow_state(self, task: Task) -> bool:
        """Grown from the very state at which an equation has a narrow feature, a solution never has to jump it."""
        levels = self.trial_log.narrow_state
        solved = levels is not None and self._continue(Continuation(self.trial_log, task, eased_path(task, levels)))
        self.stalled = None  # where the other paths end says more
        return solved

    def _direct(self, task: Task, guess: Function | None = None, insist: bool = False) -> bool:
        guess = guess or self.guess
        if guess is None and not task.instance.program.linear:
            guess = guess_from_conditions(task)
            if task.instance.problem.settings.distribution == "graded" and not (task.tuning.cheap_trials or insist):
                guess = self._pilot(task, guess)
                if guess is None:
                    return False
        graded = base_distribution(task.instance, task.tol)
        if self.start and task.instance.problem.settings.distribution == "graded":
            stored = graded.with_values(self.start)
            graded = stored.replace(growth=min(stored.growth, graded.growth), ghosts=max(stored.ghosts, graded.ghosts))
        prepared = prepare(task, guess, graded)
        outcome, graded = search(self.trial_log, prepared, guess, self.start)
        return self._finish(outcome, Prepared(prepared.task, graded))

    def _pilot(self, task: Task, guess: Function) -> Function | None:
        """One cheap solve, for a state to read the operator at; None if it is too rough to iterate from."""
        task, graded = prepare(task, guess)
        trial = solve_on(
            self.trial_log, "pilot", task, graded.within(min(task.budget.kernels, _PILOT_KERNELS), task.boxes), guess
        )
        if not (trial and trial.settled and trial.residual < (_ROUGH if trial.steps <= _WANDERING else _TRUSTED)):
            return None
        # Clipped, it passes as a mere guess, on whose word no layer is bought.
        return Clipped(trial.field, task.box) if trial.residual < _FEATURELESS * task.tol else trial.field

    def _after_picard(self) -> bool:
        """Picard steps reach further than Newton's, which then finish the job."""
        loose = self.task.replace(linearization="picard", tol=max(self.task.tol, _PICARD_TOL))
        guess = self.guess or guess_from_conditions(loose)
        self.trial_log.context = "Picard"
        try:
            outcome, _ = search(self.trial_log, prepare(loose, guess), guess, {}, confirm=False)
        finally:
            self.trial_log.context = ""
        return outcome is not None and outcome.converged and self._direct(self.task, outcome.trial.field)

    def _continue(self, continuation: Continuation) -> bool:
        plan = self.task.instance.problem.settings.curriculum
        try:
            if plan is None:
                continuation.automatic(self.guess)
            else:
                continuation.named(plan, self.guess)
        except (Exhausted, KeyboardInterrupt):
            self.stalled = self.stalled or continuation.stalled("the path was cut short")
            raise
        if continuation.final is None:
            self.stalled = self.stalled or continuation.stalled(_FOLD)
            return False
        self.stalled = None
        self._finish(*continuation.final)
        return True

    def _finish(self, outcome: Outcome | None, prepared: Prepared) -> bool:
        """Whether there is nothing more that an easier problem could give."""
        if outcome is None or outcome.status == DIVERGED:
            return False
        own_distribution = prepared.task.instance.problem.settings.distribution != "graded"
        if not (
            outcome.converged
            or (outcome.status == NO_SOLUTION and prepared.task.surplus)
            or own_distribution
            or prepared.task.instance.program.linear
            or outcome.trial.residual < _NEARLY
            and criteria.is_balanced(outcome.trial)
        ):
            return False
        self.stalled = None
        self.trial_log.best = outcome
        self.trial_log.best = polish(self.trial_log, *prepared, outcome)
        return True
