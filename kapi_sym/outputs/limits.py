"""Expressions of a solution at and beside a removable 0/0, such as u/r on an axis.

The numerator of a computed solution is not quite zero there, so the plain quotient is all noise near that place.
Instead, the numerator and the denominator are interpolated by polynomials across the zero, and their vanishing Taylor
terms are dropped. That is L'Hopital's rule, extended to a neighbourhood.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.language.calculus import jets_of
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.outputs.expressions import quantities
from kapi_sym.rootfinding.zeros import zeros

_DEGREE = 10  # over one kernel's width, this follows the solution to rounding
_NODES = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2  # Chebyshev's, on [0, 1]
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_ACROSS = 0.52  # the fraction of each other axis at which zeros are sought
_LINE_SAMPLES = 64
_MOST_HALVINGS = 24  # of a window, until polynomials follow the known functions in it
_MOST_ZEROS = 50  # on one axis; more are the noise of a divisor that is zero all along it
_HIGHEST_ORDER = 4  # of a zero
_LOSS_PER_ORDER = 10.0  # by which the error of a Taylor term grows with its order
_LOSS_PER_DERIVATIVE = 100.0  # the same for the derivatives of an unknown
_MARGIN, _LEAST_ERROR = 10, 1e-13  # times the solution's error estimate, which is taken to be no less than this
_ROUNDING = 1e-11  # relative: what interpolation leaves of a known function's zero


class _Window(NamedTuple):
    """The neighbourhood of a zero of the denominator, along one axis."""

    axis: int
    zero: float
    low: float
    high: float
    errors: Array  # of the numerator and of the denominator: a smaller Taylor term is zero


def values_with_limits(ansatz: Ansatz, expressions: tuple[sp.Expr, ...], points: Array, error: float) -> Array:
    """(expression, point), like `quantities`. `error` is the solution's, relative like tol."""
    if not (len(points) and any(expression.has(sp.Pow) for expression in expressions)):
        return quantities(ansatz, expressions, points)
    axis = ansatz.instance.geometry.time
    time = None if axis is None else float(points[-1, axis])
    return np.array([WithLimits(ansatz, expression, time, error)(points) for expression in expressions])


