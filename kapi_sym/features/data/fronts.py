"""This module finds curved fronts in the known functions of a 2D problem, and adds a curved layer on each.

A *front* is a curve across which a function is steep. For example, tanh((x**2 + y**2 - 1)/eps) has one on the unit
circle. The candidates are the curves on which an argument inside a function vanishes. The functions are scanned along
the normals of each candidate at a few points, which are called *stations*. If they are sharp at enough of the stations,
then the curve gets kernels with the spacing

    sqrt(finest**2 + (growth*distance)**2),

where `finest` and `growth` are chosen to give the spacings that the data needs (the *targets*) with the fewest rows of
kernels parallel to the curve (the *levels*).
"""

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, max_abs
from kapi_sym.compiler.arguments import inner_arguments
from kapi_sym.compiler.instance import Instance
from kapi_sym.features.curves import CURVE_GROWTH_FRACTION, CURVE_SAMPLES, with_curve, zero_curves
from kapi_sym.features.data.chebyshev_scan import scan_lines
from kapi_sym.features.data.known_terms import scan_tolerance
from kapi_sym.features.spacing import TargetSpacings
from kapi_sym.geometry.cells import SIDE_TEST_OFFSET
from kapi_sym.geometry.contours import signed_distances
from kapi_sym.geometry.solids import Surface
from kapi_sym.kernels.curves import MAX_LEVEL_SPACING_RATIO
from kapi_sym.kernels.graded import Graded
from kapi_sym.language.calculus import smooth_factors
from kapi_sym.language.steep_functions import cores
from kapi_sym.model.structure import Structure
from kapi_sym.quadrature.panels import graded_distances
from kapi_sym.tolerances import GENERIC_FRACTION

# Only this many of the simplest arguments are traced.
_MAX_ARGUMENTS = 24
# These fractions along a curve are enough to tell whether another argument vanishes on it too.
_COMPARISON_SAMPLES = CURVE_SAMPLES[::20]

# The stations lie at these fractions of the part of a curve that is in the domain.
_STATION_FRACTIONS = np.linspace(0.01, 0.99, 7)
# Each scan extends this fraction of the domain's size from the curve.
_SCAN_LENGTH = 0.3
# A scan that crosses the curve is longer on one side by this factor, so that the curve is not at its midpoint.
_SCAN_ASYMMETRY = 1.0173
# The scale of each function is measured at these fractions of the scan's length from the curve.
_SCALE_SAMPLE_FRACTIONS = graded_distances(0.5, 2, 39)
# A term may be singular on an interface, so that no spacing resolves it. The spacing stops at this fraction of the
# domain.
_SINGULAR_SPACING = 1e-5

# A target belongs to the curve if it lies within this many of its own spacings from it.
_CURVE_RADIUS = 12
# If a target near by is finer than this fraction of that on the curve, then the curve is on another feature's flank.
_FLANK_RATIO = 0.4
# The spacing of an ordinary lattice, as a fraction of the domain. A station is sharp if it needs a much finer one.
_TYPICAL_BASE_SPACING = 0.1
# A front runs along more than this fraction of a curve. A curve that merely crosses one is sharp along less.
_MIN_FRONT_FRACTION = 0.4

# These fractions of the usual growth are tried, because a front with flat flanks may need a slower one.
_GROWTH_FRACTIONS = np.array([1, 0.85, 0.7, 0.55])
# Before the safety factor, the finest spacing is at least this fraction of the finest target.
_MIN_FINEST_FRACTION = 0.25
# A growth that cannot meet the targets is charged this many levels times itself, so the slowest is the last resort.
_INFEASIBLE_PENALTY = 1e3
# The finest spacing is divided by this. An error across a front bends the whole solution, whereas the cost rises only
# with the logarithm of the spacing.
_SAFETY_FACTOR = 2.4


class _Grading(NamedTuple):
    """The finest spacing across a curve, and the rate at which the spacing grows with distance from it."""

    finest: float
    growth: float


class _ScanLines(NamedTuple):
    """The lines on which a curve is scanned. Each starts at a station, and runs along a normal."""

    origins: Array
    directions: Array
    station_count: int
    is_one_sided: bool  # If this is true, each station has two lines, which run from it in opposite directions.


