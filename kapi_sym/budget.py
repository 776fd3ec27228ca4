"""Enforces the limits of one solve on the number of kernels, on memory and on wall-clock time.

Each limit is checked before the work that would exceed it. Code that is not handed the `Budget` reaches it through
`current_budget.py`.
"""

import copy
import gc
import time
from collections.abc import Callable
from weakref import WeakKeyDictionary

from kapi_sym.causes import Cause, Kind
from kapi_sym.current_budget import GRACE_SECONDS
from kapi_sym.machine import available_memory

# Solves may take this fraction of the machine's free memory. They leave the rest to other work.
MEMORY_FRACTION = 0.7
_BYTES_PER_MB = 2**20
# A request for fewer bytes than this is assumed to fit in the machine, which saves looking up its free memory.
_SMALL_ALLOCATION_BYTES = 64 * _BYTES_PER_MB
# A 2D solve with this many kernels would take days, so the user is not advised to raise `max_kernels` that far.
_MAX_PRACTICAL_KERNELS = 250_000
# This is an optimistic speed for a QR factorisation. Work that could not end in time even at this speed is refused.
_FLOPS_PER_SECOND = 6e10
# The grace period for finishing a result is GRACE_SECONDS plus this fraction of `max_seconds`.
_GRACE_FRACTION = 0.05


class BudgetExhausted(Exception):
    """Signals that the next piece of work would exceed a budget, or cannot be done on this machine at all.

    Attributes:
        cause: The limit that was reached, with a message for the user.
        raisable: Whether a larger budget would let the work be done.
    """

    def __init__(self, kind: Kind, text: str, raisable: bool = True) -> None:
        super().__init__(kind, text, raisable)
        self.cause = Cause(kind, text)
        self.raisable = raisable

    def __str__(self) -> str:
        return self.cause.text


class Budget:
    """Holds the limits of one solve, and the function that reports its progress. The clock starts on construction.

    Attributes:
        kernels: The largest number of kernels allowed.
        seconds: The total time allowed.
        memory: The memory allowed, in bytes.
        deadline: The value of `time.monotonic()` at which the time runs out.
        report: The function to call with each line of progress.
    """

    def __init__(self, kernels: int, seconds: float, megabytes: float, report: Callable[[str], None]) -> None:
        self.kernels = kernels
        self.seconds = seconds
        self.report = report
        self.memory = megabytes * _BYTES_PER_MB
        self.deadline = time.monotonic() + seconds
        self._reserved_bytes = WeakKeyDictionary[object, float]()  # An entry disappears with the object that owns it.
        self._linked_budgets = [self]  # Its copies are added, so that all are postponed together.

    def with_grace(self) -> "Budget":
        """Return a copy with a slightly later deadline, for turning the best trial into a result."""
        return self._with_deadline(self.deadline + GRACE_SECONDS + _GRACE_FRACTION * self.seconds)

    def portion(self, fraction: float) -> "Budget":
        """Return a copy that has only a fraction of the time that is left."""
        return self._with_deadline(self.deadline - (1 - fraction) * max(self.seconds_left, 0))

    def _with_deadline(self, deadline: float) -> "Budget":
        extended = copy.copy(self)
        # Copying goes through `__getstate__`, which drops these three members. The copy must share them.
        extended.report = self.report
        extended._reserved_bytes = self._reserved_bytes
        extended._linked_budgets = self._linked_budgets
        self._linked_budgets.append(extended)
        extended.deadline = deadline
        return extended

    def postpone(self, seconds: float) -> None:
        """Delay the deadline of this budget and of all its copies."""
        for budget in self._linked_budgets:
            budget.deadline += seconds

    @property
    def seconds_left(self) -> float:
        """Return the time until the deadline. It is negative once the deadline has passed."""
        return self.deadline - time.monotonic()

    def check_time(self, flops: float = 0.0) -> None:
        """Raise `BudgetExhausted` if the time has run out, or is too short for `flops` floating-point operations."""
        remaining = self.seconds_left
        needed = flops / _FLOPS_PER_SECOND
        if remaining < 0:
            raise BudgetExhausted(Kind.TIME_BUDGET, f"the time budget (max_seconds = {self.seconds:g}) ran out")
        if needed > remaining:
            raise BudgetExhausted(
                Kind.TIME_BUDGET,
                f"the next layout would take at least {needed:.3g} s, and {remaining:.3g} s of the time budget "
                f"(max_seconds = {self.seconds:g}) are left",
            )

    def check_kernels(self, count: float) -> None:
        """Raise `BudgetExhausted` if `count` kernels, which may be an estimate, are more than are allowed."""
        if count > self.kernels:
            raise BudgetExhausted(
                Kind.KERNEL_BUDGET,
                f"about {count:.0f} kernels would exceed the budget (max_kernels = {self.kernels})",
                raisable=count < _MAX_PRACTICAL_KERNELS,
            )

    def check_memory(self, needed: float) -> None:
        """Raise `BudgetExhausted` unless `needed` more bytes fit both in the budget and in the machine's free memory.

        Bytes that are already reserved count against the budget.
        """
        total = needed + sum(self._reserved_bytes.values())
        if needed <= self.memory < total:
            gc.collect()  # An abandoned trial in a reference cycle may still hold a reservation.
            total = needed + sum(self._reserved_bytes.values())
        if total > self.memory:
            raise BudgetExhausted(
                Kind.MEMORY_BUDGET,
                f"{total / _BYTES_PER_MB:.0f} MB would exceed the budget "
                f"(max_memory_mb = {self.memory / _BYTES_PER_MB:g})",
                raisable=needed < available_memory(),
            )
        if needed > self.memory_allowance(needed):
            raise BudgetExhausted(
                Kind.MEMORY_BUDGET,
                f"{needed / _BYTES_PER_MB:.0f} MB would be more memory than the machine has free",
                raisable=False,
            )

    def reserve(self, owner: object, needed: float) -> None:
        """Check that `needed` bytes are available, and count them against the budget for as long as `owner` exists."""
        self.check_memory(needed)
        self._reserved_bytes[owner] = self._reserved_bytes.get(owner, 0.0) + needed

    def memory_allowance(self, wanted: float) -> float:
        """Return the memory budget in bytes, capped by the machine's free memory. Reservations are not subtracted.

        `wanted` is the number of bytes that the caller would like. If it is small, the cap is not looked up.
        """
        if wanted < _SMALL_ALLOCATION_BYTES:
            return self.memory
        return min(self.memory, free_megabytes() * _BYTES_PER_MB)

    def __getstate__(self) -> dict[str, object]:
        """Return the state to send to another process, which has a different clock, memory and terminal.

        The deadline is sent as the time that is left. The reservations and the progress function are not sent.
        """
        return {"kernels": self.kernels, "seconds": self.seconds, "memory": self.memory, "deadline": self.seconds_left}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.deadline += time.monotonic()
        self.report = discard_progress
        self._reserved_bytes = WeakKeyDictionary()
        self._linked_budgets = [self]


def discard_progress(message: str) -> None:
    """Discard a line of progress. This is the `report` function of a solve that prints nothing."""


def free_megabytes() -> float:
    """Return the megabytes that all solves together may take now, which is a fraction of the available memory."""
    return MEMORY_FRACTION * available_memory() / _BYTES_PER_MB
