"""A sweep predicts positions on a linear scale, and sizes on a logarithmic one."""

from types import SimpleNamespace

import pytest

from kapi_sym.results.sweep import Sweep


@pytest.mark.parametrize(
    ("name", "expected"), [("mu.spacing", 2), ("mu.layer0.place", 2.5), ("mu", 2.5), ("mu2_x", 2.5)]
)
def test_the_spacing_of_a_coordinate_named_mu_is_not_a_position(name, expected):
    solutions = [SimpleNamespace(converged=True, hyperparameters={name: value}) for value in (1.0, 4.0)]
    sweep = Sweep([{"k": 1.0}, {"k": 3.0}], solutions, {})
    assert sweep.predict({"k": 2})[name] == pytest.approx(expected)
