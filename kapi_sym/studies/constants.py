"""This module solves a steady problem that has unknown constants.

The steady solver finds each constant as one more column of its least-squares system. Two cases need more than that.

A constant may be a *free end* of a 1D range [a, b], as in a free-boundary problem. The range is then mapped to a fixed
one [low, high] by the linear change of variable

    x = a + (s - low) * stretch,    stretch = (b - a) / (high - low),

so that the constant becomes a factor in the equations. This is known as front fixing, or Landau's transformation. A
Gaussian in s is a Gaussian in x, so the solution is mapped back exactly.

A constant may also move a narrow feature of the data, such as the peak of a source. The kernels are placed for the
values that the constants start from. So the problem is solved again from the new values, until they stop changing.
"""

import dataclasses
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.program import program_of
from kapi_sym.discretization.ansatz.extrapolation import Extrapolated
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.features.data.known_terms import known_terms
from kapi_sym.language.calculus import FAR_END
from kapi_sym.language.trees import StoredTree, to_tree
from kapi_sym.model import record
from kapi_sym.model.constants import has_free_end, split_guess, stretch_expression
from kapi_sym.model.domain.infinite_ranges import minimum_cut_off
from kapi_sym.model.problem import Problem, restored
from kapi_sym.model.structure import read_fields
from kapi_sym.results.solution import Solution
from kapi_sym.studies.solved import Solved, SolveFunction
from kapi_sym.tolerances import ERROR_BOUND_FACTOR
from kapi_sym.verdict.status import DIVERGED

# If the constants move features of the data, the solve is repeated at most this many times.
_MAX_REPEATS = 4


def solve_with_constants(solve: SolveFunction, problem: Problem, guess: Any) -> Solved:
    """Call `solve` until the unknown constants are found. A problem without any is solved just once.

    `guess` may give starting values of the constants, by name in a mapping or as the values in an earlier solution.
    """
    constants = problem.structure.constants
    if not constants:
        return solve(problem, guess)
    start_values, guess = split_guess(guess, [symbol.name for symbol in constants])
    if isinstance(guess, Solution | Field | Extrapolated):
        earlier_problem = guess.problem if isinstance(guess, Solution) else guess.instance.problem
        earlier_values = earlier_problem.parameters
        start_values = {c.name: earlier_values[c.name] for c in constants if c.name in earlier_values}
    solved = _solve_on_fixed_range(solve, problem.with_parameters(start_values), guess)
    if not _constants_can_move_data(problem):
        return solved
    for _ in range(_MAX_REPEATS):
        previous = solved.solution
        if not previous.converged:
            return solved
        solved = _solve_on_fixed_range(solve, previous.problem, previous.ansatz).with_history_of(solved)
        if not solved.solution.converged or _constants_agree(previous, solved.solution):
            return solved
    text = "the constants keep moving a narrow feature of the data; give them closer guesses"
    return solved.as_unconverged(DIVERGED, Cause(Kind.ITERATION, text))


def _constants_can_move_data(problem: Problem) -> bool:
    """Return whether a source, coefficient or boundary datum depends on a constant, directly or through a free end."""
    structure = problem.structure
    terms = [term for statement in program_of(problem).statements for term in known_terms(statement)]
    return any(term.has(*structure.constants) or has_free_end(structure) for term in terms)


def _constants_agree(before: Solution, after: Solution) -> bool:
    """Return whether the constants of two solutions agree, relative to their size.

    A constant that is about zero may be a shift along a coordinate, so its size is raised to a small fraction of the
    longest range.
    """
    old = np.array([before.parameters[symbol.name] for symbol in before.problem.structure.constants])
    new = np.array([after.parameters[symbol.name] for symbol in after.problem.structure.constants])
    tolerance = ERROR_BOUND_FACTOR * after.problem.tol  # Each solve is only guaranteed to this accuracy.
    sizes = np.maximum(np.abs(new), tolerance * after.problem.geometry.lengths.max())
    return bool((np.abs(new - old) <= tolerance * sizes).all())


