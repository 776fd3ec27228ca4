"""The kept random numbers are those of a new generator."""

import numpy as np
import pytest

from kapi_sym.draws import normal_draws, uniform_draws


@pytest.mark.parametrize("shape", [(0, 2), (7, 3), (4096,), (3000, 2)])
def test_draws_are_those_of_a_new_generator(shape):
    assert np.array_equal(uniform_draws(1, shape), np.random.default_rng(1).uniform(size=shape))
    assert np.array_equal(normal_draws(2, shape), np.random.default_rng(2).normal(size=shape))
