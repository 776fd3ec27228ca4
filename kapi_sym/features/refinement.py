"""This module refines a distribution where the scaled residual of a trial is large.

The method is residual-based adaptive refinement with the maximum marking strategy. A validation point is *marked* if
its residual is above a fixed fraction of the largest one. `refine_locally` then applies the first rule that fits:

1. If the worst point is at the apex (r = 0) of an angular coordinate system, it sharpens a layer in the radius.
2. In 2D, if the worst point is at a corner or on a curve, it refines a wedge or a curve (see `chart_refinement`).
3. If the residual is large within existing peaks, it sharpens or widens them.
4. If the marked points form a few clusters, it puts a new peak at each.
5. If the marked points cover a small part of one axis, it sharpens or adds layers along that axis.

`split_tiles` is the fallback for a residual that fits none of these rules.
"""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.steady.least_squares import CollocatedField
from kapi_sym.features.chart_refinement import SIGNIFICANT_RESIDUAL_FRACTION, refine_wedges_and_curves
from kapi_sym.features.data.known_terms import with_peak
from kapi_sym.kernels.density import Axis, finest_spacing
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.graded_parameters import MAX_PEAK_RADIUS
from kapi_sym.kernels.peaks import Peak
from kapi_sym.kernels.tiling import Split

# A point is marked if its residual is above this fraction of the largest one.
_MARKING_FRACTION = 0.08

# One new feature serves the marked points within this many spacings of it.
_FEATURE_RADIUS = 5.0
# In that measure, a point's spacing counts as at most this many times the feature's. Otherwise distant points with
# coarse kernels would seem to be near.
_MAX_SPACING_RATIO = 4
# One round adds at most this many layers, or half as many peaks.
_MAX_NEW_FEATURES = 8
# A cluster that makes a peak has this fraction of `_FEATURE_RADIUS`. With too many such clusters, layers are used.
_CLUSTER_FRACTION = 0.7
# A layer or a peak is sharpened by this factor, and a new one is so much finer than its surroundings.
_SHARPENING = 2.5
# The error at a singularity falls slowly with the spacing, so the factor is larger at an end and at a vertex.
_END_SHARPENING = 8
_VERTEX_SHARPENING = 4
# A residual is attributed to a vertex, an end of an axis, a layer or a peak's centre within this many spacings of it.
_ATTRIBUTION_DISTANCE = 2.5

# With one spatial axis, there is no feature to refine if more than this fraction of its kernel spacings is marked.
_MAX_MARKED_FRACTION_1D = 0.5
# With several axes the limit is lower, because split tiles resolve a slanted band more cheaply than layers do.
_MAX_MARKED_FRACTION = 0.3

# A core extends at most this many spacings. Further out, wider lattices are cheaper than a wider core.
_MAX_CORE = 30.0
# A core becomes finer or wider by this factor, and the radius of the lattices grows by it.
_PEAK_REFINEMENT_FACTOR = 1.3
# A core is made to extend this many times as far as the worst residual in its peak.
_CORE_DISTANCE_FACTOR = 2.5
# A residual within this fraction of the core's radius calls for a finer core, and not a wider one.
_INNER_CORE_FRACTION = 0.6

# Tiles are split only if they hold less than this fraction of the kernels. Otherwise refining everywhere is cheaper.
_MAX_SPLIT_FRACTION = 0.4
# A split stays this fraction of a side inside its tile, so that a residual on an edge does not split the neighbour.
_TILE_MARGIN = 0.02


def refine_locally(graded: Graded, trial: CollocatedField, harmless_residual: float) -> Graded | None:
    """Return the distribution with sharper or new features where the residual of a trial is concentrated.

    Residuals up to `harmless_residual` are ignored. The result is None if no others are left, or they are spread out.
    """
    marked = _marked_points(trial, harmless_residual)
    if not len(marked):
        return None
    worst_first = marked[np.argsort(-trial.local_errors[marked])]
    points = trial.validation_rows.points[worst_first]

    result = None
    if graded.geometry.has_apex:
        result = _refine_at_apex(graded, points[0])
    if result is None and len(graded.geometry.names) == 2:
        result = refine_wedges_and_curves(graded, trial)
    if result is None and graded.supports_peaks:
        result = _refine_existing_peaks(graded, trial) or _add_peaks(graded, points)
    if result is None:
        result = _refine_layers(graded, points, trial.task.box)
    return result


