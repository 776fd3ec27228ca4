"""This module turns a `guess` into the starting point of a steady solve.

A guess is one of these:

- None, which stands for the guess that is stated in the problem, if there is one;
- an expression, or a mapping of unknowns to expressions;
- an earlier `Solution`, or a finished `Sweep`;
- an ansatz or its extrapolation beyond a cut-off, which outer iterations and fits pass from one solve to the next.

It gives a function from which Newton's method starts. A solution or a sweep can also give the hyperparameters of the
first layout to try.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.program import program_of
from kapi_sym.discretization.ansatz.extrapolation import Extrapolated
from kapi_sym.discretization.ansatz.field import Clipped, Function, KnownFunction
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.errors import ProblemError
from kapi_sym.model.problem import Problem
from kapi_sym.model.reader import has_complex
from kapi_sym.model.structure import read_fields
from kapi_sym.results.solution import Solution
from kapi_sym.results.sweep import Sweep
from kapi_sym.unsupported import Unsupported, refusal


class WarmStart(NamedTuple):
    """The starting point of a steady solve."""

    function: Function | None  # The first iterate, or None if there is no guess.
    hyperparameters: Mapping[str, float]  # These describe the first layout to try. They may be empty.


def promote_to_complex(problem: Problem, guess: Any) -> Problem:
    """Return the problem with complex unknowns if the guess is complex, and otherwise return it unchanged.

    Real unknowns would drop the imaginary part of the guess, which may be what selects a solution. An earlier complex
    solution does not promote a linear problem.
    """
    if guess is None or not all(jet.is_real for jet in problem.structure.scope.unknowns.values()):
        return problem
    if isinstance(guess, Sweep):
        guess = guess.nearest(problem.parameters)
    if isinstance(guess, Solution):
        guess = guess.ansatz
    if isinstance(guess, Ansatz | Extrapolated):
        is_complex = not (guess.instance.program.real or program_of(problem).linear)
    else:
        is_complex = has_complex(expression for _, expression in read_fields(guess, problem.structure.scope, "guess"))
    return problem.as_complex() if is_complex else problem


def warm_start(instance: Instance, guess: Any) -> WarmStart:
    """Return the starting point that `guess` gives. The module's docstring lists the kinds of guess."""
    problem = instance.problem
    if isinstance(guess, Sweep):
        nearest = _start_from_solution(problem, guess.nearest(problem.parameters))
        if not nearest.hyperparameters:  # The layouts of the sweep do not apply to this problem.
            return nearest
        return WarmStart(nearest.function, guess.predict(problem.parameters))
    if isinstance(guess, Solution):
        return _start_from_solution(problem, guess)
    if isinstance(guess, Extrapolated):
        return WarmStart(guess, {})
    if isinstance(guess, Ansatz):
        return WarmStart(_extend_to_domain(problem, guess), {})
    expressions = problem.guess if guess is None else read_fields(guess, problem.structure.scope, "guess")
    if not expressions:
        return WarmStart(None, {})
    if problem.geometry.time is not None:
        raise ProblemError(refusal(Unsupported.GUESS_WITH_TIME, "guess"))
    return WarmStart(KnownFunction(instance, expressions), {})


def _start_from_solution(problem: Problem, solution: Solution) -> WarmStart:
    """Start from an earlier solution. Its hyperparameters are used only if the box and the distribution are the same.

    If that solution came from a curriculum, which is continuation in a parameter, the start comes from the stages on
    either side of the parameter's new value. The nearer stage gives the function. The later stage, which is the harder
    problem, gives the hyperparameters.
    """
    earlier = solution.problem
    if (earlier.unknowns, earlier.coordinates) != (problem.unknowns, problem.coordinates):
        raise ProblemError("guess: that solution has other unknowns or coordinates; give a solution with the same ones")
    field = solution.ansatz
    hyperparameters = solution.hyperparameters
    stages = [stage for stage in solution.stages if stage.parameter in problem.parameters]
    if stages:
        offsets = np.array([stage.value - problem.parameters[stage.parameter] for stage in stages])
        nearest = int(np.abs(offsets).argmin())
        at_or_beyond = np.flatnonzero(offsets * offsets[0] <= 0)
        later = at_or_beyond[0] if len(at_or_beyond) else nearest
        field = stages[nearest].field
        hyperparameters = stages[later].hyperparameters
    function = _extend_to_domain(problem, field)
    has_same_box = function is field
    if has_same_box and earlier.settings.distribution == problem.settings.distribution:
        return WarmStart(function, hyperparameters)
    return WarmStart(function, {})


def _extend_to_domain(problem: Problem, field: Ansatz) -> Function:
    """Return `field` as a function on the problem's bounding box. If the boxes are equal, that is `field` itself.

    Otherwise a field on an infinite range is extrapolated, and any other is evaluated at the nearest point of its box.
    """
    geometry = field.instance.geometry
    if (geometry.box == problem.geometry.box).all():
        return field
    if geometry.infinite:
        return Extrapolated(field)
    return Clipped(field, geometry.box)
