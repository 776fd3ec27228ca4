"""The linearised equations at the collocation points, scaled so that every row has about unit norm.

A row is a sum of entries, each a combination of derivatives at one point. Most rows have one entry; joins and
integrals have more. A scaled residual is about the local error, as a share of the unknowns' scales.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, grouped
from kapi_sym.discretization.collocation import Block, Collocation
from kapi_sym.discretization.nystrom import Coupling, by_point

# An error in a value shows some thirty times larger in a scaled second derivative, so conditions are weighted up.
_CONDITION_WEIGHT = 5.0


class Undefined(ArithmeticError):
    """A statement has no finite value at some point."""

    def __init__(self, label: str, point: Array) -> None:
        super().__init__(label, point)
        self.label, self.point = label, point


class Rows:
    def __init__(
        self, collocation: Collocation, jets: Array | None, linearization: str = "newton", secant: Array | None = None
    ) -> None:
        """Linearise about the given jets; None is zero. `scale_to` must follow.

        `secant` marks the points that take the secant linearisation.
        """
        self.collocation, self.linearization, self.secant = collocation, linearization, secant
        self.spans: list[slice] = []
        leading, following, residuals, count = [], [], [], 0
        for block in collocation.blocks:
            residual, entries = self._block(block, jets)
            rows = np.arange(count, count + residual.size)
            leading.append(entries[0])
            following += [(where, a, np.repeat(rows, len(where) // len(rows))) for where, a in entries[1:]]
            residuals.append(residual)
            self.spans.append(slice(count, count + residual.size))
            count += residual.size
        self.count = count
        self.where = np.concatenate([*(entry[0] for entry in leading), *(entry[0] for entry in following)])
        self.coefficients = np.concatenate(
            [*(entry[1] for entry in leading), *(entry[1] for entry in following)], axis=2
        )
        self.owners = np.concatenate([np.arange(count), *(entry[2] for entry in following)])
        self.residuals = np.concatenate(residuals)
        self.couplings = [coupling for pair in self.blocks() for coupling in self._couplings(*pair, jets)]
        self.weights = np.ones(count)
        self.scales = np.ones(len(self.coefficients))

    def _block(self, block: Block, jets: Array | None) -> tuple[Array, list[tuple[Array, Array]]]:
        residual, entries = None, []
        for sign, at in ((1, block.at), (-1, block.opposite)):
            if at is None:
                break
            inputs = self.collocation.inputs(block, at, jets)
            values, a = block.statement.evaluate(inputs, self.linearization)
            if self.secant is not None and self.secant[at].any():
                a = np.where(self.secant[at], block.statement.evaluate(inputs, "secant")[1], a)
            if not (np.isfinite(values).all() and np.isfinite(a).all()):
                finite = np.isfinite(values).all(axis=0) & np.isfinite(a).all(axis=(0, 1, 2))
                raise Undefined(block.statement.label, self.collocation.points[at][finite.argmin()])
            where, a = np.tile(np.arange(at.start, at.stop), len(values)), a.reshape(*a.shape[:2], -1)
            if block.kind == "integral":
                a = a * block.measures
                entries = [(where[:1], a[:, :, :1]), (where[1:], a[:, :, 1:])]
            else:
                entries.append((where, a if sign > 0 else -a))
            residual = values if residual is None else residual - values
        return self._reduced(block, residual), entries  # type: ignore[arg-type]

    def _couplings(self, block: Block, span: slice, jets: Array | None) -> Iterator[Coupling]:
        collocation, statement = self.collocation, block.statement
        for sign, at in ((1, block.at), (-1, block.opposite)) if statement.nonlocal_terms else ():
            if at is not None:
                arguments = statement.arguments(collocation.inputs(block, at, jets))
                slopes = statement.coupling_function(arguments, block.points).reshape(len(statement.nonlocal_terms), -1)
                slopes = slopes * (block.measures if block.kind == "integral" else sign)
                for slope, (reach, sources, samples) in zip(slopes, collocation.sampled(block, at, jets), strict=True):
                    left = by_point(slope, span, block.points, self.count)
                    yield from reach.couplings(left, samples, sources, len(collocation.points))

    def _coupled(self, jets: Array, sizes: Callable[[Any], Any] = lambda same: same) -> Array | float:
        slot = self.collocation.instance.program.derivatives.index
        parts = (sizes(left) @ (sizes(right) @ jets[u, slot(orders)]) for left, right, u, orders in self.couplings)
        return sum(parts, 0.0)

    def _reduced(self, block: Block, values: Array) -> Array:
        return values @ block.measures if block.kind == "integral" else values.ravel()

    def scale_to(self, scales: Array) -> "Rows":
        """Weigh the rows for unknowns of these magnitudes."""
        sizes = self._sizes * scales[:, None, None]
        top = np.maximum(self._by_row(sizes.max(axis=(0, 1))), 1e-300)
        norms = top * np.sqrt(self._by_row(((sizes / top[self.owners]) ** 2).sum(axis=(0, 1))))
        if self.couplings:
            norms = np.hypot(norms, self.nonlocal_sizes(scales))
        self.scales, self.weights = scales, 1 / np.where(norms > 1e-290, norms, np.inf)
        for block, span in zip(self.collocation.blocks, self.spans, strict=True):
            if block.kind in ("condition", "join"):
                self.weights[span] *= _CONDITION_WEIGHT
        return self

    def nonlocal_sizes(self, scales: Array) -> Array:
        """By row, with no cancellation, for unknowns of these magnitudes that vary as slowly as the domain is long."""
        instance, everywhere = self.collocation.instance, np.ones(len(self.collocation.points))
        slow = np.prod(instance.geometry.lengths ** -np.array(instance.program.derivatives, float), axis=1)
        return np.zeros(self.count) + self._coupled(np.outer(scales, slow)[..., None] * everywhere, abs)

    @cached_property
    def _sizes(self) -> Array:
        """(unknown, term, entry): the norms of the terms of each entry. A chart's terms count as one."""
        collocation = self.collocation
        if len(collocation.patches) == 1 and not collocation.patches[0].families:
            return collocation.gaussians[0][0].sizes(self.where, self.coefficients)
        sizes = np.zeros(np.add(self.coefficients.shape, (0, 1, 0)))
        for (plain, *charted), entries in zip(collocation.gaussians, self.by_patch, strict=True):
            where, weights = collocation.slots[self.where[entries]], self.coefficients[:, :, entries]
            sizes[:, :-1, entries] = plain.sizes(where, weights)
            if charted:
                sizes[:, -1, entries] = np.hypot.reduce(np.hstack([each.sizes(where, weights) for each in charted]), 1)
        return sizes

    @cached_property
    def by_patch(self) -> list[Array]:
        """The entries in each patch."""
        return grouped(self.collocation.owners[self.where], len(self.collocation.patches))

    def _by_row(self, entries: Array) -> Array:
        rows = entries[: self.count]
        if len(entries) > self.count:
            rows = rows.copy()
            np.add.at(rows, self.owners[self.count :], entries[self.count :])
        return rows

    def applied(self, jets: Array) -> Array:
        """The unscaled rows times a function."""
        return self._by_row(np.einsum("ukp,ukp->p", self.coefficients, jets[:, :, self.where])) + self._coupled(jets)

    def magnitudes(self, jets: Array) -> Array:
        """The same with no cancellation between terms."""
        local = self._by_row(np.einsum("ukp,ukp->p", np.abs(self.coefficients), np.abs(jets[:, :, self.where])))
        return local + self._coupled(np.abs(jets), abs) if self.couplings else local

    def residuals_at(self, jets: Array) -> Array:
        """The unscaled residuals at other jets."""
        return np.concatenate([self._block(block, jets)[0] for block in self.collocation.blocks])

    def by_block(self, values: Callable[[Block, slice], Array]) -> Array:
        """A value per row from (equation, point) values per block, combined as the residuals are."""
        parts = []
        for block in self.collocation.blocks:
            here = values(block, block.at)
            here = here if block.opposite is None else here - values(block, block.opposite)
            parts.append(here @ block.measures if block.kind == "integral" else here.ravel())
        return np.concatenate(parts)

    @cached_property
    def points(self) -> Array:
        return self.collocation.points[self.where[: self.count]]

    def blocks(self) -> Iterator[tuple[Block, slice]]:
        return zip(self.collocation.blocks, self.spans, strict=True)
