"""This module finds missing inflow conditions of a steady transport equation, by the method of characteristics.

The solution of v.grad(u) + c*u = f on a characteristic is fixed by its value at one point. So each characteristic that
crosses the domain needs a condition at one of its two ends. From each inflow point that has no condition, the
characteristic is followed with the explicit midpoint rule until it leaves the domain.
"""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.samples import BoundarySample
from kapi_sym.model.posedness.findings import Fault, Findings
from kapi_sym.model.posedness.operator_symbol import State, linearize
from kapi_sym.model.problem import Problem
from kapi_sym.rootfinding.bisection import bisect

# This is the length of a step along a characteristic, as a fraction of the domain's bounding box.
_STEP_LENGTH = 0.004
# A characteristic that is still inside after this many steps is taken to circulate for ever.
_MAX_STEPS = 1500
# Where the normal velocity is below this fraction of the speed, the flow runs along the boundary and does not enter.
_TANGENTIAL_FLOW_TOLERANCE = 1e-6


def find_missing_inflow(problem: Problem, state: State, edge: BoundarySample, has_no_condition: Array) -> Findings:
    """Report each characteristic that has no condition at either end.

    `edge` holds the boundary samples, and `has_no_condition` is a mask over them. Only a single real equation of first
    order is tested. Nothing is reported for any other problem.
    """
    geometry = problem.geometry
    linearization = linearize(problem.structure, problem.structure.equations)
    orders = np.array([entry.orders for entry in linearization.entries], float)
    is_real = all(jet.is_real for jet in problem.structure.scope.unknowns.values())
    is_transport = is_real and linearization.row_count == 1 and orders.sum(axis=1).max() == 1
    if not (is_transport and has_no_condition.any()):
        return Findings()

    def flow_directions(points: Array) -> Array:
        """Return the velocities as (point, axis), scaled to unit length in units of the bounding box."""
        # The velocity along an axis is the coefficient of the first derivative along it.
        velocities = linearization.evaluate(problem, state, geometry.snap_to_domain(points)[0]).real.T @ orders
        return np.nan_to_num(velocities / np.linalg.norm(velocities / geometry.lengths, axis=1, keepdims=True))

    directions = flow_directions(edge.points)
    inward_speeds = -(directions * edge.normals).sum(axis=1)
    is_inflow = inward_speeds > _TANGENTIAL_FLOW_TOLERANCE * np.linalg.norm(directions, axis=1)

    # For each characteristic that is still inside, these hold the index of its boundary sample and its present point.
    starts = np.flatnonzero(has_no_condition & is_inflow)
    points = edge.points[starts]
    findings = Findings()
    for _ in range(_MAX_STEPS):
        if not len(starts):
            break
        steps = _STEP_LENGTH * flow_directions(points + _STEP_LENGTH / 2 * flow_directions(points))
        next_points, is_inside = geometry.snap_to_domain(points + steps)
        leaves = ~is_inside
        for start, last_point, step in zip(starts[leaves], points[leaves], steps[leaves], strict=True):
            if not _exit_has_condition(problem, last_point, step):
                place = f"{edge.labels[edge.part_indices[start]]} (near {geometry.describe(edge.points[start])})"
                text = (
                    f"the flow enters at {place}, and there is no condition there or where it leaves; "
                    "add a condition at the inflow"
                )
                findings.faults["inflow", start] = Fault(is_underdetermined=True, text=text)
        starts = starts[is_inside]
        points = next_points[is_inside]
    return findings


def _exit_has_condition(problem: Problem, last_point: Array, step: Array) -> bool:
    """Return whether a condition holds where a step from the last point inside the domain crosses the boundary."""
    geometry = problem.geometry

    def is_inside(fractions: Array) -> Array:
        # The step may start on the boundary itself, at the inflow, so its start always counts as inside.
        return (fractions == 0) | (geometry.solid.level(last_point + fractions * step)[:, None] < 0)

    _, outside = bisect(is_inside, np.zeros(1), np.ones(1))
    exit_point = np.clip(last_point + outside * step, *geometry.box.T)
    # A condition on a face needs the exact coordinate. Make two copies of the point: one is snapped onto any low face
    # that it touches, and the other onto any high face.
    touches_face = np.abs(exit_point[:, None] - geometry.box) < geometry.tolerance
    snapped = np.where(touches_face, geometry.box, exit_point[:, None]).T
    return any(site.covers(geometry, problem.sites, snapped).any() for site in problem.sites)
