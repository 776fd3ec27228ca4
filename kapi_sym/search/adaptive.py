"""The default search: solve, refine where the residual says, and stop once a finer layout agrees."""

import dataclasses
from typing import NamedTuple

from kapi_sym.kernels.graded import Graded
from kapi_sym.numerics.field import Function
from kapi_sym.numerics.task import Task
from kapi_sym.numerics.trial import Trial
from kapi_sym.search import verdict
from kapi_sym.search.journal import Journal, better
from kapi_sym.search.refining import refined
from kapi_sym.search.verdict import Outcome

_MOST_ROUNDS = 40
CONFIRMING = 1.2  # how much finer the second layout is


class Adapted(NamedTuple):
    outcome: Outcome | None  # None if not even the first layout gave a finite answer
    graded: Graded


def solve_on(journal: Journal, step: str, task: Task, graded: Graded, guess: Function | None) -> Trial | None:
    task.budget.check_kernels(graded.size(task.boxes) * (1 if task.instance.geometry.region is None else 0.4))
    return journal.run(step, task, [graded.place(box) for box in task.boxes], guess, graded.values())


def adapt(journal: Journal, task: Task, graded: Graded, guess: Function | None, confirm: bool = True) -> Adapted:
    """Without `confirm`, as for a stage of a curriculum, a small residual is enough."""
    patience = 5 if len(task.box) == 1 else 3
    least = 1.0 if len(task.box) == 1 else 0.35  # in one dimension another round costs next to nothing
    best: Outcome | None = None
    kept, earlier, step = graded, graded, "start"
    previous: Trial | None = None
    suspected = False
    misfits: list[float] = []
    imbalances: list[float] = []
    for _ in range(_MOST_ROUNDS):
        trial = solve_on(journal, step, task, graded, guess)
        if trial is None:
            break
        comparable = previous is not None and step == "finer" and trial.settled
        comparison = (
            verdict.compare(previous, trial, verdict.share_of_fine(previous, trial, least))
            if previous and comparable and verdict.is_promising(trial)
            else None
        )
        ready = verdict.is_promising(trial)
        if ready and not confirm and verdict.is_balanced(trial):
            return Adapted(Outcome(trial, verdict.CONVERGED, trial.residual, graded.values()), graded)
        # The coarser of a pair is what is kept: starting from it gives the same pair again.
        outcome = verdict.judge(trial, previous, comparison, (earlier if comparison else graded).values())
        singular = outcome.status in (verdict.NOT_UNIQUE, verdict.NO_SOLUTION)
        if singular and not suspected and trial.gain < verdict.SINGULAR_GAIN:  # a coarse layout can mimic it, once
            outcome = dataclasses.replace(outcome, status=verdict.UNDER_RESOLVED)
        suspected = singular
        journal.offer(outcome)
        best = better(best, outcome)
        kept = (earlier if comparison else graded) if best is outcome else kept
        if outcome.status != verdict.UNDER_RESOLVED:
            break
        misfits.append(outcome.error if comparison else trial.residual if not ready else 1e3)
        imbalances.append(trial.imbalance.share)
        if _is_contradictory(trial, imbalances):
            best = journal.offer(verdict.contradiction(trial, graded.values()))
            break
        if _has_stalled(misfits, patience):
            break
        helped = (
            step != "refine"
            or previous is None
            or trial.residual < 0.7 * previous.residual
            or len(task.box) == 1
            and len(misfits) % 3 > 0
        )
        local = None if ready or not helped else refined(graded, trial)
        earlier, previous, guess = graded, trial, trial.field
        factor = CONFIRMING if trial.residual < 1e3 * task.tol else 1.5 if len(task.box) == 1 else 1.3
        graded, step = (local, "refine") if local else (graded.finer(factor), "finer")
    return Adapted(best, kept)


def _has_stalled(misfits: list[float], patience: int) -> bool:
    """No halving in several rounds. While the misfit is of order one, a feature may still be on the way in."""
    patience *= 2 if min(misfits) > 1e-3 else 1
    return len(misfits) > patience and min(misfits[-patience:]) > 0.5 * min(misfits[:-patience])


def _is_contradictory(trial: Trial, imbalances: list[float]) -> bool:
    """An equation stays plainly unmet, and the problem is of a kind that can contradict itself."""
    stuck = (
        len(imbalances) >= 4 and not verdict.is_balanced(trial) and min(imbalances[-3:]) > 0.3 * max(imbalances[-4:])
    )
    if not (stuck and trial.task.instance.program.linear):
        return False
    if len(trial.task.box) == 1:
        return verdict.has_spare_conditions(trial) and (trial.residual < 0.1 * imbalances[-1] or len(imbalances) > 8)
    return trial.imbalance.net > 0.5 * imbalances[-1] and (verdict.has_spare_conditions(trial) or trial.gain > 1e6)
