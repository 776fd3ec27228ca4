"""What a table is called with, found before its file is read: air(t) and k(T) want different columns of one log."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError
from kapi_sym.language.syntax import Tree
from kapi_sym.language.trees import to_tree

_CALLS = ("call", "applied")


def names_in_arguments(table: str, statements: Any, definitions: Mapping[str, Any]) -> set[str]:
    """The names in the arguments of every call of `table`, followed through the definitions.

    `statements` holds text and SymPy objects in any nesting of lists and mappings.
    """
    waiting: list[str] = []
    for tree in _trees([statements, definitions], table):
        for argument in _arguments(tree, table):
            waiting.extend(_names(argument))
    names = set[str]()
    while waiting:
        name = waiting.pop()
        if name not in names:
            names.add(name)
            for tree in _trees(definitions.get(name)):
                waiting.extend(_names(tree))
    return names


def _trees(source: Any, mentioning: str = "") -> Iterator[Tree]:
    if isinstance(source, Mapping):
        source = list(source.values())
    if isinstance(source, list | tuple | sp.MatrixBase):
        for item in source:
            yield from _trees(item, mentioning)
    elif isinstance(source, sp.Basic) or (isinstance(source, str) and mentioning in source):
        with suppress(ProblemError):  # a slip is reported when the statement itself is read
            yield to_tree(source)


def _branches(tree: Tree) -> list[Tree]:
    return [part for part in tree[1:] if isinstance(part, list) and part]


def _arguments(tree: Tree, table: str) -> Iterator[Tree]:
    if tree[0] in _CALLS and tree[1] == table:
        yield from _branches(tree)
    for branch in _branches(tree):
        yield from _arguments(branch, table)


def _names(tree: Tree) -> Iterator[str]:
    if tree[0] in ("name", "symbol", "jet", *_CALLS):
        yield tree[1]
    if tree[0] != "applied":  # T(x, t) in SymPy is the unknown T, and is no use of x or t
        for branch in _branches(tree):
            yield from _names(branch)
