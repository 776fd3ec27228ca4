"""Solves least squares on many patches by static condensation, with interface unknowns and a Schur complement.

The problem is the ridge-regularised least squares of `qr.py`. Here a *patch* is a group of columns: the coefficients
of the kernels of one tile or material. An *interior row* involves one patch. An *interface row* involves several, as
does a row that matches values across an edge. A prime (') is the conjugate transpose.
In the shapes of arrays, `side` counts the right-hand sides.

1. **Interface unknowns.** An interface row a1 x1 + a2 x2 = g is replaced by one *copy* for each of its patches, and the
   copies are tied together by a new interface unknown t:

       w a1 x1 + t = w g,    w a2 x2 - t = 0,    with w = sqrt(2).

   The best t divides the residual equally between the copies. Their squared residuals then add up to that of the
   original row, so the solution x is unchanged. A row on s patches has s copies, s - 1 unknowns, and w = sqrt(s).
   The incidence matrix L, with entries 1 and -1, maps the interface unknowns to the copies. L_k is patch k's part.

2. **Static condensation.** The patches are now coupled only through t. So one QR for each patch, all in parallel,
   eliminates that patch's coefficients x_k:

           [ interior rows  0 | b ]     [ R_k  C_k | c_k ]
       Q'  [ ridge          0 | 0 ]  =  [ 0    0   | *   ]
           [ copies         I | g ]     [ 0    E_k | e_k ]

   The columns multiply x_k and L_k t, and the last column is the right-hand side.

3. **Schur complement.** What remains is to minimise the sum of |E_k L_k t - e_k|**2. Its normal equations are

       S t = sum_k L_k' E_k' e_k,    S = sum_k L_k' (E_k' E_k) L_k.

   S is the Schur complement of the patches' coefficients in the normal equations of the whole problem. It is sparse,
   and SuperLU factorises it. Normal equations are safe here although the kernels are ill conditioned: E_k' E_k is a
   diagonal block of an orthogonal projector, and R_k does not enter it. Iterative refinement recovers the digits that
   forming S loses.

4. **Back substitution.** Each patch solves R_k x_k = c_k - C_k L_k t.

For static condensation and Schur complements, see Toselli and Widlund, *Domain Decomposition Methods: Algorithms and
Theory*.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from kapi_sym.arrays import Array
from kapi_sym.linalg import lapack
from kapi_sym.linalg.qr import column_ridges, panel_width
from kapi_sym.linalg.threads import run_in_parallel

# This is added to the diagonal of the Schur complement, whose entries are at most of order 1. A function that the
# equations leave undetermined then has a huge response to noise, and not an infinite one.
_SCHUR_DIAGONAL_SHIFT = 1e-15
# The interface unknowns get this many steps of iterative refinement, which recover the digits that the normal
# equations lose.
_REFINEMENT_STEPS = 2
# This is LAPACK's block size for the QR of a patch's interior rows. The speed hardly depends on it.
_INTERIOR_PANEL_WIDTH = 32


class PatchRows(NamedTuple):
    """The rows that involve one patch."""

    rows: Array  # their indices in the whole matrix: first the interior rows, and then the interface rows
    interior_count: int  # the number of interior rows
    copies: slice  # where this patch's copies of its interface rows are, among the copies of all the patches


class RowPartition:
    """Divides the rows into interior and interface rows, and defines the interface unknowns (step 1 of the method).

    `rows_by_patch[k]` holds the indices of the rows that involve patch k, each once. The copies of the interface rows
    are numbered patch by patch.

    Attributes
    ----------
    patches : list of PatchRows
    row_of_copy : (copy,)
        The row of the whole matrix that each copy comes from.
    copy_weights : (copy,)
        The weight w of each copy, which keeps the row's contribution to the sum of squares as it was.
    incidence : sparse (copy, interface unknown)
        The matrix L.
    holds_right_side : (copy,)
        True for the first copy of each row, which gets the row's right-hand side. The other copies get zero.
    """

    def __init__(self, rows_by_patch: Sequence[Array]) -> None:
        from scipy.sparse import csr_array

        patches_per_row = np.bincount(np.concatenate(rows_by_patch))
        self.patches: list[PatchRows] = []
        copy_count = 0
        for rows in rows_by_patch:
            interior = rows[patches_per_row[rows] == 1]
            interface = rows[patches_per_row[rows] > 1]
            copies = slice(copy_count, copy_count + len(interface))
            self.patches.append(PatchRows(np.concatenate([interior, interface]), len(interior), copies))
            copy_count += len(interface)
        self.row_of_copy = np.concatenate([patch.rows[patch.interior_count :] for patch in self.patches])
        self.copy_weights = np.sqrt(patches_per_row[self.row_of_copy])

        # Sorting by row brings the copies of one row together. Each adjacent pair gets one interface unknown.
        by_row = np.argsort(self.row_of_copy, kind="stable")
        pair_starts = np.flatnonzero(np.diff(self.row_of_copy[by_row]) == 0)
        earlier_copies = by_row[pair_starts]
        later_copies = by_row[pair_starts + 1]
        unknown_count = len(pair_starts)
        signs = np.repeat([1.0, -1.0], unknown_count)
        positions = np.concatenate([earlier_copies, later_copies]), np.tile(np.arange(unknown_count), 2)
        self.incidence = csr_array((signs, positions), shape=(copy_count, unknown_count))
        self.holds_right_side = np.ones(copy_count, bool)
        self.holds_right_side[later_copies] = False

    def local_indices(self, k: int, rows: Array) -> Array:
        """Return the positions in patch k's list of rows of some rows, which are given by their global indices."""
        patch_rows = self.patches[k].rows
        order = np.argsort(patch_rows)
        return order[np.searchsorted(patch_rows, rows, sorter=order)]

    def cost(self, column_counts: Array, dtype: np.dtype) -> tuple[Array, float]:
        """Estimate the operations that condense each patch, and the bytes that all the factors take together.

        `column_counts` holds the number of columns in each patch.
        """
        rows, copies = np.array(
            [(len(patch.rows), len(patch.rows) - patch.interior_count) for patch in self.patches], float
        ).T
        flops = 2 * rows * column_counts**2 + copies**2 * (4 * column_counts + 3 * copies)
        entries = ((rows + 2 * column_counts + copies) * column_counts + 8 * copies**2).sum()
        # A complex operation counts as four real ones.
        return flops * (dtype.itemsize / 8) ** 2, dtype.itemsize * float(entries)

    def split_right_sides(self, right: Array) -> list[tuple[Array, Array]]:
        """Split right-hand sides (row, side) by patch: those of its interior rows, and those of its weighted copies."""
        copies_right = right[self.row_of_copy] * (self.copy_weights * self.holds_right_side)[:, None]
        return [(right[patch.rows[: patch.interior_count]], copies_right[patch.copies]) for patch in self.patches]

    def factorize_schur_complement(self, local_complements: Sequence[Array]) -> Callable[[Array], Array]:
        """Assemble and factorise the Schur complement S, and return a function that solves S t = right.

        `local_complements[k]` is patch k's local Schur complement (copy, copy), such as E_k' E_k.
        """
        from scipy.sparse import block_diag, eye_array
        from scipy.sparse.linalg import splu

        unknown_count = self.incidence.shape[1]
        if not unknown_count:
            return np.asarray  # The right-hand side is empty, and so is the solution.
        schur_complement = self.incidence.T @ block_diag(local_complements, format="csr") @ self.incidence
        schur_complement = schur_complement + _SCHUR_DIAGONAL_SHIFT * eye_array(unknown_count)
        # The pattern is symmetric, so use a symmetric minimum-degree ordering and pivot on the diagonal.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        try:
            return splu(schur_complement.tocsc(), **options).solve  # type: ignore[no-any-return]
        except RuntimeError as singular:
            # This is how SuperLU reports a zero or NaN pivot. As a LinAlgError, it fails only the present layout.
            raise np.linalg.LinAlgError(str(singular)) from None


