"""Measures how far the data of a least-squares solve is from meeting a compatibility condition.

Take laplacian(u) = f with insulated walls and a value at one point. It has a solution only if f integrates to zero. In
general, A u = f needs z.f = 0 for each z with z A = 0 (the Fredholm alternative). Least squares returns an answer
either way, and leaves a residual r with z.r = -z.f. It puts that residual where the scaled rows hide it best, such as
in a good conductor, and it scales the rows for the level of u. So the residual may look negligible in every row.

The fraction z.r/(|z|.|terms|) does not depend on how the rows are scaled. In the example it is the net source over the
sum of all the sources and fluxes. The vector z comes from the factorisation, as the part of a smooth source that no
function can balance.

A level, such as 300 K, adds nothing to a flux, but the kernels represent it only approximately. So the residual and
the terms are those of a *shifted* solution, whose level is zero where the terms of the equations are largest.
"""

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.rows import Rows
from kapi_sym.discretization.steady.linear_system import LinearSystem
from kapi_sym.discretization.trial import Imbalance
from kapi_sym.tolerances import ROUNDING

# If less than this fraction of a smooth source is left unbalanced, that is only the layout's error. There is then no
# compatibility condition.
_MIN_UNBALANCED_FRACTION = 0.1


def incompatibility(system: LinearSystem, field: Field) -> Imbalance:
    """Return the residual of a system's solution as a fraction of its terms, with both weighted by z."""
    rows = system.rows
    label = rows.collocation.instance.program.interior.label
    level_rows = _rows_that_fix_levels(rows)
    if not len(level_rows):
        return Imbalance(0.0, 0.0, label)

    jets = rows.collocation.jets(field)
    residual = rows.residuals_at(jets) * rows.weights
    equations, quadrature = _quadrature_of_equations(rows)
    level_jets, level_residual = _level_part(system, jets, level_rows, quadrature)
    shifted_residual = residual - level_residual
    if max_abs(shifted_residual) <= ROUNDING * max_abs(jets[:, 0] / rows.scales[:, None]):
        return Imbalance(0.0, 0.0, label)

    source = _smooth_part(rows, shifted_residual, equations, quadrature)
    z = _responses(system, source[:, None])[1][:, 0]
    if np.linalg.norm(z) <= _MIN_UNBALANCED_FRACTION * np.linalg.norm(source):
        return Imbalance(0.0, 0.0, label)

    data = rows.apply(jets) * rows.weights - residual
    data[level_rows] = 0
    # The unknowns' terms count only in the equations. A join has their values, which are not fluxes.
    terms = np.abs(data) + rows.magnitudes(jets - level_jets) * rows.weights * (equations >= 0)
    absolute = np.abs(z) @ np.abs(shifted_residual)
    # If a level is not free after all, shifting it makes compatible data incompatible. So both residuals must show it.
    signed = min(abs(np.vdot(z, residual)), abs(np.vdot(z, shifted_residual)))
    # In a poor conductor z is far smaller than its own error, which would inflate the terms. The source has no error.
    term_weights = np.where(equations >= 0, np.minimum(np.abs(z), np.abs(source)), np.abs(z))
    total = max(term_weights @ terms + absolute, 1e-300)
    return Imbalance(float(absolute / total), float(signed / total), label)


def _rows_that_fix_levels(rows: Rows) -> Array:
    """Return the indices of the rows that hold an unknown's value at a single point, or in an integral."""
    is_scalar = np.zeros(rows.count, bool)
    for block, span in rows.blocks():
        is_at_one_point = block.kind == "condition" and not np.ptp(rows.points[span], axis=0).any()
        is_scalar[span] = is_at_one_point or block.kind == "integral"
    has_value = np.zeros(rows.count, bool)
    has_value[rows.entry_rows[rows.coefficients[:, 0].any(axis=0)]] = True
    return np.flatnonzero(is_scalar & has_value)


def _quadrature_of_equations(rows: Rows) -> tuple[Array, Array]:
    """Return each row's equation, and its weight in the integral of that equation. Other rows get -1 and zero.

    The weights are for scaled rows, so they are largest where the coefficients are.
    """
    equations = np.full(rows.count, -1)
    measures = np.zeros(rows.count)
    for block, span in rows.blocks():
        if block.kind == "interior":
            equation_count = len(block.statement.residuals)
            equations[span] = np.arange(equation_count).repeat(block.points)
            measures[span] = np.tile(block.measures, equation_count)
    return equations, measures / np.where(rows.weights > 0, rows.weights, np.inf)


def _level_part(system: LinearSystem, jets: Array, level_rows: Array, quadrature: Array) -> tuple[Array, Array]:
    """Return the jets and the scaled residual of the response to the level rows that best fits a solution's values."""
    rows = system.rows
    unit_sources = np.zeros((rows.count, len(level_rows)))
    unit_sources[level_rows, np.arange(len(level_rows))] = 1
    unit_jets, unit_residuals = _responses(system, unit_sources)

    points = rows.entry_points[: rows.count]
    weights = quadrature / rows.scales[:, None]
    columns = (unit_jets[:, 0, points] * weights[:, :, None]).reshape(-1, len(level_rows))
    levels = np.linalg.lstsq(columns, (jets[:, 0, points] * weights).ravel(), rcond=None)[0]
    return unit_jets @ levels, unit_residuals @ levels


def _responses(system: LinearSystem, sources: Array) -> tuple[Array, Array]:
    """Return the jets and the scaled residuals of the solutions for some scaled sources. The last axis lists them."""
    rows = system.rows
    fields = [system.matrix.field(solution, with_fixed=False) for solution in system.solve_scaled(sources).T]
    jets = [rows.collocation.jets(field) for field in fields]
    applied = np.column_stack([rows.apply(response) * rows.weights for response in jets])
    return np.stack(jets, axis=-1), applied - sources


def _smooth_part(rows: Rows, residual: Array, equations: Array, quadrature: Array) -> Array:
    """Return the projection of a scaled residual on the vectors that take an equation's integral or first moments.

    The balance of a source, a force or a torque has such a vector as its z, apart from the rows of the walls.
    """
    box = rows.collocation.instance.geometry.box
    offsets = (rows.points - box.mean(axis=1)) / (box[:, 1] - box[:, 0])
    moments = np.insert(offsets, 0, 1, axis=1) * quadrature[:, None]
    smooth = np.zeros_like(residual)
    for equation in range(equations.max() + 1):
        chosen = equations == equation
        smooth[chosen] = moments[chosen] @ np.linalg.lstsq(moments[chosen], residual[chosen], rcond=None)[0]
    return smooth
