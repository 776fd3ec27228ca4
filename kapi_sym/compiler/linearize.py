"""Newton's and Picard's linearisations, derived from a residual F(x, derivatives of the unknowns, parameters).

Newton's is the Jacobian. Both give a_k such that the next iterate z' satisfies sum(a_k*z'_k) = sum(a_k*z_k) - F(z).
"""

import sympy as sp

from kapi_sym.language.calculus import Jet, jacobian, jets_of, lagged
from kapi_sym.language.powers import merged_powers
from kapi_sym.language.tabulated import Lookup

_MOST_TERMS = 2000


def picard(residual: sp.Expr) -> dict[Jet, sp.Expr]:
    """In each product the highest derivative stays unknown, and the other factors are lagged."""
    coefficients: dict[Jet, sp.Expr] = {}
    for term in _terms(residual):
        powers = [factor.as_base_exp() for factor in sp.Mul.make_args(term)]
        candidates = [base for base, power in powers if isinstance(base, Jet) and power.is_Number and power >= 1]
        if candidates:
            jet = max(jets_of(*candidates), key=lambda candidate: sum(candidate.orders))
            coefficients[jet] = coefficients.get(jet, sp.S.Zero) + term / jet
    return coefficients


def secant(residual: sp.Expr) -> dict[Jet, sp.Expr]:
    """Newton's coefficients, but with each divisor lagged, and each root b**p taken as b times a lagged b**(p - 1).

    That is the slope of the chord through zero (Kacanov's method). It converges for a concave term, such as sqrt(u) or
    u/(K + u), whose tangent leads past zero.
    """
    marks, restored = {}, {}
    for power in (residual := merged_powers(residual)).atoms(sp.Pow):
        if jets_of(power.base) and not jets_of(power.exp) and not (power.exp - 1).is_nonnegative:
            mark, kept = sp.Dummy(), 0 if power.exp.is_negative else 1
            marks[power], restored[mark] = mark * power.base**kept, power.base ** (power.exp - kept)
    return {jet: slope.xreplace(restored) for jet, slope in jacobian(residual.xreplace(marks)).items()}


def is_linear(residual: sp.Expr, coefficients: dict[Jet, sp.Expr]) -> bool:
    """Whether Newton's coefficients are the whole story. A step in an unknown has slope zero, yet is not linear."""
    steps = residual.atoms(sp.floor, sp.ceiling, sp.sign, sp.Heaviside, sp.Rel, Lookup)
    return not (jets_of(*coefficients.values(), *steps) or lagged(residual))


def _terms(expression: sp.Expr) -> list[sp.Expr]:
    """The expression as a sum, multiplying out only those brackets that hold an unknown."""
    if expression.is_Add and jets_of(expression):
        return [term for part in expression.args for term in _terms(part)]
    if not expression.is_Mul:
        return [expression]
    products = [sp.S.One]
    for factor in expression.args:
        parts = _terms(factor)
        products = [a * b for a in products for b in (parts if len(parts) * len(products) < _MOST_TERMS else [factor])]
    return products
