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

    def mix(self, iterate: Array, update: Array) -> Array:
        """Take in an iterate, and a weighted form of the update that produced it. Return the next iterate."""
        flat_update = update.ravel().view(float)  # A complex number counts as two real ones.
        previous, self._latest = self._latest, (iterate.ravel(), flat_update)
        if previous is None:
            self._of_iterates = np.empty((self._depth, iterate.size), iterate.dtype)  # Unused rows take no memory.
            self._of_updates = np.empty((self._depth, flat_update.size))
            return iterate
        row = self._count % self._depth
        self._count += 1
        used = min(self._count, self._depth)
        np.subtract(iterate.ravel(), previous[0], out=self._of_iterates[row])
        np.subtract(flat_update, previous[1], out=self._of_updates[row])
        self._gram[row, :used] = self._gram[:used, row] = self._of_updates[:used] @ self._of_updates[row]
        gram = self._gram[:used, :used] * (1 + _RIDGE * np.eye(used))
        try:
            weights = np.linalg.solve(gram, self._of_updates[:used] @ flat_update)
        except np.linalg.LinAlgError:
            return iterate
        return np.asarray(iterate - (weights @ self._of_iterates[:used]).reshape(iterate.shape))
