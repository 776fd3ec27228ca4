"""Detects different SymPy objects that have the same name.

A problem identifies everything by its name, so it would silently merge such objects. That is intended for symbols that
differ only in their assumptions: `Symbol("x")`, `Symbol("x", real=True)` and the text "x" are all one thing. It is not
intended for a `Dummy`, whose purpose is to differ from every other symbol, or for two different undefined functions.
"""

from collections import defaultdict

import sympy as sp
from sympy.core.function import AppliedUndef

from kapi_sym.errors import ProblemError, shorten


def name_clash_error(name: str) -> ProblemError:
    """Return the error to raise when two different SymPy objects have this name."""
    return ProblemError(
        f"two different SymPy symbols or functions are both named {shorten(name)}, and a problem knows them only by "
        "name; give each a name of its own, or use one object for both"
    )


class NameClashChecker:
    """Checks the expressions of one problem for clashing names. It remembers the dummies in those it has checked."""

    def __init__(self) -> None:
        self._dummies: dict[str, sp.Dummy] = {}

    def check(self, source: object) -> None:
        """Raise a `ProblemError` if a SymPy object, or any in a list, contains a clash of names.

        Two functions in one expression must not share a name. A dummy must not share its name with anything else in
        its expression, or with a different dummy in an earlier expression.
        """
        if isinstance(source, tuple | list):
            for part in source:
                self.check(part)
        if not isinstance(source, sp.Basic | sp.MatrixBase):
            return
        objects_by_name: dict[str, set[object]] = defaultdict(set)
        for call in source.atoms(AppliedUndef):
            objects_by_name[call.name].add(call.func)
        for name, functions in objects_by_name.items():
            if len(functions) > 1:
                raise name_clash_error(name)
        symbols = [symbol for symbol in source.free_symbols if isinstance(symbol, sp.Symbol)]
        for symbol in symbols:
            objects_by_name[symbol.name].add(symbol)
        for symbol in symbols:
            if not isinstance(symbol, sp.Dummy):
                continue
            if len(objects_by_name[symbol.name]) > 1:
                raise name_clash_error(symbol.name)
            first_of_that_name = self._dummies.setdefault(symbol.name, symbol)
            if first_of_that_name != symbol:
                raise name_clash_error(symbol.name)


def rename_bound_variables(node: sp.Integral | sp.Subs) -> sp.Integral | sp.Subs:
    """Rename each variable of an integral or a substitution that would otherwise capture a free symbol of its body.

    That happens if the two have the same name and either is a dummy.
    """
    renamed = {}
    for variable in node.variables:
        for other in node.args[0].free_symbols - {variable}:
            if other.name == variable.name and (isinstance(other, sp.Dummy) or isinstance(variable, sp.Dummy)):
                renamed[variable] = sp.Dummy(f"{variable.name}~")
    return node.xreplace(renamed) if renamed else node
