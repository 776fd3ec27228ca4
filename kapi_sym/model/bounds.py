"""This module reads the bounds on the unknowns, such as c >= 0, which a solution has to keep.

A bound is stated under `assume`, or comes from an assumption of a SymPy function, such as positive=True.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from kapi_sym.errors import ProblemError, error_location, shorten
from kapi_sym.language.calculus import Jet
from kapi_sym.language.scope import Scope
from kapi_sym.unsupported import Unsupported, refusal

_REMEDY = 'compare an unknown with a number or with parameters, as in assume = ["c >= 0"]'


class Bound(NamedTuple):
    """The inequality sign*(unknown - limit) >= 0. A solution has an error, so a strict bound is treated the same."""

    unknown: Jet
    sign: int  # This is 1 for a lower bound, and -1 for an upper one.
    limit: sp.Expr

    @property
    def comparison(self) -> sp.Rel:
        """The bound as a SymPy inequality."""
        relation = sp.Ge if self.sign > 0 else sp.Le
        return relation(self.unknown, self.limit, evaluate=False)


def read_bounds(
    sources: Sequence[Any], equations: Sequence[Any], scope: Scope, is_eigenproblem: bool
) -> tuple[Bound, ...]:
    """Return the distinct bounds of a problem.

    `sources` are the entries of `assume`, and `equations` are the problem's equations as the user gave them.
    """
    is_real = all(unknown.is_real for unknown in scope.unknowns.values())
    with error_location("assume"):
        # SymPy turns c >= 0 into True if c was declared positive, and that bound is read from the equations.
        stated = [source for source in sources if source is not sp.true]
        if stated and is_eigenproblem:
            raise ProblemError(refusal(Unsupported.EIGEN_WITH_BOUND))
        if stated and not is_real:
            raise ProblemError(refusal(Unsupported.COMPLEX_WITH_BOUND))
        bounds = [bound for source in stated for bound in _read_stated_bounds(source, scope)]
    if is_real and not is_eigenproblem:
        bounds += _bounds_from_assumptions(equations, scope)
    return tuple(dict.fromkeys(bounds))


def _read_stated_bounds(source: Any, scope: Scope) -> Iterator[Bound]:
    """Yield the bounds in one entry of `assume`. A chain such as 0 <= c <= 1 gives two bounds."""
    value = scope.value(source)
    comparisons = value.args if isinstance(value, sp.And) else [value]
    for comparison in comparisons:
        if not isinstance(comparison, sp.Ge | sp.Gt | sp.Le | sp.Lt):
            raise ProblemError(f"{shorten(source)} is not a bound; {_REMEDY}")
        # SymPy calls the greater side `gts` and the lesser side `lts`.
        if comparison.gts in scope.unknowns.values():
            bound = Bound(comparison.gts, 1, comparison.lts)
        else:
            bound = Bound(comparison.lts, -1, comparison.gts)
        if bound.unknown not in scope.unknowns.values() or bound.limit.free_symbols - {*scope.parameters.values()}:
            raise ProblemError(f"{shorten(comparison)} is not a bound on an unknown; {_REMEDY}")
        yield bound


def _bounds_from_assumptions(equations: Sequence[Any], scope: Scope) -> Iterator[Bound]:
    """Yield a bound of zero for each unknown whose SymPy function was declared with a sign."""
    calls = {call for equation in equations if isinstance(equation, sp.Basic) for call in equation.atoms(AppliedUndef)}
    for name, unknown in scope.unknowns.items():
        if any(call.name == name and call.is_extended_nonnegative for call in calls):
            yield Bound(unknown, 1, sp.S.Zero)
        if any(call.name == name and call.is_extended_nonpositive for call in calls):
            yield Bound(unknown, -1, sp.S.Zero)
