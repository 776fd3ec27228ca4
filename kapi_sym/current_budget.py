"""Gives code in any folder access to the budget of the running solve, through a context variable.

A loop whose length depends on the user's input calls `check_time`. Code that is about to allocate a large array calls
`check_memory`, or `reserve` if an object will keep the array. All three raise `budget.BudgetExhausted`, which
`studies.solve.run` turns into a solution that is not converged. While a problem is being read, only time is limited,
and `check_time` raises a `ProblemError`. At any other time the three functions do nothing.
"""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

from kapi_sym.errors import ProblemError

# Reading a problem and finishing a result may overrun `max_seconds` by this much, so that even the shortest budget
# gives a result.
GRACE_SECONDS = 2.0
# `with_time_checks` reads the clock once per this many items, so that the check costs little beside the loop.
_ITEMS_BETWEEN_CHECKS = 1000

_Item = TypeVar("_Item")


class Limits(Protocol):
    """Lists the methods that a current budget must have. `budget.Budget` documents them."""

    def check_time(self) -> None: ...

    def check_memory(self, needed: float) -> None: ...

    def reserve(self, owner: object, needed: float) -> None: ...

    def postpone(self, seconds: float) -> None: ...


_current: ContextVar[Limits | None] = ContextVar("budget", default=None)


@contextmanager
def enforcing(budget: Limits | None) -> Iterator[None]:
    """Make `budget` the current one in this thread for the duration of the block. None lifts all limits."""
    token = _current.set(budget)
    try:
        yield
    finally:
        _current.reset(token)


class _ReadingLimit:
    """Limits the time spent on reading a problem.

    It counts this thread's processor time, so that a busy machine refuses no file that an idle one reads.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.deadline = time.thread_time() + seconds + GRACE_SECONDS

    def check_time(self) -> None:
        if time.thread_time() > self.deadline:
            raise ProblemError(
                f"reading the problem takes longer than the time budget (max_seconds = {self.seconds:g}); "
                "raise max_seconds, or shorten the problem"
            )

    def check_memory(self, needed: float) -> None:
        """Do nothing, because the limits on the size of the input already bound the memory that reading takes."""

    def reserve(self, owner: object, needed: float) -> None:
        """Do nothing, for the same reason as `check_memory`."""

    def postpone(self, seconds: float) -> None:
        self.deadline += seconds


@contextmanager
def reading_within(max_seconds: object) -> Iterator[None]:
    """Limit the time that the block may spend on reading a problem.

    If a budget is already in force, it stays in force instead. If `max_seconds` is not a positive, finite number, no
    limit is set.
    """
    limit = _current.get()
    if limit is None and isinstance(max_seconds, int | float) and 0 < max_seconds < sys.float_info.max:
        limit = _ReadingLimit(max_seconds)
    with enforcing(limit):
        yield


@contextmanager
def untimed() -> Iterator[None]:
    """Exclude the block from the time budget, by postponing the deadline for as long as the block takes.

    This is for work that is done once and then cached for all later solves, such as compiling.
    """
    budget = _current.get()
    started = time.monotonic()
    try:
        yield
    finally:
        if budget is not None:
            budget.postpone(time.monotonic() - started)


def check_time() -> None:
    """Raise an exception if the deadline of the current budget has passed."""
    budget = _current.get()
    if budget is not None:
        budget.check_time()


def with_time_checks(items: Iterable[_Item]) -> Iterator[_Item]:
    """Yield the items, and call `check_time` periodically. This suits a long loop whose iterations are very quick."""
    for count, item in enumerate(items, 1):
        if count % _ITEMS_BETWEEN_CHECKS == 0:
            check_time()
        yield item


def check_memory(needed: float) -> None:
    """Raise an exception if allocating `needed` bytes would exceed the current budget."""
    budget = _current.get()
    if budget is not None:
        budget.check_memory(needed)


def reserve(owner: object, needed: float) -> None:
    """Check that `needed` bytes are available, and count them against the budget for as long as `owner` exists."""
    budget = _current.get()
    if budget is not None:
        budget.reserve(owner, needed)
