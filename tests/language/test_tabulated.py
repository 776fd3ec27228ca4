import numpy as np
import pytest

from kapi_sym.language.tabulated import Table

FRACTIONS = np.linspace(0, 1, 100_001)


@pytest.mark.parametrize(
    ("x", "y"),
    [(FRACTIONS, 1e5 + FRACTIONS**2), (1.7e9 + 86400 * FRACTIONS, np.sin(2 * np.pi * FRACTIONS))],
    ids=["large values", "large arguments"],
)
def test_a_finely_sampled_curve_is_not_taken_for_a_straight_line(x, y):
    table = Table(x, y, "linear", "hold", "f")
    assert np.abs(table(x) - y).max() < 1e-8


def test_rows_on_a_straight_line_are_not_knots():
    table = Table(FRACTIONS, 3 * np.abs(FRACTIONS - 0.25) - 1, "linear", "hold", "f")
    assert table.knots.tolist() == pytest.approx([0, 0.25, 1])
