"""Measures the defect of a time step between its stages. The defect is the residual of the step's polynomial.

Collocation makes the defect vanish at the stages, so they cannot show two things that happen in between:

- A burst of the data. A Gauss rule between the stages measures it (`unseen_impulses`).
- A switch or a narrow peak that holds an unknown. The locator finds when it is passed, and the defect is sampled at
  geometrically graded distances from that time (`crossed_features`).
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, all_finite, combine
from kapi_sym.compiler.arguments import state_arguments
from kapi_sym.discretization.collocation import Block
from kapi_sym.discretization.radau import legendre_at
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.quadrature import locator
from kapi_sym.quadrature.panels import graded_offsets
from kapi_sym.time_stepping.stages import Step
from kapi_sym.time_stepping.state import state_mask
from kapi_sym.tolerances import ROUNDING

# A sample lies this fraction of the step outside each end, so that a minimum at that end is an interior one.
_OVERHANG = 0.004
# The fractions of the step at which the arguments are sampled: Chebyshev points, and the two outside.
_FRACTIONS = np.concatenate([[-_OVERHANG], (1 - np.cos(np.linspace(0, np.pi, 25))) / 2, [1 + _OVERHANG]])
# The defect is sampled at these fractions of the step from a crossing.
_OFFSETS = graded_offsets(1 / 3, 3, 25)
# About this many crossings are examined in one step. With more, a feature is passing many points in space.
_MAX_CROSSINGS = 4


class Crossings(NamedTuple):
    """The switches and narrow peaks that one step passes."""

    fractions: Array  # the fractions of the step at which they are passed
    defects: Array | float  # by row, the mean defect that the stages did not see


NO_CROSSINGS = Crossings(np.empty(0), 0.0)


class Interpolant:
    """The polynomial of one step, to be evaluated at any fractions of its length."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self.discretization = step.jacobian.discretization

    @cached_property
    def _series(self) -> Array:
        """The Legendre coefficients of the jets, as (term, order in time, ...).

        Each order in time has a series of its own, because differentiating the values would amplify noise.
        """
        step, discretization = self.step, self.discretization
        at_stages = step.stages.jets.swapaxes(0, 1)
        at_start = combine(step.scheme.start_from_stages, at_stages)
        in_state = state_mask(discretization.instance.program.orders_in_time)
        at_start[:-1][in_state] = discretization.jets(step.start_state)[in_state]
        return combine(step.scheme.series, np.concatenate([at_start[None], at_stages]))

    def jets(self, fractions: Array, points: Array | slice) -> Array:
        """Returns the jets at some of the collocation points, as (order in time, fraction, ...)."""
        polynomials = _legendre_at_fractions(fractions.tobytes(), self.step.scheme.stages)
        return combine(polynomials, self._series[..., points]).swapaxes(0, 1)

    def defects(self, fractions: Array) -> Array:
        """Returns the residuals of all the rows, as (fraction, row)."""
        return self.discretization.residuals(self.jets(fractions, slice(None)), self._times(fractions))

    def feature_times(self, block: Block, arguments: NumericFunction) -> Array:
        """Returns the fractions of the step at which one of the block's arguments is least at one of its points."""
        values = self._evaluate(block, arguments, _FRACTIONS, slice(None))

        # For the locator, each argument at each point is one function of time.
        def indexed(functions: Array, fractions: Array) -> Array:
            argument, point = np.divmod(functions, block.points)
            sampled = self._evaluate(block, arguments, fractions.ravel(), point)
            chosen = np.arange(len(functions))
            return np.asarray(sampled.reshape(len(values), *fractions.shape[:2], -1)[argument, chosen, :, chosen])

        found = locator.locate_in_samples(
            values.transpose(0, 2, 1).reshape(-1, len(_FRACTIONS)),
            indexed,
            [_FRACTIONS],
            limit=max(_MAX_CROSSINGS // len(values), 2),
            groups=np.arange(len(values)).repeat(block.points),
            with_ends=False,
        )
        return found.points[:, 0]

    def _evaluate(self, block: Block, function: NumericFunction, fractions: Array, chosen: Array | slice) -> Array:
        """Evaluates a function of the block's arguments at some of its points, as (value, fraction, point)."""
        jets = self.jets(fractions, np.arange(block.at.start, block.at.stop)[chosen])
        return self.discretization.evaluate_on_block(block, function, jets, self._times(fractions), chosen)

    def _times(self, fractions: Array) -> Array:
        return self.step.start_time + self.step.signed_size * fractions


@lru_cache(maxsize=16)
def _legendre_at_fractions(fractions: bytes, degree: int) -> Array:
    """Returns `legendre_at` for an array of fractions that is given as its bytes. Every step samples the same ones."""
    return legendre_at(np.frombuffer(fractions), degree)


def unseen_impulses(step: Step) -> Array:
    """Returns, by row, how far the defect's mean and first moment are from what the stages alone make of them."""
    nodes, moments = step.scheme.defect_rule
    defects = np.concatenate([Interpolant(step).defects(nodes), step.stages.residuals])
    impulses = np.abs(moments @ defects).max(axis=0)
    return impulses if all_finite(impulses) else np.nan_to_num(impulses, nan=0.0)


def crossed_features(step: Step) -> Crossings:
    """Finds the switches and narrow peaks that the step passes, and measures the defect that they leave."""
    interpolant = Interpolant(step)
    found: list[float] = []
    for block in interpolant.discretization.blocks:
        arguments = state_arguments(block.statement)
        if arguments:
            found.extend(interpolant.feature_times(block, arguments))
    if not found:
        return NO_CROSSINGS

    crossings = np.unique(np.clip(found, 0, 1))
    # The samples stay clear of the step's ends, where the data may switch.
    fractions = np.unique(np.clip(np.append(0, crossings[:, None] + _OFFSETS), ROUNDING, 1 - ROUNDING))
    defects = interpolant.defects(fractions)
    nodes, residuals = step.scheme.nodes, step.stages.residuals
    # A defect at the start may be that of incompatible data, and then it is no event. But the start may also lie just
    # before an event. So the start counts as a point that was seen only if that gives the smaller result.
    without_start = _unseen_mean(fractions, defects, nodes, residuals)
    with_start = _unseen_mean(fractions, defects, np.append(fractions[0], nodes), np.vstack([defects[:1], residuals]))
    return Crossings(crossings, np.minimum(without_start, with_start))


def _unseen_mean(fractions: Array, defects: Array, seen_fractions: Array, seen_defects: Array) -> Array:
    """Returns, by row, the mean distance of the defects from the polynomial through those that were seen."""
    degree = len(seen_fractions) - 1
    seen = legendre_at(fractions, degree) @ np.linalg.solve(legendre_at(seen_fractions, degree), seen_defects)
    unseen = np.nan_to_num(np.abs(defects - seen), nan=np.inf)
    return np.asarray(locator.mean_near(unseen.T, fractions) * np.ptp(fractions))
