"""This module refuses a condition that differentiates, along its wall, something that may jump there.

An example is u_n = diff(k*u_x, x) on the wall y = 1, with a jump in k. It says that the surface flux k*u_x is
continuous, as the same term does in an equation. But a condition is imposed only on either side of the jump, so that
requirement would be lost without any warning.

Nothing is lost if the interface conditions of the equations already make the surface flux continuous, as they do for
div(k*grad(u)) = 0 with the same k. Those equations in turn make u_x jump, so with them u_n = u_xx is refused.
"""

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError
from kapi_sym.geometry.arrangement import points_in_cells
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import HeldDerivative, Normal, expand_held, local_jets, partial_derivative
from kapi_sym.model.discontinuities.interfaces import Interface
from kapi_sym.model.discontinuities.jumps import JumpFinder
from kapi_sym.model.problem import Problem
from kapi_sym.tolerances import ROUNDING
from kapi_sym.unsupported import Unsupported, refusal

# A condition crosses a jump if it holds on both sides, within this fraction of the coordinate's range.
_NEAR_JUMP = 1e-4


def require_continuous_wall_fluxes(problem: Problem, finder: JumpFinder) -> None:
    """Raise `ProblemError` if a condition has a derivative whose impulse at a jump the solver would ignore."""
    structure = problem.structure
    for axis, x in enumerate(structure.coordinates):
        is_along_walls = axis == problem.geometry.time or len(problem.geometry.space) > 1
        if not is_along_walls:
            continue
        for condition, site in zip(structure.conditions, problem.sites, strict=True):
            for equation in condition.equations:
                # A derivative along the normal has no impulse. One along x is along the wall where n_x is zero.
                tangential = equation.xreplace({n: sp.S.Zero for n in equation.atoms(Normal) if n.name == f"n_{x}"})
                for place in _flux_jumps(problem, finder, tangential, axis):
                    if _holds_on_both_sides(problem, site, axis, place):
                        item = f"conditions.'{condition.place.label(problem.coordinates)}', at {x} = {place:.6g}"
                        raise ProblemError(refusal(Unsupported.JUMP_ALONG_WALL, item))


def _flux_jumps(problem: Problem, finder: JumpFinder, condition: sp.Expr, axis: int) -> list[float]:
    """Return the places along an axis at which an antiderivative of a condition may jump, though it must not."""
    structure = problem.structure
    x = structure.coordinates[axis]
    held = [node for node in sp.Tuple(condition, *structure.equations).atoms(HeldDerivative) if node.args[1] == x]
    is_differentiated = any(jet.orders[axis] for jet in local_jets(expand_held(condition)))
    if not held or not (is_differentiated or condition.has(*held)):
        return []
    try:
        interface = Interface(structure.equations, axis, structure.coordinates)
        fluxes = [_in_continuous_quantities(flux, interface) for flux in interface.fluxes(condition)]
    except ProblemError:  # There is no antiderivative, so nothing can make up for a jump.
        return sorted(place for node in held for place in finder.find_along(node.args[0], x))
    return sorted(place for flux in fluxes for place in finder.find_along(flux, x))


def _in_continuous_quantities(flux: sp.Expr, interface: Interface) -> sp.Expr:
    """Rewrite an expression so that each jet that may jump stands for a continuous flux of the equations instead.

    If k*u_x is continuous, then u_x becomes u_x/k. This is Gaussian elimination. The result jumps as a function of the
    coordinate, with its jets fixed, wherever the given expression may jump.
    """
    pending = [quantity for quantity in interface.continuous_quantities if not quantity.is_Symbol]
    eliminated = set()
    while pending:
        quantity = pending.pop()
        jets = [jet for jet in local_jets(quantity) if interface.may_jump(jet) and jet not in eliminated]
        if not jets:
            continue
        jet = max(jets, key=lambda jet: jet.orders[interface.axis])
        slope = partial_derivative(quantity, jet)
        if slope == 0 or slope.has(jet):  # The flux cannot be solved for that jet.
            continue
        solved = {jet: (jet - quantity.xreplace({jet: sp.S.Zero})) / slope}
        flux = flux.xreplace(solved)
        pending = [other.xreplace(solved) for other in pending]
        eliminated.add(jet)
    return flux


def _holds_on_both_sides(problem: Problem, site: Site, axis: int, place: float) -> bool:
    """Return whether a condition on the boundary holds just below and just above a value of one coordinate."""
    geometry = problem.geometry
    if site.fixed and not site.face:
        return False
    if axis == geometry.time:
        return bool(geometry.box[axis, 0] < place < geometry.box[axis, 1])
    column = geometry.space.index(axis)
    near = _NEAR_JUMP * geometry.lengths[axis]

    def offsets_from_planes(points: Array) -> Array:
        return np.asarray(points[:, column] - place - near * np.array([[-1], [0], [1]]))

    points, normals = points_in_cells(geometry, problem.sites, offsets_from_planes)
    is_along_wall = np.abs(normals[:, column]) < 1 - ROUNDING
    offsets = points[site.covers(geometry, problem.sites, points) & is_along_wall, column] - place
    offsets = offsets[np.abs(offsets) < near]
    return bool((offsets < 0).any() and (offsets > 0).any())
