"""This module finds the connected components of a region.

The well-posedness check needs them, because each component can have a free constant of its own. In 2D they are read
from the closed loops of the boundary, with winding numbers. In 3D a union of boxes is cut into blocks, and any other
region is drawn on voxels. Neighbours are then joined (connected-component labelling).

Two parts that touch only at a point, or along an edge in 3D, are separate components. No flux passes through such a
contact, so the level of one does not fix that of the other. Voxels cannot show this. Nor is a region divided
where it narrows to a cusp, as it does between a wall and a tangent hole.
"""

import dataclasses

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.blocks import NO_LABEL, Blocks, divide_into_blocks, merge_into_boxes
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.outline import successors
from kapi_sym.geometry.solids import Block, Combination, Polygon, cross

# Each piece of the boundary is replaced by a polyline through these values of its parameter.
_POLYLINE_PARAMETERS = np.linspace(0, 1, 65)[:, None]
# In 3D the box has this many voxels per axis. Components that are less than two voxels apart count as one.
_VOXELS_PER_AXIS = 64


def component_labels(geometry: Geometry, points: Array) -> Array:
    """Return the index of the connected component of each point of the closed domain.

    A single shape is connected. A periodic domain is taken to be connected too.
    """
    if not isinstance(geometry.region, Combination) or geometry.periodic:
        return np.zeros(len(points), int)
    spatial = points[:, geometry.space]
    if len(geometry.space) == 2:
        return _labels_from_outline(geometry, spatial)
    names = tuple(geometry.names[axis] for axis in geometry.space)
    without_time = dataclasses.replace(geometry, names=names, box=geometry.box[geometry.space], time=None)
    blocks = divide_into_blocks(without_time, [np.empty(0)] * len(names))
    if blocks is not None:
        return _labels_from_blocks(blocks, spatial)
    return _labels_from_voxels(geometry, spatial)


def _labels_from_outline(geometry: Geometry, points: Array) -> Array:
    """Label spatial points in 2D by the smallest anticlockwise loop of the boundary that encloses each.

    The boundary runs with the region on its left. An anticlockwise loop is therefore the outer boundary of a component,
    and a clockwise loop is a hole.
    """
    from scipy.sparse.csgraph import connected_components

    pieces = geometry.pieces
    joined = np.eye(len(pieces), dtype=bool)[successors(pieces, geometry.solid, geometry.tolerance)]
    loop_of_piece = connected_components(joined)[1]
    polylines = np.array([piece.at(_POLYLINE_PARAMETERS)[0] for piece in pieces])
    # The shoelace formula gives twice the signed area of each loop.
    areas = np.bincount(loop_of_piece, cross(polylines[:, :-1], polylines[:, 1:]).sum(axis=1))
    outer_loops = sorted(np.flatnonzero(areas > 0), key=lambda loop: -areas[loop])
    labels = np.zeros(len(points), int)
    if len(outer_loops) == 1:
        return labels

    # A point may lie on the boundary, where a winding number is unreliable. So use the loop that is nearest to it,
    # which bounds its component. That is either the outer loop itself, or a hole, which lies well inside the outer one.
    # A polyline that is walked there and back is a polygon with no area, whose level function is the distance to it.
    to_pieces = np.abs([Polygon(np.vstack([line, line[-2:0:-1]])).level(points) for line in polylines])
    nearest_piece = to_pieces.argmin(axis=0)
    nearest_loop = loop_of_piece[nearest_piece]
    # A hole may touch the outer loop at the end of a piece, but not in its middle.
    middles = polylines[nearest_piece, len(_POLYLINE_PARAMETERS) // 2]
    for label, loop in enumerate(outer_loops):  # The largest comes first, so that the smallest enclosing loop wins.
        offsets = polylines[loop_of_piece == loop][None] - middles[:, None, None]
        before, after = offsets[:, :, :-1], offsets[:, :, 1:]
        winding_angle = np.arctan2(cross(before, after), (before * after).sum(axis=3)).sum(axis=(1, 2))
        labels[np.where(areas[nearest_loop] > 0, nearest_loop == loop, winding_angle > np.pi)] = label
    return labels


def _labels_from_blocks(blocks: Blocks, points: Array) -> Array:
    """Label spatial points by the nearest block of the domain. Blocks that share a face are joined."""
    from scipy.ndimage import label

    block_labels = np.where(blocks.inside, label(blocks.inside)[0] - 1, NO_LABEL)  # SciPy counts from 1.
    labels = np.zeros(len(points), int)
    nearest = np.full(len(points), np.inf)
    for component, ranges in merge_into_boxes(block_labels):
        box = np.array([breaks[[run.start, run.stop]] for breaks, run in zip(blocks.breaks, ranges, strict=True)])
        distances = Block(box).level(points)
        labels[distances < nearest] = component
        nearest = np.minimum(nearest, distances)
    return labels


def _labels_from_voxels(geometry: Geometry, points: Array) -> Array:
    """Label spatial points by the connected set of voxels that each lies in. Voxels that share a corner are joined."""
    from scipy.ndimage import label

    box = geometry.box[geometry.space]
    dimension = len(box)
    voxel_size = np.diff(box)[:, 0] / _VOXELS_PER_AXIS
    middles = cartesian_product(
        low + (np.arange(_VOXELS_PER_AXIS) + 0.5) * step for (low, _), step in zip(box, voxel_size, strict=True)
    )
    touches_region = geometry.solid.level(middles) < np.linalg.norm(voxel_size) / 2
    voxel_labels = label(touches_region.reshape([_VOXELS_PER_AXIS] * dimension), np.ones([3] * dimension))[0]
    indices = np.clip((points - box[:, 0]) // voxel_size, 0, _VOXELS_PER_AXIS - 1).astype(int)
    return np.maximum(voxel_labels[tuple(indices.T)] - 1, 0)  # SciPy keeps the label 0 for the background.
