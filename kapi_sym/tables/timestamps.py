"""Dates and clock times, from the text of a column's cells to microseconds.

A column is read as a whole, because one cell does not show whether 01/02/2025 is in January or in February, nor
whether 00:10 comes after midnight. `datetime.fromisoformat` and dateutil read one cell at a time, and dateutil guesses.
"""

import datetime
import enum
import functools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import checking_time
from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.decimals import MISSING, UNCALCULATED, Cell, is_number, uncalculated_formula

SECOND = 1_000_000  # microseconds. A float holds their count from 1970 exactly, until the year 2255.
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
EPOCH = datetime.datetime(1970, 1, 1)

_LONGEST = 60  # characters
_CENTURY_PIVOT = 69  # as in POSIX, a year of two digits is from 1969 to 2068
_CLEARLY_NEARER = 4  # times: one reading of a clock time must fit so much better than the other
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_MONTH = f"(?:{'|'.join(_MONTHS)}|sept|{'|'.join(name[:3] for name in _MONTHS)})"
_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? +)?"
_DATE = (
    rf"\d{{1,4}}[-/.] ?\d{{1,2}}[-/.] ?(?:\d{{4}}|\d{{1,2}})|\d{{8}}(?=[T ]\d)"
    rf"|(?:\d{{1,2}}\.?[- /]?{_MONTH}\.?[- /]?|{_MONTH}\.? ?\d{{1,2}},? )(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
)
_CLOCK = (
    r"(?P<hours>\d{1,6})(?::(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?)?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milliseconds>\d{3}))? *(?:(?P<half>[ap])\.? ?m\b\.?)?"
)
_OFFSET = r"(?P<sign>[-+])(?P<offset_hours>\d\d?)(?::?(?P<offset_minutes>\d\d))?"
_TIMESTAMP = re.compile(
    rf"{_WEEKDAY}(?:(?P<date>{_DATE})(?:$|[T_]|,? +(?:- +)?|,))?"
    rf"(?:{_CLOCK} *(?P<zone>Z|UTC|GMT|(?-i:[A-Z]{{1,4}}T))? *(?:{_OFFSET})?)?",
    re.IGNORECASE | re.ASCII,
)
_COMPACT_CLOCK = re.compile(r"(?<=\dT)(\d\d)(\d\d)(\d\d)?(?![\d:])")
_DATE_IN_ANY_LANGUAGE = r"\d{1,2}\.?[-/ ][^\W\d]{3,9}\.?[-/ ]\d\d"
_LIKE_DATE = re.compile(rf"{_WEEKDAY}(?:{_DATE}|{_DATE_IN_ANY_LANGUAGE})", re.IGNORECASE)
_LIKE_CLOCK = re.compile(rf"{_WEEKDAY}\d(?:.*:\d|\d? ?[ap]\.?m\b)", re.IGNORECASE)
_SEPARATOR = re.compile(r"[\t;|]")
_ZONE_IN_HEADING = re.compile(rf"(?<![A-Za-z])(?:UTC|GMT)(?![A-Za-z]) *(?:{_OFFSET})?", re.IGNORECASE)
_ORDERS_IN_HEADING = {
    "dmy": re.compile(r"\b(?:dd?|tt|jj)[-/.]mm?[-/.](?:yy|jj|aa)", re.IGNORECASE),
    "mdy": re.compile(r"\bmm?[-/.]dd?[-/.]yy", re.IGNORECASE),
    "ymd": re.compile(r"\b(?:yy)+[-/.]mm?[-/.]d", re.IGNORECASE),
}
_HOURS_IN_HEADING = re.compile(r"\bh+(?:rs?)?:m", re.IGNORECASE)
_MINUTES_IN_HEADING = re.compile(r"(?<!:)\b(?:mm?|min):s", re.IGNORECASE)
_ELAPSED_IN_HEADING = re.compile(r"elapsed|duration|relative", re.IGNORECASE)


class Kind(enum.StrEnum):
    DATED = "dated"  # counted from 1970
    CLOCK = "clock"  # counted from the midnight before the first row
    ELAPSED = "elapsed"  # a stopwatch's reading, which has its own zero


class Timestamps(NamedTuple):
    microseconds: Array  # in UTC if the offset is known; NaN where a cell is empty
    first: float  # the earliest and the latest row, which stay when rows are left out for lacking a reading
    last: float
    kind: Kind
    offset: int | None  # of the earliest row from UTC, in microseconds
    notes: tuple[str, ...] = ()


