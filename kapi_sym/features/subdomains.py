"""Cutting the domain where the equations change formula, so that each material has its own kernels."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, product
from kapi_sym.compiler.program import Instance
from kapi_sym.errors import ProblemError
from kapi_sym.geometry.cells import Cell, divided
from kapi_sym.geometry.outline import Piece
from kapi_sym.language import limits
from kapi_sym.language.switching import switching_places
from kapi_sym.model.domain.places import crossings
from kapi_sym.rootfinding.zeros import TooManyZeros

_MOST_PATCHES = 256  # but for a table along a line, whose cost is only in proportion


def cuts_along(instance: Instance, axis: int, switches: Sequence[sp.Expr] | None = None) -> Array:
    """The ends of an axis and, between them, the places where the equations change formula, or some switches do."""
    low, high = instance.geometry.box[axis]
    switches = instance.problem.structure.switches.get(axis, ()) if switches is None else switches
    if not switches:
        return np.array([low, high])

    def along(expressions: tuple[sp.Expr, ...]) -> Callable[[Array], Array]:
        return lambda x: instance.known(expressions, np.repeat(x[:, None], len(instance.geometry.names), axis=1)).real

    x = instance.problem.structure.coordinates[axis]
    most = _MOST_PATCHES if axis != instance.geometry.time and _limits_patches(instance) else limits.JUMPS
    try:
        return np.r_[low, switching_places(switches, x, along, low, high, most), high]
    except TooManyZeros:
        raise _too_many(most) from None


def patch_cells(instance: Instance) -> list[Cell]:
    """One cell per material, each over all times."""
    geometry, boxes = instance.geometry, _boxes(instance)
    if instance.dividers is None:
        return [Cell(geometry, box) for box in boxes]
    corners = np.vstack([crossings_of(instance), *(vertex.point for vertex in geometry.vertices)])
    cells = divided(geometry, boxes, instance.dividers, corners)
    _require_few(len(cells))
    return cells


@functools.lru_cache(maxsize=4)
def crossings_of(instance: Instance) -> Array:
    """In the plane, where the cuts and the curves between materials meet each other or the boundary."""
    geometry, dividers = instance.geometry, instance.dividers
    cuts = [cuts_along(instance, axis)[1:-1] for axis in geometry.space]
    functions = list(dividers.functions if dividers else ())

    def levels(points: Array) -> Array:
        lines = [x - own[:, None] for x, own in zip(points.T, cuts, strict=True)]
        return np.vstack([*lines, *(function(points)[0] for function in functions)])

    surfaces = [surface for own in dividers.surfaces for surface in own] if dividers else []
    pieces = [*geometry.pieces, *(Piece(at, *at(np.array([[0.0], [0.4], [0.8]]))) for at in surfaces)]
    found = [piece.at(crossings(piece, levels)[:, None])[0] for piece in pieces if functions or any(map(len, cuts))]
    points = np.vstack([product(cuts), *found])
    for x, own in zip(points.T, cuts, strict=True):
        for cut in own:
            x[np.abs(x - cut) < geometry.gap] = cut
    return points[geometry.solid.level(points) < geometry.gap]


def _limits_patches(instance: Instance) -> bool:
    return len(instance.geometry.space) > 1 or not instance.problem.structure.tables


def _require_few(count: int) -> None:
    if count > _MOST_PATCHES:
        raise _too_many(_MOST_PATCHES)


def _too_many(most: int) -> ProblemError:
    return ProblemError(f"equations: their jumps cut the domain into more than {most} pieces; smooth some")


def _boxes(instance: Instance) -> list[Array]:
    geometry = instance.geometry
    if not instance.problem.structure.switches:
        return [geometry.box]
    cuts = [
        geometry.box[axis] if axis == geometry.time else cuts_along(instance, axis) for axis in range(len(geometry.box))
    ]
    if _limits_patches(instance):
        _require_few(math.prod(len(line) - 1 for line in cuts))
    return list(np.stack([product(line[:-1] for line in cuts), product(line[1:] for line in cuts)], axis=2))
