"""Integral terms and values at other points, against closed forms."""

import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import LINE, SQUARE, ZERO, ends, manufactured, misses, solves, stated, time_dependent

import kapi_sym as ks

ONE = {"x = 0": "u = 1"}
STEADY = {
    "Fredholm": ("u = x + integral(x*s*u(s), s, 0, 1)", {}, "3*x/2"),
    "Volterra": ("u = 1 - integral((x - s)*u(s), s, 0, x)", {}, "cos(x)"),
    "a kinked kernel": (
        "u = sin(pi*x)*(1 - 1/pi^2) + integral(Min(x, s)*(1 - Max(x, s))*u(s), s, 0, 1)",
        {},
        "sin(pi*x)",
    ),
    "a convolution": ("u_x = integral(u(s)*u(x - s), s, 0, x) - x*exp(-x) - u", ONE, "exp(-x)"),
    "a derivative inside": ("u_x + integral(u_x(s)^2, s, 0, x) = 2*x + 4*x^3/3", ONE, "1 + x^2"),
    "the coordinate as the variable": ("u_x + integral(u, x, 0, x) = 0", ONE, "cos(x)"),
    "differentiated": ("diff(integral(exp(x - s)*u(s), s, 0, x), x) = (1 + x)*exp(x)", {}, "exp(x)"),
    "in a coefficient": ("diff((1 + integral(u_x^2))*u_x, x) = -8/3", ZERO, "x*(1 - x)"),
    "a pantograph": ("u_xx = 4*u(x/2) - x^2 + 2", ends(0, 1), "x^2"),
    "in a condition": ("u_xx = 2", {"x = 0": "u = 2*integral(u) - 2/3", "x = 1": "u_x = 3*u(1) - 1"}, "x^2"),
    "a constraint at a point": (["u_xx = 2", "u(0.5)*integral(u) = 1/12"], {"x = 0": "u_x = 0"}, "x^2"),
    "no unknown inside": ("u_x = integral(cos(s), s, 0, x)", ONE, "2 - cos(x)"),
    "complex": ("u = 1 + integral(I*u(s), s, 0, x)", {}, "exp(I*x)"),
    "two materials": ("diff(Piecewise((1, x < 0.5), (2, True))*u_x, x) = u(1) - 3", ends(0, 3), "Min(4*x, 2*x + 1)"),
}


@pytest.mark.parametrize("name", STEADY)
def test_a_steady_term(name):
    equation, conditions, exact = STEADY[name]
    guess = "x" if "constraint" in name else None
    problem = pickle.loads(pickle.dumps(stated(equation, LINE, conditions, exact=exact, guess=guess)))
    residual = solves(problem).evaluate(problem.structure.equations[0], [0.2, 0.7])
    assert np.abs(residual).max() < 1e-6


@settings(max_examples=5)
@given(st.floats(-7, -1))
def test_a_narrow_kernel_is_not_stepped_over(decades):
    blurred = "integral(exp(-(x - s)^2/w^2)*u(s), s, x - 0.7, x + 0.7)/(w*sqrt(pi))"
    equation = f"u + {blurred} = (1 + exp(-(pi*w)^2))*cos(2*pi*x)"
    solves(stated(equation, LINE, {}, {"w": 10**decades}, periodic="x", exact="cos(2*pi*x)"), tol=1e-6)


def test_in_2d():
    solves(manufactured("sin(2*x + y)", "(1 + integral(U^2))*laplacian(U) + integral(U, y, 0, y)", SQUARE), tol=1e-4)


@pytest.mark.parametrize(
    ("equation", "conditions", "exact"),
    [
        ("u_t = u_xx - 300*integral(u)", {"boundary": "u_x = 0"}, "exp(-300*t) + exp(-pi^2*t)*cos(pi*x)"),
        ("u_t = u*(1 - integral(u))", {}, "2*x/(1 + exp(-t))"),
        ("u_t + u_x = 0", {"x = 0": "u = exp(1)*u(1, t)"}, "exp(t - x)"),
        ("u_t = integral(u(s)*cos(t), s, 0, x) - x^2/2*cos(t)*exp(t) + u", {}, "x*exp(t)"),
    ],
)
def test_a_time_dependent_term(equation, conditions, exact):
    solves(time_dependent(equation, 0.5, {"t = 0": f"u = {exact}", **conditions}, exact=exact))


