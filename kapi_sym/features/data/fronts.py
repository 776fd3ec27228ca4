"""Curved fronts in the data: the curves on which a steep function's argument vanishes, and how sharp they are."""

import functools

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, largest
from kapi_sym.compiler.arguments import inner_arguments
from kapi_sym.compiler.program import Instance
from kapi_sym.features.curves import CURVE_GROWTH, SAMPLES, surfaces_of, with_curve
from kapi_sym.features.data.chebyshev_scan import bisect_lines
from kapi_sym.features.data.known_terms import scan_tolerance
from kapi_sym.features.spacing import TargetSpacings
from kapi_sym.geometry.cells import NUDGE
from kapi_sym.geometry.contours import distances
from kapi_sym.geometry.solids import Surface
from kapi_sym.kernels.curves import HANDOVER
from kapi_sym.kernels.graded import Graded
from kapi_sym.language.calculus import smooth_factors
from kapi_sym.language.steep_functions import cores
from kapi_sym.model.structure import Structure

_MOST_ARGUMENTS = 24
_STATIONS = 7  # along a curve, at which the terms are scanned across it
_ACROSS = 0.3  # of the domain: how far
_OWN_REACH = 12  # spacings within which a target belongs to the curve
_FLANK = 0.4  # of the spacing at the curve: with a finer one near by, the curve is on the flank of something else
_ALONG = 0.4  # of the stations, at which a front is sharp; a curve that only crosses one is sharp at fewer
_GROWTHS = np.array([1, 0.85, 0.7, 0.55])  # shares of the usual growth that a front with flat flanks may need
_MARGIN = 2.4  # an error across a front bends the whole solution, and the cost rises only with the logarithm
_SINGULAR = 1e-5  # of the domain: the finest spacing on an interface at which a term has no finest scale


def with_fronts(instance: Instance, graded: Graded, terms: tuple[sp.Expr, ...], tol: float) -> Graded:
    seen: list[Array] = []
    for argument in curve_arguments(instance.problem.structure, terms):
        function = instance.implicit(argument)
        if any(largest(np.nan_to_num(distances(function(path)), nan=1)) < instance.geometry.gap for path in seen):
            continue
        for surface in surfaces_of(instance, argument):
            seen.append(surface(SAMPLES[::20])[0])
            targets = _across(instance, terms, surface, tol)
            if found := _grading(targets, graded):
                graded = with_curve(graded, surface, *found, bool((targets.spacings == _least(instance)).any()))
    return graded


def by_fronts(instance: Instance, graded: Graded, terms: tuple[sp.Expr, ...]) -> tuple[tuple[sp.Expr, ...], ...]:
    """The terms with an argument that vanishes on one of the curves, and the others."""

    @functools.cache
    def is_known(argument: sp.Expr) -> bool:
        gaps = (np.abs(distances(instance.implicit(argument)(c.path))) < c.spacing for c in graded.curves)
        return any(each.mean() > _ALONG for each in gaps)

    if instance.problem.named_curves:  # no argument need show those
        return terms, ()
    structure = instance.problem.structure
    own = tuple(term for term in terms if graded.curves and any(map(is_known, curve_arguments(structure, (term,)))))
    return own, tuple(term for term in terms if term not in own)


