"""`Problem`: equations, domain, conditions and parameter values, validated once and never changed."""

import copy
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, located, unknown_choice
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.sites import Site
from kapi_sym.language import limits
from kapi_sym.language.calculus import FAR
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.language.scope import Scope
from kapi_sym.language.tabulated import Table
from kapi_sym.language.trees import Stored
from kapi_sym.model import ambiguities, display, record
from kapi_sym.model.arguments import applied_functions, by_name, listed, name_of, pairs_of
from kapi_sym.model.bounds import read_bounds
from kapi_sym.model.constants import require_findable, split_guess
from kapi_sym.model.data.sensor_files import SENSORS, sensor_log, time_coordinate
from kapi_sym.model.data.table_calls import names_in_arguments
from kapi_sym.model.data.tables import Context, key_of, read_tables, require_real_arguments
from kapi_sym.model.discontinuities.jumps import require_differentiable
from kapi_sym.model.domain.coordinates import read_domain
from kapi_sym.model.domain.infinite_ranges import has_infinite_end, least_cut_off, require_only_at_ends
from kapi_sym.model.domain.sites import sites_of
from kapi_sym.model.eigen import read_eigen, require_eigenproblem
from kapi_sym.model.nonlocal_rules import require_solvable
from kapi_sym.model.outputs import Output, read_outputs, require_placed
from kapi_sym.model.parameters import evaluated, formulas_in, read_parameters
from kapi_sym.model.quantities import read_curve
from kapi_sym.model.settings import FitSettings, Settings, names_curve, text
from kapi_sym.model.structure import Structure, read_conditions, read_equations, read_fields, read_singular
from kapi_sym.tables.timeline import Log, time_scales, timeline_notes

_GENERIC = 0.7310585
_FIRST_GUESS = 1.0  # of a constant: zero would drop its term, or divide


