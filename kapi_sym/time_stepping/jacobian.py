"""Builds and factorises the linear systems of the simplified Newton iteration for one Radau IIA step.

Let J_k be the derivative of the rows by the coefficients of the k-th time derivatives, frozen at one state. In the
eigenvectors of Radau's differentiation matrix, the stages decouple into one system for each eigenvalue s (a "shift"):

    sum_k (s/h)**k J_k x = right side,    where h is the step size.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8. Each system has the size of one steady
solve, and a real problem needs only one of each conjugate pair of shifts.

There are more rows than coefficients. The real shift's system is solved by least squares, and the others are made
square by projecting them on the range of its matrix. All then belong to one system of ODEs, so the step is as stable as
Radau's. With a separate least squares for each shift, waves in 2D would grow at the boundary.
"""

import functools
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.compiler.loops import compiled_loop, maximum
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.scales import Balance, balance_from_term_sizes
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.discretization.transient.shifted_systems import Columns, TiledProjection, WholeProjection
from kapi_sym.discretization.transient.terms import (
    COUNT,
    FIRST_POINT,
    FIRST_ROW,
    IN_SPACE,
    IN_TIME,
    START,
    UNKNOWN,
    Terms,
)

# This is the weight of a boundary or interface row, relative to an interior row. An error at the boundary spreads into
# the domain, whereas one in the interior averages out.
_CONDITION_WEIGHT = 5.0
# In the least squares, such a row is multiplied by this as well. A loosely met boundary condition lets waves grow.
_EXTRA_CONDITION_WEIGHT = 1e3
# A row that joins two tiles takes this factor instead. A larger one would spoil the fit of the equations.
_EXTRA_TILE_EDGE_WEIGHT = 30.0
# A row with a smaller norm gets no weight, because the reciprocal of its norm could overflow.
_MIN_ROW_NORM = 1e-290


