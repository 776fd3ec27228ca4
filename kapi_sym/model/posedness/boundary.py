"""This module compares the boundary conditions that are given with those that the equations need.

At each sample point of the boundary, `modes.py` counts the modes of the frozen equations. An *inward* mode needs a
condition at that point. A *neutral* mode crosses the domain, and needs one condition on either of two opposite faces.
The number of independent conditions is the rank of the linearised conditions' symbol. Only the numbers are compared,
so this is weaker than the Lopatinskii-Shapiro condition.

A *stretch* is a part of the boundary that has one label, such as the face "x = 0" or the outline of a named shape.
A *block* is a diagonal block of the system in block-triangular form: some equations that determine some unknowns.
A *group* is a set of unknowns. The modes of a block of the system appear only in the unknowns that the block affects,
so the conditions on those unknowns must be enough for them. The count is therefore made for each such group, and for
all the unknowns together.
"""

from collections.abc import Hashable

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.geometry.samples import BoundarySample
from kapi_sym.language.calculus import expand_held
from kapi_sym.language.nonlocal_terms import sampled_jets
from kapi_sym.model.posedness.algebra import drop_cancelled, eliminate
from kapi_sym.model.posedness.consistency import find_contradiction
from kapi_sym.model.posedness.degeneracy import generic_tangents
from kapi_sym.model.posedness.findings import Fault, Findings, count_phrase, join_names
from kapi_sym.model.posedness.modes import Modes, count_modes
from kapi_sym.model.posedness.operator_symbol import GENERIC_RATE, Block, State, linearize, symbol_matrix
from kapi_sym.model.problem import Problem
from kapi_sym.rootfinding.minima import grid_minima

Group = tuple[int, ...]  # The indices of some unknowns.

# This value stands for the tangential wavenumber in the conditions. No terms are likely to cancel at it by coincidence.
_GENERIC_WAVENUMBER = 1.3
# The equations are tested for a singular point at these fractions of the way between two opposite boundary points.
_CHORD_FRACTIONS = np.linspace(0.002, 0.998, 251)
# A leading coefficient with a local minimum below this fraction of its largest value may vanish between the samples.
_NEAR_ZERO_FRACTION = 1e-3


