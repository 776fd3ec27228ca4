"""Where to sample a field so that its layers show: more finely wherever its kernels are narrow."""

import math

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.discretization.ansatz.field import Patch
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.kernels.charts import LogPolar

_PER_AXIS = {1: 4000, 2: 240, 3: 40}
_ACROSS_FAMILY = 48
_SEEN, _MARGIN = 0.01, 4  # of the largest bend; and the samples shown after the last such, which add half the distance


def shown_range(ansatz: Ansatz, axis: int) -> Array:
    """An infinite range is shown for as far as the solution is seen to bend."""
    geometry = ansatz.instance.geometry
    ends = geometry.box[axis].copy()
    for side in (side for own, side in geometry.infinite if own == axis):
        anchor = geometry.finite_end(axis)
        along = anchor + (ends[side] - anchor) * np.append(0, np.geomspace(1e-16, 1, 400))
        lines = [np.linspace(low, high, 5)[1:] if k != axis else along for k, (low, high) in enumerate(geometry.box)]
        points = cartesian_product(lines)
        values = np.where(geometry.interior(points, closed=True), ansatz.values(points), np.nan)
        values = np.moveaxis(values.reshape(-1, *map(len, lines)), 1 + axis, -1).reshape(len(values), -1, len(along))
        slopes = (values[..., -1:] - values[..., -2:-1]) / (along[-1] - along[-2])
        bends = np.nan_to_num(np.abs(values - values[..., -1:] - slopes * (along - along[-1])))
        seen = (bends > _SEEN * bends.max(axis=(1, 2), keepdims=True)).any(axis=(0, 1))
        ends[side] = along[min(np.flatnonzero(seen)[-1] + _MARGIN, len(along) - 1) if seen.any() else -1]
    return ends


def axis_samples(ansatz: Ansatz, axis: int, most: int | None = None, whole: bool = False) -> Array:
    """With `whole`, up to the cut-off of an infinite range."""
    geometry = ansatz.instance.geometry
    low, high = geometry.box[axis] if whole else shown_range(ansatz, axis)
    lines = [np.unique(np.clip(patch.centers[:, axis], *patch.box[axis])) for patch in ansatz.patches]
    lines += [_for_families(patch, axis) for patch in ansatz.patches if patch.families]
    if isinstance(ansatz, Trajectory) and axis == geometry.time:
        lines = [ansatz.times]
    marks = np.unique(np.clip(np.concatenate([[low, high], *lines]), low, high))
    dimension = len(geometry.names)
    most = most or (max(_PER_AXIS[1], 4 * len(marks)) if dimension == 1 else _PER_AXIS.get(dimension, 12))
    graded = np.interp(np.linspace(0, len(marks) - 1, min(4 * len(marks), most * 3 // 4)), np.arange(len(marks)), marks)
    return np.union1d(graded, np.linspace(low, high, min(most // 4, 200)))


def _for_families(patch: Patch, axis: int) -> Array:
    """No grid can follow a curve, so it is finer all over; it does close in on a corner."""
    lines = [np.linspace(patch.box[axis, 0], patch.box[axis, 1], _ACROSS_FAMILY)]
    for chart in (family.chart for family in patch.families if isinstance(family.chart, LogPolar)):
        lines.append(chart[axis] + np.ptp(patch.box[axis]) * np.outer([-1, 1], 2.0 ** -np.arange(4, 12)).ravel())
    return np.clip(np.concatenate(lines), *patch.box[axis])


def grid_axes(ansatz: Ansatz, whole: bool = False) -> list[Array]:
    return [axis_samples(ansatz, axis, whole=whole) for axis in range(len(ansatz.instance.geometry.names))]


def dense_points(ansatz: Ansatz, whole: bool = False) -> Array:
    """The points of the sampling grid, and the places of kernels in charts, that are in the domain."""
    points = cartesian_product(grid_axes(ansatz, whole))
    if charted := [patch.footprints[0] for patch in ansatz.patches if patch.families]:
        points = np.vstack([points, *charted])
    admitted, inside = ansatz.instance.geometry.snap_to_domain(points)
    return admitted[inside]


def narrow_places(ansatz: Ansatz) -> list[tuple[float, float]]:
    """The place and half-width of each layer of a field in one coordinate, the narrowest first."""
    x = axis_samples(ansatz, 0)
    low, high = x[[0, -1]]
    values = ansatz.values(x[:, None])
    values = values / np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
    slopes = np.diff(values) / np.diff(x)
    bends = np.nan_to_num(np.abs(np.diff(slopes)).max(axis=0) / (x[2:] - x[:-2]) * 2)
    middles = x[1:-1]
    found: list[tuple[float, float]] = []
    while len(found) < 8 and bends.max() > (40 / (high - low)) ** 2:
        k = bends.argmax()
        gentle = middles[bends < 0.01 * bends[k]]
        below, above = gentle[gentle < middles[k]], gentle[gentle > middles[k]]
        start, end = below.max(initial=low), above.min(initial=high)
        reach = 2.5 * (end - start)
        middle = round((start + end) / 2, 2 - math.floor(math.log10(reach)))
        place = low if start - low < 0.1 * reach else high if high - end < 0.1 * reach else middle
        if reach < 0.15 * (high - low) and np.ptp(np.abs(values[:, np.abs(x - place) <= reach]), axis=1).max() > 1e-4:
            found.append((float(place), float(reach)))
        bends[np.abs(middles - place) <= 3 * reach] = 0
    return found
