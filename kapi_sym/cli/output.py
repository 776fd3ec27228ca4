"""Results as text, JSON and files."""

import json
import math
import os
import sys
import tempfile
from argparse import Namespace
from contextlib import suppress
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import DataError, KapiError, StorageError
from kapi_sym.model.problem import Problem
from kapi_sym.results import writing
from kapi_sym.results.plots import plotting
from kapi_sym.results.solution import Solution
from kapi_sym.studies.observations import read_points


def check_outputs(arguments: Namespace, problem: Problem, inputs: list[str | None]) -> None:
    """Before any solving, so that no work is lost to a slip in an option."""
    inputs = [*inputs, *(table.file for table in problem.structure.scope.tables.values())]
    for path in arguments.output:
        writing.check_target(path, writing.FORMATS, len(problem.coordinates))
        if any(
            source and os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source)
            for source in inputs
        ):
            raise StorageError(f"{path}: this is an input too, and would be overwritten; choose another name")
    if arguments.plot:
        plotting.check_picture(problem, arguments.plot_kind or "solution", arguments.plot)
    elif arguments.plot_kind:
        raise KapiError("--plot-kind needs a file to draw in; add --plot out.png")


def points_at(arguments: Namespace, problem: Problem) -> Array | None:
    if arguments.at is None:
        return None
    points, skipped = read_points(arguments.at, problem, arguments.decimal)
    if skipped:
        print(f"{arguments.at}: {len(points)} rows used, {skipped} skipped for lacking a coordinate", file=sys.stderr)
    return points


def deliver_at_found_points(solution: Solution, arguments: Namespace) -> int:
    """For a domain that is known only after the solve. A point outside it is an error, but the result is not lost."""
    try:
        points = points_at(arguments, solution.problem)
    except DataError:
        if status := deliver(solution, arguments, None):
            return status
        raise
    return deliver(solution, arguments, points)


def deliver(solution: Solution, arguments: Namespace, points: Array | None) -> int:
    """Write the files, print the result, and give the exit code."""
    failures = []
    for path in arguments.output:
        try:
            writing.save(solution, path, points)
        except StorageError as failure:  # as when the disk fills up during the solve
            failures.append(str(failure))
    true_error = solution.true_error()
    if arguments.json:
        result = solution.summary() | ({} if true_error is None else {"true_error": true_error})
        if points is not None:
            result["values"] = {
                name: solution.evaluate(jet, points) for name, jet in solution.problem.structure.scope.unknowns.items()
            }
        print_json(result)
        lines = list(solution.notes)
    else:
        lines = [line for line in solution.describe() if line != solution.message]
        lines += [] if true_error is None else [f"true error {true_error:.1e}"]
        # With points, stdout is a clean CSV and the summary stands aside.
        print(*([] if points is None else [writing.values_csv(solution, points)]), end="")
    for line in lines:
        print(line, file=sys.stdout if points is None and not arguments.json else sys.stderr)
    if arguments.plot:
        solution.plot(arguments.plot_kind, arguments.plot)
    if failures:
        raise StorageError(failures[0] + _rescued(solution))
    if not solution.converged:
        print(f"kapi-sym: {arguments.file}: not converged: {solution.message}", file=sys.stderr)
    return 0 if solution.converged else 1


def _rescued(solution: Solution) -> str:
    with suppress(OSError, StorageError):
        path = os.path.join(tempfile.mkdtemp(prefix="kapi_sym-"), "solution.npz")
        solution.save(path)
        return f" (the solution is kept in {path}; kapi-sym eval converts it)"
    return ""


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(_strict(result), allow_nan=False))


def _strict(value: Any) -> Any:
    """Complex numbers as pairs, and null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