@functools.lru_cache(maxsize=256)
def curve_arguments(structure: Structure, terms: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """The simplest functions of both coordinates at whose zeros an argument inside the terms is least."""
    arguments, space = inner_arguments(terms, structure.coordinates), structure.scope.space
    whole = (core for each in arguments for core in cores(each, lambda part: part.has(*space)))
    found = {
        factor
        for core in filter(structure.is_plane_curve, whole)
        for factor in (smooth_factors(core, structure.coordinates) if core.is_polynomial() else (core,))
        if structure.is_plane_curve(factor)
    }
    return tuple(sorted(found, key=lambda core: (sp.count_ops(core), sp.default_sort_key(core))))[:_MOST_ARGUMENTS]


def _least(instance: Instance) -> float:
    geometry = instance.geometry
    return _SINGULAR * largest(geometry.lengths[geometry.space]) * (instance.dividers is not None)


def _across(instance: Instance, terms: tuple[sp.Expr, ...], surface: Surface, tol: float) -> TargetSpacings:
    """The curve's own targets on lines across it; their second coordinate is the distance.

    Each side of a wall or an interface is scanned alone, since a jump there needs no kernels.
    """
    geometry, time = instance.geometry, instance.geometry.time
    size, hair = largest(geometry.lengths[geometry.space]), NUDGE * geometry.gap

    def known(spatial: Array) -> Array:
        at = spatial if time is None else np.insert(spatial, time, np.interp(0.37, [0, 1], geometry.box[time]), axis=1)
        return np.where(geometry.solid.level(spatial) < 0, instance.known(terms, at), np.nan)

    points, normals = surface(SAMPLES)
    beside = np.array([geometry.solid.level(points + side * hair * normals) < 0 for side in (1, -1)])
    inside = np.flatnonzero(beside.any(axis=0))
    if not len(inside):
        return TargetSpacings.at(np.empty((0, 2)), 0.0)
    stations = np.unique(inside[(np.linspace(0.01, 0.99, _STATIONS) * len(inside)).astype(int)])
    points, normals, one_sided = points[stations], normals[stations], not beside[:, stations].all()
    if instance.dividers:
        sides = [instance.dividers.sides(points + side * hair * normals) for side in (1, -1)]
        one_sided |= bool((sides[0] != sides[1]).any(axis=1).all())
    if one_sided:
        points, normals = np.vstack([points, points]), np.vstack([normals, -normals])

    def function(parameters: Array) -> Array:
        own = parameters[:, 0].astype(int)
        return known(points[own] + parameters[:, 1:] * normals[own])

    ends = np.array([hair if one_sided else -1.0173 * _ACROSS * size, _ACROSS * size])
    rungs, lines = np.clip(np.outer(ends, 2.0 ** -np.arange(1, 40)).ravel(), *ends), np.arange(len(points))
    ladder = function(np.c_[lines.repeat(len(rungs)), np.tile(rungs, len(lines))])
    scales = np.nan_to_num(np.abs(ladder), posinf=0).max(axis=1)
    seeds = [np.zeros(1)] * len(lines)
    found = bisect_lines(function, np.c_[lines, 0.0 * lines], 1, ends, seeds, scan_tolerance(tol), scales).targets
    if one_sided:
        found = found._replace(spacings=np.maximum(found.spacings, _least(instance)))
    away, kept = np.abs(found.points[:, 1]), np.zeros(len(found.lines), bool)
    for own in (found.lines == line for line in lines):
        at_curve = found.spacings[own & (away <= found.extents)].min(initial=np.inf)
        if found.spacings[own & (away < 2 * _OWN_REACH * at_curve)].min(initial=np.inf) > _FLANK * at_curve:
            kept |= own & (away < _OWN_REACH * found.spacings) & (found.spacings < size / 4)
    sharp = np.unique(found.lines[kept & (found.spacings < 0.1 * HANDOVER * size)] % len(stations))
    return found.where(kept & (len(sharp) > _ALONG * len(stations)))


def _grading(targets: TargetSpacings, graded: Graded) -> tuple[float, float] | None:
    """The finest spacing and the growth that meet the targets round a curve with the fewest levels."""
    plain, away = min(graded.axes[axis].spacing for axis in graded.geometry.space), np.abs(targets.points[:, 1])
    spacings = graded.tuning.source_smoothing * targets.spacings
    if (least := spacings.min(initial=np.inf)) > HANDOVER * plain:
        return None
    growths = CURVE_GROWTH * graded.growth * _GROWTHS
    room = (spacings**2 - (growths[:, None] * away) ** 2)[:, spacings < plain].min(axis=1)
    finest = np.sqrt(np.maximum(room, (least / 4) ** 2)) / _MARGIN
    levels = np.arccosh(plain / finest) / growths + np.where(room > 0, 0, 1e3 * growths)
    return float(finest[levels.argmin()]), float(growths[levels.argmin()])
