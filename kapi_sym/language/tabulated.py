"""Represents functions that are given by a table of values, both numerically and as SymPy functions.

A `Table` interpolates its rows by a piecewise polynomial, which is either linear or a not-a-knot cubic spline. The
*knots* are the arguments at which the polynomial changes. A linear table may have a step, which is written as two rows
with the same argument.

Each table and each order of its derivative has its own SymPy function, a subclass of `Lookup` that is created on
demand. SymPy can thus differentiate and print a table like any other function.
"""

import hashlib
import weakref
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.errors import ProblemError, describe_unknown_choice, shorten
from kapi_sym.language import limits
from kapi_sym.unsupported import Unsupported, refusal

_INTERPOLATIONS = ("linear", "cubic")
_OUTSIDE_RULES = ("refuse", "hold", "extrapolate")
# A table that refuses outside arguments keeps its slope past each end for this fraction of the end interval. An
# argument that lies exactly on the end then meets no kink.
_END_MARGIN = 0.05
# A row of a linear table is not a knot if it is collinear with its neighbours to within this many rounding errors.
_COLLINEAR_ROUNDINGS = 50
# With up to this many knots, each knot gives a separate switch. With more, one function stands for them all.
_MAX_SEPARATE_KNOTS = 24
# This value of `Lookup.order` marks that one function, the knot switch, which vanishes at every knot.
_KNOT_SWITCH_ORDER = -1


class PiecewisePolynomial(NamedTuple):
    """Holds a piecewise polynomial on the whole real line. With n knots it has n + 1 pieces.

    Attributes:
        knots: The increasing arguments at which one piece ends and the next begins.
        coefficients: An array of shape (power, piece), with the lowest power first. Each piece is a polynomial in the
            offset from the knot below it. The first piece has none below it, and uses the offset from the first knot.
    """

    knots: Array
    coefficients: Array

    def __call__(self, x: Any) -> Any:
        """Evaluate at the real part of `x` by Horner's rule. At a knot, the piece on its right is used."""
        x = np.real(x)
        piece = self.knots.searchsorted(x, "right")
        offset = x - self.knots.take(piece - 1, mode="clip")
        coefficients = self.coefficients.take(piece, axis=1)
        value = coefficients[-1] if len(coefficients) > 1 else coefficients[0] + 0 * x  # NaN must stay NaN.
        for power in range(len(coefficients) - 2, -1, -1):
            value = value * offset + coefficients[power]
        return value

    def derivative(self) -> "PiecewisePolynomial":
        powers = np.arange(len(self.coefficients))[:, None]
        coefficients = powers * self.coefficients
        if len(coefficients) > 1:  # The derivative of a piecewise constant keeps its one row, which is now zero.
            coefficients = coefficients[1:]
        return PiecewisePolynomial(self.knots, coefficients)


class Lookup(sp.Function):
    """Serves as the base class of the SymPy functions that `Table.function` creates.

    Attributes:
        table: The table to which the function belongs.
        order: The order of the table's derivative, or `_KNOT_SWITCH_ORDER` for the knot switch and its derivatives.
        pieces: The piecewise polynomial that evaluates the function.
    """

    nargs = 1
    table: ClassVar["Table"]
    order: ClassVar[int]
    pieces: ClassVar[PiecewisePolynomial]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if self.order == _KNOT_SWITCH_ORDER:
            return self.table.function(_KNOT_SWITCH_ORDER, self.pieces.derivative())(*self.args)
        if len(self.pieces.coefficients) > 1:
            return self.table.function(self.order + 1)(*self.args)
        return sp.S.Zero

    def _eval_is_real(self) -> bool:
        return True

    def _sympystr(self, printer: Any) -> str:
        primes = "'" * self.order
        return f"{self.table.name}{primes}({printer._print(self.args[0])})"

    def _latex(self, printer: Any, exp: Any = None) -> str:
        primes = "'" * self.order
        text = f"{printer._print(sp.Symbol(self.table.name))}{primes}({printer._print(self.args[0])})"
        return text if exp is None else f"{text}^{{{exp}}}"

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Pickle the table's rows, because a class that was created at run time cannot be pickled by its name."""
        return restore_lookup, (self.table.record(), self.order, *self.args)


