"""Steady transport: each characteristic that crosses the domain takes its value from one of its two ends."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.samples import Edge
from kapi_sym.model.posedness.findings import Fault, Findings
from kapi_sym.model.posedness.operator_symbol import State, linearization
from kapi_sym.model.problem import Problem

_STEP, _MOST_STEPS = 0.004, 1500  # as a share of the box; a longer path is taken to circle for good
_GRAZING = 1e-6  # of the speed: a smaller normal part is a flow along the edge


def missing_inflow(problem: Problem, state: State, edge: Edge, bare: Array) -> Findings:
    """For one real equation of first order. `bare` marks the edge's points that have no condition."""
    geometry, form = problem.geometry, linearization(problem.structure, problem.structure.equations)
    orders = np.array([entry.orders for entry in form.entries], float)
    real = all(jet.is_real for jet in problem.structure.scope.unknowns.values())
    if not (real and form.rows == 1 and orders.sum(axis=1).max() == 1 and bare.any()):
        return Findings()

    def heading(points: Array) -> Array:
        velocities = form.at(problem, state, geometry.admit(points)[0]).real.T @ orders
        return np.nan_to_num(velocities / np.linalg.norm(velocities / geometry.lengths, axis=1, keepdims=True))

    headings = heading(edge.points)
    entering = -(headings * edge.normals).sum(axis=1) > _GRAZING * np.linalg.norm(headings, axis=1)
    starts, found = np.flatnonzero(bare & entering), Findings()
    points = edge.points[starts]
    for _ in range(_MOST_STEPS):
        if not len(starts):
            break
        steps = _STEP * heading(points + _STEP / 2 * heading(points))
        left = ~geometry.admit(points + steps)[1]
        for k, last, step in zip(starts[left], points[left], steps[left], strict=True):
            if _leaves_freely(problem, last, step):
                where = f"{edge.labels[edge.stretches[k]]} (near {geometry.describe(edge.points[k])})"
                text = f"the flow enters at {where} with no condition there, or where it leaves; give the inflow one"
                found.faults["inflow", k] = Fault(True, text)
        starts, points = starts[~left], geometry.admit(points + steps)[0][~left]
    return found


def _leaves_freely(problem: Problem, last: Array, step: Array) -> bool:
    """Whether the boundary has no condition where a step from the last point inside crosses it."""
    geometry, low, high = problem.geometry, 0.0, 1.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if geometry.solid.level((last + middle * step)[None])[0] < 0 else (low, middle)
    point = np.clip(last + high * step, *geometry.box.T)
    point = np.where(np.abs(point[:, None] - geometry.box) < geometry.gap, geometry.box, point[:, None])
    ends = point.T  # snapped onto the low faces, and onto the high ones
    return not any(site.covers(geometry, problem.sites, ends).any() for site in problem.sites)
