"""This module finds the names that a table is called with, before the table's file is read.

The names help to choose the file's columns: air(t) and k(T) may need different columns of one file. The problem's
expressions cannot be built until the tables exist, so the search is made on syntax trees. A tree is a list whose first
item is its kind, as in ["call", "air", ["name", "t"]].
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language.syntax import Tree
from kapi_sym.language.trees import to_tree

# These kinds of tree are function calls: "call" comes from text, and "applied" from an undefined SymPy function.
_CALL_KINDS = ("call", "applied")


def names_in_arguments(table: str, statements: Any, definitions: Mapping[str, Any]) -> set[str]:
    """Return the names in the arguments of every call of `table`, and in the definitions that those names refer to.

    `statements` holds text and SymPy objects in any nesting of lists and mappings.
    """
    pending: list[str] = []
    for tree in _parse_all([statements, definitions], containing=table):
        for argument in _call_arguments(tree, table):
            pending.extend(_names_in(argument))
    names = set[str]()
    while pending:
        name = pending.pop()
        if name not in names:
            names.add(name)
            for tree in _parse_all(definitions.get(name)):
                pending.extend(_names_in(tree))
    return names


def _parse_all(source: Any, containing: str = "") -> Iterator[Tree]:
    """Yield the tree of each expression in a nested source. To save time, skip text that lacks `containing`."""
    if isinstance(source, Mapping):
        source = list(source.values())
    if isinstance(source, list | tuple | sp.MatrixBase):
        for item in source:
            yield from _parse_all(item, containing)
    elif isinstance(source, sp.Basic) or (isinstance(source, str) and containing in source):
        with suppress(ProblemError):  # A syntax error is reported when the statement itself is read.
            yield to_tree(source)


def _subtrees(tree: Tree) -> list[Tree]:
    return [part for part in tree[1:] if isinstance(part, list) and part]


def _call_arguments(tree: Tree, table: str) -> Iterator[Tree]:
    """Yield the arguments of every call of `table` in a tree."""
    if tree[0] in _CALL_KINDS and tree[1] == table:
        yield from _subtrees(tree)
    for subtree in _subtrees(tree):
        yield from _call_arguments(subtree, table)


def _names_in(tree: Tree) -> Iterator[str]:
    """Yield the name of every variable and function in a tree."""
    if tree[0] in ("name", "symbol", "jet", *_CALL_KINDS):
        yield tree[1]
    # In SymPy, T(x, t) is just the unknown T. It does not count as a use of x or t.
    if tree[0] != "applied":
        for subtree in _subtrees(tree):
            yield from _names_in(subtree)
