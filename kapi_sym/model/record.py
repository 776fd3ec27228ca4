"""This module converts a problem to a *record*, which is plain JSON data, and converts a record back.

Records are used in stored solutions and in pickles. Expressions are stored as syntax trees, so reading a record runs no
code. The keys are a released file format, and must not change.
"""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from kapi_sym.language.calculus import FAR_END
from kapi_sym.language.tabulated import Table, lookup_classes_in
from kapi_sym.language.trees import StoredTree, to_tree
from kapi_sym.model.eigen import EigenSettings
from kapi_sym.model.outputs import Output
from kapi_sym.model.settings import LOGGER_KEYS, FitSettings, Settings
from kapi_sym.model.structure import Fields, Singular, Structure
from kapi_sym.tables.timeline import Log


class RecordedMembers:
    """The base class of `Problem`, which declares the members that a record holds. All others derive from these."""

    title: str
    structure: Structure
    parameters: Mapping[str, Any]  # The numerical values, including those of the formulas.
    formulas: Mapping[str, sp.Expr]  # The formulas of the parameters that depend on others.
    notes: tuple[str, ...]  # Messages on where the problem may not say what was meant.
    settings: Settings
    fit: FitSettings
    eigen: EigenSettings | None
    outputs: Mapping[str, Output]
    exact: Fields
    guess: Fields
    logs: Mapping[str, Log]  # One for each data set that had dates or clock times, under its key in the problem.


def from_problem(problem: RecordedMembers) -> dict[str, Any]:
    """Return the record of a problem."""
    structure = problem.structure
    domain = structure.domain
    names = domain.names
    conditions = [[condition.place.tree(names), to_tree(condition.equations)] for condition in structure.conditions]
    return {
        "title": problem.title,
        "unknowns": list(structure.unknowns),
        "equations": [to_tree(equation) for equation in structure.equations + structure.constraints],
        "domain": {name: [to_tree(end) for end in ends] for name, ends in zip(names, domain.ranges, strict=True)},
        "time": None if domain.time is None else names[domain.time],
        "periodic": [names[axis] for axis in domain.periodic],
        "region": None if domain.region is None else domain.region.tree(),
        "shapes": {name: shape.tree() for name, shape in domain.shapes},
        "conditions": conditions,
        "parameters": {name: [value.real, value.imag] for name, value in problem.parameters.items()},
        "formulas": {name: to_tree(formula) for name, formula in problem.formulas.items()},
        "declared": [symbol.name for symbol in structure.parameters],
        "complex": not all(jet.is_real for jet in structure.scope.unknowns.values()),
        "notes": list(problem.notes),
        "definitions": {name: to_tree(value) for name, value in structure.scope.definitions.items()},
        "exact": _field_trees(problem.exact),
        "guess": _field_trees(problem.guess),
        "singular": [_singular_trees(function) for function in structure.singular],
        "solver": problem.settings.as_table(),
        "fit": {key: value for key, value in vars(problem.fit).items() if key not in LOGGER_KEYS},
        **_logger_entries(problem),
        **_version_3_entries(problem),
    }


def _field_trees(fields: Fields) -> dict[str, Any]:
    return {name: to_tree(expression) for name, expression in fields}


def _singular_trees(function: Singular) -> dict[str, Any]:
    trees = _field_trees(function.fields)
    if function.coefficient is not None:
        trees["coefficient"] = to_tree(function.coefficient)
    return trees


def _logger_entries(problem: RecordedMembers) -> dict[str, Any]:
    """Return the entries that say how the data files' columns and timestamps were read, leaving out empty ones.

    They have top-level keys of their own, which earlier releases ignore. The solution does not depend on them.
    """
    entries = {
        "fit_logger": {key: value for key, value in vars(problem.fit).items() if key in LOGGER_KEYS and value},
        "logs": {key: log._asdict() for key, log in problem.logs.items()},
    }
    return {key: value for key, value in entries.items() if value}


