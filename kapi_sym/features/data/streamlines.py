"""A narrow feature of the inflow data is carried across the domain, along the characteristic through it."""

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.features.curves import with_curve
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.kernels.graded import Graded

_PECLET = 6.0  # over one plain spacing: with less, the feature spreads before the lattice has passed it
_LONGEST = 4.0  # times the domain
_STAGNANT = 1e-3  # of the speed at the inlet, below which the path slows to a halt
_BEYOND = 0.01  # of the domain: how far outside it a path is followed


def with_streak(operator: LinearizedOperator, graded: Graded, point: Array, normal: Array, spacing: float) -> Graded:
    """For a feature that needs this spacing along the boundary."""
    from scipy.integrate import solve_ivp

    geometry = graded.geometry
    size, plain = largest(geometry.lengths), min(axis.spacing for axis in graded.axes)
    inlet = point - 10 * geometry.gap * normal
    velocities, spreads = operator.transport(inlet[None])
    speeds = np.linalg.norm(velocities[..., 0], axis=1)
    inward = -(velocities[..., 0] @ normal) / np.maximum(speeds, 1e-300)
    inward = np.where(spreads[:, 0] > 0, inward, np.abs(inward))
    carried = np.flatnonzero((speeds * plain > _PECLET * spreads[:, 0]) & (inward > 0))
    if not len(carried):
        return graded
    k = carried[(spreads[carried, 0] / speeds[carried]).argmin()]
    sign = -np.sign(velocities[k, :, 0] @ normal)
    spacing = spacing * inward[k]

    def heading(points: Array) -> Array:
        velocity = sign * operator.transport(np.clip(points, *geometry.box.T))[0][k].T.real
        return np.asarray(velocity / np.hypot(np.linalg.norm(velocity, axis=1, keepdims=True), _STAGNANT * speeds[k]))

    def outside(_: float, place: Array) -> float:
        return float(geometry.solid.level(place[None])[0]) - 1e3 * geometry.gap

    outside.terminal = True  # type: ignore[attr-defined]
    span = (0, _LONGEST * size)
    found = solve_ivp(
        lambda _, place: heading(place[None])[0], span, point, "DOP853", events=outside, dense_output=True,
        rtol=1e-10, atol=1e-10 * size, max_step=size / 20,
    )  # fmt: skip
    if not spacing or found.sol is None or found.t[-1] < _BEYOND * size:
        return graded

    def surface(shares: Array) -> tuple[Array, Array]:
        points = found.sol(shares[:, 0] * found.t[-1]).T
        along = heading(points)
        return points, along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=1, keepdims=True)

    return with_curve(graded, surface, spacing)
