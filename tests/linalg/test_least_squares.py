import numpy as np
import pytest
from support.problems import LINE, SQUARE, bundled, manufactured, stated

from kapi_sym.budget import Budget, discard_progress
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.steady.least_squares import LeastSquaresTrial
from kapi_sym.kernels.density import Axis
from kapi_sym.kernels.graded import Graded
from kapi_sym.linalg import dense, qr
from kapi_sym.search.steady import make_task


def trial(problem, graded, guess=None, tol=1e-8):
    task = make_task(Instance.of(problem), tol, Budget(10**5, 100, 2000, discard_progress))
    with np.errstate(all="ignore"):
        return LeastSquaresTrial(task, [graded.place(cell) for cell in task.cells], guess)


def test_the_error_falls_as_the_layer_is_resolved_and_the_residual_shows_it():
    problem, errors = bundled("single_layer").with_parameters({"nu": 1e-4}), []
    for finest in (3e-4, 1e-4, 3e-5):
        solved = trial(problem, Graded(problem.geometry, (Axis(0.05, ((1.0, finest),)),)))
        errors.append(np.abs(solved.values[0] - np.exp((solved.points[:, 0] - 1) / 1e-4)).max())
        assert solved.residual > 0.1 * errors[-1]
        assert not np.isin(solved.validation_rows.points, solved.system.rows.points).all()
    assert errors[2] < 1e-12 < 1e-3 * errors[0] and errors[1] < 0.1 * errors[0]


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize(
    ("problem", "spacing"),
    [
        (stated("u_xx + I*1e5*u = cos(2*pi*x)", LINE, {}, periodic=["x"]), 1 / 500),
        (
            stated(
                ["diff(Piecewise((1, x < 0.3), (5, True))*u_x, x) = 1e5*(u - v)", "v_xx = 1e5*v"],
                LINE,
                {"boundary": ["u = 1", "v = x"]},
                unknowns="uv",
            ),
            1 / 300,
        ),
        (manufactured("sin(x)*y", "laplacian(U) - 1e3*U", {**SQUARE, "x": (0, 9)}), 1 / 8),
    ],
)
def test_the_banded_factorisation_equals_the_dense_one(problem, spacing, keep):
    graded = Graded(problem.geometry, (Axis(spacing),) * len(problem.coordinates), kappa=1.0, ghosts=1)
    matrix = trial(problem, graded).system.matrix
    (m, n), steps = matrix.shape, qr.plan_factorization(matrix, 1e9).steps
    dense, right = np.zeros((m, n), matrix.dtype, order="F"), np.random.default_rng(0).normal(size=(m, 2))
    matrix.fill(np.arange(m), np.arange(n), dense)
    factorization = qr.FrontalQR(matrix, steps, 1e-15, keep, lambda: None)
    assert len(steps) > 3
    for column in right.T:
        assert dense @ factorization.solve(column[:, None])[:, 0] == pytest.approx(
            dense @ np.linalg.lstsq(dense, column)[0], abs=1e-6
        )


def test_a_sensitivity_equals_a_finite_difference():
    problem = stated("u_xx + a*exp(u) = 0", LINE, {"x = 0": "u = 0", "x = 1": "u = a/10"}, {"a": 2})
    graded, x = Graded.for_smooth_solution(problem.geometry, 1e-8), np.linspace(0, 1, 9)[:, None]
    above, below = (
        trial(problem.with_parameters({"a": 2 + h}), graded, tol=1e-12).field.values(x) for h in (1e-4, -1e-4)
    )
    assert trial(problem, graded).sensitivity("a").values(x) == pytest.approx((above - below) / 2e-4, abs=1e-7)


def test_a_single_front_may_take_the_rows_in_any_order():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(20, 5))
    steps = qr.frontal_steps(random.permutation(20), lambda rows: np.arange(5), 5)
    solution = dense.factorize_least_squares(matrix.T, 1e-14, steps).solve(matrix @ np.ones((5, 1)))
    assert solution == pytest.approx(1)
