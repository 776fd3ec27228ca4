"""Pairs a compiled `Program` with a value for every parameter, and evaluates the problem's known functions."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler.homotopy import Homotopy
from kapi_sym.compiler.known_data import field_derivatives, known_functions, value_and_gradient
from kapi_sym.compiler.program import Program, cached_program, program_of
from kapi_sym.geometry.cells import Dividers
from kapi_sym.geometry.contours import Implicit
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.sites import Site
from kapi_sym.language.numeric import NumericFunction, evaluate_constant
from kapi_sym.model.bounds import Bound
from kapi_sym.model.problem import Problem
from kapi_sym.model.structure import Fields


class NumericBound(NamedTuple):
    """Holds a bound sign*(u - limit) >= 0 from `assume`, with its limit evaluated.

    Attributes:
        unknown: The index of the unknown u.
        sign: 1 for a lower bound, and -1 for an upper bound.
        limit: The value of the limit.
        stated: The bound in symbolic form.
    """

    unknown: int
    sign: int
    limit: float
    stated: Bound


@dataclass(frozen=True, eq=False)
class Instance:
    """Pairs a problem's program with a value for every parameter. This is what the solvers work on.

    Attributes:
        values: The value of each of `program.parameters`, as a NumPy scalar.
    """

    problem: Problem
    program: Program
    values: Sequence[Any]

    @classmethod
    def of(cls, problem: Problem, homotopy: Homotopy | None = None, homotopy_value: float = 1.0) -> "Instance":
        """Return the instance of a problem, or that of a homotopy at the given value of its parameter."""
        problem.require_values()
        values = [problem.parameters[symbol.name] for symbol in problem.structure.parameters]
        if homotopy:
            values.append(homotopy_value)
        return cls(problem, program_of(problem, homotopy), [np.asarray(value)[()] for value in values])

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the problem and the homotopy. The program holds generated code, so it is rebuilt."""
        homotopy_value = self.values[-1] if self.program.homotopy else 1.0
        return Instance.of, (self.problem, self.program.homotopy, homotopy_value)

    def with_tile_continuity(self) -> "Instance":
        """Return an instance that has the statements which join tiles. A 1D or time-dependent one starts without."""
        program = cached_program(self.problem.structure, self.program.homotopy, bool(self.geometry.slits), True)
        return Instance(self.problem, program, self.values)

    @property
    def geometry(self) -> Geometry:
        return self.problem.geometry

    @property
    def sites(self) -> list[Site]:
        return self.problem.sites

    def evaluate_known(self, expressions: tuple[sp.Expr, ...], points: Array) -> Array:
        """Evaluate expressions of the coordinates and parameters. The result has shape (expression, point)."""
        return self._evaluate(known_functions(self.problem.structure, expressions), points)

    def known_jets(self, fields: Fields, derivatives: tuple[Orders, ...], points: Array) -> Array:
        """Evaluate the derivatives of a state that is given by formulas, with shape (unknown, derivative, point).

        `fields` pairs the names of unknowns with their formulas. An unknown that it omits is zero.
        """
        values = self._evaluate(field_derivatives(self.problem.structure, fields, derivatives), points)
        return values.reshape(len(self.problem.unknowns), len(derivatives), len(points))

    def implicit(self, expression: sp.Expr) -> Implicit:
        """Return the level-set function of the curve `expression` = 0 in 2D.

        It takes spatial points, and returns three rows: the value and the two components of the gradient.
        """
        function = value_and_gradient(self.problem.structure, expression)
        time_axis = self.geometry.time

        def level_set(points: Array) -> Array:
            if time_axis is not None:
                points = np.insert(points, time_axis, 0, axis=1)
            return self._evaluate(function, points).real

        return level_set

    @functools.cached_property
    def dividers(self) -> Dividers | None:
        """Return the curves that cut the domain, where the equations change formula and along slits, or None."""
        functions = [*map(self.implicit, self.problem.structure.curves), *self.geometry.slits]
        return Dividers(self.geometry, functions) if functions else None

    @property
    def constants(self) -> Array:
        """Return the initial guesses of the unknown constants."""
        return np.array([self.problem.parameters[symbol.name] for symbol in self.problem.structure.constants])

    @property
    def bounds(self) -> list[NumericBound]:
        """Return the bounds that are stated under `assume`, at these parameter values."""
        bounds = []
        for bound in self.problem.structure.bounds:
            unknown = self.problem.unknowns.index(bound.unknown.name)
            bounds.append(NumericBound(unknown, bound.sign, self.constant(bound.limit).real, bound))
        return bounds

    def constant(self, expression: sp.Expr) -> complex:
        """Return the value of an expression that contains only parameters."""
        return evaluate_constant(expression, self.problem.parameters)

    def _evaluate(self, function: NumericFunction, points: Array) -> Array:
        """Evaluate a function of the coordinates and the problem's parameters, without the homotopy parameter."""
        parameter_values = self.values[: len(self.problem.structure.parameters)]
        return function([*points.T, *parameter_values], len(points))
