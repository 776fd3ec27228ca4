"""A call with too many arguments is told the true limit."""

import pytest

import kapi_sym as ks


def test_min_names_its_limit():
    arguments = ", ".join(f"x**{k}" for k in range(21))
    with pytest.raises(ks.ProblemError, match="Min exceeds the limit of 20 arguments"):
        ks.Problem(f"u = Min({arguments})", {"x": (0, 1)}, {}, unknowns="u")
