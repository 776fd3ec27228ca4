"""Work that a run need not do. The tests count it, since times depend on the machine."""

import numpy as np
import pytest
from support.problems import ZERO, time_dependent

import kapi_sym as ks
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.radau import radau
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.time_stepping.control.local_error import legendre_tail
from kapi_sym.time_stepping.run import LeastSquaresRun
from kapi_sym.time_stepping.stepper import may_jacobian_jump


def count_calls(monkeypatch, owner, name):
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(None) or original(*arguments))
    return calls


def test_a_linear_step_between_the_rows_of_a_table_reads_the_data_once(monkeypatch):
    times = np.linspace(0, 2, 41)
    air = ks.table(times, np.random.default_rng(0).normal(size=len(times)))
    problem = ks.Problem(
        ["u_t = air(t)"], {"t": (0, 2)}, {"t = 0": "u = 1"}, unknowns=["u"], time="t", tables={"air": air}
    )
    evaluations = count_calls(monkeypatch, Discretization, "residuals")
    solution = ks.solve(problem)
    assert solution.evaluate("u", np.array([[2.0]])) == pytest.approx(1 + np.trapezoid(air.y, times), abs=1e-12)
    assert len(evaluations) < 1.2 * sum(entry["hyperparameters"]["steps"] for entry in solution.history)


@pytest.mark.parametrize(
    ("equations", "may_jump"),
    [
        (["u_t = Heaviside(t - 1) - u^3", "v_t = u*v"], False),
        (["u_t = Heaviside(t - 1)*u^3", "v_t = u"], True),
        (["u_t = u*v", "v = Heaviside(t - 1)"], True),
        (["u_t^3 + u_t = Heaviside(t - 1)", "v_t = u"], True),
    ],
)
def test_a_jacobian_outlasts_a_switch_only_if_it_depends_on_the_state_alone(equations, may_jump):
    start = ["u = 1", "v = 1"] if "v_t" in equations[1] else ["u = 1"]
    problem = time_dependent(equations, 2, {"t = 0": start}, {}, unknowns="uv")
    assert may_jacobian_jump(Instance.of(problem)) == may_jump


def test_a_stiff_start_finds_its_first_step_in_few_attempts(monkeypatch):
    attempts = count_calls(monkeypatch, LeastSquaresRun, "_failure_to_solve")
    kinetics = ["u_t = -0.04*u + 1e4*v*w", "v_t = 0.04*u - 1e4*v*w - 3e7*v^2", "w_t = 3e7*v^2"]
    solution = ks.solve(time_dependent(kinetics, 1e5, {"t = 0": ["u = 1", "v = 0", "w = 0"]}, {}, unknowns="uvw"))
    assert solution.status == "converged"
    assert len(attempts) <= 10 * len(solution.history)


@pytest.mark.parametrize("stages", [5, 7])
def test_the_damping_of_a_wave_follows_from_the_last_legendre_term(stages):
    scheme, z = radau(stages), 1j
    at_stages = 1 + np.linalg.solve(scheme.slopes - z * np.eye(stages), np.full(stages, z))  # one step of y' = z*y
    _, last_term = legendre_tail(scheme.series, np.append(1, at_stages)[:, None, None], 1.0)
    assert 1 - abs(at_stages[-1]) == pytest.approx(2 * last_term[0] ** 2, rel=0.5)


@pytest.mark.slow
def test_a_long_run_of_a_string_needs_no_third_run():
    conditions = {"t = 0": ["u = sin(pi*x) + sin(3*pi*x)/3", "u_t = 0"], **ZERO}
    solution = ks.solve(time_dependent("u_tt = u_xx", 200, conditions))
    x = np.linspace(0, 1, 21)
    at_end = solution.evaluate("u", np.column_stack([x, np.full(len(x), 200.0)])).ravel()
    assert at_end == pytest.approx(np.sin(np.pi * x) + np.sin(3 * np.pi * x) / 3, abs=1e-5)
    assert len(solution.history) == 2
