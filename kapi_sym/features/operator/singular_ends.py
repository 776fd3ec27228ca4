"""Regular singular ends, such as an axis, at which the solution is smooth although the coefficients are not.

Near such an end the solutions go as distance**s, where s are the roots of the indicial equation (Frobenius's method).
If those are whole numbers, the wanted solution is a power series and needs no fine kernels there. Fine kernels would
do harm in an equation of higher order: they can follow r**2*log(r), the deflection of a plate under a point load, and
so leave that load free.
"""

import numpy as np
import sympy as sp
from numpy.polynomial import polynomial

from kapi_sym.arrays import Array
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.features.operator.characteristics import LinearizedOperator

_NEAR = 1e-12  # of the range: where the coefficients are read
_WHOLE = 1e-3  # a multiple root is found only to about this


def without_smooth_poles(instance: Instance, terms: tuple[sp.Expr, ...], state: Function | None) -> tuple[sp.Expr, ...]:
    """The known terms, with each that is infinite at such an end multiplied by the power that the solution gains."""
    geometry = instance.geometry
    if len(geometry.space) != 1 or (order := int(instance.program.orders[:, geometry.space].max())) <= 2:
        return terms
    (axis,) = geometry.space
    for end, inwards in zip(geometry.box[axis], (1, -1), strict=True):
        point = geometry.box.mean(axis=1)
        point[axis] = end
        is_infinite = ~np.isfinite(instance.known(terms, point[None])[:, 0])
        point[axis] += inwards * _NEAR * geometry.lengths[axis]
        if is_infinite.any() and _has_whole_exponents(instance, state, point, axis, point[axis] - end):
            power = (instance.problem.structure.coordinates[axis] - sp.Rational(end)) ** order
            terms = tuple(term * power if pole else term for term, pole in zip(terms, is_infinite, strict=True))
    return terms


def _has_whole_exponents(instance: Instance, state: Function | None, point: Array, axis: int, gap: float) -> bool:
    orders = np.array(instance.program.derivatives)
    powers = np.zeros((orders[:, axis].max() + 1, len(orders), 1))
    for k, derivative in enumerate(orders):
        if derivative.sum() == (order := derivative[axis]):  # of distance**s, it is s*(s - 1)*... times a power
            powers[: order + 1, k, 0] = polynomial.polyfromroots(np.arange(order)) / gap**order
    exponents = LinearizedOperator(instance, instance.geometry.box, state).roots_of(point[None], powers)
    bounded = exponents[exponents.real > -_WHOLE]
    return bool(exponents.size and (np.abs(bounded - np.round(bounded.real)) < _WHOLE).all())
