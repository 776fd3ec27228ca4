"""This module refines the wedges and the curves of a 2D distribution, where the residual of a trial is large.

Wedges and curves are the families of kernels that are Gaussians in a *chart*, which is another coordinate system. A
wedge uses (log r, angle) round a corner. A curve uses (x, y, phi), where phi vanishes on the curve.

Each point with a large residual is attributed to the first of these that covers it: an existing wedge, an existing
curve, a new curve on a wall or an interface, and a new wedge at a corner.
"""

import math

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.steady.least_squares import CollocatedField
from kapi_sym.discretization.task import Task
from kapi_sym.features.curves import walls_and_interfaces, with_curve
from kapi_sym.features.junctions import corner_candidates
from kapi_sym.features.wedges import MAX_LOG_DEPTH, CornerSurroundings, with_wedge
from kapi_sym.kernels.curves import MAX_LEVEL_SPACING_RATIO, Curve
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.wedges import Wedge

# A wedge, a curve or a peak is left alone if all its residuals are below this fraction of the largest one.
SIGNIFICANT_RESIDUAL_FRACTION = 0.3

# A wedge's depth is log(lattice spacing/innermost radius). A residual that is further in than this fraction of it calls
# for a wedge that is deeper by the factor, and not for a finer one.
_DEEP_FRACTION = 0.6
_DEEPENING_FACTOR = 1.8
# The spacings of a wedge, or the growth of the spacing away from a curve, are divided by this factor.
_REFINEMENT_FACTOR = 1.3
# A residual within this many levels of kernels from a curve calls for a curve that is sharper by the factor. One that
# is further out shows that the levels there are too far apart.
_CURVE_CENTER_LEVELS = 5
_CURVE_SHARPENING = 2.0

# A residual is attributed to a corner or its wedge, or to a wall, if it is within this many lattice spacings of it.
_CORNER_DISTANCE = 1.2
_WALL_DISTANCE = 0.5
# Wedges are added only if more than this fraction of the points is at corners. A residual that is as large elsewhere
# says nothing about a corner.
_MIN_FRACTION_AT_CORNERS = 0.5
# A curve is added only if more than this fraction of the points is on one wall. They must also extend over this many
# spacings, since otherwise they show a peak and not a layer.
_MIN_FRACTION_ON_WALL = 0.9
_MIN_LAYER_LENGTH = 4
# Distances from a wall are measured to this many points on it.
_WALL_SAMPLES = 1001
# A new curve is finer than its surroundings by this factor.
_NEW_CURVE_SHARPENING = 6


def refine_wedges_and_curves(graded: Graded, trial: CollocatedField) -> Graded | None:
    """Return the distribution with finer or new wedges and curves, or None if the worst residual belongs to neither."""
    marked = np.flatnonzero(trial.local_errors > SIGNIFICANT_RESIDUAL_FRACTION * trial.residual)
    worst_first = marked[np.argsort(-trial.local_errors[marked])]
    rows = trial.validation_rows
    points = rows.points[worst_first]
    # A point that is too near to a corner for floating point is stored further out. This factor gives its true radius.
    radius_factors = rows.collocation.shrinks[rows.entry_points[worst_first]]
    spacings = graded.spacing_at(points).max(axis=1)
    is_unattributed = np.ones(len(points), bool)

    wedges = list(graded.wedges)
    for k, wedge in enumerate(graded.wedges):
        radii = np.hypot(*(points - wedge.place).T) * radius_factors
        in_wedge = is_unattributed & (radii < _CORNER_DISTANCE * spacings)
        if in_wedge.any():
            wedges[k] = _refine_wedge(wedge, radii[in_wedge][0], spacings[in_wedge][0])
            is_unattributed &= ~in_wedge
    curves = list(graded.curves)
    for k, curve in enumerate(graded.curves):
        on_curve = is_unattributed & (curve.spacing_at(points) < MAX_LEVEL_SPACING_RATIO * spacings)
        if on_curve.any():
            curves[k] = _refine_curve(curve, points[on_curve][0])
            is_unattributed &= ~on_curve
    graded = graded.replace(wedges=tuple(wedges), curves=tuple(curves))

    for add_features in (_add_curves, _add_wedges):
        if is_unattributed.any():
            graded, is_covered = add_features(graded, trial.task, points[is_unattributed], spacings[is_unattributed])
            is_unattributed[is_unattributed] = ~is_covered
    return None if is_unattributed[0] else graded


