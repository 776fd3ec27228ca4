"""The compiler's driver: a problem's structure to statements, and a problem to an instance that can be solved."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler import homotopy
from kapi_sym.compiler.assembly import Assembler, assembler
from kapi_sym.compiler.integrands import integrand_of
from kapi_sym.compiler.statement import VOLUME, Signature, Statement
from kapi_sym.geometry.cells import Dividers
from kapi_sym.geometry.contours import Implicit
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import Total, jets_of, opened, partial
from kapi_sym.language.nonlocal_terms import sampled_jets
from kapi_sym.language.numeric import Numeric, constant
from kapi_sym.model.bounds import Bound
from kapi_sym.model.discontinuities.interfaces import (
    Interface,
    across_curve,
    orders_along,
    smooth_across,
    without_loads,
)
from kapi_sym.model.problem import Problem
from kapi_sym.model.structure import Fields, Structure


class Program:
    """Everything about a problem that does not depend on parameter values or on a layout."""

    def __init__(self, structure: Structure, eased: homotopy.Easing | None, slit: bool, tiled: bool) -> None:
        """Whatever the equations do, the domain is cut along a line if `slit`, and may be cut anywhere if `tiled`."""
        self.structure, self.eased = structure, eased
        domain, coordinates = structure.domain, structure.coordinates
        equations, conditions = structure.equations, [condition.equations for condition in structure.conditions]
        if eased == "terms":
            equations = tuple(map(homotopy.ease_terms, equations))
        elif eased:
            levels = dict(zip(structure.scope.unknowns.values(), () if isinstance(eased, str) else eased, strict=False))
            stated = (equations, *conditions)
            equations, *conditions = (tuple(homotopy.ease_data(each, levels) for each in group) for group in stated)
        joined = sorted({*structure.switches, *domain.periodic} - {domain.time})
        joins = {axis: Interface(equations, axis, coordinates).quantities for axis in joined}
        seams = {k: Interface(list(map(without_loads, equations)), k, coordinates).quantities for k in domain.periodic}
        integrands = [_integrand(constraint) for constraint in structure.constraints]

        normals = list(structure.scope.normals.values())
        crossing = across_curve(equations, coordinates, normals) if structure.curves or slit else []

        stitches = {k: smooth_across(equations, k) for k in range(len(coordinates)) if tiled and k != domain.time}

        groups = [equations, *conditions, *joins.values(), *seams.values(), *stitches.values(), crossing, integrands]
        orders = {jet.orders for group in groups for jet in sampled_jets(*map(opened, group))} | {
            (0,) * len(coordinates)
        }
        if (time := domain.time) is not None:  # an export gives the state of a march too
            highest = max(orders_along(equations, time).values())
            orders |= {tuple(k * (axis == time) for axis in range(len(coordinates))) for k in range(highest)}
        self.derivatives = tuple(sorted(orders, key=lambda each: (sum(each), each[::-1])))
        self.parameters = structure.parameters + ((homotopy.EASE,) if eased else ())
        signature = Signature(structure, self.parameters, self.derivatives)
        self.interior = Statement("the equations", equations, signature, structure.integrands)
        self.conditions = [
            Statement(f"the condition at '{condition.place.label(domain.names)}'", group, signature)
            for condition, group in zip(structure.conditions, conditions, strict=True)
        ]
        self.joins = {
            k: Statement(f"continuity along {domain.names[k]}", joins[k], signature) for k in joins if joins[k]
        }
        self.seams = {
            k: self.joins[k] if seam == joins[k] else Statement(f"the seam along {domain.names[k]}", seam, signature)
            for k, seam in seams.items()
            if seam
        }
        self.constraints = [Statement("the integral constraint", [integrand], signature) for integrand in integrands]
        self.stitches = {k: Statement("continuity between tiles", own, signature) for k, own in stitches.items() if own}
        self.crossing = Statement("continuity across a curve", crossing, signature) if crossing else None
        joining = [*self.joins.values(), *filter(None, [self.crossing])]
        self.statements = [self.interior, *self.conditions, *joining, *self.constraints]
        self.linear = all(statement.linear for statement in self.statements) and not structure.constants
        self.real = all(jet.is_real for jet in structure.scope.unknowns.values())

    @property
    def assembler(self) -> Assembler:
        return assembler(self.derivatives)

    @functools.cached_property
    def orders(self) -> Array:
        """The highest derivative in the equations, by unknown and axis."""
        orders = np.zeros((len(self.structure.unknowns), len(self.structure.coordinates)), int)
        for unknown, derivative in self.interior.slots:
            orders[unknown] = np.maximum(orders[unknown], self.derivatives[derivative])
        return orders

    @property
    def has_pressure(self) -> bool:
        """Whether some unknown is of lower order than another, and so is as singular as that one's slope."""
        return bool(
            np.ptp(
                self.orders[:, [k for k in range(self.orders.shape[1]) if k != self.structure.domain.time]].max(
                    axis=1, initial=0
                )
            )
        )

    @functools.cached_property
    def _in_steps(self) -> list[Statement]:
        """The statements of a march that hold after its start."""
        places = zip(self.conditions, self.structure.conditions, strict=True)
        initial = [statement for statement, own in places if self.structure.domain.time in dict(own.place.fixed)]
        return [statement for statement in self.statements if statement not in initial]

    @functools.cached_property
    def orders_in_time(self) -> list[int]:
        jets = [jet for statement in self._in_steps for jet in statement.jets]
        time = self.structure.domain.time or 0
        return [max(jet.orders[time] for jet in jets if jet.unknown == name) for name in self.structure.unknowns]

    @functools.cached_property
    def constant_in_time(self) -> bool:
        """Whether every step has the same rows."""
        time = self.structure.coordinates[self.structure.domain.time or 0]
        return not self._integrands_vary and all(
            s.linear and not s.couples_in(time) and not any(t.coefficient.has(time) for t in s.terms("newton"))
            for s in self._in_steps
        )

    @functools.cached_property
    def driven(self) -> bool:
        """Whether the time itself stands in the equations or the boundary conditions."""
        time = self.structure.coordinates[self.structure.domain.time or 0]
        return self._integrands_vary or any(each.has(time) for s in self._in_steps for each in s.residuals)

    @property
    def _integrands_vary(self) -> bool:
        return any(integrand_of(self.structure, term).varies_in_time for term in self.structure.nonlocal_terms)

    @functools.cached_property
    def quasilinear(self) -> bool:
        """Whether the state sets the coefficient of a highest derivative, in time or in space."""
        terms, time = self.interior.terms("newton"), self.structure.domain.time or 0
        highest = [max(sum(t.jet.orders) for t in terms if t.equation == term.equation) for term in terms]
        pairs = zip(terms, highest, strict=True)
        return any(jets_of(t.coefficient) for t, top in pairs if t.jet.orders[time] or 0 < sum(t.jet.orders) == top)

    def holding(self, derivatives: Iterable[Orders]) -> tuple[Orders, ...]:
        """A set that holds these and the values: the program's own if that will do, since it is compiled."""
        wanted = {*derivatives, self.derivatives[0]}
        return self.derivatives if len(wanted) > 1 and wanted <= set(self.derivatives) else tuple(sorted(wanted))

    def spatial_set(self, derivatives: Iterable[Orders]) -> tuple[Orders, ...]:
        """A set of derivatives in space alone that holds these: the values, the program's own, or a larger one."""
        space = [axis for axis in range(len(self.derivatives[0])) if axis != self.structure.domain.time]
        wanted, own = (
            {tuple(each[axis] for axis in space) for each in group} for group in (derivatives, self.derivatives)
        )
        return tuple(
            sorted(
                wanted | own if any(map(any, wanted)) else {(0,) * len(space)}, key=lambda each: (sum(each), each[::-1])
            )
        )


