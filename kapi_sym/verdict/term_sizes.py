"""Measures how large an expression of a solution would be if nothing in it cancelled.

An error in an expression that is nearly zero, such as a residual or a net flux, is judged against these sizes.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.discretization.scales import error_scales, largest_magnitudes
from kapi_sym.language.calculus import jacobian, local_jets
from kapi_sym.outputs.probe import Probe
from kapi_sym.tolerances import NOISE_FACTOR


def actual_sizes(probe: Probe, points: Array, normals: Array) -> Array:
    """Return the sum of the magnitudes of the expression's terms at each point."""
    return np.asarray(_magnitudes(probe, sp.Add.make_args(probe.expression), points, normals).sum(axis=0))


def natural_sizes(probe: Probe, points: Array, normals: Array, domain_points: Array, tol: float) -> Array:
    """Return the expression's change at each point if each unknown varied by its whole magnitude across the domain.

    The unknowns' magnitudes are read at `domain_points`.
    """
    structure = probe.structure
    jets = local_jets(probe.expression)
    if not jets:
        return np.zeros(len(points))
    measured = largest_magnitudes(probe.evaluate(tuple(structure.scope.unknowns.values()), domain_points))
    # A finished solution does not record which unknowns drive which. So each is taken to be driven by the largest, and
    # to be noise below tol times that one.
    implied = np.full(len(measured), measured.max())
    scales = error_scales(measured, implied, tol * implied / NOISE_FACTOR, tol)
    magnitude_of_unknown = dict(zip(structure.unknowns, scales, strict=True))

    unit_sizes = derivative_sizes(probe.geometry.lengths, [jet.orders for jet in jets])
    jet_sizes = unit_sizes * [magnitude_of_unknown[jet.unknown] for jet in jets]
    slopes = jacobian(probe.expression)
    return np.asarray(jet_sizes @ _magnitudes(probe, [slopes.get(jet, sp.S.Zero) for jet in jets], points, normals))


def _magnitudes(probe: Probe, expressions: Sequence[sp.Expr], points: Array, normals: Array) -> Array:
    """Return the magnitudes (expression, point), with zero wherever one is not finite."""
    return np.nan_to_num(np.abs(probe.evaluate(tuple(expressions), points, normals)), posinf=0)
