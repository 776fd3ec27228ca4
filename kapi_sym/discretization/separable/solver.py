"""Solves the linearised Galerkin equations by preconditioned GMRES.

The preconditioner is derived from the terms alone. Each unknown gets an approximate inverse of its own terms: fast
diagonalisation if they are nearly separable, and otherwise finite differences. A pressure gets the inverse of its mass
matrix, and is eliminated first (Elman, Silvester and Wathen, Finite Elements and Fast Iterative Solvers).

If GMRES is slow, a coarse space is added, and later enlarged. That happens when the iterations that are still needed
would cost more than its factorisation. The costs are counted in operations, so the result does not depend on a clock.

The preconditioner is applied from the left, and each unknown is divided by its scale. A residual is then about a
relative error, and it is divided by the smallest singular value that GMRES has seen to make sure of that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import Budget
from kapi_sym.current_budget import check_memory, check_time
from kapi_sym.discretization.separable.coarse import CoarseSolver
from kapi_sym.discretization.separable.diagonalization import FastDiagonalization, SeparableFit
from kapi_sym.discretization.separable.differences import Differences
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.operator import CALL_FLOPS, Operator
from kapi_sym.linalg.kronecker import any_across, apply_factors, outer_product
from kapi_sym.linalg.krylov import gmres

# Fast diagonalisation is used if the misfit of the separable approximation is below this. GMRES then needs at most
# about the square root of this many iterations for each digit, and each is several times cheaper than multigrid's.
_MAX_MISFIT = 30
# GMRES restarts after this many iterations, or sooner if its vectors would take more than this fraction of the
# memory budget.
_MAX_CYCLE_LENGTH = 300
_MIN_CYCLE_LENGTH = 30
_MEMORY_FRACTION = 0.15
# A solve gives up after this many cycles, or after a cycle that leaves more than this fraction of the residual.
_MAX_CYCLES = 12
_STALL_RATIO = 0.5
# The rate of convergence is judged from this many latest iterations.
_RATE_WINDOW = 8
# The coarse space starts with at least this many functions, grows by at least this factor, and stops at this size.
_MIN_COARSE_SIZE = 200
_COARSE_GROWTH = 1.7
_MAX_COARSE_SIZE = 7000
# A coarse matrix takes about this much memory for each entry, while it is assembled.
_COARSE_BYTES_PER_ENTRY = 32
# Assembling a coarse matrix takes about as long as this many operations for each entry.
_ASSEMBLY_FLOPS_PER_ENTRY = 600


class Stalled(np.linalg.LinAlgError):
    """GMRES did not converge."""


class _Inverse(Protocol):
    """An approximate inverse of one unknown's terms, which acts on tensors."""

    flops: float

    def __call__(self, residual: Array) -> Array: ...


class Solved(NamedTuple):
    """The result of a linear solve."""

    update: Array
    error: float  # an estimate of the root mean square of its error, relative to the scales
    converged: bool


class PressureMass:
    """The inverse of a pressure's mass matrix, weighted in each block with the mean of `schur_weight`."""

    def __init__(self, linearization: Linearization, unknown: int) -> None:
        space = linearization.space
        self._inverse_weights = np.zeros(space.shapes[unknown], linearization.natural_sizes.dtype)
        self._inverses = [np.eye(length) for length in space.shapes[unknown]]
        for grid in linearization.galerkin.boxes:
            means, embeddings = [], []
            for line, inverse in zip(grid.lines, self._inverses, strict=True):
                dofs, values = line.table(0, 0)
                inverse[dofs, dofs] = np.linalg.inv(line.test_table(0, 0).matrix @ values)
                segments = line.axis.segments[line.span.segments.start : line.span.segments.stop]
                identity = np.eye(len(segments))
                in_segment = identity.repeat([len(segment.points) for segment in segments], axis=1) * line.test_weights
                means.append(in_segment / in_segment.sum(axis=1, keepdims=True))
                embeddings.append(identity.repeat([segment.rank - 2 for segment in segments], axis=0))
            by_block = apply_factors(means, np.broadcast_to(linearization.schur_weight(grid, unknown), grid.shape))
            at = tuple(line.table(0, 0).dofs for line in grid.lines)
            self._inverse_weights[at] = apply_factors(embeddings, 1 / by_block)
        self.flops = 2.0 * self._inverse_weights.size * sum(space.shapes[unknown])

    def __call__(self, residual: Array) -> Array:
        return np.asarray(self._inverse_weights * apply_factors(self._inverses, residual))


