"""This module finds the edges of a union of boxes at which the solution is singular, and grades the axes into them.

An *edge* is where a break of one axis meets a break of another. In 2D it is a point. Refinement finds most singular
edges and grades them until the tolerance is met. At these kinds it cannot be met:

- The data of an essential condition jumps, as it does at the ends of a cavity's lid.
- The gradient is infinite and the problem has a pressure, which is then infinite too.
- The gradient is infinite in 3D, where grading down to the edge itself would take millions of kernels.

A narrow zone round such an edge is excluded from the tolerance, and a note says so. The residual in the zone cannot
steer refinement, so the edge is graded from the start.
"""

import enum
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.compiler.statement import Inputs
from kapi_sym.discretization.separable.evaluation import slots_of
from kapi_sym.discretization.separable.model import SeparableModel, WallConditions
from kapi_sym.discretization.separable.space import Slot
from kapi_sym.discretization.task import JUMP_RADIUS, Exclusion, Task
from kapi_sym.features.singularities import MIN_JUMP
from kapi_sym.features.subdomains import cuts_along
from kapi_sym.geometry.blocks import NO_LABEL
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.product import MIN_RELATIVE_SPACING, ProductGraded
from kapi_sym.language.calculus import Normal
from kapi_sym.tolerances import GENERIC_FRACTIONS, ROUNDING

# The data is read at these fractions of a face from its edge: just beside it, a little further, and well inside.
_OFFSETS = np.array([0.1 * ROUNDING, 1e-9, *GENERIC_FRACTIONS])
# It is continuous if the difference just beside the edge is below this fraction of that a little further away.
_CONTINUITY_RATIO = 0.7
# The finest spacing at an excluded edge starts as this multiple of its zone's radius times tol to this power. Outside
# the zone, the error falls like about the square of the error at the edge.
_SPACING_FACTOR = 20
_SPACING_EXPONENT = 0.6
# Where a velocity jumps, the pressure is like one over the distance. That spacing is then divided by this.
_PRESSURE_JUMP_SHARPENING = 8
# A run in time has no residual to refine a jump by, so that spacing must suffice. It is this times the radius times the
# square root of tol, since the data that the kernels miss acts outside the zone like the square of their width.
_JUMP_SPACING_IN_TIME = 1.5
# At a re-entrant corner the solution varies like this power of the distance.
_TYPICAL_EXPONENT = 2 / 3
# Boundary data that varies in time is searched for jumps in this many of its first smooth intervals.
_MAX_SAMPLED_INTERVALS = 20


class Kind(enum.IntEnum):
    """How singular an edge is."""

    POSSIBLE = 0  # Materials meet there, or different kinds of condition meet at a right angle.
    GRADIENT = 1  # It is re-entrant, or the kind of condition changes on a flat wall. The gradient is infinite.
    JUMP = 2  # The data of an essential condition jumps.


class _Face(NamedTuple):
    """One face of one block that is a wall, seen from one of its edges."""

    conditions: WallConditions
    box: tuple[tuple[float, ...], ...]  # that of the block
    normal_axis: int
    normal_end: int
    axis: int  # The edge is at one end of the block along this axis.
    end: int


class Edge(NamedTuple):
    """A line that runs through the whole domain, where two axes have the given coordinates."""

    axes: tuple[int, ...]
    place: tuple[float, ...]


def with_singular_edges(task: Task, graded: Graded) -> tuple[ProductGraded, tuple[Exclusion, ...]]:
    """Return the distribution with layers at the edges that are excluded from the tolerance, and the exclusions."""
    model = task.separable
    assert model is not None and isinstance(graded, ProductGraded)
    geometry = model.geometry
    has_pressure = 0 in model.continuities
    given = graded
    exclusions = []
    excluded_breaks: dict[tuple[int, float], float] = {}
    for edge, kind in singular_edges(model, task.tol).items():
        if not _is_excludable(model, kind):
            continue
        radius = JUMP_RADIUS * geometry.lengths.min() if kind == Kind.JUMP else given.zone_radius
        spacing = _SPACING_FACTOR * radius * task.tol**_SPACING_EXPONENT
        if kind == Kind.JUMP and has_pressure:
            spacing /= _PRESSURE_JUMP_SHARPENING
        if kind == Kind.JUMP and model.time is not None:
            spacing = min(spacing, _JUMP_SPACING_IN_TIME * radius * task.tol**0.5)
        finest = max(map(given.finest_at, edge.axes, edge.place))
        if kind == Kind.POSSIBLE and finest > spacing:  # Refinement has not needed to go as far as that.
            continue
        center, radii = geometry.box.mean(axis=1), np.full(model.dimension, np.inf)
        center[list(edge.axes)] = edge.place
        radii[list(edge.axes)] = radius
        if kind == Kind.JUMP:
            exclusions.append(Exclusion(center, radii))
        else:
            cause = "an unknown may be infinite" if has_pressure else "the gradient may be infinite"
            exclusions.append(Exclusion(center, radii, cause))
        for axis, place in zip(edge.axes, edge.place, strict=True):
            graded = graded.with_layer(axis, place, spacing)
            excluded_breaks[axis, place] = min(radius, excluded_breaks.get((axis, place), radius))
    return graded.replace(excluded_breaks=excluded_breaks), tuple(exclusions)


