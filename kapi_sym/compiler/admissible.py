"""The states at which a statement has a meaning: no divisor passes zero, and no root has a negative base."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.language.branches import only_where, parts_in_use
from kapi_sym.language.calculus import jacobian, jets_of
from kapi_sym.language.powers import is_fractional, merged_powers
from kapi_sym.language.tabulated import Lookup

_DIVIDES_BY = {sp.tan: sp.cos, sp.sec: sp.cos, sp.cot: sp.sin, sp.csc: sp.sin, sp.coth: sp.sinh, sp.csch: sp.sinh}
_DIGITS = 60  # of the arithmetic that tells a pole from a removable singularity
_HALVINGS = 120  # which place a zero to 1e-36 of a segment
_NEAR, _NEARER = sp.Rational(1, 10**20), sp.Rational(1, 10**30)  # distances from it, as fractions of the segment
_PERIODIC_SAMPLES = 32  # intervals of a segment, in which the zeros of a periodic base are sought
_UNBOUNDED = 10  # growth of the residual between those distances


class Restriction:
    """A function of the unknowns whose sign matters, because the statement takes a power or a logarithm of it."""

    def __init__(self, statement: Statement, base: sp.Expr, exponent: sp.Expr, where: sp.Basic) -> None:
        self.statement, self.base, self.exponent, self.where = statement, base, exponent, where
        self._function = statement.function([only_where(base, where), exponent])
        self._is_pole: dict[tuple[Any, ...], bool] = {}  # by the parameters' values

    def values(self, inputs: Inputs) -> tuple[Array, Array]:
        """The base and the exponent at each point. The base is NaN where a Piecewise does not use it."""
        base, exponent = self._function(self.statement.arguments(inputs), len(inputs.points)).real
        return base, exponent

    def sensitivities(self, inputs: Inputs) -> Array:
        """The magnitudes of the base's derivatives by the statement's jets: (jet, point)."""
        return np.abs(self._slopes(self.statement.arguments(inputs), len(inputs.points)))

    @functools.cached_property
    def _slopes(self) -> Any:
        slopes = jacobian(self.base)
        return self.statement.function([slopes.get(jet, sp.S.Zero) for jet in self.statement.jets])

    @property
    def is_periodic(self) -> bool:
        """If so it has many zeros, of which some may be removable and others not."""
        return bool(self.base.has(sp.sin, sp.cos, sp.tan))

    def is_pole(self, first: tuple[Inputs, int], second: tuple[Inputs, int]) -> bool:
        """Whether the statement is unbounded at a zero of the base, between two points of states.

        It is not if the singularity is removable, as that of u/(1 - exp(-u)) is, or if the base only jumps.
        """
        key = tuple(complex(value) for value in first[0].parameters)
        if key not in self._is_pole or self.is_periodic:
            self._is_pole[key] = self._is_unbounded(self._state(*first), self._state(*second))
        return self._is_pole[key]

    def _state(self, inputs: Inputs, point: int) -> dict[sp.Symbol, sp.Expr]:
        """As exact decimals, so that a parameter of 0.1 cancels a typed 1/10."""
        state = {}
        for symbol, values in zip(self._function.arguments, self.statement.arguments(inputs), strict=True):
            value = np.real(values[point] if np.ndim(values) else values)
            state[symbol] = sp.Rational(repr(float(value)))
        return state

    def _is_unbounded(self, first: dict[sp.Symbol, sp.Expr], second: dict[sp.Symbol, sp.Expr]) -> bool:
        s = sp.Dummy("s", real=True)
        moving = self.base.free_symbols
        segment = {
            symbol: value + s * (second[symbol] - value) if symbol in moving else value
            for symbol, value in first.items()
        }
        if self.base.has(Lookup):  # a table has no exact values, and no formula cancels its zero
            return True
        for zero in _sign_changes(self.base.xreplace(segment), s, _PERIODIC_SAMPLES if self.is_periodic else 1):
            for residual in self.statement.residuals:
                singular = self._singular_part(
                    residual.xreplace(dict.fromkeys(residual.atoms(Lookup), sp.S.One)), first
                )
                along = singular.xreplace(segment)
                near, nearer = (abs(along.evalf(_DIGITS, subs={s: zero + distance})) for distance in (_NEAR, _NEARER))
                if near.is_Number and nearer.is_Number and nearer.is_finite and nearer > _UNBOUNDED * near:
                    return True
        return False

    def _singular_part(self, node: sp.Expr, state: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
        """The terms that divide by the base, without the factors that only happen to vanish in this state.

        The answer must hold for other states too. A rate that is switched off at one place has its pole elsewhere.
        """
        singular = [part for part in node.args if self._divides(part)]
        if node.is_Add:
            return sp.Add(*(self._singular_part(term, state) for term in singular))
        if not node.is_Mul:
            return node
        factors, jets = [], jets_of(self.base)
        for factor in node.args:
            if singular == [factor]:
                factors.append(self._singular_part(factor, state))
            elif factor.has(*jets) or not factor.xreplace(state).is_zero:
                factors.append(factor)
            elif factor.free_symbols <= {*self.statement.signature.parameters}:
                return sp.S.Zero
        return sp.Mul(*factors)

    def _divides(self, node: sp.Basic) -> bool:
        """By anything that may vanish with the base: the pole of coth(u) cancels that of 1/u."""
        found = (_divisor_of(part) for part in node.atoms(sp.Pow, sp.Function))
        return any(divisor is not None and divisor.has(*jets_of(self.base)) for divisor in found)


def _sign_changes(function: sp.Expr, s: sp.Symbol, intervals: int) -> Iterator[sp.Rational]:
    """By bisection, in each of so many equal parts of [0, 1]."""

    def is_positive(at: sp.Rational) -> bool:
        return bool(function.xreplace({s: sp.Float(at, _DIGITS)}).evalf(_DIGITS).is_positive)

    for k in range(intervals):
        low, high = sp.Rational(k, intervals), sp.Rational(k + 1, intervals)
        first = is_positive(low)
        if intervals > 1 and is_positive(high) == first:
            continue
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if is_positive(middle) == first:
                low = middle
            else:
                high = middle
        yield low


def _divisor_of(node: sp.Basic) -> sp.Expr | None:
    """The function at whose zeros this node is infinite, if there is one."""
    if node.is_Pow and not node.exp.is_nonnegative:
        return node.base
    if isinstance(node, sp.log):
        return node.args[0]
    if type(node) in _DIVIDES_BY:
        return _DIVIDES_BY[type(node)](node.args[0])
    return None


@functools.lru_cache(maxsize=512)
def divisors(statement: Statement) -> Sequence[Restriction]:
    """The functions of real unknowns by which it divides, where the exponent is negative, or takes a logarithm of."""
    found = []
    for node, where in _nonlinear_parts(statement):
        if (divisor := _divisor_of(node)) is not None:
            found.append((divisor, node.exp if node.is_Pow else sp.S.NegativeOne, where))
    return _restrictions(statement, found)


@functools.lru_cache(maxsize=512)
def fractional_powers(statement: Statement) -> Sequence[Restriction]:
    """The powers that the statement continues by zero, where their exponent is not a whole number."""
    found = [(node.base, node.exp, where) for node, where in _nonlinear_parts(statement) if is_fractional(node)]
    return _restrictions(statement, found)


def _nonlinear_parts(statement: Statement) -> list[tuple[sp.Basic, sp.Basic]]:
    if statement.linear:
        return []
    parts = (part for residual in statement.residuals for part in parts_in_use(merged_powers(residual)))
    return list(dict.fromkeys(parts))


def _restrictions(statement: Statement, found: list[tuple[sp.Expr, sp.Expr, sp.Basic]]) -> list[Restriction]:
    restrictions = {}
    for base, exponent, where in found:
        jets = jets_of(base)
        if jets and all(jet.is_real for jet in jets) and not base.is_nonnegative:
            key = base, exponent.is_Number or exponent, where  # 1/u and 1/u**2 restrict u alike
            if key not in restrictions:
                restrictions[key] = Restriction(statement, base, exponent, where)
    return list(restrictions.values())
