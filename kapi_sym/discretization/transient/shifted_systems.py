"""Factorises and solves the linear systems of one Radau step, of which there is one for each shift.

In the system for the shift s, a k-th time derivative becomes (s/h)**k, where h is the step size. Let A be the matrix
for the real shift, and A_k its part that comes from the k-th time derivatives. Another shift, r times the real one, has

    A(r) = A + sum_k (r**k - 1) * A_k.

These matrices have more rows than columns. The real shift's system is solved by least squares, with A = QR. Every other
one is projected on the range of A, which gives the square system Q' A(r) x = Q' b (a Petrov-Galerkin method). With one
projection for all the shifts, they belong to one system of ODEs, and the step keeps the stability of Radau's method.

On tiles, each system is reduced to a Schur complement on the interfaces, as in `linalg.condensation`. That gives the
same solution as the whole system would.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.loops import add_multiple, compiled_loop
from kapi_sym.linalg.condensation import CondensedPatch, RowPartition
from kapi_sym.linalg.dense import DenseQR, LUFactorization, factorize_least_squares
from kapi_sym.linalg.qr import FrontalStep
from kapi_sym.linalg.threads import run_in_parallel, single_blas_thread

# This is the matrix A and its parts A_k, keyed by k. All are transposed, so they are (column, row).
Columns = tuple[Array, Mapping[int, Array]]


def _shifted_matrix(base: Array | float, parts: Mapping[int, Array], ratio: complex) -> Array:
    """Return base + sum_k (ratio**k - 1) * parts[k], as a new column-major array."""
    if ratio == 1:
        return np.array(base, order="F")
    matrix = np.array(base, order="F", dtype=complex)
    for order, part in parts.items():
        matrix += (ratio**order - 1) * part
    return matrix


class WholeProjection:
    """The factorised systems of all the shifts, on a domain without tiles."""

    def __init__(self, columns: Columns, ratios: Array, ridge: float, fronts: list[FrontalStep] | None) -> None:
        """`ratios` has each shift over the real one. `fronts` has the blocks of a frontal QR, or is None."""
        matrix, parts = columns
        dense_flops = 0 if fronts else 2.0 * matrix.size * len(matrix)
        with single_blas_thread.unless_large(dense_flops):
            self._qr = factorize_least_squares(matrix, ridge, fronts)
            projected_parts = {order: self._qr.apply_qt(part.T) for order, part in parts.items()}
            triangle = self._qr.r_factor()
            # One compiled loop solves all the systems, so their LU factors share an array (shift, column, row).
            self._factors = np.empty((len(ratios), *triangle.shape), complex)
            self._pivots = np.empty((len(ratios), len(triangle)), int)
            for shift, ratio in enumerate(ratios.tolist()):
                self._pivots[shift] = self._factorize_shift(triangle, projected_parts, ratio, self._factors[shift].T)

    def _factorize_shift(self, triangle: Array, parts: Mapping[int, Array], ratio: complex, out: Array) -> Array:
        """Write the LU factors of one shift's system to the column-major `out`, and return their pivots."""
        if ratio != 1:
            out[:] = triangle
            for order, part in parts.items():
                factor = ratio**order - 1
                _add_matrix_multiple(out.T, factor.real, factor.imag, part.T)
            return LUFactorization(out).pivots
        if isinstance(self._qr, DenseQR):  # The matrix is upper triangular already.
            out[:] = triangle
            return np.arange(len(triangle))
        system = LUFactorization(np.array(triangle, order="F"))
        out[:] = system.factors
        return system.pivots

    def solve(self, right: Array, coefficients: Array, to_shifts: Array) -> Array:
        """Return the Newton correction for each shift, as (shift, column).

        `right` is (row, stage), and `to_shifts` (shift, stage) transforms from the stages to the shifts.
        `coefficients` (stage, unknown, kernel) is the current iterate. The ridge acts on it plus the correction, so
        that the coefficients cannot grow from step to step in ways that the rows do not see.
        """
        current = coefficients.reshape(len(coefficients), -1).T
        projected = self._qr.apply_qt(right, current)
        solutions = np.empty(self._pivots.shape, complex)
        _solve_shifts(self._factors, self._pivots, to_shifts, projected.T, solutions)
        return solutions


@compiled_loop
def _add_matrix_multiple(target: Array, real: float, imaginary: float, matrix: Array) -> None:
    """Add a complex multiple of `matrix` to `target`. NumPy would first make two complex copies of it."""
    factor = complex(real, imaginary)
    for i in range(len(target)):
        add_multiple(target[i], factor, matrix[i])


@compiled_loop
def _solve_shifts(factors: Array, pivots: Array, to_shifts: Array, projected: Array, solutions: Array) -> None:
    """Transform the right sides `projected` (stage, row) to the shifts, and solve with each shift's LU factors."""
    size = solutions.shape[1]
    for shift in range(len(solutions)):
        x = solutions[shift]
        for row in range(size):
            total = 0j
            for stage in range(len(projected)):
                total += to_shifts[shift, stage] * projected[stage, row]
            x[row] = total
        for row in range(size):
            other = pivots[shift, row]
            x[row], x[other] = x[other], x[row]
        for column in range(size):
            add_multiple(x[column + 1 :], -x[column], factors[shift, column, column + 1 :])
        for column in range(size - 1, -1, -1):
            # Numba's complex division could raise an exception.
            pivot = factors[shift, column, column]
            x[column] *= pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
            add_multiple(x[:column], -x[column], factors[shift, column])


