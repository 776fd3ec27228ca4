"""Factorises matrices that are already in memory, once for many right-hand sides.

A least-squares problem gets the ridge-regularised QR of `qr.py`. A square system gets LU with partial pivoting.
"""

import functools
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.linalg.qr import FrontalQR, FrontalStep, single_step


class _StoredMatrix:
    """Presents an array as a `BlockMatrix`. The array is the matrix's transpose: (column, row)."""

    def __init__(self, transposed: Array) -> None:
        self.transposed = transposed
        self.shape = (transposed.shape[1], len(transposed))
        self.dtype = transposed.dtype

    def fill(self, rows: Array, columns: Array, out: Array) -> None:
        """Copy a block into the first rows of `out`. A block of full size is taken to be in the matrix's order."""
        if (len(rows), len(columns)) == self.shape:
            out[: len(rows)] = self.transposed.T
        else:
            out[: len(rows)] = self.transposed[columns[:, None], rows].T


def factorize_least_squares(transposed: Array, ridge: float, steps: list[FrontalStep] | None = None) -> FrontalQR:
    """Return the QR factorisation of a matrix that is given as its transpose (column, row).

    `ridge` is relative to each column's norm. If `steps` are given, the entries outside their fronts must be
    negligible. Otherwise the matrix is factorised as one block.
    """
    matrix = _StoredMatrix(transposed)
    row_count, column_count = matrix.shape
    if not steps or len(steps) == 1:  # A single step must have the rows in the matrix's order, as `fill` assumes.
        steps = [single_step(row_count, column_count)]
    factorization = FrontalQR(matrix, steps, ridge, keep_q=True, checkpoint=check_time)
    # The factorisation is lazy. Force it with a dummy right-hand side, so that the array can be released.
    factorization.apply_qt(np.zeros((row_count, 1), transposed.dtype))
    del matrix.transposed
    return factorization


@functools.cache
def _lu_routines(dtype: np.dtype) -> Any:
    """Return LAPACK's routines that compute LU factors and that solve with them."""
    return get_lapack_funcs(("getrf", "getrs"), dtype=dtype)


class LUFactorization:
    """The LU factorisation of a square matrix, with partial pivoting. The matrix may be overwritten."""

    def __init__(self, matrix: Array) -> None:
        check_time()
        getrf, self._getrs = _lu_routines(matrix.dtype)
        self._factors, self._pivots, _ = getrf(matrix, overwrite_a=True)

    def solve(self, right: Array) -> Array:
        """Return the solution for `right`. If the matrix is real, the imaginary part of `right` is ignored."""
        if self._factors.dtype.kind != "c":
            right = right.real
        return self._getrs(self._factors, self._pivots, right)[0]
