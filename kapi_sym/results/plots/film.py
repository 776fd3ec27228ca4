"""This module writes a time-dependent solution as an animated GIF.

The frames are evenly spaced in time. They are all computed first, so that the axes and the colour scales can stay fixed
from frame to frame. A 1D solution is shown as curves, and any other as colour maps over two coordinates.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import KapiError, import_extra
from kapi_sym.model.problem import Problem
from kapi_sym.outputs.sampling import axis_samples, frame_times
from kapi_sym.results.approximation import Approximation
from kapi_sym.results.plots.panels import (
    COLORBAR_HEIGHT,
    GRID_OPACITY,
    TITLE_FONT_SIZE,
    add_mirror_image,
    add_panels,
    label_map,
    map_axes,
    map_points,
    map_positions,
)
from kapi_sym.results.writing import real_columns
from kapi_sym.unsupported import Unsupported, refusal

_MILLISECONDS_PER_FRAME = 80
# A frame has at most this many samples along a curve, or along each axis of a map. These numbers and the resolution
# are lower than those of a still picture.
_CURVE_SAMPLES = 800
_MAP_SAMPLES = 90
_DOTS_PER_INCH = 80
# An axis or a colour scale extends beyond the values by this fraction of their range, at each end.
_SCALE_MARGIN = 0.04

# A function that updates the figure to a frame. It takes the index of the frame, and a suffix for the panels' titles.
ShowFrame = Callable[[int, str], None]


def check_film(problem: Problem, kind: str) -> None:
    """Raise `KapiError` unless the problem has both space and time, and the kind of plot is "solution"."""
    if problem.geometry.time is None or not problem.geometry.space:
        raise KapiError(refusal(Unsupported.FILM_WITHOUT_SPACE_OR_TIME))
    if kind != "solution":
        raise KapiError(refusal(Unsupported.FILM_OF_OTHER_KIND, kind))


def write_film(figure: Any, solution: Approximation, path: Any) -> None:
    """Draw every frame into the empty `figure` in turn, and write the GIF. The figure is left at the last frame."""
    geometry = solution.problem.geometry
    assert geometry.time is not None
    times = frame_times(solution.problem)
    if len(geometry.space) == 1:
        show_frame = _set_up_curves(figure, solution, times)
    else:
        show_frame = _set_up_maps(figure, solution, times)

    canvas = import_extra("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    pillow_image = import_extra("PIL.Image", "plot")
    figure.set_dpi(_DOTS_PER_INCH)
    frames = []
    for index, time in enumerate(times):
        show_frame(index, f", {geometry.names[geometry.time]} = {time:.4g}")
        canvas.draw()
        # Freeze the layout after the first frame. Otherwise the panels would move as their titles change.
        figure.set_layout_engine("none")
        frames.append(pillow_image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=_MILLISECONDS_PER_FRAME, loop=0)


def _sample_frames(solution: Approximation, points: Array, times: Array) -> dict[str, Array]:
    """Return the (times, points) values of each real column of the solution, by label.

    `points` has a column for every coordinate. Its column for time is replaced by each of `times` in turn.
    """
    all_points = np.tile(points, (len(times), 1))
    all_points[:, solution.problem.geometry.time] = times.repeat(len(points))
    return {label: values.reshape(len(times), -1) for label, values in real_columns(solution, all_points).items()}


def _scale_limits(values: Array) -> tuple[float, float]:
    """Return limits that hold all the finite values, with a margin. If the values do not vary, the margin is 1."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    margin = _SCALE_MARGIN * (high - low) or 1.0
    return low - margin, high + margin


def _set_up_curves(figure: Any, solution: Approximation, times: Array) -> ShowFrame:
    """Add a panel with a curve for each quantity of a 1D solution, and return the function that updates them."""
    (axis,) = solution.problem.geometry.space
    x = axis_samples(solution.ansatz, axis, _CURVE_SAMPLES)
    # Both columns are x, because the one for time is overwritten, whichever it is.
    frames_by_label = _sample_frames(solution, np.column_stack([x, x]), times)
    panels = add_panels(figure, len(frames_by_label))
    for panel, frames in zip(panels, frames_by_label.values(), strict=True):
        panel.plot(x, frames[0])
        panel.set(xlabel=solution.problem.coordinates[axis], xlim=x[[0, -1]], ylim=_scale_limits(frames))
        panel.grid(alpha=GRID_OPACITY)

    def show_frame(index: int, title_suffix: str) -> None:
        for panel, (label, frames) in zip(panels, frames_by_label.items(), strict=True):
            panel.lines[0].set_ydata(frames[index])
            panel.set_title(label + title_suffix, fontsize=TITLE_FONT_SIZE)

    return show_frame


def _set_up_maps(figure: Any, solution: Approximation, times: Array) -> ShowFrame:
    """Add a panel with a colour map for each quantity, and return the function that updates them."""
    geometry = solution.problem.geometry
    x, y = (axis_samples(solution.ansatz, axis, _MAP_SAMPLES) for axis in map_axes(solution))
    points, _ = map_points(solution, x, y)
    section = "".join(f", {geometry.names[axis]} = {points[0, axis]:g}" for axis in geometry.space[2:])
    grids_by_label = {}
    for label, frames in _sample_frames(solution, points, times).items():
        grids_by_label[label] = np.array(
            [add_mirror_image(geometry, frame.reshape(len(x), len(y)).T) for frame in frames]
        )
    panels = add_panels(figure, len(grids_by_label))
    for panel, grids in zip(panels, grids_by_label.values(), strict=True):
        mesh = panel.pcolormesh(*map_positions(geometry, x, y), grids[0], shading="gouraud")
        mesh.set_clim(*_scale_limits(grids))
        figure.colorbar(mesh, ax=panel, shrink=COLORBAR_HEIGHT)
        label_map(panel, solution)

    def show_frame(index: int, title_suffix: str) -> None:
        for panel, (label, grids) in zip(panels, grids_by_label.items(), strict=True):
            panel.collections[0].set_array(np.ma.masked_invalid(grids[index]))
            panel.set_title(label + section + title_suffix, fontsize=TITLE_FONT_SIZE)

    return show_frame
