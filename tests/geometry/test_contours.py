import numpy as np
import pytest

from kapi_sym.geometry.contours import zero_paths

WAVENUMBER = 18 * np.pi  # The function below has 81 minima in the unit square.


@pytest.mark.parametrize(("bowl", "count"), [(0, 81), (1, 1)], ids=["round every minimum", "round the last minimum"])
def test_small_loops_are_found_among_many_minima(bowl, count):
    def function(points):
        offsets = points.T - 17 / 18
        values = np.cos(WAVENUMBER * points.T).sum(axis=0) + 1.999 + bowl * (offsets**2).sum(axis=0)
        return np.vstack([values, 2 * bowl * offsets - WAVENUMBER * np.sin(WAVENUMBER * points.T)])

    assert len(zero_paths(function, np.array([[0.0, 1.0], [0.0, 1.0]]))) == count
