"""This module reads two kinds of expression that are given after a problem's structure has been built.

A *quantity* is an expression in the unknowns that is evaluated or measured at points, such as "k*u_x". A *curve* is a
line in 2D that the user names as a feature of the solution.
"""

from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, error_location, shorten
from kapi_sym.language.calculus import Normal, expand_held
from kapi_sym.language.nonlocal_terms import integrals_to_symbols
from kapi_sym.language.syntax import Tree
from kapi_sym.language.trees import StoredTree
from kapi_sym.model.structure import Structure
from kapi_sym.unsupported import Unsupported, refusal


def read_curve(tree: Tree, structure: Structure) -> sp.Expr:
    """Return a function that vanishes on a curve. `tree` is that function, or the curve's equation."""
    space = structure.scope.space
    if len(space) != 2:
        raise ProblemError(refusal(Unsupported.CURVE_DIMENSION))
    functions = [expand_held(equation) for equation in structure.scope.equations(StoredTree(tree))]
    if len(functions) == 1:
        (function,) = functions
        if function.free_symbols <= {*space, *structure.parameters} and function.has(*space):
            return function
    raise ProblemError(
        'a curve is one equation in the two spatial coordinates; write {curve = "y = x**2", width = 1e-3}'
    )


def read_quantity(structure: Structure, source: Any) -> tuple[tuple[sp.Expr, ...], bool]:
    """Return the components of a quantity, and whether it is a vector. A scalar has one component."""
    with error_location(f"expression {shorten(source)}"):
        value = structure.scope.value(source)
        components = value if isinstance(value, tuple) else (value,)
        if not components or not all(isinstance(part, sp.Expr) and not part.has(Normal) for part in components):
            raise ProblemError("it has no value at a point; leave out comparisons and normals")
        terms = (
            integrals_to_symbols(expand_held(part), structure.coordinates, structure.scope.space) for part in components
        )
        return tuple(terms), isinstance(value, tuple)
