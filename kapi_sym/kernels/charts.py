"""This module defines charts, which are other coordinates on a 2D domain in which a narrow feature is easy to resolve.

- `LevelSetChart` has the three coordinates (x, y, phi), where phi vanishes on a curve. A layer along the curve then
  varies quickly in phi only.
- `LogPolar` has the coordinates (log r, angle) about a corner. A power of r is smooth in them.

A family is a set of Gaussians in the coordinates of one chart. `chain_rule` expresses their derivatives in x and y by
derivatives in the chart. It composes truncated Taylor series, which is the multivariate Faa di Bruno formula.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from kapi_sym.arrays import Array, Orders

# No point is put nearer to a corner than this, relative to the corner's coordinates, or rounding would lose its offset.
_MIN_RELATIVE_DISTANCE = 1e-12
# A derivative overflows in floating point if its natural logarithm is much above this.
_MAX_LOG_DERIVATIVE = 690.0
# This stands for log r at the corner itself. It is so far from every kernel that they all vanish there.
_LOG_RADIUS_AT_CORNER = -1e6

# A polynomial in (dx, dy) maps the two exponents of each term to its coefficient at every point.
_Polynomial = dict[Orders, Array]


@functools.cache
def orders_up_to(dimension: int, order: int) -> tuple[Orders, ...]:
    """Return all multi-indices up to a total order, lowest first. In 2D they start (0, 0), (1, 0), (0, 1), (2, 0)."""
    indices = (index for index in itertools.product(range(order + 1), repeat=dimension) if sum(index) <= order)
    return tuple(sorted(indices, key=lambda index: (sum(index), index[::-1])))


@dataclass(frozen=True, eq=False)
class LevelSetChart:
    """The chart (x, y, phi), where phi is a polynomial that vanishes on a curve and has a slope of about 1 there.

    Calling it evaluates phi as an implicit function (see `geometry.contours`).
    """

    box: Array  # (2, 2): the rectangle that is mapped to the square [-1, 1]**2 of the Chebyshev polynomials
    series: Array  # (n, n): entry (i, j) is phi's coefficient of T_i(x) * T_j(y)

    def __call__(self, points: Array) -> Array:
        """Return phi and its x and y derivatives at points (m, 2), with shape (3, m)."""
        return self._taylor_of_phi(points, 1)

    def taylor(self, points: Array, order: int, shrink_factors: Array | None = None) -> Array:
        """Return the Taylor coefficients of x, y and phi about each point, with shape (coordinate, term, point).

        The terms are those of `orders_up_to(2, order)`. `shrink_factors` matter only to a `LogPolar` chart.
        """
        series = np.zeros((3, len(orders_up_to(2, order)), len(points)))
        series[:2, 0] = points.T
        series[2] = self._taylor_of_phi(points, order)
        if order:
            series[0, 1] = series[1, 2] = 1  # dx/dx and dy/dy
        return series

    def footprints(self, centers: Array, widths: Array) -> tuple[Array, Array]:
        """Return the (x, y) positions of kernels (n, 3) in this chart, and their effective widths along x and y."""
        gradients = self(centers[:, :2])[1:].T
        return centers[:, :2], 1 / np.hypot(1 / widths[:, :2], gradients / widths[:, 2:])

    def _taylor_of_phi(self, points: Array, order: int) -> Array:
        """Return the Taylor coefficients of phi about each point, with shape (term, point)."""
        reference = (2 * points - self.box.sum(axis=1)) / (self.box[:, 1] - self.box[:, 0])
        along_x, along_y = (chebyshev.chebvander(column, len(self.series) - 1) for column in reference.T)
        return np.einsum("tmj,mj->tm", along_x @ self._derivative_series(order), along_y)

    @functools.cached_property
    def _derivative_series(self) -> "functools._lru_cache_wrapper[Array]":
        """A cached function of the order. It returns the Chebyshev series (term, n, n) of phi's Taylor coefficients."""

        @functools.cache
        def up_to(order: int) -> Array:
            count = len(self.series)
            differentiate = np.vstack([chebyshev.chebder(np.eye(count)), np.zeros(count)])[:count]
            # Entry k of each list is the matrix of (d/dx)**k / k!, or of the same in y.
            by_x, by_y = (
                [np.linalg.matrix_power(differentiate * scale, k) / math.factorial(k) for k in range(order + 1)]
                for scale in 2 / (self.box[:, 1] - self.box[:, 0])
            )
            return np.array([by_x[i] @ self.series @ by_y[j].T for i, j in orders_up_to(2, order)])

        return up_to

    def __reduce__(self) -> tuple[type, tuple[Array, Array]]:
        """Pickle the fields only. The cached function cannot be pickled."""
        return LevelSetChart, (self.box, self.series)


