"""The interface between the steady solvers and their clients, which are the searches and the verdict.

A solve on one layout is called a *trial*. `steady.least_squares` and `separable.trial` each implement it. The searches
in `search` run many trials on different layouts, and `verdict` decides from two of them whether the answer can be
believed. Neither knows which solver made a trial.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.field import Field, Function
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.scales import Balance
from kapi_sym.discretization.task import Task

# A trial may raise these if its layout is merely unsuitable. The search then goes on with another.
TRIAL_FAILURES = (Undefined, np.linalg.LinAlgError, FloatingPointError)


class Imbalance(NamedTuple):
    """How badly the worst equation is met on average, relative to the size of its terms."""

    fraction: float  # integral of |residual| over the integral of (|terms| + |residual|), so between 0 and 1
    signed_fraction: float  # the same with |integral of the residual| as the numerator, so that opposite signs cancel
    label: str  # describes the statement to which that equation belongs


class Response(NamedTuple):
    """The solution of the linearised problem for some source."""

    field: Field
    unmet_fraction: float  # how much of the source it fails to balance


class ValidatedField(ABC):
    """A field on a layout, with its residual at points that were not fitted. This is the base of `Trial` and `Mode`."""

    task: Task
    kernels: int  # the number of kernels
    field: Field
    magnitudes: Array  # the largest magnitude of each unknown, where the tolerance applies
    balance: Balance  # how the magnitudes of the unknowns are related
    scales: Array  # the scale of each unknown, which is its magnitude with a floor
    residual: float  # the largest scaled residual, which is some ten times the local relative error
    # These are the unknowns' values at a narrow peak or switch in a function of them, if one was found.
    narrow_state: tuple[complex, ...] | None

    @property
    @abstractmethod
    def worst_point(self) -> Array:
        """The point that has the largest scaled residual."""

    @property
    @abstractmethod
    def points(self) -> Array:
        """The points at which two layouts are compared. The tolerance applies at all of them."""

    @property
    @abstractmethod
    def values(self) -> Array:
        """The field's values (unknown, point) at `points`."""

    def values_of(self, field: Field) -> Array:
        """Return another field's values at `points`."""
        return field.values(self.points)

    def point(self, index: int) -> Array:
        """Return one of `points`."""
        return np.asarray(self.points[index])


class Trial(ValidatedField):
    """The solution of a task on one layout. Constructing it solves and validates."""

    update_norm: float  # the relative size of the last step of the nonlinear iteration, or of GMRES's error
    iteration_converged: bool  # whether that iteration converged, which says nothing about the discretisation error
    steps: int  # the number of steps of that iteration
    # A further solve is cheap if there is a factorisation. If not, the verdict examines the coarser of two trials.
    has_cheap_solves = True
    # Without corner functions, the error at a singular point falls only like a power of the spacing.
    may_converge_slowly = False

    @property
    @abstractmethod
    def imbalance(self) -> Imbalance:
        """The equation whose integrated residual is the largest fraction of its integrated terms."""

    @property
    def incompatibility(self) -> Imbalance:
        """The imbalance of all the statements together, weighted as in a compatibility condition on their data.

        A solver whose `imbalance` measures that already need not override this.
        """
        return self.imbalance

    @abstractmethod
    def samples(self) -> Iterator[tuple[Statement, Inputs]]:
        """Yield each statement with the solution at its validation points, wherever the tolerance applies."""

    @abstractmethod
    def sensitivity(self, parameter: str) -> Field:
        """Return the derivative s of the solution by a parameter p. It solves J s = -dF/dp, for the residual F."""

    @property
    @abstractmethod
    def condition_estimate(self) -> float:
        """A randomised estimate of the condition number: the relative response of the solution to unit noise."""

    @property
    @abstractmethod
    def usual_condition(self) -> float:
        """The largest condition estimate that a well-posed problem is expected to show on this layout."""

    @property
    @abstractmethod
    def most_amplified(self) -> Function:
        """The response to that noise. If the problem leaves a function free, this is nearly that function."""

    @abstractmethod
    def response_to(self, source: Function) -> Response:
        """Solve the linearised problem with no data but a source in the equations, which has a function's shape."""

    @abstractmethod
    def amplified_noise(self) -> float:
        """Return the relative error that the noise in this solve, such as rounding in a sharp source, may cause."""

    @property
    @abstractmethod
    def data_amplification(self) -> float:
        """For a linear problem, the size of the solution over that of the data, or zero if there is no data."""
