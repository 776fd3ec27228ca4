"""Switches and narrow peaks that hold an unknown are never stepped over."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import SQUARE, ends, stated, time_dependent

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


def conductor(height, width):
    """By Kirchhoff's transform, the flux is the conductivity's mean."""
    equation = f"diff((1 + {height}*exp(-((u - 0.4)/{width})^2))*u_x, x)"
    return stated(equation, conditions=ends(0, 1)), 1 + height * width * np.sqrt(np.pi)


def test_a_steady_solution_feels_a_narrow_peak():
    problem, flux = conductor(20, 0.002)
    solution = ks.solve(problem)
    assert solution.converged and solution(0.2) == pytest.approx(0.2 * flux, abs=1e-7)


@pytest.mark.filterwarnings("ignore::kapi_sym.ConvergenceWarning")
def test_a_steady_solution_that_misses_a_peak_is_not_claimed():
    problem, flux = conductor(500, 1e-5)
    solution = ks.solve(problem, tol=1e-4, max_seconds=1)
    assert not solution.converged or solution(0.2) == pytest.approx(0.2 * flux, abs=1e-3)


@pytest.mark.filterwarnings("ignore::kapi_sym.ConvergenceWarning")
def test_a_small_patch_of_source_is_seen():
    source = "Piecewise((1e6, (x - 0.31)^2 + (y - 0.43)^2 < 1e-6), (0, True))"
    solution = ks.solve(stated(f"laplacian(u) + {source}", {"x": (0, 1), "y": (0, 1)}), max_seconds=1)
    assert not solution.converged or solution(0.4, 0.4) > 0.1


SPOTS = {
    "product": "exp(-((u - 0.31)/e)^2)*exp(-((w - 0.43)/e)^2)/(pi*e^2)",
    "rational": "3*e^6/(pi*(e^2 + (u - 0.31)^2 + (w - 0.43)^2)^4)",
    "box": "Piecewise((1/e^2, (0.31 < u < 0.31 + e) and (0.43 < w < 0.43 + e)), (0, True))",
}


@pytest.mark.filterwarnings("ignore::kapi_sym.ConvergenceWarning")
@pytest.mark.parametrize("kind", SPOTS)
def test_a_unit_source_at_a_spot_that_the_unknowns_mark_is_seen(kind):
    equations = ["laplacian(u)", "laplacian(w)", f"laplacian(v) + 1 + {SPOTS[kind]}"]
    problem = stated(equations, SQUARE, {"boundary": ["u = x", "w = y", "v = 0"]}, {"e": 1e-4}, "uwv")
    solution = ks.solve(problem, tol=1e-4, max_kernels=700, max_seconds=3)
    assert not solution.converged or solution.evaluate("v", [[0.5, 0.5]]) > 0.15  # it is 0.074 without the source


def test_a_thin_foil_slows_a_particle_by_its_thickness():
    equations = ["x_t = v", "v_t = -Piecewise((100, 3.7 < x < 3.705), (0, True))*v"]
    solution = ks.solve(time_dependent(equations, 10, {"t = 0": ["x = 0", "v = 1"]}, {}, unknowns="xv"))
    assert solution.converged and solution.evaluate("v", 10) == pytest.approx(0.5, abs=1e-8)
