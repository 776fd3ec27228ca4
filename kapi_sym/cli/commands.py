"""Each command as a call into the API."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import kapi_sym as ks
from kapi_sym.cli import output
from kapi_sym.compiler.program import program_of
from kapi_sym.current_budget import reading_within
from kapi_sym.errors import KapiError, StorageError, located, shorten
from kapi_sym.files import write_text
from kapi_sym.model.constants import has_free_end
from kapi_sym.model.discontinuities.point_loads import require_honoured
from kapi_sym.model.posedness.check import census
from kapi_sym.model.problem import Problem
from kapi_sym.results.plots.sweep_plot import check_sweep_plot
from kapi_sym.studies.observations import read_point_table

_STARTER = """\
# Solve this file with: kapi-sym solve FILE
title = "A boundary layer"
unknowns = ["u"]
equations = ["u_x - nu*u_xx = 0"]  # also diff(e, x), laplacian(u), exp, sin, ...

[domain]  # one range per coordinate; add time = "t" to march in t
x = [0, 1]

[parameters]  # override with --set nu=1e-8
nu = 1e-4

[conditions]  # a face, a point or boundary = one equation or a list
"x = 0" = "u = 0"
"x = 1" = "u = 1"

[exact]  # optional: only for reporting the true error
u = "(exp((x - 1)/nu) - exp(-1/nu))/(1 - exp(-1/nu))"

[solver]  # optional
tol = 1e-8  # the wanted error, relative to the largest value
"""


def _assignments(texts: list[str], flag: str) -> dict[str, str]:
    pairs = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in pairs:
            raise KapiError(f"{flag} {shorten(text)}: write {flag} NAME=VALUE, once for each name")
        pairs[name] = value
    return pairs


def _problem(arguments: Namespace) -> Problem:
    with reading_within(getattr(arguments, "max_seconds", None)):
        problem = ks.load(arguments.file)
    settings = {key: getattr(arguments, key, None) for key in ("tol", "seed", "max_seconds", "max_kernels")}
    with located(arguments.file):
        return problem.with_parameters(_assignments(arguments.set, "--set")).with_settings(**settings)


def _solve(arguments: Namespace) -> int:
    problem = _problem(arguments)
    output.check_outputs(arguments, problem, [arguments.at])
    is_free = has_free_end(problem.structure)
    if arguments.at and is_free:  # read now for its faults, and again once the end is found
        read_point_table(arguments.at, problem, arguments.decimal)
    points = None if is_free else output.points_at(arguments, problem)
    guess = arguments.guess and ks.load_solution(arguments.guess)
    with located(arguments.file):
        solution = ks.solve(problem, guess=guess)
    if is_free:
        return output.deliver_at_found_points(solution, arguments)
    return output.deliver(solution, arguments, points)


def _eigen(arguments: Namespace) -> int:
    problem = _problem(arguments)
    output.check_outputs(arguments, problem, [arguments.at])
    points = output.points_at(arguments, problem)
    with located(arguments.file):
        spectrum = ks.eigen(problem, arguments.count, arguments.near)
    return output.deliver(spectrum, arguments, points)


def _fit(arguments: Namespace) -> int:
    problem = _problem(arguments)
    output.check_outputs(arguments, problem, [arguments.at, arguments.data, problem.fit.data])
    if arguments.at:  # read now for its faults, and again once the fitted domain is known
        read_point_table(arguments.at, problem, arguments.decimal)
    with located(arguments.file):
        result = ks.fit(
            problem, arguments.data, parameters=_assignments(arguments.set, "--set"), decimal=arguments.decimal
        )
    return output.deliver_at_found_points(result, arguments)


def _eval(arguments: Namespace) -> int:
    solution = ks.load_solution(arguments.file)
    output.check_outputs(arguments, solution.problem, [arguments.at])
    return output.deliver(solution, arguments, output.points_at(arguments, solution.problem))


def _sweep(arguments: Namespace) -> int:
    problem = _problem(arguments)
    over = {name: values.split(",") for name, values in _assignments(arguments.over, "--over").items()}
    if arguments.plot:
        check_sweep_plot(problem, arguments.plot)
    with located(arguments.file):
        result = ks.sweep(problem, over, arguments.output, jobs=arguments.jobs, scheduler=arguments.scheduler)
    rows: list[dict[str, Any]] = [
        solution.summary()
        if solution
        else {"converged": False, "status": "failed", "parameters": point, "message": result.failures[k]}
        for k, (point, solution) in enumerate(zip(result.points, result.solutions, strict=True))
    ]
    good, summary = sum(row["converged"] for row in rows), os.path.join(arguments.output, "summary.csv")
    if arguments.json:
        output.print_json({"converged": result.converged, "points": rows})
    else:
        print(f"{good} of {len(rows)} points converged; see {summary}")
    if arguments.plot and any(result):
        result.plot(arguments.plot)
    for point, row in zip(result.points, rows, strict=True):
        if not row["converged"]:
            print(f"kapi-sym: {arguments.file}: not converged at {point}: {row['message']}", file=sys.stderr)
    return 0 if result.converged else 1


def _export(arguments: Namespace) -> int:
    problem = _problem(arguments)
    with located(arguments.file):
        ks.export(problem, arguments.output, arguments.language)
    print(f"wrote {arguments.output}")
    return 0


def _check(arguments: Namespace) -> int:
    problem = _problem(arguments)
    program, trial = program_of(problem), problem.with_trial_values()
    with located(arguments.file):
        notes = [*problem.notes, *require_honoured(trial)]
    order = max(sum(jet.orders) for jet in program.interior.jets)
    linearity, kind = "linear" if program.linear else "nonlinear", "real" if program.real else "complex"
    print(f"{problem!r}\norder {order}, {linearity}, {kind}, tol {problem.tol:g}")
    for line in (*census(trial).lines(), *notes):
        print(line)
    return 0


def _init(arguments: Namespace) -> int:
    if os.path.lexists(arguments.file):
        raise StorageError(f"{arguments.file}: it exists already; choose another name")
    write_text(arguments.file, _STARTER)
    print(f"wrote {arguments.file}; now run: kapi-sym solve {arguments.file}")
    return 0


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "solve": _solve, "fit": _fit, "eigen": _eigen, "sweep": _sweep,
    "export": _export, "check": _check, "eval": _eval, "init": _init,
}  # fmt: skip
