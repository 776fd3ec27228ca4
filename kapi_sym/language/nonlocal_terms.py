"""Represents nonlocal terms: the unknowns at other points, such as u(x/2), and integrals of the unknowns.

Each nonlocal term is one SymPy symbol, and a subclass of `Jet`. An equation therefore remains an ordinary function of
symbols, and is linearised in a nonlocal term just as it is in a derivative. The symbol carries its definition with it.

A *sample* is a derivative of an unknown at some point, on which a nonlocal term depends. For example, the integral of
k(x, s)*u(s) over s has the one sample u(s).
"""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language.calculus import (
    HeldDerivative,
    Jet,
    TotalIntegral,
    all_switches,
    expand_held,
    has_only_real_parts,
    jets_of,
    partial_derivative,
    total_derivative,
)
from kapi_sym.unsupported import Unsupported, refusal


class Nonlocal(Jet):
    """Serves as the base class of the nonlocal terms.

    A term is constructed from the names of the coordinates and from its `parts`, which each subclass lists. It acts as
    an undifferentiated jet whose `unknown` is its printed form. Each subclass overrides `along` to give the term's
    first derivative, and ignores the argument `times`.
    """

    __slots__ = ("parts",)
    is_local = False

    def __new__(cls, coordinates: tuple[str, ...], *parts: Any) -> Any:
        label = cls._label(*parts)
        assumptions = {"real": True} if cls._is_real(*parts) else {}
        term = sp.Symbol.__xnew__(cls, label, **assumptions)
        term.unknown = label
        term.orders = (0,) * len(coordinates)
        term.coordinates = coordinates
        term.parts = parts
        return term

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.coordinates, *self.parts), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), sp.Tuple(*self.parts))

    @staticmethod
    def _label(*parts: Any) -> str:
        """Return the printed form of the term, which is also the name of its symbol."""
        raise NotImplementedError

    @staticmethod
    def _is_real(*parts: Any) -> bool:
        """Return whether the term is real, judging by its first part, which is the jet or the integrand."""
        return has_only_real_parts(parts[0])

    @property
    def samples(self) -> list["Elsewhere"]:
        """Return the values of the unknowns from which the term is computed."""
        raise NotImplementedError

    @property
    def depends_on(self) -> set[sp.Symbol]:
        """Return the coordinates and parameters with which the term varies. Its symbol hides them from SymPy."""
        raise NotImplementedError

    @property
    def integrand_forms(self) -> list[sp.Expr]:
        """Return the integrand, if any, as functions on the domain. Switches and narrow features are sought in them."""
        return []


class Elsewhere(Nonlocal):
    """Represents a derivative of an unknown at another point, such as u_x(x/2, t).

    Its parts are the `jet`, and the `place`, which is a tuple with one expression for each coordinate.
    """

    __slots__ = ()
    jet = property(lambda self: self.parts[0])
    place = property(lambda self: self.parts[1])

    @staticmethod
    def _label(*parts: Any) -> str:
        jet, place = parts
        return f"{jet}({', '.join(map(str, place))})"

    @property
    def samples(self) -> list["Elsewhere"]:
        return [self]

    @property
    def depends_on(self) -> set[sp.Symbol]:
        return set(self.place.free_symbols)

    def along(self, coordinate: str, times: int = 1) -> sp.Expr:
        """Return the first derivative along a coordinate, by the chain rule through the point's coordinates."""
        x = sp.Symbol(coordinate, real=True)
        terms = []
        for name, position in zip(self.coordinates, self.place, strict=True):
            rate = partial_derivative(position, x)
            if rate != 0:
                terms.append(rate * Elsewhere(self.coordinates, self.jet.along(name), self.place))
        return sp.Add(*terms)


class AxisIntegral(Nonlocal):
    """Represents an integral over one variable between two limits, as in a Fredholm or Volterra equation.

    Its parts are the integrand `body`, the `variable` and the two `limits`. Every unknown in the body is an
    `Elsewhere`.
    """

    __slots__ = ()
    body = property(lambda self: self.parts[0])
    variable = property(lambda self: self.parts[1])
    limits = property(lambda self: self.parts[2:])

    @staticmethod
    def _label(*parts: Any) -> str:
        return f"integral({', '.join(map(str, parts))})"

    @property
    def samples(self) -> list[Elsewhere]:
        return jets_of(self.body)  # type: ignore[return-value]

    @property
    def depends_on(self) -> set[sp.Symbol]:
        in_body = self.body.free_symbols.union(*(sample.depends_on for sample in self.samples))
        in_limits = sp.Tuple(*self.limits).free_symbols
        return set((in_body - {self.variable, *self.samples}) | in_limits)

    @property
    def integrand_forms(self) -> list[sp.Expr]:
        """Return the body, and a copy of it for each coordinate along which the variable samples an unknown.

        In a copy, that coordinate stands in place of the variable, and the original coordinates become dummies.
        """
        coordinates = _coordinate_symbols(self)
        dummies = {x: sp.Dummy(real=True) for x in coordinates}
        forms = [self.body]
        for axis, x in enumerate(coordinates):
            if any(sample.place[axis] == self.variable for sample in self.samples):
                forms.append(self.body.xreplace({**dummies, self.variable: x}))
        return forms

    def along(self, coordinate: str, times: int = 1) -> sp.Expr:
        """Return the first derivative along a coordinate, by Leibniz's integral rule."""
        x = sp.Symbol(coordinate, real=True)
        if any(switch.has(x) for switch in all_switches(self.body)):
            raise ProblemError(refusal(Unsupported.DERIVATIVE_OF_KINKED_INTEGRAL, shorten(self)))
        body_derivative = total_derivative(self.body, x)
        lower, upper = self.limits
        terms = []
        for sign, limit in ((-1, lower), (1, upper)):
            rate = sign * partial_derivative(limit, x)
            if rate != 0:
                boundary_term = rate * substitute_coordinates(self.body, {self.variable: limit}, ())
                terms.append(_restore_local_jets(boundary_term))
        if body_derivative != 0:
            terms.append(AxisIntegral(self.coordinates, body_derivative, self.variable, lower, upper))
        return sp.Add(*terms)


