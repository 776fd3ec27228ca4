"""The paper's fit runs one Bayesian optimisation over the kernels' hyperparameters and the fitted parameters together.

This is the method for inverse problems of KAPI-ELM (see docs/paper.md). Each trial solves on the one layout that its
hyperparameters describe, with no refinement. Its loss is

    sum of misfit**2 over the readings + lambda_pde * sum of residual**2 over the validation points.

The misfits are not weighted. The best trial is solved once more as an ordinary solve, to give it a verdict.
"""

import copy
import itertools
import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget, BudgetExhausted
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.steady.least_squares import LeastSquaresTrial
from kapi_sym.discretization.trial import TRIAL_FAILURES
from kapi_sym.errors import KapiError, ProblemError
from kapi_sym.kernels.layout import Hyperparameter
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Solution
from kapi_sym.search import nested
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.steady import NESTED_SEARCH_TRIALS, make_task
from kapi_sym.studies.fit.forward_model import ForwardModel, Optimum
from kapi_sym.unsupported import Unsupported, refusal
from kapi_sym.verdict.status import UNDER_RESOLVED

# This fraction of the time budget is kept for the final solve of the best trial.
_FINAL_SOLVE_TIME_FRACTION = 0.2


class _Candidate(NamedTuple):
    """One point that the optimisation tried."""

    loss: float
    fractions: Array  # The position of each fitted parameter in its range.
    hyperparameters: dict[str, float]


def joint_search(model: ForwardModel) -> Optimum:
    """Fit by the paper's method. It needs a steady problem and a single experiment."""
    problem = model.problem
    if problem.geometry.time is not None:
        raise ProblemError(refusal(Unsupported.PAPER_FIT_WITH_TIME, "fit.method"))
    if len(model.experiments) > 1:
        raise ProblemError(refusal(Unsupported.PAPER_FIT_WITH_EXPERIMENTS, "fit.method"))
    problem = problem.with_parameters(model.experiments[0])
    if problem.settings.distribution == "graded":  # The default gives way to the paper's distribution.
        problem = problem.with_settings(distribution="mixture")
    candidates = sorted(_optimize(model, problem), key=lambda candidate: candidate.loss)
    if candidates:
        best = candidates[0]
        settings = {
            "distribution": problem.settings.distribution,
            "hyperparameters": best.hyperparameters,
            "optimizer": "none",
        }
        evaluation = model.evaluate(best.fractions, "confirm", settings, with_sensitivities=True)
        if evaluation is not None:
            return Optimum(evaluation, settings, [])
    raise ProblemError("fit: no trial solved the problem within the budgets; check the bounds, or raise the budgets")


def _optimize(model: ForwardModel, problem: Problem) -> list[_Candidate]:
    """Minimise the logarithm of the loss until the trials or the time run out. Return the trials within budget."""
    settings = problem.settings
    # The bounds of the hyperparameters are those for the problem at the middle of the parameters' ranges.
    middle = problem.with_parameters(model.parameter_values(np.full(len(model.ranges), 0.5)))
    layout_variables = nested.search_space(nested.chosen_distribution(middle).hyperparameters, settings, {})
    fraction_variables = [Hyperparameter(f"share of {name}", 0, 1) for name in model.names]
    max_trials = settings.max_trials or NESTED_SEARCH_TRIALS
    proposals = nested.Proposals([*layout_variables, *fraction_variables], settings, max_trials)
    budget = copy.copy(model.budget)
    budget.deadline -= _FINAL_SOLVE_TIME_FRACTION * budget.seconds

    candidates = []
    for values in itertools.chain.from_iterable(proposals):  # The proposals come in batches.
        fractions = np.array([values[variable.name] for variable in fraction_variables])
        hyperparameters = {variable.name: values[variable.name] for variable in layout_variables}
        try:
            loss = _run_trial(model, problem, budget, fractions, hyperparameters)
        except (*TRIAL_FAILURES, KapiError, nested.BadLayout):
            loss = math.inf
        except BudgetExhausted:
            if budget.seconds_left <= 0:
                break
            proposals.tell(values, math.inf)  # This layout is too large, but another may be smaller.
            continue
        candidates.append(_Candidate(loss, fractions, hyperparameters))
        proposals.tell(values, math.log10(loss + 1e-300))
    return candidates


def _run_trial(
    model: ForwardModel, problem: Problem, budget: Budget, fractions: Array, hyperparameters: dict[str, float]
) -> float:
    """Solve on the layout that `hyperparameters` describe, record the trial in the history, and return its loss."""
    problem = problem.with_parameters(model.parameter_values(fractions))
    task = make_task(Instance.of(problem), problem.tol, budget)
    guess = None if task.instance.program.linear else guess_from_conditions(task)
    trial = LeastSquaresTrial(
        task, nested.layouts_for(task, nested.chosen_distribution(problem), hyperparameters), guess
    )
    solution = Solution(problem, trial.field, UNDER_RESOLVED, math.inf, trial.residual, "under-resolved: unconfirmed")
    evaluation = model.compare_with_readings(fractions, [solution], [()])
    model.record("search", fractions, evaluation, [solution])
    if evaluation is None:
        return math.inf
    # The trial's residuals are relative. The largest value of the unknowns converts them to the units of the solution.
    squared_residual = np.sum((trial.local_errors * trial.magnitudes.max()) ** 2)
    loss = float(np.sum(evaluation.misfits**2) + problem.fit.lambda_pde * squared_residual)
    if math.isnan(loss):  # NaN has no order, so it could be taken for the best loss.
        loss = math.inf
    model.history[-1]["loss"] = loss  # The history shows this loss in place of the model's weighted cost.
    return loss
