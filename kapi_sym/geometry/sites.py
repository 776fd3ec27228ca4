"""This module says, in numbers, where each condition applies, and which one takes precedence where two overlap.

A site is the set of points that a condition's key names. It is one of these:

- The points at which some coordinates are fixed, such as "x = 0". That may be a face of the box.
- The boundary of a named shape.
- "boundary", which is whatever the other sites leave of the boundary.

Comparisons such as "y < 0.5" can restrict a site to a part of itself. Where sites overlap, "boundary" gives way to the
others, and a larger part gives way to a smaller one. Sites of equal precedence, such as a face and a shape, both apply.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.domain import Geometry


class SiteRestriction(NamedTuple):
    """The comparisons that restrict a site to a part of itself. The functions take spatial points."""

    contains: Callable[[Array], Array]  # returns which points satisfy all the comparisons
    levels: Callable[[Array], Array]  # returns (comparison, point) values that change sign where the part ends
    extent: float  # the part's fraction of the whole boundary, which decides precedence
    points: Array  # sample points in the part; in 2D also one in each other segment of the boundary
    normals: Array  # the outward normals at `points`


@dataclass(frozen=True, eq=False)
class Site:
    """The place where a condition applies. With neither `fixed` nor `shape`, it is all the remaining boundary."""

    fixed: tuple[tuple[int, float], ...] = ()  # the axis and the value of each fixed coordinate
    shape: str | None = None  # the name of the shape on whose boundary the site lies
    face: bool = False  # whether exactly one spatial coordinate is fixed, at an end of its range
    restriction: SiteRestriction | None = None
    overriding_sites: tuple["Site", ...] = ()  # the sites of higher precedence, whose points are taken out of this one

    def with_overrides(self, sites: "list[Site]") -> "Site":
        """Return this site without the points of those among a problem's `sites` that have higher precedence."""
        return replace(self, overriding_sites=tuple(other for other in sites if other._precedence > self._precedence))

    @property
    def is_remainder(self) -> bool:
        """Whether this is the site "boundary", which takes what the others leave."""
        return not self.fixed and self.shape is None

    def contains(self, geometry: Geometry, points: Array) -> Array:
        """Return which spatial boundary points belong to this site.

        Only the sites in `overriding_sites` are taken out. To allow for all of a problem's sites, use `covers`.
        """
        if self.shape is not None:
            applies = np.abs(geometry.shapes[self.shape].level(points)) < geometry.tolerance
        elif self.face:
            ((axis, value),) = self.fixed
            applies = np.abs(points[:, geometry.space.index(axis)] - value) <= geometry.face_tolerance
        elif self.is_remainder:
            applies = ~(geometry.on_seam(points) | geometry.on_axis(points))
        else:  # An initial time, a point or an inner section is not a part of the boundary.
            applies = np.zeros(len(points), bool)
        for other in self.overriding_sites:
            applies &= ~other.contains(geometry, points)
        if self.restriction:
            return applies & self.restriction.contains(points)
        return applies

    def covers(self, geometry: Geometry, sites: "list[Site]", points: Array) -> Array:
        """Return the spatial boundary points at which this site applies, as a mask, given all the problem's sites."""
        return self.with_overrides(sites).contains(geometry, points)

    @property
    def _precedence(self) -> tuple[bool, float]:
        """A sort key that is lowest for "boundary", and otherwise higher for a smaller restricted part."""
        extent = self.restriction.extent if self.restriction else np.inf
        return not self.is_remainder, -extent
