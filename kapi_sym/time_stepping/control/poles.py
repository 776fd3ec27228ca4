"""Keeping the steps on one side of a pole of the equations, such as that of u/(K + u) when K is below the tolerance.

Beyond such a pole the stage equations have another smooth solution, so the error estimate does not show a jump across
it. A step that jumps is rejected, and from then on the errors are kept well below the distance to the pole.
"""

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.admissible import Restriction, divisors
from kapi_sym.time_stepping.control.defects import Interpolant
from kapi_sym.time_stepping.stages import Step

_BETWEEN_STAGES = np.linspace(0, 1, 13)[1:-1]  # fractions of the step


class Poles:
    def __init__(self) -> None:
        self._met: set[Restriction] = set()  # the divisors whose poles some step has tried to pass

    def crossed(self, step: Step) -> sp.Expr | None:
        """The divisor whose zero the step passes at some point, unless that singularity is removable."""
        discretization = step.jacobian.discretization
        fractions = np.concatenate([[0.0], step.scheme.nodes, _BETWEEN_STAGES])
        interpolant, times = Interpolant(step), step.now + step.length * fractions
        for block in discretization.blocks:
            if not divisors(block.statement):
                continue
            inputs = discretization.inputs(block, interpolant.jets(fractions, block.at), times)
            for divisor in divisors(block.statement):
                base, exponent = divisor.values(inputs)
                signs = np.where(exponent < 0, np.sign(np.nan_to_num(base)), 0).reshape(len(times), block.points)
                # A few points may start beyond the pole, by the error of rough initial data. Those may come back.
                side = np.sign(signs[0].sum())
                crossed = np.flatnonzero((signs[0] == side) & (signs * side < 0))
                if len(crossed) and divisor.is_pole((inputs, crossed[0] % block.points), (inputs, crossed[0])):
                    self._met.add(divisor)
                    return divisor.base
        return None

    def clearances(self, step: Step) -> Array:
        """By unknown, the change of its value at the end of the step that would reach a pole which has been met."""
        discretization = step.jacobian.discretization
        clearances = np.full(step.jacobian.unknowns, np.inf)
        for block in discretization.blocks:
            for divisor in self._met.intersection(divisors(block.statement)):
                inputs = discretization.inputs(block, step.stages.jets[:, -1:, ..., block.at], step.times[-1:])
                distances = np.abs(divisor.values(inputs)[0]) / divisor.sensitivities(inputs)
                nearest = np.nan_to_num(distances, nan=np.inf).min(axis=1)
                for jet, (unknown, _), distance in zip(
                    block.statement.jets, block.statement.slots, nearest, strict=True
                ):
                    if not any(jet.orders):
                        clearances[unknown] = min(clearances[unknown], distance)
        return clearances
