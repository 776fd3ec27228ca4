"""The spatial basis of a time-dependent solution: Gaussian kernels on patches that cover the domain.

A kernel is used only inside its own patch. A periodic axis whose ends need no join is *wrapped*. Along it, each
Cartesian kernel g is made periodic by the method of images: it is replaced by the sum over integers n of
g(x - n*period).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, Orders, indices_by_label
from kapi_sym.compiler.assembly import assembler
from kapi_sym.discretization.ansatz.gaussians import Gaussians
from kapi_sym.geometry.cells import Dividers, PatchLocator
from kapi_sym.kernels.charts import Family, LogPolar

# An image that is farther than this many of its widths from the patch is below rounding error there, and is dropped.
_IMAGE_CUTOFF_WIDTHS = 9.0


class Kernels(NamedTuple):
    """The kernels of one patch. The Cartesian ones are numbered first, and then those of each family in turn."""

    centers: Array  # (kernel, coordinate), of the Cartesian kernels
    widths: Array  # (kernel, coordinate), of the Cartesian kernels
    families: tuple[Family, ...] = ()

    @property
    def size(self) -> int:
        """The number of kernels, including those of the families."""
        return len(self.centers) + sum(len(family.centers) for family in self.families)

    @property
    def footprints(self) -> tuple[Array, Array]:
        """The centres and the widths of all the kernels in the problem's coordinates, each (kernel, coordinate)."""
        all_centers = [self.centers]
        all_widths = [self.widths]
        for family in self.families:
            centers, widths = family.chart.footprints(family.centers, family.widths)
            all_centers.append(centers)
            all_widths.append(widths)
        return np.vstack(all_centers), np.vstack(all_widths)


class PatchBlock(NamedTuple):
    """The part of a matrix (kernel, point) that belongs to one patch."""

    kernels: slice
    points: Array | slice  # the indices of the points that lie in the patch
    entries: Array  # (kernel, point)


class _Images(NamedTuple):
    """The Cartesian kernels of one patch, followed by their periodic images."""

    centers: Array
    widths: Array
    sources: Array  # the index of the kernel of which each one is a copy


