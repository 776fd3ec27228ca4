"""Applies a linearised operator to the degrees of freedom, one axis at a time.

The operator is a sum of *terms*. A term is the integral, over one grid, of

    (a derivative of a test function) * coefficient * (a derivative of an unknown).

If the coefficient varies along at most one axis, the term is a Kronecker product of small matrices. Otherwise the
derivative is evaluated on the grid, multiplied by the coefficient and integrated, which costs a few times more.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.separable.space import Grid, Line, Slot, Space
from kapi_sym.linalg.kronecker import any_across, apply_factors

# A call into NumPy takes about as long as this many floating-point operations in a matrix product.
CALL_FLOPS = 1e5


class Term(NamedTuple):
    """One term of an operator."""

    grid: Grid
    test: Slot
    trial: Slot
    coefficient: Array  # It has one dimension for each axis, and broadcasts over the grid.


class RankOneTerm(NamedTuple):
    """The term column * (row @ state), for a condition at a point or on an integral."""

    column: Array
    row: Array


class _KroneckerTerm(NamedTuple):
    test_unknown: int
    trial_unknown: int
    test_dofs: tuple[slice, ...]
    trial_dofs: tuple[slice, ...]
    matrices: list[Array]


def axis_matrix(space: Space, line: Line, term: Term, axis: int, coefficient: Array | complex) -> Array:
    """Return a term's 1D matrix along one axis, over all that axis's degrees of freedom, for a 1D coefficient."""
    test = line.test_table(space.continuities[term.test.unknown], term.test.orders[axis])
    trial = line.table(space.continuities[term.trial.unknown], term.trial.orders[axis])
    block = (test.matrix * coefficient) @ trial.matrix
    matrix = np.zeros((space.shapes[term.test.unknown][axis], space.shapes[term.trial.unknown][axis]), block.dtype)
    matrix[test.dofs, trial.dofs] = block
    return matrix


class Operator:
    """A sum of terms. `flops` estimates the cost of applying it."""

    def __init__(self, space: Space, terms: Sequence[Term], rank_one_terms: Sequence[RankOneTerm] = ()) -> None:
        self.space = space
        self.terms = terms
        self.rank_one_terms = rank_one_terms
        arrays = [*(term.coefficient for term in terms), *(part for term in rank_one_terms for part in term)]
        self.dtype = complex if any(map(np.iscomplexobj, arrays)) else float
        self._grid_terms: dict[Grid, list[Term]] = {}
        separable = []
        for term in terms:
            if sum(length > 1 for length in term.coefficient.shape) <= 1:
                separable.append(term)
            else:
                self._grid_terms.setdefault(term.grid, []).append(term)
        self._kronecker_terms = self._merge(separable)

        self.flops = 0.0
        for product in self._kronecker_terms:
            entries = math.prod(max(matrix.shape) for matrix in product.matrices)
            self.flops += sum(CALL_FLOPS + 2.0 * entries * min(matrix.shape) for matrix in product.matrices)
        for grid, on_grid in self._grid_terms.items():
            self.flops += len(on_grid) * (len(grid.shape) * CALL_FLOPS + 2.0 * grid.size * sum(grid.shape))

    def _merge(self, terms: Iterable[Term]) -> list[_KroneckerTerm]:
        """Return Kronecker products for the terms. Those that differ along one axis only are added into one."""
        sums: dict[object, tuple[Term, int, Array]] = {}
        for term in terms:
            axis = _principal_axis(term)
            others = [(line, term.test.orders[k], term.trial.orders[k]) for k, line in enumerate(term.grid.lines)]
            key = term.test.unknown, term.trial.unknown, axis, *others[:axis], *others[axis + 1 :]
            matrix = axis_matrix(self.space, term.grid.lines[axis], term, axis, term.coefficient.ravel())
            sums[key] = term, axis, matrix + sums[key][2] if key in sums else matrix
        products = []
        for term, axis, total in sums.values():
            matrices = [
                total if k == axis else axis_matrix(self.space, line, term, k, 1.0)
                for k, line in enumerate(term.grid.lines)
            ]
            if total.any():
                rows = tuple(_extent(any_across(matrix, 0)) for matrix in matrices)
                columns = tuple(_extent(any_across(matrix, 1)) for matrix in matrices)
                blocks = [np.ascontiguousarray(m[r, c]) for m, r, c in zip(matrices, rows, columns, strict=True)]
                products.append(_KroneckerTerm(term.test.unknown, term.trial.unknown, rows, columns, blocks))
        return products

    def __call__(self, state: Array) -> Array:
        """Return the integrals of the operator's action on a state against every test function."""
        space = self.space
        result = np.zeros(space.size, np.result_type(state, self.dtype))
        tensors, results = space.split(state), space.split(result)
        for test_unknown, trial_unknown, test_dofs, trial_dofs, matrices in self._kronecker_terms:
            results[test_unknown][test_dofs] += apply_factors(matrices, tensors[trial_unknown][trial_dofs])
        for grid, terms in self._grid_terms.items():
            jets = space.evaluate(grid, tensors, {term.trial for term in terms})
            integrands: dict[Slot, Array] = {}
            for term in terms:
                product = np.multiply(term.coefficient, jets[term.trial], dtype=result.dtype)
                if term.test in integrands:
                    integrands[term.test] += product
                else:
                    integrands[term.test] = product
            for test, integrand in integrands.items():
                space.add_integrals(grid, test, integrand, results)
        for column, row in self.rank_one_terms:
            result += column * (row @ state)
        return result


def _principal_axis(term: Term) -> int:
    """Return the axis along which a separable term is most likely to be all that differs from another one."""
    for axis, length in enumerate(term.coefficient.shape):
        if length > 1:
            return axis
    if term.grid.normal_axis is not None:
        return term.grid.normal_axis
    return term.trial.orders.index(max(term.trial.orders))


def _extent(is_used: Array) -> slice:
    """Return the shortest range that holds all the true entries of a mask."""
    used = np.flatnonzero(is_used)
    return slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 1)
