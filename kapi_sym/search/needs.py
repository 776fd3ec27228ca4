"""The kernel spacing that a known function needs along lines, and the density that supplies it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from kapi_sym.arrays import Array
from kapi_sym.kernels.density import Density, Layer
from kapi_sym.kernels.graded import Axis
from kapi_sym.search.landmarks import Sampled

_DEGREE = 16
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_TAIL = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))[-3:].T
_SPACINGS_PER_INTERVAL = 9.0  # kernels resolve as much as the polynomial does on so many spacings
_MOST_VALUES = 4_000_000
_MOST_LAYERS = 400
_SLACK = 1.3


class Needs(NamedTuple):
    """Along one axis, the spacing wanted at some points, each standing for a stretch of its line."""

    points: Array
    spacings: Array
    extents: Array
    lines: Array

    def where(self, chosen: Array) -> "Needs":
        return Needs(*(part[chosen] for part in self))


def scan(
    function: Sampled, origins: Array, axis: int, ends: Array, seeds: list[Array], tol: float, scales: Array
) -> tuple[Needs, Needs]:
    """Bisect each line until polynomials follow every function to `tol` of its scale, or of its largest value.

    Each line starts with a ladder of intervals on both sides of its seeds, so that no feature there is too narrow
    to be seen. Returns the needs and, apart, the places that no bisection resolves: jumps and singularities.
    """
    low, high = ends
    least = max(1e-13 * (high - low), 300 * np.spacing(max(abs(low), abs(high))))
    rungs = (high - low) / 4.0 ** np.arange(2, math.log((high - low) / least, 4))
    rungs = np.concatenate([-rungs, [0], rungs])
    edges = [np.unique(np.clip(np.append(np.linspace(low, high, 5), s[:, None] + rungs), low, high)) for s in seeds]
    left, right = np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])
    lines = np.concatenate([np.full(len(e) - 1, k) for k, e in enumerate(edges)])
    bound, top, spent = np.full(len(left), np.inf), scales, 0
    needs, stuck = [], []
    while len(left):
        length = right - left
        points = np.repeat(origins[lines], _DEGREE + 1, axis=0)
        points[:, axis] = np.minimum(left[:, None] + length[:, None] * _NODES, high).ravel()
        values = function(points).reshape(-1, len(left), _DEGREE + 1)
        spent += values.size
        defined = np.isfinite(values)
        values = np.where(defined, values, 0)
        top = np.maximum(np.abs(values).max(axis=(1, 2)), top)
        rounding = np.abs(np.diff(values)).max(axis=2) * 60 * np.spacing(np.maximum(np.abs(left), np.abs(right))) / length
        tails = np.abs(values @ _TAIL).max(axis=2) / (tol * top[:, None] + np.minimum(rounding, 1e-4 * top[:, None]) + 1e-300)
        # A function that is undefined on part of an interval has an edge there; one undefined on all of it is outside.
        excess = np.where(defined.all(axis=2), tails, np.where(defined.any(axis=2), -1.0, 0.0))
        broken, excess = (excess < 0).any(axis=0) & (length < 5 * least), np.maximum(excess.max(axis=0), 0)
        reach = np.where(excess > 1e-3, np.minimum(length * (excess + 1e-9) ** (-1 / _DEGREE), bound), bound)
        here = Needs(points[_DEGREE // 2 :: _DEGREE + 1], reach / _SPACINGS_PER_INTERVAL, length, lines)
        split = (excess > 1) & (length > least) & (spent < _MOST_VALUES)
        needs.append(here.where(~split & np.isfinite(reach) & (length > least)))
        stuck.append(here.where(broken | ((excess > 1) & (length <= least))))
        middle = (left + right)[split] / 2
        left, right = np.concatenate([left[split], middle]), np.concatenate([middle, right[split]])
        lines, bound = np.tile(lines[split], 2), np.tile(np.where(excess[split] < 1e4, length[split], np.inf), 2)
    return joined(needs), joined(stuck)


def joined(parts: list[Needs]) -> Needs:
    return Needs(*map(np.concatenate, zip(*parts, strict=True)))


def beyond(needs: Needs, places: Array, lengths: Array, axis: int, share: float) -> Needs:
    """Without the needs that only grow in step with the distance from some places, and so are theirs."""
    for place in places:
        distance = np.linalg.norm((needs.points - place) / lengths, axis=1)
        needs = needs.where(needs.spacings / lengths[axis] < share * distance)
    return needs


def cover(start: Axis, needs: Needs, axis: int, ends: Array, growth: float, seeds: Array | None = None) -> Axis:
    """Lower the spacing and add or sharpen layers, finest need first, until every need is met."""
    needs = needs.where(needs.spacings < start.spacing)
    if not len(needs.spacings):
        return start
    order = np.argsort(needs.spacings, kind="stable")
    x, wanted, extents = needs.points[order, axis], needs.spacings[order], needs.extents[order]
    # A need over much of the axis is cheaper to meet everywhere.
    bins = np.linspace(*ends, 65)
    finest = np.where(np.abs(x - (bins[:-1, None] + bins[1:, None]) / 2) <= (extents + bins[1] - bins[0]) / 2, wanted, np.inf)
    spacing = min(start.spacing, max(float(np.sort(finest.min(axis=1))[24]), 1e-7 * (ends[1] - ends[0])))
    layers, anchors = list(start.layers), np.append(ends, [] if seeds is None else seeds)
    density = Density(spacing, tuple(layers), growth)(x)
    for _ in range(_MOST_LAYERS):
        short = np.flatnonzero(density * wanted * _SLACK < 1)
        if not len(short):
            break
        k = short[0]
        old, new = _mended(layers, float(x[k]), float(1 / (1 / wanted[k] - density[k])), growth, anchors)
        for layer, sign in ((old, -1), (new, 1)):
            if layer is not None:
                density += sign / np.hypot(layer[1], growth * (x - layer[0]))
        layers = [layer for layer in layers if layer is not old] + [new]
    return Axis(spacing, tuple(layers))


def _mended(layers: list[Layer], x: float, missing: float, growth: float, anchors: Array) -> tuple[Layer | None, Layer]:
    """Supply 1/missing more density at x. Sharpening a layer nearby is cheaper than a new one with its own flanks."""
    for layer in sorted(layers, key=lambda layer: abs(layer[0] - x))[:2]:
        flank = growth * abs(x - layer[0])
        wanted = 1 / (1 / missing + 1 / math.hypot(layer[1], flank))
        if flank < 0.95 * wanted:
            return layer, (layer[0], math.sqrt(wanted**2 - flank**2))
    nearest = float(anchors[np.abs(anchors - x).argmin()])
    flank = growth * abs(x - nearest)
    return None, (nearest, math.sqrt(missing**2 - flank**2)) if flank < 0.9 * missing else (x, missing)
