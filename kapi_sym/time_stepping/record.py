"""Stores the accepted steps of a run as its dense output, and defines the exception that ends a run early.

Each step is stored as the Legendre series in time of the kernels' coefficients. Consecutive steps on the same layout
form an epoch.
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget
from kapi_sym.causes import Cause
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.trajectory import Epoch, Trajectory


class RunStopped(Exception):
    """The run cannot continue. `status` is the solution's status, and `cause` says why."""

    def __init__(self, status: str, cause: Cause) -> None:
        super().__init__(status, cause)
        self.status = status
        self.cause = cause


class _OpenEpoch(NamedTuple):
    """An epoch to which steps can still be appended."""

    basis: Basis
    times: list[float]  # the start of the first step, and then the end of each step
    series: list[Array]  # one for each step


class RunRecord:
    """The accepted steps of one run.

    Attributes:
        start: The initial time.
        now: The time that the run has reached.
        num_steps: The number of accepted steps.
        max_kernels: The largest number of kernels in any step.
        max_residual: The largest weighted residual in any step.
    """

    def __init__(self, instance: Instance, budget: Budget, start: float) -> None:
        self.instance = instance
        self.budget = budget
        self.start = start
        self.now = start
        self.num_steps = 0
        self.max_kernels = 0
        self.max_residual = 0.0
        self._epochs: list[_OpenEpoch] = []
        self._bytes = 0

    @property
    def num_layouts(self) -> int:
        """The number of layouts on which a step was accepted."""
        return len(self._epochs)

    def add_step(self, basis: Basis, end_time: float, series: Array, residual: float) -> None:
        """Appends a step and reports progress.

        `series` is (1 + parameter, Legendre term, unknown, kernel). Index 0 is the solution; the sensitivities follow.
        """
        # The factor 2 allows for the copy that `trajectory` makes.
        self.budget.check_memory(2.0 * (self._bytes + series.nbytes))
        if self._epochs and self._epochs[-1].basis is basis:
            # The series goes first, so that Ctrl-C between these lines leaves no time without its series.
            self._epochs[-1].series.append(series)
            self._epochs[-1].times.append(end_time)
        else:
            self._epochs.append(_OpenEpoch(basis, [self.now, end_time], [series]))
        self.now = end_time
        self.num_steps += 1
        self._bytes += series.nbytes
        self.max_kernels = max(self.max_kernels, basis.size)
        self.max_residual = max(self.max_residual, residual)
        geometry = self.instance.geometry
        time_name = geometry.names[geometry.time or 0]
        self.budget.report(f"{time_name} = {end_time:.6g}: step {self.num_steps}, {basis.size} kernels")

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
