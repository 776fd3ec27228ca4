"""Which statement holds at which points of which patch: a problem made discrete, for collocation or validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array, distinct_rows, grouped
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.current_budget import check_time, reserve
from kapi_sym.discretization.ansatz.field import Extras, Field, Function, Patch, anchored, with_constants
from kapi_sym.discretization.ansatz.gaussians import Gaussians
from kapi_sym.discretization.joins import Join, joins
from kapi_sym.discretization.nystrom import Reach, rules_on
from kapi_sym.geometry.cells import Cell, Locator
from kapi_sym.kernels.curves import Ribbon
from kapi_sym.kernels.layout import Layout
from kapi_sym.kernels.sampling import Sample, Sampler
from kapi_sym.kernels.tuning import tuning
from kapi_sym.language.nonlocal_terms import Nonlocal
from kapi_sym.quadrature.cell_rules import quadrature

# What is kept for as long as the points are. The rows at them hold about three copies of their coefficients.
_BYTES_A_POINT, _BYTES_A_COEFFICIENT, _BYTES_A_PATCH = 200, 24, 3000


@dataclass(frozen=True, eq=False)
class Block:
    """One statement at a run of points."""

    kind: str  # "interior", "condition", "join" or "integral"
    statement: Statement
    at: slice
    measures: Array
    normals: Array | None = None
    opposite: slice | None = None  # a join is the statement here minus the statement there

    @property
    def points(self) -> int:
        return self.at.stop - self.at.start


def _extra(layout: Layout, box: Array, seed: int | None, probes: Array | None) -> Array | None:
    """The interior points beside the grid's."""
    if seed is None:
        return layout.points
    own = [] if layout.points is None else [layout.near_kernels(box, 2, seed + 10)]
    return np.vstack([np.empty((0, len(box))), *own, *([] if probes is None else [probes])])


def _spanning(runs: list[slice]) -> slice:
    return slice(runs[0].start, runs[-1].stop)


def _weights(samples: list[Sample]) -> tuple[Array, Array]:
    """The measures and the normals."""
    if len(samples) == 1:
        return samples[0].measures, samples[0].normals
    return np.concatenate([each.measures for each in samples]), np.vstack([each.normals for each in samples])


