"""Fits whose readings have no stated uncertainty, so that the noise is estimated from the misfits."""

import numpy as np
import pytest
from support.problems import stated

import kapi_sym as ks


def test_exact_readings_of_one_quantity_do_not_hide_a_parameter_of_another():
    walls = {"boundary": ["u = 0", "v = 0"]}
    rods = ks.Problem(["-u_xx = 2*a", "-v_xx = 2*b"], {"x": (0, 1)}, walls, {"a": 1, "b": 1}, unknowns=["u", "v"])
    x = np.linspace(0.05, 0.95, 12)
    noise = 1 + 0.01 * np.random.default_rng(0).normal(size=len(x))
    fit = ks.fit(rods, {"x": x, "u": 2 * x * (1 - x), "v": 3 * x * (1 - x) * noise}, find={"a": (1, 5), "b": (1, 5)})
    assert fit.converged and abs(fit.parameters["b"] - 3) < 3 * fit.standard_errors["b"] < 0.05


def test_as_many_readings_as_parameters_leave_none_for_the_noise():
    rod = stated("-u_xx = 2*q", parameters={"q": 1})
    with pytest.warns(ks.ConvergenceWarning, match="none is left to estimate the noise"):
        fit = ks.fit(rod, {"x": [0.5], "u": [0.25]}, find={"q": (0.5, 2)})
    assert fit.status == "not identifiable"
