"""The graded distribution: a product of smooth densities, one per axis, with nested lattices round point features."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.kernels.density import Density, Layer, finest_spacing
from kapi_sym.kernels.grid import Grid, Spot
from kapi_sym.kernels.layout import Hyperparameter, Layout
from kapi_sym.model.geometry import Geometry

_SHAPE = {"kappa": (1.5, 4.5), "growth": (0.03, 0.4), "ghosts": (1.0, 14.0), "radius": (1.5, 8.0), "ratio": (1.1, 2.0)}


class Axis(NamedTuple):
    spacing: float
    layers: tuple[Layer, ...] = ()


class Peak(NamedTuple):
    """A point feature, over the spatial axes."""

    place: tuple[float, ...]
    spacing: tuple[float, ...]
    core: float = 0.0  # in spacings: how far the finest lattice extends, for a feature that is not round


@dataclass(frozen=True, eq=False)
class Graded:
    geometry: Geometry
    axes: tuple[Axis, ...]
    peaks: tuple[Peak, ...] = ()
    kappa: float = 2.5  # a kernel's width in spacings
    growth: float = 0.1  # of the spacing with distance from a layer
    ghosts: float = 10  # kernels past each end
    radius: float = 2.3  # of a peak's lattices, in their spacings
    ratio: float = 1.25  # between the spacings of a peak's successive lattices
    foci: tuple[tuple[float, ...], ...] = ()  # singular places; in the plane, points crowd there and kernels need not
    samples: float = 2.0  # collocation points per spacing

    @classmethod
    def plain(cls, geometry: Geometry, tol: float) -> "Graded":
        """For a smooth solution. More dimensions afford fewer, wider kernels."""
        dimension = len(geometry.names)
        digits = min(-math.log10(tol), 12)
        # The error at an end depends on the ghosts and hardly on the spacing: each is worth a digit and a half.
        ghosts = math.ceil(0.57 * max(digits, 4 if dimension < 3 else 3))
        cells, kappa, growth = {1: 16, 2: 10, 3: 3}.get(dimension, 2), 2.3, min(1.15 / digits, 0.45)
        if dimension == 1:
            kappa, growth, ghosts = 2.5, 0.1, 9
        lengths = geometry.lengths.copy()
        if geometry.region is not None:  # the coordinates of a shape share one unit
            lengths[geometry.space] = np.minimum(lengths[geometry.space].max(), 2 * lengths[geometry.space])
        return cls(geometry, tuple(Axis(float(length / cells)) for length in lengths), (), kappa, growth, ghosts)

    def replace(self, **changes: object) -> "Graded":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def with_axis(self, axis: int, changed: Axis) -> "Graded":
        return self.replace(axes=(*self.axes[:axis], changed, *self.axes[axis + 1 :]))

    def finer(self, factor: float) -> "Graded":
        """Every spacing everywhere smaller by the factor, and the finest ones by more."""

        def sharper(axis: int, place: float, finest: float) -> Layer:
            # At a singularity the error falls like a small power of the spacing, so only a large step reveals it.
            near = len(self.axes) == 1 and any(
                abs(focus[axis] - place) < 1e-9 * self.geometry.lengths[axis] for focus in self.foci
            )
            return place, max(
                finest / factor ** (16 if near else 2), min(finest, finest_spacing(place, self.geometry.lengths[axis]))
            )

        axes = tuple(
            Axis(a.spacing / factor, tuple(sharper(k, *layer) for layer in a.layers)) for k, a in enumerate(self.axes)
        )
        peaks = tuple(
            Peak(p.place, tuple(w / factor ** (1 if p.core else 2) for w in p.spacing), p.core * factor)
            for p in self.peaks
        )
        return self.replace(
            axes=axes, peaks=peaks, growth=self.growth / factor, ghosts=min(self.ghosts + 1, 12),
            radius=min(self.radius * factor**0.7, 8), ratio=max(self.ratio ** (1 / factor**0.5), 1.15),
        )  # fmt: skip

    def within(self, kernels: float, boxes: list[Array]) -> "Graded":
        """Coarsened evenly until it has no more kernels than this, as far as that is possible."""
        graded = self
        for _ in range(200):
            if graded.size(boxes) <= kernels:
                break
            exhausted = graded.growth > 0.4  # no coarser flank is of any use, so features go instead
            axes = tuple(
                Axis(
                    1.15 * a.spacing,
                    tuple((m, 1.3 * w) for m, w in a.layers[: len(a.layers) - exhausted * (1 + len(a.layers) // 4)]),
                )
                for a in graded.axes
            )
            few = (np.array([a.spacing for a in axes]) > self.geometry.lengths / (2 * graded.ghosts + 1)).all()
            graded = graded.replace(
                axes=axes, growth=graded.growth * (1 if exhausted else 1.15), ghosts=max(graded.ghosts - few, 0),
                peaks=graded.peaks[: len(graded.peaks) - exhausted * (1 + len(graded.peaks) // 4)],
            )  # fmt: skip
        return graded

    def density(self, axis: int, length: float = math.inf) -> Density:
        """Along one axis, on a stretch of it that may be much shorter than the domain."""
        spacing, layers = self.axes[axis]
        whole = self.geometry.lengths[axis]
        if axis in self.geometry.periodic:
            low = self.geometry.box[axis, 0]
            seam = [(m + (whole if m < low + whole / 2 else -whole), w) for m, w in layers]
            layers += tuple(image for image in seam if abs(image[0] - low - whole / 2) < 0.7 * whole)
        if length < whole:
            spacing = min(spacing, length * max(spacing / whole * 3, 0.01) if axis != self.geometry.time else spacing)
        return Density(spacing, layers, self.growth)

    def spacing_at(self, points: Array) -> Array:
        """The distance between neighbouring kernels along each axis."""
        spacing = np.stack([1 / self.density(axis)(x) for axis, x in enumerate(points.T)], axis=1)
        space = self.geometry.space
        for place, finest, core in self.peaks:
            distance = np.linalg.norm((points[:, space] - place) / finest, axis=1, keepdims=True) - core
            spacing[:, space] = np.minimum(spacing[:, space], np.maximum(1, distance / self.radius) * finest)
        return spacing

    def size(self, boxes: list[Array]) -> float:
        """At most how many kernels `place` would make on some boxes, without making them."""
        return sum(map(self._size, boxes))

    def _size(self, box: Array) -> float:
        counts = [
            math.ceil(self.density(k, b - a).between(a, b) - 1e-6) + 1 + 2 * round(self.ghosts)
            for k, (a, b) in enumerate(box)
        ]
        space = self.geometry.space
        clustered = sum(
            len(self._ball(peak, level)) for peak in self.peaks for level in range(len(self._levels(peak, box)))
        )
        return (
            (math.prod(counts[k] for k in space) + clustered) * math.prod(counts) / math.prod(counts[k] for k in space)
        )

    def place(self, box: Array) -> Layout:
        lines = [self._line(axis, low, high) for axis, (low, high) in enumerate(box)]
        centers, spacings = product(line[0] for line in lines), product(line[1] for line in lines)
        spots = []
        space, time = self.geometry.space, self.geometry.time
        taken: list[tuple[Array, Array]] = []
        for peak in self.peaks:
            place = np.array(peak.place)
            levels = self._levels(peak, box)
            for level, step in enumerate(levels):
                # Far from two close peaks, one set of lattices serves both.
                shared = (
                    np.abs(place - at).max() > 0 and (np.abs(place - at) < 0.3 * step).all() and (fine <= step).all()
                    for at, fine in taken
                )
                if not peak.core and any(shared):
                    break
                lattice = place + self._ball(peak, level) * step
                outside = np.maximum(box[space, 0] - lattice, lattice - box[space, 1]) / step
                lattice = lattice[(outside < self.ghosts + 0.6).all(axis=1)]
                steps = np.broadcast_to(step, lattice.shape)
                if time is not None:
                    count = len(lines[time][0])
                    lattice, steps = (
                        np.insert(np.tile(part, (count, 1)), time, along.repeat(len(part)), axis=1)
                        for part, along in zip((lattice, steps), lines[time], strict=False)
                    )
                centers, spacings = np.vstack([centers, lattice]), np.vstack([spacings, steps])
            if levels:
                taken.append((place, levels[0]))
                spot = Spot(
                    np.zeros(len(box)),
                    np.full(len(box), np.inf),
                    (0.55 if len(space) == 2 else 1.0) / self.radius,
                    peak.core / 0.7,
                )
                spot.place[space], spot.size[space] = (
                    place,
                    (0.6 if peak.core else 0.7 if len(space) == 2 else 0.9) * levels[0],
                )
                spots.append(spot)
        spots += [
            Spot(np.array(place), self.spacing_at(np.array([place]))[0] / 16, 0.3, 0.0)
            for place in self.foci
            if len(box) > 1
        ]
        if self.geometry.region is not None:
            near = self.geometry.region.level(centers[:, space]) < (self.ghosts + 0.5) * spacings[:, space].max(axis=1)
            centers, spacings = centers[near], spacings[near]
        return Layout(centers, self.kappa * spacings, grid=Grid(tuple(line[2] for line in lines), tuple(spots)))

    def _line(self, axis: int, low: float, high: float) -> tuple[Array, Array, Array]:
        """Centres, their spacings, and the edges of the collocation cells."""
        density, ghosts = self.density(axis, high - low), round(self.ghosts)
        total = density.between(low, high)
        count = max(math.ceil(total - 1e-6), 1)
        cells = math.ceil(self.samples * count + ghosts * (2 if len(self.axes) == 1 else 1))
        shares = np.arange(cells + 1) / cells
        # The ghosts act only near the ends, so the points crowd there.
        ramp = min(2 / cells * max(ghosts, 1), 0.5)
        shares = shares - 0.7 * ramp * (_crowding(shares / ramp) - _crowding((1 - shares) / ramp))
        shares = (shares - shares[0]) / (shares[-1] - shares[0])
        places = density.quantiles(low, high, np.append(np.arange(-ghosts, count + ghosts + 1) / count, shares) * total)
        centers, edges = places[: -cells - 1], places[-cells - 1 :]
        edges[[0, -1]] = low, high
        return centers, total / count / density(centers), edges

    def _levels(self, peak: Peak, box: Array) -> list[Array]:
        """The spacings of a peak's lattices, from the finest up to the product's own."""
        space = self.geometry.space
        nearest = np.clip(peak.place, box[space, 0], box[space, 1])
        base = np.array([1 / self.density(k, box[k, 1] - box[k, 0])(nearest[[i]])[0] for i, k in enumerate(space)])
        count = math.ceil(math.log(max((base / peak.spacing).max(), 1)) / math.log(self.ratio) - 0.3)
        levels = [np.minimum(np.array(peak.spacing) * self.ratio**level, base) for level in range(count)]
        return [step for step in levels if (np.abs(nearest - peak.place) <= 8 * step).all()]

    def _ball(self, peak: Peak, level: int) -> Array:
        """Lattice points within the radius, or at every fourth level within the core; alternate levels interleave."""
        radius = self.radius + (peak.core / self.ratio**level + 1 if peak.core and level % 4 == 0 else 0)
        return _lattice_ball(radius, level % 2, len(self.geometry.space))

    def values(self) -> dict[str, float]:
        """The hyperparameters by name; `with_values` is the inverse."""
        names = self.geometry.names
        values = {name: float(getattr(self, name)) for name in _SHAPE if self.peaks or name not in ("radius", "ratio")}
        for name, axis in zip(names, self.axes, strict=True):
            values[f"{name}.spacing"] = float(axis.spacing)
            for k, (place, finest) in enumerate(sorted(axis.layers)):
                values |= {f"{name}.layer{k}.place": float(place), f"{name}.layer{k}.spacing": float(finest)}
        for k, peak in enumerate(self.peaks):
            values |= {f"peak{k}.core": float(peak.core)} if peak.core else {}
            for axis, place, finest in zip(self.geometry.space, peak.place, peak.spacing, strict=True):
                values |= {
                    f"peak{k}.{names[axis]}.place": float(place),
                    f"peak{k}.{names[axis]}.spacing": float(finest),
                }
        return values

    def with_values(self, values: Mapping[str, float]) -> "Graded":
        """The features are the ones that `values` names; anything else that it leaves out is kept."""

        def pairs(pattern: str) -> list[Layer]:
            stems = [pattern.replace("\0", str(k)) for k in range(len(values))]
            return [
                (values[f"{s}.place"], values[f"{s}.spacing"])
                for s in stems
                if {f"{s}.place", f"{s}.spacing"} <= values.keys()
            ]

        names = self.geometry.names
        axes = tuple(
            Axis(values.get(f"{name}.spacing", axis.spacing), tuple(pairs(f"{name}.layer\0")))
            for name, axis in zip(names, self.axes, strict=True)
        )
        by_axis = [pairs(f"peak\0.{names[axis]}") for axis in self.geometry.space]
        peaks = tuple(
            Peak(tuple(m for m, _ in parts), tuple(w for _, w in parts), values.get(f"peak{k}.core", 0.0))
            for k, parts in enumerate(zip(*by_axis, strict=False))
        )
        return self.replace(axes=axes, peaks=peaks, **{name: values[name] for name in _SHAPE if name in values})

    def layout(self, values: Mapping[str, float], box: Array) -> Layout:
        return self.with_values(values).place(box)

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """Bounds round the present values: spacings on a log scale, and a feature within a few of its own widths."""
        values, found = self.values(), []
        ends = set(self.geometry.box.ravel())
        for name, value in values.items():
            if name in _SHAPE:
                low, high = _SHAPE[name]
                low, high = max(low, value / 1.4), min(high, value * 1.4)
                found.append(Hyperparameter(name, min(low, value), max(high, value), True, value))
            elif name.endswith(".core"):
                found.append(Hyperparameter(name, value / 1.5, value * 1.5, True, value))
            elif name.endswith(".place"):
                reach = 0.0 if value in ends else 5 * values[name.removesuffix("place") + "spacing"]
                found.append(Hyperparameter(name, value - reach, value + reach, False, value))
            else:
                finer, coarser = (2.5, 3) if name.removesuffix(".spacing") in self.geometry.names else (1e3, 10)
                found.append(Hyperparameter(name, value / finer, value * coarser, True, value))
        return found


@functools.lru_cache(maxsize=64)
def _lattice_ball(radius: float, shifted: int, dimension: int) -> Array:
    lattice = product([np.arange(-math.ceil(radius), math.ceil(radius) + 1) + shifted / 2] * dimension)
    return lattice[np.linalg.norm(lattice, axis=1) <= radius]


def _crowding(t: Array) -> Array:
    """Rises with slope 1 from 0 and levels off at 1."""
    t = np.minimum(t, 1)
    return t - t * t / 2
