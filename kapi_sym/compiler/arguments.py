"""The arguments inside an equation at whose smallest magnitudes it has its switches and narrow features."""

import functools

import sympy as sp

from kapi_sym.compiler.statement import Statement
from kapi_sym.language.calculus import (
    DISCONTINUOUS_FUNCTIONS,
    KINKED_FUNCTIONS,
    all_switches,
    jets_of,
    non_holomorphic_parts,
    sole_coordinate,
    switches,
)
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.language.steep_functions import arguments_in, cores


@functools.lru_cache(maxsize=512)
def inner_arguments(expressions: tuple[sp.Expr, ...], coordinates: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    """The known functions inside some expressions whose smallest magnitudes mark their features."""
    # What a closed curve switches on may be too small for any scan, but it lies where the curve's function is level.
    levels = [
        sp.Add(*(s.diff(x) ** 2 for x in coordinates))
        for s in _slanted(expressions, coordinates)
        if s.is_polynomial(*coordinates)
    ]
    return tuple(e for e in [*arguments_in(expressions), *levels] if e.has(*coordinates) and not jets_of(e))


def steep_arguments(term: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    """The same without the switches along one coordinate, whose places are known exactly."""
    aligned = {switch for switch in all_switches(term) if sole_coordinate(switch, coordinates) is not None}
    within = {
        part
        for node in term.atoms(*DISCONTINUOUS_FUNCTIONS, *KINKED_FUNCTIONS)
        if aligned >= {*switches(node)}
        for part in node.args
    }
    return tuple(e for e in inner_arguments((term,), coordinates) if e not in aligned | within)


@functools.lru_cache(maxsize=512)
def state_arguments(statement: Statement, with_slanted: bool = True) -> NumericFunction | None:
    """The arguments of the switches and steep functions that only the solution, or a slanted path, runs into."""
    coordinates = statement.signature.structure.coordinates
    moving = [
        e for e in _slanted(statement.residuals, coordinates) if not statement.signature.structure.is_plane_curve(e)
    ]
    found = dict.fromkeys([*_of_state(statement), *(moving if with_slanted else ())])
    return statement.function(list(found)) if found else None


@functools.lru_cache(maxsize=512)
def spot_functions(statement: Statement) -> NumericFunction:
    """The smooth functions that vanish together, or are level, at a small spot that the solution takes part in."""
    coordinates = statement.signature.structure.coordinates

    def varies(part: sp.Expr) -> bool:
        return bool(jets_of(part)) or part.has(*coordinates)

    arguments = [*_of_state(statement), *inner_arguments(statement.residuals, coordinates)]
    parts = (part for argument in arguments for part in [*cores(argument, varies)] or [argument])
    return statement.function(list(dict.fromkeys(parts)))


def _of_state(statement: Statement) -> list[sp.Expr]:
    own = [
        e
        for e in arguments_in(statement.residuals)
        if jets_of(e) and not non_holomorphic_parts(sp.Abs(e, evaluate=False))
    ]
    return [e for e in own if all(jet.is_local for jet in jets_of(e))]


def has_curved_jump(statement: Statement) -> bool:
    jumping = tuple(node for residual in statement.residuals for node in residual.atoms(*DISCONTINUOUS_FUNCTIONS))
    return bool(_slanted(jumping, statement.signature.structure.coordinates))


def _slanted(expressions: tuple[sp.Expr, ...], coordinates: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    found = (switch for switch in all_switches(*expressions) if len(switch.free_symbols & {*coordinates}) > 1)
    return sorted(found, key=sp.default_sort_key)
