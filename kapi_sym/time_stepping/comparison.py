"""Measures the largest difference between two runs, from which the driver estimates the global error.

The runs are compared at the centre of every kernel of the tighter run, and at three times inside each of its steps.
"""

import math

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.geometry.domain import Geometry
from kapi_sym.time_stepping.initial.jumps import Jump

# The runs are compared at these fractions of each step. A collocation polynomial is most accurate at the end of its
# step and least accurate inside it.
_STEP_FRACTIONS = 0.1, 0.5, 0.97
# About this many values of each unknown are compared at once, which bounds the memory.
_VALUES_PER_CHUNK = 1 << 20


def max_differences(looser: Trajectory, tighter: Trajectory, jumps: list[Jump]) -> Array:
    """Returns each unknown's largest absolute difference between two runs, outside the excluded zones of `jumps`."""
    geometry = tighter.instance.geometry
    direction = np.sign(tighter.times[-1] - tighter.times[0])
    largest = np.zeros(len(tighter.instance.problem.unknowns))
    for basis, step_ends, _ in tighter.epochs:
        points = _kernel_centers(geometry, basis)
        all_times = (step_ends[:-1, None] + np.diff(step_ends)[:, None] * _STEP_FRACTIONS).ravel()
        num_chunks = math.ceil(len(all_times) * len(points) / _VALUES_PER_CHUNK)
        for times in np.array_split(all_times, num_chunks):
            differences = np.abs(looser.snapshots(times, points) - tighter.snapshots(times, points))
            for jump in jumps:
                ages = direction * (times - jump.time)
                is_recent = (ages >= 0) & (ages < jump.duration)
                differences[:, is_recent[:, None] & jump.is_near(geometry, points)] = 0
            largest = np.maximum(largest, differences.max(axis=(1, 2), initial=0))
    return largest


def _kernel_centers(geometry: Geometry, basis: Basis) -> Array:
    """Returns the kernels' centres, each clipped to the box of its patch, without those outside a shaped domain."""
    patches = zip(basis.kernels, basis.boxes, strict=True)
    points = np.vstack([np.clip(kernels.footprints[0], *box.T) for kernels, box in patches])
    if geometry.region is None:
        return points
    return points[geometry.region.level(points) < 0]
