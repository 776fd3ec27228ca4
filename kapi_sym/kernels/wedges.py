"""This module places kernels and collocation points at a singular corner in 2D, in log-polar coordinates.

Any power, logarithm or oscillation of r is smooth in (log r, angle). A family of Gaussians in that chart (see `charts`)
therefore resolves the corner for any operator, with no need to know its singular exponents.

The kernels form a lattice of rows and columns. The columns are evenly spaced in the angle. Row 0 is at the outer
radius, where the chart's r is 1. The rows are numbered inwards, and their spacing in log r widens:

    log r of row k = -(radial/growth) * sinh(growth*k)

"Tip" means the corner's point. "The lattice's spacing" always refers to the cell's main lattice in x and y.
"""

import cmath
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.charts import Family, LogPolar
from kapi_sym.kernels.density import GHOST_MARGIN, cell_edge_fractions
from kapi_sym.kernels.grid import offsets_in_cell

# Within this distance of the tip, relative to the domain's size, the cell is taken to look the same at every scale.
SELF_SIMILAR_FRACTION = 1e-6
# The outer radius is this many spacings of the lattice. Further out, the lattice resolves a singular function itself.
OUTER_RADIUS_IN_SPACINGS = 5.0

# When a wedge is refined by a factor, its innermost radius is divided by this power of the factor.
_RADIUS_REFINEMENT_EXPONENT = 8
# The `growth` of the rows is this fraction of their first spacing in log r.
_GROWTH_PER_RADIAL_SPACING = 0.2
# There are this many rows of kernels beyond the outer radius, and collocation points for this many rows beyond those.
_OUTER_ROWS = 2
_OUTER_POINT_ROWS = 2
# The collocation points continue for this many rows inside the innermost kernels, which must die out there.
_INNER_POINT_ROWS = 6
# The opening of a corner is measured by testing this many directions from the tip.
_TEST_DIRECTIONS = 1440
# A wedge has at least this many spacings in the angle. One that fills fewer test directions than this gets no family.
_MIN_ANGULAR_INTERVALS = 3
# With a larger opening than this, the notch is too thin for the lattice to tell its two sides apart. The outer radius
# is then the size of the domain.
_SLIT_LIKE_OPENING = 1.7 * math.pi
# The branch cut is tested for meeting the cell at this many distances, out to this many times the domain's size.
_CUT_TEST_POINTS = 2000
_CUT_TEST_RANGE = 4
# A derivative of order n grows like r**-n. The points stop where its logarithm is this, safely before it overflows.
_MAX_LOG_DERIVATIVE = 620
# The family's points are dropped where its kernels are more than this many lattice spacings apart.
_MAX_RELATIVE_SPACING = 1.3
# An edge passes through the tip if it misses it by less than this fraction of the local collocation cell.
_RADIAL_EDGE_TOLERANCE = 0.1
# An edge is continued to the tip from one of its points between these multiples of the self-similar radius.
_EDGE_SOURCE_RANGE = (0.5, 8)
# Two such points are on the same edge if their unit directions from the tip differ by no more than this.
_SAME_DIRECTION = 1e-2
# A continued edge has this many points per row. Its validation points are shifted by the second number of rows.
_EDGE_POINTS_PER_ROW = 3
_EDGE_VALIDATION_SHIFT = 0.15


