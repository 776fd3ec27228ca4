"""The order in which a steady solve tries its strategies."""

import contextlib

import pytest
from support.problems import SQUARE, stated

import kapi_sym as ks
from kapi_sym.search.solver import SteadySolver


@pytest.mark.parametrize(("guess", "pilots"), [(None, [True, False]), ("x*y", [False])])
def test_the_direct_solve_is_repeated_only_if_it_had_a_pilot(guess, pilots, monkeypatch, least_squares):
    calls = []

    def stop(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(SteadySolver, "_solve_from", lambda _, guess, with_pilot: calls.append(with_pilot))
    monkeypatch.setattr(SteadySolver, "_continue_in_terms", lambda _: False)
    monkeypatch.setattr(SteadySolver, "_solve_by_picard_then_newton", stop)
    with contextlib.suppress(KeyboardInterrupt):
        ks.solve(stated("laplacian(u) + exp(u) = 0", SQUARE), guess=guess)
    assert calls == pilots
