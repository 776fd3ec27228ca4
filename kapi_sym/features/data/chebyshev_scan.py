"""This module measures the kernel spacing that known functions need along lines, by adaptive Chebyshev interpolation.

Each line is covered by intervals, on which the functions are interpolated at 17 Chebyshev points. An interval is
bisected until the last coefficients of every series are below the tolerance (Trefethen, *Approximation Theory and
Approximation Practice*). The error of a series of degree 16 falls as length**16, so an accepted interval gives

    target spacing = length * (error/tolerance)**(-1/16) / 8.

The intervals overlap by half, because a polynomial resolves a feature at its end better than kernels would.

A narrow feature could fall between the Chebyshev points. Each line therefore has *seeds*, which are places where one
may be hiding. The interpolants are also checked at geometrically graded distances from the seeds.

An interval that still fails at the smallest length marks a *singular point*, where a function jumps or is singular.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.features.spacing import TargetSpacings, concatenate_targets
from kapi_sym.quadrature.locator import Sampled
from kapi_sym.quadrature.panels import graded_offsets

_DEGREE = 16
# These are the Chebyshev points on [0, 1], and the matrix that takes values at them to Chebyshev coefficients.
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_VALUES_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE)).T
# Kernels with this many spacings in an interval resolve as much as the polynomial does.
_SPACINGS_PER_INTERVAL = 8.0
# Each line starts with this many overlapping intervals.
_INITIAL_INTERVALS = 7
# An interval is not bisected below this fraction of the line, or this many units in the last place, because its nodes
# would merge.
_MIN_LENGTH_FRACTION = 1e-13
_MIN_LENGTH_ULPS = 300
# The edge of a stretch on which a function is undefined is located to this fraction of the line.
_EDGE_FRACTION = 1e-4

# Bisection stops after this much work, which is counted in sampled points and takes about a second.
_MAX_WORK = 2_000_000
# Evaluating this many functions at a point costs as much as the bookkeeping for the point.
_FUNCTIONS_PER_UNIT_WORK = 30

# The error of a series is estimated from this many last coefficients, because symmetry may cancel one or two.
_TAIL_LENGTH = 3
# The distances of the check points from a seed shrink by this ratio. The first is the line's length over its cube.
_CHECK_RATIO = 3.0
# A misfit at a check point is multiplied by this, because it is usually five times as large as the last coefficients.
_CHECK_WEIGHT = 0.2
# Rounding of the nodes disturbs the series of a steep function. The disturbance is taken as this many units in the last
# place of x, times the largest difference between neighbouring values, over the length of the interval.
_NODE_ROUNDING_ULPS = 60
# That allowance is at most this fraction of the function's scale. A larger error comes from a jump.
_MAX_ROUNDING_FRACTION = 1e-4
# An error below this fraction of the tolerance asks for no target at all.
_NEGLIGIBLE_ERROR = 1e-6
# This is added to the ratio of error to tolerance, so that its negative power is finite.
_ERROR_FLOOR = 1e-9


class LineScan(NamedTuple):
    """The result of scanning some lines."""

    targets: TargetSpacings
    singular: Array  # These are the singular points, with shape (point, coordinate).
    is_singular: Array  # For each function, this tells whether it has any singular point.


class _Intervals:
    """Intervals of one length, sorted by line and position. Each starts `positions` half-lengths after `start`."""

    def __init__(self, lines: Array, positions: Array, start: float, half_length: float) -> None:
        self.lines = lines
        self.positions = positions
        self.start = start
        self.half_length = half_length
        self.length = np.full(len(lines), 2 * half_length)
        self.left = start + positions * half_length
        self.right = self.left + self.length

    def nodes(self) -> Array:
        """Return the coordinates of the Chebyshev points of all the intervals, in one flat array."""
        return (self.left[:, None] + self.length[:, None] * _NODES).ravel()

    def bisect(self, is_chosen: Array) -> "_Intervals":
        """Return the left, middle and right halves of the chosen intervals, without duplicates."""
        positions = (2 * self.positions[is_chosen, None] + np.arange(3)).ravel()
        # Complex numbers sort by real part and then by imaginary part, which here is by line and then by position.
        keys = np.unique(np.repeat(self.lines[is_chosen], 3) + 1j * positions)
        return _Intervals(keys.real.astype(int), keys.imag, self.start, self.half_length / 2)


class _CheckPoints(NamedTuple):
    """Samples at geometrically graded distances from the seeds, so that no feature at a seed is too narrow to see."""

    lines: Array
    x: Array
    values: Array  # The shape is (function, check point).

    def misfits(self, series: Array, intervals: _Intervals) -> Array:
        """Return the largest error (function, interval) of each interval's series at the check points within it."""
        lines, left, right = intervals.lines, intervals.left, intervals.right
        # Each check point is assigned to the last interval that starts before it, by the order of complex numbers.
        owners = np.searchsorted(lines + 1j * left, self.lines + 1j * self.x, side="right") - 1
        covered = np.flatnonzero((lines[owners] == self.lines) & (left[owners] <= self.x) & (self.x <= right[owners]))
        owners = owners[covered]
        angles = np.arccos(np.clip(2 * (self.x[covered] - left[owners]) / (right - left)[owners] - 1, -1, 1))
        polynomials = np.cos(angles[:, None] * np.arange(_DEGREE + 1))
        interpolated = np.einsum("fwk,wk->wf", series[:, owners], polynomials)
        misfits = np.zeros((len(lines), len(series)))
        np.fmax.at(misfits, owners, np.abs(interpolated - self.values[:, covered].T))
        return misfits.T


