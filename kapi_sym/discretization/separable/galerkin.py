"""Places a problem on one layout: the grids of its boxes, walls and joins, and the degrees of freedom that are free."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Statement
from kapi_sym.discretization.separable.model import SeparableModel
from kapi_sym.discretization.separable.space import Grid, Slot, Space


class Fixed(NamedTuple):
    """An essential condition on one wall."""

    grid: Grid
    statement: Statement
    equation: int
    slot: Slot  # the derivative that it fixes


class Galerkin:
    """The grids and the degrees of freedom of a problem on one layout.

    Attributes:
        boxes: The grids that cover the domain.
        is_free: For each degree of freedom, whether it is in the domain and no essential condition sets it.
        is_fixed: Whether an essential condition sets it.
    """

    def __init__(self, model: SeparableModel, space: Space) -> None:
        self.model = model
        self.space = space
        self.boxes = [space.grid(spans) for spans in model.boxes]
        self.walls = [(wall, space.grid(wall.spans)) for wall in model.walls]
        self.joins = [(join, space.grid(join.below), space.grid(join.above)) for join in model.joins]
        self.values = [model.along(unknown, 0, 0) for unknown in range(len(model.continuities))]
        conditions = model.instance.program.conditions
        self.fixed = [
            Fixed(grid, conditions[group], equation, slot)
            for wall, grid in self.walls
            for (group, equation), slot in wall.conditions.essential
        ]
        is_used = self._mask((grid, slot) for grid in self.boxes for slot in self.values)
        self.is_fixed = self._mask((fixed.grid, fixed.slot) for fixed in self.fixed)
        self.is_free = is_used & ~self.is_fixed

    def _mask(self, places: Iterator[tuple[Grid, Slot]]) -> Array:
        mask = np.zeros(self.space.size, bool)
        tensors = self.space.split(mask)
        for grid, slot in places:
            tensors[slot.unknown][self.space.dofs_on(grid, slot)] = True
        return mask

    def sample(self, state: Array) -> Array:
        """Return the values (unknown, point) of a state at the points of all the boxes."""
        tensors = self.space.split(state)
        by_box = [self.space.evaluate(grid, tensors, self.values) for grid in self.boxes]
        return np.array([np.concatenate([jets[slot].ravel() for jets in by_box]) for slot in self.values])
