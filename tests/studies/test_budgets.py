"""The budgets hold in every phase of a solve. No test here is timed: each moves a clock of its own."""

import importlib
import itertools
import math
import tracemalloc
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from support.problems import ROOT, bundled, misses, stated, time_dependent

import kapi_sym as ks
from kapi_sym import budget, current_budget


@pytest.fixture
def time_runs_out_in(monkeypatch):
    """Stops the budgets' clock, and moves it a day on when the named function is called."""
    start = budget.time.monotonic()
    clock = SimpleNamespace(now=start)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(budget, "time", clock)

    def arrange(module_name, function_name):
        module = importlib.import_module(f"kapi_sym.{module_name}")
        function = getattr(module, function_name)

        def late(*arguments, **keywords):
            clock.now = start + 86_400
            return function(*arguments, **keywords)

        monkeypatch.setattr(module, function_name, late)

    return arrange


def test_outside_a_solve_nothing_is_limited():
    spent = budget.Budget(1, -1, 1, budget.discard_progress)
    with current_budget.enforcing(spent):
        with pytest.raises(budget.BudgetExhausted, match="max_seconds"):
            current_budget.check_time()
        with pytest.raises(budget.BudgetExhausted, match="max_memory_mb"):
            current_budget.check_memory(2**21)
    current_budget.check_time()
    current_budget.check_memory(2**60)


def test_time_that_runs_out_in_preparation_gives_a_solution_without_values(time_runs_out_in, tmp_path):
    time_runs_out_in("search.steady", "initial_distribution")
    solution = misses(stated("u_xx = exp(x)", outputs={"mean": {"integral": "u"}}))
    assert solution.cause.kind == "time budget" and "no trial was finished" in solution.message
    assert math.isnan(solution(0.5)) and math.isnan(solution.outputs["mean"])
    solution.save(tmp_path / "empty.npz")
    assert math.isnan(ks.load_solution(tmp_path / "empty.npz")(0.5))


def test_the_grace_period_is_not_spent_on_more_cells_than_it_could_solve(monkeypatch):
    monkeypatch.setattr("kapi_sym.studies.steady.prepare", lambda *_: pytest.fail("it was prepared again"))
    rows = [[k / 500, k % 2] for k in range(501)]
    assert misses(stated("u_xx = k(x)", tables={"k": rows}), max_seconds=1e-9).cause.kind == "time budget"


def test_an_ill_posed_problem_keeps_its_cause_when_time_runs_out(time_runs_out_in):
    time_runs_out_in("search.steady", "initial_distribution")
    assert misses(stated("u_xx = 1", conditions={"x = 0": "u = 0"})).cause.kind == "conditions"


@pytest.mark.parametrize(
    ("problem", "point", "value"),
    [
        (stated("u_xx = -8", outputs={"mean": {"integral": "u"}}), [0.5], 1.0),
        (
            time_dependent(
                "u_t = u_xx", 1, {"t = 0": "u = 1", "boundary": "u = 1"}, outputs={"mean": {"integral": "u"}}
            ),
            [0.5, 1],
            1.0,
        ),
    ],
)
def test_time_that_runs_out_in_an_output_keeps_the_solution(problem, point, value, time_runs_out_in):
    time_runs_out_in("outputs.measuring", "integral")
    solution = misses(problem)
    assert solution.cause.kind == "time budget" and "mean" in solution.message
    assert np.isclose(solution(*point), value) and math.isnan(solution.outputs["mean"])


def test_an_eigenproblem_with_no_time_for_a_trial_names_the_budget(time_runs_out_in):
    time_runs_out_in("search.steady", "initial_distribution")
    with pytest.raises(ks.ProblemError, match="time budget"):
        ks.eigen(stated("-u_xx = lambda*u", eigen={}))


