"""This module finds the points of a 2D problem at which its solution may have a corner singularity.

A *junction* is such a point, with the Dirichlet values on its two sides. It is a vertex of the boundary, a point at
which a condition changes, a point at which the data is not smooth, or a corner between materials.

The boundary is a list of smooth *pieces*. A *fraction* is a position along one piece, from 0 to 1.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs
from kapi_sym.features.data.boundary_segments import conditions_at, dirichlet_values
from kapi_sym.features.subdomains import interface_crossings
from kapi_sym.geometry.outline import JOIN_DISTANCE, Piece, Vertex
from kapi_sym.language.calculus import HeldDerivative, all_switches, expand_held, jets_of
from kapi_sym.model.domain.places import sign_changes_on_piece
from kapi_sym.rootfinding.minima import zoom

# The data is read at these fractions of a piece away from a vertex and from any other junction. Each is just beyond
# the rounding error with which that kind of point is known.
_VERTEX_OFFSET = 1e-13
_BREAK_OFFSET = 1e-11
# The data is read again this many times further away. A jump is as large there, whereas the difference across a
# continuous function, such as a root of the distance, is larger.
_FAR_OFFSET_FACTOR = 1e4
# The data is continuous if the difference at the near points is below this fraction of that at the far points.
_CONTINUITY_RATIO = 0.7
# At this fraction of a piece from a junction, the conditions on one side can be told from those on the other.
_CONDITION_OFFSET = 1e-6
# A term of the equations is unchanged across a cut if its relative difference is below this.
_UNCHANGED_TOLERANCE = 1e-9
# A coordinate that is below this fraction of the domain's length is rounding error, and is set to zero.
_ORIGIN_TOLERANCE = 1e-15


class Junction(NamedTuple):
    """A possible corner, with each unknown's Dirichlet value just before and just after it along the boundary.

    A value is NaN if the unknown has no Dirichlet condition on that side.
    """

    vertex: Vertex
    before: Array
    after: Array

    @property
    def is_mixed(self) -> Array:
        """For each unknown, whether it has a Dirichlet condition on exactly one side."""
        return np.isnan(self.before) != np.isnan(self.after)


class _BoundaryPosition(NamedTuple):
    """A point of the boundary, given by its piece and its fraction along that."""

    piece: Piece
    fraction: float


def find_junctions(instance: Instance, breaks: Array, boxes: list[Array]) -> list[Junction]:
    """Return all the junctions of a problem.

    `breaks` are the boundary points at which the data is not smooth. `boxes` are those of the materials.
    """
    geometry = instance.geometry
    junctions = []
    for vertex in geometry.vertices:
        arriving = _BoundaryPosition(geometry.pieces[vertex.pieces[0]], 1)
        leaving = _BoundaryPosition(geometry.pieces[vertex.pieces[1]], 0)
        junctions.append(_read_junction(instance, vertex, arriving, leaving, _VERTEX_OFFSET))
    positions = [*_condition_changes(instance), *(_nearest_boundary_position(instance, point) for point in breaks)]
    for position in positions:
        (point,), (normal,) = position.piece.at(np.array([[position.fraction]]))
        if _is_new(instance, point, (junction.vertex.point for junction in junctions)):
            vertex = Vertex(_snap_to_zero(instance, point), math.atan2(normal[0], -normal[1]), math.pi)
            junctions.append(_read_junction(instance, vertex, position, position, _BREAK_OFFSET))
    return junctions + list(_junctions_between_materials(instance, boxes))


@functools.lru_cache(maxsize=4)
def corner_candidates(instance: Instance) -> Array:
    """Return the vertices, the changes of condition and the crossings of interfaces, with shape (point, 2)."""
    vertices = [vertex.point for vertex in instance.geometry.vertices]
    changes = [piece.at(np.array([[fraction]]))[0][0] for piece, fraction in _condition_changes(instance)]
    candidates: list[Array] = []
    for point in [*vertices, *changes, *interface_crossings(instance)]:
        if _is_new(instance, point, candidates):
            candidates.append(_snap_to_zero(instance, point))
    return np.reshape(candidates, (-1, 2))


def _is_new(instance: Instance, point: Array, known_points: Iterable[Array]) -> bool:
    """Return whether a point is distinct from all the known ones."""
    return all(max_abs(point - known) > JOIN_DISTANCE * instance.geometry.tolerance for known in known_points)


def _snap_to_zero(instance: Instance, point: Array) -> Array:
    """Return a point with its tiny coordinates set to zero.

    In floating point, collocation points can come arbitrarily close to a corner only if it is exactly at the origin.
    """
    lengths = instance.geometry.lengths[instance.geometry.space]
    return np.where(np.abs(point) < _ORIGIN_TOLERANCE * lengths, 0.0, point)


@functools.lru_cache(maxsize=4)
def _condition_changes(instance: Instance) -> list[_BoundaryPosition]:
    """Return the positions at which a condition changes its formula, or the part of the boundary that it has ends."""
    structure = instance.problem.structure
    time = instance.geometry.time
    equations = (expand_held(equation) for condition in structure.conditions for equation in condition.equations)
    spatial_symbols = {*structure.scope.space, *structure.parameters}
    switches = tuple(switch for switch in all_switches(*equations) if switch.free_symbols <= spatial_symbols)
    site_limits = [site.restriction.levels for site in instance.sites if site.restriction]
    if not (switches or site_limits):
        return []

    def level_functions(points: Array) -> Array:
        """Return the values (function, point) of the functions that change sign at such a position."""
        full_points = points if time is None else np.insert(points, time, 0, axis=1)
        return np.vstack(
            [instance.evaluate_known(switches, full_points).real, *(limit(points) for limit in site_limits)]
        )

    return [
        _BoundaryPosition(piece, fraction)
        for piece in instance.geometry.pieces
        for fraction in sign_changes_on_piece(piece, level_functions).tolist()
    ]


def dirichlet_values_along(instance: Instance, piece: Piece, fractions: Array, conditions_from: float = 0.5) -> Array:
    """Return the Dirichlet values (unknown, fraction) on a piece of the boundary, with NaN where there are none.

    The values come from the conditions that hold at the fraction `conditions_from`. A time-dependent problem is read
    at the middle of its span.
    """
    points, normals = piece.at(np.append(fractions, conditions_from)[:, None])
    conditions = conditions_at(instance, points[-1])
    points = points[:-1]
    normals = normals[:-1]
    # The two faces of a slit coincide, so the points move a few units in the last place towards their own side.
    ulps = 4 if piece.slit else 0
    points = points - ulps * np.spacing(np.abs(points).max(axis=1, keepdims=True)) * normals
    time = instance.geometry.time
    if time is not None:
        points = np.insert(points, time, instance.geometry.box[time].mean(), axis=1)
    return dirichlet_values(instance, conditions, points, normals)


def _read_junction(
    instance: Instance, vertex: Vertex, arriving: _BoundaryPosition, leaving: _BoundaryPosition, offset: float
) -> Junction:
    """Return a junction with the Dirichlet values at `offset` before and after it. Continuous data gets one value."""

    def near_and_far_values(position: _BoundaryPosition, direction: int) -> Array:
        fractions = position.fraction + direction * offset * np.array([1, _FAR_OFFSET_FACTOR])
        conditions_from = position.fraction + direction * _CONDITION_OFFSET
        return dirichlet_values_along(instance, position.piece, fractions, conditions_from)

    before = near_and_far_values(arriving, -1)
    after = near_and_far_values(leaving, 1)
    near_difference, far_difference = np.abs(before - after).T
    is_continuous = near_difference < _CONTINUITY_RATIO * far_difference
    return Junction(vertex, before[:, 0], np.where(is_continuous, before[:, 0], after[:, 0]))


def _nearest_boundary_position(instance: Instance, point: Array) -> _BoundaryPosition:
    """Return the position on the boundary that is nearest to a point."""
    pieces = instance.geometry.pieces
    _, fraction, index = min((*_project_on_piece(piece, point), k) for k, piece in enumerate(pieces))
    return _BoundaryPosition(pieces[index], fraction)


def _project_on_piece(piece: Piece, point: Array) -> tuple[float, float]:
    """Return the distance from a point to a piece, and the fraction along the piece of its nearest point."""

    def distances_at(fractions: Array) -> Array:
        return np.linalg.norm(piece.at(fractions.reshape(-1, 1))[0] - point, axis=1).reshape(len(fractions), -1)

    # Each half is searched alone. The ends of a closed piece coincide, so one search could start from the wrong end.
    fractions = zoom(distances_at, np.array([[0.25], [0.75]]), np.array([0.25]), box=np.array([[0.0, 1.0]]))
    distances = distances_at(fractions)[:, 0]
    return float(distances.min()), float(fractions[distances.argmin(), 0])


def _junctions_between_materials(instance: Instance, boxes: list[Array]) -> Iterator[Junction]:
    """Yield the corners of the materials' boxes at which the equations change, other than the domain's own corners.

    This applies only to a rectangular domain that is cut along its axes. The junctions have no jump in the data.
    """
    geometry = instance.geometry
    if geometry.region is not None or instance.dividers is not None:
        return
    zeros = np.zeros(len(instance.problem.unknowns))
    for box in boxes:
        anticlockwise_corners = cartesian_product(box)[[0, 2, 3, 1]]
        for quarter_turns, point in enumerate(anticlockwise_corners):
            is_domain_corner = (point[:, None] == geometry.box).any(axis=1).all()
            if not is_domain_corner and _equations_change_at(instance, point):
                yield Junction(Vertex(point, quarter_turns * math.pi / 2, math.pi / 2), zeros, zeros)


def _equations_change_at(instance: Instance, point: Array) -> bool:
    """Return whether the equations change across both cuts that meet at a point, or across one that meets the boundary.

    Each cut runs through the whole domain, so most crossings of two cuts lie where nothing changes.
    """
    geometry = instance.geometry
    if not instance.program.linear:
        return True  # A change may show only in some states.
    jump_derivatives = (
        term for equation in instance.problem.structure.equations for term in equation.atoms(HeldDerivative)
    )
    if not all(map(jets_of, jump_derivatives)):
        return True  # The derivative of a known jump is a load along a line, which shows on neither side of it.
    offset = _VERTEX_OFFSET * np.abs(geometry.box).max(axis=1)
    inner_box = geometry.box + np.outer(offset, [1, -1])
    quadrant_points = np.clip(point + offset * cartesian_product([np.array([-1.0, 1.0])] * 2), *inner_box.T)
    residuals_and_coefficients = instance.program.interior.evaluate(Inputs(quadrant_points, instance.values))
    # The shape is (quantity, side in x, side in y).
    values = np.vstack([part.reshape(-1, 4) for part in residuals_and_coefficients]).reshape(-1, 2, 2)
    changes_along = [
        not np.allclose(values.take(0, axis), values.take(1, axis), rtol=_UNCHANGED_TOLERANCE, atol=0)
        for axis in (1, 2)
    ]
    is_on_boundary = (point[:, None] == geometry.box).any(axis=1)
    return bool((is_on_boundary | changes_along).all())
