"""A solution on an infinite range, beyond its cut-off: each unknown keeps its last value or its slope."""

import functools
import itertools

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.model.domain.infinite_ranges import held_at_infinity

_SAMPLES = 400  # kernels at whose centres the unknowns' sizes are read


class Continued:
    def __init__(self, ansatz: Ansatz) -> None:
        self.ansatz, self.instance = ansatz, ansatz.instance

    @functools.cached_property
    def sizes(self) -> Array:
        """Of the unknowns, within the cut-off."""
        geometry, centers = self.instance.geometry, np.vstack([patch.centers for patch in self.ansatz.patches])
        points = np.vstack([centers[:: 1 + len(centers) // _SAMPLES], list(itertools.product(*geometry.box))])
        points = np.clip(points, *geometry.box.T)
        return np.nan_to_num(np.abs(self.ansatz.values(points[geometry.interior(points, closed=True)]))).max(
            axis=1, initial=0
        )

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        geometry = self.instance.geometry
        nearest = np.clip(points, *geometry.box.T)
        jets, orders = self.ansatz.jets(nearest, derivatives), np.array(derivatives)
        for axis in dict(geometry.infinite):
            if (beyond := np.flatnonzero(points[:, axis] != nearest[:, axis])).size:
                slopes, level = self._slopes(nearest[beyond], axis, orders), orders[:, [axis]] == 0
                rise = np.where(slopes == 0, 0, slopes * np.nan_to_num(points[beyond, axis] - nearest[beyond, axis]))
                jets[..., beyond] = np.where(level, jets[..., beyond] + rise, slopes * (orders[:, [axis]] == 1))
        return jets

    def values(self, points: Array) -> Array:
        return self.jets(points, ((0,) * points.shape[1],))[:, 0]

    def _slopes(self, points: Array, axis: int, orders: Array) -> Array:
        """Along the axis, of each derivative's part along the others. One that is only noise is dropped,
        and so is that of an unknown whose far value is given: the cut-off made it."""
        wanted = [(*each[:axis], 1, *each[axis + 1 :]) for each in [(0,) * orders.shape[1], *orders.tolist()]]
        derivatives = self.instance.program.holding(wanted)
        slopes = self.ansatz.jets(points, derivatives)[:, list(map(derivatives.index, wanted))]
        rises = np.abs(slopes[:, :1]) * self.instance.geometry.lengths[axis]
        rises[held_at_infinity(self.instance.problem.structure, axis)] = 0
        return slopes[:, 1:] * (rises > self.instance.problem.tol**0.5 * self.sizes[:, None, None])


def continued(ansatz: Ansatz) -> Ansatz | Continued:
    return Continued(ansatz) if ansatz.instance.geometry.infinite else ansatz
