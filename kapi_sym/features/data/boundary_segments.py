"""The boundary as parametrised segments, each with its conditions, and the values that those prescribe."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.geometry.sites import Site
from kapi_sym.geometry.solids import Surface


class BoundarySegment(NamedTuple):
    statement: Statement
    box: Array  # of its parameters
    at: Callable[[Array], tuple[Array, Array]]  # parameters to points and normals
    axes: list[int | None]  # the coordinate that each parameter is, if it is one


def boundary_segments(instance: Instance, box: Array) -> Iterator[BoundarySegment]:
    """Those of the spatial boundary, over the box's times."""
    geometry, sites = instance.geometry, instance.sites
    space, time = geometry.space, [] if geometry.time is None else [geometry.time]

    def on_face(fixed: dict[int, float], normal: Array, parameters: Array) -> tuple[Array, Array]:
        points = np.empty((len(parameters), len(box)))
        points[:, [axis for axis in range(len(box)) if axis not in fixed]] = parameters
        points[:, list(fixed)] = list(fixed.values())
        return points, np.tile(normal, (len(points), 1))

    def on_surface(surface: Surface, parameters: Array) -> tuple[Array, Array]:
        points, normals = surface(parameters[:, : len(space) - 1])
        return (np.insert(points, time[0], parameters[:, -1], axis=1) if time else points), normals

    for statement, site in zip(instance.program.conditions, sites, strict=True):
        if site.fixed and not site.face:
            fixed = dict(site.fixed)
            free = [axis for axis in range(len(box)) if axis not in fixed]
            if free and geometry.time not in fixed:
                yield BoundarySegment(statement, box[free], partial(on_face, fixed, np.zeros(len(space))), [*free])
        elif geometry.region is None:
            for k, axis in enumerate(space):
                for sign, end in zip((-1.0, 1.0), geometry.box[axis], strict=True):
                    normal, free = sign * np.eye(len(space))[k], [other for other in range(len(box)) if other != axis]
                    middle = np.where(normal, end, geometry.box[space].mean(axis=1))
                    if free and site.covers(geometry, sites, _with_narrowed(middle, normal, sites)).any():
                        yield BoundarySegment(statement, box[free], partial(on_face, {axis: end}, normal), [*free])
        else:
            along = np.linspace(0.01, 0.99, 99) if any(each.narrowing for each in sites) else np.array([0.47])
            shares = np.repeat(along[:, None], len(space) - 1, axis=1)
            for surface in geometry.surfaces:
                if site.covers(geometry, sites, surface(shares)[0]).any():
                    unit = np.vstack([np.tile([0.0, 1.0], (len(space) - 1, 1)), box[time]])
                    yield BoundarySegment(
                        statement, unit, partial(on_surface, surface), [None] * (len(space) - 1) + [*time]
                    )


def _with_narrowed(middle: Array, normal: Array, sites: list[Site]) -> Array:
    """The middle of a face, and a point in each part that comparisons cut it into."""
    narrowings = [site.narrowing for site in sites if site.narrowing]
    return np.vstack([middle, *(each.points[each.normals @ normal > 0.5] for each in narrowings)])


def prescribed(instance: Instance, statements: list[Statement], points: Array, normals: Array | None = None) -> Array:
    """(unknown, point): the values that conditions such as u = g give, and NaN for the other unknowns."""
    values = np.full((len(instance.problem.unknowns), len(points)), np.nan, float if instance.program.real else complex)
    for statement in statements:
        residuals, coefficients = statement.evaluate(Inputs(points, instance.values, None, normals))
        for k, residual in enumerate(residuals if statement.linear else ()):
            own = coefficients[:, :, k]
            unknowns, where = np.nonzero((own[:, 0] != 0) & (np.count_nonzero(own, axis=(0, 1)) == 1))
            values[unknowns, where] = -residual[where] / own[unknowns, 0, where]
    return values


def holding_at(instance: Instance, point: Array) -> list[Statement]:
    """The conditions that hold at a spatial boundary point."""
    pairs = zip(instance.program.conditions, instance.sites, strict=True)
    return [statement for statement, site in pairs if site.covers(instance.geometry, instance.sites, point[None])[0]]
