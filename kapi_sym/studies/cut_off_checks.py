"""Whether a cut-off is far enough: two of them must agree, and the solution must meet the equations beyond."""

import numpy as np

from kapi_sym.arrays import Array, largest, product
from kapi_sym.compiler.statement import Inputs
from kapi_sym.discretization.ansatz.extrapolation import Continued
from kapi_sym.outputs.sampling import axis_samples
from kapi_sym.results.solution import Solution
from kapi_sym.verdict.criteria import RESIDUAL_MARGIN

_SAMPLES = {1: 2000, 2: 80, 3: 16}  # per axis
_BEYOND = np.geomspace(2, 1e12, 25)  # times the cut-off
_ACROSS = np.array([0.23, 0.52, 0.87])  # shares of each other axis
_ACROSS_SPACING = 0.02  # of such an axis: errors in the derivatives along it are those of kernels so far apart


def gap_between(near: Solution, far: Solution) -> float:
    """Relative like tol, but to its local size where an unknown grows without bound."""
    geometry, inner, outer = far.problem.geometry, Continued(near.ansatz), Continued(far.ansatz)
    lines = [
        axis_samples(far.ansatz, axis, _SAMPLES.get(len(geometry.box), 8), whole=True)
        for axis in range(len(geometry.box))
    ]
    points = product(lines)
    points = points[geometry.interior(points)]
    points = points[near.promised(points) & far.promised(points)]
    values, ends = outer.values(points), points.copy()
    for axis, side in geometry.infinite:
        own = (2 * side - 1) * (points[:, axis] - geometry.anchor(axis)) >= 0
        ends[own, axis] = np.nextafter(geometry.box[axis, side], (2 * side - 1) * np.inf)
    bounded = np.abs(values - _growth(outer, ends, points)).max(axis=1, keepdims=True)
    sizes = np.maximum(np.where(bounded < outer.sizes[:, None] / 2, bounded, outer.sizes[:, None]), np.abs(values))
    gaps = [largest((inner.values(points) - values) / np.maximum(sizes, 1e-300))]
    for name in (symbol.name for symbol in far.problem.structure.constants):
        gaps.append(abs(near.parameters[name] - far.parameters[name]) / max(abs(far.parameters[name]), 1e-300))
    return float(np.nan_to_num(gaps, nan=np.inf).max())


def _growth(solution: Continued, ends: Array, points: Array) -> Array:
    """What the slopes beyond the cut-off make of the distances from the anchors."""
    geometry, growth = solution.instance.geometry, np.zeros((1, len(points)))
    for axis in dict(geometry.infinite):
        further = ends.copy()
        further[:, axis] = 2 * ends[:, axis] - geometry.anchor(axis)
        shares = (points[:, axis] - geometry.anchor(axis)) / (ends[:, axis] - geometry.anchor(axis))
        growth = growth + (solution.values(further) - solution.values(ends)) * np.nan_to_num(shares)
    return growth


def holds_beyond(solution: Solution) -> bool:
    """A slow drift leaves two cut-offs alike, and shows in the residual on kernels as wide as they are far."""
    function, instance = Continued(solution.ansatz), solution.ansatz.instance
    geometry, derivatives = instance.geometry, instance.program.derivatives
    for axis, side in geometry.infinite if not instance.problem.structure.nonlocal_terms else ():
        far = geometry.box[axis, side] * _BEYOND
        points = product(
            far if k == axis else low + (high - low) * _ACROSS for k, (low, high) in enumerate(geometry.box)
        )
        points = points[geometry.admit(points)[1]]
        jets, spacings = (
            function.jets(points, derivatives),
            np.tile(_ACROSS_SPACING * geometry.lengths, (len(points), 1)),
        )
        spacings[:, axis] = np.abs(points[:, axis])
        residuals, coefficients = instance.program.interior.evaluate(Inputs(points, instance.values, jets))
        sizes = np.maximum(function.sizes[:, None], np.abs(jets[:, 0]))
        reach = np.prod(spacings ** -np.array(derivatives, float)[:, None], axis=2)
        responses = np.einsum("ukep,up,kp->ep", np.abs(coefficients), sizes, reach)
        if (np.abs(residuals) > RESIDUAL_MARGIN * instance.problem.tol * responses).any():
            return False
    return True