def _version_3_entries(problem: RecordedMembers) -> dict[str, Any]:
    """Return the entries that format versions 1 and 2 do not have, leaving out those that the problem does not use."""
    structure = problem.structure
    entries = {
        "constants": [symbol.name for symbol in structure.constants],
        "eigen": None if problem.eigen is None else problem.eigen.as_table(),
        "assume": [to_tree(bound.comparison) for bound in structure.bounds],
        "infinite": FAR_END in structure.parameters,
        "system": structure.domain.system,
        "outputs": {name: output.table(structure) for name, output in problem.outputs.items()},
        "tables": {name: table.record() for name, table in structure.scope.tables.items()},
    }
    return {key: value for key, value in entries.items() if value}


def needs_version_3(problem: RecordedMembers) -> bool:
    """Return whether a problem uses anything that format versions 1 and 2 cannot hold."""
    structure = problem.structure
    has_narrowed_place = any(condition.place.narrowing for condition in structure.conditions)
    table_calls = lookup_classes_in(
        *structure.expressions(),
        *problem.formulas.values(),
        *(expression for _, expression in problem.exact + problem.guess),
        sp.Tuple(*structure.scope.definitions.values()),
    )
    return bool(_version_3_entries(problem) or structure.nonlocal_terms or has_narrowed_place or table_calls)


def replace_tables(stored: Any, replacements: list[tuple[Table, Table]]) -> Any:
    """Return a copy of a record with tables replaced, both under their names and in every expression that calls them.

    `replacements` holds (old, new) pairs.
    """
    record_pairs = [(old.record(), new.record()) for old, new in replacements]

    def replace_in(part: Any) -> Any:
        if isinstance(part, list):
            return [replace_in(item) for item in part]
        if not isinstance(part, dict):
            return part
        for old, new in record_pairs:
            if part == old:
                return new
        return {key: replace_in(value) for key, value in part.items()}

    return replace_in(stored)


def read_logs(stored: dict[str, Any]) -> dict[str, Log]:
    """Return the `logs` member of the problem in a record."""
    return {key: Log(**fields) for key, fields in stored.get("logs", {}).items()}


def to_arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments with which `Problem` rebuilds the problem in a record."""
    arguments = {key: stored[key] for key in ("title", "unknowns", "time", "periodic", "solver")}
    arguments |= {key: stored[key] for key in ("constants", "system") if key in stored}
    arguments |= {key: _mark_trees(stored[key]) for key in ("shapes", "definitions", "exact", "guess")}

    eigen = stored.get("eigen")
    if eigen:
        eigen = eigen | {"near": _mark_optional_tree(eigen["near"])}
    return arguments | {
        "parameters": _read_parameters(stored),
        "fit": stored["fit"] | stored.get("fit_logger", {}),
        "eigen": eigen,
        "outputs": {name: _mark_trees(table) for name, table in stored.get("outputs", {}).items()},
        "tables": {name: Table(**fields) for name, fields in stored.get("tables", {}).items()},
        "assume": [StoredTree(tree) for tree in stored.get("assume", ())],
        "equations": [StoredTree(tree) for tree in stored["equations"]],
        "domain": {name: [StoredTree(end) for end in ends] for name, ends in stored["domain"].items()},
        "region": _mark_optional_tree(stored["region"]),
        "conditions": [(StoredTree(place), StoredTree(tree)) for place, tree in stored["conditions"]],
        "singular": [_mark_trees(table) for table in stored["singular"]],
    }


def _read_parameters(stored: dict[str, Any]) -> dict[str, Any]:
    """Return each parameter's formula if it has one, and otherwise its value, in the order of their declaration."""
    values = {}
    for name, (real, imaginary) in stored["parameters"].items():
        values[name] = complex(real, imaginary) if imaginary else real
    values |= _mark_trees(stored.get("formulas", {}))
    return {name: values[name] for name in stored.get("declared", values) if name in values}


def _mark_trees(table: dict[str, Any]) -> dict[str, StoredTree]:
    """Mark each value as a syntax tree, so that it is not mistaken for a list that the user gave."""
    return {name: StoredTree(tree) for name, tree in table.items()}


def _mark_optional_tree(tree: Any) -> Any:
    return StoredTree(tree) if tree else tree
