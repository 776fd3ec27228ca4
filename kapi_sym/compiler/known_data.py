"""Makes and caches the NumPy functions of known expressions, which contain coordinates and parameters but no unknown.

Examples are a source term, a user's initial guess, and the level-set function of an interface. Each function takes the
values of the coordinates, followed by those of the parameters. `Instance` supplies the parameters' values.
"""

import functools

import sympy as sp

from kapi_sym.arrays import Orders
from kapi_sym.language.calculus import partial_derivative
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.model.structure import Fields, Structure


@functools.lru_cache(maxsize=256)
def known_functions(structure: Structure, expressions: tuple[sp.Expr, ...]) -> NumericFunction:
    """Return the function that gives the values of the expressions."""
    return NumericFunction([*structure.coordinates, *structure.parameters], expressions)


@functools.lru_cache(maxsize=256)
def field_derivatives(structure: Structure, fields: Fields, derivatives: tuple[Orders, ...]) -> NumericFunction:
    """Return the function that gives the derivatives of a formula for each unknown.

    Its results are ordered by unknown, and within one unknown by derivative. An unknown that `fields` omits is zero.
    """
    formulas = dict(fields)
    expressions = []
    for unknown in structure.unknowns:
        for orders in derivatives:
            expression = formulas.get(unknown, sp.S.Zero)
            for x, order in zip(structure.coordinates, orders, strict=True):
                for _ in range(order):
                    expression = partial_derivative(expression, x)
            expressions.append(expression)
    return known_functions(structure, tuple(expressions))


@functools.lru_cache(maxsize=256)
def value_and_gradient(structure: Structure, expression: sp.Expr) -> NumericFunction:
    """Return the function that gives an expression, followed by its derivative along each spatial coordinate."""
    gradient = [partial_derivative(expression, x) for x in structure.scope.space]
    return known_functions(structure, (expression, *gradient))
