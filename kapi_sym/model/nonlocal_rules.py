"""This module refuses the nonlocal terms that the solver does not support, each with its reason.

A nonlocal term is an unknown at another place, such as u(x/2), or an integral of the unknowns. An `AxisIntegral` runs
over one variable between limits, and an `OverSpaceIntegral` runs over the whole spatial domain. The *samples* of a term
are the values of the unknowns that it reads, each with its place.

Most of the limits have one cause. The sample points and quadrature weights are computed once for each layout of
kernels, so they cannot depend on the time, on the unknowns, or on an unknown constant.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language.calculus import all_switches, jets_of
from kapi_sym.language.nonlocal_terms import AxisIntegral, Nonlocal, OverSpaceIntegral, nonlocal_terms
from kapi_sym.model.constants import has_free_end
from kapi_sym.model.structure import Structure
from kapi_sym.unsupported import Unsupported, refusal


def require_supported_nonlocal_terms(structure: Structure) -> None:
    """Raise `ProblemError` for the first nonlocal term that cannot be solved."""
    terms = structure.nonlocal_terms
    if terms and has_free_end(structure):
        raise ProblemError(refusal(Unsupported.NONLOCAL_WITH_FREE_END, shorten(terms[0])))
    for term in terms:
        fault = _general_fault(structure, term)
        if fault is None and structure.domain.time is not None:
            fault = _time_dependent_fault(structure, term, structure.domain.time)
        if fault:
            raise ProblemError(refusal(fault, shorten(term)))


def _general_fault(structure: Structure, term: Nonlocal) -> Unsupported | None:
    """Return the reason why no problem can have this term, or None if there is none."""
    positions = [coordinate for sample in term.samples for coordinate in sample.place]
    if isinstance(term, AxisIntegral):
        positions += term.limits
    if jets_of(*positions):
        return Unsupported.UNKNOWN_IN_NONLOCAL_PLACE
    if term.depends_on & set(structure.constants):
        return Unsupported.CONSTANT_IN_NONLOCAL
    return None


def _time_dependent_fault(structure: Structure, term: Nonlocal, time_axis: int) -> Unsupported | None:
    """Return the reason why time integration cannot treat this term, or None if it can."""
    time = structure.coordinates[time_axis]
    if any(sample.place[time_axis] != time for sample in term.samples):
        return Unsupported.DELAY
    if any(part.has(time) for part in _quadrature_inputs(term, time_axis)):
        return Unsupported.MOVING_NONLOCAL
    if any(sample.jet.orders[time_axis] for sample in term.samples):
        return Unsupported.NONLOCAL_TIME_DERIVATIVE

    for condition in structure.conditions:
        is_initial = time_axis in dict(condition.place.fixed)
        if is_initial and term in nonlocal_terms(*condition.equations):
            return Unsupported.NONLOCAL_INITIAL_CONDITION

    is_in_switch = term in nonlocal_terms(*all_switches(*structure.expressions()))
    switches_on_unknown = isinstance(term, OverSpaceIntegral | AxisIntegral) and jets_of(*all_switches(term.body))
    if is_in_switch or switches_on_unknown:
        return Unsupported.NONLOCAL_SWITCH
    return None


def _quadrature_inputs(term: Nonlocal, time_axis: int) -> list[sp.Expr]:
    """Return the parts of a term that decide its sample points and quadrature rule, and so must not depend on time."""
    inputs = []
    for sample in term.samples:
        inputs += [coordinate for axis, coordinate in enumerate(sample.place) if axis != time_axis]
    if isinstance(term, AxisIntegral):
        inputs += term.limits
        # The known functions of the variable of integration make up the integral's kernel.
        for node in term.body.atoms(sp.Function, sp.Pow):
            if node.has(term.variable) and not jets_of(node):
                inputs.append(node)
    if isinstance(term, OverSpaceIntegral | AxisIntegral):
        inputs += [switch for switch in all_switches(term.body) if not jets_of(switch)]
    return inputs


def singular_integrand_error(term: Nonlocal) -> ProblemError:
    """Return the error for an integral whose integrand the quadrature has found to be singular."""
    return ProblemError(refusal(Unsupported.SINGULAR_KERNEL, shorten(term)))


def outside_domain_error(term: Nonlocal, place: Mapping[str, Any]) -> ProblemError:
    """Return the error for a term that reads an unknown outside the domain. `place` holds the coordinates by name."""
    coordinates = ", ".join(f"{name} = {np.real(value):.6g}" for name, value in place.items())
    item = f"{shorten(term)} needs the unknown at {coordinates}"
    return ProblemError(refusal(Unsupported.NONLOCAL_OUTSIDE_DOMAIN, item))
