"""Least squares on many patches: each is condensed by its own QR, which leaves a sparse system on their edges.

A row that spans patches, a + b = g, becomes a - t = g and b + t = 0 with one more unknown t. Eliminating a patch's
kernels leaves a projection of its own t's, so their normal equations are well conditioned where the kernels are not.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from kapi_sym.arrays import Array
from kapi_sym.linalg import lapack
from kapi_sym.linalg.qr import column_ridges, panel_width
from kapi_sym.linalg.threads import over_cores

_SHIFT = 1e-15  # of the diagonal, so that a free function has a huge response and not an infinite one
_REFINEMENTS = 2  # of the edges' solution, each winning back the digits that squaring lost


class Part(NamedTuple):
    """The rows that one patch has a share in: its own first, and then those that it shares."""

    rows: Array
    own: int
    halves: slice  # of the shared rows, among all the patches' shares


class Sharing:
    """Which patches each row spans, from the rows of each patch."""

    def __init__(self, by_patch: Sequence[Array]) -> None:
        from scipy.sparse import csr_array

        spans, self.parts, first = np.bincount(np.concatenate(by_patch)), list[Part](), 0
        for rows in by_patch:
            own, shared = rows[spans[rows] == 1], rows[spans[rows] > 1]
            self.parts.append(Part(np.concatenate([own, shared]), len(own), slice(first, first + len(shared))))
            first += len(shared)
        self.halves = np.concatenate([part.rows[part.own :] for part in self.parts])
        self.weights = np.sqrt(spans[self.halves])  # so that a row's misfit, shared out, weighs what it did
        order = np.argsort(self.halves, kind="stable")
        linked = np.flatnonzero(np.diff(self.halves[order]) == 0)
        ends, traces = np.concatenate([order[linked], order[linked + 1]]), np.tile(np.arange(len(linked)), 2)
        self.links = csr_array((np.repeat([1.0, -1.0], len(linked)), (ends, traces)), shape=(first, len(linked)))
        self.leading = np.ones(first, bool)  # the share of each row that holds its right-hand side
        self.leading[order[linked + 1]] = False

    def places(self, k: int, rows: Array) -> Array:
        """Of some rows among those of one patch."""
        order = np.argsort(self.parts[k].rows)
        return order[np.searchsorted(self.parts[k].rows, rows, sorter=order)]

    def cost(self, sizes: Array, dtype: np.dtype) -> tuple[Array, float]:
        """With so many columns in each patch: the operations that condense each, and the bytes that they all keep."""
        counts, shared = np.array([(len(part.rows), len(part.rows) - part.own) for part in self.parts], float).T
        work = 2 * counts * sizes**2 + shared**2 * (4 * sizes + 3 * shared)
        entries = ((counts + 2 * sizes + shared) * sizes + 8 * shared**2).sum()
        return work * (dtype.itemsize / 8) ** 2, dtype.itemsize * float(entries)

    def shares(self, right: Array) -> list[tuple[Array, Array]]:
        """By patch: the right-hand sides of its own rows and of its shared ones."""
        halves = right[self.halves] * (self.weights * self.leading)[:, None]
        return [(right[part.rows[: part.own]], halves[part.halves]) for part in self.parts]

    def edge_solver(self, squares: Sequence[Array]) -> Callable[[Array], Array]:
        """For the system that is left, from each patch's square on its shared rows."""
        from scipy.sparse import block_diag, eye_array
        from scipy.sparse.linalg import splu

        if not (count := self.links.shape[1]):
            return np.asarray
        system = self.links.T @ block_diag(squares, format="csr") @ self.links + _SHIFT * eye_array(count)
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        try:
            return splu(system.tocsc(), **options).solve  # type: ignore[no-any-return]
        except RuntimeError as singular:  # SuperLU's report of a zero or NaN pivot, which fails only this layout
            raise np.linalg.LinAlgError(str(singular)) from None


