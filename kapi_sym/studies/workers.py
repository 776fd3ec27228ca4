"""This module runs independent tasks in parallel, so that a task that fails or kills its worker harms no other task.

The tasks run on a pool of local processes (from the loky package), on a Dask cluster, or on any `concurrent.futures`
executor of the user's. When a worker dies, it is not known which of the running tasks killed it. Those tasks become
*suspects*, and are run again one at a time. Only a task that kills its worker while it runs alone is reported as
failed. Start reading at `run_as_completed`.
"""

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
from typing import Any, NamedTuple

from kapi_sym.budget import MEMORY_FRACTION, free_megabytes
from kapi_sym.errors import KapiError, import_extra, shorten
from kapi_sym.machine import cores_for_threads, usable_cores

# These environment variables limit the threads of the numerical libraries in a local worker.
_THREAD_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# This is the interval between checks that a worker's parent process, or a cluster, is still alive.
_POLL_SECONDS = 0.5
# A cluster gets this long to start its first worker, which may be waiting in a batch queue.
_FIRST_WORKER_SECONDS = 600
# A cluster that has lost all its workers gets this long to start another.
_NEXT_WORKER_SECONDS = 30
# A Dask scheduler gets this long to accept the connection.
_CONNECT_SECONDS = 10
# A local worker exits after it has been idle for this long.
_IDLE_WORKER_SECONDS = 10


class ClusterLost(KapiError):
    """The Dask scheduler no longer answers, or has no workers."""


class KilledWorker(Exception):
    """A task's worker died. Dask raises an error of the same name, but by default only at the fourth death."""


def run_as_completed(
    work: Callable[[Any], Any], tasks: Mapping[int, Any], executor: Executor | None, jobs: int
) -> Iterator[tuple[int, Any]]:
    """Call `work` on every value of `tasks`. As each call ends, yield its key with its result or its exception.

    If `executor` is None, the calls run in `jobs` local processes. Local processes also take over from an executor
    that breaks when one of its workers dies.
    """
    dispatcher = _Dispatcher(work, tasks, executor, jobs)
    try:
        while dispatcher.waiting or dispatcher.suspects or dispatcher.running:
            yield from dispatcher.submit_and_collect()
    finally:
        dispatcher.close()


class _RunningTask(NamedTuple):
    """A task that has been submitted and not yet collected."""

    key: int
    is_alone: bool  # Whether it is a suspect, which runs with no other task beside it.


class _Dispatcher:
    """The queues of tasks and the current pool of workers, for `run_as_completed`."""

    def __init__(
        self, work: Callable[[Any], Any], tasks: Mapping[int, Any], executor: Executor | None, jobs: int
    ) -> None:
        self.work = work
        self.tasks = tasks
        self.jobs = jobs
        self.waiting = deque(tasks)  # The keys of the tasks that have not been started.
        self.suspects = deque[int]()  # The keys of the tasks that were running when a worker died.
        self.running: dict[Future[Any], _RunningTask] = {}
        self.pool: Any = executor  # This is None when a new local pool is needed.
        self.pool_is_local = False  # Whether the pool was started here, and so must be shut down here.

    def submit_and_collect(self) -> Iterator[tuple[int, Any]]:
        """Start all tasks that may start, wait briefly, and yield the key and the outcome of each task that ended."""
        if self.pool is None:
            self.pool = _start_local_pool(self.jobs)
            self.pool_is_local = True
        pool_is_broken = not self._submit_tasks()
        done = wait(self.running, _POLL_SECONDS, FIRST_COMPLETED).done
        if isinstance(self.pool, _DaskExecutor) and all(future.exception() for future in done):
            self.pool.require_workers()  # No task has succeeded in this interval, so the cluster may be gone.
        pool_is_broken = pool_is_broken or any(isinstance(future.exception(), BrokenExecutor) for future in done)
        if pool_is_broken:
            done = wait(self.running).done
        for future in done:
            task = self.running.pop(future)
            if _worker_died(future) and not task.is_alone:
                self.suspects.append(task.key)
            elif future.exception():
                yield task.key, future.exception()
            else:
                yield task.key, future.result()
        if pool_is_broken:
            if self.pool_is_local:
                self.pool.shutdown(wait=False)
            self.pool = None

    def _submit_tasks(self) -> bool:
        """Submit as many tasks as may run now, suspects first. Return False if the pool turns out to be broken."""
        while self._may_start_task():
            queue = self.suspects if self.suspects else self.waiting
            try:
                future = self.pool.submit(self.work, self.tasks[queue[0]])
            except BrokenExecutor:
                return False
            self.running[future] = _RunningTask(queue.popleft(), is_alone=queue is self.suspects)
        return True

    def _may_start_task(self) -> bool:
        """Return whether a task may be submitted now. A local pool gets `jobs` at a time, and any other gets all."""
        if self.suspects or any(task.is_alone for task in self.running.values()):
            return not self.running
        if not self.waiting:
            return False
        return not self.pool_is_local or len(self.running) < self.jobs

    def close(self) -> None:
        """Shut down a local pool, and kill its workers if they are busy. On any other pool, cancel the futures.

        Tasks that a Dask cluster has already been given go on until its client disconnects.
        """
        if not self.pool_is_local:
            for future in self.running:
                future.cancel()
        elif self.pool is not None:
            self.pool.shutdown(kill_workers=bool(self.running))


