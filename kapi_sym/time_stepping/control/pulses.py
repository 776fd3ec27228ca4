"""Decides from the formulas whether the data could have a pulse between the stages of a step.

If it could, every step integrates its defect between the stages (`defects.py`). That costs as much as solving the step.
It is needless if the equations are polynomials of low degree in time on each step, as `T_t = air(t) - T` is when `air`
is a table. Steps end at the table's rows, and the stages determine such a polynomial completely.
"""

import math
from collections.abc import Mapping

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.language.numeric import evaluate_constant
from kapi_sym.language.tabulated import Tabulated

# The five stages of the shortest Radau method in use determine a polynomial of this degree.
_MAX_DEGREE = 4
# A knot counts as lying on a breakpoint if it is within this fraction of the time between the breakpoints around it.
_MAX_KNOT_OFFSET = 1e-10


def may_have_pulses(instance: Instance, breakpoints: Array) -> bool:
    """Returns whether the stages of a step could miss a part of the data. `breakpoints` includes both ends of time."""
    program = instance.program
    if not program.depends_on_time:
        return False
    if program.structure.nonlocal_terms:
        return True
    time = program.structure.coordinates[instance.geometry.time or 0]
    degrees = _DegreeInTime(time, instance.problem.parameters, np.sort(breakpoints))
    residuals = [residual for statement in program.time_step_statements for residual in statement.residuals]
    return any(degrees.of(residual) > _MAX_DEGREE for residual in residuals)


class _DegreeInTime:
    """Bounds the degree of expressions as polynomials in time, between two successive breakpoints."""

    def __init__(self, time: sp.Symbol, parameters: Mapping[str, complex], breakpoints: Array) -> None:
        """`breakpoints` must be ascending."""
        self._time = time
        self._parameters = parameters
        self._breakpoints = breakpoints

    def of(self, expression: sp.Expr) -> float:
        """Returns the bound, with the unknowns held fixed. It is infinite if the expression may be no polynomial."""
        if not expression.has(self._time):
            return 0
        if expression == self._time:
            return 1
        if expression.is_Add:
            return max(map(self.of, expression.args))
        if expression.is_Mul:
            return sum(map(self.of, expression.args))
        if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
            return int(expression.exp) * self.of(expression.base)
        if isinstance(expression, Tabulated) and self._has_knots_only_at_breakpoints(expression):
            return len(expression.pieces.coefficients) - 1
        return math.inf

    def _has_knots_only_at_breakpoints(self, lookup: Tabulated) -> bool:
        """Returns whether a table's argument is linear in time alone, and a step ends wherever it passes a knot."""
        (argument,) = lookup.args
        has_only_parameters = all(symbol.name in self._parameters for symbol in argument.free_symbols - {self._time})
        if not has_only_parameters or argument.has(Tabulated) or self.of(argument) != 1:
            return False
        offset = evaluate_constant(argument.xreplace({self._time: sp.S.Zero}), self._parameters)
        slope = evaluate_constant(argument.diff(self._time), self._parameters)
        if offset.imag or slope.imag or not (math.isfinite(offset.real) and 0 < abs(slope) < math.inf):
            return False
        breakpoints = self._breakpoints
        times = (lookup.table.knots - offset.real) / slope.real
        times = times[(breakpoints[0] < times) & (times < breakpoints[-1])]
        above = np.searchsorted(breakpoints, times)
        distances = np.minimum(breakpoints[above] - times, times - breakpoints[above - 1])
        return bool((distances <= _MAX_KNOT_OFFSET * np.diff(breakpoints)[above - 1]).all())