class Jacobian:
    """The derivative of a discretisation's rows by the kernels' coefficients, at one state.

    `matrices` has an array (order in time, unknown, kernel, row) for each tile, or one array if there are no tiles.
    `terms` holds the coefficients of the linearised equations, from which the matrices are assembled.
    """

    def __init__(self, discretization: Discretization, jets: Array, times: Array) -> None:
        """Linearises at the state `jets`, which has one stage. `times` holds the time of that stage."""
        self.discretization = discretization
        self.terms = discretization.terms(jets, times)
        self.num_unknowns = len(discretization.instance.problem.unknowns)
        self.orders = set(self.terms.pattern[:, IN_TIME].tolist())  # the orders in time that occur
        self.num_orders = 1 + max(self.orders, default=0)

        dtype = self.terms.values.dtype
        shape = self.num_orders, self.num_unknowns
        self.matrices = [part.linearized(self.terms, shape, dtype) for part in discretization.parts]

        # An estimate of each row's norm, split by (order in time, unknown, row).
        self._partial_norms = np.zeros((*shape, discretization.rows))
        _add_term_norms(self.terms.pattern, self.terms.values[0], discretization.norms, self._partial_norms)
        self._target_norms = np.where(discretization.is_interior_row, 1.0, _CONDITION_WEIGHT)

        # A nonlocal term adds the product `left @ right`. A problem with such terms has no tiles.
        for (left, right, unknown, _), derivative in discretization.couplings(jets, times):
            kernel_values = discretization.parts[0].matrices[:, derivative].T
            self.matrices[0][0, unknown] += (left @ (right @ kernel_values)).T
            self._partial_norms[0, unknown] += abs(left) @ (abs(right) @ discretization.norms[derivative])

    @property
    def entries_per_order(self) -> int:
        """The number of matrix entries for one order in time, summed over the tiles."""
        return sum(matrices[0].size for matrices in self.matrices)

    def multiply(self, coefficients: Array) -> Array:
        """Returns the product (stage, row) with `coefficients` (order in time, stage, unknown, kernel)."""
        rows = np.zeros((coefficients.shape[1], self.discretization.rows), coefficients.dtype)
        for part, matrices in zip(self.discretization.parts, self.matrices, strict=True):
            by_stage = coefficients[: self.num_orders, :, :, part.kernels].swapaxes(0, 1)
            rows[:, part.rows] += by_stage.reshape(len(rows), -1) @ matrices.reshape(-1, part.row_count)
        return rows

    def row_norms(self, units: Array) -> Array:
        """Estimates the norm of each row when the coefficients are measured in `units` (order in time, unknown)."""
        return units.ravel() @ self._partial_norms.reshape(units.size, -1)

    def weights_for_units(self, units: Array) -> Array:
        """Returns the weights that give each interior row about unit norm, in `units` (order in time, unknown).

        A weighted residual is then about the relative error that it causes. The other rows weigh more.
        """
        weights = np.empty(self.discretization.rows)
        _fill_weights(self._partial_norms, units, self._target_norms, weights)
        return weights

    def weights(self, rate: float, scales: Array, higher_rate: float | None = None) -> Array:
        """Returns the row weights for unknowns of the sizes `scales`, with each d/dt counted as the factor `rate`.

        If `higher_rate` is given, it is the factor for each d/dt after the first.
        """
        return self.weights_for_units(self._units(rate, scales, higher_rate or rate))

    def _units(self, rate: float, scales: Array, higher_rate: float) -> Array:
        """Returns the sizes (order in time, unknown) of the unknowns' time derivatives, with the rates of `weights`."""
        units = np.empty((self.num_orders, self.num_unknowns))
        units[0] = scales
        for order in range(1, self.num_orders):
            units[order] = scales * (rate * higher_rate ** (order - 1))
        return units

    def excess_stiffness(self, terms: Terms, rate: float, scales: Array) -> float:
        """Returns the largest ratio of a row's norm in this Jacobian to its norm with the coefficients `terms`.

        The maximum is over the rows and over the times of `terms`. `rate` and `scales` are as for `weights`.
        """
        values = np.concatenate([self.terms.values, terms.values])
        row_norms = np.zeros((len(values), self.discretization.rows))
        units = self._units(rate, scales, rate)
        return _largest_norm_ratio(terms.pattern, values, self.discretization.norms, units, row_norms)

    def impulse_amplification(self, step_rate: float, span_rate: float, scales: Array) -> Array:
        """Returns, for each row, the factor by which the effect of an impulse grows after its step.

        In an undamped equation of second order, an impulse leaves an error in u_t that goes on adding to u. The factor
        is the ratio of the norms of the row's time derivatives when each d/dt after the first counts as `step_rate`
        and as `span_rate`. It is 1 for a row of first order.
        """
        if self.num_orders <= 2:
            return np.ones(self.discretization.rows)
        powers = np.arange(self.num_orders - 1)[:, None]
        in_step = self.row_norms(np.vstack([0 * scales, step_rate**powers * scales]))
        over_span = self.row_norms(np.vstack([0 * scales, span_rate**powers * scales]))
        return np.asarray(np.divide(in_step, over_span, out=np.ones(len(over_span)), where=over_span > 0))

    def balance(self, rate: float) -> Balance:
        """Returns the relative sizes of the unknowns that the equations imply, with each d/dt counted as `rate`."""
        if self.num_unknowns == 1:
            return Balance.uniform(1)
        rate_powers = rate ** np.arange(self.num_orders)
        return balance_from_term_sizes(np.einsum("beku,k->beu", self.term_sizes(self.terms), rate_powers))

    def term_sizes(self, terms: Terms) -> Array:
        """Returns the mean size of the interior `terms` when they act on a smooth function of size 1.

        The shape is (interior block, equation, order in time, unknown). The function is taken to be half a wave across
        the domain, so each spatial derivative counts as pi/length.
        """
        discretization = self.discretization
        lengths = discretization.instance.geometry.lengths[discretization.space.axes]
        wave_sizes = derivative_sizes(lengths / np.pi, discretization.derivatives)
        pattern = terms.pattern
        mean_sizes = np.add.reduceat(np.abs(terms.values).sum(axis=0), pattern[:, START])
        mean_sizes *= wave_sizes[pattern[:, IN_SPACE]] / (len(terms.values) * pattern[:, COUNT])
        sizes = []
        for block, block_rows in zip(discretization.blocks, discretization.spans, strict=True):
            if block.kind != "interior":
                continue
            in_block = (block_rows.start <= pattern[:, FIRST_ROW]) & (pattern[:, FIRST_ROW] < block_rows.stop)
            first_rows, orders, unknowns = pattern[in_block][:, [FIRST_ROW, IN_TIME, UNKNOWN]].T
            equations = (first_rows - block_rows.start) // block.points
            sizes.append(np.zeros((len(block.statement.residuals), self.num_orders, self.num_unknowns)))
            np.add.at(sizes[-1], (equations, orders, unknowns), mean_sizes[in_block])
        return np.array(sizes)


