"""Describes a problem as the separable solver sees it, independently of any layout of kernels.

The domain is a union of blocks. A face of a block is either part of a *wall*, which is on the boundary, or of a *join*
between two blocks. Each condition on a wall is of one of the two usual kinds:

- An *essential* condition fixes the value of one unknown, or the slope of a plate. It sets degrees of freedom.
- A *natural* condition holds a higher normal derivative, as a flux or a traction does. It is tested on the wall.

Each equation is tested with the functions of the unknown that it governs.
"""

import copy
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.compiler.galerkin import Fluxes, along_axis, continuities_of, fluxes_across, split_statement
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.separable.space import Slot, Span, VolumeFactor
from kapi_sym.geometry.blocks import NO_LABEL, Blocks, merge_into_boxes
from kapi_sym.geometry.domain import Geometry
from kapi_sym.kernels.product import SegmentLayout
from kapi_sym.tolerances import GENERIC_FRACTION

# This finite number stands for the logarithm of zero when equations are matched with unknowns.
_LOG_OF_ZERO = -1e4
# With this contrast, the solution at the centre of a checkerboard is like the square root of the distance (Kellogg).
_MAX_CHECKERBOARD_CONTRAST = 5.8

Spans = tuple[Span, ...]


class NotSeparable(Exception):
    """The separable solver does not apply to the problem. The argument says why, for a developer."""


class Condition(NamedTuple):
    """One of the equations that hold at a place."""

    group: int  # the index of the place among the program's conditions
    equation: int


class WallConditions(NamedTuple):
    """All that holds on one wall."""

    essential: tuple[tuple[Condition, Slot], ...]  # each with the derivative that it fixes
    natural: tuple[Condition, ...]
    is_pole: bool  # The wall is the axis of a coordinate system. It has no area, and needs no condition.


class Wall(NamedTuple):
    """A rectangle of the boundary that has the same conditions all over."""

    spans: Spans
    conditions: WallConditions


class Join(NamedTuple):
    """A rectangle at which blocks meet, as seen from those below it and from those above it."""

    axis: int
    below: Spans
    above: Spans
    fluxes: Fluxes


class PointCondition(NamedTuple):
    """The conditions at a single point, such as the one that fixes the level of a pressure."""

    group: int
    point: Array
    block: tuple[int, ...]


@dataclass
class Experience:
    """What GMRES has learnt about the problem. It carries over to the next Newton step and to the next layout."""

    coarse_size: int = 0  # the size of the coarse space that proved worth its cost
    smallest_singular_value: float = 1.0  # the latest estimate for the preconditioned operator


