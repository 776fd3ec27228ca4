"""The families in charts that a plane march keeps: at singular corners, and along walls while they have layers."""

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

_ON_WALL, _NEAR_WALL = 0.05, 0.5  # plain spacings from a wall, within which a condition or a residual is laid to it
_ALL_ALONG = 3  # plain spacings of a wall that must be flagged, for a layer and not a spot
_MOSTLY = 0.6  # of the flagged points
_NEW_CURVE = 3  # how much finer than the lattice it starts
_SMALL_LOOP, _ROUND_LOOP = 3, 0.08  # plain spacings across a closed interface that needs levels, and theirs in its size
_FINER_WEDGE = 1.2
_ORDER = 5  # of derivative that is allowed for in a wedge, since a march squares its rows


class _Layer(NamedTuple):
    """On a wall. It is taken to spread by diffusion: its curve is right at an age, counted from its birth."""

    curve: Curve
    born: float
    age: float

    def at(self, now: float) -> "_Layer":
        age = max(abs(now - self.born), self.age)
        return _Layer(self.curve._replace(spacing=self.curve.spacing * math.sqrt(age / self.age)), self.born, age)


class Families:
    def __init__(self, task: Task, shape: Graded, tol: float, start: float) -> None:
        """`shape` has a wedge at each singular corner, which is made afresh for this `tol`."""
        instance, geometry = task.instance, task.instance.geometry
        self.shape, self.now, self._start = (
            shape.replace(order=max(shape.order, _ORDER), curves=(), wedges=()),
            start,
            start,
        )
        for wedge in shape.wedges:
            self.shape = with_wedge(instance, self.shape, np.array(wedge.place), tol)
        self._plain = min((shape.axes[axis].spacing for axis in geometry.space), default=0.0)
        self._walls = [surface for surface, _ in walls_and_interfaces(instance)] if len(geometry.space) == 2 else []
        self._layers: dict[int, _Layer] = {}  # by wall
        self._sharper, self._span = 1.0, float(geometry.lengths[geometry.time])  # than the data's own curves
        for surface, sides in walls_and_interfaces(instance) if self._walls else ():
            points = surface(np.linspace(0, 1, 101)[:, None])[0]
            size = float(np.ptp(points, axis=0).min())
            if (
                len(sides) > 1
                and max_abs(points[0] - points[-1]) < geometry.tolerance
                and size < _SMALL_LOOP * self._plain
            ):
                self.hold(points[:1], _ROUND_LOOP * size, self._span)

    def beside(self, data: Graded) -> Graded:
        """The shape, with the peaks and the curves that the data has."""
        growth = self.shape.growth
        own = [c._replace(spacing=c.spacing / self._sharper, growth=min(c.growth, growth)) for c in data.curves]
        return self.shape.replace(
            peaks=data.peaks, curves=(*own, *(each.at(self.now).curve for each in self._layers.values()))
        )

    def hold(self, points: Array, spacing: float, age: float) -> list[tuple[int, Targets]]:
        """Layers on the walls that some points are on. Those along an axis are returned, as floors for the lattice."""
        floors, space = [], self.shape.geometry.space
        for k in (k for k in range(len(self._walls)) if self._near(k, points, _ON_WALL).any()):
            layered = with_curve(self.shape, self._walls[k], spacing, self.shape.growth)
            for curve in layered.curves:
                same = (j for j, each in self._layers.items() if max_abs(each.curve.level(curve.path)[0]) < spacing)
                self._layers[next(same, k)] = _Layer(curve, self.now, age)
            places = ((j, place) for j, axis in enumerate(space) for place, _ in layered.axes[axis].layers)
            floors += [(j, Targets.at(np.array([place]), spacing)) for j, place in places]
        return floors

    def sharpen(self, data: Graded, points: Array, factor: float) -> bool:
        """Whether the flagged points are in a family, or all along a wall, so that the lattice is not at fault."""
        near = {wedge: np.hypot(*(points - wedge.place).T) < self._plain for wedge in self.shape.wedges}
        if near and np.any(list(near.values()), axis=0).mean() > _MOSTLY:
            finer = (
                w.finer(_FINER_WEDGE)._replace(radius=w.radius / factor**4) if own.any() else w
                for w, own in near.items()
            )
            self.shape = self.shape.replace(wedges=tuple(finer))
            return True
        if (data.spacing_across_curves(points) < MAX_LEVEL_SPACING_RATIO * self._plain).mean() > _MOSTLY:
            self._sharper *= factor
            return True
        for k, (curve, born, age) in ((k, each.at(self.now)) for k, each in self._layers.items()):
            if (curve.spacing_at(points) < MAX_LEVEL_SPACING_RATIO * self._plain).mean() > _MOSTLY:
                sharper = curve._replace(spacing=curve.spacing / factor, growth=curve.growth / factor**0.1)
                self._layers[k] = _Layer(sharper, born, age)
                return True
        before = dict(self._layers)
        for k, surface in enumerate(self._walls):
            own = self._near(k, points, _NEAR_WALL)
            if own.mean() > _MOSTLY and max_abs(np.ptp(points[own], axis=0)) > _ALL_ALONG * self._plain:
                age = max(abs(self.now - self._start), 1e-3 * self._span)
                self.hold(surface(np.array([[0.5]]))[0], self._plain / max(_NEW_CURVE, factor), age)
        return any(before.get(k) is not layer for k, layer in self._layers.items())

    def _near(self, wall: int, points: Array, spacings: float) -> Array:
        from scipy.spatial import KDTree

        along = self._walls[wall](np.linspace(0, 1, 4001)[:, None])[0]
        return np.asarray(KDTree(along).query(points)[0] < spacings * self._plain)