class OverSpaceIntegral(Nonlocal):
    """Represents an integral over the whole spatial domain. It is the form of `TotalIntegral` that is one symbol.

    Its parts are the integrand `body` and the tuple `space` of spatial coordinates. The jets in the body are local.
    """

    __slots__ = ()
    body = property(lambda self: self.parts[0])
    space = property(lambda self: self.parts[1])

    @staticmethod
    def _label(*parts: Any) -> str:
        return f"integral({parts[0]})"

    @property
    def samples(self) -> list[Elsewhere]:
        point = sp.Tuple(*_coordinate_symbols(self))
        return [Elsewhere(self.coordinates, jet, point) for jet in jets_of(self.body)]

    @property
    def depends_on(self) -> set[sp.Symbol]:
        return set(self.body.free_symbols - {*self.space, *jets_of(self.body)})

    @property
    def integrand_forms(self) -> list[sp.Expr]:
        return [self.body]

    def along(self, coordinate: str, times: int = 1) -> sp.Expr:
        """Return the first derivative along a coordinate. Along a spatial coordinate it is zero."""
        x = sp.Symbol(coordinate, real=True)
        if x in self.space:
            return sp.S.Zero
        return OverSpaceIntegral(self.coordinates, total_derivative(self.body, x), self.space)


def _coordinate_symbols(term: Nonlocal) -> list[sp.Symbol]:
    return [sp.Symbol(name, real=True) for name in term.coordinates]


def nonlocal_terms(*expressions: sp.Basic) -> list[Nonlocal]:
    """Return the nonlocal terms in the expressions, in the order of `jets_of`."""
    return [jet for jet in jets_of(*expressions) if isinstance(jet, Nonlocal)]


def sampled_jets(*expressions: sp.Basic) -> list[Jet]:
    """Return every derivative of an unknown that the expressions need, at the current point or in a nonlocal term."""
    in_nonlocal_terms = [sample.jet for term in nonlocal_terms(*expressions) for sample in term.samples]
    return [jet for jet in jets_of(*expressions, *in_nonlocal_terms) if jet.is_local]


def substitute_coordinates(
    expression: sp.Expr, values: Mapping[sp.Symbol, sp.Expr], coordinates: tuple[sp.Symbol, ...]
) -> sp.Expr:
    """Substitute values for some coordinates or variables of integration, including the unknowns' implicit arguments.

    For example, x*u with the value x/2 for x gives (x/2)*u(x/2). Every unknown in the result is an `Elsewhere`, even if
    `values` is empty. `coordinates` are the implicit arguments of the local jets, and are not used if there are none.
    """
    expression = expand_held(expression)
    if expression.has(TotalIntegral):
        raise _nesting_error(expression)
    substitutions = dict(values)
    for jet in jets_of(expression):
        if jet.is_local:
            substitutions[jet] = Elsewhere(jet.coordinates, jet, sp.Tuple(*coordinates).xreplace(values))
        elif isinstance(jet, Elsewhere):
            substitutions[jet] = Elsewhere(jet.coordinates, jet.jet, jet.place.xreplace(values))
        else:
            raise _nesting_error(expression)
    return expression.xreplace(substitutions)


def _restore_local_jets(expression: sp.Expr) -> sp.Expr:
    """Replace each `Elsewhere` whose place is the current point, such as u(x, t), by its local jet."""
    local = {}
    for term in jets_of(expression):
        if isinstance(term, Elsewhere) and tuple(map(str, term.place)) == term.coordinates:
            local[term] = term.jet
    return expression.xreplace(local)


def integrals_to_symbols(
    expression: sp.Expr, coordinates: tuple[sp.Symbol, ...], space: tuple[sp.Symbol, ...]
) -> sp.Expr:
    """Replace each `TotalIntegral`, which is a SymPy function, by the equivalent `OverSpaceIntegral` symbol."""
    for integral in expression.atoms(TotalIntegral):
        body = integral.args[0]
        if body.has(TotalIntegral) or nonlocal_terms(integral):
            raise _nesting_error(integral)
        if any(map(jets_of, body.atoms(HeldDerivative))):
            raise ProblemError(refusal(Unsupported.JUMP_DERIVATIVE_IN_INTEGRAL, shorten(integral)))
    names = tuple(x.name for x in coordinates)
    return expression.replace(TotalIntegral, lambda body: OverSpaceIntegral(names, expand_held(body), sp.Tuple(*space)))


def _nesting_error(expression: sp.Expr) -> ProblemError:
    return ProblemError(refusal(Unsupported.NESTED_NONLOCAL, f"{shorten(expression)} nests an integral"))
