"""The starting distribution, derived from the symbolic problem: its operator, its data and its geometry."""

import functools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, product
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.errors import ProblemError
from kapi_sym.kernels.graded import Axis, Graded, Peak
from kapi_sym.model.calculus import Normal, jets_of
from kapi_sym.model.shapes import Ellipsoid, primitives
from kapi_sym.numerics.field import Field, Function
from kapi_sym.search.boundary import Stretch, stretches
from kapi_sym.search.landmarks import Sampled, arguments, landmarks, zeros
from kapi_sym.search.needs import Needs, cover
from kapi_sym.search.operator import Operator
from kapi_sym.search.survey import Survey, survey

_MOST_PATCHES = 256
_SMOOTHING = 1.6
_BOUNDARY_CORE = 10.0  # a peak on the boundary is never round
_FAST_FLOW = 120.0


class Start(NamedTuple):
    graded: Graded
    probes: Array
    singular: Array  # where a coefficient or source is not smooth
    breaks: Array  # boundary points where the data is not smooth


def cuts_along(instance: Instance, axis: int) -> Array:
    """The ends of an axis and, between them, the places where the equations change formula."""
    low, high = instance.geometry.box[axis]
    switches = tuple(instance.problem.structure.switches.get(axis, ()))
    if not switches:
        return np.array([low, high])

    def function(x: Array) -> Array:
        return instance.known(switches, np.repeat(x, len(instance.geometry.names), axis=1))

    return np.concatenate(
        [[low], zeros(function, low, high, landmarks(function, np.array([[low, high]]))[0][0]), [high]]
    )


def patch_boxes(instance: Instance) -> list[Array]:
    """One box per material, each over all times."""
    geometry = instance.geometry
    if not instance.problem.structure.switches:
        return [geometry.box]
    cuts = [
        geometry.box[axis] if axis == geometry.time else cuts_along(instance, axis) for axis in range(len(geometry.box))
    ]
    if math.prod(len(line) - 1 for line in cuts) > _MOST_PATCHES:
        raise ProblemError(f"equations: their jumps cut the domain into more than {_MOST_PATCHES} pieces; smooth some")
    return list(np.stack([product(line[:-1] for line in cuts), product(line[1:] for line in cuts)], axis=2))


@functools.lru_cache(maxsize=512)
def data_terms(statement: Statement) -> tuple[sp.Expr, ...]:
    """The known functions in a statement, term by term, leaving out those too plain to have a feature."""
    coordinates = statement.signature.structure.coordinates
    allowed = {*coordinates, *statement.signature.structure.parameters}
    found = set()

    def visit(node: sp.Basic) -> None:
        if node.is_Mul:
            plain = [factor for factor in node.args if factor.free_symbols <= allowed]
            found.add(sp.Mul(*plain))
            # A small term in a bracket can matter more than a large one beside it, so each has its own scale.
            rest = [factor for factor in node.args if factor.is_Add or not factor.free_symbols <= allowed]
        elif node.is_Add or not node.free_symbols <= allowed or not isinstance(node, sp.Expr):
            rest = list(node.args)
        else:
            found.add(node)
            rest = []
        for part in rest:
            visit(part)

    for residual in statement.residuals:
        visit(residual)
    varied = (term for term in found if term.has(*coordinates) and not term.has(Normal) and not jets_of(term))
    return tuple(
        sorted((t for t in varied if t.has(sp.Function) or arguments((t,), coordinates)), key=sp.default_sort_key)
    )


def scan_tolerance(tol: float) -> float:
    return min(max(tol, 1e-10), 1e-3)


def base_distribution(instance: Instance, tol: float) -> Graded:
    """What the geometry and the user's own features ask for."""
    return _with_hints(instance, _with_holes(Graded.plain(instance.geometry, tol)))


