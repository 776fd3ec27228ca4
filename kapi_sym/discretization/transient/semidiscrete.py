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

from kapi_sym.arrays import Array, all_finite, derivative_sizes, indices_by_label
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.field import Patch
from kapi_sym.discretization.collocation import Block, Collocation, SampledTerm
from kapi_sym.discretization.nystrom import Coupling, scatter_to_rows
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.transient.kernel_tables import ConstantTable, TileTable, WholeTable
from kapi_sym.discretization.transient.removable import cancelling_divisors, find_unreliable_values, with_limits
from kapi_sym.discretization.transient.space import Space
from kapi_sym.discretization.transient.sparsity import Sparsity
from kapi_sym.discretization.transient.terms import COUNT, Terms, pattern_of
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
    equation_rows: list[slice]  # the rows of each of the block's equations
    known_arguments: list[Any]  # the first arguments of the statement's functions, with a placeholder for the time
    jet_slices: list[tuple[int, slice, int, int, slice]]  # these take the other local arguments from the jets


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
        table_class = WholeTable if self.space.axes or len(self.points) > 1 else ConstantTable
        return table_class(self.basis, self.points, self.derivatives, self.owners, self.shrinks, self.rows)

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
        if not self._has_cancelling_divisors:
            residuals = self._residuals(jets, times, parameter, take_limits=False)
            if all_finite(residuals):
                return residuals
        return self._residuals(jets, times, parameter, take_limits=True)

    def _residuals(self, jets: Array, times: Array, parameter: str | None, take_limits: bool) -> Array:
        """Evaluate `residuals`. A removable 0/0 takes its limit only if `take_limits` is set, which is slower."""
        residuals = np.empty((len(times), self.rows), jets.dtype)
        for side in self._sides:
            statement = side.block.statement
            function = (
                statement.residual_function if parameter is None else statement.parameter_derivative_function(parameter)
            )
            by_equation = self._evaluate(side, function, jets, times, take_limits)
            for rows, values in zip(side.equation_rows, by_equation, strict=True):
                if side.sign > 0:
                    residuals[:, rows] = values
                else:  # The positive side of a join has come first.
                    residuals[:, rows] -= values
        return residuals

    def terms(self, jets: Array, times: Array) -> Terms:
        """Return the local terms of Newton's linearisation. Raise `Undefined` if a coefficient is not finite."""
        if not self._has_cancelling_divisors:
            terms = self._terms(jets, times, take_limits=False)
            if all_finite(terms.values):
                return terms
        return self._terms(jets, times, take_limits=True)

    def _terms(self, jets: Array, times: Array, take_limits: bool) -> Terms:
        """Evaluate `terms`. Only with `take_limits` does a removable 0/0 take its limit, and is `Undefined` raised."""
        pattern = self._term_pattern
        is_real = self.instance.program.real and jets.dtype.kind != "c"
        values = np.empty((len(times), self._term_entries), float if is_real else complex)
        start = 0
        for side in self._sides:
            _, function = side.block.statement.newton_function
            by_term = self._evaluate(side, function, jets, times, take_limits)
            if take_limits and not np.isfinite(by_term).all():
                first_bad_point = np.isfinite(by_term).all(axis=(0, 1)).argmin()
                raise self._undefined_error(side.span.start + first_bad_point, times[0])
            count = side.at.stop - side.at.start
            for coefficients in by_term:
                values[:, start : start + count] = coefficients if side.sign > 0 else -coefficients
                start += count
        return Terms(pattern, values)

    @cached_property
    def _term_pattern(self) -> Array:
        """The `pattern` of the result of `terms`."""
        places = []
        for side in self._sides:
            for term in side.block.statement.newton_function[0]:
                in_time, unknown, in_space, _ = self._index_of(term.jet)
                places.append((side.equation_rows[term.equation].start, side.at, in_time, unknown, in_space))
        return pattern_of(places)

    @cached_property
    def _term_entries(self) -> int:
        """The number of coefficients that the result of `terms` has at each time."""
        return int(self._term_pattern[:, COUNT].sum())

    @cached_property
    def _has_cancelling_divisors(self) -> bool:
        """Whether a finite value may be unreliable too, so that every evaluation must look for limits."""
        return any(cancelling_divisors(block.statement) is not None for block in self.blocks)

    def _evaluate(
        self, side: _BlockSide, function: NumericFunction, jets: Array, times: Array, take_limits: bool
    ) -> Any:
        """Return the value of each expression in a function of a block's statement. It broadcasts to (time, point)."""
        arguments = self._arguments(side, jets, times)
        if take_limits:
            return self._evaluate_with_limits(side.block, function, arguments, len(times))
        return function.separately(arguments)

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
        for side in self._sides:
            block, span, sign, at, *_ = side
            term_count = len(block.statement.nonlocal_terms)
            if not term_count:
                continue
            arguments = self._arguments(side, jets, times)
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
        arguments = self._known_arguments(block, block.at, chosen)
        arguments[self.time] = times[:, None]
        for in_time, unknown, in_space, is_real in self._jet_indices[block]:
            values = jets[in_time, :, unknown, in_space]
            arguments.append(values.real if is_real else values)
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

    def _undefined_error(self, row: int, time: float) -> Undefined:
        """Return the error that says that a row has no finite value at a time."""
        block = next(block for block, span in zip(self.blocks, self.spans, strict=True) if row < span.stop)
        return Undefined(block.statement.label, np.insert(self.points[self.row_points[row]], self.time, time))

    @cached_property
    def _sides(self) -> list[_BlockSide]:
        """Each side of each block. All that does not depend on the state is prepared here, once for the layout."""
        sides = []
        for block, span in zip(self.blocks, self.spans, strict=True):
            starts = [span.start + k * block.points for k in range(len(block.statement.residuals))]
            equation_rows = [slice(start, start + block.points) for start in starts]
            for sign, at in block.signed_ranges:
                known_arguments = self._known_arguments(block, at, slice(None))
                jet_slices = [
                    (index.in_time, slice(None), index.unknown, index.in_space, at)
                    for index in self._jet_indices[block]
                ]
                sides.append(_BlockSide(block, span, sign, at, equation_rows, known_arguments, jet_slices))
        return sides

    def _known_arguments(self, block: Block, at: slice, chosen: Array | slice) -> list[Any]:
        """Return the arguments that precede the jets, at those of the points `at` that `chosen` selects.

        The caller must replace the time.
        """
        coordinates = self.anchors[at][chosen].T.copy()
        normals = [0.0] * len(self.space.axes) if block.normals is None else block.normals[chosen].T
        volume = 1.0  # Only an integral constraint uses it, and a time-dependent problem has none.
        return [*coordinates, *normals, *self.instance.values, volume]

    def _arguments(self, side: _BlockSide, jets: Array, times: Array) -> list[Any]:
        """Return the arguments for any function of a block's statement. They broadcast to (time, point)."""
        block = side.block
        jet_values = [jets[jet_slice] for jet_slice in side.jet_slices]
        if jets.dtype.kind == "c":
            pairs = zip(jet_values, self._jet_indices[block], strict=True)
            jet_values = [values.real if index.is_real else values for values, index in pairs]
        arguments = side.known_arguments + jet_values
        arguments[self.time] = times[:, None]
        if block.statement.nonlocal_terms:
            for term in self._sample_nonlocal_terms(block, side.at, jets):
                arguments.append(term.quadrature.values(term.samples, times))
        return arguments
