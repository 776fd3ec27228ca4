"""Quotients such as (1 - cos(x))/x**2, whose rounding noise beside the 0/0 would pass for a narrow feature."""

import sympy as sp

_LESS_ONE = {  # each function minus 1, in terms of half its argument
    sp.exp: lambda half: 2 * sp.exp(half) * sp.sinh(half),
    sp.cos: lambda half: -2 * sp.sin(half) ** 2,
    sp.cosh: lambda half: 2 * sp.sinh(half) ** 2,
}


def without_cancellation(term: sp.Expr) -> sp.Expr:
    """With half-angle forms for exp(x) - 1, cos(x) - 1 and cosh(x) - 1, if it is a quotient. They keep their digits."""
    if not any(power.exp.is_negative and power.base.free_symbols for power in term.atoms(sp.Pow)):
        return term

    def rewritten(node: sp.Expr) -> sp.Expr:
        constant, rest = node.as_coeff_Add()
        factor, call = rest.as_coeff_Mul()
        if constant != -factor or type(call) not in _LESS_ONE:
            return node
        return factor * _LESS_ONE[type(call)](call.args[0] / 2)

    return term.replace(lambda node: node.is_Add, rewritten)
