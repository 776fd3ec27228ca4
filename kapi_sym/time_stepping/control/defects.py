"""What happens between the stages of a step: bursts of the data, and switches or peaks that the solution runs into.

The arguments of the latter are smooth along the step, so their zeros and dips can be found. The step's polynomial is
put into the equations at every distance from those times, and any defect that the stages did not see is summed.
"""

from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import state_arguments
from kapi_sym.discretization.collocation import Block
from kapi_sym.discretization.radau import legendre_at
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.rootfinding.zeros import dips
from kapi_sym.time_stepping.stages import Step

_BEYOND = 0.004  # of the step: samples outside it make a dip at either end an inner one
_SAMPLES = np.concatenate([[-_BEYOND], (1 - np.cos(np.linspace(0, np.pi, 25))) / 2, [1 + _BEYOND]])
_RUNGS = np.concatenate([-(3.0 ** -np.arange(1, 26)), [0], 3.0 ** -np.arange(1, 26)])
_MOST_TIMES = 4  # of one step that are looked at; with more, the features are passing many points
_DEEP = 0.5  # of an argument's largest size in the step: a shallower dip hides nothing narrow
_FLAT = 1e-9  # a relative change that is only rounding


class Interpolant:
    """A step at any share of its length."""

    def __init__(self, step: Step) -> None:
        self.step, self.own = step, step.jacobian.discretization

    @cached_property
    def _series(self) -> Array:
        """Of the jets, (Legendre term, order in time, ...). Each order has its own, as differences would be noise."""
        step, stages = self.step, self.step.stages.jets.swapaxes(0, 1)
        starts = np.tensordot(step.scheme.start_from_stages, stages, 1)
        held = np.arange(len(step.start))[:, None] < np.maximum(self.own.instance.program.orders_in_time, 1)
        starts[:-1][held] = self.own.jets(step.start)[held]
        return np.tensordot(step.scheme.series, np.concatenate([starts[None], stages]), 1)

    def jets(self, shares: Array, at: Array | slice) -> Array:
        return np.tensordot(legendre_at(shares, self.step.scheme.stages), self._series[..., at], 1).swapaxes(0, 1)

    def sizes(self, block: Block, arguments: NumericFunction, shares: Array, chosen: Array | slice) -> Array:
        """(argument, share, point), at some of the block's points."""
        jets = self.jets(shares, np.arange(block.at.start, block.at.stop)[chosen])
        return np.abs(
            self.own.evaluate_on_block(block, arguments, jets, self.step.now + self.step.length * shares, chosen)
        )

    def dips(self, block: Block, arguments: NumericFunction) -> Array:
        """Shares at which an argument is least at some point."""
        values = self.sizes(block, arguments, _SAMPLES, slice(None))
        lowest = (values[:, 1:-1] < (1 - _FLAT) * values[:, :-2]) & (values[:, 1:-1] <= values[:, 2:])
        lowest &= values[:, 1:-1] < _DEEP * values.max(axis=1, keepdims=True)
        which, sample, point = np.nonzero(lowest)
        kinds = np.unique(sample * len(values) + which, return_index=True)[1]
        if not len(kinds):
            return np.empty(0)
        kept = kinds[np.unique(np.linspace(0, len(kinds) - 1, min(len(kinds), _MOST_TIMES)).astype(int))]
        every = np.arange(len(kept))

        def own_sizes(around: Array) -> Array:
            sizes = self.sizes(block, arguments, around.ravel(), point[kept]).reshape(len(values), *around.shape, -1)
            return sizes[which[kept], every, :, every]

        return dips(own_sizes, _SAMPLES[sample[kept]], _SAMPLES[sample[kept] + 2])


def impulses(step: Step) -> Array:
    """By row, how far the mean and the slope of the defect are from what the stages make of them."""
    inside, (nodes, moments) = Interpolant(step), step.scheme.defect_rule
    between = inside.own.residuals(inside.jets(nodes, slice(None)), step.now + step.length * nodes)
    return np.nan_to_num(np.abs(moments @ np.vstack([between, step.stages.residuals])).max(axis=0), nan=0.0)


def passage(step: Step) -> tuple[Array, Array | float]:
    """The shares of the step at which a feature is passed, and by row the mean defect that the stages did not see."""
    inside, scheme = Interpolant(step), step.scheme
    watched = [(block, own) for block in inside.own.blocks if (own := state_arguments(block.statement))]
    found = np.concatenate([np.empty(0), *(inside.dips(*each) for each in watched)])
    if not len(found):
        return found, 0.0
    found = np.unique(np.clip(found, 0, 1))
    nodes = np.unique(np.clip(np.append(0, found[:, None] + _RUNGS), 1e-12, 1 - 1e-12))
    defects = inside.own.residuals(inside.jets(nodes, slice(None)), step.now + step.length * nodes)
    means = []
    # The start may defy a condition, which is no event; but it may also lie before one. So it counts only if it helps.
    for known, residuals in (
        (scheme.nodes, step.stages.residuals),
        (np.append(nodes[0], scheme.nodes), np.vstack([defects[:1], step.stages.residuals])),
    ):
        seen = legendre_at(nodes, len(known) - 1) @ np.linalg.solve(legendre_at(known, len(known) - 1), residuals)
        unseen = np.nan_to_num(np.abs(defects - seen), nan=np.inf)
        means.append(np.diff(nodes) @ np.minimum(unseen[1:], unseen[:-1]))
    return found, np.minimum(*means)
