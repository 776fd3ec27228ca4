"""This module fits a polynomial phi(x, y) that vanishes on a given curve, to be a coordinate of its chart.

The method is implicit curve fitting by weighted linear least squares, in a Chebyshev basis. There are three kinds of
row, of which the first has by far the largest weight:

1. phi = 0 at points of the curve.
2. The gradient of phi is the unit normal there.
3. Away from the curve, phi is about the signed distance to it.

The degree is raised until the zeros are close enough to the curve. A straight line or a conic gets its own equation, to
rounding error.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.geometry.contours import signed_distances
from kapi_sym.kernels.charts import LevelSetChart

# These total degrees are tried in turn.
_DEGREES = (1, 2, 4, 8, 14, 20, 26)
# The fit extends beyond the domain by this fraction of it on each side, because ghost kernels lie there.
_GHOST_PADDING = 0.45
# This is the weight of the first kind of row, relative to the others.
_ZERO_WEIGHT = 1e9
# A line or a conic either is the curve or is not, so none of its accuracy on the curve is traded for the other rows.
_CONIC_ZERO_WEIGHT = 1e12
# The fit is good enough if it misses the curve by less than this fraction of the layer's finest spacing. The layer is
# then smooth in the chart.
_MAX_MISS_PER_SPACING = 1e-3
# It is also good enough at this fraction of the box's coordinates. A short arc of a conic determines it no better.
_MAX_MISS_PER_COORDINATE = 1e-10
# The points of the curve are thinned to at most this many for the fit.
_MAX_CURVE_POINTS = 400
# The rows away from the curve are on a grid with this many Chebyshev points per axis.
_FAR_POINTS_PER_AXIS = 31
# Singular values below this fraction of the largest are rounding error.
_SINGULAR_VALUE_CUTOFF = 1e-15


class _Fit(NamedTuple):
    """The result at one degree. Fits compare by their miss, and then by their degree."""

    miss: float  # the largest distance from a point of the curve to the polynomial's zeros
    degree: int
    chart: LevelSetChart


def fit_level_set_chart(points: Array, normals: Array, domain: Array, spacing: float) -> tuple[LevelSetChart, float]:
    """Return the chart whose phi vanishes at some points of a curve, and the largest distance by which it misses them.

    `points` and `normals` have shape (m, 2), and the normals all point to the side where phi is to be positive.
    `domain` is the spatial box. `spacing` is the finest spacing across the curve, which sets the accuracy needed.
    """
    from scipy.spatial import KDTree

    # The fit is made in reference coordinates, in which the padded box is [-1, 1]**2.
    box = domain + _GHOST_PADDING * np.diff(domain) * [-1, 1]
    half_lengths = np.diff(box)[:, 0] / 2
    stride = 1 + len(points) // _MAX_CURVE_POINTS
    on_curve = (points[::stride] - box.mean(axis=1)) / half_lengths
    unit_normals = normals[::stride] * half_lengths
    unit_normals /= np.linalg.norm(unit_normals, axis=1, keepdims=True)
    far = cartesian_product([np.cos(np.linspace(0, np.pi, _FAR_POINTS_PER_AXIS))] * 2)
    nearest = KDTree(on_curve).query(far)[1]
    far_distances = ((far - on_curve[nearest]) * unit_normals[nearest]).sum(axis=1)
    right_side = np.concatenate([np.zeros(len(on_curve)), unit_normals.T.ravel(), far_distances])

    fits = []
    for degree in _DEGREES:
        series = _solve_for_series(on_curve, far, right_side, degree)
        values = LevelSetChart(box, series)(points)
        miss = max_abs(np.nan_to_num(signed_distances(values), nan=np.inf))
        mean_slope = np.hypot(*values[1:]).mean()
        fits.append(_Fit(miss, degree, LevelSetChart(box, series / mean_slope)))
        if miss < max(_MAX_MISS_PER_SPACING * spacing, _MAX_MISS_PER_COORDINATE * max_abs(box)):
            break
    best = min(fits)
    return best.chart, best.miss


def _solve_for_series(on_curve: Array, far: Array, right_side: Array, degree: int) -> Array:
    """Solve the least squares at one total degree. Return the Chebyshev coefficients as a square array."""
    zero_weight = _ZERO_WEIGHT if degree > 2 else _CONIC_ZERO_WEIGHT
    rows = [
        zero_weight * _chebyshev_rows(on_curve, degree),
        *(_chebyshev_rows(on_curve, degree, derivative_axis) for derivative_axis in (0, 1)),
        _chebyshev_rows(far, degree),
    ]
    within_degree = (np.add.outer(*[np.arange(degree + 1)] * 2) <= degree).ravel()
    matrix = np.vstack(rows)[:, within_degree]
    series = np.zeros(len(within_degree))
    series[within_degree] = np.linalg.lstsq(matrix, right_side, rcond=_SINGULAR_VALUE_CUTOFF)[0]
    return series.reshape(degree + 1, -1)


def _chebyshev_rows(points: Array, degree: int, derivative_axis: int | None = None) -> Array:
    """Return the matrix (point, term) of T_i(x) * T_j(y) for i, j <= degree, or of their derivatives by one axis."""
    factors = [chebyshev.chebvander(column, degree) for column in points.T]
    if derivative_axis is not None:
        factors[derivative_axis] = factors[derivative_axis][:, :-1] @ chebyshev.chebder(np.eye(degree + 1))
    return (factors[0][:, :, None] * factors[1][:, None]).reshape(len(points), -1)
