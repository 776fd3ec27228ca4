"""Accelerates a fixed-point iteration by Anderson's mixing (Anderson, 1965; Walker and Ni, 2011).

The next iterate is the affine combination of the latest ones for which the same combination of their updates is least.
For a linear problem and a long memory, that is equivalent to GMRES.
"""

import numpy as np

from kapi_sym.arrays import Array

# The diagonal of the normal equations is raised by this fraction, because the updates may be nearly dependent.
_RIDGE = 1e-10


class AndersonMixing:
    """The differences between the last few iterates, and between the updates that produced them."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._count = 0
        self._latest: tuple[Array, Array] | None = None
        self._gram = np.zeros((depth, depth))

    def add(self, iterate: Array, update: Array) -> None:
        """Take in an iterate, and a weighted form of the update that produced it."""
        flat_update = update.ravel().view(float)  # A complex number counts as two real ones.
        previous, self._latest = self._latest, (iterate, flat_update)
        if previous is None:
            self._of_iterates = np.empty((self._depth, iterate.size), iterate.dtype)  # Unused rows take no memory.
            self._of_updates = np.empty((self._depth, flat_update.size))
            return
        row = self._count % self._depth
        self._count += 1
        used = min(self._count, self._depth)
        np.subtract(iterate.ravel(), previous[0].ravel(), out=self._of_iterates[row])
        np.subtract(flat_update, previous[1], out=self._of_updates[row])
        self._gram[row, :used] = self._gram[:used, row] = self._of_updates[:used] @ self._of_updates[row]

    def mixed_iterate(self) -> Array:
        """Return the next iterate."""
        assert self._latest is not None
        iterate, flat_update = self._latest
        used = min(self._count, self._depth)
        if not used:
            return iterate
        gram = self._gram[:used, :used].copy()
        gram.flat[:: used + 1] *= 1 + _RIDGE
        try:
            weights = np.linalg.solve(gram, self._of_updates[:used] @ flat_update)
        except np.linalg.LinAlgError:
            return iterate
        return np.asarray(iterate - (weights @ self._of_iterates[:used]).reshape(iterate.shape))
