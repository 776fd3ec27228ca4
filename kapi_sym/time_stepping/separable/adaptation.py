"""Makes the kernels of a separable run follow the solution, one axis at a time.

A function is resolved along an axis if slightly fewer kernels would still represent it nearly as well. So the *tail* is
its error when it is projected on a layout that is a digit less accurate. The tail is taken on many lines along the
axis, and the worst line counts. Where it is too large, the axis is refined as a steady solve's would be. Now and then,
each layer and each spacing is relaxed for as long as the tail allows.

No layout is coarser than the *floor*. That has what the state cannot show in time: the narrow features of the data, the
singular edges, and the layers that a recent jump is about to make.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.separable.segment import projection_errors
from kapi_sym.discretization.separable.validation import AxisProfile
from kapi_sym.discretization.separable_in_time.layout import Layout
from kapi_sym.discretization.task import Task
from kapi_sym.features.separable.edges import singular_breaks, with_corner_layers, with_singular_edges
from kapi_sym.features.separable.refinement import refined
from kapi_sym.kernels.density import Axis
from kapi_sym.kernels.product import ProductGraded, SegmentLayout
from kapi_sym.time_stepping.forcing import Window

# This gives the values (function, *shape) on a product grid, with each function in units of its allowed error.
Functions = Callable[[Sequence[Array]], Array]

# The limits on the tail, as multiples of the local tolerance. The error itself is several times smaller. A step is
# solved again above the first, and the layout is renewed for the next step above the second. It aims at the third.
REJECTION_TAIL = 8.0
RENEWAL_TAIL = 3.5
_TARGET_TAIL = 1.0

# The derivatives in time that a state holds need be resolved only to this many times the tolerance.
_DERIVATIVE_ALLOWANCE = 10

# The coarsest layout has this many spacings for each digit, in 2D and in 3D.
_SPACINGS_PER_DIGIT = {2: 2.0, 3: 1.0}
# A singular corner is first graded for this many times the tolerance, since its strength is seldom the worst.
_CORNER_ALLOWANCE = 6
# The tail is defined for at least this many digits.
_MIN_DIGITS = 3.5
# One attempt at coarsening multiplies a spacing or the finest spacing of a layer by these, up to this many times.
_SPACING_RELAXATION = 1.2
_LAYER_RELAXATION = 2.5
_MAX_RELAXATIONS = 3
# It multiplies the growth by this, once.
_GROWTH_RELAXATION = 1.6
# A coarser layout is worth the change if it has less than this fraction of the kernels.
_COARSENING_RATIO = 0.78


class AxisAdaptation:
    """The layouts of one run. After a method has changed `graded`, call `layout`.

    Attributes:
        graded: The distribution for the next layout.
        window: The data's features at the current time.
    """

    def __init__(self, task: Task, tol: float, window: Window) -> None:
        """`tol` is the local tolerance."""
        model = task.separable
        assert model is not None
        self._task = task.replace(tol=tol)
        self._digits = digits = -math.log10(tol)
        self.window = window
        base = ProductGraded.for_blocks(model.geometry, model.blocks, singular_breaks(model, task.tol), tol)
        spacings = model.geometry.lengths / (_SPACINGS_PER_DIGIT[min(model.dimension, 3)] * digits)
        base = base.replace(axes=tuple(map(Axis, spacings.tolist())))
        self._base, self.exclusions = with_singular_edges(
            self._task, with_corner_layers(model, base, _CORNER_ALLOWANCE * tol)
        )
        self._user_task = task
        self._held = [Axis(math.inf)] * model.dimension
        self.graded = self._above_floor(self._base)

    @property
    def fineness(self) -> float:
        """The factor by which this run is finer than one at the user's tolerance."""
        return self._digits / -math.log10(self._user_task.tol)

    def layout(self) -> Layout:
        """Returns the layout of the current distribution, or raise `BudgetExhausted`."""
        return Layout(self._user_task.replace(exclusions=self.exclusions), self.graded)

    def hold(self, axes: Sequence[Axis]) -> None:
        """Add spacings and layers to the floor, until `release` is called."""
        self._held = list(map(_finer_of, self._held, axes))
        self.graded = self._above_floor(self.graded)

    def release(self) -> None:
        """Let the state alone decide whether the held kernels are still needed."""
        self._held = [Axis(math.inf)] * len(self._held)

    def enter(self, window: Window) -> None:
        """Adopt the data's features in another window of time."""
        self.window = window
        self.graded = self._above_floor(self.graded)

    def _above_floor(self, graded: ProductGraded) -> ProductGraded:
        axes = []
        for axis, coordinate in enumerate(self._task.instance.geometry.space):
            spacing, layers = self.window.distribution.axes[coordinate]
            of_data = Axis(spacing / self.fineness, tuple((place, finest / self.fineness) for place, finest in layers))
            floor = _finer_of(_finer_of(self._base.axes[axis], self._held[axis]), of_data)
            axes.append(_finer_of(graded.axes[axis], floor))
        return graded.replace(axes=tuple(axes))

    def tails(self, layout: Layout, functions: Functions) -> list[list[AxisProfile]]:
        """Returns the tail of some functions on the current distribution, for each segment of each axis."""
        return [self._tail_along(self.graded, axis, layout, functions) for axis in range(len(layout.nodes))]

    def _tail_along(self, graded: ProductGraded, axis: int, layout: Layout, functions: Functions) -> list[AxisProfile]:
        """The lines along the axis go through the nodes of `layout`. In 3D, every second node is enough."""
        stride = len(layout.nodes) - 1
        lines = [np.append(nodes[:-1:stride], nodes[-1]) for nodes in layout.nodes]

        def values_at(x: Array) -> Array:
            lines[axis] = x
            return np.moveaxis(functions(lines), 1 + axis, 0).reshape(len(x), -1)

        suspects = graded.singular_breaks[axis] | {place for place, _ in graded.axes[axis].layers}
        profiles = []
        for segment in itertools.chain(*graded.segments_along(axis)):
            x, errors = projection_errors(self._coarser(segment), values_at, [end in suspects for end in segment[:2]])
            is_counted = np.moveaxis(layout.is_counted(lines), axis, 0).reshape(len(x), -1)
            sizes = np.nan_to_num(errors.reshape(len(x), -1, is_counted.shape[1]).max(axis=1), posinf=0)
            sizes = np.pad((sizes * is_counted).max(axis=1), 2, "edge")
            # The error oscillates, so each point takes the largest among its neighbours.
            envelope = np.maximum(np.maximum(sizes[:-2], sizes[2:]), sizes[1:-1])
            profiles.append(AxisProfile(np.r_[segment.low, x, segment.high], envelope))
        return profiles

    def _coarser(self, segment: SegmentLayout) -> SegmentLayout:
        """Returns a segment with so many fewer kernels that it loses about a digit."""
        fewer = math.ceil((segment.intervals + segment.ghosts) / max(self._digits, _MIN_DIGITS))
        if fewer < segment.intervals:
            return segment._replace(intervals=segment.intervals - fewer)
        return segment._replace(ghosts=segment.ghosts - 1)

    def refine(self, tails: list[list[AxisProfile]]) -> None:
        """Refine the axes where these tails of the current distribution are above the target."""
        graded = refined(self.graded, tails, 1 / _TARGET_TAIL, are_walls_smooth=True)
        self.graded, self.exclusions = with_singular_edges(self._task, graded)

    def try_coarsening(self, layout: Layout, functions: Functions) -> bool:
        """Relax the distribution if the functions allow one with far fewer kernels, and return whether they do."""
        graded = self.graded
        if graded.growth < self._base.growth:
            candidate = graded.replace(growth=min(_GROWTH_RELAXATION * graded.growth, self._base.growth))
            tails = (self._tail_along(candidate, axis, layout, functions) for axis in range(len(graded.axes)))
            if largest(tails) <= _TARGET_TAIL:
                graded = candidate
        for axis in range(len(graded.axes)):
            places = [place for place, _ in graded.axes[axis].layers]
            for place in [*places, None]:
                for _ in range(_MAX_RELAXATIONS):
                    candidate = self._above_floor(graded.with_axis(axis, _relaxed(graded.axes[axis], place)))
                    if candidate.axes[axis] == graded.axes[axis]:
                        break
                    if largest([self._tail_along(candidate, axis, layout, functions)]) > _TARGET_TAIL:
                        break
                    graded = candidate
        if graded.size([]) >= _COARSENING_RATIO * self.graded.size([]):
            return False
        self.graded = graded
        return True


