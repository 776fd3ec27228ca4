"""Records the trials of one solve, and keeps its best result, which survives a spent budget or Ctrl-C."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.trial import TRIAL_FAILURES, Trial
from kapi_sym.errors import ProblemError
from kapi_sym.verdict.stage import Stage
from kapi_sym.verdict.status import Outcome, better_outcome


class TrialLog:
    """The state that all the searches of one solve have in common.

    Attributes:
        executor: The user's executor, on which a search may run trials in parallel.
        history: A record of each trial, which becomes `Solution.history`.
        stages: The solved stages of a curriculum.
        best: The best outcome so far for the problem as it was stated.
        started: The value of `time.perf_counter` at the start of the solve.
        stage_label: Describes the auxiliary stage that is being solved, such as one of a curriculum. Otherwise empty.
        failure: The exception that ended the latest trial to fail.
        narrow_state: The unknowns' values at the first narrow peak or switch in a function of them that a trial met.
        is_improving: True until refinement stops of its own accord, so that a larger budget would not help.
    """

    def __init__(self, executor: Executor | None = None) -> None:
        self.executor = executor
        self.history: list[dict[str, Any]] = []
        self.stages: list[Stage] = []
        self.best: Outcome | None = None
        self.started = time.perf_counter()
        self.stage_label = ""
        self.failure: Exception | None = None
        self.narrow_state: tuple[complex, ...] | None = None
        self.is_improving = True

    def run(self, step: str, task: Task, solve: Callable[[], Trial], hyperparameters: dict[str, float]) -> Trial | None:
        """Run a trial and record it under the label `step`. A trial that fails is recorded too, and gives None."""
        try:
            trial = solve()
        except TRIAL_FAILURES as failure:
            self.failure = failure
            self.record(task, step, hyperparameters, 0, float("inf"))
            return None
        self.narrow_state = self.narrow_state or trial.narrow_state
        residual = trial.residual if trial.iteration_converged else float("inf")
        self.record(task, step, hyperparameters, trial.kernels, residual)
        return trial

    def record(self, task: Task, step: str, hyperparameters: dict[str, float], kernels: int, residual: float) -> None:
        """Add a trial to the history, and report it as progress."""
        self.history.append(
            {
                "step": step,
                "stage": self.stage_label,
                "hyperparameters": hyperparameters,
                "kernels": kernels,
                "residual": residual,
                "seconds": time.perf_counter() - self.started,
            }
        )
        prefix = f"{self.stage_label}: " if self.stage_label else ""
        task.budget.report(f"{prefix}trial {len(self.history)} ({step}), {kernels} kernels, residual {residual:.1e}")

    def undefined_error(self, task: Task) -> ProblemError:
        """Return the error to raise for a problem on which no trial gave a finite answer."""
        if not isinstance(self.failure, Undefined):
            return ProblemError("the equations overflow on every layout; rescale the problem")
        place = task.instance.geometry.describe(self.failure.point)
        remedy = "check the parameters and the ranges"
        if not task.instance.program.linear:
            remedy += ", or give a guess"
        return ProblemError(f"{self.failure.label}: no finite value at {place}; {remedy}")

    def offer(self, outcome: Outcome) -> Outcome:
        """Keep an outcome if it is the best so far, unless it belongs to an auxiliary stage. Return it unchanged."""
        if not self.stage_label:
            self.best = better_outcome(self.best, outcome)
        return outcome
