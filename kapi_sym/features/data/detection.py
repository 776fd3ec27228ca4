"""The features of known functions on a box: peaks, needs along each axis, and singular places."""

import functools
import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.features.data.chebyshev_scan import bisect_lines
from kapi_sym.features.spacing import SINGULAR_GRADING, TargetSpacings, apart_from, joined
from kapi_sym.kernels.tuning import tuning
from kapi_sym.quadrature.locator import Sampled, critical_points, distinct

_MOST_SEEDS = 400
_MOST_LINES = 9  # through critical places, besides the regular ones
_PROBES_PER_SEED = 40
_SAME_DIGITS = 9  # to which the ends of two bisections agree, as shares of the box, at one singular place
_CLEAR = 1e-6  # of the box: rays of probes start no nearer to a singular place
_OWN_REACH = 15  # spacings within which a target belongs to a spot
_SMOOTHER = 3  # an axis that needs so much less than another may be hiding an odd function
_SAME_PEAK = 2  # spacings
_WORTH_A_PEAK = 0.7  # of the plain spacing; a wider one is served as it is
_ROUND = 1.7  # spacings within this ratio are taken as equal, for a bisection is only good to such a factor
_PEAK_MARGIN = 0.6  # nested lattices resolve less than a product of the same spacing
_FARTHEST_ASIDE = 0.3  # of the box
_FADED = 0.02  # of its height; in space, a mild peak's flank is as fine but is not worth a product of its own
_AS_FINE = 2  # a feature beside the spot that needs under twice its spacing is the same front
_ASIDE = 25  # spacings: a peak has died away so far from its place, and a front has not


class Features(NamedTuple):
    targets: list[TargetSpacings]  # by axis, without those of the peaks and the singular places
    peaks: list[tuple[Array, Array]]  # place and spacing
    singular: Array
    seeds: list[Array]  # by axis
    probes: Array  # points at which a feature would show


