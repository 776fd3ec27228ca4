"""Plans the first steps of a run, or the first after a breakpoint, when the state is incompatible with the conditions.

There are two cases:

1. The state violates a Dirichlet condition, so the solution has a jump. Its first instants form an excluded zone
   (`jumps.py`). The kernels at that boundary are refined, and a few short damping steps are taken, with no error
   control in that zone. Radau IIA is L-stable, so they damp what no kernels could resolve, as in Rannacher's start-up
   procedure. For a quasilinear equation, the boundary value is ramped in instead. In 1D, a state that is not continuous
   at an interface is treated in the same way.
2. The state violates only a condition on derivatives, such as a Neumann, Robin or interface condition. The solution has
   a kink, from which a layer grows. That layer is resolved from the moment that it is as high as the tolerance, so
   nothing is excluded.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.kernels.lattice import Targets
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.initial.jumps import EXCLUDED_TIME_FRACTION, Jump, diffusion_lengths, make_jump
from kapi_sym.time_stepping.state import State
from kapi_sym.tolerances import ROUNDING

# A Dirichlet condition that is missed by more than this many times tol has a jump. A smaller miss is the state's error.
_MIN_JUMP = 10
# A jump is followed by this many damping steps for each spatial axis.
_DAMPING_STEPS_PER_AXIS = 2
# As a fraction of the excluded duration, the first step is this many times sqrt(tol), but at most _MAX_FIRST_STEP.
_FIRST_STEP_FACTOR = 30
_MAX_FIRST_STEP = 0.15
# A ramp lasts this many times tol of the excluded duration. So short a delay causes an error of about tol afterwards.
_RAMP_DURATION_FACTOR = 6
# The spacing at a jump is this fraction of the first step's diffusion length.
_JUMP_SPACING_FRACTION = 0.3

# The spacing at a kink is so fine that the missing slope changes the value by this fraction of tol over one spacing.
_KINK_HEIGHT = 0.5
# A kink that needs less refinement than this factor is left to the ordinary adaptation.
_MIN_KINK_REFINEMENT = 10
# Once some kink needs that much, every row that needs more than this factor is refined.
_MIN_ROW_REFINEMENT = _MIN_KINK_REFINEMENT / 3
# The first step is short enough for the kink to spread over at most this many of the finest spacings.
_KINK_SPREAD_SPACINGS = 8
# To find that step, a trial size is divided by this, until it is below this fraction of the time span at the latest.
_KINK_STEP_REDUCTION = 4
_MIN_KINK_STEP_FRACTION = 1e-14
# A point within this fraction of an axis from the end of a patch lies on that end.
_PATCH_END_TOLERANCE = 1e-9


class BoundaryRamp:
    """Moves the Dirichlet values smoothly from those of the state to the prescribed ones.

    A sudden jump would take the coefficient of a nonlinear diffusion out of its valid range.
    """

    def __init__(
        self, start: float, duration: float, state_on: Callable[[Discretization], State], is_differential: Array
    ) -> None:
        """`state_on` gives the state at the time `start` on any layout. `is_differential` is a mask of the unknowns."""
        self.start = start
        self.duration = duration
        self._state_on = state_on
        self._is_differential = is_differential
        self._discretization: Discretization | None = None  # the one for which `_initial_residuals` was computed
        self._initial_residuals = np.empty(0)

    def residual_offsets(self, discretization: Discretization, times: Array) -> Array:
        """Returns the array (time, row) to subtract from the residuals. It falls from the initial residuals to zero."""
        if discretization is not self._discretization:
            self._discretization = discretization
            state = self._state_on(discretization).coefficients[0]
            self._initial_residuals, _ = _dirichlet_mismatch(discretization, state, self._is_differential, self.start)
        s = np.minimum(np.abs(times - self.start) / self.duration, 1)
        # This quintic rises from 0 to 1, and its first two derivatives vanish at both ends.
        smooth_step = s**3 * (10 - 15 * s + 6 * s**2)
        return (1 - smooth_step)[:, None] * self._initial_residuals


class StartupPlan(NamedTuple):
    """What a run must do to start from incompatible data."""

    first_step_size: float
    axis_targets: list[tuple[int, Targets]]  # pairs of a spatial axis and the spacings that it needs
    jumps: tuple[Jump, ...] = ()
    damping_steps: int = 0  # the number of steps with no error control in the jumps' excluded zones
    ramp: BoundaryRamp | None = None
    # Points on the boundary of a shape or on interfaces, and the spacing that is needed across those.
    wall_layer: tuple[Array, float] | None = None

    def shortened(self, step_size: float) -> "StartupPlan":
        """Returns the plan for a smaller first step. The spacings shrink as a diffusion length does."""
        ratio = (step_size / self.first_step_size) ** 0.5
        axis_targets = [(axis, old._replace(spacings=ratio * old.spacings)) for axis, old in self.axis_targets]
        wall_layer = None
        if self.wall_layer is not None:
            points, spacing = self.wall_layer
            wall_layer = points, ratio * spacing
        return self._replace(first_step_size=step_size, axis_targets=axis_targets, wall_layer=wall_layer)


class _DerivativeMismatch(NamedTuple):
    """How far the state misses the boundary and interface conditions on derivatives."""

    residuals: Array  # each row's absolute residual; zero for a row that is no such condition
    row_norms: Array  # (unknown, row): the row's response to kernels of size 1; likewise zero
    orders: Array  # each row's highest order of spatial derivative, but at least 1


class CompatibilityCheck(NamedTuple):
    """Compares the state with the conditions, at the initial time or just after a breakpoint."""

    discretization: Discretization
    state: Array  # (order in time, unknown, kernel)
    solution: Function  # the same state as a function, about which the equations are linearised
    now: float
    just_after: float  # a slightly later time, at which the data has switched
    tol: float  # the local tolerance

    def plan_for_jump(
        self, is_differential: Array, magnitudes: Magnitudes, state_on: Callable[[Discretization], State]
    ) -> StartupPlan | None:
        """Returns the plan if the state violates a Dirichlet condition, and otherwise None.

        The jump's height is recorded in `magnitudes`. The other arguments are as for `BoundaryRamp`.
        """
        discretization = self.discretization
        task = discretization.space.task
        _, heights = _dirichlet_mismatch(discretization, self.state, is_differential, self.just_after)
        sizes = np.maximum(magnitudes.scales(magnitudes.largest, 1.0), heights.max(axis=1))
        relative_heights = (heights / np.maximum(sizes, 1e-300)[:, None]).max(axis=0)
        rows = np.flatnonzero(relative_heights > _MIN_JUMP * self.tol)
        if not len(rows):
            return None
        magnitudes.update_largest(heights.max(axis=1))

        needs_ramp = task.instance.program.quasilinear
        excluded_duration = EXCLUDED_TIME_FRACTION * task.instance.geometry.lengths[discretization.time]
        if needs_ramp:  # The ramp lasts two steps.
            step_size = excluded_duration * (_RAMP_DURATION_FACTOR / 2 * self.tol)
        else:
            step_size = excluded_duration * min(_FIRST_STEP_FACTOR * self.tol**0.5, _MAX_FIRST_STEP)

        jumps = []
        axis_targets = []
        wall_layer = None
        for axis, row in _first_row_by_face(discretization, rows[np.argsort(-relative_heights[rows])]):
            jump, _ = make_jump(task, self.solution, self._point_of(row), axis, float(relative_heights[row]))
            jumps.append(jump)
            spacing = _JUMP_SPACING_FRACTION * self._diffusion_length(row, axis, step_size)
            if axis is None:
                wall_layer = discretization.points[discretization.row_points[rows]], spacing
            else:
                axis_targets.append((axis, Targets.at(np.array([jump.place]), spacing)))
        if needs_ramp:
            ramp = BoundaryRamp(self.just_after, 2 * step_size, state_on, is_differential)
            return StartupPlan(step_size, axis_targets, tuple(jumps), ramp=ramp, wall_layer=wall_layer)
        damping_steps = _DAMPING_STEPS_PER_AXIS * len(discretization.space.axes)
        return StartupPlan(step_size, axis_targets, tuple(jumps), damping_steps, wall_layer=wall_layer)

    def plan_for_kink(self, is_known: Array, magnitudes: Magnitudes, max_step_size: float) -> StartupPlan | None:
        """Returns the plan if the state badly violates a condition on derivatives, and otherwise None.

        `is_known` marks the unknowns whose values in the state are valid. The sizes that the conditions will give the
        unknowns are recorded in `magnitudes`.
        """
        discretization = self.discretization
        residuals, row_norms, orders = _derivative_mismatch(discretization, self.state, is_known, self.just_after)
        is_only_unknown = (row_norms > 0) & ((row_norms > 0).sum(axis=0) == 1)
        magnitudes.update_expected(np.where(is_only_unknown, residuals / row_norms, 0).max(axis=1))
        sizes = magnitudes.scales(magnitudes.largest, 1.0) @ row_norms
        # A row's norm grows as spacing**-order, so this much refinement makes its relative residual small enough.
        refinements = np.where(sizes > 0, residuals / sizes / (_KINK_HEIGHT * self.tol), 0) ** (1 / orders)
        if refinements.max() < _MIN_KINK_REFINEMENT:
            return None

        rows = np.flatnonzero(refinements > _MIN_ROW_REFINEMENT)
        plan = self._plan_for_flat_kinks(rows[np.argsort(-refinements[rows])], refinements, max_step_size)
        if not self._has_walls():
            return plan
        points = discretization.points[discretization.row_points[rows]]
        spacing = float(discretization.space.spacing_at(0, points[:, 0]).max() / refinements.max())
        step_size = self._kink_step_size(int(refinements.argmax()), None, spacing, plan.first_step_size)
        return StartupPlan(step_size, plan.axis_targets, wall_layer=(points, spacing))

    def _plan_for_flat_kinks(self, rows: Array, refinements: Array, max_step_size: float) -> StartupPlan:
        """Returns the plan for those of `rows` that lie on the end of a patch, where the lattice can be refined.

        `rows` are sorted with the worst first, and the first at each end decides. `refinements` has every row's factor.
        """
        discretization = self.discretization
        if self._has_walls():
            normals = _normals_by_point(discretization)[discretization.row_points[rows]]
            rows = rows[np.abs(normals).max(axis=1) > 1 - ROUNDING]
        step_size = max_step_size
        targets: dict[tuple[int, float], tuple[int, Targets]] = {}  # keyed by the axis and the coordinate
        for row in rows.tolist():
            point = discretization.points[discretization.row_points[row]]
            for axis, patch_ends in enumerate(discretization.basis.boxes.transpose(1, 0, 2)):
                if (axis, point[axis]) in targets:
                    continue
                if np.abs(patch_ends - point[axis]).min() <= _PATCH_END_TOLERANCE * np.ptp(patch_ends):
                    spacing = float(discretization.space.spacing_at(axis, point[axis])) / refinements[row]
                    targets[axis, point[axis]] = axis, Targets.at(point[[axis]], spacing)
                    step_size = self._kink_step_size(row, axis, spacing, step_size)
        return StartupPlan(step_size, list(targets.values()))

    def _has_walls(self) -> bool:
        """Returns whether the domain is a shape other than a box, or is cut by curved interfaces."""
        instance = self.discretization.instance
        return instance.geometry.region is not None or instance.dividers is not None

    def _kink_step_size(self, row: int, axis: int | None, spacing: float, max_step_size: float) -> float:
        """Returns a step size, at most `max_step_size`, in which the kink at a row spreads over only a few spacings."""
        span = self.discretization.instance.geometry.lengths[self.discretization.time]
        min_size = _MIN_KINK_STEP_FRACTION * span
        size = max_step_size
        while size > min_size and self._diffusion_length(row, axis, size) > _KINK_SPREAD_SPACINGS * spacing:
            size /= _KINK_STEP_REDUCTION
        return size

    def _point_of(self, row: int) -> Array:
        """Returns a row's collocation point, with the current time among its coordinates."""
        discretization = self.discretization
        return np.insert(discretization.points[discretization.row_points[row]], discretization.time, self.now)

    def _diffusion_length(self, row: int, axis: int | None, duration: float) -> float:
        """Returns the shortest diffusion length at a row's point, along a spatial axis or, for None, along any."""
        task = self.discretization.space.task
        return diffusion_lengths(task, self.solution, self._point_of(row), axis, duration)[0]


