"""This module computes a problem's outputs, and solves again at tighter tolerances until each output meets `tol`.

An *output* is a number that the `[outputs]` table asks for, such as an integral or a maximum. It can be less accurate
than the unknowns, for example if it holds derivatives or if its terms cancel. Its error is estimated in
`verdict/outputs.py`. That error is assumed to be proportional to the error of the solve, so the next solve gets

    tolerance = (accuracy of the last solve) * (tol / 2) / (largest relative error of an output)

within the limits below.
"""

import time
from typing import Any

import numpy as np

from kapi_sym.budget import Budget, BudgetExhausted
from kapi_sym.causes import INTERRUPTED, Cause, Kind
from kapi_sym.model.problem import Problem
from kapi_sym.search.refinement_loop import NO_PROGRESS_RATIO
from kapi_sym.studies.solved import Solved, SolveFunction
from kapi_sym.studies.unfinished import mark_outputs_missing
from kapi_sym.verdict.advice import advise_looser_tol
from kapi_sym.verdict.outputs import OutputEstimate, estimate_output, note_on_output
from kapi_sym.verdict.status import UNDER_RESOLVED

# The problem is solved at most this many times, including the first.
_MAX_SOLVES = 5
# Each new solve aims at an output error of this fraction of `tol`.
_TARGET_FRACTION = 0.5
# The new tolerance is the accuracy of the last solve times a factor between these two.
_MIN_TOL_FACTOR = 1e-3
_MAX_TOL_FACTOR = 0.2
# The accuracy of a solve is its error estimate, but no less than this fraction of the tolerance that it was given.
_MIN_ACCURACY_FRACTION = 0.2
# No solve gets a tolerance below this, which is close to rounding error.
_MIN_TOL = 1e-13
# Tightening is given up if at least this fraction of an output's error is of a kind that no finer solution lowers.
_MAX_IRREDUCIBLE_FRACTION = 0.5

_NO_FINER_SOLUTION = Cause(Kind.OUTPUT, "no finer solution could be confirmed")
_MAY_BE_SINGULAR = Cause(
    Kind.OUTPUT, "it may have no limit, as at a corner, at a jump in the data, on an axis or far out"
)


def solve_with_outputs(solve: SolveFunction, problem: Problem, guess: Any, budget: Budget) -> Solved:
    """Call `solve` until the outputs meet `tol`, and return the solution with the outputs and their errors filled in.

    A problem without outputs is solved just once. So is a problem whose first solve does not converge.
    """
    solved = solve(problem, guess)
    if not problem.outputs:
        return solved
    started = time.perf_counter() - solved.solution.seconds
    estimates: dict[str, OutputEstimate] = {}
    try:
        # They are stored one by one, so that the finished ones are kept if the budget runs out.
        for name, output in problem.outputs.items():
            estimates[name] = estimate_output(solved.solution.ansatz, solved.comparisons, output, problem.tol)
    except BudgetExhausted as exhausted:
        return mark_outputs_missing(_store_estimates(solved, estimates, started), exhausted)
    if solved.solution.converged:
        solved, estimates = _tighten_until_accurate(solve, problem, guess, budget, solved, estimates)
    notes = [note_on_output(name, estimate, problem.tol) for name, estimate in estimates.items()]
    solved = _store_estimates(solved, estimates, started)
    return solved.with_fields(notes=[*solved.solution.notes, *filter(None, notes)])


def _tighten_until_accurate(
    solve: SolveFunction,
    problem: Problem,
    guess: Any,
    budget: Budget,
    solved: Solved,
    estimates: dict[str, OutputEstimate],
) -> tuple[Solved, dict[str, OutputEstimate]]:
    """Solve again at tighter tolerances until every output meets `tol`. Return the last solution and its estimates.

    If an output cannot meet `tol`, the last solution whose outputs were all estimated is returned, marked as not
    converged.
    """
    solve_tol = problem.tol
    errors = [_worst_estimate(estimates).relative]  # The largest relative error of an output after each solve.
    while errors[-1] > problem.tol:
        reason = _reason_to_give_up(estimates, errors, solve_tol)
        if reason:
            return _mark_output_inaccurate(solved, estimates, reason), estimates
        budget.report(f"refining for the output {_worst_name(estimates)}")

        accuracy = max(min(solved.solution.error_estimate, solve_tol), _MIN_ACCURACY_FRACTION * solve_tol)
        factor = float(np.clip(_TARGET_FRACTION * problem.tol / errors[-1], _MIN_TOL_FACTOR, _MAX_TOL_FACTOR))
        solve_tol = max(accuracy * factor, _MIN_TOL)
        can_warm_start = problem.geometry.time is None and not problem.geometry.infinite
        finer = solve(problem.with_settings(tol=solve_tol), solved.solution if can_warm_start else guess)
        if not finer.solution.converged:
            solved = solved._replace(interrupted=finer.interrupted)
            return _mark_output_inaccurate(solved, estimates, _cause_of_failed_solve(finer, budget)), estimates

        finer = finer.with_history_of(solved).with_settings(problem.settings)
        try:
            estimates = _estimate_outputs(finer, problem)
        except BudgetExhausted as exhausted:
            return _mark_output_inaccurate(solved, estimates, exhausted.cause), estimates
        solved = finer
        errors.append(_worst_estimate(estimates).relative)
    return solved, estimates


