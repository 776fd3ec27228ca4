import math

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import kapi_sym as ks
from kapi_sym.language.numeric import NumericFunction, evaluate_constant
from kapi_sym.language.scope import Scope

SCOPE = Scope(["x", "y"], None, ["u"], {"E": True, "lambda": True, "gamma": True, "a": True}, {"v": "(u, x*y)"}, True)
x, y = SCOPE.coordinates


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3**2", 512),
        ("-2**2", -4),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("1e-3*.5", 5e-4),
        ("2×3 − 1", 5),
        ("3² + 2³", 17),
        ("6×10²³", 6e23),
    ],
)
def test_arithmetic_follows_the_usual_rules(text, value):
    assert float(SCOPE.expression(text)) == value


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("u_xxy", "diff(u, x, 2, y)"),
        ("laplacian(u)", "u_xx + u_yy"),
        ("div(x*grad(u))", "u_x + x*u_xx + x*u_yy"),
        ("dot(v, grad(u))", "u*u_x + x*y*u_y"),
        ("u_n", "n_x*u_x + n_y*u_y"),
        ("diff(sin(u)*x, x)", "sin(u) + x*cos(u)*u_x"),
    ],
)
def test_operators_expand(short, long):
    assert sp.expand(SCOPE.expression(short) - SCOPE.expression(long)) == 0


def test_a_declared_name_wins():
    assert {symbol.name for symbol in SCOPE.expression("E*lambda + gamma").free_symbols} == {"E", "lambda", "gamma"}
    with pytest.raises(ks.ProblemError, match="to multiply"):
        SCOPE.expression("gamma(1 - u)")


@pytest.mark.parametrize("text", ["__import__('os')", "u.real", "open(x)", "lambda: 1", "x[0]", "2x", "(x", "x; y", ""])
def test_only_the_whitelist_parses(text):
    with pytest.raises(ks.ProblemError):
        SCOPE.expression(text)


def test_overflow_on_the_way_is_survived():
    assert evaluate_constant(SCOPE.expression("log(cosh(1/a))"), {"a": 1e-6}) == pytest.approx(
        1e6 - math.log(2), rel=1e-15
    )
    layer = NumericFunction([x, SCOPE.parameters["a"]], [SCOPE.expression("(exp(x/a) - 1)/(exp(1/a) - 1)")])
    assert layer([np.array([0, 1 - 1e-4, 1]), np.float64(1e-4)], 3)[0] == pytest.approx([0, 1 / math.e, 1])


def test_a_shift_keeps_its_digits():
    steep = NumericFunction([x], [SCOPE.expression("(x - 0.75)/3e-12")])
    assert steep([np.array([0.75 + 2.0**-45])], 1)[0, 0] == pytest.approx(2.0**-45 / 3e-12, rel=1e-14)


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "2", "0.3", "1e-2"]),
    lambda inner: (
        st.builds("({}){}({})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds(str.format, st.sampled_from(["-{}", "sin({})", "({})**2", "1/(2 + cos({}))"]), inner)
    ),
    max_leaves=8,
)


@given(ARITHMETIC)
def test_parsing_and_printing_agree_with_python(text):
    expected = eval(text, {"x": 0.7, "sin": math.sin, "cos": math.cos})
    assert NumericFunction([x], [SCOPE.expression(text)])([np.array([0.7])], 1)[0, 0] == pytest.approx(
        expected, abs=1e-11
    )
