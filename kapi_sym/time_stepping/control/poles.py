"""Keeps the solution on one side of each pole of the equations, such as that of u/(K + u) when K is below tol.

Beyond such a pole the stage equations have another smooth solution, so the error estimate does not show a jump across
it. A step in which a divisor changes sign is therefore rejected. From then on, the run measures the distance to that
pole, and `Magnitudes` keeps the errors well below it.
"""

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.admissible import Restriction, divisors
from kapi_sym.time_stepping.control.defects import Interpolant
from kapi_sym.time_stepping.stages import Step

# The divisors are sampled at these fractions of a step, as well as at its start and its stages.
_SAMPLE_FRACTIONS = np.linspace(0, 1, 13)[1:-1]


class PoleGuard:
    """Detects steps that cross a pole, and remembers those poles for the rest of the run."""

    def __init__(self) -> None:
        self._active_divisors: set[Restriction] = set()  # those whose zero some attempted step has crossed

    @property
    def is_active(self) -> bool:
        """Whether an attempted step has crossed a pole. Until then, all the `distances` are infinite."""
        return bool(self._active_divisors)

    def crossed_divisor(self, step: Step) -> sp.Expr | None:
        """Returns a divisor that changes sign during the step at some point, or None. A removable 0/0 is ignored."""
        discretization = step.jacobian.discretization
        blocks = [block for block in discretization.blocks if divisors(block.statement)]
        if not blocks:
            return None
        fractions = np.concatenate([[0.0], step.scheme.nodes, _SAMPLE_FRACTIONS])
        times = step.start_time + step.signed_size * fractions
        interpolant = Interpolant(step)
        for block in blocks:
            inputs = discretization.inputs(block, interpolant.jets(fractions, block.at), times)
            for divisor in divisors(block.statement):
                base, exponent = divisor.values(inputs)
                signs = np.where(exponent < 0, np.sign(np.nan_to_num(base)), 0).reshape(len(times), block.points)
                # The error of rough initial data may put a few points beyond the pole. They are allowed to come back,
                # so only the points that start on the majority's side are checked.
                majority_sign = np.sign(signs[0].sum())
                crossed = np.flatnonzero((signs[0] == majority_sign) & (signs * majority_sign < 0))
                if not len(crossed):
                    continue
                # These index the samples (time, point) in flat order: one point after its crossing, and at the start.
                after = crossed[0]
                before = after % block.points
                if divisor.is_pole((inputs, before), (inputs, after)):
                    self._active_divisors.add(divisor)
                    return divisor.base
        return None

    def distances(self, step: Step) -> Array:
        """Returns, for each unknown, the least change of its value at the end of the step that would reach a pole.

        The estimate is linear. Only the poles that an attempted step has crossed count; with none, it is infinite.
        """
        discretization = step.jacobian.discretization
        distances = np.full(step.jacobian.num_unknowns, np.inf)
        for block in discretization.blocks:
            statement = block.statement
            for divisor in self._active_divisors.intersection(divisors(statement)):
                inputs = discretization.inputs(block, step.stages.jets[:, -1:, ..., block.at], step.stage_times[-1:])
                by_jet_and_point = np.abs(divisor.values(inputs)[0]) / divisor.sensitivities(inputs)
                by_jet = np.nan_to_num(by_jet_and_point, nan=np.inf).min(axis=1)
                for jet, (unknown, _), distance in zip(statement.jets, statement.slots, by_jet, strict=True):
                    if not any(jet.orders):  # The jet is the unknown's value and not a derivative.
                        distances[unknown] = min(distances[unknown], distance)
        return distances
