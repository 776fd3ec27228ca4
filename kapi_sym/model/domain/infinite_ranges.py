"""This module checks and describes infinite ranges, which are solved by truncating the domain.

Every infinite end is replaced by plus or minus one *cut-off*. The cut-off is the symbol `FAR_END`, a parameter whose
value the solver sets and increases.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language.calculus import FAR_END, INFINITY_NAMES, jets_of
from kapi_sym.language.nonlocal_terms import AxisIntegral
from kapi_sym.language.numeric import evaluate_constant
from kapi_sym.language.scope import mentioned_names
from kapi_sym.language.trees import to_tree
from kapi_sym.model.structure import Structure
from kapi_sym.unsupported import Unsupported, refusal

# The cut-off is at least this multiple of the largest coordinate that the problem names, so it lies well beyond it.
_MIN_CUT_OFF_FACTOR = 4


def has_infinite_end(ranges: Mapping[str, Any], declared: Collection[str]) -> bool:
    """Return whether any of the user's ranges, which have not been read yet, has an infinite end.

    `declared` holds the names of the parameters and coordinates. If one of them is "inf", that name is not infinity.
    """
    infinity_names = set(INFINITY_NAMES) - set(declared)

    def is_infinite(end: Any) -> bool:
        try:
            tree = to_tree(end)
        except ProblemError:  # The error is reported when the range itself is read.
            return False
        # In minus infinity, the infinity is the last branch of the tree.
        return ["infinity"] in (tree, tree[-1]) or bool(mentioned_names(tree, infinity_names))

    return any(isinstance(ends, list | tuple | sp.Tuple) and any(map(is_infinite, ends)) for ends in ranges.values())


def require_infinity_only_at_ends(structure: Structure, formulas: Mapping[str, sp.Expr]) -> None:
    """Raise `ProblemError` if infinity is used as a number, or if an infinite range is malformed or periodic."""
    integrands = [term.body for term in structure.nonlocal_terms if isinstance(term, AxisIntegral)]
    if any(expression.has(FAR_END) for expression in (*structure.expressions(), *integrands, *formulas.values())):
        raise ProblemError("inf is not a number; it can only be an end of a range, a place, or a limit of an integral")
    for axis, name in enumerate(structure.domain.names):
        low, high = structure.domain.ranges[axis]
        if (low.has(FAR_END) and low != -FAR_END) or (high.has(FAR_END) and high != FAR_END):
            raise ProblemError(
                f'domain.{name}: an infinite range is written [a, "inf"], ["-inf", b] or ["-inf", "inf"]'
            )
        if axis in structure.domain.periodic and (low.has(FAR_END) or high.has(FAR_END)):
            raise ProblemError(refusal(Unsupported.PERIODIC_INFINITE_RANGE, f"domain.periodic: {name}"))


def unknowns_fixed_at_infinity(structure: Structure, axis: int) -> list[int]:
    """Return the indices of the unknowns that have a Dirichlet condition at every infinite end of an axis.

    A condition that contains the axis's coordinate, such as u = x, gives no finite value there and does not count.
    """
    x = structure.coordinates[axis]
    fixed_unknowns = set(structure.unknowns)
    for end in structure.domain.ranges[axis]:
        if not end.has(FAR_END):
            continue
        conditions = [condition for condition in structure.conditions if (axis, end) in condition.place.fixed]
        if not conditions:
            # No key names this end, so take those that name `boundary` or a shape.
            conditions = [condition for condition in structure.conditions if not condition.place.fixed]
        fixed_at_end = set()
        for condition in conditions:
            for equation in condition.equations:
                jets = jets_of(equation)
                if not equation.has(x) and len(jets) == 1 and not any(jets[0].orders):
                    fixed_at_end.add(jets[0].unknown)
        fixed_unknowns &= fixed_at_end
    return [structure.unknowns.index(name) for name in fixed_unknowns]


def minimum_cut_off(structure: Structure, values: Mapping[str, Any]) -> float:
    """Return the smallest allowed cut-off. It is zero if the problem names no position other than the origin."""
    return _MIN_CUT_OFF_FACTOR * farthest_named_distance(structure, values)


def farthest_named_distance(structure: Structure, values: Mapping[str, Any]) -> float:
    """Return the largest distance from the origin that the problem names, given the `values` of the parameters.

    The distances are the finite ends and the places of conditions on the infinite axes, and all the numbers that
    define the region's shapes.
    """
    domain = structure.domain
    infinite_axes = [axis for axis, ends in enumerate(domain.ranges) if sp.Tuple(*ends).has(FAR_END)]
    positions = [end for axis in infinite_axes for end in domain.ranges[axis]]
    for condition in structure.conditions:
        positions += [value for axis, value in condition.place.fixed if axis in infinite_axes]
        # A comparison such as x < 5, which narrows a place, names a position too.
        for comparison in sp.Tuple(*condition.place.narrowing).atoms(sp.Rel):
            coordinates = comparison.free_symbols & {*structure.coordinates}
            if len(coordinates) == 1 and structure.coordinates.index(*coordinates) in infinite_axes:
                positions += [side for side in comparison.args if not side.has(*coordinates)]
    if domain.region:
        positions += domain.region.dimensions()
    distances = [abs(evaluate_constant(position, values)) for position in positions if not position.has(FAR_END)]
    return max(filter(math.isfinite, distances), default=0.0)
