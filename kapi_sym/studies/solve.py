"""`solve` turns a problem into a solution with a verdict, even when a budget or Ctrl-C stops the work early.

The innermost solve is steady, time-dependent or an eigenvalue solve. Three outer iterations are nested round it. Each
of them calls the next one just once if the problem does not have its feature. From the outside in, they are:

1. `solve_with_outputs` tightens the tolerance until every output is accurate.
2. `solve_on_infinite_range` moves the cut-off of an infinite range outwards until it no longer matters.
3. `solve_with_constants` finds unknown constants, including a free end of the range.

`apply_final_checks` then examines the result. All of this work draws on one budget of time, kernels and memory.
"""

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from kapi_sym.budget import Budget, BudgetExhausted, discard_progress
from kapi_sym.compiler.assembly import assembler
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.program import Program, program_of
from kapi_sym.current_budget import enforcing, reading_within
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.errors import ConvergenceWarning, ProblemError
from kapi_sym.kernels.tuning import tuning
from kapi_sym.linalg.threads import single_blas_thread
from kapi_sym.model.discontinuities.point_loads import check_point_loads
from kapi_sym.model.loader import load
from kapi_sym.model.posedness.check import check_well_posedness
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Solution
from kapi_sym.search.steady import make_task
from kapi_sym.studies.checks import apply_final_checks
from kapi_sym.studies.constants import solve_with_constants
from kapi_sym.studies.far_field import solve_on_infinite_range
from kapi_sym.studies.modes import difference_between_spectra, solve_modes
from kapi_sym.studies.outputs import solve_with_outputs
from kapi_sym.studies.progress import progress_reporter
from kapi_sym.studies.solved import Solved, SolveFunction
from kapi_sym.studies.steady import solve_ill_posed, solve_steady
from kapi_sym.studies.time_dependent import solve_time_dependent
from kapi_sym.studies.unfinished import mark_outputs_missing, mark_unchecked, nan_solution
from kapi_sym.studies.warm_start import promote_to_complex, warm_start
from kapi_sym.verdict.posedness import cause_of, check_posedness_of_solution, status_of
from kapi_sym.verdict.trial_log import TrialLog

# The memory budget of a solve when `max_memory_mb` is not set.
DEFAULT_MEMORY_MB = 8192
# The solver puts a breakpoint at every row of a table, so the default kernel and time budgets grow with the rows.
_KERNELS_PER_TABLE_ROW = 50
_TABLE_ROWS_PER_SECOND = 10


def solve(
    problem: Problem,
    *,
    parameters: Mapping[Any, Any] | None = None,
    guess: Any = None,
    executor: Executor | None = None,
    progress: Callable[[str], None] | bool = True,
    **settings: Any,
) -> Solution:
    """Solve a problem, and check the accuracy of the solution.

    Parameters
    ----------
    problem : Problem or path
        The problem, or the path of a problem file.
    parameters : mapping, optional
        Parameter values that replace those in the problem.
    guess : optional
        Where a steady solve starts: an expression, a mapping of unknowns to expressions, an earlier `Solution`, or a
        finished `Sweep`.
    executor : concurrent.futures.Executor, optional
        An executor that runs trials in parallel, when the `batch` setting proposes several at a time.
    progress : callable or bool
        A function that is called with each line of progress, or False for silence. By default, a long solve shows
        its progress on a terminal.
    **settings
        Any `[solver]` key, such as `tol`, `seed` or `max_seconds`.

    Returns
    -------
    Solution
        If the solve misses `tol`, this is the best solution that it found. Then `converged` is false, and a
        `ConvergenceWarning` says why.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> solution = ks.solve(rod, parameters={"k": 2}, tol=1e-10)
    >>> print(solution.converged, solution(0.5).round(9))
    True 0.5
    """
    problem = configure_problem(problem, parameters, settings)
    with progress_reporter(progress) as report:
        solution = solve_within_budget(problem, guess, report, executor).solution
    if not solution.converged:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
    return solution


def configure_problem(problem: Any, parameters: Mapping[Any, Any] | None, settings: Mapping[str, Any]) -> Problem:
    """Return the problem with the user's parameter values and solver settings applied. A path is loaded first."""
    if isinstance(problem, str | os.PathLike):
        with reading_within(settings.get("max_seconds")):
            problem = load(problem)
    if not isinstance(problem, Problem):
        raise ProblemError(f"a {type(problem).__name__} is not a problem; make one with ks.Problem or ks.load")
    problem = problem.with_parameters(parameters)
    if settings:
        problem = problem.with_settings(**settings)
    return problem


def budget_for(problem: Problem, report: Callable[[str], None], megabytes: float = math.inf) -> Budget:
    """Return the budget that the problem's settings ask for, with defaults for the limits that they leave out.

    Its clock starts now. `report` receives lines of progress. `megabytes` is a further limit on memory, for a solve
    that runs on one machine together with others.
    """
    settings = problem.settings
    defaults = tuning(len(problem.coordinates))
    is_steady_nonlinear = problem.geometry.time is None and not program_of(problem).linear
    base_seconds = defaults.max_seconds_nonlinear if is_steady_nonlinear else defaults.max_seconds
    table_rows = sum(len(table.x) for table in problem.structure.tables)
    default_kernels = defaults.max_kernels + _KERNELS_PER_TABLE_ROW * table_rows
    default_seconds = base_seconds + table_rows // _TABLE_ROWS_PER_SECOND
    megabytes = min(settings.max_memory_mb or DEFAULT_MEMORY_MB, megabytes)
    return Budget(settings.max_kernels or default_kernels, settings.max_seconds or default_seconds, megabytes, report)


