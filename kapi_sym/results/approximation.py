"""A field with its verdict, to evaluate: all of a solution that the writers and the plots need."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, largest
from kapi_sym.causes import Cause, Zone
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.errors import DataError, located, shorten
from kapi_sym.geometry.domain import Geometry
from kapi_sym.language.calculus import FAR
from kapi_sym.model.outputs import read_output
from kapi_sym.model.problem import Problem
from kapi_sym.model.quantities import read_quantity
from kapi_sym.outputs.limits import values_with_limits
from kapi_sym.outputs.measuring import measure
from kapi_sym.outputs.sampling import dense_points
from kapi_sym.verdict.stage import Stage

_CHUNK = 1 << 15


@dataclass(frozen=True, eq=False, repr=False)
class Approximation:
    problem: Problem
    ansatz: Ansatz
    status: str  # one of those in verdict/status.py, or a fit's
    error_estimate: float  # relative, like tol
    residual: float  # the largest scaled residual at points that were not fitted
    message: str = ""  # why it did not converge, and what to try
    notes: Sequence[str] = ()  # what the promise leaves out
    hyperparameters: dict[str, float] = field(default_factory=dict)
    history: Sequence[dict[str, Any]] = ()
    stages: Sequence[Stage] = ()
    seconds: float = 0.0
    outputs: dict[str, complex] = field(default_factory=dict)
    output_errors: dict[str, float] = field(default_factory=dict)  # absolute
    cause: Cause | None = None  # why it did not converge, for programs
    excluded: Sequence[Zone] = ()  # where tol is not promised

    @property
    def converged(self) -> bool:
        """Whether the true error is within ten times `tol`."""
        return self.status == "converged"

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that were solved at, by name."""
        own = {symbol.name for symbol in self.problem.structure.parameters if symbol != FAR}
        return {name: value for name, value in self.problem.parameters.items() if name in own}

    @property
    def members(self) -> Sequence["Approximation"]:
        """If it is several solutions, those: an eigenproblem's modes, or a fit's experiments."""
        return ()

    @property
    def numbers(self) -> dict[str, complex]:
        """By name, what was found beside the unknowns: constants and outputs, or eigenvalues."""
        return {symbol.name: self.parameters[symbol.name] for symbol in self.problem.structure.constants} | self.outputs

    @property
    def kernels(self) -> int:
        """How many Gaussians there are."""
        return sum(patch.starts[-1] for patch in self.ansatz.patches)

    @property
    def centers(self) -> Array:
        """Of the kernels: (kernels, coordinates)."""
        return np.vstack([patch.footprints[0] for patch in self.ansatz.patches])

    @property
    def widths(self) -> Array:
        """Of the kernels: (kernels, coordinates)."""
        return np.vstack([patch.footprints[1] for patch in self.ansatz.patches])

    def promised(self, points: Array) -> Array:
        """Which of the (m, d) `points` lie outside every excluded zone."""
        geometry = self.problem.geometry
        promised = np.ones(len(points), bool)
        points = np.clip(points, *geometry.box.T)  # a zone at the cut-off of an infinite range goes on beyond it
        for zone in self.excluded:
            inside = _distances(geometry, zone.center, points) <= zone.radius
            if zone.times is not None:
                inside &= (zone.times[0] <= points[:, geometry.time]) & (points[:, geometry.time] <= zone.times[1])
            promised &= ~inside
        return promised

    def __call__(self, *coordinates: Any) -> Any:
        """Values at `solution(x, y)` or `solution(points)`. Several unknowns stack along a last axis."""
        dimension = len(self.problem.coordinates)
        if len(coordinates) not in (1, dimension):
            raise DataError(f"give one value or array for each of {', '.join(self.problem.coordinates)}")
        try:
            points = np.stack(np.broadcast_arrays(*coordinates), axis=-1) if len(coordinates) > 1 else coordinates[0]
        except ValueError:
            raise DataError("the coordinates have shapes that do not match; give arrays of one shape") from None
        unknowns = tuple(self.problem.structure.scope.unknowns.values())
        values = self._evaluate(unknowns, points, "raise")
        return values[0] if len(unknowns) == 1 else np.moveaxis(values, 0, -1)

    def evaluate(self, expression: Any, points: Any, outside: str = "raise") -> Any:
        """Any expression of the unknowns, at points.

        Parameters
        ----------
        expression : str or SymPy expression
            It may hold derivatives, parameters and definitions, or be a vector such as "grad(u)".
        points : array_like
            (..., coordinates); any shape if there is one coordinate.
        outside : {"raise", "nan"}
            What a point beyond the domain gives.

        Returns
        -------
        ndarray
            A value per point; a vector's components stack along a last axis.

        Examples
        --------
        >>> import kapi_sym as ks
        >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
        >>> print(ks.solve(rod).evaluate("-k*u_x", [0, 1]).round(6))
        [-4.  4.]
        """
        if outside not in ("raise", "nan"):
            raise DataError(f"outside is {shorten(outside)}; use 'raise' or 'nan'")
        components, is_vector = read_quantity(self.problem.structure, expression)
        values = self._evaluate(components, points, outside)
        return np.moveaxis(values, 0, -1) if is_vector else values[0]

    def integrate(self, expression: Any, over: Any = None, at: Any = None) -> Any:
        """The integral of an expression of the unknowns. For one that is checked and refined for, see `[outputs]`.

        On an infinite range it ends at the solve's cut-off, which only an output can move further out.

        Parameters
        ----------
        expression : str or SymPy expression
            On the boundary it may hold normals, as in "u_n".
        over : place, optional
            As in a condition, or a section such as "x = 0.5". The default is the domain.
        at : str, optional
            A time, such as "t = 2". The default is the last.

        Examples
        --------
        >>> import kapi_sym as ks
        >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
        >>> round(ks.solve(rod).integrate("-k*u_n", over="boundary"), 6)
        8.0
        """
        return self._measured("integral", expression, over, at)

    def maximum(self, expression: Any, over: Any = None, at: Any = None) -> Any:
        """The largest value of a real `expression`. `over` and `at` are as for `integrate`."""
        return self._measured("maximum", expression, over, at)

    def minimum(self, expression: Any, over: Any = None, at: Any = None) -> Any:
        """The least value of a real `expression`. `over` and `at` are as for `integrate`."""
        return self._measured("minimum", expression, over, at)

    def _measured(self, kind: str, expression: Any, over: Any, at: Any) -> complex:
        where = f"{kind} of {shorten(expression)}"
        output = read_output({kind: expression, "over": over, "at": at}, self.problem.structure, where)
        with located(where):
            return measure(self.ansatz, output)[0]

    def _evaluate(self, expressions: tuple[sp.Expr, ...], points: Any, outside: str) -> Array:
        flat, shape = _as_points(points, self.problem.coordinates)
        geometry, parts = self.problem.geometry, []
        for start in range(0, max(len(flat), 1), _CHUNK):
            admitted, inside = geometry.admit(flat[start : start + _CHUNK])
            if outside == "raise" and not inside.all():
                place = geometry.describe(flat[start + inside.argmin()])
                raise DataError(f"the point {place} is outside the domain; move or remove it")
            values = values_with_limits(
                self.ansatz, expressions, admitted[inside], min(self.error_estimate, self.problem.tol)
            )
            parts.append(np.full((len(values), len(inside)), np.nan, values.dtype))
            parts[-1][:, inside] = values
        return np.hstack(parts).reshape(len(expressions), *shape)

    def true_error(self) -> float | None:
        """Against the problem's `[exact]` forms, relative like `tol`; None if it has none."""
        if not self.problem.exact:
            return None
        points = dense_points(self.ansatz, whole=True)
        values = dict(zip(self.problem.unknowns, self.ansatz.values(points), strict=True))
        exact = self.ansatz.instance.known(tuple(expression for _, expression in self.problem.exact), points)
        pairs = [
            (values[name][np.isfinite(row)], row[np.isfinite(row)])
            for (name, _), row in zip(self.problem.exact, exact, strict=True)
        ]
        return max(largest(got - wanted) / (largest(wanted) or 1.0) for got, wanted in pairs)

    def summary(self) -> dict[str, Any]:
        """The verdict and its figures, as the command line prints them."""
        keys = ("converged", "status", "error_estimate", "residual", "kernels", "seconds", "parameters", "message")
        wanted = ("outputs", "output_errors") if self.outputs else ()
        return {
            **{key: getattr(self, key) for key in (*keys, *wanted)},
            "notes": list(self.notes),
            "cause": self.cause._asdict() if self.cause else None,
            "excluded": [zone._asdict() for zone in self.excluded],
        }

    def describe(self) -> list[str]:
        """The verdict as lines of text."""
        figures = f"error estimate {self.error_estimate:.1e}, residual {self.residual:.1e}, {self.kernels} kernels"
        title = [self.problem.title] if self.problem.title else []
        return [
            *title,
            f"{'converged' if self.converged else 'NOT converged'}: {figures}, {self.seconds:.3g} s",
            *(
                f"{name} = {value:.10g}" + (f" +/- {self.output_errors[name]:.2g}" if name in self.outputs else "")
                for name, value in self.numbers.items()
            ),
            *filter(None, [self.message]),
            *self.notes,
        ]

    def __repr__(self) -> str:
        return "\n".join(self.describe())

    def _repr_html_(self) -> str:
        return "<p>" + "<br>".join(map(html.escape, self.describe())) + "</p>"


