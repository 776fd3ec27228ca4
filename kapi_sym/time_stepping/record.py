"""The steps that a pass has kept."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget
from kapi_sym.causes import Cause
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.trajectory import Epoch, Trajectory


class Stopped(Exception):
    """The time integration cannot go on."""

    def __init__(self, status: str, cause: Cause) -> None:
        super().__init__(status, cause)
        self.status, self.cause = status, cause


class Record:
    def __init__(self, instance: Instance, budget: Budget, start: float) -> None:
        self.instance, self.budget, self.start, self.now = instance, budget, start, start
        self.steps, self.kernels, self.residual = 0, 0, 0.0
        self._epochs: list[tuple[Basis, list[float], list[Array]]] = []
        self._bytes = 0

    @property
    def layouts(self) -> int:
        return len(self._epochs)

    def add(self, basis: Basis, end: float, series: Array, residual: float) -> None:
        """`series` is (the solution and then its tangents, Legendre term, unknown, kernel)."""
        self.budget.check_memory(2.0 * (self._bytes + series.nbytes))
        if self._epochs and self._epochs[-1][0] is basis:
            self._epochs[-1][2].append(series)
            self._epochs[-1][1].append(end)
        else:
            self._epochs.append((basis, [self.now, end], [series]))
        self.now, self.steps, self._bytes = end, self.steps + 1, self._bytes + series.nbytes
        self.kernels, self.residual = max(self.kernels, basis.size), max(self.residual, residual)
        geometry = self.instance.geometry
        self.budget.report(f"{geometry.names[geometry.time or 0]} = {end:.6g}: step {self.steps}, {basis.size} kernels")

    def latest(self) -> Trajectory:
        """The last step alone."""
        basis, times, series = self._epochs[-1]
        return Trajectory(self.instance, [Epoch(basis, np.array(times[-2:]), series[-1][:1])])

    def trajectory(self, which: int = 0) -> Trajectory:
        """The solution, or one of its tangents."""
        epochs = [
            Epoch(basis, np.array(times), np.array([each[which] for each in series[: len(times) - 1]]))
            for basis, times, series in self._epochs
        ]
        return Trajectory(self.instance, epochs)
