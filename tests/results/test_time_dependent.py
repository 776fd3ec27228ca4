"""A time-dependent solution stored, exported and filmed."""

import runpy

import numpy as np
import pytest
from PIL import Image
from support.problems import ROOT, SQUARE, ZERO, misses, stated, time_dependent

import kapi_sym as ks

FIXTURES = ROOT / "tests" / "fixtures"
PROBLEMS = {
    "an ODE": time_dependent(["u_t = v", "v_t = -u"], 9, {"t = 0": ["u = 0", "v = 1"]}, {}, unknowns="uv"),
    "a ring": time_dependent(
        "I*u_t + u_xx/50", 0.3, {"t = 0": "u = exp(3*cos(2*pi*x))"}, periodic="x", solver={"tol": 1e-3}
    ),
    "materials, backwards": time_dependent(
        "u_t + diff(Piecewise((1, x < 0.5), (4, True))*u_x, x)",
        0.1,
        {"t = 0.1": "u = sin(pi*x)^3", **ZERO},
        solver={"tol": 1e-3},
    ),
    "a plate": time_dependent(
        "u_t = laplacian(u)", 0.02, {"t = 0": "u = sin(pi*x)*sin(pi*y)", **ZERO}, SQUARE, solver={"tol": 1e-2}
    ),
}


def scattered(problem):
    low, high = problem.geometry.box.T
    return np.vstack([low, high, np.random.default_rng(0).uniform(low, high, (40, len(low)))])


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_stored_trajectory_opens_whole_and_an_export_reads_it(name, tmp_path):
    problem, path = PROBLEMS[name], tmp_path / "trajectory.npz"
    solution, points = ks.solve(problem), scattered(problem)
    solution.save(path)
    opened = ks.load_solution(path)
    assert np.load(path)["format_version"] == 2 and opened.summary() == solution.summary()
    assert (opened.evaluate("u_t", points) == solution.evaluate("u_t", points)).all()
    ks.export(problem, tmp_path / "rows.py", "numpy")
    exported = runpy.run_path(str(tmp_path / "rows.py"))["evaluate_march"](points, np.load(path))
    assert exported == pytest.approx(solution(points).reshape(exported.shape), abs=1e-7)


@pytest.mark.parametrize(("equation", "reached"), [("u_t = u^2", True), ("u_tt = -u", False)])
def test_a_time_integration_that_stopped_is_stored_as_far_as_it_got(equation, reached, tmp_path):
    misses(time_dependent(equation, 2, {"t = 0": "u = 1"}, {}), tol=1e-3).save(tmp_path / "stopped.npz")
    opened = ks.load_solution(tmp_path / "stopped.npz")
    assert not opened.converged and list(np.isfinite(opened([0.5, 1.5]))) == [reached, False]


@pytest.mark.parametrize("name", ["times", "steps", "counts", "centers", "coefficients", "periods", "boxes"])
def test_a_trajectory_whose_arrays_do_not_fit_is_refused(name, tmp_path):
    arrays = dict(np.load(FIXTURES / "version2_march.npz"))
    np.savez(tmp_path / "damaged.npz", **{**arrays, name: arrays[name][:-1]})
    with pytest.raises(ks.StorageError, match="damaged"):
        ks.load_solution(tmp_path / "damaged.npz")


@pytest.mark.parametrize("name", ["version1_slabs.npz", "version2_march.npz"])
def test_the_trajectories_of_every_version_open(name):
    x, t = np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 3, 11))
    assert ks.load_solution(FIXTURES / name)(x, t) == pytest.approx(np.sin(np.pi * x) * np.cos(np.pi * t), abs=1e-3)


@pytest.mark.parametrize("name", ["materials, backwards", pytest.param("a plate", marks=pytest.mark.slow)])
def test_a_film_moves(name, tmp_path):
    ks.solve(PROBLEMS[name]).plot(path=tmp_path / "film.gif")
    with Image.open(tmp_path / "film.gif") as film:
        first = np.array(film.convert("L"))
        film.seek(film.n_frames - 1)
        assert film.n_frames > 40 and (np.array(film.convert("L")) != first).mean() > 0.003


def test_a_film_needs_space_and_time(tmp_path):
    with pytest.raises(ks.KapiError, match="space and time"):
        ks.solve(stated("u_xx = 1")).plot(path=tmp_path / "film.gif")
    assert not list(tmp_path.iterdir())
