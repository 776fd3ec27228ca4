"""Inverts one unknown's operator approximately, by fast diagonalisation (Lynch, Rice and Thomas, 1964).

The operator is replaced by the nearest one of the form

    A_x (x) M_y (x) M_z  +  M_x (x) A_y (x) M_z  +  M_x (x) M_y (x) A_z.

Each A has the terms that differentiate along its axis, with their coefficients averaged over the other axes. Each M is
a mass matrix, whose weight is the way in which the other axes' leading coefficients vary along this one. So the form is
exact for layered materials and for radial axes. In the generalised eigenvectors of each pair (A, M) it is diagonal.

With strong convection those eigenvectors are nearly dependent. Schur vectors then take their place, and the operator
becomes triangular (Bartels and Stewart, 1972).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.operator import CALL_FLOPS, Term, axis_matrix
from kapi_sym.discretization.separable.space import Grid, Line
from kapi_sym.linalg.kronecker import any_across, apply_factors, outer_sum, solve_kronecker_sum

# A 1D operator is replaced by its real symmetric part if the rest is below this fraction of its diagonal.
_MAX_ASYMMETRY = 0.1
# No eigenvalue of the approximation is smaller than this fraction of the operator's natural size.
_MIN_EIGENVALUE = 1e-7
# Back substitution is about this many times slower than a matrix product with as many operations.
_SUBSTITUTION_SLOWNESS = 50


class _Decomposition(NamedTuple):
    """One axis's operator A and mass matrix M, as left @ A @ right = factor and left @ M @ right = I."""

    left: Array
    factor: Array  # upper triangular, or a vector if it is diagonal
    right: Array


