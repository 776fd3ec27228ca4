"""This module finds the natural scales of a problem by dimensional analysis.

There is a length for each axis and a size for each unknown. A k-th derivative of an unknown of size U is taken to have
the size U/length**k. The natural scales make the terms of every sum as nearly equal as they can be, and the argument of
every function as near to 1. A finite axis simply keeps its length. For example, u_xx = 4*u on x > 0 with u(0) = 3 has
the length 1/2 and the size 3.

In logarithms this is a linear least-squares problem. The scales change with the units exactly as the solution does.
"""

import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.language.calculus import FAR_END, HeldDerivative, Jet, Normal, TotalIntegral
from kapi_sym.language.nonlocal_terms import Nonlocal
from kapi_sym.language.numeric import evaluate_constant
from kapi_sym.language.tabulated import Lookup
from kapi_sym.model.domain.infinite_ranges import farthest_named_distance
from kapi_sym.model.problem import Problem

# The rows that come from an equation have the weight 1. Those of a condition or a constraint weigh more, because they
# state a size outright, whereas an equation only suggests one.
_CONDITION_WEIGHT = 10.0
# Default scales have this small weight, so they decide only what the problem leaves open.
_DEFAULT_WEIGHT = 1e-5
# The logarithms of the scales are limited to this magnitude, so that the scales neither overflow nor underflow.
_MAX_LOG_SCALE = 600

# The arguments of these operations should have equal sizes.
_SUM_LIKE = (sp.Add, sp.Min, sp.Max, sp.Rel)
# These functions have the size of their argument.
_SIZE_PRESERVING = (sp.Abs, sp.re, sp.im, sp.conjugate)


class Scales(NamedTuple):
    """The natural length of each axis, and the natural size of each unknown."""

    lengths: Array
    sizes: Array


def natural_scales(problem: Problem) -> Scales:
    """Return the scales that best balance the equations, the constraints and the conditions of a problem."""
    structure = problem.structure
    system = _ScalingSystem(problem)
    for equation in structure.equations:
        system.add_equation(equation, 1.0)
    for constraint in structure.constraints:
        system.add_equation(constraint, _CONDITION_WEIGHT)
    for condition in structure.conditions:
        for equation in condition.equations:
            system.add_equation(equation, _CONDITION_WEIGHT)
    return system.solve()


