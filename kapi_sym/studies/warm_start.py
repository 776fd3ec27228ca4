"""What a user's `guess` gives a solve: a function to iterate from, and hyperparameters to try first."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.compiler.program import Instance, program_of
from kapi_sym.discretization.ansatz.extrapolation import Continued
from kapi_sym.discretization.ansatz.field import Clipped, Function, Known
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.errors import ProblemError
from kapi_sym.model.problem import Problem, has_complex
from kapi_sym.model.structure import read_fields
from kapi_sym.results.solution import Solution
from kapi_sym.results.sweep import Sweep


class WarmStart(NamedTuple):
    function: Function | None
    hyperparameters: Mapping[str, float]


def complex_if_guessed(problem: Problem, guess: Any) -> Problem:
    """Real unknowns would drop the imaginary part that chooses a solution."""
    if guess is None or not all(jet.is_real for jet in problem.structure.scope.unknowns.values()):
        return problem
    if isinstance(guess, Solution | Sweep | Ansatz | Continued):
        nearest = guess.nearest(problem.parameters) if isinstance(guess, Sweep) else guess
        field = nearest if isinstance(nearest, Ansatz | Continued) else nearest.ansatz
        is_complex = not (field.instance.program.real or program_of(problem).linear)
    else:
        is_complex = has_complex(expression for _, expression in read_fields(guess, problem.structure.scope, "guess"))
    return problem.as_complex() if is_complex else problem


def warm_start(instance: Instance, guess: Any) -> WarmStart:
    problem = instance.problem
    if isinstance(guess, Sweep):
        nearest = _from_solution(problem, guess.nearest(problem.parameters))
        return WarmStart(nearest.function, nearest.hyperparameters and guess.predict(problem.parameters))
    if isinstance(guess, Solution):
        return _from_solution(problem, guess)
    if isinstance(guess, Ansatz | Continued):
        return WarmStart(guess if isinstance(guess, Continued) else _on_domain(problem, guess), {})
    fields = problem.guess if guess is None else read_fields(guess, problem.structure.scope, "guess")
    if fields and problem.geometry.time is not None:
        raise ProblemError("guess: a marched problem starts from its initial conditions; remove the guess")
    return WarmStart(Known(instance, fields) if fields else None, {})


def _from_solution(problem: Problem, solution: Solution) -> WarmStart:
    earlier = solution.problem
    if (earlier.unknowns, earlier.coordinates) != (problem.unknowns, problem.coordinates):
        raise ProblemError("guess: that solution has other unknowns or coordinates; give one of a like problem")
    field, hyperparameters = solution.ansatz, solution.hyperparameters
    if stages := [stage for stage in solution.stages if stage.parameter in problem.parameters]:
        # Of the stages on either side, the nearer one's field and the harder one's kernels.
        gaps = np.array([stage.value - problem.parameters[stage.parameter] for stage in stages])
        nearer, passed = int(np.abs(gaps).argmin()), np.flatnonzero(gaps * gaps[0] <= 0)
        field, hyperparameters = stages[nearer].field, stages[passed[0] if len(passed) else nearer].hyperparameters
    function = _on_domain(problem, field)
    fits = function is field and earlier.settings.distribution == problem.settings.distribution
    return WarmStart(function, hyperparameters if fits else {})


def _on_domain(problem: Problem, field: Ansatz) -> Function:
    box = field.instance.geometry.box
    return (
        field
        if (box == problem.geometry.box).all()
        else Continued(field)
        if field.instance.geometry.infinite
        else Clipped(field, box)
    )
