from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import closed_forms
from support.problems import LINE, SQUARE, ZERO, bundled, ends, solves, stated

import kapi_sym as ks


@pytest.mark.parametrize("nu", 10.0 ** -np.arange(1, 9))
def test_the_single_layer_to_ten_digits_with_few_kernels(nu):
    solution, x = ks.solve(bundled("single_layer"), parameters={"nu": nu}), closed_forms.layer_points(nu)
    assert np.abs(solution(x) - closed_forms.single_layer(x, nu)).max() < 1e-10
    assert solution.converged and solution.kernels <= 400 and len(solution.history) == 2


@pytest.mark.parametrize(("nu", "center"), [(1e-2, (0.5, 0.5)), (1e-6, (0.31, 0.67))])
def test_the_sharp_source_to_seven_digits(nu, center, least_squares):
    solution = ks.solve(bundled("sharp_source"), parameters={"nu": nu, "x0": center[0], "y0": center[1]})
    points = closed_forms.source_points(nu, center)
    assert np.abs(solution(points) - closed_forms.sharp_source(points, nu, center)).max() < 1e-7
    assert solution.converged and (nu < 1e-2 or solution.kernels <= 2000)


@settings(max_examples=15)
@given(st.integers(-6, 4), st.sampled_from([0, -3, 1e5]), st.integers(-9, 11), st.integers(-9, 9))
def test_units_do_not_matter(length, offset, stiffness, size):
    parameters = {"L": 10.0**length, "a": offset * 10.0**length, "K": 2 * 10.0**stiffness, "A": 10.0**size}
    conditions = {"x = a": "u = 0", "x = a + L": "L*u_x = 1e3*A"}
    problem = stated(
        "K*u_x = K*1e-3*L*u_xx", {"x": ("a", "a + L")}, conditions, parameters, exact="A*exp(1e3*(x - a - L)/L)"
    )
    assert solves(problem, tol=1e-7).kernels < 200


def test_a_square_under_even_load_has_the_series_value():
    k = np.arange(1, 40, 2)
    centre = 1 / 8 - 4 / np.pi**3 * np.sum((-1) ** (k // 2) / (k**3 * np.cosh(k * np.pi / 2)))
    assert ks.solve(stated("laplacian(u) = -1", SQUARE, ZERO))(0.5, 0.5) == pytest.approx(centre, rel=1e-6)


def test_a_jump_in_the_data_is_solved_and_noted(only_solver):
    solution = ks.solve(stated("laplacian(u)", SQUARE, {"y = 1": "u = 1", "boundary": "u = 0"}))
    assert solution(0.5, 0.5) == pytest.approx(0.25, abs=1e-6)  # four such problems add up to u = 1
    assert len(solution.notes) == 2 and any("jumps at x = 1, y = 1" in note for note in solution.notes)


def test_a_feature_may_be_given():
    solution = solves(bundled("single_layer"), features=[{"x": 0.25, "width": 1e-3}])
    assert solution.hyperparameters["x.layer0.place"] == 0.25


def test_solving_from_several_threads_gives_the_same_answers():
    problem, x = stated("nu*u_xx + u*u_x = u", LINE, ends(1, 1.5), {"nu": 1}), np.linspace(0, 1, 99)

    def values(nu):
        return ks.solve(problem, parameters={"nu": nu})(x)

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(values, np.geomspace(1e-5, 1e-1, 12)))
    assert np.array(together) == pytest.approx(np.array([values(nu) for nu in np.geomspace(1e-5, 1e-1, 12)]), abs=1e-12)
