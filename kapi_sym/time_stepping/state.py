"""What one step hands to the next, and how it is carried over to other kernels."""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.radau import Radau, legendre_at
from kapi_sym.discretization.transient.semidiscrete import Discretization

TREND_TERMS = 4  # of a step's series: higher ones extrapolate to nonsense
_FARTHEST = 3  # of its own lengths, to which a step is extrapolated


class State(NamedTuple):
    basis: Basis
    series: Array  # (the solution and then its tangents, order in time, unknown, kernel)
    trend: Array  # the first Legendre terms of the last step; zero where the state has rates of its own
    trend_length: float = 0.0

    @classmethod
    def at_rest(cls, basis: Basis, series: Array) -> "State":
        """With no step before it to guess from."""
        return cls(basis, series, series[0, :0])

    def onto(self, other: Discretization) -> "State":
        rows = np.concatenate([self.series.reshape(-1, *self.series.shape[2:]), self.trend])
        owners = self.basis.owners(other.anchors[:, other.space.axes]) if len(self.basis.kernels) > 1 else None
        moved = other.fit(self.basis.sums(rows, other.points, other.derivatives, owners, other.shrinks))
        series, trend = np.split(moved, [len(moved) - len(self.trend)])
        return State(other.basis, series.reshape(*self.series.shape[:-1], -1), trend, self.trend_length)

    def guess(self, scheme: Radau, length: float) -> Array:
        """The changes by the stages of the next step."""
        if not len(self.trend):
            return np.zeros((scheme.stages, *self.series.shape[2:]), self.series.dtype)
        shares = 1 + scheme.nodes * min(length / self.trend_length, _FARTHEST)
        return np.tensordot(legendre_at(shares, len(self.trend) - 1) - 1, self.trend, 1)
