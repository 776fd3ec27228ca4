"""Checks whether an integral or an extremum in 3D has stepped over a thin region, such as the slab 0 < u - a < w.

In 1D and 2D the panels end on every switch of the expression. In 3D they end only on the planes that are normal to an
axis, so every rule and every stencil can miss a thin region between other surfaces. The locator finds points on those
surfaces. The expression is then sampled on lines through them, at every distance.
"""

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, distinct_rows
from kapi_sym.language.calculus import sole_coordinate
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.outputs.partition import Part
from kapi_sym.outputs.probe import Probe
from kapi_sym.quadrature import locator


def uncut_switches(probe: Probe) -> tuple[sp.Expr, ...]:
    """Returns the switches of the expression on which no panel ends."""
    if len(probe.space) < 3:
        return ()
    local = [switch for switch in probe.switches_inside if not nonlocal_terms(switch)]
    return tuple(switch for switch in local if sole_coordinate(switch, probe.space) is None)


def lines_across(probe: Probe, arguments: tuple[sp.Expr, ...], part: Part) -> Array:
    """Returns samples on lines through the places of a part where the magnitudes of some arguments are least.

    The result is (place, direction, offset, parameter), with the offsets of `locator.NEAR_OFFSETS`.
    """
    grid = locator.default_grid(part.box)
    minima = locator.locate(lambda samples: _evaluate(probe, arguments, part, samples), grid, locator.MAX_EXAMINED)
    directions = locator.slanted_directions(len(part.box)) * np.diff(part.box)[:, 0]
    return np.asarray(minima.points[:, None, None] + directions[:, None] * locator.NEAR_OFFSETS[:, None])


def missed_mean(probe: Probe, parts: list[Part], rule_points: Array) -> float:
    """Returns about how much the regions in which a rule has no point would add to the mean of the expression.

    A region is a set on which each of the `uncut_switches` keeps one sign.
    """
    switches = uncut_switches(probe)
    seen_signs, _ = distinct_rows(probe.evaluate(switches, rule_points).real.T > 0)
    largest = 0.0
    for part in parts:
        values = _evaluate(probe, (probe.expression, *switches), part, lines_across(probe, switches, part))
        signs = np.moveaxis(values[1:].real > 0, 0, -1)
        is_seen = (signs[..., None, :] == seen_signs).all(axis=-1).any(axis=-1)
        largest = max([largest, *map(_missed_mean_at_place, values[0], is_seen)])
    return largest


def _missed_mean_at_place(values: Array, is_seen: Array) -> float:
    """Returns a missed region's thickness, as a fraction of the part, times the expression's change inside it.

    Both arguments are (direction, offset). `is_seen` says which samples lie in a region where the rule has a point.
    """
    distances = np.where(is_seen & np.isfinite(values), np.abs(locator.NEAR_OFFSETS), np.inf)
    nearest_seen_value = values.flat[distances.argmin()] if np.isfinite(distances).any() else 0.0
    changes = np.nan_to_num(np.abs(values - nearest_seen_value), posinf=0) * ~is_seen
    by_line = 2 * locator.mean_near(changes, locator.NEAR_OFFSETS)  # A line is twice as long as the part.
    # Of the lines that enter the region, the one that crosses it most directly measures its thickness.
    return float(min(by_line[by_line > 0], default=0.0))


def _evaluate(probe: Probe, expressions: tuple[sp.Expr, ...], part: Part, samples: Array) -> Array:
    """Returns the values (expression, ...) at `samples` (..., parameter), with NaN outside the part."""
    points, normals = part.points_at(samples.reshape(-1, samples.shape[-1]))
    is_inside = np.isfinite(points).all(axis=1)
    known = probe.evaluate(expressions, points[is_inside], normals[is_inside])
    values = np.full((len(expressions), len(points)), np.nan, np.result_type(known, float))
    values[:, is_inside] = known
    return values.reshape(len(expressions), *samples.shape[:-1])
