"""Dates and clock times on one axis, across a problem's tables and sensors."""

import datetime
import json
import pickle
import runpy

import numpy as np
import pytest
import sympy as sp
from support.data_files import probe, rows_of, written
from support.problems import stated

import kapi_sym as ks
from kapi_sym.cli.main import main
from kapi_sym.studies.observations import read_observations

START = datetime.datetime(2025, 3, 1, 23)
PROBLEM = """
unknowns = ["T"]
equations = ["T_t = a*(air(t) - T)"]
domain = {t = [1, 3], time = "t"}
parameters.a = 2
conditions."t = 1" = "T = 5"
tables.air = {data = "air.csv", time_unit = "h"}
fit = {data = "probe.csv", time_unit = "h", parameters.a = [1, 4]}
solver.tol = 1e-6
"""


def exact(t):
    """With a = 2, in air that warms from 5 degrees at t = 1 by one degree an hour."""
    return 4.5 + (t - 1) + 0.5 * np.exp(-2 * (t - 1))


def at(hours):
    return START + datetime.timedelta(hours=hours)


def times_of(first, second, origins=(None, None)):
    """Of two tables, each of which is given by the text of its times."""
    tables = {
        name: {"data": [(time, k) for k, time in enumerate(times)], "time_unit": "h", "origin": origin}
        for name, times, origin in zip(("air", "sun"), (first, second), origins, strict=True)
    }
    problem = probe("air(t) + sun(t)", tables=tables)
    return rows_of(problem)[0] + rows_of(problem, "sun")[0]


DAY = ["2025-03-01 10:00", "2025-03-01 12:00"]
ZONED = ["2025-03-01 10:00+01:00", "2025-03-01 12:00+01:00"]
UTC = ["2025-03-01 10:00Z", "2025-03-01 12:00Z"]


@pytest.mark.parametrize(
    ("first", "second", "origins", "expected"),
    [
        (DAY, ["2025-03-01 09:00", "2025-03-02"], (None, None), [1, 3, 0, 15]),
        (DAY[::-1], DAY, (None, None), [0, 2, 0, 2]),
        (ZONED, UTC, (None, None), [0, 2, 1, 3]),
        (["00:30", "02:00"], ["23:30", "03:00"], (None, None), [1, 2.5, 0, 3.5]),
        (["06:00", "22:00"], ["20:00", "21:00"], (None, None), [0, 16, 14, 15]),
        (DAY, DAY, ("2025-03-01", datetime.datetime(2025, 3, 1, 11)), [10, 12, -1, 1]),
        (DAY, DAY, ("08:00", None), [2, 4, 0, 2]),
        (ZONED, UTC, ("2025-03-01 09:00Z",) * 2, [0, 2, 1, 3]),
        (ZONED, DAY, ("2025-03-01 09:00",) * 2, [1, 3, 1, 3]),
        (["23:00", "01:00"], ["00:30", "01:00"], ("22:00", "2025-03-01 22:00"), [1, 3, 2.5, 3]),
        ([datetime.timedelta(hours=1), datetime.timedelta(hours=30)], DAY, (None, None), [1, 30, 0, 2]),
    ],
)
def test_files_share_one_origin(first, second, origins, expected):
    assert times_of(first, second, origins) == expected


@pytest.mark.parametrize(
    ("first", "second", "origins", "message"),
    [
        (DAY, ["10:00", "11:00"], (None, None), "only clock times"),
        (DAY, UTC, (None, None), "only one has an offset"),
        (DAY, UTC, ("2025-03-01 00:00Z",) * 2, "the file's times have none"),
        (ZONED, UTC, ("2025-03-01 00:00",) * 2, "different offsets"),
    ],
)
def test_clocks_that_cannot_be_compared_are_refused(first, second, origins, message):
    with pytest.raises(ks.KapiError, match=message):
        times_of(first, second, origins)


def test_the_default_is_seconds_with_a_note_and_numbers_are_never_rescaled():
    problem = probe(tables={"air": [(at(0), 1), (at(1), 2)]})
    assert rows_of(problem)[0] == [0, 3600] and "seconds from 2025-03-01 23:00:00" in problem.notes[0]
    problem = probe(tables={"air": {"data": [(0, 1), (3600, 2)], "time_unit": "h", "origin": "12:00"}})
    assert rows_of(problem)[0] == [0, 3600] and "do not change" in problem.notes[0]


