"""Time steps never skip a switch or a narrow peak that depends on an unknown."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import time_dependent

import kapi_sym as ks

# Each holds the same latent heat, 40, round the melting point m.
CAPACITIES = {
    "range": "Piecewise((1 + 40/w, m < u < m + w), (1, True))",
    "peak": "1 + 40/(w*sqrt(pi))*exp(-((u - m)/w)^2)",
    "front": "1 + 20/(w*cosh((u - m)/w)^2)",
}


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(CAPACITIES)), st.floats(40, 60), st.sampled_from([1, 0.1, 0.01]))
def test_latent_heat_is_never_skipped(kind, melting, width):
    problem = time_dependent(
        f"({CAPACITIES[kind]})*u_t = 1", 100, {"t = 0": "u = 20"}, {}, parameters={"m": melting, "w": width}
    )
    solution = ks.solve(problem, tol=1e-6)
    assert solution.converged and solution(100) == pytest.approx(80, rel=1e-5)


def test_dry_friction_takes_the_same_from_each_swing():
    solution = ks.solve(time_dependent("u_tt = -u - sign(u_t)/10", 10, {"t = 0": ["u = 1", "u_t = 0"]}, {}))
    assert solution.converged and solution(np.pi * np.arange(4)) == pytest.approx([1, -0.8, 0.6, -0.4], abs=1e-7)


def test_a_narrow_peak_in_a_field_is_felt():
    """The field stays level, so it obeys the same balance as one body."""
    capacity, conditions = CAPACITIES["peak"], {"t = 0": "u = 20", "boundary": "u_x = 0"}
    problem = time_dependent(f"({capacity})*u_t = u_xx + 1", 100, conditions, parameters={"m": 50, "w": 1})
    solution = ks.solve(problem, tol=1e-4)
    assert solution.converged and solution(0.5, 100) == pytest.approx(80, rel=1e-3)


def test_a_thin_foil_slows_a_particle_by_its_thickness():
    equations = ["x_t = v", "v_t = -Piecewise((100, 3.7 < x < 3.705), (0, True))*v"]
    solution = ks.solve(time_dependent(equations, 10, {"t = 0": ["x = 0", "v = 1"]}, {}, unknowns="xv"))
    assert solution.converged and solution.evaluate("v", 10) == pytest.approx(0.5, abs=1e-8)
