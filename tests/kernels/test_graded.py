"""The graded distribution on tiles."""

import numpy as np
from support.problems import SQUARE, stated

from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.peaks import Peak


def test_tiles_of_a_time_dependent_problem_are_refined_towards_a_peak():
    conditions = {"boundary": "u = 0", "t = 0": "u = 0"}
    geometry = stated("u_t = laplacian(u) + 1", {**SQUARE, "t": (0, 1)}, conditions, time="t").geometry
    graded = Graded.for_smooth_solution(geometry, 1e-3).replace(peaks=(Peak((0.45, 0.5), (1e-3, 1e-3)),))
    growths = []
    for x_range in [(0, 0.5), (0.5, 1)]:
        box = np.array(geometry.box)
        box[geometry.space[0]] = x_range
        (point,) = graded.refinement_points(Cell(geometry, geometry.box).make_tile(box))
        growths.append(point.growth)
    with_peak, beside_peak = growths
    assert beside_peak < with_peak
