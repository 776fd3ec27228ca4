"""A time-dependent result does not depend on the units of time, of space, of the unknowns or of the equations."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from support.problems import stated

import kapi_sym as ks


class Example(NamedTuple):
    """A problem in dimensionless form.

    Its texts write a and b for the unknowns u and v, s for time, and p and q for x and y, each divided by its unit.
    """

    equations: list[str]
    initial: list[str]
    exact: dict[str, str]
    boundary: list[str] = []
    space: str = ""
    tol: float = 1e-6


DIMENSIONLESS = {
    "a": "u/U",
    "da": "u_t*T/U",
    "dda": "u_tt*T^2/U",
    "s": "t/T",
}
SECOND_UNKNOWN = {"b": "v/V", "db": "v_t*T/V"}
SPATIAL_DEFINITIONS = {"p": "x/L", "slope": "u_x*L/U", "curvature": "laplacian(u)*L^2/U"}

EXAMPLES = {
    "decay": Example(["da + a"], ["a - 1"], {"u": "exp(-s)"}),
    "charging from zero": Example(["da + a - 1"], ["a"], {"u": "1 - exp(-s)"}),
    "a nonlinear start from zero": Example(["da + a^2 - 1"], ["a"], {"u": "tanh(s)"}),
    "an oscillator": Example(["dda + 25*a"], ["a", "da - 5"], {"u": "sin(5*s)"}),
    "a chain of reactions": Example(["da + a^2", "db - a^2"], ["a - 1", "b"], {"u": "1/(1 + s)", "v": "s/(1 + s)"}),
    "a driven system at rest": Example(["da - b", "db + a - 1"], ["a", "b"], {"u": "1 - cos(s)", "v": "sin(s)"}),
    "an algebraic unknown": Example(["da - b", "b^3 + b + a^3 + a"], ["a - 1"], {"u": "exp(-s)", "v": "-exp(-s)"}),
    "coupled initial conditions": Example(
        ["da + a", "db + 2*b"], ["a + b - 3", "a - b - 1"], {"u": "2*exp(-s)", "v": "exp(-2*s)"}
    ),
    "heat": Example(["da - curvature/10"], ["a - sin(pi*p)"], {"u": "sin(pi*p)*exp(-pi^2*s/10)"}, ["a"], "x"),
    "a heat source": Example(["da - curvature/pi^2 - sin(pi*p)"], ["a"], {"u": "sin(pi*p)*(1 - exp(-s))"}, ["a"], "x"),
    "a string": Example(["dda - curvature"], ["a", "da - pi*sin(pi*p)"], {"u": "sin(pi*p)*sin(pi*s)"}, ["a"], "x"),
    "Burgers' equation": Example(
        ["da + a*slope - curvature/10"],
        ["a - 1/(1 + exp(5*p))"],
        {"u": "1/(1 + exp(5*p - 5*s/2))"},
        ["a - 1/(1 + exp(5*p - 5*s/2))"],
        "x",
    ),
    "diffusion that feeds a second unknown": Example(
        ["da - curvature/pi^2", "db - a"],
        ["a - sin(pi*p)", "b"],
        {"u": "sin(pi*p)*exp(-s)", "v": "sin(pi*p)*(1 - exp(-s))"},
        ["a"],
        "x",
    ),
}
PLATE = Example(
    ["da - curvature/20"], ["a - sin(pi*p)*sin(pi*q)"], {"u": "sin(pi*p)*sin(pi*q)*exp(-pi^2*s/10)"}, ["a"], "xy", 1e-3
)
UNITS = "TLUVEF"  # of time, space, the two unknowns and the two equations


def check(case, exponents):
    units = {name: 10.0**exponent for name, exponent in zip(UNITS, exponents, strict=True)}
    definitions = dict(DIMENSIONLESS)
    if "v" in case.exact:
        definitions |= SECOND_UNKNOWN
    if case.space:
        definitions |= SPATIAL_DEFINITIONS
    if "y" in case.space:
        definitions["q"] = "y/L"
    conditions = {"t = 0": [f"F*({condition})" for condition in case.initial]}
    if case.boundary:
        conditions["boundary"] = [f"F*({condition})" for condition in case.boundary]
    problem = stated(
        [f"{factor}*({equation})" for factor, equation in zip("EF", case.equations, strict=False)],
        {**dict.fromkeys(case.space, (0, "L")), "t": (0, "T")},
        conditions,
        units,
        unknowns=case.exact,
        time="t",
        definitions=definitions,
    )
    solution = ks.solve(problem, tol=case.tol, max_seconds=20)
    assert solution.converged
    points = np.random.default_rng(0).random((200, len(case.space) + 1))
    points *= [units["L"]] * len(case.space) + [units["T"]]
    for unknown, exact in case.exact.items():
        wanted = solution.evaluate(exact, points)
        found = solution.evaluate(unknown, points) / units[unknown.upper()]
        assert found == pytest.approx(wanted, abs=2 * case.tol * np.abs(wanted).max())
    assert solution.hyperparameters["steps"] < 60


@pytest.mark.parametrize("name", EXAMPLES)
@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])
@given(st.tuples(*[st.integers(-30, 30)] * len(UNITS)))
@example((30, -30, 30, -30, -30, 30))
@example((-30, 30, -30, 30, 30, -30))
def test_any_units_give_the_same_answer(name, exponents):
    check(EXAMPLES[name], exponents)


def test_units_in_2d():
    check(PLATE, (-12, -9, 28, 0, -30, 17))