def test_no_numpy_warning_escapes_from_an_output():
    """The search for the peak samples points in the hole, where there is no value."""
    ring = stated(
        "laplacian(u) = 0",
        {"x": (-1, 1), "y": (-1, 1)},
        {"inner": "u = 1000", "boundary": "u = 0"},
        region="disk((0, 0), 1) - inner",
        shapes={"inner": "disk((0, 0), 0.2)"},
        outputs={"field": {"maximum": "sqrt(u_x**2 + u_y**2)"}},
    )
    with warnings.catch_warnings(action="error"):
        solution = ks.solve(ring, tol=1e-3)
        assert solution.maximum("sqrt(u_x**2 + u_y**2)") == pytest.approx(5000 / math.log(5), rel=1e-3)


def test_reserved_memory_counts_for_as_long_as_its_owner_lives():
    class Owner:
        pass

    limited, owner = budget.Budget(1, 1, 10, budget.discard_progress), Owner()
    limited.reserve(owner, 6 * 2**20)
    with pytest.raises(budget.BudgetExhausted, match="12 MB would exceed"):
        limited.with_grace().check_memory(6 * 2**20)
    del owner
    limited.check_memory(6 * 2**20)


def test_untimed_work_postpones_the_deadline_and_the_grace_period(monkeypatch):
    monkeypatch.setattr(current_budget, "time", SimpleNamespace(monotonic=iter([0, 100]).__next__))
    limited = budget.Budget(1, -50, 1, budget.discard_progress)
    with current_budget.enforcing(limited.with_grace()):
        with current_budget.untimed():
            pass
        current_budget.check_time()
    limited.check_time()


@pytest.mark.parametrize(
    "problem",
    [
        stated("u_xx = integral(exp(s - x)*u(s), s, 0, x) + sin(400*x)"),
        bundled("cavity"),
    ],
    ids=["nonlocal", "corner functions"],
)
def test_the_arrays_of_a_solve_stay_near_the_memory_budget(problem):
    tracemalloc.start()
    try:
        solution = misses(problem, max_memory_mb=35)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert solution.cause.kind == "memory budget"
    assert peak < 70 * 2**20


def test_many_unknowns_that_are_each_coupled_to_few_need_little_memory():
    """One dense factorisation of this ring would take 180 MB."""
    names = [f"c{k}" for k in range(60)]
    equations = [f"{c}_xx = 2*{c} - {names[k - 7]} - 1" for k, c in enumerate(names)]
    ring = stated(equations, conditions={"boundary": [f"{c} = 0" for c in names]}, unknowns=names)
    assert ks.solve(ring, max_memory_mb=180)(0.5) == pytest.approx(1 - 1 / math.cosh(0.5))


def test_a_narrow_source_is_found_among_many_terms():
    terms = " + ".join(f"exp(-{k}*x/100)" for k in range(1, 100))
    plain = ks.solve(stated(f"u_xx = {terms}"))
    peaked = ks.solve(stated(f"u_xx = {terms} + 1e6/cosh(1e6*(x - 0.5))**2"))
    assert peaked(0.25) - plain(0.25) == pytest.approx(-0.25, rel=1e-6)


def test_reading_a_file_is_held_to_the_time_budget(monkeypatch):
    monkeypatch.setattr(current_budget.time, "thread_time", itertools.count(step=100).__next__)
    with pytest.raises(ks.ProblemError, match=r"reading the problem .* \(max_seconds = 3\)"):
        ks.solve(ROOT / "problems" / "single_layer.toml", max_seconds=3)


def test_outputs_that_were_computed_in_time_are_kept(time_runs_out_in):
    time_runs_out_in("outputs.measuring", "integral")
    outputs = {"middle": {"value": "u", "at": "x = 0.5"}, "mean": {"integral": "u"}}
    solution = misses(stated("u_xx = -8", outputs=outputs))
    assert solution.outputs["middle"] == pytest.approx(1) and math.isnan(solution.outputs["mean"])


def test_modes_that_were_found_in_time_are_kept(time_runs_out_in):
    time_runs_out_in("studies.modes", "domain_rule")
    drum = stated("-laplacian(u) = lambda*u", {"x": (-1, 1), "y": (-1, 1)}, region="disk((0, 0), 1)", eigen={})
    assert ks.eigen(drum, 1, tol=1e-3).eigenvalues == pytest.approx([5.7832], rel=1e-3)
