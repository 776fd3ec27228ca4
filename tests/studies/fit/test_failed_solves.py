"""Fits in which some solves fail."""

import math

import numpy as np
import pytest
from support.problems import stated

import kapi_sym as ks
from kapi_sym.studies.fit import joint_search
from kapi_sym.studies.fit.forward_model import ForwardModel

ROD = stated("-u_xx = 2*q", parameters={"q": 1})
X = np.linspace(0.1, 0.9, 5)
READINGS = {"x": X, "u": X * (1 - X)}


def test_a_derivative_that_cannot_be_computed_is_not_blamed_on_the_data(monkeypatch):
    evaluate = ForwardModel.evaluate

    def fail_at_neighbors(model, fractions, step, *more, **options):
        return None if step == "difference" else evaluate(model, fractions, step, *more, **options)

    monkeypatch.setattr(ForwardModel, "evaluate", fail_at_neighbors)
    with pytest.warns(ks.ConvergenceWarning, match="fails on both sides of the best q"):
        fit = ks.fit(ROD, READINGS, find={"q": (0.5, 2)}, linearization="picard")
    assert fit.status == "unfinished" and fit.standard_errors["q"] == math.inf


@pytest.mark.filterwarnings("ignore::kapi_sym.ConvergenceWarning")
def test_a_trial_whose_loss_is_nan_is_not_the_best(monkeypatch):
    class FirstIsNan(joint_search.LeastSquaresTrial):
        count = 0

        def __init__(self, *given):
            super().__init__(*given)
            FirstIsNan.count += 1
            if FirstIsNan.count == 1:
                self.local_errors[:] = math.nan

    monkeypatch.setattr(joint_search, "LeastSquaresTrial", FirstIsNan)
    fit = ks.fit(ROD, READINGS, find={"q": (0.5, 2)}, method="paper", distribution="uniform", max_trials=2)
    first, second = fit.history[:2]
    assert first["loss"] == math.inf and fit.parameters["q"] == second["parameters"]["q"]


@pytest.mark.filterwarnings("ignore::kapi_sym.ConvergenceWarning")
def test_a_layout_over_the_kernel_budget_does_not_end_the_joint_search(monkeypatch):
    class FirstIsTooLarge(joint_search.LeastSquaresTrial):
        count = 0

        def __init__(self, task, *given):
            FirstIsTooLarge.count += 1
            if FirstIsTooLarge.count == 1:
                task.budget.check_kernels(task.budget.kernels + 1)
            super().__init__(task, *given)

    monkeypatch.setattr(joint_search, "LeastSquaresTrial", FirstIsTooLarge)
    fit = ks.fit(ROD, READINGS, find={"q": (0.5, 2)}, method="paper", distribution="uniform", max_trials=3)
    assert [entry["step"] for entry in fit.history] == ["search", "search", "confirm"]
