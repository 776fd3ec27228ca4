"""Evaluates derivatives of Gaussian kernels at points, by calling the compiled loops on NumPy arrays.

Kernel j is phi_j(x) = exp(-sum(((x - center_j)/width_j)**2)/2), where the sum is over the axes. Large jobs are divided
among threads, which run in parallel because a ctypes call releases Python's global lock. `source.py` describes the
arguments of the compiled loops.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler import native
from kapi_sym.compiler.source import POINTS_PER_BATCH
from kapi_sym.machine import idle_cores

# Threads are used only for more pairs of a point and a kernel than this. A smaller job does not repay their overhead.
_MIN_PARALLEL_ENTRIES = 1_000_000
_BYTES_PER_FLOAT = 8


@functools.cache
def _thread_pool(process_id: int) -> ThreadPoolExecutor:
    """Return the thread pool of a process. Each process needs a new one, because threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix=f"kapi_sym-{process_id}")


def _run_in_parallel(work: Callable[[int, int], None], count: int, entries: int) -> None:
    """Call `work(start, stop)` on consecutive ranges that cover range(count), with one range for each thread.

    `entries` is the total number of pairs of a point and a kernel, which decides whether threads are worthwhile.
    """
    if entries <= _MIN_PARALLEL_ENTRIES:
        work(0, count)
        return
    threads = idle_cores()
    bounds = [count * k // threads for k in range(threads + 1)]
    futures = [_thread_pool(os.getpid()).submit(work, bounds[k], bounds[k + 1]) for k in range(1, threads)]
    try:
        work(bounds[0], bounds[1])
    finally:
        # The other threads hold raw pointers, so they must finish before the caller can free the arrays.
        for future in futures:
            future.result()


class _Arguments:
    """The addresses of the inputs of a compiled loop, as C-ordered float64. They are valid while this object exists.

    The inputs are copied into one array, because that is quicker than asking NumPy for the address of each.
    """

    def __init__(self, points: Array, centers: Array, widths: Array, weights: Array) -> None:
        self._packed = np.concatenate([points.T, centers, widths, weights], axis=None, dtype=float)
        self.points = self._packed.ctypes.data
        self.centers = self.points + _BYTES_PER_FLOAT * points.size
        self.widths = self.centers + _BYTES_PER_FLOAT * centers.size
        self.weights = self.widths + _BYTES_PER_FLOAT * widths.size


class Assembler:
    """Evaluates a fixed set of derivatives D_k of Gaussian kernels.

    In every method, `points` has shape (m, d), and `centers` and `widths` have shape (n, d), for m points and n kernels
    in d dimensions.
    """

    def __init__(self, derivatives: tuple[Orders, ...]) -> None:
        self.derivatives = derivatives
        self._functions = native.load(derivatives)
        self._workspace_type = ctypes.c_double * (POINTS_PER_BATCH * (len(derivatives[0]) + len(derivatives)))

    def rows(self, points: Array, centers: Array, widths: Array, weights: Array, out: Array | None = None) -> Array:
        """Return the (m, n) collocation matrix whose entry (i, j) is sum_k weights[k, i] * D_k phi_j(x_i).

        The matrix is in column-major order, as LAPACK requires. It is written into `out` if that is given.
        """
        m, dimension = points.shape
        n = len(centers)
        if out is None:
            out = np.empty((m, n), np.result_type(weights, float), order="F")
        if np.iscomplexobj(out):
            out.real, out.imag = (self.rows(points, centers, widths, part) for part in (weights.real, weights.imag))
            return out
        self._check_shapes(points, centers, widths)
        is_valid_output = out.shape == (m, n) and out.flags.f_contiguous and out.dtype == float
        if weights.shape != (len(self.derivatives), m) or not is_valid_output:
            raise ValueError("weights must be (derivatives, m), and out (m, n) floats in column-major order")
        arguments = _Arguments(points, centers, widths, weights)
        out_address = out.ctypes.data

        def fill_columns(start: int, stop: int) -> None:
            kernel_offset = _BYTES_PER_FLOAT * start * dimension
            self._functions["rows"](
                m,
                stop - start,
                m,
                m,
                arguments.points,
                arguments.centers + kernel_offset,
                arguments.widths + kernel_offset,
                arguments.weights,
                None,
                out_address + _BYTES_PER_FLOAT * start * m,
            )

        _run_in_parallel(fill_columns, n, m * n)
        return out

    def sums(self, points: Array, centers: Array, widths: Array, coefficients: Array) -> Array:
        """Return sum_j coefficients[j] * D_k phi_j(x_i), with shape (derivative, m). No matrix is stored."""
        if np.iscomplexobj(coefficients):
            real = self.sums(points, centers, widths, coefficients.real)
            imaginary = self.sums(points, centers, widths, coefficients.imag)
            return real + 1j * imaginary
        return self._sum_over_kernels("sums", points, centers, widths, coefficients)

    def norms(self, points: Array, centers: Array, widths: Array) -> Array:
        """Return sqrt(sum_j (D_k phi_j(x_i))**2), with shape (derivative, m).

        This is the 2-norm that the row of point i would have if its equation consisted of derivative k alone.
        """
        return np.sqrt(self._sum_over_kernels("squares", points, centers, widths, np.ones(len(centers))))

    def _sum_over_kernels(self, name: str, points: Array, centers: Array, widths: Array, weights: Array) -> Array:
        """Call the compiled loop "sums" or "squares" with one weight per kernel. The result is (derivative, m)."""
        m = len(points)
        n = len(centers)
        self._check_shapes(points, centers, widths)
        if weights.shape != (n,):
            raise ValueError("there must be one coefficient per kernel")
        out = np.empty((len(self.derivatives), m))
        arguments = _Arguments(points, centers, widths, weights)
        out_address = out.ctypes.data

        def fill_points(start: int, stop: int) -> None:
            workspace = self._workspace_type()
            point_offset = _BYTES_PER_FLOAT * start
            self._functions[name](
                stop - start,
                n,
                m,
                m,
                arguments.points + point_offset,
                arguments.centers,
                arguments.widths,
                arguments.weights,
                workspace,
                out_address + point_offset,
            )

        _run_in_parallel(fill_points, m, m * n)
        return out

    def _check_shapes(self, points: Array, centers: Array, widths: Array) -> None:
        """Raise a `ValueError` if the shapes disagree. The compiled loops use raw pointers, and check no bounds."""
        if centers.shape != widths.shape or not points.shape[1] == centers.shape[1] == len(self.derivatives[0]):
            raise ValueError("points, centers and widths must have one column per coordinate")


assembler = functools.cache(Assembler)  # This returns the one `Assembler` of a set of derivatives.
