"""Features of the boundary data. A narrow one dies away inwards, so it is a peak unless a layer already serves it."""

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import inner_arguments
from kapi_sym.compiler.program import Instance
from kapi_sym.features.data.boundary_segments import BoundarySegment
from kapi_sym.features.data.detection import Features, detect_features
from kapi_sym.features.data.known_terms import sampled, scan_tolerance, with_peak, without_charted
from kapi_sym.features.data.streamlines import with_streak
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.features.spacing import SINGULAR_GRADING, apart_from, grade_axis
from kapi_sym.kernels.density import Axis
from kapi_sym.kernels.graded import Graded
from kapi_sym.language.calculus import all_switches
from kapi_sym.rootfinding.zeros import zeros

_MOST_STREAKS = 6
_CORE = 10.0  # a peak on the boundary is never round
_SERVED = 2.5  # data dies away inwards, so kernels this much coarser than it asks for still serve it


def with_boundary_data(
    instance: Instance,
    graded: Graded,
    segment: BoundarySegment,
    terms: tuple[sp.Expr, ...],
    tol: float,
    box: Array,
    inside: Array,
    operator: LinearizedOperator | None,
) -> tuple[Graded, Array, Array]:
    """The distribution, probes at the features, and the points where the data is not smooth.

    `inside` are the probes of the sources: the far tail of a peak among them is no feature of the boundary. With an
    `operator`, a feature that it carries inwards is followed.
    """
    space = instance.geometry.space

    def embed(parameters: Array) -> Array:
        return segment.at(parameters)[0]

    steps, middle = 1e-3 * np.diff(segment.box)[:, 0], segment.box.mean(axis=1)[None]
    speeds = np.linalg.norm(embed(middle + np.diag(steps)) - embed(middle), axis=1) / steps
    plain = min(graded.axes[axis].spacing for axis in space)
    lines = [
        Axis(plain / speed) if axis is None else graded.axes[axis]
        for axis, speed in zip(segment.axes, speeds, strict=True)
    ]
    inner = inner_arguments(terms, instance.problem.structure.coordinates)
    least = np.nan_to_num(np.abs(instance.known(terms, inside)), posinf=0).max(axis=1, initial=0)
    base = np.array([line.spacing for line in lines])
    found = detect_features(
        sampled(instance, terms, embed),
        sampled(instance, inner, embed) if inner else None,
        segment.box,
        scan_tolerance(tol),
        base,
        least=least,
    )

    kinks = np.empty((0, len(lines)))
    # A corner function takes a kink, at no cost.
    if len(lines) == 1 and instance.geometry.time is None and (switches := tuple(all_switches(*terms))):
        kinks = zeros(lambda x: instance.known(switches, embed(x[:, None])), *segment.box[0])[:, None]
        found = found._replace(targets=[apart_from(found.targets[0], kinks, steps * 1e3, 0, SINGULAR_GRADING)])

    spatial = [axis is None or axis in space for axis in segment.axes]
    if operator and len(lines) == 1:
        graded = _with_streaks(operator, graded, segment, found, speeds[0])
    found = without_charted(found, graded, lambda parameters: embed(parameters)[:, space], speeds * spatial)
    peaks = [(place, (spacing * speeds)[spatial].min()) for place, spacing in found.peaks]
    for k, (axis, line, targets) in enumerate(zip(segment.axes, lines, found.targets, strict=True)):
        wanted = grade_axis(line, targets, k, segment.box[k], graded.growth, found.seeds[k])
        as_peaks = axis is None or (spatial[k] and len(space) == 2)
        new = [layer for layer in wanted.layers if as_peaks and layer[0] not in dict(line.layers)]
        for place, finest in new:
            nearest = targets.points[np.abs(targets.points[:, k] - place).argmin()]
            peaks.append((np.where(np.arange(len(lines)) == k, place, nearest), finest * speeds[k]))
        if axis is not None:
            graded = graded.with_axis(
                axis, wanted._replace(layers=tuple(each for each in wanted.layers if each not in new))
            )
        for each in space if axis is None and wanted.spacing < line.spacing else ():
            own = graded.axes[each]
            graded = graded.with_axis(each, own._replace(spacing=min(wanted.spacing * speeds[k], own.spacing)))
    for parameters, spacing in peaks:
        point = embed(parameters[None])
        if graded.spacing_at(point)[0, space].min() > _SERVED * spacing:
            graded = with_peak(graded, point[0, space], np.full(len(space), spacing), _CORE)
    return graded, embed(found.probes), embed(np.vstack([kinks, found.singular]))


def _with_streaks(
    operator: LinearizedOperator, graded: Graded, segment: BoundarySegment, found: Features, speed: float
) -> Graded:
    plain = Axis(min(axis.spacing for axis in graded.axes) / speed)
    layers = grade_axis(plain, found.targets[0], 0, segment.box[0], graded.growth, found.seeds[0]).layers
    for place, finest in layers[:_MOST_STREAKS]:
        points, normals = segment.at(np.array([[place]]))
        if graded.across_curves(points)[0] > _SERVED * finest * speed and normals.any():
            outwards = normals[0] * (graded.geometry.outwardness(points, normals)[0] or 1)
            graded = with_streak(operator, graded, points[0], outwards, finest * speed)
    return graded