class BoundaryCount:
    """The modes and the conditions at each boundary sample, for one state. `findings` compares them.

    In the methods, a `point` is an index into the samples. A `pair` is a list of two points that face each other
    across a box.

    Attributes
    ----------
    modes
        The numbers of modes, by block and point.
    condition_symbols : (condition, unknown, order of the normal derivative, point)
        The coefficients of each scalar condition. They are zero at the points where it does not hold.
    given : (point,)
        The number of scalar conditions, whether or not they are independent.
    is_counted : (point,)
        Whether the modes of every block could be counted.
    groups
        The groups, from the smallest to the one that has all the unknowns.
    """

    def __init__(
        self, problem: Problem, state: State, blocks: list[Block], edge: BoundarySample, covered: list[Array]
    ) -> None:
        """`covered` has a mask for each condition, which marks the samples in `edge` at which it holds."""
        self.problem = problem
        self.state = state
        self.blocks = blocks
        self.edge = edge
        self.covered = covered
        self.linearization = linearize(problem.structure, problem.structure.equations)
        self.inwards = np.zeros_like(edge.points)
        self.inwards[:, problem.geometry.space] = -edge.normals

        coefficients = self.linearization.evaluate_at_boundary(problem, state, edge.points, self.inwards)
        self.modes = self._count_modes(coefficients, self.inwards)
        self.is_counted = self.modes.total.min(axis=0) >= 0  # a negative total marks modes that cannot be counted
        self.condition_symbols = self._evaluate_condition_symbols()
        self.given = self.condition_symbols.any(axis=(1, 2)).sum(axis=0)
        self.interior_conditions = _interior_conditions(problem)
        all_unknowns = tuple(range(len(problem.unknowns)))
        self.groups = sorted({*(tuple(block.affected_unknowns) for block in blocks), all_unknowns}, key=len)
        self._ranks: dict[tuple[Group, bytes], int] = {}
        self._crossing_modes: dict[tuple[int, ...], Array] = {}

    def findings(self) -> Findings:
        """Return the missing, contradictory and redundant boundary conditions, and the lines that show the count."""
        findings = Findings()
        allowed = self.modes.inward.sum(axis=0) + self.modes.neutral.sum(axis=0)
        has_too_many = (self.given > allowed) & self.is_counted
        for stretch in range(len(self.edge.labels)):
            points = np.flatnonzero(self.edge.part_indices == stretch)
            for point in points.tolist():
                fault = self._find_missing(point)
                if fault:
                    findings.faults["missing", point] = fault
            findings.faults |= self._find_contradictions(points)
            if has_too_many[points].any():
                first = points[has_too_many[points]][0]
                place = f"at {self._describe_place(first)}"
                findings.redundant.append(_redundancy_message(self.given[first], allowed[first], place))
        for low_face, high_face in self.edge.opposite_faces:
            findings |= self._check_opposite_faces(low_face, high_face)
        findings.counts = self._count_lines()
        findings.excess_conditions = self._count_excess_conditions()
        return findings

    def _count_modes(self, coefficients: Array, inwards: Array) -> Modes:
        return count_modes(self.problem, self.linearization.entries, self.blocks, coefficients, inwards)

    def _evaluate_condition_symbols(self) -> Array:
        """Return `condition_symbols`, with generic numbers substituted for the rate and the wavenumber."""
        problem, edge = self.problem, self.edge
        tangents = generic_tangents(problem.geometry, self.inwards)
        terms = []
        row_count = 0
        for condition, holds in zip(problem.structure.conditions, self.covered, strict=True):
            if not holds.any():
                continue
            linearization = linearize(problem.structure, condition.equations)
            values = linearization.evaluate(problem, self.state, edge.points, edge.normals)
            values = np.where(np.isfinite(values), values, 1) * holds
            matrix = symbol_matrix(problem, linearization.entries, values, self.inwards, tangents)
            for (row, unknown), polynomial in matrix.items():
                for (time_order, normal_order, tangential_order), coefficient in polynomial.items():
                    value = (
                        drop_cancelled(coefficient) * GENERIC_RATE**time_order * _GENERIC_WAVENUMBER**tangential_order
                    )
                    terms.append(((row_count + row, unknown, normal_order), value))
            row_count += linearization.row_count

        highest_normal_order = max((index[2] for index, _ in terms), default=0)
        symbols = np.zeros((row_count, len(problem.unknowns), highest_normal_order + 1, len(edge.points)), complex)
        for index, value in terms:
            symbols[index] += value
        return symbols

    def _rank(self, group: Group, point: int) -> int:
        """Return the number of independent conditions on a group at a point.

        Most conditions have the same coefficients all along a stretch, so the rank of each distinct matrix is kept.
        """
        if self.given[point] <= 1 and len(group) == len(self.problem.unknowns):
            return int(self.given[point])  # A lone condition is independent.
        symbols = self.condition_symbols
        matrix = symbols[..., point][:, group].reshape(len(symbols), len(group) * symbols.shape[2])
        key = (group, matrix.tobytes())
        if key not in self._ranks:
            self._ranks[key] = len(eliminate(matrix, range(matrix.shape[1])).pivots)
        return self._ranks[key]

    def _blocks_in(self, group: Group) -> list[int]:
        """Return the indices of the blocks whose unknowns belong to a group."""
        return [index for index, block in enumerate(self.blocks) if block.unknowns[0] in group]

    def _find_missing(self, point: int) -> Fault | None:
        """Return a fault if some group has fewer independent conditions than inward modes at a point."""
        if not self.modes.inward[:, point].any():
            return None
        for group in self.groups:
            needed = self.modes.inward[self._blocks_in(group), point].sum()
            rank = self._rank(group, point)
            if rank < needed:
                return self._too_few_fault(group, needed, rank, f"at {self._describe_place(point)}", [point])
        return None

    def _too_few_fault(self, group: Group, needed: int, rank: int, place: str, points: list[int]) -> Fault:
        """Return the fault for a group that has only `rank` independent conditions at one point or at a pair."""
        symbols = self.condition_symbols[..., points]
        names = [self.problem.unknowns[unknown] for unknown in group]
        verb = "is" if rank == 1 else "are"
        text = (
            f"the equations take {count_phrase(needed, 'boundary condition')} for {join_names(names)} {place} "
            f"and there {verb} {rank}"
        )
        stated_count = symbols[:, group].any(axis=(1, 2)).sum()
        if stated_count > rank:
            text += " independent"
        unconstrained = [name for unknown, name in zip(group, names, strict=True) if not symbols[:, unknown].any()]
        if rank and unconstrained:
            text += f", with none on {join_names(unconstrained)}"
        return Fault(is_underdetermined=True, text=f"{text}; add the missing conditions")

    def _label(self, point: int) -> str:
        """Return the label of the stretch that a point lies on."""
        return self.edge.labels[self.edge.part_indices[point]]

    def _describe_place(self, point: int) -> str:
        """Name the stretch of a point. Add its coordinates, unless it is on a box face with one count throughout."""
        geometry = self.problem.geometry
        on_stretch = self.edge.part_indices == self.edge.part_indices[point]
        counts = np.array([self.modes.inward.sum(axis=0), self.given])[:, on_stretch]
        if geometry.region is None and not np.ptp(counts, axis=1).any():
            return self._label(point)
        return f"{self._label(point)} (near {geometry.describe(self.edge.points[point])})"

    def _find_contradictions(self, points: Array) -> dict[Hashable, Fault]:
        """Return a fault, under its key, if dependent conditions disagree at the points of one stretch."""
        all_unknowns = self.groups[-1]
        points = points[[self._rank(all_unknowns, point) < self.given[point] for point in points]]
        if not len(points):
            return {}
        # Take the conditions that hold at the first such point, and test them wherever they all hold.
        first = points[0]
        equations: list[sp.Expr] = []
        for condition, holds in zip(self.problem.structure.conditions, self.covered, strict=True):
            if holds[first]:
                equations.extend(map(expand_held, condition.equations))
                points = points[holds[points]]
        positions, normals = self.edge.points[points], self.edge.normals[points]
        if find_contradiction(self.problem, tuple(equations), positions, normals) is None:
            return {}
        text = f"the boundary conditions at {self._describe_place(first)} contradict each other; remove or correct one"
        return {("contradiction", first): Fault(is_underdetermined=False, text=text)}

    def _check_opposite_faces(self, low_face: Array, high_face: Array) -> Findings:
        """Compare the conditions on two opposite faces of a box, taken together, with their inward and neutral modes.

        The arguments hold the points of the two faces, in matching order. In 1D, a condition at an interior point or
        an integral constraint can serve a neutral mode too.
        """
        findings = Findings()
        for low, high in zip(low_face, high_face, strict=True):
            pair = [low, high]
            if not self.modes.neutral[:, pair].any(axis=0).all():
                continue
            place = f"on {self._label(low)} and {self._label(high)} together"
            fault = self._find_missing_on_pair(pair, place)
            if fault:
                findings.faults["across", low] = fault
                return findings
            given = self.given[pair].sum() + len(self.interior_conditions)
            allowed = self.modes.inward[:, pair].sum() + self.modes.neutral[:, pair].max(axis=1).sum()
            if given > allowed and not findings.redundant:
                findings.redundant.append(_redundancy_message(given, allowed, place))
        return findings

    def _find_missing_on_pair(self, pair: list[int], place: str) -> Fault | None:
        """Return a fault if some group has too few independent conditions at two opposite points together."""
        neutral_at_both = self.modes.neutral[:, pair].min(axis=1) * (self.modes.total[:, pair] >= 0).all(axis=1)
        for group in self.groups:
            blocks = self._blocks_in(group)
            rank = sum(self._rank(group, point) for point in pair)
            rank += sum(not unknowns.isdisjoint(group) for unknowns in self.interior_conditions)
            inward = self.modes.inward[blocks][:, pair].sum()
            # The scan across the domain is costly, so it is made only if the count at the two ends falls short.
            if rank < inward + neutral_at_both[blocks].sum():
                needed = inward + self._count_crossing_modes(pair)[blocks].sum()
                if rank < needed:
                    return self._too_few_fault(group, needed, rank, place, pair)
        return None

    def _count_crossing_modes(self, pair: list[int]) -> Array:
        """Return, for each block, the number of neutral modes between two opposite points that surely need a condition.

        Where the equations degenerate, the requirement that the solution stays finite replaces conditions. So each
        order that is lost at an end removes one mode, and a possible singular point on the way removes them all.
        """
        if tuple(pair) in self._crossing_modes:
            return self._crossing_modes[tuple(pair)]
        start, end = self.edge.points[pair]
        points = start + _CHORD_FRACTIONS[:, None] * (end - start)
        inwards = np.tile(self.inwards[pair[0]], (len(points), 1))
        on_chord = self._count_modes(self.linearization.evaluate(self.problem, self.state, points), inwards)

        order = on_chord.total.max(axis=1)
        leading = on_chord.leading / on_chord.leading[:, :1]
        keeps_order_and_sign = (on_chord.total.min(axis=1) == order) & (leading.real > 0).all(axis=1)
        sizes = np.abs(leading)
        is_local_minimum = grid_minima(sizes)[0][:, 1:-1]
        is_near_zero = sizes[:, 1:-1] < _NEAR_ZERO_FRACTION * sizes.max(axis=1, keepdims=True)
        is_regular = keeps_order_and_sign & ~(is_local_minimum & is_near_zero).any(axis=1)

        lost_at_ends = (order[:, None] - self.modes.total[:, pair]).sum(axis=1)
        crossing = np.where(is_regular, np.maximum(on_chord.neutral.min(axis=1) - lost_at_ends, 0), 0)
        self._crossing_modes[tuple(pair)] = crossing
        return crossing

    def _count_excess_conditions(self) -> int | None:
        """Return the conditions given minus those needed, for a steady 1D problem with the same order at both ends.

        Return None for any other problem, and for one without unknown constants, which has no use for the number.
        """
        if not self.problem.structure.constants:
            return None
        is_steady_1d = self.edge.points.shape == (2, 1)
        if not is_steady_1d or not self.is_counted.all() or np.ptp(self.modes.total, axis=1).any():
            return None
        needed = self.modes.inward.sum() + self._count_crossing_modes([0, 1]).sum()
        return int(self.given.sum() + len(self.interior_conditions) - needed)

    def _count_lines(self) -> list[str]:
        """Return a line of text for each stretch. Opposite faces with neutral modes in common get a single line."""
        lines = {}
        stretches = set(range(len(self.edge.labels)))
        for low_face, high_face in self.edge.opposite_faces:
            has_neutral = self.modes.neutral.sum(axis=0) > 0
            have_common_modes = (has_neutral[low_face] & has_neutral[high_face]).any()
            if have_common_modes and self.is_counted[low_face].all() and self.is_counted[high_face].all():
                low, high = self.edge.part_indices[[low_face[0], high_face[0]]].tolist()
                lines[low] = self._opposite_faces_line(low_face, high_face)
                stretches -= {low, high}
        lines |= {stretch: self._stretch_line(stretch) for stretch in stretches}
        return [lines[stretch] for stretch in sorted(lines)]

    def _stretch_line(self, stretch: int) -> str:
        """Return the count on one stretch, such as "x = 0: 1 boundary condition needed, 1 given"."""
        label = self.edge.labels[stretch]
        on_stretch = self.edge.part_indices == stretch
        given = _number_range(self.given[on_stretch])
        if not self.is_counted[on_stretch].any():
            return f"{label}: the number of boundary conditions needed is unknown here, {given} given"
        inward = self.modes.inward.sum(axis=0)[on_stretch]
        neutral = self.modes.neutral.sum(axis=0)[on_stretch]
        # Without the opposite face, it is not known whether finiteness replaces the neutral modes' conditions.
        most_neutral = neutral.max()
        if not most_neutral:
            needed = f"{_conditions_phrase(inward)} needed"
        elif not inward.any():
            needed = f"at most {count_phrase(most_neutral, 'boundary condition')} needed here or on the opposite side"
        else:
            needed = (
                f"{_conditions_phrase(inward)} needed, and at most {most_neutral} more here or on the opposite side"
            )
        return f"{label}: {needed}, {given} given"

    def _opposite_faces_line(self, low_face: Array, high_face: Array) -> str:
        """Return the count on two opposite faces, such as "x = 0 and x = 1: 2 boundary conditions needed, 2 given".

        The number needed is a range if it varies along the faces, or if the equations degenerate.
        """
        inward, neutral = self.modes.inward.sum(axis=0), self.modes.neutral
        given = self.given[low_face] + self.given[high_face] + len(self.interior_conditions)
        both_inward = inward[low_face] + inward[high_face]
        fewest = both_inward + np.minimum(neutral[:, low_face], neutral[:, high_face]).sum(axis=0)
        most = both_inward + np.maximum(neutral[:, low_face], neutral[:, high_face]).sum(axis=0)
        # A singular point may explain a shortfall. The search for missing conditions has already scanned such pairs.
        for k, pair in enumerate(zip(low_face, high_face, strict=True)):
            if pair in self._crossing_modes:
                fewest[k] = min(fewest[k], both_inward[k] + self._crossing_modes[pair].sum())

        labels = [self._label(low_face[0]), self._label(high_face[0])]
        line = f"{join_names(labels)}: {_conditions_phrase(np.concatenate([fewest, most]))} needed"
        minimums = []
        for label, face in zip(labels, (low_face, high_face), strict=True):
            if inward[face].any():
                minimums.append(f"{_number_range(inward[face])} at {label}")
        if minimums:
            line += f" (at least {join_names(minimums)})"
        line += f", {_number_range(given)} given"
        if self.interior_conditions:
            line += f" (including {len(self.interior_conditions)} at an interior point or as an integral)"
        return line


