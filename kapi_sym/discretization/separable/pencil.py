"""Prepares an eigenproblem for Arnoldi's method (see `discretization.pencil`) with the separable solver."""

from functools import cached_property, partial

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.statement import Statement
from kapi_sym.discretization.ansatz.field import Patch
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.discretization.pencil import Mode, Pencil, instance_at
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.evaluation import Evaluator
from kapi_sym.discretization.separable.magnitudes import Sampler, balance_of
from kapi_sym.discretization.separable.operator import Operator
from kapi_sym.discretization.separable.solver import KrylovSolver, Stalled
from kapi_sym.discretization.separable.space import Grid
from kapi_sym.discretization.separable.transfer import discretize
from kapi_sym.discretization.separable.validation import GridValidatedField
from kapi_sym.discretization.task import Task
from kapi_sym.kernels import grid as collocation_grid
from kapi_sym.kernels.layout import Layout
from kapi_sym.kernels.product import ProductGraded

# Each of Arnoldi's solves has a relative error of this fraction of tol.
_FRACTION_OF_TOL = 1e-3
# There are a hundred solves or so for each shift. A system with up to this many unknowns is then best factorised.
_MAX_DIRECT_SIZE = 1800


class _ModeEvaluator(Evaluator):
    """Evaluates residuals from their coefficients, since the compiled ones would drop a real problem's complex part."""

    def residuals(self, grid: Grid, statement: Statement) -> list[Array]:
        zero = np.zeros((1,) * len(grid.shape))
        return [
            sum((values * jet for values, jet in zip(row.values(), self.jets(grid, list(row)), strict=True)), zero)
            for row in self.coefficients(grid, statement)
        ]


class _SeparableMode(GridValidatedField, Mode):
    """A mode with its residual on the grids."""

    def __init__(self, pencil: "SeparablePencil", value: complex, state: Array) -> None:
        self.task = pencil.task
        self.graded = pencil.graded
        self.balance = pencil.balance
        self.value = value
        parameters = instance_at(self.task.instance, value if value.imag else value.real).values
        evaluator = _ModeEvaluator(pencil.linearization.space, parameters, state, "newton")
        self._validate(pencil.sampler, pencil.linearization, evaluator)


class SeparablePencil(Pencil):
    """An eigenproblem on the lattice of a `ProductGraded` distribution."""

    def __init__(self, task: Task, graded: ProductGraded) -> None:
        self.task = task
        self.graded = graded
        self.kernels = int(graded.size(task.boxes))
        self._galerkin = discretize(task, graded)
        self.sampler = Sampler(task, self._galerkin)

    @cached_property
    def collocation(self) -> Collocation:
        """There is one cell for each kernel. Each layout has a single kernel, which is only a placeholder."""
        layouts = []
        for box in self.task.boxes:
            edges = []
            for functions, (low, high) in zip(self._galerkin.space.axes, box, strict=True):
                nodes = np.concatenate([segment.nodes for segment in functions.segments])
                edges.append(np.union1d(nodes[(nodes > low) & (nodes < high)], [low, high]))
            layouts.append(Layout(box[:, :1].T, np.ones(1), grid=collocation_grid.Grid(tuple(edges))))
        patches = [
            Patch(box, layout.centers, layout.widths) for box, layout in zip(self.task.boxes, layouts, strict=True)
        ]
        return Collocation(self.task.instance, self.task.cells, patches, layouts)

    def _factorize(self) -> None:
        from scipy.sparse.linalg import aslinearoperator

        galerkin = self._galerkin
        parameters = instance_at(self.task.instance, self.shift).values
        self.linearization = Linearization(galerkin, Evaluator(galerkin.space, parameters, None, "newton"))
        self.balance = balance_of(self.linearization)
        degree = max(tested.statement.eigenvalue_degree for tested in self.linearization.tested)
        operators = [
            Operator(galerkin.space, self.linearization.terms_of(partial(Statement.eigenvalue_coefficient, power=k)))
            for k in range(1, degree + 1)
        ]
        self._dtype = np.result_type(self.linearization.operator.dtype, *(operator.dtype for operator in operators))
        self._terms = [aslinearoperator(_Restricted(operator, galerkin.is_free, self._dtype)) for operator in operators]
        is_small = galerkin.is_free.sum() <= _MAX_DIRECT_SIZE
        self._solver = KrylovSolver(self.linearization, self.task.budget, _MAX_DIRECT_SIZE if is_small else 0)
        self._solve = self._solve_columns
        self._to_coefficients = np.asarray

    def _solve_columns(self, rights: Array) -> Array:
        """Solve with T_0 for right-hand sides (free degree of freedom, column), and return whole states."""
        is_free = self._galerkin.is_free
        states = []
        for column in rights.T:
            right = np.zeros(len(is_free), column.dtype)
            right[is_free] = column
            solved = self._solver.solve(right, self._scales_for, 0.0, _FRACTION_OF_TOL * self.task.tol)
            if not solved.converged:
                raise Stalled
            states.append(solved.update)
        return np.transpose(states)

    def _scales_for(self, state: Array) -> Array:
        """The degrees of freedom show the magnitudes well enough, and cost nothing to read."""
        return self.balance.scales_for(
            np.array([np.linalg.norm(tensor) for tensor in self._galerkin.space.split(state)])
        )

    def _mode(self, eigenvalue: complex, coefficients: Array) -> Mode:
        return _SeparableMode(self, eigenvalue, coefficients)


class _Restricted:
    """An operator from whole states to the equations of the free degrees of freedom, in the form that SciPy takes."""

    def __init__(self, operator: Operator, is_free: Array, dtype: np.dtype[np.generic]) -> None:
        self._operator = operator
        self._is_free = is_free
        self.shape = int(is_free.sum()), len(is_free)
        self.dtype = dtype

    def matvec(self, state: Array) -> Array:
        return self._operator(state)[self._is_free]
