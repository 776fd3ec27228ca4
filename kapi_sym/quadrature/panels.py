"""Provides the building blocks of every rule: Gauss points on panels, and panels graded towards a point."""

import functools

import numpy as np
from numpy.polynomial.legendre import leggauss

from kapi_sym.arrays import Array


def gauss_on_panels(starts: Array, lengths: Array, order: int) -> tuple[Array, Array]:
    """The points and weights of a Gauss-Legendre rule with `order` points on each panel, panel by panel."""
    nodes, weights = _gauss_legendre(order)
    points = starts[:, None] + lengths[:, None] * (nodes + 1) / 2
    return points.ravel(), np.outer(lengths, weights / 2).ravel()


def graded_distances(longest: float, ratio: float, count: int) -> Array:
    """A falling geometric sequence of `count` distances, each `ratio` times shorter than the last."""
    return longest * float(ratio) ** -np.arange(count)


def graded_offsets(longest: float, ratio: float, count: int) -> Array:
    """Zero, and the graded distances to both sides of it, in rising order."""
    distances = graded_distances(longest, ratio, count)
    return np.concatenate([-distances, [0.0], distances[::-1]])


@functools.cache
def _gauss_legendre(order: int) -> tuple[Array, Array]:
    return leggauss(order)  # type: ignore[no-any-return]