class WithLimits:
    """An expression as a function of points in all the coordinates."""

    def __init__(self, ansatz: Ansatz, expression: sp.Expr, time: float | None, error: float) -> None:
        """The zeros of its divisors are sought at `time`. `error` is the solution's, relative like tol."""
        self.ansatz, self.expression, self.time, self.error = ansatz, expression, time, error
        self.geometry, self.space = ansatz.instance.geometry, ansatz.instance.problem.structure.scope.space
        # The quotient inside sqrt(u/r) takes its limit first, so it stands in the outer expression as a symbol.
        inner = {part: sp.Dummy() for part in self._inner_quotients(expression)}
        self._outer = expression.xreplace(inner)
        self._inner = {symbol: WithLimits(ansatz, part, time, error) for part, symbol in inner.items()}
        self.dropped = 0.0  # the largest part of a value so far that was taken for noise, and may be a weak pole

    def __call__(self, points: Array, normals: Array | None = None) -> Array:
        with np.errstate(all="ignore"):  # a divisor may be zero, and a numerator may overflow
            return self._values(points, normals)

    def _values(self, points: Array, normals: Array | None) -> Array:
        values = self._plain((self._outer,), points, normals)[0]
        for window in self._windows:
            near = np.flatnonzero((window.low <= points[:, window.axis]) & (points[:, window.axis] <= window.high))
            if len(near):
                limits = self._limits(window, points[near], None if normals is None else normals[near])
                values[near] = np.where(np.isnan(limits), values[near], limits)
        return np.asarray(values)

    def _divisors(self, expression: sp.Basic) -> list[sp.Expr]:
        powers = (node for node in expression.atoms(sp.Pow) if node.exp.is_negative and not node.base.is_positive)
        varying = (node.base for node in powers if jets_of(node.base) or node.base.has(*self.space))
        return sorted(set(varying), key=sp.default_sort_key)

    def _inner_quotients(self, node: sp.Basic) -> Iterator[sp.Expr]:
        """The arguments of functions and roots that hold a divisor."""
        is_rational = node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer)
        for part in node.args:
            if is_rational or not isinstance(part, sp.Expr):
                yield from self._inner_quotients(part)
            elif self._divisors(part):
                yield part

    def _plain(self, expressions: tuple[sp.Expr, ...], points: Array, normals: Array | None) -> Array:
        inner = {symbol: function(points, normals) for symbol, function in self._inner.items()}
        return quantities(self.ansatz, expressions, points, normals, inner)

    @cached_property
    def _fraction(self) -> tuple[sp.Expr, sp.Expr]:
        return sp.fraction(sp.together(self._outer))  # type: ignore[no-any-return]

    @cached_property
    def _windows(self) -> list[_Window]:
        divisors = tuple(self._divisors(self._outer))
        if not divisors or nonlocal_terms(*divisors):
            return []
        found: list[_Window] = []
        for axis in self.geometry.space:
            inside = zeros(partial(self._along, axis, divisors), *self.geometry.box[axis])
            for place in [*self.geometry.box[axis], *(inside if len(inside) <= _MOST_ZEROS else [])]:
                is_covered = any(known.axis == axis and known.low <= place <= known.high for known in found)
                if not is_covered and (window := self._window(axis, float(place))):
                    found.append(window)
        return found

    def _along(self, axis: int, expressions: tuple[sp.Expr, ...], x: Array) -> Array:
        """(expression, x) on a line through the domain."""
        box = self.geometry.box
        points = np.tile(box[:, 0] + _ACROSS * (box[:, 1] - box[:, 0]), (len(x), 1))
        points[:, axis] = x
        if self.time is not None:
            points[:, self.geometry.time] = self.time
        return self._plain(expressions, points, None)

    def _window(self, axis: int, zero: float) -> _Window | None:
        """None if the denominator does not vanish there, or is not smooth."""
        tol, ends = self.ansatz.instance.problem.tol, self.geometry.box[axis]
        width = self._kernel_width(axis, zero)
        line = np.linspace(ends[0], ends[1], _LINE_SAMPLES + 2)[1:-1]
        line = np.append(line, np.clip(zero + np.array([-width, width]), *ends))
        line = line[np.abs(line - zero) >= width / 2]
        sizes = np.nanmax(np.abs(self._along(axis, self._fraction, line)), axis=1, initial=0)
        terms = np.abs(self._along(axis, sp.Add.make_args(self._fraction[0]), line)).sum(axis=0)
        sizes[0] = np.nanmax(terms, initial=0)  # the numerator's terms may cancel everywhere
        of_solution = sizes * [self._relative_error(part) for part in self._fraction]
        for _ in range(_MOST_HALVINGS):
            low, high = max(zero - width, ends[0]), min(zero + width, ends[1])
            samples = self._along(axis, self._fraction, np.append(low + (high - low) * _NODES, zero))
            errors = np.maximum(of_solution, _ROUNDING * np.abs(samples).max(axis=1))
            if not (np.isfinite(samples[:, :-1]).all() and abs(samples[1, -1]) <= errors[1]):
                return None
            tails = np.abs(samples[:, :-1] @ _TO_CHEBYSHEV.T)[:, -2:].max(axis=1)
            if (tails <= np.maximum(0.01 * tol * np.abs(samples[:, :-1]).max(axis=1), _ROUNDING * sizes)).all():
                return _Window(axis, zero, low, high, errors)
            width /= 2
        return None

    def _relative_error(self, part: sp.Expr) -> float:
        """Of the numerator or the denominator, as far as it keeps them from vanishing together.

        It does not if both are functions of one and the same quantity, as u and K + u are.
        """
        varying = self._outer.free_symbols - {*self.ansatz.instance.problem.structure.parameters}
        if len(varying) == 1 or not (jets_of(part) or part.has(*self._inner)):
            return 0.0
        order = max((sum(jet.orders) for jet in jets_of(part)), default=1)
        error = _MARGIN * max(self.error, _LEAST_ERROR)
        return float(min(error * _LOSS_PER_DERIVATIVE**order, error**0.5))  # derivatives keep half the digits

    def _kernel_width(self, axis: int, place: float) -> float:
        """Of the narrowest kernel that reaches the place."""
        centers = np.concatenate([patch.centers[:, axis] for patch in self.ansatz.patches])
        widths = np.concatenate([patch.widths[:, axis] for patch in self.ansatz.patches])
        return float(widths[np.abs(centers - place) <= widths].min(initial=self.geometry.lengths[axis] / 8))

    def _limits(self, window: _Window, points: Array, normals: Array | None) -> Array:
        """NaN at a point beside which the denominator does not vanish, or the pole is real."""
        span, nodes = window.high - window.low, window.low + (window.high - window.low) * _NODES
        around = np.repeat(points, len(nodes), axis=0)
        around[:, window.axis] = np.tile(nodes, len(points))
        samples = self._plain(self._fraction, around, None if normals is None else normals.repeat(len(nodes), axis=0))
        series = samples.reshape(2, len(points), len(nodes)) @ _TO_CHEBYSHEV.T
        numerator, denominator = _taylor(series, (window.zero - window.low) / span)
        noise = np.outer(window.errors, _LOSS_PER_ORDER ** np.arange(_DEGREE + 1))
        order = (np.abs(denominator) > noise[1]).argmax(axis=1)  # of the zero, by point
        shifted = np.arange(_DEGREE + 1) - order[:, None]
        powers = ((points[:, [window.axis]] - window.zero) / span) ** np.maximum(shifted, 0) * (shifted >= 0)
        limits = (numerator * powers).sum(axis=1) / (denominator * powers).sum(axis=1)
        is_removable = (order > 0) & (order <= _HIGHEST_ORDER)
        is_removable &= ((np.abs(numerator) <= noise[0]) | (shifted >= 0)).all(axis=1)
        dropped = (np.abs(numerator) + np.abs(limits[:, None] * denominator)) * (shifted < 0)
        at_edge = dropped.sum(axis=1) / np.abs(denominator[shifted == 0])
        self.dropped = max(self.dropped, float(at_edge[is_removable].max(initial=0)))
        return np.where(is_removable, limits, np.nan)


def _taylor(series: Array, center: float) -> Array:
    """The Taylor coefficients, about a point of [0, 1], of Chebyshev series on it. Both run along the last axis."""
    series = np.moveaxis(series, -1, 0)
    derivatives = (chebyshev.chebval(2 * center - 1, chebyshev.chebder(series, k, scl=2)) for k in range(len(series)))
    return np.stack([derivative / math.factorial(k) for k, derivative in enumerate(derivatives)], axis=-1)
