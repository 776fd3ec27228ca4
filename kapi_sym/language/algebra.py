"""Builds numbers, sums, products, powers and function calls as SymPy expressions, within the limits on input.

SymPy evaluates exactly while it builds, so a short text such as `9**9**9` could take unbounded time and memory. The
functions here that could do so check their arguments against `limits.py` before they call SymPy.

A *value* is a scalar expression, a logical condition, or a vector. A vector is a Python tuple of values.
"""

import cmath
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language import limits
from kapi_sym.language.functions import EXACT_AT_INTEGERS, FUNCTIONS
from kapi_sym.language.numeric import evaluate_constant
from kapi_sym.unsupported import Unsupported, refusal

Value = Any  # A value is a SymPy object or a tuple of values.

# A long product is built this many factors at a time, so that its size is checked before it can grow very large.
_FACTORS_PER_CHECK = 8
_NOT_SCALAR_MESSAGE = "a list stands where one value belongs; use a decimal point, and dot(v, w) for vectors"


class cbrt(sp.Function):
    """Represents the real cube root of a real number.

    SymPy's function of this name is the principal root, which is complex for a negative number.
    """

    nargs = 1

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return cls.of(argument) if argument.is_Rational else None

    @classmethod
    def of(cls, argument: sp.Expr) -> sp.Expr:
        """Return the cube root, as an ordinary power if the argument has a known sign or may be complex."""
        third = sp.Rational(1, 3)
        may_be_complex = argument.has(sp.I) or not all(symbol.is_real for symbol in argument.free_symbols)
        if argument.is_nonnegative or may_be_complex:
            return power(argument, third)
        if argument.is_nonpositive:
            return -power(-argument, third)
        return cls(argument)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / (3 * self**2)

    def _eval_is_extended_real(self) -> bool | None:
        return self.args[0].is_extended_real


# These functions are rewritten in terms of others. Each key is a name and a number of arguments.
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
FUNCTION_NAMES = sorted({*FUNCTIONS, *(name for name, _ in _COMPOSITE)})  # `call` accepts these names.


def as_scalar(value: Value) -> sp.Expr:
    """Return the value if it is a scalar expression, and otherwise raise a `ProblemError`."""
    if isinstance(value, tuple):
        raise ProblemError(_NOT_SCALAR_MESSAGE)
    if not isinstance(value, sp.Expr):
        raise ProblemError(f"{shorten(value)} is a condition, not a value; use it inside Piecewise")
    return value


def as_condition(value: Value) -> sp.Basic:
    """Return the value if it is a logical condition, and otherwise raise a `ProblemError`."""
    if isinstance(value, tuple | sp.Expr):
        raise ProblemError(f"{shorten(value)} is not a condition; write a comparison such as x < 0.5, or True")
    return value


def map_components(function: Callable[[sp.Expr], sp.Expr], value: Value) -> Value:
    """Apply a function to a scalar, or to every scalar component of a vector."""
    if isinstance(value, tuple):
        return tuple(map_components(function, component) for component in value)
    return function(as_scalar(value))


def make_vector(components: list[Value]) -> Value:
    """Return the components as a vector, or raise a `ProblemError` if there are too many."""
    vector = tuple(components)
    if _count_entries(vector) > limits.VECTOR_COMPONENTS:
        raise ProblemError(f"a vector exceeds the limit of {limits.VECTOR_COMPONENTS} components; shorten it")
    return vector


def _count_entries(value: Value) -> int:
    """Return the number of scalars and tuples in a value, including the value itself."""
    if isinstance(value, tuple):
        return 1 + sum(map(_count_entries, value))
    return 1


def parse_number(text: str) -> sp.Rational:
    """Return the exact rational number that a text such as "0.1", "1e-3" or "2/3" stands for.

    With exact numbers, SymPy never rounds, and never splits a numerical factor off an exponential.
    """
    exponent = text.lower().partition("e")[2]
    # Every digit takes over three bits, so a text with this many characters is far past the limit on bits.
    if len(text) > limits.NUMBER_BITS or abs(int(exponent or 0)) > limits.DECIMAL_EXPONENT:
        raise ProblemError(f"the number {shorten(text)} is beyond the range of floating point; rescale the problem")
    return sp.Rational(*Fraction(text).as_integer_ratio())


