"""A search that is stopped early still gives something to look at, and says what stopped it."""

import numpy as np
import pytest
from support.problems import stated

import kapi_sym as ks
from kapi_sym.search.spectrum import SpectrumSearch

STRING = stated("-u_xx = lambda*u", eigen={})


@pytest.mark.parametrize(
    ("limit", "kind"), [({"max_seconds": 1e-9}, "time budget"), ({"max_kernels": 12}, "kernel budget")]
)
def test_an_eigenproblem_with_a_tiny_budget_still_has_its_modes(limit, kind):
    with pytest.warns(ks.ConvergenceWarning):
        spectrum = ks.eigen(STRING, 3, **limit)
    assert spectrum.cause.kind == kind
    assert len(spectrum.eigenvalues) == 3


def test_an_eigenvalue_search_that_runs_out_of_memory_falls_back(monkeypatch):
    def fail(_):
        raise MemoryError

    monkeypatch.setattr(SpectrumSearch, "run", fail)
    with pytest.warns(ks.ConvergenceWarning):
        spectrum = ks.eigen(STRING, 1)
    assert spectrum.cause.kind == "memory budget"
    assert spectrum.history[-1]["step"] == "last resort"
    assert spectrum.eigenvalues[0] == pytest.approx(np.pi**2, rel=1e-3)
