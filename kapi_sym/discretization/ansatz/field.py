"""Represents a steady solution as a linear combination of basis functions on each patch of the domain.

On one patch, unknown u is

    u(x) = sum_j c[u, j] * kernel_j(x) + sum_m d[m] * extra_m(x).

All the unknowns use the same kernels. The *extra functions* enrich the basis where the solution is singular. They are
corner functions such as r**a * f(angle), each of which belongs to one unknown, and the singular functions that the
problem states, each of which has a component for every unknown.

The module also has the other objects that can serve as a first guess. They all follow the `Function` protocol.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from kapi_sym.arrays import EPSILON, Array, Orders, indices_by_label
from kapi_sym.compiler.instance import Instance
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.ansatz.basis import Kernels
from kapi_sym.discretization.ansatz.gaussians import Gaussians
from kapi_sym.discretization.ansatz.product import ProductPatch
from kapi_sym.geometry.cells import PatchLocator
from kapi_sym.kernels.charts import Family
from kapi_sym.kernels.corners import Corner, corner_jets
from kapi_sym.model.structure import Fields

# `evaluate_fields` holds about this many values of the basis functions at a time, which bounds its memory.
_BASIS_VALUES_PER_BATCH = 1 << 21
# Where the values of the extra functions are not kept, about this many of them are held at a time.
_EXTRA_VALUES_PER_BATCH = 1 << 22
# A point is moved this far into its patch, relative to the size of the coordinate, so that rounding cannot put it on
# the other side of a jump in a coefficient.
_INWARD_OFFSET = 16 * EPSILON


class Extras(NamedTuple):
    """The derivatives of a patch's extra functions at some points. The corner functions are numbered first."""

    corners: Array  # (corner function, derivative, point)
    corner_unknowns: Array  # the index of the one unknown to which each corner function is added
    singular: Array  # (singular function, unknown, derivative, point)

    def sums(self, coefficients: Array) -> Array:
        """Return the jets (unknown, derivative, point) of the combination of the functions with these coefficients."""
        corner_coefficients, singular_coefficients = np.split(coefficients, [len(self.corners)])
        belongs_to_unknown = self.corner_unknowns == np.arange(self.singular.shape[1])[:, None]
        by_unknown = corner_coefficients * belongs_to_unknown
        # The real and imaginary parts are applied separately, so that no complex copy of `corners` is made.
        total = np.tensordot(singular_coefficients, self.singular, 1) + np.tensordot(by_unknown.real, self.corners, 1)
        if np.iscomplexobj(by_unknown):
            total = total + 1j * np.tensordot(by_unknown.imag, self.corners, 1)
        return np.asarray(total)

    def column(self, function: int, weights: Array, where: Array) -> Array:
        """Return a weighted sum of one function's derivatives at the points `where`: its column of the matrix.

        `weights` is (unknown, derivative, selected point).
        """
        if function < len(self.corners):
            terms = weights[self.corner_unknowns[function]] * self.corners[function][:, where]
            return np.asarray(terms.sum(axis=0))
        terms = weights * self.singular[function - len(self.corners)][:, :, where]
        return np.asarray(terms.sum(axis=(0, 1)))

    def of_unknown(self, unknown: int, derivative: int, where: Array | slice) -> Array:
        """Return what each function contributes to one derivative of one unknown, as (function, selected point)."""
        corners = self.corners[:, derivative, where] * (self.corner_unknowns == unknown)[:, None]
        return np.vstack([corners, self.singular[:, unknown, derivative][:, where]])


