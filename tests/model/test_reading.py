"""Nothing that is typed is dropped or read as something else."""

import pickle
import re

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_bvp
from support.problems import LINE, SQUARE, ZERO, ends, solves, stated

import kapi_sym as ks
from kapi_sym.rootfinding.zeros import zeros

x, y = sp.symbols("x y")
u = sp.Function("u")(x)
BEAM = {"x = 0": ["u = 0", "u_x = 0"], "x = 1": ["u_xx = 0", "u_xxx = 0"]}
START = {"x = 0": ["u = 0", "u_x = 0"]}
IN_TIME = {"domain": {**LINE, "t": (0, 1)}, "time": "t"}


def test_a_parameter_follows_the_others_wherever_they_are_set(tmp_path):
    beam = stated("EI*u_xxxx = q", LINE, BEAM, {"EI": "E*I", "E": 6, "I": "h**3/4", "h": 1, "q": 8})
    assert beam.parameters["EI"] == 1.5 and beam.with_parameters({"h": 2}).parameters["EI"] == 12
    assert beam.with_parameters({"q": "2*E"}).with_parameters({"E": 1}).parameters["q"] == 2
    assert beam.with_parameters({"EI": 5}).with_parameters({"E": 1}).parameters["EI"] == 5
    assert beam.with_parameters({"E": 2j}).parameters["EI"] == 0.5j
    ks.solve(pickle.loads(pickle.dumps(beam))).save(tmp_path / "beam.npz")
    again = ks.load_solution(tmp_path / "beam.npz").problem
    assert ks.solve(again, parameters={"h": 2})(1) == pytest.approx(1 / 12)


def test_a_fit_carries_its_slopes_through_a_formula():
    rod = stated("-k*u_xx = 8*a", parameters={"k": "a**3"}, fit={"parameters": {"a": [1, 9]}})
    fit = ks.fit(rod, {"x": [0.5], "u": [0.25]}, sigma=1e-3)
    assert fit.parameters == pytest.approx({"a": 2, "k": 8})
    assert fit.standard_errors["a"] == pytest.approx(1e-3 / (2 / 2**3), rel=1e-4)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [({"a": "b", "b": "2*a"}, "is a cycle"), ({"a": "2*x"}, "depends on x"), ({"ab": 1, "c": "2*abb"}, "mean 'ab'")],
)
def test_a_formula_that_has_no_value_is_refused(parameters, words):
    with pytest.raises(ks.ProblemError, match=words):
        stated("u_xx = 1", parameters=parameters)


HONOURED = {
    "a load": stated("u_xx = delta(0.6 - 2*x)", exact="(Max(x - 0.3, 0) - 0.7*x)/2"),
    "a load in SymPy": ks.Problem(u.diff(x, 2) - sp.DiracDelta(x - 0.3), LINE, ZERO, exact="Max(x - 0.3, 0) - 0.7*x"),
    "a spring": stated("u_xx = 4*delta(x - 0.5)*u", LINE, ends(1, 1), exact="0.5 + abs(x - 0.5)"),
    "a dipole with drift": stated(
        "u_xx + u_x = delta(x - 0.4, 1)", LINE, START, exact="Heaviside(x - 0.4)*exp(0.4 - x)"
    ),
    "a dipole with a coefficient": stated(
        "u_xx = x*diff(delta(x - 0.4), x)", LINE, START, exact="Heaviside(x - 0.4)*(0.8 - x)"
    ),
    "a load on a ring": stated(
        "u_xx - u = -delta(x - 0.25)", LINE, {}, periodic="x", exact="cosh(abs(x - 0.25) - 0.5)/(2*sinh(0.5))"
    ),
    "a line load": stated(
        "laplacian(u) = -2*delta(x - 0.5)*sin(y)",
        SQUARE,
        {"boundary": "u = g"},
        definitions={"g": "exp(-abs(x - 0.5))*sin(y)"},
        exact="g",
    ),
    "a flux that another equation shares": stated(
        ["diff(Piecewise((1, x < 0.5), (3, True))*v_x, x)", "u_xx + v_xx"],
        LINE,
        {"x = 0": ["u = 0", "v = 0"], "x = 1": ["u = -2", "v = 2"]},
        unknowns="uv",
        definitions={"g": "Min(3*x, 1 + x)"},
        exact={"u": "-g", "v": "g"},
    ),
    "a continuous Piecewise of the unknown": stated(
        "diff(Piecewise((1, u < 0), (1 + u, True))*u_x, x)", LINE, ends(1, 2), exact="sqrt(4 + 5*x) - 1"
    ),
    "a continuous Piecewise in SymPy": ks.Problem(
        (sp.Piecewise((1, x < 0.5), (2 * x, True)) * u.diff(x)).diff(x),
        LINE,
        {"x = 0": ["u = 0", "u_x = 1"]},
        exact="Piecewise((x, x < 0.5), (0.5 + log(2*x)/2, True))",
    ),
}
REFUSED = {
    "in 2D": (
        {"equations": "laplacian(u) = delta(x - 0.5)*delta(y - 0.5)", "domain": SQUARE},
        "at a point in 2D or 3D",
    ),
    "the same, nested": (
        {"equations": "laplacian(u) = diff(Heaviside(x - 0.5)*Heaviside(y - 0.5), x, y)", "domain": SQUARE},
        "at a point in 2D or 3D",
    ),
    "slanted": ({"equations": "laplacian(u) = delta(x - y)", "domain": SQUARE}, "fixed place"),
    "at a tip": ({"equations": "u_xxxx = delta(x - 1)", "conditions": BEAM}, "on the boundary, at x = 1"),
    "on a seam": ({"equations": "u_xx - u = delta(x)", "conditions": {}, "periodic": "x"}, "periodic seam"),
    "in a condition": (
        {"equations": "laplacian(u)", "domain": SQUARE, "conditions": {"y = 0": "u_n = delta(x - 0.5)", **ZERO}},
        "a condition cannot hold",
    ),
    "at the start": (
        {"equations": "u_t = u_xx", "conditions": {"t = 0": "u = delta(x - 0.5)", **ZERO}, **IN_TIME},
        "cannot hold",
    ),
    "too sharp": ({"equations": "u_x = delta(x - 0.5, 1)", "conditions": {"x = 0": "u"}}, "would itself be one"),
    "with no derivative": ({"equations": "u = delta(x - 0.5)", "conditions": {}}, "would itself be one"),
    "times a slope": ({"equations": "u_xx = delta(x - 0.5)*u_x"}, "multiplies something that jumps"),
    "swapped arguments": (
        {"equations": "laplacian(u) = g(y, x)", "domain": SQUARE, "definitions": {"g": "x**2"}},
        "cannot be swapped",
    ),
    "a decimal comma": ({"equations": "u_xx = 0,5*u"}, "comma in '0,5'"),
    "a percentage": ({"equations": "u_xx = 5%*u"}, "per cent"),
}


