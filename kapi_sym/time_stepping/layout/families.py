"""Keeps and refines the families of kernels that a time-dependent 2D problem has besides its lattice.

A family is a set of kernels in a chart, which is a coordinate system that follows a feature. There are three kinds:

- a wedge at each singular corner, in log-polar coordinates;
- the curves along which the known data has narrow features (`forcing.py`);
- a layer along a wall, added when incompatible data or a large residual calls for it. A wall is a piece of a shaped
  domain's boundary, or an interface between materials.

In 1D and 3D there are no walls or wedges, and this module only adds the data's features to the distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.task import Task
from kapi_sym.features.curves import walls_and_interfaces, with_curve
from kapi_sym.features.wedges import with_wedge
from kapi_sym.kernels.curves import MAX_LEVEL_SPACING_RATIO, Curve
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.lattice import Targets

# The next four lengths are in units of the lattice's coarsest spacing.
# A boundary or interface point within this distance of a wall lies on it.
_ON_WALL_DISTANCE = 0.05
# A large residual within this distance of a wall is blamed on that wall.
_NEAR_WALL_DISTANCE = 0.5
# Such residuals must extend this far along the wall to count as a layer and not as a point feature.
_MIN_LAYER_EXTENT = 3
# A closed interface that is narrower than this gets a layer from the start.
_SMALL_LOOP_WIDTH = 3
# The spacing of that layer is this fraction of the loop's width.
_LOOP_SPACING_FRACTION = 0.08

# A family or a wall is blamed if more than this fraction of the flagged points belong to it.
_MAJORITY_FRACTION = 0.6
# A new layer is at least this many times finer than the lattice.
_NEW_LAYER_REFINEMENT = 3
# A layer that residuals ask for is taken to be at least this fraction of the time span old.
_MIN_LAYER_AGE_FRACTION = 1e-3
# When a layer is refined by a factor, the growth of its spacing is divided by this power of the factor.
_LAYER_GROWTH_EXPONENT = 0.1
# When a wedge is refined by a factor, its innermost radius is divided by this power of the factor. Its spacings are
# divided by _WEDGE_REFINEMENT, whatever the factor.
_WEDGE_RADIUS_EXPONENT = 4
_WEDGE_REFINEMENT = 1.2
# A wedge keeps far enough from its corner for derivatives of this order, since time integration squares its rows.
_WEDGE_DERIVATIVE_ORDER = 5

# A wall is sampled at this many points to measure its width, and at this many to measure distances from it.
_WIDTH_SAMPLES = 101
_DISTANCE_SAMPLES = 4001


class _WallLayer(NamedTuple):
    """A layer along a wall. It is taken to spread by diffusion, so its spacing grows as the square root of its age."""

    curve: Curve
    birth_time: float  # the time from which its age is counted
    age: float  # the age for which the spacing in `curve` is right

    def at_time(self, now: float) -> "_WallLayer":
        """Returns the layer as it is at the time `now`. It never becomes finer."""
        age = max(abs(now - self.birth_time), self.age)
        curve = self.curve._replace(spacing=self.curve.spacing * math.sqrt(age / self.age))
        return _WallLayer(curve, self.birth_time, age)


class Families:
    """The families of one run. The run keeps the attribute `now` at the current time."""

    def __init__(self, task: Task, distribution: Graded, tol: float, start: float) -> None:
        """`distribution` has a wedge at each singular corner. Each is rebuilt for the local tolerance `tol`."""
        instance = task.instance
        geometry = instance.geometry
        self.now = start
        self._start = start
        self._span = float(geometry.lengths[geometry.time])
        order = max(distribution.order, _WEDGE_DERIVATIVE_ORDER)
        self._distribution = distribution.replace(order=order, curves=(), wedges=())
        for wedge in distribution.wedges:
            self._distribution = with_wedge(instance, self._distribution, np.array(wedge.place), tol)
        self._coarsest = distribution.base_spacing
        self._data_curve_refinement = 1.0  # how many times finer the data's curves are than the data itself asks
        self._layers: dict[int, _WallLayer] = {}  # keyed by the index of the wall

        walls_with_sides = list(walls_and_interfaces(instance)) if len(geometry.space) == 2 else []
        self._walls = [surface for surface, _ in walls_with_sides]
        for surface, sides in walls_with_sides:
            points = surface(np.linspace(0, 1, _WIDTH_SAMPLES)[:, None])[0]
            width = float(np.ptp(points, axis=0).min())
            is_closed_interface = len(sides) > 1 and max_abs(points[0] - points[-1]) < geometry.tolerance
            if is_closed_interface and width < _SMALL_LOOP_WIDTH * self._coarsest:
                self.add_wall_layers(points[:1], _LOOP_SPACING_FRACTION * width, self._span)

    def with_data_features(self, data: Graded) -> Graded:
        """Returns the run's distribution with its wedges and wall layers, and with the peaks and curves of `data`."""
        curves = []
        for curve in data.curves:
            spacing = curve.spacing / self._data_curve_refinement
            curves.append(curve._replace(spacing=spacing, growth=min(curve.growth, self._distribution.growth)))
        curves += [layer.at_time(self.now).curve for layer in self._layers.values()]
        return self._distribution.replace(peaks=data.peaks, curves=tuple(curves))

    def add_wall_layers(self, points: Array, spacing: float, age: float) -> list[tuple[int, Targets]]:
        """Puts a layer along each wall on which some of the spatial `points` lie.

        The layer has this `spacing` across it, and begins to widen once it is older than `age`. A wall that is parallel
        to an axis needs no family. For each such wall, the result has a spatial axis and a target for the lattice.
        """
        distribution = self._distribution
        axis_targets = []
        for wall, surface in enumerate(self._walls):
            if not self._is_near_wall(wall, points, _ON_WALL_DISTANCE).any():
                continue
            with_layer = with_curve(distribution, surface, spacing, distribution.growth)
            for curve in with_layer.curves:
                self._layers[self._layer_key(curve, spacing, wall)] = _WallLayer(curve, self.now, age)
            for spatial_axis, axis in enumerate(distribution.geometry.space):
                for place, _ in with_layer.axes[axis].layers:
                    axis_targets.append((spatial_axis, Targets.at(np.array([place]), spacing)))
        return axis_targets

    def try_refining(self, data: Graded, points: Array, factor: float) -> bool:
        """Refines by `factor` the family that most of the flagged `points` belong to, or adds a layer for them.

        `data` is the distribution of the data's features. Returns False if the lattice must be refined instead.
        """
        if self._try_refining_wedges(points, factor):
            return True
        if self._is_within_curve(data.spacing_across_curves(points)):
            self._data_curve_refinement *= factor
            return True
        if self._try_refining_layer(points, factor):
            return True
        return self._try_adding_layers(points, factor)

    def _try_refining_wedges(self, points: Array, factor: float) -> bool:
        """Refines the wedges near `points` if most of the points are near one. Returns whether it did."""
        is_near = {wedge: np.hypot(*(points - wedge.place).T) < self._coarsest for wedge in self._distribution.wedges}
        if not is_near or not np.any(list(is_near.values()), axis=0).mean() > _MAJORITY_FRACTION:
            return False
        wedges = []
        for wedge, is_near_wedge in is_near.items():
            if is_near_wedge.any():
                radius = wedge.radius / factor**_WEDGE_RADIUS_EXPONENT
                wedges.append(wedge.finer(_WEDGE_REFINEMENT)._replace(radius=radius))
            else:
                wedges.append(wedge)
        self._distribution = self._distribution.replace(wedges=tuple(wedges))
        return True

    def _try_refining_layer(self, points: Array, factor: float) -> bool:
        """Refines the first wall layer that holds most of `points`. Returns whether there is one."""
        for wall, layer in self._layers.items():
            current = layer.at_time(self.now)
            curve = current.curve
            if self._is_within_curve(curve.spacing_at(points)):
                growth = curve.growth / factor**_LAYER_GROWTH_EXPONENT
                finer = curve._replace(spacing=curve.spacing / factor, growth=growth)
                self._layers[wall] = current._replace(curve=finer)
                return True
        return False

    def _try_adding_layers(self, points: Array, factor: float) -> bool:
        """Adds a layer to each wall along which most of `points` are spread. Returns whether any layer changed."""
        layers_before = dict(self._layers)
        for wall, surface in enumerate(self._walls):
            is_near = self._is_near_wall(wall, points, _NEAR_WALL_DISTANCE)
            if not is_near.mean() > _MAJORITY_FRACTION:
                continue
            if max_abs(np.ptp(points[is_near], axis=0)) > _MIN_LAYER_EXTENT * self._coarsest:
                midpoint = surface(np.array([[0.5]]))[0]
                age = max(abs(self.now - self._start), _MIN_LAYER_AGE_FRACTION * self._span)
                self.add_wall_layers(midpoint, self._coarsest / max(_NEW_LAYER_REFINEMENT, factor), age)
        return any(layers_before.get(wall) is not layer for wall, layer in self._layers.items())

    def _is_within_curve(self, spacings: Array) -> bool:
        """Returns whether most points lie where a curve's family does the resolving, given its `spacings` at them."""
        return bool((spacings < MAX_LEVEL_SPACING_RATIO * self._coarsest).mean() > _MAJORITY_FRACTION)

    def _layer_key(self, curve: Curve, spacing: float, wall: int) -> int:
        """Returns the key of an existing layer that lies within `spacing` of `curve`, or else the index `wall`."""
        for key, layer in self._layers.items():
            if max_abs(layer.curve.level(curve.path)[0]) < spacing:
                return key
        return wall

    def _is_near_wall(self, wall: int, points: Array, distance: float) -> Array:
        """Returns which spatial points are within `distance` of a wall, in units of the coarsest spacing."""
        from scipy.spatial import KDTree

        wall_points = self._walls[wall](np.linspace(0, 1, _DISTANCE_SAMPLES)[:, None])[0]
        return np.asarray(KDTree(wall_points).query(points)[0] < distance * self._coarsest)
