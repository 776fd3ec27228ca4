"""Evaluates expressions of a solution at and near a removable 0/0, such as u/r on an axis.

The numerator of a computed solution is not quite zero there, so the direct quotient is all noise near that place.
Instead, the numerator and the denominator are interpolated by polynomials in a window around the zero. If the
denominator has a zero of order m at x0, and the numerator's first m Taylor terms are within its error, then

    quotient = sum_{k >= m} n_k*(x - x0)**(k - m) / sum_{k >= m} d_k*(x - x0)**(k - m).

This is L'Hopital's rule, extended to a neighbourhood. The zeros are sought on one line along each axis,
which finds those at a fixed value of one coordinate. `values_with_limits` also treats a zero that moves or is curved,
by seeking it again on the lines through each point that is close to it.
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
from kapi_sym.language.calculus import jets_of, sole_coordinate
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.outputs.expressions import evaluate_expressions
from kapi_sym.rootfinding.zeros import zeros
from kapi_sym.tolerances import ERROR_BOUND_FACTOR, GENERIC_FRACTION, ROUNDING

# Over one kernel's width, a polynomial of this degree follows the solution to rounding error.
_DEGREE = 10
# These are the Chebyshev points of [0, 1], and the matrix that maps the values there to Chebyshev coefficients.
_NODES = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))

# The sizes of the numerator and the denominator are sampled at this many points of the line on which zeros are sought.
_LINE_SAMPLES = 64
# More zeros than this on one line or curve are the noise of a function that is zero all along it, so they are ignored.
MAX_ZEROS = 64
# A zero of higher order than this is not removed.
_MAX_ZERO_ORDER = 4

# A point is close to a zero that moves or is curved if it is within this fraction of an axis from it.
_CLOSE_FRACTION = 0.01

# A window extends at most this fraction of the axis to each side of its zero.
_MAX_WINDOW_FRACTION = 1 / 8
# It is halved at most this many times, until polynomials follow the known functions in it.
_MAX_HALVINGS = 24
# They do when their last two Chebyshev terms are below this fraction of the user's tolerance.
_TAIL_TOL_FRACTION = 0.01

# The error of a Taylor term grows by this factor with each order.
_LOSS_PER_ORDER = 10.0
# The relative error of an unknown grows by this factor with each derivative, which loses about two digits.
LOSS_PER_DERIVATIVE = 100.0
# Interpolation leaves this relative rounding error at the zero of a known function.
_ROUNDING_ERROR = 1e-11


class _Line(NamedTuple):
    """A line along a spatial axis."""

    axis: int
    point: Array  # any point on it, in all the coordinates


class _Window(NamedTuple):
    """The neighbourhood of a zero of the denominator, along one axis."""

    axis: int
    zero: float
    low: float
    high: float
    errors: Array  # the absolute errors of the numerator and of the denominator; a smaller value counts as zero


class _Values(NamedTuple):
    """An expression's values at some points."""

    values: Array
    dropped: Array  # how much of each was dropped as noise


def values_with_limits(ansatz: Ansatz, expressions: tuple[sp.Expr, ...], points: Array, error: float) -> Array:
    """Returns the values (expression, point) as `evaluate_expressions` does, with the limit at each removable 0/0.

    `error` is the solution's relative error.
    """
    may_divide = any(expression.has(sp.Pow) for expression in expressions)
    if not len(points) or not may_divide:
        return evaluate_expressions(ansatz, expressions, points)
    time_axis = ansatz.instance.geometry.time
    time = None
    if time_axis is not None:
        time = float(points[-1, time_axis])
        # Two runs may share a small error of their kernels, so an estimate far below tol is no bound on the noise.
        error = max(error, ansatz.instance.problem.tol)
    evaluators = [LimitEvaluator(ansatz, expression, time, error, follows_zeros=True) for expression in expressions]
    return np.array([evaluator(points) for evaluator in evaluators])


