"""This module traces the boundary of a 2D region that is a union, intersection or difference of shapes.

The method is boundary evaluation, as in constructive solid geometry. Every edge and ellipse of every shape is cut where
it crosses another shape. A part between two cuts belongs to the boundary if the region lies on exactly one side of it,
or if it is one side of a slit. Those parts are the pieces, and the points where they meet are the vertices.

Throughout, `tolerance` is `Geometry.tolerance`: two points that are nearer than this coincide.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.solids import Curve, Polygon, Primitive, Solid, Surface, cross, primitives
from kapi_sym.tolerances import GENERIC_FRACTION

# Two corners, such as the end of one piece and the start of another, are one if they are within this many tolerances.
JOIN_DISTANCE = 100

_ENDS_AND_MIDDLE = np.array([[0.0], [0.5], [1.0]])
# A part whose range of parameters is shorter than this lies between two copies of the same cut, and is dropped.
_MIN_PARAMETER_RANGE = 1e-7
# A vertex is re-entrant above this interior angle. The margin keeps a smooth join from counting.
_REENTRANT_ANGLE = 1.01 * np.pi
# Two directions that differ by less than this many radians are the same.
_ANGLE_TOLERANCE = 1e-6
# A slit's tip is told from a cusp by a test point beyond it, at this many tolerances.
_TIP_TEST_DISTANCE = 1e3
# A notch is narrow if its width, halfway along a face, is under both of these fractions.
_MAX_NOTCH_WIDTH_PER_FACE_LENGTH = 0.13
_MAX_NOTCH_WIDTH_PER_DOMAIN_SIZE = 0.06
# The normals of a notch's faces have a cosine below this, which means that the faces are under 16 degrees apart.
_MAX_NOTCH_COSINE = -0.96
# A polynomial's coefficient is rounding error if it is this small, relative to the largest.
_NEGLIGIBLE_COEFFICIENT = 1e-13
# A complex root is a true crossing if it is this near to the unit circle (on an ellipse) or the real axis (on an edge).
_UNIT_CIRCLE_TOLERANCE = 1e-6
_REAL_AXIS_TOLERANCE = 1e-7


class Piece(NamedTuple):
    """A smooth piece of the boundary, parametrised on [0, 1] so that the region is on its left."""

    at: Surface
    points: Array  # (3, 2): the start, the middle and the end
    normals: Array  # (3, 2): the outward unit normals at those points
    slit: bool = False  # whether the region lies on the right too


class Vertex(NamedTuple):
    """A boundary point, with the wedge that the region fills there.

    The wedge starts in the direction `heading` and turns anticlockwise through `opening`. Both are in radians.
    """

    point: Array
    heading: float
    opening: float  # the interior angle
    pieces: tuple[int, int] = (-1, -1)  # the indices of the piece that arrives and the piece that leaves

    @property
    def is_reentrant(self) -> bool:
        """Whether the interior angle is more than 180 degrees."""
        return self.opening > _REENTRANT_ANGLE

    def direction(self, fraction: float) -> Array:
        """Return the unit vector at this fraction of the way through the wedge. At 0.5 it is the bisector."""
        angle = self.heading + fraction * self.opening
        return np.array([np.cos(angle), np.sin(angle)])


def trace(solid: Solid, outward_sign: Callable[[Array, Array], Array], tolerance: float) -> list[Piece]:
    """Return the smooth pieces of a 2D solid's boundary. A piece that two shapes have in common is listed once.

    `outward_sign(points, normals)` is 1 or -1 on the boundary, as the normal points out or in, and 0 elsewhere.
    """
    curves = [(shape, curve) for shape, _ in primitives(solid) for curve in shape.curves()]
    pieces: list[Piece] = []
    known_points = np.empty((0, 3, 2))
    for (shape, curve), is_doubled in zip(curves, _doubled_curves(solid, tolerance), strict=True):
        check_time()
        # A doubled edge is also cut by the other edges of its own polygon, since only a part of it may be a slit.
        others = [
            (other_shape, other)
            for other_shape, other in curves
            if other is not curve and (other_shape is not shape or is_doubled)
        ]
        for start, end in _intervals_between_crossings(curve, others, tolerance):
            point, normal = curve.at(np.array([[start + GENERIC_FRACTION * (end - start)]]))
            slit = bool(is_doubled and _is_slit(solid, point, normal, tolerance))
            # A slit has the region on both sides, so only its polygon's orientation can say which way is out.
            sign = shape.orientation if slit and isinstance(shape, Polygon) else outward_sign(point, normal)[0]
            if not (end - start > _MIN_PARAMETER_RANGE and sign):
                continue
            first, last = (start, end) if sign > 0 else (end, start)
            at = _reparametrize(curve.at, first, last, sign)
            piece = Piece(at, *at(_ENDS_AND_MIDDLE), slit)
            is_duplicate = (np.abs(piece.points - known_points).max(axis=(1, 2)) < tolerance).any()
            if not is_duplicate:
                pieces.append(piece)
                known_points = np.concatenate([known_points, piece.points[None]])
    return pieces


def _doubled_curves(solid: Solid, tolerance: float) -> Array:
    """Return which curves of a solid's shapes may be slits: the overlapping edges of polygons that are not removed."""
    flags = []
    for shape, removed in primitives(solid):
        if isinstance(shape, Polygon) and not removed:
            flags.append(shape.doubled_edges(tolerance))
        else:
            flags.append(np.zeros(len(shape.curves()), bool))
    return np.concatenate(flags)