class _Fields(NamedTuple):
    """One cell, taken apart."""

    cell: Cell
    date: str | None
    clock: int | None  # microseconds from midnight
    offset: int | None
    zone: str | None  # an abbreviation such as CET, which does not fix an offset


def has_date(text: str) -> bool:
    """Whether a cell looks like a date. One that then proves unreadable is refused, and not passed over."""
    return bool(_LIKE_DATE.match(text)) and _is_one_cell(text) and not is_number(text)


def has_clock(text: str) -> bool:
    return _is_one_cell(text) and bool(_LIKE_CLOCK.match(text))


def _is_one_cell(text: str) -> bool:
    """A line that is split at the wrong separator leaves several cells in one."""
    return len(text) <= _LONGEST and not _SEPARATOR.search(text)


def is_malformed(text: str) -> bool:
    """Whether a cell looks like a date or a time, and has none of the forms that are read."""
    return is_timestamp(text) and _match(text) is None


def is_timestamp(text: str) -> bool:
    return has_clock(text) or has_date(text)


def text_of(value: Any) -> str:
    """A date, a time or a duration of Python or NumPy, as a cell would have it. Anything else is left as its text."""
    if value is None or np.any(value != value):  # NaN and NaT differ from themselves
        return ""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    if isinstance(value, datetime.timedelta):
        minutes, microseconds = divmod(abs(value) // datetime.timedelta(microseconds=1), MINUTE)
        sign = "-" if value < datetime.timedelta() else ""
        return f"{sign}{minutes // 60:02}:{minutes % 60:02}:{microseconds / SECOND:09.6f}"
    if isinstance(value, datetime.datetime) and value.tzinfo is None and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value).strip()


def holds_timestamps(values: Any) -> bool:
    """Whether a column from Python has dates, times or durations, as objects or as text."""
    if not np.iterable(values) or getattr(getattr(values, "dtype", None), "kind", None) in ("f", "i", "u", "c"):
        return False
    return is_timestamp(next(filter(None, map(text_of, values)), ""))


def timestamps_in(values: Sequence[Any], series: Array | None = None) -> Timestamps:
    """Of a column from Python. `series` is as for `read_timestamps`."""
    is_duration = any(isinstance(value, datetime.timedelta | np.timedelta64) for value in values)
    cells = [Cell(row, text_of(value)) for row, value in enumerate(values, 1)]
    return read_timestamps(cells, "elapsed time" if is_duration else "time", series)


def read_timestamps(cells: Sequence[Cell], heading: str, series: Array | None = None) -> Timestamps:
    """A column's times. `heading` includes any row of units, and may state a format or an offset from UTC.

    `series` has a row for each cell, which is the same for all the readings of one sensor.
    """
    present = [k for k, cell in enumerate(cells) if cell.text.lower() not in MISSING]
    if not present:
        raise DataError(f"there is no date or time under {shorten(heading)}; add the data")
    in_minutes, in_hours = bool(_MINUTES_IN_HEADING.search(heading)), bool(_HOURS_IN_HEADING.search(heading))
    rows = [_fields(cells[k], in_minutes, in_hours) for k in checking_time(present)]
    offsets = _offsets(rows, heading)
    clocks = np.array([row.clock or 0 for row in rows], float)
    notes: tuple[str, ...] = ()
    if any(row.date for row in rows):
        kind, times = Kind.DATED, _dated(rows, clocks, heading) - (0 if offsets is None else offsets)
    elif in_minutes or _ELAPSED_IN_HEADING.search(heading):
        kind, times = Kind.ELAPSED, clocks
    elif clocks.max() >= DAY + HOUR:  # this clock counts on past midnight
        kind, times = Kind.CLOCK, clocks - (0 if offsets is None else offsets)
    else:
        kind, times = Kind.CLOCK, clocks - (0 if offsets is None else offsets)
        days = _days_passed(times, rows, None if series is None else series[present])
        if days.any():
            notes = (f"the clock passes midnight at row {rows[int(np.flatnonzero(days)[0])].cell.line}",)
        times = times + DAY * days
    microseconds = np.full(len(cells), math.nan)
    microseconds[present] = times
    offset = None if offsets is None else int(offsets[times.argmin()])
    return Timestamps(microseconds, float(times.min()), float(times.max()), kind, offset, notes)


def _match(text: str) -> re.Match[str] | None:
    if len(text) > _LONGEST:
        return None
    if "T" in text:
        text = _COMPACT_CLOCK.sub(lambda clock: ":".join(filter(None, clock.groups())), text)
    return _TIMESTAMP.fullmatch(text)


