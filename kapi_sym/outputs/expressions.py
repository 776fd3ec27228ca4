"""Evaluates symbolic expressions of a solution's unknowns, their derivatives and nonlocal terms at points.

A quantity that should be zero may be slightly negative by the solution's error, and its fractional power would be NaN.
So where a base is known not to be negative, its fractional powers are continued by zero below zero.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.admissible import fractional_powers
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.extrapolation import with_extrapolation
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.discretization.nystrom import evaluate_nonlocal_term
from kapi_sym.language.calculus import Jet, local_jets
from kapi_sym.language.cancellation import without_cancellation
from kapi_sym.language.nonlocal_terms import Nonlocal, nonlocal_terms
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.language.powers import clip_powers, fractional_bases
from kapi_sym.model.structure import Structure
from kapi_sym.outputs.rules import nonlocal_rules


def evaluate_expressions(
    ansatz: Ansatz,
    expressions: tuple[sp.Expr, ...],
    points: Array,
    normals: Array | None = None,
    given: Mapping[sp.Symbol, Array] | None = None,
) -> Array:
    """Returns the values (expression, point) of expressions of a solution.

    Args:
        ansatz: The solution.
        expressions: Expressions of the coordinates, the parameters, the normal, and the unknowns.
        points: Points in the domain, as (point, coordinate), with the time if there is one.
        normals: The normal at each point, as (point, spatial axis). It is taken as zero if it is not given.
        given: The values at the points of any other symbols in the expressions.
    """
    instance = ansatz.instance
    structure = instance.problem.structure
    symbols, arguments = _solution_values(ansatz, expressions, points)
    if given:
        symbols = (*symbols, *given)
        arguments = [*arguments, *given.values()]
    if symbols == expressions:  # There is nothing left to compute.
        return np.array(arguments)

    if structure.switches or structure.curves:
        # At an interface, the coefficients must come from the same material as the unknowns' values. So each point in
        # the box is moved just inside the patch that those values came from.
        is_in_box = points == np.clip(points, *instance.geometry.box.T)
        points = np.where(is_in_box, ansatz.anchors(points), points)
    parameters = instance.values[: len(structure.parameters)]
    normal_components = np.zeros((len(structure.scope.space), 1)) if normals is None else normals.T
    function = _compile(structure, expressions, symbols, _nonnegative_bases(instance))
    return function([*points.T, *normal_components, *parameters, *arguments], len(points))


def _solution_values(
    ansatz: Ansatz, expressions: tuple[sp.Expr, ...], points: Array
) -> tuple[tuple[Any, ...], list[Array]]:
    """Returns the jets and the nonlocal terms that occur in the expressions, and the values of each at the points."""
    unknowns = ansatz.instance.problem.structure.unknowns
    jets, terms = _jets_and_nonlocal_terms(expressions)
    derivatives = ansatz.instance.program.derivative_set_for(jet.orders for jet in jets)
    values = []
    if jets:
        all_jets = with_extrapolation(ansatz).jets(points, derivatives)
        values = [all_jets[unknowns.index(jet.unknown), derivatives.index(jet.orders)] for jet in jets]
    if terms:
        rules = nonlocal_rules(ansatz)
        values += [evaluate_nonlocal_term(ansatz, term, points, rules) for term in terms]
    return (*jets, *terms), values


@functools.lru_cache(maxsize=256)
def _jets_and_nonlocal_terms(expressions: tuple[sp.Expr, ...]) -> tuple[tuple[Jet, ...], tuple[Nonlocal, ...]]:
    """Returns what the expressions need of a solution. A search evaluates the same expressions hundreds of times."""
    return tuple(local_jets(*expressions)), tuple(nonlocal_terms(*expressions))


@functools.lru_cache(maxsize=256)
def _compile(
    structure: Structure, expressions: tuple[sp.Expr, ...], symbols: tuple[Any, ...], nonnegative: frozenset[sp.Expr]
) -> NumericFunction:
    """Compiles expressions as a function of the coordinates, the normal, the parameters and `symbols`, in that order.

    Fractional powers of the bases in `nonnegative` are continued by zero.
    """
    known = [*structure.coordinates, *structure.scope.normals.values(), *structure.parameters]
    rewritten = []
    for expression in expressions:
        bases = nonnegative & fractional_bases([expression])
        rewritten.append(without_cancellation(clip_powers(expression, bases)))
    return NumericFunction([*known, *symbols], rewritten)


@functools.lru_cache(maxsize=4)
def _nonnegative_bases(instance: Instance) -> frozenset[sp.Expr]:
    """Returns the expressions that the verdict has checked, everywhere, to be negative by no more than their error.

    They are the unknowns with a lower bound of zero, and the bases of the equations' unconditional fractional powers.
    """
    structure = instance.problem.structure
    bases = {bound.unknown for bound in structure.bounds if bound.sign > 0 and bound.limit == 0}
    for power in fractional_powers(instance.program.interior):
        has_constant_exponent = power.exponent.free_symbols <= {*structure.parameters}
        if power.where is sp.true and has_constant_exponent and instance.constant(power.exponent).real % 1 != 0:
            bases.add(power.base)
    return frozenset(bases)
