"""The kernels of a march at one time: a product of graded lines, with the lattices of any fixed peaks."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.discretization.ansatz.basis import Basis, Kernels
from kapi_sym.discretization.task import Task
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.curves import HANDOVER, Ribbon
from kapi_sym.kernels.density import Axis, Line
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.lattice import Grading, Targets
from kapi_sym.kernels.layout import Layout
from kapi_sym.kernels.wedges import REACH, Fan
from kapi_sym.language.calculus import Held

_SLIMMEST = 0.4  # of its box that a shape is taken to fill, before any kernel is placed
_IN_WEDGE, _IN_RIBBON = 0.6 * REACH, 0.7 * HANDOVER  # plain spacings: from a corner, and between a curve's levels
_MOST_IN_WEDGE = 0.3  # of the domain
_WIDER = 0.4  # spacings, by which a family's kernels are wider than the lattice's


def wrapped_axes(task: Task) -> list[int]:
    """The periodic axes with no seam: the equations run smoothly round them, so the kernels can too."""
    geometry, structure = task.instance.geometry, task.instance.problem.structure

    def is_smooth(axis: int) -> bool:
        x, (low, high) = structure.coordinates[axis], structure.domain.ranges[axis]
        return axis not in structure.switches and all(
            e.xreplace({x: low}) == e.xreplace({x: high}) and not any(held.args[1] == x for held in e.atoms(Held))
            for e in structure.equations
            if e.has(x)
        )

    whole = geometry.region is None and not (task.instance.dividers or task.instance.problem.named_curves)
    return [axis for axis in geometry.periodic if whole and is_smooth(axis)]


class Space:
    """`shape` gives the widths, the ghosts, the coarsest spacings and the peaks; `targets` are by spatial axis."""

    def __init__(self, task: Task, shape: Graded, wrapped: list[int], targets: list[Targets]) -> None:
        self.task, self.shape, self.wrapped, self.axes = task, shape, wrapped, task.instance.geometry.space
        self.ghosts, self._targets = round(shape.ghosts), targets
        # Where curves cut the domain, these are for reading spacings, and each cell has lines of its own.
        boxes = task.boxes if task.instance.dividers is None else [task.box]
        self.gradings = [
            [self._grading(k, low, high) for low, high in sorted({tuple(box[axis]) for box in boxes})]
            for k, axis in enumerate(self.axes)
        ]

    def _grading(self, k: int, low: float, high: float) -> Grading:
        coarsest, wraps = self.shape.axes[self.axes[k]].spacing, self.axes[k] in self.wrapped
        return Grading.under(self._targets[k], low, high, coarsest, self.shape.growth, wraps)

    @property
    def count(self) -> float:
        """About the kernels of the product and of the families, before any is placed."""
        lattice = math.prod(
            sum(each.intervals + (0 if axis in self.wrapped else 1 + 2 * self.ghosts) for each in own)
            for axis, own in zip(self.axes, self.gradings, strict=True)
        )
        return lattice + self.shape.charted_size

    def check_budget(self) -> None:
        self.task.budget.check_time()
        self.task.budget.check_kernels(self.count * (1 if self.task.instance.geometry.region is None else _SLIMMEST))
        self.task.budget.check_kernels(self.basis.size)

    @cached_property
    def lines(self) -> list[list[Line]]:
        """By spatial axis, one for each material."""
        return [[self._line(k, each) for each in own] for k, own in enumerate(self.gradings)]

    def _line(self, k: int, grading: Grading) -> Line:
        spare = (2 if len(self.axes) == 1 else 1) * self.ghosts
        if len(self.axes) == 2 and len(self.cells) > 1:  # a small cell, too, has more points than kernels
            spare = max(spare, 2 * self.ghosts + 3 - grading.intervals)
        return grading.line(self.ghosts, spare, self.axes[k] in self.wrapped)

    @cached_property
    def cells(self) -> list[Cell]:
        """The materials, cut into tiles where that is cheaper. Waves have none: they never damp a misfit at an edge."""
        program = self.task.instance.program
        if len(self.axes) < 2 or max(program.orders_in_time) > 1 or not program.structure.is_local:
            return self.task.cells
        unknowns, tiles = len(self.task.instance.problem.unknowns), []
        for cell in self.task.cells:
            lattice = [self._grading(k, *cell.box[axis]) for k, axis in enumerate(self.axes)]
            tiles += self.shape.tiles_of(cell, lattice, unknowns, self.wrapped)
        return tiles

    @property
    def is_tiled(self) -> bool:
        return len(self.cells) > len(self.task.cells)

    def _lines_by_cell(self) -> Iterable[Sequence[Line]]:
        if self.task.instance.dividers is None and not self.is_tiled:
            return itertools.product(*self.lines)
        line = functools.cache(lambda k, low, high: self._line(k, self._grading(k, low, high)))
        return [[line(k, *cell.box[axis]) for k, axis in enumerate(self.axes)] for cell in self.cells]

    def _builders(self, cell: Cell, lines: Sequence[Line]) -> list[Ribbon | Fan]:
        """The families follow the lattice's usual spacing, and not its own layers."""
        if self.wrapped or not (self.shape.curves or self.shape.wedges):
            return []
        usual = self.shape
        for axis, line in zip(self.axes, lines, strict=True):
            usual = usual.with_axis(axis, Axis(float(np.quantile(line.spacings, 0.8))))
        return [*usual.ribbons(cell), *self.shape.fans(cell)]

    def in_families(self, points: Array) -> Array:
        """Which spatial points are where the lattice alone need not resolve the state."""
        plain = min(self.shape.axes[axis].spacing for axis in self.axes)
        reach = min(_IN_WEDGE * plain, _MOST_IN_WEDGE * self.task.instance.geometry.lengths[self.axes].max())
        near = [np.hypot(*(points - wedge.place).T) < reach for wedge in self.shape.wedges]
        return np.any([*near, self.shape.across_curves(points) < _IN_RIBBON * plain], axis=0)

    @cached_property
    def layouts(self) -> list[Layout]:
        """By patch. The kernels have spatial columns only, and the grid is flat in time."""
        geometry, layouts = self.task.instance.geometry, []
        for cell, lines in zip(self.cells, self._lines_by_cell(), strict=True):
            box = cell.box
            edges = [line.edges for line in lines]
            edges.insert(geometry.time or 0, np.full(2, box[geometry.time, 0]))
            centers = spacings = np.empty((1, 0))
            if lines:
                parts = [(product(line.centers for line in lines), product(line.spacings for line in lines))]
                centers, spacings = map(np.vstack, zip(*parts, *self.shape.peak_lattices(cell), strict=True))
            if not cell.is_box:
                near = cell.distances(centers) < (self.ghosts + 0.5) * spacings.max(axis=1)
                centers, spacings = centers[near], spacings[near]
            grid = Grid(tuple(edges), tuple(self.shape.spots(cell)))
            layout = Layout(centers, self.shape.kappa * spacings, grid=grid)
            layouts.append(layout.with_families(self._builders(cell, lines), self.shape.kappa + _WIDER))
        return layouts

    @cached_property
    def basis(self) -> Basis:
        lengths = self.task.instance.geometry.lengths
        periods = np.array([lengths[axis] * (axis in self.wrapped) for axis in self.axes])
        kernels, dividers = (
            [Kernels(each.centers, each.widths, each.families) for each in self.layouts],
            self.task.instance.dividers,
        )
        witnesses = np.array([cell.witness for cell in self.cells]) if dividers else None
        return Basis(np.array([cell.box for cell in self.cells])[:, self.axes], kernels, periods, dividers, witnesses)

    def spacing_at(self, k: int, x: Array) -> Array:
        """Along the k-th spatial axis."""
        return np.interp(x, *self._tables[k])

    @cached_property
    def _tables(self) -> list[tuple[Array, Array]]:
        tables = []
        for own in self.lines:
            places = [np.clip(line.centers, *line.edges[[0, -1]]) for line in own]
            inner = [
                np.abs(place - line.centers) <= 0.1 * line.spacings for place, line in zip(places, own, strict=True)
            ]
            tables.append(
                (
                    np.concatenate([place[kept] for place, kept in zip(places, inner, strict=True)]),
                    np.concatenate([line.spacings[kept] for line, kept in zip(own, inner, strict=True)]),
                )
            )
        return tables
