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

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.scales import Balance, balance_from_term_sizes
from kapi_sym.discretization.transient.kernel_tables import Term
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.discretization.transient.shifted_systems import Columns, TiledProjection, WholeProjection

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
        self.num_orders = 1 + max((term.in_time for term in self.terms), default=0)

        number_type = float if discretization.instance.program.real else complex
        dtype = np.result_type(number_type, *(term.values for term in self.terms))
        shape = self.num_orders, self.num_unknowns
        self.matrices = [part.linearized(self.terms, shape, dtype) for part in discretization.parts]

        # An estimate of each row's norm, split by (order in time, unknown, row).
        self._partial_norms = np.zeros((*shape, discretization.rows))
        for rows, points, order, unknown, derivative, values in self.terms:
            self._partial_norms[order, unknown, rows] += np.abs(values[0]) * discretization.norms[derivative, points]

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
            part_coefficients = coefficients[: self.num_orders, :, :, part.kernels]
            rows[:, part.rows] += np.tensordot(part_coefficients, matrices, ([0, 2, 3], [0, 1, 2]))
        return rows

    def row_norms(self, units: Array) -> Array:
        """Estimates the norm of each row when the coefficients are measured in `units` (order in time, unknown)."""
        return units.ravel() @ self._partial_norms.reshape(units.size, -1)

    def weights_for_units(self, units: Array) -> Array:
        """Returns the weights that give each interior row about unit norm, in `units` (order in time, unknown).

        A weighted residual is then about the relative error that it causes. The other rows weigh more.
        """
        norms = self.row_norms(units)
        target_norms = np.where(self.discretization.is_interior_row, 1.0, _CONDITION_WEIGHT)
        return target_norms / np.where(norms > _MIN_ROW_NORM, norms, np.inf)

    def weights(self, rate: float, scales: Array, higher_rate: float | None = None) -> Array:
        """Returns the row weights for unknowns of the sizes `scales`, with each d/dt counted as the factor `rate`.

        If `higher_rate` is given, it is the factor for each d/dt after the first.
        """
        factors = [1, rate] + [higher_rate or rate] * self.num_orders
        rate_powers = np.cumprod(factors)[: self.num_orders]
        return self.weights_for_units(rate_powers[:, None] * scales)

    def excess_stiffness(self, terms: list[Term], rate: float, scales: Array) -> float:
        """Returns the largest ratio of a row's norm in this Jacobian to its norm with the coefficients `terms`.

        The maximum is over the rows and over the times of `terms`. `rate` and `scales` are as for `weights`.
        """
        discretization = self.discretization
        frozen_norms = np.zeros(discretization.rows)
        current_norms = np.zeros((len(terms[0].values), discretization.rows))
        for old, new in zip(self.terms, terms, strict=True):
            kernel_norms = discretization.norms[old.in_space, old.at] * (rate**old.in_time * scales[old.unknown])
            frozen_norms[old.rows] += np.abs(old.values[0]) * kernel_norms
            current_norms[:, new.rows] += np.abs(new.values) * kernel_norms
        ratios = np.divide(frozen_norms, current_norms, out=np.ones(current_norms.shape), where=current_norms > 0)
        return float(ratios.max())

    def impulse_amplification(self, step_rate: float, span_rate: float, scales: Array) -> Array:
        """Returns, for each row, the factor by which the effect of an impulse grows after its step.

        In an undamped equation of second order, an impulse leaves an error in u_t that goes on adding to u. The factor
        is the ratio of the norms of the row's time derivatives when each d/dt after the first counts as `step_rate`
        and as `span_rate`. It is 1 for a row of first order.
        """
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

    def term_sizes(self, terms: list[Term]) -> Array:
        """Returns the mean size of the interior `terms` when they act on a smooth function of size 1.

        The shape is (interior block, equation, order in time, unknown). The function is taken to be half a wave across
        the domain, so each spatial derivative counts as pi/length.
        """
        discretization = self.discretization
        lengths = discretization.instance.geometry.lengths[discretization.space.axes]
        wave_sizes = derivative_sizes(lengths / np.pi, discretization.derivatives)
        sizes = {}  # keyed by the first row of each equation in each interior block
        num_blocks = 0
        for block, block_rows in zip(discretization.blocks, discretization.spans, strict=True):
            if block.kind == "interior":
                num_blocks += 1
                for first_row in range(block_rows.start, block_rows.stop, block.points):
                    sizes[first_row] = np.zeros((self.num_orders, self.num_unknowns))
        for term in terms:
            if term.rows.start in sizes:
                size = np.abs(term.values).mean() * wave_sizes[term.in_space]
                sizes[term.rows.start][term.in_time, term.unknown] += size
        return np.reshape(list(sizes.values()), (num_blocks, -1, self.num_orders, self.num_unknowns))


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

        # The shifts are sorted by falling imaginary part, so the real one is in the middle.
        real_index = scheme.stages // 2
        num_shifts = real_index + 1 if self._is_real else scheme.stages
        self._check_budget(num_shifts)
        self._to_shifts = scheme.inverse[:num_shifts]
        self._to_stages = scheme.vectors[:, :num_shifts].copy()
        if self._is_real:
            self._to_stages[:, :-1] *= 2  # Each complex shift also stands for its conjugate.
        shift_ratios = scheme.shifts[:num_shifts] / scheme.real_shift
        shift_ratios[real_index] = 1

        extra_weights = np.select(
            [discretization.is_interior_row, discretization.is_tile_join_row],
            [1.0, _EXTRA_TILE_EDGE_WEIGHT],
            _EXTRA_CONDITION_WEIGHT,
        )
        self._weights = jacobian.weights(abs(self._rate), scales) * extra_weights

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
        matrices = (jacobian.matrices[tile] * self.scales[:, None, None]).reshape(jacobian.num_orders, -1, len(weights))
        orders = {term.in_time for term in jacobian.terms} - {0}
        by_order = {order: matrices[order] * (weights * self._rate**order) for order in orders}
        return sum(by_order.values(), matrices[0] * weights), by_order

    def newton_update(self, residuals: Array, coefficients: Array) -> Array:
        """Returns the update (stage, unknown, kernel) of the stage values for the `residuals` (stage, row).

        `coefficients` are the current stage values. The ridge acts on them too, so that they cannot grow unnoticed.
        """
        units = self.scales[:, None]
        by_shift = self._projection.solve((-residuals * self._weights).T, coefficients / units, self._to_shifts)
        update = units * (self._to_stages @ by_shift).reshape(coefficients.shape)
        return update.real if self._is_real else update
