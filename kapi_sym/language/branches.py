"""The parts of an expression, each with the condition under which a Piecewise uses it."""

from collections.abc import Iterator

import sympy as sp


def parts_in_use(node: sp.Basic, where: sp.Basic = sp.true) -> Iterator[tuple[sp.Basic, sp.Basic]]:
    """Every node of the tree, with the condition under which its value matters."""
    if isinstance(node, sp.Piecewise):
        for value, condition in node.args:
            yield from parts_in_use(condition, where)
            yield from parts_in_use(value, sp.And(where, condition))
            where = sp.And(where, sp.Not(condition))
        return
    yield node, where
    for part in node.args:
        yield from parts_in_use(part, where)


def only_where(expression: sp.Expr, where: sp.Basic) -> sp.Expr:
    """The expression where the condition holds, and NaN elsewhere."""
    return sp.Piecewise((expression, where))
