"""The magnitude of each unknown, which makes the least squares independent of units."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.rows import Rows

# A condition's coefficient is one value and may be zero but for rounding, so it links only what the equations do not.
_CONDITION_LINK = 0.01
_ROUGHNESS = 100  # of an estimate from the sizes of terms
_ABSENT = -1e4  # stands for the logarithm of zero


class Balance(NamedTuple):
    """How the unknowns' magnitudes go together. At [i, j] a matrix has that of i for a unit of j."""

    driven: Array  # the most that j can give to i through the equations
    usual: Array  # the same, but for all that is known i may be as large a number as j
    links: Array  # the first for an unknown that data reaches, else the second
    governing: Array  # the equation of each unknown, or -1

    @classmethod
    def plain(cls, count: int) -> "Balance":
        return cls(np.eye(count), np.ones((count, count)), np.ones((count, count)), np.arange(count))

    @property
    def scales(self) -> Array:
        """Magnitudes, up to a common factor, for when none has been measured."""
        return np.asarray(self.usual.max(axis=1))

    def with_data(self, equations: Collection[int], unknowns: Array) -> "Balance":
        """Given which of them have data. An unknown that data reaches is not zero, however small beside the others."""
        reached = (self.driven > 0) @ (unknowns | [each in equations for each in self.governing])
        return self._replace(links=np.where(reached[:, None], self.driven, self.usual))

    def floored(self, measured: Array, floor: float) -> Array:
        """Measured magnitudes, except that one which is next to nothing beside the others counts as `floor` of them."""
        if not 0 < measured.max() < np.inf:
            return self.scales
        others = (self.links * measured).max(axis=1)
        others = others if others.all() else np.where(others > 0, others, (self.usual * measured).max(axis=1))
        return np.maximum(measured, floor * others)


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
    equations, unknowns = set[int](), np.zeros(count, bool)  # those with data
    for block, span in rows.blocks():
        typical = _typical(sizes[:, span].reshape(count, len(block.statement.residuals), -1), block.measures).T
        if block.kind == "interior":
            interior.append(typical)
            equations.update(np.flatnonzero(collocation.loaded[block].any(axis=1)))
        elif block.kind == "condition":
            others += [(size, _CONDITION_LINK) for size in typical]
            present = sizes[:, span] > 0
            unknowns |= present @ (collocation.loaded[block].ravel() & (present.sum(axis=0) == 1))
        else:
            others += [(size, 1.0) for size in typical]
    return balancing(np.array(interior), others).with_data(equations, unknowns)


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
    natural = np.linalg.lstsq(np.vstack(links), np.concatenate(logs))[0]
    chains, governing = _drives(interior.max(axis=0))
    with np.errstate(over="ignore"):
        even, driven = np.exp(natural[:, None] - natural), _ROUGHNESS * np.exp(chains)
    # At `even` they would weigh equally. But that one hardly counts in another's equation does not make it huge.
    usual = np.minimum(even, np.maximum(driven, 1))
    return Balance(np.minimum(even, driven), usual, usual, governing)


def _drives(sizes: Array) -> tuple[Array, Array]:
    """The logarithm of the strongest chain from each unknown to each, and the pairing with equations that gives it."""
    from scipy.optimize import linear_sum_assignment

    logs = np.log(sizes, out=np.full(sizes.shape, _ABSENT), where=sizes > 0)
    equations, unknowns = linear_sum_assignment(logs, maximize=True)
    governing = np.full(sizes.shape[1], -1)
    governing[unknowns] = equations
    chains = np.full((sizes.shape[1],) * 2, -_ABSENT)  # anything may drive one that has no equation
    chains[unknowns] = logs[equations] - logs[equations, unknowns, None]
    np.fill_diagonal(chains, 0)
    for k in range(len(chains)):
        chains = np.maximum(chains, chains[:, k, None] + chains[k])
    return chains, governing
