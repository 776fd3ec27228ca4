"""This module turns the characteristic roots of the operator into target spacings along one axis.

The roots s are those of `characteristics`, sampled on a few lines along the axis. They give three kinds of target:

- A *boundary layer* lies at an end where exp(s*x) decays quickly inwards. Its spacing is proportional to 1/|s|.
- A *wave* is wherever s is nearly imaginary. Its spacing is also proportional to 1/|s|.
- A *turning point* is where a coefficient nearly vanishes, as in eps*u_xx + x*u_x, and the frozen roots do not hold.
  Its width is the smallest distance d over which the roots change by 1/d.
"""

import math

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.features.operator.characteristics import (
    MIN_DECAY_FRACTION,
    MIN_LAYER_E_FOLDINGS,
    LinearizedOperator,
    points_on_generic_line,
)
from kapi_sym.features.spacing import CUT_INSET_ULPS, TargetSpacings, concatenate_targets
from kapi_sym.kernels.tuning import tuning
from kapi_sym.quadrature.locator import critical_points

# The lines of samples lie at these fractions of the other axes.
_LINE_FRACTIONS = (0.07, 0.31, 0.5, 0.69, 0.93)
# In polar and similar coordinates, lines below this fraction are dropped. Nearer to r = 0, the terms in 1/r would be
# mistaken for layers along the line.
_MIN_POLAR_FRACTION = 0.3
# The samples stay inside the box, on this side of any jump, by this fraction of its length plus `CUT_INSET_ULPS`.
_INSET_FRACTION = 1e-20
# A sample is at an end if it is within this fraction of the axis from it.
_END_TOLERANCE = 1e-9
# At a singular end, such as that of a term 2/r, a root times its distance from the end is of order one. An end is
# regular if that product is below this.
_MAX_REGULAR_PRODUCT = 1e-3

# A root makes a wave if its imaginary part is above this many times its real part.
_MIN_WAVE_RATIO = 2
# A damped wave has died out after this many factors of e.
_MAX_WAVE_E_FOLDINGS = 25.0
# Near a singular end, a root makes a wave only if it turns by more radians than this over the distance from that end.
_MIN_WAVE_PHASE = 3.0

# This many candidates or more are only the noise of a flat state, and are all ignored.
_MAX_TURNING_POINTS = 60
# The smallest distance from a candidate that is sampled is this fraction of the axis, or this many units in the last
# place if that is more.
_MIN_DISTANCE_FRACTION = 1e-12
_MIN_DISTANCE_ULPS = 1e3
# At the edge of a turning point's layer, some root has changed by at least this fraction of its magnitude.
_MIN_ROOT_CHANGE = 0.5
# If the roots change within this many doublings of the smallest distance, then the point is singular and has no width.
_SINGULAR_DOUBLINGS = 3
# The spacing at a turning point is multiplied by this, because the distance found may be twice the layer's width.
_TURNING_SAFETY_FACTOR = 0.45


def operator_targets(
    operator: LinearizedOperator, axis: int, layer_spacing: float, wave_spacing: float
) -> tuple[TargetSpacings, Array]:
    """Return the target spacings along an axis, and the coordinates of the turning points on it.

    A layer with the root s gets the spacing layer_spacing/|s|, and a wave gets wave_spacing/|s|. A sample that has no
    such root gets an infinite spacing.
    """
    geometry = operator.instance.geometry
    lengths = operator.box[:, 1] - operator.box[:, 0]
    is_constant = operator.has_constant_coefficients()
    count = 2 if is_constant else tuning(len(lengths)).operator_samples
    points = _sample_points(operator, axis, count, is_constant)
    # The solution has a long wave along each other axis. If there is no other axis, real arithmetic will do.
    rates = 2j / lengths if len(lengths) > 1 else np.ones(1)
    if geometry.time is not None:
        rates[geometry.time] = 0

    sampled = _SampledRoots(operator, axis, points, rates, is_constant)
    layers = TargetSpacings.at(points, layer_spacing / sampled.fastest_layer())
    extents = np.full(len(points), lengths[axis] / (count - 1))
    waves = TargetSpacings(points, wave_spacing / sampled.fastest_wave(), extents, np.zeros(len(points), int))
    if is_constant:
        return concatenate_targets([layers, waves]), np.empty(0)
    turning = _turning_point_targets(operator, axis, rates, layer_spacing)
    return concatenate_targets([layers, waves, turning]), turning.points[:, axis]


def _sample_points(operator: LinearizedOperator, axis: int, count: int, is_constant: bool) -> Array:
    """Return `count` points on each of a few lines along an axis. Constant coefficients need only one line."""
    box = operator.box
    lengths = box[:, 1] - box[:, 0]
    fractions = np.array([0.5] if is_constant else _LINE_FRACTIONS)
    if operator.instance.geometry.poles:
        fractions = fractions[fractions > _MIN_POLAR_FRACTION]
    coordinates = [box[k, 0] + lengths[k] * fractions for k in range(len(box))]
    coordinates[axis] = np.linspace(box[axis, 0], box[axis, 1], count)
    inset = _INSET_FRACTION * lengths[:, None] + CUT_INSET_ULPS * np.spacing(np.abs(box))
    return cartesian_product(coordinates).clip(box[:, 0] + inset[:, 0], box[:, 1] - inset[:, 1])


