"""Joins segments into the functions of a whole axis, and axes into the tensor-product space of all the unknowns.

Along an axis, neighbouring segments share the end functions at the break between them, and a periodic axis shares
those of its two ends. The coefficients of the resulting functions are the *degrees of freedom*. Each unknown has a
tensor of them, and a *state* is all those tensors in one flat vector.

Functions are evaluated on a `Grid`, which is the product of one `Line` of points for each axis.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import EPSILON, Array, Orders, cartesian_product
from kapi_sym.discretization.separable.segment import Segment
from kapi_sym.linalg.kronecker import along, apply_factors, on_axis, outer_product

# Coefficients are read this far inside a segment, relative to the size of the coordinate, so that rounding cannot put
# its end on the other side of a jump.
_INWARD_OFFSET = 16 * EPSILON


class Span(NamedTuple):
    """A part of an axis: some neighbouring segments, or one end of a single segment."""

    segments: range
    end: int | None = None  # 0 for the low end, and 1 for the high end


class Table(NamedTuple):
    """One derivative of an axis's functions at some points. Functions that are zero at all of them are left out."""

    dofs: slice
    matrix: Array  # (point, degree of freedom)


class Axis:
    """The functions of one axis, for each continuity."""

    def __init__(self, segments: Sequence[Segment], is_periodic: bool) -> None:
        self.segments = segments
        self.is_periodic = is_periodic
        self._numberings: dict[int, list[Array]] = {}
        self._expansions: dict[tuple[int, int], Array] = {}

    def dofs(self, continuity: int) -> list[Array]:
        """Return, for each segment, the degree of freedom to which each of its shape functions belongs."""
        if continuity not in self._numberings:
            counts = [segment.shapes(continuity).shape[1] for segment in self.segments]
            starts = np.cumsum([0, *counts]) - continuity * np.arange(len(counts) + 1)
            size = starts[-1] + (0 if self.is_periodic else continuity)
            pairs = zip(starts, counts, strict=False)
            self._numberings[continuity] = [np.arange(start, start + count) % size for start, count in pairs]
        return self._numberings[continuity]

    def size(self, continuity: int) -> int:
        """Return the number of degrees of freedom."""
        return 1 + int(self.dofs(continuity)[-1].max())

    def dofs_in(self, continuity: int, segments: range) -> Array:
        """Return the degrees of freedom whose functions are not zero on some segments."""
        return np.unique(np.concatenate(self.dofs(continuity)[segments.start : segments.stop]))

    def end_dof(self, continuity: int, span: Span, order: int) -> int:
        """Return the degree of freedom that sets one derivative at the end of a segment."""
        return int(self.dofs(continuity)[span.segments.start][order - continuity if span.end else order])

    def shape_factors(self, continuity: int, index: int) -> Array:
        """Return the factor by which each shape function of a segment is multiplied.

        The degree of freedom of a slope is the slope times a length, so that all have the units of the unknown.
        """
        lengths = [segment.length for segment in self.segments]
        factors = np.ones(len(self.dofs(continuity)[index]))
        for order in range(1, continuity):
            factors[[order, order - continuity]] = min(lengths) ** -order
        return factors

    def expansion(self, continuity: int, index: int) -> Array:
        """Return the matrix that takes the degrees of freedom to one segment's orthonormal functions."""
        if (continuity, index) not in self._expansions:
            shapes = self.segments[index].shapes(continuity) * self.shape_factors(continuity, index)
            self._expansions[continuity, index] = shapes @ self._selection(continuity, index)
        return self._expansions[continuity, index]

    def values_at(self, continuity: int, x: Array, order: int = 0) -> Array:
        """Return one derivative (point, degree of freedom) of the functions at increasing coordinates."""
        parts = np.split(x, np.searchsorted(x, [segment.layout.low for segment in self.segments[1:]]))
        return np.vstack(
            [
                segment.basis.table(part, order) @ self.expansion(continuity, index)
                for index, (segment, part) in enumerate(zip(self.segments, parts, strict=True))
                if len(part)
            ]
        )

    def transfer_from(self, source: "Axis", continuity: int) -> Array:
        """Return the matrix that takes another axis's degrees of freedom to those of the nearest function on this one.

        The continuous derivatives at the ends of each segment are kept exactly, and with them the essential conditions.
        """
        matrix = np.zeros((self.size(continuity), source.size(continuity)))
        for index, (segment, dofs) in enumerate(zip(self.segments, self.dofs(continuity), strict=True)):
            ends = np.array(segment.layout[:2])
            traces = [source.values_at(continuity, ends[[end]], k)[0] for end in (0, 1) for k in range(continuity)]
            local = segment.nearest(continuity, source.values_at(continuity, segment.points), np.array(traces))
            matrix[dofs] = local / self.shape_factors(continuity, index)[:, None]
        return matrix

    def _selection(self, continuity: int, index: int) -> Array:
        """Return the matrix of zeros and ones that picks a segment's shape functions from the degrees of freedom."""
        return np.eye(self.size(continuity))[self.dofs(continuity)[index]]

    def narrowing(self, continuity: int) -> Array:
        """Return the matrix that takes coefficients that refer to narrow end functions to degrees of freedom."""
        matrix = np.eye(self.size(continuity))
        for index, segment in enumerate(self.segments if continuity else ()):
            selection = self._selection(continuity, index) * self.shape_factors(continuity, index)[:, None]
            ends = np.vstack([selection[:continuity], selection[-continuity:]])
            matrix += selection[continuity:-continuity].T @ segment.narrow_ends(continuity) @ ends
        return matrix

    def narrow_projector(self, continuity: int, segments: range) -> Array:
        """Return the matrix that takes values at the Gauss points of some segments to coefficients of `dofs_in`.

        The coefficients refer to narrow end functions. If the values jump at a break, the two sides are averaged, and
        that changes the function only near the break.
        """
        blocks = []
        counts = np.zeros(self.size(continuity))
        for index in segments:
            segment = self.segments[index]
            shapes = segment.shapes(continuity)
            if continuity == 0:
                local = np.linalg.solve(shapes[:-2], segment.projector[:-2])
            else:
                local = np.linalg.solve(shapes, segment.projector)
                ends = np.vstack([local[:continuity], local[-continuity:]])
                local[continuity:-continuity] -= segment.narrow_ends(continuity) @ ends
            selection = self._selection(continuity, index)
            blocks.append(selection.T @ (local / self.shape_factors(continuity, index)[:, None]))
            counts += selection.sum(axis=0)
        dofs = self.dofs_in(continuity, segments)
        return np.hstack(blocks)[dofs] / counts[dofs, None]


