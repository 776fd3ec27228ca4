"""Kernels that follow a solution: features are read afresh from it, so old ones move, merge or vanish."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.kernels.graded import Graded
from kapi_sym.numerics.field import Field
from kapi_sym.search.needs import Needs
from kapi_sym.search.start import with_survey
from kapi_sym.search.survey import survey


def following(graded: Graded, field: Field, box: Array, magnitudes: Array, noise: float, sharpen: float) -> Graded:
    """Add what the field needs on a box, which may be flat in time, with every need `sharpen` times finer.

    Detail below `noise`, relative to the magnitudes, is the field's own error and is not followed.
    """
    geometry = graded.geometry
    free = np.flatnonzero(box[:, 1] > box[:, 0])

    def function(parameters: Array) -> Array:
        points = np.tile(box[:, 0], (len(parameters), 1))
        points[:, free] = parameters
        return np.where(geometry.interior(points), field.values(points), np.nan)

    # A feature of the field can only be where its kernels are narrowest.
    patch = field.patches[-1]
    sizes = patch.widths[:, free].prod(axis=1)
    centers = np.clip(patch.centers[:, free], *box[free].T)
    hints = []
    for _ in range(6):
        if sizes.min() < 0.2 ** len(free) * patch.widths[:, free].prod(axis=1).max():
            hints.append(centers[k := sizes.argmin()])
            sizes = np.where((np.abs(centers - centers[k]) < 6 * patch.widths[:, free]).all(axis=1), np.inf, sizes)
    base = np.array([graded.axes[axis].spacing for axis in free])
    found = survey(function, None, box[free], noise, base, np.reshape(hints, (-1, len(free))), magnitudes)
    sharper = [Needs(n.points, n.spacings / sharpen, n.extents, n.lines) for n in found.needs]
    found = found._replace(needs=sharper, peaks=[(place, spacing / sharpen) for place, spacing in found.peaks], seeds=[np.empty(0)] * len(free))
    return with_survey(graded, found, free.tolist(), box)
