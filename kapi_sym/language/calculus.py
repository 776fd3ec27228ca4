"""Represents the derivatives of the unknowns as symbols, and differentiates expressions without losing their jumps.

A *jet* is a symbol for one derivative of one unknown, such as u, u_x or u_xy. An equation is thus an ordinary function
F(x, u, u_x, ...) of independent symbols. Its total derivative follows from the chain rule:

    dF/dx = (partial derivative of F by x) + sum over the jets z of (partial derivative of F by z) * z_x

A *switch* is an expression whose zeros are where another expression changes formula. For example, x - 1 is the switch
of abs(x - 1) and of Heaviside(x - 1). The expression may have a jump there, or a *kink*, which is a jump in its slope.

A *held derivative* is one that is left unevaluated. If k jumps, expanding d/dx(k*u_x) would lose the fact that the flux
k*u_x is continuous. A *known function* is an expression that contains no unknown.
"""

import functools
from collections.abc import Sequence
from typing import Any

import sympy as sp

from kapi_sym.arrays import Orders
from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language import limits
from kapi_sym.language.tabulated import DiscontinuousTabulated, Tabulated
from kapi_sym.unsupported import Unsupported, refusal


class Jet(sp.Symbol):
    """Represents one derivative of one unknown, such as `u_xy`, or the unknown itself.

    Attributes:
        unknown: The name of the unknown.
        orders: The order of the derivative along each coordinate.
        coordinates: The names of the coordinates.
        is_local: Whether the value belongs to the current point. It is False in the subclass `Nonlocal`.
    """

    __slots__ = ("unknown", "orders", "coordinates")
    is_local = True

    def __new__(cls, unknown: str, orders: Orders, coordinates: tuple[str, ...], real: bool) -> "Jet":
        if sum(orders) > limits.DERIVATIVE_ORDER:
            raise ProblemError(
                f"a derivative of {unknown} exceeds the limit of order {limits.DERIVATIVE_ORDER}; lower it"
            )
        directions = [name for name, order in zip(coordinates, orders, strict=True) for _ in range(order)]
        if not directions:
            label = unknown
        elif all(len(name) == 1 for name in directions):
            label = f"{unknown}_{''.join(directions)}"
        else:
            label = f"diff({unknown}, {', '.join(directions)})"
        assumptions = {"real": True} if real else {}
        # `__xnew__` bypasses SymPy's cache, which would return one object for all the symbols of one name.
        jet = sp.Symbol.__xnew__(cls, label, **assumptions)
        jet.unknown = unknown
        jet.orders = orders
        jet.coordinates = coordinates
        return jet

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.unknown, self.orders, self.coordinates)

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.unknown, self.orders, self.coordinates, bool(self.is_real)), {}

    def along(self, coordinate: str, times: int = 1) -> "Jet":
        """Return this jet differentiated `times` more times along a coordinate. A negative count lowers the order."""
        orders = tuple(
            order + times if name == coordinate else order
            for order, name in zip(self.orders, self.coordinates, strict=True)
        )
        return Jet(self.unknown, orders, self.coordinates, bool(self.is_real))


class Normal(sp.Symbol):
    """Represents one component of the outward unit normal. The component along x is named `n_x`."""

    __slots__ = ()


class HeldDerivative(sp.Function):
    """Represents the unevaluated derivative de/dx, with arguments (e, x), of an expression e that may not be smooth.

    The conditions at an interface are derived from this form. `expand_held` evaluates it away from the interface.
    """

    nargs = 2

    def _sympystr(self, printer: Any) -> str:
        return f"diff({', '.join(map(printer._print, self.args))})"


class TotalIntegral(sp.Function):
    """Represents the integral of its argument over the spatial domain, with the coordinate system's volume element."""

    nargs = 1

    def _sympystr(self, printer: Any) -> str:
        return f"integral({printer._print(self.args[0])})"


class Far(sp.Symbol):
    """Represents the cut-off at the end of an infinite range. It is a parameter, which the solver moves outwards."""

    __slots__ = ()


FAR_END = Far("inf", real=True)
INFINITY_NAMES = ("inf", "oo")
TIME_NAMES = ("t", "time", "tau", "τ")  # These names suggest a time, even if the coordinate is not declared as one.
DISCONTINUOUS_FUNCTIONS = (sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, DiscontinuousTabulated)
KINKED_FUNCTIONS = (sp.Abs, sp.Min, sp.Max, Tabulated)
_NOT_HOLOMORPHIC = (sp.Abs, sp.conjugate, sp.re, sp.im, sp.arg, sp.sign)

