"""A bound on a time-dependent unknown is judged by the scale to which that unknown's error is relative."""

import pytest

import kapi_sym as ks


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("start", "status"), [("0", "converged"), ("-1e-8*sin(pi*x)", "no solution")])
def test_rounding_error_breaks_no_bound_but_a_small_unknown_does(start, status):
    problem = ks.Problem(
        unknowns=["u", "v"],
        equations=["u_t = u_xx + v", "v_t = v_xx - u*v"],
        domain={"x": (0, 1), "t": (0, 0.2), "time": "t"},
        conditions={"t = 0": ["u = sin(pi*x)", f"v = {start}"], "boundary": ["u = 0", "v = 0"]},
        assume=["v >= 0"],
    )
    assert ks.solve(problem).status == status
