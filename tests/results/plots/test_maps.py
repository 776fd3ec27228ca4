"""What a colour map shows: its colour scale, and its time."""

import dataclasses

import numpy as np
import pytest
from support.problems import SQUARE, stated, time_dependent

import kapi_sym as ks
from kapi_sym.causes import Zone
from kapi_sym.results.plots.field_plots import _color_limits
from kapi_sym.results.plots.panels import map_points


def test_a_spike_is_clipped_only_if_the_solution_has_an_excluded_zone():
    solution = ks.solve(stated("u_xx = 1"))
    values = np.append(np.linspace(0, 1, 99), 100)
    noted = dataclasses.replace(solution, notes=["the answer ends far from the guess"])
    assert _color_limits(noted, values, logarithmic=False)[1] == 100
    with_jump = dataclasses.replace(solution, excluded=[Zone({"x": 0.0}, 0.04)])
    assert _color_limits(with_jump, values, logarithmic=False)[1] <= 1


@pytest.mark.parametrize(("sign", "start", "end"), [("+", 0, 1), ("-", 1, 0)])
def test_a_map_shows_the_time_at_which_the_integration_ends(sign, start, end):
    problem = time_dependent(
        f"u_t = {sign}laplacian(u)", 1, {f"t = {start}": "u = 1", "boundary": "u = 1"}, space=SQUARE
    )
    solution = dataclasses.replace(ks.solve(stated("u_xx = 1")), problem=problem)
    _, title_suffix = map_points(solution, np.zeros(1), np.zeros(1))
    assert title_suffix == f", t = {end}"
