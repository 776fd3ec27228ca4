"""This module tests whether the cut-off of an infinite range is far enough out.

An infinite range is solved as a finite one that ends at the *cut-off*. Beyond it the solution is extrapolated: each
unknown keeps its last value or its last slope. The *anchor* of the range is its finite end, or the origin if it has
none. There are two tests. The solutions for two cut-offs must agree, and the extrapolated solution must satisfy the
equations far beyond the cut-off.
"""

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, derivative_sizes, max_abs
from kapi_sym.compiler.statement import Inputs
from kapi_sym.discretization.ansatz.extrapolation import Extrapolated
from kapi_sym.geometry.domain import Geometry
from kapi_sym.outputs.sampling import axis_samples
from kapi_sym.results.solution import Solution
from kapi_sym.tolerances import GENERIC_FRACTIONS
from kapi_sym.verdict.criteria import RESIDUAL_MARGIN

# Two solutions are compared on a grid with at most this many samples per axis, by the number of coordinates.
_SAMPLES_PER_AXIS = {1: 2000, 2: 80, 3: 16}
_SAMPLES_PER_AXIS_ABOVE_3D = 8
# The residual beyond the cut-off is sampled at these multiples of the cut-off.
_CUT_OFF_MULTIPLES = np.geomspace(2, 1e12, 25)
# Derivatives along any other axis are allowed the errors of kernels whose spacing is this fraction of its range.
_TRANSVERSE_SPACING = 0.02


def difference_between_cut_offs(near: Solution, far: Solution) -> float:
    """Return the largest relative difference between the solutions for a nearer and a farther cut-off.

    They are compared up to the farther cut-off, and their unknown constants are compared too. Like `tol`, the
    difference is relative to each unknown's largest value. Where an unknown grows without bound, it is relative to the
    local value instead. The result is infinite if any difference is NaN.
    """
    near_function = Extrapolated(near.ansatz)
    far_function = Extrapolated(far.ansatz)
    points = _comparison_points(near, far)
    values = far_function.values(points)

    # An unknown whose size is mostly linear growth is measured by the bounded part that remains without that growth.
    growth = _linear_growth(far_function, _just_beyond_cut_off(far.problem.geometry, points), points)
    bounded_sizes = np.abs(values - growth).max(axis=1, keepdims=True)
    full_sizes = far_function.sizes[:, None]
    sizes = np.maximum(np.where(bounded_sizes < full_sizes / 2, bounded_sizes, full_sizes), np.abs(values))

    differences = [max_abs((near_function.values(points) - values) / np.maximum(sizes, 1e-300))]
    for constant in far.problem.structure.constants:
        far_value = far.parameters[constant.name]
        differences.append(abs(near.parameters[constant.name] - far_value) / max(abs(far_value), 1e-300))
    return float(np.nan_to_num(differences, nan=np.inf).max())


def _comparison_points(near: Solution, far: Solution) -> Array:
    """Return (points, coordinates) samples of the farther solution's domain that neither solution excludes."""
    geometry = far.problem.geometry
    dimension = len(geometry.box)
    max_samples = _SAMPLES_PER_AXIS.get(dimension, _SAMPLES_PER_AXIS_ABOVE_3D)
    points = cartesian_product([axis_samples(far.ansatz, axis, max_samples, whole=True) for axis in range(dimension)])
    points = points[geometry.interior(points)]
    return points[near.promised(points) & far.promised(points)]


def _just_beyond_cut_off(geometry: Geometry, points: Array) -> Array:
    """Move each point along every infinite axis to just beyond the cut-off on its side of the anchor."""
    moved = points.copy()
    for axis, side in geometry.infinite:
        outward = 2 * side - 1
        on_this_side = outward * (points[:, axis] - geometry.finite_end(axis)) >= 0
        moved[on_this_side, axis] = np.nextafter(geometry.box[axis, side], outward * np.inf)
    return moved


def _linear_growth(function: Extrapolated, ends: Array, points: Array) -> Array:
    """Return each unknown's slope beyond the cut-off times the distance of each point from the anchor.

    `ends` holds the point just beyond the cut-off for each of `points`. The result is summed over the infinite axes,
    and has shape (unknowns, points).
    """
    geometry = function.instance.geometry
    growth = np.zeros((1, len(points)))
    for axis in dict(geometry.infinite):
        anchor = geometry.finite_end(axis)
        twice_as_far = ends.copy()
        twice_as_far[:, axis] = 2 * ends[:, axis] - anchor
        fractions = (points[:, axis] - anchor) / (ends[:, axis] - anchor)
        growth = growth + (function.values(twice_as_far) - function.values(ends)) * np.nan_to_num(fractions)
    return growth


def satisfies_equations_beyond_cut_off(solution: Solution) -> bool:
    """Return whether the extrapolated solution has a small residual far beyond the cut-off.

    A solution that drifts slowly looks alike for two cut-offs, but fails this test. The residual is scaled as it
    would be on kernels that are as wide as their distance from the origin. A problem with nonlocal terms is not
    tested, and gives True.
    """
    instance = solution.ansatz.instance
    if instance.problem.structure.nonlocal_terms:
        return True
    function = Extrapolated(solution.ansatz)
    geometry = instance.geometry
    derivatives = instance.program.derivatives
    for axis, side in geometry.infinite:
        points = _points_beyond_cut_off(geometry, axis, side)
        jets = function.jets(points, derivatives)
        residuals, coefficients = instance.program.interior.evaluate(Inputs(points, instance.values, jets))

        spacings = np.tile(_TRANSVERSE_SPACING * geometry.lengths, (len(points), 1))
        spacings[:, axis] = np.abs(points[:, axis])
        unknown_sizes = np.maximum(function.sizes[:, None], np.abs(jets[:, 0]))
        unit_sizes = derivative_sizes(spacings, derivatives)
        # The indices are u for the unknown, k for the derivative, e for the equation and p for the point.
        term_sizes = np.einsum("ukep,up,kp->ep", np.abs(coefficients), unknown_sizes, unit_sizes)
        if (np.abs(residuals) > RESIDUAL_MARGIN * instance.problem.tol * term_sizes).any():
            return False
    return True


def _points_beyond_cut_off(geometry: Geometry, axis: int, side: int) -> Array:
    """Return (points, coordinates) samples of the domain beyond the lower (0) or upper (1) cut-off of an axis."""
    lines = [low + (high - low) * np.array(GENERIC_FRACTIONS) for low, high in geometry.box]
    lines[axis] = geometry.box[axis, side] * _CUT_OFF_MULTIPLES
    points = cartesian_product(lines)
    _, inside = geometry.snap_to_domain(points)
    return points[inside]
