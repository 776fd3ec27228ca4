"""Turns the essential conditions into values of the degrees of freedom that they fix.

The data of each wall is projected on that wall's functions. A nonlinear condition is linearised first.
"""

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.separable.evaluation import Evaluator, FunctionOf, require_finite, residual_function
from kapi_sym.discretization.separable.galerkin import Fixed, Galerkin


class EssentialConditions:
    """The essential conditions on one layout, linearised about the state of `evaluator`."""

    def __init__(self, galerkin: Galerkin, evaluator: Evaluator) -> None:
        self._galerkin = galerkin
        self._evaluator = evaluator

        def data_size(fixed: Fixed) -> float:
            return max_abs(evaluator.jets(fixed.grid, [fixed.slot])[0] - self.miss(fixed, evaluator))

        # The smallest data comes last, so that it decides where two conditions disagree. A lid that slides along a
        # cavity then leaks no fluid through the walls at its ends.
        self._in_order = sorted(galerkin.fixed, key=data_size, reverse=True)

    def residual(self, evaluator: Evaluator, function_of: FunctionOf = residual_function) -> Array:
        """Return the amount by which each fixed degree of freedom misses its condition, with zeros at the others."""
        space = self._galerkin.space
        state = evaluator.state if function_of is residual_function else None
        pieces = []
        for fixed in self._in_order:
            target = -self.miss(fixed, evaluator, function_of)
            if state is not None:
                target = target + evaluator.jets(fixed.grid, [fixed.slot])[0]
            pieces.append((fixed.grid, fixed.slot, target))
        targets = np.zeros(space.size)
        if any(values.any() for *_, values in pieces):
            targets = space.project(pieces, np.result_type(*{values.dtype for *_, values in pieces}).type)
        return np.asarray(self._galerkin.is_fixed * (-targets if state is None else state - targets))

    def miss(self, fixed: Fixed, evaluator: Evaluator, function_of: FunctionOf = residual_function) -> Array:
        """Return the residual of one condition, in the units of the derivative that it fixes."""
        grid, statement, equation, slot = fixed
        values = evaluator.values(grid, statement, function_of(statement))[equation]
        coefficient = self._evaluator.coefficients(grid, statement)[equation].get(slot, 0.0)
        return require_finite(values / coefficient, grid, statement)
