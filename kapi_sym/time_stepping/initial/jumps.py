"""Describes a jump in the data, and the zone just after it in which the tolerance is not enforced.

The jump may be inside the initial data, or between the state and a Dirichlet condition. No finite set of kernels can
resolve the first instants after it. So a short time, and the distance that the jump diffuses in that time, form an
excluded zone. Runs are not compared in that zone, and the solution reports it to the user.

A diffusion length for a duration T is 1/|s|, where exp(t/T + s*x) solves the equations with frozen coefficients. For
u_t = D*u_xx it is sqrt(D*T).
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Zone
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.task import Task
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.geometry.domain import Geometry

# The excluded zone lasts this fraction of the time span.
EXCLUDED_TIME_FRACTION = 1.5e-3
# Its radius is this many diffusion lengths, beyond which the jump is not yet felt.
_EXCLUDED_DIFFUSION_LENGTHS = 12
# The local tolerance in the zone is never loosened beyond this, because a rougher state would mislead Newton's method.
_MAX_LOOSENED_TOL = 3e-3
# The materials at an interface are read at this fraction of the axis from it.
_INTERFACE_OFFSET = 1e-11


class Jump(NamedTuple):
    """A jump across one value of a spatial coordinate, or all along the boundary of a shaped domain."""

    axis: int | None  # the index among the spatial axes; None for the boundary of a shape
    place: float  # the coordinate on that axis
    time: float
    duration: float  # of the excluded zone
    radius: float  # of the excluded zone
    relative_size: float  # the height of the jump over the size of the unknown
    is_kink: bool = False  # True if only the slope jumps, at a row of a linearly interpolated table

    def is_everywhere(self, geometry: Geometry) -> bool:
        """Returns whether the excluded zone covers the whole domain."""
        return bool(self.radius >= np.linalg.norm(geometry.lengths[geometry.space]))

    def is_near(self, geometry: Geometry, points: Array) -> Array:
        """Returns which spatial points are within `radius` of the jump."""
        if self.is_everywhere(geometry):
            return np.ones(len(points), bool)
        if self.axis is None:
            return np.abs(geometry.solid.level(points)) < self.radius
        distances = np.abs(points[:, self.axis] - self.place)
        axis = geometry.space[self.axis]
        if axis in geometry.periodic:
            distances = np.minimum(distances, geometry.lengths[axis] - distances)
        return distances < self.radius

    def excluded_zone(self, geometry: Geometry, is_backward: bool) -> Zone:
        """Returns the zone to report to the user. `is_backward` says whether the integration runs backwards in time."""
        times = (self.time - self.duration, self.time) if is_backward else (self.time, self.time + self.duration)
        if self.is_kink or self.is_everywhere(geometry):  # A table has many kinks, so the whole domain is excluded.
            return Zone({}, float(np.linalg.norm(geometry.lengths[geometry.space])), times)
        center = {} if self.axis is None else {geometry.names[geometry.space[self.axis]]: self.place}
        return Zone(center, self.radius, times)

    def note(self, geometry: Geometry) -> str:
        """Returns the note that tells the user of the excluded zone."""
        consequence = f"for a time of {self.duration:.3g}, the error may exceed tol"
        if self.is_kink and self.axis is None:
            return f"the initial data has a jump or a kink along a curve; {consequence}"
        if self.is_kink:
            return f"the initial data has kinks from a table; {consequence}"
        where = "the boundary"
        if self.axis is not None:
            where = f"{geometry.names[geometry.space[self.axis]]} = {self.place:.6g}"
        if not self.is_everywhere(geometry):
            consequence = f"within {self.radius:.3g} of it and {consequence}"
        return f"the data jumps at {where}, {geometry.names[geometry.time or 0]} = {self.time:.6g}; {consequence}"


def diffusion_lengths(
    task: Task, state: Function, point: Array, axis: int | None, duration: float
) -> tuple[float, float]:
    """Returns the shortest and the longest distance that the equations spread a jump along an axis in `duration`.

    The equations are linearised about `state` at `point`, which has all the coordinates, time included. `axis` is as in
    `Jump`. The boundary of a shape faces every way, so for None the extremes are taken over all the spatial axes along
    which anything spreads. Lengths beyond that of an axis are ignored; if none is left, that of the axis stands in.
    On an interface, both materials count.
    """
    geometry = task.instance.geometry
    direction = -1 if task.instance.problem.marches_backward else 1
    rates = np.zeros(len(point))
    rates[geometry.time] = direction / duration
    operator = LinearizedOperator(task.instance, task.box, state)
    coordinates = geometry.space if axis is None else [geometry.space[axis]]
    lengths = []
    for coordinate in coordinates:
        for side in _sides_of_interface(task, point, coordinate):
            exponents = np.abs(operator.roots(side[None], coordinate, rates))
            is_within_axis = exponents * geometry.lengths[coordinate] > 1
            if is_within_axis.any():
                lengths.extend(1 / exponents[is_within_axis])
            elif exponents.any():
                lengths.append(geometry.lengths[coordinate])
    if not lengths:
        lengths.extend(geometry.lengths[coordinates])
    return float(min(lengths)), float(max(lengths))


def is_on_interface(task: Task, coordinate: int, place: float) -> bool:
    """Returns whether two materials meet at a value of a spatial coordinate."""
    lower_ends = np.unique([box[coordinate, 0] for box in task.boxes])[1:]
    return bool((np.abs(lower_ends - place) <= _INTERFACE_OFFSET / 2 * np.ptp(task.box[coordinate])).any())


def _sides_of_interface(task: Task, point: Array, coordinate: int) -> list[Array]:
    """Returns a point in each of the two materials that meet at `point` along a coordinate, or else `point` alone."""
    if not is_on_interface(task, coordinate, point[coordinate]):
        return [point]
    offset = _INTERFACE_OFFSET * np.ptp(task.box[coordinate]) * np.eye(len(point))[coordinate]
    return [point - offset, point + offset]


def make_jump(task: Task, state: Function, point: Array, axis: int | None, relative_size: float) -> tuple[Jump, float]:
    """Returns the jump at a point in space and time, and the shortest diffusion length for its excluded duration.

    `axis` is as in `Jump`.
    """
    geometry = task.instance.geometry
    duration = EXCLUDED_TIME_FRACTION * float(geometry.lengths[geometry.time or 0])
    coordinate = geometry.space[axis or 0]
    shortest, longest = diffusion_lengths(task, state, point, axis, duration)
    radius = _EXCLUDED_DIFFUSION_LENGTHS * longest
    return Jump(axis, float(point[coordinate]), float(point[geometry.time]), duration, radius, relative_size), shortest


def tolerances_outside_zones(geometry: Geometry, jumps: list[Jump], tol: float, points: Array, time: float) -> Array:
    """Returns `tol` at each spatial point, or infinity if the point is in an excluded zone at this time."""
    tolerances = np.full(len(points), tol)
    for jump in jumps:
        if abs(time - jump.time) < jump.duration:
            tolerances[jump.is_near(geometry, points)] = np.inf
    return tolerances


def local_tolerances(geometry: Geometry, jumps: list[Jump], tol: float, points: Array, time: float) -> Array | float:
    """Returns the local tolerance at spatial points. It is the number `tol` unless a jump is recent.

    An error that is made beside a jump of a certain age has faded by the factor age/duration when the excluded zone
    ends. So the tolerance there is tol*duration/age. An error at a kink is too wide to fade like that.
    """
    tolerances: Array | float = tol
    for jump in jumps:
        age = abs(time - jump.time)
        if age < jump.duration and not jump.is_kink:
            loosened = max(min(tol * jump.duration / max(age, 1e-300), _MAX_LOOSENED_TOL), tol)
            tolerances = np.maximum(tolerances, loosened * jump.is_near(geometry, points))
    return tolerances
