"""This module finds three faults that a count of boundary conditions does not show.

- The equations are dependent if the determinant of their symbol is identically zero.
- An initial-value problem is ill-posed in Hadamard's sense if the growth rate of exp(rate*t + i*k.x) has no upper bound
  as the wavenumber k grows. Backward diffusion is the usual example.
- The solution is not unique if a constant can be added to an unknown, as in Laplace's equation with only Neumann
  conditions. This is tested on each connected component of the domain.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.components import component_labels
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.samples import BoundarySample
from kapi_sym.language.calculus import TotalIntegral
from kapi_sym.model.posedness.algebra import Polynomial, eliminate, leading_terms, newton_polygon_branches
from kapi_sym.model.posedness.degeneracy import generic_direction
from kapi_sym.model.posedness.findings import Fault, Findings, join_names
from kapi_sym.model.posedness.operator_symbol import (
    GENERIC_RATE,
    Block,
    Linearization,
    State,
    linearize,
    symbol_matrix,
)
from kapi_sym.model.problem import Problem
from kapi_sym.tolerances import ROUNDING

# The test for a free constant evaluates each equation or condition at no more than this many points.
_MAX_CONSTANT_TEST_POINTS = 8


def check_short_waves(problem: Problem, blocks: list[Block], values: Array, points: Array) -> Findings:
    """Report dependent equations, and short waves that grow without bound.

    `values` holds the coefficients of the equations at the interior `points`, as (entry, point).
    """
    geometry = problem.geometry
    entries = linearize(problem.structure, problem.structure.equations).entries
    directions = _wave_directions(geometry)
    findings = Findings()
    for k, direction in enumerate(directions):
        is_generic = k == len(directions) - 1
        wave_vectors = np.zeros_like(points)
        wave_vectors[:, geometry.space] = direction / geometry.lengths[geometry.space]
        matrix = symbol_matrix(problem, entries, values, inwards=0 * points, tangents=wave_vectors)
        for block in blocks:
            determinant = block.determinant(matrix)
            names = join_names(problem.unknowns[unknown] for unknown in block.unknowns)
            if is_generic and determinant and not np.any(list(determinant.values())):
                text = f"the equations for {names} say the same thing twice; replace one with an independent equation"
                findings.faults["dependent"] = Fault(is_underdetermined=True, text=text)
            if geometry.time is None:
                continue
            for point in np.flatnonzero(_has_unbounded_growth(determinant, len(points))):
                findings.faults["backwards", point] = Fault(
                    is_underdetermined=False,
                    text=f"the problem is ill-posed: ever shorter waves of {names} grow ever faster near "
                    f"{geometry.describe(points[point])}, as when diffusion runs backwards; check the signs of the "
                    "highest derivatives",
                )
    return findings


def _wave_directions(geometry: Geometry) -> list[Array]:
    """Return the spatial directions of the waves to test. The last one is the generic direction.

    A time-dependent problem is also tested along each axis, and along each diagonal between two axes.
    """
    dimension = len(geometry.space)
    directions = []
    if geometry.time is not None:
        for components in itertools.product((0, 1, -1), repeat=dimension):
            if 0 < np.count_nonzero(components) <= 2:
                directions.append(np.array(components))
    return [*directions, generic_direction(dimension)]


def _has_unbounded_growth(determinant: Polynomial, point_count: int) -> Array:
    """Return, for each point, whether the real part of some rate goes to +infinity with the wavenumber."""
    grows = np.zeros(point_count, bool)
    rate_terms = [powers for powers, coefficients in determinant.items() if powers[0] and coefficients.any()]
    if len(rate_terms) == 1 and rate_terms[0][0] == 1:
        # The rate can be solved for, as a sum of powers of the wavenumber. The highest positive power with a real part
        # decides. This finds backward diffusion even under dispersion of a higher order.
        rate_term = rate_terms[0]
        for powers in sorted(powers for powers in determinant if not powers[0] and powers[2] > rate_term[2]):
            rate = np.nan_to_num(-determinant[powers] / determinant[rate_term], posinf=0, neginf=0)
            grows = np.where(np.abs(rate.real) > ROUNDING * np.abs(rate), rate.real > 0, grows)
        return grows
    heights, leading = leading_terms(determinant, variable=0, weights=(0, 0, 1), point_count=point_count)
    for branch in newton_polygon_branches(heights, leading):
        grows[branch.points] |= branch.count_diverging(1) > 0
    return grows


class _SampledStatement(NamedTuple):
    """Some equations, conditions or constraints that could fix an additive constant, with points where they hold."""

    linearization: Linearization
    points: Array
    normals: Array
    # Each group of connected components gives separate equations, in the sum of the constants of its members.
    # Only an integral over the whole domain has a group with more than one member.
    component_groups: list[list[int]]


def find_free_constants(
    problem: Problem, state: State, points: Array, edge: BoundarySample, covered: list[Array]
) -> Findings:
    """Report each unknown to which a constant can be added on some connected component of the domain.

    One constant for each component and unknown is substituted into the linearised problem. That gives a homogeneous
    linear system, and a constant is free if its column has no pivot. `points` are inside the domain. `covered` has a
    mask for each condition, which marks the boundary samples in `edge` at which it holds.
    """
    geometry = problem.geometry
    unknown_count = len(problem.unknowns)
    components = component_labels(geometry, edge.points)
    component_count = components.max(initial=0) + 1
    column_count = component_count * unknown_count

    rows: list[Array] = []
    for statement in _sample_statements(problem, points, edge, covered, components):
        for row in _apply_to_constants(problem, state, statement):
            if column_count == 1 and row[0]:  # The only constant is fixed.
                return Findings()
            for group in statement.component_groups:
                rows.append(np.outer(np.bincount(group, minlength=component_count), row).ravel())
    matrix = np.reshape(rows, (-1, column_count))
    if not np.isfinite(matrix).all():
        return Findings()

    findings = Findings()
    pivots = eliminate(matrix, range(column_count)).pivots
    for column in range(column_count):
        if column in pivots:
            continue
        component, unknown = divmod(column, unknown_count)
        text = f"any constant can be added to {problem.unknowns[unknown]}"
        if component_count > 1:
            point = edge.points[components == component][0]
            text += f" on the part of the domain that contains {geometry.describe(point)}"
        text += ", so its level is free; fix its value at a point"
        if component_count == 1 and geometry.time is None:
            text += ", or by an integral"
        findings.faults["constant", component, unknown] = Fault(is_underdetermined=True, text=text)
    return findings


def _sample_statements(
    problem: Problem, points: Array, edge: BoundarySample, covered: list[Array], components: Array
) -> Iterator[_SampledStatement]:
    """Yield the conditions, then the equations, and then the integral constraints, each with its sample points.

    `components` gives the connected component of each boundary sample.
    """
    structure, geometry = problem.structure, problem.geometry
    all_components = list(range(components.max(initial=0) + 1))
    no_normals = np.zeros((len(points), len(geometry.space)))

    for condition, site, holds in zip(structure.conditions, problem.sites, covered, strict=True):
        linearization = linearize(structure, condition.equations)
        fixed = dict(site.fixed)
        is_point_condition = fixed and not site.face and geometry.time not in fixed
        if is_point_condition:
            point = points[:1].copy()
            point[0, list(fixed)] = list(fixed.values())
            yield _SampledStatement(linearization, point, no_normals[:1], [component_labels(geometry, point).tolist()])
        for component in set(components[holds].tolist()):
            selected = holds & (components == component)
            yield _SampledStatement(linearization, edge.points[selected], edge.normals[selected], [[component]])

    separately = [[component] for component in all_components]
    yield _SampledStatement(linearize(structure, structure.equations), points, no_normals, separately)

    for constraint in structure.constraints:
        without_integrals = constraint.replace(TotalIntegral, lambda integrand: integrand)
        yield _SampledStatement(linearize(structure, (without_integrals,)), points, no_normals, [all_components])


def _apply_to_constants(problem: Problem, state: State, statement: _SampledStatement) -> Array:
    """Return the linear equations that a statement imposes on unknowns that are constant in space, as (row, unknown).

    In a time-dependent problem the unknowns are taken to vary like exp(GENERIC_RATE*t/T), where T is the time span.
    """
    geometry = problem.geometry
    unknown_count = len(problem.unknowns)
    linearization = statement.linearization
    points = statement.points[:_MAX_CONSTANT_TEST_POINTS]
    normals = statement.normals[:_MAX_CONSTANT_TEST_POINTS]

    # A term with a spatial derivative vanishes on a constant.
    active_terms = [
        k for k, entry in enumerate(linearization.entries) if not any(entry.orders[axis] for axis in geometry.space)
    ]
    rows = np.zeros((linearization.row_count, len(points), unknown_count), complex)
    assumed_fixed = []
    if active_terms:
        values = linearization.evaluate(problem, state, points, normals)
        for k in active_terms:
            row, unknown, orders = linearization.entries[k]
            time_factor: complex = 1.0
            if geometry.time is not None:
                time_factor = (GENERIC_RATE / geometry.lengths[geometry.time]) ** orders[geometry.time]
            rows[row, :, unknown] += values[k] * time_factor
            # A varying coefficient that is zero at every sample may be nonzero between them, and fix the constant.
            if linearization.is_varying[k] and not values[k].any():
                assumed_fixed.append(unknown)
    if linearization.is_uniform:
        rows = rows[:, :1]
    equations = rows.reshape(-1, unknown_count)
    if assumed_fixed:
        return np.vstack([equations, np.eye(unknown_count)[assumed_fixed]])
    return equations