class Basis:
    """Basis functions of the spatial coordinates, numbered patch by patch.

    With no spatial coordinate, as for an ODE, the basis is the single function 1. In all the methods, `points` is
    (point, spatial coordinate), and `owners` may give the patch of each point to save a search for it.
    """

    def __init__(
        self,
        boxes: Array,
        kernels: Sequence[Kernels],
        periods: Array,
        dividers: Dividers | None = None,
        interior_points: Array | None = None,
    ) -> None:
        """`boxes` is (patch, axis, 2), and `kernels` has one item for each patch.

        `periods` is zero for an axis along which the kernels are not periodic. If the curves `dividers` cut the
        domain, `interior_points` has a point in each patch, which tells on which side of each curve the patch lies.
        """
        self.boxes = boxes
        self.kernels = kernels
        self.periods = periods
        self.dividers = dividers
        self.interior_points = interior_points
        # Patch k has the basis functions from starts[k] up to starts[k + 1].
        self.starts = np.cumsum([0, *(patch_kernels.size for patch_kernels in kernels)])
        self.size = self.kernel_count = int(self.starts[-1])

    def __getstate__(self) -> dict[str, object]:
        """Leave the curves out of a pickle. They belong to the problem, and `Trajectory` restores them."""
        state = {name: value for name, value in vars(self).items() if name != "locator"}
        state["dividers"] = None
        return state

    def owners(self, points: Array) -> Array:
        """Return the index of the patch that holds each point."""
        return self.locator(points)

    @cached_property
    def locator(self) -> PatchLocator:
        """The search structure that finds the patch of a point."""
        return PatchLocator(self.boxes, self.dividers, self.interior_points)

    def matrix(
        self,
        points: Array,
        derivatives: tuple[Orders, ...],
        which: int,
        owners: Array | None = None,
        shrinks: Array | None = None,
    ) -> Array:
        """Return the derivative `derivatives[which]` of every basis function at every point, as (kernel, point).

        Code is compiled for each distinct tuple `derivatives`, so callers pass a whole tuple that is already in use.
        `shrinks` has a factor for each point, by which it stands for a point nearer to a corner (`LogPolar.taylor`).
        """
        if len(self.kernels) == 1:
            return self.block(0, points, derivatives, which, shrinks)
        matrix = np.zeros((self.size, len(points)))
        for kernels, in_patch, block in self.blocks(points, derivatives, which, owners, shrinks):
            matrix[kernels, in_patch] = block
        return matrix

    def blocks(
        self,
        points: Array,
        derivatives: tuple[Orders, ...],
        which: int,
        owners: Array | None = None,
        shrinks: Array | None = None,
    ) -> Iterator[PatchBlock]:
        """Yield the nonzero blocks of `matrix`, one for each patch that holds any of the points."""
        if len(self.kernels) == 1:
            yield PatchBlock(slice(None), slice(None), self.block(0, points, derivatives, which, shrinks))
            return
        if owners is None:
            owners = self.owners(points)
        for patch, in_patch in enumerate(indices_by_label(owners, len(self.kernels))):
            if len(in_patch):
                patch_shrinks = None if shrinks is None else shrinks[in_patch]
                block = self.block(patch, points[in_patch], derivatives, which, patch_shrinks)
                yield PatchBlock(slice(self.starts[patch], self.starts[patch + 1]), in_patch, block)

    def sums(
        self,
        coefficients: Array,
        points: Array,
        derivatives: tuple[Orders, ...],
        owners: Array | None = None,
        shrinks: Array | None = None,
    ) -> Array:
        """Return the values (..., point) of the functions with coefficients (..., kernel).

        This forms each patch's matrix once, so it suits many sets of coefficients; compare `values`. The first of
        `derivatives` must be the value itself, and the others only select the compiled code.
        """
        sums = np.empty((*coefficients.shape[:-1], len(points)), coefficients.dtype)
        for kernels, in_patch, block in self.blocks(points, derivatives, 0, owners, shrinks):
            sums[..., in_patch] = coefficients[..., kernels] @ block
        return sums

    def corner_row_norms(self, points: Array, derivatives: tuple[Orders, ...], owners: Array, shrinks: Array) -> Array:
        """Return the row norms (derivative, point) that the log-polar families at corners give.

        Inside a corner's innermost kernels these stay at their size at the innermost radius. As a lower bound on the
        true norms, they keep row scaling from magnifying the kernels' tails there.
        """
        norms = np.zeros((len(derivatives), len(points)))
        for patch, kernels in enumerate(self.kernels):
            for family in kernels.families:
                if not isinstance(family.chart, LogPolar):
                    continue
                in_patch = np.flatnonzero(owners == patch)
                # The identity as weights gives the terms of each derivative separately.
                weights = np.repeat(np.eye(len(derivatives))[:, :, None], len(in_patch), axis=2)
                gaussians = Gaussians(*family, points[in_patch], derivatives, shrinks[in_patch])
                term_norms = gaussians.term_norms(np.arange(len(in_patch)), weights)
                norms[:, in_patch] = np.maximum(norms[:, in_patch], term_norms.max(axis=1))
        return norms

    def values(self, points: Array, coefficients: Array, owners: Array | None = None) -> Array:
        """Return the values (..., point) of the functions with coefficients (..., kernel), forming no matrix."""
        functions = coefficients.reshape(-1, self.size)
        if not len(self.periods):  # There is no spatial axis.
            return np.repeat(coefficients, len(points), axis=-1)
        cartesian_sums = assembler(((0,) * len(self.periods),)).sums
        values = np.empty((len(functions), len(points)), functions.dtype)
        if owners is None and len(self.kernels) > 1:
            owners = self.owners(points)
        for patch, images in enumerate(self._images):
            in_patch = slice(None) if owners is None else owners == patch
            families = [Gaussians(*family, points[in_patch], ((0, 0),)) for family in self.kernels[patch].families]
            for function, out in zip(functions, values, strict=True):
                image_coefficients = function[self.starts[patch] + images.sources]
                out[in_patch] = cartesian_sums(points[in_patch], images.centers, images.widths, image_coefficients)[0]
                start = self.starts[patch] + len(self.kernels[patch].centers)
                for gaussians in families:
                    stop = start + len(gaussians.centers)
                    out[in_patch] += gaussians.sums(function[start:stop])[0]
                    start = stop
        return values.reshape(*coefficients.shape[:-1], len(points))

    def block(
        self, patch: int, points: Array, derivatives: tuple[Orders, ...], which: int, shrinks: Array | None
    ) -> Array:
        """Return the derivative `derivatives[which]` of one patch's basis functions, as (kernel, point)."""
        if not len(self.periods):  # There is no spatial axis.
            return np.ones((1, len(points)))
        weights = np.zeros((len(derivatives), len(points)))
        weights[which] = 1
        compiled_rows = assembler(derivatives).rows
        centers, widths, sources = self._images[patch]
        count = len(self.kernels[patch].centers)
        block = compiled_rows(points, centers[:count], widths[:count], weights).T
        # An indexed `+=` needs distinct indices, so the images are added in runs within which the sources increase.
        run_starts = [*(np.flatnonzero(np.diff(sources) <= 0) + 1), len(sources)]
        for start, stop in zip(run_starts, run_starts[1:], strict=False):
            block[sources[start:stop]] += compiled_rows(points, centers[start:stop], widths[start:stop], weights).T
        family_blocks = [
            Gaussians(*family, points, derivatives, shrinks).rows(slice(None), weights, slice(None)).T
            for family in self.kernels[patch].families
        ]
        return np.vstack([block, *family_blocks]) if family_blocks else block

    @cached_property
    def _images(self) -> list[_Images]:
        """For each patch, its Cartesian kernels and those of their periodic images that are not negligible in it."""
        images = []
        for box, (centers, widths, _) in zip(self.boxes, self.kernels, strict=True):
            sources = np.arange(len(centers))
            for axis in np.flatnonzero(self.periods):
                cutoffs = _IMAGE_CUTOFF_WIDTHS * widths[:, axis]
                max_shift = int(cutoffs.max() / self.periods[axis]) + 1
                # The shifts are in periods. Zero comes first, so that the kernels precede their images.
                shifts = np.array(sorted(range(-max_shift, max_shift + 1), key=abs))
                shifted = centers[:, axis] + shifts[:, None] * self.periods[axis]
                distances = np.abs(shifted - np.clip(shifted, *box[axis]))
                shift_index, kept = np.nonzero(distances < cutoffs)
                centers, widths, sources = centers[kept], widths[kept], sources[kept]
                centers[:, axis] = shifted[shift_index, kept]
            images.append(_Images(centers, widths, sources))
        return images
