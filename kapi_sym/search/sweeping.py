"""`sweep`: a grid of parameter values, solved in parallel, stored point by point, and resumed where it stopped."""

import hashlib
import itertools
import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kapi_sym.compiler.assembly import cores
from kapi_sym.errors import ConvergenceWarning, KapiError, ProblemError, StorageError, located
from kapi_sym.files import PathLike, write_text
from kapi_sym.model.problem import Problem, read_values
from kapi_sym.model.settings import whole
from kapi_sym.results.solution import Solution, load_solution
from kapi_sym.results.writing import csv_text
from kapi_sym.search.solving import configured, reporting, run
from kapi_sym.search.workers import cluster, completed

_MOST_POINTS = 100_000
_NEIGHBOURS = 3  # per swept parameter, in a regression


@dataclass(frozen=True, eq=False)
class Sweep:
    """The points of the grid in order, each with its solution, or None and why."""

    points: list[dict[str, float]]
    solutions: list[Solution | None]
    failures: dict[int, str]

    @property
    def converged(self) -> bool:
        return all(solution and solution.converged for solution in self.solutions)

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Solution | None]:
        return iter(self.solutions)

    def __getitem__(self, index: int) -> Solution | None:
        return self.solutions[index]

    def nearest(self, parameters: Mapping[str, Any]) -> Solution:
        return self._by_distance(parameters)[0][0]

    def predict(self, parameters: Mapping[str, Any]) -> dict[str, float]:
        """Hyperparameters at new values, by a linear regression over the nearest points that have the same features.

        Positive parameters and all sizes are taken on log scales, so that a power law is followed exactly.
        """
        ranked = self._by_distance(parameters)
        first = ranked[0][0].hyperparameters
        ranked = [pair for pair in ranked if pair[0].hyperparameters.keys() == first.keys()][
            : _NEIGHBOURS * len(self.points[0])
        ]
        offsets = np.array([offset for _, offset in ranked])
        weights = 1 / (np.linalg.norm(offsets, axis=1) + 1e-9)
        middle = weights**2 @ offsets / (weights @ weights)
        predicted = {}
        for name in first:
            values = np.array([solution.hyperparameters[name] for solution, _ in ranked])
            log = (values > 0).all() and not name.endswith(".place") and not name.startswith("mu")
            values = np.log(values) if log else values
            mean = weights**2 @ values / (weights @ weights)
            slopes = np.linalg.lstsq((offsets - middle) * weights[:, None], (values - mean) * weights, rcond=1e-9)[0]
            value = mean - middle @ slopes
            predicted[name] = first[name] if not np.ptp(values) else float(np.exp(value) if log else value)
        return predicted

    def _by_distance(self, parameters: Mapping[str, Any]) -> list[tuple[Solution, Any]]:
        names, asked = list(self.points[0]), {getattr(key, "name", key): value for key, value in parameters.items()}
        if missing := [name for name in names if name not in asked]:
            raise ProblemError(f"the sweep ran over {missing[0]}; give a value for it")
        table = np.array([[point[name] for name in names] for point in [*self.points, asked]]).real
        # A parameter that is a place, such as a source's, moves its feature linearly; one that spans decades does not.
        decades = (table > 0).all(axis=0) & (table.max(axis=0) >= 10 * table.min(axis=0))
        table[:, decades] = np.log(table[:, decades])
        offsets = (table[:-1] - table[-1]) / np.maximum(np.ptp(table, axis=0), 1e-300)
        good = [
            (solution, offset)
            for solution, offset in zip(self.solutions, offsets, strict=True)
            if solution and solution.converged
        ]
        if not good:
            raise ProblemError("no point of the sweep converged, so it predicts nothing; solve without it")
        return sorted(good, key=lambda pair: float(np.linalg.norm(pair[1])))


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
    """Solve at every combination of the values in `over`, on local processes, any executor or a Dask scheduler.

    With a folder, each solution is stored when it ends, summary.csv sums up, and a rerun solves only what is missing.
    """
    problem, points = configured(problem, parameters, settings), _grid(over)
    with located("jobs"):
        jobs = cores() if jobs is None else whole(1, 1024)(jobs)
    result = Sweep(points, [None] * len(points), {})
    files = [Path(folder, _file_name(point)) for point in points] if folder is not None else []
    tasks = _outstanding(problem, result, files)
    with cluster(scheduler if tasks else None) as remote, reporting(progress) as report:
        try:
            for done, (k, outcome) in enumerate(completed(_solve_point, tasks, executor or remote, jobs), 1):
                if isinstance(outcome, Solution):
                    result.solutions[k] = outcome
                    if files:
                        outcome.save(files[k])
                else:
                    result.failures[k] = (
                        str(outcome)
                        if isinstance(outcome, KapiError)
                        else f"the worker failed ({type(outcome).__name__})"
                    )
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


def _solve_point(problem: Problem) -> Solution:
    solution, _, interrupted = run(problem)
    if interrupted:  # not a result to keep: a rerun must solve this point again
        raise KapiError("interrupted")
    return solution


def _grid(over: Mapping[Any, Iterable[Any]]) -> list[dict[str, float]]:
    if not isinstance(over, Mapping) or not over:
        raise ProblemError('over: name the parameters and their values, as in {"Re": [10, 100]}')
    lines = {}
    for key, values in over.items():
        name = str(getattr(key, "name", key))
        listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        lines[name] = list(dict.fromkeys(read_values({name: value})[name] for value in listed))
    if not 0 < np.prod([float(len(line)) for line in lines.values()]) <= _MOST_POINTS:
        raise ProblemError(f"over: give each parameter a value, and at most {_MOST_POINTS} combinations")
    return [dict(zip(lines, values, strict=True)) for values in itertools.product(*lines.values())]


def _file_name(point: dict[str, float]) -> str:
    """Readable, safe whatever the names are, and the same in any grid that holds the point."""
    exact = repr(sorted(point.items()))
    readable = re.sub(r"[^A-Za-z0-9=.+-]", "_", "_".join(f"{name}={value:g}" for name, value in sorted(point.items())))
    return f"{readable[:80].lstrip('.-=+')}_{hashlib.sha256(exact.encode()).hexdigest()[:8]}.npz"


def _outstanding(problem: Problem, result: Sweep, files: list[Path]) -> dict[int, Problem]:
    """Fill in what the folder already holds, and return the problems still to solve."""
    for name in result.points[0]:
        problem.require_declared(name)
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
    except StorageError as error:
        if "is newer" in str(error):
            raise
        return None
    # A curriculum that stalled holds the value it reached.
    reached = {
        stage.parameter: problem.parameters[stage.parameter]
        for stage in stored.stages
        if stage.parameter in problem.parameters
    }
    if stored.problem.structure != problem.structure or {**stored.parameters, **reached} != problem.parameters:
        raise StorageError(f"{file} holds a solution of another problem; choose an empty folder")
    same = len({json.dumps(each.settings.as_table(), sort_keys=True) for each in (stored.problem, problem)}) == 1
    return stored if same else None


def _table(result: Sweep, files: list[Path]) -> tuple[list[str], list[list[Any]]]:
    figures = ("converged", "status", "error_estimate", "residual", "kernels")
    rows = []
    for k, (point, solution) in enumerate(zip(result.points, result.solutions, strict=True)):
        if solution is None:
            own = [False, "failed" if k in result.failures else "pending", "", "", "", "", result.failures.get(k, "")]
        else:
            own = [*(getattr(solution, name) for name in figures), files[k].name, solution.message]
        rows.append([*point.values(), *own])
    return [*result.points[0], *figures, "file", "message"], rows
