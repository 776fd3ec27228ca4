"""This module adds curved layers to a 2D distribution: on walls, on interfaces, and on curves that the user names.

A curve is given as a `Surface`, which maps fractions from 0 to 1 along it to points and unit normals. A polynomial phi
is fitted so that it vanishes on the curve. The kernels lie on level sets of phi, which are graded like a layer in 1D.

The module also finds *inclusions*, which are closed interfaces. To the material round it, a small one is like a hole.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, max_abs
from kapi_sym.compiler.instance import Instance
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.features.data.known_terms import with_peak
from kapi_sym.features.operator.characteristics import LinearizedOperator, laplacian_unknowns
from kapi_sym.features.spacing import TargetSpacings, digits_to_resolve, grade_axis
from kapi_sym.geometry.cells import SIDE_TEST_OFFSET
from kapi_sym.geometry.contours import signed_distances, surface_along, zero_paths
from kapi_sym.geometry.solids import Surface, cross
from kapi_sym.kernels.curves import MAX_LEVEL_SPACING_RATIO, Curve
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.levels import fit_level_set_chart

# The spacing grows away from a curve at this fraction of the rate for a layer on an axis. One level of kernels serves a
# whole curve, so slow tails are cheap to resolve.
CURVE_GROWTH_FRACTION = 0.7
# A curve is sampled at these fractions along it.
CURVE_SAMPLES = np.linspace(0, 1, 241)[:, None]

# A distribution gets no more curves than this.
_MAX_CURVES = 12
# The spacing along a curve is this fraction of its smallest radius of curvature, but at most this many base spacings.
_CURVATURE_SPACING = 0.6
_MAX_TANGENTIAL_SPACING = 4
# This quantile of the sampled radii counts as the smallest, so that a few extreme samples do not set the spacing.
_CURVATURE_QUANTILE = 0.02
# A straight part of a curve counts as turning by this angle between samples, which keeps its radius finite.
_MIN_TURN = 1e-12

# The operator is analysed at these fractions along a wall, which avoid its two ends.
_WALL_SAMPLES = np.linspace(0.01, 0.99, 25)[:, None]
# A wall's layer is made finer than its estimate by this factor. The error rises steeply with the finest spacing,
# whereas the cost rises only with its logarithm.
_WALL_SAFETY_FACTOR = 1.25

# The bounding box of an inclusion is found from this many points on it.
_INCLUSION_SAMPLES = 2001
# A point at this many half-widths from the centre of an inclusion is just outside it.
_JUST_OUTSIDE = 1.001
# An inclusion is a circle if its radius varies by less than this fraction.
_CIRCLE_TOLERANCE = 0.01
# The spacing round a circle may be this fraction of the distance from its centre to the nearest other edge.
_CLEARANCE_SPACING = 0.35


class Wall(NamedTuple):
    """A piece of a shape's boundary, or an interface between materials."""

    surface: Surface
    sides: tuple[int, ...]  # The domain lies along the normal times each of these signs.


class Inclusion(NamedTuple):
    """A hole or a closed interface, described by its bounding box."""

    center: Array
    half_widths: Array

    @property
    def point_outside(self) -> Array:
        """A point just outside the bounding box, in the surrounding material."""
        return self.center + _JUST_OUTSIDE * self.half_widths * [1, 0]


def with_curve(
    graded: Graded, surface: Surface, spacing: float, growth: float | None = None, singular: bool = False
) -> Graded:
    """Return the distribution with a layer along a curve, whose finest spacing across the curve is `spacing`.

    A straight line that is parallel to an axis becomes a layer of the lattice. A curve that is already there is
    sharpened. `growth` is the rate at which the spacing grows with distance. `singular` says that a term of the
    equations is singular on the curve.
    """
    geometry = graded.geometry
    points, normals = surface(CURVE_SAMPLES)
    for column, axis in enumerate(geometry.space):
        if np.ptp(points[:, column]) < geometry.tolerance:
            place = np.clip(points[0, column], *geometry.box[axis])
            targets = TargetSpacings.at(np.array([[place]]), spacing)
            layered = grade_axis(graded.axes[axis], targets, 0, geometry.box[axis], graded.growth, place)
            return graded.with_axis(axis, layered)

    growth = growth or CURVE_GROWTH_FRACTION * graded.growth
    for k, curve in enumerate(graded.curves):
        if max_abs(signed_distances(curve.level(points))) < max(curve.spacing, spacing):
            curves = list(graded.curves)
            curves[k] = curve._replace(
                spacing=min(curve.spacing, spacing),
                growth=min(curve.growth, growth),
                singular=singular or curve.singular,
            )
            return graded.replace(curves=tuple(curves))
    return _with_new_curve(graded, points, normals, spacing, growth, singular)


def _with_new_curve(
    graded: Graded, points: Array, normals: Array, spacing: float, growth: float, singular: bool
) -> Graded:
    """Return the distribution with a new curve through some points.

    Nothing is added if the lattice is fine enough, if there are too many curves, or if no polynomial fits the points.
    """
    geometry = graded.geometry
    base_spacing = graded.base_spacing
    if spacing > MAX_LEVEL_SPACING_RATIO * base_spacing or len(graded.curves) >= _MAX_CURVES:
        return graded
    level, fit_error = fit_level_set_chart(points, normals, geometry.box[geometry.space], spacing)
    if not fit_error < spacing:
        return graded
    turns = np.abs(cross(normals[:-1], normals[1:]))
    radii = np.linalg.norm(np.diff(points, axis=0), axis=1) / np.maximum(turns, _MIN_TURN)
    smallest_radius = float(np.quantile(radii, _CURVATURE_QUANTILE))
    tangential_spacing = min(_CURVATURE_SPACING * smallest_radius, _MAX_TANGENTIAL_SPACING * base_spacing)
    # A `Curve` measures its spacing in phi, so the distance is multiplied by the smallest gradient of phi.
    phi_spacing = spacing * np.hypot(*level(points)[1:]).min()
    curve = Curve(level, points, float(phi_spacing), growth, tangential_spacing, singular)
    return graded.replace(curves=(*graded.curves, curve))


