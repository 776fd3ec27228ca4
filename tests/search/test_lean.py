"""The two lean layouts that are tried first on a linear 1D problem with boundary layers."""

import numpy as np
import pytest
from support.closed_forms import layer_points, single_layer
from support.problems import ends, stated

import kapi_sym as ks
from kapi_sym.search import lean

FULL_GROWTH = 0.1
LAYER = stated("nu*u_xx = u_x", conditions=ends(0, 1), parameters={"nu": 1e-6})


def growths(solution):
    return [entry["hyperparameters"]["growth"] for entry in solution.history]


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-10])
@pytest.mark.parametrize("nu", [1e-4, 1e-8])
def test_a_boundary_layer_is_solved_on_the_lean_pair(nu, tol):
    solution = ks.solve(LAYER, parameters={"nu": nu}, tol=tol)
    x = layer_points(nu)
    assert solution.converged and np.abs(solution(x) - single_layer(x, nu)).max() < tol
    assert len(solution.history) == 2 and min(growths(solution)) > FULL_GROWTH


def test_a_lean_layout_is_fitted_at_fewer_points_but_validated_at_all(monkeypatch):
    solve = lean.solve_on_distribution
    trials = []

    def keep_the_trial(*arguments):
        trials.append(solve(*arguments))
        return trials[-1]

    monkeypatch.setattr(lean, "solve_on_distribution", keep_the_trial)
    ks.solve(LAYER, tol=1e-8)
    fine = trials[1]
    cell_count = len(fine.layouts[0].grid.edges[0]) - 1
    assert fine.kernels < fine.system.rows.count < cell_count <= fine.validation_rows.count


def test_a_lean_pair_that_misses_tol_is_followed_by_the_usual_search(monkeypatch):
    monkeypatch.setattr(lean, "_GROWTH_TIMES_DIGITS", 3.0)
    solution = ks.solve(LAYER, tol=1e-8)
    assert solution.converged and growths(solution)[0] > growths(solution)[-2] == FULL_GROWTH


@pytest.mark.filterwarnings("ignore::kapi_sym.ConvergenceWarning")
@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_a_free_function_is_not_hidden_by_lean_layouts(tol):
    # Any multiple of exp(-x/eps) can be added to the solution.
    problem = stated(
        "eps^2*u_xx = u", conditions={"x = 0": "eps*u_x + u = 0", "x = 1": "u = 1"}, parameters={"eps": 1e-5}
    )
    solution = ks.solve(problem, tol=tol)
    assert not solution.converged and growths(solution)[0] > growths(solution)[2] == FULL_GROWTH


def test_an_output_in_a_far_tail_keeps_its_digits():
    problem = stated("1e-4*u_xx = u", conditions=ends(1, 0), outputs={"tail": {"value": "u", "at": "x = 0.2"}})
    assert growths(ks.solve(problem, tol=1e-4))[0] == FULL_GROWTH


def test_the_first_lean_trial_survives_an_interrupt(monkeypatch):
    solve = lean.solve_on_distribution

    def interrupt_the_second(trial_log, step, *rest):
        if step == "finer":
            raise KeyboardInterrupt
        return solve(trial_log, step, *rest)

    monkeypatch.setattr(lean, "solve_on_distribution", interrupt_the_second)
    with pytest.warns(ks.ConvergenceWarning):
        solution = ks.solve(LAYER, tol=1e-8)
    assert not solution.converged and solution(1 - 1e-6) == pytest.approx(np.exp(-1))
