"""This module follows a narrow feature of the inflow data across a 2D domain, and adds a curved layer along its path.

Where advection outweighs diffusion, such a feature is carried along the streamline (the characteristic) through it. The
streamline solves dx/ds = b/|b|, where b is the velocity of the linearised equations and s is the arc length.
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.features.curves import with_curve
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.geometry.cells import SIDE_TEST_OFFSET
from kapi_sym.geometry.solids import Surface
from kapi_sym.kernels.graded import Graded

# If the Peclet number over one base spacing is below this, then a feature spreads out within that spacing.
_MIN_CELL_PECLET = 6.0
# A streamline is followed for at most this many times the size of the domain. One that is shorter than the minimum
# gets no layer.
_MAX_LENGTH = 4.0
_MIN_LENGTH = 0.01
# Where the speed is below this fraction of that at the inlet, the integration slows to a halt.
_STAGNATION_FRACTION = 1e-3
# A streamline has left the domain when it is outside by this many times `geometry.tolerance`.
_EXIT_DISTANCE = 1e3
# The integration has this tolerance, relative to the size of the domain, and at least this many steps across it.
_INTEGRATION_TOL = 1e-10
_MIN_STEPS_ACROSS = 20


class _Inflow(NamedTuple):
    """The flow that carries a feature away from a boundary point."""

    pair: int  # This is the index of the unknown and the equation in `LinearizedOperator.transport`.
    sign: float  # The velocity times this sign points into the domain.
    speed: float
    cosine: float  # This is the cosine of the angle between the flow and the inward normal.


def with_streamline(
    operator: LinearizedOperator, graded: Graded, point: Array, outward_normal: Array, spacing: float
) -> Graded:
    """Return the distribution with a layer along the streamline from a boundary point, if the flow enters there.

    `spacing` is what the feature at that point needs along the boundary.
    """
    inflow = _find_inflow(operator, graded, point, outward_normal)
    if inflow is None:
        return graded
    spacing_across_flow = spacing * inflow.cosine
    streamline = _trace_streamline(operator, graded, point, inflow)
    if streamline is None or spacing_across_flow == 0:
        return graded
    return with_curve(graded, streamline, spacing_across_flow)


def _find_inflow(operator: LinearizedOperator, graded: Graded, point: Array, outward_normal: Array) -> _Inflow | None:
    """Return the least diffusive flow that enters at a point and is dominated by advection, or None if none does."""
    just_inside = point - SIDE_TEST_OFFSET * graded.geometry.tolerance * outward_normal
    transport = operator.transport(just_inside[None])
    velocities = transport.velocities[..., 0]
    diffusion = transport.crosswind_diffusion[:, 0]
    speeds = np.linalg.norm(velocities, axis=1)
    cosines = -(velocities @ outward_normal) / np.maximum(speeds, 1e-300)
    cosines = np.where(diffusion > 0, cosines, np.abs(cosines))  # Without diffusion, data is carried either way.
    candidates = np.flatnonzero((speeds * graded.base_spacing > _MIN_CELL_PECLET * diffusion) & (cosines > 0))
    if not len(candidates):
        return None
    pair = candidates[(diffusion[candidates] / speeds[candidates]).argmin()]
    return _Inflow(pair, -np.sign(velocities[pair] @ outward_normal), speeds[pair], cosines[pair])


def _trace_streamline(operator: LinearizedOperator, graded: Graded, start: Array, inflow: _Inflow) -> Surface | None:
    """Return the streamline from a boundary point to where it leaves the domain, or None if it is very short."""
    from scipy.integrate import solve_ivp

    geometry = graded.geometry
    size = max_abs(geometry.lengths)

    def tangents_at(points: Array) -> Array:
        """Return the directions (point, axis) of the flow. They have unit length except near a stagnation point."""
        velocities = inflow.sign * operator.transport(np.clip(points, *geometry.box.T)).velocities[inflow.pair].T.real
        speeds = np.linalg.norm(velocities, axis=1, keepdims=True)
        return np.asarray(velocities / np.hypot(speeds, _STAGNATION_FRACTION * inflow.speed))

    def exit_event(_: float, point: Array) -> float:
        return float(geometry.solid.level(point[None])[0]) - _EXIT_DISTANCE * geometry.tolerance

    exit_event.terminal = True  # type: ignore[attr-defined]
    path = solve_ivp(
        lambda _, point: tangents_at(point[None])[0],
        (0, _MAX_LENGTH * size),
        start,
        "DOP853",
        events=exit_event,
        dense_output=True,
        rtol=_INTEGRATION_TOL,
        atol=_INTEGRATION_TOL * size,
        max_step=size / _MIN_STEPS_ACROSS,
    )
    if path.sol is None or path.t[-1] < _MIN_LENGTH * size:
        return None

    def points_and_normals(fractions: Array) -> tuple[Array, Array]:
        points = path.sol(fractions[:, 0] * path.t[-1]).T
        tangents = tangents_at(points)
        return points, tangents[:, ::-1] * [1, -1] / np.linalg.norm(tangents, axis=1, keepdims=True)

    return points_and_normals
