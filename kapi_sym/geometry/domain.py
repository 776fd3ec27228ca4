"""This module defines `Geometry`, which is a problem's domain at given parameter values, in plain numbers.

The domain is a box over all coordinates, including the time. A region may restrict it further in space. The region is a
combination of shapes, and its level function is negative inside (see `solids`). `Geometry` tests which points belong
to the domain, and lists the boundary's smooth pieces, corners, slits and holes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.geometry import outline
from kapi_sym.geometry.contours import Implicit
from kapi_sym.geometry.solids import Block, Ellipsoid, Polygon, Solid, Surface, primitives
from kapi_sym.rootfinding.bisection import bisect

# The geometric tolerance is the sum of two terms. The first is relative to the domain's size. The second is relative to
# the coordinates themselves, and keeps the tolerance above rounding error in a domain that is far from the origin.
_TOLERANCE_PER_LENGTH = 1e-9
_TOLERANCE_PER_COORDINATE = 1e-13
# A point this near to the boundary, relative to the domain's size, is taken for a boundary point that the user rounded.
_INPUT_ROUNDING = 1e-6
# This many random displacements test whether such a point is next to the interior.
_DISPLACEMENTS = 64
# Each Newton step onto the boundary reaches one face, and up to three faces meet at a corner.
_PROJECTION_STEPS = 3


class BoundaryPoints(NamedTuple):
    """The points of a parametrised surface that lie on the domain's boundary."""

    points: Array
    normals: Array  # outward
    kept: Array  # for each row of parameters that was given, whether its point is among `points`


def _line_function(origin: Array, normal: Array, points: Array) -> Array:
    """Evaluate the implicit function of a straight line: the signed distance and its gradient, with shape (3, m)."""
    return np.vstack([(points - origin) @ normal, np.repeat(normal[:, None], len(points), axis=1)])


