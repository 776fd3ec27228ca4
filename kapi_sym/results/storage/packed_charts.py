"""This module packs and unpacks the arrays that version 3 of the stored format added.

They describe kernels in charts, and patches that do not form a simple grid of boxes. A *chart* is a change of
coordinates in 2D: (x, y, phi) along a curve on which the polynomial phi vanishes, or (log r, angle) about a corner. A
*family* is a set of kernels in one chart.

- `families` has one row for each family: the index of its patch, the number of Chebyshev terms of phi along each axis
  (0 for a corner), and its number of kernels.
- `charts` has the numbers that define each family's chart, one chart after another.
- `family_centers` and `family_widths` have one row of three numbers for each kernel. A corner's chart uses only two.
- `witnesses` exists if curves cut the domain. Patches may then have the same box, so it has one *interior point* for
  each patch, which tells on which side of the curves the patch lies.
- `slits` is written with `witnesses`. It has a row (a, b, c) for the line a + b*x + c*y = 0 of each slit. Loading does
  not read it, because the slits follow from the problem.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.compiler.instance import Instance
from kapi_sym.kernels.charts import Chart, Family, LevelSetChart, LogPolar

# An ansatz that uses any array of this module has the array `families`, even if it is empty.
FAMILIES_KEY = "families"
INTERIOR_POINTS_KEY = "witnesses"
# In `families`, this number of Chebyshev terms marks a log-polar chart.
_LOG_POLAR = 0
# A log-polar chart is stored as this many numbers.
_LOG_POLAR_SIZE = 7
# A curve's chart is stored as this many numbers for its box, followed by the Chebyshev series of phi.
_BOX_SIZE = 4
# A file is taken as damaged if it reaches either limit: the Chebyshev terms along an axis, or the size of the grid
# that all the edges of its boxes form.
_MAX_CHEBYSHEV_TERMS = 64
_MAX_GRID_SIZE = 1e8


def require_consistent(condition: Any) -> None:
    """Raise `ValueError` unless `condition` holds. `archive.load` reports that as a damaged file."""
    if not condition:
        raise ValueError("its arrays do not fit together")


def pack_charts(
    instance: Instance, boxes: Array, families: Sequence[Sequence[Family]], interior_points: Array | None
) -> dict[str, Array]:
    """Return the arrays of version 3 by name, or none at all if an earlier version can hold these patches.

    `boxes` has the shape (patches, coordinates, 2). `families` lists the families of each patch.
    """
    if interior_points is None and not any(families) and _is_grid(boxes):
        return {}
    rows = []
    all_families = []
    for patch_index, patch_families in enumerate(families):
        for family in patch_families:
            rows.append((patch_index, _chebyshev_terms(family.chart), len(family.centers)))
            all_families.append(family)
    arrays = {
        FAMILIES_KEY: np.array(rows, int).reshape(-1, 3),
        "charts": np.concatenate([np.empty(0), *(_pack_chart(family.chart) for family in all_families)]),
        "family_centers": _stack_as_three_columns([family.centers for family in all_families], padding=0.0),
        "family_widths": _stack_as_three_columns([family.widths for family in all_families], padding=1.0),
    }
    if interior_points is not None:
        arrays[INTERIOR_POINTS_KEY] = interior_points
        # The value and the two slopes of a linear function at the origin are its three coefficients.
        origin = np.zeros((1, 2))
        arrays["slits"] = np.array([line(origin)[:, 0] for line in instance.geometry.slits]).reshape(-1, 3)
    return arrays


def unpack_charts(
    instance: Instance, arrays: Mapping[str, Array], prefix: str, boxes: Array, patch_count: int
) -> tuple[list[tuple[Family, ...]], Array | None]:
    """Validate the boxes and the arrays of version 3, whose names begin with `prefix`.

    Return the families of each of the `patch_count` patches, and an interior point for each box if curves cut the
    domain. There can be more patches than boxes, because the layouts of a time-dependent solution may reuse the boxes.
    """
    require_consistent(len(boxes) and np.isfinite(boxes).all() and (boxes[..., 0] < boxes[..., 1]).all())
    if prefix + FAMILIES_KEY not in arrays:
        # Before version 3, the boxes always form a full grid.
        require_consistent(np.prod([len(np.unique(starts)) for starts in boxes[:, :, 0].T]) == len(boxes))
        return [()] * patch_count, None
    require_consistent(np.prod([float(len(edges)) for edges in _edges_by_axis(boxes)]) < _MAX_GRID_SIZE)
    families = _unpack_families(instance, arrays, prefix, patch_count)
    interior_points = arrays.get(prefix + INTERIOR_POINTS_KEY)
    if interior_points is None:
        return families, None
    require_consistent(interior_points.shape == (len(boxes), 2) and instance.dividers is not None)
    return families, interior_points.astype(float, casting="safe")


def _unpack_families(
    instance: Instance, arrays: Mapping[str, Array], prefix: str, patch_count: int
) -> list[tuple[Family, ...]]:
    """Validate the arrays of the families, and return the families of each patch."""
    table = arrays[prefix + FAMILIES_KEY].astype(int, casting="safe")
    chart_numbers = arrays[prefix + "charts"].astype(float, casting="safe")
    centers = arrays[prefix + "family_centers"].astype(float, casting="safe")
    widths = arrays[prefix + "family_widths"].astype(float, casting="safe")
    require_consistent(table.shape[1:] == (3,))
    patch_indices, term_counts, kernel_counts = table.T
    require_consistent(((patch_indices >= 0) & (patch_indices < patch_count)).all())
    require_consistent(((term_counts >= 0) & (term_counts < _MAX_CHEBYSHEV_TERMS)).all())
    require_consistent((kernel_counts >= 1).all())
    chart_sizes = np.where(term_counts == _LOG_POLAR, _LOG_POLAR_SIZE, _BOX_SIZE + term_counts**2)
    require_consistent(centers.shape == widths.shape == (kernel_counts.sum(), 3))
    require_consistent(chart_numbers.shape == (chart_sizes.sum(),))
    require_consistent(np.isfinite(chart_numbers).all() and np.isfinite(centers).all() and (widths > 0).all())
    if len(table):
        require_consistent(len(instance.geometry.space) == 2 and (np.diff(patch_indices) >= 0).all())

    families: list[tuple[Family, ...]] = [()] * patch_count
    chart_start = 0
    kernel_start = 0
    for (patch_index, terms, kernel_count), chart_size in zip(table.tolist(), chart_sizes.tolist(), strict=True):
        chart = _unpack_chart(terms, chart_numbers[chart_start : chart_start + chart_size])
        rows = slice(kernel_start, kernel_start + kernel_count)
        chart_dimension = 2 if terms == _LOG_POLAR else 3
        families[patch_index] += (Family(chart, centers[rows, :chart_dimension], widths[rows, :chart_dimension]),)
        chart_start += chart_size
        kernel_start += kernel_count
    return families


def _stack_as_three_columns(blocks: list[Array], padding: float) -> Array:
    """Stack arrays of two or three columns on top of each other. A missing third column is filled with `padding`."""
    padded = [np.c_[block, np.full((len(block), 3 - block.shape[1]), padding)] for block in blocks]
    return np.vstack([np.empty((0, 3)), *padded])


def _edges_by_axis(boxes: Array) -> list[Array]:
    """Return for each axis the sorted, distinct positions at which a box begins or ends."""
    return [np.unique(ends) for ends in boxes.transpose(1, 0, 2)]


def _is_grid(boxes: Array) -> bool:
    """Return whether the boxes are exactly the cells of a product grid, in C order."""
    if len(boxes) == 1:
        return True
    edges_by_axis = _edges_by_axis(boxes)
    if np.prod([len(edges) - 1 for edges in edges_by_axis]) != len(boxes):
        return False
    return np.array_equal(boxes[:, :, 0], cartesian_product(edges[:-1] for edges in edges_by_axis))


def _chebyshev_terms(chart: Chart) -> int:
    """Return the number of Chebyshev terms of phi along each axis, or `_LOG_POLAR` for a corner's chart."""
    return len(chart.series) if isinstance(chart, LevelSetChart) else _LOG_POLAR


def _pack_chart(chart: Chart) -> Array:
    """Return the numbers that define a chart, as a flat real array. A complex number takes two entries."""
    if isinstance(chart, LevelSetChart):
        return np.append(chart.box, chart.series)
    linear_map = np.array([chart.along_x, chart.along_y], complex).view(float)
    return np.array([chart.x, chart.y, *linear_map, chart.bend])


def _unpack_chart(terms: int, numbers: Array) -> Chart:
    """Invert `_pack_chart`. `terms` is what `_chebyshev_terms` gave."""
    if terms != _LOG_POLAR:
        box = numbers[:_BOX_SIZE].reshape(2, 2)
        require_consistent((box[:, 0] < box[:, 1]).all())
        return LevelSetChart(box, numbers[_BOX_SIZE:].reshape(terms, terms))
    x, y, a, b, c, d, bend = numbers.tolist()
    require_consistent(a * d != b * c)  # The linear map (dx, dy) -> (a + ib) dx + (c + id) dy must be invertible.
    return LogPolar(x, y, complex(a, b), complex(c, d), bend)
