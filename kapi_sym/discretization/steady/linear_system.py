"""Factorises one linearised least-squares system, and then solves it for any right-hand side.

The system is regularised by a ridge (Tikhonov regularisation). With A the scaled matrix, the solution c minimises

    |A c - b|**2 + ridge**2 * sum_j (|column j of A| * c_j)**2.

Of two Householder QR methods, the cheaper is used. Static condensation factorises each patch by itself, which leaves a
Schur complement on the interfaces (`linalg.condensation`). The frontal method takes the rows a block at a time, and
holds only a moving front of columns (`linalg.qr`).
"""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.rows import Rows
from kapi_sym.discretization.steady.matrix import Matrix
from kapi_sym.discretization.task import Task
from kapi_sym.linalg import qr
from kapi_sym.linalg.condensation import PatchAssembler, RowPartition, StaticCondensation

# The ridge, which is relative to each column's norm, is never below the level of rounding error.
_MIN_RIDGE = 1e-15
# A larger ridge than this would keep wide kernels from cancelling each other.
_MAX_RIDGE = 1e-10
# The amplification of errors is estimated from the responses to this many vectors of white noise.
_NOISE_VECTORS = 3

# The memory is divided among the systems that may be alive at once: the best so far, the one that it is compared with,
# and the next.
_LIVE_SYSTEMS = 3
# Condensation may use up to this multiple of one system's memory before the frontal method is preferred.
_CONDENSATION_MEMORY_FACTOR = 2
# The frontal method keeps Q for further right-hand sides if that takes less than this fraction of a system's memory.
_REUSE_MEMORY_FRACTION = 0.8
# For each operation, condensation's dense blocks are factorised this many times faster than a moving front.
_CONDENSATION_SPEEDUP = 1.5
# If condensation takes fewer operations than this, planning the frontal method would cost more than it could save.
_MIN_FLOPS_TO_COMPARE = 2e10


def ridge_for(task: Task) -> float:
    """Return the ridge for a task, which is proportional to its tolerance between fixed limits."""
    return min(max(task.tuning.ridge_per_tol * task.tol, _MIN_RIDGE), _MAX_RIDGE)


