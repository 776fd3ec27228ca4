"""Cells that follow the kernels' spacing. Their middles are collocation points; other points in them validate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.geometry.solids import Surface

_MOST_SPLITS = 60
_END_HALVINGS = 3  # of the last cell before a line's end
_ALONG_SIDE = 0.95  # points on a side for each of a guide's cells, at the least


class Spot(NamedTuple):
    """Cells are at most `size` at `place`, and grow by `growth` times the distance. An infinite size frees an axis."""

    place: Array
    size: Array
    growth: float
    core: float  # in sizes: the growth starts this far out


class Guide(Protocol):
    """What a family of kernels in a chart asks of the collocation points. All points are spatial."""

    def interior(self, seed: int | None) -> tuple[Array, Array]:
        """Points of its own in the cell, and their shrinks."""
        ...

    def cell_sizes(self, points: Array, directions: Array) -> Array:
        """Of its collocation cells along some directions; infinite where it needs no points beside an edge."""
        ...

    def crowding(self, starts: Array, middles: Array, ends: Array) -> Array:
        """How many of its own collocation cells some short stretches of an edge cross."""
        ...


class Cells(NamedTuple):
    middles: Array
    sizes: Array  # zero along a fixed axis

    def scattered(self, seed: int) -> Array:
        """A point in each cell, away from its middle."""
        shares = np.random.default_rng(seed).uniform(-0.25, 0.25, self.middles.shape)
        return self.middles + self.sizes * (shares + np.copysign(0.24, shares))

    def halved(self, axes: Array) -> "Cells":
        """Each cell cut in two along the axes marked for it."""
        middles, sizes = self
        for axis in np.flatnonzero(axes.any(axis=0)):
            cut = axes[:, axis]
            step = np.zeros_like(sizes)
            step[cut, axis] = sizes[cut, axis] / 4
            middles = np.vstack([middles - step, (middles + step)[cut]])
            sizes = np.vstack([sizes - 2 * step, (sizes - 2 * step)[cut]])
            axes = np.vstack([axes, axes[cut]])
        return Cells(middles, sizes)

    def split(self, axes: Array) -> tuple["Cells", "Cells"]:
        """The cells with no axis marked, and the halves of the others."""
        marked = np.asarray(axes.any(axis=1))
        return self.where(~marked), self.where(marked).halved(axes[marked])

    def crowded_at_ends(self, holds: Callable[[Array], Array]) -> "Cells":
        """Cells along one line, halved towards each place where a test changes, since kernels swing most at an end."""
        cells, finished = self, []
        for _ in range(_END_HALVINGS):
            before, after = holds(np.vstack([cells.middles + side * cells.sizes for side in (-0.5, 0.5)])).reshape(
                2, -1
            )
            done, cells = cells.split((before != after)[:, None] & (cells.sizes > 0))
            finished.append(done)
        return _joined([*finished, cells])

    def where(self, chosen: Array) -> "Cells":
        return Cells(self.middles[chosen], self.sizes[chosen])


def _joined(parts: list[Cells]) -> Cells:
    return Cells(np.vstack([part.middles for part in parts]), np.vstack([part.sizes for part in parts]))


@dataclass(frozen=True, eq=False)
class Grid:
    edges: tuple[Array, ...]  # by axis
    spots: tuple[Spot, ...] = ()
    guides: tuple[Guide, ...] = ()

    @classmethod
    def uniform(cls, box: Array, cells: int) -> "Grid":
        return cls(tuple(np.linspace(low, high, cells + 1) for low, high in box))

    def cells(self, fixed: Mapping[int, float], space: Sequence[int] = ()) -> Cells:
        """The cells of the box, or of the part where some coordinates are fixed. On a side they follow the guides."""
        cells, along = self._cells(fixed), [axis for axis in space if axis not in fixed]
        if not self.guides or len(along) != 1:
            return cells
        finished = []
        for _ in range(_MOST_SPLITS):
            middles, halves = cells.middles[:, space], cells.sizes[:, space] / 2
            large = self._crowding(middles - halves, middles, middles + halves) * _ALONG_SIDE > 1
            done, cells = cells.split(large[:, None] & (np.arange(len(self.edges)) == along[0]))
            finished.append(done)
            if not len(cells.middles):
                break
        return _joined([*finished, cells])

    def _crowding(self, starts: Array, middles: Array, ends: Array) -> Array:
        return np.max([guide.crowding(starts, middles, ends) for guide in self.guides], axis=0)

    def _cells(self, fixed: Mapping[int, float]) -> Cells:
        edges = [np.full(2, fixed[axis]) if axis in fixed else line for axis, line in enumerate(self.edges)]
        cells = Cells(
            product((line[1:] + line[:-1]) / 2 for line in edges), product(line[1:] - line[:-1] for line in edges)
        )
        if not self.spots:
            return cells
        finished = []
        for _ in range(_MOST_SPLITS):
            large = cells.sizes > self._near_spots(cells)
            done, cells = cells.split(large)
            finished.append(done)
            if not len(cells.middles):
                break
        cells = _joined([*finished, cells])
        # Small lattices are cut off by the box as the product is, so their points must crowd at its faces too.
        low, high = np.array([[line[0], line[-1]] for line in self.edges]).T
        crowded = cells.sizes * 2.5 > self._near_spots(cells)
        return cells.halved(crowded & (np.minimum(cells.middles - low, high - cells.middles) < cells.sizes))

    def on_surface(self, surface: Surface, space: list[int], fineness: float) -> Cells:
        """Cells of a surface's parameters, each at most 1/fineness of the cells it passes through."""
        dimension = len(space) - 1
        cells = Cells(product([np.arange(1, 12, 2) / 12] * dimension), np.full((6**dimension, dimension), 1 / 6))
        low, high = np.array([[self.edges[axis][0], self.edges[axis][-1]] for axis in space]).T
        finished = []
        for _ in range(_MOST_SPLITS):
            steps = [cells.sizes * (np.arange(dimension) == k) / 2 for k in range(dimension)]
            around = np.vstack([cells.middles + sign * step for sign in (1, -1) for step in steps] + [cells.middles])
            *ends, middles = np.split(surface(around)[0], 2 * dimension + 1)
            # A stretch may bend, or double back, between its ends.
            spans = np.abs(ends[:dimension] - middles) + np.abs(ends[dimension:] - middles)
            placed = Cells(*np.zeros((2, len(cells.middles), len(self.edges))))
            placed.middles[:, space], placed.sizes[:, space] = middles, spans.sum(axis=0)
            crowding = np.linalg.norm(spans / self.size_at(placed)[:, space], axis=2)
            if self.guides:
                crowding = np.maximum(crowding, self._crowding(ends[0], middles, ends[1]))
            near = np.linalg.norm(np.clip(middles, low, high) - middles, axis=1) <= np.linalg.norm(placed.sizes, axis=1)
            done, cells = cells.where(near).split((crowding * fineness > 1).T[near])
            finished.append(done)
            if not len(cells.middles):
                break
        return _joined([*finished, cells])

    def size_at(self, cells: Cells) -> Array:
        """The size that the grid's own cells have at these."""
        sizes = [
            np.diff(line)[np.clip(np.searchsorted(line, x) - 1, 0, len(line) - 2)]
            for line, x in zip(self.edges, cells.middles.T, strict=True)
        ]
        return np.minimum(np.stack(sizes, axis=1), self._near_spots(cells))

    def _near_spots(self, cells: Cells) -> Array:
        """The largest cells that the spots allow. Where peaks overlap their kernels add up, and so do their points."""
        density = np.zeros(cells.sizes.shape)
        for place, size, growth, core in self.spots:
            distance = np.linalg.norm(np.maximum(np.abs(cells.middles - place) - cells.sizes / 2, 0) / size, axis=1)
            density = np.hypot(density, 1 / (size * np.maximum(1, growth * (distance - core))[:, None]))
        with np.errstate(divide="ignore"):
            return 1 / density
