"""An ansatz as the plain arrays of a stored solution, and back."""

from collections.abc import Mapping

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.ansatz.basis import Basis, Kernels
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.discretization.ansatz.trajectory import Epoch, Trajectory
from kapi_sym.kernels.corners import Corner
from kapi_sym.model.problem import Problem
from kapi_sym.results.storage.packed_charts import chart_arrays, charts_from, require

_MOST_IMAGES = 100  # of a kernel along a period; a wider one is no kernel that a march made


def field_arrays(field: Field, prefix: str) -> dict[str, Array]:
    unknowns, patches = len(field.instance.problem.unknowns), field.patches
    split = [np.split(c, [unknowns * patch.starts[-1]]) for patch, c in zip(patches, field.coefficients, strict=True)]
    arrays = {
        "boxes": np.array([patch.box for patch in patches]),
        "counts": np.array([[len(patch.centers), len(patch.corners)] for patch in patches]),
        "centers": np.vstack([patch.centers for patch in patches]),
        "widths": np.vstack([patch.widths for patch in patches]),
        "coefficients": np.concatenate([kernels for kernels, _ in split]),
        "corners": np.array([corner for patch in patches for corner in patch.corners], float).reshape(
            -1, len(Corner._fields)
        ),
        "extra_coefficients": np.concatenate([extras for _, extras in split]),
    }
    witnesses = None if patches[0].witness is None else np.array([patch.witness for patch in patches])
    arrays |= chart_arrays(field.instance, arrays["boxes"], [patch.families for patch in patches], witnesses)
    return {prefix + name: array for name, array in arrays.items()}


def field_from(problem: Problem, arrays: Mapping[str, Array], prefix: str) -> Field:
    """Checked in full, because compiled code will read these arrays."""
    instance, dimension, unknowns = Instance.of(problem), len(problem.coordinates), len(problem.unknowns)
    boxes, centers, widths, corners = (
        arrays[prefix + name].astype(float, casting="safe") for name in ("boxes", "centers", "widths", "corners")
    )
    counts, kernels, extras = (arrays[prefix + name] for name in ("counts", "coefficients", "extra_coefficients"))
    require(
        boxes.shape == (len(counts), dimension, 2)
        and counts.shape[1:] == (2,)
        and len(counts) > 0
        and (counts >= (1, 0)).all()
    )
    require(
        centers.shape == widths.shape == (counts[:, 0].sum(), dimension)
        and (widths > 0).all()
        and np.isfinite(centers).all()
    )
    require(
        corners.shape == (counts[:, 1].sum(), len(Corner._fields)) and np.isin(corners[:, -1], range(unknowns)).all()
    )
    require(
        np.isin(corners[:, Corner._fields.index("logs")], range(4)).all()
        and np.isfinite(corners).all()
        and (corners[:, 3] > 0).all()
    )
    require(not len(corners) or len(instance.geometry.space) == 2)
    families, witnesses = charts_from(instance, arrays, prefix, boxes, len(boxes))
    totals = counts[:, 0] + [sum(len(family.centers) for family in own) for own in families]
    extra_counts = counts[:, 1] + len(problem.structure.singular)
    require(
        kernels.shape == (unknowns * totals.sum(),)
        and extras.shape == (extra_counts.sum(),)
        and {kernels.dtype.kind, extras.dtype.kind} <= set("fc")
    )

    parts = zip(
        boxes, _split(centers, counts[:, 0]), _split(widths, counts[:, 0]), _split(corners, counts[:, 1]), strict=True
    )
    patches = [
        Patch(
            box,
            c,
            w,
            tuple(Corner(*row) for row in rows.tolist()),
            families[k],
            None if witnesses is None else witnesses[k],
        )
        for k, (box, c, w, rows) in enumerate(parts)
    ]
    coefficients = zip(_split(kernels, unknowns * totals), _split(extras, extra_counts), strict=True)
    return Field(instance, patches, [np.concatenate(pair) for pair in coefficients])