@compiled_loop
def _add_term_norms(pattern: Array, values: Array, kernel_norms: Array, partial_norms: Array) -> None:
    """Adds each term's norm to `partial_norms` (order in time, unknown, row). `values` are those at one time."""
    for k in range(len(pattern)):
        term = pattern[k]
        for i in range(term[COUNT]):
            norm = abs(values[term[START] + i]) * kernel_norms[term[IN_SPACE], term[FIRST_POINT] + i]
            partial_norms[term[IN_TIME], term[UNKNOWN], term[FIRST_ROW] + i] += norm


@compiled_loop
def _fill_weights(partial_norms: Array, units: Array, target_norms: Array, weights: Array) -> None:
    """Sets the weights that give the rows their target norms, in `units` (order in time, unknown)."""
    for row in range(len(weights)):
        norm = 0.0
        for order in range(len(partial_norms)):
            for unknown in range(partial_norms.shape[1]):
                norm += units[order, unknown] * partial_norms[order, unknown, row]
        weights[row] = target_norms[row] / norm if norm > _MIN_ROW_NORM else 0.0


@compiled_loop
def _largest_norm_ratio(pattern: Array, values: Array, kernel_norms: Array, units: Array, row_norms: Array) -> float:
    """Returns the largest ratio of a row's norm at the first time of `values` to its norm at another.

    `row_norms` (time, row) must be zero, and receives those norms. A norm of zero counts as a ratio of 1.
    """
    largest = 0.0
    for time in range(len(values)):
        for k in range(len(pattern)):
            term = pattern[k]
            unit = units[term[IN_TIME], term[UNKNOWN]]
            for i in range(term[COUNT]):
                kernel_norm = kernel_norms[term[IN_SPACE], term[FIRST_POINT] + i] * unit
                row_norms[time, term[FIRST_ROW] + i] += abs(values[time, term[START] + i]) * kernel_norm
    for time in range(1, len(values)):
        for row in range(row_norms.shape[1]):
            norm = row_norms[time, row]
            largest = maximum(largest, row_norms[0, row] / norm if norm > 0 else 1.0)
    return largest


class _ShiftTransform(NamedTuple):
    """The change of basis between the stages and the shifts whose systems are solved."""

    to_shifts: Array  # (shift, stage)
    to_stages: Array  # (stage, shift)
    ratios: Array  # each shift over the real one


@functools.cache
def _shift_transform(scheme: Radau, is_real: bool) -> _ShiftTransform:
    """Returns the transform for a real problem, which needs one of each conjugate pair of shifts, or a complex one."""
    # The shifts are sorted by falling imaginary part, so the real one is in the middle.
    real_index = scheme.stages // 2
    num_shifts = real_index + 1 if is_real else scheme.stages
    to_stages = scheme.vectors[:, :num_shifts].copy()
    if is_real:
        to_stages[:, :-1] *= 2  # Each complex shift also stands for its conjugate.
    ratios = scheme.shifts[:num_shifts] / scheme.real_shift
    ratios[real_index] = 1
    return _ShiftTransform(scheme.inverse[:num_shifts].copy(), to_stages, ratios)


