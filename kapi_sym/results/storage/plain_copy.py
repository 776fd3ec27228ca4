"""This module approximates a solution from the separable solver by plain Gaussians, as versions 1 to 4 store them.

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
from kapi_sym.discretization.ansatz.basis import Basis, Kernels
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.discretization.ansatz.product import ProductPatch
from kapi_sym.discretization.ansatz.product_basis import ProductBasis
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Epoch, Trajectory
from kapi_sym.discretization.scales import largest_magnitudes
from kapi_sym.kernels.product import SegmentLayout
from kapi_sym.linalg.kronecker import apply_factors, outer_product
from kapi_sym.results.storage.packed_products import product_series

# The lattices that are tried in turn are this many times denser than the solver's.
_REFINEMENTS = (1.0, 1.5, 2.2, 3.3, 5.0)
# A copy has at most this many kernels. Summing more of them at each point would be too slow to be of use.
_MAX_KERNELS = 300_000
# All its time steps together have at most this many coefficients, which take about a second to write.
_MAX_COEFFICIENTS = 8e6
# The kernels are this many spacings wide, and there are this many beyond each end.
_KAPPA = 2.0
_GHOSTS = 6
# The regularisation, relative to the largest singular value. With less, rounding would dominate the error.
_RIDGE = 1e-14


class PlainCopy(NamedTuple):
    """A solution in plain Gaussians, and its largest error relative to each unknown's largest magnitude."""

    ansatz: Ansatz
    error: float


class _Fitted(NamedTuple):
    """Functions in plain Gaussians, patch by patch."""

    kernels: list[Kernels]
    coefficients: list[Array]  # each (step, term, unknown, kernel)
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


def plain_copy(ansatz: Ansatz, target: float) -> PlainCopy | None:
    """Return the smallest copy whose error is within `target`, or else the best one, or None if all are too large."""
    bases, all_series = zip(*product_series(ansatz), strict=True)
    max_kernels = min(_MAX_KERNELS, _MAX_COEFFICIENTS / sum(series[..., 0].size for series in all_series))
    if min(basis.kernel_count for basis in bases) > max_kernels:
        return None
    means = [basis.on_grid(series[:, 0], basis.center_lines) for basis, series in zip(bases, all_series, strict=True)]
    magnitudes = np.max([largest_magnitudes(mean.swapaxes(0, 1).reshape(mean.shape[1], -1)) for mean in means], axis=0)
    scales = np.where(magnitudes > 0, magnitudes, 1.0)

    fits = []
    room = _MAX_COEFFICIENTS
    for basis, series in zip(bases, all_series, strict=True):
        fitted = _best_fit(basis, series, scales, target, min(_MAX_KERNELS, room / series[..., 0].size))
        if fitted is None:
            return None
        room -= sum(part.size for part in fitted.coefficients)
        fits.append(fitted)
    error = max(fitted.error for fitted in fits)
    if isinstance(ansatz, Field):
        patches = [Patch(box, *kernels[:2]) for box, kernels in zip(bases[0].boxes, fits[0].kernels, strict=True)]
        return PlainCopy(Field(ansatz.instance, patches, [part.ravel() for part in fits[0].coefficients]), error)
    epochs = [
        Epoch(Basis(basis.boxes, kernels, np.zeros(len(ansatz.space))), times, np.concatenate(coefficients, axis=-1))
        for (basis, times, _), (kernels, coefficients, _) in zip(ansatz.epochs, fits, strict=True)
    ]
    return PlainCopy(Trajectory(ansatz.instance, epochs), error)


def _best_fit(basis: ProductBasis, series: Array, scales: Array, target: float, max_kernels: float) -> _Fitted | None:
    best = None
    for refinement in _REFINEMENTS:
        axis_fit = functools.cache(functools.partial(_AxisFit, refinement=refinement))  # Patches share segments.
        fits_by_patch = [[axis_fit(axis.layout) for axis in patch.axes] for patch in basis.patches]
        if sum(math.prod(len(fit.centers) for fit in fits) for fits in fits_by_patch) > max_kernels:
            break
        by_patch = list(map(_fit_patch, basis.patches, fits_by_patch, basis.split(series)))
        kernels, coefficients, errors = map(list, zip(*by_patch, strict=True))
        fitted = _Fitted(kernels, coefficients, float((np.max(errors, axis=0) / scales).max()))
        if best is None or fitted.error < best.error:
            best = fitted
        if best.error <= target:
            break
    return best


def _fit_patch(patch: ProductPatch, fits: list[_AxisFit], series: Array) -> tuple[Kernels, Array, Array]:
    """Return the kernels of a patch, their coefficients for a series (step, term, unknown, *shape), and the errors."""
    pairs = list(zip(patch.axes, fits, strict=True))
    components = apply_factors([fit.left.T @ axis.table(fit.points) for axis, fit in pairs], series)
    singular_values = outer_product([fit.singular_values for fit in fits])
    ridge = _RIDGE * singular_values.max()
    coefficients = apply_factors(
        [fit.right for fit in fits], components * (singular_values / (singular_values**2 + ridge**2))
    )

    wanted = [axis.table(fit.check_points) for axis, fit in pairs]
    reached = [fit.gaussians(fit.check_points) for fit in fits]
    errors = np.zeros(series.shape[2])
    for of_step, fitted in zip(series, coefficients, strict=True):
        # No Legendre polynomial exceeds 1, so the sum over the terms bounds the error at all times.
        differences = np.abs(apply_factors(reached, fitted) - apply_factors(wanted, of_step)).sum(axis=0)
        errors = np.fmax(errors, differences.reshape(len(errors), -1).max(axis=1))  # A step that was not kept is NaN.
    kernels = Kernels(cartesian_product(fit.centers for fit in fits), cartesian_product(fit.widths for fit in fits))
    return kernels, coefficients.reshape(*series.shape[:3], -1), errors
