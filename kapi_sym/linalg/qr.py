"""Ridge-regularised least squares by Householder QR, taking the rows a block at a time.

Kernels are local, so with the rows sorted along an axis only a moving front of columns is alive. A column leaves the
front, with its row of R, after the last block that touches it. A small system is a single block.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import get_lapack_funcs

from kapi_sym.arrays import Array
from kapi_sym.linalg.threads import one_thread

_DENSE_COLUMNS = 450
# A fainter column is the far tail of a kernel, which ends abruptly; scaled up, its end would be a free jump.
# This is relative to the rows, which callers scale to about unit norm with each unknown in units of its magnitude.
_FAINTEST = 1e-10


class Entries(Protocol):
    """A matrix that can give any block of itself."""

    shape: tuple[int, int]
    dtype: np.dtype

    def fill(self, chosen: Array, columns: Array, out: Array) -> None: ...


class SparseEntries(Entries, Protocol):
    """A matrix that also knows which columns its rows touch, and an order of the rows that keeps those few."""

    def order(self) -> Array: ...

    def touched(self, chosen: Array) -> Array: ...


class Step(NamedTuple):
    rows: Array
    front: Array  # the live columns, in the order they will leave
    leaving: int


class Plan(NamedTuple):
    steps: list[Step]
    flops: float
    bytes_needed: float
    bytes_to_reuse: float  # more, to keep Q for further right-hand sides


def plan(matrix: SparseEntries, memory: float) -> Plan:
    m, n = matrix.shape
    dense = _costed([Step(np.arange(m), np.arange(n), n)], matrix.dtype)
    if n <= _DENSE_COLUMNS:
        return dense
    banded = _costed(fronts(matrix.order(), matrix.touched, n), matrix.dtype)
    return dense if dense.flops < 1.3 * banded.flops and dense.bytes_needed < memory else banded


def fronts(order: Array, touched_by: Callable[[Array], Array], n: int, fewest_rows: int = 160) -> list[Step]:
    """For rows in some order, and a function from rows to the columns that they touch, of which there are `n`."""
    m = len(order)
    width = len(touched_by(order[m // 2 : m // 2 + 32]))
    blocks = np.array_split(order, max(m // int(np.clip(width * 0.7, fewest_rows, 2000)), 1))
    first, last = np.full(n, len(blocks) - 1), np.full(n, -1)
    for k, block in enumerate(blocks):
        touched = touched_by(block)
        first[touched], last[touched] = np.minimum(first[touched], k), k
    last = np.maximum(last, first)
    by_exit = np.argsort(last, kind="stable")
    first, last = first[by_exit], last[by_exit]
    exits = np.searchsorted(last, np.arange(len(blocks) + 1))
    return [
        Step(block, by_exit[exits[k] :][first[exits[k] :] <= k], exits[k + 1] - exits[k])
        for k, block in enumerate(blocks)
    ]


def _costed(steps: list[Step], dtype: np.dtype) -> Plan:
    rows, live, leaving = np.array([(len(s.rows), len(s.front), s.leaving) for s in steps], float).T
    flops = 2 * (rows * live**2).sum() * (dtype.itemsize / 8) ** 2
    if len(steps) == 1:
        return Plan(steps, flops, dtype.itemsize * float(((rows + live) * live).sum()), 0.0)
    working = ((2 * live + 3 * rows) * live).max() + (leaving * live).sum()
    return Plan(steps, flops, dtype.itemsize * working, dtype.itemsize * ((rows + leaving) * live).sum())


class Factorization:
    """Solves for the columns of a right-hand side. Q is kept if it fits, and is otherwise made again."""

    def __init__(
        self, matrix: Entries, steps: list[Step], ridge: float, keep: bool, checkpoint: Callable[[], None]
    ) -> None:
        self.ridge = ridge  # times each column's norm
        self.matrix, self.steps, self.keep, self.checkpoint = matrix, steps, keep, checkpoint
        self._tpqrt, self._tpmqrt, self._trtrs = get_lapack_funcs(("tpqrt", "tpmqrt", "trtrs"), dtype=matrix.dtype)
        self._reflectors: list[tuple[int, Array, Array]] = []
        self._finished: list[Array] = []
        self._ridges = np.empty(matrix.shape[1])

    def solve(self, right: Array, noise: int = 0) -> Array:
        """With `noise` more columns: R's inverse times white noise, which shows how far errors are amplified."""
        largest_step = max(2.0 * len(step.rows) * len(step.front) ** 2 for step in self.steps)
        with one_thread.unless_large(largest_step * (len(self._reflectors) < len(self.steps))):
            rotated = self.rotated(right)
            if noise:
                rotated = np.hstack([rotated, np.random.default_rng(0).normal(size=(len(rotated), noise))])
            return self._substituted(rotated)

    def rotated(self, right: Array, offset: Array | None = None) -> Array:
        """Q's transpose times the right-hand sides. After the first call, the ridge can act on x + `offset`."""
        dtype, n = self.matrix.dtype, self.matrix.shape[1]
        factorize = len(self._reflectors) < len(self.steps)
        if factorize:
            self._reflectors, self._finished = [], []
        rotated, squares = np.zeros((n, right.shape[1]), dtype), np.zeros(n)
        if offset is not None and len(self.steps) == 1:
            rotated -= self._ridges[:, None] * offset
        triangle, alive = np.zeros((0, 0), dtype), np.empty(0, int)
        for k, step in enumerate(self.steps):
            if factorize:
                self.checkpoint()
                triangle, reflectors = self._absorb(step, triangle, alive, squares)
                self._finished.append(triangle if len(self.steps) == 1 else triangle[: step.leaving].copy())
                triangle, alive = triangle[step.leaving :, step.leaving :], step.front[step.leaving :]
                if self.keep:
                    self._reflectors.append(reflectors)
            ridge_rows, v, t = reflectors if factorize else self._reflectors[k]
            below = np.zeros((len(v), right.shape[1]), dtype, order="F")
            below[: len(step.rows)] = right[step.rows]
            if offset is not None and ridge_rows:
                leaving = step.front[:ridge_rows]
                below[len(step.rows) :] = -self._ridges[leaving, None] * offset[leaving]
            trans = "C" if dtype.kind == "c" else "T"
            above = rotated[step.front]
            rotated[step.front] = self._tpmqrt(ridge_rows, v, t, above, below, trans=trans, overwrite_b=True)[0]
        return rotated

    def triangle(self) -> Array:
        """R, with its rows and columns both in the order of the matrix's columns."""
        if len(self.steps) == 1:
            return self._finished[0]
        whole = np.zeros((self.matrix.shape[1],) * 2, self.matrix.dtype, order="F")
        for step, rows in zip(self.steps, self._finished, strict=True):
            whole[step.front[: step.leaving, None], step.front] = rows
        return whole

    def _substituted(self, rotated: Array) -> Array:
        for step, rows in zip(reversed(self.steps), reversed(self._finished), strict=True):
            leaving, staying = step.front[: step.leaving], step.front[step.leaving :]
            if step.leaving:
                known = (
                    rotated[leaving] - rows[:, step.leaving :] @ rotated[staying] if len(staying) else rotated[leaving]
                )
                rotated[leaving] = self._trtrs(rows[:, : step.leaving], known)[0]
        return rotated

    def _absorb(
        self, step: Step, earlier: Array, alive: Array, squares: Array
    ) -> tuple[Array, tuple[int, Array, Array]]:
        """Fold one block of rows into the front's triangle. A column gets its ridge once its norm is complete."""
        size, single = len(step.front), len(self.steps) == 1
        ridge_rows = 0 if single else step.leaving
        block = np.zeros((len(step.rows) + ridge_rows, size), self.matrix.dtype, order="F")
        self.matrix.fill(step.rows, step.front, block)
        parts: tuple[Array, ...] = (block.real, block.imag) if block.dtype.kind == "c" else (block,)
        squares[step.front] += sum(np.einsum("ij,ij->j", part, part) for part in parts)
        triangle = np.zeros((size, size), block.dtype, order="F")
        if len(alive):
            slots = np.flatnonzero(np.isin(step.front, alive))
            _embed(triangle, slots, earlier)
        ridges, diagonal = column_ridges(squares[step.front[: step.leaving]], self.ridge), np.arange(step.leaving)
        self._ridges[step.front[: step.leaving]] = ridges
        (triangle if single else block[len(step.rows) :])[diagonal, diagonal] = ridges
        triangle, v, t, _ = self._tpqrt(
            ridge_rows, panel_width(size), triangle, block, overwrite_a=True, overwrite_b=True
        )
        return triangle, (ridge_rows, v, t)


def column_ridges(squares: Array, ridge: float) -> Array:
    """From the columns' squared norms."""
    return np.where(squares > 0, ridge * np.maximum(np.sqrt(squares), _FAINTEST), 1.0)


def panel_width(columns: int) -> int:
    return min(columns, 8 if columns < 160 else 16 if columns < 450 else 24 if columns < 1200 else 48)


def _embed(triangle: Array, slots: Array, earlier: Array) -> None:
    """Copy the old front into its slots of the new one, run by run, which is much faster than fancy indexing."""
    cuts = [0, *(np.flatnonzero(np.diff(slots) > 1) + 1), len(slots)]
    runs = [(slice(a, b), slice(slots[a], slots[a] + b - a)) for a, b in zip(cuts, cuts[1:], strict=False)]
    for k, (old_columns, new_columns) in enumerate(runs):
        for old_rows, new_rows in runs[: k + 1]:
            triangle[new_rows, new_columns] = earlier[old_rows, old_columns]
