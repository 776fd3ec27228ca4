"""Initial conditions, counted as for a differential-algebraic system.

The equations are differentiated in time until no hidden constraint is left (a derivative array). The values that they
and the conditions leave free are the ones that are missing.
"""

from contextlib import suppress

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError
from kapi_sym.geometry.samples import interior_samples
from kapi_sym.language.calculus import jets_of, opened, total_derivative
from kapi_sym.model.posedness.algebra import eliminate
from kapi_sym.model.posedness.consistency import contradiction
from kapi_sym.model.posedness.findings import Fault, Findings, counted, listed
from kapi_sym.model.posedness.operator_symbol import Entry, State, linearization
from kapi_sym.model.problem import Problem

_MOST_INDEX = 6  # differentiations; mechanical systems need two
_COMPARED_POINTS = 24


class _Array:
    """The frozen equations at one point, over the unknowns' time derivatives; space enters by a generic wave."""

    def __init__(self, problem: Problem, time: int, entries: list[Entry], values: Array) -> None:
        self.time, self.count = time, len(problem.unknowns)
        self.wave = np.exp(1j * np.sqrt(np.arange(2.0, 2 + len(problem.coordinates)))) / problem.geometry.lengths
        self.wave[time] = 1
        self.equations = [(entry, value) for entry, value in zip(entries, values, strict=True) if value]
        self.orders = [
            max((e.orders[time] for e, _ in self.equations if e.unknown == u), default=0) for u in range(self.count)
        ]
        # Those that come last are the ones that are called free, so algebraic unknowns come first.
        by_order = sorted(range(self.count), key=lambda u: (self.orders[u] > 0, -u))
        self.state = [(u, k) for u in by_order for k in reversed(range(max(self.orders[u], 1)))]

    def free(self, differentiations: int, conditions: list[tuple[Entry, complex]]) -> list[tuple[int, int]]:
        """The unknowns and orders in time whose initial values are not determined."""
        terms = [((m, e.row), e, m, a) for m in range(differentiations + 1) for e, a in self.equations]
        # A slope leaves a constant free, which matters if the equations march the value itself.
        marched = {e.unknown for e, _ in self.equations if 0 < e.orders[self.time] == sum(e.orders)}
        counting = [(e, a) for e, a in conditions if e.unknown not in marched or e.orders[self.time] == sum(e.orders)]
        terms += [((-1, e.row), e, 0, a) for e, a in counting]
        higher = sorted({(e.unknown, e.orders[self.time] + m) for _, e, m, _ in terms} - set(self.state))
        columns = {column: k for k, column in enumerate(higher + self.state)}
        rows = {row: k for k, row in enumerate(dict.fromkeys(term[0] for term in terms))}
        matrix = np.zeros((len(rows), len(columns)), complex)
        for row, e, m, a in terms:
            matrix[rows[row], columns[e.unknown, e.orders[self.time] + m]] += a * np.prod(self.wave**e.orders)
        pivots = eliminate(matrix, range(len(columns))).pivots
        return sorted(column for column in self.state if columns[column] not in pivots)

    def index(self) -> tuple[int, int]:
        """The differentiations that reveal every constraint, and the number of values that are then free."""
        counts = [len(self.free(0, []))]
        while len(counts) <= _MOST_INDEX and (fewer := len(self.free(len(counts), []))) < counts[-1]:
            counts.append(fewer)
        return len(counts) - 1, counts[-1]