def add(terms: list[Value]) -> Value:
    """Return the sum of scalars, or of vectors of one length. The scalar 0 may be added to a vector."""
    if not any(isinstance(term, tuple) for term in terms):
        return sp.Add(*map(as_scalar, terms))
    vectors = [term for term in terms if term != 0]
    if not all(isinstance(term, tuple) and len(term) == len(vectors[0]) for term in vectors):
        raise ProblemError(_NOT_SCALAR_MESSAGE)
    return tuple(add(list(components)) for components in zip(*vectors, strict=True))


def multiply(factors: list[Value]) -> Value:
    """Return the product of the factors, of which at most one may be a vector."""
    for k, factor in enumerate(factors):
        if isinstance(factor, tuple):
            other_factors = factors[:k] + factors[k + 1 :]
            return _scale_vector(multiply(other_factors or [sp.S.One]), factor)
    # The exponentials are merged, so that one beyond the range of floating point meets the one that cancels it.
    exponents = [factor.args[0] for factor in factors if isinstance(factor, sp.exp)]
    others = [as_scalar(factor) for factor in factors if not isinstance(factor, sp.exp)]
    while len(others) > _FACTORS_PER_CHECK:
        others[:_FACTORS_PER_CHECK] = [check_size(sp.Mul(*others[:_FACTORS_PER_CHECK]))]
    if exponents:
        others.append(call("exp", [sp.Add(*exponents)]))
    return sp.Mul(*others)


