"""Where a feature of the solution can be narrow in several directions at once, so that no line need cross it.

Such a spot lies where some smooth functions vanish together, or where one is level. Newton's method finds both.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.quadrature.locator import Sampled, distinct

_DIFFERENCE = 1e-5  # of the box, as are the next two
_NEAR = 0.25  # the longest step that is trusted
_SETTLED = 1e-10
_STEPS = 40  # a double root is only halved by each
_MOST_SEEDS = 200
_MOST_STARTS = 24  # for one group of equations
_PARALLEL = 1e-5  # the angle within which two equations say the same
_SAME_DIGITS = 8


def spots(functions: Sampled, seeds: Array, box: Array) -> Iterator[tuple[Array, int]]:
    """Each spot that the seeds lead to, with the number of directions in which it is pinned."""
    low, lengths = box[:, 0], np.diff(box)[:, 0]

    def equations(shares: Array) -> tuple[Array, Array]:
        return _equations(lambda around: functions(low + lengths * np.clip(around, 0, 1)), shares)

    shares, groups = _starts(equations, (seeds[:: 1 + len(seeds) // _MOST_SEEDS] - low) / lengths)
    ranks, moving = np.zeros(len(shares), int), np.arange(len(shares))
    for _ in range(_STEPS):
        if not len(moving):
            break
        chosen = np.arange(len(moving))[:, None], groups[moving]
        steps, ranks[moving] = _steps(*(each[chosen] for each in equations(shares[moving])))
        shares[moving] -= steps
        sizes = np.abs(steps).max(axis=1)
        ranks[moving[(sizes > _NEAR) | ~_inside(shares[moving])]] = 0
        moving = moving[(sizes > _SETTLED) & (ranks[moving] > 1)]
    for rank in range(2, len(box) + 1):
        for place in distinct(low + lengths * shares[ranks == rank], box, _SAME_DIGITS):
            yield place, rank


def _inside(shares: Array) -> Array:
    return np.asarray(((shares > 0) & (shares < 1)).all(axis=-1))


def _starts(equations: Callable[[Array], tuple[Array, Array]], seeds: Array) -> tuple[Array, Array]:
    """For each group of equations, where the shortest steps from the seeds end; and the group of each."""
    values, slopes = equations(seeds)
    groups = _groups(values.shape[1] // (1 + seeds.shape[1]), seeds.shape[1])
    steps, ranks = _steps(values[:, groups], slopes[:, groups])
    ends = seeds[:, None] - steps
    sizes = np.where((ranks > 1) & _inside(ends), np.abs(steps).max(axis=-1), np.inf)
    shortest = np.argsort(sizes, axis=0, kind="stable")[:_MOST_STARTS]
    row, group = np.nonzero(np.take_along_axis(sizes, shortest, axis=0) < _NEAR)
    return ends[shortest[row, group], group], groups[group]


def _groups(count: int, dimension: int) -> Array:
    """Indices of equations: every two or more functions, and each function's gradient."""
    meetings = [
        np.resize(group, dimension)
        for size in range(2, dimension + 1)
        for group in itertools.combinations(range(count), size)
    ]
    return np.array([*meetings, *(count + np.arange(count * dimension).reshape(count, dimension))])


def _equations(functions: Sampled, points: Array) -> tuple[Array, Array]:
    """By point, the functions and then their derivatives; and the gradient of each of those."""
    count, dimension = points.shape
    around = points[:, None] + _DIFFERENCE * cartesian_product([np.arange(-1.0, 2.0)] * dimension)
    sampled = functions(around.reshape(-1, dimension)).real
    sampled = np.where(np.isfinite(sampled), sampled, np.nan).reshape(-1, count, 3**dimension).swapaxes(0, 1)
    rules = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]]) / _DIFFERENCE ** np.arange(3)[:, None]

    def derivative(orders: Array) -> Array:
        return np.asarray(sampled @ cartesian_product(rules[orders]).prod(axis=1))

    units = np.eye(dimension, dtype=int)
    first = np.stack([derivative(a) for a in units], axis=-1)
    second = np.stack([derivative(a + b) for a in units for b in units], axis=-1)
    values = np.hstack([derivative(np.zeros(dimension, int)), first.reshape(count, -1)])
    return values, np.hstack([first, second.reshape(count, -1, dimension)])


def _steps(values: Array, slopes: Array) -> tuple[Array, Array]:
    """The shortest Newton step of each small system, and its rank."""
    with np.errstate(all="ignore"):
        norms = np.linalg.norm(slopes, axis=-1)
        values, slopes = values / norms, slopes / norms[..., None]
    usable = np.isfinite(values) & np.isfinite(slopes).all(axis=-1)
    values, slopes = np.where(usable, values, 0), np.where(usable[..., None], slopes, 0)
    inverse = np.linalg.pinv(slopes, _PARALLEL)
    ranks = np.einsum("...ij,...ji->...", inverse, slopes).round().astype(int)
    return np.einsum("...ij,...j->...i", inverse, values), ranks