def test_dates_from_python():
    days = np.array(["2025-03-02", "2025-03-04"], "datetime64[ns]")
    assert ks.table(days, [1, 2], time_unit="d", origin=np.datetime64("2025-03-01")).x.tolist() == [1, 3]
    with pytest.raises(ks.ProblemError, match="time_unit and origin"):
        ks.table(days, [1, 2])


def test_a_table_called_in_sympy_finds_its_column(tmp_path):
    t, path = sp.Symbol("t"), written(tmp_path / "log.csv", "T,time,air\n3,0,1\n7,1,2")
    temperature, air = sp.Function("T")(t), sp.Function("air")
    for argument, expected in ((t, [0, 1]), (temperature, [3, 7])):
        equation, start = temperature.diff(t) - air(argument), {"t = 0": temperature - 4}
        problem = ks.Problem(equation, {t: (0, 1)}, start, unknowns="T", time=t, tables={"air": path})
        assert rows_of(problem)[0] == expected


@pytest.fixture
def site(tmp_path):
    """The probe's log begins an hour before the air's, with no reading."""
    written(tmp_path / "air.csv", f"time,air\n{at(1)},5\n{at(3)},7")
    readings = "".join(f"{at(t)},{exact(t)}\n" for t in (1.5, 2, 3))
    written(tmp_path / "probe.csv", f"Timestamp,T\n{at(0)},NAN\n{readings}")
    return written(tmp_path / "problem.toml", PROBLEM)


def test_the_sensors_set_the_origin_in_every_command(site, tmp_path, capsys):
    stored, points = str(tmp_path / "s.npz"), str(written(tmp_path / "at.csv", f"time\n{at(2)}"))
    assert main(["check", str(site)]) == 0 and "hours from 2025-03-01 23:00:00" in capsys.readouterr().out
    for command in (["solve", str(site), "-o", stored], ["eval", stored]):
        assert main([*command, "--at", points, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["values"]["T"] == pytest.approx([exact(2)], rel=1e-6)
    (solution,) = ks.sweep(site, {"a": [2]}, jobs=1)
    assert solution(3) == pytest.approx(exact(3), rel=1e-6)
    ks.export(ks.load(site), tmp_path / "rows.py", "numpy")
    assert "interior" in runpy.run_path(str(tmp_path / "rows.py"))


def test_other_sensors_move_the_origin_of_the_tables(site, tmp_path):
    (tmp_path / "probe.csv").unlink()
    problem = pickle.loads(pickle.dumps(ks.load(site)))
    assert rows_of(problem)[0] == [0, 2]
    hours = np.array([0, 1.5, 2, 3])
    data = {"time": np.array([at(t) for t in hours], "datetime64[s]"), "T": np.where(hours, exact(hours), np.nan)}
    found = ks.fit(problem, data)
    assert found.converged and found.parameters["a"] == pytest.approx(2, rel=1e-4)
    assert rows_of(found.problem)[0] == [1, 3]
    assert [note.count("2025-03-01 23:00:00") for note in found.notes if "counted" in note] == [1, 1]
    found.save(tmp_path / "fit.npz")
    assert ks.load_solution(tmp_path / "fit.npz").problem.fit == found.problem.fit


def observed(source, **settings):
    rod = stated("u_t = k*u_xx", {"x": (0, 1), "t": (0, 4)}, {"t = 0": "u", "boundary": "u"}, {"k": 1}, time="t")
    rod = rod.with_fit(rod.fit.updated({"time_unit": "h", **settings}))
    return read_observations(source, rod, lambda problem: [problem.geometry])[1].series[0].points.tolist()


def test_sensors_may_be_listed_one_after_another(tmp_path):
    path = written(tmp_path / "s.csv", "Depth,Clock,Temp\n0.25,23:00,1\n0.25,01:00,2\n0.5,23:00,3\n0.5,01:00,4")
    arrays = {"x": [0.25, 0.25, 0.5, 0.5], "time": ["23:00", "01:00"] * 2, "u": [1, 2, 3, 4]}
    expected = [[0.25, 0], [0.25, 2], [0.5, 0], [0.5, 2]]
    assert observed(path, columns=["Depth", "Clock", "Temp"]) == observed(arrays) == expected


def test_experiments_that_follow_each_other_have_no_common_origin(tmp_path):
    path = written(tmp_path / "s.csv", "k,x,time,u\n1,0.5,09:00,1\n1,0.5,10:00,2\n2,0.5,11:00,3\n2,0.5,12:00,4")
    with pytest.raises(ks.DataError, match="row 4: this experiment begins after another has ended"):
        observed(path)
    assert [t for _, t in observed(path, origin="09:00")] == [0, 1, 2, 3]
