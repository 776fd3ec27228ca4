"""Gives seeded random numbers, which are the same in every run.

Each function returns what a new NumPy generator with that seed would. Making a generator takes longer than drawing the
few hundred numbers that a 1D layout needs, so the start of each sequence is kept. Do not write into the results.
"""

import functools
import math

import numpy as np

from kapi_sym.arrays import Array

# This many numbers are kept for each seed. For a longer request, the cost of a new generator does not matter.
_KEPT_DRAWS = 4096


def uniform_draws(seed: int, shape: tuple[int, ...]) -> Array:
    """Return numbers that are uniformly distributed between 0 and 1."""
    return _draws("random", seed, shape)


def normal_draws(seed: int, shape: tuple[int, ...]) -> Array:
    """Return numbers from the standard normal distribution."""
    return _draws("standard_normal", seed, shape)


def _draws(method: str, seed: int, shape: tuple[int, ...]) -> Array:
    """Return the first results of the method of `numpy.random.Generator` that has this name."""
    count = math.prod(shape)
    if count > _KEPT_DRAWS:
        return np.asarray(getattr(np.random.default_rng(seed), method)(shape))
    return _kept_draws(method, seed)[:count].reshape(shape)


@functools.lru_cache(maxsize=16)
def _kept_draws(method: str, seed: int) -> Array:
    draws: Array = getattr(np.random.default_rng(seed), method)(_KEPT_DRAWS)
    draws.flags.writeable = False
    return draws
