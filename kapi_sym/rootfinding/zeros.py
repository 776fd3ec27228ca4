"""Finds every zero of some smooth functions of one variable, however close together two of them lie.

Changes of sign are bracketed on a grid and then bisected. Two zeros within one cell of the grid show no change of sign,
but they lie in a local minimum of the function's magnitude. Zooming in on each such minimum samples the function at
every distance from it, and so brackets both.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.rootfinding.bisection import bisect
from kapi_sym.rootfinding.minima import grid_minima, magnitudes, zoom
from kapi_sym.tolerances import ROUNDING

Functions = Callable[[Array], Array]  # takes places (m,) and returns values (function, m)

_FIRST_CELLS, _MAX_CELLS = 2048, 2**20  # of the grid
_CELLS_PER_MINIMUM = 8  # with fewer, the samples may be those of a slower wave, so the grid is refined by this factor
_JITTER = 0.3  # of a cell; the nodes are moved by up to this much, so that no period is aliased
_AT_ORIGIN = 1e-21  # of the range; bisection gets no nearer than this to a zero at the origin
_BATCH = 4096  # minima or brackets that are refined at a time, to bound the memory


class TooManyZeros(Exception):
    """There are more zeros than the caller has any use for."""


class _Brackets(NamedTuple):
    """Intervals across which a function changes sign."""

    functions: Array  # the index of that function
    positive_ends: Array
    other_ends: Array  # where it is zero, negative or undefined


def zeros(functions: Functions, low: float, high: float, cells: int = _FIRST_CELLS, most: float = math.inf) -> Array:
    """The places inside (low, high) where any of the functions changes sign, in rising order.

    Raises `TooManyZeros` as soon as one function is seen to have more than `most`, before any zero is refined.
    """
    while True:
        nodes = np.linspace(low, high, cells + 1)
        nodes[1:-1] += _JITTER * (high - low) / cells * np.sin(np.arange(1.0, cells) ** 2)
        check_time()
        values = functions(nodes).real
        if np.count_nonzero(np.diff(values[:, 1:-1] > 0), axis=1).max(initial=0) > most:
            raise TooManyZeros
        is_minimum, _ = grid_minima(magnitudes(values))
        if cells >= _MAX_CELLS or is_minimum.sum(axis=1).max(initial=0) * _CELLS_PER_MINIMUM < cells:
            break
        cells *= _CELLS_PER_MINIMUM

    brackets = [_sign_changes(np.arange(len(values)), np.broadcast_to(nodes, values.shape), values)]
    indices, minima = np.nonzero(is_minimum)
    longest_cell = (1 + 2 * _JITTER) * (high - low) / cells
    for batch in _batches(len(indices)):
        brackets += _brackets_near_minima(functions, indices[batch], nodes[minima[batch]], longest_cell, low, high)

    indices, positive_ends, other_ends = map(np.concatenate, zip(*brackets, strict=True))
    roots = np.empty(len(indices))
    for batch in _batches(len(indices)):
        test = partial(_is_positive, functions, indices[batch])
        roots[batch] = bisect(test, positive_ends[batch], other_ends[batch])[1]
    return distinct(roots, low, high)


def level_crossings(function: Callable[[Array], Array], levels: Array, stops: Array) -> Array:
    """The places where a function crosses any of some rising `levels`. It must be monotonic between the `stops`."""
    # The function may jump at a stop, so it is sampled just to each side.
    margin = ROUNDING * (stops[-1] - stops[0]) + 4 * np.spacing(np.abs(stops).max())
    ends = np.sort(np.append(stops[:-1] + margin, stops[1:] - margin))
    levels_below = np.searchsorted(levels, function(ends))
    rises = np.diff(levels_below)

    # One bracket for each level that each interval crosses.
    intervals = np.repeat(np.arange(len(rises)), np.abs(rises))
    lowest = np.minimum(levels_below[:-1], levels_below[1:])[intervals]
    crossed = levels[lowest + np.arange(len(intervals)) - np.searchsorted(intervals, intervals)]
    is_rising = rises[intervals] > 0

    def is_above(places: Array) -> Array:
        return np.asarray(function(places.ravel()).reshape(places.shape) > crossed)

    return bisect(is_above, ends[intervals + is_rising], ends[intervals + ~is_rising])[1]


def distinct(roots: Array, low: float, high: float) -> Array:
    """The roots that lie inside (low, high), in rising order and without repeats."""
    margin = ROUNDING * (high - low)  # a root this near to an end or to another root is the same place
    roots[np.abs(roots) < _AT_ORIGIN * (high - low)] = 0.0
    roots = np.sort(roots[(roots > low + margin) & (roots < high - margin)])
    return roots[np.diff(roots, prepend=-np.inf) > margin]


def _batches(count: int) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, count, _BATCH)]


def _brackets_near_minima(
    functions: Functions, indices: Array, places: Array, radius: float, low: float, high: float
) -> list[_Brackets]:
    """The changes of sign that are seen while zooming in on a minimum of the magnitude of each indexed function."""
    brackets = []

    def recording_magnitudes(stencils: Array) -> Array:
        values = _indexed_values(functions, indices, stencils[..., 0].T).T
        brackets.append(_sign_changes(indices, stencils[..., 0], values))
        return np.abs(values)

    zoom(recording_magnitudes, places[:, None], np.array([radius]), np.array([[low, high]]))
    return brackets


def _indexed_values(functions: Functions, indices: Array, places: Array) -> Array:
    """For `places` of shape (sample, k), the values of function `indices[k]` in column k."""
    values = functions(places.ravel()).real.reshape(-1, *places.shape)
    return values[indices, :, np.arange(len(indices))].T


def _is_positive(functions: Functions, indices: Array, places: Array) -> Array:
    return np.asarray(_indexed_values(functions, indices, places) > 0)


def _sign_changes(indices: Array, places: Array, values: Array) -> _Brackets:
    """The brackets between neighbouring samples. Row k holds the samples of function `indices[k]`."""
    is_positive = values > 0
    rows, cells = np.nonzero(is_positive[:, 1:] != is_positive[:, :-1])
    falls = is_positive[rows, cells]
    return _Brackets(indices[rows], places[rows, cells + ~falls], places[rows, cells + falls])
