"""This module tries to solve a linear 1D problem with boundary layers on two *lean* layouts, before any refinement.

The usual 1D layout aims at full precision, whatever `tol` is. Most problems need that. An error in the slope at a
narrow source acts over the whole domain, and a resonance shows only if the kernels resolve its free function to many
digits. A well-conditioned problem needs only the digits that `tol` asks for. A thin boundary layer then takes about a
third fewer kernels.

The lean pair must pass the whole verdict, and its condition estimate must be small as well. Otherwise it is discarded,
and the usual search runs as if the pair had not been tried.
"""

import math

from kapi_sym.budget import BudgetExhausted
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.task import Task
from kapi_sym.kernels.graded import Graded
from kapi_sym.search.adaptive import SearchResult, solve_on_distribution
from kapi_sym.search.refinement_loop import FINER_COMPARISON_FACTOR
from kapi_sym.verdict import criteria, estimate
from kapi_sym.verdict.conditioning import AMPLIFYING_CONDITION
from kapi_sym.verdict.trial_log import TrialLog

# On the flank of an exponential layer, the measured error is about 10**(-1.65/growth), and hardly depends on kappa.
# The growth is this number divided by the digits, which leaves about one digit to spare.
_GROWTH_TIMES_DIGITS = 1.4
# Each ghost kernel gives about 1.4 digits at the wall, which leaves as much to spare with this many for each digit.
_GHOSTS_PER_DIGIT = 0.85
# The layouts are made for at least this many digits. They then resolve a free function so well that it would raise the
# condition estimate far above `AMPLIFYING_CONDITION`. With a larger growth, the error also becomes erratic.
_MIN_DIGITS = 7.5
# The fit takes this fraction of the usual two points per spacing. Its error starts to rise below about 0.7.
_FITTED_FRACTION = 0.75
# The pair is tried only if it has at most this fraction of the usual kernels. A smaller saving does not repay the
# attempts that fail.
_MAX_KERNEL_FRACTION = 0.85


def solve_on_lean_layouts(
    trial_log: TrialLog, task: Task, graded: Graded, guess: Function | None
) -> SearchResult | None:
    """Return the converged result of the lean pair, or None if the pair does not apply or is not accepted.

    `graded` is the distribution from which the usual search would start.
    """
    # An output may be a flux or a value in a far tail, and redundant conditions may disagree only slightly. Both have a
    # use for more digits than tol.
    if task.instance.problem.outputs or task.redundant_conditions or not _has_only_boundary_layers(task, graded):
        return None
    lean = _fitted_to_tolerance(graded, task.tol)
    if lean.size(task.boxes) > _MAX_KERNEL_FRACTION * graded.size(task.boxes):
        return None
    task = task.replace(fitted_fraction=_FITTED_FRACTION)
    coarse = solve_on_distribution(trial_log, "start", task, lean, guess)
    if coarse is None or not criteria.is_promising(coarse):
        return None
    try:
        fine = solve_on_distribution(trial_log, "finer", task, lean.finer(FINER_COMPARISON_FACTOR), coarse.field)
        if fine is None or not fine.condition_estimate < AMPLIFYING_CONDITION:
            return None
        outcome = criteria.judge(fine, coarse, estimate.compare(coarse, fine), lean.values())
    except (BudgetExhausted, KeyboardInterrupt):  # The first trial is then the best that the user can be given.
        trial_log.offer(criteria.judge(coarse, None, None, lean.values()))
        raise
    if not outcome.converged:
        return None
    return SearchResult(trial_log.offer(outcome), lean)


def _has_only_boundary_layers(task: Task, graded: Graded) -> bool:
    """Return whether the problem is linear and 1D, and has layers at the ends of its range but no other feature."""
    if not (task.tuning.is_1d and task.instance.program.linear) or len(task.cells) > 1 or graded.foci:
        return False
    places = {place for place, _ in graded.axes[0].layers}
    return bool(places) and places <= set(task.box[0].tolist())


def _fitted_to_tolerance(graded: Graded, tol: float) -> Graded:
    """Return the distribution with the growth and the ghost kernels that `tol` needs, but never a finer one."""
    digits = max(-math.log10(tol), _MIN_DIGITS)
    growth = max(_GROWTH_TIMES_DIGITS / digits, graded.growth)
    ghosts = min(math.ceil(_GHOSTS_PER_DIGIT * digits), graded.ghosts)
    return graded.replace(growth=growth, ghosts=ghosts)
