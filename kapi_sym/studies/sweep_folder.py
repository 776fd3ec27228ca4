"""This module manages the folder of a sweep, which has one stored solution for each point, and summary.csv.

A file's name depends only on the parameter values of its point. A later sweep over any grid that has the same point
therefore finds the file, and `load_if_reusable` decides whether it can be kept.
"""

import hashlib
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import sympy as sp

from kapi_sym.errors import StorageError
from kapi_sym.files import write_text
from kapi_sym.language.algebra import cbrt
from kapi_sym.language.calculus import expand_held
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Solution, load_solution
from kapi_sym.results.storage.archive import NewerFormat
from kapi_sym.results.sweep import Sweep
from kapi_sym.results.writing import csv_text

SUMMARY_NAME = "summary.csv"
# These attributes of a solution are columns of the summary.
_SUMMARY_ATTRIBUTES = ("converged", "status", "error_estimate", "residual", "kernels")
# A file's name has at most this many readable characters, followed by this many hexadecimal digits of a hash.
_MAX_READABLE_LENGTH = 80
_HASH_LENGTH = 8


def make_folder(folder: Path) -> None:
    """Create the folder and its parents if they do not exist. Raise `StorageError` if that fails."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as cause:
        raise StorageError(f"{folder}: cannot make the folder ({cause.strerror}); choose another") from None


def file_name_for(point: dict[str, float]) -> str:
    """Return the name of a point's file: its rounded values in safe characters, and a hash of its exact values."""
    items = sorted(point.items())
    readable = "_".join(f"{name}={value:g}" for name, value in items)
    readable = re.sub(r"[^A-Za-z0-9=.+-]", "_", readable)[:_MAX_READABLE_LENGTH].lstrip(".-=+")
    digest = hashlib.sha256(repr(items).encode()).hexdigest()[:_HASH_LENGTH]
    return f"{readable}_{digest}.npz"


def load_if_reusable(file: Path, problem: Problem) -> Solution | None:
    """Return the solution in `file` if it solves `problem`, or None if the point must be solved again.

    The result is None if the file is missing or damaged, or was solved with other settings or other outputs. A file
    that must not be overwritten raises `StorageError`: one of another problem, or one from a later release.
    """
    try:
        stored = load_solution(file)
    except NewerFormat:
        raise
    except StorageError:
        return None
    # If a curriculum stalled, the stored problem has the parameter value that it reached. Restore the intended value.
    intended = {}
    for stage in stored.stages:
        if stage.parameter in problem.parameters:
            intended[stage.parameter] = problem.parameters[stage.parameter]
    stored_problem = stored.problem.with_parameters(intended)
    if _identity_of(stored_problem) != _identity_of(problem) or stored_problem.given != problem.given:
        raise StorageError(f"{file} holds a solution of another problem; choose an empty folder")
    if stored_problem.structure != problem.structure and not problem.eigen:
        return None  # The user typed the same problem, but an earlier release misread it.
    if _settings_as_text(stored.problem) != _settings_as_text(problem) or stored.problem.outputs != problem.outputs:
        return None
    return stored


def _settings_as_text(problem: Problem) -> str:
    """Return the solver settings and the `[eigen]` table in a canonical form, for comparison."""
    return json.dumps([problem.settings.as_table(), problem.eigen], sort_keys=True)


class _ProblemIdentity(NamedTuple):
    """The parts of a problem that are equal whenever the user typed the same problem, whichever release read it."""

    unknowns: Any
    domain: Any
    condition_places: list[Any]
    expressions: list[str]
    singular_coefficients: list[Any]
    table_keys: set[Any]


def _identity_of(problem: Problem) -> _ProblemIdentity:
    """Return what identifies a problem, without the details that releases have read differently.

    Those details are fluxes across a periodic boundary, cube roots, and unknowns that a complex guess made complex.
    """
    structure = problem.structure
    expressions = []
    for expression in structure.expressions():
        canonical = expand_held(expression).replace(cbrt, lambda base: base ** sp.Rational(1, 3))
        expressions.append(str(canonical))
    return _ProblemIdentity(
        structure.unknowns,
        structure.domain,
        [condition.place for condition in structure.conditions],
        expressions,
        [function.coefficient for function in structure.singular],
        {table.key for table in structure.tables},
    )


def write_summary(result: Sweep, files: list[Path]) -> None:
    """Write summary.csv beside `files`, with a row for each point, including those that failed or are not yet solved.

    A row has the parameter values, the verdict, the file's name and the message. It ends with the outputs, the unknown
    constants and the eigenvalues.
    """
    numbers = [_number_columns(solution) if solution else {} for solution in result]
    number_headings = list(dict.fromkeys(heading for columns in numbers for heading in columns))
    header = [*result.points[0], *_SUMMARY_ATTRIBUTES, "file", "message", *number_headings]
    rows = []
    for index, (point, solution) in enumerate(zip(result.points, result.solutions, strict=True)):
        if solution is None:
            status = "failed" if index in result.failures else "pending"
            cells = [False, status, "", "", "", "", result.failures.get(index, "")]
        else:
            cells = [*(getattr(solution, name) for name in _SUMMARY_ATTRIBUTES), files[index].name, solution.message]
        rows.append([*point.values(), *cells, *(numbers[index].get(heading, "") for heading in number_headings)])
    write_text(files[0].with_name(SUMMARY_NAME), csv_text(header, rows))


def _number_columns(solution: Solution) -> dict[str, float]:
    """Return a solution's `numbers` as real values by column heading, with the error of each output after it."""
    columns: dict[str, float] = {}
    for name, value in solution.numbers.items():
        if isinstance(value, complex):
            columns[f"re({name})"] = value.real
            columns[f"im({name})"] = value.imag
        else:
            columns[name] = value.real
        if name in solution.output_errors:
            columns[f"{name} error"] = solution.output_errors[name]
    return columns
