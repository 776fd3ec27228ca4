"""This module reads and evaluates parameters. Each one is a number, or a formula in other parameters.

A mapping that is called `entries` here gives each parameter's name a float, a complex number or a SymPy formula.
The formulas are evaluated in topological order, and again whenever a parameter that they use is changed.
"""

import cmath
import graphlib
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, error_location, shorten
from kapi_sym.language.calculus import partial_derivative
from kapi_sym.language.numeric import evaluate_constant
from kapi_sym.language.scope import Scope, mentioned_names
from kapi_sym.language.trees import to_tree

Formulas = Mapping[str, sp.Expr]  # Each formula comes after those that it uses.


def read_parameters(
    table: Mapping[str, Any], declared: Collection[str], get_scope: Callable[[], Scope]
) -> dict[str, Any]:
    """Read the user's parameters, and return each as a float, a complex number or a formula.

    `declared` holds all the names that the problem declares. Building the problem's scope is slow, so `get_scope` is
    called only for a parameter that mentions one of those names, or that cannot be read without them.
    """
    entries: dict[str, Any] = {}
    for name, source in table.items():
        if isinstance(source, float) and math.isfinite(source):
            entries[name] = float(source)
            continue
        expression = _read_self_contained(name, source, declared)
        if expression is None:
            scope = get_scope()
            with error_location(f"parameters.{name}"):
                expression = scope.constant(source)
        entries[name] = expression if expression.free_symbols else _finite_value(name, expression, {})
    return entries


def _read_self_contained(name: str, source: Any, declared: Collection[str]) -> sp.Expr | None:
    """Read a value such as "2*pi" in an empty scope. Return None if it needs the names that the problem declares."""
    with error_location(f"parameters.{name}"):
        # A parameter cannot refer to itself, so E = "E" still means Euler's number.
        if mentioned_names(to_tree(source), set(declared) - {name}):
            return None
    try:
        return Scope([], None, [], {}, {}, True).expression(source)
    except ProblemError:
        # The problem's own scope will raise the error again, and can then suggest one of the declared names.
        return None


def sorted_formulas(entries: Mapping[str, Any]) -> dict[str, sp.Expr]:
    """Return the entries that are formulas, each after those that it uses. Raise `ProblemError` for a cycle."""
    uses = {}
    for name, entry in entries.items():
        if isinstance(entry, sp.Expr):
            uses[name] = sorted(symbol.name for symbol in entry.free_symbols)
    try:
        return {name: entries[name] for name in graphlib.TopologicalSorter(uses).static_order() if name in uses}
    except graphlib.CycleError as cycle:
        path = shorten(" -> ".join(reversed(cycle.args[1])))
        raise ProblemError(f"parameters: {path} is a cycle; give one of them a number") from None


def evaluate_parameters(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Return the numerical values, in the order given. A formula that uses a parameter with no value is left out."""
    values = {name: entry for name, entry in entries.items() if not isinstance(entry, sp.Expr)}
    for name, formula in sorted_formulas(entries).items():
        if all(symbol.name in values for symbol in formula.free_symbols):
            values[name] = _finite_value(name, formula, values)
    return {name: values[name] for name in entries if name in values}


def provisional_values(entries: Mapping[str, Any], fit_bounds: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    """Return a number for every parameter. One that has only bounds to fit takes the middle of those bounds."""
    middles = {name: middle_of_bounds(low, high) for name, (low, high) in fit_bounds.items()}
    return evaluate_parameters(middles | dict(entries))


def middle_of_bounds(low: float, high: float) -> float:
    """Return the geometric mean of positive bounds, and otherwise the arithmetic mean."""
    return math.sqrt(low * high) if low > 0 else (low + high) / 2


def dependent_parameters(formulas: Formulas, names: Collection[str]) -> list[str]:
    """Return the other parameters whose formulas depend, directly or indirectly, on those in `names`."""
    dependents: list[str] = []
    for name, formula in formulas.items():
        if name not in names and any(symbol.name in (*names, *dependents) for symbol in formula.free_symbols):
            dependents.append(name)
    return dependents


def parameter_derivatives(formulas: Formulas, values: Mapping[str, Any], name: str) -> dict[str, complex]:
    """Return the derivative, with respect to the parameter `name`, of itself and of each one that depends on it.

    The derivatives follow from the chain rule, at the given `values` of all the parameters.
    """
    derivatives: dict[str, complex] = {name: 1.0}
    for dependent in dependent_parameters(formulas, [name]):
        formula = formulas[dependent]
        derivatives[dependent] = sum(
            evaluate_constant(partial_derivative(formula, symbol), values) * derivatives.get(symbol.name, 0)
            for symbol in formula.free_symbols
        )
    return derivatives


def _finite_value(name: str, expression: sp.Expr, values: Mapping[str, Any]) -> complex:
    """Evaluate the expression of the parameter `name`, and raise `ProblemError` if the result is not finite."""
    value = evaluate_constant(expression, values)
    if not cmath.isfinite(value):
        raise ProblemError(f"parameters.{name}: {shorten(expression)} is not finite; give a finite number")
    return value
