"""Evaluates SymPy expressions with NumPy, even where an intermediate result overflows.

An expression is first evaluated by generated NumPy code. That can overflow on the way to a finite value, as
log(cosh(745)) does. It is then evaluated again by walking its tree in extended-range arithmetic, in which each number
is a pair that stands for

    mantissa * exp(exponent).

The exponent stays zero for numbers of ordinary size, so those are rounded just as they are in floating point.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language.cancellation import ExpM1
from kapi_sym.language.powers import clipped_power, small_power
from kapi_sym.language.printing import ATOM, Printer, extract_temporaries
from kapi_sym.language.tabulated import table_namespace

Extended = tuple[Any, Any]  # This is a pair (mantissa, exponent) of numbers or arrays. The exponent is real.

# A mantissa is kept between these magnitudes, so that the product of two is far from overflow and underflow.
_MIN_MANTISSA = 1e-70
_MAX_MANTISSA = 1e70
# exp(x) is computed directly if the real part of x has at most this magnitude. The result is then a valid mantissa.
_MAX_DIRECT_EXPONENT = 150.0
# A power of a mantissa is computed directly if the result is between these magnitudes, near the ends of the range.
_MIN_DIRECT_POWER = 1e-290
_MAX_DIRECT_POWER = 1e290
# A rational number is converted directly if its magnitude is within about 2**200 of 1. It is then a valid mantissa.
_MAX_DIRECT_BITS = 200
# These powers are evaluated as products.
_SMALL_POWERS = range(3, 7)


class _LazySpecial:
    """Stands for `scipy.special`, and imports it on first use. It is slow to import, and few problems need it."""

    def __getattr__(self, name: str) -> Any:
        import scipy.special

        return getattr(scipy.special, name)


class _FastPrinter(Printer):
    """Prints code for this package to run, which may call more helpers than exported code can."""

    def power(self, base: sp.Expr, exponent: sp.Expr) -> tuple[str, int]:
        if exponent.is_Integer and int(exponent) in _SMALL_POWERS:
            return f"small_power({self(base)}, {exponent})", ATOM
        return super().power(base, exponent)


def _lambdify(arguments: Sequence[sp.Symbol], expressions: Sequence[sp.Expr]) -> Callable[..., list[Any]]:
    """Return a NumPy function of the arguments that gives a list of the expressions' values.

    Its source contains only generated names, numbers and whitelisted calls. No text of the user's is ever executed.
    """
    safe_arguments = {symbol: sp.Symbol(f"a{k}", **symbol.assumptions0) for k, symbol in enumerate(arguments)}
    names = {symbol: str(safe) for symbol, safe in safe_arguments.items()}
    temporaries, reduced = extract_temporaries(list(expressions), names)
    printer = _FastPrinter(names)
    # The printers of `lambdify` neither enforce the whitelist nor avoid cancellation. So the code is printed here, and
    # each piece is handed over as the name of a symbol, which `lambdify` copies unchanged.
    assignments = [(sp.Symbol(names[symbol]), sp.Symbol(printer(value))) for symbol, value in temporaries]
    results = [sp.Symbol(printer(expression)) for expression in reduced]
    namespace = {"np": np, "special": _LazySpecial(), "clipped_power": clipped_power, "small_power": small_power}
    namespace |= table_namespace(*expressions)
    return sp.lambdify(  # type: ignore[no-any-return]
        list(safe_arguments.values()),
        results,
        modules=[namespace],
        printer=lambda node: str(node),
        cse=lambda _: (assignments, results),
        docstring_limit=0,
        use_imps=False,
    )


class NumericFunction:
    """Evaluates several expressions of the same symbols together, so that they share common subexpressions."""

    def __init__(self, arguments: Sequence[sp.Symbol], expressions: Sequence[sp.Expr]) -> None:
        self.arguments = tuple(arguments)
        self.expressions = tuple(expressions)
        raising = np.errstate(over="raise", invalid="raise", divide="ignore", under="ignore")
        self._numpy_function = raising(_lambdify(self.arguments, self.expressions))

    def __call__(self, values: Sequence[Any], count: int | tuple[int, ...]) -> Array:
        """Return the values of the expressions, with shape (expression, *count). Undefined ones are NaN or infinite.

        Args:
            values: A number or an array for each of `arguments`. They must broadcast to the shape `count`.
            count: The number of points, or the shape of an array of points.
        """
        shape = count if isinstance(count, tuple) else (count,)
        results = self.separately(values)
        kinds = [np.asarray(result).dtype.kind for result in results]
        rows = np.empty((len(results), *shape), complex if "c" in kinds else float)
        for k, result in enumerate(results):
            rows[k] = result
        return rows

    def separately(self, values: Sequence[Any]) -> list[Any]:
        """Return the value of each expression, with only the shape that the arguments in it give it."""
        try:
            return self._numpy_function(*values)
        except (ArithmeticError, TypeError, ValueError):
            return self._evaluate_in_extended_range(values)

    def _evaluate_in_extended_range(self, values: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            cache = {symbol: _normalize(value, 0.0) for symbol, value in zip(self.arguments, values, strict=True)}
            return [_to_float(_evaluate(expression, cache)) for expression in self.expressions]


def evaluate_constant(expression: sp.Expr, parameters: Mapping[str, complex]) -> complex:
    """Return the value of an expression of parameters, given their values by name.

    The result is a float if its imaginary part is zero. It is NaN or infinite if the expression is undefined.
    """
    if expression.is_Rational:
        return float(expression)
    with np.errstate(all="ignore"):
        cache = {symbol: _normalize(parameters[symbol.name], 0.0) for symbol in expression.free_symbols}
        value = complex(_to_float(_evaluate(expression, cache)))
    return value if value.imag else value.real


def evaluate_real_constant(expression: sp.Expr, parameters: Mapping[str, complex]) -> float:
    """Return the value of an expression of parameters, or raise a `ProblemError` unless it is real and finite."""
    value = evaluate_constant(expression, parameters)
    if value.imag or not math.isfinite(value.real):
        raise ProblemError(f"{shorten(expression)} is {value}; it must be a finite real number")
    return value.real


def _to_float(number: Extended) -> Any:
    """Convert an extended-range number to floating point."""
    mantissa, exponent = number
    half_power = np.exp(exponent / 2)  # exp(exponent) could overflow although its product with the mantissa does not.
    return np.where(mantissa == 0, 0.0, mantissa * half_power * half_power)


def _normalize(mantissa: Any, exponent: Any) -> Extended:
    """Return the same number, with the mantissa's magnitude moved into the exponent only where it is extreme."""
    size = np.abs(mantissa)
    is_extreme = np.isfinite(size) & (size > 0) & ((size > _MAX_MANTISSA) | (size < _MIN_MANTISSA))
    scale = np.where(is_extreme, size, 1.0)
    return mantissa / scale, exponent + np.log(scale)


