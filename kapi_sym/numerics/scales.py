"""The magnitude of each unknown, which makes the least squares independent of units."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.numerics.rows import Rows

# A condition's coefficient is one value and may be zero but for rounding, so it links only what the equations do not.
_CONDITION_LINK = 0.01
_ROUGHNESS = 100  # of an estimate from the sizes of terms
_ABSENT = -1e4  # stands for the logarithm of zero


class Balance(NamedTuple):
    """At [i, j], the magnitude of unknown i that goes with a unit of unknown j."""

    even: Array  # at which the two weigh equally in the equations that couple them
    driven: Array  # the most that j can give to i

    @classmethod
    def plain(cls, count: int) -> "Balance":
        return cls(np.ones((count, count)), np.eye(count))

    @property
    def scales(self) -> Array:
        """Magnitudes, up to a common factor, for when none has been measured."""
        return np.asarray(self._links(False).max(axis=1))

    def floored(self, measured: Array, floor: float, forced: Array | bool = False) -> Array:
        """Measured magnitudes, except that one which is next to nothing beside the others counts as `floor` of them.

        An unknown that is `forced` has data of its own, so only what drives it counts.
        """
        if not 0 < measured.max() < np.inf:
            return self.scales
        return np.maximum(measured, floor * (self._links(forced) * measured).max(axis=1))

    def _links(self, forced: Array | bool) -> Array:
        # That an unknown hardly counts in another's equation does not make it huge: its own must say so.
        return np.asarray(np.minimum(self.even, np.maximum(self.driven, np.logical_not(forced)[..., None])))


def balanced(rows: Rows) -> Balance:
    count = len(rows.coefficients)
    if count == 1:
        return Balance.plain(1)
    collocation = rows.collocation
    lengths = np.max([np.diff(own.box)[:, 0] for own in {cell.material for cell in collocation.cells}], axis=0)
    reach = np.prod((lengths / np.pi) ** -np.array(collocation.instance.program.derivatives, float), axis=1)
    sizes = np.einsum("ukp,k->up", np.abs(rows.coefficients[:, :, : rows.count]), reach)
    if (geometry := collocation.instance.geometry).poles:  # terms in 1/r**2 have no mean of their own
        sizes = sizes * geometry.measure(rows.points[:, geometry.space]) ** 2
    interior, others = [], []
    for block, span in rows.blocks():
        typical = _typical(sizes[:, span].reshape(count, len(block.statement.residuals), -1), block.measures).T
        if block.kind == "interior":
            interior.append(typical)
        else:
            others += [(size, _CONDITION_LINK if block.kind == "condition" else 1.0) for size in typical]
    return balancing(np.array(interior), others)


def _typical(sizes: Array, measures: Array) -> Array:
    """The mean, without the points that crowd into a corner, where a coefficient may have no bound."""
    spread = measures > 0
    return np.asarray(
        (sizes[..., spread] if sizes.shape[-1] == len(measures) and spread.any() else sizes).mean(axis=-1)
    )


def balancing(interior: Array, others: Iterable[tuple[Array, float]] = ()) -> Balance:
    """From the size of each unknown's terms, by part of the domain and equation, and in other rows with weights."""
    count = interior.shape[-1]
    links, logs = [1e-6 * np.eye(count)], [np.zeros(count)]
    for size, weight in [*((size, 1.0) for size in interior.reshape(-1, count)), *others]:
        if len(present := np.flatnonzero(size > 0)) > 1:
            links.append(weight * (np.eye(count)[present] - np.eye(count)[present].mean(axis=0)))
            logs.append(weight * (np.log(size[present]).mean() - np.log(size[present])))
    even = np.linalg.lstsq(np.vstack(links), np.concatenate(logs))[0]
    with np.errstate(over="ignore"):
        return Balance(np.exp(even[:, None] - even), _ROUGHNESS * np.exp(_drives(interior.max(axis=0))))


def _drives(sizes: Array) -> Array:
    """The logarithm of the strongest chain from each unknown to each, once each has the equation that governs it."""
    from scipy.optimize import linear_sum_assignment

    logs = np.log(sizes, out=np.full(sizes.shape, _ABSENT), where=sizes > 0)
    equations, unknowns = linear_sum_assignment(logs, maximize=True)
    chains = np.full((sizes.shape[1],) * 2, -_ABSENT)  # anything may drive one that has no equation
    chains[unknowns] = logs[equations] - logs[equations, unknowns, None]
    np.fill_diagonal(chains, 0)
    for k in range(len(chains)):
        chains = np.maximum(chains, chains[:, k, None] + chains[k])
    return chains