def _solve_on_fixed_range(solve: SolveFunction, problem: Problem, guess: Any) -> Solved:
    """Call `solve` once. If the range has a free end, map the problem to a fixed range, and map its solution back."""
    if not has_free_end(problem.structure):
        return solve(problem, guess)
    fixed_problem, symbolic_ends = _map_to_fixed_range(problem)
    if isinstance(guess, Solution):
        guess = guess.ansatz
    elif guess is not None and not isinstance(guess, Field | Extrapolated):
        guess = dict(read_fields(guess, problem.structure.scope, "guess"))
    solved = solve(fixed_problem, guess)

    field = solved.solution.ansatz
    low, high = (field.instance.constant(end).real for end in symbolic_ends)
    is_valid_range = 0 < high - low < np.inf and _end_is_within_cut_off(problem, field)
    if not is_valid_range:
        text = f"the range came out as [{low:.6g}, {high:.6g}]; give a better guess of its end"
        solved = solved.as_unconverged(DIVERGED, Cause(Kind.ITERATION, text))
    field = _map_from_fixed_range(problem, field, use_solved_constants=is_valid_range)
    comparisons = []
    if is_valid_range:
        for comparison in solved.comparisons:
            other_field = _map_from_fixed_range(problem, comparison.ansatz, use_solved_constants=True)
            comparisons.append(comparison._replace(ansatz=other_field))
    solved = solved._replace(comparisons=comparisons)
    # The stages and the hyperparameters refer to the fixed range, so they are dropped.
    return solved.with_fields(problem=field.instance.problem, ansatz=field, stages=[], hyperparameters={})


def _map_to_fixed_range(problem: Problem) -> tuple[Problem, tuple[sp.Expr, ...]]:
    """Restate a 1D problem on the range that it has at the current values of its constants.

    Return the new problem, and the two ends of the true range as expressions in the constants. The new coordinate has
    the name of the old one. The new problem has no outputs and no exact solution.
    """
    structure = problem.structure
    (x,) = structure.coordinates
    (stated_ends,) = structure.domain.ranges
    (current_range,) = problem.geometry.box
    low, high = (sp.Rational(repr(end)) for end in current_range.tolist())
    fixed_end_of = dict(zip(stated_ends, (low, high), strict=True))
    # The cut-off of an infinite range is not solved for, so it stays at its current value.
    ends = tuple(fixed_end_of[end] if end.has(FAR_END) else end for end in stated_ends)
    stretch = (ends[1] - ends[0]) / (high - low)
    true_position = ends[0] + (x - low) * stretch

    def transform(expressions: tuple[sp.Expr, ...]) -> list[StoredTree]:
        """Apply the change of variable, and return the syntax trees from which a problem is built."""
        measure = structure.scope.system.measure
        return [
            StoredTree(to_tree(stretch_expression(term, x, true_position, stretch, measure))) for term in expressions
        ]

    conditions = []
    for condition in structure.conditions:
        fixed = tuple((0, fixed_end_of[end]) for _, end in condition.place.fixed)
        place = dataclasses.replace(condition.place, fixed=fixed)
        conditions.append((StoredTree(place.tree(problem.coordinates)), transform(condition.equations)))
    equations = transform(structure.equations + structure.constraints)
    # This factor is undefined on a reversed range, which makes Newton's method shorten any step that would go there.
    equations[0] = StoredTree(["product", equations[0], to_tree(sp.Piecewise((1, stretch > 0)))])

    stored = record.from_problem(problem)
    if problem.geometry.infinite:
        stored["declared"] = [name for name in stored["declared"] if name != FAR_END.name]
    changes = {
        "equations": equations,
        "conditions": conditions,
        "domain": {x.name: [low, high]},
        "exact": None,
        "outputs": None,
    }
    return restored(stored, problem.settings, **changes), ends


def _end_is_within_cut_off(problem: Problem, field: Ansatz) -> bool:
    """Return whether the solved end is still well inside the cut-off, if the other end of the range is infinite."""
    if not problem.geometry.infinite:
        return True
    return minimum_cut_off(problem.structure, field.instance.problem.parameters) <= problem.parameters[FAR_END.name]


def _map_from_fixed_range(problem: Problem, field: Ansatz, use_solved_constants: bool) -> Field:
    """Turn a field on the fixed range into a field of `problem`, by shifting and stretching its kernels.

    If `use_solved_constants` is false, `problem` keeps the starting values of its constants, and so its first range.
    """
    assert isinstance(field, Field)
    solved_values = field.instance.problem.parameters
    constants = {symbol.name: solved_values[symbol.name] for symbol in problem.structure.constants}
    problem = problem.with_parameters(constants if use_solved_constants else {})
    (fixed_range,) = field.instance.geometry.box
    (true_range,) = problem.geometry.box
    stretch: Array = np.diff(true_range) / np.diff(fixed_range)
    patches = []
    for patch in field.patches:
        assert isinstance(patch, Patch)
        box = true_range[0] + (patch.box - fixed_range[0]) * stretch
        centers = true_range[0] + (patch.centers - fixed_range[0]) * stretch
        patches.append(Patch(box, centers, patch.widths * stretch))
    patches[-1].box[0, 1] = true_range[1]  # Rounding must not move the end of the last patch off the end of the range.
    return Field(Instance.of(problem), patches, field.coefficients)