class Line:
    """The points of one span of an axis: the Gauss points of its segments, or the one point at an end.

    Attributes:
        points: The coordinates. An end is moved just inside its segment, where a coefficient has that segment's value.
        weights: The weights of the Gauss rule, or 1 at an end.
        test_weights: The same, times this axis's factor of the coordinate system's volume element.
        spacings: The distance over which the functions can change, at each point.
    """

    def __init__(self, axis: Axis, span: Span, volume_factor: "VolumeFactor") -> None:
        self.axis = axis
        self.span = span
        segments = axis.segments[span.segments.start : span.segments.stop]
        if span.end is None:
            self._rows = slice(1, -1)
            self.points = np.concatenate([segment.points for segment in segments])
            self.weights = np.concatenate([segment.weights for segment in segments])
        else:
            self._rows = slice(-1, None) if span.end else slice(0, 1)
            ends = np.array(segments[0].layout[:2])
            offset = _INWARD_OFFSET * np.abs(ends).max()
            self.points = np.clip(ends[self._rows], ends[0] + offset, ends[1] - offset)
            self.weights = np.ones(1)
        self.test_weights = self.weights * volume_factor(self.points)
        self.spacings = np.concatenate([segment.spacings[self._rows] for segment in segments])
        self._tables: dict[tuple[int, int], Table] = {}
        self._test_tables: dict[tuple[int, int], Table] = {}
        self._projectors: dict[int, Array] = {}

    def table(self, continuity: int, order: int) -> Table:
        """Return one derivative of the functions at the points."""
        if (continuity, order) not in self._tables:
            self._tables[continuity, order] = self._build_table(continuity, order)
        return self._tables[continuity, order]

    def _build_table(self, continuity: int, order: int) -> Table:
        axis, span = self.axis, self.span
        if span.end is not None and order < continuity:
            dof = axis.end_dof(continuity, span, order)
            factor = axis.shape_factors(continuity, span.segments.start)[order]
            return Table(slice(dof, dof + 1), np.full((1, 1), factor))
        used = axis.dofs_in(continuity, span.segments)
        dofs = slice(int(used[0]), int(used[-1]) + 1)
        blocks = [
            axis.segments[index].table(order)[self._rows] @ axis.expansion(continuity, index)[:, dofs]
            for index in span.segments
        ]
        return Table(dofs, np.vstack(blocks))

    def test_table(self, continuity: int, order: int) -> Table:
        """Return the transposed table with the test weights. It integrates values against the functions."""
        if (continuity, order) not in self._test_tables:
            dofs, matrix = self.table(continuity, order)
            self._test_tables[continuity, order] = Table(dofs, np.ascontiguousarray(matrix.T * self.test_weights))
        return self._test_tables[continuity, order]

    def narrow_projector(self, continuity: int) -> Array:
        """Return `Axis.narrow_projector` for the segments of this line, which must not be an end."""
        if continuity not in self._projectors:
            self._projectors[continuity] = self.axis.narrow_projector(continuity, self.span.segments)
        return self._projectors[continuity]


