"""A solve with unknown constants, which may set a free end or move a narrow feature of the data."""

import dataclasses
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.program import Instance, program_of
from kapi_sym.discretization.ansatz.extrapolation import Continued
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.features.data.known_terms import known_terms
from kapi_sym.language.calculus import FAR
from kapi_sym.language.trees import Stored, to_tree
from kapi_sym.model import record
from kapi_sym.model.constants import has_free_end, split_guess, stretched
from kapi_sym.model.domain.infinite_ranges import least_cut_off
from kapi_sym.model.problem import Problem, restored
from kapi_sym.model.structure import read_fields
from kapi_sym.results.solution import Solution
from kapi_sym.studies.solved import Solved, Solver
from kapi_sym.verdict.status import DIVERGED

_MOST_READINGS = 4
_STAYED = 10  # times tol, which is the promise of each solve


def with_constants_found(solve: Solver, problem: Problem, guess: Any) -> Solved:
    constants = problem.structure.constants
    if not constants:
        return solve(problem, guess)
    values, guess = split_guess(guess, [symbol.name for symbol in constants])
    if isinstance(guess, Solution | Field | Continued):
        earlier = (guess.problem if isinstance(guess, Solution) else guess.instance.problem).parameters
        values = {symbol.name: earlier[symbol.name] for symbol in constants if symbol.name in earlier}
    solved = _on_fixed_range(solve, problem.with_parameters(values), guess)
    terms = [term for statement in program_of(problem).statements for term in known_terms(statement)]
    if not any(term.has(*constants) or has_free_end(problem.structure) for term in terms):
        return solved
    for _ in range(_MOST_READINGS):  # the data's features were read where the constants started
        before = solved.solution
        if not before.converged:
            return solved
        solved = _on_fixed_range(solve, before.problem, before.ansatz).after(solved)
        if not solved.solution.converged or _have_stayed(before, solved.solution):
            return solved
    text = "the constants keep moving a narrow feature of the data; guess them more closely"
    return solved.declined(DIVERGED, Cause(Kind.ITERATION, text))


def _have_stayed(before: Solution, after: Solution) -> bool:
    """A constant that is about zero is measured against the range, for it may be a shift."""
    old, new = (np.array([own.parameters[c.name] for c in own.problem.structure.constants]) for own in (before, after))
    tol = _STAYED * after.problem.tol
    return bool((np.abs(new - old) <= tol * np.maximum(np.abs(new), tol * after.problem.geometry.lengths.max())).all())


def _on_fixed_range(solve: Solver, problem: Problem, guess: Any) -> Solved:
    """A free end becomes a factor in the equations. The kernels then stretch back exactly."""
    structure = problem.structure
    if not has_free_end(structure):
        return solve(problem, guess)
    (x,), (ends,), (fixed,) = structure.coordinates, structure.domain.ranges, problem.geometry.box
    low, high = (sp.Rational(repr(end)) for end in fixed.tolist())
    moved = dict(zip(ends, (low, high), strict=True))
    ends = tuple(moved[end] if end.has(FAR) else end for end in ends)  # the cut-off of an infinite range stays
    stretch = (ends[1] - ends[0]) / (high - low)

    def trees(expressions: tuple[sp.Expr, ...]) -> list[Stored]:
        position, measure = ends[0] + (x - low) * stretch, structure.scope.system.measure
        return [Stored(to_tree(stretched(each, x, position, stretch, measure))) for each in expressions]

    conditions = []
    for condition in structure.conditions:
        place = dataclasses.replace(condition.place, fixed=tuple((0, moved[end]) for _, end in condition.place.fixed))
        conditions.append((Stored(place.tree(problem.coordinates)), trees(condition.equations)))
    equations = trees(structure.equations + structure.constraints)
    # With no value on a reversed range, the equations make Newton's method shorten any step that goes there.
    equations[0] = Stored(["product", equations[0], to_tree(sp.Piecewise((1, stretch > 0)))])
    changes = {"equations": equations, "conditions": conditions, "domain": {x.name: [low, high]}}
    changes |= dict.fromkeys(("exact", "outputs"))
    stored = record.of(problem)
    stored["declared"] = [name for name in stored["declared"] if name != FAR.name or not problem.geometry.infinite]
    inner = restored(stored, problem.settings, **changes)
    if isinstance(guess, Solution | Field | Continued):
        guess = guess.ansatz if isinstance(guess, Solution) else guess
    elif guess is not None:
        guess = dict(read_fields(guess, structure.scope, "guess"))
    solved = solve(inner, guess)
    start, end = (solved.solution.ansatz.instance.constant(each).real for each in ends)
    if not (is_range := 0 < end - start < np.inf and _keeps_cut_off(problem, solved.solution.ansatz)):
        text = f"the range came out as [{start:.6g}, {end:.6g}]; give a better guess of its end"
        solved = solved.declined(DIVERGED, Cause(Kind.ITERATION, text))
    ansatz = _stretched_back(problem, solved.solution.ansatz, is_range)
    others = [
        each._replace(ansatz=_stretched_back(problem, each.ansatz, True)) for each in solved.witnesses if is_range
    ]
    solved = solved._replace(witnesses=others)
    return solved.changed(problem=ansatz.instance.problem, ansatz=ansatz, stages=[], hyperparameters={})


def _keeps_cut_off(problem: Problem, field: Ansatz) -> bool:
    """Whether the end that was found is still well inside the cut-off of an infinite range."""
    if not problem.geometry.infinite:
        return True
    return least_cut_off(problem.structure, field.instance.problem.parameters) <= problem.parameters[FAR.name]


def _stretched_back(problem: Problem, field: Ansatz, with_values: bool) -> Field:
    assert isinstance(field, Field)
    found = {symbol.name: field.instance.problem.parameters[symbol.name] for symbol in problem.structure.constants}
    problem, (fixed,) = problem.with_parameters(found if with_values else {}), field.instance.geometry.box
    (box,) = problem.geometry.box
    factor: Array = np.diff(box) / np.diff(fixed)
    patches = [
        Patch(box[0] + (own.box - fixed[0]) * factor, box[0] + (own.centers - fixed[0]) * factor, own.widths * factor)
        for own in field.patches
    ]
    patches[-1].box[0, 1] = box[1]
    return Field(Instance.of(problem), patches, field.coefficients)
