"""The 1D functions of the separable solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kapi_sym.discretization.separable.segment import Segment
from kapi_sym.kernels.density import Density
from kapi_sym.kernels.product import SegmentLayout


def graded_segment(finest, place=1.0, growth=0.3):
    density = Density(0.2, ((place, finest),), growth)
    return Segment(SegmentLayout(1.0, 3.0, density, density.interval_count(1.0, 3.0), 5, 2.0))


@given(st.floats(0.02, 1), st.floats(1, 3))
def test_each_table_is_the_derivative_of_the_one_before(finest, place):
    basis = graded_segment(finest, place).basis
    x, step = np.linspace(1.1, 2.9, 11), 1e-3 * finest
    for order in range(1, 6):
        differences = (basis.table(x + step, order - 1) - basis.table(x - step, order - 1))[:, :8] / (2 * step)
        derivatives = basis.table(x, order)[:, :8]
        assert differences == pytest.approx(derivatives, abs=1e-4 * np.abs(derivatives).max())


@given(st.floats(-7, -1))
def test_a_constant_has_no_ripple_however_steep_the_grading(exponent):
    segment = graded_segment(10**exponent, growth=0.8)
    assert segment.table(0) @ (segment.projector @ np.ones(len(segment.points))) == pytest.approx(1, abs=1e-7)


def test_the_gauss_rule_integrates_a_layer():
    segment = graded_segment(1e-5)
    assert segment.weights @ np.exp((1 - segment.points) / 1e-4) == pytest.approx(1e-4, rel=1e-8)


@pytest.mark.parametrize("continuity", [1, 2])
def test_only_the_end_functions_are_not_zero_at_the_ends(continuity):
    segment = graded_segment(0.01)
    traces = np.array([segment.table(k)[end] for end in (0, -1) for k in range(continuity)]) @ segment.shapes(
        continuity
    )
    ends = np.hstack([traces[:, :continuity], traces[:, -continuity:]])
    assert ends == pytest.approx(np.eye(2 * continuity), abs=1e-8)
    assert traces[:, continuity:-continuity] == pytest.approx(0, abs=1e-8)


def test_the_bubbles_are_the_modes_of_a_string():
    segment = graded_segment(1e-6, growth=0.5)
    values, slopes = (segment.table(order)[1:-1] @ segment.shapes(1)[:, 1:4] for order in (0, 1))
    frequencies = np.sqrt((segment.weights @ slopes**2) / (segment.weights @ values**2))
    assert frequencies == pytest.approx(np.pi / 2 * np.arange(1, 4), rel=1e-6)
