"""Locates narrow features: peaks, fronts and switches that fall between the points of any grid.

The peak exp(-((u - a)/w)**2) may be far too narrow to sample, but its argument is as smooth as u. The peak lies where
the magnitude of that argument is least. The same holds for the argument of a switch, of tanh, or of a divisor. So the
locator works on the arguments alone:

1. It samples them on a coarse grid, and takes the local minima of their magnitudes.
2. It zooms in on each minimum. In 2D and 3D, Newton's method then follows a slanted valley to its lowest point.
3. `feature_widths` measures how far from there the argument changes, and `mean_near` averages a function round it.

The arguments are functions of parameters in a box. The caller maps those to a cell, a wall, a time step or the range of
an integral, so the locator serves any of them in any dimension. `language.steep_functions` finds the arguments.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.quadrature.panels import graded_distances, graded_offsets
from kapi_sym.rootfinding.minima import grid_minima, magnitudes, zoom

Sampled = Callable[[Array], Array]  # takes points (m, d) and returns values (function, m)
# Takes the indices of k functions and points (k, sample, d), and returns each function's values at its own points.
Indexed = Callable[[Array, Array], Array]

STEEP = 30  # the steepness from which an argument makes a narrow feature; see `Minima.steepness`
# A check of a finished solution examines this many minima of one argument. They sample a few curves or surfaces.
MAX_EXAMINED = 32

_NODES_PER_AXIS = {1: 1025, 2: 65, 3: 17, 4: 7}  # of the default grid, by dimension; each gives a few thousand nodes
_MIN_NODES_PER_AXIS = 5
_DEEP = 0.5  # of an argument's largest magnitude; a shallower minimum hides nothing narrow
_MAX_CURVE_SAMPLES = 400  # minima of one function that are kept; so many can only lie along a curve
_ON_KNOWN_CURVE = 3  # minima of one function on a known curve; so many are samples of that curve and not peaks
_SAME_DIGITS = 11  # to which two places agree, as fractions of the box, if they are one

DIFFERENCE_STEP = 1e-4  # of the box; over a shorter step, the rounding in a solution would swamp a second difference
_MAX_NEWTON_STEPS = 8
_FLAT_DIRECTION = 1e-3  # of the largest curvature; a direction with less runs along the feature

_HALVINGS = 40  # of the distance from a feature, down to which it is sampled; nearer, coordinates are mostly rounding


class Minima(NamedTuple):
    """Local minima of the magnitudes of some functions. Each array has one entry per minimum."""

    points: Array  # (m, d)
    functions: Array  # the index of the function that is least there
    varies: Array  # (m, d): the axes along which that function varies at all
    least: Array  # its magnitude there
    largest: Array  # its largest magnitude on the grid
    codimensions: Array  # the number of directions in which the feature is narrow: 1 for a curve in 2D, 2 for a point

    def steepness(self, is_divisor: Array | bool) -> Array:
        """How many units each argument rises from its minimum. Above `STEEP`, its function has a narrow feature.

        The unit is 1, or the least magnitude if that is larger. For a divisor it is always the least magnitude.
        """
        with np.errstate(divide="ignore"):
            return np.asarray(self.largest / np.where(is_divisor, self.least, np.maximum(self.least, 1)))

    def where(self, chosen: Array) -> "Minima":
        return Minima(*(part[chosen] for part in self))


def default_grid(box: Array) -> list[Array]:
    """The nodes along each axis of an even grid on the box."""
    count = _NODES_PER_AXIS.get(len(box), _MIN_NODES_PER_AXIS)
    return [np.linspace(low, high, count) for low, high in box]


def locate(functions: Sampled, grid: Sequence[Array], limit: int) -> Minima:
    """Find where each function's magnitude is least. It is NaN outside the set that is searched.

    `grid` has the nodes along each axis. Of a function with over `limit` minima, that many are chosen evenly.
    """
    values = functions(cartesian_product(grid))
    return locate_in_samples(values, _indexed(functions), grid, limit)


def locate_on_box(functions: Sampled, box: Array) -> Minima:
    """Find the minima on the default grid: all of them in 1D, and a fine sample of any curve of them otherwise."""
    grid = default_grid(box)
    return locate(functions, grid, _MAX_CURVE_SAMPLES if len(box) > 1 else len(grid[0]))


def locate_intersections(functions: Sampled, grid: Sequence[Array], limit: int) -> Minima:
    """Find where two or more of the functions vanish together.

    A product of two narrow ridges is felt only where they cross. That is where the sum of their squares is least.
    """
    values = functions(cartesian_product(grid)).real
    sizes = _largest_magnitudes(values)
    vanishing = np.flatnonzero(magnitudes(values).min(axis=1) < _DEEP * sizes)
    groups = [group for size in range(2, len(grid) + 1) for group in itertools.combinations(vanishing, size)]

    if not groups:
        return Minima(np.empty((0, len(grid))), *np.empty((5, 0), int))

    def sums_of_squares(values: Array) -> Array:
        squares = (values.real / np.where(sizes > 0, sizes, 1)[:, None]) ** 2
        return np.array([squares[list(group)].sum(axis=0) for group in groups])

    indexed = _indexed(lambda points: sums_of_squares(functions(points)))
    found = locate_in_samples(sums_of_squares(values), indexed, grid, limit)
    return found.where(found.codimensions > 1)


def locate_in_samples(
    values: Array,
    indexed: Indexed,
    grid: Sequence[Array],
    limit: int,
    groups: Array | None = None,
    with_ends: bool = True,
) -> Minima:
    """Do what `locate` does, given the `values` (function, node) on the grid.

    `groups` gives each function a label, and functions with one label count as one: they share the `limit`, and give
    one minimum at each node. Without `with_ends`, a minimum at the first or last node of an axis is left out.
    """
    shape = [len(nodes) for nodes in grid]
    sizes = magnitudes(values)
    largest = _largest_magnitudes(values)
    is_minimum, varies = grid_minima(sizes.reshape(-1, *shape))
    is_minimum = is_minimum.reshape(sizes.shape) & (sizes < _DEEP * largest[:, None])
    if not with_ends:
        is_minimum &= np.pad(np.ones(np.subtract(shape, 2), bool), 1).ravel()
    nodes, functions = np.nonzero(is_minimum.T)
    kept = _thinned(nodes, functions if groups is None else groups[functions], limit)
    nodes, functions = nodes[kept], functions[kept]

    box = np.array([line[[0, -1]] for line in grid])
    positions = np.unravel_index(nodes, shape)
    points = np.column_stack([line[position] for line, position in zip(grid, positions, strict=True)])
    radii = np.column_stack([_longer_neighbour(line)[position] for line, position in zip(grid, positions, strict=True)])
    points = zoom(lambda stencils: np.abs(indexed(functions, stencils)), points, radii * varies[functions], box)
    least = magnitudes(indexed(functions, points[:, None]))[:, 0] if len(points) else np.empty(0)
    found = Minima(points, functions, varies[functions], least, largest[functions], np.ones(len(points), int))
    return _follow_valleys(indexed, found, box)


def critical_points(functions: Sampled, box: Array, on_curves: Sampled | None = None) -> tuple[list[Array], Array]:
    """The minima of known functions on the default grid, sorted by whether they are planes or points.

    Returns the places along each axis for functions that vary along that axis alone, and the points for the others.
    `on_curves` tells which points lie on a curve that the caller already knows. Samples of such a curve are left out.
    """
    found = locate_on_box(functions, box)
    if on_curves and len(found.points):
        is_known = on_curves(found.points)
        known_per_function = np.bincount(found.functions, is_known)
        found = found.where(~(is_known & (known_per_function[found.functions] >= _ON_KNOWN_CURVE)))
    return planes_and_points(found, box)


def planes_and_points(found: Minima, box: Array) -> tuple[list[Array], Array]:
    """Sort minima into places along each axis, for functions of that axis alone, and points, for the others."""
    is_plane = found.varies.sum(axis=1) == 1
    planes = []
    for axis in range(len(box)):
        places = found.points[is_plane & found.varies[:, axis]][:, [axis]]
        planes.append(distinct(places, box[[axis]])[:, 0])
    return planes, distinct(found.points[~is_plane], box)


def distinct(points: Array, box: Array, digits: int = _SAME_DIGITS) -> Array:
    """The points without those that repeat another to so many digits of the box's size."""
    _, first = np.unique(np.round((points - box[:, 0]) / np.diff(box)[:, 0], digits), axis=0, return_index=True)
    return points[first]


