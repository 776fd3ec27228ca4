"""Gauss rules on a grid's cells, cut exactly at a cell's edges and graded into its layers, for integrals."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from kapi_sym.arrays import Array, product
from kapi_sym.current_budget import check_memory, check_time
from kapi_sym.geometry.cells import Cell, Dividers
from kapi_sym.geometry.contours import Implicit, surface_along
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.solids import Primitive, Surface, primitives
from kapi_sym.kernels.curves import Ribbon
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.wedges import Fan

_ALONG = np.linspace(-1e-9, 1 + 1e-9, 400)  # of an edge, between which its ends in a cell are bracketed
_UPRIGHT = 1e-5  # a lesser tilt of a normal is noise, if its curve is a level of a solution
_TURN_BITS = 24  # by which the bracket of a turn is narrowed; the integral's error is the square of a turn's
_MOST_STEPS = 48  # to a crossing, if all of them are bisections
_LAST_STEP = 1e-7  # of a bracket: after so short a Newton step, the error is about its square
_POINTS_A_CALL = 64  # fewer cost as much, so a few brackets are each cut into several parts at once
_LINES_A_BATCH = 512
_BYTES_A_POINT = 100  # of a rule, with its copies and the values at it
_LEVELS_A_PANEL = 1.0
_CORNER_PANELS = 2.0 ** -np.arange(10)  # of a wedge's reach
_SECTION_PANELS = np.union1d(np.linspace(0, 1, 9), [1 / 64, 1 / 24, 23 / 24, 63 / 64])


class _Traced(NamedTuple):
    """What every cell needs to know of a curve."""

    surface: Surface
    points: Array  # at `_ALONG`
    normals: Array
    turns: Array  # its ends, and the points at which it runs along a line of constant x


@dataclasses.dataclass(frozen=True, eq=False)
class Layers:
    """A layer along a curve: its level function, the levels at which a panel ends, and points along the curve."""

    function: Implicit
    levels: Array
    paths: Sequence[Array]
    # The distances in x at which a panel ends, from where the curve turns or ends.
    beside_turns: Array = dataclasses.field(default_factory=lambda: np.empty(0))

    @cached_property
    def traced(self) -> list[_Traced]:
        return [_traced(surface_along(self.function, path)) for path in self.paths]


def quadrature(cell: Cell, grid: Grid, order: int) -> tuple[Array, Array]:
    """Points and weights for the part of the domain that the cell holds."""
    if cell.is_box and not grid.guides:
        return _measured(cell, *_tensor_rule(*grid.cells({}), order))
    ribbons = (each for each in grid.guides if isinstance(each, Ribbon))
    layers = [Layers(each.curve.level, each.levels(_LEVELS_A_PANEL, 0.0), [each.curve.path]) for each in ribbons]
    return cell_rule(cell, _lines(grid), layers, order)


def _measured(cell: Cell, points: Array, weights: Array) -> tuple[Array, Array]:
    return points, weights * cell.geometry.measure(points)


def _tensor_rule(middles: Array, sizes: Array, order: int) -> tuple[Array, Array]:
    (nodes, weights), dimension = leggauss(order), middles.shape[1]
    points = middles[:, None] + sizes[:, None] * product([nodes / 2] * dimension)
    measures = np.outer(sizes.prod(axis=1), product([weights / 2] * dimension).prod(axis=1))
    return points.reshape(-1, dimension), measures.ravel()


def box_rule(lines: Sequence[Array], order: int) -> tuple[Array, Array]:
    """On the panels between some lines along each axis, the last axis running fastest."""
    return _tensor_rule(product((e[1:] + e[:-1]) / 2 for e in lines), product(map(np.diff, lines)), order)


def cell_rule(cell: Cell, lines: Sequence[Array], layers: Sequence[Layers], order: int) -> tuple[Array, Array]:
    """In space, with panels that end on some lines along each axis and on the levels of some layers."""
    if cell.is_box and not layers:
        return _measured(cell, *box_rule(lines, order))
    region, plane = cell.geometry.region, len(lines) == 2
    shapes = [shape for shape, _ in primitives(region)] if region is not None else []
    turns = _turns(cell, layers) if plane else np.empty((0, len(lines)))
    contours = [(function, np.zeros(1)) for function in (cell.dividers.functions if cell.dividers else ())]
    contours += [(each.function, each.levels) for each in layers]
    if len(distances := np.concatenate([np.empty(0), *(each.beside_turns for each in layers)])):
        graded = np.add.outer(turns[:, 0], np.append(distances, -distances))
        lines = [np.union1d(lines[0], np.clip(graded, *lines[0][[0, -1]])), *lines[1:]]
    samples = np.union1d(lines[-1], np.clip(turns[:, -1], *lines[-1][[0, -1]]))

    leading, leading_weights = np.empty((1, 0)), np.ones(1)
    for axis, edges in enumerate(lines[:-1]):
        known = turns[:, 0] if axis == 0 else np.empty(0)
        leading, leading_weights = _across_sections(leading, leading_weights, edges, shapes, known, order)
    points, weights, count = [], [], 0
    for start in range(0, len(leading), _LINES_A_BATCH):
        check_time()
        batch = slice(start, start + _LINES_A_BATCH)
        breaks = [shape.breaks(leading[batch]) for shape in shapes]
        if plane:
            breaks += [_crossings(function, levels, leading[batch, 0], samples) for function, levels in contours]
        batch_points, batch_weights = _along_lines(
            cell, leading[batch], leading_weights[batch], lines[-1], breaks, order
        )
        points.append(batch_points)
        weights.append(batch_weights)
        count += len(batch_weights)
        check_memory(_BYTES_A_POINT * count)
    return _measured(cell, np.vstack(points), np.concatenate(weights))


def _across_sections(
    leading: Array, leading_weights: Array, edges: Array, shapes: Sequence[Primitive], known: Array, order: int
) -> tuple[Array, Array]:
    """Extend a rule over some leading axes by one that is not the last. `known` are further breaks along it."""
    nodes, weights = leggauss(order)
    points, measures = [], []
    for point, point_weight in zip(leading, leading_weights, strict=True):
        check_time()
        breaks = np.concatenate([edges[[0, -1]], known, *(shape.breaks(point[None])[0] for shape in shapes)])
        ends = np.unique(np.clip(breaks[~np.isnan(breaks)], edges[0], edges[-1]))
        for low, high in itertools.pairwise(ends):
            # A section's length has a square root where it begins; an angle as the variable removes it.
            fractions = (edges[(edges > low) & (edges < high)] - low) / (high - low)
            panels = np.union1d(np.arccos(1 - 2 * fractions) / np.pi, _SECTION_PANELS)
            angles = np.pi * (panels[:-1, None] + np.diff(panels)[:, None] * (nodes + 1) / 2).ravel()
            places = low + (high - low) * (1 - np.cos(angles)) / 2
            angle_weights = np.pi * np.outer(np.diff(panels), weights / 2).ravel()
            points.append(np.column_stack([np.tile(point, (len(places), 1)), places]))
            measures.append(point_weight * angle_weights * (high - low) * np.sin(angles) / 2)
    return np.vstack(points), np.concatenate(measures)


def _along_lines(
    cell: Cell, leading: Array, leading_weights: Array, edges: Array, breaks: Sequence[Array], order: int
) -> tuple[Array, Array]:
    """Complete a rule along the last axis. Each of `breaks` has a row for each line, padded with NaN."""
    nodes, weights = leggauss(order)
    ends = np.hstack([np.tile(edges, (len(leading), 1)), *breaks])
    ends = np.sort(np.clip(np.nan_to_num(ends, nan=edges[0]), edges[0], edges[-1]), axis=1)
    line, panel = np.nonzero(np.diff(ends))
    starts, lengths = ends[line, panel], np.diff(ends)[line, panel]
    # A shape's breaks are exact, so the middle of a panel speaks for all of it. A curve's are found by sampling.
    if cell.dividers is None:
        held = cell.holds(np.column_stack([leading[line], starts + lengths / 2]))
        line, starts, lengths = line[held], starts[held], lengths[held]
    places = (starts[:, None] + lengths[:, None] * (nodes + 1) / 2).ravel()
    points = np.column_stack([leading[line].repeat(order, axis=0), places])
    measures = np.outer(leading_weights[line] * lengths, weights / 2).ravel()
    if cell.dividers is None:
        return points, measures
    held = cell.holds(points)
    return points[held], measures[held]


def spatial_quadrature(cell: Cell, grid: Grid, order: int) -> tuple[Array, Array]:
    """The same for a grid that may be flat in time."""
    if (time := cell.geometry.time) is None:
        return quadrature(cell, grid, order)
    spots = tuple(
        each._replace(place=np.delete(each.place, time), size=np.delete(each.size, time)) for each in grid.spots
    )
    spatial = dataclasses.replace(grid, edges=grid.edges[:time] + grid.edges[time + 1 :], spots=spots)
    points, weights = quadrature(cell, spatial, order)
    return np.insert(points, time, grid.edges[time][0], axis=1), weights


def _lines(grid: Grid) -> list[Array]:
    """The grid's edges along each axis, with more towards each peak and each corner."""
    marks = [(spot.place, np.outer(2.0 ** np.arange(0, 40, 0.5), spot.size)) for spot in grid.spots]
    marks += [(fan.place, np.outer(fan.reach * _CORNER_PANELS, [1, 1])) for fan in grid.guides if isinstance(fan, Fan)]
    lines = []
    for axis, edges in enumerate(grid.edges):
        widest = 4 * np.diff(edges).max()
        more = [place[axis] + side * own[own[:, axis] < widest, axis] for place, own in marks for side in (-1, 0, 1)]
        lines.append(np.unique(np.clip(np.concatenate([edges, *more]), edges[0], edges[-1])))
    return lines


