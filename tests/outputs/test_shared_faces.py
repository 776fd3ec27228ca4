"""Integrals over a boundary on which the faces of two shapes coincide."""

import pytest
from support.problems import SQUARE, stated

import kapi_sym as ks


@pytest.mark.parametrize(
    ("domain", "region", "bottom", "whole"),
    [
        (SQUARE, "rectangle((0, 0), (1, 0.25)) | rectangle((0.3, 0), (0.7, 1))", 1, 4),
        (
            {**SQUARE, "z": (0, 1)},
            "rectangle((0, 0, 0), (1, 0.25, 1)) | rectangle((0.3, 0, 0.3), (0.7, 1, 0.7))",
            1,
            4.2,
        ),
        ({**SQUARE, "z": (0, 1)}, "rectangle((0, 0, 0), (1, 0.5, 1)) | rectangle((0, 0, 0), (0.5, 1, 1))", 1, 5.5),
        ({**SQUARE, "z": (0, 1)}, "box & rectangle((0, 0, 0), (0.5, 1, 1))", 0.5, 4),
    ],
    ids=["a rib", "a pin", "an L", "half a box"],
)
def test_a_shared_face_counts_once(domain, region, bottom, whole):
    outputs = {"bottom": {"integral": "u", "over": "y = 0"}, "whole": {"integral": "u", "over": "boundary"}}
    solution = ks.solve(stated("laplacian(u)", domain, {"boundary": "u = 1"}, region=region, outputs=outputs), tol=1e-2)
    assert solution.outputs == pytest.approx({"bottom": bottom, "whole": whole}, rel=1e-3)
