"""This module converts an ansatz from the separable solver to the arrays of a stored solution, and back.

Many patches share a segment of an axis, so each segment is stored once. Its transform is stored too, because another
machine's singular value decomposition could give other signs. docs/results.md lists the arrays.
"""

from collections.abc import Mapping

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.ansatz.product import AxisBasis, ProductPatch
from kapi_sym.discretization.ansatz.product_basis import ProductBasis
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.kernels.density import Density
from kapi_sym.kernels.product import SegmentLayout
from kapi_sym.results.storage.packed_charts import require_consistent

SEGMENTS_KEY = "segments"


def product_series(ansatz: Ansatz) -> list[tuple[ProductBasis, Array]]:
    """Return each epoch's basis and its series (step, term, unknown, function). A field has one step of one term."""
    if isinstance(ansatz, Trajectory):
        return [(basis, series) for basis, _, series in ansatz.epochs if isinstance(basis, ProductBasis)]
    basis = ProductBasis([patch for patch in ansatz.patches if isinstance(patch, ProductPatch)])
    shape = 1, 1, len(ansatz.instance.problem.unknowns), -1
    return [(basis, np.concatenate([vector.reshape(shape) for vector in ansatz.coefficients], axis=-1))]


def pack_products(ansatz: Ansatz) -> dict[str, Array]:
    """Return the arrays of an ansatz whose patches are products. Those of the times are left to the caller."""
    epochs = product_series(ansatz)
    patches = [patch for basis, _ in epochs for patch in basis.patches]
    bases: dict[SegmentLayout, AxisBasis] = {axis.layout: axis for patch in patches for axis in patch.axes}
    numbers = {layout: number for number, layout in enumerate(bases)}
    return {
        SEGMENTS_KEY: np.array([[s.low, s.high, s.kappa, s.density.spacing, s.density.growth] for s in bases]),
        "segment_counts": np.array(
            [[s.intervals, s.ghosts, len(s.density.layers), basis.transform.shape[1]] for s, basis in bases.items()]
        ),
        "layers": np.array([layer for layout in bases for layer in layout.density.layers], float).reshape(-1, 2),
        "transforms": np.concatenate([basis.transform.ravel() for basis in bases.values()]),
        "patch_segments": np.array([[numbers[axis.layout] for axis in patch.axes] for patch in patches]),
        "product_patches": np.array([len(basis.patches) for basis, _ in epochs]),
        "product_coefficients": np.concatenate([series.ravel() for _, series in epochs]),
    }


def unpack_product_bases(instance: Instance, arrays: Mapping[str, Array]) -> list[ProductBasis]:
    """Return the basis of each epoch. Raise `ValueError` or `TypeError` if the arrays do not fit each other."""
    bases = _unpack_bases(arrays)
    numbers = arrays["patch_segments"].astype(int, casting="safe")
    require_consistent(numbers.shape[1:] == (len(instance.geometry.space),) and numbers.min() >= 0)
    require_consistent(numbers.max() < len(bases))
    patches = []
    for row in numbers.tolist():
        axes = tuple(bases[number] for number in row)
        patches.append(ProductPatch(np.array([[axis.layout.low, axis.layout.high] for axis in axes]), axes))
    counts = arrays["product_patches"].astype(int, casting="safe")
    require_consistent(counts.ndim == 1 and (counts > 0).all() and counts.sum() == len(patches))
    return [ProductBasis(patches[stop - count : stop]) for count, stop in zip(counts, np.cumsum(counts), strict=True)]


def unpack_product_field(instance: Instance, arrays: Mapping[str, Array]) -> Field:
    """Invert `pack_products` for a steady ansatz."""
    (basis,) = unpack_product_bases(instance, arrays)
    coefficients = arrays["product_coefficients"]
    unknown_count = len(instance.problem.unknowns)
    require_consistent(coefficients.shape == (unknown_count * basis.size,) and coefficients.dtype.kind in "fc")
    return Field(
        instance, basis.patches, [part.ravel() for part in basis.split(coefficients.reshape(unknown_count, -1))]
    )


def _unpack_bases(arrays: Mapping[str, Array]) -> list[AxisBasis]:
    segments = arrays[SEGMENTS_KEY].astype(float, casting="safe")
    layers = arrays["layers"].astype(float, casting="safe")
    transforms = arrays["transforms"].astype(float, casting="safe")
    counts = arrays["segment_counts"].astype(int, casting="safe")
    require_consistent(segments.shape == (len(counts), 5) and counts.shape[1:] == (4,))
    require_consistent((counts >= [1, 0, 0, 1]).all() and layers.shape == (counts[:, 2].sum(), 2))
    require_consistent(np.isfinite(segments).all() and np.isfinite(layers).all() and (layers[:, 1] > 0).all())
    require_consistent((segments[:, 0] < segments[:, 1]).all() and (segments[:, 2:] > 0).all())
    bases = []
    for numbers, (intervals, ghosts, layer_count, rank) in zip(segments.tolist(), counts.tolist(), strict=True):
        low, high, kappa, spacing, growth = numbers
        of_segment, layers = np.split(layers, [layer_count])
        density = Density(spacing, tuple(map(tuple, of_segment.tolist())), growth)
        layout = SegmentLayout(low, high, density, intervals, ghosts, kappa)
        transform, transforms = np.split(transforms, [layout.kernel_count * rank])
        bases.append(AxisBasis(layout, transform.reshape(layout.kernel_count, rank)))
    require_consistent(not len(transforms))
    return bases
