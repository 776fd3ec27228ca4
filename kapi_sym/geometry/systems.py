"""This module handles domains in polar, axisymmetric and spherical coordinates.

It checks the ranges of the radius and the angle, and finds the poles. A pole is a face of the box that is the system's
axis, such as r = 0, and so is not a boundary.

It also maps points to and from the section, which is the Cartesian plane in which plots show the true shape. There
(x, y) is r*(cos a, sin a) in polar coordinates, and r*(sin a, cos a) in spherical ones, so that a sphere's axis is
vertical. An axisymmetric section is the (r, z) plane with its mirror image.
"""

import dataclasses
import math

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError
from kapi_sym.geometry.domain import Geometry
from kapi_sym.unsupported import Unsupported, refusal

# Two angles that differ by less than this many radians are equal.
_ANGLE_TOLERANCE = 1e-8
# A range that falls short of the full angle by less than this many radians is taken for a rounded one, as 3.14 and 6.28
# are. It is refused, as is any range over the full angle, because it would leave a sliver or an overlap.
_ROUNDED_ANGLE_MARGIN = 0.004


def is_angle(value: float, angle: float) -> bool:
    """Return whether a value equals the given angle, apart from rounding."""
    return abs(value - angle) < _ANGLE_TOLERANCE


def with_coordinate_system(geometry: Geometry, system: str) -> Geometry:
    """Return the geometry with a coordinate system and its poles. Raise ProblemError if a range does not suit it."""
    geometry = dataclasses.replace(geometry, system=system)
    radial_axis = geometry.space[0]
    if radial_axis in geometry.periodic:
        raise ProblemError(refusal(Unsupported.PERIODIC_RADIUS, f"domain.periodic: {geometry.names[radial_axis]}"))
    if geometry.box[radial_axis, 0] < 0:
        remedy = "start its range at 0 or above" if geometry.region is None else 'end the region with "& box"'
        raise ProblemError(f"domain.{geometry.names[radial_axis]}: a radius is never negative; {remedy}")
    poles = []
    if geometry.box[radial_axis, 0] == 0:
        poles.append((radial_axis, 0))
    if geometry.has_angle:
        angular_axis = geometry.space[1]
        _check_angle(geometry, angular_axis)
        if system == "spherical":
            for side, pole_angle in enumerate((0.0, math.pi)):
                if is_angle(geometry.box[angular_axis, side], pole_angle):
                    poles.append((angular_axis, side))
    return dataclasses.replace(geometry, poles=tuple(poles))


def _check_angle(geometry: Geometry, axis: int) -> None:
    """Raise ProblemError if the range of the angle along this axis is impossible, or is a rounded full range."""
    name = geometry.names[axis]
    low, high = geometry.box[axis]
    is_spherical = geometry.system == "spherical"
    if is_spherical:
        span, full_span, full_span_text = high, math.pi, "pi"
    else:
        span, full_span, full_span_text = high - low, 2 * math.pi, "2*pi"
    is_rounded_or_too_large = span > full_span - _ROUNDED_ANGLE_MARGIN and not is_angle(span, full_span)
    if is_rounded_or_too_large or (is_spherical and low < 0):
        raise ProblemError(
            f'domain.{name}: the angle is in radians; write [0, "{full_span_text}"] for its full range, '
            "or give a part of that range"
        )
    if is_spherical and axis in geometry.periodic:
        raise ProblemError(refusal(Unsupported.PERIODIC_POLAR_ANGLE, f"domain.periodic: {name}"))


def to_section(geometry: Geometry, points: Array) -> Array:
    """Map spatial points to Cartesian points of the section. They change only if the system has an angle."""
    if not geometry.has_angle:
        return points
    radial_vectors = _unit_vectors(geometry, points[:, 1])[0]
    return np.asarray(points[:, :1] * radial_vectors)


def from_section(geometry: Geometry, section_points: Array) -> tuple[Array, Array]:
    """Map Cartesian points (m, 2) of the section to spatial points, and give the system's unit vectors there.

    The unit vectors have shape (coordinate, point, Cartesian component). In spherical and axisymmetric coordinates,
    the half of the section with x < 0 is the mirror image of the other half.
    """
    x, y = section_points.T
    if geometry.system == "polar":
        low = geometry.box[geometry.space[1], 0]
        angles = low + (np.arctan2(y, x) - low) % (2 * np.pi)
        return np.c_[np.hypot(x, y), angles], _unit_vectors(geometry, angles)
    mirror = np.where(section_points < 0, [-1, 1], 1)  # flips the x component where x < 0
    if geometry.system == "spherical":
        angles = np.arctan2(np.abs(x), y)
        return np.c_[np.hypot(x, y), angles], _unit_vectors(geometry, angles) * mirror
    if not geometry.system:
        mirror = np.ones_like(mirror)
    return section_points * mirror, np.eye(2)[:, None] * mirror


def _unit_vectors(geometry: Geometry, angles: Array) -> Array:
    """Return the radial and the angular unit vector in the section, with shape (2, point, Cartesian component)."""
    vectors = np.array([np.c_[np.cos(angles), np.sin(angles)], np.c_[-np.sin(angles), np.cos(angles)]])
    return vectors if geometry.system == "polar" else vectors[..., ::-1]
