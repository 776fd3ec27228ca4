"""Solves the whole coupled problem exactly on a small space of smooth functions.

The preconditioners of single unknowns are right for short waves, where the leading terms dominate. What they miss is
smooth: the bending of a thin beam, buoyancy, strong convection, the waves below a resonance. The *coarse space* has the
end functions and the slowest bubbles of each segment. Its matrix is assembled and factorised densely, which makes this
a two-level method. If the space is large enough to hold every function, it is a direct solve.
"""

import math

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import reserve
from kapi_sym.discretization.separable.galerkin import Galerkin
from kapi_sym.discretization.separable.operator import Operator, Term
from kapi_sym.discretization.separable.space import Axis, Space
from kapi_sym.linalg.kronecker import apply_factors

# The number of bubbles of a segment grows like this power of its length. It is below 1 because a thin segment needs a
# few however thin it is.
_LENGTH_EXPONENT = 0.5
# The search for the largest space that fits multiplies the numbers of bubbles by this.
_GROWTH = 1.1


def _slowest(axis: Axis, continuity: int, bubbles: list[int]) -> Array:
    """Return the degrees of freedom of an axis's end functions, and of this many bubbles of each segment."""
    kept = []
    for dofs, count in zip(axis.dofs(continuity), bubbles, strict=True):
        kept += [dofs[: continuity + count], dofs[len(dofs) - continuity :]]
    return np.unique(np.concatenate(kept))


def _choose_functions(galerkin: Galerkin, max_size: int) -> list[list[Array]]:
    """Return, by unknown and axis, the degrees of freedom of the largest coarse space of at most `max_size` functions.

    The result is the smallest possible space if even that is larger.
    """
    space = galerkin.space
    masks = space.split(galerkin.is_free)
    longest = max(segment.length for axis in space.axes for segment in axis.segments)
    chosen: list[list[Array]] = []
    level = 2.0
    while True:
        bubbles = [
            [math.ceil(level * (s.length / longest) ** _LENGTH_EXPONENT) for s in axis.segments] for axis in space.axes
        ]
        candidate = [list(map(_slowest, space.axes, [m] * len(bubbles), bubbles)) for m in space.continuities]
        size = sum(int(mask[np.ix_(*dofs)].sum()) for mask, dofs in zip(masks, candidate, strict=True))
        if size > max_size and chosen:
            return chosen
        if size > max_size or size == galerkin.is_free.sum():
            return candidate
        chosen = candidate
        level *= _GROWTH


class CoarseSolver:
    """The exact inverse of an operator on a coarse space, which has `size` functions."""

    def __init__(self, galerkin: Galerkin, operator: Operator, max_size: int, scales: Array) -> None:
        """`scales` has the magnitude of each unknown. The matrix is equilibrated with them before it is factorised."""
        from scipy.linalg import lu_factor

        space = galerkin.space
        chosen = _choose_functions(galerkin, max_size)
        all_dofs = [
            start + np.ravel_multi_index(np.ix_(*dofs), shape).ravel()
            for start, dofs, shape in zip(space.starts, chosen, space.shapes, strict=False)
        ]
        are_free = [galerkin.is_free[dofs] for dofs in all_dofs]
        self._dofs = np.concatenate([dofs[is_free] for dofs, is_free in zip(all_dofs, are_free, strict=True)])
        self.size = len(self._dofs)
        self.is_complete = self.size == galerkin.is_free.sum()
        reserve(self, np.dtype(operator.dtype).itemsize * (self.size**2 + 3.0 * max(map(len, all_dofs)) ** 2))

        starts = np.cumsum([0, *(is_free.sum() for is_free in are_free)])
        matrix = np.zeros((self.size, self.size), operator.dtype)
        for test, trial in {(term.test.unknown, term.trial.unknown) for term in operator.terms}:
            terms = [term for term in operator.terms if (term.test.unknown, term.trial.unknown) == (test, trial)]
            block = _assemble_block(space, terms, chosen[test], chosen[trial])
            rows, columns = slice(*starts[test : test + 2]), slice(*starts[trial : trial + 2])
            matrix[rows, columns] = block[are_free[test]][:, are_free[trial]]
        for column, row in operator.rank_one_terms:
            matrix += np.outer(column[self._dofs], row[self._dofs])
        self._column_scales = space.repeat(scales)[self._dofs]
        matrix *= self._column_scales
        self._row_scales = 1 / np.abs(matrix).max(axis=1)
        matrix *= self._row_scales[:, None]
        # The transpose is in LAPACK's order, so it is factorised in place.
        self._factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)

    def __call__(self, residual: Array) -> Array:
        from scipy.linalg import lu_solve

        solved = lu_solve(self._factors, self._row_scales * residual[self._dofs], trans=1, check_finite=False)
        correction = np.zeros(len(residual), solved.dtype)
        correction[self._dofs] = self._column_scales * solved
        return correction


def _assemble_block(space: Space, terms: list[Term], tests: list[Array], trials: list[Array]) -> Array:
    """Return the matrix of some terms between the chosen functions of two unknowns.

    Along each axis, the products of a test function and a trial function are tabulated at the points. Applying those
    tables to the coefficient gives all the entries at once.
    """
    leading_factors, last_factors = [], []
    for term in terms:
        products = []
        for axis, line in enumerate(term.grid.lines):
            tables = []
            for slot, chosen in ((term.test, tests[axis]), (term.trial, trials[axis])):
                dofs, matrix = line.table(space.continuities[slot.unknown], slot.orders[axis])
                table = np.zeros((space.shapes[slot.unknown][axis], len(matrix)))
                table[dofs] = matrix.T
                tables.append(table[chosen])
            product = ((tables[0] * line.test_weights)[:, None] * tables[1]).reshape(-1, len(line.points))
            products.append(product if term.coefficient.shape[axis] > 1 else product.sum(axis=1, keepdims=True))
        partial = np.moveaxis(apply_factors(products[:-1], np.moveaxis(term.coefficient, -1, 0)), 0, -1)
        leading_factors.append(partial.reshape(-1, partial.shape[-1]))
        last_factors.append(products[-1])
    # The last axis of all the terms is summed in one product, since each makes an array as large as the result.
    total = np.hstack(leading_factors) @ np.hstack(last_factors).T
    paired = total.reshape([len(dofs) for pair in zip(tests, trials, strict=True) for dofs in pair])
    dimension = len(tests)
    ordered = paired.transpose([*range(0, 2 * dimension, 2), *range(1, 2 * dimension, 2)])
    return ordered.reshape(math.prod(map(len, tests)), -1)
