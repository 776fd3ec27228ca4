"""This module finds the features of known functions on a box: target spacings, peaks and singular points.

1. It finds the *critical places*, where an argument inside a function has a local minimum of its magnitude. A peak such
   as exp(-(x - a)**2/eps) may be too narrow for any grid, but its argument is smooth and marks the place.
2. Along each axis it scans lines by `chebyshev_scan`. Some are regular, and the others pass through critical places.
3. In two or more dimensions it calls a critical point a *peak* if the functions are sharp there along every axis, and
   are smooth a little way off. A peak gets nested lattices, which are cheaper than a layer on each axis.
4. It collects *probes*, which are points at which a feature would show in the residual of a solution.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.features.data.chebyshev_scan import LineScan, scan_lines
from kapi_sym.features.spacing import SINGULAR_GRADING, TargetSpacings, concatenate_targets, without_targets_of
from kapi_sym.kernels.tuning import tuning
from kapi_sym.quadrature.locator import Sampled, critical_points, distinct
from kapi_sym.quadrature.panels import graded_distances

# The critical coordinates of the axes are combined into points only if that gives at most this many. The same limit
# applies to the singular points whose targets are removed.
_MAX_POINTS = 400
# Besides the regular lines, lines are scanned at up to this many critical coordinates of each other axis.
_MAX_CRITICAL_LINES = 9
# Two scans have found the same singular point if they agree to this many decimals, as fractions of the box.
_SINGULAR_POINT_DECIMALS = 9

# For each critical place, this many of the finest targets become probes.
_PROBES_PER_PLACE = 40
# A ray is a set of points at these distances on both sides of its origin, as fractions of the box.
_RAY_DISTANCES = graded_distances(1 / 9, 3, 24)
# The components of a slanted ray's direction fall from 1 to this, so that it lies on no line of symmetry.
_RAY_SLANT = 0.7
# No ray of probes starts within this fraction of the box from a singular point.
_SINGULAR_CLEARANCE = 1e-6

# A target belongs to a critical point if it lies within this many of its own spacings from it.
_PEAK_RADIUS = 15
# An axis whose spacing is more than this many times the finest one may be hiding an odd function. It is scanned again
# on a line that is offset by this many of the finest spacings.
_SUSPECT_SPACING_RATIO = 3
_RESCAN_OFFSET = 3
# A peak needs less than this fraction of the base spacing along every axis. The lattice resolves a wider one as it is.
_MAX_PEAK_SPACING = 0.7
# Spacings within this ratio are made equal, because a scan is accurate only to such a factor, and round lattices suit a
# round peak far better.
_ROUND_PEAK_RATIO = 1.7
# A peak's spacing is multiplied by this, because nested lattices resolve less than a product of the same spacing does.
_PEAK_SAFETY_FACTOR = 0.6

# At this many spacings from its centre a peak has died away, whereas a front has not.
_PEAK_DECAY_DISTANCE = 25
# The lines that test this are offset by at most this fraction of the box, and extend this many times that distance.
_MAX_OFFSET_FRACTION = 0.3
_OFFSET_LINE_LENGTH = 3
# A feature on such a line is the same front if it needs less than this many times the spacing at the critical point.
_SAME_FRONT_RATIO = 2
# In 3D, a feature on such a line is ignored if it is below this fraction of the function's scale. The flank of a mild
# peak needs as fine a spacing as its centre, but is not worth a layer. The height is measured at this many points.
_NEGLIGIBLE_HEIGHT = 0.02
_HEIGHT_SAMPLES = 201


class DetectedPeak(NamedTuple):
    """A point feature, with the spacing that it needs along each axis."""

    place: Array
    spacing: Array


class Features(NamedTuple):
    """The features of some functions on a box. Points have shape (point, axis of the box)."""

    targets: list[TargetSpacings]  # There is one set for each axis, without those of peaks and singular points.
    peaks: list[DetectedPeak]
    singular: Array  # At these points a function jumps or is singular.
    anchors: list[Array]  # For each axis, these are the coordinates at which layers are best placed.
    probes: Array


class _CriticalPlaces(NamedTuple):
    """The places at which a feature may be hiding."""

    by_axis: list[Array]  # These are the critical coordinates of the arguments that vary along one axis only.
    points: Array  # These are the isolated critical points. There are none in 1D.


class _Functions(NamedTuple):
    """The functions to be scanned on a box. Each must be resolved to `tol` times its entry in `scales`."""

    evaluate: Sampled
    box: Array
    tol: float
    scales: Array

    def scan(self, origins: Array, axis: int, seeds: list[Array], ends: Array | None = None) -> LineScan:
        """Scan the lines along an axis through the origins, across the whole box unless `ends` is given."""
        if ends is None:
            ends = self.box[axis]
        return scan_lines(self.evaluate, origins, axis, ends, seeds, self.tol, self.scales)

    def subset(self, is_chosen: Array) -> "_Functions":
        """Return the functions that a mask selects."""
        evaluate = functools.partial(_chosen_values, self.evaluate, is_chosen)
        return self._replace(evaluate=evaluate, scales=self.scales[is_chosen])


class _AxisScan(NamedTuple):
    """The result of scanning all the lines along one axis. Line k passes through critical point k."""

    targets: TargetSpacings
    singular: Array
    probes: Array
    ray_origins: Array  # These are the seeds of one regular line, as points. Rays of probes start from them.


def detect_features(
    function: Sampled,
    arguments: Sampled | None,
    box: Array,
    tol: float,
    base_spacings: Array,
    hints: Array | None = None,
    min_scales: Array | float = 0.0,
    is_on_curve: Sampled | None = None,
) -> Features:
    """Return the features of some functions on a box.

    `function` maps points (point, axis) to values (function, point), and `arguments` does the same for the arguments
    inside them. Each function is resolved to `tol` times its largest value, or times `min_scales` if that is more.
    `base_spacings` has the lattice's spacing along each axis. `hints` are further points to look at. `is_on_curve`
    tells which points lie on curves that are already resolved.
    """
    dimension = len(box)
    lengths = np.diff(box)[:, 0]
    critical = _find_critical_places(arguments, box, hints, is_on_curve)
    scales = np.maximum(_largest_values(function, critical.points, box), min_scales)
    functions = _Functions(function, box, tol, scales)
    scans = [
        _scan_axis(functions, critical, axis, base_spacings[axis], seed_ends=arguments is not None)
        for axis in range(dimension)
    ]
    singular = distinct(np.vstack([scan.singular for scan in scans]), box, _SINGULAR_POINT_DECIMALS)

    probes = [scan.probes for scan in scans]
    probes.append(_probe_rays(critical.points, _slanted_direction(dimension), box, singular))
    for axis, scan in enumerate(scans):
        probes.append(_probe_rays(scan.ray_origins, np.eye(dimension)[axis], box, singular))

    targets = [scan.targets for scan in scans]
    peaks = _find_peaks(functions, targets, critical.points, base_spacings) if dimension > 1 else []
    peak_places = np.array([peak.place for peak in peaks])
    for axis in range(dimension):
        targets[axis] = without_targets_of(targets[axis], peak_places, lengths, axis, 1 / _PEAK_DECAY_DISTANCE)
    anchors = [np.append(critical.by_axis[axis], critical.points[:, axis]) for axis in range(dimension)]
    return Features(targets, peaks, singular, anchors, np.vstack(probes))


def _find_critical_places(
    arguments: Sampled | None, box: Array, hints: Array | None, is_on_curve: Sampled | None
) -> _CriticalPlaces:
    """Return the local minima of the arguments' magnitudes, together with the hints."""
    dimension = len(box)
    by_axis = [np.empty(0)] * dimension
    points = np.empty((0, dimension))
    if arguments is not None:
        by_axis, points = critical_points(arguments, box, is_on_curve)
    if hints is None:
        hints = np.empty((0, dimension))
    if dimension == 1:
        return _CriticalPlaces([np.append(by_axis[0], hints)], points)
    # A product such as f(x)*g(y) has its peak where a critical coordinate of each axis meets.
    if 0 < math.prod(map(len, by_axis)) <= _MAX_POINTS:
        points = np.vstack([points, cartesian_product(by_axis)])
    return _CriticalPlaces(by_axis, distinct(np.vstack([points, hints]), box))


