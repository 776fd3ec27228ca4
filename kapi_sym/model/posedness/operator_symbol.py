"""This module linearises equations, freezes their coefficients at sample points, and forms their symbol.

Near a boundary point, substitute the exponential mode

    exp(rate*t + exponent*depth + i*wavenumber*s)

into the frozen equations, where depth is the distance along the inward normal and s the distance along a tangent.
Each derivative becomes a factor, so the operator becomes a matrix of polynomials in (rate, exponent, wavenumber).
That matrix is the *symbol*. The equations have such a mode where its determinant vanishes.

A *jet* is an unknown or one of its derivatives. A *state* gives the values of the jets about which nonlinear
equations are linearised.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, Orders
from kapi_sym.language.calculus import Jet, expand_held, jacobian, jets_of
from kapi_sym.language.nonlocal_terms import Nonlocal
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.model.posedness.algebra import Polynomial, TrackedPolynomial, add_product, add_term, determinant, track
from kapi_sym.model.posedness.degeneracy import POWER_TOLERANCE, is_attainable
from kapi_sym.model.problem import Problem
from kapi_sym.model.structure import Structure

# A state takes points of shape (point, axis) and some jets, and returns the jets' values as (jet, point).
State = Callable[[Array, Sequence[Jet]], Array]
# The keys are (row, unknown). An entry that is zero is left out.
SymbolMatrix = dict[tuple[int, int], TrackedPolynomial]

# This value stands for the rate in time where a number is needed. No terms are likely to cancel at it by coincidence.
GENERIC_RATE = 0.7 + 0.4j

# The trend of a coefficient towards a boundary is measured at these two distances, relative to the domain's lengths.
_NEAR_DISTANCE = 1e-6
_NEARER_DISTANCE = 1e-9
# A coefficient on the boundary is zero if it is below this fraction of its value at the near distance, and infinite
# if that value is below this fraction of it. Rounding would otherwise leave sin(pi) nonzero and 1/sin(pi) finite.
_ROUNDED_ZERO_RATIO = 1e-7
# A block with more unknowns than this is not counted, because the cost of its determinant doubles with each one.
_MAX_COUPLED_UNKNOWNS = 8


class Entry(NamedTuple):
    """The position of one term in a linearised system: which derivative of which unknown, in which equation."""

    row: int
    unknown: int
    orders: Orders


class Linearization:
    """The partial derivatives of some expressions with respect to the jets, ready for numerical evaluation.

    Attributes
    ----------
    row_count
        The number of expressions.
    entries, coefficients
        The position and the symbolic coefficient of each nonzero term.
    jets
        The jets that occur in the coefficients. There are none if the expressions are linear.
    is_varying
        For each term, whether its coefficient depends on the coordinates or on the state.
    is_uniform
        Whether all the coefficients are constants.
    """

    def __init__(self, structure: Structure, expressions: tuple[sp.Expr, ...]) -> None:
        self.row_count = len(expressions)
        self.entries: list[Entry] = []
        self.coefficients: list[sp.Expr] = []

        def add_entry(row: int, jet: Jet, coefficient: sp.Expr) -> None:
            self.entries.append(Entry(row, structure.unknowns.index(jet.unknown), jet.orders))
            self.coefficients.append(coefficient)

        nonlocal_terms = []
        for row, expression in enumerate(expressions):
            for jet, coefficient in jacobian(expand_held(expression)).items():
                if coefficient == 0:
                    continue
                if isinstance(jet, Nonlocal):
                    nonlocal_terms.append((row, jet, coefficient))
                else:
                    add_entry(row, jet, coefficient)

        # A nonlocal term does not affect the modes of the equations. In a condition it counts as a term in the jets
        # that it samples. An irrational factor keeps it from cancelling another term, as in u(0) - u(1) = 0.
        if expressions != structure.equations:
            for number, (row, term, coefficient) in enumerate(nonlocal_terms):
                for sample in term.samples:
                    add_entry(row, sample.jet, coefficient / sp.sqrt(2 + number))

        self.jets = jets_of(*self.coefficients)
        self.is_varying = [coefficient.has(*structure.coordinates, *self.jets) for coefficient in self.coefficients]
        self.is_uniform = not any(self.is_varying)
        arguments = [*structure.coordinates, *structure.scope.normals.values(), *structure.parameters, *self.jets]
        self._function = NumericFunction(arguments, self.coefficients)

    def evaluate(self, problem: Problem, state: State, points: Array, normals: Array | None = None) -> Array:
        """Return the coefficients at some points, as (entry, point). Only conditions need the outward `normals`."""
        jet_values = []
        if self.jets:
            for jet, values in zip(self.jets, state(points, self.jets), strict=True):
                jet_values.append(values.real if jet.is_real else values)
        if normals is None:
            normals = np.zeros((len(points), len(problem.geometry.space)))
        return self._function([*points.T, *normals.T, *parameter_values(problem), *jet_values], len(points))

    def evaluate_at_boundary(self, problem: Problem, state: State, points: Array, inwards: Array) -> Array:
        """Return the coefficients that govern the modes at some boundary points, as (entry, point).

        `inwards` holds the inward normals, as (point, axis). Where coefficients vanish or blow up at the boundary,
        only the terms that survive in the limit are kept. At an attainable boundary (see `degeneracy.py`) all terms
        are kept, with their values just inside, because it needs the same conditions as a regular one.
        """
        if self.is_uniform:
            return self.evaluate(problem, state, points)
        steps = inwards * problem.geometry.lengths
        samples = np.vstack([points, points + _NEAR_DISTANCE * steps, points + _NEARER_DISTANCE * steps])
        values, near, nearer = np.split(self.evaluate(problem, state, samples), 3, axis=1)

        vanishes = np.abs(values) < _ROUNDED_ZERO_RATIO * np.abs(near)
        values = np.where(vanishes, 0, values)
        blows_up = (_ROUNDED_ZERO_RATIO * np.abs(values) > np.abs(near)) & (np.abs(nearer) > 2 * np.abs(near))
        values = np.where(blows_up, np.inf, values)
        is_degenerate = ~np.isfinite(values) | ((values == 0) & (near != 0))
        values = self._keep_dominant_terms(values, near, nearer, inwards)

        orders = np.array([entry.orders for entry in self.entries])
        rows, unknowns = np.array([(entry.row, entry.unknown) for entry in self.entries]).T
        distances = np.outer([_NEAR_DISTANCE, _NEARER_DISTANCE], (steps * inwards).sum(axis=1))
        for row in np.unique(rows[is_degenerate.any(axis=1)]):
            in_row = rows == row
            inside = np.array([near[in_row], nearer[in_row]])
            attainable = is_attainable(
                problem.geometry, orders[in_row], unknowns[in_row], inside, points, inwards, distances
            )
            values[in_row] = np.where(attainable & is_degenerate[in_row].any(axis=0), near[in_row], values[in_row])
        return values

    def _keep_dominant_terms(self, values: Array, near: Array, nearer: Array, inwards: Array) -> Array:
        """Where an equation has an infinite coefficient, keep only the terms that blow up fastest.

        `values`, `near` and `nearer` are the coefficients on the boundary and at the two distances from it, each as
        (entry, point). The terms that are kept take their values from `near`. `values` is changed and returned.
        """
        if np.isfinite(values).all():
            return values
        # Each coefficient behaves like distance**power.
        powers = np.log(np.abs(nearer / near)) / np.log(_NEARER_DISTANCE / _NEAR_DISTANCE)
        powers = np.where(np.isnan(powers), np.inf, powers)
        normal_orders = np.array([entry.orders for entry in self.entries]) @ (inwards != 0).T
        for row in range(self.row_count):
            in_row = np.array([entry.row == row for entry in self.entries])
            power = powers[in_row]
            order = normal_orders[in_row]
            # Each derivative across the boundary acts like 1/distance, so a term scales like distance**(power - order).
            is_highest = order == order.max(axis=0, initial=0)
            highest_scaling = np.where(is_highest, power - order, np.inf).min(axis=0, initial=np.inf)
            lower_scaling = np.where(~is_highest, power - order, np.inf).min(axis=0, initial=np.inf)
            # Beside the highest derivative, a term like u/sqrt(x) is too weak to make the boundary singular.
            is_regular = highest_scaling < lower_scaling - POWER_TOLERANCE
            is_kept = is_regular | (power < power.min(axis=0, initial=np.inf) + POWER_TOLERANCE)
            is_finite = np.isfinite(values[in_row]).all(axis=0)
            values[in_row] = np.where(is_finite, values[in_row], np.where(is_kept, near[in_row], 0))
        return values


linearize = functools.lru_cache(maxsize=512)(Linearization)


def generic_state(size: float, points: Array, jets: Sequence[Jet]) -> Array:
    """Give each jet one value at all points, between 0.3 and 0.8 times `size`, as (jet, point).

    The value comes from a hash of the jet's name, so it is the same in every call and differs between jets.
    """
    fractions = np.array([0.3 + 0.5 * zlib.crc32(jet.name.encode()) / 2**32 for jet in jets])
    return np.repeat(size * fractions[:, None], len(points), axis=1)


def parameter_values(problem: Problem) -> list[Array]:
    """Return the values of the parameters as NumPy scalars, in the order of the structure's symbols."""
    return [np.asarray(problem.parameters[symbol.name])[()] for symbol in problem.structure.parameters]


