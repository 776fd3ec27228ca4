"""Extends a solution on an infinite range beyond the cut-off at which its domain was truncated.

The extrapolation is linear: u(x) = u(c) + u'(c) * (x - c) beyond the cut-off c. The slope is taken as zero, so that
the unknown keeps its last value, if a condition gives the unknown's value at infinity or if the slope is only noise.
"""

import functools
import itertools

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.discretization.scales import largest_magnitudes
from kapi_sym.model.domain.infinite_ranges import unknowns_fixed_at_infinity

# The magnitudes of the unknowns are sampled at no more than this many kernel centres, and at the corners of the box.
_MAX_SAMPLED_CENTERS = 400


class Extrapolated:
    """A `Function` that equals an ansatz inside the truncated domain, and extrapolates it linearly outside."""

    def __init__(self, ansatz: Ansatz) -> None:
        self.ansatz = ansatz
        self.instance = ansatz.instance

    @functools.cached_property
    def sizes(self) -> Array:
        """The largest sampled magnitude of each unknown inside the truncated domain."""
        geometry = self.instance.geometry
        centers = np.vstack([patch.outline[0] for patch in self.ansatz.patches])
        stride = 1 + len(centers) // _MAX_SAMPLED_CENTERS
        points = np.vstack([centers[::stride], list(itertools.product(*geometry.box))])
        points = np.clip(points, *geometry.box.T)
        values = self.ansatz.values(points[geometry.interior(points, closed=True)])
        return largest_magnitudes(values)

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the jets (unknown, derivative, point), at points on either side of the cut-off."""
        geometry = self.instance.geometry
        nearest = np.clip(points, *geometry.box.T)
        jets = self.ansatz.jets(nearest, derivatives)
        orders = np.array(derivatives)
        for axis in dict(geometry.infinite):
            beyond = np.flatnonzero(points[:, axis] != nearest[:, axis])
            if not beyond.size:
                continue
            slopes = self._slopes_at_cut_off(nearest[beyond], axis, orders)
            distances = np.nan_to_num(points[beyond, axis] - nearest[beyond, axis])
            changes = np.where(slopes == 0, 0, slopes * distances)
            # Along this axis, the value changes linearly, the first derivative is the slope, and higher ones are zero.
            order_along_axis = orders[:, [axis]]
            jets[..., beyond] = np.where(
                order_along_axis == 0, jets[..., beyond] + changes, slopes * (order_along_axis == 1)
            )
        return jets

    def values(self, points: Array) -> Array:
        """Return the values of the unknowns, as (unknown, point)."""
        return self.jets(points, ((0,) * points.shape[1],))[:, 0]

    def _slopes_at_cut_off(self, points: Array, axis: int, orders: Array) -> Array:
        """Return the slopes (unknown, derivative, point) with which to extrapolate along an axis.

        For each row of `orders`, this is that derivative with its order along `axis` replaced by 1. An unknown's
        slopes are zero where they are noise: where its slope would change it, over the length of the domain, by less
        than sqrt(tol) of its magnitude. They are also zero if its value at infinity is given, because the truncation
        then caused them.
        """
        # The slope of the value itself comes first, and is used only to decide which slopes are kept.
        multi_indices = [(0,) * orders.shape[1], *orders.tolist()]
        wanted = [(*multi_index[:axis], 1, *multi_index[axis + 1 :]) for multi_index in multi_indices]
        derivatives = self.instance.program.derivative_set_for(wanted)
        slopes = self.ansatz.jets(points, derivatives)[:, list(map(derivatives.index, wanted))]
        change_over_domain = np.abs(slopes[:, :1]) * self.instance.geometry.lengths[axis]
        change_over_domain[unknowns_fixed_at_infinity(self.instance.problem.structure, axis)] = 0
        is_significant = change_over_domain > self.instance.problem.tol**0.5 * self.sizes[:, None, None]
        return slopes[:, 1:] * is_significant


def with_extrapolation(ansatz: Ansatz) -> Ansatz | Extrapolated:
    """Return the ansatz, extrapolated beyond its cut-off if the problem has an infinite range."""
    return Extrapolated(ansatz) if ansatz.instance.geometry.infinite else ansatz
