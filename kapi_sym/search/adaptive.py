"""This module runs the default search for the layout of a steady problem, which is adaptive refinement.

The loop is in `refinement_loop`. This module says how to solve a steady problem on one layout, and how to judge one
trial or a pair of them.
"""

import dataclasses
from typing import NamedTuple

from kapi_sym.arrays import max_abs
from kapi_sym.causes import Kind
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.separable.trial import SeparableTrial
from kapi_sym.discretization.steady.least_squares import LeastSquaresTrial
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.trial import Trial
from kapi_sym.features.knots import cut_at_knots
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.product import ProductGraded
from kapi_sym.search.refinement_loop import Assessment, RefinementLoop, Round
from kapi_sym.search.stopping import check_time_to_converge, is_contradictory
from kapi_sym.verdict import criteria, estimate
from kapi_sym.verdict.conditioning import SINGULAR_CONDITION
from kapi_sym.verdict.status import NO_SOLUTION, NOT_UNIQUE, UNDER_RESOLVED, Outcome, better_outcome
from kapi_sym.verdict.trial_log import TrialLog

# Until the kernels are placed, a shaped region is assumed to keep this fraction of those of its bounding box.
_REGION_KERNEL_FRACTION = 0.4
# The tolerance is multiplied by this when a solution meets it, but its error still reaches a pole of the equations.
_TOL_FACTOR_NEAR_POLE = 0.01


class SearchResult(NamedTuple):
    """The best outcome of a search, with the distribution to start from if the search is repeated."""

    outcome: Outcome | None  # This is None if not even the first layout gave a finite answer.
    graded: Graded


def solve_on_distribution(
    trial_log: TrialLog, step: str, task: Task, graded: Graded, guess: Function | None
) -> Trial | None:
    """Lay out a distribution, solve on it, and log the trial under the label `step`. Return None if the trial fails."""
    task = cut_at_knots(task, guess)
    kernels = graded.size(task.boxes)
    if task.instance.geometry.region is not None and not graded.is_separable:
        kernels *= _REGION_KERNEL_FRACTION
    if task.check_cost is not None:
        task.check_cost(kernels)
    task.budget.check_kernels(kernels)
    return trial_log.run(step, task, lambda: trial_on(task, graded, guess), graded.values())


def trial_on(task: Task, graded: Graded, guess: Function | None) -> Trial:
    """Solve on the layout of a graded distribution, with the solver that it is meant for."""
    if isinstance(graded, ProductGraded):
        return SeparableTrial(task, graded, guess)
    return LeastSquaresTrial(task, task.lay_out(graded), guess)


def adapt(
    trial_log: TrialLog, task: Task, graded: Graded, guess: Function | None, confirm: bool = True
) -> SearchResult:
    """Refine a distribution until the solve converges or a stopping rule applies, and return the best result.

    With `confirm` false, a small residual is accepted without a second layout. That is enough for an intermediate
    stage of a continuation.
    """
    search = _SteadyRefinement(trial_log, task, graded, guess, confirm)
    search.refine(graded)
    return search.best


