"""This module places kernels at a peak, which is a narrow feature round one point in two or more dimensions.

A peak adds a sequence of nested lattices to the main one, as in multilevel approximation. Each is a small ball of
kernels round the peak. The lattice of level k has the spacing

    spacing * ratio**k

and the levels continue until they are as coarse as the main lattice. Each level has about the same number of kernels,
so their total grows only with the logarithm of the peak's sharpness.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.kernels.grid import RefinementPoint

# If a peak has a core, one level in this many is enlarged to cover all of it.
_CORE_LEVEL_PERIOD = 4
# A lattice affects a box if the peak's core is within this many of the lattice's spacings from it.
_INFLUENCE_IN_SPACINGS = 11
# The coarsest level is left out if it is within this fraction of a level of the main lattice's spacing.
_LAST_LEVEL_MARGIN = 0.3
# Two peaks can have a lattice in common if they are nearer than this fraction of its spacing.
_MERGE_DISTANCE = 0.3
# Each pair gives the size of the collocation cells at a peak, and their size further out, in local spacings. In 3D
# the cells are larger, because points cost more there.
_CELL_SIZES_2D = (0.7, 0.55)
_CELL_SIZES_3D = (0.9, 1.0)
# In a core, the cells have this size, in finest spacings.
_CORE_CELL_SIZE = 0.6
# The core's radius, in spacings, is divided by this to give the number of cells that keep that size.
_CORE_SPACINGS_PER_CELL = 0.7


class Peak(NamedTuple):
    """The hyperparameters of a peak. `place` and `spacing` have one entry for each spatial axis."""

    place: tuple[float, ...]
    spacing: tuple[float, ...]  # the spacing of the finest lattice
    core: float = 0.0  # for a feature that is not round, how many more spacings the finest lattice extends

    def finer(self, factor: float) -> "Peak":
        """Return the peak refined by a factor. A core keeps its extent.

        Without a core, further levels cost little, so the finest spacing is divided by the factor twice.
        """
        divisor = factor if self.core else factor**2
        return Peak(self.place, tuple(spacing / divisor for spacing in self.spacing), self.core * factor)

    def levels(self, coarsest: Array, ratio: float, box: Array) -> dict[int, Array]:
        """Return the spacings, by level, of the lattices that affect a spatial box. None is coarser than `coarsest`."""
        finest = np.array(self.spacing)
        count = math.ceil(math.log(max((coarsest / finest).max(), 1)) / math.log(ratio) - _LAST_LEVEL_MARGIN)
        to_box = np.abs(np.clip(self.place, *box.T) - self.place)
        core_radii = self.core * finest
        levels = {}
        for level in range(count):
            spacing = np.minimum(finest * ratio**level, coarsest)
            if (to_box <= _INFLUENCE_IN_SPACINGS * spacing + core_radii).all():
                levels[level] = spacing
        return levels

    def lattice(self, level: int, radius: float, ratio: float) -> Array:
        """Return one level's centres as offsets from the peak, in that level's spacings.

        Odd levels are shifted by half a spacing, so that successive levels interleave.
        """
        if self.core and level % _CORE_LEVEL_PERIOD == 0:
            radius += self.core / ratio**level + 1
        return _lattice_in_ball(radius, level % 2, len(self.place))

    def can_use_lattices_of(self, other: "Peak", spacing: Array) -> bool:
        """Return whether another peak is so near that its lattices, from this spacing up, also serve this peak."""
        if self.core:
            return False
        apart = np.abs(np.subtract(self.place, other.place))
        return bool(apart.any() and (apart < _MERGE_DISTANCE * spacing).all() and (other.spacing <= spacing).all())

    def refinement_point(self, finest: Array, radius: float, space: list[int], dimension: int) -> RefinementPoint:
        """Return the refinement of the collocation grid that matches lattices of this `finest` spacing and `radius`.

        The grid has `dimension` axes, of which only those in `space` are refined.
        """
        inner_size, outer_size = _CELL_SIZES_2D if len(space) == 2 else _CELL_SIZES_3D
        if self.core:
            inner_size = _CORE_CELL_SIZE
        place = np.zeros(dimension)
        place[space] = self.place
        size = np.full(dimension, np.inf)
        size[space] = inner_size * finest
        # At a distance r from the peak, the finest lattice that extends so far has a spacing of about r/radius.
        return RefinementPoint(place, size, outer_size / radius, self.core / _CORE_SPACINGS_PER_CELL)


@functools.lru_cache(maxsize=64)
def _lattice_in_ball(radius: float, shifted: int, dimension: int) -> Array:
    """Return the integer points within `radius` of the origin, or the half-integer points if `shifted` is 1."""
    lattice = cartesian_product([np.arange(-math.ceil(radius), math.ceil(radius) + 1) + shifted / 2] * dimension)
    return lattice[np.linalg.norm(lattice, axis=1) <= radius]