class Widths(NamedTuple):
    """How narrow the feature at each of some minima is."""

    widths: Array  # as fractions of the directions that were given; infinite if the argument never changes enough
    units: Array  # the change of the argument's magnitude that is taken to end the feature


def feature_widths(argument: Callable[[Array], Array], points: Array, directions: Array, is_divisor: bool) -> Widths:
    """Measure the shortest distance from each minimum at which the argument's magnitude has changed by half a unit.

    The unit is 1, or the magnitude at the minimum if that is larger. For a divisor it is always that magnitude. A
    divisor that reaches zero has an infinite unit, because it makes a pole and no peak.

    `directions` is (direction, point, d), or broadcasts to that. `argument` takes points (m, d).
    """
    distances = graded_distances(1.0, 2, _HALVINGS)
    samples = points + np.multiply.outer(np.outer(distances, [1, -1]), directions)
    least = np.abs(argument(points))
    around = np.abs(argument(samples.reshape(-1, points.shape[1]))).reshape(samples.shape[:-1])
    changes = np.nan_to_num(np.abs(around - least)).max(axis=(1, 2))  # (distance, point)
    units = np.where(least > changes[-1], least, np.inf) if is_divisor else np.maximum(least, 1)
    widths = np.where(changes > units / 2, distances[:, None], np.inf).min(axis=0)
    return Widths(widths, units)