# A switch is split into its branches only if it has at most this many kinks, since each at least doubles their number.
_MAX_KINKS = 4
# A polynomial switch is factorised only if it has fewer operations than this, which bounds SymPy's work.
_MAX_OPERATIONS_TO_FACTOR = 60
# A derivative is refused before it is built if its estimated size is this many times `limits.EXPANDED_NODES`. The
# margin allows for the estimate being rough.
_SIZE_ESTIMATE_MARGIN = 3


@functools.lru_cache(maxsize=1 << 16)
def symbols_in(node: sp.Basic) -> frozenset[sp.Symbol]:
    """Return the free symbols of an expression. Unlike `free_symbols`, this caches the result for every subtree."""
    if isinstance(node, sp.Add | sp.Mul | sp.Pow | sp.Function):
        return frozenset().union(*map(symbols_in, node.args))
    return frozenset(node.free_symbols)


def jets_of(*expressions: sp.Basic) -> list[Jet]:
    """Return the jets in the expressions, including nonlocal terms, sorted by unknown and then by order."""
    jets = {symbol for expression in expressions for symbol in symbols_in(expression) if isinstance(symbol, Jet)}
    return sorted(jets, key=lambda jet: (jet.unknown, sum(jet.orders), jet.orders[::-1]))


def local_jets(*expressions: sp.Basic) -> list[Jet]:
    """Return the result of `jets_of` without the nonlocal terms."""
    return [jet for jet in jets_of(*expressions) if jet.is_local]


def sole_coordinate(expression: sp.Expr, coordinates: Sequence[sp.Symbol]) -> sp.Symbol | None:
    """Return the coordinate if the expression is a known function of exactly one coordinate, and otherwise None."""
    present = [x for x in coordinates if x in expression.free_symbols]
    return present[0] if len(present) == 1 and not jets_of(expression) else None


def switches(node: sp.Basic) -> list[sp.Expr]:
    """Return the switches of one discontinuous or kinked function, without looking inside its arguments for more."""
    if isinstance(node, sp.Piecewise):
        relations = set()
        for _, condition in node.args:
            relations |= condition.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge)
        return sorted((relation.lhs - relation.rhs for relation in relations), key=sp.default_sort_key)
    if isinstance(node, Tabulated):
        return node.switches()
    if isinstance(node, sp.floor | sp.ceiling):
        return [sp.sin(sp.pi * node.args[0], evaluate=False)]  # This vanishes wherever the argument is an integer.
    if isinstance(node, sp.Min | sp.Max):
        return [later - earlier for k, later in enumerate(node.args) for earlier in node.args[:k]]
    return [node.args[0]]


def all_switches(*expressions: sp.Basic) -> list[sp.Expr]:
    """Return the distinct switches of all the jumps and kinks in the expressions, in a reproducible order."""
    nodes = frozenset().union(*map(_nonsmooth_nodes, expressions))
    return sorted({switch for node in nodes for switch in switches(node)}, key=sp.default_sort_key)


@functools.lru_cache(maxsize=1 << 14)
def _nonsmooth_nodes(node: sp.Basic) -> frozenset[sp.Basic]:
    """Return the calls in an expression that have a jump or a kink."""
    if node.is_Pow and isinstance(node.base, sp.Abs) and node.exp.is_even and node.exp.is_positive:
        # An even power of a modulus is smooth, since |z|**2 = z*conjugate(z).
        return _nonsmooth_nodes(node.base.args[0])
    inside = frozenset().union(*map(_nonsmooth_nodes, node.args))
    return inside | {node} if isinstance(node, DISCONTINUOUS_FUNCTIONS + KINKED_FUNCTIONS) else inside


