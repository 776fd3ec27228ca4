"""Measures the residual of a steady solution at switches and narrow peaks that lie between its validation points.

A conductivity such as 1 + 50*exp(-((u - a)/w)**2) may be 1 at every point of a layout, although u passes through a.
The locator finds where it does. The residual is then averaged over one validation cell round that place, and the mean
is assigned to the nearest validation point. Refinement and the verdict see it there like any other residual.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import arguments_with_unknowns, intersecting_functions, state_arguments
from kapi_sym.compiler.statement import Inputs
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.nystrom import QuadratureRules, evaluate_nonlocal_term
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.language.steep_functions import divisors_in
from kapi_sym.quadrature import locator
from kapi_sym.quadrature.locator import Minima

# In 1D, at most this many minima of one argument are examined.
_MAX_MINIMA_1D = 24
# In 2D and 3D the minima mostly sample one curve or surface, so fewer are enough.
_MAX_MINIMA = 6


class HiddenResidual(NamedTuple):
    """The residual round one feature."""

    nearest: int  # the index of the nearest validation point
    means: Array  # for each equation, the mean magnitude of its unscaled residual


class HiddenResiduals(NamedTuple):
    """What the validation points in one box do not show."""

    features: list[HiddenResidual]
    narrow_state: tuple[complex, ...] | None  # the unknowns' values at the steepest feature, if any is narrow


def may_hide_residuals(field: Field) -> bool:
    """Return whether the equations have a switch or a steep function that holds an unknown."""
    return state_arguments(field.instance.program.interior, False) is not None


def hidden_residuals(
    field: Field, box: Array, points: Array, measures: Array, rules: QuadratureRules | None = None
) -> HiddenResiduals:
    """Examine the equations in a box, whose validation points stand for cells of the given measures.

    `may_hide_residuals` must be true. `rules` are needed if the equations have nonlocal terms.
    """
    arguments = state_arguments(field.instance.program.interior, False)
    assert arguments is not None
    found = _locate(field, arguments, box, points)
    features = []
    for minima in found:
        for place, codimension in zip(minima.points, minima.codimensions, strict=True):
            nearest = int((((points - place) / np.diff(box)[:, 0]) ** 2).sum(axis=1).argmin())
            cell_size = measures[nearest] ** (1 / len(box))
            features.append(HiddenResidual(nearest, _mean_residuals(field, rules, place, codimension, cell_size, box)))
    return HiddenResiduals(features, _state_at_steepest(field, found[0]))


def _locate(field: Field, arguments: NumericFunction, box: Array, points: Array) -> list[Minima]:
    """Return the minima of the arguments in one material, and in 2D or 3D also the places where features cross."""
    if len(box) == 1:  # the validation points already follow the solution's layers
        return [locator.locate(partial(_evaluate, field, arguments), [np.union1d(points, box)], _MAX_MINIMA_1D)]
    grid = locator.default_grid(box)
    intersecting = intersecting_functions(field.instance.program.interior)
    return [
        locator.locate(partial(_evaluate, field, arguments), grid, _MAX_MINIMA),
        locator.locate_intersections(partial(_evaluate, field, intersecting), grid, _MAX_MINIMA),
    ]


def _state_at_steepest(field: Field, minima: Minima) -> tuple[complex, ...] | None:
    """Return the unknowns' values at the steepest of the arguments' minima, if that is a narrow feature."""
    residuals = field.instance.program.interior.residuals
    divisors = divisors_in(residuals)
    is_divisor = np.array([argument in divisors for argument in arguments_with_unknowns(residuals)])
    steepness = minima.steepness(is_divisor[minima.functions])
    if not (steepness > locator.STEEP).any():
        return None
    return tuple(field.values(minima.points[[steepness.argmax()]])[:, 0].tolist())


def _inputs(field: Field, points: Array) -> Inputs:
    return Inputs(points, field.instance.values, field.jets(points, field.instance.program.derivatives))


def _evaluate(field: Field, function: NumericFunction, points: Array) -> Array:
    """Evaluate a function of the equations' arguments along the solution, with NaN outside the domain."""
    values = function(field.instance.program.interior.arguments(_inputs(field, points)), len(points))
    return np.where(field.instance.geometry.interior(points, closed=True), values, np.nan)


def _mean_residuals(
    field: Field, rules: QuadratureRules | None, place: Array, codimension: int, radius: float, box: Array
) -> Array:
    """Return, for each equation, the largest mean of the residual's magnitude along a few lines through a place."""
    interior, geometry = field.instance.program.interior, field.instance.geometry
    means = []
    for direction in locator.slanted_directions(len(box)) * np.diff(box)[:, 0]:
        points = place + np.outer(radius * locator.NEAR_OFFSETS, direction / np.linalg.norm(direction))
        in_box = ((points > box[:, 0]) & (points < box[:, 1])).all(axis=1)
        if not in_box.any():
            continue
        points = points[in_box]
        nonlocal_values = [
            evaluate_nonlocal_term(field, term, points, rules) for term in interior.nonlocal_terms if rules
        ]
        residuals = np.abs(interior.evaluate(_inputs(field, points)._replace(nonlocal_values=nonlocal_values))[0])
        residuals = np.where(np.isfinite(residuals) & geometry.interior(points), residuals, 0)
        means.append(locator.mean_near(residuals, locator.NEAR_OFFSETS[in_box], codimension))
    return np.asarray(np.max([np.zeros(len(interior.residuals)), *means], axis=0))
