"""A solve that falls short says why in a record, and a solution knows where tol is not promised."""

import numpy as np
import pytest
from support.problems import ROOT, SQUARE, ends, misses, stated, time_dependent

import kapi_sym as ks
from kapi_sym.budget import Budget, BudgetExhausted, discard_progress

LAYER = stated("u_x = 1e-6*u_xx", conditions=ends(0, 1))


@pytest.mark.parametrize(
    ("problem", "options", "kind"),
    [
        (LAYER, {"max_kernels": 5}, "kernel budget"),
        (LAYER, {"max_seconds": 1e-9}, "time budget"),
        (stated("u_xx = 1", conditions={"x = 0": "u = 0"}), {}, "conditions"),
        (stated("u_xx + 5*exp(u) = 0"), {}, "continuation"),
        (time_dependent("u_t = u**2", 2, {"t = 0": "u = 1"}, space={}), {}, "step size"),
    ],
)
def test_the_kind_of_cause_is_recorded_and_stored(problem, options, kind, tmp_path):
    solution = misses(problem, **options)
    assert solution.cause.kind == kind
    assert solution.message == f"{solution.status}: {solution.cause.text}"
    solution.save(tmp_path / "short.npz")
    assert ks.load_solution(tmp_path / "short.npz").cause == solution.cause


def test_an_iteration_that_runs_out_of_time_is_not_called_diverged():
    solution = misses(stated("1e-5*u_xx + u*u_x - u = 0", conditions=ends(-1, 1.5)), max_seconds=1e-9)
    assert (solution.status, solution.cause.kind) == ("under-resolved", "time budget")


def test_work_that_would_exceed_the_time_budget_is_not_said_to_have_used_it():
    with pytest.raises(BudgetExhausted, match=r"would take at least .* s, and .* s of the time budget"):
        Budget(10, 150, 10, discard_progress).check_time(flops=1e15)


def test_a_converged_solution_has_no_cause_and_no_excluded_zone():
    solution = ks.solve(LAYER)
    assert solution.cause is None and not solution.excluded
    assert ks.load_solution(ROOT / "tests/fixtures/version1_layer.npz").cause is None


def test_the_corners_of_a_jump_in_boundary_data_are_excluded(tmp_path):
    solution = ks.solve(stated("laplacian(u) = 0", SQUARE, {"y = 1": "u = 1", "boundary": "u = 0"}), tol=1e-3)
    assert sorted((zone.center["x"], zone.center["y"], zone.radius) for zone in solution.excluded) == [
        (0, 1, 0.04),
        (1, 1, 0.04),
    ]
    assert solution.promised(np.array([[0.01, 0.99], [0.5, 0.99]])).tolist() == [False, True]
    solution.save(tmp_path / "lid.npz")
    assert ks.load_solution(tmp_path / "lid.npz").excluded == solution.excluded


def test_the_first_instants_at_a_suddenly_heated_wall_are_excluded():
    solution = ks.solve(time_dependent("u_t = u_xx", 0.1, {"t = 0": "u = 0", **ends(1, 0)}), tol=1e-3)
    points = np.array([[1e-3, 1e-5], [0.9, 1e-5], [1e-3, 0.01]])
    assert solution.promised(points).tolist() == [False, True, True]
