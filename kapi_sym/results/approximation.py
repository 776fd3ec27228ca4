"""`Approximation` is an approximate solution together with its verdict, and the methods that evaluate it.

The *ansatz* is the approximation itself: a sum of Gaussian kernels with their coefficients. The *verdict* is the
decision on whether it has converged: a status, a cause, a message and an error estimate.

Users get the subclass `Solution`, which adds `save` and `plot`. The two classes are separate so that the code for files
and plots can depend on this one without a circular import.
"""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, max_abs
from kapi_sym.causes import Cause, Zone
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.errors import DataError, error_location, shorten
from kapi_sym.geometry.domain import Geometry
from kapi_sym.language.calculus import FAR_END
from kapi_sym.model.outputs import read_output
from kapi_sym.model.problem import Problem
from kapi_sym.model.quantities import read_quantity
from kapi_sym.outputs.limits import values_with_limits
from kapi_sym.outputs.measuring import measure_output
from kapi_sym.outputs.sampling import dense_points
from kapi_sym.verdict.stage import Stage

# Points are evaluated in batches of this many, which limits the memory that one call needs.
_POINTS_PER_BATCH = 1 << 15
# These attributes are the first entries of `summary`.
_SUMMARY_KEYS = (
    "converged",
    "status",
    "error_estimate",
    "residual",
    "kernels",
    "solver",
    "seconds",
    "parameters",
    "message",
)


