"""This module searches for a layout on which the requested modes of an eigenproblem meet the tolerance.

The loop is in `refinement_loop`. It refines the layout for the mode with the largest residual, until two layouts agree
on every eigenvalue and every mode.

The wavelengths and layers of a mode depend on its eigenvalue. The operator is therefore analysed again whenever the
eigenvalues turn out to lie far from those at which it has been analysed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.pencil import Mode, Pencil
from kapi_sym.discretization.separable.pencil import SeparablePencil
from kapi_sym.discretization.steady.pencil import LeastSquaresPencil
from kapi_sym.discretization.task import Task
from kapi_sym.features.initial_distribution import initial_distribution
from kapi_sym.features.operator.spectral_bounds import estimate_spectral_bounds
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.product import ProductGraded
from kapi_sym.search.refinement_loop import RefinementLoop, Round
from kapi_sym.search.shifts import MAX_GENUINE_RESIDUAL, SPARE_MODES, ModeRequest, find_requested_modes
from kapi_sym.search.steady import PreparedTask, prepare
from kapi_sym.verdict import estimate
from kapi_sym.verdict.criteria import RESIDUAL_MARGIN
from kapi_sym.verdict.spectra import absolute_errors, mode_errors, value_errors
from kapi_sym.verdict.trial_log import TrialLog

# The first layout has _SPACINGS_PER_MODE**dimension lattice cells for each mode, so that it can show them all.
_SPACINGS_PER_MODE = 2.5
# Its spacings are divided by this factor until it has that many.
_FIRST_LAYOUT_STEP = 1.1
# The operator is analysed again at an eigenvalue that differs by this fraction of its size from all earlier ones.
_EIGENVALUE_CHANGE = 0.3
# A layout is refused before it is built only if its estimated size is over this many times the kernel budget.
_SIZE_ESTIMATE_MARGIN = 4


class ComputedModes(NamedTuple):
    """The modes that were computed on one layout."""

    modes: list[Mode]  # The requested modes come first, in order. Spare ones follow.
    graded: Graded
    requested_count: int
    shift: complex
    # The last three fields are set once the modes have been compared with those of another layout.
    error: float = math.inf  # This is the largest relative error of a requested eigenvalue or mode.
    value_errors: Sequence[float] = ()  # These are the absolute errors of the eigenvalues.
    converged: bool = False

    @property
    def values(self) -> Array:
        """The eigenvalues of all the modes."""
        return np.array([mode.value for mode in self.modes])

    @property
    def worst_mode(self) -> Mode:
        """The requested mode with the largest residual."""
        return max(self.modes[: self.requested_count], key=lambda mode: mode.residual)


class SpectrumSearch(RefinementLoop[ComputedModes, ComputedModes]):
    """Finds `count` modes, and leaves its best result in `best` so that it survives an interruption.

    The modes are those whose eigenvalues are nearest to `near`. If that is None, they are the first ones of the
    spectrum, or the nearest to zero if the spectrum has no first ones. `prepared` comes from `prepare_for_modes`.
    """

    # An eigenvalue is more accurate than its mode's residual suggests.
    coarser_comparison_residual = 20.0

    def __init__(self, trial_log: TrialLog, prepared: PreparedTask, count: int, near: complex | None) -> None:
        self.trial_log = trial_log
        self.count = count
        self.best: ComputedModes | None = None
        self.task, graded = prepared
        self._analyzed_values: list[complex] = []
        self._first_graded = graded.coarsened_to(self.task.budget.kernels, self.task.boxes)
        self._first_pencil: Pencil | None = _pencil_on(self.task, self._first_graded)
        bounds = estimate_spectral_bounds(self._first_pencil.collocation)
        if near is None and bounds.direction == 0:
            near = 0.0
        self.request = ModeRequest(count, near, bounds)
        self._shift = self.request.first_shift

    def run(self) -> None:
        """Refine until the modes meet the tolerance, or the search stalls."""
        self.refine(self._starting_distribution())

    def solve_first_layout(self, step: str) -> None:
        """Solve on the first layout only, and log the trial under the label `step`."""
        self.offer(self.solve(step, self._first_graded, None).result)

    def _starting_distribution(self) -> Graded:
        """Return the first distribution, with the operator's features at the expected eigenvalues."""
        target = self.request.near
        expected = [self._shift, *self.request.bounds.outliers] if target is None else [target]
        graded = self._with_operator_features(self._first_graded, expected)
        return graded.coarsened_to(self.task.budget.kernels, self.task.boxes)

    def choose_next_layout(
        self, previous: Round[ComputedModes] | None, current: Round[ComputedModes], round_number: int
    ) -> tuple[str, Graded]:
        """Return the next layout. Features that the operator has at new eigenvalues come before any other step."""
        if not current.is_promising:
            requested = current.result.modes[: self.count]
            trusted = [mode.value for mode in requested if mode.residual < MAX_GENUINE_RESIDUAL]
            graded = self._with_operator_features(current.graded, trusted[:1] + trusted[-1:])
            if graded.values() != current.graded.values():
                return "refine", graded
        return super().choose_next_layout(previous, current, round_number)

    def solve(self, step: str, graded: Graded, start: Round[ComputedModes] | None) -> Round[ComputedModes]:
        """Compute the modes on one layout, and log the trial under the label `step`. The problem needs no `start`."""
        self.task.budget.check_kernels(graded.size(self.task.boxes) / _SIZE_ESTIMATE_MARGIN)
        if self._first_pencil is not None and graded.values() == self._first_graded.values():
            pencil = self._first_pencil
        else:
            pencil = _pencil_on(self.task, graded)
        self._first_pencil = None
        modes, self._shift = find_requested_modes(pencil, self.request, self._shift)
        computed = ComputedModes(modes, graded, self.count, self._shift)
        if self.request.near is None and computed.worst_mode.residual < MAX_GENUINE_RESIDUAL:
            # Finer layouts of the same features hide no lower mode. An infinite bound turns off the probes for one.
            self.request = self.request._replace(bounds=self.request.bounds._replace(lower_bound=math.inf))
        self.trial_log.record(self.task, step, graded.values(), pencil.kernels, computed.worst_mode.residual)
        is_promising = computed.worst_mode.residual <= RESIDUAL_MARGIN * self.task.tol
        return Round(step, graded, computed, computed.worst_mode, is_promising)

    def judge(self, current: Round[ComputedModes], previous: Round[ComputedModes] | None) -> ComputedModes:
        """Return the modes as they are, with an infinite error."""
        return current.result

    def difference(self, earlier: Round[ComputedModes], later: Round[ComputedModes]) -> float:
        differences = [
            *value_errors(earlier.result.values, later.result.values, self.count, self.task.tol),
            *mode_errors(earlier.result.modes, later.result.modes[: self.count]),
        ]
        return float(np.nan_to_num(differences, nan=np.inf).max())

    def compare(self, coarse: Round[ComputedModes], fine: Round[ComputedModes]) -> ComputedModes:
        """Return the modes of `fine` with their errors estimated from their difference from those of `coarse`."""
        coarse_values, fine_values = coarse.result.values, fine.result.values
        # This fraction of the difference between the two layouts counts as the error of the finer one.
        fraction = estimate.fine_error_fraction(coarse.worst, fine.worst, self.task.tuning.min_fine_error_fraction)
        error = fraction * self.difference(coarse, fine)
        compared = fine.result._replace(
            error=error,
            value_errors=absolute_errors(coarse_values, fine_values, self.count).tolist(),
            converged=error <= self.task.tol,
        )
        self.offer(compared)  # Even an estimate that misses tol tells the user more than none.
        return compared

    def offer(self, verdict: ComputedModes) -> None:
        """Store the modes in `best` if they have converged, or have the smallest residual so far.

        Of two verdicts on the same modes, the one that has an error estimate is kept.
        """
        if self.best is None or verdict.converged or _rank(verdict) < _rank(self.best):
            self.best = verdict

    def _with_operator_features(self, graded: Graded, eigenvalues: Sequence[complex]) -> Graded:
        """Return the distribution with the waves and layers that the operator has at those eigenvalues that are new."""
        problem = self.task.instance.problem
        for value in eigenvalues:
            is_new = all(abs(value - analyzed) > _EIGENVALUE_CHANGE * abs(value) for analyzed in self._analyzed_values)
            if is_new:
                self._analyzed_values.append(value)
                parameter_value = value if value.imag else value.real
                instance = Instance.of(problem.with_parameters({problem.structure.eigenvalue: parameter_value}))
                graded = initial_distribution(instance, self.task.cells, self.task.tol, None, graded).graded
        return graded


