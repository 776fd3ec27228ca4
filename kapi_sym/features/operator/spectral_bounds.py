"""This module estimates where the spectrum of an eigenproblem begins, and in which direction it runs off.

It evaluates the dispersion relation (see `dispersion`) at many points, for waves from the longest that fits the domain
to very short ones. The shortest waves give the direction. The lowest value over all the waves, and over the modes that
`outliers` finds, gives the lower bound. These are estimates, which the search for the lowest eigenvalues starts from.

"Low" refers to the *signed real part* `direction * eigenvalue.real`.
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.features.operator.dispersion import local_eigenvalues
from kapi_sym.features.operator.outliers import outlier_bounds
from kapi_sym.geometry.samples import interior_samples

# These wavenumbers are sampled, as multiples of the lowest one that fits the domain.
_WAVENUMBERS = 2.0 ** np.arange(24)
# At this multiple, only the highest derivatives count.
_ASYMPTOTIC_WAVENUMBER = 1e14
# At most this many of the collocation points are sampled at every wavenumber.
_MAX_POINTS = 400
# An eigenvalue whose real part is below this fraction of its magnitude runs off along the imaginary axis.
_MIN_REAL_FRACTION = 0.1


class SpectralBounds(NamedTuple):
    """What is known about a spectrum before any eigenvalue is computed."""

    direction: int  # This is 1 if the real parts run off to the right, -1 if to the left, and 0 if both or neither.
    lower_bound: float  # This estimates the lowest signed real part. It is minus infinity if there may be no lowest.
    typical_lowest: float  # This is the median over the domain of the lowest signed real part at each point.
    gap: float  # This is roughly the distance between the first eigenvalues.
    outliers: list[float]  # These real parts bound the modes that come from a wall, an interface or a nonlocal term.
    max_imaginary: float = 0.0  # A low eigenvalue may lie this far from the real axis.


def estimate_spectral_bounds(collocation: Collocation) -> SpectralBounds:
    """Return the bounds for an eigenproblem.

    The collocation's instance must have zero for the eigenvalue, and its points must resolve the coefficients.
    """
    instance = collocation.instance
    points = np.vstack([collocation.anchors[block.at] for block in collocation.blocks if block.kind == "interior"])
    longest_wave = 1j * np.pi / instance.geometry.lengths
    uniform_points = interior_samples(instance.geometry)
    of_longest_wave = local_eigenvalues(instance, points, np.tile(longest_wave, (len(points), 1)))
    if not of_longest_wave.size:
        return SpectralBounds(0, 0.0, 0.0, 1.0, [])

    samples = np.vstack([uniform_points, points[:: 1 + len(points) // _MAX_POINTS]])
    rates = np.outer(_WAVENUMBERS, longest_wave).repeat(len(samples), axis=0)
    eigenvalues = local_eigenvalues(instance, np.tile(samples, (len(_WAVENUMBERS), 1)), rates)
    eigenvalues = eigenvalues.reshape(len(_WAVENUMBERS), len(samples), -1)  # The shape is (wavenumber, sample, root).
    # For a second-order operator, doubling the lowest wavenumber raises the eigenvalue by three times its first value.
    of_first_wave, of_second_wave = np.sort_complex(eigenvalues[:2, : len(uniform_points)])
    gap = float(np.median(np.abs(of_first_wave - of_second_wave))) / 3
    if gap == 0:
        gap = 1.0

    direction = _direction(instance, uniform_points, longest_wave)
    if direction == 0:
        return SpectralBounds(0, -np.inf, 0.0, gap, [])
    lowest_by_sample = (direction * eigenvalues.real).min(axis=(0, 2))
    signed_outliers = [float((direction * bounds.real).min()) for bounds in outlier_bounds(collocation)]
    lower_bound = min(lowest_by_sample.min(), (direction * of_longest_wave.real).min(), *signed_outliers)
    typical_lowest = np.median(lowest_by_sample[: len(uniform_points)])
    imaginary_parts = local_eigenvalues(instance, points, 0j * points).imag
    if not instance.program.real:  # The outliers of a complex problem may lie as far out in any direction.
        imaginary_parts = np.append(imaginary_parts, signed_outliers)
    outliers = [direction * outlier for outlier in signed_outliers]
    return SpectralBounds(direction, float(lower_bound), float(typical_lowest), gap, outliers, max_abs(imaginary_parts))


def _direction(instance: Instance, points: Array, longest_wave: Array) -> int:
    """Return the sign that the real parts of the eigenvalues of very short waves share, or zero if there is none."""
    eigenvalues = local_eigenvalues(instance, points, np.tile(_ASYMPTOTIC_WAVENUMBER * longest_wave, (len(points), 1)))
    signs = np.sign(eigenvalues.real) * (np.abs(eigenvalues.real) > _MIN_REAL_FRACTION * np.abs(eigenvalues))
    if signs.min() != signs.max():
        return 0
    if instance.program.interior.eigenvalue_coefficient(1).nonlocal_terms:
        return 0  # The eigenvalue multiplies a nonlocal term, whose weight may have either sign.
    return int(signs.min())
