"""Limits on kernels, memory and time, checked before the work that would pass them."""

import copy
import gc
import time
from collections.abc import Callable
from weakref import WeakKeyDictionary

from kapi_sym.causes import Cause, Kind
from kapi_sym.current_budget import GRACE_SECONDS
from kapi_sym.machine import available_memory

MEMORY_FRACTION = 0.7  # of the memory that is free: solves leave the rest to other work
_MB = 2**20
_MOST_KERNELS = 250_000  # in the plane, more would take days whatever the budget
_FLOPS = 6e10  # a hopeful guess at the speed of QR, used to refuse a solve that could not end in time
_GRACE_FRACTION = 0.05  # of `max_seconds`, by which the grace period for finishing a result grows


class Exhausted(Exception):
    """The next piece of work would pass a budget, or cannot be done at all."""

    def __init__(self, kind: Kind, text: str, raisable: bool = True) -> None:
        super().__init__(kind, text, raisable)
        self.cause = Cause(kind, text)
        self.raisable = raisable  # whether a larger budget would let the work be done

    def __str__(self) -> str:
        return self.cause.text


class Budget:
    def __init__(self, kernels: int, seconds: float, megabytes: float, report: Callable[[str], None]) -> None:
        self.kernels, self.seconds, self.report = kernels, seconds, report
        self.memory = megabytes * _MB
        self.deadline = time.monotonic() + seconds
        self._reserved = WeakKeyDictionary[object, float]()  # bytes, by the object that keeps them
        self._same_clock = [self]  # with the copies that `with_grace` makes

    def with_grace(self) -> "Budget":
        """The same budget with a slightly later deadline, for turning the best trial into a result."""
        later = copy.copy(self)
        later.report, later._reserved, later._same_clock = self.report, self._reserved, self._same_clock
        self._same_clock.append(later)
        later.deadline = self.deadline + GRACE_SECONDS + _GRACE_FRACTION * self.seconds
        return later

    def postpone(self, seconds: float) -> None:
        for budget in self._same_clock:
            budget.deadline += seconds

    @property
    def seconds_left(self) -> float:
        """Negative once the deadline has passed."""
        return self.deadline - time.monotonic()

    def check_time(self, flops: float = 0.0) -> None:
        """`flops` is the cost of the work that comes next."""
        left, needed = self.seconds_left, flops / _FLOPS
        if left < 0:
            raise Exhausted(Kind.TIME_BUDGET, f"the time budget (max_seconds = {self.seconds:g}) ran out")
        if needed > left:
            raise Exhausted(
                Kind.TIME_BUDGET,
                f"the next layout would take at least {needed:.3g} s, and {left:.3g} s of the time budget "
                f"(max_seconds = {self.seconds:g}) are left",
            )

    def check_kernels(self, count: float) -> None:
        if count > self.kernels:
            raise Exhausted(
                Kind.KERNEL_BUDGET,
                f"about {count:.0f} kernels would pass the budget (max_kernels = {self.kernels})",
                count < _MOST_KERNELS,
            )

    def check_memory(self, needed: float) -> None:
        """`needed` is in bytes, besides those that are reserved."""
        if needed <= self.memory < needed + sum(self._reserved.values()):
            gc.collect()  # an abandoned trial may be waiting in a reference cycle
        total = needed + sum(self._reserved.values())
        if total > self.memory:
            raise Exhausted(
                Kind.MEMORY_BUDGET,
                f"{total / _MB:.0f} MB would pass the budget (max_memory_mb = {self.memory / _MB:g})",
                needed < available_memory(),
            )
        if needed > self.room(needed):
            raise Exhausted(
                Kind.MEMORY_BUDGET, f"{needed / _MB:.0f} MB would be more memory than the machine has free", False
            )

    def reserve(self, owner: object, needed: float) -> None:
        """Check so many bytes, and count them for as long as `owner` lives."""
        self.check_memory(needed)
        self._reserved[owner] = self._reserved.get(owner, 0.0) + needed

    def room(self, wanted: float) -> float:
        """The bytes that may be taken now. The machine is asked only when the amount could matter."""
        return self.memory if wanted < 64 * _MB else min(self.memory, free_megabytes() * _MB)

    def __getstate__(self) -> dict[str, object]:
        """For another process, whose clock, memory and terminal are its own."""
        limits = {"kernels": self.kernels, "seconds": self.seconds, "memory": self.memory}
        return {**limits, "deadline": self.seconds_left}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.deadline += time.monotonic()
        self.report, self._reserved, self._same_clock = silent, WeakKeyDictionary(), [self]


def silent(message: str) -> None:
    """The progress report of a solve that nobody watches."""


def free_megabytes() -> float:
    """What solves may take between them, leaving the rest of the machine some room."""
    return MEMORY_FRACTION * available_memory() / _MB
