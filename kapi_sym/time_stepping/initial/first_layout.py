"""The first layout of a march and the state on it, with that state's derivatives by the parameters of a fit."""

from collections.abc import Callable

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.discretization.transient.space import Space
from kapi_sym.time_stepping.initial.data import InitialData
from kapi_sym.time_stepping.layout.adaptation import Adaptation, shortfall
from kapi_sym.time_stepping.layout.monitor import Monitor
from kapi_sym.time_stepping.state import State

_MOST_ROUNDS = 30
_NEARLY = 1.4  # a layout this near to its targets saw the data well enough to set them
_NUDGE = 1e-5  # of a parameter, for a central difference


def first_space(
    initial: InitialData, adaptation: Adaptation, tol: float, tolerance: Callable[[Array], Array | float]
) -> Space:
    """Refined until it resolves the initial data."""
    adaptation.wanted = initial.hints(adaptation.shape, tol)
    space = adaptation.space()
    for _ in range(_MOST_ROUNDS if space.axes else 0):
        space.check_budget()
        monitor = Monitor(space)
        values = np.vstack(list(np.nan_to_num(initial.values(monitor.points, tol), posinf=0, neginf=0)))
        sizes = np.abs(values).max(axis=1, keepdims=True, initial=1e-300)
        adaptation.wanted = monitor.targets(values / sizes, tolerance)
        short, space = shortfall(space, adaptation.wanted), adaptation.space()
        if short <= _NEARLY:
            break
    return space


def misfits(initial: InitialData, discretization: Discretization, state: State, tol: float) -> Array:
    """By point, the relative error of the first state. A series hides most of a kink's, which this shows."""
    wanted = np.nan_to_num(initial.values(discretization.anchors[:, initial.space], tol), posinf=0, neginf=0)[0]
    given = [u for k, u in initial.given if not k and wanted[u].any()]
    errors = np.abs(discretization.values(state.series[0, 0]) - wanted)[given]
    return (errors / np.abs(wanted[given]).max(axis=1, keepdims=True)).max(axis=0, initial=0)


def first_state(initial: InitialData, tol: float, wrt: tuple[str, ...], discretization: Discretization) -> State:
    problem, instance = initial.instance.problem, initial.instance
    stated = (*problem.initial_conditions, *(problem.structure.equations if initial.implied else ()))
    names, series = [p.name for p in problem.structure.parameters], [initial.state(discretization, tol)]
    for name in wrt:
        if not any(symbol.name == name for expression in stated for symbol in expression.free_symbols):
            series.append(np.zeros_like(series[0]))
            continue
        nudge, sides = _NUDGE * (abs(problem.parameters[name]) or 1.0), []
        for sign in (1, -1):
            values = list(instance.values)
            values[names.index(name)] += sign * nudge
            sides.append(initial.state(discretization, tol, Instance(problem, instance.program, values)))
        series.append((sides[0] - sides[1]) / (2 * nudge))
    return State.at_rest(discretization.basis, np.array(series))
