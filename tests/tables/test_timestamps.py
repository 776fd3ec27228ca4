import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kapi_sym as ks
from kapi_sym.tables.decimals import Cell
from kapi_sym.tables.timestamp_cells import EPOCH, HOUR, SECOND, is_timestamp
from kapi_sym.tables.timestamps import TimestampKind, read_timestamps

MICROSECOND = datetime.timedelta(microseconds=1)
FORMATS = [
    "%Y-%m-%d %H:%M:%S.%f",
    "%Y-%m-%dT%H:%M:%S,%f",
    "%Y%m%dT%H%M%S.%f",
    "%Y/%m/%d %H:%M:%S.%f",
    "%d.%m.%Y %H:%M:%S,%f",
    "%d/%m/%Y %H:%M:%S.%f",
    "%m/%d/%Y %I:%M:%S.%f %p",
    "%d-%m-%Y %H:%M:%S.%f",
    "%d-%b-%Y %H:%M:%S.%f",
    "%A, %B %d, %Y %I:%M:%S.%f%p",
]
MOMENTS = st.lists(st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2200, 1, 1)), min_size=1, max_size=4)


def read(texts, heading="time", series=None):
    cells = [Cell(line, text) for line, text in enumerate(texts, 2)]
    return read_timestamps(cells, heading, None if series is None else np.array(series, float)[:, None])


def hours(texts, **options):
    microseconds = read(texts, **options).microseconds
    return ((microseconds - microseconds[0]) / HOUR).tolist()


@pytest.mark.parametrize("form", FORMATS)
@given(MOMENTS)
def test_dates_come_back_exactly_unless_their_order_is_open(form, moments):
    texts = [moment.strftime(form) for moment in moments]
    assert all(map(is_timestamp, texts))
    order_is_open = form[:5] in ("%d/%m", "%m/%d", "%d-%m") and all(moment.day <= 12 for moment in moments)
    if order_is_open and any(moment.day != moment.month for moment in moments):
        with pytest.raises(ks.DataError, match="ambiguous"):
            read(texts)
    else:
        assert read(texts).microseconds.tolist() == [(moment - EPOCH) // MICROSECOND for moment in moments]


@given(MOMENTS, st.lists(st.integers(-48, 56), min_size=4, max_size=4))
def test_an_offset_may_change_from_row_to_row(moments, quarters):
    zones = [datetime.timezone(datetime.timedelta(minutes=15 * count)) for count in quarters]
    local = [moment.replace(tzinfo=datetime.UTC).astimezone(zone) for moment, zone in zip(moments, zones, strict=False)]
    found = read([moment.isoformat() for moment in local])
    assert found.microseconds.tolist() == [(moment - EPOCH) // MICROSECOND for moment in moments]


@given(st.integers(0, 86399), st.lists(st.integers(1, 6 * 3600), max_size=12), st.sampled_from(["%X", "%I:%M:%S %p"]))
def test_a_clock_passes_any_number_of_midnights(start, steps, form):
    seconds = np.cumsum([start, *steps]).tolist()
    found = read([(EPOCH + datetime.timedelta(seconds=count)).strftime(form) for count in seconds])
    assert (found.kind, (found.microseconds / SECOND).tolist()) == (TimestampKind.CLOCK, seconds)


@pytest.mark.parametrize(
    ("texts", "heading", "expected"),
    [
        (["23:00", "24:00", "1:00"], "time", [0, 1, 2]),
        (["2025-02-28 23:00", "2025-02-28 24:00", "2025-03-01 01:00"], "time", [0, 1, 2]),
        (["2025-02-28 23:30", "2025-03-01", "2025-03-01 0:30"], "time", [0, 0.5, 1]),
        (["2025-02-28 23:00", "23:30", "00:30"], "time", [0, 0.5, 1.5]),
        (["11:30 PM", "12:00 AM", "12 p.m."], "time", [0, 0.5, 12.5]),
        (["2025-10-26 02:30+02:00", "2025-10-26 02:00 +0100", "2025-10-26T02:00Z"], "time", [0, 0.5, 1.5]),
        (["2025-03-01 00:00 CET", "2025-03-01 01:00 CET"], "time", [0, 1]),
        (["01/26/2009 08:00:00:000", "01/26/2009 08:00:00:360"], "time", [0, 1e-4]),
        (["0:00:00", "30:00:00", "100:00:00"], "time", [0, 30, 100]),
        (["00:00", "45:00"], "time (mm:ss)", [0, 0.75]),
        (["00:00", "45:00"], "time [hh:mm]", [0, 45]),
        (["01/03/2025", "02/03/2025"], "date (dd/mm/yyyy)", [0, 24]),
        (["01/03/2025", "02/03/2025"], "date MM/DD/YYYY", [0, 31 * 24]),
        (["31/12/24", "01/01/25"], "date", [0, 24]),
        (["01.03.25", "02.03.25"], "date", [0, 24]),
    ],
)
def test_the_forms_that_loggers_write(texts, heading, expected):
    assert hours(texts, heading=heading) == expected


def test_labels_and_numbers_are_no_times():
    assert not any(map(is_timestamp, ["Junction 1", "Marker 12", "May", "1.234.567", "1e-3", "20250301", "GMT-07:00"]))


def test_a_heading_may_give_the_offset():
    assert read(["1970-01-01 00:00"], "Date Time, GMT-07:00").microseconds[0] == 7 * HOUR


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/03/2025", "02/03/2025"], "row 2: the date '01/03/2025' is ambiguous"),
        (["25/03/01", "25/03/02"], "ambiguous.*yy/mm/dd"),
        (["13/03/2025", "03/14/2025"], "row 3.*another order"),
        (["2025-02-28", "2025-02-30"], "row 3: '2025-02-30' is no date"),
        (["0001-01-01 00:00"], "is no date"),
        (["03.14.2025"], "is no date"),
        (["12:00", "12:61"], "row 3: '12:61' is not a date or a time"),
        (["13:00 PM"], "not a date or a time"),
        (["12:00", "7"], "row 3"),
        (["12:30.5"], "minutes and seconds"),
        (["10:00", "45:00"], "row 3.*minutes and seconds"),
        (["12:00", "11:00", "10:00"], "oldest row first"),
        (["2025-03-01 00:00Z", "2025-03-01 01:00"], "row 3.*no offset"),
        (["2025-03-30 01:00 CET", "2025-03-30 03:00 CEST"], "row 3.*another time zone"),
        (["23:00", "2025-03-01 00:00"], "row 2.*has no date"),
    ],
)
def test_doubt_is_refused_by_row(texts, message):
    with pytest.raises(ks.DataError, match=message):
        read(texts)


def test_a_clock_that_starts_again_for_the_next_sensor_has_not_passed_midnight():
    assert hours(["23:00", "01:00", "23:00", "01:00"], series=[1, 1, 2, 2]) == [0, 2, 0, 2]
    assert hours(["10:00", "12:00", "09:30", "12:00"], series=[1, 1, 2, 2]) == [0, 2, -0.5, 2]
    assert hours(["23:00", "23:00", "01:00", "01:00"], series=[1, 2, 1, 2]) == [0, 0, 2, 2]
    assert hours(["22:00", "23:00", "00:00", "01:00"], series=[1, 2, 3, 4]) == [0, 1, 2, 3]
    with pytest.raises(ks.DataError, match="row 4.*unknown day"):
        read(["00:00", "23:00", "02:00", "03:00"], series=[1, 1, 2, 2])