def with_fronts(instance: Instance, graded: Graded, terms: tuple[sp.Expr, ...], tol: float) -> Graded:
    """Return the distribution with a curved layer on each front of the known terms."""
    scanned_curves: list[Array] = []
    for argument in _curve_arguments(instance.problem.structure, terms):
        function = instance.implicit(argument)
        separations = (max_abs(np.nan_to_num(signed_distances(function(points)), nan=1)) for points in scanned_curves)
        if any(separation < instance.geometry.tolerance for separation in separations):
            continue
        for surface in zero_curves(instance, argument):
            scanned_curves.append(surface(_COMPARISON_SAMPLES)[0])
            targets = _targets_across(instance, terms, surface, tol)
            grading = _choose_grading(targets, graded)
            if grading is not None:
                is_singular = bool((targets.spacings == _min_spacing(instance)).any())
                graded = with_curve(graded, surface, grading.finest, grading.growth, is_singular)
    return graded


def partition_by_fronts(
    instance: Instance, graded: Graded, terms: tuple[sp.Expr, ...]
) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """Return the terms that have an argument that vanishes on a curve of the distribution, and then the other terms."""
    if instance.problem.named_curves:  # Any term may have a front on a curve that the user names, with no argument.
        return terms, ()
    if not graded.curves:
        return (), terms

    @functools.cache
    def vanishes_on_a_curve(argument: sp.Expr) -> bool:
        for curve in graded.curves:
            is_on_curve = np.abs(signed_distances(instance.implicit(argument)(curve.path))) < curve.spacing
            if is_on_curve.mean() > _MIN_FRONT_FRACTION:
                return True
        return False

    structure = instance.problem.structure
    on_curves = tuple(term for term in terms if any(map(vanishes_on_a_curve, _curve_arguments(structure, (term,)))))
    return on_curves, tuple(term for term in terms if term not in on_curves)


