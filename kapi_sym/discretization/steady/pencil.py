"""An eigenproblem on one layout, by shift and invert on the least-squares solve.

The rows are a polynomial in the eigenvalue. With T_k its coefficients about a shift, ARPACK works on the residuals z_k
of a companion form: c = -T_0^+ z_1, and z_k becomes T_k c + z_(k+1). Acting on residuals, and not on
coefficients, it never meets the kernels' own ill-conditioning. A small system holds each Q' T_k R^-1 as a matrix.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.rows import Rows
from kapi_sym.discretization.scales import balanced
from kapi_sym.discretization.steady.linear_system import LinearSystem, ridge_for
from kapi_sym.discretization.steady.matrix import Matrix
from kapi_sym.discretization.steady.trial import Checked, Placed, placed
from kapi_sym.discretization.task import Task
from kapi_sym.kernels.layout import Layout
from kapi_sym.linalg.dense import factorized
from kapi_sym.linalg.threads import one_thread

_ACCURACY = 1e-4  # of tol, for Arnoldi's iteration
_ROUGHLY = 1e-2  # its accuracy where only an eigenvalue's presence is asked
_MOST_RESTARTS = 400
_MOST_HELD = 2600  # columns
# Times tol, for a larger system. Arnoldi's vectors are rough, and with less ridge each solve of one is all rounding.
_RIDGE, _RIDGE_RANGE = 3e-4, (1e-10, 1e-7)
_INDEPENDENT = 1e-9  # of the largest singular value of some eigenvectors


def by_power(collocation: Collocation) -> list[Rows]:
    """The rows' Taylor coefficients in the eigenvalue, at the value that the collocation has."""
    found = []
    for power in range(1 + max(block.statement.degree for block in collocation.blocks)):
        own = copy.copy(collocation)
        own.blocks = [dataclasses.replace(block, statement=block.statement.power(power)) for block in own.blocks]
        found.append(Rows(own, None))
    return found


class Mode(Checked):
    def __init__(self, pencil: "Pencil", value: complex, field: Field) -> None:
        self.task, self.layouts, self.kernels = pencil.task, pencil.placed.layouts, pencil.placed.kernels
        self.value, self.field, terms = value, field, pencil.checks
        rows, powers = copy.copy(terms[0]), (value - pencil.shift) ** np.arange(len(terms))
        rows.coefficients = np.tensordot(powers, [each.coefficients for each in terms], 1)
        pairs = zip(powers, terms, strict=True)
        rows.couplings = [each._replace(left=power * each.left) for power, own in pairs for each in own.couplings]
        jets = rows.collocation.jets(field)
        rows.residuals = rows.applied(jets)
        self._validate(rows, jets)


