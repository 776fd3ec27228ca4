"""This module gives a few sample points inside a domain and on each part of its boundary.

They serve checks that need no kernels, such as which conditions apply where, and what an equation's coefficients are.
They are not the collocation points, which `kernels.sampling` makes.

Interior samples follow an additive recurrence (a Kronecker sequence) based on the generalised golden ratio.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.arrangement import points_in_cells
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.sites import Site

_INTERIOR_SAMPLES = 64
# With a region they are chosen among this many points of the box, because the region may fill little of it.
_INTERIOR_CANDIDATES = 4096
# The interior sequence starts at this fraction of every axis.
_SEQUENCE_START = 0.4142
# A part of the boundary is sampled at these fractions of each coordinate along it. The key is the number of such
# coordinates. The fractions are not symmetric about 1/2, so that no symmetry hides a term.
_BOUNDARY_FRACTIONS = {
    1: np.linspace(0.004, 0.991, 23),
    2: np.linspace(0.01, 0.98, 8),
    3: np.linspace(0.03, 0.96, 4),
}
_OTHER_BOUNDARY_FRACTIONS = np.array([0.21, 0.83])
# A shape's surface in 3D gets at least this many samples per side, because other shapes may cover most of it.
_MIN_SURFACE_SAMPLES = 40


class BoundarySample(NamedTuple):
    """Sample points on the spatial boundary, grouped into labelled parts. Periodic faces are left out.

    If the problem has a time, the points are repeated at several times.
    """

    points: Array  # (m, d)
    normals: Array  # outward, over the spatial axes
    part_indices: Array  # for each point, the index of its part in `labels`
    labels: list[str]  # for each part, its name in a condition, such as "x = 0"
    # For each spatial axis of a box that is not periodic, the indices of the points on its low and high faces.
    opposite_faces: list[tuple[Array, Array]]


class _BoundaryPart(NamedTuple):
    """The samples on one face of the box, or on one smooth surface of a region."""

    points: Array
    normals: Array
    label: str


def low_discrepancy_points(count: int, dimension: int, offset: Array | float = 0.5) -> Array:
    """Return (count, dimension) evenly spread points of the unit cube, starting at `offset`.

    Coordinate j of point n is (offset + n * g**-j) mod 1, for j from 1, where g**(dimension + 1) = g + 1. Unlike a
    Sobol sequence, this needs no table.
    """
    ratio = 2.0
    for _ in range(30):  # This fixed-point iteration converges to g.
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (offset + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimension + 1))) % 1


def interior_samples(geometry: Geometry, box: Array | None = None) -> Array:
    """Return up to 64 evenly spread points inside the domain, or inside its part in `box`."""
    if box is None:
        box = geometry.box
    count = _INTERIOR_SAMPLES if geometry.region is None else _INTERIOR_CANDIDATES
    points = box[:, 0] + low_discrepancy_points(count, len(box), _SEQUENCE_START) * (box[:, 1] - box[:, 0])
    return points[geometry.interior(points)][:_INTERIOR_SAMPLES]


def boundary_samples(geometry: Geometry, count: int = 3) -> tuple[Array, Array]:
    """Return spatial points on every smooth part of the boundary, `count` along each side of it, and their normals."""
    dimension = len(geometry.space)
    if dimension == 1:
        return geometry.box[geometry.space].T, np.array([[-1.0], [1.0]])
    if dimension > 2 and geometry.region is not None:
        count = max(count, _MIN_SURFACE_SAMPLES)
    parameters = (
        cartesian_product([np.linspace(0.01, 0.99, count)] * (dimension - 1)) if dimension else np.empty((0, 0))
    )
    parts = [geometry.on_boundary(surface, parameters) for surface in geometry.surfaces]
    empty = np.empty((0, dimension))
    return np.vstack([empty, *(part.points for part in parts)]), np.vstack([empty, *(part.normals for part in parts)])


def labelled_boundary_sample(
    geometry: Geometry, box: Array | None = None, sites: Sequence[Site] = ()
) -> BoundarySample:
    """Return labelled samples on all parts of the spatial boundary. `box` can restrict the range of times.

    There is also a sample in each part into which the comparisons of the `sites` divide it, however narrow that is.
    """
    if box is None:
        box = geometry.box
    fractions = _BOUNDARY_FRACTIONS.get(len(box) - 1, _OTHER_BOUNDARY_FRACTIONS)
    grid_lines = [np.unique(low + (high - low) * fractions) for low, high in box]
    cell_points, cell_normals = points_in_cells(geometry, sites)
    if geometry.region is None:
        parts = _sample_faces(geometry, grid_lines, cell_points, cell_normals)
    else:
        parts = _sample_surfaces(geometry, grid_lines, fractions)
        for point, normal in zip(cell_points[:, None], cell_normals[:, None], strict=True):
            parts.append(_part_of_surface(geometry, grid_lines, point, normal))
    labels = list(dict.fromkeys(part.label for part in parts))
    part_indices = np.array([labels.index(part.label) for part in parts for _ in part.points], int)
    opposite_faces = []
    if geometry.region is None:
        faces = [np.flatnonzero(part_indices == k) for k in range(len(labels))]
        opposite_faces = list(zip(faces[::2], faces[1::2], strict=True))
    return BoundarySample(
        np.vstack([np.empty((0, len(box))), *(part.points for part in parts)]),
        np.vstack([np.empty((0, len(geometry.space))), *(part.normals for part in parts)]),
        part_indices,
        labels,
        opposite_faces,
    )


def _sample_faces(
    geometry: Geometry, grid_lines: list[Array], cell_points: Array, cell_normals: Array
) -> list[_BoundaryPart]:
    """Sample the low face and then the high face of each spatial axis that is not periodic, on a product grid.

    Each of the spatial `cell_points` is added to its own face and to the opposite one, so that their samples match.
    """
    parts = []
    for k, axis in enumerate(geometry.space):
        if axis in geometry.periodic:
            continue
        for sign, end in zip((-1, 1), geometry.box[axis], strict=True):
            points = cartesian_product(
                np.array([end]) if other == axis else line for other, line in enumerate(grid_lines)
            )
            in_cells = _at_each_time(geometry, grid_lines, cell_points[cell_normals[:, k] != 0])
            in_cells[:, axis] = end
            points = np.vstack([points, in_cells])
            normals = np.zeros((len(points), len(geometry.space)))
            normals[:, k] = sign
            parts.append(_BoundaryPart(points, normals, _face_label(geometry, axis, end)))
    return parts


def _sample_surfaces(geometry: Geometry, grid_lines: list[Array], fractions: Array) -> list[_BoundaryPart]:
    """Sample each surface of a region's boundary, at each of the times in `grid_lines`.

    In 3D the samples are at these `fractions` of each surface's parameters.
    """
    dimension = len(geometry.space)
    if dimension == 2:
        fractions = _BOUNDARY_FRACTIONS[1]
    parts = []
    for surface in geometry.surfaces:
        points, normals, _ = geometry.on_boundary(surface, cartesian_product([fractions] * (dimension - 1)))
        off_seam = ~geometry.on_seam(points)
        if off_seam.any():
            parts.append(_part_of_surface(geometry, grid_lines, points[off_seam], normals[off_seam]))
    return parts


def _part_of_surface(geometry: Geometry, grid_lines: list[Array], points: Array, normals: Array) -> _BoundaryPart:
    """Label some spatial points of one surface, and repeat them at each of the times in `grid_lines`."""
    repeated = _at_each_time(geometry, grid_lines, points)
    normals = np.tile(normals, (len(repeated) // len(points), 1))
    return _BoundaryPart(repeated, normals, _surface_label(geometry, points))


def _at_each_time(geometry: Geometry, grid_lines: list[Array], points: Array) -> Array:
    """Return spatial points repeated at each of the times in `grid_lines`, or unchanged if there is no time."""
    if geometry.time is None:
        return points
    times = grid_lines[geometry.time]
    return np.insert(np.tile(points, (len(times), 1)), geometry.time, times.repeat(len(points)), axis=1)


def _surface_label(geometry: Geometry, points: Array) -> str:
    """Return the key by which a condition could name the part of the boundary that these spatial points are on."""
    for k, axis in enumerate(geometry.space):
        for end in geometry.box[axis]:
            if (np.abs(points[:, k] - end) <= geometry.tolerance).all():
                return _face_label(geometry, axis, end)
    for name, shape in geometry.shapes.items():
        if (np.abs(shape.level(points)) < geometry.tolerance).all():
            return name
    return "the boundary"


def _face_label(geometry: Geometry, axis: int, end: float) -> str:
    return f"{geometry.names[axis]} = {end:.15g}"
