"""This module spaces the kernels along one axis, by equidistribution of a smooth density.

    density(x) = 1/spacing + sum_k 1/sqrt(w_k**2 + (growth*(x - m_k))**2)

Each term of the sum is a layer, at the place m_k and with the finest spacing w_k. Away from a layer, the spacing grows
geometrically until it reaches the background `spacing`. The centres are the density's quantiles: its integral between
two neighbours is 1. That integral is known in closed form:

    count(x) = x/spacing + sum_k arcsinh(growth*(x - m_k)/w_k)/growth

The module also divides the axis into collocation cells, about two for each spacing.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array

Layer = tuple[float, float]  # its place m and its finest spacing w

# By default, the collocation cells at an end are shorter than the others by this fraction.
END_CROWDING = 0.7
# A kernel outside a cell is kept if it is within `ghosts` spacings of it, plus this many. The margin keeps the last row
# of ghost kernels when the kernels are not aligned with the edge.
GHOST_MARGIN = 0.6

# No spacing is below this fraction of the axis, or below this many units in the last place of its position.
_MIN_RELATIVE_SPACING = 1e-30
_MIN_SPACING_IN_ULPS = 12
# When a layout is refined by a factor, a layer's finest spacing is divided by this power of the factor.
_SHARPENING_EXPONENT = 2
# At a singularity the error falls like a small power of the spacing, so only a much larger step reveals it.
_SINGULAR_SHARPENING_EXPONENT = 16
# Quantiles are interpolated in a table, which has this step in the arcsinh of each layer. This many Newton steps then
# make them exact to rounding.
_TABLE_STEP = 0.2
_NEWTON_STEPS = 2
# A number of spacings that exceeds an integer by less than this does so by rounding, and is not rounded up.
_COUNT_TOLERANCE = 1e-6


class Axis(NamedTuple):
    """The hyperparameters of one axis: the background spacing, and the layers."""

    spacing: float
    layers: tuple[Layer, ...] = ()


class AxisLayout(NamedTuple):
    """The kernels and the collocation cells along one axis."""

    centers: Array  # including the ghost kernels
    spacings: Array  # the local spacing at each centre
    edges: Array  # the boundaries of the collocation cells, from one end of the interval to the other


def finest_spacing(place: float, length: float) -> float:
    """Return the smallest spacing that floating point allows at a place, on an axis of this length."""
    return max(_MIN_RELATIVE_SPACING * length, _MIN_SPACING_IN_ULPS * math.ulp(place))


def sharpening(factor: float, singular: bool) -> float:
    """Return the number by which a layer's finest spacing is divided when a layout is refined by `factor`."""
    return factor ** (_SINGULAR_SHARPENING_EXPONENT if singular else _SHARPENING_EXPONENT)


def round_up_count(spacings: float) -> int:
    """Round a number of spacings up to an integer, ignoring an excess that is only rounding error."""
    return math.ceil(spacings - _COUNT_TOLERANCE)


