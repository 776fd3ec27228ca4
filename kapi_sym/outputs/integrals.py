"""Integrates an expression of a solution, over the domain or over a site.

The rule is Gauss-Legendre on panels that follow the kernels, end at the expression's switches, and are graded into its
narrow features. Its order is raised until two rules agree.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.sites import Site
from kapi_sym.outputs.partition import Part, Partition
from kapi_sym.outputs.probe import Probe
from kapi_sym.outputs.rules import CORNER_PANELS, domain_rule
from kapi_sym.outputs.thin_regions import missed_mean, uncut_switches
from kapi_sym.quadrature.cell_rules import box_rule

CANCELLING = 0.01  # a sum that is smaller than this fraction of its terms' size is held to that fraction instead

_LEVELS = 4  # of refinement of a rule
_ORDER = 6  # Gauss points along each side of a panel on a site
_ORDER_PER_LEVEL = 2
_CORNER_PANELS_PER_LEVEL = 4


class Rule(NamedTuple):
    """A quadrature rule. Its points are spatial, and its normals are zero inside the domain."""

    points: Array
    normals: Array
    weights: Array


def rule_for(probe: Probe, site: Site | None, level: int = 0) -> Rule:
    """A rule for the probe's expression over a site, or over the domain. A higher `level` is more accurate."""
    geometry = probe.geometry
    partition = Partition(probe, level)
    if not geometry.space:
        return Rule(np.empty((1, 0)), np.empty((1, 0)), np.ones(1))
    if site is None:
        extra_order = _ORDER_PER_LEVEL * level // max(len(geometry.space) - 1, 1)
        corner_panels = CORNER_PANELS + _CORNER_PANELS_PER_LEVEL * level
        points, weights = domain_rule(
            probe.ansatz, probe.time, extra_order, corner_panels, partition.extra_edges, probe.curves
        )
        return Rule(points[:, geometry.space], 0 * points[:, geometry.space], weights)
    rules = []
    for part in partition.parts_of(site):
        parameters, weights = _rule_in_parameters(part, level)
        points, normals = part.parametrization(parameters)
        belongs = part.contains(points) & (normals.any(axis=1) | (not part.edges))
        weights = weights * part.surface_element(parameters) * geometry.measure(points, normals)
        rules.append(Rule(points[belongs], normals[belongs], weights[belongs]))
    return Rule(*map(np.concatenate, zip(*rules, strict=True)))


def integral(probe: Probe, site: Site | None, accuracy: float) -> tuple[complex, float]:
    """The integral and the error of its quadrature, from rules that are raised until two agree to `accuracy`."""
    value, error = np.nan, np.inf
    for level in range(_LEVELS):
        check_time()
        rule = rule_for(probe, site, level)
        values = probe(rule.points, rule.normals)
        previous, value = value, (values @ rule.weights).item()
        magnitude = float(np.abs(values) @ rule.weights)
        error = abs(value - previous) + EPSILON * magnitude
        if error <= accuracy * max(abs(value), CANCELLING * magnitude) or not np.isfinite(value):
            break
    # Two rules that both step over a feature agree, so their agreement counts for nothing then.
    missed = _values_in_missed_features(probe, site, rule, level)
    if len(missed):
        error += max(magnitude, np.abs(missed).max() * rule.weights.sum())
    if uncut_switches(probe):
        parts = [part for part in Partition(probe, 0).parts_of(site) if part.edges]
        error += missed_mean(probe, parts, rule.points) * rule.weights.sum()
    return value, float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))


def _rule_in_parameters(part: Part, level: int) -> tuple[Array, Array]:
    if not part.edges:  # the part is a point
        return np.empty((1, 0)), np.ones(1)
    return box_rule(part.edges, _ORDER + _ORDER_PER_LEVEL * level)


def _values_in_missed_features(probe: Probe, site: Site | None, rule: Rule, level: int) -> Array:
    """The expression's values in the narrow features in which the rule has no point."""
    if not probe.steep_arguments:
        return np.empty(0)
    if site is None:
        return probe(probe.missed_in_domain(rule.points))
    values = [np.empty(0)]
    for part in Partition(probe, level).parts_of(site):
        if part.edges:
            place = partial(_only_points, part)
            missed = probe.missed_on_part(place, part.box, _rule_in_parameters(part, level)[0])
            values.append(probe(*part.parametrization(missed)))
    return np.concatenate(values)


def _only_points(part: Part, parameters: Array) -> Array:
    return part.points_at(parameters)[0]
