"""A patch whose kernels are all the products of one 1D Gaussian from each axis.

Along each axis the Gaussians g_j are combined into orthonormal functions f_a = sum_j transform[j, a] * g_j. In 3D an
unknown is then

    u(x, y, z) = sum over a, b, c of coefficients[a, b, c] * f_a(x) * f_b(y) * f_c(z).

The transforms have huge entries that cancel. One coefficient for each Gaussian would multiply three of them together
and lose all accuracy, so the transforms are kept, and stored, as they are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, Orders, cartesian_product
from kapi_sym.compiler.assembly import assembler
from kapi_sym.compiler.instance import Instance
from kapi_sym.current_budget import check_time
from kapi_sym.kernels.charts import Family
from kapi_sym.kernels.corners import Corner
from kapi_sym.kernels.product import SegmentLayout
from kapi_sym.linalg.kronecker import apply_factors

# One compiled loop gives all the derivatives up to this order, which are enough for a plate.
_USUAL_MAX_ORDER = 4
# Points are evaluated on the grid of their distinct coordinates if that has at most this many times as many points.
_MAX_GRID_EXCESS = 8
# For scattered points, a batch holds about this many partial sums, or this many points.
_SUMS_PER_BATCH = 1 << 20
_POINTS_PER_BATCH = 1 << 14


def gaussian_table(mapped: Array, intervals: int, ghosts: int, kappa: float, weights: Array) -> Array:
    """Return a weighted sum of derivatives of a segment's Gaussians in the mapped coordinate, as (point, kernel).

    `weights` is (order, point), starting from order 0.
    """
    all_weights = np.zeros((max(len(weights), _USUAL_MAX_ORDER + 1), len(mapped)))
    all_weights[: len(weights)] = weights
    centers = np.arange(-ghosts, intervals + ghosts + 1)[:, None] / intervals
    widths = np.full(centers.shape, kappa / intervals)
    compiled = assembler(tuple((order,) for order in range(len(all_weights))))
    return compiled.rows(mapped[:, None], centers, widths, all_weights)


class AxisBasis(NamedTuple):
    """The orthonormal functions along one axis of a patch."""

    layout: SegmentLayout
    transform: Array  # (Gaussian, function)

    def table(self, x: Array, order: int = 0) -> Array:
        """Return one derivative of the functions at some coordinates, as (point, function)."""
        layout = self.layout
        weights = layout.chain_rule(x, order)[order]
        gaussians = gaussian_table(layout.mapped(x), layout.intervals, layout.ghosts, layout.kappa, weights)
        return np.asarray(gaussians @ self.transform)


@dataclass(frozen=True, eq=False)
class ProductPatch:
    """The basis functions on one box. Its coefficients form one vector, which is a flattened tensor for each unknown.

    It can stand wherever a `Patch` can in a finished solution. It has no families, corner functions or curved edges.
    """

    box: Array  # (coordinate, 2)
    axes: tuple[AxisBasis, ...]
    corners: tuple[Corner, ...] = ()
    families: tuple[Family, ...] = ()
    interior_point: None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of functions along each axis."""
        return tuple(axis.transform.shape[1] for axis in self.axes)

    @property
    def kernel_count(self) -> int:
        """The number of products of Gaussians."""
        return math.prod(axis.layout.kernel_count for axis in self.axes)

    @property
    def footprints(self) -> tuple[Array, Array]:
        """The centres and the widths of all the kernels, each (kernel, coordinate)."""
        centers, widths = zip(*(axis.layout.footprints() for axis in self.axes), strict=True)
        return cartesian_product(centers), cartesian_product(widths)

    @cached_property
    def outline(self) -> tuple[Array, Array]:
        """The centres and the widths of a few kernels, among which every 1D Gaussian of every axis occurs."""
        count = max(axis.layout.kernel_count for axis in self.axes)
        centers, widths = np.array(
            [[np.resize(part, count) for part in axis.layout.footprints()] for axis in self.axes]
        ).T.swapaxes(0, 1)
        return centers, widths

    def jets(self, instance: Instance, coefficients: Array, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the jets (unknown, derivative, point) of the function with these coefficients."""
        return self.tensor_jets(coefficients.reshape(len(instance.problem.unknowns), *self.shape), points, derivatives)

    def tensor_jets(self, tensors: Array, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the jets (function, derivative, point) of the functions with the coefficients (function, *shape).

        Plots, outputs and searches mostly ask for points that have coordinates in common, and those share their work.
        """
        jets = np.empty((len(tensors), len(derivatives), len(points)), tensors.dtype)
        if not len(points):
            return jets
        lines, positions = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
        if math.prod(map(len, lines)) <= _MAX_GRID_EXCESS * len(points):
            tables = self._tables(lines, derivatives)
            flat_positions = np.ravel_multi_index(positions, [len(line) for line in lines])
            for k, orders in enumerate(derivatives):
                check_time()
                matrices = [by_order[order] for by_order, order in zip(tables, orders, strict=True)]
                jets[:, k] = [apply_factors(matrices, tensor).ravel()[flat_positions] for tensor in tensors]
            return jets

        order = np.lexsort(positions[::-1])
        sorted_positions = np.array(positions)[:, order]
        by_first_axis = np.moveaxis(tensors, 0, -1).reshape(self.shape[0], -1)
        # Each distinct pair of leading coordinates holds a partial sum of the size of a row of `by_first_axis`.
        pairs = np.cumsum(np.diff(sorted_positions[: max(len(lines) - 1, 1)], prepend=-1).any(axis=0))
        batches = pairs * by_first_axis.shape[1] // _SUMS_PER_BATCH + np.arange(len(points)) // _POINTS_PER_BATCH
        for batch in np.split(np.arange(len(points)), np.flatnonzero(np.diff(batches)) + 1):
            check_time()
            jets[..., order[batch]] = self._at_sorted_points(
                by_first_axis, lines, sorted_positions[:, batch], derivatives
            )
        return jets

    def _tables(self, lines: Sequence[Array], derivatives: tuple[Orders, ...]) -> list[dict[int, Array]]:
        """Return, for each axis, the table of each order of derivative that occurs along it."""
        return [
            {order: axis.table(x, order) for order in set(orders)}
            for axis, x, orders in zip(self.axes, lines, zip(*derivatives, strict=True), strict=True)
        ]

    def _at_sorted_points(
        self, by_first_axis: Array, lines: Sequence[Array], positions: Array, derivatives: tuple[Orders, ...]
    ) -> Array:
        """Return the jets at points whose `positions` (axis, point) in `lines` are in lexicographic order.

        The axes are summed one after another. A run of points with the same leading coordinates shares one partial sum.
        """
        used, rows = zip(*(np.unique(of_axis, return_inverse=True) for of_axis in positions), strict=True)
        tables = self._tables([line[indices] for line, indices in zip(lines, used, strict=True)], derivatives)
        starts_run = np.logical_or.accumulate(np.diff(positions, prepend=-1) != 0)
        runs = np.cumsum(starts_run, axis=1) - 1
        sums: dict[Orders, Array] = {(order,): table @ by_first_axis for order, table in tables[0].items()}
        for axis in range(1, len(lines)):
            firsts = np.flatnonzero(starts_run[axis])
            parents = runs[axis - 1, firsts] if len(firsts) > runs[axis - 1, -1] + 1 else slice(None)
            inherited = {key: part[parents].reshape(len(firsts), self.shape[axis], -1) for key, part in sums.items()}
            sums = {
                key: (tables[axis][key[-1]][rows[axis][firsts], None] @ inherited[key[:-1]])[:, 0]
                for key in {orders[: axis + 1] for orders in derivatives}
            }
        return np.stack([sums[orders][runs[-1]].T for orders in derivatives], axis=1)
