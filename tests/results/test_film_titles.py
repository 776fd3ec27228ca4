"""The titles of a film's frames."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.problems import SQUARE, time_dependent

from kapi_sym.results.plots import film


def test_a_3d_film_states_where_it_is_cut(monkeypatch):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    problem = time_dependent(
        "u_t = laplacian(u)", 1, {"t = 0": "u = 1", "boundary": "u = 1"}, space={**SQUARE, "z": (0, 3)}
    )
    monkeypatch.setattr(film, "axis_samples", lambda *_: np.linspace(0, 1, 3))
    monkeypatch.setattr(film, "real_columns", lambda _, points: {"u": np.ones(len(points))})
    show_frame = film._set_up_maps(figure, SimpleNamespace(problem=problem, ansatz=None), np.zeros(1))
    show_frame(0, ", t = 0")
    assert figure.axes[0].get_title() == "u, z = 1.5, t = 0"
