"""What a trial must show to be called converged, and the diagnosis of one that does not."""

import math
from collections.abc import Iterator

from kapi_sym.arrays import EPSILON, largest
from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.steady.newton import WEIGHT_FLOOR
from kapi_sym.discretization.steady.trial import Trial
from kapi_sym.verdict.admissibility import Sampled, is_restricted, violation
from kapi_sym.verdict.advice import looser_tol
from kapi_sym.verdict.conditioning import AMPLIFYING
from kapi_sym.verdict.estimate import Comparison, differences
from kapi_sym.verdict.status import CONVERGED, DIVERGED, NO_SOLUTION, NOT_UNIQUE, PROMISE, UNDER_RESOLVED, Outcome

RESIDUAL_MARGIN = 30  # a scaled residual runs 5 to 20 times above the error it goes with
ONE_SIGNED = 0.5  # the share of an imbalance that survives cancellation when conditions disagree; an error's cancels
_MOST_IMBALANCE = 0.05  # of an equation's own terms, however loose tol is
_IMBALANCE_FACTOR = 3  # times sqrt(tol): derivatives keep at least half the digits of the values
_ROUNDING = 1e-12  # a scaled residual that no layout improves on
_NEAR_ROUNDING = 1e-11  # a residual or an error that is rounding and little else
_RESONANT_SHARE = 1e-4  # of the gain: data that is amplified this much has a part along the free function
_RESONANT_GROWTH = 1e5  # and less than this a sound problem may show
RESONANCE = (
    "the data drives a function that the operator leaves free (an unbalanced flux, or a resonance); "
    "balance the data, or declare time if the solution only grows very large"
)


def is_balanced(trial: Trial) -> bool:
    imbalance, tol = trial.imbalance, trial.task.tol
    # With conditions to spare, even a small residual of one sign means that they disagree.
    disagree = imbalance.net > max(PROMISE * tol, ONE_SIGNED * imbalance.share) and has_spare_conditions(trial)
    return imbalance.share <= min(_MOST_IMBALANCE, _IMBALANCE_FACTOR * math.sqrt(tol)) and not disagree


def has_spare_conditions(trial: Trial) -> bool:
    """More than the count asks for, or a pinned point or an integral, which may go with a compatibility rule."""
    task, instance = trial.task, trial.task.instance
    if task.tuning.point_boundary and not instance.geometry.periodic:
        return bool(task.surplus)
    pinned = any(len(site.fixed) == len(task.box) for site in instance.sites)
    return bool(task.surplus or pinned or instance.program.constraints)


def is_promising(trial: Trial) -> bool:
    """Whether a second layout could confirm this one."""
    return trial.settled and trial.residual <= max(RESIDUAL_MARGIN * trial.task.tol, _ROUNDING)


def judge(
    trial: Trial, other: Trial | None, comparison: Comparison | None, hyperparameters: dict[str, float]
) -> Outcome:
    """`comparison` is with a layout that differs everywhere; `other` is any earlier trial, for a rough estimate."""
    tol = trial.task.tol
    if not trial.settled:
        reason = f"the {trial.task.linearization.title()} iteration did not converge; give a guess or a curriculum"
        return Outcome(trial, DIVERGED, max(1.0, trial.remainder), hyperparameters, Cause(Kind.ITERATION, reason))
    if comparison is None:
        rough = largest(differences(other, trial)) if other else 0.0
        error = max(rough, trial.residual, trial.imbalance.share, EPSILON * trial.gain, 1.01 * tol)
    elif comparison.error <= tol and is_promising(trial) and is_balanced(trial):
        return accepted(trial, comparison.error, hyperparameters, comparison.witness)
    else:
        error = max(
            comparison.error, trial.residual / RESIDUAL_MARGIN, 0 if is_balanced(trial) else trial.imbalance.share
        )
    status, cause = _diagnosis(trial, comparison, error)
    return Outcome(trial, status, error, hyperparameters, cause, comparison.witness if comparison else None)


def accepted(
    trial: Trial, error: float, hyperparameters: dict[str, float], witness: tuple[Field, float] | None = None
) -> Outcome:
    """For a trial that is accurate enough: it is converged, unless it breaks a bound or crosses a pole."""
    instance = trial.task.instance
    if is_restricted(instance):
        sizes = trial.balance.floored(trial.measured, WEIGHT_FLOOR)
        if found := violation(instance, _samples(trial), sizes, trial.task.tol):
            return Outcome(trial, found.status, math.inf, hyperparameters, found.cause)
    return Outcome(trial, CONVERGED, error, hyperparameters, witness=witness)


def _samples(trial: Trial) -> Iterator[Sampled]:
    collocation = trial.checks.collocation
    for block in collocation.blocks:
        inputs = collocation.inputs(block, block.at, trial.jets)
        yield Sampled(block.statement, inputs.at(trial.task.promised(inputs.points)))


def _diagnosis(trial: Trial, comparison: Comparison | None, error: float) -> tuple[str, Cause]:
    amplified = f"errors are amplified about {trial.gain:.0e} times"
    if comparison and comparison.singular and is_balanced(trial):
        if is_resonant(trial):
            return NO_SOLUTION, Cause(Kind.RESONANCE, RESONANCE)
        mend = "add a missing condition, or fix a free constant by a point or an integral"
        return NOT_UNIQUE, Cause(Kind.CONDITIONS, f"{amplified}; {mend}")
    if comparison and trial.residual < _NEAR_ROUNDING < error and trial.gain > AMPLIFYING:
        return NOT_UNIQUE, Cause(
            Kind.ROUNDING, f"rounding {amplified}; {looser_tol(error) or 'look for a missing condition'}"
        )
    if trial.residual < _ROUNDING and error < _NEAR_ROUNDING:
        return UNDER_RESOLVED, Cause(Kind.ROUNDING, "rounding allows no more digits")
    place = comparison.place if comparison and is_promising(trial) else trial.checks.points[trial.local.argmax()]
    geometry = trial.task.instance.geometry
    text = f"the error is largest near {geometry.describe(place)}"
    return UNDER_RESOLVED, Cause(Kind.RESOLUTION, text, geometry.named(place))


def is_resonant(trial: Trial) -> bool:
    """The solution is out of all proportion to the data."""
    rows = trial.system.rows
    data = largest(rows.residuals * rows.weights)
    return (
        trial.task.instance.program.linear
        and largest(trial.measured / rows.scales) > max(_RESONANT_SHARE * trial.gain, _RESONANT_GROWTH) * data > 0
    )


def contradiction(trial: Trial, hyperparameters: dict[str, float]) -> Outcome:
    """For a linear problem whose imbalance no refinement reduces."""
    share, _, label = trial.imbalance
    spare = "".join(f"{each}, so " for each in trial.task.surplus[:1])
    reason = (
        f"a share of {share:.1g} of {label} stays unmet however the kernels are refined; "
        f"{spare}look for conditions that contradict each other or the sources"
    )
    return Outcome(trial, NO_SOLUTION, max(share, 1.0), hyperparameters, Cause(Kind.CONDITIONS, reason))
