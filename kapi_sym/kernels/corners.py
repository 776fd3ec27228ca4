"""This module evaluates corner functions: singular terms r**a * f(angle) that join the kernels as basis functions.

Gaussians approximate such terms badly, so each becomes an extra column of the least squares. The method is known as
singular function enrichment. In a complex coordinate z about the corner, each function is the real or imaginary part of

    z**power * conj(z)**mirror * log(z)**logs

It is harmonic if `mirror` is 0. Derivatives are exact, and use the Wirtinger derivatives by z and by conj(z).
`features.singularities` chooses the functions. `wedges` is the alternative for corners whose functions are not known.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.cells import Cell

# A sum of terms z**a * log(z)**l, as a mapping from (a, l) to the coefficient.
_Series = dict[tuple[float, int], complex]

# A tile needs a corner function if the corner is within this fraction of the tile's longer side. Further away, the
# function is smooth enough for the tile's kernels.
_NEAR_TILE_FRACTION = 0.7
# The surroundings of a corner are sampled on a circle with this radius, in units of `Geometry.tolerance`.
_PROBE_RADIUS = 100
# These are the angles of those samples from the heading. The first two lie just either side of it.
_PROBE_ANGLES = np.array([-0.1, 0.1, *np.arange(0.4, 6, 0.5)])
# A point this near, in units of `Corner.scale`, is the corner itself. The function and its derivatives are 0 there.
_AT_CORNER = 1e-14


class Corner(NamedTuple):
    """One corner function of one unknown: the real or imaginary part of z**power * conj(z)**mirror * log(z)**logs.

    Let w be the complex offset from (x, y), rotated by -heading and divided by `scale`. Then z = w/(1 + w*bend). The
    branch cut runs from the corner against the heading, for a length of scale/bend, so it can end inside a hole.

    The fields are all floats, because a stored solution holds them as one row of an array, in this order.
    """

    x: float
    y: float
    heading: float  # the angle of the direction into the domain, in radians
    scale: float  # the unit of length
    bend: float  # 0 for a branch cut that never ends
    power: float  # the exponent of z
    mirror: float  # the exponent of conj(z)
    logs: float  # the exponent of log(z), a whole number
    imaginary: float  # 1 for the imaginary part, and 0 for the real part
    unknown: float  # the index of the unknown that the function is added to

    @property
    def frame(self) -> tuple[float, ...]:
        """The fields that define z, from `x` to `bend`. The functions at one corner have them in common."""
        return self[:5]

    @property
    def has_singular_gradient(self) -> bool:
        """Whether the function has a degree in r from 0 to 1, so that its gradient is discontinuous at the corner."""
        return 0 <= self.power + self.mirror <= 1

    def is_near(self, box: Array) -> bool:
        """Return whether a tile with this box (2, 2) is too near the corner for its kernels to resolve the function."""
        tip = (self.x, self.y)
        to_box = np.abs(np.clip(tip, *box.T) - tip)
        return bool((to_box <= _NEAR_TILE_FRACTION * np.diff(box)[:, 0].max()).all())

    def applies_to(self, cell: Cell) -> bool:
        """Return whether this function belongs in the basis of a cell.

        It does if the heading points from the corner into the cell's box, and the cell does not surround the corner. It
        also does if the cell is a plain box nearby, which lies wholly in the quadrant that the heading points into.
        """
        box = cell.box[cell.geometry.space]
        if cell.is_box and not self.bend and self.is_near(box):
            quadrant = np.sign([np.cos(self.heading), np.sin(self.heading)])
            if ((box - np.array([[self.x], [self.y]])) * quadrant[:, None] >= 0).all():
                return True
        angles = self.heading + _PROBE_ANGLES
        probes = (
            np.array([self.x, self.y]) + _PROBE_RADIUS * cell.geometry.tolerance * np.c_[np.cos(angles), np.sin(angles)]
        )
        ahead = probes[:2]
        points_into_box = ((box[:, 0] < ahead) & (ahead < box[:, 1])).all(axis=1).any()
        return bool(points_into_box and not cell.contains(probes).all())


def corners_for_cell(cell: Cell, corners: Sequence[Corner]) -> list[Corner]:
    """Return the corner functions that apply to a cell. That depends only on the frame, so each is tested once."""
    applies: dict[tuple[float, ...], bool] = {}
    for corner in corners:
        if corner.frame not in applies:
            applies[corner.frame] = corner.applies_to(cell)
    return [corner for corner in corners if applies[corner.frame]]


def corner_jets(corners: Sequence[Corner], points: Array, plane: Sequence[int], derivatives: Sequence[Orders]) -> Array:
    """Return the derivatives of corner functions at some points, with shape (corner, derivative, point).

    `plane` gives the two spatial axes. A derivative along any other axis is zero.
    """
    jets = np.zeros((len(corners), len(derivatives), len(points)))
    evaluator: _FrameEvaluator | None = None
    # Sorting brings together the functions of each frame, so that only one frame's terms are in memory at a time.
    for k in sorted(range(len(corners)), key=corners.__getitem__):
        corner = corners[k]
        if evaluator is None or corner.frame != evaluator.frame:
            check_time()
            evaluator = _FrameEvaluator(corner, points[:, plane[0]], points[:, plane[1]])
        for orders, row in zip(derivatives, jets[k], strict=True):
            x_order, y_order = orders[plane[0]], orders[plane[1]]
            if x_order + y_order == sum(orders):
                value = evaluator.derivative(corner.power, corner.mirror, int(corner.logs), x_order, y_order)
                row[:] = value.imag if corner.imaginary else value.real
    return jets


class _FrameEvaluator:
    """Evaluates the complex functions of one frame at fixed points, and caches the terms that they have in common."""

    def __init__(self, corner: Corner, x: Array, y: Array) -> None:
        self.frame = corner.frame
        self._bend = corner.bend
        self._rotation = np.exp(-1j * corner.heading) / corner.scale  # dw/dx
        w = (x - corner.x + 1j * (y - corner.y)) * self._rotation
        self._at_corner = np.abs(w) < _AT_CORNER
        w = np.where(self._at_corner, 1.0, w)
        self._log_z = np.log(w / (1 + w * self._bend))
        self._powers_of_z: dict[float, Array] = {}
        self._cache: dict[tuple[float, ...], Array] = {}

    def derivative(self, power: float, mirror: float, logs: int, x_order: int, y_order: int) -> Array:
        """Return a derivative in x and y of z**power * conj(z)**mirror * log(z)**logs.

        With s = x + i*y, d/dx = d/ds + d/dconj(s) and d/dy = i*(d/ds - d/dconj(s)). The first of those derivatives acts
        only on the factors in z, and the second only on the factor in conj(z).
        """
        key = (power, mirror, logs, x_order, y_order)
        if key in self._cache:
            return self._cache[key]
        weights = _wirtinger_weights(x_order, y_order)
        if not mirror:  # Every derivative by conj(s) vanishes.
            weights = weights[:1]
        total = np.zeros(len(self._log_z), complex)
        for conjugate_order, weight in enumerate(weights):
            if not weight:
                continue
            term = weight * self._complex_derivative(power, logs, x_order + y_order - conjugate_order)
            if mirror:
                total += term * np.conj(self._complex_derivative(mirror, 0, conjugate_order))
            else:
                total += term
        total[self._at_corner] = 0.0
        self._cache[key] = total
        return total

    def _complex_derivative(self, power: float, logs: int, order: int) -> Array:
        """Return the derivative of this order of z**power * log(z)**logs by s = x + i*y."""
        key = (power, logs, order)
        if key in self._cache:
            return self._cache[key]
        series: _Series = {(power, logs): 1.0}
        for _ in range(order):
            series = self._differentiate(series)
        total = np.zeros(len(self._log_z), complex)
        for (term_power, term_logs), coefficient in series.items():
            if term_power not in self._powers_of_z:
                self._powers_of_z[term_power] = np.exp(term_power * self._log_z)
            total += coefficient * self._powers_of_z[term_power] * (self._log_z**term_logs if term_logs else 1.0)
        self._cache[key] = total
        return total

    def _differentiate(self, series: _Series) -> _Series:
        """Differentiate a series once by s. The result is a series too, because dz/dw = (1 - bend*z)**2."""
        derived: _Series = defaultdict(complex)
        for (power, logs), coefficient in series.items():
            for shift, factor in enumerate((1, -2 * self._bend, self._bend**2)):
                derived[power - 1 + shift, logs] += coefficient * factor * power * self._rotation
                derived[power - 1 + shift, logs - 1] += coefficient * factor * logs * self._rotation
        return {term: value for term, value in derived.items() if value}


@functools.cache
def _wirtinger_weights(x_order: int, y_order: int) -> Array:
    """Expand a derivative in x and y binomially. Entry k is the weight of the term with k derivatives by conj(s)."""
    from_x = [math.comb(x_order, k) for k in range(x_order + 1)]
    from_y = [math.comb(y_order, k) * (-1) ** k for k in range(y_order + 1)]
    return np.convolve(from_x, from_y) * 1j**y_order
