"""A problem as plain JSON data and back. Expressions are syntax trees, so reading one runs no code."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from kapi_sym.language.calculus import FAR
from kapi_sym.language.tabulated import Table, lookups
from kapi_sym.language.trees import Stored, to_tree
from kapi_sym.model.eigen import EigenSettings
from kapi_sym.model.outputs import Output
from kapi_sym.model.settings import LOGGER_KEYS, FitSettings, Settings
from kapi_sym.model.structure import Fields, Structure
from kapi_sym.tables.timeline import Log


class Stated:
    """The members of a problem that are recorded; all else is derived from them."""

    title: str
    structure: Structure
    parameters: Mapping[str, Any]
    formulas: Mapping[str, sp.Expr]  # of the parameters that follow others
    notes: tuple[str, ...]  # where the problem may not say what was meant
    settings: Settings
    fit: FitSettings
    eigen: EigenSettings | None
    outputs: Mapping[str, Output]
    exact: Fields
    guess: Fields
    logs: Mapping[str, Log]  # the data that had dates or clock times, by its key in the problem


def of(problem: Stated) -> dict[str, Any]:
    structure = problem.structure
    domain = structure.domain
    names = domain.names

    def fields(pairs: Fields) -> dict[str, Any]:
        return {name: to_tree(expression) for name, expression in pairs}

    return {
        "title": problem.title,
        "unknowns": list(structure.unknowns),
        "equations": [to_tree(equation) for equation in structure.equations + structure.constraints],
        "domain": {name: [to_tree(end) for end in ends] for name, ends in zip(names, domain.ranges, strict=True)},
        "time": None if domain.time is None else names[domain.time],
        "periodic": [names[axis] for axis in domain.periodic],
        "region": domain.region and domain.region.tree(),
        "shapes": {name: shape.tree() for name, shape in domain.shapes},
        "conditions": [[c.place.tree(names), to_tree(c.equations)] for c in structure.conditions],
        "parameters": {name: [value.real, value.imag] for name, value in problem.parameters.items()},
        "formulas": {name: to_tree(formula) for name, formula in problem.formulas.items()},
        "declared": [symbol.name for symbol in structure.parameters],
        "complex": not all(jet.is_real for jet in structure.scope.unknowns.values()),
        "notes": list(problem.notes),
        "definitions": {name: to_tree(value) for name, value in structure.scope.definitions.items()},
        "exact": fields(problem.exact),
        "guess": fields(problem.guess),
        "singular": [
            fields(function.fields + (() if function.coefficient is None else (("coefficient", function.coefficient),)))
            for function in structure.singular
        ],
        "solver": problem.settings.as_table(),
        "fit": {key: value for key, value in vars(problem.fit).items() if key not in LOGGER_KEYS},
        **_logger_keys(problem),
        **_additions(problem),
    }


def _logger_keys(problem: Stated) -> dict[str, Any]:
    """These stand apart, where earlier releases pass over them. The solution does not depend on them."""
    keys = {
        "fit_logger": {key: value for key, value in vars(problem.fit).items() if key in LOGGER_KEYS and value},
        "logs": {key: log._asdict() for key, log in problem.logs.items()},
    }
    return {key: value for key, value in keys.items() if value}


def logs(stored: dict[str, Any]) -> dict[str, Log]:
    return {key: Log(**fields) for key, fields in stored.get("logs", {}).items()}


def with_tables_replaced(stored: Any, replacements: list[tuple[Table, Table]]) -> Any:
    """A record with new tables for old ones, under their names and in every expression that calls them."""
    pairs = [(old.record(), new.record()) for old, new in replacements]

    def replaced(part: Any) -> Any:
        if isinstance(part, list):
            return [replaced(item) for item in part]
        if not isinstance(part, dict):
            return part
        for old, new in pairs:
            if part == old:
                return new
        return {key: replaced(value) for key, value in part.items()}

    return replaced(stored)


def _additions(problem: Stated) -> dict[str, Any]:
    """The keys that format versions 1 and 2 do not have, where the problem uses them."""
    keys = {
        "constants": [symbol.name for symbol in problem.structure.constants],
        "eigen": problem.eigen and problem.eigen.as_table(),
        "assume": [to_tree(bound.comparison) for bound in problem.structure.bounds],
        "infinite": FAR in problem.structure.parameters,
        "system": problem.structure.domain.system,
        "outputs": {name: output.table(problem.structure) for name, output in problem.outputs.items()},
        "tables": {name: table.record() for name, table in problem.structure.scope.tables.items()},
    }
    return {key: value for key, value in keys.items() if value}


def needs_version_3(problem: Stated) -> bool:
    structure = problem.structure
    narrowed = any(condition.place.narrowing for condition in structure.conditions)
    stated = [*structure.expressions(), *problem.formulas.values(), *(e for _, e in problem.exact + problem.guess)]
    tabulated = lookups(*stated, sp.Tuple(*structure.scope.definitions.values()))
    return bool(_additions(problem) or structure.nonlocal_terms or narrowed or tabulated)


def arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """The arguments that make the problem again."""

    def trees(table: dict[str, Any]) -> dict[str, Stored]:
        return {name: Stored(tree) for name, tree in table.items()}

    values = {name: complex(re, im) if im else re for name, (re, im) in stored["parameters"].items()}
    values |= trees(stored.get("formulas", {}))
    return {
        **{key: stored[key] for key in ("title", "unknowns", "time", "periodic", "solver")},
        "fit": stored["fit"] | stored.get("fit_logger", {}),
        **{key: stored[key] for key in ("constants", "system") if key in stored},
        "eigen": (eigen := stored.get("eigen")) and eigen | {"near": eigen["near"] and Stored(eigen["near"])},
        **{key: trees(stored[key]) for key in ("shapes", "definitions", "exact", "guess")},
        "outputs": {name: trees(table) for name, table in stored.get("outputs", {}).items()},
        "tables": {name: Table(**own) for name, own in stored.get("tables", {}).items()},
        "assume": [Stored(tree) for tree in stored.get("assume", ())],
        "equations": [Stored(tree) for tree in stored["equations"]],
        "domain": {name: [Stored(end) for end in ends] for name, ends in stored["domain"].items()},
        "region": stored["region"] and Stored(stored["region"]),
        "conditions": [(Stored(place), Stored(tree)) for place, tree in stored["conditions"]],
        "parameters": {name: values[name] for name in stored.get("declared", values) if name in values},
        "singular": [trees(table) for table in stored["singular"]],
    }
