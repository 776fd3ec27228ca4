"""What stays continuous where an equation changes formula across a line or a curve, or across a periodic seam.

The equation can have no impulse at the line, so its antiderivative across it is continuous: the flux. That has none
either, and so on, for as long as any term could have one.
"""

from collections.abc import Sequence

import sympy as sp

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language.calculus import Held, Jet, differentiate, jets_of, jumps_along, local_jets, opened, partial

Terms = list[tuple[sp.Expr, sp.Expr]]  # pairs (c, G), for the sum of c*dG/dx


def orders_along(equations: Sequence[sp.Expr], axis: int) -> dict[Jet, int]:
    """The highest derivative of each unknown along one axis."""
    orders: dict[Jet, int] = {}
    for jet in local_jets(*map(opened, equations)):
        base = Jet(jet.unknown, (0,) * len(jet.orders), jet.coordinates, bool(jet.is_real))
        orders[base] = max(orders.get(base, 0), jet.orders[axis])
    return orders


def smooth_across(equations: Sequence[sp.Expr], axis: int) -> list[sp.Expr]:
    """What is matched across a line at which nothing happens. A pressure's slope is too, which wins it two digits."""
    orders = orders_along(equations, axis)
    return [
        base.along(base.coordinates[axis], order)
        for base, own in orders.items()
        for order in range(min(own + 1, max(orders.values())) if own else 0)
    ]


def without_loads(equation: sp.Expr) -> sp.Expr:
    """As it holds at a seam, where the step under a point load does not step back."""
    return equation.xreplace({held: opened(held) for held in equation.atoms(Held) if not jets_of(held)})


def across_curve(
    equations: Sequence[sp.Expr], coordinates: Sequence[sp.Symbol], normals: Sequence[sp.Symbol]
) -> list[sp.Expr]:
    """What matches across any curve in the plane. The axes are turned until the first lies along its normal."""
    x, y = (next(c for c in coordinates if normal.name == f"n_{c.name}") for normal in normals)
    cosine, sine, *origin = sp.symbols("c s x0 y0", cls=sp.Dummy, real=True)

    def turned(jet: Jet, sign: int) -> sp.Expr:
        along_x, along_y = (jet.orders[coordinates.index(each)] for each in (x, y))
        base = jet.along(x.name, -along_x).along(y.name, -along_y)
        terms = sp.Poly((cosine * x - sign * sine * y) ** along_x * (sign * sine * x + cosine * y) ** along_y, x, y)
        return sp.Add(*(weight * base.along(x.name, i).along(y.name, j) for (i, j), weight in terms.terms()))

    def into_frame(node: sp.Basic) -> sp.Basic:
        if isinstance(node, Held):
            inner, along = into_frame(node.args[0]), node.args[1]
            weights = {x: {x: cosine, y: -sine}, y: {x: sine, y: cosine}}.get(along, {along: 1})
            return sp.Add(*(weight * Held(inner, each) for each, weight in weights.items()))
        if node.has(Held):
            return node.func(*map(into_frame, node.args))
        moved = {x: origin[0] + cosine * x - sine * y, y: origin[1] + sine * x + cosine * y}
        return node.xreplace(moved | {jet: turned(jet, 1) for jet in local_jets(node)})

    turned_equations = [into_frame(_in_flux_form(each, (x, y)) if each.has(Held) else each) for each in equations]
    quantities = Interface(turned_equations, coordinates.index(x), coordinates).quantities
    back = {x: sp.S.Zero, y: sp.S.Zero, origin[0]: x, origin[1]: y, cosine: normals[0], sine: normals[1]}
    return [q.xreplace({jet: turned(jet, -1) for jet in local_jets(q)}).xreplace(back) for q in quantities]


def _in_flux_form(node: sp.Expr, plane: Sequence[sp.Symbol]) -> sp.Expr:
    """With k*u_xx as diff(k*u_x, x) where k jumps only along y, as it was typed. A curve's normal has a part of y."""
    if not (node.is_Add or node.is_Mul):
        return node
    parts = [_in_flux_form(part, plane) for part in node.args]
    highest = [part for part in parts if isinstance(part, Jet) and sum(part.orders) > 1]
    if node.is_Mul and len(highest) == 1:
        (jet,) = highest
        for along, across in (plane, plane[::-1]):
            layered = [part for part in parts if jumps_along(part, across) and not jumps_along(part, along)]
            if layered and jet.orders[jet.coordinates.index(along.name)]:
                others = [part for part in parts if part is not jet and part not in layered]
                return sp.Mul(*others, Held(sp.Mul(*layered, jet.along(along.name, -1)), along))
    return node.func(*parts)


