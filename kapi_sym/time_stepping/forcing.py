"""Analyses the known data of a time-dependent problem (sources, coefficients and boundary values) before the first run.

An error estimate cannot see a feature that falls between the stages of a step or between the kernels. So the data's
features are found beforehand, from its formulas. The results are:

- the breakpoints, which are the times at which the data switches, and at which a step must end;
- a largest step size at each time, so that the stages sample every narrow pulse;
- the kernel spacings that the data needs, in one or more windows of time;
- a low estimate of how large the data will make each unknown.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.compiler.arguments import steep_arguments
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.scales import balance_from_term_sizes
from kapi_sym.discretization.task import Task
from kapi_sym.features.data.known_terms import known_terms
from kapi_sym.features.initial_distribution import initial_distribution
from kapi_sym.features.subdomains import cuts_along
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.density import Axis, Density
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.lattice import Targets
from kapi_sym.kernels.sampling import Sampler

# Time is graded as if it had kernels too. The stages of a step that is this many of their spacings long still sample
# every feature that those kernels would resolve.
_SPACINGS_PER_STEP = 7.0
# Away from a feature of the data, the spacing grows by this fraction of the distance.
_SPACING_GROWTH = 0.2
# A moving feature is followed window by window if its whole path needs more kernels than this, times the square of the
# dimension.
_MAX_KERNELS_PER_WINDOW = 250
# A window is then split into this many equal ones, and such splits are nested at most this deep.
_WINDOWS_PER_SPLIT = 4
_MAX_SPLIT_DEPTH = 2
# Where the data is singular, the spacing is this fraction of the coarsest one, so that the singularity is noticed.
_SINGULAR_SPACING_FRACTION = 0.01
# A singular point within about this fraction of an axis from its end is on the boundary, and gets no such kernels.
_BOUNDARY_MARGIN = 1e-9

# The size of the data is sampled on a grid of about this many points. Up to about _MAX_FEATURE_TIMES times of the
# data's features are added to that grid.
_LOAD_SAMPLES = 1000
_MAX_FEATURE_TIMES = 40
# The response to the data is assumed to vary over at most 1/16 of each axis, which keeps the estimate of its size low.
_MIN_INTERVALS_PER_AXIS = 16
# The estimate is then multiplied by this.
_LOAD_SAFETY_FACTOR = 0.5


class Window(NamedTuple):
    """The narrow features of the data during one interval of time."""

    time_range: Array  # the lower and the upper end
    distribution: Graded  # graded into the features, in space and in time
    targets: list[Targets]  # for each spatial axis, the kernel spacings that the features need
    step_grid: Array  # ascending times; a step may be as long as the local spacing of this grid
    feature_points: Array  # points in space and time at which the data may have a feature


class Load(NamedTuple):
    """How strongly the data drives the unknowns."""

    # A low estimate of each unknown's eventual size. With it, a run need not resolve a negligible start accurately.
    expected_sizes: Array
    source_equations: frozenset[int]  # the indices of the equations that have a source term


class Forcing:
    """The breakpoints and narrow features of a problem's data, which all its runs share.

    Attributes:
        time_axis: The index of time among the coordinates.
        base: The distribution without the data's features, in space and time.
        start: The initial time.
        breakpoints: The times at which the data switches, and last the final time, in the order of integration.
    """

    def __init__(self, task: Task, base: Graded) -> None:
        """`base` is the distribution that the geometry alone needs."""
        instance = task.instance
        self.task = task
        self.time_axis = instance.geometry.time or 0
        ungraded_time = base.axes[self.time_axis]._replace(spacing=instance.geometry.lengths[self.time_axis])
        self.base = base.replace(growth=_SPACING_GROWTH).with_axis(self.time_axis, ungraded_time)
        times = cuts_along(instance, self.time_axis)
        if instance.problem.marches_backward:
            times = times[::-1]
        self.start, *self.breakpoints = times.tolist()
        self._windows = self._make_windows(task.box[self.time_axis], _MAX_SPLIT_DEPTH)

    @property
    def end(self) -> float:
        """The final time."""
        return self.breakpoints[-1]

    def window_at(self, time: float) -> Window:
        """Returns the window that contains `time`."""
        for window in self._windows:
            if time < window.time_range[1]:
                return window
        return self._windows[-1]

    def max_step_size(self, now: float, direction: float) -> float:
        """Returns the largest step from `now` whose stages sample the data's features. `direction` is 1 or -1."""
        grid = self._step_grid
        if len(grid) <= 2:
            return math.inf
        indices = np.arange(len(grid))
        end_index = np.interp(now, grid, indices) + direction
        return abs(float(np.interp(end_index, indices, grid)) - now)

    @functools.cached_property
    def load(self) -> Load:
        """The load over the whole time span."""
        loads = [_estimate_load(self.task.instance, self.task.box, window) for window in self._windows]
        expected_sizes, source_equations = zip(*loads, strict=True)
        return Load(np.max(expected_sizes, axis=0), frozenset().union(*source_equations))

    @functools.cached_property
    def _step_grid(self) -> Array:
        """The step grids of all the windows, joined."""
        return np.unique(np.concatenate([window.step_grid for window in self._windows]))

    def _make_windows(self, time_range: Array, splits_left: int) -> list[Window]:
        """Returns one window for `time_range`, or several if a feature moves far in that time."""
        task = self.task
        cells = [replace(cell, box=cell.box.copy()) for cell in task.cells]
        for cell in cells:
            cell.box[self.time_axis] = time_range
        distribution, feature_points, singular_points, _ = initial_distribution(
            task.instance, cells, task.tol, None, self.base, _steep_terms
        )
        if splits_left and self._is_worth_splitting(distribution):
            ends = np.linspace(time_range[0], time_range[1], _WINDOWS_PER_SPLIT + 1)
            windows = []
            for k in range(_WINDOWS_PER_SPLIT):
                windows += self._make_windows(ends[k : k + 2], splits_left - 1)
            return windows
        targets = self._spatial_targets(distribution, singular_points)
        step_grid = _equidistributed(distribution.density(self.time_axis), time_range, _SPACINGS_PER_STEP)
        step_grid[[0, -1]] = time_range
        return [Window(time_range, distribution, targets, step_grid, feature_points)]

    def _is_worth_splitting(self, distribution: Graded) -> bool:
        """Returns whether a feature of the equations may move, and `distribution` has too many kernels in space."""
        instance = self.task.instance
        spatial_axes = instance.geometry.space
        coordinates = instance.problem.structure.coordinates
        spatial_coordinates = [coordinates[axis] for axis in spatial_axes]
        may_move = any(
            term.has(coordinates[self.time_axis]) and term.has(*spatial_coordinates)
            for term in _steep_terms(instance.program.interior)
        )
        counts = [distribution.density(axis).between(*self.task.box[axis]) for axis in spatial_axes]
        return may_move and math.prod(counts) > _MAX_KERNELS_PER_WINDOW * len(spatial_axes) ** 2

    def _spatial_targets(self, distribution: Graded, singular_points: Array) -> list[Targets]:
        """Returns, for each spatial axis, the spacings of `distribution` and fine ones at interior singular points."""
        geometry = self.task.instance.geometry
        box = self.task.box
        fractions = (singular_points[:, geometry.space] - box[geometry.space, 0]) / geometry.lengths[geometry.space]
        is_interior = (fractions * (1 - fractions) > _BOUNDARY_MARGIN).all(axis=1)
        targets = []
        for axis in geometry.space:
            coarsest = self.base.axes[axis].spacing
            parts = [Targets.at(singular_points[is_interior, axis], _SINGULAR_SPACING_FRACTION * coarsest)]
            if distribution.axes[axis] != Axis(coarsest):
                density = distribution.density(axis)
                places = _equidistributed(density, box[axis], 1.0)
                parts.append(Targets.at(places, 1 / density(places)))
            targets.append(Targets.joined(parts))
        return targets