def labels_of(solutions: Sequence[Approximation]) -> list[str]:
    """The given parameters in which they differ."""
    given = [{k: v for k, v in each.problem.given.items() if k not in each.problem.formulas} for each in solutions]
    return [", ".join(f"{k} = {v:g}" for k, v in own.items() if any(v != g.get(k) for g in given)) for own in given]


def _distances(geometry: Geometry, center: dict[str, float], points: Array) -> Array:
    """Along the coordinates that `center` names. With none, they are distances from the boundary."""
    if not center:
        return np.abs(geometry.solid.level(points[:, geometry.space]))
    squares = np.zeros(len(points))
    for name, value in center.items():
        axis = geometry.names.index(name)
        along = np.abs(points[:, axis] - value)
        if axis in geometry.periodic:
            along = np.minimum(along, geometry.lengths[axis] - along)
        squares += along**2
    return np.sqrt(squares)


def _as_points(points: Any, names: Sequence[str]) -> tuple[Array, tuple[int, ...]]:
    """As (m, d), with the shape that the results should have."""
    try:
        if np.iscomplexobj(points):
            raise TypeError
        array = np.asarray(points, float)
    except (TypeError, ValueError):
        raise DataError("the points are not real numbers; give an array of shape (m, d)") from None
    if len(names) == 1:
        return array.reshape(-1, 1), array.shape[:1] if array.ndim == 2 and array.shape[1] == 1 else array.shape
    if array.shape[-1:] != (len(names),):
        raise DataError(f"the points have shape {array.shape}; give one row per point, with columns {', '.join(names)}")
    return array.reshape(-1, len(names)), array.shape[:-1]
