"""`solve`: from a problem to a solution with an honest verdict, whatever happens on the way."""

import dataclasses
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from kapi_sym.budget import Budget, Exhausted, silent
from kapi_sym.causes import INTERRUPTED, Cause, Kind, Zone, verdict_fields
from kapi_sym.compiler.assembly import assembler
from kapi_sym.compiler.program import Instance, Program, program_of
from kapi_sym.current_budget import enforcing, reading_within
from kapi_sym.discretization.ansatz.field import Field, Function
from kapi_sym.discretization.task import Task
from kapi_sym.errors import ConvergenceWarning, ProblemError
from kapi_sym.kernels.tuning import tuning
from kapi_sym.linalg.threads import one_thread
from kapi_sym.model.discontinuities.point_loads import require_honoured
from kapi_sym.model.loader import load
from kapi_sym.model.posedness.check import census
from kapi_sym.model.posedness.findings import Fault
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Solution
from kapi_sym.search.adaptive import solve_on
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.solver import SteadySolver
from kapi_sym.search.steady import bare_task, prepare
from kapi_sym.studies.checks import checked
from kapi_sym.studies.constants import with_constants_found
from kapi_sym.studies.far_field import to_infinity
from kapi_sym.studies.modes import gap_between_spectra, solve_modes
from kapi_sym.studies.outputs import with_outputs
from kapi_sym.studies.progress import reporting
from kapi_sym.studies.solved import Solved, Solver
from kapi_sym.studies.time_dependent import march
from kapi_sym.studies.unfinished import unchecked, without_outputs, without_values
from kapi_sym.studies.warm_start import WarmStart, complex_if_guessed, warm_start
from kapi_sym.verdict import criteria
from kapi_sym.verdict.advice import advice, cut_short
from kapi_sym.verdict.outputs import Witness
from kapi_sym.verdict.posedness import cause_of, recount, status_of
from kapi_sym.verdict.status import DIVERGED, NO_SOLUTION, UNDER_RESOLVED, Outcome
from kapi_sym.verdict.trial_log import TrialLog

MEGABYTES = 8192
_KERNELS_A_ROW, _ROWS_A_SECOND = 50, 10  # by which the default budgets grow with a problem's tables
_LAST_RESORT_COLUMNS = 2500  # a few seconds' work
_SKETCH_COLUMNS = 1000  # about a second's, even for a nonlinear problem
_LAST_RESORT_BYTES = 32 << 20  # allowed under any memory budget
_FEWEST_COLUMNS = 40  # a smaller layout shows nothing
_BYTES_PER_SQUARED_COLUMN = 60  # of a dense system with its factors
_INSTANT_COLUMNS, _COLUMNS_PER_SECOND = 300, 100  # so that it overruns a short budget by little


def solve(
    problem: Problem,
    *,
    parameters: Mapping[Any, Any] | None = None,
    guess: Any = None,
    executor: Executor | None = None,
    progress: Callable[[str], None] | bool = True,
    **settings: Any,
) -> Solution:
    """Solve a problem, and check the answer.

    Parameters
    ----------
    problem : Problem or path
    parameters : mapping, optional
        Values in place of the problem's own.
    guess : optional
        An expression (by unknown, for a system), an earlier `Solution`, or a finished `Sweep`.
    executor : concurrent.futures.Executor, optional
        Runs the trials that are proposed in a `batch`.
    progress : callable or bool
        Takes a line of text. By default a long solve shows its progress on a terminal.
    **settings
        Any `[solver]` key, such as `tol`, `seed` or `max_seconds`.

    Returns
    -------
    Solution
        If it misses `tol` it is the best found, with `converged` false, and a `ConvergenceWarning` says why.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> solution = ks.solve(rod, parameters={"k": 2}, tol=1e-10)
    >>> print(solution.converged, solution(0.5).round(9))
    True 0.5
    """
    problem = configured(problem, parameters, settings)
    with reporting(progress) as report:
        solution = run(problem, guess, report, executor).solution
    if not solution.converged:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
    return solution


def configured(problem: Any, parameters: Mapping[Any, Any] | None, settings: Mapping[str, Any]) -> Problem:
    if isinstance(problem, str | os.PathLike):
        with reading_within(settings.get("max_seconds")):
            problem = load(problem)
    if not isinstance(problem, Problem):
        raise ProblemError(f"a {type(problem).__name__} is not a problem; make one with ks.Problem or ks.load")
    problem = problem.with_parameters(parameters)
    return problem.with_settings(**settings) if settings else problem


