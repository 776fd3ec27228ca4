"""This module handles a search that is stopped early, for steady problems and eigenproblems alike.

It records what stopped the search, and words that for the user. If the search has no result yet, one small *fallback*
layout is solved, so that the user has something to look at. That may happen in the *grace period*, which is a short
time after the deadline. An ill-posed problem gets only the fallback layout.
"""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from kapi_sym.budget import Budget, BudgetExhausted
from kapi_sym.causes import INTERRUPTED, Cause, Kind
from kapi_sym.current_budget import enforcing
from kapi_sym.discretization.task import Task
from kapi_sym.kernels.graded import Graded
from kapi_sym.search.steady import PreparedTask
from kapi_sym.verdict.advice import advice, cause_after_early_stop

# The size of a fallback layout is counted in matrix columns, which is kernels times unknowns.
# After a search that gave no result, the layout has at most this many. That is a few seconds' work.
_MAX_FALLBACK_COLUMNS = 2500
# For an ill-posed problem it has at most this many. That is about a second's work, even if the problem is nonlinear.
_MAX_ILL_POSED_COLUMNS = 1000
# The layout is not halved below this many columns, because a smaller one shows nothing.
_MIN_FALLBACK_COLUMNS = 40
# The columns are also limited to a base number plus a number for each second of `max_seconds`, so that the fallback
# overruns a short time budget only a little.
_BASE_FALLBACK_COLUMNS = 300
_FALLBACK_COLUMNS_PER_SECOND = 100
# The fallback may use this much memory, however small the memory budget is.
_MIN_FALLBACK_BYTES = 32 << 20
# A dense system of n columns takes about this many bytes times n**2, together with its factors.
_BYTES_PER_SQUARED_COLUMN = 60

FALLBACK_STEP = "last resort"  # The label of the fallback layout in the trial history.

_Result = TypeVar("_Result")


class Stop(NamedTuple):
    """What stopped a search. The defaults describe a search that ended by itself."""

    exhausted: BudgetExhausted | None = None  # The budget that ran out.
    interrupted: bool = False  # Whether the user pressed Ctrl-C.

    @property
    def is_early(self) -> bool:
        """Whether a budget or Ctrl-C stopped the search."""
        return self.interrupted or self.exhausted is not None

    def explain(
        self, shortfall: Cause, error: float, was_improving: bool, redundant_conditions: Sequence[str]
    ) -> Cause:
        """Return the cause of an under-resolved result: what stopped the search, then `shortfall`, and then advice.

        `was_improving` says whether refinement was still lowering the `error` when the search ended.
        `redundant_conditions` describes in words the conditions beyond those that the equations need.
        """
        # An iteration that was stopped early has not diverged, so its cause, which asks for a guess, is dropped.
        detail = None if shortfall.kind == Kind.ITERATION else shortfall
        if self.interrupted:
            return cause_after_early_stop(INTERRUPTED, detail)
        cause = cause_after_early_stop(self.exhausted.cause, detail) if self.exhausted else shortfall
        return cause.followed_by(advice(self.exhausted, was_improving, error, redundant_conditions))


def run_until_stopped(search: Callable[[], None], budget: Budget, has_result: Callable[[], bool]) -> Stop:
    """Run a search, and return what stopped it. Ctrl-C is raised again if the search has no result yet."""
    try:
        with enforcing(budget):
            search()
    except BudgetExhausted as exhausted:
        # The frames of the traceback would keep the arrays of the unfinished trial alive.
        return Stop(exhausted.with_traceback(None))
    except MemoryError:
        text = "the machine's memory ran out (lower max_memory_mb)"
        return Stop(BudgetExhausted(Kind.MEMORY_BUDGET, text, raisable=False))
    except KeyboardInterrupt:
        if not has_result():
            raise
        return Stop(interrupted=True)
    return Stop()


def solve_fallback_layout(
    task: Task,
    prepare: Callable[[Task], PreparedTask],
    solve: Callable[[Task, Graded], _Result],
    is_well_posed: bool,
    max_kernels: float = math.inf,
) -> _Result:
    """Return the result of `solve` on one small layout, with the deadline extended by the grace period.

    `prepare` gives the distribution, which is then coarsened, if possible to at most `max_kernels`. Raise
    `BudgetExhausted` if not even a small layout can be solved.
    """
    budget = task.budget.with_grace()
    max_columns = _MAX_FALLBACK_COLUMNS if is_well_posed else _MAX_ILL_POSED_COLUMNS
    columns_by_memory = (budget.memory_allowance(budget.memory) / _BYTES_PER_SQUARED_COLUMN) ** 0.5
    columns_by_time = _BASE_FALLBACK_COLUMNS + _FALLBACK_COLUMNS_PER_SECOND * budget.seconds
    columns = min(max_columns, columns_by_memory, columns_by_time)
    if len(task.cells) > columns:
        # No layout of so many cells is small enough for the grace period, so the original deadline applies.
        task.budget.check_time()
    # The layout is shrunk towards `max_kernels` below. It must not be refused if it cannot get that small.
    budget.kernels = sys.maxsize
    budget.memory = max(budget.memory, _MIN_FALLBACK_BYTES)
    unknown_count = len(task.instance.problem.unknowns)
    with enforcing(budget):
        task, graded = prepare(task.replace(budget=budget))
        while True:
            graded = graded.coarsened_to(min(max_kernels, columns / unknown_count), task.boxes)
            try:
                return solve(task, graded)
            except BudgetExhausted:  # A layout that is refused before it is solved leaves time for a smaller one.
                columns /= 2
                if columns < _MIN_FALLBACK_COLUMNS or budget.seconds_left < 0:
                    raise