def _crossings(function: Implicit, levels: Array, xs: Array, ys: Array) -> Array:
    """Where each line of constant x crosses the levels between these values of y: a row for each, padded with NaN."""
    above = function(product([xs, ys]))[0].reshape(len(xs), len(ys), 1) > levels
    line, cell, level = np.nonzero(above[:, 1:] != above[:, :-1])
    starts_above = above[line, cell, level]
    roots = _roots_along_y(function, xs[line], levels[level], ys[cell + starts_above], ys[cell + ~starts_above])
    column = np.arange(len(line)) - np.searchsorted(line, line)
    table = np.full((len(xs), column.max(initial=-1) + 1), np.nan)
    table[line, column] = roots
    return table


def _roots_along_y(function: Implicit, xs: Array, levels: Array, below: Array, above: Array) -> Array:
    """Newton's method, safeguarded by bisection, between values of y at which it is below and above its level."""
    below, above, roots = below.copy(), above.copy(), (below + above) / 2
    tolerances, active = _LAST_STEP * np.abs(above - below), np.arange(len(roots))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        check_time()
        ys = roots[active]
        values, _, slopes = function(np.column_stack([xs[active], ys]))
        is_above = values > levels[active]
        above[active[is_above]], below[active[~is_above]] = ys[is_above], ys[~is_above]
        with np.errstate(all="ignore"):
            newton = ys - (values - levels[active]) / slopes
            in_bracket = np.isfinite(slopes) & ((newton - below[active]) * (newton - above[active]) <= 0)
        roots[active] = np.where(in_bracket, newton, (below[active] + above[active]) / 2)
        active = active[~(in_bracket & (np.abs(newton - ys) <= tolerances[active]))]
    return roots


