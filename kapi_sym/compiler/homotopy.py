"""Embeds a nonlinear problem in a family of easier ones, for homotopy continuation when Newton's method fails.

A parameter s runs from near 0, where the problem is easy, to 1, where it is the stated problem. An equation F = 0 is
split into F = A + B, and is replaced by

    A + s*B = 0.

B is either the lower-order terms or the data. `search/continuation.py` chooses the values of s.
"""

from collections.abc import Mapping

import sympy as sp

from kapi_sym.language.calculus import HeldDerivative, Jet, expand_held, jets_of

HOMOTOPY_PARAMETER = sp.Dummy("ease", real=True)  # This is the parameter s.
# A homotopy is "terms" to scale the lower-order terms, or "data" to scale the data. A tuple also scales the data, and
# gives the constant value of each unknown that solves the problem at s = 0. With "data" those values are zero.
Homotopy = str | tuple[complex, ...]


def scale_lower_order_terms(equation: sp.Expr) -> sp.Expr:
    """Multiply by s all the terms that contain neither a highest derivative nor a held derivative.

    A small s has the same effect as more viscosity or a smaller load. The equation is returned unchanged if it is
    undefined where those derivatives are zero.
    """
    highest_order = max(sum(jet.orders) for jet in jets_of(expand_held(equation)))
    highest_jets = [jet for jet in jets_of(equation) if sum(jet.orders) == highest_order]
    without_held = equation.xreplace(dict.fromkeys(equation.atoms(HeldDerivative), sp.S.Zero))
    lower_order_terms = without_held.xreplace(dict.fromkeys(highest_jets, sp.S.Zero))
    return _scale_part(equation, lower_order_terms)


def scale_data(equation: sp.Expr, base_state: Mapping[Jet, complex]) -> sp.Expr:
    """Multiply the sources or the boundary data by s, so that a constant state solves the equation at s = 0.

    `base_state` gives the value of each unknown in that state, and an unknown that it omits is zero. The data is the
    residual in that state. The equation is returned unchanged if that residual is undefined.
    """
    expanded = expand_held(equation)
    data = expanded.xreplace({jet: sp.sympify(base_state.get(jet, 0)) for jet in jets_of(expanded)})
    return _scale_part(equation, data)


def _scale_part(equation: sp.Expr, part: sp.Expr) -> sp.Expr:
    if part.has(sp.nan, sp.zoo):
        return equation
    return equation - part + HOMOTOPY_PARAMETER * part
