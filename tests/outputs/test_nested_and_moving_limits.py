"""A removable 0/0 inside another function, and one whose place depends on another coordinate."""

import numpy as np
import pytest

import kapi_sym as ks
from kapi_sym.outputs.measuring import measure_output


def test_a_weak_pole_under_a_root_counts_in_the_error():
    outputs = {"plain": {"value": "u/x", "at": "x = 0"}, "root": {"value": "sqrt(u/x)", "at": "x = 0"}}
    problem = ks.Problem(
        unknowns=["u"],
        equations=["u_xx = 0"],
        domain={"x": (0, 1)},
        conditions={"boundary": "u = x + 1e-9"},
        outputs=outputs,
    )
    solution = ks.solve(problem)
    plain, root = (measure_output(solution.ansatz, output) for output in solution.problem.outputs.values())
    assert plain.dropped > 1e-9
    assert root.dropped == pytest.approx(plain.dropped / 2, rel=0.01)


@pytest.mark.parametrize(("expression", "limit"), [("u/(x - t)", 1), ("sqrt(3 + sin(x - t)/u)", 2)])
def test_a_moving_zero_gives_its_limit_at_every_time(expression, limit):
    problem = ks.Problem(
        unknowns=["u"],
        equations=["u_t + u_x = u_xx + u"],
        domain={"x": (0, 1), "t": (0, 1), "time": "t"},
        conditions={"t = 0": "u = sin(x)", "boundary": "u = sin(x - t)"},
    )
    times = np.array([0.2, 0.5, 0.8])
    assert ks.solve(problem).evaluate(expression, np.c_[times, times]) == pytest.approx(limit, rel=1e-4)


def test_a_slanted_zero_gives_its_limit_and_a_slanted_pole_does_not():
    problem = ks.Problem(
        unknowns=["u"],
        equations=["u_xx + u_yy = 0"],
        domain={"x": (0, 1), "y": (0, 1)},
        conditions={"boundary": "u = x**2 - y**2"},
    )
    solution = ks.solve(problem)
    x = np.array([0.2, 0.5, 0.8])
    assert solution.evaluate("u/(x - y)", np.c_[x, x]) == pytest.approx(2 * x, rel=1e-3)
    assert np.isinf(solution.evaluate("(1 + u)/(x - y)", np.c_[x, x])).all()
