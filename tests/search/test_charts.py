"""Curved layers, interfaces and corners, each against a closed form."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from support.charted import ANGLE, CHARTED, LOOSE, charted_solution, inclusion, inner_points
from support.problems import CENTRED, SQUARE, ZERO, manufactured, misses, solves, stated, time_dependent

import kapi_sym as ks


@pytest.mark.parametrize("name", CHARTED)
def test_each_kind_of_chart_is_right_and_is_stored_whole(name, tmp_path):
    solution = charted_solution(name)
    problem, points = solution.problem, inner_points(solution.problem)
    assert solution.converged and solution(points) == pytest.approx(solution.evaluate("ue", points), abs=problem.tol)
    assert solution.centers.shape == solution.widths.shape == (solution.kernels, len(problem.coordinates))
    solution.save(tmp_path / "s.npz")
    for opened in (ks.load_solution(tmp_path / "s.npz"), pickle.loads(pickle.dumps(solution))):
        assert np.array_equal(opened.evaluate("u_x", points), solution.evaluate("u_x", points))
    solution.plot("kernels", tmp_path / "k.png")


def skin(eps, **more):
    return stated(
        "eps^2*laplacian(u) = u", CENTRED, {"boundary": "u = 1"}, {"eps": eps}, region="disk((0, 0), 1)", **more
    )


def test_a_layer_on_a_round_wall_is_found_from_the_operator():
    solution, r = ks.solve(skin(1e-4), tol=1e-3), 1 - np.geomspace(1e-6, 1, 50)
    wanted = special.i0e(r / 1e-4) / special.i0e(1e4) * np.exp((r - 1) / 1e-4)
    assert solution(0.6 * r, -0.8 * r) == pytest.approx(wanted, abs=1e-3)
    assert solution.converged and {"curve0.spacing", "curve0.growth"} <= solution.hyperparameters.keys()


@pytest.mark.slow
def test_an_integral_counts_a_curved_layer():
    equations = ["laplacian(u) = laplacian(ue)", "integral(u) = 2*pi*(0.01 - 0.01*exp(-100))/2"]
    definitions = {"ue": "exp((x^2 + y^2 - 1)*100)"}
    conditions = {"boundary": "u_n = 200"}
    solves(
        stated(equations, CENTRED, conditions, region="disk((0, 0), 1)", definitions=definitions, exact="ue", **LOOSE)
    )


def test_an_inlet_profile_is_followed_along_a_bent_characteristic():
    conditions = {"x = 0": "u = erf((y - 0.3)/sqrt(2*eps))", "y = 0": "u = -1", "y = 1": "u = 1"}
    exact = "erf((y - 0.3 - x^2/4)/sqrt(4*eps*(x + 1/2)))"
    solves(stated("u_x + x/2*u_y = eps*u_yy", SQUARE, conditions, {"eps": 1e-5}, exact=exact, **LOOSE))


def test_a_named_curve_serves_a_front_that_no_formula_shows():
    """The argument only touches zero on the line."""
    exact, hint = "exp(8000*(1 - cosh(y - x/2 - 1/4)))", {"curve": "y = (x + 1/2)/2", "width": 0.008}
    problem = manufactured(exact, domain=SQUARE, solver={"features": [hint], "tol": 1e-3})
    solution = solves(pickle.loads(pickle.dumps(problem)))
    assert "curve0.spacing" in solution.hyperparameters and solution.kernels < 6000


@pytest.mark.parametrize("curve", ["u = x", "x = 1, y = 2", "1", []])
def test_what_is_no_curve_is_refused(curve):
    with pytest.raises(ks.ProblemError, match="solver.features"):
        stated("laplacian(u)", SQUARE, solver={"features": [{"curve": curve, "width": 0.1}]})


@settings(max_examples=4)
@given(st.floats(-3, 3), st.floats(0.01, 0.9))
def test_any_round_inclusion_keeps_its_flux(decades, radius):
    solves(inclusion(10**decades, radius))


def test_a_coefficient_and_a_slope_come_from_the_same_side_of_a_curve():
    solution, r = charted_solution("inclusion"), 0.5 + np.arange(-4, 5) * 1e-16
    assert solution.evaluate("k*(0.6*u_x + 0.8*u_y)", np.c_[0.6 * r, 0.8 * r]) == pytest.approx(0.6 * 20 / 11, abs=1e-4)


def test_a_source_may_fill_a_tiny_disk():
    source = "laplacian(u) = -Piecewise((1/a^2, (x - 0.2)^2 + y^2 < a^2), (0, True))"
    square = "((x - 0.2)^2 + y^2)"
    exact = f"Piecewise((1/4 - log(a)/2 - {square}/(4*a^2), {square} < a^2), (-log({square})/4, True))"
    solves(stated(source, CENTRED, {"boundary": "u = ue"}, {"a": 1e-4}, definitions={"ue": exact}, exact="ue"))


def test_two_fluids_share_their_traction_across_a_slanted_line():
    definitions = {"mu": "Piecewise((5, y < x/2 + 0.2), (1, True))", "shear": "(y - x/2 - 0.2)/mu"}
    equations = [
        "diff(2*mu*u_x, x) + diff(mu*(u_y + v_x), y) = p_x",
        "diff(mu*(u_y + v_x), x) + diff(2*mu*v_y, y) = p_y",
        "u_x + v_y",
    ]
    conditions = {"boundary": ["u = 2*shear", "v = shear"], "x = 0.5, y = 0.8": "p = 1"}
    exact = {"u": "2*shear", "v": "shear", "p": 1}
    solves(stated(equations, SQUARE, conditions, unknowns="uvp", definitions=definitions, exact=exact, **LOOSE))


def test_a_checkerboard_away_from_the_origin_is_followed_below_the_last_digit():
    """Kellogg's solution, whose exponent 0.1 takes the corner's kernels down to 1e-40."""
    angle, sigma = "(pi - atan2(Y, -X))", -14.92256510455152
    parts = [
        f"(cos((pi/2 - s)/10)*cos(({angle} - pi/4)/10), (X >= 0) & (Y >= 0))",
        f"(cos(pi/40)*cos(({angle} - pi + s)/10), (X < 0) & (Y >= 0))",
        f"(cos(s/10)*cos(({angle} - 5*pi/4)/10), (X < 0) & (Y < 0))",
        f"(cos(pi/40)*cos(({angle} - 3*pi/2 - s)/10), True)",
    ]
    definitions = {"X": "x - 0.3", "Y": "y - 0.6", "ue": f"(X^2 + Y^2)^0.05*Piecewise({', '.join(parts)})"}
    equation = "div(Piecewise((161.4476387975881, X*Y > 0), (1, True))*grad(u))"
    solution = ks.solve(
        stated(equation, SQUARE, {"boundary": "u = ue"}, {"s": sigma}, definitions=definitions, **LOOSE)
    )
    points = [0.3, 0.6] + np.random.default_rng(0).uniform(-0.3, 0.3, (60, 2)) * np.geomspace(1e-9, 1, 60)[:, None]
    assert solution.converged and solution(points) == pytest.approx(solution.evaluate("ue", points), abs=8e-5)


@pytest.mark.parametrize(
    "conditions", [{"y = 0, x < 0": "u = 0", "y = 0": "u_n = 0"}, {"y = 0": "Piecewise((u, x < 0), (u_n, True))"}]
)
def test_a_change_of_condition_along_a_side_of_an_anisotropic_plate(conditions):
    exact = {"definitions": {"ue": "(x^2 + y^2/4)^(1/4)*cos(atan2(y/2, x)/2)"}, "exact": "ue"}
    solves(stated("u_xx + 4*u_yy", {"x": (-1, 1), "y": (0, 1)}, {**conditions, "boundary": "u = ue"}, **exact))


def test_a_slanted_crack_has_two_insulated_sides():
    shapes = {"plate": "polygon((0, 0), (1, 0.5), (1, 1), (-1, 1), (-1, -1), (1, -1), (1, 0.5))"}
    definitions = {"ue": f"(x^2 + y^2)^(1/4)*cos({ANGLE.replace('y, -x', '2*y - x, -2*x - y')}/2)"}
    conditions = {"plate, abs(x) < 1, abs(y) < 1": "u_n = 0", "boundary": "u = ue"}
    solution = ks.solve(
        stated("laplacian(u)", CENTRED, conditions, region="plate", shapes=shapes, definitions=definitions)
    )
    points = np.array([[0.8, 0.4 + 1e-7], [0.8, 0.4 - 1e-7], [-1e-6, 1e-6]])
    assert solution.converged and solution(points) == pytest.approx(solution.evaluate("ue", points), abs=1e-5)


def test_any_distribution_gets_the_corners_families():
    exact = "(x^2 + 4*y^2)^(1/3)*sin(2/3*(pi - atan2(2*y, -x)))"
    problem = manufactured(exact, "4*diff(U, x, 2) + diff(U, y, 2)", CENTRED, region="box - rectangle((0, -1), (1, 0))")
    solution = ks.solve(problem, distribution="uniform", tol=1e-3)
    points = inner_points(problem)
    assert solution.converged and solution(points) == pytest.approx(solution.evaluate("ue", points), abs=1e-3)


@pytest.mark.slow
def test_a_fit_finds_the_size_and_the_contrast_of_an_inclusion():
    truth, points = charted_solution("inclusion"), np.random.default_rng(0).uniform(-0.9, 0.9, (25, 2))
    definitions = {"k": "Piecewise((c, x^2 + y^2 < R^2), (1, True))"}
    conditions = {"boundary": "u = x*(1 - 9/44/(x^2 + y^2))"}
    fit = {"parameters": {"c": [2, 30], "R": [0.3, 0.7]}}
    problem = stated(
        "div(k*grad(u))", CENTRED, conditions, {"c": 5, "R": 0.45}, definitions=definitions, fit=fit, **LOOSE
    )
    found = ks.fit(problem, {"x": points[:, 0], "y": points[:, 1], "u": truth(points)})
    assert found.parameters == pytest.approx({"c": 10, "R": 0.5}, rel=1e-2)


@pytest.mark.slow
def test_a_disk_is_quenched_through_a_layer_on_its_wall():
    problem = time_dependent(
        "u_t = laplacian(u)/1000", 1, {"t = 0": "u = 1", **ZERO}, CENTRED, region="disk((0, 0), 1)"
    )
    solution, zeros, r = ks.solve(problem, tol=1e-3), special.jn_zeros(0, 2000), 1 - np.geomspace(1e-4, 1, 30)
    for t in (0.01, 1):
        wanted = special.j0(np.outer(r, zeros)) @ (2 / (zeros * special.j1(zeros)) * np.exp(-(zeros**2) * t / 1000))
        assert solution(r, 0, t) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.slow
def test_a_source_that_is_singular_along_a_line_is_not_claimed_on_a_small_change():
    """Each halving of the spacing removes only a tenth of the error."""
    exact = "cos(y) + Piecewise(((x - 0.6*y - 0.2)^1.15/20, x > 0.6*y + 0.2), (0, True))"
    problem = manufactured(exact, domain=SQUARE, solver={"tol": 1e-4})
    assert "singular along a curve" in misses(problem).message


@pytest.mark.parametrize("degrees", [0.5, 5])
def test_a_narrow_notch_has_two_sides(degrees):
    """The notch opens along the negative x axis, and the solution is odd across it."""
    half, power = np.tan(np.radians(degrees / 2)), 180 / (360 - degrees)
    exact = f"(x**2 + y**2)**({power}/2)*sin({power}*atan2(y, x))"
    faces = {"notch": "u_n = 0", "boundary": f"u = {exact}"}
    shapes = {"notch": f"polygon((0, 0), (-2, {2 * half}), (-2, {-2 * half}))"}
    solves(stated("laplacian(u)", CENTRED, faces, region="box - notch", shapes=shapes, exact=exact), tol=1e-4)


def test_a_thin_slot_has_two_sides():
    """It runs right across, so the two halves have nothing to do with each other."""
    exact = "exp(x)*cos(y) + sign(y)"
    region = "box - rectangle((-2, -0.002), (2, 0.002))"
    solves(stated("laplacian(u)", CENTRED, {"boundary": f"u = {exact}"}, region=region, exact=exact), tol=1e-4)


def test_a_round_source_in_a_layered_medium_is_accepted():
    """A source of zero strength leaves the profile of two layers, and still cuts the domain along its circle."""
    source = "Piecewise((q, x**2 + (y - 0.5)**2 < 0.09), (0, True))"
    exact = "Piecewise((y/10, y < 0), (y, True))"
    equation = f"div(Piecewise((10, y < 0), (1, True))*grad(u)) = {source}"
    solves(stated(equation, CENTRED, {"boundary": f"u = {exact}"}, {"q": 0}, exact=exact), tol=1e-4)
