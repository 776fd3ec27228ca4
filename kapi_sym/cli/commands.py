"""Carries out each subcommand of `kapi-sym` by calling the Python API.

Each function in `COMMANDS` takes the parsed arguments and returns the exit code: 0 for success, and 1 for a result that
did not converge. Bad input raises a `KapiError`, which `main.py` reports.
"""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import kapi_sym as ks
from kapi_sym.cli import output
from kapi_sym.compiler.program import program_of
from kapi_sym.current_budget import reading_within
from kapi_sym.errors import KapiError, StorageError, error_location, shorten
from kapi_sym.files import write_text
from kapi_sym.model.constants import has_free_end
from kapi_sym.model.discontinuities.point_loads import check_point_loads
from kapi_sym.model.posedness.check import check_well_posedness
from kapi_sym.model.problem import Problem
from kapi_sym.results.plots.sweep_plot import check_sweep_plot
from kapi_sym.studies.observations import read_point_table

_STARTER_PROBLEM = """\
# Solve this file with: kapi-sym solve FILE
title = "A boundary layer"
unknowns = ["u"]
equations = ["u_x - nu*u_xx = 0"]  # also diff(e, x), laplacian(u), exp, sin, ...

[domain]  # one range per coordinate; add time = "t" for a time-dependent problem
x = [0, 1]

[parameters]  # override with --set nu=1e-8
nu = 1e-4

[conditions]  # each key is a face, a point or boundary; each value is one equation or a list
"x = 0" = "u = 0"
"x = 1" = "u = 1"

[exact]  # optional: only for reporting the true error
u = "(exp((x - 1)/nu) - exp(-1/nu))/(1 - exp(-1/nu))"

[solver]  # optional
tol = 1e-8  # the tolerance on the error, relative to the largest value
"""


def _parse_assignments(texts: list[str], flag: str) -> dict[str, str]:
    """Return the values by name, from the texts NAME=VALUE that were given to the option `flag`."""
    values = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in values:
            raise KapiError(f"{flag} {shorten(text)}: write {flag} NAME=VALUE, once for each name")
        values[name] = value
    return values


def _load_problem(arguments: Namespace) -> Problem:
    """Load the problem file, and apply --set and whichever solver options the subcommand has."""
    with reading_within(getattr(arguments, "max_seconds", None)):
        problem = ks.load(arguments.file)
    settings = {key: getattr(arguments, key, None) for key in ("tol", "seed", "max_seconds", "max_kernels")}
    with error_location(arguments.file):
        return problem.with_parameters(_parse_assignments(arguments.set, "--set")).with_settings(**settings)


def _validate_points_file(arguments: Namespace, problem: Problem) -> None:
    """Read the file of --at, if there is one, only to report its mistakes before the solve.

    This is for a domain that the solve or the fit determines. The file is read again once the domain is known.
    """
    if arguments.at:
        read_point_table(arguments.at, problem, arguments.decimal)


def _run_solve(arguments: Namespace) -> int:
    """Solve a problem, and deliver the solution."""
    problem = _load_problem(arguments)
    output.check_output_options(arguments, problem, [arguments.at])
    domain_is_unknown = has_free_end(problem.structure)
    points = None
    if domain_is_unknown:
        _validate_points_file(arguments, problem)
    else:
        points = output.read_requested_points(arguments, problem)
    guess = arguments.guess
    if guess:
        guess = ks.load_solution(guess)
    with error_location(arguments.file):
        solution = ks.solve(problem, guess=guess)
    if domain_is_unknown:
        return output.read_points_and_deliver(solution, arguments)
    return output.deliver(solution, arguments, points)


def _run_eigen(arguments: Namespace) -> int:
    """Find eigenvalues and modes, and deliver them."""
    problem = _load_problem(arguments)
    output.check_output_options(arguments, problem, [arguments.at])
    points = output.read_requested_points(arguments, problem)
    with error_location(arguments.file):
        spectrum = ks.eigen(problem, arguments.count, arguments.near)
    return output.deliver(spectrum, arguments, points)


