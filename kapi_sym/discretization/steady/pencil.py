"""Prepares an eigenproblem for Arnoldi's method (see `discretization.pencil`) by least-squares collocation.

For a large system, the T_k are sparse and T_0^+ is the regularised solve of a steady problem. For a small one,
T_0 = QR, and each Q' T_k R^-1 is held as a dense matrix. R^-1 is then applied only to the finished modes.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.pencil import Mode, Pencil, instance_at
from kapi_sym.discretization.rows import Rows
from kapi_sym.discretization.scales import balance_from_rows
from kapi_sym.discretization.steady.least_squares import CollocatedField, Placement, place_layouts
from kapi_sym.discretization.steady.linear_system import LinearSystem, ridge_for
from kapi_sym.discretization.steady.matrix import Matrix
from kapi_sym.discretization.task import Task
from kapi_sym.kernels.layout import Layout
from kapi_sym.linalg.dense import factorize_least_squares
from kapi_sym.linalg.threads import single_blas_thread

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


class _CollocatedMode(CollocatedField, Mode):
    """A mode with its residual at the validation points."""

    def __init__(self, pencil: "LeastSquaresPencil", value: complex, field: Field) -> None:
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


class LeastSquaresPencil(Pencil):
    """An eigenproblem on one layout for each patch."""

    def __init__(self, task: Task, layouts: Sequence[Layout]) -> None:
        self.placement: Placement = place_layouts(task, layouts)
        self.task = self.placement.task
        self.kernels = self.placement.kernels
        self._collocation = self.placement.collocation()
        self._validation = self.placement.collocation(validating=True)

    @property
    def collocation(self) -> Collocation:
        return self._collocation

    def _factorize(self) -> None:
        shifted = instance_at(self.task.instance, self.shift)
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
        self._dtype = self._matrix.dtype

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

    def _mode(self, eigenvalue: complex, coefficients: Array) -> Mode:
        return _CollocatedMode(self, eigenvalue, self._matrix.field(coefficients))
