"""This module solves a problem on an infinite range by domain truncation.

The conditions at infinity are imposed at a finite *cut-off* L, which is the parameter `FAR_END`. The problem is
solved for larger and larger L, until two successive solutions agree to `tol`. That is cheap, because the kernels are
graded outwards and their number grows only with log(L).

Let d(L) be the relative difference between the solution for L and the solution for the next cut-off. Once d is
falling, a power law d = C * L**-p is fitted through its last two values. The next cut-off is twice the L at which that
law reaches `tol`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from kapi_sym.budget import Budget
from kapi_sym.causes import INTERRUPTED, Cause, Kind
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.program import program_of
from kapi_sym.discretization.ansatz.extrapolation import Extrapolated
from kapi_sym.features.far_field import cut_off_from_data, cut_off_from_operator
from kapi_sym.features.operator.natural_scales import natural_scales
from kapi_sym.language.calculus import FAR_END
from kapi_sym.model.domain.infinite_ranges import minimum_cut_off
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Solution
from kapi_sym.studies.cut_off_checks import difference_between_cut_offs, satisfies_equations_beyond_cut_off
from kapi_sym.studies.solved import Solved, SolveFunction
from kapi_sym.verdict.outputs import ComparisonSolution
from kapi_sym.verdict.status import UNDER_RESOLVED

# The cut-off grows by this factor until two differences are known. The power law never asks for less.
_DEFAULT_GROWTH = 4.0
# The cut-off grows by at most this factor from one solve to the next.
_MAX_GROWTH = 1e4
# After a failed solve the factor is reduced, but not below this. Two cut-offs that are closer together would agree
# even when both are too near.
_MIN_GROWTH = 1.9
# While the differences do not follow a falling power law, each growth factor is the previous one to this power.
_GROWTH_EXPONENT = 1.5
# The cut-off stays within this multiple of the first. Beyond it, floating point cannot resolve the near field.
_MAX_CUT_OFF_RATIO = 1e15
# Each solve gets this fraction of `tol`, so that its discretisation error is not mistaken for truncation error.
_SOLVE_TOL_FRACTION = 0.3
# If the far field decays at all, the farther solution's error is at most this fraction of the difference between two.
_ERROR_FRACTION = 0.5
# A relative difference above this means that the cut-off is still inside the near field, where no power law holds.
_NEAR_FIELD_DIFFERENCE = 0.05
# A difference counts as falling if it is below this fraction of the previous one. A slower fall is that of a
# logarithm, and the sum of such differences has no bound.
_MAX_DIFFERENCE_RATIO = 0.5
# This many cut-offs are tried for a first converged solve, because a problem may have no solution on a short range.
_MAX_FIRST_ATTEMPTS = 4
# The first cut-off is this many natural lengths, unless a decaying mode of the operator gives a distance.
_FIRST_CUT_OFF_LENGTHS = 4.0
# As the cut-off grows, the layout keeps resolving a width of this fraction of the first cut-off near the anchor. The
# anchor is the finite end of the range, or the origin if there is none.
_NEAR_FIELD_WIDTH = 0.2

# A function that returns the relative difference between the solutions for a nearer and a farther cut-off.
Comparison = Callable[[Solution, Solution], float]


class _Difference(NamedTuple):
    """How much the solution changed when the cut-off was moved outwards."""

    cut_off: float  # The nearer of the two cut-offs.
    size: float  # The change, relative like `tol`.


def solve_on_infinite_range(
    solve: SolveFunction, problem: Problem, guess: Any, budget: Budget, compare: Comparison | None = None
) -> Solved:
    """Call `solve` with growing cut-offs until the cut-off no longer matters. A finite domain is solved just once.

    If `compare` is given, it replaces both of the tests in `cut_off_checks.py`, so it must judge the far field too.
    """
    if not problem.geometry.infinite:
        return solve(problem, guess)
    has_guess = guess is not None or bool(problem.guess)
    search = _CutOffSearch(problem, budget, compare, _first_cut_off(problem, has_guess))
    while True:
        solved = solve(_truncate(problem, search.cut_off, search.first_cut_off), guess)
        if solved.interrupted or not solved.solution.converged:
            result = search.record_failure(solved)
        else:
            result = search.record_success(solved)
            guess = Extrapolated(solved.solution.ansatz) if problem.geometry.time is None else None
        if result is not None:
            return result


class _CutOffSearch:
    """The state of the iteration over cut-offs.

    Each `record_` method takes the solve at `cut_off`. It returns the final result if the iteration is over. Otherwise
    it sets `cut_off` to the next one to try, and returns None.
    """

    def __init__(self, problem: Problem, budget: Budget, compare: Comparison | None, first_cut_off: float) -> None:
        self.problem = problem
        self.budget = budget
        self.compare = compare
        self.first_cut_off = first_cut_off
        self.cut_off = first_cut_off
        self.best: Solved | None = None  # The converged solve with the farthest cut-off so far.
        self.differences: list[_Difference] = []
        self.max_growth = _MAX_GROWTH  # This is reduced after a solve that fails.

    def record_success(self, solved: Solved) -> Solved | None:
        """Compare a converged solve with the previous one. Stop if they agree, and otherwise move the cut-off out."""
        if self.best is not None:
            nearer = self.best.solution
            compare = self.compare or difference_between_cut_offs
            self.differences.append(_Difference(_cut_off_of(nearer), compare(nearer, solved.solution)))
            comparisons = [*solved.comparisons, ComparisonSolution(nearer.ansatz, _ERROR_FRACTION)]
            solved = solved.with_history_of(self.best)._replace(comparisons=comparisons)
            agree = _differences_have_converged(self.differences, self.problem.tol)
            if agree and (self.compare is not None or satisfies_equations_beyond_cut_off(solved.solution)):
                return self._finish(solved, None)
        self.best = solved
        self.cut_off *= min(_next_growth_factor(self.differences, self.cut_off, self.problem.tol), self.max_growth)
        if self.cut_off > _MAX_CUT_OFF_RATIO * self.first_cut_off:
            text = "the solution keeps changing as the cut-off of the range moves out; check the conditions at inf"
            return self._finish(solved, Cause(Kind.FAR_FIELD, text))
        return None

    def record_failure(self, solved: Solved) -> Solved | None:
        """Handle a solve that was interrupted or did not converge.

        If no solve has converged yet, try a longer range. Otherwise go back to the geometric mean of this cut-off and
        the last one that converged.
        """
        can_retry = not solved.interrupted and self.budget.seconds_left > 0
        context = f"with the infinite range cut off at {self.cut_off:.3g}, "
        if self.best is None:
            if solved.solution.converged:  # Ctrl-C came after the solve had converged, but no second cut-off checks it.
                return self._finish(solved, INTERRUPTED.preceded_by(context))
            last_attempt = self.first_cut_off * _DEFAULT_GROWTH ** (_MAX_FIRST_ATTEMPTS - 1)
            if not can_retry or self.cut_off >= last_attempt:
                return self._finish(solved, None)
            self.cut_off *= _DEFAULT_GROWTH
            return None
        converged_cut_off = _cut_off_of(self.best.solution)
        if can_retry and self.cut_off > _MIN_GROWTH**2 * converged_cut_off:
            self.max_growth = math.sqrt(self.cut_off / converged_cut_off)
            self.cut_off = self.max_growth * converged_cut_off
            return None
        cause = solved.solution.cause or INTERRUPTED
        return self._finish(self.best._replace(interrupted=solved.interrupted), cause.preceded_by(context))

    def _finish(self, solved: Solved, failure: Cause | None) -> Solved:
        """Restore the user's settings, and include the truncation error in the error estimate.

        If `failure` is given, the solution is marked as not converged for that cause.
        """
        if self.differences:
            truncation_error = _ERROR_FRACTION * self.differences[-1].size
        elif failure:
            truncation_error = math.inf
        else:
            truncation_error = 0.0
        error = max(solved.solution.error_estimate, truncation_error)
        solved = solved.with_settings(self.problem.settings)
        if failure:
            return solved.as_unconverged(UNDER_RESOLVED, failure, error)
        return solved.with_fields(error_estimate=error)


def _cut_off_of(solution: Solution) -> Any:
    """Return the cut-off at which a solution was computed."""
    return solution.problem.parameters[FAR_END.name]


def _first_cut_off(problem: Problem, has_guess: bool) -> float:
    """Return a cut-off beyond the features of the data, at which the operator's slowest decaying mode is negligible.

    If no such mode is known, a few natural lengths take its place. A *natural length* comes from dimensional analysis
    of the equations.

    A steady nonlinear problem with no guess starts from just one natural length. It is only mildly nonlinear on so
    short a range, and each solution is then the guess for a longer one. That finds the attached branch of a boundary
    layer.
    """
    lengths = natural_scales(problem).lengths
    min_cut_off = minimum_cut_off(problem.structure, problem.parameters)
    has_known_modes = program_of(problem).linear or problem.geometry.time is not None
    default = float(max(lengths[axis] for axis, _ in problem.geometry.infinite))
    if problem.structure.constraints and not problem.structure.constants:
        # At a nearer cut-off, the far condition would contradict the integral that normalises the solution.
        default *= -math.log(problem.tol)
    elif has_known_modes or has_guess:
        default *= _FIRST_CUT_OFF_LENGTHS

    problem = problem.with_parameters({FAR_END.name: default})
    instance = Instance.of(problem)
    geometry = problem.geometry
    data_distance = 0.0
    decay_distance = 0.0
    for axis, side in geometry.infinite:
        data_distance = max(data_distance, cut_off_from_data(instance, axis, side, lengths[axis]))
        if has_known_modes and axis != geometry.time:
            decay_distance = max(decay_distance, cut_off_from_operator(instance, axis, side, lengths[axis]))
    return max(data_distance, min_cut_off, decay_distance or default)


def _truncate(problem: Problem, cut_off: float, first_cut_off: float) -> Problem:
    """Return the problem cut off at `cut_off`, with a tighter tolerance and a hint that keeps the near field fine."""
    geometry = problem.geometry
    features = list(problem.settings.features)
    if cut_off > first_cut_off:
        for axis in dict(geometry.infinite):
            if axis != geometry.time:
                width = _NEAR_FIELD_WIDTH * first_cut_off
                features.append({geometry.names[axis]: geometry.finite_end(axis), "width": width})
    truncated = problem.with_parameters({FAR_END.name: cut_off})
    return truncated.with_settings(tol=_SOLVE_TOL_FRACTION * problem.tol, features=features)


def _differences_have_converged(differences: list[_Difference], tol: float) -> bool:
    """Return whether the last difference meets `tol`, and is either falling or as small as the solves' errors."""
    last = differences[-1].size
    previous = differences[-2].size if len(differences) > 1 else 0.0
    solve_error = _SOLVE_TOL_FRACTION * min(tol, _NEAR_FIELD_DIFFERENCE)
    return _ERROR_FRACTION * last <= tol and last < max(_MAX_DIFFERENCE_RATIO * previous, solve_error)


def _next_growth_factor(differences: list[_Difference], cut_off: float, tol: float) -> float:
    """Return the factor by which to multiply `cut_off`, from a power law through the last two differences."""
    if len(differences) < 2:
        return _DEFAULT_GROWTH
    previous, last = differences[-2:]
    if not tol < last.size < min(_MAX_DIFFERENCE_RATIO * previous.size, _NEAR_FIELD_DIFFERENCE):
        return (cut_off / last.cut_off) ** _GROWTH_EXPONENT
    inverse_power = math.log(last.cut_off / previous.cut_off) / math.log(previous.size / last.size)
    sufficient_cut_off = last.cut_off * (last.size / tol) ** inverse_power
    return max(2 * sufficient_cut_off / cut_off, _DEFAULT_GROWTH)
