"""The budget of the solve that is running, so that a loop in any folder can check it.

A loop whose length depends on the user's input calls `check_time`. Code that is about to allocate a large array calls
`check_memory`, or `reserve` if an object will keep the array. All raise `numerics.budget.Exhausted`, which
`studies.solve.run` turns into a solution that is not converged. Outside a solve they do nothing.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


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
