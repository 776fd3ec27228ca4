"""The error estimate and the verdict: from two solutions on different layouts, never from a residual alone."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import EPSILON, Array, largest
from kapi_sym.numerics.field import Function
from kapi_sym.numerics.iteration import WEIGHT_FLOOR
from kapi_sym.numerics.scales import floored
from kapi_sym.numerics.trial import Trial

CONVERGED = "converged"
UNDER_RESOLVED = "under-resolved"
NO_SOLUTION = "no solution"
NOT_UNIQUE = "not unique or ill-conditioned"
DIVERGED = "diverged"

RESIDUAL_MARGIN = 30  # a scaled residual runs 5 to 20 times above the error it goes with
_AMPLIFYING = 1e3
_SUSPICIOUS_GAIN = 3e4
SINGULAR_GAIN = 1e11
_NOTHING = 1e-7  # an unknown this small beside the others, and all noise, is zero


class Comparison(NamedTuple):
    error: float
    place: Array  # of the largest difference
    singular: bool  # some function is free, or as good as free


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial with what is known about it."""

    trial: Trial
    status: str
    error: float
    hyperparameters: dict[str, float] = field(default_factory=dict)
    reason: str = ""

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED


def magnitudes(measured: Array, natural: Array, errors: Array, tol: float) -> Array:
    """What each unknown's error is relative to: its largest magnitude, unless it is zero to within that error."""
    beside_others = floored(measured, natural, 1.0)
    vanishes = (measured <= 30 * errors) & (measured <= max(_NOTHING, tol) * beside_others)
    return np.where(vanishes | (measured == 0), beside_others, measured)


def _differences(coarse: Trial, fine: Trial) -> Array:
    """The largest relative difference at each of the second trial's points."""
    differences = np.abs(fine.values - coarse.field.values(fine.points))
    return np.nan_to_num(
        differences / magnitudes(fine.measured, fine.natural, differences.max(axis=1), fine.task.tol)[:, None],
        nan=np.inf,
    ).max(axis=0)


def share_of_fine(coarse: Trial, fine: Trial, least: float) -> float:
    """The difference is the coarse layout's error; the fine one's is smaller, by about the ratio of their residuals."""
    return min(max(2 * fine.residual / max(coarse.residual, 1e-300), least), 1.0)


def compare(coarse: Trial, fine: Trial, share: float = 1.0) -> Comparison:
    shares = share * _differences(coarse, fine)
    # Two layouts can agree by chance when rounding is amplified along one function, so that has its own bound.
    rounding = 0.7 * EPSILON * fine.gain
    if fine.gain > _AMPLIFYING:
        rounding = max(rounding, 0.3 * _noise_response(fine))
    singular = fine.gain > SINGULAR_GAIN or (fine.gain > _expected_gain(fine) and _has_free_function(coarse, fine))
    error = max(largest(shares), rounding, fine.remainder, 1.0 if singular else 0.0)
    return Comparison(error, fine.points[shares.argmax()], singular)


def _noise_response(trial: Trial) -> float:
    """How far the solution would move if its residual were noise, as that of a sharp source's own rounding is."""
    rows, some = trial.system.rows, trial.points[:: 1 + len(trial.points) // 150]
    residuals = rows.residuals_at(rows.stations.jets(trial.field))
    scales = floored(trial.measured, trial.natural, WEIGHT_FLOOR)[:, None]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, rows.count))
    return max(largest(trial.system.respond(sign * residuals).values(some) / scales) for sign in signs)


def _expected_gain(trial: Trial) -> float:
    """The most that a well-posed problem shows. On a line, an error at the narrowest kernel has a long lever."""
    lever = (
        np.diff(trial.task.box).max() / min(layout.widths.min() for layout in trial.layouts)
        if len(trial.task.box) == 1
        else 0.0
    )
    return max(_SUSPICIOUS_GAIN, 300 * lever)


def _has_free_function(coarse: Trial, fine: Trial) -> bool:
    """Push both systems along their most amplified function: a well-posed problem gives the same answer twice."""
    answers = [
        trial.system.respond(_forcing(trial, fine.system.noise[0])).values(fine.points) for trial in (coarse, fine)
    ]
    scales = fine.system.rows.scales[:, None]
    return not largest((answers[0] - answers[1]) / scales) < 0.3 * largest(answers[1] / scales)


def _forcing(trial: Trial, shape: Function) -> Array:
    """The shape as a source in each equation, in that equation's units."""
    rows = trial.system.rows
    derivatives = trial.task.instance.program.derivatives
    slow = np.prod(np.diff(trial.task.box)[:, 0] ** -np.array(derivatives, float), axis=1)
    forcing = rows.magnitudes(np.abs(shape.jets(rows.stations.points, derivatives[:1])) * slow[:, None])
    signed = rows.magnitudes(
        np.abs(np.maximum(shape.jets(rows.stations.points, derivatives[:1]).real, 0)) * slow[:, None]
    )
    for block, span in rows.blocks():
        forcing[span] = 2 * signed[span] - forcing[span] if block.kind == "interior" else 0
    return forcing