class SeparableModel:
    """The blocks, walls and joins of a problem. The constructor raises `NotSeparable` if the problem does not qualify.

    Attributes:
        geometry: The domain in space. Throughout this package, an axis is one of its axes.
        time: The index of the time among the problem's coordinates, or None for a steady problem.
        continuities: For each unknown, the number of its derivatives that are continuous, counting the value.
        half_orders: Half the order (unknown, axis) of the equations, rounded down. If it is steady, those are the same.
        own_orders: For each unknown, the order of its highest derivative in time in the equation that governs it.
        governing: For each unknown, the index of the equation that its functions test.
        boxes: A few disjoint boxes of blocks that make up the domain.
        wall_labels: For each axis, an array with the shape of the blocks, but with that axis replaced by two: the
            segment and its end. It has the index in `wall_kinds` of each face that is a wall, and otherwise `NO_LABEL`.
    """

    def __init__(self, instance: Instance, blocks: Blocks) -> None:
        continuities = continuities_of(instance.program)
        if continuities is None:
            raise NotSeparable("an unknown does not have an even order along every axis")
        if instance.geometry.poles and max(continuities) > 1:
            raise NotSeparable("a fourth-order equation needs conditions on the axis that a user does not state")
        if instance.geometry.has_apex:
            raise NotSeparable("the angular terms dwarf the residual at an apex, and would hide a singularity there")
        self.instance = instance
        self.blocks = blocks
        self.dimension = len(blocks.breaks)
        self.continuities = continuities
        self.geometry = instance.geometry.spatial
        self.time = instance.geometry.time
        self.half_orders = instance.program.orders[:, instance.geometry.space] // 2
        self._slots = [Slot.of(0, orders, self.time) for orders in instance.program.derivatives]
        self.volume_factors = _volume_factors(self.geometry)
        labels = np.where(blocks.inside, 0, NO_LABEL)
        self.boxes = [tuple(map(Span, ranges)) for _, ranges in merge_into_boxes(labels)]
        self.governing = self._match_equations()
        self.own_orders = [self._order_in_time(unknown) for unknown in range(len(continuities))]
        self._require_no_contact_along_edges()
        self.joins = [join for axis in range(self.dimension) for join in self._joins_across(axis)]
        self.wall_kinds: list[WallConditions] = []
        self.wall_labels = [self._label_walls(axis) for axis in range(self.dimension)]
        self.walls = [wall for axis in range(self.dimension) for wall in self._merge_walls(axis)]
        self.point_conditions = list(self._point_conditions())
        self._require_no_reactions()
        if self.time is not None:
            self._require_fixed_conditions()
        self.experience = Experience()

    def subdivided(self, layouts: Sequence[Sequence[Sequence[SegmentLayout]]]) -> "SeparableModel":
        """Return the model whose segments are those of `ProductGraded.segments`.

        `wall_labels` still refers to the blocks as they were.
        """
        counts = [[len(parts) for parts in of_axis] for of_axis in layouts]
        if max(map(max, counts)) == 1:
            return self
        firsts = [list(itertools.accumulate(of_axis, initial=0)) for of_axis in counts]

        def renumbered(spans: Spans) -> Spans:
            ranges = [
                range(first[s.segments.start], first[s.segments.stop]) for first, s in zip(firsts, spans, strict=True)
            ]
            parts = [{None: part, 0: part[:1], 1: part[-1:]}[s.end] for part, s in zip(ranges, spans, strict=True)]
            return tuple(Span(part, span.end) for part, span in zip(parts, spans, strict=True))

        model = copy.copy(self)
        inside = self.blocks.inside[np.ix_(*(np.repeat(range(len(of_axis)), of_axis) for of_axis in counts))]
        breaks = [[*(part.low for parts in of_axis for part in parts), of_axis[-1][-1].high] for of_axis in layouts]
        model.blocks = Blocks(tuple(map(np.array, breaks)), inside)
        model.boxes = list(map(renumbered, self.boxes))
        model.walls = [wall._replace(spans=renumbered(wall.spans)) for wall in self.walls]
        model.joins = [join for axis in range(self.dimension) for join in model._joins_across(axis)]
        model.point_conditions = list(model._point_conditions())
        return model

    def along(self, unknown: int, axis: int, order: int) -> Slot:
        """Return the slot of a derivative along one axis."""
        return Slot(unknown, along_axis(axis, order, self.dimension))

    def with_times(self, points: Array, times: Array | float) -> Array:
        """Return spatial points as the problem's coordinates. A steady problem ignores `times`."""
        return points if self.time is None else np.insert(points, self.time, times, axis=1)

    @property
    def span(self) -> float:
        """The length of the time span, for a problem that has one."""
        return float(self.instance.geometry.lengths[self.time])

    @property
    def generic_time(self) -> float:
        """A time in the span at which nothing special is likely to happen."""
        if self.time is None:
            return 0.0
        low, high = self.instance.geometry.box[self.time]
        return float(low + GENERIC_FRACTION * (high - low))

    def _leading(self, unknown: int) -> list[int]:
        """Return the indices, among the program's derivatives, of an unknown's highest even one along each axis."""
        halves = self.half_orders[unknown].tolist()
        return [self._slots.index(self.along(0, axis, 2 * half)) for axis, half in enumerate(halves) if half]

    def _order_in_time(self, unknown: int) -> int:
        name = self.instance.problem.unknowns[unknown]
        terms = self.instance.program.interior.terms("newton")
        jets = [jet for equation, jet, _ in terms if equation == self.governing[unknown] and jet.unknown == name]
        return max((Slot.of(unknown, jet.orders, self.time).in_time for jet in jets), default=0)

    def _generic_coefficients(self, statement: Statement, points: Array, normals: Array | None = None) -> Array:
        """Return the magnitudes (unknown, derivative, equation, point) of the coefficients at an arbitrary state."""
        shape = len(self.continuities), len(statement.signature.derivatives), 1
        state = np.random.default_rng(0).uniform(0.5, 1.0, shape) * np.ones(len(points))
        inputs = Inputs(self.with_times(points, self.generic_time), self.instance.values, state, normals)
        coefficients = statement.evaluate(inputs)[1]
        return np.nan_to_num(np.abs(coefficients), nan=1.0, posinf=1.0)

    def _generic_points(self) -> list[Array]:
        """Return, for each axis, a coordinate inside each segment."""
        return [breaks[:-1] + GENERIC_FRACTION * np.diff(breaks) for breaks in self.blocks.breaks]

    def _match_equations(self) -> list[int]:
        """Pair each unknown with an equation, so that the product of the leading coefficients is largest."""
        from scipy.optimize import linear_sum_assignment

        program = self.instance.program
        points = cartesian_product(self._generic_points())[self.blocks.inside.ravel()]
        sizes = self._generic_coefficients(program.interior, points)
        if len(sizes) != sizes.shape[2]:
            raise NotSeparable("there are not as many equations as unknowns")
        orders = np.array([sum(slot.orders) for slot in self._slots])
        in_time = np.array([slot.in_time for slot in self._slots])
        is_present = sizes.max(axis=3) > 0
        is_above_continuity = orders > np.array(self.continuities)[:, None]
        if (is_present & (is_above_continuity & (in_time > 0))[:, :, None]).any():
            raise NotSeparable("a leading derivative in space is also one in time")
        is_constraint = ~(is_present & (is_above_continuity | (in_time > 0))[:, :, None]).any(axis=(0, 1))
        scores = np.full((len(sizes), len(sizes)), _LOG_OF_ZERO)
        for unknown, continuity in enumerate(self.continuities):
            if continuity == 0:
                # An equation that holds a pressure itself, as in nearly incompressible elasticity, is preferred.
                scores[unknown, is_constraint] = is_present[unknown, 0, is_constraint]
            elif self.half_orders[unknown].any():
                weakest = sizes[unknown, self._leading(unknown)].min(axis=(0, 2))
                np.log(weakest, out=scores[unknown], where=weakest > 0)
            else:  # The equation with its highest derivative in time is preferred.
                is_plain = is_present[unknown] & (orders == 0)[:, None]
                scores[unknown] = np.where(is_plain, in_time[:, None], _LOG_OF_ZERO).max(axis=0)
        unknowns, equations = linear_sum_assignment(scores, maximize=True)
        if scores[unknowns, equations].min() == _LOG_OF_ZERO:
            raise NotSeparable("some unknown has no elliptic equation")
        if 0 in self.continuities and not self.half_orders.all(axis=1).any():
            raise NotSeparable("there is a pressure, but no viscous velocity")
        return list(map(int, equations))

    def _require_no_contact_along_edges(self) -> None:
        """Decline a checkerboard, in which two good conductors touch only along an edge.

        They share their degrees of freedom there, so heat leaks across, and refinement hardly lessens the leak.
        """
        program = self.instance.program
        inside = self.blocks.inside
        if sum(count > 1 for count in inside.shape) < 2:
            return
        sizes = self._generic_coefficients(program.interior, cartesian_product(self._generic_points())[inside.ravel()])
        for unknown in range(len(self.continuities)):
            leading, *_ = self._leading(unknown) or [0]
            conductivities = np.zeros(inside.shape)
            conductivities[inside] = sizes[unknown, leading, self.governing[unknown]]
            for axes in itertools.combinations(range(self.dimension), 2):
                plane = np.moveaxis(conductivities, axes, (0, 1))
                for rows in (plane, plane[::-1]):
                    diagonal, others = (
                        np.minimum(rows[:-1, :-1], rows[1:, 1:]),
                        np.maximum(rows[1:, :-1], rows[:-1, 1:]),
                    )
                    if (diagonal > _MAX_CHECKERBOARD_CONTRAST * others).any():
                        raise NotSeparable("two blocks touch only along an edge")

    def _require_no_reactions(self) -> None:
        """Decline conditions at points or on integrals that may do more than fix a function which is otherwise free.

        A plate takes a point force from its support, and a constraint changes a spectrum. Only a pressure is safe then.
        """
        program = self.instance.program
        at_points = [program.conditions[condition.group] for condition in self.point_conditions]
        highest = 0 if program.structure.eigenvalue is not None else 1
        for statement in (*at_points, *program.constraints):
            if any(self.continuities[unknown] > highest for unknown, _ in statement.slots):
                raise NotSeparable("a condition at a point or on an integral may carry a reaction")

    def _require_fixed_conditions(self) -> None:
        """In time, decline conditions on values with varying coefficients, and any at a point but on a free level."""
        program = self.instance.program
        at_points = [program.conditions[condition.group] for condition in self.point_conditions]
        essential = {condition for kind in self.wall_kinds for condition, _ in kind.essential}
        rests = [split_statement(program.conditions[group]).rest.residuals[equation] for group, equation in essential]
        if any(rest != 0 for rest in rests) or any(split_statement(statement).rest.jets for statement in at_points):
            raise NotSeparable("a condition on a value is not linear with a constant coefficient")
        on_walls = [program.conditions[k] for k, site in enumerate(self.instance.sites) if site.face or not site.fixed]
        not_free = {
            unknown
            for statement in (program.interior, *on_walls)
            for unknown, k in statement.slots
            if not any(self._slots[k].orders)
        }
        pinned = [unknown for statement in at_points for unknown, _ in statement.slots]
        if not_free & {*pinned} or not len({*pinned}) == len(pinned) == sum(len(s.residuals) for s in at_points):
            raise NotSeparable("a condition at a point does more than fix one free level")

    def _joins_across(self, axis: int) -> Iterator[Join]:
        inside = self.blocks.inside
        count = inside.shape[axis]
        program = self.instance.program
        coordinate = self.instance.geometry.space[axis]
        expected = {(self.governing[u], j) for u, half in enumerate(self.half_orders[:, axis]) for j in range(half)}
        for above in range(0 if axis in self.geometry.periodic else 1, count):
            below = (above - 1) % count
            is_join = inside.take([below], axis) & inside.take([above], axis)
            for _, ranges in merge_into_boxes(np.where(is_join, 0, NO_LABEL)):
                fluxes = fluxes_across(program, coordinate, above == 0)
                if fluxes is None or not expected <= set(fluxes.origins):
                    raise NotSeparable("an equation has no flux")
                may_jump = self.time is None or coordinate in program.structure.switches
                if set(fluxes.origins) != expected and (may_jump or not fluxes.are_periodic(self.instance, coordinate)):
                    raise NotSeparable("an unknown may jump between materials")
                yield Join(axis, _face_spans(ranges, axis, below, 1), _face_spans(ranges, axis, above, 0), fluxes)

    def _label_walls(self, axis: int) -> Array:
        """Return one item of `wall_labels`."""
        inside = self.blocks.inside
        padding = [(1, 1) if other == axis else (0, 0) for other in range(self.dimension)]
        padded = np.pad(inside, padding, "wrap" if axis in self.geometry.periodic else "constant")
        neighbors = [padded.take(np.arange(inside.shape[axis]) + offset, axis) for offset in (0, 2)]
        is_wall = np.stack([inside & ~neighbor for neighbor in neighbors], axis=axis + 1)

        indices = np.argwhere(is_wall)
        ends = indices[:, axis + 1]
        blocks = np.delete(indices, axis + 1, axis=1)
        points = np.transpose([places[k] for places, k in zip(self._generic_points(), blocks.T, strict=True)])
        points[:, axis] = self.blocks.breaks[axis][blocks[:, axis] + ends]
        normals = np.outer(2.0 * ends - 1, np.eye(self.dimension)[axis])
        labels = np.full(is_wall.shape, NO_LABEL)
        for index, conditions in zip(indices, self._classify(axis, points, normals), strict=True):
            if conditions not in self.wall_kinds:
                self.wall_kinds.append(conditions)
            labels[tuple(index)] = self.wall_kinds.index(conditions)
        return labels

    def _classify(self, axis: int, points: Array, normals: Array) -> Iterator[WallConditions]:
        """Yield the conditions at some points of the walls that are normal to one axis."""
        instance = self.instance
        essential: list[list[tuple[Condition, Slot]]] = [[] for _ in points]
        natural: list[list[Condition]] = [[] for _ in points]
        for group, (statement, site) in enumerate(zip(instance.program.conditions, instance.sites, strict=True)):
            covered = np.flatnonzero(site.covers(instance.geometry, instance.sites, points))
            if not (len(covered) and statement.residuals):
                continue
            sizes = self._generic_coefficients(statement, points[covered], normals[covered])
            for equation, column in np.ndindex(sizes.shape[2:]):
                present = np.argwhere(sizes[:, :, equation, column]).tolist()
                slots = [self._slots[k]._replace(unknown=unknown) for unknown, k in present]
                if len(slots) == 1 and self._is_essential(slots[0], axis):
                    essential[covered[column]].append((Condition(group, equation), slots[0]))
                else:
                    natural[covered[column]].append(Condition(group, equation))
        for fixing, others, is_pole in zip(essential, natural, instance.geometry.on_axis(points), strict=True):
            # An unknown of first order needs a value only where it flows in, which the check of posedness has seen to.
            needed = [slot for _, slot in fixing if self.half_orders[slot.unknown, axis]]
            are_distinct = len({slot for _, slot in fixing}) == len(fixing)
            if not (is_pole or (are_distinct and len(needed) + len(others) == self.half_orders[:, axis].sum())):
                raise NotSeparable("a wall does not have one condition for each end function")
            yield WallConditions(tuple(fixing), tuple(others), bool(is_pole))

    def _is_essential(self, slot: Slot, axis: int) -> bool:
        """Return whether a derivative is a degree of freedom on the walls that are normal to an axis."""
        return not slot.in_time and sum(slot.orders) == slot.orders[axis] < self.continuities[slot.unknown]

    def _merge_walls(self, axis: int) -> Iterator[Wall]:
        for segment, end in np.ndindex(self.blocks.inside.shape[axis], 2):
            labels = self.wall_labels[axis].take(end, axis + 1).take([segment], axis)
            for label, ranges in merge_into_boxes(labels):
                yield Wall(_face_spans(ranges, axis, segment, end), self.wall_kinds[label])

    def _point_conditions(self) -> Iterator[PointCondition]:
        for group, site in enumerate(self.instance.sites):
            if site.fixed and not site.face and self.time not in dict(site.fixed):
                if len(site.fixed) < self.dimension:
                    raise NotSeparable("a condition holds on a line")
                point = np.array([value for _, value in sorted(site.fixed)])
                blocks = np.argwhere(self.blocks.inside).tolist()
                boxes = np.array([self.blocks.box(block) for block in blocks])
                distances = np.abs(np.clip(point, boxes[:, :, 0], boxes[:, :, 1]) - point).max(axis=1)
                yield PointCondition(group, point, tuple(blocks[distances.argmin()]))


def _face_spans(ranges: Sequence[range], axis: int, segment: int, end: int) -> Spans:
    """Return the spans of a face: one end of a segment along `axis`, and ranges of segments along the other axes."""
    return tuple(Span(range(segment, segment + 1), end) if k == axis else Span(part) for k, part in enumerate(ranges))


def _volume_factors(geometry: Geometry) -> list[VolumeFactor]:
    """Return the factors of the volume element. With it, a radial operator is symmetric and the axis has no flux."""
    factors = [VolumeFactor()] * len(geometry.names)
    if geometry.system is not None:
        factors[0] = VolumeFactor(power=2 if geometry.system == "spherical" else 1)
    if geometry.system == "spherical" and geometry.has_angle:
        factors[1] = VolumeFactor(sine_power=1)
    return factors