def symbol_matrix(
    problem: Problem, entries: Sequence[Entry], values: Array, inwards: Array, tangents: Array
) -> SymbolMatrix:
    """Return the symbol of a frozen system at some points.

    `values` holds the coefficients as (entry, point). `inwards` and `tangents` are the directions of the exponent and
    of the wavenumber, as (point, axis).
    """
    # The derivative along spatial axis j multiplies the mode by exponent*inward[j] + i*wavenumber*tangent[j].
    derivative_factors: list[TrackedPolynomial] = []
    for inward, tangent in zip(inwards.T, tangents.T, strict=True):
        factor: TrackedPolynomial = {}
        if inward.any():
            factor[0, 1, 0] = track(inward)
        if tangent.any():
            factor[0, 0, 1] = track(1j * tangent)
        derivative_factors.append(factor)
    if problem.geometry.time is not None:
        time_direction = -1.0 if problem.marches_backward else 1.0
        derivative_factors[problem.geometry.time] = {(1, 0, 0): track(np.full(1, time_direction))}

    matrix: SymbolMatrix = {}
    for (row, unknown, orders), coefficient in zip(entries, values, strict=True):
        if not coefficient.any():
            continue
        term: TrackedPolynomial = {(0, 0, 0): track(coefficient)}
        for axis, order in enumerate(orders):
            for _ in range(order):
                term = add_product({}, term, derivative_factors[axis])
        total = matrix.setdefault((row, unknown), {})
        for powers, tracked in term.items():
            add_term(total, powers, tracked)
    return matrix


