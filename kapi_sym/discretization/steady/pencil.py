"""Solves an eigenproblem on one layout, by the shift-and-invert Arnoldi method with a least-squares solve.

The collocation matrix is a polynomial in the eigenvalue (a matrix pencil). About a shift, the problem is

    (T_0 + mu T_1 + ... + mu**d T_d) c = 0,    where mu = eigenvalue - shift,

and the T_k have more rows than columns. ARPACK works on a companion form whose state is d residual vectors z_k. With
T_0^+ the least-squares inverse, one application of its operator is

    c = -T_0^+ z_1,    and then z_k becomes T_k c + z_(k+1), with z_(d+1) = 0.

The operator's eigenvalues, the Ritz values, are 1/mu, with mu measured in a unit that keeps them near 1. It acts on
residuals and not on coefficients, so the ill-conditioning of the kernels enters only through the regularised solve. For
a small system, T_0 = QR and each Q' T_k R^-1 is held as a dense matrix.

See Lehoucq, Sorensen and Yang, ARPACK Users' Guide.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.rows import Rows
from kapi_sym.discretization.scales import balance_from_rows
from kapi_sym.discretization.steady.linear_system import LinearSystem, ridge_for
from kapi_sym.discretization.steady.matrix import Matrix
from kapi_sym.discretization.steady.trial import Placement, ValidatedField, place_layouts
from kapi_sym.discretization.task import Task
from kapi_sym.kernels.layout import Layout
from kapi_sym.linalg.dense import factorize_least_squares
from kapi_sym.linalg.threads import single_blas_thread

# Arnoldi's iteration converges to this fraction of tol.
_ARNOLDI_TOL_FRACTION = 1e-4
# This is its relative accuracy where the only question is whether an eigenvalue is present.
_ROUGH_ACCURACY = 1e-2
# ARPACK gives up after this many restarts.
_MAX_RESTARTS = 400
# The Krylov space has two vectors for each eigenvalue that is sought, and this many more.
_SPARE_KRYLOV_VECTORS = 14
_SPARE_KRYLOV_VECTORS_IF_ROUGH = 6
# The distance to the nearest eigenvalue is estimated by this many steps of the power method.
_POWER_STEPS = 2
# Among some eigenvectors, a direction is independent if its singular value exceeds this fraction of the largest.
_RANK_TOLERANCE = 1e-9

# A system with up to this many columns is small enough for its operator to be held as dense matrices.
_MAX_DENSE_COLUMNS = 2600
# A larger system has a ridge of this multiple of tol, within this range. Arnoldi's vectors are not smooth, and with
# a smaller ridge the solve for each would be dominated by rounding error.
_RIDGE_PER_TOL = 3e-4
_RIDGE_RANGE = (1e-10, 1e-7)


def _rows_by_power(collocation: Collocation) -> list[Rows]:
    """Return the rows of T_0, T_1, ...: the Taylor coefficients about the eigenvalue in the collocation's instance."""
    degree = max(block.statement.eigenvalue_degree for block in collocation.blocks)
    rows_by_power = []
    for power in range(degree + 1):
        of_power = copy.copy(collocation)
        of_power.blocks = [
            dataclasses.replace(block, statement=block.statement.eigenvalue_coefficient(power))
            for block in collocation.blocks
        ]
        rows_by_power.append(Rows(of_power, None))
    return rows_by_power


class Mode(ValidatedField):
    """An eigenvalue `value` and its eigenfunction `field`, with their residual at the validation points."""

    def __init__(self, pencil: "Pencil", value: complex, field: Field) -> None:
        self.task = pencil.task
        self.layouts = pencil.placement.layouts
        self.kernels = pencil.placement.kernels
        self.value = value
        self.field = field

        # The validation rows are the polynomial in the eigenvalue, summed at this eigenvalue.
        rows_by_power = pencil.validation_rows_by_power
        powers = (value - pencil.shift) ** np.arange(len(rows_by_power))
        rows = copy.copy(rows_by_power[0])
        rows.coefficients = np.tensordot(powers, [term.coefficients for term in rows_by_power], 1)
        rows.couplings = [
            coupling._replace(left=power * coupling.left)
            for power, term in zip(powers, rows_by_power, strict=True)
            for coupling in term.couplings
        ]
        jets = rows.collocation.jets(field)
        rows.residuals = rows.apply(jets)
        self._validate(rows, jets)


