"""Corners that need a log-polar family, and how deep it must go."""

import math

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.compiler.program import Instance
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.wedges import NEAR, Wedge

BLUNT = 0.55 * math.pi  # an opening from which a change of condition makes the gradient singular
_TURNS = 2 * np.pi * (np.arange(360) + 0.37) / 360
_SAME = 1e-3  # a relative change of a coefficient round a point that is no jump
_BELOW_TOL = 0.1  # what r**exponent is at the innermost kernels
_USUAL_DIGITS = 5.5  # for which a wedge's own spacings are right
_FEWEST_DIGITS = 4.5  # that it is made for
_IN_STEP = 0.05  # of its distance from the corner: a peak with a wider spacing is only the corner itself
_MILDEST = 1.0  # exponent, to start from


class Surroundings:
    """The highest derivatives' coefficients on a small ring round a point."""

    def __init__(self, instance: Instance, point: Array) -> None:
        geometry, self.derivatives = instance.geometry, instance.program.derivatives
        ring = point + NEAR * largest(geometry.lengths[geometry.space]) * np.c_[np.cos(_TURNS), np.sin(_TURNS)]
        self.inside = geometry.solid.level(ring) < 0
        ring = ring if geometry.time is None else np.insert(ring, geometry.time, geometry.box[geometry.time].mean(), 1)
        self.orders = np.array(self.derivatives)[:, geometry.space]
        self.coefficients = LinearizedOperator(instance, geometry.box, None).coefficients(ring)
        top = self.orders.sum(axis=1) == self.orders.sum(axis=1).max()
        self.sizes = np.abs(self.coefficients[:, top]).sum(axis=(0, 1, 2))
        before, both = np.roll(self.sizes, 1), self.inside & np.roll(self.inside, 1)
        self.changes = _TURNS[both & (np.abs(self.sizes - before) > _SAME * (self.sizes + before))]

    @property
    def is_material_corner(self) -> bool:
        """Inside the domain, where the materials do not just meet along a smooth line."""
        straight = len(self.changes) == 2 and abs(np.ptp(self.changes) - np.pi) < 2 * (_TURNS[1] - _TURNS[0])
        return bool(self.inside.all() and len(self.changes) and not straight)

    @property
    def is_sharp(self) -> bool:
        return bool(2 * np.pi * self.inside.mean() < BLUNT)

    @property
    def exponent(self) -> float:
        """About the least that a second-order equation can have here: Kellogg's, for several materials."""
        least = np.pi / (2 * np.pi * max(self.inside.mean(), 0.01)) / (1 if self.inside.all() else 2)
        if len(self.changes) > 2 * self.inside.all():
            sizes = self.sizes[self.inside]
            least = min(least, 4 / np.pi * math.atan(math.sqrt(sizes.min() / sizes.max())))
        return float(np.clip(least, 0.01, _MILDEST))

    @property
    def skew(self) -> complex:
        """With which the second derivatives, on the mean, are a Laplacian."""
        a, b, c = (
            self.coefficients[:, (self.orders == each).all(axis=1)].sum(axis=1).real[..., self.inside]
            for each in ((2, 0), (1, 1), (0, 2))
        )
        elliptic = 4 * a * c > b * b
        if not elliptic.any() or self.orders.sum(axis=1).max() > 2:
            return 0j
        a, b, c = (np.mean(each[elliptic] / (a + c)[elliptic]) for each in (a, b, c))
        skew = complex(c - a, -b) / (1 + math.sqrt(4 * a * c - b * b))
        return skew if abs(skew) > _SAME else 0j


def with_wedge(instance: Instance, graded: Graded, point: Array, tol: float) -> Graded:
    geometry = instance.geometry
    if any(largest(point - wedge.place) < 100 * geometry.gap for wedge in graded.wedges):
        return graded
    around, size = Surroundings(instance, point), largest(geometry.lengths[geometry.space])
    depth = min(-math.log(_BELOW_TOL * tol) / around.exponent, 600)
    wedge = Wedge((float(point[0]), float(point[1])), 1.0, skew=around.skew)
    wedge = wedge.finer(max(-math.log10(tol), _FEWEST_DIGITS) / _USUAL_DIGITS)._replace(radius=size * math.exp(-depth))
    plain = min(graded.axes[axis].spacing for axis in geometry.space)
    distances = [float(np.linalg.norm(point - peak.place)) for peak in graded.peaks]
    peaks = [p for p, r in zip(graded.peaks, distances, strict=True) if r > plain or min(p.spacing) < _IN_STEP * r]
    return graded.replace(wedges=(*graded.wedges, wedge), peaks=tuple(peaks))
