"""Derives the Picard and secant linearisations of a residual, and tests whether a residual is linear.

A residual F(x, z, parameters) is a function of the jets z_k, which are the unknowns and their derivatives. A
linearisation is a set of coefficients a_k(z). The next iterate z' satisfies

    sum_k a_k z'_k = sum_k a_k z_k - F(z).

Newton's coefficients are the partial derivatives of F, which `language.calculus.jacobian` gives. The others *lag* some
factors: they evaluate them at the current iterate and do not differentiate them.
"""

import sympy as sp

from kapi_sym.language.calculus import Jet, jacobian, jets_of, non_holomorphic_parts
from kapi_sym.language.powers import merge_powers
from kapi_sym.language.tabulated import Lookup

# A bracket is multiplied out only if that leaves its product with fewer terms than this, which bounds the work.
_MAX_EXPANDED_TERMS = 2000


def picard(residual: sp.Expr) -> dict[Jet, sp.Expr]:
    """Return the coefficients of Picard iteration, by jet.

    In each product, the highest derivative among the factors stays unknown and the rest is lagged. For example, u*u_x
    gives u_x the coefficient u. A term such as exp(u), which has no jet as a factor, is lagged entirely.
    """
    coefficients: dict[Jet, sp.Expr] = {}
    for term in _expand_terms(residual):
        powers = [factor.as_base_exp() for factor in sp.Mul.make_args(term)]
        candidates = [base for base, power in powers if isinstance(base, Jet) and power.is_Number and power >= 1]
        if candidates:
            jet = max(jets_of(*candidates), key=lambda candidate: sum(candidate.orders))
            coefficients[jet] = coefficients.get(jet, sp.S.Zero) + term / jet
    return coefficients


def secant(residual: sp.Expr) -> dict[Jet, sp.Expr]:
    """Return the coefficients of Kacanov's secant method, by jet.

    They are Newton's coefficients with two changes. Each divisor is lagged, and each root b**p is taken as b times a
    lagged b**(p - 1). That gives the slope of the chord through zero. It converges for a concave term, such as sqrt(u)
    or u/(K + u), whose tangent would lead past zero.
    """
    residual = merge_powers(residual)
    replacements = {}
    lagged_factors = {}  # This maps each placeholder to the factor that it hides from differentiation.
    for power in residual.atoms(sp.Pow):
        if jets_of(power.base) and not jets_of(power.exp) and not (power.exp - 1).is_nonnegative:
            placeholder = sp.Dummy()
            kept_exponent = 0 if power.exp.is_negative else 1
            replacements[power] = placeholder * power.base**kept_exponent
            lagged_factors[placeholder] = power.base ** (power.exp - kept_exponent)
    coefficients = jacobian(residual.xreplace(replacements))
    return {jet: coefficient.xreplace(lagged_factors) for jet, coefficient in coefficients.items()}


def is_linear(residual: sp.Expr, coefficients: dict[Jet, sp.Expr]) -> bool:
    """Return whether the residual is an affine function of the jets, given its Newton `coefficients`.

    It is not enough that the coefficients contain no jet. A step function of an unknown has slope zero and yet is
    nonlinear, and non-holomorphic parts are not differentiated at all.
    """
    steps = residual.atoms(sp.floor, sp.ceiling, sp.sign, sp.Heaviside, sp.Rel, Lookup)
    return not (jets_of(*coefficients.values(), *steps) or non_holomorphic_parts(residual))


def _expand_terms(expression: sp.Expr) -> list[sp.Expr]:
    """Return terms whose sum is the expression. Only brackets that contain an unknown are multiplied out."""
    if expression.is_Add and jets_of(expression):
        return [term for part in expression.args for term in _expand_terms(part)]
    if not expression.is_Mul:
        return [expression]
    products = [sp.S.One]
    for factor in expression.args:
        terms = _expand_terms(factor)
        if len(terms) * len(products) >= _MAX_EXPANDED_TERMS:
            terms = [factor]
        products = [product * term for product in products for term in terms]
    return products
