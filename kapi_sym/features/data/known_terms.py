"""This module extracts the known functions from a problem, scans them on a cell, and adds their features.

A *known term* is a part of a statement that depends on the coordinates, and on nothing else but the parameters. For
example, exp(-x**2)*u_x + tanh(x) has the known terms exp(-x**2) and tanh(x). Each term is resolved relative to its own
size, because a small term can matter more than a large one beside it.

`known_terms` extracts the terms, `detect_in_terms` scans them, and `with_features` adds the result to a distribution.
"""

import functools
from collections.abc import Iterable

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import inner_arguments
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Statement
from kapi_sym.features.data.detection import Features, detect_features
from kapi_sym.features.spacing import CUT_INSET_ULPS, SINGULAR_GRADING, TargetSpacings, concatenate_targets, grade_axis
from kapi_sym.geometry.cells import SIDE_TEST_OFFSET, Cell
from kapi_sym.geometry.contours import signed_distances
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.peaks import Peak
from kapi_sym.kernels.wedges import OUTER_RADIUS_IN_SPACINGS, SELF_SIMILAR_FRACTION
from kapi_sym.language.calculus import Normal, jets_of, sole_coordinate, symbols_in
from kapi_sym.language.cancellation import without_cancellation
from kapi_sym.language.tabulated import Tabulated
from kapi_sym.model.structure import Structure
from kapi_sym.quadrature.locator import Sampled

# The tolerance of a scan is kept in this range. With a tighter one, the rounding error of a function would be mistaken
# for detail. With a looser one, a weak feature would be missed.
_MIN_SCAN_TOL = 1e-10
_MAX_SCAN_TOL = 1e-3
# A new peak is merged with an old one that lies within this many spacings of it. The spacing is the old peak's, but it
# counts as at most the second number times the new one's.
_SAME_PEAK_DISTANCE = 1.5
_MAX_MERGE_SPACING_RATIO = 2
# A point is on a curve if it lies within this many levels of kernels from it.
_ON_CURVE_LEVELS = 12
# A curve meets a target if its spacing is below this many times the target's. A scan along a line that is slanted to
# the curve is no more accurate than that.
_CURVE_SPACING_SLACK = 4


@functools.lru_cache(maxsize=512)
def known_terms(statement: Statement) -> tuple[sp.Expr, ...]:
    """Return the known terms of a statement, without those that are too simple to have a feature."""
    return known_terms_in(statement.signature.structure, (*statement.residuals, *statement.integrands))


def known_terms_in(structure: Structure, expressions: Iterable[sp.Expr]) -> tuple[sp.Expr, ...]:
    """Return the distinct known terms of some expressions that may have a feature, in a reproducible order."""
    coordinates = structure.coordinates
    known_symbols = {*coordinates, *structure.parameters}
    terms = set()

    def is_known(node: sp.Basic) -> bool:
        return symbols_in(node) <= known_symbols

    def collect(node: sp.Basic) -> None:
        if node.is_Mul:
            terms.add(sp.Mul(*filter(is_known, node.args)))
            for factor in node.args:
                # The terms of a known bracket are also collected one by one, so that each has its own scale.
                if factor.is_Add or not is_known(factor):
                    collect(factor)
        elif node.is_Add or not is_known(node) or not isinstance(node, sp.Expr):
            for argument in node.args:
                collect(argument)
        else:
            terms.add(node)

    for expression in expressions:
        collect(without_cancellation(expression))
    varying = (term for term in terms if term.has(*coordinates) and not term.has(Normal) and not jets_of(term))
    return tuple(sorted((term for term in varying if _may_have_feature(term, coordinates)), key=sp.default_sort_key))