def budget_for(problem: Problem, report: Callable[[str], None], megabytes: float = math.inf) -> Budget:
    """`megabytes` is this solve's share of a machine that others use too."""
    settings, tuned = problem.settings, tuning(len(problem.coordinates))
    iterated = problem.geometry.time is None and not program_of(problem).linear
    kernels, seconds = tuned.max_kernels, tuned.max_seconds_iterated if iterated else tuned.max_seconds
    rows = sum(len(table.x) for table in problem.structure.tables)
    kernels, seconds = kernels + _KERNELS_A_ROW * rows, seconds + rows // _ROWS_A_SECOND
    megabytes = min(settings.max_memory_mb or MEGABYTES, megabytes)
    return Budget(settings.max_kernels or kernels, settings.max_seconds or seconds, megabytes, report)


def run(
    problem: Problem,
    guess: Any = None,
    report: Callable[[str], None] = silent,
    executor: Executor | None = None,
    wrt: tuple[str, ...] = (),
    megabytes: float = math.inf,
) -> Solved:
    """Solve within one budget, which all the solves that the studies make share."""
    problem.require_values()
    started = time.monotonic()
    program = program_of(problem)
    symbolic_seconds = time.monotonic() - started
    _compile(program)
    budget = budget_for(problem, report, megabytes)
    budget.deadline -= symbolic_seconds

    def as_stated(problem: Problem, guess: Any) -> Solved:
        with one_thread:
            return solve_modes(problem, budget) if problem.eigen else _run(problem, guess, budget, executor, wrt)

    # Values that are not finite are expected while sampling, and the verdict reports those that matter.
    with np.errstate(all="ignore"), enforcing(budget.with_grace()):
        return _studied(as_stated, problem, guess, budget)


def _studied(solve: Solver, problem: Problem, guess: Any, budget: Budget) -> Solved:
    """Wrap a solve in the studies and the checks. If the budget ends one of them, the best solution so far is kept."""
    best: Solved | None = None
    gap = gap_between_spectra if problem.eigen else None
    started = time.perf_counter()

    def remembered(problem: Problem, guess: Any) -> Solved:
        nonlocal best
        solved = with_constants_found(solve, problem, guess)
        if best is None or solved.solution.converged or not best.solution.converged:
            best = solved
        return solved

    def whole(problem: Problem, guess: Any) -> Solved:
        return to_infinity(remembered, problem, guess, budget, gap)

    try:
        solved = with_outputs(whole, problem, guess, budget)
    except Exhausted as spent:
        solved = without_values(problem, spent) if best is None else best.restated(problem.settings)
        solved = without_outputs(solved, spent) if problem.outputs else unchecked(solved, spent)
        return solved.changed(seconds=time.perf_counter() - started)
    try:
        return checked(solved, guess)
    except Exhausted as spent:
        return unchecked(solved, spent)


def _compile(program: Program) -> None:
    """That is no part of the time budget."""
    for derivatives in (program.derivatives, program.derivatives[:1]):
        derivatives = derivatives if program.structure.domain.time is None else program.spatial_set(derivatives)
        if derivatives[0]:
            assembler(derivatives)


def _run(problem: Problem, guess: Any, budget: Budget, executor: Executor | None, wrt: tuple[str, ...]) -> Solved:
    problem = complex_if_guessed(problem, guess)
    instance, notes = Instance.of(problem), [*problem.notes, *require_honoured(problem)]
    trial_log, counted = TrialLog(executor), census(problem)
    task = bare_task(instance, problem.tol, budget).replace(surplus=tuple(counted.surplus))
    start = warm_start(instance, guess)
    if problem.geometry.time is not None:
        solved = Solved(*march(trial_log, task, wrt, counted.fault))
    elif counted.fault:
        solved = _sketch(trial_log, task, start.function, counted.fault)
    else:
        solved = _search(trial_log, task, start, wrt)
    try:
        if solved.solution.converged and (fault := recount(solved.solution.ansatz)):
            solved = solved.declined(status_of(fault), cause_of(fault))
    except Exhausted as spent:
        solved = unchecked(solved, spent)
    return solved.changed(notes=[*solved.solution.notes, *notes])


def _sketch(trial_log: TrialLog, task: Task, guess: Function | None, fault: Fault) -> Solved:
    """One small solve of a problem that is not well posed, to look at."""
    status, cause = status_of(fault), cause_of(fault)
    try:
        outcome = _last_resort(trial_log, task, guess, _SKETCH_COLUMNS)
    except Exhausted as spent:
        return without_values(task.instance.problem, spent).declined(status, cause)
    with enforcing(None):
        if fault.free and criteria.is_resonant(outcome.trial):
            status, cause = NO_SOLUTION, Cause(Kind.RESONANCE, f"{criteria.RESONANCE}; besides, {fault.text}")
        outcome = dataclasses.replace(outcome, status=status, error=max(outcome.error, 1.0), cause=cause)
        return Solved(_solution(outcome, trial_log), [], False)


