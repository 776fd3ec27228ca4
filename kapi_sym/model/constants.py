"""Unknown constants: where they may stand, and a line whose end is one, restated on a range that is fixed."""

from collections.abc import Collection, Mapping
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language.calculus import Held, Total, all_switches, jets_of
from kapi_sym.model.structure import Structure


def split_guess(guess: Any, names: Collection[str]) -> tuple[dict[str, Any], Any]:
    """The values that it gives to some constants, and the rest of it."""
    if not (names and isinstance(guess, Mapping)):
        return {}, guess
    rest = {getattr(key, "name", key): value for key, value in guess.items()}
    return {name: rest.pop(name) for name in names if name in rest}, rest or None


def has_free_end(structure: Structure) -> bool:
    return any(end.has(*structure.constants) for ends in structure.domain.ranges for end in ends)


def require_findable(structure: Structure, formulas: Mapping[str, sp.Expr], fitted: Collection[str]) -> None:
    for symbol in structure.constants:
        if fault := _fault(structure, symbol, formulas, fitted):
            raise ProblemError(f"constants: {symbol} {fault}")


def _fault(structure: Structure, symbol: sp.Symbol, formulas: Mapping[str, sp.Expr], fitted: Collection[str]) -> str:
    domain, stated = structure.domain, list(structure.expressions())
    if domain.time is not None:
        return "cannot be found in a march; fit it, or remove time from the domain to solve all times at once"
    if symbol.name in fitted or structure.constants.count(symbol) > 1:
        return "is sought twice; list it once, and not among the parameters to fit"
    if followers := [name for name, formula in formulas.items() if symbol.name in map(str, formula.free_symbols)]:
        return f"is used by the parameter {followers[0]}; make that a definition"
    if any(bound.limit.has(symbol) for bound in structure.bounds):
        return "stands in a bound under assume, which is fixed before the solve; bound the unknown by a number"
    if symbol.name in formulas:
        return "starts from a formula; guess a number"
    if not (any(each.has(symbol) for each in stated) or symbol in structure.geometric_parameters):
        return "is in no equation or condition; remove it"
    ends = {end for each in domain.ranges for end in each}
    places = [value for condition in structure.conditions for _, value in condition.place.fixed]
    switches = [each for each in all_switches(*stated) if not jets_of(each) and each.has(*structure.coordinates)]
    if any(end.has(symbol) for end in ends):
        if len(domain.names) > 1 or switches or structure.singular or not ends.issuperset(places):
            return (
                "can be an end only of a line with no jump, inner condition or singular function; "
                f"scale the coordinate by {symbol}, so that its range is fixed"
            )
    elif symbol in structure.geometric_parameters and (
        any(each.has(symbol) for each in switches) or not any(each.has(symbol) for each in all_switches(*stated))
    ):
        return "moves a shape, a place or a jump, which a solve holds fixed; fit it, or scale the coordinate by it"
    return ""


def stretched(expression: sp.Expr, x: sp.Symbol, position: sp.Expr, stretch: sp.Expr, measure: sp.Expr) -> sp.Expr:
    """In a new coordinate of the same name, where the old one is at `position` and runs `stretch` times as fast."""
    changes = {jet: jet / stretch ** sum(jet.orders) for jet in jets_of(expression)} | {x: position}

    def restated(node: sp.Expr) -> sp.Expr:
        if isinstance(node, Held):
            return Held(restated(node.args[0]), x) / stretch
        if isinstance(node, Total):
            return stretch * Total(restated(node.args[0] * measure) / measure)
        return node.func(*map(restated, node.args)) if node.has(Held, Total) else node.xreplace(changes)

    return restated(expression)
