"""Junctions on a closed piece of the boundary."""

import numpy as np
import pytest
from support.problems import stated

from kapi_sym.compiler.instance import Instance
from kapi_sym.features.junctions import find_junctions


@pytest.mark.parametrize("fraction", [0.003, 0.4, 0.5, 0.997])
def test_a_break_in_the_data_is_placed_exactly_even_beside_the_seam_of_a_circle(fraction):
    instance = Instance.of(stated("laplacian(u)", {"x": (-1, 1), "y": (9, 11)}, region="disk((0, 10), 0.5)"))
    (piece,) = instance.geometry.pieces
    breaks = piece.at(np.array([[fraction]]))[0]
    (junction,) = find_junctions(instance, breaks, [])
    assert junction.vertex.point == pytest.approx(breaks[0], abs=1e-13)