def _scale_vector(scale: Value, vector: Value) -> Value:
    return map_components(lambda component: as_scalar(scale) * component, vector)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Return base**exponent. A numerical factor whose exact power would have too many digits is rounded."""
    if base is sp.E or isinstance(base, sp.exp):
        if base.is_extended_real:
            return call("exp", [base.as_base_exp()[1] * exponent])
        return base**exponent
    _require_moderate_exponents(base, exponent)
    if exponent.is_number:
        _require_in_range(exponent, "a power")
        coefficient, rest = base.as_coeff_Mul()
        if (
            coefficient.is_Rational
            and _floor_log2(coefficient) * abs(evaluate_constant(exponent, {})) > limits.NUMBER_BITS
        ):
            rounded = evaluate_constant(sp.Pow(abs(coefficient), exponent, evaluate=False), {})
            if rounded.imag or not 0 < rounded.real < math.inf:
                raise ProblemError("a power exceeds the limit of floating point's range; rescale the problem")
            return parse_number(repr(rounded.real)) * (sp.sign(coefficient) * rest) ** exponent
    return base**exponent


def _require_moderate_exponents(base: sp.Expr, exponent: sp.Expr) -> None:
    """Refuse base**exponent if any factor of the base, other than an exponential, would get too large an exponent."""
    for factor in sp.Mul.make_args(base):
        combined = factor.as_base_exp()[1] * exponent
        if not combined.is_number or isinstance(factor, sp.exp):
            continue
        if not abs(evaluate_constant(combined, {})) <= limits.EXPONENT:  # This form also refuses NaN.
            raise ProblemError(f"an exponent exceeds the limit of {limits.EXPONENT}; write the power with exp and log")


def call(name: str, arguments: list[sp.Expr]) -> sp.Expr:
    """Return the function `name`, which must be in `FUNCTION_NAMES`, applied to scalar arguments."""
    if (name, len(arguments)) in _COMPOSITE:
        return _COMPOSITE[name, len(arguments)](*arguments)
    _require_valid_arguments(name, arguments)
    if name == "exp":
        _check_implied_powers(arguments[0])
    if name in EXACT_AT_INTEGERS:
        sizes = [abs(evaluate_constant(argument, {})) if argument.is_number else 0.0 for argument in arguments]
        if len(arguments) == 2 and sizes[0] > limits.POLYNOMIAL_DEGREE:
            raise ProblemError(f"the order of {name} exceeds the limit of {limits.POLYNOMIAL_DEGREE}; lower it")
        if max(sizes) > limits.POLYNOMIAL_DEGREE:
            return getattr(sp, name)(*arguments, evaluate=False)
    if name in ("floor", "ceiling") and arguments[0].is_number and not arguments[0].is_Rational:
        # An irrational argument is evaluated in floating point, so that SymPy does not have to round it exactly.
        rounded = parse_number(repr(evaluate_constant(arguments[0], {}).real))
        return getattr(sp, name)(rounded)
    return getattr(sp, name)(*arguments)


def _require_valid_arguments(name: str, arguments: list[sp.Expr]) -> None:
    """Refuse a wrong number of arguments, complex arguments of Min or Max, and numbers that overflow."""
    if name in FUNCTIONS:
        arity = FUNCTIONS[name].arity
    else:
        arity = next(count for composite_name, count in _COMPOSITE if composite_name == name)
    is_min_or_max = name in ("Min", "Max")
    if is_min_or_max and len(arguments) > limits.MIN_MAX_ARGUMENTS:
        raise ProblemError(f"{name} exceeds the limit of {limits.MIN_MAX_ARGUMENTS} arguments; use fewer")
    if len(arguments) != arity and not (is_min_or_max and arguments):
        noun = "arguments" if arity > 1 else "argument"
        raise ProblemError(f"{name} takes {arity} {noun}, not {len(arguments)}; correct the call")
    if is_min_or_max and any(argument.has(sp.I) and not argument.is_extended_real for argument in arguments):
        raise ProblemError(refusal(Unsupported.COMPLEX_MIN_MAX))
    for argument in arguments:
        if argument.is_number and name not in ("log", "Abs"):
            _require_in_range(argument, name)


def _check_implied_powers(exponent: sp.Expr) -> None:
    """Apply the limits on powers to exp(exponent), because SymPy turns exp(n*log(a)) into a**n."""
    for term in sp.Add.make_args(exponent):
        if not term.is_number:
            continue
        for logarithm in term.atoms(sp.log):
            multiplier = term / logarithm
            if not multiplier.has(sp.log):
                power(logarithm.args[0], multiplier)  # Only its checks are wanted.


def _require_in_range(argument: sp.Expr, operation: str) -> None:
    """Refuse a number that overflows in floating point. `operation` names what it is the argument of."""
    if cmath.isinf(evaluate_constant(argument, {})):
        raise ProblemError(
            f"the argument of {operation} exceeds the limit of floating point's range; rescale the problem"
        )


def check_size(expression: sp.Basic) -> sp.Basic:
    """Return the expression unchanged, or raise a `ProblemError` if it is too large, infinite or undefined."""
    nodes, depth = _size_and_depth(expression)
    if nodes > limits.EXPANDED_NODES or depth > limits.EXPANDED_DEPTH:
        raise ProblemError(
            f"the expression expands past the limit of {limits.EXPANDED_NODES} terms or {limits.EXPANDED_DEPTH} "
            "levels; simplify it or the definitions it uses"
        )
    return expression


@functools.lru_cache(maxsize=1 << 14)
def _size_and_depth(node: sp.Basic) -> tuple[int, int]:
    """Return the number of nodes and the depth of an expression. Refuse infinite, undefined or overlong numbers."""
    if node in (sp.zoo, sp.nan, sp.oo, -sp.oo) or isinstance(node, sp.AccumBounds):
        raise ProblemError("the expression is infinite or undefined; look for a division by zero or log(0)")
    if node.is_Rational and _floor_log2(node) > limits.NUMBER_BITS:
        raise ProblemError(f"a number exceeds the limit of {limits.NUMBER_BITS} bits; rescale the problem")
    parts = [_size_and_depth(argument) for argument in node.args]
    total_size = 1 + sum(size for size, _ in parts)
    total_depth = 1 + max((depth for _, depth in parts), default=0)
    return total_size, total_depth


def _floor_log2(value: sp.Rational) -> int:
    """Return the base-2 logarithm, rounded down, of the larger of the numerator's and the denominator's magnitude."""
    return int(max(value.p.bit_length(), value.q.bit_length())) - 1
