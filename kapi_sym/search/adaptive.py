"""The default search: solve, refine where the residual says, and stop once a finer layout agrees."""

import dataclasses
import math
from typing import NamedTuple

from kapi_sym.budget import Exhausted
from kapi_sym.causes import Kind
from kapi_sym.compiler.arguments import has_curved_jump
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.steady.trial import Trial
from kapi_sym.discretization.task import Task
from kapi_sym.features.knots import cut_at_knots
from kapi_sym.features.refinement import refined, with_splits
from kapi_sym.kernels.graded import Graded
from kapi_sym.verdict import criteria, estimate
from kapi_sym.verdict.conditioning import SINGULAR_GAIN
from kapi_sym.verdict.status import NO_SOLUTION, NOT_UNIQUE, UNDER_RESOLVED, Outcome, better
from kapi_sym.verdict.trial_log import TrialLog

_MOST_ROUNDS = 40
CONFIRMING = 1.2  # how much finer the second layout is
_REGION_SHARE = 0.4  # of its box's kernels, that a shape is taken to keep until they are placed
_IN_VAIN = 0.7  # a local refinement that leaves this share of the residual has not helped
_HALVED = 0.5  # a finer layout that leaves less of the residual has met no obstacle
_COARSER = 1.15  # a layout that confirms one whose residual is under tol, at a fifth of a finer one's cost
_TRIES = 3  # where trials are cheap, local refinement is given up only every so many rounds
_FAR = 1e3  # times tol: a residual that a step as small as the confirming one would not mend
_UNSEEN = 1e-3  # above this misfit a feature may still be on the way in, and patience is doubled
_STUCK_ROUNDS = 3  # in which an imbalance must fall to `_FALLING` of itself, as a resolution error would
_FALLING = 0.3
_RESOLVED = 0.1  # a residual this far below the imbalance is not its cause
_ENOUGH_ROUNDS = 8  # after which resolution is not the cause either
_WATCHED = 0.1  # of the time budget, before which nothing is foreseen
_FINEST_CURVE = 50  # gaps: points on an interface are moved off it by a few
_CLEAR_OF_POLE = 0.01  # by which tol is tightened
_FREE_GAIN = 1e6  # some function is nearly free, so the data has a compatibility rule to break


class Adapted(NamedTuple):
    outcome: Outcome | None  # None if not even the first layout gave a finite answer
    graded: Graded


def solve_on(trial_log: TrialLog, step: str, task: Task, graded: Graded, guess: Function | None) -> Trial | None:
    task = cut_at_knots(task, guess)
    task.budget.check_kernels(graded.size(task.boxes) * (1 if task.instance.geometry.region is None else _REGION_SHARE))
    return trial_log.run(
        step,
        task,
        task.lay_out(graded),
        guess,
        graded.values(),
    )


class _Round(NamedTuple):
    step: str  # "start", "refine", "split", or "finer": smaller spacings everywhere, so comparable with the last
    graded: Graded
    trial: Trial


def adapt(trial_log: TrialLog, task: Task, graded: Graded, guess: Function | None, confirm: bool = True) -> Adapted:
    """Without `confirm`, as for a stage of a curriculum, a small residual is enough."""
    best, step, suspected = Adapted(None, graded), "start", False
    before: _Round | None = None
    misfits: list[float] = []
    imbalances: list[float] = []
    while len(misfits) < _MOST_ROUNDS and (trial := solve_on(trial_log, step, task, graded, guess)):
        now = _Round(step, graded, trial)
        if not confirm and criteria.is_promising(trial) and criteria.is_balanced(trial):
            outcome, kept, misfit = criteria.accepted(trial, trial.residual, graded.values()), graded, trial.residual
            if outcome.status != UNDER_RESOLVED:
                return Adapted(outcome, graded)
        else:
            outcome, kept, misfit = _judged(before, now)
        if step != "finer" and not task.tuning.cheap_trials and trial.settled and trial.residual < task.tol:
            outcome, kept = _confirmed_by_coarser(trial_log, task, now, outcome, kept)
        singular = outcome.status in (NOT_UNIQUE, NO_SOLUTION)
        if singular and not suspected and trial.gain < SINGULAR_GAIN:  # a coarse layout can mimic it, once
            outcome = dataclasses.replace(outcome, status=UNDER_RESOLVED)
        misfits.append(misfit)
        imbalances.append(trial.imbalance.share)
        if outcome.status == UNDER_RESOLVED and _is_contradictory(trial, imbalances):
            outcome = criteria.contradiction(trial, graded.values())
        if better(best.outcome, trial_log.offer(outcome)) is outcome:
            best = Adapted(outcome, kept)
        if outcome.status != UNDER_RESOLVED or has_stalled(misfits, task.tuning.patience):
            break
        if confirm and has_curved_jump(task.instance.program.interior) and task.instance.dividers is None:
            _require_within_reach(trial_log, task, len(misfits))
        if outcome.cause and outcome.cause.kind == Kind.SINGULARITY:  # it meets tol, but its error reaches a pole
            task = task.replace(tol=_CLEAR_OF_POLE * task.tol)
        step, graded = _next(before, now, len(misfits))
        if any(
            curve.singular and curve.spacing < _FINEST_CURVE * task.instance.geometry.gap for curve in graded.curves
        ):
            raise Exhausted(
                Kind.RESOLUTION, "a term is singular along a curve, and no finer kernels fit beside it", False
            )
        before, guess, suspected = now, trial.field, singular
    return best


