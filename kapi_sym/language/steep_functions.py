"""Finds the arguments of the functions in an expression that can switch or be steep.

A narrow feature of the expression lies where one of these arguments is least in magnitude. `quadrature.locator` finds
those places.
"""

from collections.abc import Callable, Iterator

import sympy as sp

from kapi_sym.language.calculus import all_switches
from kapi_sym.language.tabulated import Lookup

_MAX_SMOOTH_POWER = 8  # a higher power is as steep as an exponential
# These have no narrow feature of their own. The places where they switch are found by `all_switches`.
_NEVER_STEEP = sp.sin | sp.cos | sp.Abs | sp.Piecewise | Lookup


def arguments_in(expressions: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    """The arguments of all the switches, steep functions, roots and divisors in some expressions, in a fixed order."""
    arguments = set(all_switches(*expressions))
    for expression in expressions:
        for node in expression.atoms(sp.Function, sp.Pow):
            if node.is_Pow:
                arguments.update(_arguments_of_power(node))
            elif not isinstance(node, _NEVER_STEEP):
                arguments.update(node.args)
    return sorted((argument for argument in arguments if isinstance(argument, sp.Expr)), key=sp.default_sort_key)


def _arguments_of_power(power: sp.Pow) -> list[sp.Expr]:
    if not (power.exp.is_Rational and abs(power.exp) <= _MAX_SMOOTH_POWER):
        return [power.base, power.exp, power.base**2 - 1]  # a high power is steep where its base passes 1 or -1
    if power.exp.is_Integer and power.exp > 0:
        return []
    return [power.base]


def divisors_in(expressions: tuple[sp.Expr, ...]) -> set[sp.Expr]:
    """The bases of the negative powers in some expressions."""
    return {power.base for expression in expressions for power in expression.atoms(sp.Pow) if power.exp.is_negative}


def cores(argument: sp.Expr, varies: Callable[[sp.Expr], bool]) -> Iterator[sp.Expr]:
    """The simplest parts of an argument that change sign where it is least, as x - y does in 1 + (x - y)**2.

    `varies` tells whether an expression depends on the place at all.
    """
    varying = list(filter(varies, argument.args))
    is_product = argument.is_Mul or argument.is_Pow
    if is_product or isinstance(argument, sp.Abs) or (argument.is_Add and len(varying) == 1):
        for part in varying:
            yield from cores(part, varies)
    if not is_product and not argument.is_nonnegative:
        yield argument


def vanishing_parts(arguments: list[sp.Expr], varies: Callable[[sp.Expr], bool]) -> tuple[sp.Expr, ...]:
    """The distinct `cores` of some arguments. An argument that has none stands for itself."""
    parts = []
    for argument in arguments:
        parts += list(cores(argument, varies)) or [argument]
    return tuple(dict.fromkeys(parts))
