"""When the kernels are laid out afresh, and how finely."""

import math

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.transient.space import Space, wrapped_axes
from kapi_sym.kernels.density import Axis
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.lattice import Targets
from kapi_sym.time_stepping.forcing import Window
from kapi_sym.time_stepping.layout.families import Families

RENEW, REJECT = 1.0, 1.15  # spacing over target at which a layout has served its time, or has failed
_KAPPA, _KAPPA_PER_DIGIT = 1.12, 0.11
_GROWTH_BY_DIGITS = 0.88  # the growth of the spacing, times the digits
_GHOSTS_PER_DIGIT = 0.57
_CELLS_PER_DIGIT = {0: 1.0, 1: 2.5, 2: 1.6}  # along each axis of the plainest layout, by dimension
_FEWEST_CELLS_PER_DIGIT = 0.7
_MARGINS = {1: 1.25}  # by which a new layout is finer than it need be, by dimension
_LEAST_MARGIN = 1.05
_LIFETIMES = 3, 20  # steps that a layout should serve, if factors are renewed anyway and if they are not
_SAVING = 0.72  # of the kernels: a new layout with fewer is worth its factorisation
_FLAGGED = 0.3, 0.8  # of the largest residual, for a mild refinement and for a sharp one
_RELAXING = 1.5, 4.0  # the least and the most by which such a refinement is let go at a time
_MOST_LEAD = 1.4  # times the kernels, spent so that a feature that moves stays among fine ones
_SHARPENING = 0.85  # of the finest spacing wanted: a feature that has come down to this is not only moving


def plain_shape(base: Graded, tol: float) -> Graded:
    """The widths, growth and ghosts with which a graded lattice reproduces smooth functions to about tol."""
    dimension, digits = len(base.geometry.space), max(-math.log10(tol), 1)
    cells = max(_CELLS_PER_DIGIT.get(dimension, _FEWEST_CELLS_PER_DIGIT) * digits, 2)
    return base.replace(
        axes=tuple(Axis(float(length / cells)) for length in base.geometry.lengths),
        kappa=_KAPPA + _KAPPA_PER_DIGIT * max(digits, 4),
        growth=min(_GROWTH_BY_DIGITS / digits, 0.4),
        ghosts=math.ceil(_GHOSTS_PER_DIGIT * max(digits, 4)) + 2 * (dimension == 1),
    )


class Adaptation:
    def __init__(self, task: Task, shape: Graded, window: Window, families: Families) -> None:
        axes, self.families = task.instance.geometry.space, families
        self.task, self.shape, self.window, self.wrapped = task, shape, window, wrapped_axes(task)
        self.wanted = [Targets.joined([]) for _ in axes]  # what the state asks for
        self._floors = [Targets.joined([]) for _ in axes]  # what residuals and rough data have asked for
        self._margin = _MARGINS.get(len(axes), _LEAST_MARGIN)
        self._lifetime = _LIFETIMES[task.instance.program.linear]
        self._age = 0.0  # when the floors were last relaxed
        self._lead = 0.0  # in the finest spacings
        self._finest = math.inf  # wanted when the last layout was made

    def space(self) -> Space:
        """For what is wanted now."""
        plain, self._finest = self._space(0.0), _finest(self.wanted)
        while self._lead >= 1:
            if (wide := self._space(self._lead)).count <= _MOST_LEAD * plain.count:
                return wide
            self._lead /= 2
        return plain

    def _space(self, lead: float) -> Space:
        targets = []
        for own, floor, fixed in zip(self.wanted, self._floors, self.window.targets, strict=True):
            reaches = own.half_widths + lead * own.spacings.min() if len(own.half_widths) else own.half_widths
            targets.append(Targets.joined([Targets(own.places, reaches, own.spacings / self._margin), floor, fixed]))
        return Space(self.task, self.families.beside(self.window.graded), self.wrapped, targets)

    def outgrown(self, steps: int) -> None:
        """A layout fell short after so many steps."""
        if steps > 4 * self._lifetime or _finest(self.wanted) < _SHARPENING * self._finest:
            self._lead /= 2
        elif steps < self._lifetime:
            self._lead = max(2 * self._lead, 2.0)

    def coarser(self, space: Space, residual: float, age: float) -> Space | None:
        """`age` is the time since the data last switched. A layer that began then spreads as its square root.

        The kernels must keep pace with it. The rows of far finer ones weigh so little that flux leaks through them.
        """
        spreading = math.sqrt(age / self._age) if 0 < self._age < age else 1.0
        relaxing, self._age = max(float(np.clip((residual + 1e-9) ** -0.25, *_RELAXING)), spreading), age
        self._floors = [own._replace(spacings=relaxing * own.spacings) for own in self._floors]
        finest, other = self._finest, self.space()
        if other.count < _SAVING * space.count:
            return other
        self._finest = finest
        return None

    def sharpen(self, space: Space, points: Array, excess: Array, factor: float) -> None:
        """Round the spatial points whose residual is high, which may show what the state is too coarse to."""
        flagged, found, shares = excess >= _FLAGGED[bool(factor >= 3)] * excess.max(), [], []
        if (
            len(space.axes) == 2
            and not space.wrapped
            and self.families.sharpen(self.window.graded, points[flagged], factor)
        ):
            return
        for k, lines in enumerate(space.lines):
            places = np.unique(points[flagged, k])
            spacings = space.spacing_at(k, places)
            found.append(Targets(places, spacings * max(0.5, 2 / factor), spacings / factor))
            shares.append(len(places) / sum(len(line.edges) for line in lines))
        for k, own in enumerate(found):
            if shares[k] <= 3 * min(
                shares
            ):  # a layer along a wall flags most of the other axes, and needs none of them
                self.hold(k, own)

    def hold(self, k: int, targets: Targets) -> None:
        """Keep the k-th spatial axis so fine, until the residuals have long been small."""
        floor, coarsest = self._floors[k], self.shape.axes[self.task.instance.geometry.space[k]].spacing
        self._floors[k] = Targets.joined([floor.where(floor.spacings < coarsest), targets])


def shortfall(space: Space, wanted: list[Targets]) -> float:
    """The most that a spacing exceeds its target."""
    return max(
        float((space.spacing_at(k, own.places + side * own.half_widths / 2) / own.spacings).max(initial=0))
        for k, own in enumerate(wanted)
        for side in (-1, 1)
    )


def _finest(wanted: list[Targets]) -> float:
    return math.prod(float(own.spacings.min(initial=math.inf)) for own in wanted)
