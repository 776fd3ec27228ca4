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

from kapi_sym.arrays import Array, Orders, indices_by_label
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.field import Field, Patch, move_into_patches
from kapi_sym.discretization.ansatz.product import ProductPatch
from kapi_sym.discretization.ansatz.product_basis import ProductBasis
from kapi_sym.discretization.radau import legendre_at

# Points are evaluated in batches whose temporary arrays have about this many entries, which bounds the memory.
_ENTRIES_PER_BATCH = 1 << 20


class Epoch(NamedTuple):
    """Consecutive time steps that use one spatial basis."""

    basis: Basis | ProductBasis
    times: Array  # the start of the first step and the end of every step, in the order of integration
    series: Array  # (step, Legendre term, unknown, kernel)

    def coefficients(self, steps: Array, moments: Array, order: int) -> Array:
        """Return the time derivative of this order of the kernels' coefficients, as (moment, unknown, kernel).

        `steps[i]` is the index, within this epoch, of the step that holds the time `moments[i]`.
        """
        return np.einsum("ml,mlun->mun", self.weights(steps, moments, order), self.series[steps])

    def weights(self, steps: Array, moments: Array, order: int) -> Array:
        """Return the factors (moment, term) by which `coefficients` multiplies the Legendre terms."""
        lengths = self.times[steps + 1] - self.times[steps]
        polynomials = legendre_at((moments - self.times[steps]) / lengths, self.series.shape[1] - 1, order)
        return np.asarray(polynomials / lengths[:, None] ** order)


class PatchInTime(NamedTuple):
    """A `ProductPatch` during one epoch. Like a `Patch`, it describes its kernels in space and time."""

    spatial: ProductPatch
    time: int  # the index of the time coordinate
    span: Array  # the earlier and the later end of the epoch
    families: tuple[()] = ()

    @property
    def box(self) -> Array:
        """The ranges (coordinate, 2)."""
        return np.insert(self.spatial.box, self.time, self.span, 0)

    @property
    def kernel_count(self) -> int:
        """The number of kernels."""
        return self.spatial.kernel_count

    @property
    def footprints(self) -> tuple[Array, Array]:
        """The centres and the widths of all the kernels."""
        return _with_time(self.spatial.footprints, self.time, self.span)

    @property
    def outline(self) -> tuple[Array, Array]:
        """The centres and the widths of a few kernels that show how each axis is graded."""
        return _with_time(self.spatial.outline, self.time, self.span)


def _with_time(footprints: tuple[Array, Array], time: int, span: Array) -> tuple[Array, Array]:
    """Return spatial centres and widths with a column for the time, which has the middle and the length of `span`."""
    centers, widths = footprints
    return np.insert(centers, time, span.mean(), 1), np.insert(widths, time, np.ptp(span), 1)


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
            if isinstance(epoch.basis, Basis):
                epoch.basis.dividers = self.instance.dividers

    @property
    def is_separable(self) -> bool:
        """Whether the trajectory comes from the separable solver, so that all its bases are `ProductBasis`es."""
        return any(isinstance(epoch.basis, ProductBasis) for epoch in self.epochs[:1])

    @property
    def box_of_last_step(self) -> Array:
        """The ranges (coordinate, 2) of the domain during the last step."""
        box = self.instance.geometry.box.copy()
        box[self.time] = np.sort(self.times[-2:])
        return box

    def was_kept(self, moments: Array) -> Array:
        """Return which times lie in steps that were stored. Those that `keep_times` left out are NaN."""
        is_kept = np.concatenate([~np.isnan(epoch.series[:, 0, 0, 0]) for epoch in self.epochs])
        return np.asarray(is_kept[self._find_steps(moments)[0]])

    @cached_property
    def patches(self) -> list[Patch | PatchInTime]:
        """The patches of every epoch, described in space and time as those of a `Field` would be.

        Along time, a kernel's centre is the middle of its epoch, and its width is the epoch's duration. If no step
        was taken, there is one patch with a single kernel as wide as the domain.
        """
        patches: list[Patch | PatchInTime] = []
        for basis, times, _ in self.epochs:
            span = np.sort(times[[0, -1]])
            if isinstance(basis, ProductBasis):
                patches += [PatchInTime(patch, self.time, span) for patch in basis.patches]
                continue
            for box, kernels in zip(basis.boxes, basis.kernels, strict=True):
                patches.append(
                    Patch(np.insert(box, self.time, span, 0), *_with_time(kernels.footprints, self.time, span))
                )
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
            if isinstance(epoch.basis, ProductBasis):
                for in_step in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps)) + 1):
                    chosen = indices[in_step]
                    jets[:, :, chosen] = self._product_jets(epoch, int(steps[in_step[0]]), points[chosen], derivatives)
                continue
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
            if isinstance(epoch.basis, ProductBasis):
                values[:, indices] = epoch.basis.values(points, coefficients).transpose(1, 0, 2)
            else:
                values[:, indices] = epoch.basis.sums(coefficients, points, value_only).transpose(1, 0, 2)
        return values

    def on_grid(self, moments: Array, lines: Sequence[Array]) -> Array:
        """Return the values (unknown, moment, *shape) of a separable trajectory on a product grid in space."""
        shape = len(self.instance.problem.unknowns), len(moments), *map(len, lines)
        values = np.full(shape, np.nan, float if self.instance.program.real else complex)
        for epoch, indices, steps in self._group_by_epoch(moments):
            assert isinstance(epoch.basis, ProductBasis)
            coefficients = epoch.coefficients(steps, moments[indices], 0)
            values[:, indices] = epoch.basis.on_grid(coefficients.swapaxes(0, 1), lines)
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

    def _product_jets(self, epoch: Epoch, step: int, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the jets at points in one step of a separable epoch.

        The sum over the Legendre terms comes first if the points have few distinct times, and otherwise last.
        """
        assert isinstance(epoch.basis, ProductBasis)
        series = epoch.series[step]
        jets = np.empty((series.shape[1], len(derivatives), len(points)), series.dtype)
        moments, moment_of_point = np.unique(points[:, self.time], return_inverse=True)
        for order in {orders[self.time] for orders in derivatives}:
            rows = [k for k, orders in enumerate(derivatives) if orders[self.time] == order]
            spatial = tuple(tuple(derivatives[k][axis] for axis in self.space) for k in rows)
            weights = epoch.weights(np.full(len(moments), step), moments, order)
            if len(moments) > len(series):
                by_term = epoch.basis.jets(series, points[:, self.space], spatial)
                jets[:, rows] = np.einsum("pl,ludp->udp", weights[moment_of_point], by_term)
                continue
            for at_moment, chosen in zip(weights, indices_by_label(moment_of_point, len(moments)), strict=True):
                coefficients = np.tensordot(at_moment, series, 1)
                at_points = epoch.basis.jets(coefficients, points[chosen][:, self.space], spatial)
                jets[:, np.array(rows)[:, None], chosen] = at_points
        return jets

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
        assert isinstance(epoch.basis, Basis)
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