class Condensed:
    """One patch: Q' [own rows; ridge; shared rows] = [R; 0], with what Q' makes of the shared rows' unit vectors."""

    def __init__(self, own: Array, shared: Array, ridge: float) -> None:
        """Both blocks are column-major, and are overwritten."""
        size, ridges = own.shape[1], np.zeros((own.shape[1],) * 2, own.dtype, order="F")
        squares = np.sum([np.einsum("ij,ij->j", each, each.conj()).real for each in (own, shared)], axis=0)
        self._ridges = column_ridges(squares, ridge)
        np.fill_diagonal(ridges, self._ridges)
        self.triangle, self._own = lapack.factorized(own, 32 if size < 600 else 64)
        self._ridge = lapack.absorbed(self.triangle, ridges, panel_width(size), size)
        self._shared = lapack.absorbed(self.triangle, shared, panel_width(size))
        self.above = np.zeros((size, len(shared)), own.dtype, order="F")
        self.below = np.eye(len(shared), dtype=own.dtype, order="F")
        self._shared.rotate(self.above, self.below)

    def rotated(self, own: Array, shared: Array, offsets: Array | None = None) -> list[Array]:
        """The parts beside R and beside the shared rows. The ridge acts on the solution plus the `offsets`."""
        above, shared = np.zeros((len(self.triangle), own.shape[1]), own.dtype, order="F"), np.array(shared, order="F")
        pull = np.zeros_like(above) if offsets is None else np.asfortranarray(-self._ridges[:, None] * offsets)
        self._own.rotate(above, np.array(own, order="F"))
        self._ridge.rotate(above, pull)
        self._shared.rotate(above, shared)
        return [above, shared]

    def substituted(self, right: Array) -> Array:
        return get_lapack_funcs("trtrs", dtype=right.dtype)(self.triangle, right)[0]


Blocks = Callable[[int], Any]  # a patch's own rows and its weighted shared rows


class Condensation:
    def __init__(
        self, sharing: Sharing, blocks: Blocks, work: Array, ridge: float, checkpoint: Callable[[], None]
    ) -> None:
        def condensed(k: int) -> tuple[Condensed, Array]:
            checkpoint()
            own, shared = blocks(k)
            patch = Condensed(own, shared, ridge)
            return patch, patch.below.conj().T @ patch.below

        self.sharing = sharing
        self.patches, squares = zip(*over_cores(condensed, work), strict=True)
        self._edges = sharing.edge_solver(squares)

    def solve(self, right: Array, noise: int = 0) -> Array:
        """With `noise` more columns: the response to white noise, which shows how far errors are amplified."""
        right = right.astype(self.patches[0].triangle.dtype)
        if len(self.patches) == 1 and not noise:
            return self.patches[0].substituted(self.patches[0].rotated(right[self.sharing.parts[0].rows], right[:0])[0])
        sharing, random, links = self.sharing, np.random.default_rng(0), self.sharing.links
        pairs = list(zip(self.patches, sharing.parts, strict=True))
        rotated = [patch.rotated(*share) for patch, share in zip(self.patches, sharing.shares(right), strict=True)]
        if noise:
            rotated = [[np.hstack([each, random.normal(size=(len(each), noise))]) for each in own] for own in rotated]
        traces = np.zeros((links.shape[1], right.shape[1] + noise), right.dtype)
        pull = np.hstack([traces[:, noise:], _SHIFT**0.5 * random.normal(size=(len(traces), noise))])
        for _ in range(1 + _REFINEMENTS):
            moved = links @ traces
            misfits = [
                patch.below.conj().T @ (below - patch.below @ moved[part.halves])
                for (patch, part), (_, below) in zip(pairs, rotated, strict=True)
            ]
            traces = traces + self._edges(links.T @ np.vstack(misfits) + pull - _SHIFT * traces)
        moved = links @ traces
        return np.vstack(
            [
                patch.substituted(above - patch.above @ moved[part.halves])
                for (patch, part), (above, _) in zip(pairs, rotated, strict=True)
            ]
        )
