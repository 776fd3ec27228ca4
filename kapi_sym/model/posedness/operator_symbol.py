"""Equations with their coefficients frozen at points: matrices of polynomials in the rates of an exponential mode."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, Orders
from kapi_sym.language.calculus import Jet, jacobian, jets_of, opened
from kapi_sym.language.nonlocal_terms import Nonlocal
from kapi_sym.language.numeric import Numeric
from kapi_sym.model.posedness.algebra import Polynomial, add_product, determinant, sized
from kapi_sym.model.posedness.degeneracy import attainable
from kapi_sym.model.problem import Problem
from kapi_sym.model.structure import Structure

State = Callable[[Array, Sequence[Jet]], Array]  # points to the values (jet, point) that nonlinear terms are read at

_NEAR, _NEARER = 1e-6, 1e-9  # shares of the way in from an edge, at which a coefficient's trend is read
_ROUNDED_ZERO = 1e-7  # of its value at the first of them: a coefficient such as sin(pi) is zero, and 1/sin(pi) infinite
_SAME_POWER = 0.05  # measured powers of the distance that differ by less are equal
_MOST_COUPLED = 8  # unknowns; a determinant's cost doubles with each


class Entry(NamedTuple):
    row: int
    unknown: int
    orders: Orders


class Linearization:
    """The partial derivatives of some expressions by the jets."""

    def __init__(self, structure: Structure, expressions: tuple[sp.Expr, ...]) -> None:
        forms = [jacobian(opened(expression)) for expression in expressions]
        terms = [(k, jet, a) for k, form in enumerate(forms) for jet, a in form.items() if a != 0]
        far = [
            (k, term, a) for k, term, a in terms if isinstance(term, Nonlocal) and expressions != structure.equations
        ]
        # A nonlocal term has no part in the equations' modes. In a condition it counts, and cancels nothing.
        terms = [term for term in terms if term[1].is_local]
        terms += [(k, own.jet, a / sp.sqrt(2 + j)) for j, (k, term, a) in enumerate(far) for own in term.samples]
        self.rows = len(expressions)
        self.entries = [Entry(k, structure.unknowns.index(jet.unknown), jet.orders) for k, jet, _ in terms]
        self.coefficients = [a for _, _, a in terms]
        self.jets = jets_of(*self.coefficients)
        self.varying = [a.has(*structure.coordinates, *self.jets) for a in self.coefficients]
        self.uniform = not any(self.varying)
        arguments = [*structure.coordinates, *structure.scope.normals.values(), *structure.parameters, *self.jets]
        self._function = Numeric(arguments, self.coefficients)

    def at(self, problem: Problem, state: State, points: Array, normals: Array | None = None) -> Array:
        """(entry, point)."""
        rows = state(points, self.jets) if self.jets else ()
        jets = [row.real if jet.is_real else row for jet, row in zip(self.jets, rows, strict=True)]
        normals = np.zeros((len(points), len(problem.geometry.space))) if normals is None else normals
        return self._function([*points.T, *normals.T, *parameter_values(problem), *jets], len(points))

    def at_edge(self, problem: Problem, state: State, points: Array, inwards: Array) -> Array:
        """Where coefficients vanish or blow up at an edge of the domain, the terms that survive in the limit.

        At an edge that is attainable all do, because it takes the conditions of a regular one.
        """
        steps = inwards * problem.geometry.lengths
        if self.uniform:
            return self.at(problem, state, points)
        three = np.vstack([points, points + _NEAR * steps, points + _NEARER * steps])
        values, near, nearer = np.split(self.at(problem, state, three), 3, axis=1)
        values = np.where(np.abs(values) < _ROUNDED_ZERO * np.abs(near), 0, values)
        values = np.where(
            (_ROUNDED_ZERO * np.abs(values) > np.abs(near)) & (np.abs(nearer) > 2 * np.abs(near)), np.inf, values
        )
        degenerate = ~np.isfinite(values) | ((values == 0) & (near != 0))
        values = self._strongest(values, near, nearer, inwards)
        orders = np.array([entry.orders for entry in self.entries])
        rows, unknowns = np.array([(entry.row, entry.unknown) for entry in self.entries]).T
        distances = np.outer([_NEAR, _NEARER], (steps * inwards).sum(axis=1))
        for row in np.unique(rows[degenerate.any(axis=1)]):
            terms = rows == row
            beside = np.array([near[terms], nearer[terms]])
            regular = attainable(problem.geometry, orders[terms], unknowns[terms], beside, points, inwards, distances)
            values[terms] = np.where(regular & degenerate[terms].any(axis=0), near[terms], values[terms])
        return values

    def _strongest(self, values: Array, near: Array, nearer: Array, inwards: Array) -> Array:
        """The values at an edge. Where some in a row are infinite, only those that blow up fastest are kept."""
        if np.isfinite(values).all():
            return values
        powers = np.log(np.abs(nearer / near)) / np.log(_NEARER / _NEAR)
        powers = np.where(np.isnan(powers), np.inf, powers)
        across = np.array([entry.orders for entry in self.entries]) @ (inwards != 0).T
        for row in range(self.rows):
            own = np.array([entry.row == row for entry in self.entries])
            power, order = powers[own], across[own]
            top = order == order.max(axis=0, initial=0)
            strengths = [np.where(part, power - order, np.inf).min(axis=0, initial=np.inf) for part in (top, ~top)]
            # Beside the highest derivative, a term like u/sqrt(x) is too weak to make the edge singular.
            regular = strengths[0] < strengths[1] - _SAME_POWER
            kept = regular | (power < power.min(axis=0, initial=np.inf) + _SAME_POWER)
            values[own] = np.where(np.isfinite(values[own]).all(axis=0), values[own], np.where(kept, near[own], 0))
        return values


linearization = functools.lru_cache(maxsize=512)(Linearization)


def parameter_values(problem: Problem) -> list[Array]:
    return [np.asarray(problem.parameters[symbol.name])[()] for symbol in problem.structure.parameters]


def symbols(
    problem: Problem, entries: Sequence[Entry], values: Array, inwards: Array, tangents: Array
) -> dict[tuple[int, int], Polynomial]:
    """By row and unknown, what the terms do to exp(rate*t + exponent*depth + i*wavenumber*length along the tangent)."""
    along: list[Polynomial] = [
        {powers: sized(factor) for powers, factor in (((0, 1, 0), n), ((0, 0, 1), 1j * t)) if factor.any()}
        for n, t in zip(inwards.T, tangents.T, strict=True)
    ]
    if problem.geometry.time is not None:
        along[problem.geometry.time] = {(1, 0, 0): sized(np.full(1, -1.0 if problem.marches_backward else 1.0))}
    matrix: dict[tuple[int, int], Polynomial] = {}
    for (row, unknown, orders), value in zip(entries, values, strict=True):
        if value.any():
            term: Polynomial = {(0, 0, 0): sized(np.ones(1))}
            for axis in (axis for axis, order in enumerate(orders) for _ in range(order)):
                term = add_product({}, term, along[axis])
            add_product(matrix.setdefault((row, unknown), {}), term, {(0, 0, 0): sized(value)})
    return matrix


class Block(NamedTuple):
    """Unknowns that must be solved for together. The system's determinant is the product of the blocks'."""

    rows: list[int]
    unknowns: list[int]
    reach: list[int]  # the unknowns that its modes show in: its own, and those that they drive

    def determinant(self, matrix: dict[tuple[int, int], Polynomial]) -> dict[tuple[int, ...], Array]:
        """Empty if there are too many unknowns to expand it."""
        if len(self.rows) > _MOST_COUPLED:
            return {}
        return determinant([[matrix.get((row, unknown), {}) for unknown in self.unknowns] for row in self.rows])


@functools.lru_cache(maxsize=512)
def blocks(entries: tuple[Entry, ...], count: int) -> list[Block]:
    """Of a square system; none if its equations cannot be paired with its unknowns."""
    if count == 1:
        return [Block([0], [0], [0])] * bool(entries)
    from scipy.optimize import linear_sum_assignment
    from scipy.sparse.csgraph import connected_components, shortest_path

    orders = np.full((count, count), -np.inf)
    for row, unknown, own in entries:
        orders[unknown, row] = max(orders[unknown, row], sum(own))
    try:
        rows = linear_sum_assignment(orders, maximize=True)[1]
    except ValueError:
        return []
    drives = np.isfinite(orders[:, rows])
    reaches = np.isfinite(shortest_path(np.ascontiguousarray(drives, float)))
    labels = connected_components(drives, connection="strong")[1]
    if np.bincount(labels).max() > _MOST_COUPLED:  # as among many species, whose reactions change no count
        labels = connected_components(orders[:, rows] > 0, connection="strong")[1]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return [Block(rows[own].tolist(), own.tolist(), np.flatnonzero(reaches[own[0]]).tolist()) for own in groups]
