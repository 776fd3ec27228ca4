"""Each file holds 5.6, 5.0 and 4.7 degrees, half an hour apart, and is read both as a table and as sensors."""

import datetime

import pytest
from support.data_files import probe, rows_of, workbook, written

import kapi_sym as ks
from kapi_sym import current_budget
from kapi_sym.studies.observations import read_observations
from kapi_sym.tables.pair_columns import TableRequest
from kapi_sym.tables.pairs import read_pairs

HOURS, DEGREES = [0, 0.5, 1], [5.6, 5.0, 4.7]
STAMPS = ["2025-03-14 23:30:00", "2025-03-15 00:00:00", "2025-03-15 00:30:00"]
MOMENTS = [datetime.datetime.fromisoformat(stamp) for stamp in STAMPS]


def log(head, row, form="%Y-%m-%d %H:%M:%S", foot="", mark="."):
    """`row` has places for its number, its time and its reading."""
    rows = [
        row.format(n=k + 1, t=moment.strftime(form), v=str(value).replace(".", mark), h=str(hour).replace(".", mark))
        for k, (moment, value, hour) in enumerate(zip(MOMENTS, DEGREES, HOURS, strict=True))
    ]
    return "\n".join([head, *rows, foot])


LVM = """LabVIEW Measurement\t
Writer_Version\t2
Date\t2025/03/14
Time\t23:30:00,938945770263671875
***End_of_Header***\t
\t
Channels\t2\t\t
Samples\t3\t3\t
Date\t2025/03/14\t2025/03/14\t
Time\t23:30:00,9\t23:30:00,9\t
X_Dimension\tTime\tTime\t
X0\t0,0000E+0\t0,0000E+0\t
Delta_X\t0,500000\t0,500000\t
***End_of_Header***\t\t\t
X_Value\tVoltage\tAir\tComment"""
TOA5 = '''"TOA5","North","CR1000","1234","CR1000.Std.32","CPU:met.CR1","5678","Table1"
"TIMESTAMP","RECORD","BattV","Air"
"TS","RN","Volts","Deg C"
"","","Min","Avg"'''
HOBO = '"Plot Title: 2041"\n"#","Date Time, GMT-07:00","Air, °C (LGR S/N: 2041)","Stopped (LGR S/N: 2041)"'
KEYSIGHT = """Name:,Data 14/3/2025,,
Acquisition Date:,3/14/2025 11:30:00 PM,,
Total Channels:,1,,
Channel,Name,Range,Resolution
101,,100,0.1
Scan Control:,Start Action:,Immediately,
Scan,Time,Air (C),Alarm 101"""
TINYTAG = ",Time,1\nS/N,,612345\nType,,TGP-4017\nDescription,,Loft\nProperty,,Temperature"