def _refine_wedge(wedge: Wedge, worst_radius: float, lattice_spacing: float) -> Wedge:
    """Return a deeper wedge if its worst residual is near its innermost kernels, and otherwise a finer one."""
    wedge_depth = math.log(lattice_spacing / max(wedge.radius, 1e-300))
    residual_depth = math.log(lattice_spacing / max(worst_radius, 1e-300))
    if residual_depth > _DEEP_FRACTION * wedge_depth:
        depth = min(_DEEPENING_FACTOR * wedge_depth, MAX_LOG_DEPTH)
        return wedge._replace(radius=lattice_spacing * math.exp(-depth))
    return wedge.finer(_REFINEMENT_FACTOR)


def _refine_curve(curve: Curve, worst_point: Array) -> Curve:
    """Return a sharper curve if its worst residual is close to it, and otherwise one whose spacing grows slower."""
    phi = curve.level(worst_point[None])[0]
    if abs(curve.level_index(phi)[0]) < _CURVE_CENTER_LEVELS:
        return curve._replace(spacing=curve.spacing / _CURVE_SHARPENING)
    return curve._replace(growth=curve.growth / _REFINEMENT_FACTOR)


def _add_wedges(graded: Graded, task: Task, points: Array, spacings: Array) -> tuple[Graded, Array]:
    """Add wedges at the corners where the points lie. Return the distribution and a mask of the points they cover."""
    instance = task.instance
    corners = corner_candidates(instance)
    corners = corners[task.tolerance_applies(corners)]
    is_near = np.linalg.norm(points[:, None] - corners, axis=2) < _CORNER_DISTANCE * spacings[:, None]
    is_covered = np.zeros(len(points), bool)
    if is_near.any(axis=1).mean() <= _MIN_FRACTION_AT_CORNERS:
        return graded, is_covered
    for corner, at_corner in zip(corners, is_near.T, strict=True):
        if not at_corner.any():
            continue
        # A wedge leaves a pressure uncertain at its tip, so none goes at a narrow corner, where the pressure is finite.
        if instance.program.has_pressure and CornerSurroundings(instance, corner).is_narrow:
            continue
        extended = with_wedge(instance, graded, corner, task.tol)
        if extended is not graded:
            graded = extended
            is_covered |= at_corner
    return graded, is_covered


def _add_curves(graded: Graded, task: Task, points: Array, spacings: Array) -> tuple[Graded, Array]:
    """Add a curve on a wall along which the points lie. Return the distribution and a mask of the points it covers."""
    from scipy.spatial import KDTree

    is_covered = np.zeros(len(points), bool)
    for wall in walls_and_interfaces(task.instance):
        wall_points = wall.surface(np.linspace(0, 1, _WALL_SAMPLES)[:, None])[0]
        on_wall = KDTree(wall_points).query(points)[0] < _WALL_DISTANCE * spacings
        if on_wall.mean() <= _MIN_FRACTION_ON_WALL:
            continue
        finest = float(spacings[on_wall].min())
        if max_abs(np.ptp(points[on_wall], axis=0)) > _MIN_LAYER_LENGTH * finest:
            extended = with_curve(graded, wall.surface, finest / _NEW_CURVE_SHARPENING)
            if len(extended.curves) > len(graded.curves):
                graded = extended
                is_covered |= on_wall
    return graded, is_covered