class Interface:
    """`quantities` are the expressions whose values match on both sides of a line across one axis."""

    def __init__(self, equations: Sequence[sp.Expr], axis: int, coordinates: Sequence[sp.Symbol]) -> None:
        self.axis, self.x, self.coordinates = axis, coordinates[axis], coordinates
        highest = orders_along(equations, axis)
        self.orders = {base.unknown: order for base, order in highest.items()}
        self.terms: list[Terms] = []  # of each flux
        self.inexact = False  # a term with an impulse could not be integrated
        self._rough = dict.fromkeys(self.orders, 0)  # how many of each unknown's top derivatives may have impulses
        self._spread_roughness(equations)
        fluxes, replaced, kept = [], set(), set()
        for equation in equations:
            try:
                own = self._fluxes(equation)
            except ProblemError:
                if self._depth(equation):
                    raise
                own = []
            if not own:
                kept |= {(jet.unknown, jet.orders[axis] - 1) for jet in local_jets(opened(equation))}
            fluxes += own
            for level, flux in enumerate(own, 1):
                tops = (jet for jet in local_jets(flux) if jet.orders[axis] == self.orders[jet.unknown] - level)
                replaced |= {(jet.unknown, jet.orders[axis]) for jet in tops}
        plain = [
            base.along(self.x.name, order)
            for base, count in highest.items()
            for order in range(count)
            if (base.unknown, order) not in replaced - kept
        ]
        self.quantities = plain + [flux for flux in fluxes if jets_of(flux)]

    def may_jump(self, jet: Jet) -> bool:
        return jet.is_local and jet.orders[self.axis] >= self.orders[jet.unknown] - self._rough[jet.unknown]

    def _spread_roughness(self, equations: Sequence[sp.Expr]) -> None:
        """An impulse in one term of an equation may be balanced by the top derivative of any unknown in it."""
        own = [(self._depth(equation), local_jets(opened(equation))) for equation in equations]
        before = None
        while before != self._rough:
            before = dict(self._rough)
            for depth, jets in own:
                below = [self.orders[jet.unknown] - jet.orders[self.axis] for jet in jets]
                pairs = [(jet, gap) for jet, gap in zip(jets, below, strict=True) if jet.orders[self.axis]]
                depth = max([depth, *(self._rough[jet.unknown] - gap for jet, gap in pairs)])
                for jet in (jet for jet, gap in pairs if not gap):
                    self._rough[jet.unknown] = max(self._rough[jet.unknown], depth)

    def _depth(self, node: sp.Basic) -> int:
        """Of the held derivatives along this axis."""
        return max((self._depth(held.args[0]) + (held.args[1] == self.x) for held in node.atoms(Held)), default=0)

    def _leads(self, node: sp.Expr) -> bool:
        """Whether it may have an impulse."""
        return bool(self._depth(node)) or any(
            jet.orders[self.axis] > max(self.orders[jet.unknown] - self._rough[jet.unknown], 0)
            for jet in local_jets(node)
        )

    def _fluxes(self, expression: sp.Expr) -> list[sp.Expr]:
        fluxes = []
        while self._leads(expression):
            expression = self._antiderivative(expression)
            fluxes.append(opened(expression))
        return fluxes

    def _antiderivative(self, expression: sp.Expr) -> sp.Expr:
        pairs = self._split(expression)
        self.terms.append(pairs)
        if len(pairs) == 1:
            return pairs[0][1]
        shared = sp.Mul(*(factor for factor in sp.Mul.make_args(pairs[0][0]) if jumps_along(factor, self.x)))
        pending, flux = [(c / shared, g) for c, g in pairs], sp.S.Zero
        if any(jumps_along(c, self.x) for c, _ in pending):
            raise self._refusal(expression)
        while pending:
            c, g = pending.pop()
            flux += c * g
            if self._leads(g):  # c*G' is (c*G)' - c'*G, and the last has an impulse too
                self.inexact |= bool(jets_of(c))
                pending += self._split(-partial(opened(c), self.x) * g)
        return flux

    def _split(self, node: sp.Expr) -> Terms:
        """Such that the node is their sum and something without an impulse."""
        if not self._leads(node):
            return []
        if isinstance(node, Jet):
            return [(sp.S.One, node.along(self.x.name, -1))]
        if isinstance(node, Held):
            inner, along = node.args
            if along == self.x:
                return [(sp.S.One, inner)]
            return [(sp.S.One, differentiate(c * g, along, self.coordinates)) for c, g in self._split(inner)]
        if node.is_Add:
            return [pair for term in node.args for pair in self._split(term)]
        if node.is_Mul and len(leading := [factor for factor in node.args if self._leads(factor)]) == 1:
            return [(c * node / leading[0], g) for c, g in self._split(leading[0])]
        raise self._refusal(node)

    def _refusal(self, node: sp.Expr) -> ProblemError:
        jump = min(node.atoms(sp.Piecewise, sp.Heaviside, sp.sign, sp.Abs) or [node], key=sp.default_sort_key)
        return ProblemError(
            f"{shorten(jump)} jumps inside a derivative, or makes a point load (delta), that has no flux to match; "
            f"write the term as diff(a*u_{self.x}, {self.x}), or with sp.Derivative in SymPy"
        )
