"""A marched solution: on each basis in turn, steps in which the coefficients are polynomials in time."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.ansatz.basis import Basis
from kapi_sym.discretization.ansatz.field import Field, Patch, anchored
from kapi_sym.discretization.radau import legendre_at

_ENTRIES = 1 << 20  # of the arrays that one batch of points makes


class Epoch(NamedTuple):
    """The steps that one basis served."""

    basis: Basis
    times: Array  # their ends, in the order marched
    series: Array  # (step, Legendre term, unknown, kernel)

    def coefficients(self, steps: Array, moments: Array, order: int) -> Array:
        """(moment, unknown, kernel): a derivative in time, at one moment in each of some steps."""
        lengths = self.times[steps + 1] - self.times[steps]
        weights = legendre_at((moments - self.times[steps]) / lengths, self.series.shape[1] - 1, order)
        return np.einsum("ml,mlun->mun", weights / lengths[:, None] ** order, self.series[steps])


class Trajectory:
    """Times that were never reached are NaN, so that nothing there passes for an answer."""

    def __init__(self, instance: Instance, epochs: Sequence[Epoch]) -> None:
        self.instance, self.epochs = instance, epochs
        assert instance.geometry.time is not None
        self.time, self.space = instance.geometry.time, instance.geometry.space
        self.times = np.concatenate(
            [np.empty(0), *(e.times[:-1] for e in epochs), *(e.times[-1:] for e in epochs[-1:])]
        )
        self._firsts = np.cumsum([0, *(len(epoch.series) for epoch in epochs)])

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        for epoch in self.epochs:
            epoch.basis.dividers = self.instance.dividers

    @cached_property
    def patches(self) -> list[Patch]:
        """The kernels with a column for time too: the middle of the steps that they served, and how long those took."""
        whole, found = self.instance.geometry.box, []
        for basis, times, _ in self.epochs:
            span = np.sort(times[[0, -1]])
            for box, (centers, widths) in zip(basis.boxes, (each.footprints for each in basis.kernels), strict=True):
                with_time = (
                    np.insert(centers, self.time, span.mean(), 1),
                    np.insert(widths, self.time, np.ptp(span), 1),
                )
                found.append(Patch(np.insert(box, self.time, span, 0), *with_time))
        return found or [Patch(whole, whole.mean(axis=1)[None], np.diff(whole).T)]

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """(unknown, derivative, point)."""
        shape = len(self.instance.problem.unknowns), len(derivatives), len(points)
        jets = np.full(shape, np.nan, float if self.instance.program.real else complex)
        spatial = self.instance.program.spatial_set(derivatives)
        for epoch, group, steps in self._by_epoch(points[:, self.time]):
            batch = max(_ENTRIES // epoch.series[0].size, 64)
            for first in range(0, len(group), batch):
                some = slice(first, first + batch)
                jets[:, :, group[some]] = self._within(epoch, steps[some], points[group[some]], derivatives, spatial)
        return jets

    def values(self, points: Array) -> Array:
        """(unknown, point)."""
        return self.jets(points, ((0,) * points.shape[1],))[:, 0]

    def snapshots(self, moments: Array, points: Array) -> Array:
        """(unknown, moment, point): the values at the same spatial points at many times."""
        shape = len(self.instance.problem.unknowns), len(moments), len(points)
        values = np.full(shape, np.nan, float if self.instance.program.real else complex)
        spatial = self.instance.program.spatial_set(((0,) * (len(self.space) + 1),))
        for epoch, group, steps in self._by_epoch(moments):
            coefficients = epoch.coefficients(steps, moments[group], 0)
            values[:, group] = epoch.basis.sums(coefficients, points, spatial).transpose(1, 0, 2)
        return values

    def anchors(self, points: Array) -> Array:
        if not self.epochs:
            return points
        basis, steps = self.epochs[0].basis, self._steps(points[:, self.time])[0]
        spans = np.sort(self.times[steps[:, None] + [0, 1]])
        owners = basis.owners(points[:, self.space])
        boxes = np.insert(basis.boxes[owners], self.time, spans, 1)
        return anchored(self.instance, points, boxes, basis.locator.sides[owners])

    def _steps(self, moments: Array) -> tuple[Array, Array]:
        """The step of each moment, and the moments that were reached."""
        sign = np.sign(self.times[-1] - self.times[0])
        times, ends = sign * moments, sign * self.times
        steps = np.clip(np.searchsorted(ends, times, side="right") - 1, 0, len(ends) - 2)
        return steps, np.flatnonzero(times <= ends[-1])

    def _by_epoch(self, moments: Array) -> Iterator[tuple[Epoch, Array, Array]]:
        """Each epoch with the moments in it, in order, and their steps among its own."""
        if not self.epochs:
            return
        steps, reached = self._steps(moments)
        epochs = np.searchsorted(self._firsts, steps, side="right") - 1
        order = reached[np.argsort(steps[reached], kind="stable")]
        for group in np.split(order, np.flatnonzero(np.diff(epochs[order])) + 1) if len(order) else ():
            yield self.epochs[epochs[group[0]]], group, steps[group] - self._firsts[epochs[group[0]]]

    def _within(
        self, epoch: Epoch, steps: Array, points: Array, derivatives: tuple[Orders, ...], spatial: tuple[Orders, ...]
    ) -> Array:
        moments, first, which = np.unique(points[:, self.time], return_index=True, return_inverse=True)
        jets = np.empty((epoch.series.shape[2], len(derivatives), len(points)), epoch.series.dtype)
        for k, orders in enumerate(derivatives):
            coefficients = epoch.coefficients(steps[first], moments, orders[self.time])
            along = spatial.index(tuple(orders[axis] for axis in self.space))
            for kernels, own, block in epoch.basis.blocks(points[:, self.space], spatial, along):
                jets[:, k, own] = np.einsum("pun,np->up", coefficients[..., kernels][which[own]], block)
        return jets


Ansatz = Field | Trajectory
