"""This module traces 2D curves that are given implicitly, as the zeros or other level sets of a smooth function.

Marching squares (from contourpy) gives a rough polyline on a grid. Newton's method then projects each of its points
onto the curve f = c:

    x <- x - (f(x) - c) * grad f / |grad f|**2

A closed curve that is smaller than the grid's cells encloses an extremum of f, so it is found from that extremum.
"""

from collections.abc import Callable

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.current_budget import check_memory, check_time
from kapi_sym.geometry.solids import Surface
from kapi_sym.rootfinding.minima import grid_minima, zoom

# An implicit function maps points (m, 2) to an array (3, m): its value, its x derivative and its y derivative.
Implicit = Callable[[Array], Array]

# Curves are traced on a grid with this many cells along each side.
_GRID_CELLS = 128
# The grid extends beyond the box by about this fraction of each side, so that a curve along a side is found.
_GRID_MARGIN = 0.02
# A traced point has two or three correct digits, and each Newton step doubles them.
_NEWTON_STEPS = 4
# A projected point is on the curve if it is this near, relative to the box. The function also changes sign at a pole
# or a branch cut, but there Newton's method does not get so near.
_ON_CURVE_TOLERANCE = 1e-9
# A closed curve whose radius is under this many grid cells gets extra grid lines.
_SMALL_LOOP_RADIUS = 6
# The memory that one point of the grid takes while the function is evaluated: about 16 numbers.
_BYTES_PER_GRID_POINT = 128


def project_onto_levels(
    function: Implicit, points: Array, levels: Array | float = 0.0, units: Array | float = 1.0
) -> Array:
    """Return the points (m, 2) moved by Newton's method to where the function equals `levels`.

    Each step is the shortest one when lengths along each axis are measured in `units`. A point with no finite step, as
    where the gradient vanishes, stays where it is.
    """
    for _ in range(_NEWTON_STEPS):
        check_time()
        values = function(points)
        gradients = values[1:].T * units
        with np.errstate(all="ignore"):
            steps = ((values[0] - levels) / (gradients**2).sum(axis=1))[:, None] * gradients * units
        points = points - np.where(np.isfinite(steps), steps, 0)
    return points


def signed_distances(values: Array) -> Array:
    """Return f/|grad f|, the signed distance to the zeros to first order, from an implicit function's values (3, m)."""
    with np.errstate(all="ignore"):
        return np.asarray(values[0] / np.hypot(values[1], values[2]))


def unit_normals(values: Array) -> Array:
    """Return grad f/|grad f| with shape (m, 2), from an implicit function's values (3, m)."""
    with np.errstate(all="ignore"):
        return np.asarray((values[1:] / np.hypot(values[1], values[2])).T)


def contour_lines(function: Implicit, grid_lines: list[Array]) -> Callable[[float], list[Array]]:
    """Return a function that gives the rough polylines of any level, traced on the product of the x and y lines."""
    import contourpy

    xs, ys = grid_lines
    values = function(cartesian_product(grid_lines))[0].reshape(len(xs), -1).T
    generator = contourpy.contour_generator(xs, ys, np.ma.masked_invalid(values), line_type="Separate")
    return generator.lines  # type: ignore[return-value]


