"""This module cuts a domain into cells, which are the parts that get separate sets of kernels.

A cell is the part of the domain that lies in a box and, in 2D, on a given side of each dividing curve. A dividing curve
is the zero set of a function. It marks where an equation changes formula, or where the region has a slit.

There are two kinds of cell. A material is a cell that these curves and the planes across the axes leave. A tile is a
smaller box within a material, which is cut out to make the least squares cheaper or the kernels finer.

`PatchLocator` answers the reverse question: which cell contains a given point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.geometry.contours import Implicit, signed_distances, surface_along, unit_normals, zero_paths
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.solids import Surface
from kapi_sym.tolerances import ROUNDING

# A point this far from an edge, in units of `Geometry.tolerance`, is unambiguously on one side of it.
SIDE_TEST_OFFSET = 10
# A point is moved to its side of the curves at most this many times. One move can put it across another curve.
_MAX_MOVES = 3
# The cells beside a curve, a crossing or a wall are sampled at this distance from it, relative to the domain's size.
_PROBE_OFFSET = 1e-6
# A cell's extent is known only from samples, so its box is widened by this fraction of the extent on each side.
_EXTENT_PADDING = 0.03
# A tile is tested for overlap with the domain on a grid with this many points per axis.
_OVERLAP_SAMPLES_2D = 25
_OVERLAP_SAMPLES_OTHERWISE = 9
# Each edge is sampled at this many points, to find the parts of a tile that are too thin for that grid.
_THIN_PART_SAMPLES = 300
# The materials in a box are sought on a grid with this many points per axis, and at this many along each wall.
_BOX_SAMPLES = 33
_WALL_SAMPLES = 65
# A point that is in no patch goes to the nearest box. Being on the wrong side of a curve adds this to its distance,
# relative to the domain's size, which decides between patches whose boxes are equally near.
_WRONG_SIDE_PENALTY = _PROBE_OFFSET
# Such points are compared with all the boxes about this many at a time, which bounds the memory.
_POINTS_PER_BATCH = 1000


@dataclass(frozen=True, eq=False)
class Dividers:
    """The curves that divide a 2D domain into materials. Each is the zero set of a function of spatial points."""

    geometry: Geometry
    functions: Sequence[Implicit] = ()

    def __len__(self) -> int:
        return len(self.functions)

    def sides(self, points: Array) -> Array:
        """Return a boolean array (point, curve) that is true where the curve's function is positive."""
        positive = np.array([function(points)[0] > 0 for function in self.functions])
        return positive.reshape(len(self), len(points)).T

    @cached_property
    def paths(self) -> list[list[Array]]:
        """For each function, a polyline along every branch of its zero set."""
        return [zero_paths(function, self.geometry.box[self.geometry.space]) for function in self.functions]

    @cached_property
    def surfaces(self) -> list[list[Surface]]:
        """For each function, an exact parametrisation of every branch in `paths`."""
        return [
            [surface_along(function, path) for path in branches]
            for function, branches in zip(self.functions, self.paths, strict=True)
        ]

    def move_to_sides(self, sides: Array, points: Array) -> Array:
        """Return a copy of the spatial points in which those on a curve are moved just to their required side of it.

        `sides` is (point, curve), and is true where the curve's function must be positive. A point that is far on the
        wrong side is not moved.
        """
        coordinate_scale = max_abs(self.geometry.box[self.geometry.space])
        points = points.copy()
        # At this distance from a curve, every formula for it gives the same side.
        margins = ROUNDING * np.abs(points).max(axis=1)
        for _ in range(_MAX_MOVES):
            for function, positive in zip(self.functions, sides.T, strict=True):
                values = function(points)
                signs = np.where(positive, 1.0, -1.0)
                depths = signs * signed_distances(values)  # positive on the required side
                to_move = np.flatnonzero((depths < margins / 2) & (depths > -_PROBE_OFFSET * coordinate_scale))
                points[to_move] += ((margins - depths) * signs)[to_move, None] * unit_normals(values[:, to_move])
            on_wrong_side = (self.sides(points) != sides).any(axis=1)
            if not on_wrong_side.any():
                break
            # Near the origin, a function's rounding error may be larger than that of the coordinates.
            margins[on_wrong_side] = ROUNDING * coordinate_scale
        return points


