"""Defines the array types and small array functions that the whole package uses."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Orders = tuple[int, ...]  # A multi-index gives the order of a derivative along each axis: (2, 1) stands for u_xxy.
EPSILON = float(np.finfo(float).eps)  # This is the machine epsilon of double precision, 2.2e-16.


def cartesian_product(axes: Iterable[Array]) -> Array:
    """Return the tensor-product grid of some 1D arrays, with shape (point, axis). The last axis varies fastest."""
    arrays = list(map(np.asarray, axes))
    if len(arrays) == 1:
        return arrays[0][:, None]
    grid = np.empty((*map(len, arrays), len(arrays)), np.result_type(*arrays))
    for k, array in enumerate(arrays):
        grid[..., k] = array.reshape(-1, *[1] * (len(arrays) - 1 - k))
    return grid.reshape(-1, len(arrays))


def indices_by_label(labels: Array, count: int) -> list[Array]:
    """Return, for each label from 0 to `count` - 1, the ascending indices at which it occurs in `labels`."""
    order = np.argsort(labels, kind="stable")
    group_ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(order, group_ends[:-1])


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the distinct rows of a 2D array in lexicographic order, and the index of each given row among them.

    The result is that of `np.unique(rows, axis=0, return_inverse=True)`, which is far slower.
    """
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    inverse = np.empty(len(rows), int)
    inverse[order] = np.cumsum(is_new) - 1
    return ordered[is_new], inverse


def all_finite(values: Array) -> bool:
    """Return whether no entry is infinite or NaN. On a small array, counting is much faster than `all`."""
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def combine(weights: Array, arrays: Array) -> Array:
    """Return `np.tensordot(weights, arrays, 1)`, for a vector or a matrix of weights. This has far less overhead."""
    return np.asarray(weights @ arrays.reshape(len(arrays), -1)).reshape(weights.shape[:-1] + arrays.shape[1:])


def max_abs(values: Array) -> float:
    """Return the largest absolute value in an array, or zero if the array is empty."""
    return float(np.abs(values).max(initial=0.0))


def derivative_sizes(lengths: Array, derivatives: Any) -> Array:
    """Return the size of each derivative of a function that varies by 1 over the given `lengths`.

    That is the product over the axes of length**-order. `derivatives` holds multi-indices, as (derivative, axis).
    `lengths` is (axis,) or (point, axis), and the result is (derivative,) or (derivative, point).
    """
    orders = np.array(derivatives, float)
    if np.ndim(lengths) == 2:
        orders = orders[:, None]
    return np.asarray((lengths**-orders).prod(axis=-1))
