"""Charts against mpmath, level functions against their curves, and quadrature against areas."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import CENTRED, SQUARE, stated

from kapi_sym.compiler.instance import Instance
from kapi_sym.features.subdomains import patch_cells
from kapi_sym.geometry.contours import signed_distances
from kapi_sym.kernels.charts import LevelSetChart, LogPolar, chain_rule, orders_up_to
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.levels import fit_level_set_chart
from kapi_sym.quadrature.cell_rules import quadrature

X, Y = sp.symbols("x y", real=True)
UNIT = np.array([[0.0, 1.0], [0.0, 1.0]])


def _log_polar():
    re, im = 0.7 * (X - 0.1) + 0.2 * (Y + 0.3), -0.1 * (X - 0.1) + 0.9 * (Y + 0.3)
    far = 1 + 0.4 * re, 0.4 * im
    logs = sp.log((re**2 + im**2) / (far[0] ** 2 + far[1] ** 2)) / 2, sp.atan(im / re) - sp.atan(far[1] / far[0])
    return LogPolar(0.1, -0.3, 0.7 - 0.1j, 0.2 + 0.9j, 0.4), logs


def _level():
    series = np.array([[0.3, -1, 0.5], [0.2, 0.7, 0], [0.4, 0, 0]])
    phi = sum(c * sp.chebyshevt(i, 2 * X - 1) * sp.chebyshevt(j, 2 * Y - 1) for (i, j), c in np.ndenumerate(series))
    return LevelSetChart(UNIT, series), (X, Y, phi)


@pytest.mark.parametrize("make", [_log_polar, _level])
def test_the_chain_rule_gives_mpmaths_derivatives(make):
    chart, coordinates = make()
    rates, point = np.array([0.3, -0.8, 0.5])[: len(coordinates)], np.array([[0.6, 0.4]])
    function = sp.lambdify((X, Y), sp.exp(sum(rates * np.array(coordinates))), "mpmath")
    derivatives = orders_up_to(2, 3)
    series = chart.taylor(point, 3)
    in_chart = np.exp(rates @ series[:, 0, 0]) * np.prod(rates ** np.array(orders_up_to(len(rates), 3)), axis=1)
    wanted = [float(mpmath.diff(function, (0.6, 0.4), orders)) for orders in derivatives]
    assert chain_rule(series, derivatives)[:, :, 0] @ in_chart == pytest.approx(wanted, rel=1e-11)


@settings(max_examples=10)
@given(st.floats(0.002, 0.6), st.floats(0.3, 1), st.floats(0.5, 6.28))
def test_any_arc_of_an_ellipse_gets_its_own_equation(radius, ratio, span):
    turns = np.linspace(0, span, 241)
    points = 0.4 + radius * np.c_[np.cos(turns), ratio * np.sin(turns)]
    normals = np.c_[ratio * np.cos(turns), np.sin(turns)]
    level, miss = fit_level_set_chart(points, normals / np.hypot(*normals.T)[:, None], UNIT, 1e-8)
    assert miss < 2e-10 and len(level.series) == 3


def test_a_wavy_curve_is_followed_well_within_a_thin_layer():
    x = np.linspace(0, 1, 241)
    normals = np.c_[-0.9 * np.cos(9 * x), 1 + 0 * x]
    level, _ = fit_level_set_chart(
        np.c_[x, 0.5 + np.sin(9 * x) / 10], normals / np.hypot(*normals.T)[:, None], UNIT, 1e-4
    )
    between = x[1:] - 0.002
    assert np.abs(signed_distances(level(np.c_[between, 0.5 + np.sin(9 * between) / 10]))).max() < 1e-6


@pytest.mark.parametrize(
    ("switch", "areas"),
    [
        ("(x - 0.3)^2 + y^2 < 1e-6", [np.pi * 1e-6, 4 - np.pi * 1e-6]),
        ("(x - 1)^2 + y^2 < 0.25", [np.pi / 8, 4 - np.pi / 8]),
        ("(x - y)*(x + y) > 0", [1, 1, 1, 1]),
    ],
)
def test_curves_cut_the_domain_into_cells_whose_areas_add_up(switch, areas):
    problem = stated(f"laplacian(u) = Piecewise((1, {switch}), (0, True))", CENTRED)
    cells, graded = patch_cells(Instance.of(problem)), Graded.for_smooth_solution(problem.geometry, 1e-5)
    found = [quadrature(cell, graded.place(cell).grid, 3)[1].sum() for cell in cells]
    assert sorted(found) == pytest.approx(areas, rel=1e-7)


def test_a_polygon_smaller_than_any_grid_is_a_cell():
    problem = stated("laplacian(u) = Piecewise((1, abs(x + y - 0.8) + abs(x - y) < 0.001), (0, True))", SQUARE)
    inside = np.array([[0.4002, 0.4001]])
    (cell,) = (cell for cell in patch_cells(Instance.of(problem)) if cell.contains(inside)[0])
    assert np.ptp(cell.box, axis=1).max() < 0.002
