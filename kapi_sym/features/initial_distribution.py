"""The starting distribution, derived from the symbolic problem: its operator, its data and its geometry."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.ansatz.field import Field, Function, Known
from kapi_sym.features.curves import with_enclosures, with_named_curves, with_wall_layers
from kapi_sym.features.data.boundary_data import with_boundary_data
from kapi_sym.features.data.boundary_segments import boundary_segments
from kapi_sym.features.data.fronts import by_fronts, with_fronts
from kapi_sym.features.data.known_terms import detect_in_terms, known_terms, with_features, with_peak, within_cells
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.features.operator.singular_ends import without_smooth_poles
from kapi_sym.features.spacing import TargetSpacings, grade_axis
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.samples import interior_samples
from kapi_sym.geometry.solids import Ellipsoid
from kapi_sym.kernels.graded import Graded
from kapi_sym.language.calculus import all_switches
from kapi_sym.model.settings import names_curve

_MOST_SINGULAR = 20  # places kept of each term; more are samples of a curve
_TERMS_A_SCAN = 64  # a scan evaluates each term at the features of all the others, so its cost is quadratic
_MOST_DIGITS = 10  # the spacing for these gives all the rest
_FAST_FLOW = 120.0  # a Peclet number below which the plain spacing holds a wall's layer
_WALL_SPACING = 1.1  # in widths of that layer
_ROUND_HOLE, _OTHER_HOLE = 0.3, 0.4  # the spacing at a hole's middle, in half-widths
_GUESS_TOL = 1e-3  # to which the kernels follow a user's guess
_HINT_SPACING = 0.3  # in widths of a feature that the user names


class InitialDistribution(NamedTuple):
    graded: Graded
    probes: Array
    singular: Array  # where a coefficient or source is not smooth
    breaks: Array  # boundary points where the data is not smooth


def base_distribution(instance: Instance, tol: float) -> Graded:
    """What the geometry and the user's own features ask for."""
    plain = Graded.plain(instance.geometry, tol).replace(order=max(map(sum, instance.program.derivatives)))
    graded = _with_holes(plain)
    graded = with_enclosures(instance, graded, _ROUND_HOLE) if instance.geometry.time is None else graded
    return with_named_curves(instance, _with_hints(instance, graded), _HINT_SPACING)


def initial_distribution(
    instance: Instance,
    cells: list[Cell],
    tol: float,
    state: Function | None,
    graded: Graded | None = None,
    terms_of: Callable[[Statement], tuple[sp.Expr, ...]] = known_terms,
    with_operator: bool = True,
) -> InitialDistribution:
    """Add the problem's features on some patches to a distribution. `state` is what nonlinear terms are read at."""
    geometry = instance.geometry
    graded = graded or base_distribution(instance, tol)
    whole, plane = geometry.box.copy(), len(geometry.space) == 2
    if geometry.time is not None:
        whole[geometry.time] = cells[0].box[geometry.time]
    probes, singular, breaks = ([np.empty((0, len(whole)))] for _ in range(3))
    tuned = graded.tuning
    # Where a layer is dear, none is bought on the word of a mere guess.
    readable = geometry.time is None and (tuned.cheap_trials or instance.program.linear or isinstance(state, Field))
    readable = readable and with_operator
    sources = list(filter(None, map(terms_of, [instance.program.interior, *instance.program.constraints])))
    sources = [without_smooth_poles(instance, terms, state) for terms in sources]
    sources = [varying for terms in sources if (varying := _varying_within_materials(instance, terms))]
    for terms in sources if plane else ():
        graded = with_fronts(instance, graded, terms, tol)
    parts = (zip(by_fronts(instance, graded, terms), (True, False), strict=True) for terms in sources)
    groups = [
        (own, served) for part in parts for terms, served in part for own in _batches(within_cells(instance, terms))
    ]
    graded = with_wall_layers(instance, graded, state, tol) if plane and readable else graded
    # Where only a source cuts the domain, a thin strip between two cuts is no thin material, and has no end layers.
    operator = LinearizedOperator(instance, whole, state)
    by_material = not (plane and operator.is_uniform())
    if readable and not by_material:
        graded = _with_operator(graded, operator, whole, tol)
    for cell in cells:
        check_time()
        box = cell.box
        if readable and by_material:
            graded = _with_operator(graded, LinearizedOperator(instance, box, state), whole, tol)
        graded = _with_guess(instance, graded, cell, state) if isinstance(state, Known) else graded
        for terms, served in groups:
            found = detect_in_terms(instance, terms, cell, tol, graded if served else graded.replace(curves=()))
            smoother = [each._replace(spacings=tuned.source_smoothing * each.spacings) for each in found.targets]
            found = found._replace(targets=smoother)
            graded = with_features(graded, found, list(range(len(box))), whole)
            probes.append(found.probes)
            singular.append(found.singular[:_MOST_SINGULAR])
    inside = np.vstack(probes if geometry.time is None else [*probes, interior_samples(geometry)])
    for segment in boundary_segments(instance, whole):
        check_time()
        for terms in _batches(terms_of(segment.statement)):
            carrying = operator if plane and readable else None
            graded, seen, rough = with_boundary_data(instance, graded, segment, terms, tol, whole, inside, carrying)
            probes.append(seen)
            breaks.append(rough)
    seen, places = _where_defined(instance, np.vstack(probes)), np.vstack(singular)
    if not tuned.point_boundary and len(seen):  # a source that is integrable is as large as one likes, so near
        reaches = graded.spacing_at(seen)
        seen = seen[(np.abs(seen[:, None] - places) / reaches[:, None]).max(axis=2).min(axis=1, initial=np.inf) > 1]
    return InitialDistribution(graded, seen, places, np.vstack(breaks))


