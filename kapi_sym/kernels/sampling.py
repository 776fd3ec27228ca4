"""Points inside a cell and on its edges, for collocation or for validation."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.sites import Site
from kapi_sym.geometry.solids import Surface
from kapi_sym.kernels.grid import Cells, Grid
from kapi_sym.kernels.wedges import Fan


class Sample(NamedTuple):
    points: Array
    normals: Array  # over the spatial axes; zero inside
    measures: Array  # the length, area or volume that each point stands for
    shrinks: Array  # below 1 for a point that stands for one nearer to a corner than its coordinates can say

    def where(self, chosen: Array | slice) -> "Sample":
        return Sample(self.points[chosen], self.normals[chosen], self.measures[chosen], self.shrinks[chosen])


class Sampler:
    """Draws from one grid: the middles of its cells, or with a seed other points in them."""

    def __init__(self, cell: Cell, grid: Grid, seed: int | None) -> None:
        self.cell, self.geometry, self.grid, self.seed = cell, cell.geometry, grid, seed
        self.space = cell.geometry.space
        self.box = np.array([[line[0], line[-1]] for line in grid.edges])
        self._faces: dict[tuple[int, int], Sample] = {}

    def interior(self, extra: Array | None) -> Sample:
        parts = [self.section({})]
        if extra is not None:
            inside = ((extra >= self.box[:, 0]) & (extra <= self.box[:, 1])).all(axis=1)
            parts.append(
                self._loose(extra[inside if self.cell.is_box else inside & self.cell.holds(extra[:, self.space])])
            )
        for guide in self.grid.guides:
            points, shrinks = guide.interior(self.seed)
            parts.append(self._at_all_times(Sample(points, 0 * points, 0 * shrinks, shrinks)))
        # Cells cut by an edge may have their middle outside, which would leave a rim with no equation.
        edges = [] if self.cell.is_box else [self._outline, *self.on_curves]
        for edge in edges:
            sizes = self.grid.size_at(Cells(edge.points[::2], 0 * edge.points[::2]))[:, self.space].min(axis=1)
            parts.append(self._rim(edge.where(slice(None, None, 2)), sizes))
        # So would a family's own points, wherever an edge cuts through them.
        for guide in self.grid.guides:
            edge = self._joined([*edges, *(self.face(axis, side) for axis in self.space for side in (0, 1))])
            parts.append(self._rim(edge, guide.cell_sizes(edge.points[:, self.space], edge.normals)))
        return self._joined(parts)

    def _rim(self, edge: Sample, sizes: Array) -> Sample:
        """Points a small share of these sizes inside an edge. An infinite size asks for none."""
        edge, sizes = edge.where(np.isfinite(sizes)), sizes[np.isfinite(sizes), None]
        edge.points[:, self.space] -= edge.normals * sizes * (0.1 if self.seed is None else 0.3)
        return self._loose(edge.points[self.cell.holds(edge.points[:, self.space])])

    def section(self, fixed: dict[int, float]) -> Sample:
        """The part of the domain where some coordinates are fixed."""
        sample = self._sample(self.grid.cells(fixed, self.space))
        if self.cell.is_box:
            return sample
        spatial = sample.points[:, self.space]
        if fixed.keys() <= {self.geometry.time}:
            return sample.where(self.cell.holds(spatial))
        if self.cell.dividers is not None:
            sample = sample.where(self.cell.nearest_of_its_kind(spatial))
        return sample if set(self.space) <= fixed.keys() else sample.where(self.geometry.admit(sample.points)[1])

    def at(self, site: Site, sites: list[Site]) -> Sample:
        """The part of a condition's place that lies on this cell."""
        if site.fixed and not site.face:
            fixed = dict(site.fixed)
            here = all(self._owns(axis, value) for axis, value in fixed.items())
            return self.section(fixed) if here else self._joined([])
        narrowed = any(other.narrowing for other in sites)
        if self.geometry.region is not None:
            parts = [self._outline]
        else:
            named = {other.fixed[0] for other in sites if other.face and not other.narrowing}
            parts = [
                self.face(axis, side)
                for axis in self.space
                for side, end in enumerate(self.geometry.box[axis])
                if (site.fixed == ((axis, end),) if site.face else (axis, end) not in named)
                and end == self.box[axis, side]
                and axis not in self.geometry.periodic
                and (site.face or (axis, side) not in self.geometry.poles)
            ]
        if site.narrowing and len(self.space) > 1:  # however small a part is, some point lies in it
            _, _, _, points, normals = site.narrowing
            own = Sample(points, normals, np.zeros(len(points)), np.ones(len(points)))
            parts.append(self._at_all_times(own.where(self.cell.borders(points, normals))))
        sample = self._joined(parts)
        if narrowed or self.geometry.region is not None:
            sample = sample.where(site.covers(self.geometry, sites, sample.points[:, self.space]))
        return self.deepened(sample)

    def face(self, axis: int, side: int) -> Sample:
        """Where the cell meets the low side of its box, or the high one."""
        if (axis, side) not in self._faces:
            cells = self.grid.cells({axis: self.box[axis, side]}, self.space)
            if len(self.space) == 2 and (self.grid.guides or not self.cell.is_box):
                cells = cells.crowded_at_ends(partial(self._on_face, axis, side))
            sample = self._sample(cells)
            sample.normals[:, self.space.index(axis)] = 2 * side - 1
            self._faces[axis, side] = sample if self.cell.is_box else self._bordering(sample)
        return self._faces[axis, side]

    @cached_property
    def on_curves(self) -> list[Sample]:
        """Where the cell meets each of the curves that cut the domain."""
        found = []
        for k, positive in enumerate(self.cell.sides):
            assert self.cell.dividers is not None
            curves = zip(self.cell.dividers.surfaces[k], self.cell.dividers.paths[k], strict=True)
            sample = self._on_surfaces([surface for surface, path in curves if self._is_near(path)])
            found.append(self._bordering(sample._replace(normals=-sample.normals) if positive else sample))
        return found

    def _is_near(self, path: Array) -> bool:
        """Whether the curve through these points can meet the box."""
        box, step = self.box[self.space], np.abs(np.diff(path, axis=0)).max(initial=0)
        return bool((np.abs(np.clip(path, *box.T) - path) <= step).all(axis=1).any())

    def deepened(self, sample: Sample) -> Sample:
        """The sample of some edges, continued into each corner that they reach."""
        for fan in (guide for guide in self.grid.guides if isinstance(guide, Fan)):
            points, shrinks, sources = fan.deepened(spatial := sample.points[:, self.space], self.seed)
            deep = sample.where(sources)._replace(measures=np.zeros(len(sources)), shrinks=shrinks)
            deep.points[:, self.space] = points
            if len(sources):
                sample = self._joined([sample.where(np.hypot(*(spatial - fan.place).T) > fan.near), deep])
        return sample

    def _sample(self, cells: Cells) -> Sample:
        count = len(cells.middles)
        measures = np.where(cells.sizes > 0, cells.sizes, 1.0).prod(axis=1)
        return Sample(self._points(cells), np.zeros((count, len(self.space))), measures, np.ones(count))

    def _owns(self, axis: int, value: float) -> bool:
        low, high = self.box[axis]
        return bool(low <= value < high or value == high == self.geometry.box[axis, 1])

    @cached_property
    def _outline(self) -> Sample:
        surfaces = self.geometry.surfaces if self.geometry.region is not None else []
        return self._bordering(self._on_surfaces(surfaces))

    def _bordering(self, sample: Sample) -> Sample:
        return sample.where(self.cell.borders(sample.points[:, self.space], sample.normals))

    def _on_surfaces(self, surfaces: list[Surface]) -> Sample:
        parts = [Sample(np.empty((0, len(self.space))), np.empty((0, len(self.space))), np.empty(0), np.empty(0))]
        for surface in surfaces:
            cells = self.grid.on_surface(surface, self.space, 1.4 if len(self.space) == 2 else 0.8)
            if len(self.space) == 2:
                cells = cells.crowded_at_ends(partial(self._passes, surface))
            points, normals, kept = self.geometry.on_boundary(surface, self._points(cells))
            parts.append(Sample(points, normals, cells.sizes.prod(axis=1)[kept], np.ones(len(points))))
        return self._at_all_times(Sample(*map(np.concatenate, zip(*parts, strict=True))))

    def _on_face(self, axis: int, side: int, points: Array) -> Array:
        normal, spatial = (np.array(self.space) == axis) * (2 * side - 1.0), points[:, self.space]
        slid = self.geometry.gap * normal[::-1]
        return self.cell.borders(spatial + slid, normal) & self.cell.borders(spatial - slid, normal)

    def _passes(self, surface: Surface, shares: Array) -> Array:
        points, normals = surface(shares)
        beside = self.cell.borders(points, normals) | self.cell.borders(points, -normals)
        closed = np.ptp(surface(np.array([[0.0], [1.0]]))[0], axis=0).max() < self.geometry.gap
        return np.asarray(beside & (closed | (np.abs(shares[:, 0] - 0.5) < 0.5 - 1e-12)))

    def _at_all_times(self, spatial: Sample) -> Sample:
        if (time := self.geometry.time) is None:
            return spatial
        times, count = self._points(Grid((self.grid.edges[time],)).cells({}))[:, 0], len(spatial.points)
        sample = spatial.where(np.tile(np.arange(count), len(times)))
        return sample._replace(points=np.insert(sample.points, time, times.repeat(count), axis=1))

    def _points(self, cells: Cells) -> Array:
        return cells.middles if self.seed is None else cells.scattered(self.seed)

    def _loose(self, points: Array) -> Sample:
        return Sample(points, np.zeros((len(points), len(self.space))), np.zeros(len(points)), np.ones(len(points)))

    def _joined(self, parts: list[Sample]) -> Sample:
        if len(parts) == 1:
            return parts[0]
        return Sample(*map(np.concatenate, zip(self._loose(np.empty((0, len(self.box)))), *parts, strict=True)))
