"""Linearises the statements at the collocation points, and scales each row to about unit norm (row equilibration).

About a state u0, a statement F = 0 at the point x gives the row

    sum over unknowns u and derivatives k of a[u, k](x) * D_k (u - u0)(x) = -F(x, u0),

where the coefficients a are Newton's or Picard's. The rows are kept in this form, independent of the basis, and
`steady.matrix` turns them into a matrix.

Such a sum at one point is called an *entry*. Most rows have one entry. A join has one on each side, and an integral
constraint has one at each quadrature point. A nonlocal term adds a `Coupling` instead.

A residual times its row's weight is about the local error, relative to the magnitudes of the unknowns.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, all_finite, derivative_sizes, indices_by_label
from kapi_sym.discretization.collocation import Block, Collocation
from kapi_sym.discretization.nystrom import Coupling, scatter_to_rows

# Conditions and joins weigh this much more than the equations, because an error in a value shows up some thirty times
# larger in a scaled second derivative.
_CONDITION_WEIGHT = 5.0
# A row whose norm is below this has underflowed or is empty, and gets a weight of zero.
_MIN_ROW_NORM = 1e-290


class Undefined(ArithmeticError):
    """The statement that `label` describes has no finite value at `point`."""

    def __init__(self, label: str, point: Array) -> None:
        super().__init__(label, point)
        self.label = label
        self.point = point


class _Entries(NamedTuple):
    """Some entries of one block's rows."""

    points: Array  # the index of each entry's collocation point
    coefficients: Array  # (unknown, derivative, entry)


