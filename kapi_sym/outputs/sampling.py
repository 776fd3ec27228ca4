"""Chooses the points at which a solution is plotted, written or compared, so that its thin layers show.

Along each axis, the samples are the union of a uniform grid and a grid that is graded like the kernels' centres. In
time, the graded grid follows the steps.
"""

import math

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.discretization.ansatz.field import Patch
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.kernels.charts import LogPolar
from kapi_sym.model.problem import Problem
from kapi_sym.quadrature.panels import graded_offsets

# By default an axis has at most this many samples, by the number of coordinates. With more, it has the last number.
_MAX_SAMPLES = {1: 4000, 2: 240, 3: 40}
_MAX_SAMPLES_HIGH_DIMENSION = 12
# The graded grid has this many samples for each kernel centre, if the limit allows.
_SAMPLES_PER_CENTER = 4
# The uniform grid takes a quarter of the limit, but at most this many samples.
_MAX_UNIFORM_SAMPLES = 200
# A patch with families of kernels counts as having this many equally spaced centres besides its lattice's.
_CENTERS_FOR_FAMILIES = 48
# It also counts as having centres at these fractions of its length from each singular corner.
_CORNER_OFFSETS = graded_offsets(1 / 16, 2, 8)

# A film has this many evenly spaced frames, unless only some times were kept.
_FRAME_COUNT = 48

# An infinite range is scanned at these fractions of the distance to its cut-off, on this many lines per other axis.
_FAR_FIELD_FRACTIONS = np.append(0, np.geomspace(1e-16, 1, 400))
_FAR_FIELD_LINES = 4
# A departure from the far field's straight line is visible if it is above this fraction of the largest departure.
_VISIBLE_FRACTION = 0.01
# The range shown goes this many scan points beyond the last visible departure, which adds about half the distance.
_MARGIN_POINTS = 4

# At most this many layers are reported.
_MAX_LAYERS = 8
# A layer needs a second derivative above that of a wave with this many radians across the domain.
_MIN_LAYER_WAVENUMBER = 40
# A layer ends where the second derivative has fallen to this fraction of its peak.
_LAYER_EDGE_FRACTION = 0.01
# The half-width of the view of a layer is this multiple of the layer's width.
_VIEW_FACTOR = 2.5
# A layer within this fraction of that half-width from an end of the domain is a boundary layer.
_BOUNDARY_LAYER_FRACTION = 0.1
# A layer is reported only if the half-width is below this fraction of the domain, and if an unknown changes across the
# view by more than _MIN_LAYER_HEIGHT of its size.
_MAX_VIEW_FRACTION = 0.15
_MIN_LAYER_HEIGHT = 1e-4
# No other layer is sought within this many half-widths of one that has been examined.
_LAYER_SEPARATION = 3


def display_range(ansatz: Ansatz, axis: int) -> Array:
    """Returns the two ends of an axis for display. An infinite range is cut where the solution has become straight."""
    geometry = ansatz.instance.geometry
    ends = geometry.box[axis].copy()
    for infinite_axis, side in geometry.infinite:
        if infinite_axis == axis:
            ends[side] = _visible_end(ansatz, axis, ends[side])
    return ends


def _visible_end(ansatz: Ansatz, axis: int, cut_off: float) -> float:
    """Returns the coordinate, towards `cut_off`, beyond which no unknown departs visibly from its tangent there."""
    geometry = ansatz.instance.geometry
    origin = geometry.finite_end(axis)
    x = origin + (cut_off - origin) * _FAR_FIELD_FRACTIONS
    grid = [np.linspace(low, high, _FAR_FIELD_LINES + 1)[1:] for low, high in geometry.box]
    grid[axis] = x
    points = cartesian_product(grid)
    values = np.where(geometry.interior(points, closed=True), ansatz.values(points), np.nan)
    on_grid = values.reshape(-1, *map(len, grid))
    values = np.moveaxis(on_grid, 1 + axis, -1).reshape(len(values), -1, len(x))  # (unknown, line, x)

    end_slopes = (values[..., -1:] - values[..., -2:-1]) / (x[-1] - x[-2])
    departures = np.nan_to_num(np.abs(values - values[..., -1:] - end_slopes * (x - x[-1])))
    is_visible = (departures > _VISIBLE_FRACTION * departures.max(axis=(1, 2), keepdims=True)).any(axis=(0, 1))
    if not is_visible.any():
        return float(x[-1])
    return float(x[min(np.flatnonzero(is_visible)[-1] + _MARGIN_POINTS, len(x) - 1)])


