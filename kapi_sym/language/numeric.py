"""Expressions as NumPy functions that survive overflow on the way to a finite value."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language.cancellation import ExpM1
from kapi_sym.language.powers import clipped_power
from kapi_sym.language.printing import Printer, with_temporaries
from kapi_sym.language.tabulated import namespace

Wide = tuple[Any, Any]  # (m, e) stands for m*exp(e), so its range has no practical end
_SAFE_EXPONENT = 150.0


class _LazySpecial:
    def __getattr__(self, name: str) -> Any:
        import scipy.special  # slow to import, and most problems never need it

        return getattr(scipy.special, name)


def _lambdify(arguments: Sequence[sp.Symbol], expressions: Sequence[sp.Expr]) -> Callable[..., list[Any]]:
    """The source holds only generated names, numbers and whitelisted calls: no text of the user's."""
    plain = {symbol: sp.Symbol(f"a{k}", **symbol.assumptions0) for k, symbol in enumerate(arguments)}
    names = {symbol: str(safe) for symbol, safe in plain.items()}
    shared, reduced = with_temporaries(list(expressions), names)
    printer = Printer(names)
    # Printed here, because lambdify's own printers know neither the whitelist nor the care for lost digits.
    lines = [(sp.Symbol(names[symbol]), sp.Symbol(printer(value))) for symbol, value in shared]
    results = [sp.Symbol(printer(expression)) for expression in reduced]
    functions = {"np": np, "special": _LazySpecial(), "clipped_power": clipped_power, **namespace(*expressions)}
    return sp.lambdify(  # type: ignore[no-any-return]
        list(plain.values()), results, modules=[functions], printer=lambda node: str(node),
        cse=lambda _: (lines, results), docstring_limit=0, use_imps=False,
    )  # fmt: skip


class Numeric:
    """Several expressions of the same arguments, evaluated together."""

    def __init__(self, arguments: Sequence[sp.Symbol], expressions: Sequence[sp.Expr]) -> None:
        self.arguments = tuple(arguments)
        self.expressions = tuple(expressions)
        self._plain = _lambdify(self.arguments, self.expressions)

    def __call__(self, values: Sequence[Any], count: int | tuple[int, ...]) -> Array:
        """A row of `count` values, or an array of that shape, per expression. What is undefined is NaN or infinite."""
        shape = count if isinstance(count, tuple) else (count,)
        try:
            with np.errstate(over="raise", invalid="raise", divide="ignore", under="ignore"):
                results = self._plain(*values)
        except (ArithmeticError, TypeError, ValueError):
            with np.errstate(all="ignore"):
                known: dict[sp.Basic, Wide] = {
                    s: _balanced(v, 0.0) for s, v in zip(self.arguments, values, strict=True)
                }
                results = [_narrow(_wide(expression, known)) for expression in self.expressions]
        rows = np.empty((len(results), *shape), complex if any(map(np.iscomplexobj, results)) else float)
        for row, result in zip(rows, results, strict=True):
            row[:] = result
        return rows


def constant(expression: sp.Expr, parameters: Mapping[str, complex]) -> complex:
    """The value of an expression of parameters alone; NaN or infinite if it has none."""
    if expression.is_Rational:
        return float(expression)
    with np.errstate(all="ignore"):
        known: dict[sp.Basic, Wide] = {s: _balanced(parameters[s.name], 0.0) for s in expression.free_symbols}
        value = complex(_narrow(_wide(expression, known)))
    return value if value.imag else value.real


def real_constant(expression: sp.Expr, parameters: Mapping[str, complex]) -> float:
    value = constant(expression, parameters)
    if value.imag or not math.isfinite(value.real):
        raise ProblemError(f"{shorten(expression)} is {value}; it must be a finite real number")
    return value.real


def _narrow(wide: Wide) -> Any:
    mantissa, exponent = wide
    half = np.exp(exponent / 2)
    return np.where(mantissa == 0, 0.0, mantissa * half * half)


def _balanced(mantissa: Any, exponent: Any) -> Wide:
    """Move magnitude into the exponent only when it nears the ends of the range, so plain values stay exact."""
    size = np.abs(mantissa)
    extreme = np.isfinite(size) & (size > 0) & ((size > 1e70) | (size < 1e-70))
    size = np.where(extreme, size, 1.0)
    return mantissa / size, exponent + np.log(size)


