"""Where patches meet: across the sides of their boxes, across a periodic seam, and across curves."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Statement
from kapi_sym.current_budget import check_time
from kapi_sym.kernels.sampling import Sample, Sampler


class Join(NamedTuple):
    statement: Statement
    here: int
    there: int
    sample: Sample
    across: Array  # the same points in the other patch, which differ only at a seam


def _meeting(boxes: Array, axis: int, starts: Array) -> Iterator[tuple[int, int]]:
    """Each pair of boxes that overlap along the other axes, where the second begins at the first one's `starts`."""
    beginning_at: dict[float, list[int]] = {}
    for j, low in enumerate(boxes[:, axis, 0].tolist()):
        beginning_at.setdefault(low, []).append(j)
    across = np.delete(boxes, axis, axis=1)
    for k, start in enumerate(starts.tolist()):
        others = np.array(beginning_at.get(start, []), int)
        overlap = (across[k, :, 0] < across[others, :, 1]) & (across[others, :, 0] < across[k, :, 1])
        for j in others[overlap.all(axis=1)].tolist():
            yield k, j


def joins(instance: Instance, samplers: Sequence[Sampler], seamless: Sequence[int]) -> Iterator[Join]:
    """Each at the points of whichever of the two patches has more there."""
    program, geometry = instance.program, instance.geometry
    boxes = np.array([sampler.box for sampler in samplers])[:, geometry.space]
    for axis in sorted({*program.joins, *program.stitches} - {*seamless}):
        own, (low, high) = geometry.space.index(axis), geometry.box[axis]
        ends = boxes[:, own, 1]
        starts = np.where((ends == high) & (axis in geometry.periodic), low, ends)
        for k, j in _meeting(boxes, own, starts):
            check_time()
            below, above = samplers[k].cell.material, samplers[j].cell.material
            if starts[k] != ends[k]:
                statement = program.seams.get(axis) or program.joins.get(axis)
            elif below is above:
                statement = program.stitches.get(axis)
            else:
                statement = program.joins.get(axis) if below.box[axis, 1] == above.box[axis, 0] else None
            if statement is None:
                continue
            ways = [(k, j, 1, starts[k]), (j, k, 0, ends[k])][: len(geometry.space)]
            yield from _denser(
                [
                    _shared(statement, samplers, a, b, samplers[a].face(axis, side), value, axis)
                    for a, b, side, value in ways
                ]
            )
    if program.crossing is not None:
        sides = np.array([sampler.cell.sides for sampler in samplers])
        touching = (boxes[:, None, :, 0] <= boxes[:, :, 1]) & (boxes[:, :, 0] <= boxes[:, None, :, 1])
        for k, j in np.argwhere(np.triu(touching.all(axis=2))).tolist():
            # Two formulas may give the same curve, so that several sides differ across it.
            for curve in np.flatnonzero(sides[k] != sides[j])[:1]:
                yield from _denser(
                    [
                        _shared(program.crossing, samplers, a, b, samplers[a].on_curves[curve])
                        for a, b in ((k, j), (j, k))
                    ]
                )


def _shared(
    statement: Statement,
    samplers: Sequence[Sampler],
    k: int,
    j: int,
    sample: Sample,
    value: float = 0.0,
    axis: int | None = None,
) -> Join:
    """The part of one patch's edge that has the other just beyond it. `value` is the other's own coordinate there."""

    def moved(points: Array) -> Array:
        return np.where(np.arange(points.shape[1]) == axis, value, points)

    if len(space := samplers[k].space) > 1:
        sample = sample.where(samplers[j].cell.borders(moved(sample.points)[:, space], -sample.normals))
        if (geometry := samplers[k].geometry).slits:  # on which they do not meet
            sample = sample.where(geometry.solid.level(sample.points[:, space]) < -geometry.gap / 2)
        sample = samplers[k].deepened(sample)
    return Join(statement, k, j, sample, moved(sample.points))


def _denser(options: list[Join]) -> list[Join]:
    best = max(options, key=lambda join: len(join.across))
    return [best] if len(best.across) else []
