"""The budget of the solve that is running, so that a loop in any folder can check it.

A loop whose length depends on the user's input calls `check_time`. Code that is about to allocate a large array calls
`check_memory`, or `reserve` if an object will keep the array. All raise `budget.Exhausted`, which
`studies.solve.run` turns into a solution that is not converged. Outside a solve they do nothing.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

from kapi_sym.errors import ProblemError

GRACE_SECONDS = 2.0  # past `max_seconds`, so that even the shortest budget gives something to look at
_ITEMS_BETWEEN_CHECKS = 1000

_Item = TypeVar("_Item")


class Limits(Protocol):
    def check_time(self) -> None: ...

    def check_memory(self, needed: float) -> None: ...

    def reserve(self, owner: object, needed: float) -> None: ...

    def postpone(self, seconds: float) -> None: ...


_current: ContextVar[Limits | None] = ContextVar("budget", default=None)


@contextmanager
def enforcing(budget: Limits | None) -> Iterator[None]:
    """Make a budget the current one in this thread. None lifts the limits."""
    token = _current.set(budget)
    try:
        yield
    finally:
        _current.reset(token)


class _ReadingLimit:
    """It counts processor time, so that a busy machine refuses no file that an idle one reads."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.deadline = seconds, time.thread_time() + seconds + GRACE_SECONDS

    def check_time(self) -> None:
        if time.thread_time() > self.deadline:
            raise ProblemError(
                f"reading the problem takes longer than the time budget (max_seconds = {self.seconds:g}); "
                "raise it, or shorten the problem"
            )

    def check_memory(self, needed: float) -> None:
        """The limits on the size of the input bound the memory that reading takes."""

    def reserve(self, owner: object, needed: float) -> None:
        pass

    def postpone(self, seconds: float) -> None:
        self.deadline += seconds


@contextmanager
def reading_within(max_seconds: object) -> Iterator[None]:
    """Limit the reading of a problem. A value that is no positive number sets no limit, and an outer limit prevails."""
    limit = _current.get()
    if limit is None and isinstance(max_seconds, int | float) and max_seconds > 0:
        limit = _ReadingLimit(max_seconds)
    with enforcing(limit):
        yield


@contextmanager
def untimed() -> Iterator[None]:
    """Stop the clock, for work that is done once and then cached for all later solves, such as compiling."""
    budget, started = _current.get(), time.monotonic()
    try:
        yield
    finally:
        if budget is not None:
            budget.postpone(time.monotonic() - started)


def check_time() -> None:
    budget = _current.get()
    if budget is not None:
        budget.check_time()


def checking_time(items: Iterable[_Item]) -> Iterator[_Item]:
    """The items of a long loop whose turns are each too quick to be worth a look at the clock."""
    for count, item in enumerate(items, 1):
        if count % _ITEMS_BETWEEN_CHECKS == 0:
            check_time()
        yield item


def check_memory(needed: float) -> None:
    """`needed` is in bytes."""
    budget = _current.get()
    if budget is not None:
        budget.check_memory(needed)


def reserve(owner: object, needed: float) -> None:
    """Check so many bytes, and count them against the budget for as long as `owner` lives."""
    budget = _current.get()
    if budget is not None:
        budget.reserve(owner, needed)
