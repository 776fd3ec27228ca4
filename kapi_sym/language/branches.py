"""Analyses the branches of `Piecewise` expressions.

`parts_in_use` finds the condition under which each subexpression is evaluated. For example, a divisor needs to be
nonzero only where its branch is selected. `split_piecewise_comparisons` removes `Piecewise` from inside a condition.
"""

from collections.abc import Iterator

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language import algebra, limits


def parts_in_use(node: sp.Basic, where: sp.Basic = sp.true) -> Iterator[tuple[sp.Basic, sp.Basic]]:
    """Yield each subexpression of `node` together with the condition under which its value is used.

    `where` is the condition under which `node` itself is used. A `Piecewise` is not yielded, but its parts are.
    """
    if isinstance(node, sp.Piecewise):
        for value, condition in node.args:
            yield from parts_in_use(condition, where)
            yield from parts_in_use(value, sp.And(where, condition))
            where = sp.And(where, sp.Not(condition))  # A later branch is reached only if this one is not selected.
        return
    yield node, where
    for part in node.args:
        yield from parts_in_use(part, where)


def only_where(expression: sp.Expr, where: sp.Basic) -> sp.Expr:
    """Return an expression that equals `expression` where the condition `where` holds, and is NaN elsewhere."""
    return sp.Piecewise((expression, where))


def split_piecewise_comparisons(condition: sp.Basic) -> sp.Basic:
    """Return an equivalent condition that contains no `Piecewise`.

    For example, `Piecewise((a, p), (b, True)) < c` becomes `(p & (a < c)) | (~p & (b < c))`. SymPy does this itself to
    the conditions of a `Piecewise`. But it also simplifies the logic, in a time that is exponential in the number of
    comparisons.
    """
    if not condition.has(sp.Piecewise):
        return condition
    comparison_count = 0

    def split(node: sp.Basic) -> sp.Basic:
        nonlocal comparison_count
        if isinstance(node, sp.And | sp.Or | sp.Not):
            return node.func(*map(split, node.args))
        piecewise = _outermost_piecewise(node)
        if piecewise is None:
            comparison_count += 1
            if comparison_count > limits.BRANCHES:
                raise ProblemError(
                    f"the Piecewise expressions inside a condition exceed the limit of {limits.BRANCHES} branches; "
                    "nest fewer, or write them with Min, Max and abs"
                )
            return node
        cases: list[sp.Basic] = []
        earlier_conditions: list[sp.Basic] = []
        for value, branch_condition in piecewise.args:
            not_earlier = [sp.Not(earlier) for earlier in earlier_conditions]
            comparison = split(node.xreplace({piecewise: value}))
            cases.append(sp.And(*not_earlier, branch_condition, comparison))
            earlier_conditions.append(branch_condition)
        return algebra.check_size(sp.Or(*cases))

    return split(condition)


def _outermost_piecewise(node: sp.Basic) -> sp.Piecewise | None:
    """Return the first `Piecewise` that is met on the way down from the root, or None if there is none."""
    for part in sp.preorder_traversal(node):
        if isinstance(part, sp.Piecewise):
            return part
    return None
