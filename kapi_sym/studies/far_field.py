"""A solve on an infinite range: the cut-off moves out until it no longer matters. Graded kernels make that cheap."""

import math
from collections.abc import Callable
from typing import Any

from kapi_sym.budget import Budget
from kapi_sym.causes import INTERRUPTED, Cause, Kind
from kapi_sym.compiler.program import Instance, program_of
from kapi_sym.discretization.ansatz.extrapolation import Continued
from kapi_sym.features.far_field import data_reach, operator_reach
from kapi_sym.features.operator.natural_scales import natural_scales
from kapi_sym.language.calculus import FAR
from kapi_sym.model.domain.infinite_ranges import least_cut_off
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Solution
from kapi_sym.studies.cut_off_checks import gap_between, holds_beyond
from kapi_sym.studies.solved import Solved, Solver
from kapi_sym.verdict.outputs import Witness
from kapi_sym.verdict.status import UNDER_RESOLVED

_STEP, _LONGEST_STEP = 4.0, 1e4  # by which the cut-off grows
_SHORTEST_STEP = 1.9  # with less, two cut-offs would agree although both are too near
_FARTHEST = 1e15  # times the first: beyond it floating point cannot tell the near field's places apart
_OWN_SHARE = 0.3  # of tol, for each solve, so that their errors do not pass for the cut-off's
_FAR_SHARE = 0.5  # of the gap between two cut-offs: the farther one's error, if the far field decays at all
_UNRELATED = 0.05  # a gap at which the cut-off is still inside the near field
_FALLING = 0.5  # of the last gap: a slower fall is a logarithm's, and its sum has no bound
_FIRST_TRIES = 4  # a problem may have no solution on a range that is too short
_NATURAL_LENGTHS = 4.0  # to the first cut-off, where no mode of the operator says more
_NEAR_WIDTH = 0.2  # of the first cut-off: the width that the kernels keep round the anchor

Gap = Callable[[Solution, Solution], float]


def to_infinity(solve: Solver, problem: Problem, guess: Any, budget: Budget, gap_of: Gap | None = None) -> Solved:
    """`gap_of` compares two solutions, and then answers for the far field too."""
    if not problem.geometry.infinite:
        return solve(problem, guess)
    first = cut_off = _first_cut_off(problem, guess is not None or bool(problem.guess))
    best: Solved | None = None
    gaps: list[tuple[float, float]] = []  # each cut-off, and how far the next one moved the solution
    longest = _LONGEST_STEP  # it is shortened after a step that fails
    while True:
        solved = solve(_cut(problem, cut_off, first), guess)
        own = solved.solution
        if solved.interrupted or not own.converged:
            if best is not None:
                reached = best.solution.problem.parameters[FAR.name]
                if cut_off > _SHORTEST_STEP**2 * reached and not solved.interrupted and budget.seconds_left > 0:
                    longest = math.sqrt(cut_off / reached)
                    cut_off = longest * reached
                    continue
                why = (own.cause or INTERRUPTED).preceded_by(f"with the far field from {cut_off:.3g} on, ")
                return _final(problem, best._replace(interrupted=solved.interrupted), gaps, why)
            if solved.interrupted or cut_off >= first * _STEP ** (_FIRST_TRIES - 1) or budget.seconds_left <= 0:
                return _final(problem, solved, [], None)
            cut_off *= _STEP
            continue
        if best is not None:
            gaps.append((best.solution.problem.parameters[FAR.name], (gap_of or gap_between)(best.solution, own)))
            nearer = Witness(best.solution.ansatz, _FAR_SHARE)
            solved = solved.after(best)._replace(witnesses=[*solved.witnesses, nearer])
            if _is_small(gaps, problem.tol) and (gap_of or holds_beyond(own)):
                return _final(problem, solved, gaps, None)
        best, cut_off = solved, cut_off * min(_next_step(gaps, cut_off, problem.tol), longest)
        if cut_off > _FARTHEST * first:
            text = "the solution does not settle far out; check the conditions at inf"
            return _final(problem, best, gaps, Cause(Kind.FAR_FIELD, text))
        guess = Continued(own.ansatz) if problem.geometry.time is None else None


def _first_cut_off(problem: Problem, is_guessed: bool) -> float:
    """Beyond the features of the data, and where the slowest mode has decayed; or else a few natural lengths out.

    A steady nonlinear problem with no guess starts from one natural length. It is only mildly nonlinear on so short
    a range, and each solution is then the guess for a longer one. That finds the attached branch of a boundary layer.
    """
    lengths, least = natural_scales(problem).lengths, least_cut_off(problem.structure, problem.parameters)
    has_modes = program_of(problem).linear or problem.geometry.time is not None
    natural = float(max(lengths[axis] for axis, _ in problem.geometry.infinite))
    if problem.structure.constraints and not problem.structure.constants:
        natural *= -math.log(problem.tol)  # any nearer, a far condition would contradict the normalising integral
    elif has_modes or is_guessed:
        natural *= _NATURAL_LENGTHS
    problem = problem.with_parameters({FAR.name: natural})
    instance, geometry = Instance.of(problem), problem.geometry
    of_data, of_operator = 0.0, 0.0
    for axis, side in geometry.infinite:
        of_data = max(of_data, data_reach(instance, axis, side, lengths[axis]))
        if has_modes and axis != geometry.time:
            of_operator = max(of_operator, operator_reach(instance, axis, side, lengths[axis]))
    return max(of_data, least, of_operator or natural)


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
        return (cut_off / last) ** 1.5
    wanted = last * (gap / tol) ** (math.log(last / before) / math.log(wide / gap))
    return max(2 * wanted / cut_off, _STEP)


def _final(problem: Problem, solved: Solved, gaps: list[tuple[float, float]], failure: Cause | None) -> Solved:
    """With the settings as they were given."""
    own = solved.solution
    error = max(own.error_estimate, _FAR_SHARE * gaps[-1][1] if gaps else math.inf if failure else 0.0)
    solved = solved.restated(problem.settings)
    return solved.declined(UNDER_RESOLVED, failure, error) if failure else solved.changed(error_estimate=error)
