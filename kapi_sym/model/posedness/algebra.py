"""Determinants, asymptotic roots and ranks are computed here in a way that tells a true zero from a small number.

A fixed threshold for zero would depend on the user's units. Instead each number carries its *magnitude*: the result of
the same sums and products on absolute values, which is the size that it would have without cancellation. A number is
zero if it is at the level of rounding error relative to its magnitude. This is a form of running error analysis
(Higham, Accuracy and Stability of Numerical Algorithms).

A *tracked* array has the shape (2, point). Row 0 holds the values, and row 1 holds their magnitudes.

The roots of a polynomial whose coefficients grow like powers of a large number are found by the Newton polygon.
"""

import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array

# A polynomial in three variables: the rate in time, the exponent along the normal, and the tangential wavenumber.
# A key holds the three powers. Its entry holds the coefficient at each sample point, as an array of shape (point,).
Polynomial = dict[tuple[int, ...], Array]
# The same, with tracked coefficients of shape (2, point).
TrackedPolynomial = dict[tuple[int, ...], Array]

# A value below this fraction of its magnitude is rounding error left by cancellation, and is taken as zero.
_CANCELLATION_TOLERANCE = 1e-11
# A root whose real part is below this fraction of its modulus is taken as imaginary. A triple root on the imaginary
# axis is computed about this far from it.
_IMAGINARY_AXIS_TOLERANCE = 1e-4
# Multiplying a tracked array by this negates its values and keeps its magnitudes.
_NEGATE_VALUES = np.array([[-1.0], [1.0]])


def track(values: Array) -> Array:
    """Return the tracked array of some values in which nothing has cancelled yet."""
    return np.array([values, np.abs(values)], complex)


def drop_cancelled(tracked: Array) -> Array:
    """Return the values of a tracked array, with an exact zero for each one that has cancelled to rounding error."""
    values, magnitudes = tracked[0], tracked[1].real
    return np.where(np.abs(values) > _CANCELLATION_TOLERANCE * magnitudes, values, 0)


def add_term(total: TrackedPolynomial, powers: tuple[int, ...], coefficient: Array) -> None:
    """Add one term to `total` in place."""
    total[powers] = total[powers] + coefficient if powers in total else coefficient


def add_product(
    total: TrackedPolynomial, left: TrackedPolynomial, right: TrackedPolynomial, negate: bool = False
) -> TrackedPolynomial:
    """Add left*right to `total` in place, or subtract it if `negate` is set, and return `total`."""
    for left_powers, left_coefficient in left.items():
        for right_powers, right_coefficient in right.items():
            powers = tuple(map(operator.add, left_powers, right_powers))
            product = left_coefficient * right_coefficient
            if negate:
                product = product * _NEGATE_VALUES
            add_term(total, powers, product)
    return total


def determinant(matrix: Sequence[Sequence[TrackedPolynomial]]) -> Polynomial:
    """Return the determinant of a square matrix of polynomials, by Laplace expansion along each row in turn.

    After k rows, `minors` holds the k-by-k minors of those rows. The key of a minor is a bit mask of its columns.
    """
    minors = {1 << column: entry for column, entry in enumerate(matrix[0])}
    for row in matrix[1:]:
        larger_minors: dict[int, TrackedPolynomial] = {}
        for used_columns, minor in minors.items():
            for column, entry in enumerate(row):
                column_bit = 1 << column
                if not entry or not minor or used_columns & column_bit:
                    continue
                # Each used column to the right of this one is an inversion of the permutation.
                inversions = (used_columns >> column).bit_count()
                total = larger_minors.setdefault(used_columns | column_bit, {})
                add_product(total, minor, entry, negate=inversions % 2 == 1)
        minors = larger_minors
    full_minor = next(iter(minors.values()), {})
    return {powers: drop_cancelled(coefficient) for powers, coefficient in full_minor.items()}


class Branch(NamedTuple):
    """The roots that belong to one edge of a Newton polygon. They behave like factors*L**growth as L grows."""

    points: Array  # The indices of the sample points that have this edge.
    growth: float
    factors: Array  # The shape is (point, root).

    def count_diverging(self, side: int) -> Array:
        """Count at each point the roots that go to infinity in the left (-1) or the right (1) half-plane."""
        if self.growth <= 0:
            return np.zeros(len(self.points), int)
        in_half_plane = side * self.factors.real > _IMAGINARY_AXIS_TOLERANCE * np.abs(self.factors)
        return in_half_plane.sum(axis=1)


