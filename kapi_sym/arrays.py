"""Array types and helpers that every layer shares."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Orders = tuple[int, ...]  # how often a function is differentiated along each axis
EPSILON = float(np.finfo(float).eps)


def product(axes: Iterable[Array]) -> Array:
    """Every combination of one value per axis, as rows; the last axis varies fastest."""
    axes = list(axes)
    if len(axes) == 1:
        return axes[0][:, None]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def grouped(labels: Array, count: int) -> list[Array]:
    """For each label below `count`, where it occurs, in order."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The distinct rows in order, and the place of each row among them. `np.unique` along an axis is far slower."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    places = np.empty(len(rows), int)
    places[order] = np.cumsum(is_new) - 1
    return ordered[is_new], places


def largest(values: Array) -> float:
    """The largest magnitude; zero for no values."""
    return float(np.abs(values).max(initial=0.0))
