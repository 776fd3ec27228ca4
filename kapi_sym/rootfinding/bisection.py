"""Bisects many brackets at once, to find where a test changes its answer.

A call of the test costs about the same for one point as for several dozen. So when there are few brackets, each is cut
into several parts at a time (multisection).
"""

from collections.abc import Callable

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time

FULL_PRECISION = 64  # halvings, which narrow a bracket to adjacent floating-point numbers
_POINTS_PER_CALL = 64  # a call with fewer points is no cheaper


def bisect(
    test: Callable[[Array], Array], starts: Array, ends: Array, halvings: int = FULL_PRECISION
) -> tuple[Array, Array]:
    """Narrow each bracket to a place where `test` stops giving the answer that it gives at the bracket's start.

    `starts` and `ends` have one entry per bracket, which is a number or a point. `test` takes an array
    (sample, bracket, ...) and returns booleans (sample, bracket). Returns the starts and ends of the narrowed brackets.
    """
    if not len(starts):
        return starts, ends
    halvings_per_call = max(int(np.log2(_POINTS_PER_CALL / len(starts))), 1)
    fractions = np.arange(1, 2**halvings_per_call) / 2**halvings_per_call
    at_starts = test(starts[None])
    brackets = np.arange(len(starts))
    for _ in range(0, halvings, halvings_per_call):
        check_time()
        inner = starts + np.multiply.outer(fractions, ends - starts)
        unchanged = np.logical_and.accumulate(test(inner) == at_starts).sum(axis=0)
        places = np.concatenate([starts[None], inner, ends[None]])
        starts = places[unchanged, brackets]
        ends = places[unchanged + 1, brackets]
    return starts, ends
