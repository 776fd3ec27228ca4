"""An output that needs a finer solution than a budget allows names that budget."""

import pytest
from support.problems import misses, stated

from kapi_sym.budget import Budget, BudgetExhausted
from kapi_sym.causes import Kind
from kapi_sym.studies import outputs


@pytest.mark.parametrize(
    ("kind", "setting"),
    [(Kind.KERNEL_BUDGET, "max_kernels"), (Kind.MEMORY_BUDGET, "max_memory_mb"), (Kind.TIME_BUDGET, "max_seconds")],
)
def test_the_budget_that_stops_a_tighter_solve_is_the_cause(kind, setting, monkeypatch):
    estimate_output = outputs.estimate_output

    def refuse(*_):
        raise BudgetExhausted(kind, "refused")

    def estimate_too_roughly(*arguments):
        monkeypatch.setattr(Budget, "check_kernels", refuse)  # From now on, no layout is allowed.
        return estimate_output(*arguments)._replace(relative=1e-3)

    monkeypatch.setattr(outputs, "estimate_output", estimate_too_roughly)
    solution = misses(stated("u_xx = -8", outputs={"mean": {"integral": "u"}}), tol=1e-6)
    assert solution.cause.kind == kind
    assert setting in solution.message
    assert solution.outputs["mean"] == pytest.approx(2 / 3)
