"""The manual's table of refused combinations is the code's table, and the refusals take their text from it."""

import pytest
from support.problems import ROOT

import kapi_sym as ks
from kapi_sym.unsupported import Unsupported, refusal

PAGE = (ROOT / "docs" / "unsupported.md").read_text(encoding="utf-8")
ENDS = {"boundary": "u = 0"}
LINE = {"x": (0, 1)}
SLAB = {"x": (0, 1), "t": (0, 1)}


def capitalized(text):
    return text[0].upper() + text[1:]


def test_the_page_has_the_same_table_as_the_code():
    rows = [f"| {capitalized(row.feature)} | {row.conflict} | {capitalized(row.remedy)}. |" for row in Unsupported]
    _header, _rule, *on_page = [line for line in PAGE.splitlines() if line.startswith("|")]
    assert on_page == rows


def test_the_message_on_the_page_is_the_one_that_is_raised():
    quoted = " ".join(line.removeprefix("> ") for line in PAGE.splitlines() if line.startswith("> "))
    with pytest.raises(ks.ProblemError) as raised:
        ks.Problem("u_t = k*u_xx", SLAB, {**ENDS, "t = 0": "u = x"}, unknowns="u", time="t", constants=["k"])
    assert str(raised.value) == quoted


@pytest.mark.parametrize(
    ("row", "equation", "domain", "options"),
    [
        (Unsupported.DELAY, "u_t = u_xx + u(x, t/2)", SLAB, {"time": "t"}),
        (Unsupported.MOVING_LOAD, "u_t = u_xx + delta(x - t)", SLAB, {"time": "t"}),
        (Unsupported.LOAD_ON_BOUNDARY, "u_xx = delta(x)", LINE, {}),
        (Unsupported.SHAPE_DIMENSION, "u_xx = 1", LINE, {"region": "box - disk((0, 0), 1)"}),
        (Unsupported.SYSTEM_ABOVE_2D, "laplacian(u)", {"r": (1, 2), "y": (0, 1), "z": (0, 1)}, {"system": "polar"}),
        (Unsupported.CURVE_DIMENSION, "u_xx = 1", LINE, {"solver": {"features": [{"curve": "x = 1", "width": 0.1}]}}),
    ],
)
def test_a_refusal_has_the_text_of_its_row(row, equation, domain, options):
    with pytest.raises(ks.ProblemError) as raised:
        ks.export(ks.Problem(equation, domain, ENDS, unknowns="u", **options))
    assert str(raised.value).endswith(refusal(row))
