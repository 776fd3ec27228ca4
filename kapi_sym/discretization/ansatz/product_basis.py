"""The spatial basis of a time-dependent solution from the separable solver: the functions of some `ProductPatch`es."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array, Orders, indices_by_label
from kapi_sym.discretization.ansatz.basis import Kernels
from kapi_sym.discretization.ansatz.product import ProductPatch
from kapi_sym.geometry.cells import PatchLocator
from kapi_sym.linalg.kronecker import apply_factors


class ProductBasis:
    """Basis functions of the spatial coordinates, numbered patch by patch. It can stand for a `Basis` in an epoch.

    Attributes:
        size: The number of functions, which is a little less than `kernel_count`.
    """

    dividers = None
    interior_points = None

    def __init__(self, patches: Sequence[ProductPatch]) -> None:
        self.patches = patches
        self.boxes = np.array([patch.box for patch in patches])
        self.starts = np.cumsum([0, *(math.prod(patch.shape) for patch in patches)])
        self.size = int(self.starts[-1])
        self.kernel_count = sum(patch.kernel_count for patch in patches)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle the patches alone."""
        return ProductBasis, (self.patches,)

    @property
    def kernels(self) -> list[Kernels]:
        """For each patch, a few kernels that show how each axis is graded."""
        return [Kernels(*patch.outline) for patch in self.patches]

    @property
    def center_lines(self) -> list[Array]:
        """For each axis, the distinct coordinates of the kernels' centres, each clipped to its patch."""
        centers = np.vstack([np.clip(patch.outline[0], *patch.box.T) for patch in self.patches])
        return [np.unique(x) for x in centers.T]

    @cached_property
    def locator(self) -> PatchLocator:
        """The search structure that finds the patch of a point."""
        return PatchLocator(self.boxes, None, None)

    def owners(self, points: Array) -> Array:
        """Return the index of the patch that holds each point."""
        return self.locator(points)

    def split(self, coefficients: Array) -> list[Array]:
        """Return coefficients (..., function) as one tensor (..., *shape) for each patch."""
        parts = np.split(coefficients, self.starts[1:-1], axis=-1)
        return [part.reshape(*part.shape[:-1], *patch.shape) for part, patch in zip(parts, self.patches, strict=True)]

    def jets(self, coefficients: Array, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the derivatives (..., derivative, point) of the functions with coefficients (..., function)."""
        flat = coefficients.reshape(-1, self.size)
        jets = np.empty((len(flat), len(derivatives), len(points)), flat.dtype)
        groups = indices_by_label(self.owners(points), len(self.patches))
        for patch, tensors, in_patch in zip(self.patches, self.split(flat), groups, strict=True):
            jets[..., in_patch] = patch.tensor_jets(tensors, points[in_patch], derivatives)
        return jets.reshape(*coefficients.shape[:-1], *jets.shape[1:])

    def values(self, points: Array, coefficients: Array) -> Array:
        """Return the values (..., point) of the functions with coefficients (..., function)."""
        return self.jets(coefficients, points, ((0,) * points.shape[1],))[..., 0, :]

    def on_grid(self, coefficients: Array, lines: Sequence[Array]) -> Array:
        """Return the values (..., *shape) on the product of increasing coordinates. Outside, they are NaN."""
        values = np.full((*coefficients.shape[:-1], *map(len, lines)), np.nan, coefficients.dtype)
        tables: dict[tuple[int, object], Array] = {}  # Many patches share a segment.
        for patch, tensors in zip(self.patches, self.split(coefficients), strict=True):
            ranges = [
                slice(np.searchsorted(x, low), np.searchsorted(x, high, "right"))
                for x, (low, high) in zip(lines, patch.box, strict=True)
            ]
            if all(at.stop > at.start for at in ranges):
                for k, (axis, x, at) in enumerate(zip(patch.axes, lines, ranges, strict=True)):
                    if (k, axis.layout) not in tables:
                        tables[k, axis.layout] = axis.table(x[at])
                matrices = [tables[k, axis.layout] for k, axis in enumerate(patch.axes)]
                values[(slice(None),) * (values.ndim - len(lines)) + tuple(ranges)] = apply_factors(matrices, tensors)
        return values