def _intervals_between_crossings(
    curve: Curve, others: list[tuple[Primitive, Curve]], tolerance: float
) -> list[tuple[float, float]]:
    """Return the intervals of a curve's parameter into which other curves cut it.

    `others` holds (shape, curve) pairs. On a closed curve the last interval runs past 1, round to the first cut.
    """
    cuts = [] if curve.closed else [0.0, 1.0]
    for other_shape, other in others:
        found = _crossings(curve, other)
        if len(found):
            # An edge's equation describes its whole line, so keep only the crossings that are on the shape itself.
            on_shape = np.abs(other_shape.level(curve.at(found[:, None])[0])) < tolerance
            cuts += list(found[on_shape])
    cuts = sorted(cuts) or [0.0]
    if curve.closed:
        cuts.append(cuts[0] + 1)
    return list(zip(cuts[:-1], cuts[1:], strict=True))


def _is_slit(solid: Solid, point: Array, normal: Array, tolerance: float) -> bool:
    """Return whether the region is on both sides of a point of an edge, and no other shape covers the edge there."""
    before, on, after = solid.level(point + tolerance * np.array([[-1], [0], [1]]) * normal)
    return bool(max(before, after) < 0 and on > -tolerance / 2)


def vertices(pieces: list[Piece], solid: Solid, tolerance: float) -> list[Vertex]:
    """Return a vertex for each piece whose end is the start of another piece."""
    found = []
    for arriving, junctions in enumerate(_junctions(pieces, solid, tolerance)):
        found += [vertex for vertex in junctions if vertex.pieces[1] != arriving][:1]
    return found


def successors(pieces: list[Piece], solid: Solid, tolerance: float) -> list[int]:
    """Return the index of the piece that follows each one round the boundary. A closed curve follows itself."""
    return [
        junctions[0].pieces[1] if junctions else arriving
        for arriving, junctions in enumerate(_junctions(pieces, solid, tolerance))
    ]


def _junctions(pieces: list[Piece], solid: Solid, tolerance: float) -> Iterator[list[Vertex]]:
    """Yield, for each piece, a vertex with every piece that starts where it ends.

    The true successor comes first. It is the one that makes the smallest nonzero interior angle.
    """
    starts = np.array([piece.points[0] for piece in pieces])
    for k, arriving in enumerate(pieces):
        starts_here = np.abs(arriving.points[2] - starts).max(axis=1) < JOIN_DISTANCE * tolerance
        candidates = []
        for j in np.flatnonzero(starts_here).tolist():
            leaving = pieces[j]
            normal = leaving.normals[0]
            heading = float(np.arctan2(normal[0], -normal[1]))
            opening = _interior_angle(arriving, leaving, solid, tolerance)
            candidates.append(Vertex(leaving.points[0], heading, opening, (k, j)))
        yield sorted(candidates, key=lambda vertex: vertex.opening or np.inf)


