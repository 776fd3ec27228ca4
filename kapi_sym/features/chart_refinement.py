"""Refinement in charts: a residual at a corner, or along a curve, is laid to the family that is or should be there."""

import math

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.discretization.steady.trial import Checked
from kapi_sym.features.curves import walls, with_curve
from kapi_sym.features.junctions import pivots
from kapi_sym.features.wedges import Surroundings, with_wedge
from kapi_sym.kernels.curves import HANDOVER
from kapi_sym.kernels.graded import Graded

_AT_FAULT = 0.3  # of the largest residual: a family with less is left alone
_IN_WEDGE = 1.0  # spacings of the lattice, within which a residual is a corner's
_DEEP = 0.6  # of a wedge's depth in log r: a residual further in wants it deeper, and not finer
_DEEPER, _FINER = 1.8, 1.3
_CORE_LEVELS = 5  # within which a residual wants a curve sharper; further out its levels are too far apart
_SHARPER = 2.0
_NEAR_PIVOT, _NEAR_WALL = 1.2, 0.5  # spacings within which a residual is laid to each
_ALL_ALONG = 4  # spacings of a wall that must be flagged, for a layer and not a peak
_NEW_CURVE = 6  # how much finer than its surroundings it starts


def refined_in_charts(graded: Graded, trial: Checked) -> Graded | None:
    """None if the largest residual is at no corner and on no curve."""
    flagged = np.flatnonzero(trial.local > _AT_FAULT * trial.residual)
    flagged = flagged[np.argsort(-trial.local[flagged])]
    rows = trial.checks
    points, shrinks = rows.points[flagged], rows.collocation.shrinks[rows.where[flagged]]
    spacings, free = graded.spacing_at(points).max(axis=1), np.ones(len(points), bool)
    wedges, curves = list(graded.wedges), list(graded.curves)
    for k, wedge in enumerate(wedges):
        r = np.hypot(*(points - wedge.place).T) * shrinks
        if (own := free & (r < _IN_WEDGE * spacings)).any():
            depth, seen = (math.log(spacings[own][0] / max(each, 1e-300)) for each in (wedge.radius, r[own][0]))
            deeper = wedge._replace(radius=max(spacings[own][0] * math.exp(-_DEEPER * depth), 1e-280))
            wedges[k], free = deeper if seen > _DEEP * depth else wedge.finer(_FINER), free & ~own
    for k, curve in enumerate(curves):
        if (own := free & (curve.spacing_at(points) < HANDOVER * spacings)).any():
            in_core = abs(curve.levels_to(curve.level(points[own][:1])[0])[0]) < _CORE_LEVELS
            sharper = curve._replace(spacing=curve.spacing / _SHARPER)
            curves[k], free = sharper if in_core else curve._replace(growth=curve.growth / _FINER), free & ~own
    graded = graded.replace(wedges=tuple(wedges), curves=tuple(curves))
    for step in (_with_new_curves, _with_new_wedges):
        if free.any():
            graded, taken = step(graded, trial, points[free], spacings[free])
            free[free] = ~taken
    return None if free[0] else graded


def _with_new_wedges(graded: Graded, trial: Checked, points: Array, spacings: Array) -> tuple[Graded, Array]:
    task, taken = trial.task, np.zeros(len(points), bool)
    places = pivots(task.instance)
    places = places[task.promised(places)]
    near = np.linalg.norm(points[:, None] - places, axis=2) < _NEAR_PIVOT * spacings[:, None]
    # A residual that is as large elsewhere says nothing of a corner.
    for place, own in zip(places, near.T, strict=True) if near.any(axis=1).mean() > 0.5 else ():
        # A wedge would make a pressure unsure at the corner, so it is not for one where the pressure is finite.
        wanted = own.any() and not (task.instance.program.has_pressure and Surroundings(task.instance, place).is_sharp)
        if wanted and (richer := with_wedge(task.instance, graded, place, task.tol)) is not graded:
            graded, taken = richer, taken | own
    return graded, taken


def _with_new_curves(graded: Graded, trial: Checked, points: Array, spacings: Array) -> tuple[Graded, Array]:
    from scipy.spatial import KDTree

    taken = np.zeros(len(points), bool)
    for surface, _ in walls(trial.task.instance):
        along = surface(np.linspace(0, 1, 1001)[:, None])[0]
        own = KDTree(along).query(points)[0] < _NEAR_WALL * spacings
        if own.mean() > 0.9 and largest(np.ptp(points[own], axis=0)) > _ALL_ALONG * spacings[own].min():
            richer = with_curve(graded, surface, float(spacings[own].min()) / _NEW_CURVE)
            if len(richer.curves) > len(graded.curves):
                graded, taken = richer, taken | own
    return graded, taken
