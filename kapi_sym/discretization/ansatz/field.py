"""The ansatz: patches of kernels and extra functions, and the field that their coefficients make."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from kapi_sym.arrays import EPSILON, Array, Orders, grouped
from kapi_sym.compiler.program import Instance
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.ansatz.basis import Kernels
from kapi_sym.discretization.ansatz.gaussians import Gaussians
from kapi_sym.geometry.cells import Locator
from kapi_sym.kernels.charts import Family
from kapi_sym.kernels.corners import Corner, corner_jets
from kapi_sym.model.structure import Fields

_BATCH = 4096  # points whose rows are held at a time
_EXTRA_ENTRIES = 1 << 22  # values of extra functions that are held at a time, where they are not kept


class Extras(NamedTuple):
    """The functions of a patch that are not kernels, at some points: its corners, and then the singular functions."""

    corners: Array  # (corner, derivative, point)
    corner_unknowns: Array  # the one unknown that each corner is added to
    singular: Array  # (function, unknown, derivative, point)

    def sums(self, coefficients: Array) -> Array:
        """(unknown, derivative, point) of a combination of the functions."""
        of_corners, of_singular = np.split(coefficients, [len(self.corners)])
        by_unknown = of_corners * (self.corner_unknowns == np.arange(self.singular.shape[1])[:, None])
        total = np.tensordot(of_singular, self.singular, 1) + np.tensordot(by_unknown.real, self.corners, 1)
        if np.iscomplexobj(by_unknown):  # taken apart, so that no complex copy of the corners is made
            total = total + 1j * np.tensordot(by_unknown.imag, self.corners, 1)
        return np.asarray(total)

    def column(self, function: int, weights: Array, where: Array) -> Array:
        """One function at some of the points, combined with weights by (unknown, derivative, point)."""
        if function < len(self.corners):
            return np.asarray((weights[self.corner_unknowns[function]] * self.corners[function][:, where]).sum(axis=0))
        return np.asarray((weights * self.singular[function - len(self.corners)][:, :, where]).sum(axis=(0, 1)))

    def of_unknown(self, unknown: int, derivative: int, where: Array | slice) -> Array:
        """(function, point): one derivative of one unknown."""
        corners = self.corners[:, derivative, where] * (self.corner_unknowns == unknown)[:, None]
        return np.vstack([corners, self.singular[:, unknown, derivative][:, where]])


@dataclass(frozen=True, eq=False)
class Patch:
    """The functions in use on one cell: a material, or the whole domain.

    Its coefficients run through the kernels once per unknown, the plain ones first and then each family. After them
    come the corners, and then the singular functions.
    """

    box: Array
    centers: Array
    widths: Array
    corners: tuple[Corner, ...] = ()
    families: tuple[Family, ...] = ()
    witness: Array | None = None  # a point on its side of the curves that cut the domain, if any do

    @cached_property
    def starts(self) -> list[int]:
        """Of the plain kernels and of each family, among one unknown's coefficients; the last is their count."""
        return list(itertools.accumulate([0, len(self.centers), *(len(each.centers) for each in self.families)]))

    @property
    def footprints(self) -> tuple[Array, Array]:
        """The place of every kernel, and its width along each coordinate."""
        return Kernels(self.centers, self.widths, self.families).footprints

    def size(self, instance: Instance) -> int:
        structure = instance.problem.structure
        return len(structure.unknowns) * self.starts[-1] + len(self.corners) + len(structure.singular)

    def at(self, points: Array, derivatives: tuple[Orders, ...], shrinks: Array | None = None) -> list[Gaussians]:
        families = (None, self.centers, self.widths), *self.families
        return [Gaussians(*family, points, derivatives, shrinks) for family in families]

    def extra_entries(self, instance: Instance) -> int:
        """How many numbers `extras` holds for each point and derivative."""
        structure = instance.problem.structure
        return len(self.corners) + len(structure.singular) * len(structure.unknowns)

    def extras(self, instance: Instance, points: Array, derivatives: tuple[Orders, ...]) -> Extras:
        structure = instance.problem.structure
        known = [
            np.nan_to_num(instance.known_jets(f.fields, derivatives, points), posinf=0, neginf=0)
            for f in structure.singular
        ]
        return Extras(
            corner_jets(self.corners, points, instance.geometry.space, derivatives),
            np.array([corner.unknown for corner in self.corners], int),
            np.reshape(known, (len(known), len(structure.unknowns), len(derivatives), len(points))),
        )

    def jets(
        self,
        instance: Instance,
        coefficients: Array,
        points: Array,
        derivatives: tuple[Orders, ...],
        extras: Extras | None = None,
        gaussians: list[Gaussians] | None = None,
    ) -> Array:
        """`extras` and `gaussians` are those at the points, if they are at hand."""
        unknowns, n = len(instance.problem.unknowns), self.starts[-1]
        parts = list(zip(gaussians or self.at(points, derivatives), self.starts, self.starts[1:], strict=False))
        jets = np.stack([sum(each.sums(coefficients[k * n :][a:b]) for each, a, b in parts) for k in range(unknowns)])
        if len(coefficients) == unknowns * n:
            return jets
        of_extras = coefficients[unknowns * n :]
        if extras is not None:
            return jets + extras.sums(of_extras)
        batches = 1 + len(points) * len(derivatives) * self.extra_entries(instance) // _EXTRA_ENTRIES
        sums = [self.extras(instance, some, derivatives).sums(of_extras) for some in np.array_split(points, batches)]
        return jets + np.concatenate(sums, axis=2)


