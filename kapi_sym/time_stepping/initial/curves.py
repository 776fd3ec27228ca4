"""Finds where the initial data jumps or has a kink along a curve, or in 3D along a surface.

A curve is the zero set of a switch of the data that depends on several coordinates. A large one changes the switch's
sign between the nodes of a grid. A small closed one may lie between the nodes, and is found as an island.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.compiler.instance import Instance
from kapi_sym.features.data.islands import find_islands
from kapi_sym.language.calculus import DISCONTINUOUS_FUNCTIONS, all_switches, sole_coordinate
from kapi_sym.quadrature.locator import default_grid


class RoughCurves:
    """The curves of some closed forms at the time `start`. The object is false if there can be none.

    Attributes:
        may_jump: False if the data can have only kinks.
    """

    def __init__(self, instance: Instance, start: float, data: Collection[sp.Expr]) -> None:
        self._instance = instance
        self._start = start
        self.may_jump = any(expression.has(*DISCONTINUOUS_FUNCTIONS) for expression in data)
        self._time_axis = instance.geometry.time or 0
        self._box = instance.geometry.box[instance.geometry.space]
        coordinates = instance.problem.structure.coordinates
        switches = (switch.xreplace({coordinates[self._time_axis]: sp.Float(start)}) for switch in all_switches(*data))
        self._switches = [s for s in switches if s.has(*coordinates) and sole_coordinate(s, coordinates) is None]

    def __bool__(self) -> bool:
        return bool(self._switches)

    @cached_property
    def islands(self) -> list[tuple[Array, Array]]:
        """The spatial centre of each closed region, with its radius along each axis, which may be infinite."""
        return [
            (center[self._instance.geometry.space], radii)
            for switch in self._switches
            for center, radii in find_islands(self._instance, switch, self._box, self._with_time)
            if np.isfinite(radii).any()
        ]

    def ranges_along(self, axis: int) -> Array:
        """Returns intervals (interval, end) of a spatial axis that together cover the curves."""
        grid = default_grid(self._box)
        points = self._with_time(cartesian_product(grid))
        levels = self._instance.evaluate_known(tuple(self._switches), points).real
        signs = np.moveaxis(np.sign(np.nan_to_num(levels)).reshape(-1, *map(len, grid)), 1 + axis, 0)
        # A curve enters the slab between two nodes unless each switch has one sign all over both its faces.
        by_face = signs.reshape(len(signs), len(self._switches), -1)
        faces = np.concatenate([by_face[:-1], by_face[1:]], axis=2)
        is_entered = (faces.min(axis=2) < faces.max(axis=2)).any(axis=1)
        slabs = np.column_stack([grid[axis][:-1], grid[axis][1:]])[is_entered]
        of_islands = [center[axis] + radii[axis] * np.array([-1, 1]) for center, radii in self.islands]
        ranges = np.vstack([slabs, *of_islands])
        return np.asarray(np.clip(ranges[np.isfinite(ranges[:, 0])], *self._box[axis]))

    def _with_time(self, points: Array) -> Array:
        return np.insert(points, self._time_axis, self._start, axis=1)
