"""A batch of trials whose workers fail."""

from concurrent.futures import Executor, Future, ThreadPoolExecutor

import pytest
from support.problems import stated

import kapi_sym as ks


class BrokenExecutor(Executor):
    def submit(self, *_):
        future = Future()
        future.set_exception(OSError("the worker died"))
        return future


def test_a_failed_worker_is_reported_and_its_trial_is_still_run():
    settings = {"distribution": "mixture", "batch": 2, "max_trials": 2, "tol": 1e-3}
    with pytest.warns(RuntimeWarning, match="OSError: the worker died"):
        solution = ks.solve(stated("u_xx = 1"), executor=BrokenExecutor(), **settings)
    trials = [entry for entry in solution.history if entry["step"] == "search"]
    assert len(trials) == 2 and all(entry["kernels"] for entry in trials)


def test_the_search_goes_on_when_a_broken_pool_refuses_further_trials():
    def die():
        raise OSError

    settings = {"batch": 2, "max_trials": 5, "shrink": True}
    with ThreadPoolExecutor(1, initializer=die) as pool, pytest.warns(RuntimeWarning, match="BrokenThreadPool"):
        solution = ks.solve(stated("u_xx = 1"), executor=pool, optimizer="random", **settings)
    assert sum(entry["step"] == "search" for entry in solution.history) == 5
