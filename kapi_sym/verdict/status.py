"""The statuses of a solve, and a trial that has been given one."""

from dataclasses import dataclass, field

from kapi_sym.causes import Cause
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.steady.trial import Trial

CONVERGED = "converged"
UNDER_RESOLVED = "under-resolved"
NO_SOLUTION = "no solution"
NOT_UNIQUE = "not unique or ill-conditioned"
DIVERGED = "diverged"
OUTSIDE_TABLE = "outside a table"
PROMISE = 10  # times tol: the true error that converged stands for


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial with what is known about it."""

    trial: Trial
    status: str
    error: float
    hyperparameters: dict[str, float] = field(default_factory=dict)
    cause: Cause | None = None  # unless it is converged
    witness: tuple[Field, float] | None = None  # what it was compared with, and its own share of the difference

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED


def better(first: Outcome | None, second: Outcome) -> Outcome:
    """Converged beats a diagnosis, which beats a rough answer; among rough ones the smaller misfit wins."""

    def rank(outcome: Outcome) -> tuple[int, float]:
        if outcome.converged:
            return 0, outcome.trial.kernels
        standing = 1 if outcome.status in (NO_SOLUTION, NOT_UNIQUE) else 3 if outcome.status == DIVERGED else 2
        return standing, max(outcome.trial.residual, outcome.trial.imbalance.share**2)

    return second if first is None or rank(second) <= rank(first) else first
