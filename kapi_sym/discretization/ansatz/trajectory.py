"""Represents a time-dependent solution, as the dense output of its time steps.

Within a step that starts at t0 and has length h, unknown u is

    u(x, t) = sum_l sum_j series[l, u, j] * P_l((t - t0) / h) * kernel_j(x),

where P_l is the Legendre polynomial of degree l on [0, 1]. The spatial basis is replaced now and then as the solution
evolves. An *epoch* is a sequence of consecutive steps that use the same basis.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.field import Field, Patch, move_into_patches
from kapi_sym.discretization.radau import legendre_at

# Points are evaluated in batches whose temporary arrays have about this many entries, which bounds the memory.
_ENTRIES_PER_BATCH = 1 << 20


class Epoch(NamedTuple):
    """Consecutive time steps that use one spatial basis."""

    basis: Basis
    times: Array  # the start of the first step and the end of every step, in the order of integration
    series: Array  # (step, Legendre term, unknown, kernel)

    def coefficients(self, steps: Array, moments: Array, order: int) -> Array:
        """Return the time derivative of this order of the kernels' coefficients, as (moment, unknown, kernel).

        `steps[i]` is the index, within this epoch, of the step that holds the time `moments[i]`.
        """
        lengths = self.times[steps + 1] - self.times[steps]
        weights = legendre_at((moments - self.times[steps]) / lengths, self.series.shape[1] - 1, order)
        return np.einsum("ml,mlun->mun", weights / lengths[:, None] ** order, self.series[steps])


class _EpochQuery(NamedTuple):
    """Those of some requested times that fall in one epoch."""

    epoch: Epoch
    indices: Array  # their positions in the request, sorted by step
    steps: Array  # the step of each one, counted from the start of the epoch


class Trajectory:
    """All the unknowns of a time-dependent problem, as functions of space and time.

    If the integration stopped early, the later values are NaN, so that they cannot be mistaken for an answer. Callers
    must not ask for a time before the start.
    """

    def __init__(self, instance: Instance, epochs: Sequence[Epoch]) -> None:
        assert instance.geometry.time is not None
        self.instance = instance
        self.epochs = epochs
        self.time = instance.geometry.time  # the index of the time coordinate
        self.space = instance.geometry.space  # the indices of the spatial coordinates
        # `times` has the start of every step, and then the end of the last one.
        times = [np.empty(0), *(epoch.times[:-1] for epoch in epochs)]
        if epochs:
            times.append(epochs[-1].times[-1:])
        self.times = np.concatenate(times)
        self._first_steps = np.cumsum([0, *(len(epoch.series) for epoch in epochs)])

    def __setstate__(self, state: dict[str, object]) -> None:
        """Give each basis back its `dividers`, the curves between materials, which are left out of a pickle."""
        vars(self).update(state)
        for epoch in self.epochs:
            epoch.basis.dividers = self.instance.dividers

    @cached_property
    def patches(self) -> list[Patch]:
        """The patches of every epoch, described in space and time as those of a `Field` would be.

        Along time, a kernel's centre is the middle of its epoch, and its width is the epoch's duration. If no step
        was taken, there is one patch with a single kernel as wide as the domain.
        """
        patches = []
        for basis, times, _ in self.epochs:
            span = np.sort(times[[0, -1]])
            for box, kernels in zip(basis.boxes, basis.kernels, strict=True):
                centers, widths = kernels.footprints
                centers = np.insert(centers, self.time, span.mean(), 1)
                widths = np.insert(widths, self.time, np.ptp(span), 1)
                patches.append(Patch(np.insert(box, self.time, span, 0), centers, widths))
        if patches:
            return patches
        domain = self.instance.geometry.box
        return [Patch(domain, domain.mean(axis=1)[None], np.diff(domain).T)]

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the jets (unknown, derivative, point) at points in space and time."""
        shape = len(self.instance.problem.unknowns), len(derivatives), len(points)
        jets = np.full(shape, np.nan, float if self.instance.program.real else complex)
        spatial_derivatives = self.instance.program.spatial_derivative_set_for(derivatives)
        for epoch, indices, steps in self._group_by_epoch(points[:, self.time]):
            batch_size = max(_ENTRIES_PER_BATCH // epoch.series[0].size, 1)
            for start in range(0, len(indices), batch_size):
                batch = slice(start, start + batch_size)
                jets[:, :, indices[batch]] = self._jets_in_epoch(
                    epoch, steps[batch], points[indices[batch]], derivatives, spatial_derivatives
                )
        return jets

    def values(self, points: Array) -> Array:
        """Return the values (unknown, point) at points in space and time."""
        return self.jets(points, ((0,) * points.shape[1],))[:, 0]

    def snapshots(self, moments: Array, points: Array) -> Array:
        """Return the values (unknown, moment, point) at the same spatial points at each of the times `moments`."""
        shape = len(self.instance.problem.unknowns), len(moments), len(points)
        values = np.full(shape, np.nan, float if self.instance.program.real else complex)
        value_only = self.instance.program.spatial_derivative_set_for(((0,) * (len(self.space) + 1),))
        for epoch, indices, steps in self._group_by_epoch(moments):
            coefficients = epoch.coefficients(steps, moments[indices], 0)
            values[:, indices] = epoch.basis.sums(coefficients, points, value_only).transpose(1, 0, 2)
        return values

    def anchors(self, points: Array) -> Array:
        """Return the points, moved just inside their time steps and the first basis's patches.

        A point on a jump then belongs to the same side in two solutions that are compared. See `move_into_patches`.
        """
        if not self.epochs:
            return points
        basis = self.epochs[0].basis
        steps, _ = self._find_steps(points[:, self.time])
        spans = np.sort(self.times[steps[:, None] + [0, 1]])
        owners = basis.owners(points[:, self.space])
        boxes = np.insert(basis.boxes[owners], self.time, spans, 1)
        return move_into_patches(self.instance, points, boxes, basis.locator.sides[owners])

    def _find_steps(self, moments: Array) -> tuple[Array, Array]:
        """Return the step nearest to each time, and the indices of the times that the integration reached."""
        direction = np.sign(self.times[-1] - self.times[0])  # It is -1 for an integration backwards in time.
        forward_moments = direction * moments
        forward_times = direction * self.times
        steps = np.clip(np.searchsorted(forward_times, forward_moments, side="right") - 1, 0, len(forward_times) - 2)
        return steps, np.flatnonzero(forward_moments <= forward_times[-1])

    def _group_by_epoch(self, moments: Array) -> Iterator[_EpochQuery]:
        """Yield each epoch that holds some of the times. Times that were never reached are left out."""
        if not self.epochs:
            return
        steps, reached = self._find_steps(moments)
        if not len(reached):
            return
        epoch_indices = np.searchsorted(self._first_steps, steps, side="right") - 1
        order = reached[np.argsort(steps[reached], kind="stable")]
        for indices in np.split(order, np.flatnonzero(np.diff(epoch_indices[order])) + 1):
            epoch_index = epoch_indices[indices[0]]
            yield _EpochQuery(self.epochs[epoch_index], indices, steps[indices] - self._first_steps[epoch_index])

    def _jets_in_epoch(
        self,
        epoch: Epoch,
        steps: Array,
        points: Array,
        derivatives: tuple[Orders, ...],
        spatial_derivatives: tuple[Orders, ...],
    ) -> Array:
        """Return the jets at points that lie in these steps of one epoch.

        `spatial_derivatives` must include the spatial part of each of `derivatives`.
        """
        moments, first_point, moment_of_point = np.unique(points[:, self.time], return_index=True, return_inverse=True)
        jets = np.empty((epoch.series.shape[2], len(derivatives), len(points)), epoch.series.dtype)
        for index, orders in enumerate(derivatives):
            coefficients = epoch.coefficients(steps[first_point], moments, orders[self.time])
            which = spatial_derivatives.index(tuple(orders[axis] for axis in self.space))
            for kernels, in_patch, block in epoch.basis.blocks(points[:, self.space], spatial_derivatives, which):
                by_point = coefficients[..., kernels][moment_of_point[in_patch]]
                jets[:, index, in_patch] = np.einsum("pun,np->up", by_point, block)
        return jets


# A solution of either kind: steady or time-dependent.
Ansatz = Field | Trajectory
