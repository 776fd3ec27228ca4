"""The paper's fit: one Bayesian optimisation over the hyperparameters and the parameters together."""

import copy
import math

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget, Exhausted
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.steady.trial import FAILURES, Trial
from kapi_sym.errors import KapiError, ProblemError
from kapi_sym.kernels.layout import Hyperparameter
from kapi_sym.model.problem import Problem
from kapi_sym.results.solution import Solution
from kapi_sym.search import nested
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.steady import bare_task
from kapi_sym.studies.fit.forward_model import Best, ForwardModel
from kapi_sym.verdict.status import UNDER_RESOLVED

_TRIALS = 60
_CONFIRMING_SHARE = 0.2  # of the time budget


def joint_search(model: ForwardModel) -> Best:
    problem = model.problem
    if problem.geometry.time is not None:
        raise ProblemError('fit.method: "paper" is for steady problems; remove it, or remove time from the domain')
    if len(model.experiments) > 1:
        raise ProblemError('fit.method: "paper" tunes one layout, for one experiment; remove it')
    problem = problem.with_parameters(model.experiments[0])
    if problem.settings.distribution == "graded":
        problem = problem.with_settings(distribution="mixture")
    settings, middle = problem.settings, problem.with_parameters(model.values(np.full(len(model.axes), 0.5)))
    own = nested.search_space(nested.chosen_distribution(middle).hyperparameters, settings, {})
    searched = [Hyperparameter(f"share of {name}", 0, 1) for name in model.names]
    proposals = nested.Proposals([*own, *searched], settings, settings.max_trials or _TRIALS)
    budget, tried = copy.copy(model.budget), []
    budget.deadline -= _CONFIRMING_SHARE * budget.seconds
    for values in (values for batch in proposals for values in batch):
        shares, hyperparameters = (
            np.array([values[each.name] for each in searched]),
            {h.name: values[h.name] for h in own},
        )
        try:
            loss = _loss(model, problem, budget, shares, hyperparameters)
        except (*FAILURES, KapiError, nested.BadLayout):
            loss = math.inf
        except Exhausted:
            break
        tried.append((loss, shares, hyperparameters))
        proposals.tell(values, math.log10(loss + 1e-300))
    for _, shares, hyperparameters in sorted(tried, key=lambda trial: trial[0])[:1]:
        final = {"distribution": settings.distribution, "hyperparameters": hyperparameters, "optimizer": "none"}
        if best := model.evaluate(shares, "confirm", final, slopes=True):
            return Best(best, final, [])
    raise ProblemError("fit: no trial solved the problem within the budgets; check the bounds, or raise the budgets")


def _loss(
    model: ForwardModel, problem: Problem, budget: Budget, shares: Array, hyperparameters: dict[str, float]
) -> float:
    """The squared data misfit plus lambda_pde times the squared validation residual."""
    problem = problem.with_parameters(model.values(shares))
    task = bare_task(Instance.of(problem), problem.tol, budget)
    guess = None if task.instance.program.linear else guess_from_conditions(task)
    trial = Trial(task, nested.layouts_for(task, nested.chosen_distribution(problem), hyperparameters), guess)
    solution = Solution(problem, trial.field, UNDER_RESOLVED, math.inf, trial.residual, "under-resolved: unconfirmed")
    evaluation = model.record("search", shares, model.measure(shares, [solution], [()]), [solution])
    if evaluation is None:
        return math.inf
    unmet = np.sum((trial.local * trial.measured.max()) ** 2)
    model.history[-1]["loss"] = loss = float(np.sum(evaluation.misfits**2) + problem.fit.lambda_pde * unmet)
    return loss
