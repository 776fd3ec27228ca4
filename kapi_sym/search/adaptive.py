"""This module runs the default search for a layout, which is residual-based adaptive refinement.

Each round solves on one layout, judges the result, and chooses the next layout. The difference between two layouts,
of which one is finer everywhere, estimates the error. The search has converged when that estimate meets `tol`.

The trial history labels each layout with the step that made it:

- "start" is the first layout.
- "refine" adds or sharpens features where the residual peaks.
- "split" halves the tiles in which the residual stays high.
- "finer" reduces every spacing, so that the layout can be compared with the previous one.
- "coarser" enlarges every spacing, for a cheap comparison with a layout whose residual is already below `tol`.

A trial is *promising* if its iteration converged and its residual is small enough for a comparison to confirm it.
The rules that end a search without convergence are in `stopping`.
"""

import dataclasses
import math
from typing import NamedTuple

from kapi_sym.causes import Kind
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.steady.trial import Trial
from kapi_sym.discretization.task import Task
from kapi_sym.features.knots import cut_at_knots
from kapi_sym.features.refinement import refine_locally, split_tiles
from kapi_sym.kernels.graded import Graded
from kapi_sym.search.stopping import check_curve_spacings, check_time_to_converge, has_stalled, is_contradictory
from kapi_sym.verdict import criteria, estimate
from kapi_sym.verdict.conditioning import SINGULAR_CONDITION
from kapi_sym.verdict.status import NO_SOLUTION, NOT_UNIQUE, UNDER_RESOLVED, Outcome, better_outcome
from kapi_sym.verdict.trial_log import TrialLog

# A layout is confirmed by comparison with one whose spacings are smaller by this factor.
FINER_COMPARISON_FACTOR = 1.2
# A local refinement has not helped if it leaves more than this fraction of the residual.
NO_PROGRESS_RATIO = 0.7

_MAX_ROUNDS = 40
# A layout whose residual is below tol is compared with one that is coarser by at least this factor. That costs about a
# fifth as much as a finer one.
_COARSER_COMPARISON_FACTOR = 1.15
# Until the kernels are placed, a shaped region is assumed to keep this fraction of those of its bounding box.
_REGION_KERNEL_FRACTION = 0.4
# If a finer layout leaves less than this fraction of the residual, then no local feature is holding it back.
_GOOD_PROGRESS_RATIO = 0.5
# In 1D, local refinement is abandoned only in rounds whose number is a multiple of this.
_ROUNDS_PER_LOCAL_ATTEMPT = 3
# A residual of this many times tol is too large for `FINER_COMPARISON_FACTOR` to mend, so a larger factor is used.
_LARGE_RESIDUAL_FACTOR = 1e3
# The tolerance is multiplied by this when a solution meets it, but its error still reaches a pole of the equations.
_TOL_FACTOR_NEAR_POLE = 0.01


class SearchResult(NamedTuple):
    """The best outcome of a search, with the distribution to start from if the search is repeated."""

    outcome: Outcome | None  # This is None if not even the first layout gave a finite answer.
    graded: Graded


class _Round(NamedTuple):
    """One round of the search: the step's label, the distribution that it made, and the trial on that."""

    step: str
    graded: Graded
    trial: Trial


class _Assessment(NamedTuple):
    """The verdict on one round."""

    outcome: Outcome
    graded: Graded  # This distribution is stored with the outcome.
    misfit: float  # Further rounds must lower this figure, or else the search has stalled.


def solve_on_distribution(
    trial_log: TrialLog, step: str, task: Task, graded: Graded, guess: Function | None
) -> Trial | None:
    """Lay out a distribution, solve on it, and log the trial under the label `step`. Return None if the trial fails."""
    task = cut_at_knots(task, guess)
    kernels = graded.size(task.boxes)
    if task.instance.geometry.region is not None:
        kernels *= _REGION_KERNEL_FRACTION
    task.budget.check_kernels(kernels)
    return trial_log.run(step, task, task.lay_out(graded), guess, graded.values())


