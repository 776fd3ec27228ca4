"""Boundary conditions, counted against the modes of the equations, stretch by stretch and block by block."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.samples import Edge
from kapi_sym.language.calculus import opened
from kapi_sym.language.nonlocal_terms import sampled_jets
from kapi_sym.model.posedness.algebra import eliminate, plain
from kapi_sym.model.posedness.consistency import contradiction
from kapi_sym.model.posedness.degeneracy import tangents_to
from kapi_sym.model.posedness.findings import Fault, Findings, counted, listed
from kapi_sym.model.posedness.modes import Modes, count_modes
from kapi_sym.model.posedness.operator_symbol import Block, State, linearization, symbols
from kapi_sym.model.problem import Problem

_RATE, _WAVENUMBER = 0.7 + 0.4j, 1.3  # values that no condition singles out
_CHORD = np.linspace(0.002, 0.998, 251)  # shares of the way across, at which the equations must not degenerate
_NEARLY_ZERO = 1e-3  # of its largest value: between the samples, such a coefficient may touch zero


class BoundaryCount:
    def __init__(self, problem: Problem, state: State, system: list[Block], edge: Edge, covered: list[Array]) -> None:
        """`covered` says of each condition at which of the edge's points it holds."""
        self.problem, self.state, self.system, self.edge, self.covered = problem, state, system, edge, covered
        self.form = linearization(problem.structure, problem.structure.equations)
        self.inwards = np.zeros_like(edge.points)
        self.inwards[:, problem.geometry.space] = -edge.normals
        self.modes = self._modes(self.form.at_edge(problem, state, edge.points, self.inwards), self.inwards)
        self.rows = self._condition_rows()
        self.given = self.rows.any(axis=(1, 2)).sum(axis=0)
        # A block's modes show only in the unknowns that it reaches, so the conditions on those must pay for them.
        self.groups = sorted({*(tuple(block.reach) for block in system), tuple(range(len(problem.unknowns)))}, key=len)
        self._ranks: dict[tuple[tuple[int, ...], bytes], int] = {}

    def findings(self) -> Findings:
        found = Findings()
        needed, neutral = self.modes.inward.sum(axis=0), self.modes.neutral.sum(axis=0)
        counted_here = self.modes.total.min(axis=0) >= 0
        for stretch, label in enumerate(self.edge.labels):
            own = np.flatnonzero(self.edge.stretches == stretch)
            for k in own.tolist():
                if fault := self._missing(k):
                    found.faults["missing", k] = fault
            found.faults |= self._contradictions(own)
            wanted = f"{_span(needed[own])} needed" if counted_here[own].any() else "singular"
            shared = f", and {_span(neutral[own])} here or opposite" if neutral[own].any() else ""
            found.counts.append(f"{label}: {wanted}{shared}, {_span(self.given[own])} given")
            for k in own[(self.given > needed + neutral)[own] & counted_here[own]][:1]:
                found.surplus.append(_surplus(self.given[k], needed[k] + neutral[k], f"at {self._place(k)}"))
        for low, high in self.edge.opposite:
            found |= self._across(low, high)
        if self.edge.points.shape == (2, 1) and counted_here.all() and not np.ptp(self.modes.total, axis=1).any():
            crossing = self._surely_crossing([0, 1]).sum() if self.problem.structure.constants else 0
            found.spare = int(self.given.sum() + len(self._elsewhere()) - needed.sum() - crossing)
        return found

    def _modes(self, values: Array, inwards: Array) -> Modes:
        return count_modes(self.problem, self.form.entries, self.system, values, inwards)

    def _condition_rows(self) -> Array:
        """(condition's equation, unknown, derivative along the normal, point); zero where it does not hold."""
        problem, (points, normals) = self.problem, self.edge[:2]
        tangents, terms, first = tangents_to(problem.geometry, self.inwards), [], 0
        for condition, where in zip(problem.structure.conditions, self.covered, strict=True):
            if where.any():
                form = linearization(problem.structure, condition.equations)
                values = np.nan_to_num(form.at(problem, self.state, points, normals), nan=1, posinf=1, neginf=1) * where
                matrix = symbols(problem, form.entries, values, self.inwards, tangents)
                terms += [(first + row, u, *term) for (row, u), each in matrix.items() for term in each.items()]
                first += form.rows
        depth = 1 + max((powers[1] for _, _, powers, _ in terms), default=0)
        rows = np.zeros((first, len(problem.unknowns), depth, len(points)), complex)
        for row, unknown, (in_time, across, along), number in terms:
            rows[row, unknown, across] += plain(number) * _RATE**in_time * _WAVENUMBER**along
        return rows

    def _rank(self, group: tuple[int, ...], k: int) -> int:
        """The independent conditions on some unknowns, found once for each pattern of terms."""
        rows = self.rows[..., k][:, group].reshape(len(self.rows), len(group) * self.rows.shape[2])
        key = group, (rows != 0).tobytes()
        if key not in self._ranks:
            self._ranks[key] = len(eliminate(rows, range(rows.shape[1])).pivots)
        return self._ranks[key]

    def _within(self, group: tuple[int, ...]) -> list[int]:
        return [b for b, block in enumerate(self.system) if block.unknowns[0] in group]

    def _missing(self, k: int) -> Fault | None:
        for group in self.groups if self.modes.inward[:, k].any() else ():
            needed = self.modes.inward[self._within(group), k].sum()
            if (rank := self._rank(group, k)) < needed:
                return self._too_few(group, needed, rank, f"at {self._place(k)}", [k])
        return None

    def _too_few(self, group: tuple[int, ...], needed: int, rank: int, where: str, points: list[int]) -> Fault:
        rows = self.rows[..., points]
        names = [self.problem.unknowns[u] for u in group]
        bare = [name for u, name in zip(group, names, strict=True) if rank and not rows[:, u].any()]
        repeats = rows[:, group].any(axis=(1, 2)).sum() > rank
        return Fault(
            True,
            f"the equations take {counted(needed, 'boundary condition')} for {listed(names)} {where} and there "
            f"{'is' if rank == 1 else 'are'} {rank}{' independent' * bool(repeats)}"
            f"{f', with none on {listed(bare)}' if bare else ''}; add the rest",
        )

    def _place(self, k: int) -> str:
        stretch = self.edge.stretches[k]
        label, needed = self.edge.labels[stretch], self.modes.inward.sum(axis=0)[self.edge.stretches == stretch]
        alike = self.problem.geometry.region is None and not np.ptp(needed)
        return label if alike else f"{label} (near {self.problem.geometry.describe(self.edge.points[k])})"

    def _contradictions(self, own: Array) -> dict[object, Fault]:
        own = own[[self._rank(self.groups[-1], k) < self.given[k] for k in own]]
        if not len(own):
            return {}
        pairs = list(zip(self.problem.structure.conditions, self.covered, strict=True))
        holding = [(condition, where) for condition, where in pairs if where[own[0]]]
        own = own[np.all([where[own] for _, where in holding], axis=0)]
        equations = tuple(opened(equation) for condition, _ in holding for equation in condition.equations)
        if contradiction(self.problem, equations, self.edge.points[own], self.edge.normals[own]) is None:
            return {}
        text = f"the boundary conditions at {self._place(own[0])} contradict each other; remove or correct one"
        return {("contradiction", own[0]): Fault(False, text)}

    def _across(self, low: Array, high: Array) -> Findings:
        """The modes that cross a box may be paid for on either face, and on a line by a point or an integral too."""
        modes, found, elsewhere = self.modes, Findings(), self._elsewhere()
        for pair in ([a, b] for a, b in zip(low, high, strict=True) if modes.neutral[:, [a, b]].any(axis=0).all()):
            where = "on {} and {} together".format(*(self.edge.labels[self.edge.stretches[k]] for k in pair))
            crossing = modes.neutral[:, pair].min(axis=1) * (modes.total[:, pair] >= 0).all(axis=1)
            for group in self.groups:
                own = self._within(group)
                ranks = sum(self._rank(group, k) for k in pair) + sum(bool(each & set(group)) for each in elsewhere)
                if ranks < modes.inward[own][:, pair].sum() + crossing[own].sum():
                    needed = modes.inward[own][:, pair].sum() + self._surely_crossing(pair)[own].sum()
                    if ranks < needed:
                        found.faults["across", pair[0]] = self._too_few(group, needed, ranks, where, pair)
                        return found
            given, needed = self.given[pair].sum() + len(elsewhere), modes.inward[:, pair].sum()
            needed += modes.neutral[:, pair].max(axis=1).sum()
            if given > needed and not found.surplus:
                found.surplus.append(_surplus(given, needed, where))
        return found

    def _surely_crossing(self, pair: list[int]) -> Array:
        """By block. Where the equations degenerate on the way, staying finite there stands in for conditions."""
        start, end = self.edge.points[pair]
        points = start + _CHORD[:, None] * (end - start)
        inwards = np.tile(self.inwards[pair[0]], (len(points), 1))
        inside = self._modes(self.form.at(self.problem, self.state, points), inwards)
        order, ratios = inside.total.max(axis=1), inside.leading / inside.leading[:, :1]
        regular = (inside.total.min(axis=1) == order) & (ratios.real > 0).all(axis=1)
        sizes = np.abs(ratios)
        dips = (sizes[:, 1:-1] <= np.minimum(sizes[:, :-2], sizes[:, 2:])) & (
            sizes[:, 1:-1] < _NEARLY_ZERO * sizes.max(axis=1, keepdims=True)
        )
        lost = (order[:, None] - self.modes.total[:, pair]).sum(axis=1)
        return np.maximum(inside.neutral.min(axis=1) - lost, 0) * (regular & ~dips.any(axis=1))

    def _elsewhere(self) -> list[set[int]]:
        """On a line, the unknowns in each integral and each condition at an inner point."""
        problem, structure = self.problem, self.problem.structure
        if len(problem.geometry.space) > 1:
            return []
        inner = [
            equation
            for condition, site in zip(structure.conditions, problem.sites, strict=True)
            if site.fixed and not site.face and problem.geometry.time not in dict(site.fixed)
            for equation in condition.equations
        ]
        return [
            {problem.unknowns.index(jet.unknown) for jet in sampled_jets(equation)}
            for equation in (*inner, *structure.constraints)
        ]


def _span(numbers: Array) -> str:
    return " to ".join(map(str, sorted({numbers.min(), numbers.max()})))


def _surplus(given: int, needed: int, where: str) -> str:
    return (
        f"there {'is' if given == 1 else 'are'} {counted(given, 'condition')} {where} where the equations take {needed}"
    )
