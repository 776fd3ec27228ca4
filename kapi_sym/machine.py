"""The cores and the memory that this process may use, within its control groups, and how much of them is free."""

import functools
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_LOAD = Path("/proc/loadavg")


class _MemoryFiles(NamedTuple):
    limit: str
    usage: str
    reclaimable: str  # the key in memory.stat of the page cache that the kernel drops before it kills a process


_MEMORY_FILES = (
    _MemoryFiles("memory.max", "memory.current", "inactive_file"),  # control groups, version 2
    _MemoryFiles("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),  # version 1
)


def usable_cores() -> int:
    """Within the process's affinity and the quotas of its control groups."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.floor(min(available, _cpu_quota(_CONTROL_GROUPS, _MEMBERSHIP))), 1)


def cores() -> int:
    """Those for the threads of one process: the usable ones, within the limit that numerical libraries share."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdecimal() and int(limit) > 0:
        return min(usable_cores(), int(limit))
    return usable_cores()


def idle_cores() -> int:
    """Those of `cores` that no other task is running on at this moment."""
    with suppress(OSError, ValueError, IndexError):
        others = int(_LOAD.read_text().split()[3].partition("/")[0]) - 1
        return max(min(cores(), (os.cpu_count() or 1) - others), 1)
    return cores()


def available_memory() -> float:
    """Bytes that this process can still take: the least that the machine, its groups and its own limits allow."""
    limits = [math.inf, *map(_memory_left_in, _groups(_CONTROL_GROUPS, _MEMBERSHIP, "memory"))]
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0]))
    with suppress(ImportError, OSError, ValueError):
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            mapped_pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(address_space - mapped_pages * os.sysconf("SC_PAGE_SIZE"))
    return max(min(limits), 0)


def _groups(root: Path, membership: Path, controller: str) -> list[Path]:
    """The folders of the process's group and of every group above it, whose limits all apply.

    A container may mount only its own group, at the root, so some of the folders may not exist.
    """
    folders = [root, root / controller]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            folder = root / controller if controllers else root  # version 2 names no controller
            for name in Path(path).parts[1:]:
                if name == "..":  # the group lies outside this namespace, and cannot be read
                    break
                folder = folder / name
                folders.append(folder)
    return folders


@functools.cache
def _cpu_quota(root: Path, membership: Path) -> float:
    """In cores."""
    quotas = [math.inf]
    for folder in _groups(root, membership, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # "max" is no number, and means no quota
                allowed, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if allowed > 0:
                    quotas.append(allowed / period)
    return min(quotas)


def _memory_left_in(group: Path) -> float:
    """Its limit, less what all its processes use."""
    for files in _MEMORY_FILES:
        try:
            left = int((group / files.limit).read_text())
        except (OSError, ValueError):  # "max" means no limit
            continue
        with suppress(OSError, ValueError):
            left -= int((group / files.usage).read_text())
            statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
            left += int(statistics.get(files.reclaimable, 0))
        return left
    return math.inf