def zero_paths(function: Implicit, box: Array) -> list[Array]:
    """Return a polyline (m, 2) of exact points along each curve of zeros in a box, or just outside it.

    A closed curve is found however small it is, provided that the grid shows the extremum that it encloses.
    """
    lengths = np.diff(box)[:, 0]
    # The two ends of each range are unequal here and below, so that no round number falls on a grid line.
    grid_box = box + _GRID_MARGIN * lengths[:, None] * [-1.03, 0.94]
    grid_lines = [np.linspace(low, high, _GRID_CELLS + 1) for low, high in grid_box]
    for center, radii in _small_loops(function, grid_lines):
        across_loop = np.linspace(-1.53, 1.5, 49)
        grid_lines = [_add_lines(grid_lines[axis], center[axis] + radii[axis] * across_loop) for axis in (0, 1)]
    check_memory(_BYTES_PER_GRID_POINT * len(grid_lines[0]) * len(grid_lines[1]))

    paths = []
    for rough in contour_lines(function, grid_lines)(0.0):
        path = project_onto_levels(function, rough, units=lengths)
        on_curve = np.abs(signed_distances(function(path))) < _ON_CURVE_TOLERANCE * lengths.max()
        stayed_near = (np.abs(path - rough) < 2 * lengths / _GRID_CELLS).all(axis=1)
        valid = on_curve & stayed_near
        # Keep each run of three or more valid points.
        cuts = np.flatnonzero(np.diff(valid)) + 1
        for part, part_valid in zip(np.split(path, cuts), np.split(valid, cuts), strict=True):
            if part_valid.sum() > 2:
                paths.append(part)
    return paths


def _add_lines(lines: Array, wanted: Array) -> Array:
    """Return the grid lines of one axis with the evenly spaced `wanted` ones, unless each has a line beside it already.

    The loops in one row or column of an array thus share their lines.
    """
    distances = np.abs(wanted[:, None] - lines).min(axis=1)
    if distances.max() < (wanted[1] - wanted[0]) / 2:
        return lines
    return np.union1d(lines, wanted)


def _small_loops(function: Implicit, grid_lines: list[Array]) -> list[tuple[Array, Array]]:
    """Return the centre and the two radii of each closed curve of zeros that is small enough for the grid to miss.

    Such a curve surrounds a negative minimum or a positive maximum. Its radii are measured along four rays from there.
    """
    points = cartesian_product(grid_lines)
    cell_size = np.array([line[1] - line[0] for line in grid_lines])
    values = function(points)[0].reshape(len(grid_lines[0]), -1)
    radii = _SMALL_LOOP_RADIUS * 2.0 ** (np.arange(-100, 1) / 4)  # geometrically graded, in grid cells
    ray_steps = np.vstack([np.eye(2), -np.eye(2)]) * cell_size
    loops = []
    for sign in (1, -1):  # The maxima of f are the minima of -f.
        for center in _inner_minima(function, sign, points, values, cell_size):
            check_time()
            rays = center + radii[:, None, None] * ray_steps
            outside = sign * function(rays.reshape(-1, 2))[0].reshape(-1, 4) > 0  # (radius, ray)
            if outside[-1].all() and not outside[0].any():
                first_outside = radii[outside.argmax(axis=0)]
                loops.append((center, first_outside.reshape(2, 2).max(axis=0) * cell_size))
    return loops


def _inner_minima(function: Implicit, sign: int, points: Array, values: Array, cell_size: Array) -> Array:
    """Return the local minima of `sign * function` inside a grid, from the function's `values` (x, y) at its points."""

    def on_stencils(stencils: Array) -> Array:
        return sign * function(stencils.reshape(-1, 2))[0].reshape(stencils.shape[:2])

    (is_minimum,), _ = grid_minima(sign * values[None])
    is_inner_minimum = np.pad(is_minimum[1:-1, 1:-1], 1)
    return zoom(on_stencils, points[is_inner_minimum.ravel()], cell_size)


def surface_along(function: Implicit, path: Array) -> Surface:
    """Parametrise a traced curve of zeros on [0, 1], by the arc length of its polyline `path`.

    The parametrisation gives exact points of the curve, and unit normals towards the function's positive side.
    """
    segment_lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    arc_fractions = np.append(0, np.cumsum(segment_lengths)) / segment_lengths.sum()

    def at(parameters: Array) -> tuple[Array, Array]:
        on_polyline = np.stack([np.interp(parameters[:, 0], arc_fractions, x) for x in path.T], axis=1)
        points = project_onto_levels(function, on_polyline)
        return points, unit_normals(function(points))

    return at
