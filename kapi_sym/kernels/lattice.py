"""This module spaces the kernels along one axis during time integration, from a list of target spacings.

The spacing h(x) is the largest function that meets every target and has a slope of at most `growth`. In mesh generation
this is called a gradient-limited size function:

    h(x) = min(coarsest, min over k of spacing_k + growth*max(|x - place_k| - half_width_k, 0))

It is tabulated, and taken to be linear between the entries. The centres equidistribute 1/h, and are then smoothed.
Steady solves use the closed-form density of `density` instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.kernels.density import AxisLayout, cell_edge_fractions, finest_spacing, round_up_count

# A sum of Gaussians loses digits at any kink in their spacing. So each centre is replaced by a Gaussian-weighted mean
# of its neighbours. The filter's standard deviation and its radius are both counted in kernels.
_FILTER_DEVIATION = 2.2
_FILTER_RADIUS = 12
_FILTER = np.exp(-0.5 * (np.arange(-_FILTER_RADIUS, _FILTER_RADIUS + 1) / _FILTER_DEVIATION) ** 2)
_FILTER /= _FILTER.sum()
# However thin a material is, it gets at least this many spacings.
_MIN_INTERVALS = 3
# The table of spacings has this many evenly spaced places, besides the ends of the targets, before midpoints are added.
_UNIFORM_TABLE_PLACES = 17
# This is added to a slope s, so that log1p(s)/s and expm1(s*t)/s take their limits where the spacing is constant.
_TINY_SLOPE = 1e-12


class Targets(NamedTuple):
    """Target spacings along one axis. Within `half_widths[k]` of `places[k]`, the spacing is at most `spacings[k]`."""

    places: Array
    half_widths: Array
    spacings: Array

    @classmethod
    def at(cls, places: Array, spacings: Array | float) -> "Targets":
        """Return targets that apply at single points."""
        return cls(places, np.zeros(len(places)), np.broadcast_to(spacings, len(places)))

    @classmethod
    def joined(cls, parts: Sequence["Targets"]) -> "Targets":
        """Concatenate any number of sets of targets."""
        filled = [part for part in parts if len(part.places)]
        if len(filled) == 1:
            return filled[0]
        return cls(*(np.concatenate([np.empty(0), *(part[k] for part in filled)]) for k in range(3)))

    def where(self, chosen: Array) -> "Targets":
        """Return the targets that a mask or an array of indices selects."""
        return Targets(*(column[chosen] for column in self))


@dataclass(frozen=True, eq=False)
class Grading:
    """A piecewise linear spacing along one axis. It has the methods of `Density` that `tiling` needs."""

    places: Array  # increasing, from one end of the interval to the other
    spacings: Array  # the spacing at each place
    counts: Array  # the number of spacings from the first place to each place

    @classmethod
    def from_targets(
        cls, targets: Targets, low: float, high: float, coarsest: float, growth: float, wraps: bool
    ) -> "Grading":
        """Return the coarsest grading from `low` to `high` that meets the targets. The module's docstring has h(x).

        `wraps` says that the axis is periodic, so that distances are measured round it.
        """
        length = high - low
        places, half_widths, spacings = targets.where(targets.spacings < coarsest)
        spacings = np.maximum(spacings, finest_spacing(max(abs(low), abs(high)), length))
        target_ends = np.concatenate([places - half_widths, places + half_widths])
        target_ends = low + (target_ends - low) % length if wraps else np.clip(target_ends, low, high)
        table = np.union1d(target_ends, np.linspace(low, high, _UNIFORM_TABLE_PLACES))
        table = np.union1d(table, (table[1:] + table[:-1]) / 2)

        distances = np.abs(table[:, None] - places)
        if wraps:
            distances = np.minimum(distances, length - distances)
        allowed = spacings + growth * np.maximum(distances - half_widths, 0)
        local = allowed.min(axis=1, initial=min(coarsest, length / _MIN_INTERVALS))

        # This is the exact integral of 1/h over each interval of the table, on which h is linear.
        relative_rises = np.diff(local) / local[:-1] + _TINY_SLOPE
        counts = np.diff(table) / local[:-1] * np.log1p(relative_rises) / relative_rises
        return cls(table, local, np.append(0, np.cumsum(counts)))

    def __call__(self, x: Array) -> Array:
        """Return the number of kernels per unit length."""
        return 1 / np.interp(x, self.places, self.spacings)

    def count(self, x: Array, origin: float) -> Array:
        """Return the number of spacings from the first place to x. `origin` is unused, and only matches `Density`."""
        return np.interp(x, self.places, self.counts)

    def between(self, low: float, high: float) -> float:
        """Return the fractional number of spacings between two places."""
        return float(np.diff(self.count(np.array([low, high]), low))[0])

    def quantiles(self, low: float, high: float, indices: Array) -> Array:
        """Return the places that lie `indices` spacings from `low`. `high` is unused, and only matches `Density`."""
        return np.interp(self.count(np.array(low), low) + indices, self.counts, self.places)

    @property
    def intervals(self) -> int:
        """The whole number of intervals between the kernels from one end to the other."""
        return round_up_count(self.counts[-1])

    def line(self, ghosts: int, extra_cells: int, wraps: bool) -> AxisLayout:
        """Lay out the kernels and the collocation cells, with `ghosts` kernels beyond each end.

        There are two cells per spacing, and `extra_cells` more. An axis that `wraps` round has neither ghost kernels
        nor extra cells. It also has no kernel at its high end, which is the same point as its low end.
        """
        if wraps:
            return self._periodic_layout()
        count = self.intervals
        # Reflection about each end gives the ghost kernels, and the further neighbours that the filter needs.
        padded = np.pad(self._equidistribute(), ghosts + _FILTER_RADIUS + 1, "reflect", reflect_type="odd")
        centers, spacings = _smooth(padded)
        edge_indices = count * cell_edge_fractions(count, ghosts, extra_cells)
        edges = np.interp(edge_indices, np.arange(-ghosts, count + ghosts + 1), centers)
        edges[[0, -1]] = self.places[[0, -1]]
        return AxisLayout(centers, spacings, edges)

    def _periodic_layout(self) -> AxisLayout:
        """Lay out the kernels and the collocation cells on an axis that wraps round."""
        count = self.intervals
        low, high = self.places[[0, -1]]
        periods, within_period = np.divmod(np.arange(-_FILTER_RADIUS - 1, count + _FILTER_RADIUS + 2), count)
        centers, spacings = _smooth(self._equidistribute()[within_period] + periods * (high - low))
        edges = np.interp(np.arange(2 * count + 1) / 2, np.arange(count + 1), centers)
        shift = low - edges[0]  # The filter has moved the first centre a little.
        return AxisLayout(centers[:-1] + shift, spacings[:-1], np.append(edges[:-1] + shift, high))

    def _equidistribute(self) -> Array:
        """Return `intervals` + 1 places from end to end, with the same integral of 1/h between all neighbours."""
        wanted = np.linspace(0, self.counts[-1], self.intervals + 1)
        piece = np.minimum(np.searchsorted(self.counts, wanted, side="right") - 1, len(self.places) - 2)
        # Where h is linear, x is an exponential function of the count.
        slopes = (np.diff(self.spacings) / np.diff(self.places))[piece] + _TINY_SLOPE
        places = self.places[piece] + self.spacings[piece] * np.expm1(slopes * (wanted - self.counts[piece])) / slopes
        places[[0, -1]] = self.places[[0, -1]]
        return places


def _smooth(padded: Array) -> tuple[Array, Array]:
    """Filter centres that have `_FILTER_RADIUS` + 1 extra neighbours at each end. Return them and their spacings."""
    centers = np.convolve(padded, _FILTER, "valid")
    return centers[1:-1], (centers[2:] - centers[:-2]) / 2
