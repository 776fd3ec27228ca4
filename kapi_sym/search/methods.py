"""This module chooses between the two solvers by their costs, and gives the other one a turn if the first fails.

Least squares applies to every problem, and the separable solver to elliptic problems on unions of boxes. For both, the
time is roughly proportional to the number of kernels, and a kernel of the separable solver is far cheaper. But least
squares may need far fewer in 2D, where it has corner functions and charts along curves.

So the separable solver starts. In 2D it gives way as soon as it needs, or can be seen to need, a layout that would cost
more than least squares is expected to. If least squares then fails, the separable solver goes on without that limit.
"""

from collections.abc import Callable
from functools import cached_property

from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import Kind
from kapi_sym.current_budget import enforcing
from kapi_sym.discretization.separable.model import NotSeparable
from kapi_sym.discretization.task import Task
from kapi_sym.features.separable.blocks import separable_model
from kapi_sym.features.separable.edges import expected_size
from kapi_sym.kernels.graded import Graded
from kapi_sym.search.steady import prepare

# For one unknown, a kernel of least squares takes about as long as this many of the separable solver. The cost of least
# squares grows faster with the number of unknowns, so the ratio is proportional to that number.
_COST_RATIO = 40
# While the other solver has yet to run, one may take this fraction of the time that is left. In 3D the separable solver
# may take all of it, since least squares would not succeed where that is too slow.
_TIME_FRACTION = 0.5
# Unless the user sets `max_kernels`, the separable solver may have one kernel for this much of the memory budget.
_BYTES_PER_KERNEL = 1000


class _LeastSquaresIsCheaper(Exception):
    """The separable solver needs a layout that costs more than least squares should."""


class _CostLimit:
    """Compares the size of a separable layout with the first layout of least squares for the same task."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._cost_ratio = _COST_RATIO * len(task.instance.problem.unknowns)
        self._smallest = Graded.for_smooth_solution(task.instance.geometry, task.tol).size(task.boxes)

    @cached_property
    def _expected(self) -> float:
        """Finding the features takes as long as a small solve, so it waits until the answer can matter."""
        return prepare(self._task, None).graded.size(self._task.boxes)

    def __call__(self, kernels: float) -> None:
        if kernels > self._cost_ratio * self._smallest and kernels > self._cost_ratio * self._expected:
            raise _LeastSquaresIsCheaper


def separable_task(task: Task) -> Task | None:
    """Return the task for the separable solver, or None if that does not apply."""
    if task.redundant_conditions:
        return None
    try:
        model = separable_model(task.instance)
    except NotSeparable:
        return None
    budget = task.budget.portion(1.0)
    if task.instance.problem.settings.max_kernels is None:
        budget.kernels = max(budget.kernels, int(budget.memory / _BYTES_PER_KERNEL))
    return task.replace(separable=model, budget=budget)


def search_with_each_solver(task: Task, search: Callable[[Task], bool], is_best_separable: Callable[[], bool]) -> None:
    """Run a search with one solver after another, until it returns True to say that its result is final.

    If none does, and a budget stopped the solver that has the best result, that `BudgetExhausted` is raised.
    """
    separable = separable_task(task)
    if separable is None:
        search(task)
        return
    exhausted: dict[bool, BudgetExhausted] = {}

    def attempt(task: Task, time_fraction: float) -> bool:
        budget = task.budget.portion(time_fraction)
        exhausted.pop(task.separable is not None, None)
        try:
            with enforcing(budget):
                return search(task.replace(budget=budget))
        except NotSeparable:  # A stage of a continuation may be of another kind than the stated problem.
            return False
        except BudgetExhausted as stop:
            if time_fraction == 1 and stop.cause.kind == Kind.TIME_BUDGET:
                raise
            exhausted[task.separable is not None] = stop.with_traceback(None)
            return False

    if len(task.box) > 2:
        is_final = attempt(separable, 1) or attempt(task, 1)
    else:
        limit = _CostLimit(task)
        try:
            limit(expected_size(separable))
            is_final = attempt(separable.replace(check_cost=limit), _TIME_FRACTION) or attempt(task, 1)
        except _LeastSquaresIsCheaper:
            is_final = attempt(task, _TIME_FRACTION) or attempt(separable, 1)
    if not is_final and exhausted:
        raise exhausted.get(is_best_separable()) or next(iter(exhausted.values()))
