"""This module defines the collocation grid, whose small cells follow the spacing of the kernels.

The middle of each grid cell is a collocation point. Another point in it, chosen at random, is a validation point.
A grid cell is not a `geometry.cells.Cell`, which is a whole material or tile.

The grid starts as a tensor product. Cells are then bisected, as in a quadtree, until they are small enough near each
refinement point. Cells on an edge are also bisected until they are as fine as each family of kernels requires.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.draws import uniform_draws
from kapi_sym.geometry.solids import Surface

# A cell is bisected at most this many times, which is more than floating point can resolve.
_MAX_BISECTIONS = 60
# The cell at the end of an edge is bisected this many times.
_END_BISECTIONS = 3
# A cell counts as refined by a refinement point if it is within this factor of the size allowed there.
_REFINED_SIZE_FACTOR = 2.5
# A surface starts with this many cells along each of its parameters.
_INITIAL_SURFACE_CELLS = 6
# In a family's collocation cell, the validation point lies between these fractions of each side, away from the middle.
_VALIDATION_OFFSETS = (0.65, 0.95)


class RefinementPoint(NamedTuple):
    """A point towards which the grid is refined.

    Let r be the distance from `place`, in units of `size`. Cells there are at most size * max(1, growth*(r - core)).
    """

    place: Array
    size: Array  # the largest cell at `place`, along each axis; infinite along an axis that is not refined
    growth: float
    core: float


class Guide(Protocol):
    """What a family of kernels in a chart requires of the collocation points. All points here are spatial.

    A family has collocation cells of its own, which are half its spacing wide in the chart's coordinates.
    """

    def interior_points(self, seed: int | None) -> tuple[Array, Array]:
        """Return the family's collocation points, or validation points if there is a seed, and their shrink factors.

        `LogPolar.taylor` explains the shrink factors.
        """
        ...

    def cell_sizes(self, points: Array, directions: Array) -> Array:
        """Return the size of the family's collocation cells along unit directions, at points of an edge.

        The size is infinite where the family needs no extra points beside the edge.
        """
        ...

    def cells_crossed(self, starts: Array, middles: Array, ends: Array) -> Array:
        """Return how many of the family's collocation cells each short segment of an edge crosses."""
        ...


def offsets_in_cell(seed: int | None) -> tuple[float, float]:
    """Return where a family's points lie in its collocation cells, as a fraction of each of two sides.

    Collocation points, which have no seed, are at the middle.
    """
    if seed is None:
        return 0.5, 0.5
    first, second = np.random.default_rng(seed).uniform(*_VALIDATION_OFFSETS, 2)
    return first, second


class GridCells(NamedTuple):
    """A set of small boxes. Both arrays have shape (cell, axis)."""

    middles: Array
    sizes: Array  # zero along an axis whose coordinate is fixed

    def random_points(self, seed: int) -> Array:
        """Return a random point in each cell, from 24% to 49% of its size away from the middle along every axis."""
        draws = 0.5 * uniform_draws(seed, self.middles.shape) - 0.25
        return self.middles + self.sizes * (draws + np.copysign(0.24, draws))

    def bisect(self, marked: Array) -> "GridCells":
        """Return all the cells, with each cut in two along the axes that the mask (cell, axis) marks for it."""
        middles, sizes = self
        for axis in np.flatnonzero(marked.any(axis=0)):
            cut = marked[:, axis]
            shift = np.zeros_like(sizes)
            shift[cut, axis] = sizes[cut, axis] / 4
            middles = np.vstack([middles - shift, (middles + shift)[cut]])
            sizes = np.vstack([sizes - 2 * shift, (sizes - 2 * shift)[cut]])
            marked = np.vstack([marked, marked[cut]])
        return GridCells(middles, sizes)

    def split(self, marked: Array) -> tuple["GridCells", "GridCells"]:
        """Return two sets: the cells that have no axis marked in the mask (cell, axis), and the parts of the others."""
        is_cut = np.asarray(marked.any(axis=1))
        return self.where(~is_cut), self.where(is_cut).bisect(marked[is_cut])

    def refine_at_ends(self, is_on_edge: Callable[[Array], Array]) -> "GridCells":
        """Bisect cells along one line towards each end of an edge, which is where the test `is_on_edge` changes.

        A sum of kernels oscillates most near an end, so it needs more points there.
        """
        cells = self
        finished = []
        for _ in range(_END_BISECTIONS):
            cell_ends = np.vstack([cells.middles + side * cells.sizes for side in (-0.5, 0.5)])
            before, after = is_on_edge(cell_ends).reshape(2, -1)
            done, cells = cells.split((before != after)[:, None] & (cells.sizes > 0))
            finished.append(done)
        return _concatenate([*finished, cells])

    def where(self, chosen: Array) -> "GridCells":
        return GridCells(self.middles[chosen], self.sizes[chosen])