def _may_have_feature(term: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> bool:
    """Return whether a term holds a function, or an argument that can mark a feature, such as a divisor."""
    return bool(term.has(sp.Function) or inner_arguments((term,), coordinates))


def without_plain_tables(instance: Instance, terms: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """Return the terms without those whose only features are the rows of tables of one coordinate.

    The domain is cut at every row of such a table, so within a cell the table is a polynomial.
    """
    coordinates = instance.problem.structure.coordinates

    def with_linear_tables(term: sp.Expr) -> sp.Expr:
        calls = (call for call in term.atoms(Tabulated) if sole_coordinate(call, coordinates) is not None)
        return term.xreplace({call: sp.Dummy() * call.args[0] for call in calls})

    return tuple(
        term for term in terms if not term.has(Tabulated) or _may_have_feature(with_linear_tables(term), coordinates)
    )


def scan_tolerance(tol: float) -> float:
    """Return the tolerance to which known functions are scanned, for a solve with the tolerance `tol`."""
    return min(max(tol, _MIN_SCAN_TOL), _MAX_SCAN_TOL)


def parametrized(instance: Instance, expressions: tuple[sp.Expr, ...], points_at: Sampled) -> Sampled:
    """Return known expressions as a function of parameters, which `points_at` maps to points."""
    return lambda parameters: instance.evaluate_known(expressions, points_at(parameters))


def detect_in_terms(instance: Instance, terms: tuple[sp.Expr, ...], cell: Cell, tol: float, graded: Graded) -> Features:
    """Return the features of known terms in a cell, without those that the curves and wedges of `graded` resolve.

    The cell's box may have no extent in time. The features then have the spatial coordinates only.
    """
    geometry = instance.geometry
    box = cell.box
    has_extent = box[:, 1] > box[:, 0]
    axes = np.flatnonzero(has_extent)
    # Only an axis with cuts is inset. On another one, that would hide a pole at an end, as cot(theta) has at pi.
    has_cuts = np.isin(range(len(box)), list(instance.problem.structure.switches)) & has_extent
    inset = CUT_INSET_ULPS * np.spacing(np.abs(box).max(axis=1)) * has_cuts

    def points_at(parameters: Array) -> Array:
        points = np.tile(box[:, 0], (len(parameters), 1))
        points[:, axes] = parameters
        return np.clip(points, box[:, 0] + inset, box[:, 1] - inset)

    def spatial_points_at(parameters: Array) -> Array:
        return points_at(parameters)[:, geometry.space]

    def is_on_curve(parameters: Array) -> Array:
        return _is_on_curve(graded, spatial_points_at(parameters))

    arguments = inner_arguments(terms, instance.problem.structure.coordinates)
    features = detect_features(
        lambda parameters: _values_in_cell(instance, terms, cell, points_at(parameters)),
        parametrized(instance, arguments, points_at) if arguments else None,
        box[axes],
        scan_tolerance(tol),
        np.array([graded.axes[axis].spacing for axis in axes]),
        is_on_curve=is_on_curve if graded.curves else None,
    )
    if cell.dividers is not None and len(features.singular):
        # The scan ends on the curved edge of a cell, which it reports as singular although the terms need not be.
        points = spatial_points_at(features.singular)
        to_interfaces = [np.abs(signed_distances(function(points))) for function in cell.dividers.functions]
        is_on_interface = np.min(to_interfaces, axis=0) < SIDE_TEST_OFFSET * geometry.tolerance
        features = features._replace(singular=features.singular[~is_on_interface])
    speeds = (axes != geometry.time).astype(float)
    return without_resolved_features(features, graded, spatial_points_at, speeds)


def _values_in_cell(instance: Instance, terms: tuple[sp.Expr, ...], cell: Cell, points: Array) -> Array:
    """Return the values (term, point) of known terms, with NaN outside the domain or beyond the cell's interfaces."""
    geometry = instance.geometry
    is_inside = geometry.interior(points, closed=True)
    if cell.dividers is not None:
        is_inside &= (cell.dividers.sides(points[:, geometry.space]) == cell.sides).all(axis=1)
    return np.where(is_inside, instance.evaluate_known(terms, points), np.nan)


def _is_on_curve(graded: Graded, points: Array) -> Array:
    """Return which spatial points lie within the finest levels of some curve of the distribution."""
    levels = [np.abs(curve.level_index(curve.level(points)[0])) for curve in graded.curves]
    return np.min([np.full(len(points), np.inf), *levels], axis=0) < _ON_CURVE_LEVELS


def without_resolved_features(
    features: Features, graded: Graded, spatial_points_at: Sampled, speeds: Array
) -> Features:
    """Return the features without those that the curves and the wedges of a distribution already resolve.

    The features are in terms of parameters, which `spatial_points_at` maps to spatial points. `speeds` has the distance
    in space for a unit of each parameter, which is zero for the time.
    """
    if not (graded.curves or graded.wedges):
        return features
    targets_by_axis = []
    for targets, speed in zip(features.targets, speeds, strict=True):
        if speed:
            targets = targets.where(~_is_resolved(graded, spatial_points_at(targets.points), speed * targets.spacings))
        targets_by_axis.append(targets)
    peaks = []
    for peak in features.peaks:
        finest = (speeds * peak.spacing)[speeds > 0].min(initial=np.inf)
        if not _is_resolved(graded, spatial_points_at(peak.place[None]), finest)[0]:
            peaks.append(peak)
    singular = features.singular
    if graded.geometry.time is not None:
        singular = singular[~_is_resolved(graded, spatial_points_at(singular), 0.0)]
    return features._replace(targets=targets_by_axis, peaks=peaks, singular=singular)


def _is_resolved(graded: Graded, points: Array, spacings: Array | float) -> Array:
    """Return at which spatial points a curve or a wedge of the distribution supplies the target `spacings`."""
    # A point on a curve counts whatever its target is, because a term may be singular there.
    is_resolved = _is_on_curve(graded, points) | (
        graded.spacing_across_curves(points) < _CURVE_SPACING_SLACK * spacings
    )
    base_spacing = graded.base_spacing
    for wedge in graded.wedges:
        radii = np.hypot(*(points - wedge.place).T)
        is_due_to_corner = (spacings > SINGULAR_GRADING * radii) | (radii < SELF_SIMILAR_FRACTION * base_spacing)
        is_resolved |= (radii < OUTER_RADIUS_IN_SPACINGS * base_spacing) & is_due_to_corner
    return is_resolved


def with_features(graded: Graded, features: Features, axes: list[int], box: Array) -> Graded:
    """Return the distribution with peaks and layers for the features, which were sought along `axes` of the box.

    A peak's nested lattices are spatial, and need two or more spatial axes. Along any other axis it becomes a layer.
    """
    space = graded.geometry.space
    spatial_columns = [axes.index(axis) for axis in space]
    targets = list(features.targets)
    for peak in features.peaks:
        for column, axis in enumerate(axes):
            if not graded.supports_peaks or axis not in space:
                at_peak = TargetSpacings.at(peak.place[None], peak.spacing[column])
                targets[column] = concatenate_targets([targets[column], at_peak])
        if graded.supports_peaks:
            graded = with_peak(graded, peak.place[spatial_columns], peak.spacing[spatial_columns])
    for column, axis in enumerate(axes):
        anchors = features.anchors[column]
        layered = grade_axis(graded.axes[axis], targets[column], column, box[axis], graded.growth, anchors)
        graded = graded.with_axis(axis, layered)
    return graded


def with_peak(graded: Graded, place: Array, spacing: Array, core: float = 0.0) -> Graded:
    """Return the distribution with a new peak, or with a sharper one if there is already a peak at that place.

    `place` and `spacing` have one entry for each spatial axis. `core` is the radius of a new peak's finest lattice, in
    spacings, for a feature that is not round. For the separable solver, the peak becomes a layer on each axis.
    """
    if graded.is_separable:
        for column, axis in enumerate(graded.geometry.space):
            target = TargetSpacings.at(place[None], spacing[column])
            ends = graded.geometry.box[axis]
            graded = graded.with_axis(axis, grade_axis(graded.axes[axis], target, column, ends, graded.growth))
        return graded
    for k, peak in enumerate(graded.peaks):
        merge_distance = _SAME_PEAK_DISTANCE * np.minimum(peak.spacing, _MAX_MERGE_SPACING_RATIO * spacing)
        if (np.abs(place - peak.place) <= merge_distance).all():
            peaks = list(graded.peaks)
            peaks[k] = peak._replace(spacing=tuple(np.minimum(peak.spacing, spacing).tolist()))
            return graded.replace(peaks=tuple(peaks))
    return graded.replace(peaks=(*graded.peaks, Peak(tuple(place.tolist()), tuple(spacing.tolist()), core)))
