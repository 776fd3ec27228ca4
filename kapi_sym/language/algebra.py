"""SymPy's constructors behind the limits: it evaluates as it builds, so each step is checked first."""

import cmath
import functools
import math
from collections.abc import Callable
from fractions import Fraction

import sympy as sp

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language import limits
from kapi_sym.language.functions import EXACT_AT_INTEGERS, FUNCTIONS
from kapi_sym.language.numeric import constant


class cbrt(sp.Function):
    """The real cube root of a real number. SymPy's own is the principal one, which is complex for a negative."""

    nargs = 1

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return cls.of(argument) if argument.is_Rational else None

    @classmethod
    def of(cls, argument: sp.Expr) -> sp.Expr:
        if argument.is_nonnegative or argument.has(sp.I) or not all(s.is_real for s in argument.free_symbols):
            return power(argument, sp.Rational(1, 3))
        return -power(-argument, sp.Rational(1, 3)) if argument.is_nonpositive else cls(argument)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / (3 * self**2)

    def _eval_is_extended_real(self) -> bool | None:
        return self.args[0].is_extended_real


# Functions that are spelt with others, by their number of arguments.
_COMPOSITE: dict[tuple[str, int], Callable[..., sp.Expr]] = {
    ("sqrt", 1): lambda a: power(a, sp.S.Half),
    ("cbrt", 1): cbrt.of,
    ("log", 2): lambda a, base: call("log", [a]) / call("log", [base]),
    ("log10", 1): lambda a: call("log", [a, sp.Integer(10)]),
    ("log2", 1): lambda a: call("log", [a, sp.Integer(2)]),
    ("digamma", 1): lambda a: call("polygamma", [sp.S.Zero, a]),
    ("Heaviside", 1): lambda a: call("Heaviside", [a, sp.S.Half]),
    ("Mod", 2): lambda a, b: a - b * call("floor", [a / b]),
}
CALLABLE = sorted({*FUNCTIONS, *(name for name, _ in _COMPOSITE)})


def number(text: str) -> sp.Rational:
    """Decimal text as an exact fraction, so that SymPy never rounds or splits an exponential."""
    exponent = text.lower().partition("e")[2]
    if len(text) > limits.NUMBER_BITS or len(exponent) > 5 or abs(int(exponent or 0)) > 400:
        raise ProblemError(f"the number {shorten(text)} is beyond the range of floating point; rescale the problem")
    return sp.Rational(*Fraction(text).as_integer_ratio())


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if base is sp.E or isinstance(base, sp.exp):
        return call("exp", [base.as_base_exp()[1] * exponent]) if base.is_extended_real else base**exponent
    for factor in sp.Mul.make_args(base):
        combined = factor.as_base_exp()[1] * exponent
        if combined.is_number and not isinstance(factor, sp.exp) and not abs(constant(combined, {})) <= limits.EXPONENT:
            raise ProblemError(f"an exponent passes the limit of {limits.EXPONENT}; write the power with exp and log")
    if exponent.is_number:
        _require_in_range(exponent, "a power")
        scale, rest = base.as_coeff_Mul()
        if scale.is_Rational and _bits(scale) * abs(constant(exponent, {})) > limits.NUMBER_BITS:
            rounded = constant(sp.Pow(abs(scale), exponent, evaluate=False), {})
            if rounded.imag or not 0 < rounded.real < math.inf:
                raise ProblemError("a power passes the limit of floating point's range; rescale the problem")
            return number(repr(rounded.real)) * (sp.sign(scale) * rest) ** exponent
    return base**exponent


