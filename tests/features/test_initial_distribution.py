"""The distribution that a search starts from."""

import pytest
from support.problems import stated

from kapi_sym.compiler.instance import Instance
from kapi_sym.features.initial_distribution import base_distribution


@pytest.mark.parametrize(
    ("removed", "peak_count"),
    [("rectangle((0, -1), (1, 0))", 0), ("rectangle((0, 0), (0.2, 0.2))", 1), ("disk((0, 0), 0.5)", 1)],
)
def test_a_hole_gets_a_peak_but_the_missing_quarter_of_an_l_shape_does_not(removed, peak_count):
    domain = {"x": (-1, 1), "y": (-1, 1), "region": "box - removed"}
    problem = stated("laplacian(u) = 1", domain, {"boundary": "u = 0"}, shapes={"removed": removed})
    assert len(base_distribution(Instance.of(problem), 1e-5).peaks) == peak_count
