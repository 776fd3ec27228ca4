"""Holds the state that one step hands to the next, and transfers it to a new layout.

The state also predicts the starting values of the next Newton iteration, by extrapolating the last step's collocation
polynomial (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, combine
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.product_basis import ProductBasis
from kapi_sym.discretization.radau import Radau, legendre_at
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.time_stepping.stages import Step

# Only this many Legendre terms of a step are extrapolated, because higher ones grow wildly outside the step.
PREDICTOR_TERMS = 4
# A step is extrapolated over at most this multiple of its size.
_MAX_EXTRAPOLATION = 3

# These are the Taylor coefficients (power, term) of the Legendre polynomials at the end of a step. The constant terms
# are left out, so that the series gives increments.
_POWERS = np.arange(1, PREDICTOR_TERMS)
_LEGENDRE_BEYOND_END = np.vstack(
    [legendre_at(np.ones(1), PREDICTOR_TERMS - 1, power) / math.factorial(power) for power in _POWERS.tolist()]
)


def state_mask(orders_in_time: Sequence[int]) -> Array:
    """Returns the mask (order in time, unknown) of the values and time derivatives that a state holds."""
    return _state_mask(tuple(orders_in_time))


@functools.cache
def _state_mask(orders_in_time: tuple[int, ...]) -> Array:
    num_orders = np.maximum(orders_in_time, 1)
    mask = np.arange(num_orders.max())[:, None] < num_orders
    mask.flags.writeable = False
    return np.asarray(mask)


class State(NamedTuple):
    """The solution and its sensitivities at one time, as coefficients of the kernels in `basis`."""

    basis: Basis | ProductBasis
    # The shape is (1 + parameter, order in time, unknown, kernel). Index 0 is the solution; the sensitivities follow.
    coefficients: Array
    # The first Legendre terms of the last step, (term, unknown, kernel). It is empty if there is nothing to
    # extrapolate. It is zero for an unknown whose time derivatives are in the state, since those predict it already.
    predictor: Array
    last_step_size: float = 0.0

    @classmethod
    def without_predictor(cls, basis: Basis | ProductBasis, coefficients: Array) -> "State":
        """Returns a state with no earlier step to extrapolate from."""
        return cls(basis, coefficients, coefficients[0, :0])

    @classmethod
    def after_step(cls, step: Step, solved: list[Array], series: Array, orders_in_time: Sequence[int]) -> "State":
        """Returns the state at the end of an accepted step.

        Args:
            step: The step.
            solved: The stage coefficients of the solution, and then those of each sensitivity.
            series: The Legendre series of the solution on the step, (term, unknown, kernel).
            orders_in_time: The order of each unknown's highest time derivative in the equations.
        """
        discretization = step.jacobian.discretization
        # The last Radau node is the end of the step.
        at_end = np.array([coefficients[:-1, -1] for coefficients in solved])
        # With a constant Jacobian, the iteration does not need good starting values.
        num_terms = 0 if discretization.instance.program.has_constant_jacobian else PREDICTOR_TERMS
        predictor = series[:num_terms]
        if max(orders_in_time) > 1:
            is_in_state = state_mask(orders_in_time)[:, :, None]
            at_end = at_end * is_in_state
            predictor = predictor * ~is_in_state[1]
        return cls(discretization.basis, at_end, predictor, step.size)

    def transfer_to(self, target: Discretization) -> "State":
        """Returns this state on another layout, by a least-squares fit at that layout's collocation points."""
        assert isinstance(self.basis, Basis)
        functions = np.concatenate([self.coefficients.reshape(-1, *self.coefficients.shape[2:]), self.predictor])
        patch_of_point = None
        if len(self.basis.kernels) > 1:
            patch_of_point = self.basis.owners(target.anchors[:, target.space.axes])
        values = self.basis.sums(functions, target.points, target.derivatives, patch_of_point, target.shrinks)
        fitted = target.fit(values)
        coefficients, predictor = np.split(fitted, [len(fitted) - len(self.predictor)])
        coefficients = coefficients.reshape(*self.coefficients.shape[:-1], -1)
        return State(target.basis, coefficients, predictor, self.last_step_size)

    def starting_values(self, scheme: Radau, step_size: float) -> Array:
        """Predicts the stage increments (stage, unknown, kernel) of a next step of this size."""
        if not len(self.predictor):
            return np.zeros((scheme.stages, *self.coefficients.shape[2:]), self.coefficients.dtype)
        # The last step runs from 0 to 1, so the new stages lie at 1 + offsets.
        offsets = scheme.nodes * min(step_size / self.last_step_size, _MAX_EXTRAPOLATION)
        return combine(offsets[:, None] ** _POWERS @ _LEGENDRE_BEYOND_END, self.predictor)
