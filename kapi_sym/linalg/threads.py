"""Limits the threads of the BLAS libraries, and runs independent jobs on several cores.

A threaded BLAS call stalls if one of its threads is on a busy core. So BLAS has one thread inside
`with single_blas_thread:`, unless a large job finds that more cores are idle. `run_in_parallel` uses the cores in
another way: it gives each core whole jobs, and each job has one BLAS thread.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from kapi_sym.arrays import Array
from kapi_sym.machine import cores_for_threads, idle_cores

Result = TypeVar("Result")

# Jobs whose floating-point operations add up to no more than this are too small to repay starting threads.
_MIN_FLOPS_FOR_PARALLEL_JOBS = 2e8
# One job must have more floating-point operations than this before BLAS may use several threads for it.
_MIN_FLOPS_FOR_BLAS_THREADS = 1e9
# A job with more than this fraction of all the work cannot be balanced by the other jobs, so it runs alone.
_DOMINANT_JOB_FRACTION = 0.7


class _Libraries(NamedTuple):
    """The loaded BLAS libraries, grouped by whether a thread limit applies to the process or to the calling thread."""

    process_wide: list[Any]  # such as OpenBLAS with its own threads
    per_thread: list[Any]  # such as MKL, and OpenBLAS with OpenMP


@functools.cache
def _libraries() -> _Libraries:
    """Return threadpoolctl's controller for each loaded BLAS library."""
    libraries = _Libraries([], [])
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        if _has_limit_per_thread(library):
            libraries.per_thread.append(library)
        else:
            libraries.process_wide.append(library)
    return libraries


def _has_limit_per_thread(library: Any) -> bool:
    """Return whether a limit that one thread sets is invisible to other threads.

    This is found by experiment, because it depends on the library, on its build, and on the version of threadpoolctl.
    """
    original_limit = library.num_threads
    seen_by_other_thread = []
    _set_limit(library, 1)
    try:
        other_thread = threading.Thread(target=lambda: seen_by_other_thread.append(library.num_threads))
        other_thread.start()
        other_thread.join()
    finally:
        _set_limit(library, original_limit)
    return seen_by_other_thread != [1]


def _set_limit(library: Any, count: int) -> None:
    """Set a library's number of threads. Any thread may call this.

    Since version 3.8, threadpoolctl ignores every thread but the one that last took control of OpenBLAS. So control is
    released before and after the change.
    """
    release_control = getattr(library, "clear_controlling_thread", lambda force: None)
    release_control(force=True)
    library.set_num_threads(count)
    release_control(force=True)


class _CountedLimit:
    """A reference-counted limit of one thread on some libraries.

    The first caller to enter saves the libraries' limits, and the last caller to leave restores them.
    """

    def __init__(self) -> None:
        self.callers = 0
        self._large_jobs = 0
        self._original_limits: list[tuple[Any, int]] = []

    def enter(self, libraries: list[Any]) -> None:
        """Count one more caller, and impose the limit if it is the first."""
        if not self.callers:
            self._original_limits = [(library, library.num_threads) for library in libraries]
            self._set_threads(1)
        self.callers += 1

    def leave(self, callers: int = 1) -> None:
        """Count so many callers fewer, and restore the original limits if none is left."""
        self.callers -= callers
        if not self.callers:
            for library, original_limit in self._original_limits:
                _set_limit(library, original_limit)
            self._original_limits = []
            self._large_jobs = 0

    def begin_large_job(self, thread_count: int) -> None:
        """Raise the limit to `thread_count` while a large job runs."""
        self._large_jobs += 1
        self._set_threads(thread_count)

    def end_large_job(self) -> None:
        """Go back to one thread, unless another large job is still running."""
        self._large_jobs -= 1
        if not self._large_jobs:
            self._set_threads(1)

    def _set_threads(self, count: int) -> None:
        """Give each library `count` threads, but never more than the user had allowed it."""
        for library, original_limit in self._original_limits:
            _set_limit(library, min(count, original_limit))


class _ThreadLocalLimit(_CountedLimit, threading.local):
    """A `_CountedLimit` that has separate state in each thread."""


class _SingleBlasThread:
    """A context manager inside which BLAS has one thread. Callers may nest it, and may overlap in different threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process_limit = _CountedLimit()
        self._thread_limit = _ThreadLocalLimit()

    def __enter__(self) -> None:
        with self._lock:
            libraries = _libraries()
            self._process_limit.enter(libraries.process_wide)
            self._thread_limit.enter(libraries.per_thread)

    def __exit__(self, *exception_info: object) -> None:
        with self._lock:
            self._thread_limit.leave()
            self._process_limit.leave()

    @contextmanager
    def unless_large(self, flops: float) -> Iterator[None]:
        """Run a job of `flops` operations with one BLAS thread if it is small, and with the idle cores if it is large.

        BLAS never gets more threads than the user allows.
        """
        with self:
            thread_count = idle_cores() if flops > _MIN_FLOPS_FOR_BLAS_THREADS else 1
            if thread_count <= 1:
                yield
                return
            with self._lock:
                self._process_limit.begin_large_job(thread_count)
                self._thread_limit.begin_large_job(thread_count)
            try:
                yield
            finally:
                with self._lock:
                    self._thread_limit.end_large_job()
                    self._process_limit.end_large_job()

    def reset_after_fork(self) -> None:
        """Drop the lock and the callers of other threads, because a forked child has only the thread that forked."""
        self._lock = threading.Lock()
        callers_in_other_threads = self._process_limit.callers - self._thread_limit.callers
        self._process_limit.leave(callers_in_other_threads)


def run_in_parallel(run_job: Callable[[int], Result], flops: Array) -> list[Result]:
    """Return `[run_job(0), run_job(1), ...]`, computed in parallel threads. Job k costs about `flops[k]` operations.

    Each thread takes the most expensive job that is left (longest-processing-time scheduling). A job that outweighs all
    the others runs first and alone, so that BLAS can use the cores for it.
    """
    by_cost = np.argsort(-flops).tolist()
    thread_count = cores_for_threads() if flops.sum() > _MIN_FLOPS_FOR_PARALLEL_JOBS else 1
    results: dict[int, Result] = {}
    queue = deque(by_cost)
    largest = by_cost[0]
    if flops[largest] > _DOMINANT_JOB_FRACTION * flops.sum():
        with single_blas_thread.unless_large(flops[largest]):
            results[largest] = run_job(queue.popleft())
    thread_count = min(thread_count, max(len(queue), 1))

    def run_queued_jobs() -> None:
        """Run jobs until none is left. A failure empties the queue, so that the other threads stop too."""
        with np.errstate(all="ignore"), single_blas_thread:
            try:
                while (job := _pop_job(queue)) is not None:
                    results[job] = run_job(job)
            except BaseException:
                queue.clear()
                raise

    # The calling thread works too, so the pool has one thread fewer.
    with single_blas_thread, ThreadPoolExecutor(max(thread_count - 1, 1)) as pool:
        workers = [pool.submit(run_queued_jobs) for _ in range(thread_count - 1)]
        run_queued_jobs()
        for worker in workers:
            worker.result()
    return [results[job] for job in range(len(flops))]


def _pop_job(queue: deque[int]) -> int | None:
    """Take the next job in one atomic operation, or return None if the queue is empty."""
    try:
        return queue.popleft()
    except IndexError:
        return None


single_blas_thread = _SingleBlasThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_blas_thread.reset_after_fork)
