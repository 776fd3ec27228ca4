import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

from kapi_sym.linalg import threads
from kapi_sym.linalg.threads import run_in_parallel, single_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set without holding on to them, as a process has them from its start."""
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    found = [library.num_threads for library in libraries]
    for library in libraries:
        threads._set_limit(library, 2)
    yield
    for library, count in zip(libraries, found, strict=True):
        threads._set_limit(library, count)


def test_solves_that_overlap_in_two_threads_give_the_blas_threads_back(two_blas_threads):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(single_blas_thread.__enter__).result()
        second.submit(single_blas_thread.__enter__).result()
        first.submit(single_blas_thread.__exit__).result()
        assert second.submit(blas_threads).result() == {1}
        second.submit(single_blas_thread.__exit__).result()
        assert blas_threads() == {2}


def test_a_large_job_has_the_idle_cores_within_the_users_limit(monkeypatch):
    monkeypatch.setattr(threads, "idle_cores", lambda: 8)
    with threadpoolctl.threadpool_limits(2):
        with single_blas_thread:
            with single_blas_thread.unless_large(1e12):
                assert blas_threads() == {2}
            assert blas_threads() == {1}
        assert blas_threads() == {2}


class LimitedPerThread(threading.local):
    """A library that behaves as MKL does."""

    num_threads = 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_limit_for_each_thread_reaches_the_helpers(monkeypatch):
    library, both_working = LimitedPerThread(), threading.Barrier(2, timeout=30)
    assert threads._has_limit_per_thread(library)
    monkeypatch.setattr(threads, "_libraries", lambda: threads._Libraries([], [library]))
    monkeypatch.setattr(threads, "cores_for_threads", lambda: 2)

    def work(job):
        both_working.wait()
        return library.num_threads

    assert run_in_parallel(work, np.array([1e9, 1e9])) == [1, 1]
    assert library.num_threads == 4
