"""Finds the places at which a state starts out rough: where its data jumps, or where it misses a wall's condition.

Each such place is excluded from the tolerance for a short time (`initial/jumps.py`). It gets kernels that resolve the
layer which has formed by the end of that time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes, max_abs
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.separable.evaluation import Evaluator
from kapi_sym.discretization.separable.model import NotSeparable
from kapi_sym.discretization.separable_in_time.layout import Layout
from kapi_sym.features.spacing import TargetSpacings, grade_axis
from kapi_sym.kernels.density import Axis, Density
from kapi_sym.time_stepping.control.conservation import conserves_unknowns
from kapi_sym.time_stepping.initial.data import InitialData
from kapi_sym.time_stepping.initial.jumps import Jump, make_jump

# The finest spacing at a jump is its diffusion length times this, divided by the digits of the local tolerance.
_LAYER_SPACING_TIMES_DIGITS = 3.0
# That length is at most this many times tol times the axis, if the equations do not conserve the unknowns themselves.
_NONCONSERVATIVE_LENGTH = 10
# Data that is rough along a curve gets this spacing wherever the curve is, in the same units.
_CURVE_SPACING_TIMES_DIGITS = 4.5
# The excluded time is this many times longer after such data, whose fine kernels fill an area and not a layer.
_CURVE_DURATION_FACTOR = 6
# The projection of such data has ripples, so it may miss a wall's condition by this much although the data does not.
RIPPLE = 0.03
# A graded axis must give this fraction of that density, at this many points of each range that the curve crosses.
_MIN_COVERAGE = 0.7
_TARGETS_PER_RANGE = 9


class Roughness(NamedTuple):
    """A jump, and what the kernels along each axis need for it."""

    jump: Jump
    axes: list[Axis]


def roughness_of_data(initial: InitialData, tol: float, growth: float) -> Iterator[Roughness]:
    """Yields the jumps and kinks inside the initial data, for a local tolerance and a growth of the spacing."""
    geometry = initial.instance.geometry
    dimension = len(geometry.space)
    for jump, length in initial.jumps:
        if not (jump.is_kink or conserves_unknowns(initial.instance.program)):
            # The projection then misplaces a part of the jump's heat for ever, in proportion to the finest spacing.
            width = tol * geometry.spatial.lengths[jump.axis or 0] / jump.relative_size
            length = min(length, _NONCONSERVATIVE_LENGTH * width)
        yield Roughness(jump, _layer(dimension, jump.axis or 0, jump.place, length, tol))
    if initial.curves:
        if initial.curves.may_jump and not conserves_unknowns(initial.instance.program):
            raise NotSeparable("the projection of a jump along a curve would not be conservative")
        point = geometry.box.mean(axis=1)
        point[initial.time_axis] = initial.start
        by_axis = [make_jump(initial.task, initial, point, axis, 1.0) for axis in range(dimension)]
        axes = []
        for axis, (_, length) in enumerate(by_axis):
            spacing = _CURVE_SPACING_TIMES_DIGITS * math.sqrt(_CURVE_DURATION_FACTOR) * length / -math.log10(tol)
            axes.append(_covering(initial.curves.ranges_along(axis), spacing, geometry.spatial.box[axis], growth))
        jump = by_axis[0][0]
        yield Roughness(jump._replace(axis=None, duration=_CURVE_DURATION_FACTOR * jump.duration, is_kink=True), axes)


def _covering(ranges: Array, spacing: float, ends: Array, growth: float) -> Axis:
    """Returns the cheaper of a uniform and a graded axis that have a spacing all over some intervals."""
    length = ends[1] - ends[0]
    x = np.linspace(ranges[:, 0], ranges[:, 1], _TARGETS_PER_RANGE).ravel()
    graded = grade_axis(Axis(length), TargetSpacings.at(x[:, None], spacing), 0, ends, growth)
    density = Density(graded.spacing, graded.layers, growth)
    is_covered = (density(x) * spacing >= _MIN_COVERAGE).all()
    return graded if is_covered and density.between(*ends) < length / spacing else Axis(spacing)


def roughness_at_walls(
    layout: Layout, evaluator: Evaluator, now: float, solution: Function, sizes: Array, tol: float
) -> Iterator[Roughness]:
    """Yields the walls whose conditions the state of `evaluator` misses by more than the local tolerance `tol`.

    The evaluator is just after the time `now`. `solution` gives the same state at points.
    `sizes` has the magnitudes of the unknowns.
    """
    model = layout.model
    program = model.instance.program
    is_known = np.array(program.orders_in_time) > 0
    for wall, grid in layout.galerkin.walls:
        axis = grid.normal_axis
        assert axis is not None
        is_counted = layout.task.tolerance_applies_on_grid(grid.coordinates)
        for group, equation in [*wall.conditions.natural, *(condition for condition, _ in wall.conditions.essential)]:
            statement = program.conditions[group]
            coefficients = evaluator.coefficients(grid, statement)[equation]
            # A derivative in time or an algebraic unknown takes whatever value the condition asks for.
            if not any(is_known[slot.unknown] for slot in coefficients) or any(
                slot.in_time >= program.orders_in_time[slot.unknown] > 0 for slot in coefficients
            ):
                continue
            misses = np.nan_to_num(np.abs(evaluator.residuals(grid, statement)[equation]) * is_counted, posinf=0)
            if not misses.any():
                continue
            worst = int(np.broadcast_to(misses, grid.shape).argmax())
            point = model.with_times(grid.point(worst)[None], evaluator.time)[0]
            jump, length = make_jump(layout.task, solution, point, axis, 1.0)
            lengths = np.full(model.dimension, length)
            terms = sum(
                np.abs(values) * derivative_sizes(lengths, [slot.orders])[0] * sizes[slot.unknown]
                for slot, values in coefficients.items()
            )
            relative_size = max_abs(misses / (terms + misses + 1e-300))
            if relative_size > tol:
                place = model.blocks.breaks[axis][wall.spans[axis].segments.start + (wall.spans[axis].end or 0)]
                jump = jump._replace(axis=None, time=now, relative_size=relative_size)
                yield Roughness(jump, _layer(model.dimension, axis, float(place), length, tol))


def _layer(dimension: int, axis: int, place: float, diffusion_length: float, tol: float) -> list[Axis]:
    """Returns axes that ask for nothing but one layer at a jump."""
    layer = place, _LAYER_SPACING_TIMES_DIGITS * diffusion_length / -math.log10(tol)
    return [Axis(math.inf, (layer,) if other == axis else ()) for other in range(dimension)]
