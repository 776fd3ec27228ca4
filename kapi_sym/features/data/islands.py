"""This module finds the small closed regions of a `Piecewise` in 3D, such as a laser's spot or a heated ball.

No lattice and no scan line need meet such an *island*, and the data is flat all round it. But its switch is smooth, and
is least at its centre. In 2D the outlines of these regions are traced instead.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Statement
from kapi_sym.features.data.boundary_segments import BoundarySegment, boundary_segments
from kapi_sym.features.data.known_terms import with_peak
from kapi_sym.kernels.graded import Graded
from kapi_sym.language.calculus import all_switches, symbols_in
from kapi_sym.quadrature import locator

_Map = Callable[[Array], Array]  # from parameters to points

# Each switch has at most this many islands. Any more are taken to be samples of a thin sheet or a tube.
_MAX_ISLANDS = 16
# An island's edge is sought at these distances from its centre, as fractions of the box.
_DISTANCES = np.geomspace(1e-8, 1, 100)


def with_islands(instance: Instance, graded: Graded, spacing_per_radius: float) -> Graded:
    """Return the distribution with a peak at each island that its lattice could miss."""
    geometry = instance.geometry
    if len(geometry.space) < 3:
        return graded
    base_spacings = np.array([graded.axes[axis].spacing for axis in geometry.space])
    places: list[tuple[Statement, Array, _Map]] = [(instance.program.interior, geometry.box, np.asarray)]
    if any(_switches(instance, statement) for statement in instance.program.conditions):
        for segment in boundary_segments(instance, geometry.box):
            places.append((segment.statement, segment.box, partial(_points_on, segment)))
    for statement, box, points_at in places:
        for switch in _switches(instance, statement):
            for center, radii in find_islands(instance, switch, box, points_at):
                if (radii < base_spacings).any():
                    if statement is not instance.program.interior:  # The solution varies as fast into the wall.
                        radii = np.where(np.isfinite(radii), radii, radii.min())
                    spacings = np.minimum(spacing_per_radius * radii, base_spacings)
                    graded = with_peak(graded, center[geometry.space], spacings)
    return graded


def _points_on(segment: BoundarySegment, parameters: Array) -> Array:
    return segment.at(parameters)[0]


def _switches(instance: Instance, statement: Statement) -> list[sp.Expr]:
    """Return a statement's switches that are fixed in time and not normal to an axis."""
    structure = instance.problem.structure
    space = {structure.coordinates[axis] for axis in instance.geometry.space}
    known = {*space, *structure.parameters}
    return [
        switch
        for switch in all_switches(*statement.residuals)
        if symbols_in(switch) <= known and len(switch.free_symbols & space) > 1
    ]


def find_islands(instance: Instance, switch: sp.Expr, box: Array, points_at: _Map) -> Iterator[tuple[Array, Array]]:
    """Yield the centre of each island on a parametrised set, with its radius along each axis, which may be infinite."""
    geometry = instance.geometry

    def levels(points: Array) -> Array:
        return np.asarray(instance.evaluate_known((switch,), points)[0].real)

    grid = locator.default_grid(box)
    on_grid = np.abs(levels(points_at(cartesian_product(grid))))
    size = on_grid[np.isfinite(on_grid)].max(initial=1e-300)
    signs = np.array([1.0, -1.0])
    # The locator minimises magnitudes, so the switch and its negative are made positive.
    extrema = locator.locate(lambda at: np.exp(np.outer(signs, levels(points_at(at)) / size)), grid, _MAX_ISLANDS)
    for center, sign in zip(points_at(extrema.points), signs[extrema.functions], strict=True):
        if sign * levels(center[None])[0] < 0:
            radii = np.empty(len(geometry.space))
            for index, axis in enumerate(geometry.space):
                distances = _DISTANCES * geometry.lengths[axis]
                offsets = np.outer(distances, np.eye(len(center))[axis])
                is_outside = (sign * levels(center + offsets) > 0) & (sign * levels(center - offsets) > 0)
                radii[index] = distances[is_outside].min(initial=np.inf)
            yield center, radii