class Problem(record.Stated):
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
        The coordinate to march in.
    periodic : list of names, optional
        The coordinates whose ends are joined.
    system : {"polar", "axisymmetric", "spherical"}, optional
        The first spatial coordinate is then a radius, and the vector operators, integrals and pictures follow.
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
        Known functions to add to the ansatz.
    solver, fit : mapping, optional
        The `[solver]` and `[fit]` tables of a problem file.
    constants : list of names, optional
        Numbers to find with the solution, each paid for by one more condition or integral.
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
    named_curves: tuple[tuple[sp.Expr, float], ...]  # of the settings: a function that vanishes on each, and its width
    sites: list[Site]
    _assumed: tuple[sp.Symbol, ...]
    _shaping: dict[sp.Symbol, Any] | None = None  # the values from which the geometry and the sites were made
    _complex: bool | None = None  # as a record has it; otherwise a complex guess decides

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
        sources = listed(equations)
        ranges = by_name(domain, "domain")
        if isinstance(ranges.get("time"), str | sp.Symbol):
            time = ranges.pop("time")
        if isinstance(ranges.get("system"), str):
            system = ranges.pop("system")
        periodic, region = ranges.pop("periodic", periodic), ranges.pop("region", region)
        time = None if time is None else name_of(time)
        if not 1 <= len(ranges) <= limits.COORDINATES:
            raise ProblemError(f"domain: give from 1 to {limits.COORDINATES} coordinates, each as x = [0, 1]")
        if time is not None and time not in ranges:
            raise ProblemError(f"domain.time: {unknown_choice('coordinate', time, ranges)}")
        names = applied_functions(sources) if unknowns is None else [name_of(u) for u in listed(unknowns)]
        if not 1 <= len(names) <= limits.UNKNOWNS:
            raise ProblemError(f'unknowns: name from 1 to {limits.UNKNOWNS}, as in unknowns = ["u"]')
        fit_settings = FitSettings().updated({} if fit is None else fit)
        given, defined = by_name(parameters, "parameters"), by_name(definitions, "definitions")
        time_name, statements = time_coordinate(ranges, time), [sources, conditions, outputs, given, guess, exact]
        context = Context(
            [*ranges, *names],
            time_name,
            lambda table: names_in_arguments(table, statements, defined),
            lambda: sensor_log(fit_settings, list(ranges), time_name, names, given),
        )
        functions, logs, left_out = read_tables(tables, context)
        vars(self)["logs"] = MappingProxyType(logs)
        infinite = has_infinite_end(ranges, [*given, *ranges])
        sought = [name_of(each) for each in listed(constants)]
        guessed_constants, guess = split_guess(guess, sought)
        given |= {name: given.get(name, _FIRST_GUESS) for name in sought} | guessed_constants
        vars(self)["eigen"] = None if eigen is None else read_eigen(eigen)
        given |= {self.eigen.value: given.get(self.eigen.value, 0.0)} if self.eigen else {}
        declared, joined = [*given, *fit_settings.parameters], [name_of(x) for x in listed(periodic)]

        @functools.cache
        def loose() -> Scope:
            """In which parameters are read, before it is known which of them are real."""
            kinds = dict.fromkeys(declared, False)
            return Scope(list(ranges), time, names, kinds, defined, False, system=system, tables=functions)

        read = read_parameters(given, [*declared, *ranges, *names, *defined, *functions], loose)
        trial = _trial_values(read, fit_settings)
        kinds = {name: not isinstance(trial[name], complex) for name in declared}
        pairs = pairs_of(conditions)

        def build(real: bool) -> Structure:
            own_kinds = kinds | dict.fromkeys(sought, real)
            scope = Scope(list(ranges), time, names, own_kinds, defined, real, joined, infinite, system, functions)
            scope.used |= loose().used if loose.cache_info().currsize else set()
            where = read_domain(ranges, joined, region, by_name(shapes, "shapes"), scope)
            pointwise, constraints = read_equations(sources, scope)
            stated, known = read_conditions(pairs, where, scope), read_singular(singular, scope)
            symbols, unknown = tuple(scope.parameters.values()), tuple(scope.parameters[name] for name in sought)
            value = scope.parameters[self.eigen.value] if self.eigen else None
            bounds = read_bounds(listed(assume), sources, scope, is_eigenproblem=self.eigen is not None)
            return Structure(
                tuple(names), symbols, where, pointwise, constraints, stated, known, scope, unknown, value, bounds
            )

        # Real unknowns let SymPy drop conjugates, so anything complex is read as complex first.
        real = all(kinds.values()) and not self._complex
        structure = build(real)
        if angle := ambiguities.full_turn(structure):
            joined.append(angle)
            structure = build(real)
        guessed = read_fields(guess, structure.scope, "guess") if guess is not None and self._complex is None else ()
        if real and has_complex([*structure.expressions(), *(expression for _, expression in guessed)]):
            structure = build(real=False)
        require_solvable(structure)
        require_real_arguments(structure.expressions())
        with located("title"):
            vars(self).update(title=text(title), structure=structure, fit=fit_settings, settings=Settings())
        vars(self).update(
            exact=() if exact is None else read_fields(exact, structure.scope, "exact"),
            guess=() if guess is None else read_fields(guess, structure.scope, "guess"),
        )
        vars(self)["_assumed"] = tuple(
            set(ambiguities.assuming([sources, pairs, defined, given, exact, guess, singular]))
        )
        if self.eigen:
            require_eigenproblem(structure, formulas_in(read))
            with located("eigen.near"):
                structure.scope.constant(Stored(self.eigen.near or ["number", "0"]))
        vars(self)["outputs"] = MappingProxyType(read_outputs(outputs, structure))
        if infinite:
            require_only_at_ends(structure, formulas_in(read))
        self._set_values(read)
        self._set_settings({} if solver is None else solver)
        from_sympy = [e for s in sources if not isinstance(s, str | Stored) for e in structure.scope.equations(s)]
        dropped = ambiguities.dropped_jumps(structure, from_sympy, self.geometry.box, trial | dict(self.parameters))
        vars(self)["notes"] = (*ambiguities.doubts(structure, self.outputs), *dropped, *left_out)

    @property
    def unknowns(self) -> tuple[str, ...]:
        """Their names, in the order of a solution's values."""
        return self.structure.unknowns

    @property
    def coordinates(self) -> tuple[str, ...]:
        """Their names, in the order of a point's columns."""
        return self.structure.domain.names

    @property
    def given(self) -> dict[str, Any]:
        """The values of the parameters that a solve does not find or set for itself."""
        return {name: value for name, value in self.parameters.items() if name not in self.structure.found}

    @property
    def tol(self) -> float:
        """The wanted error of each unknown, relative to its largest magnitude."""
        return self.settings.tol or (1e-8 if len(self.coordinates) == 1 else 1e-5)

    @property
    def initial_conditions(self) -> tuple[sp.Expr, ...]:
        """Of a marched problem; each equals zero at the start."""
        pairs = zip(self.structure.conditions, self.sites, strict=True)
        return tuple(
            e for condition, site in pairs if self.geometry.time in dict(site.fixed) for e in condition.equations
        )

    @property
    def marches_backward(self) -> bool:
        """Whether the conditions in time are at the end of its range."""
        time = self.geometry.time
        return time is not None and any(site.fixed == ((time, self.geometry.box[time, 1]),) for site in self.sites)

    def with_parameters(self, parameters: Mapping[Any, Any] | None) -> "Problem":
        """A copy with the values in the mapping `parameters` changed. Nothing is compiled again.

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
        read, declared = {**self.parameters, **self.formulas, **changes}, self.structure.scope.parameters
        read = {name: read[name] for name in declared if name in read}
        if any(isinstance(value, complex) and declared[name].is_real for name, value in evaluated(read).items()):
            return restored(record.of(self), self.settings, parameters=read)
        changed = copy.copy(self)
        changed._set_values(read)
        return changed

    def read_changes(self, parameters: Mapping[Any, Any] | None) -> dict[str, Any]:
        """New values of some parameters, each as a number or a formula in the others."""
        changes, scope = by_name(parameters, "parameters"), self.structure.scope
        for name in changes:
            self.require_declared(name)
        return read_parameters(changes, scope.names, lambda: scope)

    def as_complex(self) -> "Problem":
        """A copy whose unknowns are complex."""
        return restored(record.of(self) | {"complex": True}, self.settings)

    def with_settings(self, **settings: Any) -> "Problem":
        """A copy with other `settings`, which are the keys of a `[solver]` table.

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
        """A copy with all its settings replaced, by some that it has had before."""
        changed = copy.copy(self)
        vars(changed)["settings"] = settings
        return changed

    def with_outputs(self, outputs: Mapping[str, Output]) -> "Problem":
        """A copy with other outputs, already read."""
        changed = copy.copy(self)
        vars(changed)["outputs"] = MappingProxyType(outputs)
        return changed

    def with_eigen(self, **changes: Any) -> "Problem":
        """A copy with these keys of its `[eigen]` table changed. A key that is None is left as it is."""
        table = (self.eigen.as_table() if self.eigen else {}) | {k: v for k, v in changes.items() if v is not None}
        if self.eigen and read_eigen(table) == self.eigen:
            return self
        if read_eigen(table).value not in self.structure.scope.parameters:
            raise ProblemError('eigen: name the eigenvalue; add an [eigen] table with value = "lambda"')
        return restored(record.of(self), self.settings, eigen=table)

    def with_fit(self, fit: FitSettings) -> "Problem":
        """A copy with another `[fit]` table, already checked."""
        changed = copy.copy(self)
        vars(changed)["fit"] = fit
        return changed

    def with_sensor_log(self, log: Log | None) -> "Problem":
        """A copy whose sensors have these dates or clock times, or none. Its tables follow if that moves the origin."""
        logs = {key: other for key, other in self.logs.items() if key != SENSORS}
        if log is not None:
            logs[SENSORS] = log
        before, after = time_scales(self.logs), time_scales(logs)
        moved = []
        for name, table in self.structure.scope.tables.items():
            key = key_of(name)
            if before.get(key) != after.get(key):
                times = after[key].recount(table.x, before[key])
                moved.append((table, Table(times, table.y, table.interpolation, table.outside, name)))
        if moved:
            changed = restored(record.with_tables_replaced(record.of(self), moved), self.settings)
        else:
            changed = copy.copy(self)
        outdated = timeline_notes(self.logs)
        notes = [note for note in self.notes if note not in outdated] + timeline_notes(logs)
        vars(changed).update(logs=MappingProxyType(logs), notes=tuple(notes))
        return changed

    def with_trial_values(self) -> "Problem":
        """A copy in which each parameter that has bounds to fit, and no value, is in the middle of them.

        An eigenvalue gets a value at which no term happens to vanish.
        """
        bounds = self.fit.parameters
        unset = bounds.keys() - self.parameters.keys() - self.formulas.keys()
        generic = {self.eigen.value: _GENERIC} if self.eigen else {}
        return self.with_parameters({name: _middle(*bounds[name]) for name in unset} | generic)

    def require_declared(self, name: str) -> None:
        """Raise `ProblemError` unless `name` is a parameter."""
        if name not in self.structure.scope.parameters:
            raise ProblemError(unknown_choice("parameter", name, self.structure.scope.parameters))

    def require_values(self) -> None:
        """Raise `ProblemError` if a parameter has bounds to fit but no value."""
        for symbol in self.structure.parameters:
            if symbol.name not in self.parameters and symbol.name not in self.formulas:
                raise ProblemError(
                    f"parameters: {symbol.name} has no value; set one (--set {symbol.name}=...) or fit it"
                )

    def _set_values(self, read: dict[str, Any]) -> None:
        trial, structure = _trial_values(read, self.fit), self.structure
        if FAR in structure.parameters:
            trial[FAR.name] = max(trial.get(FAR.name, 0.0), least_cut_off(structure, trial)) or 1.0
            read = read | {FAR.name: trial[FAR.name]}
        shaping = {symbol: trial[symbol.name] for symbol in structure.geometric_parameters}
        geometry = self.geometry if shaping == self._shaping else structure.domain.resolve(trial)
        ambiguities.require_assumptions(self._assumed, geometry.names, geometry.box, evaluated(read))
        require_findable(structure, formulas_in(read), self.fit.parameters)
        require_differentiable(structure, geometry.box, trial)
        require_placed(self.outputs, structure, geometry, trial)
        if shaping != self._shaping:
            vars(self).update(geometry=geometry, sites=sites_of(structure, geometry, trial), _shaping=shaping)
        vars(self).update(parameters=MappingProxyType(evaluated(read)), formulas=MappingProxyType(formulas_in(read)))

    def _set_settings(self, changes: Mapping[str, Any]) -> None:
        settings, declared = self.settings.updated(changes), self.structure.scope.parameters
        named = {"curriculum": settings.curriculum and settings.curriculum.parameter, "stiffness": settings.stiffness}
        for key, name in named.items():
            if isinstance(name, str) and name not in declared:
                raise ProblemError(f"solver.{key}: {unknown_choice('parameter', name, declared)}")
        for feature in settings.features:
            keys = ["curve", "width"] if names_curve(feature) else [*self.coordinates, "width"]
            for name in sorted(feature.keys() - keys):
                raise ProblemError(f"solver.features: {unknown_choice('key', name, keys)}")
        with located("solver.features"):
            curves = [
                (read_curve(each["curve"], self.structure), each["width"])
                for each in settings.features
                if names_curve(each)
            ]
        vars(self).update(settings=settings, named_curves=tuple(curves))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Problem never changes; use with_parameters or with_settings")

    def __copy__(self) -> "Problem":
        twin = object.__new__(Problem)
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, (record.of(self), self.settings)

    def __eq__(self, other: object) -> bool:
        """Equal problems state the same mathematics; titles and settings may differ."""
        return isinstance(other, Problem) and (self.structure, self.given) == (other.structure, other.given)

    def __hash__(self) -> int:
        return hash(self.structure)

    def __repr__(self) -> str:
        stated = display.lines(self.title, self.structure, self.parameters)
        return "\n".join([*stated, *display.output_lines(self.outputs, self.structure)])

    def _repr_latex_(self) -> str:
        return display.latex(self.structure, self.parameters)


def restored(stored: dict[str, Any], settings: Settings | None = None, **changes: Any) -> Problem:
    """The problem of a record. `settings` may hold a user's own objects, which no record does."""
    problem = object.__new__(Problem)
    vars(problem)["_complex"] = bool(stored.get("complex"))
    Problem.__init__(problem, **record.arguments(stored) | changes)
    vars(problem).update(notes=tuple(map(str, stored.get("notes", ()))), settings=settings or problem.settings)
    vars(problem)["logs"] = MappingProxyType(record.logs(stored))
    return problem


_rebuilt = restored  # the name in earlier releases' pickles


def has_complex(expressions: Iterable[sp.Expr]) -> bool:
    parts = (part for each in expressions for part in (each, *(term.parts[0] for term in nonlocal_terms(each))))
    return any(part.has(sp.I, sp.hankel1, sp.hankel2) for part in parts)


def _trial_values(read: Mapping[str, Any], fit: FitSettings) -> dict[str, Any]:
    return evaluated({name: _middle(*bounds) for name, bounds in fit.parameters.items()} | dict(read))


def _middle(low: float, high: float) -> float:
    return math.sqrt(low * high) if low > 0 else (low + high) / 2
