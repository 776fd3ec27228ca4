"""The known functions in a problem, and the features that they add to a distribution."""

import functools
from collections.abc import Iterable

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import inner_arguments
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Statement
from kapi_sym.features.data.detection import Features, detect_features
from kapi_sym.features.spacing import SINGULAR_GRADING, TargetSpacings, grade_axis, joined
from kapi_sym.geometry.cells import NUDGE, Cell
from kapi_sym.geometry.contours import distances
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.peaks import Peak
from kapi_sym.kernels.wedges import NEAR, REACH
from kapi_sym.language.calculus import Normal, jets_of, sole_coordinate, symbols_in
from kapi_sym.language.cancellation import without_cancellation
from kapi_sym.language.tabulated import Tabulated
from kapi_sym.model.structure import Structure
from kapi_sym.quadrature.locator import Sampled

_SCAN_RANGE = (1e-10, 1e-3)  # tighter, a function's own rounding passes for detail; looser, a weak feature is missed
_SAME_PEAK = 1.5  # spacings
_CORE_LEVELS = 12  # within which a point is on a curve
_SERVED_BY_CURVE = 4  # times a target: a bisection along a line that is slanted to the curve is no better than this


@functools.lru_cache(maxsize=512)
def known_terms(statement: Statement) -> tuple[sp.Expr, ...]:
    """The known functions in a statement, term by term, leaving out those too plain to have a feature."""
    return terms_in(statement.signature.structure, (*statement.residuals, *statement.integrands))


def terms_in(structure: Structure, expressions: Iterable[sp.Expr]) -> tuple[sp.Expr, ...]:
    coordinates = structure.coordinates
    allowed, found = {*coordinates, *structure.parameters}, set()

    def visit(node: sp.Basic) -> None:
        if node.is_Mul:
            plain = [factor for factor in node.args if symbols_in(factor) <= allowed]
            found.add(sp.Mul(*plain))
            # A small term in a bracket can matter more than a large one beside it, so each has its own scale.
            rest = [factor for factor in node.args if factor.is_Add or not symbols_in(factor) <= allowed]
        elif node.is_Add or not symbols_in(node) <= allowed or not isinstance(node, sp.Expr):
            rest = list(node.args)
        else:
            found.add(node)
            rest = []
        for part in rest:
            visit(part)

    for expression in expressions:
        visit(without_cancellation(expression))
    varied = (term for term in found if term.has(*coordinates) and not term.has(Normal) and not jets_of(term))
    return tuple(sorted((term for term in varied if _may_have_feature(term, coordinates)), key=sp.default_sort_key))


