"""`sweep`: a grid of parameter values, solved in parallel, stored point by point, and resumed where it stopped."""

import hashlib
import itertools
import json
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.budget import free_megabytes
from kapi_sym.causes import Kind
from kapi_sym.errors import ConvergenceWarning, KapiError, ProblemError, StorageError, located, shorten
from kapi_sym.files import PathLike, require_writable, write_text
from kapi_sym.language.algebra import cbrt
from kapi_sym.language.calculus import opened
from kapi_sym.machine import usable_cores
from kapi_sym.model.parameters import evaluated, followers, formulas_in
from kapi_sym.model.problem import Problem
from kapi_sym.model.settings import whole
from kapi_sym.results.solution import Solution, load_solution
from kapi_sym.results.storage.archive import NewerFormat
from kapi_sym.results.sweep import Sweep
from kapi_sym.results.writing import csv_text
from kapi_sym.studies.progress import reporting
from kapi_sym.studies.solve import MEGABYTES, configured, run
from kapi_sym.studies.workers import cluster, completed, dask_megabytes

_MOST_POINTS = 100_000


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
    """Solve at every combination of some parameter values, in parallel.

    Parameters
    ----------
    problem : Problem or path
    over : mapping
        Each parameter to its values.
    folder : path, optional
        Each solution is stored there when it ends, summary.csv sums up, and a rerun solves only what is missing.
    jobs : int, optional
        The most local processes; by default one per core.
    executor, scheduler : optional
        A `concurrent.futures` executor, or the address of a Dask scheduler, in place of local processes.
    parameters, progress, **settings
        As for `solve`.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> [round(float(solution(0.5)), 6) for solution in ks.sweep(rod, {"k": [1, 2]})]
    [1.0, 0.5]
    """
    problem = configured(problem, parameters, settings)
    points = _grid(problem, over)
    with located("jobs"):
        jobs = usable_cores() if jobs is None else whole(1, 1024)(jobs)
    result = Sweep(points, [None] * len(points), {})
    files = [Path(folder, _file_name(point)) for point in points] if folder is not None else []
    tasks = _outstanding(problem, result, files)
    jobs = min(jobs, max(len(tasks), 1))
    if files and tasks:
        require_writable(files[0].with_name("summary.csv"))
    with cluster(scheduler if tasks else None) as remote, reporting(progress) as report:
        try:
            for done, (k, outcome) in enumerate(_outcomes(problem, tasks, executor or remote, jobs), 1):
                if isinstance(outcome, Solution):
                    result.solutions[k] = outcome
                    if files:
                        outcome.save(files[k])
                else:
                    result.failures[k] = _cause(outcome)
                report(f"{done} of {len(tasks)} points solved")
        finally:
            if files:
                write_text(files[0].with_name("summary.csv"), csv_text(*_table(result, files)))
    if not result.converged:
        missed = [k for k, solution in enumerate(result) if not (solution and solution.converged)]
        why = result.failures.get(missed[0]) or getattr(result[missed[0]], "message", "")
        warnings.warn(
            f"{len(missed)} of {len(points)} points did not converge; at {points[missed[0]]}: {why}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _outcomes(problem: Problem, tasks: Mapping[int, Problem], executor: Executor | None, jobs: int) -> Iterator[Any]:
    """Local workers share the memory. A point that runs out of its share is solved again at the end, with all of it."""
    whole = problem.settings.max_memory_mb
    share = (whole or free_megabytes()) / jobs if executor is None and jobs > 1 else math.inf
    cramped = {}
    for k, outcome in completed(partial(_solve_point, megabytes=share), tasks, executor, jobs):
        cause = outcome.cause if isinstance(outcome, Solution) else None
        if share < (whole or MEGABYTES) and cause and cause.kind == Kind.MEMORY_BUDGET:
            cramped[k] = tasks[k]
        else:
            yield k, outcome
    yield from completed(_solve_point, cramped, None, 1)


def _cause(failure: BaseException) -> str:
    if isinstance(failure, KapiError):
        return str(failure)
    return f"the worker failed ({type(failure).__name__}: {shorten(failure, 300)})"


def _solve_point(problem: Problem, megabytes: float = math.inf) -> Solution:
    solution, _, interrupted, _ = run(problem, megabytes=min(megabytes, dask_megabytes()))
    if interrupted:  # not a result to keep: a rerun must solve this point again
        raise KapiError("interrupted")
    return solution


def _grid(problem: Problem, over: Mapping[Any, Iterable[Any]]) -> list[dict[str, float]]:
    if not isinstance(over, Mapping) or not over:
        raise ProblemError('over: name the parameters and their values, as in {"Re": [10, 100]}')
    lines = {}
    for key, values in over.items():
        name = str(getattr(key, "name", key))
        listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        lines[name] = list(dict.fromkeys(_value(problem, name, value, over) for value in listed))
    if not 0 < np.prod([float(len(line)) for line in lines.values()]) <= _MOST_POINTS:
        raise ProblemError(f"over: give each parameter a value, and at most {_MOST_POINTS} combinations")
    return [dict(zip(lines, values, strict=True)) for values in itertools.product(*lines.values())]


def _value(problem: Problem, name: str, source: Any, swept: Iterable[Any]) -> Any:
    """A formula is taken at the problem's own values, so it may use none that the sweep changes."""
    read = {**problem.parameters, **problem.formulas, **problem.read_changes({name: source})}
    others = {str(getattr(key, "name", key)) for key in swept} - {name}
    values = evaluated(read)
    if name not in values or name in followers(formulas_in(read), others):
        raise ProblemError(
            f"over: {name} = {shorten(source)} follows another parameter; set it so, and sweep the other"
        )
    return values[name]


def _file_name(point: dict[str, float]) -> str:
    """Readable, safe whatever the names are, and the same in any grid that holds the point."""
    exact = repr(sorted(point.items()))
    readable = re.sub(r"[^A-Za-z0-9=.+-]", "_", "_".join(f"{name}={value:g}" for name, value in sorted(point.items())))
    return f"{readable[:80].lstrip('.-=+')}_{hashlib.sha256(exact.encode()).hexdigest()[:8]}.npz"


def _outstanding(problem: Problem, result: Sweep, files: list[Path]) -> dict[int, Problem]:
    """Fill in what the folder already holds, and return the problems still to solve."""
    try:
        for file in files[:1]:
            file.parent.mkdir(parents=True, exist_ok=True)
    except OSError as cause:
        raise StorageError(f"{files[0].parent}: cannot make the folder ({cause.strerror}); choose another") from None
    tasks = {}
    for k, point in enumerate(result.points):
        try:
            tasks[k] = problem.with_parameters(point)
        except ProblemError as failure:
            result.failures[k] = str(failure)
            continue
        tasks[k].require_values()
        if files and (stored := _stored(files[k], tasks[k])):
            result.solutions[k] = stored
            del tasks[k]
    return tasks


def _stored(file: Path, problem: Problem) -> Solution | None:
    """None for a file that is missing, damaged, or solved under other settings."""
    try:
        stored = load_solution(file)
    except NewerFormat:
        raise
    except StorageError:
        return None
    # A curriculum that stalled holds the value it reached.
    reached = {
        stage.parameter: problem.parameters[stage.parameter]
        for stage in stored.stages
        if stage.parameter in problem.parameters
    }
    at_point = stored.problem.with_parameters(reached)
    if _as_typed(at_point) != _as_typed(problem) or at_point.given != problem.given:
        raise StorageError(f"{file} holds a solution of another problem; choose an empty folder")
    if at_point.structure != problem.structure and not problem.eigen:  # the same text, as an earlier release misread it
        return None
    asked = {json.dumps([each.settings.as_table(), each.eigen], sort_keys=True) for each in (stored.problem, problem)}
    return stored if len(asked) == 1 and stored.problem.outputs == problem.outputs else None


def _as_typed(problem: Problem) -> tuple[Any, ...]:
    """The problem without what releases have read differently: fluxes at a seam, cube roots and complex guesses."""
    structure = problem.structure
    plain = (opened(e).replace(cbrt, lambda a: a ** sp.Rational(1, 3)) for e in structure.expressions())
    places = [condition.place for condition in structure.conditions]
    return (
        structure.unknowns,
        structure.domain,
        places,
        [str(e) for e in plain],
        [f.coefficient for f in structure.singular],
        {table.key for table in structure.tables},
    )


def _table(result: Sweep, files: list[Path]) -> tuple[list[str], list[list[Any]]]:
    figures = ("converged", "status", "error_estimate", "residual", "kernels")
    numbers = [_numbers(solution) if solution else {} for solution in result]
    rows, names = [], list({name: None for own in numbers for name in own})
    for k, (point, solution) in enumerate(zip(result.points, result.solutions, strict=True)):
        if solution is None:
            own = [False, "failed" if k in result.failures else "pending", "", "", "", "", result.failures.get(k, "")]
        else:
            own = [*(getattr(solution, name) for name in figures), files[k].name, solution.message]
        rows.append([*point.values(), *own, *(numbers[k].get(name, "") for name in names)])
    return [*result.points[0], *figures, "file", "message", *names], rows


def _numbers(solution: Solution) -> dict[str, float]:
    columns: dict[str, float] = {}
    for name, value in solution.numbers.items():
        is_complex = isinstance(value, complex)
        columns |= {f"re({name})": value.real, f"im({name})": value.imag} if is_complex else {name: value.real}
        columns |= {f"{name} error": solution.output_errors[name]} if name in solution.output_errors else {}
    return columns
