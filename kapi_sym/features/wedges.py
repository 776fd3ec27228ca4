"""This module adds a wedge at a singular corner in 2D, and decides how close to the corner its kernels must go.

A *wedge* is a family of Gaussians in (log r, angle). Near the corner the solution behaves like r**exponent, which is
smooth in those coordinates. The innermost kernels lie at the radius where

    (r / size of the domain)**exponent = tol/10,

for the smallest exponent that is likely. That exponent is estimated from the opening of the corner, and from the
coefficients of the highest derivatives round it.
"""

import math

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.compiler.instance import Instance
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.geometry.outline import JOIN_DISTANCE
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.wedges import SELF_SIMILAR_FRACTION, Wedge
from kapi_sym.tolerances import GENERIC_FRACTION

# At a wider opening than this, in radians, a change from a Dirichlet condition to another makes the gradient singular.
MIN_MIXED_SINGULAR_OPENING = 0.55 * math.pi

# The ring round a corner is sampled at these angles. They are offset so that none lies along an axis or a diagonal.
_RING_ANGLES = 2 * np.pi * (np.arange(360) + GENERIC_FRACTION) / 360
# A relative difference between coefficients that is below this counts as neither a jump nor an anisotropy.
_COEFFICIENT_TOLERANCE = 1e-3
# The estimated exponent is at least this. Refinement deepens the wedge later if that is needed.
_MIN_EXPONENT = 0.01
# At the innermost kernels, r**exponent is this fraction of tol.
_INNERMOST_ERROR_FRACTION = 0.1
# The innermost radius is at most this many factors of e below the size of the domain, so that it does not underflow.
MAX_LOG_DEPTH = 600
# The default spacings of a `Wedge` give this many digits. They are scaled for the digits that tol asks for, but never
# for fewer than the minimum.
_DEFAULT_DIGITS = 5.5
_MIN_DIGITS = 4.5
# A peak near a corner is only the corner's own singularity if its spacing is at least this fraction of its distance.
_CORNER_PEAK_GRADING = 0.05


