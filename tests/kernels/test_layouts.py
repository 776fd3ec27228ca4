import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from support.problems import CENTRED, SQUARE, stated

import kapi_sym as ks
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.corners import Corner, corner_jets
from kapi_sym.kernels.density import Axis, Density
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.paper import Mixture, Wall
from kapi_sym.kernels.peaks import Peak
from kapi_sym.quadrature.cell_rules import quadrature

LAYERS = st.lists(st.tuples(st.floats(0, 1), st.floats(-9, -1).map(lambda power: 10**power)), max_size=4).map(tuple)
PLANE = stated("laplacian(u)", SQUARE).geometry


@given(LAYERS)
def test_quantiles_hold_one_kernel_each(layers):
    density = Density(0.05, layers, 0.1)
    places = density.quantiles(0, 1, np.arange(-5, density.between(0, 1) + 5))
    for a, b in list(zip(places, places[1:], strict=False))[::17]:
        assert quad(lambda x: density(np.array([x]))[0], a, b, epsrel=1e-5)[0] == pytest.approx(1, abs=1e-3)


def test_hyperparameters_name_a_graded_layout_completely():
    graded = Graded(PLANE, (Axis(0.1, ((1.0, 1e-3),)), Axis(0.2)), (Peak((0.3, 0.4), (1e-3, 2e-3), 4.0),), ghosts=3)
    again = Graded.for_smooth_solution(PLANE, 1e-5).layout(graded.values(), PLANE.box)
    assert np.array_equal(again.centers, graded.place(Cell(PLANE, PLANE.box)).centers)
    assert len(again.centers) <= graded.size([PLANE.box]) < 1.1 * len(again.centers)
    assert all(parameter.low <= parameter.start <= parameter.high for parameter in graded.hyperparameters)


def test_the_mixture_follows_the_corrected_width_law_with_frozen_draws():
    geometry = stated("u_xx").geometry
    mixture, values = Mixture(geometry, 1, 1e-4, 0), {"f": 0.5, "mu": 0.999, "tau": 0.03, "lambda": 0.7}
    layout, larger = (mixture.layout({**values, "f": f}, geometry.box) for f in (0.5, 0.6))
    assert len(layout.centers) == 750 + 525
    assert layout.centers[750:].std() == pytest.approx(0.1 * 0.03 / 3, rel=0.1)
    assert layout.widths.min() == pytest.approx(2 * 0.0133 * 1e-4 ** (1.7 / np.log(10)), rel=0.02)
    assert np.array_equal(layout.centers, larger.centers[: len(layout.centers)])
    assert ((layout.points >= 0) & (layout.points <= 1)).all()


def test_the_wall_layout_has_the_papers_points_and_widths():
    layout = Wall().layout({"w1": 1.0, "w2": 0.5, "w3": 0.2, "w4": 0.1}, PLANE.box)
    assert len(layout.centers) == 19**2
    assert np.unique(layout.grid.cells({}).middles[:, 0]) == pytest.approx(
        (1 - np.cos(np.pi * np.arange(1, 29) / 29)) / 2
    )
    assert layout.widths[:, 0] == pytest.approx(0.1 + 0.2 * np.minimum(layout.centers, 1 - layout.centers).min(axis=1))


@pytest.mark.parametrize(("bend", "power", "mirror", "logs"), [(0, 2 / 3, 0, 0), (0.7, 2, 0, 1), (0.4, 1.5, -0.5, 2)])
def test_corner_derivatives_equal_sympys(bend, power, mirror, logs):
    x, y = sp.symbols("x y", real=True)
    w, v = ((x - 0.1 + sign * sp.I * (y - 0.2)) * np.exp(-0.5j * sign) / 1.3 for sign in (1, -1))
    function = (w / (1 + bend * w)) ** power * (v / (1 + bend * v)) ** mirror * sp.log(w / (1 + bend * w)) ** logs
    derivatives = [(0, 0), (1, 0), (1, 1), (0, 2)]
    got = corner_jets(
        [Corner(0.1, 0.2, 0.5, 1.3, bend, power, mirror, logs, 1, 0)], np.array([[0.6, 0.9]]), [0, 1], derivatives
    )
    assert got.ravel() == pytest.approx(
        [sp.lambdify([x, y], function.diff(x, a, y, b))(0.6, 0.9).imag for a, b in derivatives]
    )


@pytest.mark.parametrize(
    ("region", "area"),
    [
        ("ellipse((0, 0), (1, 0.5)) - rectangle((0, 0), (0.3, 0.2))", np.pi / 2 - 0.06),
        ("disk((-0.5, 0), 1) & disk((0.5, 0), 1)", 2 * np.pi / 3 - 0.75**0.5),
        ("polygon((0, 0), (1, 0), (0.2, 0.9))", 0.45),
    ],
)
def test_quadrature_measures_a_region(region, area):
    geometry = stated("laplacian(u)", CENTRED, region=region).geometry
    assert quadrature(Cell(geometry, geometry.box), Grid.uniform(geometry.box, 20), 3)[1].sum() == pytest.approx(
        area, rel=1e-8
    )


def test_a_bad_layout_or_bound_is_refused():
    with pytest.raises(ks.ProblemError, match="positive"):
        ks.Layout(np.zeros((3, 1)), -1.0)
    with pytest.raises(ks.ProblemError, match="'w'"):
        ks.Hyperparameter("w", 0, 1, log=True)
