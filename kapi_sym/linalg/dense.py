"""Factorises matrices that are already in memory, once for many right-hand sides.

A least-squares problem gets a QR factorisation with the ridge of `qr.py`. A square system gets LU with partial
pivoting.
"""

import functools
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.linalg.qr import FrontalQR, FrontalStep, column_ridges, panel_width
from kapi_sym.linalg.threads import single_blas_thread


class _StoredMatrix:
    """Presents an array as a `BlockMatrix`. The array is the matrix's transpose: (column, row)."""

    def __init__(self, transposed: Array) -> None:
        self.transposed = transposed
        self.shape = (transposed.shape[1], len(transposed))
        self.dtype = transposed.dtype

    def fill(self, rows: Array, columns: Array, out: Array) -> None:
        """Copy a block into the first rows of `out`."""
        out[: len(rows)] = self.transposed[columns[:, None], rows].T


@functools.cache
def _qr_routines(dtype: np.dtype) -> Any:
    """Return LAPACK's routines that factorise a triangle above a block, apply that Q, and solve with R."""
    return get_lapack_funcs(("tpqrt", "tpmqrt", "trtrs"), dtype=dtype)


class DenseQR:
    """The factorisation [D; A] = Q R as one block, where D is the ridge. It has the methods of `FrontalQR`.

    Every Newton iteration of a small time step applies Q, so this class does little besides calling LAPACK.
    """

    def __init__(self, transposed: Array, ridge: float) -> None:
        """`transposed` is the transpose (column, row) of A. `ridge` is relative to each column's norm."""
        check_time()
        tpqrt, self._tpmqrt, self._trtrs = _qr_routines(transposed.dtype)
        self._transpose = "C" if transposed.dtype.kind == "c" else "T"
        ridges = column_ridges(np.vecdot(transposed, transposed).real, ridge)
        self._negated_ridges = -ridges[:, None]
        width = panel_width(len(ridges))
        triangle = np.diag(ridges.astype(transposed.dtype)).T
        self._triangle, self._vectors, self._block_factors, _ = tpqrt(
            0, width, triangle, transposed.T, overwrite_a=True
        )

    def apply_qt(self, right: Array, offset: Array | None = None) -> Array:
        """Return the rows of Q' [-D offset; right] that go with R, as (column, side). No offset stands for zero."""
        if offset is None:
            top = np.zeros((len(self._triangle), right.shape[1]), self._triangle.dtype, order="F")
        else:
            top = self._negated_ridges * offset
        return self._tpmqrt(0, self._vectors, self._block_factors, top, right, "L", self._transpose, True)[0]

    def solve(self, right: Array) -> Array:
        """Return the least-squares solutions (column, side) for the right-hand sides `right` (row, side)."""
        with single_blas_thread:
            return self._trtrs(self._triangle, self.apply_qt(right))[0]

    def r_factor(self) -> Array:
        """Return the upper triangular matrix R."""
        return self._triangle


def factorize_least_squares(
    transposed: Array, ridge: float, steps: list[FrontalStep] | None = None
) -> DenseQR | FrontalQR:
    """Return the QR factorisation of a matrix that is given as its transpose (column, row).

    `ridge` is relative to each column's norm. If `steps` are given, the entries outside their fronts must be
    negligible. Otherwise the matrix is factorised as one block.
    """
    if not steps or len(steps) == 1:
        return DenseQR(transposed, ridge)
    matrix = _StoredMatrix(transposed)
    factorization = FrontalQR(matrix, steps, ridge, keep_q=True, checkpoint=check_time)
    # The factorisation is lazy. Force it with a dummy right-hand side, so that the array can be released.
    factorization.apply_qt(np.zeros((matrix.shape[0], 1), transposed.dtype))
    del matrix.transposed
    return factorization


@functools.cache
def _lu_routines(dtype: np.dtype) -> Any:
    """Return LAPACK's routines that compute LU factors and that solve with them."""
    return get_lapack_funcs(("getrf", "getrs"), dtype=dtype)


class LUFactorization:
    """The LU factorisation of a square matrix, with partial pivoting.

    Attributes:
        factors: L and U in one array. If the matrix was column-major, this is the same array, overwritten.
        pivots: For each row in turn, the index of the row with which it was exchanged.
    """

    def __init__(self, matrix: Array) -> None:
        check_time()
        getrf, self._getrs = _lu_routines(matrix.dtype)
        self.factors, self.pivots, _ = getrf(matrix, overwrite_a=True)

    def solve(self, right: Array) -> Array:
        """Return the solution for `right`. If the matrix is real, the imaginary part of `right` is ignored."""
        if self.factors.dtype.kind != "c":
            right = right.real
        return self._getrs(self.factors, self.pivots, right)[0]