def _integrand(constraint: sp.Expr) -> sp.Expr:
    rest = constraint.replace(Total, lambda _: sp.S.Zero)
    return constraint.replace(Total, lambda inner: inner) - rest + rest / VOLUME


_compiled = functools.lru_cache(maxsize=64)(Program)


def program_of(problem: Problem, eased: homotopy.Easing | None = None, tiles: bool = True) -> Program:
    geometry = problem.geometry
    tiled = tiles and geometry.time is None and len(geometry.space) > 1
    return _compiled(problem.structure, eased, bool(geometry.slits), tiled)


@functools.lru_cache(maxsize=256)
def known_functions(structure: Structure, expressions: tuple[sp.Expr, ...]) -> Numeric:
    """Expressions of the coordinates and then the parameters."""
    return Numeric([*structure.coordinates, *structure.parameters], expressions)


@functools.lru_cache(maxsize=256)
def _derivatives_of(structure: Structure, fields: Fields, derivatives: tuple[Orders, ...]) -> Numeric:
    def derivative(expression: sp.Expr, orders: Orders) -> sp.Expr:
        along = [x for x, order in zip(structure.coordinates, orders, strict=True) for _ in range(order)]
        return functools.reduce(partial, along, expression)

    given = dict(fields)
    return known_functions(
        structure,
        tuple(derivative(given.get(u, sp.S.Zero), orders) for u in structure.unknowns for orders in derivatives),
    )