def _concatenate(parts: list[GridCells]) -> GridCells:
    return GridCells(np.vstack([part.middles for part in parts]), np.vstack([part.sizes for part in parts]))


def _bisect_until_fine(cells: GridCells, split: Callable[[GridCells], tuple[GridCells, GridCells]]) -> GridCells:
    """Refine cells repeatedly. `split` returns the cells that are fine enough, and the parts of those that are not."""
    finished = []
    for _ in range(_MAX_BISECTIONS):
        done, cells = split(cells)
        finished.append(done)
        if not len(cells.middles):
            break
    return _concatenate([*finished, cells])


@dataclass(frozen=True, eq=False)
class Grid:
    """A tensor-product grid on a box, with the rules by which it is refined locally."""

    edges: tuple[Array, ...]  # for each axis, the boundaries of the cells
    refinements: tuple[RefinementPoint, ...] = ()
    guides: tuple[Guide, ...] = ()  # one for each family of kernels

    @classmethod
    def uniform(cls, box: Array, cells: int) -> "Grid":
        """Return the grid with this number of equal cells along each axis of a box."""
        return cls(tuple(np.linspace(low, high, cells + 1) for low, high in box))

    def thinned(self, fraction: float) -> "Grid":
        """Return a grid with the same grading, and with this fraction of the cells along each axis."""
        thinned_edges = []
        for edges in self.edges:
            old_count = len(edges) - 1
            count = math.ceil(fraction * old_count)
            thinned_edges.append(np.interp(np.arange(count + 1) * old_count / count, np.arange(len(edges)), edges))
        return Grid(tuple(thinned_edges), self.refinements, self.guides)

    def cells(self, fixed: Mapping[int, float], space: Sequence[int] = ()) -> GridCells:
        """Return the refined cells of the box, or of its section where the axes in `fixed` have the given values.

        If just one of the spatial axes `space` is free, as on a side of a 2D box, the cells also follow the guides.
        """
        cells = self._refined_product(fixed)
        free_axes = [axis for axis in space if axis not in fixed]
        if not self.guides or len(free_axes) != 1:
            return cells
        is_free_axis = np.arange(len(self.edges)) == free_axes[0]

        def split(cells: GridCells) -> tuple[GridCells, GridCells]:
            middles, halves = cells.middles[:, space], cells.sizes[:, space] / 2
            crossed = self._guide_cells_crossed(middles - halves, middles, middles + halves)
            too_large = crossed > 1
            return cells.split(too_large[:, None] & is_free_axis)

        return _bisect_until_fine(cells, split)

    def _guide_cells_crossed(self, starts: Array, middles: Array, ends: Array) -> Array:
        """Return the largest number of any one family's collocation cells that each segment crosses."""
        return np.max([guide.cells_crossed(starts, middles, ends) for guide in self.guides], axis=0)

    def _refined_product(self, fixed: Mapping[int, float]) -> GridCells:
        """Return the tensor-product cells of a section of the box, bisected towards the refinement points."""
        edges = [np.full(2, fixed[axis]) if axis in fixed else line for axis, line in enumerate(self.edges)]
        middles = cartesian_product((line[1:] + line[:-1]) / 2 for line in edges)
        cells = GridCells(middles, cartesian_product(line[1:] - line[:-1] for line in edges))
        if not self.refinements:
            return cells
        cells = _bisect_until_fine(cells, lambda cells: cells.split(cells.sizes > self._allowed_sizes(cells)))
        # A peak's lattices have ghost kernels beyond the box, as the main lattice does. So the refined cells, too, must
        # be smaller next to its faces.
        low, high = np.array([[line[0], line[-1]] for line in self.edges]).T
        is_refined = cells.sizes * _REFINED_SIZE_FACTOR > self._allowed_sizes(cells)
        is_at_face = np.minimum(cells.middles - low, high - cells.middles) < cells.sizes
        return cells.bisect(is_refined & is_at_face)

    def on_surface(self, surface: Surface, space: list[int], fineness: float) -> GridCells:
        """Return cells in the parameters of a surface, for its part in or next to the box.

        On the surface, each is at most 1/fineness times the size of the grid cells that it passes through.
        """
        dimension = len(space) - 1
        count = _INITIAL_SURFACE_CELLS
        middles = cartesian_product([np.arange(1, 2 * count, 2) / (2 * count)] * dimension)
        initial = GridCells(middles, np.full(middles.shape, 1 / count))
        low, high = np.array([[self.edges[axis][0], self.edges[axis][-1]] for axis in space]).T

        def split(cells: GridCells) -> tuple[GridCells, GridCells]:
            # Map the middle of each cell onto the surface, and its two ends along each parameter.
            steps = [cells.sizes * (np.arange(dimension) == k) / 2 for k in range(dimension)]
            stencil = np.vstack([cells.middles + sign * step for sign in (1, -1) for step in steps] + [cells.middles])
            *ends, centers = np.split(surface(stencil)[0], 2 * dimension + 1)
            # The extents (parameter, cell, axis) go through the middle, because a cell may bend or double back.
            extents = np.abs(ends[:dimension] - centers) + np.abs(ends[dimension:] - centers)
            images = GridCells(*np.zeros((2, len(centers), len(self.edges))))
            images.middles[:, space] = centers
            images.sizes[:, space] = extents.sum(axis=0)
            crossed = np.linalg.norm(extents / self.size_at(images)[:, space], axis=2)
            if self.guides:
                crossed = np.maximum(crossed, self._guide_cells_crossed(ends[0], centers, ends[1]))
            to_box = np.linalg.norm(np.clip(centers, low, high) - centers, axis=1)
            near_box = to_box <= np.linalg.norm(images.sizes, axis=1)
            return cells.where(near_box).split((crossed * fineness > 1).T[near_box])

        return _bisect_until_fine(initial, split)

    def size_at(self, cells: GridCells) -> Array:
        """Return the size (cell, axis) that this grid's cells have at the location of some other cells."""
        product_sizes = [
            np.diff(line)[np.clip(np.searchsorted(line, x) - 1, 0, len(line) - 2)]
            for line, x in zip(self.edges, cells.middles.T, strict=True)
        ]
        return np.minimum(np.stack(product_sizes, axis=1), self._allowed_sizes(cells))

    def _allowed_sizes(self, cells: GridCells) -> Array:
        """Return the largest size (cell, axis) that the refinement points allow anywhere in each cell.

        Where peaks overlap, their kernels add up. Their densities of points are therefore added too, in the 2-norm.
        """
        density = np.zeros(cells.sizes.shape)
        for place, size, growth, core in self.refinements:
            distance = np.linalg.norm(np.maximum(np.abs(cells.middles - place) - cells.sizes / 2, 0) / size, axis=1)
            density = np.hypot(density, 1 / (size * np.maximum(1, growth * (distance - core))[:, None]))
        with np.errstate(divide="ignore"):
            return 1 / density
