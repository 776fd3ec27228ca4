"""The shapes in which a problem's arguments may come: names or symbols, one thing or a list, a table or pairs."""

from collections.abc import Iterable
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from kapi_sym.errors import ProblemError, located, shorten
from kapi_sym.language.symbol_names import same_name
from kapi_sym.language.trees import to_tree
from kapi_sym.model.settings import mapping


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | sp.Tuple | sp.MatrixBase) else [value]


def name_of(key: Any) -> str:
    name = key if isinstance(key, str) else getattr(key, "name", None)
    if not isinstance(name, str) or not name:
        raise ProblemError(f"{shorten(key)} is not a name; use text or a SymPy symbol")
    return name


def pairs_of(conditions: Any) -> list[tuple[Any, Any]]:
    if isinstance(conditions, list | tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in conditions):
        return list(conditions)
    with located("conditions"):
        return list(mapping({} if conditions is None else conditions).items())


def by_name(table: Any, where: str) -> dict[str, Any]:
    with located(where):
        entries = mapping({} if table is None else table)
        symbolic: dict[str, Any] = {}
        for key in entries:
            if not isinstance(key, str):
                first = symbolic.setdefault(name_of(key), key)
                are_dummies = isinstance(first, sp.Dummy) or isinstance(key, sp.Dummy)
                if first is not key and (are_dummies or to_tree(entries[first]) != to_tree(entries[key])):
                    raise same_name(name_of(key))
        return {name_of(key): value for key, value in entries.items()}


def applied_functions(sources: Iterable[Any]) -> list[str]:
    """The unknowns of SymPy equations, in the order they first appear."""
    calls = (sorted(call.name for call in s.atoms(AppliedUndef)) for s in sources if isinstance(s, sp.Basic))
    return list(dict.fromkeys(name for names in calls for name in names))
