"""The stage equations of one step, solved by a simplified Newton iteration.

With the Jacobian frozen, the Radau stages separate into systems the size of one steady solve, one for each shift.
The real shift's is a least squares, and the others are made square by projecting them on the range of its matrix.
All then belong to one system of ordinary equations, so the step is as stable as Radau's; with a least squares for each
shift, waves in the plane grow at the walls. A real problem needs only one of each conjugate pair.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.radau import Radau
from kapi_sym.discretization.scales import Balance, balance_from_term_sizes
from kapi_sym.discretization.transient.kernel_tables import Term
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.discretization.transient.shifted_systems import Columns, TiledProjection, WholeProjection

_CONDITION_WEIGHT = 5.0  # since an error at a wall spreads, and one inside averages out
_CONDITION_EMPHASIS = 1e3  # more still in the least squares, where a wall that gives way lets waves grow
_STITCH_EMPHASIS = 30.0  # between tiles, where more would make the equations give way

_MOST_ITERATIONS = 24
_MEMORY = 4  # earlier iterates that Anderson's mixing combines
_SLOW = 0.1  # a rate of convergence at which that mixing pays
_HOPELESS = 3  # times the best so far: a change this large means that the iteration is diverging
_STALLED, _NOISE = 0.5, 30  # at such a rate, a change within so many times the goal is rounding


class Jacobian:
    """The rows of one discretization, linearised at one state: in each part, a matrix for each order in time."""

    def __init__(self, discretization: Discretization, jets: Array, times: Array) -> None:
        self.discretization, self.terms = discretization, (terms := discretization.terms(jets, times))
        self.unknowns = len(discretization.instance.problem.unknowns)
        self.orders = 1 + max((term.in_time for term in terms), default=0)
        kind = np.result_type(float if discretization.instance.program.real else complex, *(t.values for t in terms))
        shape = self.orders, self.unknowns
        self.matrices = [part.linearized(terms, shape, kind) for part in discretization.parts]
        self._sizes = np.zeros((*shape, discretization.rows))
        for rows, at, k, u, a, values in terms:
            self._sizes[k, u, rows] += np.abs(values[0]) * discretization.norms[a, at]
        for (left, right, u, _), a in discretization.couplings(jets, times):
            self.matrices[0][0, u] += (left @ (right @ discretization.parts[0].matrices[:, a].T)).T
            self._sizes[0, u] += abs(left) @ (abs(right) @ discretization.norms[a])

    @property
    def entries(self) -> int:
        """Of one order's matrix."""
        return sum(each[0].size for each in self.matrices)

    def applied(self, coefficients: Array) -> Array:
        """(stage, row), for coefficients (order in time, stage, unknown, kernel)."""
        rows = np.zeros((coefficients.shape[1], self.discretization.rows), coefficients.dtype)
        for part, matrices in zip(self.discretization.parts, self.matrices, strict=True):
            local = coefficients[: self.orders, :, :, part.kernels]
            rows[:, part.rows] += np.tensordot(local, matrices, ([0, 2, 3], [0, 1, 2]))
        return rows

    def responses(self, sizes: Array) -> Array:
        """Of each row, to kernels of some sizes (order in time, unknown)."""
        return sizes.ravel() @ self._sizes.reshape(sizes.size, -1)

    def weights(self, rate: float, scales: Array, later_rate: float | None = None) -> Array:
        """That give each row about unit norm, so that a weighted residual is about the relative error it makes.

        Each derivative in time counts as `rate`, or after the first as `later_rate`.
        """
        rates = np.cumprod([1, rate, *[later_rate or rate] * len(self._sizes)])[: len(self._sizes)]
        return self.row_weights(rates[:, None] * scales)

    def row_weights(self, units: Array) -> Array:
        """The same, for any size of each derivative in time of each unknown."""
        sizes = self.responses(units)
        return np.where(self.discretization.is_interior_row, 1.0, _CONDITION_WEIGHT) / np.where(
            sizes > 1e-290, sizes, np.inf
        )

    def excess_stiffness(self, terms: list[Term], rate: float, scales: Array) -> float:
        """The most by which a row responds more strongly here than with these coefficients, at any of their times."""
        discretization = self.discretization
        frozen, current = np.zeros(discretization.rows), np.zeros((len(terms[0].values), discretization.rows))
        for old, new in zip(self.terms, terms, strict=True):
            kernel_size = discretization.norms[old.in_space, old.at] * (rate**old.in_time * scales[old.unknown])
            frozen[old.rows] += np.abs(old.values[0]) * kernel_size
            current[:, new.rows] += np.abs(new.values) * kernel_size
        return float(np.divide(frozen, current, out=np.ones(current.shape), where=current > 0).max())

    def persistence(self, rate: float, later_rate: float, scales: Array) -> Array:
        """By row, how much an impulse's effect grows after its step: without damping, an error in a rate acts on."""
        powers = np.arange(self.orders - 1)[:, None]
        early, late = (self.responses(np.vstack([0 * scales, each**powers * scales])) for each in (rate, later_rate))
        return np.asarray(np.divide(early, late, out=np.ones(len(late)), where=late > 0))

    def balance(self, rate: float) -> Balance:
        if self.unknowns == 1:
            return Balance.uniform(1)
        rates = rate ** np.arange(self.orders)
        return balance_from_term_sizes(np.einsum("beku,k->beu", self.term_sizes(self.terms), rates))

    def term_sizes(self, terms: list[Term]) -> Array:
        """(part of the domain, equation, order in time, unknown): the mean response to a smooth function of size 1."""
        discretization = self.discretization
        lengths = discretization.instance.geometry.lengths[discretization.space.axes]
        reach = np.prod((lengths / np.pi) ** -np.array(discretization.derivatives, float), axis=1)
        sizes, parts = {}, 0
        for block, span in zip(discretization.blocks, discretization.spans, strict=True):
            if block.kind == "interior":
                parts += 1
                for first_row in range(span.start, span.stop, block.points):
                    sizes[first_row] = np.zeros((self.orders, self.unknowns))
        for term in terms:
            if term.rows.start in sizes:
                sizes[term.rows.start][term.in_time, term.unknown] += np.abs(term.values).mean() * reach[term.in_space]
        return np.reshape(list(sizes.values()), (parts, -1, self.orders, self.unknowns))


