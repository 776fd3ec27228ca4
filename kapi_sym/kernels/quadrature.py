"""Gauss rules on a grid's cells, cut exactly at a cell's edges and graded into its layers, for integrals."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from kapi_sym.arrays import Array, product
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.contours import Implicit, surface_along
from kapi_sym.geometry.solids import Surface, primitives
from kapi_sym.kernels.curves import Ribbon
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.wedges import Fan

_ALONG = np.linspace(-1e-9, 1 + 1e-9, 400)  # of an edge, between which its ends in a cell are bracketed
_UPRIGHT = 1e-5  # a lesser tilt of a normal is noise, if its curve is a level of a solution
_HALVINGS = 48
_LEVELS_A_PANEL = 1.0
_CORNER_PANELS = 2.0 ** -np.arange(10)  # of a wedge's reach
_SECTION_PANELS = np.union1d(np.linspace(0, 1, 9), [1 / 64, 1 / 24, 23 / 24, 63 / 64])


class Layers(NamedTuple):
    """A layer along a curve: its level function, the levels at which a panel ends, and points along the curve."""

    function: Implicit
    levels: Array
    paths: Sequence[Array]
    beside_turns: Array = np.empty(0)  # the distances in x at which a panel ends, from where the curve turns or ends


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
    (nodes, weights), region, plane = leggauss(order), cell.geometry.region, len(lines) == 2
    shapes = [shape for shape, _ in primitives(region)] if region is not None else []
    turns = _turns(cell, layers) if plane else np.empty((0, len(lines)))
    contours = [(function, np.zeros(1)) for function in (cell.dividers.functions if cell.dividers else ())]
    contours += [each[:2] for each in layers]
    if len(rungs := np.concatenate([np.empty(0), *(each.beside_turns for each in layers)])):
        graded = np.add.outer(turns[:, 0], np.append(rungs, -rungs))
        lines = [np.union1d(lines[0], np.clip(graded, *lines[0][[0, -1]])), *lines[1:]]

    def along(axis: int, breaks: Array) -> tuple[Array, Array]:
        edges, last = lines[axis], axis == len(lines) - 1
        ends = np.unique(np.clip(np.append(breaks, edges[[0, -1]]), edges[0], edges[-1]))
        if last:
            panels = np.union1d(edges, ends)
            return (panels[:-1, None] + np.diff(panels)[:, None] * (nodes + 1) / 2).ravel(), np.outer(
                np.diff(panels), weights / 2
            ).ravel()
        places, measures = [], []
        for low, high in zip(ends, ends[1:], strict=False):
            # A section's length has a square root where it begins; an angle as the variable removes it.
            shares = (edges[(edges > low) & (edges < high)] - low) / (high - low)
            panels = np.union1d(np.arccos(1 - 2 * shares) / np.pi, _SECTION_PANELS)
            at = (panels[:-1, None] + np.diff(panels)[:, None] * (nodes + 1) / 2).ravel()
            places.append(low + (high - low) * (1 - np.cos(np.pi * at)) / 2)
            measures.append(
                (high - low) * np.outer(np.diff(panels), weights / 2).ravel() * np.pi / 2 * np.sin(np.pi * at)
            )
        return np.concatenate(places), np.concatenate(measures)

    def sweep(leading: Array, known: Array) -> tuple[Array, Array]:
        check_time()
        place, measure = along(len(leading), np.concatenate([known, *(shape.breaks(leading) for shape in shapes)]))
        points = np.column_stack([np.tile(leading, (len(place), 1)), place])
        if len(leading) == len(lines) - 1:
            inside = cell.holds(points)
            return points[inside], measure[inside]
        samples = np.union1d(lines[-1], np.clip(turns[:, -1], *lines[-1][[0, -1]]))
        crossed = _crossings(contours, place, samples) if plane else [np.empty(0)] * len(place)
        below = [sweep(point, own) for point, own in zip(points, crossed, strict=True)]
        return np.vstack([p for p, _ in below]), np.concatenate(
            [w * m for (_, w), m in zip(below, measure, strict=True)]
        )

    return _measured(cell, *sweep(np.empty(0), turns[:, 0]))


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


def _crossings(contours: list[tuple[Implicit, Array]], xs: Array, ys: Array) -> list[Array]:
    """On each line of constant x, where it crosses the contours between these values of y."""
    lines, roots = [np.empty(0, int)], [np.empty(0)]
    for function, levels in contours:
        above = function(product([xs, ys]))[0].reshape(len(xs), len(ys), 1) > levels
        line, cell, level = np.nonzero(above[:, 1:] != above[:, :-1])
        test = partial(_is_above, function, xs[line], levels[level])
        lines.append(line)
        roots.append(_changes(test, ys[cell], ys[cell + 1]))
    owners, places = np.concatenate(lines), np.concatenate(roots)
    return [places[owners == k] for k in range(len(xs))]


def _is_above(function: Implicit, xs: Array, levels: Array, ys: Array) -> Array:
    return np.asarray(function(np.c_[xs, ys])[0] > levels)


def _turns(cell: Cell, layers: Sequence[Layers]) -> Array:
    """Where an edge or a layer enters the cell, ends, or runs along the lines of constant x."""
    curves = [surface for own in cell.dividers.surfaces for surface in own] if cell.dividers else []
    curves += [surface_along(each.function, path) for each in layers for path in each.paths]
    found = [np.empty((0, 2))]
    for surface in [*(cell.geometry.surfaces if cell.geometry.region is not None else ()), *curves]:
        for test in (partial(_passes, cell, surface), partial(_rises, surface)):
            states = test(_ALONG)
            if len(changes := np.flatnonzero(states[1:] != states[:-1])):
                found.append(surface(_changes(test, _ALONG[changes], _ALONG[changes + 1])[:, None])[0])
        found.append(surface(np.array([[0.0], [1.0]]))[0])
    return np.vstack(found)


def _passes(cell: Cell, surface: Surface, shares: Array) -> Array:
    points, normals = surface(shares[:, None])
    return np.asarray(cell.borders(points, normals) | cell.borders(points, -normals))


def _rises(surface: Surface, shares: Array) -> Array:
    return np.asarray(surface(shares[:, None])[1][:, 1] > _UPRIGHT)


def _changes(test: Callable[[Array], Array], lows: Array, highs: Array) -> Array:
    first = test(lows)
    for _ in range(_HALVINGS if len(lows) else 0):
        middles = (lows + highs) / 2
        same = test(middles) == first
        lows, highs = np.where(same, middles, lows), np.where(same, highs, middles)
    return highs
