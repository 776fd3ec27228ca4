"""Whether an expression truly jumps where it changes formula, found by closing in on the change from both sides."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.current_budget import check_time
from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language import limits
from kapi_sym.language.calculus import JUMPING, Held, jets_of, opened, smooth_factors, sole_coordinate, switches
from kapi_sym.language.numeric import Numeric
from kapi_sym.model.structure import Structure
from kapi_sym.rootfinding.zeros import TooManyZeros, zeros

_DRAWS = 256
_PLACES_A_BATCH = 256
_DECADES = (-3, 8)  # of the unknowns' magnitudes that are tried
_HAIR, _STEP = 1e-13, 1e-7  # shares of a range: across a jump the difference is the same at both distances
_PERSISTS = 0.1  # of the difference at the larger distance; even a square root's shrinks far more
_ROUNDING = 1e-9  # of the value: a smaller step comes from constants that were typed to a few digits

_numeric = functools.lru_cache(maxsize=1024)(Numeric)


class Jumps:
    def __init__(self, structure: Structure, box: Array, parameters: Mapping[str, Any]) -> None:
        self.structure, self.box = structure, box
        self.values = [np.asarray(parameters[symbol.name])[()] for symbol in structure.parameters]

    def along(self, expression: sp.Expr, x: sp.Symbol) -> Array:
        """The values of one coordinate, the ends of its range included, at which the expression jumps."""
        expression, axis = opened(expression), self.structure.coordinates.index(x)
        own = tuple(s for _, s in _switches(expression) if sole_coordinate(s, self.structure.coordinates) == x)
        if not own:
            return np.empty(0)
        (low, high), draws = self.box[axis], self._draws(expression)[0]

        def switch_values(places: Array) -> Array:
            return self._at(own, expression, np.tile(places, (len(draws), 1)))

        try:
            places = np.concatenate([[low], zeros(switch_values, low, high, most=limits.JUMPS), [high]])
        except TooManyZeros:
            raise ProblemError(
                f"{shorten(expression)} changes formula more than {limits.JUMPS} times along {x}; smooth it"
            ) from None
        step, found = np.zeros((len(draws), 1)), []
        step[axis] = high - low + 100 * max(abs(low), abs(high)) * (max(abs(low), abs(high)) > 100 * (high - low))
        for some in np.split(places, range(_PLACES_A_BATCH, len(places), _PLACES_A_BATCH)):
            check_time()
            points = np.tile(draws, len(some))
            points[axis] = some.repeat(_DRAWS)
            jumping = self._persists(expression, points - _HAIR * step, points + _HAIR * step, _STEP * step)
            found.append(some[jumping.reshape(len(some), _DRAWS).any(axis=1)])
        return np.concatenate(found)

    def across(self, expression: sp.Expr, switch: sp.Expr) -> bool:
        """For a switch of any shape. One that is never seen to change sign may jump."""
        below, above = self._draws(expression)
        moving = np.array([symbol in switch.free_symbols for symbol in self._variables(expression)])[:, None]
        above = np.where(moving, above, below)
        side = self._at((switch,), expression, below)[0].real > 0
        crossed = side != (self._at((switch,), expression, above)[0].real > 0)
        below, above, side = below[:, crossed], above[:, crossed], side[crossed]
        direction = np.sign(above - below)
        for _ in range(100):
            middle = (below + above) / 2
            same = (self._at((switch,), expression, middle)[0].real > 0) == side
            below, above = np.where(same, middle, below), np.where(same, above, middle)
        step = direction * (np.abs(below) + 10.0 ** _DECADES[0])
        below, above = below - _HAIR * step, above + _HAIR * step
        seen = np.isfinite(self._at((expression,), expression, np.hstack([below, above]))).reshape(2, -1).all(axis=0)
        return bool(not seen.any() or self._persists(expression, below, above, _STEP * step).any())

    def _variables(self, expression: sp.Expr) -> tuple[sp.Symbol, ...]:
        return (*self.structure.coordinates, *jets_of(expression))

    def _draws(self, expression: sp.Expr) -> Array:
        """Two sets of points: (set, coordinate or jet, draw)."""
        random, shape = np.random.default_rng(0), (2, len(jets_of(expression)), _DRAWS)
        points = self.box[:, :1] + np.diff(self.box) * random.random((2, len(self.box), _DRAWS))
        return np.hstack([points, random.choice([-1, 1], shape) * 10 ** random.uniform(*_DECADES, shape)])

    def _at(self, expressions: tuple[sp.Expr, ...], whole: sp.Expr, points: Array) -> Array:
        function = _numeric((*self._variables(whole), *self.structure.parameters), expressions)
        return function([*points, *self.values], points.shape[1])

    @np.errstate(all="ignore")
    def _persists(self, expression: sp.Expr, below: Array, above: Array, step: Array) -> Array:
        a, b, before, after = (
            self._at((expression,), expression, points)[0] for points in (below, above, below - step, above + step)
        )
        return np.abs(b - a) > np.maximum(_PERSISTS * np.abs(after - before), _ROUNDING * np.abs(a + b))


def _switches(expression: sp.Expr) -> list[tuple[sp.Basic, sp.Expr]]:
    nodes = sorted(expression.atoms(*JUMPING), key=sp.default_sort_key)
    return [(node, switch) for node in nodes for switch in switches(node)]


@functools.lru_cache(maxsize=64)
def _doubtful(structure: Structure) -> list[tuple[sp.Expr, sp.Symbol, sp.Basic, sp.Expr]]:
    """Each differentiated expression whose jump no interface could take, with its coordinate, its node and switch."""
    found, marched = [], {held for equation in structure.equations for held in equation.atoms(Held)}
    for held in sorted({held for e in structure.expressions() for held in e.atoms(Held)}, key=sp.default_sort_key):
        inner, x = opened(held.args[0]), held.args[1]
        for node, switch in _switches(inner):
            aligned = sole_coordinate(switch, structure.coordinates)
            in_time = aligned == x and x not in structure.scope.space and held in marched
            slanted = aligned is None and (x in switch.free_symbols or jets_of(switch))
            if in_time or (slanted and not (held in marched and _has_interface(structure, held, switch))):
                found.append((inner, x, node, switch))
    return found


def _has_interface(structure: Structure, held: Held, switch: sp.Expr) -> bool:
    """Under two derivatives, the fluxes across a line that bends would need its curvature."""
    factors = smooth_factors(opened(switch), structure.coordinates)
    straight = all(not f.diff(x).has(*structure.coordinates) for f in factors for x in structure.coordinates)
    twice = held.args[0].has(Held) and jets_of(held)
    return structure.is_plane_curve(switch) and (straight or not twice)


def require_differentiable(structure: Structure, box: Array, parameters: Mapping[str, Any]) -> None:
    for inner, x, node, switch in _doubtful(structure):
        jumps = Jumps(structure, box, parameters)
        if sole_coordinate(switch, structure.coordinates) is None:
            if jumps.across(inner, switch):
                raise ProblemError(
                    f"equations: {shorten(node)} jumps inside a derivative where no flux can be matched: that takes an "
                    "axis-aligned line or face, or a fixed curve in the plane (a straight one, under two derivatives); "
                    "smooth it (with tanh, say) or move it outside the derivative"
                )
        elif len(jumps.along(inner, x)):
            raise ProblemError(
                f"equations: {shorten(node)} jumps inside a time derivative, which is an impulse (delta) that a march "
                "cannot take; write a short, smooth pulse, or put an impulse at the start into the initial conditions"
            )
