"""Finds the first layout of a run, and the initial state and sensitivities on it.

The layout starts from the known features of the initial data. It is then refined by the same monitor as later layouts
(`layout/monitor.py`), applied to the data itself. The initial sensitivities are central differences.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.discretization.transient.space import Space
from kapi_sym.time_stepping.initial.data import InitialData
from kapi_sym.time_stepping.layout.adaptation import Adaptation, spacing_ratio
from kapi_sym.time_stepping.layout.monitor import ResolutionMonitor
from kapi_sym.time_stepping.state import State

_MAX_MONITOR_ROUNDS = 30
# A layout within this `spacing_ratio` has sampled the data well enough for its targets to be final.
_FINAL_SPACING_RATIO = 1.4
# Where the fit misses the data, the spacing is divided by this multiple of the error over tol, up to the limit below.
_REFINEMENT_PER_ERROR = 2
_MAX_REFINEMENT = 20
# The central difference changes a parameter by this fraction of its value, or by this much if it is zero.
_DIFFERENCE_STEP = 1e-5

# A function that gives the local tolerance at spatial points.
Tolerance = Callable[[Array], Array | float]


def first_space(initial: InitialData, adaptation: Adaptation, tol: float, tolerance: Tolerance) -> Space:
    """Returns a layout that resolves the initial data, and leaves its targets in `adaptation`.

    `tol` is the local tolerance. `tolerance` gives it point by point, loosened near jumps.
    """
    adaptation.state_targets = initial.feature_targets(adaptation.distribution, tol)
    space = adaptation.build_space()
    if not space.axes:
        return space
    for _ in range(_MAX_MONITOR_ROUNDS):
        space.check_budget()
        monitor = ResolutionMonitor(space)
        by_order = np.nan_to_num(initial.smoothed_values(monitor.points, tol), posinf=0, neginf=0)
        values = np.vstack(list(by_order))
        sizes = np.abs(values).max(axis=1, keepdims=True, initial=1e-300)
        adaptation.state_targets = monitor.required_spacings(values / sizes, tolerance)
        ratio = spacing_ratio(space, adaptation.state_targets)
        space = adaptation.build_space()
        if ratio <= _FINAL_SPACING_RATIO:
            break
    return space


def refine_for_initial_fit(
    initial: InitialData,
    adaptation: Adaptation,
    discretization: Discretization,
    state: State,
    tol: float,
    tolerance: Tolerance,
) -> bool:
    """Asks `adaptation` for finer kernels where `state` misses the initial data. Returns whether it does anywhere.

    The monitor's Chebyshev series hide most of the error at a kink, which this pointwise comparison shows. `tol` and
    `tolerance` are as for `first_space`.
    """
    errors = _fit_errors(initial, discretization, state, tol) / tolerance(discretization.points)
    if errors.max() <= 1:
        return False
    factor = min(_REFINEMENT_PER_ERROR * errors.max(), _MAX_REFINEMENT)
    adaptation.refine_near(discretization.space, discretization.points, errors, factor)
    return True


def _fit_errors(initial: InitialData, discretization: Discretization, state: State, tol: float) -> Array:
    """Returns, at each collocation point, the largest relative error of the unknowns that have given initial values."""
    points = discretization.anchors[:, initial.spatial_axes]
    data = np.nan_to_num(initial.smoothed_values(points, tol), posinf=0, neginf=0)[0]
    unknowns = [unknown for order, unknown in initial.given if order == 0 and data[unknown].any()]
    errors = np.abs(discretization.values(state.coefficients[0, 0]) - data)[unknowns]
    return (errors / np.abs(data[unknowns]).max(axis=1, keepdims=True)).max(axis=0, initial=0)


def first_state(initial: InitialData, tol: float, wrt: tuple[str, ...], discretization: Discretization) -> State:
    """Returns the initial state on a layout, with its sensitivities to the parameters `wrt`."""
    problem = initial.instance.problem
    # These are the expressions that the initial state depends on.
    expressions = list(problem.initial_conditions)
    if initial.implied:
        expressions += problem.structure.equations
    coefficients = [initial.coefficients(discretization, tol)]
    for parameter in wrt:
        if any(symbol.name == parameter for expression in expressions for symbol in expression.free_symbols):
            state_for = partial(initial.coefficients, discretization, tol)
            coefficients.append(sensitivity_by_differences(initial.instance, parameter, state_for))
        else:
            coefficients.append(np.zeros_like(coefficients[0]))
    return State.without_predictor(discretization.basis, np.array(coefficients))


def sensitivity_by_differences(instance: Instance, parameter: str, state_for: Callable[[Instance], Array]) -> Array:
    """Returns the derivative of the initial state by a parameter, as a central difference."""
    problem = instance.problem
    index = [symbol.name for symbol in problem.structure.parameters].index(parameter)
    step = _DIFFERENCE_STEP * (abs(problem.parameters[parameter]) or 1.0)
    sides = []
    for sign in (1, -1):
        values = list(instance.values)
        values[index] += sign * step
        sides.append(state_for(Instance(problem, instance.program, values)))
    return (sides[0] - sides[1]) / (2 * step)