class Rows:
    """The linearised rows of all the blocks of a collocation.

    Attributes:
        count: The number of rows.
        spans: The range of rows of each block.
        residuals: The unscaled residual of each row, at the state about which it was linearised.
        coefficients: The array (unknown, derivative, entry). Entry i is the first entry of row i, for i < `count`.
            Any further entries follow those.
        entry_points: The index of each entry's collocation point.
        entry_rows: The row to which each entry belongs.
        couplings: The linearised nonlocal terms.
        weights: The factor that scales each row. It is 1 until `scale_to` is called.
        scales: The magnitudes of the unknowns, for which the weights were chosen.
    """

    def __init__(
        self, collocation: Collocation, jets: Array | None, linearization: str = "newton", secant: Array | None = None
    ) -> None:
        """Linearise about `jets`, where None stands for zero. Call `scale_to` before using the weights.

        `secant` is a mask of the points that take the secant linearisation instead; see `steady.step_limits`.
        """
        self.collocation = collocation
        self.linearization = linearization
        self.secant = secant
        self.spans: list[slice] = []
        first_entries: list[_Entries] = []
        further_entries: list[_Entries] = []
        further_rows = []
        residuals = []
        count = 0
        for block in collocation.blocks:
            residual, (first, *further) = self._linearize_block(block, jets)
            first_entries.append(first)
            for entries in further:
                rows = np.arange(count, count + residual.size)
                further_entries.append(entries)
                further_rows.append(np.repeat(rows, len(entries.points) // len(rows)))
            residuals.append(residual)
            self.spans.append(slice(count, count + residual.size))
            count += residual.size
        all_entries = first_entries + further_entries
        self.count = count
        self.entry_points = np.concatenate([entries.points for entries in all_entries])
        self.coefficients = np.concatenate([entries.coefficients for entries in all_entries], axis=2)
        self.entry_rows = np.concatenate([np.arange(count), *further_rows])
        self.residuals = np.concatenate(residuals)
        self.couplings: list[Coupling] = []
        for block, span in self.blocks():
            if block.statement.nonlocal_terms:
                self.couplings += self._linearize_nonlocal_terms(block, span, jets)
        self.weights = np.ones(count)
        self.scales = np.ones(len(self.coefficients))

    def _linearize_block(self, block: Block, jets: Array | None) -> tuple[Array, list[_Entries]]:
        """Return the residual of each row of a block, and its entries. The first item has one entry for each row."""
        values, entries = self._linearize_at(block, block.at, jets)
        if block.kind == "integral":
            weighted = entries.coefficients * block.measures
            first = _Entries(entries.points[:1], weighted[:, :, :1])
            further = _Entries(entries.points[1:], weighted[:, :, 1:])
            return values @ block.measures, [first, further]
        if block.opposite is None:
            return values.ravel(), [entries]
        opposite_values, opposite = self._linearize_at(block, block.opposite, jets)
        return (values - opposite_values).ravel(), [entries, _Entries(opposite.points, -opposite.coefficients)]

    def _linearize_at(self, block: Block, at: slice, jets: Array | None) -> tuple[Array, _Entries]:
        """Return a statement's values (equation, point) at a range of points, and an entry for each value.

        Raise `Undefined` if a value or a coefficient is not finite.
        """
        inputs = self.collocation.inputs(block, at, jets)
        values, coefficients = block.statement.evaluate(inputs, self.linearization)
        if self.secant is not None and self.secant[at].any():
            secant_coefficients = block.statement.evaluate(inputs, "secant")[1]
            coefficients = np.where(self.secant[at], secant_coefficients, coefficients)
        if not (all_finite(values) and all_finite(coefficients)):
            is_finite = np.isfinite(values).all(axis=0) & np.isfinite(coefficients).all(axis=(0, 1, 2))
            raise Undefined(block.statement.label, self.collocation.points[at][is_finite.argmin()])
        points = np.concatenate([np.arange(at.start, at.stop)] * len(values))
        return values, _Entries(points, coefficients.reshape(*coefficients.shape[:2], -1))

    def _linearize_nonlocal_terms(self, block: Block, span: slice, jets: Array | None) -> Iterator[Coupling]:
        """Yield the couplings of a block, whose rows are `span`."""
        collocation = self.collocation
        statement = block.statement
        for sign, at in block.signed_ranges:
            arguments = statement.arguments(collocation.inputs(block, at, jets))
            # These are the derivatives of the residuals by each nonlocal term.
            slopes = statement.coupling_function(arguments, block.points).reshape(len(statement.nonlocal_terms), -1)
            slopes = slopes * (block.measures if block.kind == "integral" else sign)
            for slope, term in zip(slopes, collocation.sample_nonlocal_terms(block, at, jets), strict=True):
                row_slopes = scatter_to_rows(slope, span, block.points, self.count)
                yield from term.quadrature.couplings(row_slopes, term.samples, term.sources, len(collocation.points))

    def _apply_couplings(self, jets: Array, absolute: bool = False) -> Array | float:
        """Return what the nonlocal terms add to each row. With `absolute`, use the magnitudes of their coefficients."""
        derivatives = self.collocation.instance.program.derivatives
        total: Array | float = 0.0
        for left, right, unknown, orders in self.couplings:
            if absolute:
                left, right = abs(left), abs(right)
            total = total + left @ (right @ jets[unknown, derivatives.index(orders)])
        return total

    def scale_to(self, scales: Array) -> "Rows":
        """Set the weights that give each row about unit norm, for unknowns of magnitudes `scales`. Return self."""
        term_norms = self._term_norms * scales[:, None, None]
        # The terms are divided by the largest before they are squared, so that they cannot overflow.
        divisor = np.maximum(self._sum_by_row(term_norms.max(axis=(0, 1))), 1e-300)
        squares = ((term_norms / divisor[self.entry_rows]) ** 2).sum(axis=(0, 1))
        norms = divisor * np.sqrt(self._sum_by_row(squares))
        if self.couplings:
            norms = np.hypot(norms, self.nonlocal_sizes(scales))
        self.scales = scales
        self.weights = 1 / np.where(norms > _MIN_ROW_NORM, norms, np.inf)
        for block, span in self.blocks():
            if block.kind in ("condition", "join"):
                self.weights[span] *= _CONDITION_WEIGHT
        return self

    def apply_emphasis(self) -> None:
        """Multiply the weights by the extra weights of the rows' points. This is done for fitting only."""
        if any(patch.families for patch in self.collocation.patches):  # Only a family along a curve asks for any.
            self.weights *= self.collocation.emphasis[self.entry_points[: self.count]]

    def nonlocal_sizes(self, scales: Array) -> Array:
        """Return the size of each row's nonlocal terms, with no cancellation between them.

        The unknowns are taken to have the magnitudes `scales`, and to vary on the length scale of the domain.
        """
        instance = self.collocation.instance
        sizes = derivative_sizes(instance.geometry.lengths, instance.program.derivatives)
        typical_jets = np.outer(scales, sizes)[..., None] * np.ones(len(self.collocation.points))
        return np.zeros(self.count) + self._apply_couplings(typical_jets, absolute=True)

    @cached_property
    def _term_norms(self) -> Array:
        """The 2-norm, over the kernels, of each term of each entry, as (unknown, term, entry).

        There is a term for each derivative of the Cartesian kernels. All the families together count as one more.
        """
        collocation = self.collocation
        if len(collocation.patches) == 1 and not collocation.patches[0].families:
            return collocation.gaussians[0][0].term_norms(self.entry_points, self.coefficients)
        unknown_count, derivative_count, entry_count = self.coefficients.shape
        norms = np.zeros((unknown_count, derivative_count + 1, entry_count))
        for (cartesian, *families), entries in zip(collocation.gaussians, self.entries_by_patch, strict=True):
            where = collocation.index_in_patch[self.entry_points[entries]]
            coefficients = self.coefficients[:, :, entries]
            norms[:, :-1, entries] = cartesian.term_norms(where, coefficients)
            if families:
                family_norms = np.hstack([family.term_norms(where, coefficients) for family in families])
                norms[:, -1, entries] = np.hypot.reduce(family_norms, 1)
        return norms

    @cached_property
    def entries_by_patch(self) -> list[Array]:
        """For each patch, the indices of the entries whose points lie in it."""
        return indices_by_label(self.collocation.owners[self.entry_points], len(self.collocation.patches))

    def _sum_by_row(self, by_entry: Array) -> Array:
        """Return the sum, for each row, of values that are given for each entry."""
        by_row = by_entry[: self.count]
        if len(by_entry) > self.count:
            by_row = by_row.copy()
            np.add.at(by_row, self.entry_rows[self.count :], by_entry[self.count :])
        return by_row

    def apply(self, jets: Array) -> Array:
        """Apply the unscaled linear operator to a function, given by its jets at all the points."""
        by_entry = np.einsum("ukp,ukp->p", self.coefficients, jets[:, :, self.entry_points])
        return self._sum_by_row(by_entry) + self._apply_couplings(jets)

    def magnitudes(self, jets: Array) -> Array:
        """Return for each row the sum of the magnitudes of the terms that `apply` would add up."""
        by_entry = np.einsum("ukp,ukp->p", np.abs(self.coefficients), np.abs(jets.take(self.entry_points, axis=2)))
        by_row = self._sum_by_row(by_entry)
        if not self.couplings:
            return by_row
        return by_row + self._apply_couplings(np.abs(jets), absolute=True)

    def residuals_at(self, jets: Array) -> Array:
        """Return the unscaled residuals of the full, nonlinear statements at another state."""
        return np.concatenate([self._linearize_block(block, jets)[0] for block in self.collocation.blocks])

    def assemble(self, evaluate: Callable[[Block, slice], Array]) -> Array:
        """Return one value for each row, from a function that gives values (equation, point) at a block's points.

        The values are combined as the residuals are: subtracted across a join, and summed for an integral constraint.
        """
        by_block = []
        for block in self.collocation.blocks:
            values = evaluate(block, block.at)
            if block.opposite is not None:
                values = values - evaluate(block, block.opposite)
            by_block.append(values @ block.measures if block.kind == "integral" else values.ravel())
        return np.concatenate(by_block)

    @cached_property
    def points(self) -> Array:
        """The coordinates of each row's first entry, as (row, coordinate)."""
        return self.collocation.points[self.entry_points[: self.count]]

    def blocks(self) -> Iterator[tuple[Block, slice]]:
        """Return each block with its range of rows."""
        return zip(self.collocation.blocks, self.spans, strict=True)
