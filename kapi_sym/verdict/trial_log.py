"""What one solve has tried so far, and its best result, which outlives a spent budget or Ctrl-C."""

import time
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.steady.trial import FAILURES, Trial
from kapi_sym.discretization.task import Task
from kapi_sym.errors import ProblemError
from kapi_sym.kernels.layout import Layout
from kapi_sym.verdict.stage import Stage
from kapi_sym.verdict.status import Outcome, better


class TrialLog:
    def __init__(self, executor: Executor | None = None) -> None:
        self.executor = executor
        self.history: list[dict[str, Any]] = []
        self.stages: list[Stage] = []
        self.best: Outcome | None = None
        self.started = time.perf_counter()
        self.context = ""  # the stage of a curriculum; empty for the problem as stated
        self.failure: Exception | None = None  # why the last failed trial failed
        self.narrow_state: tuple[complex, ...] | None = None  # at which some trial met a narrow feature
        self.gaining = True  # until refinement stops of its own accord

    def run(
        self, step: str, task: Task, layouts: Sequence[Layout], guess: Function | None, values: dict[str, float]
    ) -> Trial | None:
        """Solve on a layout and write it down. A trial that fails is written down too, and gives None."""
        try:
            trial = Trial(task, layouts, guess)
        except FAILURES as failure:
            self.failure = failure
            self.note(task, step, values, 0, float("inf"))
            return None
        self.narrow_state = self.narrow_state or trial.narrow_state
        self.note(task, step, values, trial.kernels, trial.residual if trial.settled else float("inf"))
        return trial

    def note(self, task: Task, step: str, values: dict[str, float], kernels: int, residual: float) -> None:
        seconds = time.perf_counter() - self.started
        self.history.append(
            {
                "step": step,
                "stage": self.context,
                "hyperparameters": values,
                "kernels": kernels,
                "residual": residual,
                "seconds": seconds,
            }
        )
        where = f"{self.context}: " if self.context else ""
        task.budget.report(f"{where}trial {len(self.history)} ({step}), {kernels} kernels, residual {residual:.1e}")

    def undefined(self, task: Task) -> ProblemError:
        """The error for a problem on which no trial gave a finite answer."""
        if not isinstance(self.failure, Undefined):
            return ProblemError("the equations overflow on every layout; rescale the problem")
        place = task.instance.geometry.describe(self.failure.point)
        mend = "check its parameters and ranges" + ("" if task.instance.program.linear else ", or give a guess")
        return ProblemError(f"{self.failure.label}: no finite value at {place}; {mend}")

    def offer(self, outcome: Outcome) -> Outcome:
        if not self.context:
            self.best = better(self.best, outcome)
        return outcome