@dataclass(frozen=True, eq=False)
class Geometry:
    """A domain in numbers. A face of its box is named by (axis, side), where side is 0 for low and 1 for high."""

    names: tuple[str, ...]  # of the coordinates
    box: Array  # (d, 2): the coordinates' ranges, or the region's bounding box
    time: int | None = None  # the axis that is the time
    periodic: tuple[int, ...] = ()  # the periodic axes
    region: Solid | None = None  # over the spatial axes; None when the domain is the whole box
    shapes: Mapping[str, Solid] = field(default_factory=dict)  # the shapes that the user has named
    infinite: tuple[tuple[int, int], ...] = ()  # the faces at which the box only cuts off an infinite range
    system: str | None = None  # the coordinate system; None is Cartesian, and otherwise `space[0]` is a radius
    poles: tuple[tuple[int, int], ...] = ()  # the faces that are the system's axis, such as r = 0, and so no boundary

    @property
    def has_angle(self) -> bool:
        """Whether the second spatial coordinate is an angle."""
        return self.system in ("polar", "spherical") and len(self.space) == 2

    @property
    def has_apex(self) -> bool:
        """Whether the face at zero radius is a single point, at which the solution may have a corner singularity."""
        return self.has_angle and (self.space[0], 0) in self.poles

    def measure(self, points: Array, across: Array | None = None) -> Array:
        """Return the volume element of the coordinate system at spatial points: the volume per unit of each coordinate.

        If `across` gives the unit normals of a surface in these coordinates, return its area element instead.
        """
        if self.system is None:
            return np.ones(len(points))
        r = points[:, 0]
        if not self.has_angle:
            return np.asarray(4 * np.pi * r**2 if self.system == "spherical" else 2 * np.pi * r)
        in_plane = r if across is None else np.hypot(r * across[:, 0], across[:, 1])
        if self.system == "spherical":
            circumference = 2 * np.pi * r * np.sin(points[:, 1])
            return np.asarray(in_plane * circumference)
        return np.array(in_plane)

    def on_axis(self, points: Array) -> Array:
        """Return which spatial points lie on the coordinate system's axis."""
        to_poles = [np.abs(points[:, self.space.index(axis)] - self.box[axis, side]) for axis, side in self.poles]
        to_axis = np.min([np.full(len(points), np.inf), *to_poles], axis=0)
        return np.asarray(to_axis <= self.face_tolerance)

    def finite_end(self, axis: int) -> float:
        """Return the finite end of an infinite axis, or 0 if both of its ends are infinite."""
        for side in (0, 1):
            if (axis, side) not in self.infinite:
                return float(self.box[axis, side])
        return 0.0

    @cached_property
    def space(self) -> list[int]:
        """The spatial axes, which are all but the time."""
        return [axis for axis in range(len(self.names)) if axis != self.time]

    @cached_property
    def spatial(self) -> "Geometry":
        """The domain without its time coordinate."""
        if self.time is None:
            return self
        position = self.space.index
        return replace(
            self,
            names=tuple(self.names[axis] for axis in self.space),
            box=self.box[self.space],
            time=None,
            periodic=tuple(map(position, self.periodic)),
            infinite=tuple((position(axis), side) for axis, side in self.infinite),
            poles=tuple((position(axis), side) for axis, side in self.poles),
        )

    @cached_property
    def lengths(self) -> Array:
        """The length of the box along each axis."""
        return self.box[:, 1] - self.box[:, 0]

    @cached_property
    def tolerance(self) -> float:
        """The geometric tolerance: a distance that is negligible in this domain, but well above rounding error."""
        size = max_abs(self.lengths[self.space])
        return _TOLERANCE_PER_LENGTH * size + _TOLERANCE_PER_COORDINATE * max_abs(self.box[self.space])

    @property
    def face_tolerance(self) -> float:
        """How far from a face of the box a boundary point on it may be. Without a region, such points are exact."""
        return 0.0 if self.region is None else self.tolerance

    def interior(self, points: Array, closed: bool = False) -> Array:
        """Return which points of the box are in the region. With `closed`, points on its boundary count too."""
        if self.region is None:
            return np.ones(len(points), bool)
        threshold = self.tolerance if closed else 0.0
        return self.region.level(points[:, self.space]) < threshold

    def snap_to_domain(self, points: Array) -> tuple[Array, Array]:
        """Return the points (m, d) wrapped and clipped into the box, and which of them belong to the closed domain.

        A point that misses the boundary only by rounding is moved onto it, because a thin boundary layer cannot be
        extrapolated. A coordinate that is beyond the cut-off of an infinite range is left as it is.
        """
        low, high = self.box.T
        points = np.array(points, float)
        with np.errstate(invalid="ignore"):
            for axis in self.periodic:
                wraps = (points[:, axis] < low[axis]) | (points[:, axis] > high[axis])
                points[wraps, axis] = low[axis] + (points[wraps, axis] - low[axis]) % self.lengths[axis]
            clipped = np.clip(points, low, high)
            allowed_miss = _INPUT_ROUNDING * self.lengths
            beyond_cut_off = np.zeros(points.shape, bool)
            for axis, side in self.infinite:
                beyond_cut_off[:, axis] |= (2 * side - 1) * (points[:, axis] - self.box[axis, side]) > 0
                allowed_miss[axis] = _INPUT_ROUNDING * abs(self.finite_end(axis))
            inside = ((np.abs(points - clipped) <= allowed_miss) | beyond_cut_off).all(axis=1)
        if self.region is not None:
            inside &= self._snap_to_region(clipped)
        return np.where(beyond_cut_off, points, clipped), inside

    def _snap_to_region(self, points: Array) -> Array:
        """Move the points of the box that just miss the region onto its boundary, in place. Return which are in it.

        A level near zero is not enough to accept a point. The level also vanishes where the boundary of a removed shape
        runs along that of the shape it is removed from, and there the region has no interior.
        """
        low, high = self.box.T
        allowed_miss = 2 * _INPUT_ROUNDING * max_abs(self.lengths[self.space])
        spatial = np.nan_to_num(points[:, self.space])
        level = self.solid.level(spatial)
        near = np.flatnonzero(np.abs(level) < allowed_miss)
        displacements = np.random.default_rng(0).normal(size=(_DISPLACEMENTS, len(self.space))) * allowed_miss
        touches_interior = self._touches_interior(spatial[near], displacements)
        just_outside = near[(level[near] > 0) & touches_interior]
        if len(just_outside):
            moved = self._project_onto_boundary(spatial[just_outside], np.linalg.norm(displacements, axis=1).max())
            points[just_outside[:, None], self.space] = np.clip(moved, low[self.space], high[self.space])
        admitted = near[(level[near] >= 0) & touches_interior]
        on_zero_level = points[admitted[:, None], self.space]
        points[admitted[:, None], self.space] = self._leave_false_boundary(on_zero_level, displacements)
        in_region = level < 0
        in_region[near] = touches_interior
        return in_region

    def _leave_false_boundary(self, points: Array, displacements: Array) -> Array:
        """Return spatial points of level zero, with those that border no interior moved onto the nearby boundary.

        An example is (1, -1e-6) in the square [-1, 1]^2 without its lower right quarter. The level has no slope towards
        the region there. So the boundary is found by bisection, along the shortest displacement that enters the region.
        """
        points = points.copy()
        lengths = np.linalg.norm(displacements, axis=1)
        tiny_displacements = displacements * (self.tolerance / lengths[:, None])
        for k in np.flatnonzero(~self._touches_interior(points, tiny_displacements)):
            candidates = points[k] + displacements[np.argsort(lengths)]
            inner = candidates[self._is_inside(candidates)][:1]
            if len(inner):
                (points[k],), _ = bisect(self._is_inside, inner, points[[k]])
        return points

    def _is_inside(self, points: Array) -> Array:
        """Return which spatial points (..., axis) are strictly inside the region."""
        return (self.solid.level(points.reshape(-1, len(self.space))) < 0).reshape(points.shape[:-1])

    def _touches_interior(self, points: Array, displacements: Array) -> Array:
        """Return which spatial points at least one of the displacements moves into the region.

        The displacements are tried in groups, because beside a smooth wall the first few already decide.
        """
        touches = np.zeros(len(points), bool)
        for group in np.split(displacements, [2, 8]):
            undecided = np.flatnonzero(~touches)
            if not len(undecided):
                break
            levels = self.solid.level((points[undecided, None] + group).reshape(-1, len(self.space)))
            touches[undecided] = (levels.reshape(-1, len(group)) < 0).any(axis=1)
        return touches

    def _project_onto_boundary(self, points: Array, max_step: float) -> Array:
        """Return spatial points that were just outside the region, moved onto it by Newton's method on its level.

        The gradient is a central difference. A step that is longer than `max_step` is not taken.
        """
        level = self.solid.level
        shifts = self.tolerance * np.eye(len(self.space))
        for _ in range(_PROJECTION_STEPS):
            differences = np.stack([level(points + shift) - level(points - shift) for shift in shifts], axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                multipliers = 2 * self.tolerance * np.maximum(level(points), 0) / (differences**2).sum(axis=1)
                steps = differences * multipliers[:, None]
            points = points - np.where(np.linalg.norm(steps, axis=1, keepdims=True) <= max_step, steps, 0)
        return points

    def outward_sign(self, points: Array, normals: Array) -> Array:
        """Return, for spatial points, 1 where the normal points out of the domain and -1 where it points in.

        The result is 0 for a point that is not on the boundary.
        """
        inside_ahead = self.solid.level(points + self.tolerance * normals) < 0
        inside_behind = self.solid.level(points - self.tolerance * normals) < 0
        return inside_behind.astype(float) - inside_ahead

    def on_boundary(self, surface: Surface, parameters: Array) -> BoundaryPoints:
        """Evaluate one of the `surfaces`, and keep the points that are on the boundary, with outward normals."""
        points, normals = surface(parameters)
        # In 2D the surfaces are already cut to the boundary and oriented.
        signs = np.ones(len(points)) if len(self.space) == 2 else self.outward_sign(points, normals)
        kept = signs != 0
        return BoundaryPoints(points[kept], (normals * signs[:, None])[kept], kept)

    @cached_property
    def solid(self) -> Solid:
        """The spatial domain as a solid: the region if there is one, and otherwise the box."""
        return self.region or Block(self.box[self.space])

    @cached_property
    def pieces(self) -> list[outline.Piece]:
        """The smooth pieces of the boundary in 2D. The list is empty in other dimensions."""
        if len(self.space) != 2:
            return []
        return outline.trace(self.solid, self.outward_sign, self.tolerance)

    @cached_property
    def vertices(self) -> list[outline.Vertex]:
        """The points where two `pieces` meet, other than those on a periodic face."""
        found = outline.vertices(self.pieces, self.solid, self.tolerance)
        return [vertex for vertex in found if not self.on_seam(vertex.point[None])[0]]

    @cached_property
    def slits(self) -> list[Implicit]:
        """The distinct straight lines along which the region has slits or narrow notches, as implicit functions.

        These lines divide the domain, so that the two sides of a slit get separate kernels.
        """
        if self.region is None:
            return []
        lines: list[tuple[Array, Array]] = []  # a point and the unit normal of each

        def is_on_known_line(points: Array) -> bool:
            return any(max_abs((points - origin) @ normal) < self.tolerance for origin, normal in lines)

        for piece in self.pieces:
            if piece.slit and not is_on_known_line(piece.points):
                nearest_to_origin = piece.points[np.abs(piece.points).max(axis=1).argmin()]
                lines.append((nearest_to_origin, piece.normals[0]))
        for point, normal in self.notches:
            ends = point + np.outer([0, max_abs(self.lengths[self.space])], [-normal[1], normal[0]])
            if not is_on_known_line(ends):
                lines.append((point, normal))
        return [partial(_line_function, *line) for line in lines]

    @cached_property
    def notches(self) -> list[tuple[Array, Array]]:
        """A point and the unit normal of the centre line of each narrow notch or slot in a 2D region."""
        if self.region is None or len(self.space) != 2:
            return []
        return list(outline.notches(self.pieces, self.tolerance, max_abs(self.lengths[self.space])))

    @cached_property
    def holes(self) -> list[Solid]:
        """The shapes that are removed from the region. Narrow notches are left out, as they have no useful centre."""
        removed: list[Solid] = [shape for shape, is_removed in primitives(self.solid) if is_removed]
        if not self.notches:
            return removed
        notch_points = np.array([point for point, _ in self.notches])
        return [shape for shape in removed if not (shape.level(notch_points) < self.tolerance).any()]

    @cached_property
    def surfaces(self) -> list[Surface]:
        """Parametrised surfaces that together cover the spatial boundary.

        In 3D they are the whole surfaces of the shapes, so parts of them lie off the boundary. Use `on_boundary` to
        evaluate them.
        """
        if len(self.space) == 2:
            return [piece.at for piece in self.pieces]
        return [surface for shape in self.shapes_with_surfaces for surface in shape.surfaces()]

    @cached_property
    def shapes_with_surfaces(self) -> list[Block | Ellipsoid]:
        """The primitives of a 3D domain. Where two of them overlap, their surfaces may coincide."""
        return [shape for shape, _ in primitives(self.solid) if not isinstance(shape, Polygon)]

    def on_seam(self, points: Array) -> Array:
        """Return which spatial points lie on a seam, which is a face at either end of a periodic axis."""
        seam = np.zeros(len(points), bool)
        for axis in self.periodic:
            seam |= (np.abs(points[:, self.space.index(axis), None] - self.box[axis]) < self.tolerance).any(axis=1)
        return seam

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle the fields only. The cached properties hold closures, which cannot be pickled."""
        return Geometry, tuple(getattr(self, member.name) for member in fields(self))

    def coordinates_by_name(self, point: Array) -> dict[str, float]:
        """Return a point as a dictionary from the name of each coordinate to its value."""
        return dict(zip(self.names, map(float, point), strict=True))

    def describe(self, point: Array) -> str:
        """Format a point for a message, as in "x = 0.5, y = 1"."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, point, strict=True))