def trajectory_arrays(trajectory: Trajectory) -> dict[str, Array]:
    epochs, space = trajectory.epochs, len(trajectory.space)
    kernels = [each for epoch in epochs for each in epoch.basis.kernels]
    bases, families = [epoch.basis for epoch in epochs], [each.families for each in kernels]
    tiled = any(not np.array_equal(basis.boxes, bases[0].boxes) for basis in bases)
    stored, charts = bases if tiled else bases[:1], {}
    boxes = np.vstack([each.boxes for each in stored] or [trajectory.instance.geometry.box[None, trajectory.space]])
    if stored:
        witnesses = None if bases[0].witnesses is None else np.vstack([np.array(each.witnesses) for each in stored])
        charts = chart_arrays(trajectory.instance, boxes, families, witnesses)
    return {
        **charts,
        **({"patches": np.array([len(basis.boxes) for basis in bases])} if tiled else {}),
        "times": trajectory.times,
        "steps": np.array([len(epoch.series) for epoch in epochs], int),
        "terms": np.array(epochs[0].series.shape[1] if epochs else 1),
        "boxes": boxes,
        "periods": epochs[0].basis.periods if epochs else np.zeros(space),
        "counts": np.array([len(each.centers) for each in kernels], int),
        "centers": np.vstack([np.empty((0, space)), *(each.centers for each in kernels)]),
        "widths": np.vstack([np.empty((0, space)), *(each.widths for each in kernels)]),
        "coefficients": np.concatenate([np.empty(0), *(epoch.series.ravel() for epoch in epochs)]),
    }


def trajectory_from(problem: Problem, arrays: Mapping[str, Array]) -> Trajectory:
    """Checked in full, like a field."""
    instance, space, unknowns = Instance.of(problem), len(problem.geometry.space), len(problem.unknowns)
    times, boxes, periods, centers, widths = (
        arrays[name].astype(float, casting="safe") for name in ("times", "boxes", "periods", "centers", "widths")
    )
    steps, counts = (arrays[name].astype(int, casting="safe") for name in ("steps", "counts"))
    terms, coefficients = int(arrays["terms"]), arrays["coefficients"]
    require(problem.geometry.time is not None and boxes.shape[1:] == (space, 2) and periods.shape == (space,))
    families, witnesses = charts_from(instance, arrays, "", boxes, len(counts))
    tiled = "patches" in arrays
    patches = arrays["patches"].astype(int, casting="safe") if tiled else np.full(steps.shape, len(boxes))
    require(steps.ndim == 1 and patches.shape == steps.shape and counts.shape == (patches.sum(),))
    require(min(terms, *steps, *counts, *patches, 1) > 0 and (not tiled or len(boxes) == len(counts)))
    require(times.shape == (steps.sum() + bool(len(steps)),) and np.isfinite(times).all())
    require((np.diff(times) > 0).all() or (np.diff(times) < 0).all())
    require(centers.shape == widths.shape == (counts.sum(), space) and np.isfinite(centers).all())
    require((widths > 0).all() and ((periods == 0) | (widths < _MOST_IMAGES * periods)).all())
    totals = counts + np.array([sum(len(family.centers) for family in own) for own in families], int)
    sizes = steps * terms * unknowns * np.diff(np.append(0, np.cumsum(totals))[np.append(0, np.cumsum(patches))])
    require(coefficients.shape == (sizes.sum(),) and coefficients.dtype.kind in "fc")
    kernels, epochs = list(map(Kernels, _split(centers, counts), _split(widths, counts), families)), []
    for k, (count, end, series) in enumerate(zip(steps, np.cumsum(steps), _split(coefficients, sizes), strict=False)):
        own = slice(patches[:k].sum(), patches[: k + 1].sum())
        where = own if tiled else slice(None)
        basis = Basis(
            boxes[where], kernels[own], periods, instance.dividers, None if witnesses is None else witnesses[where]
        )
        epochs.append(Epoch(basis, times[end - count : end + 1], series.reshape(count, terms, unknowns, -1)))
    return Trajectory(instance, epochs)


def _split(array: Array, sizes: Array) -> list[Array]:
    return np.split(array, np.cumsum(sizes)[:-1])
