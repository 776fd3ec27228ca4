"""This module builds quadrature rules for one cell of the domain, with panels that are graded into its layers.

The panels end exactly on the edges of shapes. In 2D they also end on the curves between materials.

A plain box gets a composite tensor-product Gauss-Legendre rule. Any other cell is integrated as an iterated integral,
one axis at a time:

1. Along each axis but the last, the breakpoints are where a section of the cell begins, ends or has a corner. There the
   section's length can behave like a square root. Between two breakpoints a and b, that singularity is removed by

       x = a + (b - a)*(1 - cos(angle))/2

2. Along the last axis, each line is cut wherever it crosses a shape, a dividing curve or a level of a layer. The panels
   that are in the cell get a Gauss rule each.

A panel is an interval, or a box, with one Gauss rule. `order` is always the number of Gauss points per panel and axis.
`curve_breakpoints` finds the breakpoints that come from curves in 2D.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.current_budget import check_memory, check_time
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.contours import Implicit, surface_along
from kapi_sym.geometry.solids import Primitive, primitives
from kapi_sym.kernels.curves import CurveFamilyBuilder
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.wedges import WedgeFamilyBuilder
from kapi_sym.quadrature.curve_breakpoints import SampledCurve, find_breakpoints, sample_curve, vertical_crossings
from kapi_sym.quadrature.panels import gauss_on_panels, graded_distances

# The lines along the last axis are processed this many at a time, with a check of the budgets for each batch.
_LINES_PER_BATCH = 512
# One point of a rule takes about this much memory, with its copies and the values at it.
_BYTES_PER_POINT = 100
# A panel spans this many levels of a curve's family of kernels.
_LEVELS_PER_PANEL = 1.0
# Panels end at these distances from a refinement point of the grid, in units of the grid's cell size there.
_PEAK_PANEL_DISTANCES = 1 / graded_distances(1.0, 2**0.5, 80)
# Panels end at these distances from the tip of a wedge, in units of its outer radius.
_CORNER_PANEL_DISTANCES = graded_distances(1.0, 2, 10)
# Both kinds of grading stop at this many times the grid's widest cell, where the grid's own panels are fine enough.
_MAX_GRADING_DISTANCE = 4
# Between two breakpoints, panels end at least at these values of angle/pi. They are graded towards both breakpoints.
_BASE_ANGLE_EDGES = np.union1d(np.linspace(0, 1, 9), [1 / 64, 1 / 24, 23 / 24, 63 / 64])


@dataclasses.dataclass(frozen=True, eq=False)
class CurveLayer:
    """A layer along a curve in 2D, as a quadrature rule must resolve it."""

    function: Implicit  # vanishes on the curve
    levels: Array  # the values of the function at which panels end
    paths: Sequence[Array]  # a polyline along each branch of the curve
    # Panels also end at these distances in x from each point where a curve ends or is vertical.
    breakpoint_offsets: Array = dataclasses.field(default_factory=lambda: np.empty(0))

    @cached_property
    def sampled_curves(self) -> list[SampledCurve]:
        """The branches of the curve, sampled once for all cells."""
        return [sample_curve(surface_along(self.function, path)) for path in self.paths]


def quadrature(cell: Cell, grid: Grid, order: int) -> tuple[Array, Array]:
    """Return the points and weights of a rule over a cell, whose panels follow its collocation grid and its families.

    The grid must have spatial axes only. The weights include the coordinate system's volume element. The grid's
    `guides` are the builders of its curve and corner families.
    """
    if cell.is_box and not grid.guides:
        return _apply_volume_element(cell, *_tensor_rule(*grid.cells({}), order))
    layers = [
        CurveLayer(guide.curve.level, guide.levels(_LEVELS_PER_PANEL, 0.0), [guide.curve.path])
        for guide in grid.guides
        if isinstance(guide, CurveFamilyBuilder)
    ]
    return cell_rule(cell, _graded_panel_edges(grid), layers, order)


def spatial_quadrature(cell: Cell, grid: Grid, order: int) -> tuple[Array, Array]:
    """Return the rule of `quadrature` for a grid that may have a time axis. All points get the grid's first time."""
    time = cell.geometry.time
    if time is None:
        return quadrature(cell, grid, order)
    refinements = tuple(
        point._replace(place=np.delete(point.place, time), size=np.delete(point.size, time))
        for point in grid.refinements
    )
    spatial_grid = dataclasses.replace(grid, edges=grid.edges[:time] + grid.edges[time + 1 :], refinements=refinements)
    points, weights = quadrature(cell, spatial_grid, order)
    return np.insert(points, time, grid.edges[time][0], axis=1), weights