# The text, and the columns to choose if the headings do not say.
FILES = {
    "Campbell": (log(TOA5, '"{t}",{n},12.{n},{v}'), None),
    "Campbell, by columns": (log(TOA5, '"{t}",{n},12.{n},{v}'), ["TIMESTAMP", "Air"]),
    "HOBO": (log(HOBO, "{n},{t},{v},", "%m/%d/%y %I:%M:%S %p", "4,03/15/25 12:31:00 AM,,Logged"), ["Date Time", "Air"]),
    "LabVIEW": (log(LVM, "{h}\t0,1\t{v}", mark=","), ["X_Value", "Air"]),
    "Keysight": (log(KEYSIGHT, "{n},{t}:000,{v},0", "%m/%d/%Y %H:%M:%S"), None),
    "Pico": (log(",Air (°C)", "{t},{v}", "%H:%M:%S"), None),
    "Tinytag": (log(TINYTAG, "{n},{t},{v} °C", "%d %b %Y %H:%M:%S"), ["Time", "1"]),
    "date and time apart": (log("Datum;Uhrzeit;Air\n;;°C", "{t};{v}", "%d.%m.%Y;%H:%M", mark=","), None),
    "time before date": (log("air,Time,Date", "{v},{t}", "%H:%M,%d/%m/%Y"), None),
    "AM and PM apart": (log("Date,Time,,air", "{t},{v}", "%m/%d/%Y,%I:%M,%p"), None),
    "milliseconds apart": (log("No.,Date&Time,ms,air", "{n},{t},000,{v}"), None),
    "a date only when it changes": ("Date,Time,air\n2025-03-14,23:30,5.6\n2025-03-15,00:00,5\n,00:30,4.7", None),
    "a date of eight digits": (log("Date,Time,air", "{t},{v}", "%Y%m%d,%H:%M"), None),
    "decimal commas after a label": (log("time;site;air", "{t};North;{v}", mark=","), None),
    "decimal commas after a space": (log("time air", "{t} {v}", mark=","), None),
    "24:00": ("Date,Time,air\n14.03.2025,23:30,5.6\n14.03.2025,24:00,5\n15.03.2025,00:30,4.7", None),
    "spaces": (log("# Site 4\n# time   air", "{t}   {v}"), None),
    "spaces, with a heading for the date": (log("date time air", "{t} {v}", "%m/%d/%Y %I:%M %p"), None),
    "spaces, with units": (log("air (deg C)  time (h)", "{v} {h}"), None),
    "a column with no heading": (log("time,air,", "{t},{v},80"), None),
    "time last": (log("air (C)\tRH\ttime", "{v}\t80\t{t}"), None),
    "numbers in the preamble": (log("Lat,Lon\n52.1,13.4\nInterval,30,min\n\ntime,air", "{t},{v}"), None),
    "numbers like the data in the preamble": (log("Lat,Lon\n52.1,13.4\ntime,air", "{h},{v}"), None),
    "a time in the preamble": (log("Time,UTC\nStart,23:30\nTimestamp,air", "{t},{v}"), None),
    "a footer": (log("time,air", "{t},{v}", foot="End of log"), None),
    "hours beside the dates": (log("Date,Elapsed (h),air", "{t},{h},{v}"), None),
    "a row of units with digits": (log("time,air\nh,10^0 C", "{h},{v}"), None),
}


def sensors_in(path, **settings):
    problem = probe("1", fit={"observe": {"air": "T"} if not settings.get("columns") else {}, **settings})
    (series,) = read_observations(path, problem, lambda problem: [problem.geometry])[1].series
    return series.points[:, 0].tolist(), series.values.tolist()


@pytest.mark.parametrize("name", FILES)
def test_a_loggers_file_is_read_as_saved(name, tmp_path):
    text, columns = FILES[name]
    path, options = written(tmp_path / "log.dat", text), {"time_unit": "h", "columns": columns}
    assert rows_of(probe(tables={"air": {"data": path, **options}})) == (HOURS, DEGREES)
    assert sensors_in(path, **options) == (HOURS, DEGREES)


@pytest.mark.parametrize("name", ["HOBO", "Tinytag"])
def test_the_numbers_of_the_rows_are_no_values(name, tmp_path):
    path = written(tmp_path / "log.csv", FILES[name][0])
    assert rows_of(probe(tables={"air": {"data": path, "time_unit": "h"}})) == (HOURS, DEGREES)


@pytest.mark.parametrize(("row", "form"), [("{t},{v}", "%x %X"), ("{t} {v}", "%Y-%m-%d %X"), ("{v};{t}", "%H:%M")])
def test_a_log_needs_no_header(row, form, tmp_path):
    path = written(tmp_path / "log.txt", log("", row, form))
    assert rows_of(probe(tables={"air": {"data": path, "time_unit": "min"}})) == ([0, 30, 60], DEGREES)