class Factors:
    """Of one Jacobian, for steps of one length. Each unknown is in units of its scale, so no entry has a dimension."""

    def __init__(self, jacobian: Jacobian, scheme: Radau, length: float, scales: Array, ridge: float) -> None:
        self.jacobian, self.scheme, self.length, self.scales = jacobian, scheme, length, scales
        own, rate, dtype = jacobian.discretization, scheme.real_shift / length, jacobian.matrices[0].dtype
        self.real, budget = dtype.kind != "c", own.space.task.budget
        count = scheme.stages // 2 + 1 if self.real else scheme.stages
        budget.check_memory(
            dtype.itemsize * (jacobian.entries * (jacobian.orders + 3.0) + own.square_system_entries * (count + 5))
        )
        budget.check_time(2.0 * own.operation_counts[0])
        self._to, self._back = scheme.inverse[:count], scheme.vectors[:, :count].copy()
        self._back[:, :-1] *= 2 if self.real else 1
        self._weights = jacobian.weights(abs(rate), scales) * np.select(
            [own.is_interior_row, own.is_tile_join_row], [1.0, _STITCH_EMPHASIS], _CONDITION_EMPHASIS
        )
        ratios = scheme.shifts[:count] / scheme.real_shift
        ratios[scheme.stages // 2] = 1

        def columns(k: int) -> Columns:
            matrices, weights = jacobian.matrices[k], self._weights[own.parts[k].rows]
            matrices = (matrices * scales[:, None, None]).reshape(jacobian.orders, -1, len(weights))
            parts = {j: matrices[j] * (weights * rate**j) for j in {term.in_time for term in jacobian.terms} - {0}}
            return sum(parts.values(), matrices[0] * weights), parts

        self._projection: WholeProjection | TiledProjection
        if own.row_partition is None:
            self._projection = WholeProjection(columns(0), ratios, ridge, own.fronts)
        else:
            kernels = [part.kernels for part in own.parts]
            self._projection = TiledProjection(own.row_partition, kernels, columns, own.tile_work, ratios, ridge)

    def correction(self, residuals: Array, coefficients: Array) -> Array:
        """To the stages' coefficients (stage, unknown, kernel)."""
        units = self.scales[:, None]
        solved = self._projection.solve((-residuals * self._weights).T, coefficients / units, self._to)
        change = units * (self._back @ solved).reshape(coefficients.shape)
        return change.real if self.real else change


class Stages(NamedTuple):
    coefficients: Array  # (order in time, stage, unknown, kernel)
    jets: Array
    residuals: Array
    iterations: int
    update: float  # the last one, as a multiple of the iteration's goal


class Step(NamedTuple):
    """One that has been solved, and is yet to be judged."""

    jacobian: Jacobian
    scheme: Radau
    now: float
    length: float  # negative in a march backwards
    end: float
    times: Array  # of the stages
    start: Array  # the state that it starts from
    stages: Stages


def derivatives_at_stages(scheme: Radau, length: float, state: Array, changes: Array) -> Array:
    """The coefficients of each order in time, from the values' changes beyond the state's own Taylor polynomial.

    With that polynomial left in them, a high derivative would be a small difference of large numbers.
    """
    orders = np.empty((len(state) + 1, *changes.shape), changes.dtype)
    orders[0] = changes
    for k in range(len(state)):
        orders[k + 1] = (scheme.slopes / length @ orders[k].reshape(scheme.stages, -1)).reshape(changes.shape)
        orders[k] += state[k]
        for j in range(1, len(state) - k):
            orders[k] += ((length * scheme.nodes) ** j / math.factorial(j))[:, None, None] * state[k + j]
    return orders


def iterate(
    factors: Factors,
    scheme: Radau,
    length: float,
    state: Array,
    changes: Array,
    residuals_of: Callable[[Array], Array],
    goal: Callable[[Array], Array],
    exact: bool,
) -> Stages | None:
    """From a guess of the changes. `goal` gives, for some jets, the change in each unknown that is small enough.

    With `exact`, the factors are those of the equations themselves. None if the iteration does not converge.
    """
    discretization, sizes = factors.jacobian.discretization, list[float]()
    images, moves = list[Array](), list[Array]()
    done = False
    while True:
        coefficients = derivatives_at_stages(scheme, length, state, changes)
        jets = discretization.jets(coefficients)
        residuals = residuals_of(jets)
        if not np.isfinite(residuals).all():
            return None
        if done:
            return Stages(coefficients, jets, residuals, len(sizes), sizes[-1])
        correction = factors.correction(residuals, coefficients[0])
        changes = changes + correction
        if done := exact:
            sizes.append(0.0)
            continue
        move = discretization.values(correction)
        if len(sizes) < 2:  # by now the unknowns that start from nothing have a size
            units = goal(jets[0, :, :, 0] + move)[:, None]
        move /= units
        sizes.append(float(np.abs(move).max()))
        rate = sizes[-1] / max(sizes[-2], 1e-300) if len(sizes) > 1 else 0.5
        done = sizes[-1] * min(2 * rate, 1.0) <= 1 or (rate > _STALLED and sizes[-1] < _NOISE and len(sizes) > 2)
        if not done and (len(sizes) == _MOST_ITERATIONS or not sizes[-1] < _HOPELESS * min(sizes[1:] or sizes)):
            return None
        if len(sizes) > 1:
            images, moves = [*images[-_MEMORY:], changes], [*moves[-_MEMORY:], move.ravel().view(float)]
            if len(moves) > 1 and rate > _SLOW and not done:
                changes = _mixed(images, moves)


def _mixed(images: list[Array], moves: list[Array]) -> Array:
    """Anderson's acceleration: the combination of the last iterates whose move would be least."""
    differences = np.array(moves[:-1]) - moves[-1]
    gram = differences @ differences.T
    gram.flat[:: len(gram) + 1] *= 1 + 1e-10
    try:
        shares = np.linalg.solve(gram, -differences @ moves[-1])
    except np.linalg.LinAlgError:
        return images[-1]
    return images[-1] + np.tensordot(shares, np.array(images[:-1]) - images[-1], 1)
