"""The connected parts of a region."""

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.solids import Combination, Polygon, cross

_ALONG = np.linspace(0, 1, 65)[:, None]  # of each piece of an outline
_JOINED = 100  # gaps within which two pieces meet
_VOXELS = 64  # per axis; in space, parts closer than two of them count as one


def part_of(geometry: Geometry, points: Array) -> Array:
    """For points of the closed domain, the number of each one's part."""
    if not isinstance(geometry.region, Combination) or geometry.periodic:
        return np.zeros(len(points), int)
    return (_by_outline if len(geometry.space) == 2 else _by_voxels)(geometry, points[:, geometry.space])


def _by_outline(geometry: Geometry, points: Array) -> Array:
    """Each anticlockwise loop is a part, and a point belongs to the smallest one round it."""
    from scipy.sparse.csgraph import connected_components

    pieces = geometry.pieces
    starts, ends = (np.array([piece.points[k] for piece in pieces]) for k in (0, 2))
    loops = connected_components(np.abs(ends[:, None] - starts).max(axis=2) < _JOINED * geometry.gap)[1]
    paths = np.array([piece.at(_ALONG)[0] for piece in pieces])
    areas = np.bincount(loops, cross(paths[:, :-1], paths[:, 1:]).sum(axis=1))
    outer = sorted(np.flatnonzero(areas > 0), key=lambda loop: -areas[loop])
    parts = np.zeros(len(points), int)
    if len(outer) == 1:
        return parts
    # The nearest loop is one of the point's own part: its outer one, or a hole, which lies well inside that.
    nearest = np.abs([Polygon(np.vstack([path, path[-2:0:-1]])).level(points) for path in paths]).argmin(axis=0)
    for part, loop in enumerate(outer):
        offsets = paths[loops == loop][None] - paths[nearest, 0][:, None, None]
        before, after = offsets[:, :, :-1], offsets[:, :, 1:]
        winding = np.arctan2(cross(before, after), (before * after).sum(axis=3)).sum(axis=(1, 2))
        parts[np.where(areas[loops[nearest]] > 0, loops[nearest] == loop, winding > np.pi)] = part
    return parts


def _by_voxels(geometry: Geometry, points: Array) -> Array:
    from scipy.ndimage import label

    box = geometry.box[geometry.space]
    size = np.diff(box)[:, 0] / _VOXELS
    middles = product(low + (np.arange(_VOXELS) + 0.5) * step for (low, _), step in zip(box, size, strict=True))
    near = geometry.solid.level(middles) < np.linalg.norm(size) / 2
    labels = label(near.reshape([_VOXELS] * len(box)), np.ones([3] * len(box)))[0]
    return np.maximum(labels[tuple(np.clip((points - box[:, 0]) // size, 0, _VOXELS - 1).astype(int).T)] - 1, 0)