def _approximate_inverse(linearization: Linearization, unknown: int, is_free: Array) -> _Inverse:
    """Choose and build the preconditioner of one unknown."""
    continuity = linearization.space.continuities[unknown]
    if continuity == 0:
        return PressureMass(linearization, unknown)
    if not 0 < abs(linearization.natural_sizes[unknown]) < np.inf:
        raise np.linalg.LinAlgError("the leading terms of an equation vanish")
    is_singular = any(condition.unknown == unknown for condition in linearization.scalar_conditions)
    fit = SeparableFit(linearization, unknown)
    is_product = (outer_product([any_across(is_free, axis) for axis in range(is_free.ndim)]) == is_free).all()
    is_whole_box = linearization.model.blocks.inside.all()
    if continuity > 1 or (is_product and is_whole_box and fit.misfit < _MAX_MISFIT):
        return FastDiagonalization(fit, is_free, is_singular or continuity > 1)
    return Differences(linearization, unknown, is_free, is_singular)


class KrylovSolver:
    """Solves with the Jacobian of a linearisation, for any number of right-hand sides."""

    def __init__(self, linearization: Linearization, budget: Budget, min_coarse_size: int = 0) -> None:
        self._memory = _MEMORY_FRACTION * budget.memory
        self._min_coarse_size = min_coarse_size
        self._galerkin = galerkin = linearization.galerkin
        self._space = space = linearization.space
        self._operator = linearization.operator
        self._experience = linearization.model.experience
        self._inverses = [
            _approximate_inverse(linearization, unknown, is_free)
            for unknown, is_free in enumerate(space.split(galerkin.is_free))
        ]
        self._pressures = [unknown for unknown, continuity in enumerate(space.continuities) if continuity == 0]
        gradients = [term for term in linearization.terms if term.trial.unknown in self._pressures]
        self._gradient = Operator(space, gradients)
        self._coarse: CoarseSolver | None = None
        self._coarse_size = 0

    @property
    def flops_per_iteration(self) -> float:
        """An estimate of the cost of one iteration."""
        flops = self._operator.flops + self._gradient.flops + sum(inverse.flops for inverse in self._inverses)
        if self._coarse is not None:
            flops += self._operator.flops + 20.0 * self._coarse.size**2
        return flops + 20 * CALL_FLOPS

    def _precondition(self, residual: Array) -> Array:
        """Return the approximate inverse applied to a residual, at the free degrees of freedom."""
        is_free = self._galerkin.is_free
        residual = residual * is_free
        coarse_correction: Array | float = 0.0
        if self._coarse is not None:
            coarse_correction = self._coarse(residual)
            if self._coarse.is_complete:
                return coarse_correction
            residual = (residual - self._operator(coarse_correction)) * is_free
        correction = np.zeros_like(residual)
        corrections, residuals = self._space.split(correction), self._space.split(residual)
        for unknown in self._pressures:
            corrections[unknown][:] = self._inverses[unknown](residuals[unknown])
        if self._pressures:
            residual -= self._gradient(correction) * is_free
        for unknown, inverse in enumerate(self._inverses):
            if unknown not in self._pressures:
                corrections[unknown][:] = inverse(residuals[unknown])
        return np.asarray(correction * is_free + coarse_correction)

    def solve(
        self, right: Array, scales_for: Callable[[Array], Array], tolerance: float, reduction: float = 0.0
    ) -> Solved:
        """Solve for a right-hand side, whose entries at the fixed degrees of freedom are their values.

        `scales_for` gives the scale of each unknown, from an estimate of the solution. The solve ends when the relative
        error is below `tolerance`, or below `reduction` times the size of the solution.
        """
        right = right.astype(np.result_type(right, self._operator.dtype), copy=False)
        update = right * self._galerkin.is_fixed
        experience = self._experience
        previous_norm = math.inf
        for cycle_number in range(_MAX_CYCLES + 1):
            residual = right - self._operator(update) if update.any() else right
            correction = self._precondition(residual)
            scales = scales_for(update + correction if cycle_number == 0 else update)
            if max(experience.coarse_size, self._min_coarse_size) > self._coarse_size:
                self._coarse_size = max(experience.coarse_size, self._min_coarse_size)
                self._coarse = None  # Its memory is released before the next one is built.
                self._coarse = CoarseSolver(self._galerkin, self._operator, self._coarse_size, scales)
                correction = self._precondition(residual)
                scales = scales_for(update + correction)
                previous_norm = math.inf
            units = self._space.repeat(scales)
            norm = float(np.linalg.norm(correction / units))
            if not math.isfinite(norm):
                raise np.linalg.LinAlgError("the preconditioned residual is not finite")
            error = norm / experience.smallest_singular_value
            estimate = update if cycle_number else update + correction
            target = max(tolerance, reduction * float(np.linalg.norm(estimate / units)))
            if self._coarse is not None and self._coarse.is_complete and not tolerance:
                return Solved(update + correction, 0.0, True)
            if error <= target:
                return Solved(update, error, True)
            if cycle_number == _MAX_CYCLES or previous_norm * _STALL_RATIO < norm < previous_norm / _STALL_RATIO:
                break
            previous_norm = norm
            update = update + units * self._run_cycle(correction / units, units, target)
        return Solved(update, error, False)

    def _run_cycle(self, right: Array, units: Array, target: float) -> Array:
        """Run GMRES until the error seems to be below `target`, or until a larger coarse space would be cheaper."""
        experience = self._experience
        length = int(np.clip(self._memory / right.nbytes, _MIN_CYCLE_LENGTH, _MAX_CYCLE_LENGTH))
        check_memory(length * right.nbytes)
        wanted_norm = target * experience.smallest_singular_value / 2

        def apply(vector: Array) -> Array:
            check_time()
            return np.asarray(self._precondition(self._operator(vector * units)) / units)

        def is_finished(norms: list[float]) -> bool:
            return norms[-1] <= wanted_norm or self._enlarge_coarse_space(norms, wanted_norm)

        cycle = gmres(apply, right, length, is_finished)
        # A short cycle sees little of the spectrum, so it may lower the estimate but hardly raise it.
        relaxed = experience.smallest_singular_value * (1 + len(cycle.residual_norms) / _RATE_WINDOW)
        experience.smallest_singular_value = max(min(cycle.smallest_singular_value, relaxed, 1.0), 1e-8)
        return cycle.solution

    def _enlarge_coarse_space(self, norms: list[float], wanted_norm: float) -> bool:
        """Ask for a larger coarse space if it costs less than both the iterations so far and those still needed."""
        if len(norms) <= _RATE_WINDOW or (self._coarse is not None and self._coarse.is_complete):
            return False
        rate = math.log(norms[-1 - _RATE_WINDOW] / norms[-1]) / _RATE_WINDOW
        remaining = math.log(norms[-1] / wanted_norm) / max(rate, 1e-9)
        if remaining < 4 * _RATE_WINDOW:
            return False
        affordable = min(remaining / 2, 2 * len(norms)) * self.flops_per_iteration
        size = min((1.5 * affordable) ** (1 / 3), math.sqrt(affordable / _ASSEMBLY_FLOPS_PER_ENTRY))
        size = min(size, _MAX_COARSE_SIZE, math.sqrt(self._memory / _COARSE_BYTES_PER_ENTRY))
        if size < max(_MIN_COARSE_SIZE, _COARSE_GROWTH * self._coarse_size):
            return False
        self._experience.coarse_size = int(size)
        return True
