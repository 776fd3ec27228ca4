"""Defines the statuses that a solve can have, and ranks trials that have been given one."""

from dataclasses import dataclass, field

from kapi_sym.causes import Cause
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.trial import Trial

CONVERGED = "converged"
UNDER_RESOLVED = "under-resolved"
NO_SOLUTION = "no solution"
NOT_UNIQUE = "not unique or ill-conditioned"
DIVERGED = "diverged"
OUTSIDE_TABLE = "outside a table"  # the answer needs a table of data beyond its first or last row


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial with its verdict."""

    trial: Trial
    status: str
    error: float  # the estimated relative error
    hyperparameters: dict[str, float] = field(default_factory=dict)
    cause: Cause | None = None  # why it is not converged, if it is not
    # This is the solution with which the trial was compared, and the fraction of their difference that counts as the
    # trial's error.
    comparison_solution: tuple[Field, float] | None = None

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED


def better_outcome(first: Outcome | None, second: Outcome) -> Outcome:
    """Return the outcome that is more useful to the user. A tie goes to the second."""
    if first is None or _rank(second) <= _rank(first):
        return second
    return first


def _rank(outcome: Outcome) -> tuple[int, float]:
    """Return a key that sorts the better outcomes first.

    Converged outcomes come first, and among them fewer kernels are better. Then come diagnoses of an ill-posed problem,
    then inaccurate answers, and then diverged ones. Within each of those groups, a smaller residual is better.
    """
    if outcome.converged:
        return 0, outcome.trial.kernels
    if outcome.status in (NO_SOLUTION, NOT_UNIQUE):
        group = 1
    elif outcome.status == DIVERGED:
        group = 3
    else:
        group = 2
    # The imbalance is held to about sqrt(tol), so its square is comparable with the residual.
    return group, max(outcome.trial.residual, outcome.trial.imbalance.fraction**2)
