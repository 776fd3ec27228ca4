"""Solves ridge-regularised least squares by a frontal Householder QR, which takes the rows a block at a time.

The problem is

    minimise |A x - b|**2 + |D x|**2,  where D is diagonal and D[j, j] = ridge * |column j of A|.

A very small column norm is raised to `_MIN_COLUMN_NORM` first. The problem is solved by factorising
[A; D] = Q R, and then x = inverse(R) Q' [b; 0]. Q' is the conjugate transpose of Q.
In the shapes of arrays, `side` counts the right-hand sides.

Kernels are local. So if the rows are sorted along an axis, each block of rows touches only a few columns. The *front*
is the set of columns that some block so far has touched and that are not yet eliminated. Each step folds one block of
rows into the triangular factor of the front, with LAPACK's tpqrt. A column is eliminated after the last block that
touches it: its row of R is then final, and it leaves the front. A small system is a single block, which is the
ordinary dense QR.

This is sequential QR for banded least squares; see Lawson and Hanson, *Solving Least Squares Problems*.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import get_lapack_funcs

from kapi_sym.arrays import Array
from kapi_sym.draws import normal_draws
from kapi_sym.linalg.threads import single_blas_thread

# A matrix with no more columns than this is always factorised as one block.
_MAX_ALWAYS_DENSE_COLUMNS = 450
# The width of the front is estimated from this many consecutive rows in the middle of the matrix.
_ROWS_TO_ESTIMATE_WIDTH = 32
# A block has about this many rows for each column of the front, within the two limits below. All three are empirical,
# and affect only speed and memory.
_BLOCK_ROWS_PER_COLUMN = 0.7
_MIN_BLOCK_ROWS = 160
_MAX_BLOCK_ROWS = 2000
# The ridge treats a column with a smaller norm as if it had this norm. Such a column is the far tail of a kernel, which
# is set to zero beyond some distance. With a huge coefficient, that tail would let the solution jump there.
# The value is relative to the rows, which callers scale to about unit norm.
_MIN_COLUMN_NORM = 1e-10
# LAPACK's block size for tpqrt, as pairs of (number of columns below which it applies, block size), and the block size
# for any larger matrix. The values are empirical, and are chosen for speed.
_PANEL_WIDTHS = ((160, 8), (450, 16), (1200, 24))
_MAX_PANEL_WIDTH = 48


class BlockMatrix(Protocol):
    """A matrix that can compute any block of itself on demand, and so need never be held whole."""

    shape: tuple[int, int]
    dtype: np.dtype

    def fill(self, rows: Array, columns: Array, out: Array, /) -> None:
        """Write the block with these indices into the first rows of `out`, which is zeroed and column-major."""


class SparseBlockMatrix(BlockMatrix, Protocol):
    """A `BlockMatrix` that also knows where its entries are negligible."""

    def order(self) -> Array:
        """Return the indices of the rows, in an order that keeps the front narrow."""

    def touched(self, rows: Array, /) -> Array:
        """Return the indices of the columns that are not negligible in these rows."""


class FrontalStep(NamedTuple):
    """One step of the frontal QR, which folds in one block of rows."""

    rows: Array  # the indices of the block's rows
    front: Array  # the indices of the columns in the front, in the order in which they will be eliminated
    eliminated_count: int  # how many columns, from the start of `front`, this step eliminates


class FrontalPlan(NamedTuple):
    """The steps of a factorisation, with estimates of what it will cost."""

    steps: list[FrontalStep]
    flops: float
    bytes_needed: float  # for R and the working arrays
    bytes_to_reuse: float  # the extra memory that keeps Q for further right-hand sides


def plan_factorization(matrix: SparseBlockMatrix, memory: float) -> FrontalPlan:
    """Choose between one dense block and a moving front. A large dense block must fit in `memory` bytes."""
    row_count, column_count = matrix.shape
    dense = _plan_with_costs([single_step(row_count, column_count)], matrix.dtype)
    if column_count <= _MAX_ALWAYS_DENSE_COLUMNS:
        return dense
    frontal = _plan_with_costs(frontal_steps(matrix.order(), matrix.touched, column_count), matrix.dtype)
    if dense.flops < frontal.flops and dense.bytes_needed < memory:
        return dense
    return frontal


def single_step(row_count: int, column_count: int) -> FrontalStep:
    """Return the step that factorises a whole matrix as one block."""
    return FrontalStep(np.arange(row_count), np.arange(column_count), column_count)


def frontal_steps(
    row_order: Array, touched_by: Callable[[Array], Array], column_count: int, min_block_rows: int = _MIN_BLOCK_ROWS
) -> list[FrontalStep]:
    """Cut the rows into blocks, and return the step for each block.

    `row_order` holds the indices of all the rows, in the order in which to take them. `touched_by` maps the indices of
    some rows to the indices of the columns that are not negligible in them.
    """
    middle = len(row_order) // 2
    front_width = len(touched_by(row_order[middle : middle + _ROWS_TO_ESTIMATE_WIDTH]))
    block_rows = int(np.clip(front_width * _BLOCK_ROWS_PER_COLUMN, min_block_rows, _MAX_BLOCK_ROWS))
    blocks = np.array_split(row_order, max(len(row_order) // block_rows, 1))

    # Find the first and the last block that touch each column. A column that none touches goes with the final block.
    first_block = np.full(column_count, len(blocks) - 1)
    last_block = np.full(column_count, -1)
    for k, block in enumerate(blocks):
        touched = touched_by(block)
        first_block[touched] = np.minimum(first_block[touched], k)
        last_block[touched] = k
    last_block = np.maximum(last_block, first_block)

    elimination_order = np.argsort(last_block, kind="stable")
    first_block = first_block[elimination_order]
    eliminated_before = np.searchsorted(last_block[elimination_order], np.arange(len(blocks) + 1))
    steps = []
    for k, block in enumerate(blocks):
        start = eliminated_before[k]
        has_entered = first_block[start:] <= k
        steps.append(FrontalStep(block, elimination_order[start:][has_entered], eliminated_before[k + 1] - start))
    return steps


def _plan_with_costs(steps: list[FrontalStep], dtype: np.dtype) -> FrontalPlan:
    """Estimate the operations and the memory that some steps need."""
    # The last factor counts a complex operation as four real ones.
    flops = 2 * sum(len(step.rows) * len(step.front) ** 2 for step in steps) * (dtype.itemsize / 8) ** 2
    if len(steps) == 1:
        # Q overwrites the one block, so keeping it costs nothing more.
        row_count, column_count = len(steps[0].rows), len(steps[0].front)
        return FrontalPlan(steps, flops, dtype.itemsize * float((row_count + column_count) * column_count), 0.0)
    rows, front, eliminated = np.array([(len(s.rows), len(s.front), s.eliminated_count) for s in steps], float).T
    working_entries = ((2 * front + 3 * rows) * front).max()
    r_entries = (eliminated * front).sum()
    q_entries = ((rows + eliminated) * front).sum()
    return FrontalPlan(steps, flops, dtype.itemsize * (working_entries + r_entries), dtype.itemsize * q_entries)


class _StepReflectors(NamedTuple):
    """One step's factor of Q, as Householder reflectors in the compact WY form that tpqrt returns."""

    ridge_rows: int  # how many rows of the ridge D were appended below the block
    vectors: Array  # LAPACK's V: (block rows + ridge rows, columns of the front)
    block_factors: Array  # LAPACK's T


