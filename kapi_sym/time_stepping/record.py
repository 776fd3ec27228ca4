"""Stores the accepted steps of a run as its dense output, and defines the exception that ends a run early.

Each step is stored as the Legendre series in time of the kernels' coefficients. Consecutive steps on the same layout
form an epoch. If the user lists the times to keep, the steps between those that hold them are replaced by one of NaN.
"""

import time as clock
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget, BudgetExhausted
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.product_basis import ProductBasis
from kapi_sym.discretization.ansatz.trajectory import Epoch, Trajectory

# The steps of a run take about this many times their own size, with the copy in its trajectory and the previous run.
_MEMORY_FACTOR = 2.0
# The memory of a whole run is predicted at this step, and at each doubling of it.
_FIRST_PREDICTION = 32
# It is predicted only if the later half of the steps covered the same time as the earlier half, within this factor.
_STEADY_PROGRESS = 1.5
# The run ends if the prediction is this many times the budget.
_MAX_PREDICTED_MULTIPLE = 1.5
_MEMORY_ADVICE = "list the times that you need in keep_times"


class RunStopped(Exception):
    """The run cannot continue. `status` is the solution's status, and `cause` says why."""

    def __init__(self, status: str, cause: Cause) -> None:
        super().__init__(status, cause)
        self.status = status
        self.cause = cause


class _OpenEpoch(NamedTuple):
    """An epoch to which steps can still be appended."""

    basis: Basis | ProductBasis
    times: list[float]  # the start of the first step, and then the end of each step
    series: list[Array]  # one for each step


class RunRecord:
    """The accepted steps of one run.

    Attributes:
        start: The initial time.
        now: The time that the run has reached.
        num_steps: The number of accepted steps.
        num_layouts: The number of layouts on which a step was accepted.
        max_kernels: The largest number of kernels in any step.
        max_residual: The largest weighted residual in any step.
    """

    def __init__(self, instance: Instance, budget: Budget, start: float) -> None:
        self.instance = instance
        self.budget = budget
        self.start = start
        self.now = start
        self.num_steps = 0
        self.num_layouts = 0
        self.max_kernels = 0
        self.max_residual = 0.0
        self._epochs: list[_OpenEpoch] = []
        self._bytes = 0
        self._next_prediction = _FIRST_PREDICTION
        self._kept_times = instance.problem.kept_times
        self._span = float(instance.geometry.lengths[instance.geometry.time])
        self._readings = [(clock.monotonic(), start)]  # the clock and the time, at the start and after each step

    def add_step(self, basis: Basis | ProductBasis, end_time: float, series: Array, residual: float) -> None:
        """Appends a step and reports progress.

        `series` is (1 + parameter, Legendre term, unknown, kernel). Index 0 is the solution; the sensitivities follow.
        """
        self.num_layouts += not self._epochs or self._epochs[-1].basis is not basis
        self._drop_last_step_unless_kept()
        self._check_memory(series.nbytes)
        if self._epochs and self._epochs[-1].basis is basis:
            # The series goes first, so that Ctrl-C between these lines leaves no time without its series.
            self._epochs[-1].series.append(series)
            self._epochs[-1].times.append(end_time)
        else:
            self._epochs.append(_OpenEpoch(basis, [self.now, end_time], [series]))
        self.now = end_time
        self.num_steps += 1
        self._bytes += series.nbytes
        self.max_kernels = max(self.max_kernels, basis.kernel_count)
        self.max_residual = max(self.max_residual, residual)
        self._report(basis.kernel_count)

    def _drop_last_step_unless_kept(self) -> None:
        """Replaces the latest step by NaN if it holds no time to keep, and merges it with a gap before it."""
        if self._kept_times is None or not self._epochs:
            return
        _, times, series = self._epochs[-1]
        if any(min(times[-2:]) <= time <= max(times[-2:]) for time in self._kept_times):
            return
        with_steps = self._epochs if len(series) > 1 else self._epochs[:-1]
        previous = with_steps[-1].series[-2 if len(series) > 1 else -1]
        if not np.isnan(previous.flat[0]):
            series[-1] = np.full_like(series[-1], np.nan)
            return
        self._bytes -= series.pop().nbytes
        end_time = times.pop()
        if not series:
            self._epochs.pop()
        self._epochs[-1].times[-1] = end_time

    def _check_memory(self, added: int) -> None:
        """Raises `BudgetExhausted` if a further step does not fit in the memory, or if the rest of the run will not."""
        needed = _MEMORY_FACTOR * (self._bytes + added)
        try:
            self.budget.check_memory(needed)
        except BudgetExhausted as exhausted:
            raise BudgetExhausted(Kind.MEMORY_BUDGET, f"{exhausted}; {_MEMORY_ADVICE}", exhausted.raisable) from None
        if self._kept_times is not None or self.num_steps != self._next_prediction:
            return
        self._next_prediction *= 2
        elapsed = abs(self.now - self.start)
        seconds_before, time_before = self._readings[self.num_steps // 2]
        later = abs(self.now - time_before)
        # No more steps are stored than there is time for.
        halves_left = min(
            (self._span - elapsed) / later, self.budget.seconds_left / max(clock.monotonic() - seconds_before, 1e-9)
        )
        predicted = needed + _MEMORY_FACTOR * added * (self.num_steps // 2) * halves_left
        is_steady = elapsed - later < _STEADY_PROGRESS * later < _STEADY_PROGRESS**2 * (elapsed - later)
        if is_steady and predicted > _MAX_PREDICTED_MULTIPLE * self.budget.memory:
            budget = f"the budget (max_memory_mb = {self.budget.memory / 2**20:g})"
            text = f"keeping every step would take at least {predicted / 2**20:.0f} MB, which exceeds {budget}"
            raise BudgetExhausted(Kind.MEMORY_BUDGET, f"{text}; {_MEMORY_ADVICE}")

    def _report(self, kernels: int) -> None:
        """Reports the time reached, and the seconds left at the pace of the later half of the steps."""
        seconds = clock.monotonic()
        self._readings.append((seconds, self.now))
        seconds_before, time_before = self._readings[(len(self._readings) - 1) // 2]
        left = (seconds - seconds_before) * (self._span - abs(self.now - self.start)) / abs(self.now - time_before)
        name = self.instance.geometry.names[self.instance.geometry.time or 0]
        self.budget.report(
            f"{name} = {self.now:.6g}: step {self.num_steps}, {kernels} kernels, {abs(left):.0f} s left in this run"
        )

    def last_step(self) -> Trajectory:
        """Returns the solution on the last accepted step only."""
        basis, times, series = self._epochs[-1]
        return Trajectory(self.instance, [Epoch(basis, np.array(times[-2:]), series[-1][:1])])

    def trajectory(self, index: int = 0) -> Trajectory:
        """Returns the solution on all accepted steps, or for `index` k > 0 its sensitivity to the k-th parameter."""
        epochs = []
        for basis, times, series in self._epochs:
            selected = [step_series[index] for step_series in series[: len(times) - 1]]
            epochs.append(Epoch(basis, np.array(times), np.array(selected)))
        return Trajectory(self.instance, epochs)
