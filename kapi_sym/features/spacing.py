"""This module turns target spacings along one axis into a graded density of kernels that meets them.

The density is that of `kernels.density`:

    density(x) = 1/spacing + sum over layers of 1/sqrt(finest**2 + (growth*(x - place))**2)

A target h at x is met if density(x) >= 1/h. The method is greedy: it takes the finest target that is not met, and
sharpens a nearby layer or adds a new one. It does that for up to three base spacings, and keeps the cheapest result.
"""

import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.kernels.density import Axis, Density, Layer, finest_spacing
from kapi_sym.tolerances import GENERIC_FRACTION

# A jump or a singularity asks for spacings of at least this fraction of the distance from it, at every distance.
SINGULAR_GRADING = 0.02
# Samples stay this many units in the last place away from a cut, so that they read the formula of their own side.
CUT_INSET_ULPS = 16

# The spacing that gives this many digits gives all the further ones too.
_MAX_DIGITS = 10
# At most this many layers are added or sharpened in one call.
_MAX_LAYERS = 400
# Targets are accurate only to this factor, so a smaller shortfall is not mended.
_TARGET_SLACK = 1.3
# The targets are sampled at this many evenly spaced points. A target that holds at more than `_WIDESPREAD_SAMPLES` of
# them is cheaper to meet with the base spacing than with layers.
_SAMPLES = 64
_WIDESPREAD_SAMPLES = 24
# The base spacing is at least this fraction of the axis, because no budget holds a finer uniform lattice.
_MIN_BASE_SPACING = 1e-7
# A base spacing of more than this many times the widespread target is not tried, as it would need too many layers.
_MAX_BASE_SPACING_RATIO = 6
# A layer that is a distance d away gives a spacing of at least growth*d. An existing layer is sharpened, or a new one
# is put on an anchor, only if that is below this fraction of the spacing needed.
_MAX_FLANK_FRACTION = 0.95
# A layer is made finer than its target by this factor. The error rises steeply with the finest spacing, whereas the
# cost rises only with its logarithm.
_SAFETY_FACTOR = 1.9


class TargetSpacings(NamedTuple):
    """The kernel spacings that are needed along one axis, at some points. Each array has one entry for each target."""

    points: Array  # The shape is (target, coordinate).
    spacings: Array
    extents: Array  # A target holds on an interval of this length along the axis, which is centred on its point.
    lines: Array  # This is the index of the scan line on which a target was found.

    @classmethod
    def at(cls, points: Array, spacings: Array | float) -> "TargetSpacings":
        """Return targets that hold only at their points."""
        count = len(points)
        return cls(points, np.full(count, spacings), np.zeros(count), np.zeros(count, int))

    def where(self, chosen: Array) -> "TargetSpacings":
        """Return the targets that a mask selects."""
        return TargetSpacings(*(column[chosen] for column in self))


def digits_to_resolve(tol: float) -> float:
    """Return the number of digits for which the spacings in layers and waves are chosen."""
    return min(-math.log10(tol), _MAX_DIGITS)


def concatenate_targets(parts: list[TargetSpacings]) -> TargetSpacings:
    """Return several sets of targets as one."""
    return TargetSpacings(*map(np.concatenate, zip(*parts, strict=True)))


def without_targets_of(
    targets: TargetSpacings, places: Array, lengths: Array, axis: int, grading: float
) -> TargetSpacings:
    """Return the targets without those that features at `places` (place, coordinate) account for.

    A feature accounts for a target whose spacing is at least `grading` times its distance from the feature. Spacings
    and distances are both relative to `lengths`, which are the sides of the box. The targets are along `axis`.
    """
    for place in places:
        distance = np.linalg.norm((targets.points - place) / lengths, axis=1)
        targets = targets.where(targets.spacings / lengths[axis] < grading * distance)
    return targets


