"""In 3D, an output that steps over a thin region is declined. An ordinary kink is no obstacle."""

import pytest
from support.problems import SQUARE, misses, stated

import kapi_sym as ks

WINDOW = "1 + Piecewise((1e6, 0 < {} < 1e-6), (0, True))"


def on_a_cube(output):
    return stated("laplacian(u)", SQUARE | {"z": (0, 1)}, {"boundary": "u = x"}, outputs={"q": output})


@pytest.mark.parametrize(
    "output",
    [
        {"integral": WINDOW.format("u - 0.5137")},
        {"integral": WINDOW.format("x + y - 0.5137")},
        {"integral": WINDOW.format("u - 0.5137"), "over": "z = 0"},
        {"maximum": WINDOW.format("u + y - 0.5137")},
        {"maximum": "1 + exp(-((u + y - 0.5137)/1e-6)^2)", "over": "z = 0"},
    ],
)
def test_a_thin_region_is_declined(output):
    assert "the output q" in misses(on_a_cube(output), tol=1e-3).message


@pytest.mark.parametrize(
    ("output", "wanted"),
    [
        ({"integral": "abs(u)"}, 0.5),
        ({"integral": "1 + Max(u - 0.4, 0)", "over": "z = 0"}, 1.18),
        ({"maximum": "abs(u + y - 0.5)"}, 1.5),
        ({"maximum": "sqrt(u^2 + y^2)", "over": "boundary"}, 2**0.5),
    ],
)
def test_a_kink_is_no_obstacle(output, wanted):
    solution = ks.solve(on_a_cube(output), tol=1e-3)
    assert solution.converged and solution.outputs["q"] == pytest.approx(wanted, rel=1e-3)
