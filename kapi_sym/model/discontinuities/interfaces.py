"""This module derives interface (transmission) conditions: the quantities that are continuous across an interface.

An interface is a surface on which an equation changes formula, or the seam at which a periodic range is joined.
For example, across a jump of k in diff(k*u_x, x) = f, the continuous quantities are u and the flux k*u_x.

The derivation is in the sense of distributions. Call a delta function on the interface, or a derivative of one, an
*impulse*. The terms of an equation sum to zero, so their impulses cancel. The antiderivative across the interface of
the terms that may have an impulse is therefore continuous, and is called a *flux*. A flux has no impulse either, so the
argument repeats for as long as any term could have one. For a beam this gives the shear force and then the moment.
Each lower derivative of an unknown is continuous too, unless a flux takes its place.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language.calculus import (
    HeldDerivative,
    Jet,
    differentiate,
    expand_held,
    jets_of,
    jumps_along,
    local_jets,
    partial_derivative,
)
from kapi_sym.unsupported import Unsupported, refusal


class DerivativeTerm(NamedTuple):
    """The term coefficient*d(inner)/dx, where x is the coordinate across the interface."""

    coefficient: sp.Expr
    inner: sp.Expr


def highest_orders_along(equations: Sequence[sp.Expr], axis: int) -> dict[Jet, int]:
    """Return the order of the highest derivative of each unknown along one axis, keyed by the unknown's symbol."""
    orders: dict[Jet, int] = {}
    for jet in local_jets(*map(expand_held, equations)):
        unknown = Jet(jet.unknown, (0,) * len(jet.orders), jet.coordinates, bool(jet.is_real))
        orders[unknown] = max(orders.get(unknown, 0), jet.orders[axis])
    return orders


def derivatives_to_match(equations: Sequence[sp.Expr], axis: int) -> list[sp.Expr]:
    """Return the derivatives to match across a cut at which the equations are smooth, such as the edge of a tile.

    An unknown of order n along the axis has its derivatives up to order n - 1 matched. If another unknown has a higher
    order, derivative n is matched too. For the pressure in a flow, that gains two digits of accuracy.
    """
    orders = highest_orders_along(equations, axis)
    matched = []
    for unknown, order in orders.items():
        if order > 0:
            count = min(order + 1, max(orders.values()))
            matched += [unknown.along(unknown.coordinates[axis], k) for k in range(count)]
    return matched


def remove_point_loads(equation: sp.Expr) -> sp.Expr:
    """Return an equation without its point loads, as it holds at a periodic seam.

    A point load is the derivative of a step. That step differs between the two ends of the range, so it would
    otherwise act as an opposite load on the seam.
    """
    return equation.xreplace({held: expand_held(held) for held in equation.atoms(HeldDerivative) if not jets_of(held)})


def continuous_across_curve(
    equations: Sequence[sp.Expr], coordinates: Sequence[sp.Symbol], normals: Sequence[sp.Symbol]
) -> list[sp.Expr]:
    """Return the quantities that are continuous across any curve in 2D, in terms of the symbols of its normal.

    The axes are rotated about a point of the curve until the first one lies along the normal. The quantities are
    derived as for a straight interface, and are then rotated back.
    """
    coordinate_of_normal = {f"n_{coordinate.name}": coordinate for coordinate in coordinates}
    x, y = (coordinate_of_normal[normal.name] for normal in normals)
    cosine, sine, origin_x, origin_y = sp.symbols("c s x0 y0", cls=sp.Dummy, real=True)

    def rotate_jet(jet: Jet, sign: int) -> sp.Expr:
        """Express a derivative in the rotated axes (sign 1), or a rotated one in the original axes (sign -1)."""
        order_x = jet.orders[coordinates.index(x)]
        order_y = jet.orders[coordinates.index(y)]
        base = jet.along(x.name, -order_x).along(y.name, -order_y)
        # In this polynomial, x and y stand for the operators d/dx and d/dy.
        operator = sp.Poly((cosine * x - sign * sine * y) ** order_x * (sign * sine * x + cosine * y) ** order_y, x, y)
        return sp.Add(*(weight * base.along(x.name, i).along(y.name, j) for (i, j), weight in operator.terms()))

    def rotate(node: sp.Basic) -> sp.Basic:
        """Express a part of an equation in the rotated axes. Held derivatives stay held."""
        if isinstance(node, HeldDerivative):
            inner, direction = rotate(node.args[0]), node.args[1]
            if direction == x:
                return cosine * HeldDerivative(inner, x) - sine * HeldDerivative(inner, y)
            if direction == y:
                return sine * HeldDerivative(inner, x) + cosine * HeldDerivative(inner, y)
            return HeldDerivative(inner, direction)
        if node.has(HeldDerivative):
            return node.func(*map(rotate, node.args))
        positions = {x: origin_x + cosine * x - sine * y, y: origin_y + sine * x + cosine * y}
        return node.xreplace(positions | {jet: rotate_jet(jet, 1) for jet in local_jets(node)})

    rotated_equations = []
    for equation in equations:
        if equation.has(HeldDerivative):
            equation = _restore_flux_form(equation, x, y)
        rotated_equations.append(rotate(equation))

    at_origin = {x: sp.S.Zero, y: sp.S.Zero, origin_x: x, origin_y: y, cosine: normals[0], sine: normals[1]}
    quantities = []
    for quantity in Interface(rotated_equations, coordinates.index(x), coordinates).continuous_quantities:
        rotated_back = quantity.xreplace({jet: rotate_jet(jet, -1) for jet in local_jets(quantity)})
        quantities.append(rotated_back.xreplace(at_origin))
    return quantities