class FrontalQR:
    """The frontal QR factorisation of one matrix with its ridge.

    The factorisation is lazy: it happens during the first call of `solve` or `apply_qt`. If `keep_q` is false, Q is
    discarded step by step to save memory, and every later call factorises again.

    `ridge` is relative to each column's norm. `checkpoint` is called before each block is factorised, and may raise an
    exception to stop the work.
    """

    def __init__(
        self, matrix: BlockMatrix, steps: list[FrontalStep], ridge: float, keep_q: bool, checkpoint: Callable[[], None]
    ) -> None:
        self.matrix = matrix
        self.steps = steps
        self.ridge = ridge
        self.keep_q = keep_q
        self.checkpoint = checkpoint
        self._tpqrt, self._tpmqrt, self._trtrs = get_lapack_funcs(("tpqrt", "tpmqrt", "trtrs"), dtype=matrix.dtype)
        self._reflectors: list[_StepReflectors] = []
        self._r_rows: list[Array] = []  # for each step, the rows of R that it finished: (eliminated, front)
        self._ridge_diagonal = np.empty(matrix.shape[1])

    def solve(self, right: Array, noise_columns: int = 0) -> Array:
        """Return the least-squares solutions (column, side) for the right-hand sides `right` (row, side).

        The result has `noise_columns` further columns. Each is the inverse of R times white noise, which shows how much
        errors are amplified.
        """
        largest_step_flops = 0.0
        if self._must_factorize():
            largest_step_flops = max(2.0 * len(step.rows) * len(step.front) ** 2 for step in self.steps)
        with single_blas_thread.unless_large(largest_step_flops):
            transformed = self.apply_qt(right)
            if noise_columns:
                noise = normal_draws(0, (len(transformed), noise_columns))
                transformed = np.hstack([transformed, noise])
            return self._back_substitute(transformed)

    def apply_qt(self, right: Array, offset: Array | None = None) -> Array:
        """Return Q' [right; 0], of shape (column, side), for `right` (row, side). Factorise the matrix if necessary.

        With an `offset` (column, side), return Q' [right; -D offset]. The ridge then penalises x + offset and not x,
        which suits an x that is an update. An offset may be given only after the first call, which computes D, and
        only if there are several steps. `dense.DenseQR` serves for a single one.
        """
        dtype = self.matrix.dtype
        column_count = self.matrix.shape[1]
        must_factorize = self._must_factorize()
        if must_factorize:
            self._reflectors = []
            self._r_rows = []
        transformed = np.zeros((column_count, right.shape[1]), dtype)

        squared_norms = np.zeros(column_count)
        triangle = np.zeros((0, 0), dtype)
        triangle_columns = np.empty(0, int)
        for k, step in enumerate(self.steps):
            if must_factorize:
                self.checkpoint()
                triangle, reflectors = self._fold_in_block(step, triangle, triangle_columns, squared_norms)
                # The copy lets the rest of the triangle be freed.
                self._r_rows.append(triangle if len(self.steps) == 1 else triangle[: step.eliminated_count].copy())
                triangle = triangle[step.eliminated_count :, step.eliminated_count :]
                triangle_columns = step.front[step.eliminated_count :]
                if self.keep_q:
                    self._reflectors.append(reflectors)
            else:
                reflectors = self._reflectors[k]
            self._apply_reflectors(step, reflectors, right, offset, transformed)
        return transformed

    def r_factor(self) -> Array:
        """Return R as a square array, with its rows and its columns both in the order of the matrix's columns.

        With several steps, that is a symmetric permutation of a triangular matrix.
        """
        if len(self.steps) == 1:
            return self._r_rows[0]
        column_count = self.matrix.shape[1]
        r_factor = np.zeros((column_count, column_count), self.matrix.dtype, order="F")
        for step, r_rows in zip(self.steps, self._r_rows, strict=True):
            r_factor[step.front[: step.eliminated_count, None], step.front] = r_rows
        return r_factor

    def _must_factorize(self) -> bool:
        """Return whether Q is missing, because it was never computed in full or was not kept."""
        return len(self._reflectors) < len(self.steps)

    def _apply_reflectors(
        self, step: FrontalStep, reflectors: _StepReflectors, right: Array, offset: Array | None, transformed: Array
    ) -> None:
        """Fold one block's right-hand sides into `transformed` (column, side), in place."""
        dtype = self.matrix.dtype
        ridge_rows, vectors, block_factors = reflectors
        block_right = np.zeros((len(vectors), right.shape[1]), dtype, order="F")
        block_right[: len(step.rows)] = right[step.rows]
        if offset is not None and ridge_rows:
            eliminated = step.front[:ridge_rows]
            block_right[len(step.rows) :] = -self._ridge_diagonal[eliminated, None] * offset[eliminated]
        transpose = "C" if dtype.kind == "c" else "T"
        transformed[step.front] = self._tpmqrt(
            ridge_rows, vectors, block_factors, transformed[step.front], block_right, trans=transpose, overwrite_b=True
        )[0]

    def _back_substitute(self, values: Array) -> Array:
        """Solve R x = `values` (column, side) in place, from the last step to the first, and return x."""
        for step, r_rows in zip(reversed(self.steps), reversed(self._r_rows), strict=True):
            if not step.eliminated_count:
                continue
            eliminated = step.front[: step.eliminated_count]
            already_solved = step.front[step.eliminated_count :]
            right = values[eliminated]
            if len(already_solved):
                right = right - r_rows[:, step.eliminated_count :] @ values[already_solved]
            values[eliminated] = self._trtrs(r_rows[:, : step.eliminated_count], right)[0]
        return values

    def _fold_in_block(
        self, step: FrontalStep, old_triangle: Array, old_columns: Array, squared_norms: Array
    ) -> tuple[Array, _StepReflectors]:
        """Assemble one block of rows and fold it into the front's triangle. Return the new triangle and the reflectors.

        `old_triangle` is what the previous step left, on the columns `old_columns`. `squared_norms` accumulates the
        squared norm of each column, in place. A column gets its row of the ridge in the step that eliminates it,
        because its norm is complete only then.
        """
        front_size = len(step.front)
        is_only_step = len(self.steps) == 1
        ridge_rows = 0 if is_only_step else step.eliminated_count
        block = np.zeros((len(step.rows) + ridge_rows, front_size), self.matrix.dtype, order="F")
        self.matrix.fill(step.rows, step.front, block)
        real_parts: tuple[Array, ...] = (block.real, block.imag) if block.dtype.kind == "c" else (block,)
        squared_norms[step.front] += sum(np.einsum("ij,ij->j", part, part) for part in real_parts)

        triangle = np.zeros((front_size, front_size), block.dtype, order="F")
        if len(old_columns):
            _embed_triangle(triangle, np.flatnonzero(np.isin(step.front, old_columns)), old_triangle)

        eliminated = step.front[: step.eliminated_count]
        ridges = column_ridges(squared_norms[eliminated], self.ridge)
        self._ridge_diagonal[eliminated] = ridges
        diagonal = np.arange(step.eliminated_count)
        if is_only_step:
            # The triangle is still empty, so it can hold the ridge, and no extra rows are needed.
            triangle[diagonal, diagonal] = ridges
        else:
            block[len(step.rows) + diagonal, diagonal] = ridges

        triangle, vectors, block_factors, _ = self._tpqrt(
            ridge_rows, panel_width(front_size), triangle, block, overwrite_a=True, overwrite_b=True
        )
        return triangle, _StepReflectors(ridge_rows, vectors, block_factors)