class Wedge(NamedTuple):
    """The hyperparameters of the log-polar family at one corner."""

    place: tuple[float, float]  # the tip
    radius: float  # the distance of the innermost kernels from the tip
    radial: float = 0.5  # the spacing in log r at the outer radius
    angular: float = 0.47  # the largest spacing in the angle, in radians
    # With w the complex offset from the tip, r and the angle are those of w + skew*conj(w). This linear map makes an
    # anisotropic operator isotropic.
    skew: complex = 0j

    def finer(self, factor: float) -> "Wedge":
        """Return the wedge with its spacings divided by a factor, and with kernels much nearer to the tip."""
        radius = self.radius / factor**_RADIUS_REFINEMENT_EXPONENT
        return self._replace(radius=radius, radial=self.radial / factor, angular=self.angular / factor)

    def row_count(self, outer_radius: float) -> float:
        """Return the fractional number of rows from an outer radius in to the innermost kernels."""
        growth = _GROWTH_PER_RADIAL_SPACING * self.radial
        return math.asinh(growth * max(math.log(outer_radius / self.radius), 0) / self.radial) / growth

    def estimate_size(self, lattice_spacing: float, ghosts: int) -> float:
        """Estimate the number of kernels, for an opening of 180 degrees."""
        return (self.row_count(OUTER_RADIUS_IN_SPACINGS * lattice_spacing) + _OUTER_ROWS) * (
            math.pi / self.angular + 2 * ghosts
        )

    def builder_for(self, cell: Cell, lattice_spacing: float, ghosts: int, order: int) -> "WedgeFamilyBuilder | None":
        """Return the builder of this wedge's family in a cell, or None if the cell needs no such family.

        It needs one if it is near the tip, and its material fills exactly one sector there. `lattice_spacing` is the
        lattice's spacing at the tip, and `order` is the order of the highest derivative.
        """
        to_box = np.clip(self.place, *cell.box[cell.geometry.space].T) - self.place
        # A tile that does not touch the tip has the sector of its whole material.
        at_tip = cell if max_abs(to_box) == 0 else cell.material
        sector = self._find_sector(at_tip)
        if sector is None:
            return None
        bisector, opening = sector
        outer_radius = OUTER_RADIUS_IN_SPACINGS * lattice_spacing
        if opening > _SLIT_LIKE_OPENING:
            outer_radius = max(outer_radius, _domain_size(cell))
        if np.linalg.norm(to_box) > outer_radius:
            return None
        chart, outer_radius = self._make_chart(at_tip, bisector, outer_radius)
        return WedgeFamilyBuilder(self, cell, chart, opening, outer_radius, lattice_spacing, ghosts, order)

    @property
    def _skewed_axes(self) -> tuple[complex, complex]:
        """The images of the unit vectors along x and y under the map w + skew*conj(w)."""
        return 1 + self.skew, 1j * (1 - self.skew)

    def _find_sector(self, cell: Cell) -> tuple[float, float] | None:
        """Return the direction of the bisector and the opening of the sector that a cell fills at the tip.

        Both are angles in the skewed plane. Return None if the cell surrounds the tip, or fills no sector or several.
        """
        angles = 2 * np.pi * (np.arange(_TEST_DIRECTIONS) + 0.5) / _TEST_DIRECTIONS
        directions = LogPolar(*self.place, *self._skewed_axes, 0.0).offsets(np.c_[np.zeros(_TEST_DIRECTIONS), angles])
        inside = cell.contains(self.place + SELF_SIMILAR_FRACTION * _domain_size(cell) * directions)
        sector_starts = np.flatnonzero(inside & ~np.roll(inside, 1))
        if len(sector_starts) != 1 or inside.sum() < _MIN_ANGULAR_INTERVALS:
            return None
        opening = 2 * np.pi * inside.mean()
        return 2 * np.pi * sector_starts[0] / _TEST_DIRECTIONS + opening / 2, opening

    def _make_chart(self, cell: Cell, bisector: float, outer_radius: float) -> tuple[LogPolar, float]:
        """Return the chart whose angle is 0 on the bisector, and the outer radius, which may have been reduced.

        The branch cut points away from the sector. If it would meet the cell again, as it does across a hole, it is
        made to end halfway there. The outer radius is then at most the length of the cut.
        """
        rotation = cmath.exp(-1j * bisector) / outer_radius
        along_x, along_y = self._skewed_axes
        chart = LogPolar(*self.place, along_x * rotation, along_y * rotation, 0.0)
        size = _domain_size(cell)
        log_radii = np.log(
            np.geomspace(SELF_SIMILAR_FRACTION * size, _CUT_TEST_RANGE * size, _CUT_TEST_POINTS) / outer_radius
        )
        on_cut = self.place + chart.offsets(np.c_[log_radii, np.full(len(log_radii), np.pi)])
        in_cell = np.flatnonzero(cell.contains(on_cut))
        if not len(in_cell):
            return chart, outer_radius
        first_contact = math.exp(log_radii[in_cell[0]])  # in units of the outer radius
        scale = min(first_contact / 2, 1.0)
        bend = 2 * scale / first_contact
        return LogPolar(*self.place, chart.along_x / scale, chart.along_y / scale, bend), outer_radius * scale


def _domain_size(cell: Cell) -> float:
    return max_abs(cell.geometry.lengths[cell.geometry.space])


class ContinuedEdges(NamedTuple):
    """New points that continue some edges to the tip of a wedge."""

    points: Array
    shrink_factors: Array  # see `LogPolar.taylor`
    sources: Array  # for each new point, the index of the given point whose edge it continues


