"""This module holds the hyperparameters of the graded distribution, and gives the kernel spacings that they imply.

The distribution's base is a lattice: the tensor product of one graded set of kernels per axis (see `density`). A layer
that lies across an axis is a term of that axis's density. Other narrow features add kernels to the lattice:

- A peak adds nested small lattices round a point (see `peaks`).
- A curve adds a family of kernels in a layer along it (see `curves`).
- A wedge adds a family in log-polar coordinates at a singular corner (see `wedges`).
- A split makes the tiles in a box finer (see `tiling`).

The record is immutable, so refinement and coarsening make changed copies. No kernel is placed here; `graded` does that.
docs/method.md lists the hyperparameters.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.domain import Geometry
from kapi_sym.kernels.curves import Curve
from kapi_sym.kernels.density import Axis, Density, Layer, finest_spacing, sharpening
from kapi_sym.kernels.peaks import Peak
from kapi_sym.kernels.tiling import Split
from kapi_sym.kernels.tuning import Tuning, tuning
from kapi_sym.kernels.wedges import Wedge

_Feature = TypeVar("_Feature")

# In two or more dimensions, the first layout is made for the digits that tol asks for, up to this many.
_MAX_DIGITS = 12
# The error at an end depends on the number of ghost kernels, and hardly on the spacing. Each gives nearly two digits.
_GHOSTS_PER_DIGIT = 0.57
# The kernels of that layout are this many spacings wide.
_INITIAL_KAPPA = 2.3
# Its growth is this number divided by the digits, up to the maximum.
_GROWTH_TIMES_DIGITS = 1.15
_MAX_INITIAL_GROWTH = 0.45
# Refinement may add this many ghost kernels to it.
_MAX_ADDED_GHOSTS = 2

# Refinement by a factor multiplies the radius of a peak's lattices by this power of the factor, up to the maximum.
_PEAK_RADIUS_EXPONENT = 0.7
MAX_PEAK_RADIUS = 8.0  # in spacings; a larger radius does not help
# It also brings the ratio between their spacings towards 1, but not below this.
_MIN_PEAK_RATIO = 1.15
# A layer is at a singular point if it is this near to it, relative to the length of the axis.
_SAME_PLACE = 1e-9

# Each step of coarsening multiplies the spacings by this factor.
_COARSENING = 1.15
# Coarsening gives up after this many steps, since some budgets are too small for any layout.
_MAX_COARSENING_STEPS = 200
# With a larger growth than this, a layer's flanks would resolve nothing. Coarsening then drops features instead.
_MAX_USEFUL_GROWTH = 0.55

# A layer's periodic image is included if it is within this fraction of a period from the middle of the axis.
_PERIODIC_IMAGE_RANGE = 0.7
# A material's spacing relative to its length is at most this many times the axis's spacing relative to the whole axis.
_THIN_MATERIAL_COARSENING = 3
# That rule alone never asks for a spacing below this fraction of the material's length.
_MIN_THIN_MATERIAL_SPACING = 0.01


@dataclass(frozen=True, eq=False)
class GradedParameters:
    """A value for each hyperparameter of the graded distribution."""

    geometry: Geometry
    axes: tuple[Axis, ...]  # the background spacing and the layers of each axis
    peaks: tuple[Peak, ...] = ()
    kappa: float = 2.5  # a kernel's width, in spacings
    growth: float = 0.1  # the rate at which the spacing grows with the distance from a layer
    ghosts: float = 9  # the number of ghost kernels beyond each end; it is rounded when it is used
    radius: float = 2.3  # the radius of each of a peak's lattices, in that lattice's spacings
    ratio: float = 1.25  # the ratio between the spacings of a peak's successive lattices
    # These are singular points. In 1D, refinement sharpens a layer at one much faster. In 2D, collocation points crowd
    # there, and no kernels are added.
    foci: tuple[tuple[float, ...], ...] = ()
    curves: tuple[Curve, ...] = ()
    wedges: tuple[Wedge, ...] = ()
    splits: tuple[Split, ...] = ()
    order: int = 2  # the order of the highest derivative, which limits how near to a corner anything can be computed
    max_ghosts: int = 12  # refinement adds ghost kernels up to this number

    @classmethod
    def for_smooth_solution(cls, geometry: Geometry, tol: float) -> Self:
        """Return a distribution with no features, which suits a smooth solution.

        In 1D it aims at full precision, which costs little. In more dimensions it aims only at `tol`.
        """
        settings = tuning(len(geometry.names))
        lengths = geometry.lengths.copy()
        if geometry.region is not None:
            # The coordinates of a shape have one unit, so they get one spacing, unless an axis is under half as long.
            lengths[geometry.space] = np.minimum(lengths[geometry.space].max(), 2 * lengths[geometry.space])
        axes = tuple(Axis(float(length / settings.base_intervals)) for length in lengths)
        if settings.is_1d:
            return cls(geometry, axes)
        digits = min(-math.log10(tol), _MAX_DIGITS)
        ghosts = math.ceil(_GHOSTS_PER_DIGIT * max(digits, settings.min_ghost_digits) + settings.extra_ghosts)
        growth = min(_GROWTH_TIMES_DIGITS / digits, _MAX_INITIAL_GROWTH)
        max_ghosts = ghosts + _MAX_ADDED_GHOSTS
        return cls(geometry, axes, kappa=_INITIAL_KAPPA, growth=growth, ghosts=ghosts, max_ghosts=max_ghosts)

    @property
    def tuning(self) -> Tuning:
        """The settings for this number of coordinates."""
        return tuning(len(self.axes))

    @property
    def is_separable(self) -> bool:
        """Whether the kernels are a bare lattice for the separable solver; see `product.ProductGraded`."""
        return False

    @property
    def supports_peaks(self) -> bool:
        """Whether a point feature is represented by a peak. Otherwise it is a layer on each axis."""
        return len(self.geometry.space) > 1 and not self.is_separable

    @property
    def base_spacing(self) -> float:
        """The finest background spacing of any spatial axis, or zero if there is no such axis."""
        return min((self.axes[axis].spacing for axis in self.geometry.space), default=0.0)

    # Changed copies

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def on_domain_of(self, other: Self) -> Self:
        """Return a copy with the same hyperparameters on another distribution's domain."""
        return self.replace(geometry=other.geometry)

    def with_axis(self, axis: int, changed: Axis) -> Self:
        """Return a copy with the spacing and the layers of one axis replaced."""
        return self.replace(axes=(*self.axes[:axis], changed, *self.axes[axis + 1 :]))

    def finer(self, factor: float) -> Self:
        """Return a copy with every spacing divided by `factor`, and each feature's finest spacing by more.

        A factor above 1 also adds a ghost kernel, up to `max_ghosts`. A factor below 1 gives a coarser distribution.
        """
        axes = [
            Axis(axis.spacing / factor, tuple(self._sharpen_layer(k, layer, factor) for layer in axis.layers))
            for k, axis in enumerate(self.axes)
        ]
        ghosts = self.ghosts + 1 if factor > 1 else self.ghosts
        return self.replace(
            axes=tuple(axes),
            peaks=tuple(peak.finer(factor) for peak in self.peaks),
            curves=tuple(curve.finer(factor) for curve in self.curves),
            wedges=tuple(wedge.finer(factor) for wedge in self.wedges),
            growth=self.growth / factor,
            ghosts=min(ghosts, max(self.max_ghosts, self.ghosts)),
            radius=min(self.radius * factor**_PEAK_RADIUS_EXPONENT, MAX_PEAK_RADIUS),
            ratio=max(self.ratio ** (1 / factor**0.5), _MIN_PEAK_RATIO),
        )

    def _sharpen_layer(self, axis: int, layer: Layer, factor: float) -> Layer:
        """Return a layer of one axis after refinement by `factor`, as far as floating point allows."""
        place, finest = layer
        length = self.geometry.lengths[axis]
        at_focus = self.tuning.is_1d and any(abs(x - place) < _SAME_PLACE * length for x, *_ in self.foci)
        at_apex = self.geometry.has_apex and axis == self.geometry.space[0] and place == 0
        limit = min(finest, finest_spacing(place, length))
        return place, max(finest / sharpening(factor, at_focus or at_apex), limit)

    def coarsened_to(self, max_kernels: float, boxes: list[Array]) -> Self:
        """Return a copy that is coarsened evenly until it has at most `max_kernels` on the boxes, if possible."""
        graded = self
        for _ in range(_MAX_COARSENING_STEPS):
            if graded.size(boxes) <= max_kernels:
                break
            graded = graded._coarsen_once()
        return graded

    def _coarsen_once(self) -> Self:
        """Return a slightly coarser copy. Once the growth is at its limit, the last quarter of the features go."""
        drops_features = self.growth > _MAX_USEFUL_GROWTH

        def kept(features: tuple[_Feature, ...]) -> tuple[_Feature, ...]:
            return features[: 3 * len(features) // 4] if drops_features else features

        axes = []
        for spacing, layers in self.axes:
            wider_layers = tuple(
                (place, sharpening(_COARSENING, singular=False) * finest) for place, finest in kept(layers)
            )
            axes.append(Axis(_COARSENING * spacing, wider_layers))
        # Once most kernels on every axis are ghosts, a wider spacing saves little, so a ghost kernel goes too.
        mostly_ghosts = ([axis.spacing for axis in axes] > self.geometry.lengths / (2 * self.ghosts + 1)).all()
        ghosts = self.ghosts - 1 if mostly_ghosts else self.ghosts
        return self.replace(
            axes=tuple(axes),
            peaks=kept(self.peaks),
            curves=kept(tuple(curve.finer(1 / _COARSENING) for curve in self.curves)),
            wedges=kept(tuple(wedge.finer(1 / _COARSENING) for wedge in self.wedges)),
            growth=self.growth if drops_features else self.growth * _COARSENING,
            ghosts=max(ghosts, 0),
        )

    # Spacings

    def density(self, axis: int, length: float = math.inf) -> Density:
        """Return the density of kernels along one axis, for a material of this `length` or for the whole axis."""
        spacing, layers = self.axes[axis]
        axis_length = self.geometry.lengths[axis]
        if axis in self.geometry.periodic:  # A layer near one end of the period also shows at the other end.
            middle = self.geometry.box[axis].mean()
            images = [(place + math.copysign(axis_length, middle - place), finest) for place, finest in layers]
            layers += tuple(image for image in images if abs(image[0] - middle) < _PERIODIC_IMAGE_RANGE * axis_length)
        if length < axis_length and axis != self.geometry.time:  # However thin a material is, it gets several kernels.
            relative_spacing = max(_THIN_MATERIAL_COARSENING * spacing / axis_length, _MIN_THIN_MATERIAL_SPACING)
            spacing = min(spacing, length * relative_spacing)
        return Density(spacing, layers, self.growth)

    def _densities(self, cell: Cell, axes: Iterable[int]) -> list[Density]:
        """Return the densities of a cell's lattice along some axes. They double each time that a tile is halved."""
        box = cell.box if self.tuning.is_1d else cell.material.box
        return [self.density(axis, box[axis, 1] - box[axis, 0]).scaled(2**cell.level) for axis in axes]

    def _lattice_spacings_at(self, cell: Cell, place: Iterable[float]) -> list[float]:
        """Return the spacing of a cell's lattice along each spatial axis, at one spatial point."""
        densities = self._densities(cell, self.geometry.space)
        return [1 / density(np.array([x]))[0] for density, x in zip(densities, place, strict=True)]

    def _peak_levels(self, peak: Peak, cell: Cell) -> dict[int, Array]:
        """Return the spacings, by level, of those of a peak's lattices that affect a cell."""
        box = cell.box[self.geometry.space]
        coarsest = np.array(self._lattice_spacings_at(cell, np.clip(peak.place, *box.T)))
        return peak.levels(coarsest, self.ratio, box)

    def axis_spacing_at(self, points: Array) -> Array:
        """Return the lattice's spacing along each axis at points (m, d). Peaks and families are ignored."""
        return np.stack([1 / self.density(axis)(x) for axis, x in enumerate(points.T)], axis=1)

    def spacing_at(self, points: Array) -> Array:
        """Return the spacing along each axis at points (m, d), which is the finest of the lattice's and the peaks'."""
        space = self.geometry.space
        spacing = self.axis_spacing_at(points)
        for place, finest, core in self.peaks:
            beyond_core = np.linalg.norm((points[:, space] - place) / finest, axis=1, keepdims=True) - core
            spacing[:, space] = np.minimum(spacing[:, space], np.maximum(1, beyond_core / self.radius) * finest)
        return spacing

    def spacing_across_curves(self, points: Array) -> Array:
        """Return the finest spacing across any curve at spatial points, or infinity if there are no curves."""
        return np.min([np.full(len(points), np.inf), *(curve.spacing_at(points) for curve in self.curves)], axis=0)

    # Estimates of the number of kernels

    @property
    def family_size(self) -> float:
        """An estimate of the number of kernels in the families of all the curves and wedges."""
        space = self.geometry.space
        on_curves: float = 0
        if self.curves:
            densities = [self.density(axis) for axis in space]
            box = self.geometry.box[space]
            on_curves = sum(math.prod(curve.estimate_counts(densities, box)) for curve in self.curves)
        return on_curves + sum(wedge.estimate_size(self.base_spacing, round(self.ghosts)) for wedge in self.wedges)

    def size(self, boxes: list[Array]) -> float:
        """Estimate how many kernels `Graded.place` would make on some boxes, without making them."""
        total = self.family_size
        for box in boxes:
            check_time()
            counts = [
                self.density(axis, high - low).interval_count(low, high) + 1 + 2 * round(self.ghosts)
                for axis, (low, high) in enumerate(box.tolist())
            ]
            at_peaks = sum(self._peak_size(peak, box) for peak in self.peaks)
            if self.geometry.time is not None:
                at_peaks *= counts[self.geometry.time]
            total += math.prod(counts) + at_peaks
        return total

    def _peak_size(self, peak: Peak, box: Array) -> int:
        """Return the number of kernels in those of a peak's lattices that affect a box."""
        levels = self._peak_levels(peak, Cell(self.geometry, box))
        return sum(len(peak.lattice(level, self.radius, self.ratio)) for level in levels)
