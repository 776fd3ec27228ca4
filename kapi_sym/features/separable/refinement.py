"""This module refines the axes of a separable layout, each where it limits the accuracy.

The residual oscillates along an axis that has too few kernels, and is smooth along the others. An `AxisProfile` holds
the size of that oscillation at each coordinate. If it is concentrated at a few places, they get layers or sharper ones.
Otherwise the axis's spacing shrinks. The further the residual is from its target, the larger the step. The *excess* is
the ratio between the two.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import Kind
from kapi_sym.discretization.separable.validation import AxisProfile, GridValidatedField
from kapi_sym.kernels.density import Axis
from kapi_sym.kernels.product import MIN_RELATIVE_SPACING, ProductGraded

# A feature accounts for the residual within this many kernel spacings of it, but at most this fraction of an interval.
_FEATURE_RADIUS = 2.5
_MAX_FEATURE_FRACTION = 0.25
# An end is a feature if its residual is this many times that beside it. A layer there is cheap, so that is not much.
_END_PROMINENCE = 1.5
# At most this many features are sought between the ends. The residual beside each must be below this fraction of it.
_MAX_INNER_FEATURES = 3
_MAX_TAIL = 0.3
# On a break the error is taken to fall like this power of the finest spacing. One round divides that spacing by a
# factor in this range.
_SINGULAR_EXPONENT = 0.9
_BREAK_SHARPENING_RANGE = (2.0, 100.0)
# A layer between breaks is sharpened by this factor, and a new one is so much finer than its surroundings.
_SHARPENING = 2.5
# A smooth solution gains a digit when the spacing shrinks by about this factor. One round's factor is in this range.
_FACTOR_PER_DIGIT = 1.25
_FACTOR_RANGE = (1.2, 1.7)
# A place is on the flank of a layer if the spacing there is below this fraction of the axis's background spacing.
_FLANK_FRACTION = 0.5


def refine_axes(field: GridValidatedField, target: float) -> ProductGraded:
    """Return a distribution on which the scaled residual of a steady field should be about `target`."""
    return refined(field.graded, field.profiles, field.reducible_residual / field.largest_oscillation / target)


def refined(
    graded: ProductGraded, profiles: list[list[AxisProfile]], to_excess: float, are_walls_smooth: bool = False
) -> ProductGraded:
    """Return a finer distribution, given a profile for each segment of each axis. `to_excess` scales their sizes.

    With `are_walls_smooth`, a feature on a break that has no singular edge is taken for a smooth layer.

    Raises:
        BudgetExhausted: If a feature needs finer kernels, but already has the finest that there can be.
    """
    excesses: dict[tuple[int, float], float] = {}  # for each feature, by its axis and its place
    factors = np.ones(len(graded.axes))
    growth = graded.growth
    for axis, of_axis in enumerate(profiles):
        for x, sizes in _between_breaks(of_axis, graded.blocks.breaks[axis]):
            sizes = sizes * to_excess
            if sizes.max() <= 1:
                continue
            features, spread = _features(graded, axis, x, sizes)
            for place, excess in features.items():
                excesses[axis, place] = max(excesses.get((axis, place), 0.0), excess)
            if spread.max() > 1:
                factor = float(np.clip(_FACTOR_PER_DIGIT ** math.log10(spread.max()), *_FACTOR_RANGE))
                factors[axis] = max(factors[axis], factor)
                if _spacing_at(graded, axis, x[spread.argmax()]) < _FLANK_FRACTION * graded.axes[axis].spacing:
                    growth = min(growth, graded.growth / factor)

    axes = [
        Axis(spacing / factor, tuple((place, finest / factor) for place, finest in layers))
        for (spacing, layers), factor in zip(graded.axes, factors.tolist(), strict=True)
    ]
    for (axis, place), finest in _finest_spacings(graded, excesses, are_walls_smooth).items():
        radius = _FEATURE_RADIUS * _spacing_at(graded, axis, place)
        is_break = place in graded.blocks.breaks[axis]
        others = [
            layer
            for layer in axes[axis].layers
            if layer[0] != place
            and (is_break or layer[0] in graded.blocks.breaks[axis] or abs(layer[0] - place) > radius)
        ]
        limit = MIN_RELATIVE_SPACING * graded.geometry.lengths[axis]
        if graded.finest_at(axis, place) <= limit:
            reason = f"the kernels at {graded.geometry.names[axis]} = {place:.6g} cannot be made any finer"
            raise BudgetExhausted(Kind.RESOLUTION, reason, False)
        finest = max(finest, limit)
        axes[axis] = axes[axis]._replace(layers=(*others, (place, float(finest))))
    return graded.replace(axes=tuple(axes), growth=growth)


def _spacing_at(graded: ProductGraded, axis: int, place: float) -> float:
    return float(1 / graded.density(axis)(np.array([place]))[0])


def _between_breaks(profiles: list[AxisProfile], breaks: Array) -> Iterator[AxisProfile]:
    """Yield one profile for each interval between the breaks, which may hold several segments."""
    for low, high in itertools.pairwise(breaks):
        parts = [profile for profile in profiles if low <= profile.coordinates[0] < high]
        yield AxisProfile(*map(np.concatenate, zip(*parts, strict=True)))


def _features(graded: ProductGraded, axis: int, x: Array, excesses: Array) -> tuple[dict[float, float], Array]:
    """Return the places between two breaks at which the residual peaks, with their excesses, and the excess elsewhere.

    A peak where two segments meet is no feature, since the residual of a smooth solution has one there too.
    """
    counts = graded.density(axis).count(x, x[0])
    radius = min(_FEATURE_RADIUS, _MAX_FEATURE_FRACTION * (counts[-1] - counts[0]))
    at_cuts = counts[1:][np.diff(x) == 0]
    features = {}
    spread = excesses.copy()
    for attempt in range(2 + _MAX_INNER_FEATURES):
        center = (0, -1, int(spread.argmax()))[min(attempt, 2)]
        distances = np.abs(counts - counts[center]) / radius
        peak = spread[distances <= 1].max()
        beside = excesses[(distances > 1) & (distances <= 2)].max(initial=0)
        if attempt < 2:
            is_feature = peak > _END_PROMINENCE * beside
        else:
            is_feature = peak * _MAX_TAIL > beside and not (np.abs(at_cuts - counts[center]) < radius).any()
        if is_feature and peak > 1:
            features[float(x[center])] = float(peak)
            spread[distances <= 1] = 0
    # A singularity leaves a ripple along the whole segment, which falls with it.
    return features, np.where(spread > _MAX_TAIL * max(features.values(), default=0.0), spread, 0)


def _finest_spacings(
    graded: ProductGraded, excesses: dict[tuple[int, float], float], are_walls_smooth: bool
) -> dict[tuple[int, float], float]:
    """Return the new finest spacing of each feature.

    The error at a singular edge depends on the coarser of its two axes, so such breaks are sharpened from one spacing.
    """
    spacings = {feature: _spacing_at(graded, *feature) for feature in excesses}
    singular = [(axis, place) for axis, place in excesses if place in graded.singular_breaks[axis]]
    common = math.exp(np.mean([math.log(spacings[feature]) for feature in singular])) if singular else math.inf
    finest = {}
    for (axis, place), excess in excesses.items():
        factor = _SHARPENING
        if place in (graded.singular_breaks if are_walls_smooth else graded.blocks.breaks)[axis]:
            factor = float(np.clip(excess ** (1 / _SINGULAR_EXPONENT), *_BREAK_SHARPENING_RANGE))
        spacing = spacings[axis, place]
        finest[axis, place] = spacing / factor
        if (axis, place) in singular:
            finest[axis, place] = min(common / factor, spacing / _BREAK_SHARPENING_RANGE[0])
    return finest