@dataclass(frozen=True, eq=False, repr=False)
class Approximation:
    """The unknowns of a problem as functions, with the verdict on their accuracy and a record of the solve."""

    problem: Problem
    ansatz: Ansatz
    status: str  # This is one of the statuses in verdict/status.py, or one of a fit's.
    error_estimate: float  # This is relative to each unknown's largest magnitude, like `tol`.
    residual: float  # The largest scaled residual at points that were not used as collocation points.
    message: str = ""  # Why the solve did not converge, and what to try.
    notes: Sequence[str] = ()  # Caveats for the user, such as the places where `tol` does not apply.
    hyperparameters: dict[str, float] = field(default_factory=dict)  # The numbers that describe the kernels' layout.
    history: Sequence[dict[str, Any]] = ()  # There is one entry for each trial.
    stages: Sequence[Stage] = ()  # The solved stages of a curriculum, which is continuation in a parameter.
    seconds: float = 0.0
    outputs: dict[str, complex] = field(default_factory=dict)  # The numbers that `[outputs]` asks for, by name.
    output_errors: dict[str, float] = field(default_factory=dict)  # An estimate of each output's absolute error.
    # These two are keyword-only, so that the fields of `Fit` and `Spectrum` keep their released positions.
    cause: Cause | None = field(default=None, kw_only=True)  # Why the solve did not converge.
    excluded: Sequence[Zone] = field(default=(), kw_only=True)  # The zones in which `tol` does not apply.

    @property
    def converged(self) -> bool:
        """Whether the solve passed every check, which means that its true error is within ten times `tol`."""
        return self.status == "converged"

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameter values of this solution by name, including any that were solved for or fitted."""
        # The cut-off of an infinite range is a parameter internally, but it is not one of the user's.
        names = {symbol.name for symbol in self.problem.structure.parameters if symbol != FAR_END}
        return {name: value for name, value in self.problem.parameters.items() if name in names}

    @property
    def members(self) -> Sequence["Approximation"]:
        """The modes of an eigenproblem, or the experiments of a fit that has several. Otherwise this is empty."""
        return ()

    @property
    def numbers(self) -> dict[str, complex]:
        """The scalar results by name: the unknown constants and the outputs, or the eigenvalues of an eigenproblem."""
        constants = {symbol.name: self.parameters[symbol.name] for symbol in self.problem.structure.constants}
        return constants | self.outputs

    @property
    def kernels(self) -> int:
        """The number of Gaussian kernels. A time-dependent solution counts those of all its layouts."""
        return sum(patch.kernel_count for patch in self.ansatz.patches)

    @property
    def solver(self) -> str:
        """Which of the two solvers found this solution: "separable" or "least squares"."""
        return "separable" if self.ansatz.is_separable else "least squares"

    @property
    def centers(self) -> Array:
        """The centre of each kernel, as an array of shape (kernels, coordinates)."""
        return np.vstack([patch.footprints[0] for patch in self.ansatz.patches])

    @property
    def widths(self) -> Array:
        """The width of each kernel along each coordinate, as an array of shape (kernels, coordinates)."""
        return np.vstack([patch.footprints[1] for patch in self.ansatz.patches])

    def promised(self, points: Array) -> Array:
        """Return a boolean for each point: whether `tol` applies there, because it is outside every `excluded` zone.

        `points` has the shape (points, coordinates).
        """
        geometry = self.problem.geometry
        outside_all_zones = np.ones(len(points), bool)
        # A zone that touches the cut-off of an infinite range continues beyond it.
        points = np.clip(points, *geometry.box.T)
        for zone in self.excluded:
            in_zone = _distances_from(geometry, zone.center, points) <= zone.radius
            if zone.times is not None:
                times = points[:, geometry.time]
                in_zone &= (zone.times[0] <= times) & (times <= zone.times[1])
            outside_all_zones &= ~in_zone
        return outside_all_zones

    def __call__(self, *coordinates: Any) -> Any:
        """Return the values of the unknowns, as in `solution(x, y)` or `solution(points)`.

        Give either one value or array for each coordinate, or one array of shape (..., coordinates). If there are
        several unknowns, the result has an extra last axis that runs through them.
        """
        dimension = len(self.problem.coordinates)
        if len(coordinates) not in (1, dimension):
            raise DataError(f"give one value or array for each of {', '.join(self.problem.coordinates)}")
        points = coordinates[0]
        if len(coordinates) > 1:
            try:
                points = np.stack(np.broadcast_arrays(*coordinates), axis=-1)
            except ValueError:
                raise DataError("the coordinates have shapes that do not match; give arrays of one shape") from None
        unknowns = tuple(self.problem.structure.scope.unknowns.values())
        values = self._evaluate(unknowns, points, "raise")
        return values[0] if len(unknowns) == 1 else np.moveaxis(values, 0, -1)

    def evaluate(self, expression: Any, points: Any, outside: str = "raise") -> Any:
        """Evaluate any expression of the unknowns at the given points.

        Parameters
        ----------
        expression : str or SymPy expression
            It may hold derivatives, parameters and definitions, or be a vector such as "grad(u)".
        points : array_like
            An array of shape (..., coordinates). If there is only one coordinate, it may have any shape.
        outside : {"raise", "nan"}
            Whether a point outside the domain raises `DataError` or gives NaN.

        Returns
        -------
        ndarray
            One value for each point. For a vector, an extra last axis runs through the components.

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
        """Return the integral of an expression of the unknowns.

        Its accuracy is not checked. On an infinite range, it ends at the cut-off that the solve used. If the integral
        is listed under `[outputs]` instead, the solve refines and moves the cut-off until the integral meets `tol`.

        Parameters
        ----------
        expression : str or SymPy expression
            The integrand. On the boundary it may hold normals, as in "u_n".
        over : place, optional
            Where to integrate: a place as it is written in a condition, or a section such as "x = 0.5". The default is
            the whole domain.
        at : str, optional
            The time, such as "t = 2", for a time-dependent problem. The default is the last time.

        Examples
        --------
        >>> import kapi_sym as ks
        >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
        >>> round(ks.solve(rod).integrate("-k*u_n", over="boundary"), 6)
        8.0
        """
        return self._compute_output("integral", expression, over, at)

    def maximum(self, expression: Any, over: Any = None, at: Any = None) -> Any:
        """Return the largest value of a real `expression`. `over` and `at` are as for `integrate`."""
        return self._compute_output("maximum", expression, over, at)

    def minimum(self, expression: Any, over: Any = None, at: Any = None) -> Any:
        """Return the smallest value of a real `expression`. `over` and `at` are as for `integrate`."""
        return self._compute_output("minimum", expression, over, at)

    def _compute_output(self, kind: str, expression: Any, over: Any, at: Any) -> complex:
        """Compute an "integral", "maximum" or "minimum" in the same way as an entry of `[outputs]`, but unchecked."""
        context = f"{kind} of {shorten(expression)}"
        output = read_output({kind: expression, "over": over, "at": at}, self.problem.structure, context)
        with error_location(context):
            return measure_output(self.ansatz, output)[0]

    def _evaluate(self, expressions: tuple[sp.Expr, ...], points: Any, outside: str) -> Array:
        """Return the values of parsed expressions at the user's points. The first axis runs through the expressions."""
        flat_points, result_shape = _flatten_points(points, self.problem.coordinates)
        geometry = self.problem.geometry
        error = min(self.error_estimate, self.problem.tol)
        batches = []
        # There is always at least one batch, so that an empty array of points gives an empty result.
        for start in range(0, max(len(flat_points), 1), _POINTS_PER_BATCH):
            admitted, inside = geometry.snap_to_domain(flat_points[start : start + _POINTS_PER_BATCH])
            if outside == "raise" and not inside.all():
                place = geometry.describe(flat_points[start + inside.argmin()])
                raise DataError(f"the point {place} is outside the domain; move or remove it")
            values = values_with_limits(self.ansatz, expressions, admitted[inside], error)
            batch = np.full((len(values), len(inside)), np.nan, values.dtype)
            batch[:, inside] = values
            batches.append(batch)
        return np.hstack(batches).reshape(len(expressions), *result_shape)

    def true_error(self) -> float | None:
        """Return the largest error against the problem's `[exact]` solution, or None if the problem has none.

        Each unknown's error is relative to its largest exact magnitude, like `tol`. Points at which the exact solution
        is not finite are skipped.
        """
        if not self.problem.exact:
            return None
        points = dense_points(self.ansatz, whole=True)
        values = dict(zip(self.problem.unknowns, self.ansatz.values(points), strict=True))
        exact_values = self.ansatz.instance.evaluate_known(
            tuple(expression for _, expression in self.problem.exact), points
        )
        errors = []
        for (name, _), exact in zip(self.problem.exact, exact_values, strict=True):
            is_finite = np.isfinite(exact)
            scale = max_abs(exact[is_finite]) or 1.0
            errors.append(max_abs(values[name][is_finite] - exact[is_finite]) / scale)
        return max(errors)

    def summary(self) -> dict[str, Any]:
        """Return the verdict and its figures as a dictionary. The command line prints this as JSON."""
        summary = {key: getattr(self, key) for key in _SUMMARY_KEYS}
        if self.outputs:
            summary["outputs"] = self.outputs
            summary["output_errors"] = self.output_errors
        summary["notes"] = list(self.notes)
        summary["cause"] = self.cause._asdict() if self.cause else None
        summary["excluded"] = [zone._asdict() for zone in self.excluded]
        return summary

    def describe(self) -> list[str]:
        """Return the verdict, the scalar results and the notes as lines of text."""
        lines = []
        if self.problem.title:
            lines.append(self.problem.title)
        verdict = "converged" if self.converged else "NOT converged"
        figures = f"error estimate {self.error_estimate:.1e}, residual {self.residual:.1e}, {self.kernels} kernels"
        lines.append(f"{verdict}: {figures} ({self.solver}), {self.seconds:.3g} s")
        for name, value in self.numbers.items():
            line = f"{name} = {value:.10g}"
            if name in self.outputs:
                line += f" +/- {self.output_errors[name]:.2g}"
            lines.append(line)
        if self.message:
            lines.append(self.message)
        return [*lines, *self.notes]

    def __repr__(self) -> str:
        return "\n".join(self.describe())

    def _repr_html_(self) -> str:
        return "<p>" + "<br>".join(map(html.escape, self.describe())) + "</p>"


