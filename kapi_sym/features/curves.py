"""Layers along curves: on a wall or an interface, or where the user says."""

import math
from collections.abc import Iterator

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, largest
from kapi_sym.compiler.program import Instance
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.features.data.known_terms import with_peak
from kapi_sym.features.operator.characteristics import LinearizedOperator, laplacian_unknowns
from kapi_sym.features.spacing import TargetSpacings, grade_axis
from kapi_sym.geometry.cells import NUDGE
from kapi_sym.geometry.contours import distances, surface_along, zero_paths
from kapi_sym.geometry.solids import Surface, cross
from kapi_sym.kernels.curves import HANDOVER, Curve
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.levels import level_through

CURVE_GROWTH = 0.7  # of an axis's: one level serves a whole curve, so slow tails are cheap to follow
SAMPLES = np.linspace(0, 1, 241)[:, None]
_MARGIN = 1.25  # the error rises steeply with the finest spacing, and the cost only with its logarithm
_BEND = 0.6  # of the least radius of curvature: the spacing along a curve
_ROUND = 0.01  # of its radius: a closed curve that strays less is a circle
_OF_CLEARANCE = 0.35  # the spacing round a circle, for a unit of distance from its centre to the next edge
_MOST_CURVES = 12
_MOST_DIGITS = 10


def with_curve(
    graded: Graded, surface: Surface, spacing: float, growth: float | None = None, singular: bool = False
) -> Graded:
    """Add a layer along a curve, or sharpen the one that is there. One along an axis is a layer of the lattice."""
    geometry, (points, normals) = graded.geometry, surface(SAMPLES)
    plain = min(graded.axes[axis].spacing for axis in geometry.space)
    for k, axis in enumerate(geometry.space):
        if np.ptp(points[:, k]) < geometry.gap:
            place = np.clip(points[0, k], *geometry.box[axis])
            targets = TargetSpacings.at(np.array([[place]]), spacing)
            return graded.with_axis(
                axis, grade_axis(graded.axes[axis], targets, 0, geometry.box[axis], graded.growth, place)
            )
    growth, curves = growth or CURVE_GROWTH * graded.growth, list(graded.curves)
    for k, curve in enumerate(curves):
        if largest(distances(curve.level(points))) < max(curve.spacing, spacing):
            curves[k] = curve._replace(
                spacing=min(curve.spacing, spacing),
                growth=min(curve.growth, growth),
                singular=singular or curve.singular,
            )
            return graded.replace(curves=tuple(curves))
    if spacing > HANDOVER * plain or len(curves) >= _MOST_CURVES:
        return graded
    level, miss = level_through(points, normals, geometry.box[geometry.space], spacing)
    if not miss < spacing:
        return graded
    turns = np.abs(cross(normals[:-1], normals[1:]))
    radii = np.linalg.norm(np.diff(points, axis=0), axis=1) / np.maximum(turns, 1e-12)
    along = min(_BEND * float(np.quantile(radii, 0.02)), 4 * plain)
    finest = spacing * np.hypot(*level(points)[1:]).min()
    return graded.replace(curves=(*curves, Curve(level, points, float(finest), growth, along, singular)))


def with_named_curves(instance: Instance, graded: Graded, share: float) -> Graded:
    """The user's own, each with a spacing of this share of its width."""
    for expression, width in instance.problem.named_curves:
        for surface in surfaces_of(instance, expression):
            graded = with_curve(graded, surface, share * width)
    return graded


def surfaces_of(instance: Instance, expression: sp.Expr) -> list[Surface]:
    """The curves on which a known function vanishes."""
    function, geometry = instance.implicit(expression), instance.geometry
    return [surface_along(function, path) for path in zero_paths(function, geometry.box[geometry.space])]


def with_wall_layers(instance: Instance, graded: Graded, state: Function | None, tol: float) -> Graded:
    """On the walls of a shape, and on both sides of an interface, as thin as the operator makes them."""
    geometry, operator = instance.geometry, LinearizedOperator(instance, instance.geometry.box, state)
    layer = graded.tuning.layer_spacing(min(-math.log10(tol), _MOST_DIGITS))
    for surface, sides in walls(instance):
        check_time()
        points, normals = surface(np.linspace(0.01, 0.99, 25)[:, None])
        inwards = np.vstack([side * normals for side in sides])
        points = np.tile(points, (len(sides), 1)) + NUDGE * geometry.gap * inwards
        inside = geometry.admit(points)[1]
        if inside.any() and (rate := operator.fastest_decay(points[inside], inwards[inside])):
            graded = with_curve(graded, surface, layer / rate / _MARGIN)
    return graded


def walls(instance: Instance) -> Iterator[tuple[Surface, tuple[int, ...]]]:
    """Each piece of a shape's outline and each interface, with the sides of its normal on which the domain lies."""
    geometry = instance.geometry
    for piece in geometry.pieces if geometry.region is not None else ():
        if not geometry.on_seam(piece.points[1:2])[0]:
            yield piece.at, (-1,)
    for surfaces in instance.dividers.surfaces if instance.dividers else ():
        yield from ((surface, (-1, 1)) for surface in surfaces)


def with_enclosures(instance: Instance, graded: Graded, share: float) -> Graded:
    """A small closed interface is a hole to the material round it. The spacing is this share of its half-widths.

    Outside a circle, poles at its centre hold a harmonic field. The kernels then only have to follow what that field
    does to the nearest other edge.
    """
    for middle, half in enclosures(instance):
        spacing, to_edges = share * half, _distances_to_edges(instance, middle)
        is_circle = np.ptp(to_edges[0]) < _ROUND * half.min()
        if is_circle and _is_harmonic(instance, middle + 1.001 * half * [1, 0]):
            clearance = min((float(edge.min()) for edge in to_edges[1:]), default=np.inf)
            spacing = np.clip(_OF_CLEARANCE * clearance, spacing, half)
        if (spacing < [graded.axes[axis].spacing for axis in graded.geometry.space]).any():
            graded = with_peak(graded, middle, spacing)
    return graded


def _is_harmonic(instance: Instance, point: Array) -> bool:
    """Whether the equations there are Laplace's or Poisson's, with no terms of lower order."""
    coefficients = LinearizedOperator(instance, instance.geometry.box, None).coefficients(point[None])
    lower = [sum(orders) < 2 for orders in instance.program.derivatives]
    is_laplacian = len(laplacian_unknowns(instance, point)) == len(instance.problem.unknowns)
    return instance.program.linear and is_laplacian and not coefficients[:, lower].any()


def _distances_to_edges(instance: Instance, point: Array) -> list[Array]:
    """From a point to samples of each interface and each piece of the boundary, the nearest edge first."""
    assert instance.dividers is not None
    edges = [path for paths in instance.dividers.paths for path in paths]
    edges += [piece.at(SAMPLES)[0] for piece in instance.geometry.pieces]
    return sorted((np.linalg.norm(edge - point, axis=1) for edge in edges), key=np.min)


def enclosures(instance: Instance) -> Iterator[tuple[Array, Array]]:
    """The middle and the half-widths of each closed interface that has its middle inside."""
    dividers = instance.dividers
    for function, paths in zip(dividers.functions, dividers.paths, strict=True) if dividers else ():
        for path in (path for path in paths if largest(path[0] - path[-1]) < instance.geometry.gap):
            points = surface_along(function, path)(np.linspace(0, 1, 2001)[:, None])[0]
            low, high = points.min(axis=0), points.max(axis=0)
            offsets = path - (low + high) / 2
            if len(np.unique(np.sign(cross(offsets[:-1], offsets[1:])))) == 1:
                yield (low + high) / 2, (high - low) / 2
