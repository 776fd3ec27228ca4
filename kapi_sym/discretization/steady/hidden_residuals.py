"""Switches and narrow peaks that a steady solution runs through between its points, where no residual shows them.

Their arguments are smooth along the solution, so their dips can be found on a few lines across each patch, and at
its spots. The residual is then averaged round each dip, from samples at every distance.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.compiler.arguments import spot_functions, state_arguments
from kapi_sym.compiler.statement import Inputs
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.nystrom import evaluate_nonlocal_term
from kapi_sym.discretization.rows import Rows
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.quadrature.spots import spots
from kapi_sym.rootfinding.zeros import dips

_RUNGS = np.concatenate([-(2.0 ** -np.arange(32)), 2.0 ** -np.arange(32)[::-1]])  # in cells
_ACROSS = np.array([0.21, 0.52, 0.83])  # the shares of each other axis at which the lines run
_SAMPLES = 200  # along a line, with more than one coordinate
_STEEP = 50  # times its least size, or times 1: the largest size of an argument whose feature is narrow

_MOST_DIPS = 24  # on one line


class Hidden(NamedTuple):
    by_row: Array  # the mean residual round a dip, laid to the nearest row of each equation
    narrow_state: tuple[complex, ...] | None  # the unknowns' values where an argument falls most steeply, if any does


class _Dip(NamedTuple):
    place: Array
    direction: Array  # in which it is sampled
    rank: int  # the number of directions in which it is narrow


def hidden_residuals(field: Field, checks: Rows) -> Hidden:
    hidden, narrow = np.zeros(checks.count), None
    if (arguments := state_arguments(field.instance.program.interior, False)) is None:
        return Hidden(hidden, None)
    for block, span in checks.blocks():
        if block.kind != "interior" or not block.measures.any():
            continue
        box = checks.collocation.cells[checks.collocation.owners[block.at.start]].material.box
        cells = np.flatnonzero(block.measures > 0)
        points = checks.collocation.points[block.at][cells]
        found = list(_spots(field, box, points))
        for axis, line in _lines(box, points):
            places, steep = _dips(field, arguments, axis, line)
            if narrow is None and len(steep):
                narrow = tuple(field.values(steep[:1])[:, 0].tolist())
            found += [_Dip(place, np.eye(len(box))[axis], 1) for place in places]
        for dip in found:
            nearest = cells[(((points - dip.place) / np.diff(box)[:, 0]) ** 2).sum(axis=1).argmin()]
            means = _mean_residuals(field, checks.collocation, dip, block.measures[nearest] ** (1 / len(box)), box)
            rows = np.arange(span.start + nearest, span.stop, block.points)
            hidden[rows] = np.maximum(hidden[rows], means)
    return Hidden(hidden, narrow)


def _spots(field: Field, box: Array, points: Array) -> Iterator[_Dip]:
    if len(box) == 1:
        return
    functions = partial(_sampled, field, spot_functions(field.instance.program.interior))
    # Slanted, since an axis may run along the edge of a spot whose corner was found.
    slant = np.diff(box)[:, 0] * np.sqrt(np.arange(1, len(box) + 1))
    for place, rank in spots(functions, points, box):
        yield from (_Dip(place, way / np.linalg.norm(way), rank) for way in slant * (1 - 2 * np.tri(len(box))))


def _lines(box: Array, points: Array) -> Iterator[tuple[int, Array]]:
    for axis, (low, high) in enumerate(box):
        along = np.union1d(points, box) if len(box) == 1 else np.linspace(low, high, _SAMPLES)
        for origin in cartesian_product(
            np.zeros(1) if k == axis else a + (b - a) * _ACROSS for k, (a, b) in enumerate(box)
        ):
            yield axis, origin + np.outer(along, np.arange(len(box)) == axis)


def _inputs(field: Field, points: Array) -> Inputs:
    return Inputs(points, field.instance.values, field.jets(points, field.instance.program.derivatives))


def _sampled(field: Field, function: NumericFunction, points: Array) -> Array:
    return function(field.instance.program.interior.arguments(_inputs(field, points)), len(points))


def _dips(field: Field, arguments: NumericFunction, axis: int, line: Array) -> tuple[Array, Array]:
    """The points of a line at which an argument is least, and those that it falls steeply to, the steepest first."""

    def at(places: Array) -> Array:
        points = np.tile(line[0], (places.size, 1))
        points[:, axis] = np.clip(places.ravel(), *line[[0, -1], axis])
        return points

    def sizes(places: Array) -> Array:
        points = at(places)
        values = _sampled(field, arguments, points)
        inside = field.instance.geometry.interior(points, closed=True)
        return np.where(inside, np.abs(values), np.inf).reshape(len(values), *places.shape)

    x = line[:, axis]
    values = np.pad(sizes(x), ((0, 0), (1, 1)), constant_values=np.inf)
    which, sample = np.nonzero((values[:, 1:-1] < values[:, :-2]) & (values[:, 1:-1] <= values[:, 2:]))
    kept = np.argsort(values[which, sample + 1], kind="stable")[:_MOST_DIPS]
    which, sample, x = which[kept], sample[kept], np.pad(x, 1, "edge")
    if not len(kept):
        return line[:0], line[:0]
    every, highest = np.arange(len(kept)), np.where(np.isfinite(values), values, 0).max(axis=1)[which]
    places = dips(lambda around: sizes(around)[which, every], x[sample], x[sample + 2])
    falls = highest / np.maximum(sizes(places)[which, every], 1)
    return at(np.unique(places)), at(places[np.argsort(-falls)[: (falls > _STEEP).sum()]])


def _mean_residuals(field: Field, collocation: Collocation, dip: _Dip, cell: float, box: Array) -> Array:
    ladder = dip.place + np.outer(cell * _RUNGS, dip.direction)
    within = ((ladder > box[:, 0]) & (ladder < box[:, 1])).all(axis=1)
    ladder, rungs = ladder[within], _RUNGS[within]
    interior = field.instance.program.interior
    reached = [evaluate_nonlocal_term(field, term, ladder, collocation.rules) for term in interior.nonlocal_terms]
    residuals = np.abs(interior.evaluate(_inputs(field, ladder)._replace(nonlocal_values=reached))[0])
    residuals = np.where(np.isfinite(residuals) & field.instance.geometry.interior(ladder), residuals, 0)
    shells = np.diff(np.sign(rungs) * np.abs(rungs) ** dip.rank)
    return np.minimum(residuals[:, 1:], residuals[:, :-1]) @ shells / max(shells.sum(), 1e-300)