def _interior_conditions(problem: Problem) -> list[set[int]]:
    """Return the unknowns in each condition at an interior point and in each integral constraint.

    The list is empty in 2D and 3D, where these cannot replace a boundary condition.
    """
    structure = problem.structure
    if len(problem.geometry.space) > 1:
        return []
    equations: list[sp.Expr] = []
    for condition, site in zip(structure.conditions, problem.sites, strict=True):
        if site.fixed and not site.face and problem.geometry.time not in dict(site.fixed):
            equations.extend(condition.equations)
    equations.extend(structure.constraints)
    return [{problem.unknowns.index(jet.unknown) for jet in sampled_jets(equation)} for equation in equations]


def _number_range(numbers: Array) -> str:
    """Return "1 to 2" for numbers that vary, or "1" if they are all the same."""
    least, most = numbers.min(), numbers.max()
    return str(least) if least == most else f"{least} to {most}"


def _conditions_phrase(numbers: Array) -> str:
    """Return a phrase such as "1 boundary condition" or "1 to 2 boundary conditions"."""
    noun = "boundary condition" if (numbers == 1).all() else "boundary conditions"
    return f"{_number_range(numbers)} {noun}"


def _redundancy_message(given: int, allowed: int, place: str) -> str:
    verb = "is" if given == 1 else "are"
    return f"there {verb} {count_phrase(given, 'condition')} {place} where the equations take {allowed}"