class StageFactorization:
    """The factorised systems of all the shifts, for one Jacobian and one step size.

    Each unknown is measured in units of its scale and each row is normalised, so no matrix entry has a dimension.
    """

    def __init__(self, jacobian: Jacobian, scheme: Radau, signed_size: float, scales: Array, ridge: float) -> None:
        """`signed_size` is the step size, negative backwards in time. `ridge` regularises the least squares."""
        self.jacobian = jacobian
        self.scheme = scheme
        self.signed_size = signed_size
        self.scales = scales
        discretization = jacobian.discretization
        self._rate = scheme.real_shift / signed_size
        self._is_real = jacobian.matrices[0].dtype.kind != "c"

        self._to_shifts, self._to_stages, shift_ratios = _shift_transform(scheme, self._is_real)
        self._check_budget(len(shift_ratios))

        extra_weights = np.where(discretization.is_interior_row, 1.0, _EXTRA_CONDITION_WEIGHT)
        extra_weights[discretization.is_tile_join_row] = _EXTRA_TILE_EDGE_WEIGHT
        self._weights = jacobian.weights(abs(self._rate), scales) * extra_weights
        self._negated_weights = -self._weights
        self._units = scales[:, None]

        self._projection: WholeProjection | TiledProjection
        if discretization.row_partition is None:
            self._projection = WholeProjection(
                self._scaled_matrices(0), shift_ratios, ridge, discretization.sparsity.fronts
            )
        else:
            kernels = [part.kernels for part in discretization.parts]
            self._projection = TiledProjection(
                discretization.row_partition,
                kernels,
                self._scaled_matrices,
                discretization.sparsity.tile_work,
                shift_ratios,
                ridge,
            )

    def _check_budget(self, num_shifts: int) -> None:
        """Raises `BudgetExhausted` if the factorisation would exceed the memory budget or the time budget."""
        jacobian = self.jacobian
        discretization = jacobian.discretization
        budget = discretization.space.task.budget
        # The 3 and the 5 allow for working copies of the rectangular and the square matrices.
        rectangular_entries = jacobian.entries_per_order * (jacobian.num_orders + 3.0)
        square_entries = discretization.sparsity.square_system_entries * (num_shifts + 5)
        budget.check_memory(jacobian.matrices[0].dtype.itemsize * (rectangular_entries + square_entries))
        budget.check_time(2.0 * discretization.sparsity.operation_counts.factorization)

    def _scaled_matrices(self, tile: int) -> Columns:
        """Returns one tile's matrix for the real shift, and that matrix's summands with time derivatives, by order.

        All are weighted, in units of the scales, and transposed. Without tiles, `tile` is 0.
        """
        jacobian = self.jacobian
        weights = self._weights[jacobian.discretization.parts[tile].rows]
        by_order = {}
        for order in sorted(jacobian.orders | {0}):
            factors = self._units * (weights * self._rate**order)
            by_order[order] = (jacobian.matrices[tile][order] * factors[:, None]).reshape(-1, len(weights))
        matrix = by_order.pop(0)
        for part in by_order.values():
            matrix += part
        return matrix, by_order

    def newton_update(self, residuals: Array, coefficients: Array) -> Array:
        """Returns the update (stage, unknown, kernel) of the stage values for the `residuals` (stage, row).

        `coefficients` are the current stage values. The ridge acts on them too, so that they cannot grow unnoticed.
        """
        right = residuals * self._negated_weights
        update = self._to_stages.dot(self._projection.solve(right.T, coefficients / self._units, self._to_shifts))
        return (update.real if self._is_real else update).reshape(coefficients.shape) * self._units
