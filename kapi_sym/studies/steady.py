"""This module runs the search for a steady solution, and turns the best trial of that search into a `Solution`.

A *trial* is one solve on one layout of kernels. The search itself is in `search/solver.py`. If a budget stops it before
it has any result, one small *fallback* layout is solved, so that the user has something to look at. That happens in
the *grace period*, which is a short time after the deadline. An ill-posed problem gets only the fallback layout.
"""

import dataclasses
import sys
import time

import numpy as np

from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import INTERRUPTED, Cause, Kind, Zone, verdict_fields
from kapi_sym.compiler.program import Instance
from kapi_sym.current_budget import enforcing
from kapi_sym.discretization.ansatz.field import Field, Function
from kapi_sym.discretization.task import Task
from kapi_sym.model.posedness.findings import Fault
from kapi_sym.results.solution import Solution
from kapi_sym.search.adaptive import solve_on_distribution
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.solver import SteadySolver
from kapi_sym.search.steady import prepare
from kapi_sym.studies.solved import Solved
from kapi_sym.studies.unfinished import nan_solution
from kapi_sym.studies.warm_start import WarmStart
from kapi_sym.verdict import criteria
from kapi_sym.verdict.advice import advice, cause_after_early_stop
from kapi_sym.verdict.outputs import ComparisonSolution
from kapi_sym.verdict.posedness import cause_of, status_of
from kapi_sym.verdict.status import DIVERGED, NO_SOLUTION, UNDER_RESOLVED, Outcome
from kapi_sym.verdict.trial_log import TrialLog

# The size of a fallback layout is counted in matrix columns, which is kernels times unknowns.
# After a search that gave no result, the layout has at most this many. That is a few seconds' work.
_MAX_FALLBACK_COLUMNS = 2500
# For an ill-posed problem it has at most this many. That is about a second's work, even if the problem is nonlinear.
_MAX_ILL_POSED_COLUMNS = 1000
# The layout is not halved below this many columns, because a smaller one shows nothing.
_MIN_FALLBACK_COLUMNS = 40
# The columns are also limited to a base number plus a number for each second of `max_seconds`, so that the fallback
# overruns a short time budget only a little.
_BASE_FALLBACK_COLUMNS = 300
_FALLBACK_COLUMNS_PER_SECOND = 100
# The fallback may use this much memory, however small the memory budget is.
_MIN_FALLBACK_BYTES = 32 << 20
# A dense system of n columns takes about this many bytes times n**2, together with its factors.
_BYTES_PER_SQUARED_COLUMN = 60


def solve_steady(trial_log: TrialLog, task: Task, start: WarmStart, wrt: tuple[str, ...]) -> Solved:
    """Search for the solution of a well-posed steady problem, and return the best one however the search ends.

    `wrt` names the parameters for which forward sensitivities are wanted.
    """
    solver = SteadySolver(trial_log, task, *start)
    exhausted, interrupted = _run_until_stopped(solver, trial_log, task)
    outcome = solver.stalled_outcome or trial_log.best
    if outcome is None:
        try:
            outcome = _solve_fallback_layout(trial_log, task, solver.guess, _MAX_FALLBACK_COLUMNS)
        except BudgetExhausted as exhausted_again:
            empty = nan_solution(task.instance.problem, exhausted or exhausted_again)
            seconds = time.perf_counter() - trial_log.started
            return empty.with_fields(notes=[], history=trial_log.history, seconds=seconds)
    outcome = _explain_outcome(outcome, exhausted, interrupted, trial_log.is_improving, task.redundant_conditions)
    with enforcing(None):  # This is little work, and a stop during it would lose the result.
        comparisons = []
        if outcome.comparison_solution:
            other_field, error_fraction = outcome.comparison_solution
            comparisons.append(ComparisonSolution(_move_constants_to_parameters(other_field), error_fraction))
        sensitivities = []
        if outcome.status != DIVERGED:
            sensitivities = [outcome.trial.sensitivity(name) for name in wrt]
        return Solved(_make_solution(outcome, trial_log), sensitivities, interrupted, comparisons)


def solve_ill_posed(trial_log: TrialLog, task: Task, guess: Function | None, fault: Fault) -> Solved:
    """Solve an ill-posed problem on one small layout, so that the user has something to look at.

    The result is never converged. Its cause is `fault`, which the well-posedness check found.
    """
    status = status_of(fault)
    cause = cause_of(fault)
    try:
        outcome = _solve_fallback_layout(trial_log, task, guess, _MAX_ILL_POSED_COLUMNS)
    except BudgetExhausted as exhausted:
        return nan_solution(task.instance.problem, exhausted).as_unconverged(status, cause)
    with enforcing(None):
        if fault.is_underdetermined and criteria.is_resonant(outcome.trial):
            status = NO_SOLUTION
            cause = Cause(Kind.RESONANCE, f"{criteria.RESONANCE_MESSAGE}; besides, {fault.text}")
        outcome = dataclasses.replace(outcome, status=status, error=max(outcome.error, 1.0), cause=cause)
        return Solved(_make_solution(outcome, trial_log), [], False)


