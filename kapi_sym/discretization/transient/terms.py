"""Holds the terms of the linearised equations of a time-dependent problem.

A term is a coefficient that multiplies one derivative of one unknown in one equation. The coefficients of all the terms
share one array, and a table of integers says where each belongs. A compiled loop can therefore visit them all.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.loops import compiled_loop

# These name the columns of `Terms.pattern`. START is the index of the term's first entry, and COUNT their number.
FIRST_ROW, FIRST_POINT, IN_TIME, UNKNOWN, IN_SPACE, START, COUNT = range(7)


class Term(NamedTuple):
    """One term. It adds `values[:, i]` times its derivative at the i-th point of `at` to the i-th of `rows`."""

    rows: slice
    at: slice  # a range of the collocation points
    in_time: int  # the order of the derivative in time
    unknown: int
    in_space: int  # the index of the spatial derivative, among those of the discretisation
    values: Array  # (time, point)


class Terms:
    """Several terms at the same times. Iterating gives each as a `Term`.

    Attributes:
        pattern: The integers (term, column) that place the terms. They depend only on the layout.
        values: The coefficients, as (time, entry). Each term has one entry for each of its points.
    """

    def __init__(self, pattern: Array, values: Array) -> None:
        self.pattern = pattern
        self.values = values

    @classmethod
    def from_list(cls, terms: Sequence[Term]) -> "Terms":
        """Collect one or more terms."""
        places = [(term.rows.start, term.at, term.in_time, term.unknown, term.in_space) for term in terms]
        return cls(pattern_of(places), np.hstack([term.values for term in terms]))

    def __iter__(self) -> Iterator[Term]:
        for row, point, in_time, unknown, in_space, start, count in self.pattern.tolist():
            values = self.values[:, start : start + count]
            yield Term(slice(row, row + count), slice(point, point + count), in_time, unknown, in_space, values)

    def add_action(self, jets: Array, rows: Array) -> None:
        """Add the linear operator that the terms make up, applied to `jets`, to `rows` (time, row).

        Terms that have a single time stand for all the times of `jets`.
        """
        _add_action(self.pattern, self.values, jets, rows)

    def at_times(self, chosen: Array | slice) -> "Terms":
        """Return the terms at some of their times."""
        return Terms(self.pattern, self.values[chosen])


@compiled_loop
def _add_action(pattern: Array, values: Array, jets: Array, rows: Array) -> None:
    for time in range(len(rows)):
        coefficients = values[min(time, len(values) - 1)]
        for k in range(len(pattern)):
            term = pattern[k]
            derivative = jets[term[IN_TIME], time, term[UNKNOWN], term[IN_SPACE]]
            for i in range(term[COUNT]):
                rows[time, term[FIRST_ROW] + i] += coefficients[term[START] + i] * derivative[term[FIRST_POINT] + i]


def pattern_of(places: Sequence[tuple[int, slice, int, int, int]]) -> Array:
    """Return `Terms.pattern`, given each term's first row, points, order in time, unknown and spatial derivative."""
    pattern = []
    start = 0
    for first_row, at, in_time, unknown, in_space in places:
        count = at.stop - at.start
        pattern.append((first_row, at.start, in_time, unknown, in_space, start, count))
        start += count
    return np.array(pattern, int).reshape(-1, 7)
