"""This module builds the result of a solve whose budget ran out before the first trial or after the last one.

A budget that runs out between trials is handled by the solvers themselves, which return their best trial. In every
function here, `exhausted` is the error that says which budget ran out.
"""

import math

import numpy as np

from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import Cause, verdict_fields
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.field import Field, Patch
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.errors import ProblemError
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Solution
from kapi_sym.studies.solved import Solved
from kapi_sym.verdict.status import UNDER_RESOLVED


def nan_solution(problem: Problem, exhausted: BudgetExhausted) -> Solved:
    """Return a solution that is NaN everywhere, for a budget that allowed no trial at all.

    For an eigenproblem, raise `ProblemError` instead.
    """
    if problem.eigen:
        raise ProblemError(f"eigen: {_budget_cause(exhausted, 'no eigenvalue was found').text}")
    instance = Instance.of(problem)
    ansatz: Ansatz
    if problem.geometry.time is None:
        # One kernel covers the whole domain, and its coefficients are NaN.
        box = problem.geometry.box
        patch = Patch(box, box.mean(axis=1)[None], np.diff(box).T)
        ansatz = Field(instance, [patch], [np.full(patch.size(instance), np.nan)])
    else:
        ansatz = Trajectory(instance, [])
    cause = _budget_cause(exhausted, "no trial was finished, so every value is NaN")
    verdict = verdict_fields(UNDER_RESOLVED, cause)
    solution = Solution(problem, ansatz, **verdict, error_estimate=math.inf, residual=math.inf, notes=problem.notes)
    return Solved(solution, [], False)


def mark_unchecked(solved: Solved, exhausted: BudgetExhausted) -> Solved:
    """Mark a converged solution as not converged, because the checks that follow a solve were not finished."""
    if not solved.solution.converged:
        return solved
    cause = _budget_cause(exhausted, "the solution was found, but not fully checked")
    return solved.as_unconverged(UNDER_RESOLVED, cause)


def mark_outputs_missing(solved: Solved, exhausted: BudgetExhausted) -> Solved:
    """Mark a solution as not converged, and give NaN with an infinite error for each output that was not computed."""
    solution = solved.solution
    missing = [name for name in solution.problem.outputs if name not in solution.outputs]
    if solution.converged:
        cause = _budget_cause(exhausted, f"the solution was found, but not every output ({', '.join(missing)})")
        solved = solved.as_unconverged(UNDER_RESOLVED, cause)
    return solved.with_fields(
        outputs=solution.outputs | dict.fromkeys(missing, math.nan),
        output_errors=solution.output_errors | dict.fromkeys(missing, math.inf),
    )


def _budget_cause(exhausted: BudgetExhausted, consequence: str) -> Cause:
    """Return a cause that names the budget and the consequence, and advises a larger budget if that would help."""
    remedy = "raise that budget" if exhausted.raisable else ""
    return exhausted.cause.followed_by(consequence, remedy)
