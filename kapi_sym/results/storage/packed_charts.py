"""The arrays that format version 3 adds: families in charts, and patches that are no plain grid of boxes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.compiler.program import Instance
from kapi_sym.kernels.charts import Chart, Family, Level, LogPolar

MARK = "families"  # every stored ansatz of version 3 has this array
_LOG_POLAR = 0  # in place of a level function's number of terms
_MOST_TERMS = 64


def chart_arrays(
    instance: Instance, boxes: Array, families: Sequence[Sequence[Family]], witnesses: Array | None
) -> dict[str, Array]:
    """None at all if an earlier version can do without."""
    if witnesses is None and not any(families) and _is_grid(boxes):
        return {}
    owned = [(k, family) for k, own in enumerate(families) for family in own]

    def padded(columns: list[Array], value: float) -> Array:
        return np.vstack(
            [np.empty((0, 3)), *(np.c_[each, np.full((len(each), 3 - each.shape[1]), value)] for each in columns)]
        )

    slits = np.array([line(np.zeros((1, 2)))[:, 0] for line in instance.geometry.slits]).reshape(-1, 3)
    return {
        MARK: np.array([(k, _terms(chart), len(centers)) for k, (chart, centers, _) in owned], int).reshape(-1, 3),
        "charts": np.concatenate([np.empty(0), *(_numbers(family.chart) for _, family in owned)]),
        "family_centers": padded([family.centers for _, family in owned], 0.0),
        "family_widths": padded([family.widths for _, family in owned], 1.0),
        **({} if witnesses is None else {"witnesses": witnesses, "slits": slits}),
    }


def charts_from(
    instance: Instance, arrays: Mapping[str, Array], prefix: str, boxes: Array, count: int
) -> tuple[list[tuple[Family, ...]], Array | None]:
    """The families of each of so many patches, and a witness for each box if curves cut the domain."""
    families: list[tuple[Family, ...]] = [()] * count
    require(len(boxes) and np.isfinite(boxes).all() and (boxes[..., 0] < boxes[..., 1]).all())
    if prefix + MARK not in arrays:
        require(np.prod([len(np.unique(starts)) for starts in boxes[:, :, 0].T]) == len(boxes))
        return families, None
    require(np.prod([float(len(np.unique(ends))) for ends in boxes.transpose(1, 0, 2)]) < 1e8)
    table = arrays[prefix + MARK].astype(int, casting="safe")
    numbers, centers, widths = (
        arrays[prefix + name].astype(float, casting="safe") for name in ("charts", "family_centers", "family_widths")
    )
    require(table.shape[1:] == (3,) and (table >= (0, 0, 1)).all() and (table[:, :2] < (count, _MOST_TERMS)).all())
    sizes = np.where(table[:, 1] == _LOG_POLAR, 7, 4 + table[:, 1] ** 2)
    require(centers.shape == widths.shape == (table[:, 2].sum(), 3) and numbers.shape == (sizes.sum(),))
    require(np.isfinite(numbers).all() and np.isfinite(centers).all() and (widths > 0).all())
    require(not len(table) or (len(instance.geometry.space) == 2 and (np.diff(table[:, 0]) >= 0).all()))
    for (k, terms, kernels), end, last in zip(table.tolist(), np.cumsum(sizes), np.cumsum(table[:, 2]), strict=True):
        own = np.s_[last - kernels : last, : 2 if terms == _LOG_POLAR else 3]
        chart = _chart(terms, numbers[end - (7 if terms == _LOG_POLAR else 4 + terms**2) : end])
        families[k] += (Family(chart, centers[own], widths[own]),)
    witnesses = arrays.get(prefix + "witnesses")
    require(witnesses is None or (witnesses.shape == (len(boxes), 2) and instance.dividers is not None))
    return families, None if witnesses is None else witnesses.astype(float, casting="safe")


def _is_grid(boxes: Array) -> bool:
    edges = [np.unique(ends) for ends in boxes.transpose(1, 0, 2)]
    if len(boxes) == 1 or np.prod([len(each) - 1 for each in edges]) != len(boxes):
        return len(boxes) == 1
    return np.array_equal(boxes[:, :, 0], product(each[:-1] for each in edges))


def _terms(chart: Chart) -> int:
    return len(chart.series) if isinstance(chart, Level) else _LOG_POLAR


def _numbers(chart: Chart) -> Array:
    if isinstance(chart, Level):
        return np.append(chart.box, chart.series)
    return np.array([chart.x, chart.y, *np.array([chart.along_x, chart.along_y], complex).view(float), chart.bend])


def _chart(terms: int, numbers: Array) -> Chart:
    if terms != _LOG_POLAR:
        require(numbers[0] < numbers[1] and numbers[2] < numbers[3])
        return Level(numbers[:4].reshape(2, 2), numbers[4:].reshape(terms, terms))
    x, y, a, b, c, d, bend = numbers.tolist()
    require(a * d != b * c)
    return LogPolar(x, y, complex(a, b), complex(c, d), bend)


def require(consistent: Any) -> None:
    if not consistent:
        raise ValueError("its arrays do not fit together")
