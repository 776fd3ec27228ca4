"""This module defines the shapes from which a region is built, and their unions, intersections and differences.

The method is constructive solid geometry with level functions. Every solid has these two methods:

- `level(points)` is negative inside, zero on the boundary, and roughly the signed distance to it. A union takes the
  minimum of two levels, and an intersection takes the maximum.
- `bounds()` is a bounding box, of shape (d, 2).

A primitive, which is an ellipsoid, a polygon or a block, also has these:

- `curves()` is its boundary in 2D. `surfaces()` is its boundary in 3D, which a polygon does not have.
- `breaks(leading)` gives the breakpoints for an iterated integral over the shape. `leading` has shape (m, k), and fixes
  the first k coordinates. The result has m rows, padded with NaN. Each lists the values of the next coordinate at which
  that section of the shape begins, ends or has a corner.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time

# A polygon handles this many (edge, point) pairs at a time, so that the work arrays stay in the cache.
_PAIRS_PER_BATCH = 1 << 14

# A surface maps parameters (m, d - 1) in the unit cube to exact points (m, d) and unit normals (m, d).
# In 2D it is a curve.
Surface = Callable[[Array], tuple[Array, Array]]


class Curve(NamedTuple):
    """A straight edge or a whole ellipse in 2D."""

    at: Surface
    equation: Callable[[Array], Array]  # vanishes on the ellipse or on the edge's whole line; used to find crossings
    closed: bool  # true for an ellipse


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """A disk, an ellipse, a ball or an ellipsoid, whose axes lie along the coordinates."""

    center: Array
    radii: Array

    def level(self, points: Array) -> Array:
        """Return a value that is negative inside and zero on the boundary. For a disk or a ball it is the distance."""
        return (np.linalg.norm((points - self.center) / self.radii, axis=1) - 1) * self.radii.min()

    def bounds(self) -> Array:
        return np.stack([self.center - self.radii, self.center + self.radii], axis=1)

    def curves(self) -> list[Curve]:
        """Return the ellipse as one closed anticlockwise curve."""

        def at(parameters: Array) -> tuple[Array, Array]:
            angles = 2 * np.pi * parameters
            return self._from_unit_sphere(np.hstack([np.cos(angles), np.sin(angles)]))

        def equation(points: Array) -> Array:
            return (((points - self.center) / self.radii) ** 2).sum(axis=1) - 1

        return [Curve(at, equation, closed=True)]

    def surfaces(self) -> list[Surface]:
        """Return one surface for each face of a cube, projected outwards (the equiangular cubed sphere)."""

        def at(axis: int, side: float, parameters: Array) -> tuple[Array, Array]:
            on_cube = np.insert(np.tan((parameters - 0.5) * np.pi / 2), axis, side, axis=1)
            return self._from_unit_sphere(on_cube / np.linalg.norm(on_cube, axis=1, keepdims=True))

        return [partial(at, axis, side) for axis in range(len(self.center)) for side in (-1.0, 1.0)]

    def breaks(self, leading: Array) -> Array:
        """Return where, along the next axis, the section at each row of `leading` begins and ends, or NaN if empty."""
        axis = leading.shape[1]
        squared_scale = 1 - (((leading - self.center[:axis]) / self.radii[:axis]) ** 2).sum(axis=1)
        half_lengths = np.sqrt(np.where(squared_scale > 0, squared_scale, np.nan)) * self.radii[axis]
        return self.center[axis] + np.outer(half_lengths, [-1, 1])

    def _from_unit_sphere(self, directions: Array) -> tuple[Array, Array]:
        """Map points of the unit sphere to boundary points and their outward unit normals."""
        normals = directions / self.radii
        return self.center + directions * self.radii, normals / np.linalg.norm(normals, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Polygon:
    """A 2D polygon. Its vertices (n, 2) may run either way round, and edge k goes from vertex k to the next."""

    vertices: Array

    @cached_property
    def _edge_ends(self) -> Array:
        """The end of the edge that starts at each vertex."""
        return np.roll(self.vertices, -1, axis=0)

    def level(self, points: Array) -> Array:
        """Return the exact distance to the boundary, with a negative sign inside."""
        levels = np.empty(len(points))
        batch = _PAIRS_PER_BATCH // len(self.vertices)
        for start in range(0, len(points), batch):
            check_time()
            levels[start : start + batch] = self._signed_distances(points[start : start + batch])
        return levels

    def _signed_distances(self, points: Array) -> Array:
        """Compute `level` for one batch of points. The work arrays have shape (edge, point)."""
        edge_x, edge_y = (self._edge_ends - self.vertices).T[:, :, None]
        x, y = np.ascontiguousarray(points.T)
        offset_x, offset_y = x - self.vertices[:, :1], y - self.vertices[:, 1:]

        # By the even-odd rule, a point is inside if a ray from it along x crosses an odd number of edges.
        straddles = (self.vertices[:, 1:] > y) != (self._edge_ends[:, 1:] > y)
        to_the_left = (edge_x * offset_y - edge_y * offset_x) * np.sign(edge_y) > 0
        inside = np.logical_xor.reduce(straddles & to_the_left, axis=0)

        # The nearest point of each edge is at this fraction of its length.
        along = np.clip((offset_x * edge_x + offset_y * edge_y) / (edge_x**2 + edge_y**2), 0, 1)
        offset_x -= along * edge_x
        offset_y -= along * edge_y
        distances = np.sqrt((offset_x**2 + offset_y**2).min(axis=0))
        return np.where(inside, -distances, distances)

    def bounds(self) -> Array:
        return np.stack([self.vertices.min(axis=0), self.vertices.max(axis=0)], axis=1)

    def curves(self) -> list[Curve]:
        """Return the edges. Their normals point to the right, which is outwards if the vertices run anticlockwise."""

        def at(start: Array, edge: Array, parameters: Array) -> tuple[Array, Array]:
            normal = np.array([edge[1], -edge[0]]) / np.hypot(*edge)
            return start + parameters * edge, np.tile(normal, (len(parameters), 1))

        def equation(start: Array, edge: Array, points: Array) -> Array:
            return cross(edge, points - start)

        return [
            Curve(partial(at, start, end - start), partial(equation, start, end - start), closed=False)
            for start, end in zip(self.vertices, self._edge_ends, strict=True)
        ]

    def breaks(self, leading: Array) -> Array:
        """Return the vertices' x if no coordinate is fixed, and otherwise the y where each fixed x crosses an edge."""
        start_x, start_y = self.vertices.T
        end_x, end_y = self._edge_ends.T
        if not leading.shape[1]:
            return np.tile(start_x, (len(leading), 1))
        crossed = (start_x > leading) != (end_x > leading)
        edge_x = np.where(crossed, end_x - start_x, np.nan)
        heights = start_y + (leading - start_x) * (end_y - start_y) / edge_x
        return np.sort(heights, axis=1)[:, : crossed.sum(axis=1).max(initial=0)]

    def doubled_edges(self, tolerance: float) -> Array:
        """Return which edges overlap another edge along a line, as the two sides of a slit do."""
        start, end = self.vertices, self._edge_ends
        lengths = np.hypot(*(end - start).T)[:, None]
        tangents = ((end - start) / lengths)[:, None]
        offsets = np.stack([start - start[:, None], end - start[:, None]])  # (which end, edge, other edge, axis)
        along = np.clip((offsets * tangents).sum(axis=3), 0, lengths)
        collinear = (np.abs(cross(tangents, offsets)) < tolerance).all(axis=0)
        overlaps = collinear & (np.ptp(along, axis=0) > tolerance)
        return np.asarray(overlaps.sum(axis=1) > 1)  # Every edge overlaps itself.

    @property
    def orientation(self) -> float:
        """The sign of the area: 1 if the vertices run anticlockwise, and -1 if they run clockwise."""
        offsets = self.vertices - self.vertices[0]
        return float(np.sign(cross(offsets, np.roll(offsets, -1, axis=0)).sum()))

    def is_simple(self) -> bool:
        """Return whether the polygon has a nonzero area and no two of its edges cross."""
        start, end = self.vertices, self._edge_ends
        edge = (end - start)[:, None]
        # Entry (i, j) says whether the ends of edge j are on opposite sides of the line through edge i.
        straddles = np.sign(cross(edge, start - start[:, None])) * np.sign(cross(edge, end - start[:, None])) < 0
        has_area = cross(start - start[0], end - start[0]).sum() != 0
        return bool(has_area and not (straddles & straddles.T).any())


