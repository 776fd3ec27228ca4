"""Every zero of some smooth functions of one variable, however close together two of them lie."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time

_BRACKETS, _MOST_BRACKETS = 2048, 2**20  # cells in which a change of sign is sought
_CELLS_PER_TURN = 8  # with fewer, the samples may be those of a slower wave
_STENCIL, _ZOOMS = np.linspace(-1, 1, 33), 12  # each takes a dip's place a sixteenth of the way, to the last digit
_AT_END = 1e-12  # of the range: a zero this near an end, or another zero, is the same place
_AT_ZERO = 1e-21  # of the range: as near to the origin as halving gets
_FLAT = 1e-12  # a relative change that is only rounding
_BATCH = 4096  # dips or brackets that are refined at a time


class TooManyZeros(Exception):
    """There are more zeros than the caller has any use for."""


def zeros(
    function: Callable[[Array], Array], low: float, high: float, cells: int = _BRACKETS, most: float = math.inf
) -> Array:
    """Where any row of `function(x)` changes sign, inside the range. Each is the first number past the change.

    Two zeros in one cell lie in a dip of the magnitude. Zooming in on a dip samples every distance from its bottom.
    Raises `TooManyZeros` as soon as one row is seen to have more than `most`, before any is refined.
    """
    while True:
        x = np.linspace(low, high, cells + 1)
        x[1:-1] += 0.3 * (high - low) / cells * np.sin(np.arange(1.0, cells) ** 2)  # so that no period is aliased
        check_time()
        values = function(x).real
        if np.count_nonzero(np.diff(values[:, 1:-1] > 0), axis=1).max(initial=0) > most:
            raise TooManyZeros
        sizes = np.pad(np.nan_to_num(np.abs(values), nan=np.inf), ((0, 0), (1, 1)), constant_values=np.inf)
        dips = (sizes[:, 1:-1] < sizes[:, :-2]) & (sizes[:, 1:-1] <= sizes[:, 2:])
        dips &= sizes[:, 1:-1] < (1 - _FLAT) * np.maximum(sizes[:, :-2], sizes[:, 2:])
        if cells >= _MOST_BRACKETS or dips.sum(axis=1).max(initial=0) * _CELLS_PER_TURN < cells:
            break
        cells *= 8
    owners, nearest = np.nonzero(dips)
    brackets = [_changes(np.arange(len(values)), np.broadcast_to(x, values.shape), values)]
    reach = 1.6 * (high - low) / cells
    for start in range(0, len(owners), _BATCH):
        some = slice(start, start + _BATCH)
        brackets += _brackets_in_dips(function, owners[some], x[nearest[some]], reach, low, high)
    owners, left, right, side = map(np.concatenate, zip(*brackets, strict=True))
    roots = np.empty(len(owners))
    for start in range(0, len(owners), _BATCH):
        some = slice(start, start + _BATCH)
        roots[some] = _bisected(partial(_is_positive, function, owners[some]), left[some], right[some], side[some])
    return distinct(roots, low, high)


def _brackets_in_dips(
    function: Callable[[Array], Array], owners: Array, places: Array, reach: float, low: float, high: float
) -> list[tuple[Array, Array, Array, Array]]:
    brackets, every = [], np.arange(len(owners))
    for _ in range(_ZOOMS):
        check_time()
        around = np.clip(places[:, None] + reach * _STENCIL, low, high)
        values = function(around.ravel()).real.reshape(-1, *around.shape)[owners, every]
        brackets.append(_changes(owners, around, values))
        places = around[every, np.nan_to_num(np.abs(values), nan=np.inf).argmin(axis=1)]
        reach *= _STENCIL[1] - _STENCIL[0]
    return brackets


def _is_positive(function: Callable[[Array], Array], owners: Array, x: Array) -> Array:
    return np.asarray(function(x).real[owners, np.arange(len(owners))] > 0)


def passages(function: Callable[[Array], Array], levels: Array, stops: Array) -> Array:
    """Where a function that is monotonic from each stop to the next takes any of some rising levels."""
    hair = _AT_END * (stops[-1] - stops[0]) + 4 * np.spacing(np.abs(stops).max())
    ends = np.sort(np.append(stops[:-1] + hair, stops[1:] - hair))  # it may jump at a stop
    passed = np.searchsorted(levels, function(ends))
    left, right, first, last = ends[:-1], ends[1:], passed[:-1], passed[1:]
    stretch = np.repeat(np.arange(len(left)), np.abs(last - first))
    own = levels[np.minimum(first, last)[stretch] + np.arange(len(stretch)) - np.searchsorted(stretch, stretch)]
    return _bisected(lambda x: function(x) > own, left[stretch], right[stretch], (first > last)[stretch])


def _bisected(is_above: Callable[[Array], Array], left: Array, right: Array, side: Array) -> Array:
    for _ in range(64 if len(left) else 0):
        check_time()
        middle = (left + right) / 2
        same = is_above(middle) == side
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return np.where(side, right, left)


def distinct(roots: Array, low: float, high: float) -> Array:
    """In order, inside the range."""
    margin = _AT_END * (high - low)
    roots[np.abs(roots) < _AT_ZERO * (high - low)] = 0.0
    roots = np.sort(roots[(roots > low + margin) & (roots < high - margin)])
    return roots[np.diff(roots, prepend=-np.inf) > margin]


def dips(sizes: Callable[[Array], Array], lefts: Array, rights: Array) -> Array:
    """The place of the least size in each bracket. `sizes` takes a row of places for each."""
    places, reaches, every = (lefts + rights) / 2, (rights - lefts) / 2, np.arange(len(lefts))
    for _ in range(_ZOOMS):
        around = places[:, None] + reaches[:, None] * _STENCIL
        places = around[every, np.nan_to_num(sizes(around), nan=np.inf).argmin(axis=1)]
        reaches = reaches * (_STENCIL[1] - _STENCIL[0])
    return places


def _changes(owners: Array, x: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    positive = values > 0
    rows, cells = np.nonzero(positive[:, 1:] != positive[:, :-1])
    return owners[rows], x[rows, cells], x[rows, cells + 1], positive[rows, cells]
