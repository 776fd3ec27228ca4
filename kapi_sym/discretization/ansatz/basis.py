"""Kernels in space alone, on patches that tile a box. Along a wrapped axis each kernel is the sum of its images."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, Orders, grouped
from kapi_sym.compiler.assembly import assembler
from kapi_sym.discretization.ansatz.gaussians import Gaussians
from kapi_sym.geometry.cells import Dividers, Locator
from kapi_sym.kernels.charts import Family, LogPolar

_REACH = 9.0  # widths beyond which an image is below rounding


class Kernels(NamedTuple):
    centers: Array
    widths: Array
    families: tuple[Family, ...] = ()

    @property
    def size(self) -> int:
        return len(self.centers) + sum(len(family.centers) for family in self.families)

    @property
    def footprints(self) -> tuple[Array, Array]:
        """The place of every kernel, and its width along each coordinate."""
        parts = [(self.centers, self.widths), *(chart.footprints(*kernels) for chart, *kernels in self.families)]
        return np.vstack([places for places, _ in parts]), np.vstack([widths for _, widths in parts])


class Basis:
    """With no spatial axis it is the one function 1."""

    def __init__(
        self,
        boxes: Array,
        kernels: Sequence[Kernels],
        periods: Array,
        dividers: Dividers | None = None,
        witnesses: Array | None = None,
    ) -> None:
        """`periods` is zero for an axis that does not wrap. `witnesses` tell each patch's side of the `dividers`."""
        self.boxes, self.kernels, self.periods, self.dividers, self.witnesses = (
            boxes,
            kernels,
            periods,
            dividers,
            witnesses,
        )
        self.starts = np.cumsum([0, *(each.size for each in kernels)])
        self.size = int(self.starts[-1])

    def __getstate__(self) -> dict[str, object]:
        """The curves belong to the problem, and `Trajectory` gives them back."""
        return {name: value for name, value in vars(self).items() if name != "locator"} | {"dividers": None}

    def owners(self, points: Array) -> Array:
        return self.locator(points)

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.boxes, self.dividers, self.witnesses)

    def matrix(
        self,
        points: Array,
        derivatives: tuple[Orders, ...],
        which: int,
        owners: Array | None = None,
        shrinks: Array | None = None,
    ) -> Array:
        """(kernel, point): one of the derivatives, which are those of a compiled set."""
        if len(self.kernels) == 1:
            return self.block(0, points, derivatives, which, shrinks)
        matrix = np.zeros((self.size, len(points)))
        for kernels, own, block in self.blocks(points, derivatives, which, owners, shrinks):
            matrix[kernels, own] = block
        return matrix

    def blocks(
        self,
        points: Array,
        derivatives: tuple[Orders, ...],
        which: int,
        owners: Array | None = None,
        shrinks: Array | None = None,
    ) -> Iterator[tuple[slice, Array | slice, Array]]:
        """The same by patch: its kernels, its points and their entries."""
        if len(self.kernels) == 1:
            yield slice(None), slice(None), self.block(0, points, derivatives, which, shrinks)
            return
        for k, own in enumerate(grouped(self.owners(points) if owners is None else owners, len(self.kernels))):
            if len(own):
                block = self.block(k, points[own], derivatives, which, None if shrinks is None else shrinks[own])
                yield slice(self.starts[k], self.starts[k + 1]), own, block

    def sums(
        self,
        coefficients: Array,
        points: Array,
        derivatives: tuple[Orders, ...],
        owners: Array | None = None,
        shrinks: Array | None = None,
    ) -> Array:
        """(..., point): the values for many coefficients (..., kernel), from the rows of a compiled set."""
        sums = np.empty((*coefficients.shape[:-1], len(points)), coefficients.dtype)
        for kernels, own, block in self.blocks(points, derivatives, 0, owners, shrinks):
            sums[..., own] = coefficients[..., kernels] @ block
        return sums

    def least_norms(self, points: Array, derivatives: tuple[Orders, ...], owners: Array, shrinks: Array) -> Array:
        """(derivative, point): what the families give a row, with no tail inside a corner scaled up again."""
        norms = np.zeros((len(derivatives), len(points)))
        for k, family in ((k, family) for k, each in enumerate(self.kernels) for family in each.families):
            own = np.flatnonzero((owners == k) & isinstance(family.chart, LogPolar))
            weights = np.repeat(np.eye(len(derivatives))[:, :, None], len(own), axis=2)
            sizes = Gaussians(*family, points[own], derivatives, shrinks[own]).sizes(np.arange(len(own)), weights)
            norms[:, own] = np.maximum(norms[:, own], sizes.max(axis=1))
        return norms

    def values(self, points: Array, coefficients: Array, owners: Array | None = None) -> Array:
        """(..., point) for coefficients (..., kernel). No matrix is held."""
        rows = coefficients.reshape(-1, self.size)
        if not len(self.periods):
            return np.repeat(coefficients, len(points), axis=-1)
        sums, values = assembler(((0,) * len(self.periods),)).sums, np.empty((len(rows), len(points)), rows.dtype)
        owners = self.owners(points) if owners is None and len(self.kernels) > 1 else owners
        for k, (images, sources) in enumerate(self._images):
            own = slice(None) if owners is None else owners == k
            charted = [Gaussians(*family, points[own], ((0, 0),)) for family in self.kernels[k].families]
            for row, out in zip(rows, values, strict=True):
                out[own], first = (
                    sums(points[own], *images[:2], row[self.starts[k] + sources])[0],
                    len(self.kernels[k].centers),
                )
                for each in charted:
                    out[own] += each.sums(row[self.starts[k] + first :][: len(each.centers)])[0]
                    first += len(each.centers)
        return values.reshape(*coefficients.shape[:-1], len(points))

    def block(
        self, patch: int, points: Array, derivatives: tuple[Orders, ...], which: int, shrinks: Array | None
    ) -> Array:
        if not len(self.periods):
            return np.ones((1, len(points)))
        weights = np.zeros((len(derivatives), len(points)))
        weights[which] = 1
        (centers, widths, _), sources = self._images[patch]
        count = len(self.kernels[patch].centers)
        block = assembler(derivatives).rows(points, centers[:count], widths[:count], weights).T
        cuts = [*(np.flatnonzero(np.diff(sources) <= 0) + 1), len(sources)]
        for first, last in zip(cuts, cuts[1:], strict=False):  # in each run no kernel comes twice
            block[sources[first:last]] += (
                assembler(derivatives).rows(points, centers[first:last], widths[first:last], weights).T
            )
        charted = (Gaussians(*family, points, derivatives, shrinks) for family in self.kernels[patch].families)
        blocks = [each.rows(slice(None), weights, slice(None)).T for each in charted]
        return np.vstack([block, *blocks]) if blocks else block

    @cached_property
    def _images(self) -> list[tuple[Kernels, Array]]:
        """By patch: its kernels and then their images, and the kernel that each one is."""
        found = []
        for box, (centers, widths, _) in zip(self.boxes, self.kernels, strict=True):
            sources = np.arange(len(centers))
            for axis in np.flatnonzero(self.periods):
                most = int(_REACH * widths[:, axis].max() / self.periods[axis]) + 1
                turns = np.array(sorted(range(-most, most + 1), key=abs))
                moved = centers[:, axis] + turns[:, None] * self.periods[axis]
                turn, kept = np.nonzero(np.abs(moved - np.clip(moved, *box[axis])) < _REACH * widths[:, axis])
                centers, widths, sources = centers[kept], widths[kept], sources[kept]
                centers[:, axis] = moved[turn, kept]
            found.append((Kernels(centers, widths), sources))
        return found
