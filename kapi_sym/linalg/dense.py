"""Least squares and square systems of matrices that are held whole, each factorised once for many right-hand sides."""

import functools
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.linalg.qr import Factorization, Step


class _Held:
    def __init__(self, columns: Array) -> None:
        self.columns, self.shape, self.dtype = columns, (columns.shape[1], len(columns)), columns.dtype

    def fill(self, chosen: Array, columns: Array, out: Array) -> None:
        whole = (len(chosen), len(columns)) == self.shape
        out[: len(chosen)] = (self.columns if whole else self.columns[columns[:, None], chosen]).T


def factorized(columns: Array, ridge: float, steps: list[Step] | None = None) -> Factorization:
    """`columns` is the matrix transposed. It is negligible outside the `steps`, if there are any."""
    held = _Held(columns)
    rows, count = held.shape
    factors = Factorization(held, steps or [Step(np.arange(rows), np.arange(count), count)], ridge, True, check_time)
    factors.rotated(np.zeros((rows, 1), columns.dtype))
    del held.columns
    return factors


@functools.cache
def _routines(dtype: np.dtype) -> Any:
    return get_lapack_funcs(("getrf", "getrs"), dtype=dtype)


class Square:
    def __init__(self, matrix: Array) -> None:
        """The matrix is overwritten."""
        check_time()
        factorize, self._substitute = _routines(matrix.dtype)
        self._factors, self._pivots, _ = factorize(matrix, overwrite_a=True)

    def solve(self, right: Array) -> Array:
        """A real matrix takes the real part."""
        right = right if self._factors.dtype.kind == "c" else right.real
        return self._substitute(self._factors, self._pivots, right)[0]
