"""This module finds the narrow features of the boundary data, and adds them to a distribution.

The data is scanned on one segment of the boundary at a time, as a function of the segment's parameters (see
`boundary_segments`). The effect of a narrow feature usually dies away with distance from the boundary. It therefore
becomes a peak, unless the kernels there are fine enough already. If a flow carries it into the domain, then its
streamline gets a curved layer too.
"""

from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import inner_arguments
from kapi_sym.compiler.instance import Instance
from kapi_sym.features.data.boundary_segments import BoundarySegment
from kapi_sym.features.data.detection import Features, detect_features
from kapi_sym.features.data.known_terms import parametrized, scan_tolerance, with_peak, without_resolved_features
from kapi_sym.features.data.streamlines import with_streamline
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.features.spacing import SINGULAR_GRADING, grade_axis, without_targets_of
from kapi_sym.kernels.density import Axis
from kapi_sym.kernels.graded import Graded
from kapi_sym.language.calculus import all_switches
from kapi_sym.rootfinding.zeros import zeros

# At most this many features of one scan are followed along their streamlines.
_MAX_STREAMLINES = 6
# A peak on the boundary is never round, so its finest lattice extends this many spacings.
_PEAK_CORE = 10.0
# The data dies away inwards, so kernels that are this many times coarser than its target still resolve it.
_SPACING_SLACK = 2.5
# The speed of a parameter is found by a finite difference over this fraction of its range.
_DIFFERENCE_STEP = 1e-3


class BoundaryScan(NamedTuple):
    """The result of scanning the data on one segment. The arrays have shape (point, coordinate)."""

    graded: Graded
    probes: Array  # At these points a feature would show in the residual.
    breaks: Array  # At these points the data is not smooth.


class _Parametrization:
    """A segment of the boundary, with the spacings of a distribution expressed in the segment's parameters."""

    def __init__(self, segment: BoundarySegment, graded: Graded) -> None:
        self.segment = segment
        self.space = graded.geometry.space
        self.is_spatial = np.array([axis is None or axis in self.space for axis in segment.axes])
        self.lengths = np.diff(segment.box)[:, 0]
        steps = _DIFFERENCE_STEP * self.lengths
        middle = segment.box.mean(axis=1)[None]
        # The speed of a parameter is the distance that a point moves for a unit of it, at the middle of the segment.
        self.speeds = np.linalg.norm(self.points_at(middle + np.diag(steps)) - self.points_at(middle), axis=1) / steps
        # A parameter that is a coordinate has the grading of its axis. Any other has the base spacing and no layers.
        self.gradings = [
            Axis(graded.base_spacing / speed) if axis is None else graded.axes[axis]
            for axis, speed in zip(segment.axes, self.speeds, strict=True)
        ]

    def points_at(self, parameters: Array) -> Array:
        return self.segment.at(parameters)[0]

    def spatial_points_at(self, parameters: Array) -> Array:
        return self.points_at(parameters)[:, self.space]


def scan_boundary_data(
    instance: Instance,
    graded: Graded,
    segment: BoundarySegment,
    terms: tuple[sp.Expr, ...],
    tol: float,
    interior_points: Array,
    operator: LinearizedOperator | None,
) -> BoundaryScan:
    """Scan known terms on a segment of the boundary, and add their features to the distribution.

    A term is resolved relative to its largest value on the segment or at `interior_points`. The far tail of a peak
    inside the domain is then no feature of the boundary. With an `operator`, features are followed along its flow.
    """
    boundary = _Parametrization(segment, graded)
    is_curve = len(segment.axes) == 1
    arguments = inner_arguments(terms, instance.problem.structure.coordinates)
    interior_values = instance.evaluate_known(terms, interior_points)
    interior_sizes = np.nan_to_num(np.abs(interior_values), posinf=0).max(axis=1, initial=0)
    features = detect_features(
        parametrized(instance, terms, boundary.points_at),
        parametrized(instance, arguments, boundary.points_at) if arguments else None,
        segment.box,
        scan_tolerance(tol),
        np.array([grading.spacing for grading in boundary.gradings]),
        min_scales=interior_sizes,
    )

    kinks = np.empty((0, len(segment.axes)))
    if is_curve and instance.geometry.time is None:
        # In a steady 2D problem, corner functions represent a kink in the data, so it needs no fine kernels.
        kinks = _find_kinks(instance, terms, boundary)
        targets = without_targets_of(features.targets[0], kinks, boundary.lengths, 0, SINGULAR_GRADING)
        features = features._replace(targets=[targets])
    if is_curve and operator is not None:
        graded = _with_streamlines(operator, graded, segment, features, boundary.speeds[0])
    spatial_speeds = boundary.speeds * boundary.is_spatial
    features = without_resolved_features(features, graded, boundary.spatial_points_at, spatial_speeds)
    graded = _with_boundary_features(graded, features, boundary)
    breaks = np.vstack([kinks, features.singular])
    return BoundaryScan(graded, boundary.points_at(features.probes), boundary.points_at(breaks))