def _turns(cell: Cell, layers: Sequence[Layers]) -> Array:
    """Where an edge or a layer enters the cell, ends, or runs along the lines of constant x."""
    curves = list(_traced_edges(cell.geometry, cell.dividers))
    curves += [traced for each in layers for traced in each.traced]
    found = [np.empty((0, 2))]
    for surface, points, normals, turns in curves:
        found.append(turns)
        found.append(_points_of_change(surface, partial(_passes, cell), points, normals))
    return np.vstack(found)


@lru_cache(maxsize=2)
def _traced_edges(geometry: Geometry, dividers: Dividers | None) -> list[_Traced]:
    """The outline of a region, and the curves between its materials."""
    surfaces = list(geometry.surfaces) if geometry.region is not None else []
    if dividers is not None:
        surfaces += [surface for of_divider in dividers.surfaces for surface in of_divider]
    return [_traced(surface) for surface in surfaces]


def _traced(surface: Surface) -> _Traced:
    points, normals = surface(_ALONG[:, None])
    ends = surface(np.array([[0.0], [1.0]]))[0]
    return _Traced(surface, points, normals, np.vstack([_points_of_change(surface, _rises, points, normals), ends]))


def _points_of_change(surface: Surface, test: Callable[[Array, Array], Array], points: Array, normals: Array) -> Array:
    """Where a test of points and normals changes along a curve, given those at `_ALONG`."""

    def along(parameters: Array) -> Array:
        return test(*surface(parameters.reshape(-1, 1))).reshape(parameters.shape)

    states = test(points, normals)
    brackets = np.flatnonzero(states[1:] != states[:-1])
    if not len(brackets):
        return np.empty((0, 2))
    return surface(_changes(along, _ALONG[brackets], _ALONG[brackets + 1])[:, None])[0]


def _passes(cell: Cell, points: Array, normals: Array) -> Array:
    return np.asarray(cell.borders(points, normals) | cell.borders(points, -normals))


def _rises(points: Array, normals: Array) -> Array:
    return np.asarray(normals[:, 1] > _UPRIGHT)


def _changes(test: Callable[[Array], Array], lows: Array, highs: Array) -> Array:
    """Where a test changes in each bracket, by multisection. The test takes rows of one place in each bracket."""
    if not len(lows):
        return highs
    bits = max(int(np.log2(_POINTS_A_CALL / len(lows))), 1)
    fractions = np.arange(1, 2**bits)[:, None] / 2**bits
    at_lows, every = test(lows[None]), np.arange(len(lows))
    for _ in range(0, _TURN_BITS, bits):
        check_time()
        places = np.vstack([lows, lows + (highs - lows) * fractions, highs])
        unchanged = np.logical_and.accumulate(test(places[1:-1]) == at_lows).sum(axis=0)
        lows, highs = places[unchanged, every], places[unchanged + 1, every]
    return highs
