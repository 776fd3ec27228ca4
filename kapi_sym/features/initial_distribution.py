"""This module builds the distribution that a search starts from, by analysing the problem before any solve.

`base_distribution` has the features that the geometry needs, and those that the user names. `initial_distribution`
adds the features of these parts of the problem:

- The differential operator has boundary layers, wavelengths and turning points.
- The *sources*, which here means all the known functions in the equations, have fronts and peaks.
- The user's guess and the boundary data have narrow features too.

It also returns *probes*. These are points at which a feature of the data would show. The residual is checked at them
whatever the layout is, so that a layout that misses a feature cannot be called converged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.ansatz.field import Field, Function, KnownFunction
from kapi_sym.discretization.separable.model import SeparableModel
from kapi_sym.features.curves import with_inclusions, with_named_curves, with_wall_layers
from kapi_sym.features.data.boundary_data import scan_boundary_data
from kapi_sym.features.data.boundary_segments import boundary_segments
from kapi_sym.features.data.fronts import partition_by_fronts, with_fronts
from kapi_sym.features.data.islands import with_islands
from kapi_sym.features.data.known_terms import (
    detect_in_terms,
    known_terms,
    with_features,
    with_peak,
    without_plain_tables,
)
from kapi_sym.features.operator.axis_targets import operator_targets
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.features.operator.singular_ends import cancel_harmless_poles
from kapi_sym.features.separable.edges import singular_breaks
from kapi_sym.features.spacing import TargetSpacings, digits_to_resolve, grade_axis
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.samples import interior_samples
from kapi_sym.geometry.solids import Ellipsoid
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.product import ProductGraded
from kapi_sym.language.calculus import all_switches
from kapi_sym.model.settings import is_curve_feature

Terms = tuple[sp.Expr, ...]

# At most this many singular points are kept from one scan. Any more are samples of a singular curve.
_MAX_SINGULAR_POINTS = 20
# A scan evaluates each term at the features of all the others, so its cost is quadratic in the number of terms.
_MAX_TERMS_PER_SCAN = 64
# Below this Peclet number, the base spacing resolves the viscous layer at a wall.
_MIN_LAYER_PECLET = 120.0
# This is the spacing in such a layer, in widths of the layer.
_VISCOUS_LAYER_SPACING = 1.1
# This is the spacing at the centre of a round hole or an inclusion, in its half-widths.
_ROUND_HOLE_SPACING = 0.3
# Any other hole is singular at its corners more than at its centre. With the finer spacing, the missing quarter of an
# L-shape would get a peak that it does not need.
_OTHER_HOLE_SPACING = 0.4
# The kernels resolve a user's guess to this relative tolerance.
_GUESS_TOL = 1e-3
# This is the spacing at a feature that the user names, in widths of that feature.
_USER_FEATURE_SPACING = 0.3
# To test where the equations are defined, every unknown and every derivative is given this arbitrary value.
_TEST_STATE = 1 / 3


class InitialDistribution(NamedTuple):
    """A starting distribution, with the points that were found on the way. Each array has shape (point, coordinate)."""

    graded: Graded
    probes: Array
    singular: Array  # At these points a coefficient or a source is not smooth.
    breaks: Array  # At these boundary points the data is not smooth.


class _SourceBatch(NamedTuple):
    """Known functions that are scanned together."""

    terms: Terms
    has_known_fronts: bool  # If this is true, the curves of the distribution already resolve some of their features.


def base_distribution(instance: Instance, tol: float, separable: SeparableModel | None = None) -> Graded:
    """Return the distribution for a smooth solution, with finer kernels at holes, inclusions and named features.

    If a `separable` model is given, the distribution is for the separable solver.
    """
    if separable is not None:
        product = ProductGraded.for_blocks(instance.geometry, separable.blocks, singular_breaks(separable, tol), tol)
        return _with_user_features(instance, with_islands(instance, product, _ROUND_HOLE_SPACING))
    graded = Graded.for_smooth_solution(instance.geometry, tol).replace(
        order=max(map(sum, instance.program.derivatives))
    )
    graded = with_islands(instance, _with_holes(graded), _ROUND_HOLE_SPACING)
    if instance.geometry.time is None:
        graded = with_inclusions(instance, graded, _ROUND_HOLE_SPACING)
    graded = _with_user_features(instance, graded)
    return with_named_curves(instance, graded, _USER_FEATURE_SPACING)


def initial_distribution(
    instance: Instance,
    cells: list[Cell],
    tol: float,
    state: Function | None,
    graded: Graded | None = None,
    terms_of: Callable[[Statement], Terms] = known_terms,
    with_operator: bool = True,
) -> InitialDistribution:
    """Add the features that a problem has on some cells to `graded`, which defaults to the base distribution.

    Nonlinear terms are linearised about `state`. `terms_of` picks the known functions of a statement that are to be
    scanned. With `with_operator` false, the features of the differential operator are left out.
    """
    geometry = instance.geometry
    graded = graded or base_distribution(instance, tol)
    has_curves = len(geometry.space) == 2 and not graded.is_separable
    analyze_operator = with_operator and _can_analyze_operator(instance, graded, state)

    sources = _sources(instance, terms_of, state)
    if has_curves:
        for terms in sources:
            graded = with_fronts(instance, graded, terms, tol)
    batches = _source_batches(instance, graded, sources)
    if has_curves and analyze_operator:
        graded = with_wall_layers(instance, graded, state, tol)

    box = geometry.box.copy()
    if geometry.time is not None:
        box[geometry.time] = cells[0].box[geometry.time]
    builder = _Builder(instance, graded, box, tol)
    operator = LinearizedOperator(instance, box, state)
    # If the operator has constant coefficients, then only a source has cut the domain. A thin strip between two such
    # cuts is not a thin material and has no layers at its ends, so the operator is analysed on the whole domain.
    analyze_each_cell = not (len(geometry.space) == 2 and operator.has_constant_coefficients())
    if analyze_operator and not analyze_each_cell:
        builder.add_operator(operator)
    for cell in cells:
        check_time()
        if analyze_operator and analyze_each_cell:
            builder.add_operator(LinearizedOperator(instance, cell.box, state))
        if isinstance(state, KnownFunction):
            builder.add_guess(cell, state)
        for batch in batches:
            builder.add_sources(cell, batch)
    builder.add_boundary_data(terms_of, operator if has_curves and analyze_operator else None)
    return builder.result()


def _can_analyze_operator(instance: Instance, graded: Graded, state: Function | None) -> bool:
    """Return whether the problem is steady, and its linearisation about `state` is reliable enough to add layers.

    In two or more dimensions layers are expensive. A nonlinear problem then gets them only from a computed `Field`,
    and not from a guess.
    """
    if instance.geometry.time is not None:
        return False
    return graded.tuning.is_1d or instance.program.linear or isinstance(state, Field)


def _sources(instance: Instance, terms_of: Callable[[Statement], Terms], state: Function | None) -> list[Terms]:
    """Return the known functions to scan, in one group for the equations and one for each integral constraint."""
    sources = []
    for statement in (instance.program.interior, *instance.program.constraints):
        terms = terms_of(statement)
        if not terms:
            continue
        terms = _without_piecewise_constants(instance, cancel_harmless_poles(instance, terms, state))
        if terms:
            sources.append(terms)
    return sources


def _without_piecewise_constants(instance: Instance, terms: Terms) -> Terms:
    """In a steady 2D problem, drop the terms that are constant in each material. Scanning many materials is slow."""
    if len(instance.geometry.names) != 2 or instance.geometry.time is not None:
        return terms
    if instance.dividers is not None and not all(instance.dividers.paths):
        return terms  # Some interface was not traced, and the scan may find what the tracing missed.

    def varies(node: sp.Basic) -> bool:
        if isinstance(node, sp.Piecewise):
            return any(varies(value) for value, _ in node.args)
        return node in instance.problem.structure.coordinates or any(map(varies, node.args))

    return tuple(filter(varies, terms))


def _source_batches(instance: Instance, graded: Graded, sources: list[Terms]) -> list[_SourceBatch]:
    """Divide the sources into batches. Terms whose fronts already have curves are kept apart from the others."""
    batches = []
    for terms in sources:
        with_known_fronts, others = partition_by_fronts(instance, graded, terms)
        for group, has_known_fronts in ((with_known_fronts, True), (others, False)):
            for batch in _split_into_batches(without_plain_tables(instance, group)):
                batches.append(_SourceBatch(batch, has_known_fronts))
    return batches


def _split_into_batches(terms: Terms) -> list[Terms]:
    return [terms[start : start + _MAX_TERMS_PER_SCAN] for start in range(0, len(terms), _MAX_TERMS_PER_SCAN)]


class _Builder:
    """Adds features to a distribution on a box, and collects the probes and singular points that come with them."""

    def __init__(self, instance: Instance, graded: Graded, box: Array, tol: float) -> None:
        self.instance = instance
        self.graded = graded
        self.box = box
        self.tol = tol
        no_points = np.empty((0, len(box)))
        self.probes = [no_points]
        self.singular = [no_points]
        self.breaks = [no_points]

    def add_operator(self, operator: LinearizedOperator) -> None:
        """Add the boundary layers, wavelengths and turning points that an operator has on its own box."""
        graded = self.graded
        geometry = graded.geometry
        digits = digits_to_resolve(self.tol)
        layer_spacing = graded.tuning.layer_spacing(digits)
        wave_spacing = graded.tuning.wave_spacing(digits)
        for axis, ends in enumerate(self.box):
            targets, turning_points = operator_targets(operator, axis, layer_spacing, wave_spacing)
            if geometry.region is not None:
                is_inside = geometry.snap_to_domain(targets.points)[1]
                if len(self.box) == 2 and not graded.is_separable:  # `with_wall_layers` has treated each wall already.
                    is_inside &= np.abs(targets.points[:, [axis]] - ends).min(axis=1) > geometry.tolerance
                is_wave = targets.extents > 0
                targets = targets.where(is_inside | is_wave)
            anchors = np.append(turning_points, operator.box[axis])
            graded = graded.with_axis(axis, grade_axis(graded.axes[axis], targets, axis, ends, graded.growth, anchors))
        may_be_flow_in_box = not (graded.tuning.is_1d or operator.program.linear) and geometry.region is None
        if may_be_flow_in_box:
            graded = _with_viscous_layers(graded, operator.peclet_number(), self.box)
        self.graded = graded

    def add_guess(self, cell: Cell, guess: KnownFunction) -> None:
        """Add the features of the user's guess. Without them, Newton's method may go to another, smoother branch."""
        coordinates = self.instance.problem.structure.coordinates
        terms = tuple(expression for _, expression in guess.fields if expression.has(*coordinates))
        if not self.graded.tuning.is_1d:
            # In two or more dimensions a kink runs along a whole curve, which is too expensive to resolve.
            terms = tuple(term for term in terms if not all_switches(term))
        if terms:
            features = detect_in_terms(self.instance, terms, cell, _GUESS_TOL, self.graded)
            self.graded = with_features(self.graded, features, list(range(len(cell.box))), self.instance.geometry.box)

    def add_sources(self, cell: Cell, batch: _SourceBatch) -> None:
        """Add the features that a batch of known functions has in one cell."""
        resolving = self.graded if batch.has_known_fronts else self.graded.replace(curves=())
        features = detect_in_terms(self.instance, batch.terms, cell, self.tol, resolving)
        # A solution is smoother than its source, so its kernels may be wider.
        smoothing = self.graded.tuning.source_smoothing
        wider = [targets._replace(spacings=smoothing * targets.spacings) for targets in features.targets]
        features = features._replace(targets=wider)
        self.graded = with_features(self.graded, features, list(range(len(cell.box))), self.box)
        self.probes.append(features.probes)
        self.singular.append(features.singular[:_MAX_SINGULAR_POINTS])

    def add_boundary_data(self, terms_of: Callable[[Statement], Terms], operator: LinearizedOperator | None) -> None:
        """Add the features of the boundary data. With an `operator`, they are also followed along its streamlines."""
        interior_points = np.vstack(self.probes)
        if self.instance.geometry.time is not None:
            interior_points = np.vstack([interior_points, interior_samples(self.instance.geometry)])
        for segment in boundary_segments(self.instance, self.box):
            check_time()
            for terms in _split_into_batches(terms_of(segment.statement)):
                scan = scan_boundary_data(
                    self.instance, self.graded, segment, terms, self.tol, interior_points, operator
                )
                self.graded = scan.graded
                self.probes.append(scan.probes)
                self.breaks.append(scan.breaks)

    def result(self) -> InitialDistribution:
        """Return the distribution, with those probes at which a residual is meaningful."""
        probes = _points_where_defined(self.instance, np.vstack(self.probes))
        singular = np.vstack(self.singular)
        if not self.graded.tuning.is_1d and len(probes):
            # An integrable source may be arbitrarily large within one spacing of its singular point.
            spacings = self.graded.spacing_at(probes)
            distances_in_spacings = (np.abs(probes[:, None] - singular) / spacings[:, None]).max(axis=2)
            probes = probes[distances_in_spacings.min(axis=1, initial=np.inf) > 1]
        return InitialDistribution(self.graded, probes, singular, np.vstack(self.breaks))


def _points_where_defined(instance: Instance, points: Array) -> Array:
    """Return the points at which the equations are finite. They need not be on the boundary or at a singular point."""
    if not len(points):
        return points
    jets = np.full((len(instance.problem.unknowns), len(instance.program.derivatives), len(points)), _TEST_STATE)
    residuals, coefficients = instance.program.interior.evaluate(Inputs(points, instance.values, jets))
    return points[np.isfinite(residuals).all(axis=0) & np.isfinite(coefficients).all(axis=(0, 1, 2))]


def _with_viscous_layers(graded: Graded, peclet: float, box: Array) -> Graded:
    """Return the distribution with a layer of relative width 1/sqrt(peclet) at each wall, if the flow is fast.

    A flow stops at a wall, so the characteristic roots there do not show this layer.
    """
    if not peclet > _MIN_LAYER_PECLET:
        return graded
    for axis, ends in enumerate(box):
        if axis not in graded.geometry.periodic:
            spacing = _VISCOUS_LAYER_SPACING * (ends[1] - ends[0]) / math.sqrt(peclet)
            targets = TargetSpacings.at(box.T, spacing)
            graded = graded.with_axis(axis, grade_axis(graded.axes[axis], targets, axis, ends, graded.growth))
    return graded


def _with_holes(graded: Graded) -> Graded:
    """Return the distribution with a peak in each small hole, since the solution is singular somewhere inside it."""
    if graded.geometry.region is None:
        return graded
    for shape in graded.geometry.holes:
        bounds = shape.bounds()
        half_widths = np.diff(bounds)[:, 0] / 2
        relative_spacing = _ROUND_HOLE_SPACING if isinstance(shape, Ellipsoid) else _OTHER_HOLE_SPACING
        spacing = relative_spacing * half_widths
        if (spacing < [graded.axes[axis].spacing for axis in graded.geometry.space]).any():
            graded = with_peak(graded, bounds.mean(axis=1), spacing)
    return graded


def _with_user_features(instance: Instance, graded: Graded) -> Graded:
    """Return the distribution with the features that the user placed by their coordinates.

    A feature that names all of several spatial coordinates is a peak. Any other is a layer on each axis that it names.
    """
    names = instance.geometry.names
    space = instance.geometry.space
    for feature in instance.problem.settings.features:
        if is_curve_feature(feature):
            continue
        spacing = _USER_FEATURE_SPACING * feature["width"]
        named_axes = [axis for axis, name in enumerate(names) if name in feature]
        if graded.supports_peaks and named_axes == space:
            place = np.array([feature[names[axis]] for axis in space])
            graded = with_peak(graded, place, np.full(len(space), spacing))
        else:
            for axis in named_axes:
                layers = (*graded.axes[axis].layers, (feature[names[axis]], spacing))
                graded = graded.with_axis(axis, graded.axes[axis]._replace(layers=layers))
    return graded
