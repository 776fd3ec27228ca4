"""Measures the largest difference between two runs, from which the driver estimates the global error.

The runs are compared at the centre of every kernel of the tighter run, and at three times inside each of its steps.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.product_basis import ProductBasis
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.discretization.task import Task
from kapi_sym.geometry.domain import Geometry
from kapi_sym.time_stepping.initial.jumps import Jump

# The runs are compared at these fractions of each step. A collocation polynomial is most accurate at the end of its
# step and least accurate inside it.
_STEP_FRACTIONS = 0.1, 0.5, 0.97
# About this many values of each unknown are compared at once, which bounds the memory.
_VALUES_PER_CHUNK = 1 << 20


def max_differences(task: Task, looser: Trajectory, tighter: Trajectory, jumps: list[Jump]) -> Array:
    """Returns each unknown's largest absolute difference between two runs, outside the zones of `task` and `jumps`."""
    geometry = task.instance.geometry
    direction = np.sign(tighter.times[-1] - tighter.times[0])
    largest = np.zeros(len(task.instance.problem.unknowns))
    kept_times = task.instance.problem.kept_times
    for basis, step_ends, _ in tighter.epochs:
        if isinstance(basis, ProductBasis):
            points, values_of = _on_grid(task, basis)
        else:
            points = _kernel_centers(geometry, basis)
            values_of = partial(Trajectory.snapshots, points=points)
        all_times = (step_ends[:-1, None] + np.diff(step_ends)[:, None] * _STEP_FRACTIONS).ravel()
        if kept_times is not None:
            all_times = np.append(
                all_times, [time for time in kept_times if step_ends.min() <= time <= step_ends.max()]
            )
            all_times = all_times[looser.was_kept(all_times) & tighter.was_kept(all_times)]
            if not len(all_times):
                continue
        num_chunks = min(math.ceil(len(all_times) * len(points) / _VALUES_PER_CHUNK), len(all_times))
        for times in np.array_split(all_times, num_chunks):
            differences = np.abs(values_of(looser, times) - values_of(tighter, times))
            for jump in jumps:
                ages = direction * (times - jump.time)
                is_recent = (ages >= 0) & (ages < jump.duration)
                if is_recent.any():
                    differences[:, is_recent[:, None] & jump.is_near(geometry, points)] = 0
            largest = np.maximum(largest, differences.max(axis=(1, 2), initial=0))
    return largest


def _on_grid(task: Task, basis: ProductBasis) -> tuple[Array, Callable[[Trajectory, Array], Array]]:
    """Returns the kernels' centres where the tolerance applies, and a fast form of `snapshots` at them."""
    lines = basis.center_lines
    points = cartesian_product(lines)
    is_in_patch = np.isfinite(basis.on_grid(np.zeros(basis.size), lines)).ravel()
    kept = np.flatnonzero(is_in_patch & task.tolerance_applies(points))

    def values_of(trajectory: Trajectory, times: Array) -> Array:
        values = trajectory.on_grid(times, lines)
        return values.reshape(*values.shape[:2], -1).take(kept, axis=2)

    return points[kept], values_of


def _kernel_centers(geometry: Geometry, basis: Basis) -> Array:
    """Returns the kernels' centres, each clipped to the box of its patch, without those outside a shaped domain."""
    patches = zip(basis.kernels, basis.boxes, strict=True)
    points = np.vstack([np.clip(kernels.footprints[0], *box.T) for kernels, box in patches])
    if geometry.region is None:
        return points
    return points[geometry.region.level(points) < 0]