def state_functions(layout: Layout, state: Array, allowed: Array, tol: float, step_size: float) -> Functions:
    """Returns all that a state holds, given each unknown's allowed error, the local tolerance and a typical step."""
    units = np.tile(np.maximum(allowed, 1e-300), (len(state), 1))
    for order in range(1, len(state)):
        sizes = np.abs(layout.sample(state[order])).max(axis=1)
        units[order] = np.maximum(_DERIVATIVE_ALLOWANCE * tol * sizes, units[0] / step_size**order)
    scaled = [by_order / layout.space.repeat(of_order) for by_order, of_order in zip(state, units, strict=True)]
    counts = np.maximum(layout.task.instance.program.orders_in_time, 1)
    held = [(order, unknown) for unknown, count in enumerate(counts) for order in range(count)]
    return lambda lines: np.array([layout.on_grid(scaled[order], unknown, lines) for order, unknown in held])


def largest(tails: Iterable[Iterable[AxisProfile]]) -> float:
    """Returns the largest size in any profile."""
    return float(max(profile.sizes.max() for of_axis in tails for profile in of_axis))


def _finer_of(first: Axis, second: Axis) -> Axis:
    """Returns the axis that has the smaller spacing of two, and all their layers."""
    layers = dict(first.layers)
    for place, finest in second.layers:
        layers[place] = min(finest, layers.get(place, math.inf))
    return Axis(min(first.spacing, second.spacing), tuple(sorted(layers.items())))


def _relaxed(axis: Axis, place: float | None) -> Axis:
    """Returns an axis with a coarser layer at a place, or for None with a larger spacing. A faint layer is dropped."""
    if place is None:
        return axis._replace(spacing=_SPACING_RELAXATION * axis.spacing)
    layers = [(at, _LAYER_RELAXATION * finest if at == place else finest) for at, finest in axis.layers]
    return axis._replace(layers=tuple(layer for layer in layers if layer[0] != place or layer[1] < 2 * axis.spacing))
