import json
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest
from support.problems import ROOT, python

from kapi_sym.cli.main import main

PROBLEMS = ROOT / "problems"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "at.csv").write_text("X\n0,5\n1\n")

    def run(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    assert run("init", "p.toml")[0] == 0
    return run


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_starter_checks_solves_stores_and_evaluates(run, tmp_path):
    assert all(
        words in run("check", "p.toml")[1]
        for words in ("order 2, linear", "x = 0 and x = 1: 2 boundary conditions needed, 2 given")
    )
    code, out, err = run(
        "solve",
        "p.toml",
        "--set",
        "nu=1/2",
        "--tol",
        1e-10,
        "--at",
        "at.csv",
        "--json",
        "-o",
        "s.npz",
        "--plot",
        "s.png",
    )
    result = strict(out)
    assert (code, err, result["converged"], result["parameters"]) == (0, "", True, {"nu": 0.5})
    assert result["values"]["u"] == pytest.approx([1 / (1 + np.e), 1]) and result["true_error"] < 1e-10
    assert strict(run("eval", "s.npz", "--at", "at.csv", "--json")[1])["values"] == result["values"]
    assert run("eval", "s.npz", "--at", "at.csv")[1].splitlines()[:2] == ["x,u", f"0.5,{result['values']['u'][0]}"]
    assert run("solve", "p.toml", "--guess", "s.npz")[0] == 0 and (tmp_path / "s.png").exists()


def test_a_complex_value_is_a_pair(run):
    values = strict(run("solve", PROBLEMS / "absorbing_duct.toml", "--at", "at.csv", "--json")[1])["values"]
    assert values["p"][1] == pytest.approx([np.cos(30), -np.sin(30)])


def test_not_converged_exits_1_and_still_writes(run, tmp_path):
    code, out, err = run("solve", PROBLEMS / "bratu.toml", "--set", "lambda=4", "--json", "-o", "s.npz")
    assert (code, strict(out)["converged"], strict(out)["error_estimate"]) == (1, False, None)
    assert "fold" in err and run("eval", "s.npz")[0] == 1


def test_fit_and_export(run, tmp_path):
    result = strict(run("fit", PROBLEMS / "fit_layer.toml", "--json")[1])
    assert abs(result["parameters"]["nu"] - 0.005) < 3 * result["standard_errors"]["nu"] < 1e-4
    assert "51 rows used, 0 skipped" in run("fit", PROBLEMS / "fit_layer.toml")[1]
    assert (
        run("export", "p.toml", "--language", "c", "-o", "rows.c")[0] == 0
        and "int interior(" in (tmp_path / "rows.h").read_text()
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "absent.toml"], "absent.toml: cannot read"),
        (["solve", "p.toml", "--set", "mu=1"], "did you mean 'nu'"),
        (["solve", "p.toml", "--set", "nu"], "NAME=VALUE"),
        (["solve", "p.toml", "--tol", "0"], "not positive"),
        (["solve", "p.toml", "-o", "s.txt"], "unknown file type"),
        (["solve", "p.toml", "-o", "nowhere/s.npz"], "existing folder"),
        (["solve", "p.toml", "--at", "at.csv", "-o", "at.csv"], "would be overwritten"),
        (["solve", PROBLEMS / "layered_wall.toml", "--at", "at.csv"], "at.csv: row 2: the point at x = 0.5 is outside"),
        (["solve", PROBLEMS / "fit_layer.toml"], "nu has no value"),
        (["fit", "p.toml"], "nothing to find"),
        (["eval", "p.toml"], "not a stored solution"),
        (["sweep", "p.toml", "--over", "mu=1,2", "-o", "out"], "did you mean 'nu'"),
        (["init", "p.toml"], "exists already"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, arguments, words):
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1) and words in err


def test_an_unwritable_output_is_found_before_the_solve(run, tmp_path, monkeypatch):
    (tmp_path / "s.npz").touch()
    monkeypatch.setattr(os, "access", lambda *_: False)  # modes do not bind root
    monkeypatch.setattr("kapi_sym.studies.solve.solve_within_budget", pytest.fail)
    assert "read-only" in run("solve", "p.toml", "-o", "s.npz")[2]


def test_a_result_outlives_a_write_that_fails_after_the_solve(run, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_text", full)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    code, out, err = run("solve", "p.toml", "-o", "s.csv")
    assert code == 2 and "converged" in out and run("eval", re.search(r"kept in (\S+);", err)[1])[0] == 0


def test_help_imports_nothing_heavy():
    result = python("-X", "importtime", "-m", "kapi_sym", "--help")
    assert result.returncode == 0 and "sweep" in result.stdout
    assert not any(name in result.stderr for name in ("sympy", "numba", "scipy", "numpy"))


def test_a_long_search_shows_progress_on_a_terminal():
    leader, follower = pty.openpty()
    script = "import sys, kapi_sym.studies.progress as p, kapi_sym as ks; p._QUIET_SECONDS = 0; ks.solve(sys.argv[1])"
    subprocess.run([sys.executable, "-c", script, PROBLEMS / "single_layer.toml"], stderr=follower, check=True)
    assert b"trial 2 (finer)" in os.read(leader, 4096)
    os.close(leader)
    os.close(follower)


def test_points_beyond_the_guess_of_a_free_end_are_read_once_it_is_found(tmp_path, capsys):
    text = 'unknowns = ["u"]\nconstants = ["b"]\nequations = ["u_xx = -2"]\ndomain.x = [0, "b"]\n'
    (tmp_path / "free.toml").write_text(text + 'conditions = {"x = 0" = ["u = 4", "u_x = 0"], "x = b" = "u = 0"}')
    (tmp_path / "at.csv").write_text("x\n1.5\n")
    assert main(["solve", str(tmp_path / "free.toml"), "--json", "--at", str(tmp_path / "at.csv")]) == 0
    assert json.loads(capsys.readouterr().out)["values"]["u"] == pytest.approx([1.75])
