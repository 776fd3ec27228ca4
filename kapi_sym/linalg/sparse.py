"""Solves with a sparse matrix of finite differences: exactly by SuperLU, or roughly by one cycle of multigrid.

The levels of the multigrid are PyAMG's, by the classical method of Ruge and Stueben (1987).
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from kapi_sym.arrays import Array

# SuperLU keeps a diagonal pivot that is at least this fraction of its column's largest entry, which limits the fill.
_PIVOT_THRESHOLD = 0.01
# Multigrid factorises the first level that has at most this many rows.
_MAX_COARSEST = 1000


def _by_parts(solve: Callable[[Array], Array], right: Array) -> Array:
    """Apply a real solver to a right-hand side that may be complex."""
    if np.iscomplexobj(right):
        return solve(right.real.copy()) + 1j * solve(right.imag.copy())
    return solve(right)


def factorize(matrix: Any) -> Callable[[Array], Array]:
    """Return the solver for a matrix whose pattern is symmetric. Raise `LinAlgError` if it is singular."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True})
    except RuntimeError as cause:
        raise np.linalg.LinAlgError(str(cause)) from None
    if np.iscomplexobj(matrix):
        return factors.solve  # type: ignore[no-any-return]
    return functools.partial(_by_parts, factors.solve)


class Multigrid:
    """One V-cycle for a real matrix, with a forward sweep of Gauss-Seidel on the way down and a backward one up."""

    def __init__(self, matrix: Any) -> None:
        from pyamg import ruge_stuben_solver
        from scipy.sparse import csr_matrix

        self._levels = ruge_stuben_solver(csr_matrix(matrix), max_coarse=_MAX_COARSEST).levels
        self._solve_coarsest = factorize(self._levels[-1].A)

    def __call__(self, right: Array) -> Array:
        return _by_parts(self._cycle, right)

    def _cycle(self, right: Array, depth: int = 0) -> Array:
        """PyAMG's own cycle also computes residual norms, and takes twice as long."""
        from pyamg.relaxation.relaxation import gauss_seidel

        if depth == len(self._levels) - 1:
            return self._solve_coarsest(right)
        level = self._levels[depth]
        solution = np.zeros_like(right)
        gauss_seidel(level.A, solution, right, sweep="forward")
        solution += level.P @ self._cycle(level.R @ (right - level.A @ solution), depth + 1)
        gauss_seidel(level.A, solution, right, sweep="backward")
        return solution
