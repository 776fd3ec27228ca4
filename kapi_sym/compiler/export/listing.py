"""Prepares the part of an export that is the same in every language.

A `Listing` holds the functions to write, a safe identifier for each of the user's symbols, and the opening comment.

Most exported functions assemble one *statement*, which is a group of equations that hold at the same points. Let an
equation be F(z) = 0, where the z_k are *jets*: the unknowns and their derivatives. Its linearisation about the current
values z* is

    sum_k a_k z_k = sum_k a_k z*_k - F(z*),

where a_k is dF/dz_k for Newton's method, or a lagged coefficient for Picard's. Substituting a sum of kernels with
coefficients c for each unknown gives the rows H c = r. For a linear equation, the right side is just -F(0).
"""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.polynomial.legendre import leggauss

from kapi_sym.arrays import cartesian_product
from kapi_sym.compiler.program import Program, program_of
from kapi_sym.compiler.statement import VOLUME, Statement
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import Normal, jets_of
from kapi_sym.language.printing import Printer, extract_temporaries
from kapi_sym.language.tabulated import lookup_classes_in
from kapi_sym.model import display
from kapi_sym.model.problem import Problem

# In a curvilinear coordinate system, the volume is integrated with this many Gauss-Legendre points on each axis.
_VOLUME_GAUSS_POINTS = 12
# A user's name is cut to this many characters when it is made into an identifier.
_MAX_IDENTIFIER_LENGTH = 40


class Routine(NamedTuple):
    """One exported function, which returns the rows H and r of a statement at given points."""

    name: str
    summary: str  # for its comment, without the full stop
    statement: Statement
    place: str | None = None  # for a condition, its key in the problem file, such as "x = 0"
    normal: tuple[float, ...] | None = None  # for a condition on one face of the box, the outward unit normal

    @property
    def uses_normals(self) -> bool:
        """Whether the equations contain a component of the normal vector."""
        return any(residual.has(Normal) for residual in self.statement.residuals)


class Temporary(NamedTuple):
    """A common subexpression, which the exported code computes once."""

    name: str
    source: str
    expression: sp.Basic


class PrintedTerm(NamedTuple):
    """One term a_k z_k of a linearised equation."""

    equation: int
    unknown: int
    derivative: int  # an index into the program's `derivatives`
    coefficient: str  # the source text of a_k


class RoutineBody(NamedTuple):
    """One linearisation of one statement, as source text in one language."""

    symbols: set[sp.Symbol]  # the symbols that the source reads
    temporaries: list[Temporary]
    right_sides: list[str]  # one for each equation
    terms: list[PrintedTerm]


class Listing:
    """Everything that an export of one problem contains, in a form that does not depend on the language.

    Attributes
    ----------
    routines : list of Routine
        The functions to write.
    lookups : list
        The functions that interpolate the problem's tables, as far as the routines call them.
    parameters : list of Symbol
        The parameters that every routine takes. An integral constraint adds the volume to them.
    defaults : dict
        Each parameter's value, or None if the problem gives none.
    names : dict
        The identifier of each coordinate, parameter, component of the normal and jet.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.program = program_of(problem, tiles=False)
        structure = problem.structure

        self.routines = [
            Routine("interior", "The equations", self.program.interior),
            *_condition_routines(problem, self.program),
            *_continuity_routines(self.program),
            *_constraint_routines(self.program),
        ]
        if structure.eigenvalue is not None:
            self.routines += _eigenvalue_routines(self.routines, self.program, structure.eigenvalue)
        self.routines += _known_function_routines(problem, self.program)

        statements = [routine.statement for routine in self.routines]
        residuals = [residual for statement in statements for residual in statement.residuals]
        coefficients = [term.coefficient for statement in statements for term in statement.terms("newton")]
        self.lookups = lookup_classes_in(*residuals, *coefficients)

        self.parameters = list(structure.parameters)
        if self.program.constraints:
            self.parameters.append(VOLUME)
        self.defaults = {
            **{parameter: problem.parameters.get(parameter.name) for parameter in structure.parameters},
            VOLUME: _box_volume(problem.geometry),
        }
        normals = structure.scope.normals.values()
        self.names = _distinct_identifiers([*structure.coordinates, *self.parameters, *normals, *jets_of(*residuals)])

    def body(self, statement: Statement, linearization: str, printer: Callable[..., Printer]) -> RoutineBody:
        """Linearise a statement by "newton" or "picard", and print it with the given class of printer."""
        terms = statement.terms(linearization)
        right_sides = []
        for k, residual in enumerate(statement.residuals):
            if statement.linear:
                right_sides.append(-residual.xreplace(dict.fromkeys(statement.jets, sp.S.Zero)))
            else:
                linear_part = sp.Add(*(term.coefficient * term.jet for term in terms if term.equation == k))
                right_sides.append(linear_part - residual)

        expressions = [*right_sides, *(term.coefficient for term in terms)]
        names = dict(self.names)  # The copy also receives the names of the temporaries.
        subexpressions, reduced = extract_temporaries(expressions, names)
        to_source = printer(names)
        temporaries = [Temporary(names[symbol], to_source(value), value) for symbol, value in subexpressions]
        printed_right_sides = [to_source(expression) for expression in reduced[: len(right_sides)]]
        printed_terms = []
        for term, coefficient in zip(terms, reduced[len(right_sides) :], strict=True):
            unknown, derivative = statement.signature.slot(term.jet)
            printed_terms.append(PrintedTerm(term.equation, unknown, derivative, to_source(coefficient)))
        symbols = set().union(*(expression.free_symbols for expression in expressions))
        return RoutineBody(symbols, temporaries, printed_right_sides, printed_terms)

    def preamble(self) -> list[str]:
        """Return the lines of the opening comment. None has a line break or a control character from the user."""
        problem = self.problem
        lines = [
            *display.problem_lines(problem.title, problem.structure, problem.parameters),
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


def _condition_routines(problem: Problem, program: Program) -> list[Routine]:
    """Return one routine for each boundary, initial or point condition, in the problem's order."""
    routines = []
    conditions = zip(problem.structure.conditions, program.conditions, problem.sites, strict=True)
    for number, (condition, statement, site) in enumerate(conditions, 1):
        normal = _face_normal(site, problem.geometry)
        place = condition.place.label(problem.coordinates)
        routines.append(Routine(f"condition_{number}", f"The condition at {place}", statement, place, normal))
    return routines