def call(name: str, arguments: list[sp.Expr]) -> sp.Expr:
    if (name, len(arguments)) in _COMPOSITE:
        return _COMPOSITE[name, len(arguments)](*arguments)
    arity = FUNCTIONS[name].arity if name in FUNCTIONS else next(n for f, n in _COMPOSITE if f == name)
    if len(arguments) != arity and not (name in ("Min", "Max") and 1 <= len(arguments) <= 20):
        raise ProblemError(f"{name} takes {arity} argument{'s' * (arity > 1)}, not {len(arguments)}; correct the call")
    if name in ("Min", "Max") and any(argument.has(sp.I) and not argument.is_extended_real for argument in arguments):
        raise ProblemError(f"{name} cannot order complex numbers; take re, im or abs of them first")
    for argument in arguments:
        if argument.is_number and name not in ("log", "Abs"):
            _require_in_range(argument, name)
    if name == "exp":
        for term in sp.Add.make_args(arguments[0]):  # SymPy turns exp(n*log(a)) into a**n
            for logarithm in term.atoms(sp.log) if term.is_number else ():
                if not (term / logarithm).has(sp.log):
                    power(logarithm.args[0], term / logarithm)
    if name in EXACT_AT_INTEGERS:
        sizes = [abs(constant(argument, {})) if argument.is_number else 0.0 for argument in arguments]
        if arity == 2 and sizes[0] > limits.POLYNOMIAL_DEGREE:
            raise ProblemError(f"the order of {name} passes the limit of {limits.POLYNOMIAL_DEGREE}; lower it")
        if max(sizes) > limits.POLYNOMIAL_DEGREE:
            return getattr(sp, name)(*arguments, evaluate=False)
    if name in ("floor", "ceiling") and arguments[0].is_number and not arguments[0].is_Rational:
        return getattr(sp, name)(number(repr(constant(arguments[0], {}).real)))
    return getattr(sp, name)(*arguments)


def checked(expression: sp.Basic) -> sp.Basic:
    """The expression itself, if it is finite and within the limits on size."""
    nodes, depth = _measure(expression)
    if nodes > limits.EXPANDED_NODES or depth > limits.EXPANDED_DEPTH:
        raise ProblemError(
            f"expands past the limit of {limits.EXPANDED_NODES} terms or {limits.EXPANDED_DEPTH} levels; "
            "simplify it or the definitions it uses"
        )
    return expression


class DerivativeWork:
    """Bounds a series of derivatives, each of which may be within the limits on size."""

    def __init__(self) -> None:
        self._seen: set[sp.Basic] = set()
        self._allowed = limits.DERIVED_NODES

    def add(self, expression: sp.Basic, derivative: sp.Basic) -> None:
        self._allowed += limits.DERIVED_PER_GIVEN * self._count_new(expression)
        self._allowed -= self._count_new(derivative)
        if self._allowed < 0:
            raise ProblemError(
                f"the derivatives together expand past the limit of {limits.DERIVED_NODES} new terms; "
                "take fewer, or write them out in a shorter form"
            )

    def _count_new(self, expression: sp.Basic) -> int:
        before, waiting = len(self._seen), [expression]
        while waiting:
            node = waiting.pop()
            if node not in self._seen:
                self._seen.add(node)
                waiting += node.args
        return len(self._seen) - before


@functools.lru_cache(maxsize=1 << 14)
def _measure(node: sp.Basic) -> tuple[int, int]:
    if node in (sp.zoo, sp.nan, sp.oo, -sp.oo) or isinstance(node, sp.AccumBounds):
        raise ProblemError("the expression is infinite or undefined; look for a division by zero or log(0)")
    if node.is_Rational and _bits(node) > limits.NUMBER_BITS:
        raise ProblemError(f"a number passes the limit of {limits.NUMBER_BITS} bits; rescale the problem")
    parts = [_measure(argument) for argument in node.args]
    return 1 + sum(size for size, _ in parts), 1 + max((depth for _, depth in parts), default=0)


def _bits(value: sp.Rational) -> int:
    return int(max(value.p.bit_length(), value.q.bit_length())) - 1


def _require_in_range(argument: sp.Expr, user: str) -> None:
    if cmath.isinf(constant(argument, {})):
        raise ProblemError(f"the argument of {user} passes the limit of floating point's range; rescale the problem")