def column_ridges(squared_norms: Array, ridge: float) -> Array:
    """Return the diagonal of D from the columns' squared norms. A zero column gets 1, so its coefficient is zero."""
    return np.where(squared_norms > 0, ridge * np.maximum(np.sqrt(squared_norms), _MIN_COLUMN_NORM), 1.0)


def panel_width(column_count: int) -> int:
    """Return how many Householder reflectors tpqrt should apply at once, for a matrix with so many columns."""
    for column_limit, width in _PANEL_WIDTHS:
        if column_count < column_limit:
            return min(column_count, width)
    return _MAX_PANEL_WIDTH


def _embed_triangle(triangle: Array, positions: Array, old_triangle: Array) -> None:
    """Copy `old_triangle` into the rows and columns `positions` of `triangle`. The positions are increasing.

    Each run of consecutive positions is copied as a slice, which is much faster than indexing with an array.
    """
    cuts = [0, *(np.flatnonzero(np.diff(positions) > 1) + 1), len(positions)]
    runs = []
    for start, end in zip(cuts, cuts[1:], strict=False):
        runs.append((slice(start, end), slice(positions[start], positions[start] + end - start)))
    for k, (old_columns, new_columns) in enumerate(runs):
        for old_rows, new_rows in runs[: k + 1]:
            triangle[new_rows, new_columns] = old_triangle[old_rows, old_columns]
