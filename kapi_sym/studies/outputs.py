"""A solve that answers for its outputs too: it is tightened until each of them meets tol."""

import time
from typing import Any

import numpy as np

from kapi_sym.budget import Budget, Exhausted
from kapi_sym.causes import INTERRUPTED, Cause, Kind
from kapi_sym.model.problem import Problem
from kapi_sym.studies.solved import Solved, Solver
from kapi_sym.studies.unfinished import without_outputs
from kapi_sym.verdict.advice import looser_tol
from kapi_sym.verdict.outputs import Estimate, estimated, note_on
from kapi_sym.verdict.status import UNDER_RESOLVED

_MOST_ROUNDS = 5
_AIM = 0.5  # of tol
_TIGHTENING = 1e-3, 0.2  # the most and the least, from one solve to the next
_TIGHTEST = 1e-13
_UNCONFIRMED = Cause(Kind.OUTPUT, "no finer solution could be confirmed")
_NO_LIMIT = Cause(Kind.OUTPUT, "it may have no limit, as at a corner, at a jump in the data, on an axis or far out")
_FALLING = 0.7  # of an output's error two solves before: a slower fall is that of a number with no limit


def with_outputs(solve: Solver, problem: Problem, guess: Any, budget: Budget) -> Solved:
    solved = solve(problem, guess)
    if not problem.outputs:
        return solved
    started = time.perf_counter() - solved.solution.seconds
    estimates: dict[str, Estimate] = {}
    try:
        for name, output in problem.outputs.items():  # one by one, so that those that were finished are kept
            estimates[name] = estimated(solved.solution.ansatz, solved.witnesses, output, problem.tol)
    except Exhausted as spent:
        return without_outputs(_with_estimates(solved, estimates, started), spent)
    if solved.solution.converged:
        solved, estimates = _tightened(solve, problem, guess, budget, solved, estimates)
    notes = filter(None, (note_on(name, estimate, problem.tol) for name, estimate in estimates.items()))
    return _with_estimates(solved, estimates, started).changed(notes=[*solved.solution.notes, *notes])


def _tightened(
    solve: Solver, problem: Problem, guess: Any, budget: Budget, solved: Solved, estimates: dict[str, Estimate]
) -> tuple[Solved, dict[str, Estimate]]:
    """Solve again at tighter tolerances until every output meets tol. If one cannot, the solution is declined."""
    tol, misses = problem.tol, [_worst(estimates)[1].relative]
    while misses[-1] > problem.tol:
        if obstacle := _obstacle(estimates, misses, tol):
            return _declined(solved, estimates, obstacle), estimates
        budget.report(f"refining for the output {_worst(estimates)[0]}")
        reached = max(min(solved.solution.error_estimate, tol), _TIGHTENING[1] * tol)
        tol = max(reached * float(np.clip(_AIM * problem.tol / misses[-1], *_TIGHTENING)), _TIGHTEST)
        can_start_warm = problem.geometry.time is None and not problem.geometry.infinite
        again = solve(problem.with_settings(tol=tol), solved.solution if can_start_warm else guess)
        if not again.solution.converged:
            solved = solved._replace(interrupted=again.interrupted)
            return _declined(solved, estimates, _why_not_finer(again, budget)), estimates
        finer = again.after(solved).restated(problem.settings)
        try:
            solved, estimates = finer, _estimates(finer, problem)
        except Exhausted as spent:
            return _declined(solved, estimates, spent.cause), estimates
        misses.append(_worst(estimates)[1].relative)
    return solved, estimates


def _why_not_finer(failed: Solved, budget: Budget) -> Cause:
    if failed.interrupted:
        return INTERRUPTED
    if failed.solution.cause and failed.solution.cause.kind == Kind.TIME_BUDGET:
        return Cause(Kind.TIME_BUDGET, f"the time budget (max_seconds = {budget.seconds:g}) allows no finer solution")
    return _UNCONFIRMED


def _declined(solved: Solved, estimates: dict[str, Estimate], obstacle: Cause) -> Solved:
    name, worst = _worst(estimates)
    known = f"is known only to {worst.relative:.1g} of its size" if np.isfinite(worst.error) else "has no finite value"
    cause = obstacle.preceded_by(f"the output {name} {known}; ").followed_by(looser_tol(worst.relative))
    return solved.declined(UNDER_RESOLVED, cause, solved.solution.error_estimate)


def _with_estimates(solved: Solved, estimates: dict[str, Estimate], started: float) -> Solved:
    return solved.changed(
        outputs={name: each.value for name, each in estimates.items()},
        output_errors={name: each.error for name, each in estimates.items()},
        seconds=time.perf_counter() - started,
    )


def _estimates(solved: Solved, problem: Problem) -> dict[str, Estimate]:
    ansatz = solved.solution.ansatz
    return {name: estimated(ansatz, solved.witnesses, own, problem.tol) for name, own in problem.outputs.items()}


def _worst(estimates: dict[str, Estimate]) -> tuple[str, Estimate]:
    return max(estimates.items(), key=lambda pair: pair[1].relative)


def _obstacle(estimates: dict[str, Estimate], misses: list[float], tol: float) -> Cause | None:
    worst = _worst(estimates)[1]
    if worst.own >= _AIM * worst.relative or (len(misses) > 2 and misses[-1] > _FALLING * misses[-3]):
        return _NO_LIMIT
    return _UNCONFIRMED if len(misses) >= _MOST_ROUNDS or tol <= _TIGHTEST else None
