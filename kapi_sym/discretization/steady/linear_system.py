"""One linearised least-squares system: factorised once, then solved for any right-hand side."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.rows import Rows
from kapi_sym.discretization.steady.matrix import Matrix
from kapi_sym.discretization.task import Task
from kapi_sym.linalg import qr
from kapi_sym.linalg.condensation import Blocks, Condensation, Sharing

_NOISE_COLUMNS = 3
_FASTER = 1.5  # times: whole blocks are factorised so much faster than a moving front
_SLIGHT = 2e10  # operations: planning another way would cost more than it could save
_LEAST_RIDGE, _MOST_RIDGE = 1e-15, 1e-10  # rounding's level; and more would keep wide kernels from cancelling


def ridge_for(task: Task) -> float:
    return min(max(task.tuning.ridge_per_tol * task.tol, _LEAST_RIDGE), _MOST_RIDGE)


class LinearSystem:
    def __init__(self, rows: Rows, task: Task, ridge: float | None = None) -> None:
        budget = task.budget
        ridge = ridge or ridge_for(task)
        self.rows, self.matrix = rows, Matrix(rows, ridge)
        # Up to three systems are alive at once: the best so far, the one it is compared with, and the next.
        share = budget.room(16.0 * self.matrix.shape[0] * self.matrix.shape[1]) / 3
        self.reusable = True
        self._factorization = self._factorized(task, ridge, share)
        self._known = np.zeros(rows.count)
        if self.matrix.fixed.any():
            self._known = rows.applied(rows.collocation.jets(self.matrix.field(np.zeros(self.matrix.shape[1]))))
        self.noise: list[Field] = []  # the response to white noise in the scaled rows: how far errors are amplified

    def _factorized(self, task: Task, ridge: float, memory: float) -> qr.Factorization | Condensation:
        """Patch by patch, or by a moving front if that is cheaper."""
        matrix, rows, budget, plan = self.matrix, self.rows, task.budget, None
        if task.instance.problem.structure.is_local and not task.tuning.cheap_trials:
            sharing = Sharing([np.unique(rows.owners[entries]) for entries in rows.by_patch])
            work, needed = sharing.cost(np.diff(matrix.starts), matrix.dtype)
            if work.sum() > _SLIGHT and not any(cell.whole for cell in rows.collocation.cells):
                plan = qr.plan(matrix, memory)
            if plan is None or (work.sum() < _FASTER * plan.flops and needed < 2 * memory):
                self._require(budget, needed, float(work.sum()))
                return Condensation(sharing, _blocks_of(matrix, sharing), work, ridge, budget.check_time)
        plan = plan or qr.plan(matrix, memory)
        self.reusable = plan.bytes_to_reuse < 0.8 * memory
        kept = plan.bytes_to_reuse if self.reusable else 0.0
        self._require(budget, plan.bytes_needed + kept, plan.flops)
        return qr.Factorization(matrix, plan.steps, ridge, self.reusable, budget.check_time)

    def _require(self, budget: Budget, memory: float, flops: float) -> None:
        budget.reserve(self, memory)
        budget.check_time(flops)
        self.flops = flops

    def solve(self, right: Array) -> Field:
        """The field whose unscaled rows come nearest to `right`."""
        columns = ((right - self._known) * self.rows.weights)[:, None]
        solutions = self._factorization.solve(columns, 0 if self.noise else _NOISE_COLUMNS).T
        self.noise = self.noise or [self.matrix.field(solution, with_fixed=False) for solution in solutions[1:]]
        return self.matrix.field(solutions[0])

    def respond(self, right: Array) -> Field:
        """The change in the field that a change in the right-hand side makes."""
        return self.matrix.field(self.solutions((right * self.rows.weights)[:, None])[:, 0], with_fixed=False)

    def solutions(self, right: Array) -> Array:
        """Of the scaled system, as columns."""
        return self._factorization.solve(right)


def _blocks_of(matrix: Matrix, sharing: Sharing) -> Blocks:
    _ = matrix.collocation.gaussians, matrix.collocation.extras, matrix.collocation.slots  # made once, not by each

    def blocks(k: int) -> tuple[Array, Array]:
        part, size, entries = sharing.parts[k], int(matrix.starts[k + 1] - matrix.starts[k]), matrix.rows.by_patch[k]
        places = sharing.places(k, matrix.rows.owners[entries])
        order = np.argsort(places, kind="stable")
        places, entries, cut = places[order], entries[order], int((places < part.own).sum())
        own, shared = (np.zeros((n, size), matrix.dtype, order="F") for n in (part.own, len(part.rows) - part.own))
        for block, some, first in ((own, slice(cut), 0), (shared, slice(cut, None), part.own)):
            if len(block):
                matrix.fill_patch(k, places[some] - first, entries[some], np.arange(size), block)
        return own, np.multiply(shared, sharing.weights[part.halves, None], out=shared)

    return blocks
