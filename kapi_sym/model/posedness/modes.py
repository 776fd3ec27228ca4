"""This module counts the exponential modes of frozen equations in a half-space, which is a normal-mode analysis.

A mode is exp(rate*t + exponent*depth + i*wavenumber*s); see `operator_symbol.py`. The determinant of the symbol is a
polynomial in the exponent. As the rate and the wavenumber grow, the Newton polygon gives the behaviour of its roots.

- An *inward* mode has an exponent that goes to infinity in the left half-plane. It decays or travels into the domain,
  so it needs a condition at this boundary. The heat equation has one at each end.
- An *outward* mode has an exponent that goes to infinity in the right half-plane. It needs no condition here.
- Every other mode is *neutral*. It crosses the domain, so its condition may be here or on the opposite side.
  Both modes of the ordinary equation u_xx + u = 0 are neutral.
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.model.posedness.algebra import Polynomial, leading_terms, newton_polygon_branches
from kapi_sym.model.posedness.degeneracy import generic_tangents
from kapi_sym.model.posedness.operator_symbol import Block, Entry, symbol_matrix
from kapi_sym.model.problem import Problem

# For a large number L, the rate is L**1000 and the wavenumber is L, so the rate outgrows every power of the wavenumber
# that can occur. The exponent is the variable to solve for, and has no weight.
_GROWTH_WEIGHTS = (1000, 0, 1)


class Modes(NamedTuple):
    """The numbers of modes at some points. Each array has the shape (block, point), or (point,) for a single block."""

    inward: Array
    neutral: Array
    total: Array  # The degree of the determinant in the exponent. It is -1 where the modes cannot be counted.
    leading: Array  # The coefficient of the highest derivative along the normal.


def count_modes(problem: Problem, entries: list[Entry], blocks: list[Block], values: Array, inwards: Array) -> Modes:
    """Count the modes of each block at some points.

    `values` holds the coefficients as (entry, point), and `inwards` holds the inward normals as (point, axis).
    A point at which some coefficient is not finite is not counted.
    """
    geometry = problem.geometry
    values = np.where(np.isfinite(values).all(axis=0), values, 0)
    matrix = symbol_matrix(problem, entries, values, inwards, generic_tangents(geometry, inwards))
    wavenumber_signs = (1, -1) if len(geometry.space) > 1 else (1,)
    by_block = [_count_roots(block.determinant(matrix), wavenumber_signs, len(inwards)) for block in blocks]
    return Modes(*map(np.array, zip(*by_block, strict=True)))


def _count_roots(determinant: Polynomial, wavenumber_signs: tuple[int, ...], point_count: int) -> Modes:
    """Count the modes of one block. A mode is inward or outward only if it is so for each sign of the wavenumber."""
    inward, outward = np.zeros((2, len(wavenumber_signs), point_count), int)
    for k, sign in enumerate(wavenumber_signs):
        signed = {powers: coefficient * sign ** powers[2] for powers, coefficient in determinant.items()}
        heights, leading = leading_terms(signed, variable=1, weights=_GROWTH_WEIGHTS, point_count=point_count)
        if heights.max() > 0:  # Otherwise the roots do not depend on the rate or the wavenumber, and all are neutral.
            for branch in newton_polygon_branches(heights, leading):
                inward[k, branch.points] += branch.count_diverging(-1)
                outward[k, branch.points] += branch.count_diverging(1)

    always_inward = inward.min(axis=0)
    always_outward = outward.min(axis=0)
    total = np.where(heights >= 0, np.arange(len(heights))[:, None], -1).max(axis=0)
    neutral = np.maximum(total - always_inward - always_outward, 0)
    # Where the sign of the wavenumber decides which way a mode goes, as for an analytic function of x + i*y,
    # conditions cannot be counted point by point.
    total[(inward + outward).min(axis=0) > always_inward + always_outward] = -1
    return Modes(always_inward, neutral, total, leading[total, np.arange(point_count)])