class CondensedPatch:
    """The QR factorisation that eliminates one patch's coefficients (step 2 of the method).

    `interior` (interior row, column) and `copies` (copy, column) are the patch's rows, and the copies are already
    weighted. Both are column-major, and both are overwritten. `ridge` is relative to each column's norm.

    Attributes
    ----------
    r_factor : (column, column)
        R_k.
    coupling : (column, copy)
        C_k, through which the interface unknowns act on the patch's coefficients.
    schur_factor : (copy, copy)
        E_k. The patch's local Schur complement is E_k' E_k.
    """

    def __init__(self, interior: Array, copies: Array, ridge: float) -> None:
        column_count = interior.shape[1]
        squared_norms = np.sum(
            [np.einsum("ij,ij->j", block, block.conj()).real for block in (interior, copies)], axis=0
        )
        self._ridge_diagonal = column_ridges(squared_norms, ridge)
        ridge_rows = np.zeros((column_count, column_count), interior.dtype, order="F")
        np.fill_diagonal(ridge_rows, self._ridge_diagonal)

        # Q is a product of three factors. The copies come last, so only the last factor acts on their identity block.
        self.r_factor, self._interior_q = lapack.factorize_block(interior, _INTERIOR_PANEL_WIDTH)
        self._ridge_q = lapack.fold_in_rows(
            self.r_factor, ridge_rows, panel_width(column_count), trapezoid=column_count
        )
        self._copies_q = lapack.fold_in_rows(self.r_factor, copies, panel_width(column_count))

        self.coupling = np.zeros((column_count, len(copies)), interior.dtype, order="F")
        self.schur_factor = np.eye(len(copies), dtype=interior.dtype, order="F")
        self._copies_q.apply_qt(self.coupling, self.schur_factor)

    def apply_qt(self, interior_right: Array, copies_right: Array, offset: Array | None = None) -> list[Array]:
        """Multiply the patch's right-hand sides by Q', and return c_k (column, side) and e_k (copy, side).

        With an `offset` (column, side), the ridge penalises the solution plus the offset. No argument is changed.
        """
        top = np.zeros((len(self.r_factor), interior_right.shape[1]), interior_right.dtype, order="F")
        bottom = np.array(copies_right, order="F")
        if offset is None:
            ridge_right = np.zeros_like(top)
        else:
            ridge_right = np.asfortranarray(-self._ridge_diagonal[:, None] * offset)
        self._interior_q.apply_qt(top, np.array(interior_right, order="F"))
        self._ridge_q.apply_qt(top, ridge_right)
        self._copies_q.apply_qt(top, bottom)
        return [top, bottom]

    def back_substitute(self, right: Array) -> Array:
        """Return the solution of R_k x = `right` (column, side)."""
        return get_lapack_funcs("trtrs", dtype=right.dtype)(self.r_factor, right)[0]


