"""Finds the narrow features of an expression of a solution, such as the peak of exp(-((u - a)/w)**2).

The solution's kernels do not show such a feature, so a rule that is built from them would step over it. This module has
the locator find and measure the features of one argument, on the domain or on a part of its boundary.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.contours import Implicit, unit_normals, zero_paths
from kapi_sym.quadrature import locator
from kapi_sym.quadrature.cell_rules import CurveLayer
from kapi_sym.quadrature.panels import graded_distances

_NARROW = 2.0**-7  # of the domain; the panels of a rule follow a wider feature by themselves
_WIDEST_LEVEL = 2.0**-4  # of the domain; the distance from a curve at which its graded panels begin
_LEVELS_INSIDE = 3  # of those panels, beyond the ones that are wider than the feature
_CURVE_SAMPLES = 9  # points along a curve at which the width of its feature is measured


class Argument:
    """The argument of one steep function, as a function of the parameters in a `box`.

    `function` takes points (m, d) and returns NaN outside the set. `is_divisor` says that the expression divides by it.
    """

    def __init__(self, function: Callable[[Array], Array], is_divisor: bool, box: Array) -> None:
        self.function = function
        self.is_divisor = is_divisor
        self.box = box
        self._axes = np.diag(np.diff(box)[:, 0])[:, None]

    @cached_property
    def _minima(self) -> tuple[list[Array], Array]:
        """Its steep minima: the places along each axis if it varies along one alone, and otherwise the points."""
        found = locator.locate_on_box(lambda points: self.function(points)[None], self.box)
        return locator.planes_and_points(found.where(found.steepness(self.is_divisor) >= locator.STEEP), self.box)

    @property
    def planes(self) -> list[Array]:
        """By axis, the places of its features, if it varies along that axis alone."""
        return self._minima[0]

    @cached_property
    def points(self) -> Array:
        """Points in its narrow features and at its poles. Many of them sample a curve or a surface."""
        points = self._minima[1]
        if not len(points):
            return points
        widths, units = locator.feature_widths(self.function, points, self._axes, self.is_divisor)
        return points[(widths <= _NARROW) | np.isinf(units)]

    def missed_points(self, rule_points: Array) -> Array:
        """The `points`, and one on each of the `planes`, if a rule has no point in any of those features."""
        points = [self.points]
        for axis, places in enumerate(self.planes):
            points.append(np.where(np.arange(len(self.box)) == axis, places[:, None], rule_points[:1]))
        features = np.vstack(points)
        if not len(features):
            return features
        units = locator.feature_widths(self.function, features, self._axes, self.is_divisor).units
        edge = np.fmin.reduce(np.abs(self.function(features)) + 2 * units)  # its magnitude at a feature's edge
        is_missed = np.nanmin(np.abs(self.function(rule_points)), initial=np.inf) > edge
        return features if is_missed else features[:0]

    def layers_along(self, core: Implicit) -> CurveLayer | None:
        """In 2D, panels that are graded towards the curve on which `core` vanishes, if a narrow feature lies there."""
        paths = zero_paths(core, self.box)
        points = np.vstack([np.empty((0, 2)), *paths])
        points = points[np.isfinite(self.function(points))]
        points = points[:: 1 + len(points) // _CURVE_SAMPLES]
        if not len(points):
            return None
        lengths = np.diff(self.box)[:, 0]
        normals = (unit_normals(core(points)) * lengths)[None]
        width = locator.feature_widths(self.function, points, normals, self.is_divisor).widths.min()
        if width > _NARROW:
            return None
        count = round(np.log2(_WIDEST_LEVEL / width)) + _LEVELS_INSIDE
        distances = graded_distances(_WIDEST_LEVEL * lengths.max(), 2, count)
        levels = np.median(np.hypot(*core(points)[1:])) * distances
        return CurveLayer(core, np.r_[-levels, 0, levels[::-1]], paths, distances[::2])