@functools.lru_cache(maxsize=256)
def _with_slopes(structure: Structure, expression: sp.Expr) -> Numeric:
    return known_functions(structure, (expression, *(partial(expression, x) for x in structure.scope.space)))


class NumericBound(NamedTuple):
    """The bound sign*(unknown - limit) >= 0, with the unknown's index and the limit's value."""

    unknown: int
    sign: int
    limit: float
    stated: Bound


@dataclass(frozen=True, eq=False)
class Instance:
    """A program with a value for every parameter."""

    problem: Problem
    program: Program
    values: Sequence[Any]

    @classmethod
    def of(cls, problem: Problem, eased: homotopy.Easing | None = None, ease: float = 1.0) -> "Instance":
        problem.require_values()
        values = [problem.parameters[symbol.name] for symbol in problem.structure.parameters] + [ease] * bool(eased)
        return cls(problem, program_of(problem, eased), [np.asarray(value)[()] for value in values])

    def __reduce__(self) -> tuple[Any, ...]:
        return Instance.of, (self.problem, self.program.eased, self.values[-1] if self.program.eased else 1.0)

    def tiled(self) -> "Instance":
        """With the statements that join tiles, which a march leaves out until it has some."""
        program = _compiled(self.problem.structure, self.program.eased, bool(self.geometry.slits), True)
        return Instance(self.problem, program, self.values)

    @property
    def geometry(self) -> Geometry:
        return self.problem.geometry

    @property
    def sites(self) -> list[Site]:
        return self.problem.sites

    def known(self, expressions: tuple[sp.Expr, ...], points: Array) -> Array:
        """Known functions at points: (expression, point)."""
        return self._call(known_functions(self.problem.structure, expressions), points)

    def known_jets(self, fields: Fields, derivatives: tuple[Orders, ...], points: Array) -> Array:
        """Derivatives of one known function per unknown: (unknown, derivative, point)."""
        values = self._call(_derivatives_of(self.problem.structure, fields, derivatives), points)
        return values.reshape(len(self.problem.unknowns), len(derivatives), len(points))

    def implicit(self, expression: sp.Expr) -> Implicit:
        """A known function of the two spatial coordinates, with its slopes."""
        structure, time = self.problem.structure, self.geometry.time
        function = _with_slopes(structure, expression)
        return lambda points: self._call(function, points if time is None else np.insert(points, time, 0, axis=1)).real

    @functools.cached_property
    def dividers(self) -> Dividers | None:
        """The curves that cut the domain: where the equations change formula, and along slits."""
        functions = [*map(self.implicit, self.problem.structure.curves), *self.geometry.slits]
        return Dividers(self.geometry, functions) if functions else None

    @property
    def constants(self) -> Array:
        """The values that the unknown constants start from."""
        return np.array([self.problem.parameters[symbol.name] for symbol in self.problem.structure.constants])

    @property
    def bounds(self) -> list[NumericBound]:
        """The bounds under `assume`, at these parameter values."""
        return [
            NumericBound(
                self.problem.unknowns.index(bound.unknown.name), bound.sign, self.constant(bound.limit).real, bound
            )
            for bound in self.problem.structure.bounds
        ]

    def constant(self, expression: sp.Expr) -> complex:
        return constant(expression, self.problem.parameters)

    def _call(self, function: Numeric, points: Array) -> Array:
        return function([*points.T, *self.values[: len(self.problem.structure.parameters)]], len(points))
