"""Where some switches of one coordinate change sign. A table's knots are known, so none of those can be missed."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.language.calculus import jets_of, total_derivative
from kapi_sym.language.tabulated import marks_knots
from kapi_sym.rootfinding.zeros import distinct, passages, zeros

Sampler = Callable[[tuple[sp.Expr, ...]], Callable[[Array], Array]]  # expressions to their rows at some places


def switching_places(
    switches: Sequence[sp.Expr], x: sp.Symbol, along: Sampler, low: float, high: float, most: float = math.inf
) -> Array:
    """In order, inside the range. `most` is passed to `zeros`, and is no limit on a table's knots."""
    plain = tuple(each for each in switches if not marks_knots(each))
    places = zeros(along(plain), low, high, most=most) if plain else np.empty(0)
    for marker in sorted(filter(marks_knots, switches), key=sp.count_ops):  # a table inside another comes first
        slope = total_derivative(marker.args[0], x)
        turns = zeros(along((slope,)), low, high) if slope.has(x) or jets_of(slope) else np.empty(0)
        stops = np.r_[low, distinct(np.append(places, turns), low, high), high]
        found = passages(partial(_only_row, along(marker.args)), marker.pieces.knots, stops)
        places = distinct(np.append(places, found), low, high)
    return places


def _only_row(function: Callable[[Array], Array], places: Array) -> Array:
    return np.asarray(function(places)[0])
