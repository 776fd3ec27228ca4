"""Where a feature can hide: the zeros and near-zeros of the arguments inside an expression.

A peak is narrow, but the argument of its exponential is smooth, so a coarse grid finds the argument's extremum.
"""

from collections.abc import Callable

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.current_budget import check_time
from kapi_sym.kernels.tuning import tuning

Sampled = Callable[[Array], Array]  # points (m, d) to values (function, m)

_CURVE = 40  # more minima than this, in the plane, most likely lie on a curve of zeros
_MOST = 400  # that are kept of those
_SEVERAL = 3  # minima of one argument on a known curve: so many are samples of that curve, and not peaks
_FLAT = 1e-12  # a relative change that is only rounding
_SAME_DIGITS = 11  # to which two places agree, as shares of the box, if they are one


def critical_points(function: Sampled, box: Array, on_curves: Sampled | None = None) -> tuple[list[Array], Array]:
    """Local minima of each function's magnitude: places on an axis for those that vary along it alone, else points.

    A function with several minima on known curves has found those again, and they are left out.
    """
    dimension = len(box)
    count = tuning(dimension).argument_samples
    points = cartesian_product(np.linspace(low, high, count) for low, high in box)
    cell = np.diff(box)[:, 0] / (count - 1)
    starts, owners, axes = [], [], []
    for k, values in enumerate(_magnitude(function(points))):
        check_time()
        values = values.reshape((count,) * dimension)
        lowest, varies = np.isfinite(values), np.zeros(dimension, bool)
        for axis in range(dimension):
            line = np.moveaxis(values, axis, 0)
            with np.errstate(invalid="ignore"):  # two points with no value are both infinite
                varies[axis] = (np.abs(line[1:] - line[:-1]) > _FLAT * line[1:]).any()
            padded = np.concatenate([np.full_like(line[:1], np.inf), line, np.full_like(line[:1], np.inf)])
            first = np.arange(count).reshape(-1, *[1] * (dimension - 1)) == 0
            lowest &= np.moveaxis(
                (line < padded[:-2]) & (line <= padded[2:]) if varies[axis] else first | (line < 0), 0, axis
            )
        chosen = np.flatnonzero(lowest & varies.any())
        if dimension > 1 and len(chosen) > _CURVE:
            chosen = chosen[:: 1 + len(chosen) // _MOST]
        starts.append(points[chosen])
        owners.append(np.full(len(chosen), k))
        axes.append(np.tile(varies, (len(chosen), 1)))
    found, free = np.vstack(starts), np.vstack(axes)
    found = _descend(function, found, np.concatenate(owners), cell * free, box) if len(found) else found
    if on_curves and len(found):
        known, whose = on_curves(found), np.concatenate(owners)
        kept = ~(known & (np.bincount(whose, known)[whose] >= _SEVERAL))
        found, free = found[kept], free[kept]
    single = free.sum(axis=1) == 1
    by_axis = [distinct(found[single & free[:, axis]][:, [axis]], box[[axis]])[:, 0] for axis in range(dimension)]
    return by_axis, distinct(found[~single], box)


def _magnitude(values: Array) -> Array:
    return np.where(np.isnan(values), np.inf, np.abs(values))


def _descend(function: Sampled, points: Array, owners: Array, steps: Array, box: Array) -> Array:
    """Zoom in on every minimum at once, to the last digit."""
    reach, rounds = tuning(len(box)).zoom
    stencil = cartesian_product([np.array(sorted(range(-reach, reach + 1), key=abs)) / reach] * len(box))
    every = np.arange(len(points))
    for _ in range(rounds):
        check_time()
        around = np.clip(points[:, None] + steps[:, None] * stencil, *box.T)
        values = function(around.reshape(-1, len(box))).reshape(-1, *around.shape[:2])[owners, every]
        points, steps = around[every, _magnitude(values).argmin(axis=1)], steps / reach
    return points


def distinct(points: Array, box: Array, digits: int = _SAME_DIGITS) -> Array:
    _, first = np.unique(np.round((points - box[:, 0]) / np.diff(box)[:, 0], digits), axis=0, return_index=True)
    return points[first]
