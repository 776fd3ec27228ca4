"""Data that jumps, in the initial state or at a wall, and the first instants after it that are not promised."""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Zone
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.task import Task
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.geometry.domain import Geometry

LEFT_OUT = 1.5e-3  # of the time span
_REACH = 12  # diffusion lengths, beyond which a jump is not yet felt
_LOOSEST = 3e-3  # however young a jump is: a rougher state would lead the iteration astray


class Jump(NamedTuple):
    """Across one coordinate's value, or all along a shape's boundary."""

    axis: int | None  # among the spatial ones
    place: float
    time: float
    lasting: float
    reach: float
    size: float  # relative to the unknown's
    kink: bool = False  # only the slope jumps, at a knot of a table

    def near(self, geometry: Geometry, points: Array) -> Array:
        """Which spatial points are within reach."""
        if self.axis is None:
            return np.abs(geometry.solid.level(points)) < self.reach
        distance, axis = np.abs(points[:, self.axis] - self.place), geometry.space[self.axis]
        return (
            np.minimum(distance, geometry.lengths[axis] - distance) if axis in geometry.periodic else distance
        ) < self.reach

    def zone(self, geometry: Geometry, backward: bool) -> Zone:
        times = (self.time - self.lasting, self.time) if backward else (self.time, self.time + self.lasting)
        if self.kink:  # one of many, so the whole domain is left out
            return Zone({}, float(np.linalg.norm(geometry.lengths[geometry.space])), times)
        center = {} if self.axis is None else {geometry.names[geometry.space[self.axis]]: self.place}
        return Zone(center, self.reach, times)

    def note(self, geometry: Geometry) -> str:
        if self.kink:
            return f"the initial data has a table's kinks; for a time of {self.lasting:.3g}, tol is not promised"
        where = (
            "the boundary" if self.axis is None else f"{geometry.names[geometry.space[self.axis]]} = {self.place:.6g}"
        )
        return (
            f"the data jumps at {where}, {geometry.names[geometry.time or 0]} = {self.time:.6g}; "
            f"within {self.reach:.3g} of it and for a time of {self.lasting:.3g}, tol is not promised"
        )


def diffusion_lengths(task: Task, state: Function, point: Array, axis: int, duration: float) -> tuple[float, float]:
    """The least and the most that the equations carry a jump along an axis, from a point in space and time."""
    geometry, rates = task.instance.geometry, np.zeros(len(point))
    rates[geometry.time] = (-1 if task.instance.problem.marches_backward else 1) / duration
    sizes = np.abs(LinearizedOperator(task.instance, task.box, state).roots(point[None], axis, rates))
    lengths = 1 / sizes[sizes * geometry.lengths[axis] > 1]
    return (float(lengths.min()), float(lengths.max())) if len(lengths) else (float(geometry.lengths[axis]),) * 2


def jump_at(task: Task, state: Function, point: Array, axis: int | None, size: float) -> tuple[Jump, float]:
    """With the least diffusion length of the time that is left out."""
    geometry = task.instance.geometry
    lasting, along = LEFT_OUT * float(geometry.lengths[geometry.time or 0]), geometry.space[axis or 0]
    least, most = diffusion_lengths(task, state, point, along, lasting)
    return Jump(axis, float(point[along]), float(point[geometry.time]), lasting, _REACH * most, size), least


def tolerances(geometry: Geometry, jumps: list[Jump], tol: float, points: Array, time: float) -> Array | float:
    """At spatial points. An error that is made beside a young jump fades like its age; one at a kink is too wide to."""
    allowed: Array | float = tol
    for jump in jumps:
        if (age := abs(time - jump.time)) < jump.lasting and not jump.kink:
            loose = max(min(tol * jump.lasting / max(age, 1e-300), _LOOSEST), tol)
            allowed = np.maximum(allowed, loose * jump.near(geometry, points))
    return allowed
