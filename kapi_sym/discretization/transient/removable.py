"""Evaluates an expression at a removable singularity, where it is 0/0, as x/(1 - exp(-x)) is at x = 0.

Close to that point such a divisor cancels to rounding error, so the value there is finite but has no correct digit.
In both cases the value is replaced by the limit, which Richardson extrapolation gives from values on both sides:

    f(0) = (4 * (f(-h) + f(h)) - (f(-2h) + f(2h))) / 6 + O(h**4).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Statement
from kapi_sym.language.calculus import jets_of
from kapi_sym.language.numeric import NumericFunction

# These values of h, relative to each argument's size, are tried in turn. If h is too small, cancellation leaves only
# rounding error.
_RELATIVE_STEPS = 2e-6, 1e-4, 5e-3
# The limit is extrapolated from these multiples of h.
_NEAR_MULTIPLES = (-2, -1, 1, 2)
# The variation over those is compared with the variation over these, as a test of continuity.
_FAR_MULTIPLES = (-32, -16, 16, 32)
# A variation below this fraction of the values is rounding error, and is no sign of a pole.
_NEGLIGIBLE_VARIATION = 1e-7
# A divisor below this fraction of the sum of its terms' magnitudes has lost more digits than the limit would.
_CANCELLATION_THRESHOLD = 1e-7


class CancellingDivisors(NamedTuple):
    """Those divisors of a statement that are sums with exp, cos or cosh in them, and so may cancel."""

    ratios: NumericFunction  # gives each divisor over the sum of its terms' magnitudes
    parameters: frozenset[sp.Symbol]  # the parameters of divisors that hold no unknown, such as a clamped voltage


@functools.lru_cache(maxsize=512)
def cancelling_divisors(statement: Statement) -> CancellingDivisors | None:
    """Return the divisors of a statement that may cancel to rounding error, or None if it has none."""
    powers = {node for residual in statement.residuals for node in residual.atoms(sp.Pow) if node.exp.is_negative}
    bases = {node.base for node in powers if node.base.is_Add and node.base.has(sp.exp, sp.cos, sp.cosh)}
    bases = {base for base in bases if not base.is_nonzero}
    if not bases:
        return None
    ratios = [base / sp.Add(*(sp.Abs(term, evaluate=False) for term in base.args)) for base in bases]
    symbols = {symbol for base in bases if not jets_of(base) for symbol in base.free_symbols}
    parameters = frozenset(symbols).intersection(statement.signature.parameters)
    return CancellingDivisors(statement.function(ratios), parameters)


def find_unreliable_values(statement: Statement, values: Array, arguments: Sequence[Any]) -> Array:
    """Return a mask of the values that are not finite, or at which a divisor of the statement has cancelled.

    `values` is (expression, ...), and is the result of a function of the statement for these `arguments`.
    """
    is_unreliable = ~np.isfinite(values)
    cancelling = cancelling_divisors(statement)
    if cancelling is not None:
        ratios = cancelling.ratios(arguments, values.shape[1:])
        is_unreliable |= (np.abs(ratios) < _CANCELLATION_THRESHOLD).any(axis=0)
    return np.asarray(is_unreliable)


def with_limits(
    values: Array, is_unreliable: Array, function: NumericFunction, arguments: Sequence[Any], sizes: Sequence[float]
) -> Array:
    """Return the `values` of a function, with each unreliable one replaced by its two-sided limit if that exists.

    `sizes` gives the magnitude of each argument that is to be varied, and zero for each that is held fixed. A
    continuous function varies less over a shorter distance. At a pole, a jump or the edge of a function's domain that
    test fails, and the value is left as it is.
    """

    def evaluate_at_offset(relative_offset: float) -> Array:
        moved = list(arguments)
        for k in np.flatnonzero(sizes).tolist():
            size = np.maximum(sizes[k], np.abs(arguments[k]))
            # The arguments move by unequal amounts, so that a difference of two of them changes too.
            moved[k] = arguments[k] + relative_offset * size / np.sqrt(1 + k)
        return function(moved, values.shape[1:])

    for step in _RELATIVE_STEPS:
        near = np.array([evaluate_at_offset(multiple * step) for multiple in _NEAR_MULTIPLES])
        is_isolated = is_unreliable & np.isfinite(near).all(axis=0)
        if not is_isolated.any():
            break
        far = np.array([evaluate_at_offset(multiple * step) for multiple in _FAR_MULTIPLES])
        near_variation = np.abs(near - near[0]).max(axis=0)
        far_variation = np.abs(far - far[0]).max(axis=0)
        is_continuous = near_variation <= far_variation / 2 + _NEGLIGIBLE_VARIATION * np.abs(near[0])
        has_limit = is_isolated & is_continuous
        limits = (4 * (near[1] + near[2]) - (near[0] + near[3])) / 6
        values = np.where(has_limit, limits, values)
        is_unreliable = is_unreliable & ~has_limit
        if not is_unreliable.any():
            break
    return values
