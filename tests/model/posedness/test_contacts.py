"""A contact of no width does not carry the level of one part of the domain to another."""

import pytest
from support.problems import SQUARE, stated

from kapi_sym.model.posedness.check import check_well_posedness

CUBE = {**SQUARE, "z": (0, 1)}
LOW_SQUARE = "rectangle((0, 0), (0.5, 0.5))"
LOW_BOX = "rectangle((0, 0, 0), (0.5, 0.5, 0.5))"


def fault(region, domain=SQUARE, **more):
    conditions = {"boundary, x < 0.1": "u = 1", "boundary": "u_n = 0"}
    return check_well_posedness(stated("laplacian(u)", domain, conditions, region=region, **more)).fault


@pytest.mark.parametrize(
    ("region", "domain"),
    [
        (f"{LOW_SQUARE} | rectangle((0.5, 0.5), (1, 1))", SQUARE),
        ("box - rectangle((0.5, 0), (1, 0.5)) - rectangle((0, 0.5), (0.5, 1))", SQUARE),
        (f"{LOW_SQUARE} | polygon((0.5, 0.2), (1, 0), (1, 1))", SQUARE),
        (f"{LOW_SQUARE} | disk((0.75, 0.25), 0.25)", SQUARE),
        ("disk((0.25, 0.5), 0.25) | disk((0.75, 0.5), 0.25)", SQUARE),
        ("box - polygon((0.5, 0), (0.7, 0.5), (0.5, 1), (0.3, 0.5))", SQUARE),
        (f"{LOW_BOX} | rectangle((0.5, 0.5, 0), (1, 1, 0.5))", CUBE),
        (f"{LOW_BOX} | rectangle((0.5, 0.5, 0.5), (1, 1, 1))", CUBE),
        (f"{LOW_BOX} | rectangle((0.501, 0, 0), (1, 1, 1))", CUBE),
    ],
)
def test_a_part_that_only_touches_has_a_free_level(region, domain):
    assert "any constant can be added to u on the part" in fault(region, domain).text


@pytest.mark.parametrize(
    ("region", "domain"),
    [
        (f"{LOW_SQUARE} | rectangle((0.5, 0.499), (1, 1))", SQUARE),
        ("box - rectangle((0.2, 0.2), (0.5, 0.5)) - rectangle((0.5, 0.5), (0.8, 0.8))", SQUARE),
        ("box - polygon((0.5, 0), (0.7, 0.5), (0.3, 0.5))", SQUARE),
        ("box - disk((0.5, 0.25), 0.25)", SQUARE),
        ("box - disk((0.3, 0.5), 0.1) - disk((0.5, 0.5), 0.1)", SQUARE),
        (f"{LOW_BOX} | rectangle((0.5, 0.499, 0), (1, 1, 0.5))", CUBE),
    ],
)
def test_a_connected_domain_has_one_level(region, domain):
    assert fault(region, domain) is None


def test_contacts_are_found_in_a_time_dependent_problem():
    problem = stated(
        ["u_t = v", "laplacian(v) = 0"],
        {"t": (0, 1), **CUBE},
        {"t = 0": "u = 0", "x = 0": "v = 1", "boundary": "v_n = 0"},
        unknowns="uv",
        time="t",
        region=f"{LOW_BOX} | rectangle((0.5, 0.5, 0), (1, 1, 0.5))",
    )
    assert "on the part of the domain" in check_well_posedness(problem).fault.text
