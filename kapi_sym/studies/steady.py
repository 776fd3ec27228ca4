"""This module runs the search for a steady solution, and turns the best trial of that search into a `Solution`.

A *trial* is one solve on one layout of kernels. The search itself is in `search/solver.py`. If it gives no
result, or if the problem is ill-posed, one small layout is solved as `search/fallback.py` describes.
"""

import dataclasses
import time
from functools import partial

import numpy as np

from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import Cause, Kind, verdict_fields
from kapi_sym.compiler.instance import Instance
from kapi_sym.current_budget import enforcing
from kapi_sym.discretization.ansatz.field import Field, Function
from kapi_sym.discretization.task import Task
from kapi_sym.kernels.graded import Graded
from kapi_sym.model.posedness.findings import Fault
from kapi_sym.results.solution import Solution
from kapi_sym.search.adaptive import solve_on_distribution
from kapi_sym.search.fallback import FALLBACK_STEP, Stop, run_until_stopped, solve_fallback_layout
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.methods import search_with_each_solver
from kapi_sym.search.solver import SteadySolver
from kapi_sym.search.steady import PreparedTask, prepare
from kapi_sym.studies.solved import Solved
from kapi_sym.studies.unfinished import nan_solution
from kapi_sym.studies.warm_start import WarmStart
from kapi_sym.verdict import criteria
from kapi_sym.verdict.outputs import ComparisonSolution
from kapi_sym.verdict.posedness import cause_of, status_of
from kapi_sym.verdict.status import DIVERGED, NO_SOLUTION, UNDER_RESOLVED, Outcome
from kapi_sym.verdict.trial_log import TrialLog


def solve_steady(trial_log: TrialLog, task: Task, start: WarmStart, wrt: tuple[str, ...]) -> Solved:
    """Search for the solution of a well-posed steady problem, and return the best one however the search ends.

    `wrt` names the parameters for which forward sensitivities are wanted.
    """
    solvers: list[SteadySolver] = []

    def search(task: Task) -> bool:
        trial_log.is_improving = True
        # The layers of one solver's layouts would be wasted on the other's.
        is_from_other = isinstance(start.function, Field) and start.function.is_separable != bool(task.separable)
        solvers.append(SteadySolver(trial_log, task, start.function, {} if is_from_other else start.hyperparameters))
        solvers[-1].run()
        return trial_log.best is not None and trial_log.best.status not in (UNDER_RESOLVED, DIVERGED)

    def best_outcome() -> Outcome | None:
        if trial_log.best and trial_log.best.converged:
            return trial_log.best
        return next((solver.stalled_outcome for solver in reversed(solvers) if solver.stalled_outcome), trial_log.best)

    def is_best_separable() -> bool:
        best = best_outcome()
        return best is not None and best.trial.field.is_separable

    run = partial(search_with_each_solver, task, search, is_best_separable)
    stop = run_until_stopped(run, task.budget, lambda: best_outcome() is not None)
    outcome = best_outcome()
    if outcome is None:
        try:
            outcome = _fallback_outcome(trial_log, task, start.function, is_well_posed=True)
        except BudgetExhausted as exhausted_again:
            empty = nan_solution(task.instance.problem, stop.exhausted or exhausted_again)
            seconds = time.perf_counter() - trial_log.started
            return empty.with_fields(notes=[], history=trial_log.history, seconds=seconds)
    outcome = _explain_outcome(outcome, stop, trial_log.is_improving, task.redundant_conditions)
    with enforcing(None):  # This is little work, and a stop during it would lose the result.
        comparisons = []
        if outcome.comparison_solution:
            other_field, error_fraction = outcome.comparison_solution
            comparisons.append(ComparisonSolution(_move_constants_to_parameters(other_field), error_fraction))
        sensitivities = []
        if outcome.status != DIVERGED:
            sensitivities = [outcome.trial.sensitivity(name) for name in wrt]
        return Solved(_make_solution(outcome, trial_log), sensitivities, stop.interrupted, comparisons)


def solve_ill_posed(trial_log: TrialLog, task: Task, guess: Function | None, fault: Fault) -> Solved:
    """Solve an ill-posed problem on one small layout, so that the user has something to look at.

    The result is never converged. Its cause is `fault`, which the well-posedness check found.
    """
    status = status_of(fault)
    cause = cause_of(fault)
    try:
        outcome = _fallback_outcome(trial_log, task, guess, is_well_posed=False)
    except BudgetExhausted as exhausted:
        return nan_solution(task.instance.problem, exhausted).as_unconverged(status, cause)
    with enforcing(None):
        if fault.is_underdetermined and criteria.is_resonant(outcome.trial):
            status = NO_SOLUTION
            cause = Cause(Kind.RESONANCE, f"{criteria.RESONANCE_MESSAGE}; besides, {fault.text}")
        outcome = dataclasses.replace(outcome, status=status, error=max(outcome.error, 1.0), cause=cause)
        return Solved(_make_solution(outcome, trial_log), [], False)


def _explain_outcome(
    outcome: Outcome, stop: Stop, was_improving: bool, redundant_conditions: tuple[str, ...]
) -> Outcome:
    """Complete the cause of an unconverged outcome. The last two arguments are those of `Stop.explain`."""
    if outcome.cause is None:
        return outcome
    if outcome.status == UNDER_RESOLVED or (outcome.status == DIVERGED and stop.is_early):
        cause = stop.explain(outcome.cause, outcome.error, was_improving, redundant_conditions)
        return dataclasses.replace(outcome, status=UNDER_RESOLVED, cause=cause)
    if outcome.status == DIVERGED:
        return dataclasses.replace(outcome, cause=outcome.cause.followed_by(*redundant_conditions[:1]))
    return outcome


def _fallback_outcome(trial_log: TrialLog, task: Task, guess: Function | None, is_well_posed: bool) -> Outcome:
    """Solve on the fallback layout.

    Raise `BudgetExhausted` if not even that can be solved, and `ProblemError` if the trial has no finite result.
    """

    def prepare_with_guess(task: Task) -> PreparedTask:
        nonlocal guess
        if guess is None and not task.instance.program.linear:
            guess = guess_from_conditions(task)
        return prepare(task, guess)

    def solve(task: Task, graded: Graded) -> Outcome:
        trial = solve_on_distribution(trial_log, FALLBACK_STEP, task, graded, guess)
        if trial is None:
            raise trial_log.undefined_error(task)
        return criteria.judge(trial, None, None, graded.values())

    return solve_fallback_layout(task, prepare_with_guess, solve, is_well_posed, task.budget.kernels)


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
    notes = [exclusion.note(geometry.names) for exclusion in task.exclusions]
    zones = [exclusion.zone(geometry.names) for exclusion in task.exclusions]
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
