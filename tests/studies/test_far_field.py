"""Infinite ranges, against closed forms at every distance."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from support.problems import misses, stated, time_dependent

import kapi_sym as ks

HALF, WHOLE = {"x": (0, "inf")}, {"x": (-np.inf, "oo")}
OUT = np.append(0, np.geomspace(1e-12, 1e30, 400))
LINES = {
    "algebraic": ("u_xx + 1.5*u_x/(1 + x)", {"x = 0": "u = 1", "x = inf": "u = 0"}, "(1 + x)^-0.5"),
    "a level that is found": ("u_xx + u_x = exp(-2*x)*2", {"x = 0": ["u = 4", "u_x = -2"]}, "3 + exp(-2*x)"),
    "growing": ("u_xx = 2/(1 + x)^3", {"x = 0": "u = 1", "x = inf": "u_x = 2"}, "2*x + 1/(1 + x)"),
    "nonlinear": ("u_xx = 6*u^2", {"x = 0": "u = 1", "x = inf": "u = 0"}, "(1 + x)^-2"),
    "a far source": ("u_xx = u - ue + ue_xx", {"x = 0": "u = 0", "x = inf": "u_x = 0"}, "exp(-(x - 5000)^2)"),
    "an integral": ("u = exp(-x)*(1 + integral(u(s)*exp(-s), s, 0, inf))", {}, "2*exp(-x)"),
}


def assert_right(solution, points):
    got, wanted = solution(points), solution.evaluate("ue", points)
    assert solution.converged and (np.abs(got - wanted) <= 10 * solution.problem.tol * np.maximum(abs(wanted), 1)).all()


@pytest.mark.parametrize("name", LINES)
def test_a_half_line(name):
    equation, conditions, exact = LINES[name]
    problem = stated(equation, HALF, conditions, definitions={"ue": exact}, solver={"tol": 1e-6})
    assert_right(ks.solve(problem), np.append(OUT, 5000 + np.arange(-3, 3)))


@settings(max_examples=6)
@given(st.floats(-9, 9))
def test_any_length_of_decay_under_a_level_end(decades):
    conditions, more = {"x = 0": "u = 1", "x = inf": "u_x = 0"}, {"definitions": {"ue": "exp(-x/d)"}}
    assert_right(ks.solve(stated("d^2*u_xx = u", HALF, conditions, {"d": 10**decades}, **more)), OUT)


def test_a_whole_line_in_sympy_is_stored_plotted_and_swept(tmp_path):
    x, a = sp.symbols("x a")
    u = sp.Function("u")(x)
    load = sp.Eq(u - u.diff(x, 2), 2 * sp.DiracDelta(x - a))
    problem = ks.Problem(load, {x: (-sp.oo, sp.oo)}, {"boundary": u}, {a: 3}, definitions={"ue": "exp(-abs(x - a))"})
    solution = ks.solve(problem)
    solution.save(tmp_path / "s.npz")
    opened = ks.load_solution(tmp_path / "s.npz")
    assert_right(opened, np.append(-OUT, OUT))
    assert opened.parameters == {"a": 3} and opened.problem == problem and opened(np.inf) == pytest.approx(0, abs=1e-8)
    assert 5 < opened.plot(path=tmp_path / "s.png").axes[0].get_xlim()[1] < 20


def test_a_place_at_infinity_is_stored(tmp_path):
    solution = ks.solve(stated("u_xx = u", HALF, {"x = 0": "u = 1", "x = inf": "u = 0"}))
    solution.save(tmp_path / "s.npz")
    assert ks.load_solution(tmp_path / "s.npz")(2.0) == pytest.approx(np.exp(-2))


def test_a_strip():
    conditions, more = {"x = 0": "u = ue", "boundary": "u = y"}, {"definitions": {"ue": "y + exp(-pi*x)*sin(pi*y)"}}
    solution = ks.solve(stated("laplacian(u)", {**HALF, "y": (0, 1)}, conditions, **more), tol=1e-4)
    assert_right(solution, np.c_[OUT, 0.4 + 0 * OUT])


def test_a_pulse_spreads_and_drifts():
    exact = "exp(-(x - 9*t)^2/(1 + 4*t))/sqrt(1 + 4*t)"
    problem = time_dependent(
        "u_t + 9*u_x = u_xx", 2, {"t = 0": "u = ue", "boundary": "u = 0"}, WHOLE, definitions={"ue": exact}
    )
    assert_right(ks.solve(problem, tol=1e-4), np.c_[np.linspace(-50, 50, 201), np.full(201, 1.9)])


def test_a_time_integration_to_infinity():
    problem = time_dependent(
        "u_t = u*(1 - u)", "inf", {"t = 0": "u = 1e-3"}, {}, definitions={"ue": "1/(1 + 999*exp(-t))"}
    )
    assert_right(ks.solve(problem, tol=1e-5), OUT)


@pytest.mark.parametrize("equation", ["u_xx + u_x/(1 + x)", "u_xx + u"])
def test_what_never_settles_is_not_claimed(equation):
    solution = misses(stated(equation, HALF, {"x = 0": "u = 1", "x = inf": "u = 0"}), max_kernels=400, tol=1e-2)
    assert solution.cause.kind == "kernel budget" and "the infinite range cut off at" in solution.message


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: stated("u_xx = 1/inf", HALF), "inf is not a number"),
        (lambda: stated("u_xx = inf"), "not finite"),
        (lambda: stated("u_xx = u", {"x": ("inf", 0)}), "an infinite range is written"),
        (lambda: stated("u_xx = u", HALF, {}, periodic="x"), "no ends to join"),
    ],
)
def test_inf_is_refused_where_it_means_nothing(make, words):
    with pytest.raises(ks.ProblemError, match=words):
        make()


@pytest.mark.parametrize(
    ("equations", "at_wall", "far", "output", "wanted"),
    [
        # Falkner and Skan's attached flow near separation; the equation has a branch with reversed flow too.
        (["f_xxx + f*f_xx - 0.18*(1 - f_x**2)"], ["f = 0", "f_x = 0"], ["f_x = 1"], "f_xx", 0.128636),
        # Crane's stretching sheet has f = 1 - exp(-x), and at a Prandtl number of 1 its wall flux is 1/(e - 1).
        (
            ["f_xxx + f*f_xx - f_x**2", "T_xx + f*T_x"],
            ["f = 0", "f_x = 1", "T = 1"],
            ["f_x = 0", "T = 0"],
            "-T_x",
            1 / (np.e - 1),
        ),
        # Free convection in a porous medium reduces to Sakiadis's moving plate.
        (["f_xx = T_x", "T_xx + f*T_x/2"], ["f = 0", "T = 1"], ["f_x = 0", "T = 0"], "-T_x", 0.443748),
        # Bickley's jet is f = a*tanh(a*x/2), with a**3 = 4.
        (
            ["f_xxx + f*f_xx + f_x**2", "integral(f_x**2) = 4/3"],
            ["f = 0", "f_xx = 0"],
            ["f_x = 0"],
            "f_x",
            2 ** (1 / 3),
        ),
    ],
)
def test_a_similarity_flow_needs_no_guess(equations, at_wall, far, output, wanted):
    unknowns = [name for name in "fT" if name in str(equations)]
    problem = stated(equations, {"x": (0, "inf")}, {"x = 0": at_wall, "x = inf": far}, unknowns=unknowns)
    assert ks.solve(problem, tol=1e-7).evaluate(output, 0) == pytest.approx(wanted, abs=2e-6)


def test_a_free_end_may_bound_an_infinite_range():
    """A perpetual put with V = C/x**2 is exercised at two thirds of its strike."""
    conditions = {"x = b": ["u = 3 - b", "u_x = -1"], "x = inf": "u = 0"}
    problem = stated("x**2*u_xx + 2*x*u_x = 2*u", {"x": ("b", "inf")}, conditions, constants=["b"])
    solution = ks.solve(problem, tol=1e-6)
    assert solution.parameters["b"] == pytest.approx(2, rel=1e-5)
    assert solution([2.5, 10, 1e9]) == pytest.approx([0.64, 0.04, 0], abs=1e-5)


def test_a_step_carried_into_a_half_line_is_compared_outside_its_excluded_zone():
    conditions = {"t = 0": "u = 0", "x = 0": "u = 1", "x = inf": "u = 0"}
    problem = stated("u_t = u_xx - 5*u_x", {"x": (0, "inf"), "t": (0, 1)}, conditions, time="t")
    x = np.array([1.0, 5.0, 8.0])
    wanted = (special.erfc((x - 5) / 2) + np.exp(5 * x) * special.erfc((x + 5) / 2)) / 2
    assert ks.solve(problem, tol=1e-4)(x, 1) == pytest.approx(wanted, abs=1e-3)


def test_a_solve_that_is_interrupted_at_its_first_cut_off_is_not_converged():
    def interrupt_the_tuning(line):
        if "(search)" in line:
            raise KeyboardInterrupt

    problem = stated("u_xx = 2*u/(1 + x)^2", HALF, {"x = 0": "u = 1", "x = inf": "u = 0"})
    with pytest.warns(ks.ConvergenceWarning, match="cut off at"):
        solution = ks.solve(problem, shrink=True, progress=interrupt_the_tuning)
    assert solution.cause.kind == "interrupted" and solution.error_estimate == np.inf