def _reason_to_give_up(estimates: dict[str, OutputEstimate], errors: list[float], solve_tol: float) -> Cause | None:
    """Return why no tighter solve should be tried, or None if one should.

    `errors` holds the largest relative error of an output after each solve. `solve_tol` is the last solve's tolerance.
    """
    worst = _worst_estimate(estimates)
    is_irreducible = worst.relative_evaluation_error >= _MAX_IRREDUCIBLE_FRACTION * worst.relative
    # An error that hardly falls over two solves is that of a number that has no limit under refinement.
    has_stalled = len(errors) > 2 and errors[-1] > NO_PROGRESS_RATIO * errors[-3]
    if is_irreducible or has_stalled:
        return _MAY_BE_SINGULAR
    if len(errors) >= _MAX_SOLVES or solve_tol <= _MIN_TOL:
        return _NO_FINER_SOLUTION
    return None


def _cause_of_failed_solve(failed: Solved, budget: Budget) -> Cause:
    """Return the cause to report when a solve at a tighter tolerance did not converge."""
    if failed.interrupted:
        return INTERRUPTED
    limits = {
        Kind.TIME_BUDGET: f"the time budget (max_seconds = {budget.seconds:g})",
        Kind.KERNEL_BUDGET: f"the kernel budget (max_kernels = {budget.kernels})",
        Kind.MEMORY_BUDGET: f"the memory that is free within the budget (max_memory_mb = {budget.memory / 2**20:g})",
    }
    # The failed solve's own text is not quoted, because its advice refers to the tighter tolerance.
    cause = failed.solution.cause
    if cause and cause.kind in limits:
        return Cause(cause.kind, f"{limits[cause.kind]} allows no finer solution")
    return _NO_FINER_SOLUTION


def _mark_output_inaccurate(solved: Solved, estimates: dict[str, OutputEstimate], reason: Cause) -> Solved:
    """Mark the solution as not converged. The message names the worst output, and gives `reason` and a remedy."""
    name = _worst_name(estimates)
    worst = estimates[name]
    if np.isfinite(worst.error):
        finding = f"the output {name} is known only to {worst.relative:.1g} of its size; "
    else:
        finding = f"the output {name} has no finite value; "
    cause = reason.preceded_by(finding).followed_by(advise_looser_tol(worst.relative))
    return solved.as_unconverged(UNDER_RESOLVED, cause, solved.solution.error_estimate)


def _store_estimates(solved: Solved, estimates: dict[str, OutputEstimate], started: float) -> Solved:
    """Put the outputs' values and absolute errors into the solution, and set its time to the time since `started`."""
    return solved.with_fields(
        outputs={name: estimate.value for name, estimate in estimates.items()},
        output_errors={name: estimate.error for name, estimate in estimates.items()},
        seconds=time.perf_counter() - started,
    )


def _estimate_outputs(solved: Solved, problem: Problem) -> dict[str, OutputEstimate]:
    """Return the value and the error of every output, by name."""
    return {
        name: estimate_output(solved.solution.ansatz, solved.comparisons, output, problem.tol)
        for name, output in problem.outputs.items()
    }


def _worst_name(estimates: dict[str, OutputEstimate]) -> str:
    """Return the name of the output with the largest relative error."""
    return max(estimates, key=lambda name: estimates[name].relative)


def _worst_estimate(estimates: dict[str, OutputEstimate]) -> OutputEstimate:
    """Return the estimate of the output with the largest relative error."""
    return estimates[_worst_name(estimates)]
