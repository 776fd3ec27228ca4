import numpy as np
import pytest
from support.problems import bundled, stated, time_dependent

import kapi_sym as ks

ROD = {"parameters": {"k": 1, "q": 1, "L": 1}, "domain": {"x": (0, "L")}}


def test_one_law_from_runs_at_several_temperatures(tmp_path):
    rate = time_dependent(
        "u_t = -k*u", 2, {"t = 0": "u = 1"}, {}, parameters={"k": "A*exp(-E/T)", "A": 1, "E": 1, "T": 1}
    )
    rows = [f"{T},{t},{np.exp(-5 * np.exp(-3 / T) * t)}" for t in (0.5, 2) for T in (2, 1)]
    (tmp_path / "runs.csv").write_text("\n".join(["T (K),t (s),u", *rows, ",1,0.3"]))
    found = ks.fit(rate, tmp_path / "runs.csv", {"A": (1, 9), "E": (1, 5)}, sigma=1e-3, tol=1e-6)
    assert [found.parameters[name] for name in "AE"] == pytest.approx([5, 3], rel=1e-4)
    assert [experiment.parameters["T"] for experiment in found.experiments] == [2, 1] and found.rows_skipped == 1
    found.save(tmp_path / "fit.npz")
    opened = ks.load_solution(tmp_path / "fit.npz")
    assert opened.experiments[0](2.0) == pytest.approx(np.exp(-10 * np.exp(-1.5)), rel=1e-4)
    legend = opened.plot(path=tmp_path / "fit.png").axes[0].get_legend()
    assert [text.get_text() for text in legend.texts] == ["T = 2", "T = 1"]


def test_each_experiment_has_its_own_domain_and_outputs():
    rod = stated("-k*u_xx = q", **ROD, outputs={"peak": {"maximum": "u"}})
    readings = {"L": [1, 4], "q": [8, 2], "x": [0.5, 3], "u": [0.25, 0.75]}
    found = ks.fit(rod, readings, {"k": (1, 9)}, sigma=1e-3)
    assert [experiment["outputs"]["peak"] for experiment in found.summary()["experiments"]] == pytest.approx([0.25, 1])
    assert found.standard_errors["k"] == pytest.approx(4e-3 / np.hypot(0.25, 0.75))
    with pytest.raises(ks.DataError, match="row 2: the sensor at x = 3 is outside"):
        ks.fit(rod, readings | {"L": [4, 1]}, {"k": (1, 9)})


def test_a_fit_has_one_budget_and_shows_its_progress():
    said = []
    with pytest.warns(ks.ConvergenceWarning, match="max_seconds = 0.05"):
        found = ks.fit(bundled("fit_layer"), max_seconds=0.05, progress=said.append)
    assert found.status == "unfinished" and len(found.history) < 30 and "of 0.05 s): nu = " in said[0]