class Pencil:
    def __init__(self, task: Task, layouts: Sequence[Layout]) -> None:
        self.placed: Placed = placed(task, layouts)
        self.task = self.placed.task
        self.fitted, self._checked = self.placed.collocation(), self.placed.collocation(validating=True)

    def shift_to(self, shift: complex) -> None:
        instance, self.shift = self.task.instance, shift
        value = instance.problem.structure.eigenvalue
        pairs = zip(instance.program.parameters, instance.values, strict=True)
        shifted = Instance(
            instance.problem, instance.program, [np.asarray(shift)[()] if p == value else v for p, v in pairs]
        )
        self.fitted.instance = self._checked.instance = shifted
        vars(self).pop("checks", None)
        first, *others = by_power(self.fitted)
        first.scale_to(balanced(first).scales).weights *= self.fitted.emphasis[first.where[: first.count]]
        ridge = ridge_for(self.task)
        self._matrix = matrix = Matrix(first, ridge)
        self._inner: Callable[[Array], Array]  # from a residual to what the terms act on
        self._outer: Callable[[Array], Array]  # and from that to coefficients
        if matrix.shape[1] <= _MOST_HELD:
            self.task.budget.check_memory(4.0 * matrix.dtype.itemsize * math.prod(matrix.shape))
            self._hold([matrix.like(rows, whole=True) for rows in (first, *others)], ridge)
        else:
            system = LinearSystem(first, self.task, float(np.clip(_RIDGE * self.task.tol, *_RIDGE_RANGE)))
            self._terms, self._inner, self._outer = list(map(matrix.like, others)), system.solutions, np.asarray
        self._unit = self._eigenvalue_unit()

    def _hold(self, terms: list[Array], ridge: float) -> None:
        from scipy.linalg import solve_triangular

        with one_thread.unless_large(4.0 * terms[0].size * terms[0].shape[1]):
            factors = factorized(terms[0].T, ridge)
            divided = functools.partial(solve_triangular, factors.triangle(), check_finite=False)
            self._terms = [divided(factors.rotated(term).T, trans="T").T for term in terms[1:]]
        self._inner, self._outer = np.asarray, divided

    @functools.cached_property
    def checks(self) -> list[Rows]:
        return by_power(self._checked)

    def _apply(self, vector: Array) -> Array:
        self.task.budget.check_time()
        first, *later = np.split(vector, len(self._terms))
        solution = -self._inner(first[:, None])[:, 0]
        images = (self._unit**power * (term @ solution) for power, term in enumerate(self._terms, 1))
        return np.concatenate([image + more for image, more in zip(images, [*later, 0], strict=True)])

    def _eigenvalue_unit(self) -> float:
        """About the distance from the shift to the nearest eigenvalue, from two steps of the power method.

        The eigenvalue is measured in this unit. ARPACK's tolerance is absolute for Ritz values under 4e-11, and the
        blocks of a companion form must be of like size.
        """
        units = []
        for power, term in enumerate(self._terms, 1):
            vector = np.random.default_rng(0).normal(size=term.shape[0]).astype(self._matrix.dtype)
            for _ in range(2):
                vector = term @ self._inner(vector[:, None] / (largest(vector) or 1.0))[:, 0]
            if 0 < largest(vector) < np.inf:
                units.append(largest(vector) ** (-1 / power))
        return 2.0 ** round(math.log2(min(units, default=1.0)))

    def _arnoldi(self, apply: Callable[[Array], Array], count: int, accuracy: float, seed: int) -> tuple[Array, Array]:
        from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

        size, kind = len(self._terms) * self._terms[0].shape[0], self._matrix.dtype
        start = apply(np.random.default_rng(seed).normal(size=size).astype(kind))
        start = start / (np.linalg.norm(start) or 1.0)
        operator: Any = LinearOperator((size, size), apply, dtype=kind)
        room = min(2 * count + (6 if accuracy >= _ROUGHLY else 14), size)
        try:
            return eigs(operator, min(count, size - 2), v0=start, ncv=room, maxiter=_MOST_RESTARTS, tol=accuracy)
        except ArpackNoConvergence as stopped:
            if len(stopped.eigenvalues) or accuracy >= _ROUGHLY:
                return stopped.eigenvalues, stopped.eigenvectors
            raise np.linalg.LinAlgError from None
        except ArpackError:
            raise np.linalg.LinAlgError from None

    def probe(self, count: int) -> list[Mode]:
        """Roughly, the modes nearest to the shift."""
        return self._modes(*self._arnoldi(self._apply, count, _ROUGHLY, 0))

    def nearest(self, count: int, sure: int) -> list[Mode]:
        """Nearest first. None is skipped among the first `sure`.

        One Krylov space holds one mode of each eigenvalue, so the rest of the space is searched for others.
        """
        from scipy.linalg import orth

        accuracy, real = _ACCURACY * self.task.tol, self._is_real
        rates, vectors = self._arnoldi(self._apply, count, accuracy, 0)
        for seed in range(1, count + 1):
            basis = orth(np.hstack([vectors.real, vectors.imag]) if real else vectors, _INDEPENDENT)
            rest, least = functools.partial(self._beside, basis), np.sort(np.abs(rates))[::-1][:sure][-1]
            if not (np.abs(self._arnoldi(rest, 1, _ROUGHLY, seed)[0]) > (1 - 2 * _ROUGHLY) * least).any():
                break
            more = self._arnoldi(rest, 2, accuracy, seed)[1]
            basis = orth(np.hstack([basis, more.real, more.imag] if real else [basis, more]), _INDEPENDENT)
            rates, mixtures = np.linalg.eig(basis.conj().T @ np.transpose(list(map(self._apply, basis.T))))
            vectors = basis @ mixtures
            if np.sort(np.abs(rates))[::-1][:sure][-1] <= least * (1 + math.sqrt(accuracy)) and seed > 1:
                break
        return self._modes(rates, vectors)

    @property
    def _is_real(self) -> bool:
        return self._matrix.dtype.kind == "f"

    def _beside(self, basis: Array, vector: Array) -> Array:
        image = self._apply(vector - basis @ (basis.conj().T @ vector))
        return np.asarray(image - basis @ (basis.conj().T @ image))

    def _modes(self, rates: Array, vectors: Array) -> list[Mode]:
        order = np.argsort(-np.abs(rates))
        rates, right = rates[order], vectors[: self._terms[0].shape[0], order]
        solved = self._outer(self._inner(np.hstack([right.real, right.imag]) if self._is_real else right))
        solved = solved[:, : len(rates)] + 1j * solved[:, len(rates) :] if self._is_real else solved
        pairs = zip(self.shift + self._unit / rates, solved.T, strict=True)
        return [Mode(self, value, self._matrix.field(own if own.imag.any() else own.real)) for value, own in pairs]
