"""SymPy objects that differ and yet have one name. A problem knows everything by its name, so they would be merged.

Symbols that differ only in their assumptions, such as `Symbol("x")` and `Symbol("x", real=True)`, are taken for one
thing, and so is the text "x". A `Dummy` is made in order to differ from every other symbol.
"""

from collections import defaultdict

import sympy as sp
from sympy.core.function import AppliedUndef

from kapi_sym.errors import ProblemError, shorten


def same_name(name: str) -> ProblemError:
    return ProblemError(
        f"two different SymPy symbols or functions are both named {shorten(name)}, and a problem knows them only by "
        "name; give each a name of its own, or use one object for both"
    )


class DummyNames:
    """The dummies in all the expressions of one problem."""

    def __init__(self) -> None:
        self._seen: dict[str, sp.Dummy] = {}

    def require_distinct(self, source: object) -> None:
        if isinstance(source, tuple | list):
            for part in source:
                self.require_distinct(part)
        if not isinstance(source, sp.Basic | sp.MatrixBase):
            return
        named: dict[str, set[object]] = defaultdict(set)
        for call in source.atoms(AppliedUndef):
            named[call.name].add(call.func)
        for name, functions in named.items():
            if len(functions) > 1:
                raise same_name(name)
        symbols = [symbol for symbol in source.free_symbols if isinstance(symbol, sp.Symbol)]
        for symbol in symbols:
            named[symbol.name].add(symbol)
        for dummy in (symbol for symbol in symbols if isinstance(symbol, sp.Dummy)):
            if len(named[dummy.name]) > 1 or self._seen.setdefault(dummy.name, dummy) != dummy:
                raise same_name(dummy.name)


def with_distinct_variables(node: sp.Integral | sp.Subs) -> sp.Integral | sp.Subs:
    """An integral or a substitution, with each bound variable renamed if it would capture a free symbol."""
    renamed = {}
    for variable in node.variables:
        for other in node.args[0].free_symbols - {variable}:
            if other.name == variable.name and (isinstance(other, sp.Dummy) or isinstance(variable, sp.Dummy)):
                renamed[variable] = sp.Dummy(f"{variable.name}~")
    return node.xreplace(renamed) if renamed else node
