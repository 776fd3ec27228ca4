"""A marched solution as an animated GIF, on scales that stay fixed from frame to frame."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import KapiError, import_extra
from kapi_sym.model.problem import Problem
from kapi_sym.outputs.sampling import axis_samples
from kapi_sym.results.approximation import Approximation
from kapi_sym.results.plots.panels import add_panels, drawn, label_plane, plane_points, shown_axes, with_mirror
from kapi_sym.results.writing import real_columns

_FRAMES, _MILLISECONDS = 48, 80
_CURVE_SAMPLES, _MAP_SAMPLES = 800, 90
_DOTS_PER_INCH = 80


def check_film(problem: Problem, kind: str) -> None:
    if problem.geometry.time is None or not problem.geometry.space:
        raise KapiError("a film needs a problem in space and time; write a .png")
    if kind != "solution":
        raise KapiError(f"a film shows the solution only; write the {kind} to a .png")


def write_film(figure: Any, solution: Approximation, path: Any) -> None:
    """The figure is left at the last frame."""
    geometry = solution.problem.geometry
    first, last = geometry.box[geometry.time or 0, :: -1 if solution.problem.marches_backward else 1]
    times = np.linspace(first, last, _FRAMES)
    show = (_curves if len(geometry.space) == 1 else _maps)(figure, solution, times)
    canvas = import_extra("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    image, frames = import_extra("PIL.Image", "plot"), []
    figure.set_dpi(_DOTS_PER_INCH)
    for k, time in enumerate(times):
        show(k, f", {geometry.names[geometry.time or 0]} = {time:.4g}")
        canvas.draw()
        figure.set_layout_engine("none")  # or the panels would move with their titles
        frames.append(image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=_MILLISECONDS, loop=0)


def _frames(solution: Approximation, points: Array, times: Array) -> dict[str, Array]:
    """By quantity, (time, point)."""
    every = np.tile(points, (len(times), 1))
    every[:, solution.problem.geometry.time] = times.repeat(len(points))
    return {label: values.reshape(len(times), -1) for label, values in real_columns(solution, every).items()}


def _limits(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    margin = 0.04 * (high - low) or 1.0
    return low - margin, high + margin


def _curves(figure: Any, solution: Approximation, times: Array) -> Callable[[int, str], None]:
    (axis,) = solution.problem.geometry.space
    x = axis_samples(solution.ansatz, axis, _CURVE_SAMPLES)
    named = _frames(solution, np.column_stack([x, x]), times)
    panels = add_panels(figure, len(named))
    for panel, values in zip(panels, named.values(), strict=True):
        panel.plot(x, values[0])
        panel.set(xlabel=solution.problem.coordinates[axis], xlim=x[[0, -1]], ylim=_limits(values))
        panel.grid(alpha=0.3)

    def show(k: int, when: str) -> None:
        for panel, (label, values) in zip(panels, named.items(), strict=True):
            panel.lines[0].set_ydata(values[k])
            panel.set_title(label + when, fontsize=10)

    return show


def _maps(figure: Any, solution: Approximation, times: Array) -> Callable[[int, str], None]:
    x, y = (axis_samples(solution.ansatz, axis, _MAP_SAMPLES) for axis in shown_axes(solution))
    flat = _frames(solution, plane_points(solution, x, y)[0], times)
    geometry = solution.problem.geometry
    named = {
        label: np.array([with_mirror(geometry, frame.reshape(len(x), len(y)).T) for frame in values])
        for label, values in flat.items()
    }
    panels = add_panels(figure, len(named))
    for panel, grids in zip(panels, named.values(), strict=True):
        picture = panel.pcolormesh(*drawn(geometry, x, y), grids[0], shading="gouraud")
        picture.set_clim(*_limits(grids))
        figure.colorbar(picture, ax=panel, shrink=0.85)
        label_plane(panel, solution)

    def show(k: int, when: str) -> None:
        for panel, (label, grids) in zip(panels, named.items(), strict=True):
            panel.collections[0].set_array(np.ma.masked_invalid(grids[k]))
            panel.set_title(label + when, fontsize=10)

    return show
