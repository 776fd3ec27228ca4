"""This module makes a first guess for a nonlinear problem: the flattest polynomial that meets the conditions.

The polynomial is a sum of products of Legendre polynomials. The Gauss-Newton method fits it to the boundary conditions
and the integral constraints alone. Each step is the smallest one in a norm that penalises high degrees.

The fit starts from zero. The result may be unusable, as u = 0 is for an equation with log(u). The fit then starts
again from a constant *level* for each unknown, which is a multiple of its size by dimensional analysis.
"""

import copy
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from kapi_sym.arrays import Array, Orders
from kapi_sym.discretization.ansatz.field import Patch
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.rows import Rows, Undefined
from kapi_sym.discretization.task import Task
from kapi_sym.features.operator.natural_scales import natural_scales
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.layout import Layout
from kapi_sym.tolerances import ROUNDING

# A level is this many times the unknown's natural size. From below, Newton's method often falls back to zero.
_LEVEL_FACTOR = 4.0
# A level that breaks a bound is moved inside it by this fraction of the bound's magnitude.
_BOUND_MARGIN = 0.1
# Nonlinear conditions get this many Gauss-Newton steps. Linear ones need only one.
_GAUSS_NEWTON_STEPS = 30
# Singular values below this fraction of the largest are ignored in a Gauss-Newton step.
_RANK_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A polynomial for each unknown. Each term is a product of Legendre polynomials that are scaled to the box."""

    box: Array
    degrees: Array  # The shape is (term, axis).
    coefficients: Array  # The shape is (unknown, term).

    def basis(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the derivatives of each term at the points, with shape (term, derivative, point)."""
        half_lengths = np.diff(self.box)[:, 0] / 2
        reference_points = (points - self.box.mean(axis=1)) / half_lengths
        identity = np.eye(self.degrees.max() + 1)
        values = np.ones((len(self.degrees), len(derivatives), len(points)))
        for k, orders in enumerate(derivatives):
            for axis, order in enumerate(orders):
                differentiated = legendre.legder(identity, order, 1 / half_lengths[axis])
                by_degree = legendre.legval(reference_points[:, axis], differentiated)
                values[:, k] *= by_degree[self.degrees[:, axis]]
        return values

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the derivatives of each unknown at the points, with shape (unknown, derivative, point)."""
        return _combine_terms(self.coefficients, self.basis(points, derivatives))


def _combine_terms(coefficients: Array, basis: Array) -> Array:
    """Return the jets (unknown, derivative, point) of a polynomial, from its coefficients and its basis."""
    return np.einsum("ut,tkp->ukp", coefficients, basis)


def guess_from_conditions(task: Task) -> Polynomial:
    """Return a polynomial that meets the conditions, and from which Newton's method can start.

    The fit starts from zero, then from positive levels, and then from negative ones. A result is usable if the
    equations are defined and not degenerate there, and it keeps to the bounds. The first usable result that also
    determines Newton's first step is returned. Failing that, the first usable one is returned, or else zero.
    """
    unknowns = len(task.instance.problem.unknowns)
    degrees = _term_degrees(task)
    zero = Polynomial(task.box, degrees, np.zeros((unknowns, len(degrees))))
    collocation = _coarse_collocation(task)
    conditions = copy.copy(collocation)
    conditions.blocks = [block for block in collocation.blocks if block.kind in ("condition", "integral")]
    basis = zero.basis(collocation.points, task.instance.program.derivatives)
    term_values = basis[:, 0]
    term_weights = task.tuning.guess_decay ** degrees.sum(axis=1)
    is_constant_term = degrees.sum(axis=1) == 0

    zero_meets_conditions = True
    fallback = None
    for sign in (0.0, 1.0, -1.0):
        if sign == 0:
            levels = np.zeros(unknowns)
        else:
            levels = _starting_levels(task, sign)
            # A nonlinear condition such as u_x = -u**4 would pull the level back to zero.
            conditions.blocks = [block for block in conditions.blocks if block.statement.linear]
        try:
            coefficients = _fit_to_conditions(conditions, basis, np.outer(levels, is_constant_term), term_weights)
            if sign == 0:
                zero_meets_conditions = not coefficients.any()
            elif zero_meets_conditions:
                coefficients = _scale_up_to_levels(coefficients, term_values, levels)
            rows = Rows(collocation, _combine_terms(coefficients, basis))
        except Undefined:
            continue
        has_nonzero_jacobian = rows.coefficients[:, :, rows.spans[0]].any()
        if has_nonzero_jacobian and _is_inside_bounds(task, coefficients @ term_values):
            candidate = Polynomial(task.box, degrees, coefficients)
            if _determines_newton_step(rows, unknowns):
                return candidate
            if fallback is None:
                fallback = candidate
    return fallback or zero


def _term_degrees(task: Task) -> Array:
    """Return the degrees (term, axis) of the polynomial's terms.

    In 1D there are enough terms to meet every condition. In more dimensions the polynomial is linear.
    """
    max_degree = 1
    if task.tuning.is_1d:
        max_degree = int(task.instance.program.orders.max()) + 1
    combinations = itertools.product(range(max_degree + 1), repeat=len(task.box))
    return np.array([degrees for degrees in combinations if sum(degrees) <= max_degree])


def _starting_levels(task: Task, sign: float) -> Array:
    """Return a level of the given sign for each unknown. One that breaks a nonzero bound is moved inside it."""
    instance = task.instance
    levels = sign * _LEVEL_FACTOR * natural_scales(instance.problem).sizes
    for bound in instance.bounds:
        if bound.limit != 0 and bound.sign * (levels[bound.unknown] - bound.limit) <= 0:
            levels[bound.unknown] = bound.limit + bound.sign * _BOUND_MARGIN * abs(bound.limit)
    return np.asarray(levels)


def _scale_up_to_levels(coefficients: Array, term_values: Array, levels: Array) -> Array:
    """Return the coefficients, scaled so that the largest magnitude of each unknown is at least that of its level.

    Homogeneous conditions leave little of a level. What they leave meets them at any amplitude, so it may be scaled.
    """
    fractions = np.abs(coefficients @ term_values).max(axis=1) / np.abs(levels)
    has_shrunk = (fractions > ROUNDING) & (fractions < 1)
    return np.asarray(coefficients / np.where(has_shrunk, fractions, 1)[:, None])


def _determines_newton_step(rows: Rows, unknowns: int) -> bool:
    """Return whether the linearised rows involve the value of every unknown, and no constraint's row is zero.

    Otherwise Newton's first step is free by a constant, or cannot meet the constraint. Rows with nonlocal terms are
    assumed to be sound.
    """
    if rows.couplings:
        return True
    for block, span in rows.blocks():
        if block.kind == "integral" and not rows.coefficients[..., rows.entry_rows == span.start].any():
            return False
    return bool(rows.coefficients[:unknowns, 0].any(axis=1).all())


def _is_inside_bounds(task: Task, values: Array) -> bool:
    """Return whether the median of the values (unknown, point) lies strictly inside every bound.

    The test is strict because a user who assumes u >= 0 does not want the solution u = 0, if there is another.
    """
    return all(bound.sign * np.median(values[bound.unknown] - bound.limit) > 0 for bound in task.instance.bounds)


def _coarse_collocation(task: Task) -> Collocation:
    """Return collocation points on a coarse uniform grid. Each layout has one kernel, which is only a placeholder."""
    cells_per_axis = task.tuning.guess_cells
    layouts = [Layout(box[:, :1].T, np.ones(1), grid=Grid.uniform(box, cells_per_axis)) for box in task.boxes]
    patches = [Patch(box, layout.centers, layout.widths) for box, layout in zip(task.boxes, layouts, strict=True)]
    return Collocation(task.instance, task.cells, patches, layouts)


def _fit_to_conditions(conditions: Collocation, basis: Array, coefficients: Array, term_weights: Array) -> Array:
    """Return coefficients (unknown, term) that meet the conditions, by Gauss-Newton steps from the given ones.

    Each step minimises the norm of step/term_weights, so a term with a small weight is used only if it is needed.
    """
    if not conditions.blocks:
        return coefficients
    is_linear = all(block.statement.linear for block in conditions.blocks)
    steps = 1 if is_linear else _GAUSS_NEWTON_STEPS
    unknown_selectors = np.eye(len(coefficients))[:, :, None, None]
    for _ in range(steps):
        rows = Rows(conditions, _combine_terms(coefficients, basis))
        columns = []
        for selector in unknown_selectors:
            for term, weight in zip(basis, term_weights, strict=True):
                columns.append(rows.apply(selector * term) * weight)
        jacobian = np.array(columns).T
        row_norms = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-300)
        right_side = -rows.residuals * jacobian.any(axis=1) / row_norms  # A row of zeros cannot be met, so it is left.
        step = np.linalg.lstsq(jacobian / row_norms[:, None], right_side, rcond=_RANK_TOLERANCE)[0]
        coefficients = coefficients + step.reshape(coefficients.shape) * term_weights
    return coefficients
