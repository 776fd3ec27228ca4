"""The exponential modes of frozen equations in a half-space, at ever higher frequency along its edge and in time."""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.model.posedness.algebra import branches, leading_terms
from kapi_sym.model.posedness.degeneracy import tangents_to
from kapi_sym.model.posedness.operator_symbol import Block, Entry, symbols
from kapi_sym.model.problem import Problem

_WEIGHTS = (1000, 0, 1)  # the rate in time outgrows every power of the wavenumber


class Modes(NamedTuple):
    """Each is (block, point)."""

    inward: Array  # they decay or travel into the domain, so each takes a condition at this edge
    neutral: Array  # they cross the domain, so each takes one at this edge or at the far one
    total: Array  # -1 where the equations say nothing
    leading: Array  # the coefficient of the highest derivative along the normal


def count_modes(problem: Problem, entries: list[Entry], system: list[Block], values: Array, inwards: Array) -> Modes:
    geometry, values = problem.geometry, np.where(np.isfinite(values).all(axis=0), values, 0)
    matrix = symbols(problem, entries, values, inwards, tangents_to(geometry, inwards))
    count, found = len(inwards), []
    for block in system:
        polynomial = block.determinant(matrix)
        signs = (1, -1) if len(geometry.space) > 1 else (1,)  # of the wavenumber
        inward, outward = np.zeros((2, len(signs), count), int)
        for k, sign in enumerate(signs):
            signed = {powers: value * sign ** powers[2] for powers, value in polynomial.items()}
            heights, leading = leading_terms(signed, 1, _WEIGHTS, count)
            for branch in branches(heights, leading) if heights.max() > 0 else ():
                inward[k, branch.points] += branch.running(-1)
                outward[k, branch.points] += branch.running(1)
        total = np.where(heights >= 0, np.arange(len(heights))[:, None], -1).max(axis=0)
        neutral = np.maximum(total - inward.min(axis=0) - outward.min(axis=0), 0)
        # Where the sign decides which way a mode goes, as for an analytic function, no count holds point by point.
        total[(inward + outward).min(axis=0) > inward.min(axis=0) + outward.min(axis=0)] = -1
        found.append((inward.min(axis=0), neutral, total, leading[total, np.arange(count)]))
    return Modes(*map(np.array, zip(*found, strict=True)))