def _pencil_on(task: Task, graded: Graded) -> Pencil:
    """Return the eigenproblem on the layout of a distribution, for the solver that the distribution is meant for."""
    if isinstance(graded, ProductGraded):
        if task.check_cost is not None:
            task.check_cost(graded.size(task.boxes))
        return SeparablePencil(task, graded)
    return LeastSquaresPencil(task, task.lay_out(graded))


def _rank(computed: ComputedModes) -> tuple[float, float]:
    """Return a key that is smaller for the better of two results."""
    return computed.worst_mode.residual, computed.error


def prepare_for_modes(task: Task, count: int) -> PreparedTask:
    """Find the problem's features, and reduce the base spacings until the layout can show `count` modes at all."""
    # The operator is analysed only once it is known where the requested eigenvalues lie. At an eigenvalue of zero it
    # may have far shorter waves than they need.
    task, graded = prepare(task, None, with_operator=False)
    while _lattice_cells(graded) < _SPACINGS_PER_MODE ** len(graded.geometry.box) * (count + SPARE_MODES):
        axes = tuple(axis._replace(spacing=axis.spacing / _FIRST_LAYOUT_STEP) for axis in graded.axes)
        graded = graded.replace(axes=axes)
    return PreparedTask(task, graded)


def _lattice_cells(graded: Graded) -> float:
    """Return the product of the numbers of kernel spacings along the axes."""
    return math.prod(graded.density(axis).between(*ends) for axis, ends in enumerate(graded.geometry.box))
