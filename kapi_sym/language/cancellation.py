"""Differences such as 1 - cos(x), whose rounding noise near zero would pass for a feature or for a step's error."""

import sympy as sp


class ExpM1(sp.Function):
    """exp(x) - 1, which NumPy evaluates without cancellation."""

    nargs = 1

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.exp(self.args[0])


_LESS_ONE = {  # each function minus 1
    sp.exp: ExpM1,
    sp.cos: lambda x: -2 * sp.sin(x / 2) ** 2,
    sp.cosh: lambda x: 2 * sp.sinh(x / 2) ** 2,
}


def without_cancellation(term: sp.Expr) -> sp.Expr:
    """With forms that keep their digits: of cos(x) - 1 and, where a divisor magnifies the noise, of the other two."""
    is_quotient = any(power.exp.is_negative and power.base.free_symbols for power in term.atoms(sp.Pow))
    functions = tuple(_LESS_ONE) if is_quotient else (sp.cos,)
    if not term.has(*functions):
        return term

    def rewritten(node: sp.Expr) -> sp.Expr:
        constant, rest = node.as_coeff_Add()
        for part in sp.Add.make_args(rest):
            factor, call = part.as_coeff_Mul()
            if constant == -factor and isinstance(call, functions):
                return rest - part + factor * _LESS_ONE[type(call)](call.args[0])
        return node

    return term.replace(lambda node: node.is_Add, rewritten)
