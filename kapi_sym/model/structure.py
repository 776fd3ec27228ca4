"""This module defines `Structure`: the mathematics of a problem, without the values of its parameters.

The compiler sees only the structure and caches on it, so a change of parameter values compiles nothing again.

Three terms recur. A *jet* is the symbol of an unknown or of one of its derivatives, such as u_xx. A *switch* is an
expression whose zeros are where a term changes formula, such as x - a in Heaviside(x - a) or abs(x - a).
A *nonlocal term* is an unknown at another place, or an integral of the unknowns.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, describe_unknown_choice, error_location
from kapi_sym.language.calculus import (
    FAR_END,
    Normal,
    TotalIntegral,
    all_switches,
    expand_held,
    jets_of,
    smooth_factors,
    sole_coordinate,
)
from kapi_sym.language.nonlocal_terms import Nonlocal, nonlocal_terms
from kapi_sym.language.scope import Scope
from kapi_sym.language.tabulated import Table, lookup_classes_in
from kapi_sym.model.bounds import Bound
from kapi_sym.model.domain.coordinates import Domain
from kapi_sym.model.domain.places import Place
from kapi_sym.model.settings import read_mapping

# Known functions for some of the unknowns, as (name of the unknown, expression) pairs.
Fields = tuple[tuple[str, sp.Expr], ...]


@dataclass(frozen=True)
class Condition:
    """All the initial, boundary or point conditions at one place. Each expression equals zero there."""

    place: Place
    equations: tuple[sp.Expr, ...]


@dataclass(frozen=True)
class Singular:
    """A known function, such as a corner singularity, that is added to the kernels of one or more unknowns."""

    fields: Fields
    coefficient: sp.Expr | None  # One coefficient multiplies all the fields. If it is None, the solve finds it.


@dataclass(frozen=True)
class Structure:
    """The symbolic statement of a problem. Two structures are equal if they state the same mathematics."""

    unknowns: tuple[str, ...]
    parameters: tuple[sp.Symbol, ...]  # These include the constants, the eigenvalue and an infinite range's cut-off.
    domain: Domain
    equations: tuple[sp.Expr, ...]  # Each equals zero at every point.
    constraints: tuple[sp.Expr, ...]  # Each is one scalar equation in integrals or point values, and equals zero.
    conditions: tuple[Condition, ...]
    singular: tuple[Singular, ...]
    scope: Scope = field(compare=False, repr=False)  # The declared names, with which more expressions can be read.
    constants: tuple[sp.Symbol, ...] = ()  # The parameters that are found together with the solution.
    eigenvalue: sp.Symbol | None = None
    bounds: tuple[Bound, ...] = ()  # The bounds on the unknowns, from `assume`.

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.unknowns, self.equations, self.conditions))

    @property
    def coordinates(self) -> tuple[sp.Symbol, ...]:
        """The symbols of all the coordinates, including time, in the order of the axes."""
        return self.scope.coordinates

    def expressions(self) -> Iterator[sp.Expr]:
        """Yield the equations, the constraints, the conditions and the singular functions."""
        yield from self.equations + self.constraints
        for condition in self.conditions:
            yield from condition.equations
        for function in self.singular:
            yield from (expression for _, expression in function.fields)

    @cached_property
    def nonlocal_terms(self) -> list[Nonlocal]:
        """The distinct nonlocal terms in all the expressions."""
        return nonlocal_terms(*self.expressions())

    @cached_property
    def integrands(self) -> tuple[sp.Expr, ...]:
        """The integrands of the nonlocal terms, as functions on the domain.

        The kernels and the quadrature must resolve these, whether the term is in an equation or in a condition.
        """
        return tuple(integrand for term in self.nonlocal_terms for integrand in term.integrand_forms)

    @cached_property
    def _interior_expressions(self) -> tuple[sp.Expr, ...]:
        """All the expressions that are evaluated inside the domain."""
        return self.equations + self.constraints + self.integrands

    @cached_property
    def tables(self) -> list[Table]:
        """The distinct tables that the expressions call, including those inside nonlocal terms."""
        expressions = [*self.expressions(), *(term.parts[0] for term in self.nonlocal_terms)]
        tables_by_key = {lookup.table.key: lookup.table for lookup in lookup_classes_in(*expressions)}
        return list(tables_by_key.values())

    @property
    def solver_parameters(self) -> list[str]:
        """The names of the parameters whose values come from the solver: constants, the eigenvalue and the cut-off."""
        return [symbol.name for symbol in self.parameters if symbol in (*self.constants, self.eigenvalue, FAR_END)]

    @property
    def is_local(self) -> bool:
        """Whether each row of the collocation matrix involves only the kernels near its point."""
        return not (self.nonlocal_terms or self.constants)

    @cached_property
    def geometric_parameters(self) -> set[sp.Symbol]:
        """The parameters that move the domain, the place of a condition, or a switch."""
        expressions = [end for ends in self.domain.ranges for end in ends]
        if self.domain.region:
            expressions += self.domain.region.dimensions()
        for condition in self.conditions:
            expressions += [value for _, value in condition.place.fixed]
            expressions += condition.place.narrowing
        expressions += all_switches(*self.expressions(), *self.integrands)
        return {symbol for expression in expressions for symbol in expression.free_symbols} & set(self.parameters)

    @cached_property
    def switches(self) -> dict[int, list[sp.Expr]]:
        """The switches that depend on a single coordinate and on no unknown, keyed by that coordinate's axis.

        The solver cuts the axis at their zeros. A switch in a condition is included only if it is a switch in time.
        """
        by_axis: dict[int, list[sp.Expr]] = {}
        for switch in self._switch_factors(self._interior_expressions):
            x = sole_coordinate(switch, self.coordinates)
            if x is not None:
                by_axis.setdefault(self.coordinates.index(x), []).append(switch)
        condition_equations = [equation for condition in self.conditions for equation in condition.equations]
        for switch in self._switch_factors(condition_equations):
            x = sole_coordinate(switch, self.coordinates)
            if x is not None and x not in self.scope.space:
                by_axis.setdefault(self.coordinates.index(x), []).append(switch)
        return by_axis

    @cached_property
    def curves(self) -> tuple[sp.Expr, ...]:
        """In 2D, the switches inside the domain whose zeros are fixed curves that are not aligned with an axis."""
        distinct = {}
        for switch in self._switch_factors(self._interior_expressions):
            if self.is_plane_curve(switch):
                # A function and its negative describe the same curve.
                distinct[frozenset((switch, -switch))] = switch
        return tuple(distinct.values())

    def is_plane_curve(self, function: sp.Expr) -> bool:
        """Return whether a function depends on both coordinates of a 2D domain, and not on time or on an unknown."""
        present = function.free_symbols & {*self.coordinates}
        return len(present) == 2 and present == {*self.scope.space} and not jets_of(function)

    def _switch_factors(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Return the switches of some expressions, each split into smooth factors."""
        declared = {*self.coordinates, *self.parameters, *self.scope.normals.values()}
        factors: list[sp.Expr] = []
        for switch in all_switches(*expressions):
            # Any other symbol is a variable of integration. A switch that contains one has no fixed place.
            if switch.free_symbols <= {*declared, *jets_of(switch)}:
                factors += smooth_factors(expand_held(switch), self.coordinates)
        return factors


