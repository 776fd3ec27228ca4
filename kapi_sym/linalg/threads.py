"""Threads. Those of BLAS stall on a busy core, so it has one unless a large job finds more cores idle."""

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
from kapi_sym.machine import cores, idle_cores

Result = TypeVar("Result")

_WORTH_THREADS = 2e8  # operations in all
_WORTH_BLAS_THREADS = 1e9  # operations in one job
_DOMINANT = 0.7  # of all the work: such a job cannot be balanced by the rest


class _Libraries(NamedTuple):
    """The BLAS libraries, by whom a limit applies to."""

    process_wide: list[Any]  # such as OpenBLAS with its own threads
    per_thread: list[Any]  # such as MKL, and OpenBLAS with OpenMP


@functools.cache
def _libraries() -> _Libraries:
    libraries = _Libraries([], [])
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        (libraries.per_thread if _has_limit_per_thread(library) else libraries.process_wide).append(library)
    return libraries


def _has_limit_per_thread(library: Any) -> bool:
    """Found by trying, because it depends on the library, on its build, and on the version of threadpoolctl."""
    before, seen = library.num_threads, []
    _set_limit(library, 1)
    try:
        other = threading.Thread(target=lambda: seen.append(library.num_threads))
        other.start()
        other.join()
    finally:
        _set_limit(library, before)
    return seen != [1]


def _set_limit(library: Any, count: int) -> None:
    """From any thread. Since 3.8, threadpoolctl ignores every thread but the one that last took control of OpenBLAS."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


class _Limit:
    """One thread for some libraries while any caller is inside. The last one out restores what the first one found."""

    def __init__(self) -> None:
        self.callers = 0
        self._large_jobs = 0
        self._found: list[tuple[Any, int]] = []

    def enter(self, libraries: list[Any]) -> None:
        if not self.callers:
            self._found = [(library, library.num_threads) for library in libraries]
            self._set(1)
        self.callers += 1

    def leave(self, callers: int = 1) -> None:
        self.callers -= callers
        if not self.callers:
            for library, count in self._found:
                _set_limit(library, count)
            self._found, self._large_jobs = [], 0

    def lift(self, count: int) -> None:
        self._large_jobs += 1
        self._set(count)

    def lower(self) -> None:
        self._large_jobs -= 1
        if not self._large_jobs:
            self._set(1)

    def _set(self, count: int) -> None:
        for library, allowed in self._found:
            _set_limit(library, min(count, allowed))


class _LimitOfThread(_Limit, threading.local):
    """A separate one in each thread."""


class _OneThread:
    """A context in which BLAS has one thread. Callers may nest it, and overlap in different threads."""

    def __init__(self) -> None:
        self._lock, self._of_process, self._of_thread = threading.Lock(), _Limit(), _LimitOfThread()

    def __enter__(self) -> None:
        with self._lock:
            libraries = _libraries()
            self._of_process.enter(libraries.process_wide)
            self._of_thread.enter(libraries.per_thread)

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._of_thread.leave()
            self._of_process.leave()

    @contextmanager
    def unless_large(self, operations: float) -> Iterator[None]:
        """The idle cores for a job of so many operations, but never more threads than the user allows."""
        with self:
            count = idle_cores() if operations > _WORTH_BLAS_THREADS else 1
            if count <= 1:
                yield
                return
            with self._lock:
                self._of_process.lift(count)
                self._of_thread.lift(count)
            try:
                yield
            finally:
                with self._lock:
                    self._of_thread.lower()
                    self._of_process.lower()

    def forget_other_threads(self) -> None:
        """In a forked child, which has only the thread that forked."""
        self._lock = threading.Lock()
        self._of_process.leave(self._of_process.callers - self._of_thread.callers)


def over_cores(work: Callable[[int], Result], costs: Array) -> list[Result]:
    """Each of several jobs on a core of its own, the dearest first. One that outweighs the rest has all the cores."""
    order = np.argsort(-costs).tolist()
    count = cores() if costs.sum() > _WORTH_THREADS else 1
    results, rest = dict[int, Result](), deque(order)
    if costs[order[0]] > _DOMINANT * costs.sum():
        with one_thread.unless_large(costs[order[0]]):
            results[order[0]] = work(rest.popleft())
    count = min(count, max(len(rest), 1))

    def drain() -> None:
        with np.errstate(all="ignore"), one_thread:
            try:
                while (k := _next(rest)) is not None:
                    results[k] = work(k)
            except BaseException:
                rest.clear()
                raise

    with one_thread, ThreadPoolExecutor(max(count - 1, 1)) as pool:
        helpers = [pool.submit(drain) for _ in range(count - 1)]
        drain()
        for helper in helpers:
            helper.result()
    return [results[k] for k in range(len(costs))]


def _next(jobs: deque[int]) -> int | None:
    try:
        return jobs.popleft()
    except IndexError:
        return None


one_thread = _OneThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_thread.forget_other_threads)
