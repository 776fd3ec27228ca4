"""Evaluates the compiled statements on grids.

Coordinates are passed as vectors that broadcast. A coefficient that is constant, or that depends on one coordinate,
then comes back as small as that, which is how `operator` recognises a separable term.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Statement
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.separable.space import Grid, Slot, Space
from kapi_sym.language.numeric import NumericFunction

Coefficients = list[dict[Slot, Array]]  # for each equation of a statement, the coefficient of each derivative
# This gives the function of a statement that is to be tested: its residuals, or their derivatives by a parameter.
FunctionOf = Callable[[Statement], NumericFunction]


def residual_function(statement: Statement) -> NumericFunction:
    """Return the function that gives a statement's residuals."""
    return statement.residual_function


class Evaluator:
    """Evaluates statements at one state, where None stands for zero. Each result is computed only once."""

    def __init__(
        self,
        space: Space,
        parameters: Sequence[Any],
        state: Array | None,
        linearization: str,
        time: float = 0.0,
        rates: Sequence[Array] | Array = (),
    ) -> None:
        """In a time-dependent problem, the state is that at `time`, and `rates` holds its derivatives in time."""
        self.space = space
        self.parameters = parameters
        self.state = state
        self.linearization = linearization
        self.time = time
        self._by_order = [] if state is None else [state, *rates]
        self._jets: dict[Grid, dict[Slot, Array]] = {}
        self._coefficients: dict[tuple[Grid, Statement], Coefficients] = {}
        self._values: dict[tuple[Grid, NumericFunction], list[Array]] = {}

    def jets(self, grid: Grid, slots: Sequence[Slot]) -> list[Any]:
        """Return some derivatives of the state on a grid. Those in time beyond `rates` are zero."""
        known = self._jets.setdefault(grid, {})
        for order, state in enumerate(self._by_order):
            missing = [slot for slot in slots if slot.in_time == order and slot not in known]
            if missing:
                known |= self.space.evaluate(grid, self.space.split(state), missing)
        zero = np.zeros((1,) * len(grid.shape))
        return [known.get(slot, zero) for slot in slots]

    def with_time(self, statement: Statement, coordinates: Sequence[Any]) -> list[Any]:
        """Return all the coordinates of a statement, given the spatial ones."""
        axis = statement.signature.structure.domain.time
        if axis is None:
            return list(coordinates)
        return [*coordinates[:axis], np.float64(self.time), *coordinates[axis:]]

    def values(self, grid: Grid, statement: Statement, function: NumericFunction, volume: float = 1.0) -> list[Array]:
        """Return the results of one of a statement's functions. Each has a dimension for each axis of the grid."""
        if (grid, function) not in self._values:
            check_time()
            jets = self.jets(grid, slots_of(statement))
            coordinates = self.with_time(statement, grid.coordinates)
            arguments = statement.arguments_on_grid(coordinates, grid.normal, self.parameters, jets, volume)
            results = function.separately(arguments)
            self._values[grid, function] = [
                np.array(result + 0.0, ndmin=len(grid.shape), copy=None) for result in results
            ]
        return self._values[grid, function]

    def residuals(self, grid: Grid, statement: Statement) -> list[Array]:
        """Return the residual of each of a statement's equations."""
        return self.values(grid, statement, statement.residual_function)

    def coefficients(self, grid: Grid, statement: Statement) -> Coefficients:
        """Return the coefficients of a statement's linearisation. Those that are zero everywhere are left out."""
        if (grid, statement) not in self._coefficients:
            self._coefficients[grid, statement] = self._evaluate_coefficients(grid, statement)
        return self._coefficients[grid, statement]

    def _evaluate_coefficients(self, grid: Grid, statement: Statement) -> Coefficients:
        terms, function = statement.coefficient_function(self.linearization)
        by_equation: Coefficients = [{} for _ in statement.residuals]
        slots = dict(zip(statement.jets, slots_of(statement), strict=True))
        for term, values in zip(terms, self.values(grid, statement, function), strict=True):
            if values.any():
                by_equation[term.equation][slots[term.jet]] = values
        return by_equation


@functools.lru_cache(maxsize=1024)
def slots_of(statement: Statement) -> list[Slot]:
    """Return the slot of each of a statement's jets."""
    time = statement.signature.structure.domain.time
    return [Slot.of(unknown, statement.signature.derivatives[k], time) for unknown, k in statement.slots]


def require_finite(values: Array, grid: Grid, statement: Statement) -> Array:
    """Return values on a grid, or raise `Undefined` at a point where one is not finite."""
    if not np.isfinite(values).all():
        raise Undefined(statement.label, grid.point(int(np.isfinite(np.broadcast_to(values, grid.shape)).argmin())))
    return values
