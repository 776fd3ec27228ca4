"""Each unknown is held to its own magnitude, however little it counts in the others' equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import LINE, SQUARE, stated, time_dependent

import kapi_sym as ks
from kapi_sym.discretization.scales import balance_from_term_sizes

FAINT = ["1e-20*u", "1e-30*u*v", "exp(-100/(2 + u))"]


@pytest.mark.parametrize("coupling", FAINT)
@pytest.mark.parametrize("domain", [LINE, SQUARE], ids=["1D", "2D"])
def test_a_faint_coupling_spoils_no_steady_unknown(coupling, domain):
    equations = ["laplacian(u) + 25*sin(5*x)", f"laplacian(v) + sin(x) + {coupling}"]
    problem = stated(equations, domain, {"boundary": ["u = sin(5*x) + 2*x", "v = sin(x)"]}, unknowns="uv")
    solution = ks.solve(problem, tol=1e-6)
    assert solution.converged
    assert solution.evaluate("u", [[0.4] * len(domain)]) == pytest.approx(np.sin(2) + 0.8, abs=2e-6)


@pytest.mark.parametrize("coupling", ["0", "u"])
def test_an_unknown_keeps_its_digits_beside_a_huge_one(coupling):
    equations = ["laplacian(u) + 400*sin(20*x)", f"laplacian(v) + 1e19*sin(x) + {coupling}"]
    problem = stated(equations, SQUARE, {"boundary": ["u = sin(20*x)", "v = 1e19*sin(x)"]}, unknowns="uv")
    solution = ks.solve(problem)
    assert solution.converged and solution.evaluate("u", [[0.4, 0.4]]) == pytest.approx(np.sin(8), abs=1e-5)


@pytest.mark.parametrize("domain", [LINE, SQUARE], ids=["1D", "2D"])
def test_an_unknown_guessed_as_zero_is_not_taken_to_be_tiny(domain):
    equations = ["laplacian(u)", "laplacian(v) = laplacian(ve) + 1e-200*u^2"]
    bump = {"ve": "*".join(f"sin(pi*{name})" for name in domain)}
    solution = ks.solve(stated(equations, domain, {"boundary": ["u = x", "v = 0"]}, unknowns="uv", definitions=bump))
    assert solution.converged and solution.evaluate("v", [[0.5] * len(domain)]) == pytest.approx(1, abs=1e-5)


def test_an_unknown_that_nothing_drives_is_zero():
    equations = ["laplacian(u)", "laplacian(v) + sin(x) + 1e-25*u"]
    solution = ks.solve(stated(equations, SQUARE, {"boundary": ["u = 0", "v = sin(x)"]}, unknowns="uv"))
    assert solution.converged and solution.evaluate("u", [[0.4, 0.4]]) == pytest.approx(0, abs=1e-9)


def test_a_faint_coupling_through_a_condition():
    walls = {"x = 0": ["u = 0", "v = 0"], "x = 1": ["u = sin(5)", "v_x + 1e-25*u = 1"]}
    solution = ks.solve(stated(["u_xx + 25*sin(5*x)", "v_xx"], LINE, walls, unknowns="uv"))
    assert solution.converged and solution.evaluate("u", [[0.4]]) == pytest.approx(np.sin(2), abs=1e-8)


@pytest.mark.parametrize("coupling", [*FAINT, "0"])
@pytest.mark.parametrize("other", [1, 1e19])
def test_an_unknown_that_starts_from_nothing_is_followed_beside_any_other(coupling, other):
    equations, start = ["u_t = 9*cos(9*t)", f"v_t = -v + {coupling}"], {"t = 0": ["u = 0", f"v = {other}"]}
    solution = ks.solve(time_dependent(equations, 1, start, {}, unknowns="uv"), tol=1e-6)
    assert solution.converged and solution.evaluate("u", [[0.9]]) == pytest.approx(np.sin(8.1), abs=2e-6)


def test_a_pair_at_rest_answers_a_late_push_beside_a_huge_unknown():
    equations = ["u_t = w", "w_t = 81*(Heaviside(t - 1) - u)", "v_t = -v"]
    problem = time_dependent(equations, 2, {"t = 0": ["u = 0", "w = 0", "v = 1e19"]}, {}, unknowns="uwv")
    solution = ks.solve(problem)
    assert solution.converged and solution.evaluate("u", [[1.9]]) == pytest.approx(1 - np.cos(8.1), abs=2e-8)


@pytest.mark.parametrize("share", [1, 1e-9])
def test_fields_at_rest_wait_for_their_source(share):
    equations = ["u_t = u_xx + w + Heaviside(t - 1)*sin(pi*x)", "w_t = w_xx - u", f"v_t = v_xx + {share}*u"]
    conditions = {"t = 0": ["u = 0", "w = 0", "v = sin(pi*x)"], "boundary": ["u = 0", "w = 0", "v = 0"]}
    solution = ks.solve(time_dependent(equations, 2, conditions, unknowns="uwv"))
    exact = ((1 - np.exp(-0.7 * (np.pi**2 + 1j))) / (np.pi**2 + 1j)).real
    assert solution.converged and solution.evaluate("u", [[0.5, 1.7]]) == pytest.approx(exact, abs=1e-6)


def test_a_field_that_starts_from_nothing_and_hardly_feeds_another():
    equations = ["u_t = u_xx + sin(pi*x)*(9*cos(9*t) + pi^2*sin(9*t))", "v_t = v_xx + 1e-12*u"]
    conditions = {"t = 0": ["u = 0", "v = sin(pi*x)"], "boundary": ["u = 0", "v = 0"]}
    solution = ks.solve(time_dependent(equations, 1, conditions, unknowns="uv"))
    assert solution.converged and solution.evaluate("u", [[0.5, 0.9]]) == pytest.approx(np.sin(8.1), abs=2e-5)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.floats(-20, 20), min_size=6, max_size=6), st.permutations(range(3)))
def test_a_pressure_and_velocities_keep_their_ratios_in_any_units(powers, order):
    stokes = np.array([[9.0, 0, 3], [0, 9, 3], [3, 3, 0]])
    units, factors = 10 ** np.reshape(powers, (2, 3))
    balance = balance_from_term_sizes((factors[:, None] * stokes / units)[None, order])
    assert balance.apply_floor(units * [1, 0, 0], 1.0) == pytest.approx(units * [1, 1, 3], rel=1e-6, abs=0)
