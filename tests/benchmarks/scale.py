"""Time and memory as the system grows. Each size runs in its own process, so that its peak memory is its own."""

import numpy as np
from common import PROBLEMS, header, in_own_process, row, seconds, timed
from peers_plane import waves

import kapi_sym as ks


def waves_in_1d(kernels):
    """A whole solve, with its search and its error estimate."""
    problem = ks.Problem(
        ["u_xx + k**2*u = 0"],
        {"x": (0, 1)},
        {"x = 0": ["u = 0", "u_x = k"]},
        {"k": 10},
        unknowns=["u"],
        exact="sin(k*x)",
    )
    ks.solve(problem)
    spent, solution = timed(lambda: ks.solve(problem, parameters={"k": 1.54 * kernels}))
    assert solution.converged
    return solution.kernels, spent, solution.true_error()


def waves_in_2d(k):
    ks.solve(waves(10))
    spent, solution = timed(lambda: ks.solve(waves(10), parameters={"k": k}))
    assert solution.converged
    return solution.kernels, spent, solution.true_error()


def evaluation(count):
    solution = ks.solve(ks.load(PROBLEMS / "sharp_source.toml"))
    points = np.random.default_rng(0).random((count, 2))
    return solution.kernels, timed(lambda: solution(points))[0], float("nan")


def run():
    header("Work", "Kernels", "Time", "Peak memory", "True error")
    for name, work, sizes in (
        ("Waves in 1D", waves_in_1d, (2000, 6000, 20_000)),
        ("Waves in 2D, k = {}", waves_in_2d, (20, 40, 80)),
        ("Evaluating at {:,} points", evaluation, (100_000, 1_000_000)),
    ):
        for size in sizes:
            (kernels, spent, error), megabytes = in_own_process(work, size)
            row(name.format(size), kernels, seconds(spent), f"{megabytes:.0f} MB", f"{error:.0e}".replace("nan", ""))
