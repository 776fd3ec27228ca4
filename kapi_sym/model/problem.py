"""This module defines `Problem`, which holds equations, a domain, conditions and parameter values.

A problem is validated when it is built, and never changes afterwards. The `with_...` methods return changed copies.
Assignment to an attribute is blocked, so the class sets its members through `vars(self)`.

`reader.py` builds the symbolic `Structure`. This module adds all that depends on the values of the parameters: the
numerical geometry, and the *site* of each condition, which is the numerical form of its place.
"""

import copy
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, describe_unknown_choice, error_location
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import FAR_END
from kapi_sym.language.trees import StoredTree
from kapi_sym.model import ambiguities, display, record
from kapi_sym.model.arguments import key_by_name
from kapi_sym.model.constants import require_supported_constants
from kapi_sym.model.data.sensor_files import SENSOR_LOG_KEY
from kapi_sym.model.data.tables import convert_table_times
from kapi_sym.model.discontinuities.jumps import require_differentiable
from kapi_sym.model.domain.infinite_ranges import minimum_cut_off, require_infinity_only_at_ends
from kapi_sym.model.domain.sites import resolve_sites
from kapi_sym.model.eigen import read_eigen, require_eigenproblem
from kapi_sym.model.outputs import Output, read_outputs, require_outputs_in_domain
from kapi_sym.model.parameters import (
    evaluate_parameters,
    middle_of_bounds,
    provisional_values,
    read_parameters,
    sorted_formulas,
)
from kapi_sym.model.quantities import read_curve
from kapi_sym.model.reader import Arguments, ProblemReader
from kapi_sym.model.settings import FitSettings, Settings, is_curve_feature, read_string
from kapi_sym.model.structure import read_fields
from kapi_sym.tables.timeline import Log, timeline_notes
from kapi_sym.unsupported import Unsupported, refusal

# The eigenvalue takes this value while the problem is checked. No term is likely to vanish at it by coincidence.
_GENERIC_EIGENVALUE = 0.7310585
# These are the default tolerances for a problem with one coordinate, and with more. Time counts as a coordinate.
_DEFAULT_TOL_ONE_COORDINATE = 1e-8
_DEFAULT_TOL = 1e-5