class LimitEvaluator:
    """One expression as a function of points in all the coordinates, with the limit at each removable 0/0.

    Attributes:
        largest_dropped: The largest part of any value so far that was dropped as noise. It may have been a weak pole,
            so it counts as an error.
    """

    def __init__(
        self, ansatz: Ansatz, expression: sp.Expr, time: float | None, error: float, follows_zeros: bool = False
    ) -> None:
        """The zeros of the divisors are sought at `time`. `error` is the solution's relative error.

        With `follows_zeros`, a zero that moves or is curved is treated too, at the cost of a search for each line.
        """
        self._ansatz = ansatz
        self._follows_zeros = follows_zeros
        self._error = error
        self._geometry = ansatz.instance.geometry
        # The zeros are first sought on the lines through this point.
        self._generic_point = self._geometry.box[:, 0] + GENERIC_FRACTION * self._geometry.lengths
        if time is not None:
            self._generic_point[self._geometry.time] = time
        self._spatial_coordinates = ansatz.instance.problem.structure.scope.space
        # The quotient inside sqrt(u/r) must take its limit first, so a symbol stands for it in the outer expression.
        symbols = {quotient: sp.Dummy() for quotient in self._inner_quotients(expression)}
        self._outer = expression.xreplace(symbols)
        self._inner = {
            symbol: LimitEvaluator(ansatz, quotient, time, error, follows_zeros) for quotient, symbol in symbols.items()
        }
        self.largest_dropped = 0.0

    def __call__(self, points: Array, normals: Array | None = None) -> Array:
        """Returns the value at each point. `normals` is needed if the expression holds the normal."""
        with np.errstate(all="ignore"):  # A divisor may be zero, and a numerator may overflow.
            values, dropped = self._evaluate(points, normals)
        self.largest_dropped = max(self.largest_dropped, float(dropped.max(initial=0)))
        return values

    def _evaluate(self, points: Array, normals: Array | None) -> _Values:
        """Returns the values, with the limits of both the inner quotients and the outer expression."""
        values, dropped = self._evaluate_outer(points, normals)
        has_limit = np.zeros(len(points), bool)

        def take_limits(window: _Window, is_candidate: Array | bool) -> None:
            x = points[:, window.axis]
            near = np.flatnonzero(is_candidate & (window.low <= x) & (x <= window.high))
            if len(near):
                limits = self._limits(window, points[near], None if normals is None else normals[near])
                is_removable = ~np.isnan(limits.values)
                values[near[is_removable]] = limits.values[is_removable]
                dropped[near[is_removable]] = limits.dropped[is_removable]
                has_limit[near[is_removable]] = True

        for window in self._windows:
            take_limits(window, True)
        if self._follows_zeros and self._zeros_may_move:
            for axis in self._geometry.space:
                is_pending = self._is_close_to_zeros(axis, points) & ~has_limit
                other_coordinates = np.delete(points, axis, axis=1)
                while is_pending.any():
                    first = is_pending.argmax()
                    is_on_line = (other_coordinates == other_coordinates[first]).all(axis=1)
                    for window in self._windows_on(_Line(axis, points[first])):
                        take_limits(window, is_on_line)
                    is_pending &= ~is_on_line
        return _Values(values, dropped)

    def _evaluate_outer(self, points: Array, normals: Array | None) -> _Values:
        """Evaluates the outer expression directly, and carries what the inner quotients dropped through it."""
        inner = {symbol: evaluator._evaluate(points, normals) for symbol, evaluator in self._inner.items()}
        given = {symbol: quotient.values for symbol, quotient in inner.items()}
        values = evaluate_expressions(self._ansatz, (self._outer,), points, normals, given)[0]
        dropped = np.zeros(len(points))
        for symbol, quotient in inner.items():
            if quotient.dropped.any():
                # Both signs are tried, because one of them may leave the domain of a root.
                shifted = [{**given, symbol: quotient.values + sign * quotient.dropped} for sign in (-1, 1)]
                below, above = (
                    evaluate_expressions(self._ansatz, (self._outer,), points, normals, s)[0] for s in shifted
                )
                dropped += np.nan_to_num(np.fmax(np.abs(below - values), np.abs(above - values)))
        return _Values(values, dropped)

    @cached_property
    def _zeros_may_move(self) -> bool:
        """Whether the place of a divisor's zero along one axis may depend on another coordinate."""
        coordinates = self._ansatz.instance.problem.structure.coordinates
        is_fixed = [sole_coordinate(base, coordinates) is not None for base in self._outer_divisors]
        return len(coordinates) > 1 and not all(is_fixed)

    def _is_close_to_zeros(self, axis: int, points: Array) -> Array:
        """Returns the mask of the points near which both the numerator and the denominator vanish along an axis."""
        shifted = np.stack([points] * 3)
        shifted[:, :, axis] += np.array([[-1], [0], [1]]) * _CLOSE_FRACTION * self._geometry.lengths[axis]
        shifted[:, :, axis] = np.clip(shifted[:, :, axis], *self._geometry.box[axis])
        samples = self._evaluate_directly(self._fraction, np.concatenate(shifted), None)
        before, here, after = samples.reshape(2, 3, -1).swapaxes(0, 1)  # Each is (numerator or denominator, point).
        smaller, larger = np.sort(np.abs([before, after]), axis=0)
        changes_sign = (before * after.conj()).real < 0
        has_deep_minimum = np.abs(here) <= np.minimum(smaller, larger / 2)
        # Where the denominator is all noise, its zeros mean nothing.
        is_above_noise = larger[1] > self._relative_error(self._fraction[1]) * np.fmax.reduce(larger[1])
        return np.asarray((changes_sign | has_deep_minimum).all(axis=0) & is_above_noise)

    def _divisors(self, expression: sp.Basic) -> list[sp.Expr]:
        """Returns the bases of the negative powers in an expression that vary in space and could be zero."""
        bases = {power.base for power in expression.atoms(sp.Pow) if power.exp.is_negative}
        may_vanish = [base for base in bases if not base.is_positive]
        varying = [base for base in may_vanish if jets_of(base) or base.has(*self._spatial_coordinates)]
        return sorted(varying, key=sp.default_sort_key)

    def _inner_quotients(self, node: sp.Basic) -> Iterator[sp.Expr]:
        """Yields the outermost arguments of functions and roots that hold a divisor."""
        is_rational = node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer)
        for argument in node.args:
            if is_rational or not isinstance(argument, sp.Expr):
                yield from self._inner_quotients(argument)
            elif self._divisors(argument):
                yield argument

    def _evaluate_directly(self, expressions: tuple[sp.Expr, ...], points: Array, normals: Array | None) -> Array:
        """Returns the values (expression, point) of parts of the outer expression. Only inner quotients take limits."""
        inner_values = {symbol: function(points, normals) for symbol, function in self._inner.items()}
        return evaluate_expressions(self._ansatz, expressions, points, normals, inner_values)

    def _evaluate_on_line(self, line: _Line, expressions: tuple[sp.Expr, ...], x: Array) -> Array:
        """Returns the values (expression, x) at the places `x` on a line."""
        points = np.tile(line.point, (len(x), 1))
        points[:, line.axis] = x
        return self._evaluate_directly(expressions, points, None)

    @cached_property
    def _fraction(self) -> tuple[sp.Expr, sp.Expr]:
        """The numerator and the denominator of the outer expression, over a common denominator."""
        return sp.fraction(sp.together(self._outer))  # type: ignore[no-any-return]

    @cached_property
    def _outer_divisors(self) -> tuple[sp.Expr, ...]:
        """The divisors whose zeros are sought. There are none if any holds a nonlocal term."""
        divisors = tuple(self._divisors(self._outer))
        return () if nonlocal_terms(*divisors) else divisors

    @cached_property
    def _windows(self) -> list[_Window]:
        """The windows on the lines through the generic point. They are tried for points on any parallel line."""
        if not self._outer_divisors:
            return []
        lines = [_Line(axis, self._generic_point) for axis in self._geometry.space]
        return [window for line in lines for window in self._windows_on(line)]

    def _windows_on(self, line: _Line) -> list[_Window]:
        """Returns the windows around the zeros of the denominator, at the ends of a line and between them."""
        ends = self._geometry.box[line.axis]
        places = list(ends)
        interior_zeros = zeros(partial(self._evaluate_on_line, line, self._outer_divisors), *ends)
        if len(interior_zeros) <= MAX_ZEROS:
            places.extend(interior_zeros)
        windows: list[_Window] = []
        for place in places:
            if any(known.low <= place <= known.high for known in windows):
                continue
            window = self._make_window(line, float(place))
            if window is not None:
                windows.append(window)
        return windows

    def _make_window(self, line: _Line, zero: float) -> _Window | None:
        """Returns the window around a possible zero, or None if the denominator is nonzero there or not smooth."""
        tol = self._ansatz.instance.problem.tol
        axis = line.axis
        ends = self._geometry.box[axis]
        half_width = self._kernel_width(axis, zero)
        # Each of these arrays has one entry for the numerator and one for the denominator.
        sizes = self._sizes_away_from(line, zero, half_width)
        solution_errors = sizes * [self._relative_error(part) for part in self._fraction]
        for _ in range(_MAX_HALVINGS):
            low = max(zero - half_width, ends[0])
            high = min(zero + half_width, ends[1])
            samples = self._evaluate_on_line(line, self._fraction, np.append(low + (high - low) * _NODES, zero))
            at_nodes = samples[:, :-1]
            denominator_at_zero = samples[1, -1]
            errors = np.maximum(solution_errors, _ROUNDING_ERROR * np.abs(samples).max(axis=1))
            if not (np.isfinite(at_nodes).all() and abs(denominator_at_zero) <= errors[1]):
                return None
            tails = np.abs(at_nodes @ _TO_CHEBYSHEV.T)[:, -2:].max(axis=1)
            allowed = np.maximum(_TAIL_TOL_FRACTION * tol * np.abs(at_nodes).max(axis=1), _ROUNDING_ERROR * sizes)
            if (tails <= allowed).all():
                return _Window(axis, zero, low, high, errors)
            half_width /= 2
        return None

    def _sizes_away_from(self, line: _Line, zero: float, half_width: float) -> Array:
        """Returns the largest sizes of the numerator and the denominator on a line, except close to the zero."""
        ends = self._geometry.box[line.axis]
        x = np.linspace(ends[0], ends[1], _LINE_SAMPLES + 2)[1:-1]
        x = np.append(x, np.clip(zero + np.array([-half_width, half_width]), *ends))
        x = x[np.abs(x - zero) >= half_width / 2]
        sizes = np.nanmax(np.abs(self._evaluate_on_line(line, self._fraction, x)), axis=1, initial=0)
        # The numerator's terms may cancel everywhere, so its size is the sum of their magnitudes.
        numerator_terms = self._evaluate_on_line(line, sp.Add.make_args(self._fraction[0]), x)
        sizes[0] = np.nanmax(np.abs(numerator_terms).sum(axis=0), initial=0)
        return np.asarray(sizes)

    def _relative_error(self, part: sp.Expr) -> float:
        """Returns the relative error of the numerator or the denominator, as far as it stops both vanishing together.

        It is zero for a known function. It is also zero if both are functions of one quantity, as u and K + u are.
        """
        variables = self._outer.free_symbols - {*self._ansatz.instance.problem.structure.parameters}
        depends_on_solution = jets_of(part) or part.has(*self._inner)
        if len(variables) == 1 or not depends_on_solution:
            return 0.0
        order = max((sum(jet.orders) for jet in jets_of(part)), default=1)
        error = max(ERROR_BOUND_FACTOR * self._error, ROUNDING)
        # A derivative of any order is taken to keep at least half of the digits.
        return float(min(error * LOSS_PER_DERIVATIVE**order, error**0.5))

    def _kernel_width(self, axis: int, place: float) -> float:
        """Returns the width along an axis of the narrowest kernel that is within one width of `place`."""
        centers = np.concatenate([patch.outline[0][:, axis] for patch in self._ansatz.patches])
        widths = np.concatenate([patch.outline[1][:, axis] for patch in self._ansatz.patches])
        max_width = _MAX_WINDOW_FRACTION * self._geometry.lengths[axis]
        return float(widths[np.abs(centers - place) <= widths].min(initial=max_width))

    def _limits(self, window: _Window, points: Array, normals: Array | None) -> _Values:
        """Returns the quotient at points in a window, without its vanishing Taylor terms.

        It is NaN at a point on whose line the denominator does not vanish, or on whose line the pole is real.
        """
        length = window.high - window.low
        numerator, denominator = self._taylor_series(window, points, normals)
        noise = np.outer(window.errors, _LOSS_PER_ORDER ** np.arange(_DEGREE + 1))
        zero_orders = (np.abs(denominator) > noise[1]).argmax(axis=1)
        # These are the exponents (point, term) after division by (x - x0)**order. Negative ones are dropped.
        exponents = np.arange(_DEGREE + 1) - zero_orders[:, None]
        is_kept = exponents >= 0
        powers = ((points[:, [window.axis]] - window.zero) / length) ** np.maximum(exponents, 0) * is_kept
        limits = (numerator * powers).sum(axis=1) / (denominator * powers).sum(axis=1)

        is_removable = (zero_orders > 0) & (zero_orders <= _MAX_ZERO_ORDER)
        is_removable &= ((np.abs(numerator) <= noise[0]) | is_kept).all(axis=1)
        # The dropped terms are measured by what they would add to the quotient at one window's length from the zero.
        dropped_terms = (np.abs(numerator) + np.abs(limits[:, None] * denominator)) * ~is_kept
        dropped = dropped_terms.sum(axis=1) / np.abs(denominator[exponents == 0])
        return _Values(np.where(is_removable, limits, np.nan), dropped)

    def _taylor_series(self, window: _Window, points: Array, normals: Array | None) -> Array:
        """Returns the Taylor coefficients (numerator or denominator, point, term) about the window's zero.

        Each point has its own series, on the line through it along the window's axis. The window's length is the unit.
        """
        length = window.high - window.low
        line_points = np.repeat(points, len(_NODES), axis=0)
        line_points[:, window.axis] = np.tile(window.low + length * _NODES, len(points))
        line_normals = None if normals is None else normals.repeat(len(_NODES), axis=0)
        samples = self._evaluate_directly(self._fraction, line_points, line_normals)
        series = samples.reshape(2, len(points), len(_NODES)) @ _TO_CHEBYSHEV.T
        return _chebyshev_to_taylor(series, (window.zero - window.low) / length)


def _chebyshev_to_taylor(series: Array, center: float) -> Array:
    """Converts Chebyshev series on [0, 1] to Taylor series about `center`. The terms run along the last axis."""
    series = np.moveaxis(series, -1, 0)
    terms = []
    for order in range(len(series)):
        derivative = chebyshev.chebval(2 * center - 1, chebyshev.chebder(series, order, scl=2))
        terms.append(derivative / math.factorial(order))
    return np.stack(terms, axis=-1)
