"""Expressions of a field's unknowns at points."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.admissible import fractional_powers
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.ansatz.extrapolation import with_extrapolation
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.discretization.nystrom import evaluate_nonlocal_term
from kapi_sym.language.calculus import local_jets
from kapi_sym.language.cancellation import without_cancellation
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.language.powers import clip_powers, fractional_bases
from kapi_sym.model.structure import Structure
from kapi_sym.outputs.rules import rules_of


@functools.lru_cache(maxsize=256)
def _numeric(
    structure: Structure, expressions: tuple[sp.Expr, ...], jets: tuple[Any, ...], bases: frozenset[sp.Expr]
) -> NumericFunction:
    """The fractional powers of `bases` are continued by zero."""
    known = [*structure.coordinates, *structure.scope.normals.values(), *structure.parameters]
    continued = [without_cancellation(clip_powers(each, bases & fractional_bases([each]))) for each in expressions]
    return NumericFunction([*known, *jets], continued)


def _never_negative(instance: Instance) -> frozenset[sp.Expr]:
    """What the verdict has checked, all over the domain, to be negative by no more than its error."""
    structure = instance.problem.structure
    found = {bound.unknown for bound in structure.bounds if bound.sign > 0 and bound.limit == 0}
    for power in fractional_powers(instance.program.interior):
        is_constant = power.exponent.free_symbols <= {*structure.parameters}
        if power.where is sp.true and is_constant and instance.constant(power.exponent).real % 1:
            found.add(power.base)
    return frozenset(found)


def quantities(
    ansatz: Ansatz,
    expressions: tuple[sp.Expr, ...],
    points: Array,
    normals: Array | None = None,
    given: Mapping[sp.Symbol, Array] | None = None,
) -> Array:
    """(expression, point) for points in the domain. `given` has the values of any other symbols in them."""
    structure, jets = ansatz.instance.problem.structure, tuple(local_jets(*expressions))
    derivatives = ansatz.instance.program.derivative_set_for(jet.orders for jet in jets)
    values = with_extrapolation(ansatz).jets(points, derivatives) if jets else np.empty(0)
    arguments = [values[structure.unknowns.index(jet.unknown), derivatives.index(jet.orders)] for jet in jets]
    if terms := nonlocal_terms(*expressions):
        jets, rules = (*jets, *terms), rules_of(ansatz)
        arguments += [evaluate_nonlocal_term(ansatz, term, points, rules) for term in terms]
    if given:
        jets, arguments = (*jets, *given), [*arguments, *given.values()]
    if jets == expressions:
        return np.array(arguments)
    if structure.switches or structure.curves:  # at an interface, the coefficients must be those of the values' patch
        points = np.where(points == np.clip(points, *ansatz.instance.geometry.box.T), ansatz.anchors(points), points)
    parameters = ansatz.instance.values[: len(structure.parameters)]
    components = np.zeros((len(structure.scope.space), 1)) if normals is None else normals.T
    function = _numeric(structure, expressions, jets, _never_negative(ansatz.instance))
    return function([*points.T, *components, *parameters, *arguments], len(points))
