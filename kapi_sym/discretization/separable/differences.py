"""Inverts one unknown's operator approximately, by finite differences on the nodes of the basis (Orszag, 1980).

The differences are in conservation form, so they keep the jumps of a material and the shape of a union of boxes. They
are spectrally equivalent to Galerkin's operator however the coefficients vary. The sparse matrix is factorised in 2D.
In 3D one cycle of algebraic multigrid stands for its inverse (Ruge and Stueben, 1987).

A *cell* is the box between neighbouring nodes. Each coefficient is taken to be constant in a cell.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import reserve
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.operator import CALL_FLOPS, Term
from kapi_sym.discretization.separable.space import Axis, Line
from kapi_sym.linalg.kronecker import along, apply_factors, on_axis
from kapi_sym.linalg.sparse import Multigrid, factorize

# Convection adds about this fraction of full upwinding. With none, the shortest waves would not feel it at all.
_UPWINDING = 0.25
# A node gets at least this fraction of each cell beside it.
_MIN_CELL_FRACTION = 0.15
# For each node, the factors or the multigrid levels take about this much memory, and applying them takes as long as
# this many operations in a matrix product.
_BYTES_PER_NODE = 1200
_FLOPS_PER_NODE = 6000


class _Nodes:
    """The nodes of one axis, which are numbered like its degrees of freedom, and the cells between them.

    Attributes:
        coefficients: The matrix that takes values at the nodes to degrees of freedom.
        first_cells: The index of each segment's first cell, and then the number of cells.
        halves: The matrix (node, cell) that divides the length of each cell between its two nodes. It is divided so
            that each node gets its weight in the interpolatory quadrature rule, which lumps the mass matrix best.
    """

    def __init__(self, axis: Axis) -> None:
        size = axis.size(1)
        values = np.empty((size, size))
        low_fractions = []
        for index, (segment, dofs) in enumerate(zip(axis.segments, axis.dofs(1), strict=True)):
            at_nodes = segment.basis.table(segment.nodes)
            values[dofs] = at_nodes @ axis.expansion(1, index)
            weights = np.linalg.solve(at_nodes.T, segment.weights @ segment.table(0)[1:-1])
            dividers = segment.layout.low + np.cumsum(weights)[:-1]
            low_fractions.append((dividers - segment.nodes[:-1]) / np.diff(segment.nodes))
        self.coefficients = np.linalg.inv(values)
        self.lengths = np.concatenate([np.diff(segment.nodes) for segment in axis.segments])
        self.middles = np.concatenate([segment.nodes[:-1] for segment in axis.segments]) + self.lengths / 2
        self.first_cells = np.cumsum([0, *(len(segment.nodes) - 1 for segment in axis.segments)])
        self.lows = np.concatenate([dofs[:-1] for dofs in axis.dofs(1)])
        self.highs = np.concatenate([dofs[1:] for dofs in axis.dofs(1)])
        identity = np.eye(size)
        to_low = np.clip(np.concatenate(low_fractions), _MIN_CELL_FRACTION, 1 - _MIN_CELL_FRACTION)
        self.halves = (identity[self.lows].T * to_low + identity[self.highs].T * (1 - to_low)) * self.lengths

    def cells_of(self, line: Line) -> slice:
        """Return the cells that a line covers. An end gives the one cell beside it."""
        start, stop = self.first_cells[[line.span.segments.start, line.span.segments.stop]]
        if line.span.end is None:
            return slice(start, stop)
        return slice(stop - 1, stop) if line.span.end else slice(start, start + 1)

    def nearest_points(self, line: Line) -> Array:
        """Return, for each cell that a line covers, the index of its point that is nearest to the cell's middle."""
        return np.asarray(np.abs(self.middles[self.cells_of(line), None] - line.points).argmin(axis=1))


