"""Chooses the points of a discrete problem, and records which statement holds at which points of which patch.

The method is oversampled (least-squares) collocation, so there are more points than basis functions. The same class
gives the points that are fitted and, with a random seed, different points at which a solution is validated.

All the points are kept in one array. A *block* is one statement together with a contiguous range of those points.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, distinct_rows, indices_by_label
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.current_budget import check_time, reserve
from kapi_sym.discretization.ansatz.field import Extras, Field, Function, Patch, append_constants, move_into_patches
from kapi_sym.discretization.ansatz.gaussians import Gaussians
from kapi_sym.discretization.joins import Join, find_joins
from kapi_sym.discretization.nystrom import NystromQuadrature, rules_from_grids
from kapi_sym.geometry.cells import Cell, PatchLocator
from kapi_sym.kernels.curves import CurveFamilyBuilder
from kapi_sym.kernels.layout import Layout
from kapi_sym.kernels.sampling import Sample, Sampler
from kapi_sym.kernels.tuning import tuning
from kapi_sym.language.nonlocal_terms import Nonlocal
from kapi_sym.quadrature.cell_rules import quadrature

# These estimate the memory that is held for as long as the points are. The linearised rows at the points hold about
# three copies of each of their coefficients.
_BYTES_PER_POINT = 200
_BYTES_PER_COEFFICIENT = 24
_BYTES_PER_PATCH = 3000

# A layout that brings its own collocation points is validated at this many random points near each kernel.
_VALIDATION_POINTS_PER_KERNEL = 2
# This is added to the seed for those points, so that their random numbers differ from the grid's.
_SEED_OFFSET = 10


@dataclass(frozen=True, eq=False)
class Block:
    """One statement at a contiguous range of the collocation points.

    It has a row for each equation and point, ordered by equation. An integral constraint has a single row, which is
    the sum over its points with the weights `measures`.
    """

    kind: str  # "interior", "condition", "join" or "integral"
    statement: Statement
    at: slice  # its range among all the points
    measures: Array  # the length, area or volume that each point stands for; zero for a point that is not on the grid
    normals: Array | None = None  # (point, spatial axis)
    opposite: slice | None = None  # A join's residual is the statement at `at` minus the statement at these points.

    @property
    def points(self) -> int:
        """The number of points, on one side if the block is a join."""
        return self.at.stop - self.at.start

    @cached_property
    def signed_ranges(self) -> list[tuple[int, slice]]:
        """Each range of points at which the statement is evaluated, after the sign with which it enters the rows."""
        if self.opposite is None:
            return [(1, self.at)]
        return [(1, self.at), (-1, self.opposite)]


class PlacedQuadrature(NamedTuple):
    """The quadrature of a nonlocal term, whose nodes have been added to the collocation points."""

    quadrature: NystromQuadrature
    sources: list[Array]  # for each sample, the index of the point at which each node reads it


class SampledTerm(NamedTuple):
    """A nonlocal term, with the values of the unknowns at its quadrature nodes."""

    quadrature: NystromQuadrature
    sources: list[Array]  # as in `PlacedQuadrature`
    samples: list[Array]  # for each sample, its value at each node


def _off_grid_points(layout: Layout, box: Array, seed: int | None, probes: Array | None) -> Array | None:
    """Return the interior points that are used in addition to those of a layout's grid."""
    if seed is None:
        return layout.points
    if layout.points is None:
        return probes
    near_kernels = layout.near_kernels(box, _VALIDATION_POINTS_PER_KERNEL, seed + _SEED_OFFSET)
    return near_kernels if probes is None else np.vstack([near_kernels, probes])


def _merge_ranges(ranges: list[slice]) -> slice:
    """Return the union of consecutive ranges."""
    return slice(ranges[0].start, ranges[-1].stop)


def _measures_and_normals(samples: list[Sample]) -> tuple[Array, Array]:
    """Return the measures and the normals of all the samples' points, in order."""
    if len(samples) == 1:
        return samples[0].measures, samples[0].normals
    return np.concatenate([sample.measures for sample in samples]), np.vstack([sample.normals for sample in samples])


