"""This module describes the boundary as parametrised segments, and evaluates the Dirichlet data on it.

A *segment* is a smooth part of the boundary, together with one statement of conditions that holds on some or all of it.
Its *parameters* range over a box. On a face of a rectangular domain they are the other coordinates. On the boundary of
a shape they are fractions from 0 to 1, followed by the time if there is one.

A *site* is the place at which the user stated a condition, such as "x = 0" or "boundary".
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.sites import Site
from kapi_sym.geometry.solids import Surface
from kapi_sym.tolerances import GENERIC_FRACTION

# A site is tested against a surface of a shape at one generic fraction along it. If inequalities restrict any site
# to a part of the boundary, then these fractions are used instead.
_DENSE_TEST_FRACTIONS = np.linspace(0.01, 0.99, 99)
# A point belongs to a face if the cosine between their normals is above this.
_SAME_FACE_COSINE = 0.5


class BoundarySegment(NamedTuple):
    """A smooth part of the boundary, with a statement that holds on it."""

    statement: Statement
    box: Array  # This holds the ranges of the parameters.
    at: Callable[[Array], tuple[Array, Array]]  # This maps parameters (point, parameter) to points and normals.
    axes: list[int | None]  # For each parameter, this is the axis whose coordinate it is, or None for a fraction.


def boundary_segments(instance: Instance, box: Array) -> Iterator[BoundarySegment]:
    """Yield the segments of every condition in space, over the range of time in `box`.

    Initial conditions give no segments. Nor does a condition that holds at a single point.
    """
    for statement, site in zip(instance.program.conditions, instance.sites, strict=True):
        if site.fixed and not site.face:
            yield from _segments_at_fixed_coordinates(instance, statement, site, box)
        elif instance.geometry.region is None:
            yield from _segments_on_faces(instance, statement, site, box)
        else:
            yield from _segments_on_shape(instance, statement, site, box)


def _segments_at_fixed_coordinates(
    instance: Instance, statement: Statement, site: Site, box: Array
) -> Iterator[BoundarySegment]:
    """Yield the segment of a site that fixes coordinates but is no face, such as an inner line. Its normal is zero."""
    fixed = dict(site.fixed)
    free_axes = [axis for axis in range(len(box)) if axis not in fixed]
    if free_axes and instance.geometry.time not in fixed:
        at = partial(_points_on_plane, fixed, np.zeros(len(instance.geometry.space)))
        yield BoundarySegment(statement, box[free_axes], at, [*free_axes])


def _segments_on_faces(instance: Instance, statement: Statement, site: Site, box: Array) -> Iterator[BoundarySegment]:
    """Yield a segment for each face of a rectangular domain on which a site holds, at least in part."""
    geometry = instance.geometry
    space = geometry.space
    for column, axis in enumerate(space):
        free_axes = [other for other in range(len(box)) if other != axis]
        if not free_axes:
            continue
        for sign, end in zip((-1.0, 1.0), geometry.box[axis], strict=True):
            normal = sign * np.eye(len(space))[column]
            middle = np.where(normal, end, geometry.box[space].mean(axis=1))
            if site.covers(geometry, instance.sites, _test_points_on_face(middle, normal, instance.sites)).any():
                at = partial(_points_on_plane, {axis: end}, normal)
                yield BoundarySegment(statement, box[free_axes], at, [*free_axes])


def _test_points_on_face(middle: Array, normal: Array, sites: list[Site]) -> Array:
    """Return the middle of a face, and a point in each part into which the inequalities of the sites divide it."""
    points = [middle]
    for site in sites:
        if site.restriction:
            points.append(site.restriction.points[site.restriction.normals @ normal > _SAME_FACE_COSINE])
    return np.vstack(points)


def _segments_on_shape(instance: Instance, statement: Statement, site: Site, box: Array) -> Iterator[BoundarySegment]:
    """Yield a segment for each surface of a shaped domain on which a site holds, at least in part."""
    geometry = instance.geometry
    surface_dimension = len(geometry.space) - 1
    time_axes = [] if geometry.time is None else [geometry.time]
    has_partial_site = any(other.restriction for other in instance.sites)
    fractions = _DENSE_TEST_FRACTIONS if has_partial_site else np.array([GENERIC_FRACTION])
    test_parameters = np.repeat(fractions[:, None], surface_dimension, axis=1)
    for surface in geometry.surfaces:
        if site.covers(geometry, instance.sites, surface(test_parameters)[0]).any():
            parameter_box = np.vstack([np.tile([0.0, 1.0], (surface_dimension, 1)), box[time_axes]])
            at = partial(_points_on_surface, geometry, surface)
            yield BoundarySegment(statement, parameter_box, at, [None] * surface_dimension + [*time_axes])


def _points_on_plane(fixed: dict[int, float], normal: Array, parameters: Array) -> tuple[Array, Array]:
    """Return the points that have the `fixed` coordinates and `parameters` for the others, with a normal for each."""
    dimension = len(fixed) + parameters.shape[1]
    points = np.empty((len(parameters), dimension))
    points[:, [axis for axis in range(dimension) if axis not in fixed]] = parameters
    points[:, list(fixed)] = list(fixed.values())
    return points, np.tile(normal, (len(points), 1))


def _points_on_surface(geometry: Geometry, surface: Surface, parameters: Array) -> tuple[Array, Array]:
    """Return the points and the normals of a surface. If there is a time, it is the last parameter."""
    points, normals = surface(parameters[:, : len(geometry.space) - 1])
    if geometry.time is not None:
        points = np.insert(points, geometry.time, parameters[:, -1], axis=1)
    return points, normals


def dirichlet_values(
    instance: Instance, statements: list[Statement], points: Array, normals: Array | None = None
) -> Array:
    """Return the values (unknown, point) that conditions of the form a*u = g prescribe, and NaN where none does."""
    dtype = float if instance.program.real else complex
    values = np.full((len(instance.problem.unknowns), len(points)), np.nan, dtype)
    for statement in statements:
        if not statement.linear:
            continue
        residuals, all_coefficients = statement.evaluate(Inputs(points, instance.values, None, normals))
        for equation, residual in enumerate(residuals):
            coefficients = all_coefficients[:, :, equation]  # The shape is (unknown, derivative, point).
            has_one_term = np.count_nonzero(coefficients, axis=(0, 1)) == 1
            unknowns, indices = np.nonzero((coefficients[:, 0] != 0) & has_one_term)
            values[unknowns, indices] = -residual[indices] / coefficients[unknowns, 0, indices]
    return values


def conditions_at(instance: Instance, point: Array) -> list[Statement]:
    """Return the conditions that hold at a boundary point, which has spatial coordinates only."""
    pairs = zip(instance.program.conditions, instance.sites, strict=True)
    return [statement for statement, site in pairs if site.covers(instance.geometry, instance.sites, point[None])[0]]