def expected_size(task: Task) -> float:
    """Return roughly how many kernels the singular edges alone will need, once refinement has graded them."""
    model = task.separable
    assert model is not None
    geometry = model.geometry
    graded = ProductGraded.for_blocks(geometry, model.blocks, singular_breaks(model, task.tol), task.tol)
    return with_singular_edges(task, with_corner_layers(model, graded, task.tol))[0].size(task.boxes)


def with_corner_layers(model: SeparableModel, graded: ProductGraded, tol: float) -> ProductGraded:
    """Return the distribution with the layers that typically resolve the singular corners which are not excluded."""
    finest = max(tol ** (1 / _TYPICAL_EXPONENT), MIN_RELATIVE_SPACING) * model.geometry.lengths.min()
    for edge, kind in singular_edges(model, tol).items():
        if kind == Kind.GRADIENT and not _is_excludable(model, kind):
            for axis, place in zip(edge.axes, edge.place, strict=True):
                graded = graded.with_layer(axis, place, finest)
    return graded


def _is_excludable(model: SeparableModel, kind: Kind) -> bool:
    """Return whether the tolerance may be waived at an edge of this kind."""
    return kind == Kind.JUMP or model.dimension > 2 or 0 in model.continuities


def singular_breaks(model: SeparableModel, tol: float) -> tuple[frozenset[float], ...]:
    """Return, for each axis, the breaks on which some edge may be singular."""
    places = [set(breaks[1:-1].tolist()) for breaks in model.blocks.breaks]
    for edge in singular_edges(model, tol):
        for axis, place in zip(edge.axes, edge.place, strict=True):
            places[axis].add(place)
    return tuple(map(frozenset, places))


@functools.lru_cache(maxsize=4)
def singular_edges(model: SeparableModel, tol: float) -> dict[Edge, Kind]:
    """Return the edges that may be singular. A jump in the data counts only if it matters at this tolerance."""
    edges = dict.fromkeys(_material_edges(model), Kind.POSSIBLE)
    pairs = list(_adjacent_faces(model))
    traces = _traces(model, {face for _, *faces in pairs for face in faces}) if _may_jump(model) else {}
    sizes: dict[Slot, float] = {}
    for by_slot in traces.values():
        for slot, values in by_slot.items():
            sizes[slot] = max(sizes.get(slot, 0.0), max_abs(values))
    # Mixed derivatives couple the unknowns of elasticity. A clamped face that meets a free one is then singular even at
    # a right angle (Williams, 1952).
    has_mixed_derivatives = any(np.count_nonzero(slot.orders) > 1 for slot in slots_of(model.instance.program.interior))
    is_elastic = has_mixed_derivatives and len(model.continuities) > 1
    for edge, first, second in pairs:
        kinds = []
        for slot in traces.get(first, {}).keys() & traces.get(second, {}).keys():
            near, far = np.abs(traces[first][slot] - traces[second][slot])[:2].max(axis=1)
            if near > max(MIN_JUMP * tol * sizes[slot], _CONTINUITY_RATIO * far):
                kinds.append(Kind.JUMP)
        is_convex = first.box == second.box
        if not is_convex and first.normal_axis != second.normal_axis:
            kinds.append(Kind.GRADIENT)
        if _fixed_derivatives(first) != _fixed_derivatives(second):
            is_clamped_and_free = not (first.conditions.essential and second.conditions.essential) and not (
                first.conditions.natural and second.conditions.natural
            )
            is_regular = is_convex and not (is_clamped_and_free and is_elastic)
            kinds.append(Kind.POSSIBLE if is_regular else Kind.GRADIENT)
        if kinds:
            edges[edge] = max(*kinds, edges.get(edge, Kind.POSSIBLE))
    return edges


def _may_jump(model: SeparableModel) -> bool:
    """Return whether the data of the essential conditions could jump. It cannot if they are all one polynomial."""
    conditions = {condition for kind in model.wall_kinds for condition, _ in kind.essential}
    if len({group for group, _ in conditions}) > 1:
        return True
    residuals = [model.instance.program.conditions[group].residuals[equation] for group, equation in conditions]
    return any(residual.has(Normal, sp.Function) or not residual.is_polynomial() for residual in residuals)


