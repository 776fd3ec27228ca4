"""Short ways to state and check a problem in a test."""

import subprocess
import sys
from pathlib import Path

import pytest

import kapi_sym as ks

ROOT = Path(__file__).parents[2]
LINE = {"x": (0, 1)}
SQUARE = {"x": (0, 1), "y": (0, 1)}
CENTRED = {"x": (-1, 1), "y": (-1, 1)}
ZERO = {"boundary": "u = 0"}


def bundled(name):
    return ks.load(ROOT / "problems" / f"{name}.toml")


def stated(equations, domain=LINE, conditions=ZERO, parameters=None, unknowns="u", **more):
    return ks.Problem(equations, domain, conditions, parameters, unknowns=list(unknowns), **more)


def ends(left, right):
    return {"x = 0": f"u = {left}", "x = 1": f"u = {right}"}


def manufactured(exact, operator="laplacian(U)", domain=LINE, **more):
    equation = f"{operator.replace('U', 'u')} = {operator.replace('U', 'ue')}"
    return stated(equation, domain, {"boundary": "u = ue"}, definitions={"ue": exact}, exact="ue", **more)


def solves(problem, **options):
    """The solution, once it has converged and is within tol of the closed form."""
    solution = ks.solve(problem, **options)
    assert solution.converged
    assert solution.true_error() <= solution.problem.tol
    return solution


def misses(problem, **options):
    with pytest.warns(ks.ConvergenceWarning):
        solution = ks.solve(problem, **options)
    assert not solution.converged
    return solution


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options
    )


def time_dependent(equation, end, conditions, space=None, **more):
    domain = {**(LINE if space is None else space), "t": (0, end)}
    return stated(equation, domain, conditions, time="t", **more)


def manufactured_in_time(exact, operator, end, space=None, **more):
    equation = f"{operator.replace('U', 'u')} = {operator.replace('U', 'ue')}"
    conditions = {"t = 0": ["u = ue", "u_t = ue_t"][: 1 + ("t, 2" in operator)], "boundary": "u = ue"}
    return time_dependent(equation, end, conditions, space, definitions={"ue": exact}, exact="ue", **more)
