"""Prints a subcommand's result as text or JSON, and writes the files that its options ask for."""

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


def check_output_options(arguments: Namespace, problem: Problem, input_paths: list[str | None]) -> None:
    """Raise an error if --output or --plot cannot be carried out, or if an output would overwrite an input.

    This is called before any solving, so that no work is lost to a mistake in an option. `input_paths` are the
    subcommand's own inputs, as `require_not_input` takes them. A stored solution is not among them, because it may be
    updated in place.
    """
    for path in arguments.output:
        writing.check_target(path, writing.FORMATS, problem.geometry)
        require_not_input(path, problem, input_paths)
    if arguments.plot:
        plotting.check_picture(problem, arguments.plot_kind or "solution", arguments.plot)
        require_not_input(arguments.plot, problem, input_paths)
    elif arguments.plot_kind:
        raise KapiError("--plot-kind needs a file to draw in; add --plot out.png")


def require_not_input(path: str, problem: Problem, input_paths: list[str | None]) -> None:
    """Raise an error if `path` is one of `input_paths`, in which None is ignored, or the file of a table."""
    table_paths = [table.file for table in problem.structure.scope.tables.values()]
    if any(_is_same_file(path, other) for other in [*input_paths, *table_paths] if other):
        raise StorageError(f"{path}: this file is an input too, and would be overwritten; choose another name")


def _is_same_file(first: str, second: str) -> bool:
    """Return whether two paths lead to one existing file."""
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


def read_requested_points(arguments: Namespace, problem: Problem) -> Array | None:
    """Return the points (point, coordinate) in the file that --at names, or None if that option is absent."""
    if arguments.at is None:
        return None
    points, skipped = read_points(arguments.at, problem, arguments.decimal)
    if skipped:
        print(f"{arguments.at}: {len(points)} rows used, {skipped} skipped for lacking a coordinate", file=sys.stderr)
    return points


def read_points_and_deliver(solution: Solution, arguments: Namespace) -> int:
    """Read the points of --at and then call `deliver`, for a domain that is known only after the solve.

    A point outside the domain is an error. The result is then still delivered without the points, so that it is not
    lost. If it did not converge, that is reported in place of the error.
    """
    try:
        points = read_requested_points(arguments, solution.problem)
    except DataError:
        exit_code = deliver(solution, arguments, None)
        if exit_code:
            return exit_code
        raise
    return deliver(solution, arguments, points)


def deliver(solution: Solution, arguments: Namespace, points: Array | None) -> int:
    """Write the requested files, print the result, and return the exit code: 0 if it converged, and otherwise 1.

    `points` (point, coordinate) are those of --at, or None. A file that cannot be written is reported last, after the
    result has been printed.
    """
    write_failures = []
    for path in arguments.output:
        try:
            writing.save(solution, path, points)
        except StorageError as failure:  # For example, the disk filled up during the solve.
            write_failures.append(str(failure))
    if arguments.json:
        _print_as_json(solution, points)
    else:
        _print_as_text(solution, points)
    if arguments.plot:
        try:
            solution.plot(arguments.plot_kind, arguments.plot)
        except KapiError:
            if not write_failures:  # Otherwise the solution must be rescued, which matters more than the picture.
                raise
    if write_failures:
        raise StorageError(write_failures[0] + _save_to_temporary_file(solution))
    if not solution.converged:
        print(f"kapi-sym: {arguments.file}: not converged: {solution.message}", file=sys.stderr)
        return 1
    return 0


def _print_as_json(solution: Solution, points: Array | None) -> None:
    """Print the summary and the values at the points as one JSON object on stdout, and the notes on stderr."""
    true_error = solution.true_error()
    result = dict(solution.summary())
    if true_error is not None:
        result["true_error"] = true_error
    if points is not None:
        unknowns = solution.problem.structure.scope.unknowns
        result["values"] = {name: solution.evaluate(jet, points) for name, jet in unknowns.items()}
    print_json(result)
    for note in solution.notes:
        print(note, file=sys.stderr)


def _print_as_text(solution: Solution, points: Array | None) -> None:
    """Print the summary. If there are points, stdout gets only the CSV of their values, and stderr gets the summary."""
    true_error = solution.true_error()
    summary = [line for line in solution.describe() if line != solution.message]
    if true_error is not None:
        summary.append(f"true error {true_error:.1e}")
    summary_stream = sys.stdout
    if points is not None:
        print(writing.values_csv(solution, points), end="")
        summary_stream = sys.stderr
    for line in summary:
        print(line, file=summary_stream)


def _save_to_temporary_file(solution: Solution) -> str:
    """Try to save a solution whose output failed. Return a remark that says where it is, or "" if this fails too."""
    with suppress(OSError, StorageError):
        path = os.path.join(tempfile.mkdtemp(prefix="kapi_sym-"), "solution.npz")
        solution.save(path)
        return f" (the solution is kept in {path}; kapi-sym eval converts it)"
    return ""


def print_json(result: dict[str, Any]) -> None:
    """Print a result as one line of standard JSON, which has no NaN or Infinity."""
    print(json.dumps(_to_standard_json(result), allow_nan=False))


def _to_standard_json(value: Any) -> Any:
    """Convert arrays to lists, complex numbers to [real, imaginary], and NaN and infinities to None, recursively."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _to_standard_json(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_to_standard_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
