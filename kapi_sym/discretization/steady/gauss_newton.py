"""Solves the collocation equations of one layout: at once if they are linear, and otherwise by `newton.iterate`.

Each step solves the linearised equations by least squares, so Newton's method here is the Gauss-Newton method. The
state is the jets at the collocation points, and not the coefficients. So any function can start an iteration, whatever
layout it came from, and a step can be limited point by point.
"""

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.newton import IterationResult, Update, iterate
from kapi_sym.discretization.rows import Rows
from kapi_sym.discretization.scales import balance_from_rows, largest_magnitudes
from kapi_sym.discretization.steady.linear_system import LinearSystem
from kapi_sym.discretization.steady.step_limits import StepLimits
from kapi_sym.discretization.task import Task


def solve_collocation(task: Task, collocation: Collocation, jets: Array | None) -> IterationResult["FactorizedRows"]:
    """Solve the problem at these points, starting from `jets`, or from zero if they are None.

    A linear problem takes a single solve, and uses the jets only for the magnitudes of the unknowns.
    """
    counted = task.tolerance_applies(collocation.points)
    if task.instance.program.linear:
        rows = Rows(collocation, None)
        system = FactorizedRows(task, rows, None if jets is None else jets[:, 0, counted])
        return IterationResult(Update(system.solve(-rows.residuals), np.empty(0)), system, 0.0, True, 1)
    if jets is None:
        jets = collocation.jets(None)
    discretization = _LimitedCollocation(task, collocation, counted, StepLimits(collocation, jets))
    return iterate(task, discretization, discretization.limits.make_admissible(jets))


class FactorizedRows(LinearSystem):
    """The system of some rows, which are first scaled for the magnitudes of the unknowns."""

    def __init__(self, task: Task, rows: Rows, values: Array | None) -> None:
        """`values` (unknown, point) are those of a guess or of the current state, if there is one."""
        self.balance = balance_from_rows(rows)
        scales = self.balance.scales
        if values is not None and len(scales) > 1:
            measured = largest_magnitudes(values)
            if measured.all():
                scales = self.balance.scales_for(measured)
            elif measured.any():
                # A guess of zero says nothing about an unknown's size, however weakly the others drive it. So the
                # estimated ratios are kept, and only their common factor is measured.
                scales = scales * (measured / scales).max()
        rows.scale_to(scales)
        rows.apply_emphasis()
        super().__init__(rows, task)


class _LimitedCollocation:
    """The collocation equations as a `newton.Discretization`. Norms are taken where the mask `counted` is true."""

    def __init__(self, task: Task, collocation: Collocation, counted: Array, limits: StepLimits) -> None:
        self.task = task
        self.collocation = collocation
        self.counted = counted
        self.limits = limits

    @property
    def uses_secant(self) -> bool:
        return bool(self.limits.overshot.any())

    def values(self, state: Array) -> Array:
        return state[:, 0, self.counted]

    def linearize(self, state: Array) -> "_NewtonRows":
        return _NewtonRows(self, state)


class _NewtonRows(FactorizedRows):
    """The rows about one state, as a `newton.Linearized`."""

    def __init__(self, problem: _LimitedCollocation, jets: Array) -> None:
        rows = Rows(problem.collocation, jets, problem.task.linearization, problem.limits.overshot)
        super().__init__(problem.task, rows, problem.values(jets))
        self._limits = problem.limits
        self._jets = jets

    def step(self) -> Update:
        return self._step_from(self._jets, self.rows.residuals)

    def simplified_step(self, state: Array) -> Update:
        return self._step_from(state, self.rows.residuals_at(state))

    def _step_from(self, jets: Array, residuals: Array) -> Update:
        field = self.solve(self.rows.apply(jets) - residuals)
        return Update(field, self._limits.limit_step(jets, self.rows.collocation.jets(field)))

    def layout_errors(self, target: Array, scales: Array) -> tuple[float, float]:
        """Measure the scaled residual of the linearised equations, and convert it from the rows' scales to `scales`."""
        rows = self.rows
        residuals = (rows.apply(target - self._jets) + rows.residuals) * rows.weights
        unit_ratio = (rows.scales / scales).max()
        return float(np.median(np.abs(residuals))) * unit_ratio, max_abs(residuals) * unit_ratio
