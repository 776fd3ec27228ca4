"""This module reads the `[eigen]` table, and checks that a problem is a polynomial eigenvalue problem.

Such a problem is linear and homogeneous in the unknowns, and polynomial in the eigenvalue:
(A0 + lambda*A1 + lambda**2*A2 + ...) u = 0. The eigenvalue may occur in the conditions too.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language.calculus import (
    TotalIntegral,
    all_switches,
    expand_held,
    jacobian,
    jets_of,
    non_holomorphic_parts,
)
from kapi_sym.language.nonlocal_terms import AxisIntegral, OverSpaceIntegral
from kapi_sym.language.syntax import Tree
from kapi_sym.language.trees import StoredTree, to_tree
from kapi_sym.model.arguments import name_of
from kapi_sym.model.settings import read_table, whole_number_reader
from kapi_sym.model.structure import Structure
from kapi_sym.unsupported import Unsupported, refusal

# These are the largest number of modes that may be asked for, and the number that is found by default.
_MAX_MODE_COUNT = 500
_DEFAULT_MODE_COUNT = 6


class EigenSettings(NamedTuple):
    """The `[eigen]` table of a problem."""

    value: str = "lambda"  # The name of the eigenvalue.
    number: int = _DEFAULT_MODE_COUNT  # How many modes to find. The table's key is "count", which tuples already use.
    near: Tree | None = None  # The syntax tree of the value near which the eigenvalues are sought.

    def as_table(self) -> dict[str, Any]:
        """Return the settings in the form that `read_eigen` accepts."""
        near = StoredTree(self.near) if self.near else self.near
        return {"value": self.value, "count": self.number, "near": near}


def read_eigen(table: Any) -> EigenSettings:
    """Read and check an `[eigen]` table."""
    values = read_table(
        table, {"value": name_of, "count": whole_number_reader(1, _MAX_MODE_COUNT), "near": to_tree}, "eigen"
    )
    if "count" in values:
        values["number"] = values.pop("count")
    return EigenSettings(**values)


def require_eigenproblem(structure: Structure, formulas: Mapping[str, sp.Expr]) -> None:
    """Raise `ProblemError` unless the problem is a polynomial eigenvalue problem that the solver supports."""
    fault = _eigenproblem_fault(structure, formulas)
    if fault:
        raise ProblemError(f"eigen: {fault}")


def _eigenproblem_fault(structure: Structure, formulas: Mapping[str, sp.Expr]) -> str | None:
    """Return the message for the first requirement that is not met, or None if all are."""
    eigenvalue = structure.eigenvalue
    assert eigenvalue is not None
    # An integral constraint is tested through its integrands.
    expressions = [
        expand_held(expression).replace(TotalIntegral, lambda integrand: integrand)
        for expression in structure.expressions()
    ]
    if structure.domain.time is not None:
        return refusal(Unsupported.EIGEN_WITH_TIME)
    if structure.constants or structure.singular:
        return refusal(Unsupported.EIGEN_WITH_EXTRAS)
    for name, formula in formulas.items():
        if eigenvalue.name in map(str, formula.free_symbols):
            return refusal(Unsupported.EIGENVALUE_IN_FORMULA, f"the parameter {name} uses {eigenvalue}")
    if not any(expression.has(eigenvalue) for expression in expressions):
        return f'{eigenvalue} is in no equation or condition; name the eigenvalue, as in value = "lambda"'

    if (
        any(eigenvalue in term.depends_on for term in structure.nonlocal_terms)
        or eigenvalue in structure.geometric_parameters
        or not all(expression.is_polynomial(eigenvalue) for expression in expressions)
    ):
        return refusal(Unsupported.NON_POLYNOMIAL_EIGENVALUE, f"the problem must be a polynomial in {eigenvalue}")

    integrands = [term.body for term in structure.nonlocal_terms if isinstance(term, AxisIntegral | OverSpaceIntegral)]
    for expression in expressions + integrands:
        # A switch on an unknown, or a term such as abs(u) of a complex unknown, does not show in the Jacobian.
        if jets_of(*jacobian(expression).values(), *all_switches(expression)) or non_holomorphic_parts(expression):
            return refusal(Unsupported.NONLINEAR_EIGEN, f"{shorten(expression)} is not linear")
        if expression.xreplace(dict.fromkeys(jets_of(expression), sp.S.Zero)) != 0:
            return refusal(Unsupported.INHOMOGENEOUS_EIGEN, f"{shorten(expression)} = 0 is not homogeneous")
    return None