@pytest.mark.parametrize("name", HONOURED)
def test_a_load_or_a_change_of_formula_is_honoured(name):
    points = np.random.default_rng(0).random((50, len(HONOURED[name].coordinates)))
    solution = ks.solve(problem := HONOURED[name])
    for unknown, exact in problem.exact:
        assert solution.evaluate(unknown, points) == pytest.approx(solution.evaluate(exact, points), abs=problem.tol)


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(name):
    arguments, words = REFUSED[name]
    with pytest.raises(ks.ProblemError, match=words):
        ks.solve(stated(**arguments))


def test_a_seam_matches_the_flux():
    solution = ks.solve(stated("diff((1 + x)*u_x, x) = u - 1 - x", LINE, {}, periodic="x"))
    at = np.linspace(0, 1, 9)
    peer = solve_bvp(lambda x, y: [y[1] / (1 + x), y[0] - 1 - x], np.subtract, at, np.ones((2, 9)), tol=1e-9)
    assert solution(at) == pytest.approx(peer.sol(at)[0], abs=1e-8)


def test_a_flux_is_read_on_one_side_of_an_interface():
    rod = stated("diff(k*u_x, x)", LINE, ends(0, 1), definitions={"k": "Piecewise((1, x < 0.3), (100, True))"})
    near = 0.3 + np.spacing(0.3) * np.arange(-200, 200)
    assert ks.solve(rod).evaluate("k*u_x", near) == pytest.approx(1 / 0.307, rel=1e-7)


def test_a_complex_guess_finds_a_complex_solution():
    problem = stated(["u_x = 0"], LINE, {"x = 0": "u**2 = -4"})
    found = ks.solve(problem, guess="-I")
    assert [found(0.5), ks.solve(problem, guess=found)(0.5)] == pytest.approx([-2j, -2j])
    assert ks.solve(stated(["u_x = 0"], LINE, {"x = 0": "u**2 = -4"}, guess="I"))(0.5) == pytest.approx(2j)


def test_sympy_unknowns_keep_one_order_of_arguments():
    w = sp.Function("w")
    solves(ks.Problem(w(y, x).diff(x, 2) + w(y, x).diff(y, 2), SQUARE, {"boundary": w(y, x) - x}, exact=x))
    with pytest.raises(ks.ProblemError, match="cannot be swapped"):
        ks.Problem(w(x, y).diff(x, 2) + w(y, x), SQUARE)


@pytest.mark.parametrize("assumption", ["positive", "negative", "integer"])
def test_an_assumption_that_the_range_contradicts_is_refused(assumption):
    s = sp.Symbol("s", **{assumption: True})
    with pytest.raises(ks.ProblemError, match=f"declared .*{assumption}"):
        ks.Problem(sp.Function("u")(s).diff(s, 2) - abs(s), {s: (-1, 1)}, ZERO)


def test_an_assumption_that_holds_is_kept_to():
    s, k = sp.symbols("s k", positive=True)
    rod = ks.Problem(sp.Function("u")(s).diff(s, 2) - sp.sqrt(k**2), {s: (0, 1)}, ZERO, {k: 1})
    with pytest.raises(ks.ProblemError, match="its value is -1"):
        rod.with_parameters({k: -1})


