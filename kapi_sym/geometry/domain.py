"""A domain at given parameter values: plain numbers that the kernels and the numerics can use."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.geometry import outline
from kapi_sym.geometry.contours import Implicit
from kapi_sym.geometry.solids import Block, Polygon, Solid, Surface, primitives

_TYPED_DIGITS = 1e-6  # a point this near, as a share of the size, is a boundary point that was rounded
_PROJECTIONS = 3  # each meets one face, and so many make a corner


def _line(origin: Array, normal: Array, points: Array) -> Array:
    return np.vstack([(points - origin) @ normal, np.repeat(normal[:, None], len(points), axis=1)])


@dataclass(frozen=True, eq=False)
class Geometry:
    names: tuple[str, ...]
    box: Array  # (d, 2): the ranges, or the region's extent
    time: int | None = None
    periodic: tuple[int, ...] = ()
    region: Solid | None = None  # over the spatial axes; None when the domain is the box
    shapes: Mapping[str, Solid] = field(default_factory=dict)
    infinite: tuple[tuple[int, int], ...] = ()  # each axis and side at which the box is only a cut-off
    system: str | None = None  # None is Cartesian; otherwise the first spatial axis is a radius
    poles: tuple[tuple[int, int], ...] = ()  # each axis and side whose face is the system's axis, and no boundary

    @property
    def has_angle(self) -> bool:
        return self.system in ("polar", "spherical") and len(self.space) == 2

    @property
    def has_apex(self) -> bool:
        """Whether the face at zero radius is one point, where a solution may have a corner."""
        return self.has_angle and (self.space[0], 0) in self.poles

    def measure(self, points: Array, across: Array | None = None) -> Array:
        """At spatial points, the volume for a unit of each coordinate; or the area `across` these normals."""
        if self.system is None:
            return np.ones(len(points))
        r = points[:, 0]
        if not self.has_angle:
            return np.asarray(4 * np.pi * r**2 if self.system == "spherical" else 2 * np.pi * r)
        section = r if across is None else np.hypot(r * across[:, 0], across[:, 1])
        return np.asarray(section * (2 * np.pi * r * np.sin(points[:, 1]) if self.system == "spherical" else 1))

    def on_axis(self, points: Array) -> Array:
        """Which spatial points lie on the system's axis."""
        gaps = [np.abs(points[:, self.space.index(axis)] - self.box[axis, side]) for axis, side in self.poles]
        return np.asarray(np.min([np.full(len(points), np.inf), *gaps], axis=0) <= self.gap * (self.region is not None))

    def anchor(self, axis: int) -> float:
        """Of an infinite axis: its finite end, or the origin."""
        return next((float(self.box[axis, side]) for side in (0, 1) if (axis, side) not in self.infinite), 0.0)

    @cached_property
    def space(self) -> list[int]:
        return [axis for axis in range(len(self.names)) if axis != self.time]

    @cached_property
    def lengths(self) -> Array:
        return self.box[:, 1] - self.box[:, 0]

    @cached_property
    def gap(self) -> float:
        """A distance that is nothing to the geometry and well above rounding."""
        return 1e-9 * largest(self.lengths[self.space]) + 1e-13 * largest(self.box[self.space])

    def interior(self, points: Array, closed: bool = False) -> Array:
        """Which points of the box are in the region."""
        if self.region is None:
            return np.ones(len(points), bool)
        return self.region.level(points[:, self.space]) < closed * self.gap

    def admit(self, points: Array) -> tuple[Array, Array]:
        """The points wrapped and clipped into the box, and which of them belong to the closed domain.

        One that misses the boundary by rounding is moved onto it, for a thin layer cannot be extrapolated.
        Those beyond a cut-off stay where they are.
        """
        low, high = self.box.T
        points = np.array(points, float)
        with np.errstate(invalid="ignore"):
            for axis in self.periodic:
                beyond = (points[:, axis] < low[axis]) | (points[:, axis] > high[axis])
                points[beyond, axis] = low[axis] + (points[beyond, axis] - low[axis]) % self.lengths[axis]
            clipped = np.clip(points, low, high)
            misses, slack = np.abs(points - clipped), _TYPED_DIGITS * self.lengths
            far = np.zeros(points.shape, bool)
            for axis, side in self.infinite:
                far[:, axis] |= (2 * side - 1) * (points[:, axis] - self.box[axis, side]) > 0
                slack[axis] = _TYPED_DIGITS * abs(self.anchor(axis))
            inside = ((misses <= slack) | far).all(axis=1)
        if self.region is not None:
            reach = 2 * _TYPED_DIGITS * largest(self.lengths[self.space])
            spatial = np.nan_to_num(clipped[:, self.space])
            level = self.region.level(spatial)
            near = np.flatnonzero(np.abs(level) < reach)
            nudges = np.random.default_rng(0).normal(size=(64, len(self.space))) * reach
            reached = self._touch_interior(spatial[near], nudges)
            if len(rounded := near[(level[near] > 0) & reached]):
                moved = self._onto_boundary(spatial[rounded], np.linalg.norm(nudges, axis=1).max())
                clipped[rounded[:, None], self.space] = np.clip(moved, low[self.space], high[self.space])
            in_region = level < 0
            in_region[near] = reached
            inside &= in_region
        return np.where(far, points, clipped), inside

    def _touch_interior(self, points: Array, nudges: Array) -> Array:
        """Which spatial points some nudge moves into the region. Beside a smooth wall the first few decide it."""
        reached = np.zeros(len(points), bool)
        for group in np.split(nudges, [2, 8]):
            undecided = np.flatnonzero(~reached)
            if not len(undecided):
                break
            levels = self.solid.level((points[undecided, None] + group).reshape(-1, len(self.space)))
            reached[undecided] = (levels.reshape(-1, len(group)) < 0).any(axis=1)
        return reached

    def _onto_boundary(self, points: Array, longest: float) -> Array:
        """Spatial points just outside, after Newton's steps on the level; none is longer than `longest`."""
        level, shifts = self.solid.level, self.gap * np.eye(len(self.space))
        for _ in range(_PROJECTIONS):
            slopes = np.stack([level(points + shift) - level(points - shift) for shift in shifts], axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                steps = slopes * (2 * self.gap * np.maximum(level(points), 0) / (slopes**2).sum(axis=1))[:, None]
            points = points - np.where(np.linalg.norm(steps, axis=1, keepdims=True) <= longest, steps, 0)
        return points

    def outwardness(self, points: Array, normals: Array) -> Array:
        """1 or -1 where a spatial point is on the boundary, by the way its normal faces; 0 elsewhere."""
        ahead, behind = (self.solid.level(points + side * self.gap * normals) < 0 for side in (1, -1))
        return behind.astype(float) - ahead

    def on_boundary(self, surface: Surface, parameters: Array) -> tuple[Array, Array, Array]:
        """The points of one of the `surfaces` that are on the boundary, their outward normals, and which they are."""
        points, normals = surface(parameters)
        signs = np.ones(len(points)) if len(self.space) == 2 else self.outwardness(points, normals)
        return points[signs != 0], (normals * signs[:, None])[signs != 0], signs != 0

    @cached_property
    def solid(self) -> Solid:
        return self.region or Block(self.box[self.space])

    @cached_property
    def pieces(self) -> list[outline.Piece]:
        return outline.trace(self.solid, self.outwardness, self.gap) if len(self.space) == 2 else []

    @cached_property
    def vertices(self) -> list[outline.Vertex]:
        found = outline.vertices(self.pieces, self.solid, self.gap)
        return [vertex for vertex in found if not self.on_seam(vertex.point[None])[0]]

    @cached_property
    def slits(self) -> list[Implicit]:
        """The lines along which the region has slits or narrow notches. Each side of one has kernels of its own."""
        lines: list[tuple[Array, Array]] = []
        for piece in self.pieces if self.region is not None else ():
            if piece.slit and not any(largest((piece.points - at) @ normal) < self.gap for at, normal in lines):
                lines.append((piece.points[np.abs(piece.points).max(axis=1).argmin()], piece.normals[0]))
        for point, across in self.notches:
            ends = point + np.outer([0, largest(self.lengths[self.space])], [-across[1], across[0]])
            if not any(largest((ends - at) @ normal) < self.gap for at, normal in lines):
                lines.append((point, across))
        return [partial(_line, *line) for line in lines]

    @cached_property
    def notches(self) -> list[tuple[Array, Array]]:
        """A point and the normal of the middle line of each narrow notch or slot."""
        if self.region is None or len(self.space) != 2:
            return []
        return list(outline.notches(self.pieces, self.gap, largest(self.lengths[self.space])))

    @cached_property
    def holes(self) -> list[Solid]:
        """The shapes that are removed from the region, but for narrow notches, which have no middle to speak of."""
        removed = [shape for shape, is_removed in primitives(self.solid) if is_removed]
        tips = np.reshape([point for point, _ in self.notches], (-1, len(self.space)))
        return [shape for shape in removed if not (len(tips) and (shape.level(tips) < self.gap).any())]

    @cached_property
    def surfaces(self) -> list[Surface]:
        """Between them they cover the spatial boundary; in 3D, parts of them lie off it."""
        if len(self.space) == 2:
            return [piece.at for piece in self.pieces]
        shapes = [shape for shape, _ in primitives(self.solid) if not isinstance(shape, Polygon)]
        return [surface for shape in shapes for surface in shape.surfaces()]

    def on_seam(self, points: Array) -> Array:
        """Which spatial points lie on a periodic face."""
        seam = np.zeros(len(points), bool)
        for axis in self.periodic:
            seam |= (np.abs(points[:, self.space.index(axis), None] - self.box[axis]) < self.gap).any(axis=1)
        return seam

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Geometry, tuple(getattr(self, each.name) for each in fields(self))

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, map(float, point), strict=True))

    def describe(self, point: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, point, strict=True))
