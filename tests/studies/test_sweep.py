import csv
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import closed_forms
from support.problems import ROOT, bundled, python, solves, stated

import kapi_sym as ks
from kapi_sym.studies import workers
from kapi_sym.studies.workers import run_as_completed

LAYER = bundled("single_layer")


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


def summary(folder):
    with open(folder / "summary.csv") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.slow
def test_a_sweep_killed_halfway_and_resumed_equals_an_unbroken_one(tmp_path):
    def command(folder):
        values = ",".join(f"{nu:.3g}" for nu in np.geomspace(1e-8, 1e-2, 40))
        return [
            "-m",
            "kapi_sym",
            "sweep",
            str(ROOT / "problems/twin_layers.toml"),
            "--over",
            f"nu={values}",
            "--jobs",
            "2",
            "-o",
            str(folder),
        ]

    broken, whole = tmp_path / "broken", tmp_path / "whole"
    process = subprocess.Popen([sys.executable, *command(broken)], start_new_session=True, stderr=subprocess.DEVNULL)
    while process.poll() is None and len(list(broken.glob("*.npz"))) < 5:
        time.sleep(0.005)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    kept = {path: path.stat().st_mtime_ns for path in broken.glob("*.npz")}
    assert 5 <= len(kept) < 40
    assert [python(*command(folder)).returncode for folder in (broken, whole)] == [0, 0]
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())
    assert summary(broken) == summary(whole)
    for row in summary(whole):
        assert np.array_equal(
            np.load(broken / row["file"])["coefficients"], np.load(whole / row["file"])["coefficients"]
        )


def test_a_worker_that_dies_costs_only_its_own_task():
    tasks = dict(
        enumerate(["1", "__import__('os')._exit(3)", "1/0", "__import__('os').environ['OMP_NUM_THREADS']", "5"])
    )
    results = dict(run_as_completed(eval, tasks, None, os.cpu_count()))
    assert [results[k] for k in (0, 3, 4)] == [1, "1", 5]
    assert isinstance(results[1], Exception) and isinstance(results[2], ZeroDivisionError)


def test_a_failed_point_loses_no_other(tmp_path, threads):
    problem = stated("u_xx = sqrt(a)", {"x": (0, "L")}, parameters={"a": 1, "L": 1})
    with pytest.warns(ks.ConvergenceWarning, match="3 of 4"):
        result = ks.sweep(problem, {"a": [4, -1], "L": [1, -1]}, tmp_path, executor=threads)
    assert result[0](0.5) == pytest.approx(-0.25)
    assert [row["status"] for row in summary(tmp_path)] == ["converged", "failed", "failed", "failed"]


def test_a_folder_of_another_problem_is_left_alone(tmp_path, threads):
    ks.sweep(LAYER, {"nu": [0.1]}, tmp_path, executor=threads)
    with pytest.raises(ks.StorageError, match="another problem"):
        ks.sweep(bundled("twin_layers"), {"nu": [0.1]}, tmp_path, executor=threads)


def test_a_new_value_starts_from_a_prediction(threads):
    result = ks.sweep(LAYER, {"nu": [1e-3, 1e-5, 1e-7]}, executor=threads)
    derived = ks.solve(LAYER, parameters={"nu": 1e-6}).hyperparameters
    assert result.predict({"nu": 1e-6}) == pytest.approx(derived, rel=0.05)
    assert len(solves(LAYER, parameters={"nu": 1e-6}, guess=result).history) == 2


def local_cluster(**more):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        **more,
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_dask_threads_share_their_workers_memory_and_a_cluster_with_no_workers_is_told(monkeypatch):
    monkeypatch.setattr(workers, "_NEXT_WORKER_SECONDS", 1)
    with local_cluster(memory_limit="2000 MiB") as local, workers.connect_to_dask(local.scheduler_address) as remote:
        assert remote.submit(workers.dask_thread_megabytes).result() == pytest.approx(700)
        local.scale(0)
        with pytest.raises(ks.KapiError, match="no workers"):
            dict(run_as_completed(time.sleep, {0: 3, 1: 3, 2: 3}, remote, 1))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_on_dask_a_killer_costs_only_itself_and_a_lost_cluster_is_told(tmp_path):
    killer = f"__import__('tempfile').mkstemp(dir={str(tmp_path)!r}) and __import__('os')._exit(3)"
    tasks = dict(enumerate(["__import__('time').sleep(1) or 1", killer, "1/0"]))
    with local_cluster() as local, workers.connect_to_dask(local.scheduler_address) as remote:
        results = dict(run_as_completed(eval, tasks, remote, 1))
        assert results[0] == 1 and isinstance(results[1], Exception) and "division by zero" in str(results[2])
        assert len(list(tmp_path.iterdir())) == 2  # once beside the others, and once alone
        threading.Timer(0.5, local.close).start()
        with pytest.raises(ks.KapiError, match="went away"):
            dict(run_as_completed(time.sleep, {0: 3, 1: 3, 2: 3}, remote, 1))


def test_workers_end_when_their_sweep_is_killed(tmp_path):
    task = (
        f"open({str(tmp_path / 'pid')!r}, 'w').write(str(__import__('os').getpid())) and __import__('time').sleep(60)"
    )
    script = (
        f"from kapi_sym.studies.workers import run_as_completed; list(run_as_completed(eval, {{0: {task!r}}}, None, 1))"
    )
    parent = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    while parent.poll() is None and not ((tmp_path / "pid").exists() and (tmp_path / "pid").read_text()):
        time.sleep(0.05)
    parent.kill()
    assert parent.communicate(timeout=20)[0] == b""  # the pipe closes only when the worker that shares it has gone


def test_workers_are_no_more_than_the_points_and_share_the_memory(monkeypatch):
    calls = []

    def in_turn(work, tasks, executor, jobs):
        calls.append((len(tasks), jobs, getattr(work, "keywords", {}).get("megabytes")))
        return ((k, work(task)) for k, task in tasks.items())

    monkeypatch.setattr("kapi_sym.studies.sweep.run_as_completed", in_turn)
    # At this tol, the thin layer needs more than half of the memory, so it is solved again alone.
    assert ks.sweep(LAYER, {"nu": [0.1, 1e-8]}, tol=1e-12, jobs=16, max_memory_mb=4).converged
    assert calls == [(2, 2, 2), (1, 1, None)]


def test_a_remote_failure_keeps_its_cause(monkeypatch, threads):
    monkeypatch.setattr("kapi_sym.studies.sweep.solve_within_budget", lambda *_, **__: __import__("absent_module"))
    with pytest.warns(ks.ConvergenceWarning, match="No module named 'absent_module'"):
        ks.sweep(LAYER, {"nu": [0.1]}, executor=threads)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_a_sweep_runs_on_a_dask_cluster(tmp_path):
    with local_cluster() as cluster:
        result = ks.sweep(LAYER, {"nu": [0.1, 0.01]}, tmp_path, scheduler=cluster.scheduler_address)
    assert [solution(0.99) for solution in result] == pytest.approx(
        [closed_forms.single_layer(0.99, nu) for nu in (0.1, 0.01)]
    )
    assert len(summary(tmp_path)) == 2
