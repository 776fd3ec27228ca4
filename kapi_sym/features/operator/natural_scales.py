"""The natural scales of a problem, by dimensional analysis: a length for each infinite axis, a size for each unknown.

A k-th derivative of an unknown of size U is taken to be U/length**k. The scales are those at which the terms of every
sum are as nearly equal as they can be, and the argument of every function is nearly 1. In logarithms that is a linear
least-squares problem. The scales change with the units exactly as the solution does.
"""

import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.language.calculus import FAR, Held, Jet, Normal, Total
from kapi_sym.language.nonlocal_terms import Nonlocal
from kapi_sym.language.numeric import constant
from kapi_sym.language.tabulated import Lookup
from kapi_sym.model.domain.infinite_ranges import farthest_named
from kapi_sym.model.problem import Problem

_PRIOR_WEIGHT = 1e-5  # of the scales that serve where the problem sets none
_DATA_WEIGHT = 10.0  # of a condition, which states a size outright, where an equation only suggests one
_LIKE_SUMS = (sp.Add, sp.Min, sp.Max, sp.Rel)
_LIKE_ARGUMENT = (sp.Abs, sp.re, sp.im, sp.conjugate)


class Scales(NamedTuple):
    lengths: Array  # by axis
    sizes: Array  # by unknown


def natural_scales(problem: Problem) -> Scales:
    structure, balance = problem.structure, _Balance(problem)
    for equation in structure.equations:
        balance.size_of(equation)
    balance.weight = _DATA_WEIGHT
    for equation in (*structure.constraints, *(e for condition in structure.conditions for e in condition.equations)):
        balance.size_of(equation)
    return balance.solved()


class _Balance:
    """A size is an array: its logarithm's coefficients of the scales' logarithms, and then a constant. None is zero."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.geometry, self.weight = problem, problem.geometry, 1.0
        self.names = [*problem.coordinates, *problem.unknowns]
        self.units = np.eye(len(self.names) + 1)
        self.rows: list[Array] = []  # each is as near to zero as it can be
        self._seen: dict[sp.Basic, Array | None] = {}

    def solved(self) -> Scales:
        geometry, count = self.geometry, len(self.geometry.names)
        widths = [geometry.lengths[axis] for axis in geometry.space if axis not in dict(geometry.infinite)]
        farthest = farthest_named(self.problem.structure, self.problem.parameters)
        priors = [self.units[k] for k in range(count, len(self.names))]
        for axis in range(count):
            known = geometry.lengths[axis]
            if axis in dict(geometry.infinite):
                known = max([farthest, *widths]) or 1.0
            priors.append(self.units[axis] - self._number(known))
        rows = np.vstack([*self.rows, _PRIOR_WEIGHT * np.array(priors)])
        scales = np.exp(np.clip(np.linalg.lstsq(rows[:, :-1], -rows[:, -1])[0], -600, 600))
        return Scales(scales[:count], scales[count:])

    def size_of(self, node: sp.Basic) -> Array | None:
        if node not in self._seen:
            self._seen[node] = self._size_of(node)
        return self._seen[node]

    def _size_of(self, node: sp.Basic) -> Array | None:
        if isinstance(node, sp.Expr) and self._is_constant(node):
            return self._constant(node)
        if isinstance(node, sp.Symbol):
            return self._symbol(node)
        if isinstance(node, _LIKE_SUMS):
            return self._equalised([self.size_of(term) for term in node.args])
        if isinstance(node, sp.Piecewise):
            for _, condition in node.args:
                self.size_of(condition)
            values = [size for value, _ in node.args if (size := self.size_of(value)) is not None]
            return np.mean(values, axis=0) if values else None
        if isinstance(node, Lookup):
            return self._table(node)
        parts = [self.size_of(part) for part in node.args]
        present = [part for part in parts if part is not None]
        if node.is_Mul or isinstance(node, (Held, Total, *_LIKE_ARGUMENT)):
            return self._product(node, present) if len(present) == len(parts) else None
        if node.is_Pow and self._is_constant(node.exp):
            return None if parts[0] is None else parts[0] * constant(node.exp, self.problem.parameters).real
        if isinstance(node, sp.Expr) and not isinstance(node, sp.sign | sp.Heaviside):
            self.rows += [self.weight * part for part in present if part[:-1].any()]
        return self._number(1.0)

    def _product(self, node: sp.Basic, parts: list[Array]) -> Array:
        if isinstance(node, Held):
            return np.asarray(parts[0] - self._length(self.names.index(node.args[1].name)))
        if isinstance(node, Total):
            measure = self.size_of(sp.sympify(self.problem.structure.scope.system.measure))
            parts = [*parts, *map(self._length, self.geometry.space), *([] if measure is None else [measure])]
        return np.asarray(np.sum(parts, axis=0))

    def _symbol(self, symbol: sp.Symbol) -> Array | None:
        if isinstance(symbol, Nonlocal):  # what it reaches over is not known here, so its term is left out
            return None
        if isinstance(symbol, Jet):
            steps = sum(order * self._length(axis) for axis, order in enumerate(symbol.orders))
            return np.asarray(self.units[self.names.index(symbol.unknown)] - steps)
        if isinstance(symbol, Normal) or symbol.name not in self.geometry.names:
            return self._number(1.0)
        axis = self.names.index(symbol.name)
        if axis in dict(self.geometry.infinite):
            return self._length(axis)
        return self._number(np.abs(self.geometry.box[axis]).max())

    def _table(self, call: Lookup) -> Array | None:
        table = call.table
        self._equalised([self.size_of(call.args[0]), self._number(np.abs(table.x).max())])
        return self._number(np.abs(table.y).max()) if table.y.any() else None

    def _equalised(self, sizes: list[Array | None]) -> Array | None:
        present = [size for size in sizes if size is not None]
        if not present:
            return None
        mean = np.mean(present, axis=0)
        self.rows += [self.weight * (size - mean) for size in present]
        return np.asarray(mean)

    def _length(self, axis: int) -> Array:
        return self.units[axis] if axis in dict(self.geometry.infinite) else self._number(self.geometry.lengths[axis])

    def _is_constant(self, expression: sp.Expr) -> bool:
        parameters = {*self.problem.structure.parameters} - {FAR}
        return expression.free_symbols <= parameters and not expression.has(Total)

    def _constant(self, expression: sp.Expr) -> Array | None:
        size = abs(constant(expression, self.problem.parameters))
        return self._number(size) if 0 < size < math.inf else None

    def _number(self, size: float) -> Array:
        return np.asarray(self.units[-1] * math.log(size))
