"""Householder QR from SciPy's LAPACK, called so that other threads run meanwhile, as its own wrappers do not allow."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cython_lapack

from kapi_sym.arrays import Array

_PREFIXES = {np.dtype(np.float32): "s", np.dtype(float): "d", np.dtype(np.complex64): "c", np.dtype(complex): "z"}


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    capsule = cython_lapack.__pyx_capi__[name]  # type: ignore[attr-defined]
    named = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointed = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = named(capsule)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))(pointed(capsule, signature))


@functools.cache
def _integer_type() -> Any:
    """LAPACK's integer, which has 8 bytes in an ILP64 build. ilaver writes three, and so shows how wide they are."""
    version = np.full((3, 2), -1, np.int32)
    _routine("ilaver")(*(row.ctypes.data for row in version))
    return ctypes.c_int32 if version[0, 1] == -1 else ctypes.c_int64


def _call(name: str, *arguments: int | bytes | Array) -> None:
    """A matrix stands for itself and its leading dimension. The status, `info`, is added and checked."""
    dtype = next(argument.dtype for argument in arguments if isinstance(argument, np.ndarray))
    if dtype not in _PREFIXES:
        raise TypeError(f"LAPACK has no routines for {dtype}")
    integer = _integer_type()
    passed: list[object] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if argument.dtype != dtype or not argument.flags.f_contiguous:
                raise ValueError("the matrices must be of one type, in column-major order")
            passed.append(argument.ctypes.data)
            if argument.ndim == 2:
                passed.append(ctypes.byref(integer(max(len(argument), 1))))
        elif isinstance(argument, bytes):
            passed.append(argument)
        else:
            passed.append(ctypes.byref(integer(argument)))
    name, info = _PREFIXES[dtype] + name, integer(0)
    _routine(name)(*passed, ctypes.byref(info))
    if info.value:  # these routines cannot fail on any matrix, but only on a wrong size
        raise ValueError(f"LAPACK's {name} refused its argument {-info.value}")


class Reflectors(NamedTuple):
    """Q of a QR factorisation."""

    vectors: Array
    blocks: Array
    trapezoid: int | None  # rows at the bottom that were triangular; None if there was no triangle above

    def rotate(self, above: Array, below: Array) -> None:
        """Q' times the triangle's rows and the block's, in place. With no triangle, the first of `below` go above."""
        (rows, count), columns = self.vectors.shape, below.shape[1]
        if not (rows and columns):
            return
        side, work = (
            (b"L", b"C" if below.dtype.kind == "c" else b"T"),
            np.empty(len(self.blocks) * columns, below.dtype),
        )
        if self.trapezoid is None:
            count = min(rows, count)
            _call("gemqrt", *side, rows, columns, count, len(self.blocks), self.vectors, self.blocks, below, work)
            above[:count] = below[:count]
        else:
            sizes = rows, columns, count, self.trapezoid, len(self.blocks)
            _call("tpmqrt", *side, *sizes, self.vectors, self.blocks, above, below, work)


def factorized(block: Array, panel: int) -> tuple[Array, Reflectors]:
    """R, square whatever the block's shape, and Q. The block is overwritten."""
    rows, columns = block.shape
    panel, triangle = max(min(panel, rows, columns), 1), np.zeros((columns, columns), block.dtype, order="F")
    blocks = np.empty((panel, columns), block.dtype, order="F")
    if rows:
        _call("geqrt", rows, columns, panel, block, blocks, np.empty(panel * columns, block.dtype))
        triangle[: min(rows, columns)] = np.tril(block[:columns].T).T
    return triangle, Reflectors(block, blocks, None)


def absorbed(triangle: Array, block: Array, panel: int, trapezoid: int = 0) -> Reflectors:
    """Fold more rows into R. Both are overwritten."""
    rows, columns = block.shape
    blocks = np.empty((min(panel, columns), columns), block.dtype, order="F")
    if rows:
        work = np.empty(blocks.size, block.dtype)
        _call("tpqrt", rows, columns, trapezoid, len(blocks), triangle, block, blocks, work)
    return Reflectors(block, blocks, trapezoid)
