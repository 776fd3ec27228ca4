"""This module normalises the forms that a problem's arguments may take.

A name may be text or a SymPy symbol, a list may be a single item, and conditions may be a mapping or a list of pairs.
"""

from collections.abc import Iterable
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from kapi_sym.errors import ProblemError, error_location, shorten
from kapi_sym.language.symbol_names import name_clash_error
from kapi_sym.language.trees import to_tree
from kapi_sym.model.settings import read_mapping


def as_list(value: Any) -> list[Any]:
    """Return the items of a sequence or a SymPy matrix. Anything else becomes a list of one item."""
    if isinstance(value, list | tuple | sp.Tuple | sp.MatrixBase):
        return list(value)
    return [value]


def name_of(key: Any) -> str:
    """Return the name of a SymPy symbol or function, or the text itself."""
    name = key if isinstance(key, str) else getattr(key, "name", None)
    if not isinstance(name, str) or not name:
        raise ProblemError(f"{shorten(key)} is not a name; use text or a SymPy symbol")
    return name


def condition_pairs(conditions: Any) -> list[tuple[Any, Any]]:
    """Return the conditions as (place, equations) pairs. They may be given as such pairs, as a mapping, or as None."""
    if conditions is None:
        return []
    if isinstance(conditions, list | tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in conditions):
        return list(conditions)
    with error_location("conditions"):
        return list(read_mapping(conditions).items())


def key_by_name(table: Any, where: str) -> dict[str, Any]:
    """Return a copy of a mapping with each key replaced by its name. None gives an empty result.

    Two distinct SymPy symbols may have the same name only if they have the same value and neither is a `Dummy`.
    `where` is the key of the table in error messages.
    """
    if table is None:
        return {}
    with error_location(where):
        entries = read_mapping(table)
        first_symbols: dict[str, Any] = {}
        for key in entries:
            if isinstance(key, str):
                continue
            first = first_symbols.setdefault(name_of(key), key)
            if first is key:
                continue
            has_dummy = isinstance(first, sp.Dummy) or isinstance(key, sp.Dummy)
            if has_dummy or to_tree(entries[first]) != to_tree(entries[key]):
                raise name_clash_error(name_of(key))
        return {name_of(key): value for key, value in entries.items()}


def infer_unknowns(equations: Iterable[Any]) -> list[str]:
    """Return the names of the undefined functions in SymPy equations.

    They are ordered by the equation in which they first appear, and alphabetically within one equation.
    """
    names = []
    for equation in equations:
        if isinstance(equation, sp.Basic):
            names += sorted(call.name for call in equation.atoms(AppliedUndef))
    return list(dict.fromkeys(names))
