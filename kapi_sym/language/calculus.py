"""Derivatives of the unknowns as symbols, and differentiation that never loses a jump."""

import functools
from collections.abc import Sequence
from typing import Any

import sympy as sp

from kapi_sym.arrays import Orders
from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language import limits
from kapi_sym.language.tabulated import Stepped, Tabulated


class Jet(sp.Symbol):
    """One derivative of one unknown, such as `u_xy`, or the unknown itself."""

    __slots__ = ("unknown", "orders", "coordinates")
    is_local = True

    def __new__(cls, unknown: str, orders: Orders, coordinates: tuple[str, ...], real: bool) -> "Jet":
        if sum(orders) > limits.DERIVATIVE_ORDER:
            raise ProblemError(
                f"a derivative of {unknown} passes the limit of order {limits.DERIVATIVE_ORDER}; lower it"
            )
        along = [name for name, order in zip(coordinates, orders, strict=True) for _ in range(order)]
        label = (
            f"{unknown}_{''.join(along)}" if all(len(n) == 1 for n in along) else f"diff({unknown}, {', '.join(along)})"
        )
        jet = sp.Symbol.__xnew__(cls, label if along else unknown, **({"real": True} if real else {}))
        jet.unknown, jet.orders, jet.coordinates = unknown, orders, coordinates
        return jet

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.unknown, self.orders, self.coordinates)

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.unknown, self.orders, self.coordinates, bool(self.is_real)), {}

    def along(self, coordinate: str, times: int = 1) -> "Jet":
        orders = tuple(o + times * (n == coordinate) for o, n in zip(self.orders, self.coordinates, strict=True))
        return Jet(self.unknown, orders, self.coordinates, bool(self.is_real))


class Normal(sp.Symbol):
    """A component of the outward normal, named `n_` and the coordinate."""

    __slots__ = ()


class Held(sp.Function):
    """`Held(e, x)` is the derivative of something that jumps, kept whole so that its flux can be matched."""

    nargs = 2

    def _sympystr(self, printer: Any) -> str:
        return f"diff({', '.join(map(printer._print, self.args))})"


class Total(sp.Function):
    """The integral of its argument over the domain."""

    nargs = 1

    def _sympystr(self, printer: Any) -> str:
        return f"integral({printer._print(self.args[0])})"


class Far(sp.Symbol):
    """The end of an infinite range: a parameter that the solver moves out."""

    __slots__ = ()


FAR, INFINITY_NAMES = Far("inf", real=True), ("inf", "oo")
TIME_NAMES = ("t", "time", "tau", "τ")  # what people call a time, declared or not
JUMPING = (sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, Stepped)
KINKED = (sp.Abs, sp.Min, sp.Max, Tabulated)
_MOST_KINKS = 4  # in a switch that is taken apart into its branches
_MOST_FACTORED = 60  # operations in a polynomial that is worth factorising
_NOT_HOLOMORPHIC = (sp.Abs, sp.conjugate, sp.re, sp.im, sp.arg, sp.sign)


def jets_of(*expressions: sp.Basic) -> list[Jet]:
    found = {jet for expression in expressions for jet in symbols_in(expression) if isinstance(jet, Jet)}
    return sorted(found, key=lambda jet: (jet.unknown, sum(jet.orders), jet.orders[::-1]))


def local_jets(*expressions: sp.Basic) -> list[Jet]:
    return [jet for jet in jets_of(*expressions) if jet.is_local]


def switches(node: sp.Basic) -> list[sp.Expr]:
    """The expressions whose zeros are where this one node changes formula."""
    if isinstance(node, sp.Piecewise):
        relations = {r for _, condition in node.args for r in condition.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge)}
        return sorted((r.lhs - r.rhs for r in relations), key=sp.default_sort_key)
    if isinstance(node, Tabulated):
        return node.switches()
    if isinstance(node, sp.floor | sp.ceiling):
        return [sp.sin(sp.pi * node.args[0], evaluate=False)]
    if isinstance(node, sp.Min | sp.Max):
        return [a - b for k, a in enumerate(node.args) for b in node.args[:k]]
    return [node.args[0]]


