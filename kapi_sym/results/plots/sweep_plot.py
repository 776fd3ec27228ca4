"""A sweep's numbers against its first parameter, with a curve for each combination of the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import KapiError, import_extra
from kapi_sym.files import PathLike
from kapi_sym.model.problem import Problem
from kapi_sym.results.plots.figures import STILL_FORMATS, add_legend, new_figure, plain_decades, save_figure
from kapi_sym.results.plots.panels import add_panels
from kapi_sym.results.solution import Solution
from kapi_sym.results.writing import check_target

_MOST_PANELS = 12
_DECADES = 50  # the ratio of the largest value to the least, from which an axis is logarithmic


def check_sweep_plot(problem: Problem, path: PathLike | None) -> None:
    """Asked before a sweep too."""
    if not (problem.outputs or problem.structure.constants or problem.eigen):
        raise KapiError("a sweep's picture shows its numbers, and there are none; add an [outputs] table")
    if path is not None:
        check_target(path, STILL_FORMATS)
    import_extra("matplotlib", "plot")


def plot_sweep(points: Sequence[dict[str, float]], solutions: Sequence[Solution | None], path: PathLike | None) -> Any:
    solved = [(point, own) for point, own in zip(points, solutions, strict=True) if own]
    if not solved:
        raise KapiError("no point of the sweep was solved, so there is nothing to draw; see its failures")
    (first, *others), problem = points[0], solved[0][1].problem
    check_sweep_plot(problem, path)
    curves: dict[str, list[tuple[float, Solution]]] = {}
    for point, own in sorted(solved, key=lambda pair: pair[0][first].real):
        label = ", ".join(f"{name} = {point[name]:g}" for name in others)
        curves.setdefault(label, []).append((point[first].real, own))
    names = list(solved[0][1].numbers)[:_MOST_PANELS]
    with new_figure(problem.title, path) as figure:
        for panel, name in zip(add_panels(figure, len(names)), names, strict=True):
            drawn = np.hstack([_curve(panel, label, name, own) for label, own in curves.items()])
            for axis, scale, values in zip(("xaxis", "yaxis"), ("xscale", "yscale"), drawn, strict=True):
                if 0 < _DECADES * values.min() < values.max():
                    panel.set(**{scale: "log"})
                    plain_decades(getattr(panel, axis))
            panel.set(xlabel=first, ylabel=name)
            panel.grid(alpha=0.3)
            add_legend(panel, fontsize=8)
        save_figure(figure, path)
    return figure


def _curve(panel: Any, label: str, name: str, solved: list[tuple[float, Solution]]) -> Array:
    """The places and the values that it drew."""
    x, missed = np.array([place for place, _ in solved]), np.array([not own.converged for _, own in solved])
    values = np.array([own.numbers.get(name, np.nan) for _, own in solved])
    errors = np.nan_to_num([own.output_errors.get(name, 0.0) for _, own in solved], posinf=0)
    parts = {f"re {label}": values.real, f"im {label}": values.imag} if values.imag.any() else {label: values.real}
    for text, y in parts.items():
        panel.errorbar(x, y, errors, fmt="o-", markersize=4, label=text)
        if missed.any():
            panel.plot(x[missed], y[missed], "x", color="red", markersize=10, label="NOT converged")
    return np.hstack([[x, y] for y in parts.values()])