class Block(NamedTuple):
    """A diagonal block of the system's block triangular form: unknowns that must be solved for together.

    The determinant of the system is the product of the determinants of its blocks.
    """

    rows: list[int]
    unknowns: list[int]
    # The unknowns in which the block's modes appear: those of the block, and all that they drive.
    affected_unknowns: list[int]

    def determinant(self, matrix: SymbolMatrix) -> Polynomial:
        """Return the determinant of this block of a symbol. It is empty if the block is too large to expand."""
        if len(self.rows) > _MAX_COUPLED_UNKNOWNS:
            return {}
        return determinant([[matrix.get((row, unknown), {}) for unknown in self.unknowns] for row in self.rows])


@functools.lru_cache(maxsize=512)
def coupled_blocks(entries: tuple[Entry, ...], size: int) -> list[Block]:
    """Split a system of `size` equations and unknowns into blocks. Return none if it is structurally singular.

    Each unknown is paired with an equation so that the sum of the orders of the pairs is largest. The blocks are the
    strongly connected components of the graph in which an unknown points to those whose equations contain it.
    """
    if size == 1:
        return [Block([0], [0], [0])] if entries else []
    from scipy.optimize import linear_sum_assignment
    from scipy.sparse.csgraph import connected_components, shortest_path

    highest_orders = np.full((size, size), -np.inf)
    for row, unknown, orders in entries:
        highest_orders[unknown, row] = max(highest_orders[unknown, row], sum(orders))
    try:
        paired_rows = linear_sum_assignment(highest_orders, maximize=True)[1]
    except ValueError:
        return []

    # drives[i, j] says that unknown i occurs in the equation of unknown j. In `affects`, it may do so indirectly.
    drives = np.isfinite(highest_orders[:, paired_rows])
    affects = np.isfinite(shortest_path(np.ascontiguousarray(drives, float)))
    labels = connected_components(drives, connection="strong")[1]
    if np.bincount(labels).max() > _MAX_COUPLED_UNKNOWNS:
        # Coupling without derivatives, such as reactions among many species, changes no count, so ignore it.
        labels = connected_components(highest_orders[:, paired_rows] > 0, connection="strong")[1]

    blocks = []
    for label in np.unique(labels):
        unknowns = np.flatnonzero(labels == label)
        affected = np.flatnonzero(affects[unknowns[0]])
        blocks.append(Block(paired_rows[unknowns].tolist(), unknowns.tolist(), affected.tolist()))
    return blocks
