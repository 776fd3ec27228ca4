"""Holds the kernels' derivatives at the collocation points of a time-dependent problem, as dense tables.

Every time step needs these many times, so they are computed once for each basis. One `WholeTable` covers the domain.
If the domain is cut into tiles, each tile has a `TileTable` of its kernels at its points instead.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler.loops import compiled_loop
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.transient.terms import (
    COUNT,
    FIRST_POINT,
    FIRST_ROW,
    IN_SPACE,
    IN_TIME,
    START,
    UNKNOWN,
    Term,
    Terms,
)
from kapi_sym.linalg.condensation import RowPartition
from kapi_sym.linalg.dense import DenseQR

# This ridge, relative to each column's norm, regularises the fit of the kernels to given values.
_FIT_RIDGE = 1e-13


class _TermIndices(NamedTuple):
    """Where a term lies in one table."""

    rows: Array | slice  # among the table's rows
    points: slice  # among the table's points
    values: Array | slice  # those of the term's values that belong to these points


class WholeTable:
    """The derivatives of all the kernels at all the collocation points.

    Attributes:
        matrices: The table, as (kernel, spatial derivative, point).
        kernels, points, rows: Which of the discretisation's kernels, points and rows the table covers.
        row_count: The number of those rows.
    """

    kernels = slice(None)
    points: Array | slice = slice(None)
    rows: Array | slice = slice(None)

    def __init__(
        self,
        basis: Basis,
        points: Array,
        derivatives: tuple[Orders, ...],
        owners: Array,
        shrinks: Array,
        row_count: int,
    ) -> None:
        self.row_count = row_count
        self.matrices = np.empty((basis.size, len(derivatives), len(points)))
        for which in range(len(derivatives)):
            self.matrices[:, which] = basis.matrix(points, derivatives, which, owners, shrinks)

    def linearized(self, terms: Terms, shape: tuple[int, int], dtype: np.dtype) -> Array:
        """Assemble the Jacobian at the terms' first time, as (order in time, unknown, kernel, row).

        `shape` gives the lengths of the first two axes.
        """
        jacobian = np.zeros((*shape, len(self.matrices), self.row_count), dtype)
        _add_terms(terms.pattern, terms.values[0], self.matrices, jacobian)
        return jacobian

    def jets(self, coefficients: Array, derivatives: slice) -> Array:
        """Return some spatial derivatives (..., derivative, point) of functions with coefficients (..., kernel)."""
        matrices = self.matrices[:, derivatives]
        flat = _apply_real_map(lambda rows: rows @ matrices.reshape(len(matrices), -1), coefficients)
        return flat.reshape(*coefficients.shape[:-1], *matrices.shape[1:])

    def fit(self, values: Array) -> Array:
        """Return the coefficients (..., kernel) of the least-squares fit to values (..., point)."""
        return _apply_real_map(lambda rows: self._value_factorization.solve(rows.T).T, values)

    @cached_property
    def _value_factorization(self) -> DenseQR:
        """The QR factorisation of the kernels' values at the points."""
        return DenseQR(self.matrices[:, 0], _FIT_RIDGE)


@compiled_loop
def _add_terms(pattern: Array, values: Array, table: Array, jacobian: Array) -> None:
    """Add the `Terms` with these coefficients to a Jacobian, given a `table` that covers all the points."""
    for kernel in range(len(table)):
        for k in range(len(pattern)):
            term = pattern[k]
            coefficients = values[term[START] :]
            derivatives = table[kernel, term[IN_SPACE], term[FIRST_POINT] :]
            column = jacobian[term[IN_TIME], term[UNKNOWN], kernel, term[FIRST_ROW] :]
            for i in range(term[COUNT]):
                column[i] += coefficients[i] * derivatives[i]


class ConstantTable(WholeTable):
    """The table of an ODE, which has the single basis function 1 at a single point."""

    def jets(self, coefficients: Array, derivatives: slice) -> Array:
        """Return the coefficients themselves, as a view."""
        return coefficients[..., None]


class TileTable(WholeTable):
    """The derivatives of one tile's kernels at that tile's points. Its rows are all those that involve the tile."""

    points: Array

    def __init__(
        self,
        basis: Basis,
        tile: int,
        points: Array,
        in_tile: Array,
        derivatives: tuple[Orders, ...],
        shrinks: Array,
        row_partition: RowPartition,
    ) -> None:
        """`points` and `shrinks` cover the whole domain, and `in_tile` has the sorted indices of this tile's points."""
        self._tile = tile
        self._row_partition = row_partition
        self.kernels = slice(basis.starts[tile], basis.starts[tile + 1])
        self.points = in_tile
        self.rows = row_partition.patches[tile].rows
        self.row_count = len(row_partition.patches[tile].rows)
        blocks = [
            basis.block(tile, points[in_tile], derivatives, which, shrinks[in_tile])
            for which in range(len(derivatives))
        ]
        self.matrices = np.stack(blocks, axis=1)

    def linearized(self, terms: Terms, shape: tuple[int, int], dtype: np.dtype) -> Array:
        jacobian = np.zeros((*shape, len(self.matrices), self.row_count), dtype)
        for term in terms:
            rows, points, values = self._locate(term)
            contribution = self.matrices[:, term.in_space, points] * term.values[0, values]
            jacobian[term.in_time, term.unknown][:, rows] += contribution
        return jacobian

    def _locate(self, term: Term) -> _TermIndices:
        """Return the part of a term that this tile covers."""
        points = slice(*np.searchsorted(self.points, [term.at.start, term.at.stop]))
        values = self.points[points] - term.at.start
        rows = self._row_partition.local_indices(self._tile, term.rows.start + values)
        if len(rows) and (np.diff(rows) == 1).all():  # A slice is faster than an array of indices.
            return _TermIndices(slice(rows[0], rows[-1] + 1), points, values)
        return _TermIndices(rows, points, values)


def _apply_real_map(linear_map: Callable[[Array], Array], array: Array) -> Array:
    """Apply a real linear map, which acts on each row of a matrix, along the last axis of an array.

    A complex array is split into its real and imaginary parts, so that no complex copy of the map's matrix is made.
    """
    rows = array.reshape(-1, array.shape[-1])
    if rows.dtype.kind == "c":
        parts = linear_map(np.vstack([rows.real, rows.imag]))
        result = parts[: len(rows)] + 1j * parts[len(rows) :]
    else:
        result = linear_map(rows)
    return result.reshape(*array.shape[:-1], -1)
