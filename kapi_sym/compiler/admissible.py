"""Finds the restrictions that keep a nonlinear statement defined: its divisors, and the bases of its fractional powers.

A state is *admissible* if no divisor passes through a pole and no fractional power has a negative base. Newton's
method, the time integration and the verdict all watch the restrictions that are found here.

A zero of a divisor need not be a pole. For example, u/(1 - exp(-u)) has a removable singularity at u = 0, which the
solution may cross. To tell the two apart, the zero is located by bisection in high precision on the straight segment
between two states. The residual is then evaluated at two tiny distances from it, to see whether it grows.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.language.branches import only_where, parts_in_use
from kapi_sym.language.calculus import all_switches, jacobian, jets_of
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.language.powers import is_fractional_power, merge_powers
from kapi_sym.language.tabulated import Lookup

# Each of these functions has its poles at the zeros of the one that it maps to.
_IMPLICIT_DIVISORS = {
    sp.tan: sp.cos,
    sp.sec: sp.cos,
    sp.cot: sp.sin,
    sp.csc: sp.sin,
    sp.coth: sp.sinh,
    sp.csch: sp.sinh,
}
# The test for a pole uses this many decimal digits, so that digits remain after cancellation at the distances below.
_DIGITS = 60
# This many bisections locate a zero to 1e-36 of the segment's length, which is well below those distances.
_BISECTIONS = 120
# The residual is compared at these two distances from the zero, as fractions of the segment's length.
_NEAR_DISTANCE = sp.Rational(1, 10**20)
_NEARER_DISTANCE = sp.Rational(1, 10**30)
# The zero is a pole if the residual grows by more than this factor from the first distance to the second.
_POLE_GROWTH = 10
# A periodic base may have many zeros on the segment, so they are sought in this many equal intervals.
_PERIODIC_INTERVALS = 32

_ExactState = dict[sp.Symbol, sp.Expr]  # This gives a rational value for each argument of a statement at one point.


class _Zero(NamedTuple):
    """A zero of a restriction's base that has been tested."""

    place: dict[sp.Symbol, sp.Expr]  # The value there of each coordinate and jet in the base.
    is_pole: bool


