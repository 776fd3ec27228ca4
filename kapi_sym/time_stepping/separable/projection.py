"""Finds the first layout of a separable run, and projects the initial data on it.

Data that jumps, or that disagrees with a condition, needs no smoothing. Galerkin's method starts from its projection in
the norm of the mass matrix, and soon forgets the error of that (Thomee, Galerkin Finite Element Methods for Parabolic
Problems, chapter 3).
"""

import math
from collections.abc import Sequence

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.model import NotSeparable
from kapi_sym.discretization.separable.space import Grid
from kapi_sym.discretization.separable_in_time.layout import Layout
from kapi_sym.features.spacing import TargetSpacings, grade_axis
from kapi_sym.kernels.graded import Graded
from kapi_sym.linalg.kronecker import apply_factors
from kapi_sym.quadrature.panels import gauss_on_panels
from kapi_sym.time_stepping.initial.data import InitialData
from kapi_sym.time_stepping.separable.adaptation import RENEWAL_TAIL, AxisAdaptation, Functions, largest

# The first layout is refined for the initial data at most this many times.
_MAX_REFINEMENTS = 30
# Data that is rough along a curve is integrated with about this many points in all, whatever the layout.
_ROUGH_QUADRATURE_POINTS = 6e6


def first_layout(initial: InitialData, adaptation: AxisAdaptation, base: Graded, tol: float) -> Layout:
    """Returns a layout that resolves the initial data between its jumps. `base` is as in `Forcing`."""
    graded = adaptation.graded
    for axis, targets in enumerate(initial.narrow_feature_targets(base)):
        at_places = TargetSpacings.at(targets.places[:, None], targets.spacings / adaptation.fineness)
        ends = graded.geometry.box[axis]
        graded = graded.with_axis(axis, grade_axis(graded.axes[axis], at_places, 0, ends, graded.growth))
    adaptation.graded = graded
    layout = adaptation.layout()
    if initial.curves:  # No layout resolves it.
        return layout
    for _ in range(_MAX_REFINEMENTS):
        tails = adaptation.tails(layout, _data_functions(initial, layout, tol))
        if largest(tails) <= RENEWAL_TAIL:
            break
        adaptation.refine(tails)
        layout = adaptation.layout()
    return layout


def _data_functions(initial: InitialData, layout: Layout, tol: float) -> Functions:
    """Returns the initial data as functions in units of `tol` times their own sizes."""
    at_nodes = np.abs(np.nan_to_num(_data_on_grid(initial, layout.nodes), posinf=0, neginf=0))
    sizes = at_nodes[:, :, layout.is_counted(layout.nodes)].max(axis=2)
    if not sizes.any():
        return lambda lines: np.zeros((1, *map(len, lines)))
    return lambda lines: (_data_on_grid(initial, lines)[sizes > 0].T / (tol * sizes[sizes > 0])).T


def _data_on_grid(initial: InitialData, lines: Sequence[Array], instance: Instance | None = None) -> Array:
    """Returns the initial data (order in time, unknown, *shape) on a product grid."""
    values = initial.exact_values(cartesian_product(lines), instance)
    return values.reshape(*values.shape[:2], *map(len, lines))


class ProjectedData:
    """The initial data on one layout, for the problem's parameters or for those of `instance`.

    Attributes:
        state: A state that is near to the data, except that it is continuous.
        sizes: The largest magnitude of each unknown.
    """

    def __init__(self, initial: InitialData, layout: Layout, instance: Instance | None = None) -> None:
        self._layout = layout
        self._given_algebraic = [unknown for _, unknown in initial.given if not initial.orders[unknown]]
        self._by_box = []
        for grid in layout.galerkin.boxes:
            if initial.curves:
                values = _averaged_data(initial, grid, instance)
            else:
                values = _data_on_grid(initial, [line.points for line in grid.lines], instance)
            is_finite = np.isfinite(values).all(axis=(0, 1))
            if not is_finite.all():
                place = np.insert(grid.point(int(is_finite.argmin())), initial.time_axis, initial.start)
                raise Undefined("the initial conditions", place)
            self._by_box.append(values)
        self.sizes = np.max(
            [np.abs(values[0]).reshape(len(values[0]), -1).max(axis=1) for values in self._by_box], axis=0
        )
        orders = range(len(self._by_box[0]))
        self.state = np.array([layout.project([values[order] for values in self._by_box]) for order in orders])

    def require_agreement(self, consistent: Array, tol: float) -> None:
        """Raises `NotSeparable` if an algebraic unknown was given an initial value that its equation does not have.

        Least squares then says what is wrong. The pressure's initial value is of no consequence.
        """
        given, found = self._layout.sample(np.array([self.state[0], consistent[0]]))[:, self._given_algebraic]
        if (np.abs(given - found).max(axis=1) > math.sqrt(tol) * np.abs(found).max(axis=1)).any():
            raise NotSeparable("the initial conditions disagree with an algebraic equation")

    def impulse(self, linearization: Linearization) -> Array:
        """Returns the mass matrix's action on the difference between `state` and the data itself."""
        space = self._layout.space
        impulse = np.zeros_like(self.state[0])
        orders = self._layout.task.instance.program.orders_in_time
        for grid, values in zip(self._layout.galerkin.boxes, self._by_box, strict=True):
            for on_grid, test, trial, coefficient in linearization.terms:
                if on_grid is grid and not any(trial.orders) and trial.in_time == orders[trial.unknown] == 1:
                    projected = space.evaluate(grid, space.split(self.state[0]), [trial])[trial]
                    space.add_integrals(
                        grid, test, coefficient * (projected - values[0, trial.unknown]), space.split(impulse)
                    )
        return impulse


def _averaged_data(initial: InitialData, grid: Grid, instance: Instance | None) -> Array:
    """Return, at the Gauss points, the projection of the data on each block's functions by a much finer quadrature."""
    from scipy.linalg import block_diag

    per_point = math.ceil((_ROUGH_QUADRATURE_POINTS / grid.size) ** (1 / len(grid.shape)))
    lines, matrices = [], []
    for line in grid.lines:
        points, blocks = [], []
        for segment in line.axis.segments[line.span.segments.start : line.span.segments.stop]:
            edges = segment.layout.unmapped(np.linspace(0, 1, per_point * len(segment.points) // 2 + 1))
            x, weights = gauss_on_panels(edges[:-1], np.diff(edges), 2)
            table = segment.basis.table(x)
            weighted = table.T * weights
            points.append(x)
            blocks.append(segment.table(0)[1:-1] @ np.linalg.solve(weighted @ table, weighted))
        lines.append(np.concatenate(points))
        matrices.append(block_diag(*blocks))
    total: Array | float = 0.0
    for rows in np.array_split(np.arange(len(lines[0])), 4 * per_point):  # This bounds the memory.
        values = _data_on_grid(initial, [lines[0][rows], *lines[1:]], instance)
        total = total + apply_factors([matrices[0][:, rows], *matrices[1:]], values)
    return np.asarray(total)
