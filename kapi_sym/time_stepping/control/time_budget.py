"""Giving up early on a pass that could not lead to an answer within the time budget."""

import time as clock
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget, BudgetExhausted
from kapi_sym.causes import Kind
from kapi_sym.time_stepping.record import Record

_WATCH = 0.08  # of the time budget, over which the pace is taken
_TAKING_OFF = 1.6  # a pass whose progress grows so fast is still leaving a rough start
_FEW = 5  # steps, which near the start say nothing of the pace: the time may all have gone on new layouts
_HOPELESS = 2  # times the budget
_SLOW_SPELLS = 2  # in a row, at a hopeless pace; one may be only a spike of the solution, or a busy machine
_NEXT_PASS = 3  # times this pass: the most that a tighter one is expected to cost
_RESTLESS = 0.1  # new layouts of kernels in each step
_ENDLESS = 100  # times the budget: raising it is then no advice


class EarlierPass(NamedTuple):
    seconds: float
    times: Array  # the ends of its steps, which show where the steps will be short again


class _Mark(NamedTuple):
    """Where a pass was at one reading of the clock."""

    seconds: float
    progress: float  # from 0 to 1
    steps: int
    age: float  # the time since the start of the span


class Pace:
    def __init__(self, budget: Budget, span: float, earlier: EarlierPass | None, is_last: Callable[[], bool]) -> None:
        """`is_last` says whether this pass can still be the final one."""
        self.budget, self.earlier, self.is_last = budget, earlier, is_last
        self.started = clock.monotonic()
        self._ages = np.abs(earlier.times - earlier.times[0]) if earlier else np.array([0, span])
        self._mark = _Mark(self.started, 0.0, 0, 0.0)
        self._slow_spells = 0

    def check(self, record: Record) -> None:
        self.budget.check_time()
        seconds, before = clock.monotonic(), self._mark
        if seconds - before.seconds < _WATCH * self.budget.seconds:
            return
        age = abs(record.now - record.start)
        progress = float(np.interp(age, self._ages, np.linspace(0, 1, len(self._ages))))
        is_starting = progress < _WATCH
        if is_starting and record.steps < before.steps + _FEW:
            return
        self._mark = now = _Mark(seconds, progress, record.steps, age)
        if not progress or (is_starting and progress > _TAKING_OFF * before.progress):
            return
        needed = self._seconds_needed(before, now)
        self._slow_spells = self._slow_spells + 1 if needed > _HOPELESS * self.budget.seconds else 0
        if self._slow_spells >= _SLOW_SPELLS:
            text = self._evidence(record, before, now, needed)
            raise BudgetExhausted(Kind.TIME_BUDGET, text, needed < _ENDLESS * self.budget.seconds)

    def _seconds_needed(self, before: _Mark, now: _Mark) -> float:
        """For this pass at its recent pace, and for the next if there must be one."""
        seconds_per_progress = (now.seconds - before.seconds) / max(now.progress - before.progress, 1e-300)
        needed = now.seconds - self.started + (1 - now.progress) * seconds_per_progress
        if self.earlier and not self.is_last():
            needed *= 1 + min(needed / self.earlier.seconds, _NEXT_PASS)
        return needed

    def _evidence(self, record: Record, before: _Mark, now: _Mark, needed: float) -> str:
        budget = f"the time budget (max_seconds = {self.budget.seconds:g})"
        if now.steps == before.steps:
            return f"no step was accepted in {now.seconds - before.seconds:.2g} s, which is too slow for {budget}"
        length = (now.age - before.age) / (now.steps - before.steps)
        text = f"its steps are too short for {budget}: at a length of {length:.2g} it would take about {needed:.2g} s"
        if record.layouts > max(_RESTLESS * record.steps, _FEW):
            text += f"; a sharp feature is moving or forming, as {record.steps} steps needed {record.layouts} layouts"
        return text
