"""The result does not depend on the units of the coordinates, the unknowns or the equations.

Each problem is typed for x = L*X and u = U*V, with its equation multiplied by Q. The closed form is for V(X).
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfc
from support.problems import stated

import kapi_sym as ks
from kapi_sym.features.operator.natural_scales import natural_scales

FACTOR = st.integers(-30, 30).map(lambda power: 1.7 * 10.0**power)
UNITS = st.fixed_dictionaries({"L": FACTOR, "U": FACTOR, "W": FACTOR, "Q": FACTOR})
ONES = dict.fromkeys("LUWQ", 1.0)
X = np.linspace(0, 1, 11)
LINE, HALF, WHOLE = {"x": (0, "L")}, {"x": (0, "inf")}, {"x": ("-inf", "inf")}


def scaled(equations, domain, conditions, **more):
    return stated(equations, domain, conditions, ONES, **more)


STEADY = {
    "a layer": (
        scaled("Q*(1e-3*L*u_xx + u_x)", LINE, {"x = 0": "u = 0", "x = L": "u = U"}),
        lambda x: 1 - np.exp(-1000 * x),
    ),
    "a nonlinear source": (
        scaled("Q*(L**2*u_xx - 2*u**3/U**2)", LINE, {"x = 0": "u = U", "x = L": "L*u_x = -u**2/U"}),
        lambda x: 1 / (1 + x),
    ),
    "radiation alone sets the level": (
        scaled("Q*(L**2*u_xx + 2*U)", LINE, {"x = 0": "u_x = 0", "x = L": "-L*u_x = 2*u**4/U**3"}),
        lambda x: 2 - x**2,
    ),
    "a nonlinear conductivity": (
        scaled("Q*(L**2*diff(u*u_x, x) + U**2)", LINE, {"x = 0": "u_x = 0", "x = L": "u = U"}),
        lambda x: np.sqrt(2 - x**2),
    ),
    "a system": (
        scaled(
            ["Q*(L**2*u_xx - U*v/W)", "L**2*v_xx = W*u*v/(U*W*exp(x/L))"],
            LINE,
            {"boundary": ["u = U*exp(x/L)", "v = W*exp(x/L)"]},
            unknowns="uv",
        ),
        np.exp,
    ),
    "a beam with a constant": (
        scaled(
            ["Q*(L**4*u_xxxx - 24*U*c/W)", "integral(u) = U*L/30"],
            LINE,
            {"boundary": ["u = 0", "u_x = 0"]},
            constants=["c"],
        ),
        lambda x: (x * (1 - x)) ** 2,
    ),
    "a decay": (scaled("Q*(L**2*u_xx - u)", HALF, {"x = 0": "u = U", "x = inf": "u = 0"}), lambda x: np.exp(-x)),
    "an algebraic decay": (
        scaled("Q*(L**2*u_xx - 6*u**2/U)", HALF, {"x = 0": "u = U", "x = inf": "u = 0"}),
        lambda x: 1 / (1 + x) ** 2,
    ),
    "a similarity profile": (
        scaled("Q*(L**2*u_xx + 2*x*u_x)", HALF, {"x = 0": "u = U", "x = inf": "u = 0"}),
        erfc,
    ),
    "a density in a trap": (
        scaled(["Q*diff(u_x + 2*x*u/L**2, x)", "integral(u) = U*L*sqrt(pi)"], WHOLE, {"boundary": "u = 0"}),
        lambda x: np.exp(-(x**2)),
    ),
}
SQUARE = {"x": (0, "L"), "y": (0, "L")}
SPECTRA = {
    "a string": (scaled("Q*(L**2*u_xx + lambda*u/W)", LINE, {"boundary": "u = 0"}, eigen={}), [np.pi**2, 4 * np.pi**2]),
    "a damped string": (
        scaled("Q*(L**2*u_xx - (lambda**2/W**2 + lambda/W)*u)", LINE, {"boundary": "u = 0"}, eigen={"near": "3*I*W"}),
        [-0.5 + 1j * np.sqrt(np.pi**2 - 0.25)],
    ),
    "an oscillator": (
        scaled("Q*(-L**2*u_xx + (x/L)**2*u - lambda*u/W)", WHOLE, {"boundary": "u = 0"}, eigen={}),
        [1, 3],
    ),
    "a drum": (
        scaled("Q*(L**2*laplacian(u) + lambda*u/W)", SQUARE, {"boundary": "u = 0"}, eigen={}),
        [2 * np.pi**2, 5 * np.pi**2],
    ),
}


@pytest.mark.parametrize("name", STEADY)
@settings(max_examples=5)
@given(units=UNITS)
def test_a_steady_solution(name, units):
    problem, exact = STEADY[name]
    solution = ks.solve(problem, parameters=units, tol=1e-7)
    found = solution.evaluate("u", units["L"] * X) / units["U"]
    assert found == pytest.approx(exact(X), abs=1e-6 * np.abs(exact(X)).max())


@settings(max_examples=3)
@given(units=UNITS)
def test_a_solution_in_two_dimensions(units):
    problem = scaled(
        "Q*laplacian(u)",
        {"x": ("-L", "L"), "y": ("-L", "L")},
        {"boundary": "u = U*log((x**2 + y**2)/L**2)"},
        region="box - disk((0, 0), L/2)",
    )
    solution = ks.solve(problem, parameters=units, tol=1e-4)
    assert solution(0.7 * units["L"], 0) / units["U"] == pytest.approx(np.log(0.49), abs=1e-3)


@pytest.mark.parametrize(
    "more",
    [
        {"region": "box - disk((0, 0), L)", "conditions": {"boundary": "u = U"}},
        {"conditions": {"y = 0, x < L": "u = U", "boundary": "u_n = 0"}},
    ],
)
@settings(max_examples=3)
@given(units=UNITS)
def test_a_shape_or_a_place_sets_the_length_where_the_equation_has_none(more, units):
    problem = stated("Q*laplacian(u)", {"x": (0, "inf"), "y": (0, "inf")}, parameters=units, **more)
    assert natural_scales(problem).lengths / units["L"] == pytest.approx([1, 1], rel=1e-3)


@settings(max_examples=3)
@given(units=UNITS)
def test_diffusion_into_a_half_line(units):
    domain = {"x": (0, "inf"), "t": (0, "W")}
    conditions = {"t = 0": "u = U*exp(-(x/L)**2)", "x = 0": "u_x = 0", "x = inf": "u = 0"}
    solution = ks.solve(scaled("Q*(W*u_t - L**2*u_xx)", domain, conditions, time="t"), parameters=units, tol=1e-4)
    found = solution(units["L"] * X, units["W"]) / units["U"]
    assert found == pytest.approx(np.exp(-(X**2) / 5) / np.sqrt(5), abs=1e-3)


@pytest.mark.parametrize("name", SPECTRA)
@settings(max_examples=4)
@given(units=UNITS)
def test_eigenvalues(name, units):
    problem, wanted = SPECTRA[name]
    found = ks.eigen(problem, count=len(wanted), parameters=units, tol=1e-6).eigenvalues
    assert found / units["W"] == pytest.approx(wanted, rel=1e-5)
