"""Applies Kronecker products of matrices, and solves with Kronecker sums, without forming either.

A vector with n1*n2*n3 entries is held as a tensor of shape (n1, n2, n3). The product of A1 (x) A2 (x) A3 with it is
three small matrix products, one along each axis. That is called sum factorisation (Orszag, 1980).

A Kronecker sum is T1 (x) I (x) I + I (x) T2 (x) I + I (x) I (x) T3. If each T is triangular, a system with it is solved
by back substitution along one axis at a time (Bartels and Stewart, 1972).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from kapi_sym.arrays import Array


def along(matrix: Array, tensor: Array, axis: int) -> Array:
    """Return the tensor with the matrix applied to one of its axes."""
    before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
    length = tensor.shape[axis]
    if math.prod(after) == 1:
        product = tensor.reshape(-1, length) @ matrix.T
    else:
        product = matrix @ tensor.reshape(math.prod(before), length, -1)
    return np.asarray(product.reshape(*before, len(matrix), *after))


def apply_factors(matrices: Sequence[Array], tensor: Array) -> Array:
    """Return the tensor with one matrix applied to each of its last axes. Those that shrink it most come first."""
    first = tensor.ndim - len(matrices)
    for axis in sorted(range(len(matrices)), key=lambda axis: len(matrices[axis]) / tensor.shape[first + axis]):
        tensor = along(matrices[axis], tensor, first + axis)
    return tensor


def on_axis(vector: Array, axis: int, dimension: int) -> Array:
    """Return a vector with the shape that broadcasts it along one axis of a tensor."""
    return vector.reshape([-1 if other == axis else 1 for other in range(dimension)])


def any_across(mask: Array, axis: int) -> Array:
    """Return, for each index along one axis of a mask, whether any entry with that index is true."""
    return np.asarray(mask.any(axis=tuple(other for other in range(mask.ndim) if other != axis)))


def outer_product(vectors: Sequence[Array]) -> Array:
    """Return the tensor whose entry (i, j, ...) is the product of entry i of the first vector, j of the second..."""
    return functools.reduce(np.multiply.outer, vectors)


def outer_sum(vectors: Sequence[Array]) -> Array:
    """Return the tensor whose entry (i, j, ...) is the sum of entry i of the first vector, j of the second..."""
    return functools.reduce(np.add.outer, vectors)


def solve_kronecker_sum(factors: Sequence[Array], right: Array, shift: complex = 0.0) -> Array:
    """Solve with a Kronecker sum plus `shift` times the identity.

    Each factor is an upper triangular matrix, or a vector that stands for a diagonal one.
    """
    triangular = [axis for axis, factor in enumerate(factors) if factor.ndim == 2]
    diagonal = [axis for axis, factor in enumerate(factors) if factor.ndim == 1]
    if not triangular:
        return np.asarray(right / (outer_sum([np.array(shift), *factors])))
    if len(triangular) == len(factors) == 2:
        return _solve_sylvester(factors[0] + shift * np.eye(len(factors[0])), factors[1], right)

    # Two triangular axes are left to LAPACK. One triangular axis is the outer loop, so that the others are vectorised.
    axis = diagonal[0] if diagonal and len(triangular) > 1 else triangular[0]
    factor = factors[axis]
    others = [*factors[:axis], *factors[axis + 1 :]]
    solution = np.moveaxis(right, axis, 0).astype(complex, order="C")
    rows = solution.reshape(len(factor), -1)
    for row in reversed(range(len(factor))):
        if factor.ndim == 2:
            rows[row] -= factor[row, row + 1 :] @ rows[row + 1 :]
        pivot = factor[row, row] if factor.ndim == 2 else factor[row]
        solution[row] = solve_kronecker_sum(others, solution[row], shift + pivot)
    return np.moveaxis(solution, 0, axis)


def _solve_sylvester(first: Array, second: Array, right: Array) -> Array:
    """Return the X with first @ X + X @ second.T = right, for upper triangular matrices."""
    from scipy.linalg.lapack import ztrsyl

    solution, scale, _ = ztrsyl(first, second.conj(), right, tranb="C")
    return np.asarray(solution / scale)
