"""The scaled design matrix, made a block at a time so that it need never be held whole."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, grouped
from kapi_sym.current_budget import check_time, reserve
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.rows import Rows

_BATCH = 2048
_SPARSER = 3  # times: a front that is estimated to be so much narrower surely is narrower
_EXTRA_COLUMNS = 32  # of functions that are not kernels, made at a time


class Matrix:
    """Columns are the patches' coefficients in turn and then any unknown constants, in units of their scales."""

    def __init__(self, rows: Rows, negligible: float) -> None:
        self.reach = math.sqrt(-2 * math.log(negligible)) + 0.5  # in widths; the margin is for derivatives
        self.rows, self.collocation = rows, rows.collocation
        instance, patches = self.collocation.instance, self.collocation.patches
        self.unknowns = len(instance.problem.unknowns)
        self.starts = np.cumsum([0, *(patch.size(instance) for patch in patches)])
        self.shape = rows.count, int(self.starts[-1]) + len(rows.scales) - self.unknowns
        self.weighted = rows.coefficients * rows.weights[rows.owners]
        self.dtype = np.dtype(float if instance.program.real and not np.iscomplexobj(self.weighted) else complex)
        self.units = np.append(np.ones(self.starts[-1]), rows.scales[self.unknowns :])
        self.fixed = np.zeros(self.shape[1], self.dtype)  # the known coefficients of singular functions
        self.free = np.ones(self.shape[1], bool)
        singular = instance.problem.structure.singular
        for patch, start, end in zip(patches, self.starts, self.starts[1:], strict=False):
            self.units[start : start + self.unknowns * patch.starts[-1]] = rows.scales[: self.unknowns].repeat(
                patch.starts[-1]
            )
            for column, function in enumerate(singular, end - len(singular)):
                if function.coefficient is not None:
                    self.fixed[column], self.free[column] = instance.constant(function.coefficient), False

    def field(self, solution: Array, with_fixed: bool = True) -> Field:
        coefficients = solution * self.units * self.free + (self.fixed if with_fixed else 0)
        *by_patch, constants = np.split(coefficients, self.starts[1:])
        return Field(self.collocation.instance, self.collocation.patches, by_patch, tuple(constants.tolist()))

    def like(self, rows: Rows, whole: bool = False) -> Any:
        """Other rows at the same points, scaled as these are, and held: whole, or by patch in a sparse matrix."""
        from scipy.sparse import csc_array, hstack

        rows.weights, rows.scales = self.rows.weights, self.rows.scales
        other, blocks = Matrix(rows, 1e-16), []
        if whole or len(self.starts) == 2 or rows.couplings:
            dense = np.zeros(self.shape, self.dtype, order="F")
            other.fill(np.arange(rows.count), np.arange(self.shape[1]), dense)
            return dense
        for k, entries in enumerate(rows.by_patch):
            entries = entries[rows.coefficients[:, :, entries].any(axis=(0, 1))]
            entries = entries[np.argsort(rows.owners[entries], kind="stable")]
            (own, places), size = (
                np.unique(rows.owners[entries], return_inverse=True),
                self.starts[k + 1] - self.starts[k],
            )
            block = np.zeros((len(own), size), self.dtype, order="F")
            if len(own):
                other.fill_patch(k, places, entries, np.arange(size), block)
            parts = block.ravel(order="F"), np.tile(own, size), len(own) * np.arange(size + 1)
            blocks.append(csc_array(parts, shape=(rows.count, size)))
        return hstack(blocks, format="csc")

    def order(self) -> Array:
        """The rows in an order that keeps the front of live columns narrow, with those that reach far last.

        That is along the axis that has the most kernel widths, or unknown by unknown if each is coupled to few others.
        """
        patches = self.collocation.patches
        widths = sum((1 / patch.widths).mean(axis=0) * np.diff(patch.box)[:, 0] for patch in patches)
        places = np.full(self.rows.count, -np.inf)
        np.maximum.at(places, self.rows.owners, self.collocation.points[self.rows.where, np.argmax(widths)])
        live_along_axis = min(2 * self.reach / np.max(widths), 1)
        if self.unknowns * live_along_axis > _SPARSER:
            first, last = self._unknown_spans()
            if _SPARSER * (np.max(last - first) + 1) < self.unknowns * live_along_axis:
                return np.lexsort([places, last])
        return np.argsort(places, kind="stable")

    @cached_property
    def _present(self) -> Array:
        """(unknown, entry): whether an entry of the rows holds an unknown."""
        return np.asarray(self.weighted[: self.unknowns].any(axis=1))

    def _unknown_spans(self) -> tuple[Array, Array]:
        """The first and the last unknown in each row, with the unknowns in reverse Cuthill-McKee order."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        unknowns, entries = np.nonzero(self._present)
        rows = self.rows.owners[entries]
        incidence = csr_array((np.ones(len(rows)), (unknowns, rows)), shape=(self.unknowns, self.rows.count))
        ranks = np.argsort(reverse_cuthill_mckee((incidence @ incidence.T).tocsr(), symmetric_mode=True))[unknowns]
        first, last = np.full(self.rows.count, self.unknowns), np.zeros(self.rows.count, int)
        np.minimum.at(first, rows, ranks)
        np.maximum.at(last, rows, ranks)
        return first, last

    @cached_property
    def _reaches(self) -> list[list[Array]]:
        """Squared, by patch, family and kernel. One outside its patch is negligible only beside its own tail in it."""
        return [
            [self.reach**2 + each.gaps(slice(None)) for each in families] for families in self.collocation.gaussians
        ]

    def touched(self, chosen: Array) -> Array:
        """The columns that are not negligible in some rows."""
        if self.rows.couplings:
            return np.arange(self.shape[1])
        columns = [np.arange(self.starts[-1], self.shape[1])]
        for k, _, entries in self._groups(chosen):
            starts, where = self.collocation.patches[k].starts, self.collocation.slots[self.rows.where[entries]]
            present = np.flatnonzero(self._present[:, entries].any(axis=1))
            for each, first, reaches in zip(self.collocation.gaussians[k], starts, self._reaches[k], strict=False):
                near = self.starts[k] + first + np.flatnonzero(each.gaps(where) < reaches)
                columns += [u * starts[-1] + near for u in present]
            columns.append(np.arange(self.starts[k] + self.unknowns * starts[-1], self.starts[k + 1]))
        return np.unique(np.concatenate(columns))

    def fill(self, chosen: Array, columns: Array, out: Array) -> None:
        """Write some rows and columns into a zeroed column-major array. Spare rows at the bottom are left alone."""
        for k, places, entries in self._groups(chosen):
            self.fill_patch(k, places, entries, columns - self.starts[k], out)
            for slot in np.flatnonzero(columns >= self.starts[-1]):
                u = self.unknowns + columns[slot] - self.starts[-1]
                np.add.at(out[:, slot], places, self.weighted[u, 0, entries] * self.rows.scales[u])
        for left, right in self._couplings:
            out[: len(chosen)] += left[chosen] @ right[:, columns]

    @cached_property
    def _couplings(self) -> list[tuple[Any, Array]]:
        """Of each nonlocal term: the scaled rows by its values, and those by the columns."""
        found, derivatives = [], self.collocation.instance.program.derivatives
        for left, right, u, orders in self.rows.couplings:
            reserve(self, self.dtype.itemsize * right.shape[0] * self.shape[1])
            dense, sampled = np.zeros((right.shape[0], self.shape[1]), right.dtype), np.unique(right.indices)
            right = right.tocsc()
            for k, own in enumerate(grouped(self.collocation.owners[sampled], len(self.starts) - 1)):
                for some in np.split(sampled[own], range(_BATCH, len(own), _BATCH)) if len(own) else ():
                    check_time()
                    columns, block = self._at_points(k, u, derivatives.index(orders), some)
                    dense[:, columns] += right[:, some] @ block
            dense *= self.units * self.free
            found.append((left.multiply(self.rows.weights[:, None]).tocsr(), dense))
        return found

    def _at_points(self, k: int, u: int, derivative: int, points: Array) -> tuple[Array, Array]:
        """The columns of one unknown in one patch, and one of their derivatives at some of its points."""
        n, where = self.collocation.patches[k].starts[-1], self.collocation.slots[points]
        weights = np.zeros((self.weighted.shape[1], len(points)))
        weights[derivative] = 1
        blocks = [each.rows(where, weights, slice(None)) for each in self.collocation.gaussians[k]]
        columns = np.append(u * n + np.arange(n), np.arange(self.unknowns * n, self.starts[k + 1] - self.starts[k]))
        return self.starts[k] + columns, np.hstack(
            [*blocks, self.collocation.extras[k].of_unknown(u, derivative, where).T]
        )

    def fill_patch(self, k: int, places: Array, entries: Array, local: Array, out: Array) -> None:
        """Add some entries in one patch to their places among the rows. `local` counts from its first column."""
        starts, where = self.collocation.patches[k].starts, self.collocation.slots[self.rows.where[entries]]
        n, whole = starts[-1], len(entries) == len(out) and entries.max() < self.rows.count
        for u in range(self.unknowns):
            weights = self.weighted[u][:, entries] * self.rows.scales[u]
            for each, a, b in (
                zip(self.collocation.gaussians[k], starts, starts[1:], strict=False) if weights.any() else ()
            ):
                slots = np.flatnonzero((local >= u * n + a) & (local < u * n + b))
                if len(slots):
                    direct = out[:, slots[0] : slots[-1] + 1] if whole and slots[-1] - slots[0] < len(slots) else None
                    block = each.rows(where, weights, local[slots] - u * n - a, direct)
                    if direct is None:
                        _accumulate(out, places, slots, block)
        slots = np.flatnonzero((local >= self.unknowns * n) & (local < self.starts[k + 1] - self.starts[k]))
        slots = slots[self.free[self.starts[k] + local[slots]]]
        if len(slots):
            extras, weights = self.collocation.extras[k], self.weighted[: self.unknowns, :, entries]
            for some in np.split(slots, range(_EXTRA_COLUMNS, len(slots), _EXTRA_COLUMNS)):
                check_time()
                columns = [extras.column(function, weights, where) for function in local[some] - self.unknowns * n]
                _accumulate(out, places, some, np.transpose(columns))

    def _groups(self, chosen: Array) -> Iterator[tuple[int, Array, Array]]:
        """The entries of some rows, a patch at a time: the patch, each entry's place among the rows, the entries."""
        check_time()
        rows, batches = self.rows, [(np.arange(len(chosen)), chosen)]
        if len(rows.owners) > rows.count:
            place = np.full(rows.count, -1)
            place[chosen] = np.arange(len(chosen))
            further = rows.count + np.flatnonzero(place[rows.owners[rows.count :]] >= 0)
            batches += [
                (place[rows.owners[part]], part) for part in np.split(further, range(_BATCH, len(further), _BATCH))
            ]
        for places, entries in batches:
            patches = self.collocation.owners[rows.where[entries]]
            for k in np.unique(patches) if len(self.collocation.patches) > 1 or not len(entries) else [0]:
                yield k, places[patches == k], entries[patches == k]


def _accumulate(out: Array, places: Array, slots: Array, block: Array) -> None:
    firsts = np.flatnonzero(np.diff(places, prepend=-1))  # the entries of a row are neighbours
    if len(firsts) < len(places):
        block, places = np.add.reduceat(block, firsts, axis=0), places[firsts]
    if places[0] == 0 and (np.diff(places) == 1).all():
        out.T[slots, : len(places)] += block.T
    else:
        out.T[np.ix_(slots, places)] += block.T
