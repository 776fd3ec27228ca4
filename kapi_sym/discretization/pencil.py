"""Solves an eigenproblem on one layout, by the shift-and-invert Arnoldi method.

The matrix of either solver is a polynomial in the eigenvalue (a matrix pencil). About a shift, the problem is

    (T_0 + mu T_1 + ... + mu**d T_d) c = 0,    where mu = eigenvalue - shift,

and the T_k may have more rows than columns. ARPACK works on a companion form whose state is d residual vectors z_k.
With T_0^+ the inverse or the least-squares inverse, one application of its operator is

    c = -T_0^+ z_1,    and then z_k becomes T_k c + z_(k+1), with z_(d+1) = 0.

The operator's eigenvalues, the Ritz values, are 1/mu, with mu measured in a unit that keeps them near 1. It acts on
residuals and not on coefficients, so the ill-conditioning of the kernels enters only through the regularised solve.

See Lehoucq, Sorensen and Yang, ARPACK Users' Guide.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.trial import ValidatedField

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


class Mode(ValidatedField):
    """An eigenvalue `value` and its eigenfunction `field`, with their residual."""

    value: complex


def instance_at(instance: Instance, eigenvalue: complex) -> Instance:
    """Return an instance with this value for the parameter that is the eigenvalue."""
    symbol = instance.problem.structure.eigenvalue
    values = [
        np.asarray(eigenvalue)[()] if parameter == symbol else value
        for parameter, value in zip(instance.program.parameters, instance.values, strict=True)
    ]
    return Instance(instance.problem, instance.program, values)


class Pencil(ABC):
    """An eigenproblem on one layout. Call `shift_to`, and then `nearest` or `probe`. Each solver has a subclass."""

    task: Task
    kernels: int  # the number of kernels
    # `_factorize` sets these four. `_solve` takes residuals to the vectors on which `_terms` act, and
    # `_to_coefficients` takes those vectors to what `_mode` needs. `_terms` stands for T_1, T_2, ...
    _terms: list[Any]
    _solve: Callable[[Array], Array]
    _to_coefficients: Callable[[Array], Array]
    _dtype: np.dtype[Any]

    @property
    @abstractmethod
    def collocation(self) -> Collocation:
        """Points that resolve the coefficients, at which the operator can be examined before any shift is set."""

    @abstractmethod
    def _factorize(self) -> None:
        """Expand the equations about `shift`, and prepare to solve with T_0."""

    @abstractmethod
    def _mode(self, eigenvalue: complex, coefficients: Array) -> Mode:
        """Return a validated mode."""

    def shift_to(self, shift: complex) -> None:
        """Make the pencil ready to find the eigenvalues near a new shift."""
        self.shift = shift
        self._factorize()
        self._unit = self._eigenvalue_unit()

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
            vector = np.random.default_rng(0).normal(size=term.shape[0]).astype(self._dtype)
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
        dtype = self._dtype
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
        return self._dtype.kind == "f"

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
            modes.append(self._mode(eigenvalue, solution if solution.imag.any() else solution.real))
        return modes


def _nth_largest_magnitude(values: Array, n: int) -> float:
    """Return the n-th largest magnitude, or the smallest if there are fewer than n values."""
    return np.sort(np.abs(values))[::-1][:n][-1]