def derive(
    instance: Instance, boxes: list[Array], tol: float, state: Function | None, graded: Graded | None = None
) -> Start:
    """Add the problem's features on some patches to a distribution. `state` is what nonlinear terms are read at."""
    geometry = instance.geometry
    graded = graded or base_distribution(instance, tol)
    whole = np.stack([boxes[0][:, 0], boxes[-1][:, 1]], axis=1)
    digits = -math.log10(scan_tolerance(tol))
    layer, wave = (
        (4.5 / digits, 9 / max(digits, 6))
        if len(whole) == 1
        else (3 / min(digits, -math.log10(tol) + 0.1), 7 / max(digits, 4.5))
    )
    probes, singular, breaks = ([np.empty((0, len(whole)))] for _ in range(3))
    # In several dimensions a layer is dear, so none is bought on the word of a mere guess.
    readable = geometry.time is None and (len(whole) == 1 or instance.program.linear or isinstance(state, Field))
    for box in boxes:
        operator = Operator(instance, box, state)
        for axis in geometry.space if readable else ():
            needs, turning = operator.needs(axis, layer, wave)
            if geometry.region is not None:
                needs = needs.where(geometry.admit(needs.points)[1] | (needs.extents > 0))
            anchors = np.append(turning, box[axis])
            graded = graded.with_axis(axis, cover(graded.axes[axis], needs, axis, whole[axis], graded.growth, anchors))
        if readable and len(whole) > 1 and not instance.program.linear and geometry.region is None:
            graded = _with_wall_layers(graded, operator.peclet(), whole)
        for statement in [instance.program.interior, *instance.program.constraints]:
            if terms := data_terms(statement):
                found = survey_terms(instance, terms, box, tol, graded)
                if len(box) > 1:  # the solution is smoother than its sources, and here every kernel counts
                    found = found._replace(needs=[n._replace(spacings=_SMOOTHING * n.spacings) for n in found.needs])
                graded = with_survey(graded, found, list(range(len(box))), whole)
                probes.append(found.probes)
                singular.append(found.singular[:20])
    inside = np.vstack(probes)
    for stretch in stretches(instance, whole):
        if terms := data_terms(stretch.statement):
            graded, seen, rough = _with_boundary_data(instance, graded, stretch, terms, tol, whole, inside)
            probes.append(seen)
            breaks.append(rough)
    points = np.vstack(probes)
    if len(points):  # the equations need not be defined on the boundary, or at a singular point
        residuals, coefficients = instance.program.interior.evaluate(
            Inputs(
                points,
                instance.values,
                np.ones((*instance.program.orders.shape[:1], len(instance.program.derivatives), len(points))) / 3,
            )
        )
        points = points[np.isfinite(residuals).all(axis=0) & np.isfinite(coefficients).all(axis=(0, 1, 2))]
    return Start(graded, points, np.vstack(singular), np.vstack(breaks))


def _with_wall_layers(graded: Graded, peclet: float, box: Array) -> Graded:
    """A flow stops at a wall, so the operator there shows no layer; the one it has is 1/sqrt(peclet) wide."""
    for axis, ends in enumerate(box) if peclet > _FAST_FLOW else ():
        if axis not in graded.geometry.periodic:
            spacing = 1.1 * (ends[1] - ends[0]) / math.sqrt(peclet)
            needs = Needs(box.T, np.full(2, spacing), np.zeros(2), np.zeros(2, int))
            graded = graded.with_axis(axis, cover(graded.axes[axis], needs, axis, ends, graded.growth))
    return graded


def _sampled(instance: Instance, expressions: tuple[sp.Expr, ...], embed: Sampled) -> Sampled:
    return lambda parameters: instance.known(expressions, embed(parameters))


def survey_terms(instance: Instance, terms: tuple[sp.Expr, ...], box: Array, tol: float, graded: Graded) -> Survey:
    """Over a box, which may be flat in time."""
    geometry = instance.geometry
    free = np.flatnonzero(box[:, 1] > box[:, 0])
    hair = (
        16 * np.spacing(np.abs(box).max(axis=1)) * (box[:, 1] > box[:, 0]) * bool(instance.problem.structure.switches)
    )

    def embed(parameters: Array) -> Array:
        points = np.tile(box[:, 0], (len(parameters), 1))
        points[:, free] = parameters
        return np.clip(points, box[:, 0] + hair, box[:, 1] - hair)

    def function(parameters: Array) -> Array:
        points = embed(parameters)
        return np.where(geometry.interior(points, closed=True), instance.known(terms, points), np.nan)

    inner = arguments(terms, instance.problem.structure.coordinates)
    base = np.array([graded.axes[axis].spacing for axis in free])
    return survey(function, _sampled(instance, inner, embed) if inner else None, box[free], scan_tolerance(tol), base)


def with_survey(graded: Graded, found: Survey, axes: list[int], box: Array) -> Graded:
    """`axes` are the coordinates that the survey ran over."""
    space = graded.geometry.space
    columns = [axes.index(axis) for axis in space]
    needs = list(found.needs)
    for place, spacing in found.peaks:
        for k, axis in enumerate(axes):
            if len(space) == 1 or axis not in space:
                needs[k] = Needs(
                    *(np.concatenate(pair) for pair in zip(needs[k], ([place], [spacing[k]], [0.0], [0]), strict=True))
                )
        if len(space) > 1:
            graded = with_peak(graded, place[columns], spacing[columns])
    for k, axis in enumerate(axes):
        graded = graded.with_axis(axis, cover(graded.axes[axis], needs[k], k, box[axis], graded.growth, found.seeds[k]))
    return graded


