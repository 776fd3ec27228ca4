"""This module describes a domain that is a union of boxes, as the blocks of a product grid.

Planes across each axis, called *breaks*, cut the bounding box into *blocks*. Each block lies wholly inside the domain
or wholly outside it. The interval between two neighbouring breaks of one axis is a *segment*.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.solids import Block, Polygon, primitives

NO_LABEL = -1


class Blocks(NamedTuple):
    """The blocks of a domain."""

    breaks: tuple[Array, ...]  # for each axis, in increasing order and with both ends
    inside: Array  # for each block, whether it is in the domain

    def box(self, index: Sequence[int]) -> Array:
        """Return the ranges (axis, 2) of one block."""
        return np.array([breaks[k : k + 2] for breaks, k in zip(self.breaks, index, strict=True)])


def divide_into_blocks(geometry: Geometry, cuts: Sequence[Array]) -> Blocks | None:
    """Return the blocks of a spatial domain, or None if it is not a union of boxes.

    `cuts` has further breaks for each axis, such as the interfaces between materials.
    """
    planes = _planes_of_shapes(geometry)
    if planes is None:
        return None
    breaks = []
    for (low, high), of_shapes, further in zip(geometry.box, planes, cuts, strict=True):
        inner = np.sort(np.concatenate([of_shapes, further]))
        inner = inner[(inner > low + geometry.tolerance) & (inner < high - geometry.tolerance)]
        is_distinct = np.diff(inner, prepend=low) > geometry.tolerance
        breaks.append(np.concatenate([[low], inner[is_distinct], [high]]))
    middles = [(places[:-1] + places[1:]) / 2 for places in breaks]
    inside = geometry.interior(cartesian_product(middles)).reshape([len(places) for places in middles])
    return Blocks(tuple(breaks), inside)


def _planes_of_shapes(geometry: Geometry) -> list[Array] | None:
    """Return the coordinates of the region's faces, by axis, or None if a face is not normal to an axis."""
    corners = [geometry.box.T]
    if geometry.region is not None:
        for shape, _ in primitives(geometry.region):
            if isinstance(shape, Block):
                corners.append(shape.ranges.T)
            elif isinstance(shape, Polygon) and _is_rectilinear(shape, geometry.tolerance):
                corners.append(shape.vertices)
            else:
                return None
        if any(piece.slit for piece in geometry.pieces):
            return None
    return list(np.vstack(corners).T)


def _is_rectilinear(polygon: Polygon, tolerance: float) -> bool:
    """Return whether every edge of a polygon is parallel to an axis."""
    edges = polygon.vertices - np.roll(polygon.vertices, 1, axis=0)
    return bool((np.abs(edges).min(axis=1) <= tolerance).all())


def merge_into_boxes(labels: Array) -> Iterator[tuple[int, tuple[range, ...]]]:
    """Cover an array of labels by a few disjoint boxes of equal entries, and yield each label with its box of indices.

    Entries that equal `NO_LABEL` are left out. Each box is grown greedily, along one axis after another.
    """
    labels = labels.copy()
    for first in itertools.product(*map(range, labels.shape)):
        label = int(labels[first])
        if label == NO_LABEL:
            continue
        box = [slice(start, start + 1) for start in first]
        for axis, length in enumerate(labels.shape):
            while box[axis].stop < length:
                next_layer = (*box[:axis], slice(box[axis].stop, box[axis].stop + 1), *box[axis + 1 :])
                if not (labels[next_layer] == label).all():
                    break
                box[axis] = slice(box[axis].start, box[axis].stop + 1)
        labels[tuple(box)] = NO_LABEL
        yield label, tuple(range(part.start, part.stop) for part in box)
