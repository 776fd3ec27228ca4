"""This module reads a problem's equations and conditions into SymPy expressions, each of which equals zero.

A *pointwise* equation holds at every point of the domain. A *constraint*, such as integral(u) = 1, is one scalar
equation for the whole domain.
"""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, error_location, shorten
from kapi_sym.language.calculus import (
    HeldDerivative,
    Normal,
    TotalIntegral,
    all_switches,
    expand_held,
    jets_of,
    local_jets,
    sole_coordinate,
)
from kapi_sym.language.nonlocal_terms import integrals_to_symbols, nonlocal_terms, sampled_jets
from kapi_sym.language.scope import Scope
from kapi_sym.model.discontinuities.interfaces import Interface
from kapi_sym.model.domain.coordinates import Domain
from kapi_sym.model.domain.places import Place, read_place
from kapi_sym.model.structure import Condition
from kapi_sym.unsupported import Unsupported, refusal


def read_equations(sources: Sequence[Any], scope: Scope) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """Return the pointwise equations and the constraints. One source may give several, if it is a vector equation."""
    equations: list[sp.Expr] = []
    constraints: list[sp.Expr] = []
    is_time_dependent = len(scope.space) < len(scope.coordinates)
    for number, source in enumerate(sources, 1):
        with error_location(f"equation {number}"):
            for equation in scope.equations(source):
                _require_some_unknown(equation, scope)
                if equation.has(Normal):
                    raise ProblemError("a normal exists only on the boundary; use it in a condition")
                # In this form each integral over the domain is one symbol, a nonlocal term.
                nonlocal_form = integrals_to_symbols(equation, scope.coordinates, scope.space)
                if _is_pointwise(nonlocal_form, scope):
                    equations.append(_expand_at_smooth_seams(nonlocal_form, scope))
                elif is_time_dependent:
                    raise ProblemError(refusal(Unsupported.CONSTRAINT_WITH_TIME))
                elif _is_linear_in_integrals(equation):
                    constraints.append(equation)
                else:
                    constraints.append(nonlocal_form)
    _require_equation_for_each_unknown(equations, scope)
    _require_interface_conditions(equations, scope)
    return tuple(equations), tuple(constraints)


def read_conditions(pairs: Sequence[tuple[Any, Any]], domain: Domain, scope: Scope) -> tuple[Condition, ...]:
    """Read the conditions from (place, equations) pairs. Pairs that name the same place are merged."""
    equations_by_place: dict[Place, list[sp.Expr]] = {}
    for key, source in pairs:
        with error_location(f"conditions.{shorten(key)}"):
            place = read_place(key, domain, scope)
            equations = scope.equations(source)
            if not equations:
                raise ProblemError("the list is empty; give an equation or remove the key")
            for equation in equations:
                _require_some_unknown(equation, scope)
            nonlocal_forms = [integrals_to_symbols(equation, scope.coordinates, scope.space) for equation in equations]
            equations_by_place.setdefault(place, []).extend(nonlocal_forms)
    return tuple(Condition(place, tuple(equations)) for place, equations in equations_by_place.items())


def _require_some_unknown(equation: sp.Expr, scope: Scope) -> None:
    if not sampled_jets(expand_held(equation)):
        raise ProblemError(
            f"no unknown remains in {shorten(equation)} = 0; it must contain {' or '.join(scope.unknowns)}"
        )


def _require_equation_for_each_unknown(equations: Sequence[sp.Expr], scope: Scope) -> None:
    """Raise `ProblemError` unless every unknown occurs locally in the pointwise equations, and there are enough."""
    present = {jet.unknown for jet in local_jets(*equations)}
    for name in scope.unknowns:
        if name in present:
            continue
        if any(jet.unknown == name for jet in sampled_jets(*equations)):
            raise ProblemError(refusal(Unsupported.FIRST_KIND, f"equations: {shorten(name)}"))
        raise ProblemError(f"unknowns: {shorten(name)} is in no equation; remove it or add its equation")
    if len(equations) < len(scope.unknowns):
        raise ProblemError(
            f"equations: {len(equations)} cannot determine {len(scope.unknowns)} unknowns; give one for each unknown"
        )


def _require_interface_conditions(equations: Sequence[sp.Expr], scope: Scope) -> None:
    """Raise `ProblemError` if no flux can be matched across an axis-aligned jump or a periodic seam."""
    with error_location("equations"):
        cut_coordinates = {sole_coordinate(switch, scope.coordinates) for switch in all_switches(*equations)}
        for x in scope.space:
            has_interface = x in cut_coordinates or x.name in scope.periodic
            if has_interface and any(equation.has(HeldDerivative) for equation in equations):
                # The result is not needed yet. The constructor raises the error.
                Interface(equations, scope.coordinates.index(x), scope.coordinates)


def _is_pointwise(equation: sp.Expr, scope: Scope) -> bool:
    """Return whether an equation says something at each point: it has a local unknown or a spatial coordinate."""
    symbols = equation.free_symbols.union(*(term.depends_on for term in nonlocal_terms(equation)))
    return bool(local_jets(equation) or symbols & {*scope.space})


def _is_linear_in_integrals(equation: sp.Expr) -> bool:
    """Return whether a constraint is a linear combination of integrals over the domain, with no other unknown.

    Such a constraint becomes a single row of the least-squares system, and needs no nonlocal terms.
    """
    placeholders = {integral: sp.Dummy() for integral in equation.atoms(TotalIntegral)}
    outer = equation.xreplace(placeholders)
    if jets_of(outer):
        return False
    return not any(outer.diff(placeholder).has(*placeholders.values()) for placeholder in placeholders.values())


def _expand_at_smooth_seams(equation: sp.Expr, scope: Scope) -> sp.Expr:
    """Expand each derivative that was held only because its argument might jump at a periodic seam, but does not."""

    def expand_if_smooth(inner: sp.Expr, x: sp.Symbol) -> sp.Expr:
        at_low_end, at_high_end = (inner.xreplace({x: end}) for end in scope.ranges[x])
        is_periodic = x.name in scope.periodic and at_low_end == at_high_end
        if is_periodic and not inner.has(HeldDerivative) and not all_switches(inner):
            return expand_held(HeldDerivative(inner, x))
        return HeldDerivative(inner, x)

    if not scope.periodic:
        return equation
    return equation.replace(HeldDerivative, expand_if_smooth)
