"""This module finds the roots of the determinant of a small matrix of polynomials, at many points at once.

The determinant is expanded by minors (Laplace expansion), and each minor is computed only once. Its roots are the
eigenvalues of its companion matrix. A polynomial is stored as its coefficients, with the constant one first.
"""

import numpy as np

from kapi_sym.arrays import Array

# A system with more unknowns than this is not analysed, because the cost of the expansion doubles with each unknown.
MAX_COUPLED_UNKNOWNS = 8


def determinant_roots(entries: Array) -> Array:
    """Return the roots (point, root) of the determinant of a matrix of polynomials (row, column, power, point).

    There are no roots if the matrix is too large to expand. At a point where the leading coefficient vanishes, all the
    roots are returned as zero.
    """
    point_count = entries.shape[-1]
    no_roots = np.zeros((point_count, 0))
    if len(entries) > MAX_COUPLED_UNKNOWNS:
        return no_roots
    polynomial = _determinant(entries)
    nonzero_powers = np.flatnonzero(polynomial.any(axis=1))
    degree = nonzero_powers[-1] if len(nonzero_powers) else 0
    if degree == 0:
        return no_roots
    companion = np.zeros((point_count, degree, degree), polynomial.dtype)
    companion[:, np.arange(1, degree), np.arange(degree - 1)] = 1
    first_row = -(polynomial[degree - 1 :: -1] / polynomial[degree]).T
    companion[:, 0] = np.where(np.isfinite(first_row).all(axis=1, keepdims=True), first_row, 0)
    return np.linalg.eigvals(companion)


def _determinant(entries: Array) -> Array:
    """Return the determinant (power, point) of a matrix of polynomials (row, column, power, point)."""
    if len(entries) == 1:
        return np.asarray(entries[0, 0])
    point_count = entries.shape[-1]
    # These are the minors of the rows so far. Each is keyed by a bit mask of the columns that it uses.
    minors = {0: np.ones((1, point_count), entries.dtype)}
    for row in entries:
        larger_minors: dict[int, Array] = {}
        for used_columns, minor in minors.items():
            for column, entry in enumerate(row):
                column_bit = 1 << column
                if used_columns & column_bit or not entry.any():
                    continue
                key = used_columns | column_bit
                if key not in larger_minors:
                    larger_minors[key] = np.zeros((len(minor) + len(entry) - 1, point_count), minor.dtype)
                inversions = (used_columns >> column).bit_count()
                sign = -1 if inversions % 2 else 1
                for power, coefficient in enumerate(entry):
                    larger_minors[key][power : power + len(minor)] += sign * coefficient * minor
        minors = larger_minors
    # One minor is left, which uses every column. None is left if the determinant is identically zero.
    return next(iter(minors.values()), np.zeros((1, point_count)))