class _Tile:
    """One tile's part of the systems of all the shifts, with its kernels eliminated.

    The tile's QR factorisation splits its rotated rows in two. The upper ones hold R. The lower ones are free of the
    kernels for the real shift, and so give equations for the interface unknowns alone.

    Attributes:
        condensed: That factorisation.
        to_interface: The matrix that takes the lower rows to the tile's part of the interface equations.
        systems: For each shift, the factorised square system that the upper rows give for the tile's coefficients.
        interface_couplings: For each shift, the matrix by which those coefficients enter the interface equations. It is
            zero for the real shift.
    """

    def __init__(self, columns: Columns, local_count: int, weights: Array, ratios: Array, ridge: float) -> None:
        """The first `local_count` rows involve this tile alone. The others are interface rows, with these weights."""

        def split_rows(transposed: Array) -> tuple[Array, Array]:
            local_block = transposed.T[:local_count]
            interface_block = transposed.T[local_count:] * weights[:, None]
            return np.asfortranarray(local_block), np.asfortranarray(interface_block)

        matrix, parts = columns
        self.condensed = CondensedPatch(*split_rows(matrix), ridge)
        self.to_interface = self.condensed.schur_factor.conj().T
        upper_parts = {}
        interface_parts = {}
        for order, part in parts.items():
            upper, lower = self.condensed.apply_qt(*split_rows(part))
            upper_parts[order] = upper
            interface_parts[order] = self.to_interface @ lower
        self.systems = [
            LUFactorization(_shifted_matrix(self.condensed.r_factor, upper_parts, ratio)) for ratio in ratios
        ]
        zero = np.zeros(self.condensed.coupling.T.shape)
        self.interface_couplings = [_shifted_matrix(zero, interface_parts, ratio) for ratio in ratios]

    def schur_complements(self, ratios: Array) -> list[Array]:
        """Return the tile's contribution to the interface system, for each shift."""
        of_real_shift = self.to_interface @ self.condensed.schur_factor
        complements = []
        for ratio, coupling, system in zip(ratios, self.interface_couplings, self.systems, strict=True):
            if ratio == 1:
                complements.append(of_real_shift)
            else:
                complements.append(of_real_shift - coupling @ system.solve(self.condensed.coupling))
        return complements


class TiledProjection:
    """The factorised systems of all the shifts, on a domain that is cut into tiles."""

    def __init__(
        self,
        row_partition: RowPartition,
        kernels: Sequence[slice],
        columns: Callable[[int], Columns],
        work: Array,
        ratios: Array,
        ridge: float,
    ) -> None:
        """For tile k, `kernels[k]` is its range of kernels, `columns(k)` its matrices, and `work[k]` their cost."""

        def condense_tile(k: int) -> tuple[_Tile, list[Array]]:
            part = row_partition.patches[k]
            tile = _Tile(columns(k), part.interior_count, row_partition.copy_weights[part.copies], ratios, ridge)
            return tile, tile.schur_complements(ratios)

        self._row_partition = row_partition
        self._kernels = kernels
        condensed_tiles = run_in_parallel(condense_tile, work)
        self._tiles: list[_Tile] = [tile for tile, _ in condensed_tiles]
        complements_by_shift = list(zip(*(complements for _, complements in condensed_tiles), strict=True))
        self._is_real = [complements[0].dtype.kind != "c" for complements in complements_by_shift]
        self._interface_solvers = [
            row_partition.factorize_schur_complement(complements) for complements in complements_by_shift
        ]

    def solve(self, right: Array, coefficients: Array, to_shifts: Array) -> Array:
        """Return the Newton correction for each shift. The arguments are those of `WholeProjection.solve`."""
        upper_sides, interface_sides = self._eliminate_tiles(right, coefficients, to_shifts)
        interface_values = self._solve_interfaces(interface_sides)
        # Back substitution gives each tile's coefficients.
        solutions = np.empty((len(to_shifts), *coefficients.shape[1:]), complex)
        for k, (tile, upper) in enumerate(zip(self._tiles, upper_sides, strict=True)):
            upper -= interface_values[:, self._row_partition.patches[k].copies] @ tile.condensed.coupling.T
            for shift, system in enumerate(tile.systems):
                solutions[shift, :, self._kernels[k]] = system.solve(upper[shift]).reshape(solutions.shape[1], -1)
        return solutions.reshape(len(solutions), -1)

    def _eliminate_tiles(self, right: Array, coefficients: Array, to_shifts: Array) -> tuple[list[Array], list[Array]]:
        """Return each tile's right-hand sides (shift, row): for its upper rows, and for the interface equations."""
        upper_sides = []
        interface_sides = []
        for tile, kernels, tile_right in zip(
            self._tiles, self._kernels, self._row_partition.split_right_sides(right), strict=True
        ):
            current = coefficients[..., kernels].reshape(len(coefficients), -1).T
            upper, lower = tile.condensed.apply_qt(*tile_right, current)
            upper = to_shifts @ upper.T
            interface_side = to_shifts @ (tile.to_interface @ lower).T
            for shift, is_real in enumerate(self._is_real):
                if not is_real:
                    interface_side[shift] -= tile.interface_couplings[shift] @ tile.systems[shift].solve(upper[shift])
            upper_sides.append(upper)
            interface_sides.append(interface_side)
        return upper_sides, interface_sides

    def _solve_interfaces(self, interface_sides: list[Array]) -> Array:
        """Solve for the interface unknowns, and return what they add to the tiles' interface rows, as (shift, row)."""
        links = self._row_partition.incidence
        right_sides = links.T @ np.hstack(interface_sides).T
        solutions = [
            solver(right.real if is_real else right)
            for solver, right, is_real in zip(self._interface_solvers, right_sides.T, self._is_real, strict=True)
        ]
        return (links @ np.transpose(solutions)).T