class Tabulated(Lookup):
    """Represents a table's interpolant or one of its derivatives, which changes formula at the knots."""

    def switches(self) -> list[sp.Expr]:
        """Return expressions whose zeros are where the argument equals a knot."""
        knots = self.table.knots
        if len(knots) > _MAX_SEPARATE_KNOTS:
            return [self.table.function(_KNOT_SWITCH_ORDER, _knot_switch_polynomial(knots))(*self.args)]
        return [self.args[0] - sp.Rational(repr(knot)) for knot in knots.tolist()]


class DiscontinuousTabulated(Tabulated):
    """Represents a table's interpolant, or one of its derivatives, that may jump at the knots."""


# SymPy compares functions by their class, so equal tables must share their classes. This holds them by name.
_lookup_classes: "weakref.WeakValueDictionary[str, type[Lookup]]" = weakref.WeakValueDictionary()


class Table:
    """Interpolates rows of values as a function of one argument. Users make one with `kapi_sym.table`.

    Attributes:
        x: The arguments, in increasing order.
        y: The values.
        interpolation: "linear" or "cubic".
        outside: What an argument beyond the rows gives. With "hold" it gives the end value, with "extrapolate" the
            value on the end tangent, and with "refuse" no answer.
        name: The name under which the function is printed.
        key: A hash of all the above, which is the same for equal tables.
        file: The file from which the rows were read, or None.
    """

    file: str | None = None

    def __init__(self, x: Any, y: Any, interpolation: str, outside: str, name: str, lines: Any = None) -> None:
        """Check and store the rows. `lines` gives each row's line number in its file, for use in messages."""
        _require_choice("interpolation", interpolation, _INTERPOLATIONS)
        _require_choice("outside", outside, _OUTSIDE_RULES)
        x, y = _as_real_columns(x, y)
        self.x, self.y = _increasing_rows(x, y, lines, steps_allowed=interpolation == "linear")
        self.interpolation = interpolation
        self.outside = outside
        self.name = name
        content = repr((interpolation, outside, name)).encode() + self.x.tobytes() + self.y.tobytes()
        self.key = hashlib.sha256(content).hexdigest()[:16]

    def __call__(self, argument: Any) -> Any:
        """Return a SymPy expression for a SymPy argument. For numbers, return the values, with NaN where refused."""
        if isinstance(argument, sp.Basic):
            return self.function(0)(argument)
        argument = np.asarray(argument, float)
        return np.where(self.admits(argument), self._interpolant(argument), np.nan)[()]

    def __repr__(self) -> str:
        beyond = {"hold": ", held outside", "extrapolate": ", extrapolated outside"}.get(self.outside, "")
        return f"{self.name}: {len(self.x)} rows from {self.x[0]:g} to {self.x[-1]:g}, {self.interpolation}{beyond}"

    def admits(self, x: Any, slack: float = 4 * EPSILON) -> Any:
        """Return whether the table gives a value at each argument. It always does unless `outside` is "refuse".

        An argument may lie beyond an end by `slack` times the larger magnitude of the two ends.
        """
        tolerance = slack * max(abs(self.x[0]), abs(self.x[-1])) if self.outside == "refuse" else np.inf
        return (x >= self.x[0] - tolerance) & (x <= self.x[-1] + tolerance)

    def record(self) -> dict[str, Any]:
        """Return the constructor's arguments in a form that can be stored as JSON."""
        options = {"interpolation": self.interpolation, "outside": self.outside, "name": self.name}
        return {"x": self.x.tolist(), "y": self.y.tolist(), **options}

    def function(self, order: int, pieces: PiecewisePolynomial | None = None) -> type[Lookup]:
        """Return the SymPy function for the table's derivative of the given order.

        For the knot switch and its derivatives, `order` is `_KNOT_SWITCH_ORDER` and `pieces` is the polynomial. The
        name of the class is safe to use in generated code, and is the same for equal tables.
        """
        suffix = str(order) if pieces is None else f"knots{len(pieces.coefficients)}"
        name = f"table_{self.key}_{suffix}"
        lookup_class = _lookup_classes.get(name)
        if lookup_class is not None:
            return lookup_class
        base_class = Lookup
        if pieces is None:
            base_class = DiscontinuousTabulated if order >= self._lowest_discontinuous_order else Tabulated
            pieces = self._interpolant
            for _ in range(order):
                pieces = pieces.derivative()
        lookup_class = type(name, (base_class,), {"table": self, "order": order, "pieces": pieces})
        _lookup_classes[name] = lookup_class
        return lookup_class

    @property
    def knots(self) -> Array:
        """Return the arguments at which the interpolant changes formula."""
        if self.outside == "refuse":
            # The interpolant continues smoothly into the margins, so the first and last rows are not knots.
            return np.delete(self._interpolant.knots, [1, -2])
        return self._interpolant.knots

    @property
    def _lowest_discontinuous_order(self) -> int:
        """Return the order of the lowest derivative that is treated as discontinuous."""
        if self.interpolation == "cubic":
            # A spline's third derivative jumps at the knots. A constant or a tangent meets its ends less smoothly.
            return {"hold": 1, "extrapolate": 2, "refuse": 3}[self.outside]
        has_step = not np.diff(self.x).all()
        return 0 if has_step else 1

    @cached_property
    def _interpolant(self) -> PiecewisePolynomial:
        """Return the interpolant, continued beyond both ends as `outside` requires."""
        interpolate = _cubic_pieces if self.interpolation == "cubic" else _linear_pieces
        knots, inner = interpolate(self.x, self.y)
        tails = np.zeros((len(inner), 2))  # These are the straight lines beyond the left end and the right end.
        tails[0] = self.y[[0, -1]]
        right_slope = np.polynomial.Polynomial(inner[:, -1]).deriv()(knots[-1] - knots[-2])
        slope_factor = 0.0 if self.outside == "hold" else 1.0
        tails[1] = slope_factor * np.array([inner[1, 0], right_slope])
        if self.outside != "refuse":
            return PiecewisePolynomial(knots, np.c_[tails[:, 0], inner, tails[:, 1]])
        # The final answer may not lie beyond the rows, but an iterate may. So the tangents continue through a short
        # margin, and the function is constant beyond it.
        margins = _END_MARGIN * np.diff(knots)[[0, -1]] * [-1, 1]
        constants = np.zeros_like(tails)
        constants[0] = tails[0] + margins * tails[1]
        tails[0, 0] = constants[0, 0]  # The left tangent is now expanded about the margin's outer end.
        outer_ends = knots[[0, -1]] + margins
        return PiecewisePolynomial(
            np.r_[outer_ends[0], knots, outer_ends[1]],
            np.c_[constants[:, 0], tails[:, 0], inner, tails[:, 1], constants[:, 1]],
        )


