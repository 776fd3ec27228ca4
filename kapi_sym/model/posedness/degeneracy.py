"""This module decides whether a boundary at which an equation degenerates still needs conditions.

It applies the criterion of Feller (1952) and Fichera. At a distance d from the boundary, write the equation as

    a*u'' + b*u' + c*u = 0.

The last term stands for everything with no derivative across the boundary: reactions, derivatives in time and along
the boundary, and the weight of an eigenvalue. Where a vanishes or b blows up, one of the two local solutions is usually
unbounded, and the requirement that the solution stays finite takes the place of a condition. That fails if both local
solutions are bounded. Feller calls such a boundary *attainable*. There are two cases.

- If diffusion dominates, d*b/a tends to a number beta, and the solutions behave like 1 and d**(1 - beta). Both are
  bounded if beta < 1 and d**2*c/a tends to zero. For (d**p*u')' that means p < 1. An axis of symmetry has beta >= 1.
- If drift dominates, as in any equation of first order, a characteristic must reach the boundary in a finite time, so
  d*c/b must tend to zero. If there is a weaker diffusion too, the drift must also run into the boundary: b/a < 0.

An attainable boundary needs the same conditions as a regular one.
"""

import numpy as np

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.geometry.domain import Geometry
from kapi_sym.model.posedness.algebra import drop_cancelled

# Powers of the distance are measured from two samples. Two powers that differ by less than this are taken as equal.
POWER_TOLERANCE = 0.02
# A beta this close to 1 is taken as 1. That happens when the parameters just meet Feller's condition.
_BETA_TOLERANCE = 1e-5
# The coordinates of a sample beside the boundary are taken to be wrong by this many times the machine epsilon.
_COORDINATE_ROUNDING_ERRORS = 16


def is_attainable(
    geometry: Geometry, orders: Array, unknowns: Array, values: Array, points: Array, inwards: Array, distances: Array
) -> Array:
    """Return, for one equation, whether the boundary is attainable at each of its points.

    The result is False everywhere if the equation does not have the form in the module's docstring.

    Parameters
    ----------
    orders : (term, axis)
        The order of each term's derivative along each axis.
    unknowns : (term,)
        The index of each term's unknown.
    values : (2, term, point)
        The coefficients at two samples inside the domain beside each point. The nearer sample comes last.
    points, inwards : (point, axis)
        The boundary points and their inward normals.
    distances : (2, point)
        The distances of the two samples from the boundary.
    """
    spatial_orders = orders[:, geometry.space].sum(axis=1)
    has_spatial_derivative = spatial_orders > 0
    mixes_space_and_time = has_spatial_derivative & (orders.sum(axis=1) > spatial_orders)
    if len(set(unknowns[has_spatial_derivative])) != 1 or spatial_orders.max() > 2 or mixes_space_and_time.any():
        return np.zeros(len(points), bool)

    def directional_coefficient(directions: Array, order: int) -> Array:
        """Return the coefficient of the derivative of this order along a direction at each point, as (2, point)."""
        has_order = spatial_orders == order
        terms = values[:, has_order] * np.prod(directions ** orders[has_order, None], axis=2)
        return drop_cancelled(np.array([terms.sum(axis=1), np.abs(terms).sum(axis=1)]))

    def measure_power(coefficient: Array) -> Array:
        """Return p at each point, where the coefficient behaves like d**p. It is infinite for an absent term."""
        measured = np.log(np.abs(coefficient[1] / coefficient[0])) / np.log(distances[1] / distances[0])
        return np.where(np.isfinite(measured), measured, np.inf)

    a = directional_coefficient(inwards, 2)
    b = directional_coefficient(inwards, 1)
    tangents = generic_tangents(geometry, inwards)
    parts_of_c = [
        directional_coefficient(tangents, 2),
        directional_coefficient(tangents, 1),
        *values[:, ~has_spatial_derivative].transpose(1, 0, 2),
    ]
    power_a = measure_power(a)
    power_b = measure_power(b)
    power_c = np.min([measure_power(part) for part in parts_of_c], axis=0)

    # The difference between the two samples of beta serves as the error of the nearer one.
    farther_beta, beta = (distances * b / a).real
    rounding = _COORDINATE_ROUNDING_ERRORS * EPSILON * np.abs(points * inwards).sum(axis=1) / distances[1]
    beta_is_below_one = beta + np.abs(farther_beta - beta) < 1 - _BETA_TOLERANCE - rounding
    attainable_by_diffusion = beta_is_below_one & (power_a < power_c + 2 - POWER_TOLERANCE)
    attainable_by_drift = (np.isinf(power_a) | (beta < 0)) & (power_b < power_c + 1 - POWER_TOLERANCE)
    drift_dominates = power_b < power_a - 1 - POWER_TOLERANCE
    return np.where(drift_dominates, attainable_by_drift, attainable_by_diffusion)


def generic_direction(dimension: int) -> Array:
    """Return (sqrt(2), sqrt(3), ...), a direction along which no terms are likely to cancel by coincidence."""
    return np.sqrt(np.arange(2, 2 + dimension))


def generic_tangents(geometry: Geometry, inwards: Array) -> Array:
    """Project the generic direction onto the boundary at each point, as (point, axis). The result is zero in 1D."""
    directions = np.zeros(inwards.shape)
    if len(geometry.space) == 1:
        return directions
    directions[:, geometry.space] = generic_direction(len(geometry.space))
    return directions - inwards * (directions * inwards).sum(axis=1, keepdims=True)
