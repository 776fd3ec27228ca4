"""Differences such as 1 - cos(x), whose rounding noise near zero would pass for a feature or for a step's error."""

import sympy as sp

_LESS_ONE = {  # each function minus 1, in terms of half its argument
    sp.exp: lambda half: 2 * sp.exp(half) * sp.sinh(half),
    sp.cos: lambda half: -2 * sp.sin(half) ** 2,
    sp.cosh: lambda half: 2 * sp.sinh(half) ** 2,
}


def without_cancellation(term: sp.Expr) -> sp.Expr:
    """With half-angle forms for cos(x) - 1 and, in a quotient, for exp(x) - 1 and cosh(x) - 1. They keep their digits.

    The last two overflow sooner than the plain forms do, so they are used only where a divisor magnifies the noise.
    """
    is_quotient = any(power.exp.is_negative and power.base.free_symbols for power in term.atoms(sp.Pow))
    functions = tuple(_LESS_ONE) if is_quotient else (sp.cos,)
    if not term.has(*functions):
        return term

    def rewritten(node: sp.Expr) -> sp.Expr:
        constant, rest = node.as_coeff_Add()
        for part in sp.Add.make_args(rest):
            factor, call = part.as_coeff_Mul()
            if constant == -factor and isinstance(call, functions):
                return rest - part + factor * _LESS_ONE[type(call)](call.args[0] / 2)
        return node

    return term.replace(lambda node: node.is_Add, rewritten)
