"""Converts numbers and SymPy objects to syntax trees, the form into which `syntax.py` parses text.

Problems from Python, from problem files and from stored solutions are thus all built by the same code, and meet the
same checks. These kinds of node are made here and not by the parser:

    ["symbol", name]                           a SymPy symbol, which is never taken for a built-in constant
    ["constant", name]                         one of `CONSTANTS`, whatever names the problem declares
    ["infinity"]                               the end of an infinite range
    ["normal", coordinate]                     a component of the outward normal
    ["jet", unknown, orders]                   a derivative of an unknown
    ["elsewhere", jet, *point]                 a derivative of an unknown at another point
    ["table", record, order, argument]         a derivative of a tabulated function, with all the table's rows
    ["applied", name, *arguments]              a call of an undefined SymPy function, such as u(x)
    ["builtin", name, *arguments]              a call of a built-in function or operator
    ["substituted", body, *pairs]              SymPy's `Subs`, with a (variable, value) tuple for each substitution
"""

import cmath
import math
import numbers
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language import limits
from kapi_sym.language.calculus import FAR_END, HeldDerivative, Jet, Normal, TotalIntegral
from kapi_sym.language.nonlocal_terms import AxisIntegral, Elsewhere, OverSpaceIntegral
from kapi_sym.language.symbol_names import rename_bound_variables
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
_NODE_KINDS = {
    sp.Add: "sum",
    sp.Mul: "product",
    sp.Pow: "power",
    sp.Eq: "equals",
    sp.And: "and",
    sp.Or: "or",
    sp.Not: "not",
}
_OPERATOR_NAMES = {HeldDerivative: "diff", TotalIntegral: "integral"}
# A SymPy Float between these magnitudes safely fits a Python float. Any other is written as an exponential.
_MIN_FLOAT = 1e-300
_MAX_FLOAT = 1e300


class StoredTree(list[Any]):
    """Marks a list as a syntax tree from a stored problem. An unmarked list is read as a vector."""


def to_tree(source: object) -> Tree:
    """Return the syntax tree of text, a number, a SymPy object, or a tuple, list or matrix of these."""
    if isinstance(source, StoredTree):
        return source
    if isinstance(source, str):
        return parse(source)
    if isinstance(source, tuple | list | sp.Tuple | sp.MatrixBase):
        return ["tuple", *map(to_tree, source)]
    if isinstance(source, sp.Basic):
        return _atom_tree(source) if source.is_Atom or source.is_Symbol else _operation_tree(source)
    if isinstance(source, bool):
        raise ProblemError(f"got {source} in place of an expression; write sp.Eq(left, right), not left == right")
    if isinstance(source, numbers.Integral) and abs(int(source)) < 10**limits.DECIMAL_EXPONENT:
        return ["number", str(int(source))]
    if isinstance(source, float) and math.isinf(source):
        return _atom_tree(sp.Float(source))
    if isinstance(source, numbers.Complex) and not isinstance(source, numbers.Integral) and cmath.isfinite(source):
        real_part = ["number", repr(float(source.real))]
        if not source.imag:
            return real_part
        imaginary_part = ["number", repr(float(source.imag))]
        return ["sum", real_part, ["product", ["constant", "I"], imaginary_part]]
    raise ProblemError(f"a {type(source).__name__} like this is not an expression; give text, a finite number or SymPy")


def _atom_tree(node: sp.Basic) -> Tree:
    """Return the tree of a SymPy symbol, number or constant. Jets and nonlocal terms are symbols too."""
    if isinstance(node, Elsewhere):
        return ["elsewhere", *map(to_tree, (node.jet, *node.place))]
    if isinstance(node, AxisIntegral):
        return ["builtin", "integral", to_tree(node.body), to_tree((node.variable, *node.limits))]
    if isinstance(node, OverSpaceIntegral):
        return ["builtin", "integral", to_tree(node.body)]
    if isinstance(node, Jet):
        return ["jet", node.unknown, list(node.orders)]
    if node in (FAR_END, sp.oo):
        return ["infinity"]
    if node == -sp.oo:
        return ["negative", ["infinity"]]
    if isinstance(node, Normal):
        return ["normal", node.name.removeprefix("n_")]
    if node.is_Symbol:
        return ["symbol", node.name]
    if node.is_Rational:
        return ["number", str(node)]
    if node.is_Float:
        return _float_tree(node)
    for name, value in CONSTANTS.items():
        if node is value:
            return ["constant", name]
    if node.is_NumberSymbol:
        return to_tree(float(node))
    raise ProblemError(f"{shorten(node)} is not finite; use a finite number")


def _float_tree(number: sp.Float) -> Tree:
    """Return the tree of a SymPy Float, which may lie beyond the range of a Python float."""
    if not number or _MIN_FLOAT < abs(number) < _MAX_FLOAT:
        return to_tree(float(number))
    if number > 0:
        return ["builtin", "exp", to_tree(float(sp.log(number)))]
    return ["negative", to_tree(-number)]


def _operation_tree(node: sp.Basic) -> Tree:
    """Return the tree of a SymPy object that has arguments."""
    if isinstance(node, sp.Derivative):
        variables_and_counts = [part for pair in node.variable_count for part in pair]
        return ["builtin", "diff", to_tree(node.expr), *map(to_tree, variables_and_counts)]
    if isinstance(node, sp.Integral | sp.Subs):
        node = rename_bound_variables(node)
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
    if type(node) in _NODE_KINDS:
        return [_NODE_KINDS[type(node)], *parts]
    if node.is_Relational:
        return ["compare", node.rel_op, *parts]
    return ["builtin", _OPERATOR_NAMES.get(type(node), type(node).__name__), *parts]
