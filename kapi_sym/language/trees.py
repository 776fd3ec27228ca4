"""SymPy objects to syntax trees, so that Python, files and stored problems all pass the same checks."""

import cmath
import math
import numbers
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language.calculus import FAR, Held, Jet, Normal, Total
from kapi_sym.language.nonlocal_terms import Along, Elsewhere, Over
from kapi_sym.language.symbol_names import with_distinct_variables
from kapi_sym.language.syntax import Tree, parse
from kapi_sym.language.tabulated import Lookup

CONSTANTS = {
    "pi": sp.pi,
    "π": sp.pi,
    "E": sp.E,
    "I": sp.I,
    "EulerGamma": sp.EulerGamma,
    "True": sp.true,
    "False": sp.false,
}
_KINDS = {sp.Add: "sum", sp.Mul: "product", sp.Pow: "power", sp.Eq: "equals", sp.And: "and", sp.Or: "or", sp.Not: "not"}
_OPERATORS = {Held: "diff", Total: "integral"}


class Stored(list[Any]):
    """A tree read from a stored problem, as opposed to a user's list."""


def to_tree(source: object) -> Tree:
    """The tree of text, a number, a SymPy object, or a tuple of them."""
    if isinstance(source, Stored):
        return source
    if isinstance(source, str):
        return parse(source)
    if isinstance(source, tuple | list | sp.Tuple | sp.MatrixBase):
        return ["tuple", *map(to_tree, source)]
    if isinstance(source, sp.Basic):
        return _from_sympy(source)
    if isinstance(source, bool):
        raise ProblemError(f"got {source} in place of an expression; write sp.Eq(left, right), not left == right")
    if isinstance(source, numbers.Integral) and abs(int(source)) < 10**400:
        return ["number", str(int(source))]
    if isinstance(source, float) and math.isinf(source):
        return _from_sympy(sp.Float(source))
    if isinstance(source, numbers.Complex) and not isinstance(source, numbers.Integral) and cmath.isfinite(source):
        real, imaginary = (["number", repr(float(part))] for part in (source.real, source.imag))
        return ["sum", real, ["product", ["constant", "I"], imaginary]] if source.imag else real
    raise ProblemError(f"a {type(source).__name__} like this is not an expression; give text, a finite number or SymPy")


def _from_sympy(node: sp.Basic) -> Tree:
    if isinstance(node, Elsewhere):
        return ["elsewhere", *map(to_tree, (node.jet, *node.place))]
    if isinstance(node, Along | Over):
        limits = [to_tree(node.parts[1:])] if isinstance(node, Along) else []
        return ["builtin", "integral", to_tree(node.body), *limits]
    if isinstance(node, Jet):
        return ["jet", node.unknown, list(node.orders)]
    if node in (FAR, sp.oo, -sp.oo):
        return ["negative", ["infinity"]] if node == -sp.oo else ["infinity"]
    if isinstance(node, Normal):
        return ["normal", node.name[2:]]
    if node.is_Symbol:
        return ["symbol", node.name]
    if node.is_Rational:
        return ["number", str(node)]
    if node.is_Float:
        if node and not 1e-300 < abs(node) < 1e300:
            return ["builtin", "exp", to_tree(float(sp.log(abs(node))))] if node > 0 else ["negative", to_tree(-node)]
        return to_tree(float(node))
    for name, value in CONSTANTS.items():
        if node is value:
            return ["constant", name]
    if node.is_NumberSymbol:
        return to_tree(float(node))
    if isinstance(node, sp.Derivative):
        return [
            "builtin",
            "diff",
            to_tree(node.expr),
            *(to_tree(part) for pair in node.variable_count for part in pair),
        ]
    if isinstance(node, sp.Integral | sp.Subs):
        node = with_distinct_variables(node)
    if isinstance(node, sp.Integral):
        return ["builtin", "integral", to_tree(node.function), *map(to_tree, node.limits)]
    if isinstance(node, sp.Subs):
        return ["substituted", to_tree(node.expr), *map(to_tree, zip(node.variables, node.point, strict=True))]
    if isinstance(node, sp.ITE):
        return to_tree(node.to_nnf())
    parts = [to_tree(argument) for argument in node.args]
    if isinstance(node, Lookup):
        return ["table", node.table.record(), node.order, *parts]
    if isinstance(node, AppliedUndef):
        return ["applied", node.name, *parts]
    if isinstance(node, sp.Ne):
        return ["not", ["equals", *parts]]
    if type(node) in _KINDS:
        return [_KINDS[type(node)], *parts]
    if node.is_Relational:
        return ["compare", node.rel_op, *parts]
    if node.is_Atom:
        raise ProblemError(f"{shorten(node)} is not finite; use a finite number")
    return ["builtin", _OPERATORS.get(type(node), type(node).__name__), *parts]
