"""Samples the states of a time-dependent problem on one separable layout, and transfers them to another.

A state is sampled at the *nodes*, of which there is about one for each function along each axis. That is several times
cheaper than the Gauss points, and enough to measure an update or an error.
"""

import functools
from collections.abc import Sequence

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.product_basis import ProductBasis
from kapi_sym.discretization.separable.transfer import discretize, patch_coefficients, patches_of
from kapi_sym.discretization.task import Task
from kapi_sym.kernels.product import ProductGraded
from kapi_sym.linalg.kronecker import apply_factors, on_axis, outer_product


class Layout:
    """The functions of one layout. Methods that take `states` accept any leading axes before the degrees of freedom.

    Attributes:
        basis: The same functions patch by patch, as a solution stores them.
        nodes: For each axis, the coordinates of the nodes.
    """

    def __init__(self, task: Task, graded: ProductGraded) -> None:
        self.task = task
        self.graded = graded
        self.galerkin = galerkin = discretize(task, graded)
        self.model = galerkin.model
        self.space = galerkin.space
        self.basis = ProductBasis(patches_of(galerkin))
        self.nodes = [np.unique(np.concatenate([part.nodes for part in axis.segments])) for axis in self.space.axes]
        self._tables: dict[tuple[int, int, bytes], Array] = {}
        is_counted = self.is_counted(self.nodes)
        self._counted = None if is_counted.all() else np.flatnonzero(is_counted)

    @property
    def node_volumes(self) -> Array:
        """The volume that each of the points of `sample` stands for."""
        lengths = [np.gradient(x) * factor(x) for x, factor in zip(self.nodes, self.model.volume_factors, strict=True)]
        volumes = np.abs(outer_product(lengths)).ravel()
        return volumes if self._counted is None else volumes[self._counted]

    def is_counted(self, lines: Sequence[Array]) -> Array:
        """Return which points of a product grid are in the closed domain and outside every excluded zone."""
        coordinates = [on_axis(line, axis, len(lines)) for axis, line in enumerate(lines)]
        is_inside = np.zeros([len(line) for line in lines], bool)
        for spans in self.model.boxes:
            masks = [
                (breaks[span.segments.start] <= x) & (x <= breaks[span.segments.stop])
                for x, breaks, span in zip(coordinates, self.model.blocks.breaks, spans, strict=True)
            ]
            is_inside |= functools.reduce(np.logical_and, masks)
        return np.asarray(is_inside & self.task.tolerance_applies_on_grid(coordinates))

    def _table(self, axis: int, continuity: int, x: Array) -> Array:
        key = axis, continuity, x.tobytes()
        if key not in self._tables:
            self._tables[key] = self.space.axes[axis].values_at(continuity, x)
        return self._tables[key]

    def on_grid(self, states: Array, unknown: int, lines: Sequence[Array]) -> Array:
        """Return one unknown's values on the product of increasing coordinates, as (..., *shape)."""
        continuity = self.space.continuities[unknown]
        tables = [self._table(axis, continuity, x) for axis, x in enumerate(lines)]
        return apply_factors(tables, self.space.split(states)[unknown])

    def sample(self, states: Array) -> Array:
        """Return the values (..., unknown, point) at the nodes where the tolerance applies."""
        by_unknown = [
            self.on_grid(states, unknown, self.nodes).reshape(*states.shape[:-1], 1, -1)
            for unknown in range(len(self.space.shapes))
        ]
        values = by_unknown[0] if len(by_unknown) == 1 else np.concatenate(by_unknown, axis=-2)
        return values if self._counted is None else values.take(self._counted, axis=-1)

    def project(self, values: Sequence[Sequence[Array]]) -> Array:
        """Return the state that is nearest to values at the Gauss points, given by box and then by unknown."""
        galerkin = self.galerkin
        pieces = [
            (grid, slot, by_unknown[slot.unknown])
            for grid, by_unknown in zip(galerkin.boxes, values, strict=True)
            for slot in galerkin.values
        ]
        dtype = float if self.task.instance.program.real else complex
        return np.asarray(self.space.project(pieces, dtype) * (galerkin.is_free | galerkin.is_fixed))

    def transfer(self, states: Array, source: "Layout") -> Array:
        """Return states of another layout on this one."""
        pairs = list(zip(self.space.axes, source.space.axes, strict=True))
        matrices = {m: [axis.transfer_from(old, m) for axis, old in pairs] for m in set(self.space.continuities)}
        moved = np.empty((*states.shape[:-1], self.space.size), states.dtype)
        for new, old, m in zip(
            self.space.split(moved), source.space.split(states), self.space.continuities, strict=True
        ):
            new[:] = apply_factors(matrices[m], old)
        return np.asarray(moved * (self.galerkin.is_free | self.galerkin.is_fixed))

    def in_basis(self, states: Array) -> Array:
        """Return the coefficients (..., unknown, function) of states in `basis`."""
        return np.concatenate(patch_coefficients(self.galerkin, states), axis=-1)