class SeparableFit:
    """The nearest separable operator to the terms that join one unknown to its own test functions.

    Attributes:
        misfit: The ratio of the largest to the smallest quotient of a leading coefficient and its approximation, or
            the like for the lower-order terms. It is 1 for an exact fit, and it bounds the condition number.
    """

    def __init__(self, linearization: Linearization, unknown: int) -> None:
        self.space = linearization.space
        self.boxes = linearization.galerkin.boxes
        self.unknown = unknown
        self.dimension = len(self.space.axes)
        self.continuity = self.space.continuities[unknown]
        self.natural_size = linearization.natural_sizes[unknown]
        self.phase = self.natural_size / abs(self.natural_size)
        self._offsets = [np.cumsum([0, *(len(s.points) for s in axis.segments)]) for axis in self.space.axes]
        self._terms = [t for t in linearization.terms if t.test.unknown == t.trial.unknown == unknown]
        self.mass_weights = [self._mass_weight(axis) for axis in range(self.dimension)]

    def _positions(self, axis: int, line: Line) -> slice:
        """Return the positions of a line's points among all the Gauss points of its axis."""
        return slice(self._offsets[axis][line.span.segments.start], self._offsets[axis][line.span.segments.stop])

    def _sum_by_coordinate(self, axis: int, integrands: Sequence[tuple[Grid, Array]]) -> Array:
        """Integrate some functions on boxes over the other axes, and return their sum at each Gauss point of `axis`."""
        total = np.zeros(self._offsets[axis][-1], np.result_type(float, *{values.dtype for _, values in integrands}))
        for grid, values in integrands:
            total[self._positions(axis, grid.lines[axis])] += grid.integral(values, keep=axis)
        return total

    def _leading_terms(self, axis: int) -> list[Term]:
        return [t for t in self._terms if t.grid.normal_axis is None and t.trial.orders[axis] == 2 * self.continuity]

    def _mass_weight(self, axis: int) -> Array:
        """Return the geometric mean of the other axes' leading coefficients as a function of this one, with mean 1."""
        terms = [term for other in range(self.dimension) if other != axis for term in self._leading_terms(other)]
        if all(term.coefficient.size == 1 for term in terms):
            return np.ones(self._offsets[axis][-1])
        logarithms = [(term.grid, np.log(np.abs(term.coefficient))) for term in terms]
        areas = self._sum_by_coordinate(axis, [(term.grid, np.ones((1,) * self.dimension)) for term in terms])
        means = np.nan_to_num(self._sum_by_coordinate(axis, logarithms) / areas, posinf=0, neginf=0)
        return np.asarray(np.exp(means - means.mean()))

    def _mass_integral(self, grid: Grid, axis: int) -> float:
        """Return the integral of the product of the other axes' mass weights, over a cross-section of a box."""
        return math.prod(
            float(line.test_weights @ self.mass_weights[other][self._positions(other, line)])
            for other, line in enumerate(grid.lines)
            if other != axis
        )

    def _cross_sections(self, axis: int) -> Array:
        """Return `_mass_integral` over the whole domain, at each Gauss point of an axis."""
        total = np.zeros(self._offsets[axis][-1])
        for grid in self.boxes:
            total[self._positions(axis, grid.lines[axis])] += self._mass_integral(grid, axis)
        return total

    def matrices(self) -> tuple[list[Array], list[Array], complex]:
        """Return each axis's A and M, and the multiple of the product of the M that is added to the Kronecker sum.

        The terms without derivatives are split into that mean and a function of each coordinate.
        """
        space = self.space
        value = self._terms[0].trial._replace(orders=(0,) * self.dimension)
        reactions = [term for term in self._terms if term.grid.normal_axis is None and term.trial == value]
        total_mass = sum(
            self._mass_integral(grid, 0)
            * (grid.lines[0].test_weights @ self.mass_weights[0][self._positions(0, grid.lines[0])])
            for grid in self.boxes
        )
        mean_reaction = sum(term.grid.integral(term.coefficient).item() for term in reactions) / total_mass
        operators, masses = [], []
        for axis in range(self.dimension):
            sections = self._cross_sections(axis)
            mass = np.zeros((space.shapes[self.unknown][axis],) * 2)
            for grid in self.boxes:
                line = grid.lines[axis]
                at = self._positions(axis, line)
                weight = self.mass_weights[axis][at] * self._mass_integral(grid, axis) / sections[at]
                mass = mass + axis_matrix(space, line, Term(grid, value, value, weight), axis, weight)
            operator = -mean_reaction * mass
            for term in self._terms:
                if term.grid.normal_axis in (None, axis) and sum(term.trial.orders) == term.trial.orders[axis]:
                    line = term.grid.lines[axis]
                    section = sections[self._positions(axis, line)]
                    section = section if line.span.end is None else section[-line.span.end]
                    mean = term.grid.integral(term.coefficient, keep=axis) / section
                    operator = operator + axis_matrix(space, line, term, axis, mean)
            operators.append(operator / self.phase)
            masses.append(mass)
        return operators, masses, mean_reaction / self.phase

    @property
    def leading_misfit(self) -> float:
        """The part of `misfit` that the leading terms cause."""
        ratios = []
        for axis in range(self.dimension):
            terms = self._leading_terms(axis)
            if not terms:
                continue
            means = np.abs(
                self._sum_by_coordinate(axis, [(t.grid, t.coefficient) for t in terms])
            ) / self._cross_sections(axis)
            for grid, _, _, coefficient in terms:
                quotient = np.abs(coefficient)
                for other, line in enumerate(grid.lines):
                    factor = (means if other == axis else self.mass_weights[other])[self._positions(other, line)]
                    if np.ptp(factor) > 1e-9 * factor[0]:
                        quotient = quotient / grid.broadcast([factor] * self.dimension)[other]
                    else:
                        quotient = quotient / factor[0]
                ratios += [quotient.min(), quotient.max()]
        return float(max(ratios) / min(ratios)) if ratios else 1.0

    @property
    def misfit(self) -> float:
        misfit = self.leading_misfit
        # A lower-order term that varies across its own axis is compared with the leading terms on the longest wave.
        for grid, _, trial, coefficient in self._terms:
            order = sum(trial.orders)
            if grid.normal_axis is None and order < 2 * self.continuity and coefficient.size > 1:
                across = tuple(axis for axis, k in enumerate(trial.orders) if k == 0)
                if order == 0:
                    effects = [coefficient.mean(tuple(set(across) - {axis}), keepdims=True) for axis in across]
                    deviation = coefficient - sum(effects) + (len(across) - 1) * coefficient.mean()
                else:
                    deviation = coefficient - coefficient.mean(across, keepdims=True)
                lengths = [sum(s.length for s in axis.segments) for axis in self.space.axes]
                size = max_abs(deviation) * math.prod(
                    (np.pi / x) ** k for x, k in zip(lengths, trial.orders, strict=True)
                )
                misfit = max(misfit, size / abs(self.natural_size))
        return float(misfit)


