"""What every export target prints: the functions to write, safe names for the user's, and the opening text."""

import itertools
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.polynomial.legendre import leggauss

from kapi_sym.arrays import product
from kapi_sym.compiler.program import program_of
from kapi_sym.compiler.statement import VOLUME, Statement
from kapi_sym.geometry.domain import Geometry
from kapi_sym.language.calculus import Normal, jets_of
from kapi_sym.language.printing import Printer, with_temporaries
from kapi_sym.language.tabulated import lookups
from kapi_sym.model import display
from kapi_sym.model.problem import Problem


class Routine(NamedTuple):
    name: str
    summary: str
    statement: Statement
    place: str | None = None  # a condition's key
    normal: tuple[float, ...] | None = None  # of a face

    @property
    def uses_normals(self) -> bool:
        return any(residual.has(Normal) for residual in self.statement.residuals)


class Body(NamedTuple):
    """One linearisation of one statement, as source."""

    symbols: set[sp.Symbol]  # that it reads
    temporaries: list[tuple[str, str, sp.Basic]]  # name, source and meaning
    right: list[str]  # by equation
    terms: list[tuple[int, int, int, str]]  # equation, unknown, derivative and coefficient


class Listing:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.program = problem, program_of(problem, tiles=False)
        structure, program = problem.structure, self.program
        self.routines = [Routine("interior", "The equations", program.interior)]
        for k, (condition, statement, site) in enumerate(
            zip(structure.conditions, program.conditions, problem.sites, strict=True), 1
        ):
            normal = None
            if site.face:
                ((axis, value),) = site.fixed
                normal = tuple(
                    (1.0 if value == problem.geometry.box[axis, 1] else -1.0) * (other == axis) + 0.0
                    for other in problem.geometry.space
                )
            place = condition.place.label(problem.coordinates)
            self.routines.append(Routine(f"condition_{k}", f"The condition at {place}", statement, place, normal))
        joining = [*program.joins.values(), *program.seams.values(), *filter(None, [program.crossing])]
        for k, statement in enumerate(dict.fromkeys(joining), 1):
            self.routines.append(
                Routine(
                    f"continuity_{k}",
                    f"For {statement.label}: subtract these rows across a jump or a period",
                    statement,
                )
            )
        for k, statement in enumerate(program.constraints, 1):
            self.routines.append(
                Routine(
                    f"constraint_{k}",
                    "An integral constraint: sum these rows with quadrature weights that add up to `volume`",
                    statement,
                )
            )
        if structure.eigenvalue is not None:
            for routine, power in itertools.product(
                list(self.routines), range(1 + max(s.degree for s in program.statements))
            ):
                parts = [
                    each.xreplace({structure.eigenvalue: sp.S.Zero})
                    for each in routine.statement.power(power).residuals
                ]
                summary = f"Of `{routine.name}`, the matrix that multiplies the eigenvalue to the power {power}"
                statement = Statement("", parts, program.interior.signature)
                self.routines.append(Routine(f"{routine.name}_power_{power}", summary, statement, None, routine.normal))
        for k, function in enumerate(structure.singular, 1):
            values = [-dict(function.fields).get(name, sp.S.Zero) for name in problem.unknowns]
            self.routines.append(
                Routine(
                    f"singular_{k}",
                    "A singular function: r holds its values, grouped by unknown",
                    Statement("", values, program.interior.signature),
                )
            )

        if structure.curves:
            summary = "The functions whose zeros part the materials: r holds their values, grouped by function"
            levels = Statement("", [-each for each in structure.curves], program.interior.signature)
            self.routines.append(Routine("curves", summary, levels))

        stated = [residual for routine in self.routines for residual in routine.statement.residuals]
        slopes = [term.coefficient for routine in self.routines for term in routine.statement.terms("newton")]
        self.lookups = lookups(*stated, *slopes)
        self.parameters = [*structure.parameters, *([VOLUME] if program.constraints else [])]
        self.defaults = {
            **{p: problem.parameters.get(p.name) for p in structure.parameters},
            VOLUME: _volume(problem.geometry),
        }
        self.names: dict[sp.Symbol, str] = {}
        jets = jets_of(*(residual for routine in self.routines for residual in routine.statement.residuals))
        for symbol in [*structure.coordinates, *self.parameters, *structure.scope.normals.values(), *jets]:
            name = _identifier(symbol.name)
            while name in self.names.values():
                name = f"{name}2_"
            self.names[symbol] = name

    def body(self, statement: Statement, linearization: str, printer: Callable[..., Printer]) -> Body:
        terms = statement.terms(linearization)
        right = []
        for k, residual in enumerate(statement.residuals):
            kept = sp.Add(*(term.coefficient * term.jet for term in terms if term.equation == k))
            right.append(
                -residual.xreplace(dict.fromkeys(statement.jets, sp.S.Zero)) if statement.linear else kept - residual
            )
        expressions, names = [*right, *(term.coefficient for term in terms)], dict(self.names)
        shared, reduced = with_temporaries(expressions, names)
        show = printer(names)
        return Body(
            set().union(*(expression.free_symbols for expression in expressions)),
            [(names[symbol], show(value), value) for symbol, value in shared],
            [show(expression) for expression in reduced[: len(right)]],
            [
                (t.equation, *statement.signature.slot(t.jet), show(a))
                for t, a in zip(terms, reduced[len(right) :], strict=True)
            ],
        )

    def preamble(self) -> list[str]:
        """Lines for a comment. Whatever the user wrote, each is printable and on one line."""
        problem = self.problem
        lines = [
            *display.lines(problem.title, problem.structure, problem.parameters),
            "",
            "Generated by kapi_sym. Kernel j is exp(-sum_k (x_k - c_jk)**2 / (2*w_jk**2)).",
            "Points are (m, d); centers and widths are (n, d). Each function gives H and r such that H c = r is its",
            "equation, unscaled, left side minus right: rows are grouped by equation and columns by unknown.",
        ]
        if not self.program.linear:
            lines.append(
                "The problem is nonlinear: H c = r is one Newton or Picard step from the current coefficients."
            )
        return [printable(line) for line in lines]


def _volume(geometry: Geometry) -> float:
    """Of the ranges."""
    if geometry.system is None:
        return float(np.prod(geometry.lengths))
    (nodes, weights), box = leggauss(12), geometry.box[geometry.space]
    points = product(low + (high - low) * (nodes + 1) / 2 for low, high in box)
    return float(geometry.measure(points) @ product(weights * (high - low) / 2 for low, high in box).prod(axis=1))


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text).rstrip()


def _identifier(name: str) -> str:
    """ASCII that ends in an underscore, which no keyword and none of the generated code's own names do."""
    spelt = "".join(c if c.isascii() else unicodedata.name(c, "u").split()[-1].lower() for c in name)
    plain = re.sub(r"[^A-Za-z0-9]+", "_", spelt).strip("_")[:40]
    return f"{plain}_" if plain[:1].isalpha() else f"v{plain}_"
