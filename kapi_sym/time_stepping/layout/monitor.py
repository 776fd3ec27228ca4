"""The spacings that a state needs, from how fast its Chebyshev series converge on nested intervals of each axis."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.discretization.transient.space import Space
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.density import AxisLayout
from kapi_sym.kernels.lattice import Targets

_NODES = (1 - np.cos(np.pi * (np.arange(40) + 0.5) / 40)) / 2
_DEGREE = 30
_SPACINGS = 24, 19  # kernels on so many spacings resolve as much as such a polynomial: with room to spare, and without
_POWER = 1.3  # of a lower degree, with which that number of spacings falls
_TAIL = 3  # terms, since symmetry may cancel one or two
_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, len(_NODES) - 1))[: _DEGREE + _TAIL].T
# A polynomial of high degree sees a layer at a wall far too kindly, so short intervals there are held to a low one.
_WALL_DEGREE, _WALL_SPACINGS, _WALL_INTERVALS = 8, 6, 5
_ORDER = 18  # the power of the length with which a tail shrinks, near the tolerance
_SPLIT = 16  # spacings: a longer interval has halves too

_MOST_EXCESS = 1e9  # a larger tail tells nothing more of the length that would pass


class Intervals:
    """Of one line. Each has three halves that overlap, since a polynomial sees a feature at its end too kindly."""

    def __init__(self, line: AxisLayout, wraps: bool, spacings: float) -> None:
        self._spacings = spacings
        low, high = line.edges[[0, -1]]
        cells = np.arange(len(line.edges)) / 2
        slots, step, levels = np.arange(2 if wraps else 1), (high - low) / 2, []
        while len(slots):
            levels.append((low + slots * step, np.full(len(slots), 2 * step)))
            turns, ends = np.divmod(step * (slots[:, None] + [0, 2]), high - low)
            spanned = np.diff(np.interp(low + ends, line.edges, cells) + turns * cells[-1])[:, 0]
            slots = np.unique((2 * slots[spanned > _SPLIT, None] + np.arange(3)) % round(2 * (high - low) / step))
            step /= 2
        self._lefts, self._lengths = lefts, lengths = [np.concatenate(each) for each in zip(*levels, strict=True)]
        offsets = lefts - lefts[:, None]
        offsets = (offsets + step / 4) % (high - low) - step / 4 if wraps else offsets
        ratios = lengths[:, None] / lengths
        inside = (offsets > -step / 2) & (offsets + lengths < lengths[:, None] + step / 2)
        self._holds, self._halves = inside & (ratios > 1.5), inside & (np.abs(ratios - 2) < 0.5)
        self._low, self._period, self._top = low, (high - low) * wraps, lengths == lengths[0]
        self._walls: list[tuple[float, Array]] = []  # each end, and the doubling lengths of the intervals that touch it
        for edges in () if wraps else (line.edges, line.edges[::-1]):
            halvings = max(np.log2((high - low) / abs(edges[: _WALL_SPACINGS + 1][-1] - edges[0])), 1)
            self._walls.append((edges[0], (high - low) / 2.0 ** np.arange(halvings)[::-1][:_WALL_INTERVALS]))
        lefts = np.concatenate([lefts, *(end - own * (end == high) for end, own in self._walls)])
        lengths = np.concatenate([lengths, *(own for _, own in self._walls)])
        self.nodes = self._wrapped(lefts[:, None] + lengths[:, None] * _NODES)

    def _wrapped(self, x: Array) -> Array:
        return self._low + (x - self._low) % self._period if self._period else x

    def targets(self, excess: Array) -> Targets:
        """`excess` is (interval, term), over what is allowed."""
        first = len(self._lefts)
        parts = [self._inner_targets(excess[:first])]
        for end, lengths in self._walls:
            own = excess[first : first + len(lengths), _WALL_DEGREE : _WALL_DEGREE + _TAIL].max(axis=1)
            first += len(lengths)
            for k in np.flatnonzero(own > 1)[:1]:
                passing = lengths[[k]] * max(own[k] ** (-1 / _WALL_DEGREE), 0.5 if k else 0.2)
                parts.append(Targets(np.array([end]), passing / 4, passing / _WALL_SPACINGS))
        return Targets.joined(parts)

    def _inner_targets(self, excess: Array) -> Targets:
        """From the intervals at which bisection would stop: one that passes, or the shortest that was tried."""
        tails = excess[:, _DEGREE:].max(axis=1)
        failing = tails > 1
        split = (failing | (self._holds @ failing)) & self._halves.any(axis=1)
        last = ~split & (self._top | (split @ self._halves))
        degrees = ((excess[last, :_DEGREE] > 1) * np.arange(1, _DEGREE + 1)).max(axis=1, initial=1)
        shares = np.where(
            failing[last], np.minimum(tails[last], _MOST_EXCESS) ** (1 / _ORDER), (degrees / _DEGREE) ** _POWER
        )
        lengths = self._lengths[last]
        reaches = lengths / np.where(self._top[last], 2, 3)
        return Targets(self._wrapped(self._lefts[last] + lengths / 2), reaches, lengths / (shares * self._spacings))


class Monitor:
    def __init__(self, space: Space) -> None:
        self.space, parts = space, []
        self._runs: list[tuple[int, Intervals, Array]] = []  # the axis, and by interval and line its share that counts
        across = [np.concatenate([_crossings(line) for line in own]) for own in space.lines]
        cells = (
            space.task.cells if space.task.instance.dividers else [Cell(space.task.instance.geometry, space.task.box)]
        )
        for k, own in enumerate(space.lines):
            origins = cartesian_product(np.zeros(1) if j == k else line for j, line in enumerate(across))
            for line, cell in itertools.product(own, cells):
                intervals = Intervals(line, space.axes[k] in space.wrapped, _SPACINGS[len(across) > 1])
                points = np.tile(origins[None, :, None], (len(intervals.nodes), 1, len(_NODES), 1))
                points[..., k] = intervals.nodes[:, None]
                counted = self._into_cell(cell, points, k)
                self._runs.append((k, intervals, counted))
                parts.append(points[counted].reshape(-1, len(across)))
        self.points = np.vstack(parts)

    def _into_cell(self, cell: Cell, points: Array, k: int) -> Array:
        """Shorten each interval to its first stretch in the cell and clear of the families."""
        flat, shape = points.reshape(-1, points.shape[-1]), self.space.distribution
        if cell.is_box and not (shape.curves or shape.wedges):
            return np.ones(points.shape[:2], bool)
        inside = (cell.contains(flat) & ~(self.space.in_families(flat) & (not self.space.wrapped))).reshape(
            points.shape[:-1]
        )
        first = inside.argmax(axis=2)[..., None]
        last = np.where(np.arange(len(_NODES)) < first, True, inside).cumprod(axis=2).sum(axis=2, keepdims=True) - 1
        start, end = (np.take_along_axis(points[..., k], np.maximum(each, first), axis=2) for each in (first, last))
        points[..., k] = np.where(inside.all(axis=2, keepdims=True), points[..., k], start + (end - start) * _NODES)
        return np.asarray(inside.any(axis=2))

    def targets(self, values: Array, tolerance: Callable[[Array], Array | float]) -> list[Targets]:
        """By axis. `values` are (function, point), each in units of its own size."""
        found: list[list[Targets]] = [[] for _ in self.space.axes]
        allowed = np.broadcast_to(tolerance(self.points), len(self.points)).reshape(-1, len(_NODES)).max(axis=1)
        terms = np.abs(values.reshape(len(values), len(allowed), len(_NODES)) @ _SERIES)
        terms /= allowed[:, None]

        excess, first = terms.max(axis=0), 0
        for k, intervals, counted in self._runs:
            own = np.zeros((*counted.shape, excess.shape[1]))
            own[counted] = excess[first : (first := first + int(counted.sum()))]
            found[k].append(intervals.targets(own.max(axis=1)))
        return [Targets.joined(parts) for parts in found]


def _crossings(line: AxisLayout) -> Array:
    """Where the lines along the other axes cross this one: about every second kernel, and near both ends."""
    middles = (line.edges[1:] + line.edges[:-1]) / 2
    return middles[np.linspace(0, len(middles) - 1, len(middles) // 4 + 2).astype(int)]
