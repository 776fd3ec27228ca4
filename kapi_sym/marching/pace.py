"""Giving up early on a pass that could not lead to an answer within the time budget."""

import time as clock
from collections.abc import Callable

from kapi_sym.causes import Kind
from kapi_sym.marching.record import Record
from kapi_sym.numerics.budget import Budget, Exhausted

_WATCH = 0.08  # of the time budget, over which the pace is taken
_TAKING_OFF = 1.6  # a march whose age grows so fast is still leaving a rough start
_FEW = 5  # steps, which near the start say nothing of the pace: the time may all have gone on new layouts
_HOPELESS = 2  # times the budget
_NEXT_PASS = 3  # times this pass: the most that a tighter one is expected to cost
_RESTLESS = 0.1  # new layouts of kernels in each step
_ENDLESS = 100  # times the budget: raising it is then no advice


class Pace:
    def __init__(self, budget: Budget, span: float, earlier_seconds: float, is_last: Callable[[], bool]) -> None:
        """`is_last` says whether this pass can still be the final one; the one before it took `earlier_seconds`."""
        self.budget, self.span, self.earlier_seconds, self.is_last = budget, span, earlier_seconds, is_last
        self.started = clock.monotonic()
        self._mark = self.started, 0.0, 0

    def check(self, record: Record) -> None:
        self.budget.check_time()
        (then, before, steps), now, age = self._mark, clock.monotonic(), abs(record.now - record.start)
        if now - then < _WATCH * self.budget.seconds or (age < _WATCH * self.span and record.steps < steps + _FEW):
            return
        self._mark = now, age, record.steps
        if not age or (age > _TAKING_OFF * before and age < _WATCH * self.span):
            return
        needed = now - self.started + (self.span - age) * (now - then) / max(age - before, 1e-300)
        if self.earlier_seconds and not self.is_last():
            needed *= 1 + min(needed / self.earlier_seconds, _NEXT_PASS)
        if needed > _HOPELESS * self.budget.seconds:
            text = self._evidence(record, (age - before) / max(record.steps - steps, 1), needed)
            raise Exhausted(Kind.TIME_BUDGET, text, needed < _ENDLESS * self.budget.seconds)

    def _evidence(self, record: Record, length: float, needed: float) -> str:
        """`length` is the mean of the recent steps, and `needed` the seconds that the solve would take."""
        budget = f"the time budget (max_seconds = {self.budget.seconds:g})"
        if not length:
            return f"it made no progress for {_WATCH:.0%} of {budget}"
        steps_left = (self.span - abs(record.now - record.start)) / length
        text = (
            f"its steps are too short for {budget}: {steps_left:.2g} more of length {length:.2g} are needed, "
            f"and the solve would take about {needed:.2g} s"
        )
        if record.layouts > max(_RESTLESS * record.steps, _FEW):
            text += f"; a sharp feature is moving or forming, as {record.steps} steps needed {record.layouts} layouts"
        return text
