"""The report on one problem is never reused for a problem with other values."""

import kapi_sym as ks
from kapi_sym.model.posedness.check import check_well_posedness


def test_another_guess_of_a_constant_is_checked_afresh():
    conditions = {"x = 0": ["u = 0", "u_x = 1"], "x = 1": "u = 0"}
    problem = ks.Problem("k*u_xx = 1", {"x": (0, 1)}, conditions, unknowns="u", constants=["k"])
    assert check_well_posedness(problem.with_parameters({"k": 0})).fault
    assert not check_well_posedness(problem).fault