def _fields(cell: Cell, in_minutes: bool, in_hours: bool) -> _Fields:
    if UNCALCULATED in cell.text:
        raise uncalculated_formula(cell.line)
    match = _match(cell.text)
    if match is None or not (match["date"] or match["hours"]):
        raise _unreadable(cell)
    if match["hours"] is None:
        return _Fields(cell, match["date"], None, None, None)
    zone = match["zone"] and match["zone"].upper()
    offset = None
    if match["sign"] or zone in ("Z", "UTC", "GMT"):
        zone, offset = None, _offset(match)
        if abs(offset) > 14 * HOUR:  # no zone is further from UTC
            raise _unreadable(cell)
    return _Fields(cell, match["date"], _clock(match, cell, in_minutes, in_hours), offset, zone)


def _unreadable(cell: Cell) -> DataError:
    return DataError(f"row {cell.line}: {shorten(cell.text)} is not a date or a time; write it as 2025-03-01 14:30:00")


def _clock(match: re.Match[str], cell: Cell, in_minutes: bool, in_hours: bool) -> int:
    hours, minutes, seconds = int(match["hours"]), int(match["minutes"] or 0), int(match["seconds"] or 0)
    fraction = match["fraction"] or match["milliseconds"]
    is_time_of_day = bool(match["date"] or match["half"])
    if minutes > 59 or seconds > 59 or (match["minutes"] is None and not match["half"]):
        raise _unreadable(cell)
    if match["seconds"] is None:
        if in_minutes and not is_time_of_day:
            hours, minutes, seconds = 0, hours, minutes
        elif fraction or (hours > 24 and not in_hours and not is_time_of_day):
            raise DataError(
                f"row {cell.line}: {shorten(cell.text)} may be hours and minutes, or minutes and seconds; "
                "write it as hh:mm:ss, or add (hh:mm) or (mm:ss) to the heading"
            )
    if match["half"]:
        if hours > 12:
            raise _unreadable(cell)
        hours = hours % 12 + (12 if match["half"] in "pP" else 0)
    clock = hours * HOUR + minutes * MINUTE + seconds * SECOND + round(float(f"0.{fraction or 0}") * SECOND)
    if is_time_of_day and clock > DAY:
        raise _unreadable(cell)
    return clock


def _offset(match: re.Match[str]) -> int:
    size = int(match["offset_hours"] or 0) * HOUR + int(match["offset_minutes"] or 0) * MINUTE
    return -size if match["sign"] == "-" else size


def _offsets(rows: list[_Fields], heading: str) -> Array | None:
    """Of each row from UTC, or None if the file does not say."""
    for row in rows:
        if row.zone != rows[0].zone:
            raise DataError(
                f"row {row.cell.line}: {shorten(row.cell.text)} is in another time zone than the first row; "
                "write each zone as its offset from UTC, such as +01:00"
            )
    stated = _ZONE_IN_HEADING.search(heading)
    default = _offset(stated) if stated else None
    offsets = [default if row.offset is None else row.offset for row in rows]
    if all(offset is None for offset in offsets):
        return None
    if None in offsets:
        cell = rows[offsets.index(None)].cell
        raise DataError(f"row {cell.line}: {shorten(cell.text)} has no offset from UTC, and other rows have; add it")
    return np.array(offsets, float)


def _dated(rows: list[_Fields], clocks: Array, heading: str) -> Array:
    """Some loggers write the date only when it changes, so a row with none follows the row above."""
    if rows[0].date is None:
        raise DataError(
            f"row {rows[0].cell.line}: {shorten(rows[0].cell.text)} has no date, and later rows have; add it"
        )
    first_cells = {row.date: row.cell for row in reversed(rows) if row.date}
    days = _days_of(dict(reversed(first_cells.items())), heading)
    times, midnight = np.empty(len(rows)), 0
    for k, row in enumerate(rows):
        if row.date:
            midnight = days[row.date] * DAY
        elif clocks[k] < clocks[k - 1]:
            midnight += DAY
        times[k] = midnight + clocks[k]
    return times


