"""Decides whether a steady trial is converged, and diagnoses one that is not.

A trial is converged if all of these hold:

1. Its nonlinear iteration converged.
2. Its scaled residual at the validation points is small (`is_promising`).
3. Each equation's mean residual is small beside the equation's terms, and its data is compatible (`is_balanced`).
4. Its comparison with another layout gives an error within tol (`estimate.compare`).
5. It keeps to its bounds and crosses no pole (`accept`).
"""

import math

from kapi_sym.arrays import EPSILON, max_abs
from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.trial import Imbalance, Trial
from kapi_sym.tolerances import ERROR_BOUND_FACTOR, ROUNDING
from kapi_sym.verdict.admissibility import Sampled, find_violation, is_restricted
from kapi_sym.verdict.advice import NEAR_ROUNDING, advise_looser_tol
from kapi_sym.verdict.conditioning import AMPLIFYING_CONDITION
from kapi_sym.verdict.estimate import Comparison, relative_differences
from kapi_sym.verdict.status import CONVERGED, DIVERGED, NO_SOLUTION, NOT_UNIQUE, UNDER_RESOLVED, Outcome

# The scaled residual may be this multiple of tol, because it is typically 5 to 20 times the error that goes with it.
RESIDUAL_MARGIN = 30
# A residual has mostly one sign if this fraction of its integral survives cancellation. Contradictory conditions leave
# such a residual, whereas that of a discretisation error oscillates.
ONE_SIGNED_FRACTION = 0.5
# An equation's imbalance may be this multiple of sqrt(tol), since derivatives keep at least half the values' digits.
_IMBALANCE_FACTOR = 3
# However loose tol is, the imbalance may not exceed this fraction of the equation's terms.
_MAX_IMBALANCE = 0.05
# A trial that has not been compared reports an error of at least this multiple of tol, so that it never seems to
# meet the tolerance.
UNCONFIRMED_ERROR_FACTOR = 1.01
# Data that is amplified by more than this fraction of the condition estimate has a component along the free function.
_RESONANT_FRACTION = 1e-4
# It must also be amplified by more than this, because a well-posed problem may show less.
_MIN_RESONANT_AMPLIFICATION = 1e5

RESONANCE_MESSAGE = (
    "the data excites a function that the equations leave free, as an unbalanced flux or a resonance does; "
    "balance the data, or declare time if the solution only grows very large"
)


def is_balanced(trial: Trial) -> bool:
    """Return whether every equation's mean residual is small beside its terms, and shows no contradiction."""
    imbalance = worst_imbalance(trial)
    tol = trial.task.tol
    # If there are redundant conditions, even a small residual of one sign means that they disagree.
    if _is_one_signed(imbalance, tol) and has_redundant_conditions(trial):
        return False
    return imbalance.fraction <= min(_MAX_IMBALANCE, _IMBALANCE_FACTOR * math.sqrt(tol))


def worst_imbalance(trial: Trial) -> Imbalance:
    """Return the imbalance that shows the data to be incompatible, if it is, and otherwise that of the worst equation.

    The first takes further solves, so it is measured only on a trial that might otherwise be accepted.
    """
    if (
        is_promising(trial)
        and has_redundant_conditions(trial)
        and _is_one_signed(trial.incompatibility, trial.task.tol)
    ):
        return trial.incompatibility
    return trial.imbalance


def _is_one_signed(imbalance: Imbalance, tol: float) -> bool:
    """Return whether a residual has mostly one sign, and is too large to ignore."""
    return imbalance.signed_fraction > max(ERROR_BOUND_FACTOR * tol, ONE_SIGNED_FRACTION * imbalance.fraction)


def has_redundant_conditions(trial: Trial) -> bool:
    """Return whether the problem has conditions that could contradict the rest of it.

    Those are any beyond the number that the equations need. A condition at a single point and an integral constraint
    count too, since they may go with a compatibility condition on the data. In 1D they count only on a periodic axis.
    """
    task = trial.task
    instance = task.instance
    if task.tuning.is_1d and not instance.geometry.periodic:
        return bool(task.redundant_conditions)
    has_point_condition = any(len(site.fixed) == len(task.box) for site in instance.sites)
    return bool(task.redundant_conditions or has_point_condition or instance.program.constraints)


def is_promising(trial: Trial) -> bool:
    """Return whether the iteration converged, with a residual so small that a second layout could confirm the trial."""
    return trial.iteration_converged and trial.residual <= max(RESIDUAL_MARGIN * trial.task.tol, ROUNDING)