def _find_kinks(instance: Instance, terms: tuple[sp.Expr, ...], boundary: _Parametrization) -> Array:
    """Return the parameters (kink, 1) at which the terms change their formula, on a segment with one parameter."""
    switches = tuple(all_switches(*terms))
    if not switches:
        return np.empty((0, 1))
    switches_at = parametrized(instance, switches, boundary.points_at)
    return zeros(lambda x: switches_at(x[:, None]), *boundary.segment.box[0])[:, None]


def _with_boundary_features(graded: Graded, features: Features, boundary: _Parametrization) -> Graded:
    """Return the distribution with the features of a segment, as finer base spacings, layers and peaks."""
    segment = boundary.segment
    space = boundary.space
    # Each peak is a pair of its parameters and its spacing in space.
    peaks = [(peak.place, (peak.spacing * boundary.speeds)[boundary.is_spatial].min()) for peak in features.peaks]
    for column, axis in enumerate(segment.axes):
        current = boundary.gradings[column]
        targets = features.targets[column]
        speed = boundary.speeds[column]
        needed = grade_axis(current, targets, column, segment.box[column], graded.growth, features.anchors[column])
        # A layer would run through the whole domain. In 2D or on a shape, each new one becomes a peak instead.
        if axis is None or (boundary.is_spatial[column] and len(space) == 2 and not graded.is_separable):
            old_places = {place for place, _ in current.layers}
            for place, finest in needed.layers:
                if place not in old_places:
                    parameters = targets.points[np.abs(targets.points[:, column] - place).argmin()].copy()
                    parameters[column] = place
                    peaks.append((parameters, finest * speed))
            needed = needed._replace(layers=tuple(layer for layer in needed.layers if layer[0] in old_places))
        if axis is not None:
            graded = graded.with_axis(axis, needed)
        elif needed.spacing < current.spacing:
            graded = _with_max_base_spacing(graded, needed.spacing * speed)
    for parameters, spacing in peaks:
        point = boundary.points_at(parameters[None])
        if graded.spacing_at(point)[0, space].min() > _SPACING_SLACK * spacing:
            graded = with_peak(graded, point[0, space], np.full(len(space), spacing), _PEAK_CORE)
    return graded


def _with_max_base_spacing(graded: Graded, spacing: float) -> Graded:
    """Return the distribution with a base spacing of at most `spacing` along every spatial axis."""
    for axis in graded.geometry.space:
        grading = graded.axes[axis]
        graded = graded.with_axis(axis, grading._replace(spacing=min(spacing, grading.spacing)))
    return graded


def _with_streamlines(
    operator: LinearizedOperator, graded: Graded, segment: BoundarySegment, features: Features, speed: float
) -> Graded:
    """Return the distribution with a curved layer along the streamline from each narrow feature of a segment.

    The segment has one parameter. Its narrow features are the layers that a uniform lattice along it would need.
    """
    uniform = Axis(graded.base_spacing / speed)
    layers = grade_axis(uniform, features.targets[0], 0, segment.box[0], graded.growth, features.anchors[0]).layers
    for place, finest in layers[:_MAX_STREAMLINES]:
        points, normals = segment.at(np.array([[place]]))
        needs_curve = graded.spacing_across_curves(points)[0] > _SPACING_SLACK * finest * speed
        if needs_curve and normals.any():
            orientation = graded.geometry.outward_sign(points, normals)[0] or 1
            graded = with_streamline(operator, graded, points[0], normals[0] * orientation, finest * speed)
    return graded