class LinearSystem:
    """The least-squares system of some scaled rows, with its QR factorisation.

    Attributes:
        flops: The estimated cost of the factorisation.
        is_reusable: Whether a further solve is cheap. If Q did not fit in memory, each solve factorises again.
        noise_responses: The solutions for white noise in the scaled rows, whose sizes show how far errors are
            amplified. The first call of `solve` computes them.
    """

    def __init__(self, rows: Rows, task: Task, ridge: float | None = None) -> None:
        """`rows` must already be scaled. The ridge defaults to `ridge_for(task)`."""
        ridge = ridge or ridge_for(task)
        self.rows = rows
        self.matrix = Matrix(rows, ridge)
        self.is_reusable = True
        self.noise_responses: list[Field] = []
        dense_bytes = 16.0 * self.matrix.shape[0] * self.matrix.shape[1]
        memory = task.budget.memory_allowance(dense_bytes) / _LIVE_SYSTEMS
        self._factorization = self._factorize(task, ridge, memory)
        # Singular functions whose coefficients are given contribute this to the rows. It moves to the right-hand side.
        self._known_terms = np.zeros(rows.count)
        if self.matrix.fixed_coefficients.any():
            known_field = self.matrix.field(np.zeros(self.matrix.shape[1]))
            self._known_terms = rows.apply(rows.collocation.jets(known_field))

    def _factorize(self, task: Task, ridge: float, memory: float) -> qr.FrontalQR | StaticCondensation:
        """Choose condensation or the frontal method, for a system that may use `memory` bytes.

        Condensation is not considered in 1D, or if nonlocal terms couple the patches.
        """
        matrix = self.matrix
        budget = task.budget
        frontal_plan = None
        if task.instance.problem.structure.is_local and not task.tuning.is_1d:
            row_partition = RowPartition(
                [np.unique(self.rows.entry_rows[entries]) for entries in self.rows.entries_by_patch]
            )
            flops_by_patch, bytes_needed = row_partition.cost(np.diff(matrix.starts), matrix.dtype)
            flops = flops_by_patch.sum()
            is_tiled = any(cell.parent for cell in self.rows.collocation.cells)
            if flops > _MIN_FLOPS_TO_COMPARE and not is_tiled:
                frontal_plan = qr.plan_factorization(matrix, memory)
            fits_in_memory = bytes_needed < _CONDENSATION_MEMORY_FACTOR * memory
            if frontal_plan is None or (flops < _CONDENSATION_SPEEDUP * frontal_plan.flops and fits_in_memory):
                self._charge_budget(budget, bytes_needed, float(flops))
                blocks = _patch_block_builder(matrix, row_partition)
                return StaticCondensation(row_partition, blocks, flops_by_patch, ridge, budget.check_time)
        if frontal_plan is None:
            frontal_plan = qr.plan_factorization(matrix, memory)
        self.is_reusable = frontal_plan.bytes_to_reuse < _REUSE_MEMORY_FRACTION * memory
        bytes_for_q = frontal_plan.bytes_to_reuse if self.is_reusable else 0.0
        self._charge_budget(budget, frontal_plan.bytes_needed + bytes_for_q, frontal_plan.flops)
        return qr.FrontalQR(matrix, frontal_plan.steps, ridge, self.is_reusable, budget.check_time)

    def _charge_budget(self, budget: Budget, memory: float, flops: float) -> None:
        """Reserve the factorisation's memory and record its cost. Raise if the budget cannot cover either."""
        budget.reserve(self, memory)
        budget.check_time(flops)
        self.flops = flops

    def solve(self, right: Array) -> Field:
        """Return the field that best meets the rows, for the unscaled right-hand side `right`."""
        scaled = ((right - self._known_terms) * self.rows.weights)[:, None]
        noise_count = 0 if self.noise_responses else _NOISE_VECTORS
        solution, *responses = self._factorization.solve(scaled, noise_count).T
        self.noise_responses += [self.matrix.field(response, with_fixed=False) for response in responses]
        return self.matrix.field(solution)

    def response_to(self, change: Array) -> Field:
        """Return the change in the field that is caused by a change in the unscaled right-hand side."""
        solution = self.solve_scaled((change * self.rows.weights)[:, None])[:, 0]
        return self.matrix.field(solution, with_fixed=False)

    def solve_scaled(self, right: Array) -> Array:
        """Return the scaled solutions (column, right-hand side) for scaled right-hand sides (row, right-hand side)."""
        return self._factorization.solve(right)


def _patch_block_builder(matrix: Matrix, row_partition: RowPartition) -> PatchAssembler:
    """Return the function that assembles one patch's part of the matrix for condensation.

    It returns two dense blocks: the rows that involve that patch alone, and its weighted parts of the interface rows.
    """
    # These cached properties are computed now, so that the threads that assemble the patches do not each compute them.
    collocation = matrix.collocation
    _ = collocation.gaussians, collocation.extras, collocation.index_in_patch

    def build_blocks(patch: int) -> tuple[Array, Array]:
        part = row_partition.patches[patch]
        local_count = part.interior_count
        column_count = int(matrix.starts[patch + 1] - matrix.starts[patch])
        columns = np.arange(column_count)
        # Each entry's position is that of its row among the patch's rows, of which the local ones come first.
        entries = matrix.rows.entries_by_patch[patch]
        positions = row_partition.local_indices(patch, matrix.rows.entry_rows[entries])
        order = np.argsort(positions, kind="stable")
        positions, entries = positions[order], entries[order]
        split = int((positions < local_count).sum())

        local_block = np.zeros((local_count, column_count), matrix.dtype, order="F")
        interface_block = np.zeros((len(part.rows) - local_count, column_count), matrix.dtype, order="F")
        if len(local_block):
            matrix.fill_patch(patch, positions[:split], entries[:split], columns, local_block)
        if len(interface_block):
            matrix.fill_patch(patch, positions[split:] - local_count, entries[split:], columns, interface_block)
        np.multiply(interface_block, row_partition.copy_weights[part.copies, None], out=interface_block)
        return local_block, interface_block

    return build_blocks