def adapt(
    trial_log: TrialLog, task: Task, graded: Graded, guess: Function | None, confirm: bool = True
) -> SearchResult:
    """Refine a distribution until the solve converges or a stopping rule applies, and return the best result.

    With `confirm` false, a small residual is accepted without a second layout. That is enough for an intermediate
    stage of a continuation.
    """
    best = SearchResult(None, graded)
    step = "start"
    previous: _Round | None = None
    previous_looked_singular = False
    misfits: list[float] = []
    imbalances: list[float] = []
    for round_number in range(1, _MAX_ROUNDS + 1):
        trial = solve_on_distribution(trial_log, step, task, graded, guess)
        if trial is None:
            break
        current = _Round(step, graded, trial)
        if not confirm and criteria.is_promising(trial) and criteria.is_balanced(trial):
            assessment = _assess_by_residual(current)
            if assessment.outcome.status != UNDER_RESOLVED:
                return SearchResult(assessment.outcome, graded)
        else:
            assessment = _assess(previous, current)
        if _is_worth_coarser_comparison(task, current):
            assessment = _compare_with_coarser(trial_log, task, current, assessment)
        misfits.append(assessment.misfit)
        imbalances.append(trial.imbalance.fraction)

        outcome = _revise_diagnosis(assessment.outcome, current, previous_looked_singular, imbalances)
        trial_log.offer(outcome)
        if better_outcome(best.outcome, outcome) is outcome:
            best = SearchResult(outcome, assessment.graded)
        if outcome.status != UNDER_RESOLVED or has_stalled(misfits, task.tuning.stall_rounds):
            break
        if confirm:
            check_time_to_converge(trial_log, task, round_number)

        if outcome.cause and outcome.cause.kind == Kind.SINGULARITY:
            task = task.replace(tol=_TOL_FACTOR_NEAR_POLE * task.tol)
        step, graded = _choose_next_layout(previous, current, round_number)
        check_curve_spacings(task, graded)
        previous = current
        previous_looked_singular = _looks_singular(assessment.outcome)
        guess = trial.field
    return best


def _assess_by_residual(current: _Round) -> _Assessment:
    """Accept a round with its residual as the error, unless the solution breaks a bound or crosses a pole."""
    trial = current.trial
    outcome = criteria.accept(trial, trial.residual, current.graded.values())
    return _Assessment(outcome, current.graded, trial.residual)


def _assess(previous: _Round | None, current: _Round) -> _Assessment:
    """Judge a round. It can converge only if it is promising, and finer everywhere than the previous one."""
    trial = current.trial
    is_promising = criteria.is_promising(trial)
    if previous is not None and current.step == "finer" and is_promising:
        return _assess_pair(previous, current)
    earlier_trial = previous.trial if previous else None
    outcome = criteria.judge(trial, earlier_trial, None, current.graded.values())
    # A promising trial has no misfit until it has been compared with another layout.
    misfit = math.inf if is_promising else trial.residual
    return _Assessment(outcome, current.graded, misfit)


def _assess_pair(coarse: _Round, fine: _Round) -> _Assessment:
    """Judge the finer of two rounds by its difference from the coarser."""
    if any(curve.singular for curve in fine.graded.curves):
        min_fraction = 1.0
    else:
        min_fraction = fine.trial.task.tuning.min_fine_error_fraction
    # This fraction of the difference between the two solutions counts as the error of the finer one.
    fraction = estimate.fine_error_fraction(coarse.trial, fine.trial, min_fraction)
    comparison = estimate.compare(coarse.trial, fine.trial, fraction)
    # The coarser distribution is stored, because a search that starts from it gives the same pair again.
    outcome = criteria.judge(fine.trial, coarse.trial, comparison, coarse.graded.values())
    return _Assessment(outcome, coarse.graded, outcome.error)


def _is_worth_coarser_comparison(task: Task, current: _Round) -> bool:
    """Return whether a round is so accurate that a coarser layout may confirm it. In 1D a finer one is cheap enough."""
    if current.step == "finer" or task.tuning.cheap_trials:
        return False
    return current.trial.iteration_converged and current.trial.residual < task.tol


def coarsen_for_comparison(graded: Graded) -> Graded:
    """Return a slightly coarser distribution, which has at least one spacing fewer along each axis.

    A fixed small factor would not do: on an axis with only a few spacings, rounding would give the same number again.
    """
    factor = _COARSER_COMPARISON_FACTOR
    for axis, ends in enumerate(graded.geometry.box):
        count = graded.density(axis).between(*ends)
        whole_count = math.ceil(count - 1e-6)  # This is how `Density` rounds it.
        factor = max(factor, count / max(whole_count - 1, 0.5))
    return graded.finer(1 / factor)


