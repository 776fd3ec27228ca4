"""Functions that are given by a table of values. Each table and order of derivative is a SymPy function of its own."""

import hashlib
import weakref
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.errors import ProblemError, shorten, unknown_choice
from kapi_sym.language import limits

INTERPOLATIONS, OUTSIDE = ("linear", "cubic"), ("refuse", "hold", "extrapolate")
_MARGIN = 0.05  # of the last interval, for which its slope goes on, so that a value on the very end meets no kink
_STRAIGHT = 50  # roundings, within which a row lies on the line through its neighbours
_FEW_KNOTS = 24  # each is a switch of its own
_KNOTS = -1  # in place of an order: the function that vanishes at each knot


class Pieces(NamedTuple):
    """Polynomials, of which the first lies below the first knot and the last above the last."""

    knots: Array
    coefficients: Array  # (power of the distance from the knot below, piece); the first piece takes the first knot

    def __call__(self, x: Any) -> Any:
        x = np.real(x)
        piece = np.searchsorted(self.knots, x, side="right")
        offset, value = x - self.knots[np.maximum(piece - 1, 0)], 0 * x
        for coefficients in self.coefficients[::-1]:
            value = value * offset + coefficients[piece]
        return value

    def derivative(self) -> "Pieces":
        powers = np.arange(len(self.coefficients))[:, None]
        return Pieces(self.knots, (powers * self.coefficients)[min(len(powers) - 1, 1) :])


class Lookup(sp.Function):
    nargs = 1
    table: ClassVar["Table"]
    order: ClassVar[int]
    pieces: ClassVar[Pieces]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if self.order == _KNOTS:
            return self.table.function(_KNOTS, self.pieces.derivative())(*self.args)
        return self.table.function(self.order + 1)(*self.args) if len(self.pieces.coefficients) > 1 else sp.S.Zero

    def _eval_is_real(self) -> bool:
        return True

    def _sympystr(self, printer: Any) -> str:
        return f"{self.table.name}{chr(39) * self.order}({printer._print(self.args[0])})"

    def _latex(self, printer: Any, exp: Any = None) -> str:
        text = rf"{printer._print(sp.Symbol(self.table.name))}{chr(39) * self.order}({printer._print(self.args[0])})"
        return text if exp is None else f"{text}^{{{exp}}}"

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return restored_call, (self.table.record(), self.order, *self.args)


class Tabulated(Lookup):
    """A table's function, which changes formula at its knots."""

    def switches(self) -> list[sp.Expr]:
        if len(knots := self.table.knots) > _FEW_KNOTS:
            return [self.table.function(_KNOTS, _vanishing_at(knots))(*self.args)]
        return [self.args[0] - sp.Rational(repr(knot)) for knot in knots.tolist()]


class Stepped(Tabulated):
    """One that jumps there."""


_functions: "weakref.WeakValueDictionary[str, type[Lookup]]" = weakref.WeakValueDictionary()


class Table:
    """A function of one argument, from rows of values. `table` makes one."""

    file: str | None = None  # that it was read from

    def __init__(self, x: Any, y: Any, interpolation: str, outside: str, name: str, lines: Any = None) -> None:
        """`lines` number the rows, for messages."""
        for key, value, choices in (("interpolation", interpolation, INTERPOLATIONS), ("outside", outside, OUTSIDE)):
            if not isinstance(value, str) or value not in choices:
                raise ProblemError(f"{key}: {unknown_choice('choice', value, choices)}")
        self.x, self.y = _ordered(*_columns(x, y), lines, interpolation == "linear")
        self.interpolation, self.outside, self.name = interpolation, outside, name
        content = repr((interpolation, outside, name)).encode() + self.x.tobytes() + self.y.tobytes()
        self.key = hashlib.sha256(content).hexdigest()[:16]

    def __call__(self, argument: Any) -> Any:
        """A SymPy expression of one that holds a symbol, and otherwise values."""
        if isinstance(argument, sp.Basic):
            return self.function(0)(argument)
        argument = np.asarray(argument, float)
        return np.where(self.admits(argument), self._pieces(argument), np.nan)[()]

    def __repr__(self) -> str:
        beyond = {"hold": ", held outside", "extrapolate": ", extrapolated outside"}.get(self.outside, "")
        return f"{self.name}: {len(self.x)} rows from {self.x[0]:g} to {self.x[-1]:g}, {self.interpolation}{beyond}"

    def admits(self, x: Any, slack: float = 4 * EPSILON) -> Any:
        """`slack` is relative to the larger end."""
        reach = slack * max(abs(self.x[0]), abs(self.x[-1])) if self.outside == "refuse" else np.inf
        return (x >= self.x[0] - reach) & (x <= self.x[-1] + reach)

    def record(self) -> dict[str, Any]:
        options = {key: getattr(self, key) for key in ("interpolation", "outside", "name")}
        return {"x": self.x.tolist(), "y": self.y.tolist(), **options}

    def function(self, order: int, pieces: Pieces | None = None) -> type[Lookup]:
        """Its name is safe in generated code, and the same for the same data."""
        name = f"table_{self.key}_{order if pieces is None else f'knots{len(pieces.coefficients)}'}"
        if (found := _functions.get(name)) is None:
            kind = Lookup if pieces is not None else Stepped if order >= self._first_to_jump else Tabulated
            own = pieces or self._pieces
            for _ in range(order):
                own = own.derivative()
            found = _functions[name] = type(name, (kind,), {"table": self, "order": order, "pieces": own})
        return found

    @property
    def knots(self) -> Array:
        """Where the formula changes."""
        return np.delete(self._pieces.knots, [1, -2]) if self.outside == "refuse" else self._pieces.knots

    @property
    def _first_to_jump(self) -> int:
        if self.interpolation == "cubic":
            return {"hold": 1, "extrapolate": 2}.get(self.outside, 3)
        return int(np.diff(self.x).all())

    @cached_property
    def _pieces(self) -> Pieces:
        knots, inner = (_cubic if self.interpolation == "cubic" else _linear)(self.x, self.y)
        last = np.polynomial.Polynomial(inner[:, -1]).deriv()(knots[-1] - knots[-2])
        lines = np.zeros((len(inner), 2))
        lines[:2] = self.y[[0, -1]], np.array([inner[1, 0], last]) * (self.outside != "hold")
        if self.outside != "refuse":
            return Pieces(knots, np.c_[lines[:, 0], inner, lines[:, 1]])
        # No answer may lie out there, but an iteration may pass through.
        margins, levels = _MARGIN * np.diff(knots)[[0, -1]] * [-1, 1], np.zeros_like(lines)
        levels[0] = lines[0] + margins * lines[1]
        lines[0, 0] = levels[0, 0]
        ends = knots[[0, -1]] + margins
        return Pieces(
            np.r_[ends[0], knots, ends[1]], np.c_[levels[:, 0], lines[:, 0], inner, lines[:, 1], levels[:, 1]]
        )


