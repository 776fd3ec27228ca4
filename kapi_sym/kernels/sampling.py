"""This module makes the collocation points and the validation points of one cell, inside it and on its edges.

The points come from the cell's `Grid`. Collocation points are the middles of the grid's cells, and validation points
are random points in the same cells. Points outside the material are dropped. Each family of kernels adds points of its
own. An edge of a cell is a part of the domain's boundary, a dividing curve, or a face of the cell's box.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.sites import Site
from kapi_sym.geometry.solids import Surface
from kapi_sym.kernels.grid import Grid, GridCells
from kapi_sym.kernels.wedges import WedgeFamilyBuilder
from kapi_sym.tolerances import ROUNDING

# Extra interior points lie just inside an edge, at this fraction of the local grid cell's size. Validation points use
# another depth, so that they test places that were not fitted.
_COLLOCATION_INSET = 0.1
_VALIDATION_INSET = 0.3
# A region's boundary or a dividing curve has at least this many points per grid cell, along each direction on it.
_SURFACE_FINENESS_2D = 1.4
_SURFACE_FINENESS_3D = 0.8


class Sample(NamedTuple):
    """A set of points, with what a least-squares row needs to know about each."""

    points: Array  # (m, d)
    normals: Array  # outward from the cell, over the spatial axes; zero at interior points
    measures: Array  # the length, area or volume that each point stands for; zero for extra points
    shrink_factors: Array  # 1, except where a point stands for one nearer to a corner (see `LogPolar.taylor`)

    def where(self, chosen: Array | slice) -> "Sample":
        """Return the points that a mask, an array of indices or a slice selects."""
        return Sample(self.points[chosen], self.normals[chosen], self.measures[chosen], self.shrink_factors[chosen])


class Sampler:
    """Makes the points of one cell from its grid: collocation points if `seed` is None, and else validation points."""

    def __init__(self, cell: Cell, grid: Grid, seed: int | None) -> None:
        self.cell = cell
        self.geometry = cell.geometry
        self.grid = grid
        self.seed = seed
        self.space = cell.geometry.space
        self.box = np.array([[line[0], line[-1]] for line in grid.edges])
        self._faces: dict[tuple[int, int], Sample] = {}

    def interior(self, extra: Array | None) -> Sample:
        """Return the points at which the equations hold. They include those of the `extra` points that are inside."""
        parts = [self.section({})]
        if extra is not None and len(extra):
            inside = ((extra >= self.box[:, 0]) & (extra <= self.box[:, 1])).all(axis=1)
            if not self.cell.is_box:
                inside = inside & self.cell.contains(extra[:, self.space])
            parts.append(self._extra_points(extra[inside]))
        for guide in self.grid.guides:
            points, shrink_factors = guide.interior_points(self.seed)
            parts.append(self._repeat_in_time(Sample(points, 0 * points, 0 * shrink_factors, shrink_factors)))

        # A grid cell that an edge cuts may have its middle outside, which would leave a strip with no equation. So
        # every second point of the edge gets an interior point beside it.
        curved_edges = [] if self.cell.is_box else [self._on_region_boundary, *self.on_curves]
        for edge in curved_edges:
            thinned = edge.where(slice(None, None, 2))
            sizes = self.grid.size_at(GridCells(thinned.points, 0 * thinned.points))[:, self.space].min(axis=1)
            parts.append(self._inset_from_edge(thinned, sizes))
        # A family's points leave such a strip too, at any edge that cuts through them, including a face of the box.
        for guide in self.grid.guides:
            faces = [self.face(axis, side) for axis in self.space for side in (0, 1)]
            edge = self._concatenate([*curved_edges, *faces])
            parts.append(self._inset_from_edge(edge, guide.cell_sizes(edge.points[:, self.space], edge.normals)))
        return self._concatenate(parts)

    def _inset_from_edge(self, edge: Sample, sizes: Array) -> Sample:
        """Return interior points a small fraction of `sizes` inside an edge. An infinite size gives no point."""
        wanted = np.isfinite(sizes)
        inset = _COLLOCATION_INSET if self.seed is None else _VALIDATION_INSET
        points = edge.points[wanted]
        points[:, self.space] -= edge.normals[wanted] * sizes[wanted, None] * inset
        return self._extra_points(points[self.cell.contains(points[:, self.space])])

    def section(self, fixed: dict[int, float]) -> Sample:
        """Return points in the part of the cell where the axes in `fixed` have the given values."""
        sample = self._sample_cells(self.grid.cells(fixed, self.space))
        if self.cell.is_box:
            return sample
        spatial = sample.points[:, self.space]
        if fixed.keys() <= {self.geometry.time}:
            return sample.where(self.cell.contains(spatial))
        # A section at a fixed spatial coordinate may lie along an edge, so points on the edge must count as inside.
        if self.cell.dividers is not None:
            sample = sample.where(self.cell.is_on_same_sides(spatial))
        is_single_place = set(self.space) <= fixed.keys()
        if is_single_place:
            return sample
        _, in_domain = self.geometry.snap_to_domain(sample.points)
        return sample.where(in_domain)

    def at(self, site: Site, sites: list[Site]) -> Sample:
        """Return the points of this cell at which a condition holds, given its site and all the problem's sites."""
        if site.fixed and not site.face:
            fixed = dict(site.fixed)
            if all(self._spans(axis, value) for axis, value in fixed.items()):
                return self.section(fixed)
            return self._concatenate([])
        has_region = self.geometry.region is not None
        parts = [self._on_region_boundary] if has_region else self._faces_for(site, sites)
        if site.restriction and len(self.space) > 1:
            # These points ensure that a restricted part has some, however small it is.
            points, normals = site.restriction.points, site.restriction.normals
            guaranteed = Sample(points, normals, np.zeros(len(points)), np.ones(len(points)))
            parts.append(self._repeat_in_time(guaranteed.where(self.cell.borders(points, normals))))
        sample = self._concatenate(parts)
        if has_region or any(other.restriction for other in sites):
            sample = sample.where(site.covers(self.geometry, sites, sample.points[:, self.space]))
        return self.extend_into_corners(sample)

    def _faces_for(self, site: Site, sites: list[Site]) -> list[Sample]:
        """Return the points on each face of the domain's box that this cell touches, and that a site may apply to."""
        wholly_taken = {other.fixed[0] for other in sites if other.face and not other.restriction}
        faces = []
        for axis in self.space:
            if axis in self.geometry.periodic:
                continue
            for side, end in enumerate(self.geometry.box[axis].tolist()):
                if site.face:
                    applies = site.fixed == ((axis, end),)
                else:
                    applies = (axis, end) not in wholly_taken and (axis, side) not in self.geometry.poles
                if applies and end == self.box[axis, side]:
                    faces.append(self.face(axis, side))
        return faces

    def face(self, axis: int, side: int) -> Sample:
        """Return the points where the cell meets a face of its own box: the low one if `side` is 0, or the high one."""
        if (axis, side) not in self._faces:
            sample = self._sample_whole_face(axis, side)
            self._faces[axis, side] = sample if self.cell.is_box else self._keep_bordering(sample)
        return self._faces[axis, side]

    def _sample_whole_face(self, axis: int, side: int) -> Sample:
        """Return points all over one face of the box, whether or not the cell reaches them."""
        end = self.box[axis, side]
        outward = 2.0 * side - 1
        if len(self.box) == 1:  # The face is a single point, whatever the grid.
            return Sample(np.array([[end]]), np.array([[outward]]), np.array([1.0]), np.array([1.0]))
        cells = self.grid.cells({axis: end}, self.space)
        if len(self.space) == 2 and (self.grid.guides or not self.cell.is_box):
            cells = cells.refine_at_ends(partial(self._is_on_face, axis, side))
        sample = self._sample_cells(cells)
        sample.normals[:, self.space.index(axis)] = outward
        return sample

    @cached_property
    def on_curves(self) -> list[Sample]:
        """For each dividing curve, the points where the cell meets it."""
        samples = []
        for k, positive in enumerate(self.cell.sides):
            assert self.cell.dividers is not None
            branches = zip(self.cell.dividers.surfaces[k], self.cell.dividers.paths[k], strict=True)
            sample = self._sample_surfaces([surface for surface, path in branches if self._may_meet_box(path)])
            if positive:  # A curve's normals point to its positive side, and a cell's must point out of the cell.
                sample = sample._replace(normals=-sample.normals)
            samples.append(self._keep_bordering(sample))
        return samples

    def _may_meet_box(self, path: Array) -> bool:
        """Return whether the curve through these points may meet the box: whether one is within a step of it."""
        longest_step = np.abs(np.diff(path, axis=0)).max(initial=0)
        to_box = np.abs(np.clip(path, *self.box[self.space].T) - path)
        return bool((to_box <= longest_step).all(axis=1).any())

    def extend_into_corners(self, sample: Sample) -> Sample:
        """Return a sample of some edges, continued into the tip of each wedge that the edges lead to.

        The grid's points on an edge stop at a small distance from the tip, but the wedge's kernels go much nearer.
        """
        for guide in self.grid.guides:
            if not isinstance(guide, WedgeFamilyBuilder):
                continue
            spatial = sample.points[:, self.space]
            added = guide.continue_edges(spatial, self.seed)
            if not len(added.sources):
                continue
            # The new points take their normals and times from the old points that they continue.
            inner = sample.where(added.sources)
            inner.points[:, self.space] = added.points
            inner = Sample(inner.points, inner.normals, np.zeros(len(added.sources)), added.shrink_factors)
            outer = sample.where(np.hypot(*(spatial - guide.place).T) > guide.self_similar_radius)
            sample = self._concatenate([outer, inner])
        return sample

    def _sample_cells(self, cells: GridCells) -> Sample:
        """Return one point in each grid cell, with the cell's measure over its free axes and with no normal."""
        count = len(cells.middles)
        measures = np.where(cells.sizes > 0, cells.sizes, 1.0).prod(axis=1)
        return Sample(self._points_in(cells), np.zeros((count, len(self.space))), measures, np.ones(count))

    def _spans(self, axis: int, value: float) -> bool:
        """Return whether a coordinate's value is in this cell's range. A value between two cells goes to the higher."""
        low, high = self.box[axis]
        return bool(low <= value < high or value == high == self.geometry.box[axis, 1])

    @cached_property
    def _on_region_boundary(self) -> Sample:
        """The points where the cell meets the boundary of the region. There are none if there is no region."""
        surfaces = self.geometry.surfaces if self.geometry.region is not None else []
        return self._keep_bordering(self._sample_surfaces(surfaces))

    def _keep_bordering(self, sample: Sample) -> Sample:
        """Return the points of an edge that have this cell just behind them."""
        return sample.where(self.cell.borders(sample.points[:, self.space], sample.normals))

    def _sample_surfaces(self, surfaces: list[Surface]) -> Sample:
        """Return points on some surfaces, as fine as the grid. Their measures are in the surfaces' parameters."""
        dimension = len(self.space)
        fineness = _SURFACE_FINENESS_2D if dimension == 2 else _SURFACE_FINENESS_3D
        parts = [Sample(np.empty((0, dimension)), np.empty((0, dimension)), np.empty(0), np.empty(0))]
        for surface in surfaces:
            cells = self.grid.on_surface(surface, self.space, fineness)
            if dimension == 2:
                cells = cells.refine_at_ends(partial(self._is_on_curve, surface))
            points, normals, kept = self.geometry.on_boundary(surface, self._points_in(cells))
            parts.append(Sample(points, normals, cells.sizes.prod(axis=1)[kept], np.ones(len(points))))
        return self._repeat_in_time(Sample(*map(np.concatenate, zip(*parts, strict=True))))

    def _is_on_face(self, axis: int, side: int, points: Array) -> Array:
        """Return which points of a side of the 2D box border the cell, and are not at an end of the part that does."""
        normal = (np.array(self.space) == axis) * (2 * side - 1.0)
        spatial = points[:, self.space]
        along_face = self.geometry.tolerance * normal[::-1]
        return self.cell.borders(spatial + along_face, normal) & self.cell.borders(spatial - along_face, normal)

    def _is_on_curve(self, surface: Surface, parameters: Array) -> Array:
        """Return at which parameters a 2D curve has the cell on either side. An open curve's ends do not count."""
        points, normals = surface(parameters)
        beside_cell = self.cell.touches(points, normals)
        is_closed = np.ptp(surface(np.array([[0.0], [1.0]]))[0], axis=0).max() < self.geometry.tolerance
        between_ends = np.abs(parameters[:, 0] - 0.5) < 0.5 - ROUNDING
        return np.asarray(beside_cell & (is_closed | between_ends))

    def _repeat_in_time(self, spatial: Sample) -> Sample:
        """Return a sample of spatial points repeated at each of the grid's times, if the problem has a time."""
        time = self.geometry.time
        if time is None:
            return spatial
        times = self._points_in(Grid((self.grid.edges[time],)).cells({}))[:, 0]
        count = len(spatial.points)
        sample = spatial.where(np.tile(np.arange(count), len(times)))
        return sample._replace(points=np.insert(sample.points, time, times.repeat(count), axis=1))

    def _points_in(self, cells: GridCells) -> Array:
        return cells.middles if self.seed is None else cells.random_points(self.seed)

    def _extra_points(self, points: Array) -> Sample:
        """Return a sample of interior points that belong to no grid cell, and so have no measure."""
        return Sample(points, np.zeros((len(points), len(self.space))), np.zeros(len(points)), np.ones(len(points)))

    def _concatenate(self, parts: list[Sample]) -> Sample:
        """Join any number of samples into one."""
        if len(parts) == 1:
            return parts[0]
        empty = self._extra_points(np.empty((0, len(self.box))))
        return Sample(*map(np.concatenate, zip(empty, *parts, strict=True)))