def box_rule(panel_edges: Sequence[Array], order: int) -> tuple[Array, Array]:
    """Return a tensor-product Gauss rule on the panels between the given edges along each axis.

    The points are grouped by panel, and the last axis varies fastest. The weights have no volume element.
    """
    middles = cartesian_product((edges[1:] + edges[:-1]) / 2 for edges in panel_edges)
    return _tensor_rule(middles, cartesian_product(map(np.diff, panel_edges)), order)


def cell_rule(
    cell: Cell, panel_edges: Sequence[Array], layers: Sequence[CurveLayer], order: int
) -> tuple[Array, Array]:
    """Return the spatial points and the weights of a rule over a cell, including the volume element.

    Panels end at `panel_edges` along each spatial axis, at the edges of the cell, and on the levels of the `layers`.
    """
    if cell.is_box and not layers:
        return _apply_volume_element(cell, *box_rule(panel_edges, order))
    region = cell.geometry.region
    shapes = [shape for shape, _ in primitives(region)] if region is not None else []
    is_2d = len(panel_edges) == 2
    if is_2d:
        breakpoints = find_breakpoints(cell, [curve for layer in layers for curve in layer.sampled_curves])
    else:
        breakpoints = np.empty((0, len(panel_edges)))
    panel_edges = _grade_towards_breakpoints(panel_edges, breakpoints, layers)
    last_edges = panel_edges[-1]
    # Crossings with curves are bracketed between these values of y.
    bracket_ends = np.union1d(last_edges, np.clip(breakpoints[:, -1], *last_edges[[0, -1]]))
    level_sets = _level_sets(cell, layers) if is_2d else []

    # Build a rule over all axes but the last. Each of its points defines one line along the last axis.
    leading, leading_weights = np.empty((1, 0)), np.ones(1)
    for axis, edges in enumerate(panel_edges[:-1]):
        curve_breaks = breakpoints[:, 0] if axis == 0 else np.empty(0)
        leading, leading_weights = _add_outer_axis(leading, leading_weights, edges, shapes, curve_breaks, order)

    points, weights = [], []
    count = 0
    for start in range(0, len(leading), _LINES_PER_BATCH):
        check_time()
        batch = slice(start, start + _LINES_PER_BATCH)
        lines = leading[batch]
        breaks = [shape.breaks(lines) for shape in shapes]
        breaks += [vertical_crossings(function, levels, lines[:, 0], bracket_ends) for function, levels in level_sets]
        batch_points, batch_weights = _add_last_axis(cell, lines, leading_weights[batch], last_edges, breaks, order)
        points.append(batch_points)
        weights.append(batch_weights)
        count += len(batch_weights)
        check_memory(_BYTES_PER_POINT * count)
    return _apply_volume_element(cell, np.vstack(points), np.concatenate(weights))


def _apply_volume_element(cell: Cell, points: Array, weights: Array) -> tuple[Array, Array]:
    return points, weights * cell.geometry.measure(points)


def _tensor_rule(middles: Array, sizes: Array, order: int) -> tuple[Array, Array]:
    """Return the points and weights of a Gauss rule in each of some boxes. Both arguments have shape (box, axis)."""
    nodes, weights = gauss_on_panels(np.array([-0.5]), np.ones(1), order)
    dimension = middles.shape[1]
    points = middles[:, None] + sizes[:, None] * cartesian_product([nodes] * dimension)
    box_weights = np.outer(sizes.prod(axis=1), cartesian_product([weights] * dimension).prod(axis=1))
    return points.reshape(-1, dimension), box_weights.ravel()


def _graded_panel_edges(grid: Grid) -> list[Array]:
    """Return a grid's edges along each axis, with more that are geometrically graded towards each peak and wedge."""
    # Each grading is a place, and the distances (step, axis) from it at which panels end.
    gradings = [(point.place, np.outer(_PEAK_PANEL_DISTANCES, point.size)) for point in grid.refinements]
    for guide in grid.guides:
        if isinstance(guide, WedgeFamilyBuilder):
            gradings.append((guide.place, np.outer(guide.outer_radius * _CORNER_PANEL_DISTANCES, [1, 1])))
    panel_edges = []
    for axis, edges in enumerate(grid.edges):
        max_distance = _MAX_GRADING_DISTANCE * np.diff(edges).max()
        parts = [edges]
        for place, distances in gradings:
            near = distances[distances[:, axis] < max_distance, axis]
            parts += [place[axis] + side * near for side in (-1, 0, 1)]
        panel_edges.append(np.unique(np.clip(np.concatenate(parts), edges[0], edges[-1])))
    return panel_edges


