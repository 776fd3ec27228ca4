"""Gives up early on a run that could not lead to an answer within the time budget.

At regular intervals of wall-clock time, the run's recent rate of progress is extrapolated to its end. Progress goes
from 0 to 1. In the first run it is the elapsed fraction of the time span. In a later run it is the fraction of the
previous run's steps that lie behind, which allows for the stretches where the steps are small.

In this module's names, "seconds" are wall-clock time, and "time" is the problem's coordinate.
"""

import time as clock
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget, BudgetExhausted
from kapi_sym.causes import Kind
from kapi_sym.time_stepping.record import RunRecord

# The rate of progress is measured over intervals of this fraction of the time budget.
_INTERVAL_FRACTION = 0.08
# A run with less progress than this is still starting, and is judged more leniently.
_STARTING_PROGRESS = _INTERVAL_FRACTION
# While it is starting, an interval needs this many steps. With fewer, the seconds may all have gone on new layouts.
_MIN_STARTING_STEPS = 5
# If its progress grows by more than this factor in one interval, it is still speeding up after rough initial data.
_ACCELERATION_RATIO = 1.6
# An interval is too slow if it predicts more than this multiple of the budget.
_MAX_BUDGET_MULTIPLE = 2
# The run ends after this many such intervals in a row. One alone may be a spike of the solution, or a busy machine.
_MAX_SLOW_INTERVALS = 2
# A tighter run is expected to cost at most this multiple of the present one.
_MAX_NEXT_RUN_COST = 3
# If the prediction exceeds this multiple of the budget, the user is not advised to raise the budget.
_MAX_RAISABLE_MULTIPLE = 100
# The message blames a sharp feature if there were more layouts than this for each step, and more than this in all.
_FREQUENT_LAYOUTS_PER_STEP = 0.1
_FREQUENT_LAYOUTS_MIN_COUNT = 5


class PreviousRun(NamedTuple):
    """What the last complete run says about the cost of the present one."""

    seconds: float  # how long it took
    times: Array  # the ends of its steps, which show where the steps will be small again


class _Reading(NamedTuple):
    """Where a run was at one reading of the clock."""

    seconds: float
    progress: float
    num_steps: int
    elapsed_time: float  # since the start of the time span


class ProgressMonitor:
    """Watches the speed of one run."""

    def __init__(
        self, budget: Budget, span: float, previous: PreviousRun | None, may_be_final: Callable[[], bool]
    ) -> None:
        """`span` is the length of the time span. `may_be_final` says whether the run agrees with `previous` so far."""
        self._budget = budget
        self._previous = previous
        self._may_be_final = may_be_final
        self._start_seconds = clock.monotonic()
        # Progress rises by equal amounts from each of these elapsed times to the next.
        self._milestones = np.abs(previous.times - previous.times[0]) if previous else np.array([0, span])
        self._last_reading = _Reading(self._start_seconds, 0.0, 0, 0.0)
        self._slow_intervals = 0

    def check(self, record: RunRecord) -> None:
        """Raises `BudgetExhausted` if the time budget is spent, or if the run is far too slow to finish within it."""
        budget = self._budget
        budget.check_time()
        seconds = clock.monotonic()
        before = self._last_reading
        if seconds - before.seconds < _INTERVAL_FRACTION * budget.seconds:
            return
        elapsed_time = abs(record.now - record.start)
        progress = float(np.interp(elapsed_time, self._milestones, np.linspace(0, 1, len(self._milestones))))
        is_starting = progress < _STARTING_PROGRESS
        if is_starting and record.num_steps < before.num_steps + _MIN_STARTING_STEPS:
            return
        now = _Reading(seconds, progress, record.num_steps, elapsed_time)
        self._last_reading = now
        if not progress or (is_starting and progress > _ACCELERATION_RATIO * before.progress):
            return

        predicted_seconds = self._predict_seconds(before, now)
        if predicted_seconds > _MAX_BUDGET_MULTIPLE * budget.seconds:
            self._slow_intervals += 1
        else:
            self._slow_intervals = 0
        if self._slow_intervals >= _MAX_SLOW_INTERVALS:
            text = self._describe_slowness(record, before, now, predicted_seconds)
            raise BudgetExhausted(Kind.TIME_BUDGET, text, predicted_seconds < _MAX_RAISABLE_MULTIPLE * budget.seconds)

    def _predict_seconds(self, before: _Reading, now: _Reading) -> float:
        """Predicts the total seconds of this run at its recent rate, plus those of the next if one must follow."""
        seconds_per_progress = (now.seconds - before.seconds) / max(now.progress - before.progress, 1e-300)
        predicted = now.seconds - self._start_seconds + (1 - now.progress) * seconds_per_progress
        if self._previous and not self._may_be_final():
            # The cost is expected to rise by the same factor as it did from the previous run to this one.
            predicted *= 1 + min(predicted / self._previous.seconds, _MAX_NEXT_RUN_COST)
        return predicted

    def _describe_slowness(self, record: RunRecord, before: _Reading, now: _Reading, predicted_seconds: float) -> str:
        """Returns the message for a run that was too slow between two readings."""
        budget = f"the time budget (max_seconds = {self._budget.seconds:g})"
        if now.num_steps == before.num_steps:
            return f"no step was accepted in {now.seconds - before.seconds:.2g} s, which is too slow for {budget}"
        step_size = (now.elapsed_time - before.elapsed_time) / (now.num_steps - before.num_steps)
        text = (
            f"its steps are too short for {budget}: "
            f"at a step size of {step_size:.2g} it would take about {predicted_seconds:.2g} s"
        )
        if record.num_layouts > max(_FREQUENT_LAYOUTS_PER_STEP * record.num_steps, _FREQUENT_LAYOUTS_MIN_COUNT):
            text += (
                "; a sharp feature is moving or forming, "
                f"since {record.num_steps} steps needed {record.num_layouts} layouts of kernels"
            )
        return text
