import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kapi_sym.discretization.radau import radau
from kapi_sym.kernels.lattice import Grading, Targets


def test_three_stages_are_the_published_ones():
    """Hairer and Wanner, table IV.5.6."""
    assert radau(3).nodes == pytest.approx([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
    assert np.linalg.inv(radau(3).slopes)[-1] == pytest.approx([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])


@pytest.mark.parametrize("stages", [5, 7])
def test_the_check_sees_the_first_degree_that_the_stages_cannot_integrate(stages):
    nodes, moments = radau(stages).defect_rule
    powers = (2 * np.append(nodes, radau(stages).nodes)[:, None] - 1) ** np.arange(2 * stages)
    mean, slope = np.abs(moments @ powers) > 1e-12
    assert mean.argmax() == 2 * stages - 1 and slope.argmax() == 2 * stages - 2


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from([5, 7]), st.floats(0, 1e6), st.floats(-1e3, 1e3))
def test_no_decaying_mode_grows_in_a_step(stages, decay, frequency):
    slopes, rate = radau(stages).slopes, complex(-decay, frequency)
    assert abs(1 + np.linalg.solve(slopes - rate * np.eye(stages), np.full(stages, rate))[-1]) <= 1 + 1e-10


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(0, 1), st.floats(-7, -1.5), st.booleans())
def test_a_lattice_meets_its_target_and_grows_smoothly(place, digits, wraps):
    spacing = 10**digits
    targets = Targets(np.array([place]), np.array([3 * spacing]), np.array([spacing]))
    line = Grading.from_targets(targets, 0, 1, 0.1, 0.15, wraps).line(4, 8, wraps)
    assert line.spacings.min() < 1.1 * spacing and line.spacings.max() < 0.101
    assert np.abs(np.diff(np.log(line.spacings))).max() < 0.16 and (np.diff(line.edges) > 0).all()
