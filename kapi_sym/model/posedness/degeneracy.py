"""Whether an edge at which an equation degenerates still takes conditions, by the criterion of Feller and Fichera.

At a distance d from the edge, write the equation as a*u'' + b*u' + c*u = 0. The last term stands for everything with no
derivative across the edge: reactions, derivatives in time and along the edge, and an eigenvalue's weight. Where a
vanishes or b blows up, one of the two local solutions is usually unbounded, and staying finite takes the place of a
condition. That fails if both are bounded, which is when the edge is attainable, in Feller's word:

- If diffusion leads, d*b/a tends to a number beta, and the solutions go like 1 and d**(1 - beta). Both are bounded if
  beta < 1 and d**2*c/a tends to zero. For (d**p*u')' that is p < 1; an axis has beta >= 1.
- If drift leads, as in any equation of first order, a characteristic must reach the edge in a finite time, so d*c/b
  tends to zero. Beside a weaker diffusion it must also run into the edge: b/a < 0.

An attainable edge takes the conditions that a regular one does.
"""

import numpy as np

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.geometry.domain import Geometry
from kapi_sym.model.posedness.algebra import plain

_SAME_POWER = 0.02  # measured powers of the distance that differ by less are equal
_SAME_BETA = 1e-5  # a beta this near to 1 is taken for it, as when parameters just meet Feller's condition
_ROUNDINGS = 16  # in the coordinates of a point beside the edge


def attainable(
    geometry: Geometry, orders: Array, unknowns: Array, values: Array, points: Array, inwards: Array, distances: Array
) -> Array:
    """By point of the edge, for one equation. It is false where the equation is not of the form above.

    `orders` and `unknowns` are by term. `values` are the coefficients as (sample, term, point), at two samples beside
    each point. `distances` are theirs from the edge, as (sample, point), with the nearer one last.
    """
    in_space = orders[:, geometry.space].sum(axis=1)
    differentiated = in_space > 0
    is_mixed = differentiated & (orders.sum(axis=1) > in_space)
    if len(set(unknowns[differentiated])) != 1 or in_space.max() > 2 or is_mixed.any():
        return np.zeros(len(points), bool)

    def along(directions: Array, order: int) -> Array:
        """(sample, point): the coefficient of the derivative of this order in some directions."""
        chosen = in_space == order
        terms = values[:, chosen] * np.prod(directions ** orders[chosen, None], axis=2)
        return plain(np.array([terms.sum(axis=1), np.abs(terms).sum(axis=1)]))

    def power(coefficient: Array) -> Array:
        """Of the distance. It is infinite for a term that is absent."""
        measured = np.log(np.abs(coefficient[1] / coefficient[0])) / np.log(distances[1] / distances[0])
        return np.where(np.isfinite(measured), measured, np.inf)

    a, b = along(inwards, 2), along(inwards, 1)
    tangents = tangents_to(geometry, inwards)
    others = [along(tangents, 2), along(tangents, 1), *values[:, ~differentiated].transpose(1, 0, 2)]
    power_a, power_b, power_c = power(a), power(b), np.min([power(each) for each in others], axis=0)

    farther, nearer = (distances * b / a).real
    rounding = _ROUNDINGS * EPSILON * np.abs(points * inwards).sum(axis=1) / distances[1]
    surely_below_one = nearer + np.abs(farther - nearer) < 1 - _SAME_BETA - rounding
    by_diffusion = surely_below_one & (power_a < power_c + 2 - _SAME_POWER)
    by_drift = (np.isinf(power_a) | (nearer < 0)) & (power_b < power_c + 1 - _SAME_POWER)
    return np.where(power_b < power_a - 1 - _SAME_POWER, by_drift, by_diffusion)


def tangents_to(geometry: Geometry, inwards: Array) -> Array:
    """A direction along the edge that no equation singles out; zero on a line."""
    slanted = np.zeros_like(inwards)
    slanted[:, geometry.space] = np.sqrt(np.arange(2, 2 + len(geometry.space)))
    return slanted - inwards * (slanted * inwards).sum(axis=1, keepdims=True)
