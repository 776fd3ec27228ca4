"""Finds the kernel spacings that a state needs, from the decay of its Chebyshev series on nested intervals.

A function is resolved by a polynomial on an interval if the tail of its Chebyshev series there is below the tolerance
(Trefethen, Approximation Theory and Approximation Practice). Kernels on a certain number of spacings resolve about as
much as a polynomial of a certain degree. So each spatial axis is bisected until degree 30 suffices, and the length of
each final interval gives the spacing there. In 2D and 3D, this is done along many parallel lines, and the worst counts.

The intervals depend only on the layout. So all the levels of the bisection are laid out in advance, and each step
evaluates the state on all of them at once.
"""

import bisect
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.compiler.loops import compiled_loop, maximum
from kapi_sym.discretization.transient.space import Space
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.density import AxisLayout
from kapi_sym.kernels.lattice import Targets
from kapi_sym.time_stepping.stages import Step

# Each interval is sampled at these Chebyshev points of [0, 1].
_NUM_NODES = 40
_NODES = (1 - np.cos(np.pi * (np.arange(_NUM_NODES) + 0.5) / _NUM_NODES)) / 2
# An interval is resolved if its tail, the terms from this degree on, is within the tolerance.
_DEGREE = 30
# The tail has this many terms, since symmetry may cancel one or two.
_TAIL_TERMS = 3
# This matrix (node, term) maps the values at the nodes to the Chebyshev coefficients up to the end of the tail.
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _NUM_NODES - 1))[: _DEGREE + _TAIL_TERMS].T

# Kernels on this many spacings resolve as much as a polynomial of degree _DEGREE. The number for 1D has room to spare.
_SPACINGS_PER_INTERVAL_1D = 24
_SPACINGS_PER_INTERVAL = 19
# If a lower degree suffices, that number falls as this power of the degree.
_DEGREE_EXPONENT = 1.3
# Near the tolerance, the tail shrinks as this power of the interval's length.
_TAIL_ORDER = 18
# An interval that spans more kernel spacings than this is bisected further.
_MAX_UNSPLIT_SPACINGS = 16

# A polynomial of high degree resolves a boundary layer far better than kernels do. So a few short intervals at each end
# of an axis are tested with this low degree, which corresponds to _BOUNDARY_SPACINGS kernel spacings.
_BOUNDARY_DEGREE = 8
_BOUNDARY_SPACINGS = 6
_MAX_BOUNDARY_INTERVALS = 5
# The resolved length is taken to be at least this fraction of the shortest such interval, if even that one fails.
_MIN_BOUNDARY_FRACTION = 0.2
# The boundary's target holds within this fraction of the resolved length from the end.
_BOUNDARY_TARGET_FRACTION = 1 / 4

# The time derivatives in a state need be resolved only to this many times the tolerance.
_DERIVATIVE_ALLOWANCE = 10

# The kernels' values at the monitor's points are stored for all the steps on a layout, if there are at most this many.
_MAX_TABLE_ENTRIES = 1_000_000


def monitored_coefficients(step: Step, scales: Array, elapsed_time: float) -> Array:
    """Returns the coefficients (function, kernel) of all that the next step starts from, each in units of its size.

    The functions are the unknowns at the end of `step`, and then the time derivatives that the state holds.
    `elapsed_time` is the time since the start of the run.
    """
    at_end = step.stages.coefficients[:, -1]
    functions = [at_end[0] / scales[:, None]]
    for unknown, highest_order in enumerate(step.jacobian.discretization.instance.program.orders_in_time):
        for order in range(1, highest_order):
            size = max(max_abs(step.stages.jets[order, :, unknown, 0]), scales[unknown] / elapsed_time**order)
            functions.append(at_end[order, [unknown]] / (_DERIVATIVE_ALLOWANCE * size))
    return np.vstack(functions)