class VolumeFactor(NamedTuple):
    """One axis's factor of a volume element, which is x**power * sin(x)**sine_power."""

    power: int = 0
    sine_power: int = 0

    def __call__(self, x: Array) -> Array:
        return np.asarray(x**self.power * np.sin(x) ** self.sine_power)

    def logarithmic_derivative(self, x: Array) -> Array:
        """Return the factor's derivative divided by itself, which a divergence has beside the plain derivative."""
        if self.sine_power:
            return np.asarray(self.sine_power / np.tan(x))
        return np.asarray(self.power / x) if self.power else np.zeros(len(x))


class Slot(NamedTuple):
    """One derivative of one unknown, or of the test functions that belong to that unknown."""

    unknown: int
    orders: Orders  # along the spatial axes
    in_time: int = 0

    @classmethod
    def of(cls, unknown: int, orders: Orders, time: int | None) -> "Slot":
        """Return the slot for orders along all the coordinates, among which `time` is the index of the time."""
        if time is None:
            return cls(unknown, orders)
        return cls(unknown, orders[:time] + orders[time + 1 :], orders[time])


class Grid:
    """The product of one line for each axis. It covers a box, or a face if one of the lines is an end."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self.lines = lines
        self.shape = tuple(len(line.points) for line in lines)
        self.size = math.prod(self.shape)
        self.coordinates = self.broadcast([line.points for line in lines])
        ends = [axis for axis, line in enumerate(lines) if line.span.end is not None]
        self.normal_axis = ends[0] if ends else None

    def broadcast(self, vectors: Sequence[Array]) -> list[Array]:
        """Return one vector for each axis, with the shape that broadcasts it over the grid."""
        return [on_axis(vector, axis, len(self.lines)) for axis, vector in enumerate(vectors)]

    @property
    def normal(self) -> Array:
        """The outward unit normal of a face. For a box it is zero."""
        return np.array([0.0 if line.span.end is None else 2.0 * line.span.end - 1 for line in self.lines])

    @property
    def points(self) -> Array:
        """All the points, as (point, coordinate)."""
        return cartesian_product(line.points for line in self.lines)

    def point(self, flat_index: int) -> Array:
        """Return one of `points`."""
        indices = np.unravel_index(flat_index, self.shape)
        return np.array([line.points[index] for line, index in zip(self.lines, indices, strict=True)])

    @cached_property
    def volume(self) -> float:
        """The integral of 1 with the test weights."""
        return math.prod(float(line.test_weights.sum()) for line in self.lines)

    def integral(self, values: Array, keep: int | None = None) -> Array:
        """Integrate values that broadcast over the grid with the test weights, along every axis but `keep`."""
        for axis, line in enumerate(self.lines):
            if axis != keep:
                weights = line.test_weights if values.shape[axis] > 1 else line.test_weights.sum(keepdims=True)
                values = along(weights[None], values, axis)
        return values.reshape(()) if keep is None else np.broadcast_to(values.ravel(), self.shape[keep])


class Space:
    """The tensor-product functions of all the unknowns. `continuities` has the continuity of each unknown."""

    def __init__(
        self, axes: Sequence[Axis], continuities: Sequence[int], volume_factors: Sequence[VolumeFactor]
    ) -> None:
        self.axes = axes
        self.continuities = continuities
        self.shapes = [tuple(axis.size(continuity) for axis in axes) for continuity in continuities]
        self.starts = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        self.size = self.starts[-1]
        self._volume_factors = volume_factors
        self._lines: dict[tuple[int, Span], Line] = {}
        self._narrowings: dict[int, list[Array]] = {}

    def line(self, axis: int, span: Span) -> Line:
        """Return the line of one span of an axis. Grids that have a span in common share its line and its tables."""
        if (axis, span) not in self._lines:
            self._lines[axis, span] = Line(self.axes[axis], span, self._volume_factors[axis])
        return self._lines[axis, span]

    def grid(self, spans: Sequence[Span]) -> Grid:
        """Return the grid of one span for each axis."""
        return Grid([self.line(axis, span) for axis, span in enumerate(spans)])

    def split(self, vector: Array) -> list[Array]:
        """Return views of a state, or of an array (..., degree of freedom) of them, as one tensor for each unknown."""
        return [
            vector[..., self.starts[k] : self.starts[k + 1]].reshape(vector.shape[:-1] + shape)
            for k, shape in enumerate(self.shapes)
        ]

    def repeat(self, by_unknown: Array) -> Array:
        """Return a vector that has one value for each unknown at all its degrees of freedom."""
        return np.repeat(by_unknown, np.diff(self.starts))

    def evaluate(self, grid: Grid, tensors: Sequence[Array], slots: Iterable[Slot]) -> dict[Slot, Array]:
        """Return derivatives of a state on a grid. Those with the same orders along the first axes share that work."""
        axes = sorted(range(len(self.axes)), key=lambda axis: axis != grid.normal_axis)
        partial: dict[tuple[int, ...], Array] = {}
        jets = {}
        for slot in slots:
            key: tuple[int, ...] = (slot.unknown,)
            tensor = tensors[slot.unknown]
            for axis in axes:
                key += (slot.orders[axis],)
                if key not in partial:
                    dofs, matrix = grid.lines[axis].table(self.continuities[slot.unknown], slot.orders[axis])
                    partial[key] = along(matrix, tensor[(slice(None),) * axis + (dofs,)], axis)
                tensor = partial[key]
            jets[slot] = tensor
        return jets

    def add_integrals(self, grid: Grid, test: Slot, values: Array, tensors: Sequence[Array]) -> None:
        """Integrate values that broadcast over a grid against the test functions, and add the results to `tensors`."""
        continuity = self.continuities[test.unknown]
        tables = [line.test_table(continuity, order) for line, order in zip(grid.lines, test.orders, strict=True)]
        matrices = [
            table.matrix if length > 1 else table.matrix.sum(axis=1, keepdims=True)
            for table, length in zip(tables, values.shape, strict=True)
        ]
        tensors[test.unknown][tuple(table.dofs for table in tables)] += apply_factors(matrices, values)

    def dofs_on(self, grid: Grid, slot: Slot) -> tuple[Array, ...]:
        """Return the index, into an unknown's tensor, of the degrees of freedom that set a derivative on a grid.

        On a box those are all whose functions are not zero in it. On a face they belong to one end function.
        """
        continuity = self.continuities[slot.unknown]
        by_axis = []
        for line, order in zip(grid.lines, slot.orders, strict=True):
            if line.span.end is None:
                by_axis.append(line.axis.dofs_in(continuity, line.span.segments))
            else:
                by_axis.append(np.array([line.axis.end_dof(continuity, line.span, order)]))
        return np.ix_(*by_axis)

    def project(self, pieces: Iterable[tuple[Grid, Slot, Array]], dtype: type) -> Array:
        """Return a state that has the given values of the given derivative on each grid.

        Where two grids meet and disagree, the later one decides, and the earlier one's values change only near there.
        """
        vector: Array = np.zeros(self.size, dtype)
        tensors = self.split(vector)
        touched = set()
        for grid, slot, values in pieces:
            continuity = self.continuities[slot.unknown]
            matrices = [
                line.narrow_projector(continuity) if line.span.end is None else 1 / line.table(continuity, order).matrix
                for line, order in zip(grid.lines, slot.orders, strict=True)
            ]
            tensors[slot.unknown][self.dofs_on(grid, slot)] = apply_factors(
                matrices, np.broadcast_to(values, grid.shape)
            )
            touched.add(slot.unknown)
        for unknown in touched:
            continuity = self.continuities[unknown]
            if continuity not in self._narrowings:
                self._narrowings[continuity] = [axis.narrowing(continuity) for axis in self.axes]
            tensors[unknown][:] = apply_factors(self._narrowings[continuity], tensors[unknown])
        return vector

    def at_point(self, slot: Slot, block: Sequence[int], point: Array) -> Array:
        """Return the tensor whose product with an unknown's degrees of freedom is a derivative at a point."""
        continuity = self.continuities[slot.unknown]
        rows = [
            axis.segments[index].basis.table(np.array([x]), order)[0] @ axis.expansion(continuity, index)
            for axis, index, x, order in zip(self.axes, block, point, slot.orders, strict=True)
        ]
        return outer_product(rows)
