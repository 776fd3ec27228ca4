"""Keeping an iteration within the unknowns' bounds, on its own side of each pole, and where each root is real.

Beyond a pole the equations have other solutions, such as a negative concentration under Michaelis-Menten uptake, and
the residual does not show that a step has jumped it. So the step is limited point by point. A small overshoot is
mirrored in the limit. A large one stops short of it, by the fraction-to-the-boundary rule of interior-point methods
(Nocedal and Wright, Numerical Optimization).

Newton's tangent overshoots a pole or a root again and again, because the slope there has no bound. So a point that
has overshot takes the secant slope from then on (see `compiler.linearize.secant`).
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.admissible import Restriction, divisors, fractional_powers
from kapi_sym.compiler.statement import Inputs
from kapi_sym.discretization.collocation import Block, Collocation
from kapi_sym.language.calculus import local_jets

_TO_BOUNDARY = 0.9  # the fraction of its distance from the limit that a point goes, in place of a large overshoot
_MOST_CORRECTIONS = 20  # a base that is linear in the unknowns needs one


class _Guard(NamedTuple):
    block: Block
    restriction: Restriction
    is_divisor: bool  # or else the base of a root
    sign: Array | float  # that the base must keep
    farthest: int  # the point of the block that starts farthest from the limit


class StepLimits:
    def __init__(self, collocation: Collocation, start: Array) -> None:
        """Each divisor keeps the sign that it has in the jets `start`: inside the domain, where it is largest."""
        self.collocation, self._guards = collocation, list[_Guard]()
        self.overshot = np.zeros(len(collocation.points), bool)
        for block in collocation.blocks:
            for is_divisor, found in ((True, divisors), (False, fractional_powers)):
                for restriction in found(block.statement):
                    guard = _Guard(block, restriction, is_divisor, 1.0, 0)
                    base = np.nan_to_num(self._distances(guard, start))
                    farthest = int(np.abs(base).argmax() if is_divisor else base.argmax())
                    sign: Array | float = 1.0
                    if is_divisor:  # the parts of a boundary need not be connected
                        sign = np.sign(base) if block.kind == "condition" else float(np.sign(base[farthest]))
                    self._guards.append(guard._replace(sign=sign, farthest=farthest))

    def admissible(self, start: Array) -> Array:
        """The start, within the limits. A coarse solution may have passed one between its own points."""
        for guard in (each for each in self._guards if np.ndim(each.sign) == 0):
            safe = start.copy()
            safe[..., guard.block.at] = start[..., guard.block.at][..., [guard.farthest]]
            start = self._limited(guard, safe, start)
        return self._within_bounds(None, start)

    def __call__(self, jets: Array, moved: Array) -> Array:
        """Where a step from `jets` to `moved` may go."""
        for guard in self._guards:
            moved = self._limited(guard, jets, moved)
        return self._within_bounds(jets, moved)

    def _within_bounds(self, jets: Array | None, moved: Array) -> Array:
        for bound in self.collocation.instance.bounds:
            k, limit = bound.unknown, bound.limit
            new = bound.sign * (moved[k, 0] - limit)
            old = np.zeros(len(new)) if jets is None else bound.sign * (jets[k, 0] - limit)
            moved = moved.copy()
            moved[k, 0] = np.where(new < 0, limit + bound.sign * _allowed(old, new), moved[k, 0])
        return moved

    def _limited(self, guard: _Guard, jets: Array, moved: Array) -> Array:
        block, restriction = guard.block, guard.restriction
        before = self._distances(guard, jets)
        for _ in range(_MOST_CORRECTIONS):
            after = self._distances(guard, moved)
            crossing = np.flatnonzero((before > 0) & (after <= 0))
            if not len(crossing):
                break
            ends = [(self._inputs(block, each), crossing[0]) for each in (jets, moved)]
            if guard.is_divisor and not restriction.is_pole(*ends):
                break
            old, new, points = before[crossing], after[crossing], block.at.start + crossing
            back, moved = (_allowed(old, new) - new) / (old - new), moved.copy()
            for slot in map(block.statement.signature.slot, local_jets(restriction.base)):
                moved[slot][points] += back * (jets[slot][points] - moved[slot][points])
            self.overshot[points] = True
        return moved

    def _distances(self, guard: _Guard, jets: Array) -> Array:
        """From the limit. They are NaN where there is none: a power over 1 is smooth enough at zero to be passed."""
        base, exponent = guard.restriction.values(self._inputs(guard.block, jets))
        is_limited = exponent < 0 if guard.is_divisor else (exponent > 0) & (exponent < 1)
        return np.where(is_limited, guard.sign * base, np.nan)

    def _inputs(self, block: Block, jets: Array) -> Inputs:
        return self.collocation.inputs(block, block.at, jets)


def _allowed(old: Array, new: Array) -> Array:
    """The distance from the limit that takes the place of a negative `new` one."""
    return np.where((new < 0) & (-new <= old), -new, (1 - _TO_BOUNDARY) * old)