def judge(
    trial: Trial, other: Trial | None, comparison: Comparison | None, hyperparameters: dict[str, float]
) -> Outcome:
    """Return the verdict on a trial.

    `comparison` must be with a layout that differs everywhere, and without one the trial cannot be converged. In that
    case `other`, which may be any earlier trial, contributes to a rough estimate of the error.
    """
    tol = trial.task.tol
    if not trial.iteration_converged:
        text = f"the {trial.task.linearization.title()} iteration did not converge; give a guess or a curriculum"
        return Outcome(trial, DIVERGED, max(1.0, trial.update_norm), hyperparameters, Cause(Kind.ITERATION, text))

    if comparison is None:
        difference = max_abs(relative_differences(other, trial)) if other else 0.0
        rounding = EPSILON * trial.condition_estimate if trial.has_cheap_solves else 0.0
        error = max(difference, trial.residual, trial.imbalance.fraction, rounding, UNCONFIRMED_ERROR_FACTOR * tol)
        status, cause = _diagnose(trial, None, error)
        return Outcome(trial, status, error, hyperparameters, cause)

    if comparison.error <= tol and is_promising(trial) and is_balanced(trial):
        return accept(trial, comparison.error, hyperparameters, comparison.comparison_solution)
    imbalance = 0 if is_balanced(trial) else worst_imbalance(trial).fraction
    error = max(comparison.error, trial.residual / RESIDUAL_MARGIN, imbalance)
    status, cause = _diagnose(trial, comparison, error)
    return Outcome(trial, status, error, hyperparameters, cause, comparison.comparison_solution)


def accept(
    trial: Trial,
    error: float,
    hyperparameters: dict[str, float],
    comparison_solution: tuple[Field, float] | None = None,
) -> Outcome:
    """Return the verdict on a trial that is accurate enough. It is converged, unless it is inadmissible."""
    instance = trial.task.instance
    if is_restricted(instance):
        samples = (Sampled(*sample) for sample in trial.samples())
        found = find_violation(instance, samples, trial.scales, trial.task.tol)
        if found is not None:
            return Outcome(trial, found.status, math.inf, hyperparameters, found.cause)
    return Outcome(trial, CONVERGED, error, hyperparameters, None, comparison_solution)


def _diagnose(trial: Trial, comparison: Comparison | None, error: float) -> tuple[str, Cause]:
    """Return the status and the cause for a trial whose iteration converged, but that fails another criterion."""
    condition = comparison.condition_estimate if comparison else 0.0
    amplification = f"errors are amplified about {condition:.0e} times"
    if comparison and comparison.is_singular and is_balanced(trial):
        if is_resonant(trial):
            return NO_SOLUTION, Cause(Kind.RESONANCE, RESONANCE_MESSAGE)
        remedy = "add a missing condition, or fix a free constant by a value at a point or by an integral"
        return NOT_UNIQUE, Cause(Kind.CONDITIONS, f"{amplification}; {remedy}")

    if comparison and trial.residual < NEAR_ROUNDING < error and condition > AMPLIFYING_CONDITION:
        remedy = advise_looser_tol(error) or "look for a missing condition"
        return NOT_UNIQUE, Cause(Kind.ROUNDING, f"rounding {amplification}; {remedy}")

    if trial.residual < ROUNDING and error < NEAR_ROUNDING:
        return UNDER_RESOLVED, Cause(Kind.ROUNDING, "rounding errors prevent a more accurate answer")

    # If the residual is small everywhere, only the comparison shows where the error is.
    place = comparison.place if comparison and is_promising(trial) else trial.worst_point
    geometry = trial.task.instance.geometry
    text = f"the error is largest near {geometry.describe(place)}"
    return UNDER_RESOLVED, Cause(Kind.RESOLUTION, text, geometry.coordinates_by_name(place))


def is_resonant(trial: Trial) -> bool:
    """Return whether the solution of a linear problem is out of all proportion to its data, which is not zero."""
    if not trial.task.instance.program.linear:
        return False
    resonant_amplification = max(_RESONANT_FRACTION * trial.condition_estimate, _MIN_RESONANT_AMPLIFICATION)
    return trial.data_amplification > resonant_amplification


def contradiction_outcome(trial: Trial, hyperparameters: dict[str, float]) -> Outcome:
    """Return the verdict "no solution", for a problem whose imbalance no refinement reduces."""
    fraction, _, label = worst_imbalance(trial)
    remedy = "look for conditions that contradict each other or the sources"
    if trial.task.redundant_conditions:
        remedy = f"{trial.task.redundant_conditions[0]}, so {remedy}"
    text = f"the relative residual of {label} stays at about {fraction:.1g} however the kernels are refined; {remedy}"
    return Outcome(trial, NO_SOLUTION, max(fraction, 1.0), hyperparameters, Cause(Kind.CONDITIONS, text))