def split_tiles(graded: Graded, trial: CollocatedField, harmless_residual: float) -> Graded | None:
    """Return the distribution with those tiles halved in which the residual is high, whatever its cause.

    Residuals up to `harmless_residual` are ignored. The result is None if no tile, or too many, would be split.
    """
    collocation = trial.validation_rows.collocation
    marked = _marked_points(trial, harmless_residual)
    tile_of_point = collocation.owners[trial.validation_rows.entry_points[marked]]
    tiles = np.unique(tile_of_point)
    kernels_in_tiles = sum(trial.layouts[tile].size for tile in tiles)
    if not 0 < kernels_in_tiles < _MAX_SPLIT_FRACTION * trial.kernels:
        return None
    splits = []
    for tile in tiles:
        cell = collocation.cells[tile]
        points = trial.validation_rows.points[marked[tile_of_point == tile]]
        inner_box = cell.box + _TILE_MARGIN * np.diff(cell.box) * [1, -1]
        low = np.clip(points.min(axis=0), *inner_box.T)
        high = np.clip(points.max(axis=0), *inner_box.T)
        splits.append(Split(tuple((low + high) / 2), tuple((high - low) / 2), cell.level + 1))
    return graded.replace(splits=(*graded.splits, *splits))


def _marked_points(trial: CollocatedField, harmless_residual: float) -> Array:
    """Return the indices of the validation rows whose residuals are large enough to be refined."""
    return np.flatnonzero(trial.local_errors > max(_MARKING_FRACTION * trial.residual, harmless_residual))


def _refine_at_apex(graded: Graded, worst_point: Array) -> Graded | None:
    """Return the distribution with a sharper layer at r = 0, or None if the worst point is not there."""
    radial_axis = graded.geometry.space[0]
    spacing = graded.axis_spacing_at(worst_point[None])[0, radial_axis]
    if worst_point[radial_axis] < _ATTRIBUTION_DISTANCE * spacing:
        sharper = _with_sharper_layer(graded.axes[radial_axis], 0, spacing, graded.geometry.box[radial_axis])
        return graded.with_axis(radial_axis, sharper)
    return None


def _refine_existing_peaks(graded: Graded, trial: CollocatedField) -> Graded | None:
    """Return the distribution with those peaks changed that hold a large residual, or None if nothing changes.

    A residual at a peak's centre sharpens it. One on its flanks widens its core, since the nested lattices outside the
    core resolve only what is round. One that is very far out widens the lattices of all the peaks.
    """
    space = graded.geometry.space
    is_significant = trial.local_errors >= SIGNIFICANT_RESIDUAL_FRACTION * trial.residual
    points = trial.validation_rows.points[is_significant]
    residuals = trial.local_errors[is_significant]
    lattice_spacings = graded.axis_spacing_at(points)[:, space]
    peaks = list(graded.peaks)
    radius = graded.radius
    for k, peak in enumerate(graded.peaks):
        distances = np.linalg.norm((points[:, space] - peak.place) / peak.spacing, axis=1)  # They are in its spacings.
        peak_spacings = (distances - peak.core)[:, None] / graded.radius * peak.spacing
        in_peak = (peak_spacings < lattice_spacings).all(axis=1)
        if not in_peak.any():
            continue
        worst_distance = distances[in_peak][residuals[in_peak].argmax()]
        if worst_distance < _ATTRIBUTION_DISTANCE and not peak.core:
            peaks[k] = _sharpen_peak(graded, peak)
        elif worst_distance > _MAX_CORE:
            radius = min(_PEAK_REFINEMENT_FACTOR * graded.radius, MAX_PEAK_RADIUS)
        else:
            peaks[k] = _refine_core(peak, worst_distance)
    if tuple(peaks) == graded.peaks and radius == graded.radius:
        return None
    return graded.replace(peaks=tuple(peaks), radius=radius)


def _sharpen_peak(graded: Graded, peak: Peak) -> Peak:
    """Return a peak with a smaller finest spacing."""
    is_at_vertex = any((np.abs(vertex.point - peak.place) < peak.spacing).all() for vertex in graded.geometry.vertices)
    factor = _VERTEX_SHARPENING if is_at_vertex else _SHARPENING
    return peak._replace(spacing=tuple(spacing / factor for spacing in peak.spacing))


def _refine_core(peak: Peak, worst_distance: float) -> Peak:
    """Return a peak whose core covers its worst residual, which is `worst_distance` of its spacings away.

    The core also becomes finer if the worst residual is well inside it, and wider if not.
    """
    needed_core = min(_CORE_DISTANCE_FACTOR * worst_distance, _MAX_CORE)
    if worst_distance < _INNER_CORE_FRACTION * peak.core:
        finer = tuple(spacing / _PEAK_REFINEMENT_FACTOR for spacing in peak.spacing)
        return Peak(peak.place, finer, _PEAK_REFINEMENT_FACTOR * max(needed_core, peak.core))
    return peak._replace(core=max(needed_core, peak.core * _PEAK_REFINEMENT_FACTOR))