def axis_samples(ansatz: Ansatz, axis: int, max_samples: int | None = None, whole: bool = False) -> Array:
    """Returns ascending sample coordinates along one axis, which are denser where the kernels are.

    An infinite range is sampled over its `display_range`, or up to its cut-off if `whole` is true.
    """
    geometry = ansatz.instance.geometry
    low, high = geometry.box[axis] if whole else display_range(ansatz, axis)
    if isinstance(ansatz, Trajectory) and axis == geometry.time:
        if ansatz.instance.problem.kept_times:
            return np.array(ansatz.instance.problem.kept_times)
        center_sets = [ansatz.times]
    else:
        center_sets = [np.clip(patch.outline[0][:, axis], *patch.box[axis]) for patch in ansatz.patches]
        center_sets += [
            _centers_for_families(patch, axis)
            for patch in ansatz.patches
            if isinstance(patch, Patch) and patch.families
        ]
    centers = np.unique(np.clip(np.concatenate([[low, high], *center_sets]), low, high))

    num_graded = _SAMPLES_PER_CENTER * len(centers)
    if not max_samples:
        max_samples = _MAX_SAMPLES.get(len(geometry.names), _MAX_SAMPLES_HIGH_DIMENSION)
        if len(geometry.names) == 1:  # Samples are cheap here, so the limit rises with the number of kernels.
            max_samples = max(max_samples, num_graded)
    indices = np.linspace(0, len(centers) - 1, min(num_graded, max_samples * 3 // 4))
    graded = np.interp(indices, np.arange(len(centers)), centers)
    uniform = np.linspace(low, high, min(max_samples // 4, _MAX_UNIFORM_SAMPLES))
    return np.union1d(graded, uniform)


def frame_times(problem: Problem) -> Array:
    """Returns the times of the frames of a film, in the order of integration."""
    low, high = problem.geometry.box[problem.geometry.time].tolist()
    times = problem.kept_times or np.linspace(low, high, _FRAME_COUNT).tolist()
    return np.array(times[::-1] if problem.marches_backward else times)


def _centers_for_families(patch: Patch, axis: int) -> Array:
    """Returns coordinates that stand for the centres of a patch's families along one axis.

    A grid cannot follow a curve, so they are spread evenly. They are also graded towards each singular corner.
    """
    ends = patch.box[axis]
    center_sets = [np.linspace(ends[0], ends[1], _CENTERS_FOR_FAMILIES)]
    for family in patch.families:
        if isinstance(family.chart, LogPolar):
            center_sets.append(family.chart[axis] + np.ptp(ends) * _CORNER_OFFSETS)
    return np.clip(np.concatenate(center_sets), *ends)


def grid_axes(ansatz: Ansatz, whole: bool = False) -> list[Array]:
    """Returns `axis_samples` for every coordinate, time included."""
    return [axis_samples(ansatz, axis, whole=whole) for axis in range(len(ansatz.instance.geometry.names))]


def dense_points(ansatz: Ansatz, whole: bool = False) -> Array:
    """Returns the points (point, coordinate) of the sampling grid that are in the domain.

    A patch with families adds the centres of its kernels, which the grid may miss. `whole` is as for `axis_samples`.
    """
    points = cartesian_product(grid_axes(ansatz, whole))
    kernel_centers = [patch.footprints[0] for patch in ansatz.patches if patch.families]
    if kernel_centers:
        points = np.vstack([points, *kernel_centers])
    admitted, is_inside = ansatz.instance.geometry.snap_to_domain(points)
    return admitted[is_inside]


def layer_views(ansatz: Ansatz) -> list[tuple[float, float]]:
    """Returns the centre and the half-width of a magnified view of each thin layer of a solution in one coordinate.

    Layers are the peaks of the second derivative, and the sharpest comes first.
    """
    x = axis_samples(ansatz, 0)
    low, high = x[[0, -1]]
    values = ansatz.values(x[:, None])
    values = values / np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
    slopes = np.diff(values) / np.diff(x)
    curvatures = np.nan_to_num(np.abs(np.diff(slopes)).max(axis=0) / (x[2:] - x[:-2]) * 2)
    inner_x = x[1:-1]

    views: list[tuple[float, float]] = []
    while len(views) < _MAX_LAYERS and curvatures.max() > (_MIN_LAYER_WAVENUMBER / (high - low)) ** 2:
        peak = curvatures.argmax()
        smooth_x = inner_x[curvatures < _LAYER_EDGE_FRACTION * curvatures[peak]]
        start = smooth_x[smooth_x < inner_x[peak]].max(initial=low)
        end = smooth_x[smooth_x > inner_x[peak]].min(initial=high)
        half_width = _VIEW_FACTOR * (end - start)
        if start - low < _BOUNDARY_LAYER_FRACTION * half_width:
            center = low
        elif high - end < _BOUNDARY_LAYER_FRACTION * half_width:
            center = high
        else:  # The centre is rounded to about a hundredth of the half-width, so that it prints briefly.
            center = round((start + end) / 2, 2 - math.floor(math.log10(half_width)))
        if half_width < _MAX_VIEW_FRACTION * (high - low):
            in_view = np.abs(values[:, np.abs(x - center) <= half_width])
            if np.ptp(in_view, axis=1).max() > _MIN_LAYER_HEIGHT:
                views.append((float(center), float(half_width)))
        curvatures[np.abs(inner_x - center) <= _LAYER_SEPARATION * half_width] = 0
    return views