def grade_axis(
    start: Axis, targets: TargetSpacings, column: int, ends: Array, growth: float, anchors: Array | None = None
) -> Axis:
    """Return `start` with a smaller base spacing or with more layers, so that it meets every target.

    `column` is the column of `targets.points` that holds this axis's coordinate, and `ends` is the range of the axis.
    A new layer is put on an end or on one of the `anchors`, if that is near enough to its target.
    """
    targets = targets.where(targets.spacings < start.spacing)
    if not len(targets.spacings):
        return start
    finest_first = np.argsort(targets.spacings, kind="stable")
    x = targets.points[finest_first, column]
    # No layer may be finer than floating point allows. The limit is taken at the end nearest to the finest target.
    nearest_end = ends[np.abs(ends - x[0]).argmin()]
    rounding_limit = finest_spacing(max_abs(nearest_end), ends[1] - ends[0])
    spacings = np.maximum(targets.spacings[finest_first], _SAFETY_FACTOR * rounding_limit)

    base_spacing = min(start.spacing, _widespread_spacing(x, spacings, targets.extents[finest_first], ends))
    max_base_spacing = min(start.spacing, _MAX_BASE_SPACING_RATIO * base_spacing)
    candidates = {base_spacing}
    for coarser in (2 * base_spacing, start.spacing):
        if coarser <= max_base_spacing:
            candidates.add(coarser)
    all_anchors = np.append(ends, [] if anchors is None else anchors)
    options = [
        _add_layers(start._replace(spacing=candidate), x, spacings, growth, all_anchors)
        for candidate in sorted(candidates)
    ]
    return min(options, key=lambda option: Density(option.spacing, option.layers, growth).between(*ends))


def _widespread_spacing(x: Array, spacings: Array, extents: Array, ends: Array) -> float:
    """Return the finest spacing that is needed on a large part of the axis, or infinity if there is none."""
    length = ends[1] - ends[0]
    samples = ends[0] + length * (np.arange(_SAMPLES)[:, None] + GENERIC_FRACTION) / _SAMPLES
    needed_at_samples = np.where(np.abs(x - samples) <= extents / 2, spacings, np.inf).min(axis=1)
    return max(float(np.sort(needed_at_samples)[_WIDESPREAD_SAMPLES]), _MIN_BASE_SPACING * length)


def _add_layers(start: Axis, x: Array, spacings: Array, growth: float, anchors: Array) -> Axis:
    """Return `start` with layers that meet the target `spacings` at `x`, which are sorted with the finest first."""
    layers = list(start.layers)
    density = Density(start.spacing, start.layers, growth)(x)
    for _ in range(_MAX_LAYERS):
        unmet = np.flatnonzero(density * spacings * _TARGET_SLACK < 1)
        if not len(unmet):
            break
        k = unmet[0]
        missing_density = 1 / spacings[k] - density[k]
        replaced, (place, finest) = _choose_layer(layers, float(x[k]), float(1 / missing_density), growth, anchors)
        added = (place, finest / _SAFETY_FACTOR)
        if replaced is not None:
            density -= _layer_density(replaced, x, growth)
        density += _layer_density(added, x, growth)
        layers = [layer for layer in layers if layer is not replaced] + [added]
    return Axis(start.spacing, tuple(layers))


def _layer_density(layer: Layer, x: Array, growth: float) -> Array:
    """Return one layer's term of the density."""
    place, finest = layer
    return 1 / np.hypot(finest, growth * (x - place))


def _choose_layer(
    layers: list[Layer], x: float, spacing: float, growth: float, anchors: Array
) -> tuple[Layer | None, Layer]:
    """Return a layer to remove, if any, and a layer to add, which together raise the density at `x` by 1/spacing.

    Sharpening a nearby layer is preferred, because a new layer also needs kernels on its two flanks.
    """
    for layer in sorted(layers, key=lambda layer: abs(layer[0] - x)):
        place, finest = layer
        flank_spacing = growth * abs(x - place)
        needed = 1 / (1 / spacing + 1 / math.hypot(finest, flank_spacing))
        if flank_spacing < _MAX_FLANK_FRACTION * needed:
            return layer, (place, math.sqrt(needed**2 - flank_spacing**2))
    anchor = float(anchors[np.abs(anchors - x).argmin()])
    flank_spacing = growth * abs(x - anchor)
    if flank_spacing < _MAX_FLANK_FRACTION * spacing:
        return None, (anchor, math.sqrt(spacing**2 - flank_spacing**2))
    return None, (x, spacing)