# This maps indices of lines and coordinates along them to points (point, coordinate) and values (function, point).
_LineSampler = Callable[[Array, Array], tuple[Array, Array]]


def scan_lines(
    function: Sampled, origins: Array, axis: int, ends: Array, seeds: list[Array], tol: float, scales: Array
) -> LineScan:
    """Return the target spacings and the singular points of some functions, on lines that run along one axis.

    Line k passes through `origins[k]`, runs between `ends`, and has the seeds `seeds[k]`. `function` maps points to
    values (function, point). Each function is resolved to `tol` times its entry in `scales`, or times the largest value
    that the scan has seen if that is more.
    """
    low, high = ends
    min_length = max(_MIN_LENGTH_FRACTION * (high - low), _MIN_LENGTH_ULPS * np.spacing(max(abs(low), abs(high))))
    sample = _line_sampler(function, origins, axis, ends)
    checks = _sample_check_points(sample, seeds, ends, min_length)
    intervals = _initial_intervals(len(seeds), ends)
    targets = []
    singular = origins[:0]
    is_singular = np.zeros(len(scales), bool)
    work = 0.0
    while len(intervals.lines):
        check_time()
        points, values = sample(intervals.lines.repeat(_DEGREE + 1), intervals.nodes())
        values = values.reshape(-1, len(intervals.lines), _DEGREE + 1)  # The shape is (function, interval, node).
        work += len(points) * (1 + len(values) / _FUNCTIONS_PER_UNIT_WORK)
        scales = np.fmax(np.fmax.reduce(np.abs(values), axis=(1, 2)), scales)
        error_ratios = _error_ratios(values, intervals, checks, tol, scales)
        worst_ratios = np.fmax.reduce(error_ratios, axis=0, initial=0)

        undefined_nodes = np.isnan(values).sum(axis=2)
        # A function that is undefined at just one node is taken to be singular there.
        is_unresolved = (worst_ratios > 1) | (undefined_nodes.max(axis=0) == 1)
        # If a function is undefined on part of an interval, bisection finds the edge, but less finely than a jump.
        is_partly_undefined = ((undefined_nodes > 0) & (undefined_nodes <= _DEGREE)).any(axis=0)
        seeks_edge = is_partly_undefined & (intervals.length > _EDGE_FRACTION * (high - low))
        is_long_enough = intervals.length > min_length
        is_bisected = (is_unresolved | seeks_edge) & is_long_enough & (work < _MAX_WORK)

        midpoints = points[_DEGREE // 2 :: _DEGREE + 1]
        candidates = _interval_targets(midpoints, intervals, worst_ratios)
        targets.append(candidates.where(~is_bisected & np.isfinite(candidates.spacings) & is_long_enough))
        if 2 * intervals.half_length <= min_length:
            singular = midpoints[is_unresolved]
            is_singular = ((error_ratios > 1) | (undefined_nodes == 1)).any(axis=1)
        intervals = intervals.bisect(is_bisected)
    return LineScan(concatenate_targets(targets), singular, is_singular)


def _line_sampler(function: Sampled, origins: Array, axis: int, ends: Array) -> _LineSampler:
    """Return a function that samples `function` on the lines. It turns infinite values into NaN."""
    low, high = ends

    def sample(lines: Array, x: Array) -> tuple[Array, Array]:
        points = origins[lines]
        points[:, axis] = np.clip(x, low, high)
        values = function(points)
        return points, np.where(np.isfinite(values), values, np.nan)

    return sample


def _initial_intervals(line_count: int, ends: Array) -> _Intervals:
    """Return the overlapping intervals that cover every line at the start."""
    low, high = ends
    lines = np.arange(line_count).repeat(_INITIAL_INTERVALS)
    positions = np.tile(np.arange(_INITIAL_INTERVALS), line_count)
    return _Intervals(lines, positions, low, (high - low) / (_INITIAL_INTERVALS + 1))


def _sample_check_points(sample: _LineSampler, seeds: list[Array], ends: Array, min_length: float) -> _CheckPoints:
    """Sample the functions at each seed and on both sides of it, at distances down to `min_length`."""
    low, high = ends
    longest = (high - low) / _CHECK_RATIO**3
    offsets = graded_offsets(longest, _CHECK_RATIO, math.ceil(math.log(longest / min_length, _CHECK_RATIO)))
    x_by_line = [np.unique(np.clip(line_seeds[:, None] + offsets, low, high)) for line_seeds in seeds]
    lines = np.repeat(np.arange(len(seeds)), [len(x) for x in x_by_line])
    x = np.concatenate(x_by_line)
    _, values = sample(lines, x)
    return _CheckPoints(lines, x, values)


def _error_ratios(values: Array, intervals: _Intervals, checks: _CheckPoints, tol: float, scales: Array) -> Array:
    """Return the interpolation error over the error that is allowed, with shape (function, interval).

    `values` has shape (function, interval, node). The ratio is NaN where a function is undefined at some node.
    """
    series = values @ _VALUES_TO_SERIES
    errors = np.abs(series[:, :, -_TAIL_LENGTH:]).max(axis=2)
    if len(checks.lines):
        errors = np.maximum(errors, _CHECK_WEIGHT * checks.misfits(series, intervals))
    ulps = np.spacing(np.maximum(np.abs(intervals.left), np.abs(intervals.right)))
    rounding = np.abs(np.diff(values)).max(axis=2) * _NODE_ROUNDING_ULPS * ulps / intervals.length
    allowed = tol * scales[:, None] + np.minimum(rounding, _MAX_ROUNDING_FRACTION * scales[:, None])
    return errors / (allowed + 1e-300)


def _interval_targets(midpoints: Array, intervals: _Intervals, error_ratios: Array) -> TargetSpacings:
    """Return a target for each interval, by the module's formula. It is infinite if the error is negligible."""
    resolved_lengths = intervals.length * (error_ratios + _ERROR_FLOOR) ** (-1 / _DEGREE)
    spacings = np.where(error_ratios > _NEGLIGIBLE_ERROR, resolved_lengths, np.inf) / _SPACINGS_PER_INTERVAL
    return TargetSpacings(midpoints, spacings, intervals.length, intervals.lines)