def _face_normal(site: Site, geometry: Geometry) -> tuple[float, ...] | None:
    """Return the outward unit normal, in the spatial axes, of a site that is one face of the box. Otherwise None."""
    if not site.face:
        return None
    ((face_axis, position),) = site.fixed
    sign = 1.0 if position == geometry.box[face_axis, 1] else -1.0
    return tuple(sign if axis == face_axis else 0.0 for axis in geometry.space)


def _continuity_routines(program: Program) -> list[Routine]:
    """Return one routine for each distinct set of quantities that must match across an interface or a period."""
    statements = [*program.axis_continuity.values(), *program.seam_continuity.values()]
    if program.curve_continuity is not None:
        statements.append(program.curve_continuity)
    routines = []
    for number, statement in enumerate(dict.fromkeys(statements), 1):
        summary = f"For {statement.label}: subtract one side's rows from the other's, across a jump or a period"
        routines.append(Routine(f"continuity_{number}", summary, statement))
    return routines


def _constraint_routines(program: Program) -> list[Routine]:
    """Return one routine for the integrand of each integral constraint."""
    summary = "An integral constraint: sum these rows with quadrature weights that add up to `volume`"
    numbered = enumerate(program.constraints, 1)
    return [Routine(f"constraint_{number}", summary, statement) for number, statement in numbered]


def _eigenvalue_routines(routines: list[Routine], program: Program, eigenvalue: sp.Symbol) -> list[Routine]:
    """Return, for each of `routines`, the routines for H_0, H_1, ... in H = H_0 + eigenvalue*H_1 + ..."""
    degree = max(statement.eigenvalue_degree for statement in program.statements)
    by_power = []
    for routine in routines:
        for power in range(degree + 1):
            residuals = routine.statement.eigenvalue_coefficient(power).residuals
            at_zero = [residual.xreplace({eigenvalue: sp.S.Zero}) for residual in residuals]
            statement = Statement("", at_zero, program.interior.signature)
            summary = f"The part of `{routine.name}` that multiplies the eigenvalue to the power {power}"
            by_power.append(Routine(f"{routine.name}_power_{power}", summary, statement, None, routine.normal))
    return by_power


def _known_function_routines(problem: Problem, program: Program) -> list[Routine]:
    """Return the routines that evaluate the user's singular functions, and the curves between materials.

    A known function f is exported as the equation -f = 0. That contains no unknown, so H is zero and r is f.
    """
    structure = problem.structure
    signature = program.interior.signature
    routines = []
    for number, function in enumerate(structure.singular, 1):
        residuals = [-dict(function.fields).get(name, sp.S.Zero) for name in problem.unknowns]
        summary = "A singular function: r holds its values, grouped by unknown"
        routines.append(Routine(f"singular_{number}", summary, Statement("", residuals, signature)))
    if structure.curves:
        residuals = [-curve for curve in structure.curves]
        summary = "The functions whose zeros separate the materials: r holds their values, grouped by function"
        routines.append(Routine("curves", summary, Statement("", residuals, signature)))
    return routines


def _box_volume(geometry: Geometry) -> float:
    """Return the volume of the box that the coordinates' ranges span, whatever region lies in it.

    In a curvilinear coordinate system, the volume is weighted by the system's measure.
    """
    if geometry.system is None:
        return float(np.prod(geometry.lengths))
    nodes, weights = leggauss(_VOLUME_GAUSS_POINTS)
    box = geometry.box[geometry.space]
    points = cartesian_product(low + (high - low) * (nodes + 1) / 2 for low, high in box)
    point_weights = cartesian_product(weights * (high - low) / 2 for low, high in box).prod(axis=1)
    return float(geometry.measure(points) @ point_weights)


def printable(text: str) -> str:
    """Replace line breaks and other control characters by spaces, so that the text cannot leave a one-line comment."""
    return "".join(character if character.isprintable() else " " for character in text).rstrip()


def _distinct_identifiers(symbols: list[sp.Symbol]) -> dict[sp.Symbol, str]:
    """Return a different identifier for each symbol. Where two would be equal, the later one gets a suffix."""
    names: dict[sp.Symbol, str] = {}
    for symbol in symbols:
        name = _identifier(symbol.name)
        while name in names.values():
            name = f"{name}2_"
        names[symbol] = name
    return names


def _identifier(name: str) -> str:
    """Return an ASCII identifier for a user's name, such as theta_ for θ.

    It ends in an underscore, so it cannot collide with a keyword or with a name that the generated code defines.
    """
    spelled_out = ""
    for character in name:
        if character.isascii():
            spelled_out += character
        else:
            # The last word of a name such as GREEK SMALL LETTER THETA names the letter.
            spelled_out += unicodedata.name(character, "u").split()[-1].lower()
    stem = re.sub(r"[^A-Za-z0-9]+", "_", spelled_out).strip("_")[:_MAX_IDENTIFIER_LENGTH]
    return f"{stem}_" if stem[:1].isalpha() else f"v{stem}_"