def _grade_towards_breakpoints(
    panel_edges: Sequence[Array], breakpoints: Array, layers: Sequence[CurveLayer]
) -> Sequence[Array]:
    """Return the panel edges with more along x, at the layers' `breakpoint_offsets` from each breakpoint."""
    offsets = np.concatenate([np.empty(0), *(layer.breakpoint_offsets for layer in layers)])
    if not len(offsets):
        return panel_edges
    x_edges = panel_edges[0]
    added = np.add.outer(breakpoints[:, 0], np.append(offsets, -offsets))
    return [np.union1d(x_edges, np.clip(added, *x_edges[[0, -1]])), *panel_edges[1:]]


def _level_sets(cell: Cell, layers: Sequence[CurveLayer]) -> list[tuple[Implicit, Array]]:
    """Return each implicit function whose level curves end panels, with its levels: the dividers, then the layers."""
    dividers = cell.dividers.functions if cell.dividers else ()
    return [(function, np.zeros(1)) for function in dividers] + [(layer.function, layer.levels) for layer in layers]


def _add_outer_axis(
    leading: Array, leading_weights: Array, edges: Array, shapes: Sequence[Primitive], curve_breaks: Array, order: int
) -> tuple[Array, Array]:
    """Extend a rule over the first k axes, with the points `leading` (m, k), by one axis that is not the last.

    Panels end at `edges`. The breakpoints are those of the `shapes`, and the `curve_breaks`.
    """
    new_points, new_weights = [], []
    for point, point_weight in zip(leading, leading_weights, strict=True):
        check_time()
        breaks = np.concatenate([edges[[0, -1]], curve_breaks, *(shape.breaks(point[None])[0] for shape in shapes)])
        breaks = np.unique(np.clip(breaks[~np.isnan(breaks)], edges[0], edges[-1]))
        for low, high in itertools.pairwise(breaks):
            # A section's length has a square root where it begins. With the angle as the variable, it is smooth.
            fractions = (edges[(edges > low) & (edges < high)] - low) / (high - low)
            panels = np.union1d(np.arccos(1 - 2 * fractions) / np.pi, _BASE_ANGLE_EDGES)
            angles, angle_weights = gauss_on_panels(np.pi * panels[:-1], np.pi * np.diff(panels), order)
            places = low + (high - low) * (1 - np.cos(angles)) / 2
            new_points.append(np.column_stack([np.tile(point, (len(places), 1)), places]))
            new_weights.append(point_weight * angle_weights * (high - low) * np.sin(angles) / 2)
    return np.vstack(new_points), np.concatenate(new_weights)


def _add_last_axis(
    cell: Cell, leading: Array, leading_weights: Array, edges: Array, breaks: Sequence[Array], order: int
) -> tuple[Array, Array]:
    """Complete a rule along the last axis, on one line for each row of `leading`, and keep its points in the cell.

    Panels end at `edges` and at `breaks`. Each array in `breaks` has one row per line, padded with NaN.
    """
    ends = np.hstack([np.tile(edges, (len(leading), 1)), *breaks])
    ends = np.sort(np.clip(np.nan_to_num(ends, nan=edges[0]), edges[0], edges[-1]), axis=1)
    line, panel = np.nonzero(np.diff(ends))
    starts, lengths = ends[line, panel], np.diff(ends)[line, panel]
    # A shape's breaks are exact, so a panel is inside if its middle is. The crossings of a dividing curve are found by
    # sampling, which can miss some, so with such curves every point is tested.
    if cell.dividers is None:
        inside = cell.contains(np.column_stack([leading[line], starts + lengths / 2]))
        line, starts, lengths = line[inside], starts[inside], lengths[inside]
    places, weights = gauss_on_panels(starts, lengths, order)
    points = np.column_stack([leading[line].repeat(order, axis=0), places])
    point_weights = leading_weights[line].repeat(order) * weights
    if cell.dividers is None:
        return points, point_weights
    inside = cell.contains(points)
    return points[inside], point_weights[inside]
