"""The first cut-off of an infinite range."""

import pytest
from support.problems import stated

from kapi_sym.compiler.instance import Instance
from kapi_sym.features.far_field import cut_off_from_data

PEAK = "exp(-((x - 300)/0.5)^2)"


def cut_off(source):
    problem = stated(f"u_xx - u = {source}", {"x": (0, "inf")}, {"x = 0": "u = 1", "x = inf": "u = 0"})
    return cut_off_from_data(Instance.of(problem), axis=0, side=1, length=1.0)


@pytest.mark.parametrize("other", ["0", "exp(-x)/(1.1 + sin(x))"])
def test_the_cut_off_is_beyond_a_distant_peak_even_beside_a_periodic_term(other):
    assert cut_off(f"{PEAK} + {other}") == pytest.approx(600)


@pytest.mark.parametrize("source", ["exp(-x)/(1.1 + sin(x))", "exp(-x)/(1 + 3*exp(-x))"])
def test_neither_a_period_nor_a_plateau_is_a_distant_feature(source):
    assert cut_off(source) < 30