def detect_features(
    function: Sampled,
    inner: Sampled | None,
    box: Array,
    tol: float,
    base: Array,
    hints: Array | None = None,
    least: Array | float = 0.0,
    on_curves: Sampled | None = None,
) -> Features:
    """`inner` gives the arguments inside the functions, `hints` further places to look, `base` the plain spacings.

    Each function is resolved to `tol` of its largest value, or of `least` if that is more.
    """
    dimension, lengths = len(box), np.diff(box)[:, 0]
    by_axis, spots = [np.empty(0)] * dimension, np.empty((0, dimension))
    if inner:
        by_axis, spots = critical_points(inner, box, on_curves)
    if dimension == 1:
        by_axis = [np.append(by_axis[0], [] if hints is None else hints)]
    else:
        crossings = product(by_axis) if 0 < math.prod(map(len, by_axis)) <= _MOST_SEEDS else spots[:0]
        spots = distinct(np.vstack([spots, crossings, *([] if hints is None else [hints])]), box)
    scales = np.maximum(_largest_values(function, spots, box), least)
    found, singular, probes = [], [], []
    watched = [(spots, np.linspace(1, 0.7, dimension))]
    for axis in range(dimension):
        shares = np.array(tuning(dimension).scan_lines)
        lines = [
            np.append(box[k, 0] + lengths[k] * shares, by_axis[k][:_MOST_LINES]) if k != axis else np.zeros(1)
            for k in range(dimension)
        ]
        regular = product(lines)
        own = np.append(by_axis[axis], box[axis] if inner else [])
        seeds = [spot[[axis]] for spot in spots] + [own] * len(regular)
        origins = np.vstack([spots, regular])
        targets, stuck, rough = bisect_lines(function, origins, axis, box[axis], seeds, tol, scales)
        stuck = distinct(stuck, box, _SAME_DIGITS)
        # Grading into a singularity is left to the residual; the smooth functions there keep their own needs.
        targets = apart_from(targets, stuck[:_MOST_SEEDS], lengths, axis, SINGULAR_GRADING)
        if rough.any() and not rough.all():
            smooth = functools.partial(_chosen, function, ~rough)
            targets = joined(
                [targets, bisect_lines(smooth, origins, axis, box[axis], seeds, tol, scales[~rough]).targets]
            )
        found.append(targets)
        singular.append(stuck)
        line = np.tile(regular[len(regular) // 2], (len(own), 1))
        line[:, axis] = own
        watched.append((line, np.eye(dimension)[axis]))
        finest = targets.where(targets.spacings < base[axis])
        probes.append(finest.points[np.argsort(finest.spacings)[: _PROBES_PER_SEED * (1 + len(spots) + len(own))]])
    places = distinct(np.vstack(singular), box, _SAME_DIGITS)
    for seen, direction in watched:
        clear = np.all(np.any(np.abs(seen[:, None] - places) > _CLEAR * lengths, axis=2), axis=1)
        probes.append(_rays(seen[clear], direction, box))
    peaks = _peaks(function, found, spots, box, tol, base, scales) if dimension > 1 else []
    at = np.array([place for place, _ in peaks])
    found = [apart_from(targets, at, lengths, axis, 1 / _ASIDE) for axis, targets in enumerate(found)]
    return Features(
        found, peaks, places, [np.append(by_axis[k], spots[:, k]) for k in range(dimension)], np.vstack(probes)
    )


def _chosen(function: Sampled, rows: Array, points: Array) -> Array:
    return function(points)[rows]


def _rays(origins: Array, direction: Array, box: Array) -> Array:
    """Points at every scale of distance from some origins, inside the box."""
    rungs = 3.0 ** -np.arange(2, 26)
    points = (origins[:, None] + np.outer(np.append(rungs, -rungs), direction * np.diff(box)[:, 0])).reshape(
        -1, len(box)
    )
    return points[((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=1)]


def _largest_values(function: Sampled, spots: Array, box: Array) -> Array:
    """On a coarse grid and on slanted rays from each spot, since a function may vanish on the lines through it."""
    grid = product(np.linspace(low, high, tuning(len(box)).scale_samples) for low, high in box)
    values = np.abs(function(np.vstack([grid, _rays(spots, np.linspace(1, 0.7, len(box)), box)])))
    return np.where(np.isfinite(values), values, 0).max(axis=1)


def _finest_near(targets: TargetSpacings, line: int, axis: int, place: float) -> float:
    near = (targets.lines == line) & (np.abs(targets.points[:, axis] - place) < _OWN_REACH * targets.spacings)
    return float(targets.spacings[near].min(initial=np.inf))


def _peaks(
    function: Sampled, found: list[TargetSpacings], spots: Array, box: Array, tol: float, base: Array, scales: Array
) -> list[tuple[Array, Array]]:
    peaks: list[tuple[Array, Array]] = []
    for k, spot in enumerate(spots):
        spacing = np.array([_finest_near(targets, k, axis, spot[axis]) for axis, targets in enumerate(found)])
        # An odd function vanishes on a line through its middle, so an axis that looks smooth is tried beside it.
        for axis in np.flatnonzero(spacing > _SMOOTHER * spacing.min()).tolist():
            beside = np.clip(spot + 3 * spacing.min() * (spacing == spacing.min()), *box.T)
            targets = bisect_lines(function, beside[None], axis, box[axis], [spot[[axis]]], tol, scales).targets
            spacing[axis] = min(spacing[axis], _finest_near(targets, 0, axis, spot[axis]))
        known = any(
            (np.abs(spot - place) < _SAME_PEAK * finest).all() and (finest < spacing).all() for place, finest in peaks
        )
        if (
            (spacing < _WORTH_A_PEAK * base).all()
            and not known
            and not any(_persists(function, spot, spacing, axis, box, tol, scales) for axis in range(2))
        ):
            # Round lattices suit a round peak far better.
            peaks.append((spot, _PEAK_MARGIN * np.where(spacing < _ROUND * spacing.min(), spacing.min(), spacing)))
    return peaks


def _persists(function: Sampled, spot: Array, spacing: Array, axis: int, box: Array, tol: float, scales: Array) -> bool:
    """Whether lines that pass the spot at a distance still meet as fine a feature, on every side there is room."""
    across = len(box) - 1 if axis == 0 else 0
    asides = [
        spot
        + side * np.minimum(_ASIDE * spacing, _FARTHEST_ASIDE * np.diff(box)[:, 0]) * (np.arange(len(box)) == across)
        for side in (-1, 1)
    ]
    asides = [aside for aside in asides if box[across, 0] <= aside[across] <= box[across, 1]]
    ends = np.clip(spot[axis] + 3 * _ASIDE * spacing[axis] * np.array([-1, 1]), *box[axis])
    targets = bisect_lines(
        function, np.array([spot, *asides]), axis, ends, [spot[[axis]]] * (1 + len(asides)), tol, scales
    ).targets
    finest = [targets.spacings[targets.lines == line].min(initial=np.inf) for line in range(1, 1 + len(asides))]
    along = np.linspace(ends[0], ends[1], 201)[:, None] * (np.arange(len(box)) == axis)
    lines = (np.where(np.arange(len(box)) == axis, along, aside) for aside in asides)
    heights = [np.nanmax(np.abs(function(line)) / (scales[:, None] + 1e-300), initial=0) for line in lines]
    faded = len(box) > 2 and max(heights, default=0) < _FADED
    return bool(finest) and min(finest) < _AS_FINE * spacing[axis] and not faded
