"""This module plots the scalar results of a sweep against its first parameter.

The scalar results are each solution's `numbers`: its outputs, unknown constants or eigenvalues. Each of them gets a
panel, with one curve for each combination of the other swept parameters.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import KapiError, import_extra
from kapi_sym.files import PathLike
from kapi_sym.model.problem import Problem
from kapi_sym.results.plots.figures import STILL_FORMATS, add_legend, finish_figure, new_figure, use_plain_log_ticks
from kapi_sym.results.plots.panels import GRID_OPACITY, MAX_QUANTITIES, add_panels
from kapi_sym.results.solution import Solution
from kapi_sym.results.writing import check_target

# An axis is logarithmic if all its values are positive, and the largest exceeds this multiple of the smallest.
_LOG_AXIS_RATIO = 50


class _CurvePoint(NamedTuple):
    """One solved point on a curve."""

    x: float  # The value of the first swept parameter.
    solution: Solution


def check_sweep_plot(problem: Problem, path: PathLike | None) -> None:
    """Check that the problem has numbers to plot, and that `path` can be written.

    The command line calls this before it starts a sweep, so that a mistake does not waste the solves.
    """
    if not (problem.outputs or problem.structure.constants or problem.eigen):
        raise KapiError("a sweep's picture shows its numbers, and there are none; add an [outputs] table")
    if path is not None:
        check_target(path, STILL_FORMATS)
    import_extra("matplotlib", "plot")


def plot_sweep(points: Sequence[dict[str, float]], solutions: Sequence[Solution | None], path: PathLike | None) -> Any:
    """Draw the sweep, write the figure to `path` if one is given, and return it. Points that failed are left out."""
    solved = [(point, solution) for point, solution in zip(points, solutions, strict=True) if solution]
    if not solved:
        raise KapiError("no point of the sweep was solved, so there is nothing to draw; see its failures")
    _, first_solution = solved[0]
    check_sweep_plot(first_solution.problem, path)

    first_parameter, *other_parameters = points[0]
    curves: dict[str, list[_CurvePoint]] = {}
    for point, solution in sorted(solved, key=lambda pair: pair[0][first_parameter].real):
        label = ", ".join(f"{name} = {point[name]:g}" for name in other_parameters)
        curves.setdefault(label, []).append(_CurvePoint(point[first_parameter].real, solution))

    names = list(first_solution.numbers)[:MAX_QUANTITIES]
    with new_figure(first_solution.problem.title, path) as figure:
        for panel, name in zip(add_panels(figure, len(names)), names, strict=True):
            x, y = np.hstack([_draw_curve(panel, label, name, curve) for label, curve in curves.items()])
            if _spans_decades(x):
                panel.set(xscale="log")
                use_plain_log_ticks(panel.xaxis)
            if _spans_decades(y):
                panel.set(yscale="log")
                use_plain_log_ticks(panel.yaxis)
            panel.set(xlabel=first_parameter, ylabel=name)
            panel.grid(alpha=GRID_OPACITY)
            add_legend(panel, fontsize=8)
        finish_figure(figure, path)
    return figure


def _spans_decades(values: Array) -> bool:
    """Return whether the values call for a logarithmic axis."""
    return bool(0 < _LOG_AXIS_RATIO * values.min() < values.max())


def _draw_curve(panel: Any, label: str, name: str, curve: list[_CurvePoint]) -> Array:
    """Draw the number `name` along one curve, with error bars. Return the x and y values drawn, as two rows.

    A complex number gives two curves, for its real and imaginary parts. A point that did not converge gets a red cross.
    """
    x = np.array([point.x for point in curve])
    values = np.array([point.solution.numbers.get(name, np.nan) for point in curve])
    errors = np.nan_to_num([point.solution.output_errors.get(name, 0.0) for point in curve], posinf=0)
    unconverged = np.array([not point.solution.converged for point in curve])
    parts = {label: values.real}
    if values.imag.any():
        parts = {f"re {label}": values.real, f"im {label}": values.imag}
    for part_label, y in parts.items():
        panel.errorbar(x, y, errors, fmt="o-", markersize=4, label=part_label)
        if unconverged.any():
            panel.plot(x[unconverged], y[unconverged], "x", color="red", markersize=10, label="NOT converged")
    return np.hstack([[x, y] for y in parts.values()])
