"""A smooth density of kernels along one axis, whose quantiles are the centres.

density(x) = 1/spacing + sum_k 1/sqrt(w_k**2 + (growth*(x - m_k))**2)
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array

Layer = tuple[float, float]  # its place m and its finest spacing w


def finest_spacing(place: float, length: float) -> float:
    """The least that floating point leaves room for at a place."""
    return max(1e-30 * length, 12 * math.ulp(place))


@dataclass(frozen=True)
class Density:
    spacing: float
    layers: tuple[Layer, ...]
    growth: float

    @cached_property
    def _columns(self) -> Array:
        return np.array(self.layers).reshape(-1, 2).T

    def __call__(self, x: Array) -> Array:
        places, finest = self._columns
        return 1 / self.spacing + (1 / np.hypot(finest, self.growth * (x[:, None] - places))).sum(axis=1)

    def count(self, x: Array, origin: float) -> Array:
        """The integral of the density, up to a constant."""
        places, finest = self._columns
        return (x - origin) / self.spacing + np.arcsinh(self.growth * (x[:, None] - places) / finest).sum(
            axis=1
        ) / self.growth

    def between(self, low: float, high: float) -> float:
        return float(np.diff(self.count(np.array([low, high]), low))[0])

    def quantiles(self, low: float, high: float, spacings: Array) -> Array:
        """The places that lie so many spacings from `low`; the density's integral is matched to rounding."""
        if not self.layers:
            return low + spacings * self.spacing
        reach = (abs(spacings.min()) + max(spacings.max() - self.between(low, high), 0) + 1) * self.spacing
        samples = [np.array([low - reach, high + reach])]
        for place, finest in self.layers:
            span = math.asinh(self.growth * (high - low + reach + abs(place - low)) / finest)
            samples.append(place + finest / self.growth * np.sinh(np.arange(-span, span + 0.2, 0.2)))
        table = np.sort(np.concatenate(samples))
        counts = self.count(np.append(table, low), low)
        wanted = counts[-1] + spacings
        x = np.interp(wanted, counts[:-1], table)
        for _ in range(2):
            x = x - (self.count(x, low) - wanted) / self(x)
        return x
