"""Shapes with numbers in them: where each one is, and its boundary as parametrised surfaces."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time

_BLOCK_ENTRIES = 1 << 14  # points times edges at a time, so that the work arrays stay in the cache

# Maps rows of parameters in the unit cube to exact points and unit normals.
Surface = Callable[[Array], tuple[Array, Array]]


class Curve(NamedTuple):
    """A straight edge or a whole ellipse in the plane, with its equation for finding crossings."""

    at: Surface
    equation: Callable[[Array], Array]
    closed: bool


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    center: Array
    radii: Array

    def level(self, points: Array) -> Array:
        """Negative inside, zero on the boundary, and about the distance to it."""
        return (np.linalg.norm((points - self.center) / self.radii, axis=1) - 1) * self.radii.min()

    def bounds(self) -> Array:
        return np.stack([self.center - self.radii, self.center + self.radii], axis=1)

    def curves(self) -> list[Curve]:
        def at(turn: Array) -> tuple[Array, Array]:
            return self._along(np.hstack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)]))

        return [Curve(at, lambda points: (((points - self.center) / self.radii) ** 2).sum(axis=1) - 1, True)]

    def surfaces(self) -> list[Surface]:
        def at(axis: int, side: float, parameters: Array) -> tuple[Array, Array]:
            rays = np.insert(np.tan((parameters - 0.5) * np.pi / 2), axis, side, axis=1)
            return self._along(rays / np.linalg.norm(rays, axis=1, keepdims=True))

        return [partial(at, axis, side) for axis in range(len(self.center)) for side in (-1.0, 1.0)]

    def breaks(self, leading: Array) -> Array:
        """Where, along the next axis, the section through each row of leading coordinates begins and ends.

        The result has a row for each, padded with NaN.
        """
        k = leading.shape[1]
        left = 1 - (((leading - self.center[:k]) / self.radii[:k]) ** 2).sum(axis=1)
        half_lengths = np.sqrt(np.where(left > 0, left, np.nan)) * self.radii[k]
        return self.center[k] + np.outer(half_lengths, [-1, 1])

    def _along(self, directions: Array) -> tuple[Array, Array]:
        normals = directions / self.radii
        return self.center + directions * self.radii, normals / np.linalg.norm(normals, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Polygon:
    vertices: Array

    def _edges(self) -> list[tuple[Array, Array]]:
        return list(zip(self.vertices, np.roll(self.vertices, -1, axis=0), strict=True))

    def level(self, points: Array) -> Array:
        levels = np.empty(len(points))
        block = _BLOCK_ENTRIES // len(self.vertices)
        for start in range(0, len(points), block):
            check_time()
            levels[start : start + block] = self._signed_distances(points[start : start + block])
        return levels

    @cached_property
    def _ends(self) -> Array:
        """Of the edge that starts at each vertex."""
        return np.roll(self.vertices, -1, axis=0)

    def _signed_distances(self, points: Array) -> Array:
        """The sign comes from the parity of the edges that a ray along x crosses. Work arrays are (edge, point)."""
        edge_x, edge_y = (self._ends - self.vertices).T[:, :, None]
        x, y = np.ascontiguousarray(points.T)
        offset_x, offset_y = x - self.vertices[:, :1], y - self.vertices[:, 1:]
        straddles = (self.vertices[:, 1:] > y) != (self._ends[:, 1:] > y)
        to_the_left = (edge_x * offset_y - edge_y * offset_x) * np.sign(edge_y) > 0
        inside = np.logical_xor.reduce(straddles & to_the_left, axis=0)
        along = np.clip((offset_x * edge_x + offset_y * edge_y) / (edge_x**2 + edge_y**2), 0, 1)
        offset_x -= along * edge_x
        offset_y -= along * edge_y
        distances = np.sqrt((offset_x**2 + offset_y**2).min(axis=0))
        return np.where(inside, -distances, distances)

    def bounds(self) -> Array:
        return np.stack([self.vertices.min(axis=0), self.vertices.max(axis=0)], axis=1)

    def curves(self) -> list[Curve]:
        def at(start: Array, edge: Array, along: Array) -> tuple[Array, Array]:
            return start + along * edge, np.tile(np.array([edge[1], -edge[0]]) / np.hypot(*edge), (len(along), 1))

        def equation(start: Array, edge: Array, points: Array) -> Array:
            return cross(edge, points - start)

        return [Curve(partial(at, a, b - a), partial(equation, a, b - a), False) for a, b in self._edges()]

    def breaks(self, leading: Array) -> Array:
        (start_x, start_y), (end_x, end_y) = self.vertices.T, self._ends.T
        if not leading.shape[1]:
            return np.tile(start_x, (len(leading), 1))
        crossed = (start_x > leading) != (end_x > leading)
        runs = np.where(crossed, end_x - start_x, np.nan)
        heights = start_y + (leading - start_x) * (end_y - start_y) / runs
        return np.sort(heights, axis=1)[:, : crossed.sum(axis=1).max(initial=0)]

    def doubled_edges(self, gap: float) -> Array:
        """Which edges overlap another along a line: the sides of a slit."""
        start, end = self.vertices, np.roll(self.vertices, -1, axis=0)
        lengths = np.hypot(*(end - start).T)[:, None]
        tangents = ((end - start) / lengths)[:, None]
        offsets = np.stack([start - start[:, None], end - start[:, None]])
        along = np.clip((offsets * tangents).sum(axis=3), 0, lengths)
        overlaps = (np.abs(cross(tangents, offsets)) < gap).all(axis=0) & (np.ptp(along, axis=0) > gap)
        return np.asarray(overlaps.sum(axis=1) > 1)

    @property
    def turning(self) -> float:
        """1 if the vertices run anticlockwise, and otherwise -1."""
        offsets = self.vertices - self.vertices[0]
        return float(np.sign(cross(offsets, np.roll(offsets, -1, axis=0)).sum()))

    def is_simple(self) -> bool:
        """Whether it has an area and no two edges cross."""
        start, end = self.vertices, np.roll(self.vertices, -1, axis=0)
        edge = (end - start)[:, None]
        straddles = np.sign(cross(edge, start - start[:, None])) * np.sign(cross(edge, end - start[:, None])) < 0
        return bool(cross(start - start[0], end - start[0]).sum() != 0 and not (straddles & straddles.T).any())


@dataclass(frozen=True, eq=False)
class Block:
    ranges: Array

    def level(self, points: Array) -> Array:
        return np.maximum(self.ranges[:, 0] - points, points - self.ranges[:, 1]).max(axis=1)

    def bounds(self) -> Array:
        return self.ranges

    def curves(self) -> list[Curve]:
        (left, right), (bottom, top) = self.ranges
        return Polygon(np.array([[left, bottom], [right, bottom], [right, top], [left, top]])).curves()

    def surfaces(self) -> list[Surface]:
        def at(axis: int, side: int, parameters: Array) -> tuple[Array, Array]:
            shares = np.insert(parameters, axis, side, axis=1)
            normals = np.insert(np.zeros_like(parameters), axis, 2 * side - 1, axis=1)
            return self.ranges[:, 0] * (1 - shares) + self.ranges[:, 1] * shares, normals

        return [partial(at, axis, side) for axis in range(len(self.ranges)) for side in (0, 1)]

    def breaks(self, leading: Array) -> Array:
        return np.tile(self.ranges[leading.shape[1]], (len(leading), 1))


@dataclass(frozen=True, eq=False)
class Combination:
    operator: str  # "|", "&" or "-"
    left: "Solid"
    right: "Solid"

    def level(self, points: Array) -> Array:
        left, right = self.left.level(points), self.right.level(points)
        return (
            np.minimum(left, right)
            if self.operator == "|"
            else np.maximum(left, right if self.operator == "&" else -right)
        )

    def bounds(self) -> Array:
        left, right = self.left.bounds(), self.right.bounds()
        if self.operator == "-":
            return left
        low, high = (np.minimum, np.maximum) if self.operator == "|" else (np.maximum, np.minimum)
        return np.stack([low(left[:, 0], right[:, 0]), high(left[:, 1], right[:, 1])], axis=1)


Primitive = Ellipsoid | Polygon | Block
Solid = Primitive | Combination


def primitives(solid: Solid, removed: bool = False) -> list[tuple[Primitive, bool]]:
    """Each plain shape in a combination, and whether it is cut out."""
    if not isinstance(solid, Combination):
        return [(solid, removed)]
    return primitives(solid.left, removed) + primitives(solid.right, removed != (solid.operator == "-"))


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
