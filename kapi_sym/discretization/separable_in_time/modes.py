"""Inverts the shifted systems approximately, by their diagonal blocks in a basis of separable modes.

The *modes* of an unknown are the products of the eigenvectors of its 1D operators, as in fast diagonalisation (Lynch,
Rice and Thomas, 1964). In them, terms with constant coefficients and even derivatives are diagonal for every shift, so
a new step size costs nothing. Of any other term, only the diagonal is kept.

Unknowns that have the same modes form a *group*. The terms that couple them are kept too, as one small matrix for each
mode. That is what a reaction or a fourth-order equation written as two needs.
"""

from collections.abc import Sequence

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.separable.diagonalization import SeparableFit, symmetric_eigenvectors
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.operator import Term
from kapi_sym.discretization.separable.space import Line, Span
from kapi_sym.linalg.kronecker import any_across, apply_factors, outer_product


def groups_of(linearization: Linearization) -> list[list[int]]:
    """Return the groups of all the unknowns but the pressures. The first of each group gives it its modes.

    An unknown of second order joins a group if it is free where the first is. Any other must be free there at least.
    """
    model = linearization.model
    masks = linearization.space.split(linearization.galerkin.is_free)
    groups: list[list[int]] = []
    for unknown in np.argsort(-model.half_orders.sum(axis=1), kind="stable").tolist():
        if model.continuities[unknown] == 0:
            continue
        for first, *_ in groups:
            if model.continuities[first] != model.continuities[unknown] or (masks[first] > masks[unknown]).any():
                continue
            if not model.half_orders[unknown].any() or (masks[first] == masks[unknown]).all():
                next(group for group in groups if group[0] == first).append(unknown)
                break
        else:
            groups.append([unknown])
    return groups


class Modes:
    """The modes of one group, which stay the same while the state changes.

    Attributes:
        vectors: For each unknown of the group and each axis, the matrix (degree of freedom, mode). Its column is zero
            for a mode that the unknown lacks.
    """

    def __init__(self, linearization: Linearization, group: Sequence[int]) -> None:
        self.group = group
        space = linearization.space
        masks = space.split(linearization.galerkin.is_free)
        self._continuity = space.continuities[group[0]]
        operators, masses, _ = SeparableFit(linearization.shifted(1 / linearization.model.span), group[0]).matrices()
        self.vectors: list[list[Array]] = [[] for _ in group]
        for axis, (operator, mass) in enumerate(zip(operators, masses, strict=True)):
            if not linearization.model.half_orders[group[0], axis]:  # Any modes would do, so take those of diffusion.
                line = space.line(axis, Span(range(len(space.axes[axis].segments))))
                operator = line.test_table(1, 1).matrix @ line.table(1, 1).matrix
            is_free = [any_across(masks[unknown], axis) for unknown in group]
            modes = _eigenvectors(operator, mass, is_free[0], np.logical_or.reduce(is_free))
            for vectors, mask in zip(self.vectors, is_free, strict=True):
                vectors.append(modes * ~modes[~mask].any(axis=0))
        self._products: dict[tuple[object, ...], Array] = {}

    def diagonal(self, term: Term) -> Array:
        """Return the entries of a term's matrix that join each mode to itself."""
        test, trial = self.group.index(term.test.unknown), self.group.index(term.trial.unknown)
        matrices = []
        for axis, line in enumerate(term.grid.lines):
            products = self._product(axis, line, (test, term.test.orders[axis]), (trial, term.trial.orders[axis]))
            matrices.append(products if term.coefficient.shape[axis] > 1 else products.sum(axis=1, keepdims=True))
        return apply_factors(matrices, term.coefficient)

    def _product(self, axis: int, line: Line, test: tuple[int, int], trial: tuple[int, int]) -> Array:
        """Return the weighted products (mode, point) of two derivatives, each given by its member and its order."""
        key = line, test, trial
        if key not in self._products:
            factors = []
            for member, order in (test, trial):
                dofs, matrix = line.table(self._continuity, order)
                factors.append(matrix @ self.vectors[member][axis][dofs])
            self._products[key] = (factors[0] * factors[1]).T * line.test_weights
        return self._products[key]


def _eigenvectors(operator: Array, mass: Array, is_free: Array, is_wanted: Array) -> Array:
    """Return the eigenvectors among the free functions, and then vectors orthogonal to them that add the others."""
    identity = np.eye(len(mass))
    free = np.ix_(is_free, is_free)
    vectors = identity[:, is_free] @ symmetric_eigenvectors(operator[free], mass[free])
    others = identity[:, is_wanted & ~is_free]
    others = others - vectors @ (vectors.T @ mass @ others)
    return np.hstack([vectors, others @ np.linalg.inv(np.linalg.cholesky(others.T @ mass @ others)).T])


class ModalInverse:
    """The approximate inverse for one group. Call `set_shifts` before `solve`."""

    def __init__(self, linearization: Linearization, modes: Modes) -> None:
        self.unknowns = group = modes.group
        self._vectors = modes.vectors
        shape = [vectors.shape[1] for vectors in modes.vectors[0]]
        terms = [term for term in linearization.terms if term.test.unknown in group and term.trial.unknown in group]
        dtype = np.result_type(float, *{term.coefficient.dtype for term in terms})
        # The matrices that multiply each power of the shift, as (power, *mode, equation, unknown).
        self._blocks = np.zeros((1 + max(term.trial.in_time for term in terms), *shape, len(group), len(group)), dtype)
        for term in terms:
            row, column = group.index(term.test.unknown), group.index(term.trial.unknown)
            self._blocks[term.trial.in_time, ..., row, column] += modes.diagonal(term)
        has_free_level = {condition.unknown for condition in linearization.scalar_conditions}
        for member, unknown in enumerate(group):
            diagonal = self._blocks[0, ..., member, member]
            natural_size = linearization.natural_sizes[unknown]
            is_lacking = ~outer_product([np.asarray(vectors.any(axis=0)) for vectors in modes.vectors[member]])
            diagonal[is_lacking] = natural_size
            if unknown in has_free_level:
                diagonal.flat[np.abs(diagonal).argmin()] = natural_size
        self._inverses: Array = np.empty(0)

    def set_shifts(self, shifts: Array) -> None:
        """Invert the blocks for some values of the shift."""
        blocks = np.tensordot(shifts[:, None] ** np.arange(len(self._blocks)), self._blocks, 1)
        inverses = 1 / blocks if len(self.unknowns) == 1 else np.linalg.inv(blocks)
        self._inverses = np.ascontiguousarray(np.moveaxis(inverses, (-2, -1), (0, 1)))

    def to_modes(self, member: int, residuals: Array) -> Array:
        """Return the residuals (stage, *shape) of one unknown of the group, tested with the modes."""
        return apply_factors([vectors.T for vectors in self._vectors[member]], residuals)

    def solve(self, by_member: Sequence[Array]) -> list[Array]:
        """Solve in the modes. Each member of the group has an array (shift, *mode)."""
        solved = []
        for row in self._inverses:
            total = row[0] * by_member[0]
            for entry, right in zip(row[1:], by_member[1:], strict=True):
                total += entry * right
            solved.append(total)
        return solved

    def from_modes(self, member: int, amplitudes: Array) -> Array:
        """Return the degrees of freedom (stage, *shape) of one unknown of the group."""
        return apply_factors(self._vectors[member], amplitudes)