class Restriction:
    """Describes a function of the unknowns whose sign matters, because a statement raises it to a power.

    Attributes:
        statement: The statement in which the power occurs.
        base: The function of the unknowns.
        exponent: The exponent. It is -1 for the argument of a logarithm, and for an implicit divisor such as the cos(u)
            in tan(u).
        where: The condition under which the power is used, which is True outside any `Piecewise`.
    """

    def __init__(self, statement: Statement, base: sp.Expr, exponent: sp.Expr, where: sp.Basic) -> None:
        self.statement = statement
        self.base = base
        self.exponent = exponent
        self.where = where
        self._function = statement.function([only_where(base, where), exponent])
        self._zeros_by_parameters: dict[tuple[Any, ...], list[_Zero]] = {}

    def values(self, inputs: Inputs) -> tuple[Array, Array]:
        """Return the base and the exponent at each point. The base is NaN where a `Piecewise` does not use it."""
        base, exponent = self._function(self.statement.arguments(inputs), len(inputs.points)).real
        return base, exponent

    def sensitivities(self, inputs: Inputs) -> Array:
        """Return the magnitudes of the base's derivatives by the statement's jets, with shape (jet, point)."""
        return np.abs(self._gradient_function(self.statement.arguments(inputs), len(inputs.points)))

    @functools.cached_property
    def _gradient_function(self) -> NumericFunction:
        gradient = jacobian(self.base)
        return self.statement.function([gradient.get(jet, sp.S.Zero) for jet in self.statement.jets])

    @property
    def is_periodic(self) -> bool:
        """Return whether the base is trigonometric. It may then have many zeros, of which only some are removable."""
        return bool(self.base.has(sp.sin, sp.cos, sp.tan, sp.sec, sp.csc, sp.cot))

    def is_pole(self, first: tuple[Inputs, int], second: tuple[Inputs, int]) -> bool:
        """Return whether the statement is unbounded at a zero of the base between two states.

        Each state is given as inputs and the index of one of their points. The base must have opposite signs in the
        two. The result is False if the singularity is removable, or if the base jumps across zero.
        """
        if self.base.has(Lookup):  # A table has no exact values, and no formula can cancel its zero.
            return True
        start, end = self._exact_state(*first), self._exact_state(*second)
        if self.is_periodic:
            return any(zero.is_pole for zero in self._test_zeros(start, end))

        # The test is slow, so its results are kept for later states with the same parameter values.
        first_inputs, _ = first
        tested = self._zeros_by_parameters.setdefault(tuple(map(complex, first_inputs.parameters)), [])
        crossed = [zero for zero in tested if self._is_crossed_again(zero, start, end)]
        if not crossed:
            crossed = list(self._test_zeros(start, end))
            tested += [zero for zero in crossed if self._is_crossed_again(zero, start, end)]
        return any(zero.is_pole for zero in crossed)

    def _is_crossed_again(self, zero: _Zero, start: _ExactState, end: _ExactState) -> bool:
        """Return whether the result for a tested zero also holds for the sign change between two states."""
        if self._has_one_zero:
            return True
        if len(zero.place) == 1:
            ((symbol, value),) = zero.place.items()
            return bool((start[symbol] - value) * (end[symbol] - value) <= 0)
        # The zeros of a function of several variables cannot be told apart cheaply, so only the safe result is reused.
        return zero.is_pole

    @functools.cached_property
    def _has_one_zero(self) -> bool:
        """Return whether the base is known to be strictly monotonic in some jet.

        Any other base may have both kinds of zero. In sin(u - 1)/(u**2 - 1), only the one at u = 1 is removable.
        """
        if self.is_periodic or all_switches(self.base):
            return False
        for slope in jacobian(self.base).values():
            _, varying_factor = slope.as_independent(*jets_of(self.base), as_Add=False)
            if varying_factor.is_positive or varying_factor.is_negative:
                return True
        return False

    def _exact_state(self, inputs: Inputs, point: int) -> _ExactState:
        """Return the arguments at one point as exact decimals, so that a parameter of 0.1 cancels a typed 1/10."""
        state = {}
        for symbol, values in zip(self._function.arguments, self.statement.arguments(inputs), strict=True):
            value = np.real(values[point] if np.ndim(values) else values)
            state[symbol] = sp.Rational(repr(float(value)))
        return state

    def _test_zeros(self, first: _ExactState, second: _ExactState) -> Iterator[_Zero]:
        """Yield zeros of the base between two states, each with whether a residual grows without bound towards it."""
        # Only the symbols in the base move along the segment, from s = 0 to s = 1. The others stay fixed.
        s = sp.Dummy("s", real=True)
        segment = self._generic_neighbor(first)
        for symbol in self.base.free_symbols & first.keys():
            segment[symbol] = first[symbol] + s * (second[symbol] - first[symbol])
        variables = (self.base.free_symbols & first.keys()) - set(self.statement.signature.parameters)
        on_segment = []
        for residual in self.statement.residuals:
            without_tables = residual.xreplace(dict.fromkeys(residual.atoms(Lookup), sp.S.One))
            on_segment.append(self._singular_part(without_tables, first).xreplace(segment))

        intervals = _PERIODIC_INTERVALS if self.is_periodic else 1
        for zero in _sign_changes(self.base.xreplace(segment), s, intervals):
            place = {symbol: segment[symbol].xreplace({s: zero}) for symbol in variables}
            yield _Zero(place, any(_grows_towards(residual, s, zero) for residual in on_segment))

    def _generic_neighbor(self, state: _ExactState) -> _ExactState:
        """Return the state with the coordinates and jets moved slightly, so that no pole cancels by coincidence.

        For example, (exp(u) - 1 + x)/u is bounded at x = 0, but has a pole at every other point. The symbols that
        choose the branch of a `Piecewise` are not moved.
        """
        kept = {*self.statement.signature.parameters, *self.where.free_symbols}
        neighbor = dict(state)
        for k, (symbol, value) in enumerate(state.items(), 1):
            if symbol not in kept:
                neighbor[symbol] += k * _NEAR_DISTANCE * (abs(value) or 1)
        return neighbor

    def _singular_part(self, node: sp.Expr, state: _ExactState) -> sp.Expr:
        """Return the terms that may be singular with the base, without factors that merely happen to vanish in `state`.

        Such factors are dropped because the result of the test is reused for other states. For example, a rate that is
        zero at this point still multiplies a pole at other points. A factor of parameters alone vanishes in every
        state, so it does make its term zero.
        """
        singular_parts = [part for part in node.args if self._may_be_singular(part)]
        if node.is_Add:
            return sp.Add(*(self._singular_part(term, state) for term in singular_parts))
        if not node.is_Mul:
            return node
        base_jets = jets_of(self.base)
        factors = []
        for factor in node.args:
            if singular_parts == [factor]:
                factors.append(self._singular_part(factor, state))
            elif factor.has(*base_jets) or not factor.xreplace(state).is_zero:
                factors.append(factor)
            elif factor.free_symbols <= set(self.statement.signature.parameters):
                return sp.S.Zero
        return sp.Mul(*factors)

    def _may_be_singular(self, node: sp.Basic) -> bool:
        """Return whether the node divides by anything that contains one of the base's jets.

        Divisors other than the base count too, since their poles can cancel. An example is coth(u) - 1/u.
        """
        for part in node.atoms(sp.Pow, sp.Function):
            divisor = _divisor_of(part)
            if divisor is not None and divisor.has(*jets_of(self.base)):
                return True
        return False


