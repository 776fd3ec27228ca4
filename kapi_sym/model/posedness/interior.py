"""Faults that no boundary count shows: dependent equations, short waves that grow without bound, a free constant."""

import itertools
from collections.abc import Iterator

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.components import part_of
from kapi_sym.geometry.samples import Edge
from kapi_sym.language.calculus import Total
from kapi_sym.model.posedness.algebra import branches, eliminate, leading_terms
from kapi_sym.model.posedness.findings import Fault, Findings, listed
from kapi_sym.model.posedness.operator_symbol import Block, Linearization, State, linearization, symbols
from kapi_sym.model.problem import Problem

_RATE = 0.7 + 0.4j  # over the span: a rate in time that no equation singles out
_UNDAMPED = 1e-12  # of its size: a smaller real part of a rate is rounding
_MOST_ROWS = 8  # points of each part at which the coefficients of the undifferentiated unknowns are compared


def short_waves(problem: Problem, system: list[Block], values: Array, points: Array) -> Findings:
    """`values` are the equations' coefficients at the points."""
    geometry, found = problem.geometry, Findings()
    entries, space = linearization(problem.structure, problem.structure.equations).entries, geometry.space
    # Along each axis and each diagonal, and last a direction that no equation singles out.
    steps = [each for each in itertools.product((0, 1, -1), repeat=len(space)) if 0 < np.count_nonzero(each) <= 2]
    directions = [*(steps if geometry.time is not None else ()), np.sqrt(np.arange(2, 2 + len(space)))]
    for k, direction in enumerate(directions):
        tangents = np.zeros_like(points)
        tangents[:, space] = direction / geometry.lengths[space]
        matrix = symbols(problem, entries, values, 0 * points, tangents)
        for block in system:
            polynomial, names = block.determinant(matrix), listed(problem.unknowns[u] for u in block.unknowns)
            if k == len(directions) - 1 and polynomial and not np.any(list(polynomial.values())):
                text = f"the equations for {names} say the same thing twice; replace one with an independent equation"
                found.faults["dependent"] = Fault(True, text)
            for point in np.flatnonzero(_growing(polynomial, len(points))) if geometry.time is not None else ():
                found.faults["backwards", point] = Fault(
                    False,
                    f"the problem is ill-posed: ever shorter waves of {names} grow ever faster near "
                    f"{geometry.describe(points[point])}, as when diffusion runs backwards; check the signs of the "
                    "highest derivatives",
                )
    return found


def _growing(polynomial: dict[tuple[int, ...], Array], count: int) -> Array:
    growing = np.zeros(count, bool)
    in_time = [powers for powers, values in polynomial.items() if powers[0] and values.any()]
    if len(in_time) == 1 and in_time[0][0] == 1:  # the rate is explicit, so damping shows even under dispersion
        for powers in sorted(powers for powers in polynomial if not powers[0] and powers[2] > in_time[0][2]):
            rate = np.nan_to_num(-polynomial[powers] / polynomial[in_time[0]], posinf=0, neginf=0)
            growing = np.where(np.abs(rate.real) > _UNDAMPED * np.abs(rate), rate.real > 0, growing)
        return growing
    for branch in branches(*leading_terms(polynomial, 0, (0, 0, 1), count)):
        growing[branch.points] |= branch.running(1) > 0
    return growing


def free_constants(problem: Problem, state: State, points: Array, edge: Edge, covered: list[Array]) -> Findings:
    """A constant that can be added to the unknowns on one connected part of the domain. `covered` is by condition."""
    geometry, count = problem.geometry, len(problem.unknowns)
    parts = part_of(geometry, edge.points)
    total = parts.max(initial=0) + 1
    rows: list[Array] = []
    for form, at, normals, owners in _holders(problem, points, edge, covered, parts):
        for row in _constant_rows(problem, form, state, at[:_MOST_ROWS], normals[:_MOST_ROWS]):
            rows.extend(np.outer(np.bincount(own, minlength=total), row).ravel() for own in owners)
        if total * count == 1 and np.any(rows):
            return Findings()
    matrix = np.reshape(rows, (-1, total * count))
    found = Findings()
    pivots = eliminate(matrix, range(total * count)).pivots if np.isfinite(matrix).all() else range(total * count)
    for part, unknown in (divmod(column, count) for column in range(total * count) if column not in pivots):
        place = f" on the part that holds {geometry.describe(edge.points[parts == part][0])}" if total > 1 else ""
        mend = "at a point" if total > 1 or geometry.time is not None else "at a point, or by an integral"
        text = f"any constant can be added to {problem.unknowns[unknown]}{place}, so it is free; fix its value {mend}"
        found.faults["constant", part, unknown] = Fault(True, text)
    return found


def _holders(
    problem: Problem, points: Array, edge: Edge, covered: list[Array], parts: Array
) -> Iterator[tuple[Linearization, Array, Array, list[list[int]]]]:
    """What could hold a constant, with its points and normals, and for each of its rows the parts that it adds up."""
    structure, geometry, every = problem.structure, problem.geometry, list(range(parts.max(initial=0) + 1))
    inside = np.zeros((len(points), len(geometry.space)))
    for condition, site, where in zip(structure.conditions, problem.sites, covered, strict=True):
        form, fixed = linearization(structure, condition.equations), dict(site.fixed)
        if fixed and not site.face and geometry.time not in fixed:
            point = points[:1].copy()
            point[0, list(fixed)] = list(fixed.values())
            yield form, point, inside[:1], [part_of(geometry, point).tolist()]
        for part in set(parts[where].tolist()):
            own = where & (parts == part)
            yield form, edge.points[own], edge.normals[own], [[part]]
    yield linearization(structure, structure.equations), points, inside, [[part] for part in every]
    for constraint in structure.constraints:
        yield linearization(structure, (constraint.replace(Total, lambda inner: inner),)), points, inside, [every]


def _constant_rows(problem: Problem, form: Linearization, state: State, points: Array, normals: Array) -> Array:
    """What some equations make of unknowns that are constant in space: (row, unknown)."""
    geometry, count = problem.geometry, len(problem.unknowns)
    level = [k for k, entry in enumerate(form.entries) if not any(entry.orders[axis] for axis in geometry.space)]
    rows, held = np.zeros((form.rows, len(points), count), complex), []
    values = form.at(problem, state, points, normals) if level else np.empty(0)
    for k in level:
        row, unknown, orders = form.entries[k]
        rate = 1.0 if geometry.time is None else (_RATE / geometry.lengths[geometry.time]) ** orders[geometry.time]
        rows[row, :, unknown] += values[k] * rate
        if form.varying[k] and not values[k].any():  # it may act where no sample fell
            held.append(unknown)
    return np.vstack([rows[:, : 1 if form.uniform else None].reshape(-1, count), np.eye(count)[held]])
