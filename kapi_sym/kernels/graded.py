"""This module defines the graded distribution, which is the default rule for placing kernels.

Its base is a lattice: the tensor product of one graded set of kernels per axis (see `density`). A layer that lies
across an axis is a term of that axis's density. Other narrow features add kernels to the lattice:

- A peak adds nested small lattices round a point (see `peaks`).
- A curve adds a family of kernels in a layer along it (see `curves`).
- A wedge adds a family in log-polar coordinates at a singular corner (see `wedges`).
- A split makes the tiles in a box finer (see `tiling`).

`Graded` is immutable. The search refines a solution by making changed copies, and laying each one out.
docs/method.md lists the hyperparameters.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.domain import Geometry
from kapi_sym.kernels import naming
from kapi_sym.kernels.curves import Curve, CurveFamilyBuilder
from kapi_sym.kernels.density import GHOST_MARGIN, Axis, AxisLayout, Density, Layer, finest_spacing, sharpening
from kapi_sym.kernels.grid import Grid, RefinementPoint
from kapi_sym.kernels.layout import Hyperparameter, Layout
from kapi_sym.kernels.peaks import Peak
from kapi_sym.kernels.tiling import AxisDensity, CutConstraints, FeatureKernels, Split, apply_splits, tile_cell
from kapi_sym.kernels.tuning import Tuning, tuning
from kapi_sym.kernels.wedges import Wedge, WedgeFamilyBuilder

_Feature = TypeVar("_Feature")

# In two or more dimensions, the first layout is made for the digits that tol asks for, up to this many.
_MAX_DIGITS = 12
# The error at an end depends on the number of ghost kernels, and hardly on the spacing. Each gives nearly two digits.
_GHOSTS_PER_DIGIT = 0.57
# The kernels of that layout are this many spacings wide.
_INITIAL_KAPPA = 2.3
# Its growth is this number divided by the digits, up to the maximum.
_GROWTH_TIMES_DIGITS = 1.15
_MAX_INITIAL_GROWTH = 0.45
# Refinement may add this many ghost kernels to it.
_MAX_ADDED_GHOSTS = 2

# Refinement by a factor multiplies the radius of a peak's lattices by this power of the factor, up to the maximum.
_PEAK_RADIUS_EXPONENT = 0.7
MAX_PEAK_RADIUS = 8.0  # in spacings; a larger radius does not help
# It also brings the ratio between their spacings towards 1, but not below this.
_MIN_PEAK_RATIO = 1.15
# A layer is at a singular point if it is this near to it, relative to the length of the axis.
_SAME_PLACE = 1e-9

# Each step of coarsening multiplies the spacings by this factor.
_COARSENING = 1.15
# Coarsening gives up after this many steps, since some budgets are too small for any layout.
_MAX_COARSENING_STEPS = 200
# With a larger growth than this, a layer's flanks would resolve nothing. Coarsening then drops features instead.
_MAX_USEFUL_GROWTH = 0.55

# A layer's periodic image is included if it is within this fraction of a period from the middle of the axis.
_PERIODIC_IMAGE_RANGE = 0.7
# A material's spacing relative to its length is at most this many times the axis's spacing relative to the whole axis.
_THIN_MATERIAL_COARSENING = 3
# That rule alone never asks for a spacing below this fraction of the material's length.
_MIN_THIN_MATERIAL_SPACING = 0.01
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
class Graded:
    """The graded distribution, with a value for each of its hyperparameters."""

    geometry: Geometry
    axes: tuple[Axis, ...]  # the background spacing and the layers of each axis
    peaks: tuple[Peak, ...] = ()
    kappa: float = 2.5  # a kernel's width, in spacings
    growth: float = 0.1  # the rate at which the spacing grows with the distance from a layer
    ghosts: float = 9  # the number of ghost kernels beyond each end; it is rounded when it is used
    radius: float = 2.3  # the radius of each of a peak's lattices, in that lattice's spacings
    ratio: float = 1.25  # the ratio between the spacings of a peak's successive lattices
    # These are singular points. In 1D, refinement sharpens a layer at one much faster. In 2D, collocation points crowd
    # there, and no kernels are added.
    foci: tuple[tuple[float, ...], ...] = ()
    curves: tuple[Curve, ...] = ()
    wedges: tuple[Wedge, ...] = ()
    splits: tuple[Split, ...] = ()
    order: int = 2  # the order of the highest derivative, which limits how near to a corner anything can be computed
    max_ghosts: int = 12  # refinement adds ghost kernels up to this number

    @classmethod
    def for_smooth_solution(cls, geometry: Geometry, tol: float) -> "Graded":
        """Return a distribution with no features, which suits a smooth solution.

        In 1D it aims at full precision, which costs little. In more dimensions it aims only at `tol`.
        """
        settings = tuning(len(geometry.names))
        lengths = geometry.lengths.copy()
        if geometry.region is not None:
            # The coordinates of a shape have one unit, so they get one spacing, unless an axis is under half as long.
            lengths[geometry.space] = np.minimum(lengths[geometry.space].max(), 2 * lengths[geometry.space])
        axes = tuple(Axis(float(length / settings.base_intervals)) for length in lengths)
        if settings.is_1d:
            return cls(geometry, axes)
        digits = min(-math.log10(tol), _MAX_DIGITS)
        ghosts = math.ceil(_GHOSTS_PER_DIGIT * max(digits, settings.min_ghost_digits) + settings.extra_ghosts)
        growth = min(_GROWTH_TIMES_DIGITS / digits, _MAX_INITIAL_GROWTH)
        max_ghosts = ghosts + _MAX_ADDED_GHOSTS
        return cls(geometry, axes, kappa=_INITIAL_KAPPA, growth=growth, ghosts=ghosts, max_ghosts=max_ghosts)

    @property
    def tuning(self) -> Tuning:
        """The settings for this number of coordinates."""
        return tuning(len(self.axes))

    @property
    def supports_peaks(self) -> bool:
        """Whether a point feature is represented by a peak. With one spatial axis it is a layer instead."""
        return len(self.geometry.space) > 1

    @property
    def base_spacing(self) -> float:
        """The finest background spacing of any spatial axis, or zero if there is no such axis."""
        return min((self.axes[axis].spacing for axis in self.geometry.space), default=0.0)

    # Changed copies

    def replace(self, **changes: Any) -> "Graded":
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def with_axis(self, axis: int, changed: Axis) -> "Graded":
        """Return a copy with the spacing and the layers of one axis replaced."""
        return self.replace(axes=(*self.axes[:axis], changed, *self.axes[axis + 1 :]))

    def finer(self, factor: float) -> "Graded":
        """Return a copy with every spacing divided by `factor`, and each feature's finest spacing by more.

        A factor above 1 also adds a ghost kernel, up to `max_ghosts`. A factor below 1 gives a coarser distribution.
        """
        axes = [
            Axis(axis.spacing / factor, tuple(self._sharpen_layer(k, layer, factor) for layer in axis.layers))
            for k, axis in enumerate(self.axes)
        ]
        ghosts = self.ghosts + 1 if factor > 1 else self.ghosts
        return self.replace(
            axes=tuple(axes),
            peaks=tuple(peak.finer(factor) for peak in self.peaks),
            curves=tuple(curve.finer(factor) for curve in self.curves),
            wedges=tuple(wedge.finer(factor) for wedge in self.wedges),
            growth=self.growth / factor,
            ghosts=min(ghosts, max(self.max_ghosts, self.ghosts)),
            radius=min(self.radius * factor**_PEAK_RADIUS_EXPONENT, MAX_PEAK_RADIUS),
            ratio=max(self.ratio ** (1 / factor**0.5), _MIN_PEAK_RATIO),
        )

    def _sharpen_layer(self, axis: int, layer: Layer, factor: float) -> Layer:
        """Return a layer of one axis after refinement by `factor`, as far as floating point allows."""
        place, finest = layer
        length = self.geometry.lengths[axis]
        at_focus = self.tuning.is_1d and any(abs(x - place) < _SAME_PLACE * length for x, *_ in self.foci)
        at_apex = self.geometry.has_apex and axis == self.geometry.space[0] and place == 0
        limit = min(finest, finest_spacing(place, length))
        return place, max(finest / sharpening(factor, at_focus or at_apex), limit)

    def coarsened_to(self, max_kernels: float, boxes: list[Array]) -> "Graded":
        """Return a copy that is coarsened evenly until it has at most `max_kernels` on the boxes, if possible."""
        graded = self
        for _ in range(_MAX_COARSENING_STEPS):
            if graded.size(boxes) <= max_kernels:
                break
            graded = graded._coarsen_once()
        return graded

    def _coarsen_once(self) -> "Graded":
        """Return a slightly coarser copy. Once the growth is at its limit, the last quarter of the features go."""
        drops_features = self.growth > _MAX_USEFUL_GROWTH

        def kept(features: tuple[_Feature, ...]) -> tuple[_Feature, ...]:
            return features[: 3 * len(features) // 4] if drops_features else features

        axes = []
        for spacing, layers in self.axes:
            wider_layers = tuple(
                (place, sharpening(_COARSENING, singular=False) * finest) for place, finest in kept(layers)
            )
            axes.append(Axis(_COARSENING * spacing, wider_layers))
        # Once most kernels on every axis are ghosts, a wider spacing saves little, so a ghost kernel goes too.
        mostly_ghosts = ([axis.spacing for axis in axes] > self.geometry.lengths / (2 * self.ghosts + 1)).all()
        ghosts = self.ghosts - 1 if mostly_ghosts else self.ghosts
        return self.replace(
            axes=tuple(axes),
            peaks=kept(self.peaks),
            curves=kept(tuple(curve.finer(1 / _COARSENING) for curve in self.curves)),
            wedges=kept(tuple(wedge.finer(1 / _COARSENING) for wedge in self.wedges)),
            growth=self.growth if drops_features else self.growth * _COARSENING,
            ghosts=max(ghosts, 0),
        )

    # Spacings

    def density(self, axis: int, length: float = math.inf) -> Density:
        """Return the density of kernels along one axis, for a material of this `length` or for the whole axis."""
        spacing, layers = self.axes[axis]
        axis_length = self.geometry.lengths[axis]
        if axis in self.geometry.periodic:  # A layer near one end of the period also shows at the other end.
            middle = self.geometry.box[axis].mean()
            images = [(place + math.copysign(axis_length, middle - place), finest) for place, finest in layers]
            layers += tuple(image for image in images if abs(image[0] - middle) < _PERIODIC_IMAGE_RANGE * axis_length)
        if length < axis_length and axis != self.geometry.time:  # However thin a material is, it gets several kernels.
            relative_spacing = max(_THIN_MATERIAL_COARSENING * spacing / axis_length, _MIN_THIN_MATERIAL_SPACING)
            spacing = min(spacing, length * relative_spacing)
        return Density(spacing, layers, self.growth)

    def _densities(self, cell: Cell, axes: Iterable[int]) -> list[Density]:
        """Return the densities of a cell's lattice along some axes. They double each time that a tile is halved."""
        box = cell.box if self.tuning.is_1d else cell.material.box
        return [self.density(axis, np.ptp(box[axis])).scaled(2**cell.level) for axis in axes]

    def _lattice_spacings_at(self, cell: Cell, place: Iterable[float]) -> list[float]:
        """Return the spacing of a cell's lattice along each spatial axis, at one spatial point."""
        densities = self._densities(cell, self.geometry.space)
        return [1 / density(np.array([x]))[0] for density, x in zip(densities, place, strict=True)]

    def axis_spacing_at(self, points: Array) -> Array:
        """Return the lattice's spacing along each axis at points (m, d). Peaks and families are ignored."""
        return np.stack([1 / self.density(axis)(x) for axis, x in enumerate(points.T)], axis=1)

    def spacing_at(self, points: Array) -> Array:
        """Return the spacing along each axis at points (m, d), which is the finest of the lattice's and the peaks'."""
        space = self.geometry.space
        spacing = self.axis_spacing_at(points)
        for place, finest, core in self.peaks:
            beyond_core = np.linalg.norm((points[:, space] - place) / finest, axis=1, keepdims=True) - core
            spacing[:, space] = np.minimum(spacing[:, space], np.maximum(1, beyond_core / self.radius) * finest)
        return spacing

    def spacing_across_curves(self, points: Array) -> Array:
        """Return the finest spacing across any curve at spatial points, or infinity if there are no curves."""
        return np.min([np.full(len(points), np.inf), *(curve.spacing_at(points) for curve in self.curves)], axis=0)

    # Estimates of the number of kernels

    @property
    def family_size(self) -> float:
        """An estimate of the number of kernels in the families of all the curves and wedges."""
        space = self.geometry.space
        on_curves: float = 0
        if self.curves:
            densities = [self.density(axis) for axis in space]
            box = self.geometry.box[space]
            on_curves = sum(math.prod(curve.estimate_counts(densities, box)) for curve in self.curves)
        return on_curves + sum(wedge.estimate_size(self.base_spacing, round(self.ghosts)) for wedge in self.wedges)

    def size(self, boxes: list[Array]) -> float:
        """Estimate how many kernels `place` would make on some boxes, without making them."""
        total = self.family_size
        for box in boxes:
            check_time()
            counts = [
                self.density(axis, high - low).interval_count(low, high) + 1 + 2 * round(self.ghosts)
                for axis, (low, high) in enumerate(box)
            ]
            at_peaks = sum(self._peak_size(peak, box) for peak in self.peaks)
            if self.geometry.time is not None:
                at_peaks *= counts[self.geometry.time]
            total += math.prod(counts) + at_peaks
        return total

    def _peak_size(self, peak: Peak, box: Array) -> int:
        """Return the number of kernels in those of a peak's lattices that affect a box."""
        levels = self._peak_levels(peak, Cell(self.geometry, box))
        return sum(len(peak.lattice(level, self.radius, self.ratio)) for level in levels)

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
        centers, spacings = map(np.vstack, zip(*parts, strict=True))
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
        for density, (low, high) in zip(self._densities(cell, range(len(cell.box))), cell.box, strict=True):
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

    def _peak_levels(self, peak: Peak, cell: Cell) -> dict[int, Array]:
        """Return the spacings, by level, of those of a peak's lattices that affect a cell."""
        box = cell.box[self.geometry.space]
        coarsest = np.array(self._lattice_spacings_at(cell, np.clip(peak.place, *box.T)))
        return peak.levels(coarsest, self.ratio, box)

    def peak_lattices(self, cell: Cell) -> Iterator[tuple[Array, Array]]:
        """Yield the spatial centres and spacings of each of the peaks' lattices, cut to a cell's box and its ghosts."""
        low, high = cell.box[self.geometry.space].T
        for k, peak in enumerate(self.peaks):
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
        return naming.named_values(self)

    def with_values(self, values: Mapping[str, float]) -> "Graded":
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