def _jets_of_state(discretization: Discretization, state: Array) -> Array:
    """Returns a state's jets as a single stage. The highest time derivatives, which a state lacks, are zero."""
    return discretization.jets(np.concatenate([state, 0 * state[:1]])[:, None])


def _dirichlet_mismatch(
    discretization: Discretization, state: Array, is_differential: Array, time: float
) -> tuple[Array, Array]:
    """Returns the residual of each Dirichlet row, and the change (unknown, row) of each unknown that would remove it.

    A Dirichlet row is a boundary condition on only the values of differential unknowns. In 1D, their continuity at
    an interface counts too. Other rows give zeros.
    """
    jets = _jets_of_state(discretization, state)
    times = np.array([time])
    coefficients = np.zeros((len(is_differential), discretization.rows))
    is_dirichlet = np.zeros(discretization.rows, bool)
    for block, block_rows in zip(discretization.blocks, discretization.spans, strict=True):
        is_join_in_1d = block.opposite is not None and len(discretization.space.axes) == 1
        is_dirichlet[block_rows] = block.kind == "condition" or is_join_in_1d
    for term in discretization.terms(jets, times):
        coefficients[term.unknown, term.rows] += np.abs(term.values[0])
        if term.in_time or term.in_space or not is_differential[term.unknown]:
            is_dirichlet[term.rows] &= term.values[0] == 0
    residuals = np.where(is_dirichlet, np.nan_to_num(discretization.residuals(jets, times)[0]), 0)
    return residuals, np.abs(residuals) / np.where(coefficients > 0, coefficients, np.inf)


