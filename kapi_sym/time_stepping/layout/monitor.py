"""Finds the kernel spacings that a state needs, from the decay of its Chebyshev series on nested intervals.

A function is resolved by a polynomial on an interval if the tail of its Chebyshev series there is below the tolerance
(Trefethen, Approximation Theory and Approximation Practice). Kernels on a certain number of spacings resolve about as
much as a polynomial of a certain degree. So each spatial axis is bisected until degree 30 suffices, and the length of
each final interval gives the spacing there. In 2D and 3D, this is done along many parallel lines, and the worst counts.

The intervals depend only on the layout. So all the levels of the bisection are laid out in advance, and each step
evaluates the state on all of them at once.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from kapi_sym.arrays import Array, cartesian_product, max_abs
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
        self._spacings_per_interval = spacings_per_interval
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

        self._boundaries: list[tuple[float, Array]] = []  # each end, with the lengths of the intervals that touch it
        if not is_periodic:
            self._boundaries = [(edges[0], _boundary_lengths(edges)) for edges in (line.edges, line.edges[::-1])]
        lefts = [self._lefts]
        lengths = [self._lengths]
        for end, end_lengths in self._boundaries:
            lefts.append(end - end_lengths if end == high else np.full(len(end_lengths), end))
            lengths.append(end_lengths)
        self.nodes = self._wrap(np.concatenate(lefts)[:, None] + np.concatenate(lengths)[:, None] * _NODES)

    def required_spacings(self, terms: Array) -> Targets:
        """Returns the targets for the Chebyshev coefficients `terms` (interval, term), as multiples of tol."""
        first = len(self._lefts)
        parts = [self._interior_targets(terms[:first])]
        for end, lengths in self._boundaries:
            tails = terms[first : first + len(lengths), _BOUNDARY_DEGREE : _BOUNDARY_DEGREE + _TAIL_TERMS].max(axis=1)
            first += len(lengths)
            unresolved = np.flatnonzero(tails > 1)
            if not len(unresolved):
                continue
            shortest = unresolved[0]
            # If there is a shorter interval, it is half as long and is resolved.
            min_fraction = 0.5 if shortest > 0 else _MIN_BOUNDARY_FRACTION
            resolved_length = lengths[[shortest]] * max(tails[shortest] ** (-1 / _BOUNDARY_DEGREE), min_fraction)
            half_width = _BOUNDARY_TARGET_FRACTION * resolved_length
            parts.append(Targets(np.array([end]), half_width, resolved_length / _BOUNDARY_SPACINGS))
        return Targets.joined(parts)

    def _interior_targets(self, terms: Array) -> Targets:
        """Returns a target for each interval at which bisection stops, because it is resolved or has no children."""
        tails = terms[:, _DEGREE:].max(axis=1)
        is_unresolved = tails > 1
        is_split = (is_unresolved | (self._is_descendant @ is_unresolved)) & self._is_child.any(axis=1)
        has_split_parent = is_split @ self._is_child
        is_leaf = ~is_split & (self._is_root | has_split_parent)

        # A leaf's demand multiplies the usual number of spacings. It is above 1 if the leaf is unresolved.
        terms_needed = ((terms[is_leaf, :_DEGREE] > 1) * np.arange(1, _DEGREE + 1)).max(axis=1, initial=1)
        demand_if_resolved = (terms_needed / _DEGREE) ** _DEGREE_EXPONENT
        demand_if_unresolved = tails[is_leaf] ** (1 / _TAIL_ORDER)
        demands = np.where(is_unresolved[is_leaf], demand_if_unresolved, demand_if_resolved)
        lengths = self._lengths[is_leaf]
        middles = self._wrap(self._lefts[is_leaf] + lengths / 2)
        # A root's target covers all of it. Any other covers its middle two thirds, since its neighbours overlap it.
        half_widths = lengths / np.where(self._is_root[is_leaf], 2, 3)
        return Targets(middles, half_widths, lengths / (demands * self._spacings_per_interval))

    def _wrap(self, x: Array) -> Array:
        """Maps coordinates on a periodic axis into its range."""
        return self._low + (x - self._low) % self._period if self._period else x


def _bisect(line: AxisLayout, is_periodic: bool) -> tuple[Array, Array]:
    """Returns the left ends and the lengths of the nested intervals along a line of kernels, level by level."""
    low, high = line.edges[[0, -1]]
    spacings_to_edge = np.arange(len(line.edges)) / 2  # There are two collocation cells in each kernel spacing.
    # On each level, the interval with index k starts at low + k*half_length. A periodic axis has a second root, which
    # is centred on the seam.
    indices = np.arange(2 if is_periodic else 1)
    half_length = (high - low) / 2
    lefts = []
    lengths = []
    while len(indices):
        lefts.append(low + indices * half_length)
        lengths.append(np.full(len(indices), 2 * half_length))
        periods, ends = np.divmod(half_length * (indices[:, None] + [0, 2]), high - low)
        spacings_to_ends = np.interp(low + ends, line.edges, spacings_to_edge) + periods * spacings_to_edge[-1]
        is_split = np.diff(spacings_to_ends)[:, 0] > _MAX_UNSPLIT_SPACINGS
        children = 2 * indices[is_split, None] + np.arange(3)
        indices = np.unique(children % round(2 * (high - low) / half_length))
        half_length /= 2
    return np.concatenate(lefts), np.concatenate(lengths)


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

    def required_spacings(self, values: Array, tolerance: Callable[[Array], Array | float]) -> list[Targets]:
        """Returns the targets of each spatial axis.

        `values` is (function, point) at `points`, with each function in units of its size. `tolerance` gives the
        relative tolerance at spatial points.
        """
        tolerances = np.broadcast_to(tolerance(self.points), len(self.points)).reshape(-1, _NUM_NODES).max(axis=1)
        terms = np.abs(values.reshape(len(values), len(tolerances), _NUM_NODES) @ _TO_CHEBYSHEV)
        terms /= tolerances[:, None]
        worst_terms = terms.max(axis=0)  # (sampled interval, term), the largest over the functions

        targets: list[list[Targets]] = [[] for _ in self._space.axes]
        start = 0
        for axis, tree, is_sampled in self._scans:
            stop = start + int(is_sampled.sum())
            scan_terms = np.zeros((*is_sampled.shape, worst_terms.shape[1]))
            scan_terms[is_sampled] = worst_terms[start:stop]
            targets[axis].append(tree.required_spacings(scan_terms.max(axis=1)))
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