class Pencil:
    """An eigenproblem on one layout. Call `shift_to`, and then `nearest` or `probe`."""

    # `shift_to` sets these three. `_solve` takes residuals to the vectors on which `_terms` act, and `_to_coefficients`
    # takes those vectors to scaled coefficients. For a large system, `_terms` has T_1, T_2, ..., `_solve` applies
    # T_0^+, and `_to_coefficients` is the identity. For a small one, `_terms` has each Q' T_k R^-1, `_solve` is the
    # identity, and `_to_coefficients` applies R^-1.
    _terms: list[Any]
    _solve: Callable[[Array], Array]
    _to_coefficients: Callable[[Array], Array]

    def __init__(self, task: Task, layouts: Sequence[Layout]) -> None:
        self.placement: Placement = place_layouts(task, layouts)
        self.task = self.placement.task
        self.collocation = self.placement.collocation()
        self._validation = self.placement.collocation(validating=True)

    def shift_to(self, shift: complex) -> None:
        """Expand the rows about a new shift, and factorise T_0."""
        self.shift = shift
        shifted = self._instance_at(shift)
        self.collocation.instance = shifted
        self._validation.instance = shifted
        vars(self).pop("validation_rows_by_power", None)  # The cached rows belong to the previous shift.

        constant_term, *higher_terms = _rows_by_power(self.collocation)
        constant_term.scale_to(balance_from_rows(constant_term).scales)
        constant_term.apply_emphasis()
        ridge = ridge_for(self.task)
        self._matrix = Matrix(constant_term, ridge)
        if self._matrix.shape[1] <= _MAX_DENSE_COLUMNS:
            self._prepare_small_system([constant_term, *higher_terms], ridge)
        else:
            self._prepare_large_system(constant_term, higher_terms)
        self._unit = self._eigenvalue_unit()

    def _instance_at(self, eigenvalue: complex) -> Instance:
        """Return the task's instance, with this value for the parameter that is the eigenvalue."""
        instance = self.task.instance
        symbol = instance.problem.structure.eigenvalue
        values = [
            np.asarray(eigenvalue)[()] if parameter == symbol else value
            for parameter, value in zip(instance.program.parameters, instance.values, strict=True)
        ]
        return Instance(instance.problem, instance.program, values)

    def _prepare_small_system(self, rows_by_power: list[Rows], ridge: float) -> None:
        """Factorise T_0 = QR as a dense matrix, and form Q' T_k R^-1 for each higher power."""
        from scipy.linalg import solve_triangular

        self.task.budget.check_memory(4.0 * self._matrix.dtype.itemsize * math.prod(self._matrix.shape))
        constant_term, *higher_terms = [
            self._matrix.assemble_with_same_scaling(rows, dense=True) for rows in rows_by_power
        ]
        with single_blas_thread.unless_large(4.0 * constant_term.size * constant_term.shape[1]):
            factors = factorize_least_squares(constant_term.T, ridge)
            solve_with_r = functools.partial(solve_triangular, factors.r_factor(), check_finite=False)
            self._terms = [solve_with_r(factors.apply_qt(term).T, trans="T").T for term in higher_terms]
        self._solve = np.asarray
        self._to_coefficients = solve_with_r

    def _prepare_large_system(self, constant_term: Rows, higher_terms: list[Rows]) -> None:
        """Factorise T_0 as for a steady solve, and assemble the higher powers."""
        ridge = float(np.clip(_RIDGE_PER_TOL * self.task.tol, *_RIDGE_RANGE))
        system = LinearSystem(constant_term, self.task, ridge)
        self._terms = [self._matrix.assemble_with_same_scaling(rows) for rows in higher_terms]
        self._solve = system.solve_scaled
        self._to_coefficients = np.asarray

    @functools.cached_property
    def validation_rows_by_power(self) -> list[Rows]:
        """The rows of T_0, T_1, ... at the validation points, about the current shift."""
        return _rows_by_power(self._validation)

    def _apply(self, vector: Array) -> Array:
        """Apply the companion operator to the stacked vectors z_k, with mu measured in `_unit`."""
        self.task.budget.check_time()
        first, *later = np.split(vector, len(self._terms))
        solution = -self._solve(first[:, None])[:, 0]
        images = []
        for power, (term, following) in enumerate(zip(self._terms, [*later, 0], strict=True), 1):
            images.append(self._unit**power * (term @ solution) + following)
        return np.concatenate(images)

    def _eigenvalue_unit(self) -> float:
        """Return a power of two that is about the distance from the shift to the nearest eigenvalue.

        The eigenvalue is measured in this unit, for two reasons. ARPACK's tolerance is absolute for Ritz values under
        4e-11, and the blocks of a companion form must be of similar size.
        """
        units = []
        for power, term in enumerate(self._terms, 1):
            vector = np.random.default_rng(0).normal(size=term.shape[0]).astype(self._matrix.dtype)
            for _ in range(_POWER_STEPS):
                vector = term @ self._solve(vector[:, None] / (max_abs(vector) or 1.0))[:, 0]
            if 0 < max_abs(vector) < np.inf:
                units.append(max_abs(vector) ** (-1 / power))
        return 2.0 ** round(math.log2(min(units, default=1.0)))

    def _arnoldi(self, apply: Callable[[Array], Array], count: int, accuracy: float, seed: int) -> tuple[Array, Array]:
        """Return the `count` largest Ritz values of an operator and their vectors, or as many as converged.

        Raise `LinAlgError` if ARPACK fails, or if none converged and more than rough accuracy was asked for.
        """
        from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

        size = len(self._terms) * self._terms[0].shape[0]
        dtype = self._matrix.dtype
        start = apply(np.random.default_rng(seed).normal(size=size).astype(dtype))
        start = start / (np.linalg.norm(start) or 1.0)
        operator: Any = LinearOperator((size, size), apply, dtype=dtype)
        is_rough = accuracy >= _ROUGH_ACCURACY
        spare_vectors = _SPARE_KRYLOV_VECTORS_IF_ROUGH if is_rough else _SPARE_KRYLOV_VECTORS
        krylov_size = min(2 * count + spare_vectors, size)
        try:
            return eigs(operator, min(count, size - 2), v0=start, ncv=krylov_size, maxiter=_MAX_RESTARTS, tol=accuracy)
        except ArpackNoConvergence as stopped:
            if len(stopped.eigenvalues) or is_rough:
                return stopped.eigenvalues, stopped.eigenvectors
            raise np.linalg.LinAlgError from None
        except ArpackError:
            raise np.linalg.LinAlgError from None

    def probe(self, count: int) -> list[Mode]:
        """Return rough approximations of the `count` modes nearest to the shift, nearest first."""
        return self._to_modes(*self._arnoldi(self._apply, count, _ROUGH_ACCURACY, 0))

    def nearest(self, count: int, complete_count: int) -> list[Mode]:
        """Return about `count` modes nearest to the shift, nearest first.

        No mode should be skipped among the first `complete_count`. One Krylov space holds only one mode of a multiple
        eigenvalue. So the operator is deflated by the modes that were found, and searched again from another start,
        until that shows no nearer eigenvalue or `count` such searches have been made.
        """
        accuracy = _ARNOLDI_TOL_FRACTION * self.task.tol
        ritz_values, vectors = self._arnoldi(self._apply, count, accuracy, 0)
        for seed in range(1, count + 1):
            basis = self._orthonormal_basis(vectors)
            deflated = functools.partial(self._apply_deflated, basis)
            # A mode is missing if its Ritz value is at least this large, to within the accuracy of the search.
            threshold = _nth_largest_magnitude(ritz_values, complete_count)
            remaining = self._arnoldi(deflated, 1, _ROUGH_ACCURACY, seed)[0]
            if not (np.abs(remaining) > (1 - 2 * _ROUGH_ACCURACY) * threshold).any():
                break
            # The Rayleigh-Ritz method combines two more vectors with the earlier ones.
            basis = self._orthonormal_basis(self._arnoldi(deflated, 2, accuracy, seed)[1], basis)
            images = np.transpose([self._apply(column) for column in basis.T])
            ritz_values, combinations = np.linalg.eig(basis.conj().T @ images)
            vectors = basis @ combinations
            is_unchanged = _nth_largest_magnitude(ritz_values, complete_count) <= threshold * (1 + math.sqrt(accuracy))
            if is_unchanged and seed > 1:
                break
        return self._to_modes(ritz_values, vectors)

    @property
    def _is_real(self) -> bool:
        return self._matrix.dtype.kind == "f"

    def _orthonormal_basis(self, vectors: Array, earlier: Array | None = None) -> Array:
        """Return an orthonormal basis for the columns of `earlier` and `vectors`. It is real for a real operator."""
        from scipy.linalg import orth

        blocks = [vectors.real, vectors.imag] if self._is_real else [vectors]
        if earlier is not None:
            blocks.insert(0, earlier)
        return orth(np.hstack(blocks), _RANK_TOLERANCE)

    def _apply_deflated(self, basis: Array, vector: Array) -> Array:
        """Apply the operator within the orthogonal complement of the orthonormal columns of `basis`."""
        image = self._apply(vector - basis @ (basis.conj().T @ vector))
        return np.asarray(image - basis @ (basis.conj().T @ image))

    def _to_modes(self, ritz_values: Array, vectors: Array) -> list[Mode]:
        """Return the validated modes that belong to some Ritz pairs, with the nearest to the shift first."""
        order = np.argsort(-np.abs(ritz_values))
        ritz_values = ritz_values[order]
        residuals = vectors[: self._terms[0].shape[0], order]  # These are the z_1.
        if self._is_real:  # A real factorisation takes the real and imaginary parts separately.
            parts = self._to_coefficients(self._solve(np.hstack([residuals.real, residuals.imag])))
            solutions = parts[:, : len(order)] + 1j * parts[:, len(order) :]
        else:
            solutions = self._to_coefficients(self._solve(residuals))
        modes = []
        for eigenvalue, solution in zip(self.shift + self._unit / ritz_values, solutions.T, strict=True):
            field = self._matrix.field(solution if solution.imag.any() else solution.real)
            modes.append(Mode(self, eigenvalue, field))
        return modes


def _nth_largest_magnitude(values: Array, n: int) -> float:
    """Return the n-th largest magnitude, or the smallest if there are fewer than n values."""
    return np.sort(np.abs(values))[::-1][:n][-1]