def _restore_flux_form(node: sp.Expr, x: sp.Symbol, y: sp.Symbol) -> sp.Expr:
    """Rewrite k*u_xx as diff(k*u_x, x) where k jumps only along y, and likewise with x and y exchanged.

    The user typed the second form, and it was expanded because k is smooth along x. After the rotation that derivative
    has a component along y, so it must be held again.
    """
    if not (node.is_Add or node.is_Mul):
        return node
    parts = [_restore_flux_form(part, x, y) for part in node.args]
    high_derivatives = [part for part in parts if isinstance(part, Jet) and sum(part.orders) > 1]
    if node.is_Mul and len(high_derivatives) == 1:
        (jet,) = high_derivatives
        for along, across in ((x, y), (y, x)):
            jumping = [part for part in parts if jumps_along(part, across) and not jumps_along(part, along)]
            if jumping and jet.orders[jet.coordinates.index(along.name)]:
                others = [part for part in parts if part is not jet and part not in jumping]
                return sp.Mul(*others, HeldDerivative(sp.Mul(*jumping, jet.along(along.name, -1)), along))
    return node.func(*parts)


class Interface:
    """The interface conditions of some equations, across a surface on which one coordinate, `x`, is constant.

    The constructor raises `ProblemError` if an equation has a held derivative for which no flux can be found.
    `continuities` is for a Galerkin method. It says how many derivatives of each unknown, counting its value, are
    continuous by construction. The next one may then jump even where the equations are smooth.

    Attributes
    ----------
    continuous_quantities
        The expressions whose values must be equal on the two sides.
    fluxes_by_equation
        The successive antiderivatives of each equation.
    orders
        The order of the highest derivative along `x`, by the name of the unknown.
    flux_terms
        For each flux, the terms that were integrated to give it.
    is_inexact
        Whether a term with an impulse had a coefficient that depends on the unknowns, and so could not be integrated
        exactly.
    """

    def __init__(
        self,
        equations: Sequence[sp.Expr],
        axis: int,
        coordinates: Sequence[sp.Symbol],
        continuities: Mapping[str, int] | None = None,
    ) -> None:
        self.axis = axis
        self.x = coordinates[axis]
        self.coordinates = coordinates
        highest_orders = highest_orders_along(equations, axis)
        self.orders = {unknown.unknown: order for unknown, order in highest_orders.items()}
        self.flux_terms: list[list[DerivativeTerm]] = []
        self.is_inexact = False
        # This is the number of each unknown's highest derivatives that may have an impulse.
        self._impulse_depths = dict.fromkeys(self.orders, 0)
        if continuities is None:
            self._propagate_impulses(equations)
        else:
            self._impulse_depths = {name: order - continuities[name] for name, order in self.orders.items()}

        self.fluxes_by_equation: list[list[sp.Expr]] = []
        fluxes, replaced = self._integrate_equations(equations)
        self.continuous_quantities: list[sp.Expr] = []
        for unknown, highest in highest_orders.items():
            for order in range(highest):
                if (unknown.unknown, order) not in replaced:
                    self.continuous_quantities.append(unknown.along(self.x.name, order))
        self.continuous_quantities += [flux for flux in fluxes if jets_of(flux)]

    def may_jump(self, jet: Jet) -> bool:
        """Return whether a derivative of an unknown may be discontinuous across the interface."""
        return jet.is_local and jet.orders[self.axis] >= self.orders[jet.unknown] - self._impulse_depths[jet.unknown]

    def _propagate_impulses(self, equations: Sequence[sp.Expr]) -> None:
        """Find `_impulse_depths` by fixed-point iteration.

        An impulse in one term of an equation may be balanced by the highest derivative of any unknown in it. That
        derivative then carries the impulse into the other equations in which it occurs.
        """
        held_depths = [self._held_depth(equation) for equation in equations]
        derivatives = [[jet for jet in local_jets(expand_held(e)) if jet.orders[self.axis]] for e in equations]
        previous = None
        while previous != self._impulse_depths:
            previous = dict(self._impulse_depths)
            for depth, jets in zip(held_depths, derivatives, strict=True):
                for jet in jets:
                    orders_below_highest = self.orders[jet.unknown] - jet.orders[self.axis]
                    depth = max(depth, self._impulse_depths[jet.unknown] - orders_below_highest)
                for jet in jets:
                    if jet.orders[self.axis] == self.orders[jet.unknown]:
                        self._impulse_depths[jet.unknown] = max(self._impulse_depths[jet.unknown], depth)

    def _integrate_equations(self, equations: Sequence[sp.Expr]) -> tuple[list[sp.Expr], set[tuple[str, int]]]:
        """Return all the fluxes, and the derivatives whose continuity they replace, as (unknown, order along x)."""
        all_fluxes = []
        replaced = set()
        still_continuous = set()
        for equation in equations:
            try:
                fluxes = self.fluxes(equation)
            except ProblemError:
                # Only an equation that differentiates a jump itself has to have a flux.
                if self._held_depth(equation):
                    raise
                fluxes = []
            if not fluxes:
                # The derivatives in this equation have no impulse, so those of one order less are continuous.
                still_continuous |= {
                    (jet.unknown, jet.orders[self.axis] - 1) for jet in local_jets(expand_held(equation))
                }
            for integrations, flux in enumerate(fluxes, 1):
                for jet in local_jets(flux):
                    if jet.orders[self.axis] == self.orders[jet.unknown] - integrations:
                        replaced.add((jet.unknown, jet.orders[self.axis]))
            self.fluxes_by_equation.append(fluxes)
            all_fluxes += fluxes
        return all_fluxes, replaced - still_continuous

    def _held_depth(self, node: sp.Basic) -> int:
        """Return the greatest number of nested held derivatives along x."""
        depth = 0
        for held in node.atoms(HeldDerivative):
            inner, direction = held.args
            depth = max(depth, self._held_depth(inner) + int(direction == self.x))
        return depth

    def _may_have_impulse(self, node: sp.Expr) -> bool:
        if self._held_depth(node):
            return True
        return any(
            jet.orders[self.axis] > max(self.orders[jet.unknown] - self._impulse_depths[jet.unknown], 0)
            for jet in local_jets(node)
        )

    def fluxes(self, expression: sp.Expr) -> list[sp.Expr]:
        """Integrate an equation across the interface until no impulse is left, and return each antiderivative."""
        fluxes = []
        while self._may_have_impulse(expression):
            expression = self._antiderivative(expression)
            fluxes.append(expand_held(expression))
        return fluxes

    def _antiderivative(self, expression: sp.Expr) -> sp.Expr:
        """Return the antiderivative along x of the terms that may have an impulse, up to a common factor."""
        terms = self._derivative_terms(expression)
        self.flux_terms.append(terms)
        if len(terms) == 1:
            return terms[0].inner

        # A coefficient may jump only through a factor that all the terms share, which is divided out.
        factors = sp.Mul.make_args(terms[0].coefficient)
        common_factor = sp.Mul(*(factor for factor in factors if jumps_along(factor, self.x)))
        pending = [DerivativeTerm(coefficient / common_factor, inner) for coefficient, inner in terms]
        if any(jumps_along(term.coefficient, self.x) for term in pending):
            raise self._no_flux_error(expression)

        flux = sp.S.Zero
        while pending:
            coefficient, inner = pending.pop()
            flux += coefficient * inner
            # Integrate by parts: c*G' = (c*G)' - c'*G. The last term matters only if G has an impulse too.
            if self._may_have_impulse(inner):
                self.is_inexact |= bool(jets_of(coefficient))
                pending += self._derivative_terms(-partial_derivative(expand_held(coefficient), self.x) * inner)
        return flux

    def _derivative_terms(self, node: sp.Expr) -> list[DerivativeTerm]:
        """Write an expression as a sum of derivative terms and a remainder with no impulse, and return the terms."""
        if not self._may_have_impulse(node):
            return []
        if isinstance(node, Jet):
            return [DerivativeTerm(sp.S.One, node.along(self.x.name, -1))]
        if isinstance(node, HeldDerivative):
            inner, direction = node.args
            if direction == self.x:
                return [DerivativeTerm(sp.S.One, inner)]
            # A derivative along the interface commutes with the one across it.
            return [
                DerivativeTerm(sp.S.One, differentiate(term.coefficient * term.inner, direction, self.coordinates))
                for term in self._derivative_terms(inner)
            ]
        if node.is_Add:
            return [term for summand in node.args for term in self._derivative_terms(summand)]
        if node.is_Mul:
            impulsive_factors = [factor for factor in node.args if self._may_have_impulse(factor)]
            if len(impulsive_factors) == 1:
                (factor,) = impulsive_factors
                return [
                    DerivativeTerm(term.coefficient * node / factor, term.inner)
                    for term in self._derivative_terms(factor)
                ]
        raise self._no_flux_error(node)

    def _no_flux_error(self, node: sp.Expr) -> ProblemError:
        jump = min(node.atoms(sp.Piecewise, sp.Heaviside, sp.sign, sp.Abs) or [node], key=sp.default_sort_key)
        item = f"{shorten(jump)} jumps inside a derivative or makes a point load (delta)"
        return ProblemError(refusal(Unsupported.JUMP_WITHOUT_FLUX, item))