def solve_within_budget(
    problem: Problem,
    guess: Any = None,
    report: Callable[[str], None] = discard_progress,
    executor: Executor | None = None,
    wrt: tuple[str, ...] = (),
    megabytes: float = math.inf,
) -> Solved:
    """Solve a problem, with all its outer iterations and checks, within one budget.

    This is the entry point for fits and sweeps. Unlike `solve`, it issues no warning. `wrt` names the parameters for
    which forward sensitivities are wanted. `report` and `megabytes` are as for `budget_for`.
    """
    problem.require_values()
    started = time.monotonic()
    program = program_of(problem)
    symbolic_seconds = time.monotonic() - started
    # The symbolic work counts against the time budget, but the compilation of native code does not.
    _compile_assemblers(program)
    budget = budget_for(problem, report, megabytes)
    budget.deadline -= symbolic_seconds

    def solve_once(problem: Problem, guess: Any) -> Solved:
        with single_blas_thread:
            if problem.eigen:
                return solve_modes(problem, budget)
            return _solve_steady_or_time_dependent(problem, guess, budget, executor, wrt)

    # Values that are not finite are expected while sampling, and the verdict reports those that matter.
    with np.errstate(all="ignore"), enforcing(budget.with_grace()):
        return _run_outer_iterations(solve_once, problem, guess, budget)


def _run_outer_iterations(solve_once: SolveFunction, problem: Problem, guess: Any, budget: Budget) -> Solved:
    """Run `solve_once` inside the three outer iterations, and apply the final checks to the result.

    If the budget runs out on the way, return the best solution so far, marked as not converged. That is the latest
    converged solution, or the latest of all if none converged.
    """
    best: Solved | None = None
    compare = difference_between_spectra if problem.eigen else None
    started = time.perf_counter()

    def solve_and_keep_best(problem: Problem, guess: Any) -> Solved:
        nonlocal best
        solved = solve_with_constants(solve_once, problem, guess)
        if best is None or solved.solution.converged or not best.solution.converged:
            best = solved
        return solved

    def solve_on_whole_domain(problem: Problem, guess: Any) -> Solved:
        return solve_on_infinite_range(solve_and_keep_best, problem, guess, budget, compare)

    try:
        solved = solve_with_outputs(solve_on_whole_domain, problem, guess, budget)
    except BudgetExhausted as exhausted:
        solved = nan_solution(problem, exhausted) if best is None else best.with_settings(problem.settings)
        solved = mark_outputs_missing(solved, exhausted) if problem.outputs else mark_unchecked(solved, exhausted)
        return solved.with_fields(seconds=time.perf_counter() - started)
    try:
        return apply_final_checks(solved, guess)
    except BudgetExhausted as exhausted:
        return mark_unchecked(solved, exhausted)


def _compile_assemblers(program: Program) -> None:
    """Compile the native code that evaluates kernels, or load it from the cache.

    Two versions are needed: one for all the derivatives in the problem, and one for the values alone.
    """
    for derivatives in (program.derivatives, program.derivatives[:1]):
        if program.structure.domain.time is not None:
            derivatives = program.spatial_derivative_set_for(derivatives)
        if derivatives[0]:  # The tuple of orders is empty if there is no spatial coordinate, and so no kernel.
            assembler(derivatives)


def _solve_steady_or_time_dependent(
    problem: Problem, guess: Any, budget: Budget, executor: Executor | None, wrt: tuple[str, ...]
) -> Solved:
    """Solve once, on a fixed finite domain, with a well-posedness check before the solve and another after it."""
    problem = promote_to_complex(problem, guess)
    kept_times = problem.kept_times
    instance = Instance.of(problem)
    notes = [*problem.notes, *check_point_loads(problem)]
    trial_log = TrialLog(executor)
    posedness = check_well_posedness(problem)
    task = make_task(instance, problem.tol, budget).replace(redundant_conditions=tuple(posedness.redundant))
    start = warm_start(instance, guess)
    if problem.geometry.time is not None:
        solved = solve_time_dependent(trial_log, task, wrt, posedness.fault)
    elif posedness.fault:
        solved = solve_ill_posed(trial_log, task, start.function, posedness.fault)
    else:
        solved = solve_steady(trial_log, task, start, wrt)
    if kept_times:
        notes.append("the solution was kept only round the times of keep_times, and is NaN between them")
    if solved.solution.converged:
        solved = _check_posedness_at_solution(solved)
    return solved.with_fields(notes=[*solved.solution.notes, *notes])


def _check_posedness_at_solution(solved: Solved) -> Solved:
    """Count the conditions again, because the number that a nonlinear problem needs can depend on its solution."""
    ansatz = solved.solution.ansatz
    box = ansatz.box_of_last_step if isinstance(ansatz, Trajectory) and solved.solution.problem.kept_times else None
    try:
        fault = check_posedness_of_solution(ansatz, box)
    except BudgetExhausted as exhausted:
        return mark_unchecked(solved, exhausted)
    if fault:
        return solved.as_unconverged(status_of(fault), cause_of(fault))
    return solved
