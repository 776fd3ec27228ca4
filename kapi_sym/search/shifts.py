"""Placing the shift of a pencil, so that the eigenvalues nearest to it are those that were asked for."""

import math
from typing import NamedTuple

import numpy as np

from kapi_sym.discretization.steady.pencil import Mode, Pencil
from kapi_sym.features.operator.spectral_bounds import Outline

SPARE = 2  # eigenvalues beyond those wanted, which show where the wanted ones end
_GENUINE = 0.03  # a larger scaled residual belongs to the layout, and to no mode of the problem
_OFF = 0.0137  # of the gap or of the spread: a shift on an eigenvalue would drown the others
_TOO_NEAR = 1e-3  # of the spread
_BELOW = 0.2  # of the spread, by which the shift is put below the lowest
_WIDER = 4.0  # each probe towards the bound covers so many times as much as all before it
_MOST_MOVES = 40
_MOST_MORE = 100  # eigenvalues that are found only to show that no lower one lies far from the real axis


class Wanted(NamedTuple):
    number: int
    near: complex | None  # None asks for the first, in the outline's direction
    outline: Outline

    @property
    def first_shift(self) -> complex:
        direction, least, typical, gap, *_ = self.outline
        if self.near is not None:
            return self.near - _OFF * gap
        return direction * (min(max(least, 0.0), typical) - (1 + _OFF) * gap)

    def ranked(self, modes: list[Mode]) -> list[Mode]:
        def rank(mode: Mode) -> float:
            return self.outline.direction * mode.value.real if self.near is None else abs(mode.value - self.near)

        return sorted(modes, key=rank)

    def shortfall(self, ranked: list[Mode], shift: complex) -> float:
        """How many times wider the disc of these modes must be, to hold all with as low a real part as the wanted."""
        needed = np.hypot(ranked[: self.number][-1].value.real - shift.real, self.outline.height)
        return float(needed / max(abs(mode.value - shift) for mode in ranked))


def wanted_modes(pencil: Pencil, wanted: Wanted, shift: complex) -> tuple[list[Mode], complex]:
    """In order, with the spare ones last; and the shift that found them."""
    count = wanted.number
    for _ in range(_MOST_MOVES):
        pencil.shift_to(shift)
        modes = pencil.nearest(count + SPARE, count)
        distances, ranked = np.abs([mode.value - shift for mode in modes]), wanted.ranked(modes)
        reach = distances[:count][-1]
        if wanted.near is None:
            if (lower := _lower(pencil, wanted, ranked, distances.max())) is not None:
                shift = lower
            elif count < (more := _covering(pencil, len(modes), wanted.shortfall(ranked, shift))):
                count = more
            else:
                break
        elif distances[0] < _TOO_NEAR * _OFF * distances[-1] and abs(shift - wanted.near) < _OFF * distances[-1] / 2:
            shift = wanted.near - _OFF * distances[-1]
        elif max(abs(mode.value - shift) for mode in ranked[: wanted.number]) > reach or (
            abs(ranked[: wanted.number][-1].value - wanted.near) + abs(shift - wanted.near) > distances[-1]
            and count < 2 * wanted.number + SPARE
        ):
            count += SPARE
        else:
            break
    else:
        raise np.linalg.LinAlgError
    return ranked, shift


def _lower(pencil: Pencil, wanted: Wanted, ranked: list[Mode], reach: float) -> float | None:
    """A shift below the lowest mode, if any lies below the present one. All is searched down to `floor`."""
    direction, least, _, gap, *_ = wanted.outline
    shift, found = direction * pencil.shift.real, [direction * each.value.real for each in ranked]
    lowest, floor = _lowest(ranked, direction), shift - reach
    descending = lowest < min(shift, least)  # past the bound, which is then none
    while descending or floor > least - 2 * gap:
        radius = _WIDER * (max(found[0], shift) - floor)
        middle = floor - radius
        pencil.shift_to(direction * middle)
        seen = _lowest(pencil.probe(1 + SPARE), direction)
        lowest, floor, descending = min(lowest, seen), middle - min(radius, abs(seen - middle)), seen < middle
    return direction * (lowest - _BELOW * max(found[-1] - lowest, gap)) if lowest < shift else None


def _covering(pencil: Pencil, found: int, shortfall: float) -> int:
    """How many modes a wider disc holds, by Weyl's law; none if it need not or cannot be had."""
    instance = pencil.task.instance
    more = found * (shortfall ** (len(instance.geometry.box) / max(instance.program.orders.max(), 1)) - 1)
    return found + math.ceil(more) if 0 < more < _MOST_MORE and not instance.geometry.infinite else 0


def _lowest(modes: list[Mode], direction: int) -> float:
    return min((direction * mode.value.real for mode in modes if mode.residual < _GENUINE), default=np.inf)
