import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import CENTRED, manufactured, solves, stated

REGIONS = {
    "disk((0, 0), 1)": CENTRED,
    "box - ellipse((0, 0), (0.7, 0.1))": CENTRED,
    "polygon((-1, -0.9), (0.8, -0.3), (0.1, 0.1), (0, 0.9))": CENTRED,
    "disk((-0.3, 0), 0.6) & disk((0.3, 0), 0.6)": CENTRED,
    "ball((0, 0, 0), 0.9)": {**CENTRED, "z": (-1, 1)},
}
GEOMETRIES = [stated("laplacian(u)", domain, region=region).geometry for region, domain in REGIONS.items()]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from(GEOMETRIES), st.integers(0, 1000))
def test_a_rounded_boundary_point_is_moved_into_the_closed_region_and_no_further(geometry, seed):
    shares = np.random.default_rng(seed).uniform(size=(20, len(geometry.names) - 1))
    typed = np.vstack([geometry.on_boundary(surface, shares)[0] for surface in geometry.surfaces]).round(6)
    admitted, inside = geometry.snap_to_domain(typed)
    assert inside.all()
    assert geometry.region.level(admitted).max() < 1e-13
    assert np.abs(admitted - typed).max() < 1e-6
    within = geometry.region.level(typed) < 0
    assert (admitted[within] == typed[within]).all()


def test_a_point_just_past_a_corner_on_a_removed_side_is_moved_onto_the_boundary():
    geometry = stated("laplacian(u)", CENTRED, region="box - rectangle((0, -1), (1, 0))").geometry
    typed = np.array([[1, -2e-6], [2e-6, -1], [1, 0], [0.5, 0]])
    admitted, inside = geometry.snap_to_domain(typed)
    assert inside.all() and np.abs(admitted - typed).max() < 1e-5
    assert admitted[0, 1] >= 0 and admitted[1, 0] <= 0
    assert (admitted[2:] == typed[2:]).all()


@pytest.mark.slow
def test_a_wall_layer_thinner_than_typed_digits_is_not_extrapolated():
    layer = "1 - exp((x^2 + y^2 - 1)/2e-7)"
    problem = manufactured(layer, "1e-14*laplacian(U) - U", domain=CENTRED, region="disk((0, 0), 1)")
    solution = solves(problem, tol=1e-3)
    assert solution(0.707107, 0.707107) == pytest.approx(0, abs=1e-3)
    assert solution.minimum("u") == pytest.approx(0, abs=1e-3)
    assert solution.true_error() < 1e-2
