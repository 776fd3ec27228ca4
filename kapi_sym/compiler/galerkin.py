"""Derives from the strong form what Galerkin's method needs, so that the user never writes a weak form.

Each equation F = 0 is multiplied by test functions v and integrated. The unknowns are only piecewise smooth, so F is
taken in the sense of distributions. Across a break it has the impulses

    [Q_0] * delta + [Q_1] * delta',

where [.] is the jump, Q_0 is the antiderivative of F across the break, and Q_1 that of Q_0. For heat Q_0 is the heat
flux, and for a plate Q_0 and Q_1 are the shear force and the moment. Testing them gives [Q_0]*v - [Q_1]*v_n. The result
equals the usual weak form, by integration by parts.
"""

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.program import Program
from kapi_sym.compiler.statement import Statement
from kapi_sym.errors import ProblemError
from kapi_sym.geometry.samples import interior_samples
from kapi_sym.language.calculus import all_switches, jets_of, local_jets
from kapi_sym.model.discontinuities.interfaces import Interface, remove_point_loads
from kapi_sym.tolerances import GENERIC_FRACTION

# A flux is periodic if it differs across the seam by less than this fraction of its size.
_SEAM_TOLERANCE = 1e-9


class Fluxes(NamedTuple):
    """The antiderivatives of all the equations across the breaks of one axis."""

    statement: Statement
    origins: list[tuple[int, int]]  # for each of its residuals: the equation, and the j of Q_j

    def are_periodic(self, instance: Instance, coordinate: int) -> bool:
        """Return whether the fluxes agree across any seam of a coordinate, for the same values of the unknowns."""
        geometry = instance.geometry
        if coordinate not in geometry.periodic:
            return True
        jets = sorted(jets_of(*self.statement.residuals), key=str)
        generic = {jet: sp.Float(GENERIC_FRACTION + k) for k, jet in enumerate(jets)}
        known = tuple(residual.xreplace(generic) for residual in self.statement.residuals)
        points = interior_samples(geometry)
        sizes = np.abs(instance.evaluate_known(known, points)).max(axis=1, keepdims=True)
        is_moved = np.arange(len(geometry.box)) == coordinate
        low, high = (
            instance.evaluate_known(known, np.where(is_moved, end, points)) for end in geometry.box[coordinate]
        )
        return bool((np.abs(high - low) <= _SEAM_TOLERANCE * sizes).all())


@functools.lru_cache(maxsize=64)
def continuities_of(program: Program) -> tuple[int, ...] | None:
    """Return half the order of each unknown, or None if the equations are not of a kind that the method can solve.

    An unknown must have order 2 along every spatial axis, or order 4, or at most order 1 as a pressure has. In a
    time-dependent problem it may also have less than order 2 along some axes or all, and it then counts as 2.
    """
    time = program.structure.domain.time
    axes = program.spatial_axes
    continuities = []
    for unknown, orders in enumerate(program.orders[:, axes]):
        derivatives = [program.derivatives[k] for other, k in program.interior.slots if other == unknown]
        order = max((sum(derivative[axis] for axis in axes) for derivative in derivatives), default=0)
        if time is not None and order == orders.max() <= 2:
            is_pressure = order == 1 and program.orders_in_time[unknown] == 0
            continuities.append(0 if is_pressure else 1)
        elif order <= 1 or (order in (2, 4) and (orders == order).all()):
            continuities.append(order // 2)
        else:
            return None
    return tuple(continuities) if any(continuities) else None


class SplitStatement(NamedTuple):
    """A statement as the sum of three others."""

    linear: Statement  # the terms whose coefficients hold neither an unknown nor the time
    data: Statement  # the terms that hold no unknown
    rest: Statement


@functools.lru_cache(maxsize=256)
def split_statement(statement: Statement) -> SplitStatement:
    """Split a time-dependent statement by how often its terms must be evaluated."""
    structure = statement.signature.structure
    time = structure.coordinates[structure.domain.time or 0]
    linear = [sp.S.Zero] * len(statement.residuals)
    rest = list(statement.residuals)
    for equation, jet, coefficient in statement.terms("newton"):
        # A switch such as Piecewise((1, u > 0), (0, True)) has a zero derivative, but is not linear.
        is_in_switch = any(switch.has(jet) for switch in all_switches(statement.residuals[equation]))
        if not (jets_of(coefficient) or coefficient.has(time) or is_in_switch):
            linear[equation] += coefficient * jet
            rest[equation] = rest[equation].xreplace({jet: sp.S.Zero})
    summands = [sp.Add.make_args(residual) for residual in rest]
    data = [sp.Add(*(term for term in terms if not jets_of(term))) for terms in summands]
    rest = [sp.Add(*filter(jets_of, terms)) for terms in summands]
    return SplitStatement(*(Statement(statement.label, part, statement.signature) for part in (linear, data, rest)))


@functools.lru_cache(maxsize=256)
def fluxes_across(program: Program, axis: int, is_seam: bool) -> Fluxes | None:
    """Return the fluxes across the breaks of an axis, or across its periodic seam. None means that there are none."""
    structure = program.structure
    continuities = dict(zip(structure.unknowns, continuities_of(program) or (), strict=True))
    equations = list(map(remove_point_loads, program.equations)) if is_seam else program.equations
    try:
        by_equation = Interface(equations, axis, structure.coordinates, continuities).fluxes_by_equation
    except ProblemError:
        return None
    fluxes = [flux for of_equation in by_equation for flux in of_equation]
    origins = [(equation, j) for equation, of_equation in enumerate(by_equation) for j in range(len(of_equation))]
    derivatives = tuple(dict.fromkeys([*program.derivatives, *(jet.orders for jet in local_jets(*fluxes))]))
    signature = program.interior.signature._replace(derivatives=derivatives)
    label = f"continuity along {structure.domain.names[axis]}"
    return Fluxes(Statement(label, fluxes, signature), origins)


def along_axis(axis: int, order: int, dimension: int) -> tuple[int, ...]:
    """Return the multi-index of a derivative along one axis."""
    return tuple(order if other == axis else 0 for other in range(dimension))
