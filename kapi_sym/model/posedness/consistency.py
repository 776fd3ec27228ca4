"""This module tests whether equations that hold at the same points contradict each other there.

Each jet (an unknown or one of its derivatives) is treated as an independent number at each point. The equations that
are linear in the jets are reduced by Gauss-Jordan elimination. A row that reduces to 0 = c, with c not small, is a
contradiction. Any jets that the elimination determines are then substituted, which may make more equations linear,
and the process repeats. Equations that never become linear are ignored.
"""

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.language.calculus import Jet, jets_of, partial_derivative
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.model.posedness.algebra import eliminate
from kapi_sym.model.posedness.operator_symbol import parameter_values
from kapi_sym.model.problem import Problem
from kapi_sym.model.structure import Structure
from kapi_sym.tolerances import ERROR_BOUND_FACTOR

# A term such as sin(pi*x) at x = 1 is zero but for rounding, so its value does not show its size. The terms are
# therefore also evaluated with the coordinates moved by this fraction of their ranges, and the parameters by this
# fraction of their values.
_PERTURBATION = 1e-4


class _PointSolution(NamedTuple):
    """The result of eliminating the linear equations at one point."""

    jet_values: Array  # The value of each free jet, or NaN if the equations do not determine it.
    mismatch: float  # The constant |c| of the relatively worst row that reduced to 0 = c.
    magnitude: float  # The size that this constant would have without cancellation.


def find_contradiction(
    problem: Problem, expressions: tuple[sp.Expr, ...], points: Array, normals: Array
) -> Array | None:
    """Return one of the points at which the expressions cannot all be zero, or None if no such point is found.

    `points` has the shape (point, axis), and the outward `normals` have the shape (point, spatial axis).
    """
    known: dict[Jet, Array] = {}
    parameters = parameter_values(problem)
    perturbed_points = points + _PERTURBATION * problem.geometry.lengths
    perturbed_parameters = [value * (1 + _PERTURBATION) for value in parameters]
    while True:
        free_jets, function = _compile_linear_equations(problem.structure, expressions, tuple(known))
        shape = (-1, len(free_jets) + 2, len(points))
        table = function([*points.T, *normals.T, *parameters, *known.values()], len(points)).reshape(shape)
        perturbed_arguments = [*perturbed_points.T, *normals.T, *perturbed_parameters, *known.values()]
        perturbed_table = function(perturbed_arguments, len(points)).reshape(shape)

        jet_values = np.empty((len(free_jets), len(points)), complex)
        mismatches, magnitudes = np.zeros((2, len(points)))
        for k in range(len(points)):
            jet_values[:, k], mismatches[k], magnitudes[k] = _solve_at_point(table[:, :, k], perturbed_table[:, -1, k])
        if mismatches.max() > ERROR_BOUND_FACTOR * problem.tol * magnitudes.max():
            return points[mismatches.argmax()]

        determined = {}
        for jet, values in zip(free_jets, jet_values, strict=True):
            if np.isfinite(values).all():
                determined[jet] = values.real if jet.is_real else values
        if not determined:
            return None
        known |= determined


@functools.lru_cache(maxsize=256)
def _compile_linear_equations(
    structure: Structure, expressions: tuple[sp.Expr, ...], known: tuple[Jet, ...]
) -> tuple[list[Jet], NumericFunction]:
    """Select the expressions that are linear in the jets that are not yet `known`.

    Return the free jets of those expressions, and a function of the coordinates, normals, parameters and known jets.
    For each expression in turn, the function gives the coefficient of each free jet, then the constant term, and then
    the sum of the absolute values of the constant term's parts.
    """
    coefficient_rows = []
    constant_terms = []
    for expression in expressions:
        jets = [jet for jet in jets_of(expression) if jet not in known]
        coefficients = {jet: partial_derivative(expression, jet) for jet in jets}
        # A step function of a jet has a zero derivative, so function calls are tested as well as the coefficients.
        is_nonlinear = any(part.has(*jets) for part in (*coefficients.values(), *expression.atoms(sp.Function)))
        if not is_nonlinear:
            coefficient_rows.append(coefficients)
            constant_terms.append(expression.xreplace(dict.fromkeys(jets, sp.S.Zero)))

    free_jets = jets_of(*(jet for coefficients in coefficient_rows for jet in coefficients))
    table = []
    for coefficients, constant in zip(coefficient_rows, constant_terms, strict=True):
        magnitude = sp.Add(*(sp.Abs(term, evaluate=False) for term in sp.Add.make_args(constant)))
        table += [coefficients.get(jet, sp.S.Zero) for jet in free_jets]
        table += [constant, magnitude]
    arguments = [*structure.coordinates, *structure.scope.normals.values(), *structure.parameters, *known]
    return free_jets, NumericFunction(arguments, table)


def _solve_at_point(table: Array, perturbed_magnitudes: Array) -> _PointSolution:
    """Eliminate the linear equations at one point, leaving out any that is not finite there.

    `table` has a row for each equation, laid out as in `_compile_linear_equations`. `perturbed_magnitudes` is its last
    column at the perturbed point.
    """
    jet_count = table.shape[1] - 2
    is_finite = np.isfinite(table).all(axis=1)
    augmented = table[is_finite, :-1]
    magnitudes = np.abs(augmented)
    magnitudes[:, -1] = np.fmax(
        table[is_finite, -1].real, np.nan_to_num(perturbed_magnitudes[is_finite].real, posinf=0)
    )
    pivots, reduced, magnitudes = eliminate(augmented, range(jet_count), magnitudes)

    jet_values = np.full(jet_count, np.nan, complex)
    for column, row in pivots.items():
        if np.count_nonzero(reduced[row, :-1]) == 1:
            jet_values[column] = -reduced[row, -1] / reduced[row, column]

    rows_without_jets = np.flatnonzero(~reduced[:, :-1].any(axis=1))
    if not len(rows_without_jets):
        return _PointSolution(jet_values, 0.0, 0.0)
    relative_mismatches = np.abs(reduced[rows_without_jets, -1]) / (magnitudes[rows_without_jets, -1] + 1e-300)
    worst = rows_without_jets[np.argmax(relative_mismatches)]
    return _PointSolution(jet_values, abs(reduced[worst, -1]), magnitudes[worst, -1])