def _fixed_derivatives(face: _Face) -> set[tuple[int, int]]:
    """Return each unknown that has an essential condition on a face, with the order of the derivative that is fixed."""
    return {(slot.unknown, sum(slot.orders)) for _, slot in face.conditions.essential}


def _material_edges(model: SeparableModel) -> Iterator[Edge]:
    """Yield the edges in which an interface between materials meets another break."""
    for axis, coordinate in enumerate(model.instance.geometry.space):
        if coordinate not in model.instance.problem.structure.switches:
            continue
        for other, breaks in enumerate(model.blocks.breaks):
            if other != axis:
                for cut, place in itertools.product(model.blocks.breaks[axis][1:-1].tolist(), breaks.tolist()):
                    yield Edge((axis, other), (cut, place)) if axis < other else Edge((other, axis), (place, cut))


def _adjacent_faces(model: SeparableModel) -> Iterator[tuple[Edge, _Face, _Face]]:
    """Yield each pair of walls that share an edge of a block."""
    by_edge: dict[tuple[Edge, tuple[int, ...]], list[_Face]] = {}
    for normal_axis, labels in enumerate(model.wall_labels):
        for index in np.argwhere(labels != NO_LABEL).tolist():
            conditions = model.wall_kinds[labels[tuple(index)]]
            normal_end = index.pop(normal_axis + 1)
            box = tuple(map(tuple, model.blocks.box(index).tolist()))
            for axis, end in itertools.product(range(model.dimension), (0, 1)):
                if axis != normal_axis:
                    ends = dict(sorted([(axis, box[axis][end]), (normal_axis, box[normal_axis][normal_end])]))
                    along_edge = tuple(k for other, k in enumerate(index) if other not in ends)
                    face = _Face(conditions, box, normal_axis, normal_end, axis, end)
                    by_edge.setdefault((Edge(tuple(ends), tuple(ends.values())), along_edge), []).append(face)
    for (edge, _), faces in by_edge.items():
        for first, second in itertools.combinations(faces, 2):
            yield edge, first, second


def _traces(model: SeparableModel, faces: set[_Face]) -> dict[_Face, dict[Slot, Array]]:
    """Return the values (offset, point along the edge) that the linear essential conditions give beside each edge."""
    instance = model.instance
    times = _sample_times(model)
    by_conditions: dict[WallConditions, list[_Face]] = {}
    for face in faces:
        by_conditions.setdefault(face.conditions, []).append(face)
    traces: dict[_Face, dict[Slot, Array]] = {face: {} for face in faces}
    for conditions, group in by_conditions.items():
        if not conditions.essential:
            continue
        points = np.array([_points_beside_edge(face) for face in group]).repeat(len(times), axis=1)
        normals = np.array([(2 * face.normal_end - 1) * np.eye(model.dimension)[face.normal_axis] for face in group])
        flat_points = points.reshape(-1, model.dimension)
        flat_points = model.with_times(flat_points, np.resize(times, len(flat_points)))
        inputs = Inputs(flat_points, instance.values, normals=normals.repeat(points.shape[1], axis=0))
        evaluated = {
            k: instance.program.conditions[k].evaluate(inputs) for k in {c.group for c, _ in conditions.essential}
        }
        for (index, equation), slot in conditions.essential:
            if not any(slot.orders):
                residuals, coefficients = evaluated[index]
                values = np.nan_to_num(
                    -residuals[equation] / coefficients[slot.unknown, 0, equation], posinf=0, neginf=0
                )
                for face, on_face in zip(group, values.reshape(len(group), len(_OFFSETS), -1), strict=True):
                    traces[face][slot] = on_face
    return traces


def _sample_times(model: SeparableModel) -> Array:
    """Return a few times between the switches of the data. A steady problem gets one, which is ignored."""
    if model.time is None:
        return np.zeros(1)
    ends = cuts_along(model.instance, model.time)[: _MAX_SAMPLED_INTERVALS + 1]
    return np.ravel(ends[:-1, None] + np.outer(np.diff(ends), GENERIC_FRACTIONS))


def _points_beside_edge(face: _Face) -> Array:
    """Return points of a face, at each of `_OFFSETS` from its edge and at a few places along that."""
    lines = [low + (high - low) * np.array(GENERIC_FRACTIONS) for low, high in face.box]
    lines[face.normal_axis] = np.array([face.box[face.normal_axis][face.normal_end]])
    near, far = face.box[face.axis][face.end], face.box[face.axis][1 - face.end]
    lines[face.axis] = near + np.sign(far - near) * np.maximum(abs(far - near) * _OFFSETS, 16 * np.spacing(abs(near)))
    points = cartesian_product(lines).reshape(*map(len, lines), -1)
    return np.moveaxis(points, face.axis, 0).reshape(-1, len(lines))