class LogPolar(NamedTuple):
    """The chart (log r, angle) about the corner (x, y). Its coordinates are the real and imaginary parts of log z.

    At a point (X, Y),

        w = along_x*(X - x) + along_y*(Y - y)
        z = w/(1 + bend*w)

    The complex numbers `along_x` and `along_y` rotate, scale and shear the plane. The branch cut of the angle lies on
    the negative real w axis, from 0 to -1/bend. A positive `bend` therefore lets the cut end inside a hole.
    """

    x: float
    y: float
    along_x: complex
    along_y: complex
    bend: float

    @property
    def min_distance(self) -> float:
        """The smallest distance from the corner that a point's floating-point coordinates can usefully represent."""
        return _MIN_RELATIVE_DISTANCE * max(abs(self.x), abs(self.y))

    def taylor(self, points: Array, order: int, shrink_factors: Array | None = None) -> Array:
        """Return the Taylor coefficients of log r and the angle about each point, as (coordinate, term, point).

        The terms are those of `orders_up_to(2, order)`. A point that should be nearer to the corner than `min_distance`
        is stored at that distance, with a shrink factor below 1. Its true offset is the stored one times the factor.
        """
        dx, dy = (points - (self.x, self.y)).T
        w = self.along_x * dx + self.along_y * dy
        if shrink_factors is not None:
            w = np.where(np.hypot(dx, dy) < 2 * self.min_distance, w * shrink_factors, w)
        # A derivative of order n grows like r**-n. Where it would overflow, the point counts as the corner itself.
        at_corner = np.abs(w) * max(1 / abs(self.along_x), 1) <= math.exp(-_MAX_LOG_DERIVATIVE / max(order, 1))
        w = np.where(at_corner, 1.0, w)
        denominator = 1 + self.bend * w
        terms = [np.where(at_corner, _LOG_RADIUS_AT_CORNER, np.log(w / denominator))]
        # Expand log z = log(w) - log(denominator), with the series of log(1 + t) for each part.
        for i, j in orders_up_to(2, order)[1:]:
            n = i + j
            numerator_rate = self.along_x / w
            denominator_rate = self.bend * self.along_x / denominator
            weight = (-1) ** (n - 1) / n * math.comb(n, i) * (self.along_y / self.along_x) ** j
            terms.append(weight * (numerator_rate**n - denominator_rate**n))
        return np.stack([np.real(terms), np.imag(terms)])

    def offsets(self, coordinates: Array) -> Array:
        """Invert the chart: return the (x, y) offsets from the corner of the points with these rows (log r, angle)."""
        z = np.exp(coordinates[:, 0] + 1j * coordinates[:, 1])
        w = z / (1 - self.bend * z)
        matrix = np.array([[self.along_x.real, self.along_y.real], [self.along_x.imag, self.along_y.imag]])
        return np.asarray(np.linalg.solve(matrix, np.stack([w.real, w.imag])).T)

    def footprints(self, centers: Array, widths: Array) -> tuple[Array, Array]:
        """Return the (x, y) positions of kernels (n, 2) in this chart, and their effective widths along x and y."""
        offsets = self.offsets(centers)
        sizes = np.hypot(*offsets.T) * widths.min(axis=1)
        return offsets + (self.x, self.y), np.repeat(sizes[:, None], 2, axis=1)


Chart = LevelSetChart | LogPolar


class Family(NamedTuple):
    """A set of Gaussians in the coordinates of one chart."""

    chart: Chart
    centers: Array  # (n, chart coordinate)
    widths: Array  # (n, chart coordinate)


def chain_rule(series: Array, derivatives: tuple[Orders, ...]) -> Array:
    """Return the weights that express derivatives in x and y as sums of derivatives in a chart's coordinates.

    `series` is the result of the chart's `taylor`. The weights have shape (derivative, chart derivative, point), where
    the chart derivatives are those of `orders_up_to`, up to the highest order in `derivatives`.

    Let ds be the change in the chart's coordinates for a step (dx, dy). A function changes by the sum of its chart
    derivatives of each multi-index m, times ds**m / m!. The weight of derivative m in derivative (i, j) is therefore
    i! * j! times the coefficient of dx**i * dy**j in ds**m / m!.
    """
    order = max(map(sum, derivatives))
    chart_derivatives = orders_up_to(len(series), order)
    powers = _powers_of_increments(series, order)
    weights = np.zeros((len(derivatives), len(chart_derivatives), series.shape[2]))
    for row, (i, j) in enumerate(derivatives):
        for column, index in enumerate(chart_derivatives):
            if (i, j) in powers[index]:
                weights[row, column] = math.factorial(i) * math.factorial(j) * powers[index][i, j]
    return weights


def _powers_of_increments(series: Array, order: int) -> dict[Orders, _Polynomial]:
    """Return ds**m / m! for each multi-index m of the chart, as a polynomial in (dx, dy) truncated at `order`."""
    terms = orders_up_to(2, order)
    indices = orders_up_to(len(series), order)
    # The increment of each coordinate is its series without the constant. Zero terms are dropped to save work.
    increments = [
        {term: row for term, row in zip(terms[1:], coordinate[1:], strict=True) if row.any()} for coordinate in series
    ]
    powers: dict[Orders, _Polynomial] = {indices[0]: {terms[0]: np.ones(series.shape[2])}}
    for index in indices[1:]:
        # Each power is an earlier one times the increment of one coordinate.
        axis = next(k for k, count in enumerate(index) if count)
        earlier = powers[(*index[:axis], index[axis] - 1, *index[axis + 1 :])]
        power: _Polynomial = {}
        for ((a, b), left), ((c, d), right) in itertools.product(earlier.items(), increments[axis].items()):
            if a + b + c + d <= order:
                power[a + c, b + d] = power.get((a + c, b + d), 0) + left * right / index[axis]
        powers[index] = power
    return powers