def _interior_angle(arriving: Piece, leaving: Piece, solid: Solid, tolerance: float) -> float:
    """Return the angle that the region fills where one piece ends and another starts."""
    before, after = arriving.normals[2], leaving.normals[0]
    angle = float(np.pi - np.arctan2(cross(before, after), before @ after))
    if abs(angle - np.pi) > np.pi - _ANGLE_TOLERANCE:
        # The boundary turns straight back. The region continues beyond the tip of a slit, but not beyond a cusp.
        tangent = [-before[1], before[0]]
        beyond_tip = leaving.points[:1] + _TIP_TEST_DISTANCE * tolerance * (before + tangent)
        return 2 * np.pi if solid.level(beyond_tip)[0] < 0 else 0.0
    return angle


def notches(pieces: list[Piece], tolerance: float, size: float) -> Iterator[tuple[Array, Array]]:
    """Yield a point and the unit normal of the centre line between two straight pieces that face across a narrow gap.

    The solution differs on the two faces, and kernels that are wider than the gap cannot represent that. `size` is the
    domain's longest side. A notch can be yielded twice, once from each face.
    """
    straight = [piece for piece in pieces if not piece.slit and np.ptp(piece.normals, axis=0).max() < _ANGLE_TOLERANCE]
    if not straight:
        return
    points = np.array([piece.points for piece in straight])
    normals = np.array([piece.normals[0] for piece in straight])
    middles = points[:, 1]
    lengths = np.linalg.norm(points[:, 2] - points[:, 0], axis=1)
    for k, (middle, normal) in enumerate(zip(middles, normals, strict=True)):
        # These are the distances to this piece's middle from every piece, along that piece's outward normal.
        widths = ((middle - middles) * normals).sum(axis=1)
        max_width = min(_MAX_NOTCH_WIDTH_PER_FACE_LENGTH * lengths[k], _MAX_NOTCH_WIDTH_PER_DOMAIN_SIZE * size)
        is_narrow = (widths > tolerance) & (widths < max_width)
        is_alongside = np.abs(cross(middle - middles, normals)) < lengths / 2
        is_facing = normals @ normal < _MAX_NOTCH_COSINE
        for j in np.flatnonzero(is_alongside & is_narrow & is_facing):
            # The centre line is where the distances from the two faces are equal. Project onto it the end of this
            # face that is nearer to it, which is the tip itself if the two faces meet.
            across = normal - normals[j]
            ends = points[k, [0, 2]]
            offsets = (ends - middle) @ normal - (ends - middles[j]) @ normals[j]
            nearest = np.abs(offsets).argmin()
            offset = offsets[nearest] if abs(offsets[nearest]) > tolerance else 0.0
            yield ends[nearest] - offset * across / (across @ across), across / np.linalg.norm(across)


def _reparametrize(at: Surface, start: float, end: float, sign: float) -> Surface:
    """Return the part of a curve from `start` to `end`, parametrised on [0, 1], with its normals times `sign`."""

    def part(parameters: Array) -> tuple[Array, Array]:
        points, normals = at(start + parameters * (end - start))
        return points, sign * normals

    return part


def _crossings(curve: Curve, other: Curve) -> Array:
    """Return the parameters at which `curve` satisfies the equation of `other`, which is a line or an ellipse.

    Round an ellipse, that equation is a trigonometric polynomial with five Fourier terms, so its zeros are roots of a
    quartic on the unit circle. Along an edge it is a quadratic. Five or three samples therefore determine it.
    """
    if curve.closed:
        samples = other.equation(curve.at(np.arange(5)[:, None] / 5)[0])
        roots = _polynomial_roots(np.fft.fft(samples)[[2, 1, 0, -1, -2]])
        on_circle = np.abs(np.abs(roots) - 1) < _UNIT_CIRCLE_TOLERANCE
        return np.angle(roots[on_circle]) / (2 * np.pi) % 1
    start, middle, end = other.equation(curve.at(_ENDS_AND_MIDDLE)[0])
    roots = _polynomial_roots(np.array([2 * (start + end - 2 * middle), 4 * middle - 3 * start - end, start]))
    return roots.real[(np.abs(roots.imag) < _REAL_AXIS_TOLERANCE) & (roots.real > 0) & (roots.real < 1)]


def _polynomial_roots(coefficients: Array) -> Array:
    """Return the roots of a polynomial, highest power first, with coefficients at rounding level taken as zero."""
    significant = np.abs(coefficients) > _NEGLIGIBLE_COEFFICIENT * np.abs(coefficients).max()
    return np.roots(np.where(significant, coefficients, 0))
