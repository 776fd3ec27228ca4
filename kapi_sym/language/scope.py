"""Reads a user's expressions and equations in terms of the names that a problem declares.

A *source* is what the user gives: text, a number, a SymPy object, or a list of these. `Scope` converts each source to a
syntax tree, and its base class in `builder.py` builds a SymPy expression from the tree. The user's definitions, which
are named abbreviations, are built first and are substituted wherever they are used.
"""

import graphlib
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType

import sympy as sp

from kapi_sym.current_budget import check_time
from kapi_sym.errors import KapiError, ProblemError, error_location, shorten
from kapi_sym.language.algebra import Value, as_scalar
from kapi_sym.language.builder import ExpressionBuilder
from kapi_sym.language.symbol_names import NameClashChecker
from kapi_sym.language.syntax import Tree
from kapi_sym.language.tabulated import Table
from kapi_sym.language.trees import to_tree

_MAX_QUOTED_CHARACTERS = 120  # A message quotes at most this much of an error that SymPy raised.


class Scope(ExpressionBuilder):
    """Holds the coordinates, unknowns, parameters, tables and definitions of one problem, and reads its expressions.

    Attributes:
        definitions: The value of each definition, by name. `ExpressionBuilder` lists the other attributes.
    """

    def __init__(
        self,
        coordinates: Sequence[str],
        time: str | None,
        unknowns: Sequence[str],
        parameters: Mapping[str, bool],
        definitions: Mapping[str, object],
        real: bool,
        periodic: Sequence[str] = (),
        infinite: bool = False,
        system: str | None = None,
        tables: Mapping[str, Table] = MappingProxyType({}),
    ) -> None:
        """Declare the names, and build the definitions.

        Args:
            coordinates: The names of all the coordinates, including time.
            time: The name of the time coordinate, or None for a steady problem.
            unknowns: The names of the unknown functions.
            parameters: For the name of each parameter, whether it is real.
            definitions: The source of each definition, by name. They may refer to each other in any order.
            real: Whether the unknowns are real.
            periodic: The names of the periodic coordinates.
            infinite: Whether a coordinate has an infinite range, so that `inf` may be used.
            system: The name of a curvilinear coordinate system, or None for Cartesian coordinates.
            tables: The tabulated functions, by name.
        """
        super().__init__(coordinates, time, unknowns, parameters, definitions, real, periodic, infinite, system, tables)
        _require_distinct([*coordinates, *unknowns, *parameters, *definitions, *tables])
        self._name_clash_checker = NameClashChecker()
        self._build_definitions(definitions)
        self.definitions = {name: self.names[name] for name in definitions}

    def value(self, source: object) -> Value:
        """Read a source that may be a scalar, a vector or a logical condition."""
        return self._build_or_refuse(self._start_reading(source))

    def expression(self, source: object) -> sp.Expr:
        """Read a source that must be a scalar expression."""
        return as_scalar(self.value(source))

    def constant(self, source: object) -> sp.Expr:
        """Read a source that must be a scalar expression of numbers and parameters only."""
        expression = self.expression(source)
        variables = expression.free_symbols - set(self.parameters.values())
        if variables:
            name = min(map(str, variables))
            raise ProblemError(f"{shorten(expression)} depends on {name}; use numbers and parameters")
        return expression

    def equations(self, source: object) -> list[sp.Expr]:
        """Read an equation or a list of equations, and return their residuals: each left side minus its right side.

        A vector equation gives one residual per component. An expression without "=" is taken as a residual.
        """
        tree = self._start_reading(source)
        equation_trees = tree[1:] if tree[0] == "tuple" else [tree]
        residuals = []
        for equation_tree in equation_trees:
            residuals += self._residuals(equation_tree)
        return residuals

    def _residuals(self, tree: Tree) -> list[sp.Expr]:
        """Return the residual of each component of one equation."""
        if tree[0] == "equals":
            tree = ["sum", tree[1], ["negative", tree[2]]]
        value = self._build_or_refuse(tree)
        components = value if isinstance(value, tuple) else [value]
        return [as_scalar(component) for component in components]

    def _build_definitions(self, sources: Mapping[str, object]) -> None:
        """Build the definitions in topological order, so that each comes after those it uses. Add them to `names`."""
        trees = {}
        for name, source in sources.items():
            with error_location(f"definitions.{name}"):
                trees[name] = self._start_reading(source)
        declared = {*self.names, *self.tables, *trees}
        dependencies = {name: sorted(mentioned_names(tree, declared) & trees.keys()) for name, tree in trees.items()}
        try:
            order = list(graphlib.TopologicalSorter(dependencies).static_order())
        except graphlib.CycleError as cycle:
            path = shorten(" -> ".join(reversed(cycle.args[1])))
            raise ProblemError(f"definitions: {path} is a cycle; define one of them without the others") from None
        for name in order:
            with error_location(f"definitions.{name}"):
                self.names[name] = self._build_or_refuse(trees[name])

    def _start_reading(self, source: object) -> Tree:
        """Check a new source for clashing names, reset the limit on derivatives, and return the source's tree."""
        self._name_clash_checker.check(source)
        self._operators.reset_work_limit()
        return to_tree(source)

    def _build_or_refuse(self, tree: Tree) -> Value:
        """Build the value of a whole tree, and report any failure as a `ProblemError`."""
        check_time()
        try:
            return self._build(tree)
        except KapiError:
            raise
        except RecursionError:
            raise ProblemError("the expression is nested deeper than the limit; flatten it") from None
        except Exception as cause:  # SymPy rejects arguments of the wrong type with every kind of exception.
            reason = shorten(cause, _MAX_QUOTED_CHARACTERS)
            raise ProblemError(f"not a valid expression ({reason}); check its arguments") from None


def mentioned_names(tree: Tree, names: Collection[str]) -> set[str]:
    """Return those of the declared `names` that a syntax tree uses.

    A name such as `a_x` counts as a use of `a`, whose derivative it is, unless `a_x` is itself declared.
    """
    found = set()
    for part in tree[1:]:
        if isinstance(part, list) and part:
            found |= mentioned_names(part, names)
    if tree[0] in ("name", "symbol", "call", "applied"):
        name = tree[1]
        if name not in names:
            name = name.rpartition("_")[0]
        if name in names:
            found.add(name)
    return found


def _require_distinct(names: list[str]) -> None:
    """Raise a `ProblemError` if a name occurs twice."""
    seen = set()
    for name in names:
        if name in seen:
            raise ProblemError(f"{shorten(name)} is declared twice; give each thing its own name")
        seen.add(name)
