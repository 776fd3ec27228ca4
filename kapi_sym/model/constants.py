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
from kapi_sym.unsupported import Unsupported, refusal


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
            raise ProblemError(f"constants: {fault}")


def _declaration_fault(
    structure: Structure, symbol: sp.Symbol, formulas: Mapping[str, sp.Expr], fitted: Collection[str]
) -> str | None:
    """Return a message that says why a symbol cannot be an unknown constant, or None if it can."""
    if structure.domain.time is not None:
        return refusal(Unsupported.CONSTANT_WITH_TIME, symbol.name)
    if symbol.name in fitted:
        return refusal(Unsupported.FITTED_CONSTANT, f"{symbol} is sought twice")
    if structure.constants.count(symbol) > 1:
        return f"{symbol} is sought twice; list it once"
    for name, formula in formulas.items():
        if symbol.name in map(str, formula.free_symbols):
            return refusal(Unsupported.CONSTANT_IN_FORMULA, f"{symbol} is used by the parameter {name}")
    if any(bound.limit.has(symbol) for bound in structure.bounds):
        return refusal(Unsupported.CONSTANT_IN_BOUND, f"{symbol} is in a bound")
    if symbol.name in formulas:
        return refusal(Unsupported.CONSTANT_GUESSED_BY_FORMULA, symbol.name)
    is_in_statement = any(expression.has(symbol) for expression in structure.expressions())
    if not is_in_statement and symbol not in structure.geometric_parameters:
        return f"{symbol} is in no equation or condition; remove it"
    return None


def _geometry_fault(structure: Structure, symbol: sp.Symbol) -> str | None:
    """Return a message that says why a constant may not move the geometry as it does, or None if it may."""
    switches = all_switches(*structure.expressions())
    # A switch of the coordinates that holds no unknown makes an interface, at which the domain is cut before the solve.
    interfaces = [switch for switch in switches if not jets_of(switch) and switch.has(*structure.coordinates)]

    ends = {end for low_and_high in structure.domain.ranges for end in low_and_high}
    if any(end.has(symbol) for end in ends):
        places = [value for condition in structure.conditions for _, value in condition.place.fixed]
        if len(structure.domain.names) > 1 or interfaces or structure.singular or not ends.issuperset(places):
            return refusal(Unsupported.FREE_END, symbol.name)
    elif symbol in structure.geometric_parameters:
        # A constant in any other switch, such as the threshold in Heaviside(u - c), is allowed.
        moves_interface = any(switch.has(symbol) for switch in interfaces)
        moves_shape_or_place = not any(switch.has(symbol) for switch in switches)
        if moves_interface or moves_shape_or_place:
            return refusal(Unsupported.CONSTANT_IN_GEOMETRY, f"{symbol} moves a shape, a place or a jump")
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