def _add_peaks(graded: Graded, marked_points: Array) -> Graded | None:
    """Return the distribution with a peak at each cluster of marked points, or None if there are too many clusters."""
    space = graded.geometry.space
    points = marked_points[:, space]
    spacings = graded.spacing_at(marked_points)[:, space]
    centers = _cluster_centers(points, spacings * _CLUSTER_FRACTION, _FEATURE_RADIUS)
    if len(centers) > _MAX_NEW_FEATURES // 2:
        return None
    for k in centers:
        graded = _with_new_peak(graded, points[k], spacings[k])
    return graded


def _with_new_peak(graded: Graded, place: Array, spacing: Array) -> Graded:
    """Return the distribution with a peak at a place where it has this spacing, or at a vertex that is near by."""
    for vertex in graded.geometry.vertices:
        if (np.abs(place - vertex.point) < _ATTRIBUTION_DISTANCE * spacing).all():
            return with_peak(graded, vertex.point, spacing / _VERTEX_SHARPENING)
    return with_peak(graded, place, spacing / _SHARPENING)


def _refine_layers(graded: Graded, marked_points: Array, box: Array) -> Graded | None:
    """Return the distribution with sharper layers on the axis along which the marked points are most concentrated.

    The result is None if they are spread out along every axis.
    """
    axes = graded.geometry.space or [0]
    fractions = [_marked_fraction(graded, axis, marked_points[:, axis], box[axis]) for axis in axes]
    max_fraction = _MAX_MARKED_FRACTION_1D if len(axes) == 1 else _MAX_MARKED_FRACTION
    if min(fractions) > max_fraction:
        return None
    axis = axes[int(np.argmin(fractions))]
    spacings = graded.axis_spacing_at(marked_points)
    centers = _cluster_centers(marked_points[:, [axis]], spacings[:, [axis]], 2 * _FEATURE_RADIUS)
    for k in centers[:_MAX_NEW_FEATURES]:
        sharper = _with_sharper_layer(graded.axes[axis], marked_points[k, axis], spacings[k, axis], box[axis])
        graded = graded.with_axis(axis, sharper)
    return graded


def _cluster_centers(points: Array, spacings: Array, radius: float) -> list[int]:
    """Return the index of the worst point in each cluster, for points that are sorted with the worst first.

    A cluster has a radius of `radius` spacings. The search stops once there are more than `_MAX_NEW_FEATURES`.
    """
    centers: list[int] = []
    is_unclustered = np.ones(len(points), bool)
    while is_unclustered.any() and len(centers) <= _MAX_NEW_FEATURES:
        center = int(is_unclustered.argmax())
        centers.append(center)
        units = np.minimum(spacings, _MAX_SPACING_RATIO * spacings[center])
        is_unclustered &= np.linalg.norm((points - points[center]) / units, axis=1) > radius
    return centers


def _marked_fraction(graded: Graded, axis: int, x: Array, ends: Array) -> float:
    """Return the fraction of the kernel spacings along an axis that hold at least one of the coordinates `x`."""
    density = graded.density(axis)
    marked_spacings = np.unique(np.floor(density.count(x, ends[0])))
    return len(marked_spacings) / (density.between(*ends) + 1)


def _with_sharper_layer(axis: Axis, place: float, spacing: float, ends: Array) -> Axis:
    """Return an axis with finer kernels at a place where it now has this spacing.

    A layer that is already near by is sharpened and moved to the place, so that layers do not pile up. Otherwise a new
    one is added. A place that is near an end is moved to the end.
    """
    min_spacing = finest_spacing(place, ends[1] - ends[0])
    nearest_end = ends[np.abs(ends - place).argmin()]
    if abs(nearest_end - place) < _ATTRIBUTION_DISTANCE * spacing:
        place = nearest_end
    place = float(place)
    for layer in axis.layers:
        layer_place, layer_spacing = layer
        if abs(layer_place - place) < _ATTRIBUTION_DISTANCE * spacing:
            others = tuple(other for other in axis.layers if other is not layer)
            factor = _END_SHARPENING if place == nearest_end else _SHARPENING
            return axis._replace(layers=(*others, (place, max(layer_spacing / factor, min_spacing))))
    new_layer = (place, max(float(spacing) / _SHARPENING, min_spacing))
    return axis._replace(layers=(*axis.layers, new_layer))