def anchored(instance: Instance, points: Array, boxes: Array, sides: Array) -> Array:
    """The points, each moved a hair into its box and onto its sides, where a coefficient has that patch's value."""
    geometry = instance.geometry
    sizes = np.abs(geometry.box).max(axis=1)
    if len(geometry.space) == 2:  # a corner at the origin has points far nearer than a hair of the box
        own = np.abs(points[:, geometry.space] / sizes[geometry.space]).max(axis=1, keepdims=True)
        sizes = np.where((own > 0) & (np.arange(len(sizes)) != geometry.time), own * sizes, sizes)
    points = np.clip(points, boxes[:, :, 0] + 16 * EPSILON * sizes, boxes[:, :, 1] - 16 * EPSILON * sizes)
    if instance.dividers is not None and sides.shape[1]:
        points[:, geometry.space] = instance.dividers.moved_onto(sides, points[:, geometry.space])
    return points


def locator(instance: Instance, patches: Sequence[Patch]) -> Locator:
    witnesses = None if patches[0].witness is None else np.array([patch.witness for patch in patches])
    return Locator(np.array([patch.box for patch in patches]), instance.dividers, witnesses)


def with_constants(jets: Array, constants: Sequence[complex] | Array, derivatives: tuple[Orders, ...]) -> Array:
    if not len(constants):
        return jets
    levels = np.outer(constants, [not any(orders) for orders in derivatives])
    return np.concatenate([jets, np.repeat(levels[..., None], jets.shape[2], axis=2)])


class Function(Protocol):
    """Values of all the unknowns: a field, or a guess."""

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """(unknown, derivative, point)."""
        ...


@dataclass(frozen=True, eq=False)
class Field:
    instance: Instance
    patches: Sequence[Patch]
    coefficients: Sequence[Array]  # by patch
    constants: tuple[complex, ...] = ()  # while they are sought; their jets follow the unknowns'

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Field, (self.instance, self.patches, self.coefficients, self.constants)

    @cached_property
    def owners(self) -> Locator:
        """Gives the patch of each point. A stored march of format version 1 has patches in time too."""
        return locator(self.instance, self.patches)

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        return with_constants(self._jets(points, derivatives), self.constants, derivatives)

    def _jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        check_time()
        if len(self.patches) == 1:
            return self.patches[0].jets(self.instance, self.coefficients[0], points, derivatives)
        shape = len(self.instance.problem.unknowns), len(derivatives), len(points)
        jets = np.zeros(shape, np.result_type(*{c.dtype for c in self.coefficients}))
        owners = self.owners(points)
        order = np.argsort(owners, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if len(order) else ():
            k = owners[group[0]]
            jets[:, :, group] = self.patches[k].jets(self.instance, self.coefficients[k], points[group], derivatives)
        return jets

    def values(self, points: Array) -> Array:
        """(unknown, point)."""
        return self.jets(points, ((0,) * points.shape[1],))[:, 0]

    def anchors(self, points: Array) -> Array:
        owners = self.owners(points)
        return anchored(self.instance, points, self.owners.boxes[owners], self.owners.sides[owners])


def values_of(fields: Sequence[Field], points: Array) -> Array:
    """(field, unknown, point), for many fields on the same patches, whose functions are evaluated once."""
    first, level = fields[0], ((0,) * points.shape[1],)
    unknowns, kind = len(first.instance.problem.unknowns), np.result_type(*(each.coefficients[0] for each in fields))
    values = np.empty((len(fields), unknowns, len(points)), kind)
    for k, (patch, own) in enumerate(
        zip(first.patches, grouped(first.owners(points), len(first.patches)), strict=True)
    ):
        kernels, extras = np.split(
            np.array([each.coefficients[k] for each in fields]), [unknowns * patch.starts[-1]], axis=1
        )
        for some in np.split(own, range(_BATCH, len(own), _BATCH)) if len(own) else ():
            rows = [
                each.rows(slice(None), np.ones((1, len(some))), slice(None)) for each in patch.at(points[some], level)
            ]
            functions = patch.extras(first.instance, points[some], level)
            known = np.stack([functions.of_unknown(u, 0, slice(None)) for u in range(unknowns)], axis=1)
            smooth = kernels.reshape(len(fields), unknowns, -1) @ np.hstack(rows).T
            values[..., some] = smooth + np.tensordot(extras, known, 1)
    return values


@dataclass(frozen=True, eq=False)
class Known:
    """Closed forms for some unknowns; the rest are zero."""

    instance: Instance
    fields: Fields

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        return self.instance.known_jets(self.fields, derivatives, points)


@dataclass(frozen=True, eq=False)
class Clipped:
    """A function held constant outside a box, where it means nothing."""

    function: Function
    box: Array

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        clipped = np.clip(points, *self.box.T)
        jets = self.function.jets(clipped, derivatives)
        moved = (np.array(derivatives) > 0) @ (clipped != points).T
        return np.where(moved, 0.0, jets)
