"""This module defines the interface between a distribution of kernels and the solver.

A `Distribution` declares a few bounded `Hyperparameter`s. Given a value for each, it returns a `Layout`: the centres
and widths of the kernels on a box, and where to collocate. An outer search chooses the values, and least squares then
finds the kernels' coefficients. This division is that of KAPI-ELM (see docs/paper.md). Users can write distributions of
their own, so `Hyperparameter` and `Layout` are public.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kapi_sym.arrays import Array, all_finite
from kapi_sym.errors import ProblemError
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.charts import Family
from kapi_sym.kernels.curves import CurveFamilyBuilder
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.tuning import tuning
from kapi_sym.kernels.wedges import WedgeFamilyBuilder

# A layout that has neither a grid nor points gets this many random collocation points per kernel.
_POINTS_PER_KERNEL = 2
# A companion layout adds a copy of each kernel. The copy is moved at random by about the first fraction of the kernel's
# width, and its own width is the second fraction.
_COMPANION_SHIFT = 0.5
_COMPANION_WIDTH = 0.6


@dataclass(frozen=True)
class Hyperparameter:
    """A parameter of a distribution, which the optimiser chooses between two bounds.

    Parameters
    ----------
    name : str
    low, high : float
        The bounds. Equal bounds fix the value.
    log : bool
        Whether to search on a logarithmic scale.
    start : float, optional
        The value to try first.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> round(ks.Hyperparameter("width", 0.01, 1, log=True).value(0.5), 6)
    0.1
    """

    name: str
    low: float
    high: float
    log: bool = False
    start: float | None = None

    def __post_init__(self) -> None:
        if not -math.inf < self.low <= self.high < math.inf or (self.log and self.low <= 0):
            required = "finite, positive and increasing" if self.log else "finite and increasing"
            raise ProblemError(f"the bounds of '{self.name}' are [{self.low}, {self.high}]; make them {required}")

    def value(self, share: float) -> float:
        """Return the value at the fraction `share` of the way between the bounds, on the scale that `log` selects."""
        if self.log:
            return float(self._clamp(self.low * (self.high / self.low) ** share))
        return float(self._clamp(self.low + share * (self.high - self.low)))

    def share(self, value: float) -> float:
        """Return the fraction of the way between the bounds at which a value lies. This is the inverse of `value`."""
        if self.low == self.high:
            return 0.5
        value = self._clamp(value)
        if self.log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def _clamp(self, value: float) -> float:
        return min(max(value, self.low), self.high)


@dataclass(frozen=True, eq=False)
class Layout:
    """The kernels on a box, and where to collocate. A distribution's `layout(values, box)` returns one.

    Parameters
    ----------
    centers : array_like
        The kernels' centres, of shape (n, d).
    widths : array_like
        The kernels' widths, of shape (n, d) or (n,), or one number for all.
    points : array_like, optional
        Interior collocation points. By default they are drawn at random near the kernels.
    grid, families, cell : optional
        The collocation grid, the kernels in charts and the tile. Only built-in distributions set these.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ks.Layout([0, 0.5, 1], 0.4).widths.shape
    (3, 1)
    """

    centers: Array  # (n, d)
    widths: Array  # (n, d)
    points: Array | None = None  # interior collocation points, besides the grid's
    grid: Grid | None = None
    families: tuple[Family, ...] = ()
    cell: Cell | None = None

    def __post_init__(self) -> None:
        try:
            centers = np.asarray(self.centers, float)
            if centers.ndim != 2:
                centers = centers.reshape(len(centers), -1)
            widths = np.asarray(self.widths, float)
            if widths.ndim == 1:
                widths = widths[:, None]
            if widths.shape != centers.shape:
                widths = np.broadcast_to(widths, centers.shape)
        except (TypeError, ValueError):
            raise ProblemError(
                "a layout needs centers of shape (n, d), and widths that are one number or of shape (n, d) or (n,)"
            ) from None
        if not (all_finite(centers) and all_finite(widths) and (widths > 0).all()):
            raise ProblemError("a layout needs finite centers and positive, finite widths")
        object.__setattr__(self, "centers", np.ascontiguousarray(centers))
        object.__setattr__(self, "widths", np.ascontiguousarray(widths))

    @property
    def size(self) -> int:
        """The number of kernels, including those in families."""
        return len(self.centers) + sum(len(family.centers) for family in self.families)

    def with_families(self, builders: Iterable[CurveFamilyBuilder | WedgeFamilyBuilder], kappa: float) -> "Layout":
        """Return this layout with each builder's family added, and with a grid that has points for those families.

        The layout must have a grid. The new kernels are `kappa` spacings wide. A builder with none here is ignored.
        """
        assert self.grid is not None
        guides, families = [], []
        for builder in builders:
            family = builder.family(kappa)
            if family is not None:
                guides.append(builder)
                families.append(family)
        if not families:
            return self
        grid = dataclasses.replace(self.grid, guides=(*self.grid.guides, *guides))
        return dataclasses.replace(self, grid=grid, families=(*self.families, *families))

    def near_kernels(self, box: Array, each: int, seed: int) -> Array:
        """Return `each` random points per kernel, within about one width of its centre and reflected into the box."""
        offsets = np.random.default_rng(seed).normal(size=(each, *self.centers.shape))
        return reflect_into_box((self.centers + offsets * self.widths).reshape(-1, len(box)), box)

    def on(self, box: Array) -> "Layout":
        """Return this layout completed for a box: with a uniform grid and interior points, if it has no grid yet.

        The solver draws the boundary points and the validation points from the grid.
        """
        if self.centers.shape[1] != len(box):
            raise ProblemError(
                f"the layout has {self.centers.shape[1]} coordinates, but the problem has {len(box)}; "
                "give its centers one column per coordinate"
            )
        if self.grid is not None:
            return self
        if self.points is None:
            points = self.near_kernels(box, _POINTS_PER_KERNEL, seed=0)
        else:
            points = np.reshape(self.points, (-1, len(box)))
        return Layout(self.centers, self.widths, points, Grid.uniform(box, self._uniform_cell_count(len(box))))

    def companion(self, box: Array) -> "Layout":
        """Return a layout with twice the kernels and other points, to check a solution on this one.

        It needs no knowledge of the distribution, so it serves where a distribution cannot be refined.
        """
        draws = np.random.default_rng(1).normal(size=self.centers.shape)
        moved = self.centers + _COMPANION_SHIFT * self.widths * draws
        doubled = Layout(np.vstack([self.centers, moved]), np.vstack([self.widths, _COMPANION_WIDTH * self.widths]))
        cells = self._uniform_cell_count(len(box)) + 1
        # The tail of a kernel beyond an end is steep. It could meet the boundary condition and die out before the first
        # point of a whole cell, so the cells at the ends are bisected.
        near_end = 0.5 ** np.arange(1, 1 + tuning(len(box)).end_bisections) / cells
        fractions = np.unique(np.concatenate([np.linspace(0, 1, cells + 1), near_end, 1 - near_end]))
        grid = Grid(tuple(np.interp(fractions, [0, 1], ends) for ends in box))
        return Layout(doubled.centers, doubled.widths, doubled.near_kernels(box, _POINTS_PER_KERNEL, seed=2), grid)

    def _uniform_cell_count(self, dimension: int) -> int:
        """Return the cells per axis that would give two per spacing, if these kernels formed a uniform lattice."""
        return math.ceil(2 * len(self.centers) ** (1 / dimension))


class Distribution(Protocol):
    """A rule that makes a layout from hyperparameters. Any object with these members can serve as `distribution=`."""

    @property
    def hyperparameters(self) -> Sequence[Hyperparameter]:
        """The hyperparameters, with their bounds."""
        ...

    def layout(self, values: Mapping[str, float], box: Array) -> Layout:
        """Return the kernels for a box of shape (d, 2). The same values must give the same layout."""
        ...


def reflect_into_box(points: Array, box: Array) -> Array:
    """Return the points, with those outside the box reflected in its faces until they are inside."""
    low = box[:, 0]
    length = box[:, 1] - box[:, 0]
    outside = (points < low) | (points > box[:, 1])
    return np.where(outside, low + length - np.abs((points - low) % (2 * length) - length), points)
