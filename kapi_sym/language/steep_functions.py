"""The arguments of switches and of functions that can be steep."""

from collections.abc import Callable, Iterator

import sympy as sp

from kapi_sym.language.calculus import all_switches
from kapi_sym.language.tabulated import Lookup

_SMOOTH_POWER = 8  # a higher whole power is as steep as an exponential


def arguments_in(expressions: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    found = set(all_switches(*expressions))
    for expression in expressions:
        for node in expression.atoms(sp.Function, sp.Pow):
            if node.is_Pow:
                low = node.exp.is_Rational and abs(node.exp) <= _SMOOTH_POWER
                found |= set() if low and node.exp.is_Integer and node.exp > 0 else {node.base, node.exp}
                found |= set() if low else {node.base**2 - 1}
            elif not isinstance(node, sp.sin | sp.cos | sp.Abs | sp.Piecewise | Lookup):
                found |= set(node.args)
    return sorted((e for e in found if isinstance(e, sp.Expr)), key=sp.default_sort_key)


def cores(argument: sp.Expr, varies: Callable[[sp.Expr], bool]) -> Iterator[sp.Expr]:
    """The simplest parts that change sign where it is least, as x - y does in 1 + (x - y)**2."""
    varying = list(filter(varies, argument.args))
    if argument.is_Mul or argument.is_Pow or isinstance(argument, sp.Abs) or (argument.is_Add and len(varying) == 1):
        yield from (core for part in varying for core in cores(part, varies))
    if not (argument.is_Mul or argument.is_Pow or argument.is_nonnegative):
        yield argument
