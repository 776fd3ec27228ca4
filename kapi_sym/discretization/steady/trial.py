"""The inner solve: coefficients on one layout, and their residual at points that were not fitted."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, largest, product
from kapi_sym.discretization.ansatz.field import Field, Function, Patch
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.rows import Rows, Undefined
from kapi_sym.discretization.scales import balanced
from kapi_sym.discretization.steady.hidden_residuals import hidden_residuals
from kapi_sym.discretization.steady.newton import WEIGHT_FLOOR, iterate
from kapi_sym.discretization.steady.preimages import preimages
from kapi_sym.discretization.task import Task
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.charts import LogPolar
from kapi_sym.kernels.corners import corners_of
from kapi_sym.kernels.layout import Layout

_ROUNDING = 1e-12  # a scaled residual below this says nothing

_FEW_POINTS = 150  # enough to see the size of a response, which is smooth
_SINGULAR_REACH = 100  # the terms fade from the balance within one part in so many of a singular place
_BYTES_PER_ENTRY = 200  # of bookkeeping, per row, unknown and derivative

# What a layout that is simply no good may raise.
FAILURES = (Undefined, np.linalg.LinAlgError, FloatingPointError)


class Imbalance(NamedTuple):
    """The equation whose mean residual is the largest share of its own terms."""

    share: float
    net: float  # the same with the residual's signs kept
    label: str


class Placed(NamedTuple):
    """Layouts with the cells that they serve, and the patches that they make."""

    task: Task
    layouts: list[Layout]
    cells: list[Cell]
    patches: list[Patch]
    kernels: int

    def collocation(self, validating: bool = False) -> Collocation:
        seed, probes = (1, self.task.probes) if validating else (None, None)
        if validating and self.task.instance.program.interior.nonlocal_terms:
            echoes = preimages(self.task.instance, np.vstack([patch.centers for patch in self.patches]))
            probes = echoes if probes is None else np.vstack([probes, echoes])
        return Collocation(self.task.instance, self.cells, self.patches, self.layouts, seed, probes)


def placed(task: Task, layouts: Sequence[Layout]) -> Placed:
    tips = (family.chart[:2] for each in layouts for family in each.families if isinstance(family.chart, LogPolar))
    task, kernels = task.with_corners(tips), sum(layout.size for layout in layouts)
    task.budget.check_kernels(kernels)
    instance, cells = task.instance, [layout.cell or task.cells[k] for k, layout in enumerate(layouts)]
    unknowns, derivatives = len(instance.problem.unknowns), len(instance.program.derivatives)
    task.budget.check_memory(_BYTES_PER_ENTRY * kernels * 2 ** len(task.box) * unknowns**2 * derivatives / 4)
    materials, patches = dict.fromkeys(cell.material for cell in cells), []
    serving = {own: task.corners if len(materials) == 1 else corners_of(own, task.corners) for own in materials}
    for layout, cell in zip(layouts, cells, strict=True):
        corners = tuple(c for c in serving[cell.material] if cell.whole is None or c.is_near(cell.box))
        patches.append(Patch(cell.box, layout.centers, layout.widths, corners, layout.families, cell.witness))
    return Placed(task, [each.on(cell.box) for each, cell in zip(layouts, cells, strict=True)], cells, patches, kernels)


class Checked:
    """A field on a layout, with its residual at points that were not fitted."""

    task: Task
    layouts: list[Layout]
    kernels: int
    field: Field

    def _validate(self, rows: Rows, jets: Array) -> None:
        self.jets, self.checks = jets, rows
        promised = self.task.promised(rows.collocation.points)
        self.measured = np.abs(jets[:, 0, promised]).max(axis=1, initial=0.0)
        self.balance = balanced(rows)
        rows.scale_to(self.balance.floored(self.measured, WEIGHT_FLOOR))
        self._promised = promised[rows.where[: rows.count]]
        hidden, self.narrow_state = hidden_residuals(self.field, rows)
        self._residuals = np.where(hidden > np.abs(rows.residuals), hidden, rows.residuals)
        self.local = np.abs(self._residuals) * rows.weights * self._promised  # about the local relative error
        self.residual = largest(self.local)

    @cached_property
    def points(self) -> Array:
        """Where two trials are compared: the validation points and the corners of the box."""
        corners = product(self.task.box)
        if self.task.instance.geometry.region is not None:
            corners = corners[:0]
        collocation = self.checks.collocation
        points = np.vstack([collocation.anchors if self.task.instance.dividers else collocation.points, corners])
        return points[self.task.promised(points)]

    @property
    def some_points(self) -> Array:
        return self.points[:: 1 + len(self.points) // _FEW_POINTS]

    @cached_property
    def values(self) -> Array:
        return self.field.values(self.points)


class Trial(Checked):
    def __init__(self, task: Task, layouts: Sequence[Layout], guess: Function | None = None) -> None:
        own = placed(task, layouts)
        self.task, self.layouts, self.kernels, collocation = own.task, own.layouts, own.kernels, own.collocation()
        needs_guess = guess is not None and (
            len(task.instance.problem.unknowns) > 1 or not task.instance.program.linear
        )
        self.field, self.system, self.remainder, self.settled, self.steps = iterate(
            self.task, collocation, collocation.jets(guess) if needs_guess else None
        )
        checks = own.collocation(validating=True)
        jets = checks.jets(self.field)
        self._validate(Rows(checks, jets), jets)

    @cached_property
    def gain(self) -> float:
        """How far an error in the scaled rows can grow in the solution."""
        some = self.some_points
        return max(largest(noise.values(some) / self.system.rows.scales[:, None]) for noise in self.system.noise)

    @cached_property
    def imbalance(self) -> Imbalance:
        """Row scaling forgives a kink where the kernels are narrow; this does not."""
        rows, lengths = self.checks, np.diff(self.task.box)[:, 0]
        slow = rows.scales[:, None] * np.prod(
            lengths ** -np.array(self.task.instance.program.derivatives, float), axis=1
        )
        sizes = np.abs(self.jets) + slow[:, :, None]
        for block in rows.collocation.blocks if self.narrow_state else ():
            if block.kind == "interior":  # in a narrow peak a tiny change of value seems to mend any residual
                sizes[:, 0, block.at] = 0
        terms = rows.magnitudes(sizes) * self._promised
        excess = self._residuals * (self._promised & ((self.local > _ROUNDING) | (rows.weights == 0)))
        for place in self.task.singular:  # the terms need not be integrable there
            distance = np.linalg.norm((rows.points - place) / lengths, axis=1)
            fading = np.minimum(_SINGULAR_REACH * distance, 1)
            terms, excess = terms * fading, excess * fading
        if (geometry := self.task.instance.geometry).poles:  # nor on an axis, but for the volume's own weight
            weights = np.where(geometry.on_axis(rows.points), 1, geometry.measure(rows.points))
            terms, excess = terms * weights, excess * weights
        worst = Imbalance(0.0, 0.0, "")
        for block, span in rows.blocks():
            measures = np.ones(1) if block.kind == "integral" else block.measures
            gross, net, whole = (
                part[span].reshape(-1, len(measures)) @ measures for part in (np.abs(excess), excess, terms)
            )
            whole = np.maximum(whole + gross, 1e-300)
            k = int(np.argmax(gross / whole))
            worst = max(
                worst, Imbalance(float(gross[k] / whole[k]), float(abs(net[k]) / whole[k]), block.statement.label)
            )
        return worst

    def sensitivity(self, parameter: str) -> Field:
        """The solution's derivative by a parameter, from the factorisation already made."""
        collocation = self.system.rows.collocation
        jets = collocation.jets(self.field)
        forcing = -self.system.rows.by_block(
            lambda block, at: block.statement.slope(collocation.inputs(block, at, jets), parameter)
        )
        tangent = self.system.respond(forcing)
        if not self.task.instance.program.linear:  # the factorisation is a step or two old
            exact, change = Rows(collocation, jets), 0 * jets
            for _ in range(25):
                earlier, change = change, collocation.jets(tangent)
                if largest((change - earlier)[:, 0]) <= self.task.tol * largest(change[:, 0]):
                    break
                tangent = self.system.respond(forcing + self.system.rows.applied(change) - exact.applied(change))
        return tangent