def _varying_within_materials(instance: Instance, terms: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """In a steady 2D problem, without those that are constant in each material. Scanning many materials is dear."""
    if len(instance.geometry.names) != 2 or instance.geometry.time is not None:
        return terms
    if instance.dividers is not None and not all(instance.dividers.paths):  # the scan may find what the tracing missed
        return terms

    def varies(node: sp.Basic) -> bool:
        if isinstance(node, sp.Piecewise):
            return any(varies(value) for value, _ in node.args)
        return node in instance.problem.structure.coordinates or any(map(varies, node.args))

    return tuple(filter(varies, terms))


def _with_guess(instance: Instance, graded: Graded, cell: Cell, guess: Known) -> Graded:
    """Kernels that cannot follow a user's guess lead Newton's method to another, smoother branch."""
    coordinates = instance.problem.structure.coordinates
    terms = tuple(expression for _, expression in guess.fields if expression.has(*coordinates))
    if not graded.tuning.cheap_trials:  # a kink is a whole curve there, and too dear to follow
        terms = tuple(term for term in terms if not all_switches(term))
    if not terms:
        return graded
    found = detect_in_terms(instance, terms, cell, _GUESS_TOL, graded)
    return with_features(graded, found, list(range(len(cell.box))), instance.geometry.box)


def _batches(terms: tuple[sp.Expr, ...]) -> list[tuple[sp.Expr, ...]]:
    return [terms[start : start + _TERMS_A_SCAN] for start in range(0, len(terms), _TERMS_A_SCAN)]


def _with_operator(graded: Graded, operator: LinearizedOperator, whole: Array, tol: float) -> Graded:
    geometry, digits = graded.geometry, min(-math.log10(tol), _MOST_DIGITS)
    layer, wave = graded.tuning.layer_spacing(digits), graded.tuning.wave_spacing(digits)
    for axis, ends in enumerate(whole):
        targets, turning = operator.target_spacings(axis, layer, wave)
        if geometry.region is not None:
            inside = geometry.admit(targets.points)[1]
            if len(whole) == 2:  # its walls are read one by one
                inside &= np.abs(targets.points[:, [axis]] - ends).min(axis=1) > geometry.gap
            targets = targets.where(inside | (targets.extents > 0))
        anchors = np.append(turning, operator.box[axis])
        graded = graded.with_axis(axis, grade_axis(graded.axes[axis], targets, axis, ends, graded.growth, anchors))
    flows = not (graded.tuning.point_boundary or operator.program.linear) and geometry.region is None
    return _with_viscous_layers(graded, operator.peclet(), whole) if flows else graded


def _where_defined(instance: Instance, points: Array) -> Array:
    """The equations need not be defined on the boundary, or at a singular point."""
    if not len(points):
        return points
    some_state = np.full((len(instance.problem.unknowns), len(instance.program.derivatives), len(points)), 1 / 3)
    residuals, coefficients = instance.program.interior.evaluate(Inputs(points, instance.values, some_state))
    return points[np.isfinite(residuals).all(axis=0) & np.isfinite(coefficients).all(axis=(0, 1, 2))]


def _with_viscous_layers(graded: Graded, peclet: float, box: Array) -> Graded:
    """A flow stops at a wall, so the operator there shows no layer; the one it has is 1/sqrt(peclet) wide."""
    for axis, ends in enumerate(box) if peclet > _FAST_FLOW else ():
        if axis not in graded.geometry.periodic:
            spacing = _WALL_SPACING * (ends[1] - ends[0]) / math.sqrt(peclet)
            targets = TargetSpacings.at(box.T, spacing)
            graded = graded.with_axis(axis, grade_axis(graded.axes[axis], targets, axis, ends, graded.growth))
    return graded


def _with_holes(graded: Graded) -> Graded:
    """The solution is singular somewhere inside a hole, so kernels shrink towards it."""
    for shape in graded.geometry.holes if graded.geometry.region is not None else ():
        bounds = shape.bounds()
        half = np.diff(bounds)[:, 0] / 2
        spacing = (_ROUND_HOLE if isinstance(shape, Ellipsoid) else _OTHER_HOLE) * half
        if (spacing < [graded.axes[axis].spacing for axis in graded.geometry.space]).any():
            graded = with_peak(graded, bounds.mean(axis=1), spacing)
    return graded


def _with_hints(instance: Instance, graded: Graded) -> Graded:
    """Add the user's own features: a peak if all the spatial coordinates are named, and otherwise layers."""
    names, space = instance.geometry.names, instance.geometry.space
    for feature in (each for each in instance.problem.settings.features if not names_curve(each)):
        spacing = _HINT_SPACING * feature["width"]
        axes = [axis for axis, name in enumerate(names) if name in feature]
        if graded.holds_peaks and axes == space:
            graded = with_peak(graded, np.array([feature[names[axis]] for axis in space]), np.full(len(space), spacing))
            continue
        for axis in axes:
            own = graded.axes[axis]
            graded = graded.with_axis(axis, own._replace(layers=(*own.layers, (feature[names[axis]], spacing))))
    return graded
