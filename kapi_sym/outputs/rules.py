"""Quadrature rules for a finished solution, read from its kernels alone, so that a stored one has them too."""

from collections.abc import Sequence

import numpy as np

from kapi_sym.arrays import Array, distinct_rows
from kapi_sym.discretization.ansatz.basis import Kernels
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.discretization.nystrom import PANEL_ORDER, QuadratureRules
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.contours import zero_paths
from kapi_sym.geometry.domain import Geometry
from kapi_sym.kernels.charts import LevelSetChart, LogPolar
from kapi_sym.quadrature.cell_rules import CurveLayer, cell_rule

_PANEL = 1.0  # kernel widths
_GAUSS_ORDERS = {1: PANEL_ORDER, 2: 5, 3: 4}
CORNER_PANELS = 14  # each a third of the last, for a product of slopes


def spatial_patches(ansatz: Ansatz, time: float | None) -> list[tuple[Cell, Kernels, list[Array]]]:
    """At one time: each patch's cell, its kernels and its singular points. With none given, those of all times."""
    instance, geometry = ansatz.instance, ansatz.instance.geometry
    found, space = [], geometry.space
    if isinstance(ansatz, Field):
        for patch in ansatz.patches:
            if time is None or patch.box[geometry.time, 0] == _slab_start(ansatz, time):
                kernels = Kernels(patch.centers[:, space], patch.widths[:, space], patch.families)
                dividers = None if patch.interior_point is None else instance.dividers
                tips = [
                    np.array(place)
                    for place in {corner[:2] for corner in patch.corners if corner.has_singular_gradient}
                ]
                found.append((Cell(geometry, patch.box, dividers, patch.interior_point), kernels, tips))
        return found
    epochs = [each for each in ansatz.epochs if time is None or each.times.min() <= time <= each.times.max()]
    for basis, _, _ in epochs if time is None else epochs[:1]:
        for k, (box, kernels) in enumerate(zip(basis.boxes, basis.kernels, strict=True)):
            witness = None if basis.interior_points is None else basis.interior_points[k]
            whole = np.insert(box, ansatz.time, geometry.box[ansatz.time], axis=0)
            found.append((Cell(geometry, whole, basis.dividers, witness), kernels, []))
    return found


def _slab_start(field: Field, time: float) -> float:
    """A march of format version 1 has patches in time."""
    starts = np.array([patch.box[field.instance.geometry.time, 0] for patch in field.patches])
    return float(starts[starts <= time].max())


def panel_edges(centers: Array, widths: Array, ends: Array) -> Array:
    """Along one axis, no further apart than the narrowest kernel near by is wide."""
    places, sizes = distinct_rows(np.c_[np.clip(centers, *ends), widths])[0].T
    edges, least = [float(ends[0])], 4 * np.spacing(np.abs(ends).max())
    while edges[-1] < ends[1]:
        edges.append(edges[-1] + max(_PANEL * np.maximum(sizes, np.abs(places - edges[-1]) / 2).min(), least))
    return np.append(edges[:-1], ends[1])


def tips_of(kernels: Kernels, tips: list[Array]) -> list[Array]:
    return [*tips, *(np.array(chart[:2]) for chart, *_ in kernels.families if isinstance(chart, LogPolar))]


def layers_of(kernels: Kernels, geometry: Geometry) -> list[CurveLayer]:
    return [
        CurveLayer(chart, np.unique(centers[:, 2])[::2], zero_paths(chart, geometry.box[geometry.space]))
        for chart, centers, _ in kernels.families
        if isinstance(chart, LevelSetChart)
    ]


def lines_of(
    cell: Cell, kernels: Kernels, tips: list[Array], corner_panels: int, extra: Sequence[Array] = ()
) -> list[Array]:
    """`extra` are further lines, by axis."""
    box, tips, lines = cell.box[cell.geometry.space], tips_of(kernels, tips), []
    for axis, ends in enumerate(box):
        near = [
            tip[axis] + np.ptp(ends) * np.outer([-1, 0, 1], 3.0 ** -np.arange(2, 2 + corner_panels)).ravel()
            for tip in tips
        ]
        edges = panel_edges(kernels.centers[:, axis], kernels.widths[:, axis], ends)
        lines.append(np.unique(np.clip(np.concatenate([edges, *near, *extra[axis : axis + 1]]), *ends)))
    return lines


def over_space(
    ansatz: Ansatz,
    time: float | None,
    more: int = 0,
    corner_panels: int = CORNER_PANELS,
    extra: Sequence[Array] = (),
    curves: Sequence[CurveLayer] = (),
) -> tuple[Array, Array]:
    """Points and weights, with `more` Gauss points on each panel than usual. Panels also end on lines and curves."""
    geometry, rules = ansatz.instance.geometry, []
    for cell, kernels, tips in spatial_patches(ansatz, time):
        lines, order = lines_of(cell, kernels, tips, corner_panels, extra), _GAUSS_ORDERS.get(len(geometry.space), 3)
        rules.append(cell_rule(cell, lines, [*layers_of(kernels, geometry), *curves], order + more))
    points, weights = np.vstack([points for points, _ in rules]), np.concatenate([weights for _, weights in rules])
    return points if geometry.time is None else np.insert(points, geometry.time, time or 0.0, axis=1), weights


def rules_of(ansatz: Ansatz) -> QuadratureRules:
    """For nonlocal terms at any time. An integral over space takes the rule of the time with the most kernels."""
    geometry, patches = ansatz.instance.geometry, ansatz.patches
    centers, widths = (np.vstack(each) for each in zip(*((p.centers, p.widths) for p in patches), strict=True))
    edges = [panel_edges(centers[:, k], widths[:, k], ends) for k, ends in enumerate(geometry.box)]
    edges = [np.union1d(line, [patch.box[k] for patch in patches]) for k, line in enumerate(edges)]
    finest = max(patches, key=lambda patch: len(patch.centers))
    time = None if geometry.time is None else float(finest.box[geometry.time].mean())
    return QuadratureRules(edges, PANEL_ORDER, lambda: over_space(ansatz, time))
