"""Finds the growing modes of a discretised PDE by Arnoldi's method on the propagator of one linearised step.

The propagator is the linear map from a perturbation at the start of a Radau step to the perturbation at its end. Its
eigenvalues, the multipliers, approximate exp(lambda*h) for the step size h. The step damps the stiff modes, so the
growing modes dominate and a few Krylov vectors find them. For Arnoldi's method and its residual norms, see Saad,
Numerical Methods for Large Eigenvalue Problems.
"""

from collections.abc import Callable

import numpy as np

from kapi_sym.arrays import Array, combine
from kapi_sym.time_stepping.jacobian import StageFactorization
from kapi_sym.time_stepping.stages import stage_coefficients
from kapi_sym.time_stepping.state import state_mask

# This is the dimension of the Krylov space. Each vector costs one linear solve.
_KRYLOV_DIMENSION = 10


def growing_multipliers(factorization: StageFactorization, state_template: Array) -> Array:
    """Returns the propagator's Ritz values that lie outside the unit circle by more than their residual norms.

    `factorization` defines the linearised step. `state_template` is any state (order in time, unknown, kernel), of
    which only the shape and the type are used.
    """
    discretization = factorization.jacobian.discretization
    scheme = factorization.scheme
    signed_size = factorization.signed_size
    orders = np.arange(len(state_template))[:, None]
    is_in_state = state_mask(discretization.instance.program.orders_in_time)[:, :, None]
    units = (factorization.scales / abs(signed_size) ** orders)[:, :, None]

    def propagate(state: Array) -> Array:
        # The step is linear, so one Newton update from zero increments solves it.
        no_increments = np.zeros((scheme.stages, *state.shape[1:]), state.dtype)
        predicted = stage_coefficients(scheme, signed_size, state, no_increments)
        increments = factorization.newton_update(factorization.jacobian.multiply(predicted), predicted[0])
        return stage_coefficients(scheme, signed_size, state, increments)[:-1, -1] * is_in_state

    def scaled_values(state: Array) -> Array:
        return (discretization.values(state) / units).ravel()

    # The mean of 1 gives long waves a part in the start vector. One step then makes it meet the boundary conditions.
    noise = np.random.default_rng(0).normal(1.0, 1.0, state_template.shape).astype(state_template.dtype)
    hessenberg, last_norm = _arnoldi(propagate, scaled_values, propagate(noise * units * is_in_state))
    if not len(hessenberg) or not (np.isfinite(hessenberg).all() and np.isfinite(last_norm)):
        return np.empty(0)
    multipliers, vectors = np.linalg.eig(hessenberg)
    residual_norms = last_norm * np.abs(vectors[-1])
    return np.asarray(multipliers[np.abs(multipliers) - 1 > residual_norms])


def _arnoldi(
    operator: Callable[[Array], Array], values_of: Callable[[Array], Array], vector: Array
) -> tuple[Array, float]:
    """Runs Arnoldi's method from `vector`. Returns the square Hessenberg matrix, and the next subdiagonal entry.

    The inner product of two vectors is that of their `values_of`. The matrix is smaller if the method breaks down.
    """
    hessenberg = np.zeros((_KRYLOV_DIMENSION + 1, _KRYLOV_DIMENSION), vector.dtype)
    values = values_of(vector)
    basis = np.empty((_KRYLOV_DIMENSION, *vector.shape), vector.dtype)
    basis_values = np.empty((_KRYLOV_DIMENSION, len(values)), values.dtype)
    norm = np.linalg.norm(values)
    size = 0
    while size < _KRYLOV_DIMENSION and 0 < norm < np.inf:
        basis[size] = vector / norm
        basis_values[size] = values / norm
        vector = operator(basis[size])
        values = values_of(vector)
        size += 1
        for _ in range(2):  # Gram-Schmidt is repeated to keep the vectors orthogonal.
            projections = basis_values[:size].conj() @ values
            vector = vector - combine(projections, basis[:size])
            values = values_of(vector)
            hessenberg[:size, size - 1] += projections
        norm = np.linalg.norm(values)
        hessenberg[size, size - 1] = norm
    return hessenberg[:size, :size], float(norm)