def with_peak(graded: Graded, place: Array, spacing: Array, core: float = 0.0) -> Graded:
    """Add a point feature, or sharpen the one that is already there."""
    peaks = list(graded.peaks)
    for k, peak in enumerate(peaks):
        if (np.abs(place - peak.place) <= 1.5 * np.minimum(peak.spacing, 2 * spacing)).all():
            peaks[k] = peak._replace(spacing=tuple(np.minimum(peak.spacing, spacing).tolist()))
            break
    else:
        peaks.append(Peak(tuple(place.tolist()), tuple(spacing.tolist()), core))
    return graded.replace(peaks=tuple(peaks))


def _with_boundary_data(
    instance: Instance,
    graded: Graded,
    stretch: Stretch,
    terms: tuple[sp.Expr, ...],
    tol: float,
    box: Array,
    inside: Array,
) -> tuple[Graded, Array, Array]:
    """A narrow feature on the boundary dies away inwards, so it is a peak unless a layer already serves it."""
    space = instance.geometry.space

    def embed(parameters: Array) -> Array:
        return stretch.at(parameters)[0]

    lengths, middle = np.diff(stretch.box)[:, 0], stretch.box.mean(axis=1, keepdims=True).T
    speeds = np.linalg.norm(embed(middle + 1e-3 * np.diag(lengths)) - embed(middle), axis=1) / (1e-3 * lengths)
    plain = min(graded.axes[axis].spacing for axis in space)
    base = np.array(
        [
            plain / speed if axis is None else graded.axes[axis].spacing
            for axis, speed in zip(stretch.axes, speeds, strict=True)
        ]
    )
    inner = arguments(terms, instance.problem.structure.coordinates)
    # The far tail of a peak inside the domain is no feature of the boundary.
    least = np.nan_to_num(np.abs(instance.known(terms, inside)), posinf=0).max(axis=1, initial=0)
    found = survey(
        _sampled(instance, terms, embed),
        _sampled(instance, inner, embed) if inner else None,
        stretch.box,
        scan_tolerance(tol),
        base,
        least=least,
    )
    narrow = [
        (place, float((spacing * speeds)[[a is None or a in space for a in stretch.axes]].min()))
        for place, spacing in found.peaks
    ]
    for k, (axis, needs) in enumerate(zip(stretch.axes, found.needs, strict=True)):
        if axis is not None and (axis not in space or len(space) > 2):
            graded = graded.with_axis(
                axis, cover(graded.axes[axis], needs, k, box[axis], graded.growth, found.seeds[k])
            )
            continue
        along = cover(Axis(base[k]), needs, k, stretch.box[k], graded.growth, found.seeds[k])
        for each in (space if axis is None else [axis]) if along.spacing < base[k] else ():
            graded = graded.with_axis(
                each, graded.axes[each]._replace(spacing=min(along.spacing * speeds[k], graded.axes[each].spacing))
            )
        narrow += [
            (
                needs.points[np.abs(needs.points[:, k] - m).argmin()] * (np.arange(len(base)) != k)
                + m * np.eye(len(base))[k],
                w * speeds[k],
            )
            for m, w in along.layers
        ]
    for place, spacing in narrow:
        point = embed(place[None])
        if graded.spacing_at(point)[0, space].min() > 1.5 * spacing:
            graded = with_peak(graded, point[0, space], np.full(len(space), spacing), _BOUNDARY_CORE)
    return graded, embed(found.probes), embed(found.singular)


def _with_holes(graded: Graded) -> Graded:
    """The solution is singular somewhere inside a hole, so kernels shrink towards it."""
    region = graded.geometry.region
    for shape, removed in primitives(region) if region is not None else ():
        bounds = shape.bounds()
        half = np.diff(bounds)[:, 0] / 2
        spacing = (0.3 if isinstance(shape, Ellipsoid) else 0.4) * half
        if removed and (spacing < [graded.axes[axis].spacing for axis in graded.geometry.space]).any():
            graded = with_peak(graded, bounds.mean(axis=1), spacing)
    return graded


def _with_hints(instance: Instance, graded: Graded) -> Graded:
    """Add the user's own features: a peak if all the spatial coordinates are named, and otherwise layers."""
    names, space = instance.geometry.names, instance.geometry.space
    for feature in instance.problem.settings.features:
        spacing = 0.3 * feature["width"]
        axes = [axis for axis, name in enumerate(names) if name in feature]
        if len(space) > 1 and axes == space:
            graded = with_peak(graded, np.array([feature[names[axis]] for axis in space]), np.full(len(space), spacing))
            continue
        for axis in axes:
            own = graded.axes[axis]
            graded = graded.with_axis(axis, own._replace(layers=(*own.layers, (feature[names[axis]], spacing))))
    return graded
