"""No subcommand overwrites a file that it reads, or loses a solution that it cannot write."""

import tempfile
from pathlib import Path

import pytest

import kapi_sym as ks
from kapi_sym.cli.main import main
from kapi_sym.results import writing

PROBLEM = """
unknowns = ["u"]
equations = ["u_xx = f(x)"]
domain = {x = [0, 1]}
tables = {f = "f.csv"}
conditions = {boundary = "u = 0"}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(PROBLEM)
    Path("f.csv").write_text("x,f\n0,1\n1,2\n")


@pytest.mark.parametrize("command", ["solve p.toml -o f.csv", "export p.toml -o f.csv"])
def test_an_input_is_not_overwritten(command, capsys):
    assert main(["solve", "p.toml", "-o", "s.npz"]) == 0
    target = Path(command.split()[-1])
    before = target.read_bytes()
    assert main(command.split()) == 2
    assert "is an input too" in capsys.readouterr().err
    assert target.read_bytes() == before


@pytest.mark.parametrize("command", ["solve p.toml --guess s.npz -o s.npz", "eval s.npz -o s.npz"])
def test_a_stored_solution_may_be_updated_in_place(command):
    assert main(["solve", "p.toml", "-o", "s.npz"]) == 0
    assert main(command.split()) == 0
    assert ks.load_solution("s.npz")(0.5) == pytest.approx(-0.1875)


def test_a_solution_is_rescued_if_neither_it_nor_its_picture_can_be_written(tmp_path, monkeypatch, capsys):
    def full_disk(*_):
        raise ks.StorageError("No space left")

    save = writing.save
    monkeypatch.setattr(writing, "save", lambda *given: (full_disk if given[1] == "s.npz" else save)(*given))
    monkeypatch.setattr(ks.Solution, "plot", full_disk)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert main(["solve", "p.toml", "-o", "s.npz", "--plot", "s.png"]) == 2
    assert "the solution is kept in" in capsys.readouterr().err


def test_a_table_is_kept_when_a_parameter_is_set_to_a_complex_value(capsys):
    Path("p.toml").write_text(PROBLEM.replace("f(x)", "k*f(x)") + "parameters = {k = 1}")
    assert main(["solve", "p.toml", "--set", "k=I", "-o", "f.csv"]) == 2
    assert "is an input too" in capsys.readouterr().err
