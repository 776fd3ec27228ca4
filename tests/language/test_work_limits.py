"""Short texts that ask for a great deal of work are either done cheaply or refused."""

import numpy as np
import pytest
import sympy as sp
from support.problems import stated, time_dependent

import kapi_sym as ks
from kapi_sym.language import limits
from kapi_sym.language.calculus import partial_derivative
from kapi_sym.rootfinding.zeros import TooManyZeros, zeros

x, a = sp.symbols("x a", real=True)


@pytest.mark.parametrize(
    "expression",
    [
        2 * a * (x + 1) ** 3 * sp.sin(x * sp.exp(-(x**2))) / (1 + x**2),
        x**x + a**x + sp.sqrt(1 + x) * sp.log(x) + sp.atan2(x, a * x**2),
        sp.Abs(x - a) * sp.Max(x, a) + sp.Piecewise((x**2, x < a), (sp.besselj(1, x), True)),
    ],
)
def test_a_derivative_is_the_one_that_sympy_gives(expression):
    assert partial_derivative(expression, x) == expression.diff(x)


def test_a_chain_of_derivatives_is_bounded_as_a_whole(monkeypatch):
    monkeypatch.setattr(limits, "DERIVED_NODES", 300)
    chain = {"d0": "exp(sin(x))", "d1": "diff(d0, x, 8)", "d2": "diff(d1, x, 8)"}
    with pytest.raises(ks.ProblemError, match="definitions.d2: the derivatives together"):
        stated("u_xx = d2", definitions=chain)


def test_a_long_text_may_take_more_derivatives(monkeypatch):
    monkeypatch.setattr(limits, "DERIVED_NODES", 10)
    series = " + ".join(f"sin({k}*x)" for k in range(1, 40))
    assert len(stated(f"u_xx = diff({series}, x, 2)").structure.equations[0].args) == 40


def test_too_many_zeros_are_counted_before_any_is_refined():
    calls = []

    def wave(places):
        calls.append(len(places))
        return np.sin(1e9 * places)[None]

    with pytest.raises(TooManyZeros):
        zeros(wave, 0, 1, most=256)
    assert len(calls) == 1


def test_zeros_are_found_in_batches():
    assert zeros(lambda places: np.sin(5000 * np.pi * places)[None], 0, 1) == pytest.approx(np.arange(1, 5000) / 5000)


@pytest.mark.parametrize(
    "problem",
    [
        stated("u_xx = floor(1e9*x)"),
        time_dependent("u_t = floor(1e9*t)", 1, {"t = 0": "u = 0"}, space={}),
        time_dependent("u_t = u_xx", 1, {"t = 0": "u = floor(1e9*x)", "boundary": "u = 0"}),
    ],
)
def test_a_billion_jumps_are_refused(problem):
    with pytest.raises(ks.ProblemError, match="more than (256|100000)"):
        ks.solve(problem)
