"""Collects the arguments of the switches and steep functions in a statement, for the locator of narrow features.

An argument that is a known function of the coordinates is searched before the solve. One that holds an unknown can only
be searched along a solution. `quadrature.locator` does both.
"""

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
from kapi_sym.language.steep_functions import arguments_in, vanishing_parts

Expressions = tuple[sp.Expr, ...]
Coordinates = tuple[sp.Symbol, ...]


@functools.lru_cache(maxsize=512)
def inner_arguments(expressions: Expressions, coordinates: Coordinates) -> Expressions:
    """The arguments in some expressions that are known functions of the coordinates."""
    arguments = arguments_in(expressions)
    # A closed curve may be too small for any grid, but the gradient of its function vanishes inside it.
    for switch in _slanted_switches(expressions, coordinates):
        if switch.is_polynomial(*coordinates):
            arguments.append(sp.Add(*(switch.diff(x) ** 2 for x in coordinates)))
    return tuple(argument for argument in arguments if argument.has(*coordinates) and not jets_of(argument))


def steep_arguments(term: sp.Expr, coordinates: Coordinates) -> Expressions:
    """The known arguments in a term, without those of switches along one coordinate, whose places are known exactly."""
    aligned = {switch for switch in all_switches(term) if sole_coordinate(switch, coordinates) is not None}
    left_out = set(aligned)
    for node in term.atoms(*DISCONTINUOUS_FUNCTIONS, *KINKED_FUNCTIONS):
        if aligned.issuperset(switches(node)):
            left_out.update(node.args)
    return tuple(argument for argument in inner_arguments((term,), coordinates) if argument not in left_out)


@functools.lru_cache(maxsize=512)
def arguments_with_unknowns(expressions: Expressions) -> Expressions:
    """The arguments in some expressions that depend on the local values of real unknowns."""
    arguments = []
    for argument in arguments_in(expressions):
        jets = jets_of(argument)
        is_complex = bool(non_holomorphic_parts(sp.Abs(argument, evaluate=False)))
        if jets and not is_complex and all(jet.is_local for jet in jets):
            arguments.append(argument)
    return tuple(arguments)


@functools.lru_cache(maxsize=512)
def intersecting_parts(expressions: Expressions, coordinates: Coordinates) -> Expressions:
    """The smooth functions that vanish together where two or more narrow features cross."""

    def varies(part: sp.Expr) -> bool:
        return bool(jets_of(part)) or part.has(*coordinates)

    return vanishing_parts([*arguments_with_unknowns(expressions), *inner_arguments(expressions, coordinates)], varies)


@functools.lru_cache(maxsize=512)
def state_arguments(statement: Statement, with_slanted: bool = True) -> NumericFunction | None:
    """A function that evaluates the statement's arguments that hold an unknown, or None if it has none.

    `with_slanted` adds the known switches that lie on no fixed line or curve, such as one that moves in time.
    """
    structure = statement.signature.structure
    arguments = list(arguments_with_unknowns(statement.residuals))
    if with_slanted:
        for switch in _slanted_switches(statement.residuals, structure.coordinates):
            if not structure.is_plane_curve(switch) and switch not in arguments:
                arguments.append(switch)
    return statement.function(arguments) if arguments else None


@functools.lru_cache(maxsize=512)
def intersecting_functions(statement: Statement) -> NumericFunction:
    """A function that evaluates the statement's `intersecting_parts`."""
    return statement.function(list(intersecting_parts(statement.residuals, statement.signature.structure.coordinates)))


@functools.lru_cache(maxsize=256)
def has_curved_jump(statement: Statement) -> bool:
    """Whether the statement jumps across a curve or a surface that is not normal to an axis."""
    jumping = tuple(node for residual in statement.residuals for node in residual.atoms(*DISCONTINUOUS_FUNCTIONS))
    return bool(_slanted_switches(jumping, statement.signature.structure.coordinates))


def _slanted_switches(expressions: Expressions, coordinates: Coordinates) -> list[sp.Expr]:
    """The switches that depend on more than one coordinate."""
    return [switch for switch in all_switches(*expressions) if len(switch.free_symbols & {*coordinates}) > 1]