class Collocation:
    """All the points at which a statement is imposed or a nonlocal term reads the unknowns.

    `points` is (point, coordinate). Each point belongs to the one patch that `owners` gives, so a point on a join is
    listed twice. `blocks` says which statements hold where.
    """

    def __init__(
        self,
        instance: Instance,
        cells: Sequence[Cell],
        patches: Sequence[Patch],
        layouts: Sequence[Layout],
        seed: int | None = None,
        probes: Array | None = None,
        seamless: Sequence[int] = (),
        interior: Statement | None = None,
    ) -> None:
        """`cells`, `patches` and `layouts` each have one item for each patch.

        With a `seed`, the points are for validation: they are scattered at random in the grid, and include `probes`.
        Along the `seamless` axes the kernels are periodic, so no join is needed. If `interior` is given, it is imposed
        inside the domain in place of the problem's equations.
        """
        self.instance = instance
        self.cells = cells
        self.patches = patches
        self.blocks: list[Block] = []
        # The points are collected piece by piece, and stacked at the end.
        self._point_pieces: list[Array] = []
        self._shrink_pieces: list[Array] = []
        self._piece_owners: list[int] = []
        self._point_count = 0

        validating = seed is not None
        samplers = [
            Sampler(cell, layout.grid, seed)
            for cell, layout in zip(cells, layouts, strict=True)
            if layout.grid is not None
        ]
        self._add_equations_and_conditions(interior or instance.program.interior, samplers, layouts, seed, probes)
        self._add_joins(samplers, seamless)
        if instance.program.constraints:
            self._add_integral_constraints(samplers, validating)
        self._reserve_memory()

        # The key is a term and the index of the first point of the range at which it is evaluated.
        self.quadratures: dict[tuple[Nonlocal, int], PlacedQuadrature] = {}
        if instance.problem.structure.nonlocal_terms:
            self.rules = rules_from_grids(samplers, validating)
            self._add_nonlocal_terms()

        self.points = np.concatenate(self._point_pieces)
        self.owners = np.array(self._piece_owners).repeat([len(piece) for piece in self._point_pieces])
        self.shrinks = np.concatenate(self._shrink_pieces)
        self._curve_sides = np.array([cell.sides for cell in cells])
        self._curve_families = [
            [guide for guide in sampler.grid.guides if isinstance(guide, CurveFamilyBuilder)] for sampler in samplers
        ]

    def _append_points(self, patch: int, points: Array, shrinks: Array) -> slice:
        """Add points of one patch, and return their range among all the points."""
        self._point_pieces.append(points)
        self._shrink_pieces.append(shrinks)
        self._piece_owners.append(patch)
        self._point_count += len(points)
        return slice(self._point_count - len(points), self._point_count)

    def _add_equations_and_conditions(
        self,
        interior: Statement,
        samplers: list[Sampler],
        layouts: Sequence[Layout],
        seed: int | None,
        probes: Array | None,
    ) -> None:
        """For each material, add a block for the equations and a block for each condition that applies to it."""
        sites = self.instance.sites
        patches_by_material: dict[Cell, list[int]] = {}
        for patch, cell in enumerate(self.cells):
            patches_by_material.setdefault(cell.material, []).append(patch)
        for patches in patches_by_material.values():
            check_time()
            interior_samples = {}
            for patch in patches:
                off_grid = _off_grid_points(layouts[patch], samplers[patch].box, seed, probes)
                interior_samples[patch] = samplers[patch].interior(off_grid)
            self._add_block("interior", interior, interior_samples)
            for statement, site in zip(self.instance.program.conditions, sites, strict=True):
                self._add_block("condition", statement, {patch: samplers[patch].at(site, sites) for patch in patches})

    def _add_block(self, kind: str, statement: Statement, samples: dict[int, Sample]) -> None:
        """Add one block for all the tiles of a material, unless it would be empty. `samples` is keyed by patch."""
        samples = {patch: sample for patch, sample in samples.items() if len(sample.points)}
        if not statement.residuals or not samples:
            return
        ranges = [self._append_points(patch, sample.points, sample.shrink_factors) for patch, sample in samples.items()]
        measures, normals = _measures_and_normals(list(samples.values()))
        self.blocks.append(Block(kind, statement, _merge_ranges(ranges), measures, normals))

    def _add_joins(self, samplers: list[Sampler], seamless: Sequence[int]) -> None:
        """Add one block for all the joins that have the same statement and the same pair of materials."""
        groups: dict[object, list[Join]] = {}
        for join in find_joins(self.instance, samplers, seamless):
            materials = frozenset([self.cells[join.patch].material, self.cells[join.neighbor].material])
            groups.setdefault((join.statement, materials), []).append(join)
        for group in groups.values():
            near = [self._append_points(join.patch, join.sample.points, join.sample.shrink_factors) for join in group]
            far = [
                self._append_points(join.neighbor, join.neighbor_points, join.sample.shrink_factors) for join in group
            ]
            measures, normals = _measures_and_normals([join.sample for join in group])
            statement = group[0].statement
            self.blocks.append(Block("join", statement, _merge_ranges(near), measures, normals, _merge_ranges(far)))

    def _add_integral_constraints(self, samplers: list[Sampler], validating: bool) -> None:
        """Add a block for each integral constraint. They all use one Gauss rule for the whole domain."""
        order = tuning(len(self.instance.geometry.names)).gauss_order
        if validating:  # A different rule lets the residual reveal an inadequate one.
            order += 1
        rules = [quadrature(sampler.cell, sampler.grid, order) for sampler in samplers]
        ranges = [self._append_points(patch, points, np.ones(len(points))) for patch, (points, _) in enumerate(rules)]
        weights = np.concatenate([weights for _, weights in rules])
        for statement in self.instance.program.constraints:
            self.blocks.append(Block("integral", statement, _merge_ranges(ranges), weights))

    def _reserve_memory(self) -> None:
        """Count the points so far, and the rows that will be made at them, against the memory budget."""
        coefficients_per_point = len(self.instance.problem.unknowns) ** 2 * len(self.instance.program.derivatives)
        bytes_per_point = _BYTES_PER_POINT + _BYTES_PER_COEFFICIENT * coefficients_per_point
        reserve(self, self._point_count * bytes_per_point + len(self.patches) * _BYTES_PER_PATCH)

    def _add_nonlocal_terms(self) -> None:
        """Build the quadrature of each nonlocal term of each block, and add the points at which it reads unknowns."""
        points = np.vstack(self._point_pieces)
        space = self.instance.geometry.space
        dividers = self.instance.dividers
        interior_points = None if dividers is None else np.array([cell.interior_point for cell in self.cells])
        find_patches = PatchLocator(np.array([cell.box[space] for cell in self.cells]), dividers, interior_points)

        def append_places(places: Array) -> Array:
            """Add the distinct places as points, and return the index of the point for each place."""
            distinct, distinct_index = distinct_rows(places)
            point_indices = np.empty(len(distinct), int)
            for patch, in_patch in enumerate(indices_by_label(find_patches(distinct[:, space]), len(self.cells))):
                at = self._append_points(patch, distinct[in_patch], np.ones(len(in_patch)))
                point_indices[in_patch] = np.arange(at.start, at.stop)
            return point_indices[distinct_index]

        for block in self.blocks:
            for _, at in block.signed_ranges:
                for term in block.statement.nonlocal_terms:
                    nystrom = NystromQuadrature(self.instance, term, points[at], self.rules)
                    sources = [append_places(places) for places in nystrom.places]
                    self.quadratures[term, at.start] = PlacedQuadrature(nystrom, sources)

    @cached_property
    def emphasis(self) -> Array:
        """An extra least-squares weight for each point. It exceeds 1 among the fine kernels along a curve."""
        emphasis = np.ones(len(self.points))
        for families, in_patch in zip(self._curve_families, self.members, strict=True):
            for family in families:
                spatial_points = self.points[in_patch][:, self.instance.geometry.space]
                emphasis[in_patch] = np.maximum(emphasis[in_patch], family.row_weights(spatial_points))
        return emphasis

    @cached_property
    def is_inhomogeneous(self) -> dict[Block, Array]:
        """For each block of equations or conditions, a mask (equation, point) of the rows that zero does not meet."""
        masks = {}
        for block in self.blocks:
            if block.kind in ("interior", "condition"):
                residuals_at_zero = block.statement.evaluate(self.inputs(block, block.at, None))[0]
                masks[block] = residuals_at_zero != 0
        return masks

    @cached_property
    def anchors(self) -> Array:
        """The points, moved just inside their patches, so that a coefficient that jumps has that patch's value."""
        is_one_material = self.cells[0].material is self.cells[-1].material
        may_jump = self.instance.problem.structure.switches or self._curve_sides.size
        if is_one_material and not may_jump:
            return self.points
        boxes = np.array([patch.box for patch in self.patches])
        return move_into_patches(self.instance, self.points, boxes[self.owners], self._curve_sides[self.owners])

    @cached_property
    def members(self) -> Sequence[Array | slice]:
        """For each patch, the indices of its points."""
        if len(self.patches) == 1:
            return [slice(None)]
        return indices_by_label(self.owners, len(self.patches))

    @cached_property
    def index_in_patch(self) -> Array:
        """For each point, its position among the points of its patch."""
        if len(self.patches) == 1:
            return np.arange(len(self.points))
        indices = np.empty(len(self.points), int)
        for in_patch in self.members:
            indices[in_patch] = np.arange(len(indices[in_patch]))
        return indices

    @cached_property
    def gaussians(self) -> list[list[Gaussians]]:
        """For each patch, its Cartesian kernels and then each of its families, prepared at its points."""
        derivatives = self.instance.program.derivatives
        return [
            patch.gaussians_at(self.points[in_patch], derivatives, self.shrinks[in_patch])
            for patch, in_patch in zip(self.patches, self.members, strict=True)
        ]

    @cached_property
    def extras(self) -> list[Extras]:
        """For each patch, its corner functions and singular functions at its points."""
        derivatives = self.instance.program.derivatives
        entries_by_patch = np.array([patch.extra_entries(self.instance) for patch in self.patches])
        reserve(self, 8.0 * len(derivatives) * entries_by_patch[self.owners].sum())
        return [
            patch.extras(self.instance, self.points[in_patch], derivatives)
            for patch, in_patch in zip(self.patches, self.members, strict=True)
        ]

    def jets(self, function: Function | None) -> Array:
        """Return the jets (unknown, derivative, point) of a function at all the points. None stands for zero.

        Any unknown constants follow the unknowns. If the function has no values for them, they take their starting
        values.
        """
        derivatives = self.instance.program.derivatives
        unknown_count = len(self.instance.problem.unknowns)
        constants: Sequence[complex] | Array | None = None
        if function is None:
            jets = np.zeros((unknown_count, len(derivatives), len(self.points)))
        elif isinstance(function, Field) and function.patches is self.patches:
            jets = self._jets_from_coefficients(function.coefficients)
            constants = function.constants
        else:
            jets = function.jets(self.anchors, derivatives)
        if len(jets) > unknown_count or not self.instance.problem.structure.constants:
            return jets
        if constants is None:
            constants = self.instance.constants
        return append_constants(jets, constants, derivatives)

    def _jets_from_coefficients(self, coefficients: Sequence[Array]) -> Array:
        """Return the jets of a field on these very patches, using the basis functions that are already prepared."""
        derivatives = self.instance.program.derivatives
        shape = len(self.instance.problem.unknowns), len(derivatives), len(self.points)
        jets = np.empty(shape, coefficients[0].dtype)
        for k, (patch, in_patch) in enumerate(zip(self.patches, self.members, strict=True)):
            extras = self.extras[k] if patch.extra_entries(self.instance) else None
            jets[:, :, in_patch] = patch.jets(
                self.instance, coefficients[k], self.points[in_patch], derivatives, extras, self.gaussians[k]
            )
        return jets

    def inputs(self, block: Block, at: slice, jets: Array | None) -> Inputs:
        """Return what is needed to evaluate a block's statement at `at`, which is one of its ranges of points.

        `jets` are those at all the points, and None stands for zero.
        """
        volume = float(block.measures.sum()) if block.kind == "integral" else 1.0
        local_jets = None if jets is None else jets[:, :, at]
        nonlocal_values = [term.quadrature.values(term.samples) for term in self.sample_nonlocal_terms(block, at, jets)]
        return Inputs(self.anchors[at], self.instance.values, local_jets, block.normals, volume, nonlocal_values)

    def sample_nonlocal_terms(self, block: Block, at: slice, jets: Array | None) -> Iterator[SampledTerm]:
        """Yield each nonlocal term of a block at the points `at`, with its samples taken from `jets`."""
        for term in block.statement.nonlocal_terms:
            nystrom, sources = self.quadratures[term, at.start]
            samples = []
            for sample, points in zip(nystrom.integrand.samples, sources, strict=True):
                if jets is None:
                    samples.append(np.zeros(len(points)))
                else:
                    samples.append(jets[block.statement.signature.slot(sample.jet)][points])
            yield SampledTerm(nystrom, sources, samples)