def leading_terms(
    polynomial: Polynomial, variable: int, weights: Sequence[int], point_count: int
) -> tuple[Array, Array]:
    """Find the dominant term in the coefficient of each power of one variable, as the other variables grow.

    `variable` is an index into the powers. Variable j is taken to be L**weights[j] for a large number L, so the
    dominant term is leading*L**height. Return the arrays `heights` and `leading`, both of shape (power, point).
    The height is -1 where a power of the variable does not occur.
    """
    degree = max((powers[variable] for powers in polynomial), default=0)
    heights = np.full((degree + 1, point_count), -1)
    leading = np.zeros((degree + 1, point_count), complex)
    for powers, coefficients in polynomial.items():
        power = powers[variable]
        height = sum(p * weight for p, weight in zip(powers, weights, strict=True))
        dominates = (coefficients != 0) & (height > heights[power])
        heights[power, dominates] = height
        leading[power, dominates] = coefficients[dominates]
    return heights, leading


def newton_polygon_branches(heights: Array, leading: Array) -> Iterator[Branch]:
    """Yield the asymptotic form of the nonzero roots, given the result of `leading_terms`.

    The Newton polygon is the upper convex hull of the points (power, height). An edge of slope -g gives roots that
    grow like L**g. Their factors are the roots of the polynomial that is made of the terms on that edge.
    Sample points that have the same heights share a polygon, and are treated together.
    """
    points_by_pattern: dict[tuple[int, ...], list[int]] = {}
    for point, column in enumerate(heights.T.tolist()):
        points_by_pattern.setdefault(tuple(column), []).append(point)

    for pattern, points in points_by_pattern.items():
        remaining_powers = [power for power, height in enumerate(pattern) if height >= 0]
        while len(remaining_powers) > 1:
            low = remaining_powers[0]
            slopes = {power: (pattern[power] - pattern[low]) / (power - low) for power in remaining_powers[1:]}
            steepest = max(slopes.values())
            edge = [low, *(power for power in slopes if slopes[power] == steepest)]
            high = edge[-1]
            companion = np.tile(np.eye(high - low, k=-1, dtype=complex), (len(points), 1, 1))
            for power in edge[:-1]:
                companion[:, 0, high - 1 - power] = -leading[power, points] / leading[high, points]
            yield Branch(np.array(points), -steepest, np.linalg.eigvals(np.nan_to_num(companion)))
            remaining_powers = remaining_powers[remaining_powers.index(high) :]


class Echelon(NamedTuple):
    """A matrix after Gauss-Jordan elimination. The number of pivots is the rank of the eliminated columns."""

    pivots: dict[int, int]  # The pivot row of each column that has one.
    values: Array
    magnitudes: Array


def eliminate(matrix: Array, columns: Sequence[int], magnitudes: Array | None = None) -> Echelon:
    """Apply Gauss-Jordan elimination to the given columns, in their order. Pivot rows are not normalised.

    `magnitudes` has the shape of the matrix. By default it holds the absolute values of the entries.
    """
    values = matrix.astype(complex)
    magnitudes = np.abs(values) if magnitudes is None else magnitudes.copy()
    pivots: dict[int, int] = {}
    is_unused = np.ones(len(values), bool)
    for column in columns:
        nonzero_rows = np.flatnonzero(values[:, column])
        candidates = nonzero_rows[is_unused[nonzero_rows]]
        if not len(candidates):
            continue
        # The entry with the least cancellation is the most accurate, whatever the units of the rows are.
        row = candidates[np.argmax(np.abs(values[candidates, column]) / magnitudes[candidates, column])]
        pivots[column] = row
        is_unused[row] = False
        other_rows = nonzero_rows[nonzero_rows != row]
        if len(other_rows):
            factors = (values[other_rows, column] / values[row, column])[:, None]
            values[other_rows] -= factors * values[row]
            magnitudes[other_rows] += np.abs(factors) * magnitudes[row]
            values[np.abs(values) <= _CANCELLATION_TOLERANCE * magnitudes] = 0
            magnitudes[other_rows, column] = 0
    return Echelon(pivots, values, magnitudes)