def is_balanced(trial: Trial) -> bool:
    imbalance, tol = trial.imbalance, trial.task.tol
    # With conditions to spare, even a small residual of one sign means that they disagree.
    disagree = imbalance.net > max(10 * tol, 0.5 * imbalance.share) and has_spare_conditions(trial)
    return imbalance.share <= min(0.05, 3 * math.sqrt(tol)) and not disagree


def has_spare_conditions(trial: Trial) -> bool:
    """On a line, more than the order; otherwise a pinned point or an integral, which go with a compatibility rule."""
    instance, blocks = trial.task.instance, trial.checks.stations.blocks
    if len(trial.task.box) > 1:
        pinned = any(len(site.fixed) == len(trial.task.box) for site in instance.sites)
        return pinned or bool(instance.program.constraints)
    given = sum(
        len(b.statement.residuals) * (1 if b.kind == "integral" else b.points) for b in blocks if b.kind != "interior"
    )
    return given > len(trial.task.boxes) * instance.program.orders.sum()


def is_promising(trial: Trial) -> bool:
    """Whether a second layout could confirm this one."""
    return trial.settled and trial.residual <= max(RESIDUAL_MARGIN * trial.task.tol, 1e-12)


def judge(
    trial: Trial, other: Trial | None, comparison: Comparison | None, hyperparameters: dict[str, float]
) -> Outcome:
    """`comparison` is with a layout that differs everywhere; `other` is any earlier trial, for a rough estimate."""
    task = trial.task
    describe = task.instance.geometry.describe
    if not trial.settled:
        reason = f"the {task.linearization.title()} iteration did not settle; give a guess or a curriculum"
        return Outcome(trial, DIVERGED, max(1.0, trial.remainder), hyperparameters, reason)
    confirmed = comparison is not None
    if comparison is None:
        rough = largest(_differences(other, trial)) if other else 0.0
        comparison = Comparison(
            max(rough, trial.residual, trial.imbalance.share, EPSILON * trial.gain, 1.01 * task.tol),
            trial.points[0],
            False,
        )
    elif comparison.error <= task.tol and is_promising(trial) and is_balanced(trial):
        return Outcome(trial, CONVERGED, comparison.error, hyperparameters)
    error = max(
        comparison.error, trial.residual / RESIDUAL_MARGIN, 0.0 if is_balanced(trial) else trial.imbalance.share
    )
    if comparison.singular and is_balanced(trial):
        if _is_resonant(trial):
            reason = "the data drives a function that the operator leaves free (an unbalanced flux, or a resonance); balance the data, or declare time if it only grows very large"
            return Outcome(trial, NO_SOLUTION, error, hyperparameters, reason)
        reason = (
            f"errors are amplified about {trial.gain:.0e} times; add a missing condition, fix a free constant "
            "(a value at a point, or an integral), or loosen tol"
        )
        return Outcome(trial, NOT_UNIQUE, error, hyperparameters, reason)
    if confirmed and is_promising(trial) and error > 1e-11 and trial.residual < 1e-11 and trial.gain > _AMPLIFYING:
        reason = f"rounding errors are amplified about {trial.gain:.0e} times; loosen tol to about {3 * error:.0e}"
        return Outcome(trial, NOT_UNIQUE, error, hyperparameters, reason)
    if trial.residual < 1e-12 and error < 1e-11:
        return Outcome(trial, UNDER_RESOLVED, error, hyperparameters, "rounding allows no more digits; loosen tol")
    place = comparison.place if is_promising(trial) and other else trial.checks.points[trial.local.argmax()]
    reason = f"the error is largest near {describe(place)}; raise the budgets, loosen tol, or give a feature there"
    return Outcome(trial, UNDER_RESOLVED, error, hyperparameters, reason)


def _is_resonant(trial: Trial) -> bool:
    """The solution is out of all proportion to the data."""
    rows = trial.system.rows
    data = largest(rows.residuals * rows.weights)
    return (
        trial.task.instance.program.linear
        and largest(trial.measured / rows.scales) > max(1e-4 * trial.gain, 1e5) * data > 0
    )


def contradiction(trial: Trial, hyperparameters: dict[str, float]) -> Outcome:
    """For a linear problem whose imbalance no refinement reduces."""
    share, _, label = trial.imbalance
    reason = (
        f"a share of {share:.1g} of {label} stays unmet however the kernels are refined; "
        "look for conditions that contradict each other or the sources"
    )
    return Outcome(trial, NO_SOLUTION, max(share, 1.0), hyperparameters, reason)