def _worker_died(future: Future[Any]) -> bool:
    """Return whether a finished task failed because a worker died, through the fault of this task or of another."""
    failure = future.exception()
    # The name matches both Dask's exception and the one in this module, without an import of Dask.
    return isinstance(failure, BrokenExecutor) or type(failure).__name__ == "KilledWorker"


def _start_local_pool(jobs: int) -> Any:
    """Return a pool of `jobs` processes that divide the cores between them.

    Unlike the standard library's pool, loky's needs no `__main__` guard in the user's script.
    """
    import loky

    threads = max(min(usable_cores() // jobs, cores_for_threads()), 1)
    environment = dict.fromkeys(_THREAD_LIMIT_VARIABLES, str(threads))
    return loky.ProcessPoolExecutor(
        jobs, timeout=_IDLE_WORKER_SECONDS, initializer=_exit_with_parent, initargs=(os.getpid(),), env=environment
    )


def _exit_with_parent(parent_pid: int) -> None:
    """Start a thread that ends this worker when its parent is gone. A parent that is killed cannot stop its workers."""

    def watch() -> None:
        while os.getppid() == parent_pid:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def connect_to_dask(address: str | None) -> Iterator[Executor | None]:
    """Yield an executor for the Dask scheduler at `address`, and disconnect on exit. Yield None for no address."""
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as cause:
        raise KapiError(
            f"no Dask scheduler answers at {shorten(address)} ({shorten(cause)}); check the address"
        ) from None
    with client:
        executor = _DaskExecutor(client, address)
        executor.require_workers()
        yield executor


class _DaskExecutor(Executor):
    """An adapter from a Dask client to a standard executor.

    Its futures end with an error when the scheduler goes away. Those of Dask's executor would wait for ever.
    """

    def __init__(self, client: Any, address: str) -> None:
        self.client = client
        self.address = address
        self._allowed_wait = _FIRST_WORKER_SECONDS  # The cluster may be without workers for this many seconds.
        self._worker_last_seen = time.monotonic()

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        """Submit a call to the cluster, and return a standard future that gets the outcome of Dask's future."""
        self.require_running()
        future: Future[Any] = Future()

        def copy_outcome(dask_future: Any) -> None:
            # `InvalidStateError` means that the standard future has been cancelled in the meantime.
            try:
                result = dask_future.result()
            except (Exception, CancelledError) as failure:
                with suppress(InvalidStateError):
                    future.set_exception(failure)
            else:
                with suppress(InvalidStateError):
                    future.set_result(result)

        dask_future = self.client.submit(_call_at_most_once, uuid.uuid4().hex, work, *arguments, pure=False, **keywords)
        dask_future.add_done_callback(copy_outcome)
        # Dask drops a task when nothing refers to its future. This callback only holds such a reference.
        future.add_done_callback(lambda _, reference=dask_future: None)  # type: ignore[misc]
        return future

    def require_running(self) -> None:
        """Raise `ClusterLost` if the connection to the scheduler has ended."""
        if self.client.status != "running":
            raise self._lost_error("went away", "start it again")

    def require_workers(self) -> None:
        """Raise `ClusterLost` if the scheduler has gone, or if it has been without workers for too long."""
        self.require_running()
        try:
            has_workers = bool(self.client.nthreads())
        except (OSError, CancelledError, RuntimeError):  # The connection is closing.
            has_workers = False
        if has_workers:
            self._allowed_wait = _NEXT_WORKER_SECONDS
            self._worker_last_seen = time.monotonic()
        elif time.monotonic() - self._worker_last_seen > self._allowed_wait:
            raise self._lost_error(f"has had no workers for {self._allowed_wait:g} s", "start some")

    def _lost_error(self, what_happened: str, remedy: str) -> ClusterLost:
        """Return the error that tells the user what happened to the cluster and how to resume."""
        return ClusterLost(
            f"the Dask cluster at {shorten(self.address)} {what_happened}; the finished points are kept, "
            f"so {remedy} and rerun to resume"
        )


def _call_at_most_once(token: str, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call `work` on a Dask worker, or raise `KilledWorker` if the task with this unique `token` was started before.

    When a worker dies, Dask starts its tasks again elsewhere, and one of them may then kill the next worker too.
    """
    import distributed

    client = distributed.get_client()
    key = ["kapi_sym", token]
    if client.get_metadata(key, default=False):
        raise KilledWorker("it died while solving this point")
    client.set_metadata(key, True)
    return work(*arguments, **keywords)


def dask_thread_megabytes() -> float:
    """Return the memory that one thread of the current Dask worker may use. Outside a Dask worker it is infinite."""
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
