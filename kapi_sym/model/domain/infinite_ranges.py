"""Infinite ranges. Each is solved up to a cut-off, which is one parameter that the solver sets."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language.calculus import FAR, INFINITY_NAMES, jets_of
from kapi_sym.language.nonlocal_terms import Along
from kapi_sym.language.numeric import constant
from kapi_sym.language.scope import mentions
from kapi_sym.language.trees import to_tree
from kapi_sym.model.structure import Structure

_CLEAR = 4  # times the farthest place that the problem names: the least cut-off


def has_infinite_end(ranges: Mapping[str, Any], declared: Collection[str]) -> bool:
    """A parameter or a coordinate that is called inf is the user's own."""

    def is_infinite(end: Any) -> bool:
        try:
            tree = to_tree(end)
        except ProblemError:  # told when the range is read
            return False
        return ["infinity"] in (tree, tree[-1]) or bool(mentions(tree, set(INFINITY_NAMES) - set(declared)))

    return any(
        is_infinite(end) for ends in ranges.values() if isinstance(ends, list | tuple | sp.Tuple) for end in ends
    )


def require_only_at_ends(structure: Structure, formulas: Mapping[str, sp.Expr]) -> None:
    terms = structure.nonlocal_terms
    bodies = [term.body for term in terms if isinstance(term, Along)]
    if any(each.has(FAR) for each in (*structure.expressions(), *bodies, *formulas.values())):
        raise ProblemError("inf is not a number; it can only be an end of a range, a place, or a limit of an integral")
    for axis, (name, (low, high)) in enumerate(zip(structure.domain.names, structure.domain.ranges, strict=True)):
        if low.has(FAR) and low != -FAR or high.has(FAR) and high != FAR:
            raise ProblemError(
                f'domain.{name}: an infinite range is written [a, "inf"], ["-inf", b] or ["-inf", "inf"]'
            )
        if axis in structure.domain.periodic and (low + 2 * high).has(FAR):
            raise ProblemError(f"domain.periodic: {name} is infinite, so it has no ends to join; give it a period")


def held_at_infinity(structure: Structure, axis: int) -> list[int]:
    """The unknowns to which the conditions give a finite value at every infinite end of an axis."""
    held, x = set(structure.unknowns), structure.coordinates[axis]
    for end in (end for end in structure.domain.ranges[axis] if end.has(FAR)):
        there = [condition for condition in structure.conditions if (axis, end) in condition.place.fixed]
        there = there or [condition for condition in structure.conditions if not condition.place.fixed]
        stated = (jets_of(equation) for condition in there for equation in condition.equations if not equation.has(x))
        held &= {jets[0].unknown for jets in stated if len(jets) == 1 and not any(jets[0].orders)}
    return [structure.unknowns.index(name) for name in held]


def least_cut_off(structure: Structure, values: Mapping[str, Any]) -> float:
    """Beyond every finite end, place and shape on the infinite axes; zero if those are all at the origin."""
    return _CLEAR * farthest_named(structure, values)


def farthest_named(structure: Structure, values: Mapping[str, Any]) -> float:
    """The largest distance from the origin of those."""
    domain = structure.domain
    axes = [axis for axis, ends in enumerate(domain.ranges) if sp.Tuple(*ends).has(FAR)]
    named = [end for axis in axes for end in domain.ranges[axis]]
    named += [value for condition in structure.conditions for axis, value in condition.place.fixed if axis in axes]
    named += [
        value
        for shape in (domain.region.plain_shapes() if domain.region else ())
        for part in shape.parts
        for value in part
    ]
    for condition in structure.conditions:
        for comparison in (each for part in condition.place.narrowing for each in part.atoms(sp.Rel)):
            coordinates = comparison.free_symbols & {*structure.coordinates}
            if len(coordinates) == 1 and structure.coordinates.index(*coordinates) in axes:
                named += [side for side in comparison.args if not side.has(*coordinates)]
    sizes = [abs(constant(each, values)) for each in named if not each.has(FAR)]
    return max(filter(math.isfinite, sizes), default=0.0)
