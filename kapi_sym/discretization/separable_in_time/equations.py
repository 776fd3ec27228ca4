"""Evaluates Galerkin's semidiscrete equations, R(t, c, dc/dt, ...) = 0, for the degrees of freedom c.

Each statement is split into three parts (see `compiler.galerkin`), so that an iteration repeats as little as it can:

- The terms with fixed coefficients are applied as Kronecker products, without visiting the Gauss points.
- The data holds no unknown. It is integrated once for each time, or only once if it is constant.
- Only the rest is evaluated at the Gauss points in every iteration.

A condition at a point only fixes a level that the equations leave free, such as that of a pressure. It takes no part in
the iteration, and `Level` applies it afterwards.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.compiler.galerkin import split_statement
from kapi_sym.compiler.statement import Statement
from kapi_sym.discretization.separable.equations import Linearization, Tested
from kapi_sym.discretization.separable.essential import EssentialConditions
from kapi_sym.discretization.separable.evaluation import (
    Evaluator,
    FunctionOf,
    require_finite,
    residual_function,
    slots_of,
)
from kapi_sym.discretization.separable.operator import Operator, Term
from kapi_sym.discretization.separable.scalar_conditions import ScalarCondition
from kapi_sym.discretization.separable_in_time.layout import Layout


class Level(NamedTuple):
    """The free level of one unknown, and the condition at a point that fixes it."""

    condition: ScalarCondition
    one: Array  # the state in which the unknown is 1, and the others are 0
    source: Array  # the integrals of a uniform source against its test functions, scaled so that one @ source is 1


class Data(NamedTuple):
    """All that the equations hold at one time, apart from the unknowns."""

    load: Array  # its part of the residual
    fixed: Array  # the values of the degrees of freedom that essential conditions fix, with zeros at the others
    at_points: list[complex]  # the residual of each level's condition when the unknowns are zero


def evaluator_at(layout: Layout, by_order: Array | None, time: float) -> Evaluator:
    """Return the evaluator at a state and its derivatives in time, (order, degree of freedom), or at zero for None."""
    state, rates = (None, ()) if by_order is None else (by_order[0], by_order[1:])
    return Evaluator(layout.space, layout.task.instance.values, state, "newton", time, rates)


class SemidiscreteEquations:
    """The equations on one layout. Their weights on walls and joins, and `linearization`, are those of one state."""

    def __init__(self, layout: Layout, by_order: Array, time: float) -> None:
        self.layout = layout
        self.linearization = linearization = Linearization(layout.galerkin, evaluator_at(layout, by_order, time))
        # Where two walls disagree, the same one must decide at all times.
        self.essential = EssentialConditions(layout.galerkin, evaluator_at(layout, None, layout.model.generic_time))
        self._dtype = by_order.dtype
        self._linear = self._operators(linearization.terms_of(lambda statement: split_statement(statement).linear))
        self._data = self._parts(lambda statement: split_statement(statement).data)
        self._rest = self._parts(lambda statement: split_statement(statement).rest)
        self.levels = [self._level(condition) for condition in linearization.scalar_conditions]
        self._constant_data: Data | None = None

    def about(self, by_order: Array, time: float) -> "SemidiscreteEquations":
        """Return the equations with the linearisation and the weights of another state."""
        if self._weights_vary:
            return SemidiscreteEquations(self.layout, by_order, time)
        moved = copy.copy(self)
        moved.linearization = self.linearization.about(evaluator_at(self.layout, by_order, time))
        return moved

    @property
    def _weights_vary(self) -> bool:
        """Whether a leading derivative of an equation, a flux or a pressure has a coefficient that is not fixed."""
        continuities = self.layout.space.continuities
        return any(
            sum(slot.orders) >= continuities[slot.unknown] * (2 if tested.grid.normal_axis is None else 1)
            for tested in self._rest
            for slot in slots_of(tested.statement)
        )

    def _parts(self, part_of: Callable[[Statement], Statement]) -> list[Tested]:
        """Return the integrals of one part of each statement, without those that are zero."""
        parts = [tested._replace(statement=part_of(tested.statement)) for tested in self.linearization.tested]
        return [tested for tested in parts if tested.statement.residuals[tested.equation] != 0]

    def _operators(self, terms: Sequence[Term]) -> dict[int, Operator]:
        """Return the operator that acts on each order of derivative in time."""
        orders = {term.trial.in_time for term in terms}
        return {k: Operator(self.layout.space, [term for term in terms if term.trial.in_time == k]) for k in orders}

    def _level(self, condition: ScalarCondition) -> Level:
        layout = self.layout
        one = np.ones((1,) * layout.model.dimension)
        by_unknown = [one * (slot.unknown == condition.unknown) for slot in layout.galerkin.values]
        state = layout.project([by_unknown] * len(layout.galerkin.boxes))
        source = np.zeros(layout.space.size)
        for grid in layout.galerkin.boxes:
            layout.space.add_integrals(grid, layout.galerkin.values[condition.unknown], one, layout.space.split(source))
        return Level(condition, state, source / (state @ source))

    def _add_integrals(self, parts: Sequence[Tested], evaluator: Evaluator, function_of: FunctionOf, to: Array) -> None:
        space = self.layout.space
        tensors = space.split(to)
        for grid, statement, equation, test, weight in parts:
            values = require_finite(
                evaluator.values(grid, statement, function_of(statement))[equation], grid, statement
            )
            space.add_integrals(grid, test, values if grid.normal_axis is None else weight * values, tensors)

    def _data_from(self, parts: Sequence[Tested], evaluator: Evaluator, function_of: FunctionOf) -> Data:
        load = np.zeros(self.layout.space.size, self._dtype)
        self._add_integrals(parts, evaluator, function_of, load)
        at_points = [level.condition.evaluate(evaluator, function_of) for level in self.levels]
        return Data(load, -self.essential.residual(evaluator, function_of), at_points)

    def data(self, time: float) -> Data:
        """Return the data at a time. Raise `Undefined` if it is not finite."""
        if self._constant_data is not None:
            return self._constant_data
        data = self._data_from(self._data, evaluator_at(self.layout, None, time), residual_function)
        if not self.layout.task.instance.program.depends_on_time:
            self._constant_data = data
        return data

    def action(self, by_order: Array, time: float) -> Array:
        """Return the residual without the load, for a state and its derivatives in time. It may raise `Undefined`."""
        result = _apply(self._linear, by_order)
        if self._rest:
            self._add_integrals(self._rest, evaluator_at(self.layout, by_order, time), residual_function, result)
        return result

    def linearized_action(self, evaluator: Evaluator) -> Callable[[Array], Array]:
        """Return the derivative of `action` at the state of `evaluator`, as a function of a perturbation."""
        terms = self.linearization.terms_of(lambda statement: split_statement(statement).rest, evaluator)
        operators = self._operators(terms)
        return lambda by_order: _apply(self._linear, by_order) + _apply(operators, by_order)

    def sensitivity_data(self, evaluator: Evaluator, parameter: str) -> Data:
        """Return the data of the forward sensitivity equations, at the state of `evaluator`."""
        return self._data_from(
            self.linearization.tested, evaluator, lambda statement: statement.parameter_derivative_function(parameter)
        )

    def imbalance(self, level: Level, residual: Array, scales: Array, rate: float) -> float:
        """Return the net source that a free level's equation lacks, as a fraction of the size of its terms.

        An example is a net inflow of incompressible fluid. `rate` stands for a derivative in time.
        """
        half_waves = self.layout.model.geometry.lengths / np.pi
        size = 0.0
        for grid, test, trial, coefficient in self.linearization.terms:
            if test.unknown == level.condition.unknown and grid.normal_axis is None:
                factor = scales[trial.unknown] * derivative_sizes(half_waves, [trial.orders])[0] * rate**trial.in_time
                size += factor * grid.integral(np.abs(coefficient)).item()
        return float(abs(level.one @ residual) / size)


def _apply(operators: dict[int, Operator], by_order: Array) -> Array:
    result = np.zeros_like(by_order[0])
    for order, operator in operators.items():
        result += operator(by_order[order])
    return result
