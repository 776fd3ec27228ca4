"""Places the kernels of a time-dependent problem in space, for one interval of time.

The kernels form a *lattice*, which is the tensor product of one graded *line* of centres for each spatial axis. A line
has *ghost kernels* beyond each end, unless its axis is periodic. Finer lattices are added at fixed peaks of the data.
In 2D, families of kernels in charts are added along curves and at corners.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.discretization.ansatz.basis import Basis, Kernels
from kapi_sym.discretization.task import Task
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.curves import MAX_LEVEL_SPACING_RATIO, CurveFamilyBuilder
from kapi_sym.kernels.density import Axis, AxisLayout
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.lattice import Grading, Targets
from kapi_sym.kernels.layout import Layout
from kapi_sym.kernels.wedges import OUTER_RADIUS_IN_SPACINGS, WedgeFamilyBuilder
from kapi_sym.language.calculus import HeldDerivative
from kapi_sym.model.structure import Structure

# For the check of the budget before any kernel is placed, a shape is assumed to fill this fraction of its box.
_MIN_FILL_FRACTION = 0.4
# A corner's family resolves the state within this many of the lattice's coarsest spacings from the corner.
_CORNER_ZONE_SPACINGS = 0.6 * OUTER_RADIUS_IN_SPACINGS
# That zone's radius is at most this fraction of the domain's longest side.
_MAX_CORNER_ZONE_FRACTION = 0.3
# A curve's family resolves the state where its spacing across the curve is below this many coarsest spacings.
_CURVE_ZONE_SPACINGS = 0.7 * MAX_LEVEL_SPACING_RATIO
# A family's kernels are wider than the lattice's by this many spacings.
_FAMILY_EXTRA_WIDTH = 0.4
# A curve's family follows this quantile of the lattice's spacings, which ignores the lattice's thin layers.
_TYPICAL_SPACING_QUANTILE = 0.8
# A centre that is outside its line's range by more than this fraction of a spacing is that of a ghost kernel.
_GHOST_DISTANCE = 0.1


def wrapped_axes(task: Task) -> list[int]:
    """Return the periodic axes that need no seam, so that the kernels themselves can be periodic along them.

    The domain must be a box without curves, and the equations must be smooth all the way round the axis.
    """
    instance = task.instance
    if instance.geometry.region is not None or instance.dividers or instance.problem.named_curves:
        return []
    return [axis for axis in instance.geometry.periodic if _is_smooth_around(instance.problem.structure, axis)]


def _is_smooth_around(structure: Structure, axis: int) -> bool:
    """Return whether the equations have no switch along a periodic axis, and are the same at its two ends.

    An equation that differentiates a jumping coefficient along the axis does not count as smooth.
    """
    if axis in structure.switches:
        return False
    coordinate = structure.coordinates[axis]
    low, high = structure.domain.ranges[axis]
    for equation in structure.equations:
        if not equation.has(coordinate):
            continue
        if equation.xreplace({coordinate: low}) != equation.xreplace({coordinate: high}):
            return False
        if any(held.args[1] == coordinate for held in equation.atoms(HeldDerivative)):
            return False
    return True


class Space:
    """The spatial kernels that meet some target spacings. They are placed when they are first needed.

    `axes` has the index of each spatial axis among the problem's coordinates. In the methods, `k` is a position in
    `axes`, and `axis` is an index among all the coordinates, including time.
    """

    def __init__(self, task: Task, distribution: Graded, wrapped: list[int], targets: list[Targets]) -> None:
        """`distribution` gives the widths, the number of ghost kernels, the coarsest spacings, and any fixed features.

        `wrapped` is the result of `wrapped_axes`. `targets` has the spacings that are wanted along each spatial axis.
        """
        self.task = task
        self.distribution = distribution
        self.wrapped = wrapped
        self.axes = task.instance.geometry.space
        self.ghosts = round(distribution.ghosts)
        self._targets = targets
        # Each spatial axis has a grading for each range that a material has along it. Where curves cut the domain,
        # these gradings span the whole box and serve only for reading spacings, since each cell has separate lines.
        boxes = task.boxes if task.instance.dividers is None else [task.box]
        self._gradings = []
        for k, axis in enumerate(self.axes):
            ranges = sorted({tuple(box[axis]) for box in boxes})
            self._gradings.append([self._grading(k, low, high) for low, high in ranges])

    def _grading(self, k: int, low: float, high: float) -> Grading:
        """Return the spacing, as a function of position, that meets the targets on a range of one spatial axis."""
        axis = self.axes[k]
        coarsest = self.distribution.axes[axis].spacing
        return Grading.from_targets(
            self._targets[k], low, high, coarsest, self.distribution.growth, axis in self.wrapped
        )

    @property
    def count(self) -> float:
        """An estimate of the number of kernels in the lattice and the families, for which none need be placed."""
        counts_by_axis = []
        for axis, gradings in zip(self.axes, self._gradings, strict=True):
            beyond_intervals = 0 if axis in self.wrapped else 1 + 2 * self.ghosts
            counts_by_axis.append(sum(grading.intervals + beyond_intervals for grading in gradings))
        return math.prod(counts_by_axis) + self.distribution.family_size

    def check_budget(self) -> None:
        """Raise if the time has run out or there are too many kernels. They are placed only if the estimate fits."""
        budget = self.task.budget
        budget.check_time()
        fill_fraction = 1 if self.task.instance.geometry.region is None else _MIN_FILL_FRACTION
        budget.check_kernels(self.count * fill_fraction)
        budget.check_kernels(self.basis.size)

    @cached_property
    def lines(self) -> list[list[AxisLayout]]:
        """For each spatial axis, a line of kernels for each range that a material has along it."""
        return [[self._line(k, grading) for grading in gradings] for k, gradings in enumerate(self._gradings)]

    def _line(self, k: int, grading: Grading) -> AxisLayout:
        """Return the kernels and the collocation cells along one spatial axis.

        The line has spare collocation cells, which provide points for the ghost kernels.
        """
        spare_cells = 2 * self.ghosts if len(self.axes) == 1 else self.ghosts
        if len(self.axes) == 2 and len(self.cells) > 1:  # Even a small patch must have more points than kernels.
            spare_cells = max(spare_cells, 2 * self.ghosts + 3 - grading.intervals)
        return grading.line(self.ghosts, spare_cells, self.axes[k] in self.wrapped)

    @cached_property
    def cells(self) -> list[Cell]:
        """The materials, cut into tiles where that is cheaper.

        There are no tiles in 1D, with nonlocal terms, or above first order in time. A wave equation would never damp a
        mismatch at the edge of a tile.
        """
        program = self.task.instance.program
        if len(self.axes) < 2 or max(program.orders_in_time) > 1 or not program.structure.is_local:
            return self.task.cells
        unknown_count = len(self.task.instance.problem.unknowns)
        tiles = []
        for material in self.task.cells:
            gradings = [self._grading(k, *material.box[axis]) for k, axis in enumerate(self.axes)]
            tiles += self.distribution.cut_into_tiles(material, gradings, unknown_count, self.wrapped)
        return tiles

    @property
    def is_tiled(self) -> bool:
        """Whether some material is cut into tiles."""
        return len(self.cells) > len(self.task.cells)

    def _lines_by_cell(self) -> Iterable[Sequence[AxisLayout]]:
        """Return, for each cell, its line along each spatial axis."""
        if self.task.instance.dividers is None and not self.is_tiled:
            return itertools.product(*self.lines)

        @functools.cache
        def line_on_range(k: int, low: float, high: float) -> AxisLayout:
            return self._line(k, self._grading(k, low, high))

        return [[line_on_range(k, *cell.box[axis]) for k, axis in enumerate(self.axes)] for cell in self.cells]

    def _family_builders(
        self, cell: Cell, lines: Sequence[AxisLayout]
    ) -> list[CurveFamilyBuilder | WedgeFamilyBuilder]:
        """Return the objects that place a cell's families: first those along curves, and then those at corners."""
        if self.wrapped or not (self.distribution.curves or self.distribution.wedges):
            return []
        uniform = self.distribution
        for axis, line in zip(self.axes, lines, strict=True):
            typical_spacing = float(np.quantile(line.spacings, _TYPICAL_SPACING_QUANTILE))
            uniform = uniform.with_axis(axis, Axis(typical_spacing))
        return [*uniform.curve_builders(cell), *self.distribution.wedge_builders(cell)]

    def in_families(self, points: Array) -> Array:
        """Return a mask of the spatial points at which a family resolves the state, so that the lattice need not."""
        lattice_spacing = self.distribution.base_spacing
        longest_side = self.task.instance.geometry.lengths[self.axes].max()
        corner_radius = min(_CORNER_ZONE_SPACINGS * lattice_spacing, _MAX_CORNER_ZONE_FRACTION * longest_side)
        near_corners = [np.hypot(*(points - wedge.place).T) < corner_radius for wedge in self.distribution.wedges]
        near_curve = self.distribution.spacing_across_curves(points) < _CURVE_ZONE_SPACINGS * lattice_spacing
        return np.any([*near_corners, near_curve], axis=0)

    @cached_property
    def layouts(self) -> list[Layout]:
        """The layout of each cell. Its kernels have only spatial coordinates, and its grid has no extent in time."""
        return [self._lay_out(cell, lines) for cell, lines in zip(self.cells, self._lines_by_cell(), strict=True)]

    def _lay_out(self, cell: Cell, lines: Sequence[AxisLayout]) -> Layout:
        """Return the layout of one cell, given its line along each spatial axis."""
        if lines:
            lattice = (
                cartesian_product(line.centers for line in lines),
                cartesian_product(line.spacings for line in lines),
            )
            lattices = [lattice, *self.distribution.peak_lattices(cell)]
            centers = np.vstack([lattice_centers for lattice_centers, _ in lattices])
            spacings = np.vstack([lattice_spacings for _, lattice_spacings in lattices])
        else:  # An ODE has one basis function, of no coordinates.
            centers = spacings = np.empty((1, 0))
        if not cell.is_box:  # Outside the cell, only the layers of ghost kernels are kept.
            is_kept = cell.distances(centers) < (self.ghosts + 0.5) * spacings.max(axis=1)
            centers, spacings = centers[is_kept], spacings[is_kept]

        time = self.task.instance.geometry.time
        edges = [line.edges for line in lines]
        edges.insert(time or 0, np.full(2, cell.box[time, 0]))
        grid = Grid(tuple(edges), tuple(self.distribution.refinement_points(cell)))
        layout = Layout(centers, self.distribution.kappa * spacings, grid=grid)
        return layout.with_families(self._family_builders(cell, lines), self.distribution.kappa + _FAMILY_EXTRA_WIDTH)

    @cached_property
    def basis(self) -> Basis:
        """The basis functions of all the layouts."""
        lengths = self.task.instance.geometry.lengths
        periods = np.array([lengths[axis] if axis in self.wrapped else 0.0 for axis in self.axes])
        kernels = [Kernels(layout.centers, layout.widths, layout.families) for layout in self.layouts]
        boxes = np.array([cell.box for cell in self.cells])[:, self.axes]
        dividers = self.task.instance.dividers
        interior_points = np.array([cell.interior_point for cell in self.cells]) if dividers else None
        return Basis(boxes, kernels, periods, dividers, interior_points)

    def spacing_at(self, k: int, x: Array) -> Array:
        """Return the lattice's spacing along the k-th spatial axis, at the positions `x` on it."""
        return np.interp(x, *self._spacing_tables[k])

    @cached_property
    def _spacing_tables(self) -> list[tuple[Array, Array]]:
        """For each spatial axis, the positions of the kernels other than ghost kernels, and the spacings there."""
        tables = []
        for lines in self.lines:
            positions = []
            spacings = []
            for line in lines:
                clipped = np.clip(line.centers, *line.edges[[0, -1]])
                is_inside = np.abs(clipped - line.centers) <= _GHOST_DISTANCE * line.spacings
                positions.append(clipped[is_inside])
                spacings.append(line.spacings[is_inside])
            tables.append((np.concatenate(positions), np.concatenate(spacings)))
        return tables