def _exp(value: Any) -> Extended:
    """Return the exponential of a floating-point value as an extended-range number."""
    exponent = np.where(np.abs(np.real(value)) > _MAX_DIRECT_EXPONENT, np.real(value), 0.0)
    remainder = np.where(value == exponent, 0.0, value - exponent)  # The comparison avoids inf - inf.
    return np.exp(remainder), exponent


def _sum(terms: list[Extended]) -> Extended:
    """Add extended-range numbers, after scaling them to the largest exponent among those that are not zero."""
    exponents = [np.where(mantissa == 0, -np.inf, exponent) for mantissa, exponent in terms]
    common = functools.reduce(np.maximum, exponents)
    common = np.where(np.isfinite(common), common, 0.0)
    total = sum(np.where(mantissa == 0, 0.0, mantissa * np.exp(exponent - common)) for mantissa, exponent in terms)
    return _normalize(total, common)


def _multiply(left: Extended, right: Extended) -> Extended:
    return _normalize(left[0] * right[0], left[1] + right[1])


def _power(base: Extended, power: Any) -> Extended:
    """Raise an extended-range number to a floating-point power."""
    mantissa, exponent = base
    direct_size = np.abs(mantissa**power)
    size = np.abs(mantissa)
    is_out_of_range = (size > 0) & ~((direct_size > _MIN_DIRECT_POWER) & (direct_size < _MAX_DIRECT_POWER))
    scale = np.where(is_out_of_range, size, 1.0)
    factor, exponent = _exp(power * (exponent + np.log(scale)))
    return _normalize((mantissa / scale) ** power * factor, exponent)


