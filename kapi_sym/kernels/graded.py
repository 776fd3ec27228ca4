"""The graded distribution: a product of smooth densities, with nested lattices at peaks and families in charts."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.domain import Geometry
from kapi_sym.kernels import naming
from kapi_sym.kernels.curves import Curve, Ribbon
from kapi_sym.kernels.density import Axis, Density, Layer, Line, finest_spacing
from kapi_sym.kernels.grid import Grid, Spot
from kapi_sym.kernels.layout import Hyperparameter, Layout
from kapi_sym.kernels.peaks import Peak
from kapi_sym.kernels.tiling import Load, Marks, Measure, Split, split_up, tiles_of
from kapi_sym.kernels.tuning import Tuning, tuning
from kapi_sym.kernels.wedges import Fan, Wedge

_USELESS_GROWTH = 0.55
_CUT_CELLS = 3  # more along each side of a tile that an edge cuts, since it keeps most of its kernels
_TAIL_GHOSTS = 3  # more, beyond a tile: nested lattices follow a peak's flanks with their tails
_TAILS = 0.4  # of the cells round a peak, in a tile that has only the tails of its kernels and their steep flanks


@dataclass(frozen=True, eq=False)
class Graded:
    geometry: Geometry
    axes: tuple[Axis, ...]
    peaks: tuple[Peak, ...] = ()
    kappa: float = 2.5  # a kernel's width in spacings
    growth: float = 0.1  # of the spacing with distance from a layer
    ghosts: float = 9  # kernels past each end
    radius: float = 2.3  # of a peak's lattices, in their spacings
    ratio: float = 1.25  # between the spacings of a peak's successive lattices
    foci: tuple[tuple[float, ...], ...] = ()  # singular places; in the plane, points crowd there and kernels need not
    curves: tuple[Curve, ...] = ()
    wedges: tuple[Wedge, ...] = ()
    splits: tuple[Split, ...] = ()
    order: int = 2  # of the highest derivative, which limits how near to a corner anything can be computed
    most_ghosts: int = 12  # that refinement goes up to

    @classmethod
    def plain(cls, geometry: Geometry, tol: float) -> "Graded":
        """For a smooth solution. On a line every digit is affordable; elsewhere only those that tol asks for."""
        tuned, lengths = tuning(len(geometry.names)), geometry.lengths.copy()
        if geometry.region is not None:  # the coordinates of a shape share one unit
            lengths[geometry.space] = np.minimum(lengths[geometry.space].max(), 2 * lengths[geometry.space])
        axes = tuple(Axis(float(length / tuned.spacings)) for length in lengths)
        if tuned.cheap_trials:
            return cls(geometry, axes)
        digits = min(-math.log10(tol), 12)
        # The error at an end depends on the ghosts and hardly on the spacing: each is worth nearly two digits.
        ghosts = math.ceil(0.57 * max(digits, tuned.fewest_digits) + tuned.spare_ghosts)
        return cls(geometry, axes, kappa=2.3, growth=min(1.15 / digits, 0.45), ghosts=ghosts, most_ghosts=ghosts + 2)

    @property
    def tuning(self) -> Tuning:
        return tuning(len(self.axes))

    @property
    def holds_peaks(self) -> bool:
        """With one spatial axis, a point feature is a layer."""
        return len(self.geometry.space) > 1

    def replace(self, **changes: Any) -> "Graded":
        return dataclasses.replace(self, **changes)

    def with_axis(self, axis: int, changed: Axis) -> "Graded":
        return self.replace(axes=(*self.axes[:axis], changed, *self.axes[axis + 1 :]))

    def finer(self, factor: float) -> "Graded":
        """Every spacing everywhere smaller by the factor, and the finest ones by more. Under 1 it is coarser."""
        axes = [
            Axis(axis.spacing / factor, tuple(self._sharper(k, layer, factor) for layer in axis.layers))
            for k, axis in enumerate(self.axes)
        ]
        return self.replace(
            axes=tuple(axes),
            peaks=tuple(peak.finer(factor) for peak in self.peaks),
            curves=tuple(curve.finer(factor) for curve in self.curves),
            wedges=tuple(wedge.finer(factor) for wedge in self.wedges),
            growth=self.growth / factor,
            ghosts=min(self.ghosts + (factor > 1), max(self.most_ghosts, self.ghosts)),
            radius=min(self.radius * factor**0.7, 8),
            ratio=max(self.ratio ** (1 / factor**0.5), 1.15),
        )

    def _sharper(self, axis: int, layer: Layer, factor: float) -> Layer:
        (place, finest), length = layer, self.geometry.lengths[axis]
        # At a singularity the error falls like a small power of the spacing, so only a large step reveals it.
        singular = self.tuning.point_boundary and any(abs(focus[0] - place) < 1e-9 * length for focus in self.foci)
        singular |= self.geometry.has_apex and (axis, place) == (self.geometry.space[0], 0)
        return place, max(finest / factor ** (16 if singular else 2), min(finest, finest_spacing(place, length)))

    def within(self, kernels: float, boxes: list[Array]) -> "Graded":
        """Coarsened evenly until it has no more kernels than this, as far as that is possible."""
        graded = self
        for _ in range(200):
            if graded.size(boxes) <= kernels:
                break
            graded = graded._coarser()
        return graded

    def _coarser(self) -> "Graded":
        shedding = self.growth > _USELESS_GROWTH  # no coarser flank would resolve anything, so features go instead

        def kept(features: tuple[Any, ...]) -> tuple[Any, ...]:
            return features[: 3 * len(features) // 4] if shedding else features

        axes = [Axis(1.15 * axis.spacing, tuple((m, 1.3 * w) for m, w in kept(axis.layers))) for axis in self.axes]
        mostly_ghosts = ([axis.spacing for axis in axes] > self.geometry.lengths / (2 * self.ghosts + 1)).all()
        growth = self.growth * (1 if shedding else 1.15)
        return self.replace(
            axes=tuple(axes),
            peaks=kept(self.peaks),
            curves=kept(tuple(curve.finer(1 / 1.15) for curve in self.curves)),
            wedges=kept(tuple(wedge.finer(1 / 1.15) for wedge in self.wedges)),
            growth=growth,
            ghosts=max(self.ghosts - mostly_ghosts, 0),
        )

    def density(self, axis: int, length: float = math.inf) -> Density:
        """Along one axis, on a stretch of it that may be much shorter than the domain."""
        (spacing, layers), whole = self.axes[axis], self.geometry.lengths[axis]
        if axis in self.geometry.periodic:  # a layer near the seam shows on both sides of it
            middle = self.geometry.box[axis].mean()
            images = [(m + math.copysign(whole, middle - m), w) for m, w in layers]
            layers += tuple(image for image in images if abs(image[0] - middle) < 0.7 * whole)
        if length < whole and axis != self.geometry.time:  # however thin a material is, it gets several kernels
            spacing = min(spacing, length * max(3 * spacing / whole, 0.01))
        return Density(spacing, layers, self.growth)

    def axis_spacing_at(self, points: Array) -> Array:
        """The distance between neighbouring kernels along each axis, leaving the peaks aside."""
        return np.stack([1 / self.density(axis)(x) for axis, x in enumerate(points.T)], axis=1)

    def spacing_at(self, points: Array) -> Array:
        spacing, space = self.axis_spacing_at(points), self.geometry.space
        for place, finest, core in self.peaks:
            distance = np.linalg.norm((points[:, space] - place) / finest, axis=1, keepdims=True) - core
            spacing[:, space] = np.minimum(spacing[:, space], np.maximum(1, distance / self.radius) * finest)
        return spacing

    def across_curves(self, points: Array) -> Array:
        """The finest spacing across any curve, at spatial points."""
        return np.min([np.full(len(points), np.inf), *(curve.spacing_at(points) for curve in self.curves)], axis=0)

    @property
    def charted_size(self) -> float:
        """About how many kernels the families have."""
        space = self.geometry.space
        plain = min((self.axes[axis].spacing for axis in space), default=0.0)
        densities = [self.density(axis) for axis in space if self.curves]
        on_curves = sum(math.prod(curve.extent(densities, self.geometry.box[space])) for curve in self.curves)
        return on_curves + sum(wedge.size(plain, round(self.ghosts)) for wedge in self.wedges)

    def size(self, boxes: list[Array]) -> float:
        """About how many kernels `place` would make on some boxes, without making them."""
        total, time = self.charted_size, self.geometry.time
        for box in boxes:
            check_time()
            counts = [
                self.density(k, b - a).spacings_between(a, b) + 1 + 2 * round(self.ghosts)
                for k, (a, b) in enumerate(box)
            ]
            clustered = sum(self._clustered(peak, box) for peak in self.peaks)
            total += math.prod(counts) + clustered * (1 if time is None else counts[time])
        return total

    def lay_out(self, cells: Sequence[Cell], unknowns: int, most: float = math.inf) -> list[Layout]:
        """Tiles are cheaper but have more kernels, so there are none if they would have more than the `most`."""
        layouts = [self.place(tile) for tile in self.tiles(cells, unknowns)]
        fits = len(layouts) == len(cells) or self.splits or sum(layout.size for layout in layouts) <= most
        return layouts if fits else [self.place(cell) for cell in cells]

    def tiles(self, cells: Sequence[Cell], unknowns: int) -> list[Cell]:
        """The cells, cut up wherever that is cheaper or the splits ask for it."""
        if self.tuning.cheap_trials:
            return list(cells)
        own = (self.tiles_of(cell, self._densities(cell, self.geometry.space), unknowns) for cell in cells)
        return list(split_up([tile for tiles in own for tile in tiles], self.splits))

    def tiles_of(self, cell: Cell, lattice: Sequence[Measure], unknowns: int, whole: Sequence[int] = ()) -> list[Cell]:
        """For a lattice with these densities, beside this distribution's features."""
        space, ghosts = self.geometry.space, round(self.ghosts)
        plain = min(self.axes[axis].spacing for axis in space)
        clusters = [wedge.size(plain, ghosts) for wedge in self.wedges if any(wedge.fans(cell, plain, ghosts, 2))]
        clusters += [size for peak in self.peaks if (size := self._clustered(peak, cell.box))]
        ribbons = [curve.extent(self._densities(cell, space), cell.box[space]) for curve in self.curves]
        corners = [*(wedge.place for wedge in self.wedges), *(vertex.point for vertex in self.geometry.vertices)]
        peaks = np.reshape([peak.place for peak in self.peaks], (-1, len(space)))
        marks = Marks(np.array(corners).reshape(-1, len(space)), peaks, whole)
        return tiles_of(cell, lattice, ghosts, unknowns, Load(ribbons, clusters), marks)

    def _densities(self, cell: Cell, axes: Iterable[int]) -> list[Density]:
        box = cell.box if self.tuning.point_boundary else cell.material.box
        return [self.density(k, np.ptp(box[k])).times(2**cell.level) for k in axes]

    def _clustered(self, peak: Peak, box: Array) -> int:
        levels = self._levels(peak, Cell(self.geometry, box))
        return sum(len(peak.lattice(level, self.radius, self.ratio)) for level in levels)

    def place(self, cell: Cell) -> Layout:
        check_time()
        box, ghosts, space, lines = cell.box, round(self.ghosts), self.geometry.space, []
        for density, (low, high) in zip(self._densities(cell, range(len(box))), box, strict=True):
            # However few the spacings, a plane has more points along each side than kernels.
            fewest = 2 * ghosts + 3 - density.spacings_between(low, high) if len(box) == 2 else 0
            spare = max(self.tuning.cells_per_ghost * ghosts, fewest) + _CUT_CELLS * (len(box) == 2 and cell.is_cut())
            lines.append(density.line(low, high, ghosts, spare, self.tuning.crowding))
        parts = [(product(line.centers for line in lines), product(line.spacings for line in lines))]
        parts += [self._at_all_times(*lattice, lines) for lattice in self.peak_lattices(cell)]
        centers, spacings = map(np.vstack, zip(*parts, strict=True))
        if not cell.is_box:
            near = cell.distances(centers[:, space]) < (self.ghosts + 0.5) * spacings[:, space].max(axis=1)
            centers, spacings = centers[near], spacings[near]
        grid = Grid(tuple(line.edges for line in lines), tuple(self.spots(cell)))
        layout = Layout(centers, self.kappa * spacings, grid=grid, cell=cell)
        return layout.with_families([*self.ribbons(cell), *self.fans(cell)], self.kappa)

    def added_to(self, layout: Layout, cell: Cell) -> Layout:
        """Another distribution's layout, with these wedges and with points that crowd at these foci."""
        layout = layout.on(cell.box)
        assert layout.grid is not None
        grid = dataclasses.replace(layout.grid, spots=(*layout.grid.spots, *self.spots(cell)))
        return dataclasses.replace(layout, grid=grid).with_families(self.fans(cell), self.kappa)

    def ribbons(self, cell: Cell) -> list[Ribbon]:
        densities = self._densities(cell, self.geometry.space) if self.curves else []
        return [Ribbon(curve, cell, densities, round(self.ghosts)) for curve in self.curves]

    def fans(self, cell: Cell) -> Iterator[Fan]:
        for wedge in self.wedges:
            pairs = zip(self._densities(cell, self.geometry.space), wedge.place, strict=True)
            plain = max(1 / density(np.array([x]))[0] for density, x in pairs)
            yield from wedge.fans(cell, plain, round(self.ghosts), self.order)

    def _levels(self, peak: Peak, cell: Cell) -> dict[int, Array]:
        box = cell.box[self.geometry.space]
        pairs = zip(self._densities(cell, self.geometry.space), np.clip(peak.place, *box.T), strict=True)
        return peak.levels(np.array([1 / density(np.array([x]))[0] for density, x in pairs]), self.ratio, box)

    def peak_lattices(self, cell: Cell) -> Iterator[tuple[Array, Array]]:
        """The spatial centres and spacings of the peaks' lattices."""
        low, high = cell.box[self.geometry.space].T
        for k, peak in enumerate(self.peaks):
            for level, step in self._levels(peak, cell).items():
                if any(peak.is_served_by(other, step) for other in self.peaks[:k]):
                    break
                lattice = peak.place + peak.lattice(level, self.radius, self.ratio) * step
                beyond = self.ghosts + 0.6 + _TAIL_GHOSTS * (cell.whole is not None and not peak.core)
                lattice = lattice[(np.maximum(low - lattice, lattice - high) < beyond * step).all(axis=1)]
                yield lattice, np.broadcast_to(step, lattice.shape)

    def _at_all_times(self, centers: Array, spacings: Array, lines: list[Line]) -> tuple[Array, Array]:
        if (time := self.geometry.time) is None:
            return centers, spacings

        def repeated(spatial: Array, along: Array) -> Array:
            return np.insert(np.tile(spatial, (len(along), 1)), time, along.repeat(len(spatial)), axis=1)

        return repeated(centers, lines[time].centers), repeated(spacings, lines[time].spacings)

    def spots(self, cell: Cell) -> Iterator[Spot]:
        for peak in self.peaks:
            if levels := self._levels(peak, cell):
                spot = peak.spot(levels.get(0, np.array(peak.spacing)), self.radius, self.geometry.space, len(cell.box))
                beside = cell.whole and (np.clip(peak.place, *cell.box.T) != peak.place).any()
                yield spot._replace(growth=_TAILS * spot.growth) if beside else spot
        foci = np.array(() if self.tuning.point_boundary else self.foci)
        for place in foci:
            apart = np.linalg.norm(foci - place, axis=1)
            spacing = np.minimum(self.spacing_at(place[None])[0], apart[apart > 0].min(initial=np.inf))
            yield Spot(place, spacing / 16, 0.3, 0.0)

    def values(self) -> dict[str, float]:
        """The hyperparameters by name; `with_values` is the inverse."""
        return naming.values_of(self)

    def with_values(self, values: Mapping[str, float]) -> "Graded":
        """The features are the ones that `values` names; anything else that it leaves out is kept."""
        return self.replace(**naming.members_with(self, values))

    def layout(self, values: Mapping[str, float], box: Array) -> Layout:
        return self.with_values(values).place(Cell(self.geometry, box))

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        return naming.bounded(self.geometry, self.values())
