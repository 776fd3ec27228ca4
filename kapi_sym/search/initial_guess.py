"""A first guess for a nonlinear problem: the flattest polynomial that meets its conditions."""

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

_ABOVE = 4.0  # times an unknown's natural size
_INSIDE = 0.1  # of a bound: how far within it a level is put
_ROUNDING = 1e-12  # of a level
_MOST_STEPS = 30  # of Gauss-Newton on nonlinear conditions


@dataclass(frozen=True, eq=False)
class Polynomial:
    box: Array
    degrees: Array  # (term, axis)
    coefficients: Array  # (unknown, term)

    def basis(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """(term, derivative, point)."""
        half = np.diff(self.box)[:, 0] / 2
        shares, identity = (points - self.box.mean(axis=1)) / half, np.eye(self.degrees.max() + 1)
        values = np.ones((len(self.degrees), len(derivatives), len(points)))
        for k, orders in enumerate(derivatives):
            for axis, order in enumerate(orders):
                along = legendre.legval(shares[:, axis], legendre.legder(identity, order, 1 / half[axis]))
                values[:, k] *= along[self.degrees[:, axis]]
        return values

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        return np.einsum("ut,tkp->ukp", self.coefficients, self.basis(points, derivatives))


def guess_from_conditions(task: Task) -> Polynomial:
    """Where that will not do, as u = 0 will not for log(u), each unknown starts from its natural size instead."""
    box, program = task.box, task.instance.program
    top = int(program.orders.max()) + 1 if task.tuning.point_boundary else 1  # enough to meet each condition
    degrees = np.array([each for each in itertools.product(range(top + 1), repeat=len(box)) if sum(each) <= top])
    zero = Polynomial(box, degrees, np.zeros((len(task.instance.problem.unknowns), len(degrees))))
    everywhere = _coarse_collocation(task)
    conditions = copy.copy(everywhere)
    conditions.blocks = [block for block in everywhere.blocks if block.kind in ("condition", "integral")]
    basis = zero.basis(everywhere.points, program.derivatives)
    preference = task.tuning.guess_decay ** degrees.sum(axis=1)
    flattest, fallback = zero.coefficients, None
    for sign in (0.0, 1.0, -1.0):
        levels = _levels(task, sign) if sign else np.zeros(len(flattest))
        coefficients = np.outer(levels, degrees.sum(axis=1) == 0)
        if sign:  # a condition such as u_x = -u**4 would pull the level back to zero
            conditions.blocks = [block for block in conditions.blocks if block.statement.linear]
        try:
            coefficients = _fitted(conditions, basis, coefficients, preference) if conditions.blocks else coefficients
            if not sign:
                flattest = coefficients
            elif not flattest.any():
                coefficients = _restored(coefficients, basis[:, 0], levels)
            rows = Rows(everywhere, np.einsum("ut,tkp->ukp", coefficients, basis))
        except Undefined:
            continue
        if rows.coefficients[:, :, rows.spans[0]].any() and _is_inside_bounds(task, coefficients @ basis[:, 0]):
            if _fixes_levels(rows, len(coefficients)):
                return Polynomial(box, degrees, coefficients)
            fallback = fallback or Polynomial(box, degrees, coefficients)
    return fallback or zero


def _levels(task: Task, sign: float) -> Array:
    """Well above the natural sizes, but within the bounds. From below, Newton's method often falls back to zero."""
    instance = task.instance
    levels = sign * _ABOVE * natural_scales(instance.problem).sizes
    for bound in instance.bounds:
        k, limit = bound.unknown, bound.limit
        if limit and bound.sign * (levels[k] - limit) <= 0:
            levels[k] = limit + bound.sign * _INSIDE * abs(limit)
    return np.asarray(levels)


def _restored(coefficients: Array, values: Array, levels: Array) -> Array:
    """Conditions of zero leave little of a level. What they leave meets them at any height, so it is scaled back up."""
    heights = np.abs(coefficients @ values).max(axis=1) / np.abs(levels)
    return np.asarray(coefficients / np.where((heights > _ROUNDING) & (heights < 1), heights, 1)[:, None])


def _fixes_levels(rows: Rows, unknowns: int) -> bool:
    """Whether each unknown's value stands in some row, and each constraint in its own. If not, Newton's first step
    is free by a constant, or cannot meet the constraint."""
    for block, span in rows.blocks():
        if block.kind == "integral" and not (rows.couplings or rows.coefficients[..., rows.owners == span.start].any()):
            return False
    return bool(rows.couplings) or bool(rows.coefficients[:unknowns, 0].any(axis=1).all())


def _is_inside_bounds(task: Task, values: Array) -> bool:
    """For the most part. One who says u >= 0 does not want the solution u = 0, if there is another."""
    return all(bound.sign * np.median(values[bound.unknown] - bound.limit) > 0 for bound in task.instance.bounds)


def _coarse_collocation(task: Task) -> Collocation:
    cells = task.tuning.guess_cells
    layouts = [Layout(box[:, :1].T, np.ones(1), grid=Grid.uniform(box, cells)) for box in task.boxes]
    patches = [Patch(box, layout.centers, layout.widths) for box, layout in zip(task.boxes, layouts, strict=True)]
    return Collocation(task.instance, task.cells, patches, layouts)


def _fitted(collocation: Collocation, basis: Array, coefficients: Array, preference: Array) -> Array:
    """Gauss-Newton on the conditions alone, taking the smallest step in a norm that dislikes high degrees."""
    for _ in range(1 if all(block.statement.linear for block in collocation.blocks) else _MOST_STEPS):
        rows = Rows(collocation, np.einsum("ut,tkp->ukp", coefficients, basis))
        units = np.eye(len(coefficients))[:, :, None, None]
        matrix = np.array(
            [
                rows.applied(unit * term) * weight
                for unit in units
                for term, weight in zip(basis, preference, strict=True)
            ]
        ).T
        norms = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
        step = np.linalg.lstsq(matrix / norms[:, None], -rows.residuals * matrix.any(axis=1) / norms, rcond=1e-13)[0]
        coefficients = coefficients + step.reshape(coefficients.shape) * preference
    return coefficients
