"""The integral of an expression of a solution, over the domain or over a place."""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.sites import Site
from kapi_sym.outputs.partition import Partition
from kapi_sym.outputs.probe import Probe
from kapi_sym.outputs.rules import CORNER_PANELS, over_space
from kapi_sym.quadrature.cell_rules import box_rule

_LEVELS = 4
_ORDER, _MORE_ORDER = 6, 2  # Gauss points along each side of a panel on a place; and those that each level adds
_MORE_PANELS = 4  # towards a corner, with each level
_CANCELLING = 0.01  # of the integral of the magnitude: a smaller result is not sought to its own size


class Rule(NamedTuple):
    points: Array
    normals: Array
    weights: Array


def rule_for(probe: Probe, site: Site | None, level: int = 0) -> Rule:
    geometry, partition = probe.geometry, Partition(probe, level)
    if not geometry.space:
        return Rule(np.empty((1, 0)), np.empty((1, 0)), np.ones(1))
    if site is None:
        more = _MORE_ORDER * level // max(len(geometry.space) - 1, 1)
        corners = CORNER_PANELS + _MORE_PANELS * level
        points, weights = over_space(probe.ansatz, probe.time, more, corners, partition.extra, probe.curves)
        return Rule(points[:, geometry.space], 0 * points[:, geometry.space], weights)
    rules = []
    for part in partition.of(site):
        order = _ORDER + _MORE_ORDER * level
        parameters, weights = box_rule(part.edges, order) if part.edges else (np.empty((1, 0)), np.ones(1))
        points, normals = part.at(parameters)
        held = part.holds(points) & (normals.any(axis=1) | (not part.edges))
        weights = weights * part.stretch(parameters) * geometry.measure(points, normals)
        rules.append(Rule(points[held], normals[held], weights[held]))
    return Rule(*map(np.concatenate, zip(*rules, strict=True)))


def integral(probe: Probe, site: Site | None, accuracy: float) -> tuple[complex, float]:
    """With the error of the quadrature, from rules that are raised until two agree to `accuracy` of the result."""
    value, error = np.nan, np.inf
    for level in range(_LEVELS):
        check_time()
        points, normals, weights = rule_for(probe, site, level)
        values, before = probe(points, normals), value
        value, gross = (values @ weights).item(), float(np.abs(values) @ weights)
        error = abs(value - before) + EPSILON * gross
        if error <= accuracy * max(abs(value), _CANCELLING * gross) or not np.isfinite(value):
            break
    if site is None and probe.is_missed_by(points):
        error += gross
    return value, float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))
