"""Corners and jumps in the boundary data of a plane problem, and the functions that behave as the solution does there.

Their coefficients are left to the least squares, so a function that is not needed does no harm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, largest, product
from kapi_sym.compiler.program import Instance
from kapi_sym.kernels.corners import Corner
from kapi_sym.model.outline import Piece, Vertex
from kapi_sym.model.shapes import primitives
from kapi_sym.search.boundary import holding_at, prescribed
from kapi_sym.search.operator import Operator

_HIGHEST_POWER = 4.2
_POLES = 6
_LOCAL = 8.0  # spacings
_JUMP_DEGREES = 2  # powers of r beyond the leading one; with fewer, the cavity needs three times the kernels


class Singularities(NamedTuple):
    corners: tuple[Corner, ...]
    jumps: list[Array]  # where the data is discontinuous
    unmatched: list[Array]  # re-entrant corners with no known functions


def singularities(
    instance: Instance, breaks: Array, tol: float, boxes: list[Array], spacing_at: Callable[[Array], Array]
) -> Singularities:
    """`breaks` are boundary points, other than vertices, where the data is not smooth."""
    geometry = instance.geometry
    if len(geometry.space) != 2 or not geometry.pieces:
        return Singularities((), [], [])
    sizes = np.nanmax(
        [np.abs(np.nan_to_num(_data(instance, piece, np.linspace(0, 1, 9)))).max(axis=1) for piece in geometry.pieces],
        axis=0,
    )
    corners: list[Corner] = []
    jumps, unmatched = [], []
    for vertex, before, after in _junctions(instance, breaks, boxes):
        jumping = np.abs(before - after) > 0.1 * tol * np.maximum(sizes, np.fmax(np.abs(before), np.abs(after)))
        harmonic = _laplacian_unknowns(instance, vertex)
        frame = _frame(instance, vertex, spacing_at(vertex.point[None]).max() if geometry.time is None else math.inf)
        for unknown in harmonic:
            mixed = np.isnan(before[unknown]) != np.isnan(after[unknown])
            corners += [
                Corner(*frame, *term, unknown) for term in _harmonic_terms(vertex.opening, mixed, frame[-1] > 0)
            ]
        if jumping.any():
            jumps.append(vertex.point)
            orders = instance.program.orders[:, geometry.space].max(axis=1)
            for unknown, order in enumerate(orders if geometry.time is None else ()):
                lowest = int(order - orders[jumping].max())
                terms = (
                    [(0.0, 0.0, 1.0, 1.0), (1.0, 0.0, 1.0, 0.0), (1.0, 0.0, 1.0, 1.0)] if unknown in harmonic else []
                )
                terms += (
                    _homogeneous_terms(lowest)
                    if unknown not in harmonic or len(instance.program.derivatives) > 3
                    else []
                )
                corners += [Corner(*frame, *term, unknown) for term in terms]
        elif vertex.opening > 1.01 * math.pi and len(harmonic) < len(before):
            unmatched.append(vertex.point)
    if geometry.time is not None:  # a corner function would need a coefficient that varies in time
        return Singularities((), jumps, [v.point for v in geometry.vertices if v.opening > 1.01 * math.pi])
    return Singularities(tuple(dict.fromkeys(corners + _multipoles(instance))), jumps, unmatched)


def _multipoles(instance: Instance) -> list[Corner]:
    """Continued into a hole, the solution is singular; a logarithm and poles at the middle take most of that."""
    region, found = instance.geometry.region, []
    for shape, removed in primitives(region) if region is not None else ():
        middle, radius = shape.bounds().mean(axis=1), float(np.diff(shape.bounds()).min() / 2)
        if removed and shape.level(middle[None])[0] < -0.3 * radius:
            edge = Vertex(middle + np.diff(shape.bounds())[:, 0] * [0.5, 0], 0.0, 0.0)
            harmonic = _laplacian_unknowns(instance, edge)
            for unknown in range(len(instance.problem.unknowns)):
                mirrors = (0.0,) if unknown in harmonic else (0.0, 1.0)
                terms = [
                    (-k, mirror, 0.0, part) for k in range(1, _POLES + 1) for mirror in mirrors for part in (0.0, 1.0)
                ]
                found += [
                    Corner(*middle.tolist(), 0.0, radius, 0.0, *term, unknown)
                    for term in [(0.0, 0.0, 1.0, 0.0), *terms]
                ]
    return found


def _data(instance: Instance, piece: Piece, shares: Array) -> Array:
    points, normals = piece.at(shares[:, None])
    if (time := instance.geometry.time) is not None:
        points = np.insert(points, time, instance.geometry.box[time] @ [0.53, 0.47], axis=1)
    return prescribed(instance, holding_at(instance, piece.points[1]), points, normals)


def _junctions(instance: Instance, breaks: Array, boxes: list[Array]) -> list[tuple[Vertex, Array, Array]]:
    """Each vertex or break, with the values prescribed just before and just after it."""
    geometry, found = instance.geometry, []
    for vertex in geometry.vertices:
        arriving, leaving = (
            min(geometry.pieces, key=lambda p: largest(p.points[end] - vertex.point)) for end in (2, 0)
        )  # noqa: B023
        found.append(
            (
                vertex,
                _data(instance, arriving, np.array([1 - 1e-13]))[:, 0],
                _data(instance, leaving, np.array([1e-13]))[:, 0],
            )
        )
    for point in breaks:
        if all(largest(point - vertex.point) > 100 * geometry.gap for vertex, _, _ in found):
            piece, share = min(
                ((piece, _nearest_share(piece, point)) for piece in geometry.pieces),
                key=lambda pair: largest(pair[0].at(np.array([[pair[1]]]))[0] - point),
            )  # noqa: B023
            normal = piece.at(np.array([[share]]))[1][0]
            before, after = _data(instance, piece, share + np.array([-1e-11, 1e-11])).T
            found.append((Vertex(point, math.atan2(normal[0], -normal[1]), math.pi), before, after))
    if len(boxes) > 1 and geometry.region is None and geometry.time is None:  # where materials meet
        unknown = np.zeros(len(instance.problem.unknowns))
        for box in boxes:
            for quarter, point in enumerate(product(box)[[0, 2, 3, 1]]):
                if not (point[:, None] == geometry.box).any(axis=1).all():
                    found.append((Vertex(point, quarter * math.pi / 2, math.pi / 2), unknown, unknown))
    return found


def _nearest_share(piece: Piece, point: Array) -> float:
    best, reach = 0.5, 0.5
    for _ in range(12):
        shares = np.clip(best + reach * np.linspace(-1, 1, 65), 0, 1)
        best, reach = shares[np.linalg.norm(piece.at(shares[:, None])[0] - point, axis=1).argmin()], reach / 16
    return float(best)


def _laplacian_unknowns(instance: Instance, vertex: Vertex) -> list[int]:
    """The unknowns whose highest derivatives, just inside the vertex, are a Laplacian that involves no other."""
    geometry, derivatives = instance.geometry, instance.program.derivatives
    if geometry.time is not None or not {(2, 0), (0, 2)} <= set(derivatives) or max(map(sum, derivatives)) > 2:
        return []
    inside = vertex.point + 10 * geometry.gap * vertex.direction(0.5)
    coefficients = Operator(instance, geometry.box, None).coefficients(inside[None])[..., 0]
    if not coefficients[:, [derivatives.index((2, 0)), derivatives.index((0, 2))]].any(axis=(1, 2)).all():
        return []  # a constraint such as div u = 0 couples the unknowns at leading order
    mixed = coefficients[:, derivatives.index((1, 1))] if (1, 1) in derivatives else 0 * coefficients[:, 0]
    along_x, along_y = coefficients[:, derivatives.index((2, 0))], coefficients[:, derivatives.index((0, 2))]
    return np.flatnonzero(np.isclose(along_x, along_y, rtol=1e-6, atol=0).all(axis=1) & ~mixed.any(axis=1)).tolist()


def _frame(instance: Instance, vertex: Vertex, spacing: float) -> tuple[float, float, float, float, float]:
    """Place, heading, scale and bend, with the branch cut stopping short of any other part of the region.

    In a layer the cut is short too, so that the functions level off where the kernels could no longer cancel them.
    """
    geometry = instance.geometry
    scale = float(np.linalg.norm(geometry.lengths[geometry.space]))
    steps = np.geomspace(1e-6, 1, 2000)
    again = np.flatnonzero(geometry.solid.level(vertex.point - scale * steps[:, None] * vertex.direction(0.5)) < 0)
    bend = 2 / steps[again[0]] if len(again) else 0.0
    if _LOCAL * spacing < 0.1 * scale:
        bend = max(bend, scale / (_LOCAL * spacing))
    return *vertex.point.tolist(), vertex.heading + vertex.opening / 2, scale, float(bend)  # type: ignore[return-value]


def _harmonic_terms(opening: float, mixed: bool, bent: bool) -> list[tuple[float, float, float, float]]:
    """Power, mirror, logs and part of the harmonic functions that vanish, or have no flux, on the two edges."""
    powers = {round((k - mixed / 2) * math.pi / opening, 12) for k in range(1, 9)}
    powers |= {power + k for power in powers for k in (1, 2) if bent and power % 1}
    kept = sorted(
        power
        for power in powers
        if power <= _HIGHEST_POWER and (power % 1 or abs(opening - math.pi) > 1e-9 or power < 3)
    )
    return [(power, 0.0, float(power % 1 == 0), part) for power in kept for part in (0.0, 1.0)]


def _homogeneous_terms(lowest: int) -> list[tuple[float, float, float, float]]:
    """Low harmonics of the angle, and the angle itself, times r**lowest and the next few powers of r."""
    terms = []
    for degree in range(lowest, lowest + _JUMP_DEGREES + 1):
        for turns in range(degree % 2, 3 + 2 * (degree - lowest) - (lowest < 0), 2):
            power, mirror = (degree + turns) / 2, (degree - turns) / 2
            polynomial = mirror >= 0
            for logs in (
                (1.0, 2.0)[: 1 + (degree > lowest)] if polynomial else (0.0,) if degree == lowest else (0.0, 1.0)
            ):
                terms += [(power, mirror, logs, part) for part in (0.0, 1.0)]
                if logs and turns and degree > lowest:
                    terms += [(mirror, power, logs, part) for part in (0.0, 1.0)]
    return terms
