"""The panels of a figure, and the plane of coordinates that a map shows."""

from typing import Any

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.systems import to_section
from kapi_sym.results.approximation import Approximation


def add_panels(figure: Any, count: int) -> list[Any]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = -(-count // columns)
    figure.set_size_inches(max(4.4 * columns, 5.5), 3.7 * rows + 0.3)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def shown_axes(solution: Approximation) -> list[int]:
    geometry = solution.problem.geometry
    return [*geometry.space, geometry.time or 0][:2]


def plane_points(solution: Approximation, x: Array, y: Array) -> tuple[Array, str]:
    """Points over two coordinates, with any others at mid-range, or at the last time."""
    geometry = solution.problem.geometry
    shown = shown_axes(solution)
    held = {k: box[1] if k == geometry.time else box.mean() for k, box in enumerate(geometry.box) if k not in shown}
    points = np.empty((len(x) * len(y), len(geometry.names)))
    points[:, shown], points[:, list(held)] = product([x, y]), list(held.values())
    return points, "".join(f", {geometry.names[k]} = {value:g}" for k, value in held.items())


def drawn(geometry: Geometry, x: Array, y: Array) -> list[Array]:
    """Where a map of a grid over two coordinates puts its points, in the true geometry: two arrays (y, x)."""
    if len(geometry.space) != 2:
        return list(np.meshgrid(x, y))
    places = to_section(geometry, product([x, y])).T.reshape(2, len(x), len(y))
    return [with_mirror(geometry, own.T, sign) for own, sign in zip(places, (-1, 1), strict=True)]


def with_mirror(geometry: Geometry, grid: Array, sign: int = 1) -> Array:
    """The section of a body of revolution is shown on both sides of the axis, if it reaches that."""
    if len(geometry.space) != 2 or geometry.system == "polar" or not geometry.poles:
        return grid
    along = 0 if geometry.has_angle else 1
    if geometry.has_angle and (geometry.space[1], 0) not in geometry.poles:
        return np.concatenate([grid, sign * grid[::-1]]) if (geometry.space[1], 1) in geometry.poles else grid
    return np.concatenate([sign * np.flip(grid, along), grid], axis=along)


def label_plane(panel: Any, solution: Approximation) -> None:
    geometry, shown = solution.problem.geometry, shown_axes(solution)
    across, up = (geometry.names[axis] for axis in shown)
    if geometry.has_angle:
        first, second = ("cos", "sin") if geometry.system == "polar" else ("sin", "cos")
        panel.set(xlabel=f"{across} {first} {up}", ylabel=f"{across} {second} {up}", aspect="equal")
        return
    panel.set(xlabel=across, ylabel=up)
    if geometry.time not in shown and 0.2 < geometry.lengths[shown[0]] / geometry.lengths[shown[1]] < 5:
        panel.set_aspect("equal")