@dataclass(frozen=True, eq=False)
class Block:
    """A rectangle or a box, whose sides lie along the coordinates."""

    ranges: Array  # (d, 2)

    def level(self, points: Array) -> Array:
        """Return the signed distance to the boundary in the maximum norm, which is negative inside."""
        by_axis = [np.maximum(low - x, x - high) for (low, high), x in zip(self.ranges, points.T, strict=True)]
        return reduce(np.maximum, by_axis)  # This is several times faster than a maximum along a short axis.

    def bounds(self) -> Array:
        return self.ranges

    def curves(self) -> list[Curve]:
        """Return the four edges of a rectangle, anticlockwise from the bottom one."""
        (left, right), (bottom, top) = self.ranges
        return Polygon(np.array([[left, bottom], [right, bottom], [right, top], [left, top]])).curves()

    def surfaces(self) -> list[Surface]:
        """Return the low face and the high face of each axis."""

        def at(axis: int, side: int, parameters: Array) -> tuple[Array, Array]:
            fractions = np.insert(parameters, axis, side, axis=1)
            normals = np.insert(np.zeros_like(parameters), axis, 2 * side - 1, axis=1)
            return self.ranges[:, 0] * (1 - fractions) + self.ranges[:, 1] * fractions, normals

        return [partial(at, axis, side) for axis in range(len(self.ranges)) for side in (0, 1)]

    def breaks(self, leading: Array) -> Array:
        """Return the two ends of the next axis, for every row of `leading`."""
        return np.tile(self.ranges[leading.shape[1]], (len(leading), 1))


