"""Running independent jobs on an executor, so that a job that fails or kills its worker costs no other."""

import math
import os
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    InvalidStateError,
    wait,
)
from contextlib import contextmanager, suppress
from typing import Any

from kapi_sym.budget import MEMORY_FRACTION, free_megabytes
from kapi_sym.errors import KapiError, import_extra, shorten
from kapi_sym.machine import cores, usable_cores

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_WATCH_SECONDS = 0.5  # between looks at whether a parent, or a cluster, is still there
_FIRST_WORKER_SECONDS = 600  # that a cluster gets to start a worker, which may wait in a batch queue
_NEXT_WORKER_SECONDS = 30  # that it gets to replace its last one


class ClusterLost(KapiError):
    """The scheduler no longer answers, or has no workers."""


class KilledWorker(Exception):
    """A task's worker died. Dask raises an error of the same name, but by default only at the fourth death."""


def _at_most_once(token: str, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Run on a Dask worker. When a worker dies Dask starts its tasks again, and one of them may kill the next."""
    import distributed

    client, key = distributed.get_client(), ["kapi_sym", token]
    if client.get_metadata(key, default=False):
        raise KilledWorker("it died while solving this point")
    client.set_metadata(key, True)
    return work(*arguments, **keywords)


def dask_megabytes() -> float:
    """The memory for each thread of the Dask worker that runs this code. Elsewhere there is no such limit."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return math.inf
    try:
        worker = distributed.get_worker()
    except ValueError:
        return math.inf
    limit = worker.memory_manager.memory_limit
    megabytes = MEMORY_FRACTION * limit / 2**20 if limit else free_megabytes()
    return float(megabytes / worker.state.nthreads)


class _Cluster(Executor):
    """A Dask client as an executor whose futures end when the scheduler goes, as Dask's own do not."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address
        self._patience, self._last_seen = _FIRST_WORKER_SECONDS, time.monotonic()

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        self.require_running()
        future: Future[Any] = Future()

        def hand_over(remote: Any) -> None:
            try:
                result = remote.result()
            except (Exception, CancelledError) as failure:
                with suppress(InvalidStateError):
                    future.set_exception(failure)
            else:
                with suppress(InvalidStateError):
                    future.set_result(result)

        remote = self.client.submit(_at_most_once, uuid.uuid4().hex, work, *arguments, pure=False, **keywords)
        remote.add_done_callback(hand_over)
        future.add_done_callback(lambda _, kept=remote: None)  # type: ignore[misc]  # Dask drops what nobody holds
        return future

    def require_running(self) -> None:
        if self.client.status != "running":
            raise self._lost("went away", "start it again")

    def require_workers(self) -> None:
        self.require_running()
        try:
            has_workers = bool(self.client.nthreads())
        except (OSError, CancelledError, RuntimeError):  # the connection is closing
            has_workers = False
        if has_workers:
            self._patience, self._last_seen = _NEXT_WORKER_SECONDS, time.monotonic()
        elif time.monotonic() - self._last_seen > self._patience:
            raise self._lost(f"has had no workers for {self._patience:g} s", "start some")

    def _lost(self, fault: str, mend: str) -> ClusterLost:
        return ClusterLost(
            f"the Dask cluster at {shorten(self.address)} {fault}; the points that ended are kept, "
            f"so {mend} and rerun to resume"
        )


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """The executor of a Dask scheduler; None for no address."""
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as cause:
        raise KapiError(
            f"no Dask scheduler answers at {shorten(address)} ({shorten(cause)}); check the address"
        ) from None
    with client:
        executor = _Cluster(client, address)
        executor.require_workers()
        yield executor


def _die_with(parent: int) -> None:
    """A parent that is killed cannot stop its workers, so each watches for that."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _killed(future: Future[Any]) -> bool:
    """Whether its worker died, through its own fault or a neighbour's."""
    return isinstance(failure := future.exception(), BrokenExecutor) or type(failure).__name__ == "KilledWorker"


def _local(jobs: int) -> Any:
    """Processes that share the cores between them, and need no `__main__` guard in the user's script."""
    import loky

    threads = str(max(min(usable_cores() // jobs, cores()), 1))
    limits = dict.fromkeys(_THREAD_LIMITS, threads)
    return loky.ProcessPoolExecutor(jobs, timeout=10, initializer=_die_with, initargs=(os.getpid(),), env=limits)


def completed(
    work: Callable[[Any], Any], tasks: Mapping[int, Any], executor: Executor | None, jobs: int
) -> Iterator[tuple[int, Any]]:
    """Each task's key with its result or its exception, as it ends.

    When a worker dies, the tasks that were running are tried again one at a time, so only the guilty one fails. A
    pool that broke with it gives way to a local one.
    """
    waiting, suspects = deque(tasks), deque[int]()
    running: dict[Future[Any], tuple[int, bool]] = {}
    pool: Any = executor
    own = False

    def may_start() -> bool:
        if suspects or any(alone for _, alone in running.values()):
            return not running
        return bool(waiting) and (not own or len(running) < jobs)

    try:
        while waiting or suspects or running:
            if pool is None:
                pool, own = _local(jobs), True
            broken = False
            while not broken and may_start():
                queue = suspects or waiting
                try:
                    running[pool.submit(work, tasks[queue[0]])] = queue[0], queue is suspects
                    queue.popleft()
                except BrokenExecutor:
                    broken = True
            done = wait(running, _WATCH_SECONDS, FIRST_COMPLETED).done
            if isinstance(pool, _Cluster) and all(future.exception() for future in done):
                pool.require_workers()
            if broken := broken or any(isinstance(future.exception(), BrokenExecutor) for future in done):
                done = wait(running).done
            for future in done:
                key, alone = running.pop(future)
                if _killed(future) and not alone:
                    suspects.append(key)
                else:
                    yield key, future.exception() or future.result()
            if broken:
                if own:
                    pool.shutdown(wait=False)
                pool = None
    finally:
        for future in running if not own else ():
            future.cancel()
        if own and pool is not None:
            pool.shutdown(kill_workers=bool(running))