def _derivative_mismatch(
    discretization: Discretization, state: Array, is_known: Array, time: float
) -> _DerivativeMismatch:
    """Measures the conditions that have a spatial derivative, no time derivative, and only unknowns that are known."""
    jets = _jets_of_state(discretization, state)
    times = np.array([time])
    row_norms = np.zeros((len(is_known), discretization.rows))
    orders = np.zeros(discretization.rows)
    is_checked = ~discretization.is_interior_row
    for term in discretization.terms(jets, times):
        is_absent = term.values[0] == 0
        row_norms[term.unknown, term.rows] += np.abs(term.values[0]) * discretization.norms[term.in_space, term.at]
        term_orders = np.where(is_absent, 0, sum(discretization.derivatives[term.in_space]))
        orders[term.rows] = np.maximum(orders[term.rows], term_orders)
        if term.in_time or not is_known[term.unknown]:
            is_checked[term.rows] &= is_absent
    is_checked &= orders > 0
    residuals = np.abs(np.nan_to_num(discretization.residuals(jets, times)[0]))
    return _DerivativeMismatch(residuals * is_checked, row_norms * is_checked, np.maximum(orders, 1))


def _normals_by_point(discretization: Discretization) -> Array:
    """Returns the normal (point, spatial axis) at each collocation point, which is zero in the interior."""
    normals = np.zeros_like(discretization.points)
    for block in discretization.blocks:
        if block.normals is not None:
            normals[block.at] = block.normals
    return normals


def _first_row_by_face(discretization: Discretization, rows: Array) -> list[tuple[int | None, int]]:
    """Returns, for each face of the box that holds some of `rows`, its spatial axis and the first of those rows.

    The whole boundary of a shaped domain counts as one face, whose axis is None.
    """
    normals = _normals_by_point(discretization)
    is_box = discretization.instance.geometry.region is None
    first_rows: dict[tuple[int | None, float], int] = {}  # keyed by the axis and the coordinate
    for row in rows.tolist():
        point = discretization.points[discretization.row_points[row]]
        normal = np.abs(normals[discretization.row_points[row]])
        if is_box and (normal.max() > 1 - ROUNDING or len(normal) == 1):
            axis = int(normal.argmax())
            first_rows.setdefault((axis, point[axis]), row)
        else:
            first_rows.setdefault((None, 0.0), row)
    return [(axis, row) for (axis, _), row in first_rows.items()]
