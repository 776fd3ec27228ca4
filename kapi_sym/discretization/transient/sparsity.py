"""Chooses how to factorise a matrix on the rows of a time-dependent problem, and estimates the cost.

A kernel is negligible a few widths from its centre, so each row involves only the kernels near its point. There are
three methods: static condensation if the domain is cut into tiles, a frontal QR if the matrix has a narrow band, and
otherwise a dense QR. The choice depends only on the layout, so it holds for every Jacobian on that layout.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.transient.kernel_tables import WholeTable
from kapi_sym.discretization.transient.space import Space
from kapi_sym.linalg.condensation import RowPartition, StaticCondensation
from kapi_sym.linalg.dense import factorize_least_squares
from kapi_sym.linalg.qr import FrontalStep, frontal_steps

# In the frontal QR, a kernel is left out of a row where it is below this fraction of its largest value.
_NEGLIGIBLE_KERNEL_VALUE = 1e-15
# A system with fewer columns than this is factorised as one dense block.
_MIN_FRONTAL_COLUMNS = 200
# A block of the frontal QR has at least this many rows.
_MIN_ROWS_PER_FRONT = 96
# The frontal QR is used only if it takes less than this fraction of the operations of a dense one.
_MAX_FRONTAL_WORK_FRACTION = 0.4


class OperationCounts(NamedTuple):
    """The approximate numbers of multiplications in the linear algebra of one time step."""

    factorization: float  # to factorise the step's systems
    solve: float  # to apply Q to one vector


class Sparsity:
    """The pattern of the matrices of one `Discretization`."""

    def __init__(
        self,
        space: Space,
        parts: Sequence[WholeTable],
        row_partition: RowPartition | None,
        points: Array,
        row_points: Array,
        opposite_points: Array,
        has_nonlocal_terms: bool,
    ) -> None:
        """The first five arguments are the discretisation's attributes of those names.

        `opposite_points` is like `row_points`, but has the point on the other side for the row of a join.
        """
        self._space = space
        self._parts = parts
        self._row_partition = row_partition
        self._points = points
        self._row_points = row_points
        self._opposite_points = opposite_points
        self._has_nonlocal_terms = has_nonlocal_terms
        self._unknown_count = len(space.task.instance.problem.unknowns)

    @cached_property
    def fronts(self) -> list[FrontalStep] | None:
        """The blocks of a frontal QR of the rows, or None if a dense QR is better. It is used only without tiles."""
        kernel_count = self._space.basis.size
        column_count = kernel_count * self._unknown_count
        if not self._space.axes or column_count < _MIN_FRONTAL_COLUMNS or self._has_nonlocal_terms:
            return None
        values = self._parts[0].matrices[:, 0]
        is_significant = (values > _NEGLIGIBLE_KERNEL_VALUE * values.max(axis=1, keepdims=True)).T  # (point, kernel)

        def touched_columns(rows: Array) -> Array:
            points = np.union1d(self._row_points[rows], self._opposite_points[rows])
            kernels = np.flatnonzero(is_significant[points].any(axis=0))
            return (kernels + kernel_count * np.arange(self._unknown_count)[:, None]).ravel()

        # The rows are sorted along the axis that has the most kernels.
        kernels_by_axis = [sum(len(line.centers) for line in lines) for lines in self._space.lines]
        coordinates = self._points[:, np.argmax(kernels_by_axis)]
        order = np.argsort(np.maximum(coordinates[self._row_points], coordinates[self._opposite_points]), kind="stable")
        steps = frontal_steps(order, touched_columns, column_count, _MIN_ROWS_PER_FRONT)
        if _frontal_operations(steps) < _MAX_FRONTAL_WORK_FRACTION * len(self._row_points) * column_count**2:
            return steps
        return None

    @cached_property
    def _column_counts(self) -> Array:
        """The number of coefficients in each part, for all the unknowns together."""
        return self._unknown_count * np.array([len(part.matrices) for part in self._parts], float)

    @property
    def square_system_entries(self) -> float:
        """The total number of entries in the parts' square systems, for one Radau shift."""
        return float(self._column_counts @ self._column_counts)

    @property
    def entries(self) -> int:
        """The total number of entries in the tables."""
        return sum(part.matrices.size for part in self._parts)

    @property
    def tile_work(self) -> Array:
        """The number of operations that the condensation of each tile takes."""
        assert self._row_partition is not None
        return self._row_partition.cost(self._column_counts, np.dtype(float))[0]

    @cached_property
    def operation_counts(self) -> OperationCounts:
        """The estimated cost of factorising the systems of a time step, and of using the factors once."""
        columns = self._column_counts
        if self._row_partition is not None or self.fronts is None:
            rows = np.array([part.row_count for part in self._parts])
            return OperationCounts(float(3 * rows @ columns**2 + (columns**3).sum()), float(rows @ columns))
        q_entries = sum(len(step.rows) * len(step.front) for step in self.fronts)
        factorization = _frontal_operations(self.fronts) + 2 * q_entries * columns[0] + columns[0] ** 3
        return OperationCounts(factorization, q_entries)

    def least_squares(self, columns: Sequence[Array], right: Array, ridge: float) -> Array:
        """Solve a least-squares system on these rows for several functions, and return (function, kernel).

        `columns` has the transposed matrix of each part, as (function, kernel, row). `right` has a value for each row.
        """
        function_count = len(columns[0])
        transposed = [matrix.reshape(-1, matrix.shape[-1]) for matrix in columns]
        row_partition = self._row_partition
        if row_partition is None:
            return factorize_least_squares(transposed[0], ridge).solve(right[:, None]).reshape(function_count, -1)

        def tile_blocks(tile: int) -> list[Array]:
            part = row_partition.patches[tile]
            local_block, interface_block = np.split(transposed[tile].T, [part.interior_count])
            weighted = interface_block * row_partition.copy_weights[part.copies, None]
            return [np.asfortranarray(local_block), np.asfortranarray(weighted)]

        condensation = StaticCondensation(
            row_partition, tile_blocks, self.tile_work, ridge, self._space.task.budget.check_time
        )
        by_tile = np.split(condensation.solve(right[:, None]), np.cumsum(list(map(len, transposed)))[:-1])
        return np.hstack([solution.reshape(function_count, -1) for solution in by_tile])


def _frontal_operations(steps: list[FrontalStep]) -> float:
    """Return about how many multiplications a frontal QR with these blocks takes."""
    return sum((len(step.rows) + step.eliminated_count / 2) * len(step.front) ** 2 for step in steps)