@pytest.mark.parametrize(
    ("times", "formats"),
    [
        ([[moment] for moment in MOMENTS], {}),
        ([[moment.time()] for moment in MOMENTS], {}),
        ([[moment.date(), moment.time()] for moment in MOMENTS], {}),
        ([[stamp] for stamp in STAMPS], {}),
        ([[datetime.timedelta(hours=23.5 + hour)] for hour in HOURS], {}),
        ([[(23.5 + hour) / 24] for hour in HOURS], dict.fromkeys(["A3", "A4", "A5"], "hh:mm")),
    ],
)
def test_a_workbooks_own_dates_and_times(times, formats, tmp_path):
    rows = [[*time, value] for time, value in zip(times, DEGREES, strict=True)]
    header = ["Date", "Time", "air"][-len(rows[0]) :]
    cover, sheet = [["Site", "North"], ["Saved", MOMENTS[0]]], [["Started", MOMENTS[0], 3], header, *rows]
    path = workbook(tmp_path / "log.xlsx", formats=formats, cover=cover, log=sheet)
    assert rows_of(probe(tables={"air": {"data": path, "time_unit": "h"}})) == (HOURS, DEGREES)
    assert sensors_in(path, time_unit="h") == (HOURS, DEGREES)


def test_a_temperature_is_no_time_even_if_the_time_has_no_heading(tmp_path):
    path = written(tmp_path / "log.csv", log(",T", "{t},{v}"))
    assert rows_of(probe(tables={"air": {"data": path, "time_unit": "h"}})) == (HOURS, DEGREES)


def test_the_argument_is_what_the_table_is_called_with(tmp_path):
    path = written(tmp_path / "log.csv", "time,T,air\n0,3,1\n1,7,2")
    assert rows_of(probe("air(t - 1)", tables={"air": path}))[0] == [0, 1]
    assert rows_of(probe("air(hot)", tables={"air": path}, definitions={"hot": "T + 1"}))[0] == [3, 7]


@pytest.mark.parametrize(
    ("text", "source", "options", "message"),
    [
        (log("time,Temp,RH", "{t},{v},80"), "air(t)", {}, "any of 'Temp', 'RH'.*columns = \\['time', 'Temp'\\]"),
        (log("time,level,air", "{t},{h},{v}"), "air(T)", {}, "argument could be any of 'time', 'level'"),
        (log("Start,End,air", "{t},{t},{v}"), "air(t)", {}, "both 'Start' and 'End' hold times"),
        (log("time,air", "{t},{v}"), "air(t)", {"columns": ["time", "aire"]}, "did you mean 'air'"),
        (log("time,air", "{t},{v}"), "air(t)", {"columns": ["time"]}, "two headings"),
        (log("time,air", "{t},{v}"), "air(t)", {"time_unit": "hours"}, "valid: s, min, h, d"),
        (log("time,air", "{t},{v}"), "air(t)", {"origin": "01/03/2025"}, "origin.*unambiguous"),
        ("stamp,no,air\n1 Mär 2025,1,5\n2 Mär 2025,2,6", "air(t)", {}, "row 2: '1 Mär 2025' is not a date"),
        ("Date,Hour,air\n2025-03-01,23,5\n2025-03-02,0,6", "air(t)", {}, "'Hour' may be the time of day"),
        ("Date,Time,air\n2025-03-01,0030,5\n2025-03-01,0100,6", "air(t)", {}, "'0030' is no clock time"),
        ("time,air\n10:00,5,5\n11:00,6,5", "air(t)", {}, "row 2: 3 cells under 2 headings"),
        ("time,Temp\n10:00,4\nDate set,Clock set\n11:00,5\n12:00,6", "air(t)", {}, "row 3: 'Clock set'"),
        (log("time,Temp,RH", "{t},NAN,80"), "air(t)", {}, "any of 'Temp', 'RH'"),
        (log("time,RECORD,Temp", "{t},{n},"), "air(t)", {}, "no column of numbers is left"),
        ("time,air\n10:00,oops\n11:00,5\n12:00,6", "air(t)", {}, "row 2: 'oops'"),
        ("time,air\nIO:00,4\n11:00,5\n12:00,6", "air(t)", {}, "row 2: 'IO:00'"),
        ("time,air\n10:00,4\nRestarted\n11:00,5\n12:00,6", "air(t)", {}, "row 3: 'Restarted'"),
        ("time,air\n10:00,4\n11:00,-9999\n12:00,6", "air(t)", {}, "row 3.*code for a missing reading"),
        ("time,air\n10:00,4 °C\n11:00,41 °F", "air(t)", {}, "not a finite number"),
    ],
)
def test_a_log_that_leaves_doubt_is_refused(text, source, options, message, tmp_path):
    with pytest.raises(ks.KapiError, match=message):
        probe(source, tables={"air": {"data": written(tmp_path / "log.csv", text), **options}})