def read_fields(table: Any, scope: Scope, where: str) -> Fields:
    """Read known functions that are keyed by unknown, such as a guess or an exact solution.

    With a single unknown, `table` may be just the expression. `where` is the table's key in error messages.
    """
    fields = []
    with error_location(where):
        if len(scope.unknowns) == 1 and not isinstance(table, Mapping):
            table = dict.fromkeys(scope.unknowns, table)
        for key, source in read_mapping(table).items():
            name = str(getattr(key, "name", key))
            if name not in scope.unknowns:
                raise ProblemError(describe_unknown_choice("key", name, scope.unknowns))
            with error_location(name):
                expression = expand_held(scope.expression(source))
                if jets_of(expression) or expression.has(Normal, TotalIntegral):
                    raise ProblemError("this must be a known function; use coordinates and parameters only")
            fields.append((name, expression))
    return tuple(fields)


def read_singular(tables: Any, scope: Scope) -> tuple[Singular, ...]:
    """Read one singular function, or a list of them.

    Each is a table for `read_fields`. It may have a key "coefficient" too, whose value is a constant or "free".
    """
    if not isinstance(tables, list | tuple):
        tables = [tables]
    functions = []
    for number, table in enumerate(tables, 1):
        source = "free"
        if isinstance(table, Mapping):
            table = dict(table)
            source = table.pop("coefficient", "free")
        coefficient = None
        if not (isinstance(source, str) and source == "free"):
            with error_location(f"singular {number}.coefficient"):
                coefficient = scope.constant(source)
        fields = read_fields(table, scope, f"singular {number}")
        if not fields:
            raise ProblemError(f"singular {number}: it contains no function; give an expression for an unknown")
        functions.append(Singular(fields, coefficient))
    return tuple(functions)