def distinguishing_labels(solutions: Sequence[Approximation]) -> list[str]:
    """Return a label such as "T = 300" for each solution, which lists the parameters in which the solutions differ.

    Parameters that were solved for, or that are formulas of others, are not listed.
    """
    all_values = []
    for solution in solutions:
        problem = solution.problem
        all_values.append({name: value for name, value in problem.given.items() if name not in problem.formulas})
    labels = []
    for values in all_values:
        differing = [name for name in values if any(values[name] != other.get(name) for other in all_values)]
        labels.append(", ".join(f"{name} = {values[name]:g}" for name in differing))
    return labels


def _distances_from(geometry: Geometry, center: dict[str, float], points: Array) -> Array:
    """Return each point's distance from the centre of a zone, measured along the coordinates that `center` names.

    If `center` names no coordinate, return the distance from the boundary.
    """
    if not center:
        return np.abs(geometry.solid.level(points[:, geometry.space]))
    squares = np.zeros(len(points))
    for name, value in center.items():
        axis = geometry.names.index(name)
        offsets = np.abs(points[:, axis] - value)
        if axis in geometry.periodic:
            offsets = np.minimum(offsets, geometry.lengths[axis] - offsets)
        squares += offsets**2
    return np.sqrt(squares)


def _flatten_points(points: Any, names: Sequence[str]) -> tuple[Array, tuple[int, ...]]:
    """Return the user's points as a (points, coordinates) array, and the shape that values at them should have.

    `names` are the coordinates. With just one, the array may have any shape, and a single column gives a flat result.
    """
    try:
        if np.iscomplexobj(points):
            raise TypeError  # NumPy would only warn, and drop the imaginary parts.
        array = np.asarray(points, float)
    except (TypeError, ValueError):
        raise DataError("the points are not real numbers; give an array of shape (m, d)") from None
    if len(names) == 1:
        is_column = array.ndim == 2 and array.shape[1] == 1
        result_shape = array.shape[:1] if is_column else array.shape
        return array.reshape(-1, 1), result_shape
    if array.shape[-1:] != (len(names),):
        raise DataError(f"the points have shape {array.shape}; give one row per point, with columns {', '.join(names)}")
    return array.reshape(-1, len(names)), array.shape[:-1]
