"""The cell rules against integrals that are known in closed form."""

import numpy as np
import pytest
from support.problems import CENTRED, stated

from kapi_sym.geometry.cells import Cell
from kapi_sym.quadrature.cell_rules import box_rule, cell_rule


@pytest.mark.parametrize("order", [1, 2, 5])
def test_a_box_rule_is_exact_to_the_degree_of_gauss(order):
    points, weights = box_rule([np.array([0, 0.1, 1]), np.array([1, 1.7, 2])], order)
    power = 2 * order
    assert weights @ points.prod(axis=1) ** (power - 1) == pytest.approx((2**power - 1) / power**2, rel=1e-13)


@pytest.mark.parametrize(
    ("region", "domain", "volume", "second_moment"),
    [
        ("disk((0, 0), 1)", CENTRED, np.pi, np.pi / 4),
        ("disk((0, 0), 1) - disk((0.3, 0), 0.5)", CENTRED, 0.75 * np.pi, np.pi * (1 / 4 - 1 / 64 - 0.09 / 4)),
        ("polygon((0, 0), (1, 0), (0, 1))", CENTRED, 1 / 2, 1 / 12),
        ("ball((0, 0, 0), 1)", {**CENTRED, "z": (-1, 1)}, 4 * np.pi / 3, 4 * np.pi / 15),
    ],
)
def test_a_region_has_its_volume_and_its_second_moment(region, domain, volume, second_moment):
    geometry = stated("laplacian(u)", domain, region=region).geometry
    edges = [np.linspace(low, high, 4) for low, high in geometry.box]
    points, weights = cell_rule(Cell(geometry, geometry.box), edges, [], 5)
    assert weights.sum() == pytest.approx(volume, rel=1e-8)
    assert weights @ points[:, 0] ** 2 == pytest.approx(second_moment, rel=1e-8)