def marks_knots(node: sp.Basic) -> bool:
    """Whether it is the one switch that stands for all the knots of a long table."""
    return isinstance(node, Lookup) and node.order == _KNOTS


def restored_call(record: dict[str, Any], order: int, argument: sp.Expr) -> sp.Expr:
    return Table(**record).function(int(np.clip(order, 0, limits.DERIVATIVE_ORDER)))(argument)


def lookups(*expressions: sp.Basic) -> list[type[Lookup]]:
    return sorted({type(node) for each in expressions for node in each.atoms(Lookup)}, key=lambda kind: kind.__name__)


def namespace(*expressions: sp.Basic) -> dict[str, Pieces]:
    return {kind.__name__: kind.pieces for kind in lookups(*expressions)}


def _columns(x: Any, y: Any) -> tuple[Array, Array]:
    try:
        if np.iscomplexobj(x) or np.iscomplexobj(y) or any(isinstance(each, str | bool) for each in (*x, *y)):
            raise TypeError
        x, y = np.array([x, y], float) + 0.0
    except (TypeError, ValueError, OverflowError):
        raise ProblemError("a table is two columns of real numbers, of one length; write [[0, 1], [2, 5]]") from None
    if x.ndim != 1 or len(x) > limits.TABLE_ROWS:
        raise ProblemError(f"a table is two columns of at most {limits.TABLE_ROWS} numbers; thin it out")
    return x, y


def _ordered(x: Array, y: Array, lines: Any, may_step: bool) -> tuple[Array, Array]:
    """Rising, and without rows that repeat. Two values at one argument are a step."""
    lines = np.arange(1, len(x) + 1) if lines is None else np.asarray(lines)
    if (bad := ~(np.isfinite(x) & np.isfinite(y))).any():
        raise ProblemError(f"row {lines[bad.argmax()]}: a value is not finite; correct it or remove the row")
    if len(np.unique(x)) < 2:
        raise ProblemError("a table needs at least two rows with different arguments; add one")
    kept = np.append(True, (np.diff(x) != 0) | (np.diff(y) != 0))
    x, y, lines = (each[kept][:: 1 if x[0] < x[-1] else -1] for each in (x, y, lines))
    gaps = np.diff(x)
    doubled = (gaps == 0) & ((np.append(0, gaps[:-1]) == 0) | (np.append(gaps[1:], 0) == 0) | (not may_step))
    if (bad := (gaps < 0) | doubled).any():
        row, value = lines[bad.argmax() + 1], shorten(f"{x[bad.argmax() + 1]:g}")
        raise ProblemError(f"row {row}: the argument {value} is repeated or out of order; sort the rows, or remove it")
    return x, y


def _linear(x: Array, y: Array) -> tuple[Array, Array]:
    """The knots, and the coefficients between them. A row on a straight stretch is no knot."""
    wide = np.flatnonzero(np.diff(x))
    gaps, slopes = np.diff(x)[wide], np.diff(y)[wide] / np.diff(x)[wide]
    noise = _STRAIGHT * EPSILON * (np.abs(y[wide]) + np.abs(y[wide + 1]) + np.abs(slopes * x[wide])) / gaps
    bends = np.append(True, (np.abs(np.diff(slopes)) > noise[1:] + noise[:-1]) | (np.diff(wide) > 1))
    starts, ends = wide[bends], wide[np.append(bends[1:], True)] + 1
    return np.append(x[starts], x[-1]), np.array([y[starts], (y[ends] - y[starts]) / (x[ends] - x[starts])])


def _cubic(x: Array, y: Array) -> tuple[Array, Array]:
    from scipy.interpolate import CubicSpline

    return x, CubicSpline(x, y).c[::-1]


def _vanishing_at(knots: Array) -> Pieces:
    """A parabola from each knot to the next, above and below zero in turn, with no kink between them."""
    slopes = (-1.0) ** np.append(0, np.arange(len(knots)))
    return Pieces(knots, np.array([0 * slopes, slopes, -slopes / np.r_[np.inf, np.diff(knots), np.inf]]))
