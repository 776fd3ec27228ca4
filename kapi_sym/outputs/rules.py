"""Builds composite Gauss-Legendre rules over the domain of a finished solution.

A panel is about as wide as the narrowest kernel near it, so the solution is smooth on every panel. Panels are also
graded geometrically towards singular corners, and follow the curves along which the solution has layers. The rules are
read from the kernels alone, so a solution that was loaded from a file has them too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, distinct_rows
from kapi_sym.discretization.ansatz.basis import Kernels
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.discretization.nystrom import PANEL_ORDER, QuadratureRules
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.contours import zero_paths
from kapi_sym.geometry.domain import Geometry
from kapi_sym.kernels.charts import LevelSetChart, LogPolar
from kapi_sym.quadrature.cell_rules import CurveLayer, cell_rule
from kapi_sym.quadrature.panels import graded_offsets

# A panel is at least this many rounding units wide, so that its edges differ.
_MIN_PANEL_ULPS = 4
# A panel has this many Gauss points along each axis, by dimension. Higher dimensions take the default.
_GAUSS_ORDERS = {1: PANEL_ORDER, 2: 5, 3: 4}
_DEFAULT_GAUSS_ORDER = 3
# Towards a singular corner there are this many panels, each smaller than the last by _CORNER_GRADING_RATIO. That is
# enough for a product of two first derivatives.
CORNER_PANELS = 14
_CORNER_GRADING_RATIO = 3.0


class SpatialPatch(NamedTuple):
    """One patch of a solution, without its time coordinate."""

    cell: Cell
    kernels: Kernels
    singular_points: list[Array]  # the corners at which it has singular functions that are not smooth

    @property
    def corners(self) -> list[Array]:
        """All the points at which the solution may be singular: `singular_points` and the centres of polar charts."""
        charts = [family.chart for family in self.kernels.families]
        return [*self.singular_points, *(np.array(chart[:2]) for chart in charts if isinstance(chart, LogPolar))]


def spatial_patches(ansatz: Ansatz, time: float | None) -> list[SpatialPatch]:
    """Returns the patches of a solution at one time, or those of all times if `time` is None."""
    if isinstance(ansatz, Field):
        return _field_patches(ansatz, time)
    return _trajectory_patches(ansatz, time)


def _field_patches(field: Field, time: float | None) -> list[SpatialPatch]:
    """Returns `spatial_patches` for a field. Only one that was stored in format version 1 can depend on time."""
    geometry = field.instance.geometry
    patches = field.patches
    if time is not None:
        # Such a field has its patches in slabs of time. The slab that holds `time` is the last to start by then.
        starts = np.array([patch.box[geometry.time, 0] for patch in patches])
        slab_start = float(starts[starts <= time].max())
        patches = [patch for patch in patches if patch.box[geometry.time, 0] == slab_start]
    found = []
    for patch in patches:
        centers, widths = patch.outline
        kernels = Kernels(centers[:, geometry.space], widths[:, geometry.space], patch.families)
        dividers = None if patch.interior_point is None else field.instance.dividers
        singular_places = {corner[:2] for corner in patch.corners if corner.has_singular_gradient}
        cell = Cell(geometry, patch.box, dividers, patch.interior_point)
        found.append(SpatialPatch(cell, kernels, [np.array(place) for place in singular_places]))
    return found


def _trajectory_patches(trajectory: Trajectory, time: float | None) -> list[SpatialPatch]:
    """Returns `spatial_patches` for a trajectory. Where two layouts meet in time, the first one counts."""
    geometry = trajectory.instance.geometry
    epochs = list(trajectory.epochs)
    if time is not None:
        epochs = [epoch for epoch in epochs if epoch.times.min() <= time <= epoch.times.max()][:1]
    found = []
    for basis, _, _ in epochs:
        for k, (box, kernels) in enumerate(zip(basis.boxes, basis.kernels, strict=True)):
            interior_point = None if basis.interior_points is None else basis.interior_points[k]
            box_with_time = np.insert(box, trajectory.time, geometry.box[trajectory.time], axis=0)
            found.append(SpatialPatch(Cell(geometry, box_with_time, basis.dividers, interior_point), kernels, []))
    return found


def _edges_from_kernels(centers: Array, widths: Array, ends: Array) -> Array:
    """Returns panel edges between `ends` on one axis, no further apart than the narrowest nearby kernel is wide.

    A distant kernel counts as if its width were half its distance, so the panels shrink gradually towards it.
    """
    centers, widths = distinct_rows(np.c_[np.clip(centers, *ends), widths])[0].T
    min_size = _MIN_PANEL_ULPS * np.spacing(np.abs(ends).max())
    edges = [float(ends[0])]
    while edges[-1] < ends[1]:
        local_width = np.maximum(widths, np.abs(centers - edges[-1]) / 2).min()
        edges.append(edges[-1] + max(local_width, min_size))
    return np.append(edges[:-1], ends[1])


def curved_layers(kernels: Kernels, geometry: Geometry) -> list[CurveLayer]:
    """Returns a layer for each family of kernels along a curve. A panel ends on every second level of its kernels."""
    layers = []
    for chart, centers, _ in kernels.families:
        if isinstance(chart, LevelSetChart):
            levels = np.unique(centers[:, 2])[::2]
            layers.append(CurveLayer(chart, levels, zero_paths(chart, geometry.box[geometry.space])))
    return layers


def patch_panel_edges(patch: SpatialPatch, corner_panels: int, extra_edges: Sequence[Array] = ()) -> list[Array]:
    """Returns the panel edges along each spatial axis of a patch.

    There are `corner_panels` graded panels on each side of a corner. `extra_edges` holds further edges, by axis.
    """
    kernels = patch.kernels
    # The offsets from a corner are fractions of the patch's length. The largest is a ninth.
    offsets = graded_offsets(_CORNER_GRADING_RATIO**-2, _CORNER_GRADING_RATIO, corner_panels)
    edges_by_axis = []
    for axis, ends in enumerate(patch.cell.box[patch.cell.geometry.space]):
        edges = [_edges_from_kernels(kernels.centers[:, axis], kernels.widths[:, axis], ends)]
        edges += [corner[axis] + np.ptp(ends) * offsets for corner in patch.corners]
        if axis < len(extra_edges):
            edges.append(extra_edges[axis])
        edges_by_axis.append(np.unique(np.clip(np.concatenate(edges), *ends)))
    return edges_by_axis


def domain_rule(
    ansatz: Ansatz,
    time: float | None,
    extra_order: int = 0,
    corner_panels: int = CORNER_PANELS,
    extra_edges: Sequence[Array] = (),
    curves: Sequence[CurveLayer] = (),
) -> tuple[Array, Array]:
    """Returns the points and the weights of a rule over the spatial domain. The points include the time, if any.

    Args:
        ansatz: The solution whose kernels set the panels.
        time: The time at which to integrate; None for a steady problem.
        extra_order: How many more Gauss points than usual each panel has along each axis.
        corner_panels: The number of graded panels on each side of a singular corner.
        extra_edges: For each spatial axis, further coordinates at which panels must end.
        curves: Further curves on which panels must end.
    """
    geometry = ansatz.instance.geometry
    order = _GAUSS_ORDERS.get(len(geometry.space), _DEFAULT_GAUSS_ORDER) + extra_order
    rules = []
    for patch in spatial_patches(ansatz, time):
        edges = patch_panel_edges(patch, corner_panels, extra_edges)
        rules.append(cell_rule(patch.cell, edges, [*curved_layers(patch.kernels, geometry), *curves], order))
    points = np.vstack([patch_points for patch_points, _ in rules])
    weights = np.concatenate([patch_weights for _, patch_weights in rules])
    if geometry.time is not None:
        points = np.insert(points, geometry.time, time or 0.0, axis=1)
    return points, weights


def nonlocal_rules(ansatz: Ansatz) -> QuadratureRules:
    """Returns the quadrature rules with which a solution's nonlocal terms are evaluated, at any time.

    The panels along each coordinate suit the kernels of all times. An integral over the whole domain takes the rule of
    the time with the most kernels.
    """
    geometry = ansatz.instance.geometry
    patches = ansatz.patches
    centers = np.vstack([patch.outline[0] for patch in patches])
    widths = np.vstack([patch.outline[1] for patch in patches])
    edges = []
    for axis, ends in enumerate(geometry.box):
        patch_ends = [patch.box[axis] for patch in patches]
        edges.append(np.union1d(_edges_from_kernels(centers[:, axis], widths[:, axis], ends), patch_ends))
    largest_patch = max(patches, key=lambda patch: len(patch.outline[0]))
    time = None if geometry.time is None else float(largest_patch.box[geometry.time].mean())
    return QuadratureRules(edges, PANEL_ORDER, lambda: domain_rule(ansatz, time))
