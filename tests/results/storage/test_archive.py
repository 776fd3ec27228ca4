"""The description in a stored solution is JSON, and what is saved can be opened."""

import json
import math

import numpy as np
import pytest
from support.problems import misses, stated, time_dependent

import kapi_sym as ks
from kapi_sym.results.storage import archive


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.fixture(scope="module")
def blown_up():
    outputs = {"last": {"value": "u"}}
    return misses(time_dependent("u_t = u**2", 2, {"t = 0": "u = 1"}, space={}, outputs=outputs, title="Infinity"))


def test_numbers_that_are_not_finite_are_stored_as_valid_json(blown_up, tmp_path):
    blown_up.save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as stored:
        json.loads(stored["description"].tobytes(), parse_constant=refuse)
    again = ks.load_solution(tmp_path / "a.npz")
    assert again.error_estimate == again.output_errors["last"] == again.history[0]["residual"] == math.inf
    assert math.isnan(again.outputs["last"])
    assert again.problem.title == "Infinity"


def test_a_description_with_bare_infinities_still_opens(blown_up, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_to_json", lambda description: json.dumps(description, default=float))
    blown_up.save(tmp_path / "old.npz")
    assert ks.load_solution(tmp_path / "old.npz").history[0]["residual"] == math.inf


def test_a_solution_too_large_to_open_is_not_saved(tmp_path, monkeypatch):
    solution = ks.solve(stated("u_xx = 1"))
    monkeypatch.setattr(archive, "_MAX_UNPACKED_BYTES", 2000)
    with pytest.raises(ks.StorageError, match="limit of a stored one"):
        solution.save(tmp_path / "large.npz")
    assert not list(tmp_path.iterdir())
