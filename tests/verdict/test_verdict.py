import functools
import re

import pytest
from support import manufactured as made
from support.problems import LINE, SQUARE, ZERO, bundled, ends, manufactured, misses, stated

import kapi_sym as ks

SEEDS = [*range(40), 140]
# 31 of them converge. The others are ill-posed, ill-conditioned or short of kernels.
MIN_CONVERGED_SEEDS = 30


@functools.cache
def seeded_result(seed):
    """Return whether the case converged, and whether that claim is false."""
    case = made.case(seed)
    solution, error = made.outcome(case)
    return {"converged": solution.converged, "wrong": made.is_wrong(case, solution, error)}


@pytest.mark.parametrize("seed", SEEDS)
def test_converged_means_within_ten_times_tol(seed):
    assert not seeded_result(seed)["wrong"]


def test_most_seeds_converge():
    """A solver that declined every problem would pass the test above."""
    declined = [seed for seed in SEEDS if not seeded_result(seed)["converged"]]
    assert len(SEEDS) - len(declined) >= MIN_CONVERGED_SEEDS, f"these seeds were declined: {declined}"


FAULTY = {
    "a missing condition": (stated("u_xx = 1", LINE, {"x = 0": "u = 0"}), "not unique"),
    "an eigenvalue": (stated("u_xx + pi**2*u"), "not unique"),
    "a free constant": (stated("laplacian(u) = cos(pi*x)*cos(pi*y)", SQUARE, {"boundary": "u_n = 0"}), "not unique"),
    "an eigenvalue in 2D": (stated("laplacian(u) + 2*pi**2*u", SQUARE, ZERO), "not unique"),
    "an exponentially free layer": (stated("1e-3*u_xx = (x - 0.5)*u_x", LINE, ends(1, 2)), "not unique"),
    "a resonance": (stated("u_xx + pi**2*u = 1"), "no solution"),
    "an unbalanced flux": (stated("u_xx", LINE, {"x = 0": "u_x = 0", "x = 1": "u_x = 1"}), "no solution"),
    "one condition too many": (stated("u_x = 1"), "no solution"),
    "conditions that just disagree": (
        stated("u_xx", LINE, {"x = 0": ["u = 0", "u_x = 1"], "x = 1": "u = 1.0001"}),
        "no solution",
    ),
    "a flux that just fails to balance": (
        stated(["laplacian(u) = 1", "integral(u) = 0"], SQUARE, {"boundary": "u_n = 0.2502"}),
        "no solution",
    ),
}


@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_problem_is_told_in_words(name):
    problem, words = FAULTY[name]
    assert misses(problem).message.startswith(words)


@pytest.mark.parametrize(
    ("budget", "words"),
    [
        ({"max_kernels": 60}, "max_kernels = 60"),
        ({"max_kernels": 1}, "max_kernels"),
        ({"max_seconds": 1e-9}, "max_seconds"),
        ({"max_memory_mb": 0.2}, "max_memory_mb"),
    ],
)
def test_past_a_budget_the_best_so_far_comes_back(budget, words):
    solution = misses(bundled("single_layer"), **budget)
    assert solution.status == "under-resolved" and words in solution.message
    assert solution.kernels <= max(budget.get("max_kernels", 400), 2) and solution(0.5) is not None


def test_under_resolved_says_where():
    problem = manufactured("atan(1000*(sqrt(x**2 + y**2) - 0.7))", domain=SQUARE)
    assert "largest near x = " in misses(problem, max_kernels=800).message


def test_a_tolerance_beyond_floating_point_is_not_claimed():
    solution = misses(bundled("single_layer"), tol=1e-17, parameters={"nu": 0.1})
    assert "loosen tol" in solution.message and solution.true_error() < 1e-13


def test_data_with_no_value_is_bad_input():
    with pytest.raises(ks.ProblemError, match="no finite value at x = "):
        ks.solve(stated("u_xx = sqrt(x - 0.5)"))


def test_a_budget_is_advised_only_where_it_would_help():
    assert "raise that budget" in misses(bundled("single_layer"), max_kernels=60).message
    assert not re.search("raise|loosen", misses(stated("u_xx = 1/(x - 0.3)**2"), max_trials=2).message)


def test_a_solution_in_3d_is_confirmed_by_another_layout():
    solution = ks.solve(manufactured("x*y + z", domain=dict.fromkeys("xyz", (0, 1))), tol=1e-3)
    assert len({trial["kernels"] for trial in solution.history}) > 1 and solution.error_estimate > 0
