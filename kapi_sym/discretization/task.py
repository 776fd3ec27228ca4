"""What is to be solved, whatever the layout: an instance on some cells, to a tolerance, within a budget."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget
from kapi_sym.compiler.program import Instance
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.corners import Corner
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.layout import Layout
from kapi_sym.kernels.tuning import Tuning, tuning

_AT_TIP = 0.01  # of the domain


class Exclusion(NamedTuple):
    """An ellipsoid that is left out of the promise. An infinite radius frees an axis."""

    place: Array
    radii: Array
    cause: str = "the boundary data jumps"


@dataclass(frozen=True, eq=False)
class Task:
    instance: Instance
    cells: list[Cell]  # one per material
    tol: float
    budget: Budget
    linearization: str = "newton"
    corners: tuple[Corner, ...] = ()
    at_corners: Graded | None = None  # its wedges and its foci are added to any other distribution
    probes: Array | None = None  # where the data has features: validated whatever the layout
    singular: tuple[Array, ...] = ()  # where a coefficient or source is not smooth
    exclusions: tuple[Exclusion, ...] = ()
    surplus: tuple[str, ...] = ()  # the conditions beyond those that the equations take, in words

    def replace(self, **changes: object) -> "Task":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def boxes(self) -> list[Array]:
        return [cell.box for cell in self.cells]

    @property
    def box(self) -> Array:
        return self.instance.geometry.box

    @property
    def tuning(self) -> Tuning:
        return tuning(len(self.box))

    def lay_out(self, graded: Graded) -> list[Layout]:
        """Tiles gain nothing where rows reach across them all."""
        structure = self.instance.problem.structure
        return graded.lay_out(self.cells, len(structure.unknowns), self.budget.kernels if structure.is_local else 0)

    def with_corners(self, places: Iterable[tuple[float, float]]) -> "Task":
        """For a layout with wedges there. An unknown of lower order, such as a pressure, has no limit at such a tip."""
        if not self.instance.program.has_pressure:
            return self
        radii, cause = np.full(2, _AT_TIP * self.instance.geometry.lengths.min()), "an unknown may be infinite"
        tips = [np.array(place) for place in dict.fromkeys(places) if self.promised(np.array([place]))[0]]
        return self.replace(exclusions=(*self.exclusions, *(Exclusion(tip, radii, cause) for tip in tips)))

    def promised(self, points: Array) -> Array:
        """Which points the tolerance applies to."""
        inside = np.ones(len(points), bool)
        for place, radii, _ in self.exclusions:
            inside &= (((points - place) / radii) ** 2).sum(axis=1) > 1
        return inside
