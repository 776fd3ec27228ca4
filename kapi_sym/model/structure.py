"""The mathematics of a problem without its parameter values: what the compiler sees and caches on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, located, shorten, unknown_choice
from kapi_sym.language.calculus import (
    FAR,
    Held,
    Normal,
    Total,
    all_switches,
    jets_of,
    local_jets,
    opened,
    smooth_factors,
    sole_coordinate,
)
from kapi_sym.language.nonlocal_terms import Nonlocal, as_terms, nonlocal_terms, sampled_jets
from kapi_sym.language.scope import Scope
from kapi_sym.language.tabulated import Table, lookups
from kapi_sym.model.bounds import Bound
from kapi_sym.model.discontinuities.interfaces import Interface
from kapi_sym.model.domain.coordinates import Domain
from kapi_sym.model.domain.places import Place, read_place
from kapi_sym.model.settings import mapping

Fields = tuple[tuple[str, sp.Expr], ...]  # an expression for each of some unknowns


@dataclass(frozen=True)
class Condition:
    place: Place
    equations: tuple[sp.Expr, ...]


@dataclass(frozen=True)
class Singular:
    """Known functions added to the unknowns, with one coefficient between them; None leaves it free."""

    fields: Fields
    coefficient: sp.Expr | None


@dataclass(frozen=True)
class Structure:
    unknowns: tuple[str, ...]
    parameters: tuple[sp.Symbol, ...]
    domain: Domain
    equations: tuple[sp.Expr, ...]  # each equals zero at every point
    constraints: tuple[sp.Expr, ...]  # each holds integrals, and equals zero once
    conditions: tuple[Condition, ...]
    singular: tuple[Singular, ...]
    scope: Scope = field(compare=False, repr=False)
    constants: tuple[sp.Symbol, ...] = ()  # the parameters that are found with the solution
    eigenvalue: sp.Symbol | None = None
    bounds: tuple[Bound, ...] = ()  # on the unknowns, from `assume`

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.unknowns, self.equations, self.conditions))

    @property
    def coordinates(self) -> tuple[sp.Symbol, ...]:
        return self.scope.coordinates

    def expressions(self) -> Iterator[sp.Expr]:
        yield from self.equations + self.constraints
        for condition in self.conditions:
            yield from condition.equations
        for function in self.singular:
            yield from (expression for _, expression in function.fields)

    @cached_property
    def nonlocal_terms(self) -> list[Nonlocal]:
        return nonlocal_terms(*self.expressions())

    @cached_property
    def integrands(self) -> tuple[sp.Expr, ...]:
        """Of the nonlocal terms. Wherever such a term stands, the kernels and its quadrature must resolve these."""
        return tuple(reading for term in self.nonlocal_terms for reading in term.readings)

    @cached_property
    def _inside(self) -> tuple[sp.Expr, ...]:
        """All that is evaluated inside the domain."""
        return self.equations + self.constraints + self.integrands

    @cached_property
    def tables(self) -> list[Table]:
        """Those that the equations and the conditions use."""
        stated = [*self.expressions(), *(term.parts[0] for term in self.nonlocal_terms)]
        return list({kind.table.key: kind.table for kind in lookups(*stated)}.values())

    @property
    def found(self) -> list[str]:
        """The parameters that a solve finds or sets for itself."""
        return [symbol.name for symbol in self.parameters if symbol in (*self.constants, self.eigenvalue, FAR)]

    @property
    def is_local(self) -> bool:
        """Whether each row touches only the kernels near its point."""
        return not (self.nonlocal_terms or self.constants)

    @cached_property
    def geometric_parameters(self) -> set[sp.Symbol]:
        """Those that move the domain, the place of a condition, or a jump."""
        shapes = self.domain.region.plain_shapes() if self.domain.region else []
        expressions = [end for ends in self.domain.ranges for end in ends]
        expressions += [value for shape in shapes for part in shape.parts for value in part]
        expressions += [value for condition in self.conditions for _, value in condition.place.fixed]
        expressions += [comparison for condition in self.conditions for comparison in condition.place.narrowing]
        expressions += all_switches(*self.expressions(), *self.integrands)
        return {symbol for expression in expressions for symbol in expression.free_symbols} & set(self.parameters)

    @cached_property
    def switches(self) -> dict[int, list[sp.Expr]]:
        """By axis, functions of that coordinate whose zeros are where the equations change formula."""
        found: dict[int, list[sp.Expr]] = {}
        in_time = [e for condition in self.conditions for e in condition.equations]
        for group in (self._inside, in_time):
            for switch in self._factors(group):
                x = sole_coordinate(switch, self.coordinates)
                if x is not None and (group is not in_time or x not in self.scope.space):
                    found.setdefault(self.coordinates.index(x), []).append(switch)
        return found

    @cached_property
    def curves(self) -> tuple[sp.Expr, ...]:
        """In the plane, the functions of both coordinates whose zeros are where the equations change formula."""
        found = (each for each in self._factors(self._inside) if self.is_plane_curve(each))
        return tuple({frozenset((each, -each)): each for each in found}.values())

    def is_plane_curve(self, function: sp.Expr) -> bool:
        """Whether it is a known function of the two spatial coordinates, and of no time."""
        present = function.free_symbols & {*self.coordinates}
        return len(present) == 2 and present == {*self.scope.space} and not jets_of(function)

    def _factors(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """A switch that holds a variable of integration has no one place."""
        known = {*self.coordinates, *self.parameters, *self.scope.normals.values()}
        fixed = (each for each in all_switches(*expressions) if each.free_symbols <= {*known, *jets_of(each)})
        return [f for switch in fixed for f in smooth_factors(opened(switch), self.coordinates)]


def read_equations(sources: Sequence[Any], scope: Scope) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """The pointwise equations and the integral constraints."""
    equations, constraints = list[sp.Expr](), []
    for number, source in enumerate(sources, 1):
        with located(f"equation {number}"):
            for equation in scope.equations(source):
                _require_unknown(equation, scope)
                if equation.has(Normal):
                    raise ProblemError("a normal exists only on the boundary; use it in a condition")
                terms = as_terms(equation, scope.coordinates, scope.space)
                if _varies(terms, scope):
                    equations.append(_open_at_smooth_seams(terms, scope))
                elif len(scope.space) < len(scope.coordinates):
                    raise ProblemError("a constraint cannot be marched; remove it, or remove time from the domain")
                else:
                    constraints.append(equation if _is_plain_constraint(equation) else terms)
    present = {jet.unknown for jet in local_jets(*equations)}
    if absent := [name for name in scope.unknowns if name not in present]:
        if any(jet.unknown == absent[0] for jet in sampled_jets(*equations)):
            raise ProblemError(
                f"equations: {shorten(absent[0])} stands only in integrals or at other points, as in an equation of "
                "the first kind, which is ill-posed; differentiate it, or add a small multiple of the unknown"
            )
        raise ProblemError(f"unknowns: {shorten(absent[0])} is in no equation; remove it or add its equation")
    if len(equations) < len(scope.unknowns):
        raise ProblemError(
            f"equations: {len(equations)} cannot determine {len(scope.unknowns)} unknowns; give one for each unknown"
        )
    with located("equations"):
        cut = {sole_coordinate(switch, scope.coordinates) for switch in all_switches(*equations)}
        for x in scope.space:
            if (x in cut or x.name in scope.periodic) and any(equation.has(Held) for equation in equations):
                Interface(equations, scope.coordinates.index(x), scope.coordinates)
    return tuple(equations), tuple(constraints)


def _require_unknown(equation: sp.Expr, scope: Scope) -> None:
    if not sampled_jets(opened(equation)):
        raise ProblemError(f"no unknown remains in {shorten(equation)} = 0; it must hold {' or '.join(scope.unknowns)}")


def _varies(equation: sp.Expr, scope: Scope) -> bool:
    """Whether it says something at each point, and not just once."""
    symbols = equation.free_symbols.union(*(term.depends_on for term in nonlocal_terms(equation)))
    return bool(local_jets(equation) or symbols & {*scope.space})


def _is_plain_constraint(equation: sp.Expr) -> bool:
    """A sum of integrals over the domain, which is one row and couples no others."""
    totals = {total: sp.Dummy() for total in equation.atoms(Total)}
    outside = equation.xreplace(totals)
    return not (jets_of(outside) or any(outside.diff(mark).has(*totals.values()) for mark in totals.values()))


def _open_at_smooth_seams(equation: sp.Expr, scope: Scope) -> sp.Expr:
    """A derivative that was held for a seam alone is worked out, if what is under it is the same at both ends."""

    def worked_out(inner: sp.Expr, x: sp.Symbol) -> sp.Expr:
        low, high = (inner.xreplace({x: end}) for end in scope.ranges[x])
        smooth = x.name in scope.periodic and low == high and not (inner.has(Held) or all_switches(inner))
        return opened(Held(inner, x)) if smooth else Held(inner, x)

    return equation.replace(Held, worked_out) if scope.periodic else equation


def read_conditions(pairs: Sequence[tuple[Any, Any]], domain: Domain, scope: Scope) -> tuple[Condition, ...]:
    conditions: dict[Place, list[sp.Expr]] = {}
    for key, source in pairs:
        with located(f"conditions.{shorten(key)}"):
            place, equations = read_place(key, domain, scope), scope.equations(source)
            if not equations:
                raise ProblemError("the list is empty; give an equation or remove the key")
            for equation in equations:
                _require_unknown(equation, scope)
            conditions.setdefault(place, []).extend(
                as_terms(each, scope.coordinates, scope.space) for each in equations
            )
    return tuple(Condition(place, tuple(equations)) for place, equations in conditions.items())


def read_fields(table: Any, scope: Scope, where: str) -> Fields:
    """Known functions, keyed by unknown."""
    fields = []
    with located(where):
        if len(scope.unknowns) == 1 and not isinstance(table, Mapping):
            table = dict.fromkeys(scope.unknowns, table)
        for key, source in mapping(table).items():
            name = str(getattr(key, "name", key))
            if name not in scope.unknowns:
                raise ProblemError(unknown_choice("key", name, scope.unknowns))
            with located(name):
                expression = opened(scope.expression(source))
                if jets_of(expression) or expression.has(Normal, Total):
                    raise ProblemError("this must be a known function; use coordinates and parameters only")
            fields.append((name, expression))
    return tuple(fields)


def read_singular(tables: Any, scope: Scope) -> tuple[Singular, ...]:
    functions = []
    for number, table in enumerate(tables if isinstance(tables, list | tuple) else [tables], 1):
        fields = dict(table) if isinstance(table, Mapping) else table
        coefficient = fields.pop("coefficient", "free") if isinstance(fields, dict) else "free"
        with located(f"singular {number}.coefficient"):
            fixed = None if isinstance(coefficient, str) and coefficient == "free" else scope.constant(coefficient)
        functions.append(Singular(read_fields(fields, scope, f"singular {number}"), fixed))
        if not functions[-1].fields:
            raise ProblemError(f"singular {number}: it holds no function; give an expression for an unknown")
    return tuple(functions)