def _cosh_or_sinh(value: Any, is_cosh: bool) -> Extended:
    """Return the hyperbolic cosine or sine of a floating-point value as an extended-range number."""
    plus_mantissa, plus_exponent = _exp(value)
    minus_mantissa, minus_exponent = _exp(-value)
    minus_divisor = 2 if is_cosh else -2
    mantissa, exponent = _sum([(plus_mantissa / 2, plus_exponent), (minus_mantissa / minus_divisor, minus_exponent)])
    # NumPy's function is used wherever it cannot overflow, since the difference of exponentials cancels near zero.
    direct = np.cosh(value) if is_cosh else np.sinh(value)
    return np.where(plus_exponent == 0, direct, mantissa), exponent


def _evaluate(node: sp.Basic, cache: dict[sp.Basic, Extended]) -> Extended:
    """Return the extended-range value of an expression. `cache` holds the symbols' values, and caches subtrees."""
    if node not in cache:
        cache[node] = _evaluate_atom(node) if node.is_Atom else _evaluate_operation(node, cache)
    return cache[node]


def _evaluate_atom(node: sp.Basic) -> Extended:
    """Return the extended-range value of a number or a truth value."""
    if node.is_Rational and abs(node.p.bit_length() - node.q.bit_length()) > _MAX_DIRECT_BITS:
        sign = np.float64(1.0 if node.p > 0 else -1.0)
        return sign, math.log(abs(node.p)) - math.log(node.q)
    if node is sp.true or node is sp.false:
        return np.bool_(bool(node)), 0.0
    if node is sp.I:
        return np.complex128(1j), 0.0
    if node is sp.zoo:
        return np.float64(math.nan), 0.0
    return np.float64(node), 0.0


def _evaluate_operation(node: sp.Basic, cache: dict[sp.Basic, Extended]) -> Extended:
    """Return the extended-range value of a node that has arguments."""
    if isinstance(node, sp.Piecewise):
        conditions = [_to_float(_evaluate(condition, cache)) != 0 for _, condition in node.args]
        mantissas, exponents = zip(*(_evaluate(value, cache) for value, _ in node.args), strict=True)
        return np.select(conditions, mantissas, np.nan), np.select(conditions, exponents, 0.0)
    operands = [_evaluate(argument, cache) for argument in node.args]
    if node.is_Add:
        return _sum(operands)
    if node.is_Mul:
        return functools.reduce(_multiply, operands)
    if node.is_Pow:
        return _power(operands[0], _to_float(operands[1]))
    if isinstance(node, sp.log):
        mantissa, exponent = operands[0]
        return np.log(mantissa) + exponent, 0.0
    if isinstance(node, sp.Abs):
        mantissa, exponent = operands[0]
        return np.abs(mantissa), exponent
    return _evaluate_function(node, [_to_float(operand) for operand in operands])


def _evaluate_function(node: sp.Basic, values: list[Any]) -> Extended:
    """Return the extended-range value of a function, comparison or logical operation of floating-point `values`."""
    if isinstance(node, sp.exp):
        return _exp(values[0])
    if isinstance(node, ExpM1):
        mantissa, exponent = _exp(values[0])
        # Where the exponent is positive, the exponential is so large that subtracting 1 changes nothing.
        return np.where(exponent > 0, mantissa, np.expm1(values[0])), np.maximum(exponent, 0.0)
    if isinstance(node, sp.cosh | sp.sinh):
        return _cosh_or_sinh(values[0], is_cosh=isinstance(node, sp.cosh))
    if isinstance(node, sp.And | sp.Or | sp.Not):
        values = [value != 0 for value in values]
    try:
        (result,) = _lambdify_function(node.func, len(values))(*values)
        return _normalize(result * 1.0, 0.0)  # The factor converts truth values to numbers.
    except (TypeError, ValueError, OverflowError):  # The function does not accept a complex or non-finite argument.
        return np.float64(math.nan), 0.0


@functools.lru_cache(maxsize=256)
def _lambdify_function(function: type, arity: int) -> Callable[..., list[Any]]:
    """Return the NumPy form of one SymPy function. It gives a list that holds the one result."""
    arguments = sp.symbols(f"v:{arity}")
    return _lambdify(arguments, [function(*arguments)])
