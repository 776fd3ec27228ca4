"""This module approximates a field from the separable solver by plain Gaussians, as versions 1 to 4 store them.

Exported code and users' programs read `centers`, `widths` and `coefficients` from a stored solution. The separable
solver's Gaussians are in a mapped coordinate, so they cannot be written that way. A finer lattice of plain ones is
fitted to each patch instead, by least squares with Tikhonov's regularisation. The matrix of that fit is a Kronecker
product, so its singular value decomposition is the product of one small decomposition for each axis.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.discretization.ansatz.product import AxisBasis, ProductPatch
from kapi_sym.kernels.product import SegmentLayout
from kapi_sym.linalg.kronecker import apply_factors, outer_product

# The lattices that are tried in turn are this many times denser than the solver's.
_REFINEMENTS = (1.0, 1.5, 2.2, 3.3, 5.0)
# A copy has at most this many kernels. Summing more of them at each point would be too slow to be of use.
_MAX_KERNELS = 300_000
# The kernels are this many spacings wide, and there are this many beyond each end.
_KAPPA = 2.0
_GHOSTS = 6
# The regularisation, relative to the largest singular value. With less, rounding would dominate the error.
_RIDGE = 1e-14


class PlainCopy(NamedTuple):
    """A field of plain Gaussians, and its largest error relative to each unknown's largest magnitude."""

    field: Field
    error: float


class _AxisFit:
    """The plain Gaussians of one segment, with their values at the points of the fit and at others between those."""

    def __init__(self, layout: SegmentLayout, refinement: float) -> None:
        self.centers, spacings, _ = layout.density.scaled(refinement).line(layout.low, layout.high, _GHOSTS, 0)
        self.widths = _KAPPA * spacings
        count = 2 * max(len(self.centers), layout.kernel_count)
        chebyshev_points = layout.unmapped((1 - np.cos(np.linspace(0, np.pi, 2 * count + 1))) / 2)
        self.points, self.check_points = chebyshev_points[::2], chebyshev_points[1::2]
        self.left, self.singular_values, right = np.linalg.svd(self.gaussians(self.points), full_matrices=False)
        self.right = right.T

    def gaussians(self, x: Array) -> Array:
        """Return the values (point, kernel)."""
        return np.asarray(np.exp(-(((x[:, None] - self.centers) / self.widths) ** 2) / 2))


def plain_copy(field: Field, target: float) -> PlainCopy | None:
    """Return the smallest copy whose error is within `target`, or else the best one, or None if all are too large."""
    best = None
    for refinement in _REFINEMENTS:
        copy = _fit_field(field, refinement)
        if copy is None:
            break
        if best is None or copy.error < best.error:
            best = copy
        if best.error <= target:
            break
    return best


def _fit_field(field: Field, refinement: float) -> PlainCopy | None:
    axis_fit = functools.cache(lambda layout: _AxisFit(layout, refinement))  # Many patches share a segment.
    products = [patch for patch in field.patches if isinstance(patch, ProductPatch)]
    fits_by_patch = [[axis_fit(axis.layout) for axis in patch.axes] for patch in products]
    if sum(math.prod(len(fit.centers) for fit in fits) for fits in fits_by_patch) > _MAX_KERNELS:
        return None

    patches, coefficients, errors, magnitudes = [], [], [], []
    for patch, fits, vector in zip(products, fits_by_patch, field.coefficients, strict=True):
        centers = cartesian_product(fit.centers for fit in fits)
        patches.append(Patch(patch.box, centers, cartesian_product(fit.widths for fit in fits)))
        by_unknown = [_fit_tensor(patch.axes, fits, tensor) for tensor in vector.reshape(-1, *patch.shape)]
        coefficients.append(np.concatenate([fitted.coefficients for fitted in by_unknown]))
        errors.append([fitted.error for fitted in by_unknown])
        magnitudes.append([fitted.magnitude for fitted in by_unknown])
    scales = np.max(magnitudes, axis=0)
    relative_errors = np.max(errors, axis=0) / np.where(scales > 0, scales, 1.0)
    return PlainCopy(Field(field.instance, patches, coefficients), float(relative_errors.max()))


class _Fitted(NamedTuple):
    """One unknown on one patch."""

    coefficients: Array
    error: float
    magnitude: float


def _fit_tensor(axes: tuple[AxisBasis, ...], fits: list[_AxisFit], tensor: Array) -> _Fitted:
    pairs = list(zip(axes, fits, strict=True))
    components = apply_factors([fit.left.T @ axis.table(fit.points) for axis, fit in pairs], tensor)
    singular_values = outer_product([fit.singular_values for fit in fits])
    ridge = _RIDGE * singular_values.max()
    filtered = components * singular_values / (singular_values**2 + ridge**2)
    coefficients = apply_factors([fit.right for fit in fits], filtered)

    wanted = apply_factors([axis.table(fit.check_points) for axis, fit in pairs], tensor)
    reached = apply_factors([fit.gaussians(fit.check_points) for fit in fits], coefficients)
    return _Fitted(coefficients.ravel(), float(np.abs(reached - wanted).max()), float(np.abs(wanted).max()))
