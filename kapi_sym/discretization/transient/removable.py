"""The limit of an expression where it is 0/0, as x/(1 - exp(-x)) is at x = 0.

Beside that point such a divisor cancels to rounding error, so the value there is finite but has no correct digit.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Statement
from kapi_sym.language.calculus import jets_of
from kapi_sym.language.numeric import Numeric

# Of each argument's size, in the order tried. At too short a distance, cancellation leaves only rounding error.
_DISTANCES = 2e-6, 1e-4, 5e-3
_NEAR, _FAR = (-2, -1, 1, 2), (-32, -16, 16, 32)  # multiples of a distance
_ROUNDING = 1e-7  # of the values: a variation so small is no sign of a pole
_CANCELLED = 1e-7  # of its largest term: a divisor so small has lost more digits than its limit would


class Cancellation(NamedTuple):
    """The divisors of a statement that are differences of transcendental functions."""

    ratios: Numeric  # of each one to the sum of its terms' magnitudes
    parameters: frozenset[sp.Symbol]  # of those that hold no unknown, such as a clamped voltage


@functools.lru_cache(maxsize=512)
def cancellation(statement: Statement) -> Cancellation | None:
    powers = {node for residual in statement.residuals for node in residual.atoms(sp.Pow) if node.exp.is_negative}
    bases = {node.base for node in powers if node.base.is_Add and node.base.has(sp.exp, sp.cos, sp.cosh)}
    bases = {base for base in bases if not base.is_nonzero}
    if not bases:
        return None
    ratios = [base / sp.Add(*(sp.Abs(term, evaluate=False) for term in base.args)) for base in bases]
    symbols = {symbol for base in bases if not jets_of(base) for symbol in base.free_symbols}
    return Cancellation(statement.function(ratios), frozenset(symbols).intersection(statement.signature.parameters))


def doubtful_values(statement: Statement, values: Array, arguments: Sequence[Any]) -> Array:
    """Which values (expression, ...) of a function of the statement are not finite, or have a cancelled divisor."""
    doubtful = ~np.isfinite(values)
    if divisors := cancellation(statement):
        doubtful |= (np.abs(divisors.ratios(arguments, values.shape[1:])) < _CANCELLED).any(axis=0)
    return np.asarray(doubtful)


def with_limits(
    values: Array, doubtful: Array, function: Numeric, arguments: Sequence[Any], sizes: Sequence[float]
) -> Array:
    """`values` of the function, with the limit from both sides in place of each doubtful one that has a limit.

    `sizes` are the arguments' magnitudes, and zero for those that are held. A continuous function varies less over a
    shorter distance. At a pole, a jump or the edge of a function's domain it does not, and the value stays.
    """

    def beside(distance: float) -> Array:
        moved = list(arguments)
        for k in np.flatnonzero(sizes).tolist():
            size = np.maximum(sizes[k], np.abs(arguments[k]))
            moved[k] = arguments[k] + distance * size / np.sqrt(1 + k)  # unequal, so that a difference moves too
        return function(moved, values.shape[1:])

    for distance in _DISTANCES:
        near = np.array([beside(multiple * distance) for multiple in _NEAR])
        isolated = doubtful & np.isfinite(near).all(axis=0)
        if not isolated.any():
            break
        far = np.array([beside(multiple * distance) for multiple in _FAR])
        near_variation, far_variation = (np.abs(side - side[0]).max(axis=0) for side in (near, far))
        continuous = near_variation <= far_variation / 2 + _ROUNDING * np.abs(near[0])
        extrapolated = (4 * (near[1] + near[2]) - (near[0] + near[3])) / 6  # Richardson's, of the means of both sides
        values = np.where(isolated & continuous, extrapolated, values)
        doubtful = doubtful & ~(isolated & continuous)
        if not doubtful.any():
            break
    return values
