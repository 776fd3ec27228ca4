"""Residual-driven refinement: sharpen the distribution where the scaled residual peaks."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.steady.trial import Checked
from kapi_sym.features.chart_refinement import refined_in_charts
from kapi_sym.features.data.known_terms import with_peak
from kapi_sym.kernels.density import Axis, finest_spacing
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.peaks import Peak
from kapi_sym.kernels.tiling import Split

_FLAGGED = 0.08  # of the largest residual
_REACH = 5.0  # spacings that one new feature serves
_MOST_FEATURES = 8
_SINGULAR = 2.5  # spacings: a residual this near a peak wants it sharper, not wider
_WIDEST_CORE = 30.0  # spacings; further out, wider lattices are cheaper than a wider core
_CLUSTER = 0.7  # of the reach: flagged points in a few such neighbourhoods are peaks, and otherwise layers
_SPREAD_OUT = 0.5  # of an axis's cells: with more flagged, there is no feature to refine
_LAYER_LIKE = 0.3  # the same with several axes, where a slanted band is cheaper in split tiles
_FEW_TILES = 0.4  # of the kernels: to split the tiles that have more would cost more than refining all
_FLANK = 0.2  # of the flagging level, down to which a peak's extent is read
_INSIDE_TILE = 0.02  # of its side: a residual on an edge is kept off the neighbour
_AT_FAULT = 0.3  # of the largest residual: a peak with less is left alone
_SHARPER_VERTEX, _SHARPER_PEAK = 5, 2  # a singularity's error falls slowly with the spacing, so it takes larger steps
_SHARPER_END, _SHARPER_LAYER = 8, 3  # the same for layers
_NEW_AT_VERTEX, _NEW_FEATURE = 4, 2.5  # how much finer than its surroundings a new feature starts
_WIDER, _WIDEST_RADIUS = 1.3, 8.0  # the growth of a core or a radius, and the radius beyond which it gains nothing
_CORE_COVERS, _CORE_REACH = 0.8, 2.5  # this share of the flagged points, within so many times the worst one's distance
_IN_CORE, _FINER_CORE = 0.6, 1.25  # a residual this far inside the core wants it so much finer, and not wider
_NEAR_VERTEX, _NEAR_END, _NEAR_LAYER = 2, 2.5, 3  # spacings within which a residual is laid to each
_ACTIVE_LAYER = 2.5  # times the spacing at a residual: a coarser layer is not what sets it
_WIDEST_NEIGHBOUR = 4  # times a point's spacing: far, coarse points do not join its neighbourhood


def refined(graded: Graded, trial: Checked, harmless: float) -> Graded | None:
    """With features added where the residual is concentrated and above `harmless`; None if it is spread out."""
    geometry = graded.geometry
    flagged = np.flatnonzero(trial.local > max(_FLAGGED * trial.residual, harmless))
    flagged = flagged[np.argsort(-trial.local[flagged])]
    if not len(flagged):
        return None
    if geometry.has_apex:
        radius, worst = geometry.space[0], trial.checks.points[flagged[:1]]
        if worst[0, radius] < _NEAR_END * (spacing := graded.axis_spacing_at(worst)[0, radius]):
            return graded.with_axis(radius, _with_sharper_layer(graded.axes[radius], 0, spacing, geometry.box[radius]))
    if len(geometry.names) == 2 and (charted := refined_in_charts(graded, trial)):
        return charted
    points, box = trial.checks.points[flagged], trial.task.box
    spacings = graded.spacing_at(points)
    space = geometry.space
    if graded.holds_peaks and (widened := _with_better_peaks(graded, trial)):
        return widened
    if (
        graded.holds_peaks
        and len(leaders := _local_worst(points[:, space], spacings[:, space] * _CLUSTER)) <= _MOST_FEATURES // 2
    ):
        for k in leaders:
            graded = _with_new_peak(graded, points[k, space], spacings[k, space])
        return graded
    axes, spacings = space or [0], graded.axis_spacing_at(points)
    shares = [_share_flagged(graded, axis, points[:, axis], box[axis]) for axis in axes]
    if min(shares) > (_SPREAD_OUT if len(axes) == 1 else _LAYER_LIKE):
        return None
    axis = axes[int(np.argmin(shares))]
    for k in _local_worst(points[:, [axis]], spacings[:, [axis]], 2 * _REACH)[:_MOST_FEATURES]:
        graded = graded.with_axis(
            axis, _with_sharper_layer(graded.axes[axis], points[k, axis], spacings[k, axis], box[axis])
        )
    return graded


def with_splits(graded: Graded, trial: Checked, harmless: float) -> Graded | None:
    """With the tiles halved in which the residual stays high, whatever its cause; None if that is most of them."""
    collocation = trial.checks.collocation
    flagged = np.flatnonzero(trial.local > max(_FLAGGED * trial.residual, harmless))
    owners = collocation.owners[trial.checks.where[flagged]]
    tiles = np.unique(owners)
    if not 0 < sum(trial.layouts[k].size for k in tiles) < _FEW_TILES * trial.kernels:
        return None
    splits = []
    for k in tiles:
        cell, points = collocation.cells[k], trial.checks.points[flagged[owners == k]]
        inner = cell.box + _INSIDE_TILE * np.diff(cell.box) * [1, -1]
        low, high = (np.clip(ends, *inner.T) for ends in (points.min(axis=0), points.max(axis=0)))
        splits.append(Split(tuple((low + high) / 2), tuple((high - low) / 2), cell.level + 1))
    return graded.replace(splits=(*graded.splits, *splits))


def _with_better_peaks(graded: Graded, trial: Checked) -> Graded | None:
    """For a residual within peaks: sharpen at the middle, and widen on the flanks, where only round things fit."""
    space, flagged = graded.geometry.space, trial.local > _FLANK * _FLAGGED * trial.residual
    points, local = trial.checks.points[flagged], trial.local[flagged]
    plain = graded.axis_spacing_at(points)[:, space]
    peaks, radius = list(graded.peaks), graded.radius
    for k, peak in enumerate(peaks):
        distance = np.linalg.norm((points[:, space] - peak.place) / peak.spacing, axis=1)
        own = ((distance - peak.core)[:, None] / graded.radius * peak.spacing < plain).all(axis=1)
        if not own.any() or local[own].max() < _AT_FAULT * trial.residual:
            continue
        worst = distance[own][local[own].argmax()]
        if worst < _SINGULAR and not peak.core:
            at_vertex = any(
                (np.abs(vertex.point - peak.place) < peak.spacing).all() for vertex in graded.geometry.vertices
            )
            sharper = _SHARPER_VERTEX if at_vertex else _SHARPER_PEAK
            peaks[k] = peak._replace(spacing=tuple(w / sharper for w in peak.spacing))
        elif worst > _WIDEST_CORE:
            radius = min(_WIDER * graded.radius, _WIDEST_RADIUS)
        else:
            wanted = min(float(np.quantile(distance[own], _CORE_COVERS)), _CORE_REACH * worst, _WIDEST_CORE)
            finer = _FINER_CORE if worst < _IN_CORE * peak.core else 1.0
            peaks[k] = Peak(
                peak.place,
                tuple(w / finer for w in peak.spacing),
                finer * max(wanted, peak.core * (_WIDER if finer == 1 else 1)),
            )
    return (
        graded.replace(peaks=tuple(peaks), radius=radius)
        if (tuple(peaks), radius) != (graded.peaks, graded.radius)
        else None
    )


def _local_worst(points: Array, spacings: Array, reach: float = _REACH) -> list[int]:
    """The worst point of each neighbourhood; the points come worst first."""
    leaders, free = list[int](), np.ones(len(points), bool)
    while free.any() and len(leaders) <= _MOST_FEATURES:
        leaders.append(k := int(free.argmax()))
        units = np.minimum(spacings, _WIDEST_NEIGHBOUR * spacings[k])
        free &= np.linalg.norm((points - points[k]) / units, axis=1) > reach
    return leaders


def _share_flagged(graded: Graded, axis: int, x: Array, ends: Array) -> float:
    density = graded.density(axis)
    return len(np.unique(np.floor(density.count(x, ends[0])))) / (density.between(*ends) + 1)


def _with_sharper_layer(axis: Axis, place: float, spacing: float, ends: Array) -> Axis:
    least = finest_spacing(place, ends[1] - ends[0])
    nearest = ends[np.abs(ends - place).argmin()]
    place = float(nearest if abs(nearest - place) < _NEAR_END * spacing else place)
    for layer in axis.layers:
        if abs(layer[0] - place) < _NEAR_LAYER * spacing and layer[1] < _ACTIVE_LAYER * spacing:
            others = tuple(other for other in axis.layers if other is not layer)  # moved, so that none pile up
            sharper = _SHARPER_END if place == nearest else _SHARPER_LAYER
            return axis._replace(layers=(*others, (place, max(layer[1] / sharper, least))))
    return axis._replace(layers=(*axis.layers, (place, max(float(spacing) / _NEW_FEATURE, least))))


def _with_new_peak(graded: Graded, place: Array, spacing: Array) -> Graded:
    for vertex in graded.geometry.vertices:
        if (np.abs(place - vertex.point) < _NEAR_VERTEX * spacing).all():
            return with_peak(graded, vertex.point, spacing / _NEW_AT_VERTEX)
    return with_peak(graded, place, spacing / _NEW_FEATURE)
