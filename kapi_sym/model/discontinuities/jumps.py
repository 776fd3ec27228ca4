"""This module tests numerically whether an expression is discontinuous where it changes formula.

An expression such as Piecewise((x, x < 1), (1, True)) changes formula without a jump, and whether there is one may
depend on the parameters. The test compares the differences across the change at a tiny distance and at a larger one.
Across a jump they are about equal. For a continuous expression the first is far smaller. The other coordinates, and any
unknowns and their derivatives (jets), take random values from a fixed seed.

A *switch* is an expression whose zeros are where the formula changes, such as x - 1 above.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language import limits
from kapi_sym.language.calculus import (
    DISCONTINUOUS_FUNCTIONS,
    HeldDerivative,
    expand_held,
    jets_of,
    smooth_factors,
    sole_coordinate,
    switches,
)
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.model.structure import Structure
from kapi_sym.rootfinding.bisection import FULL_PRECISION, bisect
from kapi_sym.rootfinding.zeros import TooManyZeros, zeros
from kapi_sym.unsupported import Unsupported, refusal

# Each candidate for a jump is tested at this many random values of the other variables.
_SAMPLE_COUNT = 256
# Candidates are tested in batches of this many, which bounds the memory and lets the time budget be checked.
_CANDIDATES_PER_BATCH = 256
# The random values of the jets have either sign, and magnitudes between these two powers of ten.
_JET_EXPONENT_RANGE = (-3, 8)
# These are the two distances at which the difference is taken, relative to the length scale of the variable.
_TINY_OFFSET = 1e-13
_LARGER_OFFSET = 1e-7
# At a jump, the difference at the tiny distance exceeds this fraction of that at the larger one. For a continuous
# expression, even a square root, the fraction is far smaller.
_MIN_DIFFERENCE_RATIO = 0.1
# A jump below this fraction of the expression's value is ignored. It comes from constants typed to a few digits.
_MIN_RELATIVE_JUMP = 1e-9
# If a range lies more than this many of its lengths from the origin, the tiny offset would be lost to rounding.
# Its length scale is then increased by this multiple of its distance from the origin.
_DISTANT_RANGE_FACTOR = 100

_compile = functools.lru_cache(maxsize=1024)(NumericFunction)


class JumpFinder:
    """A finder of the jumps of expressions, on one bounding box and at one set of parameter values.

    In its methods, an array of points has the shape (variable, point). The variables are the coordinates, followed by
    the jets of the expression that is being tested.
    """

    def __init__(self, structure: Structure, box: Array, parameters: Mapping[str, Any]) -> None:
        self.structure = structure
        self.box = box
        self.parameter_values = [np.asarray(parameters[symbol.name])[()] for symbol in structure.parameters]

    def find_along(self, expression: sp.Expr, x: sp.Symbol) -> Array:
        """Return the values of the coordinate `x` at which an expression jumps. The ends of the range are tested too.

        Only the switches that depend on no other coordinate, and on no unknown, are considered.
        """
        expression = expand_held(expression)
        coordinates = self.structure.coordinates
        axis = coordinates.index(x)
        aligned = tuple(switch for _, switch in _switches(expression) if sole_coordinate(switch, coordinates) == x)
        if not aligned:
            return np.empty(0)
        low, high = self.box[axis]
        samples = self._random_points(expression)[0]

        def switch_values(positions: Array) -> Array:
            # These switches depend on x alone, so every variable can be given its value.
            return self._evaluate(aligned, expression, np.tile(positions, (len(samples), 1)))

        try:
            candidates = np.concatenate([[low], zeros(switch_values, low, high, most=limits.JUMPS), [high]])
        except TooManyZeros:
            raise ProblemError(
                f"{shorten(expression)} changes formula more than {limits.JUMPS} times along {x}; smooth it"
            ) from None

        scale = np.zeros((len(samples), 1))
        scale[axis] = _length_scale(low, high)
        jumps = []
        for first in range(0, len(candidates), _CANDIDATES_PER_BATCH):
            check_time()
            batch = candidates[first : first + _CANDIDATES_PER_BATCH]
            points = np.tile(samples, len(batch))
            points[axis] = batch.repeat(_SAMPLE_COUNT)
            below = points - _TINY_OFFSET * scale
            above = points + _TINY_OFFSET * scale
            is_jump = self._is_jump(expression, below, above, _LARGER_OFFSET * scale)
            jumps.append(batch[is_jump.reshape(len(batch), _SAMPLE_COUNT).any(axis=1)])
        return np.concatenate(jumps)

    def may_jump_across(self, expression: sp.Expr, switch: sp.Expr) -> bool:
        """Return whether an expression may jump at the zeros of a switch, which can depend on any of the variables.

        The zeros are found by bisecting random segments. If none is found with finite values beside it, a jump cannot
        be ruled out, and the result is True.
        """

        def is_positive(points: Array) -> Array:
            return self._evaluate((switch,), expression, points)[0].real > 0

        # The two ends of a segment differ only in the variables on which the switch depends.
        starts, ends = self._random_points(expression)
        in_switch = np.array([symbol in switch.free_symbols for symbol in self._variables(expression)])
        ends = np.where(in_switch[:, None], ends, starts)
        changes_sign = is_positive(starts) != is_positive(ends)
        if not changes_sign.any():
            return True
        starts, ends = starts[:, changes_sign], ends[:, changes_sign]
        direction = np.sign(ends - starts)

        def is_positive_on_segments(samples: Array) -> Array:
            return is_positive(samples.reshape(-1, samples.shape[2]).T).reshape(samples.shape[:2])

        # A segment may span all the magnitudes of the jets, so it takes more halvings than a bracket of one magnitude.
        starts, ends = (points.T for points in bisect(is_positive_on_segments, starts.T, ends.T, 2 * FULL_PRECISION))
        scale = direction * (np.abs(starts) + 10.0 ** _JET_EXPONENT_RANGE[0])
        starts = starts - _TINY_OFFSET * scale
        ends = ends + _TINY_OFFSET * scale
        values = self._evaluate((expression,), expression, np.hstack([starts, ends]))
        is_finite_on_both_sides = np.isfinite(values).reshape(2, -1).all(axis=0)
        if not is_finite_on_both_sides.any():
            return True
        return bool(self._is_jump(expression, starts, ends, _LARGER_OFFSET * scale).any())

    def _variables(self, expression: sp.Expr) -> tuple[sp.Symbol, ...]:
        return (*self.structure.coordinates, *jets_of(expression))

    def _random_points(self, expression: sp.Expr) -> Array:
        """Return two sets of random points, as (2, variable, point)."""
        random = np.random.default_rng(0)
        positions = self.box[:, :1] + np.diff(self.box) * random.random((2, len(self.box), _SAMPLE_COUNT))
        shape = (2, len(jets_of(expression)), _SAMPLE_COUNT)
        jet_values = random.choice([-1, 1], shape) * 10 ** random.uniform(*_JET_EXPONENT_RANGE, shape)
        return np.hstack([positions, jet_values])

    def _evaluate(self, parts: tuple[sp.Expr, ...], expression: sp.Expr, points: Array) -> Array:
        """Evaluate `parts` at points in the variables of `expression`. The result has the shape (part, point)."""
        function = _compile((*self._variables(expression), *self.structure.parameters), parts)
        return function([*points, *self.parameter_values], points.shape[1])

    @np.errstate(all="ignore")
    def _is_jump(self, expression: sp.Expr, below: Array, above: Array, offset: Array) -> Array:
        """Return whether an expression jumps between each pair of very close points, `below` and `above`.

        For comparison, each point is also moved away from the other by `offset`.
        """
        near_below, near_above, far_below, far_above = (
            self._evaluate((expression,), expression, points)[0]
            for points in (below, above, below - offset, above + offset)
        )
        threshold = np.maximum(
            _MIN_DIFFERENCE_RATIO * np.abs(far_above - far_below), _MIN_RELATIVE_JUMP * np.abs(near_below + near_above)
        )
        return np.abs(near_above - near_below) > threshold


def _length_scale(low: float, high: float) -> float:
    """Return the length to which the offsets along a coordinate with this range are relative."""
    distance_from_origin = max(abs(low), abs(high))
    if distance_from_origin > _DISTANT_RANGE_FACTOR * (high - low):
        return high - low + _DISTANT_RANGE_FACTOR * distance_from_origin
    return high - low


def _switches(expression: sp.Expr) -> list[tuple[sp.Basic, sp.Expr]]:
    """Return the switches at which an expression may jump, each after the function call that it belongs to."""
    calls = sorted(expression.atoms(*DISCONTINUOUS_FUNCTIONS), key=sp.default_sort_key)
    return [(call, switch) for call in calls for switch in switches(call)]


class _UnsupportedSwitch(NamedTuple):
    """A switch inside a derivative, at which the solver could not treat a jump."""

    expression: sp.Expr  # What is differentiated.
    coordinate: sp.Symbol  # The coordinate of the derivative.
    call: sp.Basic  # The Piecewise, Heaviside or similar call in the expression.
    switch: sp.Expr


@functools.lru_cache(maxsize=64)
def _unsupported_switches(structure: Structure) -> list[_UnsupportedSwitch]:
    """Find the switches at which a differentiated expression has to be continuous.

    There are two kinds. One is a switch in time, under a time derivative in an equation. The other is a switch that is
    not aligned with an axis, unless it is in an equation and lies on a curve whose interface conditions can be derived.
    """
    in_equations = {held for equation in structure.equations for held in equation.atoms(HeldDerivative)}
    everywhere = {held for expression in structure.expressions() for held in expression.atoms(HeldDerivative)}
    unsupported = []
    for held in sorted(everywhere, key=sp.default_sort_key):
        inner, x = expand_held(held.args[0]), held.args[1]
        for call, switch in _switches(inner):
            aligned_with = sole_coordinate(switch, structure.coordinates)
            if aligned_with is not None:
                is_unsupported = aligned_with == x and x not in structure.scope.space and held in in_equations
            elif x in switch.free_symbols or jets_of(switch):
                is_unsupported = not (held in in_equations and _has_interface_conditions(structure, held, switch))
            else:
                is_unsupported = False
            if is_unsupported:
                unsupported.append(_UnsupportedSwitch(inner, x, call, switch))
    return unsupported


def _has_interface_conditions(structure: Structure, held: HeldDerivative, switch: sp.Expr) -> bool:
    """Return whether interface conditions can be derived on the zeros of a switch that is not aligned with an axis.

    The zeros must be a fixed curve in 2D. Under two derivatives it must also be straight, because the fluxes would
    otherwise depend on its curvature.
    """
    coordinates = structure.coordinates
    factors = smooth_factors(expand_held(switch), coordinates)
    is_straight = all(not factor.diff(x).has(*coordinates) for factor in factors for x in coordinates)
    is_under_two_derivatives = held.args[0].has(HeldDerivative) and jets_of(held)
    return structure.is_plane_curve(switch) and (is_straight or not is_under_two_derivatives)


def require_differentiable(structure: Structure, box: Array, parameters: Mapping[str, Any]) -> None:
    """Raise `ProblemError` if a differentiated expression jumps where the solver cannot treat the jump."""
    for expression, x, call, switch in _unsupported_switches(structure):
        finder = JumpFinder(structure, box, parameters)
        if sole_coordinate(switch, structure.coordinates) is None:
            if finder.may_jump_across(expression, switch):
                item = f"equations: {shorten(call)} jumps inside a derivative"
                raise ProblemError(refusal(Unsupported.JUMP_ON_GENERAL_SURFACE, item))
        elif len(finder.find_along(expression, x)):
            raise ProblemError(refusal(Unsupported.IMPULSE, f"equations: {shorten(call)}"))
