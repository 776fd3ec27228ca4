"""Evaluates a time-dependent problem at the collocation points of one spatial basis (the method of lines).

With each unknown written as sum_j c_j(t) * kernel_j(x), the equations, the boundary conditions and the joins become an
overdetermined system of differential-algebraic equations for the coefficients:

    R(t, c, dc/dt, d2c/dt2, ...) = 0.

This module gives the residuals R and their linearisation, at several times at once, such as the stages of one step.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes, indices_by_label
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.field import Patch
from kapi_sym.discretization.collocation import Block, Collocation, SampledTerm
from kapi_sym.discretization.nystrom import Coupling, scatter_to_rows
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.transient.kernel_tables import Term, TileTable, WholeTable
from kapi_sym.discretization.transient.removable import cancelling_divisors, find_unreliable_values, with_limits
from kapi_sym.discretization.transient.space import Space
from kapi_sym.discretization.transient.sparsity import Sparsity
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.linalg.condensation import RowPartition


class _JetIndex(NamedTuple):
    """Where one derivative of one unknown is found in an array of jets."""

    in_time: int  # the order of the derivative in time
    unknown: int
    in_space: int  # the index of the spatial derivative
    is_real: bool  # whether the statement takes only its real part


class _BlockSide(NamedTuple):
    """A block at one of its ranges of points, ready for evaluation. A join has two sides, and any other block one."""

    block: Block
    span: slice  # the block's rows
    sign: int  # the sign with which this side enters those rows
    at: slice  # the points
    arguments: list[Any]  # for any function of the block's statement


class Discretization:
    """The semidiscrete system on one `Space`.

    Unless a method says otherwise, its `jets` are (order in time, time, unknown, spatial derivative, point), with one
    time for each of its `times`. Residuals are (time, row), and are not scaled.

    Attributes:
        points: The collocation points, as (point, spatial coordinate).
        anchors: The same points, moved just inside their patches, and with a column for time.
        blocks: The statements, each with its range of the points.
        spans: The range of rows of each block.
        rows: The number of rows.
        derivatives: The spatial derivatives that are tabulated. The first is the value itself.
        parts: The tables of the kernels: one for each tile, or a single one if there are no tiles.
        row_partition: Which rows the tiles have in common, or None if there are no tiles.
        norms: The 2-norm, over the kernels, of each derivative at each point, as (spatial derivative, point).
        magnitudes: The magnitudes of the unknowns, which the stepper sets. They scale the search for a limit at a 0/0.
    """

    def __init__(self, space: Space, statement: Statement | None = None) -> None:
        """If `statement` is given, it is imposed inside the domain in place of the problem's equations."""
        self.space = space
        self.basis = space.basis
        self.instance = space.task.instance
        self.time = self.instance.geometry.time or 0  # the index of the time coordinate
        self.magnitudes = np.ones(len(self.instance.problem.unknowns))

        patches = [
            Patch(cell.box, kernels.centers, kernels.widths)
            for cell, kernels in zip(space.cells, self.basis.kernels, strict=True)
        ]
        instance = self.instance.with_tile_continuity() if space.is_tiled else self.instance
        collocation = Collocation(
            instance, space.cells, patches, space.layouts, seamless=space.wrapped, interior=statement
        )
        self.points = collocation.points[:, space.axes]
        self.owners = collocation.owners
        self.anchors = collocation.anchors
        self.shrinks = collocation.shrinks
        self.blocks = collocation.blocks
        self._quadratures = collocation.quadratures
        self._tile_join_statements = list(instance.program.tile_continuity.values())

        multi_indices = [jet.orders for block in self.blocks for jet in block.statement.jets]
        self.derivatives = self.instance.program.spatial_derivative_set_for(multi_indices)
        self._jet_indices = {block: list(map(self._index_of, block.statement.jets)) for block in self.blocks}
        self._row_counts = [block.points * len(block.statement.residuals) for block in self.blocks]
        ends = np.cumsum([0, *self._row_counts]).tolist()
        self.spans = list(map(slice, ends, ends[1:]))
        self.rows = ends[-1]

        self.row_partition: RowPartition | None = None
        self.parts: Sequence[WholeTable]
        if space.is_tiled:
            self.row_partition = self._partition_rows()
            self.parts = self._tabulate_tiles(list(map(np.asarray, collocation.members)), self.row_partition)
        else:
            self.parts = [self._tabulate_whole()]
        self.norms = self._derivative_norms()

    def _index_of(self, jet: Any) -> _JetIndex:
        """Return the position of a symbolic derivative in an array of jets."""
        unknown = self.instance.problem.unknowns.index(jet.unknown)
        in_space = self.derivatives.index(tuple(jet.orders[axis] for axis in self.space.axes))
        return _JetIndex(jet.orders[self.time], unknown, in_space, bool(jet.is_real))

    def _partition_rows(self) -> RowPartition:
        """Work out which rows involve each tile. The row of a join involves the tiles on both its sides."""
        tile_count = len(self.space.cells)
        near_rows = indices_by_label(self.owners[self.row_points], tile_count)
        far_rows = indices_by_label(self.owners[self._opposite_points], tile_count)
        return RowPartition(list(map(np.union1d, near_rows, far_rows)))

    def _tabulate_tiles(self, points_by_tile: list[Array], row_partition: RowPartition) -> list[TileTable]:
        """Return a table for each tile, if the budget has room for them."""
        sizes = np.diff(self.basis.starts) * [len(in_tile) for in_tile in points_by_tile]
        self.space.task.budget.check_memory(8.0 * len(self.derivatives) * sizes.sum())
        return [
            TileTable(self.basis, tile, self.points, in_tile, self.derivatives, self.shrinks, row_partition)
            for tile, in_tile in enumerate(points_by_tile)
        ]

    def _tabulate_whole(self) -> WholeTable:
        """Return one table for the whole domain, if the budget has room for it."""
        self.space.task.budget.check_memory(8.0 * self.basis.size * len(self.derivatives) * len(self.points))
        return WholeTable(self.basis, self.points, self.derivatives, self.owners, self.shrinks, self.rows)

    def _derivative_norms(self) -> Array:
        """Compute `norms` from the tables, with a lower bound inside the innermost kernels of a corner."""
        norms = np.empty((len(self.derivatives), len(self.points)))
        for part in self.parts:
            norms[:, part.points] = np.sqrt(np.einsum("nap,nap->ap", part.matrices, part.matrices))
        if self.space.distribution.wedges:
            corner_norms = self.basis.corner_row_norms(self.points, self.derivatives, self.owners, self.shrinks)
            norms = np.maximum(norms, corner_norms)
        return norms

    @cached_property
    def row_points(self) -> Array:
        """The index of each row's collocation point."""
        return np.concatenate(
            [np.tile(np.arange(block.at.start, block.at.stop), len(block.statement.residuals)) for block in self.blocks]
        )

    @cached_property
    def _opposite_points(self) -> Array:
        """For the row of a join, the index of its point on the other side. For any other row, that of its point."""
        offsets = [0 if block.opposite is None else block.opposite.start - block.at.start for block in self.blocks]
        return self.row_points + np.repeat(offsets, self._row_counts)

    @cached_property
    def is_interior_row(self) -> Array:
        """A mask of the rows that are the equations, and not conditions or joins."""
        return np.repeat([block.kind == "interior" for block in self.blocks], self._row_counts)

    @cached_property
    def is_tile_join_row(self) -> Array:
        """A mask of the rows that join two tiles of one material."""
        return np.repeat([block.statement in self._tile_join_statements for block in self.blocks], self._row_counts)

    @cached_property
    def sparsity(self) -> Sparsity:
        """Which kernels each row involves, and what follows from that for the linear algebra."""
        return Sparsity(
            self.space,
            self.parts,
            self.row_partition,
            self.points,
            self.row_points,
            self._opposite_points,
            bool(self._quadratures),
        )

    def jets(self, coefficients: Array) -> Array:
        """Return the spatial derivatives (..., derivative, point) of functions with coefficients (..., kernel)."""
        return self._evaluate_tables(coefficients, slice(None))

    def values(self, coefficients: Array) -> Array:
        """Return the values (..., point) of functions with coefficients (..., kernel)."""
        return self._evaluate_tables(coefficients, slice(1))[..., 0, :]

    def _evaluate_tables(self, coefficients: Array, derivatives: slice) -> Array:
        """Return a range of the spatial derivatives, as (..., derivative, point), gathered from all the parts."""
        if self.row_partition is None:
            return self.parts[0].jets(coefficients, derivatives)
        shape = *coefficients.shape[:-1], len(self.derivatives[derivatives]), len(self.points)
        jets = np.empty(shape, coefficients.dtype)
        for part in self.parts:
            jets[..., part.points] = part.jets(coefficients[..., part.kernels], derivatives)
        return jets

    def fit(self, values: Array) -> Array:
        """Return the coefficients (..., kernel) of the least-squares fit to values (..., point), part by part."""
        return np.concatenate([part.fit(values[..., part.points]) for part in self.parts], axis=-1)

    def residuals(self, jets: Array, times: Array, parameter: str | None = None) -> Array:
        """Return the residuals (time, row), or their partial derivative by a parameter if one is named."""
        residuals = np.zeros((len(times), self.rows), jets.dtype)
        for block, span, sign, _, arguments in self._block_sides(jets, times):
            statement = block.statement
            function = (
                statement.residual_function if parameter is None else statement.parameter_derivative_function(parameter)
            )
            values = self._evaluate_with_limits(block, function, arguments, len(times))
            by_row = values.transpose(1, 0, 2).reshape(len(times), -1)
            residuals[:, span] += by_row if sign > 0 else -by_row
        return residuals

    def terms(self, jets: Array, times: Array) -> list[Term]:
        """Return the local terms of Newton's linearisation. Raise `Undefined` if a coefficient is not finite."""
        terms = []
        for block, span, sign, at, arguments in self._block_sides(jets, times):
            symbolic_terms, function = block.statement.newton_function
            values = sign * self._evaluate_with_limits(block, function, arguments, len(times))
            if not np.isfinite(values).all():
                first_bad_point = np.isfinite(values).all(axis=(0, 1)).argmin()
                raise self._undefined_error(span.start + first_bad_point, times[0])
            for term, coefficients in zip(symbolic_terms, values, strict=True):
                first_row = span.start + term.equation * block.points
                rows = slice(first_row, first_row + block.points)
                index = self._index_of(term.jet)
                terms.append(Term(rows, at, index.in_time, index.unknown, index.in_space, coefficients))
        return terms

    def _evaluate_with_limits(
        self, block: Block, function: NumericFunction, arguments: list[Any], time_count: int
    ) -> Array:
        """Evaluate a function of a block's statement, as (expression, time, point). A removable 0/0 takes its limit."""
        statement = block.statement
        values = function(arguments, (time_count, block.points))
        is_unreliable = find_unreliable_values(statement, values, arguments)
        if not is_unreliable.any():
            return values
        # The limit is approached by varying the time, the jets, and any parameters that make a divisor cancel.
        lengths = self.instance.geometry.lengths
        sizes = {statement.signature.structure.coordinates[self.time]: lengths[self.time]}
        for jet, (unknown, _) in zip(statement.jets, statement.slots, strict=True):
            sizes[jet] = self.magnitudes[unknown] * derivative_sizes(lengths, [jet.orders])[0]
        cancelling = cancelling_divisors(statement)
        if cancelling is not None:
            for parameter in cancelling.parameters:
                sizes[parameter] = abs(self.instance.problem.parameters[parameter.name]) or 1.0
        argument_sizes = [sizes.get(symbol, 0.0) for symbol in function.arguments]
        return with_limits(values, is_unreliable, function, arguments, argument_sizes)

    def couplings(self, jets: Array, times: Array) -> Iterator[tuple[Coupling, int]]:
        """Yield the linearised nonlocal terms at the first time, each with the index of its spatial derivative."""
        if not self._quadratures:
            return
        jets, times = jets[:, :1], times[:1]
        for block, span, sign, at, arguments in self._block_sides(jets, times):
            term_count = len(block.statement.nonlocal_terms)
            if not term_count:
                continue
            slopes = sign * block.statement.coupling_function(arguments, (1, block.points)).reshape(term_count, -1)
            for slope, term in zip(slopes, self._sample_nonlocal_terms(block, at, jets), strict=True):
                row_slopes = scatter_to_rows(slope, span, block.points, self.rows)
                couplings = term.quadrature.couplings(row_slopes, term.samples, term.sources, len(self.points), times)
                for coupling, sample in zip(couplings, term.quadrature.integrand.samples, strict=True):
                    yield coupling, self._index_of(sample.jet).in_space

    def _sample_nonlocal_terms(self, block: Block, at: slice, jets: Array) -> Iterator[SampledTerm]:
        """Yield each nonlocal term of a block at the points `at`, with its samples (time, node) taken from `jets`."""
        for term in block.statement.nonlocal_terms:
            quadrature, sources = self._quadratures[term, at.start]
            samples = []
            for sample, points in zip(quadrature.integrand.samples, sources, strict=True):
                index = self._index_of(sample.jet)
                samples.append(jets[index.in_time, :, index.unknown, index.in_space][:, points])
            yield SampledTerm(quadrature, sources, samples)

    def evaluate_on_block(
        self, block: Block, function: NumericFunction, jets: Array, times: Array, chosen: Array | slice
    ) -> Array:
        """Evaluate a function of a block's statement at some of its points, as (expression, time, point).

        `chosen` selects among the block's points, and `jets` are those at the chosen points alone. Any nonlocal terms
        are taken as zero.
        """
        normals = self._normal_components(block, chosen)
        arguments = self._local_arguments(block, self.anchors[block.at][chosen], normals, jets, times)
        nonlocal_values = [0.0] * len(block.statement.nonlocal_terms)
        return function([*arguments, *nonlocal_values], (len(times), jets.shape[-1]))

    def inputs(self, block: Block, jets: Array, times: Array) -> Inputs:
        """Return the inputs of a block's statement, in the form that a steady problem uses.

        `jets` are those at the block's points alone. The result lists all those points at the first time, then all
        at the second time, and so on.
        """
        statement = block.statement
        points = np.tile(self.anchors[block.at], (len(times), 1))
        points[:, self.time] = np.repeat(times, block.points)
        values = np.zeros((jets.shape[2], len(statement.signature.derivatives), len(points)), jets.dtype)
        for slot, index in zip(statement.slots, self._jet_indices[block], strict=True):
            values[slot] = jets[index.in_time, :, index.unknown, index.in_space].ravel()
        normals = None if block.normals is None else np.tile(block.normals, (len(times), 1))
        return Inputs(points, self.instance.values, values, normals)

    def apply(self, terms: Sequence[Term], jets: Array) -> Array:
        """Apply the linear operator that `terms` make up to other jets, and return (time, row)."""
        rows = np.zeros((jets.shape[1], self.rows), jets.dtype)
        for term in terms:
            rows[:, term.rows] += term.values * jets[term.in_time, :, term.unknown, term.in_space, term.at]
        return rows

    def _undefined_error(self, row: int, time: float) -> Undefined:
        """Return the error that says that a row has no finite value at a time."""
        block = next(block for block, span in zip(self.blocks, self.spans, strict=True) if row < span.stop)
        return Undefined(block.statement.label, np.insert(self.points[self.row_points[row]], self.time, time))

    def _block_sides(self, jets: Array, times: Array) -> Iterator[_BlockSide]:
        """Yield each side of each block, with the arguments for its statement's functions at this state."""
        for block, span in zip(self.blocks, self.spans, strict=True):
            normals = self._normal_components(block, slice(None))
            for sign, at in block.signed_ranges:
                arguments = self._local_arguments(block, self.anchors[at], normals, jets[..., at], times)
                for term in self._sample_nonlocal_terms(block, at, jets):
                    arguments.append(term.quadrature.values(term.samples, times))
                yield _BlockSide(block, span, sign, at, arguments)

    def _normal_components(self, block: Block, chosen: Array | slice) -> Any:
        """Return each component of the normal at some of a block's points, or zeros if the block has no normals."""
        if block.normals is None:
            return [0.0] * len(self.space.axes)
        return block.normals[chosen].T

    def _local_arguments(self, block: Block, points: Array, normals: Any, jets: Array, times: Array) -> list[Any]:
        """Return the arguments for a function of a block's statement, up to but not including its nonlocal terms.

        `jets` are those at `points`. The arguments broadcast to (time, point).
        """
        coordinates = list(points.T)
        coordinates[self.time] = times[:, None]
        volume = 1.0  # Only an integral constraint uses it, and a time-dependent problem has none.
        arguments = [*coordinates, *normals, *self.instance.values, volume]
        for in_time, unknown, in_space, is_real in self._jet_indices[block]:
            values = jets[in_time, :, unknown, in_space]
            arguments.append(values.real if is_real else values)
        return arguments
