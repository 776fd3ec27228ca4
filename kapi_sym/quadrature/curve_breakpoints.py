"""This module finds where curves break an iterated integral over a 2D cell, so that `cell_rules` can end panels there.

The inner integral runs along vertical lines, which are lines of constant x. It breaks where such a line crosses a
curve. Those crossings are bracketed by sampling, and found by Newton's method safeguarded by bisection.

The outer integral, over x, is not smooth where a curve ends, enters the cell, or has a vertical tangent. Those points
are bracketed by sampling along the curve, and found by bisection.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.cells import Cell, Dividers
from kapi_sym.geometry.contours import Implicit
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.solids import Surface
from kapi_sym.rootfinding.bisection import bisect

# A curve is sampled at these parameters to bracket its breakpoints. They go just beyond both of its ends.
_SAMPLE_PARAMETERS = np.linspace(-1e-9, 1 + 1e-9, 400)
# A unit normal points upwards if its y component is above this. A smaller one can be noise, if the curve is a level of
# a computed solution.
_MIN_UPWARD_COMPONENT = 1e-5
# A breakpoint's bracket is narrowed by this many bits. The integral's error is about the square of the breakpoint's.
_BREAKPOINT_BITS = 24
# A crossing gets at most this many steps, which is enough even if all of them are bisections.
_MAX_CROSSING_STEPS = 48
# Newton's method stops after a step this short, relative to the first bracket. The error is then about its square.
_NEWTON_TOLERANCE = 1e-7


class SampledCurve(NamedTuple):
    """A curve, with the samples and the breakpoints that are the same for every cell."""

    surface: Surface
    points: Array  # at `_SAMPLE_PARAMETERS`
    normals: Array  # at those points
    breakpoints: Array  # (n, 2): the points where its tangent is vertical, and its two ends


def sample_curve(surface: Surface) -> SampledCurve:
    """Sample a curve, and find the points where its tangent is vertical."""
    points, normals = surface(_SAMPLE_PARAMETERS[:, None])
    ends = surface(np.array([[0.0], [1.0]]))[0]
    vertical_tangents = _points_of_change(surface, _normal_points_up, points, normals)
    return SampledCurve(surface, points, normals, np.vstack([vertical_tangents, ends]))


def find_breakpoints(cell: Cell, layer_curves: Sequence[SampledCurve]) -> Array:
    """Return the points (n, 2) where a curve ends, has a vertical tangent, or enters or leaves the cell.

    The curves are the region's boundary, the dividing curves and the `layer_curves`. Some points lie outside the cell.
    """
    found = [np.empty((0, 2))]
    for curve in [*_sampled_edges(cell.geometry, cell.dividers), *layer_curves]:
        found.append(curve.breakpoints)
        found.append(_points_of_change(curve.surface, cell.touches, curve.points, curve.normals))
    return np.vstack(found)


@lru_cache(maxsize=2)
def _sampled_edges(geometry: Geometry, dividers: Dividers | None) -> list[SampledCurve]:
    """Sample the boundary of the region, if there is one, and the dividing curves. All cells reuse the result."""
    surfaces = list(geometry.surfaces) if geometry.region is not None else []
    if dividers is not None:
        surfaces += [surface for branches in dividers.surfaces for surface in branches]
    return [sample_curve(surface) for surface in surfaces]


def _normal_points_up(points: Array, normals: Array) -> Array:
    """Return which normals point upwards. That changes where a curve's tangent is vertical."""
    return np.asarray(normals[:, 1] > _MIN_UPWARD_COMPONENT)


def _points_of_change(surface: Surface, test: Callable[[Array, Array], Array], points: Array, normals: Array) -> Array:
    """Return the points of a curve at which the boolean `test(points, normals)` changes.

    `points` and `normals` are the curve's samples at `_SAMPLE_PARAMETERS`, between which the changes are bracketed.
    """

    def test_at(parameters: Array) -> Array:
        return test(*surface(parameters.reshape(-1, 1))).reshape(parameters.shape)

    results = test(points, normals)
    brackets = np.flatnonzero(results[1:] != results[:-1])
    if not len(brackets):
        return np.empty((0, 2))
    _, parameters = bisect(test_at, _SAMPLE_PARAMETERS[brackets], _SAMPLE_PARAMETERS[brackets + 1], _BREAKPOINT_BITS)
    return surface(parameters[:, None])[0]


def vertical_crossings(function: Implicit, levels: Array, xs: Array, ys: Array) -> Array:
    """Return the y at which the vertical line through each of `xs` crosses any of a function's `levels`.

    The result has one row per line, padded with NaN. The crossings are bracketed between neighbouring `ys`, so two
    crossings of one level within one such interval are missed.
    """
    is_above = function(cartesian_product([xs, ys]))[0].reshape(len(xs), len(ys), 1) > levels
    line, interval, level = np.nonzero(is_above[:, 1:] != is_above[:, :-1])
    starts_above = is_above[line, interval, level]
    y_below = ys[np.where(starts_above, interval + 1, interval)]
    y_above = ys[np.where(starts_above, interval, interval + 1)]
    roots = _solve_for_y(function, xs[line], levels[level], y_below, y_above)
    column = np.arange(len(line)) - np.searchsorted(line, line)  # each root's position among those of its line
    table = np.full((len(xs), column.max(initial=-1) + 1), np.nan)
    table[line, column] = roots
    return table


def _solve_for_y(function: Implicit, xs: Array, levels: Array, y_below: Array, y_above: Array) -> Array:
    """Solve function(x, y) = level for y, by Newton's method safeguarded by bisection. Each entry is one equation.

    The function is below its level at `y_below`, and above it at `y_above`. Either may be the larger.
    """
    y_below, y_above = y_below.copy(), y_above.copy()
    roots = (y_below + y_above) / 2
    tolerances = _NEWTON_TOLERANCE * np.abs(y_above - y_below)
    active = np.arange(len(roots))
    for _ in range(_MAX_CROSSING_STEPS):
        if not len(active):
            break
        check_time()
        ys = roots[active]
        values, _, slopes = function(np.column_stack([xs[active], ys]))
        is_above = values > levels[active]
        y_above[active[is_above]] = ys[is_above]
        y_below[active[~is_above]] = ys[~is_above]
        with np.errstate(all="ignore"):
            newton = ys - (values - levels[active]) / slopes
            in_bracket = np.isfinite(slopes) & ((newton - y_below[active]) * (newton - y_above[active]) <= 0)
        roots[active] = np.where(in_bracket, newton, (y_below[active] + y_above[active]) / 2)
        converged = in_bracket & (np.abs(newton - ys) <= tolerances[active])
        active = active[~converged]
    return roots