class _ScalingSystem:
    """The least-squares system for the logarithms of the scales, which are the lengths followed by the sizes.

    The size of an expression is a constant times a product of powers of the scales. Its *log size* is the array of
    those powers, followed by the logarithm of the constant. None stands for an expression that is zero or is left out.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.geometry = problem.geometry
        self._infinite_axes = set(dict(problem.geometry.infinite))
        self._names = [*problem.coordinates, *problem.unknowns]
        self._unit_vectors = np.eye(len(self._names) + 1)  # Row k is the log size of scale k.
        self._rows: list[Array] = []  # Each row is a weighted log size, which should be as near to zero as it can be.
        self._weight = 1.0
        self._cache: dict[sp.Basic, Array | None] = {}

    def add_equation(self, equation: sp.Basic, weight: float) -> None:
        """Add the rows of an equation. A subexpression that has been seen before adds none."""
        self._weight = weight
        self._log_size(equation)

    def solve(self) -> Scales:
        """Return the scales that fit the rows best."""
        rows = np.vstack([*self._rows, _DEFAULT_WEIGHT * np.array(self._default_rows())])
        log_scales = np.linalg.lstsq(rows[:, :-1], -rows[:, -1])[0]
        scales = np.exp(np.clip(log_scales, -_MAX_LOG_SCALE, _MAX_LOG_SCALE))
        axes = len(self.geometry.names)
        return Scales(scales[:axes], scales[axes:])

    def _default_rows(self) -> list[Array]:
        """Return rows that give each unknown the size 1, and each finite axis its own length.

        An infinite axis gets the largest of the finite spatial lengths and the places that the problem names, or 1.
        """
        geometry = self.geometry
        axes = len(geometry.names)
        finite_lengths = [geometry.lengths[axis] for axis in geometry.space if axis not in self._infinite_axes]
        farthest_place = farthest_named_distance(self.problem.structure, self.problem.parameters)
        rows = list(self._unit_vectors[axes : len(self._names)])
        for axis in range(axes):
            length = geometry.lengths[axis]
            if axis in self._infinite_axes:
                length = max([farthest_place, *finite_lengths]) or 1.0
            rows.append(self._unit_vectors[axis] - self._log_size_of_number(length))
        return rows

    def _log_size(self, node: sp.Basic) -> Array | None:
        """Return the log size of an expression. The first call also adds the rows for the sums and functions in it."""
        if node not in self._cache:
            self._cache[node] = self._compute_log_size(node)
        return self._cache[node]

    def _compute_log_size(self, node: sp.Basic) -> Array | None:
        """Apply the rule for the kind of expression that `node` is."""
        if isinstance(node, sp.Expr) and self._is_constant(node):
            return self._log_size_of_constant(node)
        if isinstance(node, sp.Symbol):
            return self._log_size_of_symbol(node)
        if isinstance(node, _SUM_LIKE):
            return self._require_equal([self._log_size(term) for term in node.args])
        if isinstance(node, sp.Piecewise):
            return self._log_size_of_piecewise(node)
        if isinstance(node, Lookup):
            return self._log_size_of_table(node)
        arguments = [self._log_size(argument) for argument in node.args]
        nonzero = [argument for argument in arguments if argument is not None]
        if node.is_Mul or isinstance(node, (HeldDerivative, TotalIntegral, *_SIZE_PRESERVING)):
            if len(nonzero) < len(arguments):
                return None
            return self._log_size_of_product(node, nonzero)
        if node.is_Pow and self._is_constant(node.exp):
            base = arguments[0]
            if base is None:
                return None
            return base * evaluate_constant(node.exp, self.problem.parameters).real
        # Any other function has the size 1. So should its arguments, unless only their signs matter.
        if isinstance(node, sp.Expr) and not isinstance(node, sp.sign | sp.Heaviside):
            self._rows += [self._weight * argument for argument in nonzero if argument[:-1].any()]
        return self._log_size_of_number(1.0)

    def _log_size_of_piecewise(self, node: sp.Piecewise) -> Array | None:
        """Return the mean log size of the branches, which need not be equal. The comparisons add their own rows."""
        for _, condition in node.args:
            self._log_size(condition)
        branches = [self._log_size(value) for value, _ in node.args]
        nonzero = [branch for branch in branches if branch is not None]
        return np.mean(nonzero, axis=0) if nonzero else None

    def _log_size_of_product(self, node: sp.Basic, factors: list[Array]) -> Array:
        """Return the log size of a product, of a `HeldDerivative`, or of a `TotalIntegral` over the domain."""
        if isinstance(node, HeldDerivative):
            axis = self._names.index(node.args[1].name)
            return np.asarray(factors[0] - self._log_length(axis))
        if isinstance(node, TotalIntegral):
            factors = [*factors, *map(self._log_length, self.geometry.space)]
            volume_element = self._log_size(sp.sympify(self.problem.structure.scope.system.measure))
            if volume_element is not None:
                factors.append(volume_element)
        return np.asarray(np.sum(factors, axis=0))

    def _log_size_of_symbol(self, symbol: sp.Symbol) -> Array | None:
        """Return the log size of a derivative of an unknown, of a coordinate, or of any other symbol."""
        if isinstance(symbol, Nonlocal):  # The range that it covers is not known here, so its term is left out.
            return None
        if isinstance(symbol, Jet):
            log_lengths = sum(order * self._log_length(axis) for axis, order in enumerate(symbol.orders))
            return np.asarray(self._unit_vectors[self._names.index(symbol.unknown)] - log_lengths)
        if isinstance(symbol, Normal) or symbol.name not in self.geometry.names:
            return self._log_size_of_number(1.0)
        axis = self._names.index(symbol.name)
        if axis in self._infinite_axes:
            return self._log_length(axis)
        return self._log_size_of_number(np.abs(self.geometry.box[axis]).max())

    def _log_size_of_table(self, call: Lookup) -> Array | None:
        """Return the log size of a table's largest value. Its argument should be as large as its largest abscissa."""
        table = call.table
        self._require_equal([self._log_size(call.args[0]), self._log_size_of_number(np.abs(table.x).max())])
        if not table.y.any():
            return None
        return self._log_size_of_number(np.abs(table.y).max())

    def _require_equal(self, log_sizes: list[Array | None]) -> Array | None:
        """Add rows that ask each log size to equal the mean of them all, and return that mean."""
        nonzero = [log_size for log_size in log_sizes if log_size is not None]
        if not nonzero:
            return None
        mean = np.mean(nonzero, axis=0)
        self._rows += [self._weight * (log_size - mean) for log_size in nonzero]
        return np.asarray(mean)

    def _log_length(self, axis: int) -> Array:
        """Return the log size of the length of an axis, which is a scale to be found only if the axis is infinite."""
        if axis in self._infinite_axes:
            return self._unit_vectors[axis]
        return self._log_size_of_number(self.geometry.lengths[axis])

    def _is_constant(self, expression: sp.Expr) -> bool:
        """Return whether an expression depends only on the parameters, and not on the cut-off of an infinite range."""
        parameters = {*self.problem.structure.parameters} - {FAR_END}
        return expression.free_symbols <= parameters and not expression.has(TotalIntegral)

    def _log_size_of_constant(self, expression: sp.Expr) -> Array | None:
        magnitude = abs(evaluate_constant(expression, self.problem.parameters))
        return self._log_size_of_number(magnitude) if 0 < magnitude < math.inf else None

    def _log_size_of_number(self, magnitude: float) -> Array:
        return np.asarray(self._unit_vectors[-1] * math.log(magnitude))
