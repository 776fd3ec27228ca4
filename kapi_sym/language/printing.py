"""SymPy expressions to Python or C source. Only whitelisted nodes print, under names the caller chose."""

import math
from collections.abc import Mapping

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language.cancellation import ExpM1
from kapi_sym.language.functions import FUNCTIONS
from kapi_sym.language.powers import ClippedPower
from kapi_sym.language.tabulated import Lookup

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_CHAIN = 64  # Python's compiler recurses once per operator, so long sums are bracketed in groups


class Printer:
    """Prints the NumPy dialect; `CPrinter` overrides what differs."""

    imaginary, infinity, not_a_number = "1j", "np.inf", "np.nan"

    def __init__(self, names: Mapping[sp.Symbol, str]) -> None:
        self.names = names

    def __call__(self, expression: sp.Basic, level: int = _SUM) -> str:
        text, binding = self._node(expression)
        return text if binding >= level else f"({text})"

    def _node(self, node: sp.Basic) -> tuple[str, int]:
        if node.is_Symbol:
            return self.names[node], _ATOM
        if node is sp.I:
            return self.imaginary, _ATOM
        if node.is_Number or node.is_NumberSymbol or node is sp.zoo:
            return self._number(math.nan if node is sp.zoo else float(node))
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul or (node.is_Pow and node.exp.is_Number and node.exp.is_negative):
            return self._product(node)
        if node.is_Pow:
            return self.power(node.base, node.exp)
        if isinstance(node, sp.Piecewise):
            text = self.not_a_number
            for value, condition in reversed(node.args):
                text = self(value) if condition is sp.true else self.choice(self(condition), self(value), text)
            return text, _ATOM
        if node.is_Relational:
            return f"({self(node.lhs)} {node.rel_op} {self(node.rhs)})", _ATOM
        if isinstance(node, sp.ITE):
            return self._node(node.to_nnf())
        if isinstance(node, sp.And | sp.Or | sp.Not):
            return self.logic(type(node).__name__.lower(), [self(part) for part in node.args]), _ATOM
        return self._call(node), _ATOM

    def _number(self, value: float) -> tuple[str, int]:
        text = repr(value).replace("inf", self.infinity).replace("nan", self.not_a_number)
        return text, _SUM if value < 0 else _ATOM

    def _sum(self, node: sp.Add) -> tuple[str, int]:
        shift, rest = node.as_coeff_Add()
        slope, variable = rest.as_coeff_Mul()
        if shift and variable.is_Symbol and abs(slope) != 1:
            # SymPy spreads (x - a)/w into x/w - a/w, which loses digits when w is small.
            return f"{self(slope)}*({self(variable + shift / slope)})", _PRODUCT if slope > 0 else _SUM
        terms = sorted((self(term) for term in node.args), key=lambda text: text.startswith("-"))
        while len(terms) > _CHAIN:
            terms = ["(" + " + ".join(terms[k : k + _CHAIN]) + ")" for k in range(0, len(terms), _CHAIN)]
        return " + ".join(terms).replace(" + -", " - "), _SUM

    def _product(self, node: sp.Expr) -> tuple[str, int]:
        number, factors = node.as_coeff_mul()
        above, below = [] if abs(number) == 1 else [self(abs(number))], []
        for factor in factors:
            if factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative:
                below.append(self(factor.base if factor.exp == -1 else sp.Pow(factor.base, -factor.exp), _POWER))
            else:
                above.append(self(factor, _POWER))
        text = "/".join(["*".join(above) or "1.0", *below])
        return (f"-{text}", _SUM) if number < 0 else (text, _PRODUCT)

    def _call(self, node: sp.Basic) -> str:
        name = type(node).__name__
        if isinstance(node, Lookup):
            return f"{name}({self(node.args[0])})"
        if isinstance(node, ExpM1):
            return f"np.expm1({self(node.args[0])})"
        if isinstance(node, ClippedPower):
            return f"clipped_power({self(node.args[0])}, {self(node.args[1])})"
        if name not in FUNCTIONS or (len(node.args) != FUNCTIONS[name].arity and name not in ("Min", "Max")):
            raise ProblemError(f"the function '{name}' cannot be evaluated; rewrite the expression without it")
        template, arguments = self.template(node), [self(argument) for argument in node.args]
        while name in ("Min", "Max") and len(arguments) > 2:
            arguments[:2] = [template.format(*arguments[:2])]
        return template.format(*arguments)

    def template(self, call: sp.Basic) -> str:
        return FUNCTIONS[type(call).__name__].python

    def power(self, base: sp.Expr, exponent: sp.Expr) -> tuple[str, int]:
        if exponent is sp.S.Half:
            return f"np.sqrt({self(base)})", _ATOM
        return f"{self(base, _ATOM)}**{exponent if exponent.is_Integer else self(exponent, _ATOM)}", _POWER

    def choice(self, condition: str, chosen: str, otherwise: str) -> str:
        return f"np.where({condition}, {chosen}, {otherwise})"

    def logic(self, operator: str, parts: list[str]) -> str:
        if operator == "not":
            return f"np.logical_not({parts[0]})"
        return "(" + (" & " if operator == "and" else " | ").join(parts) + ")"


def with_temporaries(
    expressions: list[sp.Expr], names: dict[sp.Symbol, str], prefix: str = "t"
) -> tuple[list[tuple[sp.Symbol, sp.Basic]], list[sp.Expr]]:
    """Common subexpressions and what remains; `names` gains a name for each temporary."""
    shared, reduced = sp.cse(expressions, symbols=sp.numbered_symbols("t", cls=sp.Dummy), order="none")
    names.update({symbol: f"{prefix}{k}" for k, (symbol, _) in enumerate(shared)})
    return shared, reduced
