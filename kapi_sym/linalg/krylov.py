"""Solves a linear system that is known only by its action, by one cycle of GMRES (Saad and Schultz, 1986).

Arnoldi's process builds orthonormal vectors V with A V_k = V_(k+1) H. The solution is the combination of them with the
smallest residual.

SciPy has GMRES too, but it does not return H. The smallest singular value of H estimates that of A, and so turns a
residual into an estimate of the error. A verdict needs that, because a small residual alone proves nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import EPSILON, Array

# A vector is orthogonalised a second time if the first time leaves less than this fraction of it.
_CANCELLATION = 0.1


class Cycle(NamedTuple):
    """The result of one cycle of GMRES."""

    solution: Array
    residual_norms: list[float]  # before the first iteration, and after each one
    smallest_singular_value: float  # that of H, which is an upper bound on that of the operator


def gmres(
    apply: Callable[[Array], Array], right: Array, max_iterations: int, is_finished: Callable[[list[float]], bool]
) -> Cycle:
    """Solve `apply(x) = right` from x = 0, for a preconditioned operator that is near the identity.

    After each iteration, `is_finished` is given the residual norms so far. `right` must not be zero, and it must be
    complex if the operator is.
    """
    norms = [float(np.linalg.norm(right))]
    basis = np.empty((max_iterations + 1, len(right)), right.dtype)  # Rows that are never reached take no memory.
    basis[0] = right / norms[0]
    hessenberg = np.zeros((max_iterations + 1, max_iterations), right.dtype)
    # This vector y has y @ H = 0 and y[0] = 1. The smallest residual is the first one divided by its norm.
    left_null_vector = np.ones(max_iterations + 1, right.dtype)
    for count in range(1, max_iterations + 1):
        column = hessenberg[:, count - 1]
        # Subtracting the identity leaves the Krylov space as it is, and avoids most of the cancellation.
        vector = apply(basis[count - 1]) - basis[count - 1]
        column[:count], length = _orthogonalize(vector, basis[:count])
        column[count - 1] += 1
        column[count] = length
        if not length > EPSILON * np.linalg.norm(column):  # The space holds the solution, or a value is not finite.
            norms.append(EPSILON * norms[0])
            break
        basis[count] = vector / length
        left_null_vector[count] = -(left_null_vector[:count] @ column[:count]) / length
        norms.append(norms[0] / float(np.linalg.norm(left_null_vector[: count + 1])))
        if is_finished(norms):
            break

    first_residual = np.zeros(count + 1)
    first_residual[0] = norms[0]
    if not np.isfinite(hessenberg[: count + 1, :count]).all():
        raise np.linalg.LinAlgError("GMRES met a value that is not finite")
    weights, _, _, singular_values = np.linalg.lstsq(hessenberg[: count + 1, :count], first_residual, rcond=EPSILON)
    return Cycle(weights @ basis[:count], norms, float(singular_values[-1]))


def _orthogonalize(vector: Array, basis: Array) -> tuple[Array, float]:
    """Remove from a vector, in place, its components along the rows of `basis`. Return them, and the length left.

    The method is classical Gram-Schmidt, whose products with the whole basis are far faster than a loop over its rows.
    """
    components = (basis @ vector.conj()).conj()
    vector -= components @ basis
    length = float(np.linalg.norm(vector))
    if length < _CANCELLATION * np.linalg.norm(components):
        corrections = (basis @ vector.conj()).conj()
        vector -= corrections @ basis
        return components + corrections, float(np.linalg.norm(vector))
    return components, length