@dataclass(frozen=True, eq=False)
class Combination:
    """The union ("|"), the intersection ("&") or the difference ("-") of two solids."""

    operator: str
    left: "Solid"
    right: "Solid"

    def level(self, points: Array) -> Array:
        """Return a value that is negative inside. It can also vanish off the boundary, where two shapes touch."""
        left, right = self.left.level(points), self.right.level(points)
        if self.operator == "|":
            return np.minimum(left, right)
        if self.operator == "&":
            return np.maximum(left, right)
        return np.maximum(left, -right)

    def bounds(self) -> Array:
        """Return a bounding box, which need not be the smallest for an intersection or a difference."""
        left, right = self.left.bounds(), self.right.bounds()
        if self.operator == "|":
            return np.stack([np.minimum(left[:, 0], right[:, 0]), np.maximum(left[:, 1], right[:, 1])], axis=1)
        if self.operator == "&":
            return np.stack([np.maximum(left[:, 0], right[:, 0]), np.minimum(left[:, 1], right[:, 1])], axis=1)
        return left


Primitive = Ellipsoid | Polygon | Block
Solid = Primitive | Combination


def primitives(solid: Solid, removed: bool = False) -> list[tuple[Primitive, bool]]:
    """Return each primitive in a solid, and whether it is removed, meaning subtracted an odd number of times."""
    if not isinstance(solid, Combination):
        return [(solid, removed)]
    right_removed = not removed if solid.operator == "-" else removed
    return primitives(solid.left, removed) + primitives(solid.right, right_removed)


def cross(a: Array, b: Array) -> Array:
    """Return the scalar cross product of 2D vectors, which lie along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
