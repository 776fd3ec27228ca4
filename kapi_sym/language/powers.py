"""Extends fractional powers of the unknowns to negative bases, such as the sqrt(h) of a tank that empties.

The approximation of an unknown that reaches zero is slightly negative in places, and the power has no real value there.
So the equations are evaluated with the power *clipped*, which means that it is taken as zero for a negative base. The
verdict then checks that no base is negative by more than its error.
"""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.language.calculus import jets_of


class ClippedPower(sp.Function):
    """Represents base**exponent where that is real and finite, and zero elsewhere."""

    nargs = 2


def clipped_power(base: Any, exponent: Any) -> Any:
    """Evaluate `ClippedPower` with NumPy.

    An exponent that is a parameter may turn out to be an integer, so that a negative base is valid. If either argument
    is complex, nothing is clipped.
    """
    if np.iscomplexobj(base) or np.iscomplexobj(exponent):
        return base**exponent
    is_integer = exponent == np.round(exponent)
    is_undefined = ((base < 0) & ~is_integer) | ((base == 0) & (exponent < 0))
    safe_base = np.where(is_undefined, 1.0, base)
    return np.where(is_undefined, 0.0, safe_base**exponent)


def small_power(base: Any, exponent: int) -> Any:
    """Return a small positive integer power. NumPy calls `pow` for any above 2, which is slower than the products."""
    if not isinstance(base, np.ndarray):
        return base**exponent
    result = base * base
    for _ in range(exponent - 2):
        result *= base
    return result


def is_fractional_power(node: sp.Basic) -> bool:
    """Return whether the node is a power that needs clipping.

    Its exponent must not be known to be an integer or negative. Its base must contain unknowns, all of them real, and
    must not be known to be positive.
    """
    if not node.is_Pow or node.exp.is_Integer or node.exp.is_negative:
        return False
    jets = jets_of(node.base)
    return bool(jets) and all(jet.is_real for jet in jets) and not node.base.is_positive


def fractional_bases(expressions: Iterable[sp.Expr]) -> set[sp.Expr]:
    """Return the bases of all the powers in the expressions that need clipping."""
    return {node.base for expression in expressions for node in expression.atoms(sp.Pow) if is_fractional_power(node)}


def merge_powers(expression: sp.Expr) -> sp.Expr:
    """Combine the powers of one base in each product that has a fractional power with a symbolic exponent.

    SymPy writes the derivative of u**n as n*u**n/u, which is 0/0 at u = 0. This turns it into n*u**(n - 1).
    """

    def has_symbolic_power(node: sp.Basic) -> bool:
        if not node.is_Mul:
            return False
        return any(is_fractional_power(factor) and not factor.exp.is_Number for factor in node.args)

    return expression.replace(has_symbolic_power, lambda product: sp.powsimp(product, combine="exp"))


def clip_powers(expression: sp.Expr, bases: Collection[sp.Expr]) -> sp.Expr:
    """Replace every non-integer power of one of the `bases` by a `ClippedPower`.

    Negative exponents are included, because they arise in the derivatives of the powers that need clipping.
    """
    if not bases:
        return expression
    expression = merge_powers(expression)
    replacements = {}
    for power in expression.atoms(sp.Pow):
        if power.base in bases and not power.exp.is_Integer:
            # The base may itself contain powers of the other bases.
            clipped_base = clip_powers(power.base, set(bases) - {power.base})
            replacements[power] = ClippedPower(clipped_base, power.exp)
    return expression.xreplace(replacements)