class WedgeFamilyBuilder:
    """Builds a wedge's family of kernels, and the collocation points that it needs, in one cell.

    The builder is a `Guide` for the cell's grid. Its methods work with indices (row, column), which may be fractional.
    Column 0 is on one side of the sector, and column `angular_intervals` is on the other.
    """

    def __init__(
        self,
        wedge: Wedge,
        cell: Cell,
        chart: LogPolar,
        opening: float,
        outer_radius: float,
        lattice_spacing: float,
        ghosts: int,
        order: int,
    ) -> None:
        self.wedge = wedge
        self.cell = cell
        self.chart = chart
        self.opening = opening
        self.outer_radius = outer_radius  # the distance from the tip at which the chart's r is 1
        self.lattice_spacing = lattice_spacing
        self.ghosts = ghosts
        self.place = np.array(wedge.place)
        self.growth = _GROWTH_PER_RADIAL_SPACING * wedge.radial
        # The opening is only measured, so a slight excess over a whole number of spacings is not rounded up.
        self.angular_intervals = max(math.ceil(opening / wedge.angular - 1e-2), _MIN_ANGULAR_INTERVALS)
        self.angular_spacing = opening / self.angular_intervals
        min_log_radius = -(_MAX_LOG_DERIVATIVE / max(order, 2) + math.log(outer_radius))
        deepest_row = self._row_at(min_log_radius) - _INNER_POINT_ROWS
        self.last_row = min(math.ceil(wedge.row_count(outer_radius)), math.floor(deepest_row))
        self.self_similar_radius = SELF_SIMILAR_FRACTION * _domain_size(cell)
        # No collocation point is nearer to the tip than this.
        self.inner_radius = outer_radius * math.exp(self._log_radius(np.array(self.last_row + _INNER_POINT_ROWS)))

    @property
    def _columns_to_cut(self) -> int:
        """The number of columns between either side of the sector and the branch cut."""
        return math.ceil((math.pi - self.opening / 2) / self.angular_spacing)

    def family(self, kappa: float) -> Family | None:
        """Return the kernels in the cell and the ghosts, each `kappa` spacings wide, or None if there are none."""
        from scipy.spatial import KDTree

        point_indices, _ = self._collocation_points
        if not len(point_indices):
            return None
        outside = self._columns_to_cut + self.ghosts
        rows = np.arange(-_OUTER_ROWS, self.last_row + 1.0)
        columns = np.arange(-outside, self.angular_intervals + outside + 1.0)
        indices = cartesian_product([rows, columns])
        # The cell may widen or narrow away from the tip, so each kernel is tested against the points in nearby rows.
        # This scaling allows `ghosts` columns between a kernel and a point, but only about two rows.
        scaling = [self.ghosts / 2, 1]
        to_points = KDTree(point_indices * scaling).query(indices * scaling, p=np.inf)[0]
        indices = indices[to_points < self.ghosts + GHOST_MARGIN]
        if not len(indices):
            return None
        radial_spacings = self.wedge.radial * np.cosh(self.growth * indices[:, 0])
        spacings = np.c_[radial_spacings, np.full(len(indices), self.angular_spacing)]
        return Family(self.chart, self._chart_coordinates(indices), kappa * spacings)

    def interior_points(self, seed: int | None) -> tuple[Array, Array]:
        """Return collocation points in the sector, or validation points given a seed, and their shrink factors."""
        _, offsets = self._collocation_points if seed is None else self._points_in_cell(*offsets_in_cell(seed))
        is_fine = self._spacing_at(offsets) < _MAX_RELATIVE_SPACING * self.lattice_spacing
        return self._representable_points(offsets[is_fine])

    def cells_crossed(self, starts: Array, middles: Array, ends: Array) -> Array:
        """Return how many of the family's collocation cells each short segment of an edge crosses.

        Each segment is taken to point at the tip. Inside the self-similar radius, `continue_edges` gives the points.
        """
        half_lengths = np.hypot(*(ends - starts).T) / 2
        min_radius = max(self.self_similar_radius, self.inner_radius)
        nearest = np.maximum(np.hypot(*(middles - self.place).T) - half_lengths, min_radius)
        row_spacings = np.hypot(self.wedge.radial, self.growth * np.minimum(np.log(nearest / self.outer_radius), 0))
        return np.asarray(2 * np.log1p(2 * half_lengths / nearest) / row_spacings)  # There are two cells per spacing.

    def cell_sizes(self, points: Array, directions: Array) -> Array:
        """Return the size of the family's collocation cells at points of an edge whose normals are `directions`.

        The size is infinite where the lattice is finer. It is also infinite on an edge that passes through the tip,
        because the family's points already crowd there.
        """
        offsets = points - self.place
        sizes = self._spacing_at(offsets) / 2
        misses_tip = np.abs((offsets * directions).sum(axis=1)) > _RADIAL_EDGE_TOLERANCE * sizes
        return np.where(misses_tip & (sizes < self.lattice_spacing / 2), sizes, np.inf)

    def continue_edges(self, points: Array, seed: int | None) -> ContinuedEdges:
        """Given spatial points on some edges, continue each edge that leads to the tip, inside the self-similar radius.

        There an edge is a straight ray. The new points are for collocation, or for validation if there is a seed.
        """
        offsets = points - self.place
        r = np.hypot(*offsets.T)
        low, high = (multiple * self.self_similar_radius for multiple in _EDGE_SOURCE_RANGE)
        candidates = np.flatnonzero((r > low) & (r < high))
        rays: list[int] = []  # the index of the nearest candidate in each distinct direction
        for k in candidates[np.argsort(r[candidates])].tolist():
            if all(max_abs(offsets[k] / r[k] - offsets[ray] / r[ray]) > _SAME_DIRECTION for ray in rays):
                rays.append(k)
        first_row = self._row_at(math.log(self.self_similar_radius / self.outer_radius))
        if seed is not None:
            first_row += _EDGE_VALIDATION_SHIFT
        rows = np.arange(first_row, self.last_row + _INNER_POINT_ROWS, 1 / _EDGE_POINTS_PER_ROW)
        radii = self.outer_radius * np.exp(self._log_radius(rows))
        sources = np.repeat(np.array(rays, int), len(radii))
        new_offsets = offsets[sources] * (np.tile(radii, len(rays)) / r[sources])[:, None]
        return ContinuedEdges(*self._representable_points(new_offsets), sources)

    def _spacing_at(self, offsets: Array) -> Array:
        """Estimate the distance between the family's kernels at these offsets from the tip."""
        return np.asarray(np.hypot(*offsets.T) * min(self.wedge.radial, self.angular_spacing))

    def _representable_points(self, offsets: Array) -> tuple[Array, Array]:
        """Convert offsets from the tip to points and shrink factors.

        An offset that would be lost to rounding is lengthened to the chart's `min_distance`. Its shrink factor is the
        true length over that one.
        """
        if self.chart.min_distance:
            shrink_factors = np.minimum(np.hypot(*offsets.T) / self.chart.min_distance, 1)
        else:  # The tip is at the origin, where no offset is lost.
            shrink_factors = np.ones(len(offsets))
        return self.place + offsets / shrink_factors[:, None], shrink_factors

    def _log_radius(self, rows: Array) -> Array:
        """Return the chart's log r at these rows."""
        return -self.wedge.radial / self.growth * np.sinh(self.growth * rows)

    def _row_at(self, log_radius: float) -> float:
        """Return the fractional row at a value of the chart's log r. This is the inverse of `_log_radius`."""
        return math.asinh(-self.growth * log_radius / self.wedge.radial) / self.growth

    def _chart_coordinates(self, indices: Array) -> Array:
        """Convert indices (row, column) to coordinates (log r, angle)."""
        return np.c_[self._log_radius(indices[:, 0]), indices[:, 1] * self.angular_spacing - self.opening / 2]

    @cached_property
    def _collocation_points(self) -> tuple[Array, Array]:
        """The middles of the family's collocation cells, as indices and as offsets from the tip."""
        return self._points_in_cell(*offsets_in_cell(None))

    def _points_in_cell(self, radial: float, angular: float) -> tuple[Array, Array]:
        """Return points about half a spacing apart that lie in the cell, as indices and as offsets from the tip.

        `radial` and `angular` are the position of each point in its collocation cell, as fractions.
        """
        intervals = self.angular_intervals
        # However few the columns, a row must have more points than kernels.
        extra_cells = max(self.ghosts, 2 * self.ghosts + 1 - intervals)
        in_sector = intervals * cell_edge_fractions(intervals, self.ghosts, extra_cells)
        # The cell may be wider than the sector further from the tip, so the points go all the way round to the cut.
        outside = 2 * self._columns_to_cut
        edges = np.concatenate([np.arange(-outside, 0) / 2, in_sector, intervals + np.arange(1, outside + 1) / 2])
        columns = edges[:-1] + angular * np.diff(edges)
        half_rows = np.arange(-2 * (_OUTER_ROWS + _OUTER_POINT_ROWS), 2 * (self.last_row + _INNER_POINT_ROWS))
        indices = cartesian_product([(half_rows + radial) / 2, columns])
        indices = indices[np.abs(self._chart_coordinates(indices)[:, 1]) < np.pi]
        offsets = self.chart.offsets(self._chart_coordinates(indices))
        # A point inside the self-similar radius is tested at that radius, where rounding cannot affect the answer.
        stretch = np.maximum(self.self_similar_radius / np.hypot(*offsets.T), 1)
        kept = self.cell.contains(self.place + offsets * stretch[:, None])
        return indices[kept], offsets[kept]