class _SteadyRefinement(RefinementLoop[Trial, Outcome]):
    """Refines the layout of a steady problem, and leaves the best result in `best`."""

    def __init__(self, trial_log: TrialLog, task: Task, graded: Graded, guess: Function | None, confirm: bool) -> None:
        self.task = task
        self.best = SearchResult(None, graded)
        self._trial_log = trial_log
        self._guess = guess
        self._confirm = confirm
        self._previous_looked_singular = False
        self._imbalances: list[float] = []

    def solve(self, step: str, graded: Graded, start: Round[Trial] | None) -> Round[Trial] | None:
        """Solve on a layout. The first round starts from the guess."""
        guess = self._guess if start is None else start.result.field
        trial = solve_on_distribution(self._trial_log, step, self.task, graded, guess)
        if trial is None:
            return None
        return Round(step, graded, trial, trial, criteria.is_promising(trial), trial.iteration_converged)

    def judge(self, current: Round[Trial], previous: Round[Trial] | None) -> Outcome:
        """Say why a trial that has not been compared is not converged."""
        earlier_trial = previous.result if previous else None
        return criteria.judge(current.result, earlier_trial, None, current.graded.values())

    def compare(self, coarse: Round[Trial], fine: Round[Trial]) -> Outcome:
        """Judge the finer of two trials by its difference from the coarser."""
        if any(curve.singular for curve in fine.graded.curves):
            min_fraction = 1.0
        else:
            min_fraction = self.task.tuning.min_fine_error_fraction
        # This fraction of the difference between the two solutions counts as the error of the finer one.
        fraction = estimate.fine_error_fraction(coarse.result, fine.result, min_fraction)
        comparison = estimate.compare(coarse.result, fine.result, fraction)
        return criteria.judge(fine.result, coarse.result, comparison, fine.graded.values())

    def difference(self, earlier: Round[Trial], later: Round[Trial]) -> float:
        return max_abs(estimate.relative_differences(earlier.result, later.result))

    def offer(self, verdict: Outcome) -> None:
        """Offer an outcome to the log, which keeps the best of the whole solve."""
        self._trial_log.offer(verdict)

    def assess(self, previous: Round[Trial] | None, current: Round[Trial]) -> Assessment[Outcome]:
        """Judge a round. If it needs no second layout, then its residual counts as its error."""
        if not self._is_judged_by_residual(current):
            return super().assess(previous, current)
        trial = current.result
        outcome = criteria.accept(trial, trial.residual, current.graded.values())
        return Assessment(outcome, current.graded, trial.residual)

    def finish_round(self, current: Round[Trial], assessment: Assessment[Outcome]) -> bool:
        """Keep the outcome if it is the best. Any status but "under-resolved" ends the search."""
        outcome = dataclasses.replace(assessment.verdict, hyperparameters=assessment.graded.values())
        if self._is_judged_by_residual(current) and outcome.status != UNDER_RESOLVED:
            self.best = SearchResult(outcome, current.graded)
            return True
        self._imbalances.append(criteria.worst_imbalance(current.result).fraction)
        outcome = self._revise_diagnosis(outcome, current)
        self._previous_looked_singular = _looks_singular(assessment.verdict)
        self.offer(outcome)
        if better_outcome(self.best.outcome, outcome) is outcome:
            self.best = SearchResult(outcome, assessment.graded)
        if outcome.cause and outcome.cause.kind == Kind.SINGULARITY:
            self.task = self.task.replace(tol=_TOL_FACTOR_NEAR_POLE * self.task.tol)
        return outcome.status != UNDER_RESOLVED

    def choose_next_layout(
        self, previous: Round[Trial] | None, current: Round[Trial], round_number: int
    ) -> tuple[str, Graded]:
        """Return the next layout, or raise `BudgetExhausted` if refinement is too slow to converge in time."""
        if self._confirm:
            check_time_to_converge(self._trial_log, self.task, round_number)
        return super().choose_next_layout(previous, current, round_number)

    def _is_judged_by_residual(self, current: Round[Trial]) -> bool:
        """Return whether a round needs no comparison with a second layout."""
        return not self._confirm and current.is_promising and criteria.is_balanced(current.result)

    def _revise_diagnosis(self, outcome: Outcome, current: Round[Trial]) -> Outcome:
        """Correct the verdict on one round with what the earlier rounds have shown."""
        trial = current.result
        # A coarse layout can mimic a singular problem. That verdict therefore stands only if it comes twice in a row,
        # or if the condition estimate supports it.
        if (
            _looks_singular(outcome)
            and not self._previous_looked_singular
            and trial.condition_estimate < SINGULAR_CONDITION
        ):
            outcome = dataclasses.replace(outcome, status=UNDER_RESOLVED)
        if outcome.status == UNDER_RESOLVED and is_contradictory(trial, self._imbalances):
            return criteria.contradiction_outcome(trial, current.graded.values())
        return outcome


def _looks_singular(outcome: Outcome) -> bool:
    """Return whether the verdict is that the problem has no solution, or no unique one."""
    return outcome.status in (NOT_UNIQUE, NO_SOLUTION)
