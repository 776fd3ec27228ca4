"""One steady solve at fixed parameters: set the task up from the problem, then search for a layout."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kapi_sym.budget import Budget
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.task import Exclusion, Task
from kapi_sym.features.data.known_terms import with_peak
from kapi_sym.features.initial_distribution import initial_distribution
from kapi_sym.features.singularities import singularities
from kapi_sym.features.subdomains import patch_cells
from kapi_sym.features.wedges import with_wedge
from kapi_sym.kernels.graded import Graded
from kapi_sym.search.adaptive import adapt
from kapi_sym.search.nested import NestedSearch, chosen_distribution
from kapi_sym.verdict.status import UNDER_RESOLVED, Outcome, better
from kapi_sym.verdict.trial_log import TrialLog

EXCLUDED = 0.04  # the radius left out round a jump in the data, as a share of the domain
_PAPER_TRIALS = 60
_SHRINKING_TRIALS = 40
_JUMP_SHARPENING = 3  # the corner functions take the jump itself, so its peak is a mild one
_CONFIRMING_ROOM = 1.25  # per axis, left in the budget for the finer layout that confirms
_ALL_DIGITS = 1e-12  # an error that no distribution improves on


class Prepared(NamedTuple):
    task: Task
    graded: Graded


def bare_task(instance: Instance, tol: float, budget: Budget) -> Task:
    return Task(instance, patch_cells(instance), tol, budget, instance.problem.settings.linearization)


def prepare(task: Task, state: Function | None, graded: Graded | None = None, with_operator: bool = True) -> Prepared:
    """Read the problem's features into the distribution, and its probes and singular places into the task."""
    instance, geometry = task.instance, task.instance.geometry
    start = initial_distribution(instance, task.cells, task.tol, state, graded, with_operator=with_operator)
    found = singularities(task, start.graded, start.breaks)
    graded = start.graded
    for point in found.jumps:
        graded = with_peak(graded, point, graded.axis_spacing_at(point[None])[0] / _JUMP_SHARPENING)
    foci = start.singular if task.tuning.point_boundary else [*found.jumps, *found.breaks]
    graded = graded.replace(foci=tuple(tuple(point.tolist()) for point in foci))
    for point in found.unmatched:
        graded = with_wedge(instance, graded, point, task.tol)
    exclusions = tuple(Exclusion(point, np.full(2, EXCLUDED * geometry.lengths.min())) for point in found.jumps)
    at_corners = Graded.plain(geometry, task.tol).replace(wedges=graded.wedges, foci=graded.foci, order=graded.order)
    task = task.replace(probes=start.probes, singular=tuple(start.singular), exclusions=exclusions)
    return Prepared(task.replace(corners=found.corners, at_corners=at_corners), graded)


def search(
    trial_log: TrialLog, prepared: Prepared, guess: Function | None, start: Mapping[str, float], confirm: bool = True
) -> tuple[Outcome | None, Graded]:
    """By the user's distribution or bounds if there are any, and otherwise by refinement."""
    task, graded = prepared
    settings = task.instance.problem.settings
    if settings.distribution != "graded":
        nested = NestedSearch(trial_log, task, chosen_distribution(task.instance.problem), guess, confirm)
        return nested.run(start, _PAPER_TRIALS, settings.shrink and confirm), graded
    if confirm and (settings.hyperparameters or settings.bounds):
        graded = with_user_values(graded, settings.hyperparameters)
        return NestedSearch(trial_log, task, graded, guess).run({}, _PAPER_TRIALS), graded
    if graded.size(task.boxes) < 2 * task.budget.kernels:  # halved, it may still resolve something
        graded = graded.within(task.budget.kernels / _CONFIRMING_ROOM ** len(task.box), task.boxes)
    return adapt(trial_log, task, graded, guess, confirm)


def with_user_values(graded: Graded, values: Mapping[str, float]) -> Graded:
    """Values that name a feature replace all the derived features; others replace only their own."""
    names_features = any(name.endswith(".place") for name in values)
    return graded.with_values(values if names_features else {**graded.values(), **values})


def polish(trial_log: TrialLog, task: Task, graded: Graded, outcome: Outcome) -> Outcome:
    """Bayesian optimisation round the best distribution, when refinement missed or a smaller layout is wanted."""
    settings = task.instance.problem.settings
    missed = (
        outcome.status == UNDER_RESOLVED
        and outcome.error > _ALL_DIGITS
        and not (settings.hyperparameters or settings.bounds)
    )
    trial_log.gaining = False
    if (
        settings.distribution != "graded"
        or settings.optimizer == "none"
        or not (missed or (outcome.converged and settings.shrink))
    ):
        return outcome
    nested = NestedSearch(trial_log, task, graded.with_values(outcome.hyperparameters), outcome.trial.field)
    trials = _SHRINKING_TRIALS if settings.shrink else task.tuning.polish_trials
    found = nested.run(outcome.hyperparameters, trials, outcome.converged)
    return better(outcome, found) if found else outcome