class _IntervalTree:
    """The nested intervals along one axis of one material.

    Each interval has three children of half its length: its left half, its right half, and one centred between them.
    The overlap is needed because a polynomial resolves a feature at the end of its interval too easily.

    `nodes` is (interval, node). The tree's intervals come first, and then the boundary intervals of each end.
    """

    def __init__(self, line: AxisLayout, is_periodic: bool, spacings_per_interval: float) -> None:
        """`line` holds the present kernels along the axis, which decide how deep the tree goes."""
        low, high = line.edges[[0, -1]]
        self._low = low
        self._period = high - low if is_periodic else 0.0
        self._lefts, self._lengths = _bisect(line, is_periodic)
        self._is_root = self._lengths == self._lengths[0]

        # These matrices say at [i, j] whether interval j lies inside interval i. The margins only absorb rounding.
        margin = self._lengths[-1] / 8
        offsets = self._lefts - self._lefts[:, None]
        if is_periodic:
            offsets = (offsets + margin / 2) % (high - low) - margin / 2
        is_inside = (offsets > -margin) & (offsets + self._lengths < self._lengths[:, None] + margin)
        length_ratios = self._lengths[:, None] / self._lengths
        self._is_descendant = is_inside & (length_ratios > 1.5)
        self._is_child = is_inside & (np.abs(length_ratios - 2) < 0.5)
        self._has_children = self._is_child.any(axis=1)

        at_low = at_high = np.empty(0)
        if not is_periodic:
            at_low, at_high = _boundary_lengths(line.edges), _boundary_lengths(line.edges[::-1])
        self._boundaries = [(low, at_low), (high, at_high)]  # each end, with the lengths of the intervals that touch it
        lefts = np.concatenate([self._lefts, np.full(len(at_low), low), high - at_high])
        lengths = np.concatenate([self._lengths, at_low, at_high])
        self.nodes = self._wrap(lefts[:, None] + lengths[:, None] * _NODES)

        middles = self._wrap(self._lefts + self._lengths / 2)
        # A root's target covers all of it. Any other covers its middle two thirds, since its neighbours overlap it.
        half_widths = self._lengths / np.where(self._is_root, 2, 3)
        self._nominal_targets = np.array([middles, half_widths, self._lengths / spacings_per_interval])

    def required_spacings(self, terms: Array) -> Targets:
        """Returns the targets for the Chebyshev coefficients `terms` (interval, term), as multiples of tol."""
        first = len(self._lefts)
        # The columns are targets. There is room for one on each interval, and one at each end.
        targets = np.empty((3, first + 2))
        is_split = np.zeros(first, bool)
        count = int(
            _fill_interior_targets(
                terms,
                self._is_root,
                self._has_children,
                self._is_child,
                self._is_descendant,
                self._nominal_targets,
                is_split,
                targets,
            )
        )
        boundary_tails = terms[first:, _BOUNDARY_DEGREE : _BOUNDARY_DEGREE + _TAIL_TERMS].max(axis=1).tolist()
        for end, lengths in self._boundaries:
            tails, boundary_tails = boundary_tails[: len(lengths)], boundary_tails[len(lengths) :]
            shortest = next((k for k, tail in enumerate(tails) if tail > 1), None)
            if shortest is None:
                continue
            # If there is a shorter interval, it is half as long and is resolved.
            min_fraction = 0.5 if shortest > 0 else _MIN_BOUNDARY_FRACTION
            resolved_length = lengths[shortest] * max(tails[shortest] ** (-1 / _BOUNDARY_DEGREE), min_fraction)
            targets[:, count] = end, _BOUNDARY_TARGET_FRACTION * resolved_length, resolved_length / _BOUNDARY_SPACINGS
            count += 1
        return Targets(targets[0, :count], targets[1, :count], targets[2, :count])

    def _wrap(self, x: Array) -> Array:
        """Maps coordinates on a periodic axis into its range."""
        return self._low + (x - self._low) % self._period if self._period else x


