"""Solves a time-dependent problem once, and turns the result of the time integration into a `Solution`.

The integration itself is in `time_stepping/driver.py`.
"""

import math
import time

from kapi_sym.arrays import Array
from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import Kind, verdict_fields
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.discretization.separable.model import NotSeparable
from kapi_sym.discretization.task import Task
from kapi_sym.errors import ProblemError
from kapi_sym.model.posedness.findings import Fault
from kapi_sym.model.settings import Settings
from kapi_sym.results.solution import Solution
from kapi_sym.search import methods
from kapi_sym.studies.solved import Solved
from kapi_sym.studies.unfinished import mark_unchecked
from kapi_sym.time_stepping.driver import (
    TIGHTER_ERROR_FRACTION,
    IntegrationResult,
    describe_stop,
    hyperparameters_of,
    run_until_agreed,
)
from kapi_sym.unsupported import Unsupported, refusal
from kapi_sym.verdict.admissibility import find_violation_in_time, is_restricted
from kapi_sym.verdict.outputs import ComparisonSolution
from kapi_sym.verdict.posedness import cause_of, status_of
from kapi_sym.verdict.trial_log import TrialLog

# These solver settings steer the search for a steady problem's layout, and have no meaning in time integration.
_STEADY_SETTINGS = ("distribution", "bounds", "hyperparameters", "curriculum", "shrink")
# Two solvers got equally far if they stopped in the same part of the time span, which has this relative length.
_SAME_TIME_FRACTION = 0.05


def solve_time_dependent(trial_log: TrialLog, task: Task, wrt: tuple[str, ...], fault: Fault | None) -> Solved:
    """Integrate a problem in time, with its sensitivities to the parameters `wrt`.

    If the well-posedness check has found a `fault`, nothing is integrated, and the solution only reports that fault.
    The result also says whether Ctrl-C cut the solve short, and holds the looser run that confirmed the solution.
    """
    _refuse_steady_settings(task.instance.problem.settings)
    if fault:
        result = IntegrationResult(None, status_of(fault), math.inf, cause_of(fault))
    else:
        result = _integrate_with_each_solver(trial_log, task, wrt)
    solution = _make_solution(result, trial_log, task)

    sensitivities = []
    if result.run:
        sensitivities = [result.run.record.trajectory(k + 1) for k in range(len(result.run.wrt))]
    was_interrupted = result.cause is not None and result.cause.kind == Kind.INTERRUPTED
    comparisons = []
    if result.comparison_run:
        comparisons.append(ComparisonSolution(result.comparison_run.record.trajectory(), TIGHTER_ERROR_FRACTION))
    solved = Solved(solution, sensitivities, was_interrupted, comparisons)
    if result.scales is not None and is_restricted(task.instance):
        return _check_admissibility(solved, result.scales)
    return solved


def _integrate_with_each_solver(trial_log: TrialLog, task: Task, wrt: tuple[str, ...]) -> IntegrationResult:
    """Try the separable solver if it applies, and then least squares. If both fail, return the better result.

    The separable solver needs no limit on its time, because a run that is far too slow gives up early.
    """
    # An unknown of first order may be given a value where it flows out. That does no harm until something arrives.
    separable = methods.separable_task(task.replace(redundant_conditions=()))
    if separable is None:
        return run_until_agreed(trial_log, task, wrt)
    try:
        first = run_until_agreed(trial_log, separable.replace(redundant_conditions=task.redundant_conditions), wrt)
    except NotSeparable:
        return run_until_agreed(trial_log, task, wrt)
    if first.cause is None or first.cause.kind == Kind.INTERRUPTED or task.budget.seconds_left <= 0:
        return first
    if first.cause.kind == Kind.MEMORY_BUDGET and first.run and first.run.record.num_steps:
        return first  # The steps take too much memory, and those of least squares would too.
    try:
        second = run_until_agreed(trial_log, task, wrt)
    except BudgetExhausted:
        return first
    was_interrupted = second.cause is not None and second.cause.kind == Kind.INTERRUPTED
    best = min(second, first, key=_shortfall)
    return best._replace(cause=second.cause) if was_interrupted else best


def _shortfall(result: IntegrationResult) -> tuple[bool, float, float]:
    """Return a key by which better results sort first. Times that are nearly the same count as equal."""
    run = result.run
    remaining = abs(run.forcing.end - run.record.now) / run.span if run else 1.0
    return result.cause is not None, math.ceil(remaining / _SAME_TIME_FRACTION), result.error


def _check_admissibility(solved: Solved, scales: Array) -> Solved:
    """Reject a converged solution that breaks a bound or crosses a pole. Its errors are relative to `scales`."""
    solution = solved.solution
    assert isinstance(solution.ansatz, Trajectory)
    try:
        violation = find_violation_in_time(solution.ansatz, scales, solution.problem.tol, solution.promised)
    except BudgetExhausted as exhausted:
        return mark_unchecked(solved, exhausted)
    return solved.as_unconverged(violation.status, violation.cause) if violation else solved


def _refuse_steady_settings(settings: Settings) -> None:
    """Raise `ProblemError` if the user has given a setting that applies only to steady problems."""
    given = set(settings.as_table())
    if not isinstance(settings.distribution, str):  # A distribution that is an object is not in the table.
        given.add("distribution")
    for key in _STEADY_SETTINGS:
        if key in given:
            raise ProblemError(refusal(Unsupported.STEADY_SETTING_WITH_TIME, f"solver.{key}"))


def _make_solution(result: IntegrationResult, trial_log: TrialLog, task: Task) -> Solution:
    """Return the solution for the user, with a note and an excluded zone for each jump in the data above tol."""
    problem = task.instance.problem
    geometry = task.instance.geometry
    run = result.run
    cause = result.cause
    if cause and run and run.record.now != run.forcing.end:
        cause = cause.preceded_by(f"{describe_stop(run)}, and later times are NaN: ")

    jumps = [jump for jump in run.jumps if jump.relative_size > task.tol] if run else []
    notes = [jump.note(geometry) for jump in jumps]
    if problem.structure.singular:
        notes.append("a time-dependent solve does not use the singular functions; it refines its kernels instead")
    zones = [exclusion.zone(geometry.spatial.names) for exclusion in run.exclusions] if run else []
    notes += [exclusion.note(geometry.spatial.names) for exclusion in run.exclusions] if run else []
    for jump in jumps:
        zone = jump.excluded_zone(geometry, problem.marches_backward)
        if zone not in zones:
            zones.append(zone)

    return Solution(
        problem,
        run.record.trajectory() if run else Trajectory(task.instance, []),
        **verdict_fields(result.status, cause),
        error_estimate=result.error,
        residual=run.record.max_residual if run and run.record.num_steps else math.inf,
        excluded=zones,
        notes=list(dict.fromkeys(notes)),
        hyperparameters=hyperparameters_of(run) if run else {},
        history=trial_log.history,
        seconds=time.perf_counter() - trial_log.started,
    )
