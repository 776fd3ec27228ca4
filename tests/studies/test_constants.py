"""Numbers that are found with the solution."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import LINE, SQUARE, ZERO, ends, misses, stated, time_dependent

import kapi_sym as ks


@settings(max_examples=8)
@given(st.floats(-6, 6), st.floats(-6, -1))
def test_the_pressure_gradient_for_a_flow_in_any_units(decades, thinness):
    flow, eps = 10**decades, 10**thinness
    channel = stated(["u - eps^2*u_xx = G", "integral(u) = Q"], LINE, ZERO, {"Q": flow, "eps": eps}, constants=["G"])
    solution = ks.solve(channel)
    assert solution.converged and solution.parameters["G"] == pytest.approx(flow / (1 - 2 * eps * np.tanh(0.5 / eps)))


def test_a_duct_is_stored_with_its_constant(tmp_path):
    ks.solve(stated(["-laplacian(u) = G", "integral(u) = 1"], SQUARE, constants="G")).save(tmp_path / "s.npz")
    opened = ks.load_solution(tmp_path / "s.npz")
    assert opened.converged and opened.parameters["G"] == pytest.approx(28.4541537696, rel=1e-5)
    assert opened.evaluate("laplacian(u) + G", [0.4, 0.5]) == pytest.approx(0, abs=1e-2) and "G = 28.45" in repr(opened)


def test_the_period_of_van_der_pols_cycle():
    t, period = sp.symbols("t T")
    u = sp.Function("u")(t)
    equation = u.diff(t, 2) - (1 - u**2) * u.diff(t) + u
    more = {"periodic": t, "constants": [period], "guess": {u: 2 * sp.cos(t), period: 2 * sp.pi}}
    solution = ks.solve(ks.Problem(equation, {t: (0, period)}, {"t = 0": u.diff(t)}, **more))
    assert solution.converged and solution.parameters["T"] == pytest.approx(6.6632868593, rel=1e-8)
    assert solution(solution.parameters["T"] / 2) == pytest.approx(-2.00861986087, rel=1e-8)


@pytest.mark.slow
def test_a_free_end_follows_a_parameter_in_a_fit():
    conditions = {"x = 0": "u = 1", "x = L": ["u = 0", "u_x = 0"]}
    oxygen = stated("u_xx = k", {"x": (0, "L")}, conditions, {"k": 8}, constants=["L"])
    assert ks.solve(oxygen, guess={"L": 3}).parameters["L"] == pytest.approx(0.5)
    found = ks.fit(oxygen, {"x": [0.2], "u": [0.64]}, {"k": (1, 9)}, sigma=1e-3)
    assert found.parameters == pytest.approx({"k": 2, "L": 1}, rel=1e-5)


def test_a_free_end_moves_a_narrow_source_and_never_loses_it():
    def fed(width):
        equation, conditions = "u_x = 1 + exp(-((x - 0.3137)/w)^2)/w/sqrt(pi)", {"x = 0": "u = 0", "x = c": "u = 1.8"}
        return stated(equation, {"x": (0, "c")}, conditions, {"w": width}, constants=["c"])

    solution = ks.solve(fed(1e-3))
    assert solution.converged and solution.parameters["c"] == pytest.approx(0.8, rel=1e-7)
    assert misses(fed(1e-5), max_kernels=400).cause.kind == "kernel budget"


def test_a_complex_constant():
    conditions = {"x = 0": ["u = 1", "u_x = p"], "x = 1": "u_x = 3*I*u"}
    assert ks.solve(stated("u_xx + 9*u", LINE, conditions, constants=["p"])).parameters["p"] == pytest.approx(3j)


@pytest.mark.parametrize(("equation", "domain"), [("u_xx = c", LINE), ("laplacian(u) = c", SQUARE)])
def test_a_constant_that_nothing_pays_for_is_counted(equation, domain):
    assert "finding c takes 1 more condition" in misses(stated(equation, domain, constants=["c"])).message


def test_two_constants_that_only_their_sum_shows_are_not_unique():
    conditions = {**ends(0, 0), "x = 0.5": ["u = 1", "u_x = 0"]}
    assert "not unique" in misses(stated("u_xx = a + b", LINE, conditions, constants=["a", "b"])).message


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: time_dependent("u_t = c", 1, {"t = 0": "u = 0"}, {}, constants=["c"]), "in a time-dependent problem"),
        (lambda: stated("u_xx = 1", constants=["c"]), "in no equation"),
        (lambda: stated("u_xx = k", parameters={"k": "2*c"}, constants=["c"]), "used by the parameter k"),
        (lambda: stated("u_xx = Heaviside(x - c/2)", constants=["c"]), "moves a shape, a place or a jump"),
        (lambda: stated("laplacian(u)", {"x": (0, "c"), "y": (0, 1)}, constants=["c"]), "only in 1D"),
    ],
)
def test_where_a_constant_cannot_stand_it_is_refused_by_name(make, words):
    with pytest.raises(ks.ProblemError, match=words):
        make()