@dataclass(frozen=True)
class Density:
    """The number of kernels per unit length along one axis. The module's docstring has the formula."""

    spacing: float
    layers: tuple[Layer, ...]
    growth: float

    @cached_property
    def _layer_arrays(self) -> Array:
        """The layers' places and finest spacings, as (2, layer, 1). The last axis broadcasts with points."""
        return np.array(self.layers).reshape(-1, 2).T[:, :, None]

    def __call__(self, x: Array) -> Array:
        places, finest = self._layer_arrays
        return 1 / self.spacing + (1 / np.hypot(finest, self.growth * (x - places))).sum(axis=0)

    def scaled(self, factor: float) -> "Density":
        """Return the density that is `factor` times this one everywhere."""
        if factor == 1:
            return self
        layers = tuple((place, finest / factor) for place, finest in self.layers)
        return Density(self.spacing / factor, layers, self.growth / factor)

    def count(self, x: Array, origin: float) -> Array:
        """Return the integral of the density, up to a constant. An `origin` near x avoids cancellation."""
        places, finest = self._layer_arrays
        in_layers = np.arcsinh(self.growth * (x - places) / finest).sum(axis=0) / self.growth
        return (x - origin) / self.spacing + in_layers

    def count_series(self, x: Array, order: int) -> Array:
        """Return the Taylor coefficients (power, point) of `count` about some points, from the first power to `order`.

        A layer's term of the density is the generating function of the Legendre polynomials.
        """
        places, finest = self._layer_arrays[:, :, 0]
        offsets = self.growth * (x[:, None] - places)
        distances = np.hypot(finest, offsets)
        polynomials = np.polynomial.legendre.legvander(-offsets / distances, order - 1)
        powers = np.arange(order)
        of_density = (polynomials * (self.growth / distances[..., None]) ** powers / distances[..., None]).sum(axis=1)
        of_density[:, 0] += 1 / self.spacing
        return np.asarray((of_density / (powers + 1)).T)

    def between(self, low: float, high: float) -> float:
        """Return the fractional number of spacings between two places."""
        # This is a difference of `count`, in scalar arithmetic. For two points that is ten times faster than arrays.
        low, high = float(low), float(high)
        at_low = at_high = 0.0
        for place, finest in self.layers:
            at_low += math.asinh(self.growth * (low - place) / finest)
            at_high += math.asinh(self.growth * (high - place) / finest)
        return float((high - low) / self.spacing + at_high / self.growth - at_low / self.growth)

    def interval_count(self, low: float, high: float) -> int:
        """Return the whole number of intervals between the kernels from `low` to `high`. It is at least 1."""
        return max(round_up_count(self.between(low, high)), 1)

    def quantiles(self, low: float, high: float, indices: Array) -> Array:
        """Return the places that lie `indices` spacings from `low`, by inverting `count` to rounding error.

        The indices may be fractional. They may also be negative, or lie somewhat beyond `high`.
        """
        if not self.layers:
            return low + indices * self.spacing
        # The table must extend this far beyond the interval to cover every index.
        margin = (abs(indices.min()) + max(indices.max() - self.between(low, high), 0) + 1) * self.spacing
        samples = [np.array([low - margin, high + margin])]
        for place, finest in self.layers:
            span = math.asinh(self.growth * (high - low + margin + abs(place - low)) / finest)
            samples.append(place + finest / self.growth * np.sinh(np.arange(-span, span + _TABLE_STEP, _TABLE_STEP)))
        table = np.sort(np.concatenate(samples))
        counts = self.count(np.concatenate([table, [low]]), low)
        wanted = counts[-1] + indices
        x = np.interp(wanted, counts[:-1], table)
        for _ in range(_NEWTON_STEPS):
            x = x - (self.count(x, low) - wanted) / self(x)
        return x

    def line(
        self, low: float, high: float, ghosts: int, extra_cells: int, crowding: float = END_CROWDING
    ) -> AxisLayout:
        """Lay out kernels from `low` to `high`, with one on each end and `ghosts` more beyond each end.

        The collocation cells are those of `cell_edge_fractions`, which explains the last two arguments.
        """
        total = self.between(low, high)
        intervals = self.interval_count(low, high)
        center_fractions = np.arange(-ghosts, intervals + ghosts + 1) / intervals
        edge_fractions = cell_edge_fractions(intervals, ghosts, extra_cells, crowding)
        places = self.quantiles(low, high, np.concatenate([center_fractions, edge_fractions]) * total)
        centers, edges = places[: len(center_fractions)], places[len(center_fractions) :]
        edges[0], edges[-1] = low, high
        return AxisLayout(centers, total / intervals / self(centers), edges)


def cell_edge_fractions(intervals: int, ghosts: int, extra_cells: int, crowding: float = END_CROWDING) -> Array:
    """Return the edges of the collocation cells on a range of `intervals` spacings, as fractions of it from 0 to 1.

    There are two cells per spacing, and `extra_cells` more. The ghost kernels act only near the ends, so more points
    are needed there. The cells therefore shrink towards each end, by the fraction `crowding` at the end itself.
    """
    cells = 2 * intervals + extra_cells
    uniform = np.arange(cells + 1) / cells
    zone = min(2 / cells * max(ghosts, 1), 0.5)  # the fraction at each end in which cells shrink: two cells per ghost
    crowded = uniform - crowding * zone * (_saturating_ramp(uniform / zone) - _saturating_ramp((1 - uniform) / zone))
    return (crowded - crowded[0]) / (crowded[-1] - crowded[0])


def _saturating_ramp(t: Array) -> Array:
    """Return t - t**2/2 up to t = 1, and 1/2 from there on. Its slope falls linearly from 1 to 0."""
    t = np.minimum(t, 1)
    return t - t * t / 2
