"""The narrow features of an expression of a solution, which lie where an argument inside it is least."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.contours import Implicit, unit_normals, zero_paths
from kapi_sym.kernels.tuning import tuning
from kapi_sym.quadrature.cell_rules import CurveLayer
from kapi_sym.quadrature.locator import critical_points

_STEEP = 30  # times its least size: an argument with a smaller range hides nothing from the panels
_RUNGS = 2.0 ** -np.arange(4, 44)  # of the domain: the distances at which an argument is read
_NARROW = 3  # the rung within which a narrow feature's argument has changed
_STATIONS = 9  # along a curve


class Argument(NamedTuple):
    """Of a function inside the expression."""

    sizes: Callable[[Array], Array]  # its magnitude at points; NaN outside the domain
    divides: bool  # a change then counts beside its least size, even if that is far under 1
    box: Array

    def narrow_places(self) -> tuple[list[Array], Array]:
        """Where it is least: by axis if it varies along one alone, and else as points, of which many sample a curve."""
        box, count = self.box, tuning(len(self.box)).argument_samples
        grid = self.sizes(cartesian_product(np.linspace(low, high, count) for low, high in box))
        grid = grid[np.isfinite(grid)]
        if not len(grid) or grid.max() < _STEEP * max(grid.min(), not self.divides):
            return [np.empty(0)] * len(box), np.empty((0, len(box)))
        by_axis, spots = critical_points(lambda points: self.sizes(points)[None], box)
        changed, units = self._changes(spots, np.eye(len(box))[:, None])
        return by_axis, spots[changed[_NARROW] | np.isinf(units)]

    def is_missed_by(self, points: Array, spots: Array) -> bool:
        """Whether none of a rule's points lies in the feature at those spots."""
        reach = self.sizes(spots) + 2 * self._changes(spots, np.eye(len(self.box))[:, None])[1]
        return bool(np.nanmin(self.sizes(points), initial=np.inf) > reach.min())

    def layers_along(self, core: Implicit) -> CurveLayer | None:
        """Where a part of it vanishes, with levels that double from the width of the feature there."""
        paths = zero_paths(core, self.box)
        points = np.vstack([np.empty((0, 2)), *paths])
        points = points[np.isfinite(self.sizes(points))]
        if not len(points := points[:: 1 + len(points) // _STATIONS]):
            return None
        changed = np.asarray(self._changes(points, unit_normals(core(points))[None])[0].any(axis=1))
        if not changed[_NARROW]:
            return None
        distances = np.diff(self.box).max() * _RUNGS[: np.flatnonzero(changed)[-1] + 3]
        levels = np.median(np.hypot(*core(points)[1:])) * distances
        return CurveLayer(core, np.r_[-levels, 0, levels[::-1]], paths, distances[::2])

    def _changes(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """By rung and point, whether it has changed in some direction; and by point, the change that counts."""
        steps = np.multiply.outer(np.outer(_RUNGS, [1, -1]), directions * np.diff(self.box)[:, 0])
        around, least = points + steps, self.sizes(points)
        changes = np.abs(self.sizes(around.reshape(-1, len(self.box))).reshape(around.shape[:-1]) - least)
        changes = np.nan_to_num(changes).max(axis=(1, 2))
        # One that divides and vanishes is singular, which the rules see for themselves.
        units = np.where(least > changes[-1], least, np.inf) if self.divides else np.maximum(least, 1)
        return changes > units / 2, units