# Fractions of a radius to both sides of a feature, at which `mean_near` wants a function's values.
NEAR_OFFSETS = graded_offsets(1.0, 2, _HALVINGS)


def mean_near(values: Array, offsets: Array, codimension: int = 1) -> Array:
    """A lower bound on the mean of a non-negative function round a feature, from samples along a line through it.

    `values` is (..., sample), at rising `offsets` from the feature. Each interval between samples counts with its
    smaller value, so that a single sample on a jump or a pole counts for nothing. Round a point in 2D or 3D, an
    interval stands for a ring or a shell.
    """
    volumes = np.diff(np.sign(offsets) * np.abs(offsets) ** codimension)
    return np.asarray(np.minimum(values[..., 1:], values[..., :-1]) @ volumes / max(volumes.sum(), 1e-300))


def slanted_directions(dimension: int) -> Array:
    """Unit vectors (direction, d) that span the space. None lies along an axis, which may be the edge of a feature."""
    directions = np.sqrt(np.arange(1, dimension + 1)) * (1 - 2 * np.tri(dimension))
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def _indexed(functions: Sampled) -> Indexed:
    def indexed(indices: Array, points: Array) -> Array:
        values = functions(points.reshape(-1, points.shape[2])).reshape(-1, *points.shape[:2])
        return np.asarray(values[indices, np.arange(len(indices))])

    return indexed


def _largest_magnitudes(values: Array) -> Array:
    return np.asarray(np.where(np.isfinite(values), np.abs(values), 0).max(axis=1))


def _thinned(nodes: Array, labels: Array, limit: int) -> Array:
    """For each label, the indices of at most `limit` minima, at distinct nodes that are spread evenly."""
    kept = [np.empty(0, int)]
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        members = members[np.unique(nodes[members], return_index=True)[1]]
        kept.append(members[np.linspace(0, len(members) - 1, min(limit, len(members))).round().astype(int)])
    return np.concatenate(kept)


def _longer_neighbour(nodes: Array) -> Array:
    """For each node, the length of the longer of the two cells beside it."""
    cells = np.pad(np.diff(nodes), 1)
    return np.asarray(np.maximum(cells[:-1], cells[1:]))


def _follow_valleys(indexed: Indexed, found: Minima, box: Array) -> Minima:
    """Improve the minima by Newton's method on the gradient, and read their codimensions from the Hessian.

    A stencil that shrinks loses its way in a narrow, slanted valley. A step is kept only if it lowers the magnitude, so
    a point on a curve of simple zeros stays where it is.
    """
    points, least, codimensions = found.points.copy(), found.least.copy(), found.codimensions.copy()
    lengths = np.diff(box)[:, 0]
    active = np.flatnonzero(found.varies.sum(axis=1) > 1)
    for _ in range(_MAX_NEWTON_STEPS):
        if not len(active):
            break
        gradients, hessians = _differences(indexed, found.functions[active], points[active], lengths)
        steps = np.einsum("pij,pj->pi", np.linalg.pinv(hessians, DIFFERENCE_STEP**2), gradients)
        curvatures = np.abs(np.linalg.eigvalsh(hessians))
        ranks = (curvatures > _FLAT_DIRECTION * curvatures.max(axis=1, keepdims=True)).sum(axis=1)
        is_stationary = np.abs(gradients).max(axis=1) < DIFFERENCE_STEP * curvatures.max(axis=1)
        codimensions[active] = np.where(is_stationary, ranks, 1)

        moved = np.clip(points[active] - steps * lengths, *box.T)
        sizes = magnitudes(indexed(found.functions[active], moved[:, None]))[:, 0]
        is_lower = sizes < least[active]
        active = active[is_lower]
        points[active], least[active] = moved[is_lower], sizes[is_lower]
    return found._replace(points=points, least=least, codimensions=codimensions)


def _differences(indexed: Indexed, functions: Array, points: Array, lengths: Array) -> tuple[Array, Array]:
    """Gradients and Hessians by central differences, per unit of the box. Both are zero where a sample is undefined."""
    dimension = points.shape[1]
    stencil = cartesian_product([np.arange(-1.0, 2.0)] * dimension)
    samples = indexed(functions, points[:, None] + DIFFERENCE_STEP * lengths * stencil).real
    samples = np.where(np.isfinite(samples).all(axis=1, keepdims=True), samples, 0)
    weights_by_order = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]]) / DIFFERENCE_STEP ** np.arange(3)[:, None]

    def derivative(orders: Array) -> Array:
        return np.asarray(samples @ cartesian_product(weights_by_order[orders]).prod(axis=1))

    axes = np.eye(dimension, dtype=int)
    gradients = np.stack([derivative(axis) for axis in axes], axis=-1)
    hessians = np.stack([derivative(first + second) for first in axes for second in axes], axis=-1)
    return gradients, hessians.reshape(-1, dimension, dimension)
