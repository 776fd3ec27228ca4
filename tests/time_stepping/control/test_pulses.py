"""The check between the stages is skipped only where the data is a polynomial of low degree on every step."""

import numpy as np
import pytest

import kapi_sym as ks
from kapi_sym.compiler.instance import Instance
from kapi_sym.time_stepping.control.pulses import may_have_pulses

ROWS = np.arange(5.0)
VALUES = [1, 3, 2, 5, 4]


def instance_with(source):
    tables = {"air": ks.table(ROWS, VALUES), "spline": ks.table(ROWS, VALUES, interpolation="cubic")}
    problem = ks.Problem(
        [f"u_t = {source} - u"], {"t": (0, 4)}, {"t = 0": "u = 0"}, unknowns=["u"], time="t", tables=tables
    )
    return Instance.of(problem)


@pytest.mark.parametrize("source", ["1", "t^2*u", "air(t)", "air(t)^4 - u^4", "air(t/2)*sin(u)", "spline(t)"])
def test_a_polynomial_between_the_rows_has_no_pulses(source):
    assert not may_have_pulses(instance_with(source), ROWS)


@pytest.mark.parametrize(
    "source", ["sin(t)", "t^40", "1/air(t)", "exp(-air(t))", "air(t^2/4)", "air(u + t)", "spline(t)^2", "exp(-u*t)"]
)
def test_other_data_may_have_pulses(source):
    assert may_have_pulses(instance_with(source), ROWS)


def test_a_row_at_which_no_step_ends_may_be_a_pulse():
    assert may_have_pulses(instance_with("air(t)"), np.delete(ROWS, 2))
