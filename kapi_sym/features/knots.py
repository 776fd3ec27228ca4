"""This module cuts a 1D domain wherever the solution crosses a knot of a linearly interpolated table.

For example, a tabulated conductivity k(u) has a kink at each row of its table, so a higher derivative of the solution
jumps wherever u passes a row. Smooth kernels resolve that badly, so the domain is cut into tiles there. Each tile has
its own kernels. The crossings are taken from the solution of the previous trial.
"""

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.field import Field, Function
from kapi_sym.discretization.task import Task
from kapi_sym.geometry.cells import Cell
from kapi_sym.language.calculus import jets_of
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.language.tabulated import Tabulated
from kapi_sym.rootfinding.zeros import level_crossings

# A table's argument is sampled this often between two kernels, and is assumed to be monotonic between the samples.
_SAMPLES_PER_KERNEL = 4
# A cut is dropped if it would leave a tile shorter than this fraction of the distance between samples.
_MIN_TILE_FRACTION = 1e-3
# If there would be this many tiles, the domain is not cut at all.
_MAX_TILES = 1000


class _TableCall(NamedTuple):
    """A use of a table in the equations: its compiled argument, and the values of that at which it has kinks."""

    argument: NumericFunction
    knots: Array


@functools.lru_cache(maxsize=64)
def _table_calls(statement: Statement) -> list[_TableCall]:
    """Return the distinct uses of linearly interpolated tables whose arguments are local functions of the unknowns."""
    knots_by_call: dict[tuple[sp.Expr, str], Array] = {}
    for residual in statement.residuals:
        for call in residual.atoms(Tabulated):
            if call.table.interpolation == "linear" and jets_of(call) and not nonlocal_terms(call):
                knots_by_call[call.args[0], call.table.key] = call.table.knots
    return [_TableCall(statement.function([argument]), knots) for (argument, _), knots in knots_by_call.items()]


def cut_at_knots(task: Task, state: Function | None) -> Task:
    """Return the task with its cells cut wherever `state` crosses a knot of a table.

    The task is returned unchanged unless it is in 1D, it has such a table, and `state` is a computed field.
    """
    instance = task.instance
    equations = instance.program.interior
    if not (task.tuning.is_1d and isinstance(state, Field) and _table_calls(equations)):
        return task

    def argument_values(argument: NumericFunction, x: Array) -> Array:
        points = x[:, None]
        inputs = Inputs(points, instance.values, state.jets(points, instance.program.derivatives))
        return np.nan_to_num(argument(equations.arguments(inputs), len(x))[0].real)

    centers = np.concatenate([patch.outline[0][:, 0] for patch in state.patches])
    tiles = []
    for material in dict.fromkeys(cell.material for cell in task.cells):
        samples = _sample_points(centers, material.box[0])
        cuts = [
            level_crossings(functools.partial(argument_values, call.argument), call.knots, samples)
            for call in _table_calls(equations)
        ]
        tiles += _cut_into_tiles(material, np.sort(np.concatenate(cuts)), samples)
    if len(tiles) >= _MAX_TILES:
        return task
    return task.replace(instance=instance.with_tile_continuity(), cells=tiles)


def _sample_points(centers: Array, ends: Array) -> Array:
    """Return increasing points from one end to the other, which divide each gap between kernel centres evenly."""
    nodes = np.union1d(np.clip(centers, *ends), ends)
    positions = np.arange(_SAMPLES_PER_KERNEL * (len(nodes) - 1) + 1) / _SAMPLES_PER_KERNEL
    return np.interp(positions, np.arange(len(nodes)), nodes)


def _cut_into_tiles(material: Cell, cuts: Array, samples: Array) -> list[Cell]:
    """Return the tiles between the sorted cuts. A cut that is very near to the previous one or to an end is dropped."""
    low, high = samples[[0, -1]]
    min_lengths = _MIN_TILE_FRACTION * np.interp(cuts, samples[1:], np.diff(samples))
    is_kept = (np.diff(cuts, prepend=low) > min_lengths) & (high - cuts > min_lengths)
    edges = np.r_[low, cuts[is_kept], high]
    return [material.make_tile(np.array([ends])) for ends in zip(edges, edges[1:], strict=False)]
