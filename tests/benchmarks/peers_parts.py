"""Row assembly, a Bayesian step and start-up, each beside its peer."""

import os
import runpy
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import PROBLEMS, fastest, row, seconds, timed, versus

import kapi_sym as ks
from kapi_sym.compiler.assembly import assembler
from kapi_sym.search.optimizers import BayesianSearch


def rows():
    random = np.random.default_rng(0)
    points, centers, widths = random.random((4000, 2)), random.random((2000, 2)), random.uniform(0.02, 0.2, (2000, 2))

    def vectorised():
        sx, sy = (((points[:, [k]] - centers[:, k]) / widths[:, k]) ** 2 for k in (0, 1))
        return ((sx - 1) / widths[:, 0] ** 2 + (sy - 1) / widths[:, 1] ** 2) * np.exp(-0.5 * (sx + sy))

    compiled, weights, out = assembler(((2, 0), (0, 2))), np.ones((2, 4000)), np.empty((4000, 2000), order="F")
    with tempfile.TemporaryDirectory() as folder:
        ks.export(ks.load(PROBLEMS / "sharp_source.toml"), Path(folder, "rows.py"), "numba")
        interior = runpy.run_path(str(Path(folder, "rows.py")))["interior"]
    reference = vectorised()
    for matrix in (compiled.rows(points, centers, widths, weights, out), interior(points, centers, widths)[0]):
        assert np.abs(matrix - reference).max() < 1e-13 * np.abs(reference).max()
    works = [
        lambda: compiled.rows(points, centers, widths, weights, out),
        lambda: out.fill(1.0),
        lambda: interior(points, centers, widths),
    ]
    (ours, filling, exported), (numpy,) = fastest(works, 60), fastest([vectorised], 8)
    versus("4000x2000 Laplacian rows, reused buffer", ours, "vectorised NumPy", numpy, 15)
    versus("The same", ours, "filling the memory", filling, 1 / 3)
    versus("The same, exported Numba, allocating", exported, "vectorised NumPy", numpy, 8)


def hartmann(x):
    """Hartmann's function of three variables; its least value is -3.8628."""
    rates = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    middles = 1e-4 * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]])
    return float(-np.array([1, 1.2, 3, 3.2]) @ np.exp(-(rates * (np.array(x) - middles) ** 2).sum(axis=1)))


def bayesian_steps():
    from skopt import Optimizer

    def search(optimizer, point):
        losses = []
        for _ in range(100):
            asked = optimizer.ask()
            losses.append(hartmann(point(asked)))
            optimizer.tell(asked, losses[-1])
        return min(losses)

    space, ours, theirs = [ks.Hyperparameter(name, 0, 1) for name in "abc"], [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in range(3):
            ours.append(
                timed(lambda seed=seed: search(BayesianSearch(space, seed), lambda asked: list(asked.values())))
            )
            theirs.append(timed(lambda seed=seed: search(Optimizer([(0.0, 1.0)] * 3, random_state=seed), list)))
    (our_time, our_best), (their_time, their_best) = np.mean(ours, axis=0), np.mean(theirs, axis=0)
    versus(
        f"A Bayesian step (mean optimum {our_best:.4f})",
        our_time / 100,
        f"scikit-optimize's defaults ({their_best:.4f})",
        their_time / 100,
        5,
    )


def start_up():
    def process(*arguments, **environment):
        return lambda: subprocess.run(
            [sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment
        )

    solve = ("-m", "kapi_sym", "solve", str(PROBLEMS / "single_layer.toml"))
    ours, imports, usage = fastest(
        [process(*solve), process("-c", "import sympy, numba, scipy.linalg"), process("-m", "kapi_sym", "--help")], 6
    )
    versus(
        "`kapi-sym solve`, whole process, cache warm", ours, "importing sympy, numba, scipy.linalg", imports, 1 / 1.5
    )
    with tempfile.TemporaryDirectory() as folder:
        cold = timed(process(*solve, KAPI_SYM_CACHE=folder, TMPDIR=folder))[0]
    row("Compiling, once per set of derivatives", seconds(cold - ours), "", "", "")
    row("`kapi-sym --help`", seconds(usage), "", "", "")