@functools.lru_cache(maxsize=1024)
def smooth_factors(switch: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    """Split a switch into simpler functions whose zero sets together contain that of the switch.

    The aim is that each zero set is a smooth curve or surface that does not cross itself. For example, x*y gives x and
    y, and abs(x) - y gives x - y and -x - y. Only a known function of several coordinates is split. Any other switch is
    returned whole, or is dropped if no coordinate appears in it.
    """
    if jets_of(switch) or len(switch.free_symbols & set(coordinates)) < 2:
        return (switch,) if switch.has(*coordinates) else ()
    parts = _split_switch(switch, coordinates)
    if not parts:
        return (switch,)
    factors = [factor for part in parts for factor in smooth_factors(part, coordinates)]
    return tuple(dict.fromkeys(factors))


def _split_switch(switch: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    """Split a switch once, into the branches of one kink or into factors. Return an empty list if it is not split."""
    kinks = [node for node in switch.atoms(sp.Abs, sp.Min, sp.Max, sp.Piecewise) if node.has(*coordinates)]
    if len(kinks) > _MAX_KINKS:
        return []
    if kinks:
        kink = min(kinks, key=sp.default_sort_key)
        if isinstance(kink, sp.Piecewise):
            branches = [value for value, _ in kink.args]
        elif isinstance(kink, sp.Abs):
            branches = [kink.args[0], -kink.args[0]]
        else:
            branches = list(kink.args)
        return [switch.xreplace({kink: branch}) for branch in branches]
    if switch.is_Mul or (switch.is_Pow and switch.exp.is_Integer):
        return list(switch.args)
    is_polynomial = switch.is_polynomial(*coordinates) and switch.is_rational_function()
    if is_polynomial and sp.count_ops(switch) < _MAX_OPERATIONS_TO_FACTOR:
        multiplicities = {factor: power for factor, power in sp.factor_list(switch)[1] if factor.has(*coordinates)}
        if sum(multiplicities.values()) > 1:
            return list(multiplicities)
    return []


def jumps_along(expression: sp.Expr, coordinate: sp.Symbol) -> bool:
    """Return whether the expression contains a discontinuous function whose switch depends on the coordinate."""
    return any(
        coordinate in switch.free_symbols
        for node in expression.atoms(*DISCONTINUOUS_FUNCTIONS)
        for switch in switches(node)
    )


def differentiate(
    expression: sp.Expr, coordinate: sp.Symbol, coordinates: Sequence[sp.Symbol], periodic: bool = False
) -> sp.Expr:
    """Return the total derivative along `coordinate`, as a held derivative if the expression may not be smooth.

    `periodic` says whether that coordinate is periodic.
    """
    if expression.has(Normal):
        raise ProblemError(refusal(Unsupported.DERIVATIVE_OF_NORMAL))
    if not _must_hold_derivative(expression, coordinate, coordinates, periodic):
        return total_derivative(expression, coordinate)
    derivative = HeldDerivative(expression, coordinate)
    expand_held(derivative)  # This applies the limits on order and size now, while an error can still name its source.
    return derivative


def _must_hold_derivative(
    expression: sp.Expr, coordinate: sp.Symbol, coordinates: Sequence[sp.Symbol], periodic: bool
) -> bool:
    """Return whether the expression may be nonsmooth along the coordinate, so that its derivative must be held."""
    if expression.has(HeldDerivative):
        return True
    if periodic and coordinate in expression.free_symbols and jets_of(expression):
        return True  # A coefficient such as the x in x*u_x jumps where the two ends of the period meet.
    for node in expression.atoms(*DISCONTINUOUS_FUNCTIONS, *KINKED_FUNCTIONS):
        for switch in switches(node):
            if sole_coordinate(switch, coordinates) is not None:
                if coordinate in switch.free_symbols:
                    return True
            elif isinstance(node, DISCONTINUOUS_FUNCTIONS) and (coordinate in switch.free_symbols or jets_of(switch)):
                return True  # Whether it really jumps there is decided later, once the parameters have values.
    return False


def expand_held(expression: sp.Expr) -> sp.Expr:
    """Return the expression with its held derivatives evaluated. The result is valid on either side of each jump."""
    return expression.replace(HeldDerivative, total_derivative) if expression.has(HeldDerivative) else expression


def partial_derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return the partial derivative with respect to one symbol, without the delta functions that jumps would give."""
    derivative = _derivative(expression, symbol)
    if not derivative.has(sp.DiracDelta, sp.Derivative, sp.Subs):
        return derivative
    derivative = derivative.replace(_is_derivative_of_step, lambda _: sp.S.Zero)
    # That may leave substitutions into zero, which SymPy does not simplify.
    return derivative.replace(lambda node: isinstance(node, sp.Subs) and node.expr == 0, lambda _: sp.S.Zero)


def _is_derivative_of_step(node: sp.Basic) -> bool:
    """Return whether the node is one of SymPy's forms for the derivative of a piecewise constant function."""
    if isinstance(node, sp.DiracDelta):
        return True
    return isinstance(node, sp.Derivative | sp.Subs) and node.expr.has(sp.floor, sp.ceiling)


@functools.lru_cache(maxsize=1 << 16)
def _derivative(node: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return what SymPy's `diff` gives, but cache every subtree, since many recur in derivatives of high order."""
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
    if type(node)._eval_derivative is sp.Function._eval_derivative:  # The function obeys the ordinary chain rule.
        inner = {k: _derivative(argument, symbol) for k, argument in enumerate(node.args, 1)}
        return sp.Add(*(node.fdiff(k) * slope for k, slope in inner.items() if slope != 0))
    return node.diff(symbol)


def has_only_real_parts(expression: sp.Basic) -> bool:
    """Return whether an expression has no imaginary unit, no Hankel function and no symbol that may be complex."""
    has_complex_function = expression.has(sp.I, sp.hankel1, sp.hankel2)
    return not has_complex_function and all(symbol.is_real for symbol in expression.free_symbols)


def is_real_valued(expression: sp.Expr) -> bool:
    """Return whether SymPy knows an expression to be real, or it has nothing complex outside abs, re, im and arg."""
    if expression.is_extended_real:
        return True
    rest = expression.replace(lambda node: isinstance(node, sp.Abs | sp.re | sp.im | sp.arg), lambda _: sp.S.One)
    return has_only_real_parts(rest)


def non_holomorphic_parts(expression: sp.Expr) -> list[sp.Expr]:
    """Return the parts that have no complex derivative with respect to the unknowns, such as |u| for a complex u.

    Newton's method lags these parts: it evaluates them at the previous iterate.
    """
    return [node for node in expression.atoms(*_NOT_HOLOMORPHIC) if any(not jet.is_real for jet in jets_of(node))]


def jacobian(expression: sp.Expr) -> dict[Jet, sp.Expr]:
    """Return the partial derivative with respect to each jet. The `non_holomorphic_parts` are treated as constants."""
    placeholders = {node: sp.Dummy() for node in non_holomorphic_parts(expression)}
    originals = {placeholder: node for node, placeholder in placeholders.items()}
    holomorphic = expression.xreplace(placeholders)
    return {jet: partial_derivative(holomorphic, jet).xreplace(originals) for jet in jets_of(holomorphic)}


def total_derivative(expression: sp.Expr, coordinate: sp.Symbol) -> sp.Expr:
    """Return the derivative along a coordinate by the chain rule through the jets. It is valid away from any jump."""
    _, derivative_size = _estimate_sizes(expression, coordinate, {})
    if derivative_size > _SIZE_ESTIMATE_MARGIN * limits.EXPANDED_NODES:
        raise ProblemError(f"a derivative expands past the limit of {limits.EXPANDED_NODES} terms; simplify it")
    terms = [partial_derivative(expression, jet) * jet.along(coordinate.name) for jet in jets_of(expression)]
    derivative = sp.Add(partial_derivative(expression, coordinate), *terms)
    if derivative.has(sp.Derivative):
        raise ProblemError(f"{shorten(expression)} has no derivative in closed form; write the derivative out")
    return derivative


def _estimate_sizes(node: sp.Basic, coordinate: sp.Symbol, cache: dict[sp.Basic, tuple[int, int]]) -> tuple[int, int]:
    """Return the number of nodes in an expression, and an estimate of that in its derivative, without building it."""
    if node not in cache:
        parts = [_estimate_sizes(argument, coordinate, cache) for argument in node.args]
        size = 1 + sum(part_size for part_size, _ in parts)
        inner_derivative_sizes = [inner_size for _, inner_size in parts if inner_size]
        derivative_size = sum(inner_derivative_sizes)
        if node == coordinate or isinstance(node, Jet):
            derivative_size += 1
        if not node.is_Add:
            # The product rule and the chain rule copy the whole node once for each argument that varies.
            derivative_size += size * len(inner_derivative_sizes)
        cache[node] = size, derivative_size
    return cache[node]