@functools.lru_cache(maxsize=256)
def _curve_arguments(structure: Structure, terms: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """Return functions of both coordinates that vanish where an argument's magnitude is least, simplest first.

    For example, the argument 1 + (x - y)**2 gives x - y. A polynomial is split into its factors.
    """
    space = structure.scope.space
    functions: set[sp.Expr] = set()
    for argument in inner_arguments(terms, structure.coordinates):
        for core in cores(argument, lambda part: part.has(*space)):
            if not structure.is_plane_curve(core):
                continue
            factors = smooth_factors(core, structure.coordinates) if core.is_polynomial() else (core,)
            functions.update(filter(structure.is_plane_curve, factors))
    simplest_first = sorted(functions, key=lambda function: (sp.count_ops(function), sp.default_sort_key(function)))
    return tuple(simplest_first[:_MAX_ARGUMENTS])


def _domain_size(instance: Instance) -> float:
    return max_abs(instance.geometry.lengths[instance.geometry.space])


def _min_spacing(instance: Instance) -> float:
    """Return the smallest target of a one-sided scan. There is no limit in a problem without curved interfaces."""
    if instance.dividers is None:
        return 0.0
    return _SINGULAR_SPACING * _domain_size(instance)


def _targets_across(instance: Instance, terms: tuple[sp.Expr, ...], surface: Surface, tol: float) -> TargetSpacings:
    """Return the target spacings across a curve, or no targets if the terms have no front on it.

    The point of a target is (index of its line, signed distance from the curve).
    """
    lines = _choose_scan_lines(instance, surface)
    if lines is None:
        return TargetSpacings.at(np.empty((0, 2)), 0.0)
    targets = _scan_across(instance, terms, lines, tol)
    size = _domain_size(instance)
    distance = np.abs(targets.points[:, 1])
    belongs = np.zeros(len(targets.lines), bool)
    for line in range(len(lines.origins)):
        on_line = targets.lines == line
        at_curve = targets.spacings[on_line & (distance <= targets.extents)].min(initial=np.inf)
        finest_nearby = targets.spacings[on_line & (distance < 2 * _CURVE_RADIUS * at_curve)].min(initial=np.inf)
        if finest_nearby > _FLANK_RATIO * at_curve:
            is_near = distance < _CURVE_RADIUS * targets.spacings
            belongs |= on_line & is_near
    is_sharp = belongs & (targets.spacings < _TYPICAL_BASE_SPACING * MAX_LEVEL_SPACING_RATIO * size)
    sharp_stations = np.unique(targets.lines[is_sharp] % lines.station_count)
    is_front = len(sharp_stations) > _MIN_FRONT_FRACTION * lines.station_count
    return targets.where(belongs & is_front)


def _choose_scan_lines(instance: Instance, surface: Surface) -> _ScanLines | None:
    """Return the lines across a curve, or None if the curve lies outside the domain.

    Each side of a wall or an interface is scanned alone, because a jump there needs no kernels.
    """
    geometry = instance.geometry
    offset = SIDE_TEST_OFFSET * geometry.tolerance
    points, normals = surface(CURVE_SAMPLES)
    side_is_inside = np.array([geometry.solid.level(points + side * offset * normals) < 0 for side in (1, -1)])
    inside = np.flatnonzero(side_is_inside.any(axis=0))
    if not len(inside):
        return None
    stations = np.unique(inside[(_STATION_FRACTIONS * len(inside)).astype(int)])
    points = points[stations]
    normals = normals[stations]
    is_wall = not side_is_inside[:, stations].all()
    is_interface = False
    if instance.dividers:
        in_front, behind = (instance.dividers.sides(points + side * offset * normals) for side in (1, -1))
        is_interface = bool((in_front != behind).any(axis=1).all())
    if is_wall or is_interface:
        return _ScanLines(np.vstack([points, points]), np.vstack([normals, -normals]), len(stations), True)
    return _ScanLines(points, normals, len(stations), False)


def _scan_across(instance: Instance, terms: tuple[sp.Expr, ...], lines: _ScanLines, tol: float) -> TargetSpacings:
    """Return all the targets of the terms on the lines across a curve. A time-dependent term is read at one time."""
    geometry = instance.geometry

    def values_at(parameters: Array) -> Array:
        """Return the values (term, point) at the parameters (line, distance), with NaN outside the domain."""
        line = parameters[:, 0].astype(int)
        spatial_points = lines.origins[line] + parameters[:, 1:] * lines.directions[line]
        points = spatial_points
        if geometry.time is not None:
            time = np.interp(GENERIC_FRACTION, [0, 1], geometry.box[geometry.time])
            points = np.insert(spatial_points, geometry.time, time, axis=1)
        return np.where(geometry.solid.level(spatial_points) < 0, instance.evaluate_known(terms, points), np.nan)

    size = _domain_size(instance)
    start = SIDE_TEST_OFFSET * geometry.tolerance if lines.is_one_sided else -_SCAN_ASYMMETRY * _SCAN_LENGTH * size
    ends = np.array([start, _SCAN_LENGTH * size])
    indices = np.arange(len(lines.origins))
    sample_distances = np.clip(np.outer(ends, _SCALE_SAMPLE_FRACTIONS).ravel(), *ends)
    samples = values_at(np.c_[indices.repeat(len(sample_distances)), np.tile(sample_distances, len(indices))])
    scales = np.nan_to_num(np.abs(samples), posinf=0).max(axis=1)

    origins = np.c_[indices, np.zeros(len(indices))]
    seeds = [np.zeros(1)] * len(indices)
    targets = scan_lines(values_at, origins, 1, ends, seeds, scan_tolerance(tol), scales).targets
    if lines.is_one_sided:
        return targets._replace(spacings=np.maximum(targets.spacings, _min_spacing(instance)))
    return targets


def _choose_grading(targets: TargetSpacings, graded: Graded) -> _Grading | None:
    """Return the grading that meets the targets with the fewest levels, or None if the lattice meets them already."""
    base_spacing = graded.base_spacing
    spacings = graded.tuning.source_smoothing * targets.spacings
    finest_target = spacings.min(initial=np.inf)
    if finest_target > MAX_LEVEL_SPACING_RATIO * base_spacing:
        return None
    distance = np.abs(targets.points[:, 1])
    growths = CURVE_GROWTH_FRACTION * graded.growth * _GROWTH_FRACTIONS
    # For each growth, this is the largest finest**2 that meets every target. It is negative if none does.
    max_squares = (spacings**2 - (growths[:, None] * distance) ** 2)[:, spacings < base_spacing].min(axis=1)
    finest = np.sqrt(np.maximum(max_squares, (_MIN_FINEST_FRACTION * finest_target) ** 2)) / _SAFETY_FACTOR
    penalties = np.where(max_squares > 0, 0, _INFEASIBLE_PENALTY * growths)
    level_counts = np.arccosh(base_spacing / finest) / growths + penalties
    best = level_counts.argmin()
    return _Grading(float(finest[best]), float(growths[best]))
