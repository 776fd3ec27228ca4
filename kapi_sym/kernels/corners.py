"""Corner functions: the terms r**a * f(angle) that Gaussians cannot follow, as extra columns of the ansatz."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.cells import Cell

Series = dict[tuple[float, int], complex]  # (a, l) to the coefficient of z**a * log(z)**l

_NEAR_TILE = 0.7  # of its longer side


class Corner(NamedTuple):
    """The real part of z**power * conj(z)**mirror * log(z)**logs, or of -i times it, added to one unknown.

    With w the position from (x, y), turned by -heading and in units of `scale`, z = w/(1 + w*bend). The branch cut
    runs from the corner against the heading, for a length of scale/bend, so it can end inside a hole.
    """

    x: float
    y: float
    heading: float
    scale: float
    bend: float
    power: float
    mirror: float
    logs: float
    imaginary: float
    unknown: float

    @property
    def is_rough(self) -> bool:
        """Whether its slope is not continuous at the corner."""
        return 0 <= self.power + self.mirror <= 1

    def is_near(self, box: Array) -> bool:
        """Whether a tile is too near for its kernels to follow the function themselves."""
        return bool((np.abs(np.clip(self[:2], *box.T) - self[:2]) <= _NEAR_TILE * np.diff(box)[:, 0].max()).all())

    def serves(self, cell: Cell) -> bool:
        """Whether the wedge that it describes overlaps a cell's box, with its tip not inside the cell."""
        box, angles = cell.box[cell.geometry.space], self.heading + np.array([-0.1, 0.1, *np.arange(0.4, 6, 0.5)])
        around = np.array([self.x, self.y]) + 100 * cell.geometry.gap * np.c_[np.cos(angles), np.sin(angles)]
        ahead = ((box[:, 0] < around[:2]) & (around[:2] < box[:, 1])).all(axis=1)
        if cell.is_box and not self.bend and self.is_near(box):  # a box near by, in the quadrant that it faces
            quadrant = np.sign([np.cos(self.heading), np.sin(self.heading)])
            if ((box - np.array([[self.x], [self.y]])) * quadrant[:, None] >= 0).all():
                return True
        return bool(ahead.any() and not cell.holds(around).all())


def corners_of(cell: Cell, corners: Sequence[Corner]) -> list[Corner]:
    """Those that serve a cell. That depends only on a function's frame, which many of them share."""
    serves: dict[tuple[float, ...], bool] = {}
    for corner in corners:
        if (key := corner[:5]) not in serves:
            serves[key] = corner.serves(cell)
    return [corner for corner in corners if serves[corner[:5]]]


def corner_jets(corners: Sequence[Corner], points: Array, plane: Sequence[int], derivatives: Sequence[Orders]) -> Array:
    """(corner, derivative, point). `plane` names the two spatial axes."""
    out = np.zeros((len(corners), len(derivatives), len(points)))
    frame, last = None, None
    for k in sorted(range(len(corners)), key=corners.__getitem__):  # so that one frame's terms are held at a time
        corner, rows = corners[k], out[k]
        if frame is None or corner[:5] != last:
            check_time()
            frame, last = _Frame(corner, points[:, plane[0]], points[:, plane[1]]), corner[:5]
        for orders, row in zip(derivatives, rows, strict=True):
            along_x, along_y = orders[plane[0]], orders[plane[1]]
            if along_x + along_y == sum(orders):
                value = frame.derivative(corner.power, corner.mirror, int(corner.logs), along_x, along_y)
                row[:] = value.imag if corner.imaginary else value.real
    return out


class _Frame:
    """One corner's complex coordinate at some points, keeping the powers already taken."""

    def __init__(self, corner: Corner, x: Array, y: Array) -> None:
        self.turn, self.bend = np.exp(-1j * corner.heading) / corner.scale, corner.bend
        w = (x - corner.x + 1j * (y - corner.y)) * self.turn
        self.at_corner = np.abs(w) < 1e-14
        w = np.where(self.at_corner, 1.0, w)
        self.log = np.log(w / (1 + w * self.bend))
        self.powers: dict[float, Array] = {}
        self._terms: dict[tuple[float, ...], Array] = {}

    def derivative(self, power: float, mirror: float, logs: int, along_x: int, along_y: int) -> Array:
        """With d/dx = d/dz + d/dconj(z) and d/dy = i*(d/dz - d/dconj(z))."""
        if (key := (power, mirror, logs, along_x, along_y)) in self._terms:
            return self._terms[key]
        weights, total = _binomials(along_x, along_y), np.zeros(len(self.log), complex)
        for k, weight in enumerate(weights if mirror else weights[:1]):
            if weight:
                term = weight * self._along_z(power, logs, along_x + along_y - k)
                total += term * np.conj(self._along_z(mirror, 0, k)) if mirror else term
        total[self.at_corner] = 0.0
        return self._terms.setdefault(key, total)

    def _along_z(self, power: float, logs: int, order: int) -> Array:
        if (key := (power, logs, order)) in self._terms:
            return self._terms[key]
        series: Series = {(power, logs): 1.0}
        for _ in range(order):
            derived: Series = defaultdict(complex)
            for (power, logs), coefficient in series.items():
                for shift, factor in enumerate((1, -2 * self.bend, self.bend**2)):  # dz/dw = (1 - bend*z)**2
                    derived[power - 1 + shift, logs] += coefficient * factor * power * self.turn
                    derived[power - 1 + shift, logs - 1] += coefficient * factor * logs * self.turn
            series = {term: value for term, value in derived.items() if value}
        total = np.zeros(len(self.log), complex)
        for (power, logs), coefficient in series.items():
            if power not in self.powers:
                self.powers[power] = np.exp(power * self.log)
            total += coefficient * self.powers[power] * (self.log**logs if logs else 1.0)
        return self._terms.setdefault(key, total)


@functools.cache
def _binomials(along_x: int, along_y: int) -> Array:
    """The weights of the derivatives by z and its conjugate, as the latter's order rises."""
    of_x = [math.comb(along_x, k) for k in range(along_x + 1)]
    return np.convolve(of_x, [math.comb(along_y, k) * (-1) ** k for k in range(along_y + 1)]) * 1j**along_y
