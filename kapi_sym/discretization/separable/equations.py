"""Forms Galerkin's equations on one layout, and linearises them about a state.

For the test functions v of an unknown, whose equation is F = 0, they are

    integral of F*v  +  sum over joins of integral of [Q]*v  +  sum over walls of integral of (W B)*v  =  0.

Q is the flux (see `compiler.galerkin`), and B holds the residuals of a wall's natural conditions. The weights W are
chosen so that the normal derivatives in W B cancel those that integrating F*v by parts would leave on the wall. For
one unknown, W is the equation's coefficient of u_nn over the condition's coefficient of u_n. An essential condition
sets its degrees of freedom directly.

Conditions at points and on integrals are added as `scalar_conditions` describes.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Statement
from kapi_sym.discretization.separable.essential import EssentialConditions
from kapi_sym.discretization.separable.evaluation import Evaluator, FunctionOf, require_finite, residual_function
from kapi_sym.discretization.separable.galerkin import Galerkin
from kapi_sym.discretization.separable.model import Join, Wall
from kapi_sym.discretization.separable.operator import Operator, RankOneTerm, Term
from kapi_sym.discretization.separable.scalar_conditions import scalar_conditions
from kapi_sym.discretization.separable.space import Grid, Slot


class Tested(NamedTuple):
    """One equation of a statement, which is multiplied by a weight and a derivative of the test functions."""

    grid: Grid
    statement: Statement
    equation: int
    test: Slot
    weight: Array


class Linearization:
    """Galerkin's equations with their weights and their Jacobian at one state.

    Attributes:
        tested: The integrals that make up the equations.
        terms, rank_one_terms: The parts of the Jacobian.
        natural_sizes: For each unknown, what its equation gives for a half wave of amplitude 1 across the domain.
            It has the sign, or the complex phase, of the leading terms. If the unknown has no second derivative in
            space, it comes from the terms with none, for a change over the time span.
    """

    def __init__(self, galerkin: Galerkin, evaluator: Evaluator) -> None:
        self.galerkin = galerkin
        self.model = model = galerkin.model
        self.space = galerkin.space
        self.evaluator = evaluator
        self._interior = model.instance.program.interior
        one = np.ones((1,) * model.dimension)
        self.tested = [
            Tested(grid, self._interior, equation, slot, one)
            for grid in galerkin.boxes
            for equation, slot in zip(model.governing, galerkin.values, strict=True)
        ]
        for join, below, above in galerkin.joins:
            self.tested += self._test_join(join, below, above)
        for wall, grid in galerkin.walls:
            if wall.conditions.natural and not wall.conditions.is_pole:
                self.tested += self._test_wall(wall, grid)
        self.terms = self.terms_of(lambda statement: statement)
        self.natural_sizes = np.array([self._natural_size(unknown) for unknown in range(len(model.continuities))])
        self.scalar_conditions = scalar_conditions(galerkin, evaluator)
        sources = [
            condition.source * (self._softest_size(condition.unknown) / condition.unit)
            for condition in self.scalar_conditions
        ]
        self.rank_one_terms = [RankOneTerm(b, c.row) for b, c in zip(sources, self.scalar_conditions, strict=True)]

    @cached_property
    def operator(self) -> Operator:
        """The Jacobian of a steady problem, without the essential conditions."""
        return Operator(self.space, self.terms, self.rank_one_terms)

    @cached_property
    def essential(self) -> EssentialConditions:
        """The essential conditions, linearised about the same state."""
        return EssentialConditions(self.galerkin, self.evaluator)

    def about(self, evaluator: Evaluator) -> "Linearization":
        """Return the linearisation about another state, for a problem whose weights do not depend on the state."""
        moved = copy.copy(self)
        moved.evaluator = evaluator
        moved.terms = moved.terms_of(lambda statement: statement)
        return moved

    def shifted(self, shift: complex) -> "Linearization":
        """Return the steady linearisation in which each derivative in time is replaced by the factor `shift`."""
        sums: dict[tuple[Grid, Slot, Slot], Array] = {}
        for grid, test, trial, coefficient in self.terms:
            key = grid, test, trial._replace(in_time=0)
            sums[key] = sums.get(key, 0.0) + (coefficient * shift**trial.in_time if trial.in_time else coefficient)
        shifted = copy.copy(self)
        shifted.terms = [Term(*key, coefficient) for key, coefficient in sums.items()]
        return shifted

    def coefficient(self, grid: Grid, statement: Statement, equation: int, slot: Slot) -> Array:
        """Return one coefficient of a statement's linearisation, which may be zero."""
        return self.evaluator.coefficients(grid, statement)[equation].get(slot, np.zeros((1,) * len(grid.shape)))

    def terms_of(self, related: Callable[[Statement], Statement], evaluator: Evaluator | None = None) -> list[Term]:
        """Return the terms of the Jacobian, with each statement replaced by a related one but the weights kept.

        With an `evaluator`, the coefficients are those at its state.
        """
        evaluator = evaluator or self.evaluator
        sums: dict[tuple[Grid, Slot, Slot], Array] = {}
        for grid, statement, equation, test, weight in self.tested:
            for trial, coefficient in evaluator.coefficients(grid, related(statement))[equation].items():
                require_finite(coefficient, grid, statement)
                product = coefficient if grid.normal_axis is None else weight * coefficient
                key = grid, test, trial
                sums[key] = sums[key] + product if key in sums else product
        return [Term(*key, coefficient) for key, coefficient in sums.items()]

    def _test_join(self, join: Join, below: Grid, above: Grid) -> Iterator[Tested]:
        """Yield the terms [Q_0]*v - [Q_1]*v_n. A flux is known only up to a factor, which is found here."""
        model = self.model
        statement = join.fluxes.statement
        for index, (equation, level) in enumerate(join.fluxes.origins):
            unknown = model.governing.index(equation)
            if level >= model.half_orders[unknown, join.axis]:  # A continuous unknown makes this flux continuous.
                continue
            order = 2 * model.continuities[unknown]
            factors = [
                self.coefficient(grid, self._interior, equation, model.along(unknown, join.axis, order))
                / self.coefficient(grid, statement, index, model.along(unknown, join.axis, order - 1 - level))
                for grid in (below, above)
            ]
            weight = require_finite((-1) ** level * (factors[0] + factors[1]) / 2, above, statement)
            test = model.along(unknown, join.axis, level)
            yield Tested(below, statement, index, test, -weight)
            yield Tested(above, statement, index, test, weight)

    def _test_wall(self, wall: Wall, grid: Grid) -> Iterator[Tested]:
        """Yield the terms (W B)*v of a wall's natural conditions.

        Where fluid may cross the wall, the pressure must cancel too. The continuity equation is then counted among the
        conditions, which lets a condition on the pressure alone serve as well as a traction.
        """
        model = self.model
        axis = grid.normal_axis
        assert axis is not None
        fixed = {slot for _, slot in wall.conditions.essential}
        all_tests = [
            model.along(u, axis, j) for u, count in enumerate(model.half_orders[:, axis]) for j in range(count)
        ]
        tests = [test for test in all_tests if test not in fixed]
        rows = [(model.instance.program.conditions[group], equation) for group, equation in wall.conditions.natural]
        # Each test function pairs with one derivative in the boundary terms: v with u_n, or v_n with u_nn in a plate.
        leftovers = [model.along(u, axis, 2 * model.continuities[u] - 1 - orders[axis]) for u, orders, _ in tests]
        levels = [test.orders[axis] for test in tests]

        def leading_coefficient(test: Slot, unknown: int) -> Array:
            leading = model.along(unknown, axis, max(2 * model.continuities[unknown], 1))
            return self.coefficient(grid, self._interior, model.governing[test.unknown], leading)

        for unknown, continuity in enumerate(model.continuities):
            if continuity == 0 and any(leading_coefficient(test, unknown).any() for test in tests):
                rows.append((self._interior, model.governing[unknown]))
                leftovers.append(model.along(unknown, axis, 0))
                levels.append(0)
        of_conditions = [[self.coefficient(grid, *row, slot) for slot in leftovers] for row in rows]
        of_equations = [
            [
                leading_coefficient(test, slot.unknown) * (level == test.orders[axis])
                for slot, level in zip(leftovers, levels, strict=True)
            ]
            for test in tests
        ]
        weights = _as_matrices(of_equations) @ np.linalg.inv(_as_matrices(of_conditions))
        for (i, test), (j, (statement, equation)) in ((a, b) for a in enumerate(tests) for b in enumerate(rows)):
            weight = -grid.normal[axis] * (-1) ** test.orders[axis] * weights[..., i, j]
            if require_finite(weight, grid, statement).any():
                yield Tested(grid, statement, equation, test, weight)

    def _natural_size(self, unknown: int) -> complex:
        model = self.model
        wavenumbers = np.pi / model.geometry.lengths
        continuity = model.continuities[unknown]
        total = 0.0
        for grid in self.galerkin.boxes:
            if continuity == 0:
                total += grid.integral(self.schur_weight(grid, unknown)).item()
                continue
            if not model.half_orders[unknown].any():
                for slot, values in self.evaluator.coefficients(grid, self._interior)[model.governing[unknown]].items():
                    if slot.unknown == unknown and not any(slot.orders) and slot.in_time == model.own_orders[unknown]:
                        total += grid.integral(values).item() / model.span**slot.in_time
            for axis, wavenumber in enumerate(wavenumbers):
                slot = model.along(unknown, axis, 2 * continuity)
                leading = self.coefficient(grid, self._interior, model.governing[unknown], slot)
                total += grid.integral(leading).item() * (-(wavenumber**2)) ** continuity
        return total / sum(grid.volume for grid in self.galerkin.boxes)

    def _softest_size(self, unknown: int) -> complex:
        """Return the natural size along the axis that resists least, with its materials in series.

        A source of this size changes the unknown by about 1. One of the natural size would change it by far more in a
        thin strip, so a condition that is missed by less than `tol` could supply all the heat that the data lacks.
        """
        model = self.model
        lengths = model.geometry.lengths
        natural = self.natural_sizes[unknown].item()
        if model.continuities[unknown] == 0:
            return natural * (lengths.min() / lengths.max()) ** 2
        resistances = np.zeros(len(lengths))
        for grid in self.galerkin.boxes:
            for axis, length in enumerate(lengths):
                leading = self.coefficient(
                    grid, self._interior, model.governing[unknown], model.along(unknown, axis, 2)
                )
                resistances[axis] += grid.integral(1 / np.abs(leading)).item() * (length / np.pi) ** 2
        softest = sum(grid.volume for grid in self.galerkin.boxes) / resistances.max()
        return natural * softest / abs(natural)

    def schur_weight(self, grid: Grid, pressure: int) -> Array:
        """Return the factor by which a pressure's equation multiplies it, once the velocities have been eliminated.

        For Stokes flow it is one over the viscosity. Where the coefficients vary, it holds for short waves.
        """
        model = self.model
        constraint = model.governing[pressure]
        weight = self.coefficient(grid, self._interior, constraint, model.along(pressure, 0, 0))
        for axis in range(model.dimension):
            for velocity, equation in enumerate(model.governing):
                divergence = self.coefficient(grid, self._interior, constraint, model.along(velocity, axis, 1))
                gradient = self.coefficient(grid, self._interior, equation, model.along(pressure, axis, 1))
                if divergence.any() and gradient.any():
                    viscous = self.coefficient(grid, self._interior, equation, model.along(velocity, axis, 2))
                    weight = weight - divergence * gradient / viscous / model.dimension
        return require_finite(weight, grid, self._interior)

    def residual(self, evaluator: Evaluator, function_of: FunctionOf = residual_function) -> Array:
        """Return the residual of the equations at any state, with the weights of this one.

        At a fixed degree of freedom, it is the amount by which that misses its essential condition.
        """
        parts = [
            (grid, test, weight * require_finite(evaluator.values(grid, stated, function_of(stated))[k], grid, stated))
            for grid, stated, k, test, weight in self.tested
        ]
        sources = self.scalar_sources(evaluator, function_of)
        misses = self.essential.residual(evaluator, function_of)
        result = np.zeros(self.space.size, np.result_type(misses, *sources, *{values.dtype for *_, values in parts}))
        tensors = self.space.split(result)
        for grid, test, values in parts:
            if values.any():
                self.space.add_integrals(grid, test, values, tensors)
        return np.where(self.galerkin.is_free, sum(sources, result), misses)

    def scalar_sources(self, evaluator: Evaluator, function_of: FunctionOf = residual_function) -> list[Array]:
        """Return what each condition at a point or on an integral adds to the residual."""
        pairs = zip(self.scalar_conditions, self.rank_one_terms, strict=True)
        return [condition.evaluate(evaluator, function_of) * term.column for condition, term in pairs]


def _as_matrices(entries: list[list[Array]]) -> Array:
    """Return a matrix of arrays that broadcast together as one array, whose last two axes are the matrix's."""
    flat = np.broadcast_arrays(*(entry for row in entries for entry in row))
    return np.stack(flat, axis=-1).reshape(*flat[0].shape, len(entries), -1)