def _run_until_stopped(solver: SteadySolver, trial_log: TrialLog, task: Task) -> tuple[BudgetExhausted | None, bool]:
    """Run the search. Return the budget error that stopped it, if any, and whether Ctrl-C stopped it.

    Ctrl-C is raised again if the search has no result yet.
    """
    try:
        with enforcing(task.budget):
            solver.run()
    except BudgetExhausted as exhausted:
        # The frames of the traceback would keep the arrays of the unfinished trial alive.
        return exhausted.with_traceback(None), False
    except MemoryError:
        text = "the machine's memory ran out (lower max_memory_mb)"
        return BudgetExhausted(Kind.MEMORY_BUDGET, text, raisable=False), False
    except KeyboardInterrupt:
        if not (trial_log.best or solver.stalled_outcome):
            raise
        return None, True
    return None, False


def _explain_outcome(
    outcome: Outcome,
    exhausted: BudgetExhausted | None,
    interrupted: bool,
    was_improving: bool,
    redundant_conditions: tuple[str, ...],
) -> Outcome:
    """Complete the cause of an unconverged outcome: put what stopped the search first, and advice last.

    `was_improving` says whether refinement was still lowering the error when the search ended. `redundant_conditions`
    describes in words the conditions beyond those that the equations need.
    """
    status = outcome.status
    cause = outcome.cause
    if cause is None:
        return outcome
    stop = None
    if interrupted:
        stop = INTERRUPTED
    elif exhausted:
        stop = exhausted.cause
    if stop and status in (UNDER_RESOLVED, DIVERGED):
        # An iteration that was stopped early has not diverged, so its cause, which asks for a guess, is dropped.
        status = UNDER_RESOLVED
        cause = cause_after_early_stop(stop, None if cause.kind == Kind.ITERATION else cause)
    if status == UNDER_RESOLVED and not interrupted:
        cause = cause.followed_by(advice(exhausted, was_improving, outcome.error, redundant_conditions))
    elif status == DIVERGED:
        cause = cause.followed_by(*redundant_conditions[:1])
    return dataclasses.replace(outcome, status=status, cause=cause)


def _solve_fallback_layout(trial_log: TrialLog, task: Task, guess: Function | None, max_columns: int) -> Outcome:
    """Solve on one layout of at most about `max_columns` columns, with the deadline extended by the grace period.

    Raise `Exhausted` if not even a small layout can be solved, and `ProblemError` if the trial has no finite result.
    """
    problem = task.instance.problem
    max_kernels = task.budget.kernels
    budget = task.budget.with_grace()
    columns_by_memory = (budget.memory_allowance(budget.memory) / _BYTES_PER_SQUARED_COLUMN) ** 0.5
    columns_by_time = _BASE_FALLBACK_COLUMNS + _FALLBACK_COLUMNS_PER_SECOND * budget.seconds
    columns = min(max_columns, columns_by_memory, columns_by_time)
    if len(task.cells) > columns:
        # No layout of so many cells is small enough for the grace period, so the original deadline applies.
        task.budget.check_time()
    # The layout is shrunk towards the kernel budget below. It must not be refused if it cannot get that small.
    budget.kernels = sys.maxsize
    budget.memory = max(budget.memory, _MIN_FALLBACK_BYTES)
    task = task.replace(budget=budget)
    with enforcing(budget):
        if guess is None and not task.instance.program.linear:
            guess = guess_from_conditions(task)
        task, distribution = prepare(task, guess)
        while True:
            distribution = distribution.coarsened_to(min(max_kernels, columns / len(problem.unknowns)), task.boxes)
            try:
                trial = solve_on_distribution(trial_log, "last resort", task, distribution, guess)
                break
            except BudgetExhausted:  # A layout that is refused before it is solved leaves time for a smaller one.
                columns /= 2
                if columns < _MIN_FALLBACK_COLUMNS or budget.seconds_left < 0:
                    raise
        if trial is None:
            raise trial_log.undefined_error(task)
        return criteria.judge(trial, None, None, distribution.values())


def _move_constants_to_parameters(field: Field) -> Field:
    """Return the field with its solved unknown constants stored as parameter values of its problem.

    If a constant is not finite, the parameters keep the values that the solve started from.
    """
    problem = field.instance.problem
    if field.constants and np.isfinite(field.constants).all():
        problem = problem.with_parameters(dict(zip(problem.structure.constants, field.constants, strict=True)))
    return dataclasses.replace(field, instance=Instance.of(problem), constants=())


def _make_solution(outcome: Outcome, trial_log: TrialLog) -> Solution:
    """Build the user's `Solution`, with a note and a `Zone` for each region in which `tol` does not apply."""
    field = _move_constants_to_parameters(outcome.trial.field)
    task = outcome.trial.task
    geometry = task.instance.geometry
    notes = []
    zones = []
    for place, (radius, _), cause in task.exclusions:
        notes.append(f"{cause} at {geometry.describe(place)}; within {radius:.3g} of it tol is not promised")
        zones.append(Zone(geometry.coordinates_by_name(place), float(radius)))
    return Solution(
        field.instance.problem,
        field,
        **verdict_fields(outcome.status, outcome.cause),
        error_estimate=float(outcome.error),
        residual=outcome.trial.residual,
        notes=notes,
        excluded=zones,
        hyperparameters=outcome.hyperparameters,
        history=trial_log.history,
        stages=trial_log.stages,
        seconds=time.perf_counter() - trial_log.started,
    )