def _search(trial_log: TrialLog, task: Task, start: WarmStart, wrt: tuple[str, ...]) -> Solved:
    solver, spent, interrupted = SteadySolver(trial_log, task, *start), None, False
    try:
        with enforcing(task.budget):
            solver.run()
    except Exhausted as exhausted:
        spent = exhausted.with_traceback(None)  # its frames hold the arrays of the unfinished trial
    except MemoryError:
        spent = Exhausted(Kind.MEMORY_BUDGET, "the machine's memory ran out (lower max_memory_mb)", raisable=False)
    except KeyboardInterrupt:
        if not (trial_log.best or solver.stalled):
            raise
        interrupted = True
    try:
        outcome = solver.stalled or trial_log.best or _last_resort(trial_log, task, solver.guess, _LAST_RESORT_COLUMNS)
    except Exhausted as exhausted:
        empty = without_values(task.instance.problem, spent or exhausted)
        return empty.changed(notes=[], history=trial_log.history, seconds=time.perf_counter() - trial_log.started)
    outcome = _explained(outcome, spent, interrupted, trial_log.gaining, task.surplus)
    with enforcing(None):  # this is little work, and stopping in it would lose the result
        witnesses = [Witness(_finished(outcome.witness[0]), outcome.witness[1])] if outcome.witness else []
        tangents = [outcome.trial.sensitivity(name) for name in wrt if outcome.status != DIVERGED]
        return Solved(_solution(outcome, trial_log), tangents, interrupted, witnesses)


def _explained(
    outcome: Outcome, spent: Exhausted | None, interrupted: bool, gaining: bool, surplus: tuple[str, ...]
) -> Outcome:
    """With what stopped the search as its first cause, and with what to try."""
    status, cause = outcome.status, outcome.cause
    if cause is None:
        return outcome
    stop = INTERRUPTED if interrupted else spent.cause if spent else None
    if stop and status in (UNDER_RESOLVED, DIVERGED):
        # An iteration that was cut short has not diverged, and a guess may not be what it lacks.
        status, cause = UNDER_RESOLVED, cut_short(stop, None if cause.kind == Kind.ITERATION else cause)
    if status == UNDER_RESOLVED and not interrupted:
        cause = cause.followed_by(advice(spent, gaining, outcome.error, surplus))
    elif status == DIVERGED:
        cause = cause.followed_by(*surplus[:1])
    return dataclasses.replace(outcome, status=status, cause=cause)


def _last_resort(trial_log: TrialLog, task: Task, guess: Function | None, most_columns: int) -> Outcome:
    """A small layout, solved in the grace period, so that there is something to look at."""
    problem, kernels = task.instance.problem, task.budget.kernels
    budget = task.budget.with_grace()
    fitting = (budget.room(budget.memory) / _BYTES_PER_SQUARED_COLUMN) ** 0.5
    columns = min(most_columns, fitting, _INSTANT_COLUMNS + _COLUMNS_PER_SECOND * budget.seconds)
    if len(task.cells) > columns:
        task.budget.check_time()  # no layout of so many cells is small enough for the grace period
    budget.kernels, budget.memory = sys.maxsize, max(budget.memory, _LAST_RESORT_BYTES)
    task = task.replace(budget=budget)
    with enforcing(budget):
        guess = guess or (None if task.instance.program.linear else guess_from_conditions(task))
        task, graded = prepare(task, guess)
        while True:
            graded = graded.within(min(kernels, columns / len(problem.unknowns)), task.boxes)
            try:
                trial = solve_on(trial_log, "last resort", task, graded, guess)
                break
            except Exhausted:  # a layout that is refused before it is solved leaves time for a smaller one
                columns /= 2
                if columns < _FEWEST_COLUMNS or budget.seconds_left < 0:
                    raise
        if trial is None:
            raise trial_log.undefined(task)
        return criteria.judge(trial, None, None, graded.values())


def _finished(found: Field) -> Field:
    """With the constants that were found among the parameters."""
    problem = found.instance.problem
    if found.constants and np.isfinite(found.constants).all():
        problem = problem.with_parameters(dict(zip(problem.structure.constants, found.constants, strict=True)))
    return dataclasses.replace(found, instance=Instance.of(problem), constants=())


def _solution(outcome: Outcome, trial_log: TrialLog) -> Solution:
    found, task = _finished(outcome.trial.field), outcome.trial.task
    geometry = task.instance.geometry
    notes = [
        f"{cause} at {geometry.describe(place)}; within {radius:.3g} of it tol is not promised"
        for place, (radius, _), cause in task.exclusions
    ]
    return Solution(
        found.instance.problem,
        found,
        **verdict_fields(outcome.status, outcome.cause),
        error_estimate=float(outcome.error),
        residual=outcome.trial.residual,
        notes=notes,
        excluded=[Zone(geometry.named(each.place), float(each.radii[0])) for each in task.exclusions],
        hyperparameters=outcome.hyperparameters,
        history=trial_log.history,
        stages=trial_log.stages,
        seconds=time.perf_counter() - trial_log.started,
    )
