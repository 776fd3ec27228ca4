"""The unknowns at other points, and integrals of them. Each is one symbol, like a derivative."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language.calculus import Held, Jet, Total, all_switches, jets_of, opened, partial, total_derivative


class Nonlocal(Jet):
    __slots__ = ("parts",)
    is_local = False

    def __new__(cls, coordinates: tuple[str, ...], *parts: Any) -> Any:
        label, real = cls._label(*parts), cls._is_real(*parts)
        term = sp.Symbol.__xnew__(cls, label, **({"real": True} if real else {}))
        term.unknown, term.orders, term.coordinates, term.parts = label, (0,) * len(coordinates), coordinates, parts
        return term

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.coordinates, *self.parts), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), sp.Tuple(*self.parts))

    @staticmethod
    def _label(*parts: Any) -> str:
        raise NotImplementedError

    @staticmethod
    def _is_real(*parts: Any) -> bool:
        return not parts[0].has(sp.I, sp.hankel1, sp.hankel2) and all(s.is_real for s in parts[0].free_symbols)

    @property
    def samples(self) -> list["Elsewhere"]:
        """The values that it is made from."""
        raise NotImplementedError

    @property
    def depends_on(self) -> set[sp.Symbol]:
        """The coordinates and parameters."""
        raise NotImplementedError

    @property
    def readings(self) -> list[sp.Expr]:
        """What is integrated, as functions on the domain, in which to look for switches and narrow features."""
        return []


class Elsewhere(Nonlocal):
    """A derivative of an unknown at other coordinates."""

    __slots__ = ()
    jet = property(lambda self: self.parts[0])
    place = property(lambda self: self.parts[1])

    @staticmethod
    def _label(*parts: Any) -> str:
        return f"{parts[0]}({', '.join(map(str, parts[1]))})"

    @property
    def samples(self) -> list["Elsewhere"]:
        return [self]

    @property
    def depends_on(self) -> set[sp.Symbol]:
        return set(self.place.free_symbols)

    def along(self, coordinate: str, times: int = 1) -> sp.Expr:
        by, pairs = sp.Symbol(coordinate, real=True), zip(self.coordinates, self.place, strict=True)
        rates = [(x, rate) for x, part in pairs if (rate := partial(part, by)) != 0]
        return sp.Add(*(rate * Elsewhere(self.coordinates, self.jet.along(x), self.place) for x, rate in rates))


class Along(Nonlocal):
    """An integral over one variable. The unknowns in its body are all `Elsewhere`."""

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
        inside = self.body.free_symbols.union(*(sample.depends_on for sample in self.samples))
        return set(inside - {self.variable, *self.samples} | sp.Tuple(*self.limits).free_symbols)

    @property
    def readings(self) -> list[sp.Expr]:
        """As it stands, and with the variable as each coordinate along which it samples."""
        here = [sp.Symbol(name, real=True) for name in self.coordinates]
        hidden = {x: sp.Dummy(real=True) for x in here}
        sampled = [x for k, x in enumerate(here) if any(each.place[k] == self.variable for each in self.samples)]
        return [self.body, *(self.body.xreplace({**hidden, self.variable: x}) for x in sampled)]

    def along(self, coordinate: str, times: int = 1) -> sp.Expr:
        """By Leibniz's rule."""
        by = sp.Symbol(coordinate, real=True)
        if any(switch.has(by) for switch in all_switches(self.body)):
            raise ProblemError(f"{shorten(self)} has a kink or a jump, and cannot be differentiated; split it there")
        inner, (low, high) = total_derivative(self.body, by), self.limits
        ends = [(sign * partial(end, by), end) for sign, end in ((-1, low), (1, high))]
        moving = [rate * moved(self.body, {self.variable: end}, ()) for rate, end in ends if rate != 0]
        return sp.Add(
            *map(_local_where_here, moving), 0 if inner == 0 else Along(self.coordinates, inner, *self.parts[1:])
        )


class Over(Nonlocal):
    """An integral over space, as a term. The unknowns in its body are local."""

    __slots__ = ()
    body = property(lambda self: self.parts[0])
    space = property(lambda self: self.parts[1])

    @staticmethod
    def _label(*parts: Any) -> str:
        return f"integral({parts[0]})"

    @property
    def samples(self) -> list[Elsewhere]:
        here = sp.Tuple(*(sp.Symbol(name, real=True) for name in self.coordinates))
        return [Elsewhere(self.coordinates, jet, here) for jet in jets_of(self.body)]

    @property
    def depends_on(self) -> set[sp.Symbol]:
        return set(self.body.free_symbols - {*self.space, *jets_of(self.body)})

    @property
    def readings(self) -> list[sp.Expr]:
        return [self.body]

    def along(self, coordinate: str, times: int = 1) -> sp.Expr:
        by = sp.Symbol(coordinate, real=True)
        return sp.S.Zero if by in self.space else Over(self.coordinates, total_derivative(self.body, by), self.space)


def nonlocal_terms(*expressions: sp.Basic) -> list[Nonlocal]:
    return [jet for jet in jets_of(*expressions) if isinstance(jet, Nonlocal)]


def sampled_jets(*expressions: sp.Basic) -> list[Jet]:
    """The derivatives that are taken, here or anywhere."""
    far = (sample.jet for term in nonlocal_terms(*expressions) for sample in term.samples)
    return [jet for jet in jets_of(*expressions, *far) if jet.is_local]


def moved(expression: sp.Expr, places: Mapping[sp.Symbol, sp.Expr], coordinates: tuple[sp.Symbol, ...]) -> sp.Expr:
    """With some variables at other values. Every unknown in it is then `Elsewhere`."""
    expression, changes = opened(expression), dict(places)
    if expression.has(Total):
        raise _nested(expression)
    for jet in jets_of(expression):
        if jet.is_local:
            changes[jet] = Elsewhere(jet.coordinates, jet, sp.Tuple(*coordinates).xreplace(places))
        elif isinstance(jet, Elsewhere):
            changes[jet] = Elsewhere(jet.coordinates, jet.jet, jet.place.xreplace(places))
        else:
            raise _nested(expression)
    return expression.xreplace(changes)


def _local_where_here(expression: sp.Expr) -> sp.Expr:
    far = (term for term in jets_of(expression) if isinstance(term, Elsewhere))
    return expression.xreplace({term: term.jet for term in far if tuple(map(str, term.place)) == term.coordinates})


def as_terms(expression: sp.Expr, coordinates: tuple[sp.Symbol, ...], space: tuple[sp.Symbol, ...]) -> sp.Expr:
    """With each integral over space as one symbol."""
    for total in expression.atoms(Total):
        if total.args[0].has(Total) or nonlocal_terms(total):
            raise _nested(total)
        if total.args[0].has(Held) and any(map(jets_of, total.args[0].atoms(Held))):
            raise ProblemError(f"{shorten(total)} holds the derivative of something that jumps; integrate it by parts")
    names = tuple(x.name for x in coordinates)
    return expression.replace(Total, lambda body: Over(names, opened(body), sp.Tuple(*space)))


def _nested(expression: sp.Expr) -> ProblemError:
    return ProblemError(
        f"{shorten(expression)} nests an integral in another nonlocal term; make the inner one an unknown, with its "
        "own equation"
    )
