"""Keeps an iteration within the unknowns' bounds, on one side of each pole, and where each root is real.

Beyond a pole the equations have other solutions, such as a negative concentration under Michaelis-Menten uptake, and
the residual does not show that a step has jumped the pole. So the step is limited point by point. A small overshoot is
reflected in the limit. A large one stops short of the limit, by the fraction-to-the-boundary rule of interior-point
methods (Nocedal and Wright, Numerical Optimization).

Newton's tangent overshoots a pole or a root again and again, because the slope there is unbounded. So a point that
has overshot takes the secant slope from then on (see `compiler.linearize.secant`).

The *base* of a divisor or a root is the expression that must not pass through zero, such as K + u in 1/(K + u).
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.admissible import Restriction, divisors, fractional_powers
from kapi_sym.compiler.statement import Inputs
from kapi_sym.discretization.collocation import Block, Collocation
from kapi_sym.language.calculus import local_jets

# In place of a large overshoot, a point goes this fraction of its distance to the limit.
_FRACTION_TO_BOUNDARY = 0.9
# A step is shortened at most this often for one base. A base that is linear in the unknowns needs only one correction.
_MAX_CORRECTIONS = 20


class _Guard(NamedTuple):
    """A base that must keep its sign at the points of one block."""

    block: Block
    restriction: Restriction
    is_divisor: bool  # If not, it is the base of a root.
    sign: Array | float  # the sign that it must keep: one for the whole block, or one for each point
    safest_point: int  # the point of the block that starts farthest from the limit


class StepLimits:
    """The limits on the steps of one nonlinear iteration.

    `overshot` is a mask of the points at which some step has had to be shortened for a pole or a root.
    """

    def __init__(self, collocation: Collocation, start: Array) -> None:
        """`start` has the jets from which the iteration starts. They decide on which side of each pole it stays."""
        self.collocation = collocation
        self.overshot = np.zeros(len(collocation.points), bool)
        self._guards: list[_Guard] = []
        for block in collocation.blocks:
            for divisor in divisors(block.statement):
                self._guards.append(self._divisor_guard(block, divisor, start))
            for power in fractional_powers(block.statement):
                self._guards.append(self._root_guard(block, power, start))

    def _divisor_guard(self, block: Block, divisor: Restriction, start: Array) -> _Guard:
        """Return the guard that holds a divisor to the sign that it has where it starts largest in magnitude.

        In a boundary condition each point keeps its starting sign, since the parts of a boundary need not be connected.
        """
        base = np.nan_to_num(self._limited_base(block, divisor, True, start))
        safest_point = int(np.abs(base).argmax())
        if block.kind == "condition":
            return _Guard(block, divisor, True, np.sign(base), safest_point)
        return _Guard(block, divisor, True, float(np.sign(base[safest_point])), safest_point)

    def _root_guard(self, block: Block, power: Restriction, start: Array) -> _Guard:
        """Return the guard that keeps the base of a root positive."""
        base = np.nan_to_num(self._limited_base(block, power, False, start))
        return _Guard(block, power, False, 1.0, int(base.argmax()))

    def make_admissible(self, start: Array) -> Array:
        """Return the starting jets, moved to within the limits.

        A solution from a coarser layout may have crossed a limit between its points. The start is treated as the end
        of a step from a safe state, in which the whole block has the jets of its safest point.
        """
        for guard in self._guards:
            if np.ndim(guard.sign) == 0:  # A guard with a sign for each point is met by the start already.
                safe = start.copy()
                safe[..., guard.block.at] = start[..., guard.block.at][..., [guard.safest_point]]
                start = self._enforce_guard(guard, safe, start)
        return self._enforce_bounds(None, start)

    def limit_step(self, current: Array, proposed: Array) -> Array:
        """Return the jets at which a step from `current` towards `proposed` may end."""
        for guard in self._guards:
            proposed = self._enforce_guard(guard, current, proposed)
        return self._enforce_bounds(current, proposed)

    def _enforce_bounds(self, current: Array | None, proposed: Array) -> Array:
        """Return `proposed` with its values inside the user's bounds. With no `current` state, they are clipped."""
        for bound in self.collocation.instance.bounds:
            unknown = bound.unknown
            after = bound.sign * (proposed[unknown, 0] - bound.limit)
            before = np.zeros(len(after)) if current is None else bound.sign * (current[unknown, 0] - bound.limit)
            corrected = bound.limit + bound.sign * _corrected_distance(before, after)
            proposed = proposed.copy()
            proposed[unknown, 0] = np.where(after < 0, corrected, proposed[unknown, 0])
        return proposed

    def _enforce_guard(self, guard: _Guard, current: Array, proposed: Array) -> Array:
        """Return `proposed`, pulled back towards `current` at the points where the guard's base would cross zero.

        Only the jets that occur in the base are changed. A removable singularity may be crossed.
        """
        block = guard.block
        before = self._distances(guard, current)
        for _ in range(_MAX_CORRECTIONS):
            after = self._distances(guard, proposed)
            crossing = np.flatnonzero((before > 0) & (after <= 0))
            if not len(crossing):
                break
            step_start = self._inputs(block, current), crossing[0]
            step_end = self._inputs(block, proposed), crossing[0]
            if guard.is_divisor and not guard.restriction.is_pole(step_start, step_end):
                break
            old, new = before[crossing], after[crossing]
            fraction_undone = (_corrected_distance(old, new) - new) / (old - new)
            points = block.at.start + crossing
            proposed = proposed.copy()
            for jet in local_jets(guard.restriction.base):
                slot = block.statement.signature.slot(jet)
                proposed[slot][points] += fraction_undone * (current[slot][points] - proposed[slot][points])
            self.overshot[points] = True
        return proposed

    def _distances(self, guard: _Guard, jets: Array) -> Array:
        """Return the guard's base at the block's points, signed so that it is positive on the permitted side."""
        return guard.sign * self._limited_base(guard.block, guard.restriction, guard.is_divisor, jets)

    def _limited_base(self, block: Block, restriction: Restriction, is_divisor: bool, jets: Array) -> Array:
        """Return a base at the block's points, with NaN where its exponent imposes no limit.

        A power above 1 imposes none, because it is smooth enough at zero to be crossed.
        """
        base, exponent = restriction.values(self._inputs(block, jets))
        is_limited = exponent < 0 if is_divisor else (exponent > 0) & (exponent < 1)
        return np.where(is_limited, base, np.nan)

    def _inputs(self, block: Block, jets: Array) -> Inputs:
        return self.collocation.inputs(block, block.at, jets)


def _corrected_distance(before: Array, after: Array) -> Array:
    """Return the distance from the limit at which to end a step that would go from `before` to `after` <= 0."""
    is_small_overshoot = (after < 0) & (-after <= before)
    return np.where(is_small_overshoot, -after, (1 - _FRACTION_TO_BOUNDARY) * before)
