"""Linearises the conditions that are a single equation: those at a point, and those on an integral.

Such a condition, c(u) = 0, is there to fix a function that the other equations leave free, such as the level of a
pressure. It is added to its unknown's equation as the smooth source c(u)*b(x). If the data is compatible, the one
solution of the changed equations has c(u) = 0. If not, c(u) shows by how much the data is incompatible.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.compiler.statement import Statement
from kapi_sym.discretization.separable.evaluation import Evaluator, FunctionOf, slots_of
from kapi_sym.discretization.separable.galerkin import Galerkin
from kapi_sym.discretization.separable.model import PointCondition
from kapi_sym.discretization.separable.space import Slot
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.linalg.kronecker import outer_product

# The source b is a Gaussian round the point, whose width is this fraction of the domain. Those of different points must
# differ, since together they may have to fix a rotation.
_SOURCE_WIDTH = 0.5


class ScalarCondition(NamedTuple):
    """A condition at a point or on an integral, linearised about a state."""

    evaluate: Callable[[Evaluator, FunctionOf], complex]
    row: Array  # its derivative by the degrees of freedom
    place: Array  # the point, or the middle of the domain
    unknown: int  # the unknown whose equation gets the source
    unit: complex  # its change if that unknown changes by 1, smoothly
    source: Array  # the integrals of b against the test functions


def scalar_conditions(galerkin: Galerkin, evaluator: Evaluator) -> list[ScalarCondition]:
    """Return a problem's scalar conditions, linearised about the state of `evaluator`."""
    program = galerkin.model.instance.program
    conditions = [
        _at_point(galerkin, evaluator, condition, equation)
        for condition in galerkin.model.point_conditions
        for equation in range(len(program.conditions[condition.group].residuals))
    ]
    return conditions + [_on_integral(galerkin, evaluator, statement) for statement in program.constraints]


def _at_point(galerkin: Galerkin, evaluator: Evaluator, condition: PointCondition, equation: int) -> ScalarCondition:
    space = galerkin.space
    group, point, block = condition
    statement = galerkin.model.instance.program.conditions[group]
    functionals = {slot: space.at_point(slot, block, point) for slot in slots_of(statement)}

    def results(evaluator: Evaluator, function: NumericFunction) -> list[Any]:
        tensors = space.split(np.zeros(space.size) if evaluator.state is None else evaluator.state)
        jets = [(functional * tensors[slot.unknown]).sum() for slot, functional in functionals.items()]
        coordinates = evaluator.with_time(statement, list(point))
        return function.separately(statement.arguments_on_grid(coordinates, 0 * point, evaluator.parameters, jets, 1.0))

    def evaluate(evaluator: Evaluator, function_of: FunctionOf) -> Any:
        return results(evaluator, function_of(statement))[equation]

    terms, function = statement.coefficient_function(evaluator.linearization)
    slots = dict(zip(statement.jets, functionals, strict=True))
    pairs = zip(terms, results(evaluator, function), strict=True)
    coefficients = {slots[term.jet]: value for term, value in pairs if term.equation == equation}
    row = np.zeros(space.size, np.result_type(float, *coefficients.values()))
    for slot, coefficient in coefficients.items():
        space.split(row)[slot.unknown] += coefficient * functionals[slot]
    return _with_source(galerkin, evaluate, row, point, coefficients)


def _on_integral(galerkin: Galerkin, evaluator: Evaluator, statement: Statement) -> ScalarCondition:
    # The integrand has the volume element in it already, so these weights divide out that of the test weights.
    weights = {
        grid: outer_product([line.weights / line.test_weights for line in grid.lines]) for grid in galerkin.boxes
    }
    volume = sum(grid.integral(weight).item() for grid, weight in weights.items())

    def evaluate(evaluator: Evaluator, function_of: FunctionOf) -> Any:
        return sum(
            grid.integral(weight * evaluator.values(grid, statement, function_of(statement), volume)[0]).item()
            for grid, weight in weights.items()
        )

    terms = [
        (grid, slot, weight * values)
        for grid, weight in weights.items()
        for slot, values in evaluator.coefficients(grid, statement)[0].items()
    ]
    row = np.zeros(galerkin.space.size, np.result_type(float, *{values.dtype for *_, values in terms}))
    sizes: dict[Slot, complex] = {}
    for grid, slot, values in terms:
        galerkin.space.add_integrals(grid, slot, values, galerkin.space.split(row))
        sizes[slot] = sizes.get(slot, 0.0) + grid.integral(np.abs(values)).item()
    return _with_source(galerkin, evaluate, row, galerkin.model.geometry.box.mean(axis=1), sizes)


def _with_source(
    galerkin: Galerkin,
    evaluate: Callable[[Evaluator, FunctionOf], complex],
    row: Array,
    place: Array,
    coefficients: dict[Slot, complex],
) -> ScalarCondition:
    """Return a condition whose source goes into the equation of the unknown that has its largest term."""
    lengths = galerkin.model.geometry.lengths
    units = [
        (slot.unknown, value * derivative_sizes(lengths, [slot.orders])[0]) for slot, value in coefficients.items()
    ]
    unknown, unit = max(units, key=lambda pair: abs(pair[1]), default=(0, 0.0))
    if not 0 < abs(unit) < np.inf:
        raise np.linalg.LinAlgError("a condition at a point or on an integral does not depend on the unknowns")
    source = np.zeros(galerkin.space.size)
    for grid in galerkin.boxes:
        offsets = [(line.points - x) / length for line, x, length in zip(grid.lines, place, lengths, strict=True)]
        gaussian = outer_product([np.exp(-((offset / _SOURCE_WIDTH) ** 2) / 2) for offset in offsets])
        galerkin.space.add_integrals(grid, galerkin.values[unknown], gaussian, galerkin.space.split(source))
    return ScalarCondition(evaluate, row, place, unknown, unit, source)
