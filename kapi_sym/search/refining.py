"""Residual-driven refinement: sharpen the distribution where the scaled residual peaks."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.kernels.graded import Axis, Graded
from kapi_sym.numerics.trial import Trial
from kapi_sym.search.start import with_peak

_FLAGGED = 0.08  # of the largest residual
_REACH = 5.0  # spacings that one new feature serves
_MOST_FEATURES = 8


def refined(graded: Graded, trial: Trial) -> Graded | None:
    """With features added where the residual is concentrated; None if it is spread out."""
    geometry = graded.geometry
    flagged = np.flatnonzero(trial.local > max(_FLAGGED * trial.residual, trial.task.tol))
    flagged = flagged[np.argsort(-trial.local[flagged])]
    if not len(flagged):
        return None
    points, box = trial.checks.points[flagged], trial.task.box
    spacings = graded.spacing_at(points)
    space = geometry.space
    if len(space) > 1 and len(leaders := _leaders(points[:, space], spacings[:, space] * 0.7)) <= _MOST_FEATURES // 2:
        for k in leaders:
            graded = _with_sharper_peak(graded, points[k, space], spacings[k, space])
        return graded
    axes = space or [0]
    shares = [_share_flagged(graded, axis, points[:, axis], box[axis]) for axis in axes]
    if min(shares) > 0.5:
        return None
    axis = axes[int(np.argmin(shares))]
    for k in _leaders(points[:, [axis]], spacings[:, [axis]])[:_MOST_FEATURES]:
        graded = graded.with_axis(axis, _with_sharper_layer(graded.axes[axis], points[k, axis], spacings[k, axis], box[axis]))
    return graded


def _leaders(points: Array, spacings: Array) -> list[int]:
    """The worst point of each neighbourhood; the points come worst first."""
    leaders, free = [], np.ones(len(points), bool)
    while free.any() and len(leaders) <= _MOST_FEATURES:
        leaders.append(k := int(free.argmax()))
        free &= np.linalg.norm((points - points[k]) / np.minimum(spacings, 4 * spacings[k]), axis=1) > _REACH * (2 if points.shape[1] == 1 else 1)
    return leaders


def _share_flagged(graded: Graded, axis: int, x: Array, ends: Array) -> float:
    density = graded.density(axis)
    return len(np.unique(np.floor(density.count(x, ends[0])))) / (density.between(*ends) + 1)


def _with_sharper_layer(axis: Axis, place: float, spacing: float, ends: Array) -> Axis:
    least = max(1e-30 * (ends[1] - ends[0]), 30 * np.spacing(abs(place)))
    nearest = ends[np.abs(ends - place).argmin()]
    place = float(nearest if abs(nearest - place) < 2.5 * spacing else place)
    for layer in axis.layers:
        if abs(layer[0] - place) < 3 * spacing and layer[1] < 2.5 * spacing:  # move it, rather than pile up new ones
            others = tuple(other for other in axis.layers if other is not layer)
            return axis._replace(layers=(*others, (place, max(layer[1] / (8 if place == nearest else 3), least))))
    return axis._replace(layers=(*axis.layers, (place, max(float(spacing) / 2.5, least))))


def _with_sharper_peak(graded: Graded, place: Array, spacing: Array) -> Graded:
    for peak in graded.peaks:
        if (np.abs(place - peak.place) < 3 * np.array(peak.spacing)).all():
            return with_peak(graded, np.array(peak.place), np.array(peak.spacing) / 4)
    for vertex in graded.geometry.vertices:
        if (np.abs(place - vertex.point) < 2 * spacing).all():
            return with_peak(graded, vertex.point, spacing / 4)
    return with_peak(graded, place, spacing / 2.5)
