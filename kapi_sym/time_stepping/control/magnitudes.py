"""What each unknown's error is measured against while its largest value is not known yet."""

import numpy as np

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.discretization.scales import Balance
from kapi_sym.time_stepping.forcing import Forcing

_GROWING = 1.2  # times its largest value so far, in one step
_MOST_AHEAD = 1e3  # times its present size: the most that an unknown which grows from nothing is expected to reach
_NOISE = 30  # times the local tolerance, beside the others: an unknown so small may be all error
_NOTHING = 1e-14  # of its expected size
_POLE_FRACTION = 0.1  # of the distance to a pole: the largest error
_MOST_TIGHTENING = 1e-3  # of the tolerance, for the sake of a pole
SMALLEST_FRACTION = 1e-200  # of its largest value, down to which an unknown can be followed without underflow


class Magnitudes:
    """One that starts from a seed is held to its present size, since the seed may grow. One from nothing cannot be."""

    def __init__(self, unknowns: int, tol: float, earlier: Array | None, relative: Array) -> None:
        """`earlier` is the largest values in the last pass, which no guess need exceed.

        `relative` marks the unknowns that grow again after they shrink. Their scales follow them down.
        """
        self.relative = relative
        self.present = np.zeros(unknowns)  # the sizes in the last step
        self.timing_errors = np.zeros(unknowns)  # their changes in a time that is too short to step over
        self.clearances = np.full(unknowns, np.inf)  # their distances from the poles of the equations
        self.tol, self._ceiling = tol, np.full(unknowns, np.inf) if earlier is None else earlier
        self.largest, self.beside_others, self._expected = np.zeros((3, unknowns))
        self._balance = self._unloaded = Balance.uniform(unknowns)
        self._unseeded, self._given = np.zeros((2, unknowns), bool)
        self._loaded = frozenset[int]()
        self._most_ahead = 1.0

    def seed(self, initial: Array, forcing: Forcing) -> None:
        self.present = initial
        expected, self._loaded = (np.zeros_like(initial), self._loaded) if initial.all() else forcing.load
        self.largest, self._unseeded = np.maximum(self.largest, initial), initial <= _NOTHING * expected
        self._most_ahead = _MOST_AHEAD if forcing.task.instance.geometry.space else 1.0  # an ODE's start costs little
        self._given = (initial > 0) | (expected > 0)
        self.rebalance(self._balance)
        self.expect(expected)

    def rebalance(self, balance: Balance) -> None:
        self._balance, self._unloaded = (balance.with_data(each, self._given) for each in (self._loaded, ()))

    def floored(self, sizes: Array, floor: float) -> Array:
        """A source that has yet to act gives no size, so its unknowns lean on the others until a pass has found one."""
        floored = self._unloaded.apply_floor(sizes, floor)
        if not self._loaded or np.isinf(self._ceiling).any():
            return floored
        found = self._balance.apply_floor(np.maximum(sizes, self._ceiling), 1.0)
        return np.clip(floor * found, sizes, floored)

    @property
    def typical(self) -> Array:
        """The largest values so far. An unknown that is still only rounding error takes its size from the others."""
        beside_others = self._balance.with_data((), np.zeros(len(self.largest), bool)).apply_floor(self.largest, 1.0)
        return np.where(self.largest > _NOTHING * beside_others, self.largest, beside_others)

    def expect(self, sizes: Array) -> None:
        """Which the data will give the unknowns."""
        self._expected = np.maximum(self._expected, np.minimum(sizes, self._ceiling)) * self._unseeded

    def scales(self, measured: Array, elapsed: float) -> Array:
        """`measured` is the sizes in a step, which ends after this share of the time span."""
        scales = self._absolute_scales(measured, elapsed) * self.shrinkage(measured)
        short_of_poles = np.maximum(_POLE_FRACTION * self.clearances / self.tol, _MOST_TIGHTENING * measured)
        return np.minimum(scales, short_of_poles)

    def shrinkage(self, measured: Array) -> Array:
        """The fraction of its largest value to which each unknown with relative errors has shrunk; 1 for the others."""
        fractions = np.ones(len(measured))
        followed = self.relative & (self.largest > 0)
        if followed.any():
            # An unknown that is driven by a difference of larger ones cannot be more accurate than their rounding.
            rounding = EPSILON * (self._balance.driven * measured).max(axis=1)
            # One that runs out in a finite time has no relative accuracy in its last instants.
            sizes = np.maximum(measured, np.maximum(rounding, self.timing_errors) / self.tol)
            fractions[followed] = np.clip(sizes[followed] / self.largest[followed], SMALLEST_FRACTION, 1)
        return fractions

    def _absolute_scales(self, measured: Array, elapsed: float) -> Array:
        sizes = np.maximum(self.largest, measured)
        if not self._unseeded.any():
            return sizes
        growing = self._unseeded & (measured > _GROWING * self.largest)
        ahead = np.minimum(sizes * min(elapsed**-0.5, self._most_ahead), self._ceiling)
        sizes = np.maximum(np.maximum(sizes, np.where(growing, ahead, 0)), self._expected)
        others = self.floored(sizes, 1.0)
        return sizes + self._unseeded * others / (1 + (sizes / others / (_NOISE * self.tol)) ** 2)

    def reach(self, measured: Array) -> None:
        self.largest = np.maximum(self.largest, measured)
        if self.largest.any():
            self.beside_others = np.maximum(self.beside_others, self._balance.apply_floor(self.largest, 1.0))
