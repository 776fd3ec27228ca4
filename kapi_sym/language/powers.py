"""Fractional powers of an unknown that reaches zero, such as the sqrt(h) of a tank that empties.

An approximation of such an unknown is slightly negative here and there, where the power has no real value. So the
equations are evaluated with the power continued by zero. The verdict then checks that no base is negative by more
than its error.
"""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.language.calculus import jets_of


class ClippedPower(sp.Function):
    """base**exponent where that is real and finite, and zero elsewhere."""

    nargs = 2


def clipped_power(base: Any, exponent: Any) -> Any:
    """The NumPy form of `ClippedPower`. A parameter as exponent may turn out to be a whole number, or complex."""
    if np.iscomplexobj(base) or np.iscomplexobj(exponent):
        return base**exponent
    is_whole = exponent == np.round(exponent)
    undefined = ((base < 0) & ~is_whole) | ((base == 0) & (exponent < 0))
    return np.where(undefined, 0.0, np.where(undefined, 1.0, base) ** exponent)


def is_fractional(node: sp.Basic) -> bool:
    """Whether it is a power of the real unknowns that may be fractional and positive, with a base that may vanish."""
    if not node.is_Pow or node.exp.is_Integer or node.exp.is_negative:
        return False
    jets = jets_of(node.base)
    return bool(jets) and all(jet.is_real for jet in jets) and not node.base.is_positive


def fractional_bases(expressions: Iterable[sp.Expr]) -> set[sp.Expr]:
    return {node.base for expression in expressions for node in expression.atoms(sp.Pow) if is_fractional(node)}


def merged_powers(expression: sp.Expr) -> sp.Expr:
    """SymPy writes the derivative of u**n as n*u**n/u, which is 0/0 at zero. This gives n*u**(n - 1)."""

    def has_symbolic_power(node: sp.Basic) -> bool:
        return bool(node.is_Mul and any(is_fractional(factor) and not factor.exp.is_Number for factor in node.args))

    return expression.replace(has_symbolic_power, lambda product: sp.powsimp(product, combine="exp"))


def clipped(expression: sp.Expr, bases: Collection[sp.Expr]) -> sp.Expr:
    """With every fractional power of those bases continued by zero. That includes the powers in their derivatives."""
    if not bases:
        return expression
    expression = merged_powers(expression)
    powers = [node for node in expression.atoms(sp.Pow) if node.base in bases and not node.exp.is_Integer]
    inner = set(bases)
    return expression.xreplace(
        {node: ClippedPower(clipped(node.base, inner - {node.base}), node.exp) for node in powers}
    )
