"""Limits on kernels, memory and time, checked before the work that would pass them."""

import copy
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from kapi_sym.causes import Cause, Kind

_MB = 2**20
_MOST_KERNELS = 250_000  # in the plane, more would take days whatever the budget
_FLOPS = 6e10  # a hopeful guess at the speed of QR, used to refuse a solve that could not end in time
# The time past `max_seconds` in which a result is finished: a last small trial, the outputs and the checks.
_GRACE_SECONDS, _GRACE_FRACTION = 2.0, 0.05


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

    def with_grace(self) -> "Budget":
        """The same budget with a slightly later deadline, for turning the best trial into a result."""
        later = copy.copy(self)
        later.report = self.report
        later.deadline = self.deadline + _GRACE_SECONDS + _GRACE_FRACTION * self.seconds
        return later

    def check_time(self, flops: float = 0.0) -> None:
        """`flops` is the cost of the work that comes next."""
        left, needed = self.deadline - time.monotonic(), flops / _FLOPS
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
        if needed > self.memory:
            raise Exhausted(
                Kind.MEMORY_BUDGET,
                f"{needed / _MB:.0f} MB would pass the budget (max_memory_mb = {self.memory / _MB:g})",
                needed < available_memory(),
            )
        if needed > self.room(needed):
            raise Exhausted(
                Kind.MEMORY_BUDGET, f"{needed / _MB:.0f} MB would be more memory than the machine has free", False
            )

    def room(self, wanted: float) -> float:
        """The bytes that may be taken now. The machine is asked only when the amount could matter."""
        return self.memory if wanted < 64 * _MB else min(self.memory, free_megabytes() * _MB)

    def __getstate__(self) -> dict[str, object]:
        """For another process, whose clock and terminal are its own."""
        return {**vars(self), "report": silent, "deadline": self.deadline - time.monotonic()}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.deadline += time.monotonic()


def silent(message: str) -> None:
    """The progress report of a solve that nobody watches."""


def free_megabytes() -> float:
    """What solves may take between them, leaving the rest of the machine some room."""
    return 0.7 * available_memory() / _MB


def available_memory() -> float:
    """Bytes that this process can still take: the least of what the machine, its container and its limits allow."""
    limits = [float("inf")]
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0]))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()) - _used_pages(1))
    with suppress(ImportError, OSError, ValueError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - _used_pages(0))
    return min(limits)


def _used_pages(column: int) -> int:
    return int(Path("/proc/self/statm").read_text().split()[column]) * os.sysconf("SC_PAGE_SIZE")
