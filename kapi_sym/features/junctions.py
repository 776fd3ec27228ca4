"""The points where a plane boundary or its data changes character, with the values prescribed on either side."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, largest, product
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Inputs
from kapi_sym.features.data.boundary_segments import holding_at, prescribed
from kapi_sym.features.subdomains import crossings_of
from kapi_sym.geometry.outline import Piece, Vertex
from kapi_sym.language.calculus import Held, all_switches, jets_of, opened
from kapi_sym.model.domain.places import crossings

_SAME_POINT = 100  # in the geometry's gaps
_BESIDE_VERTEX, _BESIDE_BREAK = 1e-13, 1e-11  # of a piece: just past the rounding with which each is known
_FURTHER = 1e4  # times that, where a jump is as large and a root of the distance is not
_UNCHANGED = 1e-9  # relative, of a term across a cut
_PERSISTS = 0.7
_PLAINLY_ON = 1e-6  # of a piece: so far from its end, the keys that hold on it are told from the next one's


class Junction(NamedTuple):
    """The values are by unknown, and NaN for one whose value is not prescribed."""

    vertex: Vertex
    before: Array
    after: Array


def junctions(instance: Instance, breaks: Array, boxes: list[Array]) -> list[Junction]:
    """At the vertices, where a condition changes, at `breaks` in the data, and where the materials in `boxes` meet."""
    pieces = instance.geometry.pieces
    found = [
        _junction(instance, vertex, (pieces[vertex.pieces[0]], 1), (pieces[vertex.pieces[1]], 0), _BESIDE_VERTEX)
        for vertex in instance.geometry.vertices
    ]
    nearest = (min((*_nearest(piece, point), k) for k, piece in enumerate(pieces)) for point in breaks)
    for piece, share in [*_changes(instance), *((pieces[k], share) for _, share, k in nearest)]:
        (point,), (normal,) = piece.at(np.array([[share]]))
        if all(largest(point - known.vertex.point) > _SAME_POINT * instance.geometry.gap for known in found):
            vertex = Vertex(_rounded(instance, point), math.atan2(normal[0], -normal[1]), math.pi)
            found.append(_junction(instance, vertex, (piece, share), (piece, share), _BESIDE_BREAK))
    return found + list(_between_materials(instance, boxes))


@functools.lru_cache(maxsize=4)
def pivots(instance: Instance) -> Array:
    """Every point at which a solution may have a corner."""
    changes = [piece.at(np.array([[share]]))[0][0] for piece, share in _changes(instance)]
    points = [*(vertex.point for vertex in instance.geometry.vertices), *changes, *crossings_of(instance)]
    found: list[Array] = []
    for point in points:
        if all(largest(point - known) > _SAME_POINT * instance.geometry.gap for known in found):
            found.append(_rounded(instance, point))
    return np.reshape(found, (-1, 2))


def _rounded(instance: Instance, point: Array) -> Array:
    """Only at the origin itself can points come as near to a corner as they like."""
    return np.where(np.abs(point) < 1e-15 * instance.geometry.lengths[instance.geometry.space], 0.0, point)


@functools.lru_cache(maxsize=4)
def _changes(instance: Instance) -> list[tuple[Piece, float]]:
    """Where along its pieces a narrowed place ends, or a condition changes formula."""
    structure, time = instance.problem.structure, instance.geometry.time
    stated = (opened(equation) for condition in structure.conditions for equation in condition.equations)
    switches = tuple(
        s for s in all_switches(*stated) if s.free_symbols <= {*structure.scope.space, *structure.parameters}
    )
    narrowings = [site.narrowing.levels for site in instance.sites if site.narrowing]

    def levels(points: Array) -> Array:
        full = points if time is None else np.insert(points, time, 0, axis=1)
        return np.vstack([instance.known(switches, full).real, *(each(points) for each in narrowings)])

    pieces = instance.geometry.pieces if switches or narrowings else ()
    return [(piece, share) for piece in pieces for share in crossings(piece, levels).tolist()]


def values_along(instance: Instance, piece: Piece, shares: Array, keys_at: float = 0.5) -> Array:
    """(unknown, share): what is prescribed on a piece of the boundary, by the keys that hold at one share."""
    points, normals = piece.at(np.append(shares, keys_at)[:, None])
    own_side = 4 * np.spacing(np.abs(points).max(axis=1, keepdims=True)) * normals * piece.slit
    statements, points, time = holding_at(instance, points[-1]), (points - own_side)[:-1], instance.geometry.time
    points = points if time is None else np.insert(points, time, instance.geometry.box[time].mean(), axis=1)
    return prescribed(instance, statements, points, normals[:-1])


def _junction(
    instance: Instance, vertex: Vertex, arriving: tuple[Piece, float], leaving: tuple[Piece, float], step: float
) -> Junction:
    before, after = (
        values_along(instance, piece, share + side * step * np.array([1, _FURTHER]), share + side * _PLAINLY_ON)
        for (piece, share), side in ((arriving, -1), (leaving, 1))
    )
    closing = np.abs(before - after)[:, 0] < _PERSISTS * np.abs(before - after)[:, 1]
    return Junction(vertex, before[:, 0], np.where(closing, before[:, 0], after[:, 0]))


def _nearest(piece: Piece, point: Array) -> tuple[float, float]:
    """The distance to a piece, and how far along it the nearest point is."""
    best = 0.5
    for reach in 0.5 / 16.0 ** np.arange(12):
        shares = np.clip(best + reach * np.linspace(-1, 1, 65), 0, 1)
        distances = np.linalg.norm(piece.at(shares[:, None])[0] - point, axis=1)
        best = float(shares[distances.argmin()])
    return float(distances.min()), best


def _between_materials(instance: Instance, boxes: list[Array]) -> Iterator[Junction]:
    geometry, alike = instance.geometry, np.zeros(len(instance.problem.unknowns))
    for box in boxes if geometry.region is None and instance.dividers is None else ():
        for quarter, point in enumerate(product(box)[[0, 2, 3, 1]]):
            if not (point[:, None] == geometry.box).any(axis=1).all() and _is_corner(instance, point):
                yield Junction(Vertex(point, quarter * math.pi / 2, math.pi / 2), alike, alike)


def _is_corner(instance: Instance, point: Array) -> bool:
    """Whether the equations change across both of the cuts that meet there, or across one that meets the boundary.

    Each cut runs through the whole domain, so most crossings lie where nothing changes.
    """
    geometry, program = instance.geometry, instance.program
    held = (term for equation in instance.problem.structure.equations for term in equation.atoms(Held))
    if not (program.linear and all(map(jets_of, held))):
        return True  # what changes may show only in some states; and a load along a line shows on neither side of it
    hair = _BESIDE_VERTEX * np.abs(geometry.box).max(axis=1)
    around = np.clip(point + hair * product([np.array([-1.0, 1.0])] * 2), *(geometry.box + np.outer(hair, [1, -1])).T)
    terms = program.interior.evaluate(Inputs(around, instance.values))
    quadrants = np.vstack([part.reshape(-1, 4) for part in terms]).reshape(-1, 2, 2)
    on_boundary = (point[:, None] == geometry.box).any(axis=1)
    changes = [
        not np.allclose(quadrants.take(0, axis), quadrants.take(1, axis), rtol=_UNCHANGED, atol=0) for axis in (1, 2)
    ]
    return bool((on_boundary | changes).all())
