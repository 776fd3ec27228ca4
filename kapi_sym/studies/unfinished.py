"""What a solve returns when its budget ends it before the first trial, or after the last one."""

import math

import numpy as np

from kapi_sym.budget import Exhausted
from kapi_sym.causes import Cause, verdict_fields
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.errors import ProblemError
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Solution
from kapi_sym.studies.solved import Solved
from kapi_sym.verdict.status import UNDER_RESOLVED


def without_values(problem: Problem, spent: Exhausted) -> Solved:
    """A solution that is NaN everywhere, for a budget that allowed no trial at all."""
    cause = _with_advice(spent, "no trial was finished, so every value is NaN")
    if problem.eigen:
        raise ProblemError(f"eigen: {_with_advice(spent, 'no eigenvalue was found').text}")
    instance = Instance.of(problem)
    ansatz: Ansatz
    if problem.geometry.time is None:
        box = problem.geometry.box
        patch = Patch(box, box.mean(axis=1)[None], np.diff(box).T)
        ansatz = Field(instance, [patch], [np.full(patch.size(instance), np.nan)])
    else:
        ansatz = Trajectory(instance, [])
    verdict = verdict_fields(UNDER_RESOLVED, cause)
    solution = Solution(problem, ansatz, **verdict, error_estimate=math.inf, residual=math.inf, notes=problem.notes)
    return Solved(solution, [], False)


def unchecked(solved: Solved, spent: Exhausted) -> Solved:
    """The same solution, not converged, because the checks that follow a solve were cut short."""
    if not solved.solution.converged:
        return solved
    return solved.declined(UNDER_RESOLVED, _with_advice(spent, "the solution was found, but not fully checked"))


def without_outputs(solved: Solved, spent: Exhausted) -> Solved:
    """The same solution, not converged, with NaN for the outputs that the budget did not allow."""
    solution = solved.solution
    missing = [name for name in solution.problem.outputs if name not in solution.outputs]
    if solution.converged:
        cause = _with_advice(spent, f"the solution was found, but not every output ({', '.join(missing)})")
        solved = solved.declined(UNDER_RESOLVED, cause)
    return solved.changed(
        outputs=solution.outputs | dict.fromkeys(missing, math.nan),
        output_errors=solution.output_errors | dict.fromkeys(missing, math.inf),
    )


def _with_advice(spent: Exhausted, consequence: str) -> Cause:
    return spent.cause.followed_by(consequence, "raise that budget" if spent.raisable else "")
