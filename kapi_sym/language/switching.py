"""Locates the points at which switches of one coordinate change sign.

A switch is an expression whose zeros are where an equation changes formula, such as the x - 1 in abs(x - 1). The zeros
of an ordinary switch are found by sampling and bisection. A long table has one switch for all its knots, which could be
too close together for sampling. So the range is cut into intervals on which the table's argument is monotonic, and each
knot is then found by bisection. So no knot is missed, provided that `zeros` finds every turn of the argument.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.language.calculus import jets_of, total_derivative
from kapi_sym.language.tabulated import is_knot_switch
from kapi_sym.rootfinding.zeros import distinct, level_crossings, zeros

# A sampler takes expressions, and returns a function from points to the values, with shape (expression, point).
Sampler = Callable[[tuple[sp.Expr, ...]], Callable[[Array], Array]]


def find_switch_points(
    switches: Sequence[sp.Expr], x: sp.Symbol, sampler: Sampler, low: float, high: float, max_zeros: float = math.inf
) -> Array:
    """Return the sorted values of `x`, strictly between `low` and `high`, at which any of the switches changes sign.

    `TooManyZeros` is raised if an ordinary switch has more than `max_zeros` zeros. A table's knots are not limited.
    """
    ordinary = tuple(switch for switch in switches if not is_knot_switch(switch))
    points = zeros(sampler(ordinary), low, high, most=max_zeros) if ordinary else np.empty(0)
    # A table inside another's argument comes first, because that argument may turn or jump at the inner knots.
    for knot_switch in sorted(filter(is_knot_switch, switches), key=sp.count_ops):
        slope = total_derivative(knot_switch.args[0], x)
        slope_varies = slope.has(x) or jets_of(slope)
        critical_points = zeros(sampler((slope,)), low, high) if slope_varies else np.empty(0)
        interval_ends = np.r_[low, distinct(np.append(points, critical_points), low, high), high]
        table_argument = partial(_first_row, sampler(knot_switch.args))
        crossings = level_crossings(table_argument, knot_switch.pieces.knots, interval_ends)
        points = distinct(np.append(points, crossings), low, high)
    return points


def _first_row(function: Callable[[Array], Array], points: Array) -> Array:
    return np.asarray(function(points)[0])