def _days_of(dates: dict[str, Cell], heading: str) -> dict[str, int]:
    """Each date as days from 1970, in the one order of day, month and year that suits them all."""
    stated = [order for order, pattern in _ORDERS_IN_HEADING.items() if pattern.search(heading)]
    readings, failures = {}, []
    for order in stated or ["dmy", "mdy", "ymd"]:
        days = {date: day for date in dates if (day := _day(date, order, bool(stated))) is not None}
        if len(days) == len(dates):
            readings[order] = days
        else:
            failures.append(min(cell for date, cell in dates.items() if date not in days))
    if not readings:
        cell = max(failures)  # where the last order that was still possible fails
        raise DataError(
            f"row {cell.line}: {shorten(cell.text)} is no date, or has another order of day and month than the rows "
            "above; write the dates as 2025-03-01"
        )
    # 25/03/01 could nearly always have its year first. That is rare, so it counts only if the rows suggest it:
    # the last field changes from row to row, and would otherwise make them years apart.
    spans = {order: max(days.values()) - min(days.values()) for order, days in readings.items()}
    if "ymd" in spans and any(span <= spans["ymd"] for order, span in spans.items() if order != "ymd"):
        del readings["ymd"]
    first, *others = readings.values()
    for date, cell in dates.items():
        if any(other[date] != first[date] for other in others):
            formats = {"dmy": "(dd/mm/yyyy)", "mdy": "(mm/dd/yyyy)", "ymd": "(yy/mm/dd)"}
            raise DataError(
                f"row {cell.line}: the date {shorten(date)} is ambiguous, since no row settles the order of day, month "
                f"and year; write the dates as 2025-03-01, or add {' or '.join(map(formats.__getitem__, readings))} "
                "to the heading"
            )
    return first


@functools.lru_cache(maxsize=4096)
def _day(date: str, order: str, order_is_stated: bool) -> int | None:
    """Days from 1970, or None if there is no such date. `order` applies only where the text leaves it open."""
    if date.isdigit():
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    parts = re.findall(r"\d+|[a-z]+", date.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha():
        order = "dmy"
    elif order == "mdy" and "." in date and not order_is_stated:
        return None  # dots mean day.month.year
    fields = dict(zip(order, parts, strict=True))
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        return None
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 1900 if year >= _CENTURY_PIVOT else 2000
    if year in (datetime.MINYEAR, datetime.MAXYEAR):  # what programs write for a date that was never set
        return None
    if fields["m"].isalpha():
        month = next((k for k, name in enumerate(_MONTHS, 1) if name.startswith(fields["m"])), 0)
    else:
        month = int(fields["m"])
    try:
        return (datetime.datetime(year, month, int(fields["d"])) - EPOCH).days
    except ValueError:
        return None


def _days_passed(clocks: Array, rows: list[_Fields], series: Array | None) -> Array:
    """The midnights before each row. A clock time that falls has passed one, unless the next sensor's rows begin."""
    days = np.zeros(len(clocks))
    starts = _starts_of_series(series)
    for start, end in zip(starts, [*starts[1:], len(clocks)], strict=True):
        falls = np.diff(clocks[start:end]) < 0
        if falls.sum() > max(1, (np.diff(clocks[start:end]) > 0).sum()):
            raise DataError(
                f"row {rows[start + 1 + int(falls.argmax())].cell.line}: the clock time falls here and in most rows, "
                "so each would be a day later; put the oldest row first, or add the dates"
            )
        days[start + 1 : end] = np.cumsum(falls)
        if start:
            previous = clocks[start - 1] + DAY * days[start - 1]
            days[start:end] += _first_day(clocks[start], clocks[0], previous, rows[start].cell)
    return days


def _starts_of_series(series: Array | None) -> list[int]:
    """Where each sensor's rows begin, if the file lists one sensor after another. Otherwise the file is one series."""
    if series is None or not series.size:
        return [0]
    series = np.nan_to_num(series, nan=math.inf)
    starts = [0, *(np.flatnonzero((series[1:] != series[:-1]).any(axis=1)) + 1).tolist()]
    # One probe that is moved gives a single row at each place.
    if len(starts) == len(np.unique(series, axis=0)) and len(starts) < len(series):
        return starts
    return [0]


def _first_day(clock: float, file_start: float, previous: float, cell: Cell) -> int:
    """The day on which a sensor's rows begin: either with the first sensor's, or after the row above."""
    together = round((file_start - clock) / DAY)
    after = math.ceil((previous - clock) / DAY)
    distance_together = abs(clock + together * DAY - file_start)
    distance_after = clock + after * DAY - previous
    if together == after or _CLEARLY_NEARER * distance_together <= distance_after:
        return together
    if _CLEARLY_NEARER * distance_after <= distance_together:
        return after
    raise DataError(f"row {cell.line}: another sensor begins at {shorten(cell.text)}, on an unknown day; add the dates")
