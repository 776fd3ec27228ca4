"""The kernels' derivatives at the collocation points of a march, held whole or tile by tile."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.linalg.condensation import Sharing
from kapi_sym.linalg.dense import factorized
from kapi_sym.linalg.qr import Factorization

_FIT_RIDGE = 1e-13


class Term(NamedTuple):
    """A coefficient of some rows. It multiplies one derivative of one unknown, at some points."""

    rows: slice
    at: slice
    in_time: int
    unknown: int
    in_space: int
    values: Array  # (time, point)


class Whole:
    """`matrices` is (kernel, derivative, point). The other members say which of all those, and of the rows, it has."""

    kernels = slice(None)
    points: Array | slice = slice(None)
    rows: Array | slice = slice(None)

    def __init__(
        self, basis: Basis, points: Array, derivatives: tuple[Orders, ...], owners: Array, shrinks: Array, count: int
    ) -> None:
        self.count, self.matrices = count, np.empty((basis.size, len(derivatives), len(points)))
        for k in range(len(derivatives)):
            self.matrices[:, k] = basis.matrix(points, derivatives, k, owners, shrinks)

    def linearized(self, terms: Sequence[Term], shape: tuple[int, int], kind: np.dtype) -> Array:
        """(order in time, unknown, kernel, row), at the terms' first time."""
        matrices = np.zeros((*shape, len(self.matrices), self.count), kind)
        for term in terms:
            rows, at, own = self._within(term)
            matrices[term.in_time, term.unknown][:, rows] += self.matrices[:, term.in_space, at] * term.values[0, own]
        return matrices

    def _within(self, term: Term) -> tuple[Array | slice, slice, Array | slice]:
        """A term's places among this part's rows and points, and which of its values those take."""
        return term.rows, term.at, slice(None)

    def jets(self, coefficients: Array, derivatives: slice) -> Array:
        matrices = self.matrices[:, derivatives]
        flat = _by_parts(lambda rows: rows @ matrices.reshape(len(matrices), -1), coefficients)
        return flat.reshape(*coefficients.shape[:-1], *matrices.shape[1:])

    def fit(self, values: Array) -> Array:
        return _by_parts(lambda rows: self._fitter.solve(rows.T).T, values)

    @cached_property
    def _fitter(self) -> Factorization:
        return factorized(self.matrices[:, 0], _FIT_RIDGE)


class Tile(Whole):
    points: Array

    def __init__(
        self,
        basis: Basis,
        k: int,
        points: Array,
        own: Array,
        derivatives: tuple[Orders, ...],
        shrinks: Array,
        sharing: Sharing,
    ) -> None:
        self.kernels, self.points, self.rows = slice(*basis.starts[k : k + 2]), own, sharing.parts[k].rows
        self.count, self._k, self._sharing = len(sharing.parts[k].rows), k, sharing
        blocks = [basis.block(k, points[own], derivatives, which, shrinks[own]) for which in range(len(derivatives))]
        self.matrices = np.stack(blocks, axis=1)

    def _within(self, term: Term) -> tuple[Array | slice, slice, Array | slice]:
        at = slice(*np.searchsorted(self.points, [term.at.start, term.at.stop]))
        own = self.points[at] - term.at.start
        rows = self._sharing.places(self._k, term.rows.start + own)
        return slice(rows[0], rows[-1] + 1) if len(rows) and (np.diff(rows) == 1).all() else rows, at, own


def _by_parts(linear: Callable[[Array], Array], left: Array) -> Array:
    """A real map of the last axis, without a complex copy of its matrix."""
    rows = left.reshape(-1, left.shape[-1])
    if rows.dtype.kind == "c":
        parts = linear(np.vstack([rows.real, rows.imag]))
        return (parts[: len(rows)] + 1j * parts[len(rows) :]).reshape(*left.shape[:-1], -1)
    return linear(rows).reshape(*left.shape[:-1], -1)