@pytest.mark.parametrize(
    ("header", "source"),
    [("time,T", "air(a)"), ("z,T", "air(0)"), ("s,T", "air(t + T)"), ("time,t", "air(t)"), ("tau,t (°C)", "air(t)")],
)
def test_two_columns_are_not_swapped_for_a_heading_that_may_name_the_values(header, source, tmp_path):
    path = written(tmp_path / "log.csv", log(header, "{h},{v}"))
    assert rows_of(probe(source, tables={"air": path})) == (HOURS, DEGREES)


def test_the_only_column_of_numbers_holds_the_values(tmp_path):
    path = written(tmp_path / "log.csv", log("time,T", "{t},{v}"))
    assert rows_of(probe("air(a)", tables={"air": path})) == ([0, 1800, 3600], DEGREES)


def test_the_second_of_two_columns_may_be_the_argument(tmp_path):
    path = written(tmp_path / "log.csv", log("Temp,t", "{v},{h}"))
    assert rows_of(probe(tables={"air": path})) == (HOURS, DEGREES)


@pytest.mark.parametrize("header", ["date,day,air", "clock,t_h,air", "stamp,Hour,Temp", "stamp,runtime (h),air"])
def test_a_rising_count_of_time_is_preferred_to_the_dates_beside_it(header, tmp_path):
    path = written(tmp_path / "log.csv", log(header, "{t},{h},{v}"))
    assert rows_of(probe(tables={"air": path})) == (HOURS, DEGREES)


def test_the_day_of_the_month_is_no_count_of_time(tmp_path):
    path = written(tmp_path / "log.csv", log("stamp,day,air", "{t},{v}", "%Y-%m-%d %H:%M,%d"))
    assert rows_of(probe(tables={"air": path})) == ([0, 1800, 3600], DEGREES)


@pytest.mark.parametrize(
    "text",
    [
        "Year,Month,Day,Time,air\n2025,3,1,10:00,5\n2025,3,2,11:00,6",
        "Day,Time,air\n1,10:00,5\n4,09:00,6",
        "Date,Time,air\n1-Mar,10:00,5\n2-Mar,11:00,6",
        "time,air\nMon 10:00,5\nTue 11:00,6",
    ],
)
def test_a_day_that_the_clock_times_would_lose_is_refused(text, tmp_path):
    path = written(tmp_path / "log.csv", text)
    with pytest.raises(ks.KapiError, match="row 3: the day changes"):
        probe(tables={"air": {"data": path, "time_unit": "h"}})
    with pytest.raises(ks.KapiError, match="row 3: the day changes"):
        sensors_in(path, time_unit="h")


@pytest.mark.parametrize("day", ["%d", "%m/%d", "%a"])
def test_a_day_that_changes_at_midnight_agrees_with_the_clock_times(day, tmp_path):
    path = written(tmp_path / "log.csv", log("Day,Time,air", "{t},{v}", f"{day},%H:%M"))
    assert rows_of(probe(tables={"air": {"data": path, "time_unit": "h"}})) == (HOURS, DEGREES)
    assert sensors_in(path, time_unit="h") == (HOURS, DEGREES)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_reading_a_long_file_stops_when_the_time_is_spent(suffix, tmp_path, monkeypatch):
    path, rows = tmp_path / f"log.{suffix}", [[k, 5] for k in range(3000)]
    if suffix == "xlsx":
        workbook(path, log=rows)
    else:
        written(path, "\n".join(f"{time},{value}" for time, value in rows))
    monkeypatch.setattr(current_budget, "GRACE_SECONDS", 0)
    with current_budget.reading_within(1e-6), pytest.raises(ks.KapiError, match="max_seconds"):
        read_pairs(path, TableRequest("air"))
