"""The kernel spacing that known functions need along lines, from bisecting them until Chebyshev series converge."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.features.spacing import TargetSpacings, joined
from kapi_sym.quadrature.locator import Sampled

_DEGREE = 16
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE)).T
_SPACINGS_PER_INTERVAL = 8.0  # kernels resolve as much as the polynomial does on so many spacings
_MOST_POINTS = 2_000_000  # about a second of sampling
_FUNCTIONS_PER_POINT = 30  # that cost as much as the bookkeeping of one
_LEAST_SHARE, _LEAST_ULPS = 1e-13, 300  # the shortest interval, below which the nodes would merge
_TAIL = 3  # last terms of a series that stand for its error, since symmetry may cancel one or two
_CHECK_WEIGHT = 0.2  # a pointwise miss runs about five times above the last terms
_NODE_ROUNDING = 60  # ulps of x: what the rounding of the nodes does to a steep function's series
_MOST_ROUNDING = 1e-4  # of the largest value; more than this is a jump
_EDGE_SHARE = 1e-4  # of the line, to which the edge of an undefined stretch is found
_NO_NEED = 1e-6  # of tol: an error this small asks for no spacing at all


class Bisection(NamedTuple):
    targets: TargetSpacings
    singular: Array  # the points that no bisection resolves: jumps and singularities
    rough: Array  # which functions have any


class _CheckPoints(NamedTuple):
    """Values at halving distances from the seeds, sorted by line: no feature there is too narrow to be seen."""

    lines: Array
    x: Array
    values: Array

    def misfits(self, series: Array, lines: Array, left: Array, right: Array) -> Array:
        """(function, interval): the largest miss of each interval's polynomial at the witnesses within it."""
        # Complex numbers sort by real part and then imaginary: here by line and then place.
        owners = np.searchsorted(lines + 1j * left, self.lines + 1j * self.x, side="right") - 1
        seen = np.flatnonzero((lines[owners] == self.lines) & (left[owners] <= self.x) & (self.x <= right[owners]))
        owners = owners[seen]
        angles = np.arccos(np.clip(2 * (self.x[seen] - left[owners]) / (right - left)[owners] - 1, -1, 1))
        fitted = np.einsum("fwk,wk->wf", series[:, owners], np.cos(angles[:, None] * np.arange(_DEGREE + 1)))
        misfits = np.zeros(series.shape[1::-1])
        np.fmax.at(misfits, owners, np.abs(fitted - self.values[:, seen].T))
        return misfits.T


def bisect_lines(
    function: Sampled, origins: Array, axis: int, ends: Array, seeds: list[Array], tol: float, scales: Array
) -> Bisection:
    """Bisect each line until polynomials follow every function to `tol` of its scale, or of its largest value."""
    low, high = ends
    least = max(_LEAST_SHARE * (high - low), _LEAST_ULPS * np.spacing(max(abs(low), abs(high))))

    def along(lines: Array, x: Array) -> tuple[Array, Array]:
        points = origins[lines]
        points[:, axis] = np.clip(x, low, high)
        values = function(points)
        return points, np.where(np.isfinite(values), values, np.nan)

    rungs = (high - low) / 3.0 ** np.arange(3, math.log((high - low) / least, 3))
    marks = [np.unique(np.clip(own[:, None] + np.concatenate([-rungs, [0], rungs]), low, high)) for own in seeds]
    marked = np.repeat(np.arange(len(seeds)), [len(own) for own in marks])
    checks = _CheckPoints(marked, np.concatenate(marks), along(marked, np.concatenate(marks))[1])
    # Intervals overlap by half, because a polynomial resolves a feature at its end better than kernels would.
    lines, slots, step = np.arange(len(seeds)).repeat(7), np.tile(np.arange(7), len(seeds)), (high - low) / 8
    top, spent = scales, 0.0
    targets, stuck, rough = [], origins[:0], np.zeros(len(scales), bool)
    while len(lines):
        check_time()
        left, length = low + slots * step, np.full(len(lines), 2 * step)
        right = left + length
        points, values = along(lines.repeat(_DEGREE + 1), (left[:, None] + length[:, None] * _NODES).ravel())
        values = values.reshape(-1, len(left), _DEGREE + 1)
        spent += len(points) * (1 + len(values) / _FUNCTIONS_PER_POINT)
        top = np.fmax(np.fmax.reduce(np.abs(values), axis=(1, 2)), top)
        series = values @ _SERIES  # NaN where a function is undefined somewhere on the interval, which then ends here
        errors = np.abs(series[:, :, -_TAIL:]).max(axis=2)
        if len(marked):
            errors = np.maximum(errors, _CHECK_WEIGHT * checks.misfits(series, lines, left, right))
        ulps = np.spacing(np.maximum(np.abs(left), np.abs(right)))
        rounding = np.abs(np.diff(values)).max(axis=2) * _NODE_ROUNDING * ulps / length
        shares = errors / (tol * top[:, None] + np.minimum(rounding, _MOST_ROUNDING * top[:, None]) + 1e-300)
        excess, undefined = np.fmax.reduce(shares, axis=0, initial=0), np.isnan(values).sum(axis=2)
        # Part of such an interval may be fine, so it is split down to the edge of the rest, if not so far as a jump.
        ragged = ((undefined > 0) & (undefined <= _DEGREE)).any(axis=0)
        pointlike = undefined.max(axis=0) == 1
        reach = np.where(excess > _NO_NEED, length * (excess + 1e-9) ** (-1 / _DEGREE), np.inf)
        here = TargetSpacings(points[_DEGREE // 2 :: _DEGREE + 1], reach / _SPACINGS_PER_INTERVAL, length, lines)
        split = (
            ((excess > 1) | pointlike | (ragged & (length > _EDGE_SHARE * (high - low))))
            & (length > least)
            & (spent < _MOST_POINTS)
        )
        targets.append(here.where(~split & np.isfinite(reach) & (length > least)))
        if 2 * step <= least:
            stuck, rough = here.points[(excess > 1) | pointlike], ((shares > 1) | (undefined == 1)).any(axis=1)
        halves = np.repeat(lines[split], 3) + 1j * (2 * slots[split, None] + np.arange(3)).ravel()
        halves = np.unique(halves)
        lines, slots, step = halves.real.astype(int), halves.imag, step / 2
    return Bisection(joined(targets), stuck, rough)
