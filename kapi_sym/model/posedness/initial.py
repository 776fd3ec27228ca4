"""This module counts initial conditions, by treating the equations as a differential-algebraic system.

The method is the derivative array (Brenan, Campbell and Petzold, Numerical Solution of Initial-Value Problems in
Differential-Algebraic Equations). The equations are differentiated in time until no new constraint on the initial
values appears. A constraint that appears only in this way is called *hidden*. Each initial value that the array leaves
free needs a condition. If more conditions are given than are needed, they are tested for a contradiction.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError
from kapi_sym.geometry.samples import interior_samples
from kapi_sym.language.calculus import expand_held, jets_of, total_derivative
from kapi_sym.model.posedness.algebra import eliminate
from kapi_sym.model.posedness.consistency import find_contradiction
from kapi_sym.model.posedness.degeneracy import generic_direction
from kapi_sym.model.posedness.findings import Fault, Findings, count_phrase, join_names
from kapi_sym.model.posedness.operator_symbol import Entry, State, generic_state, linearize
from kapi_sym.model.problem import Problem

# The equations are differentiated in time at most this often. A constrained mechanical system needs two.
_MAX_DIFFERENTIATIONS = 6
# The initial conditions are counted and compared at no more than this many points.
_MAX_SAMPLE_POINTS = 24


class _TimeDerivative(NamedTuple):
    """A time derivative of one unknown, which is one column of the derivative array. Order 0 is the unknown itself."""

    unknown: int
    order: int


class _DerivativeArray:
    """The frozen equations at one point, as linear equations in the time derivatives of the unknowns.

    The unknowns are taken to vary exponentially in space, so each spatial derivative becomes a generic complex factor.
    """

    def __init__(self, problem: Problem, time_axis: int, entries: list[Entry], values: Array) -> None:
        """`values` holds the coefficient of each entry at the point."""
        self.time_axis = time_axis
        self.derivative_factors = np.exp(1j * generic_direction(len(problem.coordinates))) / problem.geometry.lengths
        self.derivative_factors[time_axis] = 1
        self.terms = [(entry, value) for entry, value in zip(entries, values, strict=True) if value]

        time_orders = [0] * len(problem.unknowns)
        for entry, _ in self.terms:
            time_orders[entry.unknown] = max(time_orders[entry.unknown], entry.orders[time_axis])

        # The initial values are each unknown's derivatives below its order in time, or its value if it is algebraic.
        # Elimination leaves the last columns free, so algebraic unknowns come first and are not reported as missing.
        self.initial_values = []
        for unknown in sorted(range(len(time_orders)), key=lambda u: (time_orders[u] > 0, -u)):
            for order in reversed(range(max(time_orders[unknown], 1))):
                self.initial_values.append(_TimeDerivative(unknown, order))

    def free_values(self, differentiations: int, conditions: Sequence[tuple[Entry, complex]]) -> list[_TimeDerivative]:
        """Return the initial values that are not determined by the equations and the initial conditions.

        The equations are used with their time derivatives up to the order `differentiations`. `conditions` holds the
        terms of the linearised initial conditions, each with its coefficient.
        """
        # A row is keyed by (number of differentiations, equation), or by (-1, condition).
        rows: dict[tuple[int, int], list[tuple[_TimeDerivative, complex]]] = {}

        def add_term(key: tuple[int, int], entry: Entry, coefficient: complex, extra_order: int) -> None:
            derivative = _TimeDerivative(entry.unknown, entry.orders[self.time_axis] + extra_order)
            value = complex(coefficient * np.prod(self.derivative_factors**entry.orders))
            rows.setdefault(key, []).append((derivative, value))

        for extra_order in range(differentiations + 1):
            for entry, coefficient in self.terms:
                add_term((extra_order, entry.row), entry, coefficient, extra_order)

        # A condition on a spatial derivative leaves a constant free. So it does not count for an unknown whose value
        # itself evolves, through a term such as u_t.
        evolving = {entry.unknown for entry, _ in self.terms if 0 < entry.orders[self.time_axis] == sum(entry.orders)}
        for entry, coefficient in conditions:
            has_spatial_derivative = entry.orders[self.time_axis] != sum(entry.orders)
            if not (entry.unknown in evolving and has_spatial_derivative):
                add_term((-1, entry.row), entry, coefficient, 0)

        # The higher derivatives are eliminated first, which leaves the constraints on the initial values alone.
        present = {derivative for terms in rows.values() for derivative, _ in terms}
        higher_derivatives = sorted(present - set(self.initial_values))
        columns = {derivative: k for k, derivative in enumerate(higher_derivatives + self.initial_values)}
        matrix = np.zeros((len(rows), len(columns)), complex)
        for row, terms in enumerate(rows.values()):
            for derivative, value in terms:
                matrix[row, columns[derivative]] += value
        pivots = eliminate(matrix, range(len(columns))).pivots
        return sorted(derivative for derivative in self.initial_values if columns[derivative] not in pivots)

    def reveal_constraints(self) -> tuple[int, int]:
        """Return how many differentiations reveal every hidden constraint, and how many values are then free."""
        differentiations = 0
        free_count = len(self.free_values(0, []))
        while differentiations < _MAX_DIFFERENTIATIONS:
            next_count = len(self.free_values(differentiations + 1, []))
            if next_count >= free_count:
                break
            differentiations += 1
            free_count = next_count
        return differentiations, free_count


def count_initial_conditions(problem: Problem, state: State, points: Array) -> Findings:
    """Count the initial conditions of a time-dependent problem, and report any that are missing or contradictory.

    `points` are inside the domain. Only their spatial coordinates are used.
    """
    structure, geometry = problem.structure, problem.geometry
    time_axis = geometry.time
    assert time_axis is not None
    points, inwards = _move_to_start(problem, time_axis, points[:_MAX_SAMPLE_POINTS])
    start = f"{geometry.names[time_axis]} = {points[0, time_axis]:.6g}"

    equations = linearize(structure, structure.equations)
    conditions = linearize(structure, problem.initial_conditions)
    equation_values = equations.evaluate_at_boundary(problem, state, points, inwards)
    condition_values = conditions.evaluate(problem, state, points)
    condition_order = max((entry.orders[time_axis] for entry in conditions.entries), default=0)

    findings = Findings()
    samples = _distinct_points(np.vstack([equation_values, condition_values]))
    if not samples:
        return findings
    max_needed = 0
    max_differentiations = 0
    for k in samples:
        array = _DerivativeArray(problem, time_axis, equations.entries, equation_values[:, k])
        differentiations, needed = array.reveal_constraints()
        max_needed = max(max_needed, needed)
        max_differentiations = max(max_differentiations, differentiations)
        condition_terms = list(zip(conditions.entries, condition_values[:, k], strict=True))
        missing = array.free_values(differentiations + condition_order, condition_terms)
        if missing:
            findings.faults["initial"] = _missing_values_fault(problem, time_axis, missing, needed, start)

    given = len(problem.initial_conditions)
    findings.counts.append(f"{start}: {count_phrase(max_needed, 'initial condition')} needed, {given} given")
    if given > max_needed:
        findings.redundant.append(
            f"there are {count_phrase(given, 'initial condition')} where the equations take {max_needed}"
        )
        point = _find_initial_contradiction(problem, time_axis, max_differentiations, points)
        if point is not None:
            text = (
                f"the initial conditions contradict the equations, or each other, at {geometry.describe(point)}; "
                f"the equations take {max_needed} of the {given}, so remove or correct the rest"
            )
            # Only the first fault is shown to the user, so put this one first.
            findings.faults = {"contradiction": Fault(is_underdetermined=False, text=text)} | findings.faults
    return findings


def _move_to_start(problem: Problem, time_axis: int, points: Array) -> tuple[Array, Array]:
    """Return copies of some points at the initial time, and the direction of time integration at each."""
    points = points.copy()
    inwards = np.zeros_like(points)
    if problem.marches_backward:
        points[:, time_axis] = problem.geometry.box[time_axis, 1]
        inwards[:, time_axis] = -1
    else:
        points[:, time_axis] = problem.geometry.box[time_axis, 0]
        inwards[:, time_axis] = 1
    return points, inwards


def _distinct_points(coefficients: Array) -> list[int]:
    """Return one point for each distinct, finite column of `coefficients`, which has the shape (term, point)."""
    finite_points = np.flatnonzero(np.isfinite(coefficients).all(axis=0))
    point_by_column = {coefficients[:, k].tobytes(): k for k in finite_points.tolist()}
    return list(point_by_column.values())


def _missing_values_fault(
    problem: Problem, time_axis: int, missing: list[_TimeDerivative], needed: int, start: str
) -> Fault:
    """Return the fault that names the missing initial values. `start` is the initial time, as in "t = 0"."""
    names = []
    for unknown, order in missing:
        jet = problem.structure.scope.unknowns[problem.unknowns[unknown]]
        names.append(jet.along(problem.geometry.names[time_axis], order).name)
    verb, pronoun = ("have", "each") if len(missing) > 1 else ("has", "it")
    return Fault(
        is_underdetermined=True,
        text=f"the equations take {count_phrase(needed, 'initial condition')}, and {join_names(names)} {verb} none; "
        f"give {pronoun} at '{start}'",
    )


def _find_initial_contradiction(problem: Problem, time_axis: int, differentiations: int, points: Array) -> Array | None:
    """Return a point at which the initial conditions contradict each other or the equations, if one is found."""
    # If a derivative exceeds the limits on order or size, the solve is left to find any contradiction.
    with suppress(ProblemError):
        equations = _differentiate_equations(problem, time_axis, differentiations)
        conditions = _differentiate_initial_conditions(problem, time_axis, equations)
        no_normals = np.zeros((len(points), len(problem.geometry.space)))
        return find_contradiction(problem, (*conditions, *equations), points, no_normals)
    return None


def equations_at_start(problem: Problem) -> tuple[sp.Expr, ...]:
    """Return the initial conditions, the equations, and the time derivatives that reveal their hidden constraints."""
    time_axis = problem.geometry.time or 0
    linearization = linearize(problem.structure, problem.structure.equations)
    values = linearization.evaluate(problem, partial(generic_state, 1.0), interior_samples(problem.geometry)[:1])
    finite_values = np.nan_to_num(values[:, 0], nan=1, posinf=1, neginf=1)
    array = _DerivativeArray(problem, time_axis, linearization.entries, finite_values)
    differentiations, _ = array.reveal_constraints()
    return (
        *map(expand_held, problem.initial_conditions),
        *_differentiate_equations(problem, time_axis, differentiations),
    )


def _differentiate_equations(problem: Problem, time_axis: int, differentiations: int) -> tuple[sp.Expr, ...]:
    """Return the equations, followed by their time derivatives up to the order `differentiations`."""
    time = problem.structure.coordinates[time_axis]
    equations = tuple(map(expand_held, problem.structure.equations))
    latest = equations
    for _ in range(differentiations):
        latest = tuple(total_derivative(equation, time) for equation in latest)
        equations += latest
    return equations


def _differentiate_initial_conditions(problem: Problem, time_axis: int, equations: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Return the initial conditions, each with those spatial derivatives that the equations take of its unknowns."""
    coordinates = problem.structure.coordinates
    derivatives = []
    for condition in map(expand_held, problem.initial_conditions):
        unknowns = {jet.unknown for jet in jets_of(condition)}
        spatial_orders = {(0,) * len(coordinates)}
        for jet in jets_of(*equations):
            if jet.unknown in unknowns:
                spatial_orders.add((*jet.orders[:time_axis], 0, *jet.orders[time_axis + 1 :]))
        for orders in sorted(spatial_orders):
            derivative = condition
            for x, order in zip(coordinates, orders, strict=True):
                for _ in range(order):
                    derivative = total_derivative(derivative, x)
            derivatives.append(derivative)
    return derivatives
