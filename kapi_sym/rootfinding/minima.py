"""Finds local minima of sampled functions: first on a grid, and then to the last digit by a shrinking stencil.

The second stage is a pattern search. It needs no derivatives, so it also finds the bottom of a kink such as |x - a|.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.current_budget import check_time
from kapi_sym.tolerances import ROUNDING

_FULL_PRECISION = 48  # halvings, which shrink a grid cell to the last digits of its coordinates
# The factor by which a stencil shrinks in each round. A 1D stencil can afford many points, and so needs few rounds.
_FACTOR_1D, _FACTOR = 16, 2


def magnitudes(values: Array) -> Array:
    """Absolute values, with infinity where a function is undefined, so that such a place is never a minimum."""
    return np.where(np.isnan(values), np.inf, np.abs(values))


def grid_minima(values: Array) -> tuple[Array, Array]:
    """Find the local minima of several functions on one grid. `values` is (function, *grid shape).

    Returns a mask of the minima, of the same shape, and a mask (function, axis) of the axes along which each function
    varies. Along any other axis only the first node is marked. A constant function has no minimum.
    """
    is_minimum = np.isfinite(values)
    varies = np.zeros((len(values), values.ndim - 1), bool)
    for axis in range(1, values.ndim):
        lines = np.moveaxis(values, axis, -1)
        with np.errstate(invalid="ignore"):  # two infinite samples have no difference
            differences = np.diff(lines)
            is_change = np.abs(differences) > ROUNDING * np.minimum(np.abs(lines[..., 1:]), np.abs(lines[..., :-1]))
        varies[:, axis - 1] = is_change.reshape(len(values), -1).any(axis=1)
        is_lowest = np.ones(lines.shape, bool)
        is_lowest[..., 1:] = is_change & (differences < 0)
        is_lowest[..., :-1] &= ~(is_change & (differences < 0))
        is_minimum &= np.moveaxis(is_lowest, -1, axis)
    is_minimum[~varies.any(axis=1)] = False
    return is_minimum, varies


def zoom(
    function: Callable[[Array], Array],
    points: Array,
    radii: Array,
    box: Array | None = None,
    halvings: int = _FULL_PRECISION,
) -> Array:
    """Move each of the (m, d) `points` to a minimum that lies within its `radii`, and within the `box`.

    `function` takes a stencil round each point, as (m, sample, d), and returns real values (m, sample). In 1D the
    samples of a stencil are in rising order. A value of NaN is never chosen.
    """
    if not len(points):
        return points
    factor = _FACTOR_1D if points.shape[1] == 1 else _FACTOR
    stencil, nearest_first = _stencil(factor, points.shape[1])
    radii = np.broadcast_to(radii, points.shape)
    rows = np.arange(len(points))
    for _ in range(math.ceil(halvings / math.log2(factor))):
        check_time()
        samples = points[:, None] + radii[:, None] * stencil
        if box is not None:
            samples = np.clip(samples, *box.T)
        values = function(samples)[:, nearest_first]
        best = nearest_first[np.where(np.isnan(values), np.inf, values).argmin(axis=1)]
        points = samples[rows, best]
        radii = radii / factor
    return points


@functools.cache
def _stencil(factor: int, dimension: int) -> tuple[Array, Array]:
    """A product grid on [-1, 1], and its order by distance from the centre, so that a tie moves a point least."""
    stencil = cartesian_product([np.arange(-factor, factor + 1) / factor] * dimension)
    return stencil, np.argsort(np.abs(stencil).sum(axis=1), kind="stable")