class Problem(record.RecordedMembers):
    """A differential problem, validated once and never changed.

    Wherever a SymPy object is taken, the text of a problem file is taken too.

    Parameters
    ----------
    equations : equation or list
        Each is `sp.Eq`, an expression that equals zero, or text such as "u_x = nu*u_xx".
    domain : mapping
        Each coordinate to its range (low, high), in order. An end may be infinite.
    conditions : mapping, optional
        Each place ("x = 0", a point, a shape's name or "boundary") to one equation or a list.
    parameters : mapping, optional
        Each parameter to its value, or to a formula in the others.
    unknowns : list, optional
        Their names; needed only with text equations.
    time : name, optional
        The coordinate that is integrated in time, step by step.
    periodic : list of names, optional
        The coordinates whose ends are joined.
    system : {"polar", "axisymmetric", "spherical"}, optional
        The coordinate system of the vector operators, integrals and pictures. Its first spatial coordinate is a radius.
    region, shapes : optional
        The domain as a combination of shapes, and the names by which conditions refer to them.
    definitions : mapping, optional
        Named expressions, for use in text.
    tables : mapping, optional
        Named functions of one argument, for use in text: rows of two numbers, a file, or what `table` gives.
        A mapping holds one of these as `data`, with the other keys of a file's long form, such as `time_unit`.
    exact, guess : mapping, optional
        By unknown: a closed form for reporting the true error, and the start of a nonlinear iteration.
    singular : list of mappings, optional
        Known functions, such as corner singularities, to add to the kernels.
    solver, fit : mapping, optional
        The `[solver]` and `[fit]` tables of a problem file.
    constants : list of names, optional
        Numbers to find with the solution, each of which needs one more condition or integral.
    eigen : mapping, optional
        The `[eigen]` table of a problem file, which makes this an eigenproblem.
    outputs : mapping, optional
        Named numbers to find and check, each as {"integral": "u_n", "over": "x = 0"}.
    assume : list, optional
        Bounds on the unknowns, such as "c >= 0". A SymPy function with `positive=True` is bounded too.
    title : str, optional
        For summaries and pictures.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> import sympy as sp
    >>> x, nu = sp.symbols("x nu")
    >>> u = sp.Function("u")(x)
    >>> layer = ks.Problem(u.diff(x) - nu * u.diff(x, 2), {x: (0, 1)}, {"boundary": sp.Eq(u, x)}, {nu: 1e-6})
    >>> layer.unknowns, layer.coordinates
    (('u',), ('x',))
    """

    geometry: Geometry
    sites: list[Site]  # There is one for each of `structure.conditions`.
    # The curves among the features in the settings. Each is a function that vanishes on the curve, with its width.
    named_curves: tuple[tuple[sp.Expr, float], ...]
    _symbols_with_assumptions: tuple[sp.Symbol, ...]
    _sympy_equations: list[sp.Expr]  # The equations that were given in SymPy, whose `diff` may have dropped a jump.
    # The values of the geometric parameters from which `geometry` and `sites` were made.
    _geometric_values: dict[sp.Symbol, Any] | None = None
    # Whether the unknowns are complex, according to the record that the problem is restored from. Otherwise None.
    _recorded_complex: bool | None = None

    def __init__(
        self,
        equations: Any,
        domain: Mapping[Any, Any],
        conditions: Mapping[Any, Any] | Sequence[tuple[Any, Any]] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        *,
        unknowns: Sequence[Any] | None = None,
        time: Any = None,
        periodic: Sequence[Any] = (),
        region: Any = None,
        shapes: Mapping[str, Any] | None = None,
        definitions: Mapping[Any, Any] | None = None,
        exact: Any = None,
        guess: Any = None,
        singular: Sequence[Any] = (),
        solver: Mapping[str, Any] | None = None,
        fit: Mapping[str, Any] | None = None,
        title: str = "",
        constants: Sequence[Any] = (),
        eigen: Mapping[str, Any] | None = None,
        system: str | None = None,
        tables: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        assume: Sequence[Any] = (),
    ) -> None:
        arguments = Arguments(
            equations=equations,
            domain=domain,
            conditions=conditions,
            parameters=parameters,
            unknowns=unknowns,
            time=time,
            periodic=periodic,
            region=region,
            shapes=shapes,
            definitions=definitions,
            exact=exact,
            guess=guess,
            singular=singular,
            fit=fit,
            constants=constants,
            eigen=eigen,
            system=system,
            tables=tables,
            outputs=outputs,
            assume=assume,
        )
        reader = ProblemReader(arguments)
        self._set_symbolic_members(reader, arguments, title)
        self._set_parameters(reader.parameter_entries)
        self._set_settings({} if solver is None else solver)

    def _set_symbolic_members(self, reader: ProblemReader, arguments: Arguments, title: str) -> None:
        """Set and check the members that do not depend on the values of the parameters."""
        structure = reader.read_structure(self._recorded_complex)
        with error_location("title"):
            title = read_string(title)
        vars(self).update(
            title=title,
            structure=structure,
            settings=Settings(),
            fit=reader.fit,
            eigen=reader.eigen,
            logs=MappingProxyType(reader.tables.logs),
            exact=() if arguments.exact is None else read_fields(arguments.exact, structure.scope, "exact"),
            guess=() if reader.field_guess is None else read_fields(reader.field_guess, structure.scope, "guess"),
            _symbols_with_assumptions=reader.symbols_with_assumptions(),
            _sympy_equations=reader.sympy_equations(structure.scope),
        )
        self._check_formulas(reader.parameter_entries)
        if self.eigen:
            with error_location("eigen.near"):
                # The value is not needed yet. Reading it checks that it is a constant.
                structure.scope.constant(StoredTree(self.eigen.near or ["number", "0"]))
        vars(self)["outputs"] = MappingProxyType(read_outputs(arguments.outputs, structure))
        vars(self)["notes"] = (*ambiguities.ambiguity_notes(structure, self.outputs), *reader.tables.notes)

    def _check_formulas(self, entries: Mapping[str, Any]) -> None:
        """Check how the eigenvalue and infinity are used, in the structure and in the formulas among `entries`."""
        formulas = sorted_formulas(entries)
        if self.eigen:
            require_eigenproblem(self.structure, formulas)
        if FAR_END in self.structure.parameters:
            require_infinity_only_at_ends(self.structure, formulas)

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the unknowns, in the order of a solution's values."""
        return self.structure.unknowns

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the coordinates, in the order of a point's columns."""
        return self.structure.domain.names

    @property
    def given(self) -> dict[str, Any]:
        """The values of the parameters, without the unknown constants, the eigenvalue and the cut-off of infinity."""
        return {name: value for name, value in self.parameters.items() if name not in self.structure.solver_parameters}

    @property
    def tol(self) -> float:
        """The wanted error of each unknown, relative to its largest magnitude."""
        if self.settings.tol:
            return self.settings.tol
        return _DEFAULT_TOL_ONE_COORDINATE if len(self.coordinates) == 1 else _DEFAULT_TOL

    @property
    def initial_conditions(self) -> tuple[sp.Expr, ...]:
        """The expressions that equal zero at the start of a time-dependent problem. A steady problem has none."""
        equations: list[sp.Expr] = []
        for condition, site in zip(self.structure.conditions, self.sites, strict=True):
            if self.geometry.time in dict(site.fixed):
                equations += condition.equations
        return tuple(equations)

    @property
    def marches_backward(self) -> bool:
        """Whether time is integrated backward, because the conditions in time are at the end of its range."""
        time = self.geometry.time
        return time is not None and any(site.fixed == ((time, self.geometry.box[time, 1]),) for site in self.sites)

    def with_parameters(self, parameters: Mapping[Any, Any] | None) -> "Problem":
        """Return a copy with the values in the mapping `parameters` changed. Nothing is compiled again.

        Examples
        --------
        >>> import kapi_sym as ks
        >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
        >>> rod.with_parameters({"k": 2}).parameters["k"]
        2.0
        """
        changes = self.read_changes(parameters)
        if not changes:
            return self
        symbols = self.structure.scope.parameters
        merged = {**self.parameters, **self.formulas, **changes}
        entries = {name: merged[name] for name in symbols if name in merged}
        if sorted_formulas(changes):
            self._check_formulas(entries)
        if any(
            isinstance(value, complex) and symbols[name].is_real for name, value in evaluate_parameters(entries).items()
        ):
            # The expressions were simplified for a real parameter, so the problem must be read again.
            changed = restored(record.from_problem(self), self.settings, parameters=entries)
            for name, table in changed.structure.scope.tables.items():
                table.file = self.structure.scope.tables[name].file  # A record does not hold the path.
            changed._inherit_sympy_equations(self)
            changed._set_parameters(entries)  # This looks for a dropped jump in them.
            return changed
        changed = copy.copy(self)
        changed._set_parameters(entries)
        return changed

    def read_changes(self, parameters: Mapping[Any, Any] | None) -> dict[str, Any]:
        """Check new values for some parameters, and return each as a number or as a formula in the others."""
        changes = key_by_name(parameters, "parameters")
        for name in changes:
            self.require_declared(name)
        scope = self.structure.scope
        return read_parameters(changes, scope.names, lambda: scope)

    def as_complex(self) -> "Problem":
        """Return a copy whose unknowns are complex."""
        return restored(record.from_problem(self) | {"complex": True}, self.settings)

    def with_settings(self, **settings: Any) -> "Problem":
        """Return a copy with other `settings`, which are the keys of a `[solver]` table.

        Examples
        --------
        >>> import kapi_sym as ks
        >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
        >>> rod.with_settings(tol=1e-4).tol
        0.0001
        """
        changed = copy.copy(self)
        changed._set_settings(settings)
        return changed

    def under(self, settings: Settings) -> "Problem":
        """Return a copy with all its settings replaced. They are not checked, so pass only ones that it has had."""
        changed = copy.copy(self)
        vars(changed)["settings"] = settings
        return changed

    @property
    def kept_times(self) -> list[float] | None:
        """The increasing times at which a solution is kept, or None for all.

        They are those of the setting `keep_times` and of the outputs, and both ends of the time span.
        """
        if not self.settings.keep_times:
            return None
        geometry = self.geometry
        if geometry.time is None:
            raise ProblemError(refusal(Unsupported.KEEP_TIMES_WITHOUT_TIME, "solver.keep_times"))
        low, high = geometry.box[geometry.time].tolist()
        for time in self.settings.keep_times:
            if not low <= time <= high and (geometry.time, 1) not in geometry.infinite:
                raise ProblemError(
                    f"solver.keep_times: {time:g} is outside the time span, from {low:g} to {high:g}; remove it"
                )
        of_outputs = [output.moment(geometry, self.parameters) for output in self.outputs.values()]
        return sorted(
            {time for time in (low, high, *self.settings.keep_times, *of_outputs) if time is not None and time <= high}
        )

    def with_outputs(self, outputs: Mapping[str, Output]) -> "Problem":
        """Return a copy with other outputs, which have already been read."""
        changed = copy.copy(self)
        vars(changed)["outputs"] = MappingProxyType(outputs)
        return changed

    def with_eigen(self, **changes: Any) -> "Problem":
        """Return a copy with these keys of its `[eigen]` table changed. A key whose value is None is left as it is."""
        table = self.eigen.as_table() if self.eigen else {}
        table |= {key: value for key, value in changes.items() if value is not None}
        if self.eigen and read_eigen(table) == self.eigen:
            return self
        if read_eigen(table).value not in self.structure.scope.parameters:
            raise ProblemError('eigen: name the eigenvalue; add an [eigen] table with value = "lambda"')
        return restored(record.from_problem(self), self.settings, eigen=table)

    def with_fit(self, fit: FitSettings) -> "Problem":
        """Return a copy with another `[fit]` table, which has already been checked."""
        changed = copy.copy(self)
        vars(changed)["fit"] = fit
        return changed

    def with_sensor_log(self, log: Log | None) -> "Problem":
        """Return a copy whose sensor file has the dates or clock times that `log` describes, or none.

        If that moves the origin of time, the tables' times are counted again from the new origin.
        """
        logs = {key: other for key, other in self.logs.items() if key != SENSOR_LOG_KEY}
        if log is not None:
            logs[SENSOR_LOG_KEY] = log
        replacements = convert_table_times(self.structure.scope.tables, self.logs, logs)
        if replacements:
            changed = restored(record.replace_tables(record.from_problem(self), replacements), self.settings)
            changed._inherit_sympy_equations(self)
        else:
            changed = copy.copy(self)
        outdated_notes = timeline_notes(self.logs)
        notes = [note for note in self.notes if note not in outdated_notes] + timeline_notes(logs)
        vars(changed).update(logs=MappingProxyType(logs), notes=tuple(notes))
        return changed

    def with_trial_values(self) -> "Problem":
        """Return a copy in which every parameter has a value, so that the problem can be checked.

        A parameter that has only bounds to fit takes the middle of them. An eigenvalue takes a value at which no term
        is likely to vanish.
        """
        bounds = self.fit.parameters
        unset = bounds.keys() - self.parameters.keys() - self.formulas.keys()
        values = {name: middle_of_bounds(*bounds[name]) for name in unset}
        if self.eigen:
            values[self.eigen.value] = _GENERIC_EIGENVALUE
        return self.with_parameters(values)

    def require_declared(self, name: str) -> None:
        """Raise `ProblemError` unless `name` is a parameter."""
        if name not in self.structure.scope.parameters:
            raise ProblemError(describe_unknown_choice("parameter", name, self.structure.scope.parameters))

    def require_values(self) -> None:
        """Raise `ProblemError` if a parameter has bounds to fit but no value."""
        for symbol in self.structure.parameters:
            if symbol.name not in self.parameters and symbol.name not in self.formulas:
                raise ProblemError(
                    f"parameters: {symbol.name} has no value; set one (--set {symbol.name}=...) or fit it"
                )

    def _inherit_sympy_equations(self, original: "Problem") -> None:
        """Mark the equations that `original` was given in SymPy, which the record that it was rebuilt from omits."""
        pairs = zip(original.structure.equations, self.structure.equations, strict=True)
        vars(self)["_sympy_equations"] = [new for old, new in pairs if old in original._sympy_equations]

    def _set_parameters(self, entries: dict[str, Any]) -> None:
        """Set the parameters from each one's number or formula, and repeat the checks that depend on their values.

        The geometry and the sites are rebuilt only if a parameter that moves them has changed.
        """
        structure = self.structure
        values = provisional_values(entries, self.fit.parameters)
        if FAR_END in structure.parameters:
            cut_off = max(values.get(FAR_END.name, 0.0), minimum_cut_off(structure, values))
            if not cut_off:  # The problem names no length, so start from a unit one.
                cut_off = 1.0
            values[FAR_END.name] = cut_off
            entries = entries | {FAR_END.name: cut_off}
        parameters = evaluate_parameters(entries)
        formulas = sorted_formulas(entries)

        geometric_values = {symbol: values[symbol.name] for symbol in structure.geometric_parameters}
        geometry_changed = geometric_values != self._geometric_values
        geometry = structure.domain.resolve(values) if geometry_changed else self.geometry
        ambiguities.require_assumptions(self._symbols_with_assumptions, geometry.names, geometry.box, parameters)
        require_supported_constants(structure, formulas, self.fit.parameters)
        require_differentiable(structure, geometry.box, values)
        require_outputs_in_domain(self.outputs, structure, geometry, values)
        if geometry_changed:
            sites = resolve_sites(structure, geometry, values)
            vars(self).update(geometry=geometry, sites=sites, _geometric_values=geometric_values)
        vars(self).update(parameters=MappingProxyType(parameters), formulas=MappingProxyType(formulas))
        jump_notes = ambiguities.check_dropped_jumps(structure, self._sympy_equations, geometry.box, values)
        vars(self)["notes"] = (*self.notes, *(note for note in jump_notes if note not in self.notes))

    def _set_settings(self, changes: Mapping[str, Any]) -> None:
        """Apply some keys of a `[solver]` table, and check the parameters and coordinates that the settings name."""
        settings = self.settings.updated(changes)
        settings.require_declared_names(self.structure.scope.parameters, self.coordinates)
        with error_location("solver.features"):
            curves = [
                (read_curve(feature["curve"], self.structure), feature["width"])
                for feature in filter(is_curve_feature, settings.features)
            ]
        vars(self).update(settings=settings, named_curves=tuple(curves))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Problem never changes; use with_parameters or with_settings")

    def __copy__(self) -> "Problem":
        duplicate = object.__new__(Problem)
        vars(duplicate).update(vars(self))
        return duplicate

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, (record.from_problem(self), self.settings)

    def __eq__(self, other: object) -> bool:
        """Equal problems state the same mathematics; titles and settings may differ."""
        return isinstance(other, Problem) and (self.structure, self.given) == (other.structure, other.given)

    def __hash__(self) -> int:
        return hash(self.structure)

    def __repr__(self) -> str:
        description = display.problem_lines(self.title, self.structure, self.parameters)
        return "\n".join([*description, *display.output_lines(self.outputs, self.structure)])

    def _repr_latex_(self) -> str:
        return display.latex(self.structure, self.parameters)


# Pickles refer to this function by its module and name, so neither can change.
def restored(stored: dict[str, Any], settings: Settings | None = None, **changes: Any) -> Problem:
    """Rebuild a problem from its record (see `record.py`). `changes` replace some of the arguments of `Problem`.

    `settings` replaces the recorded settings. It may hold a user's own objects, which a record cannot.
    """
    problem = object.__new__(Problem)
    vars(problem)["_recorded_complex"] = bool(stored.get("complex"))
    Problem.__init__(problem, **record.to_arguments(stored) | changes)
    vars(problem).update(
        notes=tuple(map(str, stored.get("notes", ()))),
        settings=settings or problem.settings,
        logs=MappingProxyType(record.read_logs(stored)),
    )
    return problem


_rebuilt = restored  # The pickles of earlier releases use this name.