def test_sympy_says_the_same_and_it_is_stored(tmp_path):
    (x, s), u = sp.symbols("x s"), sp.Function("u")
    equation = u(x).diff(x) + sp.Integral(u(s), (s, 0, x)) + u(x).diff(x).subs(x, 1) + sp.sin(1)
    ks.solve(ks.Problem(equation, {x: (0, 1)}, {"x = 0": u(x) - 1})).save(tmp_path / "s.npz")
    opened = ks.load_solution(tmp_path / "s.npz")
    assert opened.evaluate("u + integral(u(s), s, 0, x)", 0.3) == pytest.approx(np.cos(0.3) + np.sin(0.3))
    with pytest.raises(ks.ExportError, match="nonlocal"):
        ks.export(opened.problem)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: stated("u = 1 + integral(u(s)/sqrt(x - s), s, 0, x)", LINE, {}), "singular kernel"),
        (lambda: stated("u = 1 + integral(u(s)*log(abs(x - s)), s, 0, 1)", LINE, {}), "singular kernel"),
        (lambda: stated("x = integral(u(s)*exp(x*s), s, 0, 1)", LINE, {}), "first kind"),
        (lambda: stated("u_x = u(x - 0.3)", LINE, ONE), "outside the domain"),
        (lambda: stated("u = integral(u(s)*integral(u), s, 0, x)", LINE, {}), "nests"),
        (lambda: time_dependent("u_t = -u(t - 1)", 3, {"t = 0": "u = 1"}, {}), "delay"),
        (lambda: time_dependent("u_t = integral(u(s), s, 0, t)", 3, {"t = 0": "u = 1"}, {}), "memory"),
        (lambda: time_dependent("u_t = u_xx + Heaviside(1 - u(0.5))", 3, {"t = 0": "u = 0", **ZERO}), "switch"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(make, words):
    with pytest.raises(ks.ProblemError, match=words):
        ks.solve(make())


WEIGHTS = {  # each of unit area, about 0.3137
    "a peak": "exp(-(({0} - 0.3137)/1e-4)^2)/1e-4/sqrt(pi)",
    "a window": "Piecewise((1e4, 0.31365 < {0} < 0.31375), (0, True))",
    "a table": "spike({0})",
}
SPIKE = {"spike": [[0, 0], [0.3136, 0], [0.3137, 1e4], [0.3138, 0], [1, 0]]}
SENSED = 1 + 1 / (1 - 0.3137)  # at the end of a line from 1 whose slope is its value at the sensor


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize(
    "equation, variable, more, wanted",
    [
        ("u_x = integral({}*u)", "x", {}, SENSED),
        ("u_x = integral({}*u(s), s, 0, 1)", "s", {}, SENSED),
        ("u_x = integral({}*u(s), s, 0, 0.2)", "x", {}, 1.2),
        ("u_xx = 0", "x", {"x = 1": "u_x = integral({}*u)"}, SENSED),
    ],
)
def test_a_narrow_weight_inside_an_integral_is_found(weight, equation, variable, more, wanted):
    text = WEIGHTS[weight].format(variable)
    conditions = ONE | {place: condition.format(text) for place, condition in more.items()}
    solution = ks.solve(stated(equation.format(text), conditions=conditions, tables=SPIKE), tol=1e-6)
    assert solution.converged and solution(1) == pytest.approx(wanted, rel=1e-6)


def echo_of_a_peak(place):
    equations = [f"u_x = {WEIGHTS['a peak'].format('x')}", f"v_x = u_x({place})"]
    return stated(equations, conditions={"x = 0": ["u = 1", "v = 1"]}, unknowns="uv")


@pytest.mark.parametrize("place, wanted", [("1 - x", 2), ("x^2", 1 + 0.5 / 0.3137**0.5)])
def test_the_echo_of_a_narrow_peak_is_resolved(place, wanted):
    solution = ks.solve(echo_of_a_peak(place), tol=1e-5)
    assert solution.converged and solution(1)[1] == pytest.approx(wanted, rel=1e-4)


def test_an_echo_that_is_not_resolved_is_located():
    """The peak has two echoes, at x = 0.5 - 0.3137/2 and at x = 0.5 + 0.3137/2."""
    cause = misses(echo_of_a_peak("abs(2*x - 1)"), tol=1e-5, max_kernels=400).cause
    assert cause.kind == "kernel budget" and abs(2 * cause.place["x"] - 1) == pytest.approx(0.3137, abs=1e-3)


@pytest.mark.parametrize(
    "term",
    [
        f"integral({WEIGHTS['a peak'].format('u')})",
        f"integral({WEIGHTS['a window'].format('u')})",
        f"integral(x*{WEIGHTS['a peak'].format('u(s)')}, s, 0, 1)",
    ],
)
def test_a_narrow_peak_of_the_unknown_inside_an_integral_is_not_claimed(term):
    problem = stated(["u_x = 1", f"v_x = {term}"], conditions={"x = 0": ["u = 0", "v = 1"]}, unknowns="uv")
    assert "step over" in misses(problem).message


def test_a_wall_that_hides_a_peak_is_not_claimed_and_an_idle_one_converges():
    def fed(flux):
        conditions = {"y = 0": ["u = x", f"v_n = {flux}"], "boundary": ["u = x", "v_n = 0"]}
        return stated(["laplacian(u)", "v - laplacian(v) = 1"], SQUARE, conditions, unknowns="uv")

    assert "step over" in misses(fed("1e6*exp(-1e12*(u - 0.3137)^2)")).message
    assert ks.solve(fed("Max(u - 5, 0)"), tol=1e-8).converged


def test_a_pulse_inside_an_integral_is_not_stepped_over():
    level = {"t = 0": "u = 1", "boundary": "u_n = 0"}
    solution = ks.solve(time_dependent(f"u_t = u_xx + integral({WEIGHTS['a peak'].format('t')}*u)", 1, level))
    assert solution.converged and solution(0.5, 1) == pytest.approx(np.e, rel=1e-5)
