from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import closed_forms
from support.problems import CENTRED, LINE, SQUARE, ZERO, bundled, ends, manufactured, solves, stated

import kapi_sym as ks


@pytest.mark.parametrize("nu", 10.0 ** -np.arange(1, 9))
def test_the_single_layer_to_ten_digits_with_few_kernels(nu):
    solution, x = ks.solve(bundled("single_layer"), parameters={"nu": nu}), closed_forms.layer_points(nu)
    assert np.abs(solution(x) - closed_forms.single_layer(x, nu)).max() < 1e-10
    assert solution.converged and solution.kernels <= 400 and len(solution.history) == 2


@pytest.mark.parametrize(("nu", "center"), [(1e-2, (0.5, 0.5)), (1e-6, (0.31, 0.67))])
def test_the_sharp_source_to_seven_digits(nu, center):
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


FEATURES = {
    "waves": stated("u_xx + 1e6*u", LINE, ends(0, 1), exact="sin(1000*x)/sin(1000)"),
    "a chirp": stated("u_xx + u/x**4", {"x": (0.003, 1)}, {"boundary": "u = x*sin(1/x)"}, exact="x*sin(1/x)"),
    "a turning point": stated(
        "1e-6*u_xx - x*u", {"x": (-1, 1)}, {"boundary": "u = airyai(100*x)"}, exact="airyai(100*x)"
    ),
    "a near-singular coefficient": stated(
        "(1e-4 + x**2)*u_xx + 4*x*u_x + 2*u", {"x": (-1, 1)}, {"boundary": "u = 1/1.0001"}, exact="1/(1e-4 + x**2)"
    ),
    "a layer at the limit of floating point": stated("1e-12*u_xx - u_x", LINE, ends(0, 1), exact="exp((x - 1)/1e-12)"),
    "thirty peaks": manufactured(
        " + ".join(f"exp(-((x - {k}/31)/1e-5)**2)" for k in range(1, 31)), "1e-10*diff(U, x, 2) - U"
    ),
    "a small term beside a huge one": manufactured(
        "A*(0.01*sqrt((x - 0.7)**2 + 1e-12) + tanh((x - 0.5)/1e-4))", parameters={"A": 1}, solver={"tol": 1e-4}
    ),
    "a peak at a singular end": stated(
        "u_xx + u_x/x = -4e8*exp(-x**2/1e-8)",
        LINE,
        {"x = 0": "u_x = 0", "x = 1": "u = 0"},
        exact="Ei(-x**2/1e-8) - 2*log(x)",
    ),
    "a root singularity": stated("u_xx = -1/(4*x**1.5)", LINE, ends(0, 1), exact="sqrt(x)"),
    "a point load": stated("u_xx = diff(Heaviside(x - 0.3), x)", exact="Max(x - 0.3, 0) - 0.7*x"),
    "a beam of two materials": stated(
        "diff(Piecewise((1, x < 0.5), (4, True))*u_xx, x, 2)",
        LINE,
        {"x = 0": ["u = 0", "u_x = 0"], "x = 1": ["u_xx = 1/4", "u_xxx = 0"]},
        exact="Piecewise((x**2/2, x < 0.5), (1/8 + (x - 0.5)/2 + (x - 0.5)**2/8, True))",
    ),
    "unknowns of very different sizes": stated(
        ["1e-6*u_x = 1e-12*v", "v_x = 1e6*v"],
        LINE,
        ends(0, 1),
        unknowns="uv",
        exact={"u": "exp((x - 1)/1e-6)", "v": "1e12*exp((x - 1)/1e-6)"},
    ),
    "an unknown that is zero": stated(
        ["u_xx = 1 + v", "v_xx"], LINE, {"boundary": ["u = 0", "v = 0"]}, unknowns="uv", exact={"u": "x*(x - 1)/2"}
    ),
    "a peak on the seam": stated(
        "1e-6*u_xx - u = 1e-6*ue_xx - ue",
        LINE,
        {},
        periodic="x",
        definitions={"ue": "exp(-sin(pi*x)**2/1e-6)"},
        exact="ue",
    ),
    "a mixed derivative": manufactured("sin(2*x + y)", "laplacian(U) + x*diff(U, x, y)", SQUARE),
    "a peak that is not round": manufactured("(x - 0.3)/sqrt(1e-5 + (x - 0.3)**2 + (y - 0.6)**2)", domain=SQUARE),
    "a peak in the boundary data": stated(
        "laplacian(u)",
        SQUARE,
        {"boundary": "u = g"},
        definitions={"g": "(y + 1e-3)/((x - 0.4)**2 + (y + 1e-3)**2)"},
        exact="g",
    ),
    "a layer along one side": stated(
        "1e-4*laplacian(u) = u_x",
        SQUARE,
        {**ends(0, 1), "boundary": "u_n = 0"},
        exact="exp((x - 1)/1e-4)",
        solver={"tol": 1e-4},
    ),
    "a tiny hole": stated(
        "laplacian(u)",
        CENTRED,
        {"boundary": "u = g"},
        region="box - disk((0.2, 0), 0.001)",
        definitions={"g": "log((x - 0.2)**2 + y**2)"},
        exact="g",
    ),
    "a re-entrant corner": stated(
        "laplacian(u)",
        CENTRED,
        {"boundary": "u = g"},
        region="box - rectangle((0, -1), (1, 0))",
        definitions={"g": "(x**2 + y**2)**(1/3)*sin(2/3*(pi - atan2(y, -x)))"},
        exact="g",
    ),
    "a mean over a disk": stated(
        ["laplacian(u) = 4", "integral(u) = 0"],
        CENTRED,
        {"boundary": "u_n = 2"},
        region="disk((0, 0), 1)",
        exact="x**2 + y**2 - 0.5",
    ),
    "two materials in a plane": stated(
        "div(Piecewise((1, x < 0.5), (3, True))*grad(u))",
        SQUARE,
        {"boundary": "u = g"},
        exact="g",
        definitions={"g": "sin(y)*(cosh(x - 0.5) + sinh(x - 0.5)*Piecewise((3, x < 0.5), (1, True)))"},
    ),
    "absorbing sides": stated(
        "laplacian(u) + 100*u",
        SQUARE,
        {"boundary": "u_n - 10*I*u = I*(6*n_x + 8*n_y - 10)*g"},
        definitions={"g": "exp(I*(6*x + 8*y))"},
        exact="g",
    ),
    "a cube": manufactured("sin(2*x)*cos(y)*exp(z)", domain={**SQUARE, "z": (0, 1)}),
}


@pytest.mark.parametrize("name", FEATURES)
def test_features_are_found_with_no_hints(name):
    solves(FEATURES[name])


def test_a_square_under_even_load_has_the_series_value():
    k = np.arange(1, 40, 2)
    centre = 1 / 8 - 4 / np.pi**3 * np.sum((-1) ** (k // 2) / (k**3 * np.cosh(k * np.pi / 2)))
    assert ks.solve(stated("laplacian(u) = -1", SQUARE, ZERO))(0.5, 0.5) == pytest.approx(centre, rel=1e-6)


def test_a_jump_in_the_data_is_solved_and_noted():
    solution = ks.solve(stated("laplacian(u)", SQUARE, {"y = 1": "u = 1", "boundary": "u = 0"}))
    assert solution(0.5, 0.5) == pytest.approx(0.25, abs=1e-6)  # four such problems add up to u = 1
    assert len(solution.notes) == 2 and "jumps at x = 1, y = 1" in solution.notes[0]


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
