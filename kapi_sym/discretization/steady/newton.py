"""Damped Newton and Picard iterations. The state is the unknowns' derivatives at the points, so any function can
start one, whatever layout it came from."""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.rows import Rows, Undefined
from kapi_sym.discretization.scales import Balance, balanced
from kapi_sym.discretization.steady.linear_system import LinearSystem
from kapi_sym.discretization.steady.step_limits import StepLimits
from kapi_sym.discretization.task import Task

_MOST_STEPS = {"newton": 16, "picard": 60}
_STEADY_STEPS = 8  # full steps, each shorter than the last, earn more: far up a steep power, Newton's method is linear
_LEAST_DAMPING = 1 / 40
_ROUGHEST = 1e-3  # the largest last step of an iteration that counts as converged, however coarse the layout
_STALLED = 0.8  # of the smallest step up to two before: a larger one has gained nothing
_MOST_REUSES = 25
WEIGHT_FLOOR = 1e-4  # an unknown that is next to nothing still weighs this much beside the others


class Iterate(NamedTuple):
    field: Field
    system: LinearSystem
    remainder: float  # the relative size of the next step: what the iteration leaves undone
    settled: bool
    steps: int


def iterate(task: Task, collocation: Collocation, jets: Array | None) -> Iterate:
    """Solve from the given jets. For a linear problem they only tell the unknowns' magnitudes."""
    promised = task.promised(collocation.points)
    if task.instance.program.linear:
        rows = Rows(collocation, None)
        system = _system(task, rows, balanced(rows), jets, promised)
        return Iterate(system.solve(-system.rows.residuals), system, 0.0, True, 1)
    return _Iteration(task, collocation, promised).run(collocation.jets(None) if jets is None else jets)


def _magnitudes(jets: Array, promised: Array) -> Array:
    return np.abs(jets[:, 0, promised]).max(axis=1, initial=0.0)


def _system(task: Task, rows: Rows, balance: Balance, jets: Array | None, promised: Array) -> LinearSystem:
    scales = balance.scales
    if jets is not None and len(scales) > 1:
        measured = _magnitudes(jets, promised)
        if measured.all():
            scales = balance.floored(measured, WEIGHT_FLOOR)
        elif measured.any():  # a guess of zero says nothing of an unknown's size, however faintly the others drive it
            scales = scales * (measured / scales).max()
    rows.scale_to(scales).weights *= rows.collocation.emphasis[rows.where[: rows.count]]
    return LinearSystem(rows, task)


class _Iteration:
    def __init__(self, task: Task, collocation: Collocation, promised: Array) -> None:
        self.task, self.collocation, self.promised = task, collocation, promised
        self.magnitudes = np.ones(1)

    def run(self, jets: Array) -> Iterate:
        method, damping, sizes = self.task.linearization, 1.0, list[float]()
        self.limits = StepLimits(self.collocation, jets)
        jets = self.limits.admissible(jets)
        for count in range(1, _MOST_STEPS["picard"] + 1):
            is_gaining = len(sizes) > _STEADY_STEPS and (np.diff(sizes[-_STEADY_STEPS:]) < 0).all() and damping == 1
            if count > _MOST_STEPS[method] and not (is_gaining or self.limits.overshot.any()):
                break
            rows = Rows(self.collocation, jets, method, self.limits.overshot)
            balance = balanced(rows)
            system = _system(self.task, rows, balance, jets, self.promised)
            field = system.solve(rows.applied(jets) - rows.residuals)
            target = self.limits(jets, self.collocation.jets(field))
            both = np.maximum(*(_magnitudes(each, self.promised) for each in (jets, target)))
            self.magnitudes = balance.floored(both, WEIGHT_FLOOR)
            size = self._size(target - jets)
            sizes.append(size)
            # There is no point in iterating far below the layout's own error.
            misfit = (rows.applied(target - jets) + rows.residuals) * rows.weights
            enough = max(
                0.05 * self.task.tol,
                min(0.02 * float(np.median(np.abs(misfit))) * (rows.scales / self.magnitudes).max(), _ROUGHEST),
            )
            if not np.isfinite(size) or size <= enough:
                return Iterate(field, system, size, bool(size <= enough), count)
            # Where the equations have a kink in the unknowns, it stalls at the layout's largest error.
            attainable = min(largest(misfit) * (rows.scales / self.magnitudes).max(), _ROUGHEST)
            if size <= attainable and len(sizes) > 2 and size > _STALLED * min(sizes[:-2]):
                return Iterate(field, system, size, True, count)
            if method == "picard" or self.limits.overshot.any() or not system.reusable:  # no way to try a step first
                jets = target if count < 4 or size < sizes[-2] else (jets + target) / 2
                if count > 10 and size > 0.9 * sizes[-8]:
                    break
                continue
            step = self._damped(system, jets, target, min(1.0, 4 * damping))
            if step is None:
                break
            damping, jets, following, target = step
            if damping == 1.0:
                field, jets, size = self._reuse(system, field, jets, following, target, size, enough)
                if size <= enough:
                    return Iterate(field, system, size, True, count)
        return Iterate(field, system, size, bool(size < max(30 * enough, attainable, 1e-6)), count)

    def _size(self, change: Array) -> float:
        return largest(change[:, 0, self.promised] / self.magnitudes[:, None])

    def _norm(self, change: Array) -> float:
        return float(np.linalg.norm(change[:, 0, self.promised] / self.magnitudes[:, None]))

    def _next(self, system: LinearSystem, jets: Array) -> tuple[Field, Array]:
        """A step with the old factorisation."""
        field = system.solve(system.rows.applied(jets) - system.rows.residuals_at(jets))
        return field, self.limits(jets, self.collocation.jets(field))

    def _damped(
        self, system: LinearSystem, jets: Array, target: Array, damping: float
    ) -> tuple[float, Array, Field, Array] | None:
        """Shorten the step until the one after it would be shorter still (Deuflhard's natural monotonicity)."""
        full = self._norm(target - jets)
        while damping >= _LEAST_DAMPING:
            moved = jets + damping * (target - jets)
            try:
                field, following = self._next(system, moved)
                if self._norm(following - moved) <= (1 - damping / 4) * full:
                    return damping, moved, field, following
            except Undefined:
                pass
            damping /= 2.5
        return None

    def _reuse(
        self,
        system: LinearSystem,
        field: Field,
        jets: Array,
        following: Field,
        target: Array,
        size: float,
        enough: float,
    ) -> tuple[Field, Array, float]:
        """Keep stepping with one factorisation for as long as that is cheaper than a new one."""
        worthwhile = 0.2 if system.flops < 1e9 else 0.65
        for _ in range(_MOST_REUSES):
            previous, size = size, self._size(target - jets)
            if size <= enough * (1 - min(size / previous, 0.9)):
                return following, target, size
            if size > worthwhile * previous:
                break
            try:
                further = self._next(system, target)
            except Undefined:
                break
            field, jets, (following, target) = following, target, further
        return field, jets, max(size, 1.01 * enough)