@dataclass(frozen=True, eq=False)
class Cell:
    """The part of the domain that lies in `box`, and on the same side of every dividing curve as `interior_point`."""

    geometry: Geometry
    box: Array  # (d, 2), over all coordinates including the time
    dividers: Dividers | None = None
    interior_point: Array | None = None  # a spatial point of the material; None if no curves divide the domain
    parent: "Cell | None" = None  # the material, if this cell is a tile of it
    level: int = 0  # how many times the tile was halved to make its kernels finer

    @property
    def material(self) -> "Cell":
        """The material that this cell is a tile of, or the cell itself if it is not a tile."""
        return self.parent or self

    def make_tile(self, box: Array, halvings: int = 0) -> "Cell":
        """Return the tile of this cell's material in `box`. Each of the `halvings` halves its kernels' spacing."""
        return Cell(self.geometry, box, self.dividers, self.interior_point, self.material, self.level + halvings)

    def is_cut(self) -> bool:
        """Return whether this is a tile whose box lies partly outside its material."""
        return self.parent is not None and not self.is_box and not self._samples_inside.all()

    @cached_property
    def _samples_inside(self) -> Array:
        """Which points of a coarse uniform grid on the box are in the cell."""
        box = self.box[self.geometry.space]
        count = _OVERLAP_SAMPLES_2D if len(box) == 2 else _OVERLAP_SAMPLES_OTHERWISE
        fractions = np.linspace(_PROBE_OFFSET, 1 - _PROBE_OFFSET, count)
        return self.contains(cartesian_product(low + (high - low) * fractions for low, high in box))

    def is_occupied(self) -> bool:
        """Return whether any of the material lies in this cell's box.

        The test is by sampling. A part that is small enough to be missed is covered by the neighbouring tiles' kernels.
        """
        if self.is_box or self._samples_inside.any():
            return True
        return any(self.contains(points).any() for points in self.material._points_beside_edges)

    @cached_property
    def _points_beside_edges(self) -> list[Array]:
        """Points of the cell that lie just beside a wall or a dividing curve. They reveal its thin parts."""
        surfaces = [piece.at for piece in self.geometry.pieces]
        if self.dividers:
            surfaces += [surface for branches in self.dividers.surfaces for surface in branches]
        offset = _PROBE_OFFSET * max_abs(self.geometry.lengths[self.geometry.space])
        candidates = []
        for surface in surfaces:
            points, normals = surface(np.linspace(0.001, 0.999, _THIN_PART_SAMPLES)[:, None])
            candidates += [points - offset * normals, points + offset * normals]
        return [points[self.contains(points)] for points in candidates]

    @cached_property
    def sides(self) -> Array:
        """For each dividing curve, whether its function is positive in this cell."""
        if self.dividers is None or self.interior_point is None:
            return np.zeros(0, bool)
        return self.dividers.sides(self.interior_point[None])[0]

    @property
    def is_box(self) -> bool:
        """Whether the cell is known to fill its box, because the domain has neither a region nor dividing curves."""
        return self.geometry.region is None and self.interior_point is None

    def contains(self, points: Array) -> Array:
        """Return which spatial points are in the cell. A point on its edge may get either answer."""
        box = self.box[self.geometry.space]
        inside = np.asarray(((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=1))
        if self.geometry.region is not None:
            inside[inside] = self.geometry.region.level(points[inside]) < 0
        if self.dividers is not None:
            inside[inside] = (self.dividers.sides(points[inside]) == self.sides).all(axis=1)
        return inside

    def borders(self, points: Array, normals: Array) -> Array:
        """Return which spatial points of an edge have this cell just behind them, on the side opposite their normal."""
        return self.contains(points - SIDE_TEST_OFFSET * self.geometry.tolerance * normals)

    def touches(self, points: Array, normals: Array) -> Array:
        """Return which spatial points of an edge have this cell on at least one side of them."""
        return np.asarray(self.borders(points, normals) | self.borders(points, -normals))

    def is_on_same_sides(self, points: Array) -> Array:
        """Return which spatial points are on this cell's side of every dividing curve, or on the curve itself."""
        same = np.ones(len(points), bool)
        if self.dividers is None:
            return same
        for function, positive in zip(self.dividers.functions, self.sides, strict=True):
            sign = 1 if positive else -1
            same &= signed_distances(function(points)) * sign > -self.geometry.tolerance
        return same

    def distances(self, points: Array) -> Array:
        """Estimate how far spatial points are outside the cell's material, ignoring the box.

        The result is the largest of the distances to the region and to the cell's side of each dividing curve. It is
        zero or negative inside.
        """
        region = self.geometry.region
        outside_by = np.zeros(len(points)) if region is None else region.level(points)
        if self.dividers is None:
            return outside_by
        from scipy.spatial import KDTree

        for function, paths, positive in zip(self.dividers.functions, self.dividers.paths, self.sides, strict=True):
            values = function(points)
            wrong_side = np.flatnonzero((values[0] > 0) != positive)
            if paths and len(wrong_side):
                to_polyline = KDTree(np.vstack(paths)).query(points[wrong_side])[0]
                to_curve = np.fmin(np.abs(signed_distances(values[:, wrong_side])), to_polyline)
                outside_by[wrong_side] = np.fmax(outside_by[wrong_side], to_curve)
        return outside_by


def divide_into_materials(
    geometry: Geometry, boxes: Sequence[Array], dividers: Dividers, crossings: Array
) -> list[Cell]:
    """Return the materials into which the dividing curves cut some boxes of a 2D domain.

    They are found by sampling: sample points that are on the same side of every curve belong to one material. Every
    material either fills a box or touches a curve, and a small one has a corner among the `crossings`, which are (n, 2)
    points where edges meet. Samples in those three kinds of place therefore find them all.
    """
    space = geometry.space
    size = max_abs(geometry.lengths[space])
    edge_probes = _probes_beside_edges(geometry, dividers, crossings, size)
    cells = []
    for box in boxes:
        inset_box = box[space] + _PROBE_OFFSET * np.diff(box[space]) * [1, -1]
        grid = cartesian_product(np.linspace(low, high, _BOX_SAMPLES) for low, high in inset_box)
        points = np.vstack([grid, *edge_probes])
        points = points[Cell(geometry, box).contains(points)]

        # A point's clearance is its distance from the nearest curve. One with none has no definite side.
        to_curves = np.array([np.abs(signed_distances(function(points))) for function in dividers.functions])
        clearances = np.nan_to_num(to_curves, nan=np.inf).min(axis=0)
        is_clear = clearances > SIDE_TEST_OFFSET * geometry.tolerance
        points, clearances = points[is_clear], clearances[is_clear]

        patterns, labels = np.unique(dividers.sides(points), axis=0, return_inverse=True)
        for label in range(len(patterns)):
            in_material = labels.ravel() == label
            members = points[in_material]
            extent = np.stack([members.min(axis=0), members.max(axis=0)], axis=1)
            extent += (_EXTENT_PADDING * np.diff(extent) + 2 * _PROBE_OFFSET * size) * [-1, 1]
            fitted_box = box.copy()
            fitted_box[space] = np.clip(extent, box[space, :1], box[space, 1:])
            deepest_point = members[clearances[in_material].argmax()]
            cells.append(Cell(geometry, fitted_box, dividers, deepest_point))
    return cells


def _probes_beside_edges(geometry: Geometry, dividers: Dividers, crossings: Array, size: float) -> list[Array]:
    """Return points on a small circle round each crossing, on both sides of each curve, and just inside each wall."""
    angles = np.arange(0.01, 2 * np.pi, np.pi / 90)
    circle = _PROBE_OFFSET * size * np.c_[np.cos(angles), np.sin(angles)]
    probes = [(crossings[:, None] + circle).reshape(-1, 2)]
    for function, paths in zip(dividers.functions, dividers.paths, strict=True):
        for path in paths:
            probes += [path + side * _PROBE_OFFSET * size * unit_normals(function(path)) for side in (-1, 1)]
    for piece in geometry.pieces:
        points, normals = piece.at(np.linspace(0.001, 0.999, _WALL_SAMPLES)[:, None])
        probes.append(points - _PROBE_OFFSET * size * normals)
    return probes


class PatchLocator:
    """Finds the patch that contains each point. A patch is the set of kernels on one cell.

    The edges of all the boxes form a product grid. A table gives the patch for each interval of that grid and each
    pattern of sides of the dividing curves, so a look-up is one binary search per axis.
    """

    def __init__(self, boxes: Array, dividers: Dividers | None = None, interior_points: Array | None = None) -> None:
        """Build the table for `boxes` of shape (patch, axis, 2).

        If curves divide the domain, the last argument has one interior point per patch, and the boxes must have the
        spatial axes only.
        """
        self.boxes = boxes
        self.dividers = dividers if interior_points is not None else None
        if dividers is None or interior_points is None:
            self.sides = np.zeros((len(boxes), 0), bool)
        else:
            self.sides = dividers.sides(interior_points)
        self._edges = [np.unique(ends) for ends in boxes.transpose(1, 0, 2)]
        self._patterns, labels = np.unique(_sort_keys(self.sides), return_inverse=True)
        self._table = np.full((len(self._patterns), *(len(edges) - 1 for edges in self._edges)), -1, np.int32)
        for patch, (box, label) in enumerate(zip(boxes, labels, strict=True)):
            intervals = [slice(*np.searchsorted(edges, ends)) for edges, ends in zip(self._edges, box, strict=True)]
            self._table[(label, *intervals)] = patch

    def __call__(self, points: Array) -> Array:
        """Return the index of each point's patch.

        A point on an edge between two boxes goes to the one with the higher coordinates. A point that is in no patch
        goes to the nearest.
        """
        if len(self.boxes) == 1:
            return np.zeros(len(points), int)
        intervals = [
            np.searchsorted(edges[1:-1], x, side="right") for edges, x in zip(self._edges, points.T, strict=True)
        ]
        sides = np.zeros((len(points), 0), bool) if self.dividers is None else self.dividers.sides(points)
        keys = _sort_keys(sides)
        labels = np.minimum(np.searchsorted(self._patterns, keys), len(self._patterns) - 1)
        patches = np.where(self._patterns[labels] == keys, self._table[(labels, *intervals)], -1)
        unassigned = np.flatnonzero(patches < 0)
        if len(unassigned):
            for batch in np.array_split(unassigned, 1 + len(unassigned) // _POINTS_PER_BATCH):
                patches[batch] = self._nearest_patches(points[batch], sides[batch])
        return patches

    def _nearest_patches(self, points: Array, sides: Array) -> Array:
        """Return the patch whose box is nearest to each point, in the maximum norm with each axis scaled to 1."""
        outside_by = np.maximum(self.boxes[:, :, 0] - points[:, None], points[:, None] - self.boxes[:, :, 1])
        to_boxes = np.maximum(outside_by / [np.ptp(edges) for edges in self._edges], 0).max(axis=2)
        wrong_sides = (self.sides != sides[:, None]).sum(axis=2)
        return np.asarray((to_boxes + _WRONG_SIDE_PENALTY * wrong_sides).argmin(axis=1))


def _sort_keys(sides: Array) -> Array:
    """Pack each row of booleans into one sortable value: an integer if the bits fit, and otherwise a byte string."""
    if sides.shape[1] < 63:
        return np.asarray(sides @ (1 << np.arange(sides.shape[1])))
    packed = np.ascontiguousarray(np.packbits(sides, axis=1))
    return packed.view(f"S{packed.shape[1]}")[:, 0]