class Collocation:
    """All the points where something is asked. Each belongs to one patch."""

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
        """With a seed the points are for validation, and include `probes`.

        Kernels wrap round the `seamless` axes. `interior` takes the place of the equations.
        """
        self.instance, self.patches = instance, patches
        self.blocks: list[Block] = []
        self._points: list[Array] = []
        self._shrinks: list[Array] = []
        self._owners: list[Array] = []
        self._count = 0
        program, geometry = instance.program, instance.geometry
        pairs = zip(cells, layouts, strict=True)
        samplers = [Sampler(cell, layout.grid, seed) for cell, layout in pairs if layout.grid is not None]
        self.cells, materials = cells, dict[Cell, list[int]]()
        for k, cell in enumerate(cells):
            materials.setdefault(cell.material, []).append(k)
        for tiles in materials.values():
            check_time()
            inside = {k: samplers[k].interior(_extra(layouts[k], samplers[k].box, seed, probes)) for k in tiles}
            self._add("interior", interior or program.interior, inside)
            for statement, site in zip(program.conditions, instance.sites, strict=True):
                self._add("condition", statement, {k: samplers[k].at(site, instance.sites) for k in tiles})
        self._add_joins(samplers, seamless)
        if program.constraints:
            order = tuning(len(geometry.names)).gauss_order + (seed is not None)
            rules = [quadrature(sampler.cell, sampler.grid, order) for sampler in samplers]
            spans = [self._place(k, points, np.ones(len(points))) for k, (points, _) in enumerate(rules)]
            at, weights = slice(spans[0].start, spans[-1].stop), np.concatenate([weights for _, weights in rules])
            self.blocks += [Block("integral", statement, at, weights) for statement in program.constraints]
        point_bytes = _BYTES_A_COEFFICIENT * len(instance.problem.unknowns) ** 2 * len(program.derivatives)
        reserve(self, self._count * (_BYTES_A_POINT + point_bytes) + len(patches) * _BYTES_A_PATCH)
        self.reaches: dict[tuple[Nonlocal, int], tuple[Reach, list[Array]]] = {}  # by the first point of each run
        if instance.problem.structure.nonlocal_terms:
            self.rules = rules_on(samplers, seed is not None)
            self._add_reaches()
        self.points, self.owners = np.vstack(self._points), np.concatenate(self._owners)
        self.shrinks = np.concatenate(self._shrinks)
        self._sides = np.array([cell.sides for cell in cells])
        self._ribbons = [[each for each in sampler.grid.guides if isinstance(each, Ribbon)] for sampler in samplers]

    @cached_property
    def emphasis(self) -> Array:
        """By point, a further weight for the fit."""
        emphasis = np.ones(len(self.points))
        for ribbons, own in zip(self._ribbons, self.members, strict=True):
            for ribbon in ribbons:
                emphasis[own] = np.maximum(
                    emphasis[own], ribbon.emphasis(self.points[own][:, self.instance.geometry.space])
                )
        return emphasis

    @cached_property
    def loaded(self) -> dict[Block, Array]:
        """(equation, point): where an equation or a condition has data, so that unknowns of zero would not meet it."""
        stated = (block for block in self.blocks if block.kind in ("interior", "condition"))
        return {block: block.statement.evaluate(self.inputs(block, block.at, None))[0] != 0 for block in stated}

    def _place(self, patch: int, points: Array, shrinks: Array) -> slice:
        self._points.append(points)
        self._shrinks.append(shrinks)
        self._owners.append(np.full(len(points), patch))
        self._count += len(points)
        return slice(self._count - len(points), self._count)

    def _add(self, kind: str, statement: Statement, samples: dict[int, Sample]) -> None:
        """One block for all the tiles of a material."""
        if statement.residuals and (samples := {k: sample for k, sample in samples.items() if len(sample.points)}):
            at = _spanning([self._place(k, sample.points, sample.shrinks) for k, sample in samples.items()])
            self.blocks.append(Block(kind, statement, at, *_weights(list(samples.values()))))

    def _add_reaches(self) -> None:
        """Each nonlocal term of each run of points, with the points that its nodes sample."""
        points, geometry = np.vstack(self._points), self.instance.geometry
        witnesses = None if self.instance.dividers is None else np.array([cell.witness for cell in self.cells])
        locate = Locator(np.array([cell.box[geometry.space] for cell in self.cells]), self.instance.dividers, witnesses)

        def placed(places: Array) -> Array:
            distinct, which = distinct_rows(places)
            indices = np.empty(len(distinct), int)
            for k, own in enumerate(grouped(locate(distinct[:, geometry.space]), len(self.cells))):
                at = self._place(k, distinct[own], np.ones(len(own)))
                indices[own] = np.arange(at.start, at.stop)
            return indices[which]

        for block in self.blocks:
            for at in filter(None, (block.at, block.opposite)):
                for term in block.statement.nonlocal_terms:
                    reach = Reach(self.instance, term, points[at], self.rules)
                    self.reaches[term, at.start] = reach, list(map(placed, reach.places))

    def _add_joins(self, samplers: list[Sampler], seamless: Sequence[int]) -> None:
        groups: dict[object, list[Join]] = {}
        for join in joins(self.instance, samplers, seamless):
            materials = frozenset(self.cells[k].material for k in (join.here, join.there))
            groups.setdefault((join.statement, materials), []).append(join)
        for own in groups.values():
            here = _spanning([self._place(join.here, join.sample.points, join.sample.shrinks) for join in own])
            there = _spanning([self._place(join.there, join.across, join.sample.shrinks) for join in own])
            self.blocks.append(Block("join", own[0].statement, here, *_weights([join.sample for join in own]), there))

    @cached_property
    def anchors(self) -> Array:
        """The points, moved a hair into their patches, where a coefficient that jumps has this side's value."""
        if self.cells[0].material is self.cells[-1].material and not (
            self.instance.problem.structure.switches or self._sides.size
        ):
            return self.points
        boxes = np.array([patch.box for patch in self.patches])
        return anchored(self.instance, self.points, boxes[self.owners], self._sides[self.owners])

    @cached_property
    def members(self) -> Sequence[Array | slice]:
        """The points of each patch."""
        return [slice(None)] if len(self.patches) == 1 else grouped(self.owners, len(self.patches))

    @cached_property
    def slots(self) -> Array:
        """Each point's place among those of its patch."""
        slots = np.empty(len(self.points), int)
        for members in self.members:
            slots[members] = np.arange(len(slots[members]))
        return slots

    @cached_property
    def gaussians(self) -> list[list[Gaussians]]:
        """By patch, its families at its points."""
        derivatives = self.instance.program.derivatives
        pairs = zip(self.patches, self.members, strict=True)
        return [patch.at(self.points[own], derivatives, self.shrinks[own]) for patch, own in pairs]

    @cached_property
    def extras(self) -> list[Extras]:
        derivatives = self.instance.program.derivatives
        entries = np.array([patch.extra_entries(self.instance) for patch in self.patches])
        reserve(self, 8.0 * len(derivatives) * entries[self.owners].sum())
        return [
            p.extras(self.instance, self.points[m], derivatives)
            for p, m in zip(self.patches, self.members, strict=True)
        ]

    def jets(self, function: Function | None) -> Array:
        """(unknown, derivative, point) of a function; None is zero. Constants that it lacks have their first values."""
        jets, own = self._jets(function), isinstance(function, Field) and function.patches is self.patches
        if len(jets) > len(self.instance.problem.unknowns) or not self.instance.problem.structure.constants:
            return jets
        constants = function.constants if own and isinstance(function, Field) else self.instance.constants
        return with_constants(jets, constants, self.instance.program.derivatives)

    def _jets(self, function: Function | None) -> Array:
        derivatives = self.instance.program.derivatives
        shape = len(self.instance.problem.unknowns), len(derivatives), len(self.points)
        if function is None:
            return np.zeros(shape)
        if not isinstance(function, Field) or function.patches is not self.patches:
            return function.jets(self.anchors, derivatives)
        jets = np.empty(shape, function.coefficients[0].dtype)
        for k, (patch, own) in enumerate(zip(self.patches, self.members, strict=True)):
            at_hand = self.extras[k], self.gaussians[k]
            jets[:, :, own] = patch.jets(
                self.instance, function.coefficients[k], self.points[own], derivatives, *at_hand
            )
        return jets

    def inputs(self, block: Block, at: slice, jets: Array | None) -> Inputs:
        volume = float(block.measures.sum()) if block.kind == "integral" else 1.0
        own = None if jets is None else jets[:, :, at]
        reached = [reach.values(samples) for reach, _, samples in self.sampled(block, at, jets)]
        return Inputs(self.anchors[at], self.instance.values, own, block.normals, volume, reached)

    def sampled(self, block: Block, at: slice, jets: Array | None) -> Iterator[tuple[Reach, list[Array], list[Array]]]:
        """Each nonlocal term there, with the points that it samples and the values at them."""
        for reach, sources in (self.reaches[term, at.start] for term in block.statement.nonlocal_terms):
            slots = [block.statement.signature.slot(sample.jet) for sample in reach.integrand.samples]
            pairs = zip(slots, sources, strict=True)
            yield reach, sources, [np.zeros(len(own)) if jets is None else jets[slot][own] for slot, own in pairs]
