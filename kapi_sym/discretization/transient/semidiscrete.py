"""Statements at the collocation points of one space, as functions of the coefficients and their time derivatives."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, grouped
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.field import Patch
from kapi_sym.discretization.collocation import Block, Collocation
from kapi_sym.discretization.nystrom import Coupling, Reach, by_point
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.transient.kernel_tables import Term, Tile, Whole
from kapi_sym.discretization.transient.removable import cancellation, doubtful_values, with_limits
from kapi_sym.discretization.transient.space import Space
from kapi_sym.language.numeric import Numeric
from kapi_sym.linalg.condensation import Condensation, Sharing
from kapi_sym.linalg.dense import factorized
from kapi_sym.linalg.qr import Step, fronts

_NEGLIGIBLE = 1e-15  # of a kernel's largest value
_FEWEST_COLUMNS, _FEWEST_ROWS = 200, 96  # of a system worth blocks, and of a block
_WORTH_BLOCKS = 0.4  # of the dense work


class Discretization:
    """Jets are (order in time, time, unknown, spatial derivative, point), and residuals are (time, row)."""

    def __init__(self, space: Space, statement: Statement | None = None) -> None:
        """`statement` takes the place of the equations inside the domain."""
        instance, self.space, self.basis = space.task.instance, space, space.basis
        self.instance, self.time = instance, instance.geometry.time or 0
        patches = [Patch(cell.box, *each[:2]) for cell, each in zip(space.cells, self.basis.kernels, strict=True)]
        stitched = instance.tiled() if space.is_tiled else instance
        collocation = Collocation(stitched, space.cells, patches, space.layouts, None, None, space.wrapped, statement)
        self.points, self.owners, self.anchors = (
            collocation.points[:, space.axes],
            collocation.owners,
            collocation.anchors,
        )
        self.shrinks, self._stitches = collocation.shrinks, list(stitched.program.stitches.values())
        self.blocks, self._reaches = collocation.blocks, collocation.reaches
        self.derivatives = instance.program.spatial_set([jet.orders for b in self.blocks for jet in b.statement.jets])
        ends = np.cumsum([0, *(block.points * len(block.statement.residuals) for block in self.blocks)]).tolist()
        self.spans, self.rows = list(map(slice, ends, ends[1:])), ends[-1]
        self._slots = {block: list(map(self._slot, block.statement.jets)) for block in self.blocks}
        self.magnitudes = np.ones(len(instance.problem.unknowns))  # of the unknowns, once a stepper knows them
        self.sharing: Sharing | None = None
        if space.is_tiled:
            members = list(map(np.asarray, collocation.members))
            ends = (grouped(self.owners[each], len(members)) for each in (self.row_points, self._others))
            self.sharing = Sharing(list(map(np.union1d, *ends)))
            sizes = np.diff(self.basis.starts) * [len(own) for own in members]
            space.task.budget.check_memory(8.0 * len(self.derivatives) * sizes.sum())
            self.parts: Sequence[Whole] = [
                Tile(self.basis, k, self.points, own, self.derivatives, self.shrinks, self.sharing)
                for k, own in enumerate(members)
            ]
        else:
            space.task.budget.check_memory(8.0 * self.basis.size * len(self.derivatives) * len(self.points))
            self.parts = [Whole(self.basis, self.points, self.derivatives, self.owners, self.shrinks, self.rows)]
        self.norms = np.empty((len(self.derivatives), len(self.points)))
        for part in self.parts:
            self.norms[:, part.points] = np.sqrt(np.einsum("nap,nap->ap", part.matrices, part.matrices))
        if space.shape.wedges:
            self.norms = np.maximum(
                self.norms, self.basis.least_norms(self.points, self.derivatives, self.owners, self.shrinks)
            )

    def _slot(self, jet: Any) -> tuple[int, int, int, bool]:
        along = self.derivatives.index(tuple(jet.orders[axis] for axis in self.space.axes))
        return jet.orders[self.time], self.instance.problem.unknowns.index(jet.unknown), along, bool(jet.is_real)

    @cached_property
    def row_points(self) -> Array:
        """The point of each row."""
        return np.concatenate(
            [np.tile(np.arange(b.at.start, b.at.stop), len(b.statement.residuals)) for b in self.blocks]
        )

    @cached_property
    def _others(self) -> Array:
        """The point across a join, for its rows, and otherwise the row's own."""
        moves = [0 if block.opposite is None else block.opposite.start - block.at.start for block in self.blocks]
        return self.row_points + np.repeat(moves, [span.stop - span.start for span in self.spans])

    @cached_property
    def inside(self) -> Array:
        """Which rows are the equations, and not conditions or joins."""
        return np.repeat([b.kind == "interior" for b in self.blocks], [span.stop - span.start for span in self.spans])

    @cached_property
    def stitched(self) -> Array:
        """Which rows join the tiles of one material."""
        return np.repeat([b.statement in self._stitches for b in self.blocks], [s.stop - s.start for s in self.spans])

    @cached_property
    def fronts(self) -> list[Step] | None:
        """The blocks in which to factorise the rows, if the kernels are local enough for that to pay."""
        size, unknowns = self.basis.size, len(self.instance.problem.unknowns)
        if not self.space.axes or size * unknowns < _FEWEST_COLUMNS or self._reaches:
            return None
        values, others = self.parts[0].matrices[:, 0], self._others
        near = (values > _NEGLIGIBLE * values.max(axis=1, keepdims=True)).T

        def touched(rows: Array) -> Array:
            kernels = np.flatnonzero(near[np.union1d(self.row_points[rows], others[rows])].any(axis=0))
            return (kernels + size * np.arange(unknowns)[:, None]).ravel()

        along = self.points[:, np.argmax([sum(len(line.centers) for line in own) for own in self.space.lines])]
        order = np.argsort(np.maximum(along[self.row_points], along[others]), kind="stable")
        steps = fronts(order, touched, size * unknowns, _FEWEST_ROWS)
        return steps if _work(steps) < _WORTH_BLOCKS * self.rows * (size * unknowns) ** 2 else None

    @cached_property
    def _columns(self) -> Array:
        return len(self.instance.problem.unknowns) * np.array([len(part.matrices) for part in self.parts], float)

    @property
    def squares(self) -> float:
        """The entries of the parts' square systems, for one shift."""
        return float(self._columns @ self._columns)

    @property
    def entries(self) -> int:
        return sum(part.matrices.size for part in self.parts)

    @property
    def tile_work(self) -> Array:
        assert self.sharing is not None
        return self.sharing.cost(self._columns, np.dtype(float))[0]

    @cached_property
    def work(self) -> tuple[float, float]:
        """About the multiplications with which a step's systems are factorised, and Q is applied to one vector."""
        columns, rows = self._columns, np.array([part.count for part in self.parts])
        if self.sharing is not None or self.fronts is None:
            return float(3 * rows @ columns**2 + (columns**3).sum()), float(rows @ columns)
        entries = sum(len(step.rows) * len(step.front) for step in self.fronts)
        return _work(self.fronts) + 2 * entries * columns[0] + columns[0] ** 3, entries

    def jets(self, coefficients: Array) -> Array:
        """For coefficients (..., kernel)."""
        return self._gathered(coefficients, slice(None))

    def values(self, coefficients: Array) -> Array:
        return self._gathered(coefficients, slice(1))[..., 0, :]

    def _gathered(self, coefficients: Array, derivatives: slice) -> Array:
        if self.sharing is None:
            return self.parts[0].jets(coefficients, derivatives)
        shape = *coefficients.shape[:-1], len(self.derivatives[derivatives]), len(self.points)
        jets = np.empty(shape, coefficients.dtype)
        for part in self.parts:
            jets[..., part.points] = part.jets(coefficients[..., part.kernels], derivatives)
        return jets

    def fit(self, values: Array) -> Array:
        """The coefficients (..., kernel) that come nearest to values (..., point)."""
        return np.concatenate([part.fit(values[..., part.points]) for part in self.parts], axis=-1)

    def least_squares(self, columns: Sequence[Array], right: Array, ridge: float) -> Array:
        """(series, kernel), for each part's columns (series, kernel, row)."""
        flat = [each.reshape(-1, each.shape[-1]) for each in columns]
        if (sharing := self.sharing) is None:
            return factorized(flat[0], ridge).solve(right[:, None]).reshape(len(columns[0]), -1)

        def blocks(k: int) -> list[Array]:
            own, shared = np.split(flat[k].T, [sharing.parts[k].own])
            return [np.asfortranarray(each) for each in (own, shared * sharing.weights[sharing.parts[k].halves, None])]

        condensation = Condensation(sharing, blocks, self.tile_work, ridge, self.space.task.budget.check_time)
        parts = np.split(condensation.solve(right[:, None]), np.cumsum(list(map(len, flat)))[:-1])
        return np.hstack([each.reshape(len(columns[0]), -1) for each in parts])

    def residuals(self, jets: Array, times: Array, parameter: str | None = None) -> Array:
        """Or their partial derivative by a parameter."""
        residuals = np.zeros((len(times), self.rows), jets.dtype)
        for block, span, sign, _, arguments in self._sides(jets, times):
            function = (
                block.statement.residual_function if parameter is None else block.statement.slope_function(parameter)
            )
            values = self._evaluated(block, function, arguments, len(times)).transpose(1, 0, 2).reshape(len(times), -1)
            residuals[:, span] += values if sign > 0 else -values
        return residuals

    def terms(self, jets: Array, times: Array) -> list[Term]:
        """Newton's coefficients."""
        terms = []
        for block, span, sign, at, arguments in self._sides(jets, times):
            form, function = block.statement.newton_function
            values = sign * self._evaluated(block, function, arguments, len(times))
            if not np.isfinite(values).all():
                raise self.undefined(span.start + np.isfinite(values).all(axis=(0, 1)).argmin(), times[0])
            for term, own in zip(form, values, strict=True):
                first = span.start + term.equation * block.points
                terms.append(Term(slice(first, first + block.points), at, *self._slot(term.jet)[:3], own))
        return terms

    def _evaluated(self, block: Block, function: Numeric, arguments: list[Any], times: int) -> Array:
        """(expression, time, point). A removable 0/0 takes its limit."""
        statement, values = block.statement, function(arguments, (times, block.points))
        doubtful = doubtful_values(statement, values, arguments)
        if not doubtful.any():
            return values
        lengths = self.instance.geometry.lengths
        sizes = {statement.signature.structure.coordinates[self.time]: lengths[self.time]}
        for jet, (unknown, _) in zip(statement.jets, statement.slots, strict=True):
            sizes[jet] = self.magnitudes[unknown] / np.prod(lengths ** np.array(jet.orders))
        if divisors := cancellation(statement):
            for parameter in divisors.parameters:
                sizes[parameter] = abs(self.instance.problem.parameters[parameter.name]) or 1.0
        return with_limits(values, doubtful, function, arguments, [sizes.get(each, 0.0) for each in function.arguments])

    def couplings(self, jets: Array, times: Array) -> Iterator[tuple[Coupling, int]]:
        """Newton's coefficients of the nonlocal terms at the first time, each with its spatial derivative."""
        for block, span, sign, at, arguments in self._sides(jets[:, :1], times[:1]) if self._reaches else ():
            if terms := block.statement.nonlocal_terms:
                slopes = sign * block.statement.coupling_function(arguments, (1, block.points)).reshape(len(terms), -1)
                for slope, (reach, sources, samples) in zip(slopes, self._sampled(block, at, jets[:, :1]), strict=True):
                    left = by_point(slope, span, block.points, self.rows)
                    found = reach.couplings(left, samples, sources, len(self.points), times[:1])
                    yield from zip(found, (self._slot(each.jet)[2] for each in reach.integrand.samples), strict=True)

    def _sampled(self, block: Block, at: slice, jets: Array) -> Iterator[tuple[Reach, list[Array], list[Array]]]:
        for reach, sources in (self._reaches[term, at.start] for term in block.statement.nonlocal_terms):
            slots = (self._slot(sample.jet) for sample in reach.integrand.samples)
            yield reach, sources, [jets[k, :, u, a][:, own] for (k, u, a, _), own in zip(slots, sources, strict=True)]

    def of_block(self, block: Block, function: Numeric, jets: Array, times: Array, chosen: Array | slice) -> Array:
        """(expression, time, point): a function of a block's statement at some of its points, whose jets these are."""
        normals = [0.0] * len(self.space.axes) if block.normals is None else block.normals[chosen].T
        arguments = self._arguments(block, self.anchors[block.at][chosen], normals, jets, times)
        return function([*arguments, *[0.0] * len(block.statement.nonlocal_terms)], (len(times), jets.shape[-1]))

    def inputs(self, block: Block, jets: Array, times: Array) -> Inputs:
        """For the block's statement, at each of its points at each time in turn. `jets` are those at its points."""
        statement = block.statement
        points = np.tile(self.anchors[block.at], (len(times), 1))
        points[:, self.time] = np.repeat(times, block.points)
        values = np.zeros((jets.shape[2], len(statement.signature.derivatives), len(points)), jets.dtype)
        for slot, (in_time, unknown, in_space, _) in zip(statement.slots, self._slots[block], strict=True):
            values[slot] = jets[in_time, :, unknown, in_space].ravel()
        normals = None if block.normals is None else np.tile(block.normals, (len(times), 1))
        return Inputs(points, self.instance.values, values, normals)

    def applied(self, terms: Sequence[Term], jets: Array) -> Array:
        """The linearised rows times other jets."""
        rows = np.zeros((jets.shape[1], self.rows), jets.dtype)
        for term in terms:
            rows[:, term.rows] += term.values * jets[term.in_time, :, term.unknown, term.in_space, term.at]
        return rows

    def undefined(self, row: int, time: float) -> Undefined:
        block = next(block for block, span in zip(self.blocks, self.spans, strict=True) if row < span.stop)
        return Undefined(block.statement.label, np.insert(self.points[self.row_points[row]], self.time, time))

    def _sides(self, jets: Array, times: Array) -> Iterator[tuple[Block, slice, int, slice, list[Any]]]:
        for block, span in zip(self.blocks, self.spans, strict=True):
            normals = [0.0] * len(self.space.axes) if block.normals is None else block.normals.T
            for sign, at in ((1, block.at), (-1, block.opposite)):
                if at is not None:
                    local = self._arguments(block, self.anchors[at], normals, jets[..., at], times)
                    reached = (reach.values(samples, times) for reach, _, samples in self._sampled(block, at, jets))
                    yield block, span, sign, at, [*local, *reached]

    def _arguments(self, block: Block, points: Array, normals: Any, jets: Array, times: Array) -> list[Any]:
        coordinates = list(points.T)
        coordinates[self.time] = times[:, None]
        own = [jets[k, :, u, a].real if real else jets[k, :, u, a] for k, u, a, real in self._slots[block]]
        return [*coordinates, *normals, *self.instance.values, 1.0, *own]


def _work(steps: list[Step]) -> float:
    return sum((len(step.rows) + step.leaving / 2) * len(step.front) ** 2 for step in steps)
