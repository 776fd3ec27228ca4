"""This module cuts a cell into tiles, each with its own small lattice, where that makes the least squares cheaper.

The method is non-overlapping domain decomposition. Neighbouring tiles are joined by matching their values and slopes.
One dense QR factorisation per tile eliminates its kernels (static condensation), and leaves a sparse system on the
interfaces. Small tiles are cheap to factorise, but each has its own ghost kernels and interfaces. So several sizes of
tile are compared by an estimate of the operations, and the cheapest is taken.

Tiles also allow local refinement. A `Split` halves the tiles in a box, and each part keeps the number of kernels.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.density import Density
from kapi_sym.kernels.lattice import Grading

# The density of kernels along one axis, in a steady solve or in time integration.
AxisDensity = Density | Grading

# These lengths of a tile's side, in spacings, are compared. Infinity leaves the cell whole.
_TILE_SIZES = (math.inf, 16, 12, 9, 7, 5, 4)

# The bookkeeping for one tile takes as long as this many operations.
_TILE_OVERHEAD = 2.5e8
# Each kernel of a feature is assumed to bring this many rows. The lattice's rows are counted exactly.
_ROWS_PER_FEATURE_KERNEL = 3.0
# Each level of a curve's family adds this many interface rows, on the two sides where it enters and leaves a tile.
_INTERFACE_ROWS_PER_LEVEL = 11.0
# A curve crosses this many tiles for each length of a tile's side along it.
_TILES_PER_CURVE_LENGTH = 1.5
# A cluster is the kernels of one peak or wedge. Its widest kernels also appear in nearby tiles. There are at most
# `_OUTER_CLUSTER_KERNELS` of those, and they matter across `_CLUSTER_DIAMETER` spacings of the lattice.
_OUTER_CLUSTER_KERNELS = 120
_CLUSTER_DIAMETER = 12

# A cut that is within this many spacings of a corner is moved to go through it, and not just past it.
_CORNER_SNAP_DISTANCE = 1.0
# A cut keeps this many spacings away from a peak if it can. To do so, it may move by up to the second number times a
# tile's side. The third is the number of positions that are tried.
_PEAK_CLEARANCE = 2.0
_MAX_CUT_SHIFT = 0.3
_CUT_POSITIONS = 13


class Split(NamedTuple):
    """A box in which tiles are halved along every axis. Each part has as many kernels as the tile had."""

    place: tuple[float, ...]  # the middle of the box
    half_widths: tuple[float, ...]
    level: int  # how many times the tiles are halved


class FeatureKernels(NamedTuple):
    """The numbers of kernels that features add to a cell's lattice."""

    curves: list[tuple[float, float]]  # for each curve, its number of levels and of kernels along each level
    clusters: list[float]  # for each peak and each wedge, its number of kernels


class CutConstraints(NamedTuple):
    """What limits the positions of the cuts between tiles."""

    corners: Array  # spatial points that a nearby cut should go through
    peaks: Array  # spatial points that the cuts should keep away from
    uncut_axes: Sequence[int]  # the axes that must not be divided


def tile_cell(
    cell: Cell,
    densities: Sequence[AxisDensity],
    ghosts: int,
    unknowns: int,
    features: FeatureKernels,
    constraints: CutConstraints,
) -> list[Cell]:
    """Return the cheapest tiles for a cell, or the cell alone. `densities` describes the lattice by spatial axis.

    All tiles have about the same number of spacings. Those that contain none of the material are left out.
    """
    space = cell.geometry.space
    box = cell.box[space]
    spacings = np.array([density.between(*ends) for density, ends in zip(densities, box, strict=True)])
    is_uncut = np.isin(space, constraints.uncut_axes)

    def cost(tiles_per_axis: Array) -> float:
        return _estimate_cost(spacings / tiles_per_axis, int(tiles_per_axis.prod()), ghosts, unknowns, features)

    options = [np.where(is_uncut, 1, np.maximum(np.round(spacings / size), 1)).astype(int) for size in _TILE_SIZES]
    tiles_per_axis = min(options, key=cost)
    if (tiles_per_axis == 1).all():
        return [cell]
    cuts = [
        _place_cuts(density, box[k], tiles_per_axis[k], constraints.corners[:, k], constraints.peaks[:, k])
        for k, density in enumerate(densities)
    ]
    time = cell.geometry.time
    if time is not None:
        cuts.insert(time, cell.box[time])
    return _occupied_tiles(cell, cuts, halvings=0)


def _occupied_tiles(cell: Cell, cuts: list[Array], halvings: int) -> list[Cell]:
    """Return the tiles between the given cuts along each axis, without those that contain none of the material."""
    boxes = np.stack(
        [cartesian_product(line[:-1] for line in cuts), cartesian_product(line[1:] for line in cuts)], axis=2
    )
    tiles = [cell.make_tile(box, halvings) for box in boxes]
    return [tile for tile in tiles if tile.is_occupied()]