DOUBTFUL = {
    "Cartesian in r": stated("laplacian(u) = 1", {"r": (1, 2)}),
    "along t too": stated("u_t = laplacian(u)", {**LINE, "t": (0, 1)}),
    "ends of t too": stated("u_tt = -u", {"t": (0, 1)}),
    "imaginary unit": stated("E*I*u_xx = 1", parameters={"E": 2}),
    "unit; if it goes": stated("EI*u_xx = 1", parameters={"E": 2, "EI": "E*I"}),
    "dropped the jump": ks.Problem((sp.Piecewise((1, x < 0.5), (2, True)) * u).diff(x), LINE, {"x = 0": u - 1}),
    "outside the domain": stated("u_xx = 1 + delta(x - 2)"),
}


@pytest.mark.parametrize("words", DOUBTFUL)
def test_a_likelier_reading_gets_a_note(words):
    assert re.search(words, " ".join(ks.solve(pickle.loads(pickle.dumps(DOUBTFUL[words]))).notes))


@given(st.floats(0.01, 0.9), st.integers(2, 9), st.integers(2, 3))
def test_zeros_are_found_however_close(first, decades, count):
    roots = first + 10.0**-decades * np.arange(count) ** 2
    assert zeros(lambda x: np.prod(x - roots[:, None], axis=0)[None], 0, 1) == pytest.approx(roots, abs=1e-15)


def test_a_declared_name_is_never_read_as_a_derivative():
    parameters = {"eps0": 2, "eps_r": 3, "u_x": 4}
    definitions = {"eps": "eps0*eps_r*k_x(x)", "k": "k_x(x)"}
    tables = {"k_x": [[0, 1], [1, 1]]}
    problem = stated("eps*k*diff(u, x) = u_x", LINE, {"x = 0": "u"}, parameters, definitions=definitions, tables=tables)
    assert ks.solve(problem)(1) == pytest.approx(4 / 6)


@pytest.mark.parametrize(
    ("advection", "system", "is_noted"),
    [
        ("dot(U, grad(u))", "polar", True),
        ("dot(grad(v), (u, v))", "spherical", True),
        ("dot((1, 0), grad(u))", "polar", True),
        ("dot(U, grad(u))", None, False),
        ("dot(U, grad(c))", "polar", False),
        ("dot(grad(u), grad(u))", "polar", False),
    ],
)
def test_a_component_that_is_advected_as_a_scalar_gets_a_note(advection, system, is_noted):
    equations = [f"laplacian(u) = {advection}", "laplacian(v)", "laplacian(c)"]
    domain = {"a": (1, 2), "b": (1, 2)}
    problem = stated(equations, domain, unknowns="uvc", system=system, definitions={"U": "(u, v)"})
    assert any("curvature" in note for note in problem.notes) == is_noted


K1, K2 = sp.Dummy("k"), sp.Dummy("k")


@pytest.mark.parametrize(
    ("equation", "condition", "parameters"),
    [
        (K1 * u.diff(x, 2) - K2, u, {K1: 1}),
        (K1 * u.diff(x, 2) - sp.Symbol("k"), u, {"k": 1}),
        (K1 * u.diff(x, 2) - 1, u - K2, {K1: 1}),
        (K1 * u.diff(x, 2) - 1, u, {K1: 1, K2: 2}),
        (u.diff(x, 2) - sp.Symbol("k"), u, {sp.Symbol("k"): 1, sp.Symbol("k", real=True): 2}),
        (u.diff(x, 2) - sp.Function("u", real=True)(x), u, {}),
    ],
)
def test_two_sympy_objects_with_one_name_are_refused(equation, condition, parameters):
    with pytest.raises(ks.ProblemError, match="are both named '[ku]'"):
        ks.Problem(equation, {x: (0, 1)}, {"boundary": condition}, parameters)


def test_one_thing_may_be_spelt_in_several_ways():
    real_x = sp.Symbol("x", real=True)
    conditions = {"boundary": sp.Function("u", real=True)(real_x) - K1 * real_x**3}
    problem = ks.Problem(u.diff(x, 2) - 6 * K1 * real_x, {"x": (0, 1)}, conditions, {"k": 2})
    assert ks.solve(problem)(0.5) == pytest.approx(0.25)


def test_a_dummy_variable_of_integration_captures_no_coordinate():
    bound = sp.Dummy("x")
    problem = ks.Problem(u - 1 - sp.Integral(x * u.subs(x, bound), (bound, 0, 1)), {x: (0, 1)})
    assert ks.solve(problem)(1) == pytest.approx(3)


def tent_maps(count):
    maps = {f"d{k + 1}": f"Piecewise((2*d{k}, d{k} < 1/2), (2 - 2*d{k}, True))" for k in range(count)}
    return stated(f"u = d{count}", LINE, {}, definitions={"d0": "x", **maps})


def test_piecewise_expressions_may_be_nested_in_conditions():
    points = wanted = np.linspace(0.01, 0.99, 41)
    for _ in range(4):
        wanted = 1 - np.abs(1 - 2 * wanted)
    assert ks.solve(tent_maps(4))(points) == pytest.approx(wanted, abs=1e-7)
    with pytest.raises(ks.ProblemError, match="limit"):
        tent_maps(30)