def with_named_curves(instance: Instance, graded: Graded, relative_spacing: float) -> Graded:
    """Return the distribution with the curves that the user names. Each spacing is relative to the stated width."""
    for expression, width in instance.problem.named_curves:
        for surface in zero_curves(instance, expression):
            graded = with_curve(graded, surface, relative_spacing * width)
    return graded


def zero_curves(instance: Instance, expression: sp.Expr) -> list[Surface]:
    """Return the curves on which a known function of the two spatial coordinates vanishes."""
    geometry = instance.geometry
    function = instance.implicit(expression)
    return [surface_along(function, path) for path in zero_paths(function, geometry.box[geometry.space])]


def with_wall_layers(instance: Instance, graded: Graded, state: Function | None, tol: float) -> Graded:
    """Return the distribution with the boundary layers that the operator has on the walls and the interfaces.

    The operator is linearised about `state`. The width of a layer comes from its fastest decay along the normal.
    """
    geometry = instance.geometry
    operator = LinearizedOperator(instance, geometry.box, state)
    layer_spacing = graded.tuning.layer_spacing(digits_to_resolve(tol))
    for wall in walls_and_interfaces(instance):
        check_time()
        wall_points, normals = wall.surface(_WALL_SAMPLES)
        inward_normals = np.vstack([side * normals for side in wall.sides])
        points = np.tile(wall_points, (len(wall.sides), 1)) + SIDE_TEST_OFFSET * geometry.tolerance * inward_normals
        is_inside = geometry.snap_to_domain(points)[1]
        if not is_inside.any():
            continue
        decay_rate = operator.fastest_decay(points[is_inside], inward_normals[is_inside])
        if decay_rate:
            graded = with_curve(graded, wall.surface, layer_spacing / decay_rate / _WALL_SAFETY_FACTOR)
    return graded


def walls_and_interfaces(instance: Instance) -> Iterator[Wall]:
    """Yield each curved interface and each piece of a shape's boundary, except for periodic seams.

    The sides of a plain rectangular domain are not included, because layers of the lattice resolve those.
    """
    geometry = instance.geometry
    if geometry.region is not None:
        for piece in geometry.pieces:
            if not geometry.on_seam(piece.points[1:2])[0]:
                yield Wall(piece.at, (-1,))
    if instance.dividers:
        for surfaces in instance.dividers.surfaces:
            for surface in surfaces:
                yield Wall(surface, (-1, 1))


def with_inclusions(instance: Instance, graded: Graded, relative_spacing: float) -> Graded:
    """Return the distribution with a peak at each small inclusion. The spacing is relative to its half-widths.

    Outside a circle, poles at its centre represent a harmonic field. The kernels may then be coarser, because they
    need only resolve what that field does at the nearest other edge.
    """
    for inclusion in inclusions(instance):
        spacing = relative_spacing * inclusion.half_widths
        to_own_edge, *to_other_edges = _distances_to_edges(instance, inclusion.center)
        is_circle = np.ptp(to_own_edge) < _CIRCLE_TOLERANCE * inclusion.half_widths.min()
        if is_circle and _is_poisson_equation(instance, inclusion.point_outside):
            clearance = min((float(to_edge.min()) for to_edge in to_other_edges), default=np.inf)
            spacing = np.clip(_CLEARANCE_SPACING * clearance, spacing, inclusion.half_widths)
        if (spacing < [graded.axes[axis].spacing for axis in graded.geometry.space]).any():
            graded = with_peak(graded, inclusion.center, spacing)
    return graded


def _is_poisson_equation(instance: Instance, point: Array) -> bool:
    """Return whether the equations at a point are Laplace's or Poisson's, with no terms of lower order."""
    coefficients = LinearizedOperator(instance, instance.geometry.box, None).coefficients(point[None])
    is_lower_order = [sum(orders) < 2 for orders in instance.program.derivatives]
    is_laplacian = len(laplacian_unknowns(instance, point)) == len(instance.problem.unknowns)
    return instance.program.linear and is_laplacian and not coefficients[:, is_lower_order].any()


def _distances_to_edges(instance: Instance, point: Array) -> list[Array]:
    """Return the distances from a point to samples of each interface and boundary piece, with the nearest first."""
    assert instance.dividers is not None
    edges = [path for paths in instance.dividers.paths for path in paths]
    edges += [piece.at(CURVE_SAMPLES)[0] for piece in instance.geometry.pieces]
    return sorted((np.linalg.norm(edge - point, axis=1) for edge in edges), key=np.min)


def inclusions(instance: Instance) -> Iterator[Inclusion]:
    """Yield each closed interface that is star-shaped about the centre of its bounding box."""
    dividers = instance.dividers
    if not dividers:
        return
    for function, paths in zip(dividers.functions, dividers.paths, strict=True):
        for path in paths:
            is_closed = max_abs(path[0] - path[-1]) < instance.geometry.tolerance
            if not is_closed:
                continue
            points = surface_along(function, path)(np.linspace(0, 1, _INCLUSION_SAMPLES)[:, None])[0]
            low = points.min(axis=0)
            high = points.max(axis=0)
            center = (low + high) / 2
            offsets = path - center
            turning_directions = np.sign(cross(offsets[:-1], offsets[1:]))
            if len(np.unique(turning_directions)) == 1:
                yield Inclusion(center, (high - low) / 2)
