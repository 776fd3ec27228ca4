"""This module carries out one steady solve at fixed parameters.

1. `make_task` cuts the domain into materials.
2. `prepare` finds the features of the problem, and builds a starting distribution from them.
3. `search_for_layout` runs adaptive refinement, or the nested optimiser if the user's settings ask for that.
4. `tune_distribution` tries Bayesian optimisation if refinement missed the tolerance, or fewer kernels are wanted.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kapi_sym.budget import Budget
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.task import JUMP_RADIUS, Exclusion, Task
from kapi_sym.features.data.known_terms import with_peak
from kapi_sym.features.initial_distribution import base_distribution, initial_distribution
from kapi_sym.features.separable.blocks import separable_model
from kapi_sym.features.separable.edges import with_singular_edges
from kapi_sym.features.singularities import find_singularities
from kapi_sym.features.subdomains import patch_cells
from kapi_sym.features.wedges import with_wedge
from kapi_sym.kernels.graded import Graded
from kapi_sym.search.adaptive import SearchResult, adapt
from kapi_sym.search.lean import solve_on_lean_layouts
from kapi_sym.search.nested import NestedSearch, chosen_distribution
from kapi_sym.tolerances import ROUNDING
from kapi_sym.verdict.status import UNDER_RESOLVED, Outcome, better_outcome
from kapi_sym.verdict.trial_log import TrialLog

# The nested optimiser makes this many trials when it is the main search, unless the user sets `max_trials`.
NESTED_SEARCH_TRIALS = 60
# It makes this many trials when it tunes a refined distribution and the user has set `shrink`.
_SHRINKING_TRIALS = 40
# The kernels at a jump in the boundary data are finer than their surroundings by this factor. The factor is small
# because corner functions represent the jump itself.
_JUMP_SHARPENING = 3
# The first layout leaves room in the kernel budget for a confirming layout that is this much finer along each axis.
_CONFIRMATION_HEADROOM = 1.25
# A first layout is coarsened to fit the kernel budget only if it has fewer than this many times the budget. With half
# of its kernels it may still resolve something.
_MAX_EXCESS_TO_COARSEN = 2


class PreparedTask(NamedTuple):
    """A task that knows the problem's singular points, with a distribution that resolves the problem's features."""

    task: Task
    graded: Graded


def make_task(instance: Instance, tol: float, budget: Budget, separable: bool = False) -> Task:
    """Return a task with one cell for each material. It holds no features until it has been through `prepare`.

    With `separable`, the task is for the separable solver, and `NotSeparable` is raised if that does not apply.
    """
    model = separable_model(instance) if separable else None
    return Task(instance, patch_cells(instance), tol, budget, instance.problem.settings.linearization, separable=model)


def uses_graded_distribution(task: Task) -> bool:
    """Return whether the solve uses the default distribution, and not one that the user chose."""
    return task.instance.problem.settings.distribution == "graded"


def prepare(
    task: Task, state: Function | None, graded: Graded | None = None, with_operator: bool = True
) -> PreparedTask:
    """Find the features of a problem, and add them to a distribution and to the task.

    The distribution gets finer kernels. The task gets corner functions, extra validation points, and the regions in
    which the tolerance does not apply. Nonlinear terms are linearised about `state`. `graded` defaults to the base
    distribution. With `with_operator` false, the layers and waves of the differential operator are left out.
    """
    instance = task.instance
    geometry = instance.geometry
    graded = graded or base_distribution(instance, task.tol, task.separable)
    initial = initial_distribution(instance, task.cells, task.tol, state, graded, with_operator=with_operator)
    if task.separable is not None:
        graded, exclusions = with_singular_edges(task, initial.graded)
        return PreparedTask(task.replace(probes=initial.probes, exclusions=exclusions), graded)
    singularities = find_singularities(task, initial.graded, initial.breaks)

    graded = initial.graded
    for point in singularities.data_jumps:
        graded = with_peak(graded, point, graded.axis_spacing_at(point[None])[0] / _JUMP_SHARPENING)
    if task.tuning.is_1d:
        foci = list(initial.singular)
    else:
        foci = [*singularities.data_jumps, *singularities.condition_changes]
    graded = graded.replace(foci=tuple(tuple(point.tolist()) for point in foci))
    for point in singularities.wedge_corners:
        graded = with_wedge(instance, graded, point, task.tol)

    exclusions = tuple(
        Exclusion(point, np.full(2, JUMP_RADIUS * geometry.lengths.min())) for point in singularities.data_jumps
    )
    at_corners = Graded.for_smooth_solution(geometry, task.tol).replace(
        wedges=graded.wedges, foci=graded.foci, order=graded.order
    )
    task = task.replace(probes=initial.probes, singular=tuple(initial.singular), exclusions=exclusions)
    task = task.replace(corners=singularities.corner_functions, at_corners=at_corners)
    return PreparedTask(task, graded)


def search_for_layout(
    trial_log: TrialLog,
    prepared: PreparedTask,
    guess: Function | None,
    start: Mapping[str, float],
    confirm: bool = True,
) -> SearchResult:
    """Run the nested optimiser if the user gave a distribution, hyperparameters or bounds, and otherwise refine.

    `start` holds the first hyperparameters to try with a distribution that the user chose. With `confirm` false, a
    small residual is accepted without a second layout, and a graded distribution is always refined.
    """
    task, graded = prepared
    settings = task.instance.problem.settings
    if not uses_graded_distribution(task):
        search = NestedSearch(trial_log, task, chosen_distribution(task.instance.problem), guess, confirm)
        return SearchResult(search.run(start, NESTED_SEARCH_TRIALS, settings.shrink and confirm), graded)
    if confirm and (settings.hyperparameters or settings.bounds):
        graded = _with_user_values(graded, settings.hyperparameters)
        search = NestedSearch(trial_log, task, graded, guess)
        return SearchResult(search.run({}, NESTED_SEARCH_TRIALS), graded)
    kernels = graded.size(task.boxes)
    max_first_kernels = task.budget.kernels / _CONFIRMATION_HEADROOM ** len(task.box)
    if kernels <= max_first_kernels:
        if confirm and (result := solve_on_lean_layouts(trial_log, task, graded, guess)):
            return result
    elif kernels < _MAX_EXCESS_TO_COARSEN * task.budget.kernels:
        graded = graded.coarsened_to(max_first_kernels, task.boxes)
    return adapt(trial_log, task, graded, guess, confirm)


def _with_user_values(graded: Graded, values: Mapping[str, float]) -> Graded:
    """Return the distribution with the user's hyperparameters.

    If they place any feature, then they replace all the derived features. Otherwise only the named values change.
    """
    if any(name.endswith(".place") for name in values):
        return graded.with_values(values)
    return graded.with_values({**graded.values(), **values})


def tune_distribution(trial_log: TrialLog, task: Task, graded: Graded, outcome: Outcome) -> Outcome:
    """Optimise the hyperparameters near those of `outcome` if that is worthwhile, and return the better result."""
    trial_log.is_improving = False  # Refinement has ended by itself, and not for lack of budget.
    if not _is_worth_tuning(task, outcome):
        return outcome
    search = NestedSearch(trial_log, task, graded.with_values(outcome.hyperparameters), outcome.trial.field)
    trials = _SHRINKING_TRIALS if task.instance.problem.settings.shrink else task.tuning.optimizer_trials
    tuned = search.run(outcome.hyperparameters, trials, shrink=outcome.converged)
    if tuned is None:
        return outcome
    return better_outcome(outcome, tuned)


def _is_worth_tuning(task: Task, outcome: Outcome) -> bool:
    """Return whether refinement missed the tolerance, or met it and the user wants a smaller layout."""
    settings = task.instance.problem.settings
    if not uses_graded_distribution(task) or settings.optimizer == "none":
        return False
    if outcome.converged:
        return settings.shrink
    if settings.hyperparameters or settings.bounds:  # The optimiser has already run, as the main search.
        return False
    return outcome.status == UNDER_RESOLVED and outcome.error > ROUNDING
