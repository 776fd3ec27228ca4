"""Calls the Householder QR routines of SciPy's LAPACK in such a way that other threads can run meanwhile.

SciPy's own Python wrappers of these routines hold the global interpreter lock, so patches could not be factorised in
parallel. This module takes the routines' addresses from `scipy.linalg.cython_lapack` and calls them through ctypes,
which releases the lock. A call costs about 30 microseconds more that way, which is as long as applying Q takes in a
small time step. So `qr.FrontalQR`, which does that in every Newton iteration, keeps SciPy's wrappers.

The routines are geqrt (QR of a general matrix), tpqrt (QR of a triangle with a block of rows below it), and gemqrt and
tpmqrt, which apply their Q. Every matrix must be column-major. Q' is the conjugate transpose of Q.
In the shapes of arrays, `side` counts the right-hand sides.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cython_lapack

from kapi_sym.arrays import Array

_TYPE_PREFIXES = {np.dtype(np.float32): "s", np.dtype(float): "d", np.dtype(np.complex64): "c", np.dtype(complex): "z"}


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    """Return the LAPACK routine of this full name, such as dgeqrt, as a function whose arguments are all pointers."""
    capsule = cython_lapack.__pyx_capi__[name]  # type: ignore[attr-defined]
    capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    # Cython names each capsule by the C signature of its function.
    signature = capsule_name(capsule)
    argument_count = signature.count(b",") + 1
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * argument_count)
    return prototype(capsule_pointer(capsule, signature))


@functools.cache
def _integer_type() -> Any:
    """Return the ctypes type of LAPACK's integers, which have 8 bytes in an ILP64 build and otherwise 4.

    The routine ilaver writes three integers. Each is given 8 bytes, and the second half stays untouched if it needs 4.
    """
    version = np.full((3, 2), -1, np.int32)
    _routine("ilaver")(*(row.ctypes.data for row in version))
    return ctypes.c_int32 if version[0, 1] == -1 else ctypes.c_int64


def _call(name: str, *arguments: int | bytes | Array) -> None:
    """Call a routine, given its name without the prefix for the arrays' type.

    The arguments are in LAPACK's order, with two omissions. Each matrix's leading dimension is inserted after it, and
    the status `info` is appended and checked.
    """
    dtype = next(argument.dtype for argument in arguments if isinstance(argument, np.ndarray))
    if dtype not in _TYPE_PREFIXES:
        raise TypeError(f"LAPACK has no routines for {dtype}")
    integer = _integer_type()
    pointers: list[object] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if argument.dtype != dtype or not argument.flags.f_contiguous:
                raise ValueError("the matrices must be of one type, in column-major order")
            pointers.append(argument.ctypes.data)
            if argument.ndim == 2:
                leading_dimension = max(len(argument), 1)
                pointers.append(ctypes.byref(integer(leading_dimension)))
        elif isinstance(argument, bytes):
            pointers.append(argument)
        else:
            pointers.append(ctypes.byref(integer(argument)))
    full_name = _TYPE_PREFIXES[dtype] + name
    info = integer(0)
    _routine(full_name)(*pointers, ctypes.byref(info))
    # These routines succeed on every matrix, so a nonzero status always means a wrong size.
    if info.value:
        raise ValueError(f"LAPACK's {full_name} refused its argument {-info.value}")


class Reflectors(NamedTuple):
    """The factor Q of a QR factorisation, as Householder reflectors in LAPACK's compact WY form."""

    vectors: Array  # LAPACK's V, with the shape of the block that was factorised
    block_factors: Array  # LAPACK's T: (panel width, column)
    # From `fold_in_rows`, how many rows at the bottom of the block were upper trapezoidal. None from `factorize_block`.
    trapezoid_rows: int | None

    def apply_qt(self, top: Array, bottom: Array) -> None:
        """Multiply some right-hand sides by Q', in place.

        `top` (column, side) goes with the rows of R, and `bottom` (row, side) goes with the rows of the block. If Q is
        from `factorize_block`, there was no R beforehand. Then `top` is only written: it receives the first rows of the
        product Q' `bottom`.
        """
        row_count, reflector_count = self.vectors.shape
        right_count = bottom.shape[1]
        if not (row_count and right_count):
            return
        transpose = b"C" if bottom.dtype.kind == "c" else b"T"
        panel_width = len(self.block_factors)
        work = np.empty(panel_width * right_count, bottom.dtype)
        if self.trapezoid_rows is None:
            reflector_count = min(row_count, reflector_count)
            gemqrt_sizes = row_count, right_count, reflector_count, panel_width
            _call("gemqrt", b"L", transpose, *gemqrt_sizes, self.vectors, self.block_factors, bottom, work)
            top[:reflector_count] = bottom[:reflector_count]
        else:
            tpmqrt_sizes = row_count, right_count, reflector_count, self.trapezoid_rows, panel_width
            _call("tpmqrt", b"L", transpose, *tpmqrt_sizes, self.vectors, self.block_factors, top, bottom, work)


def factorize_block(block: Array, panel_width: int) -> tuple[Array, Reflectors]:
    """Return R and Q of a block, which is overwritten. `panel_width` is LAPACK's block size.

    R is always square. If the block has fewer rows than columns, the last rows of R are zero.
    """
    row_count, column_count = block.shape
    panel_width = max(min(panel_width, row_count, column_count), 1)
    r_factor = np.zeros((column_count, column_count), block.dtype, order="F")
    block_factors = np.empty((panel_width, column_count), block.dtype, order="F")
    if row_count:
        work = np.empty(panel_width * column_count, block.dtype)
        _call("geqrt", row_count, column_count, panel_width, block, block_factors, work)
        r_factor[: min(row_count, column_count)] = np.tril(block[:column_count].T).T
    return r_factor, Reflectors(block, block_factors, None)


def fold_in_rows(r_factor: Array, block: Array, panel_width: int, trapezoid: int = 0) -> Reflectors:
    """Update `r_factor` in place to the R of [r_factor; block], and return the Q of that update.

    The block is overwritten. Its last `trapezoid` rows must be upper trapezoidal, which saves work.
    """
    row_count, column_count = block.shape
    block_factors = np.empty((min(panel_width, column_count), column_count), block.dtype, order="F")
    if row_count:
        work = np.empty(block_factors.size, block.dtype)
        _call("tpqrt", row_count, column_count, trapezoid, len(block_factors), r_factor, block, block_factors, work)
    return Reflectors(block, block_factors, trapezoid)
