"""Kernels that follow a solution: features are read afresh from it, so old ones move, merge or vanish."""

from functools import partial

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.features.data.detection import detect_features
from kapi_sym.features.data.known_terms import with_features
from kapi_sym.kernels.graded import Graded

_MOST_HINTS = 12
_NARROW = 0.2  # of the widest kernel, per axis
_HINT_REACH = 6  # widths that one hint serves


def track_features(graded: Graded, field: Field, box: Array, magnitudes: Array, noise: float, sharpen: float) -> Graded:
    """Add what the field needs on a box, which may be flat in time, with every need `sharpen` times finer.

    Detail below `noise`, relative to the magnitudes, is the field's own error and is not followed.
    """
    free = np.flatnonzero(box[:, 1] > box[:, 0])
    base = np.array([graded.axes[axis].spacing for axis in free])
    for patch, coefficients in zip(field.patches, field.coefficients, strict=True):  # apart, as they meet in kinks
        function = partial(_values, Field(field.instance, [patch], [coefficients], field.constants), box[:, 0], free)
        found = detect_features(function, None, patch.box[free], noise, base, _narrowest(patch, free), magnitudes)
        found = found._replace(
            targets=[targets._replace(spacings=targets.spacings / sharpen) for targets in found.targets],
            peaks=[(place, spacing / sharpen) for place, spacing in found.peaks],
            seeds=list(patch.box[free]),
        )
        graded = with_features(graded, found, free.tolist(), box)
    return graded


def _values(field: Field, origin: Array, free: Array, parameters: Array) -> Array:
    points = np.tile(origin, (len(parameters), 1))
    points[:, free] = parameters
    return np.where(field.instance.geometry.interior(points, closed=True), field.values(points), np.nan)


def _narrowest(patch: Patch, free: Array) -> Array:
    """A feature of a field can only be where its kernels are narrow."""
    widths, centers = patch.widths[:, free], np.clip(patch.centers[:, free], *patch.box[free].T)
    sizes, places = widths.prod(axis=1), list[Array]()
    while len(places) < _MOST_HINTS and sizes.min() < _NARROW ** len(free) * widths.prod(axis=1).max():
        places.append(centers[sizes.argmin()])
        sizes = np.where((np.abs(centers - places[-1]) < _HINT_REACH * widths).all(axis=1), np.inf, sizes)
    return np.reshape(places, (-1, len(free)))
