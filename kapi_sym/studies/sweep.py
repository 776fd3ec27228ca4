"""`sweep` solves a problem in parallel at every point of a grid of parameter values.

A *point* is one combination of values, as a dictionary by parameter name. The points are solved independently, on the
workers of `workers.py`. If a folder is given, each solution is stored as soon as it is finished, and a later sweep
resumes where this one stopped. `sweep_folder.py` manages that folder.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kapi_sym.budget import free_megabytes
from kapi_sym.causes import Kind
from kapi_sym.errors import ConvergenceWarning, KapiError, ProblemError, error_location, shorten
from kapi_sym.files import PathLike, require_writable
from kapi_sym.machine import usable_cores
from kapi_sym.model.parameters import dependent_parameters, evaluate_parameters, sorted_formulas
from kapi_sym.model.problem import Problem
from kapi_sym.model.settings import whole_number_reader
from kapi_sym.results.solution import Solution
from kapi_sym.results.sweep import Sweep
from kapi_sym.studies.progress import progress_reporter
from kapi_sym.studies.solve import DEFAULT_MEMORY_MB, configure_problem, solve_within_budget
from kapi_sym.studies.sweep_folder import SUMMARY_NAME, file_name_for, load_if_reusable, make_folder, write_summary
from kapi_sym.studies.workers import connect_to_dask, dask_thread_megabytes, run_as_completed
from kapi_sym.unsupported import Unsupported, refusal

# These limit the user's input: the number of points in the grid, and the argument `jobs`.
_MAX_POINTS = 100_000
_MAX_JOBS = 1024
# The text of an unexpected exception from a worker is cut to this many characters.
_MAX_FAILURE_LENGTH = 300


def sweep(
    problem: Problem,
    over: Mapping[Any, Iterable[Any]],
    folder: PathLike | None = None,
    *,
    jobs: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    parameters: Mapping[Any, Any] | None = None,
    progress: Callable[[str], None] | bool = True,
    **settings: Any,
) -> Sweep:
    """Solve a problem at every combination of some parameter values, in parallel.

    Parameters
    ----------
    problem : Problem or path
        The problem, or the path of a problem file.
    over : mapping
        The values to solve at, by parameter name.
    folder : path, optional
        A folder in which each solution is stored as soon as it is finished. The file summary.csv there has one row
        for each combination. A rerun solves only the combinations that are missing.
    jobs : int, optional
        The largest number of local processes. The default is one for each core.
    executor : concurrent.futures.Executor, optional
        An executor to use in place of local processes.
    scheduler : str, optional
        The address of a Dask scheduler to use in place of local processes.
    parameters, progress, **settings
        These are as for `solve`.

    Returns
    -------
    Sweep
        The solutions, with the last parameter varying fastest. If any of them failed or did not converge, a
        `ConvergenceWarning` says why.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> [round(float(solution(0.5)), 6) for solution in ks.sweep(rod, {"k": [1, 2]})]
    [1.0, 0.5]
    """
    problem = configure_problem(problem, parameters, settings)
    points = _grid_points(problem, over)
    with error_location("jobs"):
        jobs = usable_cores() if jobs is None else whole_number_reader(1, _MAX_JOBS)(jobs)
    result = Sweep(points, [None] * len(points), {})
    files = []  # This holds one path for each point, or none at all if there is no folder.
    if folder is not None:
        files = [Path(folder, file_name_for(point)) for point in points]
        make_folder(Path(folder))
    tasks = _resume(problem, result, files)
    jobs = min(jobs, max(len(tasks), 1))
    if files and tasks:
        require_writable(files[0].with_name(SUMMARY_NAME))
    with connect_to_dask(scheduler if tasks else None) as dask_executor, progress_reporter(progress) as report:
        try:
            outcomes = _solve_points(problem, tasks, executor or dask_executor, jobs)
            for count, (index, outcome) in enumerate(outcomes, 1):
                _record_outcome(result, files, index, outcome)
                report(f"{count} of {len(tasks)} points solved")
        finally:
            if files:
                write_summary(result, files)
    if not result.converged:
        warnings.warn(_describe_unconverged(result), ConvergenceWarning, stacklevel=2)
    return result


def _grid_points(problem: Problem, over: Mapping[Any, Iterable[Any]]) -> list[dict[str, float]]:
    """Return every combination of the values in `over`. A value that is listed twice counts once."""
    if not isinstance(over, Mapping) or not over:
        raise ProblemError('over: name the parameters and their values, as in {"Re": [10, 100]}')
    values_by_name = {}
    for key, given in over.items():
        name = str(getattr(key, "name", key))
        sources = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        values_by_name[name] = list(dict.fromkeys(_numeric_value(problem, name, source, over) for source in sources))
    count = np.prod([float(len(values)) for values in values_by_name.values()])
    if not 0 < count <= _MAX_POINTS:
        raise ProblemError(f"over: give each parameter a value, and at most {_MAX_POINTS} combinations")
    combinations = itertools.product(*values_by_name.values())
    return [dict(zip(values_by_name, combination, strict=True)) for combination in combinations]


def _numeric_value(problem: Problem, name: str, source: Any, swept: Iterable[Any]) -> Any:
    """Return the number that `source`, a number or a formula, gives to the parameter `name`.

    A formula is evaluated once, at the parameter values in the problem. It may therefore not depend on any other of the
    `swept` parameters.
    """
    definitions = {**problem.parameters, **problem.formulas, **problem.read_changes({name: source})}
    other_swept = {str(getattr(key, "name", key)) for key in swept} - {name}
    values = evaluate_parameters(definitions)
    if name not in values or name in dependent_parameters(sorted_formulas(definitions), other_swept):
        raise ProblemError(refusal(Unsupported.SWEPT_FORMULA, f"over: {name} = {shorten(source)}"))
    return values[name]


def _resume(problem: Problem, result: Sweep, files: list[Path]) -> dict[int, Problem]:
    """Put the solutions that are already stored into `result`, and return the problems still to solve, by index.

    A point at which the problem is invalid is recorded in `result` as a failure.
    """
    tasks = {}
    for index, point in enumerate(result.points):
        try:
            point_problem = problem.with_parameters(point)
        except ProblemError as failure:
            result.failures[index] = str(failure)
            continue
        point_problem.require_values()
        stored = load_if_reusable(files[index], point_problem) if files else None
        if stored is None:
            tasks[index] = point_problem
        else:
            result.solutions[index] = stored
    return tasks


def _solve_points(
    problem: Problem, tasks: Mapping[int, Problem], executor: Executor | None, jobs: int
) -> Iterator[tuple[int, Any]]:
    """Yield the index of each point with its `Solution` or its exception, in the order in which the solves end.

    Local workers divide the memory equally. A point that runs out of its part is solved again at the end, alone and
    with the whole memory budget.
    """
    stated_megabytes = problem.settings.max_memory_mb
    worker_megabytes = math.inf
    if executor is None and jobs > 1:
        worker_megabytes = (stated_megabytes or free_megabytes()) / jobs
    gets_more_alone = worker_megabytes < (stated_megabytes or DEFAULT_MEMORY_MB)
    to_retry = {}
    for index, outcome in run_as_completed(partial(_solve_point, megabytes=worker_megabytes), tasks, executor, jobs):
        cause = outcome.cause if isinstance(outcome, Solution) else None
        if gets_more_alone and cause and cause.kind == Kind.MEMORY_BUDGET:
            to_retry[index] = tasks[index]
        else:
            yield index, outcome
    yield from run_as_completed(_solve_point, to_retry, None, 1)


def _solve_point(problem: Problem, megabytes: float = math.inf) -> Solution:
    """Solve one point with at most `megabytes` of memory. This is the function that runs on a worker."""
    solved = solve_within_budget(problem, megabytes=min(megabytes, dask_thread_megabytes()))
    if solved.interrupted:  # The result must not be stored, so that a rerun solves this point again.
        raise KapiError("interrupted")
    return solved.solution


def _record_outcome(result: Sweep, files: list[Path], index: int, outcome: Solution | BaseException) -> None:
    """Put one point's solution, or the reason for its failure, into `result`. A solution is also saved to its file."""
    if isinstance(outcome, Solution):
        result.solutions[index] = outcome
        if files:
            outcome.save(files[index])
    elif isinstance(outcome, KapiError):
        result.failures[index] = str(outcome)
    else:
        detail = shorten(outcome, _MAX_FAILURE_LENGTH)
        result.failures[index] = f"the worker failed ({type(outcome).__name__}: {detail})"


def _describe_unconverged(result: Sweep) -> str:
    """Return a message that counts the points that failed or did not converge, and gives the reason for the first."""
    unconverged = [index for index, solution in enumerate(result) if not (solution and solution.converged)]
    first = unconverged[0]
    reason = result.failures.get(first) or getattr(result[first], "message", "")
    return f"{len(unconverged)} of {len(result)} points did not converge; at {result.points[first]}: {reason}"
