"""The largest difference between two passes, at every kernel and inside every step."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.geometry.domain import Geometry
from kapi_sym.time_stepping.initial.jumps import Jump

_SHARES = 0.1, 0.5, 0.97  # of each step; a polynomial is worst inside it, and best at its end
_ENTRIES = 1 << 20  # values that are compared at a time


def largest_gaps(coarse: Trajectory, fine: Trajectory, jumps: list[Jump]) -> Array:
    """By unknown. The first instants beside each jump are left out."""
    geometry, sign = fine.instance.geometry, np.sign(fine.times[-1] - fine.times[0])
    gaps = np.zeros(len(fine.instance.problem.unknowns))
    for basis, times, _ in fine.epochs:
        points = _kernel_places(geometry, basis)
        every = (times[:-1, None] + np.diff(times)[:, None] * _SHARES).ravel()
        for moments in np.array_split(every, -(-len(every) * len(points) // _ENTRIES)):
            differences = np.abs(coarse.snapshots(moments, points) - fine.snapshots(moments, points))
            for jump in jumps:
                ages = sign * (moments - jump.time)
                differences[:, ((ages >= 0) & (ages < jump.lasting))[:, None] & jump.near(geometry, points)] = 0
            gaps = np.maximum(gaps, differences.max(axis=(1, 2), initial=0))
    return gaps


def _kernel_places(geometry: Geometry, basis: Basis) -> Array:
    pairs = zip(basis.kernels, basis.boxes, strict=True)
    points = np.vstack([np.clip(kernels.footprints[0], *box.T) for kernels, box in pairs])
    return points if geometry.region is None else points[geometry.region.level(points) < 0]
