"""A solve on an infinite range: the cut-off moves out until it no longer matters. Graded kernels make that cheap."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from kapi_sym.causes import INTERRUPTED, Cause, Kind
from kapi_sym.compiler.program import Instance
from kapi_sym.features.far_field import data_reach, operator_reach
from kapi_sym.features.subdomains import patch_cells
from kapi_sym.language.calculus import FAR
from kapi_sym.model.far_field import least_cut_off
from kapi_sym.model.problem import Problem
from kapi_sym.numerics.budget import Budget
from kapi_sym.numerics.continued import Continued
from kapi_sym.numerics.field import Clipped
from kapi_sym.numerics.task import Task
from kapi_sym.results.solution import Solution
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.studies.solved import Solved, Solver
from kapi_sym.verdict.far_field import gap_between, holds_beyond
from kapi_sym.verdict.outputs import Witness
from kapi_sym.verdict.status import UNDER_RESOLVED

_STEP, _LONGEST_STEP = 4.0, 1e4  # by which the cut-off grows
_FARTHEST = 1e15  # times the first: beyond it floating point cannot tell the near field's places apart
_OWN_SHARE = 0.3  # of tol, for each solve, so that their errors do not pass for the cut-off's
_FAR_SHARE = 0.5  # of the gap between two cut-offs: the farther one's error, if the far field decays at all
_UNRELATED = 0.05  # a gap at which the cut-off is still inside the near field
_FALLING = 0.5  # of the last gap: a slower fall is a logarithm's, and its sum has no bound
_FIRST_TRIES = 3  # a problem may have no solution on a range that is too short
_NEAR_WIDTH = 0.2  # of the first cut-off: the width that the kernels keep round the anchor

Gap = Callable[[Solution, Solution], float]


def to_infinity(solve: Solver, problem: Problem, guess: Any, budget: Budget, gap_of: Gap | None = None) -> Solved:
    """`gap_of` compares two solutions, and then answers for the far field too."""
    if not problem.geometry.infinite:
        return solve(problem, guess)
    first = cut_off = _first_cut_off(problem, budget)
    best: Solved | None = None
    gaps: list[tuple[float, float]] = []  # each cut-off, and how far the next one moved the solution
    while True:
        solved = solve(_cut(problem, cut_off, first), guess)
        own = solved.solution
        if solved.interrupted or not own.converged:
            if best is not None:
                why = (own.cause or INTERRUPTED).preceded_by(f"with the far field from {cut_off:.3g} on, ")
                return _final(problem, best._replace(interrupted=solved.interrupted), gaps, why)
            if (
                solved.interrupted
                or cut_off >= first * _STEP ** (_FIRST_TRIES - 1)
                or time.monotonic() > budget.deadline
            ):
                return _final(problem, solved, [], None)
            cut_off *= _STEP
            continue
        if best is not None:
            gaps.append((best.solution.problem.parameters[FAR.name], (gap_of or gap_between)(best.solution, own)))
            nearer = Witness(best.solution.ansatz, _FAR_SHARE)
            solved = solved.after(best)._replace(witnesses=[*solved.witnesses, nearer])
            if _is_small(gaps, problem.tol) and (gap_of or holds_beyond(own)):
                return _final(problem, solved, gaps, None)
        best, cut_off = solved, cut_off * _next_step(gaps, cut_off, problem.tol)
        if cut_off > _FARTHEST * first:
            text = "the solution does not settle far out; check the conditions at inf"
            return _final(problem, best, gaps, Cause(Kind.FAR_FIELD, text))
        guess = Continued(own.ansatz) if problem.geometry.time is None else None


def _first_cut_off(problem: Problem, budget: Budget) -> float:
    instance, geometry, state = Instance.of(problem), problem.geometry, None
    if geometry.time is None and not instance.program.linear:
        state = Clipped(guess_from_conditions(Task(instance, patch_cells(instance), problem.tol, budget)), geometry.box)
    with np.errstate(all="ignore"):
        data = max(data_reach(instance, *end) for end in geometry.infinite)
        own = [operator_reach(instance, axis, side, state) for axis, side in geometry.infinite if axis != geometry.time]
    widths = [geometry.lengths[axis] for axis in geometry.space if axis not in dict(geometry.infinite)]
    return float(
        max(data, max([least_cut_off(problem.structure, problem.parameters), *own]) or max(widths, default=1.0))
    )


def _cut(problem: Problem, cut_off: float, first: float) -> Problem:
    geometry = problem.geometry
    axes = [axis for axis in dict(geometry.infinite) if axis != geometry.time and cut_off > first]
    hints = [{geometry.names[axis]: geometry.anchor(axis), "width": _NEAR_WIDTH * first} for axis in axes]
    return problem.with_parameters({FAR.name: cut_off}).with_settings(
        tol=_OWN_SHARE * problem.tol,
        features=[*problem.settings.features, *hints],
    )


def _is_small(gaps: list[tuple[float, float]], tol: float) -> bool:
    gap, before = gaps[-1][1], gaps[-2][1] if len(gaps) > 1 else 0.0
    return _FAR_SHARE * gap <= tol and gap < max(_FALLING * before, _OWN_SHARE * min(tol, _UNRELATED))


def _next_step(gaps: list[tuple[float, float]], cut_off: float, tol: float) -> float:
    """To where a power law through the last two gaps meets tol. While they do not fall, each step is longer."""
    if len(gaps) < 2:
        return _STEP
    (before, wide), (last, gap) = gaps[-2:]
    if not tol < gap < min(_FALLING * wide, _UNRELATED):
        return min((cut_off / last) ** 1.5, _LONGEST_STEP)
    wanted = last * (gap / tol) ** (math.log(last / before) / math.log(wide / gap))
    return float(np.clip(2 * wanted / cut_off, _STEP, _LONGEST_STEP))


def _final(problem: Problem, solved: Solved, gaps: list[tuple[float, float]], failure: Cause | None) -> Solved:
    """With the settings as they were given."""
    own = solved.solution
    error = max(own.error_estimate, _FAR_SHARE * gaps[-1][1] if gaps else math.inf if failure else 0.0)
    solved = solved.restated(problem.settings)
    return solved.declined(UNDER_RESOLVED, failure, error) if failure else solved.changed(error_estimate=error)