@compiled_loop
def _fill_interior_targets(
    terms: Array,
    is_root: Array,
    has_children: Array,
    is_child: Array,
    is_descendant: Array,
    nominal: Array,
    is_split: Array,
    targets: Array,
) -> float:
    """Writes a column of `targets` for each leaf of an `_IntervalTree`, and returns their number.

    A leaf is an interval at which bisection stops, because it is resolved or has no children. `nominal` has the target
    of each interval for a demand of 1. `is_split` is a workspace, and must be False.
    """
    num_intervals = len(is_root)
    for inner in range(num_intervals):
        if _tail(terms[inner]) > 1:
            for other in range(num_intervals):
                is_split[other] |= is_descendant[other, inner] and has_children[other]
            is_split[inner] |= has_children[inner]
    count = 0
    for interval in range(num_intervals):
        is_reached = is_root[interval]
        for parent in range(interval):
            is_reached |= is_split[parent] and is_child[parent, interval]
        if is_split[interval] or not is_reached:
            continue
        # A leaf's demand multiplies the usual number of spacings. It is above 1 if the leaf is unresolved.
        tail = _tail(terms[interval])
        if tail > 1:
            demand = tail ** (1 / _TAIL_ORDER)
        else:
            terms_needed = _DEGREE
            while terms_needed > 1 and not terms[interval, terms_needed - 1] > 1:
                terms_needed -= 1
            demand = (terms_needed / _DEGREE) ** _DEGREE_EXPONENT
        targets[0, count] = nominal[0, interval]
        targets[1, count] = nominal[1, interval]
        targets[2, count] = nominal[2, interval] / demand
        count += 1
    return count


def _tail(terms: Array) -> float:
    """Returns the largest of one interval's terms from the degree _DEGREE on."""
    tail = 0.0
    for degree in range(_DEGREE, len(terms)):
        tail = maximum(tail, terms[degree])
    return tail


def _bisect(line: AxisLayout, is_periodic: bool) -> tuple[Array, Array]:
    """Returns the left ends and the lengths of the nested intervals along a line of kernels, level by level."""
    edges = line.edges.tolist()
    low, length = edges[0], edges[-1] - edges[0]

    def spacings_to(offset: float) -> float:
        periods, within_period = divmod(offset, length)
        cell = min(bisect.bisect_right(edges, low + within_period), len(edges) - 1) - 1
        fraction = (low + within_period - edges[cell]) / (edges[cell + 1] - edges[cell] or math.inf)
        # There are two collocation cells in each kernel spacing.
        return float(cell + fraction + periods * (len(edges) - 1)) / 2

    # On each level, the interval with index k starts at low + k*half_length. A periodic axis has a second root, which
    # is centred on the seam.
    indices = [0, 1] if is_periodic else [0]
    num_halves = 2
    lefts = []
    lengths = []
    while indices:
        half_length = length / num_halves
        children: set[int] = set()
        for k in indices:
            lefts.append(low + k * half_length)
            lengths.append(2 * half_length)
            if spacings_to((k + 2) * half_length) - spacings_to(k * half_length) > _MAX_UNSPLIT_SPACINGS:
                children.update((2 * k + child) % (2 * num_halves) for child in range(3))
        indices = sorted(children)
        num_halves *= 2
    return np.array(lefts), np.array(lengths)


def _boundary_lengths(edges: Array) -> Array:
    """Returns the doubling lengths of the intervals at the end `edges[0]`, given the edges of the collocation cells.

    The shortest is the axis, halved until it is about as long as the first _BOUNDARY_SPACINGS collocation cells.
    """
    axis_length = abs(edges[-1] - edges[0])
    first_cells = abs(edges[: _BOUNDARY_SPACINGS + 1][-1] - edges[0])
    halvings = np.arange(max(np.log2(axis_length / first_cells), 1))
    return axis_length / 2.0 ** halvings[::-1][:_MAX_BOUNDARY_INTERVALS]


class _Scan(NamedTuple):
    """The samples along one axis in one cell: a tree of intervals, repeated on parallel lines."""

    axis: int  # among the spatial axes
    tree: _IntervalTree
    is_sampled: Array  # (interval, parallel line); False where no part of the interval is the lattice's to resolve