def _judged(before: _Round | None, now: _Round) -> tuple[Outcome, Graded, float]:
    """The outcome, the distribution to remember it by, and the misfit that further rounds must lower."""
    trial = now.trial
    if not (before and now.step == "finer" and criteria.is_promising(trial)):
        outcome = criteria.judge(trial, before.trial if before else None, None, now.graded.values())
        return outcome, now.graded, math.inf if criteria.is_promising(trial) else trial.residual
    singular = any(curve.singular for curve in now.graded.curves)
    share = estimate.share_of_fine(before.trial, trial, 1.0 if singular else trial.task.tuning.least_fine_share)
    # The coarser of the pair is remembered: starting from it gives the same pair again.
    outcome = criteria.judge(trial, before.trial, estimate.compare(before.trial, trial, share), before.graded.values())
    return outcome, before.graded, outcome.error


def confirming_coarser(graded: Graded) -> Graded:
    """With a spacing fewer along each axis at least. Where there are only a few, a small step would round to none."""
    counts = (graded.density(axis).between(*ends) for axis, ends in enumerate(graded.geometry.box))
    return graded.finer(1 / max(_COARSER, *(count / max(math.ceil(count - 1e-6) - 1, 0.5) for count in counts)))


def _confirmed_by_coarser(
    trial_log: TrialLog, task: Task, now: _Round, outcome: Outcome, kept: Graded
) -> tuple[Outcome, Graded]:
    """A failure says little, since it may be the coarser layout's own; the search then goes on as it would have."""
    trial_log.offer(outcome)
    coarser = confirming_coarser(now.graded)
    if (other := solve_on(trial_log, "coarser", task, coarser, now.trial.field)) and other.settled:
        judged = _judged(_Round("coarser", coarser, other), now._replace(step="finer"))[0]
        if judged.converged:
            return dataclasses.replace(judged, hyperparameters=now.graded.values()), now.graded
    return outcome, kept


def _next(before: _Round | None, now: _Round, rounds: int) -> tuple[str, Graded]:
    """Refine locally for as long as that helps; a thin layer on a line may take a few rounds to show it."""
    trial, tuned = now.trial, now.trial.task.tuning
    in_vain = (
        before is not None and now.step in ("refine", "split") and trial.residual > _IN_VAIN * before.trial.residual
    )
    give_up = in_vain and not (tuned.cheap_trials and rounds % _TRIES)
    harmless, settled = trial.task.tol, criteria.is_promising(trial)
    if settled and before and now.step == "finer" and not tuned.cheap_trials and criteria.is_promising(before.trial):
        # Two layouts disagree though their residuals are small, so a residual does more harm here than is usual.
        harmless, settled = 0.0, trial.residual < _HALVED * before.trial.residual
    if not (give_up or settled) and (local := refined(now.graded, trial, harmless)):
        return "refine", local
    if not (settled or tuned.cheap_trials or (in_vain and now.step == "split")) and (
        split := with_splits(now.graded, trial, harmless)
    ):
        return "split", split
    far = trial.residual >= _FAR * trial.task.tol
    return "finer", now.graded.finer(tuned.coarse_step if far else CONFIRMING)


def _require_within_reach(trial_log: TrialLog, task: Task, rounds: int) -> None:
    """Across a curved jump the residual falls no faster than the time grows, so the end can be foreseen."""
    last = trial_log.history[-rounds:]
    residual, seconds = min(entry["residual"] for entry in last), last[-1]["seconds"]
    needed = seconds * residual / (criteria.RESIDUAL_MARGIN * task.tol)
    if seconds > _WATCHED * task.budget.seconds and needed > task.budget.seconds:
        raise Exhausted(
            Kind.RESOLUTION,
            "the equations jump across a curve, where refinement is too slow for the time budget",
            False,
        )


def has_stalled(misfits: list[float], patience: int) -> bool:
    """No halving in several rounds."""
    patience *= 2 if min(misfits) > _UNSEEN else 1
    return len(misfits) > patience and min(misfits[-patience:]) > 0.5 * min(misfits[:-patience])


def _is_contradictory(trial: Trial, imbalances: list[float]) -> bool:
    """An equation stays plainly unmet, and the problem is of a kind that can contradict itself."""
    level = min(imbalances[-_STUCK_ROUNDS:]) > _FALLING * max(imbalances[-_STUCK_ROUNDS - 1 :])
    stuck = len(imbalances) > _STUCK_ROUNDS and level and not criteria.is_balanced(trial)
    # On a line, continuation is cheap enough to be tried before a nonlinear problem is given up.
    task = trial.task
    if not (stuck and (task.instance.program.linear or (task.surplus and not task.tuning.cheap_trials))):
        return False
    spare = criteria.has_spare_conditions(trial)
    if trial.task.tuning.point_boundary:
        return spare and (trial.residual < _RESOLVED * imbalances[-1] or len(imbalances) > _ENOUGH_ROUNDS)
    one_signed = trial.imbalance.net > criteria.ONE_SIGNED * imbalances[-1]
    return bool(trial.task.surplus) or (one_signed and (spare or trial.gain > _FREE_GAIN))
