"""Stiff circuits and reactions, whose Jacobians change by decades within a step."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw
from support.problems import time_dependent

import kapi_sym as ks


@pytest.mark.parametrize("rectified", [lambda wave: wave, abs], ids=["half-wave", "bridge"])
def test_a_rectifier_charges_its_capacitor(rectified):
    def rate(t, v):
        forward = np.minimum((12 * rectified(np.sin(100 * np.pi * t)) - v) / 0.026, 100)
        return (1e-12 * np.expm1(forward) - v / 100) / 1e-3

    t = np.linspace(0, 0.03, 100)
    wanted = solve_ivp(rate, (0, 0.03), [0], "LSODA", t, rtol=1e-10, atol=1e-10, max_step=2e-5).y[0]
    source = "12*abs(sin(100*pi*t))" if rectified is abs else "12*sin(100*pi*t)"
    equation = f"1e-3*u_t = 1e-12*(exp(({source} - u)/0.026) - 1) - u/100"
    solution = ks.solve(time_dependent(equation, 0.03, {"t = 0": "u = 0"}, {}), tol=1e-6)
    assert solution.converged and solution(t) == pytest.approx(wanted, abs=1e-5)


def test_a_flame_ignites_on_time():
    solution = ks.solve(time_dependent("u_t = u^2 - u^3", 400, {"t = 0": "u = 1/200"}, {}), tol=1e-6)
    t = np.linspace(0, 400, 401)
    assert solution.converged
    assert solution(t) == pytest.approx(1 / (1 + lambertw(199 * np.exp(199 - t)).real), abs=1e-6)