def count_initial(problem: Problem, state: State, points: Array) -> Findings:
    """`points` are inside the domain."""
    structure, geometry, time = problem.structure, problem.geometry, problem.geometry.time
    assert time is not None
    given = problem.initial_conditions
    points, inwards = points[:_COMPARED_POINTS].copy(), np.zeros_like(points[:_COMPARED_POINTS])
    points[:, time], inwards[:, time] = (
        (geometry.box[time, 1], -1) if problem.marches_backward else (geometry.box[time, 0], 1)
    )
    equations, conditions = linearization(structure, structure.equations), linearization(structure, given)
    values, stated = equations.at_edge(problem, state, points, inwards), conditions.at(problem, state, points)
    finite = np.flatnonzero(np.isfinite(values).all(axis=0) & np.isfinite(stated).all(axis=0))
    kinds = {(values[:, k] != 0).tobytes() + (stated[:, k] != 0).tobytes(): k for k in finite}
    found, start = Findings(), f"{geometry.names[time]} = {points[0, time]:.6g}"
    most = hidden = 0
    for k in kinds.values():
        array = _Array(problem, time, equations.entries, values[:, k])
        differentiations, needed = array.index()
        most, hidden = max(most, needed), max(hidden, differentiations)
        highest = max((entry.orders[time] for entry in conditions.entries), default=0)
        if free := array.free(differentiations + highest, list(zip(conditions.entries, stated[:, k], strict=True))):
            names = [structure.scope.unknowns[problem.unknowns[u]].along(geometry.names[time], m).name for u, m in free]
            found.faults["initial"] = Fault(
                True,
                f"the equations take {counted(needed, 'initial condition')}, and {listed(names)} "
                f"{'have' if len(free) > 1 else 'has'} none; give {'each' if len(free) > 1 else 'it'} at '{start}'",
            )
    if not kinds:
        return found
    found.counts.append(f"{start}: {most} needed, {len(given)} given")
    if len(given) > most:
        found.surplus.append(f"there are {counted(len(given), 'initial condition')} where the equations take {most}")
        with suppress(ProblemError):  # a derivative that passes the limits leaves it to the solve
            normals = np.zeros((len(points), len(geometry.space)))
            if (point := contradiction(problem, _at_start(problem, time, hidden), points, normals)) is not None:
                text = (
                    f"the initial conditions contradict the equations, or each other, at {geometry.describe(point)}; "
                    f"the equations take {most} of the {len(given)}, so remove or correct the rest"
                )
                found.faults = {"contradiction": Fault(False, text)} | found.faults
    return found


def equations_at_start(problem: Problem) -> tuple[sp.Expr, ...]:
    """The initial conditions, and the equations with their hidden constraints."""
    time, form = problem.geometry.time or 0, linearization(problem.structure, problem.structure.equations)
    point = interior_samples(problem.geometry)[:1]
    values = form.at(problem, lambda points, jets: 0.5 + 0.3 * np.sin(np.arange(1.0, len(jets) + 1))[:, None], point)
    differentiations = _Array(
        problem, time, form.entries, np.nan_to_num(values[:, 0], nan=1, posinf=1, neginf=1)
    ).index()[0]
    return (*map(opened, problem.initial_conditions), *_with_constraints(problem, time, differentiations))


def _with_constraints(problem: Problem, time: int, differentiations: int) -> tuple[sp.Expr, ...]:
    latest = equations = tuple(map(opened, problem.structure.equations))
    for _ in range(differentiations):
        latest = tuple(total_derivative(equation, problem.structure.coordinates[time]) for equation in latest)
        equations += latest
    return equations


def _at_start(problem: Problem, time: int, differentiations: int) -> tuple[sp.Expr, ...]:
    """All that holds then: the equations with their hidden constraints, and the conditions with their slopes."""
    coordinates, equations = problem.structure.coordinates, _with_constraints(problem, time, differentiations)
    conditions = []
    for condition in map(opened, problem.initial_conditions):
        own = {jet.unknown for jet in jets_of(condition)}
        wanted = {jet.orders for jet in jets_of(*equations) if jet.unknown in own} | {(0,) * len(coordinates)}
        for orders in sorted({(*each[:time], 0, *each[time + 1 :]) for each in wanted}):
            slope = condition
            for x in (x for x, order in zip(coordinates, orders, strict=True) for _ in range(order)):
                slope = total_derivative(slope, x)
            conditions.append(slope)
    return (*conditions, *equations)
