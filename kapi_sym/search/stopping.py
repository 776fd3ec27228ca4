"""This module has the rules that end an adaptive search before it has converged.

A search ends when it has stalled, when the problem contradicts itself, or when further refinement is impossible or
would take too long. The rules read two figures, which are recorded in each round of refinement:

- The *misfit* is the estimated error if two layouts were compared, and otherwise the largest scaled residual.
- The *imbalance* is the mean residual of the worst equation, as a fraction of the mean size of its terms.
"""

from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import Kind
from kapi_sym.compiler.arguments import has_curved_jump
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.trial import Trial
from kapi_sym.kernels.graded import Graded
from kapi_sym.verdict import criteria
from kapi_sym.verdict.trial_log import TrialLog

# While every misfit is above this, refinement may still be closing in on a feature, so it gets twice as many rounds.
_LARGE_MISFIT = 1e-3

# An imbalance that comes from poor resolution falls to `_IMBALANCE_DROP` times itself within this many rounds.
_IMBALANCE_ROUNDS = 3
_IMBALANCE_DROP = 0.3
# In 1D, poor resolution is ruled out as the cause of an imbalance once the residual is below this fraction of it.
_RESOLVED_FRACTION = 0.1
# In 1D, poor resolution is also ruled out after this many rounds.
_MAX_ROUNDS_WITH_IMBALANCE = 8
# Above this condition estimate some function is nearly free, so the data must meet a compatibility condition.
_NEARLY_SINGULAR_CONDITION = 1e6

# The time to convergence is not predicted until this fraction of the time budget has been spent.
_MIN_FRACTION_TO_PREDICT = 0.1
# This is the finest spacing beside a singular curve, in units of `geometry.tolerance`. Points on an interface are
# moved off it by several such units, so finer kernels cannot be used.
_MIN_CURVE_SPACING = 50


def has_stalled(misfits: list[float], patience: int) -> bool:
    """Return whether the last `patience` rounds have failed to halve the smallest misfit of the rounds before them."""
    if min(misfits) > _LARGE_MISFIT:
        patience *= 2
    if len(misfits) <= patience:
        return False
    return min(misfits[-patience:]) > 0.5 * min(misfits[:-patience])


def is_contradictory(trial: Trial, imbalances: list[float]) -> bool:
    """Return whether an equation stays unmet because the problem contradicts itself, and not for lack of kernels.

    `imbalances` has one entry for each round so far. The last one is that of `trial`.
    """
    if not _imbalance_persists(trial, imbalances):
        return False
    if not _can_blame_problem(trial.task):
        return False
    if trial.task.tuning.is_1d:
        return criteria.has_redundant_conditions(trial) and _is_resolution_ruled_out(trial, imbalances)
    has_redundant_conditions = bool(trial.task.redundant_conditions)
    return has_redundant_conditions or _breaks_compatibility(trial)


def _imbalance_persists(trial: Trial, imbalances: list[float]) -> bool:
    """Return whether the imbalance is too large to accept, and has hardly fallen in the last few rounds."""
    if len(imbalances) <= _IMBALANCE_ROUNDS:
        return False
    lowest = min(imbalances[-_IMBALANCE_ROUNDS:])
    highest = max(imbalances[-_IMBALANCE_ROUNDS - 1 :])
    return lowest > _IMBALANCE_DROP * highest and not criteria.is_balanced(trial)


def _can_blame_problem(task: Task) -> bool:
    """Return whether a persistent imbalance may be blamed on the problem, and not on the nonlinear iteration."""
    if task.instance.program.linear:
        return True
    # In 1D, continuation is cheap enough to be tried before a nonlinear problem is given up.
    return bool(task.redundant_conditions) and not task.tuning.is_1d


def _is_resolution_ruled_out(trial: Trial, imbalances: list[float]) -> bool:
    """Return whether the layout of a 1D problem is too fine to be the cause of its imbalance."""
    return trial.residual < _RESOLVED_FRACTION * imbalances[-1] or len(imbalances) > _MAX_ROUNDS_WITH_IMBALANCE


def _breaks_compatibility(trial: Trial) -> bool:
    """Return whether the data seems to break a compatibility condition, as an unbalanced Neumann problem does.

    The residual of such a problem has mostly one sign, whereas that of a coarse layout oscillates.
    """
    imbalance = criteria.worst_imbalance(trial)
    has_one_sign = imbalance.signed_fraction > criteria.ONE_SIGNED_FRACTION * imbalance.fraction
    if not has_one_sign:
        return False
    return criteria.has_redundant_conditions(trial) or trial.condition_estimate > _NEARLY_SINGULAR_CONDITION


def check_time_to_converge(trial_log: TrialLog, task: Task, rounds: int) -> None:
    """Raise `BudgetExhausted` if the equations jump across a curve, and refinement cannot meet `tol` in time.

    This applies only if the domain is not cut along the curve. The residual then falls no faster than the time grows,
    so the time that is needed can be predicted from the last `rounds` trials.
    """
    if not has_curved_jump(task.instance.program.interior) or task.instance.dividers is not None:
        return
    recent = trial_log.history[-rounds:]
    best_residual = min(entry["residual"] for entry in recent)
    seconds_spent = recent[-1]["seconds"]
    seconds_needed = seconds_spent * best_residual / (criteria.RESIDUAL_MARGIN * task.tol)
    if seconds_spent > _MIN_FRACTION_TO_PREDICT * task.budget.seconds and seconds_needed > task.budget.seconds:
        reason = "the equations jump across a curve, where refinement is too slow for the time budget"
        raise BudgetExhausted(Kind.RESOLUTION, reason, False)


def check_curve_spacings(task: Task, graded: Graded) -> None:
    """Raise `BudgetExhausted` if the kernels beside a singular curve are finer than the geometry can represent."""
    for curve in graded.curves:
        if curve.singular and curve.spacing < _MIN_CURVE_SPACING * task.instance.geometry.tolerance:
            reason = "a term is singular along a curve, and the kernels beside that curve cannot be made any finer"
            raise BudgetExhausted(Kind.RESOLUTION, reason, False)