class Differences:
    """The approximate inverse for an unknown of second order. `flops` estimates the cost of applying it."""

    def __init__(self, linearization: Linearization, unknown: int, is_free: Array, is_singular: bool) -> None:
        """The last two arguments are those of `FastDiagonalization`."""
        reserve(self, _BYTES_PER_NODE * is_free.size)
        self._nodes = [_Nodes(axis) for axis in linearization.space.axes]
        self._linearization = linearization
        natural_size = linearization.natural_sizes[unknown]
        self._phase = natural_size / abs(natural_size)
        self._terms = [term for term in linearization.terms if term.test.unknown == term.trial.unknown == unknown]
        self._free = np.flatnonzero(is_free)
        self.flops = is_free.size * (_FLOPS_PER_NODE + 4.0 * sum(is_free.shape)) + 4 * is_free.ndim * CALL_FLOPS

        diagonal = self._value_terms()
        if is_free.ndim > 2:  # Multigrid needs a definite matrix. The coarse space makes up for a reversed sign.
            diagonal = np.abs(diagonal)
        one = np.ones((1,) * is_free.ndim)
        boxes = [Term(grid, *self._terms[0][1:3], one) for grid in linearization.galerkin.boxes]
        floor = abs(natural_size) * (1.0 if is_singular else 1e-7)
        diagonal = diagonal + floor * self._at_nodes(np.abs(self._in_cells(boxes)))
        matrix = self._assemble(diagonal)[self._free][:, self._free]
        self._solve = factorize(matrix) if is_free.ndim == 2 else Multigrid(matrix.real)

    def _sample(self, term: Term) -> Array:
        """Return a term's coefficient times the volume element, in the cells that its grid covers."""
        values = term.coefficient / self._phase
        for axis, (nodes, line) in enumerate(zip(self._nodes, term.grid.lines, strict=True)):
            nearest = nodes.nearest_points(line)
            if values.shape[axis] > 1:
                values = values.take(nearest, axis)
            values = values * on_axis((line.test_weights / line.weights)[nearest], axis, values.ndim)
        return np.asarray(values)

    def _in_cells(self, terms: Sequence[Term]) -> Array:
        """Return the sum of the coefficients of some terms on boxes, in all the cells."""
        samples = [self._sample(term) for term in terms]
        total = np.zeros([len(nodes.lengths) for nodes in self._nodes], np.result_type(float, *samples))
        for term, values in zip(terms, samples, strict=True):
            total[tuple(map(_Nodes.cells_of, self._nodes, term.grid.lines))] += values
        return total

    def _at_nodes(self, in_cells: Array, except_along: int | None = None) -> Array:
        """Integrate a function over the halves of the cells round each node."""
        for axis, nodes in enumerate(self._nodes):
            if axis != except_along:
                in_cells = along(nodes.halves, in_cells, axis)
        return in_cells

    def _box_terms(self, axis: int, order: int) -> list[Term]:
        orders = self._linearization.model.along(0, axis, order).orders
        return [term for term in self._terms if term.grid.normal_axis is None and term.trial.orders == orders]

    def _value_terms(self) -> Array:
        """Return the diagonal that the terms without derivatives give: reactions, and Robin conditions."""
        diagonal = self._at_nodes(self._in_cells(self._box_terms(0, 0)))
        for term in self._terms:
            axis = term.grid.normal_axis
            if axis is not None and not any(term.trial.orders):
                line = term.grid.lines[axis]
                on_wall = self._at_nodes(self._in_cells([term]), axis).sum(axis=axis)
                diagonal = diagonal.astype(np.result_type(diagonal, on_wall), copy=False)
                np.moveaxis(diagonal, axis, 0)[line.axis.end_dof(1, line.span, 0)] += on_wall
        return diagonal

    def _assemble(self, diagonal: Array) -> Any:
        """Return the sparse matrix over all the nodes."""
        from scipy import sparse

        numbers = np.arange(diagonal.size, dtype=np.int32).reshape(diagonal.shape)
        entries = [(numbers, numbers, diagonal)]
        for axis, nodes in enumerate(self._nodes):
            diffusivity = -self._in_cells(self._box_terms(axis, 2))
            # In conservation form, -k*u'' + b*u' is -(k*u')' + (b + k')*u'.
            wind = self._in_cells(self._box_terms(axis, 1)) + _slopes(diffusivity, nodes, axis)
            conductance = self._at_nodes(diffusivity, axis) / on_axis(nodes.lengths, axis, diagonal.ndim)
            flow = self._at_nodes(wind, axis)
            if not np.iscomplexobj(conductance):
                conductance = np.hypot(conductance, _UPWINDING * np.abs(flow))
            low, high = numbers.take(nodes.lows, axis), numbers.take(nodes.highs, axis)
            entries += [(low, low, conductance - flow / 2), (low, high, flow / 2 - conductance)]
            entries += [(high, high, conductance + flow / 2), (high, low, -flow / 2 - conductance)]
        rows, columns, values = (
            np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries, strict=True)
        )
        matrix = sparse.csr_array((values, (rows, columns)), shape=(diagonal.size,) * 2)
        matrix.eliminate_zeros()
        return matrix

    def __call__(self, residual: Array) -> Array:
        at_nodes = apply_factors([nodes.coefficients.T for nodes in self._nodes], residual).ravel()[self._free]
        solved = self._solve(at_nodes) / self._phase
        values = np.zeros(residual.size, solved.dtype)
        values[self._free] = solved
        return apply_factors([nodes.coefficients for nodes in self._nodes], values.reshape(residual.shape))


def _slopes(in_cells: Array, nodes: _Nodes, axis: int) -> Array:
    """Return the derivative of a coefficient along an axis, within each segment."""
    pieces = np.split(in_cells, nodes.first_cells[1:-1], axis)
    middles = np.split(nodes.middles, nodes.first_cells[1:-1])
    return np.concatenate([np.gradient(piece, x, axis=axis) for piece, x in zip(pieces, middles, strict=True)], axis)
