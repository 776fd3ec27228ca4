"""This module arranges the panels of a figure, and places a solution's coordinates in the plane of a map.

A *map* is a colour plot over two coordinates. Any further coordinates are held fixed. Polar and spherical coordinates
are drawn in their true shape. The section of a body of revolution is mirrored about its axis.
"""

import math
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.systems import to_section
from kapi_sym.results.approximation import Approximation

# A figure shows at most this many columns of a solution, or numbers of a sweep.
MAX_QUANTITIES = 12
# On a logarithmic scale, smaller values are raised to this, so that zero can be drawn.
LOG_FLOOR = 1e-18
# These style every panel alike: the title's size in points, the opacity of grid lines, and a colour bar's height as a
# fraction of its panel's.
TITLE_FONT_SIZE = 10
GRID_OPACITY = 0.3
COLORBAR_HEIGHT = 0.85
# A figure has at most this many panels side by side.
_MAX_COLUMNS = 3
# These sizes are in inches.
_PANEL_WIDTH = 4.4
_PANEL_HEIGHT = 3.7
_MIN_FIGURE_WIDTH = 5.5
_TITLE_HEIGHT = 0.3
# A map in space is drawn to scale if the ratio of its sides is below this. A more slender one fills its panel.
_MAX_TRUE_ASPECT = 5


def add_panels(figure: Any, count: int) -> list[Any]:
    """Add `count` panels to a figure in rows, resize the figure to fit, and return them. Four panels form a square."""
    columns = 2 if count == 4 else min(count, _MAX_COLUMNS)
    rows = math.ceil(count / columns)
    figure.set_size_inches(max(_PANEL_WIDTH * columns, _MIN_FIGURE_WIDTH), _PANEL_HEIGHT * rows + _TITLE_HEIGHT)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def map_axes(solution: Approximation) -> list[int]:
    """Return the indices of the two coordinates of a map: the first two in space, or the only one in space and time."""
    geometry = solution.problem.geometry
    return [*geometry.space, geometry.time or 0][:2]


def final_time(solution: Approximation) -> float:
    """Return the time at which the integration ends. For a backward problem that is the lower end of the range."""
    geometry = solution.problem.geometry
    low, high = geometry.box[geometry.time]
    return float(low if solution.problem.marches_backward else high)


def map_points(solution: Approximation, x: Array, y: Array) -> tuple[Array, str]:
    """Return the (points, coordinates) array of a map's grid, in which `y` varies fastest, and a suffix for its title.

    Time, if it is not shown, is held at its final value. Any other coordinate is held at the middle of its
    range. The suffix, such as ", t = 2", states those values.
    """
    geometry = solution.problem.geometry
    shown = map_axes(solution)
    points = np.empty((len(x) * len(y), len(geometry.names)))
    points[:, shown] = cartesian_product([x, y])
    title_suffix = ""
    for axis, ends in enumerate(geometry.box):
        if axis not in shown:
            value = final_time(solution) if axis == geometry.time else ends.mean()
            points[:, axis] = value
            title_suffix += f", {geometry.names[axis]} = {value:g}"
    return points, title_suffix


def map_positions(geometry: Geometry, x: Array, y: Array) -> list[Array]:
    """Return the horizontal and the vertical position at which each point of a map's grid is drawn.

    Both arrays have the shape (len(y), len(x)), extended by `add_mirror_image` where that applies.
    """
    if len(geometry.space) != 2:
        return list(np.meshgrid(x, y))
    horizontal, vertical = to_section(geometry, cartesian_product([x, y])).T.reshape(2, len(x), len(y))
    return [add_mirror_image(geometry, horizontal.T, sign=-1), add_mirror_image(geometry, vertical.T)]


def add_mirror_image(geometry: Geometry, grid: Array, sign: int = 1) -> Array:
    """Extend a grid across the axis of a body of revolution, if the domain touches that axis.

    `grid` has a row for each value of the second coordinate, and a column for each value of the first. Its mirror image
    is multiplied by `sign`. For any other geometry, `grid` is returned as it is.
    """
    if len(geometry.space) != 2 or geometry.system == "polar" or not geometry.poles:
        return grid
    if not geometry.has_angle:  # The coordinates are (r, z), and the axis is at the first column.
        return np.concatenate([sign * grid[:, ::-1], grid], axis=1)
    # The coordinates are spherical, and the axis is at the lower (0) or upper (1) end of the polar angle.
    angle_axis = geometry.space[1]
    if (angle_axis, 0) in geometry.poles:
        return np.concatenate([sign * grid[::-1], grid])
    if (angle_axis, 1) in geometry.poles:
        return np.concatenate([grid, sign * grid[::-1]])
    return grid


def label_map(panel: Any, solution: Approximation) -> None:
    """Label the axes of a map, and draw it to scale unless it shows time or is very slender."""
    geometry = solution.problem.geometry
    shown = map_axes(solution)
    first, second = (geometry.names[axis] for axis in shown)
    if geometry.has_angle:
        horizontal, vertical = ("cos", "sin") if geometry.system == "polar" else ("sin", "cos")
        panel.set(xlabel=f"{first} {horizontal} {second}", ylabel=f"{first} {vertical} {second}", aspect="equal")
        return
    panel.set(xlabel=first, ylabel=second)
    aspect = geometry.lengths[shown[0]] / geometry.lengths[shown[1]]
    if geometry.time not in shown and 1 / _MAX_TRUE_ASPECT < aspect < _MAX_TRUE_ASPECT:
        panel.set_aspect("equal")
