import numpy as np
import pytest
from support.problems import CENTRED, bundled, stated


def test_the_outline_of_a_union_has_exact_corners_and_normals():
    geometry = stated("laplacian(u)", CENTRED, region="disk((-0.5, 0), 1) | disk((0.5, 0), 1)").geometry
    assert sorted(vertex.point[1] for vertex in geometry.vertices) == pytest.approx(
        [-(0.75**0.5), 0.75**0.5], abs=1e-14
    )
    assert [vertex.opening for vertex in geometry.vertices] == pytest.approx([4 * np.pi / 3] * 2)
    for piece in geometry.pieces:
        points, normals = piece.at(np.linspace(0, 1, 9)[:, None])
        assert np.abs(points - normals) == pytest.approx(np.tile([0.5, 0], (9, 1)), abs=1e-14)


def test_edges_that_a_notch_removes_are_not_boundary():
    inside = bundled("l_shape").geometry.snap_to_domain(np.array([[0.5, 0], [1, -0.5], [1, -1], [0, -1], [0.5, -0.5]]))[
        1
    ]
    assert inside.tolist() == [True, False, False, True, False]
