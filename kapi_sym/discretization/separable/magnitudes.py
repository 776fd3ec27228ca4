"""Measures how large the unknowns are on a layout, and how large the equations say that they should be."""

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.compiler.statement import Statement
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.scales import CONDITION_LINK_WEIGHT, Balance, balance_from_term_sizes
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.evaluation import Evaluator
from kapi_sym.discretization.separable.galerkin import Galerkin
from kapi_sym.discretization.separable.space import Grid
from kapi_sym.discretization.separable.transfer import values_on
from kapi_sym.discretization.task import Task


class Sampler:
    """Reads the values of states and fields at the points of a layout where the tolerance applies."""

    def __init__(self, task: Task, galerkin: Galerkin) -> None:
        self.galerkin = galerkin
        self._counted: Array | slice = slice(None)
        if task.exclusions:
            masks = [np.broadcast_to(task.tolerance_applies_on_grid(g.coordinates), g.shape) for g in galerkin.boxes]
            self._counted = np.flatnonzero(np.concatenate([mask.ravel() for mask in masks]))

    def of_state(self, state: Array) -> Array:
        """Return the values (unknown, point) of a state."""
        return self.galerkin.sample(state)[:, self._counted]

    def of_field(self, field: Field) -> Array:
        """Return the values (unknown, point) of any field."""
        count = len(self.galerkin.values)
        by_box = [values_on(grid, field, count).reshape(count, -1) for grid in self.galerkin.boxes]
        return (by_box[0] if len(by_box) == 1 else np.hstack(by_box))[:, self._counted]

    @property
    def points(self) -> Array:
        """The points, as (point, coordinate)."""
        return np.vstack([grid.points for grid in self.galerkin.boxes])[self._counted]

    def point(self, index: int) -> Array:
        """Return one of `points`, without forming the others."""
        if not isinstance(self._counted, slice):
            index = int(self._counted[index])
        for grid in self.galerkin.boxes:
            if index < grid.size:
                break
            index -= grid.size
        return grid.point(index)


def balance_of(linearization: Linearization, rate: float = 0.0) -> Balance:
    """Return how the magnitudes of the unknowns are related, from the mean sizes of the terms.

    Each derivative in time counts as the factor `rate`.
    """
    galerkin, model = linearization.galerkin, linearization.model
    count = len(model.continuities)
    if count == 1:
        return Balance.uniform(1)
    program = model.instance.program
    half_waves = model.geometry.lengths / np.pi
    at_zero = Evaluator(linearization.space, linearization.evaluator.parameters, None, "newton", model.generic_time)

    def term_sizes(grid: Grid, statement: Statement) -> Array:
        sizes = np.zeros((len(statement.residuals), count))
        for equation, coefficients in enumerate(linearization.evaluator.coefficients(grid, statement)):
            for slot, values in coefficients.items():
                mean = (
                    np.median(np.abs(values)) if model.geometry.poles else grid.integral(np.abs(values)) / grid.volume
                )
                sizes[equation, slot.unknown] += (
                    mean * derivative_sizes(half_waves, [slot.orders])[0] * rate**slot.in_time
                )
        return np.nan_to_num(sizes, posinf=0)

    def has_data(grid: Grid, statement: Statement, equation: int) -> bool:
        return bool(at_zero.residuals(grid, statement)[equation].any())

    interior = np.array([term_sizes(grid, program.interior) for grid in galerkin.boxes])
    equations_with_data = {k for k in range(count) for grid in galerkin.boxes if has_data(grid, program.interior, k)}
    unknowns_with_data = np.zeros(count, bool)
    others = []
    for wall, grid in galerkin.walls:
        for group, equation in wall.conditions.natural:
            sizes = term_sizes(grid, program.conditions[group])[equation]
            others.append((sizes, CONDITION_LINK_WEIGHT))
            if np.count_nonzero(sizes) == 1:
                unknowns_with_data |= (sizes > 0) & has_data(grid, program.conditions[group], equation)
    for grid, statement, equation, slot in galerkin.fixed:
        unknowns_with_data[slot.unknown] |= has_data(grid, statement, equation)
    return balance_from_term_sizes(interior, others).with_data(equations_with_data, unknowns_with_data)
