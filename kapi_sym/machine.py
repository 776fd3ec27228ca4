"""Finds how many processor cores and how much memory this process may use.

On Linux, containers and batch schedulers set their limits through control groups (cgroups). Versions 1 and 2 are both
read. A limit that cannot be read, as on another operating system, is ignored.
"""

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
    """Names the places where one version of control groups reports a group's memory."""

    limit: str
    usage: str
    reclaimable: str  # This key of memory.stat gives the page cache that Linux drops before it kills a process.


_MEMORY_FILES = (
    _MemoryFiles("memory.max", "memory.current", "inactive_file"),  # version 2
    _MemoryFiles("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),  # version 1
)
# A group may use `quota` of processor time in each `period`. Version 2 has both numbers in one file.
_CPU_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def usable_cores() -> int:
    """Return the number of cores that the process's affinity and its control groups allow. It is at least 1."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _cpu_quota(_CONTROL_GROUPS, _MEMBERSHIP)
    return max(math.floor(min(available, quota)), 1)


def cores_for_threads() -> int:
    """Return the number of cores for the threads of one process: `usable_cores`, capped by OMP_NUM_THREADS."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdecimal() and int(limit) > 0:
        return min(usable_cores(), int(limit))
    return usable_cores()


def idle_cores() -> int:
    """Return `cores_for_threads`, capped by the number of cores that no other task is using now. It is at least 1."""
    with suppress(OSError, ValueError, IndexError):
        # The fourth field has the form "running/total", and the running tasks include this one.
        running_tasks = int(_LOAD.read_text().split()[3].partition("/")[0])
        unoccupied = (os.cpu_count() or 1) - (running_tasks - 1)
        return max(min(cores_for_threads(), unoccupied), 1)
    return cores_for_threads()


def available_memory() -> float:
    """Return the number of bytes that this process can still allocate, or infinity if no limit can be read.

    It is the least that the control groups, the machine's memory and the process's address-space limit allow.
    """
    limits = [math.inf]
    for group in _group_folders(_CONTROL_GROUPS, _MEMBERSHIP, "memory"):
        limits.append(_memory_left_in(group))
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        kilobytes = int(Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0])
        limits.append(1024 * kilobytes)
    with suppress(ImportError, OSError, ValueError):
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            mapped_pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(address_space - mapped_pages * os.sysconf("SC_PAGE_SIZE"))
    return max(min(limits), 0)


def _group_folders(root: Path, membership: Path, controller: str) -> list[Path]:
    """Return the folders of the process's control group and of every group above it, since all their limits apply.

    A container may mount only its group, at the root, so some of the folders may not exist.

    Args:
        root: The folder at which the control groups are mounted.
        membership: The file that lists the process's groups, in lines of the form "id:controllers:path".
        controller: The resource of interest, "cpu" or "memory".
    """
    folders = [root, root / controller]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            folder = root / controller if controllers else root  # Version 2 names no controller.
            for name in Path(path).parts[1:]:
                if name == "..":  # The group lies outside this namespace, and cannot be read.
                    break
                folder = folder / name
                folders.append(folder)
    return folders


@functools.cache
def _cpu_quota(root: Path, membership: Path) -> float:
    """Return the smallest processor quota of the process's control groups, in cores, or infinity if there is none."""
    quotas = [math.inf]
    for folder in _group_folders(root, membership, "cpu"):
        for names in _CPU_QUOTA_FILES:
            with suppress(OSError, ValueError):  # A group without a quota has "max", which does not parse, or -1.
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    quotas.append(quota / period)
    return min(quotas)


def _memory_left_in(group: Path) -> float:
    """Return a control group's memory limit minus what all its processes use, in bytes, or infinity if it has none.

    Page cache that can be reclaimed does not count as used.
    """
    for files in _MEMORY_FILES:
        try:
            remaining = int((group / files.limit).read_text())
        except (OSError, ValueError):  # A group without a limit has "max", which does not parse.
            continue
        with suppress(OSError, ValueError):
            remaining -= int((group / files.usage).read_text())
            statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
            remaining += int(statistics.get(files.reclaimable, 0))
        return remaining
    return math.inf