def _exp(value: Any) -> Wide:
    exponent = np.where(np.abs(np.real(value)) > _SAFE_EXPONENT, np.real(value), 0.0)
    return np.exp(np.where(value == exponent, 0.0, value - exponent)), exponent


def _sum(terms: list[Wide]) -> Wide:
    top = functools.reduce(np.maximum, [np.where(m == 0, -np.inf, e) for m, e in terms])
    top = np.where(np.isfinite(top), top, 0.0)
    return _balanced(sum(np.where(m == 0, 0.0, m * np.exp(e - top)) for m, e in terms), top)


def _power(base: Wide, power: Any) -> Wide:
    mantissa, exponent = base
    plain = mantissa**power
    size = np.abs(mantissa)
    spilled = (size > 0) & ~((np.abs(plain) > 1e-290) & (np.abs(plain) < 1e290))
    size = np.where(spilled, size, 1.0)
    factor, exponent = _exp(power * (exponent + np.log(size)))
    return _balanced((mantissa / size) ** power * factor, exponent)


def _wide(node: sp.Basic, known: dict[sp.Basic, Wide]) -> Wide:
    if node not in known:
        known[node] = _wide_node(node, known)
    return known[node]


def _wide_node(node: sp.Basic, known: dict[sp.Basic, Wide]) -> Wide:
    if node.is_Rational and abs(node.p.bit_length() - node.q.bit_length()) > 200:
        return np.float64(1.0 if node.p > 0 else -1.0), math.log(abs(node.p)) - math.log(node.q)
    if node is sp.true or node is sp.false:
        return np.bool_(bool(node)), 0.0
    if node.is_Atom:
        return (np.complex128(1j) if node is sp.I else np.float64(math.nan if node is sp.zoo else node)), 0.0
    if isinstance(node, sp.Piecewise):
        conditions = [_narrow(_wide(condition, known)) != 0 for _, condition in node.args]
        mantissas, exponents = zip(*(_wide(value, known) for value, _ in node.args), strict=True)
        return np.select(conditions, mantissas, np.nan), np.select(conditions, exponents, 0.0)
    parts = [_wide(argument, known) for argument in node.args]
    if node.is_Add:
        return _sum(parts)
    if node.is_Mul:
        return functools.reduce(lambda a, b: _balanced(a[0] * b[0], a[1] + b[1]), parts)
    if node.is_Pow:
        return _power(parts[0], _narrow(parts[1]))
    if isinstance(node, sp.log):
        return np.log(parts[0][0]) + parts[0][1], 0.0
    if isinstance(node, sp.Abs):
        return np.abs(parts[0][0]), parts[0][1]
    values = [_narrow(part) for part in parts]
    if isinstance(node, sp.exp):
        return _exp(values[0])
    if isinstance(node, ExpM1):
        mantissa, exponent = _exp(values[0])
        return np.where(exponent > 0, mantissa, np.expm1(values[0])), np.maximum(exponent, 0.0)
    if isinstance(node, sp.cosh | sp.sinh):
        (up, up_exponent), (down, down_exponent) = _exp(values[0]), _exp(-values[0])
        far = _sum([(up / 2, up_exponent), (down / (2 if isinstance(node, sp.cosh) else -2), down_exponent)])
        near = np.cosh(values[0]) if isinstance(node, sp.cosh) else np.sinh(values[0])
        return np.where(up_exponent == 0, near, far[0]), far[1]
    if isinstance(node, sp.And | sp.Or | sp.Not):
        values = [value != 0 for value in values]
    try:
        return _balanced(_single_call(node.func, len(values))(*values)[0] * 1.0, 0.0)
    except (TypeError, ValueError, OverflowError):  # a complex or non-finite argument where none is defined
        return np.float64(math.nan), 0.0


@functools.lru_cache(maxsize=256)
def _single_call(function: type, arity: int) -> Callable[..., list[Any]]:
    arguments = sp.symbols(f"v:{arity}")
    return _lambdify(arguments, [function(*arguments)])
