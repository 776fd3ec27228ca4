"""This module lays out the graded distribution, which is the default rule for placing kernels.

`graded_parameters` describes its hyperparameters and its features. `Graded` turns them into layouts in two steps:

1. `tiles` cuts each cell into tiles, where that makes the least squares cheaper.
2. `place` puts the lattice, the peaks' lattices and the families on one tile, with a collocation grid to match.

The search refines a solution by making changed copies of a `Graded`, and laying each one out.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels import naming
from kapi_sym.kernels.curves import CurveFamilyBuilder
from kapi_sym.kernels.density import GHOST_MARGIN, AxisLayout
from kapi_sym.kernels.graded_parameters import GradedParameters
from kapi_sym.kernels.grid import Grid, RefinementPoint
from kapi_sym.kernels.layout import Hyperparameter, Layout
from kapi_sym.kernels.tiling import AxisDensity, CutConstraints, FeatureKernels, apply_splits, tile_cell
from kapi_sym.kernels.wedges import WedgeFamilyBuilder

# A 2D tile that an edge cuts loses points but keeps most of its kernels, so it gets this many more cells per side.
# Without them, the residual on Cook's membrane is misread, and refinement adds a peak where a wedge is needed.
_EXTRA_CELLS_IN_CUT_TILE = 3
# Nested lattices represent a peak's flanks with their tails, so a tile keeps them for this many more spacings outside.
# Without them, the paper's sharpest source needs a quarter more kernels and has four times the error.
_EXTRA_PEAK_GHOSTS = 3
# A tile beside a peak has only those tails, which are steep. Its cells grow at this fraction of the usual rate.
_TAIL_CELL_GROWTH = 0.4
# A focus is a singular point. There the collocation cells are this many times smaller than the kernels' spacing.
# Further out, their size is the second number times their distance from it.
_CELLS_PER_SPACING_AT_FOCUS = 16
_CELL_GROWTH_AT_FOCUS = 0.3


@dataclass(frozen=True, eq=False)
class Graded(GradedParameters):
    """The graded distribution: its hyperparameters, with the methods that lay them out on cells."""

    # Tiles

    def lay_out(self, cells: Sequence[Cell], unknowns: int, max_kernels: float = math.inf) -> list[Layout]:
        """Return a layout for each tile of these cells, for a problem with this number of unknowns.

        Tiles are cheaper to solve, but have more kernels in all. If they would have more than `max_kernels`, the cells
        are left whole, unless there are splits, which need tiles.
        """
        layouts = [self.place(tile) for tile in self.tiles(cells, unknowns)]
        is_untiled = len(layouts) == len(cells)
        if is_untiled or self.splits or sum(layout.size for layout in layouts) <= max_kernels:
            return layouts
        return [self.place(cell) for cell in cells]

    def tiles(self, cells: Sequence[Cell], unknowns: int) -> list[Cell]:
        """Return the cells, cut into tiles wherever that is cheaper or a split asks for it. In 1D they stay whole."""
        if self.tuning.is_1d:
            return list(cells)
        tiles = []
        for cell in cells:
            tiles += self.cut_into_tiles(cell, self._densities(cell, self.geometry.space), unknowns)
        return list(apply_splits(tiles, self.splits))

    def cut_into_tiles(
        self, cell: Cell, densities: Sequence[AxisDensity], unknowns: int, uncut_axes: Sequence[int] = ()
    ) -> list[Cell]:
        """Cut one cell into the tiles that are cheapest for this distribution's features and a given lattice.

        `densities` describes that lattice along each spatial axis. No cut crosses one of the `uncut_axes`.
        """
        space = self.geometry.space
        ghosts = round(self.ghosts)
        clusters = []
        for wedge in self.wedges:
            if wedge.builder_for(cell, self.base_spacing, ghosts, order=2) is not None:
                clusters.append(wedge.estimate_size(self.base_spacing, ghosts))
        for peak in self.peaks:
            if size := self._peak_size(peak, cell.box):
                clusters.append(size)
        curves = [curve.estimate_counts(self._densities(cell, space), cell.box[space]) for curve in self.curves]
        corners = [*(wedge.place for wedge in self.wedges), *(vertex.point for vertex in self.geometry.vertices)]
        constraints = CutConstraints(
            corners=np.array(corners).reshape(-1, len(space)),
            peaks=np.reshape([peak.place for peak in self.peaks], (-1, len(space))),
            uncut_axes=uncut_axes,
        )
        return tile_cell(cell, densities, ghosts, unknowns, FeatureKernels(curves, clusters), constraints)

    # The layout on one cell

    def place(self, cell: Cell) -> Layout:
        """Return the layout on one cell: its lattice, its peaks' lattices, its families and its collocation grid."""
        check_time()
        space = self.geometry.space
        lines = self._axis_layouts(cell)
        parts = [
            (cartesian_product(line.centers for line in lines), cartesian_product(line.spacings for line in lines))
        ]
        parts += [self._repeat_in_time(*lattice, lines) for lattice in self.peak_lattices(cell)]
        centers, spacings = map(np.concatenate, zip(*parts, strict=True))
        if not cell.is_box:  # Drop the kernels that are too far outside the material to be its ghosts.
            near = cell.distances(centers[:, space]) < (self.ghosts + 0.5) * spacings[:, space].max(axis=1)
            centers, spacings = centers[near], spacings[near]
        grid = Grid(tuple(line.edges for line in lines), tuple(self.refinement_points(cell)))
        layout = Layout(centers, self.kappa * spacings, grid=grid, cell=cell)
        return layout.with_families([*self.curve_builders(cell), *self.wedge_builders(cell)], self.kappa)

    def _axis_layouts(self, cell: Cell) -> list[AxisLayout]:
        """Return the lattice's kernels and collocation cells along each axis of a cell."""
        ghosts = round(self.ghosts)
        lines = []
        for density, (low, high) in zip(self._densities(cell, range(len(cell.box))), cell.box.tolist(), strict=True):
            extra_cells = self.tuning.extra_cells_per_ghost * ghosts
            if len(cell.box) == 2:
                # However few the spacings, each side must have more points than kernels.
                extra_cells = max(extra_cells, 2 * ghosts + 3 - density.interval_count(low, high))
                if cell.is_cut():
                    extra_cells += _EXTRA_CELLS_IN_CUT_TILE
            lines.append(density.line(low, high, ghosts, extra_cells, self.tuning.end_crowding))
        return lines

    def add_corners_to(self, layout: Layout, cell: Cell) -> Layout:
        """Return another distribution's layout with this one's wedges added, and with points that crowd at its foci."""
        layout = layout.on(cell.box)
        assert layout.grid is not None
        grid = dataclasses.replace(layout.grid, refinements=(*layout.grid.refinements, *self.refinement_points(cell)))
        return dataclasses.replace(layout, grid=grid).with_families(self.wedge_builders(cell), self.kappa)

    def curve_builders(self, cell: Cell) -> list[CurveFamilyBuilder]:
        """Return a builder for each curve's family in a cell."""
        if not self.curves:
            return []
        densities = self._densities(cell, self.geometry.space)
        return [CurveFamilyBuilder(curve, cell, densities, round(self.ghosts)) for curve in self.curves]

    def wedge_builders(self, cell: Cell) -> Iterator[WedgeFamilyBuilder]:
        """Yield a builder for the family of each wedge that affects a cell."""
        for wedge in self.wedges:
            lattice_spacing = max(self._lattice_spacings_at(cell, wedge.place))
            builder = wedge.builder_for(cell, lattice_spacing, round(self.ghosts), self.order)
            if builder is not None:
                yield builder

    def peak_lattices(self, cell: Cell) -> Iterator[tuple[Array, Array]]:
        """Yield the spatial centres and spacings of each of the peaks' lattices, cut to a cell's box and its ghosts."""
        for k, peak in enumerate(self.peaks):
            low, high = cell.box[self.geometry.space].T
            max_spacings_outside = self.ghosts + GHOST_MARGIN
            if cell.parent is not None and not peak.core:
                max_spacings_outside += _EXTRA_PEAK_GHOSTS
            for level, spacing in self._peak_levels(peak, cell).items():
                if any(peak.can_use_lattices_of(earlier, spacing) for earlier in self.peaks[:k]):
                    break
                centers = peak.place + peak.lattice(level, self.radius, self.ratio) * spacing
                outside_by = np.maximum(low - centers, centers - high)
                centers = centers[(outside_by < max_spacings_outside * spacing).all(axis=1)]
                yield centers, np.broadcast_to(spacing, centers.shape)

    def _repeat_in_time(self, centers: Array, spacings: Array, lines: list[AxisLayout]) -> tuple[Array, Array]:
        """Return the tensor product of spatial kernels with the lattice's kernels along the time, if there is one."""
        time = self.geometry.time
        if time is None:
            return centers, spacings

        def combine(spatial: Array, temporal: Array) -> Array:
            return np.insert(np.tile(spatial, (len(temporal), 1)), time, temporal.repeat(len(spatial)), axis=1)

        return combine(centers, lines[time].centers), combine(spacings, lines[time].spacings)

    def refinement_points(self, cell: Cell) -> Iterator[RefinementPoint]:
        """Yield the points towards which a cell's collocation grid is refined: the peaks and, beyond 1D, the foci."""
        for peak in self.peaks:
            levels = self._peak_levels(peak, cell)
            if not levels:
                continue
            finest = levels.get(0, np.array(peak.spacing))
            refinement = peak.refinement_point(finest, self.radius, self.geometry.space, len(cell.box))
            nearest_in_cell = np.clip(peak.place, *cell.box[self.geometry.space].T)
            is_tile_beside_peak = cell.parent is not None and (nearest_in_cell != peak.place).any()
            if is_tile_beside_peak:
                refinement = refinement._replace(growth=_TAIL_CELL_GROWTH * refinement.growth)
            yield refinement
        if self.tuning.is_1d:
            return
        foci = np.array(self.foci)
        for place in foci:
            to_foci = np.linalg.norm(foci - place, axis=1)
            to_nearest_other = to_foci[to_foci > 0].min(initial=np.inf)
            spacing = np.minimum(self.spacing_at(place[None])[0], to_nearest_other)
            yield RefinementPoint(place, spacing / _CELLS_PER_SPACING_AT_FOCUS, _CELL_GROWTH_AT_FOCUS, core=0.0)

    # Named hyperparameters, and the `Distribution` protocol

    def values(self) -> dict[str, float]:
        """Return the hyperparameters by name. `with_values` is the inverse."""
        return dict(self._named_values)

    @cached_property
    def _named_values(self) -> dict[str, float]:
        return naming.named_values(self)

    def with_values(self, values: Mapping[str, float]) -> Self:
        """Return a copy with these hyperparameters.

        Its layers, peaks, wedges and splits are only those that `values` names. Anything else that is left out is kept.
        """
        return self.replace(**naming.fields_from_values(self, values))

    def layout(self, values: Mapping[str, float], box: Array) -> Layout:
        """Return the layout on a whole box for these hyperparameters."""
        return self.with_values(values).place(Cell(self.geometry, box))

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """The hyperparameters for the optimiser, with bounds round their present values."""
        return naming.hyperparameters_around(self.geometry, self.values())
