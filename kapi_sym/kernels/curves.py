"""This module places kernels and collocation points in a thin layer along a curve in 2D.

The kernels are a family of Gaussians in the chart (x, y, phi), where phi vanishes on the curve (see `charts`). Their
centres lie on level curves of phi, called levels here. The levels are graded like a layer in 1D (see `density`):

    spacing in phi = sqrt(spacing**2 + (growth*phi)**2)
    phi of level k = (spacing/growth) * sinh(growth*k)

Along each level, the centres are one spacing of the background lattice apart, or closer round a tight bend. The family
ends where its levels are nearly as far apart as the lattice's kernels. The number of kernels therefore grows only with
the logarithm of the layer's sharpness.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.contours import contour_lines, project_onto_levels, signed_distances
from kapi_sym.kernels.charts import Family, LevelSetChart
from kapi_sym.kernels.density import GHOST_MARGIN, Density, sharpening
from kapi_sym.kernels.grid import offsets_in_cell

# The family has kernels only where its levels are closer than this fraction of the lattice's spacing. Further out, the
# lattice resolves the solution.
MAX_LEVEL_SPACING_RATIO = 0.4
# Round a tight bend, the spacing along a level grows by this fraction of the distance from the curve.
_TANGENTIAL_GROWTH = 0.5
# A row's weight is this power of how much finer the levels are than the lattice. The value is empirical: with 0 or with
# 0.8, a front that is 1e-5 wide loses two digits.
_ROW_WEIGHT_EXPONENT = 0.45
# The levels are traced on a grid with this many lines per spacing of the lattice.
_TRACING_LINES_PER_SPACING = 3


class Curve(NamedTuple):
    """The hyperparameters of a layer along a curve."""

    level: LevelSetChart  # the chart, whose function phi vanishes on the curve
    path: Array  # (m, 2): points along the curve
    spacing: float  # the finest spacing across the curve
    growth: float  # the rate at which that spacing grows with the distance from the curve
    along: float  # the spacing along the curve, unless the lattice is finer
    singular: bool = False  # whether the solution is singular on the curve

    def finer(self, factor: float) -> "Curve":
        """Return the layer with every spacing divided by the factor, and the finest one by more."""
        spacing = self.spacing / sharpening(factor, self.singular)
        return self._replace(spacing=spacing, growth=self.growth / factor, along=self.along / factor)

    def level_index(self, phi: Array) -> Array:
        """Return the signed, fractional number of levels between the curve and these values of phi."""
        return np.arcsinh(self.growth * phi / self.spacing) / self.growth

    def phi_spacing(self, phi: Array) -> Array:
        """Return the difference in phi between neighbouring levels, at these values of phi."""
        return np.asarray(np.hypot(self.spacing, self.growth * phi))

    def spacing_at(self, points: Array) -> Array:
        """Return the distance between neighbouring levels at spatial points."""
        phi, *gradient = self.level(points)
        return np.asarray(self.phi_spacing(phi) / np.maximum(np.hypot(*gradient), 1e-300))

    def estimate_counts(self, densities: Sequence[Density], box: Array) -> tuple[float, float]:
        """Estimate the number of levels in a spatial box, and the number of kernels along each level.

        `densities` describes the lattice along x and y.
        """
        lattice_spacing = min(density.spacing for density in densities)
        near_box = (np.abs(np.clip(self.path, *box.T) - self.path) < lattice_spacing).all(axis=1)
        indices = np.array([density.count(x, 0.0) for density, x in zip(densities, self.path.T, strict=True)])
        per_segment = np.maximum(np.hypot(*np.diff(indices)), np.hypot(*np.diff(self.path.T)) / self.along)
        levels = 0.0
        if near_box.any():
            levels = 2 * math.acosh(max(MAX_LEVEL_SPACING_RATIO * lattice_spacing / self.spacing, 1)) / self.growth
        return levels, float(per_segment @ near_box[1:])


class CurveFamilyBuilder:
    """Builds a curve's family of kernels, and the collocation points that it needs, in one cell.

    `densities` describes the cell's lattice along x and y. The builder is a `Guide` for the cell's grid.
    """

    def __init__(self, curve: Curve, cell: Cell, densities: Sequence[Density], ghosts: int) -> None:
        self.curve = curve
        self.cell = cell
        self.densities = densities
        self.ghosts = ghosts
        self.box = cell.box[cell.geometry.space]
        self._tracing_lines = self._make_tracing_lines()
        # Levels are needed only where phi takes them on this grid, and only while they are finer than the lattice.
        grid = cartesian_product(self._tracing_lines)
        indices = curve.level_index(curve.level(grid)[0])
        max_index = math.acosh(max(self._phi_per_lattice_spacing(grid).max() / curve.spacing, 1)) / curve.growth
        self._index_range = max(indices.min(), -max_index), min(indices.max(), max_index)

    def _make_tracing_lines(self) -> list[Array]:
        """Return the x and y lines of the grid on which levels are traced. It covers the box and its ghost kernels."""
        bounds = np.stack([self.curve.path.min(axis=0), self.curve.path.max(axis=0)], axis=1)
        lines = []
        for density, (low, high), curve_ends in zip(self.densities, self.box, bounds, strict=True):
            last_index = density.between(low, high) + self.ghosts + 1.3
            line = density.quantiles(low, high, np.arange(-self.ghosts - 1, last_index, 1 / _TRACING_LINES_PER_SPACING))
            if self.curve.along < density.spacing:
                # A small closed curve could fall between the lines, so add lines that are graded towards its centre.
                graded = curve_ends.mean() + np.ptp(bounds, axis=1).max() * np.sinh(np.linspace(-6, 6, 145))
                line = np.union1d(line, graded[(graded > line[0]) & (graded < line[-1])])
            lines.append(line)
        return lines

    def family(self, kappa: float) -> Family | None:
        """Return the kernels, each `kappa` spacings wide, or None if the cell needs none.

        A kernel is kept if the lattice is too coarse to replace it, and it is in the cell or among the cell's ghosts.
        """
        from scipy.spatial import KDTree

        centers, phi = self._points_on_levels(step=1.0, across=0.0, along=0.0)
        phi_spacings = self.curve.phi_spacing(phi)
        points, phi_at_points = self._collocation_points
        kept = phi_spacings < MAX_LEVEL_SPACING_RATIO * self._phi_per_lattice_spacing(centers)
        if not (kept.any() and len(points)):
            return None
        tree = KDTree(self._index_coordinates(points, phi_at_points))
        spacings_from_cell = tree.query(self._index_coordinates(centers, phi), p=np.inf)[0]
        kept &= spacings_from_cell < self.ghosts + GHOST_MARGIN
        if not kept.any():
            return None
        widths = kappa * np.c_[self._xy_spacings(centers), phi_spacings]
        return Family(self.curve.level, np.c_[centers, phi][kept], widths[kept])

    def interior_points(self, seed: int | None) -> tuple[Array, Array]:
        """Return collocation points in the layer, or validation points if there is a seed. No point is shrunk."""
        points, _ = self._collocation_points if seed is None else self._points_in_cell(*offsets_in_cell(seed))
        return points, np.ones(len(points))

    def cells_crossed(self, starts: Array, middles: Array, ends: Array) -> Array:
        """Return how many of the family's collocation cells each short segment of an edge crosses."""
        phi = self.curve.level(np.vstack([starts, middles, ends]))[0].reshape(3, -1)
        indices = np.clip(self.curve.level_index(phi), *self._index_range)
        spacings_across = np.abs(np.diff(indices, axis=0)).sum(axis=0)
        lengths = np.linalg.norm(ends - starts, axis=1)
        # This bounds the finest tangential spacing anywhere on the segment.
        finest = np.maximum(self._tangential_spacing(middles) - _TANGENTIAL_GROWTH * lengths, self.curve.along)
        return np.asarray(2 * np.maximum(spacings_across, lengths / finest))  # There are two cells per spacing.

    def row_weights(self, points: Array) -> Array:
        """Return an extra weight, at least 1, for the least-squares rows at spatial points.

        Rows on fine levels weigh more, because a misfit there can change the solution all over the cell.
        """
        phi_spacings = self.curve.phi_spacing(self.curve.level(points)[0])
        fineness = MAX_LEVEL_SPACING_RATIO * self._phi_per_lattice_spacing(points) / phi_spacings
        return np.asarray(np.maximum(fineness, 1) ** _ROW_WEIGHT_EXPONENT)

    def cell_sizes(self, points: Array, directions: Array) -> Array:
        """Return the size of the family's collocation cells along unit directions, or infinity outside the layer."""
        phi, *gradient = self.curve.level(points)
        phi_spacings = self.curve.phi_spacing(phi)
        density_across = (directions.T * gradient).sum(axis=0) / phi_spacings
        density_along = np.linalg.norm(directions / self._xy_spacings(points), axis=1)
        in_layer = phi_spacings < self._phi_per_lattice_spacing(points)
        return np.where(in_layer, 0.5 / np.hypot(density_across, density_along), np.inf)

    def levels(self, step: float, offset: float) -> Array:
        """Return the values of phi at the level indices step*(k + offset), for every integer k that is in range."""
        curve = self.curve
        low, high = self._index_range
        indices = step * (np.arange(math.ceil(low / step - offset), math.floor(high / step - offset) + 1) + offset)
        return np.asarray(curve.spacing / curve.growth * np.sinh(curve.growth * indices))

    @cached_property
    def _collocation_points(self) -> tuple[Array, Array]:
        """The middles of the family's collocation cells, and their values of phi."""
        return self._points_in_cell(*offsets_in_cell(None))

    def _points_in_cell(self, across: float, along: float) -> tuple[Array, Array]:
        """Return points half a spacing apart in the cell, where the levels are finer than the lattice, and their phi.

        `across` and `along` are the position of each point in its collocation cell, as fractions.
        """
        points, phi = self._points_on_levels(0.5, across, along)
        kept = self.cell.contains(points) & (self.curve.phi_spacing(phi) < self._phi_per_lattice_spacing(points))
        return points[kept], phi[kept]

    def _lattice_spacings(self, points: Array) -> Array:
        """Return the lattice's spacings along x and y, with shape (m, 2)."""
        return np.stack([1 / density(x) for density, x in zip(self.densities, points.T, strict=True)], axis=1)

    def _phi_per_lattice_spacing(self, points: Array) -> Array:
        """Return how much phi changes over one spacing of the lattice."""
        return np.asarray(np.linalg.norm(self.curve.level(points)[1:].T * self._lattice_spacings(points), axis=1))

    def _xy_spacings(self, points: Array) -> Array:
        """Return the family's spacings along x and y. They are the lattice's, unless the tangential one is finer."""
        lattice_spacings = self._lattice_spacings(points)
        if self.curve.along > lattice_spacings.max(initial=0):
            return lattice_spacings
        return np.minimum(lattice_spacings, self._tangential_spacing(points)[:, None])

    def _tangential_spacing(self, points: Array) -> Array:
        """Return the largest spacing allowed along the level through each point, whatever the lattice's spacing is."""
        to_curve = np.nan_to_num(np.abs(signed_distances(self.curve.level(points))))
        return np.asarray(self.curve.along + _TANGENTIAL_GROWTH * to_curve)

    def _index_coordinates(self, points: Array, phi: Array) -> Array:
        """Return (x, y, phi) counted in spacings: those of the lattice for x and y, and levels for phi."""
        indices = [
            density.count(x, low) for density, x, low in zip(self.densities, points.T, self.box[:, 0], strict=True)
        ]
        return np.stack([*indices, self.curve.level_index(phi)], axis=1)

    @cached_property
    def _trace_level(self) -> Callable[[float], list[Array]]:
        """The function that returns the rough polylines on which phi has a given value."""
        return contour_lines(self.curve.level, self._tracing_lines)

    def _points_on_levels(self, step: float, across: float, along: float) -> tuple[Array, Array]:
        """Return points that are `step` spacings apart both across and along the levels, and their values of phi.

        The pattern is shifted by the fraction `across` of a step across the levels, and by `along` along them.
        """
        traced = [(polyline, phi) for phi in self.levels(step, across) for polyline in self._trace_level(phi)]
        if not traced:
            return np.empty((0, 2)), np.empty(0)
        rough, polyline_of_point = self._space_along([polyline for polyline, _ in traced], step, along)
        phi = np.array([phi for _, phi in traced])[polyline_of_point]
        lattice_spacings = self._lattice_spacings(rough)
        exact = project_onto_levels(self.curve.level, rough, phi, lattice_spacings)
        stayed_near = (np.abs(exact - rough) < lattice_spacings).all(axis=1)
        return exact[stayed_near], phi[stayed_near]

    def _space_along(self, polylines: list[Array], step: float, offset: float) -> tuple[Array, Array]:
        """Return points `step` spacings apart along some polylines, and the index of each point's polyline.

        The first point of each is at the fraction `offset` of a step. On a closed polyline, the step is shortened so
        that a whole number of steps fit. All polylines are joined into one, so that one interpolation serves them all.
        """
        vertices = np.vstack(polylines)
        sizes = np.array([len(polyline) for polyline in polylines])
        ends = np.cumsum(sizes)
        first, last = ends - sizes, ends - 1  # the indices in `vertices` of each polyline's two ends

        # Arc length is measured in local spacings. The jump from one polyline to the next gets an arbitrary length.
        local_spacings = self._xy_spacings((vertices[1:] + vertices[:-1]) / 2)
        segment_lengths = np.linalg.norm(np.diff(vertices, axis=0) / local_spacings, axis=1)
        segment_lengths[last[:-1]] = 1
        arc = np.append(0, np.cumsum(segment_lengths))
        lengths = arc[last] - arc[first]

        counts = np.maximum(np.ceil(lengths / step - 1e-3), 1).astype(int)
        is_closed = (vertices[first] == vertices[last]).all(axis=1)
        steps = np.where(is_closed, lengths / counts, step)
        polyline = np.arange(len(polylines)).repeat(counts)
        steps_from_start = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[polyline] + offset
        positions = arc[first][polyline] + np.minimum(steps_from_start * steps[polyline], lengths[polyline])
        return np.stack([np.interp(positions, arc, x) for x in vertices.T], axis=1), polyline
