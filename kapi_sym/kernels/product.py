"""This module defines the graded distribution in the form that the separable solver takes.

Its kernels are the bare lattice, with no peaks, charts or tiles. So a point feature is a layer on every axis, and a
singular edge is a layer on each of the two axes across it. The hyperparameters are those of `Graded`.

Along each segment the kernels are equal, evenly spaced Gaussians in a *mapped coordinate*, which is the integral of the
density. They have the centres and the widths of the least-squares solver's kernels. But those can only approximate a
constant when they are steeply graded, and the ripple has a large gradient where they are narrow. These have no ripple.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.blocks import Blocks
from kapi_sym.geometry.domain import Geometry
from kapi_sym.kernels.density import Axis, Density, Layer
from kapi_sym.kernels.graded import Graded

# A segment of n intervals has at most a + b*sqrt(n) ghost kernels at each end, with these a and b. A further one would
# add a function that rounding hides. Each surplus ghost becomes an interval instead, so that refinement always adds
# functions, even to the shortest segments.
_GHOST_LIMIT = (2.2, 0.85)
_MAX_GHOSTS = 8
# The first layout has this many ghost kernels for each digit of tol, and this many spacings along an axis.
_GHOSTS_PER_DIGIT = 0.7
_BASE_INTERVALS = {2: 8, 3: 3}
# Its kernels are this many spacings wide.
_KAPPA = 2.0
# Its growth is this number divided by the digits, up to the maximum.
_GROWTH_TIMES_DIGITS = 2.0
_MAX_GROWTH = 0.8
# At a singular edge the error falls only like a small power of the spacing. So a refinement by some factor divides the
# finest spacing there by this power of the factor.
_EDGE_SHARPENING_EXPONENT = 5
# The error at such an edge ripples along the whole of each segment that touches it. So segments are cut at distances
# from the edge that start at half the radius of its zone and shrink by this ratio, as in the hp method.
_CUT_RATIO = 12.0
# The last cut is at least this many of the finest spacings from the edge. Where the edge is excluded from the
# tolerance, the cuts must hold back a much larger error, and the second number applies.
_LAST_CUT = 12.0
_LAST_CUT_IF_EXCLUDED = 0.5
# The zone round a singular edge has this radius in 2D and in 3D, as a fraction of the domain's shortest side. Where an
# edge meets a wall, the radius sets the spacing along the edge too, so in 3D a narrow zone would be costly.
_ZONE_RADII = {2: 0.01, 3: 0.04}
# No spacing is below this fraction of its axis. Second derivatives would then be mostly rounding error.
MIN_RELATIVE_SPACING = 1e-8


class SegmentLayout(NamedTuple):
    """The numbers that determine the kernels between two breaks of an axis."""

    low: float
    high: float
    density: Density
    intervals: int  # the number of spacings from one end to the other
    ghosts: int
    kappa: float

    @property
    def kernel_count(self) -> int:
        """The number of kernels."""
        return self.intervals + 1 + 2 * self.ghosts

    def mapped(self, x: Array) -> Array:
        """Return the mapped coordinate, which runs from 0 to 1 and in which the kernels are evenly spaced."""
        counts = self.density.count(np.append(x, [self.low, self.high]), self.low)
        return np.asarray((counts[:-2] - counts[-2]) / (counts[-1] - counts[-2]))

    def unmapped(self, mapped: Array) -> Array:
        """Return the coordinates that have some values of the mapped coordinate."""
        return self.density.quantiles(self.low, self.high, mapped * self.density.between(self.low, self.high))

    def chain_rule(self, x: Array, max_order: int) -> Array:
        """Return the factors (k, j, point) by which derivative j in the mapped coordinate enters derivative k in x.

        This is Faa di Bruno's formula. It comes from the powers of the mapping's Taylor series.
        """
        factors = np.zeros((max_order + 1, max_order + 1, len(x)))
        factors[0, 0] = 1
        if max_order:
            series = self.density.count_series(x, max_order) / self.density.between(self.low, self.high)
            for k in range(1, max_order + 1):
                for step in range(1, k + 1):
                    factors[k, 1:] += series[step - 1] * factors[k - step, :-1]
        factorials = np.cumprod([1, *range(1, max_order + 1)])
        return np.asarray(factors * (factorials[:, None] / factorials)[:, :, None])

    def footprints(self) -> tuple[Array, Array]:
        """Return the centres and the widths of the kernels, in the coordinate itself."""
        centers = self.unmapped(np.arange(-self.ghosts, self.intervals + self.ghosts + 1) / self.intervals)
        return centers, self.kappa * self.density.between(self.low, self.high) / self.intervals / self.density(centers)


@dataclass(frozen=True, eq=False)
class ProductGraded(Graded):
    """The graded distribution on a union of boxes, whose `blocks` each get one lattice."""

    blocks: Blocks = dataclasses.field(kw_only=True)
    # For each axis, these are the breaks on which an edge may be singular.
    singular_breaks: tuple[frozenset[float], ...] = dataclasses.field(kw_only=True)
    # This has the radius of the zone that is excluded from the tolerance, by the axis and the place of its break.
    excluded_breaks: Mapping[tuple[int, float], float] = dataclasses.field(default_factory=dict)

    @classmethod
    def for_blocks(
        cls, geometry: Geometry, blocks: Blocks, singular_breaks: tuple[frozenset[float], ...], tol: float
    ) -> Self:
        """Return a distribution with no features, which suits a smooth solution."""
        digits = -math.log10(tol)
        intervals = _BASE_INTERVALS[min(len(geometry.names), 3)]
        axes = tuple(Axis(float(length / intervals)) for length in geometry.lengths)
        growth = min(_GROWTH_TIMES_DIGITS / digits, _MAX_GROWTH)
        ghosts = max(math.ceil(_GHOSTS_PER_DIGIT * digits), 3)
        return cls(
            geometry, axes, kappa=_KAPPA, growth=growth, ghosts=ghosts, blocks=blocks, singular_breaks=singular_breaks
        )

    @property
    def is_separable(self) -> bool:
        return True

    @property
    def zone_radius(self) -> float:
        """The distance from a singular edge within which the tolerance may be waived."""
        return float(_ZONE_RADII[min(len(self.axes), 3)] * self.geometry.lengths.min())

    @functools.cached_property
    def segments(self) -> list[list[list[SegmentLayout]]]:
        """For each axis, the layouts between each two of its breaks. There are several if a singular edge is graded."""
        return [self.segments_along(axis) for axis in range(len(self.axes))]

    def segments_along(self, axis: int) -> list[list[SegmentLayout]]:
        """Return one item of `segments`."""
        layouts = []
        for low, high in itertools.pairwise(self.blocks.breaks[axis].tolist()):
            density = self.density(axis, high - low)
            from_low = [low + distance for distance in self._cut_distances(axis, low, high - low)]
            from_high = [high - distance for distance in self._cut_distances(axis, high, high - low)]
            places = [low, *reversed(from_low), *from_high, high]
            layouts.append([self._segment(a, b, density) for a, b in itertools.pairwise(places)])
        return layouts

    def _segment(self, low: float, high: float, density: Density) -> SegmentLayout:
        intervals, ghosts = density.interval_count(low, high), max(round(self.ghosts), 1)
        while ghosts > min(_GHOST_LIMIT[0] + _GHOST_LIMIT[1] * math.sqrt(intervals), _MAX_GHOSTS):
            intervals, ghosts = intervals + 2, ghosts - 1
        return SegmentLayout(low, high, density, intervals, ghosts, self.kappa)

    def _cut_distances(self, axis: int, place: float, length: float) -> list[float]:
        """Return the distances from a break at which the segment of this length beside it is cut, the largest first."""
        finest = self.finest_at(axis, place) if place in self.singular_breaks[axis] else math.inf
        distances = []
        distance = self.excluded_breaks.get((axis, place), self.zone_radius) / 2
        while distance > finest * (_LAST_CUT_IF_EXCLUDED if (axis, place) in self.excluded_breaks else _LAST_CUT):
            if distance < length / _CUT_RATIO**0.5:
                distances.append(float(distance))
            distance /= _CUT_RATIO
        return distances

    def finest_at(self, axis: int, place: float) -> float:
        """Return the finest spacing of the layer at a place, or infinity if there is none."""
        return min((finest for at, finest in self.axes[axis].layers if at == place), default=math.inf)

    def with_layer(self, axis: int, place: float, finest: float) -> Self:
        """Return a copy that has a layer at a place, which is at least as fine as `finest`."""
        layers = dict(self.axes[axis].layers) | {place: min(self.finest_at(axis, place), finest)}
        return self.with_axis(axis, self.axes[axis]._replace(layers=tuple(layers.items())))

    def size(self, boxes: list[Array]) -> float:
        """Return the number of kernels in the blocks. The boxes of the materials make no difference."""
        return self.total(lambda layout: layout.kernel_count)

    def total(self, count: Callable[[SegmentLayout], float]) -> float:
        """Return the sum over the domain of the product of a count that each axis's segment has."""
        counts = [[float(sum(map(count, layouts))) for layouts in of_axis] for of_axis in self.segments]
        return float(functools.reduce(np.multiply, np.ix_(*counts))[self.blocks.inside].sum())

    def finer(self, factor: float) -> Self:
        """Return a copy with every spacing divided by `factor`. Every segment gains kernels, or loses some."""
        return super().finer(factor).replace(ghosts=self.ghosts + (1 if factor > 1 else -1))

    def _sharpen_layer(self, axis: int, layer: Layer, factor: float) -> Layer:
        place, finest = layer
        if place not in self.singular_breaks[axis]:
            return super()._sharpen_layer(axis, layer, factor)
        limit = min(finest, MIN_RELATIVE_SPACING * self.geometry.lengths[axis])
        return place, max(finest / factor**_EDGE_SHARPENING_EXPONENT, limit)

    def with_values(self, values: Mapping[str, float]) -> Self:
        return super().with_values(values).replace(peaks=(), wedges=(), splits=())

    def on_domain_of(self, other: Self) -> Self:
        return self.replace(geometry=other.geometry, blocks=other.blocks, singular_breaks=other.singular_breaks)
