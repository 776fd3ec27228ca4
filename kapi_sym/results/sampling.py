"""Where to sample a field so that its layers show: more finely wherever its kernels are narrow."""

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.numerics.field import Field

_PER_AXIS = {1: 4000, 2: 240, 3: 40}


def axis_samples(ansatz: Field, axis: int, most: int | None = None) -> Array:
    geometry = ansatz.instance.geometry
    low, high = geometry.box[axis]
    lines = [np.unique(np.clip(patch.centers[:, axis], *patch.box[axis])) for patch in ansatz.patches]
    marks = np.unique(np.concatenate([[low, high], *lines]))
    dimension = len(geometry.names)
    most = most or (max(_PER_AXIS[1], 4 * len(marks)) if dimension == 1 else _PER_AXIS.get(dimension, 12))
    graded = np.interp(np.linspace(0, len(marks) - 1, min(4 * len(marks), most * 3 // 4)), np.arange(len(marks)), marks)
    return np.union1d(graded, np.linspace(low, high, min(most // 4, 200)))


def grid_axes(ansatz: Field) -> list[Array]:
    return [axis_samples(ansatz, axis) for axis in range(len(ansatz.instance.geometry.names))]


def dense_points(ansatz: Field) -> Array:
    """The points of the sampling grid that are in the domain."""
    points = product(grid_axes(ansatz))
    return points[ansatz.instance.geometry.admit(points)[1]]
