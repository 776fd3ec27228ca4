"""The largest value of an expression of a solution: from the best sample of every panel, by zooming in."""

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.sites import Site
from kapi_sym.outputs.partition import Part, Partition, panels
from kapi_sym.outputs.probe import Probe

_STENCIL = np.linspace(-1, 1, 5)
_MOST_POINTS, _FEWEST_POINTS = 50_000, 3000  # of a round: after the first, and in the end
_WORTH = 0.01  # of tol: a rival that could gain no more is dropped
_HIDDEN = 0.5  # of a stencil's spread: what may lie between its samples
_ROUNDS = 30  # each halves the reach
_WATCHED = 6  # last rounds, whose gain is the error: at a singular point it never ends


def maximum(probe: Probe, site: Site | None, sign: int) -> tuple[float, float]:
    """Of the expression times `sign`, with the error of the search."""
    partition, geometry = Partition(probe, 0), probe.geometry
    if site is not None:
        parts = [(part, panels(part.edges)) for part in partition.of(site)]
    else:
        whole = Part(lambda points: (points, 0 * points), list(probe.box), partition.inside, True)
        middles, sizes = map(np.vstack, zip(*map(panels, partition.by_patch), strict=True))
        middles, sizes = np.vstack([middles, probe.spots]), np.vstack([sizes, 0 * probe.spots])
        edges = partition.of(Site()) if geometry.region is not None else []
        beside = partition.beside_curves() if len(probe.box) == 2 else []
        parts = [(whole, (middles, sizes)), *((part, panels(part.edges)) for part in (*edges, *beside))]
    bests = np.max([_climb(probe, sign, part, *own) for part, own in parts], axis=0)
    if not np.isfinite(bests[-1]):
        return np.nan, np.inf
    return sign * float(bests[-1]), float(bests[-1] - bests[-1 - _WATCHED])


def _climb(probe: Probe, sign: int, part: Part, middles: Array, sizes: Array) -> Array:
    """The largest value that is known after each round."""
    low, high = np.reshape([each[[0, -1]] for each in part.edges], (-1, 2)).T
    stencil = cartesian_product([_STENCIL] * len(low)) if len(low) else np.empty((1, 0))
    reaches, bests = sizes / 2, np.full(_ROUNDS, -np.inf)
    for k in range(_ROUNDS):
        around = np.clip(middles[:, None] + reaches[:, None] * stencil, low, high)
        points, normals = part.at(around.reshape(len(middles) * len(stencil), len(low)))
        held = part.holds(points)
        values: Array = np.full(len(points), np.nan)
        values[held] = sign * probe.with_limits(points[held], normals[held]).real
        values = values.reshape(len(middles), -1)
        tops, choices = (own(np.where(np.isnan(values), -np.inf, values), axis=1) for own in (np.max, np.argmax))
        bests[k:] = max(bests[k], tops.max())
        if not np.isfinite(bests[k]) or not len(low):
            break
        hopes = np.nan_to_num(tops + _HIDDEN * (tops - np.fmin.reduce(values, axis=1)), nan=-np.inf)
        kept = np.argsort(-hopes)[: max(_MOST_POINTS >> k, _FEWEST_POINTS) // len(stencil)]
        least = bests[k] + _WORTH * probe.ansatz.instance.problem.tol * abs(bests[k])
        kept = np.union1d(kept[hopes[kept] > least], tops.argmax())
        middles, reaches = around[kept, choices[kept]], reaches[kept] / 2
    return bests
