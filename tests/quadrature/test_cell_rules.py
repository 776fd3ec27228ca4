"""Rules on regions, and on cells that a curve crosses."""

import numpy as np
import pytest
import sympy as sp
from support.problems import CENTRED, SQUARE, stated

import kapi_sym as ks
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.contours import zero_paths
from kapi_sym.language.calculus import all_switches
from kapi_sym.quadrature.cell_rules import CurveLayer, cell_rule

LINES = [np.linspace(-1, 1, 5)] * 2


def regular_polygon(count):
    angles = 2 * np.pi * np.arange(count) / count
    return f"polygon({', '.join(f'({np.cos(angle):.15f}, {np.sin(angle):.15f})' for angle in angles)})"


def test_a_polygon_with_the_most_vertices_has_its_area():
    geometry = stated("laplacian(u)", CENTRED, region=regular_polygon(200)).geometry
    _, weights = cell_rule(Cell(geometry, geometry.box), LINES, [], 4)
    assert weights.sum() == pytest.approx(100 * np.sin(np.pi / 100), rel=1e-10)
    assert len(geometry.vertices) == 200


def test_one_vertex_too_many_is_refused_with_the_limit():
    with pytest.raises(ks.ProblemError, match="201 vertices exceeds the limit of 200"):
        stated("laplacian(u)", CENTRED, region=regular_polygon(201))


def test_panels_end_on_a_curve_with_few_evaluations_of_it():
    calls = []

    def circle(points):
        calls.append(len(points))
        return np.vstack([(points**2).sum(axis=1) - 0.49, 2 * points.T])

    geometry = stated("laplacian(u)", CENTRED).geometry
    layers = CurveLayer(circle, np.zeros(1), zero_paths(circle, geometry.box))
    calls.clear()
    points, weights = cell_rule(Cell(geometry, geometry.box), LINES, [layers], 6)
    assert weights[(points**2).sum(axis=1) < 0.49].sum() == pytest.approx(0.49 * np.pi, rel=1e-9)
    assert len(calls) < 100


def test_an_even_power_of_a_modulus_has_no_kink():
    z = sp.Symbol("z")
    assert all_switches(abs(z) ** 2, abs(z) ** 4) == []
    assert all_switches(abs(z) ** 2 + abs(z) ** 3) == all_switches(abs(z) ** -2) == [z]


def test_the_squared_modulus_of_a_complex_gradient_is_integrated():
    problem = stated(
        "laplacian(u) = -2*pi**2*(1 + 2*I)*sin(pi*x)*sin(pi*y)",
        SQUARE,
        outputs={"loss": {"integral": "1e6*(abs(u_x)**2 + abs(u_y)**2)"}},
    )
    assert ks.solve(problem, tol=1e-3).outputs["loss"] == pytest.approx(2.5e6 * np.pi**2, rel=1e-3)