# Such a function assembles patch k: it returns the arrays `interior` and `copies` that `CondensedPatch` takes.
PatchAssembler = Callable[[int], Any]


class StaticCondensation:
    """The factorisation of a whole least-squares problem by static condensation, for any number of right-hand sides.

    `flops` holds the estimated cost of each patch, and schedules the patches over the cores. `checkpoint` is called
    before each patch, and may raise an exception to stop the work.
    """

    def __init__(
        self,
        partition: RowPartition,
        assemble_patch: PatchAssembler,
        flops: Array,
        ridge: float,
        checkpoint: Callable[[], None],
    ) -> None:
        def condense(k: int) -> tuple[CondensedPatch, Array]:
            """Return patch k's factorisation and its local Schur complement."""
            checkpoint()
            interior, copies = assemble_patch(k)
            patch = CondensedPatch(interior, copies, ridge)
            return patch, patch.schur_factor.conj().T @ patch.schur_factor

        condensed = run_in_parallel(condense, flops)
        self.partition = partition
        self.patches: list[CondensedPatch] = [patch for patch, _ in condensed]
        self._solve_schur = partition.factorize_schur_complement([complement for _, complement in condensed])

    def solve(self, right: Array, noise_columns: int = 0) -> Array:
        """Return the least-squares solutions (column, side) for `right` (row, side), with the patches' columns in turn.

        The result has `noise_columns` further columns. Each is the response to white noise, which shows how much errors
        are amplified.
        """
        right = right.astype(self.patches[0].r_factor.dtype)
        if len(self.patches) == 1 and not noise_columns:
            only_patch = self.patches[0]
            top, _ = only_patch.apply_qt(right[self.partition.patches[0].rows], right[:0])
            return only_patch.back_substitute(top)

        random = np.random.default_rng(0)
        tops, bottoms = [], []  # c_k and e_k
        for patch, (interior_right, copies_right) in zip(
            self.patches, self.partition.split_right_sides(right), strict=True
        ):
            top, bottom = patch.apply_qt(interior_right, copies_right)
            if noise_columns:
                top = np.hstack([top, random.normal(size=(len(top), noise_columns))])
                bottom = np.hstack([bottom, random.normal(size=(len(bottom), noise_columns))])
            tops.append(top)
            bottoms.append(bottom)

        # The diagonal shift amounts to extra rows sqrt(shift)*t = 0. They get noise too, and this is their term in the
        # right-hand side of the normal equations.
        unknown_count = self.partition.incidence.shape[1]
        shift_noise = _SCHUR_DIAGONAL_SHIFT**0.5 * random.normal(size=(unknown_count, noise_columns))
        shift_right = np.hstack([np.zeros((unknown_count, right.shape[1]), right.dtype), shift_noise])

        at_copies = self.partition.incidence @ self._solve_interface(bottoms, shift_right, right.dtype)
        solutions = []
        for patch, patch_rows, top in zip(self.patches, self.partition.patches, tops, strict=True):
            solutions.append(patch.back_substitute(top - patch.coupling @ at_copies[patch_rows.copies]))
        return np.vstack(solutions)

    def _solve_interface(self, bottoms: list[Array], shift_right: Array, dtype: np.dtype) -> Array:
        """Return the interface unknowns t (interface unknown, side), given each patch's e_k in `bottoms` (step 3).

        Each residual is computed from the factors E_k and not from S, which is why refinement gains accuracy.
        """
        incidence = self.partition.incidence
        unknowns = np.zeros(shift_right.shape, dtype)
        for _ in range(1 + _REFINEMENT_STEPS):
            at_copies = incidence @ unknowns
            local_residuals = []
            for patch, patch_rows, bottom in zip(self.patches, self.partition.patches, bottoms, strict=True):
                local_residuals.append(
                    patch.schur_factor.conj().T @ (bottom - patch.schur_factor @ at_copies[patch_rows.copies])
                )
            residual = incidence.T @ np.vstack(local_residuals) + shift_right - _SCHUR_DIAGONAL_SHIFT * unknowns
            unknowns = unknowns + self._solve_schur(residual)
        return unknowns
