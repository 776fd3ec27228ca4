"""On a line, where a state passes the knots of its tables. Its curvature jumps there, so tiles meet there."""

import functools

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.field import Field, Function
from kapi_sym.discretization.task import Task
from kapi_sym.geometry.cells import Cell
from kapi_sym.language.calculus import jets_of
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.language.numeric import Numeric
from kapi_sym.language.tabulated import Tabulated
from kapi_sym.rootfinding.zeros import passages

_SAMPLES = 4  # to a kernel, between which an argument is taken to be monotonic
_SLIVER = 1e-3  # of the distance between samples: a knot so near to an edge is on it
_MOST_CUTS = 1000


@functools.lru_cache(maxsize=64)
def _arguments(statement: Statement) -> list[tuple[Numeric, Array]]:
    """Of each linear table of the state, with its knots."""
    calls = (call for residual in statement.residuals for call in residual.atoms(Tabulated))
    found: dict[tuple[sp.Expr, str], Array] = {
        (call.args[0], call.table.key): call.table.knots
        for call in calls
        if call.table.interpolation == "linear" and jets_of(call) and not nonlocal_terms(call)
    }
    return [(statement.function([argument]), knots) for (argument, _), knots in found.items()]


def cut_at_knots(task: Task, state: Function | None) -> Task:
    """The task itself if there is nothing to cut at."""
    interior = task.instance.program.interior
    if not (task.tuning.point_boundary and isinstance(state, Field) and _arguments(interior)):
        return task
    centers, cells = np.concatenate([patch.centers[:, 0] for patch in state.patches]), []

    def values(argument: Numeric, x: Array) -> Array:
        inputs = Inputs(x[:, None], task.instance.values, state.jets(x[:, None], task.instance.program.derivatives))
        return np.nan_to_num(argument(interior.arguments(inputs), len(x))[0].real)

    for material in dict.fromkeys(cell.material for cell in task.cells):
        marks = np.union1d(np.clip(centers, *material.box[0]), material.box[0])
        stops = np.interp(np.arange(_SAMPLES * (len(marks) - 1) + 1) / _SAMPLES, np.arange(len(marks)), marks)
        cuts = [passages(functools.partial(values, each), knots, stops) for each, knots in _arguments(interior)]
        cells += _tiles(material, np.sort(np.concatenate(cuts)), stops)
    return task.replace(instance=task.instance.tiled(), cells=cells) if len(cells) < _MOST_CUTS else task


def _tiles(material: Cell, cuts: Array, stops: Array) -> list[Cell]:
    low, high = stops[[0, -1]]
    least = _SLIVER * np.interp(cuts, stops[1:], np.diff(stops))
    edges = np.r_[low, cuts[(np.diff(cuts, prepend=low) > least) & (high - cuts > least)], high]
    return [material.part(np.array([ends])) for ends in zip(edges, edges[1:], strict=False)]