class FastDiagonalization:
    """The inverse of a `SeparableFit`. `flops` estimates the cost of applying it.

    `is_free` is the unknown's tensor of free degrees of freedom. With `is_singular`, the true operator may leave a
    function free that a point condition fixes, so no eigenvalue is let below the natural size.
    """

    def __init__(self, fit: SeparableFit, is_free: Array, is_singular: bool) -> None:
        self._phase = fit.phase
        operators, masses, self._shift = fit.matrices()
        self._axes = []
        for axis, (operator, mass) in enumerate(zip(operators, masses, strict=True)):
            kept = np.flatnonzero(any_across(is_free, axis))
            left, factor, right = _decompose(operator[np.ix_(kept, kept)], mass[np.ix_(kept, kept)])
            embedding = np.eye(len(mass))[kept]
            self._axes.append(_Decomposition(left @ embedding, factor, embedding.T @ right))
        self._is_real = not any(map(np.iscomplexobj, [self._phase, self._shift, *operators]))
        self.flops = 4.0 * is_free.size * sum(is_free.shape) + 3 * is_free.ndim * CALL_FLOPS

        factors = [axis.factor for axis in self._axes]
        eigenvalues = outer_sum([factor if factor.ndim == 1 else factor.diagonal() for factor in factors]) + self._shift
        reference = abs(fit.natural_size) / math.prod(np.mean(weight) for weight in fit.mass_weights)
        floor = reference * (1.0 if is_singular else _MIN_EIGENVALUE)
        is_small = np.abs(eigenvalues) < floor
        self._inverse_eigenvalues = None
        if all(factor.ndim == 1 for factor in factors):
            self._inverse_eigenvalues = 1 / (self._phase * np.where(is_small, floor, eigenvalues))
        else:
            self._shift += floor * is_small.any()
            self.flops *= _SUBSTITUTION_SLOWNESS

    def __call__(self, residual: Array) -> Array:
        transformed = apply_factors([axis.left for axis in self._axes], residual)
        if self._inverse_eigenvalues is not None:
            return apply_factors([axis.right for axis in self._axes], transformed * self._inverse_eigenvalues)
        solved = solve_kronecker_sum([axis.factor for axis in self._axes], transformed, self._shift)
        result = apply_factors([axis.right for axis in self._axes], solved) / self._phase
        return np.asarray(result.real if self._is_real and not np.iscomplexobj(residual) else result)


def symmetric_eigenvectors(operator: Array, mass: Array) -> Array:
    """Return the eigenvectors of a 1D operator's real symmetric part, which are orthonormal in the mass matrix."""
    return _decompose((operator + operator.T).real / 2, mass).right


def _decompose(operator: Array, mass: Array) -> _Decomposition:
    """Diagonalise a 1D operator against a mass matrix, or make it triangular if it is far from symmetric.

    On a graded axis the eigenvalues span more decades than a double has digits. So the decomposition is that of the
    inverse of the operator, shifted to the middle of that range, which halves the digits lost at either end.
    """
    from scipy.linalg import schur, solve_triangular

    diagonal = np.abs(operator.diagonal())
    quotients = diagonal / mass.diagonal()
    shift = math.sqrt(quotients.max() * np.sort(quotients)[min(2, len(quotients) - 1)])
    symmetric = (operator + operator.T).real / 2
    stiffness = diagonal + np.sort(quotients)[min(2, len(quotients) - 1)] * mass.diagonal()
    is_symmetric = max_abs((operator - symmetric) / np.sqrt(np.outer(stiffness, stiffness))) < _MAX_ASYMMETRY

    lower = np.linalg.cholesky(mass)
    inverse = lower.T @ np.linalg.solve((symmetric if is_symmetric else operator) + shift * mass, lower)
    if is_symmetric:
        reciprocals, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
        factor = 1 / reciprocals - shift
    else:
        reciprocals, vectors = schur(inverse, output="complex")
        factor = solve_triangular(reciprocals, np.eye(len(mass))) - shift * np.eye(len(mass))
    right = solve_triangular(lower.T, vectors)
    return _Decomposition(right.conj().T, factor, right)
