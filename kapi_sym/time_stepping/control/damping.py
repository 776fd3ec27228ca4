"""Checks the damping steps that follow a jump at a Dirichlet wall (`initial/incompatible.py`).

Two runs may take the very same damping steps, so comparing them would not show the error of those steps. That error is
therefore estimated here, outside the excluded zones. The jump itself leaves an error there, which a shorter step need
not reduce. It is about the tolerance, except in two cases:

1. The kernels at the wall of a shape spread a small fraction of the jump over the domain.
2. An algebraic unknown, such as a pressure, may carry the jump to every point at once.

A fast transient must not pass for such an error. So each step is also solved for a reference problem. It has the same
equations and starts from the same state, but its Dirichlet values are shifted so that they do not jump. The step is too
long if the reference problem's error exceeds the tolerance.
"""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.time_stepping.control.local_error import estimate_errors
from kapi_sym.time_stepping.initial.incompatible import BoundaryRamp
from kapi_sym.time_stepping.initial.jumps import Jump
from kapi_sym.time_stepping.stages import Step
from kapi_sym.time_stepping.state import State

# Outside the excluded zones, a damping step's error may be this many times the tolerance, because the jump itself
# leaves about the tolerance there.
_ERROR_ALLOWANCE = 3
# A jump at the wall of a shape may leave up to this fraction of its height there, however short the step is.
_WALL_JUMP_LEAKAGE = 0.01


class DampingResult(Enum):
    """What the check of a damping step found."""

    ACCURATE = auto()
    TOO_LONG = auto()
    JUMP_IS_EVERYWHERE = auto()  # The step is short enough for all but the jump, which has left its excluded zone.


class ReferenceProblem:
    """The state of the problem whose Dirichlet values do not jump.

    Attributes:
        shift: Gives the offsets of the residuals that remove the jump. It is a ramp that never rises.
    """

    def __init__(self, start: float, state_on: Callable[[Discretization], State], is_differential: Array) -> None:
        """The arguments are as for `BoundaryRamp`."""
        self.shift = BoundaryRamp(start, math.inf, state_on, is_differential)
        self._state_on = state_on
        self._state: State | None = None

    def state_on(self, discretization: Discretization) -> State:
        """Returns the current state on a layout."""
        if self._state is None or self._state.basis is not discretization.basis:
            self._state = self._state_on(discretization)
        return self._state

    def advance(self, step: Step) -> None:
        """Moves the state to the end of an accepted step of this problem."""
        coefficients = step.stages.coefficients
        orders = step.jacobian.discretization.instance.program.orders_in_time
        no_series = coefficients[0, :0]  # A damping step is too rough to extrapolate.
        self._state = State.after_step(step, [coefficients], no_series, orders)
        self._state_on = self._state.transfer_to


def check_damping_step(
    step: Step, reference_step: Step, jumps: tuple[Jump, ...], scales: Array, tolerances: Array, tol: float
) -> DampingResult:
    """Judges the error in time of a damping step.

    Args:
        step: The solved step.
        reference_step: The same step of the reference problem.
        jumps: The jumps that the step damps.
        scales: The size that each unknown's error is relative to.
        tolerances: The local tolerance at each collocation point, which is infinite in the excluded zones.
        tol: The local tolerance.
    """
    check_pulses = step.jacobian.discretization.instance.program.depends_on_time
    reference_errors = estimate_errors(
        reference_step, scales, tolerances, step.size, check_defects=True, check_pulses=check_pulses
    )
    if reference_errors.local_error > 1:
        return DampingResult.TOO_LONG

    errors = estimate_errors(step, scales, tolerances, step.size, check_defects=False, check_pulses=False)
    wall_jump = max((jump.relative_size for jump in jumps if jump.axis is None), default=0.0)
    if errors.local_error <= max(_ERROR_ALLOWANCE, _WALL_JUMP_LEAKAGE * wall_jump / tol):
        return DampingResult.ACCURATE
    if np.all(step.jacobian.discretization.instance.program.orders_in_time):
        return DampingResult.TOO_LONG
    return DampingResult.JUMP_IS_EVERYWHERE