def _scan_axis(
    functions: _Functions, critical: _CriticalPlaces, axis: int, base_spacing: float, seed_ends: bool
) -> _AxisScan:
    """Scan the lines along one axis. With `seed_ends`, the regular lines are also examined closely at their ends."""
    box = functions.box
    regular_origins = _regular_line_origins(box, critical, axis)
    regular_seeds = np.append(critical.by_axis[axis], box[axis] if seed_ends else [])
    origins = np.vstack([critical.points, regular_origins])
    seeds = [point[[axis]] for point in critical.points] + [regular_seeds] * len(regular_origins)
    scan = functions.scan(origins, axis, seeds)
    singular = distinct(scan.singular, box, _SINGULAR_POINT_DECIMALS)

    # Grading into a singularity is left to residual-based refinement. The smooth functions are scanned again by
    # themselves, so that they keep their own targets there.
    targets = without_targets_of(scan.targets, singular[:_MAX_POINTS], np.diff(box)[:, 0], axis, SINGULAR_GRADING)
    if scan.is_singular.any() and not scan.is_singular.all():
        smooth_scan = functions.subset(~scan.is_singular).scan(origins, axis, seeds)
        targets = concatenate_targets([targets, smooth_scan.targets])

    fine = targets.where(targets.spacings < base_spacing)
    probe_count = _PROBES_PER_PLACE * (1 + len(critical.points) + len(regular_seeds))
    probes = fine.points[np.argsort(fine.spacings)[:probe_count]]
    ray_origins = np.tile(regular_origins[len(regular_origins) // 2], (len(regular_seeds), 1))
    ray_origins[:, axis] = regular_seeds
    return _AxisScan(targets, singular, probes, ray_origins)


def _regular_line_origins(box: Array, critical: _CriticalPlaces, axis: int) -> Array:
    """Return a point on each regular line along an axis. The lines cross the other axes at fixed or critical places."""
    lengths = np.diff(box)[:, 0]
    fractions = np.array(tuning(len(box)).scan_lines)
    coordinates = []
    for other in range(len(box)):
        if other == axis:
            coordinates.append(np.zeros(1))
        else:
            fixed = box[other, 0] + lengths[other] * fractions
            coordinates.append(np.append(fixed, critical.by_axis[other][:_MAX_CRITICAL_LINES]))
    return cartesian_product(coordinates)


def _chosen_values(function: Sampled, is_chosen: Array, points: Array) -> Array:
    return function(points)[is_chosen]


def _slanted_direction(dimension: int) -> Array:
    return np.linspace(1, _RAY_SLANT, dimension)


def _rays(origins: Array, direction: Array, box: Array) -> Array:
    """Return the points inside the box at geometrically graded distances on both sides of each origin."""
    offsets = np.outer(np.append(_RAY_DISTANCES, -_RAY_DISTANCES), direction * np.diff(box)[:, 0])
    points = (origins[:, None] + offsets).reshape(-1, len(box))
    return points[((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=1)]


def _probe_rays(origins: Array, direction: Array, box: Array, singular: Array) -> Array:
    """Return the rays from those origins that are clear of every singular point."""
    is_apart = np.abs(origins[:, None] - singular) > _SINGULAR_CLEARANCE * np.diff(box)[:, 0]
    return _rays(origins[is_apart.any(axis=2).all(axis=1)], direction, box)


def _largest_values(function: Sampled, points: Array, box: Array) -> Array:
    """Return the largest finite magnitude of each function, on a coarse grid and on rays from the critical points.

    The rays are slanted, because a function may vanish on the lines through such a point that follow the axes.
    """
    grid = cartesian_product(np.linspace(low, high, tuning(len(box)).scale_samples) for low, high in box)
    values = np.abs(function(np.vstack([grid, _rays(points, _slanted_direction(len(box)), box)])))
    return np.where(np.isfinite(values), values, 0).max(axis=1)


def _find_peaks(
    functions: _Functions, targets_by_axis: list[TargetSpacings], points: Array, base_spacings: Array
) -> list[DetectedPeak]:
    """Return those of the critical points that are peaks, and not points of a front."""
    peaks: list[DetectedPeak] = []
    for line, point in enumerate(points):
        spacing = _spacing_at_critical_point(functions, targets_by_axis, line, point)
        if not (spacing < _MAX_PEAK_SPACING * base_spacings).all():
            continue
        if any(_continues_as_front(functions, point, spacing, axis) for axis in range(2)):
            continue
        rounded = np.where(spacing < _ROUND_PEAK_RATIO * spacing.min(), spacing.min(), spacing)
        peaks.append(DetectedPeak(point, _PEAK_SAFETY_FACTOR * rounded))
    return peaks


def _spacing_at_critical_point(
    functions: _Functions, targets_by_axis: list[TargetSpacings], line: int, point: Array
) -> Array:
    """Return the spacing that a critical point needs along each axis. `line` is the index of the lines through it."""
    spacing = np.array([_finest_near(targets, line, axis, point[axis]) for axis, targets in enumerate(targets_by_axis)])
    # An odd function vanishes on a line through its centre, so an axis that looks smooth is scanned again beside it.
    for axis in np.flatnonzero(spacing > _SUSPECT_SPACING_RATIO * spacing.min()).tolist():
        is_finest_axis = spacing == spacing.min()
        beside = np.clip(point + _RESCAN_OFFSET * spacing.min() * is_finest_axis, *functions.box.T)
        targets = functions.scan(beside[None], axis, [point[[axis]]]).targets
        spacing[axis] = min(spacing[axis], _finest_near(targets, 0, axis, point[axis]))
    return spacing


def _finest_near(targets: TargetSpacings, line: int, axis: int, x: float) -> float:
    """Return the finest target on one line that belongs to the coordinate `x`, or infinity if none does."""
    is_near = (targets.lines == line) & (np.abs(targets.points[:, axis] - x) < _PEAK_RADIUS * targets.spacings)
    return float(targets.spacings[is_near].min(initial=np.inf))


def _continues_as_front(functions: _Functions, point: Array, spacing: Array, axis: int) -> bool:
    """Return whether a line along `axis` that passes a point at a distance still meets as fine a feature.

    One line is tried on each side of the point, if the box has room for it.
    """
    box = functions.box
    axes = np.arange(len(box))
    offset_axis = len(box) - 1 if axis == 0 else 0
    distances = np.minimum(_PEAK_DECAY_DISTANCE * spacing, _MAX_OFFSET_FRACTION * np.diff(box)[:, 0])
    origins = [point + side * distances * (axes == offset_axis) for side in (-1, 1)]
    origins = [origin for origin in origins if box[offset_axis, 0] <= origin[offset_axis] <= box[offset_axis, 1]]
    half_length = _OFFSET_LINE_LENGTH * _PEAK_DECAY_DISTANCE * spacing[axis]
    ends = np.clip(point[axis] + half_length * np.array([-1, 1]), *box[axis])
    # Line 0 passes through the point itself, and its targets are not used.
    targets = functions.scan(np.array([point, *origins]), axis, [point[[axis]]] * (1 + len(origins)), ends).targets
    finest = targets.spacings[targets.lines > 0].min(initial=np.inf)
    if not finest < _SAME_FRONT_RATIO * spacing[axis]:
        return False
    if len(box) == 2:
        return True

    x = np.linspace(ends[0], ends[1], _HEIGHT_SAMPLES)[:, None]
    heights = []
    for origin in origins:
        values = functions.evaluate(np.where(axes == axis, x, origin))
        heights.append(np.nanmax(np.abs(values) / (functions.scales[:, None] + 1e-300), initial=0))
    return bool(max(heights) >= _NEGLIGIBLE_HEIGHT)