def _estimate_cost(spacings: Array, tiles: int, ghosts: int, unknowns: int, features: FeatureKernels) -> float:
    """Estimate the operations needed to condense this number of tiles, each with so many `spacings` along each axis."""
    is_tiled = tiles > 1
    points = np.maximum(2 * spacings + ghosts, spacings + 2 * ghosts + 3)  # collocation points along each axis
    lattice_kernels = np.prod(spacings + 1 + 2 * ghosts)
    # A tile has two faces per axis, and each point on a face matches a value and a slope.
    face_rows = 4 * (points.prod() / points).sum() if is_tiled else 0.0

    def tile_cost(feature_kernels: float, crossing_levels: float = 0.0) -> float:
        """Estimate the operations for one tile: the overhead, the QR factorisation, and the work on its interfaces."""
        columns = unknowns * (lattice_kernels + feature_kernels)
        interface_rows = unknowns * (face_rows + _INTERFACE_ROWS_PER_LEVEL * crossing_levels)
        rows = unknowns * (points.prod() + _ROWS_PER_FEATURE_KERNEL * feature_kernels) + interface_rows
        return float(_TILE_OVERHEAD + 2 * rows * columns**2 + interface_rows**2 * (4 * columns + 6 * interface_rows))

    # Start from the cost of ordinary tiles, which have only the clusters' outer kernels, or all of them if untiled.
    side = float(spacings.mean())
    if is_tiled:
        fraction_reached = min((1 + _CLUSTER_DIAMETER / side) ** len(spacings) / tiles, 1)
        ordinary = fraction_reached * sum(min(size, _OUTER_CLUSTER_KERNELS) for size in features.clusters)
    else:
        ordinary = sum(features.clusters)
    cost = tiles * tile_cost(ordinary)

    # Add the inner kernels of each cluster to one tile. With more clusters than tiles, several are in the same one.
    if is_tiled:
        clusters_per_tile = max(len(features.clusters) / tiles, 1)
        for size in features.clusters:
            inner_kernels = clusters_per_tile * max(size - _OUTER_CLUSTER_KERNELS, 0)
            cost += (tile_cost(ordinary + inner_kernels) - tile_cost(ordinary)) / clusters_per_tile

    # Add the kernels of each curve to the tiles that it crosses.
    for levels, length in features.curves:
        tiles_crossed = min(_TILES_PER_CURVE_LENGTH * length / side + 1, tiles)
        length_in_tile = length / tiles_crossed
        ghosts_per_level = (2 * ghosts + 1) * (1 if is_tiled else 0.5)
        curve_kernels = levels * (length_in_tile + ghosts_per_level)
        crossing_levels = levels if is_tiled else 0.0
        cost += tiles_crossed * (tile_cost(curve_kernels + ordinary, crossing_levels) - tile_cost(ordinary))
    return cost


def _place_cuts(density: AxisDensity, ends: Array, parts: int, corners: Array, peaks: Array) -> Array:
    """Return `parts` + 1 cuts along one axis, including its two `ends`, about equally many spacings apart.

    `corners` and `peaks` are coordinates along this axis. The cuts move away from the peaks, and then onto the corners.
    """
    indices = np.linspace(0, density.between(*ends), parts + 1)  # the cuts, counted in spacings from the low end
    if len(peaks):
        # The shifts are sorted by size, so that the smallest one with enough clearance is chosen.
        shifts = indices[1] * np.array(sorted(np.linspace(-_MAX_CUT_SHIFT, _MAX_CUT_SHIFT, _CUT_POSITIONS), key=abs))
        peak_indices = density.count(peaks, ends[0]) - density.count(ends[:1], ends[0])
        clearances = np.abs(indices[:, None, None] + shifts[:, None] - peak_indices).min(axis=2)  # (cut, shift)
        indices[1:-1] += shifts[np.minimum(clearances, _PEAK_CLEARANCE).argmax(axis=1)][1:-1]
    cuts = density.quantiles(ends[0], ends[1], indices)
    if len(corners):
        nearest = corners[np.abs(cuts[:, None] - corners).argmin(axis=1)]
        cuts = np.where(np.abs(nearest - cuts) * density(cuts) < _CORNER_SNAP_DISTANCE, nearest, cuts)
    cuts[[0, -1]] = ends
    return cuts


def apply_splits(tiles: Sequence[Cell], splits: Sequence[Split]) -> Iterator[Cell]:
    """Yield the tiles, each halved along every axis until it has the level of every split that overlaps it."""
    for tile in tiles:
        if any(_needs_halving(tile, split) for split in splits):
            cuts = [np.linspace(low, high, 3) for low, high in tile.box]
            yield from apply_splits(_occupied_tiles(tile, cuts, halvings=1), splits)
        else:
            yield tile


def _needs_halving(tile: Cell, split: Split) -> bool:
    """Return whether a split overlaps a tile, and asks for a higher level than the tile has."""
    if split.level <= tile.level:
        return False
    ends_above_low = np.add(split.place, split.half_widths) > tile.box[:, 0]
    starts_below_high = np.subtract(split.place, split.half_widths) < tile.box[:, 1]
    return bool(ends_above_low.all() and starts_below_high.all())
