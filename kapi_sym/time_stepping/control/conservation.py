"""Recognises a scalar viscous conservation law, such as Burgers' equation, in which no mode can grow.

For u_t + div f(u) = nu*laplacian(u) + source, a perturbation v obeys v_t + div(f'(u)*v) = nu*laplacian(v). With
Dirichlet or periodic conditions, the integral of |v| then never increases (the L1 contraction; Dafermos, Hyperbolic
Conservation Laws in Continuum Physics, chapter 6). Frozen coefficients miss this, and predict fast growth at a shock.

A linear operator is a divergence if its adjoint maps the constant 1 to zero. That is tested symbolically.
"""

import functools
from collections.abc import Iterable

import sympy as sp

from kapi_sym.compiler.program import Program
from kapi_sym.compiler.statement import Term
from kapi_sym.language.calculus import jets_of, total_derivative


@functools.lru_cache(maxsize=64)
def is_contractive(program: Program) -> bool:
    """Returns whether a time-dependent problem is such a conservation law. If in doubt, it returns False."""
    structure = program.structure
    time_axis = structure.domain.time or 0
    is_scalar = program.real and program.orders_in_time == [1]
    if not is_scalar or program.quasilinear or structure.nonlocal_terms or not _has_only_dirichlet_conditions(program):
        return False
    terms = program.interior.terms("newton")
    for _, jet, coefficient in terms:
        max_order = 1 if jet.orders[time_axis] else 2
        is_smooth = coefficient.is_polynomial(*jets_of(coefficient)) if jets_of(coefficient) else True
        if sum(jet.orders) > max_order or coefficient.has(*structure.coordinates) or not is_smooth:
            return False
    return bool(_adjoint_of_one(program, terms) == 0)


@functools.lru_cache(maxsize=64)
def conserves_unknowns(program: Program) -> bool:
    """Returns whether the capacities are free of the unknowns, and the highest derivatives in space are a divergence.

    Only then does a projection of a jump, which keeps the integral of each unknown, keep what the equations conserve.
    """
    if not program.quasilinear:
        return True
    time_axis = program.structure.domain.time or 0
    by_pair: dict[tuple[int, str], list[Term]] = {}
    for term in program.interior.terms("newton"):
        if not term.jet.orders[time_axis]:
            by_pair.setdefault((term.equation, term.jet.unknown), []).append(term)
        elif jets_of(term.coefficient):
            return False
    return all(sum(jet.orders) < 2 for terms in by_pair.values() for jet in jets_of(_adjoint_of_one(program, terms)))


def _adjoint_of_one(program: Program, terms: Iterable[Term]) -> sp.Expr:
    """Returns the result of applying the adjoint of a linear operator to the constant 1."""
    total = sp.S.Zero
    for _, jet, coefficient in terms:
        for coordinate, order in zip(program.structure.coordinates, jet.orders, strict=True):
            for _ in range(order):
                coefficient = -total_derivative(coefficient, coordinate)
        total += coefficient
    return sp.expand(total)


def _has_only_dirichlet_conditions(program: Program) -> bool:
    """Returns whether every condition gives only the unknown's value, and the only interfaces are periodic seams."""
    if program.curve_continuity or set(program.axis_continuity) - set(program.structure.domain.periodic):
        return False
    return all(len(condition.jets) == 1 and not any(condition.jets[0].orders) for condition in program.conditions)