def _run_fit(arguments: Namespace) -> int:
    """Fit parameters to sensor readings, and deliver the fitted solution."""
    problem = _load_problem(arguments)
    output.check_output_options(arguments, problem, [arguments.at, arguments.data, problem.fit.data])
    _validate_points_file(arguments, problem)
    with error_location(arguments.file):
        parameters = _parse_assignments(arguments.set, "--set")
        result = ks.fit(problem, arguments.data, parameters=parameters, decimal=arguments.decimal)
    return output.read_points_and_deliver(result, arguments)


def _run_eval(arguments: Namespace) -> int:
    """Load a stored solution, and deliver it as if it had just been computed."""
    solution = ks.load_solution(arguments.file)
    output.check_output_options(arguments, solution.problem, [arguments.at])
    points = output.read_requested_points(arguments, solution.problem)
    return output.deliver(solution, arguments, points)


def _run_sweep(arguments: Namespace) -> int:
    """Solve over a grid of parameter values, and report each point of the grid that did not converge."""
    problem = _load_problem(arguments)
    grid = {name: values.split(",") for name, values in _parse_assignments(arguments.over, "--over").items()}
    if arguments.plot:
        check_sweep_plot(problem, arguments.plot)
    with error_location(arguments.file):
        result = ks.sweep(problem, grid, arguments.output, jobs=arguments.jobs, scheduler=arguments.scheduler)

    summaries: list[dict[str, Any]] = []
    for k, (point, solution) in enumerate(zip(result.points, result.solutions, strict=True)):
        if solution:
            summaries.append(solution.summary())
        else:
            message = result.failures[k]
            summaries.append({"converged": False, "status": "failed", "parameters": point, "message": message})
    if arguments.json:
        output.print_json({"converged": result.converged, "points": summaries})
    else:
        converged_count = sum(summary["converged"] for summary in summaries)
        summary_path = os.path.join(arguments.output, "summary.csv")
        print(f"{converged_count} of {len(summaries)} points converged; see {summary_path}")
    if arguments.plot and any(result):
        result.plot(arguments.plot)
    for point, summary in zip(result.points, summaries, strict=True):
        if not summary["converged"]:
            print(f"kapi-sym: {arguments.file}: not converged at {point}: {summary['message']}", file=sys.stderr)
    return 0 if result.converged else 1


def _run_export(arguments: Namespace) -> int:
    """Write standalone code that assembles a problem's collocation matrix."""
    problem = _load_problem(arguments)
    output.require_not_input(arguments.output, problem, [arguments.file])
    with error_location(arguments.file):
        ks.export(problem, arguments.output, arguments.language)
    print(f"wrote {arguments.output}")
    return 0


def _run_check(arguments: Namespace) -> int:
    """Print a problem as it was read, with its well-posedness check and its notes. Nothing is solved."""
    problem = _load_problem(arguments)
    program = program_of(problem)
    problem_with_values = problem.with_trial_values()
    with error_location(arguments.file):
        notes = [*problem.notes, *check_point_loads(problem_with_values)]
    order = max(sum(jet.orders) for jet in program.interior.jets)
    linearity = "linear" if program.linear else "nonlinear"
    number_type = "real" if program.real else "complex"
    print(f"{problem!r}\norder {order}, {linearity}, {number_type}, tol {problem.tol:g}")
    for line in (*check_well_posedness(problem_with_values).lines(), *notes):
        print(line)
    return 0


def _run_init(arguments: Namespace) -> int:
    """Write a commented starter problem to a file that does not exist yet."""
    if os.path.lexists(arguments.file):
        raise StorageError(f"{arguments.file}: this file exists already; choose another name")
    write_text(arguments.file, _STARTER_PROBLEM)
    print(f"wrote {arguments.file}; now run: kapi-sym solve {arguments.file}")
    return 0


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "solve": _run_solve,
    "fit": _run_fit,
    "eigen": _run_eigen,
    "sweep": _run_sweep,
    "export": _run_export,
    "check": _run_check,
    "eval": _run_eval,
    "init": _run_init,
}