class _SampledRoots:
    """The characteristic roots along one axis at some points. Each array has one row for each point."""

    def __init__(self, operator: LinearizedOperator, axis: int, points: Array, rates: Array, is_constant: bool) -> None:
        self.operator = operator
        self.axis = axis
        self.is_constant = is_constant
        self.roots = operator.roots(points, axis, rates)
        self.magnitudes = np.abs(self.roots)
        self.x = points[:, [axis]]
        low, high = operator.box[axis]
        self.length = high - low
        end_tolerance = _END_TOLERANCE * self.length
        self.at_low_end = self.x - low < end_tolerance
        self.at_high_end = high - self.x < end_tolerance
        self.distance_to_end = np.minimum(self.x - low, high - self.x)
        # Every sample is regular but one that lies at a singular end.
        has_bounded_roots = (self.magnitudes * self.distance_to_end < _MAX_REGULAR_PRODUCT).all(axis=1, keepdims=True)
        self.is_regular = is_constant | has_bounded_roots | (self.distance_to_end > end_tolerance)

    def fastest_layer(self) -> Array:
        """Return the largest |s| of a boundary layer at each point, or zero where there is none."""
        if self.axis in self.operator.instance.geometry.periodic:
            return np.zeros(len(self.roots))
        inward_decay = np.where(self.at_high_end, self.roots.real, 0)
        inward_decay = np.where(self.at_low_end, -self.roots.real, inward_decay)
        decays = inward_decay > MIN_DECAY_FRACTION * self.magnitudes
        is_thin = self.magnitudes * self.length > MIN_LAYER_E_FOLDINGS
        return np.where(decays & is_thin & self.is_regular, self.magnitudes, 0).max(axis=1, initial=0)

    def fastest_wave(self) -> Array:
        """Return the largest |s| of a wave at each point, or zero where there is none."""
        damping = np.abs(self.roots.real)
        is_wave = (np.abs(self.roots.imag) > _MIN_WAVE_RATIO * damping) & self.is_regular
        # A wave is assumed to start at an end. With constant coefficients the only samples are at the ends, and they
        # stand for the whole axis, so the mean distance from an end is used.
        distance = self.length / 4 if self.is_constant else self.distance_to_end
        is_wave &= damping * distance < _MAX_WAVE_E_FOLDINGS
        if self.operator.program.orders[:, self.axis].max() > 2:
            # Beside a singular end, the roots of such an operator may be complex but go as 1/distance. That is no wave.
            singular_ends = np.unique(self.x[~self.is_regular])
            to_singular_end = np.abs(self.x - singular_ends).min(axis=1, initial=np.inf, keepdims=True)
            is_wave &= self.magnitudes * to_singular_end > _MIN_WAVE_PHASE
        return np.where(is_wave, self.magnitudes, 0).max(axis=1, initial=0)


def _turning_point_targets(
    operator: LinearizedOperator, axis: int, rates: Array, layer_spacing: float
) -> TargetSpacings:
    """Return a target at each turning point, whose spacing is proportional to its width."""
    candidates = _coefficient_minima(operator, axis)
    if not 0 < len(candidates) < _MAX_TURNING_POINTS:
        return TargetSpacings.at(points_on_generic_line(operator.box, axis, candidates[:0]), 0.0)

    # The roots are sampled on both sides of each candidate, at distances that double.
    low, high = operator.box[axis]
    min_distance = max(_MIN_DISTANCE_FRACTION * (high - low), _MIN_DISTANCE_ULPS * np.spacing(max(abs(low), abs(high))))
    distances = min_distance * 2.0 ** np.arange(math.log2((high - low) / min_distance) - 2)
    x = candidates[:, None, None] + np.array([-1, 1])[:, None] * distances
    x = np.clip(x, low + min_distance, high - min_distance)
    roots = operator.roots(points_on_generic_line(operator.box, axis, x), axis, rates)
    magnitudes = np.sort(np.abs(roots), axis=1).reshape(*x.shape, -1)  # The shape is (candidate, side, distance, root).

    at_candidate = magnitudes[:, :, :1]
    change = np.abs(magnitudes - at_candidate)
    is_fast = change * distances[:, None] >= 1
    is_large = change >= _MIN_ROOT_CHANGE * np.maximum(magnitudes, at_candidate)
    doublings = (is_fast & is_large).any(axis=(1, 3)).argmax(axis=1)  # This is zero if the roots never change so much.
    is_turning_point = doublings > _SINGULAR_DOUBLINGS
    widths = distances[doublings[is_turning_point]]
    points = points_on_generic_line(operator.box, axis, candidates[is_turning_point])
    return TargetSpacings.at(points, _TURNING_SAFETY_FACTOR * layer_spacing * widths)


def _coefficient_minima(operator: LinearizedOperator, axis: int) -> Array:
    """Return the coordinates along an axis at which the magnitude of some coefficient has a local minimum.

    None are sought for a nonlinear problem in two or more dimensions.
    """
    equations = operator.program.interior
    positions = [(*equations.signature.slot(term.jet), term.equation) for term in equations.terms("newton")]
    if not positions or not (operator.program.linear or tuning(len(operator.box)).is_1d):
        return np.empty(0)
    index = tuple(np.array(positions, int).reshape(-1, 3).T)

    def coefficients_at(x: Array) -> Array:
        return operator.selected_coefficients(points_on_generic_line(operator.box, axis, x), index)

    minima_by_axis, _ = critical_points(coefficients_at, operator.box[[axis]])
    return minima_by_axis[0]
