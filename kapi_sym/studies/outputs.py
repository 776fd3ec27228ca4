"""A solve that answers for its outputs too: it is tightened until each of them meets tol."""

import time
from typing import Any

import numpy as np

from kapi_sym.causes import INTERRUPTED, Cause, Kind
from kapi_sym.language.calculus import jets_of
from kapi_sym.language.lookup import Tabulated, lookups
from kapi_sym.model.problem import Problem
from kapi_sym.numerics.budget import Budget, Exhausted
from kapi_sym.numerics.trajectory import Trajectory
from kapi_sym.studies.guesses import notes_on_guess
from kapi_sym.studies.solved import Solved, Solver
from kapi_sym.studies.unfinished import without_outputs
from kapi_sym.verdict.admissibility import is_restricted, violation_in_time
from kapi_sym.verdict.advice import looser_tol
from kapi_sym.verdict.integrands import stepped_over
from kapi_sym.verdict.lookups import beyond_tables
from kapi_sym.verdict.outputs import Estimate, estimated, note_on
from kapi_sym.verdict.status import CONVERGED, DIVERGED, OUTSIDE_TABLE, UNDER_RESOLVED

_MOST_ROUNDS = 5
_AIM = 0.5  # of tol
_TIGHTENING = 1e-3, 0.2  # the most and the least, from one solve to the next
_TIGHTEST = 1e-13
_UNCONFIRMED = Cause(Kind.OUTPUT, "no finer solution could be confirmed")
_NO_LIMIT = Cause(Kind.OUTPUT, "it may have no limit, as at a corner, at a jump in the data, on an axis or far out")
_FALLING = 0.7  # of an output's error two solves before: a slower fall is that of a number with no limit


def with_outputs(solve: Solver, problem: Problem, guess: Any, budget: Budget) -> Solved:
    solved, tol = solve(problem, guess), problem.tol
    doubts = notes_on_guess(solved.solution, guess)
    if not problem.outputs:
        return solved.changed(notes=[*solved.solution.notes, *doubts])
    started, obstacle = time.perf_counter() - solved.solution.seconds, None
    estimates: dict[str, Estimate] = {}
    try:
        for name, output in problem.outputs.items():
            estimates[name] = estimated(solved.solution.ansatz, solved.witnesses, output, problem.tol)
    except Exhausted as spent:
        solved = _with_estimates(solved, estimates, doubts, started)
        return without_outputs(solved, spent)
    misses = [_worst(estimates)[1].relative]
    while (
        solved.solution.converged and misses[-1] > problem.tol and not (obstacle := _obstacle(estimates, misses, tol))
    ):
        budget.report(f"refining for the output {_worst(estimates)[0]}")
        reached = max(min(solved.solution.error_estimate, tol), _TIGHTENING[1] * tol)
        tol = max(reached * float(np.clip(_AIM * problem.tol / misses[-1], *_TIGHTENING)), _TIGHTEST)
        tighter = problem.with_settings(tol=tol)
        plain = problem.geometry.time is None and not problem.geometry.infinite
        again = solve(tighter, solved.solution if plain else guess)
        if cause := again.solution.cause:
            obstacle = _UNCONFIRMED
            if again.interrupted:
                obstacle = INTERRUPTED
            elif cause.kind == Kind.TIME_BUDGET:
                obstacle = Cause(
                    cause.kind, f"the time budget (max_seconds = {budget.seconds:g}) allows no finer solution"
                )
            solved = solved._replace(interrupted=again.interrupted)
            break
        finer = again.after(solved).restated(problem.settings)
        try:
            solved, estimates = finer, _estimates(finer, problem)
        except Exhausted as spent:
            obstacle = spent.cause
            break
        misses.append(_worst(estimates)[1].relative)
    name, worst = _worst(estimates)
    if solved.solution.converged and worst.relative > problem.tol:
        known = (
            f"is known only to {worst.relative:.1g} of its size" if np.isfinite(worst.error) else "has no finite value"
        )
        cause = (obstacle or _UNCONFIRMED).preceded_by(f"the output {name} {known}; ")
        cause = cause.followed_by(looser_tol(worst.relative))
        solved = solved.declined(UNDER_RESOLVED, cause, solved.solution.error_estimate)
    doubts += filter(None, (note_on(name, estimate, problem.tol) for name, estimate in estimates.items()))
    return _with_estimates(solved, estimates, doubts, started)


def _with_estimates(solved: Solved, estimates: dict[str, Estimate], doubts: list[str], started: float) -> Solved:
    return solved.changed(
        outputs={name: each.value for name, each in estimates.items()},
        output_errors={name: each.error for name, each in estimates.items()},
        notes=[*solved.solution.notes, *doubts],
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


def with_integrands_checked(solved: Solved) -> Solved:
    solution = solved.solution
    ansatz, tol = solution.ansatz, solution.problem.tol
    if not solution.converged:
        return solved
    if isinstance(ansatz, Trajectory):
        if is_restricted(ansatz.instance) and (found := violation_in_time(ansatz, tol, solution.promised)):
            return solved.declined(found.status, found.cause)
    elif fault := stepped_over(ansatz, tol):
        return solved.declined(UNDER_RESOLVED, Cause(Kind.RESOLUTION, fault))
    return solved


def within_tables(solved: Solved) -> Solved:
    """An answer that needs a table beyond its rows is none."""
    solution, problem = solved.solution, solved.solution.problem
    others = [*problem.formulas.values(), *(output.expression for output in problem.outputs.values())]
    if not (problem.structure.tables or lookups(*others)):
        return solved
    if fault := solution.status in (CONVERGED, UNDER_RESOLVED) and beyond_tables(solution.ansatz, problem.tol):
        text = "; besides, ".join(filter(None, [fault, solution.message]))
        return solved.declined(OUTSIDE_TABLE, Cause(Kind.TABLE, text))
    calls = {call for each in problem.structure.equations for call in each.atoms(Tabulated) if jets_of(call)}
    kinked = sorted(call.table.name for call in calls if call.table.interpolation == "linear" and len(call.table.x) > 2)
    if kinked and solution.cause and solution.status in (UNDER_RESOLVED, DIVERGED) and not solved.interrupted:
        mend = f'the kinks of the table {kinked[0]} may be the cause, and interpolation = "cubic" has none'
        return solved.declined(solution.status, solution.cause.followed_by(mend), solution.error_estimate)
    return solved
