"""Decides how strongly to refine the layout after a rejected step, and gives up when refinement stops helping.

A step can be rejected for its layout in three ways. The state's Chebyshev series may ask for finer spacings
(`monitor.py`), the residual may be too large, or the error in time may fail to fall with the step size. Refinement is
mild at first, and stronger if the same step is rejected again.
"""

import numpy as np

from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.kernels.lattice import Targets
from kapi_sym.time_stepping.control.local_error import StepErrors
from kapi_sym.time_stepping.layout.adaptation import REJECTION_RATIO, Adaptation
from kapi_sym.time_stepping.record import RunStopped
from kapi_sym.time_stepping.stages import Step
from kapi_sym.verdict.status import NO_SOLUTION, UNDER_RESOLVED

# For an error in time, the spacing is divided by that error (a multiple of the tolerance), within these limits. The
# upper limit is lower in 2D and 3D, where the extra kernels of the axes multiply.
_MIN_ERROR_FACTOR = 1.5
_MAX_ERROR_FACTOR_1D = 12
_MAX_ERROR_FACTOR = 1.6

# For a large residual, the spacing is divided by a power of that residual, within these limits.
_MIN_RESIDUAL_FACTOR = 1.3
_MAX_RESIDUAL_FACTOR = 8
# The first refinements of a step use the mild exponent, and later ones use the strong one.
_MILD_REFINEMENTS = 2
_MILD_EXPONENT = 0.25
_STRONG_EXPONENT = 0.7
# After the mild refinements, the run stops if this many in a row have failed to halve the residual.
_MAX_FUTILE_REFINEMENTS = 6
# Targets that a layout has missed twice are made finer by the factor by which it missed them, but at most by this.
_MAX_TARGET_TIGHTENING = 2


class StepRefinement:
    """The refinements for one step. Its methods change the targets in `adaptation`; the caller builds the layout."""

    def __init__(self, adaptation: Adaptation) -> None:
        self._adaptation = adaptation
        self._residuals: list[float] = []  # the largest residual at each call of `refine_for_resolution`

    def refine_for_local_error(self, discretization: Discretization, errors: StepErrors) -> None:
        """Refines where the error in time is largest, after smaller steps have failed to reduce it."""
        max_factor = _MAX_ERROR_FACTOR if len(discretization.space.axes) > 1 else _MAX_ERROR_FACTOR_1D
        factor = min(max(errors.worst, _MIN_ERROR_FACTOR), max_factor)
        self._adaptation.refine_near(discretization.space, discretization.points, errors.last_term_by_point, factor)

    def refine_for_resolution(self, step: Step, errors: StepErrors, targets: list[Targets], ratio: float) -> None:
        """Refines after a step whose layout was too coarse for the new state, or whose residual was too large.

        `targets` are the spacings that the new state needs, and `ratio` is the layout's `spacing_ratio` for them.
        Raises `RunStopped` if refinement has stopped reducing the residual.
        """
        adaptation = self._adaptation
        discretization = step.jacobian.discretization
        residual = errors.max_residual
        self._residuals.append(residual)
        if self._has_stagnated():
            raise _unresolved_state(step, errors)

        is_repeat = len(self._residuals) > 1
        # If the monitor has found the layout too coarse, its targets alone are tried first.
        if ratio <= REJECTION_RATIO or (is_repeat and residual > 1):
            exponent = _MILD_EXPONENT if len(self._residuals) <= _MILD_REFINEMENTS else _STRONG_EXPONENT
            factor = min(max(residual**exponent, _MIN_RESIDUAL_FACTOR), _MAX_RESIDUAL_FACTOR)
            row_points = discretization.points[discretization.row_points]
            adaptation.refine_near(discretization.space, row_points, errors.residuals, factor)
        if is_repeat and ratio > REJECTION_RATIO:
            # The lattice's spacing is smoothed, so it can miss a very narrow target unless that is exaggerated.
            tightening = min(ratio, _MAX_TARGET_TIGHTENING)
            targets = [on_axis._replace(spacings=on_axis.spacings / tightening) for on_axis in targets]
        # The new layout must resolve both the state at the start of the step and the one at its end.
        pairs = zip(adaptation.state_targets, targets, strict=True)
        adaptation.state_targets = [Targets.joined(pair) for pair in pairs]

    def _has_stagnated(self) -> bool:
        """Returns whether the latest refinements have neither halved the residual nor made it acceptable."""
        if len(self._residuals) <= _MILD_REFINEMENTS + _MAX_FUTILE_REFINEMENTS:
            return False
        best_recent = min(self._residuals[-_MAX_FUTILE_REFINEMENTS:])
        best_earlier = min(self._residuals[:-_MAX_FUTILE_REFINEMENTS])
        return best_recent > max(best_earlier / 2, 1)


def _unresolved_state(step: Step, errors: StepErrors) -> RunStopped:
    """Returns the stop for a residual that refinement cannot reduce. It names the place of the largest residual."""
    discretization = step.jacobian.discretization
    task = discretization.space.task
    geometry = task.instance.geometry
    point = discretization.points[discretization.row_points[errors.residuals.argmax()]]
    place = np.insert(point, discretization.time, step.start_time)
    text = f"finer kernels do not resolve the solution near {geometry.describe(place)}"
    if task.redundant_conditions:  # Redundant conditions that contradict each other are then the likely cause.
        return RunStopped(NO_SOLUTION, Cause(Kind.CONDITIONS, text, geometry.coordinates_by_name(place)))
    return RunStopped(UNDER_RESOLVED, Cause(Kind.RESOLUTION, text, geometry.coordinates_by_name(place)))
