"""The cheap bounds on growth, which decide whether Arnoldi's method is needed."""

import numpy as np
import pytest

import kapi_sym as ks
from kapi_sym.compiler.program import program_of
from kapi_sym.time_stepping.control.conservation import is_contractive
from kapi_sym.time_stepping.control.growth import GrowthControl


class FirstStep(Exception):
    """Ends a solve, and carries the stability analysis of its first step."""


@pytest.mark.parametrize("equation", ["u_t = u_xx + 20*v + 30*u_yy", "u_t = u_yy + 20*v + 30*u_xx"])
def test_growth_along_one_axis_is_not_hidden_by_damping_along_the_other(equation, least_squares, monkeypatch):
    def stop(self, analysis, sizes, ridge):
        raise FirstStep(analysis)

    monkeypatch.setattr(GrowthControl, "measure", stop)
    # Along the axis with less diffusion, lambda = 20*k**2/(1 + k**2) - k**2, which is at most 12.06.
    problem = ks.Problem(
        unknowns=["u", "v"],
        equations=[equation, "v - v_xx - v_yy = -u_xx - u_yy"],
        domain={"x": (0, 3), "y": (0, 3), "t": (0, 1), "time": "t"},
        conditions={"t = 0": "u = 1", "boundary": ["u_n = 0", "v_n = 0"]},
    )
    with pytest.raises(FirstStep) as first:
        ks.solve(problem, tol=1e-3)
    assert first.value.args[0].frozen_growth(np.ones(2, bool)).rate == pytest.approx(12, rel=0.1)


@pytest.mark.parametrize(
    ("equation", "wall", "expected"),
    [
        ("u_t + u*u_x = u_xx", "u = 0", True),
        ("u_t + u**2*u_x = u_xx + sin(x)", "u = t", True),
        ("u_t + u*u_x = u_xx + u", "u = 0", False),
        ("u_t + u*u_x = u_xx", "u_n = u", False),
        ("u_t + x*u*u_x = u_xx", "u = 0", False),
        ("u_t + u*u_x = (1 - u**2)*u_xx - 2*u*u_x**2", "u = 0", False),
        ("u_t + u*u_x = -u_xx - u_xxxx", ["u = 0", "u_x = 0"], False),
    ],
)
def test_only_a_viscous_conservation_law_is_known_not_to_grow(equation, wall, expected):
    problem = ks.Problem(
        unknowns=["u"],
        equations=[equation],
        domain={"x": (0, 1), "t": (0, 1), "time": "t"},
        conditions={"t = 0": "u = sin(pi*x)", "boundary": wall},
    )
    assert is_contractive(program_of(problem)) == expected