def is_knot_switch(node: sp.Basic) -> bool:
    """Return whether the node is the one switch that stands for all the knots of a long table."""
    return isinstance(node, Lookup) and node.order == _KNOT_SWITCH_ORDER


def restore_lookup(record: dict[str, Any], order: int, argument: sp.Expr) -> sp.Expr:
    """Rebuild a table from its `record`, and return its derivative of the given order at `argument`."""
    valid_order = int(np.clip(order, 0, limits.DERIVATIVE_ORDER))
    return Table(**record).function(valid_order)(argument)


def lookup_classes_in(*expressions: sp.Basic) -> list[type[Lookup]]:
    """Return the classes of the table functions that the expressions call, sorted by name."""
    classes = {type(node) for expression in expressions for node in expression.atoms(Lookup)}
    return sorted(classes, key=lambda lookup_class: lookup_class.__name__)


def table_namespace(*expressions: sp.Basic) -> dict[str, PiecewisePolynomial]:
    """Return the table functions that the expressions' generated code needs, by the names under which it calls them."""
    return {lookup_class.__name__: lookup_class.pieces for lookup_class in lookup_classes_in(*expressions)}


def _require_choice(key: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ProblemError(f"{key}: {describe_unknown_choice('choice', value, choices)}")


def _as_real_columns(x: Any, y: Any) -> tuple[Array, Array]:
    """Convert the two columns to 1D arrays of floats with one length, or raise a `ProblemError`."""
    try:
        if np.iscomplexobj(x) or np.iscomplexobj(y) or any(isinstance(entry, str | bool) for entry in (*x, *y)):
            raise TypeError
        x, y = np.array([x, y], float) + 0.0  # Adding zero turns -0.0 into 0.0, so that equal tables hash alike.
    except (TypeError, ValueError, OverflowError):
        raise ProblemError("a table is two columns of real numbers, of one length; write [[0, 1], [2, 5]]") from None
    if x.ndim != 1 or len(x) > limits.TABLE_ROWS:
        raise ProblemError(f"a table is two columns of at most {limits.TABLE_ROWS} numbers; thin it out")
    return x, y


def _increasing_rows(x: Array, y: Array, lines: Any, steps_allowed: bool) -> tuple[Array, Array]:
    """Return the columns with increasing arguments, and without rows that repeat the one before.

    Rows in decreasing order are reversed, and rows in no order are refused. Two different values at one argument make a
    step. A step is refused at either end of the table, and so are three values at one argument.
    """
    lines = np.arange(1, len(x) + 1) if lines is None else np.asarray(lines)
    not_finite = ~(np.isfinite(x) & np.isfinite(y))
    if not_finite.any():
        raise ProblemError(f"row {lines[not_finite.argmax()]}: a value is not finite; correct it or remove the row")
    if len(np.unique(x)) < 2:
        raise ProblemError("a table needs at least two rows with different arguments; add one")
    differs_from_previous = np.append(True, (np.diff(x) != 0) | (np.diff(y) != 0))
    direction = 1 if x[0] < x[-1] else -1
    x, y, lines = (column[differs_from_previous][::direction] for column in (x, y, lines))
    gaps = np.diff(x)
    invalid_step = gaps == 0
    if steps_allowed:
        gaps_before = np.append(0, gaps[:-1])
        gaps_after = np.append(gaps[1:], 0)
        invalid_step &= (gaps_before == 0) | (gaps_after == 0)
    invalid = (gaps < 0) | invalid_step
    if invalid.any():
        row = invalid.argmax() + 1
        argument = shorten(f"{x[row]:g}")
        if not steps_allowed and gaps[row - 1] == 0:
            item = f"row {lines[row]}: the argument {argument} is repeated"
            raise ProblemError(refusal(Unsupported.CUBIC_TABLE_WITH_STEP, item))
        raise ProblemError(
            f"row {lines[row]}: the argument {argument} is repeated or out of order; sort the rows, or remove it"
        )
    return x, y


def _linear_pieces(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the knots of the linear interpolant, and its coefficients between them with shape (2, interval).

    Consecutive intervals that lie on one straight line are merged, so that they give no needless knots.
    """
    left_rows = np.flatnonzero(np.diff(x))  # These rows start an interval. The first row of a step does not.
    widths = np.diff(x)[left_rows]
    slopes = np.diff(y)[left_rows] / widths
    magnitudes = np.abs(y[left_rows]) + np.abs(y[left_rows + 1]) + np.abs(slopes * x[left_rows])
    slope_errors = _COLLINEAR_ROUNDINGS * EPSILON * magnitudes / widths
    slope_changes = np.abs(np.diff(slopes)) > slope_errors[1:] + slope_errors[:-1]
    follows_step = np.diff(left_rows) > 1
    starts_piece = np.append(True, slope_changes | follows_step)

    # On a finely sampled curve, the changes of slope are each within rounding error, but they add up. So a piece is
    # split into its intervals again if any of its rows is off its chord.
    starts, chord_slopes = _chords(x, y, left_rows, starts_piece)
    pieces = np.cumsum(starts_piece) - 1  # for each interval
    on_chords = y[starts][pieces] + chord_slopes[pieces] * (x[left_rows] - x[starts][pieces])
    first_intervals = np.flatnonzero(starts_piece)
    deviations = np.maximum.reduceat(np.abs(y[left_rows] - on_chords), first_intervals)
    is_curved = deviations > _COLLINEAR_ROUNDINGS * EPSILON * np.maximum.reduceat(magnitudes, first_intervals)
    starts, chord_slopes = _chords(x, y, left_rows, starts_piece | is_curved[pieces])
    return np.append(x[starts], x[-1]), np.array([y[starts], chord_slopes])


def _chords(x: Array, y: Array, left_rows: Array, starts_piece: Array) -> tuple[Array, Array]:
    """Return each piece's first row, and the slope from there to its last. `starts_piece` marks its first interval."""
    starts = left_rows[starts_piece]
    ends = left_rows[np.append(starts_piece[1:], True)] + 1
    return starts, (y[ends] - y[starts]) / (x[ends] - x[starts])


def _cubic_pieces(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the knots of the not-a-knot cubic spline, and its coefficients between them with shape (4, interval)."""
    from scipy.interpolate import CubicSpline

    return x, CubicSpline(x, y).c[::-1]


def _knot_switch_polynomial(knots: Array) -> PiecewisePolynomial:
    """Return a function with a continuous slope that changes sign at each knot and nowhere else.

    Its slope at the knots is +1 and -1 in turn. It is a parabola between two knots, and is linear beyond the ends.
    """
    slopes = (-1.0) ** np.append(0, np.arange(len(knots)))
    widths = np.r_[np.inf, np.diff(knots), np.inf]
    return PiecewisePolynomial(knots, np.array([0 * slopes, slopes, -slopes / widths]))