@functools.lru_cache(maxsize=512)
def _steep_terms(statement: Statement) -> tuple[sp.Expr, ...]:
    """Returns the known functions in a statement that could have a narrow feature.

    A product f(x)*g(t) is split into its two factors, so that its features do not seem to move.
    """
    structure = statement.signature.structure
    time = next(x for x in structure.coordinates if x not in structure.scope.space)
    steep = []
    for term in known_terms(statement):
        without_time, with_time = term.as_independent(time, as_Add=False)
        factors = [term] if with_time.has(*structure.scope.space) else [without_time, with_time]
        steep += [factor for factor in factors if steep_arguments(factor, structure.coordinates)]
    return tuple(dict.fromkeys(steep))


def _equidistributed(density: Density, ends: Array, max_spacings: float) -> Array:
    """Returns points from one of `ends` to the other, with at most `max_spacings` kernel spacings between two."""
    total = density.between(*ends)
    return density.quantiles(ends[0], ends[1], np.linspace(0, total, math.ceil(total / max_spacings) + 1))


def _estimate_load(instance: Instance, box: Array, window: Window) -> Load:
    """Estimates the load from the equations and conditions with all unknowns zero, given one window's features.

    An unknown's expected size is the residual divided by the size of the operator that acts on that unknown.
    """
    geometry = instance.geometry
    time_axis = geometry.time or 0
    feature_points = window.feature_points
    edges = [np.linspace(low, high, math.ceil(_LOAD_SAMPLES ** (1 / len(box)))) for low, high in box]
    feature_times = feature_points[:: 1 + len(feature_points) // _MAX_FEATURE_TIMES, geometry.time]
    edges[time_axis] = np.union1d(edges[time_axis], feature_times)
    sampler = Sampler(Cell(geometry, box), Grid(tuple(edges)), None)
    samples = [sampler.interior(feature_points), *(sampler.at(site, instance.sites) for site in instance.sites)]
    statements = [instance.program.interior, *instance.program.conditions]

    expected_sizes = np.zeros(len(instance.problem.unknowns))
    source_equations = frozenset[int]()
    for statement, (points, normals, *_) in zip(statements, samples, strict=True):
        residuals, coefficients = statement.evaluate(Inputs(points, instance.values, None, normals))
        lengths = np.minimum(window.distribution.spacing_at(points), geometry.lengths / _MIN_INTERVALS_PER_AXIS)
        sizes = derivative_sizes(lengths, instance.program.derivatives)
        # The shape is (unknown, equation, point).
        operator_sizes = np.einsum("ukep,kp->uep", np.abs(coefficients), sizes)
        responses = np.abs(residuals) / operator_sizes
        is_present = operator_sizes > 0
        if statement is instance.program.interior:
            source_equations = frozenset(np.flatnonzero(residuals.any(axis=1)).tolist())
            mean_sizes = np.nan_to_num(operator_sizes, posinf=0).mean(axis=2)
            driven = balance_from_term_sizes(mean_sizes.T[None]).driven
            # A source in an equation of several unknowns is left to the implied sizes (`control/magnitudes.py`).
            is_present &= is_present.sum(axis=0) == 1
        expected_sizes = np.maximum(expected_sizes, _LOAD_SAFETY_FACTOR * _least_sizes(responses, is_present, driven))
    return Load(expected_sizes, source_equations)


def _least_sizes(responses: Array, is_present: Array, driven: Array) -> Array:
    """Returns the size that each unknown reaches, whichever unknown of an equation takes up that equation's data.

    The condition V + i = 1 makes V or i about 1. If each drives the other, it thereby gives both a size.

    Args:
        responses: The size (unknown, equation, point) of an unknown if it alone takes up the data.
        is_present: Whether the unknown stands in the equation, in the same shape.
        driven: As in `Balance`.
    """
    caused = np.where(is_present, driven[:, :, None, None] * responses, np.inf).min(axis=1)
    sizes = caused / np.maximum(is_present.sum(axis=0), 1)
    return np.asarray(np.where(is_present & np.isfinite(sizes), sizes, 0).max(axis=(1, 2), initial=0))
