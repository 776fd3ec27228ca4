"""This module checks a problem's unknown constants, and maps a free boundary in 1D onto a fixed range.

An *unknown constant* is a parameter that is found together with the solution, from one extra condition. A *free end* is
an end of a 1D range that depends on such a constant. The change of variable x = a + (b - a)*s, known as front fixing,
moves the unknown ends a and b out of the geometry and into the coefficients of the equations.
"""

from collections.abc import Collection, Mapping
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language.calculus import HeldDerivative, TotalIntegral, all_switches, jets_of
from kapi_sym.model.structure import Structure


def split_guess(guess: Any, names: Collection[str]) -> tuple[dict[str, Any], Any]:
    """Split a guess into the values of the constants in `names`, and the rest. The rest is None if nothing is left."""
    if not (names and isinstance(guess, Mapping)):
        return {}, guess
    rest = {getattr(key, "name", key): value for key, value in guess.items()}
    constants = {name: rest.pop(name) for name in names if name in rest}
    return constants, rest or None


def has_free_end(structure: Structure) -> bool:
    """Return whether an end of some range depends on an unknown constant."""
    return any(end.has(*structure.constants) for ends in structure.domain.ranges for end in ends)


def require_supported_constants(structure: Structure, formulas: Mapping[str, sp.Expr], fitted: Collection[str]) -> None:
    """Raise `ProblemError` if an unknown constant is used where a solve cannot find it.

    `formulas` holds the parameters that are formulas, and `fitted` names the parameters that a fit adjusts.
    """
    for symbol in structure.constants:
        fault = _declaration_fault(structure, symbol, formulas, fitted)
        if fault is None:
            fault = _geometry_fault(structure, symbol)
        if fault:
            raise ProblemError(f"constants: {symbol} {fault}")


def _declaration_fault(
    structure: Structure, symbol: sp.Symbol, formulas: Mapping[str, sp.Expr], fitted: Collection[str]
) -> str | None:
    """Return why a symbol cannot be an unknown constant, as the rest of a sentence that starts with it. Else None."""
    if structure.domain.time is not None:
        return (
            "cannot be found in a time-dependent problem; fit it, or remove time from the domain to solve all times "
            "at once"
        )
    if symbol.name in fitted or structure.constants.count(symbol) > 1:
        return "is sought twice; list it once, and not among the parameters to fit"
    for name, formula in formulas.items():
        if symbol.name in map(str, formula.free_symbols):
            return f"is used by the parameter {name}; make that a definition"
    if any(bound.limit.has(symbol) for bound in structure.bounds):
        return "is in a bound under assume, which is fixed before the solve; bound the unknown by a number"
    if symbol.name in formulas:
        return "has a formula as its first guess; guess a number"
    is_in_statement = any(expression.has(symbol) for expression in structure.expressions())
    if not is_in_statement and symbol not in structure.geometric_parameters:
        return "is in no equation or condition; remove it"
    return None


def _geometry_fault(structure: Structure, symbol: sp.Symbol) -> str | None:
    """Return why a constant may not move the geometry as it does, in the same form as `_declaration_fault`."""
    switches = all_switches(*structure.expressions())
    # A switch of the coordinates that holds no unknown makes an interface, at which the domain is cut before the solve.
    interfaces = [switch for switch in switches if not jets_of(switch) and switch.has(*structure.coordinates)]

    ends = {end for low_and_high in structure.domain.ranges for end in low_and_high}
    if any(end.has(symbol) for end in ends):
        places = [value for condition in structure.conditions for _, value in condition.place.fixed]
        if len(structure.domain.names) > 1 or interfaces or structure.singular or not ends.issuperset(places):
            return (
                "can be an end of a range only in 1D, with no jump, interior condition or singular function; "
                f"scale the coordinate by {symbol}, so that its range is fixed"
            )
    elif symbol in structure.geometric_parameters:
        # A constant in any other switch, such as the threshold in Heaviside(u - c), is allowed.
        moves_interface = any(switch.has(symbol) for switch in interfaces)
        moves_shape_or_place = not any(switch.has(symbol) for switch in switches)
        if moves_interface or moves_shape_or_place:
            return "moves a shape, a place or a jump, which a solve holds fixed; fit it, or scale the coordinate by it"
    return None


def stretch_expression(
    expression: sp.Expr, x: sp.Symbol, position: sp.Expr, stretch: sp.Expr, measure: sp.Expr
) -> sp.Expr:
    """Apply an affine change of variable to a 1D expression. The new coordinate keeps the symbol `x`.

    `position` is the old coordinate as a function of the new one, and `stretch` is its derivative. `measure` is the
    weight that the coordinate system puts in integrals, such as 2*pi*x, in the old coordinate.
    """
    substitutions = {jet: jet / stretch ** sum(jet.orders) for jet in jets_of(expression)}
    substitutions[x] = position

    def transform(node: sp.Expr) -> sp.Expr:
        if isinstance(node, HeldDerivative):
            return HeldDerivative(transform(node.args[0]), x) / stretch
        if isinstance(node, TotalIntegral):
            # An integral applies the measure at the new coordinate, so replace that by the measure at the old one.
            return stretch * TotalIntegral(transform(node.args[0] * measure) / measure)
        if node.has(HeldDerivative, TotalIntegral):
            return node.func(*map(transform, node.args))
        return node.xreplace(substitutions)

    return transform(expression)
