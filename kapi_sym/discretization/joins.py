"""Finds where patches meet, and the points at which their interface conditions are collocated.

Such a meeting is called a *join*. At a join, the quantities of one statement, such as a value and a flux, must be equal
on both sides. There are four kinds, and the compiled program has a statement for each:

- between two materials, across a plane normal to an axis;
- between two tiles of one material (a *stitch*);
- between the two ends of a periodic axis (a *seam*);
- across a curve that cuts a 2D domain.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Statement
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.sampling import Sample, Sampler


class Join(NamedTuple):
    """The interface condition between two patches, with its collocation points."""

    statement: Statement
    patch: int  # the patch that provides the points
    neighbor: int
    sample: Sample  # the points, with normals that point out of `patch`
    neighbor_points: Array  # the same points in the neighbour; their coordinates differ only at a seam


def find_joins(instance: Instance, samplers: Sequence[Sampler], seamless: Sequence[int]) -> Iterator[Join]:
    """Yield every join, at the points of whichever of its two patches has more of them there.

    `samplers` has one item for each patch. The `seamless` axes have periodic kernels, and get no joins.
    """
    if len(samplers) == 1 and not instance.geometry.periodic:
        return
    program = instance.program
    boxes = np.array([sampler.box for sampler in samplers])[:, instance.geometry.space]
    for axis in sorted({*program.axis_continuity, *program.tile_continuity} - {*seamless}):
        yield from _joins_across_axis(instance, samplers, boxes, axis)
    if program.curve_continuity is not None:
        yield from _joins_across_curves(program.curve_continuity, samplers, boxes)


def _joins_across_axis(instance: Instance, samplers: Sequence[Sampler], boxes: Array, axis: int) -> Iterator[Join]:
    """Yield the joins on the faces that are normal to one axis. `boxes` is (patch, spatial axis, 2)."""
    geometry = instance.geometry
    spatial_axis = geometry.space.index(axis)
    low, high = geometry.box[axis]
    ends = boxes[:, spatial_axis, 1]
    # The next patch starts where this one ends, or at the low end of a periodic axis.
    next_starts = np.where((ends == high) & (axis in geometry.periodic), low, ends)
    for lower, upper in _adjacent_pairs(boxes, spatial_axis, next_starts):
        check_time()
        is_seam = next_starts[lower] != ends[lower]
        statement = _interface_statement(instance, axis, samplers[lower].cell, samplers[upper].cell, is_seam)
        if statement is None:
            continue
        high_face = samplers[lower].face(axis, 1)
        candidates = [_join_on_edge(statement, samplers, lower, upper, high_face, axis, next_starts[lower])]
        if len(geometry.space) > 1:  # In 1D both faces are the same single point.
            low_face = samplers[upper].face(axis, 0)
            candidates.append(_join_on_edge(statement, samplers, upper, lower, low_face, axis, ends[lower]))
        yield from _densest(candidates)


def _adjacent_pairs(boxes: Array, axis: int, next_starts: Array) -> Iterator[tuple[int, int]]:
    """Yield each (i, j) for which box j starts at `next_starts[i]` along `axis`, and overlaps box i along the rest."""
    boxes_by_start: dict[float, list[int]] = {}
    for index, start in enumerate(boxes[:, axis, 0].tolist()):
        boxes_by_start.setdefault(start, []).append(index)
    faces = np.delete(boxes, axis, axis=1)
    for lower, start in enumerate(next_starts.tolist()):
        others = np.array(boxes_by_start.get(start, []), int)
        overlaps = (faces[lower, :, 0] < faces[others, :, 1]) & (faces[others, :, 0] < faces[lower, :, 1])
        for upper in others[overlaps.all(axis=1)].tolist():
            yield lower, upper


def _interface_statement(instance: Instance, axis: int, lower: Cell, upper: Cell, is_seam: bool) -> Statement | None:
    """Return the statement that joins two cells that are adjacent along an axis, or None if none does."""
    program = instance.program
    if is_seam:
        return program.seam_continuity.get(axis) or program.axis_continuity.get(axis)
    if lower.material is upper.material:
        return program.tile_continuity.get(axis)
    if lower.material.box[axis, 1] == upper.material.box[axis, 0]:
        return program.axis_continuity.get(axis)
    return None


def _joins_across_curves(statement: Statement, samplers: Sequence[Sampler], boxes: Array) -> Iterator[Join]:
    """Yield the joins between patches whose boxes touch, and that lie on opposite sides of some curve."""
    sides = np.array([sampler.cell.sides for sampler in samplers])
    touching = (boxes[:, None, :, 0] <= boxes[:, :, 1]) & (boxes[:, :, 0] <= boxes[:, None, :, 1])
    for first, second in np.argwhere(np.triu(touching.all(axis=2))).tolist():
        separating_curves = np.flatnonzero(sides[first] != sides[second])
        if not len(separating_curves):
            continue
        # Two formulas may describe the same curve, so that several sides differ across it. It is joined only once.
        curve = separating_curves[0]
        candidates = [
            _join_on_edge(statement, samplers, first, second, samplers[first].on_curves[curve]),
            _join_on_edge(statement, samplers, second, first, samplers[second].on_curves[curve]),
        ]
        yield from _densest(candidates)


def _join_on_edge(
    statement: Statement,
    samplers: Sequence[Sampler],
    patch: int,
    neighbor: int,
    edge: Sample,
    axis: int | None = None,
    neighbor_coordinate: float = 0.0,
) -> Join:
    """Return the join at those points of a patch's `edge` that have the neighbour just beyond them.

    If the edge is a face normal to `axis`, then `neighbor_coordinate` is its coordinate as the neighbour sees it.
    """

    def in_neighbor(points: Array) -> Array:
        return np.where(np.arange(points.shape[1]) == axis, neighbor_coordinate, points)

    space = samplers[patch].space
    geometry = samplers[patch].geometry
    if len(space) > 1:
        edge = edge.where(samplers[neighbor].cell.borders(in_neighbor(edge.points)[:, space], -edge.normals))
        if geometry.slits:  # The two faces of a slit are boundaries, and are not joined.
            edge = edge.where(geometry.solid.level(edge.points[:, space]) < -geometry.tolerance / 2)
        edge = samplers[patch].extend_into_corners(edge)
    return Join(statement, patch, neighbor, edge, in_neighbor(edge.points))


def _densest(candidates: list[Join]) -> list[Join]:
    """Return a list of the one candidate that has the most points, or an empty list if none has any."""
    best = max(candidates, key=lambda join: len(join.neighbor_points))
    return [best] if len(best.neighbor_points) else []