def all_switches(*expressions: sp.Basic) -> list[sp.Expr]:
    nodes = frozenset().union(*map(_switching_nodes, expressions))
    return sorted({switch for node in nodes for switch in switches(node)}, key=sp.default_sort_key)


@functools.lru_cache(maxsize=1 << 14)
def _switching_nodes(node: sp.Basic) -> frozenset[sp.Basic]:
    """The parts that jump or have a kink. An even power of a modulus, such as |z|**2 = z*conjugate(z), is smooth."""
    if node.is_Pow and isinstance(node.base, sp.Abs) and node.exp.is_even and node.exp.is_positive:
        return _switching_nodes(node.base.args[0])
    inside = frozenset().union(*map(_switching_nodes, node.args))
    return inside | {node} if isinstance(node, JUMPING + KINKED) else inside


@functools.lru_cache(maxsize=1024)
def smooth_factors(switch: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    """Functions with no kink and no crossing, whose zeros hold those of a known function of several coordinates."""
    if jets_of(switch) or len(switch.free_symbols & {*coordinates}) < 2:
        return (switch,) if switch.has(*coordinates) else ()
    parts = []
    if kinks := [node for node in switch.atoms(sp.Abs, sp.Min, sp.Max, sp.Piecewise) if node.has(*coordinates)]:
        node = min(kinks, key=sp.default_sort_key)
        branches = [a[0] if isinstance(node, sp.Piecewise) else a for a in node.args]
        branches += [-node.args[0]] if isinstance(node, sp.Abs) else []
        parts = [switch.xreplace({node: each}) for each in branches] if len(kinks) <= _MOST_KINKS else []
    elif switch.is_Mul or (switch.is_Pow and switch.exp.is_Integer):
        parts = list(switch.args)
    elif switch.is_polynomial(*coordinates) and switch.is_rational_function() and sp.count_ops(switch) < _MOST_FACTORED:
        factors = {factor: power for factor, power in sp.factor_list(switch)[1] if factor.has(*coordinates)}
        parts = list(factors) if sum(factors.values()) > 1 else []
    found = [factor for part in parts for factor in smooth_factors(part, coordinates)] if parts else [switch]
    return tuple(dict.fromkeys(found))


def sole_coordinate(expression: sp.Expr, coordinates: Sequence[sp.Symbol]) -> sp.Symbol | None:
    """The one coordinate that a known function depends on, if there is just one."""
    present = [x for x in coordinates if x in expression.free_symbols]
    return present[0] if len(present) == 1 and not jets_of(expression) else None


def jumps_along(expression: sp.Expr, coordinate: sp.Symbol) -> bool:
    return any(coordinate in switch.free_symbols for node in expression.atoms(*JUMPING) for switch in switches(node))


def differentiate(
    expression: sp.Expr, coordinate: sp.Symbol, coordinates: Sequence[sp.Symbol], periodic: bool = False
) -> sp.Expr:
    """The total derivative, held back where the expression changes formula, or may across a periodic seam."""
    if expression.has(Normal):
        raise ProblemError("a normal cannot be differentiated; move it outside the derivative")
    held = expression.has(Held) or bool(periodic and coordinate in expression.free_symbols and jets_of(expression))
    for node in expression.atoms(*JUMPING, *KINKED):
        for switch in switches(node):
            if sole_coordinate(switch, coordinates) is not None:
                held = held or coordinate in switch.free_symbols
            elif isinstance(node, JUMPING) and (coordinate in switch.free_symbols or jets_of(switch)):
                held = True  # whether it truly jumps there is asked once the parameters have values
    if not held:
        return total_derivative(expression, coordinate)
    result = Held(expression, coordinate)
    opened(result)  # applies the limits on order and size now, while the error can still name its place
    return result


def opened(expression: sp.Expr) -> sp.Expr:
    """Held derivatives worked out, as they are on either side of their jumps."""
    return expression.replace(Held, total_derivative) if expression.has(Held) else expression


def partial(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative by one symbol, away from any jump."""
    result = _derivative(expression, symbol)
    if result.has(sp.DiracDelta, sp.Derivative, sp.Subs):
        result = result.replace(
            lambda node: (
                isinstance(node, sp.DiracDelta)
                or (isinstance(node, sp.Derivative | sp.Subs) and node.expr.has(sp.floor, sp.ceiling))
            ),
            lambda _: sp.S.Zero,
        ).replace(lambda node: isinstance(node, sp.Subs) and node.expr == 0, lambda _: sp.S.Zero)
    return result


@functools.lru_cache(maxsize=1 << 16)
def _derivative(node: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """What SymPy's `diff` gives, but a part that recurs, as many do in high derivatives, is worked out once."""
    if symbol not in symbols_in(node):
        return sp.S.Zero
    if node.is_Add:
        return sp.Add(*(_derivative(term, symbol) for term in node.args))
    if node.is_Mul:
        factors = node.args
        varying = [k for k, factor in enumerate(factors) if symbol in symbols_in(factor)]
        return sp.Add(*(sp.Mul(*factors[:k], _derivative(factors[k], symbol), *factors[k + 1 :]) for k in varying))
    if node.is_Pow and symbol not in symbols_in(node.exp):
        return node * (_derivative(node.base, symbol) * node.exp / node.base)
    if type(node)._eval_derivative is sp.Function._eval_derivative:  # it follows the plain chain rule
        inner = {k: _derivative(argument, symbol) for k, argument in enumerate(node.args, 1)}
        return sp.Add(*(node.fdiff(k) * slope for k, slope in inner.items() if slope != 0))
    return node.diff(symbol)


@functools.lru_cache(maxsize=1 << 16)
def symbols_in(node: sp.Basic) -> frozenset[sp.Symbol]:
    """Its `free_symbols`, which SymPy finds anew by a walk of the whole tree each time."""
    if isinstance(node, sp.Add | sp.Mul | sp.Pow | sp.Function):
        return frozenset().union(*map(symbols_in, node.args))
    return frozenset(node.free_symbols)


def lagged(expression: sp.Expr) -> list[sp.Expr]:
    """The parts, such as |u| of a complex unknown, that have no derivative."""
    return [node for node in expression.atoms(*_NOT_HOLOMORPHIC) if any(not jet.is_real for jet in jets_of(node))]


def jacobian(expression: sp.Expr) -> dict[Jet, sp.Expr]:
    """The partial derivatives by the jets, with the lagged parts held constant."""
    marks = {node: sp.Dummy() for node in lagged(expression)}
    restore = {mark: node for node, mark in marks.items()}
    smooth = expression.xreplace(marks)
    return {jet: partial(smooth, jet).xreplace(restore) for jet in jets_of(smooth)}


def total_derivative(expression: sp.Expr, coordinate: sp.Symbol) -> sp.Expr:
    if _derivative_size(expression, coordinate, {})[1] > 3 * limits.EXPANDED_NODES:
        raise ProblemError(f"a derivative expands past the limit of {limits.EXPANDED_NODES} terms; simplify it")
    terms = [partial(expression, jet) * jet.along(coordinate.name) for jet in jets_of(expression)]
    result = sp.Add(partial(expression, coordinate), *terms)
    if result.has(sp.Derivative):
        raise ProblemError(f"{shorten(expression)} has no derivative in closed form; write the derivative out")
    return result


def _derivative_size(node: sp.Basic, coordinate: sp.Symbol, seen: dict[sp.Basic, tuple[int, int]]) -> tuple[int, int]:
    """Nodes in the expression, and roughly in its derivative, without building it."""
    if node not in seen:
        parts = [_derivative_size(argument, coordinate, seen) for argument in node.args]
        size = 1 + sum(part[0] for part in parts)
        varying = [part[1] for part in parts if part[1]]
        leaf = int(node == coordinate or isinstance(node, Jet))
        seen[node] = size, leaf + sum(varying) + (0 if node.is_Add else size * len(varying))
    return seen[node]
