"""Approximates the inverse of the pressure's Schur complement in a time step (Cahouet and Chabard, 1988).

With the shift s, the inverse is the sum of its limits for slow and for fast changes:

    S^-1 = viscosity * M_p^-1  +  s * density * (B M^-1 B^T)^-1.

Here M_p and M are the mass matrices of the pressure and the velocity, and B is the divergence. On a box, B M^-1 B^T is
a Kronecker sum, so fast diagonalisation inverts it exactly (Fischer, 1997). A union of boxes borrows that of its
bounding box.
"""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.separable.diagonalization import symmetric_eigenvectors
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.model import NotSeparable
from kapi_sym.discretization.separable.solver import PressureMass
from kapi_sym.discretization.separable.space import Slot, Span
from kapi_sym.linalg.kronecker import any_across, apply_factors, outer_sum


class PressureInverse:
    """The two parts of the inverse for one pressure. Both act on tensors, which may have a leading axis."""

    def __init__(self, linearization: Linearization, pressure: int) -> None:
        self.unknown = pressure
        self.viscous = PressureMass(linearization, pressure)
        model = linearization.model
        velocities = [_velocity_along(linearization, pressure, axis) for axis in range(model.dimension)]
        self._vectors, eigenvalues = [], []
        for axis, velocity in enumerate(velocities):
            gradient = _mean(linearization, velocity, model.along(pressure, axis, 1))
            divergence = _mean(linearization, pressure, model.along(velocity, axis, 1))
            density = _mean(linearization, velocity, model.along(velocity, 0, 0)._replace(in_time=1))
            laplacian = _projected_square(linearization, axis, velocity, 1)
            mass = _projected_square(linearization, axis, velocities[axis - 1], 0)
            vectors = symmetric_eigenvectors(laplacian, mass)
            self._vectors.append(vectors)
            eigenvalues.append((vectors * (laplacian @ vectors)).sum(axis=0) * (gradient * divergence / density))
        sums = outer_sum(eigenvalues)
        if any(condition.unknown == pressure for condition in linearization.scalar_conditions):
            sums.flat[np.abs(sums).argmin()] = np.inf  # The level is free.
        self._reciprocals = 1 / sums

    def inertial(self, residuals: Array) -> Array:
        """Return the part of the inverse that the shift multiplies."""
        return apply_factors(self._vectors, self._reciprocals * apply_factors([v.T for v in self._vectors], residuals))


def _velocity_along(linearization: Linearization, pressure: int, axis: int) -> int:
    """Return the unknown that the pressure accelerates along an axis."""
    model = linearization.model
    for unknown in range(len(model.continuities)):
        slots = model.along(pressure, axis, 1), model.along(unknown, 0, 0)._replace(in_time=1)
        is_divergent = _mean(linearization, pressure, model.along(unknown, axis, 1))
        if is_divergent and all(_mean(linearization, unknown, slot) for slot in slots):
            return unknown
    raise NotSeparable("a pressure does not belong to a flow with inertia")


def _mean(linearization: Linearization, test: int, trial: Slot) -> complex:
    """Return the mean coefficient of a derivative in the equation that governs the unknown `test`."""
    terms = [
        t for t in linearization.terms if t.grid.normal_axis is None and (t.test.unknown, t.trial) == (test, trial)
    ]
    volume = sum(grid.volume for grid in linearization.galerkin.boxes)
    return sum(term.grid.integral(term.coefficient).item() for term in terms) / volume  # type: ignore[no-any-return]


def _projected_square(linearization: Linearization, axis: int, velocity: int, order: int) -> Array:
    """Return B M^-1 B^T along one axis. B tests a velocity (order 0) or its divergence (order 1) with a pressure."""
    space = linearization.space
    line = space.line(axis, Span(range(len(space.axes[axis].segments))))
    is_free = any_across(space.split(linearization.galerkin.is_free)[velocity], axis)
    values = line.table(1, 0).matrix[:, is_free]
    tested = values
    if order:
        slopes = linearization.model.volume_factors[axis].logarithmic_derivative(line.points)
        tested = line.table(1, 1).matrix[:, is_free] + slopes[:, None] * values
    coupling = line.test_table(0, 0).matrix @ tested
    return np.asarray(coupling @ np.linalg.solve((values.T * line.test_weights) @ values, coupling.T))
