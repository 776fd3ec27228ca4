import numpy as np
import pytest

from kapi_sym.linalg.anderson import AndersonMixing


@pytest.mark.parametrize("phase", [1, 1j])
def test_mixing_solves_a_linear_system_on_which_the_plain_iteration_diverges(phase):
    random = np.random.default_rng(0)
    matrix, right = np.diag([0.3, 1, 2.5, 4]) + 0.1 * phase * random.normal(size=(4, 4)), phase * np.ones(4)
    mixing = AndersonMixing(10)
    x = 0 * right
    for _ in range(11):
        update = right - matrix @ x
        mixing.add(x + update, update)
        x = mixing.mixed_iterate()
    assert x == pytest.approx(np.linalg.solve(matrix, right), abs=1e-5)
