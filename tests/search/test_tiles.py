"""Tiles: split where nothing else explains a residual, and in time steps."""

import runpy

import numpy as np
import pytest
from support.problems import SQUARE, ZERO, manufactured, manufactured_in_time, stated, time_dependent

import kapi_sym as ks
from kapi_sym.kernels import tiling
from kapi_sym.kernels.graded import Graded
from kapi_sym.search import refinement_loop, steady


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "_TILE_SIZES", (2.5,))


def test_tiles_are_split_along_a_feature_that_nothing_finds(monkeypatch, least_squares):
    monkeypatch.setattr(refinement_loop, "refine_locally", lambda *_: None)
    found = steady.initial_distribution
    monkeypatch.setattr(
        steady, "initial_distribution", lambda *given, **_: found(*given)._replace(graded=given[-1].finer(3))
    )
    solution = ks.solve(manufactured("exp(-(x + y - 0.3)^2/0.02^2) + x", domain=SQUARE), tol=1e-3)
    assert solution.converged and solution.true_error() < 1e-3 and "split0.level" in solution.hyperparameters
    assert (
        Graded.for_smooth_solution(solution.problem.geometry, 1e-3)
        .with_values(solution.hyperparameters)
        .splits[0]
        .level
        == 1
    )


@pytest.mark.parametrize(
    ("exact", "operator", "more"),
    [
        ("sin(5*x - t)*cos(4*y)", "diff(U, t) + U*diff(U, x) - laplacian(U)/10", {}),
        ("exp(I*(4*x + 3*y - 5*t))", "I*diff(U, t) + laplacian(U)/10", {"region": "disk((0.5, 0.5), 0.5)"}),
        ("sin(2*pi*x - t)*cos(4*y)", "diff(U, t) - laplacian(U)", {"periodic": "x"}),
    ],
)
def test_a_time_integration_on_tiles_is_right_and_is_stored_whole(
    exact, operator, more, small_tiles, least_squares, tmp_path
):
    problem = manufactured_in_time(exact, operator, 0.3, SQUARE, solver={"tol": 1e-3}, **more)
    solution, points = ks.solve(problem), np.random.default_rng(0).uniform([0.2, 0.2, 0], [0.8, 0.8, 0.3], (50, 3))
    assert solution.converged and len(solution.ansatz.epochs[0].basis.boxes) > 1
    assert solution(points) == pytest.approx(solution.evaluate("ue", points), abs=1e-3)
    solution.save(tmp_path / "s.npz")
    assert np.array_equal(ks.load_solution(tmp_path / "s.npz")(points), solution(points))


@pytest.mark.parametrize("solver", ["least squares", "separable"])
def test_what_the_start_implies_is_found_on_tiles_and_on_a_box(small_tiles, solver, request):
    if solver == "least squares":
        request.getfixturevalue("least_squares")
    conditions = {"t = 0": "u = sin(pi*x)*sin(pi*y)", "boundary": ["u = 0", "v = 0"]}
    equations = ["u_t + u = v - v^3 + (u/(2*pi^2))^3", "laplacian(v) = -u"]
    solution = ks.solve(time_dependent(equations, 0.5, conditions, SQUARE, unknowns="uv"), tol=1e-3)
    assert solution.solver == solver
    height = np.exp(0.5 * (0.5 / np.pi**2 - 1))
    assert solution.converged and solution(0.5, 0.5, 0.5) == pytest.approx([height, height / 2 / np.pi**2], rel=1e-3)


@pytest.mark.slow
def test_a_quenched_square_changes_its_tiles_and_an_export_follows(least_squares, tmp_path):
    problem = time_dependent("u_t = laplacian(u)", 0.1, {"t = 0": "u = 1", **ZERO}, SQUARE, solver={"tol": 1e-3})
    solution, k = ks.solve(problem), np.pi * np.arange(1, 999, 2)
    points = 10.0 ** np.random.default_rng(0).uniform([-3, -3, np.log10(1.5e-4)], [0, 0, -1], (200, 3))
    x, y = ((4 / k * np.sin(k * points[:, [axis]]) * np.exp(-(k**2) * points[:, 2:])).sum(axis=1) for axis in (0, 1))
    assert solution.converged and solution(points) == pytest.approx(x * y, abs=1e-3)
    solution.save(tmp_path / "s.npz")
    ks.export(problem, tmp_path / "rows.py", "numpy")
    stored = np.load(tmp_path / "s.npz")
    assert len(set(stored["patches"])) > 1 and stored["format_version"] == 3
    assert np.array_equal(ks.load_solution(tmp_path / "s.npz")(points), solution(points))
    exported = runpy.run_path(str(tmp_path / "rows.py"))["evaluate_stored"](points, stored)
    assert exported == pytest.approx(solution(points), abs=1e-6)


def test_small_rectangular_sources(least_squares):
    """Against the double sine series."""
    chips = [(0.77, 0.83, 0.18, 0.22), (0.67, 0.73, 0.73, 0.77)]
    inside = " | ".join(f"(({a} < x < {b}) & ({c} < y < {d}))" for a, b, c, d in chips)
    solution = ks.solve(stated(f"-laplacian(u) = Piecewise((1, {inside}), (0, True))", SQUARE))
    k = np.pi * np.arange(1, 1500)
    terms = sum(np.outer(np.cos(k * a) - np.cos(k * b), np.cos(k * c) - np.cos(k * d)) for a, b, c, d in chips)
    wanted = 4 * (np.sin(0.7 * k) / k) @ (terms / np.add.outer(k**2, k**2)) @ (np.sin(0.75 * k) / k)
    assert solution(0.7, 0.75) == pytest.approx(wanted, rel=1e-4)
    assert solution.kernels < 8000
