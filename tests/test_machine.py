"""Cores and memory under the limits of control groups, and beside other work."""

import os

import pytest

from kapi_sym import machine

MB = 2**20


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    """Lays out a machine of 64 cores from the text of /proc/self/cgroup and the files of its groups."""

    def lay_out(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        monkeypatch.setattr(machine, "_CONTROL_GROUPS", tmp_path)
        monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    return lay_out


@pytest.mark.parametrize(
    ("membership", "files", "wanted"),
    [
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 64),
        ("0::/job/step\n", {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/job\n", {"other/cpu.max": "300000 100000"}, 64),
        ("3:cpu,cpuacct:/docker/a\n", {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
        ("3:cpu,cpuacct:/job\n", {"cpu/job/cpu.cfs_quota_us": 400000, "cpu/job/cpu.cfs_period_us": 100000}, 4),
        ("3:cpu,cpuacct:/\n", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_a_quota_limits_the_cores(membership, files, wanted, control_groups):
    control_groups(membership, files)
    assert machine.usable_cores() == wanted


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step\n",
            {
                "job/memory.max": 100 * MB,
                "job/memory.current": 90 * MB,
                "job/memory.stat": f"anon 5\ninactive_file {20 * MB}\n",
                "job/step/memory.max": "max\n",
            },
        ),
        (
            "5:memory:/job\n3:cpu:/\n",
            {"memory/job/memory.limit_in_bytes": 100 * MB, "memory/job/memory.usage_in_bytes": 70 * MB},
        ),
    ],
)
def test_free_memory_is_a_groups_limit_less_what_all_its_processes_use(membership, files, control_groups):
    control_groups(membership, files)
    assert machine.available_memory() == 30 * MB


def test_a_limit_on_threads_is_no_limit_on_processes(control_groups, monkeypatch):
    control_groups("0::/\n", {})
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert (machine.cores_for_threads(), machine.usable_cores()) == (1, 64)


def test_cores_that_others_use_are_not_idle(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_LOAD", tmp_path / "loadavg")
    for running, wanted in ((1, machine.cores_for_threads()), (os.cpu_count() + 5, 1)):
        (tmp_path / "loadavg").write_text(f"0.1 0.1 0.1 {running}/200 999\n")
        assert machine.idle_cores() == wanted