def _compare_with_coarser(trial_log: TrialLog, task: Task, current: _Round, assessment: _Assessment) -> _Assessment:
    """Return a converged assessment if a coarser layout confirms the round, and otherwise `assessment` unchanged.

    A disagreement says little, since the coarser layout may be at fault. The search then goes on as it would have.
    """
    trial_log.offer(assessment.outcome)  # The result must survive if the budget runs out in the next trial.
    coarser = coarsen_for_comparison(current.graded)
    coarse_trial = solve_on_distribution(trial_log, "coarser", task, coarser, current.trial.field)
    if coarse_trial is None or not coarse_trial.iteration_converged:
        return assessment
    outcome = _assess(_Round("coarser", coarser, coarse_trial), current._replace(step="finer")).outcome
    if not outcome.converged:
        return assessment
    outcome = dataclasses.replace(outcome, hyperparameters=current.graded.values())
    return _Assessment(outcome, current.graded, assessment.misfit)


def _looks_singular(outcome: Outcome) -> bool:
    """Return whether the verdict is that the problem has no solution, or no unique one."""
    return outcome.status in (NOT_UNIQUE, NO_SOLUTION)


def _revise_diagnosis(
    outcome: Outcome, current: _Round, previous_looked_singular: bool, imbalances: list[float]
) -> Outcome:
    """Correct the verdict on one round with what the earlier rounds have shown."""
    trial = current.trial
    # A coarse layout can mimic a singular problem. That verdict therefore stands only if it comes twice in a row, or if
    # the condition estimate supports it.
    if _looks_singular(outcome) and not previous_looked_singular and trial.condition_estimate < SINGULAR_CONDITION:
        outcome = dataclasses.replace(outcome, status=UNDER_RESOLVED)
    if outcome.status == UNDER_RESOLVED and is_contradictory(trial, imbalances):
        return criteria.contradiction_outcome(trial, current.graded.values())
    return outcome


def _choose_next_layout(previous: _Round | None, current: _Round, round_number: int) -> tuple[str, Graded]:
    """Return the label and the distribution of the next round.

    The first of these steps that applies is taken: local refinement, splitting tiles, and refinement everywhere.
    """
    trial = current.trial
    if not _needs_only_confirmation(previous, current):
        harmless_residual = 0.0 if _small_residuals_disagree(previous, current) else trial.task.tol
        if _should_refine_locally(previous, current, round_number):
            sharpened = refine_locally(current.graded, trial, harmless_residual)
            if sharpened is not None:
                return "refine", sharpened
        if _should_split_tiles(previous, current):
            split = split_tiles(current.graded, trial, harmless_residual)
            if split is not None:
                return "split", split
    if trial.residual >= _LARGE_RESIDUAL_FACTOR * trial.task.tol:
        return "finer", current.graded.finer(trial.task.tuning.refinement_factor)
    return "finer", current.graded.finer(FINER_COMPARISON_FACTOR)


def _needs_only_confirmation(previous: _Round | None, current: _Round) -> bool:
    """Return whether the residual is so small that the next layout should simply be finer everywhere."""
    if previous is not None and _small_residuals_disagree(previous, current):
        return current.trial.residual < _GOOD_PROGRESS_RATIO * previous.trial.residual
    return criteria.is_promising(current.trial)


def _small_residuals_disagree(previous: _Round | None, current: _Round) -> bool:
    """Return whether two promising layouts have just been compared without converging, in two or more dimensions.

    A residual then does more harm than is usual, so even one below `tol` is worth refining.
    """
    if previous is None or current.step != "finer" or current.trial.task.tuning.cheap_trials:
        return False
    return criteria.is_promising(current.trial) and criteria.is_promising(previous.trial)


def _local_step_failed(previous: _Round | None, current: _Round) -> bool:
    """Return whether this round refined locally or split tiles, and the residual hardly fell."""
    if previous is None or current.step not in ("refine", "split"):
        return False
    return current.trial.residual > NO_PROGRESS_RATIO * previous.trial.residual


def _should_refine_locally(previous: _Round | None, current: _Round, round_number: int) -> bool:
    """Return whether to add or sharpen features, which goes on for as long as it helps."""
    if not _local_step_failed(previous, current):
        return True
    # In 1D trials are cheap, and a thin layer may need a few rounds before its residual falls.
    return current.trial.task.tuning.cheap_trials and round_number % _ROUNDS_PER_LOCAL_ATTEMPT != 0


def _should_split_tiles(previous: _Round | None, current: _Round) -> bool:
    """Return whether to halve tiles. That is not done in 1D, or straight after a split that failed to help."""
    if current.trial.task.tuning.cheap_trials:
        return False
    return not (current.step == "split" and _local_step_failed(previous, current))
