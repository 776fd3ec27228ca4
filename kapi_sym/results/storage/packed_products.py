"""This module converts a field from the separable solver to the arrays of a stored solution, and back.

Many patches share a segment of an axis, so each segment is stored once. Its transform is stored too, because another
machine's singular value decomposition could give other signs. docs/results.md lists the arrays.
"""

from collections.abc import Mapping

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.ansatz.product import AxisBasis, ProductPatch
from kapi_sym.kernels.density import Density
from kapi_sym.kernels.product import SegmentLayout
from kapi_sym.results.storage.packed_charts import require_consistent

SEGMENTS_KEY = "segments"


def pack_products(field: Field) -> dict[str, Array]:
    """Return the arrays of a field whose patches are products."""
    bases: dict[SegmentLayout, AxisBasis] = {}
    patch_layouts = []
    for patch in field.patches:
        assert isinstance(patch, ProductPatch)
        bases |= {axis.layout: axis for axis in patch.axes}
        patch_layouts.append([axis.layout for axis in patch.axes])
    numbers = {layout: number for number, layout in enumerate(bases)}
    return {
        SEGMENTS_KEY: np.array([[s.low, s.high, s.kappa, s.density.spacing, s.density.growth] for s in bases]),
        "segment_counts": np.array(
            [[s.intervals, s.ghosts, len(s.density.layers), basis.transform.shape[1]] for s, basis in bases.items()]
        ),
        "layers": np.array([layer for layout in bases for layer in layout.density.layers], float).reshape(-1, 2),
        "transforms": np.concatenate([basis.transform.ravel() for basis in bases.values()]),
        "patch_segments": np.array([[numbers[layout] for layout in layouts] for layouts in patch_layouts]),
        "product_coefficients": np.concatenate(field.coefficients),
    }


def unpack_products(instance: Instance, arrays: Mapping[str, Array]) -> Field:
    """Invert `pack_products`. Raise `ValueError` or `TypeError` if the arrays do not fit each other or the problem."""
    bases = _unpack_bases(arrays)
    numbers = arrays["patch_segments"].astype(int, casting="safe")
    require_consistent(numbers.shape[1:] == (len(instance.problem.coordinates),) and numbers.min() >= 0)
    require_consistent(numbers.max() < len(bases))
    patches = []
    for row in numbers.tolist():
        axes = tuple(bases[number] for number in row)
        patches.append(ProductPatch(np.array([[axis.layout.low, axis.layout.high] for axis in axes]), axes))
    sizes = [len(instance.problem.unknowns) * int(np.prod(patch.shape)) for patch in patches]
    coefficients = arrays["product_coefficients"]
    require_consistent(coefficients.shape == (sum(sizes),) and coefficients.dtype.kind in "fc")
    return Field(instance, patches, np.split(coefficients, np.cumsum(sizes)[:-1]))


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
