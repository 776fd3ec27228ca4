"""This module reads the arguments of `Problem` and builds its `Structure`.

Expressions are read in a `Scope`, which must know every declared name and whether it is real. So the declarations are
read first: the coordinates, the unknowns, the tables and the parameters. The equations and conditions follow.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import sympy as sp

from kapi_sym.errors import ProblemError, describe_unknown_choice
from kapi_sym.language import limits
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.language.scope import Scope
from kapi_sym.language.trees import StoredTree
from kapi_sym.model import ambiguities
from kapi_sym.model.arguments import as_list, condition_pairs, infer_unknowns, key_by_name, name_of
from kapi_sym.model.bounds import read_bounds
from kapi_sym.model.constants import split_guess
from kapi_sym.model.data.sensor_files import read_sensor_log, time_coordinate
from kapi_sym.model.data.table_calls import names_in_arguments
from kapi_sym.model.data.tables import TableContext, Tables, read_tables, require_real_arguments
from kapi_sym.model.domain.coordinates import read_domain
from kapi_sym.model.domain.infinite_ranges import has_infinite_end
from kapi_sym.model.eigen import read_eigen
from kapi_sym.model.equations import read_conditions, read_equations
from kapi_sym.model.nonlocal_rules import require_supported_nonlocal_terms
from kapi_sym.model.parameters import provisional_values, read_parameters
from kapi_sym.model.settings import FitSettings
from kapi_sym.model.structure import Structure, read_fields, read_singular

# This is the first guess of an unknown constant that has none. Zero could remove its term, or divide by zero.
_DEFAULT_CONSTANT_GUESS = 1.0


class Arguments(NamedTuple):
    """The arguments of `Problem` that its structure depends on, as the user gave them. `Problem` documents them."""

    equations: Any
    domain: Any
    conditions: Any
    parameters: Any
    unknowns: Any
    time: Any
    periodic: Any
    region: Any
    shapes: Any
    definitions: Any
    exact: Any
    guess: Any
    singular: Any
    fit: Any
    constants: Any
    eigen: Any
    system: Any
    tables: Any
    outputs: Any
    assume: Any


class ProblemReader:
    """The reader of one problem. The constructor reads the declarations, and `read_structure` reads the rest.

    Attributes
    ----------
    fit, eigen
        The `[fit]` and `[eigen]` tables. `eigen` is None unless this is an eigenproblem.
    tables
        The functions of the `[tables]`, with their logs and notes.
    field_guess
        The user's guess without its entries for the unknown constants. It has not been read yet, and may be None.
    parameter_entries
        Each parameter's number or formula. The unknown constants and the eigenvalue are included.
    """

    def __init__(self, arguments: Arguments) -> None:
        self._arguments = _lift_domain_options(arguments)
        self._equations = as_list(arguments.equations)
        self._ranges: dict[str, Any] = self._arguments.domain
        self._time = self._read_time()
        self._unknowns = self._read_unknowns()
        self.fit = FitSettings().updated({} if arguments.fit is None else arguments.fit)
        self._parameter_sources = key_by_name(arguments.parameters, "parameters")
        self._definitions = key_by_name(arguments.definitions, "definitions")
        self.tables = self._read_tables()
        self._is_infinite = has_infinite_end(self._ranges, [*self._parameter_sources, *self._ranges])

        # The unknown constants and the eigenvalue are parameters too, whose values the solver changes.
        self._constants = [name_of(constant) for constant in as_list(arguments.constants)]
        constant_guesses, self.field_guess = split_guess(arguments.guess, self._constants)
        for name in self._constants:
            self._parameter_sources.setdefault(name, _DEFAULT_CONSTANT_GUESS)
        self._parameter_sources |= constant_guesses
        self.eigen = None if arguments.eigen is None else read_eigen(arguments.eigen)
        if self.eigen:
            self._parameter_sources.setdefault(self.eigen.value, 0.0)

        self._parameter_names = [*self._parameter_sources, *self.fit.parameters]
        self._periodic = [name_of(x) for x in as_list(self._arguments.periodic)]
        self._formula_scope: Scope | None = None
        declared = [*self._parameter_names, *self._ranges, *self._unknowns, *self._definitions, *self.tables.functions]
        self.parameter_entries = read_parameters(self._parameter_sources, declared, self._get_formula_scope)
        values = provisional_values(self.parameter_entries, self.fit.parameters)
        self._is_real_parameter = {name: not isinstance(values[name], complex) for name in self._parameter_names}
        self._conditions = condition_pairs(arguments.conditions)

    def _read_time(self) -> str | None:
        """Check the number of coordinates, and return the name of the one that is time, if any."""
        time = None if self._arguments.time is None else name_of(self._arguments.time)
        if not 1 <= len(self._ranges) <= limits.COORDINATES:
            raise ProblemError(f"domain: give from 1 to {limits.COORDINATES} coordinates, each as x = [0, 1]")
        if time is not None and time not in self._ranges:
            raise ProblemError(f"domain.time: {describe_unknown_choice('coordinate', time, self._ranges)}")
        return time

    def _read_unknowns(self) -> list[str]:
        if self._arguments.unknowns is None:
            names = infer_unknowns(self._equations)
        else:
            names = [name_of(unknown) for unknown in as_list(self._arguments.unknowns)]
        if not 1 <= len(names) <= limits.UNKNOWNS:
            raise ProblemError(f'unknowns: name from 1 to {limits.UNKNOWNS}, as in unknowns = ["u"]')
        return names

    def _read_tables(self) -> Tables:
        arguments = self._arguments
        coordinates = list(self._ranges)
        time = time_coordinate(coordinates, self._time)
        may_call_tables = [
            self._equations,
            arguments.conditions,
            arguments.outputs,
            self._parameter_sources,
            arguments.guess,
            arguments.exact,
        ]
        context = TableContext(
            variables=[*coordinates, *self._unknowns],
            time=time,
            argument_names=lambda table: names_in_arguments(table, may_call_tables, self._definitions),
            read_sensor_log=lambda: read_sensor_log(
                self.fit, coordinates, time, self._unknowns, self._parameter_sources
            ),
        )
        return read_tables(arguments.tables, context)

    def _get_formula_scope(self) -> Scope:
        """Return the scope in which the parameters' formulas are read, and build it on first use.

        It is not yet known which parameters are real, so this scope takes them all as complex.
        """
        if self._formula_scope is None:
            self._formula_scope = Scope(
                list(self._ranges),
                self._time,
                self._unknowns,
                dict.fromkeys(self._parameter_names, False),
                self._definitions,
                False,
                system=self._arguments.system,
                tables=self.tables.functions,
            )
        return self._formula_scope

    def read_structure(self, recorded_complex: bool | None) -> Structure:
        """Read and check the equations and conditions, with real unknowns unless something in the problem is complex.

        `recorded_complex` says whether the unknowns were complex in the record that the problem is restored from.
        It is None for a new problem, and only then does a complex guess make the unknowns complex.
        """
        # With real unknowns SymPy drops conjugates, so a problem that is known to be complex is never read as real.
        is_real = all(self._is_real_parameter.values()) and not recorded_complex
        structure = self._build_structure(is_real)
        angle = ambiguities.implicitly_periodic_angle(structure)
        if angle:
            self._periodic.append(angle)
            structure = self._build_structure(is_real)

        expressions = list(structure.expressions())
        expressions += [function.coefficient for function in structure.singular if function.coefficient is not None]
        if self.field_guess is not None and recorded_complex is None:
            expressions += [expression for _, expression in read_fields(self.field_guess, structure.scope, "guess")]
        if is_real and has_complex(expressions):
            structure = self._build_structure(is_real=False)

        require_supported_nonlocal_terms(structure)
        require_real_arguments(structure.expressions())
        return structure

    def _build_structure(self, is_real: bool) -> Structure:
        """Read the problem in a new scope, in which the unknowns and the unknown constants are real or complex."""
        arguments = self._arguments
        scope = Scope(
            list(self._ranges),
            self._time,
            self._unknowns,
            self._is_real_parameter | dict.fromkeys(self._constants, is_real),
            self._definitions,
            is_real,
            self._periodic,
            self._is_infinite,
            arguments.system,
            self.tables.functions,
        )
        if self._formula_scope is not None:
            # The notes on ambiguous input cover the parameters' formulas too.
            scope.used |= self._formula_scope.used

        shapes = key_by_name(arguments.shapes, "shapes")
        domain = read_domain(self._ranges, self._periodic, arguments.region, shapes, scope)
        equations, constraints = read_equations(self._equations, scope)
        conditions = read_conditions(self._conditions, domain, scope)
        singular = read_singular(arguments.singular, scope)
        bounds = read_bounds(as_list(arguments.assume), self._equations, scope, is_eigenproblem=self.eigen is not None)
        return Structure(
            unknowns=tuple(self._unknowns),
            parameters=tuple(scope.parameters.values()),
            domain=domain,
            equations=equations,
            constraints=constraints,
            conditions=conditions,
            singular=singular,
            scope=scope,
            constants=tuple(scope.parameters[name] for name in self._constants),
            eigenvalue=scope.parameters[self.eigen.value] if self.eigen else None,
            bounds=bounds,
        )

    def symbols_with_assumptions(self) -> tuple[sp.Symbol, ...]:
        """Return the user's SymPy symbols that carry an assumption, such as positive=True, which must be checked."""
        sources = [
            self._equations,
            self._conditions,
            self._definitions,
            self._parameter_sources,
            self._arguments.exact,
            self.field_guess,
            self._arguments.singular,
        ]
        return tuple(set(ambiguities.symbols_with_assumptions(sources)))

    def sympy_equations(self, scope: Scope) -> list[sp.Expr]:
        """Read again those equations that were given as SymPy objects, and not as text or from a record."""
        equations = []
        for source in self._equations:
            if not isinstance(source, str | StoredTree):
                equations += scope.equations(source)
        return equations


def _lift_domain_options(arguments: Arguments) -> Arguments:
    """Move the options that a problem file keeps in `[domain]` to their own arguments, which leaves only the ranges."""
    ranges = key_by_name(arguments.domain, "domain")
    options = {}
    # A coordinate may itself be called "time" or "system", and its value is then a range.
    if isinstance(ranges.get("time"), str | sp.Symbol):
        options["time"] = ranges.pop("time")
    if isinstance(ranges.get("system"), str):
        options["system"] = ranges.pop("system")
    for name in ("periodic", "region"):
        if name in ranges:
            options[name] = ranges.pop(name)
    return arguments._replace(domain=ranges, **options)


def has_complex(expressions: Iterable[sp.Expr]) -> bool:
    """Return whether the imaginary unit or a Hankel function occurs in an expression, or inside its nonlocal terms."""
    for expression in expressions:
        parts = [expression, *(term.parts[0] for term in nonlocal_terms(expression))]
        if any(part.has(sp.I, sp.hankel1, sp.hankel2) for part in parts):
            return True
    return False
