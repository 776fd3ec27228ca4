"""Describes what is to be solved, independently of any layout of kernels.

A task is a compiled problem with its materials, a tolerance and a budget, and with what is known beforehand about the
places where its solution is singular.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget
from kapi_sym.causes import Zone
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.separable.model import SeparableModel
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.corners import Corner
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.layout import Layout
from kapi_sym.kernels.tuning import Tuning, tuning

# The neighbourhood of a singular point, in which an unknown or a term may be unbounded, has this radius. It is a
# fraction of the domain's size.
SINGULAR_RADIUS = 0.01
# The tolerance does not apply within this radius of a jump in the boundary data. The radius is a fraction of the
# shortest side of the domain.
JUMP_RADIUS = 0.04


class Exclusion(NamedTuple):
    """An ellipse round a singular point, inside which the tolerance does not apply."""

    place: Array  # the centre
    radii: Array  # by coordinate
    cause: str = "the boundary data jumps"  # the reason, for the note to the user

    def zone(self, names: Sequence[str]) -> Zone:
        """Return the zone to report to the user. `names` are those of the coordinates."""
        center = {
            name: float(x) for name, x, radius in zip(names, self.place, self.radii, strict=True) if radius < np.inf
        }
        return Zone(center, float(self.radii.min()))

    def note(self, names: Sequence[str]) -> str:
        """Return the note that tells the user of the zone."""
        center, radius, _ = self.zone(names)
        where = ", ".join(f"{name} = {x:.6g}" for name, x in center.items())
        return f"{self.cause} at {where}; within {radius:.3g} of it tol is not promised"


@dataclass(frozen=True, eq=False)
class Task:
    """All that a solve on any one layout needs to know."""

    instance: Instance
    cells: list[Cell]  # one for each material
    tol: float
    budget: Budget
    linearization: str = "newton"  # or "picard"
    corners: tuple[Corner, ...] = ()  # the corner functions that are added to the kernels
    # This distribution's kernels at corners and singular points are added to those of any other kind of distribution.
    at_corners: Graded | None = None
    probes: Array | None = None  # points at features of the data, where the residual is checked whatever the layout
    singular: tuple[Array, ...] = ()  # points at which a coefficient or a source is not smooth
    exclusions: tuple[Exclusion, ...] = ()
    # This has a sentence on each set of conditions beyond those that the equations need.
    redundant_conditions: tuple[str, ...] = ()
    separable: SeparableModel | None = None  # This is set if the separable solver is to be used, and not least squares.
    # This is called with the number of kernels of each layout. It raises an exception if another solver is cheaper.
    check_cost: Callable[[float], None] | None = None
    # Least squares fits this fraction of a layout's collocation points. It is still validated in every cell.
    fitted_fraction: float = 1.0

    def replace(self, **changes: object) -> "Task":
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def boxes(self) -> list[Array]:
        """The bounding box of each material."""
        return [cell.box for cell in self.cells]

    @property
    def box(self) -> Array:
        """The bounding box of the domain, as (coordinate, 2)."""
        return self.instance.geometry.box

    @property
    def tuning(self) -> Tuning:
        """The solver's settings for this number of coordinates."""
        return tuning(len(self.box))

    def lay_out(self, graded: Graded) -> list[Layout]:
        """Return the layout that a distribution gives on each patch.

        A problem with nonlocal terms is not cut into tiles. Its rows couple all of them, so they would save nothing.
        """
        structure = self.instance.problem.structure
        max_kernels_in_tiles = self.budget.kernels if structure.is_local else 0
        return graded.lay_out(self.cells, len(structure.unknowns), max_kernels_in_tiles)

    def with_corner_exclusions(self, corners: Iterable[tuple[float, float]]) -> "Task":
        """Return the task for a layout that has log-polar kernels at these corners.

        An unknown of lower order than the others, such as a pressure, has no limit at such a corner. If the problem
        has one, a small disc round each corner is excluded from the tolerance, unless the corner already is.
        """
        if not self.instance.program.has_pressure:
            return self
        radii = np.full(2, SINGULAR_RADIUS * self.instance.geometry.lengths.min())
        exclusions = list(self.exclusions)
        for corner in dict.fromkeys(corners):
            if self.tolerance_applies(np.array([corner]))[0]:
                exclusions.append(Exclusion(np.array(corner), radii, "an unknown may be infinite"))
        return self.replace(exclusions=tuple(exclusions))

    def tolerance_applies(self, points: Array) -> Array:
        """Return a mask of the points to which the tolerance applies, which are those outside every exclusion."""
        applies = np.ones(len(points), bool)
        if self.exclusions:
            applies &= self.tolerance_applies_on_grid(list(points.T))
        return applies

    def tolerance_applies_on_grid(self, coordinates: Sequence[Array]) -> Array:
        """Return the same mask for coordinates that broadcast together. The result broadcasts with them."""
        applies = np.ones((1,) * coordinates[0].ndim, bool)
        for center, radii, _ in self.exclusions:
            offsets = [(x - c) / r for x, c, r in zip(coordinates, center, radii, strict=True) if r < np.inf]
            applies = applies & (sum(offset**2 for offset in offsets) > 1)
        return applies
