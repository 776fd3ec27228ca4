"""The systems of one step's shifts. Each is projected on the range of the real shift's matrix, which makes it square.

A shift's matrix is the real one plus multiples of its parts with time derivatives. On tiles, each is condensed as in
`linalg/condensation.py`, which gives the same solution as the whole would.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.linalg.condensation import Condensed, Sharing
from kapi_sym.linalg.dense import Square, factorized
from kapi_sym.linalg.qr import Step
from kapi_sym.linalg.threads import one_thread, over_cores

Columns = tuple[Array, Mapping[int, Array]]  # the real shift's matrix and its parts by order in time, all transposed


def _shifted(base: Array | float, parts: Mapping[int, Array], ratio: complex) -> Array:
    """`ratio` is the shift over the real one."""
    matrix = np.array(base, order="F", dtype=None if ratio == 1 else complex)
    for k, part in parts.items() if ratio != 1 else ():
        matrix += (ratio**k - 1) * part
    return matrix


class WholeProjection:
    def __init__(self, columns: Columns, ratios: Array, ridge: float, fronts: list[Step] | None) -> None:
        matrix, parts = columns
        with one_thread.unless_large(0 if fronts else 2.0 * matrix.size * len(matrix)):
            self._range = factorized(matrix, ridge, fronts)
            parts, triangle = {k: self._range.rotated(part.T) for k, part in parts.items()}, self._range.triangle()
            self._systems = [Square(_shifted(triangle, parts, ratio)) for ratio in ratios]

    def solve(self, right: Array, coefficients: Array, to_shifts: Array) -> Array:
        """(shift, column), for right-hand sides (row, stage). The ridge keeps `coefficients` from growing unseen."""
        solved = to_shifts @ self._range.rotated(right, coefficients.reshape(len(coefficients), -1).T).T
        for own, system in zip(solved, self._systems, strict=True):
            own[:] = system.solve(own)
        return solved


class _Tile:
    def __init__(self, columns: Columns, own: int, weights: Array, ratios: Array, ridge: float) -> None:
        """The first `own` rows are its own, and the rest it shares, with these weights."""

        def split(matrix: Array) -> tuple[Array, Array]:
            return np.asfortranarray(matrix.T[:own]), np.asfortranarray(matrix.T[own:] * weights[:, None])

        self.condensed = patch = Condensed(*split(columns[0]), ridge)
        rotated = {k: patch.rotated(*split(part)) for k, part in columns[1].items()}
        self.back = patch.below.conj().T
        above, below = {k: each[0] for k, each in rotated.items()}, {k: self.back @ rotated[k][1] for k in rotated}
        self.systems = [Square(_shifted(patch.triangle, above, ratio)) for ratio in ratios]
        self.spills = [_shifted(np.zeros(patch.above.T.shape), below, ratio) for ratio in ratios]
        square = self.back @ patch.below
        self.squares = [
            square if ratio == 1 else square - spill @ system.solve(patch.above)
            for ratio, spill, system in zip(ratios, self.spills, self.systems, strict=True)
        ]


class TiledProjection:
    def __init__(
        self,
        sharing: Sharing,
        kernels: Sequence[slice],
        columns: Callable[[int], Columns],
        work: Array,
        ratios: Array,
        ridge: float,
    ) -> None:
        def tile(k: int) -> _Tile:
            return _Tile(columns(k), sharing.parts[k].own, sharing.weights[sharing.parts[k].halves], ratios, ridge)

        self.sharing, self.kernels, self._tiles = sharing, kernels, over_cores(tile, work)
        squares = list(zip(*(vars(each).pop("squares") for each in self._tiles), strict=True))
        self._real = [own[0].dtype.kind != "c" for own in squares]
        self._edges = [sharing.edge_solver(own) for own in squares]

    def solve(self, right: Array, coefficients: Array, to_shifts: Array) -> Array:
        """As for the whole."""
        sharing, rotated, misfits = self.sharing, [], []
        for tile, kernels, share in zip(self._tiles, self.kernels, sharing.shares(right), strict=True):
            above, below = tile.condensed.rotated(*share, coefficients[..., kernels].reshape(len(coefficients), -1).T)
            above, below = to_shifts @ above.T, to_shifts @ (tile.back @ below).T
            for j in (j for j, real in enumerate(self._real) if not real):
                below[j] -= tile.spills[j] @ tile.systems[j].solve(above[j])
            rotated.append(above)
            misfits.append(below)
        pulls = sharing.links.T @ np.hstack(misfits).T
        traces = [
            edges(pull.real if real else pull)
            for edges, pull, real in zip(self._edges, pulls.T, self._real, strict=True)
        ]
        moved, solved = (
            (sharing.links @ np.transpose(traces)).T,
            np.empty((len(to_shifts), *coefficients.shape[1:]), complex),
        )
        for tile, kernels, part, above in zip(self._tiles, self.kernels, sharing.parts, rotated, strict=True):
            above -= moved[:, part.halves] @ tile.condensed.above.T
            for own, system, each in zip(solved, tile.systems, above, strict=True):
                own[:, kernels] = system.solve(each).reshape(len(own), -1)
        return solved.reshape(len(solved), -1)
