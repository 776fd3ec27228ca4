"""The zeros of a function of one variable are all found, however close together they lie."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kapi_sym.rootfinding.zeros import TooManyZeros, zeros


@given(st.floats(0.05, 0.95), st.integers(2, 9))
def test_two_zeros_within_one_sample_spacing_are_both_found(place, decades):
    gap = 10.0**-decades
    found = zeros(lambda x: ((x - place) * (x - place - gap))[None], 0, 1)
    assert found == pytest.approx([place, place + gap], abs=1e-14)


def test_a_wave_that_is_faster_than_the_samples_loses_no_zero():
    found = zeros(lambda x: np.sin(5000 * np.pi * x)[None], 0, 1)
    assert found == pytest.approx(np.arange(1, 5000) / 5000, abs=1e-14)


def test_more_zeros_than_the_caller_allows_are_refused():
    with pytest.raises(TooManyZeros):
        zeros(lambda x: np.sin(500 * np.pi * x)[None], 0, 1, most=100)