class ResolutionMonitor:
    """Measures how well one layout resolves a state. Evaluate the state at `points` and call `required_spacings`."""

    def __init__(self, space: Space) -> None:
        self._space = space
        task = space.task
        dimension = len(space.lines)
        spacings_per_interval = _SPACINGS_PER_INTERVAL if dimension > 1 else _SPACINGS_PER_INTERVAL_1D
        positions = []
        if dimension > 1:
            positions = [np.concatenate([_scan_positions(line) for line in lines]) for lines in space.lines]
        cells = task.cells if task.instance.dividers else [Cell(task.instance.geometry, task.box)]
        self._scans: list[_Scan] = []
        sampled_points = []
        for axis, lines in enumerate(space.lines):
            origins = cartesian_product(
                np.zeros(1) if other == axis else positions[other] for other in range(dimension)
            )
            for line, cell in itertools.product(lines, cells):
                tree = _IntervalTree(line, space.axes[axis] in space.wrapped, spacings_per_interval)
                # The shape is (interval, parallel line, node, coordinate).
                points = np.tile(origins[None, :, None], (len(tree.nodes), 1, _NUM_NODES, 1))
                points[..., axis] = tree.nodes[:, None]
                is_sampled = self._clip_to_cell(cell, points, axis)
                self._scans.append(_Scan(axis, tree, is_sampled))
                sampled_points.append(points[is_sampled].reshape(-1, dimension))
        self.points = np.vstack(sampled_points)
        self._table: Array | None = None  # (kernel, point)

    def sample(self, coefficients: Array) -> Array:
        """Returns the values (function, point) at `points` of the functions with coefficients (function, kernel)."""
        basis = self._space.basis
        if basis.size * len(self.points) > _MAX_TABLE_ENTRIES:
            return basis.values(self.points, coefficients)
        if self._table is None:
            self._table = basis.matrix(self.points, ((0,) * len(self._space.axes),), 0)
        return np.asarray(coefficients @ self._table)

    def required_spacings(self, values: Array, tolerance: Callable[[Array], Array | float]) -> list[Targets]:
        """Returns the targets of each spatial axis.

        `values` is (function, point) at `points`, with each function in units of its size. `tolerance` gives the
        relative tolerance at spatial points.
        """
        terms = np.abs(values.reshape(-1, _NUM_NODES) @ _TO_CHEBYSHEV).reshape(len(values), -1, _TO_CHEBYSHEV.shape[1])
        tolerances = tolerance(self.points)
        if isinstance(tolerances, np.ndarray):
            tolerances = tolerances.reshape(-1, _NUM_NODES).max(axis=1, keepdims=True)
        worst_terms = terms.max(axis=0) / tolerances  # (sampled interval, term), the largest over the functions

        targets: list[list[Targets]] = [[] for _ in self._space.axes]
        start = 0
        for axis, tree, is_sampled in self._scans:
            stop = start + int(np.count_nonzero(is_sampled))
            scan_terms = worst_terms[start:stop]
            if is_sampled.shape != (len(scan_terms), 1):  # There are several parallel lines, or some are not sampled.
                by_line = np.zeros((*is_sampled.shape, worst_terms.shape[1]))
                by_line[is_sampled] = scan_terms
                scan_terms = by_line.max(axis=1)
            targets[axis].append(tree.required_spacings(scan_terms))
            start = stop
        return [Targets.joined(parts) for parts in targets]

    def _clip_to_cell(self, cell: Cell, points: Array, axis: int) -> Array:
        """Shortens each interval, in place, to its first stretch that is in the cell and clear of the families.

        `points` is (interval, parallel line, node, coordinate). Returns which (interval, parallel line) have a stretch.
        """
        space = self._space
        if cell.is_box and not (space.distribution.curves or space.distribution.wedges):
            return np.ones(points.shape[:2], bool)
        flat_points = points.reshape(-1, points.shape[-1])
        is_usable = cell.contains(flat_points)
        if not space.wrapped:  # A layout with a seamless periodic axis has no families.
            is_usable = is_usable & ~space.in_families(flat_points)
        is_usable = is_usable.reshape(points.shape[:-1])

        first = is_usable.argmax(axis=2)[..., None]
        is_before_stretch_ends = np.where(np.arange(_NUM_NODES) < first, True, is_usable).cumprod(axis=2)
        last = np.maximum(is_before_stretch_ends.sum(axis=2, keepdims=True) - 1, first)
        start = np.take_along_axis(points[..., axis], first, axis=2)
        end = np.take_along_axis(points[..., axis], last, axis=2)
        is_whole = is_usable.all(axis=2, keepdims=True)
        points[..., axis] = np.where(is_whole, points[..., axis], start + (end - start) * _NODES)
        return np.asarray(is_usable.any(axis=2))


def _scan_positions(line: AxisLayout) -> Array:
    """Returns where the scans along the other axes cross this one: at about every second kernel, and near both ends."""
    middles = (line.edges[1:] + line.edges[:-1]) / 2
    return middles[np.linspace(0, len(middles) - 1, len(middles) // 4 + 2).astype(int)]
