"""This module recognises a regular singular end, such as r = 0, at which the solution is smooth.

Near such an end the solutions behave like distance**s, where s is a root of the indicial equation (Frobenius's method).
If the roots of the bounded solutions are integers, then the solution is a power series and needs no fine kernels there,
although the coefficients are infinite.

Fine kernels would do harm in an equation of order above two. They can represent r**2*log(r), which is the deflection of
a plate under a point load, and so they would leave that load undetermined.
"""

import numpy as np
import sympy as sp
from numpy.polynomial import polynomial

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.features.operator.characteristics import LinearizedOperator

# The coefficients are evaluated at this distance from the end, as a fraction of the range.
_END_OFFSET = 1e-12
# An exponent counts as an integer to within this, because a multiple root is computed no more accurately.
_INTEGER_TOLERANCE = 1e-3


def cancel_harmless_poles(
    instance: Instance, terms: tuple[sp.Expr, ...], state: Function | None
) -> tuple[sp.Expr, ...]:
    """Return the known terms with their poles at such ends cancelled, so that a scan puts no fine kernels there.

    Each term that is infinite at the end is multiplied by distance**order, where order is that of the equations. This
    is done only for one spatial coordinate and an order above two.
    """
    geometry = instance.geometry
    if len(geometry.space) != 1:
        return terms
    (axis,) = geometry.space
    order = int(instance.program.orders[:, axis].max())
    if order <= 2:
        return terms
    for end, inward_sign in zip(geometry.box[axis], (1, -1), strict=True):
        point = geometry.box.mean(axis=1)
        point[axis] = end
        is_infinite = ~np.isfinite(instance.evaluate_known(terms, point[None])[:, 0])
        point[axis] += inward_sign * _END_OFFSET * geometry.lengths[axis]
        if is_infinite.any() and _has_integer_exponents(instance, state, point, axis, point[axis] - end):
            factor = (instance.problem.structure.coordinates[axis] - sp.Rational(end)) ** order
            pairs = zip(terms, is_infinite, strict=True)
            terms = tuple(term * factor if has_pole else term for term, has_pole in pairs)
    return terms


def _has_integer_exponents(instance: Instance, state: Function | None, point: Array, axis: int, offset: float) -> bool:
    """Return whether every root of the indicial equation with a real part of zero or more is an integer.

    The equation is formed at `point`, which lies at the signed distance `offset` from the end.
    """
    derivatives = np.array(instance.program.derivatives)
    symbols = np.zeros((derivatives[:, axis].max() + 1, len(derivatives), 1))
    for k, orders in enumerate(derivatives):
        order = orders[axis]
        if orders.sum() == order:
            # The n-th derivative multiplies distance**s by s*(s - 1)*...*(s - n + 1)/distance**n.
            symbols[: order + 1, k, 0] = polynomial.polyfromroots(np.arange(order)) / offset**order
    exponents = LinearizedOperator(instance, instance.geometry.box, state).roots_for_symbols(point[None], symbols)
    bounded = exponents[exponents.real > -_INTEGER_TOLERANCE]
    return bool(exponents.size and (np.abs(bounded - np.round(bounded.real)) < _INTEGER_TOLERANCE).all())
