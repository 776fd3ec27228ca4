"""Assembles the scaled collocation matrix a block at a time, so that it need never be held whole.

The element in row i, for kernel j of unknown u, is

    weight_i * scale_u * (sum over the row's entries e, and derivatives k, of a[u, k, e] * D_k kernel_j(x_e)),

with the weights, the scales and the coefficients a of a `Rows`. An *entry* is a row's terms at one point, as it is
there. `Matrix` also tells the frontal QR of `linalg.qr` which columns each row touches, and how to order the rows.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import EPSILON, Array, indices_by_label
from kapi_sym.current_budget import check_time, reserve
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.rows import Rows

# The kernels are evaluated at no more than this many quadrature points or further entries at a time, to bound memory.
_POINTS_PER_BATCH = 2048
# The columns of corner functions and singular functions are made this many at a time, for the same reason.
_EXTRA_COLUMNS_PER_BATCH = 32
# A kernel's derivatives decay more slowly than its value, so its support is taken to be this many widths larger.
_SUPPORT_MARGIN_WIDTHS = 0.5
# The rows are ordered by unknown only if the front is then estimated to be this many times narrower, because the
# estimates are rough.
_MIN_FRONT_REDUCTION = 3


class _EntryGroup(NamedTuple):
    """Those entries of some chosen rows whose points lie in one patch."""

    patch: int
    positions: Array  # the position of each entry's row among the chosen rows
    entries: Array


class Matrix:
    """The matrix of some scaled rows, whose blocks are computed on demand.

    The columns are the coefficients of each patch in turn, in the order that `Patch` describes, and then any unknown
    constants. Patch k has the columns from `starts[k]` up to `starts[k + 1]`.
    """

    def __init__(self, rows: Rows, negligible: float) -> None:
        """A kernel may be left out of a row where it is below `negligible` times its largest value in the patch."""
        self.rows = rows
        self.collocation = rows.collocation
        instance = self.collocation.instance
        self._support_widths = math.sqrt(-2 * math.log(negligible)) + _SUPPORT_MARGIN_WIDTHS
        self._unknown_count = len(instance.problem.unknowns)
        self.starts = list(
            itertools.accumulate((patch.size(instance) for patch in self.collocation.patches), initial=0)
        )
        constant_count = len(rows.scales) - self._unknown_count
        self.shape = rows.count, self.starts[-1] + constant_count
        self._weighted_coefficients = rows.coefficients * rows.weights[rows.entry_rows]
        is_real = instance.program.real and not np.iscomplexobj(self._weighted_coefficients)
        self.dtype = np.dtype(float if is_real else complex)

        # A solution's component times its column's unit is a coefficient. Kernels and constants have the scale of their
        # unknown as their unit, and the other functions have 1.
        self._column_units = np.concatenate([np.ones(self.starts[-1]), rows.scales[self._unknown_count :]])
        # A singular function may have a given coefficient. Its column is then not free, and is left zero.
        self.fixed_coefficients = np.zeros(self.shape[1], self.dtype)
        self._is_free = np.ones(self.shape[1], bool)
        singular = instance.problem.structure.singular
        for patch, start, stop in zip(self.collocation.patches, self.starts, self.starts[1:], strict=False):
            kernel_units = rows.scales[: self._unknown_count].repeat(patch.starts[-1])
            self._column_units[start : start + len(kernel_units)] = kernel_units
            for column, function in enumerate(singular, stop - len(singular)):
                if function.coefficient is not None:
                    self.fixed_coefficients[column] = instance.constant(function.coefficient)
                    self._is_free[column] = False

    def field(self, solution: Array, with_fixed: bool = True) -> Field:
        """Return the field for a solution of the scaled system.

        Without `with_fixed`, the given coefficients of singular functions are zero, as they are in a change of field.
        """
        fixed = self.fixed_coefficients if with_fixed else 0
        coefficients = solution * self._column_units * self._is_free + fixed
        by_patch = [coefficients[start:stop] for start, stop in itertools.pairwise(self.starts)]
        constants = coefficients[self.starts[-1] :]
        return Field(self.collocation.instance, self.collocation.patches, by_patch, tuple(constants.tolist()))

    def assemble_with_same_scaling(self, rows: Rows, dense: bool = False) -> Any:
        """Give other rows at the same points this matrix's weights and scales, and return their matrix in full.

        The result is a sparse matrix with a dense block for each patch. It is an array instead if `dense` is set, if
        there is only one patch, or if there are nonlocal terms.
        """
        from scipy.sparse import hstack

        rows.weights = self.rows.weights
        rows.scales = self.rows.scales
        other = Matrix(rows, EPSILON)  # The threshold has no effect here, since every column is filled.
        patch_count = len(self.collocation.patches)
        if dense or patch_count == 1 or rows.couplings:
            array = np.zeros(self.shape, self.dtype, order="F")
            other.fill(np.arange(rows.count), np.arange(self.shape[1]), array)
            return array
        return hstack([other._sparse_columns(patch, self.dtype) for patch in range(patch_count)], format="csc")

    def _sparse_columns(self, patch: int, dtype: np.dtype) -> Any:
        """Return one patch's columns as a sparse matrix, which stores the rows that have a nonzero entry there."""
        from scipy.sparse import csc_array

        rows = self.rows
        entries = rows.entries_by_patch[patch]
        entries = entries[rows.coefficients[:, :, entries].any(axis=(0, 1))]
        entries = entries[np.argsort(rows.entry_rows[entries], kind="stable")]
        stored_rows, positions = np.unique(rows.entry_rows[entries], return_inverse=True)
        column_count = self.starts[patch + 1] - self.starts[patch]
        block = np.zeros((len(stored_rows), column_count), dtype, order="F")
        if len(stored_rows):
            self.fill_patch(patch, positions, entries, np.arange(column_count), block)
        row_indices = np.tile(stored_rows, column_count)
        column_starts = len(stored_rows) * np.arange(column_count + 1)
        return csc_array((block.ravel(order="F"), row_indices, column_starts), shape=(rows.count, column_count))

    def order(self) -> Array:
        """Return an order of the rows that keeps the front of live columns narrow.

        The rows are sorted along the axis that is the most kernel widths long. A row with several entries goes by its
        last one. If there are many unknowns, each coupled to few others, the rows are sorted by unknown first.
        """
        patches = self.collocation.patches
        lengths_in_widths = sum((1 / patch.widths).mean(axis=0) * np.diff(patch.box)[:, 0] for patch in patches)
        entry_coordinates = self.collocation.points[self.rows.entry_points, np.argmax(lengths_in_widths)]
        row_coordinates = np.full(self.rows.count, -np.inf)
        np.maximum.at(row_coordinates, self.rows.entry_rows, entry_coordinates)
        # The widths of the two possible fronts are estimated in units of one unknown's columns.
        live_fraction = min(2 * self._support_widths / np.max(lengths_in_widths), 1)
        front_along_axis = self._unknown_count * live_fraction
        if front_along_axis > _MIN_FRONT_REDUCTION:
            first, last = self._unknown_ranges()
            front_by_unknown = np.max(last - first) + 1
            if _MIN_FRONT_REDUCTION * front_by_unknown < front_along_axis:
                return np.lexsort([row_coordinates, last])
        return np.argsort(row_coordinates, kind="stable")

    @cached_property
    def _holds_unknown(self) -> Array:
        """A mask (unknown, entry) of the unknowns that have a nonzero coefficient in each entry."""
        return np.asarray(self._weighted_coefficients[: self._unknown_count].any(axis=1))

    def _unknown_ranges(self) -> tuple[Array, Array]:
        """Return the ranks of the first and the last unknown in each row, in reverse Cuthill-McKee order."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        unknowns, entries = np.nonzero(self._holds_unknown)
        rows = self.rows.entry_rows[entries]
        incidence = csr_array((np.ones(len(rows)), (unknowns, rows)), shape=(self._unknown_count, self.rows.count))
        ordering = reverse_cuthill_mckee((incidence @ incidence.T).tocsr(), symmetric_mode=True)
        ranks = np.argsort(ordering)[unknowns]
        first = np.full(self.rows.count, self._unknown_count)
        last = np.zeros(self.rows.count, int)
        np.minimum.at(first, rows, ranks)
        np.maximum.at(last, rows, ranks)
        return first, last

    @cached_property
    def _squared_supports(self) -> list[list[Array]]:
        """For each patch and set of kernels, the squared distance in widths beyond which each kernel is negligible.

        A kernel whose centre is outside its patch is compared with its tail inside the patch, and so extends farther.
        """
        return [
            [self._support_widths**2 + gaussians.squared_distances(slice(None)) for gaussians in kernel_sets]
            for kernel_sets in self.collocation.gaussians
        ]

    def touched(self, chosen: Array) -> Array:
        """Return, in order, the columns that are not negligible in some of the chosen rows."""
        if self.rows.couplings:
            return np.arange(self.shape[1])
        columns = [np.arange(self.starts[-1], self.shape[1])]  # Any row may touch the constants.
        for patch, _, entries in self._group_entries(chosen):
            first_column = self.starts[patch]
            offsets = self.collocation.patches[patch].starts
            kernel_count = offsets[-1]
            where = self.collocation.index_in_patch[self.rows.entry_points[entries]]
            unknowns = np.flatnonzero(self._holds_unknown[:, entries].any(axis=1))
            kernel_sets = zip(self.collocation.gaussians[patch], offsets, self._squared_supports[patch], strict=False)
            for gaussians, offset, squared_supports in kernel_sets:
                near = first_column + offset + np.flatnonzero(gaussians.squared_distances(where) < squared_supports)
                columns += [unknown * kernel_count + near for unknown in unknowns]
            # Any row in the patch may touch its extra functions.
            columns.append(np.arange(first_column + self._unknown_count * kernel_count, self.starts[patch + 1]))
        return np.unique(np.concatenate(columns))

    def fill(self, chosen: Array, columns: Array, out: Array) -> None:
        """Write the chosen rows and columns into a zeroed column-major array. Spare rows at its bottom stay zero."""
        constant_columns = (columns >= self.starts[-1]).nonzero()[0].tolist()
        for patch, positions, entries in self._group_entries(chosen):
            self.fill_patch(patch, positions, entries, columns - self.starts[patch], out)
            for out_column in constant_columns:
                # In the rows, the constants are numbered as further unknowns.
                constant = self._unknown_count + columns[out_column] - self.starts[-1]
                values = self._weighted_coefficients[constant, 0, entries] * self.rows.scales[constant]
                np.add.at(out[:, out_column], positions, values)
        for left, right in self._nonlocal_factors:
            out[: len(chosen)] += left[chosen] @ right[:, columns]

    @cached_property
    def _nonlocal_factors(self) -> list[tuple[Any, Array]]:
        """For each coupling, the two scaled factors of its part of the matrix.

        The first is sparse, (row, value of the nonlocal term). The second is dense, (value of the term, column).
        """
        derivatives = self.collocation.instance.program.derivatives
        factors = []
        for left, right, unknown, orders in self.rows.couplings:
            reserve(self, self.dtype.itemsize * right.shape[0] * self.shape[1])
            dense = np.zeros((right.shape[0], self.shape[1]), right.dtype)
            sampled_points = np.unique(right.indices)
            right = right.tocsc()
            by_patch = indices_by_label(self.collocation.owners[sampled_points], len(self.collocation.patches))
            for patch, in_patch in enumerate(by_patch):
                for start in range(0, len(in_patch), _POINTS_PER_BATCH):
                    check_time()
                    batch = sampled_points[in_patch[start : start + _POINTS_PER_BATCH]]
                    columns, block = self._basis_at_points(patch, unknown, derivatives.index(orders), batch)
                    dense[:, columns] += right[:, batch] @ block
            dense *= self._column_units * self._is_free
            factors.append((left.multiply(self.rows.weights[:, None]).tocsr(), dense))
        return factors

    def _basis_at_points(self, patch: int, unknown: int, derivative: int, points: Array) -> tuple[Array, Array]:
        """Return the columns on which an unknown depends in a patch, and one derivative of their basis functions.

        `points` has indices of collocation points in that patch. The second result is (point, column), unscaled.
        """
        kernel_count = self.collocation.patches[patch].starts[-1]
        where = self.collocation.index_in_patch[points]
        weights = np.zeros((self._weighted_coefficients.shape[1], len(points)))
        weights[derivative] = 1
        blocks = [gaussians.rows(where, weights, slice(None)) for gaussians in self.collocation.gaussians[patch]]
        blocks.append(self.collocation.extras[patch].of_unknown(unknown, derivative, where).T)
        kernel_columns = unknown * kernel_count + np.arange(kernel_count)
        extra_columns = np.arange(self._unknown_count * kernel_count, self.starts[patch + 1] - self.starts[patch])
        return self.starts[patch] + np.append(kernel_columns, extra_columns), np.hstack(blocks)

    def fill_patch(self, patch: int, positions: Array, entries: Array, columns: Array, out: Array) -> None:
        """Add some entries, whose points lie in one patch, to the column-major array `out`.

        Entry `entries[i]` goes to row `positions[i]` of `out`, and the entries of one row must be adjacent. Column j of
        `out` is the patch's column `columns[j]`, counted from its first. Columns of other patches are skipped.
        """
        where = self.collocation.index_in_patch[self.rows.entry_points[entries]]
        self._fill_kernel_columns(patch, positions, entries, where, columns, out)
        self._fill_extra_columns(patch, positions, entries, where, columns, out)

    def _fill_kernel_columns(
        self, patch: int, positions: Array, entries: Array, where: Array, columns: Array, out: Array
    ) -> None:
        """Do the work of `fill_patch` for the kernels. `where` has the entries' points, numbered within the patch."""
        offsets = self.collocation.patches[patch].starts
        is_one_entry_per_row = len(entries) == len(out) and entries.max() < self.rows.count
        for unknown in range(self._unknown_count):
            weights = self._weighted_coefficients[unknown].take(entries, axis=1) * self.rows.scales[unknown]
            if not weights.any():
                continue
            first = unknown * offsets[-1]
            for gaussians, start, stop in zip(self.collocation.gaussians[patch], offsets, offsets[1:], strict=False):
                (out_columns,) = ((columns >= first + start) & (columns < first + stop)).nonzero()
                if not len(out_columns):
                    continue
                kernels = columns[out_columns] - first - start
                is_contiguous = out_columns[-1] - out_columns[0] < len(out_columns)
                if is_one_entry_per_row and is_contiguous:  # The compiled loop can then write straight into `out`.
                    gaussians.rows(where, weights, kernels, out[:, out_columns[0] : out_columns[-1] + 1])
                else:
                    _accumulate(out, positions, out_columns, gaussians.rows(where, weights, kernels))

    def _fill_extra_columns(
        self, patch: int, positions: Array, entries: Array, where: Array, columns: Array, out: Array
    ) -> None:
        """Do the work of `fill_patch` for the corner functions, and the singular functions with free coefficients."""
        first_extra = self._unknown_count * self.collocation.patches[patch].starts[-1]
        column_count = self.starts[patch + 1] - self.starts[patch]
        if first_extra == column_count:
            return
        out_columns = np.flatnonzero((columns >= first_extra) & (columns < column_count))
        out_columns = out_columns[self._is_free[self.starts[patch] + columns[out_columns]]]
        if not len(out_columns):
            return
        extras = self.collocation.extras[patch]
        weights = self._weighted_coefficients[: self._unknown_count, :, entries]
        for start in range(0, len(out_columns), _EXTRA_COLUMNS_PER_BATCH):
            check_time()
            batch = out_columns[start : start + _EXTRA_COLUMNS_PER_BATCH]
            values = [extras.column(function, weights, where) for function in columns[batch] - first_extra]
            _accumulate(out, positions, batch, np.transpose(values))

    def _group_entries(self, chosen: Array) -> Iterator[_EntryGroup]:
        """Yield all the entries of the chosen rows, by patch: the rows' first entries, and then further ones."""
        check_time()
        rows = self.rows
        batches = [(np.arange(len(chosen)), chosen)]
        if len(rows.entry_rows) > rows.count:
            position_of_row = np.full(rows.count, -1)
            position_of_row[chosen] = np.arange(len(chosen))
            further = rows.count + np.flatnonzero(position_of_row[rows.entry_rows[rows.count :]] >= 0)
            for start in range(0, len(further), _POINTS_PER_BATCH):
                batch = further[start : start + _POINTS_PER_BATCH]
                batches.append((position_of_row[rows.entry_rows[batch]], batch))
        for positions, entries in batches:
            if len(self.collocation.patches) == 1:
                if len(entries):
                    yield _EntryGroup(0, positions, entries)
                continue
            owners = self.collocation.owners[rows.entry_points[entries]]
            for patch in np.unique(owners):
                in_patch = owners == patch
                yield _EntryGroup(patch, positions[in_patch], entries[in_patch])


def _accumulate(out: Array, positions: Array, out_columns: Array, block: Array) -> None:
    """Add row i of `block` to row `positions[i]` of `out`, in the given columns. Equal positions must be adjacent."""
    run_starts = np.flatnonzero(np.diff(positions, prepend=-1))
    if len(run_starts) < len(positions):
        block = np.add.reduceat(block, run_starts, axis=0)
        positions = positions[run_starts]
    if positions[0] == 0 and (np.diff(positions) == 1).all():  # A slice is faster than an array of indices.
        out.T[out_columns, : len(positions)] += block.T
    else:
        out.T[np.ix_(out_columns, positions)] += block.T