@dataclass(frozen=True, eq=False)
class Patch:
    """The basis functions on one cell, which is a material, a tile of one, or the whole domain.

    A patch's coefficients form one vector. It has those of all the kernels for the first unknown, then for the second,
    and so on. For each unknown, the Cartesian kernels come first and then each family. The vector ends with the corner
    functions and then the singular functions.
    """

    box: Array  # (coordinate, 2)
    centers: Array  # (kernel, coordinate), of the Cartesian kernels
    widths: Array  # (kernel, coordinate), of the Cartesian kernels
    corners: tuple[Corner, ...] = ()
    families: tuple[Family, ...] = ()
    # If curves cut the domain, this point tells on which side of each the patch lies.
    interior_point: Array | None = None

    @cached_property
    def starts(self) -> list[int]:
        """The offsets of the Cartesian kernels and of each family among one unknown's coefficients.

        The last item is the number of kernels.
        """
        counts = [len(self.centers), *(len(family.centers) for family in self.families)]
        return list(itertools.accumulate(counts, initial=0))

    @property
    def kernel_count(self) -> int:
        """The number of kernels, including those of the families."""
        return self.starts[-1]

    @property
    def outline(self) -> tuple[Array, Array]:
        """The centres and the widths of kernels that show how each axis is graded. These are the Cartesian ones."""
        return self.centers, self.widths

    @property
    def footprints(self) -> tuple[Array, Array]:
        """The centres and the widths of all the kernels in the problem's coordinates, each (kernel, coordinate)."""
        return Kernels(self.centers, self.widths, self.families).footprints

    def size(self, instance: Instance) -> int:
        """Return the number of coefficients."""
        structure = instance.problem.structure
        return len(structure.unknowns) * self.starts[-1] + len(self.corners) + len(structure.singular)

    def gaussians_at(
        self, points: Array, derivatives: tuple[Orders, ...], shrinks: Array | None = None
    ) -> list[Gaussians]:
        """Return the Cartesian kernels and then each family, prepared for evaluation at the points."""
        cartesian = Gaussians(None, self.centers, self.widths, points, derivatives, shrinks)
        return [cartesian, *(Gaussians(*family, points, derivatives, shrinks) for family in self.families)]

    def extra_entries(self, instance: Instance) -> int:
        """Return how many numbers the result of `extras` holds for each point and derivative."""
        structure = instance.problem.structure
        return len(self.corners) + len(structure.singular) * len(structure.unknowns)

    def extras(self, instance: Instance, points: Array, derivatives: tuple[Orders, ...]) -> Extras:
        """Evaluate the extra functions at the points. A singular function counts as zero where it is not finite."""
        structure = instance.problem.structure
        singular_jets = [
            np.nan_to_num(instance.known_jets(function.fields, derivatives, points), posinf=0, neginf=0)
            for function in structure.singular
        ]
        return Extras(
            corner_jets(self.corners, points, instance.geometry.space, derivatives),
            np.array([corner.unknown for corner in self.corners], int),
            np.reshape(singular_jets, (len(singular_jets), len(structure.unknowns), len(derivatives), len(points))),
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
        """Return the jets (unknown, derivative, point) of the function with these coefficients.

        A caller that has kept the results of `extras` and `gaussians_at` for these points may pass them in.
        """
        unknown_count = len(instance.problem.unknowns)
        kernel_count = self.starts[-1]
        kernel_sets = gaussians or self.gaussians_at(points, derivatives)
        jets = np.zeros((unknown_count, len(derivatives), len(points)), np.result_type(coefficients, float))
        for unknown in range(unknown_count):
            of_unknown = coefficients[unknown * kernel_count :]
            for kernel_set, start, stop in zip(kernel_sets, self.starts, self.starts[1:], strict=False):
                jets[unknown] += kernel_set.sums(of_unknown[start:stop])

        extra_coefficients = coefficients[unknown_count * kernel_count :]
        if not len(extra_coefficients):
            return jets
        if extras is not None:
            return jets + extras.sums(extra_coefficients)
        batch_count = 1 + len(points) * len(derivatives) * self.extra_entries(instance) // _EXTRA_VALUES_PER_BATCH
        extra_jets = [
            self.extras(instance, batch, derivatives).sums(extra_coefficients)
            for batch in np.array_split(points, batch_count)
        ]
        return jets + np.concatenate(extra_jets, axis=2)

    def values_of_several(self, instance: Instance, coefficients: Array, points: Array) -> Array:
        """Return the values (function, unknown, point) of the functions whose coefficients are the rows of an array."""
        value_only = ((0,) * points.shape[1],)
        unknown_count = len(instance.problem.unknowns)
        first_extra = unknown_count * self.kernel_count
        kernel_values = [
            gaussians.rows(slice(None), np.ones((1, len(points))), slice(None)).T
            for gaussians in self.gaussians_at(points, value_only)
        ]
        by_unknown = coefficients[:, :first_extra].reshape(len(coefficients), unknown_count, -1)
        values: Array = by_unknown @ np.concatenate(kernel_values)
        if self.extra_entries(instance):
            extras = self.extras(instance, points, value_only)
            extra_values = [extras.of_unknown(unknown, 0, slice(None)) for unknown in range(unknown_count)]
            values = values + np.tensordot(coefficients[:, first_extra:], np.stack(extra_values, axis=1), 1)
        return values


def move_into_patches(instance: Instance, points: Array, boxes: Array, sides: Array) -> Array:
    """Return the points, each moved by a few rounding errors so that it lies strictly inside its patch.

    The moved points are called *anchors*. At an anchor, a coefficient that jumps at the edge of the patch has the
    value from inside the patch. `boxes` (point, coordinate, 2) gives the box of each point's patch, and `sides`
    (point, curve) gives that patch's side of each curve that cuts the domain.
    """
    geometry = instance.geometry
    sizes = np.abs(geometry.box).max(axis=1)
    if len(geometry.space) == 2:
        # Points may lie far nearer to a corner at the origin than the rounding error of the box. So in 2D the spatial
        # offset is relative to the point's distance from the origin.
        relative_distances = np.abs(points[:, geometry.space] / sizes[geometry.space]).max(axis=1, keepdims=True)
        is_spatial = np.arange(len(sizes)) != geometry.time
        sizes = np.where((relative_distances > 0) & is_spatial, relative_distances * sizes, sizes)
    offsets = _INWARD_OFFSET * sizes
    points = np.clip(points, boxes[:, :, 0] + offsets, boxes[:, :, 1] - offsets)
    if instance.dividers is not None and sides.shape[1]:
        points[:, geometry.space] = instance.dividers.move_to_sides(sides, points[:, geometry.space])
    return points


def append_constants(jets: Array, constants: Sequence[complex] | Array, derivatives: tuple[Orders, ...]) -> Array:
    """Return the jets with each unknown constant appended as one more unknown, all of whose derivatives are zero."""
    if not len(constants):
        return jets
    is_value = [not any(orders) for orders in derivatives]
    constant_jets = np.outer(constants, is_value)
    return np.concatenate([jets, np.repeat(constant_jets[..., None], jets.shape[2], axis=2)])


class Function(Protocol):
    """Anything that gives all the unknowns and their derivatives at points, such as a solution or a guess."""

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the derivatives of the unknowns, as (unknown, derivative, point)."""
        ...


@dataclass(frozen=True, eq=False)
class Field:
    """All the unknowns of a steady problem, given by their coefficients on each patch.

    A time-dependent solution that was stored in format version 1 is a `Field` too, with patches in space and time.
    """

    instance: Instance
    patches: Sequence[Patch | ProductPatch]
    coefficients: Sequence[Array]  # one vector for each patch, in the order that `Patch` describes
    constants: tuple[complex, ...] = ()  # the values of the unknown constants, while they are being solved for

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle the fields alone, without the cached locator."""
        return Field, (self.instance, self.patches, self.coefficients, self.constants)

    @property
    def is_separable(self) -> bool:
        """Whether the field comes from the separable solver, so that all its patches are `ProductPatch`es."""
        return isinstance(self.patches[0], ProductPatch)

    @cached_property
    def owners(self) -> PatchLocator:
        """A callable that returns the index of the patch that holds each of some points."""
        interior_points = None
        if self.patches[0].interior_point is not None:
            interior_points = np.array([patch.interior_point for patch in self.patches])
        return PatchLocator(np.array([patch.box for patch in self.patches]), self.instance.dividers, interior_points)

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the jets (unknown, derivative, point). Any unknown constants follow the unknowns."""
        return append_constants(self._jets_of_unknowns(points, derivatives), self.constants, derivatives)

    def _jets_of_unknowns(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the jets without the constants, evaluating each point on the patch that holds it."""
        check_time()
        if len(self.patches) == 1:
            return self.patches[0].jets(self.instance, self.coefficients[0], points, derivatives)
        shape = len(self.instance.problem.unknowns), len(derivatives), len(points)
        jets = np.zeros(shape, np.result_type(*{vector.dtype for vector in self.coefficients}))
        owners = self.owners(points)
        if not len(points):
            return jets
        order = np.argsort(owners, kind="stable")
        for in_patch in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            index = owners[in_patch[0]]
            patch = self.patches[index]
            jets[:, :, in_patch] = patch.jets(self.instance, self.coefficients[index], points[in_patch], derivatives)
        return jets

    def values(self, points: Array) -> Array:
        """Return the values of the unknowns, as (unknown, point)."""
        return self.jets(points, ((0,) * points.shape[1],))[:, 0]

    def anchors(self, points: Array) -> Array:
        """Return the points, moved just inside their patches; see `move_into_patches`."""
        owners = self.owners(points)
        return move_into_patches(self.instance, points, self.owners.boxes[owners], self.owners.sides[owners])


def evaluate_fields(fields: Sequence[Field], points: Array) -> Array:
    """Return the values (field, unknown, point) of fields on the same patches, evaluating the basis only once."""
    first = fields[0]
    if first.is_separable:  # The basis is cheap to evaluate.
        return np.array([field.values(points) for field in fields])
    dtype = np.result_type(*(field.coefficients[0] for field in fields))
    values = np.empty((len(fields), len(first.instance.problem.unknowns), len(points)), dtype)
    points_by_patch = [np.arange(len(points))]
    if len(first.patches) > 1:
        points_by_patch = indices_by_label(first.owners(points), len(first.patches))
    for index, (patch, in_patch) in enumerate(zip(first.patches, points_by_patch, strict=True)):
        assert isinstance(patch, Patch)
        coefficients = np.array([field.coefficients[index] for field in fields])
        batch_size = 1 + _BASIS_VALUES_PER_BATCH // coefficients.shape[1]
        for start in range(0, len(in_patch), batch_size):
            check_time()
            batch = in_patch[start : start + batch_size]
            values[..., batch] = patch.values_of_several(first.instance, coefficients, points[batch])
    return values


@dataclass(frozen=True, eq=False)
class KnownFunction:
    """A `Function` given by formulas for some of the unknowns. The other unknowns are zero."""

    instance: Instance
    fields: Fields

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the exact derivatives of the formulas, as (unknown, derivative, point)."""
        return self.instance.known_jets(self.fields, derivatives, points)


@dataclass(frozen=True, eq=False)
class Clipped:
    """A `Function` that is valid only in `box`, and is extended beyond it by its value at the nearest point."""

    function: Function
    box: Array

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Return the jets. A derivative is zero if it is along an axis on which the point is outside the box."""
        nearest = np.clip(points, *self.box.T)
        jets = self.function.jets(nearest, derivatives)
        is_along_clipped_axis = (np.array(derivatives) > 0) @ (nearest != points).T
        return np.where(is_along_clipped_axis, 0.0, jets)
