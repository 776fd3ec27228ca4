"""This module finds the features of a computed solution, so that the next stage of a continuation can resolve them.

The solution is scanned in the same way as a known function. The features are found afresh at each stage, so old ones
can move, merge or vanish.
"""

from functools import partial

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.discretization.ansatz.product import ProductPatch
from kapi_sym.features.data.detection import detect_features
from kapi_sym.features.data.known_terms import with_features
from kapi_sym.kernels.graded import Graded

# The scan looks closely at up to this many places where the solution's kernels are narrow. These are its hints.
_MAX_HINTS = 12
# A kernel is narrow if its width is below this fraction of the widest kernel's, as a geometric mean over the axes.
_NARROW_FRACTION = 0.2
# One hint stands for every kernel that lies within this many of its own widths from the hint.
_HINT_RADIUS = 6


def track_features(
    graded: Graded, field: Field, box: Array, magnitudes: Array, noise: float, sharpening: float
) -> Graded:
    """Return the distribution with the features that a field has on a box, each made `sharpening` times finer.

    `magnitudes` has the size of each unknown. Detail below `noise` times that size is the field's own error, and is
    ignored. An axis on which the box has no extent is not scanned.
    """
    axes = np.flatnonzero(box[:, 1] > box[:, 0])
    base_spacings = np.array([graded.axes[axis].spacing for axis in axes])
    # Each patch is scanned alone, because the field may have a kink where two of them meet.
    for patch, coefficients in zip(field.patches, field.coefficients, strict=True):
        patch_field = Field(field.instance, [patch], [coefficients], field.constants)
        function = partial(_field_values, patch_field, box[:, 0], axes)
        hints = _narrow_kernel_centers(patch, axes)
        features = detect_features(function, None, patch.box[axes], noise, base_spacings, hints, magnitudes)
        features = features._replace(
            targets=[targets._replace(spacings=targets.spacings / sharpening) for targets in features.targets],
            peaks=[peak._replace(spacing=peak.spacing / sharpening) for peak in features.peaks],
            anchors=list(patch.box[axes]),
        )
        graded = with_features(graded, features, axes.tolist(), box)
    return graded


def _field_values(field: Field, origin: Array, axes: Array, coordinates: Array) -> Array:
    """Return the values (unknown, point) of a field, with NaN outside the domain.

    The points have `coordinates` along `axes`, and those of `origin` along any other axis.
    """
    points = np.tile(origin, (len(coordinates), 1))
    points[:, axes] = coordinates
    return np.where(field.instance.geometry.interior(points, closed=True), field.values(points), np.nan)


def _narrow_kernel_centers(patch: Patch | ProductPatch, axes: Array) -> Array:
    """Return the centres (hint, axis) of a patch's narrowest kernels, since a field can be sharp only at those."""
    widths = patch.outline[1][:, axes]
    centers = np.clip(patch.outline[0][:, axes], *patch.box[axes].T)
    volumes = widths.prod(axis=1)
    max_volume = _NARROW_FRACTION ** len(axes) * volumes.max()
    hints: list[Array] = []
    while len(hints) < _MAX_HINTS and volumes.min() < max_volume:
        hint = centers[volumes.argmin()]
        hints.append(hint)
        is_covered = (np.abs(centers - hint) < _HINT_RADIUS * widths).all(axis=1)
        volumes = np.where(is_covered, np.inf, volumes)
    return np.reshape(hints, (-1, len(axes)))