def _may_have_feature(term: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> bool:
    return bool(term.has(sp.Function) or inner_arguments((term,), coordinates))


def within_cells(instance: Instance, terms: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """Those that may have a feature between the cuts, where a table along a coordinate is a polynomial."""
    coordinates = instance.problem.structure.coordinates

    def plain(term: sp.Expr) -> sp.Expr:
        calls = (call for call in term.atoms(Tabulated) if sole_coordinate(call, coordinates) is not None)
        return term.xreplace({call: sp.Dummy() * call.args[0] for call in calls})

    return tuple(term for term in terms if not term.has(Tabulated) or _may_have_feature(plain(term), coordinates))


def scan_tolerance(tol: float) -> float:
    return min(max(tol, _SCAN_RANGE[0]), _SCAN_RANGE[1])


def sampled(instance: Instance, expressions: tuple[sp.Expr, ...], embed: Sampled) -> Sampled:
    return lambda parameters: instance.known(expressions, embed(parameters))


def detect_in_terms(instance: Instance, terms: tuple[sp.Expr, ...], cell: Cell, tol: float, graded: Graded) -> Features:
    """Over a cell, whose box may be flat in time. What the curves already serve is left out."""
    geometry, box = instance.geometry, cell.box
    free = np.flatnonzero(box[:, 1] > box[:, 0])
    # Only across a cut: at another end the hair would hide a pole, such as that of cot(theta) at pi.
    is_cut = np.isin(range(len(box)), list(instance.problem.structure.switches)) & (box[:, 1] > box[:, 0])
    hair = 16 * np.spacing(np.abs(box).max(axis=1)) * is_cut

    def embed(parameters: Array) -> Array:
        points = np.tile(box[:, 0], (len(parameters), 1))
        points[:, free] = parameters
        return np.clip(points, box[:, 0] + hair, box[:, 1] - hair)

    def function(parameters: Array) -> Array:
        points = embed(parameters)
        inside = geometry.interior(points, closed=True)
        if cell.dividers is not None:
            inside &= (cell.dividers.sides(points[:, geometry.space]) == cell.sides).all(axis=1)
        return np.where(inside, instance.known(terms, points), np.nan)

    inner = inner_arguments(terms, instance.problem.structure.coordinates)
    base = np.array([graded.axes[axis].spacing for axis in free])

    def spatial(parameters: Array) -> Array:
        return embed(parameters)[:, geometry.space]

    arguments, known = sampled(instance, inner, embed) if inner else None, lambda p: _on_curves(graded, spatial(p))
    found = detect_features(
        function, arguments, box[free], scan_tolerance(tol), base, on_curves=known if graded.curves else None
    )
    if cell.dividers is not None and len(found.singular):  # where the cell ends, so does the scan
        gaps = [np.abs(distances(each(spatial(found.singular)))) for each in cell.dividers.functions]
        found = found._replace(singular=found.singular[~(np.min(gaps, axis=0) < NUDGE * geometry.gap)])
    return without_charted(found, graded, spatial, (free != geometry.time).astype(float))


def _on_curves(graded: Graded, points: Array) -> Array:
    levels = [np.abs(each.levels_to(each.level(points)[0])) for each in graded.curves]
    return np.min([np.full(len(points), np.inf), *levels], axis=0) < _CORE_LEVELS


def without_charted(found: Features, graded: Graded, spatial: Sampled, speeds: Array) -> Features:
    """Less what the families serve. `spatial` gives the points of the parameters, and `speeds` how fast they move."""

    def unserved(parameters: Array, spacings: Array | float) -> Array:
        points = spatial(parameters)  # on the curve itself, a term may be singular
        served = _on_curves(graded, points) | (graded.across_curves(points) < _SERVED_BY_CURVE * spacings)
        for wedge in graded.wedges:
            r = np.hypot(*(points - wedge.place).T)
            served |= (r < REACH * plain) & ((spacings > SINGULAR_GRADING * r) | (r < NEAR * plain))
        return ~served

    if not (graded.curves or graded.wedges):
        return found
    plain, spaced = min(graded.axes[axis].spacing for axis in graded.geometry.space), speeds > 0
    targets = [
        own.where(unserved(own.points, speed * own.spacings)) if speed else own
        for own, speed in zip(found.targets, speeds, strict=True)
    ]
    peaks = [
        (place, own)
        for place, own in found.peaks
        if unserved(place[None], (speeds * own)[spaced].min(initial=np.inf))[0]
    ]
    singular = found.singular[unserved(found.singular, 0.0)] if graded.geometry.time is not None else found.singular
    return found._replace(targets=targets, peaks=peaks, singular=singular)


def with_features(graded: Graded, found: Features, axes: list[int], box: Array) -> Graded:
    """`axes` are the coordinates that the features were sought along."""
    space = graded.geometry.space
    columns = [axes.index(axis) for axis in space]
    targets = list(found.targets)
    for place, spacing in found.peaks:
        for k, axis in enumerate(axes):
            if not graded.holds_peaks or axis not in space:
                targets[k] = joined([targets[k], TargetSpacings.at(place[None], spacing[k])])
        if graded.holds_peaks:
            graded = with_peak(graded, place[columns], spacing[columns])
    for k, axis in enumerate(axes):
        graded = graded.with_axis(
            axis, grade_axis(graded.axes[axis], targets[k], k, box[axis], graded.growth, found.seeds[k])
        )
    return graded


def with_peak(graded: Graded, place: Array, spacing: Array, core: float = 0.0) -> Graded:
    """Add a point feature, or sharpen the one that is already there."""
    peaks = list(graded.peaks)
    for k, peak in enumerate(peaks):
        if (np.abs(place - peak.place) <= _SAME_PEAK * np.minimum(peak.spacing, 2 * spacing)).all():
            peaks[k] = peak._replace(spacing=tuple(np.minimum(peak.spacing, spacing).tolist()))
            break
    else:
        peaks.append(Peak(tuple(place.tolist()), tuple(spacing.tolist()), core))
    return graded.replace(peaks=tuple(peaks))