class CornerSurroundings:
    """The domain and the coefficients of the highest derivatives, sampled on a tiny ring round a point in 2D."""

    def __init__(self, instance: Instance, point: Array) -> None:
        geometry = instance.geometry
        radius = SELF_SIMILAR_FRACTION * max_abs(geometry.lengths[geometry.space])
        ring = point + radius * np.c_[np.cos(_RING_ANGLES), np.sin(_RING_ANGLES)]
        self.is_inside = geometry.solid.level(ring) < 0
        if geometry.time is not None:
            ring = np.insert(ring, geometry.time, geometry.box[geometry.time].mean(), 1)
        # The shapes are (derivative, spatial axis) and (unknown, derivative, equation, angle).
        self.orders = np.array(instance.program.derivatives)[:, geometry.space]
        self.coefficients = LinearizedOperator(instance, geometry.box, None).coefficients(ring)

        total_orders = self.orders.sum(axis=1)
        is_highest = total_orders == total_orders.max()
        self.principal_sizes = np.abs(self.coefficients[:, is_highest]).sum(axis=(0, 1, 2))
        previous_sizes = np.roll(self.principal_sizes, 1)
        change = np.abs(self.principal_sizes - previous_sizes)
        has_jump = change > _COEFFICIENT_TOLERANCE * (self.principal_sizes + previous_sizes)
        # At these angles one material ends and another begins.
        self.jump_angles = _RING_ANGLES[self.is_inside & np.roll(self.is_inside, 1) & has_jump]

    @property
    def is_material_corner(self) -> bool:
        """Whether the point is inside the domain, and materials meet there other than along one smooth curve."""
        angle_step = _RING_ANGLES[1] - _RING_ANGLES[0]
        is_straight = len(self.jump_angles) == 2 and abs(np.ptp(self.jump_angles) - np.pi) < 2 * angle_step
        return bool(self.is_inside.all() and len(self.jump_angles) and not is_straight)

    @property
    def is_narrow(self) -> bool:
        """Whether the domain's opening at the point is about a right angle or less."""
        return bool(2 * np.pi * self.is_inside.mean() < MIN_MIXED_SINGULAR_OPENING)

    @property
    def smallest_exponent(self) -> float:
        """An estimate of the smallest power of r that a solution of a second-order equation can have here.

        On the boundary it is pi/(2*opening), as for mixed Dirichlet and Neumann conditions. Where materials meet in a
        corner, it is at most that of Kellogg's checkerboard problem, (4/pi)*atan(sqrt(k_min/k_max)).
        """
        # A narrower corner counts as a right angle, because any solution may have a term that is linear in r.
        opening = max(2 * np.pi * self.is_inside.mean(), np.pi / 2)
        if self.is_inside.all():
            exponent = np.pi / opening
            has_material_corner = len(self.jump_angles) > 2
        else:
            exponent = np.pi / opening / 2
            has_material_corner = len(self.jump_angles) > 0
        if has_material_corner:
            sizes = self.principal_sizes[self.is_inside]
            exponent = min(exponent, 4 / np.pi * math.atan(math.sqrt(sizes.min() / sizes.max())))
        return float(max(exponent, _MIN_EXPONENT))

    @property
    def skew(self) -> complex:
        """The number s for which the map w -> w + s*conj(w) turns the mean second-order part into a Laplacian.

        The second-order part is a*u_xx + b*u_xy + c*u_yy. The result is zero if that is nowhere elliptic, or if the
        equations have higher derivatives.
        """
        a = self._coefficient_of((2, 0))
        b = self._coefficient_of((1, 1))
        c = self._coefficient_of((0, 2))
        is_elliptic = 4 * a * c > b * b
        if not is_elliptic.any() or self.orders.sum(axis=1).max() > 2:
            return 0j
        trace = (a + c)[is_elliptic]
        mean_a, mean_b, mean_c = (np.mean(coefficient[is_elliptic] / trace) for coefficient in (a, b, c))
        skew = complex(mean_c - mean_a, -mean_b) / (1 + math.sqrt(4 * mean_a * mean_c - mean_b * mean_b))
        return skew if abs(skew) > _COEFFICIENT_TOLERANCE else 0j

    def _coefficient_of(self, orders: tuple[int, int]) -> Array:
        """Return the real coefficient (unknown, equation, angle) of one spatial derivative, inside the domain."""
        is_match = (self.orders == orders).all(axis=1)
        return self.coefficients[:, is_match].sum(axis=1).real[..., self.is_inside]


def with_wedge(instance: Instance, graded: Graded, point: Array, tol: float) -> Graded:
    """Return the distribution with a wedge at a corner, and without the peaks that the wedge replaces.

    If the corner already has a wedge, then the same object `graded` is returned.
    """
    geometry = instance.geometry
    if any(max_abs(point - wedge.place) < JOIN_DISTANCE * geometry.tolerance for wedge in graded.wedges):
        return graded
    surroundings = CornerSurroundings(instance, point)
    log_depth = min(-math.log(_INNERMOST_ERROR_FRACTION * tol) / surroundings.smallest_exponent, MAX_LOG_DEPTH)
    innermost_radius = max_abs(geometry.lengths[geometry.space]) * math.exp(-log_depth)
    digits = max(-math.log10(tol), _MIN_DIGITS)
    wedge = Wedge((float(point[0]), float(point[1])), 1.0, skew=surroundings.skew)
    wedge = wedge.finer(digits / _DEFAULT_DIGITS)._replace(radius=innermost_radius)

    base_spacing = graded.base_spacing
    kept_peaks = []
    for peak in graded.peaks:
        distance = float(np.linalg.norm(point - peak.place))
        if distance > base_spacing or min(peak.spacing) < _CORNER_PEAK_GRADING * distance:
            kept_peaks.append(peak)
    return graded.replace(wedges=(*graded.wedges, wedge), peaks=tuple(kept_peaks))
