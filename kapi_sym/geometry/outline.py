"""The boundary of a plane region: its shapes' curves cut where they cross, and the corners between the pieces."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.solids import Curve, Polygon, Solid, Surface, cross, primitives

_ENDS_AND_MIDDLE = np.array([[0.0], [0.5], [1.0]])
_NARROW, _WIDEST = 0.13, 0.06  # of its face's length, and of the domain: the width of a narrow gap, halfway along
_FACING = -0.96  # the cosine between the normals of faces that are under 16 degrees apart
_REVERSED = 1e-6  # radians from a half turn


class Piece(NamedTuple):
    """A smooth stretch of boundary, walked with the region on the left."""

    at: Surface
    points: Array  # start, middle, end
    normals: Array
    slit: bool = False  # the region lies on the right too


class Vertex(NamedTuple):
    """A boundary point; the region fills the wedge from `heading` anticlockwise through `opening`."""

    point: Array
    heading: float
    opening: float
    pieces: tuple[int, int] = (-1, -1)  # the one that arrives, and the one that leaves

    @property
    def is_reentrant(self) -> bool:
        return self.opening > 1.01 * np.pi

    def direction(self, share: float) -> Array:
        angle = self.heading + share * self.opening
        return np.array([np.cos(angle), np.sin(angle)])


def trace(solid: Solid, outwardness: Callable[[Array, Array], Array], gap: float) -> list[Piece]:
    """`outwardness` is 1 or -1 for a point and normal on the boundary, and 0 elsewhere."""
    owned = [(shape, curve) for shape, _ in primitives(solid) for curve in shape.curves()]
    doubled = np.concatenate(
        [
            shape.doubled_edges(gap) if isinstance(shape, Polygon) and not removed else np.zeros(len(shape.curves()))
            for shape, removed in primitives(solid)
        ]
    )
    pieces: list[Piece] = []
    known_points = np.empty((0, 3, 2))
    for (shape, curve), twice in zip(owned, doubled, strict=True):
        check_time()
        cuts = [0.0, 1.0] if not curve.closed else []
        for other_shape, other in owned:
            if (other_shape is not shape or twice) and other is not curve and len(found := _crossings(curve, other)):
                cuts += list(found[np.abs(other_shape.level(curve.at(found[:, None])[0])) < gap])
        cuts = sorted(cuts) or [0.0]
        for start, end in zip(cuts, [*cuts[1:], cuts[0] + 1] if curve.closed else cuts[1:], strict=False):
            point, normal = curve.at(np.array([[start + 0.47 * (end - start)]]))
            slit = bool(twice and _is_slit(solid, point, normal, gap))
            sign = shape.turning if slit and isinstance(shape, Polygon) else outwardness(point, normal)[0]
            if end - start > 1e-7 and sign:
                at = _stretch(curve.at, *((start, end) if sign > 0 else (end, start)), sign)
                piece = Piece(at, *at(_ENDS_AND_MIDDLE), slit)
                if not (np.abs(piece.points - known_points).max(axis=(1, 2)) < gap).any():
                    pieces.append(piece)
                    known_points = np.concatenate([known_points, piece.points[None]])
    return pieces


def _is_slit(solid: Solid, point: Array, normal: Array, gap: float) -> bool:
    """The region is on both sides, and no other shape covers the line between them."""
    before, on, after = solid.level(point + gap * np.array([[-1], [0], [1]]) * normal)
    return bool(max(before, after) < 0 and on > -gap / 2)


def vertices(pieces: list[Piece], solid: Solid, gap: float) -> list[Vertex]:
    """Where one piece hands over to another. Of several that leave a point, it is the next one round."""
    found = []
    starts = np.array([piece.points[0] for piece in pieces])
    for k, arriving in enumerate(pieces):
        options = []
        for j in np.flatnonzero(np.abs(arriving.points[2] - starts).max(axis=1) < 100 * gap).tolist():
            leaving = pieces[j]
            if leaving is not arriving:
                before, after = arriving.normals[2], leaving.normals[0]
                opening = float(np.pi - np.arctan2(cross(before, after), before @ after))
                if abs(opening - np.pi) > np.pi - _REVERSED:  # the tip of a slit, or a cusp
                    onwards = leaving.points[:1] + 1e3 * gap * (before + [-before[1], before[0]])
                    opening = 2 * np.pi if solid.level(onwards)[0] < 0 else 0.0
                options.append(Vertex(leaving.points[0], float(np.arctan2(after[0], -after[1])), opening, (k, j)))
        found += sorted(options, key=lambda vertex: vertex.opening or np.inf)[:1]
    return found


def notches(pieces: list[Piece], gap: float, size: float) -> Iterator[tuple[Array, Array]]:
    """A point and the normal of the line between each two straight pieces that face each other across a narrow gap.

    The solution differs on the two faces, and kernels that are wider than the gap cannot follow that.
    """
    straight = [each for each in pieces if not each.slit and np.ptp(each.normals, axis=0).max() < _REVERSED]
    if not straight:
        return
    points, normals = np.array([each.points for each in straight]), np.array([each.normals[0] for each in straight])
    lengths = np.linalg.norm(points[:, 2] - points[:, 0], axis=1)
    for k, (middle, normal) in enumerate(zip(points[:, 1], normals, strict=True)):
        widths = ((middle - points[:, 1]) * normals).sum(axis=1)  # from each other piece, along its outward normal
        is_beside = np.abs(cross(middle - points[:, 1], normals)) < lengths / 2
        is_narrow = (widths > gap) & (widths < min(_NARROW * lengths[k], _WIDEST * size))
        for j in np.flatnonzero(is_beside & is_narrow & (normals @ normal < _FACING)):
            across = normal - normals[j]
            ends = points[k, [0, 2]]
            offsets = (ends - middle) @ normal - (ends - points[j, 1]) @ normals[j]
            nearest = np.abs(offsets).argmin()  # the tip itself, if the two meet there
            offset = offsets[nearest] if abs(offsets[nearest]) > gap else 0.0
            yield ends[nearest] - offset * across / (across @ across), across / np.linalg.norm(across)


def _stretch(at: Surface, start: float, end: float, sign: float) -> Surface:
    def stretched(share: Array) -> tuple[Array, Array]:
        points, normals = at(start + share * (end - start))
        return points, sign * normals

    return stretched


def _crossings(curve: Curve, other: Curve) -> Array:
    """Along a line the other's equation is a quadratic; round an ellipse it has five Fourier terms."""
    if curve.closed:
        modes = np.fft.fft(other.equation(curve.at(np.arange(5)[:, None] / 5)[0]))[[2, 1, 0, -1, -2]]
        roots = np.roots(np.where(np.abs(modes) > 1e-13 * np.abs(modes).max(), modes, 0))
        return np.angle(roots[np.abs(np.abs(roots) - 1) < 1e-6]) / (2 * np.pi) % 1
    start, middle, end = other.equation(curve.at(_ENDS_AND_MIDDLE)[0])
    terms = np.array([2 * (start + end - 2 * middle), 4 * middle - 3 * start - end, start])
    roots = np.roots(np.where(np.abs(terms) > 1e-13 * np.abs(terms).max(), terms, 0))
    return roots.real[(np.abs(roots.imag) < 1e-7) & (roots.real > 0) & (roots.real < 1)]
