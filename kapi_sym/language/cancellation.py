"""Rewrites differences such as 1 - cos(x) so that they do not suffer catastrophic cancellation near x = 0.

The rounding noise of such a difference could be mistaken for a narrow feature, or for the error of a time step. The
identities are exp(x) - 1 = expm1(x), cos(x) - 1 = -2 sin(x/2)**2 and cosh(x) - 1 = 2 sinh(x/2)**2.
"""

import sympy as sp


class ExpM1(sp.Function):
    """Represents exp(x) - 1, which is evaluated by NumPy's `expm1`."""

    nargs = 1

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.exp(self.args[0])


_MINUS_ONE_FORMS = {  # For each function f, this gives a stable form of f(x) - 1.
    sp.exp: ExpM1,
    sp.cos: lambda x: -2 * sp.sin(x / 2) ** 2,
    sp.cosh: lambda x: 2 * sp.sinh(x / 2) ** 2,
}


def without_cancellation(expression: sp.Expr) -> sp.Expr:
    """Return the expression with each sum of the form c*f(x) - c + ... rewritten in a stable form, for a number c.

    The cosine is always rewritten. The functions exp and cosh are rewritten only if the expression divides by something
    that varies, since a small divisor magnifies the noise.
    """
    is_quotient = any(power.exp.is_negative and power.base.free_symbols for power in expression.atoms(sp.Pow))
    functions = tuple(_MINUS_ONE_FORMS) if is_quotient else (sp.cos,)
    if not expression.has(*functions):
        return expression

    def rewrite_sum(node: sp.Expr) -> sp.Expr:
        number, rest = node.as_coeff_Add()
        for term in sp.Add.make_args(rest):
            factor, call = term.as_coeff_Mul()
            if number == -factor and isinstance(call, functions):
                return rest - term + factor * _MINUS_ONE_FORMS[type(call)](call.args[0])
        return node

    return expression.replace(lambda node: node.is_Add, rewrite_sum)
