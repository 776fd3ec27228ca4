"""This module cuts the domain where the equations change their formula, so that each material has its own kernels.

A *switch* is an expression whose sign selects a formula, such as x - 1/2 in Heaviside(x - 1/2). A switch of one
coordinate gives a *cut*, which is normal to that axis and runs through the whole domain. In 2D, a switch of both
coordinates gives a curved interface; `instance.dividers` holds those. A *material* is one of the resulting parts.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.compiler.instance import Instance
from kapi_sym.errors import ProblemError
from kapi_sym.geometry.cells import Cell, divide_into_materials
from kapi_sym.geometry.outline import Piece
from kapi_sym.language import limits
from kapi_sym.language.switching import find_switch_points
from kapi_sym.model.domain.places import sign_changes_on_piece
from kapi_sym.rootfinding.zeros import TooManyZeros

# A problem may have at most this many materials. A 1D problem with a table is exempt, because its cost grows only in
# proportion to their number.
_MAX_MATERIALS = 256


def cuts_along(instance: Instance, axis: int, switches: Sequence[sp.Expr] | None = None) -> Array:
    """Return the two ends of an axis and, in order between them, the places at which some switches change sign.

    `switches` defaults to those of the equations along this axis.
    """
    low, high = instance.geometry.box[axis]
    if switches is None:
        switches = instance.problem.structure.switches.get(axis, ())
    if not switches:
        return np.array([low, high])

    def as_function(expressions: tuple[sp.Expr, ...]) -> Callable[[Array], Array]:
        # The expressions depend on this coordinate alone, so the others may be given the same value.
        return lambda x: (
            instance.evaluate_known(expressions, np.repeat(x[:, None], len(instance.geometry.names), axis=1)).real
        )

    coordinate = instance.problem.structure.coordinates[axis]
    is_limited = axis != instance.geometry.time and _has_material_limit(instance)
    max_cuts = _MAX_MATERIALS if is_limited else limits.JUMPS
    try:
        return np.r_[low, find_switch_points(switches, coordinate, as_function, low, high, max_cuts), high]
    except TooManyZeros:
        raise _too_many_pieces_error(max_cuts) from None


def patch_cells(instance: Instance) -> list[Cell]:
    """Return one cell for each material. In a time-dependent problem, every cell covers the whole span of time."""
    geometry = instance.geometry
    boxes = _boxes_between_cuts(instance)
    if instance.dividers is None:
        return [Cell(geometry, box) for box in boxes]
    corners = np.vstack([interface_crossings(instance), *(vertex.point for vertex in geometry.vertices)])
    cells = divide_into_materials(geometry, boxes, instance.dividers, corners)
    _check_material_count(len(cells))
    return cells


@functools.lru_cache(maxsize=4)
def interface_crossings(instance: Instance) -> Array:
    """Return the points (point, 2) of a 2D domain where cuts and curved interfaces meet each other or the boundary."""
    geometry = instance.geometry
    dividers = instance.dividers
    cuts_by_axis = [cuts_along(instance, axis)[1:-1] for axis in geometry.space]
    interface_functions = []
    pieces = list(geometry.pieces)
    if dividers:
        interface_functions = list(dividers.functions)
        for surfaces in dividers.surfaces:
            # A `Piece` also stores three of its points, which are different here even if the interface is closed.
            pieces += [Piece(surface, *surface(np.array([[0.0], [0.4], [0.8]]))) for surface in surfaces]

    def level_functions(points: Array) -> Array:
        """Return the values (function, point) of one function for each cut and interface, which vanishes on it."""
        offsets = [x - cuts[:, None] for x, cuts in zip(points.T, cuts_by_axis, strict=True)]
        return np.vstack([*offsets, *(function(points)[0] for function in interface_functions)])

    found = [cartesian_product(cuts_by_axis)]
    if interface_functions or any(map(len, cuts_by_axis)):
        found += [piece.at(sign_changes_on_piece(piece, level_functions)[:, None])[0] for piece in pieces]
    points = np.vstack(found)
    for column, cuts in enumerate(cuts_by_axis):  # A point that is on a cut to within rounding is put exactly on it.
        for cut in cuts:
            points[np.abs(points[:, column] - cut) < geometry.tolerance, column] = cut
    return points[geometry.solid.level(points) < geometry.tolerance]


def _boxes_between_cuts(instance: Instance) -> list[Array]:
    """Return the boxes into which the cuts along the spatial axes divide the bounding box of the domain."""
    geometry = instance.geometry
    if not instance.problem.structure.switches:
        return [geometry.box]
    edges_by_axis = [
        geometry.box[axis] if axis == geometry.time else cuts_along(instance, axis) for axis in range(len(geometry.box))
    ]
    if _has_material_limit(instance):
        _check_material_count(math.prod(len(edges) - 1 for edges in edges_by_axis))
    lower_corners = cartesian_product(edges[:-1] for edges in edges_by_axis)
    upper_corners = cartesian_product(edges[1:] for edges in edges_by_axis)
    return list(np.stack([lower_corners, upper_corners], axis=2))


def _has_material_limit(instance: Instance) -> bool:
    """Return whether `_MAX_MATERIALS` applies to a problem."""
    return len(instance.geometry.space) > 1 or not instance.problem.structure.tables


def _check_material_count(count: int) -> None:
    if count > _MAX_MATERIALS:
        raise _too_many_pieces_error(_MAX_MATERIALS)


def _too_many_pieces_error(limit: int) -> ProblemError:
    return ProblemError(
        f"equations: their jumps cut the domain into more than {limit} pieces; replace some jumps by smooth functions"
    )
