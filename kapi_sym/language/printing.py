"""Prints SymPy expressions as Python source code that uses NumPy. A subclass in `compiler/export/c.py` prints C.

Only the functions in `functions.py` can be printed, and each symbol is printed under a name that the caller chooses.
The source therefore never contains a user's text.
"""

import math
from collections.abc import Mapping

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language.cancellation import ExpM1
from kapi_sym.language.functions import FUNCTIONS
from kapi_sym.language.powers import ClippedPower
from kapi_sym.language.tabulated import Lookup

# These are the precedence levels of printed text, from the loosest binding to the tightest.
_SUM, _PRODUCT, _POWER, ATOM = range(4)
# Python's compiler recurses once per operator, so a long sum is bracketed in groups of this many terms.
_MAX_TERMS_PER_GROUP = 64


class Printer:
    """Prints expressions as NumPy code. `CPrinter` overrides the three constants and the last four methods.

    A method that returns a pair gives the text, and the precedence level of the outermost operation in it.
    """

    imaginary = "1j"
    infinity = "np.inf"
    not_a_number = "np.nan"

    def __init__(self, names: Mapping[sp.Symbol, str]) -> None:
        """Set the identifier under which each symbol is printed."""
        self.names = names

    def __call__(self, expression: sp.Basic, min_precedence: int = _SUM) -> str:
        """Return the source of an expression, in brackets if it binds more loosely than `min_precedence`."""
        text, precedence = self._print_node(expression)
        return text if precedence >= min_precedence else f"({text})"

    def _print_node(self, node: sp.Basic) -> tuple[str, int]:
        if node.is_Symbol:
            return self.names[node], ATOM
        if node is sp.I:
            return self.imaginary, ATOM
        if node is sp.zoo:
            return self._print_number(math.nan)
        if node.is_Number or node.is_NumberSymbol:
            return self._print_number(float(node))
        if node.is_Add:
            return self._print_sum(node)
        if node.is_Mul or _is_reciprocal(node):
            return self._print_product(node)
        if node.is_Pow:
            return self.power(node.base, node.exp)
        if isinstance(node, sp.Piecewise):
            return self._print_piecewise(node), ATOM
        if node.is_Relational:
            return f"({self(node.lhs)} {node.rel_op} {self(node.rhs)})", ATOM
        if isinstance(node, sp.ITE):
            return self._print_node(node.to_nnf())
        if isinstance(node, sp.And | sp.Or | sp.Not):
            return self.logic(type(node).__name__.lower(), [self(part) for part in node.args]), ATOM
        return self._print_call(node), ATOM

    def _print_number(self, value: float) -> tuple[str, int]:
        text = repr(value).replace("inf", self.infinity).replace("nan", self.not_a_number)
        precedence = _SUM if value < 0 else ATOM
        return text, precedence

    def _print_sum(self, node: sp.Add) -> tuple[str, int]:
        """Print a sum with its negative terms last. A linear function of one symbol is printed as slope*(x - root)."""
        intercept, rest = node.as_coeff_Add()
        slope, variable = rest.as_coeff_Mul()
        if intercept and variable.is_Symbol and abs(slope) != 1:
            # SymPy expands (x - a)/w into x/w - a/w, which loses digits when w is small. This undoes the expansion.
            precedence = _PRODUCT if slope > 0 else _SUM
            return f"{self(slope)}*({self(variable + intercept / slope)})", precedence
        terms = sorted((self(term) for term in node.args), key=lambda text: text.startswith("-"))
        while len(terms) > _MAX_TERMS_PER_GROUP:
            groups = [terms[k : k + _MAX_TERMS_PER_GROUP] for k in range(0, len(terms), _MAX_TERMS_PER_GROUP)]
            terms = ["(" + " + ".join(group) + ")" for group in groups]
        return " + ".join(terms).replace(" + -", " - "), _SUM

    def _print_product(self, node: sp.Expr) -> tuple[str, int]:
        """Print a product in the form a*b/c/d, in which the factors with negative exponents are divisors."""
        coefficient, factors = node.as_coeff_mul()
        numerators = [] if abs(coefficient) == 1 else [self(abs(coefficient))]
        divisors = []
        for factor in factors:
            if _is_reciprocal(factor):
                divisor = factor.base if factor.exp == -1 else sp.Pow(factor.base, -factor.exp)
                divisors.append(self(divisor, _POWER))
            else:
                numerators.append(self(factor, _POWER))
        numerator = "*".join(numerators) or "1.0"
        text = "/".join([numerator, *divisors])
        if coefficient < 0:
            return f"-{text}", _SUM
        return text, _PRODUCT

    def _print_piecewise(self, node: sp.Piecewise) -> str:
        """Print nested choices, starting from the innermost. The value is NaN where no condition holds."""
        text = self.not_a_number
        for value, condition in reversed(node.args):
            text = self(value) if condition is sp.true else self.choice(self(condition), self(value), text)
        return text

    def _print_call(self, node: sp.Basic) -> str:
        """Print a function call, or raise a `ProblemError` if the function is not on the whitelist."""
        name = type(node).__name__
        if isinstance(node, Lookup):
            return f"{name}({self(node.args[0])})"
        if isinstance(node, ExpM1):
            return f"np.expm1({self(node.args[0])})"
        if isinstance(node, ClippedPower):
            return f"clipped_power({self(node.args[0])}, {self(node.args[1])})"
        is_min_or_max = name in ("Min", "Max")
        if name not in FUNCTIONS or (len(node.args) != FUNCTIONS[name].arity and not is_min_or_max):
            raise ProblemError(f"the function '{name}' cannot be evaluated; rewrite the expression without it")
        template = self.template(node)
        arguments = [self(argument) for argument in node.args]
        while is_min_or_max and len(arguments) > 2:  # The templates take two arguments, so more are nested.
            arguments[:2] = [template.format(*arguments[:2])]
        return template.format(*arguments)

    def template(self, call: sp.Basic) -> str:
        """Return the format string of a call to a whitelisted function."""
        return FUNCTIONS[type(call).__name__].python

    def power(self, base: sp.Expr, exponent: sp.Expr) -> tuple[str, int]:
        """Print base**exponent. An integer exponent is printed as an integer, whereas other numbers become floats."""
        if exponent is sp.S.Half:
            return f"np.sqrt({self(base)})", ATOM
        base_text = self(base, ATOM)
        exponent_text = str(exponent) if exponent.is_Integer else self(exponent, ATOM)
        return f"{base_text}**{exponent_text}", _POWER

    def choice(self, condition: str, chosen: str, otherwise: str) -> str:
        """Return source that gives `chosen` where the condition holds, and `otherwise` elsewhere."""
        return f"np.where({condition}, {chosen}, {otherwise})"

    def logic(self, operator: str, parts: list[str]) -> str:
        """Return source that applies the `operator` "and", "or" or "not" to conditions that are already printed."""
        if operator == "not":
            return f"np.logical_not({parts[0]})"
        separator = " & " if operator == "and" else " | "
        return f"({separator.join(parts)})"


def _is_reciprocal(node: sp.Basic) -> bool:
    """Return whether the node is a power whose exponent is a negative number."""
    return bool(node.is_Pow and node.exp.is_Number and node.exp.is_negative)


def extract_temporaries(
    expressions: list[sp.Expr], names: dict[sp.Symbol, str], prefix: str = "t"
) -> tuple[list[tuple[sp.Symbol, sp.Basic]], list[sp.Expr]]:
    """Eliminate common subexpressions. Return the (temporary, value) pairs, and the expressions in terms of them.

    Each temporary is added to `names`, under an identifier that consists of `prefix` and a number.
    """
    temporaries, reduced = sp.cse(expressions, symbols=sp.numbered_symbols("t", cls=sp.Dummy), order="none")
    names.update({symbol: f"{prefix}{k}" for k, (symbol, _) in enumerate(temporaries)})
    return temporaries, reduced