def _grows_towards(function: sp.Expr, s: sp.Symbol, zero: sp.Rational) -> bool:
    """Return whether the magnitude of a function of `s` grows as it would at a pole, as `s` approaches `zero`."""
    near = abs(function.evalf(_DIGITS, subs={s: zero + _NEAR_DISTANCE}))
    nearer = abs(function.evalf(_DIGITS, subs={s: zero + _NEARER_DISTANCE}))
    return bool(near.is_Number and nearer.is_Number and nearer.is_finite and nearer > _POLE_GROWTH * near)


def _sign_changes(function: sp.Expr, s: sp.Symbol, intervals: int) -> Iterator[sp.Rational]:
    """Yield a zero of a function of `s`, found by bisection, in each of `intervals` equal parts of [0, 1] that has one.

    A part has one if the signs at its ends differ. If there is only one part, that is assumed without a check.
    """

    def is_positive(position: sp.Rational) -> bool:
        return bool(function.xreplace({s: sp.Float(position, _DIGITS)}).evalf(_DIGITS).is_positive)

    for k in range(intervals):
        low, high = sp.Rational(k, intervals), sp.Rational(k + 1, intervals)
        starts_positive = is_positive(low)
        if intervals > 1 and is_positive(high) == starts_positive:
            continue
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if is_positive(middle) == starts_positive:
                low = middle
            else:
                high = middle
        yield low


def _divisor_of(node: sp.Basic) -> sp.Expr | None:
    """Return the function at whose zeros this one node may be infinite, or None if there is none."""
    if node.is_Pow and not node.exp.is_nonnegative:
        return node.base
    if isinstance(node, sp.log):
        return node.args[0]
    if type(node) in _IMPLICIT_DIVISORS:
        return _IMPLICIT_DIVISORS[type(node)](node.args[0])
    return None


class _Power(NamedTuple):
    """Describes a power that may become a `Restriction`, with the same members."""

    base: sp.Expr
    exponent: sp.Expr
    where: sp.Basic


@functools.lru_cache(maxsize=512)
def divisors(statement: Statement) -> Sequence[Restriction]:
    """Return the functions of real unknowns by which the statement divides, or of which it takes a logarithm.

    A power with a symbolic exponent is included. It is a divisor only where that exponent turns out to be negative.
    """
    powers = []
    for node, where in _nonlinear_parts(statement):
        divisor = _divisor_of(node)
        if divisor is not None:
            exponent = node.exp if node.is_Pow else sp.S.NegativeOne
            powers.append(_Power(divisor, exponent, where))
    return _make_restrictions(statement, powers)


@functools.lru_cache(maxsize=512)
def fractional_powers(statement: Statement) -> Sequence[Restriction]:
    """Return the powers that the statement takes as zero for a negative base.

    A power with a symbolic exponent is included. It restricts its base only where that exponent is not an integer.
    """
    parts = _nonlinear_parts(statement)
    powers = [_Power(node.base, node.exp, where) for node, where in parts if is_fractional_power(node)]
    return _make_restrictions(statement, powers)


def _nonlinear_parts(statement: Statement) -> list[tuple[sp.Basic, sp.Basic]]:
    """Return each distinct subexpression with the condition under which it is used. A linear statement gives none."""
    if statement.linear:
        return []
    parts = (part for residual in statement.residuals for part in parts_in_use(merge_powers(residual)))
    return list(dict.fromkeys(parts))


def _make_restrictions(statement: Statement, powers: list[_Power]) -> list[Restriction]:
    """Return a restriction for each distinct power whose base depends on real unknowns and may be negative."""
    restrictions = {}
    for base, exponent, where in powers:
        jets = jets_of(base)
        if jets and all(jet.is_real for jet in jets) and not base.is_nonnegative:
            # All numerical exponents share one key, because 1/u and 1/u**2 restrict u in the same way.
            key = base, None if exponent.is_Number else exponent, where
            if key not in restrictions:
                restrictions[key] = Restriction(statement, base, exponent, where)
    return list(restrictions.values())
