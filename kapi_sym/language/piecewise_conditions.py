"""Comparisons of piecewise expressions, taken apart into comparisons of their branches.

SymPy does this itself in the condition of a `Piecewise`, but it also simplifies the logic, which takes a time that is
exponential in the number of comparisons.
"""

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language import algebra, limits


def by_branches(condition: sp.Basic) -> sp.Basic:
    """The same condition with no `Piecewise` inside it."""
    comparisons = 0

    def split(node: sp.Basic) -> sp.Basic:
        nonlocal comparisons
        if isinstance(node, sp.And | sp.Or | sp.Not):
            return node.func(*map(split, node.args))
        piecewise = _outermost_piecewise(node)
        if piecewise is None:
            comparisons += 1
            if comparisons > limits.BRANCHES:
                raise ProblemError(
                    f"the Piecewise expressions inside a condition pass the limit of {limits.BRANCHES} branches; "
                    "nest fewer, or write them with Min, Max and abs"
                )
            return node
        cases: list[sp.Basic] = []
        earlier: list[sp.Basic] = []
        for value, applies in piecewise.args:
            cases.append(sp.And(*map(sp.Not, earlier), applies, split(node.xreplace({piecewise: value}))))
            earlier.append(applies)
        return algebra.checked(sp.Or(*cases))

    return split(condition) if condition.has(sp.Piecewise) else condition


def _outermost_piecewise(node: sp.Basic) -> sp.Piecewise | None:
    return next((part for part in sp.preorder_traversal(node) if isinstance(part, sp.Piecewise)), None)
