"""This module converts an ansatz to the plain arrays of a stored solution, and back.

A steady ansatz is a `Field`. It has one *patch* of kernels for each material or tile. A time-dependent ansatz is a
`Trajectory`. It is a list of *epochs*, each of which is a series of time steps on one layout of patches. Every stored
array runs through all the patches in turn, and the array `counts` says where to split it. docs/results.md lists the
arrays.

Unpacking validates the shapes and ranges of the arrays in full, because compiled code will read them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.basis import Basis, Kernels
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.discretization.ansatz.product_basis import ProductBasis
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Epoch, Trajectory
from kapi_sym.kernels.corners import Corner
from kapi_sym.model.problem import Problem
from kapi_sym.results.storage.packed_charts import pack_charts, require_consistent, unpack_charts
from kapi_sym.results.storage.packed_products import (
    SEGMENTS_KEY,
    pack_products,
    unpack_product_bases,
    unpack_product_field,
)
from kapi_sym.results.storage.plain_copy import plain_copy

# Along a periodic axis, a kernel is summed with its images. A file is taken as damaged if a kernel is this many
# periods wide, because the solver never makes one so wide.
_MAX_WIDTH_IN_PERIODS = 100
# A row of the array `corners` has the fields of one `Corner`. These columns hold its length scale, its power of the
# logarithm, and the index of its unknown.
_SCALE_COLUMN = 3
_LOG_POWER_COLUMN = 7
_UNKNOWN_COLUMN = 9
# A file is taken as damaged if a corner function has a higher power of the logarithm than this.
_MAX_LOG_POWER = 3
# A copy in plain Gaussians can stand for the solution if its error is below this fraction of tol.
_FAITHFUL_FRACTION = 0.01


class Packed(NamedTuple):
    """The arrays of an ansatz, by name."""

    arrays: dict[str, Array]
    has_plain_form: bool  # whether the arrays of versions 1 to 4 alone hold it


def pack_ansatz(ansatz: Ansatz, tol: float) -> Packed:
    """Return the arrays of an ansatz.

    One from the separable solver also gets the arrays of a copy in plain Gaussians, if that is accurate to `tol`.
    """
    if not ansatz.is_separable:
        return Packed(_pack_plain_field(ansatz) if isinstance(ansatz, Field) else _pack_plain_trajectory(ansatz), True)
    arrays = pack_products(ansatz) | (_pack_times(ansatz) if isinstance(ansatz, Trajectory) else {})
    copy = plain_copy(ansatz, _FAITHFUL_FRACTION * tol)
    if copy is None or not copy.error <= tol:
        return Packed(arrays, False)
    return Packed(arrays | pack_ansatz(copy.ansatz, tol).arrays, copy.error <= _FAITHFUL_FRACTION * tol)


def _pack_plain_field(field: Field) -> dict[str, Array]:
    """Return the arrays of a field of plain Gaussians.

    The coefficients of the kernels are stored apart from the *extra* ones, which belong to corner functions and to
    the user's singular functions.
    """
    patches = [patch for patch in field.patches if isinstance(patch, Patch)]
    unknown_count = len(field.instance.problem.unknowns)
    kernel_coefficients = []
    extra_coefficients = []
    for patch, coefficients in zip(patches, field.coefficients, strict=True):
        first_extra = unknown_count * patch.starts[-1]
        kernel_coefficients.append(coefficients[:first_extra])
        extra_coefficients.append(coefficients[first_extra:])
    corners = [corner for patch in patches for corner in patch.corners]
    arrays = {
        "boxes": np.array([patch.box for patch in patches]),
        "counts": np.array([[len(patch.centers), len(patch.corners)] for patch in patches]),
        "centers": np.vstack([patch.centers for patch in patches]),
        "widths": np.vstack([patch.widths for patch in patches]),
        "coefficients": np.concatenate(kernel_coefficients),
        "corners": np.array(corners, float).reshape(-1, len(Corner._fields)),
        "extra_coefficients": np.concatenate(extra_coefficients),
    }
    interior_points = None
    if patches[0].interior_point is not None:
        interior_points = np.array([patch.interior_point for patch in patches])
    return arrays | pack_charts(field.instance, arrays["boxes"], [patch.families for patch in patches], interior_points)


def unpack_field(problem: Problem, arrays: Mapping[str, Array], prefix: str) -> Field:
    """Invert `pack_ansatz` for a field whose arrays have a `prefix`. Raise `ValueError` if they are inconsistent."""
    instance = Instance.of(problem)
    if prefix + SEGMENTS_KEY in arrays:
        return unpack_product_field(
            instance, {name[len(prefix) :]: arrays[name] for name in arrays if name.startswith(prefix)}
        )
    patches = _unpack_patches(instance, arrays, prefix)
    kernel_coefficients = arrays[prefix + "coefficients"]
    extra_coefficients = arrays[prefix + "extra_coefficients"]
    kernel_sizes = np.array([len(problem.unknowns) * patch.starts[-1] for patch in patches])
    extra_sizes = np.array([len(patch.corners) + len(problem.structure.singular) for patch in patches])
    _require_coefficients(kernel_coefficients, kernel_sizes.sum())
    _require_coefficients(extra_coefficients, extra_sizes.sum())
    pairs = zip(_split(kernel_coefficients, kernel_sizes), _split(extra_coefficients, extra_sizes), strict=True)
    return Field(instance, patches, [np.concatenate(pair) for pair in pairs])


def _unpack_patches(instance: Instance, arrays: Mapping[str, Array], prefix: str) -> list[Patch]:
    """Validate and return the patches of a steady ansatz, which hold everything but its coefficients."""
    dimension = len(instance.problem.coordinates)
    boxes = _as_floats(arrays[prefix + "boxes"])
    centers = _as_floats(arrays[prefix + "centers"])
    widths = _as_floats(arrays[prefix + "widths"])
    corners = _as_floats(arrays[prefix + "corners"])
    counts = arrays[prefix + "counts"]
    require_consistent(boxes.shape == (len(counts), dimension, 2) and counts.shape[1:] == (2,) and len(counts) > 0)
    kernel_counts, corner_counts = counts.T
    require_consistent((kernel_counts >= 1).all() and (corner_counts >= 0).all())
    _require_kernels(centers, widths, kernel_counts.sum(), dimension)
    _require_corners(instance, corners, corner_counts.sum())
    families, interior_points = unpack_charts(instance, arrays, prefix, boxes, len(boxes))

    centers_by_patch = _split(centers, kernel_counts)
    widths_by_patch = _split(widths, kernel_counts)
    corners_by_patch = _split(corners, corner_counts)
    patches = []
    for k, box in enumerate(boxes):
        patch_corners = tuple(Corner(*row) for row in corners_by_patch[k].tolist())
        interior_point = None if interior_points is None else interior_points[k]
        patches.append(Patch(box, centers_by_patch[k], widths_by_patch[k], patch_corners, families[k], interior_point))
    return patches


def _pack_times(trajectory: Trajectory) -> dict[str, Array]:
    """Return the arrays that describe the time steps."""
    epochs = trajectory.epochs
    return {
        "times": trajectory.times,
        "steps": np.array([len(epoch.series) for epoch in epochs], int),
        "terms": np.array(epochs[0].series.shape[1] if epochs else 1),
    }


def _pack_plain_trajectory(trajectory: Trajectory) -> dict[str, Array]:
    """Return the arrays of a time-dependent ansatz. It may have no epochs, if no time step was taken.

    If all epochs have the same boxes, those are stored once. Otherwise `boxes` runs through all the epochs, and the
    array `patches` says how many each has.
    """
    epochs = trajectory.epochs
    dimension = len(trajectory.space)
    bases = [epoch.basis for epoch in epochs if isinstance(epoch.basis, Basis)]
    kernels_by_patch = [kernels for basis in bases for kernels in basis.kernels]
    arrays = {}
    if bases:
        boxes_vary = any(not np.array_equal(basis.boxes, bases[0].boxes) for basis in bases)
        stored_bases = bases if boxes_vary else bases[:1]
        boxes = np.vstack([basis.boxes for basis in stored_bases])
        interior_points = None
        if bases[0].interior_points is not None:
            interior_points = np.vstack([np.array(basis.interior_points) for basis in stored_bases])
        families = [kernels.families for kernels in kernels_by_patch]
        arrays = pack_charts(trajectory.instance, boxes, families, interior_points)
        if boxes_vary:
            arrays["patches"] = np.array([len(basis.boxes) for basis in bases])
    else:
        boxes = trajectory.instance.geometry.box[None, trajectory.space]
    no_kernels = np.empty((0, dimension))
    arrays |= _pack_times(trajectory)
    return arrays | {
        "boxes": boxes,
        "periods": bases[0].periods if bases else np.zeros(dimension),
        "counts": np.array([len(kernels.centers) for kernels in kernels_by_patch], int),
        "centers": np.vstack([no_kernels, *(kernels.centers for kernels in kernels_by_patch)]),
        "widths": np.vstack([no_kernels, *(kernels.widths for kernels in kernels_by_patch)]),
        "coefficients": np.concatenate([np.empty(0), *(epoch.series.ravel() for epoch in epochs)]),
    }


def unpack_trajectory(problem: Problem, arrays: Mapping[str, Array]) -> Trajectory:
    """Invert `pack_ansatz` for a trajectory. Raise `ValueError` if the arrays do not fit each other or the problem."""
    instance = Instance.of(problem)
    times = _as_floats(arrays["times"])
    step_counts = _as_integers(arrays["steps"])  # This has one entry for each epoch.
    terms = int(arrays["terms"])  # The number of Legendre terms in time on each step.
    is_separable = SEGMENTS_KEY in arrays
    coefficients = arrays["product_coefficients" if is_separable else "coefficients"]
    require_consistent(problem.geometry.time is not None)
    require_consistent(step_counts.ndim == 1 and (step_counts > 0).all() and terms > 0)
    time_count = step_counts.sum() + 1 if len(step_counts) else 0
    require_consistent(times.shape == (time_count,) and np.isfinite(times).all())
    require_consistent((np.diff(times) > 0).all() or (np.diff(times) < 0).all())

    bases: Sequence[Basis | ProductBasis]
    bases = (
        unpack_product_bases(instance, arrays) if is_separable else _unpack_bases(instance, arrays, len(step_counts))
    )
    require_consistent(len(bases) == len(step_counts))
    unknown_count = len(problem.unknowns)
    sizes = step_counts * terms * unknown_count * np.array([basis.size for basis in bases], int)
    _require_coefficients(coefficients, sizes.sum())
    epochs = []
    first_step = 0
    # The zip is not strict, because `_split` gives one empty part even if there are no epochs.
    for index, (step_count, series) in enumerate(zip(step_counts, _split(coefficients, sizes), strict=False)):
        epoch_times = times[first_step : first_step + step_count + 1]
        epochs.append(Epoch(bases[index], epoch_times, series.reshape(step_count, terms, unknown_count, -1)))
        first_step += step_count
    return Trajectory(instance, epochs)


def _unpack_bases(instance: Instance, arrays: Mapping[str, Array], epoch_count: int) -> list[Basis]:
    """Validate and return the spatial basis of each epoch."""
    dimension = len(instance.geometry.space)
    boxes = _as_floats(arrays["boxes"])
    periods = _as_floats(arrays["periods"])
    centers = _as_floats(arrays["centers"])
    widths = _as_floats(arrays["widths"])
    kernel_counts = _as_integers(arrays["counts"])  # This has one entry for each patch of each epoch.
    require_consistent(boxes.shape[1:] == (dimension, 2) and periods.shape == (dimension,))
    families, interior_points = unpack_charts(instance, arrays, "", boxes, len(kernel_counts))
    boxes_vary = "patches" in arrays
    patch_counts = _as_integers(arrays["patches"]) if boxes_vary else np.full(epoch_count, len(boxes))
    require_consistent(patch_counts.shape == (epoch_count,) and kernel_counts.shape == (patch_counts.sum(),))
    require_consistent((patch_counts > 0).all() and (kernel_counts > 0).all())
    require_consistent(not boxes_vary or len(boxes) == len(kernel_counts))
    _require_kernels(centers, widths, kernel_counts.sum(), dimension)
    require_consistent(((periods == 0) | (widths < _MAX_WIDTH_IN_PERIODS * periods)).all())

    kernels_by_patch = list(map(Kernels, _split(centers, kernel_counts), _split(widths, kernel_counts), families))
    bases = []
    first_patch = 0
    for patch_count in patch_counts:
        patch_range = slice(first_patch, first_patch + patch_count)
        box_range = patch_range if boxes_vary else slice(None)
        points = None if interior_points is None else interior_points[box_range]
        bases.append(Basis(boxes[box_range], kernels_by_patch[patch_range], periods, instance.dividers, points))
        first_patch += patch_count
    return bases


def _require_kernels(centers: Array, widths: Array, count: int, dimension: int) -> None:
    """Require `count` finite centres and positive widths, each with `dimension` coordinates."""
    require_consistent(centers.shape == widths.shape == (count, dimension))
    require_consistent(np.isfinite(centers).all() and (widths > 0).all())


def _require_corners(instance: Instance, corners: Array, count: int) -> None:
    """Require `count` rows that each describe a valid corner function. Those exist only in 2D."""
    require_consistent(corners.shape == (count, len(Corner._fields)) and np.isfinite(corners).all())
    require_consistent(np.isin(corners[:, _UNKNOWN_COLUMN], range(len(instance.problem.unknowns))).all())
    require_consistent(np.isin(corners[:, _LOG_POWER_COLUMN], range(_MAX_LOG_POWER + 1)).all())
    require_consistent((corners[:, _SCALE_COLUMN] > 0).all())
    require_consistent(count == 0 or len(instance.geometry.space) == 2)


def _require_coefficients(coefficients: Array, count: int) -> None:
    """Require a flat array of `count` real or complex floating-point numbers."""
    require_consistent(coefficients.shape == (count,) and coefficients.dtype.kind in "fc")


def _as_floats(array: Array) -> Array:
    """Convert a stored array to floats. Raise `TypeError` if that could lose information, as for complex numbers."""
    return array.astype(float, casting="safe")


def _as_integers(array: Array) -> Array:
    """Convert a stored array to integers. Raise `TypeError` if that could lose information, as for floats."""
    return array.astype(int, casting="safe")


def _split(array: Array, sizes: Array) -> list[Array]:
    """Split an array along its first axis into consecutive parts of the given sizes."""
    return np.split(array, np.cumsum(sizes)[:-1])
