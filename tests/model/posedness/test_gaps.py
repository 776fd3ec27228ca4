"""A part of the boundary with too few conditions is found, however small it is."""

import pytest
from support.problems import CENTRED, SQUARE, misses, stated

from kapi_sym.model.posedness.check import check_well_posedness

CUBE = {**SQUARE, "z": (0, 1)}
RADIUS = "sqrt((x - 0.43)**2 + (z - 0.61)**2)"


def floor_in_parts(*parts, domain=SQUARE, equation="laplacian(u)", **more):
    conditions = {f"y = 0, {part}": "u = 0" for part in parts} | {"y = 1": "u = 1"}
    conditions |= {f"{name} = {end}": "u_n = 0" for name in "xz" if name in domain for end in (0, 1)}
    if "t" in domain:
        conditions["t = 0"] = "u = y"
    return stated(equation, domain, conditions, **more)


def rim_in_parts(*parts):
    conditions = {f"boundary, {part}": "u = x" for part in parts}
    return stated("laplacian(u)", CENTRED, conditions, region="disk((0, 0), 1)")


GAPS = {
    "between two places": lambda: floor_in_parts("x < 0.6", "x > 0.601"),
    "within one place": lambda: floor_in_parts("abs(x - 0.6) > 1e-5"),
    "at a corner": lambda: floor_in_parts("x > 0.001"),
    "in time": lambda: floor_in_parts(
        "x < 0.6", "x > 0.601", domain={**SQUARE, "t": (0, 1)}, equation="u_t = laplacian(u)", time="t"
    ),
    "on a circle": lambda: rim_in_parts("x < 0.3", "x > 0.301"),
    "a strip in 3D": lambda: floor_in_parts("x < 0.6", "x > 0.601", domain=CUBE),
    "a square in 3D": lambda: floor_in_parts("(abs(x - 0.6) > 1e-3) | (abs(z - 0.3) > 1e-3)", domain=CUBE),
    "a spot in 3D": lambda: floor_in_parts(f"{RADIUS} > 0.001", domain=CUBE),
    "a ring in 3D": lambda: floor_in_parts(f"{RADIUS} < 0.05", f"{RADIUS} > 0.0501", domain=CUBE),
    "on a ball": lambda: stated(
        "laplacian(u)",
        {**CENTRED, "z": (-1, 1)},
        {"boundary, z < 0.3": "u = 0", "boundary, z > 0.301": "u = 0"},
        region="ball((0, 0, 0), 1)",
    ),
    "one condition of two": lambda: stated(
        "laplacian(laplacian(u)) = 1", SQUARE, {"y = 0, 0.6 < x < 0.601": "u = 0", "boundary": ["u = 0", "u_n = 0"]}
    ),
}
NO_GAPS = {
    "places that meet": lambda: floor_in_parts("x < 0.52", "x > 0.52"),
    "an end that is rounded": lambda: floor_in_parts("x < 0.3333333", "x > 1/3"),
    "a comparison that fails at one point": lambda: rim_in_parts("y < 1"),
    "a comparison that is the wall itself": lambda: floor_in_parts("y <= 0"),
    "a place with only an equality": lambda: stated(
        "laplacian(u)", SQUARE, {"boundary, x = 1": "u = 1", "boundary": "u = x"}
    ),
    "places that meet in 3D": lambda: floor_in_parts("x < 0.52", "x > 0.52", domain=CUBE),
    "one point left out in 3D": lambda: floor_in_parts("(x - 0.5)**2 + (z - 0.5)**2 > 0", domain=CUBE),
    "a disk and the rest": lambda: floor_in_parts(f"{RADIUS} < 0.05", f"{RADIUS} > 0.05", domain=CUBE),
}


@pytest.mark.parametrize("name", GAPS)
def test_a_narrow_gap_is_a_missing_condition(name):
    assert "add the missing conditions" in check_well_posedness(GAPS[name]()).fault.text


@pytest.mark.parametrize("name", NO_GAPS)
def test_a_gap_of_no_width_is_no_fault(name):
    assert check_well_posedness(NO_GAPS[name]()).fault is None


def test_the_message_says_where_the_gap_is():
    solution = misses(GAPS["between two places"]())
    assert solution.status.startswith("not unique")
    assert "at y = 0 (near x = 0.60037, y = 0)" in solution.message
