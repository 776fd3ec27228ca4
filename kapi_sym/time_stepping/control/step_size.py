"""The length of the next step: as long as its error allows, but unchanged while a new factorisation would not pay."""

import math
from typing import NamedTuple

from kapi_sym.time_stepping.control.local_error import Errors

_AIM = 0.4  # of the allowed error
_CONTENT = 0.7  # an error up to which a step is not shortened
_MOST_GROWTH = 8
_FORGETTING = 0.8  # by which the usual length falls with each shorter step
_WORTH = 1.7  # the least gain in length for which factors are given up

_LABOURED = 14  # iterations: a longer step would not converge
_STUCK_ORDER = 0.4  # an error that falls more slowly with the length is one of space
_ROUGH = 0.01  # of the error in time: a residual that could cause it


class Rejection(NamedTuple):
    length: float
    excess: float
    sharpening: bool  # the kernels were refined in place of the step, and that may help again
    order: float  # with which the error last fell


class Lengths:
    def __init__(self, wanted: float, order: int, tol: float) -> None:
        self.wanted, self.order, self.tol = wanted, order, tol
        self.current = 0.0
        self.usual = wanted  # the longest of late
        self._run = 0  # steps of the current length
        self._until = math.inf  # a crossing, at which the next attempt ends
        self._cut = False
        self._rejected: Rejection | None = None

    @property
    def retrying(self) -> bool:
        return self._rejected is not None

    def proposal(self, left: float, longest: float, price: float) -> float:
        """`price` is that of new factors, in steps. What is left is divided evenly, so that they serve to the end."""
        wanted = min(self.wanted, longest)
        if price and 0 < self.current <= 1.0001 * wanted:
            saved = min(self._run, left / self.current) * (1 - self.current / wanted)
            wanted = wanted if wanted > _WORTH * self.current and saved > price else self.current
        return left / math.ceil(left / wanted - 0.05) if wanted < left else left

    def take(self, proposal: float) -> float:
        length, self._cut, self._until = min(proposal, self._until), self._until <= proposal, math.inf
        if abs(length - self.current) > 1e-9 * length:
            self._run = 0
        self.current = length
        return length

    def divide(self, factor: float) -> None:
        self.wanted = self.current / factor

    def limit(self, longest: float) -> None:
        self.wanted = min(self.wanted, longest)

    def end_at_crossing(self, errors: Errors, in_space: bool, shortest: float) -> bool:
        """Whether the next attempt will. In space a front crosses at all times, and only a hidden one counts.

        `shortest` is the least length of a step. A crossing that is about as near has been reached already.
        """
        nearest = max(1e-3 * self.tol * self.wanted, 2 * shortest) / self.current
        ahead = [s for s in errors.crossings if nearest < s < 0.99]
        if ahead and (not in_space or errors.hidden > errors.in_time):
            self._until = self.current * ahead[0] * (1 - 1e-6)
        return self._until < math.inf

    def shorten(self, errors: Errors, in_space: bool) -> bool:
        """False, and no change, if shorter steps have stopped helping and finer kernels might."""
        excess, earlier, order = errors.worst, self._rejected, float(self.order)

        if earlier:
            if shorter := earlier.length > self.current:
                order = min(math.log(earlier.excess / excess) / math.log(earlier.length / self.current), order)
            stuck = order < _STUCK_ORDER or (earlier.length == self.current and earlier.sharpening)
            helped = excess < 0.7 * earlier.excess
            if earlier.length == self.current and not helped:  # so the low order was not the kernels' doing
                order = earlier.order
            if in_space and stuck and errors.by_row.max() > _ROUGH * min(excess, 3):
                self._rejected = Rejection(self.current, excess, shorter or helped, order)
                return False
        self._rejected = Rejection(self.current, excess, False, order)
        least = 1e-3 if order < 3 else 0.1  # at a singularity the low order is believed, and far shorter steps tried
        self.wanted = self.current * min(max((_AIM / excess) ** (1 / max(order, 0.5)), least), 0.8)
        return True

    def accept(self, errors: Errors, iterations: int) -> None:
        self._run, self.usual = self._run + 1, max(self.current, _FORGETTING * self.usual)
        rejected, self._rejected = self._rejected, None
        if self._cut and errors.crossings.max(initial=0) > 0.999:
            return
        most = 1 if rejected or iterations > _LABOURED else _MOST_GROWTH
        growth = min(max((_AIM / max(errors.in_time, 1e-12)) ** (1 / self.order), 0.5), most)
        self.wanted = self.current * (max(growth, 1) if errors.in_time < _CONTENT else growth)
